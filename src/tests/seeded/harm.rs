//! A seed's faults: spoilt frames, cut cables, adapters and supplies, and a gateway that stalls or dies.

use std::time::Instant;

use clap::ValueEnum;

use super::{after, clients::Clients, since, world::World};
use crate::{
    axis::{CommandCode, Flag, Outcome, State, Ticket},
    drive_kit::pulse::sealed,
    sim::Glitch,
    support::now,
    tests::{
        quirks,
        rig::{Rig, at},
    },
};

/// Something that stays broken for a while.
struct Break {
    began: Instant,
    until: Instant,
    axis: usize,
    /// The console line that mends it.
    repair: &'static str,
    /// The axes that it cuts off.
    cut: Vec<usize>,
    /// When these were all seen offline beside a living neighbour, and the bus's timeouts until then.
    dead_since: Option<(Instant, u64)>,
}

#[derive(Clone, Copy, PartialEq)]
enum Absence {
    Frozen,
    Dead,
}

pub struct Harm {
    breaks: Vec<Break>,
    absence: Option<(Absence, Instant)>,
    /// Soon after a command, when its record is on its way.
    kill_at: Option<Instant>,
    /// Harm comes at one step in so many.
    rarity: u8,
    /// By axis: the last command that it accepted.
    commands: Vec<Option<u32>>,
    /// The SZZC whose mode a key has changed, and the `Enable` that is to restore it.
    rekeyed: Option<(usize, Ticket)>,
}

impl Harm {
    pub fn new(world: &mut World) -> Self {
        Self {
            breaks: Vec::new(),
            absence: None,
            kill_at: None,
            rekeyed: None,
            rarity: world.random.u8(15..200),
            commands: vec![None; world.judges.len()],
        }
    }

    pub fn step(&mut self, world: &mut World, clients: &mut Clients) {
        self.mend(world, clients);
        if world.away {
            return;
        }
        if world.layout.calm {
            self.press_a_mode_key(world);
            return self.dip_a_resting_controller(world);
        }
        if self.kill_at.take_if(|at| now() >= *at).is_some() {
            return self.take_gateway_away(world, Absence::Dead);
        }
        self.ambush(world);
        if world.random.u8(..self.rarity) == 0 {
            self.strike(world);
        }
    }

    /// True while something is still broken.
    pub fn mend(&mut self, world: &mut World, clients: &mut Clients) -> bool {
        for broken in &mut self.breaks {
            broken.cut.iter().for_each(|axis| world.judges[*axis].last_cut = after(0.011));
            broken.check_cost(world);
        }
        for broken in self.breaks.extract_if(.., |broken| now() >= broken.until) {
            world.tell(|| format!("{} {}", world.layout.axes[broken.axis].name, broken.repair));
            world.judges[broken.axis].rig.sim(broken.repair);
            if broken.repair == "power on" {
                let is_quick = world.layout.axes[broken.axis].path == "ffaa"
                    && world.layout.has(quirks::FFAA_STARTS_QUICKLY);
                let started = after(if is_quick { 0.1 } else { 1.0 });
                broken.cut.iter().for_each(|axis| world.judges[*axis].last_cut = started);
            }
        }
        if let Some((axis, enable)) = self.rekeyed.take_if(|(_, enable)| !enable.outcome().is_busy()) {
            let judge = &world.judges[axis];
            let is_restored = judge.rig.sim("show")["drive"]["ram"]["work_mode"] == 0;
            judge.demand(is_restored || enable.outcome() != Outcome::Done, || {
                "4: Enable is done, but the drive is not under serial control".to_owned()
            });
            set_work_mode(&judge.rig, 0);
        }
        if let Some((absence, _)) = self.absence.take_if(|(_, until)| now() >= *until) {
            world.tell(|| "the gateway is back".to_owned());
            world.away = false;
            if absence == Absence::Frozen {
                world.woke_at = Some(now());
                clients.send_to_a_frozen_gateway(world);
            } else {
                world.rig.start();
                clients.reconnect(world);
            }
        }
        !self.breaks.is_empty() || self.rekeyed.is_some() || self.absence.is_some()
    }

    /// Left to chance, glitches would hit little but polls.
    pub fn ambush(&mut self, world: &mut World) {
        if world.away || world.layout.calm {
            return;
        }
        for (axis, known) in self.commands.iter_mut().enumerate() {
            let last = world.rig.gateway.read().axis(axis).last_command().map(|(id, _)| id);
            let is_new = std::mem::replace(known, last) != last;
            if is_new && self.kill_at.is_none() && world.random.u16(..u16::from(self.rarity) + 40) == 0 {
                self.kill_at = Some(after(0.15 * world.random.f64()));
            }
            if is_new && world.random.u8(..self.rarity / 8 + 3) == 0 {
                let glitch = if world.random.bool() { Glitch::LoseRequest } else { Glitch::LoseReply };
                // The frames that move or stop a 7TCRSM on CAN, or whatever comes next.
                let aimed = vec![
                    0,
                    world.rig.gateway.config.axes[axis].drive_key().address,
                    0,
                    0x20,
                    world.random.u8(0x22..=0x25),
                ];
                let prefix = if world.layout.axes[axis].path == "can" { aimed } else { Vec::new() };
                world.tell(|| format!("{glitch:?} {prefix:02X?} waits for {}", world.layout.axes[axis].name));
                world.rig.simulator.with_wire(axis, |wire, _| {
                    if !prefix.is_empty() || !wire.will_spoil_a_request() {
                        wire.inject(glitch, prefix);
                    }
                });
            }
        }
    }

