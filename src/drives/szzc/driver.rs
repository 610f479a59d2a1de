//! What each order becomes on an SZZC.

mod legs;
mod settings;
mod timing;

use std::time::{Duration, Instant};

use self::timing::LegTiming;
use super::{
    JOG_MODE, SzzcConfig, WORK_MODE,
    frames::{self, Op},
};
use crate::{
    axis::{
        Adjustment, Brake, CommandError, Direction, End, Failure, Fault, Grouping, Move, Profile, Report,
        Rpm, Sample, Steps, StopOrder,
    },
    bus::{DriverResult, Link, Priority, Request, TRIES},
    drive_kit::{
        driver::{Driver, IDLE_POLL, allow_no_reply},
        pulse::{
            Confirmed, DEFAULT_HZ, HeldSettings, RELEASE_TRIES, StopMode,
            bounds::Stopping,
            count::{Leg, Ramp, StepCount},
        },
    },
};

const POSITION_UNKNOWN: Failure = Failure::Error(CommandError::PositionUnknown);

#[derive(Clone, Copy, Default)]
struct Limits {
    /// As [`frames::limits`] gives them.
    levels: u8,
    read_at: Option<Instant>,
}

/// What the two motors of one controller share.
#[derive(Clone, Copy, Default)]
struct ControllerImage {
    /// By motor.
    limits: [Limits; 2],
    /// They cannot be read, so these are the bits that have been set.
    outputs_known: u16,
    outputs: u16,
    stop_mode: Option<StopMode>,
    /// By motor: it is homing or stopping quickly, so the stop mode must not be softened.
    needs_quick: [bool; 2],
    work_mode: i32,
    jog_mode: i32,
}

pub struct SzzcDriver {
    config: SzzcConfig,
    link: Link,
    count: StepCount,
    moving: bool,
    reads_moving: Confirmed<bool>,
    ramp: Ramp,
    was_connected: bool,
    /// It has answered the request for its settings.
    shows_settings: bool,
    /// It has had time to restart, and those settings that were read back may only be its flash's too.
    settings_in_doubt: bool,
    home_on_power_up: i32,
    modes_reported: Option<(i32, i32)>,
    held: HeldSettings<Op>,
    /// The count at which homing found its limit switch.
    home_count: Option<Steps>,
    result: Option<DriverResult<End>>,
    timing: LegTiming,
}

impl SzzcDriver {
    pub fn new(config: SzzcConfig, link: Link) -> Self {
        Self {
            count: StepCount::new(config.stepping),
            config,
            link,
            moving: false,
            reads_moving: Confirmed::default(),
            ramp: Ramp::default(),
            was_connected: false,
            shows_settings: false,
            settings_in_doubt: false,
            home_on_power_up: 0,
            modes_reported: None,
            held: HeldSettings::default(),
            home_count: None,
            result: None,
            timing: LegTiming::default(),
        }
    }

    fn slot(&self) -> usize {
        usize::from(self.config.motor_address.motor - 1)
    }

    fn controller<T>(&self, with: impl FnOnce(&mut ControllerImage) -> T) -> T {
        self.link.shared(with)
    }

    fn request(&self, op: Op, priority: Priority) -> Request {
        Request::new(op.encode(self.config.motor_address), priority)
    }

    async fn command(&self, op: Op) -> DriverResult {
        self.link.send_with_retries(self.request(op, Priority::Command)).await.map(|_| ())
    }

    /// Reads a motor's limit switches. A change counts once it has been read twice.
    async fn read_limits(&mut self, motor: u8, priority: Priority) -> DriverResult {
        let slot = usize::from(motor - 1);
        let mut last = self.controller(|controller| controller.limits[slot].levels);
        for _ in 0..TRIES {
            let levels = frames::limits(
                &self.link.send_with_retries(self.request(Op::Limits { motor }, priority)).await?,
            );
            if std::mem::replace(&mut last, levels) == levels {
                break;
            }
        }
        let now = self.link.now();
        self.controller(|controller| controller.limits[slot] = Limits { levels: last, read_at: Some(now) });
        Ok(())
    }

