//! Leases: the one mechanism that stops an axis whose client has gone.
//!
//! A motion with no end of its own has a motion lease, which any request of its holder renews. The watchdog is
//! a lease that also makes its holder the axis's owner, and only a write of the watchdog renews it.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use super::{LogEvent, Plant, Target};
use crate::axis::{Client, CommandCode, Setpoints, Ticket};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum LeaseKind {
    Motion,
    Watchdog,
}

#[derive(Debug)]
struct Lease {
    holder: Client,
    /// `None` if the motion may run unattended.
    timeout: Option<Duration>,
    renewed_at: Instant,
    subject: LeaseSubject,
}

#[derive(Debug)]
enum LeaseSubject {
    Run(Ticket),
    /// Requests do not move `ends_at`; only [`Plant::extend_jog`] does.
    Jog {
        ticket: Ticket,
        ends_at: Instant,
    },
    /// `unit` is the target through which the watchdog was last written.
    Ownership {
        unit: Target,
    },
}

/// The leases by kind and axis index.
#[derive(Debug, Default)]
pub(super) struct Leases(BTreeMap<(LeaseKind, usize), Lease>);

/// The limits of one jog.
#[derive(Clone, Copy, Debug)]
pub struct JogLimits {
    /// The longest time between two requests of its client.
    pub timeout: Duration,
    /// The longest time between its start, or [`Plant::extend_jog`], and its end.
    pub max_duration: Duration,
}

/// Why a lease ends before its timeout.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LeaseEnd {
    BlockCleared,
    SessionClosed,
    WriteAccessRevoked,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WatchdogWrite {
    Applied,
    /// Another client owns a member of the target.
    OtherOwner,
    /// Another connection from the same address holds the watchdog of a member.
    OtherConnection,
}

impl Lease {
    fn expires_at(&self) -> Option<Instant> {
        let jog_end = if let LeaseSubject::Jog { ends_at, .. } = self.subject { Some(ends_at) } else { None };
        self.timeout.map(|timeout| self.renewed_at + timeout).into_iter().chain(jog_end).min()
    }

    const fn ticket(&self) -> Option<&Ticket> {
        match &self.subject {
            LeaseSubject::Run(ticket) | LeaseSubject::Jog { ticket, .. } => Some(ticket),
            LeaseSubject::Ownership { .. } => None,
        }
    }

    fn is_renewable_by(&self, client: &Client) -> bool {
        self.holder == *client || client.is_successor_of(&self.holder)
    }

    fn is_watchdog_of(&self, target: Target, client: &Client) -> bool {
        matches!(self.subject, LeaseSubject::Ownership { unit } if unit == target)
            && self.is_renewable_by(client)
    }

    fn describe_expiry(&self, now: Instant) -> String {
        let timeout_ms = self.timeout.unwrap_or_default().as_millis();
        match self.subject {
            LeaseSubject::Jog { ends_at, .. } if now >= ends_at => {
                "has not repeated the jog in time (for a coil, `jog_max_duration_ms`); release the button and press it again".to_owned()
            }
            LeaseSubject::Jog { .. } => format!(
                "has made no request for {timeout_ms} ms (`jog_timeout_ms`); poll more often on the connection that starts the jog"
            ),
            _ => format!(
                "has made no request for {timeout_ms} ms (`run_timeout_ms`); poll more often on the connection that starts the motion"
            ),
        }
    }
}

impl Leases {
    fn get(&self, kind: LeaseKind, axis: usize) -> Option<&Lease> {
        self.0.get(&(kind, axis))
    }

    fn find_keys(&self, matches: impl Fn(usize, &Lease) -> bool) -> Vec<(LeaseKind, usize)> {
        self.0.iter().filter(|((_, axis), lease)| matches(*axis, lease)).map(|(key, _)| *key).collect()
    }

    fn motion_leases(&self) -> impl Iterator<Item = (usize, &Lease)> {
        self.0.range(..(LeaseKind::Watchdog, 0)).map(|((_, axis), lease)| (*axis, lease))
    }

    pub fn has_motion_lease(&self) -> bool {
        self.motion_leases().next().is_some()
    }

    /// When the first lease of `axis` expires.
    pub fn next_expiry(&self, axis: usize) -> Option<Instant> {
        [LeaseKind::Motion, LeaseKind::Watchdog]
            .into_iter()
            .filter_map(|kind| self.get(kind, axis)?.expires_at())
            .min()
    }
}

impl Plant {
    /// Gives the client of `ticket` the lease of the motion that the ticket has just started, if that needs one.
    pub(super) fn acquire_motion_lease(&mut self, axis: usize, ticket: &Ticket, now: Instant) {
        if self.axes[axis].is_motion_open_ended() {
            let timeout = self.axes[axis].settings.run_timeout;
            let subject = LeaseSubject::Run(ticket.clone());
            let lease = Lease { holder: ticket.client().clone(), timeout, renewed_at: now, subject };
            self.leases.0.insert((LeaseKind::Motion, axis), lease);
        }
    }

