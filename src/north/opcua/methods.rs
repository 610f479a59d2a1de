//! The methods: their arguments, and what a call starts.

use opcua_types::{Argument, DataTypeId, StatusCode, Variant};

use super::{space::model::data_type, values};
use crate::{
    axis::{Client, CommandCode, Refusal, Setpoints, Ticket},
    config::Role,
    map::{Field, Type, Value},
    plant::{Plant, Target},
};

/// The standard's methods that the server has. Each is named as its node is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum StandardMethod {
    GetMonitoredItems,
    ResendData,
    ConditionRefresh,
    ConditionRefresh2,
    Acknowledge,
    AddComment,
    Enable,
    Disable,
}

impl StandardMethod {
    pub const OF_ALARMS: [Self; 4] = [Self::Acknowledge, Self::AddComment, Self::Enable, Self::Disable];

    pub fn role(self) -> Role {
        if Self::OF_ALARMS.contains(&self) { Role::Operator } else { Role::Viewer }
    }

    pub fn inputs(self) -> Vec<Argument> {
        let subscription = ("SubscriptionId", DataTypeId::UInt32);
        let parameters: &[_] = match self {
            Self::GetMonitoredItems | Self::ResendData | Self::ConditionRefresh => &[subscription],
            Self::ConditionRefresh2 => &[subscription, ("MonitoredItemId", DataTypeId::UInt32)],
            Self::Acknowledge | Self::AddComment => {
                &[("EventId", DataTypeId::ByteString), ("Comment", DataTypeId::LocalizedText)]
            }
            Self::Enable | Self::Disable => &[],
        };
        let argument = |&(name, kind): &(&str, DataTypeId)| Argument {
            name: name.into(),
            data_type: kind.into(),
            value_rank: -1,
            ..Argument::default()
        };
        parameters.iter().map(argument).collect()
    }
}

/// Why a call does not start.
pub enum Rejection {
    Call(StatusCode),
    /// A status for each.
    Arguments(Vec<StatusCode>),
}

impl From<StatusCode> for Rejection {
    fn from(status: StatusCode) -> Self {
        Self::Call(status)
    }
}

/// Every argument, if there is one for each parameter and `check` takes them all.
pub fn checked<P, T>(
    parameters: &[P],
    given: &[Variant],
    check: impl Fn(&P, &Variant) -> Result<T, StatusCode>,
) -> Result<Vec<T>, Rejection> {
    if given.len() != parameters.len() {
        let too_few = given.len() < parameters.len();
        return Err(Rejection::Call(if too_few {
            StatusCode::BadArgumentsMissing
        } else {
            StatusCode::BadTooManyArguments
        }));
    }
    let results: Vec<_> =
        parameters.iter().zip(given).map(|(parameter, given)| check(parameter, given)).collect();
    let statuses =
        results.iter().map(|result| result.as_ref().err().copied().unwrap_or(StatusCode::Good)).collect();
    results.into_iter().collect::<Result<_, _>>().map_err(|_| Rejection::Arguments(statuses))
}

type Parameter = (&'static str, Type, &'static str);

const POSITION: Parameter = ("Position", Type::AxisUnits, "In the axis's units.");
const DISTANCE: Parameter = ("Distance", Type::AxisUnits, "Signed, in the axis's units.");
const VELOCITY: Parameter = ("Velocity", Type::AxisUnits, "In units/s; 0 is the configured one.");
const ACCELERATION: Parameter = ("Acceleration", Type::AxisUnits, "In units/s²; 0 is the configured one.");
const PRESET: Parameter = ("Preset", Type::UInt16, "Its number.");
const DIRECTION: Parameter =
    ("Direction", Type::UInt16, "On a modulo axis: 0 shortest, 1 positive, 2 negative.");

const fn parameters(field: Field) -> &'static [Parameter] {
    match field {
        Field::Method(CommandCode::MoveAbsolute | CommandCode::MoveTogether) => {
            &[POSITION, VELOCITY, ACCELERATION]
        }
        Field::MoveModulo => &[POSITION, VELOCITY, ACCELERATION, DIRECTION],
        Field::Method(CommandCode::MoveToPreset) => &[PRESET, VELOCITY, ACCELERATION, DIRECTION],
        Field::Method(CommandCode::TeachPreset) => &[PRESET],
        Field::Method(CommandCode::MoveRelative) => &[DISTANCE, VELOCITY, ACCELERATION],
        Field::Method(CommandCode::MoveVelocity) => {
            &[("Velocity", Type::AxisUnits, "Signed, in units/s."), ACCELERATION]
        }
        Field::Method(CommandCode::SetPosition) => &[POSITION],
        Field::Method(CommandCode::ChangeVelocity) => {
            &[("Velocity", Type::AxisUnits, "Above 0, in units/s.")]
        }
        Field::SetOutputOnInput => &[
            ("Output", Type::UInt16, "Its number, from 1."),
            ("On", Type::Bool, "The level to switch to."),
            ("Input", Type::UInt16, "The input to wait for, from 1."),
        ],
        _ => &[],
    }
}

