//! Which of the requests that wait gets the wire next, and from when.

use std::time::{Duration, Instant};

use super::Scheduler;
use crate::bus::{Priority, Waiting};

/// How much longer than the poll of a moving axis that of an idle one may wait. With `IDLE_POLL`, an idle
/// status is up to 0.25 + 0.5 = 0.75 s old (docs/performance.md).
pub const IDLE_YIELDS: Duration = Duration::from_millis(500);
/// After this many commands in a row, a poll gets a turn. It lets ten orders of three frames go unbroken.
const MAX_COMMANDS_IN_A_ROW: u32 = 32;
/// A driver keeps the wire for so many frames. It must cover the longest order, which has six.
const MAX_BURST: u32 = 8;

/// A request that waits for the wire.
#[derive(Clone, Copy)]
pub struct Queued {
    pub motor: usize,
    pub waiting: Waiting,
    pub not_before: Instant,
}

/// The lowest goes first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    class: Class,
    /// False for the driver that has the wire, and is in the middle of its frames.
    starts_a_burst: bool,
    since: Instant,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Class {
    Stop,
    /// It must not hold up a living drive's.
    StopOfADeadDrive,
    Command,
    Poll,
    /// After [`MAX_COMMANDS_IN_A_ROW`].
    YieldingCommand,
}

impl Scheduler {
    pub(super) fn queue(&self) -> impl Iterator<Item = Queued> {
        // Endless noise must not keep a stop off the wire.
        let quiet = self.heard_at.min(self.closed_at + self.timing.timeout) + self.timing.gap;
        let anyone_alive = self.anyone_alive();
        let for_polls = self.reserved_until().map_or(quiet, |until| until.max(quiet));
        self.motors.iter().enumerate().filter_map(move |(index, motor)| {
            let waiting = motor.link.waiting()?;
            let drive = &self.drives[motor.drive];
            let is_probe = drive.offline() && !waiting.serves_a_stop;
            let probe_at = || self.next_probe_at(motor.drive).unwrap_or(quiet);
            let not_before = match (waiting.priority, is_probe) {
                (Priority::Stop, false) => quiet,
                (Priority::Command, false) => quiet.max(self.hold_until),
                (_, false) => for_polls.max(self.hold_until),
                _ if anyone_alive => for_polls.max(self.hold_until).max(probe_at()).max(self.probe_at),
                _ => quiet.max(probe_at()),
            };
            Some(Queued { motor: index, waiting, not_before })
        })
    }

    /// The time of a poll that is held, if its motor is the only one that moves. Another would fill the wait
    /// with its own poll, and make it longer.
    fn reserved_until(&self) -> Option<Instant> {
        let alive = self.motors.iter().filter(|motor| !self.drives[motor.drive].offline());
        let mut urgent = alive
            .filter_map(|motor| motor.link.waiting())
            .filter(|waiting| waiting.priority != Priority::IdlePoll);
        urgent.next()?.held_until.filter(|_| urgent.next().is_none())
    }

    pub(super) fn frames_in_a_row(&self, motor: usize) -> u32 {
        self.burst.filter(|burst| burst.motor == motor).map_or(0, |burst| burst.frames)
    }

    pub(super) fn rank(&self, &Queued { motor, waiting, .. }: &Queued) -> Rank {
        let drive = self.drive_of(motor);
        let goes_on = (1..MAX_BURST).contains(&self.frames_in_a_row(motor)) && drive.misses == 0;
        let yields = self.commands_in_a_row >= MAX_COMMANDS_IN_A_ROW && !goes_on && !waiting.moves;
        let class = match waiting.priority {
            Priority::Stop if drive.offline() => Class::StopOfADeadDrive,
            Priority::Stop => Class::Stop,
            Priority::Command if yields => Class::YieldingCommand,
            Priority::Command => Class::Command,
            Priority::MovingPoll | Priority::IdlePoll => Class::Poll,
        };
        // Whether a drive that has missed an answer is gone must be known soon.
        let can_wait = waiting.priority == Priority::IdlePoll && drive.misses == 0;
        Rank {
            class,
            starts_a_burst: !(waiting.priority == Priority::Command && goes_on),
            since: if can_wait { waiting.since + IDLE_YIELDS } else { waiting.since },
        }
    }
}
