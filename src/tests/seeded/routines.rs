//! Sequences for one axis that need seconds without another command, which chance would rarely give.

use fastrand::Rng;

use super::layout::{AxisLayout, DECIMALS};
use crate::axis::{
    CommandCode::{self, *},
    Setpoints,
};

#[derive(Clone, Copy)]
pub enum Act {
    Send(CommandCode, Setpoints),
    /// The PLC writes the position that it reads as the target.
    GoToTheReading,
}

/// With each act, for how many seconds the axis is then left alone.
pub fn routine(random: &mut Rng, axis: &AxisLayout) -> Vec<(Act, f64)> {
    let way = if random.bool() { 1.0 } else { -1.0 };
    let (fast, creep) = (f64::from(random.u8(3..12)), random.choice([0.01, 0.02, 0.05, 0.3]).unwrap());
    let to =
        |code, position, velocity| Act::Send(code, Setpoints { position, velocity, ..Setpoints::default() });
    let run = |velocity| {
        Act::Send(MoveVelocity, Setpoints { velocity, acceleration: 40.0, ..Setpoints::default() })
    };
    match random.u8(..10) {
        // It creeps back from a fast run.
        0 => vec![(run(way * fast), 0.35), (run(-way * creep), 7.0)],
        // A long move, which may meet a limit switch.
        1 => vec![(to(MoveRelative, way * f64::from(random.u8(4..10)), fast), 3.0)],
        // The same slow move again and again, for which a drive needs no new settings.
        2 => vec![(to(MoveRelative, way * 0.1, 0.3), 1.2); 4],
        // An endless axis passes the end of its int32.
        3 if !axis.has_soft_limits && axis.modulo.is_none() => vec![
            (to(QuickStop, 0.0, 0.0), 0.4),
            (to(SetPosition, way * (f64::from(i32::MAX) / 10_f64.powi(DECIMALS)).floor(), 0.0), 0.0),
            (to(MoveRelative, way, fast), 0.8),
            (Act::GoToTheReading, 0.8),
            (to(SetPosition, 0.0, 0.0), 0.0),
        ],
        // It homes, and tries both ends of its range.
        4 | 5 => vec![
            (to(Stop, 0.0, 0.0), 0.4),
            (to(Home, 0.0, 0.0), 3.0),
            (run(way * fast), 1.5),
            (run(-way * fast), 2.0),
        ],
        // An operator jogs to one end.
        6 => [(run(way * fast), 0.5), (to(Stop, 0.0, 0.0), 0.4)].repeat(6),
        // It is left alone until its rest is on record.
        7 => vec![
            (to(Stop, 0.0, 0.0), 1.5),
            (to(MoveRelative, way, fast), 2.0),
            (to(MoveAbsolute, 0.0, fast), 2.0),
        ],
        // It is taught a place, leaves it and goes back.
        8 => {
            let preset = Setpoints {
                option: random.u16(1..=2),
                velocity: fast,
                direction: random.u16(..3),
                ..Setpoints::default()
            };
            vec![
                (to(Stop, 0.0, 0.0), 0.6),
                (Act::Send(TeachPreset, preset), 0.1),
                (to(MoveRelative, way, fast), 1.0),
                (Act::Send(MoveToPreset, preset), 1.5),
            ]
        }
        // To and fro, with no rest in between.
        _ => (0..8)
            .map(|turn| (to(MoveAbsolute, axis.wrapped(if turn % 2 == 0 { 4.0 } else { -1.5 }), fast), 0.5))
            .collect(),
    }
}
