//! A client that subscribes, meddles with its subscription at random, and keeps what it is told.

#![allow(clippy::needless_update, reason = "`ask!` does not know which fields a request has")]

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    sync::Arc,
};

use fastrand::Rng;
use futures_util::FutureExt;
use opcua_core::{RequestMessage, ResponseMessage};
use opcua_crypto::{SecurityPolicy, create_signature_data};
use opcua_types::{self as ua, MonitoringMode, NodeId, StatusCode, Variant};
use tokio::sync::Notify;

use super::{EXAMPLE_SITE, Trial, decoded, encoded, field, filtered, item};
use crate::north::opcua::{
    pki::Certificate,
    server::{Answer, Channel},
    space::model::node_id,
    transport::Security,
};

pub const AXES: [&str; 2] = ["yz", "can"];
const OF_AXIS: [&str; 10] = [
    "State",
    "Position",
    "Velocity",
    "InPosition",
    "Fault",
    "Warning",
    "CommandStatus",
    "Command.Word",
    "Command.Status",
    "Alarms.Fault.ActiveState.Id",
];
const OTHERS: [&str; 4] =
    ["Groups.g.State", "Groups.g.InPosition", "Gateway.AxesOnline", "Gateway.AxesFaulted"];
const INTERVALS_MS: [f64; 8] = [0.0, 10.0, 35.0, 100.0, 250.0, 500.0, 1000.0, 1700.0];
const EVENTS: u32 = u32::MAX;
const POLICY: SecurityPolicy = SecurityPolicy::Basic256Sha256;

pub fn nodes() -> Vec<NodeId> {
    let of_axes = AXES.iter().flat_map(|axis| OF_AXIS.map(|name| format!("Axes.{axis}.{name}")));
    of_axes.chain(OTHERS.map(String::from)).map(|path| node_id(&path)).collect()
}

/// Sends a request with these fields and the session's token, and gives its response's fields.
macro_rules! ask {
    ($client:expr, $kind:ident, $request:ident { $($field:ident: $value:expr),* }) => {{
        let request = ua::$request { request_header: $client.header(), $($field: $value,)* ..Default::default() };
        match $client.send(request) {
            Some(ResponseMessage::$kind(response)) => response,
            other => panic!("{}: {other:?}", stringify!($request)),
        }
    }};
}

/// A client that does what the specification asks of one: it acknowledges, and asks again for what it missed.
pub struct Subscriber<'a> {
    trial: &'a Trial,
    random: Rng,
    channel: u32,
    waker: Arc<Notify>,
    token: NodeId,
    nonce: ua::ByteString,
    subscription: u32,
    /// The server's ids, by the client's handles.
    pub items: Vec<u32>,
    next_number: u32,
    unacknowledged: Vec<u32>,
    /// Publish requests that it has out.
    waiting: BTreeSet<u32>,
    sent: u32,
    pub values: BTreeMap<u32, (Option<Variant>, StatusCode)>,
    pub events: Vec<String>,
    /// Each alarm's last EventId, by its axis and name.
    pub alarms: BTreeMap<String, Variant>,
}

impl<'a> Subscriber<'a> {
    pub fn new(trial: &'a Trial, mut random: Rng) -> Self {
        let mut client = Self {
            trial,
            channel: random.u32(..u32::MAX / 2),
            random,
            waker: Arc::default(),
            token: NodeId::null(),
            nonce: Default::default(),
            subscription: 0,
            items: Vec::new(),
            next_number: 1,
            unacknowledged: Vec::new(),
            waiting: BTreeSet::new(),
            sent: 0,
            values: BTreeMap::new(),
            events: Vec::new(),
            alarms: BTreeMap::new(),
        };
        client.connect();
        client.create_session();
        let (interval, at_once) = (client.interval(), [0, 0, 1, 5][client.random.usize(..4)]);
        client.subscription = ask!(
            client,
            CreateSubscription,
            CreateSubscriptionRequest {
                requested_publishing_interval: interval,
                requested_lifetime_count: 100_000,
                requested_max_keep_alive_count: 2,
                max_notifications_per_publish: at_once,
                publishing_enabled: true
            }
        )
        .subscription_id;
        let mut items: Vec<_> = nodes()
            .into_iter()
            .zip(0..)
            .map(|(node, handle)| item(node, client.parameters(handle)))
            .collect();
        let select_clauses = Some(["Message", "EventId", "Axis", "ConditionName"].map(field).to_vec());
        let events = filtered(ua::EventFilter { select_clauses, ..Default::default() });
        items.push(item(
            ua::ObjectId::Server.into(),
            ua::MonitoringParameters { client_handle: EVENTS, ..events },
        ));
        let made = ask!(
            client,
            CreateMonitoredItems,
            CreateMonitoredItemsRequest {
                subscription_id: client.subscription,
                items_to_create: Some(items)
            }
        );
        client.items =
            made.results.iter().flatten().map(|each| each.monitored_item_id).take(nodes().len()).collect();
        client
    }

