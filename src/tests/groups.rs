//! Groups: all start or none, and nothing outside them moves.

use super::rig::*;
use crate::axis::{CommandCode::*, CommandError as Error, Fault, Outcome, State};

async fn with_group(all: &[&str], members: &[&str], more: &str) -> Rig {
    let axes: String = all.iter().map(|name| axis(name, more)).collect();
    Rig::ready(&format!("{axes}[group.g]\nunit_id = 200\naxes = {members:?}\n"), &[]).await
}

async fn move_group(rig: &Rig, code: crate::axis::CommandCode, targets: &[f64]) -> Outcome {
    let tickets = rig.on("g").send_all(code, &targets.iter().map(|target| at(*target)).collect::<Vec<_>>());
    for ticket in &tickets {
        ended(ticket).await;
    }
    Outcome::of_all(&tickets).unwrap()
}

#[tokio::test(start_paused = true)]
async fn members_on_any_buses_start_together() {
    let rig = with_group(&PATHS, &PATHS, "").await;
    let (outcome, ()) =
        tokio::join!(move_group(&rig, MoveAbsolute, &[1.0, 2.0, 3.0, 4.0, 5.0, 6.0]), async {
            let started = || PATHS.iter().filter(|path| rig.on(path).turns() != 0.0).count();
            rig.until("one starts", || started() > 0).await;
            pass(30).await;
            assert_eq!((started(), rig.on("g").status().state), (PATHS.len(), State::DiscreteMotion));
        });
    assert_eq!(outcome, Outcome::Done);
    PATHS.iter().zip(1..).for_each(|(path, turns)| rig.on(path).assert_rests_at(turns.into()));
}

#[tokio::test(start_paused = true)]
async fn one_refusal_starts_none() {
    let rig = with_group(&["yz", "can"], &["yz", "can"], "max_position = 5").await;
    assert_eq!(move_group(&rig, MoveAbsolute, &[1.0, 6.0]).await.error(), Some(Error::SoftLimit));
    let other = make_remote_client();
    rig.gateway.update(|plant| {
        plant.write_watchdog(
            rig.on("can").target(),
            &other,
            std::time::Duration::from_secs(9),
            crate::support::now(),
        )
    });
    assert_eq!(move_group(&rig, MoveRelative, &[1.0, 1.0]).await.error(), Some(Error::NotOwner));
    assert_eq!(move_group(&rig, SetPosition, &[]).await.error(), Some(Error::NotSupported));
    pass(500).await;
    assert_eq!(rig.shaft().travelled + rig.on("can").shaft().travelled, 0.0);
}

#[tokio::test(start_paused = true)]
async fn a_member_that_dies_before_the_start_keeps_the_others_still() {
    let rig = with_group(&["yz", "rtu"], &["yz", "rtu"], "").await;
    rig.on("rtu").sim("cable off");
    assert_eq!(move_group(&rig, MoveAbsolute, &[1.0, 1.0]).await.error(), Some(Error::Offline));
    pass(1000).await;
    assert_eq!(rig.shaft().travelled, 0.0);
}

#[tokio::test(start_paused = true)]
async fn a_fault_of_one_stops_the_others() {
    let rig = with_group(&["yz", "can", "ffaa"], &["yz", "can", "ffaa"], "").await;
    rig.on("can").sim("switch forward 2");
    assert_eq!(move_group(&rig, MoveRelative, &[50.0; 3]).await.error(), Some(Error::LimitSwitch));
    pass(500).await;
    for name in ["yz", "ffaa"] {
        assert!(rig.on(name).turns() < 3.0 && rig.on(name).status().state == State::Standstill, "{name}");
    }
    assert_eq!(
        (rig.on("g").status().state, rig.on("g").status().fault),
        (State::ErrorStop, Some(Fault::LimitPositive))
    );
}

