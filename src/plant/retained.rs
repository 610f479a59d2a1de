//! What only the gateway remembers, apart from positions: the parameters of drives that cannot be read, and
//! which optional setpoints each client uses. After a restart the first are restored, and the second are unknown
//! until they are written again.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{Plant, Target};
use crate::axis::{Client, CommandError, Refusal};

/// As many as the Modbus server keeps command blocks for.
const MAX_CLIENTS: usize = 1024;

/// A setpoint for which 0 means a default, so that a lost value would go unnoticed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum OptionalSetpoint {
    Velocity,
    Acceleration,
    Option,
    Direction,
}

pub type SetpointSet = BTreeSet<OptionalSetpoint>;
/// By client, and by the name of an axis or group.
type SetpointsByClient = BTreeMap<String, BTreeMap<String, SetpointSet>>;

/// The content of `retained.toml`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RetainedValues {
    /// By the names of the axis and the parameter.
    #[serde(default)]
    pub parameters: BTreeMap<String, BTreeMap<String, i32>>,
    /// Those that the client has set to another value than 0.
    #[serde(default)]
    pub setpoints: SetpointsByClient,
}

#[derive(Debug, Default)]
pub(super) struct RetainedState {
    values: RetainedValues,
    /// The part of `values.setpoints` whose command blocks no longer exist.
    lost_setpoints: SetpointsByClient,
    /// By client and unit, and then by OPC UA session: what each open session uses. A user's sessions share a record.
    session_setpoints: BTreeMap<(String, String), BTreeMap<u32, SetpointSet>>,
    /// A homing direction has changed, which must not wait for the file's write budget.
    is_urgent: bool,
    /// The file could not be read, so any value may have been lost.
    is_unreadable: bool,
    pub has_changes: bool,
}

fn insert_setpoints(map: &mut SetpointsByClient, (client, unit): (String, String), setpoints: &SetpointSet) {
    if map.len() >= MAX_CLIENTS && !map.contains_key(&client) {
        map.pop_first();
    }
    map.entry(client).or_default().entry(unit).or_default().extend(setpoints);
}

fn remove_setpoints(map: &mut SetpointsByClient, (client, unit): &(String, String), setpoints: &SetpointSet) {
    let Some(units) = map.get_mut(client) else { return };
    units.entry(unit.clone()).and_modify(|own| own.retain(|setpoint| !setpoints.contains(setpoint)));
    units.retain(|_, own| !own.is_empty());
    if units.is_empty() {
        map.remove(client);
    }
}

impl Plant {
    /// `values` is `None` if the file exists and cannot be read.
    pub fn load_retained(&mut self, values: Option<RetainedValues>) {
        let (is_unreadable, values) = (values.is_none(), values.unwrap_or_default());
        let lost_setpoints = values.setpoints.clone();
        self.retained = RetainedState { values, lost_setpoints, is_unreadable, ..RetainedState::default() };
        self.buses.iter_mut().for_each(|bus| bus.has_retained_parameters = true);
        self.buses_to_wake.extend(0..self.buses.len());
    }

    /// True once after a change that must be written at once.
    pub fn take_retained_urgency(&mut self) -> bool {
        std::mem::take(&mut self.retained.is_urgent)
    }

    /// The values to write, if they have changed. An unreadable file stays, or the next start would trust defaults.
    pub fn take_retained_changes(&mut self) -> Option<RetainedValues> {
        let has_changes = std::mem::take(&mut self.retained.has_changes);
        (has_changes && !self.retained.is_unreadable).then(|| self.retained.values.clone())
    }

    /// By index: the parameters that have been written to `axis`, if its drive cannot be read.
    pub fn get_retained_parameters(&self, axis: usize) -> Vec<(u8, i32)> {
        let settings = &self.axes[axis].settings;
        let Some(values) = self.retained.values.parameters.get(&settings.name) else { return Vec::new() };
        let known = settings.capabilities.parameters.iter();
        let retained =
            known.filter_map(|each| Some((each.index, each.check((*values.get(each.name)?).into()).ok()?)));
        retained.filter(|_| settings.capabilities.has_write_only_parameters).collect()
    }

    /// The drive of `axis` has taken a parameter that a client has written.
    pub(super) fn record_parameter(&mut self, axis: usize, index: u8, value: i32) {
        let settings = &self.axes[axis].settings;
        if let Some(parameter) = settings.capabilities.parameter(index)
            && settings.capabilities.has_write_only_parameters
        {
            let values = self.retained.values.parameters.entry(settings.name.clone()).or_default();
            let has_changed = values.insert(parameter.name.to_owned(), value) != Some(value);
            self.retained.has_changes |= has_changed;
            self.retained.is_urgent |=
                has_changed && Some(index) == settings.capabilities.home_direction_parameter;
        }
    }

