//! A seed's clients: a PLC that rewrites its blocks at every scan, a panel behind the same address, a
//! script with several connections, a caller of methods, a touch panel, and a stranger. In some
//! seeds the PLC and the panel share one connection, as behind a multiplexing proxy.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use super::{
    after,
    dying::DyingClient,
    layout::DECIMALS,
    panel::TouchPanel,
    routines::{Act, routine},
    shared_address::SharedAddress,
    world::{ALL, Intent, World},
};
use crate::{
    axis::{CommandCode, CommandCode::*, Fault, Flag, Setpoints, State},
    plant::Target,
    support::now,
    tests::{
        master::{Master, PLC, block, registers, word},
        rig::{CLIENT, at},
    },
};

const SCRIPT: [u8; 4] = [127, 0, 0, 2];
const STRANGER: [u8; 4] = [10, 0, 0, 9];
const WATCHDOG_MS: u16 = 400;
const COMMANDS: [CommandCode; 18] = [
    MoveToPreset,
    TeachPreset,
    MoveAbsolute,
    MoveAbsolute,
    MoveAbsolute,
    MoveRelative,
    MoveRelative,
    MoveRelative,
    MoveVelocity,
    MoveVelocity,
    MoveVelocity,
    ChangeVelocity,
    Stop,
    Stop,
    QuickStop,
    SetPosition,
    Home,
    Disable,
];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Sender {
    Plc,
    Script,
    Method,
    Coil,
}

/// A joystick: much the same command at every scan.
struct Stream {
    sender: Sender,
    intent: Intent,
    until: Instant,
}

/// A request that is held up on its way.
struct Late {
    master: Master,
    unit: u8,
    words: Vec<u16>,
    due: Instant,
}

pub struct Clients {
    plc: Master,
    /// By unit: what the PLC writes at every scan.
    blocks: BTreeMap<u8, Vec<u16>>,
    /// `None` if a proxy forwards its requests on the PLC's connection.
    panel: Option<Master>,
    shared_address: SharedAddress,
    dying_clients: Vec<DyingClient>,
    touch_panel: TouchPanel,
    script: [Master; 2],
    /// The units to which the script has written its first word.
    greeted: BTreeSet<u8>,
    streams: Vec<Stream>,
    late: Vec<Late>,
    /// By unit: when its routine goes on, and with what.
    routines: BTreeMap<u8, (Instant, std::vec::IntoIter<(Act, f64)>)>,
    /// By unit.
    tags: BTreeMap<(u8, bool), u8>,
    /// They have yet to find the gateway again, which may meet its drives first.
    away_until: Instant,
    /// A command comes at one step in so many.
    rarity: u8,
    /// They work by routines, with few commands in between.
    is_orderly: bool,
}

impl Clients {
    pub fn new(world: &mut World) -> Self {
        let mut clients = Self {
            plc: Master::connect(&world.service, PLC),
            blocks: BTreeMap::new(),
            panel: (world.random.u8(..3) > 0).then(|| Master::connect(&world.service, PLC)),
            shared_address: SharedAddress::new(world),
            dying_clients: Vec::new(),
            touch_panel: TouchPanel::new(world),
            script: [SCRIPT; 2].map(|from| Master::connect(&world.service, from)),
            greeted: BTreeSet::new(),
            streams: Vec::new(),
            late: Vec::new(),
            routines: BTreeMap::new(),
            tags: BTreeMap::new(),
            away_until: now(),
            rarity: (world.random.usize(30..200) / world.judges.len().min(6)) as u8,
            is_orderly: world.random.u8(..3) == 0,
        };
        if !world.layout.groups.is_empty() && world.random.u8(..4) == 0 {
            let group = 100 + world.random.u8(..world.layout.groups.len() as u8);
            clients.prepare_homing(world, group);
        }
        clients
    }

    /// The PLC goes on with the blocks that it had.
    pub fn reconnect(&mut self, world: &mut World) {
        let (blocks, tags) = (std::mem::take(&mut self.blocks), std::mem::take(&mut self.tags));
        let away_until = after(world.random.choice([0.0, 0.3, 1.0]).unwrap());
        let touch_panel = self.touch_panel.reconnected(world);
        *self = Self {
            touch_panel,
            blocks,
            tags,
            away_until,
            rarity: self.rarity,
            is_orderly: self.is_orderly,
            ..Self::new(world)
        };
    }

    /// The gateway finds what was sent while it was frozen, by a client that has given up.
    pub fn send_to_a_frozen_gateway(&mut self, world: &mut World) {
        let unit = world.random.u8(1..=world.judges.len() as u8);
        let intent = self.invent(world, unit, MoveRelative);
        let (mut master, words) =
            (Master::connect(&world.service, [127, 0, 0, 3]), self.words(&intent, false, 0));
        master.write(unit, 0, &[0]);
        master.write(unit, 0, &words);
        world.hear(None);
    }

