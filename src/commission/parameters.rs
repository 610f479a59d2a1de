//! Reading and writing a drive's parameters through its ordinary driver, with no servers.

use std::{sync::Arc, time::Duration};

use tokio::time::timeout;

use crate::{
    axis::{Client, CommandCode, Event, Outcome, Parameter},
    bus::{PortOpener, real_port},
    config::Config,
    drive_kit::commissioning::{Readings, Result, failed},
    plant::{Gateway, LogEvent, Target, bus_task},
};

const CONNECT_WITHIN: Duration = Duration::from_secs(20);

/// The gateway's core, for a configuration of one axis.
pub struct LoneAxis(Arc<Gateway>);

impl LoneAxis {
    pub async fn connect(config: &Arc<Config>) -> Result<Self> {
        let gateway = Gateway::new(config.clone(), false);
        first_contact(&gateway, real_port(&config.buses[0])).await.map(|()| Self(gateway))
    }

    pub fn values(&self) -> Readings {
        let plant = self.0.read();
        let axis = plant.axis(0);
        axis.settings
            .capabilities
            .parameters
            .iter()
            .map(|parameter| (parameter, axis.parameter(parameter.index)))
            .collect()
    }

    /// The driver reads it back where the drive can.
    pub async fn write(&self, parameter: &Parameter, value: i32) -> Result {
        let tickets = self
            .0
            .update(|plant| plant.write_parameters(0, &Client::Gateway, &[(parameter.index, value.into())]));
        succeeded(parameter.name, tickets[0].ended().await)
    }

    pub async fn save(&self) -> Result {
        let tickets = self.0.update(|plant| {
            plant.command(Target::Axis(0), &Client::Gateway, CommandCode::SaveParameters, &[])
        });
        succeeded("saving", tickets[0].ended().await)
    }
}

/// Starts the bus of a gateway that has one axis, and returns when its drive has answered.
pub async fn first_contact(gateway: &Arc<Gateway>, opener: PortOpener) -> Result {
    let (mut journal, port) = (gateway.journal(), &gateway.config.buses[0].endpoint);
    tokio::spawn(bus_task::run(gateway.clone(), 0, Arc::new(patient(opener))));
    let silent = || {
        format!(
            "the drive does not answer{}; `axisgate scan {port}` looks for it",
            port.describe_required_mode()
        )
    };
    loop {
        let Ok(entry) = timeout(CONNECT_WITHIN, journal.recv()).await else { return failed(silent()) };
        match entry.map(|entry| entry.event) {
            Ok(LogEvent::Axis { event: Event::Online, .. }) => return Ok(()),
            Ok(LogEvent::Axis { event: Event::Offline, .. }) => return failed(silent()),
            Ok(LogEvent::Port { problem: Some(problem), .. }) => {
                return failed(format!("cannot use {port}: {problem}"));
            }
            _ => {}
        }
    }
}

/// The first silence is the end, so it must not be the adapter's.
pub(super) fn patient(open: PortOpener) -> PortOpener {
    Box::new(move || {
        let opening = open();
        Box::pin(async move {
            let mut port = opening.await?;
            port.await_adapter().await.map(|()| port)
        })
    })
}

fn succeeded(what: &str, outcome: Outcome) -> Result {
    if outcome == Outcome::Done { Ok(()) } else { failed(format!("{what} has failed: {outcome}")) }
}
