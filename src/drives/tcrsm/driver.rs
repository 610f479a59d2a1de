//! What each order becomes on a 7TCRSM. Moves are judged by status and position, never by replies.

mod homing;

use std::time::Duration;

use super::{
    GENTLEST_RAMP, HOME_PERIOD, MICROSTEPS, TcrsmConfig, frames::Op, image::DriveImage, ramp::Forecast,
};
use crate::{
    axis::{
        Adjustment, Brake, CommandError, Direction, End, Failure, Fault, Move, Profile, Report, Rpm, Steps,
        StopOrder,
    },
    bus::{DriverResult, Expect, Link, Priority, Request, TRIES},
    drive_kit::{
        arrival::Pacer,
        deadline::Deadline,
        driver::{Driver, allow_no_reply},
        rtu,
        tracking::{Heading, MAY_RESTART_IN, Progress, Streak},
    },
};

/// Rest that lasts this long is final. A choice: above the delay before a start, which the manual omits.
const SETTLED: Duration = Duration::from_millis(200);
/// A CAN bus that answered this recently is taken to acknowledge the next frame. A choice: above the 3 ms
/// of an exchange at 125 kbit/s and a PLC's scan, so that a move that follows at once needs no poll.
const BUS_ALIVE: Duration = Duration::from_millis(20);
/// How often a CAN frame goes again while the motor still runs the other way. A choice: above the 10 ms
/// for which each may hold the bus, so that polls get their turn.
const RESEND_EVERY: Duration = Duration::from_millis(30);

pub struct TcrsmDriver {
    config: TcrsmConfig,
    image: DriveImage,
    /// A higher speed, which waits until the old motion cannot get it.
    next_speed: Option<Rpm>,
    stop_is_unanswered: bool,
    /// The `home_period_us` that the gateway has replaced with its own.
    own_home_period: Option<i32>,
    pacer: Pacer,
}

impl TcrsmDriver {
    pub fn new(config: TcrsmConfig, link: Link) -> Self {
        Self {
            image: DriveImage::new(&config, link),
            config,
            next_speed: None,
            stop_is_unanswered: false,
            own_home_period: None,
            pacer: Pacer::default(),
        }
    }

    fn motion(&self, op: Op, deadline: &Deadline) -> Request {
        Request::motion(self.image.transport.encode(op)).by(deadline.at)
    }

    /// On CAN it is far nearer: a frame that nobody acknowledges waits in the kernel, and would start the
    /// motor late.
    fn deadline(&self) -> Deadline {
        Deadline::new(match self.image.heard_at {
            Some(heard_at) if self.image.transport.is_can() => heard_at + BUS_ALIVE,
            _ => self.image.asked_at + MAY_RESTART_IN,
        })
    }

    /// Sends a motion frame, after a poll if it needs one. True if the drive has acknowledged it.
    async fn launch(&mut self, op: Op) -> DriverResult<bool> {
        let mut deadline = self.deadline();
        loop {
            match self.send_motion(op, &deadline).await {
                Err(Failure::HELD_UP) => self.image.read_status(Priority::Command).await?,
                launched => return launched,
            };
            deadline.renew(self.link())?;
        }
    }

    async fn send_motion(&mut self, op: Op, deadline: &Deadline) -> DriverResult<bool> {
        let (transport, mut request) = (self.image.transport, self.motion(op, deadline));
        self.image.may_have_left = true;
        if transport.is_can() {
            request.expect = Expect::PerhapsAtOnce;
        } else if op.is_repeatable_motion() {
            return self.image.repeat(request).await.map(|_| true);
        }
        let reply = self.link().send_once(request).await;
        // On CAN the answer may be an earlier move's arrival (7.3), so it confirms nothing.
        Ok(allow_no_reply(reply.and_then(|reply| transport.accepted(&reply)))? && !transport.is_can())
    }

