//! The server with no socket, for the tests and the fuzzer. Requests are encoded, and responses decoded, by
//! the library's own types, which the server does not use for them.

#[cfg(test)]
mod convergence;
#[cfg(test)]
mod subscriber;
#[cfg(test)]
mod totals;
#[cfg(test)]
mod units;
pub mod wire;

use std::{
    path::{Path, PathBuf},
    sync::{Arc, LazyLock},
    time::{Duration, SystemTime},
};

use opcua_core::{Message, RequestMessage, ResponseMessage};
use opcua_types::{
    AttributeId, BinaryDecodable, ContextOwned, DecodingOptions, EventFilter, ExtensionObject,
    MonitoredItemCreateRequest, MonitoringMode, MonitoringParameters, NamespaceMap, NodeId, ObjectTypeId,
    ReadValueId, SimpleAttributeOperand,
};
use parking_lot::Mutex;

use super::{
    clock::{Clock, Now, Ticks},
    encoding::Writer,
    limits,
    pki::{Identity, Store},
    server::Server,
    services::discovery::Endpoints,
    space::Space,
    transport::ServerShared,
};
use crate::{
    config::{Config, EXAMPLE, KeyPair, OpcUaConfig, Role},
    north::logins::Logins,
    plant::Gateway,
    support::now,
};

fn fixture(file: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/formats").join(file)
}

/// The shipped file, with a stored key: making one would take the fuzzer longer than it allows an input.
static EXAMPLE_SITE: LazyLock<(Arc<Config>, OpcUaConfig, Arc<Identity>)> = LazyLock::new(|| {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("target/trials/gateway.toml");
    let config =
        Config::parse(&path, EXAMPLE.as_bytes(), Vec::new()).unwrap_or_else(|mistakes| panic!("{mistakes}"));
    let Some(opcua) = config.opcua.clone() else { panic!("the shipped file has no [opcua]") };
    let own = KeyPair {
        certificate: fixture("pki-1/own/cert.der"),
        private_key: fixture("pki-1/private/private.pem"),
    };
    let opcua = OpcUaConfig { anonymous: Role::Engineer, own_certificate: Some(own), ..opcua };
    let identity = Store::new(&config, &opcua).identity().unwrap_or_else(|error| panic!("{error}"));
    (config, opcua, identity.into())
});

/// How far the two clocks have been moved.
#[derive(Clone, Copy, Default)]
pub struct Shift {
    pub monotonic: Duration,
    pub wall: i64,
}

pub struct Trial {
    pub shared: Arc<ServerShared>,
    pub shift: Arc<Mutex<Shift>>,
}

pub fn space_of(config: &Config) -> Arc<Space> {
    Space::new(config, &EXAMPLE_SITE.2.application_uri, SystemTime::now().into()).into()
}

impl Trial {
    pub fn new(gateway: &Arc<Gateway>, space: Arc<Space>) -> Self {
        let (example, opcua, identity) = &*EXAMPLE_SITE;
        let (shift, began) = (Arc::<Mutex<Shift>>::default(), (now(), Ticks::from(SystemTime::now())));
        let clock = Clock(Arc::new({
            let shift = shift.clone();
            move || {
                let (Shift { monotonic, wall }, instant) = (*shift.lock(), now());
                let passed = Ticks::count(instant + monotonic - began.0);
                Now { instant: instant + monotonic, time: Ticks(began.1.0 + passed + wall) }
            }
        }));
        let endpoints = Endpoints::new("opc.tcp://trial:4840", identity.clone(), opcua, false);
        let server =
            Server::new(gateway.clone(), Logins::new(gateway.clone()), opcua, (endpoints, space), clock);
        Self { shared: ServerShared::new(server, Store::new(example, opcua)), shift }
    }
}

pub fn encoded(request: impl Into<RequestMessage>) -> Vec<u8> {
    let (request, mut out) = (request.into(), Vec::new());
    out.put(&request.type_id()).put(&request);
    out
}

/// Panics unless the bytes are one whole response.
pub fn decoded(mut bytes: &[u8]) -> ResponseMessage {
    static CONTEXT: LazyLock<ContextOwned> = LazyLock::new(|| {
        let options =
            DecodingOptions { max_array_length: limits::ARRAY_LENGTH, ..DecodingOptions::default() };
        ContextOwned::new_default(NamespaceMap::default(), options)
    });
    let context = CONTEXT.context();
    let kind = NodeId::decode(&mut bytes, &context).ok().and_then(|id| id.as_object_id().ok());
    match kind.map(|kind| ResponseMessage::decode_by_object_id(&mut bytes, kind, &context)) {
        Some(Ok(response)) if bytes.is_empty() => response,
        other => panic!("no whole response: {other:?}, and then {bytes:?}"),
    }
}

pub fn field(path: &str) -> SimpleAttributeOperand {
    SimpleAttributeOperand {
        type_definition_id: ObjectTypeId::BaseEventType.into(),
        browse_path: Some(path.split('/').map(Into::into).collect()),
        attribute_id: AttributeId::Value as u32,
        index_range: Default::default(),
    }
}

pub fn item(node: NodeId, parameters: MonitoringParameters) -> MonitoredItemCreateRequest {
    let attribute = if parameters.filter.inner_is::<EventFilter>() {
        AttributeId::EventNotifier
    } else {
        AttributeId::Value
    };
    MonitoredItemCreateRequest::new(ReadValueId::new(node, attribute), MonitoringMode::Reporting, parameters)
}

pub fn filtered(filter: impl opcua_types::DynEncodable) -> MonitoringParameters {
    MonitoringParameters { filter: ExtensionObject::from_message(filter), ..MonitoringParameters::default() }
}
