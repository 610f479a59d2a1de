//! Following a drive that measures its position: the counter's laps, and whether a move gets on.

use std::{
    mem,
    ops::RangeInclusive,
    time::{Duration, Instant},
};

use crate::{
    axis::{Direction, Failure, Fault, Steps},
    bus::DriverResult,
};

/// A move that gets no nearer for this long has timed out. It must be above the time that the first step of
/// the gentlest move takes.
const NO_PROGRESS: Duration = Duration::from_secs(3);

/// Extends a drive's wrapping 32-bit counter.
#[derive(Clone, Copy, Debug, Default)]
pub struct WrappingCounter(Steps);

impl WrappingCounter {
    pub const fn position(self) -> Steps {
        self.0
    }

    pub const fn raw(self) -> i32 {
        self.0.0 as i32
    }

    /// The position that a reading stands for. Right while the motor makes less than 2³¹ steps between two.
    pub fn position_at(self, raw: i32) -> Steps {
        self.0 + Steps(raw.wrapping_sub(self.raw()).into())
    }

    pub fn update(&mut self, raw: i32) {
        self.0 = self.position_at(raw);
    }

    /// The drive has started counting afresh.
    pub fn rebase(&mut self, raw: i32) {
        self.0 = Steps(raw.into());
    }

    /// `target` as the drive counts, unless its counter wraps on the way there.
    pub fn reach(self, target: Steps) -> Option<i32> {
        i32::try_from((Steps(self.raw().into()) + (target - self.0)).0).ok()
    }
}

/// No drive that counts its position is taken to restart in a shorter silence. An assumption: it must be
/// below a drive's start, and above the 0.75 s for which a full bus leaves an idle drive unasked.
pub const MAY_RESTART_IN: Duration = Duration::from_millis(900);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Heading {
    To(Steps),
    Along(Direction),
}

impl Heading {
    pub fn direction_from(self, position: Steps) -> Direction {
        match self {
            Self::To(target) => Direction::of(target - position),
            Self::Along(direction) => direction,
        }
    }
}

#[derive(Debug)]
pub struct Progress {
    heading: Heading,
    best: i64,
    /// Until then the motor may be braking an earlier motion. Any new ground counts, and the way from there.
    turns_until: Option<Instant>,
    /// The lowest and the highest reading.
    covered: Option<(Steps, Steps)>,
    deadline: Instant,
}

impl Progress {
    /// `turning` is the time that the motor may need to end an earlier motion and come back.
    pub fn new(heading: Heading, position: Steps, turning: Duration, now: Instant) -> Self {
        let turns_until = (!turning.is_zero()).then_some(now + turning);
        Self {
            heading,
            best: score(heading, position),
            turns_until,
            covered: None,
            deadline: now + NO_PROGRESS,
        }
    }

    /// `taken`: from the reading's request to its answer, which a stall of the gateway can set far apart.
    pub fn check(&mut self, position: Steps, taken: RangeInclusive<Instant>) -> DriverResult {
        let (asked_at, answered_at) = taken.into_inner();
        let score = score(self.heading, position);
        let (lowest, highest) = self.covered.unwrap_or((position, position));
        let covered = Some((lowest.min(position), highest.max(position)));
        let is_new_ground = mem::replace(&mut self.covered, covered) != covered;
        if score > self.best || (self.turns_until.is_some() && is_new_ground) {
            self.best = score;
            self.deadline = answered_at + NO_PROGRESS;
        }
        self.turns_until.take_if(|until| asked_at >= *until);
        if asked_at < self.deadline { Ok(()) } else { Err(Failure::Fault(Fault::MotionTimeout)) }
    }
}

fn score(heading: Heading, position: Steps) -> i64 {
    match heading {
        Heading::To(target) => -target.apart(position).0,
        Heading::Along(direction) => position.0.saturating_mul(direction.sign()),
    }
}

/// How long a condition has held without a break.
#[derive(Debug, Default)]
pub struct Streak(Option<Instant>);

impl Streak {
    pub fn lasted(&mut self, holds: bool, now: Instant) -> Option<Duration> {
        self.0 = holds.then(|| self.0.unwrap_or(now));
        self.0.map(|since| now.saturating_duration_since(since))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_position_runs_on_through_the_wrap() {
        let mut counter = WrappingCounter::default();
        counter.rebase(i32::MAX - 5);
        assert_eq!(counter.reach(counter.position() + Steps(5)), Some(i32::MAX));
        assert_eq!(counter.reach(counter.position() + Steps(6)), None);
        counter.update(i32::MIN + 4);
        assert_eq!(counter.position(), Steps(i64::from(i32::MAX) + 5));
        assert_eq!(counter.reach(counter.position() + Steps(1)), Some(i32::MIN + 5));
    }

    #[test]
    fn hunting_is_no_progress() {
        let start = Instant::now();
        let mut progress = Progress::new(Heading::To(Steps(100)), Steps(0), Duration::ZERO, start);
        let mut check = |steps, seconds| {
            let at = start + Duration::from_secs(seconds);
            progress.check(Steps(steps), at..=at)
        };
        assert_eq!(check(50, 2), Ok(()));
        assert_eq!(check(160, 4), Ok(()));
        assert_eq!(check(45, 5), Err(Failure::Fault(Fault::MotionTimeout)));
    }
}
