//! What `presets.toml` holds, and what it means under today's configuration.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{
    axis::{Modulo, Preset, Settings, Taught, TaughtPosition},
    config::{Config, Fingerprint},
    support::sealed,
};

/// Version 2 adds `fingerprint`.
const VERSION: u32 = 2;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Document {
    version: u32,
    /// It keeps the axes and numbers that the configuration lacks, which may come back.
    #[serde(default)]
    axis: BTreeMap<String, Vec<Entry>>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Entry {
    number: u8,
    name: String,
    /// The configuration's position, which this one stands in for.
    configured: f64,
    /// `None` if it may have been taught in a file that could not be read, or under another number.
    position: Option<f64>,
    steps_per_rev: Option<f64>,
    #[serde(flatten)]
    coordinates: Coordinates,
    /// An entry of version 1 has none, until it is found to match its `coordinates`.
    fingerprint: Option<Fingerprint>,
}

/// The keys that version 1 compares. They also cover the defaults of keys that are not stated.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Coordinates {
    travel_per_rev: Option<f64>,
    invert: bool,
    home_position: f64,
    home_direction: Option<String>,
    modulo: Option<Modulo>,
}

impl Coordinates {
    fn of(settings: &Settings) -> Self {
        Self {
            travel_per_rev: settings.travel_per_rev,
            invert: settings.invert,
            home_position: settings.home_position,
            home_direction: settings.home_direction.map(|way| settings.direction_name(way).to_owned()),
            modulo: settings.modulo,
        }
    }
}

impl Document {
    pub const fn empty() -> Self {
        Self { version: VERSION, axis: BTreeMap::new() }
    }

    /// In place of one that could not be read.
    pub fn unknown(config: &Config) -> Self {
        let mut document = Self::empty();
        for settings in config.axes.iter().map(|axis| &axis.settings) {
            settings.presets.iter().for_each(|preset| document.put(settings, preset, None));
        }
        document
    }

    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        sealed::parse(bytes, 1..=VERSION)
    }

    pub fn text(&self) -> String {
        sealed::write(&Self { version: VERSION, ..self.clone() })
    }

    pub fn put(
        &mut self,
        settings: &Settings,
        preset: &Preset,
        taught: Option<(TaughtPosition, &Fingerprint)>,
    ) {
        let (taught, fingerprint) = taught.unzip();
        let entries = self.axis.entry(settings.name.clone()).or_default();
        let (number, coordinates) = (preset.number, Coordinates::of(settings));
        entries.retain(|entry| entry.number != number);
        entries.push(Entry {
            number,
            name: preset.name.clone(),
            configured: preset.position,
            position: taught.map(|taught| taught.position),
            steps_per_rev: taught.and_then(|taught| taught.steps_per_rev),
            coordinates,
            fingerprint: fingerprint.cloned(),
        });
        entries.sort_by_key(|entry| entry.number);
    }

    /// Drops the entry if the configuration has another position for it now. True if so.
    pub fn drop_if_overruled(&mut self, settings: &Settings, preset: &Preset) -> bool {
        // That position was another name's.
        if self.is_renumbered(settings, preset) {
            return false;
        }
        let is_overruled =
            |entry: &mut Entry| entry.number == preset.number && entry.configured != preset.position;
        self.axis
            .get_mut(&settings.name)
            .is_some_and(|entries| entries.extract_if(.., is_overruled).count() > 0)
    }

    /// Gives it an entry if it has none and its name was taught under another number, which may be taught
    /// anew at any time.
    pub fn note_if_renumbered(&mut self, settings: &Settings, preset: &Preset) {
        if self.entry(settings, preset).is_none() && self.is_renumbered(settings, preset) {
            self.put(settings, preset, None);
        }
    }

    /// Gives `fingerprint` to the entries of version 1 that are valid under `settings`.
    pub fn migrate(&mut self, settings: &Settings, fingerprint: &Fingerprint) {
        for entry in self.axis.get_mut(&settings.name).into_iter().flatten() {
            if entry.position.is_some() && entry.coordinates == Coordinates::of(settings) {
                entry.fingerprint.get_or_insert_with(|| fingerprint.clone());
            }
        }
    }

    pub fn taught(&self, settings: &Settings, fingerprint: &Fingerprint, preset: &Preset) -> Option<Taught> {
        let Some(entry) = self.entry(settings, preset) else {
            // A fingerprint includes the drive's bus and address.
            let is_of_this_motor = |entry: &Entry| {
                entry.number == preset.number && entry.fingerprint.as_ref() == Some(fingerprint)
            };
            let (name, _) = self.axis.iter().find(|(_, entries)| entries.iter().any(is_of_this_motor))?;
            return Some(Taught::Unknown(format!("it was taught while the axis had the name `{name}`")));
        };
        let change = entry.fingerprint.as_ref().and_then(|stored| fingerprint.describe_change(stored));
        Some(match (entry.position.filter(|position| position.is_finite()), change) {
            _ if self.is_renumbered(settings, preset) => {
                Taught::Unknown("the presets have been renumbered".to_owned())
            }
            (None, _) => {
                Taught::Unknown("presets.toml was damaged, or the presets have been renumbered".to_owned())
            }
            (_, Some(change)) => Taught::Unknown(change),
            _ if entry.coordinates != Coordinates::of(settings) => {
                Taught::Unknown("the axis's scale, homing or `modulo` has changed".to_owned())
            }
            (Some(position), None) => {
                Taught::At(TaughtPosition { position, steps_per_rev: entry.steps_per_rev })
            }
        })
    }

    fn entries(&self, settings: &Settings) -> &[Entry] {
        self.axis.get(&settings.name).map_or(&[], Vec::as_slice)
    }

    fn entry(&self, settings: &Settings, preset: &Preset) -> Option<&Entry> {
        self.entries(settings).iter().find(|entry| entry.number == preset.number)
    }

    /// Its number and its name have meant different places, and some clients go by each.
    fn is_renumbered(&self, settings: &Settings, preset: &Preset) -> bool {
        let own = self.entry(settings, preset);
        let is_anothers = own.is_some_and(|own| settings.presets.iter().any(|other| other.name == own.name));
        let was_elsewhere =
            self.entries(settings).iter().any(|entry| entry.name == preset.name && entry.position.is_some());
        own.is_none_or(|own| own.name != preset.name) && (is_anothers || was_elsewhere)
    }

    /// Those that have entries.
    pub fn axis_names(&self) -> impl Iterator<Item = &str> {
        self.axis.iter().filter(|(_, entries)| !entries.is_empty()).map(|(name, _)| name.as_str())
    }
}
