//! What a filter's operators do with values (OPC 10000-4, 7.7.3). An empty Variant is null, which spreads.

use std::cmp::Ordering;

use opcua_types::{DataTypeId, Variant, VariantScalarTypeId};

use crate::north::opcua::values::integer;

pub fn truth(value: &Variant) -> Option<bool> {
    if let Variant::Boolean(truth) = value { Some(*truth) } else { None }
}

pub fn text(value: &Variant) -> Option<&str> {
    match value {
        Variant::String(text) => Some(text.as_ref()),
        Variant::LocalizedText(text) => Some(text.text.as_ref()),
        Variant::QualifiedName(name) => Some(name.name.as_ref()),
        _ => None,
    }
}

fn whole(value: &Variant) -> Option<i128> {
    match value {
        Variant::Boolean(truth) => Some((*truth).into()),
        Variant::StatusCode(status) => Some(status.bits().into()),
        Variant::String(text) => text.as_ref().parse().ok(),
        _ => integer(value),
    }
}

fn real(value: &Variant) -> Option<f64> {
    whole(value).map(|number| number as f64).or(value.as_f64()).or_else(|| text(value)?.parse().ok())
}

/// `None` if they have no order, or no type in common.
pub fn order(left: &Variant, right: &Variant) -> Option<Ordering> {
    match (left, right) {
        (Variant::DateTime(left), Variant::DateTime(right)) => Some(left.as_chrono().cmp(&right.as_chrono())),
        _ if let Some((left, right)) = text(left).zip(text(right)) => Some(left.cmp(right)),
        _ if let Some((left, right)) = whole(left).zip(whole(right)) => Some(left.cmp(&right)),
        _ => real(left)?.partial_cmp(&real(right)?),
    }
}

pub fn equals(left: &Variant, right: &Variant) -> bool {
    match (left, right) {
        (Variant::NodeId(left), Variant::NodeId(right)) => left == right,
        (Variant::NodeId(id), other) | (other, Variant::NodeId(id)) => match other {
            Variant::ExpandedNodeId(other) => other.node_id == **id && other.server_index == 0,
            _ => text(other).is_some_and(|text| id.to_string() == text),
        },
        _ => order(left, right).map_or_else(|| left == right, Ordering::is_eq),
    }
}

pub fn bitwise(left: &Variant, right: &Variant, operate: fn(i128, i128) -> i128) -> Variant {
    let Some(bits) = integer(left).zip(integer(right)).map(|(left, right)| operate(left, right)) else {
        return Variant::Empty;
    };
    i64::try_from(bits).map_or((bits as u64).into(), Variant::from)
}

/// Between numbers, truths and texts. Any other cast gives null, unless it changes nothing.
pub fn cast(value: &Variant, data_type: &Variant) -> Option<Variant> {
    use VariantScalarTypeId as To;
    let Variant::NodeId(data_type) = data_type else { return None };
    let to = To::try_from(&**data_type).ok()?;
    let rounded = || {
        whole(value)
            .or_else(|| real(value).filter(|number| number.is_finite()).map(|number| number.round() as i128))
    };
    Some(match to {
        _ if value.scalar_type_id() == Some(to) || **data_type == DataTypeId::BaseDataType => value.clone(),
        To::Boolean => {
            text(value).and_then(|text| text.parse().ok()).or_else(|| Some(real(value)? != 0.0))?.into()
        }
        To::SByte => i8::try_from(rounded()?).ok()?.into(),
        To::Byte => u8::try_from(rounded()?).ok()?.into(),
        To::Int16 => i16::try_from(rounded()?).ok()?.into(),
        To::UInt16 => u16::try_from(rounded()?).ok()?.into(),
        To::Int32 => i32::try_from(rounded()?).ok()?.into(),
        To::UInt32 => u32::try_from(rounded()?).ok()?.into(),
        To::Int64 => i64::try_from(rounded()?).ok()?.into(),
        To::UInt64 => u64::try_from(rounded()?).ok()?.into(),
        To::Float => (real(value)? as f32).into(),
        To::Double => real(value)?.into(),
        To::String => match value {
            Variant::NodeId(id) => id.to_string(),
            _ => text(value).map(str::to_owned).or_else(|| real(value).map(|number| number.to_string()))?,
        }
        .into(),
        _ => return None,
    })
}

/// One place of a pattern.
enum Piece {
    Anything,
    /// Any character in these ranges, or with `true` any other.
    OneOf(bool, Vec<(char, char)>),
}

fn pieces(pattern: &str) -> Option<Vec<Piece>> {
    let (mut pieces, mut rest) = (Vec::new(), pattern.chars().peekable());
    while let Some(next) = rest.next() {
        pieces.push(match next {
            '%' => Piece::Anything,
            '_' => Piece::OneOf(true, Vec::new()),
            '\\' => rest.next().map(|plain| Piece::OneOf(false, vec![(plain, plain)]))?,
            '[' => {
                let (is_negated, mut ranges) = (rest.next_if_eq(&'^').is_some(), Vec::new());
                while rest.next_if_eq(&']').is_none() {
                    rest.next_if_eq(&'\\');
                    let first = rest.next()?;
                    ranges.push((first, if rest.next_if_eq(&'-').is_some() { rest.next()? } else { first }));
                }
                Piece::OneOf(is_negated, ranges)
            }
            plain => Piece::OneOf(false, vec![(plain, plain)]),
        });
    }
    Some(pieces)
}

/// `None` if the pattern is broken. It goes back only to the last `%`, so it takes text × pattern steps at most.
pub fn like(text: &str, pattern: &str) -> Option<bool> {
    let (text, pieces): (Vec<char>, _) = (text.chars().collect(), pieces(pattern)?);
    let (mut at, mut piece, mut retry) = (0, 0, None);
    while let Some(character) = text.get(at) {
        match (pieces.get(piece), retry) {
            (Some(Piece::Anything), _) => (piece, retry) = (piece + 1, Some((at, piece + 1))),
            (Some(Piece::OneOf(is_negated, ranges)), _)
                if ranges.iter().any(|(first, last)| (first..=last).contains(&character)) != *is_negated =>
            {
                (at, piece) = (at + 1, piece + 1);
            }
            (_, Some((from, after))) => (at, piece, retry) = (from + 1, after, Some((from + 1, after))),
            (_, None) => return Some(false),
        }
    }
    Some(pieces[piece..].iter().all(|piece| matches!(piece, Piece::Anything)))
}
