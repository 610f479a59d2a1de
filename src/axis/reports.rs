//! How what the driver reports changes an axis.

use std::time::Instant;

use super::{
    Adjustment, Axis, Brake, CommandCode, CommandError, CounterAfterRestart, Direction, End, Event, Failure,
    Fault, Instruction, Legs, Order, OrderId, Outcome, Refusal, Report, Sample, StopOrder, Uncertainty,
    machine::{Motion, MotionKind, PendingAdjustment, Task},
    reference::{Reach, Reference},
};

impl Axis {
    pub fn apply_report(&mut self, report: Report, now: Instant) {
        let casts_doubt = matches!(
            report,
            Report::Lost
                | Report::Restarted(_)
                | Report::MayHaveRestarted
                | Report::CounterInDoubt(_)
                | Report::Estimated(_)
        );
        if casts_doubt && self.reference == Reference::Awaited && self.first_sample.is_some() {
            // The record, which is still being read, says nothing of what has happened since the first reading.
            self.lose_position();
        }
        match report {
            Report::Sample(sample) => self.sampled(sample, now),
            Report::StepsPerRev(steps) => self.scale.steps_per_rev = steps,
            Report::Parameter { index, value } => {
                let rescales =
                    self.settings.capabilities.parameter(index).map_or(0, |parameter| parameter.rescales);
                if self.parameters.insert(index, value).is_some_and(|old| (old ^ value) & rescales != 0) {
                    self.lose_position();
                }
            }
            Report::Lost => self.lost(),
            Report::Restarted(counter) => self.restarted(counter),
            Report::MayHaveRestarted => self.reference = self.reference.inherited(),
            Report::CounterInDoubt(count) => self.counter_in_doubt(count),
            Report::Estimated(uncertainty) => self.widen_uncertainty(uncertainty),
            Report::PositionLost => self.lose_position(),
            Report::Released => {
                self.enabled = false;
                self.raise(Fault::HomingFailed, Brake::Quick);
            }
            Report::Armed { order_id, grouping } => {
                if order_id == self.order_id
                    && let Task::Motion(motion) = &mut self.task
                {
                    motion.armed = Some(grouping);
                }
            }
            Report::Taken(order_id) => self.taken(order_id, now),
            Report::Overdue(order_id) if order_id == self.order_id => self.overdue(),
            Report::Overdue(_) => {}
            Report::Ended(order_id, result) if order_id == self.order_id => self.order_ended(result),
            // A newer move counts on the drive having the one that it replaces.
            Report::Ended(_, Err(failure))
                if failure != Failure::Interrupted && matches!(self.task, Task::Motion(_)) =>
            {
                self.order_failed(failure)
            }
            Report::Ended(..) => {}
            Report::AdjustmentEnded(order_id, result) => self.adjustment_ended(order_id, result, now),
        }
    }

    fn taken(&mut self, order_id: OrderId, now: Instant) {
        self.supervisor.delivered(order_id, now);
        // Whoever waits for these wants their effect, not only their arrival.
        let slow = |code| matches!(code, Some(CommandCode::Disable | CommandCode::Reset));
        if order_id == self.order_id {
            self.motion_started_at.get_or_insert(now);
            self.tickets
                .iter()
                .filter(|ticket| !slow(ticket.code()))
                .for_each(|ticket| ticket.set(Outcome::Taken));
        }
    }

    fn sampled(&mut self, sample: Sample, now: Instant) {
        if let Task::Motion(motion) = &mut self.task {
            motion.awaits_input &= sample.speed.0 == 0.0;
        }
        if let Some(before) = self.sampled_at.filter(|_| self.online && self.in_motion()) {
            if !matches!(self.task, Task::Motion(Motion { awaits_input: true, .. })) {
                // The reading before a move can be a whole idle poll interval older than its start.
                let start = if self.sample.moving {
                    before
                } else {
                    before.max(self.motion_started_at.unwrap_or(now))
                };
                self.counters.seconds_in_motion += now.saturating_duration_since(start).as_secs_f64();
            }
            // The drive's counter jumps when it finds its reference.
            if !matches!(self.task, Task::Motion(Motion { kind: MotionKind::Homing, .. })) {
                self.counters.travel +=
                    sample.position.apart(self.sample.position).0 as f64 * self.scale.step();
            }
        }
        let alarm_is_new = sample.alarm != self.sample.alarm;
        let returned = !self.online;
        let previous = self
            .sampled_at
            .filter(|_| self.online)
            .map(|at| (self.sample, now.saturating_duration_since(at)));
        (self.sample, self.sampled_at, self.online) = (sample, Some(now), true);
        if returned {
            self.events.push(Event::Online);
            self.events.extend(sample.returns_at_power_up.then_some(Event::ReturnsAtPowerUp));
        }
        self.first_sample.get_or_insert(sample);
        self.restore_if_ready();
        self.follow_reach();
        self.update_visited_range(previous);
        if let Some(alarm) = sample.alarm.filter(|_| alarm_is_new || self.fault.is_none()) {
            self.raise(self.in_own_direction(alarm), Brake::Quick);
        }
        let is_idle = self.task.is_idle();
        let runs_away = sample.moving && is_idle && self.enabled && !self.settings.capabilities.yields;
        if !self.is_as_commanded(runs_away, now) {
            self.supervisor.look_away();
            self.deviated();
            self.raise(Fault::UnexpectedMotion, Brake::Quick);
        } else if runs_away || (sample.moving && is_idle && returned) {
            self.events.push(Event::FoundMoving);
            self.deviated();
            self.order_stop(StopOrder::with(Brake::Ramp));
        }
    }

