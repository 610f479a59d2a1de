//! The schedule of one bus: one request open at a time, stops before commands before polls.
//!
//! It does no I/O and reads no clock.

mod queue;

use std::{
    mem,
    sync::Arc,
    task::{Context, Waker},
    time::{Duration, Instant},
};

use self::queue::{IDLE_YIELDS, Queued};
use super::{
    BusMotor, DriveShared, DriverTask, Expect, Link, MotorAddress, Priority, Request, Sender, Waiting,
    link::{STOP_TRIES, Waits},
    receiver::Receiver,
    resync::{FILLER, Resync},
};
use crate::axis::{Failure, Instruction, Order};

/// Two damaged frames in a row lose no drive. With the default timeout, an idle one is offline within about
/// 0.25 + 3 × 0.1 = 0.55 s: the half second of docs/reliability.md.
const MISSES_UNTIL_OFFLINE: u8 = 3;
/// How often an offline drive is tried. Above the (1 + 14) × 0.1 = 1.5 s that [`PROBE_SHARE`] asks for with
/// the default timeout, and soon enough for someone who has just switched the drive on.
const PROBE_EVERY: Duration = Duration::from_secs(2);
/// For a drive that has a stop pending: the four times a second of docs/reliability.md. While other drives
/// answer, [`PROBE_SHARE`] still holds.
const URGENT_PROBE_EVERY: Duration = Duration::from_millis(250);
/// The wire is left to the living for this many times as long as a dead drive took. Dead drives then take
/// 1 / (1 + 14) = 6.7 % of it, within the tenth that docs/reliability.md promises.
const PROBE_SHARE: u32 = 14;
/// A client's stop to a dead drive takes three timeouts, and goes at once only every 3 × 60 = 180 timeouts
/// for each dead motor. With the probes that is 1/15 + 1/60 = 8.3 % of the wire, still within the tenth.
const STOP_SHARE: u32 = 60;
/// An estimate for an order of three frames and its poll: 30 bytes each, with the answer and the gap.
const BYTES_OF_A_TURN: u32 = 120;
/// The wait for [`Expect::PerhapsAtOnce`]. Above a CAN answer (1 ms at 125 kbit/s, and the drive's
/// turnaround), and far below the default timeout, since the bus stands still for it.
const AT_ONCE: Duration = Duration::from_millis(10);
/// No answer shows when a broadcast has left an adapter and been read, and a frame that joins it spoils both.
/// A choice: the 100 ms that Modbus over serial line suggests would hold up a stop.
const AFTER_BROADCAST: Duration = Duration::from_millis(10);
/// The longest wait for one try of [`Expect::Slow`]. A guess at what a write to a drive's flash may take.
const SLOW: Duration = Duration::from_secs(3);
/// An answer that is arriving when its time runs out may take this many bytes more. It must cover the longest
/// that a driver asks for (26 registers: 5 + 52 = 57 bytes), and bounds what noise can add.
const LONGEST_ANSWER: u32 = 80;
/// Above the 16 ms for which a USB adapter may hold bytes back (the default of FTDI's latency timer).
const BETWEEN_PIECES: Duration = Duration::from_millis(20);
/// A guess, which only decides when an answer is first looked for.
const USUAL_TURNAROUND: Duration = Duration::from_micros(1500);

