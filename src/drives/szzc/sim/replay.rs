//! A real SZZC's answers, held against the simulated one's.

use super::Controller;
use crate::{
    drive_kit::pulse::sim::little_endian,
    sim::{Cause, Comparable, Fact, Goal},
};

/// By motor.
const MOVES: [&str; 2] = ["\"motor 1 moves\"", "\"motor 2 moves\""];
const LIMITS: [&str; 2] = ["the byte of I3 and I4", "the byte of I1 and I2"];
const START_RATES: [&str; 2] = ["start_hz of motor 1", "start_hz of motor 2"];
const RAMPS: [&str; 2] = ["ramp_hz of motor 1", "ramp_hz of motor 2"];

enum Reading {
    Moving {
        motor: usize,
        moves: bool,
    },
    Limits {
        motor: usize,
        code: u8,
        levels: u8,
    },
    /// A block for each motor (4.1.22).
    Stored([[u8; 30]; 2]),
}

fn reading(request: &[u8], frame: &[u8]) -> Option<Reading> {
    match (request, frame) {
        (_, &[0xFF, 0xEF, _, target @ (3 | 4), 0x02, rests, _]) => {
            Some(Reading::Moving { motor: usize::from(target - 3), moves: rests == 0 })
        }
        (&[_, _, _, 0, 0x0C, 5, asked @ (8 | 9), ..], &[0xFF, 0xEF, _, 0, 0x0C, code, levels]) => {
            Some(Reading::Limits { motor: usize::from(asked - 8), code, levels })
        }
        (_, [0xFF, 0xEF, _, 3 | 4, 0x0F, _, _, blocks @ ..]) => {
            blocks.as_chunks().0.try_into().ok().map(Reading::Stored)
        }
        _ => None,
    }
}

/// `start_hz` and `ramp_hz`.
fn rates(block: &[u8; 30]) -> [u16; 2] {
    [12, 14].map(|at| little_endian(&block[at..at + 2]) as u16)
}

impl Comparable for Controller {
    fn facts(&self, request: &[u8], frame: &[u8]) -> Option<Vec<Fact>> {
        Some(match reading(request, frame)? {
            Reading::Moving { motor, moves } => vec![Cause::Time.fact(MOVES[motor], moves)],
            Reading::Limits { motor, code, levels } => {
                let code = Cause::Requests
                    .fact(["the sub-code of I3 and I4", "the sub-code of I1 and I2"][motor], code);
                vec![code, Cause::Machine.fact(LIMITS[motor], levels)]
            }
            Reading::Stored(blocks) => {
                let of_motor =
                    |motor: usize| [START_RATES[motor], RAMPS[motor]].into_iter().zip(rates(&blocks[motor]));
                let modes =
                    [("the work mode", blocks[0][20].into()), ("the stop mode", blocks[0][21].into())];
                (0..2)
                    .flat_map(of_motor)
                    .chain(modes)
                    .map(|(name, value)| Cause::Machine.fact(name, value))
                    .collect()
            }
        })
    }

    fn adopt(&mut self, request: &[u8], frame: &[u8]) {
        match reading(request, frame) {
            Some(Reading::Moving { motor, moves: false }) => {
                // It arrives where it is, with the next tick.
                let shaft = &mut self.shafts[motor];
                if shaft.moving() {
                    (shaft.goal, shaft.turns_per_second) = (Goal::To(shaft.turns), 0.0);
                }
                self.stuck_at_limit[motor] = false;
            }
            Some(Reading::Limits { motor, levels, .. }) => self.forced_inputs[2 - 2 * motor..][..2]
                .copy_from_slice(&[levels & 0x0F != 0, levels & 0xF0 != 0]),
            Some(Reading::Stored(blocks)) => {
                for (motor, block) in self.ram.motors.iter_mut().zip(&blocks) {
                    [motor.start_hz, motor.ramp_hz] = rates(block);
                }
                (self.ram.work_mode, self.ram.stop_mode) = (blocks[0][20], blocks[0][21]);
            }
            _ => {}
        }
    }
}
