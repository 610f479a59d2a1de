//! The presets of `axisgate axis`.

use super::{Done, Problem, client, terminal::print_table};
use crate::{config::Config, document::NoSuchName, plant::PresetView};

/// By the running gateway's names, since the file may have been changed since its start.
pub fn number(config: &Config, axis: &str, preset: &str) -> Result<u16, Problem> {
    config.axis_named(axis)?;
    if let Ok(number) = preset.parse() {
        return Ok(number);
    }
    let presets = client::axis(config, axis)?.presets;
    Ok(presets[NoSuchName::find("preset", preset, presets.iter().map(|each| each.name.as_str()))?]
        .number
        .into())
}

pub fn show(config: &Config, name: &str) -> Done {
    config.axis_named(name)?;
    let axis = client::axis(config, name)?;
    if axis.presets.is_empty() {
        say!("axis {name} has no `presets`");
        return Ok(());
    }
    let row = |preset: &PresetView| {
        let notes = [
            preset.taught.then_some("taught"),
            preset.position.is_none().then_some("must be taught again"),
            (axis.status.at_preset == Some(preset.number)).then_some("the axis is here"),
        ];
        [
            preset.number.to_string(),
            preset.name.clone(),
            preset.position.map_or("-".to_owned(), |position| axis.rounded_position(position)),
            preset.velocity.map_or("-".to_owned(), |velocity| axis.rounded(velocity)),
            axis.units.clone(),
            notes.into_iter().flatten().collect::<Vec<_>>().join(", "),
        ]
    };
    print_table(
        ["NUMBER", "NAME", "POSITION", "VELOCITY", "UNITS", "NOTES"],
        &[0, 2, 3],
        axis.presets.iter().map(row),
    );
    Ok(())
}