    fn on_limit(&self, direction: Direction) -> bool {
        let mask = if direction == Direction::Forward { 1 } else { 2 };
        self.controller(|controller| controller.limits[self.slot()].levels) & mask != 0
    }

    fn publish(&mut self) {
        self.count.advance(self.link.now());
        let ControllerImage { limits, outputs_known, outputs, work_mode, jog_mode, .. } =
            self.controller(|controller| *controller);
        if self.modes_reported.replace((work_mode, jog_mode)) != Some((work_mode, jog_mode)) {
            self.link.report(Report::Parameter { index: WORK_MODE, value: work_mode });
            self.link.report(Report::Parameter { index: JOG_MODE, value: jog_mode });
        }
        self.link.publish(Sample {
            limit_forward: self.on_limit(Direction::Forward),
            limit_reverse: self.on_limit(Direction::Reverse),
            // I1 and I2 are motor 2's, I3 and I4 motor 1's (3.1).
            inputs: u16::from(limits[1].levels | limits[0].levels << 2),
            outputs,
            outputs_known,
            moves_by_itself: self.moves_by_itself(),
            ..self.count.sample(self.moving)
        });
    }

    fn moves_by_itself(&self) -> bool {
        // The other work modes run motor 1 alone (2.2).
        self.home_on_power_up != 0
            || (self.slot() == 0 && self.controller(|controller| controller.work_mode) != 0)
    }

    async fn read_status(&mut self, priority: Priority) -> DriverResult {
        let is_moving =
            frames::is_moving(&self.link.send_with_retries(self.request(Op::ReadStatus, priority)).await?);
        self.reads_moving.note(is_moving);
        if self.timing.bears_out(is_moving, &self.link) {
            self.reads_moving = Confirmed::certain(false);
        }
        Ok(())
    }

    async fn write_outputs(&mut self, mask: u16, values: u16) -> DriverResult {
        for (bit, op) in [(1, Op::Output(values & 1 != 0)), (2, Op::Leds(values & 2 != 0))] {
            let (known, held) = self.controller(|controller| (controller.outputs_known, controller.outputs));
            if mask & bit != 0 && (known & bit == 0 || (held ^ values) & bit != 0) {
                self.controller(|controller| controller.outputs_known &= !bit);
                self.command(op).await?;
                self.controller(|controller| {
                    controller.outputs_known |= bit;
                    controller.outputs = controller.outputs & !bit | values & bit;
                });
            }
        }
        self.publish();
        Ok(())
    }
}

impl Driver for SzzcDriver {
    fn link(&self) -> &Link {
        &self.link
    }

    async fn connect(&mut self) -> DriverResult {
        (self.reads_moving, self.timing) = (Confirmed::default(), LegTiming::default());
        // Two readings must agree.
        for _ in 0..2 {
            self.read_status(Priority::MovingPoll).await?;
        }
        self.moving = self.reads_moving.get() != Some(false);
        self.count.give_up(&self.link);
        self.count.observe(self.moving, &self.link);
        if self.moving {
            // Reading the stored values takes a while, and the motor must not wait for that.
            self.link.send_with_retries(self.request(Op::Stop, Priority::Stop)).await?;
        }
        self.held.clear();
        let stored = self.read_stored().await?;
        self.shows_settings = stored.is_some();
        self.link.mark_in_sync();
        let slot = self.slot();
        self.controller(|controller| {
            (controller.outputs_known, controller.outputs) = (0, 0);
            controller.stop_mode = None;
            controller.needs_quick[slot] = false;
            if let Some(stored) = stored {
                (controller.work_mode, controller.jog_mode) =
                    (stored.work_mode.into(), stored.jog_mode.into());
            }
        });
        let usable = |hz: Option<u16>| hz.filter(|hz| *hz > 0).unwrap_or(DEFAULT_HZ);
        let is_back = std::mem::replace(&mut self.was_connected, true);
        self.ramp = Ramp {
            start_hz: usable(stored.map(|stored| stored.start_hz)),
            ramp_hz: usable(stored.map(|stored| stored.ramp_hz)),
        };
        self.home_on_power_up = stored.map_or(0, |stored| stored.home_on_power_up.into());
        if is_back && self.moves_by_itself() {
            self.link.report(Report::PositionLost);
        }
        self.report_parameters();
        Ok(())
    }

