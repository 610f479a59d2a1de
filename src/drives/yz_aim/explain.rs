//! The YZ-AIM's frames in words (5.3, 5.4).

use super::{
    HOME_METHODS,
    frames::{self, ABSOLUTE, Block, INCREMENT, REGISTER_COUNT, Register, Registers, SET_ADDRESS},
};
use crate::{
    bus::{Medium, Sender},
    drive_kit::{rtu, rtu::Parts},
};

/// By register (5.2).
const NAMES: [&str; REGISTER_COUNT as usize] = [
    "Modbus mode",
    "the output",
    "the speed (rpm)",
    "the acceleration (rpm/s)",
    "field_weakening",
    "speed_gain",
    "speed_integral_ms",
    "position_gain",
    "speed_feedforward",
    "direction_polarity",
    "gear_numerator",
    "gear_denominator",
    "the distance left",
    "the distance left (high word)",
    "the alarm",
    "the current",
    "the actual speed",
    "the voltage",
    "the temperature",
    "the output level",
    "the save flag",
    "the address",
    "the position",
    "the position (high word)",
    "max_output",
    "special_function",
];

pub fn explain(frame: &[u8], _: Medium, sender: Option<Sender>) -> Result<String, String> {
    let (address, parts) = rtu::take_apart(frame)?;
    let name = |register: &u16| {
        NAMES
            .get(usize::from(*register))
            .map_or_else(|| format!("register {register:#04x}"), |name| (*name).to_owned())
    };
    let words = match &parts {
        Parts::Read { register: 0, count: REGISTER_COUNT } => "read all registers".to_owned(),
        Parts::Read { register, count: 1 } => format!("read {}", name(register)),
        Parts::Read { register, count } => format!("read {count} registers, starting at {}", name(register)),
        Parts::Values(values) if let Some(words) = status(values) => words,
        Parts::Write { register: 0x16, values } if address == 0 => {
            let slots = values.as_chunks().0.iter().zip(1..).map(|([low, high, rpm, ramp], drive)| {
                format!("drive {drive} to {} at {rpm} rpm, {ramp} rpm/s", frames::join(*low, *high))
            });
            return Ok(format!("broadcast: move {}", slots.collect::<Vec<_>>().join("; ")));
        }
        Parts::Write { register, values } => {
            let words = match (*register, &values[..]) {
                (0x0C, &[low, high]) => by(frames::join(low, high)),
                (0x16, &[low, high]) => to(frames::join(low, high)),
                (0x14, [1]) => "save the parameters".to_owned(),
                (0x19, &[value])
                    if let Some((method, _)) = HOME_METHODS.iter().find(|(_, each)| *each == value) =>
                {
                    format!("home by {method}")
                }
                (_, [value]) => format!("set {} to {value}", name(register)),
                _ => parts.in_words(),
            };
            if sender == Some(Sender::Drive) { format!("acknowledges: {words}") } else { words }
        }
        Parts::Written { register, .. } => format!("acknowledges the write to {}", name(register)),
        &Parts::Other { function: function @ (INCREMENT | ABSOLUTE), data: &[a, b, c, d] } => {
            // The request has its high word first, and the reply its low word (5.3 d, e).
            let asked = if function == INCREMENT { by } else { to }(i32::from_be_bytes([a, b, c, d]));
            let answered =
                format!("acknowledges function {function:#04x} with {}", i32::from_be_bytes([c, d, a, b]));
            match sender {
                Some(Sender::Master) => asked,
                Some(Sender::Drive) => answered,
                None => format!("{asked} (as a reply: {answered})"),
            }
        }
        Parts::Other { function: SET_ADDRESS, data: [_, _, _, new] } => {
            format!("change the address to {new}")
        }
        other => other.in_words(),
    };
    Ok(format!("drive {address}: {words}"))
}

/// Here and in `to`, 0 has a meaning of its own (4.8).
fn by(counts: i32) -> String {
    if counts == 0 { "emergency stop".to_owned() } else { format!("move by {counts} counts") }
}

fn to(target: i32) -> String {
    if target == 0 {
        "zero the position (with gear_numerator 0)".to_owned()
    } else {
        format!("move to {target}")
    }
}

/// An answer does not name its registers, so its length must tell which of the gateway's reads it is for.
fn status(values: &[u16]) -> Option<String> {
    let blocks = [Block::ALL, Block::MODE, Block::MOTION, Block::WAY, Block::COUNTER];
    let block = blocks.into_iter().find(|block| usize::from(block.count) == values.len())?;
    let mut registers = Registers::default();
    registers.store(block.first, values);
    let alarm = registers
        .alarm()
        .map(|fault| format!(", alarm {:#04x} ({fault})", registers.get(Register::Alarm)))
        .unwrap_or_default();
    let (position, left, rpm, amperes) =
        (registers.position(), registers.distance_left(), registers.speed().0, registers.telemetry().amperes);
    Some(match (block, values) {
        (Block::MODE, [mode, output, speed, ramp]) => {
            format!("Modbus mode {mode}, output {output}, set to {speed} rpm and {ramp} rpm/s")
        }
        (Block::WAY, _) => format!("{left} to go, {rpm} rpm, {amperes:.2} A{alarm}"),
        (Block::COUNTER, _) => format!("position {position}, {rpm} rpm, {amperes:.2} A{alarm}"),
        _ => format!("position {position}, {left} to go, {rpm} rpm, {amperes:.2} A{alarm}"),
    })
}
