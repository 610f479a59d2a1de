//! Modbus-RTU frames, for the drives that speak it.

use crc::{CRC_16_MODBUS, Crc};

use crate::{axis::Failure, bus::DriverResult};

pub const PROTOCOL: &str = "Modbus-RTU";

/// The functions of Modbus Application Protocol V1.1b3, 6.3, 6.6 and 6.12.
pub const READ: u8 = 0x03;
pub const WRITE_ONE: u8 = 0x06;
pub const WRITE_MANY: u8 = 0x10;
/// Added to the function in a refusal (Modbus Application Protocol V1.1b3, 7).
pub const EXCEPTION: u8 = 0x80;

/// Address, function, byte count and CRC.
const READ_ANSWER_OVERHEAD: usize = 5;
/// A write of two registers.
pub const TARGET_BYTES: u32 = 13;
/// A read has 8 bytes, so a target takes this many longer to reach its drive.
pub const TARGET_LONGER_THAN_READ: u32 = TARGET_BYTES - 8;

/// It goes low byte first (Modbus over Serial Line V1.02, 2.5.1.2).
static CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_MODBUS);

pub fn frame(address: u8, function: u8, data: &[u8]) -> Vec<u8> {
    let mut frame = [&[address, function], data].concat();
    frame.extend(CRC.checksum(&frame).to_le_bytes());
    frame
}

pub fn bytes_of(words: &[u16]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

pub fn words_of(bytes: &[u8]) -> Vec<u16> {
    bytes.as_chunks().0.iter().map(|pair| u16::from_be_bytes(*pair)).collect()
}

pub fn read(address: u8, register: u16, count: u16) -> Vec<u8> {
    frame(address, READ, &bytes_of(&[register, count]))
}

/// Of the request and its answer.
pub const fn bytes_to_read(count: u16) -> u32 {
    8 + READ_ANSWER_OVERHEAD as u32 + 2 * count as u32
}

pub fn read_answer_length(request: &[u8]) -> Option<usize> {
    let &[_, READ, _, _, _, count] = request.first_chunk()? else { return None };
    Some(READ_ANSWER_OVERHEAD + 2 * usize::from(count))
}

pub fn write_one(address: u8, register: u16, value: u16) -> Vec<u8> {
    frame(address, WRITE_ONE, &bytes_of(&[register, value]))
}

pub fn write_many(address: u8, register: u16, values: &[u16]) -> Vec<u8> {
    let head = bytes_of(&[register, values.len() as u16]);
    // Only a servo's broadcast overflows the byte count, which its drives ignore.
    frame(address, WRITE_MANY, &[head, vec![(values.len() * 2) as u8], bytes_of(values)].concat())
}

pub fn is_sound(frame: &[u8]) -> bool {
    // The shortest frame: address, function and CRC.
    frame.len() >= 4
        && frame.split_last_chunk().is_some_and(|(body, crc)| CRC.checksum(body).to_le_bytes() == *crc)
}

/// `length`, if `heard` begins with a sound frame that long and that frame begins with `prefix`.
pub fn sound_frame_length(heard: &[u8], prefix: &[u8], length: usize) -> Option<usize> {
    (heard.starts_with(prefix) && is_sound(heard.get(..length)?)).then_some(length)
}

/// Recognises the answer to a standard request by all that is known of it beforehand.
pub fn answer_length(request: &[u8], heard: &[u8]) -> Option<usize> {
    let head @ &[address, function, _, _, _, count] = request.first_chunk()?;
    // Address, function and CRC take 4 bytes. A read's answer adds a byte count and the data, a write's
    // repeats 4 bytes of its request, and an exception adds its code.
    let length = count.checked_mul(2);
    match function {
        READ => sound_frame_length(heard, &[address, READ, length?], read_answer_length(request)?),
        _ => sound_frame_length(heard, head, 8),
    }
    .or_else(|| sound_frame_length(heard, &[address, function | EXCEPTION], 5))
}

/// The registers in an answer to [`read`].
pub fn registers(reply: &[u8]) -> DriverResult<Vec<u16>> {
    match reply {
        [_, READ, _, data @ .., _, _] => Ok(words_of(data)),
        _ => Err(Failure::REFUSED),
    }
}

pub fn accepted(reply: &[u8]) -> DriverResult {
    match reply {
        [_, function, ..] if function & EXCEPTION == 0 => Ok(()),
        _ => Err(Failure::REFUSED),
    }
}

/// A standard frame, taken apart.
#[derive(Debug)]
pub enum Parts<'a> {
    Read { register: u16, count: u16 },
    Values(Vec<u16>),
    Write { register: u16, values: Vec<u16> },
    Written { register: u16, count: u16 },
    Exception { function: u8, code: u8 },
    Other { function: u8, data: &'a [u8] },
}

/// The address and the rest. The answer to function 06 repeats its request, and reads as one.
pub fn take_apart(frame: &[u8]) -> Result<(u8, Parts<'_>), String> {
    let [address, function, ref data @ .., _, _] = *frame else {
        return Err("too short for a Modbus-RTU frame".to_owned());
    };
    if !is_sound(frame) {
        let right = self::frame(address, function, data);
        return Err(format!(
            "wrong checksum: it should end {}",
            crate::support::hex(&right[right.len() - 2..])
        ));
    }
    let parts = match (function, data, &words_of(data)[..]) {
        (READ, [_, _, _, _], &[register, count]) => Parts::Read { register, count },
        (READ, [length, values @ ..], _) if usize::from(*length) == values.len() => {
            Parts::Values(words_of(values))
        }
        (WRITE_ONE, [_, _, _, _], &[register, value]) => Parts::Write { register, values: vec![value] },
        (WRITE_MANY, [_, _, _, _], &[register, count]) => Parts::Written { register, count },
        (WRITE_MANY, [_, _, _, _, _, values @ ..], &[register, ..]) => {
            Parts::Write { register, values: words_of(values) }
        }
        (EXCEPTION.., &[code], _) => Parts::Exception { function: function - EXCEPTION, code },
        _ => Parts::Other { function, data },
    };
    Ok((address, parts))
}

impl Parts<'_> {
    /// For the frames that mean nothing special to a drive.
    pub fn in_words(&self) -> String {
        match self {
            Self::Read { register, count } => format!("read {count} from register {register}"),
            Self::Values(values) => format!("registers {values:?}"),
            Self::Write { register, values } => format!("write {values:?} to register {register}"),
            Self::Written { register, count } => format!("{count} written at register {register}"),
            Self::Exception { function, code } => {
                format!("refuses function {function} with exception {code}")
            }
            Self::Other { function, data } => {
                format!("unknown function {function:#04x} with data {}", crate::support::hex(data))
            }
        }
    }
}
