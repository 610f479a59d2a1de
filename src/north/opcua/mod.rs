//! The OPC UA server. The library gives it types, their encoding and cryptography; the services are here.
//!
//! `transport` turns bytes into requests, `server` hands each to one of the `services`, and those work on
//! the `space` of nodes, the plant and the `subscriptions`. Sections cited with no part are of OPC 10000-4.

mod alarms;
mod attributes;
mod blocks;
mod clock;
mod encoding;
mod events;
mod header;
mod history;
mod limits;
mod methods;
pub mod pki;
mod recorder;
mod refusal;
mod server;
mod services;
mod session;
pub mod space;
mod subscriptions;
mod transport;
#[cfg(any(test, fuzzing))]
pub mod trials;
mod values;

use std::{net::SocketAddr, sync::Arc};

use tokio::net::TcpListener;

use self::{
    clock::Clock, refusal::Refusal, server::Server, services::discovery::Endpoints, space::Space,
    transport::ServerShared,
};
use super::logins::Logins;
use crate::{config::OpcUaConfig, map::NAMESPACE, plant::Gateway};

pub const MAX_CONNECTIONS: usize = limits::CONNECTIONS;
/// After the standard's own namespace and the server's.
const NAMESPACE_INDEX: u16 = 2;

pub struct OpcUa {
    shared: Arc<ServerShared>,
    pub url: String,
}

/// The host that clients are told. Never an unspecified address, which nobody can reach.
fn public_host(config: &OpcUaConfig) -> String {
    match (&config.public, config.listen) {
        (Some((host, _)), _) => host.clone(),
        (None, listen) if listen.ip().is_unspecified() => pki::host_name(),
        (None, SocketAddr::V4(listen)) => listen.ip().to_string(),
        (None, SocketAddr::V6(listen)) => format!("[{}]", listen.ip()),
    }
}

impl OpcUa {
    pub fn new(
        gateway: Arc<Gateway>,
        logins: Arc<Logins>,
        config: &OpcUaConfig,
        bound_port: u16,
    ) -> Result<Self, String> {
        let (store, clock) = (pki::Store::new(&gateway.config, config), Clock::system());
        let identity = Arc::new(store.identity()?);
        let port = config.public.as_ref().map_or(bound_port, |(_, port)| *port);
        let url = format!("opc.tcp://{}:{port}", public_host(config));
        let space = Arc::new(Space::new(&gateway.config, &identity.application_uri, clock.now().time));
        let endpoints = Endpoints::new(&url, identity, config, !gateway.config.users.is_empty());
        Ok(Self {
            shared: ServerShared::new(Server::new(gateway, logins, config, (endpoints, space), clock), store),
            url,
        })
    }

    pub async fn serve(self, listener: TcpListener, max_connections: usize) {
        tokio::join!(
            transport::accept(&self.shared, listener, max_connections),
            self.shared.keep_time(),
            self.shared.daily_warnings()
        );
    }
}
