//! Modbus-TCP's frames. Lengths and quantities are checked here, since tokio-modbus trusts them.

use tokio_modbus::{ExceptionCode, Request, Response, bytes::Bytes};

/// Transaction 2, protocol 2, length 2 and unit 1 (Modbus Messaging on TCP/IP V1.0b, 3.1.3).
const HEADER_LENGTH: usize = 7;
/// A serial frame's 256 bytes, less address and CRC (Modbus Application Protocol V1.1b3, 4.1).
const MAX_PDU: usize = 253;
/// Function 43 with MEI type 14 (Modbus Application Protocol V1.1b3, 6.21).
pub const DEVICE_IDENTIFICATION: [u8; 2] = [0x2B, 0x0E];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub transaction: u16,
    pub unit: u8,
    pub function: u8,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Cut<'a> {
    Frame {
        header: Header,
        pdu: &'a [u8],
        rest: &'a [u8],
    },
    Incomplete,
    /// There is no telling where the next frame starts.
    Lost,
}

pub fn cut(bytes: &[u8]) -> Cut<'_> {
    let Some((&[t0, t1, p0, p1, l0, l1], rest)) = bytes.split_first_chunk() else { return Cut::Incomplete };
    let length = usize::from(u16::from_be_bytes([l0, l1]));
    // Modbus is protocol 0. The length counts the unit and the PDU, which has at least a function.
    if [p0, p1] != [0, 0] || !(2..=MAX_PDU + 1).contains(&length) {
        return Cut::Lost;
    }
    match rest.split_at_checked(length) {
        Some((&[unit, ref pdu @ ..], rest)) => Cut::Frame {
            header: Header { transaction: u16::from_be_bytes([t0, t1]), unit, function: pdu[0] },
            pdu,
            rest,
        },
        _ => Cut::Incomplete,
    }
}

/// The limits are those of Modbus Application Protocol V1.1b3: 6.1 to 6.6 for functions 1 to 6, 6.11 for 15,
/// 6.12 for 16, 6.17 for 23 and 6.21 for 43/14.
pub fn decode(pdu: &[u8]) -> Result<Request<'static>, ExceptionCode> {
    let count = |high: u8, low: u8, most: usize| {
        Some(usize::from(u16::from_be_bytes([high, low]))).filter(|count| (1..=most).contains(count))
    };
    let carries = |expected: Option<usize>, stated: u8, data: &[u8]| {
        expected == Some(stated.into()) && expected == Some(data.len())
    };
    let well_formed = match *pdu {
        [1 | 2, _, _, high, low] => count(high, low, 2000).is_some(),
        [3 | 4, _, _, high, low] => count(high, low, 125).is_some(),
        [5, _, _, 0x00 | 0xFF, 0x00] | [6, _, _, _, _] | [0x2B, 0x0E, 1..=4, _] => true,
        [15, _, _, high, low, stated, ref data @ ..] => {
            carries(count(high, low, 1968).map(|bits| bits.div_ceil(8)), stated, data)
        }
        [16, _, _, high, low, stated, ref data @ ..] => {
            carries(count(high, low, 123).map(|words| words * 2), stated, data)
        }
        [23, _, _, read_high, read_low, _, _, high, low, stated, ref data @ ..] => {
            count(read_high, read_low, 125).is_some()
                && carries(count(high, low, 121).map(|words| words * 2), stated, data)
        }
        [1..=6 | 15 | 16 | 23, ..] | [0x2B] | [0x2B, 0x0E, ..] => false,
        _ => return Err(ExceptionCode::IllegalFunction),
    };
    let request = match *pdu {
        _ if !well_formed => None,
        // Most requests are these, and the library would allocate for each.
        [function @ (3 | 4), a, b, c, d] => {
            let read =
                if function == 3 { Request::ReadHoldingRegisters } else { Request::ReadInputRegisters };
            Some(read(u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d])))
        }
        _ => Request::try_from(Bytes::copy_from_slice(pdu)).ok(),
    };
    request.ok_or(ExceptionCode::IllegalDataValue)
}

pub fn encode(header: Header, result: Result<Response, ExceptionCode>, out: &mut Vec<u8>) {
    let start = out.len();
    let [high, low] = header.transaction.to_be_bytes();
    out.extend_from_slice(&[high, low, 0, 0, 0, 0, header.unit, header.function]);
    let mut pair =
        |first: u16, second: u16| out.extend([first, second].into_iter().flat_map(u16::to_be_bytes));
    match result {
        Ok(Response::WriteSingleCoil(address, on)) => pair(address, if on { 0xFF00 } else { 0 }),
        Ok(
            Response::WriteSingleRegister(first, second)
            | Response::WriteMultipleRegisters(first, second)
            | Response::WriteMultipleCoils(first, second),
        ) => pair(first, second),
        Ok(Response::ReadCoils(bits) | Response::ReadDiscreteInputs(bits)) => {
            out.push(bits.len().div_ceil(8) as u8);
            out.extend(
                bits.chunks(8)
                    .map(|byte| byte.iter().rev().fold(0, |packed, bit| packed << 1 | u8::from(*bit))),
            );
        }
        Ok(
            Response::ReadHoldingRegisters(words)
            | Response::ReadInputRegisters(words)
            | Response::ReadWriteMultipleRegisters(words),
        ) => {
            out.push((words.len() * 2) as u8);
            words.iter().for_each(|word| out.extend_from_slice(&word.to_be_bytes()));
        }
        Ok(Response::Custom(_, data)) => out.extend(data),
        other => {
            // An exception sets the function's top bit (Modbus Application Protocol V1.1b3, 7).
            out[start + HEADER_LENGTH] |= 0x80;
            out.push(other.err().unwrap_or(ExceptionCode::ServerDeviceFailure).into());
        }
    }
    out[start + 5] = (out.len() - start - 6) as u8;
}
