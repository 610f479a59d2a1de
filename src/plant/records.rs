//! When the axes' records are written: at once where one would mislead, and else as rarely as an SD
//! card needs.

use std::time::{Duration, Instant};

use super::Plant;
use crate::axis::{Axis, Record, Unusable, WritePolicy, WriteResult};

/// 86,400 s / 30 s = 2,880 writes a day, as docs/position.md promises.
const WRITE_EVERY: Duration = Duration::from_secs(30);
/// So many may come at once, as when a machine is homed.
const BURST: u32 = 20;

#[derive(Debug)]
pub(super) struct WriteBudget {
    /// When the writes so far would have been made, at one every [`WRITE_EVERY`].
    due_at: Instant,
}

impl WriteBudget {
    pub const fn new(now: Instant) -> Self {
        Self { due_at: now }
    }
}

impl Plant {
    /// Lets the buses start before [`Self::load_record`].
    pub fn await_records(&mut self) {
        self.axes.iter_mut().for_each(Axis::await_record);
    }

    pub fn load_record(&mut self, axis: usize, on_file: Record, unusable: Option<Unusable>) {
        self.axis_mut(axis).load_record(on_file, unusable);
    }

    /// Every axis's record, if they are to be written now. [`Self::end_record_write`] must follow.
    pub fn start_record_write(&mut self, is_last: bool, now: Instant) -> Option<Vec<Record>> {
        let writing = match self.write_budget.due_at.saturating_duration_since(now) {
            _ if is_last => WritePolicy::Last,
            ahead if ahead < WRITE_EVERY * BURST => WritePolicy::Anything,
            _ => WritePolicy::Withdrawals,
        };
        let (records, news): (Vec<_>, Vec<_>) =
            self.axes.iter().map(|axis| axis.next_record(writing, now)).unzip();
        if !news.contains(&true) {
            for axis in 0..self.axes.len() {
                if self.axes[axis].needs_record_written() {
                    self.axis_mut(axis).record_caught_up();
                }
            }
            return None;
        }
        self.write_budget.due_at = self.write_budget.due_at.max(now) + WRITE_EVERY;
        self.axes.iter_mut().zip(&records).for_each(|(axis, record)| axis.start_record_write(*record));
        Some(records)
    }

    pub fn end_record_write(&mut self, result: WriteResult, now: Instant) {
        if result != WriteResult::Written {
            self.write_budget.due_at = self.write_budget.due_at.max(now + WRITE_EVERY * (BURST + 1));
        }
        (0..self.axes.len()).for_each(|axis| self.axis_mut(axis).end_record_write(result));
    }
}
