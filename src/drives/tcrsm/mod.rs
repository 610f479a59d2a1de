//! The 7TCRSM57E76 closed-loop stepper, over CAN or Modbus-RTU.
//!
//! Section and table numbers in this folder are those of its manual, "CAN、RS485 总线接口步进闭环
//! 使用说明书" (closed-loop stepper with CAN and RS-485: user manual), Ver1.00.

mod commissioning;
mod driver;
mod explain;
pub mod frames;
mod image;
mod ramp;
pub mod scan;
pub mod sim;

use std::{ops::RangeInclusive, sync::Arc, time::Duration};

use self::frames::Transport;
use crate::{
    axis::{Capabilities, Direction, HomeMark, Parameter, Rpm, RpmPerSecond, Steps},
    bus::{BusMotor, DriverTask, Link, MotorAddress},
    document::Table,
    drive_kit::{
        AxisContext, CanInterface, ConfiguredMotor, DriveKind, SerialInterface, driver::run_driver,
        read_home_timeout, rtu,
    },
};

pub static KIND: DriveKind = DriveKind {
    name: "7tcrsm",
    manufacturer: "unknown",
    model: "7TCRSM57E76 closed-loop stepper",
    // The serial rates are from 8.1, and CAN's from 7.1.
    serial: SerialInterface {
        protocol: rtu::PROTOCOL,
        factory_baud: 9600,
        rates: &[2400, 4800, 9600, 19200, 38400],
        addresses: Some(RTU_ADDRESSES),
    },
    can: Some(CanInterface { factory_bitrate: 125_000, ids: CAN_IDS }),
    parameters: &PARAMETERS,
    read,
    explain: explain::explain,
    // Forward by 1000 steps (table 9).
    example_frame: "0C1#002023E803000003",
    scanner: &scan::TcrsmScanner,
    own_commands: Some(commissioning::own_commands),
    simulate: sim::build,
    quirks: sim::QUIRKS,
    page: include_str!("../../../docs/drives/7tcrsm.md"),
};

/// The first is the factory's (7.1).
const CAN_IDS: RangeInclusive<u8> = 0xC1..=0xFF;
/// As in table 18, though table 14 lets the register hold 255.
const RTU_ADDRESSES: RangeInclusive<u8> = 1..=254;

// The gateway's own parameter numbers, which are also places in `PARAMETERS`.
pub const MICROSTEPS: u8 = 0;
const HARDWARE_CONFIG: u8 = 1;
const RUN_PERIOD: u8 = 2;
const HOME_PERIOD: u8 = 3;
const HOME_MAX_STEPS: u8 = 4;
const HOME_RELEASE_STEPS: u8 = 5;
/// Steps of 1.8 degrees, which the manual's speed formula takes for granted (5.8).
const FULL_STEPS_PER_REV: f64 = 200.0;
/// The bit of `hardware_config` that reverses the motor (table M02).
const REVERSED: i32 = 1 << 7;
/// The bit that takes the torque away at rest (table M02).
const LIMP_AT_REST: i32 = 1 << 4;
/// The manual names no ramp. This guess must be gentler than the real one: 4 s from the top 1000 rpm.
const GENTLEST_RAMP: RpmPerSecond = RpmPerSecond(250.0);

/// Ranges from table 8, and the ten bits of table M02. The table's most steps, 0x7ffffff, are taken for a
/// misprint of `i32::MAX`. The stall time has no range there, and no Modbus register (table 14).
pub static PARAMETERS: [Parameter; 8] = [
    Parameter {
        power_of_two: true,
        rescales: -1,
        ..Parameter::new(MICROSTEPS, "microsteps", 1, 128, "Steps per full step.")
    },
    Parameter {
        rescales: REVERSED,
        ..Parameter::new(
            HARDWARE_CONFIG,
            "hardware_config",
            0,
            0x3ff,
            "Bits: 0 UP and 1 DW active high, 4 no torque at rest, 6 home switch active low, 7 reversed, 8 DW and 9 UP end homing.",
        )
    },
    Parameter::new(RUN_PERIOD, "run_period_us", 20, 5000, "Step period after power-up and homing, in µs."),
    Parameter::new(HOME_PERIOD, "home_period_us", 200, 5000, "Step period while homing, in µs."),
    Parameter::new(HOME_MAX_STEPS, "home_max_steps", 1, i32::MAX, "Steps after which homing gives up."),
    Parameter::new(
        HOME_RELEASE_STEPS,
        "home_release_steps",
        1,
        i32::MAX,
        "Steps made to leave the home switch.",
    ),
    Parameter::new(6, "idle_current_percent", 10, 100, "Current at rest, in percent."),
    Parameter::new(
        7,
        "stall_time",
        0,
        i32::MAX,
        "Time before a stall is an alarm; the manual gives no unit.",
    ),
];

