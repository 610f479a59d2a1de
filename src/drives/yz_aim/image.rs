//! Reading and setting a YZ-AIM: its place, its modes and its parameters.

mod restart;

use std::time::{Duration, Instant};

use super::{
    PARAMETER_REGISTERS, PARAMETERS, SETTLING_DISTANCE, YzAimConfig,
    braking::RampedStop,
    frames::{self, Block, Register, Registers},
    homes, motion,
    polling::PollRota,
};
use crate::{
    axis::{Failure, Profile, Report, Rpm, RpmPerSecond, Sample, Steps},
    bus::{DriverResult, Link, Priority, Request, TRIES},
    drive_kit::{
        arrival::Pacer,
        deadline::Deadline,
        driver::allow_no_reply,
        rtu,
        tracking::{MAY_RESTART_IN, WrappingCounter},
    },
};

/// Owners report that entering Modbus mode can reset speed, acceleration and 0x18, and wait this long.
pub const MODE_SETTLES: Duration = Duration::from_millis(800);
/// Below this the speed reading is taken for noise. The manual gives no figure; a choice, well above the
/// reading's step of 0.1 rpm (5.2).
pub const STILL_RPM: f64 = 3.0;
/// Values of register 0x19 in which the motor follows an encoder or a PWM signal, not targets (5.2).
const FOREIGN_MODES: [u16; 2] = [2, 3];

pub struct DriveImage {
    pub link: Link,
    pub address: u8,
    pub registers: Registers,
    pub counter: WrappingCounter,
    window: Steps,
    absolute_encoder: bool,
    /// When the last reading came, and when it was asked for.
    pub read_at: Option<Instant>,
    pub asked_at: Instant,
    /// How long the last whole reading took.
    pub exchange_time: Duration,
    /// The highest speed that it may have been set to since the last reading.
    pub top_speed: Rpm,
    pub rota: PollRota,
    pub pacer: Pacer,
    /// The drive has been told something since, or the reading may be a late answer.
    pub reading_is_outdated: bool,
    pub ramp: Option<RampedStop>,
    /// When it acknowledged the emergency stop, if it has had no target since.
    pub stopped_at: Option<Instant>,
    /// Where it was last read before that.
    pub stopped_near: Steps,
    /// An emergency stop has gone unanswered, and the drive has not been read since.
    pub stop_was_ignored: bool,
    /// While it brakes to turn round: the target that it had before.
    pub turns_at: Option<Steps>,
    /// The target that the drive was last given, if that is known.
    pub confirmed_target: Option<Steps>,
    last_sent_target: Option<Steps>,
    /// A target has gone out since the last reading.
    pub target_is_unread: bool,
    /// Its mode, gear and profile hold what we wrote.
    pub prepared: bool,
    pub homing: bool,
    /// Registers whose write was not answered: they may hold either value.
    pub unsure: Vec<Register>,
    /// What homing or a change of mode may undo, to be written again.
    pub restore: Vec<(Register, u16)>,
    settles_at: Option<Instant>,
    reported: [Option<u16>; PARAMETERS.len()],
}

impl DriveImage {
    pub fn new(link: Link, &YzAimConfig { address, window, absolute_encoder, .. }: &YzAimConfig) -> Self {
        Self {
            asked_at: link.now(),
            exchange_time: Duration::ZERO,
            top_speed: Rpm(0.0),
            rota: PollRota::default(),
            pacer: Pacer::default(),
            link,
            window,
            absolute_encoder,
            reading_is_outdated: true,
            ramp: None,
            stopped_at: None,
            stopped_near: Steps(0),
            stop_was_ignored: false,
            turns_at: None,
            address,
            registers: Registers::default(),
            counter: WrappingCounter::default(),
            read_at: None,
            confirmed_target: None,
            last_sent_target: None,
            target_is_unread: false,
            prepared: false,
            homing: false,
            unsure: Vec::new(),
            restore: Vec::new(),
            settles_at: None,
            reported: [None; PARAMETERS.len()],
        }
    }

    pub fn position(&self) -> Steps {
        self.counter.position()
    }

    /// Where the drive itself says that it is going.
    pub fn reported_target(&self) -> Steps {
        self.position() + Steps(self.registers.distance_left().into())
    }

    pub fn turning(&self) -> bool {
        self.registers.speed().0.abs() >= STILL_RPM
    }

