//! A simulated line: bytes take their time, answers come in pieces, and things go wrong on demand.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use super::{Frames, Quirk, SimulatedDrive, TICK, adapter::Adapter, quirks::ZERO_BEFORE_REPLY};
use crate::bus::BusConfig;

/// From the end of a request to the start of its answer. Assumed; docs/performance.md counts with it.
pub const TURNAROUND: Duration = Duration::from_millis(1);
const MAX_BURST: usize = 1024;
const MAX_QUEUED: usize = 256;
const LOG_LENGTH: usize = 1000;
/// A serial answer comes in pieces of these sizes. The first is shorter than any frame, so that the master
/// always has to join them.
const FIRST_PIECE: usize = 3;
const PIECE: usize = 16;
/// A serial driver's transmit buffer.
const MAX_UNSENT: usize = 4096;

/// What can happen to one exchange.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Glitch {
    LoseRequest,
    DamageRequest,
    LoseReply,
    DamageReply,
    CutReply,
    /// After the master's timeout
    LateReply,
    DoubleReply,
    WrongAddress,
    Noise,
    /// The next frame that comes unasked is lost
    LoseUnasked,
}

pub struct Attached {
    address: u8,
    pub(super) device: Box<dyn SimulatedDrive>,
    /// From when it works; `None` with the power off.
    awake_from: Option<f64>,
    pub hears: bool,
    pub is_heard: bool,
}

impl Attached {
    pub(super) const fn has_power(&self) -> bool {
        self.awake_from.is_some()
    }
}

pub struct SimulatedBus {
    /// The rate at which the master talks.
    baud: u32,
    can: bool,
    timeout: Duration,
    pub echo: bool,
    zero_before_reply: bool,
    /// The adapter is in its socket.
    pub plugged: bool,
    drives: Vec<Attached>,
    /// Each waits for a request that begins with its bytes.
    glitches: VecDeque<(Glitch, Vec<u8>)>,
    adapter: Adapter,
    /// What the master has written while the adapter's transmitter is stuck.
    unsent: Option<Vec<u8>>,
    /// Exchanges that a glitch has spoilt.
    pub glitched: u64,
    /// Requests that an absent or confused drive may have left unanswered.
    pub unheard: u64,
    /// A stray byte has come since the last answer.
    confused: bool,
    requests: VecDeque<(Instant, Vec<u8>)>,
    pieces: VecDeque<(Instant, Vec<u8>)>,
    log: VecDeque<(f64, Vec<u8>)>,
    random: fastrand::Rng,
    started: Instant,
    ticks: u64,
}

impl SimulatedBus {
    pub(super) fn new(bus: &BusConfig, quirks: &[Quirk], now: Instant) -> Self {
        Self {
            baud: bus.baud,
            can: bus.endpoint.is_can(),
            timeout: bus.timeout,
            echo: bus.echo,
            zero_before_reply: quirks.contains(&ZERO_BEFORE_REPLY),
            plugged: true,
            drives: Vec::new(),
            glitches: VecDeque::new(),
            adapter: Adapter::new(quirks),
            unsent: None,
            glitched: 0,
            unheard: 0,
            confused: false,
            requests: VecDeque::new(),
            pieces: VecDeque::new(),
            log: VecDeque::new(),
            random: fastrand::Rng::with_seed(1),
            started: now,
            ticks: 0,
        }
    }

    pub(super) fn connect(&mut self, address: u8, device: Box<dyn SimulatedDrive>) {
        self.drives.push(Attached { address, device, awake_from: Some(0.0), hears: true, is_heard: true });
    }

    /// By the address that it was configured with.
    pub fn drive(&mut self, address: u8) -> Option<&mut Attached> {
        self.drives.iter_mut().find(|drive| drive.address == address)
    }

    pub fn power(&mut self, address: u8, on: bool) {
        let clock = self.clock();
        let Some(drive) = self.drive(address).filter(|drive| drive.awake_from.is_some() != on) else {
            return;
        };
        drive.device.shafts().iter_mut().for_each(|shaft| shaft.stop(true));
        drive.awake_from = on.then_some(clock + drive.device.boot_time());
        if on {
            drive.device.power_up(clock);
        }
    }

    pub(super) fn port_opened(&mut self, now: Instant) {
        self.adapter.port_opened(self.seconds(now));
    }

    pub(super) fn reset_adapter(&mut self, now: Instant) {
        self.adapter.reset(self.seconds(now));
    }

    /// A transmitter that works again sends what it has held back.
    pub(super) fn set_transmitter(&mut self, works: bool, now: Instant) {
        if !works {
            self.unsent.get_or_insert_default();
        } else if let Some(held) = self.unsent.take().filter(|held| !held.is_empty()) {
            self.hear_bytes(&held, now);
        }
    }

    pub(super) fn discard_unsent(&mut self) {
        self.unsent.iter_mut().for_each(Vec::clear);
    }

