//! The axis model: states, commands, units, limits and ownership.
//!
//! Nothing here knows a protocol or does I/O. Commands come in, [`Instruction`]s go out to a
//! driver, and [`Report`]s come back.

mod admit;
mod backlash;
mod braking;
mod codes;
mod command;
mod homing;
mod limits;
mod machine;
mod messages;
mod modulo;
mod moves;
mod presets;
mod record;
mod reference;
mod reports;
mod restore;
mod scale;
mod settings;
mod status;
mod supervisor;

pub use admit::Plan;
pub use codes::{Capability, CommandCode, CommandError, CommandStatus, Fault, Flag, State, Warning};
pub use command::{Client, Command, CommandId, ModbusConnection, Outcome, Refusal, Setpoints, Ticket};
pub use limits::HardStop;
pub use machine::{Axis, Event};
pub use messages::{
    Adjustment, Brake, CounterAfterRestart, Direction, End, Failure, GroupMember, Grouping, Instruction,
    Move, Order, OrderId, Profile, Report, Sample, Start, StopOrder, Telemetry,
};
pub use modulo::{Modulo, Way};
pub use moves::{Legs, Purpose, Travel};
pub use presets::{MAX_PRESET, Preset, Taught, TaughtPosition, TaughtPresets, Teaching};
pub use record::{Calibration, Record, Unusable, WritePolicy, WriteResult};
pub use reference::{ENDLESS, Origin, Uncertainty};
pub use scale::{Rpm, RpmPerSecond, Scale, Steps};
pub use settings::{Capabilities, HomeMark, HomingSpeed, Parameter, Settings, Wiring};
pub use status::{AxisCounters, Status};