    /// It is set to a speed that is too low to tell from noise, reads that, and has got on since this place.
    pub fn crawls_from(&self, place: Steps) -> bool {
        let set = self.profile().speed.0;
        set <= STILL_RPM && self.registers.speed().0.abs() >= set / 2.0 && self.position() != place
    }

    pub fn profile(&self) -> Profile {
        let held = |register| f64::from(self.registers.get(register));
        Profile {
            speed: Rpm(held(Register::Speed)),
            acceleration: RpmPerSecond(held(Register::Acceleration)),
        }
    }

    /// Distances up to this are settling, noise or the pull of a load, and not motion.
    pub fn settling_distance(&self) -> Steps {
        self.window.max(SETTLING_DISTANCE)
    }

    pub fn has_a_battery(&self) -> bool {
        self.absolute_encoder && self.registers.warning().is_none()
    }

    pub fn is_driven(&self) -> bool {
        self.registers.output_on() && self.registers.alarm().is_none()
    }

    fn has_way_left(&self) -> bool {
        Steps(self.registers.distance_left().into()).abs() > self.settling_distance()
            && !self.is_held_off_its_stop()
    }

    /// A slow move shows in the distance left before it does in the speed.
    pub fn moving(&self) -> bool {
        self.turning() || (self.is_driven() && self.has_way_left())
    }

    /// It moves, or has been told to.
    pub fn under_way(&self) -> bool {
        self.moving()
            || self.confirmed_target.is_some_and(|confirmed_target| {
                confirmed_target.apart(self.position()) > self.settling_distance()
            })
    }

    /// It stands, and has nowhere to go even if its output came on.
    pub fn rests(&self) -> bool {
        !self.target_is_unread && !self.turning() && !self.has_way_left()
    }

    /// For a drive that does not answer: whether what it was doing can have lasted until now.
    pub fn may_still_move(&self) -> bool {
        let Some(read_at) = self.read_at.filter(|_| self.registers.obeys() && !self.homing) else {
            return true;
        };
        let way = self
            .last_sent_target
            .filter(|_| self.target_is_unread)
            .unwrap_or(self.reported_target())
            .apart(self.position());
        !self.rests()
            && self.link.since(read_at) < motion::longest_time(way, self.registers.speed(), self.profile())
    }

    /// The target that it was given, or else the one that it shows.
    pub fn bound_for(&self) -> Steps {
        self.confirmed_target.unwrap_or(self.reported_target())
    }

    pub const fn may_hold(&mut self, speed: Rpm) {
        self.top_speed = Rpm(self.top_speed.0.max(speed.0));
    }

    /// A frame with this target has gone out.
    pub fn sent_to(&mut self, target: Steps) {
        let turns_round = ((target - self.position()).0 as f64) * self.registers.speed().0 < 0.0;
        self.turns_at = self.turns_at.or(self.confirmed_target).filter(|_| turns_round);
        (self.last_sent_target, self.confirmed_target, self.ramp, self.stopped_at) =
            (Some(target), None, None, None);
        (self.target_is_unread, self.reading_is_outdated) = (true, true);
        self.pacer.begin_move();
    }

    /// The last reading shows another target than the one that it was given.
    pub fn has_wrong_target(&self) -> bool {
        let error = motion::reading_error(self.registers.speed());
        self.is_driven()
            && !self.target_is_unread
            && self
                .confirmed_target
                .is_some_and(|confirmed_target| confirmed_target.apart(self.reported_target()) > error)
    }

    /// A busy bus or a stall has left it unread for as long as a restart takes.
    pub fn was_unpolled(&self) -> bool {
        // An answer may have waited out the stall.
        self.link.since(self.asked_at) >= MAY_RESTART_IN
    }

    /// For a motion frame that relies on the last reading.
    pub fn deadline(&self) -> Deadline {
        Deadline::new(self.asked_at + MAY_RESTART_IN)
    }

    /// Reads what changes during a move, or everything after a silence.
    pub async fn read_motion(&mut self, priority: Priority) -> DriverResult {
        let seen = self.read_block(Block::MOTION, priority).await?;
        self.take_whole_reading(seen, priority).await
    }

