//! The promises of `docs/reliability.md`, one fault at a time.

use std::{sync::Arc, time::Duration};

use clap::ValueEnum;

use super::rig::*;
use crate::{
    axis::{Client, CommandCode::*, CommandError as Error, Fault, Flag, Outcome, Setpoints, State},
    plant::WatchdogWrite,
    plant::{Gateway, LogEvent, Plant, bus_task},
    sim::Glitch,
    support::now,
};

/// The frames that are not safe to repeat, by how they begin.
const ONCE_ONLY: [(&str, &str); 5] = [
    ("can", "00C1002023"),
    ("rtu", "011007D4"),
    ("yzv", "0178"),
    ("ffaa", "FFAA00011F"),
    ("szzc", "FFAA010309"),
];

#[tokio::test(start_paused = true)]
async fn a_relative_move_is_sent_once_and_its_status_decides() {
    for (path, prefix) in ONCE_ONLY {
        for (glitch, moves) in
            [("lose-reply", true), ("late-reply", true), ("lose-request", false), ("damage-request", false)]
        {
            let rig = Rig::one(path).await;
            rig.sim(&format!("glitch {glitch} {prefix}"));
            let outcome = ended(&rig.send(MoveRelative, at(3.0))).await;
            assert_eq!(outcome.error(), (!moves).then_some(Error::NoReply), "{path} {glitch}");
            assert_eq!(
                rig.frames().iter().filter(|frame| frame.replace(' ', "").starts_with(prefix)).count(),
                1
            );
            pass(3000).await;
            rig.assert_rests_at(if moves { 3.0 } else { 0.0 });
            rig.assert_rests_at(rig.status().position);
            assert_eq!(
                (rig.status().state, rig.has(Flag::Homed)),
                (State::Standstill, true),
                "{path} {glitch}"
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn one_spoilt_exchange_never_faults_an_axis_wherever_it_falls() {
    for (path, glitch) in
        PATHS.into_iter().flat_map(|path| Glitch::value_variants().iter().map(move |glitch| (path, *glitch)))
    {
        for delay in (0..16).map(|step| step * step * 14) {
            let rig = Rig::online(&axis(path, HOMES_NEGATIVE), &[]).await;
            let spoil = async {
                pass(delay).await;
                rig.simulator.with_wire(0, |wire, _| wire.inject(glitch, Vec::new()));
            };
            let work = async {
                let mut home = 0.0;
                for (code, position) in [(Enable, 0.0), (Home, 0.0), (MoveAbsolute, 1.0), (MoveAbsolute, 2.0)]
                {
                    // A frame that may not be repeated is an error to its client, who may ask again.
                    if ended(&rig.send(code, at(position))).await.error() == Some(Error::NoReply) {
                        rig.until("it is idle", || rig.status().state == State::Standstill).await;
                        if code != Home && !rig.has(Flag::Homed) {
                            rig.run(SetPosition, at(rig.turns() - home)).await;
                        }
                        rig.run(code, at(position)).await;
                    }
                    home = if code == Home { rig.turns() } else { home };
                }
                home
            };
            println!("{glitch:?} on {path} after {delay} ms");
            let ((), home) = tokio::join!(spoil, work);
            assert_eq!(rig.status().counters.faults, 0);
            rig.assert_rests_at(home + 2.0);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn nothing_is_kept_for_a_drive_that_is_away() {
    for (path, away) in PATHS.into_iter().flat_map(|path| [(path, "cable"), (path, "adapter")]) {
        let rig = Rig::one(path).await;
        rig.sim(&format!("{away} off"));
        let unnoticed = ended(&rig.send(MoveRelative, at(1.0))).await;
        assert!(matches!(unnoticed.error(), Some(Error::Offline | Error::NoReply)), "{path}: {unnoticed}");
        rig.until("it is offline", || rig.status().state == State::Offline).await;
        assert_eq!((rig.status().fault, rig.has(Flag::PositionValid)), (Some(Fault::LinkLost), false));
        for code in [Enable, Reset, Home, MoveRelative, Stop] {
            rig.fails(code, at(1.0), Error::Offline).await;
        }
        rig.sim(&format!("{away} on"));
        rig.until("it is back", || rig.has(Flag::Online)).await;
        pass(3000).await;
        assert_eq!((rig.status().state, rig.shaft().travelled), (State::ErrorStop, 0.0), "{path} {away}");
        rig.order(Reset).await;
        assert_eq!(rig.status().state, State::Disabled);
    }
}

#[tokio::test(start_paused = true)]
async fn no_motion_frame_goes_to_a_can_bus_that_has_not_just_answered() {
    let rig = Rig::one("can").await;
    rig.run(MoveRelative, at(1.0)).await;
    pass(100).await;
    rig.sim("cable off");
    rig.frames();
    rig.fails(MoveRelative, at(1.0), Error::Offline).await;
    pass(5000).await;
    assert!(rig.orders().iter().all(|order| order.starts_with("stop")));
}

#[tokio::test(start_paused = true)]
async fn a_stop_goes_first_and_drops_what_was_queued() {
    let names = ["rtu1", "rtu2", "rtu3", "rtu4"];
    let rig = Rig::ready(&names.map(|name| axis(name, "")).concat(), &[]).await;
    rig.spin(1.0).await;
    names[1..].iter().for_each(|name| drop(rig.on(name).send(MoveRelative, at(30.0))));
    pass(5).await;
    rig.frames();
    rig.send(Stop, at(0.0));
    rig.on("rtu4").order(Stop).await;
    let frames = rig.frames();
    let first_stop = frames.iter().position(|frame| frame.starts_with("01 06 07 D1")).unwrap();
    assert!(first_stop <= 1, "at most the request in flight comes before it: {frames:?}");
    pass(1000).await;
    assert_eq!(rig.on("rtu4").shaft().travelled, 0.0);
}

#[tokio::test(start_paused = true)]
async fn a_stop_is_repeated_until_rest_is_seen() {
    for (path, prefix) in [
        ("can", "00C1002025"),
        ("rtu", "010607D1"),
        ("yz", "0110"),
        ("ffaa", "FFAA000106"),
        ("szzc", "FFAA010306"),
    ] {
        for stop in [Stop, QuickStop] {
            let rig = Rig::one(path).await;
            rig.spin(2.0).await;
            (0..5).for_each(|_| drop(rig.sim(&format!("glitch lose-request {prefix}"))));
            rig.order(stop).await;
            assert_eq!((rig.turns_per_second(), rig.status().fault), (0.0, None), "{path}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_drive_that_hears_but_is_not_heard_is_stopped() {
    for path in PATHS {
        let rig = Rig::one(path).await;
        let run = rig.spin(2.0).await;
        rig.sim("replies off");
        let before = rig.turns();
        assert_eq!(ended(&run).await.error(), Some(Error::Offline));
        pass(400).await;
        assert!(rig.turns_per_second() == 0.0 && rig.turns() - before < 1.5, "{path}: {:?}", rig.shaft());
    }
}

#[tokio::test(start_paused = true)]
async fn a_stop_is_tried_on_an_offline_drive_and_one_found_moving_is_stopped() {
    for (path, told) in STEPPERS.into_iter().flat_map(|path| [(path, true), (path, false)]) {
        let rig = Rig::one(path).await;
        rig.spin(2.0).await;
        rig.sim("cable off");
        pass(5000).await;
        assert_eq!(
            (rig.turns_per_second(), rig.status().state),
            (2.0, State::Offline),
            "these drives have no watchdog"
        );
        assert!(rig.status().age_ms > Some(4900));
        rig.sim("cable on");
        if told {
            rig.sim("replies off");
            rig.fails(Stop, at(0.0), Error::Offline).await;
        } else {
            rig.until("it is back", || rig.has(Flag::Online)).await;
        }
        pass(500).await;
        assert_eq!(rig.turns_per_second(), 0.0, "{path}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_new_gateway_stops_what_a_dead_one_left_moving() {
    for (path, code) in PATHS.into_iter().flat_map(|path| [(path, MoveRelative), (path, Home)]) {
        let mut rig = Rig::built(&axis(path, ""), &[]);
        let task = tokio::spawn(bus_task::run(rig.gateway.clone(), 0, Arc::new(rig.simulator.opener(0))));
        rig.until("it is online", || rig.has(Flag::Online)).await;
        rig.order(Enable).await;
        rig.sim("switch home");
        rig.sim("switch reverse");
        rig.send(code, at(500.0));
        rig.until("it is on its way", || rig.turns().abs() > 1.0).await;
        task.abort();
        pass(1000).await;
        rig.gateway = Gateway::new(rig.gateway.config.clone(), true);
        rig.start();
        pass(1500).await;
        assert_eq!((rig.turns_per_second(), rig.status().state), (0.0, State::Disabled), "{path} {code}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_watchdog_makes_an_owner_and_stops_the_axis_when_it_runs_out() {
    for path in PATHS {
        let rig = Rig::one(path).await;
        let other = make_remote_client();
        let claim = |client: &Client, ms| {
            rig.gateway
                .update(|plant| plant.write_watchdog(rig.target(), client, Duration::from_millis(ms), now()))
                == WatchdogWrite::Applied
        };
        let by_other = |code| {
            rig.gateway.update(|plant| plant.command(rig.target(), &other, code, &[at(1.0)])).remove(0)
        };
        assert!(claim(&CLIENT, 5000) && !claim(&other, 60_000) && !claim(&other, 0));
        assert_eq!(
            [MoveRelative, Enable].map(|code| by_other(code).outcome().error()),
            [Some(Error::NotOwner); 2]
        );
        assert_eq!(ended(&by_other(Stop)).await, Outcome::Done);
        let run = rig.spin(2.0).await;
        for _ in 0..10 {
            claim(&CLIENT, 200);
            pass(190).await;
        }
        assert!(run.outcome().is_busy());
        pass(12).await;
        assert_eq!(
            (run.outcome().error(), rig.status().fault, rig.has(Flag::Owned)),
            (Some(Error::Fault), Some(Fault::Watchdog), false),
            "{path}"
        );
        pass(250).await;
        assert_eq!(rig.turns_per_second(), 0.0, "{path}");
    }
}

#[tokio::test(start_paused = true)]
async fn shutting_down_stops_every_drive_and_names_those_that_it_cannot() {
    let rig = Rig::ready(&PATHS.map(|path| axis(path, "")).concat(), &[]).await;
    for path in PATHS {
        rig.on(path).spin(3.0).await;
    }
    rig.on("rtu").sim("cable off");
    assert_eq!(rig.gateway.shut_down().await, [1]);
    PATHS
        .iter()
        .filter(|path| **path != "rtu")
        .for_each(|path| assert_eq!(rig.on(path).turns_per_second(), 0.0));
    rig.fails(MoveRelative, at(1.0), Error::Busy).await;
}

#[tokio::test(start_paused = true)]
async fn a_drive_that_will_not_stop_is_a_fault_and_is_told_again() {
    let rig = Rig::one("can").await;
    rig.gateway.update(Plant::turn_supervisors_off);
    rig.spin(2.0).await;
    let lose_stops = async {
        loop {
            rig.sim("glitch lose-request 00C1002025");
            pass(10).await;
        }
    };
    let give_up = async {
        rig.fails(Stop, at(0.0), Error::Fault).await;
        assert_eq!((rig.status().fault, rig.has(Flag::Moving)), (Some(Fault::MotionTimeout), true));
        rig.fails(Reset, at(0.0), Error::Fault).await;
        rig.fails(Stop, at(0.0), Error::Fault).await;
    };
    tokio::select! {
        biased;
        () = lose_stops => {}
        () = give_up => {}
    }
    rig.until("it rests", || !rig.has(Flag::Moving)).await;
    rig.order(Reset).await;
}

#[tokio::test(start_paused = true)]
async fn dead_drives_cost_the_living_under_a_tenth_of_their_polls() {
    for kind in ["can", "rtu", "yz"] {
        let mut rates = Vec::new();
        for dead in [0, 1, 5] {
            let rig = Rig::built(
                &(1..=1 + dead).map(|number| axis(&format!("{kind}{number}"), "")).collect::<String>(),
                &[],
            );
            (2..=1 + dead).for_each(|number| drop(rig.on(&format!("{kind}{number}")).sim("power off")));
            rig.start();
            rig.until("it is online", || rig.has(Flag::Online)).await;
            rig.order(Enable).await;
            rig.spin(1.0).await;
            pass(5000).await;
            let answers = || rig.gateway.read().buses[0].counters.answers as f64;
            let before = answers();
            pass(30_000).await;
            rates.push(answers() - before);
        }
        assert!(rates[1] > 0.9 * rates[0] && rates[2] > 0.9 * rates[0], "{kind}: {rates:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_buses_beat_together_after_any_uptime() {
    let rig = Rig::one("can").await;
    let later = now() + Duration::from_secs(20 * 365 * 86_400);
    let beat = rig.gateway.read().last_beat(later);
    assert!((later - beat).as_millis() < 80 && rig.gateway.read().last_beat(beat) == beat);
}

#[tokio::test(start_paused = true)]
async fn a_missing_port_costs_the_other_buses_nothing_and_is_retried_calmly() {
    let rig = Rig::built(&(axis("yz", "") + &axis("rtu", "")), &[]);
    let (mut journal, missing) = (rig.gateway.journal(), rig.on("rtu"));
    missing.sim("adapter off");
    rig.start();
    rig.until("it is online", || rig.has(Flag::Online)).await;
    rig.order(Enable).await;
    rig.run(MoveRelative, at(50.0)).await;
    let beat = missing.status().heartbeat;
    pass(100).await;
    assert!(missing.status().state == State::Offline && missing.status().heartbeat > beat);
    missing.sim("adapter on");
    missing.until("it is online", || missing.status().state == State::Disabled).await;
    let told = std::iter::from_fn(|| journal.try_recv().ok())
        .filter(|entry| matches!(entry.event, LogEvent::Port { .. }));
    assert_eq!(told.count(), 2, "once when it fails, and once when it works");
}

#[tokio::test(start_paused = true)]
async fn a_stream_of_commands_starves_no_neighbour() {
    let rig = Rig::ready(&(axis("yz1", "") + &axis("yz2", "")), &[]).await;
    for step in 0..1000 {
        rig.send(MoveAbsolute, Setpoints { velocity: 1.0 + f64::from(step % 7), ..at(f64::from(step)) });
        pass(10).await;
        assert!(rig.on("yz2").status().age_ms < Some(2000) && rig.status().age_ms < Some(2000));
    }
}

#[tokio::test(start_paused = true)]
async fn an_echo_is_never_taken_for_an_answer() {
    for (path, declared) in
        ["rtu", "yz", "ffaa", "szzc"].into_iter().flat_map(|path| [(path, true), (path, false)])
    {
        let rig =
            Rig::built(&format!("{}[bus.{path}]\nport = '/dev/x'\necho = {declared}\n", axis(path, "")), &[]);
        let mut journal = rig.gateway.journal();
        rig.sim("echo on");
        rig.sim("power off");
        rig.start();
        pass(3000).await;
        assert_eq!(rig.status().state, State::Offline, "{path}");
        rig.sim("power on");
        rig.until("it is online", || rig.has(Flag::Online)).await;
        rig.order(Enable).await;
        rig.run(MoveRelative, at(1.0)).await;
        rig.assert_rests_at(1.0);
        let noticed = std::iter::from_fn(|| journal.try_recv().ok())
            .filter(|entry| matches!(entry.event, LogEvent::Echo { heard: true, .. }));
        assert_eq!(noticed.count(), usize::from(!declared), "{path}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_declared_echo_that_never_comes_is_named() {
    let rig = Rig::built(&(axis("yz", "") + "[bus.yz]\nport = '/dev/x'\necho = true\n"), &[]);
    let mut journal = rig.gateway.journal();
    rig.sim("echo off");
    rig.start();
    pass(1000).await;
    assert!(
        std::iter::from_fn(|| journal.try_recv().ok())
            .any(|entry| matches!(entry.event, LogEvent::Echo { heard: false, .. }))
    );
}

#[tokio::test(start_paused = true)]
async fn a_stop_that_could_not_be_delivered_is_tried_until_the_drive_is_back() {
    for path in STEPPERS {
        let rig = Rig::one(path).await;
        rig.spin(2.0).await;
        rig.sim("cable off");
        pass(5000).await;
        rig.sim("cable on");
        rig.sim("replies off");
        pass(2600).await;
        assert_eq!((rig.turns_per_second(), rig.status().state), (0.0, State::Offline), "{path}");
    }
}

#[tokio::test(start_paused = true)]
async fn rest_that_comes_too_early_is_no_arrival() {
    let rig = Rig::one("szzc").await;
    let order = rig.send(MoveAbsolute, at(10.0));
    rig.until("it is most of the way", || rig.turns() > 7.0).await;
    rig.simulator.with_shaft(0, |shaft| shaft.stop(true));
    assert_eq!((ended(&order).await.error(), rig.has(Flag::Homed)), (Some(Error::PositionUnknown), false));
}

#[tokio::test(start_paused = true)]
async fn a_short_move_whose_answer_is_lost_is_not_taken_for_one_never_made() {
    let rig = Rig::one("szzc").await;
    rig.sim("glitch lose-reply FFAA010309");
    rig.fails(MoveRelative, at(0.1), Error::NoReply).await;
    rig.assert_rests_at(0.1);
    assert!(!rig.has(Flag::PositionValid));
}

#[tokio::test(start_paused = true)]
async fn a_group_is_claimed_whole_and_given_up_only_through_its_own_unit() {
    let rig = Rig::ready(
        &(axis("yz", "") + &axis("can", "") + "[group.g]\nunit_id = 9\naxes = ['yz', 'can']\n"),
        &[],
    )
    .await;
    let other = make_remote_client();
    let claim = |name, client, seconds| {
        rig.gateway.update(|plant| {
            plant.write_watchdog(rig.on(name).target(), client, Duration::from_secs(seconds), now())
        }) == WatchdogWrite::Applied
    };
    assert!(claim("can", &other, 9) && !claim("g", &CLIENT, 9) && !rig.has(Flag::Owned));
    assert!(
        claim("can", &other, 0) && claim("g", &CLIENT, 9) && claim("yz", &CLIENT, 0) && rig.has(Flag::Owned)
    );
    assert!(claim("g", &CLIENT, 0) && !rig.on("g").has(Flag::Owned));
}

#[tokio::test(start_paused = true)]
async fn writes_that_are_repeated_every_scan_fill_no_log_and_starve_no_poll() {
    let rig = Rig::one("szzc").await;
    let switch = |level| rig.gateway.update(|plant| plant.write_outputs(0, &CLIENT, 1, level, None));
    rig.sim("switch forward 9");
    let run = rig.spin(2.0).await;
    ended(&switch(1)).await;
    let mut journal = rig.gateway.journal();
    for _ in 0..100 {
        assert_eq!(
            (switch(1).outcome(), rig.set_parameter(40, 9).await.error()),
            (Outcome::Done, Some(Error::Busy))
        );
    }
    assert_eq!(std::iter::from_fn(|| journal.try_recv().ok()).count(), 1);
    for scan in 0..1000 {
        switch(scan % 2);
        pass(5).await;
    }
    assert_eq!(run.outcome().error(), Some(Error::LimitSwitch));
}
