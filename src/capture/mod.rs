//! The buses' frames as pcapng: `format` has the bytes, `tap` takes the frames, and `file` records them.

mod file;
pub mod format;
mod tap;

use std::{sync::Arc, time::Duration};

pub use file::{CaptureFile, Recorder};
pub use tap::{Tap, latest};

use crate::{bus::Sender, config::Config};

/// The longest file, which `replay` holds in memory.
pub const MAX_MEBIBYTES: u64 = 256;

#[derive(Clone, Debug, PartialEq)]
pub struct Packet {
    /// Since 1970.
    pub time: Duration,
    pub bus: usize,
    /// `None` for what was of no exchange.
    pub axis: Option<usize>,
    pub sender: Sender,
    /// On CAN, the two id bytes and then the data.
    pub bytes: Vec<u8>,
    /// Frames of its bus that are missing before it.
    pub lost_before: u64,
}

#[derive(Debug)]
pub struct Capture {
    /// Only its buses and axes.
    pub config: Arc<Config>,
    pub simulated: bool,
    pub packets: Vec<Packet>,
    /// Why the file could not be read to its end.
    pub flaw: Option<String>,
}
