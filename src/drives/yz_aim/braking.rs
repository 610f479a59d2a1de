//! Stopping a YZ-AIM. It has no ramped stop, only targets and the emergency stop (4.8).

use std::time::{Duration, Instant};

use super::{
    SETTLING_DISTANCE, frames,
    image::{DriveImage, STILL_RPM},
    motion::{self, Forecast},
};
use crate::{
    axis::{Brake, Profile, Rpm, Steps},
    bus::{DriverResult, Priority, Request},
    drive_kit::{driver::allow_no_reply, rtu},
};

/// A ramp may end this long after twice its time before the emergency stop takes its place. A choice: it
/// must cover the settling after a very short ramp.
const RAMP_OVERDUE: Duration = Duration::from_millis(400);

/// An older reading is no ground for a stopping point. A choice: above the usual time between two polls of
/// a moving axis, so that most stops need no read first.
const FRESH: Duration = Duration::from_millis(300);
/// The manual does not say. A choice: below the 250 ms after which a stop is repeated, so that a motor that
/// goes on gets the next one.
const SINKS_FOR: Duration = Duration::from_millis(200);

/// A shaft that is farther off its target is not being held. A choice: an eighth of a turn.
pub const LONGEST_PULL: Steps = Steps(4096);

/// A ramped stop that is under way.
#[derive(Clone, Copy, Debug)]
pub struct RampedStop {
    /// The latest that the motor should begin to slow down, and its speed until then.
    begins: Instant,
    speed: Rpm,
    takes: Duration,
}

impl DriveImage {
    pub async fn brake(&mut self, brake: Brake) -> DriverResult {
        match (brake, self.confirmed_target, self.ramp) {
            (_, None, _) if self.may_be_sinking() => Ok(()),
            (Brake::Quick, ..) | (_, None, _) => self.brake_at_once().await,
            (_, _, None) => self.brake_by_ramp().await,
            (_, _, Some(_)) if self.follows_its_ramp() => Ok(()),
            _ => self.brake_at_once().await,
        }
    }

    /// The shaft that seems to move may be its load, which sinks after an emergency stop.
    pub fn may_be_sinking(&self) -> bool {
        self.link.within(SINKS_FOR, self.stopped_at)
    }

    /// It has made the place of the emergency stop its target, so the way left is a load's pull, however
    /// narrow the window. Each further stop would lower that load once more.
    pub fn is_held_off_its_stop(&self) -> bool {
        self.stopped_at.is_some()
            && self.reported_target().apart(self.stopped_near) <= SETTLING_DISTANCE
            && self.reported_target().apart(self.position()) <= LONGEST_PULL
    }

    pub async fn brake_at_once(&mut self) -> DriverResult {
        (self.confirmed_target, self.ramp, self.reading_is_outdated) = (None, None, true);
        self.send(Request::new(frames::emergency_stop(self.address), Priority::Stop)).await?;
        (self.stopped_at, self.stopped_near) = (Some(self.link.now()), self.position());
        Ok(())
    }

    /// False if a ramped stop is under way and the last reading does not bear it out.
    pub fn follows_its_ramp(&self) -> bool {
        let Some(ramp) = self.ramp else { return true };
        let time = self.asked_at.saturating_duration_since(ramp.begins);
        let braked = time.div_duration_f64(ramp.takes.max(Duration::from_millis(1)));
        // At least half as fast as the ramp. The rest are choices against false alarms: the first tenth is
        // too early to judge, 2 % may be noise, and below a quarter of the speed only the time counts.
        let slowing =
            braked < 0.1 || self.registers.speed().0.abs() < ramp.speed.0 * (0.98 - braked / 2.0).max(0.25);
        // With a far lower speed set, it would crawl what a reading's error has left of the way. A
        // twentieth is a choice: above it, the crawl is taken to be short enough to wait for.
        let held = self.profile().speed.0;
        let seen = self.registers.speed().0.abs();
        let crawls = ramp.speed.0 > 20.0 * held && seen > 0.0 && seen <= held;
        // A load that sinks to the point looks like a slow motor that goes on, and would sink again.
        let is_there = self
            .confirmed_target
            .is_some_and(|point| point.apart(self.position()) <= self.settling_distance());
        let is_in_time = time < 2 * ramp.takes + RAMP_OVERDUE;
        (slowing || is_there) && !crawls && is_in_time && !self.misses_its_point() && !self.is_jammed()
    }

