//! When a leg of an SZZC's motor ends, which only polls can show.
//!
//! A reply has no checksum, so one reading of rest proves nothing. But the controller takes the same time
//! for the same leg, so a reading that comes as late as two did before has a second witness.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use crate::{
    bus::Link,
    drive_kit::{
        arrival::{Approach, Pacer, PollInterval},
        pulse::{
            REPLY_LENGTH, REQUEST_LENGTH,
            count::{Leg, LegShape},
        },
    },
};

/// The oldest is forgotten. A choice: as many as an axis has presets.
const KNOWN_LEGS: usize = 32;
/// By how much the time between two requests may be misjudged: a USB frame.
const JITTER: Duration = Duration::from_millis(1);

/// A leg that nothing has disturbed.
struct TimedLeg {
    shape: LegShape,
    sent_at: Instant,
    arrival: Option<Instant>,
    /// From its frame until the first of the readings of rest.
    rests_after: Option<Duration>,
}

#[derive(Default)]
pub struct LegTiming {
    pacer: Pacer,
    /// Of the poll that is under way.
    approach: Approach,
    leg: Option<TimedLeg>,
    /// How soon after its frame each was found at rest.
    known: VecDeque<(LegShape, Duration)>,
}

impl LegTiming {
    /// Its frame has just gone out.
    pub fn begin(&mut self, leg: &Leg, link: &Link) {
        self.pacer.begin_move();
        self.approach = Approach::Far;
        self.leg = leg.shape().filter(|_| leg.confirmed).map(|shape| TimedLeg {
            shape,
            sent_at: link.sent_at(),
            arrival: leg.arrival(),
            rests_after: None,
        });
    }

    /// The leg will not take its usual time.
    pub fn give_up(&mut self) {
        (self.leg, self.approach) = (None, Approach::Far);
    }

    /// Comes before each poll of a leg.
    pub fn pace(&mut self, link: &Link) {
        let Some(leg) = self.leg.as_ref().filter(|leg| leg.rests_after.is_none()) else { return };
        let shortest = link.exchange_of((REQUEST_LENGTH + REPLY_LENGTH) as u32);
        // As when the limit switches are read between two polls.
        self.approach = self.pacer.pace(link, leg.arrival, PollInterval { shortest, longest: 2 * shortest });
    }

    /// After this one, if the arrival is near.
    pub fn polls_left(&self) -> Option<u32> {
        match self.approach {
            Approach::Far => None,
            Approach::Near(left) => Some(left),
            Approach::Due => Some(0),
        }
    }

    /// Takes a reading. True if it shows rest, and the same leg has been seen to need no longer.
    pub fn bears_out(&mut self, is_moving: bool, link: &Link) -> bool {
        if link.has_missed_reply() {
            self.give_up();
        }
        let Some(leg) = &mut self.leg else { return false };
        let time = link.sent_at().saturating_duration_since(leg.sent_at);
        let known =
            self.known.iter().position(|(shape, needs)| *shape == leg.shape && time + JITTER >= *needs);
        if is_moving {
            known.and_then(|at| self.known.remove(at));
            leg.rests_after = None;
            return false;
        }
        if leg.rests_after.is_some() {
            return false;
        }
        leg.rests_after = Some(time);
        self.pacer.arrived(link);
        // What one reading has shown must not become the ground for believing the next.
        self.leg.take_if(|_| known.is_some()).is_some()
    }

    pub fn end(&mut self, has_arrived: bool) {
        let Some(TimedLeg { shape, rests_after: Some(time), .. }) = self.leg.take().filter(|_| has_arrived)
        else {
            return;
        };
        self.known.retain(|(other, _)| *other != shape);
        self.known.truncate(KNOWN_LEGS - 1);
        self.known.push_front((shape, time));
    }
}
