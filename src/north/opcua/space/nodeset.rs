//! The model as a NodeSet2 file (OPC 10000-6, annex F).

use std::fmt::{Result, Write};

use opcua_types::{Identifier, NodeId, ObjectId};
use quick_xml::escape::escape;

use super::{
    Binding, access_level,
    model::{self, Class, Constant, Node},
    server_object::STANDARD_NAMESPACE as STANDARD,
};
use crate::{config::Config, map::NAMESPACE};

pub fn write(config: &Config, out: &mut String) -> Result {
    writeln!(out, r#"<?xml version="1.0" encoding="utf-8"?>"#)?;
    writeln!(
        out,
        r#"<UANodeSet xmlns="{STANDARD}2011/03/UANodeSet.xsd" xmlns:uax="{STANDARD}2008/02/Types.xsd">"#
    )?;
    writeln!(out, "  <NamespaceUris><Uri>{NAMESPACE}</Uri></NamespaceUris>")?;
    writeln!(out, r#"  <Models><Model ModelUri="{NAMESPACE}" Version="{}">"#, crate::map::VERSION)?;
    // The oldest that has all that the model uses.
    writeln!(
        out,
        r#"    <RequiredModel ModelUri="{STANDARD}" Version="1.04" PublicationDate="2017-11-22T00:00:00Z"/>"#
    )?;
    writeln!(out, "  </Model></Models>")?;
    writeln!(out, "  <Aliases/>")?;
    model::nodes(config).try_for_each(|node| write_node(&node, out))?;
    writeln!(out, "</UANodeSet>")
}

/// In the file our namespace is number 1.
fn id(node: &NodeId) -> String {
    match &node.identifier {
        Identifier::String(path) => format!("ns=1;s={}", escape(path.as_ref())),
        _ => node.to_string(),
    }
}

fn write_node(node: &Node, out: &mut String) -> Result {
    let (element, attributes) = match &node.class {
        Class::Object => (
            "UAObject",
            format!(r#" EventNotifier="{}""#, u8::from(matches!(node.binding, Binding::Axis(_)))),
        ),
        Class::ObjectType => ("UAObjectType", String::new()),
        Class::Enumeration(_) => ("UADataType", String::new()),
        Class::Method => ("UAMethod", String::new()),
        Class::Variable { data_type, constant, writable, history } => {
            let rank = if matches!(constant, Some(Constant::Names(_) | Constant::Arguments(_))) {
                r#" ValueRank="1" ArrayDimensions="0""#
            } else {
                ""
            };
            let level = access_level(true, *writable, *history);
            (
                "UAVariable",
                format!(
                    r#" DataType="{}" AccessLevel="{level}" UserAccessLevel="{level}" Historizing="{history}"{rank}"#,
                    id(data_type)
                ),
            )
        }
    };
    let (name, prefix) = (escape(&node.name.1), if node.name.0 == 0 { "" } else { "1:" });
    let is_type = matches!(node.class, Class::ObjectType | Class::Enumeration(_));
    let parent =
        if is_type { String::new() } else { format!(r#" ParentNodeId="{}""#, id(&node.referrers[0].1)) };
    writeln!(
        out,
        r#"  <{element} NodeId="{}" BrowseName="{prefix}{name}"{parent}{attributes}>"#,
        id(&model::node_id(&node.path))
    )?;
    writeln!(out, "    <DisplayName>{name}</DisplayName>")?;
    if !node.description.is_empty() {
        writeln!(out, "    <Description>{}</Description>", escape(&*node.description))?;
    }
    writeln!(out, "    <References>")?;
    let inverse = node.referrers.iter().map(|reference| (reference, false));
    for ((kind, other), forward) in inverse.chain(node.references.iter().map(|reference| (reference, true))) {
        writeln!(
            out,
            r#"      <Reference ReferenceType="i={}" IsForward="{forward}">{}</Reference>"#,
            *kind as u32,
            id(other)
        )?;
    }
    writeln!(out, "    </References>")?;
    match &node.class {
        Class::Variable { constant: Some(constant), .. } => {
            writeln!(out, "    <Value>{}</Value>", value(constant))?
        }
        Class::Enumeration(kind) => {
            let fields: String = kind
                .members()
                .iter()
                .map(|(value, name, _)| format!(r#"<Field Name="{name}" Value="{value}"/>"#))
                .collect();
            writeln!(out, r#"    <Definition Name="1:{name}">{fields}</Definition>"#)?;
        }
        _ => {}
    }
    writeln!(out, "  </{element}>")
}

fn tag(name: &str, content: impl std::fmt::Display) -> String {
    let content = content.to_string();
    // asyncua takes an element with no text before its first child for an empty one.
    let space = if content.starts_with('<') { " " } else { "" };
    format!("<uax:{name}>{space}{content}</uax:{name}>")
}

fn localized(name: &str, text: &str) -> String {
    tag(name, tag("Text", escape(text)))
}

fn structure(name: &str, encoding: ObjectId, fields: &[String]) -> String {
    tag(
        "ExtensionObject",
        tag("TypeId", tag("Identifier", NodeId::from(encoding))) + &tag("Body", tag(name, fields.concat())),
    )
}

fn value(constant: &Constant) -> String {
    match constant {
        Constant::Text(text) => tag("String", escape(text)),
        Constant::Localized(text) => localized("LocalizedText", text),
        Constant::Names(names) => tag(
            "ListOfLocalizedText",
            names.iter().map(|name| localized("LocalizedText", name)).collect::<String>(),
        ),
        Constant::Range(range) => structure(
            "Range",
            ObjectId::Range_Encoding_DefaultXml,
            &[tag("Low", range.low), tag("High", range.high)],
        ),
        Constant::Units(units) => {
            let names = [
                localized("DisplayName", units.display_name.text.as_ref()),
                localized("Description", units.description.text.as_ref()),
            ];
            structure(
                "EUInformation",
                ObjectId::EUInformation_Encoding_DefaultXml,
                &[tag("NamespaceUri", &units.namespace_uri), tag("UnitId", units.unit_id), names.concat()],
            )
        }
        Constant::Arguments(arguments) => {
            let each = arguments.iter().map(|argument| {
                let fields = [
                    tag("Name", &argument.name),
                    tag("DataType", tag("Identifier", id(&argument.data_type))),
                    tag("ValueRank", argument.value_rank),
                    localized("Description", argument.description.text.as_ref()),
                ];
                structure("Argument", ObjectId::Argument_Encoding_DefaultXml, &fields)
            });
            tag("ListOfExtensionObject", each.collect::<String>())
        }
    }
}
