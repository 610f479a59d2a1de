//! What a drive's folder is built with: the traits that it implements, and what several drives share.

pub mod arrival;
pub mod commissioning;
pub mod deadline;
pub mod driver;
mod kind;
pub mod pulse;
pub mod rtu;
pub mod scanner;
pub mod tracking;

pub use kind::{AxisContext, CanInterface, ConfiguredMotor, DriveKind, SerialInterface, read_home_timeout};
