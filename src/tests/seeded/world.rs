//! One seed's gateway and machine, with a judge for each axis.

use std::{sync::Arc, time::Instant};

use fastrand::Rng;
use tokio::{sync::broadcast::Receiver, time::sleep};

use super::{
    STEP, Tally,
    judge::{Judge, Weather},
    layout::{AxisLayout, Layout},
    panel::TOUCH_PANEL,
    relay::Relay,
    since,
};
use crate::{
    axis::{Client, CommandCode, CommandError, Event, Flag, Outcome, Setpoints, Ticket},
    north::modbus::Service,
    plant::{Entry, LogEvent, Plant},
    support::now,
    tests::{
        master::service,
        quirks,
        rig::{Rig, at, ended},
    },
};

pub const ALL: u8 = 255;

/// What a client means by the request that it has just made.
#[derive(Clone, Debug)]
pub struct Intent {
    pub unit: u8,
    pub code: CommandCode,
    /// For each member.
    pub setpoints: Vec<Setpoints>,
}

pub struct World {
    pub random: Rng,
    pub layout: Layout,
    pub rig: Rig,
    pub service: Arc<Service>,
    pub judges: Vec<Judge>,
    pub relay: Relay,
    /// The gateway is frozen or dead.
    pub away: bool,
    /// When it last woke from a stall.
    pub woke_at: Option<Instant>,
    /// The request at hand is of a client that must expect `stale`, since another shares its address.
    pub expects_stale: bool,
    journal: Receiver<Entry>,
    /// By axis: the exchanges spoilt on its bus so far.
    spoilt: Vec<u64>,
    began: Instant,
    tell: bool,
}

impl World {
    pub async fn new(seed: u64) -> Self {
        let (mut random, began) = (Rng::with_seed(seed), now());
        let layout = Layout::new(&mut random);
        let rig = Rig::built(&layout.tables, &layout.quirks);
        rig.disk.0.lock().delay = layout.disk_delay;
        rig.taught.0.lock().delay = layout.disk_delay;
        let rigs: Vec<_> = layout.axes.iter().map(|axis| rig.on(&axis.name)).collect();
        for rig in &rigs {
            // Its home mark is near or far, under it, or behind it.
            let mut shaft = rig.shaft();
            let (side, shift) = (shaft.home_side, random.choice([0.0, -0.55, -1.0, 1.0, 3.0]).unwrap());
            rig.sim(&format!("switch home {}", shaft.home + side * shift));
            if let Some(limit) = *shaft.limit(side) {
                let name = if side > 0.0 { "forward" } else { "reverse" };
                rig.sim(&format!("switch {name} {}", limit + side * shift));
            }
        }
        rig.start();
        rig.until("all axes are online", || rigs.iter().all(|rig| rig.has(Flag::Online))).await;
        rig.wait_for_safe_outputs().await;
        for code in [CommandCode::Enable, CommandCode::SetPosition] {
            // A count that needs no homing may stay as the gateway's first start has it.
            let needs_it =
                |own: &AxisLayout| code == CommandCode::Enable || own.requires_home || !own.is_counted();
            let is_left_out = |own: &AxisLayout| code == CommandCode::SetPosition && own.starts_unhomed;
            let axes = rigs
                .iter()
                .zip(&layout.axes)
                .filter(|(_, own)| !is_left_out(own) && (needs_it(own) || random.bool()));
            for ticket in axes.map(|(rig, _)| rig.send(code, at(0.0))).collect::<Vec<_>>() {
                let outcome = ended(&ticket).await;
                assert!(outcome == Outcome::Done, "promise 4: {code} ends with {outcome}");
            }
        }
        for rig in rigs.iter().filter(|_| random.bool()) {
            // A limit switch, or the servo's hard stop.
            rig.sim("switch forward 5");
        }
        // A load comes to hang.
        sleep(10 * STEP).await;
        let mut world = Self {
            random,
            relay: Relay::default(),
            judges: rigs.into_iter().map(|rig| Judge::new(rig, &layout)).collect(),
            spoilt: vec![0; layout.axes.len()],
            layout,
            service: service(&rig),
            journal: rig.gateway.journal(),
            rig,
            away: false,
            woke_at: None,
            expects_stale: false,
            began,
            tell: std::env::var_os("SEEDS_TELL").is_some(),
        };
        world.relay = Relay::new(&mut world);
        world.tell(|| world.layout.tables.clone());
        world.choose_supervision();
        world
    }

