//! A member of a group that waits for its turn to home.

use super::Judge;
use crate::axis::{Outcome, Setpoints, Ticket};

pub struct Turn {
    ticket: Ticket,
    /// Of the members before it.
    earlier: Vec<Ticket>,
}

impl Turn {
    pub fn is_awaited(&self) -> bool {
        self.ticket.outcome().is_busy()
    }
}

impl Judge {
    /// Until then it has no permit, and a stop or a gateway that has been away takes the turn from it.
    pub fn await_turn(&mut self, ticket: Ticket, earlier: Vec<Ticket>) {
        self.turn = Some(Turn { ticket, earlier });
    }

    pub fn turn_has_come(&mut self) {
        let turn = self.turn.take();
        self.demand(turn.is_some(), || "2: it homes after its group's Home was ended".to_owned());
        let Turn { ticket, earlier } = turn.unwrap();
        self.demand(Outcome::of_all(&earlier) == Some(Outcome::Done), || {
            "1: it homes out of turn".to_owned()
        });
        self.tally.homings_in_turn += 1;
        self.accepted(ticket, Setpoints::default(), false);
    }
}
