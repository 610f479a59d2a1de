//! The six-axis controller's frames. Replies have no checksum (1.1), so every known byte is checked.

use crate::{
    axis::Direction,
    drive_kit::pulse::{REPLY_LENGTH, Stepping, le24, sealed},
};

/// In place of a motor's number: all of them (1.6).
pub const ALL_MOTORS: u8 = 0x09;
/// In place of an output's number: all of them (1.13).
pub const ALL_OUTPUTS: u8 = 0x0F;

/// Inputs are numbered from 1; 0 is none (1.6, 1.10).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Stepping(Stepping),
    StepsPerRev(u32),
    Distance(u32),
    Direction {
        direction: Direction,
        start_hz: u16,
    },
    Speed {
        ramp_hz: u16,
        rpm: u16,
    },
    Stop,
    HomeTimeout {
        ms: u32,
    },
    Run {
        start_input: u8,
        stop_input: u8,
    },
    HomeSpeed {
        direction: Direction,
        rpm: u16,
    },
    Reports(bool),
    StopMode {
        quick: bool,
    },
    /// With no input it runs until it is stopped (1.9, 1.10).
    Home {
        input: u8,
    },
    Move {
        direction: Direction,
        steps: u32,
        stop_input: u8,
    },
}

/// Requests that concern the controller, and no one motor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Query {
    RunAll { motor_5: bool },
    StopAll,
    Output { number: u8, on: bool, when: u8 },
    Save,
    Motors,
    Inputs,
    Outputs,
}

/// Forward is 0 on this controller (1.4, 1.8).
const fn direction_byte(direction: Direction) -> u8 {
    matches!(direction, Direction::Reverse) as u8
}

/// Ten bytes: three of header, the target, the command, four of data and the sum (1.1).
fn frame(target: u8, command: u8, data: &[&[u8]]) -> Vec<u8> {
    let mut data = data.concat();
    data.resize(4, 0);
    sealed(&[&[0xFF, 0xAA, 0x00, target, command], &data])
}

impl Op {
    /// The manual's items do not follow the codes: `01` to `05` are 1.1 to 1.5, `09` is 1.6, `06` 1.7,
    /// `0a` 1.8, `08` 1.9 and `0f` 1.10; `0e` is addition 5, `0d` addition 8, and `1f` and `2f` addition 9.
    pub fn encode(self, motor: u8) -> Vec<u8> {
        let frame = |command, data: &[&[u8]]| frame(motor, command, data);
        match self {
            Self::Stepping(stepping) => {
                frame(0x01, &[&stepping.microsteps.to_le_bytes(), &[stepping.centidegrees]])
            }
            Self::StepsPerRev(steps) => frame(0x02, &[&le24(steps)]),
            Self::Distance(steps) => frame(0x03, &[&le24(steps)]),
            Self::Direction { direction, start_hz } => {
                frame(0x04, &[&[direction_byte(direction)], &start_hz.to_le_bytes()])
            }
            Self::Speed { ramp_hz, rpm } => frame(0x05, &[&ramp_hz.to_le_bytes(), &rpm.to_le_bytes()]),
            Self::Stop => frame(0x06, &[]),
            Self::HomeTimeout { ms } => frame(0x08, &[&le24(ms)]),
            Self::Run { start_input, stop_input } => frame(0x09, &[&[start_input, stop_input]]),
            Self::HomeSpeed { direction, rpm } => {
                frame(0x0A, &[&[direction_byte(direction)], &rpm.to_le_bytes()])
            }
            Self::Reports(on) => frame(0x0D, &[&[on.into()]]),
            Self::StopMode { quick } => frame(0x0E, &[&[quick.into()]]),
            Self::Home { input } => frame(0x0F, &[&[input]]),
            Self::Move { direction, steps, stop_input } => {
                frame(0x1F + 0x10 * direction_byte(direction), &[&le24(steps), &[stop_input]])
            }
        }
    }
}

