//! The life that all drivers share: connect to the drive, poll it, carry out orders, stop.

use std::time::{Duration, Instant};

use crate::{
    axis::{
        Adjustment, Brake, Direction, End, Failure, Fault, Grouping, Move, Order, Profile, Report, Rpm,
        Start, StopOrder,
    },
    bus::{DriverResult, Link, Priority, STOP_TRIES},
};

/// With the bus's `IDLE_YIELDS` it must stay below `MAY_RESTART_IN`: 0.25 + 0.5 < 0.9 s. Else an idle drive
/// on a full bus would look as if it could have restarted.
pub const IDLE_POLL: Duration = Duration::from_millis(250);
/// After a move, an idle poll that is due waits so long for the next command: a choice, of some PLC scans.
const NEXT_COMMAND_WITHIN: Duration = Duration::from_millis(30);
/// Unless the last is this old, since it reads settings that a move's polls do not. A choice: it then costs a
/// machine at most a hundredth of its time.
const IDLE_POLL_AT_LATEST: Duration = Duration::from_secs(3);
/// After a drive has answered but could not be read. It paces tries that would else fill the bus.
const CONNECT_AGAIN: Duration = Duration::from_secs(1);
/// Between stops that were acknowledged. Several polls long, so that those that look for rest get the wire.
pub const REPEAT_STOP: Duration = Duration::from_millis(250);
/// A stop that takes this much longer than its ramp is a fault. Generous, since the ramp's time is an
/// estimate, and only the report waits: the stop is repeated meanwhile.
const STOP_PATIENCE: Duration = Duration::from_secs(10);
/// How long a group's member waits for the others before it brakes its old motion, and is polled: the 0.1 s
/// of docs/reliability.md. For so long the old motion goes on unwatched.
const GROUP_WAIT: Duration = Duration::from_millis(100);

/// What each order becomes on one kind of drive. It talks only to its [`Link`], so it does no I/O.
///
/// - Send what is safe to repeat with [`Link::send_with_retries`]. Send all else with [`Link::send_once`],
///   and let the next poll decide.
/// - Mark what starts a motor with [`Request::motion`](crate::bus::Request::motion), and give it a
///   [`Deadline`](super::deadline::Deadline).
/// - Give an old motion no higher speed.
/// - Report an end only when the drive shows it.
pub trait Driver: Sized {
    fn link(&self) -> &Link;

    /// Reads what must be known before the axis goes online.
    async fn connect(&mut self) -> DriverResult;

    /// Publishes a fresh sample. True while the motor moves, or may.
    async fn poll(&mut self, priority: Priority) -> DriverResult<bool>;

    fn idle_poll(&self) -> Duration {
        IDLE_POLL
    }

    /// Digests the frames that came unasked.
    fn listen(&mut self) -> DriverResult {
        Ok(())
    }

    /// For a drive whose parameters cannot be read: takes a value that an earlier gateway has written.
    fn restore_parameter(&mut self, _index: u8, _value: i32) {}

    async fn enable(&mut self, parameters: &[(u8, i32)]) -> DriverResult;

    /// Ends with [`End::Homed`].
    async fn home(&mut self, speed: Rpm) -> DriverResult<End>;

    async fn move_to(&mut self, order: Move) -> DriverResult<End>;

    async fn run(&mut self, direction: Direction, profile: Profile) -> DriverResult<End>;

    /// Tells the drive to stop, once. `braking` is the time since it first acknowledged that.
    async fn brake(&mut self, stop_order: StopOrder, braking: Option<Duration>) -> DriverResult;

    /// How long a ramped stop from now may take.
    fn braking_time(&self) -> Duration {
        Duration::ZERO
    }

    /// Whether [`Self::brake`] must be called again after this poll, and not only now and then.
    fn must_repeat_stop(&self, _halt: StopOrder) -> bool {
        false
    }

    /// What is left of a stop once rest has been seen.
    async fn finish_stop(&mut self, stop_order: StopOrder) -> DriverResult;

    async fn save(&mut self) -> DriverResult;

    async fn adjust(&mut self, adjustment: Adjustment) -> DriverResult;

