//! Moves of a group: all start or none, together, and one that fails stops the others.

use std::{collections::BTreeMap, mem};

use super::{Plant, Target, together};
use crate::axis::{
    Client, Command, CommandCode, Flag, GroupMember, Grouping, Move, Outcome, Plan, Refusal, Start, Ticket,
};

#[derive(Debug)]
pub(super) struct GroupMove {
    members: Vec<(usize, Ticket)>,
    /// The members that have yet to be released, in sets that one frame may start.
    waiting: Vec<Vec<(usize, GroupMember)>>,
}

impl Plant {
    pub(super) fn move_group(
        &mut self,
        client: &Client,
        code: CommandCode,
        commands: &[(usize, Command)],
    ) -> Vec<Ticket> {
        let mut planned: Vec<(usize, Plan)> = Vec::new();
        let mut starting = Vec::new();
        for &(axis, command) in commands {
            match self.plan(axis, client, command, &starting) {
                Ok(plan) => {
                    starting.extend(matches!(plan, Plan::Move { .. }).then_some(axis));
                    planned.push((axis, plan));
                }
                Err(refusal) => return self.refuse_group(client, commands, axis, refusal),
            }
        }
        if code == CommandCode::MoveTogether {
            self.match_speeds(&mut planned);
        }
        let waiting = self.arrange(&mut planned);
        let started = planned.into_iter().zip(commands);
        let members: Vec<_> = started
            .map(|((axis, plan), (_, command))| {
                (axis, self.carry_out(axis, client, Some(command.code), command.to_string(), Ok(plan)))
            })
            .collect();
        let tickets = members.iter().map(|(_, ticket)| ticket.clone()).collect();
        // An earlier move of these axes is over, and must be seen to before this one is followed.
        self.follow_groups();
        self.group_moves.push(GroupMove { members, waiting });
        tickets
    }

    /// Every member is refused, with the name of the one that cannot move.
    pub(super) fn refuse_group(
        &mut self,
        client: &Client,
        commands: &[(usize, Command)],
        culprit: usize,
        cause: Refusal,
    ) -> Vec<Ticket> {
        let refusal = self.blame(culprit, cause);
        let refuse = |&(axis, command): &(usize, Command)| {
            self.carry_out(axis, client, Some(command.code), command.to_string(), Err(refusal.clone()))
        };
        commands.iter().map(refuse).collect()
    }

    pub(super) fn blame(&self, culprit: usize, cause: Refusal) -> Refusal {
        let name = &self.config.axes[culprit].settings.name;
        let detail = cause.detail.map(|detail| format!(": {detail}")).unwrap_or_default();
        cause.error.because(format!("axis {name}{detail}"))
    }

    fn match_speeds(&self, planned: &mut [(usize, Plan)]) {
        let (mut travels, mut speeds) = (Vec::new(), Vec::new());
        for (axis, plan) in planned {
            if let Plan::Move { legs, .. } = plan {
                travels.push(self.axes[*axis].travel(legs));
                speeds.push(&mut legs.first.profile.speed);
            }
        }
        speeds.into_iter().zip(together::speeds(&travels)).for_each(|(speed, lowered)| *speed = lowered);
    }

    /// Sorts the members that move by bus and kind, and tells each how it will be started.
    fn arrange(&self, planned: &mut [(usize, Plan)]) -> Vec<Vec<(usize, GroupMember)>> {
        let mut sets: BTreeMap<_, Vec<(usize, &mut Move)>> = BTreeMap::new();
        for (axis, plan) in planned {
            if let Plan::Move { legs, .. } = plan {
                let config = &self.config.axes[*axis];
                sets.entry((config.bus, config.kind.name)).or_default().push((*axis, &mut legs.first));
            }
        }
        let drive = |axis: usize| &self.config.axes[axis].drive;
        let arrange = |mut set: Vec<(usize, &mut Move)>| {
            set.sort_by_key(|(axis, _)| drive(*axis).motor_address());
            let motor_addresses: Vec<_> = set.iter().map(|(axis, _)| drive(*axis).motor_address()).collect();
            let one_frame = set.iter().all(|(axis, order)| {
                let bus_motor_count = self.config.buses[self.config.axes[*axis].bus].axes.len();
                drive(*axis).one_frame_starts(&motor_addresses, bus_motor_count)
                    && order.stop_input.or(order.start_input).is_none()
            });
            let members = set.into_iter().zip(motor_addresses).map(|((axis, order), motor_address)| {
                order.grouping = if one_frame { Grouping::OneFrame } else { Grouping::BackToBack };
                (
                    axis,
                    GroupMember {
                        address: motor_address.address,
                        motor: motor_address.motor,
                        target: order.target,
                        profile: order.profile,
                    },
                )
            });
            members.collect()
        };
        sets.into_values().map(arrange).collect()
    }

    /// Releases the moves whose members are all prepared, and stops those of which one has failed.
    pub fn follow_groups(&mut self) {
        self.follow_homings();
        for mut group in mem::take(&mut self.group_moves) {
            let broken = group.members.iter().any(|(axis, ticket)| {
                matches!(ticket.outcome(), Outcome::Error(_) | Outcome::Aborted)
                    || self.axes[*axis].flag(Flag::Fault)
            });
            if broken {
                self.stop_members(&group.members);
            } else if group.members.iter().any(|(_, ticket)| ticket.outcome().is_busy()) {
                if group.waiting.iter().flatten().all(|(axis, _)| self.axes[*axis].armed().is_some()) {
                    mem::take(&mut group.waiting).iter().for_each(|set| self.release(set));
                }
                self.group_moves.push(group);
            }
        }
    }

    /// Those that are busy. The fault of one that is done would show in no outcome, so they end with it.
    pub(super) fn stop_members(&mut self, members: &[(usize, Ticket)]) {
        let mut done = members.iter().filter(|(_, ticket)| ticket.outcome() == Outcome::Done);
        let cause = done.find_map(|(axis, _)| Some(self.blame(*axis, self.axes[*axis].fault_as_refusal()?)));
        for (axis, _) in members.iter().filter(|(_, ticket)| ticket.outcome().is_busy()) {
            if let Some(cause) = &cause {
                self.axis_mut(*axis).fail_with_group(cause.clone());
            }
            self.command(Target::Axis(*axis), &Client::Gateway, CommandCode::Stop, &[]);
        }
    }

    fn release(&mut self, set: &[(usize, GroupMember)]) {
        let one_frame = set.iter().all(|(axis, _)| self.axes[*axis].armed() == Some(Grouping::OneFrame));
        for (member, (axis, _)) in set.iter().enumerate() {
            self.axis_mut(*axis).go(match (one_frame, member) {
                (false, _) => Start::Alone,
                (true, 0) => Start::Lead(set.iter().map(|(_, member_move)| *member_move).collect()),
                (true, _) => Start::Follow,
            });
        }
    }
}
