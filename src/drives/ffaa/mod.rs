//! The six-axis pulse controller with the `ff aa` protocol, on RS-232.
//!
//! Citations in this folder are of "多轴步进电机控制(RS-232)通信协议" (multi-axis stepper control protocol),
//! which has no version. "(1.6)" is item 6 of its part 1, the ordinary commands; part 2 has the special
//! ones. "(addition 3)" is item 3 of the additions of 2015 at its end. The introduction is all before part 1.

mod commissioning;
mod driver;
mod explain;
pub mod frames;
mod outputs;
pub mod scan;
mod settings;
pub mod sim;
mod tracker;

use std::{sync::Arc, time::Duration};

use crate::{
    axis::{Capabilities, Direction, HomeMark, Parameter, Rpm, Wiring},
    bus::{BusMotor, DriverTask, Link, MotorAddress},
    document::Table,
    drive_kit::{
        AxisContext, ConfiguredMotor, DriveKind, SerialInterface, driver::run_driver, pulse, pulse::Stepping,
        read_home_timeout,
    },
};

pub static KIND: DriveKind = DriveKind {
    name: "ffaa-6axis",
    manufacturer: "unknown",
    model: "six-axis pulse controller",
    serial: SerialInterface {
        protocol: "ff aa over RS-232",
        // Owners report this rate; the manual names none.
        factory_baud: 9600,
        rates: &[],
        addresses: None,
    },
    can: None,
    parameters: &PARAMETERS,
    read,
    explain: explain::explain,
    // Stops motor 1 (1.7).
    example_frame: "ff aa 00 01 06 00 00 00 00 b0",
    scanner: &scan::FfaaScanner,
    own_commands: None,
    simulate: sim::build,
    quirks: sim::QUIRKS,
    page: include_str!("../../../docs/drives/ffaa-6axis.md"),
};

// Both are from the introduction, as are the six motors.
const INPUTS: u8 = 13;
const OUTPUTS: u8 = 12;
/// Motor 6 is driven by plain outputs (introduction), and has neither a change of speed (addition 1) nor
/// a stop mode (addition 5).
const PLAIN_MOTOR: u8 = 6;
/// The manual does not say how long it takes to start. No reset is taken to be shorter than this: a
/// choice, as low as polling allows, since it must stay above the 35 ms of `ENABLED_POLL`.
const BOOT_TIME: Duration = Duration::from_millis(50);
// The gateway's own parameter numbers.
const HOME_TIMEOUT: u8 = 42;
const HOME_DIRECTION: u8 = 43;

pub static PARAMETERS: [Parameter; 4] = [
    pulse::START_HZ,
    pulse::RAMP_HZ,
    // With a timeout of 0 the controller would not home at all, and the most is four hours (1.9).
    Parameter::new(
        HOME_TIMEOUT,
        "home_timeout_ms",
        1,
        14_400_000,
        "Time after which homing gives up, in ms.",
    ),
    // As on the wire (1.8).
    Parameter::new(
        HOME_DIRECTION,
        "home_direction",
        0,
        1,
        "The controller's direction for homing: 0 forward, 1 reverse.",
    ),
];

#[derive(Clone, Debug)]
struct FfaaConfig {
    motor: u8,
    stepping: Stepping,
    wiring: Wiring,
    home_timeout: Duration,
    endless_run: bool,
    is_one_way: bool,
}

fn read(table: &mut Table, context: AxisContext) -> Option<Arc<dyn ConfiguredMotor>> {
    let mut limits =
        ["limit_positive_input", "limit_negative_input"].map(|key| table.integer(key, 1..=INPUTS));
    if context.settings.invert {
        limits.reverse();
    }
    let [limit_forward, limit_reverse] = limits;
    Some(Arc::new(FfaaConfig {
        stepping: Stepping::read(table),
        wiring: Wiring { home: table.integer("home_input", 1..=INPUTS), limit_forward, limit_reverse },
        home_timeout: read_home_timeout(table),
        endless_run: table.boolean("endless_run").unwrap_or(false),
        is_one_way: context.settings.one_way.is_some(),
        motor: table.required("motor", "1").integer("motor", 1..=6)?,
    }))
}

