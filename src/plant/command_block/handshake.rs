//! When a command word runs, and which outcome a connection reads. The rule numbers are those of
//! docs/modbus.md, "The handshake"; rule 3 is in `setpoints.rs`.

use std::collections::BTreeMap;

use super::{
    BlockRequest, Connection, SetpointSource,
    connection::{ConnectionState, Sequence},
    setpoints::SetpointRegisters,
};
use crate::{
    axis::{CommandCode, CommandError, Outcome, Refusal, Ticket},
    plant::Target,
};

/// More connections than one address has programs and pooled connections.
const MAX_HELD_WORDS: usize = 16;

/// A command word and its outcome.
#[derive(Clone, Debug, Default)]
pub struct WordStatus {
    word: u16,
    pub(super) tickets: Vec<Ticket>,
}

/// The last word or coil that was passed to the axes.
struct LastCommand {
    status: WordStatus,
    connection: Sequence,
    sequence: Sequence,
}

/// The motion word that rule 2 keeps from running again.
struct LastMotion {
    status: WordStatus,
    /// The setpoint registers as they were when it was written.
    registers: Vec<f64>,
    connection: Sequence,
    armed_for: ArmedFor,
}

/// The connections on which the last motion word may run again.
#[derive(Clone, Copy, PartialEq, Eq)]
enum ArmedFor {
    Nobody,
    Connection(Sequence),
    Everybody,
}

#[derive(Default)]
pub(super) struct Handshake {
    /// The word from which a new connection continues. `None` until the client's first word.
    latest_word: Option<WordStatus>,
    /// The setpoint registers as they were when `latest_word` was written.
    latest_registers: Vec<f64>,
    /// What a connection reads that has written neither a word nor a coil.
    latest_status: Option<WordStatus>,
    last_command: Option<LastCommand>,
    last_motion: Option<LastMotion>,
    /// By connection: the word that it has repeated, and that it will write again if it reconnects.
    held_words: BTreeMap<Sequence, u16>,
    was_write_denied: bool,
}

impl WordStatus {
    pub(super) const fn new(word: u16, tickets: Vec<Ticket>) -> Self {
        Self { word, tickets }
    }

    pub const fn word(&self) -> u16 {
        self.word
    }

    pub fn outcome(&self) -> Option<Outcome> {
        Outcome::of_all(&self.tickets)
    }

    fn is_busy(&self) -> bool {
        self.tickets.iter().any(|ticket| ticket.outcome().is_busy())
    }
}

const fn get_tag(word: u16) -> u8 {
    (word >> 8) as u8
}

const fn is_zero_word(word: u16) -> bool {
    word & 0xFF == 0
}

fn is_motion_word(word: u16) -> bool {
    CommandCode::of_word(word).is_some_and(CommandCode::must_be_fresh)
}

/// Tags wrap from 255 to 0 or to 1. A stop without a tag is a panel's, and no tag follows it.
fn has_next_tag(word: u16, previous: u16) -> bool {
    match (get_tag(previous), get_tag(word)) {
        (255, 0 | 1) => true,
        (0, _) if CommandCode::of_word(previous).is_some_and(CommandCode::is_stop_or_disable) => false,
        (previous, tag) => previous.checked_add(1) == Some(tag),
    }
}

impl LastMotion {
    fn blocks(&self, connection: &Connection, word: u16) -> bool {
        self.status.word == word && (self.needs_new_tag() || !self.is_armed_for(connection))
    }

    fn is_armed_for(&self, connection: &Connection) -> bool {
        [ArmedFor::Everybody, ArmedFor::Connection(connection.opened)].contains(&self.armed_for)
    }

    /// No 0 re-arms it: behind a proxy, the release of a panel's Stop button looks like the PLC's own 0.
    fn needs_new_tag(&self) -> bool {
        get_tag(self.status.word) != 0 && self.status.outcome() == Some(Outcome::Aborted)
    }
}

impl Handshake {
    pub const fn has_had_a_word(&self) -> bool {
        self.latest_word.is_some()
    }

    pub const fn mark_write_denied(&mut self) {
        self.was_write_denied = true;
    }

