//! What a point holds, and how to read it.

use std::time::Instant;

use crate::{
    axis::{Client, CommandCode, CommandError, CommandStatus, Fault, Flag, Outcome, State, Status, Warning},
    config::Role,
    plant::{Plant, Setpoint, Target, WordStatus},
};

/// A coil that runs a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Button {
    Command(CommandCode),
    JogPositive,
    JogNegative,
    Preset(u8),
}

impl Button {
    pub const fn code(self) -> CommandCode {
        match self {
            Self::Command(code) => code,
            Self::JogPositive | Self::JogNegative => CommandCode::MoveVelocity,
            Self::Preset(_) => CommandCode::MoveToPreset,
        }
    }

    pub const fn address(self) -> u16 {
        match self {
            Self::Command(code) => code.code(),
            Self::JogPositive => 32,
            Self::JogNegative => 33,
            Self::Preset(number) => 64 + number as u16,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Field {
    // A client's own command block, and the outcome of its word.
    Word,
    Option,
    Setpoint {
        member: usize,
        which: Setpoint,
    },
    Watchdog,
    Direction,
    Reserved,
    Button(Button),
    LastWord,
    WordStatus,
    WordError,

    State,
    Flags,
    Flag(Flag),
    Fault,
    Warning,
    Position,
    Velocity,
    Target,
    InputBits,
    OutputBits,
    Age,
    Heartbeat,
    Native,
    Capabilities,
    Decimals,
    Current,
    Voltage,
    Temperature,
    OutputPercent,
    AtPreset,
    PresetName(u8),
    PresetPosition(u8),
    Ownership,
    CommandId,
    CommandStatus,
    CommandError,
    Owner,
    Health,
    Moves,
    Travel,
    TimeInMotion,
    Faults,
    Parameter(u8),
    /// Counted from 0.
    DigitalInput(u8),
    DigitalOutput(u8),

    MapVersion,
    AxesConfigured,
    AxesOnline,
    AxesFaulted,
    GatewayHeartbeat,

    PortOpen(usize),
    Requests(usize),
    Answers(usize),
    Timeouts(usize),
    BadBytes(usize),
    BusyTime(usize),

    Method(CommandCode),
    /// `MoveAbsolute` with a direction, for which the method of that name has no argument.
    MoveModulo,
    SetOutputOnInput,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Type {
    Bool,
    UInt16,
    Int32,
    UInt32,
    UInt64,
    /// In the axis's units: two registers on Modbus.
    AxisUnits,
    /// On Modbus, one signed register with this many counts to the unit.
    Measure(u16),
    Double,
    Text,
    Enumeration(&'static str),
    Method,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Bool(bool),
    Whole(i64),
    Real(f64),
    Text(String),
    /// The drive has none, or has not told it yet.
    Missing,
}

impl Field {
    #[inline(always)]
    pub const fn kind(self) -> Type {
        match self {
            Self::Flag(_)
            | Self::Button(_)
            | Self::DigitalInput(_)
            | Self::DigitalOutput(_)
            | Self::PortOpen(_) => Type::Bool,
            Self::Setpoint { .. }
            | Self::Position
            | Self::Velocity
            | Self::Target
            | Self::PresetPosition(_) => Type::AxisUnits,
            Self::State => Type::Enumeration("AxisState"),
            Self::Fault => Type::Enumeration("AxisFault"),
            Self::Warning => Type::Enumeration("AxisWarning"),
            Self::WordStatus | Self::CommandStatus => Type::Enumeration("CommandStatus"),
            Self::WordError | Self::CommandError => Type::Enumeration("CommandError"),
            Self::Health => Type::Enumeration("DeviceHealthEnumeration"),
            Self::Current => Type::Measure(1000),
            Self::Voltage | Self::OutputPercent => Type::Measure(10),
            Self::Temperature => Type::Measure(1),
            Self::Parameter(_) => Type::Int32,
            Self::CommandId => Type::UInt32,
            Self::Moves
            | Self::Faults
            | Self::Requests(_)
            | Self::Answers(_)
            | Self::Timeouts(_)
            | Self::BadBytes(_) => Type::UInt64,
            Self::Travel | Self::TimeInMotion | Self::BusyTime(_) => Type::Double,
            Self::Owner | Self::PresetName(_) => Type::Text,
            Self::Method(_) | Self::MoveModulo | Self::SetOutputOnInput => Type::Method,
            _ => Type::UInt16,
        }
    }

    /// The least role that may write or call it.
    pub const fn role(self) -> Option<Role> {
        match self {
            Self::Parameter(_) | Self::Method(CommandCode::SaveParameters | CommandCode::TeachPreset) => {
                Some(Role::Engineer)
            }
            Self::DigitalOutput(_)
            | Self::Button(_)
            | Self::Method(_)
            | Self::MoveModulo
            | Self::SetOutputOnInput => Some(Role::Operator),
            _ if self.in_block() => Some(Role::Operator),
            _ => None,
        }
    }

    /// The server keeps it for each client.
    pub const fn in_block(self) -> bool {
        matches!(
            self,
            Self::Word
                | Self::Option
                | Self::Setpoint { .. }
                | Self::Watchdog
                | Self::Direction
                | Self::Reserved
        )
    }

    pub const fn is_per_client(self) -> bool {
        self.in_block()
            || matches!(self, Self::LastWord | Self::WordStatus | Self::WordError | Self::Ownership)
    }

    /// It comes from the drive, and is old while that is offline.
    pub const fn is_measured(self) -> bool {
        matches!(
            self,
            Self::Position
                | Self::Velocity
                | Self::Target
                | Self::AtPreset
                | Self::Native
                | Self::Warning
                | Self::Current
                | Self::Voltage
                | Self::Temperature
                | Self::OutputPercent
                | Self::Parameter(_)
                | Self::DigitalInput(_)
                | Self::DigitalOutput(_)
                | Self::Flag(
                    Flag::Moving
                        | Flag::InPosition
                        | Flag::Warning
                        | Flag::LimitPositive
                        | Flag::LimitNegative
                )
        )
    }

    pub const fn has_history(self) -> bool {
        matches!(self, Self::State | Self::Position | Self::Velocity)
            || matches!(self.kind(), Type::Measure(_))
    }

    /// Its unit, given that of the axis.
    pub fn units(self, length: &str) -> Option<String> {
        Some(match self {
            Self::Position
            | Self::Target
            | Self::Travel
            | Self::PresetPosition(_)
            | Self::Setpoint { which: Setpoint::Position, .. } => length.to_owned(),
            Self::Velocity | Self::Setpoint { which: Setpoint::Velocity, .. } => format!("{length}/s"),
            Self::Setpoint { which: Setpoint::Acceleration, .. } => format!("{length}/s²"),
            Self::Age | Self::Watchdog => "ms".to_owned(),
            Self::TimeInMotion | Self::BusyTime(_) => "s".to_owned(),
            Self::Current => "A".to_owned(),
            Self::Voltage => "V".to_owned(),
            Self::Temperature => "°C".to_owned(),
            Self::OutputPercent => "%".to_owned(),
            _ => return None,
        })
    }
}

impl Type {
    /// An enumeration's numbers, names and meanings.
    pub fn members(self) -> Vec<(u16, &'static str, &'static str)> {
        macro_rules! all {
            ($codes:ty) => {
                <$codes>::ALL.iter().map(|each| (each.code(), each.name(), each.meaning()))
            };
        }
        let none = [(0, "none", "")].into_iter();
        match self {
            Self::Enumeration("AxisState") => all!(State).collect(),
            Self::Enumeration("AxisFault") => none.chain(all!(Fault)).collect(),
            Self::Enumeration("AxisWarning") => none.chain(all!(Warning)).collect(),
            Self::Enumeration("CommandStatus") => all!(CommandStatus).collect(),
            Self::Enumeration("CommandError") => none.chain(all!(CommandError)).collect(),
            // As in OPC UA for Devices.
            Self::Enumeration(_) => (0..)
                .zip(["NORMAL", "FAILURE", "CHECK_FUNCTION", "OFF_SPEC", "MAINTENANCE_REQUIRED"])
                .map(|(code, name)| (code, name, ""))
                .collect(),
            _ => Vec::new(),
        }
    }
}

/// One look at a unit, for one client.
pub struct Reading<'a> {
    plant: &'a Plant,
    pub target: Target,
    pub status: Option<Status>,
    now: Instant,
}

impl<'a> Reading<'a> {
    pub fn new(plant: &'a Plant, target: Target, now: Instant) -> Self {
        Self {
            plant,
            target,
            status: if target == Target::All { None } else { plant.status(target, now) },
            now,
        }
    }

    pub fn ownership_of(&self, client: &Client) -> u16 {
        if let Target::Axis(axis) = self.target { self.plant.axis(axis).ownership_of(client) } else { 0 }
    }

    /// The setpoints of the block are the server's to keep, and are `Missing` here.
    #[inline(always)]
    pub fn value(&self, field: Field, word_status: Option<&WordStatus>) -> Value {
        let outcome = || word_status.and_then(WordStatus::outcome);
        let bus = |index: usize| &self.plant.buses[index];
        match field {
            Field::Word | Field::LastWord => whole(word_status.map_or(0, WordStatus::word)),
            Field::WordStatus => status_code(outcome()),
            Field::WordError => error_code(outcome()),
            Field::MapVersion => whole(super::VERSION),
            Field::AxesConfigured => whole(self.plant.members(Target::All).len()),
            Field::AxesOnline => whole(self.plant.count(Flag::Online)),
            Field::AxesFaulted => whole(self.plant.count(Flag::Fault)),
            Field::GatewayHeartbeat => whole(self.plant.heartbeat(self.now)),
            Field::PortOpen(index) => Value::Bool(bus(index).problem.is_none()),
            Field::Requests(index) => whole(bus(index).counters.requests),
            Field::Answers(index) => whole(bus(index).counters.answers),
            Field::Timeouts(index) => whole(bus(index).counters.timeouts),
            Field::BadBytes(index) => whole(bus(index).counters.bad_bytes),
            Field::BusyTime(index) => Value::Real(bus(index).counters.busy_seconds),
            _ => match &self.status {
                Some(status) if let Some(value) = of_status(status, field) => value,
                _ => self.of_axis(field).unwrap_or(Value::Missing),
            },
        }
    }

    fn of_axis(&self, field: Field) -> Option<Value> {
        let Target::Axis(axis) = self.target else { return None };
        let axis = self.plant.axis(axis);
        Some(match field {
            Field::Capabilities => whole(axis.settings.capabilities.bits()),
            Field::Decimals => whole(axis.settings.decimals),
            Field::CommandId => whole(axis.last_command().map_or(0, |(id, _)| id)),
            Field::CommandStatus => status_code(axis.last_command().map(|(_, outcome)| outcome)),
            Field::CommandError => error_code(axis.last_command().map(|(_, outcome)| outcome)),
            Field::Owner => Value::Text(axis.owner().map(ToString::to_string).unwrap_or_default()),
            Field::Parameter(index) => whole(axis.parameter(index)?),
            Field::PresetName(number) => Value::Text(axis.settings.preset(number.into())?.name.clone()),
            Field::PresetPosition(number) => {
                Value::Real(axis.preset_position(axis.settings.preset(number.into())?).ok()?)
            }
            _ => return None,
        })
    }
}

/// The fields that need nothing but the status.
#[inline(always)]
pub fn of_status(status: &Status, field: Field) -> Option<Value> {
    Some(match field {
        Field::State => whole(status.state.code()),
        Field::Flags => whole(status.flags),
        Field::Flag(flag) => Value::Bool(status.has(flag)),
        Field::Fault => whole(status.fault.map_or(0, Fault::code)),
        Field::Warning => whole(status.warning.map_or(0, Warning::code)),
        Field::Position => Value::Real(status.position),
        Field::Velocity => Value::Real(status.velocity),
        Field::Target => Value::Real(status.target),
        Field::AtPreset => whole(status.at_preset.unwrap_or(0)),
        Field::InputBits => whole(status.inputs),
        Field::OutputBits => whole(status.outputs),
        Field::DigitalInput(bit) => Value::Bool(status.inputs >> bit & 1 == 1),
        Field::DigitalOutput(bit) => Value::Bool(status.outputs >> bit & 1 == 1),
        Field::Age => whole(status.age_ms.unwrap_or(u64::MAX).min(u16::MAX.into())),
        Field::Heartbeat => whole(status.heartbeat),
        Field::Native => whole(status.native),
        Field::Current => Value::Real(status.telemetry?.amperes),
        Field::Voltage => Value::Real(status.telemetry?.volts),
        Field::Temperature => Value::Real(status.telemetry?.celsius),
        Field::OutputPercent => Value::Real(status.telemetry?.output_percent),
        Field::Health if status.fault.is_some() || !status.has(Flag::Online) => whole(1),
        Field::Health => whole(if status.warning.is_some() { 4 } else { 0 }),
        Field::Moves => whole(status.counters.moves),
        Field::Travel => Value::Real(status.counters.travel),
        Field::TimeInMotion => Value::Real(status.counters.seconds_in_motion),
        Field::Faults => whole(status.counters.faults),
        _ => return None,
    })
}

fn whole(number: impl TryInto<i64>) -> Value {
    Value::Whole(number.try_into().unwrap_or(i64::MAX))
}

fn status_code(outcome: Option<Outcome>) -> Value {
    whole(outcome.map_or(0, |outcome| outcome.status().code()))
}

fn error_code(outcome: Option<Outcome>) -> Value {
    whole(outcome.and_then(|outcome| outcome.error()).map_or(0, CommandError::code))
}