    fn deviated(&mut self) {
        self.arrived = false;
        if self.reach != Reach::Homing {
            self.reach = Reach::ANYWHERE;
        }
    }

    /// Shows the newest sample to the supervisor.
    fn is_as_commanded(&mut self, runs_away: bool, now: Instant) -> bool {
        let Sample { position, limp, .. } = self.sample;
        if !self.supervised || !self.settings.capabilities.measures_position {
            self.supervisor.look_away();
            return true;
        }
        if !self.enabled || (!self.supervisor.is_watching() && self.task.is_idle()) {
            self.supervisor.rests_at(position, now);
        } else if limp && self.supervisor.is_watching() {
            self.supervisor.starts_from(position, now);
        }
        self.supervisor.approves(position, self.slack(), now) && !runs_away
    }

    fn lost(&mut self) {
        let was_moving = self.in_motion();
        // It counts as moving until it is read at rest, also if no reading has shown the motion.
        (self.online, self.was_lost, self.sample.moving) = (false, true, was_moving);
        self.events.push(Event::Offline);
        if self.enabled {
            self.latch(Fault::LinkLost);
        }
        self.enabled = false;
        if !self.settings.capabilities.measures_position {
            // Nothing would show that it has restarted meanwhile, and let go of its load.
            self.widen_uncertainty(Uncertainty::default());
        }
        let offline = CommandError::Offline.into();
        self.end_adjustments(|_| true, &offline);
        // A stop that the driver has not tried yet still goes out; nothing else does.
        let untried = matches!(self.task, Task::Stop { .. }) && self.has_instructions();
        self.outbox.retain(|each| matches!(each, Instruction::Order(_, Order::Stop(_))));
        if untried {
            return;
        }
        self.end_task(offline);
        if was_moving {
            // The drive may hear us although we do not hear it.
            self.order_stop(StopOrder::with(Brake::Quick));
        }
    }

    fn restarted(&mut self, counter: CounterAfterRestart) {
        self.events.push(Event::Restarted);
        self.counter_restarted(counter);
        let in_use = self.enabled || self.fault == Some(Fault::LinkLost) || matches!(self.task, Task::Enable);
        self.enabled = false;
        if in_use {
            self.latch(Fault::DriveRestarted);
            self.raise(Fault::DriveRestarted, Brake::Quick);
        }
    }

    fn overdue(&mut self) {
        if let Task::Stop { stop_order, overdue, .. } = &mut self.task {
            (stop_order.reset_fault, *overdue) = (false, true);
            self.enabled &= !stop_order.torque_off;
            if self.fault.is_none() {
                self.latch(Fault::MotionTimeout);
            }
            self.end_waiting(&Fault::MotionTimeout.as_refusal().into());
        }
    }

    fn order_ended(&mut self, result: Result<End, Failure>) {
        let end = match result {
            Ok(end) => end,
            Err(failure) => return self.order_failed(failure),
        };
        if let Some(seen_at) = self.sampled_at {
            self.supervisor.rests_at(self.sample.position, seen_at);
        }
        match self.task {
            Task::AwaitHoming => return,
            Task::Idle | Task::Save => {}
            Task::Enable => self.enabled = true,
            Task::Stop { stop_order, .. } => self.stopped(stop_order),
            Task::Motion(Motion { kind, goal, comes_back_to, predates_stall, .. }) => {
                let (here, window) = (self.sample.position, self.settings.window(&self.scale));
                let is_far = |legs: &Legs| legs.first.target.apart(here) > window;
                let next = match (end, goal.zip(comes_back_to)) {
                    (End::Homed { home_count: reference, direction, speed }, _) => {
                        self.set_position(reference, self.settings.home_position, Some(reference));
                        self.hard_stop = self.find_hard_stop(self.settings.home_position, direction);
                        self.backoff(direction, speed).filter(is_far)
                    }
                    (End::Done, Some((first, target))) => {
                        Some(Legs::single(self.plain_move(target, first.profile)))
                    }
                    (End::Done, None) if kind == MotionKind::Continuous => {
                        goal.map(Legs::single).filter(is_far)
                    }
                    (End::Done | End::Early, _) => None,
                };
                match next {
                    Some(_) if predates_stall => return self.order_failed(Failure::STALE),
                    Some(next) => return self.go_on(kind, next),
                    None => self.arrived = end != End::Early,
                }
                if kind == MotionKind::Homing {
                    std::mem::take(&mut self.tickets)
                        .into_iter()
                        .for_each(|ticket| self.end_on_record(ticket));
                }
            }
        }
        self.end_task(Outcome::Done);
        self.follow_reach();
    }

