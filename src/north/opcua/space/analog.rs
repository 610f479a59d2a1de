//! The unit and the range of an analog item (OPC 10000-8, 5.3.2).

use opcua_types::{EUInformation, Range};

use crate::{axis::Settings, map::Field, plant::Setpoint};

/// Units that UNECE Recommendation 20 has a code for.
const UNECE: [(&str, &str); 26] = [
    ("mm", "MMT"),
    ("mm/s", "C16"),
    ("mm/s²", "M41"),
    ("cm", "CMT"),
    ("cm/s", "2M"),
    ("cm/s²", "M39"),
    ("m", "MTR"),
    ("m/s", "MTS"),
    ("m/s²", "MSK"),
    ("µm", "4H"),
    ("um", "4H"),
    ("in", "INH"),
    ("in/s", "IU"),
    ("in/s²", "IV"),
    ("deg", "DD"),
    ("deg/s", "E96"),
    ("deg/s²", "M45"),
    ("rad", "C81"),
    ("rad/s", "2A"),
    ("rev", "M44"),
    ("rev/s", "RPS"),
    ("A", "AMP"),
    ("V", "VLT"),
    ("°C", "CEL"),
    ("%", "P1"),
    ("s", "SEC"),
];

pub fn engineering_units(units: &str) -> EUInformation {
    let plain = units.replace("inch", "in").replace("degrees", "deg").replace("°/", "deg/");
    let code = UNECE.iter().find(|(name, _)| *name == if plain == "°" { "deg" } else { &plain });
    EUInformation {
        namespace_uri: "http://www.opcfoundation.org/UA/units/un/cefact".into(),
        // The code's letters as one number, or -1 for none (OPC 10000-8, EUInformation).
        unit_id: code.map_or(-1, |(_, code)| code.bytes().fold(0, |id, letter| id << 8 | i32::from(letter))),
        display_name: units.into(),
        description: units.into(),
    }
}

pub fn range(field: Field, settings: Option<&Settings>) -> Range {
    let unset = Settings::default();
    let settings = settings.unwrap_or(&unset);
    // A drive that tells its own resolution may have the finest.
    let scale = settings.scale(settings.capabilities.steps_per_rev.unwrap_or(25_600.0));
    let (far, fast) = (f64::from(i32::MAX) * scale.step(), scale.per_second(settings.top_speed(&scale).0));
    let (low, high) = match field {
        Field::Position | Field::Target | Field::PresetPosition(_) if let Some(modulo) = settings.modulo => {
            (0.0, modulo.0)
        }
        Field::Position | Field::Target | Field::PresetPosition(_) => {
            (settings.min_position.unwrap_or(-far), settings.max_position.unwrap_or(far))
        }
        Field::Setpoint { which: Setpoint::Position, .. } => (-far, far),
        Field::Velocity | Field::Setpoint { which: Setpoint::Velocity, .. } => (-fast, fast),
        Field::Setpoint { .. } => {
            (0.0, settings.capabilities.max_acceleration.map_or(far, |top| scale.per_second(top.0)))
        }
        Field::Current => (0.0, 16.4),
        Field::Voltage | Field::Temperature => (0.0, 100.0),
        Field::OutputPercent => (-100.0, 100.0),
        Field::Parameter(index) if let Some(parameter) = settings.capabilities.parameter(index) => {
            (parameter.min.into(), parameter.max.into())
        }
        _ => (0.0, 1e15),
    };
    Range { low, high }
}
