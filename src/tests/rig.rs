//! A gateway with simulated drives, and short words for working it.

use std::{
    collections::BTreeMap,
    future::poll_fn,
    path::Path,
    pin::pin,
    sync::Arc,
    task::Poll,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use serde_json::Value;
use tokio::{
    task::JoinSet,
    time::{sleep, sleep_until, timeout},
};

use super::disk::Disk;
use crate::{
    axis::{Client, CommandCode, CommandError, Flag, ModbusConnection, Outcome, Setpoints, Status, Ticket},
    bus::PortOpener,
    config::Config,
    plant::{Gateway, Plant, Target, bus_task},
    presets::Keeper,
    references::StateFiles,
    reload::{self, Reloaded, Reloader},
    sim::{Quirk, Simulator},
    support::now,
};

/// Every path, with one axis on each.
pub const PATHS: [&str; 6] = ["can", "rtu", "yz", "yzv", "ffaa", "szzc"];
pub const MEASURING: [&str; 4] = ["can", "rtu", "yz", "yzv"];
pub const STEPPERS: [&str; 4] = ["can", "rtu", "ffaa", "szzc"];
/// In turns: two steps of a stepper, which is more than the servo settles short.
pub const NEAR: f64 = 0.0013;
const LONGEST_WAIT: Duration = Duration::from_secs(300);

pub const CLIENT: Client = Client::CommandLine { pid: 1, uid: 1 };

/// A client of another host.
pub fn make_remote_client() -> Client {
    Client::Modbus(ModbusConnection::new([10, 0, 0, 9].into()))
}

/// An axis whose unit is the turn, on the bus of its kind. A digit after the name is its address or motor.
pub fn axis(name: &str, more: &str) -> String {
    let number = name.trim_start_matches(char::is_alphabetic).parse().unwrap_or(1);
    let kind = name.trim_end_matches(char::is_numeric);
    let keys = match kind {
        "can" => format!("driver = '7tcrsm'\naddress = {}", 0xC0 + number),
        "rtu" => format!("driver = '7tcrsm'\naddress = {number}"),
        "yz" => format!("driver = 'yz-aim'\naddress = {number}\nacceleration = 100"),
        "yzv" => format!("driver = 'yz-aim'\naddress = {number}\nacceleration = 100\nvendor_codes = true"),
        "ffaa" if more.contains("_input") => format!("driver = 'ffaa-6axis'\nmotor = {number}"),
        "ffaa" => format!(
            "driver = 'ffaa-6axis'\nmotor = {number}\nhome_input = {number}\nlimit_positive_input = {}\nlimit_negative_input = 13",
            6 + number
        ),
        "szzc" => format!("driver = 'szzc'\naddress = {}\nmotor = {}", (number + 1) / 2, 2 - number % 2),
        _ => panic!("no kind {kind}"),
    };
    format!(
        "[axis.{name}]\nunit_id = UNIT\nbus = '{kind}'\ntravel_per_rev = 1\nvelocity = 5\n{keys}\n{more}\n"
    )
}

/// Puts a servo's hard stop below its home position, where the other drives have their switch.
pub const HOMES_NEGATIVE: &str = "home_direction = 'negative'";

/// With a stall time of 0, its last digit, a servo raises no alarm.
pub const NO_STALL_ALARM: &str = "parameters = { max_output = 600 }";

/// A bus on which a drive can restart and not count as offline.
pub fn patient_bus(path: &str) -> String {
    bus_with_timeout(path, 500)
}

pub fn bus_with_timeout(path: &str, timeout_ms: u32) -> String {
    format!(
        "[bus.{path}]\nport = '{}/dev/{path}'\ntimeout_ms = {timeout_ms}\n",
        if path == "can" { "slcan:" } else { "" }
    )
}

/// So many axes of one kind, on one bus.
pub fn several(kind: &str, count: usize, more: &str) -> (Vec<String>, String) {
    let names: Vec<_> = (1..=count).map(|number| format!("{kind}{number}")).collect();
    let tables = names.iter().map(|name| axis(name, more)).collect();
    (names, tables)
}

/// Adds the buses that the axes name, and numbers the units in order.
pub fn plant(tables: &str) -> String {
    let mut text = tables.to_owned();
    for bus in PATHS
        .iter()
        .filter(|bus| tables.contains(&format!("bus = '{bus}'")) && !tables.contains(&format!("[bus.{bus}]")))
    {
        text += &format!("[bus.{bus}]\nport = '{}/dev/{bus}'\n", if *bus == "can" { "slcan:" } else { "" });
    }
    (1..=tables.matches("UNIT").count()).fold(text, |text, unit| text.replacen("UNIT", &unit.to_string(), 1))
}

pub fn at(position: f64) -> Setpoints {
    Setpoints { position, ..Setpoints::default() }
}

pub fn speed(velocity: f64) -> Setpoints {
    Setpoints { velocity, ..Setpoints::default() }
}

pub async fn pass(milliseconds: u64) {
    sleep(Duration::from_millis(milliseconds)).await;
}

pub async fn ended(ticket: &Ticket) -> Outcome {
    timeout(LONGEST_WAIT, ticket.ended()).await.unwrap_or_else(|_| panic!("{} stays busy", ticket.what()))
}

async fn extremes(read: impl Fn() -> f64, work: impl Future) -> (f64, f64) {
    let mut seen = (f64::MAX, f64::MIN);
    let watch = async {
        loop {
            let value = read();
            seen = (seen.0.min(value), seen.1.max(value));
            pass(1).await;
        }
    };
    tokio::select! {
        biased;
        () = watch => {}
        _ = work => {}
    }
    seen
}

pub struct Rig {
    /// `references.toml`.
    pub disk: Disk,
    /// `presets.toml`.
    pub taught: Disk,
    /// `retained.toml`.
    pub retained: Disk,
    /// `gateway.toml`, and the way to have it read again.
    file: Arc<Mutex<(String, Reloader)>>,
    pub gateway: Arc<Gateway>,
    pub simulator: Simulator,
    /// The axis that the short words mean.
    pub name: String,
    /// They end with the rig, so that a test may build many.
    buses: Arc<Mutex<JoinSet<()>>>,
    frozen_until: Arc<Mutex<Instant>>,
    /// By bus: until when `open` of its port blocks.
    open_blocked_until: Arc<Mutex<BTreeMap<usize, Instant>>>,
}

async fn unless_frozen(task: impl Future<Output = ()>, frozen_until: Arc<Mutex<Instant>>) {
    let mut task = pin!(task);
    let frozen = || Some(*frozen_until.lock()).filter(|until| now() < *until);
    while let Some(until) = poll_fn(|context| match frozen() {
        None => task.as_mut().poll(context).map(|()| None),
        until => Poll::Ready(until),
    })
    .await
    {
        sleep_until(until.into()).await;
    }
}

impl Rig {
    /// With nothing running yet.
    pub fn built(tables: &str, quirks: &[Quirk]) -> Self {
        let config = Config::parse(Path::new("rig.toml"), plant(tables).as_bytes(), Vec::new())
            .unwrap_or_else(|mistakes| panic!("{mistakes}"));
        Self {
            name: config.axes[0].settings.name.clone(),
            simulator: config.simulator(quirks, now()),
            gateway: Gateway::new(config, true),
            disk: Disk::default(),
            taught: Disk::default(),
            retained: Disk::default(),
            file: Arc::new(Mutex::new((String::new(), Reloader::new().0))),
            buses: Arc::default(),
            frozen_until: Arc::new(Mutex::new(now())),
            open_blocked_until: Arc::default(),
        }
    }

    pub fn start(&self) {
        let (rig, tasks) =
            (Self { buses: Arc::default(), ..self.on(&self.name) }, Arc::downgrade(&self.buses));
        let gateway = async move {
            let presets = Keeper::load(&rig.gateway, rig.taught.clone()).await;
            let files = StateFiles::load(&rig.gateway, rig.disk.clone(), rig.retained.clone()).await;
            rig.gateway.update(Plant::enable_safe_outputs);
            for (bus, tasks) in
                (0..rig.gateway.config.buses.len()).zip(std::iter::from_fn(|| tasks.upgrade()))
            {
                let task = bus_task::run(rig.gateway.clone(), bus, Arc::new(rig.make_opener(bus)));
                tasks.lock().spawn(unless_frozen(task, rig.frozen_until.clone()));
            }
            let references = files.keep(std::future::pending::<()>());
            let (reloader, requests) = Reloader::new();
            rig.file.lock().1 = reloader;
            let read = || Config::parse(Path::new("rig.toml"), rig.file.lock().0.as_bytes(), Vec::new());
            tokio::join!(references, reload::serve(&rig.gateway, presets, requests, read));
        };
        self.buses.lock().spawn(unless_frozen(gateway, self.frozen_until.clone()));
        let gateway = self.gateway.clone();
        // `CLIENT` stays alive, as a waiting command line does.
        self.buses.lock().spawn(async move {
            loop {
                pass(500).await;
                gateway.renew_leases(&CLIENT);
            }
        });
    }

    fn make_opener(&self, bus: usize) -> PortOpener {
        let (open, blocked_until) = (Arc::new(self.simulator.opener(bus)), self.open_blocked_until.clone());
        Box::new(move || {
            let (open, until) = (open.clone(), blocked_until.lock().get(&bus).copied());
            Box::pin(async move {
                if let Some(until) = until.filter(|until| now() < *until) {
                    sleep_until(until.into()).await;
                }
                open().await
            })
        })
    }

    /// As an adapter that does not answer its driver: no `open` of its port returns before `until`.
    pub fn block_open(&self, until: Instant) {
        self.open_blocked_until.lock().insert(self.gateway.config.axes[self.index()].bus, until);
    }

    pub async fn reload(&self, tables: &str) -> Reloaded {
        self.file.lock().0 = plant(tables);
        let reloader = self.file.lock().1.clone();
        reloader.reload(CLIENT).await.unwrap()
    }

    /// As SIGSTOP does, while the drives go on.
    pub fn freeze(&self, milliseconds: u64) {
        *self.frozen_until.lock() = now() + Duration::from_millis(milliseconds);
    }

    /// As SIGKILL does. The rig that it returns has a new gateway, not yet started.
    pub fn kill(&self) -> Self {
        self.buses.lock().abort_all();
        let gateway = Gateway::new(self.gateway.latest_config(), true);
        Self { gateway, buses: Arc::default(), ..self.on(&self.name) }
    }

    pub fn has_crashed(&self) -> bool {
        self.buses.lock().try_join_next().is_some()
    }

    pub async fn online(tables: &str, quirks: &[Quirk]) -> Self {
        let rig = Self::built(tables, quirks);
        rig.start();
        rig.until("all axes are online", || {
            rig.gateway.read().count(Flag::Online) == rig.gateway.config.axes.len()
        })
        .await;
        rig.wait_for_safe_outputs().await;
        rig
    }

    pub async fn wait_for_safe_outputs(&self) {
        let is_pending = |axis| self.gateway.read().has_pending_safe_outputs(axis);
        self.until("the outputs are safe", || !(0..self.gateway.config.axes.len()).any(is_pending)).await;
    }

    /// Enabled, and at position 0 where the shafts stand.
    pub async fn ready(tables: &str, quirks: &[Quirk]) -> Self {
        let rig = Self::online(tables, quirks).await;
        for axis in &rig.gateway.config.axes {
            let axis = rig.on(&axis.settings.name);
            axis.run(CommandCode::Enable, at(0.0)).await;
            axis.run(CommandCode::SetPosition, at(0.0)).await;
        }
        rig.frames();
        rig
    }

    /// As [`Self::ready`], with not even the limit switch to which an SZZC homes.
    pub async fn free(tables: &str) -> Self {
        let rig = Self::ready(tables, &[]).await;
        rig.gateway
            .config
            .axes
            .iter()
            .for_each(|axis| drop(rig.on(&axis.settings.name).sim("switch reverse")));
        rig
    }

    pub async fn one(name: &str) -> Self {
        Self::ready(&axis(name, ""), &[]).await
    }

    pub fn on(&self, name: &str) -> Self {
        Self {
            gateway: self.gateway.clone(),
            simulator: self.simulator.clone(),
            disk: self.disk.clone(),
            taught: self.taught.clone(),
            retained: self.retained.clone(),
            file: self.file.clone(),
            name: name.to_owned(),
            buses: self.buses.clone(),
            frozen_until: self.frozen_until.clone(),
            open_blocked_until: self.open_blocked_until.clone(),
        }
    }

    pub fn target(&self) -> Target {
        Target::named(&self.gateway.config, &self.name).unwrap()
    }

    pub fn index(&self) -> usize {
        self.gateway.config.axis_named(&self.name).unwrap()
    }

    pub fn send_all(&self, code: CommandCode, setpoints: &[Setpoints]) -> Vec<Ticket> {
        self.gateway.update(|plant| plant.command(self.target(), &CLIENT, code, setpoints))
    }

    pub fn send(&self, code: CommandCode, setpoints: Setpoints) -> Ticket {
        self.send_all(code, &[setpoints]).remove(0)
    }

    pub async fn run(&self, code: CommandCode, setpoints: Setpoints) {
        assert_eq!(ended(&self.send(code, setpoints)).await, Outcome::Done, "{code} on {}", self.name);
    }

    pub async fn order(&self, code: CommandCode) {
        self.run(code, Setpoints::default()).await;
    }

    /// Returns once the shaft has reached the speed.
    pub async fn spin(&self, velocity: f64) -> Ticket {
        let ticket = self.send(CommandCode::MoveVelocity, speed(velocity));
        self.until("it runs at speed", || (self.turns_per_second() - velocity).abs() < 0.02).await;
        pass(150).await;
        ticket
    }

    pub async fn fails(&self, code: CommandCode, setpoints: Setpoints, error: CommandError) {
        let outcome = ended(&self.send(code, setpoints)).await;
        assert_eq!(outcome.error(), Some(error), "{code} {setpoints:?} on {}: {outcome}", self.name);
    }

    pub async fn set_parameter(&self, index: u8, value: i64) -> Outcome {
        ended(
            &self.gateway.update(|plant| plant.write_parameters(self.index(), &CLIENT, &[(index, value)]))[0],
        )
        .await
    }

    pub fn status(&self) -> Status {
        self.gateway.read().status(self.target(), now()).unwrap()
    }

    pub fn has(&self, flag: Flag) -> bool {
        self.status().has(flag)
    }

    /// A line of the simulator's console.
    pub fn sim(&self, line: &str) -> Value {
        self.simulator.console(&format!("{} {line}", self.name), now()).unwrap()
    }

    pub fn shaft(&self) -> crate::sim::Shaft {
        self.simulator.with_wire(self.index(), |wire, _| wire.advance(now()));
        self.simulator.with_shaft(self.index(), |shaft| shaft.clone()).unwrap()
    }

    pub fn turns(&self) -> f64 {
        self.shaft().turns
    }

    pub fn turns_per_second(&self) -> f64 {
        self.shaft().turns_per_second
    }

    #[track_caller]
    pub fn assert_rests_at(&self, turns: f64) {
        let shaft = self.shaft();
        assert!(
            (shaft.turns - turns).abs() <= NEAR && shaft.turns_per_second == 0.0,
            "{} should rest at {turns}: {shaft:?}",
            self.name
        );
    }

    /// The requests on its bus since the last call, in hex.
    pub fn frames(&self) -> Vec<String> {
        self.sim("frames")
            .as_array()
            .unwrap()
            .iter()
            .map(|frame| frame["hex"].as_str().unwrap().to_owned())
            .collect()
    }

    /// Those of [`Self::frames`] that are no polls, in words.
    pub fn orders(&self) -> Vec<String> {
        let axis = &self.gateway.config.axes[self.index()];
        let words = self
            .frames()
            .into_iter()
            .map(|frame| axis.explain(&crate::support::unhex(&frame).unwrap(), crate::bus::Sender::Master));
        words
            .map(|words| words.split_once(": ").map_or(words.clone(), |(_, order)| order.to_owned()))
            .filter(|order| !order.starts_with("read"))
            .collect()
    }

    pub async fn until(&self, what: &str, holds: impl Fn() -> bool) {
        let waiting = async {
            while !holds() {
                pass(2).await;
            }
        };
        timeout(LONGEST_WAIT, waiting)
            .await
            .unwrap_or_else(|_| panic!("{}: never saw that {what}: {:?}", self.name, self.status()));
    }

    /// The lowest and the highest speed of the shaft while `work` goes on.
    pub async fn speeds_during(&self, work: impl Future) -> (f64, f64) {
        extremes(|| self.turns_per_second(), work).await
    }

    /// With no fault, so the supervisor has had no part in it.
    #[track_caller]
    pub fn assert_sound(&self) {
        assert_eq!(self.status().counters.faults, 0, "{}: {:?}", self.name, self.status());
    }

    /// The lowest and the highest place of the shaft while `work` goes on.
    pub async fn places_during(&self, work: impl Future) -> (f64, f64) {
        extremes(|| self.turns(), work).await
    }

    /// What the drive holds.
    pub fn drive(&self) -> Value {
        self.sim("show")["drive"].clone()
    }

    /// A frame of another master.
    pub fn whisper(&self, frame: &[u8]) {
        self.simulator.with_wire(self.index(), |wire, _| wire.whisper(frame, now()));
    }

    /// Kills the gateway, and returns the next once it has met the drive.
    pub async fn restarted(&self, meanwhile: impl AsyncFnOnce(&Self)) -> Self {
        let next = self.kill();
        meanwhile(&next).await;
        next.start();
        next.until("it is online", || next.has(Flag::Online)).await;
        next
    }

    /// `Homed` and `PositionValid`.
    pub fn trust(&self) -> (bool, bool) {
        (self.has(Flag::Homed), self.has(Flag::PositionValid))
    }

    /// Returns when the next request on its bus has reached no drive.
    pub async fn misses_a_request(&self) {
        let unheard = || self.simulator.with_wire(self.index(), |wire, _| wire.unheard);
        let before = unheard();
        self.until("a request goes unheard", || unheard() > before).await;
    }

    pub async fn dip(&self) {
        self.sim("power off");
        pass(20).await;
        self.sim("power on");
    }

    pub async fn power_cycle(&self) {
        self.sim("power off");
        self.until("it is offline", || !self.has(Flag::Online)).await;
        self.sim("power on");
        self.until("it is back", || self.has(Flag::Online)).await;
    }
}
