//! The address space. It is built at the start, and only a reload changes it.

mod analog;
pub mod model;
pub mod nodeset;
mod reloading;
mod server_object;
mod standard;

use std::{borrow::Cow, ops::Index};

use opcua_types::{
    DataTypeId, EnumDefinition, EnumField, ExtensionObject, LocalizedText, NodeClass, NodeId, QualifiedName,
    ReferenceTypeId, StatusCode, Variant,
};

use self::model::Constant;
use super::{alarms::AlarmId, clock::Ticks, encoding::Id, methods::StandardMethod};
use crate::{
    config::{Config, Role},
    map::Field,
    plant::Target,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct NodeIndex(u32);

/// What in the plant or the server a node stands for.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Binding {
    #[default]
    None,
    /// A variable or a method of the table of points.
    Point(Target, Field),
    /// It gives the events of an axis.
    Axis(usize),
    /// It gives all events.
    Server,
    Alarm(AlarmId),
    /// A field of the alarm's last event, by its place in `alarms::VARIABLES`.
    AlarmVariable(AlarmId, usize),
    Method(StandardMethod),
    ServerStatus,
    CurrentTime,
}

/// A variable's value that never changes, or a data type's definition.
#[derive(Clone, Debug, Default)]
pub enum Fixed {
    #[default]
    None,
    Value(Box<Variant>),
    /// As in the table of standard nodes. Few are ever read.
    Encoded(&'static str),
    Unreadable,
}

impl Fixed {
    /// In bytes, roughly.
    pub fn size(&self) -> usize {
        match self {
            Self::Value(value) => super::encoding::byte_length(&**value),
            Self::Encoded(text) => text.len(),
            Self::None | Self::Unreadable => 0,
        }
    }

