//! The other motors of a bus, before one of its axes is worked alone.

use std::{sync::Arc, time::Duration};

use tokio::{
    task::JoinSet,
    time::{sleep, timeout},
};

use super::parameters::patient;
use crate::{
    axis::{Event, Flag},
    bus::real_port,
    config::Config,
    plant::{Gateway, LogEvent, bus_task},
};

/// For a few tries of each dead drive, and a long ramp.
const REST_WITHIN: Duration = Duration::from_secs(60);
const LOOK_EVERY: Duration = Duration::from_millis(50);

/// Stops what a gateway that was killed has left running, as the start of one does. A port that cannot be
/// used is left for the caller to find.
pub async fn bring_to_rest(config: &Arc<Config>, bus: usize) -> Result<(), String> {
    let gateway = Gateway::new(config.clone(), false);
    let (mut journal, mut unmet) = (gateway.journal(), config.buses[bus].axes.clone());
    let port = Arc::new(patient(real_port(&config.buses[bus])));
    let mut task = JoinSet::from_iter([bus_task::run(gateway.clone(), bus, port)]);
    let moving = || config.axes_on(bus).find(|axis| gateway.read().axis(*axis).flag(Flag::Moving));
    let settled = async {
        while !unmet.is_empty() {
            match journal.recv().await.map(|entry| entry.event) {
                Ok(LogEvent::Axis { axis, event: Event::Online | Event::Offline }) => {
                    unmet.retain(|each| *each != axis)
                }
                Ok(LogEvent::Port { problem: Some(_), .. }) => return,
                _ => {}
            }
        }
        while moving().is_some() {
            sleep(LOOK_EVERY).await;
        }
    };
    let _ = timeout(REST_WITHIN, settled).await;
    task.shutdown().await;
    match moving() {
        Some(axis) => Err(format!(
            "axis {} was found moving, and does not stop; cut its power",
            config.axes[axis].settings.name
        )),
        None => Ok(()),
    }
}
