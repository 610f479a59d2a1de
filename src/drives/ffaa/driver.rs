//! What each order becomes on the six-axis controller.

use std::time::Duration;

use super::{
    BOOT_TIME, FfaaConfig, HOME_TIMEOUT, PARAMETERS, PLAIN_MOTOR,
    frames::{Op, Query},
    settings::MotorSettings,
    tracker::{FOR_EVER, LegOptions, Tracker},
};
use crate::{
    axis::{
        Adjustment, Brake, CommandError, Direction, End, Failure, Fault, Grouping, Move, Profile, Report,
        Rpm, Start, Steps, StopOrder,
    },
    bus::{DriverResult, Link, Priority, Request, TRIES},
    drive_kit::{
        driver::{Driver, IDLE_POLL, allow_no_reply},
        pulse,
        pulse::{MAX_DISTANCE, RELEASE_TRIES, StopMode, bounds::Stopping, count::Leg},
    },
};

/// The pause from one poll's answer to the next poll. Below the 50 ms of `BOOT_TIME`, with 15 to spare for a
/// late turn, so that a restart would cost a poll and the settings need not go with each move.
const ENABLED_POLL: Duration = Duration::from_millis(35);
const ON_A_LIMIT: Failure =
    Failure::Because(CommandError::LimitSwitch, "it stands on a limit switch; move it off first");

/// A move of one frame, after which `3f` tells the steps really made (addition 9).
#[derive(Clone, Copy)]
struct SingleMove {
    distance: Steps,
    speed: Rpm,
    stop_input: Option<u8>,
    grouping: Grouping,
    is_hop: bool,
}

impl SingleMove {
    const fn plain(distance: Steps, speed: Rpm) -> Self {
        Self { distance, speed, stop_input: None, grouping: Grouping::None, is_hop: false }
    }
}

pub struct FfaaDriver {
    config: FfaaConfig,
    tracker: Tracker,
    settings: MotorSettings,
    /// A move that waits for an input may be stored in the controller.
    armed: bool,
    enabled: bool,
}

impl FfaaDriver {
    pub fn new(config: FfaaConfig, link: Link) -> Self {
        let settings = MotorSettings::new(config.clone(), link.clone());
        Self { tracker: Tracker::new(config.clone(), link), settings, config, armed: false, enabled: false }
    }

    /// Sends the frame that starts a leg, once.
    async fn start_leg(&mut self, frame: Option<Vec<u8>>, mut leg: Leg, options: LegOptions) -> DriverResult {
        let (own_frame, mut tries) = (frame.is_some(), 1..TRIES);
        let sent = loop {
            self.tracker.expect_leg(leg.direction);
            let Some(frame) = &frame else { break Ok(false) };
            if let Some(reply) = self.link().start_with_settings(Request::motion(frame.clone())).await {
                break allow_no_reply(reply);
            }
            tries.next().ok_or(Failure::NoReply)?;
            self.settings.prepare_again().await?;
        };
        if !matches!(sent, Err(Failure::Interrupted | Failure::STALE)) {
            leg.confirmed = sent == Ok(true);
            leg.starts_at(if own_frame { self.link().sent_at() } else { self.link().now() });
            self.armed = options.start_input.is_some();
            self.tracker.begin(leg, options);
        }
        sent.map(|_| ())
    }

    fn leg(&self, direction: Direction, distance: Option<Steps>, speed: Rpm) -> Leg {
        self.tracker.count.plan(direction, distance, speed, self.settings.ramp(), self.link().now())
    }

