//! Giving a running gateway the file as it is now, whole or not at all.
//!
//! It is done between two writes of the taught positions, on their thread: a preset's new position overrules
//! a taught one, and both must change at once.

mod changes;

use std::{sync::Arc, thread};

use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot};

use crate::{
    axis::Client,
    config::Config,
    document::Mistakes,
    plant::{Gateway, LogEvent},
    presets::{self, Keeper, PresetStore},
    support::runtime,
};

/// Reloads that may wait for their turn.
const MAX_WAITING: usize = 8;

/// With any but the first, nothing has changed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reloaded {
    Taken {
        changes: Vec<String>,
        warnings: Vec<String>,
    },
    Mistakes(String),
    NeedsRestart(Vec<String>),
    /// These axes have changes, and are not at rest.
    Moving(Vec<String>),
}

pub struct Request {
    client: Client,
    reply: oneshot::Sender<Reloaded>,
}

#[derive(Clone)]
pub struct Reloader(mpsc::Sender<Request>);

impl Reloader {
    pub fn new() -> (Self, mpsc::Receiver<Request>) {
        let (sender, requests) = mpsc::channel(MAX_WAITING);
        (Self(sender), requests)
    }

    /// On a thread of its own, so that nothing else waits for the disk. Comes before the servers start.
    pub fn start(gateway: &Arc<Gateway>) -> Result<Self, String> {
        let (gateway, runtime, (reloader, requests)) = (gateway.clone(), runtime()?, Self::new());
        let store = presets::File::of(&gateway.config, gateway.simulated);
        let keeper = runtime.block_on(Keeper::load(&gateway, store));
        let work =
            async move { serve(&gateway, keeper, requests, || Config::load(&gateway.config.path)).await };
        let thread = thread::Builder::new().name("presets".into());
        thread.spawn(move || runtime.block_on(work)).map_err(|error| format!("cannot start: {error}"))?;
        Ok(reloader)
    }

    /// If it is dropped before its turn, nothing is done.
    pub async fn reload(&self, client: Client) -> Option<Reloaded> {
        let (reply, outcome) = oneshot::channel();
        self.0.send(Request { client, reply }).await.ok()?;
        outcome.await.ok()
    }
}

/// Writes what is taught, and reloads, for good.
pub async fn serve(
    gateway: &Gateway,
    mut keeper: Keeper<impl PresetStore>,
    mut requests: mpsc::Receiver<Request>,
    read: impl Fn() -> Result<Arc<Config>, Mistakes>,
) {
    loop {
        keeper.write_teachings(gateway).await;
        tokio::select! {
            biased;
            Some(Request { client, reply }) = requests.recv() => {
                if !reply.is_closed() {
                    let outcome = match read() {
                        Ok(config) => reload(gateway, &mut keeper, &config, client).await,
                        Err(mistakes) => Reloaded::Mistakes(mistakes.to_string()),
                    };
                    let _ = reply.send(outcome);
                }
            }
            () = gateway.teaching_due() => {}
        }
    }
}

async fn reload(
    gateway: &Gateway,
    keeper: &mut Keeper<impl PresetStore>,
    new: &Config,
    client: Client,
) -> Reloaded {
    let old = gateway.latest_config();
    let changes = match changes::between(&old, new) {
        Ok(changes) => changes,
        Err(too_deep) => return Reloaded::NeedsRestart(too_deep),
    };
    // The buses have what the command line has said of them.
    let mut config = Config { buses: old.buses.clone(), ..new.clone() };
    for axis in (0..config.axes.len()).filter(|axis| !changes.axes.contains(axis)) {
        config.axes[axis] = old.axes[axis].clone();
    }
    let config = Arc::new(config);
    let revision = keeper.revise(&config, changes.axes.iter().copied());
    if let Err(moving) = gateway.reconfigure(&config, &revision.taught) {
        return Reloaded::Moving(
            moving.into_iter().map(|axis| old.axes[axis].settings.name.clone()).collect(),
        );
    }
    if !changes.told.is_empty() {
        gateway.record(LogEvent::Reloaded { client, changes: changes.told.clone() });
    }
    let mut warnings: Vec<_> = changes.axes.iter().filter_map(|axis| config.axes[*axis].warning()).collect();
    warnings.extend(keeper.adopt(gateway, revision).await);
    Reloaded::Taken { changes: changes.told, warnings }
}
