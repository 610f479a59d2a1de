//! What is fixed about an axis: its configuration, and what its drive can do.

use std::{ops::RangeInclusive, time::Duration};

use super::{
    Capability, CommandError, Direction, Modulo, Preset, Refusal, Rpm, RpmPerSecond, Scale, Steps, Way,
};

/// Used where the file names no velocity: one turn a second, slow enough to watch.
const GENTLE_SPEED: Rpm = Rpm(60.0);
/// Used where the file names no acceleration. It reaches [`GENTLE_SPEED`] in 60 / 1000 = 0.06 s.
const GENTLE_ACCELERATION: RpmPerSecond = RpmPerSecond(1000.0);
/// Forgives the rounding of unit conversions at the ends of a range: far above a double's error, and far
/// below a whole rpm.
const SLACK: f64 = 1e-6;

#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub name: String,
    pub unit_id: u8,
    pub units: String,
    pub travel_per_rev: Option<f64>,
    pub decimals: u8,
    pub velocity: Option<f64>,
    pub max_velocity: Option<f64>,
    pub acceleration: Option<f64>,
    pub min_position: Option<f64>,
    pub max_position: Option<f64>,
    pub modulo: Option<Modulo>,
    /// What a move with the direction 0 takes.
    pub modulo_direction: Way,
    /// The only direction in which a one-way table turns.
    pub one_way: Option<Way>,
    /// Its sign is the direction in which moves end.
    pub backlash: f64,
    /// By number.
    pub presets: Vec<Preset>,
    pub invert: bool,
    pub require_home: bool,
    pub home_position: f64,
    pub home_velocity: Option<f64>,
    /// As the file states it, but in the drive's sense.
    pub home_direction: Option<Direction>,
    pub home_backoff: f64,
    pub jog_velocity: Option<f64>,
    pub jog_timeout: Duration,
    pub jog_max_duration: Duration,
    /// `None` lets a motion with no end of its own run unattended.
    pub run_timeout: Option<Duration>,
    pub keep_reference: bool,
    pub absolute_encoder: bool,
    pub in_position_window: Option<f64>,
    /// Applied on `Enable`, by index.
    pub parameters: Vec<(u8, i32)>,
    pub capabilities: Capabilities,
}

/// What a driver needs of `home_velocity` beyond the order to home. A reload can change it.
#[derive(Clone, Copy, Debug)]
pub struct HomingSpeed {
    /// For a drive that is saved to home at power-up.
    pub whole: Rpm,
    /// If not, a drive's own homing speed may stay.
    pub is_stated: bool,
}

impl Default for HomingSpeed {
    fn default() -> Self {
        Self { whole: GENTLE_SPEED, is_stated: false }
    }
}

/// What homing looks for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum HomeMark {
    /// It can be passed, and so may lie anywhere.
    #[default]
    Switch,
    LimitSwitch,
    HardStop,
}

#[derive(Clone, Debug, Default)]
pub struct Capabilities {
    /// `None` where the driver reads it from the drive.
    pub steps_per_rev: Option<f64>,
    pub max_speed: Rpm,
    /// The drive takes no fractions of an rpm.
    pub whole_rpm: bool,
    pub max_acceleration: Option<RpmPerSecond>,
    /// Where the acceleration cannot be set: the drive is taken to brake at least this hard.
    pub gentlest_ramp: Option<RpmPerSecond>,
    /// The parameter that is its ramp, taken for turns/s².
    pub ramp_parameter: Option<u8>,
    pub max_distance: Steps,
    pub window: Steps,
    pub measures_position: bool,
    /// It measures no position, but says how many steps a move has made.
    pub tells_steps: bool,
    /// A battery can keep its counter going.
    pub takes_a_battery: bool,
    /// A run needs the gateway to keep it going.
    pub run_ends_by_itself: bool,
    /// A load can turn the shaft, so motion at standstill is no sign of a runaway.
    pub yields: bool,
    pub torque_off: bool,
    /// Keys on the drive can undo what `Enable` has set.
    pub has_panel: bool,
    pub change_velocity: bool,
    /// What the file lacks for homing, if anything.
    pub homing_needs: Option<&'static str>,
    pub home_mark: HomeMark,
    /// Which way it homes unless it is told; `None` where that is not known.
    pub home_direction: Option<Direction>,
    /// The parameter that tells it: 0 forward, 1 reverse.
    pub home_direction_parameter: Option<u8>,
    /// For a drive with a homing speed of its own: the slowest and the fastest, in steps a second.
    pub homing_rates: Option<RangeInclusive<f64>>,
    /// It heeds a switch at its forward end, and one at its reverse end.
    pub limit_switches: [bool; 2],
    pub stop_inputs: u8,
    pub start_inputs: u8,
    pub inputs: u8,
    pub outputs: u8,
    pub outputs_can_wait: bool,
    /// The levels of its outputs can be read.
    pub reports_outputs: bool,
    /// Its parameters cannot be read, so the gateway must store them.
    pub has_write_only_parameters: bool,
    /// It can home without ever turning against the homing direction.
    pub homes_without_reversal: bool,
    pub telemetry: bool,
    /// Saving needs the axis disabled and its whole bus at rest.
    pub saves_in_silence: bool,
    pub parameters: &'static [Parameter],
}

