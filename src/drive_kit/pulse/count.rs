//! The position of a pulse controller's motor, which the gateway counts and, under way, estimates.

use std::time::{Duration, Instant};

use super::{
    Stepping,
    bounds::{Bounds, CLOCK_TOLERANCE, Stopping},
};
use crate::{
    axis::{Direction, ENDLESS, Move, Report, Rpm, Sample, Steps, Uncertainty},
    bus::Link,
    drive_kit::arrival::Course,
};

/// A move may take twice its time and this much more, in case its ramp is not what we take it for. Both
/// are choices: too little fails a sound move, and too much only delays the fault.
const RAMP_ALLOWANCE: Duration = Duration::from_secs(10);
/// The estimate advances in slices of this many seconds: a choice, far below the default ramp of 67 ms.
const SLICE_SECONDS: f64 = 0.002;
/// Bounds the work after a long gap: beyond 500 × 2 ms = 1 s, the slices grow instead.
const MAX_SLICES: f64 = 500.0;

/// In seconds: a hop begins to brake this long after its start. A choice, about as late as a stop would
/// act: a poll, the stop mode and the stop are 3 × 18 ms at 9600 baud, and more on a shared line.
const HOP: f64 = 0.1;
/// In turns: how far homing may have run on past the edge of its switch. A choice (four full steps of
/// 1.8°), kept small since a move back to the reference may go that far onto a limit switch.
const SWITCH_DEPTH: f64 = 0.02;

/// What is known of the steps that a leg has made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StepsMade {
    Exactly(Steps),
    /// Our stop has ended it, and nothing before that.
    UntilStopped,
    /// Anything may have ended it since it was last seen running.
    Unknown,
}

/// A motor's parameters of these names.
#[derive(Clone, Copy, Debug, Default)]
pub struct Ramp {
    pub start_hz: u16,
    pub ramp_hz: u16,
}

/// All that decides how long a leg takes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LegShape {
    distance: Steps,
    top_speed: f64,
    start_rate: f64,
    ramp: f64,
}

/// One stretch of motion. Its rates are in steps and seconds.
#[derive(Debug)]
pub struct Leg {
    pub direction: Direction,
    /// `None` runs until it is stopped.
    pub distance: Option<Steps>,
    /// The controller has shown that it got the frame.
    pub confirmed: bool,
    /// It has not started: it waits for an input.
    pub waiting: bool,
    /// A stop has been sent.
    pub cut_short: bool,
    /// It is so short that a stop may wait for its end, which keeps the count.
    pub is_hop: bool,
    steps_per_rev: f64,
    top_speed: f64,
    start_rate: f64,
    ramp: f64,
    bounds: Bounds,
    /// The least that it had made before its last two signs of running.
    surely_made: [f64; 2],
    /// The estimate.
    speed: f64,
    made: f64,
    /// The most that it can have made: with no ramp, at its highest speed so far.
    reach: f64,
    fastest: f64,
    /// Since its speed was last set.
    running_for: Duration,
    updated: Instant,
}

impl Leg {
    /// Its first moment is when its frame went out, not when that was queued or answered.
    pub fn starts_at(&mut self, time: Instant) {
        self.updated = time;
        self.bounds =
            Bounds::new(self.top_speed, self.start_rate, ramps(self.ramp, self.steps_per_rev), time);
    }

    /// Comes before the frame that changes its speed, which may act and yet go unanswered.
    pub fn may_run_at(&mut self, speed: Rpm, now: Instant) {
        self.bounds.may_run_at(speed.steps_per_second(self.steps_per_rev), now);
    }

    pub fn set_speed(&mut self, speed: Rpm, now: Instant) {
        self.advance(now);
        (self.top_speed, self.running_for) = (speed.steps_per_second(self.steps_per_rev), Duration::ZERO);
        self.fastest = self.fastest.max(self.top_speed);
        self.bounds.runs_at(self.top_speed, now);
    }

    /// A frame that may stop it has gone out, or is about to.
    pub fn may_stop(&mut self, how: Stopping, sent_at: Instant) {
        self.bounds.may_stop(how, sent_at);
    }

    pub fn stop(&mut self, how: Stopping, sent_at: Instant, answered_at: Option<Instant>) {
        self.cut_short = true;
        if how == Stopping::AtOnce {
            self.speed = 0.0;
        }
        self.may_stop(how, sent_at);
        answered_at.into_iter().for_each(|time| self.bounds.stops(how, time));
    }