    pub fn step(&mut self, world: &mut World) {
        if world.away || now() < self.away_until {
            return;
        }
        self.scan(world);
        self.touch_panel.step(world);
        self.shared_address.step(world);
        self.dying_clients.retain_mut(|client| client.step(world));
        for mut late in self.late.extract_if(.., |late| now() >= late.due) {
            world.tell(|| format!("a late request arrives for unit {}", late.unit));
            late.master.write(late.unit, 0, &late.words);
            world.hear(None);
        }
        self.streams.retain(|stream| now() < stream.until);
        for index in 0..self.streams.len() {
            let (sender, mut intent) = (self.streams[index].sender, self.streams[index].intent.clone());
            for setpoints in &mut intent.setpoints {
                setpoints.velocity = thousandths(setpoints.velocity * (0.9 + 0.1 * world.random.f64()));
            }
            self.send(world, sender, &intent);
        }
        self.follow_routines(world);
        if world.random.u8(..10) == 0 {
            self.tend(world);
        }
        if world.random.u8(..self.rarity) == 0 {
            self.update(world);
        }
    }

    fn scan(&mut self, world: &mut World) {
        for (unit, words) in &mut self.blocks {
            self.plc.write(*unit, 0, words);
            if CommandCode::from_code(words[0] & 0xFF).is_some_and(CommandCode::is_stop)
                && world.random.u8(..20) == 0
            {
                words[0] = 0;
            }
        }
        world.hear(None);
    }

    fn follow_routines(&mut self, world: &mut World) {
        let due: Vec<_> = self.routines.extract_if(.., |_, (due, _)| now() >= *due).collect();
        for (unit, (_, mut acts)) in due {
            let Some((update, seconds)) = acts.next() else { continue };
            self.routines.insert(unit, (after(seconds), acts));
            let (sender, code, setpoints) = match update {
                Act::Send(code, setpoints) => (Self::sender_for(world, unit), code, setpoints),
                Act::GoToTheReading => {
                    let reading = world.judges[usize::from(unit - 1)].rig.status().position;
                    (Sender::Plc, MoveAbsolute, Setpoints { velocity: 2.0, ..at(thousandths(reading)) })
                }
            };
            self.send(
                world,
                sender,
                &Intent { unit, code, setpoints: vec![setpoints; world.members(unit).len()] },
            );
        }
    }

    fn sender_for(world: &World, unit: u8) -> Sender {
        let is_owned = world.members(unit).into_iter().any(|axis| world.judges[axis].rig.has(Flag::Owned));
        if is_owned { Sender::Plc } else { Sender::Method }
    }

    /// Brings an axis back to work, as an operator would.
    fn tend(&mut self, world: &mut World) {
        let unit = world.random.u8(1..=world.judges.len() as u8);
        let rig = &world.judges[usize::from(unit - 1)].rig;
        let status = rig.status();
        if status.fault == Some(Fault::Stall) && !status.has(Flag::Moving) {
            rig.sim("alarm 0");
        }
        let code = match status.state {
            State::ErrorStop => Reset,
            State::Disabled => Enable,
            State::Offline if world.random.u8(..8) == 0 => {
                // The PLC tries again and again.
                return self.stream(
                    world,
                    Sender::Plc,
                    Intent { unit, code: Stop, setpoints: vec![at(0.0)] },
                );
            }
            // Now and then it works on with what is left of its position.
            State::Standstill
                if !status.has(Flag::Homed)
                    && world.random.u8(..if self.is_orderly { 60 } else { 6 }) == 0 =>
            {
                world.random.choice([SetPosition, SetPosition, Home]).unwrap()
            }
            _ => return,
        };
        let sender = if world.random.bool() { Sender::Plc } else { Self::sender_for(world, unit) };
        self.send(world, sender, &Intent { unit, code, setpoints: vec![at(1.0)] });
    }

