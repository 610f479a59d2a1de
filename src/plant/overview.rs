//! The whole plant at one moment, for people: the command line and the web page.

use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::Plant;
use crate::{
    axis::{Flag, Modulo, Preset, Status},
    bus::BusCounters,
};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Overview {
    pub axes: Vec<AxisView>,
    pub buses: Vec<BusView>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AxisView {
    pub name: String,
    pub units: String,
    pub decimals: u8,
    pub modulo: Option<Modulo>,
    pub owner: Option<String>,
    #[serde(flatten)]
    pub status: Status,
    /// In the order of their numbers; no value until the drive has been read.
    pub parameters: Vec<(String, Option<i32>)>,
    /// A gateway of the first release has none.
    #[serde(default)]
    pub presets: Vec<PresetView>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PresetView {
    pub number: u8,
    pub name: String,
    /// `None` until it is taught again.
    pub position: Option<f64>,
    pub velocity: Option<f64>,
    pub taught: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BusView {
    pub name: String,
    pub port: String,
    pub problem: Option<String>,
    /// Since its task last ran.
    pub unserved_ms: u64,
    #[serde(flatten)]
    pub counters: BusCounters,
}

impl Overview {
    /// In words. A drive that is switched off is no reason to restart the gateway, so it counts
    /// only if `strict`.
    pub fn health(&self, strict: bool) -> Result<String, String> {
        /// Well above a bus's heartbeat and a send that blocks: 80 + 500 ms.
        const STUCK_MS: u64 = 2000;
        if let Some(bus) = self.buses.iter().find(|bus| bus.unserved_ms > STUCK_MS) {
            return Err(format!(
                "unhealthy: bus {} has not been served for {} ms",
                bus.name, bus.unserved_ms
            ));
        }
        let count = |flag| self.axes.iter().filter(|axis| axis.status.has(flag)).count();
        let (all, online, faulted) = (self.axes.len(), count(Flag::Online), count(Flag::Fault));
        let words = format!("{online} of {all} axes online, {faulted} with a fault");
        if strict && (online < all || faulted > 0) {
            Err(format!("unhealthy: {words}"))
        } else {
            Ok(format!("healthy: {words}"))
        }
    }
}

impl Plant {
    pub fn view(&self, axis: usize, now: Instant) -> AxisView {
        let axis = &self.axes[axis];
        let settings = &axis.settings;
        let preset = |preset: &Preset| PresetView {
            number: preset.number,
            name: preset.name.clone(),
            position: axis.preset_position(preset).ok(),
            velocity: preset.velocity,
            taught: axis.is_taught(preset.number),
        };
        AxisView {
            modulo: settings.modulo,
            presets: settings.presets.iter().map(preset).collect(),
            name: settings.name.clone(),
            units: settings.units.clone(),
            decimals: settings.decimals,
            owner: axis.owner().map(ToString::to_string),
            status: axis.status(now),
            parameters: settings
                .capabilities
                .parameters
                .iter()
                .map(|parameter| (parameter.name.to_owned(), axis.parameter(parameter.index)))
                .collect(),
        }
    }

    pub fn overview(&self, now: Instant) -> Overview {
        let buses = self.config.buses.iter().zip(&self.buses);
        Overview {
            axes: (0..self.axes.len()).map(|axis| self.view(axis, now)).collect(),
            buses: buses
                .map(|(bus, status)| BusView {
                    name: bus.name.clone(),
                    port: bus.endpoint.to_string(),
                    problem: status.problem.clone(),
                    unserved_ms: now
                        .saturating_duration_since(status.served_at.unwrap_or(self.started))
                        .as_millis() as u64,
                    counters: status.counters,
                })
                .collect(),
        }
    }
}
