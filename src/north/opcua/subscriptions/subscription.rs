//! One subscription (OPC 10000-4, 5.13.1): its publishing timer, its lifetime, and the messages that it
//! keeps until they are acknowledged.

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use opcua_types::{ObjectId, StatusCode};

use super::{item::Room, items::Items};
use crate::north::opcua::{
    clock::{self, Ticks},
    encoding::{Reader, Result, Writer},
    limits::{self, HOUR, Lease, Quota},
    session::SessionId,
    space::Space,
};

#[derive(Clone, Copy, Debug)]
pub struct PublishingSettings {
    interval: Duration,
    /// In intervals.
    lifetime: u32,
    keep_alive: u32,
    notifications_at_once: usize,
}

impl PublishingSettings {
    /// What a client asks for, revised.
    pub fn read(reader: &mut Reader<'_>) -> Result<Self> {
        let interval = clock::revised(reader.get()?, limits::SHORTEST_PUBLISHING, HOUR);
        let (lifetime, keep_alive, at_once) = (reader.u32()?, reader.u32()?, reader.u32()? as usize);
        let in_an_hour = (HOUR.as_millis() / interval.as_millis()) as u32;
        let keep_alive = keep_alive.clamp(1, in_an_hour);
        let least = limits::SHORTEST_LIFETIME.as_millis().div_ceil(interval.as_millis()) as u32;
        Ok(Self {
            interval,
            lifetime: lifetime.min(in_an_hour).max(least).max(3 * keep_alive),
            keep_alive,
            notifications_at_once: if at_once == 0 { usize::MAX } else { at_once },
        })
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put(&clock::milliseconds(self.interval)).put(&self.lifetime).put(&self.keep_alive);
    }
}

/// Whose it is, and so who may take it over (5.13.7.1).
#[derive(Clone, Debug, PartialEq)]
pub enum Owner {
    User(Arc<str>),
    /// Anonymous, with an application URI that its certificate vouches for.
    Application(String),
    /// Anonymous with no security: nothing tells it from a stranger.
    Unknown,
}

pub struct Subscription {
    /// `None` once that has ended.
    pub session: Option<SessionId>,
    pub owner: Owner,
    pub priority: u8,
    pub is_publishing: bool,
    pub items: Items,
    /// Since when it has had a message to send.
    pub due_since: Option<Instant>,
    timing: PublishingSettings,
    tick_at: Instant,
    /// Intervals until a keep-alive is due.
    quiet_for: u32,
    /// Intervals that it has had no sign of its client.
    unattended_for: u32,
    pub next_sequence_number: u32,
    unacknowledged: VecDeque<(u32, Vec<u8>, Lease)>,
    /// Of the last message with notifications, until it is acknowledged.
    awaited: Option<u32>,
}

impl Subscription {
    pub fn new(session: SessionId, owner: Owner, timing: PublishingSettings, now: Instant) -> Self {
        Self {
            session: Some(session),
            owner,
            priority: 0,
            is_publishing: true,
            items: Items::default(),
            due_since: None,
            timing,
            tick_at: now + timing.interval,
            // The first interval ends with a message, to show that it works.
            quiet_for: 1,
            unattended_for: 0,
            next_sequence_number: 1,
            unacknowledged: VecDeque::new(),
            awaited: None,
        }
    }

    pub const fn interval(&self) -> Duration {
        self.timing.interval
    }

    pub const fn tick_at(&self) -> Instant {
        self.tick_at
    }

    pub fn retime(&mut self, timing: PublishingSettings, now: Instant) {
        (self.timing, self.tick_at) = (timing, self.tick_at.min(now + timing.interval));
        self.quiet_for = self.quiet_for.min(timing.keep_alive);
    }

    /// Its client has shown that it is there.
    pub const fn attend(&mut self) {
        self.unattended_for = 0;
    }

    pub fn unattended(&self) -> Duration {
        self.timing.interval * self.unattended_for
    }

    fn has_news(&self) -> bool {
        self.is_publishing && self.items.has_news()
    }

