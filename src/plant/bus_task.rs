//! The task that owns a port: it joins the bus's scheduler to the port, the clock and the axes.

use std::{
    io,
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use tokio::time::sleep;

use super::{Gateway, LogEvent, TracedFrame};
use crate::{
    bus::{BusEvent, BusMotor, PortOpener, PortOpening, Scheduler, port::Port, timer::FineTimer},
    support::now,
};

/// The longest that a bus sleeps. Far below `STALL`, which goes by it; a shorter one costs idle CPU.
pub(super) const HEARTBEAT: Duration = Duration::from_millis(80);
/// Pieces of an answer that may come with no step between, so that endless noise holds up nothing.
const MAX_PIECES: usize = 8;
/// Different problems of a port that are logged until a drive answers, so that none floods the log.
const MAX_TROUBLES: usize = 3;
/// The delay doubles from the one to the other: a brief loss is over soon, a missing port is no busy loop,
/// and an adapter that is plugged in again is found within 2 s.
const SHORTEST_REOPEN_DELAY: Duration = Duration::from_millis(100);
const LONGEST_REOPEN_DELAY: Duration = Duration::from_secs(2);
/// While a stop is pending: the four times a second of docs/reliability.md.
const URGENT_REOPEN_DELAY: Duration = Duration::from_millis(250);

enum PortState {
    Opening(PortOpening),
    Open(Port),
}

enum Wake {
    Opened(Port),
    Failed(io::Error),
    Due,
}

struct Bus {
    gateway: Arc<Gateway>,
    index: usize,
    /// The axis of each of the scheduler's motors.
    axes: Vec<usize>,
    scheduler: Scheduler,
    beat_at: Instant,
    /// What has been logged of the port since a drive last answered.
    troubles: Vec<String>,
    warned_of_echo: bool,
    warned_of_mode: bool,
    reopen_after: Duration,
    answers: u64,
    /// The count of reloads whose settings the drivers have.
    reloads: Option<u32>,
    /// The suspends of the host after which the port has been reopened.
    suspend_count: u32,
}

pub async fn run(gateway: Arc<Gateway>, index: usize, opener: Arc<PortOpener>) {
    let config = gateway.config.clone();
    let axes: Vec<_> = config.axes_on(index).collect();
    let motors: Vec<_> =
        axes.iter().map(|axis| config.axes[*axis].drive.clone() as Arc<dyn BusMotor>).collect();
    let scheduler = Scheduler::new(config.buses[index].timing(), &motors, now());
    let beat_at = gateway.read().last_beat(now());
    let mut bus = Bus {
        gateway,
        index,
        axes,
        scheduler,
        beat_at,
        troubles: Vec::new(),
        warned_of_echo: false,
        warned_of_mode: false,
        reopen_after: SHORTEST_REOPEN_DELAY,
        answers: 0,
        reloads: None,
        suspend_count: 0,
    };
    let mut port_state = PortState::Opening(opener());
    let mut timer = if bus.gateway.simulated { FineTimer::default() } else { FineTimer::new() };
    loop {
        let timeouts = bus.scheduler.counters().timeouts;
        let suspend_count = bus.suspend_count;
        let (frame, wake_at) = bus.step(now());
        let sent = match &mut port_state {
            PortState::Open(_) if bus.suspend_count != suspend_count => {
                Err(io::Error::other("the host was suspended"))
            }
            PortState::Open(port) => {
                // Should the transmitter be stuck, a request that has been given up must not go later.
                let has_timed_out = bus.scheduler.counters().timeouts > timeouts;
                match (if has_timed_out { port.discard_unsent() } else { Ok(()) }, frame) {
                    (Ok(()), Some(frame)) => port.send(&frame).await,
                    (discarded, _) => discarded,
                }
            }
            PortState::Opening(_) => Ok(()),
        };
        bus.gateway.publish();
        let wake = match sent {
            Err(error) => Wake::Failed(error),
            Ok(()) => bus.wait(&mut port_state, &mut timer, wake_at).await,
        };
        match wake {
            Wake::Opened(port) => {
                port_state = PortState::Open(port);
                bus.scheduler.port_opened();
                bus.gateway.update(|plant| {
                    (plant.buses[index].problem, plant.buses[index].has_tried_port) = (None, true)
                });
            }
            Wake::Failed(error) => {
                let (delay, opener) = (bus.failed(&error), opener.clone());
                let closing = match port_state {
                    PortState::Open(port) => Some(port.close()),
                    PortState::Opening(_) => None,
                };
                port_state = PortState::Opening(Box::pin(async move {
                    if let Some(closing) = closing {
                        closing.await;
                    }
                    sleep(delay).await;
                    opener().await
                }));
            }
            Wake::Due => {}
        }
    }
}

impl PortState {
    /// What it hears, or else what has become of it.
    async fn next(&mut self) -> Result<Vec<u8>, Wake> {
        match self {
            Self::Opening(opening) => Err(opening.await.map_or_else(Wake::Failed, Wake::Opened)),
            Self::Open(port) => port.receive().await.map_err(Wake::Failed),
        }
    }
}

impl Bus {
    /// Until there is reason for a step. What it has heard, the scheduler has.
    async fn wait(&mut self, port_state: &mut PortState, timer: &mut FineTimer, mut until: Instant) -> Wake {
        // An idle poll's answer is read in one piece, which saves most wake-ups of a gateway at rest.
        if let Some(answered_at) = self.scheduler.unhurried_until().filter(|at| now() < *at)
            && let PortState::Open(port) = port_state
            && port.stop_listening()
        {
            tokio::select! {
                () = self.gateway.bus_woken(self.index) => until = now(),
                () = timer.sleep_until(answered_at.min(until)) => {}
            }
        }
        for _ in 0..MAX_PIECES {
            // The port comes first, so that an answer that is there never times out.
            tokio::select! {
                biased;
                heard = port_state.next() => match heard {
                    Ok(bytes) => self.scheduler.receive(&bytes, now()),
                    Err(wake) => return wake,
                },
                () = self.gateway.bus_woken(self.index) => break,
                () = timer.sleep_until(until) => break,
            }
            if !self.scheduler.awaits_more() {
                break;
            }
        }
        Wake::Due
    }

    /// Lets axes and drivers talk until neither has more to say, and only then picks a frame: so
    /// nothing goes out that a stop, a fault or a lost drive has overtaken.
    fn step(&mut self, now: Instant) -> (Option<Vec<u8>>, Instant) {
        let mut beats = 0_u16;
        while self.beat_at <= now {
            self.beat_at += HEARTBEAT;
            beats = beats.wrapping_add(1).max(1);
        }
        self.gateway.clone().update_for_bus(self.index, |plant| {
            if self.reloads.replace(plant.reloads()) != Some(plant.reloads()) {
                for (motor, &axis) in self.axes.iter().enumerate() {
                    self.scheduler.link(motor).set_homing_speed(plant.axis(axis).settings.homing_speed());
                }
            }
            if std::mem::take(&mut plant.buses[self.index].has_retained_parameters) {
                for (motor, &axis) in self.axes.iter().enumerate() {
                    self.scheduler.link(motor).set_retained_parameters(plant.get_retained_parameters(axis));
                }
            }
            self.suspend_count = plant.suspend_count();
            loop {
                self.scheduler.advance(now);
                for (motor, &axis) in self.axes.iter().enumerate() {
                    plant.apply_reports(axis, self.scheduler.link(motor).take_reports(), now);
                }
                plant.follow_groups();
                let mut instructed = false;
                for (motor, &axis) in self.axes.iter().enumerate() {
                    for instruction in plant.take_instructions(axis) {
                        self.scheduler.instruct(motor, instruction, now);
                        instructed = true;
                    }
                }
                if !instructed {
                    break;
                }
            }
            if beats > 0 {
                plant.beat(self.index, beats, now);
            }
            let frame = self.scheduler.next_frame(now);
            for event in self.scheduler.take_events() {
                match event {
                    BusEvent::Frame { motor, sender, bytes } => {
                        let axis = motor.map(|motor| self.axes[motor]);
                        plant.trace(TracedFrame {
                            time: SystemTime::now(),
                            at: now,
                            bus: self.index,
                            axis,
                            sender,
                            bytes,
                        });
                    }
                    _ if self.warned_of_echo => {}
                    warning => {
                        self.warned_of_echo = true;
                        plant.buses[self.index].echoes = warning == BusEvent::Echoes;
                        plant.note(LogEvent::Echo { bus: self.index, heard: warning == BusEvent::Echoes });
                    }
                }
            }
            let counters = self.scheduler.counters();
            plant.buses[self.index].counters = counters;
            let endpoint = &self.gateway.config.buses[self.index].endpoint;
            if counters.answers == 0
                && counters.requests > 0
                && let mode = endpoint.describe_required_mode()
                && !mode.is_empty()
                && self.axes.iter().all(|axis| plant.axis(*axis).was_lost())
                && !std::mem::replace(&mut self.warned_of_mode, true)
            {
                plant.note(LogEvent::Trouble(format!("no drive on {endpoint} has answered{mode}")));
            }
            if std::mem::replace(&mut self.answers, counters.answers) != counters.answers {
                self.reopen_after = SHORTEST_REOPEN_DELAY;
                if !std::mem::take(&mut self.troubles).is_empty() {
                    plant.note(LogEvent::Port { bus: self.index, problem: None });
                }
            }
            let deadlines = self.axes.iter().filter_map(|axis| plant.deadline(*axis));
            (frame, deadlines.chain(self.scheduler.wake_at()).fold(self.beat_at, Instant::min))
        })
    }

    /// Returns how long to wait before the next try.
    fn failed(&mut self, error: &io::Error) -> Duration {
        self.scheduler.port_lost();
        let (bus, problem) = (self.index, error.to_string());
        self.gateway.update(|plant| {
            (plant.buses[bus].problem, plant.buses[bus].has_tried_port) = (Some(problem.clone()), true);
            if self.troubles.len() < MAX_TROUBLES && !self.troubles.contains(&problem) {
                self.troubles.push(problem.clone());
                plant.note(LogEvent::Port { bus, problem: Some(problem) });
            }
        });
        let longer = LONGEST_REOPEN_DELAY.min(self.reopen_after * 2);
        let delay = std::mem::replace(&mut self.reopen_after, longer);
        if self.scheduler.has_pending_stop() { delay.min(URGENT_REOPEN_DELAY) } else { delay }
    }
}