    async fn follow(&mut self) -> DriverResult<End> {
        let (began, homing) = (self.link().now(), self.tracker.options.homing);
        // The controller's own timeout (1.9) should come first. The 2 s are a choice, to allow for its
        // clock and its report.
        let home_timeout =
            Duration::from_millis(self.settings.parameter(HOME_TIMEOUT) as u64) + Duration::from_secs(2);
        loop {
            if self.tracker.count.leg.as_ref().is_some_and(|leg| leg.confirmed) {
                self.link().report_taken();
            }
            self.run_adjustments().await?;
            self.tracker.poll(Priority::MovingPoll).await?;
            if homing && self.tracker.was_away {
                // Nothing would show that a restart has ended it, or let the shaft go since.
                return Err(Failure::Fault(Fault::HomingFailed));
            }
            if let Some(result) = self.tracker.result.take() {
                self.armed &= result.is_err();
                return result;
            }
            if self.tracker.unheeded_limit().is_some() {
                self.tracker.ask(Query::Inputs, Priority::Command).await?;
                if let Some(direction) = self.tracker.unheeded_limit() {
                    let fault = if homing { Fault::HomingFailed } else { direction.limit() };
                    return Err(Failure::Fault(fault));
                }
            }
            if homing && self.link().since(began) > home_timeout {
                return Err(Failure::Fault(Fault::HomingFailed));
            }
            if self.tracker.is_overdue() {
                return Err(Failure::Fault(Fault::MotionTimeout));
            }
        }
    }

    /// Gives the controller a move's settings, and waits for the rest of its group.
    async fn get_ready(&mut self, settings: &[Op], grouping: Grouping, joint: bool) -> DriverResult<Start> {
        self.settings.prepare(settings, joint && grouping == Grouping::OneFrame).await?;
        let start = self.wait_for_group(grouping, joint).await?;
        if grouping != Grouping::None && self.link().may_have_restarted(BOOT_TIME) {
            match start {
                Start::Alone => self.settings.prepare(settings, false).await?,
                // The others would start with whatever the controller has saved.
                _ if self.link().has_missed_reply() => return Err(Failure::NoReply),
                _ => {}
            }
        }
        Ok(start)
    }

    /// A move ends while its stop input is on (1.6), so it would not leave a limit switch that it heeds. That
    /// is done in half turns, and the other end is heeded again as soon as the input is off.
    async fn step(&mut self, mut step: SingleMove) -> DriverResult<End> {
        let direction = Direction::of(step.distance);
        for _ in 0..RELEASE_TRIES {
            if !self.tracker.is_way_off(direction) {
                return self.make(step, false).await;
            }
            let torque_off = self.tracker.count.release_way(direction);
            let distance = if step.distance.abs() < torque_off.abs() { step.distance } else { torque_off };
            let end = self.make(SingleMove { distance, ..step }, true).await?;
            if end != End::Done || distance == step.distance {
                return Ok(end);
            }
            self.tracker.ask(Query::Inputs, Priority::Command).await?;
            let speed = self.speed_held(step.speed);
            step = SingleMove { distance: step.distance - distance, speed, grouping: Grouping::None, ..step };
        }
        Err(Failure::Fault(direction.opposite().limit()))
    }

    async fn make(&mut self, step: SingleMove, past_limit: bool) -> DriverResult<End> {
        let SingleMove { distance, speed, stop_input, grouping, is_hop } = step;
        let direction = Direction::of(distance);
        let settings = [self.settings.start(Direction::Forward, Some(speed)), self.settings.speed(speed)];
        self.get_ready(&settings, grouping, false).await?;
        let heeded = stop_input.or(self.config.limit(direction).filter(|_| !past_limit)).unwrap_or(0);
        let frame = Op::Move { direction, steps: distance.abs().0 as u32, stop_input: heeded }
            .encode(self.config.motor);
        let mut leg = self.leg(direction, Some(distance.abs()), speed);
        leg.is_hop = is_hop;
        self.start_leg(Some(frame), leg, LegOptions { stop_input, past_limit, ..LegOptions::default() })
            .await?;
        self.follow().await
    }

    /// What `ChangeVelocity` may have made of this speed.
    fn speed_held(&self, speed: Rpm) -> Rpm {
        match self.settings.held(self.settings.speed(speed)) {
            Some(Op::Speed { rpm, .. }) => Rpm(rpm.into()),
            _ => speed,
        }
    }

    /// The switch has stopped a move just short of where homing ended on it.
    fn is_short_of_home(&self, order: &Move, direction: Direction) -> bool {
        let count = &self.tracker.count;
        let way_to = |place: Steps| (place - count.origin).0 * direction.sign();
        let is_ahead =
            |home_count| (way_to(order.target)..=count.switch_depth().0).contains(&way_to(home_count));
        count.was_exact
            && count.leg.is_none()
            && way_to(order.target) > 0
            && order.home_count.is_some_and(is_ahead)
    }

