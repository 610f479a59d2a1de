//! Ends a gateway whose buses have hung. Its motors would run on, and a new start stops them.
//!
//! It has a thread of its own and takes no lock. Should the whole process stand still, systemd's
//! watchdog or the container's health check ends it from outside.

use std::{
    io, process,
    sync::{Arc, mpsc},
    thread,
    time::Duration,
};

use sd_notify::NotifyState;

use crate::plant::Gateway;

/// Longer than a bus's heartbeat and a send that blocks: 80 + 500 ms.
const TICK: Duration = Duration::from_secs(1);
/// Counted, not timed: after a freeze of the whole process the buses get their turn first. A hang ends 5 to
/// 6 s after it began, before the unit's `WatchdogSec` of 8 s.
const TICKS_UNTIL_HUNG: u32 = 5;
/// For the log's thread to write the last line.
const LAST_WORDS: Duration = Duration::from_millis(200);

/// The watch lasts until this is dropped.
pub struct HangWatch {
    _until_dropped: mpsc::Sender<()>,
}

impl HangWatch {
    pub fn start(gateway: Arc<Gateway>) -> io::Result<Self> {
        let (until_dropped, ended) = mpsc::channel();
        thread::Builder::new().name("hang watch".into()).spawn(move || {
            let (mut turns, mut silent_ticks) = (gateway.bus_turns(), 0);
            while ended.recv_timeout(TICK) == Err(mpsc::RecvTimeoutError::Timeout) {
                let before = std::mem::replace(&mut turns, gateway.bus_turns());
                if before.iter().zip(&turns).all(|(before, now)| before != now) {
                    silent_ticks = 0;
                    tell_systemd(NotifyState::Watchdog);
                    continue;
                }
                silent_ticks += 1;
                if silent_ticks == TICKS_UNTIL_HUNG {
                    tracing::error!("the buses have hung; ending, so that a new start can stop the motors");
                    thread::sleep(LAST_WORDS);
                    process::exit(1);
                }
            }
        })?;
        Ok(Self { _until_dropped: until_dropped })
    }
}

/// Without systemd it does nothing.
pub fn tell_systemd(state: NotifyState<'_>) {
    let is_first = matches!(state, NotifyState::Ready);
    if let Err(error) = sd_notify::notify(&[state])
        && is_first
    {
        tracing::warn!("cannot reach systemd: {error}");
    }
}
