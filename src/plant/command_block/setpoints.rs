//! The registers of a block: their values, who has changed them, and which of them are unknown.

use std::ops::Range;

use super::{
    BlockRequest, DIRECTION_ADDRESS, OPTION_ADDRESS, SetpointSource, WATCHDOG_ADDRESS, WORD_ADDRESS,
    connection::Sequence, watchdog::LIFE_SIGN,
};
use crate::{
    axis::{CommandCode, CommandError, Refusal, Setpoints, Settings},
    plant::{
        Target,
        retained::{OptionalSetpoint, SetpointSet},
    },
};

/// The registers that every block has. A group's setpoints follow them.
const FIXED_REGISTER_COUNT: u16 = 10;
const REGISTERS_PER_MEMBER: u16 = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Setpoint {
    Position,
    Velocity,
    Acceleration,
}

pub const fn setpoint_address(target: Target, member: usize, which: Setpoint) -> u16 {
    let first = if matches!(target, Target::Group(_)) {
        FIXED_REGISTER_COUNT + REGISTERS_PER_MEMBER * member as u16
    } else {
        2
    };
    first + 2 * which as u16
}

#[derive(Clone, Copy, Default)]
struct Register {
    value: f64,
    /// False while 0 would be a guess: for a position that was never written, and for a value that an earlier
    /// gateway or session has lost.
    is_known: bool,
    changed: Sequence,
    setpoint: Option<OptionalSetpoint>,
}

pub(super) struct SetpointRegisters {
    registers: Vec<Register>,
    /// The optional setpoints that the client is on record as using.
    used: SetpointSet,
    /// The part of `used` whose registers are not all known.
    lost: SetpointSet,
    /// Setpoints have been overwritten with zeros, and only the watchdog may be left.
    is_zeroed: bool,
}

impl SetpointRegisters {
    pub fn new(request: &BlockRequest<'_>) -> Self {
        let target = request.target;
        let member_count = if target == Target::All { 0 } else { request.plant.members(target).len() };
        let length = setpoint_address(target, member_count, Setpoint::Position).max(FIXED_REGISTER_COUNT);
        let lost = request.plant.find_lost_setpoints(&request.connection.client, target);
        let mut registers = vec![Register { is_known: true, ..Register::default() }; length.into()];
        let mut declare = |addresses: Range<u16>, setpoint: Option<OptionalSetpoint>| {
            let is_known = setpoint.is_some_and(|setpoint| !lost.contains(&setpoint));
            addresses.for_each(|address| {
                registers[usize::from(address)] = Register { is_known, setpoint, ..Register::default() }
            });
        };
        for member in 0..member_count {
            declare(get_addresses(target, member, Setpoint::Position), None);
            declare(get_addresses(target, member, Setpoint::Velocity), Some(OptionalSetpoint::Velocity));
            declare(
                get_addresses(target, member, Setpoint::Acceleration),
                Some(OptionalSetpoint::Acceleration),
            );
        }
        declare(DIRECTION_ADDRESS..DIRECTION_ADDRESS + 1, Some(OptionalSetpoint::Direction));
        if matches!(target, Target::Axis(_)) {
            declare(OPTION_ADDRESS..OPTION_ADDRESS + 1, Some(OptionalSetpoint::Option));
        }
        Self { registers, used: lost.clone(), lost, is_zeroed: false }
    }

    pub fn get(&self, address: u16) -> f64 {
        self.registers.get(usize::from(address)).map_or(0.0, |register| register.value)
    }

    pub const fn used(&self) -> &SetpointSet {
        &self.used
    }

    /// All values but the word and the watchdog.
    pub fn copy_setpoints(&self) -> Vec<f64> {
        let addresses = (0..self.registers.len() as u16).filter(|address| is_setpoint(*address));
        addresses.map(|address| self.get(address)).collect()
    }

    /// Stores `values`. Returns true if they clear the block, as a PLC in STOP does: zeros over the word and
    /// the watchdog at once, or over all registers in pieces.
    pub fn write(&mut self, request: &mut BlockRequest<'_>, values: &[(u16, f64)]) -> bool {
        let (sequence, mut has_changed) = (Sequence::next(), false);
        let writes = &mut request.connection.state_mut(request.target).register_writes;
        writes.resize(self.registers.len(), Sequence::default());
        let mut newly_used = SetpointSet::new();
        for &(address, value) in values {
            let Some(register) = self.registers.get_mut(usize::from(address)) else { continue };
            writes[usize::from(address)] = sequence;
            has_changed |= register.value != value;
            self.is_zeroed |= register.value != value && is_setpoint(address);
            if register.value != value || !register.is_known {
                *register = Register { value, is_known: true, changed: sequence, ..*register };
            }
            newly_used
                .extend(register.setpoint.filter(|setpoint| value != 0.0 && !self.used.contains(setpoint)));
        }
        self.update_retained(request, newly_used);
        self.is_zeroed &= (0..self.registers.len() as u16)
            .all(|address| address == WATCHDOG_ADDRESS || self.get(address) == 0.0);
        let covers = |address| values.iter().any(|each| each.0 == address);
        let is_cleared = (covers(WORD_ADDRESS) && covers(WATCHDOG_ADDRESS))
            || (self.is_zeroed
                && (has_changed || covers(WATCHDOG_ADDRESS))
                && self.get(WATCHDOG_ADDRESS) == 0.0);
        is_cleared && values.iter().all(|(_, value)| *value == 0.0)
    }

