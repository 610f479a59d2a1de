//! The `[axis.*]` tables.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use super::{GroupConfig, NumberFormat, OutputConfig, buses::Declared, groups, outputs, positioning};
use crate::{
    axis::{Direction, HomeMark, Modulo, Settings, Way},
    bus::{Medium, Sender},
    document::Table,
    drive_kit::{AxisContext, ConfiguredMotor, DriveKind},
    drives,
    sim::{Quirk, SimulatedAxis},
};

const MAX_UNITS: usize = 247;

#[derive(Clone, Debug)]
pub struct AxisConfig {
    pub settings: Arc<Settings>,
    pub bus: usize,
    pub kind: &'static DriveKind,
    pub drive: Arc<dyn ConfiguredMotor>,
    pub number_format: NumberFormat,
    medium: Medium,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct DriveKey {
    pub bus: usize,
    pub address: u8,
}

impl AxisConfig {
    /// The same for all motors of one drive.
    pub fn drive_key(&self) -> DriveKey {
        DriveKey { bus: self.bus, address: self.drive.motor_address().address }
    }

    /// What is wrong with an axis that may yet work, since it need never be homed.
    pub fn warning(&self) -> Option<String> {
        let problem = range_behind_the_switch(&self.settings)
            .or_else(|| part_behind_the_stop(&self.settings))
            .or_else(|| {
                let can_home = self.settings.capabilities.homing_needs.is_none();
                self.settings.describe_one_way_conflict(None).filter(|_| can_home)
            })?;
        Some(format!("axis.{}: {problem}", super::toml_key(&self.settings.name)))
    }

    pub fn explain(&self, frame: &[u8], sender: Sender) -> String {
        (self.kind.explain)(frame, self.medium, Some(sender)).unwrap_or_else(|problem| problem)
    }

    pub fn can_have(&self, quirk: Quirk) -> bool {
        drives::quirks_of(self.kind, !self.settings.capabilities.measures_position).any(|own| own == quirk)
    }

    /// Every kind explains such a request with this word.
    pub fn only_reads(&self, request: &[u8]) -> bool {
        let words = self.explain(request, Sender::Master);
        words.split_once(": ").map_or(&*words, |(_, order)| order).starts_with("read")
    }

