//! `Home` for a group: its stages one after another, and all stop if one fails.

use std::{collections::VecDeque, mem};

use super::Plant;
use crate::axis::{Client, Command, CommandCode, CommandError, Outcome, Plan, State, Ticket};

#[derive(Debug)]
pub(super) struct GroupHoming {
    members: Vec<(usize, Ticket)>,
    /// The stages that have yet to begin.
    waiting: VecDeque<Vec<usize>>,
}

impl Plant {
    pub(super) fn home_group(
        &mut self,
        group: usize,
        client: &Client,
        commands: &[(usize, Command)],
    ) -> Vec<Ticket> {
        let mut waiting = VecDeque::from(self.config.groups[group].home_order.clone());
        let mut plans = Vec::new();
        for &(axis, command) in commands {
            let place = waiting.iter().position(|stage| stage.contains(&axis)).unwrap_or(0);
            match self.plan(axis, client, command, &waiting[place]) {
                Ok(plan) => plans.push(if place == 0 { plan } else { Plan::AwaitHoming }),
                Err(refusal) => return self.refuse_group(client, commands, axis, refusal),
            }
        }
        waiting.pop_front();
        let start = |(&(axis, command), plan): (&(usize, Command), Plan)| {
            (axis, self.carry_out(axis, client, Some(command.code), command.to_string(), Ok(plan)))
        };
        let members: Vec<_> = commands.iter().zip(plans).map(start).collect();
        let tickets = members.iter().map(|(_, ticket)| ticket.clone()).collect();
        self.group_homings.push(GroupHoming { members, waiting });
        tickets
    }

    pub(super) fn follow_homings(&mut self) {
        for mut homing in mem::take(&mut self.group_homings) {
            let is_due = |(axis, ticket): &(usize, Ticket)| {
                !ticket.outcome().is_busy() || self.axes[*axis].awaits_homing()
            };
            if !self.is_broken(&homing)
                && homing.members.iter().all(is_due)
                && let Some(stage) = homing.waiting.pop_front()
            {
                self.begin_stage(&stage);
            }
            if self.is_broken(&homing) {
                self.stop_members(&homing.members);
            } else if homing.members.iter().any(|(_, ticket)| ticket.outcome().is_busy()) {
                self.group_homings.push(homing);
            }
        }
    }

    /// The order is there to keep axes out of each other's way, so one that is done must stay where it is.
    fn is_broken(&self, homing: &GroupHoming) -> bool {
        homing.members.iter().any(|(axis, ticket)| match ticket.outcome() {
            Outcome::Accepted | Outcome::Taken => false,
            Outcome::Done => self.axes[*axis].state() != State::Standstill,
            Outcome::Aborted | Outcome::Error(_) => true,
        })
    }

    /// What allowed the command may have changed while it waited. All begin, or none.
    fn begin_stage(&mut self, stage: &[usize]) {
        let tickets: Vec<_> =
            stage.iter().filter_map(|axis| Some((*axis, self.axis_mut(*axis).leave_queue()?))).collect();
        let speed_of = |(axis, ticket): &(usize, Ticket)| match self.plan(
            *axis,
            ticket.client(),
            CommandCode::Home.into(),
            stage,
        ) {
            Ok(Plan::Home(speed)) => Ok(speed),
            other => Err(self.blame(*axis, other.err().unwrap_or_else(|| CommandError::Busy.into()))),
        };
        let speeds: Result<Vec<_>, _> = tickets.iter().map(speed_of).collect();
        for (member, (axis, ticket)) in tickets.into_iter().enumerate() {
            if speeds.is_ok() {
                self.interrupt_saving_for(axis);
            }
            self.axis_mut(axis).home_in_turn(ticket, speeds.clone().map(|speeds| speeds[member]));
        }
    }
}
