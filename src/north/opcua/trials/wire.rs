//! Whole connections made of a fuzzer's bytes: raw, or as changes to sound requests of every service.

use std::{
    net::IpAddr,
    sync::{Arc, LazyLock},
    time::{Duration, SystemTime},
};

use futures_util::FutureExt;
use opcua_core::ResponseMessage;
use opcua_crypto::SecurityPolicy;
use opcua_types::{self as ua, ExtensionObject, FilterOperator, NodeId, ObjectId, Variant};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex},
    runtime::Builder,
    task::yield_now,
};

use super::{EXAMPLE_SITE, Trial, decoded, encoded, field, filtered, fixture, item, space_of};
use crate::{
    axis::Report,
    north::opcua::{
        encoding::{Reader, Writer},
        pki::{Certificate, TrustList, files},
        services,
        space::{Space, model::node_id},
        transport::{Stream, chunks, chunks::SymmetricKeys, converse},
    },
    plant::Gateway,
    support::now,
};

const CHANNEL: u32 = 7;
const MAX_PIECES: usize = 24;
/// Stands in the sound requests for the id of the subscription that there is.
const SUBSCRIPTION: u32 = u32::from_le_bytes(*b"SUBS");
/// A null token, the time, the handle, the diagnostics, a null audit entry, the timeout and no more header.
const BARE_HEADER: usize = 2 + 8 + 4 + 4 + 4 + 4 + 3;
/// A four-byte NodeId.
const TYPE_ID: usize = 4;

impl Stream for DuplexStream {
    fn has_hung_up(&self) -> bool {
        false
    }
}

fn event_filter() -> ua::EventFilter {
    let literal = |value: Variant| ExtensionObject::from_message(ua::LiteralOperand { value });
    let (of, element) = (
        |path| ExtensionObject::from_message(field(path)),
        |index| ExtensionObject::from_message(ua::ElementOperand { index }),
    );
    let elements = [
        (FilterOperator::Or, vec![element(1), element(2)]),
        (FilterOperator::Like, vec![of("Message"), literal("%[a-x]_:%".into())]),
        (
            FilterOperator::InList,
            vec![of("EventType"), literal(node_id("Types.CommandEventType").into()), element(3)],
        ),
        (FilterOperator::Cast, vec![of("Severity"), literal(NodeId::from(ua::DataTypeId::Byte).into())]),
        (
            FilterOperator::Between,
            vec![of("Time"), literal(ua::DateTime::null().into()), literal(1.5.into())],
        ),
    ];
    let element = |(filter_operator, operands)| ua::ContentFilterElement {
        filter_operator,
        filter_operands: Some(operands),
    };
    ua::EventFilter {
        select_clauses: Some(["EventId", "AckedState/Id", "Axis"].map(field).to_vec()),
        where_clause: ua::ContentFilter { elements: Some(elements.map(element).to_vec()) },
    }
}

