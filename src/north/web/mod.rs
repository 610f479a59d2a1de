//! The commissioning page, `/metrics` and `/healthz`.

mod describe;
mod guard;
mod live;
mod metrics;
mod routes;

use std::{
    collections::VecDeque,
    net::SocketAddr,
    sync::{Arc, atomic::AtomicU64},
    time::Duration,
};

use axum::{Extension, Router};
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use parking_lot::Mutex;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpStream},
    sync::{Semaphore, broadcast::error::RecvError},
    time::{sleep, timeout},
};
use tokio_rustls::{
    TlsAcceptor,
    rustls::{
        ServerConfig,
        crypto::ring,
        pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    },
};

use super::logins::Logins;
use crate::{
    config::{KeyPair, WebConfig},
    plant::{Entry, Gateway},
    sim::Simulator,
};

pub const MAX_CONNECTIONS: usize = 128;
pub const MAX_PAGES: usize = 32;
const RECENT_COMMANDS: usize = 50;
trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// For a handshake or a request's head. No connection but a page's socket outlives ten of these.
const PATIENCE: Duration = Duration::from_secs(10);

pub struct Web {
    site: Arc<Site>,
    tls: Option<TlsAcceptor>,
    max_connections: usize,
}

struct Site {
    gateway: Arc<Gateway>,
    config: WebConfig,
    simulator: Option<Simulator>,
    logins: Arc<Logins>,
    sessions: guard::Sessions,
    /// The last commands, newest first.
    recent: Mutex<VecDeque<Entry>>,
    pages: Arc<Semaphore>,
    pages_opened: AtomicU64,
    capturing: Arc<tokio::sync::Mutex<()>>,
}

impl Web {
    pub fn new(
        gateway: Arc<Gateway>,
        logins: Arc<Logins>,
        config: WebConfig,
        simulator: Option<Simulator>,
        max_sockets: usize,
    ) -> Result<Self, String> {
        // A page's socket no longer counts as a connection once it is open.
        let max_pages = MAX_PAGES.min(max_sockets.div_ceil(4));
        let tls = config.tls.as_ref().map(acceptor).transpose()?;
        let site = Site {
            gateway,
            config,
            simulator,
            logins,
            sessions: guard::Sessions::default(),
            recent: Mutex::default(),
            pages: Arc::new(Semaphore::new(max_pages)),
            pages_opened: 0.into(),
            capturing: Arc::default(),
        };
        Ok(Self { site: Arc::new(site), tls, max_connections: (max_sockets - max_pages).max(1) })
    }

    pub fn scheme(&self) -> &'static str {
        self.site.scheme()
    }

    pub async fn serve(self, listener: TcpListener) {
        tokio::spawn(remember_commands(self.site.clone()));
        tokio::spawn(end_void_logins(self.site.clone()));
        let gateway = self.site.gateway.clone();
        let (router, room) = (routes::router(self.site), Arc::new(Semaphore::new(self.max_connections)));
        while let Ok(permit) = room.clone().acquire_owned().await {
            match listener.accept().await {
                Ok((stream, peer)) => {
                    let conversation =
                        timeout(10 * PATIENCE, converse(router.clone(), self.tls.clone(), stream, peer));
                    let heartbeat = gateway.share_servers_heartbeat();
                    tokio::spawn(async move { (conversation.await, permit, heartbeat) });
                }
                Err(_) => sleep(Duration::from_millis(100)).await,
            }
        }
    }
}

impl Site {
    fn scheme(&self) -> &'static str {
        if self.config.tls.is_some() { "https" } else { "http" }
    }
}

async fn converse(
    router: Router,
    tls: Option<TlsAcceptor>,
    stream: TcpStream,
    peer: SocketAddr,
) -> Option<()> {
    let stream: Box<dyn Stream> = match tls {
        Some(tls) => Box::new(timeout(PATIENCE, tls.accept(stream)).await.ok()?.ok()?),
        None => Box::new(stream),
    };
    let service = TowerToHyperService::new(router.layer(Extension(peer.ip().to_canonical())));
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(PATIENCE)
        .serve_connection(TokioIo::new(stream), service);
    connection.with_upgrades().await.ok()
}

#[allow(
    deprecated,
    reason = "ring has no post-quantum key exchange, but cross-builds with only a C compiler"
)]
fn acceptor(pair: &KeyPair) -> Result<TlsAcceptor, String> {
    let unreadable =
        |path: &std::path::Path, error| format!("{}: cannot be read as PEM: {error}", path.display());
    let chain = CertificateDer::pem_file_iter(&pair.certificate)
        .and_then(Iterator::collect)
        .map_err(|error| unreadable(&pair.certificate, error))?;
    let key = PrivateKeyDer::from_pem_file(&pair.private_key)
        .map_err(|error| unreadable(&pair.private_key, error))?;
    let config = ServerConfig::builder_with_provider(Arc::new(ring::default_provider()))
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
        .map_err(|error| format!("{}: {error}", pair.certificate.display()))?;
    Ok(Arc::new(config).into())
}

/// So that they do not come back with their user.
async fn end_void_logins(site: Arc<Site>) {
    let mut reloads = site.gateway.reloads();
    while reloads.changed().await.is_ok() {
        site.sessions.keep_those_of(&site.gateway.latest_config());
    }
}

/// A ticket shows its outcome by itself, so each command is kept once, from its first entry.
async fn remember_commands(site: Arc<Site>) {
    let mut journal = site.gateway.journal();
    loop {
        let entry = match journal.recv().await {
            Ok(entry) => entry,
            Err(RecvError::Lagged(_)) => continue,
            Err(RecvError::Closed) => return,
        };
        if let Some(ticket) = entry.event.ticket() {
            let mut recent = site.recent.lock();
            if recent.iter().filter_map(|known| known.event.ticket()).all(|known| known.id() != ticket.id()) {
                recent.push_front(entry);
                recent.truncate(RECENT_COMMANDS);
            }
        }
    }
}
