//! A real six-axis controller's frames, held against the simulated one's.

use super::Controller;
use crate::sim::{Cause, Comparable, Fact};

const MOTORS: [&str; 6] = [
    "\"motor 1 moves\"",
    "\"motor 2 moves\"",
    "\"motor 3 moves\"",
    "\"motor 4 moves\"",
    "\"motor 5 moves\"",
    "\"motor 6 moves\"",
];

enum Reading {
    Moving([bool; 6]),
    Inputs(u16),
    Outputs(u16),
}

fn reading(frame: &[u8]) -> Option<Reading> {
    match *frame {
        [0xFF, 0xAA, 0, 0xC5, a, b, c] => {
            let digits = [a >> 4, a, b >> 4, b, c >> 4, c];
            Some(Reading::Moving(digits.map(|digit| digit & 15 == 0)))
        }
        [0xFF, 0xAA, 0, 0xA5 | 0xA6, _, high, low] => Some(Reading::Inputs(u16::from_be_bytes([high, low]))),
        [0xFF, 0xAA, 0, 0xB5, _, high, low] => Some(Reading::Outputs(u16::from_be_bytes([high, low]))),
        _ => None,
    }
}

impl Comparable for Controller {
    fn facts(&self, _: &[u8], frame: &[u8]) -> Option<Vec<Fact>> {
        Some(match reading(frame)? {
            Reading::Moving(motors) => {
                MOTORS.into_iter().zip(motors).map(|(name, moves)| Cause::Time.fact(name, moves)).collect()
            }
            Reading::Inputs(bits) => vec![Cause::Machine.fact("the inputs' word", bits)],
            Reading::Outputs(bits) => vec![Cause::Time.fact("the outputs' word", bits)],
        })
    }

    fn adopt(&mut self, _: &[u8], frame: &[u8]) {
        match reading(frame) {
            Some(Reading::Moving(motors)) => self
                .shafts
                .iter_mut()
                .zip(motors)
                .filter(|(_, moves)| !moves)
                .for_each(|(shaft, _)| shaft.stop(true)),
            Some(Reading::Inputs(bits)) => (self.forced_inputs, self.told_inputs) = (bits, bits),
            Some(Reading::Outputs(bits)) => self.outputs = bits,
            None => {}
        }
    }

    fn topic<'a>(&self, frame: &'a [u8]) -> &'a [u8] {
        match frame {
            [_, _, _, 0x3F | 0xC5, ..] => &frame[..4],
            // The inputs are the machine's.
            [_, _, _, 0xA6, ..] => &[],
            _ => frame,
        }
    }
}
