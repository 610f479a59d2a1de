//! An axis's `modulo`, `backlash` and `presets`.

use super::NumberFormat;
use crate::{
    axis::{MAX_PRESET, Modulo, Preset, Settings, Way},
    document::Table,
};

const MAX_NAME_LENGTH: usize = 64;
/// Of a double's 53 bits, 13 are then left for fractions of a step.
const MAX_LAP_STEPS: f64 = (1u64 << 40) as f64;
pub(super) const WAYS: [(&str, Way); 3] =
    [("shortest", Way::Shortest), ("positive", Way::Positive), ("negative", Way::Negative)];
const EXAMPLE: &str = "{ number = 1, name = \"load\", position = 10.0 }";

pub(super) fn check(table: &Table, settings: &Settings) {
    let (units, backlash) = (&settings.units, settings.backlash.abs());
    // A drive that tells its own resolution may have the finest, or the coarsest.
    let [fine, coarse] =
        [25_600.0, 200.0].map(|steps| settings.scale(settings.capabilities.steps_per_rev.unwrap_or(steps)));
    let window = (settings.window(&fine).0 as f64).max(0.5) * fine.step();
    let longest = settings.capabilities.max_distance.0 as f64 * coarse.step();
    if let Some(modulo) = settings.modulo {
        for key in ["min_position", "max_position"].into_iter().filter(|key| table.has(key)) {
            table.mistake(key, "an axis with `modulo` has no soft limits; keep one of them");
        }
        if modulo.0 <= 4.0 * window {
            table.mistake(
                "modulo",
                format!("must be above {} {units}, or all of a lap would count as arrived", 4.0 * window),
            );
        }
        let most = MAX_LAP_STEPS * fine.step();
        if modulo.0 > most {
            table.mistake("modulo", format!("must be at most {most:e} {units}"));
        }
        check_lap(table, "home_position", settings.home_position, modulo);
    } else if table.has("modulo_direction") && !table.has("modulo") {
        table.mistake("modulo_direction", "is for an axis with `modulo`");
    }
    let span = settings.max_position.zip(settings.min_position).map(|(max, min)| max - min);
    let room = span.filter(|span| *span > 0.0).into_iter().chain(settings.modulo.map(|modulo| modulo.0));
    let most = room.fold(longest, f64::min);
    if backlash >= most {
        table.mistake("backlash", format!("must be shorter than the axis's travel, {most} {units}"));
    } else if backlash > 0.0 && backlash < 2.0 * window {
        table.mistake(
            "backlash",
            format!("must be 0, or {} {units} at least: a step, or twice `in_position_window`", 2.0 * window),
        );
    }
}

fn check_lap(table: &Table, key: &str, position: f64, modulo: Modulo) {
    if !modulo.contains(position) {
        table.mistake(key, format!("must be from 0 to below `modulo`, {}", modulo.0));
    }
}

pub(super) fn check_fit(table: &Table, key: &str, position: f64, settings: &Settings, format: NumberFormat) {
    let largest = f64::from(i32::MAX) / 10_f64.powi(settings.decimals.into());
    if format == NumberFormat::Int32 && position.abs() > largest {
        table.mistake(key, format!("does not fit a Modbus int32, which ends at {largest}; lower `decimals`, or use number_format = \"float32\""));
    }
}

pub(super) fn read_presets(axis: &mut Table, settings: &Settings, format: NumberFormat) -> Vec<Preset> {
    let mut presets: Vec<Preset> = Vec::new();
    for mut table in axis.list_of_tables("presets", EXAMPLE, MAX_PRESET.into()) {
        let Some(preset) = read_preset(&mut table) else { continue };
        check_preset(&table, &preset, settings);
        check_fit(&table, "position", preset.position, settings, format);
        if presets.iter().any(|other| other.number == preset.number) {
            table.mistake("number", format!("another preset has {} too; give each its own", preset.number));
        }
        if presets.iter().any(|other| other.name == preset.name) {
            table.mistake(
                "name",
                format!("another preset is called `{}` too; give each its own", preset.name),
            );
        }
        presets.push(preset);
    }
    presets.sort_by_key(|preset| preset.number);
    presets
}

fn read_preset(table: &mut Table) -> Option<Preset> {
    let number = table.required("number", "1").integer("number", 1..=MAX_PRESET);
    let name = table.required("name", "\"load\"").text("name");
    let position = table.required("position", "10.0").number("position");
    let velocity = table.positive("velocity");
    Some(Preset { number: number?, name: name?, position: position?, velocity })
}

fn check_preset(table: &Table, preset: &Preset, settings: &Settings) {
    let Preset { name, position, .. } = preset;
    // The command line takes a name or a number.
    let is_a_number = name.parse().is_ok_and(f64::is_finite);
    if is_a_number
        || name.contains(char::is_control)
        || !(1..=MAX_NAME_LENGTH).contains(&name.chars().count())
    {
        table.mistake("name", format!("must have 1 to {MAX_NAME_LENGTH} characters, and not be a number"));
    }
    if let Some(modulo) = settings.modulo {
        check_lap(table, "position", *position, modulo);
    }
    if let Some(min) = settings.min_position.filter(|min| position < min) {
        table.mistake("position", format!("{position} is below min_position, {min}"));
    }
    if let Some(max) = settings.max_position.filter(|max| position > max) {
        table.mistake("position", format!("{position} is above max_position, {max}"));
    }
    let farthest = MAX_LAP_STEPS * settings.scale(1.0).step();
    if position.abs() > farthest {
        table.mistake("position", format!("is farther than any axis goes, {farthest:e} {}", settings.units));
    }
    let steps_per_rev = settings.capabilities.steps_per_rev.or(settings.travel_per_rev);
    if let Some((velocity, steps_per_rev)) = preset.velocity.zip(steps_per_rev)
        && let Err(refusal) = settings.speed(&settings.scale(steps_per_rev), velocity)
    {
        table.mistake("velocity", refusal.detail.unwrap_or_default());
    }
}