impl Query {
    /// Run all and stop all are in 1.6, `0c` in 1.13, `bc` in 1.14, and `c5`, `a5`, `b5` in additions 2 to 4.
    pub fn encode(self) -> Vec<u8> {
        match self {
            Self::RunAll { motor_5 } => frame(ALL_MOTORS, 0x09, &[&[motor_5.into()]]),
            Self::StopAll => frame(ALL_MOTORS, 0x06, &[]),
            Self::Output { number, on, when } => frame(0x00, 0x0C, &[&[number, on.into(), when]]),
            Self::Save => frame(0xBC, 0, &[]),
            Self::Motors => frame(0xC5, 0, &[]),
            Self::Inputs => frame(0xA5, 0, &[]),
            Self::Outputs => frame(0xB5, 0, &[]),
        }
    }
}

/// The 31-byte frame that sets a motor up in one go (2.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WholeSetup {
    pub stepping: Stepping,
    pub distance: u32,
    pub direction: Direction,
    pub start_hz: u16,
    pub ramp_hz: u16,
    pub rpm: u16,
    pub home_timeout_ms: u32,
    pub home_direction: Direction,
    pub home_rpm: u16,
}

impl WholeSetup {
    pub const LENGTH: usize = 31;

    /// Takes a setting in, if it is one of its parts.
    pub fn take(&mut self, op: Op) {
        match op {
            Op::Distance(steps) => self.distance = steps,
            Op::Direction { direction, start_hz } => (self.direction, self.start_hz) = (direction, start_hz),
            Op::Speed { ramp_hz, rpm } => (self.ramp_hz, self.rpm) = (ramp_hz, rpm),
            Op::HomeTimeout { ms } => self.home_timeout_ms = ms,
            Op::HomeSpeed { direction, rpm } => (self.home_direction, self.home_rpm) = (direction, rpm),
            _ => {}
        }
    }

    /// The frames whose place it takes.
    pub fn parts(self) -> [Op; 7] {
        [
            Op::Stepping(self.stepping),
            Op::StepsPerRev(self.stepping.steps_per_rev().round() as u32),
            Op::Distance(self.distance),
            Op::Direction { direction: self.direction, start_hz: self.start_hz },
            Op::Speed { ramp_hz: self.ramp_hz, rpm: self.rpm },
            Op::HomeTimeout { ms: self.home_timeout_ms },
            Op::HomeSpeed { direction: self.home_direction, rpm: self.home_rpm },
        ]
    }

