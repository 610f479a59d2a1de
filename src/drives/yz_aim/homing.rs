//! Homing a YZ-AIM, which has no flag for its end, and stopping one that does not obey targets.

use std::time::Duration;

use super::{
    COUNTS_PER_REV, HARD_STOP, HOME_PROFILE, PARAMETER_REGISTERS, PARAMETERS, SETTLED, SETTLING_DISTANCE,
    YzAimConfig,
    frames::{self, Register},
    image::DriveImage,
};
use crate::{
    axis::{Direction, End, Failure, Fault, Profile, Report, Rpm, Steps},
    bus::{DriverResult, Priority, Request},
    drive_kit::{driver::allow_no_reply, tracking::Streak},
};

/// Homing should start at once (4.6). A choice: time for many polls, but far less than a homing timeout.
const STARTS_WITHIN: Duration = Duration::from_secs(3);
/// A homing run that ignores stops for this long loses its torque instead. The manual does not say that a
/// stop ends homing. A choice: time for several stops, which are repeated every 250 ms.
const MUST_STOP_WITHIN: Duration = Duration::from_millis(1500);

/// A fiftieth of a turn, 32768 / 50. A choice: more than a shaft should give against its stop, and well
/// below the tenth of a turn by which it leaves it (4.6).
const HAS_MOVED: i64 = 655;

/// Which way a homing run seeks. Its last motion goes the other way, off the stop, and one that begins
/// against the stop has no other.
struct SeekDirection {
    origin: Steps,
    /// The longest way off the stop, and a margin.
    way_off: i64,
    /// Its first direction, and how far it has come in that.
    first: Option<(Direction, Steps)>,
}

impl SeekDirection {
    fn new(origin: Steps, method: u16) -> Self {
        // 36 degrees are 0.1 turn (4.6), and the encoder's index is at most 1 away (4.7, 5.2); plus margins.
        let turns = if method == HARD_STOP { 0.15 } else { 1.25 };
        Self { origin, way_off: (turns * COUNTS_PER_REV) as i64, first: None }
    }

    /// Takes a reading. A direction counts only if the speed shows it too, since the counter jumps.
    fn shows(&mut self, position: Steps, heading: Option<Direction>) -> Option<Direction> {
        let beyond = |place: Steps, direction: Direction| (position - place).0 * direction.sign();
        match (&mut self.first, heading) {
            (Some((first, farthest)), Some(heading)) if heading != *first => {
                (beyond(*farthest, heading) > HAS_MOVED).then_some(*first)
            }
            (_, Some(heading)) if beyond(self.origin, heading) > self.way_off => Some(heading),
            (Some((first, farthest)), _) => {
                if (0..self.way_off).contains(&beyond(*farthest, *first)) {
                    *farthest = position;
                }
                None
            }
            (None, heading) => {
                self.first =
                    heading.filter(|heading| beyond(self.origin, *heading) > HAS_MOVED).zip(Some(position));
                None
            }
        }
    }
}

impl DriveImage {
    pub async fn home(&mut self, config: &YzAimConfig, speed: Rpm) -> DriverResult<End> {
        let by_polarity =
            if self.registers.get(Register::Polarity) == 0 { Direction::Forward } else { Direction::Reverse };
        self.set_profile(Profile { speed, ..HOME_PROFILE }).await?;
        for (_, register) in
            PARAMETERS.iter().zip(PARAMETER_REGISTERS).filter(|(parameter, _)| parameter.writable)
        {
            self.remember(register);
        }
        self.prepared = false;
        self.set(Register::MaxOutput, config.homing_limits.output(self.registers.get(Register::MaxOutput)))
            .await?;
        let acknowledged = self.start_homing(config.home_method).await?;
        // Too short a run shows no direction, and then the owners' word on the polarity must do.
        let direction = self.await_reference(acknowledged, config).await?.unwrap_or(by_polarity);
        allowed(direction, config)?;
        let reference = self.position();
        // Owners report that homing drops Modbus mode and reloads the saved parameters.
        self.homing = false;
        self.prepare().await?;
        self.set_profile(HOME_PROFILE).await?;
        self.switch_output(true).await?;
        Ok(End::Homed { home_count: reference, direction, speed })
    }