    fn choose_supervision(&self) {
        if std::env::var_os("SEEDS_UNSUPERVISED").is_some() {
            self.rig.gateway.update(Plant::turn_supervisors_off);
        }
    }

    pub fn tell(&self, words: impl FnOnce() -> String) {
        if self.tell {
            println!("{:.3} {}", since(self.began), words());
        }
    }

    pub fn members(&self, unit: u8) -> Vec<usize> {
        match unit {
            ALL => (0..self.judges.len()).collect(),
            100.. => self.layout.groups[usize::from(unit - 100)].clone(),
            _ => vec![usize::from(unit - 1)],
        }
    }

    pub fn neighbours(&self, axis: usize) -> Vec<usize> {
        let config = &self.rig.gateway.config;
        config.axes_on(config.axes[axis].bus).collect()
    }

    pub fn tally(&self) -> Tally {
        self.judges.iter().fold(Tally::default(), |sum, judge| sum.and(judge.tally))
    }

    pub fn kill_gateway(&mut self) {
        self.rig = self.rig.kill();
        (self.service, self.journal) = (service(&self.rig), self.rig.gateway.journal());
        for judge in &mut self.judges {
            judge.rig = self.rig.on(&judge.own.name);
            judge.gateway_killed();
        }
        self.relay.gateway_killed(self.layout.has(quirks::FFAA_KEEPS_WAITING_OUTPUT));
        self.choose_supervision();
    }

    /// Reads what the gateway has done. Only `intent` may have started anything, and it must have
    /// been heard. Returns the last of its commands that was accepted.
    pub fn hear(&mut self, intent: Option<&Intent>) -> Option<Ticket> {
        self.rig.gateway.publish();
        let members = intent.map(|intent| self.members(intent.unit)).unwrap_or_default();
        let (mut heard, mut accepted, mut homings) = (false, None, Vec::new());
        while let Ok(Entry { event, .. }) = self.journal.try_recv() {
            let Some(axis) = event.axis() else { continue };
            self.tell(|| {
                format!("{}: {}", self.layout.axes[axis].name, event.in_words(&self.rig.gateway.config))
            });
            let meant = |ticket: &Ticket| {
                let intent = intent.filter(|intent| Some(intent.code) == ticket.code())?;
                Some(intent.setpoints[members.iter().position(|member| *member == axis)?])
            };
            match event {
                LogEvent::Axis { event: Event::Accepted(ticket), .. } => {
                    if meant(&ticket).is_some() {
                        (heard, accepted) = (true, Some(ticket.clone()));
                    }
                    let group = intent.map(|intent| intent.unit).filter(|unit| *unit >= 100);
                    if let (Some(unit), Some(CommandCode::Home), Some(_)) =
                        (group, ticket.code(), meant(&ticket))
                    {
                        let member = members.iter().position(|member| *member == axis).unwrap();
                        let stage = self.layout.home_stages[usize::from(unit - 100)][member];
                        homings.push((stage, axis, ticket.clone()));
                        if stage > 0 {
                            continue;
                        }
                    }
                    let is_grouped = group.is_some() && ticket.code() != Some(CommandCode::Home);
                    self.accepted(axis, meant(&ticket), ticket, is_grouped);
                }
                LogEvent::Axis { event: Event::TurnToHome, .. } => self.judges[axis].turn_has_come(),
                LogEvent::Axis { event: Event::Ended(ticket), .. } if meant(&ticket).is_some() => {
                    heard = true;
                    self.judges[axis].refused(&ticket);
                    let may_be_stale = self.expects_stale || self.woke_at.is_some_and(|at| since(at) < 1.0);
                    let error = ticket.outcome().error().map(CommandError::name);
                    let turned_away =
                        error == Some("first_word") || (error == Some("stale") && !may_be_stale);
                    self.judges[axis]
                        .demand(!turned_away, || format!("1: a sound client's word ends with {error:?}"));
                }
                LogEvent::Axis { event: Event::FaultRaised(fault), .. } => self.judges[axis].fault(fault),
                LogEvent::Axis { event: Event::Restored, .. } => self.judges[axis].tally.restored += 1,
                _ => {}
            }
        }
        for (stage, axis, ticket) in homings.iter().filter(|(stage, ..)| *stage > 0) {
            let earlier = homings.iter().filter(|other| other.0 < *stage).map(|other| other.2.clone());
            self.judges[*axis].await_turn(ticket.clone(), earlier.collect());
        }
        let intent = intent?;
        if intent.code.is_stop() {
            members
                .iter()
                .for_each(|member| self.judges[*member].stop(intent.code == CommandCode::QuickStop));
        } else {
            self.judges[members[0]]
                .demand(heard || self.expects_stale, || format!("1: a new word is ignored\n{intent:?}"));
        }
        accepted
    }