/// A request of each service, with a bare header.
static SOUND: LazyLock<Vec<Vec<u8>>> = LazyLock::new(|| {
    macro_rules! requests {
        ($($kind:ident { $($field:ident: $value:expr),* })*) => {
            vec![$(encoded(ua::$kind { $($field: $value,)* ..Default::default() })),*]
        };
    }
    let (own, server) = (|path: &str| node_id(&format!("Axes.x{path}")), || NodeId::from(ObjectId::Server));
    let (position, items, subscriptions) =
        (|| own(".Position"), || Some(vec![1, 2, 3]), || Some(vec![SUBSCRIPTION]));
    let call = |object_id, method_id, inputs| {
        Some(vec![ua::CallMethodRequest { object_id, method_id, input_arguments: Some(inputs) }])
    };
    let write = |path, value: Variant| ua::WriteValue::value_attr(own(path), value);
    let deadband =
        || filtered(ua::DataChangeFilter { deadband_type: 2, deadband_value: 1.0, ..Default::default() });
    let part = ua::ReadValueId {
        index_range: ua::NumericRange::Range(0, 1),
        ..ua::ReadValueId::new_value(NodeId::new(0, 2255_u32))
    };
    let step = ua::RelativePathElement { target_name: "ServerStatus".into(), ..Default::default() };
    let history = ua::ReadRawModifiedDetails {
        end_time: ua::DateTime::endtimes(),
        num_values_per_node: 1,
        ..Default::default()
    };
    let remark = vec![ua::ByteString::from(vec![0; 16]).into(), ua::LocalizedText::from("seen").into()];
    let nested = Variant::from(ua::DataValue::value_only(Variant::from(ua::DiagnosticInfo::default())));
    requests! {
        CreateMonitoredItemsRequest { subscription_id: SUBSCRIPTION, items_to_create: Some(vec![
            item(own(".Command.Status"), ua::MonitoringParameters { queue_size: 2, ..Default::default() }),
            item(position(), deadband()),
            item(server(), filtered(event_filter())),
        ]) }
        FindServersRequest {}
        GetEndpointsRequest {}
        CreateSessionRequest {}
        ActivateSessionRequest { user_identity_token: ExtensionObject::from_message(ua::UserNameIdentityToken::default()) }
        CloseSessionRequest {}
        CancelRequest {}
        BrowseRequest { requested_max_references_per_node: 2, nodes_to_browse: Some(vec![
            ua::BrowseDescription { node_id: server(), result_mask: 63, ..Default::default() },
        ]) }
        BrowseNextRequest { continuation_points: Some(vec![vec![0; 8].into()]) }
        TranslateBrowsePathsToNodeIdsRequest { browse_paths: Some(vec![
            ua::BrowsePath { starting_node: server(), relative_path: ua::RelativePath { elements: Some(vec![step]) } },
        ]) }
        RegisterNodesRequest { nodes_to_register: Some(vec![position()]) }
        UnregisterNodesRequest { nodes_to_unregister: Some(vec![position()]) }
        ReadRequest { nodes_to_read: Some(vec![ua::ReadValueId::new_value(position()), part]) }
        HistoryReadRequest { history_read_details: ExtensionObject::from_message(history), nodes_to_read: Some(vec![
            ua::HistoryReadValueId { node_id: own(".State"), ..Default::default() },
        ]) }
        WriteRequest { nodes_to_write: Some(vec![write(".Command.Word", 1_u16.into()), write(".Command.Position", 1.into())]) }
        WriteRequest { nodes_to_write: Some(vec![write(".Command.Option", nested), write(".Command.Word", vec![1.0, 2.0].into())]) }
        CallRequest { methods_to_call: call(own(""), node_id("Types.AxisType.SetPosition"), vec![1.0.into()]) }
        CallRequest { methods_to_call: call(own(".Alarms.Link"), own(".Alarms.Link.Acknowledge"), remark) }
        CallRequest { methods_to_call: call(server(), ua::MethodId::ConditionType_ConditionRefresh.into(), vec![SUBSCRIPTION.into()]) }
        CallRequest { methods_to_call: call(server(), ua::MethodId::Server_ResendData.into(), vec![SUBSCRIPTION.into()]) }
        CreateSubscriptionRequest {}
        ModifySubscriptionRequest { subscription_id: SUBSCRIPTION, max_notifications_per_publish: 1 }
        SetPublishingModeRequest { subscription_ids: subscriptions() }
        PublishRequest { subscription_acknowledgements: Some(vec![
            ua::SubscriptionAcknowledgement { subscription_id: SUBSCRIPTION, sequence_number: 1 },
        ]) }
        RepublishRequest { subscription_id: SUBSCRIPTION, retransmit_sequence_number: 1 }
        TransferSubscriptionsRequest { subscription_ids: subscriptions() }
        DeleteSubscriptionsRequest { subscription_ids: subscriptions() }
        ModifyMonitoredItemsRequest { subscription_id: SUBSCRIPTION, items_to_modify: Some(vec![
            ua::MonitoredItemModifyRequest { monitored_item_id: 2, requested_parameters: deadband() },
            ua::MonitoredItemModifyRequest { monitored_item_id: 3, requested_parameters: filtered(event_filter()) },
        ]) }
        SetMonitoringModeRequest { subscription_id: SUBSCRIPTION, monitored_item_ids: items() }
        SetTriggeringRequest { subscription_id: SUBSCRIPTION, triggering_item_id: 1, links_to_add: items() }
        DeleteMonitoredItemsRequest { subscription_id: SUBSCRIPTION, monitored_item_ids: items() }
    }
});

fn sized(mut chunk: Vec<u8>) -> Vec<u8> {
    let size = chunk.len();
    chunks::set_size(&mut chunk, 0, size);
    chunk
}

fn hello() -> Vec<u8> {
    let mut hello = b"HELF\0\0\0\0".to_vec();
    [0, 8192, 8192, 0, 0, 0].into_iter().fold(&mut hello, Writer::put_count);
    sized(hello)
}

