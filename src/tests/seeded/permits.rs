//! What the accepted commands allow one shaft to do. Places are turns, and speeds turns a second.
//!
//! The newest command's permit holds until that command ends. An older one holds for the reaction
//! time more; after that, all that is left of it is braking at the full ramp, short of its own goal.

use std::time::{Duration, Instant};

use super::{after, since};
use crate::{axis::Ticket, support::now};

const WAYS: [f64; 2] = [1.0, -1.0];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Goal {
    To(f64),
    /// The sign is the direction.
    Along(f64),
    Home,
}

#[derive(Clone, Debug)]
pub struct Permit {
    pub ticket: Ticket,
    pub goal: Goal,
    /// Beyond the goal, where backlash is taken up.
    pub turning_point: Option<f64>,
    pub speed: f64,
    pub ramp: f64,
    /// How far below its goal a load holds the shaft.
    pub sag: f64,
    pub is_grouped: bool,
    /// It is made of short moves, each of which runs to its end.
    pub in_hops: bool,
    /// `None` for the newest.
    pub ends: Option<Instant>,
    /// From then on no frame may serve it: it can keep a shaft going, but not start one.
    pub cancelled_at: Option<Instant>,
}

impl Permit {
    /// The farthest place in one direction, counted in that direction.
    pub fn end(&self, way: f64) -> f64 {
        match self.goal {
            Goal::To(place) if way < 0.0 => self.sag - place.min(self.turning_point.unwrap_or(place)),
            Goal::To(place) => place.max(self.turning_point.unwrap_or(place)),
            Goal::Along(sign) if sign != way => f64::NEG_INFINITY,
            Goal::Along(_) | Goal::Home => f64::INFINITY,
        }
    }
}

#[derive(Debug)]
pub struct Permits {
    pub live: Vec<Permit>,
    /// For each of [`WAYS`]: how far what has lapsed may carry the shaft while it brakes.
    coast_to: [f64; 2],
    coast_ramp: f64,
    /// The way made that nothing allows, since the last start from rest.
    pub excess: f64,
}

impl Permits {
    pub fn new() -> Self {
        Self { live: Vec::new(), coast_to: [f64::NEG_INFINITY; 2], coast_ramp: f64::INFINITY, excess: 0.0 }
    }

    pub fn newest(&self) -> Option<&Permit> {
        self.live.last().filter(|permit| permit.ends.is_none())
    }

    pub fn is_coasting(&self) -> bool {
        self.coast_ramp.is_finite()
    }

    pub fn grant(&mut self, permit: Permit, reaction: f64) {
        if self.live.is_empty() && !self.is_coasting() {
            self.excess = 0.0;
        }
        self.live.iter_mut().for_each(|older| older.ends = older.ends.or(Some(after(reaction))));
        self.live.push(permit);
    }

    pub fn cancel(&mut self, reaction: f64) {
        self.forbid_starts();
        for permit in &mut self.live {
            permit.ends = Some(permit.ends.unwrap_or(after(reaction)).max(now()).min(after(reaction)));
        }
    }

    pub fn forbid_starts(&mut self) {
        self.live.iter_mut().for_each(|permit| permit.cancelled_at = permit.cancelled_at.or(Some(now())));
    }

    pub fn delay(&mut self, seconds: f64, which: impl Fn(&Permit) -> bool) {
        for permit in self.live.iter_mut().filter(|permit| which(permit)) {
            permit.ends = permit.ends.map(|ends| ends + Duration::from_secs_f64(seconds));
        }
    }

    /// Those that a stop has cancelled hold until `stopped_by`, and the others until `replaced_by`.
    pub fn hold_until(&mut self, replaced_by: Instant, stopped_by: Instant) {
        for permit in &mut self.live {
            let time = if permit.cancelled_at.is_some() { stopped_by } else { replaced_by };
            permit.ends = permit.ends.map(|ends| ends.max(time));
        }
    }

    /// `in_flight`: how long a frame that has left the gateway may take to act.
    pub fn lapse(&mut self, last_moved: Instant, in_flight: f64) {
        let over = |permit: &mut Permit| {
            // Homing pauses against the hard stop, and goes on by itself.
            let pause = if permit.goal == Goal::Home { 0.5 } else { in_flight };
            permit.ends.is_some_and(|ends| now() >= ends)
                || permit.cancelled_at.is_some_and(|at| since(at.max(last_moved)) > pause)
        };
        for permit in self.live.extract_if(.., over) {
            self.coast_to = [0, 1].map(|way| self.coast_to[way].max(permit.end(WAYS[way])));
            self.coast_ramp = self.coast_ramp.min(permit.ramp);
        }
    }

    /// Judges one step of the shaft, given as place and speed before and after. `ramp` takes the
    /// place of the commands' where that is not the one to brake with.
    pub fn judge(&mut self, before: (f64, f64), now: (f64, f64), seconds: f64, ramp: Option<f64>) {
        let gentlest = self.live.iter().map(|permit| permit.ramp).fold(self.coast_ramp, f64::min);
        let ramp = ramp.unwrap_or(gentlest);
        for (way, coast_to) in WAYS.into_iter().zip(self.coast_to) {
            let (place, speed) = (before.0 * way, (before.1 * way).max(0.0));
            let braking = seconds.min(speed / ramp);
            let braked = if speed > 0.0 { (speed - ramp * braking / 2.0) * braking } else { 0.0 };
            let driven = |permit: &Permit| {
                // From a higher speed it slows down to the permit's.
                let slowing = seconds.min((speed - permit.speed).max(0.0) / ramp);
                let surplus =
                    if slowing > 0.0 { (speed - permit.speed - ramp * slowing / 2.0) * slowing } else { 0.0 };
                (permit.speed * seconds + surplus).min(permit.end(way) - place)
            };
            let allowed = self.live.iter().map(driven).fold(braked.min(coast_to - place).max(0.0), f64::max);
            self.excess += (now.0 * way - place - allowed).max(0.0);
        }
        for (way, coast_to) in WAYS.into_iter().zip(&mut self.coast_to) {
            if now.1 * way <= 0.0 {
                *coast_to = f64::NEG_INFINITY;
            }
        }
        if self.coast_to == [f64::NEG_INFINITY; 2] {
            self.coast_ramp = f64::INFINITY;
        }
    }
}
