//! The settings that a pulse controller is known to hold, so that a move sends only those that differ.

use std::{
    collections::HashMap,
    mem::{Discriminant, discriminant},
    time::Duration,
};

use crate::bus::{DriverResult, Link, Priority, Request};

/// `Op` is the controller's enum of requests. Each variant is one setting, and its fields are the value.
pub struct HeldSettings<Op>(HashMap<Discriminant<Op>, Op>);

impl<Op> Default for HeldSettings<Op> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<Op: Copy + PartialEq> HeldSettings<Op> {
    /// What it holds for the setting of which `like` is any value.
    pub fn get(&self, like: Op) -> Option<Op> {
        self.0.get(&discriminant(&like)).copied()
    }

    pub fn holds(&self, op: Op) -> bool {
        self.get(op) == Some(op)
    }

    pub fn insert(&mut self, op: Op) {
        self.0.insert(discriminant(&op), op);
    }

    pub fn forget(&mut self, like: Op) {
        self.0.remove(&discriminant(&like));
    }

    pub fn forget_if(&mut self, which: impl Fn(&Op) -> bool) {
        self.0.retain(|_, op| !which(op));
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    /// Sends the setting's frame unless it is held. Until that is answered, either value may be.
    pub async fn set(&mut self, link: &Link, op: Op, frame: Vec<u8>) -> DriverResult {
        if !self.holds(op) {
            self.forget(op);
            link.send_with_retries(Request::new(frame, Priority::Command)).await?;
            self.insert(op);
        }
        Ok(())
    }
}

/// One try to give a controller a motion's settings. One that restarts goes back to those in its flash and
/// shows nothing of it, so a try counts only if there was no time for that.
pub struct SettingsRound {
    boot_time: Duration,
    /// It may have restarted before, so nothing that it held counts.
    pub needs_all: bool,
}

impl SettingsRound {
    pub fn begin(link: &Link, boot_time: Duration) -> Self {
        let needs_all = link.may_have_restarted(boot_time);
        link.take_missed_reply();
        link.watch_pauses();
        Self { boot_time, needs_all }
    }

    /// True if it holds them all now. If not, the next round needs all. `own_time`: what one exchange takes,
    /// where that could be mistaken for a silence.
    pub fn finish(self, link: &Link, own_time: Duration) -> bool {
        let had_time = link.has_paused_for(self.boot_time)
            || (!self.needs_all && link.was_silent_for(self.boot_time + own_time));
        !had_time && !link.has_missed_reply() && link.mark_in_sync()
    }
}
