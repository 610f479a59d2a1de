//! A new command for an axis that is under way: the shaft follows the newest, and nothing else.

use super::rig::*;
use crate::{
    axis::{CommandCode::*, CommandError as Error, Flag, Outcome, Setpoints, State},
    tests::quirks,
};

fn to(position: f64, velocity: f64) -> Setpoints {
    Setpoints { velocity, ..at(position) }
}

fn group_of(names: &[&str], more: &str) -> String {
    let axes: String = names.iter().map(|name| axis(name, more)).collect();
    format!("{axes}[group.g]\nunit_id = 200\naxes = {names:?}\n")
}

#[tokio::test(start_paused = true)]
async fn a_joystick_that_is_faster_than_the_wire_reverses_the_axis() {
    for (path, scan_ms) in MEASURING.into_iter().flat_map(|path| [1, 5, 10].map(|scan| (path, scan))) {
        for (keys, code) in [("", MoveVelocity), ("min_position = -99", MoveVelocity), ("", MoveAbsolute)] {
            let rig = Rig::ready(&axis(path, keys), &[]).await;
            rig.spin(2.0).await;
            let before = rig.turns();
            for scan in 0..2000 / scan_ms {
                let velocity = 2.0 + (scan % 7) as f64 / 50.0;
                rig.send(code, if code == MoveVelocity { speed(-velocity) } else { to(-50.0, velocity) });
                pass(scan_ms).await;
                assert!(rig.status().age_ms < Some(150), "{path}: polls go on");
                assert!(scan * scan_ms < 300 || rig.turns_per_second() <= -1.99, "{path}: {:?}", rig.shaft());
            }
            assert!(rig.turns() - before < -3.3, "{path}: {:?}", rig.shaft());
            rig.assert_sound();
        }
    }
}

#[tokio::test(start_paused = true)]
async fn twelve_joysticks_on_one_bus_all_reach_their_axes() {
    for kind in MEASURING {
        let (names, tables) = several(kind, 12, "");
        let rig = Rig::ready(&tables, &[]).await;
        for sign in [1.0, -1.0] {
            for scan in 0..500 {
                for name in &names {
                    let rig = rig.on(name);
                    rig.send(MoveVelocity, speed(sign * (2.0 + f64::from(scan % 7) / 50.0)));
                    assert!(scan < 250 || rig.turns_per_second() * sign >= 1.99, "{name}: {:?}", rig.shaft());
                    // At 9600 baud, an order and a poll for each take 1.1 s.
                    assert!(rig.status().age_ms < Some(2200), "{name}: polls go on");
                }
                pass(10).await;
            }
        }
        names.iter().for_each(|name| rig.on(name).assert_sound());
    }
}

