//! The `[output.*]` tables.

use super::{AxisConfig, Config, DriveKey};
use crate::document::{NoSuchName, Table};

const MAX_OUTPUTS: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum SafeState {
    Off,
    On,
    Hold,
}

const SAFE_STATES: [(&str, SafeState); 3] =
    [("off", SafeState::Off), ("on", SafeState::On), ("hold", SafeState::Hold)];

#[derive(Clone, Debug)]
pub struct OutputConfig {
    name: String,
    drive: DriveKey,
    /// From 1.
    number: u8,
    /// The level of the terminal in the safe state. `None` holds the level that it has.
    safe_level: Option<bool>,
}

impl Config {
    /// The safe levels of a drive's outputs, given their `present` ones. Bit 0 is output 1.
    pub fn get_safe_levels(&self, drive: DriveKey, present: u16) -> u16 {
        let get_bit = |output: &OutputConfig| {
            let bit = 1 << (output.number - 1);
            output.safe_level.map_or(present & bit, |is_on| if is_on { bit } else { 0 })
        };
        self.outputs.iter().filter(|output| output.drive == drive).map(get_bit).sum()
    }
}

/// `axes` lacks the axes that have errors, which `axis_names` has.
pub(super) fn read(root: &mut Table, axis_names: &[&str], axes: &[AxisConfig]) -> Vec<OutputConfig> {
    let mut outputs: Vec<OutputConfig> = Vec::new();
    for mut table in root.named_tables("output", MAX_OUTPUTS) {
        let Some(output) = read_output(&mut table, axis_names, axes) else { continue };
        match outputs.iter().find(|other| (other.drive, other.number) == (output.drive, output.number)) {
            Some(other) => table.mistake(
                "number",
                format!(
                    "output {} of this drive is also `{}`; keep one of the two tables",
                    output.number, other.name
                ),
            ),
            None => outputs.push(output),
        }
    }
    outputs
}

fn read_output(table: &mut Table, axis_names: &[&str], axes: &[AxisConfig]) -> Option<OutputConfig> {
    let device = table.required("device", "\"x\"").text("device");
    let number: Option<u8> = table.required("number", "1").integer("number", 1..=16);
    let is_inverted = table.boolean("invert").unwrap_or(false);
    let safe_state = table.choice("safe_state", &SAFE_STATES).unwrap_or(SafeState::Off);
    let (device, number) = device.zip(number)?;
    NoSuchName::find("axis", &device, axis_names.iter().copied())
        .map_err(|missing| table.mistake("device", missing))
        .ok()?;
    let axis = axes.iter().find(|axis| axis.settings.name == device)?;
    let (capabilities, kind) = (&axis.settings.capabilities, axis.kind.name);
    if capabilities.outputs == 0 {
        table.mistake("device", format!("axis `{device}` has a {kind}, which has no outputs"));
    } else if number > capabilities.outputs {
        table.mistake(
            "number",
            format!("must be from 1 to {} on a {kind}, not {number}", capabilities.outputs),
        );
    } else if safe_state == SafeState::Hold && !capabilities.reports_outputs {
        table.mistake(
            "safe_state",
            format!("a {kind} cannot report its outputs, so a held level would be unknown after a restart; use \"off\" or \"on\""),
        );
    }
    let safe_level = (safe_state != SafeState::Hold).then_some((safe_state == SafeState::On) != is_inverted);
    Some(OutputConfig { name: table.name.clone(), drive: axis.drive_key(), number, safe_level })
}