    /// Rule 5.
    pub fn read_status<'a>(&'a self, state: Option<&'a ConnectionState>) -> Option<&'a WordStatus> {
        let Some((own, written)) = state.and_then(|state| state.status.as_ref()) else {
            return self.latest_status.as_ref();
        };
        // Otherwise a failed word would read as done once another connection's equal word has succeeded.
        let has_failed = || matches!(own.outcome(), Some(Outcome::Aborted | Outcome::Error(_)));
        match &self.last_command {
            Some(last) if last.sequence > *written && !(last.status.word == own.word && has_failed()) => {
                Some(&last.status)
            }
            _ => Some(own),
        }
    }

    /// Rule 4.
    pub fn check_order(&self, connection: &Connection, word: u16) -> Result<(), Refusal> {
        match &self.last_command {
            Some(last)
                if is_motion_word(word)
                    && last.connection != connection.opened
                    && last.sequence > connection.answered
                    && !has_next_tag(word, last.status.word) =>
            {
                Err(CommandError::Stale.because(
                    "another connection from this address has commanded since this one was last answered; read the status, then send the command again with a new tag or after a 0",
                ))
            }
            _ => Ok(()),
        }
    }

    /// Refuses a new word by rule 4, and then returns true: such a request may be old, so none of it is applied.
    pub fn refuse_overtaken_word(&mut self, request: &mut BlockRequest<'_>, word: u16) -> bool {
        let connection = &*request.connection;
        // A second copy of the command that has just run changes nothing, however late it is.
        let is_copy = self.latest_word.as_ref().is_some_and(|latest| latest.word == word)
            && self.last_command.as_ref().is_some_and(|last| last.status.word == word);
        if is_copy || Self::find_own_word(request).is_some_and(|own| own.word == word) {
            return false;
        }
        let Err(refusal) = self.check_order(connection, word) else { return false };
        let status = self.refuse(request, word, &refusal);
        request.connection.state_mut(request.target).word = Some(status);
        true
    }

