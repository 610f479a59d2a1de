//! Who is connected.

use std::{
    sync::{
        Arc, Weak,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Instant,
};

use parking_lot::Mutex;

use crate::support::now;

/// The servers bound their connections, and with that this list.
#[derive(Debug, Default)]
pub struct ClientList(Mutex<Vec<Weak<ClientActivity>>>);

/// A client is listed for as long as its handle is held.
#[derive(Clone, Debug)]
pub struct ClientHandle(Arc<ClientActivity>);

#[derive(Debug)]
struct ClientActivity {
    protocol: &'static str,
    who: String,
    since: Instant,
    requests: AtomicU64,
    /// After `since`.
    last_request_us: AtomicU64,
}

#[derive(Clone, Debug, serde::Serialize)]
pub struct ClientInfo {
    pub protocol: &'static str,
    pub who: String,
    pub requests: u64,
    pub connected_seconds: u64,
    pub idle_seconds: u64,
}

impl ClientList {
    pub fn register(&self, protocol: &'static str, who: String) -> ClientHandle {
        let activity = Arc::new(ClientActivity {
            protocol,
            who,
            since: now(),
            requests: 0.into(),
            last_request_us: 0.into(),
        });
        let mut list = self.0.lock();
        list.retain(|each| each.strong_count() > 0);
        list.push(Arc::downgrade(&activity));
        ClientHandle(activity)
    }

    pub fn list(&self) -> Vec<ClientInfo> {
        let info = |client: ClientHandle| ClientInfo {
            protocol: client.0.protocol,
            who: client.0.who.clone(),
            requests: client.0.requests.load(Relaxed),
            connected_seconds: now().saturating_duration_since(client.0.since).as_secs(),
            idle_seconds: now().saturating_duration_since(client.last_activity().at).as_secs(),
        };
        self.0.lock().iter().filter_map(Weak::upgrade).map(ClientHandle).map(info).collect()
    }
}

impl ClientHandle {
    /// Counts a request.
    pub fn touch(&self) {
        self.0.requests.fetch_add(1, Relaxed);
        self.0
            .last_request_us
            .store(now().saturating_duration_since(self.0.since).as_micros() as u64, Relaxed);
    }

    pub fn last_activity(&self) -> LastActivity {
        let since_connecting = std::time::Duration::from_micros(self.0.last_request_us.load(Relaxed));
        LastActivity { has_asked: self.0.requests.load(Relaxed) > 0, at: self.0.since + since_connecting }
    }
}

/// The idlest is the least.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct LastActivity {
    pub has_asked: bool,
    /// Its last request, or else when it connected.
    pub at: Instant,
}
