//! Giving an SZZC a motor's settings and parameters, again whenever it may have restarted.

use std::{mem, time::Duration};

use super::{POSITION_UNKNOWN, SzzcDriver};
use crate::{
    axis::{CommandError, Direction, Failure, Report, Rpm, Uncertainty},
    bus::{DriverResult, Expect, Priority, TRIES},
    drive_kit::{
        driver::allow_no_reply,
        pulse::{RAMP_HZ, RESTING_SPEED, START_HZ, SettingsRound, StopMode},
    },
    drives::szzc::{
        HOME_ON_POWER_UP, JOG_MODE, WORK_MODE,
        frames::{Op, Stored},
    },
};

/// It shows its LEDs for a second when it starts (2.1), and only then enters its mode (2.2). This is that
/// second less a tenth for its clock. The manual does not say whether it answers meanwhile.
pub const BOOT_TIME: Duration = Duration::from_millis(900);
/// The stop mode of every move (4.1.18). The gateway never saves it, so that it shows that there was no
/// restart. The manual does not say which mode is the factory's; it is taken to be the other.
const STOPS_AT_ONCE: u8 = 2;

impl SzzcDriver {
    /// Sends a setting unless the controller holds it.
    pub(super) async fn set(&mut self, op: Op) -> DriverResult {
        self.held.set(&self.link, op, op.encode(self.config.motor_address)).await
    }

    pub(super) fn speed(&self, speed: Rpm) -> Op {
        Op::Speed { ramp_hz: self.ramp.ramp_hz, rpm: speed.whole() }
    }

    pub(super) fn direction(&self, direction: Direction, speed: Option<Rpm>) -> Op {
        Op::Direction { direction, start_hz: self.config.stepping.start_rate(self.ramp.start_hz, speed) }
    }

    /// The direction that the controller holds, if it holds another start rate than this speed's.
    pub(super) fn direction_to_renew(&self, speed: Option<Rpm>) -> Option<Op> {
        let held = self.held.get(self.direction(Direction::Forward, None))?;
        let Op::Direction { direction, .. } = held else { return None };
        Some(self.direction(direction, speed)).filter(|wanted| *wanted != held)
    }

    pub(super) fn stops_at_once(&self) -> bool {
        self.controller(|controller| controller.stop_mode) == Some(StopMode::AtOnce)
    }

    /// The stop mode names no motor (4.1.18), so it is taken for the whole controller's. It is soft only for
    /// a `Stop`, in case it also governs the limit switches.
    pub(super) async fn choose_stop_mode(&mut self, mode: StopMode, priority: Priority) -> DriverResult {
        if self.controller(|controller| controller.stop_mode) == Some(mode) {
            return Ok(());
        }
        self.controller(|controller| controller.stop_mode = None);
        let request = self.request(Op::StopMode { quick: mode == StopMode::AtOnce }, priority);
        if priority == Priority::Stop {
            self.link.send_once(request).await
        } else {
            self.link.send_with_retries(request).await
        }?;
        self.controller(|controller| controller.stop_mode = Some(mode));
        self.link.keep_place();
        Ok(())
    }

    pub(super) fn set_needs_quick(&self, needs_quick: bool) {
        self.controller(|controller| controller.needs_quick[self.slot()] = needs_quick);
    }

    /// Gives the controller every setting that a motion depends on.
    pub(super) async fn prepare(&mut self, settings: &[Op]) -> DriverResult {
        for _ in 0..TRIES {
            if self.has_restarted().await? {
                return Err(POSITION_UNKNOWN);
            }
            let mut round = SettingsRound::begin(&self.link, BOOT_TIME);
            round.needs_all |= mem::take(&mut self.settings_in_doubt);
            if round.needs_all {
                self.forget_settings();
            }
            self.choose_stop_mode(StopMode::AtOnce, Priority::Command).await?;
            for op in [Op::Stepping(self.config.stepping)].iter().chain(settings) {
                self.set(*op).await?;
            }
            if round.finish(&self.link, Duration::ZERO) {
                return Ok(());
            }
        }
        Err(Failure::NoReply)
    }

    /// Homing at power-up (4.1.16) has no speed of its own, so it is taken to use the saved one, and either
    /// motor's save (4.1.21) to store both. So a motor that homes then holds its homing speed while it rests.
    pub(super) async fn rest_at_homing_speed(&mut self) -> DriverResult {
        let speed = self.link.homing_speed().whole;
        if self.home_on_power_up != 0 {
            self.set(Op::Stepping(self.config.stepping)).await?;
            self.set(self.speed(speed)).await?;
        }
        Ok(())
    }

