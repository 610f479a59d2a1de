//! Every point's name, meaning and addresses. Add to them; never change one.

use super::{Button, Field, GATEWAY_UNIT, ModbusTable, Register, Type};
use crate::{
    axis::{CommandCode, Flag, Settings},
    config::{Config, Role},
    plant::{DIRECTION_ADDRESS, Setpoint, Target, WATCHDOG_ADDRESS, setpoint_address},
};

/// Where holding registers repeat the status block.
const STATUS_AS_HOLDING: u16 = 100;
const PARAMETERS: u16 = 200;
const DIGITAL_IO: u16 = 100;
/// In the gateway's unit: where unit 1's registers begin, and how many each unit has.
const ALL_BLOCKS_START: u16 = 1000;
const ALL_BLOCKS_STRIDE: u16 = 10;
const ALL_STATUS_START: u16 = 10000;
const ALL_STATUS_STRIDE: u16 = 16;

/// Whether the point is an OPC UA node too.
const NODE: bool = true;
const MODBUS_ONLY: bool = false;

/// The status block of an axis. A group has the first six, and the heartbeat.
pub const STATUS: [(u16, &str, Field, bool, &str); 23] = [
    (0, "State", Field::State, NODE, "The PLCopen state."),
    (1, "Flags", Field::Flags, MODBUS_ONLY, "The flags, a bit each."),
    (2, "Command.LastWord", Field::LastWord, MODBUS_ONLY, "The command word that this client last wrote."),
    (3, "Command.Status", Field::WordStatus, NODE, "How this client's command word stands."),
    (4, "Command.Error", Field::WordError, NODE, "Why this client's command word was refused or failed."),
    (5, "Fault", Field::Fault, NODE, "The latched fault."),
    (6, "Position", Field::Position, NODE, "The position."),
    (8, "Velocity", Field::Velocity, NODE, "The signed velocity."),
    (10, "Target", Field::Target, NODE, "The target of the last move."),
    (12, "InputBits", Field::InputBits, MODBUS_ONLY, "The drive's digital inputs; bit 0 is input 1."),
    (13, "OutputBits", Field::OutputBits, MODBUS_ONLY, "The drive's digital outputs; bit 0 is output 1."),
    (14, "AgeMs", Field::Age, MODBUS_ONLY, "Time since the drive last reported, up to 65535."),
    (15, "Heartbeat", Field::Heartbeat, MODBUS_ONLY, "Counts up while the axis is being served."),
    (16, "NativeStatus", Field::Native, NODE, "The drive's own status or alarm code."),
    (17, "Warning", Field::Warning, NODE, "What needs attention but stops nothing."),
    (18, "Capabilities", Field::Capabilities, NODE, "What the drive can do, a bit each."),
    (19, "Decimals", Field::Decimals, MODBUS_ONLY, "The decimal places of int32 positions and velocities."),
    (20, "Current", Field::Current, NODE, "The motor's current."),
    (21, "Voltage", Field::Voltage, NODE, "The supply voltage."),
    (22, "Temperature", Field::Temperature, NODE, "The drive's temperature."),
    (23, "Output", Field::OutputPercent, NODE, "The power stage's signed output."),
    (24, "AtPreset", Field::AtPreset, NODE, "The preset at which the axis rests, or 0."),
    (
        25,
        "Command.Ownership",
        Field::Ownership,
        MODBUS_ONLY,
        "0 unless this client holds the watchdog; each new claim has a new number.",
    ),
];

const AXIS_NODES: [(&str, Field, &str); 9] = [
    ("CommandId", Field::CommandId, "The last command that was accepted, from any client."),
    ("CommandStatus", Field::CommandStatus, "How that command stands."),
    ("CommandError", Field::CommandError, "Why that command failed."),
    ("Owner", Field::Owner, "The client that holds the watchdog."),
    ("DeviceHealth", Field::Health, "The health, as in OPC UA for Devices."),
    ("Counters.Moves", Field::Moves, "Moves, runs and homings begun since the gateway started."),
    ("Counters.Travel", Field::Travel, "The way made since the gateway started, without homing."),
    ("Counters.TimeInMotion", Field::TimeInMotion, "The time in motion since the gateway started."),
    ("Counters.Faults", Field::Faults, "Faults since the gateway started."),
];

