//! What the simulated drives share: shafts, wires, and the console. Each drive's own is in its folder.
//!
//! They take real bytes, and decode them by themselves rather than with the drivers' codecs, so that a
//! misreading on one side shows on the other.

mod adapter;
mod console;
mod crc;
mod device;
mod external;
mod in_process;
mod mishaps;
pub mod quirks;
mod shaft;
mod understudy;
mod wire;

use std::{sync::Arc, time::Instant};

pub use crc::{with_crc, without_crc};
pub use device::{Build, COMPLAINT, DriveSpec, Frames, MotorInUse, SimulatedDrive};
pub use external::{Attachment, Socket};
#[cfg(test)]
pub use in_process::Plug;
pub use mishaps::Mishap;
use parking_lot::Mutex;
pub(crate) use quirks::quirks;
pub use quirks::{QUIRKS, Quirk};
pub use shaft::{Goal, Shaft, TICK};
pub use understudy::{Cause, Comparable, Fact, Understudies};
pub use wire::{Glitch, SimulatedBus};

use crate::{
    axis::{Direction, HomeMark, Settings, Wiring},
    bus::{BusConfig, MotorAddress},
};

/// How far beyond a soft limit its switch lies, in turns.
const OVERTRAVEL: f64 = 2.0;

/// An axis of the file, and how to build its drive.
pub struct SimulatedAxis {
    pub settings: Arc<Settings>,
    pub bus: usize,
    pub motor_address: MotorAddress,
    pub wiring: Wiring,
    pub build: Build,
}

#[derive(Clone)]
pub struct Simulator {
    buses: Arc<[BusConfig]>,
    axes: Arc<[SimulatedAxis]>,
    wires: Vec<Arc<Mutex<SimulatedBus>>>,
}

impl Simulator {
    pub fn new(buses: &[BusConfig], axes: Vec<SimulatedAxis>, quirks: &[Quirk], now: Instant) -> Self {
        let wires = buses.iter().map(|bus| Arc::new(Mutex::new(wire_of(bus, &axes, quirks, now)))).collect();
        let simulator = Self { buses: buses.into(), axes: axes.into(), wires };
        for (index, axis) in simulator.axes.iter().enumerate() {
            simulator.with_shaft(index, |shaft| fit_switches(shaft, &axis.settings));
        }
        simulator
    }

    /// After a reload that has moved the axis's soft limits.
    pub fn refit_switches(&self, axis: usize, settings: &Settings) {
        self.with_shaft(axis, |shaft| fit_switches(shaft, settings));
    }

    pub fn with_wire<T>(&self, axis: usize, with: impl FnOnce(&mut SimulatedBus, u8) -> T) -> T {
        let SimulatedAxis { bus, motor_address, .. } = self.axes[axis];
        with(&mut self.wires[bus].lock(), motor_address.address)
    }

    #[cfg(test)]
    pub fn describe(&self, axis: usize) -> Option<serde_json::Value> {
        self.with_wire(axis, |wire, address| Some(wire.drive(address)?.device.describe()))
    }

    pub fn with_shaft<T>(&self, axis: usize, with: impl FnOnce(&mut Shaft) -> T) -> Option<T> {
        let motor = usize::from(self.axes[axis].motor_address.motor - 1);
        self.with_wire(axis, |wire, address| wire.drive(address)?.device.shafts().get_mut(motor).map(with))
    }
}

fn wire_of(bus: &BusConfig, all: &[SimulatedAxis], quirks: &[Quirk], now: Instant) -> SimulatedBus {
    let mut wire = SimulatedBus::new(bus, quirks, now);
    drives_of(bus, all, quirks).into_iter().for_each(|(address, drive)| wire.connect(address, drive));
    wire
}

/// With their addresses.
fn drives_of(bus: &BusConfig, all: &[SimulatedAxis], quirks: &[Quirk]) -> Vec<(u8, Box<dyn SimulatedDrive>)> {
    let axes = || bus.axes.iter().map(|axis| &all[*axis]);
    let in_use = |axis: &SimulatedAxis| MotorInUse {
        number: axis.motor_address.motor,
        wiring: axis.wiring,
        steps_per_rev: axis.settings.capabilities.steps_per_rev,
    };
    let mut drives = Vec::new();
    for axis in axes() {
        let address = axis.motor_address.address;
        if drives.iter().all(|(known, _)| *known != address) {
            let motors = axes().filter(|other| other.motor_address.address == address).map(in_use).collect();
            let blueprint =
                DriveSpec { address, baud: bus.baud, on_can: bus.endpoint.is_can(), quirks, motors };
            drives.push((address, (axis.build)(&blueprint)));
        }
    }
    drives
}

/// The home mark lies where the file expects it. An axis with soft limits gets limit switches a little
/// beyond them; one without is endless.
fn fit_switches(shaft: &mut Shaft, settings: &Settings) {
    let mark = settings.capabilities.home_mark;
    let side = settings.expected_home_direction().or(settings.needed_home_direction(mark));
    shaft.put_home_on(side.unwrap_or(Direction::Forward).sign() as f64);
    let scale = settings.scale(settings.capabilities.steps_per_rev.unwrap_or(1600.0));
    shaft.is_open_loop = !settings.capabilities.measures_position;
    shaft.modulo_turns = settings.modulo.map(|period| period.0 / scale.step() / scale.steps_per_rev);
    let home = shaft.home;
    let turns =
        |position: f64| home + scale.steps(position - settings.home_position).0 as f64 / scale.steps_per_rev;
    let (low, high) = if settings.invert {
        (settings.max_position, settings.min_position)
    } else {
        (settings.min_position, settings.max_position)
    };
    shaft.limit_forward = high.map(|end| turns(end).max(shaft.home).max(0.0) + OVERTRAVEL);
    shaft.limit_reverse = low.map(|end| turns(end).min(shaft.home).min(0.0) - OVERTRAVEL);
    if mark == HomeMark::LimitSwitch {
        *shaft.limit(shaft.home_side) = Some(shaft.home);
    }
}
