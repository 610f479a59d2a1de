//! All axes together, behind one lock: what the servers command and the buses serve.
//!
//! The lock is held for microseconds and never across I/O. It is what makes each reply one snapshot
//! and each write a whole.

pub mod bus_task;
mod clients;
mod command_block;
mod commands;
mod gateway;
mod group_homing;
mod groups;
mod journal;
mod leases;
mod outputs;
mod overview;
mod presets;
mod records;
mod reloads;
mod retained;
mod shutdown;
mod stall;
mod status;
mod together;
mod trace;

use std::{collections::BTreeSet, sync::Arc, time::Instant};

pub use clients::{ClientHandle, ClientList};
pub use command_block::{
    BlockProtocol, BlockRequest, CommandBlocks, Connection, DIRECTION_ADDRESS, OPTION_ADDRESS, Setpoint,
    SetpointSource, WATCHDOG_ADDRESS, WORD_ADDRESS, WordStatus, setpoint_address,
};
pub use gateway::{Access, Gateway, Observer};
pub use journal::{Entry, LogEvent, Severity};
pub use leases::{JogLimits, LeaseEnd, WatchdogWrite};
pub use overview::{AxisView, BusView, Overview, PresetView};
pub use retained::RetainedValues;
pub use trace::{TracedFrame, frame_in_words};

use crate::{
    axis::{Axis, CommandId, Flag, Instruction, Report},
    bus::BusCounters,
    config::Config,
    document::NoSuchName,
    support::now,
};

/// What a command word or a method acts on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Target {
    Axis(usize),
    Group(usize),
    All,
}

impl Target {
    pub fn each(config: &Config) -> impl Iterator<Item = Self> + use<> {
        let groups = (0..config.groups.len()).map(Self::Group);
        (0..config.axes.len()).map(Self::Axis).chain(groups).chain([Self::All])
    }

    pub fn named(config: &Config, name: &str) -> Result<Self, NoSuchName> {
        match (config.axis_named(name), config.groups.iter().position(|group| group.name == name)) {
            (Ok(axis), _) => Ok(Self::Axis(axis)),
            (_, Some(group)) => Ok(Self::Group(group)),
            // An axis may be called "all", but none has no name.
            _ if matches!(name, "all" | "") => Ok(Self::All),
            (Err(missing), None) => Err(missing),
        }
    }

    pub fn members(self, config: &Config) -> Vec<usize> {
        match self {
            Self::Axis(axis) => vec![axis],
            Self::Group(group) => config.groups[group].axes.clone(),
            Self::All => (0..config.axes.len()).collect(),
        }
    }
}

#[derive(Debug, Default)]
pub struct BusStatus {
    /// Why the port is not open.
    pub problem: Option<String>,
    /// The first attempt to open the port has ended.
    has_tried_port: bool,
    /// The retained parameters have been loaded, and the drivers have yet to get them.
    has_retained_parameters: bool,
    served_at: Option<Instant>,
    pub counters: BusCounters,
    /// The adapter has been found to hear its own bytes.
    pub echoes: bool,
    pub trace: trace::Trace,
}

#[derive(Debug)]
pub struct Plant {
    config: Arc<Config>,
    axes: Vec<Axis>,
    pub buses: Vec<BusStatus>,
    group_moves: Vec<groups::GroupMove>,
    group_homings: Vec<group_homing::GroupHoming>,
    leases: leases::Leases,
    safe_outputs: outputs::SafeOutputs,
    retained: retained::RetainedState,
    last_id: CommandId,
    reloads: u32,
    started: Instant,
    closing: bool,
    stall_detector: stall::StallDetector,
    write_budget: records::WriteBudget,
    /// Axes changed under the present hold of the lock.
    touched: BTreeSet<usize>,
    /// Buses whose earliest deadline may have moved forward.
    buses_to_wake: BTreeSet<usize>,
    log_events: Vec<LogEvent>,
}

impl Plant {
    fn new(config: Arc<Config>, simulated: bool) -> Self {
        Self {
            axes: config.axes.iter().map(|axis| Axis::new(axis.settings.clone(), simulated)).collect(),
            buses: config
                .buses
                .iter()
                .map(|_| BusStatus { problem: Some("not opened yet".into()), ..BusStatus::default() })
                .collect(),
            leases: leases::Leases::default(),
            safe_outputs: outputs::SafeOutputs::default(),
            retained: retained::RetainedState::default(),
            config,
            group_moves: Vec::new(),
            group_homings: Vec::new(),
            last_id: 0,
            reloads: 0,
            started: now(),
            closing: false,
            stall_detector: stall::StallDetector::default(),
            write_budget: records::WriteBudget::new(now()),
            touched: BTreeSet::new(),
            buses_to_wake: BTreeSet::new(),
            log_events: Vec::new(),
        }
    }

    pub fn axis(&self, index: usize) -> &Axis {
        &self.axes[index]
    }

    fn axis_mut(&mut self, index: usize) -> &mut Axis {
        self.touched.insert(index);
        &mut self.axes[index]
    }

    pub fn members(&self, target: Target) -> Vec<usize> {
        target.members(&self.config)
    }

    pub fn count(&self, flag: Flag) -> usize {
        self.axes.iter().filter(|axis| axis.flag(flag)).count()
    }

    /// Counts twenty times a second.
    pub fn heartbeat(&self, now: Instant) -> u16 {
        (now.saturating_duration_since(self.started).as_millis() / 50) as u16
    }

    /// When the first lease of the axis expires.
    pub fn deadline(&self, index: usize) -> Option<Instant> {
        self.leases.next_expiry(index)
    }

    /// Also acts on a [`Self::deadline`] that has passed.
    pub fn apply_reports(&mut self, index: usize, reports: Vec<Report>, now: Instant) {
        for report in reports {
            match report {
                Report::Sample(_) if !self.axes[index].flag(Flag::Online) => {
                    self.request_safe_outputs_at_contact(index)
                }
                Report::AdjustmentEnded(order_id, Ok(()))
                    if let Some((parameter, value)) = self.axes[index].find_parameter_write(order_id) =>
                {
                    self.record_parameter(index, parameter, value)
                }
                _ => {}
            }
            self.axis_mut(index).apply_report(report, now);
            self.axes[index].check_record_wait(now);
        }
        self.expire_leases(index, now);
        self.write_safe_outputs(index, now);
    }

    pub fn take_instructions(&mut self, axis: usize) -> Vec<Instruction> {
        self.axes[axis].take_instructions()
    }

    /// `beats`: with those that it has missed, so that the heartbeat tells the time.
    pub fn beat(&mut self, bus: usize, beats: u16, now: Instant) {
        self.buses[bus].served_at = Some(now);
        self.awake(now);
        self.config.axes_on(bus).for_each(|axis| self.axes[axis].beat(beats));
    }

    #[cfg(test)]
    pub fn turn_supervisors_off(&mut self) {
        self.axes.iter_mut().for_each(|axis| axis.supervised = false);
    }

    pub fn note(&mut self, event: LogEvent) {
        self.log_events.push(event);
    }
}