    fn interval(&mut self) -> f64 {
        INTERVALS_MS[self.random.usize(..INTERVALS_MS.len())]
    }

    fn parameters(&mut self, client_handle: u32) -> ua::MonitoringParameters {
        let sampling_interval = if self.random.u8(..8) == 0 { -1.0 } else { self.interval() };
        let (queue_size, discard_oldest) = ([0, 1, 2, 10][self.random.usize(..4)], self.random.bool());
        ua::MonitoringParameters {
            client_handle,
            sampling_interval,
            queue_size,
            discard_oldest,
            ..Default::default()
        }
    }

    fn header(&self) -> ua::RequestHeader {
        ua::RequestHeader { authentication_token: self.token.clone(), ..Default::default() }
    }

    fn send(&mut self, request: impl Into<RequestMessage>) -> Option<ResponseMessage> {
        let mut server = self.trial.shared.server.lock();
        self.sent += 1;
        match server.serve(self.channel, self.sent, &encoded(request), &|| false) {
            Answer::Now(response) => Some(decoded(&response)),
            Answer::Later(pending) => {
                // A signature is made on another thread, and no simulated time is to pass meanwhile.
                let mut work = tokio::task::unconstrained(pending.work);
                let finished = std::iter::repeat_with(|| (&mut work).now_or_never()).flatten().next()?;
                Some(decoded(&server.conclude(finished).1))
            }
            Answer::Parked => None,
        }
    }

    /// Whatever was on its way on the last connection is lost.
    fn connect(&mut self) {
        let mut server = self.trial.shared.server.lock();
        // Sometimes the server has not noticed that the old one is dead.
        if self.random.bool() {
            server.close_channel(self.channel);
        }
        while server.next_response(self.channel).is_some() {}
        (self.channel, self.waker, self.waiting) = (self.channel + 1, Arc::default(), BTreeSet::new());
        let certificate = Certificate::from_der(&EXAMPLE_SITE.2.certificate.der).map(Arc::new);
        let security = Security { policy: POLICY, mode: ua::MessageSecurityMode::Sign, certificate };
        server.open_channel(
            self.channel,
            Channel::new(IpAddr::from([127, 0, 0, 1]), security, 1 << 20, self.waker.clone()),
        );
    }

    fn create_session(&mut self) {
        let identity = &EXAMPLE_SITE.2;
        let application_uri = identity.application_uri.as_str().into();
        let made = ask!(
            self,
            CreateSession,
            CreateSessionRequest {
                client_description: ua::ApplicationDescription { application_uri, ..Default::default() },
                client_nonce: vec![1; 32].into(),
                client_certificate: identity.certificate.der.clone().into()
            }
        );
        (self.token, self.nonce) = (made.authentication_token, made.server_nonce);
        self.activate();
    }

    fn activate(&mut self) {
        let identity = &EXAMPLE_SITE.2;
        let signature = create_signature_data(
            &identity.key,
            POLICY,
            &identity.certificate.der.clone().into(),
            &self.nonce,
        );
        self.nonce =
            ask!(self, ActivateSession, ActivateSessionRequest { client_signature: signature.unwrap() })
                .server_nonce;
    }

    fn transfer(&mut self) {
        if self.random.bool() {
            ask!(self, CloseSession, CloseSessionRequest { delete_subscriptions: false });
        }
        self.connect();
        self.create_session();
        let resends = self.random.bool();
        let moved = ask!(
            self,
            TransferSubscriptions,
            TransferSubscriptionsRequest {
                subscription_ids: Some(vec![self.subscription]),
                send_initial_values: resends
            }
        );
        assert_eq!(moved.results.unwrap()[0].status_code, StatusCode::Good);
    }

    pub fn set_mode(&mut self, mode: MonitoringMode, items: Vec<u32>) {
        let subscription = self.subscription;
        ask!(
            self,
            SetMonitoringMode,
            SetMonitoringModeRequest {
                subscription_id: subscription,
                monitoring_mode: mode,
                monitored_item_ids: Some(items)
            }
        );
    }

    pub fn set_publishing(&mut self, is_on: bool) {
        let ids = Some(vec![self.subscription]);
        ask!(
            self,
            SetPublishingMode,
            SetPublishingModeRequest { publishing_enabled: is_on, subscription_ids: ids }
        );
    }