    /// Noise that the drives take for a byte.
    pub(super) fn stray_byte(&mut self) {
        let clock = self.clock();
        self.confused = true;
        self.drives.iter_mut().for_each(|drive| drive.device.hear(&[0xFE], clock, &mut Frames::new()));
    }

    /// On CAN the serial rate is only the adapter's.
    pub fn set_baud(&mut self, baud: Option<u32>) {
        self.baud = baud.filter(|_| !self.can).unwrap_or(self.baud);
    }

    pub fn inject(&mut self, glitch: Glitch, prefix: Vec<u8>) {
        if self.glitches.len() < MAX_QUEUED {
            self.glitches.push_back((glitch, prefix));
        }
    }

    #[cfg(test)]
    pub fn will_spoil_a_request(&self) -> bool {
        self.glitches.iter().any(|(glitch, _)| *glitch != Glitch::LoseUnasked)
    }

    /// A frame that reaches the drives past the line, and is not answered.
    #[cfg(test)]
    pub fn whisper(&mut self, frame: &[u8], now: Instant) {
        self.advance(now);
        // Late enough for a servo that is deaf just after a reply.
        let clock = self.clock() + 0.1;
        self.drives.iter_mut().for_each(|drive| drive.device.hear(frame, clock, &mut Frames::new()));
    }

    /// The requests since the last call, each with the simulator's time in seconds.
    pub fn take_log(&mut self) -> Vec<(f64, Vec<u8>)> {
        self.log.drain(..).collect()
    }

    /// Bytes from a serial port, which on CAN is an SLCAN adapter's.
    pub fn hear_bytes(&mut self, bytes: &[u8], now: Instant) {
        if let Some(unsent) = &mut self.unsent {
            return unsent.extend(bytes.iter().take(MAX_UNSENT - unsent.len()));
        }
        if self.can {
            let frames = self.adapter.hear(bytes, self.seconds(now));
            return frames.iter().for_each(|frame| self.hear(frame, now));
        }
        if self.echo {
            self.send(bytes, now);
        }
        self.hear(bytes, now);
    }

    pub fn due_bytes(&mut self, now: Instant) -> Vec<u8> {
        let due = self.due(now);
        if self.can { self.adapter.speak(due) } else { due.concat() }
    }

    /// Bytes of a serial line, or one CAN frame.
    pub fn hear(&mut self, bytes: &[u8], now: Instant) {
        self.advance(now);
        let (time, queued) = (self.time_of(bytes.len()), self.requests.len());
        match self.requests.back_mut() {
            Some((ends, burst)) if !self.can => {
                burst.extend(bytes.iter().take(MAX_BURST - burst.len()));
                *ends = (*ends + time).min(now + Duration::from_secs(10));
            }
            last if queued < MAX_QUEUED => {
                let ends = last.map_or(now, |(ends, _)| *ends) + time;
                self.requests.push_back((ends, bytes[..bytes.len().min(MAX_BURST)].to_vec()));
            }
            _ => {}
        }
    }

    /// What has reached the master by now.
    pub fn due(&mut self, now: Instant) -> Frames {
        self.advance(now);
        std::iter::from_fn(|| self.pieces.pop_front_if(|(at, _)| *at <= now))
            .map(|(_, piece)| piece)
            .collect()
    }

    /// When it may next have something for the master. With a moving shaft that is no later than `look_again`,
    /// for frames that come unasked.
    pub fn wake_at(&self, look_again: Instant) -> Option<Instant> {
        let active = self.active().then_some(look_again);
        // A request acts as of its end, however much later it is looked at.
        let answer = self.requests.front().map(|(ends, _)| *ends + TURNAROUND + self.time_of(FIRST_PIECE));
        [answer, self.pieces.front().map(|(at, _)| *at), active].into_iter().flatten().min()
    }

    pub fn advance(&mut self, now: Instant) {
        while let Some((ends, request)) = self.requests.pop_front_if(|(ends, _)| *ends <= now) {
            self.tick_until(ends);
            self.exchange(request, ends);
        }
        self.tick_until(now);
    }

    fn active(&self) -> bool {
        self.drives.iter().any(|drive| drive.awake_from.is_some() && drive.device.active())
    }

    fn clock(&self) -> f64 {
        self.ticks as f64 * TICK
    }

    pub fn seconds(&self, time: Instant) -> f64 {
        time.saturating_duration_since(self.started).as_secs_f64()
    }

    fn time_of(&self, bytes: usize) -> Duration {
        // 125: a CAN frame of 111 bits with its intermission, and an estimate of its stuff bits. 10: 8N1.
        let bits = if self.can { 125 } else { 10 * bytes as u32 };
        Duration::from_secs(bits.into()) / self.baud.max(1)
    }

