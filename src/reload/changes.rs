//! What differs between two configurations, and whether a running gateway can take it.

use std::collections::{BTreeMap, BTreeSet};

use crate::{
    axis::{Preset, Settings},
    config::{Config, User, toml_key},
    document::{Key, listed},
};

/// The keys that say how an axis may move. The others say what its positions mean, or which drive it is.
const OF_AN_AXIS: [&str; 13] = [
    "velocity",
    "max_velocity",
    "acceleration",
    "jog_velocity",
    "jog_timeout_ms",
    "jog_max_duration_ms",
    "run_timeout_ms",
    "home_velocity",
    "home_backoff",
    "min_position",
    "max_position",
    "backlash",
    "presets",
];

#[derive(Debug, Default, PartialEq)]
pub struct Changes {
    /// A line for each, with no password's hash.
    pub told: Vec<String>,
    pub axes: BTreeSet<usize>,
}

/// Or each that needs a restart.
pub fn between(old: &Config, new: &Config) -> Result<Changes, Vec<String>> {
    let [before, after] =
        [old, new].map(|config| config.keys.iter().map(|key| (&key.path, key)).collect::<BTreeMap<_, _>>());
    let (mut changes, mut too_deep) = (Changes::default(), reordered(old, new));
    let removed = old.keys.iter().filter(|key| !after.contains_key(&key.path));
    for key in new.keys.iter().chain(removed) {
        let [was, is] = [&before, &after].map(|keys| keys.get(&key.path).copied());
        // A table that comes or goes is named in place of its keys.
        let table = key.path[..key.path.len() - 1].to_vec();
        let is_in_both = table.is_empty() || (before.contains_key(&table) && after.contains_key(&table));
        match key.parts()[..] {
            _ if was == is || !is_in_both => {}
            ["user", ..] => {}
            ["modbus", "write_from"] | ["opcua" | "web", "anonymous"] => {
                changes.told.push(in_words(key, was, is))
            }
            ["axis", name, own] if OF_AN_AXIS.contains(&own) => {
                changes.axes.extend(old.axis_named(name).ok());
                changes.told.extend((own != "presets").then(|| in_words(key, was, is)));
            }
            _ => too_deep.push(in_words(key, was, is)),
        }
    }
    if !too_deep.is_empty() {
        return Err(too_deep);
    }
    for [was, is] in changes.axes.iter().map(|axis| [old, new].map(|config| &*config.axes[*axis].settings)) {
        too_deep.extend(turns_homing_round(was, is));
        changes.told.extend(of_presets(was, is));
    }
    changes.told.extend(of_users(&old.users, &new.users));
    if too_deep.is_empty() { Ok(changes) } else { Err(too_deep) }
}

fn in_words(key: &Key, was: Option<&Key>, is: Option<&Key>) -> String {
    let name = key.name();
    match [was, is].map(|key| key.map(|key| key.value.as_deref())) {
        [None, Some(None)] => format!("[{name}] is new"),
        [Some(None), None] => format!("[{name}] is gone"),
        [was, is] => {
            let [was, is] = [was, is].map(|value| value.flatten().unwrap_or("unset"));
            format!("{name}: {was} -> {is}")
        }
    }
}

/// Everything that runs knows an axis, a bus and a group by its place.
fn reordered(old: &Config, new: &Config) -> Vec<String> {
    let differs = |table: &&str| {
        let [mut was, mut is] = [old, new].map(|config| {
            let keys = config.keys.iter().filter(|key| key.path.len() == 2 && key.path[0] == *table);
            keys.map(|key| &key.path[1]).collect::<Vec<_>>()
        });
        was.retain(|name| is.contains(name));
        is.retain(|name| was.contains(name));
        was != is
    };
    let tables: Vec<_> = ["bus", "axis", "group"].into_iter().filter(differs).collect();
    Vec::from_iter((!tables.is_empty()).then(|| format!("the order of the tables of {}", listed(&tables))))
}

/// A drive that has no known way of homing is held to the one that its soft limits leave.
fn turns_homing_round(was: &Settings, is: &Settings) -> Option<String> {
    let way = |settings: &Settings| {
        let capabilities = &settings.capabilities;
        settings
            .home_direction
            .or(capabilities.home_direction)
            .or(settings.needed_home_direction(capabilities.home_mark))
    };
    (way(was) != way(is)).then(|| {
        format!(
            "axis.{}: with no `home_direction`, these soft limits change which way it may home",
            toml_key(&is.name)
        )
    })
}

fn of_presets(was: &Settings, is: &Settings) -> Vec<String> {
    let numbers: BTreeSet<_> = was.presets.iter().chain(&is.presets).map(|preset| preset.number).collect();
    let shown = |preset: Option<&Preset>| {
        preset.map_or("unset".to_owned(), |Preset { name, position, velocity, .. }| {
            let velocity = velocity.map_or(String::new(), |velocity| format!(", velocity {velocity}"));
            format!("\"{name}\" at {position}{velocity}")
        })
    };
    let change = |number: u8| {
        let [before, after] = [was, is].map(|settings| settings.preset(number.into()));
        (before != after).then(|| {
            format!("axis.{}, preset {number}: {} -> {}", toml_key(&is.name), shown(before), shown(after))
        })
    };
    numbers.into_iter().filter_map(change).collect()
}

fn of_users(old: &[User], new: &[User]) -> Vec<String> {
    let mut told = Vec::new();
    for user in new {
        let (name, role) = (toml_key(&user.name), user.role.name());
        let Some(was) = old.iter().find(|was| was.name == user.name) else {
            told.push(format!("user.{name} is new, as {role}"));
            continue;
        };
        told.extend(
            (was.role != user.role).then(|| format!("user.{name}.role: {} -> {role}", was.role.name())),
        );
        told.extend(
            (was.password_hash != user.password_hash)
                .then(|| format!("user.{name} has a new password, and is logged out")),
        );
    }
    let gone = old.iter().filter(|was| new.iter().all(|user| user.name != was.name));
    told.extend(gone.map(|was| format!("user.{} is gone, and is logged out", toml_key(&was.name))));
    told
}
