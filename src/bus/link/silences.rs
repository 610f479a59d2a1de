//! For how long a drive has gone unheard, and so whether it can have restarted.

use std::{
    mem,
    time::{Duration, Instant},
};

use super::{Link, Mailbox};

impl Link {
    /// The drive has answered a request of any of its motors.
    pub fn heard(&self, asked_at: Instant, now: Instant) {
        let mut mailbox = self.mailbox();
        (mailbox.longest_shut_out, mailbox.others_timeouts) =
            (mailbox.shut_out_until(asked_at), Duration::ZERO);
        let silence = asked_at.saturating_duration_since(mem::replace(&mut mailbox.heard_at, now));
        mailbox.longest_pause =
            Some(mailbox.longest_pause.map_or(Duration::ZERO, |pause| pause.max(silence)));
        // An answer may also have waited out a stall of the gateway.
        mailbox.longest_silence =
            mailbox.longest_silence.max(silence).max(now.saturating_duration_since(asked_at));
    }

    pub fn note_others_timeout(&self, took: Duration) {
        self.mailbox().others_timeouts += took;
    }

    /// Until when a drive that takes so long to start cannot have done so since its last answer. No earlier
    /// than `gap_ms` lets a frame follow that.
    pub fn before_restart(&self, boot_time: Duration) -> Instant {
        self.heard_at() + boot_time.max(self.least_pause)
    }

    /// True once after each missed request.
    pub fn take_missed_reply(&self) -> bool {
        mem::take(&mut self.mailbox().missed_reply)
    }

    pub fn has_missed_reply(&self) -> bool {
        self.mailbox().missed_reply
    }

    /// Whether a drive that takes so long to start could have done so since [`Self::mark_in_sync`].
    pub fn may_have_restarted(&self, boot_time: Duration) -> bool {
        self.has_missed_reply() || self.was_silent_for(boot_time)
    }

    /// At any time since [`Self::mark_in_sync`].
    pub fn was_silent_for(&self, time: Duration) -> bool {
        let mailbox = self.mailbox();
        mailbox.longest_silence.max(mailbox.now.saturating_duration_since(mailbox.heard_at)) > time
    }

    /// The same, of a silence of which at least half was other drives' timeouts.
    pub fn was_shut_out_for(&self, time: Duration) -> bool {
        let mailbox = self.mailbox();
        mailbox.shut_out_until(mailbox.now) > time
    }

    /// Several frames follow that only count together. The wait for the first does not matter.
    pub fn watch_pauses(&self) {
        self.mailbox().longest_pause = None;
    }

    /// Whether a drive that takes so long to start could have done so between two of those frames, in a pause
    /// that `gap_ms` does not explain.
    pub fn has_paused_for(&self, boot_time: Duration) -> bool {
        self.mailbox().longest_pause > Some(boot_time.max(self.least_pause))
    }

    /// The drive has just been given its settings. False if it has missed a request meanwhile.
    pub fn mark_in_sync(&self) -> bool {
        let mut mailbox = self.mailbox();
        (mailbox.longest_silence, mailbox.longest_shut_out) = (Duration::ZERO, Duration::ZERO);
        !mem::take(&mut mailbox.missed_reply)
    }
}

impl Mailbox {
    fn shut_out_until(&self, end: Instant) -> Duration {
        let silence = end.saturating_duration_since(self.heard_at);
        if (self.others_timeouts + self.others_open_for) * 2 >= silence {
            self.longest_shut_out.max(silence)
        } else {
            self.longest_shut_out
        }
    }
}
