//! The nodes, made from the table of points. The address space and the NodeSet file both come from here.

use std::{borrow::Cow, collections::HashSet};

use opcua_types::{
    Argument, DataTypeId, EUInformation, NodeId, ObjectId, ObjectTypeId, Range, ReferenceTypeId,
    VariableTypeId,
};

use super::{
    Binding,
    analog::{engineering_units, range},
};
use crate::{
    config::{Config, Role},
    map::{Field, Point, Scope, Type, points, points_of_type},
    north::opcua::{
        NAMESPACE_INDEX,
        alarms::{self, AlarmId},
        events,
        methods::{self, StandardMethod},
    },
    plant::Target,
};

pub fn node_id(path: &str) -> NodeId {
    NodeId::new(NAMESPACE_INDEX, path.to_owned())
}

#[derive(Clone, Debug)]
pub enum Constant {
    Text(String),
    Localized(String),
    Names(Vec<&'static str>),
    Units(EUInformation),
    Range(Range),
    Arguments(Vec<Argument>),
}

#[derive(Clone, Debug)]
pub enum Class {
    Object,
    ObjectType,
    Enumeration(Type),
    Variable { data_type: NodeId, constant: Option<Constant>, writable: bool, history: bool },
    Method,
}

#[derive(Clone, Debug)]
pub struct Node {
    pub path: String,
    /// In the standard's namespace for the properties that it defines, else in ours.
    pub name: (u16, String),
    pub description: Cow<'static, str>,
    pub class: Class,
    pub binding: Binding,
    /// The least role that may write or call it.
    pub role: Option<Role>,
    /// The nodes that refer to it. The first is its parent.
    pub referrers: Vec<(ReferenceTypeId, NodeId)>,
    pub references: Vec<(ReferenceTypeId, NodeId)>,
}

struct Builder<'a> {
    config: &'a Config,
    nodes: Vec<Node>,
    folders: HashSet<String>,
    /// The nodes being added describe a type's instances.
    declaring: bool,
}

/// Each comes after those that it refers to or is referred to by.
pub fn nodes(config: &Config) -> impl Iterator<Item = Node> {
    let mut builder = Builder { config, nodes: Vec::new(), folders: HashSet::new(), declaring: false };
    builder.types();
    for (folder, description) in [
        ("Axes", "Every motor."),
        ("Groups", "Axes that move together."),
        ("Buses", "The ports that the drives hang on."),
    ] {
        builder.add(
            folder,
            description,
            Class::Object,
            (ReferenceTypeId::Organizes, ObjectId::ObjectsFolder.into()),
            Some(ObjectTypeId::FolderType.into()),
        );
    }
    Scope::all(config).flat_map(move |scope| {
        builder.instance(scope);
        std::mem::take(&mut builder.nodes)
    })
}

/// Those of one axis.
pub fn nodes_of_axis(config: &Config, axis: usize) -> Vec<Node> {
    let mut builder = Builder { config, nodes: Vec::new(), folders: HashSet::new(), declaring: false };
    builder.instance(Scope::Unit(Target::Axis(axis)));
    builder.nodes
}

const fn type_name(scope: Scope) -> &'static str {
    match scope {
        Scope::Unit(Target::Axis(_)) => "AxisType",
        Scope::Unit(Target::Group(_)) => "GroupType",
        Scope::Unit(Target::All) => "GatewayType",
        Scope::Bus(_) => "BusType",
    }
}

fn parent_of(path: &str) -> &str {
    path.rsplit_once('.').map_or("", |(parent, _)| parent)
}

pub fn data_type(kind: Type) -> NodeId {
    match kind {
        Type::Enumeration(name) => return node_id(&format!("Types.{name}")),
        Type::Bool => DataTypeId::Boolean,
        Type::UInt16 => DataTypeId::UInt16,
        Type::Int32 => DataTypeId::Int32,
        Type::UInt32 => DataTypeId::UInt32,
        Type::UInt64 => DataTypeId::UInt64,
        Type::Text | Type::Method => DataTypeId::String,
        Type::AxisUnits | Type::Measure(_) | Type::Double => DataTypeId::Double,
    }
    .into()
}