const GATEWAY_STATUS: [(&str, Field, &str); 5] = [
    ("MapVersion", Field::MapVersion, "The version of this map."),
    ("AxesConfigured", Field::AxesConfigured, "How many axes there are."),
    ("AxesOnline", Field::AxesOnline, "How many axes are online."),
    ("AxesFaulted", Field::AxesFaulted, "How many axes have a fault."),
    ("Heartbeat", Field::GatewayHeartbeat, "Counts up twenty times a second."),
];

const JOGS: [(&str, Button, &str); 2] = [
    ("JogPositive", Button::JogPositive, "Jogs in the positive direction while it is 1."),
    ("JogNegative", Button::JogNegative, "Jogs in the negative direction while it is 1."),
];

const SETPOINTS: [(&str, Setpoint, &str); 3] = [
    ("Position", Setpoint::Position, "The target, or the signed distance."),
    ("Velocity", Setpoint::Velocity, "The velocity; 0 is the configured one."),
    ("Acceleration", Setpoint::Acceleration, "The acceleration; 0 is the configured one."),
];

/// What a point belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Unit(Target),
    Bus(usize),
}

impl Scope {
    pub fn all(config: &Config) -> impl Iterator<Item = Self> + use<> {
        Target::each(config).map(Self::Unit).chain((0..config.buses.len()).map(Self::Bus))
    }

    /// Empty for the gateway.
    pub fn name(self, config: &Config) -> &str {
        match self {
            Self::Unit(Target::Axis(axis)) => &config.axes[axis].settings.name,
            Self::Unit(Target::Group(group)) => &config.groups[group].name,
            Self::Unit(Target::All) => "",
            Self::Bus(bus) => &config.buses[bus].name,
        }
    }

    pub fn node_id(self, config: &Config) -> String {
        let name = self.name(config);
        match self {
            Self::Unit(Target::Axis(_)) => format!("Axes.{name}"),
            Self::Unit(Target::Group(_)) => format!("Groups.{name}"),
            Self::Unit(Target::All) => "Gateway".to_owned(),
            Self::Bus(_) => format!("Buses.{name}"),
        }
    }

    pub const fn target(self) -> Target {
        match self {
            Self::Unit(target) => target,
            Self::Bus(_) => Target::All,
        }
    }
}

pub fn unit_id(config: &Config, target: Target) -> u8 {
    match target {
        Target::Axis(axis) => config.axes[axis].settings.unit_id,
        Target::Group(group) => config.groups[group].unit_id,
        Target::All => GATEWAY_UNIT,
    }
}

#[derive(Clone, Debug)]
pub struct Point {
    /// After its scope's node id and a dot, this is its own.
    pub name: String,
    pub field: Field,
    pub description: &'static str,
    /// The least role that may write or call it.
    pub role: Option<Role>,
    /// The first is its own; the others repeat it.
    pub registers: Vec<Register>,
    pub is_node: bool,
    /// The axis whose units and number format it has.
    pub axis: Option<usize>,
}

struct Builder {
    target: Target,
    unit: u8,
    points: Vec<Point>,
}

impl Builder {
    fn add(
        &mut self,
        name: impl Into<String>,
        field: Field,
        description: &'static str,
        places: &[(ModbusTable, u16)],
    ) -> &mut Point {
        let mut registers: Vec<_> =
            places.iter().map(|&(table, address)| Register { unit: self.unit, table, address }).collect();
        let in_gateway = |table, first: u16, length: u16, address| {
            (self.unit != GATEWAY_UNIT && address < length).then(|| Register {
                unit: GATEWAY_UNIT,
                table,
                address: first + length * (u16::from(self.unit) - 1) + address,
            })
        };
        match places.first() {
            Some(&(ModbusTable::Holding, address)) => registers.extend(in_gateway(
                ModbusTable::Holding,
                ALL_BLOCKS_START,
                ALL_BLOCKS_STRIDE,
                address,
            )),
            Some(&(ModbusTable::Input, address)) => registers.extend(
                [ModbusTable::Input, ModbusTable::Holding]
                    .into_iter()
                    .filter_map(|table| in_gateway(table, ALL_STATUS_START, ALL_STATUS_STRIDE, address)),
            ),
            _ => {}
        }
        let axis = if let Target::Axis(axis) = self.target { Some(axis) } else { None };
        self.points.push_mut(Point {
            name: name.into(),
            field,
            description,
            role: field.role(),
            registers,
            is_node: true,
            axis,
        })
    }

    fn status(&mut self, address: u16, name: &str, field: Field, description: &'static str) -> &mut Point {
        self.add(
            name,
            field,
            description,
            &[(ModbusTable::Input, address), (ModbusTable::Holding, STATUS_AS_HOLDING + address)],
        )
    }

