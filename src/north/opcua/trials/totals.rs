//! The limits on what all clients have together, and on time, each at the limit and one beyond.

use std::{net::IpAddr, sync::Arc, time::Duration};

use opcua_core::{RequestMessage, ResponseMessage};
use opcua_crypto::SecurityPolicy;
use opcua_types::{self as ua, NodeId, StatusCode};
use tokio::io::{AsyncReadExt, duplex};

use super::{EXAMPLE_SITE, Trial, decoded, encoded, item, space_of};
use crate::{
    north::opcua::{
        server::{Answer, Channel, Server},
        space::model::node_id,
        transport::{Security, converse},
    },
    plant::{Access, Gateway},
    support::now,
};

const PEER: IpAddr = IpAddr::V4(std::net::Ipv4Addr::LOCALHOST);

fn trial() -> Trial {
    Trial::new(&Gateway::new(EXAMPLE_SITE.0.clone(), true), space_of(&EXAMPLE_SITE.0))
}

/// An anonymous session.
struct Client<'a> {
    trial: &'a Trial,
    channel: u32,
    header: ua::RequestHeader,
}

impl<'a> Client<'a> {
    fn new(trial: &'a Trial, channel: u32) -> Self {
        let security =
            Security { policy: SecurityPolicy::None, mode: ua::MessageSecurityMode::None, certificate: None };
        trial
            .shared
            .server
            .lock()
            .open_channel(channel, Channel::new(PEER, security, usize::MAX, Arc::default()));
        let mut client = Self { trial, channel, header: Default::default() };
        let Ok(ResponseMessage::CreateSession(made)) = client.ask(ua::CreateSessionRequest::default()) else {
            panic!()
        };
        client.header.authentication_token = made.authentication_token;
        client
            .ask(ua::ActivateSessionRequest { request_header: client.header.clone(), ..Default::default() })
            .unwrap();
        client
    }

    fn ask(&self, request: impl Into<RequestMessage>) -> Result<ResponseMessage, StatusCode> {
        let answer = self.trial.shared.server.lock().serve(self.channel, 1, &encoded(request), &|| false);
        let Answer::Now(response) = answer else { panic!("it has to wait") };
        match decoded(&response) {
            ResponseMessage::ServiceFault(fault) => Err(fault.response_header.service_result),
            response => Ok(response),
        }
    }

    fn subscribe(&self) -> Result<u32, StatusCode> {
        match self.ask(ua::CreateSubscriptionRequest {
            request_header: self.header.clone(),
            ..Default::default()
        })? {
            ResponseMessage::CreateSubscription(made) => Ok(made.subscription_id),
            other => panic!("{other:?}"),
        }
    }

    /// Returns how many were granted.
    fn monitor(&self, subscription_id: u32, count: usize) -> usize {
        let items_to_create = Some(vec![item(node_id("Axes.x.State"), Default::default()); count]);
        let request_header = self.header.clone();
        match self.ask(ua::CreateMonitoredItemsRequest {
            request_header,
            subscription_id,
            items_to_create,
            ..Default::default()
        }) {
            Ok(ResponseMessage::CreateMonitoredItems(made)) => {
                made.results.iter().flatten().filter(|each| each.status_code.is_good()).count()
            }
            other => panic!("{other:?}"),
        }
    }

    fn is_served(&self) -> bool {
        let nodes_to_register = Some(vec![NodeId::null()]);
        self.ask(ua::RegisterNodesRequest { request_header: self.header.clone(), nodes_to_register }).is_ok()
    }

    fn vanish(&self) {
        self.trial.shared.server.lock().close_channel(self.channel);
    }
}

#[test]
fn of_5000_sessions_those_whose_clients_are_away_give_way_first() {
    let trial = trial();
    let clients: Vec<_> = (0..5000).map(|number| Client::new(&trial, number / 100)).collect();
    clients[4999].vanish();
    let newer: Vec<_> = (0..100).map(|_| Client::new(&trial, 50)).collect();
    assert!(clients[..4900].iter().chain(&newer).all(Client::is_served));
    assert!(Client::new(&trial, 51).is_served());
    assert_eq!(clients[..4900].iter().chain(&newer).filter(|client| client.is_served()).count(), 4999);
}

#[test]
fn of_2000_subscriptions_only_those_whose_clients_are_away_give_way() {
    let trial = trial();
    let clients: Vec<_> = (0..11).map(|channel| Client::new(&trial, channel)).collect();
    assert!(clients[..10].iter().all(|client| (0..200).all(|_| client.subscribe().is_ok())));
    assert_eq!(clients[10].subscribe(), Err(StatusCode::BadTooManySubscriptions));
    clients[0].vanish();
    assert!(clients[10].subscribe().is_ok());
    assert_eq!(trial.shared.server.lock().subscriptions.all.len(), 2000);
}

#[test]
fn there_are_50_000_items_in_a_subscription_and_250_000_in_all() {
    let trial = trial();
    let (greedy, late) = (Client::new(&trial, 1), Client::new(&trial, 2));
    for subscription in [(); 5].map(|()| greedy.subscribe().unwrap()) {
        assert_eq!(
            [10_000, 10_000, 10_000, 10_000, 10_000, 1]
                .map(|count| greedy.monitor(subscription, count))
                .iter()
                .sum::<usize>(),
            50_000
        );
    }
    let subscription = late.subscribe().unwrap();
    assert_eq!(late.monitor(subscription, 1), 0);
    greedy.vanish();
    assert_eq!(late.monitor(subscription, 1), 1);
}

/// A stop may be waiting for the pass to end.
#[test]
fn a_flood_of_events_is_spread_in_several_passes() {
    let trial = trial();
    Client::new(&trial, 1).subscribe().unwrap();
    let mut server = trial.shared.server.lock();
    for number in 0..20 {
        for access in [Access::Read, Access::Write, Access::Connect] {
            server.gateway.deny(access, &number, &format!("{access:?}"), String::new);
        }
    }
    let waiting = |server: &Server| server.journal.as_ref().unwrap().len();
    assert_eq!(waiting(&server), 60);
    assert!(server.advance().unwrap() <= now());
    assert_eq!(waiting(&server), 28);
    server.advance();
    assert_eq!(waiting(&server), 0);
}

#[tokio::test(start_paused = true)]
async fn a_connection_that_opens_no_channel_is_closed_after_20_seconds() {
    let (trial, (mut near, far), began) = (trial(), duplex(1024), now());
    tokio::spawn(converse(trial.shared.clone(), far, PEER, 1));
    let mut last_words = Vec::new();
    near.read_to_end(&mut last_words).await.unwrap();
    assert_eq!(
        (&last_words[..4], &last_words[8..12]),
        (&b"ERRF"[..], &StatusCode::BadTimeout.bits().to_le_bytes()[..])
    );
    assert_eq!(now() - began, Duration::from_secs(20));
}
