//! Following one motor of the six-axis controller: its polls, and what its frames say.

mod ending;

use std::time::{Duration, Instant};

use super::{
    FfaaConfig, OUTPUTS,
    frames::{ALL_MOTORS, Ending, Query, Reply},
    outputs::OutputTrigger,
};
use crate::{
    axis::{Direction, End, Report, Sample, Uncertainty},
    bus::{DriverResult, Expect, Link, Priority, Request},
    drive_kit::{
        driver::{IDLE_POLL, allow_no_reply},
        pulse::{
            Confirmed,
            count::{Leg, StepCount},
        },
        tracking::{MAY_RESTART_IN, Streak},
    },
};

/// Changes are reported unasked (additions 4, 7); this only catches a report that was lost. A choice: far
/// above the 18 ms of a reading, and above the bounce of a switch, for which it also serves.
const REREAD_IO: Duration = Duration::from_secs(1);
/// While `c5` may go unanswered, it is tried no more often than this. A choice, well above the bus's usual
/// timeout, since each silence holds the line for that long.
const TRY_BLOCKED_STATUS: Duration = Duration::from_millis(500);
/// Ten years. An endless run blocks `c5` for this long and homing for a quarter, so half tells them apart.
pub const FOR_EVER: Duration = Duration::from_secs(10 * 365 * 24 * 3600);
/// For this long after homing, an unanswered `c5` does not count toward offline. The manual does not say
/// when it works again; a choice, meant to outlast the braking.
const WARY_FOR: Duration = Duration::from_secs(10);

/// What the motors of one controller know together.
#[derive(Default)]
pub struct ControllerImage {
    /// By motor: until when it may be homing. `c5` is not processed meanwhile (addition 2).
    homing_until: [Option<Instant>; 6],
    /// Whether `c5` shows an endless run as rest, by its first answer or silence during one.
    lies_while_endless: Option<bool>,
    pub triggers: [OutputTrigger; OUTPUTS as usize],
    /// Changes whenever a motor sets an output to wait.
    pub armings: u32,
}

/// What a leg heeds beside its distance.
#[derive(Clone, Copy, Debug, Default)]
pub struct LegOptions {
    pub homing: bool,
    pub start_input: Option<u8>,
    /// The client's, which takes the place of the limit switch: a frame has room for one (1.6, addition 9).
    pub stop_input: Option<u8>,
    /// The limit switch ahead is known to be on, and is no reason to stop.
    pub past_limit: bool,
}

pub struct Tracker {
    pub link: Link,
    config: FfaaConfig,
    pub count: StepCount,
    pub options: LegOptions,
    pub idle_poll: Duration,
    pub inputs: u16,
    pub outputs: u16,
    /// Every input that has been on during the leg.
    inputs_seen: u16,
    /// The direction of the last leg, if that began with the limit switch ahead off.
    approach: Option<Direction>,
    leg_seen_at: Option<Instant>,
    heard_at: Instant,
    /// It has missed its requests for longer than `MAY_RESTART_IN`.
    pub was_away: bool,
    /// Where both limit switches share an input: the direction in which the motor has run onto one.
    hit_going: Option<Direction>,
    /// The leg that waits has shown a sign of its start, but no proof.
    may_have_started: bool,
    ending: Option<Ending>,
    /// The last leg had its `3f`, and `c5` never showed it moving after that. So no report is still to come
    /// that could be taken for this leg's, and one with the whole distance needs no poll to bear it out.
    reports_mean_rest: bool,
    moved_after_report: bool,
    /// How the last leg ended, for whoever follows it.
    pub result: Option<DriverResult<End>>,
    reads_moving: Confirmed<bool>,
    moving: bool,
    seen_moving: bool,
    resting_since: Option<Instant>,
    on_home_switch: Streak,
    motors_at: Option<Instant>,
    tried_blocked_at: Option<Instant>,
    inputs_at: Option<Instant>,
    outputs_at: Option<Instant>,
}

const fn bit(number: u8) -> u16 {
    1 << (number - 1)
}

