//! Reading and setting a 7TCRSM: its status, speed and parameters, and noticing that it has restarted.

use std::time::{Duration, Instant};

use super::{
    FULL_STEPS_PER_REV, HARDWARE_CONFIG, LIMP_AT_REST, MICROSTEPS, PARAMETERS, RUN_PERIOD, TcrsmConfig,
    frames::{Op, SHORT_STATUS_REGISTERS, STATUS_REGISTERS, StatusReply, Transport},
};
use crate::{
    axis::{
        CommandError, CounterAfterRestart, Direction, Failure, Fault, Parameter, Report, Rpm, Sample, Steps,
    },
    bus::{DriverResult, Expect, Link, Priority, Request, TRIES},
    drive_kit::{
        arrival::PollInterval,
        rtu,
        tracking::{MAY_RESTART_IN, WrappingCounter},
    },
};

/// Speed is the distance made over at least this long. A choice: long beside the jitter of a reply.
const SPEED_WINDOW: Duration = Duration::from_millis(100);
/// An older status is read again before a motion: two idle polls of 250 ms, and a default timeout of 100.
const STATUS_STALE: Duration = Duration::from_millis(600);
/// Owners report that a write can take seconds. Above the bus's 3 s for a slow answer, for a second try.
const SLOW_WRITE: Duration = Duration::from_secs(5);
/// How far the drive's step period may be off, beside its rounding to a whole µs. The manual does not say;
/// a choice, small enough that a clamped speed shows.
const SPEED_TOLERANCE: f64 = 0.02;
const CLAMPED: Failure = Failure::Because(
    CommandError::OutOfRange,
    "the drive does not take this speed at its present microsteps",
);

pub struct DriveImage {
    pub link: Link,
    pub transport: Transport,
    known: &'static [Parameter],
    pub status: Option<StatusReply>,
    pub heard_at: Option<Instant>,
    /// When the last status was asked for. Its answer may have waited out a stall of the gateway.
    pub asked_at: Instant,
    /// The last status ended a long silence, and may be a late answer from before it.
    may_be_late: bool,
    pub counter: WrappingCounter,
    /// The way in which the counter last changed, while the motor moves.
    pub trend: Option<Direction>,
    pub parameters: [Option<i32>; PARAMETERS.len()],
    /// The drive may have reloaded its parameters.
    pub parameters_stale: bool,
    /// The last that the drive has taken. A motor that is under way runs at it.
    pub speed_held: Rpm,
    pub speed_is_certain: bool,
    /// The highest that it has held since it last rested.
    pub fastest: Rpm,
    /// The drive takes absolute moves: it has homed (5.3) or made a relative move (table 15).
    pub referenced: bool,
    /// The alarm code that `Reset` has dealt with. No command clears it, so it shows until the next move.
    pub acknowledged: u8,
    /// The motion under way may end at the counter's 0.
    pub bound_for_zero: bool,
    /// A motion frame has been asked for since the last status.
    pub may_have_left: bool,
    /// A stop has gone out since the last status, and may have wiped the sign of a power-up.
    pub was_stopped: bool,
    /// That was so at its first status, and it has not left 0 since.
    may_be_fresh: bool,
    /// Homing looks for the forward limit switch, so that is no fault.
    pub seeks_the_limit: bool,
    /// It has answered [`Op::ShortStatus`].
    takes_short_status: bool,
    speed: Rpm,
    speed_mark: Option<(Instant, Steps)>,
}

impl DriveImage {
    pub fn new(config: &TcrsmConfig, link: Link) -> Self {
        Self {
            asked_at: link.now(),
            link,
            transport: config.transport,
            known: config.parameters(),
            status: None,
            heard_at: None,
            may_be_late: false,
            counter: WrappingCounter::default(),
            trend: None,
            parameters: [None; PARAMETERS.len()],
            parameters_stale: true,
            speed_held: Rpm(0.0),
            speed_is_certain: false,
            fastest: Rpm(0.0),
            referenced: false,
            acknowledged: 0,
            bound_for_zero: false,
            may_have_left: false,
            was_stopped: false,
            may_be_fresh: false,
            seeks_the_limit: false,
            takes_short_status: false,
            speed: Rpm(0.0),
            speed_mark: None,
        }
    }

    pub const fn position(&self) -> Steps {
        self.counter.position()
    }

    /// The step period in µs (5.8).
    pub fn period_of(&self, speed: Rpm) -> f64 {
        300_000.0 / (speed.0 * self.microsteps())
    }

