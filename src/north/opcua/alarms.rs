//! Each axis's three alarms (OPC 10000-9). They have no branches: a new cause takes the place of one
//! that nobody has acknowledged.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::Arc,
};

use opcua_types::{
    DataTypeId, DateTime, LocalizedText, NodeId, ObjectTypeId, StatusCode,
    VariableTypeId::{self, ConditionVariableType, PropertyType, TwoStateVariableType},
    Variant,
};

use super::{
    clock::Ticks,
    encoding::Result,
    events::{self, Basics, Event},
    space::model::node_id,
};
use crate::{
    axis::{Fault, Warning},
    config::Config,
    map::Scope,
    plant::Target,
};

/// Changes that wait to be told. Every alarm of the largest plant can change five times.
const MAX_UNTOLD: usize = 4096;

/// What AlarmConditionType makes mandatory, and the axis. Each is a field of the event and a node.
pub const VARIABLES: [(&str, DataTypeId, VariableTypeId); 29] = [
    ("EventId", DataTypeId::ByteString, PropertyType),
    ("EventType", DataTypeId::NodeId, PropertyType),
    ("SourceNode", DataTypeId::NodeId, PropertyType),
    ("SourceName", DataTypeId::String, PropertyType),
    ("Time", DataTypeId::UtcTime, PropertyType),
    ("ReceiveTime", DataTypeId::UtcTime, PropertyType),
    ("Message", DataTypeId::LocalizedText, PropertyType),
    ("Severity", DataTypeId::UInt16, PropertyType),
    (events::AXIS, DataTypeId::String, PropertyType),
    ("ConditionClassId", DataTypeId::NodeId, PropertyType),
    ("ConditionClassName", DataTypeId::LocalizedText, PropertyType),
    ("ConditionName", DataTypeId::String, PropertyType),
    ("BranchId", DataTypeId::NodeId, PropertyType),
    ("Retain", DataTypeId::Boolean, PropertyType),
    ("ClientUserId", DataTypeId::String, PropertyType),
    ("InputNode", DataTypeId::NodeId, PropertyType),
    ("SuppressedOrShelved", DataTypeId::Boolean, PropertyType),
    ("EnabledState", DataTypeId::LocalizedText, TwoStateVariableType),
    ("EnabledState/Id", DataTypeId::Boolean, PropertyType),
    ("ActiveState", DataTypeId::LocalizedText, TwoStateVariableType),
    ("ActiveState/Id", DataTypeId::Boolean, PropertyType),
    ("AckedState", DataTypeId::LocalizedText, TwoStateVariableType),
    ("AckedState/Id", DataTypeId::Boolean, PropertyType),
    ("Quality", DataTypeId::StatusCode, ConditionVariableType),
    ("Quality/SourceTimestamp", DataTypeId::UtcTime, PropertyType),
    ("LastSeverity", DataTypeId::UInt16, ConditionVariableType),
    ("LastSeverity/SourceTimestamp", DataTypeId::UtcTime, PropertyType),
    ("Comment", DataTypeId::LocalizedText, ConditionVariableType),
    ("Comment/SourceTimestamp", DataTypeId::UtcTime, PropertyType),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    Fault,
    Warning,
    Link,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Fault, Self::Warning, Self::Link];

    /// Its name, its description, the variable that it follows and its severity while it is active.
    const fn facts(self) -> (&'static str, &'static str, &'static str, u16) {
        match self {
            Self::Fault => ("Fault", "Active while a fault is latched.", "Fault", events::ERROR),
            Self::Warning => ("Warning", "Active while the drive warns.", "Warning", events::WARNING),
            Self::Link => ("Link", "Active while the drive does not answer.", "Online", events::WARNING),
        }
    }

    pub const fn name(self) -> &'static str {
        self.facts().0
    }

    pub const fn description(self) -> &'static str {
        self.facts().1
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct AlarmId {
    pub axis: usize,
    pub kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause {
    Fault(Fault),
    Warning(Warning),
    Silence,
}

#[derive(Debug, Default)]
pub struct Remark {
    pub user: String,
    pub comment: LocalizedText,
    pub time: Ticks,
}

#[derive(Clone, Debug)]
pub struct Alarm {
    pub id: AlarmId,
    /// Tells this gateway's events from those before its start.
    run: u64,
    /// The last, also once it is over.
    cause: Option<Cause>,
    is_active: bool,
    is_acknowledged: bool,
    /// What it follows cannot be seen, since the drive does not answer.
    is_blind: bool,
    /// Counts its events.
    serial: u32,
    /// The serial of the event that told of `cause`.
    raised_in: u32,
    time: Ticks,
    /// When `is_blind` last changed, and when it first had a cause, and with that its severity.
    quality_since: Ticks,
    severity_since: Ticks,
    remark: Arc<Remark>,
}

impl Alarm {
    pub const fn is_retained(&self) -> bool {
        self.is_active || !self.is_acknowledged
    }

    fn event_id(&self, serial: u32) -> Vec<u8> {
        let place = (self.id.axis * Kind::ALL.len() + self.id.kind as usize) as u32;
        [&self.run.to_be_bytes()[..], &place.to_be_bytes(), &serial.to_be_bytes()].concat()
    }

    /// Whether an event told of the present cause. Who has seen only an older one has not seen this.
    fn is_told_in(&self, event_id: &[u8]) -> bool {
        let Some(serial) = event_id.last_chunk().copied().map(u32::from_be_bytes) else { return false };
        (self.raised_in..=self.serial).contains(&serial) && self.event_id(serial) == event_id
    }

    fn message(&self) -> String {
        match (self.cause, self.is_active) {
            (None, _) => "there has been no such alarm".to_owned(),
            (Some(Cause::Fault(fault)), true) => format!("fault {fault}: {}", fault.meaning()),
            (Some(Cause::Fault(fault)), false) => format!("fault {fault} is cleared"),
            (Some(Cause::Warning(warning)), true) => format!("warning {warning}: {}", warning.meaning()),
            (Some(Cause::Warning(warning)), false) => format!("warning {warning} is over"),
            (Some(Cause::Silence), true) => "the drive does not answer".to_owned(),
            (Some(Cause::Silence), false) => "the drive answers again".to_owned(),
        }
    }

    pub fn event(&self, config: &Config) -> Event {
        let (name, _, input, severity) = self.id.kind.facts();
        let severity = if self.cause.is_some() { severity } else { events::INFORMATION };
        let basics = Basics {
            id: self.event_id(self.serial).into(),
            time: self.time,
            message: self.message(),
            severity,
        };
        let mut event = Event::of_axis(events::Kind::Alarm, config, self.id.axis, basics);
        let axis = Scope::Unit(Target::Axis(self.id.axis)).node_id(config);
        let (text, time) =
            (|text: &str| Variant::from(LocalizedText::new("en", text)), |time| DateTime::from(time));
        let quality = if self.is_blind { StatusCode::BadNoCommunication } else { StatusCode::Good };
        event.condition = node_id(&format!("{axis}.Alarms.{name}")).into();
        event.fields.extend([
            ("ConditionClassId", NodeId::from(ObjectTypeId::ProcessConditionClassType).into()),
            ("ConditionClassName", text("ProcessConditionClassType")),
            ("ConditionName", name.into()),
            ("BranchId", NodeId::null().into()),
            ("Retain", self.is_retained().into()),
            ("ClientUserId", self.remark.user.as_str().into()),
            ("InputNode", node_id(&format!("{axis}.{input}")).into()),
            ("SuppressedOrShelved", false.into()),
            ("EnabledState", text("Enabled")),
            ("EnabledState/Id", true.into()),
            ("ActiveState", text(if self.is_active { "Active" } else { "Inactive" })),
            ("ActiveState/Id", self.is_active.into()),
            ("AckedState", text(if self.is_acknowledged { "Acknowledged" } else { "Unacknowledged" })),
            ("AckedState/Id", self.is_acknowledged.into()),
            ("Quality", quality.into()),
            ("Quality/SourceTimestamp", time(self.quality_since).into()),
            ("LastSeverity", (if self.cause.is_some() { events::INFORMATION } else { 0 }).into()),
            ("LastSeverity/SourceTimestamp", time(self.severity_since).into()),
            ("Comment", self.remark.comment.clone().into()),
            ("Comment/SourceTimestamp", time(self.remark.time).into()),
        ]);
        event
    }
}

#[derive(Debug)]
pub struct Alarms {
    all: Vec<[Alarm; 3]>,
    /// Each as it was after a change.
    untold: VecDeque<Alarm>,
    /// There were too many, and only the last word on each alarm is left.
    pub has_lost_some: bool,
    /// The axes of which an alarm has changed.
    pub changed: BTreeSet<usize>,
}

impl Alarms {
    pub fn new(axes: usize, time: Ticks) -> Self {
        let (run, remark) = (fastrand::u64(..), Arc::<Remark>::default());
        let alarm = |id| Alarm {
            id,
            run,
            cause: None,
            is_active: false,
            is_acknowledged: true,
            is_blind: false,
            serial: 0,
            raised_in: 0,
            time,
            quality_since: time,
            severity_since: time,
            remark: remark.clone(),
        };
        let all = (0..axes).map(|axis| Kind::ALL.map(|kind| alarm(AlarmId { axis, kind }))).collect();
        Self { all, untold: VecDeque::new(), has_lost_some: false, changed: BTreeSet::new() }
    }

    pub fn get(&self, id: AlarmId) -> &Alarm {
        &self.all[id.axis][id.kind as usize]
    }

    pub fn retained(&self) -> Vec<Alarm> {
        self.all.iter().flatten().filter(|alarm| alarm.is_retained()).cloned().collect()
    }

    pub fn has_untold(&self) -> bool {
        !self.untold.is_empty()
    }

    pub fn take_untold(&mut self, most: usize) -> Vec<Alarm> {
        self.untold.drain(..most.min(self.untold.len())).collect()
    }

    /// `cause` is `None` while all is well.
    pub fn follow(&mut self, id: AlarmId, cause: Option<Cause>, is_blind: bool, time: Ticks) {
        let alarm = self.get(id);
        let is_new = cause.is_some() && (cause != alarm.cause || !alarm.is_active);
        if is_new || cause.is_some() != alarm.is_active || is_blind != alarm.is_blind {
            self.change(id, time, |alarm| {
                if is_blind != alarm.is_blind {
                    alarm.quality_since = time;
                }
                if is_new && alarm.cause.is_none() {
                    alarm.severity_since = time;
                }
                (alarm.is_active, alarm.is_blind) = (cause.is_some(), is_blind);
                if is_new {
                    (alarm.cause, alarm.is_acknowledged, alarm.raised_in) = (cause, false, alarm.serial);
                    alarm.remark = Arc::default();
                }
            });
        }
    }

    /// Acknowledge (5.7.3) or AddComment (5.5.6). With no comment the last one stays.
    pub fn remark(
        &mut self,
        id: AlarmId,
        event_id: &[u8],
        mut remark: Remark,
        acknowledges: bool,
    ) -> Result<()> {
        let alarm = self.get(id);
        if !alarm.is_told_in(event_id) {
            return Err(StatusCode::BadEventIdUnknown);
        }
        if acknowledges && alarm.is_acknowledged {
            return Err(StatusCode::BadConditionBranchAlreadyAcked);
        }
        if remark.comment.text.is_empty() && remark.comment.locale.is_empty() {
            remark.comment = alarm.remark.comment.clone();
        }
        self.change(id, remark.time, |alarm| {
            alarm.is_acknowledged |= acknowledges;
            alarm.remark = remark.into();
        });
        Ok(())
    }

    fn change(&mut self, id: AlarmId, time: Ticks, change: impl FnOnce(&mut Alarm)) {
        let alarm = &mut self.all[id.axis][id.kind as usize];
        let was_retained = alarm.is_retained();
        (alarm.serial, alarm.time) = (alarm.serial.wrapping_add(1), time);
        change(alarm);
        // 5.5.2: nothing is told of a condition that is of no interest, but for the end of that interest.
        if was_retained || alarm.is_retained() {
            self.untold.push_back(alarm.clone());
        }
        self.changed.insert(id.axis);
        if self.untold.len() > MAX_UNTOLD {
            self.untold = self.all.iter().flatten().filter(|alarm| alarm.cause.is_some()).cloned().collect();
            self.has_lost_some = true;
        }
    }
}
