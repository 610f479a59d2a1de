//! The 7TCRSM's frames: chapter 7 of its manual for CAN, chapter 8 for Modbus-RTU.
//!
//! A CAN frame is written here as its two id bytes, high first, and then its data.

use crate::{
    axis::{Direction, Failure, Fault, Rpm},
    bus::{BusConfig, DriverResult},
    drive_kit::rtu,
};

/// The first of the settings of the RS-485 port (table 14).
pub const ADDRESS_REGISTER: u16 = 3000;
/// Position, target, status and step period, which the manual reads at once or one by one (table 12).
pub const STATUS_REGISTERS: u16 = 8;
/// Up to the status. The manual shows no such read, so it is tried first.
pub const SHORT_STATUS_REGISTERS: u16 = 5;
// Kinds of CAN frame (table 7).
pub const REQUEST: u8 = 1;
pub const ACCEPTED: u8 = 2;
// CAN commands (7.3).
const STATUS: u8 = 0x00;
const STOP: u8 = 0x05;
const PARAMETER: u8 = 0x13;

/// By parameter index: the CAN selector that writes it (the next one reads it), its register and
/// the number of registers (tables 8 and 14).
const PLACES: [(u8, u16, usize); 8] = [
    (10, 3001, 1),
    (12, 3002, 1),
    (14, 3009, 1),
    (16, 3008, 1),
    (4, 3010, 2),
    (6, 3014, 2),
    (24, 3020, 1),
    (26, 0, 0),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    Can { address: u8, master: u16 },
    Rtu { address: u8 },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Op {
    StatusReply,
    /// On RS-485, with no step period.
    ShortStatus,
    Home,
    /// `until`: 1 for the UP input, 2 for DW. Neither is a limit switch during such a move (5.6).
    Absolute {
        target: i32,
        until: Option<u8>,
    },
    /// 0 steps runs for ever (5.5).
    Relative {
        direction: Direction,
        steps: u32,
        until: Option<u8>,
    },
    Stop {
        quick: bool,
    },
    Speed {
        rpm: f32,
    },
    Read(u8),
    Write(u8, i32),
    Save,
}

impl Op {
    /// A motion that ends in the same place however often its frame comes.
    pub const fn is_repeatable_motion(self) -> bool {
        matches!(self, Self::Absolute { until: None, .. } | Self::Relative { steps: 0, .. })
    }

    pub const fn heeds_an_input(self) -> bool {
        matches!(self, Self::Absolute { until: Some(_), .. } | Self::Relative { until: Some(_), .. })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StatusReply {
    pub position: i32,
    /// Bits 0 to 2 are the motion, bit 3 is homing and the rest the alarm; 0xFF is power-up (table M01).
    pub code: u8,
}

impl StatusReply {
    pub const fn just_powered(self) -> bool {
        self.code == 0xFF
    }

    pub const fn moving(self) -> bool {
        // The manual does not say that an alarm clears the homing bit, so that may outlast the motion.
        let busy = if self.code >> 4 == 0 { 0x0F } else { 0x07 };
        !self.just_powered() && self.code & busy != 0
    }

    pub const fn homing(self) -> bool {
        self.moving() && self.code & 0x08 != 0
    }

    /// Owners report this phase for a motor that slows down. Table M01 does not tell 1 to 7 apart.
    pub const fn braking(self) -> bool {
        !self.just_powered() && self.code & 0x07 == 3
    }

    pub const fn alarm_code(self) -> u8 {
        if self.just_powered() { 0 } else { self.code >> 4 }
    }

    /// The codes of table M01.
    pub const fn alarm(self) -> Option<Fault> {
        match self.alarm_code() {
            0 => None,
            1..=3 => Some(Fault::HomingFailed),
            6 => Some(Fault::LimitPositive),
            7 => Some(Fault::LimitNegative),
            8 => Some(Fault::Stall),
            _ => Some(Fault::DriveAlarm),
        }
    }
}

/// The fields of a CAN frame (table 7). Its id names the receiver, not the sender (7.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CanMessage {
    pub receiver: u16,
    pub sender: u16,
    pub kind: u8,
    pub command: u8,
    pub value: i32,
    pub byte: u8,
}

impl CanMessage {
    pub fn encode(self) -> Vec<u8> {
        let head = rtu::bytes_of(&[self.receiver, self.sender << 5]);
        [&head[..], &[self.kind << 5 | self.command], &self.value.to_le_bytes(), &[self.byte]].concat()
    }

    pub fn decode(frame: &[u8]) -> Option<Self> {
        let &[id0, id1, from0, from1, function, a, b, c, d, byte] = frame else { return None };
        Some(Self {
            receiver: u16::from_be_bytes([id0, id1]),
            sender: u16::from_be_bytes([from0, from1]) >> 5,
            kind: function >> 5,
            command: function & 0x1F,
            value: i32::from_le_bytes([a, b, c, d]),
            byte,
        })
    }
}

impl Transport {
    pub const fn on(bus: &BusConfig, address: u8) -> Self {
        if bus.endpoint.is_can() {
            Self::Can { address, master: bus.master_id }
        } else {
            Self::Rtu { address }
        }
    }

    pub const fn address(self) -> u8 {
        match self {
            Self::Can { address, .. } | Self::Rtu { address } => address,
        }
    }

    pub const fn is_can(self) -> bool {
        matches!(self, Self::Can { .. })
    }

    pub fn encode(self, op: Op) -> Vec<u8> {
        match self {
            Self::Can { address, master } => {
                let (command, value, byte) = can_fields(op);
                CanMessage { receiver: address.into(), sender: master, kind: REQUEST, command, value, byte }
                    .encode()
            }
            Self::Rtu { address } => rtu_frame(address, op),
        }
    }

    fn addressed_to_us(self, heard: &[u8]) -> Option<CanMessage> {
        let Self::Can { address, master } = self else { return None };
        CanMessage::decode(heard).filter(|message| {
            message.receiver == master && message.sender == u16::from(address) && message.kind > REQUEST
        })
    }

    pub fn answer_length(self, request: &[u8], heard: &[u8]) -> Option<usize> {
        if !self.is_can() {
            return rtu::answer_length(request, heard);
        }
        let (asked, reply) = (CanMessage::decode(request)?, self.addressed_to_us(heard)?);
        // The selectors that write and read a parameter differ only in bit 0 (table 8).
        let same_parameter =
            asked.command != PARAMETER || reply.kind != ACCEPTED || asked.byte | 1 == reply.byte | 1;
        (asked.command == reply.command && same_parameter).then_some(heard.len())
    }

    /// Every CAN answer to commands 0x00 to 0x05 carries the status, whenever it comes (7.3).
    pub fn unasked_status(self, heard: &[u8]) -> Option<StatusReply> {
        let message = self
            .addressed_to_us(heard)
            .filter(|message| message.kind == ACCEPTED && message.command <= STOP)?;
        Some(StatusReply { position: message.value, code: message.byte })
    }

    /// The frame that a move sends on its arrival (7.3), if that is at this count and with no alarm.
    pub fn tells_arrival_at(self, count: i32, heard: &[u8]) -> bool {
        self.addressed_to_us(heard).is_some_and(|message| message.command != STATUS)
            && self.unasked_status(heard) == Some(StatusReply { position: count, code: 0 })
    }

    pub fn accepted(self, reply: &[u8]) -> DriverResult {
        match CanMessage::decode(reply).filter(|_| self.is_can()) {
            Some(message) if message.kind == ACCEPTED => Ok(()),
            Some(_) => Err(Failure::REFUSED),
            None => rtu::accepted(reply),
        }
    }

    pub fn status(self, reply: &[u8]) -> DriverResult<StatusReply> {
        if self.is_can() {
            return self.unasked_status(reply).ok_or(Failure::REFUSED);
        }
        // Position, target, status (table 12).
        match rtu::registers(reply)?[..] {
            [high, low, _, _, code, ..] => Ok(StatusReply { position: join(high, low), code: code as u8 }),
            _ => Err(Failure::REFUSED),
        }
    }

    /// On CAN, the answer to [`Op::Speed`] has the speed that the drive really runs at (7.3).
    pub fn speed_taken(self, reply: &[u8]) -> Option<Rpm> {
        let message = self.addressed_to_us(reply).filter(|message| message.byte == 0)?;
        Some(Rpm(f32::from_bits(message.value as u32).into()))
    }

    /// Over Modbus, the answer to [`Op::StatusReply`] has the step period in µs (table 12).
    pub fn period(self, reply: &[u8]) -> Option<i32> {
        match rtu::registers(reply).ok()?[..] {
            [_, _, _, _, _, _, high, low] => Some(join(high, low)),
            _ => None,
        }
    }

    /// The value in the answer to [`Op::Read`].
    pub fn parameter(self, index: u8, reply: &[u8]) -> DriverResult<i32> {
        self.accepted(reply)?;
        if self.is_can() {
            return CanMessage::decode(reply).map(|message| message.value).ok_or(Failure::REFUSED);
        }
        let (_, register, count) = place(index);
        match (count, rtu::registers(reply)?.get(usize::from(register % 4)..)) {
            (1, Some([value, ..])) => Ok((*value).into()),
            (2, Some([high, low, ..])) => Ok(join(*high, *low)),
            _ => Err(Failure::REFUSED),
        }
    }
}

pub fn place(index: u8) -> (u8, u16, usize) {
    PLACES.get(usize::from(index)).copied().unwrap_or_default()
}

/// Over Modbus the high word comes first (table 12, 8.3.3).
pub fn join(high: u16, low: u16) -> i32 {
    (u32::from(high) << 16 | u32::from(low)) as i32
}

/// The command, value and last byte (7.3). Command 0x04 is headed "forward" there, but is reverse.
fn can_fields(op: Op) -> (u8, i32, u8) {
    let mode = |until: Option<u8>, plain| until.map_or(plain, |input| 5 + input);
    match op {
        Op::StatusReply | Op::ShortStatus => (STATUS, 0, 0),
        Op::Home => (0x01, 0, 1),
        Op::Absolute { target, until } => (0x02, target, mode(until, 1)),
        Op::Relative { direction: Direction::Forward, steps, until } => (0x03, steps as i32, mode(until, 3)),
        Op::Relative { direction: Direction::Reverse, steps, until } => (0x04, steps as i32, mode(until, 3)),
        Op::Stop { quick } => (STOP, 0, if quick { 2 } else { 1 }),
        Op::Speed { rpm } => (0x06, rpm.to_bits() as i32, 0),
        Op::Read(index) => (PARAMETER, 0, place(index).0 + 1),
        Op::Write(index, value) => (PARAMETER, value, place(index).0),
        Op::Save => (0x14, 0, 0),
    }
}

/// The registers of tables 12 to 17. Function 06 writes one, and function 16 two (8.1).
fn rtu_frame(address: u8, op: Op) -> Vec<u8> {
    let long =
        |register, value: u32| rtu::write_many(address, register, &[(value >> 16) as u16, value as u16]);
    // Moves until UP are 200 further on, and until DW 400. Table 17 misprints 2404 as 2405, and its text
    // repeats 2402 where its address column is right.
    let block = |until: Option<u8>| 2000 + 200 * u16::from(until.unwrap_or(0));
    match op {
        Op::StatusReply => rtu::read(address, 1000, STATUS_REGISTERS),
        Op::ShortStatus => rtu::read(address, 1000, SHORT_STATUS_REGISTERS),
        Op::Home => rtu::write_one(address, 2000, 1),
        Op::Absolute { target, until } => long(block(until) + 2, target as u32),
        Op::Relative { direction: Direction::Forward, steps, until } => long(block(until) + 4, steps),
        Op::Relative { direction: Direction::Reverse, steps, until } => long(block(until) + 6, steps),
        Op::Stop { quick } => rtu::write_one(address, 2001, if quick { 251 } else { 0 }),
        Op::Speed { rpm } => long(2010, rpm.to_bits()),
        // Table 14 lists only writes. Owners report that these can be read, four registers at a time.
        Op::Read(index) => rtu::read(address, place(index).1 / 4 * 4, 4),
        Op::Write(index, value) => match place(index) {
            (_, register, 2) => long(register, value as u32),
            (_, register, _) => rtu::write_one(address, register, value as u16),
        },
        // The manual does not say which value saves.
        Op::Save => rtu::write_one(address, 4002, 1),
    }
}
