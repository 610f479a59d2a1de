//! A touch panel that has only buttons and number fields. In some seeds it writes each coil as it
//! changes, and in the others all of a unit's at every scan.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use super::{
    after,
    layout::{JOG_SPEED, JOG_TIMEOUT_MS},
    world::{Intent, World},
};
use crate::{
    axis::{CommandCode, Setpoints, Ticket},
    support::now,
    tests::master::{JOG_NEGATIVE, JOG_POSITIVE, Master},
};

pub const TOUCH_PANEL: [u8; 4] = [127, 0, 0, 4];

/// A button that is down.
#[derive(Clone)]
struct Held {
    coil: u16,
    until: Instant,
    /// The jog that it has started.
    run: Option<Ticket>,
}

pub struct TouchPanel {
    master: Master,
    scans: bool,
    /// By unit.
    held: BTreeMap<u8, Held>,
    /// The units whose coils it has all written to this gateway.
    greeted: BTreeSet<u8>,
    heard_at: Instant,
    silent_until: Instant,
}

impl TouchPanel {
    pub fn new(world: &mut World) -> Self {
        Self {
            master: Master::connect(&world.service, TOUCH_PANEL),
            scans: world.random.bool(),
            held: BTreeMap::new(),
            greeted: BTreeSet::new(),
            heard_at: now(),
            silent_until: now(),
        }
    }

    /// Its buttons are still down when it finds a new gateway.
    pub fn reconnected(&self, world: &mut World) -> Self {
        let held = self.held.iter().map(|(unit, held)| (*unit, Held { run: None, ..held.clone() })).collect();
        Self { scans: self.scans, held, ..Self::new(world) }
    }

    pub fn step(&mut self, world: &mut World) {
        if now() >= self.heard_at + Duration::from_millis(JOG_TIMEOUT_MS + 10) {
            for (unit, held) in &self.held {
                let runs = held.run.as_ref().is_some_and(|run| run.outcome().is_busy());
                let has_woken = world.woke_at.is_some_and(|at| super::since(at) < 0.05);
                world.judges[world.members(*unit)[0]]
                    .demand(!runs || has_woken, || "3: a jog outlasts its panel".to_owned());
            }
        }
        if now() < self.silent_until {
            return;
        }
        self.heard_at = now();
        self.master.outcome(255);
        let due: Vec<_> =
            self.held.iter().filter(|(_, held)| now() >= held.until).map(|(unit, _)| *unit).collect();
        due.into_iter().for_each(|unit| self.release(world, unit));
        for (unit, held) in self.held.iter().filter(|_| self.scans) {
            self.master.coils(*unit, &[held.coil]);
        }
        world.hear(None);
        if !self.held.is_empty() && world.random.u8(..200) == 0 {
            world.tell(|| "the touch panel falls silent".to_owned());
            self.silent_until = after(world.random.f64());
        }
    }

    /// `fields`: its block from holding 1 on.
    pub fn press(&mut self, world: &mut World, unit: u8, code: CommandCode, fields: &[u16]) {
        self.release(world, unit);
        if !fields.is_empty() {
            self.master.write(unit, 1, fields);
        }
        self.hold(world, unit, code.code(), 0.3);
    }

    pub fn jog(&mut self, world: &mut World, unit: u8) {
        self.release(world, unit);
        let (coil, sign) = if world.random.bool() { (JOG_POSITIVE, 1.0) } else { (JOG_NEGATIVE, -1.0) };
        self.hold(world, unit, coil, 2.0);
        let accepted = world.hear(Some(&Intent {
            unit,
            code: CommandCode::MoveVelocity,
            setpoints: vec![Setpoints::jog(sign * JOG_SPEED)],
        }));
        self.held.entry(unit).and_modify(|held| held.run = accepted);
    }

    pub fn go_to_preset(&mut self, world: &mut World, unit: u8) {
        self.release(world, unit);
        let (option, direction) = (world.random.u16(1..=2), world.random.u16(..3));
        self.master.write(unit, 9, &[direction]);
        assert!([false, true, false].into_iter().all(|level| self.master.coil(unit, 64 + option, level)));
        (self.heard_at, self.silent_until) = (now(), now());
        let setpoints = vec![Setpoints { option, direction, ..Setpoints::default() }];
        world.hear(Some(&Intent { unit, code: CommandCode::MoveToPreset, setpoints }));
    }

    fn hold(&mut self, world: &mut World, unit: u8, coil: u16, longest: f64) {
        if self.greeted.insert(unit) {
            self.master.coils(unit, &[]);
        }
        assert!(if self.scans {
            self.master.coils(unit, &[coil])
        } else {
            self.master.coil(unit, coil, true)
        });
        self.held.insert(unit, Held { coil, until: after(longest * world.random.f64()), run: None });
        (self.heard_at, self.silent_until) = (now(), now());
    }

    fn release(&mut self, world: &mut World, unit: u8) {
        let Some(Held { coil, run, .. }) = self.held.remove(&unit) else { return };
        assert!(if self.scans { self.master.coils(unit, &[]) } else { self.master.coil(unit, coil, false) });
        let runs = run.is_some_and(|run| run.outcome().is_busy());
        world.judges[world.members(unit)[0]].demand(!runs, || "3: a jog outlasts its button".to_owned());
        world.hear(None);
    }
}
