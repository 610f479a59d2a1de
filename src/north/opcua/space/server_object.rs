//! What the Server object says of this server (OPC 10000-5, 6.3).

use opcua_types::{
    BuildInfo, DateTime, ExtensionObject, LocalizedText, MethodId, NodeClass, NodeId, ObjectId, ServerState,
    ServerStatusDataType, TimeZoneDataType, VariableId, Variant, VariantScalarTypeId,
};

use super::{Binding, Fixed, NodeIndex, Space};
use crate::north::opcua::{NAMESPACE, clock::Ticks, limits, methods::StandardMethod};

pub const STANDARD_NAMESPACE: &str = "http://opcfoundation.org/UA/";
const PROFILES: [&str; 4] = ["EmbeddedUA2017", "DataAccess", "Methods", "StandardEventSubscription"];

const METHODS: [(MethodId, StandardMethod); 8] = [
    (MethodId::Server_GetMonitoredItems, StandardMethod::GetMonitoredItems),
    (MethodId::Server_ResendData, StandardMethod::ResendData),
    (MethodId::ConditionType_ConditionRefresh, StandardMethod::ConditionRefresh),
    (MethodId::ConditionType_ConditionRefresh2, StandardMethod::ConditionRefresh2),
    (MethodId::ConditionType_AddComment, StandardMethod::AddComment),
    (MethodId::ConditionType_Enable, StandardMethod::Enable),
    (MethodId::ConditionType_Disable, StandardMethod::Disable),
    (MethodId::AcknowledgeableConditionType_Acknowledge, StandardMethod::Acknowledge),
];

fn build_info() -> BuildInfo {
    BuildInfo {
        product_uri: NAMESPACE.into(),
        manufacturer_name: "axisgate".into(),
        product_name: "axisgate".into(),
        software_version: env!("CARGO_PKG_VERSION").into(),
        build_number: env!("CARGO_PKG_VERSION").into(),
        build_date: DateTime::null(),
    }
}

impl Space {
    pub fn server_status(&self, now: Ticks) -> Variant {
        let started =
            self.lookup(VariableId::Server_ServerStatus_StartTime).map(|node| self[node].fixed.get());
        let status = ServerStatusDataType {
            start_time: if let Some(Ok(Variant::DateTime(time))) = started {
                *time
            } else {
                DateTime::null()
            },
            current_time: now.into(),
            state: ServerState::Running,
            build_info: build_info(),
            ..ServerStatusDataType::default()
        };
        ExtensionObject::from_message(status).into()
    }
}

/// By a variable's name, which is the same wherever the Server object has it.
fn value(name: &str, application_uri: &str, started: Ticks) -> Option<Variant> {
    let texts =
        |texts: &[&str]| Variant::from(texts.iter().map(|text| (*text).to_owned()).collect::<Vec<_>>());
    let count = |limit: usize| Variant::from(limit as u32);
    Some(match name {
        "ServerArray" => texts(&[application_uri]),
        "NamespaceArray" => texts(&[STANDARD_NAMESPACE, application_uri, NAMESPACE]),
        "ServiceLevel" => u8::MAX.into(),
        "LocalTime" => ExtensionObject::from_message(TimeZoneDataType::default()).into(),
        "StartTime" => DateTime::from(started).into(),
        "State" => (ServerState::Running as i32).into(),
        "SecondsTillShutdown" | "MaxReturnEventValues" => count(0),
        "ShutdownReason" => LocalizedText::null().into(),
        "BuildInfo" => ExtensionObject::from_message(build_info()).into(),
        "ProductUri" => build_info().product_uri.into(),
        "ManufacturerName" | "ProductName" => build_info().product_name.into(),
        "SoftwareVersion" | "BuildNumber" => build_info().software_version.into(),
        "BuildDate" => build_info().build_date.into(),
        "RedundancySupport" => 0_i32.into(),
        "ServerProfileArray" => {
            PROFILES.map(|name| format!("http://opcfoundation.org/UA-Profile/Server/{name}")).to_vec().into()
        }
        "LocaleIdArray" => texts(&["en"]),
        "SoftwareCertificates" => (VariantScalarTypeId::ExtensionObject, Vec::<Variant>::new()).into(),
        "MinSupportedSampleRate" => 0.0.into(),
        "MaxBrowseContinuationPoints" | "MaxHistoryContinuationPoints" | "MaxQueryContinuationPoints" => {
            (limits::CONTINUATION_POINTS as u16).into()
        }
        "MaxArrayLength" => count(limits::ARRAY_LENGTH),
        "MaxStringLength" | "MaxByteStringLength" => count(limits::STRING_BYTES),
        "MaxSessions" => count(limits::SESSIONS),
        "MaxSubscriptions" => count(limits::SUBSCRIPTIONS),
        "MaxSubscriptionsPerSession" => count(limits::SUBSCRIPTIONS_PER_SESSION),
        "MaxMonitoredItems" => count(limits::ITEMS),
        "MaxMonitoredItemsPerSubscription" => count(limits::ITEMS_PER_SUBSCRIPTION),
        "MaxMonitoredItemsQueueSize" => count(limits::QUEUE_LENGTH),
        "MaxSelectClauseParameters" => count(limits::SELECT_CLAUSES),
        "MaxWhereClauseParameters" => count(limits::WHERE_OPERANDS),
        "MaxNodesPerRead" | "MaxNodesPerWrite" | "MaxMonitoredItemsPerCall" => count(limits::OPERATIONS),
        "MaxNodesPerMethodCall" => count(limits::CALLS),
        "MaxReturnDataValues" => count(limits::HISTORY_VALUES),
        "AccessHistoryDataCapability" | "ServerTimestampSupported" | "IsNamespaceSubset" => true.into(),
        "Auditing" | "EnabledFlag" => false.into(),
        _ if name.starts_with("MaxNodesPerHistory") => count(limits::HISTORY_NODES),
        _ if name.starts_with("MaxNodesPer") => count(limits::VIEW_OPERATIONS),
        _ if name.ends_with("Capability") => false.into(),
        _ => return None,
    })
}

pub fn fill(space: &mut Space, application_uri: &str, started: Ticks) {
    let mut waiting: Vec<NodeIndex> = space.lookup(ObjectId::Server).into_iter().collect();
    while let Some(index) = waiting.pop() {
        let node = space.node_mut(index);
        match (node.class, &*node.name.1) {
            (NodeClass::Object, "Server") => node.binding = Binding::Server,
            (NodeClass::Variable, "ServerStatus") => node.binding = Binding::ServerStatus,
            (NodeClass::Variable, "CurrentTime") => node.binding = Binding::CurrentTime,
            (NodeClass::Variable, name) => match value(name, application_uri, started) {
                Some(value) => node.fixed = Fixed::Value(value.into()),
                // The diagnostics, which are off.
                None if matches!(node.fixed, Fixed::None) => node.fixed = Fixed::Unreadable,
                None => {}
            },
            _ => {}
        }
        let below = space[index].references.iter().filter(|each| each.is_forward).map(|each| each.target);
        let is_instance =
            |node: &NodeIndex| matches!(space[*node].class, NodeClass::Object | NodeClass::Variable);
        waiting.extend(below.filter(is_instance));
    }
    for (id, method) in METHODS {
        if let Some(index) = space.lookup(NodeId::from(id)) {
            let node = space.node_mut(index);
            (node.binding, node.role) = (Binding::Method(method), Some(method.role()));
        }
    }
}