    fn tick_until(&mut self, time: Instant) {
        let last = time.saturating_duration_since(self.started).as_millis() as u64;
        while self.ticks < last && self.active() {
            self.ticks += 1;
            let (clock, mut unasked) = (self.clock(), Frames::new());
            for drive in
                self.drives.iter_mut().filter(|drive| drive.awake_from.is_some_and(|from| clock >= from))
            {
                let before = unasked.len();
                drive.device.tick(clock, &mut unasked);
                unasked.truncate(if drive.is_heard { unasked.len() } else { before });
            }
            for frame in unasked {
                if self.take_glitch(|glitch, _| glitch == Glitch::LoseUnasked).is_none() {
                    self.send(&frame, self.started + Duration::from_secs_f64(clock));
                }
            }
        }
        self.ticks = self.ticks.max(last);
    }

    fn take_glitch(&mut self, fits: impl Fn(Glitch, &[u8]) -> bool) -> Option<Glitch> {
        let at = self.glitches.iter().position(|(glitch, prefix)| fits(*glitch, prefix))?;
        self.glitched += 1;
        self.glitches.remove(at).map(|(glitch, _)| glitch)
    }

    fn exchange(&mut self, mut request: Vec<u8>, ends: Instant) {
        let clock = self.seconds(ends);
        if self.log.len() == LOG_LENGTH {
            self.log.pop_front();
        }
        self.log.push_back((clock, request.clone()));
        let glitch =
            self.take_glitch(|glitch, prefix| glitch != Glitch::LoseUnasked && request.starts_with(prefix));
        match glitch {
            Some(Glitch::LoseRequest) => return,
            // CAN's own checksum turns damage into loss.
            Some(Glitch::DamageRequest) if self.can => return,
            Some(Glitch::DamageRequest) => self.damage(&mut request),
            _ => {}
        }
        let mut answered = false;
        for index in 0..self.drives.len() {
            let (baud, drive, mut replies) = (self.baud, &mut self.drives[index], Frames::new());
            if drive.hears
                && drive.awake_from.is_some_and(|from| clock >= from)
                && (self.can || *drive.device.baud() == baud)
            {
                drive.device.hear(&request, clock, &mut replies);
            }
            let heard = drive.is_heard;
            for reply in replies.into_iter().filter(|_| heard) {
                answered |= reply != super::COMPLAINT;
                let done = self.answer(reply, glitch, ends + TURNAROUND);
                let done = self.seconds(done);
                self.drives[index].device.answered_at(done);
            }
        }
        let present = |drive: &Attached| {
            drive.hears && drive.is_heard && drive.awake_from.is_some_and(|from| clock >= from)
        };
        self.confused &= !answered;
        self.unheard += u64::from(!answered && (self.confused || !self.drives.iter().all(present)));
    }

    /// Returns when the undisturbed reply would have ended.
    fn answer(&mut self, mut reply: Vec<u8>, glitch: Option<Glitch>, mut from: Instant) -> Instant {
        let ends = from + self.time_of(reply.len());
        let has_crc = super::without_crc(&reply).is_some();
        match glitch {
            Some(Glitch::LoseReply) => return ends,
            Some(Glitch::DamageReply | Glitch::CutReply) if self.can => return ends,
            Some(Glitch::DamageReply) => self.damage(&mut reply),
            Some(Glitch::CutReply) => reply.truncate(self.random.usize(1..reply.len())),
            // Past this request's timeout, and before a second one has run out.
            Some(Glitch::LateReply) => from += self.timeout.mul_f64(1.05 + self.random.f64() * 0.5),
            Some(Glitch::DoubleReply) => self.send(&reply, from),
            Some(Glitch::WrongAddress) if has_crc && !self.can => {
                reply[0] ^= 0x40;
                reply = super::with_crc(reply[..reply.len() - 2].to_vec());
            }
            Some(Glitch::WrongAddress) => reply[2] ^= 0x40,
            Some(Glitch::Noise) => {
                let length = if self.can { 10 } else { self.random.usize(1..12) };
                let mut noise: Vec<_> = std::iter::repeat_with(|| self.random.u8(..)).take(length).collect();
                if self.can {
                    // Another device's frame.
                    noise[0] = 0x05;
                }
                self.send(&noise, from);
            }
            _ => {}
        }
        if self.zero_before_reply && !self.can {
            reply.insert(0, 0);
        }
        self.send(&reply, from);
        ends
    }

    fn damage(&mut self, frame: &mut [u8]) {
        let at = self.random.usize(..frame.len().max(1));
        frame.iter_mut().skip(at).take(1).for_each(|byte| *byte ^= 1 << self.random.u8(..8));
    }

    fn send(&mut self, frame: &[u8], from: Instant) {
        let mut at = self.pieces.back().map_or(from, |(busy, _)| from.max(*busy));
        let (first, rest) = frame.split_at(if self.can { frame.len() } else { FIRST_PIECE.min(frame.len()) });
        for piece in [first].into_iter().chain(rest.chunks(PIECE)) {
            at += self.time_of(piece.len());
            if self.pieces.len() < MAX_QUEUED {
                self.pieces.push_back((at, piece.to_vec()));
            }
        }
    }
}