    fn word(&mut self) {
        self.add(
            "Command.Word",
            Field::Word,
            "Low byte: the command's code. High byte: any tag. A change runs the command.",
            &[(ModbusTable::Holding, 0)],
        );
    }

    fn setpoints(&mut self, prefix: &str, member: usize, axis: usize) {
        for (name, which, description) in SETPOINTS {
            let address = setpoint_address(self.target, member, which);
            self.add(
                format!("{prefix}.{name}"),
                Field::Setpoint { member, which },
                description,
                &[(ModbusTable::Holding, address)],
            )
            .axis = Some(axis);
        }
    }

    fn reserved(&mut self, address: u16, description: &'static str) {
        self.add(
            format!("Command.Reserved{address}"),
            Field::Reserved,
            description,
            &[(ModbusTable::Holding, address)],
        )
        .is_node = false;
    }

    /// What axes and groups share, after their setpoints.
    fn unit(&mut self, has_status: impl Fn(u16) -> bool) {
        self.add(
            "Command.WatchdogMs",
            Field::Watchdog,
            "Makes this client the owner for so long; 0 gives that up.",
            &[(ModbusTable::Holding, WATCHDOG_ADDRESS)],
        );
        self.add(
            "Command.Direction",
            Field::Direction,
            "Of an absolute move on a modulo axis: 0 shortest, 1 positive, 2 negative.",
            &[(ModbusTable::Holding, DIRECTION_ADDRESS)],
        );
        for (address, name, field, is_node, description) in
            STATUS.into_iter().filter(|each| has_status(each.0))
        {
            self.status(address, name, field, description).is_node = is_node;
        }
        for &flag in Flag::ALL {
            self.add(flag.name(), Field::Flag(flag), flag.meaning(), &[(ModbusTable::Discrete, flag.code())]);
        }
    }

    fn methods(&mut self) {
        for &code in CommandCode::ALL {
            if self.target.takes(code) {
                self.add(code.name(), Field::Method(code), code.meaning(), &[]);
            }
        }
    }

    fn buttons(&mut self) {
        let target = self.target;
        let commands =
            CommandCode::ALL.iter().map(|&code| (code.name(), Button::Command(code), code.meaning()));
        for (name, button, description) in
            commands.chain(JOGS).filter(|(_, each, _)| target.takes(each.code()))
        {
            let place = (ModbusTable::Coil, button.address());
            self.add(format!("Buttons.{name}"), Field::Button(button), description, &[place]).is_node = false;
        }
    }

    fn presets(&mut self, settings: &Settings) {
        for number in settings.presets.iter().map(|preset| preset.number) {
            self.add(format!("Presets.{number}.Name"), Field::PresetName(number), "The preset's name.", &[]);
            let description = "The taught position, or else the configured one.";
            self.add(format!("Presets.{number}.Position"), Field::PresetPosition(number), description, &[]);
            let button = Button::Preset(number);
            let place = (ModbusTable::Coil, button.address());
            self.add(
                format!("Buttons.Preset{number}"),
                Field::Button(button),
                "Moves to that preset.",
                &[place],
            )
            .is_node = false;
        }
    }

    fn axis(&mut self, axis: usize, settings: &Settings) {
        let capabilities = &settings.capabilities;
        self.word();
        self.add(
            "Command.Option",
            Field::Option,
            "Bits 0-7: the input that ends a move. Bits 8-13: the input that starts it. Bit 15: a run is a jog. Or a preset's number.",
            &[(ModbusTable::Holding, 1)],
        );
        self.setpoints("Command", 0, axis);
        self.unit(|_| true);
        self.points
            .iter_mut()
            .filter(|point| matches!(point.field.kind(), Type::Measure(_)))
            .for_each(|point| point.is_node = capabilities.telemetry);
        for (name, field, description) in AXIS_NODES {
            self.add(name, field, description, &[]);
        }
        for parameter in capabilities.parameters {
            let place = (ModbusTable::Holding, PARAMETERS + 2 * u16::from(parameter.index));
            let point = self.add(
                format!("Parameters.{}", parameter.name),
                Field::Parameter(parameter.index),
                parameter.description,
                &[place],
            );
            point.role = point.role.filter(|_| parameter.writable);
        }
        for bit in 0..capabilities.inputs {
            self.add(
                format!("Inputs.{}", bit + 1),
                Field::DigitalInput(bit),
                "A digital input of the drive.",
                &[(ModbusTable::Discrete, DIGITAL_IO + u16::from(bit))],
            );
        }
        for bit in 0..capabilities.outputs {
            self.add(
                format!("Outputs.{}", bit + 1),
                Field::DigitalOutput(bit),
                "A digital output of the drive.",
                &[(ModbusTable::Coil, DIGITAL_IO + u16::from(bit))],
            );
        }
        self.presets(settings);
        if settings.modulo.is_some() {
            self.add(
                "MoveModulo",
                Field::MoveModulo,
                "Moves to a position, in the direction that is chosen.",
                &[],
            );
        }
        if capabilities.outputs_can_wait {
            self.add(
                "SetOutputOnInput",
                Field::SetOutputOnInput,
                "Has the drive switch an output once an input is on.",
                &[],
            );
        }
    }

