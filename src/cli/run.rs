//! `axisgate run`.

use std::{path::PathBuf, sync::Arc};

use super::{
    Done,
    terminal::{counted, program, quoted_for_shell},
};
use crate::{
    capture::MAX_MEBIBYTES,
    config::{self, Config},
    daemon,
    sim::Quirk,
};

#[derive(clap::Args)]
pub struct Arguments {
    /// Put simulated drives in place of every port
    #[arg(long)]
    simulate: bool,
    /// Make the simulated drives behave another way; `axisgate simulate --help` lists them
    #[arg(long, requires = "simulate", value_delimiter = ',', hide_possible_values = true, value_parser = super::simulate::quirk_parser())]
    quirk: Vec<Quirk>,
    /// How to write the log, which goes to standard error
    #[arg(long, default_value = "text", env = "AXISGATE_LOG_FORMAT")]
    log_format: daemon::LogFormat,
    /// Log every frame of this bus, in hex and in words
    #[arg(long, value_name = "BUS", value_delimiter = ',')]
    trace: Vec<String>,
    /// Write every bus's frames to this file, as pcapng for Wireshark and `axisgate replay`
    #[arg(long, value_name = "FILE", env = "AXISGATE_RECORD")]
    record: Option<PathBuf>,
    /// The most that the file holds. It then becomes FILE.1, in place of the one before
    #[arg(long, value_name = "MIB", default_value = "64", value_parser = clap::value_parser!(u64).range(1..=MAX_MEBIBYTES))]
    record_limit: u64,
}

pub fn summary(config: &Config) -> String {
    let groups = if config.groups.is_empty() {
        String::new()
    } else {
        format!(" and {}", counted(config.groups.len(), "group", "groups"))
    };
    format!(
        "{}{groups} on {}",
        counted(config.axes.len(), "axis", "axes"),
        counted(config.buses.len(), "bus", "buses")
    )
}

pub fn run(config: &Arc<Config>, arguments: &Arguments) -> Done {
    let mut config = Config::clone(config);
    for name in &arguments.trace {
        let bus = config.bus_named(name)?;
        config.buses[bus].trace = true;
    }
    let (config, _log) = (Arc::new(config), daemon::start_log(arguments.log_format));
    let record = arguments.record.clone().map(|path| (path, arguments.record_limit << 20));
    let is_simulated = arguments.simulate;
    daemon::run(&config.clone(), is_simulated.then_some(&arguments.quirk), record, move |listening| {
        let simulated = if is_simulated { ", all simulated" } else { "" };
        say!("axisgate {}: {}{simulated}", env!("CARGO_PKG_VERSION"), summary(&config));
        listening.iter().for_each(|(server, address)| say!("  {server:<11} {address}"));
        let next = if is_simulated {
            format!("axis {} enable", quoted_for_shell(&config.axes[0].settings.name))
        } else {
            "status".to_owned()
        };
        say!("Try next: {} {next}{}", program(), config::as_option(&config.path));
    })?;
    Ok(())
}
