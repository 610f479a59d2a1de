//! What each order becomes on a YZ-AIM.

mod runs;
mod targets;

use std::time::Duration;

use self::targets::Target;
use super::{
    HOME_PROFILE, POLARITY, SETTLED, SETTLING_DISTANCE, WINDOW, YzAimConfig,
    frames::{self, Register},
    image::DriveImage,
    motion,
};
use crate::{
    axis::{
        Adjustment, CommandError, Direction, End, Failure, Grouping, Move, Profile, Report, Rpm, Start,
        Steps, StopOrder,
    },
    bus::{DriverResult, Expect, Link, Priority, Request},
    drive_kit::{
        driver::Driver,
        rtu,
        tracking::{Heading, Progress, Streak},
    },
};

/// Owners report that a save needs 200 ms of silence on the bus. That and a margin.
const SAVE_SILENCE: Duration = Duration::from_millis(250);
/// An older reading is renewed before a motion: two idle polls of 250 ms, and a default timeout of 100.
const STATUS_STALE: Duration = Duration::from_millis(600);
const IGNORED: Failure = Failure::Because(CommandError::RefusedByDrive, "it has kept its old target");

pub struct YzAimDriver {
    config: YzAimConfig,
    image: DriveImage,
    /// It may have been saved in Modbus mode, so that its registers show no restart.
    starts_prepared: bool,
    /// The last reading showed it at rest, so its stop has not gone out.
    stop_is_withheld: bool,
    rest_while_homing: Streak,
    /// What homing has changed has not been put back.
    is_left_from_homing: bool,
}

/// A move whose target has gone out.
struct Approach {
    order: Move,
    origin: Steps,
    acknowledged: bool,
    rest: Streak,
}

impl YzAimDriver {
    pub fn new(config: YzAimConfig, link: Link) -> Self {
        Self {
            image: DriveImage::new(link, &config),
            config,
            starts_prepared: false,
            stop_is_withheld: false,
            rest_while_homing: Streak::default(),
            is_left_from_homing: false,
        }
    }

    async fn get_ready(&mut self, profile: Profile) -> DriverResult {
        if !self.link().within(STATUS_STALE, self.image.read_at) || self.link().has_missed_reply() {
            self.image.read_motion(Priority::Command).await?;
        }
        if !self.image.prepared {
            self.image.prepare().await?;
            self.image.switch_output(true).await?;
        }
        if profile.acceleration < self.image.profile().acceleration && self.image.under_way() {
            // The gentler ramp would govern the old motion's braking too, and carry it past its target.
            self.come_to_rest().await?;
        }
        Ok(())
    }

    async fn poll_motion(&mut self, heading: Heading) -> DriverResult {
        self.image.read_under_way(if let Heading::To(end) = heading { Some(end) } else { None }).await?;
        if let Some(fault) = self.image.registers.alarm() {
            return Err(Failure::Fault(fault));
        }
        self.check_target(heading, IGNORED).await
    }

    fn check_progress(&self, progress: &mut Progress) -> DriverResult {
        progress.check(self.image.position(), self.image.asked_at..=self.link().now())
    }

    fn progress(&self, heading: Heading) -> Progress {
        // Three ramps: it may brake, speed up the other way and brake again.
        Progress::new(heading, self.image.position(), 3 * self.braking_time() + SETTLED, self.link().now())
    }

    /// Starts a move by the group's broadcast (5.4), which nobody answers.
    async fn start_jointly(&mut self, order: Move, start: Start) -> DriverResult {
        let under_way = self.image.under_way();
        // Until the drive has been read, the broadcast may have been lost or never sent.
        self.image.sent_to(order.target);
        self.image
            .registers
            .store(Register::Speed, &[order.profile.speed.whole(), order.profile.acceleration.0 as u16]);
        self.image.unsure = vec![Register::Speed, Register::Acceleration];
        self.image.may_hold(order.profile.speed);
        if let Start::Lead(slots) = start {
            let frame = frames::broadcast(slots.iter().map(|slot| (slot.target.0 as i32, slot.profile)));
            self.link().send_once(Request::motion(frame).expecting(Expect::Nothing)).await?;
        }
        // The target alone may be the old one.
        if under_way {
            self.image.read_all(Priority::MovingPoll).await
        } else {
            self.image.read_motion(Priority::MovingPoll).await
        }?;
        if self.image.profile() != order.profile {
            return Err(Failure::NoReply);
        }
        self.image.confirmed_target = Some(order.target);
        self.check_target(Heading::To(order.target), Failure::NoReply).await
    }

    async fn start_alone(&mut self, order: Move) -> DriverResult<Approach> {
        let by_increment = self.config.vendor_codes && order.relative && !self.image.under_way();
        let target = Target { place: order.target, by_increment, expires_at: None };
        let acknowledged = self.start_motion(order.profile, target, Heading::To(order.target)).await?;
        Ok(Approach { order, origin: self.image.position(), acknowledged, rest: Streak::default() })
    }

