//! The state of one axis, and how an admitted command changes it.

use std::{collections::BTreeMap, mem, sync::Arc, time::Instant};

use super::{
    Adjustment, AxisCounters, Brake, Client, CommandCode, CommandError, Direction, ENDLESS, Failure, Fault,
    Grouping, HardStop, Instruction, Legs, Move, Order, OrderId, Outcome, Plan, Profile, Purpose, Refusal,
    Rpm, RpmPerSecond, Sample, Scale, Settings, Start, Steps, StopOrder, TaughtPresets, Teaching, Ticket,
    limits::VisitedRange,
    record::RecordState,
    reference::{Reach, Reference},
    supervisor::{Allowance, Supervisor},
};

/// Parameter and output writes that may wait for one drive.
pub(super) const MAX_ADJUSTMENTS: usize = 32;
/// Commands that may wait for the same end. Beyond it the second oldest is aborted.
pub(super) const MAX_TICKETS: usize = 64;
const MAX_REFUSALS_KEPT: usize = 16;

#[derive(Debug)]
pub struct Axis {
    pub settings: Arc<Settings>,
    pub(super) simulated: bool,
    pub(super) scale: Scale,
    pub(super) sample: Sample,
    pub(super) sampled_at: Option<Instant>,
    pub(super) parameters: BTreeMap<u8, i32>,
    pub(super) online: bool,
    pub(super) was_lost: bool,
    pub(super) enabled: bool,
    pub(super) reference: Reference,
    pub(super) reach: Reach,
    pub(super) hard_stop: Option<HardStop>,
    /// `None` while the axis has a reference, or lacks one of the soft limits.
    pub(super) visited: Option<VisitedRange>,
    /// Its record is still being read, so its position cannot be restored yet.
    pub(super) awaits_record: bool,
    /// The reading by which the record is judged.
    pub(super) first_sample: Option<Sample>,
    /// When the drive has taken the motion under way, if it was at rest until then.
    pub(super) motion_started_at: Option<Instant>,
    /// `None` where no records are kept.
    pub(super) record_state: Option<RecordState>,
    pub(super) fault: Option<Fault>,
    /// Unrounded, so that relative moves do not add up their rounding. On a modulo axis, within the lap.
    pub(super) target: Option<f64>,
    pub(super) arrived: bool,
    /// Of the last move.
    pub(super) purpose: Purpose,
    pub(super) taught: TaughtPresets,
    pub(super) teachings: Vec<Teaching>,
    pub(super) owner: Option<Client>,
    /// Counts each new owner, from 1.
    ownership: u16,
    pub(super) task: Task,
    /// Of the order that the task waits for.
    pub(super) order_id: OrderId,
    last_order_id: OrderId,
    /// The commands that end with the task.
    pub(super) tickets: Vec<Ticket>,
    pub(super) adjustments: Vec<PendingAdjustment>,
    pub(super) last: Option<Ticket>,
    /// What has been refused since the last request that was accepted.
    refused: Vec<(Client, String, CommandError)>,
    pub(super) supervisor: Supervisor,
    /// Only tests turn it off, to see the first line of defence alone.
    pub(crate) supervised: bool,
    pub(super) heartbeat: u16,
    pub(super) counters: AxisCounters,
    pub(super) outbox: Vec<Instruction>,
    pub(super) events: Vec<Event>,
}

#[derive(Debug)]
pub(super) struct PendingAdjustment {
    pub order_id: OrderId,
    pub adjustment: Adjustment,
    pub ticket: Ticket,
}

#[derive(Debug)]
pub(super) enum Task {
    Idle,
    Enable,
    Save,
    /// It has no order yet, but takes no other command, and a stop ends the wait.
    AwaitHoming,
    Motion(Motion),
    Stop {
        stop_order: StopOrder,
        from_motion: bool,
        overdue: bool,
    },
}

impl Task {
    /// The driver has nothing to do.
    pub const fn is_idle(&self) -> bool {
        matches!(self, Self::Idle | Self::AwaitHoming)
    }
}

#[derive(Debug)]
pub(super) struct Motion {
    pub kind: MotionKind,
    /// Where it ends, or turns back. A run to a far soft limit takes several orders.
    pub goal: Option<Move>,
    pub comes_back_to: Option<Steps>,
    /// Of a run with no goal.
    pub run: Option<(Direction, Rpm)>,
    /// 0 for homing, which nothing replaces.
    pub ramp: RpmPerSecond,
    /// Set once a grouped move is prepared: how it can be started.
    pub armed: Option<Grouping>,
    /// The gateway has stalled since it began, so no further order may follow.
    pub predates_stall: bool,
    /// It has a start input, and the motor has not been seen to turn.
    pub awaits_input: bool,
}