    fn group(&mut self, members: &[(usize, &str)]) {
        self.word();
        // A PLC may write a group's block as it writes an axis's.
        self.reserved(1, "Write 0. With bit 14, a word that starts motion is dated by the next two.");
        self.reserved(2, "With that bit, the heartbeat that this client last read.");
        self.reserved(3, "With that bit, for how many ms after that heartbeat the word may run.");
        (4..8).for_each(|address| self.reserved(address, "Reserved; write 0."));
        self.unit(|address| matches!(address, 0..=5 | 15));
        for (member, (axis, name)) in members.iter().enumerate() {
            self.setpoints(&format!("Setpoints.{name}"), member, *axis);
        }
        // From the 16th member on, setpoints take the place of the status's copy.
        let end = setpoint_address(self.target, members.len(), Setpoint::Position);
        for point in self.points.iter_mut().filter(|point| !point.field.in_block()) {
            point.registers.retain(|register| {
                (register.unit, register.table) != (self.unit, ModbusTable::Holding)
                    || register.address >= end
            });
        }
    }

    fn gateway(&mut self) {
        self.word();
        for (address, (name, field, description)) in (0..).zip(GATEWAY_STATUS) {
            self.status(address, name, field, description);
        }
        for (address, &(_, name, field, is_node, description)) in (5..).zip(&STATUS[2..5]) {
            self.status(address, name, field, description).is_node = is_node;
        }
    }

    fn bus(&mut self, bus: usize) {
        self.add("PortOpen", Field::PortOpen(bus), "The port is open.", &[]);
        self.add("Requests", Field::Requests(bus), "Frames sent.", &[]);
        self.add("Answers", Field::Answers(bus), "Requests that were answered.", &[]);
        self.add("Timeouts", Field::Timeouts(bus), "Requests whose answer was due and did not come.", &[]);
        self.add("BadBytes", Field::BadBytes(bus), "Bytes that were part of no expected frame.", &[]);
        self.add("BusyTime", Field::BusyTime(bus), "How long requests have been open.", &[]);
    }
}

fn build(scope: Scope, unit: u8, settings: &Settings, members: &[(usize, &str)]) -> Vec<Point> {
    let mut builder = Builder { target: scope.target(), unit, points: Vec::new() };
    match scope {
        Scope::Unit(Target::Axis(axis)) => builder.axis(axis, settings),
        Scope::Unit(Target::Group(_)) => builder.group(members),
        Scope::Unit(Target::All) => builder.gateway(),
        Scope::Bus(bus) => builder.bus(bus),
    }
    if matches!(scope, Scope::Unit(_)) {
        builder.methods();
        builder.buttons();
    }
    builder.points
}

pub fn points(config: &Config, scope: Scope) -> Vec<Point> {
    let none = Settings::default();
    match scope {
        Scope::Unit(Target::Axis(axis)) => {
            build(scope, config.axes[axis].settings.unit_id, &config.axes[axis].settings, &[])
        }
        Scope::Unit(Target::Group(group)) => {
            let members: Vec<_> = config.groups[group]
                .axes
                .iter()
                .map(|axis| (*axis, config.axes[*axis].settings.name.as_str()))
                .collect();
            build(scope, config.groups[group].unit_id, &none, &members)
        }
        _ => build(scope, GATEWAY_UNIT, &none, &[]),
    }
}

/// The points that every scope of this kind has.
pub fn points_of_type(scope: Scope) -> Vec<Point> {
    build(scope, GATEWAY_UNIT, &Settings::default(), &[])
        .into_iter()
        .map(|point| Point { axis: None, ..point })
        .collect()
}
