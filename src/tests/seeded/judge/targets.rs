//! Where a move may end and turn back: its preset, its lap, and its backlash.

use super::Judge;
use crate::{
    axis::{CommandCode::*, Flag, Modulo, Outcome, Setpoints, Status, Ticket, Way},
    tests::seeded::{
        layout::{PRESETS, SOFT_LIMITS},
        permits::{Goal, Permit},
    },
};

/// In turns: how far a shaft may have swung past a target that it is given again.
const SWING: f64 = 0.05;

/// The positions that a preset may have.
pub struct Preset {
    /// More than one after a kill in the middle of teaching.
    positions: Vec<f64>,
    teachings: Vec<(Ticket, f64)>,
}

impl Preset {
    pub fn all() -> Vec<Self> {
        PRESETS.map(|position| Self { positions: vec![position], teachings: Vec::new() }).into()
    }

    fn follow_teachings(&mut self) {
        for (ticket, position) in self.teachings.extract_if(.., |(ticket, _)| !ticket.outcome().is_busy()) {
            if ticket.outcome() == Outcome::Done {
                self.positions = vec![position];
            }
        }
    }

    pub fn gateway_killed(&mut self) {
        self.follow_teachings();
        self.positions.extend(self.teachings.drain(..).map(|(_, position)| position));
    }
}

impl Judge {
    /// The gateway's position with its laps, of which it must show the remainder.
    pub(super) fn place(&self, status: &Status) -> f64 {
        let place = self.rig.gateway.read().axis(self.rig.index()).position();
        let is_in_its_lap = self.own.modulo.is_none_or(|modulo| modulo.contains(status.position));
        self.demand(is_in_its_lap && self.are_alike(place, status.position), || {
            "4: it shows another angle".to_owned()
        });
        place
    }

    fn are_alike(&self, place: f64, position: f64) -> bool {
        (self.own.modulo.map_or(position, |modulo| modulo.near(place, position)) - place).abs()
            <= self.slack()
    }

    pub(super) fn teach(&mut self, ticket: &Ticket, number: u16, status: &Status) {
        let is_known = status.has(Flag::Homed) && !status.has(Flag::Moving);
        self.demand(is_known, || "4: a place is taught that is not known".to_owned());
        self.presets[usize::from(number - 1)].teachings.push((ticket.clone(), status.position));
    }

    /// Promise 4, for the position shown. The coordinates are checked apart.
    pub(super) fn check_at_preset(&mut self, status: &Status) {
        let Some(number) = status.at_preset else { return };
        let is_there = self.may_be_preset(number.into(), status.position);
        let is_known = status.has(Flag::PositionValid) && !status.has(Flag::Moving);
        self.demand(is_there && is_known, || format!("4: it is not at preset {number}"));
    }

    fn may_be_preset(&mut self, number: u16, position: f64) -> bool {
        let index = usize::from(number - 1);
        self.presets[index].follow_teachings();
        self.presets[index].positions.iter().any(|known| self.are_alike(position, *known))
    }

    /// For a move that has just been accepted: its end, and where it turns back. In positions with their laps.
    pub(super) fn course(
        &mut self,
        ticket: &Ticket,
        setpoints: Setpoints,
        status: &Status,
    ) -> (f64, Option<f64>) {
        let (code, place) = (ticket.code().unwrap(), self.place(status));
        let planned = self.rig.gateway.read().axis(self.rig.index()).course();
        let position = if code.is_absolute() { setpoints.position } else { status.target };
        let end = self
            .own
            .modulo
            .map_or(position, |modulo| modulo.near(planned.map_or(place, |(end, _)| end), position));
        let turning_point = planned.and_then(|(_, turning_point)| turning_point);
        if code == MoveToPreset {
            let is_its_own = self.may_be_preset(setpoints.option, position);
            self.demand(is_its_own, || format!("1: {} goes elsewhere", ticket.what()));
            self.tally.to_presets += 1;
        }
        // A group's member may have been stopped already.
        if planned.is_some() || ticket.outcome() == Outcome::Done {
            let is_right = match self.own.modulo {
                _ if code == MoveRelative => (end - place - setpoints.position).abs() <= self.slack(),
                // The same command again keeps its end, however long the bus has kept it from the drive.
                Some(_)
                    if self
                        .permits
                        .newest()
                        .is_some_and(|last| last.goal == Goal::To(self.turns_at(end))) =>
                {
                    true
                }
                Some(modulo) => self.goes_the_chosen_way(modulo, end - place, setpoints.direction),
                None => true,
            };
            self.demand(is_right, || format!("1: {} goes from {place} to {end}", ticket.what()));
            self.check_turning_point(place, end, turning_point, status);
        }
        self.tally.round_tables += u64::from(self.own.modulo.is_some());
        (end, turning_point)
    }

    fn was_at_rest(&self) -> bool {
        self.permits.live.is_empty() && self.busy.is_empty()
    }

    fn goes_the_chosen_way(&self, modulo: Modulo, distance: f64, direction: u16) -> bool {
        // It counts from where it can stop. A reading may be old, so this goes by the commands' speeds.
        let braking = |permit: &Permit| permit.speed.powi(2) / 2.0 / permit.ramp;
        let carried =
            self.permits.live.iter().map(braking).fold(self.shaft.turns_per_second.powi(2) / 20.0, f64::max);
        let swing = if self.was_at_rest() { 0.0 } else { SWING + self.own.backlash.abs() + carried };
        let ahead = match Way::from_code(direction).unwrap() {
            Way::Shortest => return distance.abs() <= modulo.0 / 2.0 + swing + self.slack(),
            Way::Positive => distance,
            Way::Negative => -distance,
        };
        ahead >= -swing - self.slack() && (ahead < modulo.0 || !self.was_at_rest())
    }

    fn check_turning_point(&self, place: f64, end: f64, turning_point: Option<f64>, status: &Status) {
        let (length, ending) = (self.own.backlash.abs(), self.own.backlash.signum());
        let beyond = turning_point.map_or(0.0, |point| (end - point) * ending);
        let has_room = status.has(Flag::PositionValid)
            && (SOFT_LIMITS.0 + length..SOFT_LIMITS.1 - length).contains(&end)
            && (end - self.own.home_position()).abs() > length;
        let (least, most) = match (end - place) * ending {
            ahead if ahead < -self.slack() && has_room && (self.was_at_rest() || ahead < -SWING) => {
                (length, length)
            }
            ahead if ahead > self.slack() && self.was_at_rest() => (0.0, 0.0),
            _ => (0.0, length),
        };
        self.demand((least - self.slack()..=most + self.slack()).contains(&beyond), || {
            format!("1: from {place} to {end}, it turns back at {turning_point:?}")
        });
    }
}