    fn update_retained(&mut self, request: &mut BlockRequest<'_>, newly_used: SetpointSet) {
        let (client, target) = (&request.connection.client, request.target);
        if !newly_used.is_empty() {
            request.plant.record_setpoints(client, target, &newly_used);
            self.used.extend(newly_used);
        }
        for setpoint in self.lost.clone() {
            let mut registers = self.registers.iter().filter(|register| register.setpoint == Some(setpoint));
            if registers.clone().all(|register| register.is_known) {
                self.lost.remove(&setpoint);
                let rewritten = SetpointSet::from([setpoint]);
                request.plant.forget_setpoints(client, target, &rewritten);
                if registers.any(|register| register.value != 0.0) {
                    request.plant.record_setpoints(client, target, &rewritten);
                } else {
                    self.used.remove(&setpoint);
                }
            }
        }
    }

    /// The setpoints of each member for `code`. Those that the command does not use are 0.
    pub fn read_checked(
        &self,
        request: &BlockRequest<'_>,
        code: CommandCode,
        source: SetpointSource,
    ) -> Result<Vec<Setpoints>, Refusal> {
        let (plant, target) = (&*request.plant, request.target);
        if !code.must_be_fresh() || !target.takes(code) {
            return Ok(Vec::new());
        }
        request.protocol.check_command(plant, target, code)?;
        let read_member = |(member, axis): (usize, usize)| {
            let settings = &plant.axis(axis).settings;
            let is_used = |is_used: bool| is_used && source == SetpointSource::Block;
            let read_setpoint = |which: Setpoint, is_used: bool| -> Result<f64, Refusal> {
                let addresses = get_addresses(target, member, which);
                if !is_used {
                    return Ok(0.0);
                }
                self.check_registers(request, addresses.clone(), &format!("{which:?}"))?;
                let registers = [self.get(addresses.start), self.get(addresses.start + 1)];
                Ok(request.protocol.decode_setpoint(axis, registers))
            };
            let read_word = |address: u16, name: &str, is_used: bool| match is_used {
                true => self
                    .check_registers(request, address..address + 1, name)
                    .map(|()| self.get(address) as u16),
                false => Ok(0),
            };
            let is_move = code.is_discrete() || code == CommandCode::MoveVelocity;
            let has_position =
                code == CommandCode::SetPosition || (code.is_discrete() && !code.names_a_preset());
            let has_option = matches!(target, Target::Axis(_)) && (is_move || code.names_a_preset());
            let has_direction =
                settings.modulo.is_some() && (code.is_absolute() || code == CommandCode::MoveToPreset);
            let has_ramp = is_move && settings.capabilities.max_acceleration.is_some();
            let option = read_word(OPTION_ADDRESS, "Option", is_used(has_option))? & !LIFE_SIGN;
            check_option(code, option, settings)?;
            Ok(Setpoints {
                position: read_setpoint(Setpoint::Position, is_used(has_position))?,
                velocity: read_setpoint(
                    Setpoint::Velocity,
                    is_used(is_move || code == CommandCode::ChangeVelocity),
                )?,
                acceleration: read_setpoint(Setpoint::Acceleration, is_used(has_ramp))?,
                option: if let SetpointSource::Preset(number) = source { number.into() } else { option },
                direction: read_word(DIRECTION_ADDRESS, "Direction", has_direction)?,
            })
        };
        plant.members(target).into_iter().enumerate().map(read_member).collect()
    }

    /// Refuses registers that are unknown, or by rule 3 those that another connection has changed.
    fn check_registers(
        &self,
        request: &BlockRequest<'_>,
        addresses: Range<u16>,
        name: &str,
    ) -> Result<(), Refusal> {
        let connection = &*request.connection;
        let writes = connection.find_state(request.target).map_or(&[][..], |state| &state.register_writes);
        for address in addresses.map(usize::from) {
            let register = self.registers[address];
            if !register.is_known {
                return Err(CommandError::FirstWord.because(format!(
                    "{name} (holding {address}) has not been written since the gateway or the session started; write it, then send the command again with a new tag or after a 0"
                )));
            }
            if register.changed > writes.get(address).copied().unwrap_or_default().max(connection.opened) {
                return Err(CommandError::Stale.because(format!(
                    "another connection from this address has changed {name} (holding {address}); write the setpoints in one request with the word, with a new tag or after a 0"
                )));
            }
        }
        Ok(())
    }
}

fn get_addresses(target: Target, member: usize, which: Setpoint) -> Range<u16> {
    let first = setpoint_address(target, member, which);
    first..first + 2
}

const fn is_setpoint(address: u16) -> bool {
    !matches!(address, WORD_ADDRESS | WATCHDOG_ADDRESS)
}

/// A preset's number that is left in the option would be a stop input, and such a move may pass a limit switch.
fn check_option(code: CommandCode, option: u16, settings: &Settings) -> Result<(), Refusal> {
    if matches!(code, CommandCode::MoveAbsolute | CommandCode::MoveRelative)
        && settings.preset(option).is_some()
    {
        return Err(CommandError::OutOfRange.because(format!(
            "the option {option} is the number of a preset; write 0 to it, or {} to move until input {option}",
            option | Setpoints::JOG
        )));
    }
    Ok(())
}