    async fn poll(&mut self, priority: Priority) -> DriverResult<bool> {
        self.read_status(priority).await?;
        if priority == Priority::IdlePoll && self.reads_moving.get().is_none() {
            // A key may have started it, and it may rest again by the next turn.
            self.read_status(Priority::MovingPoll).await?;
        }
        self.has_restarted().await?;
        self.moving = self.reads_moving.get().unwrap_or(self.moving);
        self.reads_moving.get().into_iter().for_each(|is_moving| self.count.observe(is_moving, &self.link));
        let (read_at, runs) = (self.link.now(), self.reads_moving.get() == Some(true));
        if let Some(leg) = &mut self.count.leg {
            leg.confirmed |= runs;
        }
        self.count.advance(read_at);
        let ended = self.count.leg.is_some() && self.reads_moving.get() == Some(false);
        for motor in 1..=2 {
            let own = motor == self.config.motor_address.motor;
            let limits_at = self.controller(|controller| controller.limits[usize::from(motor - 1)].read_at);
            // Neither reading may take the place of the poll that is timed to its arrival.
            let wanted = match self.timing.polls_left() {
                _ if priority == Priority::IdlePoll => true,
                left if own => left != Some(1),
                left if left.is_none_or(|left| left > 2) => !self.link.within(IDLE_POLL, limits_at),
                _ => !self.link.within(2 * IDLE_POLL, limits_at),
            };
            // The other motor's reading serves too. Less than a whole period, or its own last would count.
            if (own && ended) || (wanted && !self.link.within(IDLE_POLL * 3 / 4, limits_at)) {
                self.read_limits(motor, priority).await?;
                // One that a limit switch has stopped may read as moving.
                let is_free = self.count.leg.as_ref().is_some_and(|leg| !self.on_limit(leg.direction));
                if let Some(leg) = &mut self.count.leg
                    && own
                    && runs
                    && is_free
                {
                    leg.seen_running(read_at);
                }
            }
        }
        if ended {
            self.end_leg();
        }
        if self.reads_moving.get() == Some(false) {
            self.rest_at_homing_speed().await?;
        }
        self.publish();
        // The parameter is read from the controller, so a slow move must not leave it lowered.
        if priority == Priority::IdlePoll
            && !self.moving
            && let Some(op) = self.direction_to_renew(None)
        {
            self.set(op).await?;
        }
        Ok(self.reads_moving.get() != Some(false))
    }

    async fn enable(&mut self, parameters: &[(u8, i32)]) -> DriverResult {
        self.held.clear();
        for &(index, value) in parameters.iter().filter(|(index, _)| *index != WORK_MODE) {
            self.write_parameter(index, value).await?;
        }
        self.write_parameter(WORK_MODE, 0).await?;
        self.prepare(&[]).await
    }

    /// There is no homing command (4.1): the reference is where a limit switch stops the motor.
    async fn home(&mut self, speed: Rpm) -> DriverResult<End> {
        let direction = self.config.home_direction;
        self.home_count = None;
        self.set_needs_quick(true);
        for _ in 0..RELEASE_TRIES {
            self.read_limits(self.config.motor_address.motor, Priority::Command).await?;
            if self.on_limit(direction) {
                self.move_by(self.count.release_way(direction.opposite()), false, speed, Grouping::None)
                    .await?;
                continue;
            }
            return match self.run_for_ever(direction, speed, Some(self.config.home_timeout)).await {
                Err(Failure::Fault(fault)) if fault == direction.limit() => {
                    self.set_needs_quick(false);
                    Ok(End::Homed { home_count: self.count.origin, direction, speed })
                }
                Ok(_) | Err(POSITION_UNKNOWN) => break,
                Err(failure) => Err(failure),
            };
        }
        Err(Failure::Fault(Fault::HomingFailed))
    }

