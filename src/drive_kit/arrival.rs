//! Timing a move's polls so that one of them reaches the drive just as the motor arrives.
//!
//! A forecast only decides when to ask. What the drive answers decides whether the move is done.

use std::time::{Duration, Instant};

use crate::bus::Link;

/// So many polls before the arrival share the wait between them. With a fifth of a poll to spare each,
/// they can make up any wait; more would hold polls for a forecast that is still vague.
const PACED_POLLS: u32 = 5;
/// A poll that is a moment early costs a whole one more. A choice: above a USB frame's 1 ms.
const MARGIN: Duration = Duration::from_micros(1500);
/// A motor that is later than this has been held up, and teaches nothing. A choice, above a servo's settling.
const LONGEST_LAG: Duration = Duration::from_millis(250);
/// What is left of the lag after each poll that was not too early. Being wrong again after some dozens of
/// moves costs less than keeping a lag that one slow move has left.
const LAG_KEPT: f64 = 0.99;

/// What is left of a move with equal ramps. In steps and seconds, toward the target.
#[derive(Clone, Copy, Debug)]
pub struct Course {
    pub way: f64,
    pub speed: f64,
    pub top_speed: f64,
    pub ramp: f64,
}

impl Course {
    /// `None` for a motor that goes the other way, or will never arrive.
    pub fn time_left(self) -> Option<Duration> {
        let Self { way, speed, top_speed, ramp } = self;
        if way < 0.0 || speed < 0.0 {
            return None;
        }
        if speed * speed >= 2.0 * ramp * way {
            return Duration::try_from_secs_f64(2.0 * way / speed).ok();
        }
        let peak = top_speed.min((ramp * way + speed * speed / 2.0).sqrt());
        let on_the_ramps = ((peak * peak - speed * speed).abs() + peak * peak) / (2.0 * ramp);
        Duration::try_from_secs_f64(((peak - speed).abs() + peak) / ramp + (way - on_the_ramps) / peak).ok()
    }
}

/// How often a motor may be read, from one request to the next.
#[derive(Clone, Copy, Debug)]
pub struct PollInterval {
    pub shortest: Duration,
    /// No reading is put off beyond this.
    pub longest: Duration,
}

/// Where the next poll stands to the arrival.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Approach {
    #[default]
    Far,
    /// It is one of the [`PACED_POLLS`], and so many more come after it.
    Near(u32),
    /// The motor should be there.
    Due,
}

/// What a move's polls are timed to. All times are those at which a request goes out.
#[derive(Clone, Copy, Debug, Default)]
enum Aim {
    #[default]
    None,
    Ahead(Instant),
    /// The poll that is meant to find it at rest has been asked for.
    Taken,
    /// That came too early, and so did all up to this one.
    Missed(Instant),
}

#[derive(Debug, Default)]
pub struct Pacer {
    aim: Aim,
    /// How much later than its forecast this motor has been arriving.
    lag: Duration,
}

impl Pacer {
    pub fn begin_move(&mut self) {
        self.aim = Aim::None;
    }

    /// Comes before each poll of a motor that was last seen under way, and may hold that poll back.
    pub fn pace(&mut self, link: &Link, arrival: Option<Instant>, interval: PollInterval) -> Approach {
        let last = link.sent_at();
        let lateness = match self.aim {
            Aim::None | Aim::Ahead(_) => return self.take_aim(link, arrival, interval),
            // It arrives at some time before the next poll, which four such steps find.
            Aim::Taken => interval.shortest / 4,
            Aim::Missed(before) => last.saturating_duration_since(before),
        };
        (self.aim, self.lag) = (Aim::Missed(last), LONGEST_LAG.min(self.lag + lateness));
        Approach::Due
    }

    /// The last poll has found it at rest on its target.
    pub fn arrived(&mut self, link: &Link) {
        self.lag = match std::mem::take(&mut self.aim) {
            Aim::Ahead(aim) => self.lag.saturating_sub(aim.saturating_duration_since(link.sent_at())),
            Aim::Taken => self.lag.mul_f64(LAG_KEPT),
            Aim::None | Aim::Missed(_) => self.lag,
        };
    }

    fn take_aim(&mut self, link: &Link, arrival: Option<Instant>, interval: PollInterval) -> Approach {
        let Some(aim) = arrival.and_then(|arrival| arrival.checked_add(self.lag + MARGIN)) else {
            self.aim = Aim::None;
            return Approach::Far;
        };
        let (next, latest) = (link.next_turn(), link.sent_at() + interval.longest);
        let (approach, hold) =
            interval.plan(aim.saturating_duration_since(next), latest.saturating_duration_since(next));
        link.hold_next_poll(next + hold);
        self.aim = if approach == Approach::Due { Aim::Taken } else { Aim::Ahead(aim) };
        approach
    }
}

impl PollInterval {
    /// How long to hold a poll that could go `left` before the arrival, and may wait for `room`.
    fn plan(self, left: Duration, room: Duration) -> (Approach, Duration) {
        let more = left.div_duration_f64(self.shortest) as u32;
        if more >= PACED_POLLS {
            return (Approach::Far, Duration::ZERO);
        }
        let wait = left.saturating_sub(self.shortest * more);
        let all_room = room + self.longest.saturating_sub(self.shortest) * more;
        match more {
            // Part of the wait would only make the poll after the arrival later.
            _ if wait > all_room + MARGIN / 2 => (Approach::Near(more + 1), Duration::ZERO),
            0 => (Approach::Due, wait.min(room)),
            _ => (Approach::Near(more), (wait / (more + 1)).min(room)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_time_left_is_that_of_the_ramps_and_the_way_between() {
        let time = |way, speed| Course { way, speed, top_speed: 10.0, ramp: 50.0 }.time_left();
        let ms = |way, speed| time(way, speed).map(|time| (time.as_secs_f64() * 1000.0).round());
        assert_eq!(ms(10.0, 0.0), Some(1200.0), "from rest");
        assert_eq!(ms(0.5, 0.0), Some(200.0), "too short for its speed");
        assert_eq!(ms(9.0, 10.0), Some(1000.0), "at speed");
        assert_eq!(ms(0.25, 5.0), Some(100.0), "braking");
        assert_eq!(ms(10.0, 20.0), Some(1000.0), "slowing to a new speed");
        assert_eq!([time(1.0, -1.0), time(-1.0, 1.0), time(0.0, 0.0)], [None; 3]);
        assert_eq!(Course { way: 1.0, speed: 0.0, top_speed: 0.0, ramp: 0.0 }.time_left(), None);
    }

    #[test]
    fn the_last_polls_share_the_wait() {
        let ms = Duration::from_millis;
        let plan = |left| PollInterval { shortest: ms(20), longest: ms(25) }.plan(ms(left), ms(5));
        assert_eq!(plan(100), (Approach::Far, ms(0)));
        assert_eq!(plan(72), (Approach::Near(3), ms(3)));
        assert_eq!(plan(32), (Approach::Near(2), ms(0)), "two polls have no room for 12 ms");
        assert_eq!(plan(3), (Approach::Due, ms(3)));
    }
}