    fn update(&mut self, world: &mut World) {
        let groups = world.layout.groups.len() as u8;
        let (unit, code) = match world.random.u8(..16) {
            0 => (ALL, world.random.choice([Stop, Stop, QuickStop]).unwrap()),
            1..=3 if groups > 0 => {
                let code = world
                    .random
                    .choice([MoveAbsolute, MoveTogether, MoveTogether, MoveRelative, Home, Stop])
                    .unwrap();
                (100 + world.random.u8(..groups), code)
            }
            _ => (world.random.u8(1..=world.judges.len() as u8), world.random.choice(COMMANDS).unwrap()),
        };
        if code == Home && unit >= 100 && world.random.bool() {
            return self.prepare_homing(world, unit);
        }
        if self.routines.contains_key(&unit) && world.random.u8(..8) != 0 {
            return;
        }
        if unit < 100 && world.random.u8(..20) < if self.is_orderly { 16 } else { 1 } {
            self.streams.retain(|stream| stream.intent.unit != unit);
            let acts = routine(&mut world.random, &world.layout.axes[usize::from(unit - 1)]);
            return drop(self.routines.insert(unit, (now(), acts.into_iter())));
        }
        let intent = self.invent(world, unit, code);
        let sender =
            world.random.choice([Sender::Plc, Sender::Script, Sender::Method, Sender::Coil]).unwrap();
        match world.random.u8(..19) {
            16 | 17 if unit < 100 => {
                for index in 0..2 {
                    let intent = self.invent(world, unit, MoveRelative);
                    let words = self.words(&intent, false, 0);
                    self.shared_address.write_setpoints(world, index, intent, &words[1..]);
                }
            }
            18 if unit < 100 => {
                let intent = self.invent(world, unit, MoveVelocity);
                let words = self.words(&intent, false, 0);
                self.dying_clients.extend(DyingClient::start(world, &intent, &words));
            }
            0..=3
                if matches!(
                    code,
                    MoveAbsolute | MoveTogether | MoveToPreset | MoveVelocity | ChangeVelocity | Stop
                ) =>
            {
                self.stream(world, sender, intent);
            }
            4..=5 if unit < 100 => {
                let streams = world.random.bool() && matches!(code, MoveAbsolute | MoveVelocity);
                for axis in world.neighbours(usize::from(unit - 1)) {
                    let intent = self.invent(world, axis as u8 + 1, code);
                    if streams {
                        self.stream(world, sender, intent)
                    } else {
                        self.send(world, sender, &intent)
                    }
                }
            }
            6 => self.press_stop(world, unit),
            7 if code.starts_motion() && self.blocks.contains_key(&unit) => {
                self.lose_connection(world, &intent)
            }
            8 => self.stop_the_plc(world),
            9 => {
                let mut stranger = Master::connect(&world.service, STRANGER);
                stranger.write(unit, 0, &[0]);
                stranger.write(unit, 0, &self.words(&intent, false, 0));
                world.hear(None);
            }
            11 | 12 if code == MoveToPreset => self.touch_panel.go_to_preset(world, unit),
            10 if unit < 100 => self.touch_panel.jog(world, unit),
            _ => self.send(world, sender, &intent),
        }
    }

    /// A group's homing needs all members at rest, and then seconds without another command.
    fn prepare_homing(&mut self, world: &mut World, group: u8) {
        for unit in world.members(group).into_iter().map(|axis| axis as u8 + 1) {
            self.routines.insert(unit, (after(8.0), Vec::new().into_iter()));
            self.streams.retain(|stream| ![unit, group].contains(&stream.intent.unit));
        }
        self.routines.insert(
            group,
            (now(), vec![(Act::Send(Stop, at(0.0)), 0.8), (Act::Send(Home, at(0.0)), 7.0)].into_iter()),
        );
    }

    fn invent(&self, world: &mut World, unit: u8, code: CommandCode) -> Intent {
        let (members, random) = (world.members(unit), &mut world.random);
        // A group has one for all.
        let direction = random.u16(..3);
        let setpoints = members.into_iter().map(|axis| {
            let speed = match random.u8(..8) {
                0 => 0.05 + 0.4 * random.f64(),
                1 => 6.0 + 14.0 * random.f64(),
                _ => 1.0 + 5.0 * random.f64(),
            };
            let position =
                thousandths((random.f64() * 6.0 - 2.5) * if random.u8(..8) == 0 { 0.01 } else { 1.0 });
            Setpoints {
                position: if code == MoveRelative {
                    position
                } else {
                    world.layout.axes[axis].wrapped(position)
                },
                velocity: thousandths(if code == MoveVelocity && random.bool() { -speed } else { speed }),
                acceleration: random.choice([0.0, 0.0, 0.0, 0.0, 10.0, 40.0, 300.0]).unwrap(),
                option: if matches!(code, MoveToPreset | TeachPreset) { random.u16(1..=2) } else { 0 },
                direction,
            }
        });
        Intent { unit, code, setpoints: setpoints.collect() }
    }

    fn stream(&mut self, world: &mut World, sender: Sender, intent: Intent) {
        self.streams.retain(|stream| stream.intent.unit != intent.unit);
        self.streams.push(Stream { sender, intent, until: after(0.1 + 2.5 * world.random.f64()) });
    }

    fn words(&mut self, intent: &Intent, of_plc: bool, watchdog: u16) -> Vec<u16> {
        let tag = self.tags.entry((intent.unit, of_plc)).or_default();
        *tag = *tag % 255 + 1;
        let word = word(*tag, intent.code);
        match intent.unit {
            ALL => vec![word],
            100.. => [word]
                .into_iter()
                .chain([0; 8])
                .chain([intent.setpoints[0].direction])
                .chain(intent.setpoints.iter().flat_map(|each| registers(in_decimals(*each))))
                .collect(),
            _ => block(word, in_decimals(intent.setpoints[0]), watchdog),
        }
    }