impl Tracker {
    pub fn new(config: FfaaConfig, link: Link) -> Self {
        Self {
            heard_at: link.now(),
            link,
            count: StepCount::new(config.stepping),
            config,
            options: LegOptions::default(),
            idle_poll: IDLE_POLL,
            inputs: 0,
            outputs: 0,
            inputs_seen: 0,
            approach: None,
            leg_seen_at: None,
            was_away: false,
            hit_going: None,
            may_have_started: false,
            ending: None,
            reports_mean_rest: false,
            moved_after_report: false,
            result: None,
            reads_moving: Confirmed::default(),
            moving: false,
            seen_moving: false,
            resting_since: None,
            on_home_switch: Streak::default(),
            motors_at: None,
            tried_blocked_at: None,
            inputs_at: None,
            outputs_at: None,
        }
    }

    pub const fn motor(&self) -> u8 {
        self.config.motor
    }

    pub fn is_on(&self, input: Option<u8>) -> bool {
        input.is_some_and(|input| self.inputs & bit(input) != 0)
    }

    fn was_on(&self, input: Option<u8>) -> bool {
        input.is_some_and(|input| self.inputs_seen & bit(input) != 0)
    }

    /// It stands on a limit switch that shares its input with the other, and this is the way off.
    pub fn is_way_off(&self, direction: Direction) -> bool {
        let input = self.config.limit(direction);
        input == self.config.limit(direction.opposite())
            && self.is_on(input)
            && self.hit_going == Some(direction.opposite())
    }

    pub fn on_limit(&self, direction: Direction) -> bool {
        self.is_on(self.config.limit(direction)) && !self.is_way_off(direction)
    }

    pub fn moving(&self) -> bool {
        self.moving || self.count.leg.is_some()
    }

    pub fn set_homing_for(&self, time: Duration) {
        let until = self.link.now() + time;
        self.link.shared(|controller: &mut ControllerImage| {
            controller.homing_until[usize::from(self.config.motor - 1)] = Some(until)
        });
    }

    /// A bit for each motor that was homing at most `ago`.
    fn homing(&self, ago: Duration) -> u8 {
        let now = self.link.now();
        self.link.shared(|controller: &mut ControllerImage| {
            controller
                .homing_until
                .iter()
                .zip(0..)
                .map(|(until, bit)| u8::from(until.is_some_and(|until| until + ago > now)) << bit)
                .sum()
        })
    }

    pub fn status_is_blocked(&self) -> bool {
        self.homing(Duration::ZERO) != 0
    }

    /// Unlike an endless run, homing ends by itself.
    fn status_is_blocked_for_a_while(&self) -> bool {
        let soon = self.link.now() + FOR_EVER / 2;
        self.status_is_blocked()
            && self.link.shared(|controller: &mut ControllerImage| {
                controller.homing_until.iter().all(|until| *until < Some(soon))
            })
    }

    /// Its leg should have ended long ago. While another motor homes, that cannot be seen.
    pub fn is_overdue(&self) -> bool {
        let moves_on = if self.status_is_blocked() {
            !self.status_is_blocked_for_a_while()
        } else {
            self.reads_moving.get() == Some(true)
        };
        moves_on && self.count.leg.as_ref().is_some_and(Leg::overdue)
    }

    /// Starts to follow a leg whose frame has just gone out. What was heard before it is not about it.
    pub fn begin(&mut self, mut leg: Leg, options: LegOptions) {
        self.listen();
        leg.waiting = options.start_input.is_some() && !self.is_on(options.start_input);
        self.may_have_started = false;
        self.count.leg = Some(leg);
        self.count.advance(self.link.now());
        (self.options, self.inputs_seen, self.result) = (options, self.inputs, None);
        (self.reads_moving, self.seen_moving, self.resting_since) = (Confirmed::default(), false, None);
        self.tried_blocked_at = None;
    }

    /// The controller has acknowledged a stop at once.
    pub fn has_stopped(&mut self) {
        self.set_homing_for(Duration::ZERO);
        (self.reads_moving, self.moving) = (Confirmed::certain(false), false);
        self.resting_since.get_or_insert(self.link.now());
    }

