//! Reading requests and writing responses in the binary encoding (OPC 10000-6, 5.2).
//!
//! The library decodes only what cannot nest. Its decoder has no bound on the depth of a DataValue or a
//! DiagnosticInfo, and allocates whatever length an ExtensionObject declares.

use std::sync::LazyLock;

use opcua_types::{
    BinaryDecodable, BinaryEncodable, Context, ContextOwned, DecodingOptions, ExtensionObject, NamespaceMap,
    NodeId, ObjectId, StatusCode, Variant,
};

use super::{NAMESPACE_INDEX, limits};

/// What a service or one of its operations comes to.
pub type Result<T> = std::result::Result<T, StatusCode>;

const MALFORMED: StatusCode = StatusCode::BadDecodingError;

static CONTEXT: LazyLock<Context<'static>> = LazyLock::new(|| {
    static OWNED: LazyLock<ContextOwned> = LazyLock::new(|| {
        let options = DecodingOptions {
            max_string_length: limits::STRING_BYTES,
            max_byte_string_length: limits::STRING_BYTES,
            max_array_length: limits::ARRAY_LENGTH,
            ..DecodingOptions::default()
        };
        ContextOwned::new_default(NamespaceMap::default(), options)
    });
    OWNED.context()
});

/// A node id, as far as it can name anything here. It borrows from the request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Id<'a> {
    Standard(u32),
    Own(&'a [u8]),
    /// A session's token is one.
    Opaque(&'a [u8]),
    Foreign,
}

impl Id<'_> {
    pub const NULL: Self = Self::Standard(0);

    pub fn is(self, object: ObjectId) -> bool {
        self == Id::Standard(object as u32)
    }
}

impl<'a> From<&'a NodeId> for Id<'a> {
    fn from(id: &'a NodeId) -> Self {
        use opcua_types::Identifier::{Numeric, String};
        match (id.namespace, &id.identifier) {
            (0, Numeric(number)) => Self::Standard(*number),
            (NAMESPACE_INDEX, String(path)) => Self::Own(path.as_ref().as_bytes()),
            _ => Self::Foreign,
        }
    }
}

/// An ExtensionObject whose body has not been read.
#[derive(Clone, Copy)]
pub struct Structure<'a> {
    pub encoding: Id<'a>,
    body: &'a [u8],
}

impl<'a> Structure<'a> {
    pub fn is_null(&self) -> bool {
        self.encoding == Id::NULL
    }

    /// Its body, if it has this encoding.
    pub fn open(&self, encoding: ObjectId) -> Option<Reader<'a>> {
        self.encoding.is(encoding).then(|| Reader::new(self.body))
    }

    pub const fn ignore(self) -> Result<()> {
        if self.body.len() > limits::UNREAD_STRUCTURE_BYTES { Err(MALFORMED) } else { Ok(()) }
    }
}

pub struct Reader<'a> {
    rest: &'a [u8],
    elements_left: usize,
}

impl<'a> Reader<'a> {
    pub const fn new(bytes: &'a [u8]) -> Self {
        Self { rest: bytes, elements_left: limits::ARRAY_ELEMENTS }
    }