    pub fn start_jog(
        &mut self,
        axis: usize,
        client: &Client,
        velocity: f64,
        limits: JogLimits,
    ) -> Vec<Ticket> {
        let tickets =
            self.command(Target::Axis(axis), client, CommandCode::MoveVelocity, &[Setpoints::jog(velocity)]);
        if let Some(ticket) = tickets.first().filter(|ticket| ticket.outcome().is_busy())
            && let Some(lease) = self.leases.0.get_mut(&(LeaseKind::Motion, axis))
        {
            let ends_at = lease.renewed_at + limits.max_duration;
            lease.subject = LeaseSubject::Jog { ticket: ticket.clone(), ends_at };
            lease.timeout = Some(limits.timeout);
        }
        tickets
    }

    /// Lets the jog that `client` holds on `axis` run for `duration` from `now`.
    pub fn extend_jog(&mut self, axis: usize, client: &Client, duration: Duration, now: Instant) {
        self.expire_leases(axis, now);
        if let Some(Lease { holder, subject: LeaseSubject::Jog { ends_at, .. }, .. }) =
            self.leases.0.get_mut(&(LeaseKind::Motion, axis))
            && holder == client
        {
            *ends_at = now + duration;
        }
    }

    /// Stops each jog that `client` holds, as the release of its button does. Returns their axes.
    pub fn stop_jogs(&mut self, client: &Client) -> Vec<usize> {
        let is_own_jog =
            |_, lease: &Lease| matches!(lease.subject, LeaseSubject::Jog { .. }) && lease.holder == *client;
        let mut axes: Vec<_> = self.leases.find_keys(is_own_jog).into_iter().map(|(_, axis)| axis).collect();
        axes.retain(|axis| self.take_motion_lease(*axis).is_some());
        for axis in &axes {
            self.command(Target::Axis(*axis), client, CommandCode::Stop, &[]);
        }
        axes
    }

    /// The release of a jog would have come on the connection that `client` has closed.
    pub fn stop_jogs_of_closed_connection(&mut self, client: &Client) {
        for axis in self.stop_jogs(client) {
            self.log_stop(axis, client, "has closed the connection that holds the jog");
        }
    }

    fn log_stop(&mut self, axis: usize, holder: &Client, cause: &str) {
        let name = &self.axes[axis].settings.name;
        self.note(LogEvent::Trouble(format!("axis {name} is stopped: {holder} {cause}")));
    }

    /// Records a request of `client`. A lease that has expired stays expired until its bus stops the axis.
    pub(super) fn renew_motion_leases(&mut self, client: &Client, now: Instant) {
        for (_, lease) in self.leases.0.range_mut(..(LeaseKind::Watchdog, 0)) {
            if lease.is_renewable_by(client) && lease.expires_at().is_none_or(|expires_at| now < expires_at) {
                (lease.holder, lease.renewed_at) = (client.clone(), now);
            }
        }
    }

    /// Makes `client` the holder of the motions of `target` that satisfy `is_its_own` and are held at its address.
    pub(super) fn transfer_motion_leases(
        &mut self,
        target: Target,
        is_its_own: impl Fn(&Ticket) -> bool,
        client: &Client,
        now: Instant,
    ) {
        for axis in self.members(target) {
            if let Some(lease) = self.leases.0.get_mut(&(LeaseKind::Motion, axis))
                && lease.holder != *client
                && lease.holder.is_same_owner(client)
                && lease.ticket().is_some_and(&is_its_own)
            {
                lease.holder = client.clone();
                self.renew_motion_leases(client, now);
            }
        }
    }

    /// Makes `client` the holder of the watchdogs that another connection from its address holds on `target`, and
    /// of that connection's motions there.
    pub(super) fn transfer_watchdogs(&mut self, target: Target, client: &Client) {
        for axis in self.members(target) {
            let previous = self.leases.get(LeaseKind::Watchdog, axis).map(|lease| lease.holder.clone());
            let Some(previous) = previous.filter(|previous| previous.is_same_owner(client)) else { continue };
            for kind in [LeaseKind::Motion, LeaseKind::Watchdog] {
                if let Some(lease) =
                    self.leases.0.get_mut(&(kind, axis)).filter(|lease| lease.holder == previous)
                {
                    lease.holder = client.clone();
                }
            }
        }
    }

    /// Claims, renews or, with a `timeout` of 0, releases the watchdog of every member of `target`, or of none.
    pub fn write_watchdog(
        &mut self,
        target: Target,
        client: &Client,
        timeout: Duration,
        now: Instant,
    ) -> WatchdogWrite {
        let members = self.members(target);
        members.iter().for_each(|axis| self.expire_leases(*axis, now));
        let leases = || members.iter().filter_map(|axis| self.leases.get(LeaseKind::Watchdog, *axis));
        let result = if leases().any(|lease| !lease.holder.is_same_owner(client)) {
            WatchdogWrite::OtherOwner
        } else if leases().any(|lease| !lease.is_renewable_by(client)) {
            WatchdogWrite::OtherConnection
        } else {
            WatchdogWrite::Applied
        };
        for axis in members {
            let key = (LeaseKind::Watchdog, axis);
            if timeout.is_zero() {
                // The 0 in a block that a PLC writes whole must not release a claim made through another unit.
                if self.leases.0.get(&key).is_some_and(|lease| lease.is_watchdog_of(target, client)) {
                    self.leases.0.remove(&key);
                    self.axis_mut(axis).set_owner(None);
                }
            } else if result == WatchdogWrite::Applied {
                if self.leases.next_expiry(axis).is_none_or(|expires_at| now + timeout < expires_at) {
                    self.buses_to_wake.insert(self.config.axes[axis].bus);
                }
                let subject = LeaseSubject::Ownership { unit: target };
                let lease =
                    Lease { holder: client.clone(), timeout: Some(timeout), renewed_at: now, subject };
                self.leases.0.insert(key, lease);
                self.axis_mut(axis).set_owner(Some(client));
                self.unlock_outputs(axis, client);
            }
        }
        result
    }

