//! The SZZC-RS485 two-axis pulse controller.
//!
//! Citations in this folder are of "SZZC-RS485 使用说明" (instructions for use), V1.0 of 1 April 2022.
//! "(4.1.5)" is item (5) of its section 4.1.

mod commissioning;
mod driver;
mod explain;
pub mod frames;
pub mod scan;
pub mod sim;

use std::{ops::RangeInclusive, sync::Arc, time::Duration};

use crate::{
    axis::{Capabilities, Direction, HomeMark, Parameter, Rpm, Settings},
    bus::{BusMotor, DriverTask, Link, MotorAddress},
    document::Table,
    drive_kit::{
        AxisContext, ConfiguredMotor, DriveKind, SerialInterface, driver::run_driver, pulse, pulse::Stepping,
        read_home_timeout,
    },
};

pub static KIND: DriveKind = DriveKind {
    name: "szzc",
    manufacturer: "Guilin Hengyuan Technology",
    model: "SZZC-RS485 two-axis pulse controller",
    serial: SerialInterface {
        protocol: "ff aa over RS-485",
        // No other rate is named (chapter 4, 5.8).
        factory_baud: 9600,
        rates: &[],
        addresses: Some(ADDRESSES),
    },
    can: None,
    parameters: &PARAMETERS,
    read,
    explain: explain::explain,
    // Stops motor 1 (4.1.7).
    example_frame: "ff aa 01 03 06 00 00 00 00 b3",
    scanner: &scan::SzzcScanner,
    own_commands: None,
    simulate: sim::build,
    quirks: sim::QUIRKS,
    page: include_str!("../../../docs/drives/szzc.md"),
};

/// The manual gives no range. From 0xbd on, the address byte would be read as the commands that set and
/// read the address (4.1.1, 4.1.2).
const ADDRESSES: RangeInclusive<u8> = 1..=0xBC;
/// For each motor (1.1).
const MAX_PULSES_PER_SECOND: f64 = 50_000.0;
// The gateway's own parameter numbers.
const WORK_MODE: u8 = 44;
const HOME_ON_POWER_UP: u8 = 45;
const JOG_MODE: u8 = 46;

/// The last three are 4.1.17, 4.1.16 and 4.1.19. Work modes 0 to 4 on the wire are chapter 3's 1 to 5.
pub static PARAMETERS: [Parameter; 5] = [
    pulse::START_HZ,
    pulse::RAMP_HZ,
    Parameter {
        starts_motion: true,
        ..Parameter::new(
            WORK_MODE,
            "work_mode",
            0,
            4,
            "0 is serial control, which Enable restores; 1 to 4 run motor 1 from the inputs.",
        )
    },
    Parameter {
        starts_motion: true,
        ..Parameter::new(
            HOME_ON_POWER_UP,
            "home_on_power_up",
            0,
            1,
            "1 makes the motor run to its reverse limit at every power-up.",
        )
    },
    Parameter::new(
        JOG_MODE,
        "jog_mode",
        0,
        1,
        "In work mode 4: 0 an input starts the motor, 1 it runs while the input is held.",
    ),
];

#[derive(Clone, Debug)]
struct SzzcConfig {
    motor_address: MotorAddress,
    stepping: Stepping,
    home_timeout: Duration,
    home_direction: Direction,
}

fn read(table: &mut Table, AxisContext { settings, .. }: AxisContext) -> Option<Arc<dyn ConfiguredMotor>> {
    let (stepping, home_timeout) = (Stepping::read(table), read_home_timeout(table));
    let address = table.required("address", "1").integer("address", ADDRESSES);
    let motor = table.required("motor", "1").integer("motor", 1..=2);
    Some(Arc::new(SzzcConfig {
        motor_address: MotorAddress { address: address?, motor: motor? },
        stepping,
        home_timeout,
        home_direction: settings.home_direction.unwrap_or(Direction::Reverse),
    }))
}

impl BusMotor for SzzcConfig {
    fn motor_address(&self) -> MotorAddress {
        self.motor_address
    }

    fn start(&self, link: Link) -> DriverTask {
        Box::pin(run_driver(driver::SzzcDriver::new(self.clone(), link)))
    }

    fn counted_frame_length(&self) -> Option<usize> {
        Some(pulse::REQUEST_LENGTH)
    }

    fn answer_length(&self, request: &[u8], heard: &[u8]) -> Option<usize> {
        frames::answer_length(request, heard)
    }

    fn expected_length(&self, _: &[u8]) -> Option<usize> {
        Some(pulse::REPLY_LENGTH)
    }
}

impl ConfiguredMotor for SzzcConfig {
    fn capabilities(&self) -> Capabilities {
        let steps_per_rev = self.stepping.steps_per_rev();
        Capabilities {
            steps_per_rev: Some(steps_per_rev),
            // The frame has 16 bits for the speed (4.1.6).
            max_speed: Rpm((MAX_PULSES_PER_SECOND * 60.0 / steps_per_rev).min(u16::MAX.into())),
            whole_rpm: true,
            ramp_parameter: Some(pulse::RAMP_HZ.index),
            max_distance: pulse::MAX_DISTANCE,
            change_velocity: true,
            has_panel: true,
            limit_switches: [true; 2],
            home_mark: HomeMark::LimitSwitch,
            home_direction: Some(Direction::Reverse),
            // I1 to I4 and OC1 (2.4), with the LEDs as a second output (4.1.11).
            inputs: 4,
            outputs: 2,
            parameters: &PARAMETERS,
            ..Capabilities::default()
        }
    }

    /// Only the first mode is for serial control (3.1). The manual does not say whether the others obey.
    fn forbids(&self, parameter: &Parameter, value: i32) -> Option<&'static str> {
        (parameter.index == WORK_MODE && value != 0)
            .then_some("must be 0: in the other modes the controller ignores the gateway")
    }

    /// Homing at power-up runs in reverse (3.1).
    fn contradiction(&self, settings: &Settings) -> Option<(&'static str, &'static str)> {
        let homes_by_itself = settings.parameters.contains(&(HOME_ON_POWER_UP, 1));
        (homes_by_itself && settings.home_direction == Some(Direction::Forward))
            .then_some(("home_direction", "contradicts `home_on_power_up`, which homes only in reverse"))
    }
}
