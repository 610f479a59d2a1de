//! A motion frame that has to wait for the wire.

use super::rig::*;
use crate::{
    axis::{CommandCode::*, CommandError, Flag, Setpoints},
    tests::quirks,
};

#[tokio::test(start_paused = true)]
async fn a_motion_that_dead_neighbours_stops_keep_off_the_wire_has_four_tries() {
    for (path, code, stops) in ["rtu", "yz"]
        .into_iter()
        .flat_map(|path| [(path, MoveRelative, 3), (path, MoveRelative, 4), (path, MoveVelocity, 4)])
    {
        let (names, tables) = several(path, 1 + stops, "");
        let rig = Rig::ready(&(bus_with_timeout(path, 1200) + &tables), &[]).await;
        let neighbours: Vec<_> = names[1..].iter().map(|name| rig.on(name)).collect();
        for neighbour in &neighbours {
            // A servo is sent a stop only while its move can last.
            neighbour.send(MoveRelative, at(5000.0));
            neighbour.until("it turns", || neighbour.turns_per_second() > 0.0).await;
            neighbour.sim("cable off");
            neighbour.until("it is offline", || !neighbour.has(Flag::Online)).await;
        }
        // Its next move needs no frame but the target.
        rig.run(MoveRelative, at(1.0)).await;
        pass(120_000).await;
        let mut ticket = None;
        for neighbour in &neighbours {
            rig.frames();
            let is_being_read = || rig.frames().iter().any(|frame| frame.starts_with("01 03"));
            rig.until("it is being read", is_being_read).await;
            neighbour.send(QuickStop, at(0.0));
            ticket.get_or_insert_with(|| rig.send(code, Setpoints { velocity: 5.0, ..at(1.0) }));
        }
        let outcome = ended(&ticket.unwrap()).await;
        pass(5000).await;
        let (error, turns) = if stops == 3 { (None, 2.0) } else { (Some(CommandError::NoReply), 1.0) };
        assert_eq!(outcome.error(), error, "{code} on {path} after {stops} stops: {outcome}");
        rig.assert_rests_at(turns);
    }
}