#[tokio::test(start_paused = true)]
async fn a_group_that_is_commanded_at_every_scan_gets_going() {
    for names in [&["yz1", "yz2"][..], &["rtu1", "rtu2"], &["yz2", "rtu", "can", "yzv"]] {
        let rig = Rig::ready(&group_of(names, ""), &[]).await;
        for sign in [1.0, -1.0] {
            for scan in 0..150 {
                let setpoints = to(sign * 50.0, 2.0 + f64::from(scan % 7) / 50.0);
                rig.on("g").send_all(MoveAbsolute, &vec![setpoints; names.len()]);
                pass(10).await;
            }
            for name in names {
                assert!(rig.on(name).turns_per_second() * sign >= 1.99, "{name}: {:?}", rig.on(name).shaft());
                assert!(rig.on(name).status().age_ms < Some(400), "{name}: polls go on");
                rig.on(name).assert_sound();
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_newest_speed_replaces_those_that_wait() {
    for path in PATHS {
        let rig = Rig::one(path).await;
        let run = rig.spin(10.0).await;
        for scan in 0..200 {
            let change = rig.send(ChangeVelocity, speed(10.0 + f64::from(scan % 7) / 10.0));
            assert_eq!(change.outcome(), Outcome::Accepted, "{path}");
            pass(5).await;
        }
        let last = rig.send(ChangeVelocity, speed(0.2));
        // Braking takes 0.2 s.
        pass(350).await;
        assert_eq!(
            (rig.turns_per_second(), last.outcome(), run.outcome()),
            (0.2, Outcome::Taken, Outcome::Taken),
            "{path}"
        );
        rig.assert_sound();
    }
}

#[tokio::test(start_paused = true)]
async fn a_speed_that_does_not_reach_the_drive_stops_the_motion() {
    for (path, prefix) in [("can", "00C1002026"), ("rtu", "011007DA"), ("yz", "01060002")] {
        let rig = Rig::one(path).await;
        let run = rig.spin(10.0).await;
        (0..3).for_each(|_| drop(rig.sim(&format!("glitch lose-request {prefix}"))));
        rig.fails(ChangeVelocity, speed(0.2), Error::NoReply).await;
        pass(500).await;
        assert_eq!((run.outcome().error(), rig.turns_per_second()), (Some(Error::NoReply), 0.0), "{path}");
        rig.assert_sound();
    }
}

#[tokio::test(start_paused = true)]
async fn an_old_motion_never_gets_the_new_speed() {
    for (path, glitches) in MEASURING.into_iter().flat_map(|path| [(path, 0), (path, 2)]) {
        let rig = Rig::one(path).await;
        rig.spin(0.4).await;
        let motion_frame = match path {
            "can" => "00C1002022",
            "rtu" => "011007D2",
            "yz" => "01100016",
            _ => "017B",
        };
        (0..glitches).for_each(|_| drop(rig.sim(&format!("glitch lose-request {motion_frame}"))));
        let (_, fastest) = rig.speeds_during(rig.run(MoveAbsolute, to(-20.0, 16.0))).await;
        assert_eq!(fastest, 0.4, "{path}");
        rig.assert_rests_at(-20.0);
        rig.assert_sound();
    }
}

#[tokio::test(start_paused = true)]
async fn a_member_that_waits_for_its_group_neither_speeds_up_nor_creeps_on() {
    for creeper in ["can", "rtu", "yz3", "yzv", "yz2"] {
        let rig = Rig::ready(&group_of(&[creeper, "yz1"], ""), &[]).await;
        rig.spin(0.4).await;
        rig.on("yz1").send(MoveVelocity, Setpoints { acceleration: 10.0, ..speed(10.0) });
        pass(1500).await;
        let before = rig.shaft();
        let tickets = rig
            .on("g")
            .send_all(MoveAbsolute, &[to(-20.0, 16.0), Setpoints { acceleration: 5.0, ..to(0.0, 5.0) }]);
        let polled = async {
            while tickets[0].outcome().is_busy() {
                assert!(rig.status().age_ms < Some(400), "{creeper}: polls go on");
                pass(10).await;
            }
        };
        assert_eq!(rig.speeds_during(polled).await.1, 0.4, "{creeper}");
        rig.assert_rests_at(-20.0);
        let forward = (rig.shaft().travelled - before.travelled - (before.turns + 20.0)) / 2.0;
        assert!(forward < 0.12, "{creeper} crept on for {forward} turns");
        assert_eq!((tickets[0].outcome(), ended(&tickets[1]).await), (Outcome::Done, Outcome::Done));
        rig.assert_sound();
    }
}

#[tokio::test(start_paused = true)]
async fn a_frame_that_is_lost_under_way_is_sent_again() {
    let cases = [
        (MoveAbsolute, to(-5.0, 2.0), "00C1002022"),
        (MoveVelocity, speed(-2.0), "00C1002024"),
        (MoveAbsolute, to(1.5, 2.0), "00C1002022"),
        (MoveAbsolute, to(15.0, 2.0), "00C1002022"),
    ];
    for ((code, setpoints, prefix), losses) in
        cases.into_iter().flat_map(|case| [(case, 1), (case, 2), (case, 5)])
    {
        let rig = Rig::one("can").await;
        rig.send(MoveAbsolute, to(10.0, 2.0));
        rig.until("it is on its way", || rig.turns() > 1.0).await;
        (0..losses).for_each(|_| drop(rig.sim(&format!("glitch lose-request {prefix}"))));
        let order = rig.send(code, setpoints);
        if setpoints.position <= 0.0 {
            rig.until("it has turned", || rig.turns_per_second() < 0.0).await;
            assert!(rig.turns() < 1.15 + 0.1 * f64::from(losses), "{code} {losses}: {:?}", rig.shaft());
        } else if losses < 3 {
            assert_eq!(ended(&order).await, Outcome::Done);
            rig.assert_rests_at(setpoints.position);
            assert!(rig.shaft().travelled < setpoints.position + NEAR, "it never passes its target");
        } else {
            assert_eq!(ended(&order).await, Outcome::Done);
            rig.assert_rests_at(setpoints.position);
        }
        rig.assert_sound();
    }
}

#[tokio::test(start_paused = true)]
async fn a_lost_frame_that_may_not_be_repeated_leaves_no_old_motion_running() {
    for (path, prefix) in [("can", "00C1002024"), ("rtu", "0110089E")] {
        let rig = Rig::one(path).await;
        rig.spin(2.0).await;
        rig.sim(&format!("glitch lose-request {prefix}"));
        let before = rig.turns();
        rig.fails(MoveRelative, Setpoints { option: 1, ..at(-5.0) }, Error::NoReply).await;
        assert!(rig.turns_per_second() == 0.0 && rig.turns() - before < 0.3, "{path}: {:?}", rig.shaft());
        rig.assert_sound();
    }
    for target in [-5.0, 50.0] {
        let rig = Rig::ready(&group_of(&["yz1", "yz2"], ""), &[]).await;
        rig.on("g").send_all(MoveAbsolute, &[to(50.0, 2.0); 2]);
        pass(1000).await;
        rig.sim("glitch lose-request 0010");
        let before = rig.turns();
        let tickets = rig.on("g").send_all(MoveAbsolute, &[to(target, 0.5); 2]);
        pass(400).await;
        assert_eq!(Outcome::of_all(&tickets).unwrap().error(), Some(Error::NoReply));
        assert!(rig.turns_per_second() == 0.0 && rig.turns() - before < 0.4, "{:?}", rig.shaft());
        rig.assert_sound();
    }
}

#[tokio::test(start_paused = true)]
async fn a_servo_that_ignores_a_new_target_is_stopped() {
    let rig = Rig::ready(&axis("yz", ""), &[quirks::YZ_IGNORES_NEARER_TARGET]).await;
    rig.send(MoveAbsolute, to(50.0, 2.0));
    rig.until("it is on its way", || rig.turns() > 1.0).await;
    rig.fails(MoveAbsolute, to(0.0, 2.0), Error::RefusedByDrive).await;
    pass(100).await;
    assert!(rig.turns_per_second() == 0.0 && rig.turns() < 1.3, "{:?}", rig.shaft());
    rig.assert_sound();
}

#[tokio::test(start_paused = true)]
async fn the_way_made_while_turning_is_no_lack_of_progress() {
    for (path, code) in MEASURING.into_iter().flat_map(|path| [(path, MoveVelocity), (path, MoveAbsolute)]) {
        let rig = Rig::one(path).await;
        rig.send(MoveVelocity, Setpoints { acceleration: 10.0, ..speed(15.0) });
        pass(2000).await;
        // The new target lies within the braking distance.
        let setpoints = if code == MoveVelocity { speed(-0.05) } else { to(rig.turns() + 1.0, 0.05) };
        let order = rig.send(code, Setpoints { acceleration: 10.0, ..setpoints });
        pass(15_000).await;
        assert_eq!((order.outcome(), rig.turns_per_second()), (Outcome::Taken, -0.05), "{path} {code}");
        rig.assert_sound();
    }
}

#[tokio::test(start_paused = true)]
async fn a_speed_that_a_7tcrsm_clamps_is_refused() {
    for path in ["can", "rtu"] {
        let rig = Rig::ready(&axis(path, ""), &[quirks::TCRSM_CLAMPS_PERIOD]).await;
        for code in [MoveRelative, MoveRelative, MoveVelocity] {
            rig.fails(code, to(1.0, 0.02), Error::OutOfRange).await;
            rig.until("it is idle", || rig.status().state == State::Standstill).await;
        }
        assert_eq!(rig.shaft().travelled, 0.0, "{path}");
        rig.spin(0.125).await;
        rig.fails(ChangeVelocity, speed(0.02), Error::OutOfRange).await;
        rig.until("it rests", || !rig.has(Flag::Moving)).await;
        assert_eq!(rig.turns_per_second(), 0.0);
        rig.assert_sound();

        let rig = Rig::one(path).await;
        let (_, fastest) = rig.speeds_during(rig.run(MoveRelative, to(0.05, 0.02))).await;
        assert!((fastest - 0.02).abs() < 1e-6, "{path} may run so slowly if it does not clamp");
    }
}

#[tokio::test(start_paused = true)]
async fn a_slower_run_still_ends_by_itself_when_nobody_renews_it() {
    let rig = Rig::one("yz").await;
    rig.spin(20.0).await;
    rig.send(ChangeVelocity, speed(0.2));
    pass(1000).await;
    rig.sim("cable off");
    pass(2000).await;
    assert_eq!(rig.turns_per_second(), 0.0);
}

#[tokio::test(start_paused = true)]
async fn enable_gives_an_enabled_drive_the_files_parameters_again() {
    let cases = [
        ("can", "idle_current_percent", 6, "/idle_current_percent"),
        ("rtu", "idle_current_percent", 6, "/idle_current_percent"),
        ("yz", "speed_integral_ms", 21, "/6"),
        ("ffaa", "ramp_hz", 41, "/0/ramp_hz"),
        ("szzc", "ramp_hz", 41, "/motors/0/ramp_hz"),
    ];
    for (path, name, index, place) in cases {
        let rig = Rig::ready(&axis(path, &format!("parameters = {{ {name} = 30 }}")), &[]).await;
        assert_eq!(rig.set_parameter(index, 40).await, Outcome::Done);
        rig.order(Enable).await;
        assert_eq!(rig.sim("show")["drive"]["ram"].pointer(place).unwrap(), 30, "{path}");
        assert!(rig.has(Flag::Homed) && rig.shaft().travelled == 0.0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_servo_that_crawls_is_done_only_when_it_stands() {
    let rig = Rig::ready(&axis("yz", "in_position_window = 0.006"), &[]).await;
    rig.run(MoveRelative, Setpoints { velocity: 1.0 / 60.0, ..at(0.02) }).await;
    rig.assert_rests_at(0.02);
}

#[tokio::test(start_paused = true)]
async fn time_in_motion_leaves_out_the_pauses_between_short_moves() {
    for path in PATHS {
        let rig = Rig::one(path).await;
        for _ in 0..20 {
            rig.run(MoveRelative, at(0.2)).await;
            pass(730).await;
        }
        let (counted, actual) = (rig.status().counters.seconds_in_motion, rig.shaft().seconds_turning);
        // Each move's start and end are known to one exchange.
        assert!((counted - actual).abs() < 20.0 * 0.05, "{path}: {counted} s for {actual} s");
    }
}
