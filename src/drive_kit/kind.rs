//! How the rest of the gateway knows a drive: by its [`DriveKind`], and as each [`ConfiguredMotor`].

use std::{ops::RangeInclusive, sync::Arc, time::Duration};

use super::{commissioning::Commissioning, scanner::Scanner};
use crate::{
    axis::{Capabilities, Parameter, Settings, Wiring},
    bus::{BusMotor, Medium, MotorAddress, Sender},
    document::Table,
    sim::{Build, Quirk},
};

/// One value of `driver = "…"`.
#[derive(Debug)]
pub struct DriveKind {
    pub name: &'static str,
    pub manufacturer: &'static str,
    pub model: &'static str,
    pub serial: SerialInterface,
    pub can: Option<CanInterface>,
    /// All that it has, on any medium. Their numbers are below 100, and mean the same in every kind.
    pub parameters: &'static [Parameter],
    /// Reads the drive's own keys from an axis's table, which collects the mistakes.
    pub read: fn(&mut Table, AxisContext<'_>) -> Option<Arc<dyn ConfiguredMotor>>,
    pub explain: Explain,
    /// For the help of `axisgate decode`.
    pub example_frame: &'static str,
    pub scanner: &'static dyn Scanner,
    /// Adds the subcommands of `axisgate drive` that only this kind has.
    pub own_commands: Option<fn(clap::Command) -> clap::Command>,
    pub simulate: Build,
    pub quirks: &'static [Quirk],
    /// Its page of the manual, whose table of what is unconfirmed `axisgate verify` reports on.
    pub page: &'static str,
}

#[derive(Debug)]
pub struct SerialInterface {
    /// Kinds with the same protocol can share a line.
    pub protocol: &'static str,
    pub factory_baud: u32,
    /// Those that `set-rate` can give it. With none, a scan looks for it at every rate.
    pub rates: &'static [u32],
    /// `None` for a drive that has its line to itself.
    pub addresses: Option<RangeInclusive<u8>>,
}

#[derive(Debug)]
pub struct CanInterface {
    pub factory_bitrate: u32,
    pub ids: RangeInclusive<u8>,
}

impl DriveKind {
    pub fn factory_rate(&self, medium: Medium) -> u32 {
        match (medium, &self.can) {
            (Medium::Can, Some(can)) => can.factory_bitrate,
            _ => self.serial.factory_baud,
        }
    }
}

/// A frame in words, or what is wrong with it. Its sender is not always known.
pub type Explain = fn(&[u8], Medium, Option<Sender>) -> Result<String, String>;

/// What a driver's keys are read against.
#[derive(Clone, Copy, Debug)]
pub struct AxisContext<'a> {
    /// The gateway's own id, on a CAN bus.
    pub can_master: Option<u16>,
    /// The keys that every axis has.
    pub settings: &'a Settings,
}

/// One configured motor of one drive.
pub trait ConfiguredMotor: BusMotor + Commissioning {
    fn capabilities(&self) -> Capabilities;

    /// Why the file may not give a parameter this value, although the drive would take it.
    fn forbids(&self, _parameter: &Parameter, _value: i32) -> Option<&'static str> {
        None
    }

    /// The key to blame, and why, if the axis's keys and parameters contradict each other.
    fn contradiction(&self, _settings: &Settings) -> Option<(&'static str, &'static str)> {
        None
    }

    /// Why these motors of the drive cannot run at once.
    fn clash(&self, _motors: &[u8]) -> Option<&'static str> {
        None
    }

    /// Whether one frame starts exactly `members`, sorted, and none of the bus's other motors.
    fn one_frame_starts(&self, _members: &[MotorAddress], _bus_motor_count: usize) -> bool {
        false
    }

    fn wiring(&self) -> Wiring {
        Wiring::default()
    }
}

pub fn read_home_timeout(table: &mut Table) -> Duration {
    const FOUR_HOURS_MS: u64 = 4 * 3600 * 1000;
    // The default allows 120 turns at the default homing speed of 60 rpm.
    table.milliseconds("home_timeout_ms", 1..=FOUR_HOURS_MS).unwrap_or(Duration::from_secs(120))
}