    /// Runs the newest change of speed and one other adjustment. No more, so that they starve no poll.
    async fn run_adjustments(&mut self) -> DriverResult {
        for is_speed in [true, false] {
            let Some((order_id, adjustment)) =
                self.link().peek_adjustment(|adjustment| adjustment.is_speed() == is_speed)
            else {
                continue;
            };
            let result = if self.link().is_stale(order_id) {
                Err(Failure::STALE)
            } else {
                self.adjust(adjustment).await
            };
            if !matches!(result, Err(Failure::Interrupted | Failure::Offline)) {
                self.link().finish_adjustment(order_id, result);
            }
            // A motion must not go on at a speed that its client has taken back.
            if is_speed || matches!(result, Err(Failure::Interrupted | Failure::Offline | Failure::Restarted))
            {
                result?;
            }
        }
        Ok(())
    }

    /// Ends the motion under way, for an order that can only start from rest.
    async fn come_to_rest(&mut self) -> DriverResult {
        let mut braking = Braking::new(StopOrder::with(Brake::Ramp), self);
        while braking.step(self).await? {
            if self.link().now() >= braking.overdue_at {
                return Err(Failure::Fault(Fault::MotionTimeout));
            }
        }
        Ok(())
    }

    /// Holds a group's member until all are prepared. Every member either lines up or fails, and a
    /// failure stops the others. `joint`: one frame could start it with others.
    async fn wait_for_group(&mut self, grouping: Grouping, joint: bool) -> DriverResult<Start> {
        if grouping == Grouping::None {
            return Ok(Start::Alone);
        }
        let since = self.link().arm(if joint { grouping } else { Grouping::BackToBack });
        let mut waited = self.link().pause_until(since + GROUP_WAIT.min(self.idle_poll())).await;
        let mut braking = Braking::new(StopOrder::default(), self);
        while waited.is_ok() {
            waited = braking.step(self).await.map(|_| ());
        }
        match (waited, self.link().take_group_start()) {
            (Err(Failure::Interrupted), Some(start)) => Ok(start),
            (waited, _) => Err(waited.err().unwrap_or(Failure::NoReply)),
        }
    }
}

/// A stop that is repeated until rest is seen.
struct Braking {
    stop_order: StopOrder,
    due_at: Option<Instant>,
    acknowledged_at: Option<Instant>,
    overdue_at: Instant,
}

impl Braking {
    fn new(stop_order: StopOrder, driver: &impl Driver) -> Self {
        let now = driver.link().now();
        Self {
            stop_order,
            due_at: (stop_order.brake != Brake::IfMoving).then_some(now),
            acknowledged_at: None,
            overdue_at: now + driver.braking_time() + STOP_PATIENCE,
        }
    }

    /// True if the drive has acknowledged it just now.
    async fn brake_if_due(&mut self, driver: &mut impl Driver) -> DriverResult<bool> {
        let link = driver.link().clone();
        if self.due_at.is_none_or(|at| link.now() < at) {
            return Ok(false);
        }
        for _ in 0..STOP_TRIES {
            match driver.brake(self.stop_order, self.acknowledged_at.map(|at| link.since(at))).await {
                Ok(()) => {
                    self.acknowledged_at.get_or_insert(link.now());
                    self.due_at = Some(link.now() + REPEAT_STOP);
                    return Ok(true);
                }
                Err(Failure::Offline) if !link.is_connected() => {}
                Err(failure @ (Failure::Interrupted | Failure::Offline)) => return Err(failure),
                Err(_) => {}
            }
        }
        Ok(false)
    }

    /// True while the motor moves, or may.
    async fn poll(&mut self, driver: &mut impl Driver) -> DriverResult<bool> {
        let moving = driver.poll(Priority::MovingPoll).await;
        if moving == Ok(false) {
            self.due_at = None;
        } else if self.due_at.is_none() || driver.must_repeat_stop(self.stop_order) {
            self.due_at = Some(driver.link().now());
        }
        moving
    }

    async fn step(&mut self, driver: &mut impl Driver) -> DriverResult<bool> {
        self.brake_if_due(driver).await?;
        self.poll(driver).await
    }
}