/// With no security. Under the fuzzer's counters one use of a private key takes a second.
fn opening() -> Vec<u8> {
    let mut chunk = b"OPNF\0\0\0\0\0\0\0\0".to_vec();
    chunk.put_bytes(SecurityPolicy::None.to_uri().as_bytes()).put_bytes(&[]).put_bytes(&[]);
    let request =
        ua::OpenSecureChannelRequest { security_mode: ua::MessageSecurityMode::None, ..Default::default() };
    chunk.put_count(1).put_count(1).extend(encoded(request));
    sized(chunk)
}

/// Two bytes say where, and the others are put there: in place of what is there, or before it.
fn patched(sound: &[u8], patch: &[u8], inserts: bool) -> Vec<u8> {
    let Some((at, patch)) = patch.split_first_chunk() else { return sound.to_vec() };
    let (before, after) = sound.split_at(usize::from(u16::from_le_bytes(*at)) % (sound.len() + 1));
    [before, patch, after.get(if inserts { 0 } else { patch.len() }..).unwrap_or_default()].concat()
}

struct Client {
    stream: DuplexStream,
    sent: u32,
    token: NodeId,
    received: Vec<u8>,
    body: Vec<u8>,
}

impl Client {
    fn chunk(&mut self, part: u8, request: u32, body: &[u8]) -> Vec<u8> {
        let mut chunk = [b"MSG", &[part][..], &[0; 4]].concat();
        self.sent += 1;
        chunk.put(&CHANNEL).put_count(1).put(&self.sent).put(&request).extend(body);
        sized(chunk)
    }

    fn with_token(&self, request: &[u8]) -> Vec<u8> {
        let mut out = request[..TYPE_ID].to_vec();
        out.put(&self.token).extend(&request[TYPE_ID + 2..]);
        out
    }

    /// Every response that has come must be whole and sound. Returns the last.
    async fn send(&mut self, bytes: &[u8]) -> Option<ResponseMessage> {
        let _ = self.stream.write_all(bytes).await;
        for _ in 0..4 {
            yield_now().await;
        }
        while let Some(Ok(1..)) = self.stream.read_buf(&mut self.received).now_or_never() {}
        let mut last = None;
        while let Some(size) = self.received.get(4..8).and_then(|size| Reader::new(size).u32().ok()) {
            let chunk: Vec<_> = self.received.drain(..size as usize).collect();
            assert!(chunk.len() <= 8192 || chunk.starts_with(b"MSG"));
            if chunk.starts_with(b"MSG") {
                self.body.extend(&chunk[chunks::SYMMETRIC_HEADER + chunks::SEQUENCE_HEADER..]);
                last = (chunk[3] == b'F').then(|| decoded(&std::mem::take(&mut self.body)));
            }
        }
        last
    }

    async fn ask(&mut self, request: &[u8]) -> Option<ResponseMessage> {
        let chunk = self.chunk(b'F', self.sent, &self.with_token(request));
        self.send(&chunk).await
    }

    /// Logs in and subscribes, and then makes of each piece a request, or something that happens.
    async fn work(
        &mut self,
        trial: &Trial,
        gateway: &Gateway,
        pieces: impl Iterator<Item = (u8, u8, &[u8])>,
    ) {
        self.send(&[hello(), opening()].concat()).await;
        let Some(ResponseMessage::CreateSession(session)) =
            self.ask(&encoded(ua::CreateSessionRequest::default())).await
        else {
            panic!("no session")
        };
        self.token = session.authentication_token;
        self.ask(&encoded(ua::ActivateSessionRequest::default())).await;
        let wish = ua::CreateSubscriptionRequest { publishing_enabled: true, ..Default::default() };
        let Some(ResponseMessage::CreateSubscription(subscription)) = self.ask(&encoded(wish)).await else {
            panic!("no subscription")
        };
        for (steer, which, patch) in [(0, 0, &[][..])].into_iter().chain(pieces) {
            let (sound, inserts) = (&SOUND[usize::from(which) % SOUND.len()], steer & 0x80 != 0);
            let (head, fields) = sound.split_at(TYPE_ID + BARE_HEADER);
            let mut request = self.with_token(
                &[head, &patched(fields, if steer % 8 < 5 { patch } else { &[] }, inserts)].concat(),
            );
            if let Some(at) = request.windows(4).position(|window| window == SUBSCRIPTION.to_le_bytes()) {
                request[at..at + 4].copy_from_slice(&subscription.subscription_id.to_le_bytes());
            }
            let (id, (first, second)) = (self.sent, request.split_at(request.len() / 2));
            let bytes = match steer % 8 {
                4 => [
                    self.chunk(b'C', id, first),
                    self.chunk(if which < 240 { b'F' } else { b'A' }, id, second),
                ]
                .concat(),
                5 => patched(&self.chunk(b'F', id, &request), patch, inserts),
                6 => {
                    gateway.update(|plant| plant.apply_reports(0, vec![Report::Lost], now()));
                    self.chunk(b'F', id, &request)
                }
                _ => self.chunk(b'F', id, &request),
            };
            self.send(&bytes).await;
            trial.shift.lock().monotonic += Duration::from_millis(u64::from(steer >> 3 & 15).pow(4));
            trial.shared.server.lock().advance();
        }
        self.send(&[]).await;
    }
}