fn argument(&(name, kind, description): &Parameter, each_member: bool) -> Argument {
    let description =
        if each_member { format!("One for each member. {description}") } else { description.to_owned() };
    Argument {
        name: name.into(),
        data_type: data_type(kind),
        value_rank: if each_member { 1 } else { -1 },
        array_dimensions: each_member.then(|| vec![0]),
        description: description.into(),
    }
}

pub fn inputs(target: Target, field: Field) -> Vec<Argument> {
    parameters(field)
        .iter()
        .map(|parameter| argument(parameter, matches!(target, Target::Group(_))))
        .collect()
}

pub fn outputs() -> Vec<Argument> {
    vec![argument(&("CommandId", Type::UInt32, "As in the axis's CommandId and in its events."), false)]
}

/// An argument's value for each member.
fn column(kind: Type, given: &Variant, group_size: Option<usize>) -> Result<Vec<Value>, StatusCode> {
    match (given, group_size) {
        (Variant::Array(array), Some(size)) if array.values.len() == size => {
            array.values.iter().map(|each| values::checked(kind, each)).collect()
        }
        (Variant::Array(_), Some(_)) => Err(StatusCode::BadOutOfRange),
        (_, Some(_)) => Err(StatusCode::BadTypeMismatch),
        (_, None) => Ok(vec![values::checked(kind, given)?]),
    }
}

/// `stale`: why nothing may start that would do harm if it ran late.
pub fn start(
    plant: &mut Plant,
    client: &Client,
    (target, field): (Target, Field),
    given: &[Variant],
    stale: Option<&Refusal>,
) -> Result<Vec<Ticket>, Rejection> {
    let expected = parameters(field);
    let group_size = matches!(target, Target::Group(_)).then(|| plant.members(target).len());
    let columns = checked(expected, given, |(_, kind, _), given| column(*kind, given, group_size))?;
    let scalars: Vec<_> = columns.iter().flatten().collect();
    let field = if field == Field::MoveModulo { Field::Method(CommandCode::MoveAbsolute) } else { field };
    match (field, target, &scalars[..]) {
        (
            Field::SetOutputOnInput,
            Target::Axis(axis),
            [Value::Whole(output), Value::Bool(on), Value::Whole(input)],
        ) => {
            let mask = 1_u16.checked_shl((*output as u32).wrapping_sub(1)).unwrap_or(0);
            let (levels, input) = (if *on { mask } else { 0 }, u8::try_from(*input).unwrap_or(0));
            Ok(vec![plant.write_outputs(axis, client, mask, levels, Some(input))])
        }
        (Field::Method(code), ..) if let Some(refusal) = stale.filter(|_| code.must_be_fresh()) => {
            Ok(plant.refuse(target, client, Some(code), refusal))
        }
        (Field::Method(code), ..) => {
            let setpoints = |member: usize| {
                let mut setpoints = Setpoints::default();
                for (&(name, ..), column) in expected.iter().zip(&columns) {
                    match column.get(member) {
                        Some(&Value::Real(number)) if name == VELOCITY.0 => setpoints.velocity = number,
                        Some(&Value::Real(number)) if name == ACCELERATION.0 => {
                            setpoints.acceleration = number
                        }
                        Some(&Value::Real(number)) => setpoints.position = number,
                        Some(&Value::Whole(number)) if name == PRESET.0 => setpoints.option = number as u16,
                        Some(&Value::Whole(number)) => setpoints.direction = number as u16,
                        _ => {}
                    }
                }
                setpoints
            };
            let setpoints: Vec<_> = (0..group_size.unwrap_or(1)).map(setpoints).collect();
            Ok(plant.command(target, client, code, &setpoints))
        }
        _ => Err(StatusCode::BadMethodInvalid.into()),
    }
}
