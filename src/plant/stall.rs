//! Noticing that the gateway itself has stood still: stopped by a signal, swapped out or starved.
//!
//! What its clients sent meanwhile lies in its sockets, and they may long have given up on it.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{task::AbortHandle, time::sleep};

use super::{Gateway, LogEvent, Plant};
use crate::{
    axis::{Client, CommandError, Refusal},
    support::{now, suspended_time},
};

/// Above a bus's heartbeat and the longest that a send may hold it up: 80 + 500 = 580 ms.
const STALL: Duration = Duration::from_millis(600);
/// No host suspends and resumes faster.
const MIN_SUSPEND: Duration = Duration::from_millis(250);
/// Must outlast the reading of all that has piled up. Fresh commands are refused for as long.
const BACKLOG: Duration = Duration::from_millis(500);
/// A shorter one costs idle CPU.
const SERVERS_HEARTBEAT: Duration = Duration::from_millis(250);

#[derive(Debug, Default)]
pub(super) struct StallDetector {
    /// When a bus last ran.
    awake_at: Option<Instant>,
    /// No bus has run since a stall was noticed.
    is_stalled: bool,
    stale_until: Option<Instant>,
    /// The host's total time in suspend, as of the last check.
    suspended_time: Option<Duration>,
    suspend_count: u32,
    /// When the thread of OPC UA and the web page last ran, and until when its commands are stale.
    servers_awake_at: Option<Instant>,
    servers_stale_until: Option<Instant>,
}

/// The heartbeat of the thread of OPC UA and the web page, which can stall while the buses run. It ends with
/// that thread's last connection, so that an idle thread sleeps.
pub struct ServersHeartbeat {
    gateway: Arc<Gateway>,
    task: AbortHandle,
}

impl Drop for ServersHeartbeat {
    fn drop(&mut self) {
        self.task.abort();
        self.gateway.update(|plant| plant.stall_detector.servers_awake_at = None);
    }
}

impl Gateway {
    /// Each connection of that thread calls this there, and holds the result.
    pub fn share_servers_heartbeat(self: &Arc<Self>) -> Arc<ServersHeartbeat> {
        let mut shared = self.servers_heartbeat.lock();
        shared.upgrade().unwrap_or_else(|| {
            let gateway = self.clone();
            let task = tokio::spawn(async move {
                loop {
                    gateway.update(|plant| plant.stall_detector.record_servers_heartbeat(now()));
                    sleep(SERVERS_HEARTBEAT).await;
                }
            });
            let heartbeat = Arc::new(ServersHeartbeat { gateway: self.clone(), task: task.abort_handle() });
            *shared = Arc::downgrade(&heartbeat);
            heartbeat
        })
    }
}

impl StallDetector {
    fn is_servers_heartbeat_overdue(&self, now: Instant) -> bool {
        self.servers_awake_at.is_some_and(|at| now > at + SERVERS_HEARTBEAT + STALL)
    }

    fn record_servers_heartbeat(&mut self, now: Instant) {
        if self.is_servers_heartbeat_overdue(now) {
            self.servers_stale_until = Some(now + BACKLOG);
        }
        self.servers_awake_at = Some(now);
    }
}

impl Plant {
    /// Comes before all that is done to the plant, since any thread may be the first to wake.
    pub(super) fn notice_stall(&mut self, now: Instant) {
        let total = suspended_time();
        let before = self.stall_detector.suspended_time;
        // A reading can be too low but never too high, so the highest one is kept.
        self.stall_detector.suspended_time = before.max(Some(total));
        let was_suspended = before.is_some_and(|before| total > before + MIN_SUSPEND);
        self.stall_detector.suspend_count += u32::from(was_suspended);
        let is_late = self.stall_detector.awake_at.is_some_and(|at| now > at + STALL);
        if !self.stall_detector.is_stalled && (is_late || was_suspended) {
            self.stall_detector.is_stalled = true;
            (0..self.axes.len()).for_each(|axis| self.axis_mut(axis).stalled());
        }
    }

    /// How often the host has been suspended. No timeout runs meanwhile, so a drive may have restarted unseen.
    pub(super) const fn suspend_count(&self) -> u32 {
        self.stall_detector.suspend_count
    }

    pub(super) fn awake(&mut self, now: Instant) {
        if let Some(before) = self.stall_detector.awake_at.replace(now)
            && self.stall_detector.is_stalled
        {
            (self.stall_detector.is_stalled, self.stall_detector.stale_until) = (false, Some(now + BACKLOG));
            let seconds = now.saturating_duration_since(before).as_secs_f64();
            self.note(LogEvent::Trouble(format!(
                "the gateway has stood still for {seconds:.1} s; commands that came meanwhile are refused as stale"
            )));
        }
    }

    /// As if that thread had stalled for `duration`.
    #[cfg(test)]
    pub fn backdate_servers_heartbeat(&mut self, duration: Duration) {
        self.stall_detector.servers_awake_at = self.stall_detector.servers_awake_at.map(|at| at - duration);
    }

    pub(super) fn require_no_stall(&self, client: &Client) -> Result<(), Refusal> {
        let (detector, now) = (&self.stall_detector, now());
        let is_before = |until: Option<Instant>| until.is_some_and(|until| now < until);
        let has_thread_stalled = matches!(client, Client::OpcUa { .. } | Client::Web { .. })
            && (is_before(detector.servers_stale_until) || detector.is_servers_heartbeat_overdue(now));
        if detector.is_stalled || is_before(detector.stale_until) || has_thread_stalled {
            return Err(CommandError::Stale.because("the gateway has just stalled; send the command again"));
        }
        Ok(())
    }
}
