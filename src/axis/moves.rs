//! Where a move or a run goes, and whether it may.

use super::{
    Axis, CommandError as Error, Direction, Grouping, Move, Plan, Profile, Refusal, Rpm, RpmPerSecond,
    Setpoints, Steps, Way,
    admit::nonzero,
    machine::{MotionKind, Task},
};

/// A double has 53 bits, so below 2⁵⁰ a coordinate keeps three for fractions of a step.
const MAX_COORDINATE_STEPS: f64 = (1u64 << 50) as f64;

/// What a move's position means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Aim {
    Absolute,
    Relative,
    Preset(u8),
}

/// What a move was asked for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Purpose {
    pub preset: Option<u8>,
    /// Of an absolute move on a modulo axis.
    pub way: Option<Way>,
}

/// One move, or two where backlash is taken up.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Legs {
    pub first: Move,
    pub comes_back_to: Option<Steps>,
}

impl Legs {
    pub const fn single(first: Move) -> Self {
        Self { first, comes_back_to: None }
    }
}

/// What the time of a move depends on, but for its speed.
#[derive(Clone, Copy, Debug)]
pub struct Travel {
    /// Of each leg.
    pub turns: [f64; 2],
    /// `None` where the drive does not tell.
    pub ramp: Option<RpmPerSecond>,
    pub top_speed: Rpm,
    pub whole_rpm: bool,
}

impl Axis {
    pub(super) fn plan_move(&self, aim: Aim, setpoints: Setpoints) -> Result<Plan, Refusal> {
        let (stop_input, start_input) = self.inputs_of(setpoints.inputs())?;
        let relative = aim == Aim::Relative;
        self.require_enabled()?;
        self.require_replaceable_motion()?;
        if !relative && self.settings.require_home && !self.reference.is_homed() {
            return Err(Error::NotHomed.into());
        }
        if !relative && !self.reference.is_valid() {
            return Err(Error::PositionUnknown.into());
        }
        let profile = self.profile(setpoints.velocity, setpoints.acceleration)?;
        let start =
            self.target.filter(|_| self.in_position()).unwrap_or_else(|| self.wrapped(self.position()));
        let from = self.in_lap_of(self.position(), start);
        let goes_round = self.settings.modulo.is_some() && !relative;
        let way = goes_round.then(|| Way::from_code(setpoints.direction)).transpose()?;
        let way = way.map(|way| if way == Way::Shortest { self.settings.modulo_direction } else { way });
        if let Some(way) = way {
            self.require_permitted_direction(way == Way::Positive)?;
        } else if relative && setpoints.position != 0.0 {
            self.require_permitted_direction(setpoints.position > 0.0)?;
        }
        let (target, place) = if relative {
            let place = self.coordinate(from + setpoints.position)?;
            let target = self.wrapped(start + setpoints.position);
            (target, self.in_lap_of(place, target))
        } else {
            (setpoints.position, self.coordinate(self.place_of(setpoints.position, way, from, profile)?)?)
        };
        self.within_soft_limits(from, place)?;
        let (from, steps) = (self.scale.steps(from), self.scale.steps(place));
        let purpose =
            Purpose { preset: if let Aim::Preset(number) = aim { Some(number) } else { None }, way };
        let is_there = steps == from || steps == self.sample.position;
        if !self.in_motion() && (is_there || self.would_turn_back(way.or(self.settings.one_way), steps)) {
            return Ok(Plan::Stay { target, purpose });
        }
        if relative && self.would_overshoot(steps, profile) {
            return Err(
                Error::Busy.because("the one-way table cannot stop within that distance; stop it first")
            );
        }
        let legs =
            self.legs(from, Move { relative, stop_input, start_input, ..self.plain_move(steps, profile) });
        let longest = self.settings.capabilities.max_distance;
        if legs.first.target.apart(self.sample.position) > longest {
            let (longest, units) = (longest.0 as f64 * self.scale.step(), &self.settings.units);
            return Err(
                Error::OutOfRange.because(format!("this drive moves at most {longest:.0} {units} at once"))
            );
        }
        self.way_is_clear(self.scale.position(legs.first.target) > self.position())?;
        Ok(Plan::Move { target, purpose, legs })
    }

    /// A move until an input is a search, and must not go past its target.
    pub(super) fn legs(&self, from: Steps, order: Move) -> Legs {
        match self.turning_point(from, order.target, order.profile).filter(|_| order.stop_input.is_none()) {
            Some(target) => Legs { first: Move { target, ..order }, comes_back_to: Some(order.target) },
            None => Legs::single(order),
        }
    }

    /// Where the motion under way ends, and where it turns back before that.
    #[cfg(test)]
    pub fn course(&self) -> Option<(f64, Option<f64>)> {
        let Task::Motion(motion) = &self.task else { return None };
        let turning_point = motion.comes_back_to.and(motion.goal).map(|leg| self.scale.position(leg.target));
        Some((self.scale.position(motion.end()?), turning_point))
    }

