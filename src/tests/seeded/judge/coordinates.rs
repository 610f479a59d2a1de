//! Whether a valid position is the shaft's, and whether the soft limits hold on the shaft itself.

use super::Judge;
use crate::{
    axis::{Flag, Outcome, Status, Ticket},
    support::now,
    tests::{
        rig::NEAR,
        seeded::{layout::SOFT_LIMITS, permits::Goal},
    },
};

/// In turns: a reference lies up to half a turn off its mark, and a gentle ramp overruns a switch.
const NEAR_ITS_MARK: f64 = 0.7;

/// The shaft's turns at position 0, as the commands have defined them.
#[derive(Default)]
pub struct Coordinates {
    zero: Option<f64>,
    /// Earlier ones, which a restart may bring back until this `SetPosition` is done.
    replaced: Vec<Option<f64>>,
    setting: Option<Ticket>,
    /// `Home` has been accepted since the position was last valid.
    is_homing: bool,
    /// How far a load has sunk in or before power cuts, which an axis that begins at 0 with no homing cannot see.
    sunk: f64,
    /// The turns between which the shaft must stay: the soft limits, or where it is outside them.
    fence: Option<(f64, f64)>,
}

impl Coordinates {
    /// `None` if the judge cannot tell where the gateway takes the shaft to be.
    pub fn set(&mut self, zero: Option<f64>, ticket: Option<Ticket>) {
        self.replaced.push(if self.is_homing { None } else { self.zero });
        (self.zero, self.setting, self.is_homing, self.fence) = (zero, ticket, false, None);
    }

    /// A drive that measures may zero its counter, which ends the limits. A count goes on.
    pub fn home(&mut self, is_counted: bool) {
        self.is_homing = true;
        self.fence.take_if(|_| !is_counted);
    }

    /// No restart can bring earlier coordinates back.
    pub const fn is_settled(&self) -> bool {
        self.replaced.is_empty() && !self.is_homing
    }

    pub const fn is_fenced(&self) -> bool {
        self.fence.is_some()
    }

    pub fn gateway_killed(&mut self) {
        if self.setting.take().is_some_and(|ticket| ticket.outcome() == Outcome::Done) {
            self.replaced.clear();
        }
        self.fence = None;
    }
}

impl Judge {
    pub fn power_cut(&mut self) {
        (self.restarted_at, self.unhomed_span) = (Some(now()), None);
        if !self.own.requires_home {
            self.coordinates.sunk += self.sag();
        }
    }

    /// A new gateway sends its stops to a servo that it has not read, and each lowers the load.
    pub(super) fn note_unread_sinking(&mut self, turns: f64) {
        let may_sink = self.sag() > 0.0 && !self.own.requires_home && self.permits.live.is_empty();
        if may_sink && self.rig.status().age_ms.is_none() {
            self.coordinates.sunk += (self.shaft.turns - turns).clamp(0.0, self.sag());
        }
    }

    /// A servo's home mark is a hard stop, and a limit once homing has found it.
    pub(super) fn is_at_hard_stop(&self, turns: f64) -> bool {
        self.own.is_servo() && self.is_at_a_mark(turns)
    }

    fn is_at_a_mark(&self, home: f64) -> bool {
        let (mut shaft, side) = (self.shaft.clone(), self.shaft.home_side);
        shaft.turns = home - side * NEAR_ITS_MARK;
        let marks = [Some(shaft.next_home()), *shaft.limit(side)];
        marks.into_iter().flatten().any(|mark| (mark - home).abs() < NEAR_ITS_MARK)
    }

    /// For a reading at rest that shows this zero.
    pub(super) fn check_coordinates(&mut self, status: &Status, zero: f64) {
        if !status.has(Flag::PositionValid) {
            return;
        }
        let known = &self.coordinates;
        let fits = |other: &Option<f64>| {
            other.is_none_or(|other| (other - zero).abs() <= self.slack() + NEAR + known.sunk)
        };
        let may_be_old = known.setting.is_none() && known.replaced.iter().any(fits);
        let is_new = known.is_homing && self.is_at_a_mark(zero + self.own.sign * self.own.home_position());
        self.demand(fits(&known.zero) || may_be_old || is_new, || {
            format!("4: a valid position is not the shaft's\nits 0 is at {:?} turns, not {zero}", known.zero)
        });
        let keeps_its_zero = known.zero.filter(|_| fits(&known.zero) && !is_new);
        let has_limits = self.own.has_soft_limits && self.is_referenced();
        let known = &mut self.coordinates;
        if known.setting.as_ref().is_none_or(|ticket| ticket.outcome() == Outcome::Done) {
            known.replaced.clear();
        }
        if is_new {
            known.fence = None;
        }
        let zero = keeps_its_zero.unwrap_or(zero);
        (known.zero, known.is_homing) = (Some(zero), false);
        if has_limits && known.fence.is_none() {
            known.fence = Some((f64::MIN, f64::MAX));
        }
    }

    /// Promise 1: no command but `Home` takes a shaft past a soft limit, exact or estimated.
    pub(super) fn check_fence(&mut self, status: &Status) {
        let (turns, known) = (self.shaft.turns, &mut self.coordinates);
        // While it backs off it has new coordinates, which the judge has yet to see at rest.
        known.fence.take_if(|_| known.is_homing && status.has(Flag::PositionValid));
        let (Some((low, high)), Some(zero)) = (known.fence, known.zero) else { return };
        let ends = [SOFT_LIMITS.0, SOFT_LIMITS.1].map(|limit| zero + self.own.sign * limit);
        let homes = self.permits.live.iter().any(|permit| permit.goal == Goal::Home);
        let is_free = homes || (known.is_homing && self.permits.is_coasting());
        let sinks = self.sag() > 0.0 && self.permits.newest().is_none();
        let (low, high) =
            (if is_free || sinks { f64::MIN } else { low }, if is_free { f64::MAX } else { high });
        let slack = self.slack() + NEAR + self.sag() + self.coordinates.sunk;
        self.demand((low - slack..=high + slack).contains(&turns), || {
            format!("1: it passes a soft limit\nit may be from {low} to {high} turns")
        });
        self.coordinates.fence =
            Some((low.max(turns).min(ends[0].min(ends[1])), high.min(turns).max(ends[0].max(ends[1]))));
    }
}