    pub fn meddle(&mut self) {
        let (handle, subscription) = (self.random.usize(..self.items.len()), self.subscription);
        let (chosen, interval, is_on) = (self.items[handle], self.interval(), self.random.u8(..3) > 0);
        match self.random.u16(..1000) {
            0..20 => {
                let modes = [MonitoringMode::Disabled, MonitoringMode::Sampling, MonitoringMode::Reporting];
                let mode = modes[self.random.usize(..3)];
                self.set_mode(mode, vec![chosen]);
            }
            20..35 => {
                let wish = ua::MonitoredItemModifyRequest {
                    monitored_item_id: chosen,
                    requested_parameters: self.parameters(handle as u32),
                };
                ask!(
                    self,
                    ModifyMonitoredItems,
                    ModifyMonitoredItemsRequest {
                        subscription_id: subscription,
                        items_to_modify: Some(vec![wish])
                    }
                );
            }
            35..40 => {
                let links = Some(vec![self.items[self.random.usize(..self.items.len())]]);
                ask!(
                    self,
                    SetTriggering,
                    SetTriggeringRequest {
                        subscription_id: subscription,
                        triggering_item_id: chosen,
                        links_to_add: links
                    }
                );
            }
            40..43 => drop(ask!(
                self,
                ModifySubscription,
                ModifySubscriptionRequest {
                    subscription_id: subscription,
                    requested_publishing_interval: interval,
                    requested_lifetime_count: 100_000
                }
            )),
            43..47 => self.set_publishing(is_on),
            47..57 => {
                let word = node_id(&format!("Axes.{}.Command.Word", AXES[self.random.usize(..2)]));
                let value = self.random.u16(..4) << 8 | [0, 1, 3, 8][self.random.usize(..4)];
                ask!(
                    self,
                    Write,
                    WriteRequest {
                        nodes_to_write: Some(vec![ua::WriteValue::value_attr(word, value.into())])
                    }
                );
            }
            57 => {
                self.connect();
                self.activate();
            }
            58 => self.transfer(),
            _ => {}
        }
    }

    /// `is_lossy`: some Publish requests never arrive, and some responses never come back.
    pub fn exchange(&mut self, is_lossy: bool) {
        while self.waker.notified().now_or_never().is_some() {
            let Some((request, response)) = self.trial.shared.server.lock().next_response(self.channel)
            else {
                break;
            };
            self.waker.notify_one();
            assert!(self.waiting.remove(&request), "a response to no request");
            match decoded(&response) {
                _ if is_lossy && self.random.u8(..10) == 0 => {}
                ResponseMessage::Publish(response) => self.take(response.notification_message),
                other => panic!("{other:?}"),
            }
        }
        if self.waiting.len() < 2 && !(is_lossy && self.random.u8(..4) > 0) {
            let acknowledge = |sequence_number| ua::SubscriptionAcknowledgement {
                subscription_id: self.subscription,
                sequence_number,
            };
            let acknowledgements = Some(self.unacknowledged.drain(..).map(acknowledge).collect());
            if !(is_lossy && self.random.u8(..10) == 0) {
                let request = ua::PublishRequest {
                    request_header: self.header(),
                    subscription_acknowledgements: acknowledgements,
                };
                assert_eq!(self.send(request), None);
                self.waiting.insert(self.sent);
            }
        }
    }

    fn take(&mut self, message: ua::NotificationMessage) {
        assert!(message.sequence_number >= self.next_number, "a message comes twice");
        while self.next_number < message.sequence_number {
            let (subscription, missed) = (self.subscription, self.next_number);
            let again = ask!(
                self,
                Republish,
                RepublishRequest { subscription_id: subscription, retransmit_sequence_number: missed }
            );
            self.take(again.notification_message);
            assert!(self.next_number > missed);
        }
        let lists = message.notification_data.unwrap_or_default();
        if !lists.is_empty() {
            self.unacknowledged.push(self.next_number);
            self.next_number += 1;
        }
        let values = lists.iter().filter_map(|list| list.inner_as::<ua::DataChangeNotification>());
        for ua::MonitoredItemNotification { client_handle, value } in
            values.flat_map(|list| list.monitored_items.clone().unwrap())
        {
            self.values.insert(client_handle, plain(value));
        }
        let events = lists.iter().filter_map(|list| list.inner_as::<ua::EventNotificationList>());
        for event in events.flat_map(|list| list.events.clone().unwrap()) {
            match &event.event_fields.unwrap()[..] {
                [_, id, Variant::String(axis), Variant::String(name)] => {
                    self.alarms.insert(format!("Axes.{axis}.Alarms.{name}.EventId"), id.clone());
                }
                [message, ..] => self.events.push(format!("{message:?}")),
                [] => panic!("an event with no fields"),
            }
        }
    }

    pub fn read(&mut self, nodes: Vec<NodeId>) -> Vec<(Option<Variant>, StatusCode)> {
        let nodes = Some(nodes.into_iter().map(ua::ReadValueId::new_value).collect());
        ask!(self, Read, ReadRequest { nodes_to_read: nodes })
            .results
            .unwrap()
            .into_iter()
            .map(plain)
            .collect()
    }
}

/// Less the overflow bit.
fn plain(value: ua::DataValue) -> (Option<Variant>, StatusCode) {
    (value.value.clone(), StatusCode::from_category(value.status().sub_code()))
}
