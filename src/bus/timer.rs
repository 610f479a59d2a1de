//! The kernel's timer. The runtime's own is late by up to two milliseconds, which would double a gap and
//! delay each stop, and it wakes the thread twice for a long wait.

use std::{
    io,
    os::fd::{AsFd, AsRawFd, RawFd},
    time::Instant,
};

use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use tokio::{
    io::{Interest, unix::AsyncFd},
    task::yield_now,
    time::sleep_until,
};

struct Timer(TimerFd);

impl AsRawFd for Timer {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_fd().as_raw_fd()
    }
}

/// Without a kernel timer it uses the runtime's, which suits a paused clock.
#[derive(Default)]
pub struct FineTimer {
    timer: Option<AsyncFd<Timer>>,
    set_for: Option<Instant>,
}

impl FineTimer {
    #[allow(unsafe_code)]
    pub fn new() -> Self {
        let timer =
            TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_NONBLOCK | TimerFlags::TFD_CLOEXEC);
        // SAFETY: `Timer` owns its descriptor, and neither closes nor changes it until it is dropped.
        let register = |timer| unsafe { AsyncFd::register_with_interest(Timer(timer), Interest::READABLE) };
        Self { timer: timer.ok().and_then(|timer| register(timer).ok()), set_for: None }
    }

    /// Safe to cancel, and cheap to call again for the same time.
    pub async fn sleep_until(&mut self, time: Instant) {
        if self.ring_at(time).await.is_err() {
            sleep_until(time.into()).await;
        }
    }

    async fn ring_at(&mut self, time: Instant) -> io::Result<()> {
        let timer = self.timer.as_ref().ok_or(io::ErrorKind::Unsupported)?;
        let wait = time.saturating_duration_since(Instant::now());
        if wait.is_zero() {
            // Else a caller that is always late would keep the thread.
            yield_now().await;
            return Ok(());
        }
        if self.set_for != Some(time) {
            timer.get_ref().0.set(Expiration::OneShot(wait.into()), TimerSetTimeFlags::empty())?;
            self.set_for = Some(time);
        }
        // It may still be ready from an earlier time.
        while Instant::now() < time {
            timer.readable().await?.clear_ready();
        }
        Ok(())
    }
}