impl Capabilities {
    pub fn has(&self, capability: Capability) -> bool {
        match capability {
            Capability::MeasuresPosition => self.measures_position,
            Capability::Acceleration => self.max_acceleration.is_some(),
            Capability::TorqueOff => self.torque_off,
            Capability::ChangeVelocity => self.change_velocity,
            Capability::StopOnInput => self.stop_inputs > 0,
            Capability::StartOnInput => self.start_inputs > 0,
            Capability::Inputs => self.inputs > 0,
            Capability::Outputs => self.outputs > 0,
            Capability::Telemetry => self.telemetry,
        }
    }

    pub fn bits(&self) -> u16 {
        Capability::ALL.iter().filter(|each| self.has(**each)).map(|each| 1 << each.code()).sum()
    }

    pub fn parameter(&self, index: u8) -> Option<&'static Parameter> {
        self.parameters.iter().find(|parameter| parameter.index == index)
    }
}

/// A setting that lives in the drive.
#[derive(Clone, Copy, Debug)]
pub struct Parameter {
    pub index: u8,
    pub name: &'static str,
    pub description: &'static str,
    pub min: i32,
    pub max: i32,
    pub writable: bool,
    pub power_of_two: bool,
    /// A change in these bits changes the scale or the direction.
    pub rescales: i32,
    /// With any value but 0 the motor can move by itself after a power-up.
    pub starts_motion: bool,
}

impl Parameter {
    pub const fn new(index: u8, name: &'static str, min: i32, max: i32, description: &'static str) -> Self {
        Self {
            index,
            name,
            description,
            min,
            max,
            writable: true,
            power_of_two: false,
            rescales: 0,
            starts_motion: false,
        }
    }

    pub fn range(&self) -> String {
        if self.writable { format!("{} to {}", self.min, self.max) } else { "read-only".to_owned() }
    }

    pub fn check(&self, value: i64) -> Result<i32, Refusal> {
        let Self { name, min, max, .. } = *self;
        if !self.writable {
            return Err(CommandError::NotSupported.because(format!("{name} is read-only")));
        }
        let kind = if self.power_of_two { "a power of two from" } else { "from" };
        i32::try_from(value)
            .ok()
            .filter(|value| (min..=max).contains(value) && (!self.power_of_two || value.count_ones() == 1))
            .ok_or_else(|| {
                CommandError::OutOfRange.because(format!("{name} must be {kind} {min} to {max}, not {value}"))
            })
    }
}

impl Settings {
    pub fn scale(&self, steps_per_rev: f64) -> Scale {
        Scale { steps_per_rev, travel_per_rev: self.travel_per_rev, invert: self.invert, offset: 0.0 }
    }

    /// Where only the drive knows its resolution, with its factory setting.
    pub fn expected_scale(&self) -> Scale {
        self.scale(self.capabilities.steps_per_rev.unwrap_or(1600.0))
    }

    pub fn preset(&self, number: u16) -> Option<&Preset> {
        self.presets.iter().find(|preset| u16::from(preset.number) == number)
    }