    /// On CAN nothing shows that a motor under way has a new target in the same direction, until it
    /// is too late. So the frame goes as often as any other is tried.
    async fn launch_under_way(&mut self, op: Op) -> DriverResult {
        let (mut deadline, mut copies) = (self.deadline(), 0);
        while copies < TRIES {
            let request = self.motion(op, &deadline).expecting(Expect::Nothing);
            let has_gone = match self.link().send_once(request).await {
                Err(Failure::HELD_UP) => false,
                sent => sent.map(|_| true)?,
            };
            self.image.read_status(Priority::Command).await?;
            self.check_alarm()?;
            if has_gone {
                (deadline, copies) = (Deadline::after_reading(self.link()), copies + 1);
            } else {
                deadline.renew(self.link())?;
            }
        }
        Ok(())
    }

    fn check_alarm(&mut self) -> DriverResult {
        let Some(fault) = self.image.fresh_alarm() else { return Ok(()) };
        self.image.referenced = false;
        Err(Failure::Fault(fault))
    }

    fn runs_against(&self, heading: Heading) -> bool {
        self.image.trend.is_some_and(|trend| trend != heading.direction_from(self.image.position()))
    }

    /// Launches a motion and follows it to its end. A motor that is under way gets a lower speed
    /// before the frame and a higher one after it, so that neither motion runs too fast.
    async fn pursue(&mut self, op: Op, heading: Heading, speed: Rpm, window: Steps) -> DriverResult<End> {
        let (origin, under_way) = (self.image.position(), self.image.moving());
        self.next_speed = (under_way && speed > self.image.speed_held).then_some(speed);
        if self.next_speed.is_none() {
            self.image.set_speed(speed).await?;
        }
        let turning = if under_way { self.braking_time() + SETTLED } else { SETTLED };
        self.image.bound_for_zero =
            matches!(heading, Heading::To(target) if self.image.counter.reach(target) == Some(0));
        let may_be_lost = under_way && self.image.transport.is_can();
        let mut confirmed =
            if may_be_lost { self.launch_under_way(op).await.map(|()| true) } else { self.launch(op).await }?;
        let mut progress = Progress::new(heading, origin, turning, self.link().now());
        let (mut has_moved, mut rest) = (false, Streak::default());
        let (mut sent_at, mut restarts) = (self.link().now(), 0..TRIES);
        let end = if let Heading::To(target) = heading { Some(target) } else { None };
        let began = self.link().sent_at() + self.link().time_of(rtu::TARGET_LONGER_THAN_READ);
        let mut forecast = end.filter(|_| !under_way).map(|end| Forecast::new(origin, end, began));
        self.pacer.begin_move();
        // Until a poll has followed the frame, an arrival may be that of an earlier frame.
        let mut arrives_at = None;
        loop {
            let has_wrong_target = may_be_lost && self.runs_against(heading);
            if let Some(speed) = self.next_speed.take_if(|_| !has_wrong_target) {
                self.image.set_speed(speed).await?;
            }
            if confirmed {
                self.link().report_taken();
            }
            self.run_adjustments().await?;
            if let Some((forecast, interval)) = forecast.as_ref().zip(self.image.poll_interval()) {
                self.pacer.pace(&self.image.link, forecast.arrival(), interval);
            }
            let status = self.image.read_status_under_way(arrives_at).await?;
            arrives_at = end;
            let position = self.image.position();
            if let Some(forecast) = &mut forecast {
                forecast.observe(position, self.link().sent_at(), self.image.steps_per_second());
            }
            has_moved |= status.moving() || position != origin;
            confirmed |= has_moved;
            self.check_alarm()?;
            self.image.referenced |= has_moved;
            let has_arrived = matches!(heading, Heading::To(target) if target.apart(position) <= window);
            // One that rests on its target can get no nearer.
            if !has_arrived || status.moving() {
                progress.check(position, self.link().sent_at()..=self.link().now())?;
            }
            if may_be_lost && self.link().since(sent_at) >= RESEND_EVERY {
                let rests_short = !status.moving() && !has_arrived && status.alarm().is_none();
                if self.runs_against(heading) || (rests_short && restarts.next().is_some()) {
                    self.launch(op).await?;
                    (sent_at, arrives_at) = (self.link().now(), None);
                    continue;
                }
            }
            let Some(rested) = rest.lasted(!status.moving(), self.link().now()) else { continue };
            return match (heading, status.alarm()) {
                (Heading::To(target), _) if position == target => {
                    self.pacer.arrived(&self.image.link);
                    Ok(End::Done)
                }
                _ if rested < SETTLED => continue,
                (_, Some(fault)) => Err(Failure::Fault(fault)),
                _ if confirmed && has_arrived => Ok(End::Done),
                _ if has_moved && op.heeds_an_input() => Ok(End::Early),
                _ if has_moved => Err(Failure::Fault(Fault::MotionTimeout)),
                _ => {
                    self.image.referenced = false;
                    Err(if confirmed { Failure::REFUSED } else { Failure::NoReply })
                }
            };
        }
    }