#[derive(Clone, Debug)]
struct TcrsmConfig {
    transport: Transport,
    home_timeout: Duration,
    home_direction: Direction,
    /// The file's `microsteps`, which `Enable` gives to the drive.
    microsteps: Option<i32>,
}

fn read(table: &mut Table, context: AxisContext) -> Option<Arc<dyn ConfiguredMotor>> {
    let home_timeout = read_home_timeout(table);
    let microsteps = table.integer("microsteps", 1..=128);
    if let Some(Err(refusal)) = microsteps.map(|value: i32| PARAMETERS[0].check(value.into())) {
        table.mistake("microsteps", refusal.detail.unwrap_or_default());
    }
    if table.number("step_angle").is_some_and(|angle| angle != 1.8) {
        table.mistake("step_angle", "a 7tcrsm's motor is built in and has 1.8");
    }
    let transport = match context.can_master {
        Some(master) => {
            let address = table.required("address", "0xC1").integer("address", CAN_IDS)?;
            if master == u16::from(address) {
                table.mistake("address", "is also the bus's master_id; change one of them");
            }
            Transport::Can { address, master }
        }
        None => Transport::Rtu { address: table.required("address", "1").integer("address", RTU_ADDRESSES)? },
    };
    Some(Arc::new(TcrsmConfig {
        transport,
        home_timeout,
        home_direction: context.settings.home_direction.unwrap_or(Direction::Reverse),
        microsteps,
    }))
}

impl TcrsmConfig {
    fn parameters(&self) -> &'static [Parameter] {
        if self.transport.is_can() { &PARAMETERS } else { &PARAMETERS[..7] }
    }
}

impl BusMotor for TcrsmConfig {
    fn motor_address(&self) -> MotorAddress {
        MotorAddress { address: self.transport.address(), motor: 1 }
    }

    fn start(&self, link: Link) -> DriverTask {
        Box::pin(run_driver(driver::TcrsmDriver::new(self.clone(), link)))
    }

    fn answer_length(&self, request: &[u8], heard: &[u8]) -> Option<usize> {
        self.transport.answer_length(request, heard)
    }

    fn expected_length(&self, poll: &[u8]) -> Option<usize> {
        rtu::read_answer_length(poll).filter(|_| !self.transport.is_can())
    }

    fn unsolicited_length(&self, heard: &[u8]) -> Option<usize> {
        self.transport.unasked_status(heard).map(|_| heard.len())
    }
}

impl ConfiguredMotor for TcrsmConfig {
    fn capabilities(&self) -> Capabilities {
        Capabilities {
            // Table 1.
            max_speed: Rpm(1000.0),
            gentlest_ramp: Some(GENTLEST_RAMP),
            max_distance: Steps(i32::MAX.into()),
            // The manual gives no accuracy. A choice: above a step of rounding in the encoder's reading.
            window: Steps(2),
            measures_position: true,
            change_velocity: true,
            home_mark: if self.home_direction == Direction::Forward {
                HomeMark::LimitSwitch
            } else {
                HomeMark::Switch
            },
            // Its own homing seeks in reverse (5.3).
            home_direction: Some(Direction::Reverse),
            // Steps a second at the homing periods of 5000 and 200 µs (table 8).
            homing_rates: Some(200.0..=5000.0),
            // UP and DW (5.6).
            limit_switches: [true; 2],
            stop_inputs: 2,
            parameters: self.parameters(),
            ..Capabilities::default()
        }
    }
}
