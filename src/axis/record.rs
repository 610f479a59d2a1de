//! What an axis leaves on record for the next gateway.
//!
//! The record on file must never mislead, whenever the gateway dies. So it is withdrawn before the
//! motion that would make it wrong, and that motion waits for the write.

use std::time::{Duration, Instant};

use super::{
    Axis, CommandError, ENDLESS, Failure, HardStop, Instruction, Origin, Outcome, Steps, Ticket, Uncertainty,
    machine::{MAX_TICKETS, Task},
    reference::{Reach, Reference},
};

/// A shorter rest is taken for a pause in the work, and not worth a write and its withdrawal.
const SETTLED: Duration = Duration::from_millis(500);
/// How long a command waits for the disk: above a sound disk's sync, but no motion may start much later than
/// it was asked for.
const PATIENCE: Duration = Duration::from_secs(1);
const UNWRITABLE: &str = "references.toml cannot be written, so the next start would trust an old position; make state_dir writable";
const TOO_SLOW: &str = "state_dir is too slow to take the record of its position";
/// A drive's counter wraps after so many steps.
pub(super) const LAP: i64 = 1 << 32;
/// The lap is beyond doubt while the shaft is this near its record, and its goal this near the shaft:
/// 1/8 + 1/8 is well within the half lap that a restore rounds away.
const SAME_LAP: Steps = Steps(LAP / 8);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Record {
    /// A start with no record gives the same coordinates.
    Absent,
    /// It has had coordinates, and nothing tells them.
    Lost,
    /// As `Lost`, with how far the positions that it has had since then extend from its last one.
    Unreferenced { visited: Uncertainty },
    Known {
        calibration: Calibration,
        count: Steps,
        /// It stands at `count`, and has been sent nowhere.
        rests: bool,
    },
}

/// Why what the last gateway has left is of no use.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Unusable {
    /// The whole file is, which is told once for all axes.
    File,
    Because(String),
}

/// What turns a count into a position.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Calibration {
    pub origin: Origin,
    pub uncertainty: Option<Uncertainty>,
    pub home_count: Option<Steps>,
    pub hard_stop: Option<HardStop>,
    pub offset: f64,
    pub steps_per_rev: f64,
}

impl Record {
    /// Whether a gateway that found this would not be misled, if `current_record` is how things are.
    fn covers(self, current_record: Self, window: Steps) -> bool {
        match (self, current_record) {
            (Self::Lost | Self::Unreferenced { .. }, _) | (Self::Absent, Self::Absent) => true,
            (Self::Known { count, rests, .. }, Self::Known { count: now, rests: rests_now, .. }) => {
                let is_near = count.apart(now) <= if rests { window } else { SAME_LAP };
                self.calibration() == current_record.calibration() && is_near && (rests_now || !rests)
            }
            _ => false,
        }
    }

    const fn calibration(self) -> Option<Calibration> {
        if let Self::Known { calibration, .. } = self { Some(calibration) } else { None }
    }

    const fn detail(self) -> u8 {
        match self {
            Self::Absent | Self::Lost | Self::Unreferenced { .. } => 0,
            Self::Known { rests: false, .. } => 1,
            Self::Known { rests: true, .. } => 2,
        }
    }
}

/// What a write has left in the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteResult {
    Written,
    /// The write has failed, and the file holds no records.
    Emptied,
    /// The write has failed, and the file may hold the old records.
    Unchanged,
}

/// Whether a write may say more than the file does. One that only withdraws always may go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WritePolicy {
    Withdrawals,
    Anything,
    /// The gateway exits, so even a short rest is final.
    Last,
}

#[derive(Debug)]
pub(super) struct RecordState {
    on_file: Record,
    /// On its way there, so that the next gateway may find either.
    in_flight: Option<Record>,
    moved_at: Option<Instant>,
    waits_since: Option<Instant>,
    /// Commands that have given a reference, and are done once the file has caught up.
    waiting: Vec<Ticket>,
}

impl Axis {
    /// The drive may be read before [`Self::load_record`], which must follow.
    pub const fn await_record(&mut self) {
        self.awaits_record = true;
    }