#[derive(Clone, Copy, Debug)]
pub struct Timing {
    /// On CAN, a frame's time divided by the ten bytes that stand for it.
    pub per_byte: Duration,
    pub timeout: Duration,
    /// The silence that separates frames.
    pub gap: Duration,
    /// A longer silence that the user asked for. Stops do not wait for it.
    pub spacing: Duration,
    /// Frames arrive whole, as on CAN.
    pub packets: bool,
    pub echo: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct BusCounters {
    pub requests: u64,
    pub answers: u64,
    pub timeouts: u64,
    /// Bytes that were part of no expected frame.
    pub bad_bytes: u64,
    /// How long requests have been open.
    pub busy_seconds: f64,
}

#[derive(Clone, Debug, PartialEq)]
pub enum BusEvent {
    /// `motor` is an index into the scheduler's motors. It is `None` for what is of no exchange.
    Frame {
        motor: Option<usize>,
        sender: Sender,
        bytes: Vec<u8>,
    },
    Echoes,
    DoesNotEcho,
}

/// One drive, with one or more motors.
struct DriveState {
    device: Arc<dyn BusMotor>,
    misses: u8,
    lost_at: Option<Instant>,
    /// When the last attempt to reach it has failed, while it is offline.
    probed_at: Option<Instant>,
}

impl DriveState {
    const fn offline(&self) -> bool {
        self.misses >= MISSES_UNTIL_OFFLINE
    }
}

/// One motor.
struct MotorState {
    link: Link,
    motor_address: MotorAddress,
    driver: DriverTask,
    drive: usize,
    /// While its drive is offline: from when a stop may go to the wire at once.
    stop_at: Instant,
}

/// The commands that one driver has sent in a row.
#[derive(Clone, Copy)]
struct Burst {
    motor: usize,
    frames: u32,
}

struct OpenRequest {
    motor: usize,
    request: Request,
    sent_at: Instant,
    deadline: Instant,
    latest: Instant,
}

pub struct Scheduler {
    timing: Timing,
    drives: Vec<DriveState>,
    motors: Vec<MotorState>,
    receiver: Receiver,
    open: Option<OpenRequest>,
    port_up: bool,
    closed_at: Instant,
    heard_at: Instant,
    hold_until: Instant,
    probe_at: Instant,
    uncharged_stop_time: Duration,
    commands_in_a_row: u32,
    burst: Option<Burst>,
    resync: Resync,
    counters: BusCounters,
    events: Vec<BusEvent>,
}

impl Scheduler {
    pub fn new(timing: Timing, devices: &[Arc<dyn BusMotor>], now: Instant) -> Self {
        let (mut drives, mut shared, mut motors) = (Vec::<DriveState>::new(), Vec::new(), Vec::new());
        let turn = timing.per_byte * BYTES_OF_A_TURN + timing.spacing * 4;
        let waits = Waits {
            longest: turn * devices.len() as u32 + timing.timeout * MISSES_UNTIL_OFFLINE.into(),
            lost_neighbours_stop: if devices.len() > 1 {
                timing.timeout * STOP_TRIES
            } else {
                Duration::ZERO
            },
        };
        for device in devices {
            let known = drives
                .iter()
                .position(|drive| drive.device.motor_address().address == device.motor_address().address);
            let drive = known.unwrap_or_else(|| {
                drives.push(DriveState { device: device.clone(), misses: 0, lost_at: None, probed_at: None });
                shared.push(DriveShared::default());
                drives.len() - 1
            });
            let link = Link::new(shared[drive].clone(), timing, waits, now);
            let (motor_address, driver) = (device.motor_address(), device.start(link.clone()));
            motors.push(MotorState { link, motor_address, driver, drive, stop_at: now });
        }
        Self {
            timing,
            drives,
            motors,
            receiver: Receiver::new(timing.echo),
            open: None,
            port_up: false,
            closed_at: now,
            heard_at: now,
            hold_until: now,
            probe_at: now,
            uncharged_stop_time: Duration::ZERO,
            commands_in_a_row: 0,
            burst: None,
            resync: Resync::default(),
            counters: BusCounters::default(),
            events: Vec::new(),
        }
    }

    pub fn link(&self, motor: usize) -> &Link {
        &self.motors[motor].link
    }

    pub fn instruct(&mut self, motor: usize, instruction: Instruction, now: Instant) {
        if matches!(instruction, Instruction::Order(_, Order::Stop(_))) {
            self.motors.iter().for_each(|other| other.link.recall_start_of(self.motors[motor].motor_address));
        }
        let drive = self.drive_of(motor);
        // The stop that follows the loss of a drive is the gateway's own, and comes only once.
        let is_dead =
            self.port_up && drive.offline() && drive.lost_at != Some(now) && !self.link(motor).is_connected();
        if let Instruction::Order(order_id, Order::Stop(stop_order)) = &instruction
            && is_dead
            && self.anyone_alive()
        {
            if now < self.motors[motor].stop_at {
                return self.link(motor).defer_stop(*order_id, *stop_order);
            }
            let dead = self.motors.iter().filter(|motor| self.drives[motor.drive].offline()).count() as u32;
            self.motors[motor].stop_at =
                now + self.timing.timeout * MISSES_UNTIL_OFFLINE.into() * STOP_SHARE * dead;
        }
        self.link(motor).instruct(instruction);
    }

