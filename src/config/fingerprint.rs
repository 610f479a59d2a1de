//! The keys of an axis on which the meaning of a stored position may depend.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::Config;

/// The keys that are known to change neither the drive, nor the scale, nor the place that homing finds. Any other
/// key counts, so a key that is added later is safe by default.
const HARMLESS_KEYS: [&str; 36] = [
    "unit_id",
    "units",
    "decimals",
    "number_format",
    "velocity",
    "max_velocity",
    "acceleration",
    "jog_velocity",
    "jog_timeout_ms",
    "jog_max_duration_ms",
    "run_timeout_ms",
    "min_position",
    "max_position",
    "modulo_direction",
    "one_way",
    "backlash",
    "presets",
    "require_home",
    "keep_reference",
    "absolute_encoder",
    "home_backoff",
    "home_velocity",
    "home_timeout_ms",
    "in_position_window",
    "vendor_codes",
    "endless_run",
    "limit_positive_input",
    "limit_negative_input",
    "parameters.speed_gain",
    "parameters.speed_integral_ms",
    "parameters.position_gain",
    "parameters.speed_feedforward",
    "parameters.field_weakening",
    "parameters.start_hz",
    "parameters.ramp_hz",
    "parameters.home_timeout_ms",
];

/// The stated values of all other keys, by name. References and taught positions are valid only under the
/// fingerprint with which they were stored.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fingerprint(BTreeMap<String, String>);

impl Fingerprint {
    /// Says which keys differ from `stored`, or returns `None` if none does.
    pub fn describe_change(&self, stored: &Self) -> Option<String> {
        let keys: BTreeSet<_> = self.0.keys().chain(stored.0.keys()).collect();
        let changed = keys.into_iter().filter(|key| self.0.get(*key) != stored.0.get(*key));
        let names: Vec<_> = changed.map(|key| format!("`{key}`")).collect();
        (!names.is_empty()).then(|| format!("{} has changed in the file", names.join(", ")))
    }
}

impl Config {
    /// By axis index.
    pub fn compute_fingerprints(&self) -> Vec<Fingerprint> {
        let mut by_name = BTreeMap::<&str, Fingerprint>::new();
        for key in self.keys.iter() {
            if let (["axis", axis, path @ ..], Some(value)) = (&key.parts()[..], &key.value)
                && !HARMLESS_KEYS.contains(&path.join(".").as_str())
            {
                by_name.entry(axis).or_default().0.insert(path.join("."), normalize_value(value));
            }
        }
        self.axes.iter().map(|axis| by_name.remove(axis.settings.name.as_str()).unwrap_or_default()).collect()
    }
}

/// One spelling for `HARD_STOP` and `hard-stop`, and for a number from the file and the same from the environment.
fn normalize_value(value: &str) -> String {
    let text = value.trim_matches('"').to_lowercase().replace('_', "-");
    text.parse::<f64>().map_or(text, |number| number.to_string())
}
