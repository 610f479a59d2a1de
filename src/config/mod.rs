//! `gateway.toml`, checked once, into types that cannot be wrong.

mod axes;
mod buses;
mod fingerprint;
mod groups;
mod outputs;
mod positioning;
mod servers;

use std::{
    net::IpAddr,
    path::{Path, PathBuf},
    sync::Arc,
    time::Instant,
};

pub use axes::{AxisConfig, DriveKey};
pub use fingerprint::Fingerprint;
pub use groups::GroupConfig;
use outputs::OutputConfig;
pub use servers::{KeyPair, ModbusConfig, NumberFormat, OpcUaConfig, Role, User, WebConfig, WordOrder};

pub use crate::document::toml_key;
use crate::{
    bus::BusConfig,
    document::{
        Keys, Mistakes, NoSuchName, Table, read,
        tree::{self, TomlValue},
    },
    sim::{Quirk, SimulatedAxis, Simulator, Understudies},
};

pub const EXAMPLE: &str = include_str!("../../gateway.toml");
pub const DEFAULT_PATH: &str = "gateway.toml";

#[derive(Clone, Debug, Default)]
pub struct Config {
    pub path: PathBuf,
    pub state_dir: PathBuf,
    pub modbus: Option<ModbusConfig>,
    pub opcua: Option<OpcUaConfig>,
    pub web: Option<WebConfig>,
    pub users: Vec<User>,
    pub buses: Vec<BusConfig>,
    pub axes: Vec<AxisConfig>,
    pub groups: Vec<GroupConfig>,
    pub outputs: Vec<OutputConfig>,
    /// What all this was made from.
    pub keys: Arc<Keys>,
}

impl Config {
    pub fn takes_modbus_writes_from(&self, peer: IpAddr) -> bool {
        self.modbus.iter().flat_map(|modbus| &modbus.write_from).any(|network| network.contains(&peer))
    }

    /// Reads the file, and lays the process's environment over it.
    pub fn load(path: &Path) -> Result<Arc<Self>, Mistakes> {
        Self::parse(path, &read(path)?, environment())
    }

    /// Only where the running gateway is, from a file that may have been spoilt since it started.
    pub fn locate(path: &Path) -> Self {
        let mut items = read(path).map(|bytes| tree::salvage(&bytes)).unwrap_or_default();
        tree::override_with(&mut items, environment());
        let stated = items.into_iter().find_map(|item| match item.value {
            TomlValue::Text(text) | TomlValue::Loose(text) if item.key == "state_dir" => Some(text),
            _ => None,
        });
        Self { path: path.to_owned(), state_dir: state_dir(path, stated), ..Self::default() }
    }

    /// As if the file had only this axis and its bus, and these values at these keys.
    pub fn load_one(
        path: &Path,
        axis: &str,
        bus: &str,
        overrides: &[([&str; 3], Option<String>)],
    ) -> Result<Arc<Self>, Mistakes> {
        Table::read_document(path, &read(path)?, environment(), |root| {
            [("axis", axis), ("bus", bus), ("group", ""), ("output", "")]
                .into_iter()
                .for_each(|(key, name)| root.keep_only(key, name));
            overrides
                .iter()
                .filter_map(|(keys, value)| Some((keys, value.clone()?)))
                .for_each(|(keys, value)| root.replace(keys, value));
            Self::from_root(path, root)
        })
    }

    pub fn parse(
        path: &Path,
        bytes: &[u8],
        environment: Vec<(String, String)>,
    ) -> Result<Arc<Self>, Mistakes> {
        Table::read_document(path, bytes, environment, |root| Self::from_root(path, root))
    }

    /// From lines that were written from [`Self::keys`].
    pub fn of_keys(text: &str) -> Result<Arc<Self>, Mistakes> {
        let path = Path::new("its keys");
        Table::read_document(path, text.as_bytes(), Vec::new(), |root| {
            root.loosen();
            Self::from_root(path, root)
        })
    }

    fn from_root(path: &Path, root: &mut Table) -> Arc<Self> {
        let folder = path.parent().unwrap_or(Path::new(""));
        let state_dir = state_dir(path, root.text("state_dir"));
        let modbus = root.table("modbus").map(servers::modbus);
        let opcua = root.table("opcua").map(|table| servers::opcua(table, folder));
        let web = root.table("web").map(|table| servers::web(table, folder));
        let listens = [
            ("modbus", modbus.as_ref().map(|server| server.listen)),
            ("opcua", opcua.as_ref().map(|server| server.listen)),
            ("web", web.as_ref().map(|server| server.listen)),
        ];
        servers::check_ports(root, &listens);
        let (users, buses) = (servers::users(root), buses::Declared::read(root));
        let format = modbus.as_ref().map_or(NumberFormat::Int32, |modbus| modbus.number_format);
        let (axes, groups, outputs) = axes::read(root, &buses, format);
        Arc::new(Self {
            path: path.to_owned(),
            state_dir,
            modbus,
            opcua,
            web,
            users,
            buses: buses.finish(&axes),
            axes,
            groups,
            outputs,
            keys: root.keys().into(),
        })
    }

    /// A simulated drive for every axis.
    pub fn simulator(&self, quirks: &[Quirk], now: Instant) -> Simulator {
        Simulator::new(&self.buses, self.simulated_axes(), quirks, now)
    }

    pub fn understudies(&self, bus: usize, quirks: &[Quirk]) -> Understudies {
        Understudies::new(&self.buses[bus], &self.simulated_axes(), quirks)
    }

    fn simulated_axes(&self) -> Vec<SimulatedAxis> {
        self.axes.iter().map(AxisConfig::simulated).collect()
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.axes.iter().filter_map(AxisConfig::warning)
    }

    /// Of one who has logged in under an earlier file: none if they are gone, or have a new password.
    pub fn role_of(&self, user: &User) -> Role {
        let same =
            self.users.iter().find(|each| each.name == user.name && each.password_hash == user.password_hash);
        same.map_or(Role::None, |user| user.role)
    }

    pub fn bus_named(&self, name: &str) -> Result<usize, NoSuchName> {
        NoSuchName::find("bus", name, self.buses.iter().map(|bus| bus.name.as_str()))
    }

    pub fn axes_on(&self, bus: usize) -> impl Iterator<Item = usize> {
        self.buses[bus].axes.iter().copied()
    }

    /// The axes of one axis's drive, itself among them.
    pub fn axes_of_drive(&self, axis: usize) -> impl Iterator<Item = usize> {
        let own = &self.axes[axis];
        self.axes_on(own.bus).filter(|other| self.axes[*other].drive_key() == own.drive_key())
    }

    pub fn axis_named(&self, name: &str) -> Result<usize, NoSuchName> {
        NoSuchName::find("axis", name, self.axes.iter().map(|axis| axis.settings.name.as_str()))
    }
}

fn state_dir(path: &Path, stated: Option<String>) -> PathBuf {
    path.parent().unwrap_or(Path::new("")).join(stated.as_deref().unwrap_or("state").trim())
}

fn environment() -> Vec<(String, String)> {
    std::env::vars_os()
        .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)))
        .collect()
}

/// What a command line needs to mean this file.
pub fn as_option(path: &Path) -> String {
    if path == Path::new(DEFAULT_PATH) { String::new() } else { format!(" -c {}", path.display()) }
}

#[cfg(test)]
mod tests;
