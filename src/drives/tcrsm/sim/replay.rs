//! A real 7TCRSM's frames, held against the simulated one's.

use super::{Activity, Stepper};
use crate::sim::{Cause, Comparable, Fact, SimulatedDrive, without_crc};

/// In seconds at its speed: how far apart the two may be, since the manual gives no ramp.
const LAG: f64 = 0.25;
/// Each with its CAN selector, and its registers on RS-485 (tables 8 and 14).
const PARAMETERS: [(&str, u8, &[u16]); 8] = [
    ("home_max_steps", 4, &[3010, 3011]),
    ("home_release_steps", 6, &[3014, 3015]),
    ("microsteps", 10, &[3001]),
    ("hardware_config", 12, &[3002]),
    ("run_period_us", 14, &[3009]),
    ("home_period_us", 16, &[3008]),
    ("idle_current_percent", 24, &[3020]),
    ("stall_time", 26, &[]),
];

#[derive(Default)]
struct Reading {
    /// With the status.
    position: Option<(i32, u8)>,
    period: Option<i32>,
    /// With their names and selectors.
    parameters: Vec<(&'static str, u8, i32)>,
}

impl Stepper {
    fn reading(&self, request: &[u8], frame: &[u8]) -> Option<Reading> {
        if self.on_can {
            let &[_, _, _, _, function, a, b, c, d, byte] = frame else { return None };
            let value = i32::from_le_bytes([a, b, c, d]);
            return match function {
                0x40..=0x45 => Some(Reading { position: Some((value, byte)), ..Reading::default() }),
                0x53 => PARAMETERS.iter().find(|(_, selector, _)| selector + 1 == byte).map(
                    |&(name, selector, _)| Reading {
                        parameters: vec![(name, selector, value)],
                        ..Reading::default()
                    },
                ),
                _ => None,
            };
        }
        let (&[_, 3, high, low, ..], [_, 3, _, data @ ..]) = (request, without_crc(frame)?) else {
            return None;
        };
        let value = |registers: &[u16]| {
            let word = |register: &u16| {
                data.as_chunks().0.get(usize::from(register.checked_sub(u16::from_be_bytes([high, low]))?))
            };
            let mut words = registers.iter().map(word);
            words
                .try_fold(0, |value: i32, word| Some(value << 16 | i32::from(u16::from_be_bytes(*word?))))
                .filter(|_| !registers.is_empty())
        };
        Some(Reading {
            position: value(&[1000, 1001]).zip(value(&[1004]).map(|status| status as u8)),
            period: value(&[1006, 1007]),
            parameters: PARAMETERS
                .iter()
                .filter_map(|&(name, selector, registers)| Some((name, selector, value(registers)?)))
                .collect(),
        })
    }

    fn homes(&self) -> bool {
        matches!(self.job, Activity::LeaveSwitch | Activity::SeekSwitch)
    }
}

/// The alarm, whether it homes, and whether it moves (table M01). After power-up the alarm reads as 15.
fn parts(status: u8) -> (u8, bool, bool) {
    (status >> 4, status != 0xFF && status & 8 != 0, status != 0xFF && status & 7 != 0)
}

impl Comparable for Stepper {
    fn facts(&self, request: &[u8], frame: &[u8]) -> Option<Vec<Fact>> {
        let Reading { position, period, parameters } = self.reading(request, frame)?;
        let mut facts: Vec<_> =
            parameters.into_iter().map(|(name, _, value)| Cause::Machine.fact(name, value)).collect();
        let Some((position, status)) = position else { return Some(facts) };
        let (alarm, homes, moves) = parts(status);
        facts.extend([Cause::Machine.fact("the alarm", alarm), Cause::Machine.fact("the homing bit", homes)]);
        if !self.homes() {
            let leeway = 2.0 + self.rpm / 60.0 * LAG * self.steps_per_turn().abs();
            facts.extend([
                Cause::Time.fact("\"moving\"", moves),
                Cause::Time.fact("the position", position).within(leeway),
            ]);
            facts.extend(period.map(|period| Cause::Requests.fact("the step period", period).within(1.0)));
        }
        Some(facts)
    }

    fn adopt(&mut self, request: &[u8], frame: &[u8]) {
        let Some(Reading { position, period, parameters }) = self.reading(request, frame) else { return };
        parameters.into_iter().for_each(|(_, selector, value)| _ = self.set(selector, value));
        let Some((position, status)) = position else { return };
        let (alarm, homes, moves) = parts(status);
        let has_restarted = !std::mem::replace(&mut self.fresh, status == 0xFF) && self.fresh;
        if homes {
            return;
        }
        self.alarm = if self.fresh { 0 } else { alarm };
        if self.homes() || has_restarted {
            self.rpm = self.rpm_of(self.ram.run_period_us);
        }
        if let Some(period) = period.filter(|period| period.abs_diff(self.period()) > 1) {
            self.rpm = self.rpm_of(period);
            self.shaft[0].top_speed = self.rpm / 60.0;
        }
        self.referenced = !self.fresh;
        if moves && self.job != Activity::None {
            self.shaft[0].turns = self.zero + f64::from(position) / self.steps_per_turn();
        } else {
            self.brake(true);
            self.set_counter(position);
        }
    }

    fn topic<'a>(&self, frame: &'a [u8]) -> &'a [u8] {
        // The sender and the command.
        frame.get(2..5).filter(|_| self.on_can).unwrap_or(frame)
    }
}
