//! The YZ 42/57/60AIM servo, over Modbus-RTU.
//!
//! Section numbers in this folder are those of its manual, "直流一体化力矩伺服" (integrated DC torque
//! servo), YZ-AIM v2.56. Its chapters have Chinese numerals: 5.2 is section 2 of 五. Two chapters are
//! numbered 二: "the data tables" are the first, and 2.3 is in the second.

mod braking;
mod commissioning;
mod driver;
mod explain;
pub mod frames;
mod homing;
mod image;
mod motion;
mod polling;
pub mod scan;
pub mod sim;

use std::{ops::RangeInclusive, sync::Arc, time::Duration};

use self::frames::{Register, Registers};
use crate::{
    axis::{Capabilities, Direction, HomeMark, Parameter, Profile, Rpm, RpmPerSecond, Steps},
    bus::{BusMotor, DriverTask, Link, MotorAddress},
    document::Table,
    drive_kit::{
        AxisContext, ConfiguredMotor, DriveKind, SerialInterface, driver::run_driver, read_home_timeout, rtu,
    },
};

pub static KIND: DriveKind = DriveKind {
    name: "yz-aim",
    manufacturer: "YZ",
    model: "AIM integrated servo",
    serial: SerialInterface {
        protocol: rtu::PROTOCOL,
        // Chapter 1.
        factory_baud: 19200,
        rates: &RATES,
        addresses: Some(ADDRESSES),
    },
    can: None,
    parameters: &PARAMETERS,
    read,
    explain: explain::explain,
    // Move to 10000 (5.3 e).
    example_frame: "01 7b 00 00 27 10 ff fc",
    scanner: &scan::YzAimScanner,
    own_commands: Some(commissioning::own_commands),
    simulate: sim::build,
    quirks: sim::QUIRKS,
    page: include_str!("../../../docs/drives/yz-aim.md"),
};

/// The range of register 0x15 (5.2), less the broadcast's 0 (5.4).
const ADDRESSES: RangeInclusive<u8> = 1..=255;
/// In the order of the codes 800 to 803 (5.7).
const RATES: [u32; 4] = [9600, 19200, 38400, 115_200];
/// A 15-bit encoder (chapter 1).
const COUNTS_PER_REV: f64 = 32768.0;
/// Owners report that it settles up to 19 counts short, where the manual allows 2 (5.6). That and a margin.
const WINDOW: Steps = Steps(25);
/// Differences up to this are settling and noise, not motion. A choice: well above `WINDOW`, about a degree.
const SETTLING_DISTANCE: Steps = Steps(100);
/// Rest that lasts this long is final. A choice: above a pause between two phases, which the manual omits.
const SETTLED: Duration = Duration::from_millis(400);
/// A gentle choice: below the 80 rpm that owners home at, with the ramp for a heavy disc (4.4).
const HOME_PROFILE: Profile = Profile { speed: Rpm(60.0), acceleration: RpmPerSecond(1000.0) };
const POLARITY: u8 = 25;
/// The most drives in one broadcast (5.4).
const BROADCAST_SLOTS: usize = 100;