    /// From now on it keeps a record. `on_file` is what the next gateway would find, and `unusable` says why
    /// that cannot be trusted.
    pub fn load_record(&mut self, on_file: Record, unusable: Option<Unusable>) {
        self.awaits_record = false;
        self.record_state = Some(RecordState {
            on_file,
            in_flight: None,
            moved_at: None,
            waits_since: None,
            waiting: Vec::new(),
        });
        if let Some(unusable) = unusable {
            if let Unusable::Because(reason) = unusable {
                self.discard_record(&reason);
            }
            self.reference = Reference::Lost;
        }
        self.restore_if_ready();
    }

    pub(super) fn on_file(&self) -> Record {
        self.record_state.as_ref().map_or(Record::Absent, |record_state| record_state.on_file)
    }

    /// All that could be said now.
    fn current_record(&self) -> Record {
        let (settings, count) = (&self.settings, self.sample.position);
        let measures = settings.capabilities.measures_position;
        let rests = self.reach == Reach::Rests;
        let is_as_at_a_start = match self.reference.origin() {
            _ if self.reference == Reference::Awaited => return self.on_file(),
            Some(Origin::Homed | Origin::Inherited) => false,
            _ if settings.require_home => true,
            None => false,
            // With no record, the laps of a counter that has wrapped would be missing from a table's angle.
            _ if measures => self.reach != Reach::Homing && settings.modulo.is_none(),
            _ => {
                rests
                    && count == Steps(0)
                    && self.reference.uncertainty().unwrap_or_default() == Uncertainty::default()
            }
        };
        if is_as_at_a_start && self.on_file() == Record::Absent {
            return Record::Absent;
        }
        let can_be_followed = match self.reach {
            Reach::Rests => true,
            Reach::Between(low, high) => [low, high].into_iter().all(|end| {
                let is_a_run = end.apart(count).0 > ENDLESS.0 / 2;
                measures
                    && (end.apart(count) <= SAME_LAP
                        || (is_a_run && settings.capabilities.run_ends_by_itself))
            }),
            Reach::Homing => false,
        };
        match self.reference.origin().filter(|_| self.is_referenced() && can_be_followed) {
            Some(origin) => {
                let (uncertainty, home_count) = (self.reference.uncertainty(), self.reference.home_count());
                let (offset, steps_per_rev) = (self.scale.offset, self.scale.steps_per_rev);
                Record::Known {
                    calibration: Calibration {
                        origin,
                        uncertainty,
                        home_count,
                        hard_stop: self.hard_stop,
                        offset,
                        steps_per_rev,
                    },
                    count,
                    rests,
                }
            }
            None => Record::Lost,
        }
    }

    /// What is left of a record that is to stay true while the motor moves.
    fn under_way(&self, record: Record) -> Record {
        match record {
            Record::Known { .. } if self.reference == Reference::Awaited => record,
            Record::Known { calibration, count, .. } if self.settings.capabilities.measures_position => {
                Record::Known { calibration, count, rests: false }
            }
            Record::Known { .. } => Record::Lost,
            other => other,
        }
    }

    fn file_could_mislead(&self) -> bool {
        let Some(RecordState { on_file, in_flight, .. }) = &self.record_state else { return false };
        let (current_record, window) = (self.current_record(), self.settings.window(&self.scale));
        !in_flight.iter().chain([on_file]).all(|record| record.covers(current_record, window))
    }

    /// Its record cannot wait for the next turn.
    pub fn needs_record_written(&self) -> bool {
        self.record_state.as_ref().is_some_and(|record_state| !record_state.waiting.is_empty())
            || self.file_could_mislead()
    }

