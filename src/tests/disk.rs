//! A file of `state_dir`, which outlasts a rig's gateway.

use std::sync::Arc;

use parking_lot::Mutex;

use super::rig::pass;
use crate::{
    presets::PresetStore,
    references::{RecordStore, WriteError},
};

#[derive(Clone, Default)]
pub struct Disk(pub Arc<Mutex<DiskState>>);

#[derive(Default)]
pub struct DiskState {
    pub bytes: Option<Vec<u8>>,
    pub writes: u32,
    /// In ms: until a write has taken effect, and as long again until it is known to have.
    pub delay: u64,
    pub is_full: bool,
    pub is_read_only: bool,
}

impl RecordStore for Disk {
    fn name(&self) -> String {
        "the disk".to_owned()
    }

    fn read(&self) -> Result<Option<Vec<u8>>, String> {
        Ok(self.0.lock().bytes.clone())
    }

    async fn replace(&self, text: String) -> Result<(), WriteError> {
        if self.0.lock().is_read_only {
            return Err(WriteError { cause: "it is read-only".to_owned(), is_emptied: false });
        }
        let (delay, is_full) = {
            let state = self.0.lock();
            (state.delay, state.is_full)
        };
        pass(delay).await;
        self.0.lock().bytes = Some(if is_full { Vec::new() } else { text.into_bytes() });
        self.0.lock().writes += 1;
        pass(delay).await;
        if is_full { Err(WriteError { cause: "it is full".to_owned(), is_emptied: true }) } else { Ok(()) }
    }
}

impl PresetStore for Disk {
    fn name(&self) -> String {
        RecordStore::name(self)
    }

    fn read(&self) -> Result<Option<Vec<u8>>, String> {
        RecordStore::read(self)
    }

    fn keep_a_copy(&self) -> Result<(), String> {
        Ok(())
    }

    async fn replace(&self, text: String) -> Result<(), String> {
        if self.0.lock().is_full {
            return Err("is full".to_owned());
        }
        RecordStore::replace(self, text).await.map_err(|error| error.to_string())
    }
}
