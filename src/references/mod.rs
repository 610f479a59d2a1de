//! The records by which positions outlast the gateway: `references.toml` in `state_dir`.

mod file;
pub mod format;
pub mod retained;
#[cfg(test)]
mod tests;

use std::{
    fmt,
    pin::pin,
    sync::{Arc, mpsc},
    thread,
    time::Duration,
};

use tokio::{sync::oneshot, time::sleep};

pub use self::file::{File, withdraw};
use crate::{
    axis::{Record, Unusable, WriteResult},
    plant::{Gateway, LogEvent},
    support::now,
};

/// How often the axes are asked for changed records: half of the 0.5 s after which a rest is recorded.
const TURN: Duration = Duration::from_millis(250);
/// After a burst of so many writes, `retained.toml` is written once in this interval, which an SD card can bear.
const RETAINED_BURST: u32 = 20;
const RETAINED_INTERVAL: Duration = Duration::from_secs(30);
/// For a write under way and the last one. Part of the 10 s for an exit; `LAST_STOPS` has the sum.
const FINISH_WITHIN: Duration = Duration::from_secs(2);

/// Where the records are kept. Errors are in words.
pub trait RecordStore {
    fn name(&self) -> String;

    /// `None` if there is none yet.
    fn read(&self) -> Result<Option<Vec<u8>>, String>;

    /// Whole or not at all.
    fn replace(&self, text: String) -> impl Future<Output = Result<(), WriteError>> + Send;
}

#[derive(Debug)]
pub struct WriteError {
    pub cause: String,
    /// The store holds no records now. Otherwise it may hold the old ones.
    pub is_emptied: bool,
}

impl fmt::Display for WriteError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "cannot be written{} ({})", if self.is_emptied { "" } else { " or emptied" }, self.cause)
    }
}

/// Reads and writes `references.toml` and `retained.toml`.
pub struct StateFiles<'a, R, V> {
    gateway: &'a Gateway,
    records: R,
    retained: V,
    /// The last write of each file has failed, and that has been logged.
    records_fail: bool,
    retained_fails: bool,
}

impl<'a, R: RecordStore, V: RecordStore> StateFiles<'a, R, V> {
    /// Gives each axis its record, and the plant its retained values. Comes before the servers start.
    pub async fn load(gateway: &'a Gateway, records: R, retained: V) -> Self {
        retained::load(gateway, &retained);
        let mut files = Self { gateway, records, retained, records_fail: false, retained_fails: false };
        let config = &gateway.config;
        let mut loaded = vec![(Record::Absent, None); config.axes.len()];
        let found = files
            .records
            .read()
            .and_then(|bytes| bytes.map(|bytes| format::parse(&bytes, config)).transpose());
        match found {
            Ok(None) => {}
            Ok(Some(found)) => {
                let split = |record: Result<Record, String>| match record {
                    Ok(record) => (record, None),
                    Err(reason) => (Record::Lost, Some(Unusable::Because(reason))),
                };
                loaded = found.into_iter().map(split).collect();
                let kept: Vec<_> = loaded.iter().map(|(record, _)| *record).collect();
                // A record that the last gateway could not withdraw may be older than its last move.
                let result = files.write_records(&kept).await;
                for (record, unusable) in loaded
                    .iter_mut()
                    .filter(|each| result != WriteResult::Written && each.0 != Record::Absent)
                {
                    *unusable = Some(Unusable::File);
                    *record = if result == WriteResult::Emptied { Record::Lost } else { *record };
                }
            }
            Err(problem) => {
                loaded.fill((Record::Lost, Some(Unusable::File)));
                let name = files.records.name();
                gateway.record(LogEvent::Trouble(format!(
                    "{name} {problem}; no position is kept, so home the axes"
                )));
                // A file that could not be read now may be readable at the next start.
                files.write_records(&vec![Record::Lost; config.axes.len()]).await;
            }
        }
        gateway.update(|plant| {
            loaded
                .into_iter()
                .enumerate()
                .for_each(|(axis, (record, unusable))| plant.load_record(axis, record, unusable))
        });
        files
    }

    /// Writes what changes until `end`, and then once more.
    pub async fn keep(mut self, end: impl Future) {
        let (gateway, mut end, mut is_last) = (self.gateway, pin!(end), false);
        let (mut unwritten, mut retained_due_at) = (None, now());
        loop {
            let mut is_urgent = is_last;
            let records = gateway.update(|plant| {
                unwritten = plant.take_retained_changes().or(unwritten.take());
                is_urgent |= plant.take_retained_urgency();
                plant.start_record_write(is_last, now())
            });
            if let Some(records) = &records {
                let result = self.write_records(records).await;
                gateway.update(|plant| plant.end_record_write(result, now()));
            }
            if let Some(values) = unwritten
                .take_if(|_| is_urgent || now() + RETAINED_INTERVAL * RETAINED_BURST > retained_due_at)
            {
                retained_due_at = retained_due_at.max(now()) + RETAINED_INTERVAL;
                let result = retained::write(&self.retained, values.clone()).await;
                if let (Err(problem), false) =
                    (&result, std::mem::replace(&mut self.retained_fails, result.is_err()))
                {
                    gateway.record(LogEvent::Trouble(problem.clone()));
                }
                unwritten = result.is_err().then_some(values);
            }
            if is_last {
                return;
            }
            // A file that cannot be written is tried again at the next turn, not in a busy loop.
            if records.is_none() || self.records_fail {
                tokio::select! {
                    biased;
                    _ = &mut end => is_last = true,
                    () = gateway.record_due(), if records.is_none() => {}
                    () = sleep(TURN) => {}
                }
            }
        }
    }

    async fn write_records(&mut self, records: &[Record]) -> WriteResult {
        let result = self.records.replace(format::write(&self.gateway.config, records)).await;
        let had_failed = std::mem::replace(&mut self.records_fail, result.is_err());
        let Err(error) = result else { return WriteResult::Written };
        let (result, effect) = match error.is_emptied {
            true => (WriteResult::Emptied, "the axes run on, but have no position after a restart"),
            false => (WriteResult::Unchanged, "a motion that would outdate it is refused"),
        };
        if !had_failed {
            self.gateway.record(LogEvent::Trouble(format!("{} {error}; {effect}", self.records.name())));
        }
        result
    }
}

/// The thread that waits for the disk, so that no bus does.
pub struct RecordWriter {
    end: oneshot::Sender<()>,
    progress: mpsc::Receiver<()>,
}

impl RecordWriter {
    /// Returns once the axes have their records.
    pub fn start(gateway: &Arc<Gateway>) -> Result<Self, String> {
        let (gateway, (end, ended), (step, progress)) =
            (gateway.clone(), oneshot::channel(), mpsc::channel());
        let work = async move {
            let config = &gateway.config;
            let files =
                StateFiles::load(&gateway, File::of(config), retained::RetainedFile::of(config)).await;
            let _ = step.send(());
            files.keep(ended).await;
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build();
        runtime
            .and_then(|runtime| {
                thread::Builder::new().name("references".into()).spawn(move || runtime.block_on(work))
            })
            .map_err(|error| format!("cannot start: {error}"))?;
        progress.recv().map_err(|_| "cannot read the references")?;
        Ok(Self { end, progress })
    }

    pub fn finish(self) {
        drop(self.end);
        if self.progress.recv_timeout(FINISH_WITHIN) == Err(mpsc::RecvTimeoutError::Timeout) {
            tracing::warn!(
                "state_dir has not taken the last positions in time; check them after the next start"
            );
        }
    }
}
