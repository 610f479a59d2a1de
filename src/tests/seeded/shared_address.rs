//! Two programs at one address, each with its own connection and tags, which write a move's setpoints and its
//! word in separate requests. A word must run with its own program's setpoints, or be refused.

use std::time::Instant;

use super::{
    after,
    world::{Intent, World},
};
use crate::{
    support::now,
    tests::master::{ERROR, Master, word},
};

const ADDRESS: [u8; 4] = [127, 0, 0, 6];

struct Program {
    master: Master,
    tag: u8,
    /// The move whose setpoints it has written, and when its word follows.
    pending: Option<(Intent, Instant)>,
}

pub struct SharedAddress([Program; 2]);

impl SharedAddress {
    pub fn new(world: &World) -> Self {
        Self([(); 2].map(|()| Program {
            master: Master::connect(&world.service, ADDRESS),
            tag: 0,
            pending: None,
        }))
    }

    /// `registers` is the block of `intent` from holding 1 on.
    pub fn write_setpoints(&mut self, world: &mut World, index: usize, intent: Intent, registers: &[u16]) {
        let program = &mut self.0[index];
        program.master.write(intent.unit, 0, &[0]);
        program.master.write(intent.unit, 1, registers);
        program.pending = Some((intent, after(0.1 * world.random.f64())));
        world.hear(None);
    }

    pub fn step(&mut self, world: &mut World) {
        for program in &mut self.0 {
            let Some((intent, _)) = program.pending.take_if(|(_, due)| now() >= *due) else { continue };
            program.tag = program.tag % 255 + 1;
            if world.random.bool() {
                program.master.outcome(intent.unit);
            }
            program.master.write(intent.unit, 0, &[word(program.tag, intent.code)]);
            world.expects_stale = true;
            let is_accepted = world.hear(Some(&intent)).is_some();
            world.expects_stale = false;
            let (judge, status) =
                (&mut world.judges[usize::from(intent.unit - 1)], program.master.outcome(intent.unit));
            judge.demand(is_accepted || status[1] == ERROR, || {
                format!("4: a word that has not run reads {status:?}")
            });
            judge.tally.by_shared_address += u64::from(is_accepted);
        }
    }
}