    /// The file's, or else a fifth of `velocity` as far as the drive goes that slowly.
    pub fn jog_velocity(&self, scale: &Scale) -> f64 {
        let usual = self.speed(scale, 0.0).map_or(0.0, |speed| speed.0);
        self.jog_velocity.unwrap_or_else(|| scale.per_second((usual / 5.0).max(1.0)))
    }

    /// The lower of the drive's limit and `max_velocity`.
    pub fn top_speed(&self, scale: &Scale) -> Rpm {
        let allowed = self.max_velocity.map_or(f64::INFINITY, |velocity| scale.per_minute(velocity));
        Rpm(self.capabilities.max_speed.0.min(allowed))
    }

    /// Checks a velocity, of which 0 means the configured one.
    pub fn speed(&self, scale: &Scale, velocity: f64) -> Result<Rpm, Refusal> {
        let top = self.top_speed(scale).0;
        let asked = if velocity == 0.0 { self.velocity } else { Some(velocity) };
        let rpm = asked.map_or(GENTLE_SPEED.0.min(top), |velocity| scale.per_minute(velocity));
        if !(1.0 - SLACK..=top * (1.0 + SLACK)).contains(&rpm) {
            return Err(self.outside("velocity", "s", scale, [rpm, 1.0, top]));
        }
        let rpm = rpm.min(top).max(1.0);
        Ok(Rpm(if self.capabilities.whole_rpm {
            rpm.round().min((top + SLACK).floor()).max(1.0)
        } else {
            rpm
        }))
    }

    /// The drive's direction that is the axis's positive or negative one.
    pub const fn direction(&self, positive: bool) -> Direction {
        if positive == self.invert { Direction::Reverse } else { Direction::Forward }
    }

    pub fn has_limit_switch(&self, positive: bool) -> bool {
        self.capabilities.limit_switches[usize::from(self.direction(positive) == Direction::Reverse)]
    }