pub async fn run_driver(mut driver: impl Driver) {
    let link = driver.link().clone();
    let (mut polled_at, mut no_poll_until) = (None, link.now());
    let mut loss_reported = false;
    loop {
        link.take_retained_parameters()
            .into_iter()
            .for_each(|(index, value)| driver.restore_parameter(index, value));
        let order = link.take_order();
        let next_poll = polled_at.map_or(link.now(), |at| no_poll_until.max(at + driver.idle_poll()));
        let result = match &order {
            Some((_, order)) => carry_out(&mut driver, order).await,
            None if !link.is_connected() => connect_or_pause(&mut driver).await.map(|()| End::Done),
            None if link.now() >= next_poll => {
                let polled = driver.poll(Priority::IdlePoll).await;
                polled_at = Some(link.now());
                polled.map(|_| End::Done)
            }
            None => idle(&mut driver, next_poll).await.map(|()| End::Done),
        };
        // The next command often follows at once, and would wait for a poll that brings no news.
        if matches!((&order, result), (Some((_, Order::Move(_))), Ok(End::Done)))
            && link.within(IDLE_POLL_AT_LATEST, polled_at)
        {
            no_poll_until = link.heard_at() + NEXT_COMMAND_WITHIN;
        }
        if result == Err(Failure::Offline) && (link.is_connected() || !loss_reported) {
            link.set_connected(false);
            link.report(Report::Lost);
            loss_reported = true;
        }
        if !link.is_connected()
            && let Some((_, Order::Stop(stop_order))) = &order
        {
            link.keep_stop_pending(stop_order.brake);
        }
        if let Some((order_id, _)) = order {
            link.report(Report::Ended(order_id, result));
        }
    }
}

async fn connect_or_pause(driver: &mut impl Driver) -> DriverResult {
    match connect(driver).await {
        Err(Failure::Error(_)) => driver.link().pause_until(driver.link().now() + CONNECT_AGAIN).await,
        other => other,
    }
}

async fn connect(driver: &mut impl Driver) -> DriverResult {
    if let Some(brake) = driver.link().pending_stop()
        && driver.brake(StopOrder::with(brake), None).await == Err(Failure::Interrupted)
    {
        return Err(Failure::Interrupted);
    }
    driver.connect().await?;
    driver.link().set_connected(true);
    driver.poll(Priority::MovingPoll).await.map(|_| ())
}

async fn idle(driver: &mut impl Driver, until: Instant) -> DriverResult {
    driver.listen()?;
    if driver.link().peek_adjustment(|_| true).is_some() {
        return driver.run_adjustments().await;
    }
    driver.link().idle_until(until).await
}

async fn carry_out(driver: &mut impl Driver, order: &Order) -> DriverResult<End> {
    match order {
        Order::Stop(wanted) => stop(driver, *wanted).await?,
        _ if !driver.link().is_connected() => return Err(Failure::Offline),
        Order::Enable { parameters } => driver.enable(parameters).await?,
        Order::Save => driver.save().await?,
        Order::Home(speed) => return driver.home(*speed).await,
        Order::Move(order) => return driver.move_to(*order).await,
        Order::Run(direction, profile) => return driver.run(*direction, *profile).await,
    }
    Ok(End::Done)
}

async fn stop(driver: &mut impl Driver, stop_order: StopOrder) -> DriverResult {
    let link = driver.link().clone();
    let mut braking = Braking::new(stop_order, driver);
    loop {
        if braking.brake_if_due(driver).await? {
            link.report_taken();
        }
        if !link.is_connected() {
            despite_restart(driver.connect().await)?;
            link.set_connected(true);
        }
        match braking.poll(driver).await {
            Ok(false) => return driver.finish_stop(stop_order).await,
            Err(failure @ (Failure::Interrupted | Failure::Offline)) => return Err(failure),
            Ok(true) | Err(_) => {}
        }
        if link.now() >= braking.overdue_at {
            link.report_overdue();
            if stop_order.torque_off {
                // A servo that will not rest is the one that most needs its torque taken.
                allow_no_reply(despite_restart(
                    driver.finish_stop(StopOrder { reset_fault: false, ..stop_order }).await,
                ))?;
            }
            // Again and again, so that no stop that joins later stays busy.
            braking.overdue_at = link.now() + Duration::from_secs(1);
        }
        if braking.acknowledged_at.is_some() {
            despite_restart(driver.run_adjustments().await)?;
        }
    }
}

/// A restart has been reported already, and must not end a stop.
fn despite_restart(result: DriverResult) -> DriverResult {
    if result == Err(Failure::Restarted) { Ok(()) } else { result }
}

/// For a frame that is not safe to repeat: whether it was answered. Silence leaves it to the status.
pub fn allow_no_reply<T>(result: DriverResult<T>) -> DriverResult<bool> {
    match result {
        Ok(_) => Ok(true),
        Err(Failure::NoReply) => Ok(false),
        Err(failure) => Err(failure),
    }
}