impl Builder<'_> {
    fn add(
        &mut self,
        path: &str,
        description: impl Into<Cow<'static, str>>,
        class: Class,
        parent: (ReferenceTypeId, NodeId),
        definition: Option<NodeId>,
    ) -> &mut Node {
        let rule = self
            .declaring
            .then(|| (ReferenceTypeId::HasModellingRule, ObjectId::ModellingRule_Mandatory.into()));
        let references = definition
            .map(|definition| (ReferenceTypeId::HasTypeDefinition, definition))
            .into_iter()
            .chain(rule)
            .collect();
        let name = (NAMESPACE_INDEX, path.rsplit('.').next().unwrap_or(path).to_owned());
        self.nodes.push_mut(Node {
            path: path.to_owned(),
            name,
            description: description.into(),
            class,
            binding: Binding::None,
            role: None,
            referrers: vec![parent],
            references,
        })
    }

    fn property(
        &mut self,
        path: &str,
        description: &'static str,
        data_type: NodeId,
        constant: Option<Constant>,
    ) -> &mut Node {
        let class = Class::Variable { data_type, constant, writable: false, history: false };
        self.add(
            path,
            description,
            class,
            (ReferenceTypeId::HasProperty, node_id(parent_of(path))),
            Some(VariableTypeId::PropertyType.into()),
        )
    }

    fn standard_property(
        &mut self,
        owner: &str,
        name: &str,
        data_type: DataTypeId,
        constant: Option<Constant>,
    ) {
        self.property(&format!("{owner}.{name}"), "", data_type.into(), constant).name.0 = 0;
    }

    fn types(&mut self) {
        for field in [
            Field::State,
            Field::Fault,
            Field::Warning,
            Field::CommandStatus,
            Field::CommandError,
            Field::Health,
        ] {
            let kind @ Type::Enumeration(name) = field.kind() else { continue };
            let path = format!("Types.{name}");
            self.add(
                &path,
                "",
                Class::Enumeration(kind),
                (ReferenceTypeId::HasSubtype, DataTypeId::Enumeration.into()),
                None,
            );
            self.standard_property(
                &path,
                "EnumStrings",
                DataTypeId::LocalizedText,
                Some(Constant::Names(kind.members().into_iter().map(|(_, name, _)| name).collect())),
            );
        }
        for (kind, parent, description, properties) in events::TYPES {
            let (path, parent) = (kind.path(), parent.id());
            self.add(&path, description, Class::ObjectType, (ReferenceTypeId::HasSubtype, parent), None);
            self.declaring = true;
            for (name, kind) in properties {
                self.property(&format!("{path}.{name}"), "", data_type(*kind), None);
            }
            self.declaring = false;
        }
        let kinds = [
            (Scope::Unit(Target::Axis(0)), "A motor, whatever its drive."),
            (Scope::Unit(Target::Group(0)), "Axes that move together."),
            (Scope::Unit(Target::All), "All axes at once."),
            (Scope::Bus(0), "A port and its traffic."),
        ];
        for (scope, description) in kinds {
            let path = format!("Types.{}", type_name(scope));
            self.add(
                &path,
                description,
                Class::ObjectType,
                (ReferenceTypeId::HasSubtype, ObjectTypeId::BaseObjectType.into()),
                None,
            );
            self.declaring = true;
            self.members(&path, scope, &points_of_type(scope));
            self.declaring = false;
        }
    }

    fn instance(&mut self, scope: Scope) {
        let path = scope.node_id(self.config);
        let parent = if scope == Scope::Unit(Target::All) {
            ObjectId::ObjectsFolder.into()
        } else {
            node_id(parent_of(&path))
        };
        let description = match scope {
            Scope::Unit(Target::Axis(axis)) => format!(
                "A {} on bus {}.",
                self.config.axes[axis].kind.name, self.config.buses[self.config.axes[axis].bus].name
            ),
            Scope::Unit(Target::Group(_)) => format!(
                "The axes {}.",
                scope
                    .target()
                    .members(self.config)
                    .iter()
                    .map(|axis| self.config.axes[*axis].settings.name.as_str())
                    .collect::<Vec<_>>()
                    .join(", ")
            ),
            Scope::Unit(Target::All) => "All axes at once.".to_owned(),
            Scope::Bus(bus) => format!("The port {}.", self.config.buses[bus].endpoint),
        };
        let definition = Some(node_id(&format!("Types.{}", type_name(scope))));
        let node =
            self.add(&path, description, Class::Object, (ReferenceTypeId::Organizes, parent), definition);
        if let Scope::Unit(Target::Axis(axis)) = scope {
            node.binding = Binding::Axis(axis);
            node.referrers.push((ReferenceTypeId::HasNotifier, ObjectId::Server.into()));
            self.alarms(&path, axis);
        }
        self.members(&path, scope, &points(self.config, scope));
    }

    fn members(&mut self, owner: &str, scope: Scope, points: &[Point]) {
        if let Scope::Unit(Target::Axis(axis)) = scope {
            let axis = self.config.axes.get(axis).filter(|_| !self.declaring);
            self.property(
                &format!("{owner}.Manufacturer"),
                "Who makes the drive.",
                DataTypeId::LocalizedText.into(),
                axis.map(|axis| Constant::Localized(axis.kind.manufacturer.to_owned())),
            );
            self.property(
                &format!("{owner}.Model"),
                "The drive's model.",
                DataTypeId::LocalizedText.into(),
                axis.map(|axis| Constant::Localized(axis.kind.model.to_owned())),
            );
            self.property(
                &format!("{owner}.Driver"),
                "The driver's name in the configuration.",
                DataTypeId::String.into(),
                axis.map(|axis| Constant::Text(axis.kind.name.to_owned())),
            );
        }
        for point in points.iter().filter(|point| point.is_node) {
            for (end, _) in point.name.match_indices('.') {
                let folder = format!("{owner}.{}", &point.name[..end]);
                if self.folders.insert(folder.clone()) {
                    self.component(
                        &folder,
                        folder_description(&point.name),
                        ObjectTypeId::BaseObjectType.into(),
                    );
                }
            }
            self.point(&format!("{owner}.{}", point.name), scope.target(), point);
        }
    }

    fn component(&mut self, path: &str, description: &'static str, definition: NodeId) -> &mut Node {
        let parent = (ReferenceTypeId::HasComponent, node_id(parent_of(path)));
        self.add(path, description, Class::Object, parent, Some(definition))
    }

    fn arguments(&mut self, method: &str, name: &str, arguments: Vec<Argument>) {
        if !arguments.is_empty() {
            self.standard_property(method, name, DataTypeId::Argument, Some(Constant::Arguments(arguments)));
        }
    }

    fn alarms(&mut self, owner: &str, axis: usize) {
        let folder = format!("{owner}.Alarms");
        self.component(&folder, "What an operator should know of.", ObjectTypeId::BaseObjectType.into());
        for kind in alarms::Kind::ALL {
            let (alarm, path) = (AlarmId { axis, kind }, format!("{folder}.{}", kind.name()));
            let node = self.component(&path, kind.description(), events::Kind::Alarm.id());
            node.binding = Binding::Alarm(alarm);
            node.referrers.push((ReferenceTypeId::HasCondition, node_id(owner)));
            for (place, (field, data_type, definition)) in alarms::VARIABLES.into_iter().enumerate() {
                let path = format!("{path}.{}", field.replace('/', "."));
                let node = self.property(&path, "", data_type.into(), None);
                if definition != VariableTypeId::PropertyType {
                    node.referrers[0].0 = ReferenceTypeId::HasComponent;
                    node.references[0].1 = definition.into();
                }
                node.name.0 = if field == events::AXIS { NAMESPACE_INDEX } else { 0 };
                node.binding = Binding::AlarmVariable(alarm, place);
            }
            for method in StandardMethod::OF_ALARMS {
                let (parent, path) =
                    ((ReferenceTypeId::HasComponent, node_id(&path)), format!("{path}.{method:?}"));
                let node = self.add(&path, "", Class::Method, parent, None);
                (node.name.0, node.binding, node.role) = (0, Binding::Method(method), Some(method.role()));
                self.arguments(&path, "InputArguments", method.inputs());
            }
        }
    }

    fn point(&mut self, path: &str, target: Target, point: &Point) {
        let (field, parent) = (point.field, (ReferenceTypeId::HasComponent, node_id(parent_of(path))));
        let binding = if self.declaring { Binding::None } else { Binding::Point(target, field) };
        if field.kind() == Type::Method {
            let node = self.add(path, point.description, Class::Method, parent, None);
            (node.binding, node.role) = (binding, point.role);
            self.arguments(path, "InputArguments", methods::inputs(target, field));
            return self.arguments(path, "OutputArguments", methods::outputs());
        }
        let settings = point.axis.map(|axis| &*self.config.axes[axis].settings);
        let analog = matches!(field.kind(), Type::AxisUnits | Type::Measure(_) | Type::Double | Type::Int32);
        let class = Class::Variable {
            data_type: data_type(field.kind()),
            constant: None,
            writable: point.role.is_some(),
            history: field.has_history() && matches!(target, Target::Axis(_)),
        };
        let definition =
            if analog { VariableTypeId::AnalogItemType } else { VariableTypeId::BaseDataVariableType };
        let role = point.role.filter(|_| !self.declaring);
        let node = self.add(path, point.description, class, parent, Some(definition.into()));
        (node.binding, node.role) = (binding, role);
        if analog {
            self.standard_property(
                path,
                "EURange",
                DataTypeId::Range,
                Some(Constant::Range(range(field, settings))),
            );
        }
        if let Some(units) =
            field.units(settings.map_or("units", |settings| &settings.units)).filter(|_| analog)
        {
            self.standard_property(
                path,
                "EngineeringUnits",
                DataTypeId::EUInformation,
                Some(Constant::Units(engineering_units(&units))),
            );
        }
    }
}

fn folder_description(name: &str) -> &'static str {
    match name.split('.').next() {
        Some("Command" | "Setpoints") => {
            "This session's command block, for clients that cannot call methods."
        }
        Some("Counters") => "Totals since the gateway started.",
        Some("Presets") => "Positions to move to, by number.",
        Some("Parameters") => "Settings that live in the drive.",
        _ => "The drive's digital signals, by number.",
    }
}
