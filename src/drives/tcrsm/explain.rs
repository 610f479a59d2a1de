//! The 7TCRSM's frames in words: 7.3 and table 7 for CAN, tables 12 to 17 for Modbus-RTU.

use super::{
    PARAMETERS,
    frames::{self, ACCEPTED, CanMessage, REQUEST, StatusReply},
};
use crate::{
    bus::{Medium, Sender},
    drive_kit::{rtu, rtu::Parts},
};

pub fn explain(frame: &[u8], medium: Medium, sender: Option<Sender>) -> Result<String, String> {
    if medium == Medium::Can {
        return CanMessage::decode(frame)
            .map(can)
            .ok_or_else(|| "a CAN frame of this drive has an id and 8 bytes".to_owned());
    }
    let (address, parts) = rtu::take_apart(frame)?;
    let words = match &parts {
        Parts::Read { register: 1000, count: 8 } => "read position, target, status and period".to_owned(),
        Parts::Read { register: 1000, count: 5 } => "read position, target and status".to_owned(),
        Parts::Read { register: 1004, count: 1 } => "read the status".to_owned(),
        Parts::Values(values) if matches!(values.len(), 5 | 8) => {
            let status = StatusReply { position: frames::join(values[0], values[1]), code: values[4] as u8 };
            let period = match values[5..] {
                [_, high, low] => format!(", period {} µs", frames::join(high, low)),
                _ => String::new(),
            };
            format!("{}, target {}{period}", state(status), frames::join(values[2], values[3]))
        }
        Parts::Write { register, values } => match (write(*register, values), sender) {
            (Some(words), Some(Sender::Drive)) => format!("acknowledges: {words}"),
            (Some(words), _) => words,
            (None, _) => parts.in_words(),
        },
        other => other.in_words(),
    };
    Ok(format!("drive {address}: {words}"))
}

/// Table M01. That 1 to 3 are the phases of the ramp is what owners report.
fn state(status: StatusReply) -> String {
    let doing = match status.code & 0x0F {
        _ if status.just_powered() => "just powered up",
        0 => "at rest",
        1 => "accelerating",
        2 => "at speed",
        3 => "decelerating",
        4..8 => "running",
        _ => "homing",
    };
    let alarm =
        status.alarm().map(|fault| format!(", alarm {} ({fault})", status.alarm_code())).unwrap_or_default();
    format!("position {}, {doing}{alarm}", status.position)
}

/// `kind` is the CAN command: 2 absolute, 3 forward, 4 reverse (7.3).
fn motion(kind: u8, value: i32, until: u8) -> String {
    let way = if kind == 3 { "forward" } else { "in reverse" };
    let until = ["", " or until the UP input", " or until the DW input"]
        .get(usize::from(until))
        .copied()
        .unwrap_or_default();
    match (kind, value) {
        (2, _) => format!("move to {value}{until}"),
        (_, 0) => format!("run {way} for ever{until}"),
        _ => format!("move {value} steps {way}{until}"),
    }
}

fn write(register: u16, values: &[u16]) -> Option<String> {
    let value = match *values {
        [value] => value.into(),
        [high, low] => frames::join(high, low),
        _ => return None,
    };
    Some(match register {
        2000 => "home".to_owned(),
        2001 => if value == 251 { "stop at once" } else { "stop by the ramp" }.to_owned(),
        2002 | 2004 | 2006 | 2202 | 2204 | 2206 | 2402 | 2404 | 2406 => {
            motion((register % 200 / 2 + 1) as u8, value, ((register - 2000) / 200) as u8)
        }
        2008 => format!("set the step period to {value} µs"),
        2010 => format!("set the speed to {} rpm", f32::from_bits(value as u32)),
        3000 => format!("set the RS-485 address to {value}"),
        3003 => format!("set the rate to {value} baud"),
        4002 => "save the parameters".to_owned(),
        _ => format!(
            "set {} to {value}",
            PARAMETERS[..7].iter().find(|parameter| frames::place(parameter.index).1 == register)?.name
        ),
    })
}

fn can(message: CanMessage) -> String {
    let CanMessage { receiver, sender, kind, command, value, byte } = message;
    let name = PARAMETERS
        .iter()
        .find(|parameter| frames::place(parameter.index).0 == byte & !1)
        .map(|parameter| parameter.name);
    let name = name.unwrap_or(if byte & !1 == 8 { "the CAN id" } else { "an unknown parameter" });
    let speed = || {
        if byte == 0 {
            format!("{} rpm", f32::from_bits(value as u32))
        } else {
            format!("a period of {value} µs")
        }
    };
    let words = match (kind, command) {
        (..=REQUEST, 0x00) => "read position and status".to_owned(),
        (..=REQUEST, 0x01) => "home".to_owned(),
        (..=REQUEST, 0x02..=0x04) => motion(command, value, byte.saturating_sub(5)),
        (..=REQUEST, 0x05) => if byte == 2 { "stop at once" } else { "stop by the ramp" }.to_owned(),
        (..=REQUEST, 0x06) => format!("set the speed to {}", speed()),
        (..=REQUEST, 0x13) if byte & 1 == 1 => format!("read {name}"),
        (..=REQUEST, 0x13) => format!("set {name} to {value}"),
        (..=REQUEST, 0x14) => {
            if byte == 254 { "restore the factory settings" } else { "save the parameters" }.to_owned()
        }
        (ACCEPTED, 0x00) => state(StatusReply { position: value, code: byte }),
        (ACCEPTED, 0x01..=0x05) => {
            format!("{}, after command {command:#04x}", state(StatusReply { position: value, code: byte }))
        }
        (ACCEPTED, 0x06) => format!("the speed is {}", speed()),
        (ACCEPTED, 0x13) => format!("{name} is {value}"),
        (ACCEPTED, 0x14) => "saved".to_owned(),
        (5, _) => format!("does not know command {command:#04x}"),
        (6, _) => format!("refuses the data of command {command:#04x}"),
        (3.., _) => format!("refuses command {command:#04x}"),
        _ => format!("unknown command {command:#04x}"),
    };
    format!("{sender:#04x} to {receiver:#04x}: {words}")
}