    /// A stop may leave it to end by itself. A hop that runs on long after it is due is stopped.
    pub fn ends_soon(&self) -> bool {
        self.is_hop && self.confirmed && !self.cut_short && self.surely_made[0] < self.end()
    }

    /// The controller has shown that it still runs, with no limit switch in its way.
    pub fn seen_running(&mut self, now: Instant) {
        self.surely_made = [self.surely_made[1], self.bounds.least(self.end(), now)];
    }

    /// By the estimate.
    pub fn arrival(&self) -> Option<Instant> {
        let way = self.distance.filter(|_| !self.cut_short)?.0 as f64 - self.made;
        let course = Course { way, speed: self.speed, top_speed: self.top_speed, ramp: self.ramp };
        self.updated.checked_add(course.time_left().unwrap_or_default())
    }

    pub fn shape(&self) -> Option<LegShape> {
        let Self { top_speed, start_rate, ramp, .. } = *self;
        Some(LegShape { distance: self.distance?, top_speed, start_rate, ramp })
    }

    fn end(&self) -> f64 {
        self.distance.unwrap_or(ENDLESS).0 as f64
    }

    /// Rest any earlier than this is no arrival.
    pub fn could_have_arrived(&self) -> bool {
        self.distance.is_some_and(|distance| self.reach * CLOCK_TOLERANCE >= distance.0 as f64)
    }

    /// It counts the whole distance at the present speed, and so does not depend on the estimate.
    pub fn overdue(&self) -> bool {
        self.distance.is_some_and(|distance| {
            let seconds = distance.0 as f64 / self.top_speed + 2.0 * self.fastest / self.ramp;
            self.running_for.saturating_sub(RAMP_ALLOWANCE).as_secs_f64() > 2.0 * seconds
        })
    }

    /// Twice what its ramp should take, a chosen margin since the unit of the ramp is a guess.
    pub fn braking_time(&self) -> Duration {
        Duration::from_secs_f64(2.0 * self.fastest / self.ramp)
    }

    fn estimate(&self) -> Steps {
        Steps(self.made as i64)
    }

    fn advance(&mut self, now: Instant) {
        let passed = now.saturating_duration_since(self.updated);
        self.updated = now;
        if self.waiting {
            return;
        }
        if self.confirmed {
            self.bounds.has_started(self.top_speed, now);
        }
        if !self.cut_short {
            self.running_for += passed;
            self.reach += self.fastest * passed.as_secs_f64();
        }
        let end = self.end();
        let slices = (passed.as_secs_f64() / SLICE_SECONDS).ceil().min(MAX_SLICES);
        for _ in 0..slices as u32 {
            let slice = passed.as_secs_f64() / slices;
            let brakeable = (2.0 * self.ramp * (end - self.made)).sqrt();
            let wanted = if self.cut_short { 0.0 } else { self.top_speed.min(brakeable) };
            self.speed += (wanted - self.speed).clamp(-self.ramp * slice, self.ramp * slice);
            self.made = end.min(self.made + self.speed * slice);
        }
    }
}

/// Both manuals give the ramp in Hz and do not relate it to time. It is taken for turns a second
/// squared, by which their examples' 50 reach 200 rpm in 200 / 60 / 50 s = 67 ms. The other reading is
/// that it is added to the pulse rate each millisecond.
fn ramps(ramp: f64, steps_per_rev: f64) -> [f64; 2] {
    [ramp, ramp / steps_per_rev * 1000.0]
}

#[derive(Debug)]
pub struct StepCount {
    steps_per_rev: f64,
    /// Where the leg under way began, or the motor rests.
    pub origin: Steps,
    pub leg: Option<Leg>,
    /// The steps of the last leg are known.
    pub was_exact: bool,
    /// A leg has been given up, and the motor has not been seen at rest since.
    runs_out: bool,
}

impl StepCount {
    pub fn new(stepping: Stepping) -> Self {
        Self {
            steps_per_rev: stepping.steps_per_rev(),
            origin: Steps(0),
            leg: None,
            was_exact: true,
            runs_out: false,
        }
    }

    /// The way of an order's next leg, and whether that is a hop.
    pub fn next_leg(&self, order: &Move, ramp: Ramp) -> (Steps, bool) {
        let way = order.target - self.origin;
        let reached = f64::from(ramp.ramp_hz.max(1)) * self.steps_per_rev * HOP;
        let hop = Steps(
            (HOP * order.profile.speed.steps_per_second(self.steps_per_rev).min(reached)).ceil() as i64
        );
        // No hop may end between the edge of the switch and the reference.
        let is_last = way.abs()
            <= hop + if order.home_count == Some(order.target) { self.switch_depth() } else { Steps(0) };
        if order.in_hops && !is_last {
            (Steps(hop.0 * way.0.signum()), true)
        } else {
            (way, order.in_hops && way.abs() <= hop)
        }
    }