    pub const fn counters(&self) -> BusCounters {
        BusCounters { bad_bytes: self.receiver.discarded, ..self.counters }
    }

    pub fn take_events(&mut self) -> Vec<BusEvent> {
        mem::take(&mut self.events)
    }

    pub fn port_opened(&mut self) {
        self.port_up = true;
        self.receiver.clear();
        self.drives.iter_mut().for_each(|drive| drive.misses = 0);
    }

    pub fn port_lost(&mut self) {
        self.port_up = false;
        if let Some(open) = self.open.take() {
            self.motors[open.motor].link.conclude(Err(Failure::Offline));
        }
        self.motors.iter().for_each(|motor| motor.link.note_missed_reply());
        (0..self.drives.len()).for_each(|drive| self.give_up_on(drive));
    }

    /// Ends a request whose time is up, and lets every driver go on as far as it can.
    pub fn advance(&mut self, now: Instant) {
        if self.ends_at().is_some_and(|end| now >= end) {
            self.close(None, now);
        }
        let mut context = Context::from_waker(Waker::noop());
        let open = self
            .open
            .as_ref()
            .map(|open| (self.motors[open.motor].drive, now.saturating_duration_since(open.sent_at)));
        for motor in &mut self.motors {
            let of_another = open.filter(|(drive, _)| *drive != motor.drive);
            motor.link.set_time(now, of_another.map_or(Duration::ZERO, |(_, open_for)| open_for));
            let _ = motor.driver.as_mut().poll(&mut context);
            // With no port, a stop fails at once instead of being kept for later.
            while !self.port_up && motor.link.waiting().is_some_and(|waiting| waiting.serves_a_stop) {
                motor.link.conclude(Err(Failure::Offline));
                let _ = motor.driver.as_mut().poll(&mut context);
            }
        }
    }

    /// The frame to send now, if any.
    pub fn next_frame(&mut self, now: Instant) -> Option<Vec<u8>> {
        if self.open.is_some() || !self.port_up {
            return None;
        }
        let due = self.queue().filter(|queued| now >= queued.not_before);
        let Queued { motor, waiting, .. } = due.min_by_key(|queued| self.rank(queued))?;
        if waiting.needs_an_answer && self.resync.take_filler() {
            // A silence follows it, as it does any byte on the line.
            (self.closed_at, self.heard_at) = (now, now + self.timing.per_byte);
            self.note_frame(None, Sender::Master, vec![FILLER]);
            return Some(vec![FILLER]);
        }
        let request = self.motors[motor].link.take_request(self.closed_at)?;
        let Waiting { priority, .. } = waiting;
        let frames = self.frames_in_a_row(motor).saturating_add(1);
        // A stop only comes between. Else a motion frame would queue behind other orders, long after its poll.
        if priority != Priority::Stop {
            self.burst = (priority == Priority::Command).then_some(Burst { motor, frames });
        }
        self.commands_in_a_row =
            if priority == Priority::Command { self.commands_in_a_row.saturating_add(1) } else { 0 };
        let frame = request.frame.clone();
        let device = &self.drive_of(motor).device;
        let answers_itself = device.answer_length(&frame, &frame) == Some(frame.len());
        let mid_frame = device.sends_unsolicited() && now < self.heard_at + BETWEEN_PIECES;
        self.receiver.sending(&frame, answers_itself, mid_frame);
        let wait = match request.expect {
            Expect::Nothing if self.timing.packets => self.timing.gap,
            Expect::Nothing => self.timing.gap + AFTER_BROADCAST,
            Expect::PerhapsAtOnce => AT_ONCE.min(self.timing.timeout),
            Expect::Answer | Expect::Perhaps | Expect::Slow => self.timing.timeout,
        };
        let deadline = now + self.timing.per_byte * frame.len() as u32 + wait;
        let (deadline, latest) =
            match self.resync.patience().filter(|_| request.is_repeatable && waiting.needs_an_answer) {
                Some(patience) => (deadline.min(now + patience), deadline.min(now + patience)),
                None => (deadline, deadline + self.timing.per_byte * LONGEST_ANSWER),
            };
        self.open = Some(OpenRequest { motor, request, sent_at: now, deadline, latest });
        self.counters.requests += 1;
        self.note_frame(Some(motor), Sender::Master, frame.clone());
        Some(frame)
    }

