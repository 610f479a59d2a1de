//! The services (OPC 10000-4, 5). Each reads all of its request before it acts, and writes its response's
//! fields in the order of the specification.

mod activation;
mod call;
pub mod discovery;
mod following;
mod monitoring;
mod publishing;
pub mod read;
mod reloading;
mod sessions;
mod subscribing;
pub mod view;
mod write;

use opcua_types::ObjectId;

use super::{
    encoding::{Id, Result},
    server::{Request, Served, Server},
};

#[derive(Clone, Copy, PartialEq)]
pub enum Needs {
    Channel,
    SessionOfAnyChannel,
    Session,
    Login,
}

type Serve = fn(&mut Server, &mut Request<'_>, &mut Vec<u8>) -> Result<Served>;

pub struct Service {
    pub request: ObjectId,
    pub response: ObjectId,
    pub needs: Needs,
    pub serve: Serve,
}

macro_rules! services {
    ($($request:ident $response:ident $needs:ident $serve:ident;)*) => {
        &[$(Service { request: ObjectId::$request, response: ObjectId::$response, needs: Needs::$needs, serve: Server::$serve }),*]
    };
}

pub const ALL: &[Service] = services! {
    ReadRequest_Encoding_DefaultBinary
        ReadResponse_Encoding_DefaultBinary Login read;
    PublishRequest_Encoding_DefaultBinary
        PublishResponse_Encoding_DefaultBinary Login publish;
    WriteRequest_Encoding_DefaultBinary
        WriteResponse_Encoding_DefaultBinary Login write;
    CallRequest_Encoding_DefaultBinary
        CallResponse_Encoding_DefaultBinary Login call;
    FindServersRequest_Encoding_DefaultBinary
        FindServersResponse_Encoding_DefaultBinary Channel find_servers;
    GetEndpointsRequest_Encoding_DefaultBinary
        GetEndpointsResponse_Encoding_DefaultBinary Channel get_endpoints;
    CreateSessionRequest_Encoding_DefaultBinary
        CreateSessionResponse_Encoding_DefaultBinary Channel create_session;
    ActivateSessionRequest_Encoding_DefaultBinary
        ActivateSessionResponse_Encoding_DefaultBinary SessionOfAnyChannel activate_session;
    CloseSessionRequest_Encoding_DefaultBinary
        CloseSessionResponse_Encoding_DefaultBinary Session close_session;
    CancelRequest_Encoding_DefaultBinary
        CancelResponse_Encoding_DefaultBinary Login cancel;
    BrowseRequest_Encoding_DefaultBinary
        BrowseResponse_Encoding_DefaultBinary Login browse;
    BrowseNextRequest_Encoding_DefaultBinary
        BrowseNextResponse_Encoding_DefaultBinary Login browse_next;
    TranslateBrowsePathsToNodeIdsRequest_Encoding_DefaultBinary
        TranslateBrowsePathsToNodeIdsResponse_Encoding_DefaultBinary Login translate;
    RegisterNodesRequest_Encoding_DefaultBinary
        RegisterNodesResponse_Encoding_DefaultBinary Login register_nodes;
    UnregisterNodesRequest_Encoding_DefaultBinary
        UnregisterNodesResponse_Encoding_DefaultBinary Login unregister_nodes;
    HistoryReadRequest_Encoding_DefaultBinary
        HistoryReadResponse_Encoding_DefaultBinary Login history_read;
    CreateSubscriptionRequest_Encoding_DefaultBinary
        CreateSubscriptionResponse_Encoding_DefaultBinary Login create_subscription;
    ModifySubscriptionRequest_Encoding_DefaultBinary
        ModifySubscriptionResponse_Encoding_DefaultBinary Login modify_subscription;
    SetPublishingModeRequest_Encoding_DefaultBinary
        SetPublishingModeResponse_Encoding_DefaultBinary Login set_publishing_mode;
    RepublishRequest_Encoding_DefaultBinary
        RepublishResponse_Encoding_DefaultBinary Login republish;
    TransferSubscriptionsRequest_Encoding_DefaultBinary
        TransferSubscriptionsResponse_Encoding_DefaultBinary Login transfer_subscriptions;
    DeleteSubscriptionsRequest_Encoding_DefaultBinary
        DeleteSubscriptionsResponse_Encoding_DefaultBinary Login delete_subscriptions;
    CreateMonitoredItemsRequest_Encoding_DefaultBinary
        CreateMonitoredItemsResponse_Encoding_DefaultBinary Login create_monitored_items;
    ModifyMonitoredItemsRequest_Encoding_DefaultBinary
        ModifyMonitoredItemsResponse_Encoding_DefaultBinary Login modify_monitored_items;
    SetMonitoringModeRequest_Encoding_DefaultBinary
        SetMonitoringModeResponse_Encoding_DefaultBinary Login set_monitoring_mode;
    SetTriggeringRequest_Encoding_DefaultBinary
        SetTriggeringResponse_Encoding_DefaultBinary Login set_triggering;
    DeleteMonitoredItemsRequest_Encoding_DefaultBinary
        DeleteMonitoredItemsResponse_Encoding_DefaultBinary Login delete_monitored_items;
};

pub fn find(request: Id<'_>) -> Option<&'static Service> {
    ALL.iter().find(|service| request.is(service.request))
}
