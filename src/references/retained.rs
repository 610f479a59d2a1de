//! `retained.toml` in `state_dir`: the values other than positions that only the gateway remembers.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::{RecordStore, WriteError};
use crate::{
    axis::Parameter,
    config::Config,
    plant::{Gateway, LogEvent, RetainedValues},
    support::{sealed, whole_file},
};

const VERSION: u32 = 1;
/// 1024 clients with setpoints for each of 247 units take less.
const MAX_BYTES: u64 = 64 << 20;

#[derive(Serialize, Deserialize)]
struct Document {
    version: u32,
    #[serde(flatten)]
    values: RetainedValues,
}

pub struct RetainedFile(PathBuf);

impl RetainedFile {
    pub fn of(config: &Config) -> Self {
        Self(config.state_dir.join("retained.toml"))
    }

    fn write(&self, text: &str) -> Result<(), WriteError> {
        whole_file::replace(&self.0, text.as_bytes(), 0o666)
            .map_err(|error| WriteError { cause: error.to_string(), is_emptied: false })
    }
}

impl RecordStore for RetainedFile {
    fn name(&self) -> String {
        self.0.display().to_string()
    }

    fn read(&self) -> Result<Option<Vec<u8>>, String> {
        whole_file::read(&self.0, MAX_BYTES).map_err(|error| format!("cannot be read ({error})"))
    }

    async fn replace(&self, text: String) -> Result<(), WriteError> {
        self.write(&text)
    }
}

pub fn read_values(store: &impl RecordStore) -> Result<RetainedValues, String> {
    let parse =
        |bytes: Vec<u8>| sealed::parse::<Document>(&bytes, VERSION..=VERSION).map(|document| document.values);
    let values = store.read().and_then(|bytes| bytes.map_or(Ok(RetainedValues::default()), parse));
    values.map_err(|problem| format!("{} {problem}", store.name()))
}

fn format_values(values: RetainedValues) -> String {
    sealed::write(&Document { version: VERSION, values })
}

pub(super) fn load(gateway: &Gateway, store: &impl RecordStore) {
    let values = read_values(store).inspect_err(|problem| {
        gateway.record(LogEvent::Trouble(format!(
            "{problem}; clients must write all setpoints again, and the parameters of drives that cannot be read are lost; delete the file and restart once those are in the configuration"
        )));
    });
    gateway.update(|plant| plant.load_retained(values.ok()));
}

pub(super) async fn write(store: &impl RecordStore, values: RetainedValues) -> Result<(), String> {
    let result = store.replace(format_values(values)).await;
    result.map_err(|error| format!("{} cannot be written ({}); trying again", store.name(), error.cause))
}

/// For `axisgate drive`, which writes parameters while the gateway is stopped.
pub fn store_parameters(config: &Config, axis: usize, written: &[(&Parameter, i32)]) -> Result<(), String> {
    let (file, settings) = (RetainedFile::of(config), &config.axes[axis].settings);
    let mut values = read_values(&file)?;
    let own = values.parameters.entry(settings.name.clone()).or_default();
    own.extend(written.iter().map(|(parameter, value)| (parameter.name.to_owned(), *value)));
    std::fs::create_dir_all(&config.state_dir)
        .map_err(|error| format!("{} cannot be written ({error})", file.name()))?;
    file.write(&format_values(values))
        .map_err(|error| format!("{} cannot be written ({})", file.name(), error.cause))
}
