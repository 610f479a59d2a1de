//! Reading any attribute of any node. Read and the monitored items both come here, so they cannot differ.

use std::{collections::HashMap, ops::RangeInclusive, time::Duration};

use opcua_types::{
    Array, AttributeId, DataTypeId, DateTime, LocalizedText, NodeClass, StatusCode, Variant,
    VariantScalarTypeId,
};

use super::{
    alarms::{self, AlarmId},
    clock::{self, Now, Ticks},
    encoding::{Id, Reader, Result},
    events::Event,
    limits,
    recorder::Recorder,
    session::Login,
    space::{Binding, Fixed, Node, NodeIndex, Space, access_level},
    values::NodeSample,
};
use crate::{
    map::{Field, Reading, Type},
    plant::{Gateway, Target},
};

/// Values read under one hold of the plant's lock, which the buses need too. A group counts as its members.
const AT_ONCE: usize = 256;

/// A NumericRange (OPC 10000-4, 7.27). No value here has more than two dimensions: texts in an array.
#[derive(Clone, Debug, PartialEq)]
pub struct IndexRange(Vec<RangeInclusive<usize>>);

impl IndexRange {
    #[inline]
    pub fn parse(text: &[u8]) -> Result<Option<Box<Self>>> {
        if text.is_empty() { Ok(None) } else { Self::dimensions(text).map(|all| Some(Box::new(Self(all)))) }
    }

    fn dimensions(text: &[u8]) -> Result<Vec<RangeInclusive<usize>>> {
        let number = |text: &str| {
            text.parse::<u32>().ok().filter(|_| !text.starts_with('+')).map(|number| number as usize)
        };
        let dimension = |text: &str| match text.split_once(':') {
            None => number(text).map(|index| index..=index),
            Some((first, last)) => {
                Some(number(first)?..=number(last)?).filter(|range| range.start() < range.end())
            }
        };
        let dimensions: Option<Vec<_>> =
            str::from_utf8(text).ok().and_then(|text| text.split(',').map(dimension).collect());
        let dimensions = dimensions.ok_or(StatusCode::BadIndexRangeInvalid)?;
        // A third selects nothing, whatever follows it.
        Ok(dimensions[..dimensions.len().min(3)].to_vec())
    }

    pub fn of(&self, value: &Variant) -> Result<Variant> {
        part(value, &self.0).ok_or(StatusCode::BadIndexRangeNoData)
    }
}

fn part(value: &Variant, dimensions: &[RangeInclusive<usize>]) -> Option<Variant> {
    fn within<T>(all: impl Iterator<Item = T>, range: &RangeInclusive<usize>) -> Option<Vec<T>> {
        let count = (range.end() - range.start()).saturating_add(1);
        Some(all.skip(*range.start()).take(count).collect::<Vec<_>>()).filter(|part| !part.is_empty())
    }
    Some(match (value, dimensions) {
        (_, []) => value.clone(),
        (Variant::String(text), [range]) => String::from_iter(within(text.as_ref().chars(), range)?).into(),
        (Variant::ByteString(bytes), [range]) => {
            Variant::ByteString(within(bytes.as_ref().iter().copied(), range)?.into())
        }
        (Variant::Array(array), [range, inner @ ..]) => {
            let values: Option<Vec<_>> =
                within(array.values.iter(), range)?.into_iter().map(|each| part(each, inner)).collect();
            Array::new(array.value_type, values?).ok()?.into()
        }
        _ => return None,
    })
}

/// What a ReadValueId names, once it is known to exist.
#[derive(Clone, Debug)]
pub struct Address {
    pub node: NodeIndex,
    pub attribute: AttributeId,
    pub range: Option<Box<IndexRange>>,
    /// If it is the value of one.
    pub point: Option<(Target, Field)>,
}

impl Address {
    /// The outer result is the request's, and the inner one the operation's.
    #[inline]
    pub fn read(reader: &mut Reader<'_>, space: &Space) -> Result<Result<Self>> {
        let (id, attribute, range, encoding) = (reader.id()?, reader.u32()?, reader.bytes()?, reader.name()?);
        Ok(Self::find(space, id, attribute, range).and_then(|address| match encoding {
            (_, b"") => Ok(address),
            _ if address.attribute != AttributeId::Value => Err(StatusCode::BadDataEncodingInvalid),
            (0, b"Default Binary") => Ok(address),
            (0, b"Default XML" | b"Default JSON") if is_structure(space, &space[address.node]) => {
                Err(StatusCode::BadDataEncodingUnsupported)
            }
            _ => Err(StatusCode::BadDataEncodingInvalid),
        }))
    }

