//! The six-axis controller's frames in words. `frames.rs` cites the manual for each code.

use super::frames::{ALL_MOTORS, ALL_OUTPUTS, Ending, Reply, WholeSetup};
use crate::{
    bus::{Medium, Sender},
    drive_kit::pulse::{COMPLAINT, REPLY_LENGTH, on_or_off, unsealed},
};

pub fn explain(frame: &[u8], _: Medium, _: Option<Sender>) -> Result<String, String> {
    // On this controller it is about the header, not the sum (2.2).
    if frame == COMPLAINT {
        return Ok("the request did not begin with ff aa".to_owned());
    }
    if frame.len() == REPLY_LENGTH {
        return Reply::decode(frame).map(reply).ok_or_else(|| "no reply that the manual knows".to_owned());
    }
    // The layouts are those of 1.1 and 2.1.
    match *frame {
        [0xFF, 0xAA, 0, target, command, a, b, c, d, _] => {
            unsealed(frame).and_then(|_| request(target, command, [a, b, c, d]))
        }
        [0xFF, 0xBB, 0, motor, 1, m0, m1, _, _, _, _, d0, d1, d2, direction, _, _, _, _, r0, r1, ..]
            if frame.len() == WholeSetup::LENGTH =>
        {
            unsealed(frame).map(|_| {
                let (microsteps, steps, rpm) = (
                    u16::from_le_bytes([m0, m1]),
                    u32::from_le_bytes([d0, d1, d2, 0]),
                    u16::from_le_bytes([r0, r1]),
                );
                format!(
                    "motor {motor}: set up with {microsteps} microsteps for {steps} steps {} at {rpm} rpm",
                    way(direction)
                )
            })
        }
        _ => Err("a request has 10 bytes from ff aa 00, or 31 from ff bb 00, and a reply has 7".to_owned()),
    }
}

const fn way(direction: u8) -> &'static str {
    if direction == 0 { "forward" } else { "in reverse" }
}

fn output(number: u8) -> String {
    if number == ALL_OUTPUTS { "all outputs".to_owned() } else { format!("output {number}") }
}

fn numbers(bits: u16) -> String {
    let set: Vec<_> =
        (1..=16).filter(|number| bits >> (number - 1) & 1 == 1).map(|number| number.to_string()).collect();
    if set.is_empty() { "none".to_owned() } else { set.join(", ") }
}

fn request(target: u8, command: u8, [a, b, c, d]: [u8; 4]) -> Result<String, String> {
    let long = u32::from_le_bytes([a, b, c, 0]);
    let word = |low, high| u16::from_le_bytes([low, high]);
    let input =
        |words: &str, input: u8| if input == 0 { String::new() } else { format!(" {words} input {input}") };
    let order = match (target, command) {
        (0, 0x0B) => return Ok(format!("read input {a}")),
        (0, 0x0C) => return Ok(format!("switch {} {}{}", output(a), on_or_off(b == 1), input("on", c))),
        (ALL_MOTORS, 0x09) => {
            return Ok(format!(
                "run motors 1, 2, 4, 6 and {} by their stored distances",
                if a == 0 { 3 } else { 5 }
            ));
        }
        (ALL_MOTORS, 0x06) => return Ok("stop all motors".to_owned()),
        (0xA5, _) => return Ok("read the inputs".to_owned()),
        (0xB5, _) => return Ok("read the outputs".to_owned()),
        (0xBC, _) => return Ok("save the settings".to_owned()),
        (0xC5, _) => return Ok("read which motors move".to_owned()),
        (1..=6, 0x01) => {
            format!("set {} microsteps and a step angle of {}°", word(a, b), f64::from(c) / 100.0)
        }
        (1..=6, 0x02) => format!("set {long} steps per turn"),
        (1..=6, 0x03) => format!("set the distance to {long} steps"),
        (1..=6, 0x04) => format!("set the direction {}, starting at {} Hz", way(a), word(b, c)),
        (1..=6, 0x05) => format!("set the ramp to {} Hz and the speed to {} rpm", word(a, b), word(c, d)),
        (1..=6, 0x06) => "stop".to_owned(),
        (1..=6, 0x08) => format!("set the homing timeout to {long} ms"),
        (1..=6, 0x09) => format!("run the stored distance{}{}", input("on", a), input("or until", b)),
        (1..=6, 0x0A) => format!("set homing {} at {} rpm", way(a), word(b, c)),
        (1..=6, 0x0D) => format!("turn reports {}", on_or_off(a == 1)),
        (1..=6, 0x0E) => format!("set the stop mode to {}", if a == 0 { "ramp" } else { "at once" }),
        (1..=6, 0x0F) if a == 0 => "run for ever".to_owned(),
        (1..=6, 0x0F) => format!("home to input {a}"),
        (1..=6, 0x1F | 0x2F) => format!("move {long} steps {}{}", way(command - 0x1F), input("or until", d)),
        _ => return Err(format!("the manual has no command {command:#04x} for {target:#04x}")),
    };
    Ok(format!("motor {target}: {order}"))
}

fn reply(reply: Reply) -> String {
    match reply {
        Reply::Acknowledged { target: 0xBC, .. } => "saved".to_owned(),
        Reply::Acknowledged { target: ALL_MOTORS, command } => {
            format!("all motors: acknowledges command {command:#04x}")
        }
        Reply::Acknowledged { target, command } => {
            format!("motor {target}: acknowledges command {command:#04x}")
        }
        Reply::SetUp { motor } => format!("motor {motor}: is set up"),
        Reply::Ended { motor, ending: Ending::Steps(steps) } => {
            format!("motor {motor}: has made {steps} steps")
        }
        Reply::Ended { motor, ending: Ending::Arrived } => format!("motor {motor}: has arrived"),
        Reply::Ended { motor, ending: Ending::StopInput } => {
            format!("motor {motor}: was stopped by its input")
        }
        Reply::Ended { motor, ending: Ending::HomeFound } => {
            format!("motor {motor}: has found its home switch")
        }
        Reply::Ended { motor, ending: Ending::HomeTimedOut } => {
            format!("motor {motor}: homing has timed out")
        }
        Reply::Motors { moving } => format!("motors moving: {}", numbers(moving.into())),
        Reply::Inputs { bits, asked } => {
            format!("inputs {}on: {}", if asked { "" } else { "have changed; " }, numbers(bits))
        }
        Reply::Outputs { bits } => format!("outputs on: {}", numbers(bits)),
        Reply::Input { number, on } => format!("input {number} is {}", on_or_off(on)),
        Reply::Output { number, on: Some(on) } => {
            format!("acknowledges: {} {}", output(number), on_or_off(on))
        }
        Reply::Output { number, on: None } => format!("{} has switched on its input", output(number)),
    }
}