/// The numbers are the gateway's. Ranges and last digits are from 5.2, where 3924 is 12 V per 1000 rpm × 327.
/// It gives `special_function` as 0 to 100, but lists values up to 32768. The polarity picks the way of
/// homing (4.6); which way is which is what owners report.
pub static PARAMETERS: [Parameter; 10] = [
    Parameter::new(20, "speed_gain", 0, 10000, "Speed loop gain. An odd value flips the pulse input's edge."),
    Parameter::new(21, "speed_integral_ms", 2, 2000, "Speed loop integral time, in ms."),
    Parameter::new(
        22,
        "position_gain",
        60,
        30000,
        "Position loop gain. An odd value inverts the alarm output.",
    ),
    Parameter::new(23, "speed_feedforward", 0, 3924, "Speed feed-forward; 327 is 1 V per 1000 rpm."),
    Parameter::new(24, "field_weakening", 0, 306, "Field-weakening angle."),
    Parameter::new(
        POLARITY,
        "direction_polarity",
        0,
        1,
        "Which way it homes: 0 toward higher counts, 1 toward lower.",
    ),
    Parameter::new(26, "gear_denominator", 1, 65535, "Electronic gear of the pulse input."),
    Parameter::new(
        27,
        "max_output",
        0,
        609,
        "Output limit at standstill, in 0.1 %. The last digit is the stall time; 0 turns the stall alarm off.",
    ),
    Parameter {
        writable: false,
        ..Parameter::new(
            28,
            "gear_numerator",
            0,
            65535,
            "Electronic gear of the pulse input; 0 under the gateway.",
        )
    },
    Parameter {
        writable: false,
        starts_motion: true,
        ..Parameter::new(29, "special_function", 0, 32768, "What the drive does at power-up.")
    },
];

/// The register of each of [`PARAMETERS`].
pub const PARAMETER_REGISTERS: [Register; 10] = [
    Register::SpeedGain,
    Register::SpeedIntegral,
    Register::PositionGain,
    Register::SpeedFeedforward,
    Register::FieldWeakening,
    Register::Polarity,
    Register::GearDenominator,
    Register::MaxOutput,
    Register::GearNumerator,
    Register::Special,
];

/// `home_method`, and the value of register 0x19 that starts it (4.6, 4.7, 5.2).
pub const HOME_METHODS: [(&str, u16); 3] =
    [("hard-stop", HARD_STOP), ("hard-stop-index", 4), ("switch", SWITCH)];
const HARD_STOP: u16 = 1;
const SWITCH: u16 = 8;

/// From this value of register 0x19 on, the drive turns to an angle at power-up (4.5).
const FIRST_ANGLE: u16 = 10;

/// Whether a drive with this in register 0x19 seeks a hard stop or a switch.
fn homes(special: u16) -> bool {
    HOME_METHODS.iter().any(|(_, value)| *value == special)
}

/// A drive that is saved with numerator 0 starts in Modbus mode (4.9). This acceleration, saved with it and
/// then replaced, is all that shows its power-up. A client that uses it only loses a kept reference.
/// Any value would do that is gentle, unlikely to be chosen, and not that of `HOME_PROFILE`.
const SAVED_ACCELERATION: u16 = 1013;

/// How hard an axis may home.
#[derive(Clone, Copy, Debug)]
pub struct HomingLimits {
    output_percent: u16,
}

impl HomingLimits {
    /// The output limit in 0.1 %, which is never raised. Its last digit is the stall time (5.2), and stays.
    fn output(self, limit: u16) -> u16 {
        limit.min(self.output_percent * 10 + limit % 10)
    }

    /// What the flash must hold in place of these registers, to be safe at power-up and to show one.
    pub fn for_flash(self, held: &Registers, homing_speed: Rpm, has_battery: bool) -> Vec<(Register, u16)> {
        let mut values = Vec::new();
        let moves = held.moves_at_power_up() || held.returns_at_power_up(has_battery);
        if held.get(Register::GearNumerator) == 0 || moves {
            values.push((Register::Acceleration, SAVED_ACCELERATION));
        }
        if moves {
            values.push((Register::Speed, homing_speed.whole()));
        }
        if homes(held.get(Register::Special)) {
            values.push((Register::MaxOutput, self.output(held.get(Register::MaxOutput))));
        }
        values
    }
}

impl Registers {
    pub fn moves_at_power_up(&self) -> bool {
        let special = self.get(Register::Special);
        homes(special) || special >= FIRST_ANGLE
    }

    /// With a battery, a drive that starts in pulse mode returns to where it lost power (chapter 1, item 2).
    pub fn returns_at_power_up(&self, has_battery: bool) -> bool {
        has_battery && self.get(Register::GearNumerator) != 0
    }

