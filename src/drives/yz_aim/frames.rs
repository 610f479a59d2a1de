//! The YZ-AIM's registers and frames (chapter 5 of its manual). In registers, 32-bit values go low word
//! first, as in its examples (5.3 c, 5.6); the descriptions in its table (5.2) swap the words.

use crate::{
    axis::{Fault, Profile, Rpm, Telemetry, Warning},
    drive_kit::rtu,
};

// The vendor's function codes: 5.3 d, 5.2 and 5.3 e. Requests by 0x78 and 0x7b go high byte first.
pub const INCREMENT: u8 = 0x78;
pub const SET_ADDRESS: u8 = 0x7A;
pub const ABSOLUTE: u8 = 0x7B;
/// 0x00 to 0x19 (5.2). Owners report that one read gets them all, and that there are none beyond.
pub const REGISTER_COUNT: u16 = 26;

/// Registers that are read at once. No two blocks are as long, so no answer can be taken for another's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Block {
    pub first: Register,
    pub count: u16,
}

impl Block {
    pub const ALL: Self = Self { first: Register::ModbusMode, count: REGISTER_COUNT };
    /// The mode, the output, the speed and the acceleration, which show a restart.
    pub const MODE: Self = Self { first: Register::ModbusMode, count: 4 };
    /// From the distance left to the position: all that changes during a move.
    pub const MOTION: Self = Self { first: Register::DistanceLeft, count: 12 };
    /// The same without the position's high word.
    pub const WAY: Self = Self { first: Register::DistanceLeft, count: 11 };
    /// The same without the distance left.
    pub const COUNTER: Self = Self { first: Register::Alarm, count: 10 };

    pub fn read(self, address: u8) -> Vec<u8> {
        rtu::read(address, self.first as u16, self.count)
    }

    pub const fn exchange_bytes(self) -> u32 {
        rtu::bytes_to_read(self.count)
    }
}

/// The table of 5.2. It marks 0x0C read-only, but 5.3 c writes it. Owners report that it reads as the
/// distance left.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Register {
    ModbusMode = 0x00,
    DriveEnable = 0x01,
    Speed = 0x02,
    Acceleration = 0x03,
    FieldWeakening = 0x04,
    SpeedGain = 0x05,
    SpeedIntegral = 0x06,
    PositionGain = 0x07,
    SpeedFeedforward = 0x08,
    Polarity = 0x09,
    GearNumerator = 0x0A,
    GearDenominator = 0x0B,
    DistanceLeft = 0x0C,
    Alarm = 0x0E,
    Current = 0x0F,
    ActualSpeed = 0x10,
    Voltage = 0x11,
    Temperature = 0x12,
    Pwm = 0x13,
    Save = 0x14,
    Address = 0x15,
    Position = 0x16,
    MaxOutput = 0x18,
    Special = 0x19,
}

pub fn write(address: u8, register: Register, value: u16) -> Vec<u8> {
    rtu::write_one(address, register as u16, value)
}

fn low_first(value: i32) -> [u16; 2] {
    [value as u16, (value >> 16) as u16]
}

pub fn join(low: u16, high: u16) -> i32 {
    (u32::from(high) << 16 | u32::from(low)) as i32
}

/// A target of 0 would zero the counter instead of moving (4.8), so it is sent as 1 (5.6).
fn never_zero(target: i32) -> i32 {
    if target == 0 { 1 } else { target }
}

/// Which of the two Modbus functions carries a move.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Function {
    Standard,
    Vendor,
}

pub fn absolute(address: u8, target: i32, function: Function) -> Vec<u8> {
    if function == Function::Vendor {
        rtu::frame(address, ABSOLUTE, &never_zero(target).to_be_bytes())
    } else {
        rtu::write_many(address, Register::Position as u16, &low_first(never_zero(target)))
    }
}

/// An increment of 0 to register 0x0C is the emergency stop (4.8).
pub fn increment(address: u8, counts: i32, function: Function) -> Vec<u8> {
    if function == Function::Vendor {
        rtu::frame(address, INCREMENT, &counts.to_be_bytes())
    } else {
        rtu::write_many(address, Register::DistanceLeft as u16, &low_first(counts))
    }
}