    #[inline]
    pub fn find(space: &Space, id: Id<'_>, attribute: u32, range: &[u8]) -> Result<Self> {
        let node = space.find(id).ok_or(StatusCode::BadNodeIdUnknown)?;
        let attribute =
            AttributeId::from_u32(attribute).ok().filter(|attribute| has(&space[node], *attribute));
        let attribute = attribute.ok_or(StatusCode::BadAttributeIdInvalid)?;
        let point = match space[node].binding {
            Binding::Point(target, field) if attribute == AttributeId::Value => Some((target, field)),
            _ => None,
        };
        Ok(Self { node, attribute, range: IndexRange::parse(range)?, point })
    }

    #[inline]
    fn narrow(&self, sample: NodeSample) -> NodeSample {
        match &self.range {
            Some(range) if sample.status.is_good() => {
                NodeSample::new(range.of(&sample.value), sample.source, sample.server)
            }
            _ => sample,
        }
    }
}

fn is_structure(space: &Space, node: &Node) -> bool {
    node.data_type.zip(space.lookup(DataTypeId::Structure)).is_some_and(|(own, base)| space.is_a(own, base))
}

/// OPC 10000-3, 5.9
#[inline]
fn has(node: &Node, attribute: AttributeId) -> bool {
    use AttributeId as A;
    use NodeClass as C;
    match attribute {
        A::Value | A::DataType | A::ValueRank | A::ArrayDimensions => {
            matches!(node.class, C::Variable | C::VariableType)
        }
        A::NodeId
        | A::NodeClass
        | A::BrowseName
        | A::DisplayName
        | A::Description
        | A::WriteMask
        | A::UserWriteMask => true,
        A::IsAbstract => {
            matches!(node.class, C::ObjectType | C::VariableType | C::ReferenceType | C::DataType)
        }
        A::Symmetric | A::InverseName => node.class == C::ReferenceType,
        A::EventNotifier => node.class == C::Object,
        A::AccessLevel
        | A::AccessLevelEx
        | A::UserAccessLevel
        | A::MinimumSamplingInterval
        | A::Historizing => node.class == C::Variable,
        A::Executable | A::UserExecutable => node.class == C::Method,
        A::DataTypeDefinition => node.class == C::DataType && !matches!(node.fixed, Fixed::None),
        A::ContainsNoLoops | A::RolePermissions | A::UserRolePermissions | A::AccessRestrictions => false,
    }
}

/// What makes a value change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Source {
    /// Reports of its drives, and commands to it.
    Unit(Target),
    /// A change of one of this axis's alarms.
    Alarms(usize),
    /// It changes with no notice, and has to be looked at.
    Time,
    /// Nothing, but a new login or a reload.
    Login,
}

impl Source {
    pub fn of(binding: Binding, attribute: AttributeId) -> Self {
        match binding {
            _ if attribute != AttributeId::Value => Self::Login,
            Binding::Point(Target::All, _) | Binding::ServerStatus | Binding::CurrentTime => Self::Time,
            Binding::Point(target, _) => Self::Unit(target),
            Binding::AlarmVariable(alarm, _) => Self::Alarms(alarm.axis),
            _ => Self::Login,
        }
    }

    pub const fn shortest_sampling(self) -> Duration {
        if matches!(self, Self::Time) { limits::SHORTEST_POLLING } else { Duration::ZERO }
    }
}

/// All values, as one session sees them at one time.
#[derive(Clone, Copy)]
pub struct SessionView<'a> {
    pub space: &'a Space,
    pub gateway: &'a Gateway,
    pub recorder: &'a Recorder,
    /// `None` for a subscription that has outlived its session.
    pub login: Option<&'a Login>,
    pub now: Now,
}

