//! The whole gateway against simulated drives, on a paused clock. Tests that need a real process or
//! another's client are in `tests/`.

mod backlash;
mod buttons;
mod captures;
mod commands;
mod connections;
mod cycle;
mod disk;
mod drives;
mod estimates;
mod faults;
mod group_homing;
mod groups;
mod held_up;
mod homing;
mod jams;
mod jogs;
mod layout;
mod leases;
mod life_sign;
mod limits;
mod lines;
mod manuals;
mod master;
mod modbus;
mod modulo;
mod motion;
mod outputs;
mod ports;
mod presets;
mod pulses;
mod references;
mod reloads;
mod restarts;
mod retained;
pub mod rig;
mod saving;
mod seeded;
mod servo_runs;
mod stops;
mod supervisor;
mod together;
mod verify;
mod words;

/// Every quirk, whichever simulator has it.
mod quirks {
    pub use crate::{
        drive_kit::pulse::sim::*,
        drives::{ffaa::sim::*, szzc::sim::*, tcrsm::sim::*, yz_aim::sim::*},
        sim::quirks::*,
    };
}