#[tokio::test(start_paused = true)]
async fn no_gap_is_so_long_that_a_motion_frame_is_never_in_time() {
    for (path, gap_ms) in PATHS.into_iter().flat_map(|path| [45, 60, 880, 900, 5000].map(|gap| (path, gap))) {
        let rig = Rig::free(&format!("{}gap_ms = {gap_ms}\n{}", patient_bus(path), axis(path, ""))).await;
        rig.run(MoveRelative, Setpoints { velocity: 2.0, ..at(1.0) }).await;
        rig.assert_rests_at(1.0);
        rig.spin(1.0).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_servos_run_does_not_turn_back_to_a_target_that_it_has_passed_while_the_frame_waited() {
    let mut turned_back = Vec::new();
    for path in ["yz", "yzv"] {
        let (bus, neighbour) = (bus_with_timeout(path, 6000), format!("{path}2"));
        for hold_up in ["a dead neighbour", "a lost frame"] {
            let rig = Rig::ready(&format!("{bus}{}{}", axis(path, ""), axis(&neighbour, "")), &[]).await;
            rig.send(MoveRelative, at(1000.0));
            pass(1000).await;
            if hold_up == "a dead neighbour" {
                rig.on(&neighbour).sim("cable off");
                rig.misses_a_request().await;
                rig.on(&neighbour).sim("cable on");
            } else {
                rig.sim(if path == "yz" { "glitch lose-request 0110" } else { "glitch lose-request 0178" });
            }
            let ticket = rig.send(MoveVelocity, speed(5.0));
            let (slowest, _) = rig.speeds_during(pass(20_000)).await;
            if slowest < 0.0 || !ticket.outcome().is_busy() {
                turned_back.push((path, hold_up, slowest, ticket.outcome()));
            }
        }
    }
    assert_eq!(turned_back, []);
}

#[tokio::test(start_paused = true)]
async fn a_servo_that_speeds_up_while_a_slow_run_waits_does_not_turn_back() {
    let mut turned_back = Vec::new();
    for (first, delay) in [MoveAbsolute, MoveVelocity]
        .into_iter()
        .flat_map(|code| (0..150).step_by(10).map(move |ms| (code, ms)))
    {
        for second in [MoveVelocity, ChangeVelocity] {
            let rig = Rig::ready(
                &format!(
                    "{}{}{}",
                    bus_with_timeout("yz", 200),
                    axis("yz", "max_velocity = 20"),
                    axis("yz2", "")
                ),
                &[],
            )
            .await;
            let neighbour = rig.on("yz2");
            neighbour.spin(1.0).await;
            rig.send(first, Setpoints { velocity: 20.0, ..at(1000.0) });
            rig.until("it turns", || rig.turns_per_second() > 0.0).await;
            pass(delay).await;
            neighbour.sim("cable off");
            neighbour.send(QuickStop, at(0.0));
            pass(30).await;
            rig.send(second, speed(1.0));
            let (slowest, _) = rig.speeds_during(pass(4000)).await;
            if slowest < 0.0 {
                turned_back.push((first, delay, second));
            }
        }
    }
    assert_eq!(turned_back, []);
}

#[tokio::test(start_paused = true)]
async fn a_servo_that_ignores_the_vendors_target_gets_the_standard_one_on_any_bus() {
    for keys in ["timeout_ms = 900", "timeout_ms = 3000", "gap_ms = 400", "gap_ms = 1000"] {
        let tables = format!("[bus.yzv]\nport = '/dev/yzv'\n{keys}\n{}", axis("yzv", ""));
        let rig = Rig::ready(&tables, &[quirks::YZ_IGNORES_VENDOR_ABSOLUTE]).await;
        rig.frames();
        rig.run(MoveAbsolute, at(1.0)).await;
        rig.assert_rests_at(1.0);
        assert_eq!(rig.frames().iter().filter(|frame| frame.starts_with("01 7B")).count(), 1, "{keys}");
        rig.send(MoveVelocity, speed(1.0));
        rig.until("it runs", || rig.turns() > 1.5).await;
    }
}

#[tokio::test(start_paused = true)]
async fn on_can_only_stops_come_between_a_poll_and_its_motion_frame() {
    for phase in 0..40 {
        let (names, tables) = several("can", 5, "");
        let rig = Rig::ready(&tables, &[]).await;
        for name in &names {
            rig.on(name).run(MoveRelative, at(0.1)).await;
        }
        pass(1000).await;
        rig.frames();
        let moves: Vec<_> = names[1..].iter().map(|name| rig.on(name).send(MoveRelative, at(1.0))).collect();
        pass(phase).await;
        rig.send(QuickStop, at(0.0));
        for ticket in &moves {
            ended(ticket).await;
        }
        let frames = rig.frames();
        let others: Vec<_> = frames.iter().filter(|frame| !frame.starts_with("00 C1")).collect();
        let starts: Vec<_> = others.windows(2).filter(|pair| pair[1][12..14] == *"22").collect();
        assert_eq!(starts.len(), 4, "{frames:?}");
        assert!(starts.iter().all(|pair| pair[0][..5] == pair[1][..5]), "at {phase}: {starts:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_runs_target_that_goes_at_its_last_moment_is_not_overshot() {
    let mut turned_back = Vec::new();
    // It brakes sooner than the next target comes.
    let fast = Setpoints { acceleration: 900.0, ..speed(20.0) };
    // With the readings after it, one of these is the four seconds for which a target can be good.
    for timeout_ms in (3600..3900).step_by(2) {
        let bus = bus_with_timeout("yz", timeout_ms) + "baud = 9600\n";
        let rig = Rig::ready(&format!("{bus}{}", axis("yz", "max_velocity = 20")), &[]).await;
        rig.send(MoveRelative, Setpoints { position: 1000.0, ..fast });
        pass(1000).await;
        rig.sim("glitch lose-request 0110");
        rig.send(MoveVelocity, fast);
        let (slowest, _) = rig.speeds_during(pass(5000)).await;
        if slowest < 0.0 {
            turned_back.push((timeout_ms, slowest));
        }
    }
    assert_eq!(turned_back, []);
}
