//! What one connection has written to its client's blocks, and the order of events between connections.

use std::{
    collections::HashMap,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use super::WordStatus;
use crate::{axis::Client, plant::Target};

static EVENT_COUNT: AtomicU64 = AtomicU64::new(0);

/// The position of an event in the order of all events: a logical clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Sequence(u64);

impl Sequence {
    pub fn next() -> Self {
        Self(EVENT_COUNT.fetch_add(1, Relaxed) + 1)
    }

    fn current() -> Self {
        Self(EVENT_COUNT.load(Relaxed))
    }
}

/// A Modbus connection or an OPC UA session.
pub struct Connection {
    pub client: Client,
    /// Unique, so it also identifies the connection.
    pub(super) opened: Sequence,
    pub(super) answered: Sequence,
    states: HashMap<Target, ConnectionState>,
}

/// What one connection has written to one block.
#[derive(Default)]
pub(super) struct ConnectionState {
    /// Its previous word, with the outcome of that word.
    pub word: Option<WordStatus>,
    /// That word is its first, and continues the address's latest one.
    pub continues_latest_word: bool,
    /// The outcome of its latest word or coil, and when it wrote that.
    pub status: Option<(WordStatus, Sequence)>,
    /// By address: when it last wrote each register.
    pub register_writes: Vec<Sequence>,
}

impl Connection {
    pub fn new(client: Client) -> Self {
        let opened = Sequence::next();
        Self { client, opened, answered: opened, states: HashMap::new() }
    }

    /// Replies to all of its requests so far have been sent.
    pub fn mark_answered(&mut self) {
        self.answered = Sequence::current();
    }

    pub(super) fn find_state(&self, target: Target) -> Option<&ConnectionState> {
        self.states.get(&target)
    }

    pub(super) fn state_mut(&mut self, target: Target) -> &mut ConnectionState {
        self.states.entry(target).or_default()
    }
}
