//! The latest frames of a bus, for the page and for captures.

use std::{
    collections::VecDeque,
    time::{Instant, SystemTime},
};

use super::{LogEvent, Plant};
use crate::{
    bus::Sender,
    config::{AxisConfig, Config},
};

/// Frames kept of each bus: two minutes of an idle drive, and a second of a moving one on CAN.
const LENGTH: usize = 1000;

#[derive(Clone, Debug)]
pub struct TracedFrame {
    pub time: SystemTime,
    pub at: Instant,
    pub bus: usize,
    /// `None` for what is of no exchange: noise, a late or unknown answer, another device's frame.
    pub axis: Option<usize>,
    pub sender: Sender,
    pub bytes: Vec<u8>,
}

impl TracedFrame {
    pub fn in_words(&self, config: &Config) -> String {
        frame_in_words(self.axis.map(|axis| &config.axes[axis]), self.sender, &self.bytes)
    }
}

pub fn frame_in_words(axis: Option<&AxisConfig>, sender: Sender, bytes: &[u8]) -> String {
    match (axis, sender) {
        (Some(axis), _) => axis.explain(bytes, sender),
        (None, Sender::Master) => "a byte to get the drive back in step".to_owned(),
        (None, Sender::Drive) => "no frame that the gateway expects".to_owned(),
    }
}

#[derive(Debug)]
pub struct Trace {
    frames: VecDeque<TracedFrame>,
    length: usize,
    /// With those that are no longer kept.
    count: u64,
}

impl Default for Trace {
    fn default() -> Self {
        Self { frames: VecDeque::new(), length: LENGTH, count: 0 }
    }
}

impl Trace {
    pub const fn count(&self) -> u64 {
        self.count
    }

    /// Oldest first.
    pub fn last(&self, most: usize) -> impl DoubleEndedIterator<Item = &TracedFrame> {
        self.frames.range(self.frames.len().saturating_sub(most)..)
    }

    pub fn lengthen_to(&mut self, length: usize) {
        self.length = self.length.max(length);
    }
}

impl Plant {
    pub fn trace(&mut self, frame: TracedFrame) {
        if self.config.buses[frame.bus].trace {
            self.note(LogEvent::Frame(frame.clone()));
        }
        let trace = &mut self.buses[frame.bus].trace;
        if trace.frames.len() == trace.length {
            trace.frames.pop_front();
        }
        trace.frames.push_back(frame);
        trace.count += 1;
    }
}
