//! Giving the axes the settings of a reloaded file.

use std::sync::Arc;

use super::{LeaseEnd, Plant};
use crate::{
    axis::{Client, TaughtPresets},
    config::Config,
};

impl Plant {
    pub const fn reloads(&self) -> u32 {
        self.reloads
    }

    /// `changed` has each axis whose settings differ. Or it returns those of them that do not rest.
    pub(super) fn reconfigure(
        &mut self,
        config: &Arc<Config>,
        changed: &[(usize, TaughtPresets)],
    ) -> Result<(), Vec<usize>> {
        let busy: Vec<_> =
            changed.iter().map(|(axis, _)| *axis).filter(|axis| !self.axes[*axis].takes_settings()).collect();
        if !busy.is_empty() {
            return Err(busy);
        }
        for (axis, taught) in changed {
            self.axis_mut(*axis).settings = config.axes[*axis].settings.clone();
            self.load_taught(*axis, taught.clone());
        }
        (self.config, self.reloads) = (config.clone(), self.reloads.wrapping_add(1));
        let is_denied = |client: &Client| matches!(client, Client::Modbus(own) if !config.takes_modbus_writes_from(own.address));
        self.end_leases(is_denied, LeaseEnd::WriteAccessRevoked);
        Ok(())
    }
}