impl SessionView<'_> {
    /// Gives `take` a sample of each, in order.
    pub fn sample<'a>(
        &self,
        addresses: impl Iterator<Item = Result<&'a Address>>,
        mut take: impl FnMut(NodeSample),
    ) {
        let with_point = |address: Result<&'a Address>| (address, address.ok().and_then(|each| each.point));
        let (mut addresses, mut alarms) = (addresses.map(with_point).peekable(), HashMap::new());
        loop {
            match addresses.next_if(|(_, point)| point.is_none()).map(|(address, _)| address) {
                Some(Ok(address)) => take(address.narrow(self.other(address, &mut alarms))),
                Some(Err(status)) => take(NodeSample::new(Err(status), Ticks::NONE, Ticks::NONE)),
                None if addresses.peek().is_none() => return,
                None => {
                    let (plant, mut cost) = (self.gateway.read(), 0);
                    let mut reading: Option<Reading<'_>> = None;
                    while let Some((Ok(address), Some((target, field)))) =
                        addresses.next_if(|(_, point)| point.is_some() && cost < AT_ONCE)
                    {
                        reading.take_if(|reading| reading.target != target);
                        let reading = reading.get_or_insert_with(|| {
                            cost += if let Target::Group(group) = target {
                                self.gateway.config.groups[group].axes.len()
                            } else {
                                0
                            };
                            Reading::new(&plant, target, self.now.instant)
                        });
                        cost += 1;
                        take(address.narrow(self.point(reading, field)));
                    }
                }
            }
        }
    }

    #[inline(always)]
    fn point(&self, reading: &Reading<'_>, field: Field) -> NodeSample {
        if let (Field::PresetName(number) | Field::PresetPosition(number), Target::Axis(axis)) =
            (field, reading.target)
            && self.gateway.latest_config().axes[axis].settings.preset(number.into()).is_none()
        {
            // A reload has taken it from a monitored item.
            return NodeSample::new(Err(StatusCode::BadNodeIdUnknown), self.now.time, self.now.time);
        }
        let value = match self.login {
            _ if !field.is_per_client() => reading.value(field, None),
            Some(login) => login.blocks.value(reading, field),
            None => return NodeSample::new(Err(StatusCode::BadSessionClosed), self.now.time, self.now.time),
        };
        debug_assert!(field.kind() != Type::Method);
        NodeSample::of_point(reading.status.as_ref(), field, value, self.now.time)
    }

    /// `alarms`: those whose fields have been worked out.
    fn other(&self, address: &Address, alarms: &mut HashMap<AlarmId, Event>) -> NodeSample {
        let (node, now) = (&self.space[address.node], self.now.time);
        if address.attribute != AttributeId::Value {
            return NodeSample::new(self.attribute(node, address.attribute), Ticks::NONE, now);
        }
        let value = match node.binding {
            Binding::CurrentTime => Ok(DateTime::from(now).into()),
            Binding::ServerStatus => Ok(self.space.server_status(now)),
            Binding::AlarmVariable(id, place) => {
                let alarm = || self.recorder.alarms.lock().get(id).clone();
                let event = alarms.entry(id).or_insert_with(|| alarm().event(&self.gateway.config));
                Ok(event.field(alarms::VARIABLES[place].0).cloned().unwrap_or_default())
            }
            _ => node.fixed.get(),
        };
        NodeSample::new(value, now, now)
    }

    fn attribute(&self, node: &Node, attribute: AttributeId) -> Result<Variant> {
        let is_allowed = node.role.zip(self.login).is_some_and(|(needed, login)| login.role >= needed);
        let level =
            |writable| access_level(!matches!(node.fixed, Fixed::Unreadable), writable, node.has_history);
        Ok(match attribute {
            AttributeId::NodeId => node.id.clone().into(),
            AttributeId::NodeClass => (node.class as i32).into(),
            AttributeId::BrowseName => node.browse_name().into(),
            AttributeId::DisplayName => node.display_name().into(),
            AttributeId::Description => LocalizedText::from(&*node.description).into(),
            AttributeId::WriteMask | AttributeId::UserWriteMask => 0_u32.into(),
            AttributeId::IsAbstract => node.is_abstract.into(),
            AttributeId::Symmetric => node.is_symmetric.into(),
            AttributeId::InverseName => LocalizedText::from(node.inverse_name).into(),
            AttributeId::EventNotifier => {
                u8::from(matches!(node.binding, Binding::Axis(_) | Binding::Server)).into()
            }
            AttributeId::DataType => {
                node.data_type.map(|kind| self.space[kind].id.clone()).unwrap_or_default().into()
            }
            AttributeId::ValueRank => i32::from(node.value_rank).into(),
            AttributeId::ArrayDimensions => match (&node.fixed, node.value_rank) {
                (_, ..=0) => (VariantScalarTypeId::UInt32, Vec::<Variant>::new()).into(),
                (Fixed::Value(value), _) if let Some(array) = value.as_array() => {
                    vec![array.len() as u32].into()
                }
                (_, rank) => vec![0_u32; rank as usize].into(),
            },
            AttributeId::AccessLevel => level(node.is_writable).into(),
            AttributeId::AccessLevelEx => u32::from(level(node.is_writable)).into(),
            AttributeId::UserAccessLevel => level(is_allowed).into(),
            AttributeId::MinimumSamplingInterval => {
                clock::milliseconds(Source::of(node.binding, AttributeId::Value).shortest_sampling()).into()
            }
            AttributeId::Historizing => node.has_history.into(),
            AttributeId::Executable => node.role.is_some().into(),
            AttributeId::UserExecutable => is_allowed.into(),
            AttributeId::DataTypeDefinition => node.fixed.get()?,
            _ => return Err(StatusCode::BadAttributeIdInvalid),
        })
    }
}