    pub fn encode(self, motor: u8) -> Vec<u8> {
        sealed(&[
            &[0xFF, 0xBB, 0x00, motor, 0x01],
            &self.stepping.microsteps.to_le_bytes(),
            &[self.stepping.centidegrees],
            &le24(self.stepping.steps_per_rev().round() as u32),
            &le24(self.distance),
            &[direction_byte(self.direction)],
            &self.start_hz.to_le_bytes(),
            &self.ramp_hz.to_le_bytes(),
            &self.rpm.to_le_bytes(),
            &le24(self.home_timeout_ms),
            &[direction_byte(self.home_direction)],
            &self.home_rpm.to_le_bytes(),
            &[0; 3],
        ])
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reply {
    Acknowledged {
        target: u8,
        command: u8,
    },
    SetUp {
        motor: u8,
    },
    Ended {
        motor: u8,
        ending: Ending,
    },
    /// Bit n − 1 is set while motor n moves.
    Motors {
        moving: u8,
    },
    Inputs {
        bits: u16,
        asked: bool,
    },
    Outputs {
        bits: u16,
    },
    Input {
        number: u8,
        on: bool,
    },
    /// `on` is `None` once an output that waited has switched.
    Output {
        number: u8,
        on: Option<bool>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Steps(u32),
    Arrived,
    StopInput,
    HomeFound,
    HomeTimedOut,
}

impl Reply {
    /// The reply with which `heard` begins. Each is described with its request; `a6` is addition 7.
    pub fn decode(heard: &[u8]) -> Option<Self> {
        let ended = |motor, ending| Self::Ended { motor, ending };
        Some(match *heard.first_chunk()? {
            [0xFF, 0xBB, 0, motor @ 1..=6, 0x01, 0x31, 0] => Self::SetUp { motor },
            // The one frame whose motor number comes a byte earlier (addition 9).
            [0xFF, 0xAA, motor @ 1..=6, 0x3F, a, b, c] => {
                ended(motor, Ending::Steps(u32::from_le_bytes([a, b, c, 0])))
            }
            [0xFF, 0xAA, 0, target, a, b, c] => match [target, a, b, c] {
                // A last byte of 1 means that the input ended it: early for a move (1.6), but
                // as it should for homing (1.10).
                [motor @ 1..=6, 0x09, 1, 0] => ended(motor, Ending::Arrived),
                [motor @ 1..=6, 0x09, 1, 1] => ended(motor, Ending::StopInput),
                [motor @ 1..=6, 0x0F, 1, 0] => ended(motor, Ending::HomeTimedOut),
                [motor @ 1..=6, 0x0F, 1, 1] => ended(motor, Ending::HomeFound),
                // The manual shows no reply to `0d` (addition 8); it is taken to be like the others.
                [1..=6, command @ (0x01..=0x06 | 0x08..=0x0A | 0x0D..=0x0F | 0x1F | 0x2F), 0, 0]
                | [ALL_MOTORS, command @ (0x06 | 0x09), 0, 0]
                | [0xBC, command @ 0, 0, 0] => Self::Acknowledged { target, command },
                // A nibble for each motor, motor 1 first; 1 is at rest (addition 2).
                [0xC5, ..] if (a | b | c) & 0xEE == 0 => {
                    let resting = [a >> 4, a & 1, b >> 4, b & 1, c >> 4, c & 1];
                    Self::Motors {
                        moving: resting.iter().zip(0..).map(|(rests, bit)| (1 - rests) << bit).sum(),
                    }
                }
                // 13 and 12 bits with the high byte first, unlike all other values (additions 3, 4, 7).
                // A change of the inputs may also come as `a5`, and then looks like an answer.
                [0xA5 | 0xA6, 0, high @ 0..0x20, low] => {
                    Self::Inputs { bits: u16::from_be_bytes([high, low]), asked: target == 0xA5 }
                }
                [0xB5, 0, high @ 0..0x10, low] => Self::Outputs { bits: u16::from_be_bytes([high, low]) },
                // One input (1.11), and one output, whose level 2 says that its input has come (1.13).
                [0, 0x0B, number @ 1..=13, level @ 0..=1] => Self::Input { number, on: level == 1 },
                [0, 0x0C, number @ (1..=12 | ALL_OUTPUTS), level @ 0..=2] => {
                    Self::Output { number, on: (level < 2).then_some(level == 1) }
                }
                _ => return None,
            },
            _ => return None,
        })
    }
}

pub fn answers(request: &[u8], heard: &[u8]) -> bool {
    let (Some(&[_, header, _, asked_of, asked, first, second]), Some(reply)) =
        (request.first_chunk(), Reply::decode(heard))
    else {
        return false;
    };
    match reply {
        Reply::SetUp { motor } => header == 0xBB && motor == asked_of,
        _ if header != 0xAA => false,
        // The manual shows only 1f as the answer to a move (addition 9), so either is taken for either.
        Reply::Acknowledged { target, command: 0x1F | 0x2F } => {
            target == asked_of && matches!(asked, 0x1F | 0x2F)
        }
        Reply::Acknowledged { target, command } => (target, command) == (asked_of, asked),
        Reply::Motors { .. } => asked_of == 0xC5,
        Reply::Inputs { asked, .. } => asked && asked_of == 0xA5,
        Reply::Outputs { .. } => asked_of == 0xB5,
        Reply::Input { number, .. } => (asked_of, asked, first) == (0, 0x0B, number),
        Reply::Output { number, on } => {
            (asked_of, asked, first) == (0, 0x0C, number) && on == Some(second == 1)
        }
        Reply::Ended { .. } => false,
    }
}

/// The length of the answer with which `heard` begins.
pub fn answer_length(request: &[u8], heard: &[u8]) -> Option<usize> {
    answers(request, heard).then_some(REPLY_LENGTH)
}
