//! Taking up backlash, by ending every move in one direction.

use super::{
    Axis, Direction, HomeMark, Profile, Steps,
    machine::{MotionKind, Task},
};

impl Axis {
    /// Within the window a drive would not move. `check` cannot see that if only the drive knows its steps.
    fn backlash_steps(&self) -> Steps {
        let window = self.settings.window(&self.scale);
        Steps((self.settings.backlash.abs() / self.scale.step()).round() as i64)
            .max(window + window)
            .max(Steps(1))
    }

    /// Where a move must turn back, if it would else end in the wrong direction.
    pub(super) fn turning_point(&self, from: Steps, target: Steps, profile: Profile) -> Option<Steps> {
        let ending = self.settings.direction(self.settings.backlash > 0.0);
        // All moves of a one-way table end in the same direction.
        if self.settings.backlash == 0.0
            || self.settings.one_way.is_some()
            || self.ends_rightly(ending, from, target, profile)
        {
            return None;
        }
        let beyond = ending.opposite();
        let overshoot = self.backlash_steps().min(self.room_beyond(target, beyond));
        (overshoot > self.settings.window(&self.scale)).then(|| target + beyond.along(overshoot))
    }

    fn ends_rightly(&self, ending: Direction, from: Steps, target: Steps, profile: Profile) -> bool {
        let motion = match &self.task {
            // Homing has come to rest before it backs off.
            Task::Motion(motion) if motion.kind != MotionKind::Homing => motion,
            _ => return ending.along(target - from) >= Steps(0),
        };
        let ahead = |place: Steps| ending.along(place - self.sample.position);
        let window = self.settings.window(&self.scale);
        let goes_on = motion.goal.is_some_and(|leg| match motion.comes_back_to {
            None => ahead(leg.target) + window >= Steps(0) && ahead(target) >= ahead(leg.target),
            // A command that comes at every scan lets no first leg end by itself.
            Some(end) => {
                !self.sample.moving && ahead(leg.target).abs() <= window && ahead(target) >= ahead(end)
            }
        });
        let braking = self.most_braking(ending, profile);
        // One that must turn round for it has all of the backlash to take up.
        goes_on || ahead(target) >= if braking > Steps(0) { braking } else { self.backlash_steps() }
    }

    /// Up to a soft limit, or the end of travel to which it has homed. A target outside the limits has none.
    fn room_beyond(&self, target: Steps, beyond: Direction) -> Steps {
        let room_to = |place: Steps| beyond.along(place - target);
        let (min, max) = self.soft_limits();
        let [min, max] = [min, max].map(|limit| limit.map(|limit| self.scale.steps(limit)));
        let (ahead, behind) = if beyond == self.settings.direction(true) { (max, min) } else { (min, max) };
        if behind.is_some_and(|limit| room_to(limit) > Steps(0)) {
            return Steps(0);
        }
        let is_an_end = self.settings.capabilities.home_mark != HomeMark::Switch;
        let end_of_travel = self.reference.home_count().filter(|end| is_an_end && room_to(*end) >= Steps(0));
        ahead.into_iter().chain(end_of_travel).map(room_to).fold(Steps(i64::MAX), Steps::min)
    }
}
