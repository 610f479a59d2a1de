//! One connection's chunks in and out (OPC 10000-6, 6.7 and 7.1): the greeting, tokens, sequence numbers,
//! and messages in several parts. It does no I/O.

use std::{borrow::Cow, time::Instant};

use opcua_types::StatusCode;

use super::{
    chunks::{self, SymmetricKeys},
    opening::Security,
};
use crate::north::opcua::{
    Refusal,
    encoding::{Reader, Writer},
    limits::{self, Lease, Quota},
};

/// The type, whether it is final, and the size.
pub const HEADER: usize = 8;
/// 7.1.2.3
const SMALLEST_BUFFER: usize = 1024;
const MAX_URL_BYTES: usize = 4096;
/// Above this a sequence number may wrap, to below 1024 (6.7.2.4).
const WRAP_FROM: u32 = u32::MAX - 1024;

pub type ChannelId = u32;
/// The client's number for a request, which its response repeats.
pub type RequestId = u32;

pub enum Received<'a> {
    Nothing,
    /// For [`Conversation::open`], which takes its time.
    Open,
    Request(RequestId, Cow<'a, [u8]>),
    /// A request that was dropped, and why.
    Dropped(RequestId, StatusCode),
    Close,
}

pub(super) struct Token {
    pub id: u32,
    pub keys: Option<SymmetricKeys>,
    pub expires: Instant,
}

/// What was agreed in the greeting.
#[derive(Clone, Copy)]
pub struct Capacity {
    /// The size of the chunks that it sends.
    chunk: usize,
    chunk_body: usize,
    pub message: usize,
}

/// What a client may have under way. It grows with a login.
pub struct TransitAllowance {
    pub longest_request: usize,
    pub transit: Quota,
}

/// A request of which more chunks are to come.
struct Partial {
    id: RequestId,
    body: Result<(Vec<u8>, Lease), StatusCode>,
    until: Instant,
    allowance: TransitAllowance,
}

pub struct Conversation {
    pub id: ChannelId,
    pub capacity: Option<Capacity>,
    pub security: Option<Security>,
    /// The one in use, then those that the client was given and has yet to use.
    pub(super) tokens: Vec<Token>,
    open_by: Instant,
    last_received: Option<u32>,
    last_sent: u32,
    partial: Option<Partial>,
}

fn too_large() -> Refusal {
    Refusal::new(StatusCode::BadTcpMessageTooLarge, "a chunk is larger than was agreed")
}

/// The size of the chunk that `bytes` begin with, once that is known.
pub fn chunk_size(bytes: &[u8]) -> Result<Option<usize>, Refusal> {
    let Some(&[a, b, c, _, size @ ..]) = bytes.first_chunk::<HEADER>() else { return Ok(None) };
    match (&[a, b, c], u32::from_le_bytes(size) as usize) {
        (b"HEL" | b"OPN" | b"MSG" | b"CLO", size @ HEADER..=limits::CHUNK_BYTES) => Ok(Some(size)),
        (b"HEL" | b"OPN" | b"MSG" | b"CLO", ..HEADER) => Err(StatusCode::BadDecodingError.into()),
        (b"HEL" | b"OPN" | b"MSG" | b"CLO", _) => Err(too_large()),
        _ => Err(Refusal::new(StatusCode::BadTcpMessageTypeInvalid, "it does not speak OPC UA")),
    }
}

/// The last message of a connection (7.1.2.5).
pub fn error_message(status: StatusCode) -> Vec<u8> {
    let mut out = b"ERRF\0\0\0\0".to_vec();
    let size = out.put(&status).put_bytes(status.sub_code().description().as_bytes()).len();
    chunks::set_size(&mut out, 0, size);
    out
}

impl Conversation {
    pub fn new(id: ChannelId, now: Instant) -> Self {
        Self {
            id,
            capacity: None,
            security: None,
            tokens: Vec::new(),
            open_by: now + limits::PATIENCE,
            last_received: None,
            last_sent: 0,
            partial: None,
        }
    }

