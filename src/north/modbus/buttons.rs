//! What a write to a client's command coils means: which commands are asked for, and which of those may run.

use std::collections::HashMap;

use crate::{
    axis::{Axis, Client, CommandCode, CommandError, Flag, Refusal, Ticket},
    map::Button,
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CoilFunction {
    /// Function 5, as a panel's button writes. It may never write 0.
    Single,
    /// Function 15, as a PLC writes its outputs.
    Multiple,
}

/// What one write is to its coil.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CoilEdge {
    Low,
    /// A 1 with nothing before it, which may be left over from before the gateway started.
    First,
    Rising,
    /// A connection's first 1, which another connection was repeating: it may be the same press.
    Resumed,
    Held(CoilFunction),
}

pub enum Action {
    Run(Button),
    Refuse(Button, Refusal),
    EndJog,
    ExtendJog,
}

#[derive(Default)]
struct Coil {
    /// The level from which a new connection continues. `None` until the client's first write.
    level: Option<bool>,
    /// The connection that has repeated a 1, until it writes 0.
    holder: Option<Client>,
    /// Of the command that it ran last.
    tickets: Vec<Ticket>,
}

/// One client's coils of one unit.
#[derive(Default)]
pub struct Buttons(HashMap<Button, Coil>);

impl Buttons {
    pub fn is_on(&self, button: Button) -> bool {
        self.0.get(&button).is_some_and(|coil| coil.level == Some(true))
    }

    /// The next write of each of these that could start a motion is a first one.
    pub fn forget(&mut self, is_affected: impl Fn(Button) -> bool) {
        let coils =
            self.0.iter_mut().filter(|(button, _)| button.code().must_be_fresh() && is_affected(**button));
        coils.for_each(|(_, coil)| coil.level = None);
    }

    pub fn record_tickets(&mut self, button: Button, tickets: Vec<Ticket>) {
        self.0.entry(button).or_default().tickets = tickets;
    }

    /// An edge is a change from `own_level`, the connection's previous level, as rule 1 has it for words.
    pub fn write(
        &mut self,
        button: Button,
        is_on: bool,
        (connection, own_level): (&Client, Option<bool>),
        function: CoilFunction,
    ) -> CoilEdge {
        let coil = self.0.entry(button).or_default();
        let previous = coil.level.map(|level| own_level.unwrap_or(level));
        // A 0 that is only repeated must not make an edge of the 1 with which another connection reconnects.
        if is_on || previous != Some(false) {
            coil.level = Some(is_on);
        }
        let is_resumed = is_on && own_level.is_none() && coil.holder.take().is_some();
        if is_on && own_level == Some(true) {
            coil.holder = Some(connection.clone());
        } else {
            coil.holder.take_if(|holder| holder == connection);
        }
        match previous {
            _ if !is_on => CoilEdge::Low,
            None => CoilEdge::First,
            Some(false) if is_resumed && !button.code().is_stop_or_disable() => CoilEdge::Resumed,
            Some(false) => CoilEdge::Rising,
            Some(true) => CoilEdge::Held(function),
        }
    }

    /// What one request's edges do to the unit's `members`.
    pub fn select_actions(&self, edges: &[(Button, CoilEdge)], members: &[&Axis]) -> Vec<Action> {
        let has_stop =
            edges.iter().any(|(button, edge)| button.code().is_stop_or_disable() && *edge != CoilEdge::Low);
        let motion_count = edges
            .iter()
            .filter(|(button, edge)| button.code().must_be_fresh() && *edge == CoilEdge::Rising)
            .count();
        // A jog's end comes before any start, whichever of the two is first in the request.
        let mut actions = Vec::from_iter(
            edges
                .iter()
                .filter_map(|&(button, edge)| match get_opposite(button)? {
                    opposite if self.is_busy(if edge == CoilEdge::Low { button } else { opposite }) => {
                        Some(Action::EndJog)
                    }
                    _ => (edge != CoilEdge::Low && self.is_busy(button)).then_some(Action::ExtendJog),
                })
                .min_by_key(|action| matches!(action, Action::ExtendJog)),
        );
        for &(button, edge) in
            edges.iter().filter(|(button, edge)| self.requests_command(*button, *edge, members))
        {
            let code = button.code();
            let refusal = if code.must_be_fresh() && edge == CoilEdge::First {
                CommandError::FirstWord
                    .because("this was the client's first write of that coil; write 0, then 1")
            } else if edge == CoilEdge::Resumed {
                CommandError::Stale.because("an earlier connection has held this coil at 1; write 0, then 1")
            } else if has_stop && !code.is_stop_or_disable() && code != CommandCode::Reset {
                CommandError::Busy.because("the same request has a stop's coil on; write 0 to that coil")
            } else if get_opposite(button).is_some_and(|opposite| self.is_on(opposite)) {
                CommandError::Busy.because("the opposite jog coil is on; write 0 to that coil")
            } else if code.must_be_fresh() && motion_count > 1 {
                CommandError::Busy.because("two coils ask for a motion at once; set one at a time")
            } else {
                actions.push(Action::Run(button));
                continue;
            };
            actions.push(Action::Refuse(button, refusal));
        }
        actions
    }

    fn is_busy(&self, button: Button) -> bool {
        self.tickets(button).iter().any(|ticket| ticket.outcome().is_busy())
    }

    fn tickets(&self, button: Button) -> &[Ticket] {
        self.0.get(&button).map_or(&[], |coil| &coil.tickets)
    }

    /// A coil that is written as 1 again runs only when it has work to do, and so floods no log.
    fn requests_command(&self, button: Button, edge: CoilEdge, members: &[&Axis]) -> bool {
        match (edge, button.code()) {
            (CoilEdge::Low, _) => false,
            (CoilEdge::First | CoilEdge::Rising | CoilEdge::Resumed, _) => true,
            (CoilEdge::Held(CoilFunction::Single), CommandCode::Reset) => {
                !self.is_busy(button) && members.iter().any(|axis| axis.flag(Flag::Fault))
            }
            (CoilEdge::Held(_), code) => {
                members.iter().any(|axis| axis.needs_repeated(code, self.tickets(button)))
            }
        }
    }
}

const fn get_opposite(button: Button) -> Option<Button> {
    match button {
        Button::JogPositive => Some(Button::JogNegative),
        Button::JogNegative => Some(Button::JogPositive),
        Button::Command(_) | Button::Preset(_) => None,
    }
}