    pub fn speed_of(&self, period: i32) -> Rpm {
        Rpm(self.period_of(Rpm(1.0)) / f64::from(period))
    }

    /// After a limit alarm the drive ignores absolute moves (5.3); the other alarms are taken to do the same.
    pub fn takes_absolute(&self) -> bool {
        self.referenced && self.status.is_some_and(|status| status.alarm_code() == 0)
    }

    pub fn listen(&mut self) -> DriverResult {
        while let Some(frame) = self.link.take_unsolicited() {
            if let Some(status) = self.transport.unasked_status(&frame) {
                self.note(status)?;
            }
        }
        Ok(())
    }

    pub fn request(&self, op: Op, priority: Priority) -> Request {
        Request::new(self.transport.encode(op), priority)
    }

    pub fn microsteps(&self) -> f64 {
        self.parameters[usize::from(MICROSTEPS)].unwrap_or(1).into()
    }

    pub fn moving(&self) -> bool {
        self.status.is_some_and(StatusReply::moving)
    }

    pub fn fresh_alarm(&self) -> Option<Fault> {
        self.status.filter(|status| status.alarm_code() != self.acknowledged)?.alarm()
    }

    pub async fn read_status(&mut self, priority: Priority) -> DriverResult<StatusReply> {
        let reply = self.link.send_with_retries(self.request(Op::StatusReply, priority)).await?;
        self.take_status(&reply)
    }

    /// Polls a motor that is under way. On CAN, the frame of its arrival at `target` does as well.
    pub async fn read_status_under_way(&mut self, target: Option<Steps>) -> DriverResult<StatusReply> {
        let op = if self.takes_short_status { Op::ShortStatus } else { Op::StatusReply };
        let (transport, count) = (self.transport, target.and_then(|target| self.counter.reach(target)));
        let has_arrived = |frame: &[u8]| count.is_some_and(|count| transport.tells_arrival_at(count, frame));
        match self.link.poll_unless(self.request(op, Priority::MovingPoll), has_arrived).await {
            Ok(Some(reply)) => self.take_status(&reply),
            Ok(None) => self.listen().and(self.status.ok_or(Failure::NoReply)),
            Err(Failure::NoReply) => self.read_status(Priority::MovingPoll).await,
            Err(failure) => Err(failure),
        }
    }

    /// For a motor at rest, since a drive that does not take it may stay silent.
    pub async fn try_short_status(&mut self) -> DriverResult {
        if !self.transport.is_can() {
            let request = self.request(Op::ShortStatus, Priority::Command).expecting(Expect::Perhaps);
            self.takes_short_status = match self.link.send_once(request).await {
                Ok(reply) => self.transport.status(&reply).ok() == self.status,
                Err(Failure::NoReply) => false,
                Err(failure) => return Err(failure),
            };
        }
        Ok(())
    }

    /// The short status leaves time to spare, and only that is used for waiting.
    pub fn poll_interval(&self) -> Option<PollInterval> {
        let [shortest, longest] = [SHORT_STATUS_REGISTERS, STATUS_REGISTERS]
            .map(|count| self.link.exchange_of(rtu::bytes_to_read(count)));
        self.takes_short_status.then_some(PollInterval { shortest, longest })
    }

    pub fn steps_per_second(&self) -> f64 {
        self.speed_held.steps_per_second(FULL_STEPS_PER_REV * self.microsteps())
    }

    fn take_status(&mut self, reply: &[u8]) -> DriverResult<StatusReply> {
        self.listen()?;
        let status = self.transport.status(reply)?;
        // On CAN it has been among the unsolicited frames.
        if !self.transport.is_can() {
            self.note(status)?;
        }
        Ok(status)
    }