    /// Refuses to home in a direction that only an unreadable file, or the entry of a renamed axis, could tell.
    pub(super) fn require_known_home_direction(&self, axis: usize) -> Result<(), Refusal> {
        let settings = &self.axes[axis].settings;
        let Some(direction) = settings
            .capabilities
            .home_direction_parameter
            .and_then(|index| settings.capabilities.parameter(index))
        else {
            return Ok(());
        };
        if !settings.capabilities.has_write_only_parameters
            || settings.home_direction_value().is_some()
            || self.get_retained_parameters(axis).iter().any(|(index, _)| *index == direction.index)
        {
            return Ok(());
        }
        let mut entries = self.retained.values.parameters.iter();
        let orphan = entries.find(|(name, values)| {
            values.contains_key(direction.name) && self.config.axis_named(name).is_err()
        });
        let cause = match orphan {
            Some((name, _)) => format!("retained.toml has one of an axis `{name}`, which may be this one"),
            None if self.retained.is_unreadable => "retained.toml cannot be read".to_owned(),
            None => return Ok(()),
        };
        Err(CommandError::NotSupported.because(format!(
            "the homing direction is unknown, since {cause}; state `home_direction` in the file, or write that parameter"
        )))
    }

    pub(super) fn find_lost_setpoints(&self, client: &Client, target: Target) -> SetpointSet {
        use OptionalSetpoint::{Acceleration, Direction, Option, Velocity};
        if self.retained.is_unreadable {
            return [Velocity, Acceleration, Option, Direction].into();
        }
        let (client, unit) = self.make_setpoint_key(client, target);
        self.retained
            .lost_setpoints
            .get(&client)
            .and_then(|units| units.get(&unit))
            .cloned()
            .unwrap_or_default()
    }

    pub(super) fn record_setpoints(&mut self, client: &Client, target: Target, setpoints: &SetpointSet) {
        let key = self.make_setpoint_key(client, target);
        let recorded = self.retained.values.setpoints.get(&key.0).and_then(|units| units.get(&key.1));
        self.retained.has_changes |= recorded.is_none_or(|recorded| !recorded.is_superset(setpoints));
        if let Client::OpcUa { session, .. } = client {
            self.retained
                .session_setpoints
                .entry(key.clone())
                .or_default()
                .entry(*session)
                .or_default()
                .extend(setpoints);
        }
        insert_setpoints(&mut self.retained.values.setpoints, key, setpoints);
    }

    pub(super) fn mark_setpoints_lost(&mut self, client: &Client, target: Target, setpoints: &SetpointSet) {
        if !setpoints.is_empty() {
            let key = self.make_setpoint_key(client, target);
            self.release_setpoints(client, &key, setpoints);
            insert_setpoints(&mut self.retained.lost_setpoints, key, setpoints);
        }
    }

    pub(super) fn forget_setpoints(&mut self, client: &Client, target: Target, setpoints: &SetpointSet) {
        let key = self.make_setpoint_key(client, target);
        let unused = self.release_setpoints(client, &key, setpoints);
        remove_setpoints(&mut self.retained.values.setpoints, &key, &unused);
        remove_setpoints(&mut self.retained.lost_setpoints, &key, setpoints);
        self.retained.has_changes |= !unused.is_empty();
    }

    /// `client` no longer uses `setpoints`. Returns those that no other session of its user does.
    fn release_setpoints(
        &mut self,
        client: &Client,
        key: &(String, String),
        setpoints: &SetpointSet,
    ) -> SetpointSet {
        let (Client::OpcUa { session, .. }, Some(sessions)) =
            (client, self.retained.session_setpoints.get_mut(key))
        else {
            return setpoints.clone();
        };
        sessions.entry(*session).and_modify(|own| *own = &*own - setpoints);
        sessions.retain(|_, own| !own.is_empty());
        sessions.values().fold(setpoints.clone(), |unused, others| &unused - others)
    }

    /// Names that outlast a restart: an OPC UA client is known by its user.
    fn make_setpoint_key(&self, client: &Client, target: Target) -> (String, String) {
        let client = match client {
            Client::OpcUa { user, .. } => format!("opcua {user}"),
            other => other.to_string(),
        };
        let unit = match target {
            Target::Axis(axis) => self.config.axes[axis].settings.name.clone(),
            Target::Group(group) => self.config.groups[group].name.clone(),
            Target::All => String::new(),
        };
        (client, unit)
    }
}