    /// A move that is stored first, and started by an input or together with the other motors (1.6).
    async fn store_and_run(&mut self, distance: Steps, order: Move) -> DriverResult<End> {
        let (direction, speed) = (Direction::of(distance), order.profile.speed);
        if self.tracker.is_way_off(direction) {
            return Err(ON_A_LIMIT);
        }
        let stored = [
            Op::Distance(distance.abs().0 as u32),
            self.settings.start(direction, Some(speed)),
            self.settings.speed(speed),
        ];
        // The manual does not say whether the moves of one frame change these.
        self.settings.forget(|op| matches!(op, Op::Distance(_) | Op::Direction { .. }));
        let Move { start_input, stop_input, .. } = order;
        let frame = match self.get_ready(&stored, order.grouping, true).await? {
            Start::Alone => {
                let stop_input = stop_input.or(self.config.limit(direction)).unwrap_or(0);
                Some(Op::Run { start_input: start_input.unwrap_or(0), stop_input }.encode(self.config.motor))
            }
            Start::Lead(slots) => {
                Some(Query::RunAll { motor_5: slots.iter().any(|slot| slot.motor == 5) }.encode())
            }
            Start::Follow => None,
        };
        let leg = self.leg(direction, Some(distance.abs()), speed);
        self.start_leg(frame, leg, LegOptions { start_input, stop_input, ..LegOptions::default() }).await?;
        self.follow().await
    }

    /// The homing command, which with no input is the endless run (1.10). It has the start rate and the
    /// ramp of a move (1.4, 1.5).
    async fn seek(&mut self, direction: Direction, speed: Rpm, input: Option<u8>) -> DriverResult<End> {
        let settings = [
            self.settings.start(Direction::Forward, Some(speed)),
            self.settings.speed(speed),
            self.settings.home_timeout(),
            Op::HomeSpeed { direction, rpm: speed.whole() },
        ];
        self.settings.prepare(&settings, false).await?;
        self.tracker.set_homing_for(if input.is_some() { FOR_EVER / 4 } else { FOR_EVER });
        let frame = Op::Home { input: input.unwrap_or(0) }.encode(self.config.motor);
        let options = LegOptions { homing: input.is_some(), ..LegOptions::default() };
        let launched = self.start_leg(Some(frame), self.leg(direction, None, speed), options).await;
        if self.tracker.count.leg.as_ref().is_none_or(|leg| !leg.confirmed) {
            // Only `c5` could show whether it runs, and that cannot be asked (addition 2).
            self.tracker.set_homing_for(Duration::ZERO);
            return launched.and(Err(Failure::NoReply));
        }
        self.follow().await
    }

    async fn write_parameter(&mut self, index: u8, value: i32) -> DriverResult {
        let slot = usize::from(index - pulse::START_HZ.index);
        let before = std::mem::replace(&mut self.settings.parameters[slot], value);
        let result = self.settings.send_parameters().await;
        match result {
            Ok(()) => self.link().report(Report::Parameter { index, value }),
            Err(_) => self.settings.parameters[slot] = before,
        }
        result
    }

    /// Addition 1 allows a change of speed under way but names no command; it is taken to be `05`.
    async fn change_speed(&mut self, speed: Rpm) -> DriverResult {
        if self.tracker.count.leg.as_ref().is_some_and(|leg| leg.is_hop) {
            // The next hop has it.
            return Ok(());
        }
        let now = self.link().now();
        if let Some(leg) = &mut self.tracker.count.leg {
            leg.may_run_at(speed, now);
        }
        if let Some(Op::Direction { direction, start_hz }) =
            self.settings.held(self.settings.start(Direction::Forward, None))
            && start_hz > self.config.stepping.start_rate(start_hz, Some(speed))
        {
            self.settings.set(self.settings.start(direction, Some(speed))).await?;
        }
        self.settings.set(self.settings.speed(speed)).await?;
        self.tracker.listen();
        let Some(leg) = &mut self.tracker.count.leg else { return Ok(()) };
        leg.set_speed(speed, self.tracker.link.now());
        match (leg.distance, leg.direction) {
            (None, direction) => self.settings.set(Op::HomeSpeed { direction, rpm: speed.whole() }).await,
            _ => Ok(()),
        }
    }