    /// Orders the next leg of a motion.
    fn go_on(&mut self, kind: MotionKind, mut legs: Legs) {
        // A change of speed that has not reached the drive is for this one.
        for PendingAdjustment { adjustment, ticket, .. } in
            self.adjustments.extract_if(.., |each| each.adjustment.is_speed()).collect::<Vec<_>>()
        {
            if let Adjustment::Speed(speed) = adjustment {
                legs.first.profile.speed = speed;
            }
            self.join(ticket);
        }
        self.order(Task::Motion(Motion::new(kind, Some(legs))), Order::Move(self.leg(legs.first)));
    }

    fn stopped(&mut self, stop_order: StopOrder) {
        self.enabled &= !stop_order.torque_off;
        if !stop_order.reset_fault {
            return;
        }
        if let Some(alarm) = self.sample.alarm {
            let refusal = self.in_own_direction(alarm).as_refusal();
            self.end_tickets(|ticket| ticket.code() == Some(CommandCode::Reset), &refusal.into());
        } else if let Some(fault) = self.fault.take() {
            self.events.push(Event::FaultCleared(fault));
        }
    }

    pub(super) fn order_failed(&mut self, failure: Failure) {
        match (&self.task, failure) {
            (Task::Idle, _) => {}
            (Task::Stop { stop_order, .. }, _) => {
                // It is disabled even if the drive could not be told.
                self.enabled &= !stop_order.torque_off;
                self.end_task(outcome_of(failure));
            }
            (_, Failure::Fault(fault)) => self.raise(self.in_own_direction(fault), Brake::Quick),
            (_, Failure::WrongWay(direction)) => {
                self.end_waiting(&self.wrong_way(direction).into());
                self.raise(Fault::HomingFailed, Brake::Quick);
            }
            (Task::Motion(_), _) => {
                // It may have started, or an earlier move may still be under way.
                self.end_waiting(&outcome_of(failure));
                self.order_stop(StopOrder::with(Brake::Ramp));
            }
            (Task::Enable | Task::Save | Task::AwaitHoming, _) => self.end_task(outcome_of(failure)),
        }
    }

    fn adjustment_ended(&mut self, order_id: OrderId, result: Result<(), Failure>, now: Instant) {
        let Some(at) = self.adjustments.iter().position(|each| each.order_id == order_id) else { return };
        let PendingAdjustment { adjustment, ticket, .. } = self.adjustments.remove(at);
        match (adjustment, result, &mut self.task) {
            (Adjustment::Speed(speed), Ok(_), Task::Motion(motion)) => {
                if let Some(goal) = &mut motion.goal {
                    goal.profile.speed = speed;
                }
                motion.run = motion.run.map(|(direction, _)| (direction, speed));
                self.supervisor.delivered(order_id, now);
                ticket.set(Outcome::Taken);
                self.join(ticket);
            }
            (_, Ok(_), _) => self.end(ticket, Outcome::Done),
            (_, Err(failure), _) => self.end(ticket, outcome_of(failure)),
        }
    }

    fn wrong_way(&self, direction: Direction) -> Refusal {
        let [went, other] = [direction, direction.opposite()].map(|each| self.settings.direction_name(each));
        let remedy = if self.settings.home_direction.is_some() {
            "against `home_direction`; in place of that key, give `direction_polarity` its other value in `parameters`".to_owned()
        } else {
            format!("so its soft limits lie behind the stop; set `home_direction = \"{other}\"`")
        };
        CommandError::Fault
            .because(format!("{}: it homes in the {went} direction, {remedy}", Fault::HomingFailed))
    }

    fn in_own_direction(&self, fault: Fault) -> Fault {
        match fault {
            Fault::LimitPositive if self.settings.invert => Fault::LimitNegative,
            Fault::LimitNegative if self.settings.invert => Fault::LimitPositive,
            other => other,
        }
    }
}

fn outcome_of(failure: Failure) -> Outcome {
    match failure {
        Failure::Interrupted => Outcome::Aborted,
        Failure::Offline => CommandError::Offline.into(),
        Failure::NoReply => CommandError::NoReply.into(),
        Failure::Restarted => Fault::DriveRestarted.as_refusal().into(),
        Failure::Error(error) => error.into(),
        Failure::Because(error, cause) => error.because(cause).into(),
        Failure::Fault(fault) => fault.as_refusal().into(),
        Failure::WrongWay(_) => Fault::HomingFailed.as_refusal().into(),
    }
}