    fn accepted(&mut self, axis: usize, meant: Option<Setpoints>, ticket: Ticket, is_grouped: bool) {
        let (judge, Some(code)) = (&mut self.judges[axis], ticket.code()) else { return };
        if !code.is_stop_or_disable() {
            let is_stranger = matches!(ticket.client(), Client::Modbus(peer) if !peer.address.is_loopback());
            let owner = self.rig.gateway.read().axis(axis).owner().cloned();
            let allowed = !is_stranger && owner.is_none_or(|owner| owner.is_same_owner(ticket.client()));
            judge.demand(allowed, || format!("6: {} may not command", ticket.client()));
            judge.demand(meant.is_some() || !code.must_be_fresh(), || format!("2: an old word runs: {code}"));
        }
        judge.tally.by_coils += u64::from(
            code.starts_motion()
                && matches!(ticket.client(), Client::Modbus(peer) if peer.address == std::net::IpAddr::from(TOUCH_PANEL)),
        );
        self.relay.accepted(axis, &ticket);
        judge.accepted(ticket, meant.unwrap_or_default(), is_grouped);
    }

    pub async fn step(&mut self) {
        sleep(STEP).await;
        assert!(!self.rig.has_crashed(), "a bus has crashed");
        self.hear(None);
        let many_frames: Vec<_> = self.judges.iter().map(Judge::takes_many_frames).collect();
        let homing: Vec<_> = self.judges.iter().map(Judge::is_a_homing_servo).collect();
        let config = self.rig.gateway.config.clone();
        for (axis, judge) in self.judges.iter_mut().enumerate() {
            let (spoilt, will_spoil) = self.rig.simulator.with_wire(axis, |wire, _| {
                wire.advance(now());
                (wire.glitched + wire.unheard, wire.will_spoil_a_request())
            });
            // Glitches pile up while a drive is only probed, and then work as a cut does.
            if will_spoil && !judge.rig.has(Flag::Online) {
                (judge.last_cut, judge.last_reachable) = (judge.last_cut.max(now()), now());
            }
            let others = || config.axes_on(config.axes[axis].bus).filter(|other| *other != axis);
            judge.check(Weather {
                spoilt: spoilt - std::mem::replace(&mut self.spoilt[axis], spoilt),
                crowded: others().any(|other| many_frames[other]),
                homing_servos: others().filter(|other| homing[*other]).count(),
                gateway_away: self.away,
            });
        }
    }
}