    /// When the connection is to be closed, unless more comes.
    pub fn deadline(&self) -> Instant {
        let end = self.tokens.last().map_or(self.open_by, |token| token.expires);
        self.partial.as_ref().map_or(end, |partial| partial.until.min(end))
    }

    /// Takes a whole chunk.
    pub fn receive<'a>(
        &mut self,
        chunk: &'a [u8],
        allowance: impl FnOnce() -> TransitAllowance,
        now: Instant,
        out: &mut Vec<u8>,
    ) -> Result<Received<'a>, Refusal> {
        let mut reader = Reader::new(chunk);
        let (kind, part) = (reader.take(3)?, reader.u8()?);
        reader.u32()?;
        match (kind, part, self.capacity) {
            (.., Some(capacity)) if chunk.len() > capacity.chunk => Err(too_large()),
            (b"HEL", b'F', None) => self.greet(&mut reader, out).map(|()| Received::Nothing),
            (b"OPN", b'F', Some(_)) => Ok(Received::Open),
            (b"OPN", _, Some(_)) => {
                Err(Refusal::new(StatusCode::BadDecodingError, "OpenSecureChannel has more than one chunk"))
            }
            (b"CLO", b'F', Some(_)) => self.unseal(chunk, now).map(|_| Received::Close),
            (b"MSG", b'F' | b'C' | b'A', Some(_)) => {
                let (id, body) = self.unseal(chunk, now)?;
                match (part, &self.partial) {
                    (b'F', None) => Ok(Received::Request(id, body)),
                    _ => self.assemble(id, &body, part, allowance, now),
                }
            }
            _ => Err(Refusal::new(StatusCode::BadTcpMessageTypeInvalid, "a message is out of turn")),
        }
    }

    /// 7.1.2.3 and 7.1.2.4
    fn greet(&mut self, hello: &mut Reader<'_>, out: &mut Vec<u8>) -> Result<(), Refusal> {
        let mut number = || hello.u32().map(|number| number as usize);
        let (_version, receives, sends) = (number()?, number()?, number()?);
        let (longest_message, most_chunks) = (number()?, number()?);
        if hello.bytes()?.len() > MAX_URL_BYTES {
            return Err(Refusal::new(StatusCode::BadTcpEndpointUrlInvalid, "its URL is too long"));
        }
        if receives.min(sends) < SMALLEST_BUFFER {
            return Err(Refusal::new(StatusCode::BadConnectionRejected, "its buffers are too small"));
        }
        let (receives, sends) = (receives.min(limits::CHUNK_BYTES), sends.min(limits::CHUNK_BYTES));
        let chunk_body = receives - chunks::OVERHEAD;
        let stated =
            [longest_message, most_chunks.saturating_mul(chunk_body)].into_iter().filter(|most| *most > 0);
        self.capacity = Some(Capacity {
            chunk: sends,
            chunk_body,
            message: stated.fold(limits::RESPONSE_BYTES, usize::min),
        });
        out.extend(b"ACKF");
        let (size, version, any_number_of_chunks) = (28, 0, 0);
        for number in [size, version, sends, receives, limits::REQUEST_BYTES, any_number_of_chunks] {
            out.put_count(number);
        }
        Ok(())
    }

    fn unseal<'a>(&mut self, chunk: &'a [u8], now: Instant) -> Result<(RequestId, Cow<'a, [u8]>), Refusal> {
        let mut reader = Reader::new(&chunk[HEADER..]);
        if reader.u32()? != self.id || self.tokens.is_empty() {
            return Err(Refusal::new(
                StatusCode::BadTcpSecureChannelUnknown,
                "it names a channel that is not its own",
            ));
        }
        let id = reader.u32()?;
        let place =
            self.tokens.iter().position(|token| token.id == id && now < token.expires).ok_or_else(|| {
                Refusal::new(
                    StatusCode::BadSecureChannelTokenUnknown,
                    "its token is unknown, replaced or expired",
                )
            })?;
        let content = match &self.tokens[place].keys {
            None => Cow::Borrowed(reader.rest()),
            Some(keys) => keys
                .unseal(chunk)
                .map_err(|status| Refusal::new(status, "a message has a wrong signature"))?
                .into(),
        };
        // The old token holds until a new one is used (OPC 10000-4, 5.5.2.1).
        self.tokens.drain(..place);
        let request = self.follow_sequence(&mut Reader::new(&content))?;
        let body = match content {
            Cow::Borrowed(content) => content[chunks::SEQUENCE_HEADER..].into(),
            Cow::Owned(mut content) => content.split_off(chunks::SEQUENCE_HEADER).into(),
        };
        Ok((request, body))
    }

    pub(super) fn follow_sequence(&mut self, reader: &mut Reader<'_>) -> Result<RequestId, Refusal> {
        let number = reader.u32()?;
        let follows = |last: u32| last.checked_add(1) == Some(number) || (last >= WRAP_FROM && number < 1024);
        if !self.last_received.replace(number).is_none_or(follows) {
            return Err(Refusal::new(
                StatusCode::BadSecurityChecksFailed,
                "a message is repeated or out of order",
            ));
        }
        Ok(reader.u32()?)
    }

    /// A request that is too large is read to its end, so that it can be refused and the connection kept.
    fn assemble(
        &mut self,
        id: RequestId,
        piece: &[u8],
        part: u8,
        allowance: impl FnOnce() -> TransitAllowance,
        now: Instant,
    ) -> Result<Received<'static>, Refusal> {
        let lease = |allowance: &TransitAllowance, bytes| {
            allowance.transit.lease(bytes).ok_or(StatusCode::BadServerTooBusy)
        };
        let Partial { id: begun, body, until, allowance } = self.partial.take().unwrap_or_else(|| {
            let allowance = allowance();
            let body = lease(&allowance, 0).map(|lease| (Vec::new(), lease));
            Partial { id, body, until: now + limits::PATIENCE, allowance }
        });
        if begun != id {
            return Err(Refusal::new(StatusCode::BadDecodingError, "the chunks of two requests are mixed"));
        }
        let body = body.and_then(|(mut body, mut held)| {
            if body.len() + piece.len() > allowance.longest_request {
                return Err(StatusCode::BadRequestTooLarge);
            }
            held.merge(lease(&allowance, piece.len())?);
            body.extend(piece);
            Ok((body, held))
        });
        Ok(match (part, body) {
            (b'F', Ok((body, _))) => Received::Request(id, body.into()),
            (b'F', Err(status)) => Received::Dropped(id, status),
            (b'C', body) => {
                self.partial = Some(Partial { id, body, until, allowance });
                Received::Nothing
            }
            _aborted => Received::Nothing,
        })
    }

    pub(super) fn put_sequence(&mut self, request: RequestId, out: &mut Vec<u8>) {
        self.last_sent = if self.last_sent > WRAP_FROM { 1 } else { self.last_sent + 1 };
        out.put(&self.last_sent).put(&request);
    }

    pub fn send(
        &mut self,
        request: RequestId,
        body: &[u8],
        now: Instant,
        out: &mut Vec<u8>,
    ) -> Result<(), Refusal> {
        if self.tokens.len() > 1 && now >= self.tokens[0].expires {
            self.tokens.remove(0);
        }
        let (Some(capacity), Some(token)) = (self.capacity, self.tokens.first().map(|token| token.id)) else {
            return Err(StatusCode::BadSecureChannelClosed.into());
        };
        let mut pieces = body.chunks(capacity.chunk_body);
        while let Some(piece) = pieces.next() {
            let start = out.len();
            out.extend(if pieces.len() == 0 { b"MSGF" } else { b"MSGC" });
            out.put_count(chunks::SYMMETRIC_HEADER + chunks::SEQUENCE_HEADER + piece.len())
                .put(&self.id)
                .put(&token);
            self.put_sequence(request, out);
            out.extend(piece);
            if let Some(keys) = &self.tokens[0].keys {
                keys.seal(out, start)?;
            }
        }
        Ok(())
    }
}
