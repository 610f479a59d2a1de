//! Small things that every floor uses.

mod hex_text;
pub mod sealed;
pub mod whole_file;

use std::time::{Duration, Instant};

pub use hex_text::{hex, unhex};
use nix::time::{ClockId, clock_gettime};
use tokio::runtime::{Builder, Runtime};

/// Tokio's clock, which tests can pause.
pub fn now() -> Instant {
    tokio::time::Instant::now().into_std()
}

/// For how long the host has been suspended since it booted: [`now`] does not advance meanwhile. A preemption
/// between the readings of the two clocks makes the result lower.
pub fn suspended_time() -> Duration {
    let [boot, monotonic] = [ClockId::CLOCK_BOOTTIME, ClockId::CLOCK_MONOTONIC]
        .map(|clock| clock_gettime(clock).map_or(Duration::ZERO, Duration::from));
    boot.saturating_sub(monotonic)
}

/// A runtime on the calling thread.
pub fn runtime() -> Result<Runtime, String> {
    Builder::new_current_thread().enable_all().build().map_err(|error| format!("cannot start: {error}"))
}
