//! Giving a YZ-AIM a target, and seeing that it has taken it.

use std::time::Instant;

use super::{IGNORED, YzAimDriver};
use crate::{
    axis::{CommandError, Failure, Profile, Steps},
    bus::{DriverResult, Expect, Priority, Request},
    drive_kit::{
        deadline::Deadline,
        driver::{Driver, allow_no_reply},
        tracking::Heading,
    },
    drives::yz_aim::frames,
};

pub const EXPIRED: Failure = Failure::Because(CommandError::NoReply, "its target has expired");

#[derive(Clone, Copy)]
pub struct Target {
    pub place: Steps,
    pub by_increment: bool,
    /// From then on the motor may be past it, and would turn back.
    pub expires_at: Option<Instant>,
}

impl Target {
    fn latest(&self, deadline: &Deadline) -> Instant {
        self.expires_at.map_or(deadline.at, |at| at.min(deadline.at))
    }
}

impl YzAimDriver {
    /// Gives the drive a profile and a target. True if it has acknowledged that. A motor that is under way
    /// gets a lower speed before the target and a higher one after it, so that neither motion runs too fast.
    pub(super) async fn start_motion(
        &mut self,
        profile: Profile,
        target: Target,
        heading: Heading,
    ) -> DriverResult<bool> {
        let held = self.image.profile().speed;
        let speeds_up = self.image.under_way() && profile.speed > held;
        self.image
            .set_profile(Profile { speed: if speeds_up { held } else { profile.speed }, ..profile })
            .await?;
        let acknowledged = self.send_target(target).await?;
        if speeds_up || (!acknowledged && self.image.under_way()) {
            self.image.confirmed_target = Some(target.place);
            self.image.read_motion(Priority::Command).await?;
            self.check_target(heading, if acknowledged { IGNORED } else { Failure::NoReply }).await?;
            return self.image.set_profile(profile).await.map(|()| true);
        }
        Ok(acknowledged)
    }

    /// A new target for a run changes nothing that a stop must know.
    pub(super) async fn renew(&mut self, target: Target) -> DriverResult {
        let was_outdated = self.image.reading_is_outdated;
        let acknowledged = self.send_target(target).await;
        if acknowledged == Ok(true) {
            self.image.reading_is_outdated = was_outdated;
        }
        acknowledged.map(|_| ())
    }

    /// Gives the drive a target, after a reading if it may have restarted since the last. True if it has
    /// acknowledged that. [`EXPIRED`] if it is too late for this one.
    async fn send_target(&mut self, target: Target) -> DriverResult<bool> {
        let mut deadline = self.image.deadline();
        loop {
            match self.write_target(target, target.latest(&deadline)).await {
                Err(Failure::HELD_UP) if target.expires_at.is_some_and(|at| at < self.link().now()) => {
                    return Err(EXPIRED);
                }
                Err(Failure::HELD_UP) => {}
                sent => return sent,
            }
            self.image.read_motion(Priority::Command).await?;
            deadline.renew(self.link())?;
        }
    }

    async fn write_target(&mut self, target: Target, latest: Instant) -> DriverResult<bool> {
        let Target { place, by_increment, .. } = target;
        let address = self.config.address;
        let sent_before = self.link().sent_at();
        let result = match self.image.counter.reach(place).filter(|_| !by_increment) {
            Some(raw) => {
                // A reading between two tries must not take a move to 0 for a restart.
                let before = self.image.confirmed_target.replace(place);
                let result = self.send_absolute(raw, target, latest).await;
                self.image.confirmed_target = before;
                result
            }
            None => {
                let counts = (place - self.image.bound_for()).0;
                match counts.clamp(i32::MIN.into(), i32::MAX.into()) as i32 {
                    // On the wire this would be the emergency stop (4.8).
                    0 => Ok(true),
                    counts => {
                        let frame = frames::increment(address, counts, self.config.function());
                        allow_no_reply(self.image.send(Request::motion(frame).by(latest)).await)
                    }
                }
            }
        };
        if self.link().sent_at() != sent_before {
            self.image.sent_to(place);
            // While the drive's target is unknown, a stop is the emergency stop.
            self.image.confirmed_target = (result == Ok(true)).then_some(place);
        }
        result
    }

    async fn send_absolute(&mut self, raw: i32, target: Target, mut latest: Instant) -> DriverResult<bool> {
        let address = self.config.address;
        let request = |function| Request::motion(frames::absolute(address, raw, function));
        if self.config.vendor_codes {
            // Owners report units that do not answer it; the same target by function 16 is harmless (5.6).
            let request = request(frames::Function::Vendor).by(latest);
            if allow_no_reply(self.link().send_once(request.expecting(Expect::Perhaps)).await)? {
                return Ok(true);
            }
            self.image.read_all(Priority::Command).await?;
            latest = target.latest(&Deadline::after_reading(self.link()));
        }
        self.image.repeat(request(frames::Function::Standard).by(latest)).await.map(|()| true)
    }

    /// Fails if the last reading, and one more, show that the drive is bound elsewhere.
    pub(super) async fn check_target(&mut self, heading: Heading, failure: Failure) -> DriverResult {
        if !self.image.has_wrong_target() {
            return Ok(());
        }
        let way = self.image.reported_target() - self.image.position();
        if matches!(heading, Heading::Along(direction) if way.0 * direction.sign() >= -self.image.settling_distance().0)
        {
            // Any target ahead serves a run.
            self.image.confirmed_target = Some(self.image.reported_target());
            return Ok(());
        }
        self.link().defer_new_orders();
        // It ignores targets if it has restarted, which only the whole table shows.
        self.image.read_all(Priority::Command).await?;
        if !self.image.has_wrong_target() {
            return Ok(());
        }
        self.image.confirmed_target = None;
        Err(failure)
    }
}
