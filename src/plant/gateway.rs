//! The handle that every task shares: the plant's lock, and who must hear of a change.

use std::{
    collections::BTreeSet,
    fmt::{Debug, Display},
    mem,
    ops::Deref,
    sync::{
        Arc, OnceLock, Weak,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant, SystemTime},
};

use parking_lot::Mutex;
use tokio::sync::{Notify, broadcast, watch};

use super::{ClientList, Entry, LogEvent, Plant, stall::ServersHeartbeat};
use crate::{
    axis::{Axis, Client, Event, Flag, TaughtPresets},
    config::Config,
    support::now,
};

/// Entries that a reader of the journal may fall behind before it misses some.
const JOURNAL_LENGTH: usize = 4096;
/// Entries that may wait for a bus to publish them. Far below [`JOURNAL_LENGTH`], which takes them at once.
const MAX_UNPUBLISHED: usize = 64;
/// So many different refusals of one access, such as to connect or to write, are recorded in so long a time.
const MAX_DENIALS: usize = 32;
const DENIALS_COUNT_FOR: Duration = Duration::from_secs(10);

/// What a client was refused. Each has its own share of the log, so that a flood of one hides no other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Connect,
    /// It has broken its protocol or a limit.
    GoOn,
    LogIn,
    Read,
    Write,
}

#[derive(Debug)]
struct Denial {
    access: Access,
    who: String,
    what: String,
    at: Instant,
}

/// Sees every change of an axis, on the thread that made it, so that no other has to wake for it.
/// The plant is held meanwhile: it must be quick, and must not call the gateway.
pub trait Observer: Debug + Send + Sync {
    fn observe(&self, index: usize, axis: &Axis, events: &[Event]);
}

#[derive(Debug)]
pub struct Gateway {
    /// As at the start. What a reload can change is right only in [`Self::latest_config`], and in each axis.
    pub config: Arc<Config>,
    latest_config: watch::Sender<Arc<Config>>,
    pub simulated: bool,
    pub clients: ClientList,
    observer: OnceLock<Arc<dyn Observer>>,
    plant: Mutex<Plant>,
    /// Lets a request skip the plant's lock while there is no lease to renew.
    has_motion_lease: AtomicBool,
    pub(super) servers_heartbeat: Mutex<Weak<ServersHeartbeat>>,
    bus_wakers: Vec<Notify>,
    bus_turns: Vec<AtomicU64>,
    changed: Mutex<BTreeSet<usize>>,
    change: Notify,
    record_due: Notify,
    teaching_due: Notify,
    denials: Mutex<Vec<Denial>>,
    unpublished: Mutex<Vec<Entry>>,
    journal: broadcast::Sender<Entry>,
}

impl Gateway {
    pub fn new(config: Arc<Config>, simulated: bool) -> Arc<Self> {
        Arc::new(Self {
            plant: Mutex::new(Plant::new(config.clone(), simulated)),
            has_motion_lease: AtomicBool::new(false),
            servers_heartbeat: Mutex::default(),
            bus_wakers: config.buses.iter().map(|_| Notify::new()).collect(),
            bus_turns: config.buses.iter().map(|_| AtomicU64::new(0)).collect(),
            latest_config: watch::Sender::new(config.clone()),
            config,
            simulated,
            clients: ClientList::default(),
            observer: OnceLock::new(),
            changed: Mutex::default(),
            change: Notify::new(),
            record_due: Notify::new(),
            teaching_due: Notify::new(),
            denials: Mutex::default(),
            unpublished: Mutex::default(),
            journal: broadcast::Sender::new(JOURNAL_LENGTH),
        })
    }

    pub fn latest_config(&self) -> Arc<Config> {
        self.latest_config.borrow().clone()
    }

    pub fn reloads(&self) -> watch::Receiver<Arc<Config>> {
        self.latest_config.subscribe()
    }

    /// Whole, or not at all if one of the `changed` axes does not rest. It then returns those.
    pub fn reconfigure(
        &self,
        config: &Arc<Config>,
        changed: &[(usize, TaughtPresets)],
    ) -> Result<(), Vec<usize>> {
        // Under the lock, so that whoever sees the one change sees the other.
        self.update(|plant| {
            plant.reconfigure(config, changed).map(|()| drop(self.latest_config.send_replace(config.clone())))
        })
    }

    pub fn read(&self) -> impl Deref<Target = Plant> {
        self.plant.lock()
    }

    /// Installs the observer, and shows it the axes as they are: the buses start before the servers.
    pub fn set_observer(&self, observer: Arc<dyn Observer>) {
        let plant = self.plant.lock();
        for (index, axis) in plant.axes.iter().enumerate() {
            let event = if axis.flag(Flag::Online) {
                Some(Event::Online)
            } else {
                axis.was_lost().then_some(Event::Offline)
            };
            if event.is_some() {
                observer.observe(index, axis, event.as_slice());
            }
        }
        self.observer.get_or_init(|| observer);
    }