    /// A relative move counts from where the motor is, and only a start from rest shows whether a
    /// frame that may not be repeated has arrived.
    async fn stand_still(&mut self) -> DriverResult {
        if !self.link().group_move_was_replaced() {
            self.image.read_status(Priority::Command).await?;
        }
        if self.image.moving() { self.come_to_rest().await } else { Ok(()) }
    }

    /// `None` for no distance: on the wire that would run for ever (5.5).
    fn relative(&self, target: Steps, until: Option<u8>) -> DriverResult<Option<Op>> {
        let distance = target - self.image.position();
        let steps = i32::try_from(distance.abs().0).map_err(|_| Failure::Error(CommandError::OutOfRange))?;
        Ok((steps != 0).then_some(Op::Relative {
            direction: Direction::of(distance),
            steps: steps as u32,
            until,
        }))
    }
}

impl Driver for TcrsmDriver {
    fn link(&self) -> &Link {
        &self.image.link
    }

    async fn connect(&mut self) -> DriverResult {
        self.image.seeks_the_limit = false;
        let status = self.image.read_status(Priority::MovingPoll).await?;
        // The manual does not say what ends the power-up status. A stop may, and leave only the counter's 0.
        if status.just_powered() || status.position == 0 {
            self.link().report(Report::MayHaveRestarted);
        }
        self.image.read_parameters(Priority::MovingPoll).await
    }

    async fn poll(&mut self, priority: Priority) -> DriverResult<bool> {
        let moving = self.image.read_status(priority).await?.moving();
        if priority == Priority::IdlePoll && !moving {
            self.image.bound_for_zero = false;
            if self.image.parameters_stale {
                // As idle requests they would take seconds on a busy bus, with the status growing old.
                self.image.read_parameters(Priority::MovingPoll).await?;
            }
        }
        Ok(moving)
    }

    fn listen(&mut self) -> DriverResult {
        self.image.listen()
    }

    async fn enable(&mut self, parameters: &[(u8, i32)]) -> DriverResult {
        self.image.read_status(Priority::Command).await?;
        self.image.try_short_status().await?;
        if self.image.parameters_stale {
            self.image.read_parameters(Priority::Command).await?;
        }
        let microsteps = self.config.microsteps.map(|value| (MICROSTEPS, value));
        for &(index, value) in microsteps.iter().chain(parameters) {
            self.own_home_period.take_if(|_| index == HOME_PERIOD);
            if self.image.parameters.get(usize::from(index)) != Some(&Some(value)) {
                self.image.write_parameter(index, value).await?;
            }
        }
        Ok(())
    }

    async fn home(&mut self, speed: Rpm) -> DriverResult<End> {
        // Its settings may be the first to wait for the wire, and homing explains a counter of 0.
        self.image.read_status(Priority::Command).await?;
        self.image.get_ready().await?;
        if self.image.parameters_stale {
            self.image.read_parameters(Priority::Command).await?;
        }
        let (direction, period) = (self.config.home_direction, self.homing_period(speed)?);
        // The drive takes no speed below 1 rpm (table 1).
        let speed = Rpm(self.image.speed_of(period).0.max(1.0));
        let reference = match direction {
            Direction::Reverse => self.home_to_its_switch(period).await,
            Direction::Forward => self.home_to_the_limit(speed).await,
        }?;
        Ok(End::Homed { home_count: reference, direction, speed })
    }