    /// Ends the leases that `client` holds through the block of `target`. A watchdog without a life sign
    /// raises its fault only in motion.
    pub(super) fn end_block_leases(&mut self, target: Target, client: &Client, has_life_sign: bool) {
        for axis in self.members(target) {
            if self
                .leases
                .get(LeaseKind::Watchdog, axis)
                .is_some_and(|lease| lease.is_watchdog_of(target, client))
            {
                self.end_watchdog(axis, has_life_sign || self.axes[axis].has_motion_command());
            }
            // A group's block does not control a run, which only an axis's block can start.
            if target == Target::Axis(axis)
                && self.leases.get(LeaseKind::Motion, axis).is_some_and(|lease| lease.holder == *client)
            {
                self.end_motion(axis, LeaseEnd::BlockCleared.describe());
            }
        }
    }

    /// Ends every lease whose holder satisfies `is_affected`.
    pub fn end_leases(&mut self, is_affected: impl Fn(&Client) -> bool, cause: LeaseEnd) {
        let is_ended = |_, lease: &Lease| {
            is_affected(&lease.holder) && (lease.timeout.is_some() || cause != LeaseEnd::SessionClosed)
        };
        // In reverse, so that the watchdog's fault is what ends an owner's motion.
        for (kind, axis) in self.leases.find_keys(is_ended).into_iter().rev() {
            match kind {
                LeaseKind::Watchdog => self.end_watchdog(axis, true),
                LeaseKind::Motion => self.end_motion(axis, cause.describe()),
            }
        }
    }

    pub(super) fn expire_leases(&mut self, axis: usize, now: Instant) {
        let is_expired = |lease: &&Lease| lease.expires_at().is_some_and(|expires_at| now >= expires_at);
        if self.leases.get(LeaseKind::Watchdog, axis).filter(is_expired).is_some() {
            self.end_watchdog(axis, true);
        }
        let Some(lease) = self.leases.get(LeaseKind::Motion, axis) else { return };
        if !self.is_motion_lease_active(axis, lease) {
            self.leases.0.remove(&(LeaseKind::Motion, axis));
        } else if is_expired(&lease) {
            let watchdog = self.leases.get(LeaseKind::Watchdog, axis);
            // The holder's own watchdog takes the place of `run_timeout_ms`.
            if matches!(lease.subject, LeaseSubject::Run(_))
                && watchdog.is_some_and(|watchdog| {
                    lease.holder.is_successor_of(&watchdog.holder) || lease.is_renewable_by(&watchdog.holder)
                })
            {
                self.leases.0.entry((LeaseKind::Motion, axis)).and_modify(|lease| lease.renewed_at = now);
            } else {
                self.end_motion(axis, &lease.describe_expiry(now));
            }
        }
    }

    fn is_motion_lease_active(&self, axis: usize, lease: &Lease) -> bool {
        self.axes[axis].is_motion_open_ended()
            && lease.ticket().is_some_and(|ticket| ticket.outcome().is_busy())
    }

    /// Removes the motion lease of `axis`, and returns it if its motion still runs.
    fn take_motion_lease(&mut self, axis: usize) -> Option<Lease> {
        let lease = self.leases.0.remove(&(LeaseKind::Motion, axis));
        lease.filter(|lease| self.is_motion_lease_active(axis, lease))
    }

    fn end_motion(&mut self, axis: usize, cause: &str) {
        if let Some(Lease { holder, .. }) = self.take_motion_lease(axis) {
            self.log_stop(axis, &holder, cause);
            self.command(Target::Axis(axis), &Client::Gateway, CommandCode::Stop, &[]);
        }
    }

    fn end_watchdog(&mut self, axis: usize, raises_fault: bool) {
        if let Some(Lease { holder, .. }) = self.leases.0.remove(&(LeaseKind::Watchdog, axis)) {
            self.axis_mut(axis).set_owner(None);
            if raises_fault {
                self.axis_mut(axis).raise_watchdog_fault();
                self.lock_outputs(axis, &holder);
            }
            self.request_safe_outputs_of(&holder);
        }
    }
}

impl LeaseEnd {
    const fn describe(self) -> &'static str {
        match self {
            Self::BlockCleared => "has overwritten its command block with zeros",
            Self::SessionClosed => "has ended its session",
            Self::WriteAccessRevoked => "may no longer write",
        }
    }
}
