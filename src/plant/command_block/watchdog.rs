//! A block's watchdog register, and the life sign for PLCs that keep sending their outputs in STOP.

use std::time::Duration;

use super::{BlockRequest, OPTION_ADDRESS, setpoints::SetpointRegisters};
use crate::{
    axis::{CommandCode, CommandError, Refusal},
    plant::{Plant, Target, WatchdogWrite},
};

/// In the option: only a watchdog value that changes renews the lease.
pub const LIFE_SIGN: u16 = 0x4000;
/// In a group's block with a life sign: the heartbeat that its client last read, and for how many ms that is valid.
const HEARTBEAT_ADDRESS: u16 = 2;
const VALIDITY_ADDRESS: u16 = 3;

#[derive(Default)]
pub(super) struct WatchdogState {
    previous_ms: u16,
    /// The watchdog was last set with [`LIFE_SIGN`].
    has_life_sign: bool,
    /// With a life sign: no stop word has come since the axis last had no owner.
    awaits_stop: bool,
}

fn requests_life_sign(registers: &SetpointRegisters) -> bool {
    registers.get(OPTION_ADDRESS) as u16 & LIFE_SIGN != 0
}

impl WatchdogState {
    /// True if the block has a life sign, and no stop has come since the axis last had no owner.
    pub fn is_lapsed(&self, plant: &Plant, target: Target, registers: &SetpointRegisters) -> bool {
        let has_no_owner = matches!(target, Target::Axis(axis) if plant.axis(axis).owner().is_none());
        requests_life_sign(registers) && (has_no_owner || self.awaits_stop)
    }

    /// A PLC that was in STOP continues its sequence until it has read of that, and then sends a stop. Returns
    /// true while that stop is awaited.
    pub fn update_claim(
        &mut self,
        request: &BlockRequest<'_>,
        registers: &SetpointRegisters,
        word: Option<u16>,
    ) -> bool {
        self.awaits_stop |= self.is_lapsed(request.plant, request.target, registers);
        self.awaits_stop &= !word.and_then(CommandCode::of_word).is_some_and(CommandCode::is_stop_or_disable);
        self.awaits_stop
    }

    pub fn end_leases(&self, request: &mut BlockRequest<'_>) {
        request.plant.end_block_leases(request.target, &request.connection.client, self.has_life_sign);
    }

    pub fn write(
        &mut self,
        request: &mut BlockRequest<'_>,
        registers: &SetpointRegisters,
        ms: u16,
    ) -> WatchdogWrite {
        let has_life_sign = requests_life_sign(registers) && matches!(request.target, Target::Axis(_));
        if has_life_sign && ms != 0 && ms == self.previous_ms {
            return WatchdogWrite::Applied;
        }
        let timeout = Duration::from_millis(ms.into());
        let result =
            request.plant.write_watchdog(request.target, &request.connection.client, timeout, request.now);
        if result != WatchdogWrite::OtherConnection {
            self.previous_ms = ms;
            self.has_life_sign = if ms == 0 { self.has_life_sign } else { has_life_sign };
        }
        result
    }
}

/// Refuses a motion word with a life sign that comes before the claim's stop, or with an old heartbeat.
pub fn check_life_sign(
    request: &BlockRequest<'_>,
    registers: &SetpointRegisters,
    code: CommandCode,
    awaits_stop: bool,
) -> Result<(), Refusal> {
    if !code.must_be_fresh() || !requests_life_sign(registers) {
        return Ok(());
    }
    if awaits_stop {
        return Err(CommandError::Stale.because(
            "with a life sign, each claim of the watchdog must begin with a stop; send Stop first",
        ));
    }
    // No watchdog guards a group's delayed word, since its members' channels keep renewing theirs.
    let [heartbeat, validity_ms] =
        [HEARTBEAT_ADDRESS, VALIDITY_ADDRESS].map(|address| registers.get(address) as u16);
    if matches!(request.target, Target::Group(_))
        && request.plant.age_of_heartbeat(request.target, heartbeat, request.now)
            > Duration::from_millis(validity_ms.into())
    {
        return Err(CommandError::Stale.because(format!(
            "the heartbeat in holding 2 is older than {validity_ms} ms; read the status, then send the command again"
        )));
    }
    Ok(())
}
