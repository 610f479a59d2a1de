//! Values and outcomes in OPC UA's terms.

use std::time::Duration;

use opcua_types::{StatusCode, Variant};

use super::{
    clock::Ticks,
    encoding::{Reader, Result, Writer},
};
use crate::{
    axis::{CommandError, Flag, Outcome, Status},
    map::{Field, Type, Value},
};

/// Which timestamps a client wants (OPC 10000-4, 7.40).
#[derive(Clone, Copy, Debug)]
pub struct Timestamps {
    pub source: bool,
    pub server: bool,
}

impl Timestamps {
    pub fn read(reader: &mut Reader<'_>) -> Result<Self> {
        match reader.u32()? {
            choice @ 0..=3 => Ok(Self { source: matches!(choice, 0 | 2), server: matches!(choice, 1 | 2) }),
            _ => Err(StatusCode::BadTimestampsToReturnInvalid),
        }
    }
}

/// A DataValue, with times that cost nothing to make.
#[derive(Clone, Debug)]
pub struct NodeSample {
    pub value: Variant,
    pub status: StatusCode,
    pub source: Ticks,
    pub server: Ticks,
}

impl NodeSample {
    #[inline]
    pub fn new(value: Result<Variant>, source: Ticks, server: Ticks) -> Self {
        match value {
            Ok(value) => Self { value, status: StatusCode::Good, source, server },
            Err(status) => Self { value: Variant::Empty, status, source, server },
        }
    }

    /// A point's value with its quality, and the time at which the drive reported it.
    #[inline(always)]
    pub fn of_point(status: Option<&Status>, field: Field, value: Value, now: Ticks) -> Self {
        let measured = status.filter(|_| field.is_measured());
        match (measured, variant(field.kind(), value)) {
            (Some(status), _) if !status.has(Flag::Online) => {
                Self::new(Err(StatusCode::BadNoCommunication), now, now)
            }
            (_, None) => Self::new(Err(StatusCode::BadWaitingForInitialData), now, now),
            (_, Some(value)) => {
                let age = measured.and_then(|status| status.age_ms).unwrap_or(0);
                Self::new(Ok(value), now.earlier_by(Duration::from_millis(age)), now)
            }
        }
    }

    /// OPC 10000-6, 5.2.2.17
    #[inline]
    pub fn encode(&self, wanted: Timestamps, out: &mut Vec<u8>) {
        let (has_value, has_status) =
            (!matches!(self.value, Variant::Empty), self.status != StatusCode::Good);
        let has_source = wanted.source && self.source != Ticks::NONE;
        let has_server = wanted.server && self.server != Ticks::NONE;
        out.push(
            u8::from(has_value)
                | u8::from(has_status) << 1
                | u8::from(has_source) << 2
                | u8::from(has_server) << 3,
        );
        // The commonest kinds by their numbers (5.1.2), which saves a large Read a call for each.
        match self.value {
            Variant::Empty => {}
            Variant::Boolean(on) => put_scalar(1, [on.into()], out),
            Variant::Int32(number) => put_scalar(6, number.to_le_bytes(), out),
            Variant::Double(number) => put_scalar(11, number.to_le_bytes(), out),
            _ => _ = out.put(&self.value),
        }
        if has_status {
            out.put(&self.status);
        }
        if has_source {
            out.extend_from_slice(&self.source.0.to_le_bytes());
        }
        if has_server {
            out.extend_from_slice(&self.server.0.to_le_bytes());
        }
    }
}

#[inline]
fn put_scalar<const LENGTH: usize>(kind: u8, bytes: [u8; LENGTH], out: &mut Vec<u8>) {
    out.push(kind);
    out.extend_from_slice(&bytes);
}

#[inline]
pub fn variant(kind: Type, value: Value) -> Option<Variant> {
    Some(match (value, kind) {
        (Value::Bool(on), _) => Variant::Boolean(on),
        (Value::Real(number), _) => Variant::Double(number),
        (Value::Text(text), _) => text.into(),
        (Value::Whole(number), Type::UInt16) => (number as u16).into(),
        (Value::Whole(number), Type::UInt32) => (number as u32).into(),
        (Value::Whole(number), Type::UInt64) => (number as u64).into(),
        (Value::Whole(number), _) => Variant::Int32(number as i32),
        (Value::Missing, _) => return None,
    })
}

pub fn status_of(outcome: &Outcome) -> StatusCode {
    match outcome.error() {
        None if *outcome == Outcome::Aborted => StatusCode::BadOperationAbandoned,
        None => StatusCode::Good,
        Some(CommandError::UnknownCommand | CommandError::NotSupported) => StatusCode::BadNotSupported,
        Some(CommandError::Offline) => StatusCode::BadNoCommunication,
        Some(CommandError::OutOfRange | CommandError::SoftLimit) => StatusCode::BadOutOfRange,
        Some(CommandError::Busy) => StatusCode::BadResourceUnavailable,
        Some(CommandError::NotOwner) => StatusCode::BadLocked,
        Some(CommandError::NoReply) => StatusCode::BadTimeout,
        Some(CommandError::RefusedByDrive) => StatusCode::BadDeviceFailure,
        Some(_) => StatusCode::BadInvalidState,
    }
}

pub fn integer(variant: &Variant) -> Option<i128> {
    Some(match *variant {
        Variant::SByte(number) => number.into(),
        Variant::Byte(number) => number.into(),
        Variant::Int16(number) => number.into(),
        Variant::UInt16(number) => number.into(),
        Variant::Int32(number) => number.into(),
        Variant::UInt32(number) => number.into(),
        Variant::Int64(number) => number.into(),
        Variant::UInt64(number) => number.into(),
        _ => return None,
    })
}

/// What a client gives for a node or an argument. Any integer will do for another, and any number for a
/// Double, if no value is lost.
pub fn checked(kind: Type, variant: &Variant) -> Result<Value> {
    let real = |number: f64| {
        if number.is_finite() { Ok(Value::Real(number)) } else { Err(StatusCode::BadOutOfRange) }
    };
    match (kind, variant, integer(variant)) {
        (Type::Bool, Variant::Boolean(on), _) => Ok(Value::Bool(*on)),
        (Type::UInt16, _, Some(number @ 0..=0xFFFF)) => Ok(Value::Whole(number as i64)),
        (Type::Int32, _, Some(number)) if let Ok(number) = i32::try_from(number) => {
            Ok(Value::Whole(number.into()))
        }
        (Type::AxisUnits, Variant::Double(number), _) => real(*number),
        (Type::AxisUnits, Variant::Float(number), _) => real((*number).into()),
        (Type::AxisUnits, _, Some(number)) if number as f64 as i128 == number => real(number as f64),
        _ => Err(StatusCode::BadTypeMismatch),
    }
}