#[tokio::test(start_paused = true)]
async fn the_yz_broadcast_serves_only_a_group_of_all_drives_on_the_bus_at_addresses_1_to_n() {
    for (axes, members, broadcasts) in [
        (&["yz1", "yz2"][..], ["yz2", "yz1"], 1),
        (&["yz1", "yz2", "yz3"], ["yz2", "yz1"], 0),
        (&["yz1", "yz2", "yz3"], ["yz2", "yz3"], 0),
        (&["yz1", "yz3"], ["yz1", "yz3"], 0),
    ] {
        let rig = with_group(axes, &members, "").await;
        for targets in [[2.0, 3.0], [0.0, 1.0]] {
            assert_eq!(move_group(&rig, MoveAbsolute, &targets).await, Outcome::Done);
            let writes: Vec<_> = rig.frames().into_iter().filter(|frame| &frame[3..5] != "03").collect();
            assert_eq!(
                writes.iter().filter(|frame| frame.starts_with("00 10 00 16 00 08")).count(),
                broadcasts
            );
            assert!(broadcasts == 0 || writes.len() == 1, "{writes:?}");
            members.iter().zip(targets).for_each(|(name, target)| rig.on(name).assert_rests_at(target));
        }
        for outsider in axes.iter().filter(|name| !members.contains(name)) {
            assert_eq!(rig.on(outsider).shaft().travelled, 0.0);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_lost_broadcast_is_an_error_and_is_not_sent_again() {
    let rig = with_group(&["yz1", "yz2"], &["yz1", "yz2"], "").await;
    rig.sim("glitch lose-request 0010");
    assert_eq!(move_group(&rig, MoveAbsolute, &[1.0, 2.0]).await.error(), Some(Error::NoReply));
    pass(2000).await;
    assert_eq!((rig.shaft().travelled, rig.on("g").status().state), (0.0, State::Standstill));
}

#[tokio::test(start_paused = true)]
async fn a_hundred_servos_start_with_one_frame() {
    let names: Vec<_> = (1..=100).map(|address| format!("yz{address}")).collect();
    let axes: String = names.iter().map(|name| axis(name, "require_home = false")).collect();
    let rig = Rig::online(
        &format!(
            "{axes}[group.g]\nunit_id = 200\naxes = {names:?}\n[bus.yz]\nport = '/dev/yz'\nbaud = 115200\n"
        ),
        &[],
    )
    .await;
    assert_eq!(move_group(&rig, Enable, &[]).await, Outcome::Done);
    let targets: Vec<_> = (1..=100).map(|number| f64::from(number) / 50.0).collect();
    rig.frames();
    assert_eq!(move_group(&rig, MoveAbsolute, &targets).await, Outcome::Done);
    assert_eq!(
        rig.frames()
            .iter()
            .filter(|frame| &frame[3..5] != "03")
            .map(|frame| frame.split(' ').count())
            .collect::<Vec<_>>(),
        [809]
    );
    names.iter().zip(targets).for_each(|(name, target)| rig.on(name).assert_rests_at(target));
}

#[tokio::test(start_paused = true)]
async fn run_all_serves_only_exactly_its_five_motors_with_no_limit_switches() {
    let all = ["ffaa1", "ffaa2", "ffaa3", "ffaa4", "ffaa5", "ffaa6"];
    let five = ["ffaa1", "ffaa2", "ffaa5", "ffaa4", "ffaa6"];
    for (members, keys, run_alls) in [
        (&five[..], "home_input = 1", 1),
        (&five[..4], "home_input = 1", 0),
        (&five[..], "limit_positive_input = 1", 0),
    ] {
        let rig = with_group(&all, members, keys).await;
        let targets = &[1.0, -0.25, 3.0, 4.0, 5.0][..members.len()];
        assert_eq!(move_group(&rig, MoveRelative, targets).await, Outcome::Done);
        let frames = rig.frames();
        let count = |start: &str| frames.iter().filter(|frame| frame.starts_with(start)).count();
        assert_eq!((count("FF AA 00 09 09 01"), count("FF BB")), (run_alls, 5 * run_alls));
        members.iter().zip(targets).for_each(|(name, target)| rig.on(name).assert_rests_at(*target));
        all.iter()
            .filter(|name| !members.contains(name))
            .for_each(|name| assert_eq!(rig.on(name).shaft().travelled, 0.0));
    }
    let rig = with_group(&all, &["ffaa3", "ffaa5"], "").await;
    assert_eq!(move_group(&rig, MoveRelative, &[1.0, 1.0]).await.error(), Some(Error::Busy));
}

#[tokio::test(start_paused = true)]
async fn drives_get_time_to_take_a_broadcast_before_the_next_frame() {
    let rig = with_group(&["yz", "yz2"], &["yz", "yz2"], "").await;
    rig.frames();
    assert_eq!(move_group(&rig, MoveAbsolute, &[1.0, 2.0]).await, Outcome::Done);
    let frames = rig.sim("frames");
    let mut frames = frames.as_array().unwrap().iter();
    let broadcast = frames.find(|frame| frame["hex"].as_str().unwrap().starts_with("00 10")).unwrap();
    let next = frames.next().unwrap();
    // A frame's time is that of its last byte.
    let on_the_wire = next["hex"].as_str().unwrap().split(' ').count() as f64 * 10.0 / 19200.0;
    let silence = next["time"].as_f64().unwrap() - on_the_wire - broadcast["time"].as_f64().unwrap();
    assert!(silence >= 0.010, "{silence} s");
}