    /// After a silence that is long enough for a restart, and that the bus's turns do not explain, the
    /// controller must still hold its settings. If not, the count is an estimate and any leg is over.
    pub(super) async fn has_restarted(&mut self) -> DriverResult<bool> {
        let was_missed = self.link.has_missed_reply() && self.link.was_silent_for(BOOT_TIME);
        // One that cannot show them would lose its position whenever a dead neighbour is tried.
        let was_shut_out = self.shows_settings && self.link.was_shut_out_for(BOOT_TIME);
        if !was_missed && !was_shut_out && !self.link.was_silent_for(BOOT_TIME.max(self.link.longest_wait()))
        {
            return Ok(false);
        }
        let is_as_set = self.read_stored().await?.is_some_and(|stored| {
            let fits = |op: Op| self.held.get(op).is_none_or(|held| held == op);
            // The other mode is the flash's, and proves nothing.
            let mode_fits =
                if self.stops_at_once() { stored.stop_mode == STOPS_AT_ONCE } else { !was_missed };
            mode_fits
                && fits(Op::Distance(stored.distance))
                && fits(Op::Speed { ramp_hz: stored.ramp_hz, rpm: stored.rpm })
        });
        self.link.mark_in_sync();
        self.settings_in_doubt = true;
        if !is_as_set {
            self.forget_settings();
            self.result = self.count.leg.as_ref().map(|_| Err(POSITION_UNKNOWN));
            self.count.give_up(&self.link);
            self.link.report(if self.moves_by_itself() {
                Report::PositionLost
            } else {
                Report::Estimated(Uncertainty::default())
            });
        }
        Ok(!is_as_set)
    }

    fn forget_settings(&mut self) {
        self.held.clear();
        self.timing.give_up();
        self.controller(|controller| controller.stop_mode = None);
    }

    /// The reply has no checksum, so it counts once two agree. Two that are lost or damaged do no harm.
    pub(super) async fn read_stored(&self) -> DriverResult<Option<Stored>> {
        let request = self.request(Op::ReadStored, Priority::MovingPoll).expecting(Expect::Perhaps);
        let (mut readings, mut failures) = (Vec::new(), 0);
        while failures < TRIES {
            let reading = match self.link.send_once(request.clone()).await {
                Ok(reply) => Stored::decode(&reply, self.config.motor_address.motor),
                other => allow_no_reply(other).map(|_| None)?,
            };
            if reading.is_some_and(|stored| readings.contains(&stored)) {
                return Ok(reading);
            }
            failures += usize::from(reading.is_none() || !readings.is_empty());
            readings.extend(reading);
        }
        Ok(None)
    }

    pub(super) fn report_parameters(&self) {
        let values = [
            (START_HZ.index, self.ramp.start_hz.into()),
            (RAMP_HZ.index, self.ramp.ramp_hz.into()),
            (HOME_ON_POWER_UP, self.home_on_power_up),
        ];
        for (index, value) in values {
            self.link.report(Report::Parameter { index, value });
        }
    }

    pub(super) async fn write_parameter(&mut self, index: u8, value: i32) -> DriverResult {
        match index {
            WORK_MODE => {
                self.command(Op::WorkMode(value as u8)).await?;
                self.controller(|controller| controller.work_mode = value);
            }
            JOG_MODE => {
                self.command(Op::JogMode(value as u8)).await?;
                self.controller(|controller| controller.jog_mode = value);
            }
            HOME_ON_POWER_UP if value == 1 && self.slot() != 0 => {
                return Err(Failure::Because(
                    CommandError::NotSupported,
                    "`home_on_power_up` must be 0 for motor 2: the manual names only motor 1's input for it, so the motor may never stop",
                ));
            }
            HOME_ON_POWER_UP => {
                self.command(Op::HomeOnPowerUp(value == 1)).await?;
                self.home_on_power_up = value;
            }
            _ if index == START_HZ.index => {
                self.set(Op::Direction { direction: Direction::Forward, start_hz: value as u16 }).await?;
                self.ramp.start_hz = value as u16;
            }
            _ if index == RAMP_HZ.index => {
                self.set(Op::Speed { ramp_hz: value as u16, rpm: RESTING_SPEED.whole() }).await?;
                self.ramp.ramp_hz = value as u16;
            }
            _ => return Err(Failure::Error(CommandError::NotSupported)),
        }
        self.rest_at_homing_speed().await?;
        self.report_parameters();
        self.publish();
        Ok(())
    }
}
