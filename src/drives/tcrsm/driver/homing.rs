//! Homing a 7TCRSM. Its own command only seeks in reverse (5.3), so forward it homes to its limit switch.

use super::{SETTLED, TcrsmDriver};
use crate::{
    axis::{CommandError, Direction, Failure, Fault, Rpm, Steps},
    bus::{DriverResult, Priority},
    drive_kit::{
        driver::Driver,
        tracking::{Heading, Streak},
    },
    drives::tcrsm::{
        FULL_STEPS_PER_REV, HARDWARE_CONFIG, HOME_MAX_STEPS, HOME_PERIOD, HOME_RELEASE_STEPS, PARAMETERS,
        frames::Op,
    },
};

/// The manual's set-up steps keep homing to this (5.7).
const FASTEST: Rpm = Rpm(200.0);
/// The bits of `hardware_config` with which DW and UP end homing (table M02). They are off as delivered.
const LIMITS_END_HOMING: i32 = 0x300;
/// Approaches to the limit switch, each after a way off it. A choice: enough to back out of a long switch,
/// and still an end for one that is stuck on.
const APPROACHES: usize = 20;
const NOT_FOUND: Failure = Failure::Fault(Fault::HomingFailed);

impl TcrsmDriver {
    fn parameter(&self, index: u8) -> Option<i32> {
        self.image.parameters[usize::from(index)]
    }

    /// The step period in µs: of `speed`, or the drive's own if that is slower and the file names none.
    pub(super) fn homing_period(&self, speed: Rpm) -> DriverResult<i32> {
        // The margin keeps a whole number from being rounded up.
        let shortest = (self.image.period_of(Rpm(speed.0.min(FASTEST.0))) - 1e-3).ceil() as i64;
        let own = self
            .own_home_period
            .or(self.parameter(HOME_PERIOD))
            .filter(|_| !self.link().homing_speed().is_stated);
        match own.filter(|own| i64::from(*own) >= shortest) {
            Some(own) => Ok(own),
            None => PARAMETERS[usize::from(HOME_PERIOD)]
                .check(shortest)
                .map_err(|refusal| Failure::Error(refusal.error)),
        }
    }

    pub(super) async fn home_to_its_switch(&mut self, period: i32) -> DriverResult<Steps> {
        let unread = Failure::Because(CommandError::RefusedByDrive, "it does not tell its hardware_config");
        let config = self.parameter(HARDWARE_CONFIG).ok_or(unread)?;
        self.own_home_period = self.own_home_period.or(self.parameter(HOME_PERIOD));
        for (index, value) in [(HARDWARE_CONFIG, config | LIMITS_END_HOMING), (HOME_PERIOD, period)] {
            if self.parameter(index) != Some(value) {
                self.image.write_parameter(index, value).await?;
            }
        }
        let origin = self.image.counter.raw();
        // Homing puts the speed back to the drive's default (table 14).
        (self.image.referenced, self.image.speed_is_certain, self.image.bound_for_zero) =
            (false, false, true);
        let mut confirmed = self.launch(Op::Home).await?;
        let (began, mut rest) = (self.link().now(), Streak::default());
        while self.link().since(began) < self.config.home_timeout {
            if confirmed {
                self.link().report_taken();
            }
            let status = self.image.read_status(Priority::MovingPoll).await?;
            confirmed |= status.moving() || status.position != origin;
            if let Some(fault) = self.image.fresh_alarm() {
                return Err(Failure::Fault(fault));
            }
            if rest.lasted(!status.moving(), self.link().now()).is_none_or(|rested| rested < SETTLED) {
                continue;
            }
            if !confirmed && status.alarm_code() == 0 {
                return Err(Failure::NoReply);
            }
            // Success is the idle status (5.7). The counter is taken to be 0 then, within the default window.
            if status.code != 0 || status.position.unsigned_abs() > 2 {
                break;
            }
            self.image.counter.rebase(status.position);
            self.image.referenced = true;
            self.image.publish();
            return Ok(Steps(0));
        }
        Err(NOT_FOUND)
    }

    /// The reference lies `home_release_steps` short of where the UP switch stops the motor. The drive
    /// does not show the switch, so only an approach that is long enough can have begun off it.
    pub(super) async fn home_to_the_limit(&mut self, speed: Rpm) -> DriverResult<Steps> {
        let steps_per_rev = FULL_STEPS_PER_REV * self.image.microsteps();
        // Half a turn is a choice, for a drive that does not tell its own.
        let torque_off = self.parameter(HOME_RELEASE_STEPS).map_or(steps_per_rev / 2.0, f64::from);
        let in_time = speed.steps_per_second(steps_per_rev) * self.config.home_timeout.as_secs_f64();
        let longest = self.parameter(HOME_MAX_STEPS).map_or(in_time, f64::from).min(in_time);
        self.image.seeks_the_limit = true;
        for _ in 0..APPROACHES {
            let start = self.image.position();
            match self.go_by(longest, speed).await {
                Err(Failure::Fault(Fault::LimitPositive)) => {}
                other => return other.and(Err(NOT_FOUND)),
            }
            let braking = self.link().now() + self.braking_time() + SETTLED;
            while self.image.read_status(Priority::MovingPoll).await?.moving() {
                if self.link().now() > braking {
                    return Err(NOT_FOUND);
                }
            }
            let approach = (self.image.position() - start).0 as f64;
            self.image.acknowledged = self.image.status.map_or(0, |status| status.alarm_code());
            self.go_by(-torque_off, speed).await?;
            // One that began off the switch makes about all of `release`, and one on it next to none.
            if approach >= torque_off / 2.0 {
                self.image.seeks_the_limit = false;
                return Ok(self.image.position());
            }
        }
        Err(NOT_FOUND)
    }

    async fn go_by(&mut self, steps: f64, speed: Rpm) -> DriverResult {
        let direction = if steps < 0.0 { Direction::Reverse } else { Direction::Forward };
        let steps = steps.abs().clamp(1.0, i32::MAX.into()) as u32;
        let target = self.image.position() + Steps(i64::from(steps) * direction.sign());
        self.pursue(Op::Relative { direction, steps, until: None }, Heading::To(target), speed, Steps(2))
            .await
            .map(drop)
    }
}