    /// The manual does not say whether a stop cancels a move that waits. If not, its input makes one step.
    async fn disarm(&mut self) -> DriverResult {
        self.link()
            .send_with_retries(Request::new(Op::Stop.encode(self.config.motor), Priority::Stop))
            .await?;
        self.settings.set(Op::Distance(1)).await?;
        self.armed = false;
        Ok(())
    }

    async fn stop(&mut self, frame: Vec<u8>, how: Stopping) -> DriverResult {
        let result = self.link().send_once(Request::new(frame, Priority::Stop)).await;
        self.tracker.listen();
        // A waiting move looks like rest, so only an acknowledged stop may end it.
        let ends = |leg: &&mut Leg| result.is_ok() || (!leg.waiting && result != Err(Failure::Interrupted));
        let (sent_at, answered_at) = (self.link().sent_at(), result.is_ok().then(|| self.link().now()));
        self.tracker.count.leg.iter_mut().filter(ends).for_each(|leg| leg.stop(how, sent_at, answered_at));
        result.map(|_| ())
    }
}

impl Driver for FfaaDriver {
    fn link(&self) -> &Link {
        &self.tracker.link
    }

    async fn connect(&mut self) -> DriverResult {
        self.enabled = false;
        self.settings.forget(|_| true);
        self.tracker.connect().await?;
        // Homing, and a move that waits for its input, may both look like rest. So would their braking.
        if !self.tracker.moving() {
            self.settings.choose_stop_mode(StopMode::AtOnce, Priority::Stop).await?;
        }
        self.disarm().await?;
        self.tracker.set_homing_for(Duration::ZERO);
        self.tracker.call_off_outputs().await?;
        for (parameter, value) in PARAMETERS.iter().zip(self.settings.parameters) {
            self.link().report(Report::Parameter { index: parameter.index, value });
        }
        Ok(())
    }

    async fn poll(&mut self, priority: Priority) -> DriverResult<bool> {
        self.tracker.idle_poll = self.idle_poll();
        self.tracker.poll(priority).await?;
        Ok(self.tracker.moving())
    }

    fn idle_poll(&self) -> Duration {
        if self.enabled { ENABLED_POLL } else { IDLE_POLL }
    }

    fn listen(&mut self) -> DriverResult {
        if self.tracker.listen() {
            self.tracker.publish();
        }
        Ok(())
    }

    fn restore_parameter(&mut self, index: u8, value: i32) {
        self.settings.parameters[usize::from(index - pulse::START_HZ.index)] = value;
        self.link().report(Report::Parameter { index, value });
    }

    async fn enable(&mut self, parameters: &[(u8, i32)]) -> DriverResult {
        self.settings.forget(|_| true);
        for &(index, value) in parameters {
            self.write_parameter(index, value).await?;
        }
        self.settings.send_parameters().await?;
        self.enabled = true;
        Ok(())
    }

    async fn home(&mut self, speed: Rpm) -> DriverResult<End> {
        let (direction, input) = (self.settings.home_direction(), self.config.wiring.home);
        for _ in 0..RELEASE_TRIES {
            self.tracker.ask(Query::Inputs, Priority::Command).await?;
            // A one-way table leaves its switch forward, and finds it again in the next revolution.
            let way_off = if self.tracker.is_way_off(direction)
                || (self.config.is_one_way && self.tracker.is_on(input))
            {
                direction
            } else if self.tracker.is_on(input) {
                direction.opposite()
            } else if self.tracker.on_limit(direction) {
                return Err(ON_A_LIMIT);
            } else {
                self.seek(direction, speed, input).await?;
                return Ok(End::Homed { home_count: self.tracker.count.origin, direction, speed });
            };
            self.step(SingleMove::plain(self.tracker.count.release_way(way_off), speed)).await?;
        }
        Err(Failure::Fault(Fault::HomingFailed))
    }

