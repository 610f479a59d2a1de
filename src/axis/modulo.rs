//! A rotary axis, whose positions repeat with each lap.
//!
//! Counts and the scale go on without end. Only targets and what is shown are brought into one lap, so
//! that no sum grows large and loses its fractions.

use super::{Axis, CommandError, Direction, Profile, Refusal, Steps, machine::Task};

/// The length of a lap, in the axis's units.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Modulo(pub f64);

impl Modulo {
    pub fn contains(self, position: f64) -> bool {
        (0.0..self.0).contains(&position)
    }

    pub fn wrap(self, place: f64) -> f64 {
        // The remainder of a tiny negative number rounds to a whole lap, and that of a negative lap is -0.
        Some(place.rem_euclid(self.0) + 0.0).filter(|rest| *rest < self.0).unwrap_or(0.0)
    }

    /// `position` in the lap that brings it nearest to `place`. Of two as near, the higher.
    pub fn near(self, place: f64, position: f64) -> f64 {
        position + ((place - position) / self.0 + 0.5).floor() * self.0
    }
}

/// Which way an absolute move goes round: the `Direction` setpoint.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Way {
    #[default]
    Shortest = 0,
    Positive = 1,
    Negative = 2,
}

impl Way {
    pub fn from_code(code: u16) -> Result<Self, Refusal> {
        [Self::Shortest, Self::Positive, Self::Negative].get(usize::from(code)).copied().ok_or_else(|| {
            CommandError::OutOfRange.because(format!(
                "the direction must be 0 (shortest), 1 (positive) or 2 (negative), not {code}"
            ))
        })
    }
}

impl Axis {
    pub(super) fn wrapped(&self, place: f64) -> f64 {
        self.settings.modulo.map_or(place, |modulo| modulo.wrap(place))
    }

    /// As [`Self::wrapped`], but what only rounding keeps from the lap's end is 0.
    pub(super) fn shown(&self, place: f64) -> f64 {
        let (position, rounding) = (self.wrapped(place), self.scale.step() / 1000.0);
        if self.settings.modulo.is_some_and(|modulo| modulo.0 - position < rounding) { 0.0 } else { position }
    }

    /// Every target goes through here, so that one half way between two steps always rounds the same way.
    pub(super) fn in_lap_of(&self, place: f64, position: f64) -> f64 {
        self.settings.modulo.map_or(position, |modulo| modulo.near(place, position))
    }

    /// Whether the shaft was last read within the window of this position.
    pub(super) fn is_near(&self, position: f64) -> bool {
        let steps = self.scale.steps(self.in_lap_of(self.position(), position));
        steps.apart(self.sample.position) <= self.settings.window(&self.scale)
    }

    pub(super) fn require_within_lap(&self, position: f64) -> Result<(), Refusal> {
        match self.settings.modulo {
            Some(modulo) if !modulo.contains(position) => Err(CommandError::OutOfRange
                .because(format!("a position must be from 0 to below {}, not {position}", modulo.0))),
            _ => Ok(()),
        }
    }

    /// Of an absolute move's position, with its laps. `way` is `None` on a linear axis.
    pub(super) fn place_of(
        &self,
        position: f64,
        way: Option<Way>,
        from: f64,
        profile: Profile,
    ) -> Result<f64, Refusal> {
        let Some((modulo, way)) = self.settings.modulo.zip(way) else { return Ok(position) };
        self.require_within_lap(position)?;
        let end = if let Task::Motion(motion) = &self.task { motion.end() } else { None };
        // The same command again must not cost a lap where the shaft has swung past, or is meant to.
        if let Some(end) = end.filter(|_| self.target == Some(position) && self.purpose.way == Some(way)) {
            return Ok(modulo.near(self.scale.position(end), position));
        }
        let (here, carried) = (self.sample.position, self.least_braking(profile));
        let Some(direction) = self.direction_of(way) else {
            let start = from + self.scale.position(here + carried) - self.position();
            // Half a lap is positive, whatever the rounding.
            return Ok(modulo.near(start + self.scale.step() / 4.0, position));
        };
        let (window, onward) = (self.settings.window(&self.scale), self.most_onward(direction, profile));
        let start =
            here + if direction.along(carried) < Steps(0) { carried } else { direction.along(onward) };
        let nearest = modulo.near(self.scale.position(start), position);
        // A place that lies behind it within the window costs no lap.
        if direction.along(start - self.scale.steps(nearest)) <= window {
            return Ok(nearest);
        }
        Ok(modulo.near(nearest + if way == Way::Positive { modulo.0 } else { -modulo.0 }, position))
    }

    /// At rest: the target is just behind it, within the window.
    pub(super) fn would_turn_back(&self, way: Option<Way>, target: Steps) -> bool {
        let direction = way.and_then(|way| self.direction_of(way));
        direction.is_some_and(|direction| direction.along(target - self.sample.position) < Steps(0))
    }

    /// True if a one-way table that is turning cannot come to rest at `target`.
    pub(super) fn would_overshoot(&self, target: Steps, profile: Profile) -> bool {
        self.settings.one_way.and_then(|way| self.direction_of(way)).is_some_and(|direction| {
            direction.along(target - self.sample.position) < self.most_onward(direction, profile)
        })
    }

    fn direction_of(&self, way: Way) -> Option<Direction> {
        (way != Way::Shortest).then(|| self.settings.direction(way == Way::Positive))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wrapped_place_is_never_the_lap_nor_minus_zero() {
        let modulo = Modulo(360.0);
        for (place, position) in
            [(-1e-20, 0.0), (-360.0, 0.0), (720.0, 0.0), (-90.0, 270.0), (450.5, 90.5_f64)]
        {
            assert_eq!(modulo.wrap(place).to_bits(), position.to_bits(), "{place}");
        }
    }
}
