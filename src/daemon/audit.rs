//! The audit log: who commanded what, and how it ended. A line of JSON each.

use std::{
    fs::{self, File, OpenOptions},
    io::{self, Write},
    path::{Path, PathBuf},
    time::SystemTime,
};

use chrono::{DateTime, SecondsFormat, Utc};
use serde_json::{Value, json};

use crate::{
    axis::Event,
    config::Config,
    plant::{Entry, LogEvent},
};

/// With the old files, the audit log takes at most (1 + 4) × 4 = 20 MiB.
const MAX_BYTES: u64 = 4 << 20;
/// `audit.log.1` is the newest of them.
const OLD_FILES: u32 = 4;

pub struct Audit {
    path: PathBuf,
    simulated: bool,
    max_bytes: u64,
    /// With its length. `None` after a failure, so that the next entry tries afresh.
    file: Option<(File, u64)>,
    /// Entries that could not be written, and have not been owned up to yet.
    lost: u64,
}

impl Audit {
    pub fn new(state_dir: &Path, simulated: bool) -> Self {
        Self { path: state_dir.join("audit.log"), simulated, max_bytes: MAX_BYTES, file: None, lost: 0 }
    }

    pub fn missed(&mut self, entries: u64) {
        self.lost += entries;
    }

    pub fn record(&mut self, config: &Config, entry: &Entry) {
        let mut line = match &entry.event {
            LogEvent::Axis { event: Event::Accepted(ticket), .. } => {
                json!({ "event": "accepted", "id": ticket.id(), "client": ticket.client().to_string(), "command": ticket.what() })
            }
            LogEvent::Axis { event: Event::Ended(ticket), .. } => {
                let outcome = ticket.outcome();
                json!({ "event": "ended", "id": ticket.id(), "client": ticket.client().to_string(), "command": ticket.what(), "status": outcome.status(), "error": outcome.error() })
            }
            LogEvent::Axis { .. } => json!({ "event": "axis", "message": entry.event.in_words(config) }),
            LogEvent::Denied { who, what, .. } => {
                json!({ "event": "denied", "client": who, "command": what })
            }
            LogEvent::Reloaded { client, changes } => {
                json!({ "event": "reloaded", "client": client.to_string(), "changes": changes })
            }
            _ => return,
        };
        line["axis"] = json!(entry.event.axis().map(|axis| &config.axes[axis].settings.name));
        self.append(entry.time, line);
    }

    fn append(&mut self, time: SystemTime, mut line: Value) {
        line["time"] = DateTime::<Utc>::from(time).to_rfc3339_opts(SecondsFormat::Millis, true).into();
        if self.simulated {
            line["simulated"] = true.into();
        }
        if self.lost > 0 {
            line["entries_lost_before"] = self.lost.into();
        }
        match self.write(format!("{line}\n").as_bytes()) {
            Ok(()) => self.lost = 0,
            Err(error) => {
                if self.lost == 0 {
                    tracing::error!(
                        "cannot write {}: {error}; the axes run on without an audit log",
                        self.path.display()
                    );
                }
                self.lost += 1;
            }
        }
    }

    fn write(&mut self, line: &[u8]) -> io::Result<()> {
        let (mut file, mut length) = self.file.take().map_or_else(|| self.open(), Ok)?;
        if length + line.len() as u64 > self.max_bytes {
            let numbered = |number| {
                if number == 0 {
                    self.path.clone()
                } else {
                    self.path.with_extension(format!("log.{number}"))
                }
            };
            for number in (0..OLD_FILES).rev().filter(|number| numbered(*number).exists()) {
                fs::rename(numbered(number), numbered(number + 1))?;
            }
            (file, length) = self.open()?;
        }
        // Half a line would spoil the next one too.
        file.write_all(line).inspect_err(|_| drop(file.set_len(length)))?;
        self.file = Some((file, length + line.len() as u64));
        Ok(())
    }

    fn open(&self) -> io::Result<(File, u64)> {
        let file = OpenOptions::new().create(true).append(true).open(&self.path)?;
        let length = file.metadata()?.len();
        Ok((file, length))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines(path: PathBuf) -> Vec<Value> {
        fs::read_to_string(path).unwrap().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    #[test]
    fn it_is_rotated_and_the_oldest_file_goes() {
        let folder = tempfile::tempdir().unwrap();
        let mut audit = Audit { max_bytes: 100, ..Audit::new(folder.path(), false) };
        (10..30).for_each(|id| audit.append(SystemTime::now(), json!({ "id": id })));
        let ids = |name: &str| {
            lines(folder.path().join(name))
                .iter()
                .map(|line| line["id"].as_u64().unwrap())
                .collect::<Vec<_>>()
        };
        assert_eq!(
            (ids("audit.log"), ids("audit.log.1"), ids("audit.log.4")),
            (vec![28, 29], vec![26, 27], vec![20, 21])
        );
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 5);
    }

    #[test]
    fn after_a_full_disk_it_says_how_much_is_missing() {
        let folder = tempfile::tempdir().unwrap();
        let mut audit = Audit::new(folder.path(), false);
        std::os::unix::fs::symlink("/dev/full", &audit.path).unwrap();
        (0..3).for_each(|id| audit.append(SystemTime::now(), json!({ "id": id })));
        fs::remove_file(&audit.path).unwrap();
        audit.append(SystemTime::now(), json!({ "id": 3 }));
        assert_eq!(lines(audit.path)[0]["entries_lost_before"], 3);
    }
}