    /// A key on its panel takes an SZZC out of serial control, and the operator sends `Enable`.
    fn press_a_mode_key(&mut self, world: &mut World) {
        let mut controllers = (0..world.judges.len()).filter(|axis| world.layout.axes[*axis].path == "szzc");
        let (Some(axis), None) = (controllers.next(), controllers.next()) else { return };
        let rig = &world.judges[axis].rig;
        if self.rekeyed.is_none() && rig.status().state == State::Standstill && world.random.u8(..200) == 0 {
            set_work_mode(rig, 2);
            self.rekeyed = Some((axis, rig.send(CommandCode::Enable, at(0.0))));
            world.hear(None);
        }
    }

    /// A reset that is over before the next poll.
    fn dip_a_resting_controller(&self, world: &mut World) {
        let Some(axis) = world.layout.axes.iter().position(|axis| axis.path == "ffaa") else { return };
        let rests = |axis: &usize| !world.judges[*axis].rig.has(Flag::Moving);
        if world.layout.has(quirks::FFAA_STARTS_QUICKLY)
            && world.neighbours(axis).iter().all(rests)
            && world.random.u8(..200) == 0
        {
            world.tell(|| "the six-axis controller resets".to_owned());
            world.judges[axis].rig.sim("power off");
            world.judges[axis].rig.sim("power on");
            world.judges.iter_mut().for_each(|judge| judge.layout.calm = false);
        }
    }

    fn strike(&mut self, world: &mut World) {
        let (config, axis) = (world.rig.gateway.config.clone(), world.random.usize(..world.judges.len()));
        let on_bus = world.neighbours(axis);
        let on_drive: Vec<_> = config.axes_of_drive(axis).collect();
        let (harm, repair, cut) = match world.random.u8(..26) {
            0 => ("cable off", "cable on", on_drive),
            1 => ("replies off", "replies on", on_drive),
            2 | 7 => ("power off", "power on", on_drive),
            3 | 10 => ("adapter off", "adapter on", on_bus.clone()),
            4 => return self.take_gateway_away(world, Absence::Frozen),
            5 | 8 => return self.take_gateway_away(world, Absence::Dead),
            9 if world.random.u8(..4) == 0 => {
                return [&world.rig.disk, &world.rig.taught]
                    .iter()
                    .for_each(|disk| disk.0.lock().is_full ^= true);
            }
            6 if world.layout.axes[axis].is_counted() => return drop(world.judges[axis].rig.sim("stray")),
            _ => {
                let glitch = *world.random.choice(Glitch::value_variants()).unwrap();
                world.tell(|| format!("{glitch:?} waits for {}", world.layout.axes[axis].name));
                return world.rig.simulator.with_wire(axis, |wire, _| wire.inject(glitch, Vec::new()));
            }
        };
        if self.breaks.iter().any(|other| on_bus.contains(&other.axis)) {
            return;
        }
        world.tell(|| format!("{} {harm}", world.layout.axes[axis].name));
        world.judges[axis].rig.sim(harm);
        for judge in &cut {
            let judge = &mut world.judges[*judge];
            judge.last_cut = after(0.011);
            if harm == "power off" {
                judge.power_cut();
            }
        }
        let longest = if world.random.u8(..4) == 0 { 8.0 } else { 2.0 };
        let until = after(0.05 + longest * world.random.f64());
        if harm == "adapter off" && world.random.bool() {
            world.tell(|| "its open blocks".to_owned());
            world.judges[axis].rig.block_open(until);
            world.judges[axis].tally.blocked_opens += 1;
        }
        self.breaks.push(Break { began: now(), until, axis, repair, cut, dead_since: None });
    }

    fn take_gateway_away(&mut self, world: &mut World, absence: Absence) {
        let milliseconds = world.random.u64(70..200) * 10;
        world.tell(|| {
            format!("the gateway is {}", if absence == Absence::Frozen { "frozen" } else { "killed" })
        });
        if absence == Absence::Frozen {
            world.rig.freeze(milliseconds);
            world.judges.iter_mut().for_each(|judge| judge.gateway_frozen());
        } else {
            world.kill_gateway();
        }
        self.breaks.iter_mut().for_each(|broken| broken.dead_since = None);
        (self.absence, world.away) = (Some((absence, after(milliseconds as f64 / 1000.0))), true);
    }
}

fn set_work_mode(rig: &Rig, mode: u8) {
    rig.whisper(&sealed(&[&[0xFF, 0xAA, 1, 3, 0x0A, mode, 0, 0, 0]]));
}

impl Break {
    /// Promise 5: waiting for a dead drive takes under a tenth of its bus's time.
    fn check_cost(&mut self, world: &World) {
        /// The stop at its loss and one more, of three frames each, and a glitch or two.
        const FIRST_TRIES: f64 = 8.0;
        let online = |axis: &usize| world.judges[*axis].rig.has(Flag::Online);
        if self.cut.iter().any(online)
            || !world.neighbours(self.axis).iter().any(online)
            || since(self.began) < 0.1
        {
            return self.dead_since = None;
        }
        let bus = world.rig.gateway.config.axes[self.axis].bus;
        let glitches = world.rig.simulator.with_wire(self.axis, |wire, _| wire.glitched);
        let timeouts = world.rig.gateway.read().buses[bus].counters.timeouts.saturating_sub(glitches);
        let (from, before) = *self.dead_since.get_or_insert((now(), timeouts));
        // Two glitches in a row set off the search for a pulse controller's step, with ten short tries.
        let search = if world.layout.axes[self.axis].is_counted() { 10.0 } else { 0.0 };
        let allowed = search
            + FIRST_TRIES
            + 0.1 * since(from) / world.rig.gateway.config.buses[bus].timeout.as_secs_f64();
        let spent = timeouts.saturating_sub(before) as f64;
        world.judges[self.axis].demand(spent <= allowed, || "5: a dead drive holds up its bus".to_owned());
    }
}