    /// Follows a move for one poll. True at its end.
    async fn follow(&mut self, approach: &mut Approach, progress: &mut Progress) -> DriverResult<bool> {
        let &mut Approach { order, origin, acknowledged, ref mut rest } = approach;
        let has_moved = self.image.position().apart(origin) > WINDOW;
        let has_its_target = self.image.reported_target().apart(order.target) <= SETTLING_DISTANCE;
        if acknowledged || (has_moved && has_its_target) {
            self.image.confirmed_target = Some(order.target);
            self.link().report_taken();
        }
        // A drive that has kept its old target must not get a new speed for it.
        if !(self.image.target_is_unread && self.image.moving()) {
            self.run_adjustments().await?;
        }
        let before = self.image.position();
        self.poll_motion(Heading::To(order.target)).await?;
        // At least one count, since a target of 0 goes as 1.
        if !self.image.turning()
            && !self.image.crawls_from(before)
            && order.target.apart(self.image.position()) <= order.window.max(Steps(1))
        {
            self.image.pacer.arrived(&self.image.link);
            return Ok(true);
        }
        self.check_progress(progress)?;
        if !has_moved
            && rest.lasted(!self.image.moving(), self.link().now()).is_some_and(|rested| rested > SETTLED)
        {
            self.image.read_all(Priority::MovingPoll).await?;
            return Err(if acknowledged { Failure::REFUSED } else { Failure::NoReply });
        }
        Ok(false)
    }
}

impl Driver for YzAimDriver {
    fn link(&self) -> &Link {
        &self.image.link
    }

    async fn connect(&mut self) -> DriverResult {
        let first = self.image.read_at.is_none();
        self.image.read_all(Priority::MovingPoll).await?;
        self.starts_prepared |= first && self.image.registers.obeys();
        let counts_from_zero =
            Steps(self.image.registers.position().into()).abs() <= self.image.settling_distance();
        if counts_from_zero && !self.image.has_a_battery() && (self.starts_prepared || !self.image.prepared) {
            self.link().report(Report::MayHaveRestarted);
        }
        Ok(())
    }

    async fn poll(&mut self, priority: Priority) -> DriverResult<bool> {
        if priority == Priority::IdlePoll {
            self.image.read_at_rest().await?;
        } else if !self.image.prepared {
            self.image.read_all(priority).await?;
        } else {
            self.image.read_motion(priority).await?;
        }
        let is_short = |confirmed_target: Steps| {
            confirmed_target.apart(self.image.position()) > self.config.window.max(WINDOW)
        };
        let on_the_ramp = self.image.ramp.is_some()
            && self.image.registers.alarm().is_none()
            && self.image.confirmed_target.is_some_and(is_short);
        // Homing pauses between its phases.
        let rested = self.rest_while_homing.lasted(!self.image.moving(), self.image.link.now());
        // It stops short by a few counts, which must not be taken for a ramp that never ends.
        let on_the_ramp = on_the_ramp && self.image.follows_its_ramp();
        let moving = self.image.moving() || on_the_ramp || (self.image.homing && rested < Some(SETTLED));
        self.image.ramp.take_if(|_| !moving);
        Ok(moving)
    }

    async fn enable(&mut self, parameters: &[(u8, i32)]) -> DriverResult {
        (self.image.homing, self.is_left_from_homing) = (false, false);
        self.image.prepare().await?;
        for &(index, value) in parameters {
            self.image.write_parameter(index, value).await?;
        }
        // The drive's own 2800 rpm (5.6) would be no speed to hold a disturbed shaft with.
        self.image.set_profile(HOME_PROFILE).await?;
        self.image.switch_output(true).await
    }

    async fn home(&mut self, speed: Rpm) -> DriverResult<End> {
        // Its settings may be the first to wait for the wire, and homing explains the signs of a restart.
        self.image.read_motion(Priority::Command).await?;
        self.get_ready(HOME_PROFILE).await?;
        (self.rest_while_homing, self.image.stopped_at) = (Streak::default(), None);
        self.is_left_from_homing = true;
        let end = self.image.home(&self.config, speed).await?;
        self.is_left_from_homing = false;
        Ok(end)
    }