    /// Comes before a leg's frame, since its reports may overtake the answer. An ending that has come
    /// too late for its own leg is forgotten.
    pub fn expect_leg(&mut self, direction: Direction) {
        self.listen();
        self.approach = Some(direction).filter(|_| !self.is_on(self.config.limit(direction)));
        self.hit_going.take_if(|_| self.approach.is_some());
        (self.ending, self.was_away, self.moved_after_report) = (None, false, false);
    }

    /// After a silence nothing is known of the motor.
    pub async fn connect(&mut self) -> DriverResult {
        let is_first = self.outputs_at.is_none() && self.motors_at.is_none();
        self.count.give_up(&self.link);
        (self.reads_moving, self.moving, self.reports_mean_rest) = (Confirmed::default(), true, false);
        self.ask(Query::Inputs, Priority::MovingPoll).await?;
        // Two readings must agree. It may be homing, and then need not answer (addition 2).
        for _ in 0..2 {
            allow_no_reply(
                self.link
                    .send_once(
                        Request::new(Query::Motors.encode(), Priority::MovingPoll).expecting(Expect::Perhaps),
                    )
                    .await,
            )?;
            self.listen();
        }
        if is_first && self.moving {
            self.link.report(Report::PositionLost);
        }
        self.ask(Query::Outputs, Priority::MovingPoll).await
    }

    pub async fn ask(&mut self, query: Query, priority: Priority) -> DriverResult {
        self.link.send_with_retries(Request::new(query.encode(), priority)).await?;
        self.listen();
        Ok(())
    }

    pub async fn poll(&mut self, priority: Priority) -> DriverResult {
        let idle = priority == Priority::IdlePoll && !self.moving;
        let status_is_blocked = self.status_is_blocked();
        let tries_anyway = self.moving()
            && !self.options.homing
            && !self.link.within(TRY_BLOCKED_STATUS, self.tried_blocked_at);
        // The other motors' polls serve this one too. Less than a whole period, or its own last would count.
        let fresh = |at| idle && self.link.within(self.idle_poll * 3 / 4, at);
        let mut alive = fresh(if status_is_blocked { self.inputs_at } else { self.motors_at });
        if !alive && (!status_is_blocked || tries_anyway) {
            let wary = self.homing(WARY_FOR) != 0;
            let request = Request::new(Query::Motors.encode(), priority);
            // Once only: another motor may have started to home while this waited for the wire.
            let request = request.expecting(if wary { Expect::Perhaps } else { Expect::Answer });
            let tells_arrival = |frame: &[u8]| match Reply::decode(frame) {
                Some(Reply::Ended { motor, ending }) => motor == self.motor() && self.proves_arrival(ending),
                _ => false,
            };
            let reply = self.link.poll_unless(request, tells_arrival).await;
            alive = allow_no_reply(reply.clone())?;
            self.check_endless_run(reply.ok().flatten().and_then(|reply| Reply::decode(&reply)));
            self.tried_blocked_at = Some(self.link.now());
        }
        self.listen();
        if !alive || !self.link.within(REREAD_IO, self.inputs_at) {
            self.ask(Query::Inputs, priority).await?;
        }
        if idle && !self.link.within(REREAD_IO, self.outputs_at) {
            self.ask(Query::Outputs, priority).await?;
        }
        self.end_leg_if_over(priority).await?;
        self.publish();
        Ok(())
    }

    /// `c5` that begins to show rest during an endless run has been freed by a reset, and counts again.
    fn check_endless_run(&self, reply: Option<Reply>) {
        let now = self.link.now();
        let is_endless = self.count.leg.as_ref().is_some_and(|leg| leg.distance.is_none() && !leg.cut_short);
        if !is_endless || self.status_is_blocked_for_a_while() {
            return;
        }
        let rests =
            matches!(reply, Some(Reply::Motors { moving }) if u16::from(moving) & bit(self.motor()) == 0);
        self.link.shared(|controller: &mut ControllerImage| {
            if !*controller.lies_while_endless.get_or_insert(rests) && rests {
                // It is asked afresh, in case that silence was a lost frame.
                (controller.homing_until, controller.lies_while_endless) = ([Some(now); 6], None);
            }
        });
    }

