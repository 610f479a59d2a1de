//! What an axis with soft limits may do while it has no reference.

use super::Judge;
use crate::{
    axis::{CommandCode, Flag, Ticket},
    tests::seeded::layout::{HOME_SPEED, SOFT_LIMITS},
};

impl Judge {
    pub(super) fn is_referenced(&self) -> bool {
        self.unhomed_span.is_none() && self.rig.gateway.read().axis(self.rig.index()).is_referenced()
    }

    /// In turns a second.
    pub(super) fn get_speed_limit(&self) -> f64 {
        if self.own.has_soft_limits && !self.is_referenced() { HOME_SPEED } else { f64::INFINITY }
    }

    pub(super) fn follow_unhomed_command(&mut self, ticket: &Ticket) {
        match ticket.code() {
            Some(CommandCode::Home | CommandCode::SetPosition) => self.unhomed_span = None,
            Some(code) if code.starts_motion() => {
                self.tally.unhomed_moves += u64::from(self.unhomed_span.is_some())
            }
            _ => {}
        }
    }

    /// Promise 1: it goes no farther than its range is long.
    pub(super) fn check_unhomed_span(&mut self) {
        self.has_had_a_reference |=
            self.rig.has(Flag::Homed) && self.busy.is_empty() && self.coordinates.is_settled();
        let Some((low, high)) = self.unhomed_span else { return };
        let (low, high) = (low.min(self.shaft.turns), high.max(self.shaft.turns));
        self.unhomed_span = Some((low, high));
        self.demand(high - low <= SOFT_LIMITS.1 - SOFT_LIMITS.0 + 2.0 * self.slack(), || {
            format!(
                "1: with no reference, it goes farther than its range is long\nfrom {low} to {high} turns"
            )
        });
    }
}
