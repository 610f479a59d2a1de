//! What each drive's simulator implements.

use super::{Comparable, Quirk, Shaft};
use crate::axis::Wiring;

/// What a pulse controller sends for a request that it cannot read. It is no answer.
pub const COMPLAINT: [u8; 7] = [0x11, 0x22, 0x33, 0x44, 0x55, 0x66, 0x77];

pub type Frames = Vec<Vec<u8>>;
pub type Build = fn(&DriveSpec<'_>) -> Box<dyn SimulatedDrive>;

/// The drive that the file expects.
pub struct DriveSpec<'a> {
    pub address: u8,
    pub baud: u32,
    pub on_can: bool,
    pub quirks: &'a [Quirk],
    pub motors: Vec<MotorInUse>,
}

#[derive(Clone, Copy)]
pub struct MotorInUse {
    pub number: u8,
    pub wiring: Wiring,
    /// Of the stepper driver behind it.
    pub steps_per_rev: Option<f64>,
}

pub trait SimulatedDrive: Comparable + Send {
    /// A burst of bytes between two silences, or a CAN frame. `clock` is in seconds.
    fn hear(&mut self, bytes: &[u8], clock: f64, replies: &mut Frames);

    /// Lets [`super::TICK`] pass.
    fn tick(&mut self, clock: f64, unasked: &mut Frames);

    /// While this is false, ticks may be left out.
    fn active(&self) -> bool;

    fn power_up(&mut self, clock: f64);

    /// From power on until it answers, in seconds. Assumed, and above the drivers' `MAY_RESTART_IN`.
    fn boot_time(&self) -> f64 {
        1.0
    }

    fn shafts(&mut self) -> &mut [Shaft];

    fn baud(&mut self) -> &mut u32;

    /// Registers or settings, for whoever tests against it.
    fn describe(&self) -> serde_json::Value;

    fn set_alarm(&mut self, _code: u8) {}

    /// Makes the position counter read `count` where the shaft is.
    fn set_counter(&mut self, _count: i32) {}

    fn set_input(&mut self, _number: u8, _on: bool) {}

    /// The last reply has left the wire.
    fn answered_at(&mut self, _clock: f64) {}
}
