//! One frame that a driver wants on the wire, and how the bus is to treat it.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

/// Who gets the wire first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Priority {
    Stop,
    Command,
    /// A poll of a motor that moves.
    MovingPoll,
    IdlePoll,
}

impl Priority {
    pub const fn is_poll(self) -> bool {
        matches!(self, Self::MovingPoll | Self::IdlePoll)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expect {
    /// Silence counts toward the drive being offline.
    Answer,
    /// Silence means nothing.
    Perhaps,
    /// As `Perhaps`, and an answer comes at once or much later.
    PerhapsAtOnce,
    /// As `Perhaps`, and it may take seconds. The bus waits while it has nothing better to do.
    Slow,
    Nothing,
}

type Composer = Arc<dyn Fn(Instant) -> Vec<u8> + Send + Sync>;

#[derive(Clone)]
pub struct Request {
    pub frame: Vec<u8>,
    composer: Option<Composer>,
    pub priority: Priority,
    pub expect: Expect,
    /// Only stops may use the bus for this long afterwards.
    pub silence: Duration,
    /// It starts a motion or makes one go on.
    pub moves: bool,
    /// It runs with the settings that the drive holds, and so must not follow a silence that may be a restart.
    pub(super) needs_settings: bool,
    /// See [`Link::hold_next_poll`](super::Link::hold_next_poll).
    pub(super) held_until: Option<Instant>,
    /// See [`Self::by`].
    pub(super) latest: Option<Instant>,
    /// It does no harm if the drive gets it twice.
    pub is_repeatable: bool,
}

impl Request {
    pub fn new(frame: impl Into<Vec<u8>>, priority: Priority) -> Self {
        Self {
            frame: frame.into(),
            composer: None,
            priority,
            expect: Expect::Answer,
            silence: Duration::ZERO,
            moves: false,
            needs_settings: false,
            held_until: None,
            latest: None,
            is_repeatable: priority != Priority::Command,
        }
    }

    pub fn motion(frame: Vec<u8>) -> Self {
        Self { moves: true, ..Self::new(frame, Priority::Command) }
    }

    /// For a frame that depends on the time at which it goes.
    pub fn composed(
        priority: Priority,
        composer: impl Fn(Instant) -> Vec<u8> + Send + Sync + 'static,
    ) -> Self {
        Self { composer: Some(Arc::new(composer)), ..Self::new([], priority) }
    }

    pub fn expecting(self, expect: Expect) -> Self {
        Self { expect, ..self }
    }

    /// If it has not gone by then, it ends with [`Failure::HELD_UP`](crate::axis::Failure::HELD_UP). The
    /// request after it gets its place in line.
    pub fn by(self, latest: Instant) -> Self {
        Self { latest: Some(latest), ..self }
    }

    pub fn followed_by(self, silence: Duration) -> Self {
        Self { silence, ..self }
    }

    pub(super) fn needing_settings(self) -> Self {
        Self { needs_settings: true, ..self }
    }

    pub(super) fn repeatable(self) -> Self {
        Self { is_repeatable: true, ..self }
    }

    pub(super) fn due_at(mut self, now: Instant) -> Self {
        if let Some(compose) = &self.composer {
            self.frame = compose(now);
        }
        self
    }
}