    async fn move_to(&mut self, order: Move) -> DriverResult<End> {
        let (distance, is_hop) = self.tracker.count.next_leg(&order, self.settings.ramp());
        let Move { profile: Profile { speed, .. }, stop_input, grouping, .. } = order;
        if order.start_input.is_some() || grouping == Grouping::OneFrame {
            return self.store_and_run(distance, order).await;
        }
        let direction = Direction::of(distance);
        let result = self.step(SingleMove { distance, speed, stop_input, grouping, is_hop }).await;
        if result == Err(Failure::Fault(direction.limit())) && self.is_short_of_home(&order, direction) {
            return self
                .make(
                    SingleMove::plain(order.target - self.tracker.count.origin, self.speed_held(speed)),
                    true,
                )
                .await;
        }
        result
    }

    /// The longest move there is, again and again: unlike the endless run it heeds the limit switch,
    /// leaves `c5` working and tells its steps.
    async fn run(&mut self, direction: Direction, profile: Profile) -> DriverResult<End> {
        let mut speed = profile.speed;
        loop {
            let distance = match self.config.endless_run {
                true if self.tracker.is_way_off(direction) => self.tracker.count.release_way(direction),
                true => return self.seek(direction, speed, None).await,
                false => Steps(MAX_DISTANCE.0 * direction.sign()),
            };
            self.step(SingleMove::plain(distance, speed)).await?;
            speed = self.speed_held(speed);
        }
    }

    async fn brake(&mut self, stop_order: StopOrder, braking: Option<Duration>) -> DriverResult {
        let (now, can_be_polled) =
            (self.link().now(), self.link().is_connected() && !self.tracker.status_is_blocked());
        match &mut self.tracker.count.leg {
            // Another motor's "stop all" may come first.
            Some(leg) if stop_order.brake == Brake::Quick => leg.may_stop(Stopping::AtOnce, now),
            Some(leg) if can_be_polled && leg.ends_soon() => return Ok(()),
            _ => {}
        }
        // "Stop all" is a direct stop (1.6), which is read as one with no ramp.
        if stop_order.whole_drive && braking.is_none() {
            allow_no_reply(self.stop(Query::StopAll.encode(), Stopping::AtOnce).await)?;
        }
        // Where `c5` cannot show rest, a stop at once that follows the ramp makes sure of it.
        let ramp_is_over = self.tracker.status_is_blocked() && braking > Some(self.braking_time());
        let at_once = stop_order.brake == Brake::Quick || self.tracker.options.homing || ramp_is_over;
        let is_turning = self.tracker.moving() && self.link().is_connected();
        let has_its_mode = is_turning
            && self.settings.choose_stop_mode(StopMode::at_once_if(at_once), Priority::Stop).await?;
        let how = match at_once {
            _ if !has_its_mode || self.config.motor == PLAIN_MOTOR => Stopping::EitherWay,
            true => Stopping::AtOnce,
            false => Stopping::ByRamp,
        };
        self.stop(Op::Stop.encode(self.config.motor), how).await?;
        if at_once && is_turning && !has_its_mode {
            return Err(Failure::NoReply);
        }
        if at_once
            && is_turning
            && self.tracker.status_is_blocked()
            && (ramp_is_over || self.config.motor != PLAIN_MOTOR)
        {
            self.tracker.has_stopped();
        }
        Ok(())
    }

    fn braking_time(&self) -> Duration {
        self.tracker.count.braking_time()
    }

    async fn finish_stop(&mut self, stop_order: StopOrder) -> DriverResult {
        self.enabled &= !stop_order.torque_off;
        if self.armed {
            self.disarm().await?;
        }
        if stop_order.calls_off_outputs() {
            self.tracker.call_off_outputs().await?;
        }
        if self.enabled {
            // The next move would have to wait for it.
            self.settings.choose_stop_mode(StopMode::AtOnce, Priority::Command).await?;
        }
        Ok(())
    }

    async fn save(&mut self) -> DriverResult {
        self.settings.send_parameters().await?;
        self.tracker.ask(Query::Save, Priority::Command).await
    }

    async fn adjust(&mut self, adjustment: Adjustment) -> DriverResult {
        match adjustment {
            Adjustment::Speed(speed) => self.change_speed(speed).await,
            Adjustment::Parameter { index, value } => self.write_parameter(index, value).await,
            Adjustment::Outputs { mask, values, when } => {
                self.tracker.write_outputs(mask, values, when).await
            }
        }
    }
}