/// What a client with the right keys has sealed comes out as it went in, and nothing else comes out.
fn seal_and_unseal(which: u8, bytes: &[u8]) {
    let mode =
        [ua::MessageSecurityMode::Sign, ua::MessageSecurityMode::SignAndEncrypt][usize::from(which % 2)];
    let keys = |ours, theirs| {
        SymmetricKeys::derive(SecurityPolicy::Basic256Sha256, mode, &[ours; 32], &[theirs; 32])
    };
    let (client, server, mut chunk) =
        (keys(1, 2), keys(2, 1), [&[0; chunks::SYMMETRIC_HEADER][..], b"8 bytes.", bytes].concat());
    assert_eq!(client.seal(&mut chunk, 0), Ok(()));
    assert_eq!(server.unseal(&chunk), Ok([b"8 bytes.", bytes].concat()));
    let changed = patched(&chunk, bytes, which > 127);
    assert!(server.unseal(bytes).is_err() && (changed == chunk || server.unseal(&changed).is_err()));
}

/// Of a client's certificate with its authority's appended, no change to what is signed is trusted.
fn judge_a_chain(patch: &[u8]) {
    static STORED: LazyLock<(Certificate, TrustList)> = LazyLock::new(|| {
        let read = || {
            let authorities = files::in_folder(&fixture("pki-1/authorities"))?;
            let authorities =
                authorities.iter().map(|path| files::read_certificate(path)).collect::<Result<_, _>>()?;
            let list = TrustList { clients: Vec::new(), authorities, revocations: Vec::new() };
            Ok((files::read_certificate(&fixture("pki-1-clients/issued.pem"))?, list))
        };
        read().unwrap_or_else(|error: String| panic!("{error}"))
    });
    let (issued, list) = &*STORED;
    let chain = patched(&[&issued.der[..], &list.authorities[0].der].concat(), patch, false);
    let Ok((own, appended)) = Certificate::with_chain(&chain) else { return };
    drop((own.name(), own.uris(), own.thumbprint(), own.public_key(), own.may_issue()));
    let is_trusted = list.judge(&own, &appended, SystemTime::now()).is_ok();
    assert!(!is_trusted || own.parsed.tbs_certificate == issued.parsed.tbs_certificate);
}

/// No bytes make the server panic or send what is no response, and a connection that ends leaves no channel.
pub fn connection(bytes: &[u8]) {
    static SPACE: LazyLock<Arc<Space>> = LazyLock::new(|| space_of(&EXAMPLE_SITE.0));
    let Some((&[way, which], mut rest)) = bytes.split_first_chunk() else { return };
    let Ok(runtime) = Builder::new_current_thread().enable_time().build() else { panic!("no runtime") };
    assert!(services::ALL.iter().all(|service| {
        SOUND.iter().any(|each| Reader::new(each).id().is_ok_and(|id| id.is(service.request)))
    }));
    runtime.block_on(async {
        let gateway = Gateway::new(EXAMPLE_SITE.0.clone(), true);
        let (trial, (stream, far_end)) = (Trial::new(&gateway, SPACE.clone()), duplex(1 << 24));
        let task =
            tokio::spawn(converse(trial.shared.clone(), far_end, IpAddr::from([127, 0, 0, 1]), CHANNEL));
        let mut client =
            Client { stream, sent: 1, token: NodeId::null(), received: Vec::new(), body: Vec::new() };
        match way {
            0 => drop(client.send(rest).await),
            1 => drop(client.send(&patched(&[hello(), opening()].concat(), rest, which > 127)).await),
            2 => judge_a_chain(rest),
            3 => seal_and_unseal(which, rest),
            _ => {
                let pieces = std::iter::from_fn(|| {
                    let (&[steer, which, length], after) = rest.split_first_chunk()?;
                    let piece;
                    (piece, rest) = after.split_at(usize::from(length % 40).min(after.len()));
                    Some((steer, which, piece))
                });
                client.work(&trial, &gateway, pieces.take(MAX_PIECES)).await;
            }
        }
        let _ = client.stream.shutdown().await;
        assert!(task.await.is_ok());
        assert!(trial.shared.server.lock().channels.is_empty());
    });
}