    pub fn travel(&self, legs: &Legs) -> Travel {
        let (capabilities, Move { target, profile, .. }) = (&self.settings.capabilities, legs.first);
        let by_parameter = capabilities.ramp_parameter.and_then(|index| self.parameter(index));
        let by_move = capabilities.max_acceleration.map(|_| profile.acceleration);
        // One that overshoots must not be left to crawl back.
        let way_from = |direction| {
            (self.sample.position + Direction::along(direction, self.most_onward(direction, profile)))
                .apart(target)
        };
        let first = way_from(Direction::Forward).max(way_from(Direction::Reverse));
        let second = legs.comes_back_to.unwrap_or(target).apart(target);
        Travel {
            turns: [first, second].map(|way| way.0 as f64 / self.scale.steps_per_rev),
            ramp: by_move.or(by_parameter.map(|turns| RpmPerSecond(60.0 * f64::from(turns.max(1))))),
            top_speed: profile.speed,
            whole_rpm: capabilities.whole_rpm,
        }
    }

    pub(super) fn plan_run(&self, setpoints: Setpoints) -> Result<Plan, Refusal> {
        self.require_enabled()?;
        self.require_replaceable_motion()?;
        let profile = self.profile(nonzero(setpoints.velocity)?.abs(), setpoints.acceleration)?;
        let positive = setpoints.velocity > 0.0;
        self.require_permitted_direction(positive)?;
        self.way_is_clear(positive)?;
        let direction = self.settings.direction(positive);
        let (min, max) = self.soft_limits();
        let Some(limit) = (if positive { max } else { min }) else {
            return Ok(Plan::Run(direction, profile));
        };
        let goal = self.scale.steps(limit);
        if direction.along(goal - self.sample.position) <= self.settings.window(&self.scale) {
            return Err(Error::SoftLimit
                .because(format!("the axis is at or beyond {}", self.describe_limit(limit, positive))));
        }
        // Each stop of a run that is not counted would draw the limits in further.
        let capabilities = &self.settings.capabilities;
        let in_hops = !capabilities.measures_position
            && self.is_referenced()
            && (!self.reference.is_valid() || (setpoints.is_jog() && !capabilities.tells_steps));
        let order = Move { is_run: true, in_hops, ..self.plain_move(goal, profile) };
        Ok(Plan::Move { target: limit, purpose: Purpose::default(), legs: Legs::single(order) })
    }

    pub(super) fn plain_move(&self, target: Steps, profile: Profile) -> Move {
        let window = self.settings.window(&self.scale);
        Move {
            target,
            profile,
            window,
            relative: false,
            is_run: false,
            in_hops: false,
            home_count: self.reference.home_count(),
            stop_input: None,
            start_input: None,
            grouping: Grouping::None,
        }
    }

    fn require_replaceable_motion(&self) -> Result<(), Refusal> {
        match &self.task {
            Task::Motion(motion)
                if motion.kind != MotionKind::Homing && self.settings.capabilities.measures_position =>
            {
                Ok(())
            }
            _ => self.require_rest(),
        }
    }

    fn profile(&self, velocity: f64, acceleration: f64) -> Result<Profile, Refusal> {
        let speed = self.limit_speed(self.settings.speed(&self.scale, velocity)?);
        Ok(Profile { speed, acceleration: self.settings.ramp(&self.scale, acceleration)? })
    }

    pub(super) fn coordinate(&self, position: f64) -> Result<f64, Refusal> {
        if (position / self.scale.step()).abs() < MAX_COORDINATE_STEPS {
            Ok(position)
        } else {
            Err(Error::OutOfRange.because(format!("{position:e} is not a usable position")))
        }
    }

    fn inputs_of(&self, [start, stop]: [u8; 2]) -> Result<(Option<u8>, Option<u8>), Refusal> {
        let check = |input: u8, count: u8, verb: &str| match input {
            0 => Ok(None),
            _ if count == 0 => Err(Error::NotSupported.because(format!("no input can {verb} its moves"))),
            _ if input > count => {
                Err(Error::OutOfRange.because(format!("inputs 1 to {count} can {verb} a move")))
            }
            _ => Ok(Some(input)),
        };
        let capabilities = &self.settings.capabilities;
        Ok((check(stop, capabilities.stop_inputs, "end")?, check(start, capabilities.start_inputs, "start")?))
    }

    fn within_soft_limits(&self, from: f64, target: f64) -> Result<(), Refusal> {
        let (min, max) = self.soft_limits();
        let slack = self.scale.step() / 2.0;
        match (min, max) {
            (Some(min), _) if target < min - slack && target <= from => {
                Err(Error::SoftLimit
                    .because(format!("{target} is below {}", self.describe_limit(min, false))))
            }
            (_, Some(max)) if target > max + slack && target >= from => {
                Err(Error::SoftLimit.because(format!("{target} is above {}", self.describe_limit(max, true))))
            }
            _ => Ok(()),
        }
    }

    fn way_is_clear(&self, positive: bool) -> Result<(), Refusal> {
        if self.on_limit(positive) { Err(Error::LimitSwitch.into()) } else { Ok(()) }
    }
}
