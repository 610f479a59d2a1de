//! How long a motion frame may wait for the wire. A motion hides a restart, so its drive must have been read
//! more recently than one takes.

use std::{ops::Range, time::Instant};

use super::tracking::MAY_RESTART_IN;
use crate::{
    axis::Failure,
    bus::{DriverResult, Link, TRIES},
};

pub struct Deadline {
    /// For [`Request::by`](crate::bus::Request::by).
    pub at: Instant,
    renewals: Range<usize>,
}

impl Deadline {
    pub const fn new(at: Instant) -> Self {
        Self { at, renewals: 0..TRIES }
    }

    pub fn after_reading(link: &Link) -> Self {
        Self::new(link.before_restart(MAY_RESTART_IN))
    }

    /// The frame was held up, and the drive has just been read again. Fails if that keeps happening.
    pub fn renew(&mut self, link: &Link) -> DriverResult {
        self.renewals.next().ok_or(Failure::HELD_UP)?;
        self.at = Self::after_reading(link).at;
        Ok(())
    }
}
