//! `axisgate status` and `axisgate health`.

use super::{
    Done,
    client::{self, IfHung},
    terminal::print_table,
};
use crate::{axis::Flag, config::Config, plant::AxisView};

#[derive(clap::Args)]
pub struct Arguments {
    /// Print everything, as JSON
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub struct HealthArguments {
    /// Also fail while an axis is offline or has a fault
    #[arg(long)]
    strict: bool,
    /// Kill a gateway that does not answer within 5 s, so that whatever runs it starts it again
    #[arg(long)]
    kill_hung: bool,
}

impl AxisView {
    pub(super) fn place(&self) -> String {
        format!("{} {}", self.rounded_position(self.status.position), self.units)
    }

    /// Rounding must not bring it to the end of its lap.
    pub(super) fn rounded_position(&self, position: f64) -> String {
        let text = self.rounded(position);
        let is_the_lap =
            self.modulo.is_some_and(|modulo| text.parse().is_ok_and(|shown: f64| shown >= modulo.0));
        if is_the_lap { self.rounded(0.0) } else { text }
    }

    pub(super) fn rounded(&self, value: f64) -> String {
        let text = format!("{value:.*}", self.decimals.into());
        if text.trim_matches(['-', '0', '.']).is_empty() { text.replace('-', "") } else { text }
    }
}

pub fn run(config: &Config, arguments: &Arguments) -> Done {
    let overview = client::overview(config, IfHung::Leave)?;
    if arguments.json {
        say!("{}", serde_json::to_string_pretty(&overview).map_err(|error| error.to_string())?);
        return Ok(());
    }
    print_table(
        ["AXIS", "STATE", "POSITION", "VELOCITY", "UNITS", "NOTES"],
        &[2, 3],
        overview.axes.iter().map(row),
    );
    for axis in &overview.axes {
        let (fault, warning) = (
            axis.status.fault.map(|fault| fault.meaning()),
            axis.status.warning.map(|warning| warning.meaning()),
        );
        fault.into_iter().chain(warning).for_each(|words| say!("axis {}: {words}", axis.name));
    }
    for bus in &overview.buses {
        bus.problem.iter().for_each(|problem| say!("bus {}: cannot use {}: {problem}", bus.name, bus.port));
    }
    Ok(())
}

fn row(axis: &AxisView) -> [String; 6] {
    let status = &axis.status;
    let online = status.has(Flag::Online);
    let notes = [
        status.fault.map(|fault| format!("fault {fault}")),
        online.then(|| if status.has(Flag::Homed) { "homed" } else { "not homed" }.to_owned()),
        (online && !status.has(Flag::PositionValid)).then(|| "position estimated or unknown".to_owned()),
        status.has(Flag::InPosition).then(|| "in position".to_owned()),
        axis.presets
            .iter()
            .find(|preset| status.at_preset == Some(preset.number))
            .map(|preset| format!("at preset {}", preset.name)),
        status.has(Flag::LimitPositive).then(|| "on the positive limit".to_owned()),
        status.has(Flag::LimitNegative).then(|| "on the negative limit".to_owned()),
        axis.owner.as_ref().map(|owner| format!("owned by {owner}")),
        status.has(Flag::Simulated).then(|| "simulated".to_owned()),
    ];
    let measured = |text| if online { text } else { "-".to_owned() };
    [
        axis.name.clone(),
        status.state.to_string(),
        measured(axis.rounded_position(status.position)),
        measured(axis.rounded(status.velocity)),
        axis.units.clone(),
        notes.into_iter().flatten().collect::<Vec<_>>().join(", "),
    ]
}

pub fn health(config: &Config, arguments: &HealthArguments) -> Done {
    let overview = client::overview(config, if arguments.kill_hung { IfHung::Kill } else { IfHung::Leave })?;
    let health = overview.health(arguments.strict);
    health.map(|words| say!("{words}")).map_err(Into::into)
}
