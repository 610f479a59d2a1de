//! `references.toml` on the disk. A power cut leaves it either old or new, and a file that has been deleted or
//! put back from a copy is recognised.
//!
//! Each file is stamped with its own creation time, which no copy has, and with a generation, which counts the
//! gateway's starts. `references.generation` holds the latest one.

use std::{
    fs::{self, Metadata},
    io,
    os::unix::fs::MetadataExt,
    path::PathBuf,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::UNIX_EPOCH,
};

use nix::unistd::{syncfs, truncate};
use serde::Deserialize;

use super::{RecordStore, WriteError, format};
use crate::{
    axis::Record,
    config::Config,
    support::{sealed, whole_file},
};

/// 247 axes with the longest names take a third of it.
const MAX_BYTES: u64 = 1 << 20;

pub struct File {
    path: PathBuf,
    generation_path: PathBuf,
    /// The generation in `generation_path`, or 0 if there is none.
    stored_generation: AtomicU64,
    /// The generation of the files that this process writes.
    generation: u64,
    /// Kept open, so that the file can be emptied when no descriptor is free.
    directory: Option<fs::File>,
}

/// A file of version 1 has neither.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Stamp {
    generation: u64,
    identity: Option<String>,
}

/// The creation time or, on a file system that has none, the inode.
fn get_identity(metadata: &Metadata) -> String {
    let created = metadata.created().ok().and_then(|created| created.duration_since(UNIX_EPOCH).ok());
    created.map_or_else(
        || format!("inode {}", metadata.ino()),
        |created| format!("created {}", created.as_nanos()),
    )
}

impl File {
    pub fn of(config: &Config) -> Self {
        let generation_path = config.state_dir.join("references.generation");
        // One that cannot be read still shows that there has been a file.
        let stored = whole_file::read(&generation_path, 32)
            .unwrap_or(Some(Vec::new()))
            .map_or(0, |bytes| String::from_utf8_lossy(&bytes).trim().parse::<u32>().map_or(1, u64::from));
        Self {
            path: config.state_dir.join("references.toml"),
            generation_path,
            stored_generation: stored.into(),
            generation: stored + 1,
            directory: fs::File::open(&config.state_dir).ok(),
        }
    }

    fn write_stamped(&self, text: &str) -> io::Result<()> {
        let stamp = |metadata: &Metadata| {
            let lines =
                format!("generation = {}\nidentity = \"{}\"\n", self.generation, get_identity(metadata));
            sealed::prepend(&lines, text)
        };
        whole_file::replace_with(&self.path, 0o666, stamp)?;
        if self.stored_generation.load(Relaxed) != self.generation {
            whole_file::replace(&self.generation_path, format!("{}\n", self.generation).as_bytes(), 0o666)?;
            self.stored_generation.store(self.generation, Relaxed);
        }
        Ok(())
    }

    /// Needs neither free space nor a descriptor.
    fn empty(&self) -> io::Result<()> {
        match truncate(&self.path, 0) {
            Err(nix::errno::Errno::ENOENT) if self.stored_generation.load(Relaxed) > 0 => return Ok(()),
            Err(nix::errno::Errno::ENOENT) => drop(fs::File::create(&self.path)?),
            // The next start cannot read it either.
            Err(_) if !self.path.is_file() && self.path.exists() => return Ok(()),
            other => other?,
        }
        Ok(self.directory.iter().try_for_each(syncfs)?)
    }

    fn write_or_empty(&self, text: &str) -> Result<(), WriteError> {
        self.write_stamped(text)
            .map_err(|error| WriteError { cause: error.to_string(), is_emptied: self.empty().is_ok() })
    }
}

impl RecordStore for File {
    fn name(&self) -> String {
        self.path.display().to_string()
    }

    fn read(&self) -> Result<Option<Vec<u8>>, String> {
        let unreadable = |error: io::Error| format!("cannot be read ({error})");
        let stored_generation = self.stored_generation.load(Relaxed);
        let Some(bytes) = whole_file::read(&self.path, MAX_BYTES).map_err(unreadable)? else {
            return if stored_generation == 0 { Ok(None) } else { Err("has been deleted".to_owned()) };
        };
        let Stamp { generation, identity } = sealed::parse(&bytes, format::VERSIONS)?;
        let actual = get_identity(&fs::metadata(&self.path).map_err(unreadable)?);
        if generation < stored_generation || identity.is_some_and(|identity| identity != actual) {
            return Err("is a copy, which may be older than the last move".to_owned());
        }
        Ok(Some(bytes))
    }

    async fn replace(&self, text: String) -> Result<(), WriteError> {
        self.write_or_empty(&text)
    }
}

/// For whoever may move a drive's motors or change its counter while the gateway is stopped.
pub fn withdraw(config: &Config, axis: usize) -> Result<(), String> {
    let file = File::of(config);
    if file
        .directory
        .as_ref()
        .is_some_and(|lock| matches!(lock.try_lock(), Err(fs::TryLockError::WouldBlock)))
    {
        // A gateway is running, which has the file and the drive to itself.
        return Ok(());
    }
    let Ok(Some(Ok(found))) = file.read().map(|bytes| bytes.map(|bytes| format::parse(&bytes, config)))
    else {
        // The next gateway will find nothing to trust either.
        return Ok(());
    };
    let before: Vec<_> = found.into_iter().map(|record| record.unwrap_or(Record::Lost)).collect();
    let mut records = before.clone();
    for axis in config.axes_of_drive(axis).filter(|axis| before[*axis] != Record::Absent) {
        records[axis] = Record::Lost;
    }
    if records == before {
        return Ok(());
    }
    file.write_or_empty(&format::write(config, &records)).map_err(|error| format!("{} {error}", file.name()))
}
