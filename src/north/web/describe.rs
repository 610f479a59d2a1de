//! What the page needs to know once, and after a reload: what is fixed about the plant, and the words for its codes.

use serde_json::{Value, json};

use crate::{
    axis::{Capability, Fault, Flag, Warning},
    config::{AxisConfig, Config},
    plant::Gateway,
    sim::Mishap,
};

pub fn plant(gateway: &Gateway) -> Value {
    let config = &gateway.latest_config();
    let faults = Fault::ALL.iter().map(|fault| (fault.name(), fault.meaning()));
    json!({
        "version": env!("CARGO_PKG_VERSION"),
        "simulated": gateway.simulated,
        "axes": config.axes.iter().map(|each| axis(config, each)).collect::<Value>(),
        "groups": config.groups.iter().map(|each| json!({ "name": each.name, "unit": each.unit_id, "axes": each.axes, "home_order": each.home_order })).collect::<Value>(),
        "advice": faults.chain(Warning::ALL.iter().map(|warning| (warning.name(), warning.meaning()))).collect::<Value>(),
        "flags": Flag::ALL.iter().map(|flag| (flag.name(), flag.code())).collect::<Value>(),
    })
}

fn axis(config: &Config, axis: &AxisConfig) -> Value {
    let (settings, capabilities) = (&axis.settings, &axis.settings.capabilities);
    let scale = settings.expected_scale();
    let parameters = capabilities.parameters.iter().map(|each| json!({ "name": each.name, "description": each.description, "min": each.min, "max": each.max, "writable": each.writable }));
    json!({
        "name": settings.name,
        "unit": settings.unit_id,
        "driver": axis.kind.name,
        "bus": config.buses[axis.bus].name,
        "velocity": settings.speed(&scale, 0.0).map_or(0.0, |speed| scale.per_second(speed.0)),
        "jog_velocity": settings.jog_velocity(&scale),
        "slowest": scale.per_second(1.0),
        "min": settings.min_position,
        "max": settings.max_position,
        "modulo": settings.modulo,
        "backlash": settings.backlash,
        "presets": settings.presets.iter().map(|each| json!({ "number": each.number, "name": each.name })).collect::<Value>(),
        "inputs": capabilities.inputs,
        "outputs": capabilities.outputs,
        "telemetry": capabilities.has(Capability::Telemetry),
        "counted": !capabilities.measures_position,
        "mishaps": Mishap::of(settings).collect::<Vec<_>>(),
        "parameters": parameters.collect::<Value>(),
    })
}