    pub fn receive(&mut self, bytes: &[u8], now: Instant) {
        if self.timing.packets {
            return self.deliver(bytes.to_vec(), now);
        }
        self.heard_at = now;
        if self.receiver.feed(bytes) {
            self.events.push(BusEvent::Echoes);
        }
        loop {
            let asked = self
                .open
                .as_ref()
                .map(|open| (&self.drives[self.motors[open.motor].drive].device, &open.request.frame));
            let drives = &self.drives;
            let recognise = |heard: &[u8]| {
                asked.and_then(|(device, request)| device.answer_length(request, heard)).or_else(|| {
                    drives
                        .iter()
                        .filter(|drive| drive.device.sends_unsolicited())
                        .find_map(|drive| drive.device.unsolicited_length(heard))
                })
            };
            let Some(frame) = self.receiver.cut(recognise) else { break };
            self.deliver(frame, now);
        }
        if let Some(open) = &mut self.open {
            open.deadline = open.deadline.max(open.latest.min(now + BETWEEN_PIECES));
        }
    }

    /// When [`Self::advance`] and [`Self::next_frame`] next have something to do by themselves.
    pub fn wake_at(&self) -> Option<Instant> {
        let wire = match &self.open {
            Some(_) => self.ends_at(),
            None => self.queue().filter(|_| self.port_up).map(|queued| queued.not_before).min(),
        };
        self.motors.iter().filter_map(|motor| motor.link.wake_at()).chain(wire).min()
    }

    /// When the answer to an idle poll should be whole, if nothing waits that is more urgent.
    pub fn unhurried_until(&self) -> Option<Instant> {
        let OpenRequest { motor, request, sent_at, .. } = self.open.as_ref()?;
        let mut waiting = self.motors.iter().filter_map(|motor| motor.link.waiting());
        let is_idle = |priority| priority == Priority::IdlePoll;
        if !is_idle(request.priority) || !waiting.all(|waiting| is_idle(waiting.priority)) {
            return None;
        }
        let bytes = request.frame.len() + self.drive_of(*motor).device.expected_length(&request.frame)?;
        Some(*sent_at + self.timing.per_byte * bytes as u32 + USUAL_TURNAROUND)
    }

    /// A request is open, and what has come since the events were taken is no whole frame.
    pub const fn awaits_more(&self) -> bool {
        self.open.is_some() && self.events.is_empty()
    }

    fn note_frame(&mut self, motor: Option<usize>, sender: Sender, bytes: Vec<u8>) {
        let strays = self.receiver.take_strays();
        if !strays.is_empty() {
            self.events.push(BusEvent::Frame { motor: None, sender: Sender::Drive, bytes: strays });
        }
        self.events.push(BusEvent::Frame { motor, sender, bytes });
    }

    fn drive_of(&self, motor: usize) -> &DriveState {
        &self.drives[self.motors[motor].drive]
    }

    fn anyone_alive(&self) -> bool {
        self.drives.iter().any(|drive| !drive.offline())
    }

    fn ends_at(&self) -> Option<Instant> {
        let open = self.open.as_ref()?;
        if open.request.expect != Expect::Slow || self.link(open.motor).must_stop() {
            return Some(open.deadline);
        }
        // A slow answer is awaited for as long as the others can spare the wire.
        let needed = self.queue().filter_map(|Queued { motor, waiting, .. }| match waiting.priority {
            Priority::Stop => Some(waiting.since),
            _ if self.drive_of(motor).offline() => None,
            Priority::IdlePoll => Some(waiting.since + IDLE_YIELDS),
            _ => Some(waiting.since),
        });
        Some(open.deadline.max(needed.fold(open.sent_at + SLOW, Instant::min)))
    }

    fn deliver(&mut self, frame: Vec<u8>, now: Instant) {
        let about = self.drives.iter().position(|drive| drive.device.unsolicited_length(&frame).is_some());
        let told = || self.motors.iter().enumerate().filter(|(_, motor)| Some(motor.drive) == about);
        told().for_each(|(_, motor)| motor.link.push_unsolicited(&frame));
        let asker = self
            .open
            .as_ref()
            .filter(|open| {
                self.drive_of(open.motor).device.answer_length(&open.request.frame, &frame).is_some()
            })
            .map(|open| open.motor);
        let motor = asker.or(told().next().map(|(motor, _)| motor));
        self.note_frame(motor, Sender::Drive, frame.clone());
        if asker.is_some() {
            self.close(Some(frame), now);
        }
    }