    /// One of the drive's directions, in the file's words.
    pub fn direction_name(&self, direction: Direction) -> &'static str {
        if direction == self.direction(true) { "positive" } else { "negative" }
    }

    /// True if absolute moves are allowed on a restored position, with no homing.
    pub const fn trusts_record(&self) -> bool {
        self.keep_reference || !self.require_home
    }

    /// The distance between the soft limits.
    pub fn range_length(&self) -> Option<f64> {
        Some(self.max_position? - self.min_position?)
    }

    /// Why `Home` would turn a one-way table backwards. `direction_value` is the present value of the parameter
    /// that says which way it homes.
    pub fn describe_one_way_conflict(&self, direction_value: Option<i32>) -> Option<String> {
        let permitted = self.direction(self.one_way? == Way::Positive);
        let by_parameter =
            direction_value.map(|value| if value == 0 { Direction::Forward } else { Direction::Reverse });
        let remedy = if !self.capabilities.homes_without_reversal {
            "use SetPosition, since this drive reverses at the end of homing".to_owned()
        } else if by_parameter.or(self.expected_home_direction()) != Some(permitted) {
            format!("set `home_direction = \"{}\"`", self.direction_name(permitted))
        } else if self.home_backoff > 0.0 {
            "remove `home_backoff`".to_owned()
        } else {
            return None;
        };
        Some(format!(
            "Home would turn this one-way table against its `modulo_direction`; {remedy}, or set `one_way = false`"
        ))
    }

    /// The file's value for the parameter that says which way it homes.
    pub fn home_direction_value(&self) -> Option<i32> {
        let index = self.capabilities.home_direction_parameter?;
        self.parameters.iter().find(|(each, _)| *each == index).map(|(_, value)| *value)
    }

    /// Which way it homes, as far as the file tells.
    pub fn expected_home_direction(&self) -> Option<Direction> {
        let by_parameter = self
            .home_direction_value()
            .map(|value| if value == 0 { Direction::Forward } else { Direction::Reverse });
        self.home_direction.or(by_parameter).or(self.capabilities.home_direction)
    }

    /// The way in which it must home, if the other would leave the soft range behind the mark: most of
    /// it behind an end of travel, or all but a tenth behind a switch.
    pub fn needed_home_direction(&self, mark: HomeMark) -> Option<Direction> {
        let ratio = if mark == HomeMark::Switch { 9.0 } else { 1.0 };
        let above = self.max_position.map(|max| (max - self.home_position).max(0.0));
        let below = self.min_position.map(|min| (self.home_position - min).max(0.0));
        let outweighs = |one: Option<f64>, other: Option<f64>| match (one, other) {
            (Some(one), Some(other)) => one > ratio * other,
            (None, Some(other)) => other == 0.0,
            (_, None) => false,
        };
        let positive = [false, true].into_iter().zip([outweighs(above, below), outweighs(below, above)]);
        positive.filter(|(_, is_needed)| *is_needed).map(|(positive, _)| self.direction(positive)).next()
    }

    /// The homing speed of a drive that takes whole rpm. It needs no [`Capabilities`].
    pub fn whole_home_speed(&self, scale: &Scale) -> Rpm {
        let asked = self.home_velocity.map_or(GENTLE_SPEED.0, |velocity| scale.per_minute(velocity));
        let top = self.max_velocity.map_or(f64::INFINITY, |velocity| scale.per_minute(velocity));
        Rpm(asked.round().min((top + SLACK).floor()).max(1.0))
    }

    pub fn homing_speed(&self) -> HomingSpeed {
        HomingSpeed {
            whole: self.whole_home_speed(&self.expected_scale()),
            is_stated: self.home_velocity.is_some(),
        }
    }

    pub fn home_speed(&self, scale: &Scale) -> Result<Rpm, Refusal> {
        let top = self.top_speed(scale);
        let (key, speed) = match (self.home_velocity, &self.capabilities.homing_rates) {
            (Some(velocity), _) => ("home_velocity", self.speed(scale, velocity)?),
            (None, Some(rates)) => ("max_velocity", Rpm(top.0.min(rates.end() * 60.0 / scale.steps_per_rev))),
            (None, None) => return Ok(self.whole_home_speed(scale)),
        };
        if let Some(rates) = &self.capabilities.homing_rates {
            let [low, high] = [rates.start(), rates.end()].map(|rate| rate * 60.0 / scale.steps_per_rev);
            if !(low * (1.0 - SLACK)..=high * (1.0 + SLACK)).contains(&speed.0) {
                return Err(self.outside(key, "s", scale, [speed.0, low, high]));
            }
        }
        Ok(speed)
    }

    /// Checks an acceleration, of which 0 means the configured one.
    pub fn ramp(&self, scale: &Scale, acceleration: f64) -> Result<RpmPerSecond, Refusal> {
        let Some(RpmPerSecond(top)) = self.capabilities.max_acceleration else {
            return Ok(GENTLE_ACCELERATION);
        };
        let asked = if acceleration == 0.0 { self.acceleration } else { Some(acceleration) };
        let rate = asked.map_or(GENTLE_ACCELERATION.0, |acceleration| scale.per_minute(acceleration));
        if !(1.0..=top).contains(&rate.round()) {
            return Err(self.outside("acceleration", "s²", scale, [rate, 1.0, top]));
        }
        Ok(RpmPerSecond(rate.round()))
    }

    fn outside(&self, what: &str, time: &str, scale: &Scale, rates: [f64; 3]) -> Refusal {
        let [asked, low, high] = rates.map(|rate| (scale.per_second(rate) * 1e4).round() / 1e4);
        let units = &self.units;
        CommandError::OutOfRange.because(format!("{what} {asked} is outside {low} to {high} {units}/{time}"))
    }

    pub fn window(&self, scale: &Scale) -> Steps {
        self.window_or(self.capabilities.window, scale)
    }

    pub fn window_or(&self, default: Steps, scale: &Scale) -> Steps {
        self.in_position_window.map_or(default, |window| Steps((window / scale.step()).round() as i64))
    }
}

/// Which inputs a motor's switches are wired to, where the user chooses. In the drive's direction.
#[derive(Clone, Copy, Debug, Default)]
pub struct Wiring {
    pub home: Option<u8>,
    pub limit_forward: Option<u8>,
    pub limit_reverse: Option<u8>,
}
