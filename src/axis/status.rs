//! One consistent view of an axis, in the user's units.

use std::time::Instant;

use super::{
    Axis, CommandId, Direction, Fault, Flag, Outcome, Refusal, Scale, State, Telemetry, Warning,
    machine::{MotionKind, Task},
};

#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Status {
    pub state: State,
    pub flags: u16,
    pub fault: Option<Fault>,
    pub warning: Option<Warning>,
    pub position: f64,
    pub velocity: f64,
    pub target: f64,
    /// The preset at which it rests.
    pub at_preset: Option<u8>,
    pub inputs: u16,
    pub outputs: u16,
    /// Since the drive last reported; `None` if it never has.
    pub age_ms: Option<u64>,
    pub heartbeat: u16,
    pub native: u16,
    pub telemetry: Option<Telemetry>,
    pub counters: AxisCounters,
}

/// Totals since the gateway started.
#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct AxisCounters {
    pub moves: u64,
    pub travel: f64,
    pub seconds_in_motion: f64,
    pub faults: u64,
}

impl Status {
    pub const fn has(&self, flag: Flag) -> bool {
        self.flags & (1 << flag.code()) != 0
    }
}

impl Axis {
    pub fn state(&self) -> State {
        match &self.task {
            _ if !self.online => State::Offline,
            _ if self.fault.is_some() => State::ErrorStop,
            _ if !self.enabled => State::Disabled,
            Task::Stop { .. } => State::Stopping,
            Task::AwaitHoming => State::Homing,
            Task::Motion(motion) => match motion.kind {
                MotionKind::Homing => State::Homing,
                MotionKind::Discrete => State::DiscreteMotion,
                MotionKind::Continuous => State::ContinuousMotion,
            },
            Task::Idle | Task::Enable | Task::Save => State::Standstill,
        }
    }

    pub fn status(&self, now: Instant) -> Status {
        let position = self.shown(self.position());
        let endless = matches!(&self.task, Task::Motion(motion) if motion.goal.is_none());
        Status {
            state: self.state(),
            flags: Flag::ALL.iter().filter(|flag| self.flag(**flag)).map(|flag| 1 << flag.code()).sum(),
            fault: self.fault,
            warning: self.sample.warning,
            position,
            velocity: self.scale.velocity(self.sample.speed),
            target: self.target.filter(|_| !endless).map_or(position, |target| self.shown(target)),
            at_preset: self.at_preset(),
            inputs: self.sample.inputs,
            outputs: self.sample.outputs,
            age_ms: self.sampled_at.map(|at| now.saturating_duration_since(at).as_millis() as u64),
            heartbeat: self.heartbeat,
            native: self.sample.native,
            telemetry: self.sample.telemetry,
            counters: self.counters,
        }
    }

    /// The last command that was accepted, from any client.
    pub fn last_command(&self) -> Option<(CommandId, Outcome)> {
        self.last.as_ref().map(|ticket| (ticket.id(), ticket.outcome()))
    }

    pub fn fault_as_refusal(&self) -> Option<Refusal> {
        self.fault.map(Fault::as_refusal)
    }

    /// True once its drive has been reported lost, at the start or later.
    pub const fn was_lost(&self) -> bool {
        self.was_lost
    }

    /// Nothing is under way that was planned with the present ones.
    pub fn takes_settings(&self) -> bool {
        !self.in_motion() && !self.awaits_homing() && self.teachings.is_empty()
    }

    /// Its drive is set to move at power-up, or by its inputs.
    pub const fn moves_by_itself(&self) -> bool {
        self.sample.moves_by_itself || self.sample.returns_at_power_up
    }

    pub const fn scale(&self) -> Scale {
        self.scale
    }

    pub fn jog_velocity(&self) -> f64 {
        self.settings.jog_velocity(&self.scale)
    }

    pub fn parameter(&self, index: u8) -> Option<i32> {
        self.parameters.get(&index).copied()
    }

    pub fn flag(&self, flag: Flag) -> bool {
        match flag {
            Flag::Online => self.online,
            Flag::Enabled => self.enabled,
            // Not before it has backed off, since a PLC may take the flag for the end of `Home`.
            Flag::Homed => self.reference.is_homed() && self.state() != State::Homing,
            Flag::Moving => self.online && self.in_motion(),
            Flag::InPosition => self.in_position(),
            Flag::Fault => self.fault.is_some(),
            Flag::Warning => self.sample.warning.is_some(),
            Flag::LimitPositive => self.on_limit(true),
            Flag::LimitNegative => self.on_limit(false),
            Flag::PositionValid => self.online && self.reference.is_valid(),
            Flag::PositionCounted => !self.settings.capabilities.measures_position,
            Flag::Owned => self.owner.is_some(),
            Flag::Simulated => self.simulated,
        }
    }

    /// The motor turns, or may: it has been told to and has not been seen at rest since.
    pub fn in_motion(&self) -> bool {
        self.sample.moving || matches!(self.task, Task::Motion(_) | Task::Stop { from_motion: true, .. })
    }

    /// With all its laps.
    pub fn position(&self) -> f64 {
        self.scale.position(self.sample.position)
    }

    pub(super) fn in_position(&self) -> bool {
        let rests = !self.in_motion() && !self.awaits_homing();
        self.online && self.arrived && rests && self.target.is_some_and(|target| self.is_near(target))
    }

    pub(super) fn on_limit(&self, positive: bool) -> bool {
        match self.settings.direction(positive) {
            Direction::Forward => self.sample.limit_forward,
            Direction::Reverse => self.sample.limit_reverse,
        }
    }
}