    async fn move_to(&mut self, order: Move) -> DriverResult<End> {
        self.get_ready(order.profile).await?;
        let first_lap =
            self.image.counter.reach(order.target).is_some_and(|raw| Steps(raw.into()) == order.target);
        // The broadcast has the speed with the target, so a drive that kept its old target would get it too.
        let joint =
            first_lap && !(self.image.under_way() && order.profile.speed > self.image.profile().speed);
        let by_broadcast = order.grouping == Grouping::OneFrame && joint;
        if order.is_grouped()
            && !by_broadcast
            && !self.image.under_way()
            && !self.link().group_move_was_replaced()
        {
            self.image.set_profile(order.profile).await?;
        }
        let start = self.wait_for_group(order.grouping, joint).await?;
        let origin = self.image.position();
        let mut approach = if start != Start::Alone {
            match self.start_jointly(order, start).await {
                // The broadcast has been recalled, and the newer order counts on nothing of it.
                Err(Failure::NoReply) if self.link().has_a_newer_order() => return Err(Failure::Interrupted),
                started => started?,
            }
            // A move of a few counts looks the same whether or not it has come.
            let acknowledged =
                order.target.apart(origin) > self.image.settling_distance() + SETTLING_DISTANCE;
            Approach { order, origin, acknowledged, rest: Streak::default() }
        } else if order.is_run {
            return self.run_to_limit(order).await;
        } else {
            self.start_alone(order).await?
        };
        let mut progress = self.progress(Heading::To(order.target));
        while !self.follow(&mut approach, &mut progress).await? {}
        Ok(End::Done)
    }

    async fn run(&mut self, direction: Direction, profile: Profile) -> DriverResult<End> {
        self.get_ready(profile).await?;
        self.keep_ahead(&mut self.new_run(direction), profile, None).await.map(|_| End::Done)
    }

    async fn brake(&mut self, stop_order: StopOrder, braking: Option<Duration>) -> DriverResult {
        if !self.link().is_connected() {
            // It may hear each of these, and each would let a load sink.
            return if self.image.may_still_move() {
                self.image.brake_at_once().await
            } else {
                Err(Failure::Offline)
            };
        }
        let obeys = self.image.registers.obeys();
        // Taking over ends pulse control, and the emergency stop makes the present place the target,
        // so that a load sinks with each one. A drive at rest is left as it is.
        self.stop_is_withheld =
            !self.image.homing && if obeys { self.image.rests() } else { !self.image.moving() };
        match (self.stop_is_withheld, obeys && !self.image.homing) {
            (true, _) => Ok(()),
            (false, true) => self.image.brake(stop_order.brake).await,
            (false, false) => self.image.take_over(braking).await,
        }
    }

    fn must_repeat_stop(&self, _: StopOrder) -> bool {
        self.stop_is_withheld || !self.image.follows_its_ramp()
    }

    fn braking_time(&self) -> Duration {
        let Profile { speed, acceleration } = self.image.profile();
        let seen = self.image.registers.speed().0.abs();
        motion::braking_time(Rpm(if self.image.under_way() { seen.max(speed.0) } else { seen }), acceleration)
    }

    async fn finish_stop(&mut self, stop_order: StopOrder) -> DriverResult {
        self.image.homing = false;
        if self.is_left_from_homing && !self.image.prepared {
            self.image.prepare().await?;
        }
        self.is_left_from_homing = false;
        if stop_order.torque_off {
            self.image.enter_modbus_mode().await?;
            self.image.confirmed_target = None;
            self.image.switch_output(false).await?;
        }
        Ok(())
    }

    async fn save(&mut self) -> DriverResult {
        self.image.enter_modbus_mode().await?;
        // Owners report that a save holds only with the output off.
        if self.image.is_driven() {
            return Err(Failure::Because(CommandError::Busy, "it has torque, and saves only with none"));
        }
        self.image.switch_output(false).await?;
        self.image.forget_homing().await?;
        for (register, value) in self.config.homing_limits.for_flash(
            &self.image.registers,
            self.link().homing_speed().whole,
            self.config.absolute_encoder,
        ) {
            self.image.set(register, value).await?;
        }
        self.starts_prepared = true;
        let request = Request::new(frames::write(self.config.address, Register::Save, 1), Priority::Command);
        rtu::accepted(&self.link().send_with_retries(request.followed_by(SAVE_SILENCE)).await?)?;
        // Owners report that 0x14 may never read 2, "saved" (5.2). That it answers again is all there is.
        self.image.read_all(Priority::Command).await?;
        if self.image.registers.obeys() { self.image.set_profile(HOME_PROFILE).await } else { Ok(()) }
    }

    async fn adjust(&mut self, adjustment: Adjustment) -> DriverResult {
        match adjustment {
            Adjustment::Speed(speed) => self.image.set(Register::Speed, speed.whole()).await,
            Adjustment::Parameter { index, value } => {
                if index == POLARITY && i32::from(self.image.registers.get(Register::Polarity)) != value {
                    // The reference is now at the other end.
                    self.link().report(Report::PositionLost);
                }
                self.image.write_parameter(index, value).await
            }
            Adjustment::Outputs { .. } => Err(Failure::Error(CommandError::NotSupported)),
        }
    }
}
