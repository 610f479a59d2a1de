//! 32-bit values in two registers: word orders and number formats.

use crate::{
    axis::{CommandError, Modulo, Refusal},
    config::{AxisConfig, NumberFormat, WordOrder},
};

/// Each order is its own inverse.
fn reorder(order: WordOrder, [first, second]: [u16; 2]) -> [u16; 2] {
    match order {
        WordOrder::Abcd => [first, second],
        WordOrder::Cdab => [second, first],
        WordOrder::Badc => [first.swap_bytes(), second.swap_bytes()],
        WordOrder::Dcba => [second.swap_bytes(), first.swap_bytes()],
    }
}

pub fn split(order: WordOrder, bits: u32) -> [u16; 2] {
    reorder(order, [(bits >> 16) as u16, bits as u16])
}

pub fn join(order: WordOrder, words: [u16; 2]) -> u32 {
    let [high, low] = reorder(order, words);
    u32::from(high) << 16 | u32::from(low)
}

fn counts_per_unit(axis: &AxisConfig) -> f64 {
    10_u32.pow(axis.settings.decimals.into()).into()
}

/// A position `wraps`, so that differences stay right on an endless axis; a velocity saturates.
#[inline]
pub fn encode(axis: &AxisConfig, value: f64, wraps: bool) -> u32 {
    let counts = (value * counts_per_unit(axis)).round();
    let rounds_to_the_lap = |modulo: Modulo| match axis.number_format {
        NumberFormat::Float32 => value as f32 >= modulo.0 as f32,
        NumberFormat::Int32 => counts / counts_per_unit(axis) >= modulo.0,
    };
    if wraps && axis.settings.modulo.is_some_and(rounds_to_the_lap) {
        return 0;
    }
    match axis.number_format {
        NumberFormat::Float32 => (value as f32).to_bits(),
        NumberFormat::Int32 if wraps && counts.abs() > f64::from(i32::MAX) => counts as i128 as u32,
        NumberFormat::Int32 => counts as i32 as u32,
    }
}

pub fn decode(axis: &AxisConfig, bits: u32) -> f64 {
    match axis.number_format {
        // By way of its shortest decimal, so that 0.1 stays 0.1 and relative moves add up.
        NumberFormat::Float32 => f32::from_bits(bits).to_string().parse().unwrap_or(f64::NAN),
        NumberFormat::Int32 => f64::from(bits as i32) / counts_per_unit(axis),
    }
}

/// Once an int32 position has wrapped, a target may mean the place that it names or one that reads
/// the same. Only a soft limit on that side settles it, since those fit an int32.
pub fn check_target(axis: &AxisConfig, position: f64) -> Result<(), Refusal> {
    let has_wrapped = i32::try_from((position * counts_per_unit(axis)).round() as i64).is_err();
    let limit = if position > 0.0 { axis.settings.max_position } else { axis.settings.min_position };
    if axis.number_format == NumberFormat::Int32 && has_wrapped && limit.is_none() {
        return Err(CommandError::OutOfRange.because(format!(
            "the position {position} has wrapped in its int32; use MoveRelative, or SetPosition first"
        )));
    }
    Ok(())
}
