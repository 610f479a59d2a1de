//! Subscriptions and their monitored items. They do no I/O, and are told the time.

pub mod filter;
pub mod item;
pub mod items;
mod operators;
pub mod subscription;

use std::collections::BTreeMap;

use self::subscription::Subscription;
use super::{attributes::Source, session::SessionId};

pub type SubscriptionId = u32;

pub struct Subscriptions {
    pub all: BTreeMap<SubscriptionId, Subscription>,
    last_id: SubscriptionId,
}

impl Subscriptions {
    pub fn new() -> Self {
        // So that a client that comes back after a restart does not take another's for its own.
        Self { all: BTreeMap::new(), last_id: fastrand::u32(..u32::MAX / 4) }
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn add(&mut self, subscription: Subscription) -> SubscriptionId {
        loop {
            self.last_id = self.last_id.wrapping_add(1).max(1);
            if !self.all.contains_key(&self.last_id) {
                self.all.insert(self.last_id, subscription);
                return self.last_id;
            }
        }
    }

    pub fn of_session(
        &mut self,
        session: SessionId,
    ) -> impl Iterator<Item = (SubscriptionId, &mut Subscription)> {
        self.all
            .iter_mut()
            .filter(move |(_, each)| each.session == Some(session))
            .map(|(id, each)| (*id, each))
    }

    pub fn note_change(&mut self, sources: impl IntoIterator<Item = Source>) {
        let sources: Vec<_> = sources.into_iter().collect();
        if !sources.is_empty() {
            self.all.values_mut().for_each(|subscription| subscription.items.note_change(&sources));
        }
    }
}