    /// What the file should hold, and whether that needs a write.
    pub fn next_record(&self, writing: WritePolicy, now: Instant) -> (Record, bool) {
        let Some(RecordState { on_file, moved_at, waiting, .. }) = &self.record_state else {
            return (Record::Absent, false);
        };
        let current_record = self.current_record();
        let is_settled = writing == WritePolicy::Last
            || !waiting.is_empty()
            || moved_at.is_none_or(|at| now >= at + SETTLED);
        if let Some(visited) =
            self.visited_extent().filter(|_| is_settled && writing != WritePolicy::Withdrawals)
        {
            let is_near = |old: Uncertainty| {
                old.reverse.apart(visited.reverse) + old.forward.apart(visited.forward) <= self.slack()
            };
            if !matches!(on_file, Record::Unreferenced { visited: old } if is_near(*old)) {
                return (Record::Unreferenced { visited }, true);
            }
        }
        let best = match writing {
            WritePolicy::Withdrawals
                if current_record != Record::Absent
                    && on_file.calibration() != current_record.calibration() =>
            {
                Record::Lost
            }
            WritePolicy::Anything | WritePolicy::Last if is_settled => current_record,
            _ => self.under_way(current_record),
        };
        let will_do = on_file.covers(current_record, self.settings.window(&self.scale))
            && on_file.detail() >= best.detail();
        if will_do { (*on_file, false) } else { (best, true) }
    }

    pub fn start_record_write(&mut self, record: Record) {
        if let Some(record_state) = &mut self.record_state {
            record_state.in_flight = Some(record);
        }
    }

    pub fn end_record_write(&mut self, result: WriteResult) {
        let Some(record_state) = &mut self.record_state else { return };
        record_state.on_file = match (result, record_state.in_flight.take()) {
            (WriteResult::Written, Some(record)) | (WriteResult::Emptied, Some(record @ Record::Absent)) => {
                record
            }
            (WriteResult::Unchanged, _) => record_state.on_file,
            _ => Record::Lost,
        };
        if result == WriteResult::Unchanged {
            return self.fail_record_wait(UNWRITABLE);
        }
        // Other axes may keep the disk busy for long.
        if self.on_file().calibration().is_some() {
            self.stop_waiting_if_safe();
        }
    }

    pub(super) fn stop_waiting_if_safe(&mut self) {
        if !self.file_could_mislead() {
            self.record_caught_up();
        }
    }

    /// The file has caught up, as far as it will for now.
    pub fn record_caught_up(&mut self) {
        self.end_record_wait(TOO_SLOW);
    }

    /// Ends the commands that wait for the file, with `cause` if it could still mislead.
    fn end_record_wait(&mut self, cause: &'static str) {
        let outcome =
            if self.file_could_mislead() { CommandError::Busy.because(cause).into() } else { Outcome::Done };
        let Some(record_state) = &mut self.record_state else { return };
        record_state.waits_since = None;
        for ticket in std::mem::take(&mut record_state.waiting) {
            self.end(ticket, outcome.clone());
        }
    }

    /// Ends a command that has given a reference, once no restart can bring back the one before.
    pub(super) fn end_on_record(&mut self, ticket: Ticket) {
        let waits = self.settings.trusts_record() || self.file_could_mislead();
        let Some(record_state) = self.record_state.as_mut().filter(|_| waits) else {
            return self.end(ticket, Outcome::Done);
        };
        record_state.waiting.push(ticket);
        if record_state.waiting.len() > MAX_TICKETS {
            let superseded = record_state.waiting.remove(0);
            self.end(superseded, Outcome::Aborted);
        }
    }

    /// A motion waits for its record to be withdrawn.
    pub(super) fn waits_for_record(&self) -> bool {
        matches!(self.task, Task::Motion(_))
            && self.outbox.iter().any(|each| matches!(each, Instruction::Order(..)))
            && self.file_could_mislead()
    }

    pub fn check_record_wait(&mut self, now: Instant) {
        let (waits_for_record, moves) = (self.waits_for_record(), self.reach != Reach::Rests);
        let Some(record_state) = &mut self.record_state else { return };
        if moves {
            record_state.moved_at = Some(now);
        }
        let waits = waits_for_record || !record_state.waiting.is_empty();
        record_state.waits_since = waits.then(|| record_state.waits_since.unwrap_or(now));
        if record_state.waits_since.is_some_and(|since| now >= since + PATIENCE) {
            self.fail_record_wait(TOO_SLOW);
        }
    }

    fn fail_record_wait(&mut self, cause: &'static str) {
        self.end_record_wait(cause);
        if self.waits_for_record() {
            self.order_failed(Failure::Because(CommandError::Busy, cause));
        }
    }
}
