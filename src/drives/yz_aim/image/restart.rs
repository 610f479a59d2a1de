//! Noticing that a YZ-AIM has restarted, and what that has done to its counter.

use super::{DriveImage, STILL_RPM};
use crate::{
    axis::{CounterAfterRestart, Report, Steps},
    drives::yz_aim::{
        SAVED_ACCELERATION, SETTLING_DISTANCE,
        braking::LONGEST_PULL,
        frames::{Register, Registers},
        homes,
    },
};

/// Registers that only the gateway changes once it has prepared the drive.
const OURS: [Register; 4] =
    [Register::ModbusMode, Register::GearNumerator, Register::Speed, Register::Acceleration];

impl DriveImage {
    /// Compares the whole table, just read, with that before, and reports what it finds. True for a restart.
    pub(super) fn look_for_restart(&mut self, before: &Registers, may_be_late: bool) -> bool {
        let restarted = self.read_at.is_some() && self.shows_restart(before);
        let is_at_zero = Steps(self.registers.position().into()).abs() <= self.settling_distance();
        let was_away =
            self.target_is_unread || Steps(before.position().into()).abs() > self.settling_distance();
        let counted_on = self.counter.position_at(self.registers.position());
        if restarted {
            let counter = match counted_on.apart(self.position()) {
                // The manual does not say that a missing battery gives the alarm, so 0 is not trusted.
                _ if self.has_a_battery() && !(is_at_zero && was_away) => CounterAfterRestart::Absolute,
                way if way <= SETTLING_DISTANCE && !is_at_zero => CounterAfterRestart::AsBefore,
                _ => {
                    self.counter.rebase(self.registers.position());
                    CounterAfterRestart::Afresh(self.position())
                }
            };
            self.link.report(Report::Restarted(counter));
            (self.prepared, self.homing, self.confirmed_target, self.ramp) = (false, false, None, None);
            self.restore.clear();
        } else if may_be_late && is_at_zero && was_away && self.was_unpolled() && !self.homing {
            self.link.report(Report::CounterInDoubt(counted_on));
        }
        if !self.prepared && !self.homing && self.registers.moves_at_power_up() && self.moving() {
            // It will zero its counter, or would have.
            self.link.report(Report::PositionLost);
        }
        if may_be_late && self.was_unpolled() && self.read_at.is_some() && !restarted {
            // This answer may be from before the silence, so the next must be looked at as closely.
            self.link.note_missed_reply();
        }
        restarted
    }

    fn shows_restart(&mut self, before: &Registers) -> bool {
        let doubt = self.link.take_missed_reply() || self.was_unpolled();
        let unsure = std::mem::take(&mut self.unsure);
        let changed = |register: &Register| {
            !unsure.contains(register) && before.get(*register) != self.registers.get(*register)
        };
        let reloaded = self.prepared && OURS.iter().any(changed);
        // Owners report that homing reloads the registers too. But it is not silent, and is taken to leave
        // 0x19 set.
        let is_set_to_home = homes(self.registers.get(Register::Special));
        let has_forgotten = (homes(before.get(Register::Special)) && changed(&Register::Special))
            || (before.in_modbus_mode() && changed(&Register::ModbusMode));
        if self.homing {
            return doubt && has_forgotten && !is_set_to_home;
        }
        let has_woken = changed(&Register::Acceleration)
            && self.registers.get(Register::Acceleration) == SAVED_ACCELERATION;
        reloaded || (doubt && (has_forgotten || has_woken || self.is_zeroed(before, &self.registers)))
    }

    /// A drive that was saved while prepared comes back with the same registers, but counts from 0 (5.6).
    pub(super) fn is_zeroed(&self, before: &Registers, now: &Registers) -> bool {
        let near_zero = |raw: i32| Steps(raw.into()).abs() <= self.settling_distance();
        // It may rest as far off its target again.
        let bound_for_zero = self
            .confirmed_target
            .and_then(|confirmed_target| self.counter.reach(confirmed_target))
            .is_some_and(|raw| near_zero(raw / 2));
        let stands = now.speed().0.abs() < STILL_RPM;
        stands
            && near_zero(now.position())
            && !near_zero(before.position())
            && !bound_for_zero
            && !self.may_be_stopped_at_zero(before)
    }

    /// Since the last reading, an emergency stop has ended a move whose way came near the counter's 0.
    fn may_be_stopped_at_zero(&self, before: &Registers) -> bool {
        let was_under_way = self.target_is_unread || before.speed().0.abs() >= STILL_RPM;
        let target = self.last_sent_target.and_then(|target| self.counter.reach(target));
        let passes_zero = |target: i32| {
            Steps(target.into()).abs() <= LONGEST_PULL || target.signum() != before.position().signum()
        };
        was_under_way && self.stopped_at > self.read_at && target.is_some_and(passes_zero)
    }
}
