//! The running gateway: its threads, its start and its end.
//!
//! Buses and Modbus share one thread, so that a write reaches the wire with no hand-over. OPC UA and
//! the web page have another, and the log, the references, the presets and a capture one each, so that
//! none of them can hold up a stop.

mod audit;
mod descriptors;
mod hang;
mod log;
mod priority;
mod signals;
mod startup;

use std::{
    panic,
    path::PathBuf,
    sync::{Arc, LazyLock},
};

pub use log::{LogFormat, start as start_log};
pub use signals::EndSignals;
use tokio::{sync::Notify, task::JoinSet};

use self::startup::Startup;
use crate::{
    axis::Report,
    bus::{Endpoint, PortOpener, real_port},
    config::Config,
    plant::{Gateway, bus_task},
    sim::{Quirk, Simulator},
    support::{now, runtime},
};

/// Rings when a task of the gateway has panicked or ended.
static BROKEN: LazyLock<Notify> = LazyLock::new(Notify::new);

pub async fn broken() {
    BROKEN.notified().await;
}

/// A server and where it listens.
pub type Listening = (&'static str, String);

/// Runs until a signal or a panic, and stops every drive before it returns. `record`: a file, and its most bytes.
///
/// The buses start first, since a motor may have been left running. All that can block or fail follows on
/// another thread.
pub fn run(
    config: &Arc<Config>,
    simulate: Option<&[Quirk]>,
    record: Option<(PathBuf, u64)>,
    announce: impl FnOnce(&[Listening]) + Send + 'static,
) -> Result<(), String> {
    let gateway = Gateway::new(config.clone(), simulate.is_some());
    ring_on_panic();
    let (runtime, startup) = (runtime()?, Startup::new(&gateway));
    let result = runtime.block_on(async {
        let mut signals = EndSignals::catch(&[])?;
        let simulator = simulate.map(|quirks| config.simulator(quirks, now()));
        start_buses(&gateway, simulator.as_ref());
        let watch = hang::HangWatch::start(gateway.clone());
        let started = async {
            watch.as_ref().map_err(|error| format!("cannot start: {error}"))?;
            startup.run(simulator, record, announce).await
        };
        let result = tokio::select! {
            () = signals.next() => Ok(()),
            Err(error) = started => Err(error),
            () = broken() => Err("a part of the gateway has failed, so every drive was told to stop".to_owned()),
        };
        hang::tell_systemd(sd_notify::NotifyState::Stopping);
        tracing::info!("stopping every drive before exit");
        let moving = gateway.shut_down().await;
        let names: Vec<_> = moving.into_iter().map(|axis| config.axes[axis].settings.name.as_str()).collect();
        if names.is_empty() {
            return result;
        }
        let cause = result.err().map(|cause| cause + "\n").unwrap_or_default();
        Err(format!("{cause}these axes were not seen at rest and may still move: {}", names.join(", ")))
    });
    // A port that is still opening or closing must not hold up the exit.
    runtime.shutdown_background();
    startup.finish();
    result
}

fn start_buses(gateway: &Arc<Gateway>, simulator: Option<&Simulator>) {
    let config = &gateway.config;
    gateway.update(|plant| {
        plant.enable_safe_outputs();
        // Simulated shafts start afresh with the gateway, and must not touch the records of real ones.
        if simulator.is_none() {
            plant.await_records();
        }
    });
    for bus in 0..config.buses.len() {
        let opener =
            simulator.map_or_else(|| real_port(&config.buses[bus]), |simulator| simulator.opener(bus));
        tokio::spawn(keep_bus(gateway.clone(), bus, opener));
    }
    match simulator {
        Some(simulator) => tokio::spawn(keep_switches_beyond_limits(gateway.clone(), simulator.clone())),
        None => tokio::spawn(priority::keep_ahead(gateway.clone())),
    };
    warn_of_slcan_rates(config);
    config.warnings().for_each(|warning| tracing::warn!("{warning}"));
}

async fn keep_switches_beyond_limits(gateway: Arc<Gateway>, simulator: Simulator) {
    let (mut reloads, mut old) = (gateway.reloads(), gateway.config.clone());
    while reloads.changed().await.is_ok() {
        let new = gateway.latest_config();
        let limits = |config: &Config, axis: usize| {
            [config.axes[axis].settings.min_position, config.axes[axis].settings.max_position]
        };
        for axis in (0..new.axes.len()).filter(|axis| limits(&old, *axis) != limits(&new, *axis)) {
            simulator.refit_switches(axis, &new.axes[axis].settings);
        }
        old = new;
    }
}

fn warn_of_slcan_rates(config: &Config) {
    for bus in
        config.buses.iter().filter(|bus| matches!(bus.endpoint, Endpoint::Slcan(_)) && bus.baud == 800_000)
    {
        tracing::warn!(
            bus = bus.name,
            "CANable adapters run at 750 kbit/s when they are told 800; choose another rate for one"
        );
    }
}

/// A library's panic ends one client's connection. One in our own code may have left the plant
/// half changed, so it ends the gateway.
fn ring_on_panic() {
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |info| {
        if info
            .location()
            .is_some_and(|location| location.file().starts_with(file!().trim_end_matches("daemon/mod.rs")))
        {
            BROKEN.notify_one();
        }
        report(info);
    }));
}

/// A bus whose task has panicked gets a new one, since its drives must still be told to stop.
pub async fn keep_bus(gateway: Arc<Gateway>, bus: usize, opener: PortOpener) {
    let opener = Arc::new(opener);
    // Only a few, since a panic that comes again at once would else be a busy loop.
    for _ in 0..3 {
        JoinSet::from_iter([bus_task::run(gateway.clone(), bus, opener.clone())]).join_next().await;
        gateway.update(|plant| {
            gateway.config.axes_on(bus).for_each(|axis| plant.apply_reports(axis, vec![Report::Lost], now()))
        });
        BROKEN.notify_one();
    }
}
