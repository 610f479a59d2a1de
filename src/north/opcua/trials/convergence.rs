//! Random subscribers of a plant at work, on a paused clock. Once all is quiet, each must hold what a Read
//! gives, and must have had every event and the last word on every alarm.
//!
//! `SUBSCRIBER_SEEDS=0..1000` chooses the seeds.

use std::{
    sync::{Arc, LazyLock},
    time::Duration,
};

use fastrand::Rng;
use opcua_types::MonitoringMode;

use super::{
    Trial, space_of,
    subscriber::{AXES, Subscriber, nodes},
};
use crate::{
    axis::{CommandCode, Setpoints},
    north::opcua::{
        clock::Ticks,
        events::Event,
        space::{Space, model::node_id},
    },
    tests::rig::{Rig, axis, pass},
};

const CI_SEEDS: &str = "0..100";
const STEP_MS: u64 = 10;
const STEPS: u32 = 1200;

fn disturb(rig: &Rig, trial: &Trial, random: &mut Rng) {
    let name = AXES[random.usize(..2)];
    let (rig, level) = (rig.on(name), ["on", "on", "off"][random.usize(..3)]);
    let setpoints = Setpoints { position: random.f64() * 4.0 - 2.0, ..Setpoints::default() };
    match random.u16(..1000) {
        0..15 => drop(rig.send(CommandCode::MoveRelative, setpoints)),
        15..35 => drop(rig.send(
            [CommandCode::Reset, CommandCode::Enable, CommandCode::Enable, CommandCode::Stop]
                [random.usize(..4)],
            setpoints,
        )),
        35..39 => drop(rig.sim(&format!("cable {level}"))),
        39..41 => drop(rig.on("yz").sim(&format!("alarm {}", [0, 0, 0x10, 0x14][random.usize(..4)]))),
        41..44 => {
            trial.shift.lock().wall += Ticks::count(Duration::from_secs(1)) * random.i64(-100_000..100_000)
        }
        _ => {}
    }
}

/// Returns how many events each subscriber had.
async fn simulate(seed: u64) -> usize {
    static SPACE: LazyLock<parking_lot::Mutex<Option<Arc<Space>>>> = LazyLock::new(Default::default);
    let tables = AXES.map(|name| axis(name, "")).concat() + "[group.g]\nunit_id = 9\naxes = ['yz', 'can']\n";
    let (rig, mut random) = (Rig::ready(&tables, &[]).await, Rng::with_seed(seed));
    let space = SPACE.lock().get_or_insert_with(|| space_of(&rig.gateway.config)).clone();
    let trial = Trial::new(&rig.gateway, space);
    // In some seeds, others have taken all the room for messages that await their acknowledgement.
    let room = trial.shared.server.lock().quotas.retransmission_bytes.clone();
    let _taken = seed.is_multiple_of(4).then(|| room.lease(room.left()));
    let shared = trial.shared.clone();
    tokio::spawn(async move { shared.keep_time().await });
    rig.gateway.publish();
    let (mut journal, mut happened) = (rig.gateway.journal(), Vec::new());
    let mut clients = [(); 2].map(|()| Subscriber::new(&trial, random.fork()));

    // The quiet lasts for the longest sampling and publishing intervals, and a lost message's keep-alive.
    let (quiet_from, end) = (STEPS, STEPS + 900);
    for step in 0..end {
        for client in &mut clients {
            if step < quiet_from {
                client.meddle();
            } else if step == quiet_from {
                client.set_mode(MonitoringMode::Reporting, client.items.clone());
                client.set_publishing(true);
            }
            client.exchange(step < quiet_from + 200);
        }
        if step < quiet_from {
            disturb(&rig, &trial, &mut random);
        }
        pass(STEP_MS).await;
        let entries = std::iter::from_fn(|| journal.try_recv().ok());
        let events = entries.filter_map(|entry| Event::of_entry(&rig.gateway.config, &entry));
        happened.extend(events.map(|event| format!("{:?}", event.field("Message").unwrap())));
    }

    for client in &mut clients {
        for ((handle, node), read) in (0..).zip(nodes()).zip(client.read(nodes())) {
            assert_eq!(client.values.get(&handle), Some(&read), "{node}");
        }
        assert_eq!(client.events, happened);
        for path in AXES
            .iter()
            .flat_map(|axis| ["Fault", "Warning", "Link"].map(|name| format!("Axes.{axis}.Alarms.{name}")))
        {
            let read =
                client.read([".Retain", ".EventId"].map(|field| node_id(&format!("{path}{field}"))).to_vec());
            // Nobody acknowledges, so each that has ever been active is retained.
            let expected = read[1].0.as_ref().filter(|_| read[0].0 == Some(true.into()));
            assert_eq!(client.alarms.get(&format!("{path}.EventId")), expected, "{path}");
        }
    }
    happened.len()
}

#[test]
fn subscribers_converge_and_lose_no_event() {
    let seeds = std::env::var("SUBSCRIBER_SEEDS").unwrap_or_else(|_| CI_SEEDS.to_owned());
    let [first, end] =
        <[&str; 2]>::from(seeds.split_once("..").unwrap()).map(|number| number.parse::<u64>().unwrap());
    let run = |seed| {
        let runtime =
            tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        let events =
            std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| runtime.block_on(simulate(seed))));
        events.unwrap_or_else(|_| panic!("seed {seed} fails"))
    };
    let events: usize = (first..end).map(run).sum();
    println!("{events} events");
    assert!(events as u64 > 10 * (end - first), "too little has happened");
}
