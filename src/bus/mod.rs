//! One bus: its port, who gets the wire, and the link through which a driver talks. It knows no drive.

mod blocking;
mod config;
mod device;
mod device_server;
mod link;
mod master;
pub mod port;
mod receiver;
mod request;
mod resync;
mod scheduler;
mod serial;
pub mod slcan;
pub mod timer;

pub use config::{BusConfig, Endpoint};
pub use device::{BusMotor, DriverResult, DriverTask, Medium, MotorAddress, Sender};
pub use link::{DriveShared, Link, STOP_TRIES, TRIES, Waiting};
pub use master::{Master, MasterError, Matcher};
pub use port::{PortOpener, PortOpening, real_port};
pub use request::{Expect, Priority, Request};
pub use scheduler::{BusCounters, BusEvent, Scheduler, Timing};
