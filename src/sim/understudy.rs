//! Simulated drives that are given a capture's requests, to see whether they answer as its drives did.

use super::{Frames, Quirk, SimulatedAxis, SimulatedDrive, TICK, drives_of, quirks::ZERO_BEFORE_REPLY};
use crate::bus::BusConfig;

/// One thing that a drive's frame says.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Fact {
    pub name: &'static str,
    pub value: i64,
    /// Two values this near are alike.
    pub tolerance: i64,
    pub cause: Cause,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// It follows from the requests at once.
    Requests,
    /// It changes with time, so the two may be out of step for a moment.
    Time,
    /// No simulator can foresee its changes: a switch, an alarm, a stored setting.
    Machine,
}

impl Cause {
    pub fn fact(self, name: &'static str, value: impl Into<i64>) -> Fact {
        Fact { name, value: value.into(), tolerance: 0, cause: self }
    }
}

impl Fact {
    pub fn within(self, tolerance: f64) -> Self {
        Self { tolerance: tolerance.abs() as i64, ..self }
    }
}

/// How a drive's frames are held against another's. By default they must have the same bytes. A frame that
/// came unasked has an empty `request`, and either may be any bytes.
pub trait Comparable {
    /// `None` if its bytes must be the same.
    fn facts(&self, _request: &[u8], _frame: &[u8]) -> Option<Vec<Fact>> {
        None
    }

    /// Takes on the state that the other drive's frame shows, so that one difference does not cause more.
    fn adopt(&mut self, _request: &[u8], _frame: &[u8]) {}

    /// The part of a frame that says what it is about. With none, it is not compared.
    fn topic<'a>(&self, frame: &'a [u8]) -> &'a [u8] {
        frame
    }
}

/// The drives of one bus, with no wire between them and the capture, and no switches.
pub struct Understudies {
    drives: Vec<(u8, Box<dyn SimulatedDrive>)>,
    zero_before_reply: bool,
    ticks: u64,
}

impl Understudies {
    pub fn new(bus: &BusConfig, axes: &[SimulatedAxis], quirks: &[Quirk]) -> Self {
        let mut drives = drives_of(bus, axes, quirks);
        drives.iter_mut().flat_map(|(_, drive)| drive.shafts()).for_each(|shaft| shaft.remove_home());
        Self {
            drives,
            zero_before_reply: quirks.contains(&ZERO_BEFORE_REPLY) && !bus.endpoint.is_can(),
            ticks: 0,
        }
    }

    pub fn drive(&mut self, address: u8) -> Option<&mut Box<dyn SimulatedDrive>> {
        self.drives.iter_mut().find(|(own, _)| *own == address).map(|(_, drive)| drive)
    }

    /// Lets the time pass until `clock`, in seconds. `unasked` gets each frame's drive and time.
    pub fn advance(&mut self, clock: f64, mut unasked: impl FnMut(u8, f64, Vec<u8>)) {
        let (last, mut frames) = ((clock / TICK) as u64, Frames::new());
        while self.ticks < last && self.drives.iter().any(|(_, drive)| drive.active()) {
            self.ticks += 1;
            let clock = self.ticks as f64 * TICK;
            for (address, drive) in self.drives.iter_mut().filter(|(_, drive)| drive.active()) {
                drive.tick(clock, &mut frames);
                frames.drain(..).for_each(|frame| unasked(*address, clock, frame));
            }
        }
        self.ticks = self.ticks.max(last);
    }

    /// What comes back at once, with its drive.
    pub fn hear(&mut self, request: &[u8], clock: f64) -> Vec<(u8, Vec<u8>)> {
        let (mut all, mut replies) = (Vec::new(), Frames::new());
        for (address, drive) in &mut self.drives {
            drive.hear(request, clock, &mut replies);
            for reply in replies.drain(..) {
                all.extend(self.zero_before_reply.then(|| (*address, vec![0])));
                all.push((*address, reply));
            }
        }
        all
    }
}