    async fn move_to(&mut self, order: Move) -> DriverResult<End> {
        let Move { target, window, stop_input: until, profile: Profile { speed, .. }, .. } = order;
        self.image.get_ready().await?;
        let by_distance = until.is_some() && order.relative;
        let absolute = |image: &DriveImage| {
            image.counter.reach(target).filter(|_| image.takes_absolute() && !by_distance)
        };
        if until.is_some() || absolute(&self.image).is_none() {
            self.stand_still().await?;
        }
        if until.is_some() && !self.image.takes_absolute() {
            // Only a drive that calls itself homed heeds an input, and one relative step makes it so (7.3).
            let next = self.image.position() + Steps((target - self.image.position()).0.signum());
            if let Some(step) = self.relative(next, None)? {
                self.pursue(step, Heading::To(next), speed, window).await?;
            }
        }
        if !self.image.moving() && !self.link().group_move_was_replaced() {
            self.image.set_speed(speed).await?;
        }
        self.wait_for_group(order.grouping, false).await?;
        let op = match absolute(&self.image) {
            Some(target) => Some(Op::Absolute { target, until }),
            // An alarm has come meanwhile.
            None if self.image.moving() => return Err(Failure::REFUSED),
            None => self.relative(target, until)?,
        };
        match op {
            Some(op) => self.pursue(op, Heading::To(target), speed, window).await,
            None => Ok(End::Done),
        }
    }

    async fn run(&mut self, direction: Direction, profile: Profile) -> DriverResult<End> {
        self.image.get_ready().await?;
        let op = Op::Relative { direction, steps: 0, until: None };
        self.pursue(op, Heading::Along(direction), profile.speed, Steps(0)).await
    }

    async fn brake(&mut self, stop_order: StopOrder, _: Option<Duration>) -> DriverResult {
        let request =
            self.image.request(Op::Stop { quick: stop_order.brake == Brake::Quick }, Priority::Stop);
        self.image.was_stopped = true;
        if self.image.transport.is_can() {
            // The manual does not say when it is answered; perhaps only at rest, as a move is (7.3).
            self.stop_is_unanswered =
                !allow_no_reply(self.link().send_once(request.expecting(Expect::PerhapsAtOnce)).await)?;
            return Ok(());
        }
        self.image.transport.accepted(&self.link().send_once(request).await?)
    }

    fn must_repeat_stop(&self, stop_order: StopOrder) -> bool {
        let shows_it =
            stop_order.brake != Brake::Quick && self.image.status.is_some_and(|status| status.braking());
        self.stop_is_unanswered && !shows_it
    }

    fn braking_time(&self) -> Duration {
        Duration::from_secs_f64(self.image.fastest.0 / GENTLEST_RAMP.0)
    }

    async fn finish_stop(&mut self, stop_order: StopOrder) -> DriverResult {
        self.image.seeks_the_limit = false;
        if let Some(status) = self.image.status.filter(|_| stop_order.reset_fault) {
            self.image.acknowledged = status.alarm_code();
            self.image.referenced &= self.image.acknowledged == 0;
            self.image.publish();
        }
        Ok(())
    }

    async fn save(&mut self) -> DriverResult {
        let reply = self
            .link()
            .send_with_retries(self.image.request(Op::Save, Priority::Command).expecting(Expect::Slow))
            .await?;
        self.image.transport.accepted(&reply)
    }

    async fn adjust(&mut self, adjustment: Adjustment) -> DriverResult {
        match adjustment {
            Adjustment::Speed(speed) => {
                self.next_speed = None;
                self.image.set_speed(speed).await
            }
            Adjustment::Parameter { index, value } => {
                self.own_home_period.take_if(|_| index == HOME_PERIOD);
                self.image.write_parameter(index, value).await
            }
            Adjustment::Outputs { .. } => Err(Failure::Error(CommandError::NotSupported)),
        }
    }
}