impl Motion {
    pub fn new(kind: MotionKind, legs: Option<Legs>) -> Self {
        let (goal, comes_back_to) = (legs.map(|legs| legs.first), legs.and_then(|legs| legs.comes_back_to));
        let ramp = goal.map(|goal| goal.profile.acceleration).unwrap_or_default();
        let awaits_input = goal.is_some_and(|goal| goal.start_input.is_some());
        Self { kind, goal, comes_back_to, run: None, ramp, armed: None, predates_stall: false, awaits_input }
    }

    pub fn end(&self) -> Option<Steps> {
        self.comes_back_to.or(self.goal.map(|goal| goal.target))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum MotionKind {
    Homing,
    Discrete,
    Continuous,
}

/// A change worth telling people about.
#[derive(Clone, Debug)]
pub enum Event {
    Online,
    Offline,
    Restarted,
    FoundMoving,
    ReturnsAtPowerUp,
    /// The members before it in its group have homed.
    TurnToHome,
    /// It has the position that the last gateway left on record, or why not.
    Restored,
    NotRestored(String),
    /// It needs no homing, and has no record.
    CountsAfresh,
    FaultRaised(Fault),
    FaultCleared(Fault),
    Owner(Option<Client>),
    Accepted(Ticket),
    Ended(Ticket),
}

impl Fault {
    pub(super) fn as_refusal(self) -> Refusal {
        CommandError::Fault.because(format!("{self}: {}", self.meaning()))
    }
}

impl Axis {
    pub fn new(settings: Arc<Settings>, simulated: bool) -> Self {
        Self {
            // No position is shown or used before the driver has reported the true resolution.
            scale: settings.scale(settings.capabilities.steps_per_rev.unwrap_or(1.0)),
            settings,
            simulated,
            sample: Sample::default(),
            sampled_at: None,
            parameters: BTreeMap::new(),
            online: false,
            was_lost: false,
            enabled: false,
            reference: Reference::Awaited,
            reach: Reach::Rests,
            hard_stop: None,
            visited: None,
            awaits_record: false,
            first_sample: None,
            motion_started_at: None,
            record_state: None,
            fault: None,
            target: None,
            arrived: false,
            taught: BTreeMap::new(),
            teachings: Vec::new(),
            purpose: Purpose::default(),
            owner: None,
            ownership: 0,
            task: Task::Idle,
            order_id: OrderId::default(),
            last_order_id: OrderId::default(),
            tickets: Vec::new(),
            adjustments: Vec::new(),
            last: None,
            refused: Vec::new(),
            supervisor: Supervisor::default(),
            supervised: true,
            heartbeat: 0,
            counters: AxisCounters::default(),
            outbox: Vec::new(),
            events: Vec::new(),
        }
    }

    /// Carries out a plan that was made in the present state.
    pub fn start(&mut self, plan: Plan, ticket: Ticket) {
        if ticket.code().is_some() {
            self.last = Some(ticket.clone());
        } else if plan == Plan::Nothing {
            // A PLC may rewrite its parameters every scan; that is not worth logging.
            return ticket.set(Outcome::Done);
        }
        self.refused.clear();
        self.events.push(Event::Accepted(ticket.clone()));
        match plan {
            Plan::Nothing => return self.end(ticket, Outcome::Done),
            Plan::Stay { target, purpose } => {
                self.arrive(target);
                self.purpose = purpose;
                return self.end(ticket, Outcome::Done);
            }
            Plan::Teach { number, position } => return self.start_teaching(number, position, ticket),
            Plan::SetPosition(position) => {
                self.hard_stop = self.shift_hard_stop(self.sample.position, position);
                self.set_position(self.sample.position, position, self.reference.home_count());
                return self.end_on_record(ticket);
            }
            Plan::Adjustment(adjustment) => {
                let order_id = self.next_order_id();
                if let Adjustment::Speed(speed) = adjustment {
                    self.end_adjustments(Adjustment::is_speed, &Outcome::Aborted);
                    self.outbox
                        .retain(|each| !matches!(each, Instruction::Adjustment(_, Adjustment::Speed(_))));
                    self.supervisor.change_speed(order_id, speed.steps_per_second(self.scale.steps_per_rev));
                }
                self.outbox.push(Instruction::Adjustment(order_id, adjustment));
                return self.adjustments.push(PendingAdjustment { order_id, adjustment, ticket });
            }
            Plan::Enable if matches!(self.task, Task::Enable) => {}
            Plan::Enable => {
                self.order(Task::Enable, Order::Enable { parameters: self.settings.parameters.clone() })
            }
            Plan::Save => self.order(Task::Save, Order::Save),
            Plan::Stop(stop_order) => self.order_stop(stop_order),
            Plan::Home(speed) => self.start_homing(speed),
            Plan::AwaitHoming => self.await_homing(&ticket),
            Plan::Run(direction, profile) => {
                let run = Motion {
                    run: Some((direction, profile.speed)),
                    ramp: profile.acceleration,
                    ..Motion::new(MotionKind::Continuous, None)
                };
                self.start_motion(run, Order::Run(direction, profile))
            }
            Plan::Move { target, purpose, legs } => {
                let kind = if legs.first.is_run { MotionKind::Continuous } else { MotionKind::Discrete };
                self.start_motion(Motion::new(kind, Some(legs)), Order::Move(self.leg(legs.first)));
                (self.target, self.purpose) = (Some(target), purpose);
            }
        }
        self.join(ticket);
    }

    pub fn refuse(&mut self, ticket: Ticket, refusal: Refusal) {
        // A PLC may write the same parameter or output every scan; its refusal is logged once.
        let key = (ticket.client().clone(), ticket.what().to_owned(), refusal.error);
        let is_repeat = |(client, what, error): &(Client, String, CommandError)| {
            client.is_same_owner(&key.0) && *what == key.1 && *error == key.2
        };
        if ticket.code().is_none() && self.refused.iter().any(is_repeat) {
            return ticket.set(refusal.into());
        }
        self.refused.truncate(MAX_REFUSALS_KEPT - 1);
        self.refused.insert(0, key);
        self.end(ticket, refusal.into());
    }

    pub fn set_owner(&mut self, owner: Option<&Client>) {
        if owner.is_some() != self.owner.is_some() {
            self.events.push(Event::Owner(owner.cloned()));
            self.ownership = if owner.is_some() { self.ownership % u16::MAX + 1 } else { self.ownership };
            self.owner = owner.cloned();
        }
    }

    /// 0 unless it is the owner. A change tells it that it has not been so all along.
    pub fn ownership_of(&self, client: &Client) -> u16 {
        if self.owner().is_some_and(|owner| owner.is_same_owner(client)) { self.ownership } else { 0 }
    }

    pub const fn owner(&self) -> Option<&Client> {
        self.owner.as_ref()
    }

    pub fn raise_watchdog_fault(&mut self) {
        self.raise(Fault::Watchdog, Brake::Ramp);
    }

    pub const fn is_saving(&self) -> bool {
        matches!(self.task, Task::Save)
    }

    /// Another motor is about to start, which must neither wait for a flash nor run while it is written.
    pub fn give_up_saving(&mut self) {
        if self.is_saving() {
            self.end_waiting(&CommandError::Busy.because("another motor has started").into());
            self.order_stop(StopOrder::default());
        }
    }

    /// Ends its command with this error, since another member of its group has failed. A stop must follow.
    pub fn fail_with_group(&mut self, refusal: Refusal) {
        self.end_waiting(&refusal.into());
    }

    pub const fn has_motion_command(&self) -> bool {
        matches!(self.task, Task::Motion(_) | Task::AwaitHoming)
    }

    /// True if the motion under way has no end of its own: a run, or a move that waits for its start input.
    pub fn is_motion_open_ended(&self) -> bool {
        matches!(&self.task, Task::Motion(motion) if motion.kind == MotionKind::Continuous || motion.awaits_input)
    }

    /// The parameter and value that the adjustment `order_id` writes, if it writes one.
    pub fn find_parameter_write(&self, order_id: OrderId) -> Option<(u8, i32)> {
        match self.adjustments.iter().find(|each| each.order_id == order_id)?.adjustment {
            Adjustment::Parameter { index, value } => Some((index, value)),
            _ => None,
        }
    }

    /// The gateway has stalled. What runs goes on, but nothing that was asked for until now starts.
    pub fn stalled(&mut self) {
        if let Task::Motion(motion) = &mut self.task {
            motion.predates_stall = true;
        } else if self.awaits_homing() {
            self.order_failed(Failure::STALE);
        }
        self.outbox.push(Instruction::Stale(self.last_order_id));
    }

    /// True if `code` is a stop or `Disable` that has work to do for which none of `earlier` waits.
    pub fn needs_repeated(&self, code: CommandCode, earlier: &[Ticket]) -> bool {
        let is_waiting = |stop: &Ticket| self.tickets.iter().any(|ticket| ticket.id() == stop.id());
        let has_work = match code {
            CommandCode::Stop | CommandCode::QuickStop => {
                self.has_motion_command() || matches!(self.task, Task::Stop { from_motion: true, .. })
            }
            CommandCode::Disable => self.enabled || matches!(self.task, Task::Enable),
            _ => false,
        };
        self.online && has_work && !earlier.iter().any(is_waiting)
    }

    pub fn beat(&mut self, beats: u16) {
        self.heartbeat = self.heartbeat.wrapping_add(beats);
    }

    /// For a grouped move that is prepared: how it can be started.
    pub fn armed(&self) -> Option<Grouping> {
        match &self.task {
            Task::Motion(motion) => motion.armed,
            _ => None,
        }
    }

    pub fn go(&mut self, start: Start) {
        self.outbox.push(Instruction::Go(start));
    }

    pub fn has_instructions(&self) -> bool {
        self.outbox.iter().any(Instruction::only_calls_off)
            || !(self.outbox.is_empty() || self.waits_for_record())
    }

    pub fn take_instructions(&mut self) -> Vec<Instruction> {
        if self.outbox.is_empty() || !self.waits_for_record() {
            return mem::take(&mut self.outbox);
        }
        // The driver may be in the middle of an older order.
        self.outbox.extract_if(.., |each| each.only_calls_off()).collect()
    }

    pub fn take_events(&mut self) -> Vec<Event> {
        mem::take(&mut self.events)
    }

    /// As much of a move as the drive takes at once.
    pub(super) fn leg(&self, order: Move) -> Move {
        let (here, longest) = (self.sample.position, self.settings.capabilities.max_distance);
        Move { target: order.target.clamp(here - longest, here + longest), ..order }
    }

    pub(super) fn start_motion(&mut self, motion: Motion, order: Order) {
        // A `Home` that only waits for its record must not end in the middle of this motion.
        self.stop_waiting_if_safe();
        self.motion_started_at.take_if(|_| !self.sample.moving);
        self.end_task(Outcome::Aborted);
        self.arrived = false;
        self.target = None;
        self.counters.moves += 1;
        self.order(Task::Motion(motion), order);
    }

    pub(super) fn order_stop(&mut self, wanted: StopOrder) {
        if wanted.calls_off_outputs() {
            let waits =
                |adjustment: &Adjustment| matches!(adjustment, Adjustment::Outputs { when: Some(_), .. });
            for PendingAdjustment { order_id, .. } in
                self.adjustments.iter().filter(|each| waits(&each.adjustment))
            {
                self.outbox.push(Instruction::Withdraw(*order_id));
                // Its frame may be on the wire already.
                self.sample.outputs_known = 0;
            }
            self.end_adjustments(waits, &Outcome::Aborted);
        }
        let (stop_order, from_motion, overdue) = match self.task {
            // Ordering it afresh would keep the driver from ever looking for rest.
            Task::Stop { stop_order, .. } if stop_order.covers(wanted) => {
                return;
            }
            Task::Stop { stop_order, from_motion, .. } => (stop_order.and(wanted), from_motion, false),
            _ => {
                let from_motion = self.in_motion();
                self.end_task(Outcome::Aborted);
                (wanted, from_motion, false)
            }
        };
        self.order(Task::Stop { stop_order, from_motion, overdue }, Order::Stop(stop_order));
    }

    /// Latches a fault, unless an earlier one is, and stops.
    pub(super) fn raise(&mut self, fault: Fault, brake: Brake) {
        if self.fault.is_none() {
            self.latch(fault);
        }
        let refusal = match fault {
            Fault::LimitPositive | Fault::LimitNegative => CommandError::LimitSwitch.because(fault.meaning()),
            _ => fault.as_refusal(),
        };
        let moving = self.in_motion();
        if let Task::Stop { stop_order, .. } = &mut self.task {
            // A Reset under way was meant for an earlier fault.
            stop_order.reset_fault = false;
            self.end_tickets(|ticket| ticket.code() == Some(CommandCode::Reset), &refusal.into());
        } else {
            self.end_waiting(&refusal.into());
        }
        self.order_stop(StopOrder::with(if moving { brake } else { Brake::IfMoving }));
    }

    pub(super) fn latch(&mut self, fault: Fault) {
        if self.fault.replace(fault) != Some(fault) {
            self.counters.faults += 1;
            self.events.push(Event::FaultRaised(fault));
        }
    }

    pub(super) fn arrive(&mut self, target: f64) {
        (self.target, self.arrived) = (Some(target), true);
    }

    pub(super) fn order(&mut self, task: Task, order: Order) {
        self.task = task;
        self.order_id = self.next_order_id();
        self.supervise(&order);
        let here = self.sample.position;
        self.reach = match order {
            Order::Move(Move { target, .. }) => self.reach.and(here).and(target),
            Order::Run(direction, _) => self.reach.and(here).and(Steps(ENDLESS.0 * direction.sign())),
            Order::Home(_) => Reach::Homing,
            Order::Stop(_) | Order::Enable { .. } | Order::Save => self.reach,
        };
        // Only the newest order counts, and it drops the speed changes meant for the last.
        self.outbox.retain(|each| match each {
            Instruction::Adjustment(_, adjustment) => !adjustment.is_speed(),
            Instruction::Stale(_) | Instruction::Withdraw(_) => true,
            Instruction::Order(..) | Instruction::Go(_) => false,
        });
        self.outbox.push(Instruction::Order(self.order_id, order));
    }

    fn supervise(&mut self, order: &Order) {
        let rate = |rpm: f64| Rpm(rpm).steps_per_second(self.scale.steps_per_rev);
        // Half of what it is told, for a drive that rounds off its ramp.
        let ramp = |profile: Profile| {
            rate(self.settings.capabilities.gentlest_ramp.map_or(profile.acceleration.0 / 2.0, |ramp| ramp.0))
        };
        let allowance = match *order {
            Order::Move(Move { target, profile, .. }) => {
                Allowance::to(target, rate(profile.speed.0), ramp(profile))
            }
            Order::Run(direction, profile) => {
                Allowance::along(direction, rate(profile.speed.0), ramp(profile))
            }
            // The drive chooses the way, and its counter jumps.
            Order::Home(_) => return self.supervisor.look_away(),
            Order::Stop(_) => return self.supervisor.stop(),
            Order::Enable { .. } | Order::Save => return,
        };
        // A motion that it has not watched has no permit, and would trip it.
        if !self.supervisor.is_watching()
            && !self.sample.moving
            && let Some(seen_at) = self.sampled_at
        {
            self.supervisor.rests_at(self.sample.position, seen_at);
        }
        self.supervisor.allow(self.order_id, allowance);
    }

    fn next_order_id(&mut self) -> OrderId {
        self.last_order_id.0 += 1;
        self.last_order_id
    }

    pub(super) fn join(&mut self, ticket: Ticket) {
        if self.tickets.len() >= MAX_TICKETS {
            let superseded = self.tickets.remove(1);
            self.end(superseded, Outcome::Aborted);
        }
        self.tickets.push(ticket);
    }

    pub(super) fn end(&mut self, ticket: Ticket, outcome: Outcome) {
        ticket.set(outcome);
        self.events.push(Event::Ended(ticket));
    }

    pub(super) fn end_tickets(&mut self, which: impl Fn(&Ticket) -> bool, outcome: &Outcome) {
        for ticket in self.tickets.extract_if(.., |ticket| which(ticket)).collect::<Vec<_>>() {
            self.end(ticket, outcome.clone());
        }
    }

    pub(super) fn end_adjustments(&mut self, which: impl Fn(&Adjustment) -> bool, outcome: &Outcome) {
        for PendingAdjustment { ticket, .. } in
            self.adjustments.extract_if(.., |each| which(&each.adjustment)).collect::<Vec<_>>()
        {
            self.end(ticket, outcome.clone());
        }
    }

    /// Ends the commands that wait for the task, but not the task.
    pub(super) fn end_waiting(&mut self, outcome: &Outcome) {
        self.end_tickets(|_| true, outcome);
        self.end_adjustments(Adjustment::is_speed, outcome);
    }

    pub(super) fn end_task(&mut self, outcome: Outcome) {
        self.end_waiting(&outcome);
        self.task = Task::Idle;
    }
}