impl FfaaConfig {
    fn homes_to_a_limit(&self) -> bool {
        let Wiring { home, limit_forward, limit_reverse } = self.wiring;
        home.is_some() && [limit_forward, limit_reverse].contains(&home)
    }

    const fn limit(&self, direction: Direction) -> Option<u8> {
        match direction {
            Direction::Forward => self.wiring.limit_forward,
            Direction::Reverse => self.wiring.limit_reverse,
        }
    }
}

impl BusMotor for FfaaConfig {
    fn motor_address(&self) -> MotorAddress {
        MotorAddress { address: 0, motor: self.motor }
    }

    fn start(&self, link: Link) -> DriverTask {
        Box::pin(run_driver(driver::FfaaDriver::new(self.clone(), link)))
    }

    fn counted_frame_length(&self) -> Option<usize> {
        Some(pulse::REQUEST_LENGTH)
    }

    fn answer_length(&self, request: &[u8], heard: &[u8]) -> Option<usize> {
        frames::answer_length(request, heard)
    }

    fn unsolicited_length(&self, heard: &[u8]) -> Option<usize> {
        frames::Reply::decode(heard).map(|_| pulse::REPLY_LENGTH)
    }

    fn sends_unsolicited(&self) -> bool {
        true
    }
}

impl ConfiguredMotor for FfaaConfig {
    fn capabilities(&self) -> Capabilities {
        Capabilities {
            steps_per_rev: Some(self.stepping.steps_per_rev()),
            // The manual names no limit. A choice, above the speeds at which steppers are commonly run.
            max_speed: Rpm(3000.0),
            whole_rpm: true,
            ramp_parameter: Some(pulse::RAMP_HZ.index),
            max_distance: pulse::MAX_DISTANCE,
            tells_steps: true,
            home_mark: if self.homes_to_a_limit() { HomeMark::LimitSwitch } else { HomeMark::Switch },
            home_direction: Some(Direction::Reverse),
            home_direction_parameter: Some(HOME_DIRECTION),
            change_velocity: self.motor != PLAIN_MOTOR,
            homing_needs: self.wiring.home.is_none().then_some("home_input"),
            limit_switches: [self.wiring.limit_forward, self.wiring.limit_reverse]
                .map(|input| input.is_some()),
            stop_inputs: INPUTS,
            start_inputs: INPUTS,
            inputs: INPUTS,
            outputs: OUTPUTS,
            outputs_can_wait: true,
            reports_outputs: true,
            has_write_only_parameters: true,
            homes_without_reversal: true,
            parameters: &PARAMETERS,
            ..Capabilities::default()
        }
    }

    fn clash(&self, motors: &[u8]) -> Option<&'static str> {
        // The introduction forbids 3 with 5, and more than four at once, read here as four of motors 1 to 5.
        // Five of 1 to 5 include 3 and 5, so this rule also keeps the limit of four.
        (motors.contains(&3) && motors.contains(&5))
            .then_some("motors 3 and 5 of this controller cannot run together")
    }

    /// "Run all" starts 1, 2, 4, 6 and one of 3 and 5. It takes no stop input, so it would pass a limit
    /// switch (1.6).
    fn one_frame_starts(&self, motor_addresses: &[MotorAddress], _bus_motor_count: usize) -> bool {
        let motors: Vec<_> = motor_addresses.iter().map(|motor_address| motor_address.motor).collect();
        self.wiring.limit_forward.or(self.wiring.limit_reverse).is_none()
            && matches!(motors[..], [1, 2, 3, 4, 6] | [1, 2, 4, 5, 6])
    }

    fn wiring(&self) -> Wiring {
        self.wiring
    }
}
