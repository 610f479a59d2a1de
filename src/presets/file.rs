//! The file on the disk, which a power cut leaves either old or new.

use std::{fs, io::ErrorKind, path::PathBuf};

use super::PresetStore;
use crate::{config::Config, support::whole_file};

/// All presets of 247 axes with the longest names take half of it.
const MAX_BYTES: u64 = 8 << 20;

pub struct File(PathBuf);

impl File {
    /// What is taught to simulated shafts must not reach real ones.
    pub fn of(config: &Config, simulated: bool) -> Self {
        Self(config.state_dir.join(if simulated { "presets.simulated.toml" } else { "presets.toml" }))
    }
}

impl PresetStore for File {
    fn name(&self) -> String {
        self.0.display().to_string()
    }

    fn read(&self) -> Result<Option<Vec<u8>>, String> {
        whole_file::read(&self.0, MAX_BYTES).map_err(|error| format!("cannot be read ({error})"))
    }

    fn keep_a_copy(&self) -> Result<(), String> {
        // Not by renaming: with no file, a power cut just then would bring back the untaught positions.
        let copy = self.0.with_added_extension("damaged");
        let _ = fs::remove_file(&copy);
        match fs::hard_link(&self.0, &copy) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            Err(_) if self.0.is_file() => fs::copy(&self.0, &copy).map(drop),
            linked => linked,
        }
        .map_err(|error| format!("cannot be set aside ({error})"))
    }

    async fn replace(&self, text: String) -> Result<(), String> {
        whole_file::replace(&self.0, text.as_bytes(), 0o666)
            .map_err(|error| format!("cannot be written ({error})"))
    }
}
