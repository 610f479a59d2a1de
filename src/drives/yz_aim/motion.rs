//! The arithmetic of running and stopping a drive that only knows targets.

use std::time::Duration;

use super::{COUNTS_PER_REV, SETTLING_DISTANCE};
use crate::axis::{Profile, Rpm, RpmPerSecond, Steps};

/// The seconds by which the registers of one reading may differ in age. The manual does not say; a choice,
/// well above the 0.5 ms between its position samples (2 kHz in the data tables).
const READING_SKEW: f64 = 0.005;

fn counts_per_second(speed: Rpm) -> f64 {
    speed.steps_per_second(COUNTS_PER_REV)
}

pub fn counts_per_second_squared(acceleration: RpmPerSecond) -> f64 {
    counts_per_second(Rpm(acceleration.0.max(1.0)))
}

pub fn braking_time(speed: Rpm, acceleration: RpmPerSecond) -> Duration {
    Duration::from_secs_f64(speed.0.abs() / acceleration.0.max(1.0))
}

/// Twice what a move should take, with a turn from `speed` before it, and a second for the line.
pub fn longest_time(way: Steps, speed: Rpm, profile: Profile) -> Duration {
    let turn = braking_time(Rpm(speed.0.abs().max(profile.speed.0)), profile.acceleration).as_secs_f64();
    let way = way.0 as f64 + counts_per_second(speed).abs() * turn;
    // Three ramps: it brakes, speeds up the other way and brakes again.
    let seconds = way / counts_per_second(Rpm(profile.speed.0.max(1.0))) + 3.0 * turn;
    Duration::try_from_secs_f64(2.0 * seconds + 1.0).unwrap_or(Duration::MAX)
}

/// How far ahead a target must be for the motor to keep its speed for `cruise` more.
pub fn lead(profile: Profile, cruise: Duration) -> Steps {
    let speed = counts_per_second(profile.speed);
    let braking = speed * speed / (2.0 * counts_per_second_squared(profile.acceleration));
    // The cap leaves room for margins in the 32 signed bits of the distance left.
    Steps(((braking + speed * cruise.as_secs_f64()) as i64).min(i64::from(i32::MAX / 2)))
}

/// A motor as it was last read, with the target and the profile that it had then.
#[derive(Clone, Copy, Debug)]
pub struct Forecast {
    pub position: Steps,
    pub speed: Rpm,
    pub confirmed_target: Steps,
    /// The target before, if it is still braking to turn round.
    pub turns_at: Option<Steps>,
    pub profile: Profile,
}

impl Forecast {
    /// It cannot brake before its target, and will come back to it.
    pub fn overshoots(&self) -> bool {
        let (speed, rate) =
            (counts_per_second(self.speed), counts_per_second_squared(self.profile.acceleration));
        let way = (self.confirmed_target - self.position).0 as f64 * speed.signum();
        way >= 0.0
            && speed * speed / (2.0 * rate) > way + SETTLING_DISTANCE.0 as f64 + speed.abs() * READING_SKEW
    }

    /// It overshoots, or is already past its target by more than `slack` and moving on.
    pub fn will_turn_back(&self, slack: Steps) -> bool {
        let is_past = (self.confirmed_target - self.position).0 as f64 * self.speed.0 < 0.0;
        self.overshoots() || (is_past && self.confirmed_target.apart(self.position) > slack)
    }

    /// Where it comes to rest if it starts to brake `delay` after the reading, and its speed by
    /// then. Never beyond its target. Too long a delay only lets it run a moment longer; too short
    /// a one would make it overshoot and turn back.
    pub fn stop_after(&self, delay: Duration) -> (Steps, Rpm) {
        let (seen, rate) =
            (counts_per_second(self.speed), counts_per_second_squared(self.profile.acceleration));
        let (delay, toward) =
            (delay.as_secs_f64(), (self.confirmed_target - self.position).0.signum() as f64);
        let change =
            (toward * counts_per_second(self.profile.speed) - seen).clamp(-rate * delay, rate * delay);
        let (later, on_the_ramp) = (seen + change, change.abs() / rate);
        let until_then = (seen + later) / 2.0 * on_the_ramp + later * (delay - on_the_ramp);
        let ahead = until_then + later * later.abs() / (2.0 * rate);
        let point = self.position + Steps(ahead as i64);
        // It may have been braking for that target already, which could be a soft limit.
        let is_just_past = |old: &Steps| {
            ((point - *old).0 as f64) * seen > 0.0 && point.apart(*old) <= reading_error(self.speed)
        };
        let point = self.turns_at.filter(is_just_past).unwrap_or(point);
        let passes =
            ahead * toward > 0.0 && point.apart(self.position) > self.confirmed_target.apart(self.position);
        (if passes { self.confirmed_target } else { point }, Rpm(later * 60.0 / COUNTS_PER_REV))
    }
}

/// How far the place that a drive is bound for may seem to lie from its target.
pub fn reading_error(speed: Rpm) -> Steps {
    SETTLING_DISTANCE + Steps((counts_per_second(speed).abs() * READING_SKEW) as i64)
}

/// Whether a motor that had these speeds before and after `time` can have made this way in it, and not
/// also one that is longer or shorter by the two turns that the position's low word spans.
pub fn can_make(way: Steps, speeds: [Rpm; 2], time: Duration) -> bool {
    let [one, other] = speeds.map(|speed| Steps((counts_per_second(speed) * time.as_secs_f64()) as i64));
    let error = reading_error(speeds[0]).max(reading_error(speeds[1]));
    let (least, most) = (one.min(other) - error, one.max(other) + error);
    (least..=most).contains(&way) && most - least <= Steps(u16::MAX.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    const PROFILE: Profile = Profile { speed: Rpm(600.0), acceleration: RpmPerSecond(6000.0) };

    #[test]
    fn a_stop_aims_one_braking_distance_ahead() {
        // 10 turns a second, braked in 0.1 s: half a turn.
        let stop = |speed, confirmed_target| {
            Forecast {
                position: Steps(1000),
                speed: Rpm(speed),
                confirmed_target: Steps(confirmed_target),
                turns_at: None,
                profile: PROFILE,
            }
            .stop_after(Duration::ZERO)
            .0
        };
        assert_eq!(stop(600.0, 1_000_000), Steps(1000 + 16384));
        assert_eq!(stop(-600.0, -1_000_000), Steps(1000 - 16384));
        assert_eq!(stop(600.0, 5000), Steps(5000), "never past the old target");
        assert_eq!(stop(600.0, -1_000_000), Steps(1000 + 16384), "a reversal is not carried out");
    }

    #[test]
    fn a_late_stop_counts_the_way_made_meanwhile() {
        // Half a turn up to speed, four turns at it, and half a turn of braking.
        let from_rest = Forecast {
            position: Steps(0),
            speed: Rpm(0.0),
            confirmed_target: Steps(1_000_000),
            turns_at: None,
            profile: PROFILE,
        };
        let (point, speed) = from_rest.stop_after(Duration::from_millis(500));
        assert!(point.apart(Steps(5 * 32768)) <= Steps(1) && speed == Rpm(600.0), "{point:?} {speed:?}");
    }
}
