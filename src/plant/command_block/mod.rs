//! A client's command blocks, for Modbus and OPC UA alike: setpoints, the watchdog and the command word.
//!
//! All connections from one IP address share a block, and an OPC UA session has its own. A block is addressed
//! by holding register. The rules are in docs/modbus.md, "The handshake"; none reads a clock.

mod connection;
mod handshake;
mod setpoints;
mod watchdog;

use std::{collections::HashMap, time::Instant};

pub use self::{
    connection::Connection,
    handshake::WordStatus,
    setpoints::{Setpoint, setpoint_address},
};
use self::{handshake::Handshake, setpoints::SetpointRegisters, watchdog::WatchdogState};
use super::{Plant, Target, WatchdogWrite};
use crate::axis::{Client, CommandCode, Refusal, Setpoints, Ticket};

pub const WORD_ADDRESS: u16 = 0;
pub const OPTION_ADDRESS: u16 = 1;
pub const WATCHDOG_ADDRESS: u16 = 8;
pub const DIRECTION_ADDRESS: u16 = 9;

/// What differs between the protocols that write a block.
pub trait BlockProtocol {
    /// The setpoint of `axis` that two consecutive registers hold, in the axis's units.
    fn decode_setpoint(&self, axis: usize, registers: [f64; 2]) -> f64;

    /// Refuses a motion command for a reason of the protocol's own.
    fn check_command(&self, plant: &Plant, target: Target, code: CommandCode) -> Result<(), Refusal>;
}

/// One request's access to a client's blocks.
pub struct BlockRequest<'a> {
    pub plant: &'a mut Plant,
    pub connection: &'a mut Connection,
    pub protocol: &'a dyn BlockProtocol,
    pub target: Target,
    pub now: Instant,
}

struct CommandBlock {
    registers: SetpointRegisters,
    handshake: Handshake,
    watchdog: WatchdogState,
}

#[derive(Default)]
pub struct CommandBlocks(HashMap<Target, CommandBlock>);

impl CommandBlocks {
    /// The value of a register as it was last written, or 0.
    pub fn read_register(&self, target: Target, address: u16) -> f64 {
        self.0.get(&target).map_or(0.0, |block| block.registers.get(address))
    }

    /// The word and the outcome that `connection` reads.
    pub fn read_status<'a>(&'a self, target: Target, connection: &'a Connection) -> Option<&'a WordStatus> {
        self.0.get(&target)?.handshake.read_status(connection.find_state(target))
    }

    /// A write has been denied, so a word that looks new after it may be old.
    pub fn mark_write_denied(&mut self) {
        self.0.values_mut().for_each(|block| block.handshake.mark_write_denied());
    }

    /// The blocks are dropped although their client may go on, so its next block must not assume defaults.
    pub fn record_loss(&self, plant: &mut Plant, client: &Client) {
        for (target, block) in &self.0 {
            plant.mark_setpoints_lost(client, *target, block.registers.used());
        }
    }

    /// The client has ended its session, and expects defaults in its next one.
    pub fn record_close(&self, plant: &mut Plant, client: &Client) {
        for (target, block) in &self.0 {
            plant.forget_setpoints(client, *target, block.registers.used());
        }
    }

    /// Applies `values`, by address, as a whole: the setpoints, then the watchdog, then the word. So one request
    /// can claim an axis and command it.
    pub fn write(&mut self, request: &mut BlockRequest<'_>, values: &[(u16, f64)]) -> WatchdogWrite {
        let value_at = |address| values.iter().find(|each| each.0 == address).map(|each| each.1 as u16);
        let (word, watchdog_ms) = (value_at(WORD_ADDRESS), value_at(WATCHDOG_ADDRESS));
        let has_lapsed_member = self.has_lapsed_member(request);
        let CommandBlock { registers, handshake, watchdog } = self.get_or_create(request);
        if let Some(word) = word
            && handshake.refuse_overtaken_word(request, word)
        {
            return WatchdogWrite::Applied;
        }
        if registers.write(request, values) {
            watchdog.end_leases(request);
        }
        let is_lapsed = watchdog.update_claim(request, registers, word) || has_lapsed_member;
        let mut result = watchdog_ms.map(|ms| watchdog.write(request, registers, ms));
        if let Some(word) = word {
            let requires_stop = is_lapsed && handshake.has_had_a_word();
            handshake.write_word(request, word, registers, |request, code| {
                watchdog::check_life_sign(request, registers, code, requires_stop)
            });
            // A connection that continues the handshake takes the place of the one before it.
            if handshake.take_over(request)
                && result == Some(WatchdogWrite::OtherConnection)
                && let Some(ms @ 1..) = watchdog_ms
            {
                request.plant.transfer_watchdogs(request.target, &request.connection.client);
                result = Some(watchdog.write(request, registers, ms));
            }
        }
        match (result, watchdog_ms) {
            (Some(WatchdogWrite::OtherConnection), Some(0)) | (None, _) => WatchdogWrite::Applied,
            (Some(result), _) => result,
        }
    }

    /// Runs a command that has come without a word, as an untagged word would. `execute` receives `setpoints`,
    /// with those that the command takes from the block filled in.
    pub fn run_command(
        &mut self,
        request: &mut BlockRequest<'_>,
        code: CommandCode,
        source: SetpointSource,
        execute: impl FnOnce(&mut Plant, &Client, &[Setpoints]) -> Vec<Ticket>,
    ) -> Vec<Ticket> {
        let CommandBlock { registers, handshake, .. } = self.get_or_create(request);
        let setpoints = handshake
            .check_order(request.connection, code.code())
            .and_then(|()| registers.read_checked(request, code, source));
        let tickets = match setpoints {
            Ok(setpoints) => {
                let tickets = execute(request.plant, &request.connection.client, &setpoints);
                handshake.record_command(request, WordStatus::new(code.code(), tickets.clone()));
                tickets
            }
            Err(refusal) => handshake.refuse(request, code.code(), &refusal).tickets,
        };
        Handshake::keep_own_word_visible(request);
        tickets
    }

    /// Shows the refusal of a command that has come without a word.
    pub fn refuse_command(&mut self, request: &mut BlockRequest<'_>, code: CommandCode, refusal: &Refusal) {
        self.get_or_create(request).handshake.refuse(request, code.code(), refusal);
        Handshake::keep_own_word_visible(request);
    }

    fn get_or_create(&mut self, request: &BlockRequest<'_>) -> &mut CommandBlock {
        self.0.entry(request.target).or_insert_with(|| CommandBlock {
            registers: SetpointRegisters::new(request),
            handshake: Handshake::default(),
            watchdog: WatchdogState::default(),
        })
    }

    /// True if the target is a group, and this client's life sign on one of its members awaits a stop.
    fn has_lapsed_member(&self, request: &BlockRequest<'_>) -> bool {
        let is_lapsed = |axis| {
            let block = self.0.get(&Target::Axis(axis));
            block.is_some_and(|block| {
                block.watchdog.is_lapsed(request.plant, Target::Axis(axis), &block.registers)
            })
        };
        matches!(request.target, Target::Group(_))
            && request.plant.members(request.target).into_iter().any(is_lapsed)
    }
}

/// Where a command's setpoints come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetpointSource {
    Block,
    /// A preset's coil, which takes only the direction from the block.
    Preset(u8),
    /// A jog's coil, which takes nothing from the block.
    Jog,
}
