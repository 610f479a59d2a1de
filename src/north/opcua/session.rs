//! A session: who is logged in, and what the server keeps for it.

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use opcua_types::StatusCode;

use super::{
    blocks::SessionBlocks,
    encoding::Result,
    history::Span,
    limits,
    services::view::Browsing,
    space::NodeIndex,
    subscriptions::SubscriptionId,
    transport::{ChannelId, RequestId, Security},
};
use crate::{
    axis::Client,
    config::{Role, User},
    north::logins::remedy,
    plant::{Access, ClientHandle, Gateway},
};

pub type SessionId = u32;
/// A session's token, or a nonce.
pub type Secret = [u8; 32];

pub fn secret() -> Secret {
    let mut secret = Secret::default();
    opcua_crypto::random::bytes(&mut secret);
    secret
}

pub struct Login {
    /// `None` is anonymous.
    pub user: Option<Arc<str>>,
    /// As it was at the login.
    pub account: Option<User>,
    pub role: Role,
    pub client: Client,
    pub blocks: SessionBlocks,
}

impl Login {
    pub fn name(&self) -> &str {
        self.user.as_deref().unwrap_or("anonymous")
    }

    /// Logs a refusal, with the key that would allow it.
    pub fn require(&self, needed: Role, gateway: &Gateway, what: impl FnOnce() -> String) -> Result<()> {
        if self.role >= needed {
            return Ok(());
        }
        gateway.deny(Access::Write, &format!("opcua {}", self.name()), &what(), || {
            remedy("opcua", self.user.as_deref(), needed)
        });
        Err(StatusCode::BadUserAccessDenied)
    }
}

/// A Publish request that waits for something to tell.
pub struct ParkedPublish {
    pub request: RequestId,
    pub handle: u32,
    pub gives_up: Option<Instant>,
    pub acknowledgements: Vec<StatusCode>,
}

/// The last word on a subscription that the session no longer has.
pub struct Farewell {
    pub subscription: SubscriptionId,
    pub sequence_number: u32,
    pub status: StatusCode,
}

pub struct Session {
    pub token: Secret,
    /// `None` while its client is away.
    pub channel: Option<ChannelId>,
    /// Of the channel that created it. Every later one must have the same.
    pub security: Security,
    pub application_uri: String,
    pub application_name: String,
    /// The last one given, which the next activation must sign.
    pub nonce: Secret,
    /// `None` until it is activated.
    pub login: Option<Login>,
    pub client_handle: Option<ClientHandle>,
    pub timeout: Duration,
    pub heard_at: Instant,
    pub longest_response: usize,
    pub browsings: Continuations<Browsing>,
    pub history_reads: Continuations<(NodeIndex, Span, usize)>,
    pub publishes: VecDeque<ParkedPublish>,
    pub farewells: VecDeque<Farewell>,
}

impl Session {
    /// A client that waits for a Publish response is not idle.
    pub fn ends_at(&self, now: Instant) -> Instant {
        (if self.publishes.is_empty() { self.heard_at } else { now }) + self.timeout
    }

    pub fn bid_farewell(&mut self, farewell: Farewell) {
        if self.farewells.len() == limits::SUBSCRIPTIONS_PER_SESSION {
            self.farewells.pop_front();
        }
        self.farewells.push_back(farewell);
    }
}

/// Continuation points (OPC 10000-4, 7.9), oldest first.
pub struct Continuations<T> {
    points: VecDeque<(u64, T)>,
    next: u64,
    /// Those from this one on were made by the present request.
    fresh_from: u64,
}

impl<T> Default for Continuations<T> {
    fn default() -> Self {
        // So that one session's point means nothing to another.
        let next = fastrand::u64(..u64::MAX / 2);
        Self { points: VecDeque::new(), next, fresh_from: next }
    }
}

impl<T> Continuations<T> {
    pub const fn begin_request(&mut self) {
        self.fresh_from = self.next;
    }

    /// One of an earlier request gives way if need be.
    pub fn keep(&mut self, state: T) -> Result<[u8; 8]> {
        if self.points.len() == limits::CONTINUATION_POINTS {
            let given_way = self.points.pop_front_if(|(number, _)| *number < self.fresh_from);
            given_way.ok_or(StatusCode::BadNoContinuationPoints)?;
        }
        self.points.push_back((self.next, state));
        self.next += 1;
        Ok((self.next - 1).to_le_bytes())
    }

    pub fn take(&mut self, point: &[u8]) -> Result<T> {
        let place = self.points.iter().position(|(number, _)| number.to_le_bytes() == point);
        let taken = place.and_then(|place| self.points.remove(place));
        taken.map(|(_, state)| state).ok_or(StatusCode::BadContinuationPointInvalid)
    }
}