    fn close(&mut self, answer: Option<Vec<u8>>, now: Instant) {
        let Some(OpenRequest { motor, request, sent_at, .. }) = self.open.take() else { return };
        let took = now.saturating_duration_since(sent_at);
        self.counters.busy_seconds += took.as_secs_f64();
        self.closed_at = now;
        self.hold_until = self.hold_until.max(now + request.silence.max(self.timing.spacing));
        let index = self.motors[motor].drive;
        if answer.is_none() && request.expect != Expect::Nothing {
            self.links_of(index).for_each(Link::note_silence);
            let others = self.motors.iter().filter(|motor| motor.drive != index);
            others.for_each(|motor| motor.link.note_others_timeout(took));
        }
        let result = match (answer, request.expect) {
            (Some(frame), _) => {
                self.counters.answers += 1;
                self.drives[index].misses = 0;
                self.resync.answered(took);
                let bytes = (request.frame.len() + frame.len()) as u32;
                self.link(motor).note_exchange(bytes, self.hold_until.max(now + self.timing.gap));
                self.links_of(index).for_each(|link| link.heard(sent_at, now));
                Ok(frame)
            }
            (None, Expect::Nothing) => Ok(Vec::new()),
            (None, Expect::Answer) => {
                self.counters.timeouts += 1;
                if self
                    .receiver
                    .lacks_echo(|heard| self.drives[index].device.answer_length(&request.frame, heard))
                {
                    self.events.push(BusEvent::DoesNotEcho);
                }
                self.links_of(index).for_each(Link::note_missed_reply);
                match self.resync.missed() {
                    true if request.is_repeatable => return self.link(motor).put_back(request, sent_at),
                    true => Err(Failure::NoReply),
                    false => Err(self.missed(index, request.priority, took, now)),
                }
            }
            (None, _) => Err(Failure::NoReply),
        };
        self.link(motor).conclude(result);
    }

    fn missed(&mut self, index: usize, priority: Priority, took: Duration, now: Instant) -> Failure {
        let drive = &mut self.drives[index];
        let is_lost = drive.misses + 1 == MISSES_UNTIL_OFFLINE;
        drive.misses = MISSES_UNTIL_OFFLINE.min(drive.misses + 1);
        if drive.offline() && priority == Priority::Stop {
            // The probe that follows a stop pays for both.
            self.uncharged_stop_time = took;
        } else if drive.offline() {
            let pause = (took + mem::take(&mut self.uncharged_stop_time)) * PROBE_SHARE;
            (drive.probed_at, self.probe_at) = (Some(now), now + pause);
        }
        if is_lost {
            drive.lost_at = Some(now);
            self.give_up_on(index);
        }
        let drive = &self.drives[index];
        // While others answer, the line is in step.
        let is_last_try = drive.misses + 1 == MISSES_UNTIL_OFFLINE || (!is_lost && !self.anyone_alive());
        if let Some(length) = drive.device.counted_frame_length().filter(|_| is_last_try) {
            self.resync.begin(length, !drive.offline());
        }
        if drive.offline() { Failure::Offline } else { Failure::NoReply }
    }

    pub fn has_pending_stop(&self) -> bool {
        self.motors.iter().any(|motor| motor.link.pending_stop().is_some())
    }

    /// When an offline drive is next tried. A stop that becomes pending shortens a wait that has begun.
    fn next_probe_at(&self, drive: usize) -> Option<Instant> {
        let is_urgent = self.links_of(drive).any(|link| link.pending_stop().is_some());
        Some(self.drives[drive].probed_at? + if is_urgent { URGENT_PROBE_EVERY } else { PROBE_EVERY })
    }

    fn links_of(&self, drive: usize) -> impl Iterator<Item = &Link> {
        self.motors.iter().filter(move |motor| motor.drive == drive).map(|motor| &motor.link)
    }

    fn give_up_on(&mut self, drive: usize) {
        self.drives[drive].misses = MISSES_UNTIL_OFFLINE;
        self.links_of(drive).for_each(Link::mark_lost);
    }
}
