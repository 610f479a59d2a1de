//! The function blocks for a PLC, with a program that declares the file's axes.
//!
//! The `.st` files keep to what IEC 61131-3 compilers share: a block has no struct members, constants or
//! edge blocks. Nor is there a `CASE`, in and after which the tests' compiler misplaces calls of functions.
//! They are ASCII, and laid out as [`source`] reads them.

mod source;
mod xml;

use std::fmt::Write;

pub use xml::xml;

use super::names::Names;
use crate::{
    config::{AxisConfig, Config, GroupConfig, ModbusConfig, NumberFormat, WordOrder},
    plant::Target,
};

/// Each uses only those before it, which some compilers need.
const LIBRARY: [&str; 6] = [
    include_str!("types.st"),
    include_str!("numbers.st"),
    include_str!("axis.st"),
    include_str!("blocks.st"),
    include_str!("positioning.st"),
    include_str!("groups.st"),
];
const EXAMPLE: &str = include_str!("example.st");
/// With more, a group's setpoints cover its status in the holding registers.
const MAX_MEMBERS: usize = 15;

pub fn text(config: &Config, server: &ModbusConfig) -> String {
    let channels = channels(config, server).replace('\n', "\n   ").replace("\n   \n", "\n\n");
    format!("(* {}\n*)\n\n{}", channels.trim_end(), declarations(config, server))
}

fn declarations(config: &Config, server: &ModbusConfig) -> String {
    format!("{}\n{}", LIBRARY.join("\n"), example(config, server))
}

/// What to set up in the PLC's Modbus client.
fn channels(config: &Config, server: &ModbusConfig) -> String {
    let mut text = format!(
        "axisgate {}: function blocks, and an example program for the axes of this gateway.

Set up a cyclic Modbus-TCP channel to port {} for each axis, every 10 to 100 ms, in the program's task.
Use function 23, or else 16 and 3. Addresses count from 0. The PLC must be in write_from.

UNIT  WRITE HOLDING 0, 10 REGISTERS   READ HOLDING 100, 32 REGISTERS
",
        env!("CARGO_PKG_VERSION"),
        server.listen.port()
    );
    for (axis, name) in axes(config) {
        let _ =
            writeln!(text, "{:>4}  {:<30}  Status_{name}", axis.settings.unit_id, format!("Command_{name}"));
    }
    if groups(config).next().is_some() {
        text += "\nA group needs a channel only if its blocks are used.\n\n";
        text += "UNIT  WRITE HOLDING 0                 READ HOLDING 100, 16 REGISTERS\n";
    }
    for (group, name) in groups(config) {
        let write = format!("Command_{name}, {} registers", 10 + 6 * group.axes.len());
        let _ = writeln!(text, "{:>4}  {write:<30}  Status_{name}", group.unit_id);
    }
    text
}

fn groups(config: &Config) -> impl Iterator<Item = (&GroupConfig, String)> {
    let names = Names::identifiers(config);
    let fitting = config.groups.iter().enumerate().filter(|(_, group)| group.axes.len() <= MAX_MEMBERS);
    fitting.map(move |(index, group)| (group, names.of(Target::Group(index)).to_owned()))
}

/// A group's declarations, and the calls that go into every scan. `order`: the link's inputs for the word order.
fn group_parts(config: &Config, group: &GroupConfig, name: &str, order: &str) -> (String, String) {
    let (unit, names) = (group.unit_id, Names::identifiers(config));
    let mut declarations = format!(
        "    Group_{name} : AG_GROUP_REF; (* {} *)
    Link_{name} : AG_Group;
    Command_{name} : AG_GROUP_COMMAND_BLOCK; (* write to unit {unit}, holding 0 *)
    Status_{name} : AG_GROUP_STATUS_BLOCK; (* read from unit {unit}, holding 100 *)
",
        commented(&group.name)
    );
    let mut calls = String::new();
    for (member, axis) in group.axes.iter().enumerate() {
        let settings = &config.axes[*axis].settings;
        let _ = writeln!(
            declarations,
            "    Member{member}_{name} : AG_GroupMember;
    Target{member}_{name} : LREAL := {}; (* of {}, for AG_MoveTogether *)",
            real(settings.home_position),
            commented(&settings.name)
        );
        let _ = writeln!(
            calls,
            "Member{member}_{name}(Group := Group_{name}, Axis := Axis_{}, Member := {member}, Position := Target{member}_{name},
    Velocity := 0.0, Acceleration := 0.0);",
            names.of(Target::Axis(*axis))
        );
    }
    let _ = write!(
        calls,
        "Link_{name}(Group := Group_{name}, StatusBlock := Status_{name}, CommandBlock => Command_{name},
    Members := {}, TimeoutMs := 1000, {order});",
        group.axes.len()
    );
    (declarations, calls)
}

fn axes(config: &Config) -> impl Iterator<Item = (&AxisConfig, String)> {
    let names = Names::identifiers(config);
    config.axes.iter().enumerate().map(move |(index, axis)| (axis, names.of(Target::Axis(index)).to_owned()))
}

fn example(config: &Config, server: &ModbusConfig) -> String {
    let literal = |is: bool| if is { "TRUE" } else { "FALSE" };
    let words = literal(matches!(server.word_order, WordOrder::Cdab | WordOrder::Dcba));
    let bytes = literal(matches!(server.word_order, WordOrder::Badc | WordOrder::Dcba));
    let order = format!("SwapWords := {words}, SwapBytes := {bytes}");
    let (mut declarations, mut links, mut program) = (String::new(), Vec::new(), EXAMPLE.to_owned());
    for (axis, name) in axes(config) {
        let settings = &axis.settings;
        let (unit, float) = (settings.unit_id, literal(axis.number_format == NumberFormat::Float32));
        let _ = writeln!(
            declarations,
            "    Axis_{name} : AG_AXIS_REF; (* {}, in {} *)
    Link_{name} : AG_Axis;
    Command_{name} : AG_COMMAND_BLOCK; (* write to unit {unit}, holding 0 *)
    Status_{name} : AG_STATUS_BLOCK; (* read from unit {unit}, holding 100 *)",
            commented(&settings.name),
            commented(&settings.units)
        );
        if links.is_empty() {
            program = program
                .replace("{axis}", &format!("Axis_{name}"))
                .replace("{home_position}", &real(settings.home_position))
                .replace("{jog_velocity}", &real(settings.jog_velocity(&settings.expected_scale())));
        }
        links.push(format!(
            "Link_{name}(Axis := Axis_{name}, StatusBlock := Status_{name}, CommandBlock => Command_{name},
    Control := TRUE, WatchdogMs := 1000, Float32 := {float}, {order});"
        ));
    }
    for (group, name) in groups(config) {
        let (declared, calls) = group_parts(config, group, &name, &order);
        declarations += &declared;
        links.push(calls);
    }
    program.replace("{links}", &links.join("\n")).replace("{declarations}", &declarations)
}

/// A literal has a point, also before an exponent.
fn real(value: f64) -> String {
    let text = format!("{:?}", format!("{value:.11e}").parse().unwrap_or(value)).to_uppercase();
    if text.contains('.') { text } else { text.replace('E', ".0E") }
}

/// A user's text, with nothing that could end a comment, nest one or be a pragma.
fn commented(text: &str) -> String {
    let is_plain = |each: char| each.is_ascii_alphanumeric() || " _-+%".contains(each);
    crate::map::spreadsheet::ascii(text).chars().map(|each| if is_plain(each) { each } else { '?' }).collect()
}
