//! Whether what an axis reports is true: outcomes, contact and position.

use std::time::Duration;

use super::Judge;
use crate::{
    axis::{CommandCode::*, CommandError as Error, Flag, Outcome, Status},
    support::now,
    tests::{
        quirks,
        rig::NEAR,
        seeded::{permits::Goal, since},
    },
};

/// In turns a second: a servo's speed reading shows nothing slower.
const STILL: f64 = 0.06;

impl Judge {
    /// Promise 4: what the commands' outcomes claim.
    pub(super) fn check_outcomes(&mut self) {
        let (turns, still) = (self.shaft.turns, self.shaft.turns_per_second.abs() < STILL);
        for (ticket, _, end) in
            self.busy.extract_if(.., |(ticket, ..)| !ticket.outcome().is_busy()).collect::<Vec<_>>()
        {
            let (outcome, code) = (ticket.outcome(), ticket.code());
            let explained = match outcome.error() {
                Some(Error::RefusedByDrive) => self.layout.has(quirks::YZ_IGNORES_NEARER_TARGET),
                Some(Error::OutOfRange) => self.layout.has(quirks::TCRSM_CLAMPS_PERIOD),
                Some(Error::NoReply) if self.permits.live.iter().any(|permit| permit.is_grouped) => {
                    self.layout.has(quirks::YZ_IGNORES_NEARER_TARGET)
                }
                Some(Error::NoReply | Error::Offline | Error::PositionUnknown) => false,
                _ => true,
            };
            self.demand(explained || !self.layout.calm, || {
                format!("4: {} ends with {outcome}", code.unwrap())
            });
            let is_last =
                self.busy.iter().all(|(other, ..)| !other.code().is_some_and(|code| code.starts_motion()));
            if outcome != Outcome::Done || !is_last || self.restarted_at.is_some() {
                continue;
            }
            let sags = self.sag() > 0.0 && self.shaft.turns_per_second < 0.0;
            let claims_rest = code.is_some_and(|code| code.starts_motion() || code.is_stop_or_disable());
            let there = end.is_none_or(|end| (end - turns).abs() < self.slack() + NEAR);
            self.demand(!claims_rest || (there && (still || sags)), || {
                format!("4: {} is done, but not at rest at its end\n{end:?}", code.unwrap())
            });
            self.demand(self.turning_point.is_none_or(|(id, _)| id != ticket.id()), || {
                "4: it is done, but has not taken up its backlash".to_owned()
            });
            self.tally.moves += u64::from(code.is_some_and(|code| code.starts_motion()));
            self.tally.homings += u64::from(code == Some(Home));
        }
        match self.permits.newest().map(|newest| newest.ticket.outcome()) {
            Some(Outcome::Done) => self.permits.cancel(0.0),
            Some(outcome) if !outcome.is_busy() => {
                self.stops_gently = false;
                self.stop(false);
            }
            _ => {}
        }
        let patience = 20.0 + 40.0 * self.reaction.round;
        let stuck = self.busy.iter().find(|(ticket, from, _)| {
            !ticket.code().is_some_and(|code| code.starts_motion()) && since(*from) > patience
        });
        self.demand(stuck.is_none(), || format!("4: {} stays busy", stuck.unwrap().0.what()));
    }

    /// Promises 4 and 5: a drive that is gone shows so, and one that is there is polled.
    pub(super) fn check_contact(&self, status: &Status) {
        // A 7TCRSM gets its homing speed as a parameter, over which it may be silent for seconds.
        let slow_write = matches!(self.own.path, "can" | "rtu") && since(self.last_homing) < 7.0;
        let grace =
            if slow_write { 6.0 } else { 0.0 } + 10.0 * self.reaction.timeout + 3.0 * self.reaction.round;
        let gone = since(self.last_reachable) > grace;
        self.demand(!gone || !status.has(Flag::Online), || "4: a drive that is gone is online".to_owned());
        // An idle axis is due four times a second, and yields to moving ones for half a second.
        let patience = 0.75 + 4.0 * self.reaction.round;
        let age = (status.age_ms.unwrap_or(0) as f64 / 1000.0).min(since(self.last_troubled));
        let starved = age > patience && status.has(Flag::Online);
        self.demand(!starved, || "5: it is not polled".to_owned());
    }

    /// Promise 3: a drive that may be moving is tried again in time.
    pub(super) fn check_stop_retries(&mut self, status: &Status) {
        let (index, plant) = (self.rig.index(), self.rig.gateway.read());
        let request_count = plant.buses[self.rig.gateway.config.axes[index].bus].counters.requests;
        let was_lost_in_motion = !status.has(Flag::Online) && plant.axis(index).in_motion();
        drop(plant);
        if request_count != self.last_request.0 {
            self.last_request = (request_count, now());
        }
        let is_overdue = since(self.last_cut.max(self.last_request.1)) > self.reaction.recovery;
        self.demand(!was_lost_in_motion || !is_overdue, || {
            "3: a drive that may be moving is tried too rarely".to_owned()
        });
    }

    /// Promise 4: the position shown.
    pub(super) fn check_position(&mut self, status: &Status) {
        let read_at =
            status.age_ms.map(|age| now() - Duration::from_millis(age)).filter(|_| status.has(Flag::Online));
        if self.restarted_at.is_some_and(|at| read_at > Some(at + Duration::from_millis(500))) {
            self.restarted_at = None;
        }
        let Some(read_at) = read_at.filter(|_| self.restarted_at.is_none()) else { return };
        let place = self.place(status);
        let offset = self.shaft.turns - self.own.sign * place;
        if !status.has(Flag::Moving) {
            self.offset = offset;
            let sags = self.sag() > 0.0;
            self.demand(self.shaft.turns_per_second.abs() <= STILL || sags, || {
                "4: it moves, and is shown at rest".to_owned()
            });
            self.check_coordinates(status, offset);
        } else if let Some(newest) = self.permits.newest().filter(|newest| newest.goal != Goal::Home)
            && self.own.is_counted()
            && self.layout.calm
            && !self.layout.has(quirks::PULSE_RAMP_PER_MILLISECOND)
            && !self.shaft.on_limit(1.0)
            && !self.shaft.on_limit(-1.0)
        {
            let fastest = self
                .permits
                .live
                .iter()
                .map(|permit| permit.speed)
                .fold(self.shaft.turns_per_second.abs(), f64::max);
            let made = (self.shaft.turns - self.offset).abs() + place.abs();
            let may_be_off =
                0.3 + 0.06 * made + fastest.max(newest.speed) * (since(read_at) + self.reaction.in_flight);
            self.demand((offset - self.offset).abs() <= may_be_off, || {
                "4: the estimate is far off".to_owned()
            });
        }
    }
}
