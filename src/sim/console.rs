//! Looking at the simulated machine and meddling with it, a line of text at a time.

use std::time::{Instant, UNIX_EPOCH};

use clap::{Parser, Subcommand, ValueEnum, builder::BoolishValueParser};
use serde_json::{Value, json};

use super::{Glitch, Simulator};
use crate::{
    document::NoSuchName,
    support::{hex, unhex},
};

const MAX_PUSH: f64 = 1000.0;

/// Each line is an axis and what to do; each answer is one line of JSON.
#[derive(Parser)]
#[command(
    name = "",
    no_binary_name = true,
    disable_help_flag = true,
    override_usage = "AXIS COMMAND [ARGUMENTS]"
)]
struct ConsoleLine {
    axis: String,
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Show the shaft, in turns, and what the drive holds
    Show,
    /// Show the requests on its bus since the last time
    Frames,
    /// Put a switch at a number of turns or, with no number, take it away
    #[command(allow_negative_numbers = true)]
    Switch { which: Switch, turns: Option<f64> },
    /// Hold a digital input on, or let it go
    Input {
        number: u8,
        #[command(flatten)]
        level: Level,
    },
    /// Block the shaft, or free it
    Jam(Level),
    /// Force the shaft round by a number of turns
    #[command(allow_negative_numbers = true)]
    Push { turns: f64 },
    /// Raise the drive's alarm of this number; 0 clears it
    Alarm {
        #[arg(value_parser = decimal_or_hex)]
        code: u8,
    },
    /// Make the drive's position counter read this
    #[command(allow_negative_numbers = true)]
    Counter { count: i32 },
    /// Switch the drive on or off
    Power(Level),
    /// Connect the drive's cable or pull it
    Cable(Level),
    /// Let the drive's replies through, or only its requests
    Replies(Level),
    /// Plug its bus's adapter in or pull it
    Adapter(Level),
    /// Reset its bus's SLCAN adapter, which closes the channel and is deaf for a second
    ResetAdapter,
    /// Free its bus's transmitter, or make it hold back what it is given
    Transmitter(Level),
    /// Let the drives on its bus hear one byte of noise
    Stray,
    /// Make its bus's adapter hear its own bytes
    Echo(Level),
    /// Set the drive to another serial rate
    Baud { rate: u32 },
    /// Spoil the next exchange on its bus, or the next whose request begins with these hex bytes
    Glitch { kind: Glitch, prefix: Option<String> },
}

#[derive(Clone, Copy, clap::Args)]
struct Level {
    #[arg(value_name = "on|off", value_parser = BoolishValueParser::new(), action = clap::ArgAction::Set)]
    on: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Switch {
    Home,
    Forward,
    Reverse,
}

impl Simulator {
    pub fn console_help() -> String {
        <ConsoleLine as clap::CommandFactory>::command()
            .disable_help_subcommand(true)
            .render_help()
            .to_string()
    }

    pub fn console(&self, line: &str, now: Instant) -> Result<Value, String> {
        let ConsoleLine { axis, action } =
            ConsoleLine::try_parse_from(line.split_whitespace()).map_err(|error| {
                error.to_string().lines().next().unwrap_or_default().trim_start_matches("error: ").to_owned()
            })?;
        let names = self.axes.iter().map(|axis| axis.settings.name.as_str());
        let axis = NoSuchName::find("axis", &axis, names).map_err(|error| error.to_string())?;
        let motor = usize::from(self.axes[axis].motor_address.motor - 1);
        self.with_wire(axis, |wire, address| {
            wire.advance(now);
            match action {
                Action::Frames => {
                    let unix_now = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64();
                    let began = unix_now - wire.seconds(Instant::now());
                    let entry = |(time, frame): (f64, Vec<u8>)| json!({ "time": time, "unix_time": began + time, "hex": hex(&frame) });
                    return Ok(wire.take_log().into_iter().map(entry).collect());
                }
                Action::Power(Level { on }) => wire.power(address, on),
                Action::Adapter(Level { on }) => wire.plugged = on,
                Action::ResetAdapter => wire.reset_adapter(now),
                Action::Transmitter(Level { on }) => wire.set_transmitter(on, now),
                Action::Stray => wire.stray_byte(),
                Action::Echo(Level { on }) => wire.echo = on,
                Action::Glitch { kind, ref prefix } => {
                    wire.inject(kind, unhex(prefix.as_deref().unwrap_or_default())?)
                }
                _ => {}
            }
            let drive = wire.drive(address).ok_or("this drive has no simulator")?;
            let shaft = &mut drive.device.shafts()[motor];
            match action {
                Action::Switch { turns: Some(turns), .. } if !turns.is_finite() => {
                    return Err("a switch needs a finite place".to_owned());
                }
                Action::Push { turns } if turns.abs() <= MAX_PUSH => shaft.turns += turns,
                Action::Push { .. } => return Err(format!("a push is at most {MAX_PUSH} turns")),
                Action::Switch { which: Switch::Home, turns: Some(turns) } => shaft.home = turns,
                Action::Switch { which: Switch::Home, turns: None } => shaft.remove_home(),
                Action::Switch { which: Switch::Forward, turns } => shaft.limit_forward = turns,
                Action::Switch { which: Switch::Reverse, turns } => shaft.limit_reverse = turns,
                Action::Jam(Level { on }) => shaft.jammed = on,
                Action::Input { number, level } => drive.device.set_input(number, level.on),
                Action::Alarm { code } => drive.device.set_alarm(code),
                Action::Counter { count } => drive.device.set_counter(count),
                Action::Cable(Level { on }) => (drive.hears, drive.is_heard) = (on, on),
                Action::Replies(Level { on }) => drive.is_heard = on,
                Action::Baud { rate } => *drive.device.baud() = rate.max(1),
                _ => {}
            }
            let shaft = drive.device.shafts()[motor].clone();
            Ok(json!({ "shaft": shaft, "drive": drive.device.describe() }))
        })
    }
}

fn decimal_or_hex(text: &str) -> Result<u8, std::num::ParseIntError> {
    text.strip_prefix("0x").map_or_else(|| text.parse(), |digits| u8::from_str_radix(digits, 16))
}