    pub const fn rest(&self) -> &'a [u8] {
        self.rest
    }

    #[inline]
    pub fn take(&mut self, length: usize) -> Result<&'a [u8]> {
        self.rest.split_off(..length).ok_or(MALFORMED)
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (bytes, rest) = self.rest.split_first_chunk().ok_or(MALFORMED)?;
        self.rest = rest;
        Ok(*bytes)
    }

    #[inline]
    pub fn u8(&mut self) -> Result<u8> {
        self.array().map(u8::from_le_bytes)
    }

    #[inline]
    pub fn u16(&mut self) -> Result<u16> {
        self.array().map(u16::from_le_bytes)
    }

    #[inline]
    pub fn u32(&mut self) -> Result<u32> {
        self.array().map(u32::from_le_bytes)
    }

    pub fn flag(&mut self) -> Result<bool> {
        Ok(self.u8()? != 0)
    }

    /// Only for types that hold no Variant, DataValue, DiagnosticInfo or ExtensionObject.
    pub fn get<T: BinaryDecodable>(&mut self) -> Result<T> {
        T::decode(&mut self.rest, &CONTEXT).map_err(|_| MALFORMED)
    }

    /// Of a string or an array. Null counts as empty.
    #[inline]
    fn length(&mut self) -> Result<usize> {
        match self.u32()? {
            u32::MAX => Ok(0),
            length if length > i32::MAX as u32 => Err(MALFORMED),
            length => Ok(length as usize),
        }
    }

    /// A ByteString or a String.
    #[inline]
    pub fn bytes(&mut self) -> Result<&'a [u8]> {
        let length = self.length()?;
        let bytes = self.take(length)?;
        if length > limits::STRING_BYTES { Err(StatusCode::BadEncodingLimitsExceeded) } else { Ok(bytes) }
    }

    pub fn text(&mut self) -> Result<&'a str> {
        str::from_utf8(self.bytes()?).map_err(|_| MALFORMED)
    }

    /// A QualifiedName.
    #[inline]
    pub fn name(&mut self) -> Result<(u16, &'a [u8])> {
        Ok((self.u16()?, self.bytes()?))
    }

    /// A NodeId (5.2.2.9).
    #[inline]
    pub fn id(&mut self) -> Result<Id<'a>> {
        let form = self.u8()?;
        let namespace = match form {
            0 => 0,
            1 => self.u8()?.into(),
            _ => self.u16()?,
        };
        let numeric = |number: u32| if namespace == 0 { Id::Standard(number) } else { Id::Foreign };
        Ok(match form {
            0 => numeric(self.u8()?.into()),
            1 => numeric(self.u16()?.into()),
            2 => numeric(self.u32()?),
            3 | 5 => match (form, namespace, self.bytes()?) {
                (3, NAMESPACE_INDEX, path) => Id::Own(path),
                (_, 0, []) => Id::NULL,
                (5, 0, bytes) => Id::Opaque(bytes),
                _ => Id::Foreign,
            },
            4 if self.array()? == [0; 16] => numeric(0),
            4 => Id::Foreign,
            _ => return Err(MALFORMED),
        })
    }

    /// An array, which may be empty.
    pub fn list<T>(&mut self, most: usize, mut each: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let length = self.length()?;
        if length > self.rest.len() {
            return Err(MALFORMED);
        }
        if length > most {
            return Err(StatusCode::BadTooManyOperations);
        }
        let mut list = Vec::with_capacity(length);
        for _ in 0..length {
            list.push(each(self)?);
        }
        Ok(list)
    }

    /// The array that says what a service is to do.
    pub fn operations<T>(&mut self, most: usize, each: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        Some(self.list(most, each)?).filter(|list| !list.is_empty()).ok_or(StatusCode::BadNothingToDo)
    }

    /// An ExtensionObject (5.2.2.15).
    pub fn structure(&mut self) -> Result<Structure<'a>> {
        let (encoding, form) = (self.id()?, self.u8()?);
        let length = if form == 0 { 0 } else { self.length()? };
        let body = self.take(length)?;
        match form {
            0 | 1 => Ok(Structure { encoding, body }),
            2 => Ok(Structure { encoding: Id::Foreign, body }),
            _ => Err(MALFORMED),
        }
    }

    /// A Variant (5.2.2.16). No node takes a kind that can nest, so those come as a null ExtensionObject.
    pub fn variant(&mut self) -> Result<Variant> {
        self.variant_at(0)
    }

    fn variant_at(&mut self, depth: usize) -> Result<Variant> {
        const IS_ARRAY: u8 = 0x80;
        const HAS_DIMENSIONS: u8 = 0x40;
        const STRING: u8 = 12;
        const BYTE_STRING: u8 = 15;
        const LAST_FLAT_KIND: u8 = 21;
        let mut ahead = Self::new(self.rest);
        let mask = ahead.u8()?;
        let length = if mask & IS_ARRAY == 0 { 1 } else { ahead.length()? };
        if length > limits::ARRAY_LENGTH.min(self.elements_left) {
            return Err(StatusCode::BadEncodingLimitsExceeded);
        }
        self.elements_left -= length;
        let kind = mask & !(IS_ARRAY | HAS_DIMENSIONS);
        if matches!(mask, STRING | BYTE_STRING) {
            // For its status: the library takes a long one for a malformed one.
            ahead.bytes()?;
        }
        if kind <= LAST_FLAT_KIND {
            return Variant::decode(&mut self.rest, &CONTEXT).map_err(|_| MALFORMED);
        }
        if depth == limits::NESTING {
            return Err(MALFORMED);
        }
        self.rest = ahead.rest;
        for _ in 0..length {
            match kind {
                22 => self.structure()?.ignore()?,
                23 => drop(self.data_value_at(depth + 1)?),
                24 => drop(self.variant_at(depth + 1)?),
                25 => self.skip_diagnostic_info()?,
                _ => return Err(MALFORMED),
            }
        }
        if mask & HAS_DIMENSIONS != 0 {
            self.list(limits::ARRAY_LENGTH, Self::u32)?;
        }
        Ok(ExtensionObject::null().into())
    }

    /// A DataValue (5.2.2.17), less its timestamps.
    pub fn data_value(&mut self) -> Result<(Variant, StatusCode)> {
        self.data_value_at(0)
    }

    fn data_value_at(&mut self, depth: usize) -> Result<(Variant, StatusCode)> {
        let mask = self.u8()?;
        let value = if mask & 0x01 == 0 { Variant::Empty } else { self.variant_at(depth)? };
        let status = if mask & 0x02 == 0 { StatusCode::Good } else { self.get()? };
        let (times, picoseconds) = ((mask & 0x0C).count_ones(), (mask & 0x30).count_ones());
        self.take((8 * times + 2 * picoseconds) as usize)?;
        Ok((value, status))
    }

    /// 5.2.2.12
    fn skip_diagnostic_info(&mut self) -> Result<()> {
        for _ in 0..limits::NESTING {
            let mask = self.u8()?;
            self.take(4 * (mask & 0x0F).count_ones() as usize)?;
            if mask & 0x10 != 0 {
                self.bytes()?;
            }
            if mask & 0x20 != 0 {
                self.u32()?;
            }
            if mask & 0x40 == 0 {
                return Ok(());
            }
        }
        Err(MALFORMED)
    }
}

