//! The text of `references.toml`.

use std::{collections::BTreeMap, ops::RangeInclusive};

use serde::{Deserialize, Serialize};

use crate::{
    axis::{Calibration, HardStop, Modulo, Origin, Record, Steps, Uncertainty},
    config::{AxisConfig, Config, Fingerprint},
    support::sealed,
};

/// Version 2 adds `fingerprint`, `visited`, `hard_stop` and the stamp of `file.rs`.
pub const VERSIONS: RangeInclusive<u32> = 1..=2;
/// Half of 2⁵³, beyond which a count loses whole steps in a double.
const MAX_COUNT: u64 = 1 << 52;
const ORIGINS: [(&str, Origin); 3] =
    [("power-up", Origin::PowerUp), ("homed", Origin::Homed), ("inherited", Origin::Inherited)];

#[derive(Serialize, Deserialize)]
struct Document {
    version: u32,
    #[serde(default)]
    axis: BTreeMap<String, AxisEntry>,
}

#[derive(Serialize, Deserialize)]
struct AxisEntry {
    /// Of an axis with no reference: how far it has been from its last position, in reverse and forward.
    visited: Option<[i64; 2]>,
    keys: ConfigSnapshot,
    fingerprint: Option<Fingerprint>,
    /// `None` if it was not known.
    position: Option<Position>,
}

/// The drive, and the keys that version 1 compares. It also covers the defaults of keys that are not stated.
#[derive(PartialEq, Serialize, Deserialize)]
struct ConfigSnapshot {
    driver: String,
    bus: String,
    address: u8,
    motor: u8,
    travel_per_rev: Option<f64>,
    invert: bool,
    home_position: f64,
    home_direction: Option<String>,
    modulo: Option<Modulo>,
}

#[derive(Serialize, Deserialize)]
struct Position {
    origin: String,
    /// The coordinate of count 0.
    offset: f64,
    steps_per_rev: f64,
    count: i64,
    rests: bool,
    switch: Option<i64>,
    /// Of an estimate: in reverse, and forward.
    spread: Option<[i64; 2]>,
    hard_stop: Option<HardStop>,
}

fn encode_uncertainty(uncertainty: Uncertainty) -> [i64; 2] {
    [uncertainty.reverse.0, uncertainty.forward.0]
}

const fn decode_uncertainty([reverse, forward]: [i64; 2]) -> Uncertainty {
    Uncertainty { reverse: Steps(reverse), forward: Steps(forward) }
}

impl ConfigSnapshot {
    fn motor(&self) -> (&str, u8, u8) {
        (&self.bus, self.address, self.motor)
    }

    fn of(config: &Config, axis: &AxisConfig) -> Self {
        let (settings, place) = (&axis.settings, axis.drive.motor_address());
        Self {
            driver: axis.kind.name.to_owned(),
            bus: config.buses[axis.bus].name.clone(),
            address: place.address,
            motor: place.motor,
            travel_per_rev: settings.travel_per_rev,
            invert: settings.invert,
            home_position: settings.home_position,
            home_direction: settings.home_direction.map(|way| settings.direction_name(way).to_owned()),
            modulo: settings.modulo,
        }
    }
}

impl Position {
    fn of(
        Calibration { origin, uncertainty: spread, home_count: switch, hard_stop, offset, steps_per_rev }: Calibration,
        count: Steps,
        rests: bool,
    ) -> Self {
        Self {
            origin: ORIGINS.iter().filter(|(_, each)| *each == origin).map(|(name, _)| *name).collect(),
            offset,
            steps_per_rev,
            count: count.0,
            rests,
            switch: switch.map(|switch| switch.0),
            spread: spread.map(encode_uncertainty),
            hard_stop,
        }
    }

    fn record(&self) -> Option<Record> {
        let Self { offset, steps_per_rev, count, rests, switch, spread, hard_stop, .. } = *self;
        let (_, origin) = *ORIGINS.iter().find(|(name, _)| *name == self.origin)?;
        let is_sound = offset.is_finite()
            && hard_stop.is_none_or(|stop| stop.position.is_finite())
            && count.unsigned_abs() < MAX_COUNT
            && spread.iter().flatten().all(|way| *way >= 0);
        let (uncertainty, home_count) = (spread.map(decode_uncertainty), switch.map(Steps));
        let calibration = Calibration { origin, uncertainty, home_count, hard_stop, offset, steps_per_rev };
        is_sound.then_some(Record::Known { calibration, count: Steps(count), rests })
    }
}

/// `records` has one for each axis.
pub fn write(config: &Config, records: &[Record]) -> String {
    let axes = config.axes.iter().zip(config.compute_fingerprints());
    let entries = axes.zip(records).filter_map(|((axis, fingerprint), record)| {
        let (position, visited) = match *record {
            Record::Absent => return None,
            Record::Lost => (None, None),
            Record::Unreferenced { visited } => (None, Some(encode_uncertainty(visited))),
            Record::Known { calibration, count, rests } => {
                (Some(Position::of(calibration, count, rests)), None)
            }
        };
        let entry = AxisEntry {
            visited,
            keys: ConfigSnapshot::of(config, axis),
            fingerprint: Some(fingerprint),
            position,
        };
        Some((axis.settings.name.clone(), entry))
    });
    sealed::write(&Document { version: *VERSIONS.end(), axis: entries.collect() })
}

/// For each axis its record, or why that is of no use.
pub fn parse(bytes: &[u8], config: &Config) -> Result<Vec<Result<Record, String>>, String> {
    let document: Document = sealed::parse(bytes, VERSIONS)?;
    let read_record = |(axis, fingerprint): (&AxisConfig, Fingerprint)| {
        let keys = ConfigSnapshot::of(config, axis);
        let Some(entry) = document.axis.get(&axis.settings.name) else {
            let was_renamed = document.axis.values().any(|entry| entry.keys.motor() == keys.motor());
            return if was_renamed {
                Err("its motor has had another name".to_owned())
            } else {
                Ok(Record::Absent)
            };
        };
        let change = entry.fingerprint.as_ref().and_then(|stored| fingerprint.describe_change(stored));
        let change = change
            .or((entry.keys != keys)
                .then(|| "the file's drive, scale or homing for it has changed".to_owned()));
        match (
            &entry.position,
            entry.visited.filter(|visited| visited.iter().all(|steps| *steps >= 0)),
            change,
        ) {
            (None, Some(visited), None) => Ok(Record::Unreferenced { visited: decode_uncertainty(visited) }),
            (None, ..) => Ok(Record::Lost),
            (Some(_), _, Some(change)) => Err(change),
            (Some(position), _, None) => position.record().ok_or_else(|| "its record is damaged".to_owned()),
        }
    };
    Ok(config.axes.iter().zip(config.compute_fingerprints()).map(read_record).collect())
}
