//! One pass over a bus's frames, with one set of quirks.

use std::collections::{HashMap, HashSet};

use super::{
    Differences,
    loose::{A_MOMENT, Loose, SOME_TIME, pair_off},
};
use crate::{
    bus::Sender,
    capture::{Capture, Packet},
    config::{AxisConfig, Config},
    sim::{Cause, Fact, Quirk, TICK, Understudies},
    support::hex,
};

/// In seconds: how long a value that changes with time must differ, over two readings at least.
const LASTS: f64 = 0.1;
/// In seconds: an answer that takes longer has not come at once.
const AT_ONCE: f64 = 0.5;
/// A longer silence counts as this many seconds, which bounds the work for any file. The gateway leaves
/// one only on a dead bus.
const LONGEST_SILENCE: f64 = 3.0;

/// What is known of one fact of one drive.
#[derive(Clone, Copy)]
struct Track {
    value: i64,
    agreement: Agreement,
}

#[derive(Clone, Copy, PartialEq)]
enum Agreement {
    Alike,
    ApartSince(f64),
    /// It has been counted, and goes on.
    Noted,
}

struct Comparison<'a> {
    config: &'a Config,
    bus: usize,
    understudies: Understudies,
    tracks: HashMap<(u8, &'static str), Track>,
    /// The packet at hand, and its time in seconds.
    packet: usize,
    clock: f64,
    /// The drives that have left their last request unanswered.
    silent: HashSet<u8>,
    /// By axis: its last request and answer, if the simulator is out of step with that for the moment.
    ahead: HashMap<usize, [Vec<u8>; 2]>,
    heard: Vec<Loose>,
    simulated: Vec<Loose>,
    differences: Differences,
}

pub(super) fn compare(capture: &Capture, bus: usize, quirks: &[Quirk]) -> Differences {
    let config = &*capture.config;
    let mut pass = Comparison {
        config,
        bus,
        understudies: config.understudies(bus, quirks),
        tracks: HashMap::new(),
        packet: 0,
        // A simulated drive starts at 0, and may be deaf just then.
        clock: 1.0,
        silent: HashSet::new(),
        ahead: HashMap::new(),
        heard: Vec::new(),
        simulated: Vec::new(),
        differences: Differences::default(),
    };
    let packets: Vec<_> =
        capture.packets.iter().enumerate().filter(|(_, packet)| packet.bus == bus).collect();
    let mut turns = packets.chunk_by(|_, (_, next)| next.sender == Sender::Drive).peekable();
    let mut before = None;
    // The answer to the last request may have been on its way.
    while let (Some(turn), Some(next)) = (turns.next(), turns.peek()) {
        let is_whole = turn.iter().chain(&next[..1]).all(|(_, packet)| packet.lost_before == 0);
        let mut answer = None;
        for (place, &(index, packet)) in turn.iter().enumerate() {
            let passed = packet.time.saturating_sub(before.replace(packet.time).unwrap_or(packet.time));
            (pass.packet, pass.clock) = (index, pass.clock + passed.as_secs_f64().min(LONGEST_SILENCE));
            match packet.sender {
                _ if !is_whole => pass.tracks.clear(),
                // It makes up for bytes that the drive has lost or gained, and the simulator has not.
                Sender::Master if packet.axis.is_none() => {}
                Sender::Master => answer = pass.exchange(packet, turn),
                Sender::Drive if answer != Some(place) => pass.overhear(packet),
                Sender::Drive => {}
            }
        }
    }
    pass.finish()
}