    pub async fn take_whole_reading(&mut self, seen: Option<Registers>, priority: Priority) -> DriverResult {
        let may_have_restarted =
            |seen: &Registers| self.was_unpolled() && self.is_zeroed(&self.registers, seen);
        let Some(seen) = seen.filter(|seen| !may_have_restarted(seen)) else {
            self.link.note_missed_reply();
            return self.read_all(priority).await;
        };
        (self.registers, self.exchange_time) = (seen, self.link.since(self.link.sent_at()));
        self.note();
        Ok(())
    }

    /// The registers with this block read anew. `None` after a silence, when only the whole table will do.
    pub async fn read_block(&self, block: Block, priority: Priority) -> DriverResult<Option<Registers>> {
        match self.link.send_once(Request::new(block.read(self.address), priority)).await {
            Ok(reply) if !self.link.has_missed_reply() => {
                let mut seen = self.registers;
                seen.store(block.first, &rtu::registers(&reply)?);
                Ok(Some(seen))
            }
            Ok(_) | Err(Failure::NoReply) => Ok(None),
            Err(failure) => Err(failure),
        }
    }

    pub async fn read_all(&mut self, priority: Priority) -> DriverResult {
        let reply =
            self.link.send_with_retries(Request::new(Block::ALL.read(self.address), priority)).await?;
        self.exchange_time = self.link.since(self.link.sent_at());
        let may_be_late = self.link.has_missed_reply();
        let before = self.registers;
        self.registers.store(Register::ModbusMode, &rtu::registers(&reply)?);
        let restarted = self.look_for_restart(&before, may_be_late);
        self.report_parameters();
        self.note();
        self.reading_is_outdated = may_be_late;
        if restarted { Err(Failure::Restarted) } else { Ok(()) }
    }

    fn report_parameters(&mut self) {
        for ((parameter, register), reported) in
            PARAMETERS.iter().zip(PARAMETER_REGISTERS).zip(&mut self.reported)
        {
            // While homing has changed a register, the user's value is the one to come back.
            let value = self
                .restore
                .iter()
                .find(|(each, _)| *each == register)
                .map_or(self.registers.get(register), |(_, value)| *value);
            if reported.replace(value) != Some(value) {
                self.link.report(Report::Parameter { index: parameter.index, value: value.into() });
            }
        }
    }

    pub fn note(&mut self) {
        if self.read_at.is_none() || self.homing {
            self.counter.rebase(self.registers.position());
        }
        self.counter.update(self.registers.position());
        (self.asked_at, self.read_at, self.reading_is_outdated) =
            (self.link.sent_at(), Some(self.link.now()), false);
        (self.target_is_unread, self.stop_was_ignored) = (false, false);
        self.top_speed = self.profile().speed;
        self.link.publish(Sample {
            position: self.position(),
            speed: self.registers.speed(),
            moving: self.moving(),
            limp: !self.is_driven(),
            looks_powered_up: self.registers.look_powered_up(),
            moves_by_itself: self.registers.moves_at_power_up(),
            returns_at_power_up: self.registers.returns_at_power_up(self.absolute_encoder),
            alarm: self.registers.alarm(),
            warning: self.registers.warning(),
            native: self.registers.get(Register::Alarm),
            telemetry: Some(self.registers.telemetry()),
            ..Sample::default()
        });
    }

    pub async fn send(&mut self, request: Request) -> DriverResult {
        rtu::accepted(&self.link.send_once(request).await?)
    }

    /// Sends what is safe to repeat. A restarted drive ignores writes, so it looks before each repeat.
    pub async fn repeat(&mut self, request: Request) -> DriverResult {
        for _ in 0..TRIES {
            match self.send(request.clone()).await {
                Err(Failure::NoReply) => self.read_all(Priority::Command).await?,
                other => return other,
            }
        }
        Err(Failure::NoReply)
    }

    pub async fn write_once(&mut self, register: Register, value: u16, priority: Priority) -> DriverResult {
        self.write_by(Request::new(frames::write(self.address, register, value), priority), register, value)
            .await
    }

    pub async fn write_by(&mut self, request: Request, register: Register, value: u16) -> DriverResult {
        let result = self.send(request).await;
        if register == Register::Speed {
            self.may_hold(Rpm(value.into()));
        }
        self.reading_is_outdated |= result != Err(Failure::Interrupted);
        match result {
            Ok(()) => {
                self.registers.store(register, &[value]);
                self.unsure.retain(|each| *each != register);
            }
            Err(Failure::NoReply | Failure::Offline) if !self.unsure.contains(&register) => {
                self.unsure.push(register)
            }
            Err(_) => {}
        }
        result
    }