    /// False once its lifetime is over. `is_awaited`: its session has a Publish request waiting.
    pub fn tick(&mut self, now: Instant, is_awaited: bool) -> bool {
        if now < self.tick_at {
            return true;
        }
        // Intervals that a stall has swallowed are not held against the client.
        self.tick_at = Some(self.tick_at + self.timing.interval)
            .filter(|next| *next > now)
            .unwrap_or(now + self.timing.interval);
        self.unattended_for = if is_awaited { 0 } else { self.unattended_for + 1 };
        self.quiet_for = self.quiet_for.saturating_sub(1);
        if self.has_news() || self.quiet_for == 0 {
            self.due_since.get_or_insert(now);
        }
        self.unattended_for < self.timing.lifetime
    }

    /// The NotificationMessage that is due, and whether there is more. With no news it is a keep-alive.
    pub fn message(
        &mut self,
        longest: usize,
        space: &Space,
        quota: &Quota,
        now: clock::Now,
    ) -> (Vec<u8>, bool) {
        let number = self.next_sequence_number;
        let mut out = message_head(number, now.time);
        (self.quiet_for, self.unattended_for) = (self.timing.keep_alive, 0);
        if self.has_news() {
            let room = Room {
                count: self.timing.notifications_at_once,
                bytes: longest.min(limits::NOTIFICATION_BYTES),
            };
            let batch = self.items.report(room, space);
            out.put_count(usize::from(batch.values.0 > 0) + usize::from(batch.events.0 > 0));
            if let (count @ 1.., list) = batch.values {
                out.put_structure(ObjectId::DataChangeNotification_Encoding_DefaultBinary, |out| {
                    out.put_count(count).extend(list);
                    out.put_count(0);
                });
            }
            if let (count @ 1.., list) = batch.events {
                out.put_structure(ObjectId::EventNotificationList_Encoding_DefaultBinary, |out| {
                    out.put_count(count).extend(list)
                });
            }
            self.next_sequence_number = number.wrapping_add(1).max(1);
            self.keep(number, &out, quota);
        } else {
            out.put_count(0);
        }
        self.due_since = self.has_news().then_some(now.instant);
        (out, self.has_news())
    }

    fn keep(&mut self, number: u32, message: &[u8], quota: &Quota) {
        let (most_messages, most_bytes) = (limits::RETRANSMISSION_MESSAGES, limits::RETRANSMISSION_BYTES);
        self.awaited = Some(number);
        let mut bytes =
            message.len() + self.unacknowledged.iter().map(|(_, each, _)| each.len()).sum::<usize>();
        loop {
            let fits = bytes <= most_bytes && self.unacknowledged.len() < most_messages;
            let shared = if bytes <= limits::OWN_RETRANSMISSION_BYTES { 0 } else { message.len() };
            if let Some(lease) = fits.then(|| quota.lease(shared)).flatten() {
                return self.unacknowledged.push_back((number, message.to_vec(), lease));
            }
            let Some((_, oldest, _)) = self.unacknowledged.pop_front() else { return };
            bytes -= oldest.len();
        }
    }

    pub fn acknowledge(&mut self, number: u32) -> Result<()> {
        self.awaited.take_if(|awaited| *awaited == number);
        let place = self.unacknowledged.iter().position(|(each, ..)| *each == number);
        place
            .and_then(|place| self.unacknowledged.remove(place))
            .map(drop)
            .ok_or(StatusCode::BadSequenceNumberUnknown)
    }

    /// A message may have gone down with a connection.
    pub fn may_have_lost_some(&self) -> bool {
        self.awaited.is_some() || !self.unacknowledged.is_empty()
    }

    pub fn available(&self) -> Vec<u32> {
        self.unacknowledged.iter().map(|(number, ..)| *number).collect()
    }

    pub fn kept(&self, number: u32) -> Result<&[u8]> {
        let kept = self.unacknowledged.iter().find(|(each, ..)| *each == number);
        kept.map(|(_, message, _)| &message[..]).ok_or(StatusCode::BadMessageNotAvailable)
    }
}

/// A NotificationMessage, up to its list of notifications.
pub fn message_head(sequence_number: u32, time: Ticks) -> Vec<u8> {
    let mut out = Vec::new();
    out.put(&sequence_number).put(&time.0);
    out
}
