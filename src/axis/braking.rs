//! How far a shaft that is under way goes on before a new target can hold it.

use super::{Adjustment, Axis, Direction, Profile, Rpm, RpmPerSecond, Steps, machine::Task};

/// In seconds: how long it may go on from its last reading until a new target acts.
const LAG: f64 = 0.1;

impl Axis {
    /// In this direction, if it has reached the speed that it was told. `next`: of the new command.
    pub(super) fn most_braking(&self, direction: Direction, next: Profile) -> Steps {
        let Task::Motion(motion) = &self.task else { return Steps(0) };
        let leg = motion.goal.filter(|leg| direction.along(leg.target - self.sample.position) > Steps(0));
        let run = motion.run.filter(|(way, _)| *way == direction).map(|(_, speed)| speed);
        let told = leg.map(|leg| leg.profile.speed).or(run);
        // A change of speed may have reached the drive before its answer has come.
        let changes = self.adjustments.iter().filter_map(|each| match each.adjustment {
            Adjustment::Speed(speed) => told.and(Some(speed)),
            _ => None,
        });
        let speed =
            Rpm(changes.chain(told).map(|speed| speed.0).fold(self.speed_along(direction).0, f64::max));
        self.way_to_rest(speed, self.settings.capabilities.gentlest_ramp.unwrap_or(next.acceleration), LAG)
    }

    /// As [`Self::most_braking`], but a move can stop at its own end, however hard it must brake by now.
    pub(super) fn most_onward(&self, direction: Direction, next: Profile) -> Steps {
        let Task::Motion(motion) = &self.task else { return Steps(0) };
        let left = motion.end().map(|end| direction.along(end - self.sample.position));
        let left = left.filter(|left| *left + self.settings.window(&self.scale) >= Steps(0));
        self.most_braking(direction, next).min(left.unwrap_or(Steps(i64::MAX)))
    }

    /// Signed. It is 0 for a drive whose ramp is not known.
    pub(super) fn least_braking(&self, next: Profile) -> Steps {
        let (Task::Motion(motion), Some(_)) = (&self.task, self.settings.capabilities.max_acceleration)
        else {
            return Steps(0);
        };
        // The old ramp brakes it unless the new one is harder.
        let ramp = RpmPerSecond(motion.ramp.0.max(next.acceleration.0));
        let way = |direction| self.way_to_rest(self.speed_along(direction), ramp, 0.0);
        way(Direction::Forward) - way(Direction::Reverse)
    }

    fn speed_along(&self, direction: Direction) -> Rpm {
        Rpm((self.sample.speed.0 * direction.sign() as f64).max(0.0))
    }

    fn way_to_rest(&self, speed: Rpm, ramp: RpmPerSecond, lag: f64) -> Steps {
        Steps((speed.steps_per_second(self.scale.steps_per_rev) * (lag + speed.0 / ramp.0 / 2.0)) as i64)
    }
}
