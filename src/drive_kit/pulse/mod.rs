//! What the two pulse controllers share: their frame's sum, their motor settings, and the count of
//! steps that stands in for a measured position. Each drive's own folder cites its manual's sections.

pub mod bounds;
pub mod count;
mod held;
pub mod sim;

pub use held::{HeldSettings, SettingsRound};

use crate::{
    axis::{Parameter, Rpm, Steps},
    document::Table,
};

// From both manuals: a distance has three bytes, and an ordinary request and its reply look like this.
pub const MAX_DISTANCE: Steps = Steps(0xFF_FFFF);
pub const HEADER: [u8; 2] = [0xFF, 0xAA];
pub const REQUEST_LENGTH: usize = 10;
pub const REPLY_LENGTH: usize = 7;
/// For a frame that needs a speed when no motion is meant. A choice: not 0, which neither manual explains,
/// and slow in case it is ever run at.
pub const RESTING_SPEED: Rpm = Rpm(60.0);
/// Half turns made to get off a switch before that is given up. A choice: ten turns should be more than a
/// switch is long, and they limit the way that a stuck one causes.
pub const RELEASE_TRIES: usize = 20;

// Both manuals give these two bytes and no range. The numbers 40 and 41 are the gateway's own.
pub const START_HZ: Parameter =
    Parameter::new(40, "start_hz", 1, 65535, "Pulse rate at which a move starts, in Hz.");
pub const RAMP_HZ: Parameter = Parameter::new(41, "ramp_hz", 1, 65535, "Steepness of the ramp, in Hz.");
/// For both parameters: the default in one manual, and the value in the other's examples.
pub const DEFAULT_HZ: u16 = 50;

/// Appends the low byte of the sum, as in both manuals.
pub fn sealed(parts: &[&[u8]]) -> Vec<u8> {
    let mut frame = parts.concat();
    frame.push(frame.iter().fold(0, |sum: u8, byte| sum.wrapping_add(*byte)));
    frame
}

pub fn le24(value: u32) -> [u8; 3] {
    let [a, b, c, _] = value.to_le_bytes();
    [a, b, c]
}

/// As both manuals send it: two bytes of microsteps, and one of the step angle in hundredths of a degree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stepping {
    pub microsteps: u16,
    pub centidegrees: u8,
}

impl Stepping {
    pub fn read(table: &mut Table) -> Self {
        // 8 and 1.8° are both manuals' example. Neither has a range; 256 is the most on common drivers.
        let microsteps = table.integer("microsteps", 1..=256).unwrap_or(8);
        let hundredths = table.number("step_angle").unwrap_or(1.8) * 100.0;
        let whole = hundredths.round();
        if !(1.0..=255.0).contains(&whole) || (hundredths - whole).abs() > 1e-6 {
            table.mistake("step_angle", "must be 0.01 to 2.55 degrees, in hundredths, such as 1.8 or 0.9");
            return Self { microsteps, centidegrees: 180 };
        }
        Self { microsteps, centidegrees: whole as u8 }
    }

    pub fn steps_per_rev(self) -> f64 {
        36000.0 / f64::from(self.centidegrees) * f64::from(self.microsteps)
    }

    /// Neither manual says whether a motor can go slower than its start rate, so a slower motion lowers that.
    pub fn start_rate(self, start_hz: u16, speed: Option<Rpm>) -> u16 {
        speed.map_or(start_hz, |speed| {
            start_hz.min(speed.steps_per_second(self.steps_per_rev()) as u16).max(1)
        })
    }
}

/// Replies carry no checksum, so a reading counts once two in a row agree.
#[derive(Clone, Copy, Debug, Default)]
pub struct Confirmed<T> {
    last: Option<T>,
    agreed: Option<T>,
}

impl<T: Copy + PartialEq> Confirmed<T> {
    pub const fn certain(value: T) -> Self {
        Self { last: Some(value), agreed: Some(value) }
    }

    pub fn note(&mut self, reading: T) {
        self.agreed = self.last.replace(reading).filter(|last| *last == reading);
    }

    pub fn get(&self) -> Option<T> {
        self.agreed
    }
}

pub fn turning_forbids_saving(motor: u8) -> String {
    format!("motor {motor} is turning, and the controller saves all its motors; stop it first")
}

/// Checks the sum of a request.
pub fn unsealed(frame: &[u8]) -> Result<&[u8], String> {
    let (_, body) = frame.split_last().ok_or("empty")?;
    let right = sealed(&[body]);
    if right == frame {
        Ok(body)
    } else {
        Err(format!("wrong checksum: it should end {}", crate::support::hex(&right[body.len()..])))
    }
}

/// In both manuals, for a request that cannot be read: a wrong header in one, a wrong sum in the other.
pub const COMPLAINT: [u8; REPLY_LENGTH] = [0x11, 0x22, 0x33, 0x44, 0x55, 0x66, 0x77];

pub const fn on_or_off(on: bool) -> &'static str {
    if on { "on" } else { "off" }
}

/// How a controller's stop frame acts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StopMode {
    ByRamp,
    AtOnce,
}

impl StopMode {
    pub const fn at_once_if(condition: bool) -> Self {
        if condition { Self::AtOnce } else { Self::ByRamp }
    }
}