    fn send(&mut self, world: &mut World, sender: Sender, intent: &Intent) {
        let unit = intent.unit;
        match sender {
            Sender::Plc => {
                let watchdog = match self.blocks.get(&unit) {
                    Some(words) => words.get(8).copied().unwrap_or(0),
                    None => {
                        // It has written 0 for some scans.
                        self.plc.write(unit, 0, &[0]);
                        self.plc.write(unit, 0, &[0]);
                        world.random.choice([0, 0, WATCHDOG_MS]).unwrap()
                    }
                };
                let words = self.words(intent, true, watchdog);
                // It reads the status at each scan.
                self.plc.outcome(unit);
                self.plc.write(unit, 0, &words);
                self.blocks.insert(unit, words);
            }
            Sender::Script => {
                let words = self.words(intent, false, 0);
                let mut once = Master::connect(&world.service, SCRIPT);
                let master = self.script.get_mut(world.random.usize(..3)).unwrap_or(&mut once);
                if self.greeted.insert(unit) {
                    master.write(unit, 0, &[0]);
                }
                // The tags of `words` are shared with other clients, so this one need not be the next.
                master.outcome(unit);
                master.write(unit, 0, &words);
            }
            Sender::Method => {
                let target = match unit {
                    ALL => Target::All,
                    100.. => Target::Group(usize::from(unit - 100)),
                    _ => Target::Axis(usize::from(unit - 1)),
                };
                let mut intent = intent.clone();
                if intent.code == MoveVelocity && world.random.u8(..4) == 0 {
                    intent.setpoints[0] = Setpoints::jog(intent.setpoints[0].velocity);
                }
                world
                    .rig
                    .gateway
                    .update(|plant| plant.command(target, &CLIENT, intent.code, &intent.setpoints));
                return drop(world.hear(Some(&intent)));
            }
            Sender::Coil => {
                let words = self.words(intent, false, 0);
                self.touch_panel.press(world, unit, intent.code, &words[1..]);
            }
        }
        world.hear(Some(intent));
    }

    /// Its button writes the same word at each press.
    fn press_stop(&mut self, world: &mut World, unit: u8) {
        let code = world.random.choice([Stop, QuickStop, QuickStop]).unwrap();
        world.tell(|| format!("the panel writes {code} to unit {unit}"));
        self.panel.as_mut().unwrap_or(&mut self.plc).write(unit, 0, &[code.code()]);
        let axis = world.members(unit)[0];
        world.judges[axis].tally.stops_by_proxy +=
            u64::from(self.panel.is_none() && self.blocks.contains_key(&unit));
        world.hear(Some(&Intent { unit, code, setpoints: vec![at(0.0); world.members(unit).len()] }));
    }

    /// The PLC gives up on a request, and sends it again on a new connection.
    fn lose_connection(&mut self, world: &mut World, intent: &Intent) {
        world.tell(|| "the PLC reconnects".to_owned());
        let master = std::mem::replace(&mut self.plc, Master::connect(&world.service, PLC));
        self.send(world, Sender::Plc, intent);
        let words = self.blocks[&intent.unit].clone();
        self.late.push(Late { master, unit: intent.unit, words, due: after(0.2 + 3.0 * world.random.f64()) });
    }

    /// A PLC in STOP writes zeros, once or at every scan.
    fn stop_the_plc(&mut self, world: &mut World) {
        world.tell(|| "the PLC goes to STOP".to_owned());
        self.streams.retain(|stream| stream.sender != Sender::Plc);
        for (unit, words) in &mut self.blocks {
            let owned =
                *unit < 100 && words[8] > 0 && world.judges[usize::from(unit - 1)].rig.has(Flag::Owned);
            words.fill(0);
            self.plc.write(*unit, 0, words);
            if owned {
                world.judges[usize::from(unit - 1)].stop(false);
            }
        }
        if world.random.bool() {
            self.blocks.clear();
        }
        world.hear(None);
    }
}

/// For [`registers`], which counts in thousandths.
fn in_decimals(setpoints: Setpoints) -> Setpoints {
    let Setpoints { position, velocity, acceleration, .. } = setpoints;
    let [position, velocity, acceleration] =
        [position, velocity, acceleration].map(|value| value * 10_f64.powi(DECIMALS - 3));
    Setpoints { position, velocity, acceleration, ..setpoints }
}

/// So that a register holds it exactly.
fn thousandths(value: f64) -> f64 {
    (value * 1000.0).round() / 1000.0
}