pub fn emergency_stop(address: u8) -> Vec<u8> {
    increment(address, 0, Function::Standard)
}

/// Slot n goes to the drive at address n: its target, speed and acceleration (5.4).
pub fn broadcast(slots: impl Iterator<Item = (i32, Profile)>) -> Vec<u8> {
    let words = slots.flat_map(|(target, profile)| {
        let [low, high] = low_first(never_zero(target));
        [low, high, profile.speed.whole(), profile.acceleration.0 as u16]
    });
    rtu::write_many(0, Register::Position as u16, &words.collect::<Vec<_>>())
}

pub fn answer_length(request: &[u8], heard: &[u8]) -> Option<usize> {
    match *request {
        // Eight bytes, but no echo (5.3 d, e).
        [address, function @ (INCREMENT | ABSOLUTE), ..] => {
            rtu::sound_frame_length(heard, &[address, function], 8)
        }
        // The manual gives no frame. Owners report this one, and an answer from the new address.
        [_, SET_ADDRESS, _, _, _, new, ..] => rtu::sound_frame_length(heard, &[new, SET_ADDRESS], 8),
        // Owners report that outside Modbus mode this is answered with a status word, not an echo.
        [address, rtu::WRITE_ONE, 0, 1, ..] => {
            rtu::sound_frame_length(heard, &[address, rtu::WRITE_ONE, 0, 1], 8)
        }
        _ => rtu::answer_length(request, heard),
    }
}

/// The drive's registers, as last read or written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Registers([u16; REGISTER_COUNT as usize]);

impl Registers {
    pub fn store(&mut self, first: Register, values: &[u16]) {
        self.0.iter_mut().skip(first as usize).zip(values).for_each(|(slot, value)| *slot = *value);
    }

    pub fn store_place(&mut self, position: i32, distance_left: i32) {
        self.store(Register::Position, &low_first(position));
        self.store(Register::DistanceLeft, &low_first(distance_left));
    }

    pub const fn get(&self, register: Register) -> u16 {
        self.0[register as usize]
    }

    fn signed(&self, register: Register) -> f64 {
        (self.get(register) as i16).into()
    }

    pub fn position(&self) -> i32 {
        join(self.get(Register::Position), self.0[Register::Position as usize + 1])
    }

    pub fn distance_left(&self) -> i32 {
        join(self.get(Register::DistanceLeft), self.0[Register::DistanceLeft as usize + 1])
    }

    /// The register counts tenths of an rpm (5.2).
    pub fn speed(&self) -> Rpm {
        Rpm(self.signed(Register::ActualSpeed) / 10.0)
    }

    pub const fn in_modbus_mode(&self) -> bool {
        self.get(Register::ModbusMode) == 1
    }

    /// Writes work (5.6), and an increment of 0 stops the motor (4.8).
    pub const fn obeys(&self) -> bool {
        self.in_modbus_mode() && self.get(Register::GearNumerator) == 0
    }

    /// Owners report other bits beside this one outside Modbus mode.
    pub const fn output_on(&self) -> bool {
        self.get(Register::DriveEnable) & 1 == 1
    }

    /// The codes of 2.3, where 0x10, the battery, stops nothing. Owners report 0x11 and 0x13.
    pub const fn alarm(&self) -> Option<Fault> {
        match self.get(Register::Alarm) {
            0 | 0x10 => None,
            0x11 => Some(Fault::Overtemperature),
            0x12 => Some(Fault::Overcurrent),
            0x13 => Some(Fault::Undervoltage),
            0x14 => Some(Fault::Stall),
            0x15 => Some(Fault::Overvoltage),
            _ => Some(Fault::DriveAlarm),
        }
    }

    pub fn warning(&self) -> Option<Warning> {
        (self.get(Register::Alarm) == 0x10).then_some(Warning::Battery)
    }

    /// The scales of 5.2. A PWM of 32768 is 100 %.
    pub fn telemetry(&self) -> Telemetry {
        Telemetry {
            amperes: self.signed(Register::Current) / 2000.0,
            volts: f64::from(self.get(Register::Voltage)) / 327.0,
            celsius: self.signed(Register::Temperature),
            output_percent: self.signed(Register::Pwm) / 327.68,
        }
    }
}