    fn note(&mut self, status: StatusReply) -> DriverResult {
        let (missed, was_away) =
            (self.link.take_missed_reply(), self.link.since(self.asked_at) >= MAY_RESTART_IN);
        let follows_one = std::mem::replace(&mut self.may_be_late, missed && was_away);
        let (doubt, was_unpolled) = (missed || follows_one, was_away || follows_one);
        if doubt {
            self.speed_is_certain = false;
            // A drive that has not moved yet looks the same after a restart.
            self.parameters_stale |= status.just_powered() || status.position == 0;
        }
        self.asked_at = self.link.sent_at();
        let is_at_zero = status.position == 0 && (doubt || (was_unpolled && !status.moving()));
        let restarted = self.status.is_some_and(|before| {
            // The 2 steps are the default window: nearer than that, it was at 0 already.
            // A stop sent to the silent drive may have wiped its power-up status.
            let zeroed = is_at_zero && before.position.unsigned_abs() > 2 && !self.bound_for_zero;
            !before.just_powered() && (status.just_powered() || zeroed)
        });
        if restarted {
            self.link.report(Report::Restarted(CounterAfterRestart::Afresh(Steps(status.position.into()))));
            (self.referenced, self.speed_is_certain, self.parameters_stale) = (false, false, true);
        }
        let was_under_way = std::mem::take(&mut self.may_have_left) || self.moving();
        let was_stopped = self.was_stopped;
        self.was_stopped &= self.may_be_late;
        self.may_be_fresh =
            status.position == 0 && (self.may_be_fresh || (was_stopped && self.status.is_none()));
        if (was_under_way || was_stopped) && was_unpolled && doubt && is_at_zero && !restarted {
            self.link.report(Report::CounterInDoubt(self.counter.position_at(status.position)));
            self.referenced = false;
        }
        if self.status.is_none() && status.homing() {
            self.link.report(Report::PositionLost);
        }
        if restarted || self.status.is_none() {
            self.counter.rebase(status.position);
        }
        let before = self.counter.position();
        self.counter.update(status.position);
        let way = self.counter.position() - before;
        self.trend = (way != Steps(0)).then(|| Direction::of(way)).or(self.trend).filter(|_| status.moving());
        (self.status, self.heard_at) = (Some(status), Some(self.link.now()));
        if status.alarm_code() == 0 {
            self.acknowledged = 0;
        }
        self.fastest = Rpm(if status.moving() { self.fastest.0.max(self.speed_held.0) } else { 0.0 });
        self.measure_speed();
        self.publish();
        if restarted { Err(Failure::Restarted) } else { Ok(()) }
    }

    fn measure_speed(&mut self) {
        let here = (self.link.now(), self.counter.position());
        match self.speed_mark {
            Some((then, _)) if self.moving() && self.link.since(then) < SPEED_WINDOW => return,
            Some((then, there)) if self.moving() => {
                let revs = (here.1 - there).0 as f64 / (FULL_STEPS_PER_REV * self.microsteps());
                self.speed = Rpm(revs * 60.0 / self.link.since(then).as_secs_f64());
            }
            _ => self.speed = Rpm(0.0),
        }
        self.speed_mark = self.moving().then_some(here);
    }

    pub fn publish(&self) {
        let Some(status) = self.status else { return };
        self.link.publish(Sample {
            position: self.counter.position(),
            speed: self.speed,
            moving: status.moving(),
            limp: !status.moving()
                && self.parameters[usize::from(HARDWARE_CONFIG)].is_none_or(|bits| bits & LIMP_AT_REST != 0),
            // The switches show only as alarms, of homing or of a move (table M01).
            limit_forward: matches!(status.alarm_code(), 2 | 6),
            limit_reverse: matches!(status.alarm_code(), 3 | 7),
            alarm: self
                .fresh_alarm()
                .filter(|fault| !(self.seeks_the_limit && *fault == Fault::LimitPositive)),
            looks_powered_up: status.just_powered() || self.may_be_fresh,
            native: status.code.into(),
            ..Sample::default()
        });
    }

    async fn read_parameter(&mut self, index: u8, priority: Priority, expect: Expect) -> DriverResult<i32> {
        let reply =
            self.link.send_with_retries(self.request(Op::Read(index), priority).expecting(expect)).await?;
        let value = self.transport.parameter(index, &reply)?;
        if index == MICROSTEPS {
            // All that the register can hold (table 14), though table 8 ends at 128.
            if !(1..=255).contains(&value) {
                return Err(Failure::REFUSED);
            }
            self.link.report(Report::StepsPerRev(FULL_STEPS_PER_REV * f64::from(value)));
        }
        self.parameters[usize::from(index)] = Some(value);
        self.link.report(Report::Parameter { index, value });
        Ok(value)
    }

    /// Over Modbus the answers to parameter reads look alike. A poll before each keeps a late or
    /// doubled one from being taken for the next.
    async fn fence(&mut self, priority: Priority) -> DriverResult {
        if !self.transport.is_can() {
            self.read_status(priority).await?;
        }
        Ok(())
    }