    async fn move_to(&mut self, order: Move) -> DriverResult<End> {
        let (distance, is_hop) = self.count.next_leg(&order, self.ramp);
        self.home_count = order.home_count;
        self.move_by(distance, is_hop, order.profile.speed, order.grouping).await
    }

    async fn run(&mut self, direction: Direction, profile: Profile) -> DriverResult<End> {
        self.run_for_ever(direction, profile.speed, None).await
    }

    async fn brake(&mut self, stop_order: StopOrder, _: Option<Duration>) -> DriverResult {
        let is_turning = (self.moving || self.count.leg.is_some()) && self.link.is_connected();
        // On a limit switch it may read as moving until it is told to stop.
        let ends_soon = |leg: &Leg| leg.ends_soon() && !self.on_limit(leg.direction);
        if is_turning && stop_order.brake != Brake::Quick && self.count.leg.as_ref().is_some_and(ends_soon) {
            return Ok(());
        }
        if is_turning && stop_order.brake == Brake::Quick {
            self.set_needs_quick(true);
        }
        let at_once = self.controller(|controller| controller.needs_quick.contains(&true));
        if is_turning {
            allow_no_reply(self.choose_stop_mode(StopMode::at_once_if(at_once), Priority::Stop).await)?;
        }
        let result = self.link.send_once(self.request(Op::Stop, Priority::Stop)).await;
        self.count.advance(self.link.now());
        self.timing.give_up();
        let was_at_once = self.stops_at_once();
        let how = match self.controller(|controller| controller.stop_mode) {
            // Motor 2 may keep a mode of its own.
            Some(StopMode::AtOnce) if self.slot() == 0 => Stopping::AtOnce,
            Some(StopMode::ByRamp) if self.slot() == 0 => Stopping::ByRamp,
            _ => Stopping::EitherWay,
        };
        if let Some(leg) = &mut self.count.leg
            && result != Err(Failure::Interrupted)
        {
            leg.stop(how, self.link.sent_at(), result.is_ok().then(|| self.link.now()));
        }
        result?;
        // The stop went out in the soft mode, so it must be sent again as if it had been lost.
        if is_turning && at_once && !was_at_once { Err(Failure::NoReply) } else { Ok(()) }
    }

    fn braking_time(&self) -> Duration {
        self.count.braking_time()
    }

    async fn finish_stop(&mut self, _: StopOrder) -> DriverResult {
        self.set_needs_quick(false);
        Ok(())
    }

    async fn save(&mut self) -> DriverResult {
        let start_rate = self.direction_to_renew(None).unwrap_or(self.direction(Direction::Forward, None));
        self.prepare(&[start_rate]).await?;
        self.rest_at_homing_speed().await?;
        // For the work modes in which its inputs stop the motor (3.2 to 3.5), and see `STOPS_AT_ONCE`.
        self.choose_stop_mode(StopMode::ByRamp, Priority::Command).await?;
        self.command(Op::Save).await
    }

    async fn adjust(&mut self, adjustment: Adjustment) -> DriverResult {
        match adjustment {
            // The next hop has it.
            Adjustment::Speed(_) if self.count.leg.as_ref().is_some_and(|leg| leg.is_hop) => Ok(()),
            // `05` also acts under way (4.1.6).
            Adjustment::Speed(speed) => {
                let is_lower =
                    |op: &Op| matches!(op, Op::Direction { start_hz, .. } if *start_hz < self.ramp.start_hz);
                if let Some(op) = self.direction_to_renew(Some(speed)).filter(is_lower) {
                    self.set(op).await?;
                }
                self.timing.give_up();
                if let Some(leg) = &mut self.count.leg {
                    leg.may_run_at(speed, self.link.now());
                }
                self.set(self.speed(speed)).await?;
                if let Some(leg) = &mut self.count.leg {
                    leg.set_speed(speed, self.link.now());
                }
                Ok(())
            }
            Adjustment::Parameter { index, value } => self.write_parameter(index, value).await,
            Adjustment::Outputs { mask, values, .. } => self.write_outputs(mask, values).await,
        }
    }
}