    /// It stands, farther from its target than the end of a ramp or a load explains. Freed, it would set off.
    fn is_jammed(&self) -> bool {
        let profile = self.profile();
        let end_of_ramp = motion::lead(Profile { speed: Rpm(2.0 * STILL_RPM), ..profile }, Duration::ZERO);
        self.registers.speed().0.abs() < STILL_RPM.min(profile.speed.0 / 2.0)
            && self.bound_for().apart(self.position()) > end_of_ramp + LONGEST_PULL
    }

    /// It has kept its old target, or the stopping point came too late and it would turn back to it.
    fn misses_its_point(&self) -> bool {
        self.has_wrong_target()
            || self
                .confirmed_target
                .is_some_and(|point| self.forecast(point).will_turn_back(self.settling_distance()))
    }

    fn forecast(&self, confirmed_target: Steps) -> Forecast {
        Forecast {
            position: self.position(),
            speed: self.registers.speed(),
            confirmed_target,
            turns_at: self.turns_at,
            profile: self.profile(),
        }
    }

    async fn brake_by_ramp(&mut self) -> DriverResult {
        if self.reading_is_outdated || !self.turning() || !self.link.within(FRESH, Some(self.asked_at)) {
            // A reply just after a missed one may be that one, and would put the stopping point behind the motor.
            for _ in 0..2 {
                if !allow_no_reply(self.read_motion(Priority::Stop).await)? {
                    return self.brake_at_once().await;
                }
                self.link.keep_place();
                if !self.reading_is_outdated {
                    break;
                }
            }
        }
        // A motor that is held, or has another target, would be set going by a stopping point.
        let confirmed_target = self.confirmed_target.filter(|_| self.turning() && !self.has_wrong_target());
        let Some(confirmed_target) =
            confirmed_target.filter(|confirmed_target| self.counter.reach(*confirmed_target).is_some())
        else {
            return if self.rests() { Ok(()) } else { self.brake_at_once().await };
        };
        let forecast = self.forecast(confirmed_target);
        if forecast.overshoots() {
            return self.brake_at_once().await;
        }
        // The reading is no older than its request, and our frame acts within the time of one exchange.
        let (asked_at, exchange) = (self.asked_at, self.exchange_time);
        let stop_at =
            move |sent: Instant| forecast.stop_after(sent.saturating_duration_since(asked_at) + exchange);
        let (address, counter) = (self.address, self.counter);
        // Only a stall of the gateway keeps a stop waiting longer.
        let too_late = asked_at + FRESH + self.link.longest_wait();
        let on_the_wire = move |sent: Instant| counter.reach(stop_at(sent).0).filter(|_| sent < too_late);
        let frame = move |now| match on_the_wire(now) {
            Some(point) => frames::absolute(address, point, frames::Function::Standard),
            None => frames::emergency_stop(address),
        };
        let sent_before = self.link.sent_at();
        let reply = self.link.send_once(Request::composed(Priority::Stop, frame)).await;
        let (point, speed) = stop_at(self.link.sent_at());
        if self.link.sent_at() != sent_before {
            // Until it is answered, the drive may have either target.
            self.sent_to(confirmed_target);
        }
        rtu::accepted(&reply?)?;
        let speed = Rpm(speed.0.abs().max(forecast.speed.0.abs()));
        let takes = motion::braking_time(speed, forecast.profile.acceleration);
        if on_the_wire(self.link.sent_at()).is_none() {
            return Ok(());
        }
        // A choice: one exchange for the frame to act, and one to spare.
        let ramp = RampedStop { begins: self.link.now() + 2 * exchange, speed, takes };
        (self.confirmed_target, self.ramp) = (Some(point), Some(ramp));
        // On a busy bus the next poll would show too late that it has kept its old target.
        if allow_no_reply(self.read_motion(Priority::Stop).await)? && self.misses_its_point() {
            self.link.keep_place();
            return self.brake_at_once().await;
        }
        Ok(())
    }
}
