//! What a bus needs to know of a drive: where it is, and how to recognise its frames.

use std::{fmt::Debug, pin::Pin};

use super::Link;
use crate::axis::Failure;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Medium {
    Serial,
    /// A frame is its two id bytes and then its data.
    Can,
}

/// Who has put a frame on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sender {
    Master,
    Drive,
}

/// A motor's place on its bus.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct MotorAddress {
    /// 0 for a drive that has its line to itself.
    pub address: u8,
    pub motor: u8,
}

/// A driver at work. It never ends.
pub type DriverTask = Pin<Box<dyn Future<Output = ()> + Send>>;

pub type DriverResult<T = ()> = Result<T, Failure>;

/// One motor of a drive, as its bus sees it.
pub trait BusMotor: Debug + Send + Sync {
    fn motor_address(&self) -> MotorAddress;

    /// Starts its driver.
    fn start(&self, link: Link) -> DriverTask;

    /// The length of the whole, sound answer to `request` with which `heard` begins.
    fn answer_length(&self, request: &[u8], heard: &[u8]) -> Option<usize>;

    /// How long the answer to this poll will be, if that is known and nothing else can come meanwhile.
    fn expected_length(&self, _poll: &[u8]) -> Option<usize> {
        None
    }

    /// The length of the frame with which `heard` begins, if this drive's motors must see it
    /// whether or not anybody asked.
    fn unsolicited_length(&self, _heard: &[u8]) -> Option<usize> {
        None
    }

    /// Whether [`Self::unsolicited_length`] comes on a serial line, where a frame may be under way at any time.
    fn sends_unsolicited(&self) -> bool {
        false
    }

    /// The length of its requests, if it may find where they begin by counting bytes alone.
    fn counted_frame_length(&self) -> Option<usize> {
        None
    }
}
