//! A client that starts a run with no watchdog and then dies, while another program at its address polls on.

use std::time::Instant;

use super::{
    STEP, after, since,
    world::{Intent, World},
};
use crate::{axis::Ticket, support::now, tests::master::Master};

const ADDRESS: [u8; 4] = [127, 0, 0, 5];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Death {
    Exits,
    FallsSilent,
    /// As a PLC in STOP.
    WritesZeros,
}

pub struct DyingClient {
    /// `None` once it has closed its connection.
    master: Option<Master>,
    survivor: Master,
    unit: u8,
    run: Ticket,
    death: Death,
    dies_at: Instant,
    last_request_at: Instant,
}

impl DyingClient {
    /// `None` if the run in `block` is refused.
    pub fn start(world: &mut World, intent: &Intent, block: &[u16]) -> Option<Self> {
        let mut master = Master::connect(&world.service, ADDRESS);
        master.write(intent.unit, 0, &[0]);
        master.write(intent.unit, 0, block);
        Some(Self {
            run: world.hear(Some(intent))?,
            master: Some(master),
            survivor: Master::connect(&world.service, ADDRESS),
            unit: intent.unit,
            death: world.random.choice([Death::Exits, Death::FallsSilent, Death::WritesZeros])?,
            dies_at: after(world.random.f64()),
            last_request_at: now(),
        })
    }

    /// False once its run has ended.
    pub fn step(&mut self, world: &mut World) -> bool {
        if !self.run.outcome().is_busy() {
            return false;
        }
        self.survivor.outcome(self.unit);
        let mut timeout = world.layout.run_timeout_ms as f64 / 1000.0;
        match (&mut self.master, self.death) {
            (Some(master), _) if now() < self.dies_at => {
                master.outcome(self.unit);
                self.last_request_at = now();
            }
            (Some(_), Death::Exits) => self.master = None,
            (Some(master), Death::WritesZeros) => {
                master.write(self.unit, 0, &[0; 10]);
                timeout = 0.0;
            }
            _ => {}
        }
        world.hear(None);
        let has_woken = world.woke_at.is_some_and(|at| since(at) < 0.05);
        let is_overdue =
            timeout == 0.0 || (since(self.last_request_at) > timeout + STEP.as_secs_f64() && !has_woken);
        let (judge, is_running) =
            (&mut world.judges[usize::from(self.unit - 1)], self.run.outcome().is_busy());
        judge
            .demand(!is_running || !is_overdue, || format!("3: a run outlasts its client\n{:?}", self.death));
        judge.tally.dead_clients +=
            u64::from(now() >= self.dies_at && since(self.dies_at) < STEP.as_secs_f64());
        is_running
    }
}