    pub fn get(&self) -> Result<Variant, StatusCode> {
        match self {
            Self::None => Ok(Variant::Empty),
            Self::Value(value) => Ok((**value).clone()),
            Self::Encoded(text) => standard::decode(text).ok_or(StatusCode::BadInternalError),
            Self::Unreadable => Err(StatusCode::BadNotReadable),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Reference {
    pub kind: NodeIndex,
    pub target: NodeIndex,
    pub is_forward: bool,
}

/// Each class has only some of these attributes.
#[derive(Clone, Debug)]
pub struct Node {
    pub id: NodeId,
    pub class: NodeClass,
    pub name: (u16, Cow<'static, str>),
    pub description: Cow<'static, str>,
    pub binding: Binding,
    /// The least role that may write or call it.
    pub role: Option<Role>,
    pub fixed: Fixed,
    pub data_type: Option<NodeIndex>,
    pub value_rank: i8,
    pub is_writable: bool,
    pub has_history: bool,
    pub is_abstract: bool,
    pub is_symmetric: bool,
    pub inverse_name: &'static str,
    /// Of an instance.
    pub type_definition: Option<NodeIndex>,
    /// Of a type.
    pub supertype: Option<NodeIndex>,
    pub references: Vec<Reference>,
}

impl Node {
    fn new(id: NodeId, class: NodeClass, name: (u16, Cow<'static, str>)) -> Self {
        Self {
            id,
            class,
            name,
            description: "".into(),
            binding: Binding::None,
            role: None,
            fixed: Fixed::None,
            data_type: None,
            value_rank: -1,
            is_writable: false,
            has_history: false,
            is_abstract: false,
            is_symmetric: false,
            inverse_name: "",
            type_definition: None,
            supertype: None,
            references: Vec::new(),
        }
    }

    pub fn browse_name(&self) -> QualifiedName {
        QualifiedName::new(self.name.0, &*self.name.1)
    }

    pub fn display_name(&self) -> LocalizedText {
        LocalizedText::from(&*self.name.1)
    }

    pub fn is_named(&self, (namespace, name): (u16, &[u8])) -> bool {
        self.name.0 == namespace && self.name.1.as_bytes() == name
    }
}

/// The bits of the attribute AccessLevel (OPC 10000-3, 8.57).
pub const fn access_level(readable: bool, writable: bool, history: bool) -> u8 {
    readable as u8 | (writable as u8) << 1 | (history as u8) << 2
}

#[derive(Clone, Default)]
pub struct Space {
    nodes: Vec<Node>,
    standard: foldhash::HashMap<u32, NodeIndex>,
    own: foldhash::HashMap<Box<[u8]>, NodeIndex>,
    /// Nodes that a reload has taken away. They keep their places, which monitored items may hold.
    retired: foldhash::HashMap<Box<[u8]>, NodeIndex>,
}

impl Index<NodeIndex> for Space {
    type Output = Node;

    fn index(&self, index: NodeIndex) -> &Node {
        &self.nodes[index.0 as usize]
    }
}

impl Space {
    pub fn new(config: &Config, application_uri: &str, started: Ticks) -> Self {
        let mut space = Self::default();
        standard::load(&mut space);
        server_object::fill(&mut space, application_uri, started);
        model::nodes(config).for_each(|node| space.add_own(node));
        space.nodes.iter_mut().for_each(|node| node.references.shrink_to_fit());
        space.nodes.shrink_to_fit();
        space
    }

    #[inline]
    pub fn find(&self, id: Id<'_>) -> Option<NodeIndex> {
        match id {
            Id::Standard(number) => self.standard.get(&number).copied(),
            Id::Own(path) => self.own.get(path).copied(),
            Id::Opaque(_) | Id::Foreign => None,
        }
    }

    pub fn lookup(&self, id: impl Into<NodeId>) -> Option<NodeIndex> {
        self.find((&id.into()).into())
    }

    /// A type, and then each of its supertypes.
    pub fn lineage(&self, kind: NodeIndex) -> impl Iterator<Item = NodeIndex> {
        std::iter::successors(Some(kind), |kind| self[*kind].supertype)
    }

    pub fn is_a(&self, kind: NodeIndex, base: NodeIndex) -> bool {
        self.lineage(kind).any(|each| each == base)
    }

    /// Its components and properties.
    pub fn members(&self, node: NodeIndex) -> impl Iterator<Item = NodeIndex> {
        let aggregates = self.lookup(ReferenceTypeId::Aggregates);
        let holds = move |kind| aggregates.is_some_and(|aggregates| self.is_a(kind, aggregates));
        self[node]
            .references
            .iter()
            .filter(move |each| each.is_forward && holds(each.kind))
            .map(|each| each.target)
    }

    pub fn member(&self, node: NodeIndex, name: &str) -> Option<NodeIndex> {
        self.members(node).find(|member| self[*member].name.1 == name)
    }

    fn insert(&mut self, node: Node) -> NodeIndex {
        let old_place = if let Id::Own(path) = Id::from(&node.id) { self.retired.remove(path) } else { None };
        let index = old_place.unwrap_or(NodeIndex(self.nodes.len() as u32));
        match Id::from(&node.id) {
            Id::Standard(number) => self.standard.insert(number, index),
            Id::Own(path) => self.own.insert(path.into(), index),
            _ => None,
        };
        match old_place {
            Some(index) => *self.node_mut(index) = node,
            None => self.nodes.push(node),
        }
        index
    }

    fn node_mut(&mut self, index: NodeIndex) -> &mut Node {
        &mut self.nodes[index.0 as usize]
    }

    fn link(&mut self, source: Id<'_>, kind: u32, target: Id<'_>) {
        let found = [source, Id::Standard(kind), target].map(|id| self.find(id));
        let [Some(from), Some(by), Some(to)] = found else {
            return debug_assert!(false, "no node for {source:?}, {kind} or {target:?}");
        };
        self.node_mut(from).references.push(Reference { kind: by, target: to, is_forward: true });
        let is = |other: ReferenceTypeId| kind == other as u32;
        if is(ReferenceTypeId::HasTypeDefinition) {
            self.node_mut(from).type_definition = Some(to);
        } else if is(ReferenceTypeId::HasSubtype) {
            self.node_mut(to).supertype = Some(from);
        }
        // The way back from PropertyType or Mandatory would lead to nearly every node. It is optional.
        let is_one_way = is(ReferenceTypeId::HasTypeDefinition) || is(ReferenceTypeId::HasModellingRule);
        if !is_one_way || matches!(target, Id::Own(_)) {
            self.node_mut(to).references.push(Reference { kind: by, target: from, is_forward: false });
        }
    }

    fn add_own(&mut self, own: model::Node) {
        let (id, name) = (model::node_id(&own.path), (own.name.0, own.name.1.into()));
        let mut node = Node {
            description: own.description,
            binding: own.binding,
            role: own.role,
            ..Node::new(id, NodeClass::Object, name)
        };
        match own.class {
            model::Class::Object => {}
            model::Class::ObjectType => node.class = NodeClass::ObjectType,
            model::Class::Method => node.class = NodeClass::Method,
            model::Class::Enumeration(kind) => {
                let field = |(value, name, meaning): (u16, &str, &str)| EnumField {
                    value: value.into(),
                    display_name: name.into(),
                    description: meaning.into(),
                    name: name.into(),
                };
                let fields = Some(kind.members().into_iter().map(field).collect());
                node.class = NodeClass::DataType;
                node.fixed =
                    Fixed::Value(Box::new(ExtensionObject::from_message(EnumDefinition { fields }).into()));
            }
            model::Class::Variable { data_type, constant, writable, history } => {
                let value = constant.map(variant);
                node.class = NodeClass::Variable;
                node.data_type = self.lookup(data_type).or(self.lookup(DataTypeId::BaseDataType));
                node.value_rank = if value.as_ref().is_some_and(Variant::is_array) { 1 } else { -1 };
                node.fixed = value.map_or(Fixed::None, |value| Fixed::Value(value.into()));
                (node.is_writable, node.has_history) = (writable, history);
            }
        }
        self.insert(node);
        let id = Id::Own(own.path.as_bytes());
        for (kind, source) in &own.referrers {
            self.link(source.into(), *kind as u32, id);
        }
        for (kind, target) in &own.references {
            self.link(id, *kind as u32, target.into());
        }
    }
}

fn variant(constant: Constant) -> Variant {
    match constant {
        Constant::Text(text) => text.into(),
        Constant::Localized(text) => LocalizedText::from(text).into(),
        Constant::Names(names) => names.into_iter().map(LocalizedText::from).collect::<Vec<_>>().into(),
        Constant::Units(units) => ExtensionObject::from_message(units).into(),
        Constant::Range(range) => ExtensionObject::from_message(range).into(),
        Constant::Arguments(arguments) => {
            arguments.into_iter().map(ExtensionObject::from_message).collect::<Vec<_>>().into()
        }
    }
}
