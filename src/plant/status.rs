//! The status of a target.

use std::time::{Duration, Instant};

use super::{Plant, Target, bus_task::HEARTBEAT};
use crate::axis::{Flag, State, Status};

impl Plant {
    /// All buses beat together, so that one wake-up serves them.
    pub fn last_beat(&self, now: Instant) -> Instant {
        let past = now.saturating_duration_since(self.started).as_nanos() % HEARTBEAT.as_nanos();
        now - Duration::from_nanos(past as u64)
    }

    /// The longest that it can be since a client has read this as the target's heartbeat.
    pub fn age_of_heartbeat(&self, target: Target, read: u16, now: Instant) -> Duration {
        let Some(&axis) = self.members(target).first() else { return Duration::MAX };
        let beats = self.axes[axis].status(now).heartbeat.wrapping_sub(read);
        let served_at = self.buses[self.config.axes[axis].bus].served_at.unwrap_or(self.started);
        HEARTBEAT * beats.into() + now.saturating_duration_since(served_at).max(HEARTBEAT)
    }

    /// The status of an axis, or the state, flags and fault that sum up several.
    pub fn status(&self, target: Target, now: Instant) -> Option<Status> {
        if let Target::Axis(axis) = target {
            return Some(self.axes[axis].status(now));
        }
        const OF_ALL: [Flag; 5] =
            [Flag::Online, Flag::Enabled, Flag::Homed, Flag::InPosition, Flag::PositionValid];
        const TELLING: [State; 7] = [
            State::Offline,
            State::ErrorStop,
            State::Stopping,
            State::Homing,
            State::ContinuousMotion,
            State::DiscreteMotion,
            State::Disabled,
        ];
        let of_all: u16 = OF_ALL.iter().map(|flag| 1 << flag.code()).sum();
        self.members(target).into_iter().map(|axis| self.axes[axis].status(now)).reduce(|sum, next| Status {
            state: TELLING
                .into_iter()
                .find(|state| [sum.state, next.state].contains(state))
                .unwrap_or(State::Standstill),
            flags: sum.flags & next.flags | (sum.flags | next.flags) & !of_all,
            fault: sum.fault.or(next.fault),
            ..sum
        })
    }
}
