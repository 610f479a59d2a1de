//! Giving the six-axis controller a motor's settings. They cannot be read back, and nothing shows
//! that it has restarted and gone back to those in its flash (1.14).

use super::{
    BOOT_TIME, FfaaConfig, HOME_DIRECTION, HOME_TIMEOUT, PARAMETERS, PLAIN_MOTOR,
    frames::{Op, WholeSetup},
};
use crate::{
    axis::{Direction, Failure, Rpm},
    bus::{DriverResult, Link, Priority, Request, TRIES},
    drive_kit::{
        driver::allow_no_reply,
        pulse::{
            DEFAULT_HZ, HeldSettings, RAMP_HZ, REPLY_LENGTH, RESTING_SPEED, START_HZ, SettingsRound,
            StopMode, count::Ramp,
        },
    },
};

/// With its reply, the frame with all settings is 31 + 7 bytes: more than two others (2 × 17), less than 3.
const WORTH_ONE_FRAME: usize = 3;

pub struct MotorSettings {
    config: FfaaConfig,
    link: Link,
    /// The gateway's values are the truth.
    pub parameters: [i32; PARAMETERS.len()],
    held: HeldSettings<Op>,
    /// Of the last motion, unless other motors were to start with it.
    prepared: Option<Vec<Op>>,
}

impl MotorSettings {
    pub fn new(config: FfaaConfig, link: Link) -> Self {
        // The manual gives no factory values. Its examples have 50 Hz (1.4, 1.5); reverse is a choice.
        let parameters = [DEFAULT_HZ.into(), DEFAULT_HZ.into(), config.home_timeout.as_millis() as i32, 1];
        Self { config, link, parameters, held: HeldSettings::default(), prepared: None }
    }

    pub fn parameter(&self, index: u8) -> i32 {
        self.parameters[usize::from(index - START_HZ.index)]
    }

    pub fn ramp(&self) -> Ramp {
        Ramp { start_hz: self.parameter(START_HZ.index) as u16, ramp_hz: self.ramp_hz() }
    }

    fn ramp_hz(&self) -> u16 {
        self.parameter(RAMP_HZ.index) as u16
    }

    pub fn home_direction(&self) -> Direction {
        if self.parameter(HOME_DIRECTION) == 0 { Direction::Forward } else { Direction::Reverse }
    }

    pub fn speed(&self, speed: Rpm) -> Op {
        Op::Speed { ramp_hz: self.ramp_hz(), rpm: speed.whole() }
    }

    /// The start rate for a motion at this speed, homing too, with the direction of a stored move (1.4).
    pub fn start(&self, direction: Direction, speed: Option<Rpm>) -> Op {
        let start_hz = self.config.stepping.start_rate(self.parameter(START_HZ.index) as u16, speed);
        Op::Direction { direction, start_hz }
    }

    pub fn home_timeout(&self) -> Op {
        Op::HomeTimeout { ms: self.parameter(HOME_TIMEOUT) as u32 }
    }

    /// The one of this kind.
    pub fn held(&self, kind: Op) -> Option<Op> {
        self.held.get(kind)
    }

    pub fn holds(&self, op: Op) -> bool {
        self.held.holds(op) || (matches!(op, Op::StopMode { .. }) && self.config.motor == PLAIN_MOTOR)
    }

    pub fn forget(&mut self, which: impl Fn(&Op) -> bool) {
        self.held.forget_if(which);
    }

    /// Sends a setting unless the controller holds it.
    pub async fn set(&mut self, op: Op) -> DriverResult {
        if self.holds(op) {
            Ok(())
        } else {
            self.held.set(&self.link, op, op.encode(self.config.motor)).await
        }
    }

    /// Tried once, since a stop waits for it. True if the controller holds the mode.
    pub async fn choose_stop_mode(&mut self, mode: StopMode, priority: Priority) -> DriverResult<bool> {
        let op = Op::StopMode { quick: mode == StopMode::AtOnce };
        if !self.holds(op) {
            self.held.forget(op);
            if allow_no_reply(
                self.link.send_once(Request::new(op.encode(self.config.motor), priority)).await,
            )? {
                self.held.insert(op);
                self.link.keep_place();
            }
        }
        Ok(self.holds(op))
    }

    /// Gives the controller these settings, and all that every motion depends on. A motor stops at
    /// once unless a `Stop` says otherwise, in case the stop mode also governs the limit switches.
    /// With `in_one_frame` they all go in the 31-byte frame, even those that it holds already.
    pub async fn prepare(&mut self, own: &[Op], in_one_frame: bool) -> DriverResult {
        self.prepared = (!in_one_frame).then(|| own.to_vec());
        let stepping = self.config.stepping;
        let common = [Op::Stepping(stepping), Op::StepsPerRev(stepping.steps_per_rev().round() as u32)];
        let wanted = [&common, own].concat();
        for _ in 0..TRIES {
            let round = SettingsRound::begin(&self.link, BOOT_TIME);
            if round.needs_all {
                self.held.clear();
            }
            if in_one_frame || wanted.iter().filter(|op| !self.holds(**op)).count() >= WORTH_ONE_FRAME {
                self.send_whole(own).await?;
            }
            // Without reports, nothing would tell how homing has ended (addition 8).
            for op in wanted.iter().chain(&[Op::Reports(true), Op::StopMode { quick: true }]) {
                self.set(*op).await?;
            }
            if round.finish(&self.link, self.link.time_of((WholeSetup::LENGTH + REPLY_LENGTH) as u32)) {
                return Ok(());
            }
            self.held.clear();
        }
        Err(Failure::NoReply)
    }

    pub async fn prepare_again(&mut self) -> DriverResult {
        let own = self.prepared.take().ok_or(Failure::NoReply)?;
        self.prepare(&own, false).await
    }

    async fn send_whole(&mut self, own: &[Op]) -> DriverResult {
        let mut whole = WholeSetup {
            stepping: self.config.stepping,
            // Should a move still wait for its input, it makes one step.
            distance: 1,
            direction: Direction::Forward,
            start_hz: self.parameter(START_HZ.index) as u16,
            ramp_hz: self.ramp_hz(),
            rpm: RESTING_SPEED.whole(),
            home_timeout_ms: self.parameter(HOME_TIMEOUT) as u32,
            home_direction: self.home_direction(),
            home_rpm: RESTING_SPEED.whole(),
        };
        own.iter().for_each(|op| whole.take(*op));
        self.forget(|op| !matches!(op, Op::Reports(_) | Op::StopMode { .. }));
        self.link.send_with_retries(Request::new(whole.encode(self.config.motor), Priority::Command)).await?;
        whole.parts().into_iter().for_each(|op| self.held.insert(op));
        Ok(())
    }

    /// Gives the controller the parameters, as they are to be saved.
    pub async fn send_parameters(&mut self) -> DriverResult {
        let direction = self.home_direction();
        let rpm = |kind| match self.held(kind) {
            Some(Op::Speed { rpm, .. } | Op::HomeSpeed { rpm, .. }) => rpm,
            _ => RESTING_SPEED.whole(),
        };
        let settings = [
            self.start(Direction::Forward, None),
            self.speed(Rpm(rpm(self.speed(RESTING_SPEED)).into())),
            self.home_timeout(),
            Op::HomeSpeed { direction, rpm: rpm(Op::HomeSpeed { direction, rpm: 0 }) },
        ];
        self.prepare(&settings, false).await
    }
}
