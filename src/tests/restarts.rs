//! A drive that restarts, whether or not the gateway sees it go.

use super::rig::*;
use crate::axis::{CommandCode, CommandCode::*, Fault, Flag, Outcome, Setpoints, State};

#[tokio::test(start_paused = true)]
async fn a_restart_clears_homed_and_needs_a_new_enable() {
    for path in PATHS {
        let rig = Rig::one(path).await;
        rig.run(MoveAbsolute, at(2.0)).await;
        rig.power_cycle().await;
        let fault = if MEASURING.contains(&path) { Fault::DriveRestarted } else { Fault::LinkLost };
        assert_eq!(
            (rig.status().state, rig.status().fault, rig.has(Flag::Homed)),
            (State::ErrorStop, Some(fault), false),
            "{path}"
        );
        rig.order(Reset).await;
        rig.order(Enable).await;
        let order = rig.send(MoveRelative, at(3.0));
        rig.until("it has its speed again", || rig.turns_per_second() == 5.0).await;
        assert_eq!(ended(&order).await, Outcome::Done);
        rig.assert_rests_at(5.0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_restart_clears_homed_also_where_the_drive_looks_as_before() {
    for path in PATHS {
        let rig = Rig::online(&axis(path, ""), &[]).await;
        rig.run(SetPosition, at(5.0)).await;
        rig.power_cycle().await;
        assert_eq!((rig.status().state, rig.has(Flag::Homed)), (State::Disabled, false), "{path}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_restart_while_nothing_was_asked_shows_no_false_position() {
    for (path, is_saved, phase) in MEASURING.into_iter().flat_map(|path| {
        [false, true]
            .into_iter()
            .flat_map(move |is_saved| (0..30).step_by(3).map(move |ms| (path, is_saved, ms)))
    }) {
        let rig = Rig::one(path).await;
        rig.run(MoveAbsolute, at(1.0)).await;
        if is_saved {
            for code in [Disable, SaveParameters, Enable] {
                rig.order(code).await;
            }
        }
        rig.send(MoveAbsolute, at(50.0));
        pass(500 + phase).await;
        rig.freeze(2000);
        pass(100).await;
        rig.sim("power off");
        rig.sim("power on");
        for elapsed in 0..3000 {
            if elapsed == 1899 && phase % 2 == 0 {
                // It wipes a 7TCRSM's sign of a power-up.
                rig.send(Stop, at(0.0));
            }
            pass(1).await;
            assert!(
                !rig.has(Flag::Homed) || rig.status().position > 1.0,
                "{path} {phase}: {:?}",
                rig.status()
            );
        }
        assert_eq!(rig.status().fault, Some(Fault::DriveRestarted), "{path} {is_saved} {phase}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_restart_on_the_way_from_or_to_zero_leaves_no_false_position_valid() {
    for (path, from, to) in MEASURING.into_iter().flat_map(|path| [(path, 0.0, 1.0), (path, 9.0, 0.0)]) {
        for delay in (0..60).step_by(4) {
            let rig = Rig::ready(&axis(path, "require_home = false"), &[]).await;
            rig.run(MoveAbsolute, at(from)).await;
            rig.send(MoveAbsolute, at(to));
            pass(delay).await;
            rig.sim("replies off");
            pass(600).await;
            rig.sim("power off");
            rig.sim("power on");
            rig.sim("replies on");
            pass(5000).await;
            let is_true = (rig.status().position - rig.turns()).abs() < NEAR;
            let is_trusted = rig.has(Flag::Homed) || rig.has(Flag::PositionValid);
            assert!(is_true || !is_trusted, "{path} to {to}, after {delay} ms: {:?}", rig.status());
            let before = rig.turns();
            for (code, distance) in [(Reset, 0.0), (Enable, 0.0), (MoveRelative, 1.0)] {
                rig.run(code, at(distance)).await;
            }
            rig.assert_rests_at(before + 1.0);
        }
    }
}

/// It has moved half a turn. Its neighbour has just gone, and a request to that holds the wire.
async fn behind_a_dead_neighbour(path: &str) -> (Rig, Rig) {
    let (bus, neighbour) = (bus_with_timeout(path, 1200), format!("{path}3"));
    let rig = Rig::ready(&format!("{bus}{}{}", axis(path, ""), axis(&neighbour, "")), &[]).await;
    rig.run(MoveRelative, at(0.5)).await;
    if path.starts_with("yz") {
        // Else a restarted servo takes no target.
        for code in [Disable, SaveParameters, Enable] {
            rig.order(code).await;
        }
        rig.run(MoveRelative, at(0.0)).await;
    }
    let neighbour = rig.on(&neighbour);
    // A servo at rest would be sent no stop.
    neighbour.spin(1.0).await;
    pass(1500).await;
    neighbour.sim("cable off");
    neighbour.misses_a_request().await;
    (rig, neighbour)
}

/// Its drive restarts while the command waits for the wire.
async fn restart_behind_a_dead_neighbour(path: &str, code: CommandCode, setpoints: Setpoints) -> Rig {
    let (rig, _) = behind_a_dead_neighbour(path).await;
    rig.dip().await;
    rig.send(code, setpoints);
    pass(6000).await;
    rig
}

#[tokio::test(start_paused = true)]
async fn no_motion_goes_to_a_drive_that_has_restarted_while_the_command_waited() {
    let commands =
        [(MoveVelocity, 0.0), (MoveRelative, 1.0), (MoveAbsolute, 3.0), (MoveAbsolute, 0.0), (Home, 0.0)];
    let mut faults = Vec::new();
    for (path, (code, position)) in MEASURING.into_iter().flat_map(|path| commands.map(|each| (path, each))) {
        // With the speed that it holds, and with another.
        for velocity in [5.0, 2.0] {
            let rig =
                restart_behind_a_dead_neighbour(path, code, Setpoints { velocity, ..at(position) }).await;
            let has_stood = (rig.shaft().travelled - 0.5).abs() < 2.0 * NEAR;
            if !has_stood || rig.status().fault != Some(Fault::DriveRestarted) || rig.has(Flag::Homed) {
                faults.push((path, code, velocity, rig.shaft().travelled, rig.status().fault));
            }
        }
    }
    assert_eq!(faults, []);
}

#[tokio::test(start_paused = true)]
async fn a_pulse_controller_that_has_restarted_while_the_move_waited_gets_its_settings_again() {
    // What waits is the frame that starts it, or a new distance.
    for distance in [0.5, 0.25] {
        let rig = restart_behind_a_dead_neighbour("szzc", MoveRelative, at(distance)).await;
        rig.until("it has lost its position", || rig.trust() == (false, false)).await;
        rig.assert_rests_at(0.5);
        rig.until("its stop has had the wire", || rig.status().state == State::Standstill).await;
        rig.run(MoveRelative, at(distance)).await;
        rig.assert_rests_at(0.5 + distance);
        assert_eq!(rig.shaft().top_speed, 5.0, "by {distance}");
    }

    // Just after homing, the six-axis controller need not answer a poll.
    let bus = bus_with_timeout("ffaa", 1200);
    for phase in (0..120).step_by(3) {
        let rig =
            Rig::ready(&format!("{bus}{}{}", axis("ffaa", "microsteps = 4"), axis("ffaa2", "")), &[]).await;
        rig.on("ffaa2").run(Home, at(0.0)).await;
        for distance in [1.0, -0.25] {
            rig.run(MoveRelative, at(distance)).await;
        }
        // The other motor's polls then serve this one, which has none of its own in flight.
        rig.on("ffaa2").send(MoveRelative, at(50.0));
        pass(200 + phase).await;
        rig.sim("power off");
        pass(5).await;
        let ticket = rig.send(MoveRelative, Setpoints { velocity: 2.0, ..at(-0.25) });
        pass(60).await;
        rig.sim("power on");
        let is_done = ended(&ticket).await == Outcome::Done;
        rig.assert_rests_at(if is_done { 0.5 } else { 0.75 });
        assert!(!is_done || rig.shaft().top_speed == 2.0, "at {phase}: {:?}", rig.shaft());
    }
}

#[tokio::test(start_paused = true)]
async fn a_restart_is_seen_wherever_a_dead_neighbours_stop_comes_between_a_motions_frames() {
    let mut faults = Vec::new();
    let measuring = ["rtu", "yz", "yzv"].into_iter().flat_map(|path| [(path, MoveVelocity), (path, Home)]);
    for (path, code) in measuring.chain([("szzc", MoveRelative)]) {
        // An SZZC is first asked for its settings, which waits for the neighbour's two other tries.
        let starts_within = if path == "szzc" { 600 + 2 * 1200 } else { 600 };
        for phase in (0..).step_by(7) {
            assert!(phase < starts_within, "{code} on {path} never starts");
            let (rig, neighbour) = behind_a_dead_neighbour(path).await;
            let ticket = rig.send(code, Setpoints { velocity: 5.0, ..at(0.5) });
            pass(1195 + phase).await;
            neighbour.send(QuickStop, at(0.0));
            rig.misses_a_request().await;
            if rig.shaft().travelled > 0.5 + NEAR {
                break;
            }
            rig.dip().await;
            pass(20_000).await;
            let shaft = rig.shaft();
            // An SZZC may go on, since it gets its settings again.
            let is_right = if path == "szzc" && ticket.outcome() == Outcome::Done {
                (shaft.turns - 1.0).abs() < NEAR && shaft.top_speed == 5.0
            } else {
                (shaft.travelled - 0.5).abs() < 2.0 * NEAR && !rig.has(Flag::Homed)
            };
            if !is_right {
                faults.push((path, code, phase, shaft.turns));
            }
        }
    }
    assert_eq!(faults, []);
}

/// So many SZZCs on one bus, with one axis each.
fn controllers(count: usize) -> (Vec<String>, String) {
    let names: Vec<_> = (0..count).map(|index| format!("szzc{}", 2 * index + 1)).collect();
    let tables = names.iter().map(|name| axis(name, "")).collect();
    (names, tables)
}

#[tokio::test(start_paused = true)]
async fn an_szzc_that_restarts_under_way_behind_a_dead_neighbours_stop_loses_its_position() {
    for ((timeout_ms, count), phase, restarts) in [(600, 2), (1100, 2), (360, 16)]
        .into_iter()
        .flat_map(|bus| (0..60).step_by(6).flat_map(move |phase| [(bus, phase, true), (bus, phase, false)]))
    {
        let bus = bus_with_timeout("szzc", timeout_ms);
        let rig = Rig::ready(&(bus + &controllers(count).1), &[]).await;
        rig.run(MoveRelative, at(0.5)).await;
        let neighbour = rig.on("szzc3");
        neighbour.spin(1.0).await;
        let ticket = rig.send(MoveRelative, Setpoints { velocity: 2.0, ..at(0.5) });
        rig.until("it turns", || rig.turns_per_second() > 0.0).await;
        pass(phase).await;
        neighbour.sim("cable off");
        neighbour.send(QuickStop, at(0.0));
        rig.misses_a_request().await;
        if restarts {
            rig.dip().await;
        }
        let is_done = ended(&ticket).await == Outcome::Done;
        let case = format!("{timeout_ms} ms, at {phase}: {:?}", rig.shaft());
        assert_eq!((is_done, rig.trust()), (!restarts, (!restarts, !restarts)), "{case}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_szzc_that_has_restarted_with_the_same_speed_in_its_flash_gets_its_direction_again() {
    let (rig, neighbour) = behind_a_dead_neighbour("szzc").await;
    rig.run(MoveRelative, at(50.0)).await;
    for code in [Disable, SaveParameters, Enable] {
        rig.order(code).await;
    }
    rig.spin(-5.0).await;
    rig.order(Stop).await;
    neighbour.misses_a_request().await;
    rig.dip().await;
    pass(3000).await;
    let before = rig.turns();
    rig.run(MoveRelative, at(-0.25)).await;
    rig.assert_rests_at(before - 0.25);
}

#[tokio::test(start_paused = true)]
async fn on_a_full_bus_every_move_is_done_and_no_szzc_is_checked_again_and_again() {
    for count in [3, 8, 11, 12, 15, 16] {
        for moving in [1, count / 2, count] {
            let (names, tables) = controllers(count);
            let rig = Rig::ready(&tables, &[]).await;
            // Each is two readings of its settings.
            let checks = || rig.frames().iter().filter(|frame| frame[12..].starts_with("0F")).count() / 2;
            rig.frames();
            for velocity in [2.0, 3.0, 4.0] {
                let setpoints = Setpoints { velocity, ..at(velocity * velocity) };
                let moves: Vec<_> =
                    names[..moving].iter().map(|name| rig.on(name).send(MoveRelative, setpoints)).collect();
                for ticket in &moves {
                    assert_eq!(ended(ticket).await, Outcome::Done, "{moving} of {count}");
                }
                let made = checks();
                assert!(made <= count, "{moving} of {count}: {made} checks");
            }
            pass(5000).await;
            assert_eq!(checks(), 0, "{moving} of {count}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn spoilt_readings_of_its_settings_cost_an_szzc_nothing() {
    for glitches in [["noise", "damage-reply"], ["lose-reply", "lose-reply"]] {
        let (rig, neighbour) = behind_a_dead_neighbour("szzc").await;
        // The simulator damages another byte each time.
        for _ in 0..16 {
            for glitch in glitches {
                rig.sim(&format!("glitch {glitch} FFAA01030F"));
            }
            rig.frames();
            neighbour.misses_a_request().await;
            pass(12_000).await;
            assert!(rig.frames().iter().any(|frame| frame.starts_with("FF AA 01 03 0F")));
            assert_eq!(rig.trust(), (true, true), "{glitches:?}");
        }
    }
}