impl<'a> Comparison<'a> {
    fn axis(&self, axis: usize) -> &'a AxisConfig {
        &self.config.axes[axis]
    }

    fn address(&self, axis: usize) -> u8 {
        self.axis(axis).drive_key().address
    }

    fn loose(&mut self, axis: Option<usize>, clock: f64, bytes: Vec<u8>, patience: f64) -> Loose {
        let drive = axis.map(|axis| self.address(axis)).and_then(|address| self.understudies.drive(address));
        let topic = drive.map_or(&bytes[..], |drive| drive.topic(&bytes)).to_vec();
        Loose { packet: self.packet, axis, clock, bytes, topic, patience }
    }

    fn simulator_sends(&mut self, address: u8, clock: f64, frame: Vec<u8>) {
        // It may not have heard what the simulator has, and what it sends may not come through.
        if self.silent.contains(&address) {
            return;
        }
        let axis = self.config.axes_on(self.bus).find(|axis| self.address(*axis) == address);
        let frame = self.loose(axis, clock, frame, SOME_TIME);
        self.simulated.push(frame);
    }

    fn advance(&mut self, clock: f64) {
        let mut unasked = Vec::new();
        self.understudies.advance(clock, |address, clock, frame| unasked.push((address, clock, frame)));
        unasked.into_iter().for_each(|(address, clock, frame)| self.simulator_sends(address, clock, frame));
    }

    /// A simulator that is a moment late with one motion must not take the next for a change of it.
    fn catch_up(&mut self, request: &Packet) {
        let Some(axis) = request.axis.filter(|axis| self.ahead.contains_key(axis)) else { return };
        if !self.axis(axis).only_reads(&request.bytes)
            && let Some(([asked, answer], drive)) = self
                .ahead
                .remove(&axis)
                .zip(self.understudies.drive(self.config.axes[axis].drive_key().address))
        {
            drive.adopt(&asked, &answer);
            self.advance(self.clock + 2.0 * TICK);
        }
    }

    /// Returns the answer's place in `turn`, which is the request and what has come until the next.
    fn exchange(&mut self, request: &Packet, turn: &[(usize, &Packet)]) -> Option<usize> {
        let per_byte = self.config.buses[self.bus].timing().per_byte.as_secs_f64();
        let arrives = self.clock + per_byte * request.bytes.len() as f64;
        self.catch_up(request);
        self.advance(arrives);
        let asked = request.axis.map(|axis| self.axis(axis));
        let answers = |frame: &[u8]| {
            asked.is_some_and(|axis| axis.drive.answer_length(&request.bytes, frame).is_some())
        };
        let place = turn.iter().position(|(_, packet)| {
            let is_prompt = packet.time.saturating_sub(request.time).as_secs_f64() < AT_ONCE;
            packet.sender == Sender::Drive && packet.axis.is_some() && is_prompt && answers(&packet.bytes)
        });
        let answer = place.map(|place| turn[place]);
        if let Some((axis, (_, answer))) = request.axis.zip(answer) {
            self.learn(axis, &request.bytes, &answer.bytes);
        }
        let mut own = None;
        for (address, frame) in self.understudies.hear(&request.bytes, arrives) {
            if own.is_none() && answers(&frame) {
                own = Some(frame);
            } else {
                self.simulator_sends(address, arrives, frame);
            }
        }
        let axis = request.axis?;
        let address = self.address(axis);
        if answer.is_some() {
            self.silent.remove(&address);
        }
        match (answer, own) {
            (Some((index, answer)), Some(own)) => {
                self.packet = index;
                self.compare_answers(axis, &request.bytes, &answer.bytes, &own);
                return place;
            }
            // One silence is one difference, however often the gateway asks.
            (None, Some(own)) if self.silent.insert(address) => {
                let frame = self.loose(Some(axis), arrives, own, A_MOMENT);
                self.simulated.push(Loose { bytes: request.bytes.clone(), ..frame });
            }
            _ => {}
        }
        None
    }

    /// A frame that came unasked, or that the simulator has had no answer for.
    fn overhear(&mut self, packet: &Packet) {
        self.advance(self.clock);
        match (packet.axis, self.heard.last_mut()) {
            (Some(axis), _) => self.learn(axis, &[], &packet.bytes),
            (None, _) if self.config.buses[self.bus].endpoint.is_can() => {}
            // A request may have cut it in two.
            (None, Some(last)) if last.axis.is_none() && self.clock - last.clock < A_MOMENT / 2.0 => {
                return last.topic.extend(&packet.bytes);
            }
            (None, _) => {}
        }
        let frame = self.loose(packet.axis, self.clock, packet.bytes.clone(), SOME_TIME);
        self.heard.push(frame);
    }

    /// Gives the simulator what it cannot know: how it finds the drive, and what the machine does to it.
    fn learn(&mut self, axis: usize, request: &[u8], frame: &[u8]) {
        let address = self.address(axis);
        let Some(drive) = self.understudies.drive(address) else { return };
        let mut is_news = false;
        for Fact { name, value, cause, .. } in drive.facts(request, frame).into_iter().flatten() {
            let track = self.tracks.entry((address, name)).or_insert_with(|| {
                is_news = true;
                Track { value, agreement: Agreement::Alike }
            });
            is_news |= std::mem::replace(&mut track.value, value) != value && cause == Cause::Machine;
        }
        if is_news {
            drive.adopt(request, frame);
        }
    }

    fn compare_answers(&mut self, axis: usize, request: &[u8], answer: &[u8], own: &[u8]) {
        let (config, address) = (self.axis(axis), self.address(axis));
        let Some(drive) = self.understudies.drive(address) else { return };
        let Some((facts, own_facts)) = drive.facts(request, answer).zip(drive.facts(request, own)) else {
            if answer != own {
                let [answer, own] = [answer, own].map(|frame| config.explain(frame, Sender::Drive));
                self.differences.note(self.packet, Some(axis), without_numbers(&own), || {
                    format!("the drive answers \"{answer}\", and the simulator \"{own}\"")
                });
            }
            return;
        };
        let (mut is_alike, mut has_parted) = (true, false);
        for fact in facts {
            let own = own_facts.iter().find(|own| own.name == fact.name);
            let Some((own, track)) = own.zip(self.tracks.get_mut(&(address, fact.name))) else { continue };
            let is_apart = (fact.value - own.value).abs() > fact.tolerance.max(own.tolerance);
            let next = match track.agreement {
                _ if !is_apart => Agreement::Alike,
                _ if fact.cause == Cause::Requests => Agreement::Noted,
                Agreement::Alike => Agreement::ApartSince(self.clock),
                Agreement::ApartSince(since) if self.clock - since >= LASTS => Agreement::Noted,
                same => same,
            };
            if std::mem::replace(&mut track.agreement, next) != next && next == Agreement::Noted {
                has_parted = true;
                self.differences.note(self.packet, Some(axis), fact.name.to_owned(), || {
                    format!(
                        "{} is {} on the drive, and {} in the simulator",
                        fact.name, fact.value, own.value
                    )
                });
            }
            is_alike &= !is_apart;
        }
        // At rest too, so that what is within the tolerance does not add up.
        if has_parted || (is_alike && !drive.active()) {
            drive.adopt(request, answer);
        }
        self.ahead.remove(&axis);
        self.ahead.extend((!is_alike && !has_parted).then(|| (axis, [request.to_vec(), answer.to_vec()])));
    }

    fn finish(mut self) -> Differences {
        pair_off(&mut self.heard, &mut self.simulated);
        // On CAN the rest are other devices' frames.
        self.heard.retain(|frame| frame.axis.is_some() || !self.config.buses[self.bus].endpoint.is_can());
        let explain = |frame: &Loose, sender| {
            frame.axis.map(|axis| self.config.axes[axis].explain(&frame.bytes, sender))
        };
        let heard = self.heard.iter().map(|frame| match explain(frame, Sender::Drive) {
            Some(words) => (frame, format!("only the drive sends \"{words}\""), None),
            None => (
                frame,
                "bytes come that are no expected frame".to_owned(),
                Some(hex(&frame.topic[..frame.topic.len().min(32)])),
            ),
        });
        // The partner of one of the last may have come after the capture's end.
        let is_overdue = |frame: &&Loose| frame.clock + frame.patience.min(AT_ONCE) <= self.clock;
        let simulated =
            self.simulated.iter().filter(is_overdue).map(|frame| match frame.patience < SOME_TIME {
                true => (
                    frame,
                    format!(
                        "the drive does not answer \"{}\" at once",
                        explain(frame, Sender::Master).unwrap_or_default()
                    ),
                    None,
                ),
                false => (frame, "only the simulator sends".to_owned(), Some(hex(&frame.bytes))),
            });
        for (frame, words, bytes) in heard.chain(simulated) {
            self.differences.note(frame.packet, frame.axis, without_numbers(&words), || match bytes {
                Some(bytes) => format!("{words}: {bytes}"),
                None => words,
            });
        }
        self.differences
    }
}

fn without_numbers(words: &str) -> String {
    words.replace(|each: char| each.is_ascii_digit() || each == '-', "")
}