    pub async fn read_parameters(&mut self, priority: Priority) -> DriverResult {
        for parameter in self.known {
            self.fence(priority).await?;
            // Only the resolution is needed to move.
            let essential = parameter.index == MICROSTEPS;
            match self
                .read_parameter(
                    parameter.index,
                    priority,
                    if essential { Expect::Answer } else { Expect::Perhaps },
                )
                .await
            {
                // The silence may be that of a drive that is gone.
                Err(Failure::NoReply) if !essential => self.read_status(priority).await.map(|_| ())?,
                Err(Failure::Error(_)) if !essential => {}
                other => other.map(|_| ())?,
            }
            if self.moving() {
                // It is about to be stopped; the rest can wait.
                return Ok(());
            }
        }
        self.parameters_stale = false;
        Ok(())
    }

    pub async fn write_parameter(&mut self, index: u8, value: i32) -> DriverResult {
        if self.parameters.get(usize::from(index)) == Some(&Some(value)) && !self.parameters_stale {
            return Ok(());
        }
        (self.speed_is_certain, self.parameters_stale) = (false, true);
        let began = self.link.now();
        let mut writes = 0;
        while writes < TRIES && self.link.since(began) < SLOW_WRITE {
            match self
                .link
                .send_once(self.request(Op::Write(index, value), Priority::Command).expecting(Expect::Slow))
                .await
            {
                Ok(reply) => self.transport.accepted(&reply)?,
                Err(Failure::NoReply) => {}
                Err(failure) => return Err(failure),
            }
            match self.read_parameter(index, Priority::Command, Expect::Perhaps).await {
                Ok(held) if held == value => return Ok(()),
                Ok(_) => writes += 1,
                Err(Failure::NoReply) => {}
                Err(failure) => return Err(failure),
            }
        }
        Err(if writes == TRIES { Failure::REFUSED } else { Failure::NoReply })
    }

    /// Sends what is safe to repeat. A silence may be a restart, so it looks before each repeat.
    pub async fn repeat(&mut self, request: Request) -> DriverResult<Vec<u8>> {
        for _ in 0..TRIES {
            match self.link.send_once(request.clone()).await {
                Ok(reply) => return self.transport.accepted(&reply).map(|()| reply),
                Err(Failure::NoReply) => self.read_status(Priority::Command).await.map(|_| ())?,
                Err(failure) => return Err(failure),
            }
        }
        Err(Failure::NoReply)
    }

    pub async fn set_speed(&mut self, speed: Rpm) -> DriverResult {
        if self.speed_is_certain && self.speed_held == speed {
            return Ok(());
        }
        // A late answer to the last speed would look like a refusal of this one.
        for _ in 0..2 {
            self.speed_is_certain = false;
            let reply =
                self.repeat(self.request(Op::Speed { rpm: speed.0 as f32 }, Priority::Command)).await?;
            if self.has_taken(speed, &reply).await? {
                (self.speed_held, self.speed_is_certain) = (speed, true);
                return Ok(());
            }
        }
        Err(CLAMPED)
    }

    async fn has_taken(&mut self, speed: Rpm, reply: &[u8]) -> DriverResult<bool> {
        let period = self.period_of(speed);
        let is_near = |other: f64| (other - period).abs() <= 1.0 + period * SPEED_TOLERANCE;
        if let Some(taken) = self.transport.speed_taken(reply) {
            return Ok(is_near(self.period_of(taken)));
        }
        // The manual does not say whether table 8's periods also bound a speed that is set in rpm.
        let range = &PARAMETERS[usize::from(RUN_PERIOD)];
        let clamped = period.clamp(range.min.into(), range.max.into());
        if self.transport.is_can() || is_near(clamped) {
            return Ok(true);
        }
        // The register may follow the ramp, so only the very end of the range shows a clamp.
        let reply = self.link.send_with_retries(self.request(Op::StatusReply, Priority::Command)).await?;
        Ok(self.transport.period(&reply) != Some(clamped as i32))
    }

    /// Makes sure that the drive still counts steps as the order does.
    pub async fn get_ready(&mut self) -> DriverResult {
        if !self.link.within(STATUS_STALE, self.heard_at) || self.link.has_missed_reply() {
            self.read_status(Priority::Command).await?;
        }
        let known = self.parameters[usize::from(MICROSTEPS)];
        if self.parameters_stale
            && Some(self.read_parameter(MICROSTEPS, Priority::Command, Expect::Answer).await?) != known
        {
            return Err(Failure::Error(CommandError::PositionUnknown));
        }
        Ok(())
    }
}