    /// Writes a register unless the drive holds the value.
    pub async fn set(&mut self, register: Register, value: u16) -> DriverResult {
        for _ in 0..TRIES {
            if self.registers.get(register) == value && !self.unsure.contains(&register) {
                return Ok(());
            }
            match self.write_once(register, value, Priority::Command).await {
                Err(Failure::NoReply) => self.read_all(Priority::Command).await?,
                other => return other,
            }
        }
        Err(Failure::NoReply)
    }

    pub async fn set_profile(&mut self, profile: Profile) -> DriverResult {
        self.set(Register::Acceleration, profile.acceleration.0 as u16).await?;
        self.set(Register::Speed, profile.speed.whole()).await
    }

    /// Switches to Modbus mode without waiting for it to settle.
    pub async fn request_modbus_mode(&mut self, priority: Priority) -> DriverResult {
        self.remember(Register::MaxOutput);
        self.settles_at = Some(self.link.now() + MODE_SETTLES);
        let result = self.write_once(Register::ModbusMode, 1, priority).await;
        self.settles_at = Some(self.link.now() + MODE_SETTLES);
        result
    }

    pub fn remember(&mut self, register: Register) {
        if self.restore.iter().all(|(each, _)| *each != register) {
            self.restore.push((register, self.registers.get(register)));
        }
    }

    /// Makes the drive take writes (5.6), with its registers as they were.
    pub async fn enter_modbus_mode(&mut self) -> DriverResult {
        for tries_left in (0..=TRIES).rev() {
            // Any newer order ends a pause, even one that is over.
            if let Some(settled) = self.settles_at.filter(|at| *at > self.link.now()) {
                self.link.pause_until(settled).await?;
            }
            self.read_all(Priority::Command).await?;
            if self.registers.in_modbus_mode() {
                for (register, value) in self.restore.clone() {
                    self.set(register, value).await?;
                }
                self.restore.clear();
                return Ok(());
            }
            if tries_left > 0 {
                allow_no_reply(self.request_modbus_mode(Priority::Command).await)?;
            }
        }
        Err(Failure::REFUSED)
    }

    /// Makes the drive take targets and stops, with no distance pending. A stop needs numerator 0 (4.8).
    pub async fn prepare(&mut self) -> DriverResult {
        self.enter_modbus_mode().await?;
        if FOREIGN_MODES.contains(&self.registers.get(Register::Special)) {
            return Err(Failure::REFUSED);
        }
        self.forget_homing().await?;
        self.set(Register::GearNumerator, 0).await?;
        // A load that it holds would sink by its distance from the target.
        if !self.is_driven() || self.moving() {
            self.repeat(Request::new(frames::emergency_stop(self.address), Priority::Command)).await?;
        }
        (self.prepared, self.confirmed_target, self.ramp) = (true, None, None);
        Ok(())
    }

    /// Saved with the value that starts homing, the drive would move at every power-up (4.6).
    pub async fn forget_homing(&mut self) -> DriverResult {
        if homes(self.registers.get(Register::Special)) {
            self.set(Register::Special, 0).await?;
        }
        Ok(())
    }

    pub async fn switch_output(&mut self, on: bool) -> DriverResult {
        if self.registers.output_on() != on {
            self.repeat(Request::new(
                frames::write(self.address, Register::DriveEnable, on.into()),
                Priority::Command,
            ))
            .await?;
        }
        self.read_all(Priority::Command).await?;
        if self.registers.output_on() == on { Ok(()) } else { Err(Failure::REFUSED) }
    }

    pub async fn write_parameter(&mut self, index: u8, value: i32) -> DriverResult {
        let mut places = PARAMETERS.iter().zip(PARAMETER_REGISTERS);
        let (_, register) = places.find(|(parameter, _)| parameter.index == index).ok_or(Failure::REFUSED)?;
        if !self.prepared {
            self.enter_modbus_mode().await?;
        }
        if i32::from(self.registers.get(register)) != value {
            self.set(register, value as u16).await?;
            self.read_all(Priority::Command).await?;
        }
        if i32::from(self.registers.get(register)) == value { Ok(()) } else { Err(Failure::REFUSED) }
    }
}
