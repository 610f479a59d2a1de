//! A real YZ-AIM's answers, held against the simulated one's.

use super::{
    ALARM, COUNTS, Homing, MAX_OUTPUT, MODE, NUMERATOR, OUTPUT, RAMP, SETTLES_SHORT, SPECIAL, SPEED, Servo,
};
use crate::sim::{Cause, Comparable, Fact, Goal, SimulatedDrive, without_crc};

const LEFT: usize = 0x0C;
const ACTUAL_SPEED: usize = 0x10;
const POSITION: usize = 0x16;
/// In seconds: how much later a frame may act on the one than on the other.
const LAG: f64 = 0.05;
/// In counts: three times what owners report it to settle short.
const AT_REST: f64 = 3.0 * SETTLES_SHORT;

/// The registers that an answer holds.
struct Reading([Option<u16>; 26]);

impl Reading {
    fn of(request: &[u8], frame: &[u8]) -> Option<Self> {
        let (&[_, 3, high, low, ..], [_, 3, _, data @ ..]) = (request, without_crc(frame)?) else {
            return None;
        };
        let mut registers = [None; 26];
        let values = data.as_chunks().0.iter().map(|pair| Some(u16::from_be_bytes(*pair)));
        registers
            .iter_mut()
            .skip(u16::from_be_bytes([high, low]).into())
            .zip(values)
            .for_each(|(own, value)| *own = value);
        Some(Self(registers))
    }

    /// The position and the distance left, of which a short reading has one, and the speed in tenths of an rpm.
    fn motion(&self) -> Option<(Option<i32>, Option<i32>, i16)> {
        let long = |low: usize| Some(i32::from(self.0[low]?) | i32::from(self.0[low + 1]?) << 16);
        Some((long(POSITION), long(LEFT), self.0[ACTUAL_SPEED]? as i16))
    }
}

impl Comparable for Servo {
    fn facts(&self, request: &[u8], frame: &[u8]) -> Option<Vec<Fact>> {
        if let [_, 0x78, ..] = frame {
            // The manual does not say what it answers with.
            return Some(Vec::new());
        }
        let reading = Reading::of(request, frame)?;
        let settings = [
            (MODE, "the Modbus mode", Cause::Machine),
            (ALARM, "the alarm", Cause::Machine),
            (OUTPUT, "the output register", Cause::Time),
            (SPEED, "the speed setting", Cause::Time),
            (RAMP, "the acceleration", Cause::Time),
            (NUMERATOR, "the gear's numerator", Cause::Time),
            (MAX_OUTPUT, "the output limit", Cause::Time),
            (SPECIAL, "register 0x19", Cause::Time),
        ];
        let mut facts: Vec<_> = settings
            .into_iter()
            .filter_map(|(register, name, cause)| Some(cause.fact(name, reading.0[register]?)))
            .collect();
        let Some((position, left, speed)) = reading.motion() else { return Some(facts) };
        let shaft = &self.shaft[0];
        facts.push(Cause::Machine.fact("homing", self.homing != Homing::No));
        if self.homing != Homing::No {
            // Only its start can be foreseen.
            let has_just_begun = (self.target - shaft.turns).abs() > super::FAR - shaft.top_speed / 4.0;
            facts.extend(
                (has_just_begun && speed != 0)
                    .then(|| Cause::Time.fact("the direction of homing", speed.signum())),
            );
            return Some(facts);
        }
        let leeway = AT_REST + shaft.top_speed * LAG * COUNTS;
        let target = position.zip(left).map(|(position, left)| position.wrapping_add(left));
        facts.extend(target.map(|target| Cause::Requests.fact("the target", target).within(leeway)));
        facts.extend(position.map(|position| Cause::Time.fact("the position", position).within(leeway)));
        facts.push(
            Cause::Time.fact("the speed in 0.1 rpm", speed).within(20.0 + f64::from(speed).abs() / 5.0),
        );
        let leeway = if speed == 0 { AT_REST } else { leeway };
        facts.extend(left.map(|left| Cause::Time.fact("the distance left", left).within(leeway)));
        Some(facts)
    }

    fn adopt(&mut self, request: &[u8], frame: &[u8]) {
        let Some(reading) = Reading::of(request, frame) else { return };
        let has_left_modbus_mode = self.ram[MODE] == 1 && reading.0[MODE] == Some(0);
        let has_restarted = has_left_modbus_mode && self.homing == Homing::No;
        if has_restarted {
            // Where its counter then stands is the simulator's to say.
            self.power_up(0.0);
        }
        for register in (0..LEFT).chain([ALARM, MAX_OUTPUT, SPECIAL]) {
            self.ram[register] = reading.0[register].unwrap_or(self.ram[register]);
        }
        self.ram[OUTPUT] &= 1;
        self.shaft[0].torque = self.driven();
        if has_left_modbus_mode || !self.driven() {
            self.homing = Homing::No;
        }
        let Some((position, left, speed)) =
            reading.motion().filter(|_| !has_restarted && self.homing == Homing::No)
        else {
            return;
        };
        let own_target = self.counts(self.target - self.zero);
        let position = position.or(left.map(|left| own_target.wrapping_sub(left))).unwrap_or(self.position());
        let left = left.unwrap_or(own_target.wrapping_sub(position));
        self.set_counter(position);
        let shaft = &mut self.shaft[0];
        (self.target, self.braking) = (shaft.turns + f64::from(left) / COUNTS, false);
        shaft.turns_per_second = f64::from(speed) / 600.0;
        shaft.goal = if speed == 0 { Goal::Rest } else { Goal::To(self.target - self.sag) };
    }
}
