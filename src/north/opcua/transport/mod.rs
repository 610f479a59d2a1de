//! From TCP to requests and back: accepting connections, and the tasks that drive the server.

pub mod chunks;
mod connection;
mod conversation;
mod opening;

use std::{
    cmp::Reverse,
    collections::HashMap,
    net::IpAddr,
    sync::Arc,
    time::{Duration, Instant},
};

pub use connection::{Stream, converse};
use conversation::TransitAllowance;
pub use conversation::{ChannelId, RequestId};
use futures_util::FutureExt;
use opcua_types::StatusCode;
pub use opening::{POLICIES, Security};
use parking_lot::Mutex;
use socket2::{SockRef, TcpKeepalive};
use tokio::{
    io::Interest,
    net::{TcpListener, TcpStream},
    task::{self, AbortHandle, JoinSet},
    time::{sleep, sleep_until},
};

use super::{
    Refusal,
    clock::Clock,
    limits::{self, Quota},
    pki::{Identity, Store},
    server::{LoginStage, Server},
};
use crate::{plant::Gateway, support::now};

const KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(30)).with_interval(Duration::from_secs(10));

/// What all connections have in common.
pub struct ServerShared {
    /// Locked before the plant, never after it.
    pub server: Mutex<Server>,
    gateway: Arc<Gateway>,
    clock: Clock,
    identity: Arc<Identity>,
    store: Store,
    transit: Quota,
    transit_before_login: Quota,
    handshakes: Arc<tokio::sync::Mutex<()>>,
    renewals: Arc<tokio::sync::Mutex<()>>,
}

impl ServerShared {
    pub fn new(server: Server, store: Store) -> Arc<Self> {
        Arc::new(Self {
            gateway: server.gateway.clone(),
            clock: server.clock.clone(),
            identity: server.endpoints.identity.clone(),
            server: Mutex::new(server),
            store,
            transit: Quota::new(limits::BYTES_IN_TRANSIT),
            transit_before_login: Quota::new(limits::BYTES_IN_TRANSIT_BEFORE_LOGIN),
            handshakes: Arc::default(),
            renewals: Arc::default(),
        })
    }

    fn allowance(&self, channel: ChannelId) -> TransitAllowance {
        if self.server.lock().standing(channel) < LoginStage::Anonymous {
            TransitAllowance {
                longest_request: limits::REQUEST_BYTES_BEFORE_LOGIN,
                transit: self.transit_before_login.clone(),
            }
        } else {
            TransitAllowance { longest_request: limits::REQUEST_BYTES, transit: self.transit.clone() }
        }
    }

    /// Lets the server see time pass and the plant change. With no session and no subscription it sleeps.
    pub async fn keep_time(&self) {
        let (waker, mut reloads) = (self.server.lock().waker.clone(), self.gateway.reloads());
        loop {
            let (due, is_watching) = {
                let mut server = self.server.lock();
                (server.advance(), !server.subscriptions.is_empty())
            };
            tokio::select! {
                biased;
                () = waker.notified() => {}
                _ = reloads.changed() => {}
                () = self.gateway.changed(), if is_watching => {}
                () = sleep_until(due.unwrap_or_else(now).into()), if due.is_some() => {}
            }
            task::yield_now().await;
        }
    }

    pub async fn daily_warnings(&self) {
        self.store.warn_daily(&self.gateway).await;
    }
}

impl Stream for TcpStream {
    fn has_hung_up(&self) -> bool {
        matches!(self.ready(Interest::READABLE).now_or_never(), Some(Ok(ready)) if ready.is_read_closed())
    }
}

struct OpenConnection {
    task: AbortHandle,
    channel: ChannelId,
    peer: IpAddr,
    since: Instant,
}

pub async fn accept(shared: &Arc<ServerShared>, listener: TcpListener, most: usize) {
    let (mut tasks, mut open) = (JoinSet::new(), HashMap::<task::Id, OpenConnection>::new());
    // No id of the last run is to come again at once (OPC 10000-6, 6.7.2.2).
    let mut channel = fastrand::u32(..);
    loop {
        let accepted = tokio::select! {
            biased;
            Some(ended) = tasks.join_next_with_id() => {
                open.remove(&ended.map_or_else(|error| error.id(), |(id, ())| id));
                continue;
            }
            accepted = listener.accept() => accepted,
        };
        let Ok((stream, peer)) = accepted else {
            sleep(Duration::from_millis(20)).await;
            continue;
        };
        let peer = peer.ip().to_canonical();
        if make_room(shared, &mut open, most) {
            let _ = SockRef::from(&stream).set_tcp_keepalive(&KEEPALIVE);
            channel = channel.wrapping_add(1).max(1);
            let task = tasks.spawn(converse(shared.clone(), stream, peer, channel));
            open.insert(task.id(), OpenConnection { task, channel, peer, since: shared.clock.now().instant });
        } else {
            let refusal =
                Refusal::new(StatusCode::BadTcpServerTooBusy, format!("{most} users are connected"));
            refusal.log(&shared.gateway, peer);
            let _ = SockRef::from(&stream).send(&conversation::error_message(refusal.status));
        }
        // Lets an evicted connection close before the next is accepted.
        task::yield_now().await;
    }
}

/// Drops one with no login or, while those are few, an anonymous one, from the address with most such.
/// False if all are users'.
fn make_room(shared: &ServerShared, open: &mut HashMap<task::Id, OpenConnection>, most: usize) -> bool {
    if open.len() < most.min(limits::CONNECTIONS_BEFORE_LOGIN) {
        return true;
    }
    let standings: Vec<_> = {
        let server = shared.server.lock();
        open.values().map(|each| (server.standing(each.channel), each)).collect()
    };
    let before_login = standings.iter().filter(|(standing, _)| *standing < LoginStage::Anonymous).count();
    if open.len() < most && before_login < limits::CONNECTIONS_BEFORE_LOGIN {
        return true;
    }
    let has_anonymous = standings.iter().any(|(standing, _)| *standing == LoginStage::Anonymous);
    let anonymous_go = has_anonymous && before_login < (most / limits::SHARE_FOR_LOGINS).max(1);
    let may_go = |standing| {
        if anonymous_go { standing == LoginStage::Anonymous } else { standing < LoginStage::Anonymous }
    };
    let candidates = || standings.iter().filter(|(standing, _)| may_go(*standing));
    let mut counts = HashMap::<IpAddr, usize>::new();
    candidates().for_each(|(_, each)| *counts.entry(each.peer).or_default() += 1);
    let victim =
        candidates().min_by_key(|(standing, each)| (Reverse(counts[&each.peer]), *standing, each.since));
    let Some(victim) = victim.map(|(_, each)| each.task.id()).and_then(|id| open.remove(&id)) else {
        return false;
    };
    victim.task.abort();
    Refusal::new(
        StatusCode::BadTcpServerTooBusy,
        "there are too many connections, and it has not logged in as a user",
    )
    .log(&shared.gateway, victim.peer);
    true
}