    /// Comes before each request of `client`, of any kind.
    pub fn renew_leases(&self, client: &Client) {
        if self.has_motion_lease.load(Relaxed) {
            self.plant.lock().renew_motion_leases(client, now());
        }
    }

    pub fn update<T>(&self, update: impl FnOnce(&mut Plant) -> T) -> T {
        self.update_as(None, update)
    }

    /// As [`Self::update`], for a bus, which need not wake itself and must call [`Self::publish`].
    pub fn update_for_bus<T>(&self, bus: usize, update: impl FnOnce(&mut Plant) -> T) -> T {
        self.update_as(Some(bus), update)
    }

    fn update_as<T>(&self, own_bus: Option<usize>, update: impl FnOnce(&mut Plant) -> T) -> T {
        let mut plant = self.plant.lock();
        plant.notice_stall(now());
        let result = update(&mut plant);
        match own_bus {
            Some(bus) => drop(self.bus_turns[bus].fetch_add(1, Relaxed)),
            None => plant.follow_groups(),
        }
        let touched = mem::take(&mut plant.touched);
        let mut to_wake = mem::take(&mut plant.buses_to_wake);
        let mut log_events = mem::take(&mut plant.log_events);
        for &axis in &touched {
            to_wake.extend(plant.axes[axis].has_instructions().then_some(self.config.axes[axis].bus));
            let events = plant.axes[axis].take_events();
            if let Some(observer) = self.observer.get() {
                observer.observe(axis, &plant.axes[axis], &events);
            }
            log_events.extend(events.into_iter().map(|event| LogEvent::Axis { axis, event }));
        }
        self.has_motion_lease.store(plant.leases.has_motion_lease(), Relaxed);
        if plant.retained.has_changes || touched.iter().any(|axis| plant.axes[*axis].needs_record_written()) {
            self.record_due.notify_one();
        }
        if touched.iter().any(|axis| !plant.axes[*axis].teachings().is_empty()) {
            self.teaching_due.notify_one();
        }
        let left_to_a_bus = own_bus.is_some() || !to_wake.is_empty();
        to_wake.into_iter().for_each(|bus| self.bus_wakers[bus].notify_one());
        // Still under the lock, so that the journal has things in the order in which they happened.
        let waiting = self.enter(log_events);
        drop(plant);
        self.changed.lock().extend(touched);
        if !left_to_a_bus || waiting > MAX_UNPUBLISHED {
            self.publish();
        }
        result
    }

    /// Wakes the readers of the journal and of changes. That takes time, so a bus sends its frame first.
    pub fn publish(&self) {
        self.unpublished.lock().drain(..).for_each(|entry| drop(self.journal.send(entry)));
        if !self.changed.lock().is_empty() {
            self.change.notify_one();
        }
    }

    pub fn record(&self, event: LogEvent) {
        self.enter([event]);
        self.publish();
    }

    /// Returns how many entries are unpublished.
    fn enter(&self, log_events: impl IntoIterator<Item = LogEvent>) -> usize {
        let mut entries = self.unpublished.lock();
        entries.extend(log_events.into_iter().map(|event| Entry { time: SystemTime::now(), event }));
        entries.len()
    }

    /// Records that a client may not do something, at a rate that no client can raise. False if left out.
    pub fn deny(
        &self,
        access: Access,
        who: &dyn Display,
        what: &str,
        remedy: impl FnOnce() -> String,
    ) -> bool {
        let (who, now) = (who.to_string(), now());
        let mut recent = self.denials.lock();
        recent.retain(|denial| now < denial.at + DENIALS_COUNT_FOR);
        let alike = recent.iter().filter(|denial| denial.access == access).count();
        let is_news =
            alike < MAX_DENIALS && !recent.iter().any(|denial| denial.who == who && denial.what == what);
        if is_news {
            recent.push(Denial { access, who: who.clone(), what: what.to_owned(), at: now });
            let last =
                if alike + 1 == MAX_DENIALS { "; more such refusals are left out for now" } else { "" };
            self.record(LogEvent::Denied { who, what: what.to_owned(), remedy: remedy() + last });
        }
        is_news
    }

    pub fn journal(&self) -> broadcast::Receiver<Entry> {
        self.journal.subscribe()
    }

    /// How often each bus has served its axes. It takes no lock, so it can be read of a hung gateway.
    pub fn bus_turns(&self) -> Vec<u64> {
        self.bus_turns.iter().map(|turns| turns.load(Relaxed)).collect()
    }

    pub async fn bus_woken(&self, bus: usize) {
        self.bus_wakers[bus].notified().await;
    }

    /// Returns when a record cannot wait for its turn. For one listener.
    pub async fn record_due(&self) {
        self.record_due.notified().await;
    }

    /// Returns when a preset may have been taught. For one listener.
    pub async fn teaching_due(&self) {
        self.teaching_due.notified().await;
    }

    /// Returns when there may be changes to take. For one listener.
    pub async fn changed(&self) {
        self.change.notified().await;
    }

    /// The axes that may have changed since the last call.
    pub fn take_changes(&self) -> BTreeSet<usize> {
        mem::take(&mut self.changed.lock())
    }
}