    pub(super) fn simulated(&self) -> SimulatedAxis {
        SimulatedAxis {
            settings: self.settings.clone(),
            bus: self.bus,
            motor_address: self.drive.motor_address(),
            wiring: self.drive.wiring(),
            build: self.kind.simulate,
        }
    }
}

/// Where each unit id has been given out.
pub(super) type UnitIdPlaces = BTreeMap<u8, String>;

pub(super) fn read(
    root: &mut Table,
    buses: &Declared,
    format: NumberFormat,
) -> (Vec<AxisConfig>, Vec<GroupConfig>, Vec<OutputConfig>) {
    let mut tables = root.named_tables("axis", MAX_UNITS);
    if tables.is_empty() {
        root.mistake("", "has no axis; add a table such as [axis.x] with unit_id, bus, driver and address");
    }
    let (mut units, mut axes, mut places) = (UnitIdPlaces::new(), Vec::new(), Vec::new());
    for table in &mut tables {
        if let Some(axis) = read_axis(table, buses, &mut units, format) {
            if let Some((key, problem)) =
                axes.iter().zip(&places).find_map(|(other, place): (_, &String)| clash(&axis, other, place))
            {
                table.mistake(key, problem);
            }
            places.push(table.place_of(""));
            axes.push(axis);
        }
    }
    let names: Vec<_> = tables.iter().map(|table| table.name.as_str()).collect();
    let groups = root
        .named_tables("group", MAX_UNITS)
        .iter_mut()
        .map(|table| groups::read(table, &names, &axes, &mut units))
        .collect();
    let outputs = outputs::read(root, &names, &axes);
    (axes, groups, outputs)
}

pub(super) fn read_unit_id(table: &mut Table, units: &mut UnitIdPlaces) -> u8 {
    let free = (1..=247).find(|unit| !units.contains_key(unit)).unwrap_or(1);
    let Some(unit) = table.required("unit_id", &free.to_string()).integer("unit_id", 1..=247) else {
        return 0;
    };
    match units.get(&unit) {
        Some(other) => {
            table.mistake("unit_id", format!("{unit} is also the unit_id of {other}; give each its own"))
        }
        None => drop(units.insert(unit, table.place_of("unit_id"))),
    }
    unit
}

fn read_axis(
    table: &mut Table,
    buses: &Declared,
    units: &mut UnitIdPlaces,
    format: NumberFormat,
) -> Option<AxisConfig> {
    let unit_id = read_unit_id(table, units);
    let bus = table
        .required("bus", "\"servos\"")
        .text("bus")
        .and_then(|name| buses.find(&name).map_err(|missing| table.mistake("bus", missing)).ok());
    let kinds: Vec<_> = drives::KINDS.iter().map(|kind| (kind.name, *kind)).collect();
    let kind = table.required("driver", &format!("\"{}\"", drives::KINDS[0].name)).choice("driver", &kinds);
    let mut settings = read_settings(table, unit_id);
    let number_format = table.choice("number_format", &NumberFormat::CHOICES).unwrap_or(format);
    let (Some((bus, Some(bus_config))), Some(kind)) = (bus, kind) else {
        table.allow_any_key();
        return None;
    };
    let on_can = bus_config.endpoint.is_can();
    if on_can && kind.can.is_none() {
        table.mistake(
            "bus",
            format!("`{}` is a CAN bus, and a {} needs a serial one", bus_config.name, kind.name),
        );
    }
    let drive = (kind.read)(
        table,
        AxisContext { can_master: on_can.then_some(bus_config.master_id), settings: &settings },
    );
    let parameters = table.table("parameters");
    let Some(drive) = drive else {
        table.allow_key("presets");
        parameters.into_iter().for_each(|mut parameters| parameters.allow_any_key());
        return None;
    };
    settings.capabilities = drive.capabilities();
    settings.parameters =
        parameters.map(|mut table| read_parameters(&mut table, drive.as_ref())).unwrap_or_default();
    check_ranges(table, &settings, number_format);
    check_reference(table, &mut settings);
    positioning::check(table, &settings);
    settings.presets = positioning::read_presets(table, &settings, number_format);
    if let Some((key, problem)) = drive.contradiction(&settings) {
        table.mistake(key, problem);
    }
    Some(AxisConfig {
        settings: Arc::new(settings),
        bus,
        kind,
        drive,
        number_format,
        medium: bus_config.endpoint.medium(),
    })
}

fn read_settings(table: &mut Table, unit_id: u8) -> Settings {
    let travel_per_rev = table.positive("travel_per_rev");
    if travel_per_rev.is_some_and(|travel| !(1e-6..=1e9).contains(&travel)) {
        table.mistake("travel_per_rev", "must be from 0.000001 to 1000000000");
    }
    let units = table.text("units");
    let names_steps =
        |units: &str| ["step", "count", "pulse"].contains(&units.to_lowercase().trim_end_matches('s'));
    if !table.has("travel_per_rev") && units.as_deref().is_some_and(|units| !names_steps(units)) {
        table.mistake("units", "needs `travel_per_rev`, the travel of one motor turn in these units; without it positions are steps");
    }
    if units.as_ref().is_some_and(|units| units.chars().count() > 16 || units.contains(char::is_control)) {
        table.mistake("units", "must be a short name, such as \"mm\" or \"deg\"");
    }
    let homes_positive = table.choice("home_direction", &[("negative", false), ("positive", true)]);
    let absolute_encoder = table.boolean("absolute_encoder").unwrap_or(false);
    let modulo_direction = table.choice("modulo_direction", &positioning::WAYS).unwrap_or_default();
    let is_one_way = table.boolean("one_way").unwrap_or(modulo_direction != Way::Shortest);
    if is_one_way && modulo_direction == Way::Shortest {
        table.mistake("one_way", "needs a `modulo_direction` of \"positive\" or \"negative\"");
    }
    let run_timeout_ms = table.integer("run_timeout_ms", 0..=3_600_000).unwrap_or(3000);
    let settings = Settings {
        name: table.name.clone(),
        unit_id,
        units: units.unwrap_or_else(|| if travel_per_rev.is_some() { "units" } else { "steps" }.to_owned()),
        travel_per_rev,
        decimals: table.integer("decimals", 0..=9).unwrap_or(if travel_per_rev.is_some() { 3 } else { 0 }),
        velocity: table.positive("velocity"),
        max_velocity: table.positive("max_velocity"),
        acceleration: table.positive("acceleration"),
        min_position: table.number("min_position"),
        max_position: table.number("max_position"),
        modulo: table.positive("modulo").map(Modulo),
        modulo_direction,
        one_way: is_one_way.then_some(modulo_direction),
        backlash: table.number("backlash").unwrap_or(0.0),
        invert: table.boolean("invert").unwrap_or(false),
        require_home: table.boolean("require_home").unwrap_or(true),
        home_position: table.number("home_position").unwrap_or(0.0),
        home_velocity: table.positive("home_velocity"),
        in_position_window: table.positive("in_position_window"),
        home_backoff: table.number("home_backoff").unwrap_or(0.0),
        jog_velocity: table.positive("jog_velocity"),
        jog_timeout: Duration::from_millis(table.integer("jog_timeout_ms", 50..=60_000).unwrap_or(1000)),
        jog_max_duration: table
            .milliseconds("jog_max_duration_ms", 50..=3_600_000)
            .unwrap_or(Duration::from_secs(10)),
        run_timeout: (run_timeout_ms > 0).then(|| Duration::from_millis(run_timeout_ms)),
        keep_reference: table.boolean("keep_reference").unwrap_or(absolute_encoder),
        absolute_encoder,
        ..Settings::default()
    };
    Settings { home_direction: homes_positive.map(|positive| settings.direction(positive)), ..settings }
}

fn range_behind_the_switch(settings: &Settings) -> Option<String> {
    let needed = settings.needed_home_direction(settings.capabilities.home_mark)?;
    let way = settings.expected_home_direction().filter(|way| *way != needed)?;
    Some(format!(
        "it homes in the {} direction, so its soft limits lie behind the switch; set `home_direction = \"{}\"`, or make `home_position` the coordinate of that end",
        settings.direction_name(way),
        settings.direction_name(needed)
    ))
}

/// No limit switch keeps a servo from ramming its stop.
fn part_behind_the_stop(settings: &Settings) -> Option<String> {
    // The reference is a tenth of a turn off the stop, or more.
    let clearance = settings.scale(settings.capabilities.steps_per_rev?).per_second(60.0) / 10.0;
    let is_behind = |positive: bool| match positive {
        true => settings.max_position.is_some_and(|max| max > settings.home_position + clearance),
        false => settings.min_position.is_some_and(|min| min < settings.home_position - clearance),
    };
    let may_go = |positive: &bool| {
        settings.expected_home_direction().is_none_or(|way| way == settings.direction(*positive))
    };
    let is_sure = [false, true].into_iter().filter(may_go).all(is_behind);
    (is_sure && settings.capabilities.home_mark == HomeMark::HardStop).then(|| {
        "a part of its soft range lies behind the hard stop to which it homes; make `home_position` the coordinate of that end".to_owned()
    })
}

/// Also gives `home_direction` to the parameter that stands for it.
fn check_reference(table: &Table, settings: &mut Settings) {
    if settings.absolute_encoder && !settings.capabilities.takes_a_battery {
        table.mistake(
            "absolute_encoder",
            "this drive has no encoder with a battery; `keep_reference` outlasts a restart of the gateway",
        );
    } else if settings.absolute_encoder && !settings.keep_reference {
        table.mistake("keep_reference", "cannot be false with `absolute_encoder`");
    }
    let span = settings
        .max_position
        .zip(settings.min_position)
        .map(|(max, min)| max - min)
        .filter(|span| *span > 0.0);
    let longest = settings
        .capabilities
        .steps_per_rev
        .map(|steps| settings.capabilities.max_distance.0 as f64 * settings.scale(steps).step());
    let lap = settings.modulo.map(|modulo| modulo.0);
    let most = span.into_iter().chain(longest).chain(lap).fold(f64::from(i32::MAX), f64::min);
    if !(0.0..=most).contains(&settings.home_backoff) {
        table.mistake(
            "home_backoff",
            format!("must be a distance from 0 to {most}; it goes away from the switch"),
        );
    }
    let Some(direction) = settings.home_direction else { return };
    if let Some(problem) = range_behind_the_switch(settings) {
        table.mistake("home_direction", problem);
    }
    let index = settings.capabilities.home_direction_parameter;
    let Some(parameter) = index.and_then(|index| settings.capabilities.parameter(index)) else { return };
    let value = i32::from(direction == Direction::Reverse);
    match settings.home_direction_value() {
        None => settings.parameters.push((parameter.index, value)),
        Some(stated) if stated == value => {}
        Some(_) => table.mistake(
            "home_direction",
            format!("contradicts `{}` in `parameters`; keep one of them", parameter.name),
        ),
    }
}

fn read_parameters(table: &mut Table, drive: &dyn ConfiguredMotor) -> Vec<(u8, i32)> {
    let mut values = Vec::new();
    for parameter in drive.capabilities().parameters {
        match table
            .integer(parameter.name, i64::from(i32::MIN)..=i64::from(i32::MAX))
            .map(|value| parameter.check(value))
        {
            Some(Ok(value)) if let Some(problem) = drive.forbids(parameter, value) => {
                table.mistake(parameter.name, problem)
            }
            Some(Ok(value)) => values.push((parameter.index, value)),
            Some(Err(refusal)) => table.mistake(parameter.name, refusal.detail.unwrap_or_default()),
            None => {}
        }
    }
    values
}

fn check_ranges(table: &Table, settings: &Settings, format: NumberFormat) {
    if let Some((min, max)) = settings.min_position.zip(settings.max_position).filter(|(min, max)| min >= max)
    {
        table.mistake("max_position", format!("{max} must be above min_position, {min}"));
    }
    let positions = [
        ("min_position", settings.min_position),
        ("max_position", settings.max_position),
        ("home_position", Some(settings.home_position)),
        ("modulo", settings.modulo.map(|modulo| modulo.0)),
    ];
    for (key, position) in positions {
        position
            .into_iter()
            .for_each(|position| positioning::check_fit(table, key, position, settings, format));
    }
    // In steps, the speeds of a drive that tells its own resolution can be judged only once it has.
    let Some(steps_per_rev) = settings.capabilities.steps_per_rev.or(settings.travel_per_rev) else { return };
    let scale = settings.scale(steps_per_rev);
    if settings.top_speed(&scale).0 < 1.0 {
        return table.mistake(
            "max_velocity",
            format!("is below the drive's slowest speed, {} {}/s", scale.per_second(1.0), settings.units),
        );
    }
    let checks = [
        ("velocity", settings.speed(&scale, 0.0).err()),
        ("home_velocity", settings.home_velocity.and_then(|velocity| settings.speed(&scale, velocity).err())),
        ("jog_velocity", settings.jog_velocity.and_then(|velocity| settings.speed(&scale, velocity).err())),
        ("acceleration", settings.ramp(&scale, 0.0).err()),
    ];
    for (key, refusal) in checks {
        refusal.and_then(|refusal| refusal.detail).into_iter().for_each(|detail| table.mistake(key, detail));
    }
}

/// The key to blame if two axes cannot both be.
fn clash(axis: &AxisConfig, other: &AxisConfig, place: &str) -> Option<(&'static str, String)> {
    let (own, theirs) = (axis.drive.motor_address(), other.drive.motor_address());
    let (kind, other_kind) = (axis.kind.name, other.kind.name);
    if axis.bus != other.bus {
        None
    } else if axis.kind.serial.protocol != other.kind.serial.protocol {
        Some((
            "bus",
            format!(
                "a {kind} cannot share a bus with the {other_kind} of {place}, which speaks {}; give it a port of its own",
                other.kind.serial.protocol
            ),
        ))
    } else if own.address != theirs.address {
        None
    } else if kind != other_kind || (own == theirs && axis.settings.capabilities.measures_position) {
        Some((
            "address",
            format!("{} is also the address of {place} on this bus; give each drive its own", own.address),
        ))
    } else {
        (own == theirs).then(|| {
            (
                "motor",
                format!(
                    "motor {} of this controller is also used by {place}; give each axis its own",
                    own.motor
                ),
            )
        })
    }
}