    /// True if the drive has acknowledged it.
    async fn start_homing(&mut self, method: u16) -> DriverResult<bool> {
        let start = Request::motion(frames::write(self.address, Register::Special, method));
        let mut deadline = self.deadline();
        loop {
            (self.homing, self.confirmed_target) = (true, None);
            match self.write_by(start.clone().by(deadline.at), Register::Special, method).await {
                Err(Failure::HELD_UP) => self.homing = false,
                sent => return allow_no_reply(sent),
            }
            self.read_all(Priority::Command).await?;
            deadline.renew(&self.link)?;
        }
    }

    /// Waits for motion, then for rest with little distance left. Returns which way it has sought.
    async fn await_reference(
        &mut self,
        acknowledged: bool,
        config: &YzAimConfig,
    ) -> DriverResult<Option<Direction>> {
        let (began, origin) = (self.link.now(), self.position());
        let (mut has_moved, mut rest) = (false, Streak::default());
        let (mut course, mut sought) = (SeekDirection::new(origin, config.home_method), None);
        while self.link.since(began) < config.home_timeout {
            self.read_all(Priority::MovingPoll).await?;
            if let Some(fault) = self.registers.alarm() {
                return Err(Failure::Fault(fault));
            }
            let heading = self.turning().then(|| Direction::of(Steps(self.registers.speed().0 as i64)));
            sought = sought.or_else(|| course.shows(self.position(), heading));
            sought.map_or(Ok(()), |direction| allowed(direction, config))?;
            has_moved |= self.turning() || self.position().apart(origin) > SETTLING_DISTANCE;
            if has_moved || acknowledged {
                self.link.report_taken();
            }
            if !has_moved && self.link.since(began) > STARTS_WITHIN {
                return Err(if acknowledged {
                    Failure::Fault(Fault::HomingFailed)
                } else {
                    Failure::NoReply
                });
            }
            // Pressing against the hard stop looks like rest too. The two signs of the end are a counter
            // at 0 (5.6) and, as owners report, that it has left Modbus mode. With only one of them the rest
            // must outlast the pressing, whose length the manual omits: 4 s is a choice.
            let needed =
                match (self.position().abs() <= self.settling_distance(), !self.registers.in_modbus_mode()) {
                    (true, true) => SETTLED,
                    (false, false) => Duration::MAX,
                    _ => 10 * SETTLED,
                };
            if rest
                .lasted(has_moved && !self.moving(), self.link.now())
                .is_some_and(|rested| rested >= needed)
            {
                return Ok(sought);
            }
        }
        Err(Failure::Fault(Fault::HomingFailed))
    }

    async fn take_control(&mut self) -> DriverResult {
        if !self.registers.in_modbus_mode() {
            self.request_modbus_mode(Priority::Stop).await?;
        }
        for register in [Register::GearNumerator, Register::Special] {
            if self.registers.get(register) != 0 {
                self.write_once(register, 0, Priority::Stop).await?;
            }
        }
        Ok(())
    }

    /// Stops a drive that is homing, or that follows its pulse input.
    /// `braking` is the time since it first acknowledged that. Each emergency stop lets a load sink, so
    /// it is repeated only for a motor that goes on.
    pub async fn take_over(&mut self, braking: Option<Duration>) -> DriverResult {
        let was_stopped = braking.is_some() || (self.homing && self.stopped_at.is_some());
        let mut has_stopped = was_stopped && (!self.moving() || self.may_be_sinking());
        if self.registers.obeys() && !has_stopped {
            if !self.stop_was_ignored {
                has_stopped = allow_no_reply(self.brake_at_once().await)?;
            }
            if !has_stopped {
                // Homing may have ended Modbus mode. More stops before a reading would only count as misses.
                let read = self.read_all(Priority::Stop).await;
                self.stop_was_ignored = read == Err(Failure::Interrupted);
                read?;
            }
        }
        has_stopped &= self.registers.obeys();
        if !allow_no_reply(self.take_control().await)? {
            // Outside Modbus mode it answers no write, so more of them would only count as misses.
            return self.read_all(Priority::Stop).await.and(Err(Failure::NoReply));
        }
        if self.homing && self.turning() && braking > Some(MUST_STOP_WITHIN) {
            self.write_once(Register::DriveEnable, 0, Priority::Stop).await?;
            (self.homing, has_stopped) = (false, false);
            self.link.report(Report::Released);
        }
        if has_stopped { Ok(()) } else { self.brake_at_once().await }
    }
}

fn allowed(direction: Direction, config: &YzAimConfig) -> DriverResult {
    if config.home_direction == Some(direction.opposite()) {
        Err(Failure::WrongWay(direction))
    } else {
        Ok(())
    }
}
