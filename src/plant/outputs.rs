//! The safe states of the drives' digital outputs.
//!
//! An output is set to its safe state at the first contact with its drive, when the watchdog of the client that
//! set it ends, and at the gateway's exit. The write is repeated until the drive has confirmed it.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use super::Plant;
use crate::{
    axis::{Client, CommandError, Flag, Outcome, Refusal, Ticket},
    config::DriveKey,
};

/// Between a write that has failed and the next attempt, so that a drive which refuses it floods no log.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// The outputs of one drive. Bit 0 is output 1.
#[derive(Debug, Default)]
struct DriveOutputs {
    /// By bit: the client that has last switched it.
    writers: BTreeMap<u8, Client>,
    /// The outputs whose safe state has yet to be confirmed.
    pending: u16,
    /// The write under way, with its mask and its start.
    write: Option<(Ticket, u16, Instant)>,
    has_been_contacted: bool,
}

#[derive(Debug, Default)]
pub(super) struct SafeOutputs {
    /// Empty unless [`Plant::enable_safe_outputs`] has been called: `drive` and `verify` leave outputs as they are.
    drives: BTreeMap<DriveKey, DriveOutputs>,
    /// By axis: the client whose watchdog has expired there. A PLC in STOP may go on writing its frozen outputs.
    locked_clients: BTreeMap<usize, Client>,
}

impl Plant {
    /// Comes before the buses start.
    pub fn enable_safe_outputs(&mut self) {
        let axes = self.config.axes.iter().filter(|axis| axis.settings.capabilities.outputs > 0);
        self.safe_outputs.drives = axes.map(|axis| (axis.drive_key(), DriveOutputs::default())).collect();
    }

    /// Records an accepted write of a client, which replaces a safe state that is still pending.
    pub(super) fn record_output_write(&mut self, axis: usize, client: &Client, mask: u16) {
        if let Some(outputs) = self.safe_outputs.drives.get_mut(&self.config.axes[axis].drive_key()) {
            outputs.pending &= !mask;
            outputs
                .writers
                .extend((0..16).filter(|bit| mask >> bit & 1 == 1).map(|bit| (bit, client.clone())));
        }
    }

    /// The axis has gone online. The outputs of a drive that cannot report them are unknown after each return.
    pub(super) fn request_safe_outputs_at_contact(&mut self, axis: usize) {
        let config = &self.config.axes[axis];
        if let Some(outputs) = self.safe_outputs.drives.get_mut(&config.drive_key())
            && (!outputs.has_been_contacted || !config.settings.capabilities.reports_outputs)
        {
            (outputs.pending, outputs.has_been_contacted) = (u16::MAX, true);
        }
    }

    pub(super) fn request_safe_outputs_of(&mut self, client: &Client) {
        for (drive, outputs) in &mut self.safe_outputs.drives {
            for (bit, _) in outputs.writers.extract_if(.., |_, writer| writer.is_same_owner(client)) {
                outputs.pending |= 1 << bit;
                self.buses_to_wake.insert(drive.bus);
            }
        }
    }

    pub(super) fn lock_outputs(&mut self, axis: usize, client: &Client) {
        self.safe_outputs.locked_clients.insert(axis, client.clone());
    }

    /// `client` has reset `axis`, or claimed its watchdog again.
    pub(super) fn unlock_outputs(&mut self, axis: usize, client: &Client) {
        if self.safe_outputs.locked_clients.get(&axis).is_some_and(|locked| locked.is_same_owner(client)) {
            self.safe_outputs.locked_clients.remove(&axis);
        }
    }

    pub(super) fn require_unlocked_outputs(&self, client: &Client) -> Result<(), Refusal> {
        match self.safe_outputs.locked_clients.iter().find(|(_, locked)| locked.is_same_owner(client)) {
            Some((axis, _)) => Err(CommandError::Fault.because(format!(
                "this client's watchdog on axis {} has expired; to switch outputs, claim it again or send Reset",
                self.axes[*axis].settings.name
            ))),
            None => Ok(()),
        }
    }

    pub(super) fn request_all_safe_outputs(&mut self) {
        self.safe_outputs.drives.values_mut().for_each(|outputs| outputs.pending = u16::MAX);
    }

    /// True while an output of the drive of `axis` may not have its safe state.
    pub fn has_pending_safe_outputs(&self, axis: usize) -> bool {
        self.safe_outputs
            .drives
            .get(&self.config.axes[axis].drive_key())
            .is_some_and(|outputs| outputs.pending != 0)
    }

    /// Writes the pending safe states of the drive of `axis`, if that is online and has no such write under way.
    pub(super) fn write_safe_outputs(&mut self, axis: usize, now: Instant) {
        if self.axes[axis].settings.capabilities.outputs == 0 || !self.axes[axis].flag(Flag::Online) {
            return;
        }
        let drive = self.config.axes[axis].drive_key();
        let Some(outputs) = self.safe_outputs.drives.get_mut(&drive) else { return };
        if let Some((ticket, mask, started_at)) = &outputs.write {
            match ticket.outcome() {
                Outcome::Done => outputs.pending &= !mask,
                outcome if outcome.is_busy() || now < *started_at + RETRY_INTERVAL => return,
                _ => {}
            }
            outputs.write = None;
        }
        outputs.pending &= (1 << self.axes[axis].settings.capabilities.outputs) - 1;
        let mask = outputs.pending;
        if mask == 0 {
            return;
        }
        // Writing its present level to an output that is held cancels a switch that waits for an input.
        let levels = self.config.get_safe_levels(drive, self.axes[axis].status(now).outputs);
        let plan = self.axes[axis].plan_safe_outputs(mask, levels);
        let ticket =
            self.carry_out(axis, &Client::Gateway, None, "safe state of the outputs".to_owned(), plan);
        self.safe_outputs.drives.entry(drive).or_default().write = Some((ticket, mask, now));
    }
}
