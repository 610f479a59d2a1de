//! The standard's nodes: all of its types, and of its objects those that are true of this server.
//!
//! They come from a table, since the library's crate of them takes 16 MiB once loaded.

use base64::{Engine, engine::general_purpose::STANDARD};
use opcua_types::{DataTypeId, NodeClass, NodeId, Variant};

use super::{Fixed, Node, Space};
use crate::north::opcua::encoding::{self, Id};

const TABLE: &str = include_str!("standard.tsv");

struct Row {
    number: u32,
    class: NodeClass,
    name: &'static str,
    references: &'static str,
    attributes: &'static str,
}

fn rows() -> impl Iterator<Item = Row> {
    TABLE.lines().filter(|line| !line.starts_with('#')).filter_map(|line| {
        let mut columns = line.splitn(5, '\t');
        let number = columns.next()?.parse().ok()?;
        let class = match columns.next()? {
            "Object" => NodeClass::Object,
            "Variable" => NodeClass::Variable,
            "Method" => NodeClass::Method,
            "ObjectType" => NodeClass::ObjectType,
            "VariableType" => NodeClass::VariableType,
            "ReferenceType" => NodeClass::ReferenceType,
            _ => NodeClass::DataType,
        };
        let (name, references) = (columns.next()?, columns.next()?);
        Some(Row { number, class, name, references, attributes: columns.next().unwrap_or_default() })
    })
}

pub fn load(space: &mut Space) {
    for row in rows() {
        space.insert(Node::new(NodeId::new(0, row.number), row.class, (0, row.name.into())));
    }
    for (row, index) in rows().zip((0..).map(super::NodeIndex)) {
        let pair =
            |text: &str| text.split_once('>').and_then(|(kind, to)| kind.parse().ok().zip(to.parse().ok()));
        for (kind, target) in row.references.split(' ').filter_map(pair) {
            space.link(Id::Standard(row.number), kind, Id::Standard(target));
        }
        let mut data_type = DataTypeId::BaseDataType as u32;
        let node = space.node_mut(index);
        for (attribute, value) in row.attributes.split('\t').filter_map(|each| each.split_once('=')) {
            match attribute {
                "IsAbstract" => node.is_abstract = true,
                "Symmetric" => node.is_symmetric = true,
                "InverseName" => node.inverse_name = value,
                "ValueRank" => node.value_rank = value.parse().unwrap_or(-1),
                "DataType" => data_type = value.parse().unwrap_or(data_type),
                _ => node.fixed = Fixed::Encoded(value),
            }
        }
        space.node_mut(index).data_type = space.find(Id::Standard(data_type));
    }
}

pub fn decode(text: &str) -> Option<Variant> {
    encoding::decode_trusted(&STANDARD.decode(text).ok()?)
}