    fn look_powered_up(&self) -> bool {
        !self.obeys() || self.get(Register::Acceleration) == SAVED_ACCELERATION
    }
}

#[derive(Clone, Debug)]
struct YzAimConfig {
    address: u8,
    /// The axis's `in_position_window`. A load may hold the motor this far off its target.
    window: Steps,
    vendor_codes: bool,
    absolute_encoder: bool,
    home_method: u16,
    home_mark: HomeMark,
    /// The only way in which it may home, by the file's word or its soft limits.
    home_direction: Option<Direction>,
    home_timeout: Duration,
    homing_limits: HomingLimits,
}

fn read(table: &mut Table, AxisContext { settings, .. }: AxisContext) -> Option<Arc<dyn ConfiguredMotor>> {
    let scale = settings.scale(COUNTS_PER_REV);
    let vendor_codes = table.boolean("vendor_codes").unwrap_or(false);
    let home_method = table.choice("home_method", &HOME_METHODS).unwrap_or(HARD_STOP);
    let home_mark = if home_method == SWITCH { HomeMark::Switch } else { HomeMark::HardStop };
    Some(Arc::new(YzAimConfig {
        window: settings.window_or(WINDOW, &scale),
        vendor_codes,
        absolute_encoder: settings.absolute_encoder,
        home_method,
        home_mark,
        home_direction: settings.home_direction.or(settings.needed_home_direction(home_mark)),
        home_timeout: read_home_timeout(table),
        homing_limits: HomingLimits {
            // The register ends at 60.9 % (5.2). The default is a choice, half of that; owners home with 8.9.
            output_percent: table.integer("home_output_percent", 1..=60).unwrap_or(30),
        },
        address: table.required("address", "1").integer("address", ADDRESSES)?,
    }))
}

impl YzAimConfig {
    const fn function(&self) -> frames::Function {
        if self.vendor_codes { frames::Function::Vendor } else { frames::Function::Standard }
    }
}

impl BusMotor for YzAimConfig {
    fn motor_address(&self) -> MotorAddress {
        MotorAddress { address: self.address, motor: 1 }
    }

    fn start(&self, link: Link) -> DriverTask {
        Box::pin(run_driver(driver::YzAimDriver::new(self.clone(), link)))
    }

    fn answer_length(&self, request: &[u8], heard: &[u8]) -> Option<usize> {
        frames::answer_length(request, heard)
    }

    fn expected_length(&self, poll: &[u8]) -> Option<usize> {
        rtu::read_answer_length(poll)
    }
}

impl ConfiguredMotor for YzAimConfig {
    fn capabilities(&self) -> Capabilities {
        Capabilities {
            steps_per_rev: Some(COUNTS_PER_REV),
            // The range of register 0x02 (5.2). The data tables give 1500 for the models with no H.
            max_speed: Rpm(3000.0),
            whole_rpm: true,
            // From 60000 on the drive has no ramp at all (4.1).
            max_acceleration: Some(RpmPerSecond(59999.0)),
            max_distance: Steps(i32::MAX.into()),
            window: WINDOW,
            measures_position: true,
            takes_a_battery: true,
            run_ends_by_itself: true,
            home_mark: self.home_mark,
            home_direction_parameter: Some(POLARITY),
            yields: true,
            torque_off: true,
            change_velocity: true,
            telemetry: true,
            saves_in_silence: true,
            parameters: &PARAMETERS,
            ..Capabilities::default()
        }
    }

    /// The broadcast moves every drive up to its last slot (5.4). The manual does not say that others ignore it.
    fn one_frame_starts(&self, members: &[MotorAddress], bus_motor_count: usize) -> bool {
        (2..=BROADCAST_SLOTS).contains(&members.len())
            && members.len() == bus_motor_count
            && members.iter().zip(1..).all(|(member, address)| member.address == address)
    }
}
