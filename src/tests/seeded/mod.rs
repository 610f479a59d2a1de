//! Random plants, clients and faults, judged after every step by the simulated shafts.
//!
//! `SEEDS=0..10000` chooses the seeds, and `SEEDS=17..18` repeats one. `SEEDS_TELL` prints every
//! event, and `SEEDS_UNSUPERVISED` turns the axes' supervisor off.

mod clients;
mod dying;
mod harm;
mod judge;
mod layout;
mod panel;
mod permits;
mod reaction;
mod relay;
mod routines;
mod shared_address;
mod world;

use std::{
    collections::BTreeMap,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::{Duration, Instant},
};

use self::{clients::Clients, harm::Harm, relay::Relay, world::World};
use crate::{axis::CommandCode, support::now};

const CI_SEEDS: &str = "0..2000";
const STEP: Duration = Duration::from_millis(10);
const STEPS: u32 = 1000;
/// After this many, the run ends.
const MAX_FAILURES: usize = 8;

fn since(time: Instant) -> f64 {
    now().saturating_duration_since(time).as_secs_f64()
}

fn after(seconds: f64) -> Instant {
    now() + Duration::from_secs_f64(seconds)
}

/// What was seen to be done.
#[derive(Clone, Copy, Debug, Default)]
struct Tally {
    moves: u64,
    homings: u64,
    /// Motions that were accepted with soft limits on an estimate.
    on_estimates: u64,
    restored: u64,
    /// Motions that a coil has started.
    by_coils: u64,
    /// Moves of modulo axes that were accepted, as were those to presets and those of `MoveTogether`.
    round_tables: u64,
    to_presets: u64,
    together: u64,
    /// Moves that went past their target, for backlash.
    turned_back: u64,
    /// Homings that began after another member's.
    homings_in_turn: u64,
    /// Clients that have died during their run.
    dead_clients: u64,
    /// Moves of two programs at one address.
    by_shared_address: u64,
    /// Stops on the connection on which a PLC holds its word.
    stops_by_proxy: u64,
    blocked_opens: u64,
    unhomed_moves: u64,
}

impl Tally {
    const fn and(self, other: Self) -> Self {
        Self {
            moves: self.moves + other.moves,
            homings: self.homings + other.homings,
            on_estimates: self.on_estimates + other.on_estimates,
            restored: self.restored + other.restored,
            by_coils: self.by_coils + other.by_coils,
            round_tables: self.round_tables + other.round_tables,
            to_presets: self.to_presets + other.to_presets,
            together: self.together + other.together,
            turned_back: self.turned_back + other.turned_back,
            homings_in_turn: self.homings_in_turn + other.homings_in_turn,
            dead_clients: self.dead_clients + other.dead_clients,
            by_shared_address: self.by_shared_address + other.by_shared_address,
            stops_by_proxy: self.stops_by_proxy + other.stops_by_proxy,
            blocked_opens: self.blocked_opens + other.blocked_opens,
            unhomed_moves: self.unhomed_moves + other.unhomed_moves,
        }
    }
}

async fn simulate(seed: u64) -> Tally {
    let mut world = World::new(seed).await;
    let (mut clients, mut harm) = (Clients::new(&mut world), Harm::new(&mut world));
    for _ in 0..STEPS {
        Relay::step(&mut world);
        harm.step(&mut world, &mut clients);
        clients.step(&mut world);
        if world.random.bool() {
            // At an order's first frames, and else at its later ones.
            harm.ambush(&mut world);
        }
        world.step().await;
    }
    while harm.mend(&mut world, &mut clients) {
        world.step().await;
    }
    world.rig.on("all").send_all(CommandCode::Stop, &[]);
    world.hear(None);
    let began = now();
    while let Some(judge) = world.judges.iter().find(|judge| !judge.settled()) {
        judge.demand(since(began) < 60.0, || "4: it never settles".to_owned());
        world.step().await;
    }
    world.tally()
}

/// The first line of what the judge has to say, if anything.
fn on_a_paused_clock(seed: u64) -> Result<Tally, String> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    catch_unwind(AssertUnwindSafe(|| runtime.unwrap().block_on(simulate(seed)))).map_err(|panic| {
        println!("seed {seed} has failed\n");
        let words = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref().copied());
        words.and_then(|words| words.lines().next()).unwrap_or_default().to_owned()
    })
}

#[test]
fn the_promises_hold_for_every_seed() {
    let seeds = std::env::var("SEEDS").unwrap_or(CI_SEEDS.to_owned());
    let (first, end) = seeds
        .split_once("..")
        .map(|(first, end)| (first.parse().unwrap(), end.parse().unwrap()))
        .expect("SEEDS is FIRST..END");
    let most = std::env::var("SEEDS_FAILURES").map_or(MAX_FAILURES, |most| most.parse().unwrap());
    let (next, tallies) = (AtomicU64::new(first), parking_lot::Mutex::new(Vec::new()));
    let failures = parking_lot::Mutex::new(BTreeMap::new());
    let work = || {
        while let seed = next.fetch_add(1, Relaxed)
            && seed < end
            && failures.lock().len() < most
        {
            match on_a_paused_clock(seed) {
                Ok(tally) => tallies.lock().push(tally),
                Err(words) => drop(failures.lock().insert(seed, words)),
            }
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(work);
        }
    });
    let failures: String =
        failures.into_inner().iter().map(|(seed, words)| format!("\nseed {seed}: {words}")).collect();
    assert!(failures.is_empty(), "{failures}");
    let (tally, seeds) = (tallies.into_inner().into_iter().fold(Tally::default(), Tally::and), end - first);
    println!("these moves were done: {tally:?}");
    let rarest = [
        tally.homings,
        tally.on_estimates,
        tally.restored,
        tally.by_coils,
        tally.round_tables,
        tally.to_presets,
        tally.together,
        tally.turned_back,
        tally.homings_in_turn,
        tally.dead_clients,
        tally.by_shared_address,
        tally.stops_by_proxy,
        tally.blocked_opens,
        tally.unhomed_moves,
    ]
    .into_iter()
    .min()
    .unwrap();
    assert!(
        seeds < 200 || (tally.moves > 3 * seeds && rarest > seeds / 20),
        "too little is done to show anything"
    );
}
