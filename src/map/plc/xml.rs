//! The same project as PLCopen XML (TC6, version 2.01).

use std::{
    fmt::{Result, Write},
    time::SystemTime,
};

use chrono::{DateTime, Utc};
use quick_xml::escape::escape;

use super::source::{self, Array, Pou, Variable};
use crate::config::{Config, ModbusConfig};

/// The schema has an element for each of these; any other type is derived.
const ELEMENTARY: [&str; 8] = ["BOOL", "WORD", "DWORD", "INT", "UINT", "DINT", "LREAL", "TIME"];

pub fn xml(config: &Config, server: &ModbusConfig, created: SystemTime, out: &mut String) -> Result {
    let (version, created) = (env!("CARGO_PKG_VERSION"), DateTime::<Utc>::from(created).format("%FT%TZ"));
    let text = super::declarations(config, server);
    let source = source::read(&text);
    writeln!(out, r#"<?xml version="1.0" encoding="utf-8"?>"#)?;
    writeln!(
        out,
        r#"<project xmlns="http://www.plcopen.org/xml/tc6_0201" xmlns:xhtml="http://www.w3.org/1999/xhtml">"#
    )?;
    writeln!(
        out,
        r#"<fileHeader companyName="axisgate" productName="axisgate" productVersion="{version}" creationDateTime="{created}"/>"#
    )?;
    writeln!(out, r#"<contentHeader name="axisgate">"#)?;
    writeln!(out, "<Comment>{}</Comment>", escape(super::channels(config, server)))?;
    let scalings =
        ["fbd", "ld", "sfc"].map(|language| format!(r#"<{language}><scaling x="1" y="1"/></{language}>"#));
    writeln!(out, "<coordinateInfo>{}</coordinateInfo>\n</contentHeader>", scalings.concat())?;
    writeln!(out, "<types>\n<dataTypes>")?;
    source.arrays.iter().try_for_each(|each| array(each, out))?;
    writeln!(out, "</dataTypes>\n<pous>")?;
    source.pous.iter().try_for_each(|each| pou(each, out))?;
    writeln!(out, "</pous>\n</types>\n<instances><configurations/></instances>\n</project>")
}

fn array(Array { name, comment, bounds: (lower, upper), element }: &Array<'_>, out: &mut String) -> Result {
    let (element, comment) = (kind(element), documentation(comment));
    let array = format!(
        r#"<array><dimension lower="{lower}" upper="{upper}"/><baseType>{element}</baseType></array>"#
    );
    writeln!(out, r#"<dataType name="{name}"><baseType>{array}</baseType>{comment}</dataType>"#)
}

fn pou(pou: &Pou<'_>, out: &mut String) -> Result {
    let pou_type = match pou.keyword {
        "FUNCTION" => "function",
        "FUNCTION_BLOCK" => "functionBlock",
        _ => "program",
    };
    writeln!(out, "<pou name=\"{}\" pouType=\"{pou_type}\">\n  <interface>", pou.name)?;
    if let Some(returned) = pou.return_type {
        writeln!(out, "    <returnType>{}</returnType>", kind(returned))?;
    }
    for section in &pou.sections {
        let element = match section.keyword {
            "VAR_INPUT" => "inputVars",
            "VAR_OUTPUT" => "outputVars",
            "VAR_IN_OUT" => "inOutVars",
            _ => "localVars",
        };
        writeln!(out, "    <{element}>")?;
        section.variables.iter().try_for_each(|each| variable(each, out))?;
        writeln!(out, "    </{element}>")?;
    }
    writeln!(out, "  </interface>\n  <body><ST>{}</ST></body>", format_paragraph(&pou.body))?;
    writeln!(out, "  {}\n</pou>", documentation(&pou.comment))
}

fn variable(variable: &Variable<'_>, out: &mut String) -> Result {
    write!(out, r#"      <variable name="{}"><type>{}</type>"#, variable.name, kind(variable.kind))?;
    if let Some(value) = variable.initial {
        write!(out, r#"<initialValue><simpleValue value="{value}"/></initialValue>"#)?;
    }
    writeln!(out, "{}</variable>", documentation(&variable.comment))
}

fn kind(name: &str) -> String {
    if ELEMENTARY.contains(&name) { format!("<{name}/>") } else { format!(r#"<derived name="{name}"/>"#) }
}

fn documentation(comment: &str) -> String {
    if comment.is_empty() {
        String::new()
    } else {
        format!("<documentation>{}</documentation>", format_paragraph(comment))
    }
}

/// Formats `text` as the XHTML `p` element that Beremiz looks up in `ST` and `documentation`.
///
/// The start tag must be exactly `<xhtml:p>`, with the prefix declared on `project`: Beremiz saves edited
/// text as CDATA, and its loader inserts that tag before any CDATA section that does not directly follow it.
fn format_paragraph(text: &str) -> String {
    format!("<xhtml:p>{}</xhtml:p>", escape(text))
}