    /// `check` may refuse a new command for a reason that is no part of the handshake.
    pub fn write_word(
        &mut self,
        request: &mut BlockRequest<'_>,
        word: u16,
        registers: &SetpointRegisters,
        check: impl FnOnce(&BlockRequest<'_>, CommandCode) -> Result<(), Refusal>,
    ) {
        let is_first = std::mem::take(&mut self.was_write_denied) || self.latest_word.is_none();
        let own = request.connection.state_mut(request.target).word.take();
        let own_word = own.as_ref().map(WordStatus::word);
        // Rule 1. Only rule 2 can tell whether a new connection's motion word continues the latest one.
        let inherited = || self.latest_word.clone().filter(|_| !is_motion_word(word));
        let is_latest = own.is_none() && self.latest_word.as_ref().is_some_and(|latest| latest.word == word);
        let previous = own.or_else(inherited).filter(|previous| previous.word == word);
        let was_held = self.update_held_words(request.connection, word, own_word);
        let status = match previous {
            Some(previous) => self.repeat_word(request, previous, registers),
            None => {
                self.rearm(request.connection, word, own_word);
                let status = self.run_word(request, word, registers, own_word, |request, code| {
                    check(request, code)?;
                    // It may be left over from before the gateway started.
                    if is_first && request.target.takes(code) && code.must_be_fresh() {
                        Err(CommandError::FirstWord.because("a client's first word starts no motion; write 0 first"))
                    } else if was_held {
                        Err(CommandError::Stale.because("an earlier connection has repeated this word, which has run already; change its tag, or write 0 first"))
                    } else {
                        Ok(())
                    }
                });
                (self.latest_word, self.latest_registers) =
                    (Some(status.clone()), registers.copy_setpoints());
                status
            }
        };
        let state = request.connection.state_mut(request.target);
        if own_word != Some(word) {
            state.continues_latest_word =
                is_latest && status.outcome().and_then(|outcome| outcome.error()).is_none();
        }
        state.word = Some(status);
    }

    /// Rule 1. Returns true if `word` is a connection's first, and another connection has been repeating it.
    fn update_held_words(&mut self, connection: &Connection, word: u16, own_word: Option<u16>) -> bool {
        let can_be_stale = CommandCode::of_word(word).is_some_and(|code| !code.is_stop_or_disable());
        self.held_words.remove(&connection.opened);
        if own_word == Some(word) && can_be_stale {
            self.held_words.insert(connection.opened, word);
        }
        if self.held_words.len() > MAX_HELD_WORDS {
            self.held_words.pop_first();
        }
        own_word.is_none() && self.held_words.extract_if(.., |_, held| *held == word).count() > 0
    }

    /// Gives the connection that has just written its word the lease of the motion that the word has started or
    /// changed. Returns false if it may not take the watchdog, since a motion is under way that it does not continue.
    pub fn take_over(&self, request: &mut BlockRequest<'_>) -> bool {
        let Some(ConnectionState { word: Some(own), continues_latest_word, .. }) =
            request.connection.find_state(request.target)
        else {
            return false;
        };
        let (plant, client) = (&mut *request.plant, &request.connection.client);
        let continues_speed_change = *continues_latest_word
            && CommandCode::of_word(own.word) == Some(CommandCode::ChangeVelocity)
            && self.last_command.as_ref().is_some_and(|last| last.status.word == own.word);
        let is_own_motion = |motion: &Ticket| {
            continues_speed_change || own.tickets.iter().any(|ticket| ticket.id() == motion.id())
        };
        plant.transfer_motion_leases(request.target, is_own_motion, client, request.now);
        let is_at_rest =
            || plant.members(request.target).into_iter().all(|axis| !plant.axis(axis).has_motion_command());
        *continues_latest_word || own.is_busy() || is_at_rest()
    }

    pub fn record_command(&mut self, request: &mut BlockRequest<'_>, status: WordStatus) {
        let (connection, sequence) = (request.connection.opened, Sequence::next());
        self.last_command = Some(LastCommand { status: status.clone(), connection, sequence });
        self.show(request, status);
    }

    pub fn refuse(&mut self, request: &mut BlockRequest<'_>, word: u16, refusal: &Refusal) -> WordStatus {
        let (client, code) = (&request.connection.client, CommandCode::of_word(word));
        let status = WordStatus::new(word, request.plant.refuse(request.target, client, code, refusal));
        self.show(request, status.clone());
        status
    }

    /// A connection that waits for its word's outcome must not lose that to a coil of its own.
    pub fn keep_own_word_visible(request: &mut BlockRequest<'_>) {
        let state = request.connection.state_mut(request.target);
        if let Some(own) = state.word.clone().filter(|own| !is_zero_word(own.word)) {
            state.status = Some((own, Sequence::next()));
        }
    }

    fn show(&mut self, request: &mut BlockRequest<'_>, status: WordStatus) {
        request.connection.state_mut(request.target).status = Some((status.clone(), Sequence::next()));
        self.latest_status = Some(status);
    }

    fn find_own_word<'a>(request: &'a BlockRequest<'_>) -> Option<&'a WordStatus> {
        request.connection.find_state(request.target)?.word.as_ref()
    }

    /// Rule 2: what a changed word does to the last motion word. `own_word` is the connection's previous word.
    fn rearm(&mut self, connection: &Connection, word: u16, own_word: Option<u16>) {
        let Some(last) = self.last_motion.as_mut().filter(|last| last.status.word != word) else { return };
        let is_its_connection = last.connection == connection.opened;
        if is_zero_word(word) && (is_its_connection || own_word.is_none_or(|own| own == last.status.word)) {
            last.armed_for = ArmedFor::Everybody;
        } else if last.armed_for != ArmedFor::Everybody
            && (is_zero_word(word) || (is_its_connection && get_tag(last.status.word) == 0))
        {
            // The 0 with which a panel releases its Stop button must not restart a PLC that reconnects.
            last.armed_for = ArmedFor::Connection(connection.opened);
        }
    }

    fn run_word(
        &mut self,
        request: &mut BlockRequest<'_>,
        word: u16,
        registers: &SetpointRegisters,
        own_word: Option<u16>,
        check: impl FnOnce(&BlockRequest<'_>, CommandCode) -> Result<(), Refusal>,
    ) -> WordStatus {
        let Some(code) = CommandCode::of_word(word) else {
            if is_zero_word(word) {
                self.show(request, WordStatus::new(word, Vec::new()));
                return WordStatus::new(word, Vec::new());
            }
            return self.refuse(
                request,
                word,
                &CommandError::UnknownCommand.because(format!("code {}", word & 0xFF)),
            );
        };
        let latest = self.latest_word.as_ref().filter(|latest| latest.word == word && code.must_be_fresh());
        let blocking = self.last_motion.as_ref().filter(|last| last.blocks(request.connection, word));
        let earlier = latest.map(|latest| (latest, &self.latest_registers));
        if let Some((status, earlier_registers)) =
            earlier.or(blocking.map(|last| (&last.status, &last.registers)))
        {
            // Only a tag, or a new connection's continuation, shows that this is the same command.
            let is_same_command = (get_tag(word) != 0 || (own_word.is_none() && latest.is_some()))
                && !blocking.is_some_and(|last| last.is_armed_for(request.connection));
            // By rule 3, the setpoints with which it has run may be another connection's.
            let has_own_setpoints = || {
                let setpoints = registers.read_checked(request, code, SetpointSource::Block);
                !setpoints.is_err_and(|refusal| refusal.error == CommandError::Stale)
            };
            if is_same_command && *earlier_registers == registers.copy_setpoints() && has_own_setpoints() {
                let status = status.clone();
                self.show(request, status.clone());
                self.record_motion(request.connection, &status, registers);
                return status;
            }
            let refusal = CommandError::Stale.because(if blocking.is_some_and(LastMotion::needs_new_tag) {
                "this is the address's last motion word, which has been aborted; change its tag"
            } else {
                "this is the address's last motion word, which has run already; change its tag, or write 0 first"
            });
            return self.refuse(request, word, &refusal);
        }
        let setpoints =
            check(request, code).and_then(|()| registers.read_checked(request, code, SetpointSource::Block));
        let status = match setpoints {
            Ok(setpoints) => {
                let tickets =
                    request.plant.command(request.target, &request.connection.client, code, &setpoints);
                let status = WordStatus::new(word, tickets);
                self.record_command(request, status.clone());
                status
            }
            Err(refusal) => self.refuse(request, word, &refusal),
        };
        self.record_motion(request.connection, &status, registers);
        status
    }

    fn record_motion(&mut self, connection: &Connection, status: &WordStatus, registers: &SetpointRegisters) {
        let needs_new_tag = |last: &LastMotion| last.status.word == status.word && last.needs_new_tag();
        if is_motion_word(status.word) && !self.last_motion.as_ref().is_some_and(needs_new_tag) {
            self.last_motion = Some(LastMotion {
                status: status.clone(),
                registers: registers.copy_setpoints(),
                connection: connection.opened,
                armed_for: ArmedFor::Nobody,
            });
        }
    }

    /// The same word again starts nothing. A stop or `Disable` runs on each member for which it has work to do.
    fn repeat_word(
        &mut self,
        request: &mut BlockRequest<'_>,
        mut status: WordStatus,
        registers: &SetpointRegisters,
    ) -> WordStatus {
        // A word that is still being written must not run when its client reconnects.
        self.record_motion(request.connection, &status, registers);
        if let Some(code) = CommandCode::of_word(status.word) {
            let mut members = request.plant.members(request.target);
            members.retain(|axis| request.plant.axis(*axis).needs_repeated(code, &status.tickets));
            if !members.is_empty() {
                status.tickets.retain(|ticket| ticket.outcome().is_busy());
                for axis in members {
                    let client = &request.connection.client;
                    status.tickets.extend(request.plant.command(Target::Axis(axis), client, code, &[]));
                }
                self.record_command(request, status.clone());
                self.latest_word = Some(status.clone());
            }
        }
        let shown = &mut request.connection.state_mut(request.target).status;
        // A 0 that is written at every scan leaves the outcome of this connection's coil visible.
        let kept = shown.take().map(|(kept, _)| kept).filter(|_| is_zero_word(status.word));
        *shown = Some((kept.unwrap_or_else(|| status.clone()), Sequence::next()));
        status
    }
}