/// For the server's own bytes, of any type.
pub fn decode_trusted<T: BinaryDecodable>(mut bytes: &[u8]) -> Option<T> {
    T::decode(&mut bytes, &CONTEXT.clone()).ok()
}

pub fn byte_length(value: &impl BinaryEncodable) -> usize {
    value.byte_len(&CONTEXT)
}

pub trait Writer {
    fn put(&mut self, value: &impl BinaryEncodable) -> &mut Self;
    fn put_count(&mut self, count: usize) -> &mut Self;
    /// A ByteString or a String, null if it is empty.
    fn put_bytes(&mut self, bytes: &[u8]) -> &mut Self;
    /// An ExtensionObject.
    fn put_structure(&mut self, encoding: ObjectId, body: impl FnOnce(&mut Self)) -> &mut Self;

    fn put_list<T: BinaryEncodable>(&mut self, list: &[T]) -> &mut Self {
        list.iter().fold(self.put_count(list.len()), Self::put)
    }

    /// How most responses end: a result for each operation, and no diagnostics.
    fn put_results<T: BinaryEncodable>(&mut self, results: &[T]) -> &mut Self {
        self.put_list(results).put_count(0)
    }
}

impl Writer for Vec<u8> {
    fn put(&mut self, value: &impl BinaryEncodable) -> &mut Self {
        let encoded = value.encode(self, &CONTEXT);
        debug_assert!(encoded.is_ok(), "a value of the server's own is unsound: {encoded:?}");
        self
    }

    fn put_count(&mut self, count: usize) -> &mut Self {
        self.extend((count as u32).to_le_bytes());
        self
    }

    fn put_bytes(&mut self, bytes: &[u8]) -> &mut Self {
        if bytes.is_empty() {
            return self.put(&-1_i32);
        }
        self.put_count(bytes.len()).extend(bytes);
        self
    }

    fn put_structure(&mut self, encoding: ObjectId, body: impl FnOnce(&mut Self)) -> &mut Self {
        let start = self.put(&NodeId::from(encoding)).put(&1_u8).put_count(0).len();
        body(self);
        let length = (self.len() - start) as u32;
        self[start - 4..start].copy_from_slice(&length.to_le_bytes());
        self
    }
}

/// The status of an operation that gives nothing else.
pub fn status(result: Result<()>) -> StatusCode {
    result.err().unwrap_or(StatusCode::Good)
}
