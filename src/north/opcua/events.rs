//! Events: faults, the link to a drive, the outcomes of commands, and the standard's own.

use opcua_crypto::random;
use opcua_types::{ByteString, DateTime, LocalizedText, NodeId, ObjectId, ObjectTypeId, Variant};

use super::{clock::Ticks, space::model::node_id};
use crate::{
    axis::{self, CommandError},
    config::Config,
    map::{Field, Scope, Type},
    plant::{Entry, LogEvent, Severity, Target},
};

/// The property that every event of an axis has.
pub const AXIS: &str = "Axis";
pub const ERROR: u16 = 800;
pub const WARNING: u16 = 500;
pub const INFORMATION: u16 = 100;

/// An event's type. Each is named as its node is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Axis,
    Fault,
    Link,
    Command,
    Alarm,
    Standard(ObjectTypeId),
}

impl Kind {
    /// These reach a subscriber whatever its filter (OPC 10000-4, 5.12.1.5; OPC 10000-9, 4.5).
    pub const OVERFLOW: Self = Self::Standard(ObjectTypeId::EventQueueOverflowEventType);
    pub const REFRESH_START: Self = Self::Standard(ObjectTypeId::RefreshStartEventType);
    pub const REFRESH_END: Self = Self::Standard(ObjectTypeId::RefreshEndEventType);

    /// Of our own types.
    pub fn path(self) -> String {
        if self == Self::Alarm {
            "Types.AxisAlarmType".to_owned()
        } else {
            format!("Types.{self:?}EventType")
        }
    }

    pub fn id(self) -> NodeId {
        if let Self::Standard(id) = self { id.into() } else { node_id(&self.path()) }
    }
}

/// The type, the one that it extends, its description and its properties.
type Declaration = (Kind, Kind, &'static str, &'static [(&'static str, Type)]);

pub const TYPES: [Declaration; 5] = [
    (
        Kind::Axis,
        Kind::Standard(ObjectTypeId::BaseEventType),
        "Something has happened to an axis.",
        &[(AXIS, Type::Text)],
    ),
    (
        Kind::Fault,
        Kind::Axis,
        "A fault was raised or cleared.",
        &[("Fault", Field::Fault.kind()), ("Active", Type::Bool)],
    ),
    (Kind::Link, Kind::Axis, "The drive was lost or is back.", &[("Online", Type::Bool)]),
    (
        Kind::Command,
        Kind::Axis,
        "A command has ended or was refused.",
        &[
            ("CommandId", Type::UInt32),
            ("Command", Type::Text),
            ("Client", Type::Text),
            ("CommandStatus", Field::CommandStatus.kind()),
            ("CommandError", Field::CommandError.kind()),
        ],
    ),
    (
        Kind::Alarm,
        Kind::Standard(ObjectTypeId::AlarmConditionType),
        "An axis has a fault or a warning, or its drive does not answer.",
        &[(AXIS, Type::Text)],
    ),
];

#[derive(Debug)]
pub struct Event {
    pub type_id: NodeId,
    /// `None` if it is the server's own.
    pub axis: Option<usize>,
    /// The alarm's node, or empty.
    pub condition: Variant,
    /// By their browse paths, with a slash between the names.
    pub fields: Vec<(&'static str, Variant)>,
}

/// What every event has.
pub struct Basics {
    pub id: ByteString,
    pub time: Ticks,
    pub message: String,
    pub severity: u16,
}

impl Event {
    fn new(kind: Kind, source: NodeId, source_name: &str, basics: Basics) -> Self {
        let time = DateTime::from(basics.time);
        let fields = vec![
            ("EventId", basics.id.into()),
            ("EventType", kind.id().into()),
            ("SourceNode", source.into()),
            ("SourceName", source_name.into()),
            ("Time", time.into()),
            ("ReceiveTime", time.into()),
            ("Message", LocalizedText::from(basics.message).into()),
            ("Severity", basics.severity.into()),
        ];
        Self { type_id: kind.id(), axis: None, condition: Variant::Empty, fields }
    }

    pub fn of_axis(kind: Kind, config: &Config, axis: usize, basics: Basics) -> Self {
        let scope = Scope::Unit(Target::Axis(axis));
        let name = scope.name(config);
        let basics = Basics { message: format!("{name}: {}", basics.message), ..basics };
        let mut event = Self::new(kind, node_id(&scope.node_id(config)), name, basics);
        event.fields.push((AXIS, name.into()));
        Self { axis: Some(axis), ..event }
    }

    pub fn of_server(kind: Kind, time: Ticks) -> Self {
        let (source_name, message, severity) = match kind {
            Kind::REFRESH_START => ("Server", "the alarms that need attention follow", INFORMATION),
            Kind::REFRESH_END => ("Server", "those were the alarms that need attention", INFORMATION),
            // OPC 10000-5, 6.4.34
            _ => ("Internal/EventQueueOverflow", "events were lost", WARNING),
        };
        let basics = Basics { id: random::byte_string(16), time, message: message.to_owned(), severity };
        Self::new(kind, ObjectId::Server.into(), source_name, basics)
    }

    pub fn field(&self, path: &str) -> Option<&Variant> {
        self.fields.iter().find(|(name, _)| *name == path).map(|(_, value)| value)
    }

    pub fn of_entry(config: &Config, entry: &Entry) -> Option<Self> {
        let LogEvent::Axis { axis, event } = &entry.event else { return None };
        let enumeration = |code: u16| Variant::from(i32::from(code));
        let (kind, properties) = match event {
            axis::Event::FaultRaised(fault) | axis::Event::FaultCleared(fault) => {
                let is_active = matches!(event, axis::Event::FaultRaised(_));
                (Kind::Fault, vec![("Fault", enumeration(fault.code())), ("Active", is_active.into())])
            }
            axis::Event::Online | axis::Event::Offline => {
                (Kind::Link, vec![("Online", matches!(event, axis::Event::Online).into())])
            }
            axis::Event::Restarted
            | axis::Event::FoundMoving
            | axis::Event::ReturnsAtPowerUp
            | axis::Event::CountsAfresh
            | axis::Event::Restored
            | axis::Event::NotRestored(_) => (Kind::Axis, Vec::new()),
            axis::Event::Ended(ticket) => {
                let outcome = ticket.outcome();
                let properties = vec![
                    ("CommandId", ticket.id().into()),
                    ("Command", ticket.what().into()),
                    ("Client", ticket.client().to_string().into()),
                    ("CommandStatus", enumeration(outcome.status().code())),
                    ("CommandError", enumeration(outcome.error().map_or(0, CommandError::code))),
                ];
                (Kind::Command, properties)
            }
            axis::Event::Owner(_) | axis::Event::Accepted(_) | axis::Event::TurnToHome => return None,
        };
        let severity = match entry.event.severity() {
            Severity::Error => ERROR,
            Severity::Warning => WARNING,
            Severity::Info | Severity::Detail => INFORMATION,
        };
        let (id, message) = (random::byte_string(16), entry.event.in_words(config));
        let mut event =
            Self::of_axis(kind, config, *axis, Basics { id, time: entry.time.into(), message, severity });
        event.fields.extend(properties);
        Some(event)
    }
}
