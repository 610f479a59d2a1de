//! The positions that presets have been taught: `presets.toml` in `state_dir`.

mod file;
pub mod format;
#[cfg(test)]
mod tests;

use std::time::Duration;

use tokio::time::sleep;

pub use self::file::File;
use self::format::Document;
use crate::{
    axis::{Taught, TaughtPresets},
    config::Config,
    plant::{Gateway, LogEvent},
};

/// After each write, so that a client that teaches at every scan wears an SD card less. Shorter than a person
/// takes to teach the next.
const PAUSE: Duration = Duration::from_millis(500);

/// Where taught positions are kept. An error's words follow its name.
pub trait PresetStore {
    fn name(&self) -> String;

    /// `None` if there is none yet.
    fn read(&self) -> Result<Option<Vec<u8>>, String>;

    /// Of what could not be read, before it is replaced.
    fn keep_a_copy(&self) -> Result<(), String>;

    /// Whole or not at all.
    fn replace(&self, text: String) -> impl Future<Output = Result<(), String>> + Send;
}

/// What the store holds, as far as is known.
pub struct Keeper<S> {
    store: S,
    document: Document,
    on_file: OnFile,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum OnFile {
    TheDocument,
    SomethingOlder,
    Unreadable,
}

/// What the document means under a configuration.
pub struct Revision {
    document: Document,
    /// Of each axis that was asked for.
    pub taught: Vec<(usize, TaughtPresets)>,
    notes: Vec<String>,
}

impl<S: PresetStore> Keeper<S> {
    /// Gives each axis what it has been taught.
    pub async fn load(gateway: &Gateway, store: S) -> Self {
        let (config, name) = (&gateway.config, store.name());
        let tell = |words: String| gateway.record(LogEvent::Trouble(words));
        let found = store
            .read()
            .and_then(|bytes| bytes.map_or(Ok(Document::empty()), |bytes| Document::parse(&bytes)));
        let (document, on_file) = match found {
            Ok(document) => (document, OnFile::TheDocument),
            Err(problem) => {
                tell(format!(
                    "{name} {problem}; teach each preset again, or stop the gateway and put back a copy, or delete it to have the positions in `presets`"
                ));
                (Document::unknown(config), OnFile::Unreadable)
            }
        };
        let mut keeper = Self { store, document, on_file };
        for axis in keeper.document.axis_names().filter(|axis| config.axis_named(axis).is_err()) {
            tell(format!(
                "{name} has positions of an axis `{axis}`; if that has a new name, teach its presets again"
            ));
        }
        let revision = keeper.revise(config, 0..config.axes.len());
        gateway.update(|plant| {
            revision.taught.iter().for_each(|(axis, taught)| plant.load_taught(*axis, taught.clone()))
        });
        keeper.adopt(gateway, revision).await;
        keeper
    }

    /// It changes nothing yet.
    pub fn revise(&self, config: &Config, axes: impl Iterator<Item = usize>) -> Revision {
        let is_readable = self.on_file != OnFile::Unreadable;
        let mut document = if is_readable { self.document.clone() } else { Document::unknown(config) };
        let (mut all, mut notes) = (Vec::new(), Vec::new());
        let fingerprints = config.compute_fingerprints();
        for axis in axes {
            let (settings, mut of_axis) = (&config.axes[axis].settings, TaughtPresets::new());
            document.migrate(settings, &fingerprints[axis]);
            for preset in &settings.presets {
                let which = format!("preset {} of axis {}", preset.number, settings.name);
                if document.drop_if_overruled(settings, preset) {
                    notes.push(format!(
                        "{which} has a new position in `presets`, so the taught one is dropped"
                    ));
                }
                document.note_if_renumbered(settings, preset);
                let taught = document.taught(settings, &fingerprints[axis], preset);
                if let Some(Taught::Unknown(reason)) = taught.as_ref().filter(|_| is_readable) {
                    notes.push(format!("{which} must be taught again, since {reason}"));
                }
                of_axis.extend(taught.map(|taught| (preset.number, taught)));
            }
            all.push((axis, of_axis));
        }
        Revision { document, taught: all, notes }
    }

    /// Once the axes have it. Logs and returns what a person should know.
    pub async fn adopt(&mut self, gateway: &Gateway, revision: Revision) -> Vec<String> {
        let Revision { document, mut notes, .. } = revision;
        let is_news = std::mem::replace(&mut self.document, document) != self.document;
        // Else the taught position would be back with the old one in `presets`.
        if is_news && self.on_file != OnFile::Unreadable {
            notes.extend(self.write(self.document.clone()).await.err());
        }
        notes.iter().for_each(|words| gateway.record(LogEvent::Trouble(words.clone())));
        notes
    }

    /// Those that wait. [`Gateway::teaching_due`] tells of more.
    pub async fn write_teachings(&mut self, gateway: &Gateway) {
        let (teachings, config) = (gateway.read().teachings(), gateway.latest_config());
        if teachings.is_empty() {
            return;
        }
        let (mut document, fingerprints) = (self.document.clone(), config.compute_fingerprints());
        for (axis, teaching) in &teachings {
            let settings = &config.axes[*axis].settings;
            if let Some(preset) = settings.preset(teaching.number.into()) {
                document.put(settings, preset, Some((teaching.taught, &fingerprints[*axis])));
            }
        }
        let is_news = document != self.document || self.on_file != OnFile::TheDocument;
        let written = if is_news { self.write(document).await } else { Ok(()) };
        let outcome = written.as_ref().map(drop).map_err(String::as_str);
        gateway.update(|plant| teachings.iter().for_each(|(axis, _)| plant.end_teaching(*axis, outcome)));
        if is_news {
            sleep(PAUSE).await;
        }
    }

    async fn write(&mut self, document: Document) -> Result<(), String> {
        let named = |problem| format!("{} {problem}", self.store.name());
        if self.on_file == OnFile::Unreadable {
            self.store.keep_a_copy().map_err(named)?;
        }
        self.on_file = OnFile::SomethingOlder;
        self.store.replace(document.text()).await.map_err(named)?;
        (self.document, self.on_file) = (document, OnFile::TheDocument);
        Ok(())
    }
}