    /// True if anything was heard.
    pub fn listen(&mut self) -> bool {
        let (now, mut heard) = (self.link.now(), false);
        self.count.advance(now);
        while let Some(frame) = self.link.take_unsolicited() {
            heard = true;
            match Reply::decode(&frame) {
                // An answer that shows every homing motor as moving has been processed after all.
                Some(Reply::Motors { moving }) if self.homing(Duration::ZERO) & !moving == 0 => {
                    self.motors_at = Some(now);
                    let is_moving = u16::from(moving) & bit(self.config.motor) != 0;
                    self.reads_moving.note(is_moving);
                    self.may_have_started |= is_moving;
                    self.moved_after_report |= is_moving && self.ending.is_some();
                    self.reports_mean_rest &= !is_moving || self.count.leg.is_some();
                    if let Some(is_moving) = self.reads_moving.get() {
                        self.moving = is_moving;
                        self.count.observe(is_moving, &self.link);
                        self.count.leg.iter_mut().filter(|_| is_moving).for_each(|leg| leg.seen_running(now));
                    }
                    self.seen_moving |= self.reads_moving.get() == Some(true);
                    self.resting_since =
                        (self.reads_moving.get() == Some(false)).then(|| self.resting_since.unwrap_or(now));
                }
                Some(Reply::Inputs { bits, asked }) => {
                    // The report of a change that shows none follows one that was lost.
                    self.may_have_started |= !asked && bits == self.inputs;
                    (self.inputs, self.inputs_at) = (bits, Some(now));
                    self.inputs_seen |= bits;
                }
                Some(Reply::Outputs { bits }) => (self.outputs, self.outputs_at) = (bits, Some(now)),
                Some(Reply::Output { .. }) => self.outputs_at = None,
                Some(Reply::Ended { motor, ending }) if motor == self.config.motor => {
                    self.ending = Some(ending)
                }
                Some(Reply::Acknowledged { target: ALL_MOTORS, command: 0x09 }) => {
                    if let Some(leg) = &mut self.count.leg {
                        leg.confirmed = true;
                    }
                }
                _ => {}
            }
        }
        let started = self.was_on(self.options.start_input) || self.seen_moving;
        if heard
            && now > std::mem::replace(&mut self.heard_at, now) + MAY_RESTART_IN
            && self.link.has_missed_reply()
            && self.link.is_connected()
        {
            self.was_away = true;
            self.link.report(Report::Estimated(Uncertainty::default()));
        }
        if self.count.leg.is_some() {
            self.leg_seen_at = Some(now);
        }
        // A switch may bounce, or come on with the last step.
        if self.link.within(REREAD_IO, self.leg_seen_at) {
            self.hit_going =
                self.approach.filter(|way| self.is_on(self.config.limit(*way))).or(self.hit_going);
        }
        self.may_have_started |= self.options.start_input.is_some() && self.status_is_blocked();
        if let Some(leg) = &mut self.count.leg {
            leg.confirmed |= self.seen_moving || self.ending.is_some();
            if leg.waiting && started {
                (leg.waiting, self.reads_moving, self.resting_since) = (false, Confirmed::default(), None);
            }
        }
        heard
    }

    pub fn publish(&self) {
        self.link.publish(Sample {
            limit_forward: self.on_limit(Direction::Forward),
            limit_reverse: self.on_limit(Direction::Reverse),
            inputs: self.inputs,
            outputs: self.outputs,
            outputs_known: if self.outputs_at.is_some() {
                !self.outputs_with(OutputTrigger::may_switch)
            } else {
                0
            },
            ..self.count.sample(self.moving)
        });
    }

    /// The limit switch ahead, where the controller has not been told to heed it.
    pub fn unheeded_limit(&self) -> Option<Direction> {
        let leg = self.count.leg.as_ref()?;
        let limit = self.config.limit(leg.direction);
        let unheeded =
            leg.distance.is_none() || self.options.stop_input.is_some_and(|input| Some(input) != limit);
        let is_home = self.options.homing && limit == self.config.wiring.home;
        (unheeded && !is_home && !self.options.past_limit && self.is_on(limit)).then_some(leg.direction)
    }
}