    pub fn switch_depth(&self) -> Steps {
        Steps((SWITCH_DEPTH * self.steps_per_rev).ceil() as i64)
    }

    /// Half a turn: a choice, short since no limit switch may be heeded meanwhile. See `RELEASE_TRIES`.
    pub fn release_way(&self, direction: Direction) -> Steps {
        Steps((self.steps_per_rev / 2.0) as i64 * direction.sign())
    }

    pub fn plan(
        &self,
        direction: Direction,
        distance: Option<Steps>,
        speed: Rpm,
        ramp: Ramp,
        now: Instant,
    ) -> Leg {
        let (top_speed, start_rate) = (speed.steps_per_second(self.steps_per_rev), f64::from(ramp.start_hz));
        let ramp = f64::from(ramp.ramp_hz.max(1)) * self.steps_per_rev;
        Leg {
            direction,
            distance,
            confirmed: false,
            waiting: false,
            cut_short: false,
            is_hop: false,
            steps_per_rev: self.steps_per_rev,
            top_speed,
            start_rate,
            ramp,
            bounds: Bounds::new(top_speed, start_rate, ramps(ramp, self.steps_per_rev), now),
            surely_made: [0.0; 2],
            speed: 0.0,
            made: 0.0,
            reach: 0.0,
            fastest: top_speed,
            running_for: Duration::ZERO,
            updated: now,
        }
    }

    pub fn advance(&mut self, now: Instant) {
        if let Some(leg) = &mut self.leg {
            leg.advance(now);
        }
    }

    pub fn braking_time(&self) -> Duration {
        self.leg.as_ref().map_or(Duration::ZERO, Leg::braking_time)
    }

    /// Ends the leg of a motor that rests.
    pub fn finish(&mut self, made: StepsMade, link: &Link) {
        let Some(leg) = self.leg.take() else { return };
        match made {
            StepsMade::Exactly(steps) => {
                (self.origin, self.was_exact) = (self.origin + Steps(steps.0 * leg.direction.sign()), true);
            }
            // Seen running after it must have arrived, it is slower than any reading of its ramp.
            _ if leg.surely_made[0] >= leg.end() => self.estimate(&leg, 0.0, leg.end(), link),
            StepsMade::UntilStopped => {
                self.estimate(
                    &leg,
                    leg.bounds.least(leg.end(), link.now()),
                    leg.bounds.most(link.now()),
                    link,
                );
            }
            StepsMade::Unknown => self.estimate(&leg, leg.surely_made[0], leg.bounds.most(link.now()), link),
        }
    }

    /// Ends the leg of a controller that has been away. Its motor may still run.
    pub fn give_up(&mut self, link: &Link) {
        if let Some(leg) = self.leg.take() {
            self.runs_out = true;
            self.estimate(&leg, leg.surely_made[0], leg.bounds.most_in_the_end(), link);
        }
    }

    fn estimate(&mut self, leg: &Leg, least: f64, most: f64, link: &Link) {
        let (most, sign) = (most.min(leg.end()).ceil(), leg.direction.sign());
        let least = least.min(most).floor();
        let [shown, near, far] =
            [leg.made.clamp(least, most), least, most].map(|made| self.origin + Steps(made as i64 * sign));
        (self.origin, self.was_exact) = (shown, false);
        link.report(Report::Estimated(Uncertainty::around(shown, near.min(far), near.max(far))));
    }

    /// Takes two readings that agree. A motor that runs with no leg obeys keys, inputs or another master.
    pub fn observe(&mut self, is_moving: bool, link: &Link) {
        self.runs_out &= is_moving;
        if is_moving && self.leg.is_none() && !self.runs_out {
            link.report(Report::PositionLost);
        }
    }

    pub fn sample(&self, moving: bool) -> Sample {
        let leg = self.leg.as_ref();
        let sign = leg.map_or(0, |leg| leg.direction.sign());
        Sample {
            position: self.origin + Steps(leg.map_or(0, |leg| leg.estimate().0) * sign),
            speed: Rpm(leg.map_or(0.0, |leg| leg.speed * sign as f64 * 60.0 / self.steps_per_rev)),
            moving: moving || leg.is_some(),
            ..Sample::default()
        }
    }
}
