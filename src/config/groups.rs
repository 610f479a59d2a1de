//! The `[group.*]` tables.

use super::{
    AxisConfig,
    axes::{UnitIdPlaces, read_unit_id},
};
use crate::document::{NoSuchName, Table};

const MAX_MEMBERS: usize = 100;

#[derive(Clone, Debug)]
pub struct GroupConfig {
    pub name: String,
    pub unit_id: u8,
    pub axes: Vec<usize>,
    /// Each member once. The stages home one after another, and the axes of each at once.
    pub home_order: Vec<Vec<usize>>,
}

/// `configs` lacks the axes that have mistakes, which `axis_names` has.
pub(super) fn read(
    table: &mut Table,
    axis_names: &[&str],
    configs: &[AxisConfig],
    units: &mut UnitIdPlaces,
) -> GroupConfig {
    let unit_id = read_unit_id(table, units);
    let names = table.required("axes", "[\"x\", \"y\"]").texts("axes");
    if names.as_ref().is_some_and(|names| !(1..=MAX_MEMBERS).contains(&names.len())) {
        table.mistake("axes", format!("must name 1 to {MAX_MEMBERS} axes"));
    }
    if axis_names.contains(&table.name.as_str()) {
        table.mistake("", "an axis has this name too; give the group another");
    }
    let mut axes = Vec::new();
    for name in names.iter().flatten().take(MAX_MEMBERS) {
        match NoSuchName::find("axis", name, axis_names.iter().copied()) {
            Ok(axis) if axes.contains(&axis) => table.mistake("axes", format!("names `{name}` twice")),
            Ok(axis) => axes.push(axis),
            Err(missing) => table.mistake("axes", missing),
        }
    }
    let one_at_a_time = || axes.iter().map(|axis| vec![*axis]).collect();
    let home_order = table.lists_of_texts("home_order").and_then(|stages| {
        stages_of(&stages, &axes, axis_names).map_err(|problem| table.mistake("home_order", problem)).ok()
    });
    if let Some(order) = home_order.as_ref().filter(|_| configs.len() == axis_names.len())
        && let Some(problem) = order.iter().find_map(|stage| hindrance(stage, configs))
    {
        table.mistake("home_order", problem);
    }
    let home_order = home_order.unwrap_or_else(one_at_a_time);
    GroupConfig { name: table.name.clone(), unit_id, axes, home_order }
}

fn stages_of(
    stages: &[Vec<String>],
    members: &[usize],
    axis_names: &[&str],
) -> Result<Vec<Vec<usize>>, String> {
    let (mut left, mut order) = (members.to_vec(), Vec::new());
    for names in stages {
        if names.is_empty() {
            return Err("has an empty list".to_owned());
        }
        let stage = order.push_mut(Vec::new());
        for name in names {
            let member = NoSuchName::find("member", name, members.iter().map(|axis| axis_names[*axis]));
            let axis = members[member.map_err(|missing| missing.to_string())?];
            let place =
                left.iter().position(|each| *each == axis).ok_or_else(|| format!("names `{name}` twice"))?;
            stage.push(left.remove(place));
        }
    }
    match left.first() {
        Some(axis) => Err(format!("leaves out `{}`; name each member once", axis_names[*axis])),
        None => Ok(order),
    }
}

/// Why these axes cannot home at once.
fn hindrance(stage: &[usize], configs: &[AxisConfig]) -> Option<String> {
    let axes = || stage.iter().map(|axis| &configs[*axis]);
    axes().find_map(|own| {
        if let Some(key) = own.settings.capabilities.homing_needs {
            return Some(format!("axis {} needs `{key}` to home", own.settings.name));
        }
        let of_its_drive = axes().filter(|other| other.drive_key() == own.drive_key());
        let motors: Vec<_> = of_its_drive.map(|other| other.drive.motor_address().motor).collect();
        own.drive.clash(&motors).map(|why| format!("{why}; put them in different lists"))
    })
}
