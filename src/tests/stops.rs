//! A stop only ever slows a motor, and by the ramp that was asked for.

use super::rig::*;
use crate::{
    axis::{CommandCode::*, Flag, Outcome, Setpoints, State},
    tests::quirks,
};

#[tokio::test(start_paused = true)]
async fn a_stop_for_a_full_bus_turns_no_motor_back() {
    let servos = [(6, 10.0, 19_200), (12, 20.0, 19_200), (12, -20.0, 9600), (1, 20.0, 9600)];
    let servos = servos.into_iter().flat_map(|bus| [("yz", bus), ("yzv", bus)]);
    let steppers = [("rtu", 12), ("ffaa", 4), ("szzc", 12)].map(|(kind, count)| (kind, (count, 10.0, 9600)));
    for (kind, (count, velocity, baud)) in servos.chain(steppers).chain([("can", (12, 10.0, 0))]) {
        let bus = format!("[bus.{kind}]\nport = '/dev/x'\nbaud = {baud}\n");
        // From rest, through the ramp, to full speed.
        for run_ms in [30, 120, 400, 2000, 2013] {
            let (names, tables) = several(kind, count, "");
            let rig = Rig::ready(&(tables + if kind == "can" { "" } else { &bus }), &[]).await;
            names.iter().for_each(|name| drop(rig.on(name).send(MoveVelocity, speed(velocity))));
            pass(run_ms).await;
            for stop in rig.on("all").send_all(Stop, &[]) {
                assert_eq!(ended(&stop).await, Outcome::Done);
            }
            for name in &names {
                let shaft = rig.on(name).shaft();
                assert!(
                    shaft.travelled - shaft.turns.abs() < NEAR,
                    "{name} of {count}, {run_ms} ms: {shaft:?}"
                );
                rig.on(name).assert_sound();
            }
            assert!(run_ms < 2000 || !rig.orders().iter().any(|order| order.contains("emergency")));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_stop_just_after_a_new_command_turns_no_servo_back() {
    for (code, setpoints) in
        [(ChangeVelocity, speed(0.5)), (ChangeVelocity, speed(30.0)), (MoveVelocity, speed(1.0))]
    {
        for delay in (0..120).step_by(7) {
            let rig = Rig::one("yz").await;
            rig.spin(15.0).await;
            rig.send(code, setpoints);
            pass(delay).await;
            assert_eq!(rig.speeds_during(rig.order(Stop)).await.0, 0.0, "{code} {delay} ms before");
            rig.assert_sound();
        }
    }
}

#[tokio::test(start_paused = true)]
async fn stops_do_not_lower_a_hanging_load() {
    for path in ["yz", "yzv"] {
        let rig = Rig::ready(&axis(path, "in_position_window = 0.006"), &[quirks::YZ_HANGING_LOAD]).await;
        assert_eq!(rig.shaft().travelled, 0.0, "neither the first contact nor Enable lowers it");
        rig.run(MoveAbsolute, at(2.0)).await;
        for stop in [Stop, QuickStop] {
            let held_at = rig.turns();
            for _ in 0..20 {
                rig.order(stop).await;
            }
            pass(1000).await;
            assert_eq!(
                (rig.turns(), rig.has(Flag::Moving), rig.status().state),
                (held_at, false, State::Standstill)
            );
            rig.spin(2.0).await;
            let before = rig.shaft();
            rig.order(stop).await;
            pass(1000).await;
            let back = (rig.shaft().travelled - before.travelled - (rig.turns() - before.turns)) / 2.0;
            assert!(back < 0.005, "{stop} lets it down by {back} turns");
        }
        rig.assert_sound();
    }
}

#[tokio::test(start_paused = true)]
async fn a_stop_for_all_axes_brakes_by_the_ramp() {
    for path in PATHS {
        let rig = Rig::one(path).await;
        let mut ways = Vec::new();
        for (name, stop) in [(path, Stop), ("all", Stop), ("all", QuickStop)] {
            rig.spin(10.0).await;
            let before = rig.turns();
            assert_eq!(ended(&rig.on(name).send(stop, at(0.0))).await, Outcome::Done);
            ways.push(rig.turns() - before);
        }
        assert!(ways[1] > 0.7 * ways[0] && ways[2] < 0.6 * ways[0], "{path}: {ways:?}");
        rig.spin(10.0).await;
        let before = rig.turns();
        rig.gateway.shut_down().await;
        assert!(rig.turns() - before > 0.7 * ways[0], "{path} brakes by its ramp at the gateway's exit too");
    }
}

#[tokio::test(start_paused = true)]
async fn one_motor_is_stopped_while_another_runs_without_end() {
    for quirk in
        [quirks::ZERO_BEFORE_REPLY, quirks::FFAA_LIES_WHILE_HOMING, quirks::FFAA_ANSWERS_WHILE_ENDLESS]
    {
        for (stop, ramp_hz) in [(Stop, 50), (Stop, 2), (QuickStop, 50), (Disable, 50)] {
            let keys = format!("endless_run = true\nparameters = {{ ramp_hz = {ramp_hz} }}");
            let rig = Rig::ready(&several("ffaa", 2, &keys).1, &[quirk]).await;
            let other = rig.on("ffaa2").spin(3.0).await;
            rig.spin(10.0).await;
            rig.order(stop).await;
            assert_eq!((rig.turns_per_second(), rig.has(Flag::Moving)), (0.0, false), "{quirk:?} {stop}");
            assert_eq!((other.outcome(), rig.on("ffaa2").turns_per_second()), (Outcome::Taken, 3.0));
            rig.assert_sound();
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_limit_switch_stops_a_pulse_controllers_motor_at_once() {
    for (kind, code) in
        [("ffaa", MoveRelative), ("ffaa", MoveVelocity), ("szzc", MoveRelative), ("szzc", MoveVelocity)]
    {
        let rig = Rig::ready(&several(kind, 2, "").1, &[quirks::PULSE_LIMITS_FOLLOW_STOP_MODE]).await;
        let other = rig.on(&format!("{kind}2"));
        // Neither its own last Stop nor its neighbour's leaves the mode soft.
        rig.spin(1.0).await;
        rig.order(Stop).await;
        other.spin(10.0).await;
        rig.sim("switch forward 8");
        let order = rig.send(code, Setpoints { velocity: 15.0, ..at(50.0) });
        rig.until("it is on its way", || rig.turns() > 5.0).await;
        let before = other.turns();
        other.order(Stop).await;
        assert!(other.turns() - before > 1.0, "{kind}: a Stop has its ramp");
        ended(&order).await;
        assert!(rig.turns() < 8.02, "{kind} {code}: {:?}", rig.shaft());
    }
}

#[tokio::test(start_paused = true)]
async fn stops_that_are_heard_but_not_answered_do_not_lower_a_load_for_ever() {
    let rig = Rig::ready(&axis("yz", "in_position_window = 0.006"), &[quirks::YZ_HANGING_LOAD]).await;
    rig.spin(2.0).await;
    rig.sim("replies off");
    pass(5000).await;
    let held_at = rig.turns();
    rig.send(QuickStop, at(0.0));
    pass(60_000).await;
    assert_eq!(rig.turns(), held_at);
}

#[tokio::test(start_paused = true)]
async fn a_groups_start_frame_never_follows_the_stop_of_a_member() {
    for kind in ["yz", "yzv"] {
        let (names, tables) = several(kind, 2, "");
        let tables = format!("{tables}[group.g]\nunit_id = 200\naxes = {names:?}\n");
        for (delay, leaves) in (0..120).step_by(3).flat_map(|delay| [(delay, 0), (delay, 1)]) {
            let rig = Rig::ready(&tables, &[]).await;
            let far = Setpoints { velocity: 2.0, ..at(50.0) };
            rig.on("g").send_all(MoveAbsolute, &[far, far]);
            pass(delay).await;
            // One member leaves the group, which stops the other.
            rig.on(&names[leaves]).send(MoveAbsolute, Setpoints { velocity: 2.0, ..at(-50.0) });
            let other = rig.on(&names[1 - leaves]);
            pass(200).await;
            assert_eq!(other.speeds_during(pass(800)).await, (0.0, 0.0), "{kind} after {delay} ms");
            other.assert_sound();
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_stop_after_a_stall_takes_no_old_reading_for_its_stopping_point() {
    for phase in 0..25 {
        let rig = Rig::one("yz").await;
        rig.send(MoveAbsolute, Setpoints { velocity: 1.0, ..at(50.0) });
        pass(500 + phase).await;
        rig.freeze(1700);
        pass(1700).await;
        let before = rig.turns();
        rig.order(Stop).await;
        assert!((0.0..0.15).contains(&(rig.turns() - before)), "{phase}: {before} {:?}", rig.shaft());
        rig.assert_sound();
    }
}

#[tokio::test(start_paused = true)]
async fn a_stop_ends_a_servos_homing_at_any_moment() {
    for (path, stop) in ["yz", "yzv"].into_iter().flat_map(|path| [(path, Stop), (path, QuickStop)]) {
        for (delay, lost) in (0..1200).step_by(19).flat_map(|delay| [(delay, 0), (delay, 1)]) {
            let rig = Rig::one(path).await;
            rig.send(Home, at(0.0));
            pass(delay).await;
            (0..lost).for_each(|_| drop(rig.sim("glitch lose-request")));
            let order = rig.send(stop, at(0.0));
            pass(200 + 200 * lost).await;
            let stopped_at = rig.shaft().travelled;
            assert_eq!(ended(&order).await, Outcome::Done, "{path} {stop} after {delay} ms, {lost} lost");
            pass(2000).await;
            assert!(rig.shaft().travelled - stopped_at < NEAR, "{path} {stop} after {delay} ms, {lost} lost");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_stopping_point_that_comes_late_does_not_turn_a_servo_back() {
    for (path, late_ms) in ["yz", "yzv"].into_iter().flat_map(|path| [(path, 30), (path, 60)]) {
        for phase in 0..12 {
            let bus = format!("[bus.{path}]\nport = '/dev/x'\nbaud = 115200\n");
            let rig = Rig::ready(&(axis(path, "") + &bus), &[]).await;
            rig.spin(10.0).await;
            let stop = rig.send(Stop, at(0.0));
            pass(phase).await;
            rig.sim("transmitter off");
            pass(late_ms).await;
            rig.sim("transmitter on");
            assert_eq!(rig.speeds_during(ended(&stop)).await.0, 0.0, "{path}, {late_ms} ms from {phase}");
            rig.assert_sound();
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_servo_that_was_slowing_to_a_crawl_does_not_crawl_to_its_stopping_point() {
    for (path, delay) in
        ["yz", "yzv"].into_iter().flat_map(|path| (0..150).step_by(5).map(move |ms| (path, ms)))
    {
        let rig = Rig::one(path).await;
        rig.send(MoveVelocity, Setpoints { acceleration: 40.0, ..speed(10.0) });
        pass(350).await;
        rig.send(MoveVelocity, Setpoints { acceleration: 40.0, ..speed(-0.02) });
        pass(delay).await;
        rig.send(Stop, at(0.0));
        // Braking takes 0.25 s.
        pass(400).await;
        let before = rig.turns();
        pass(2000).await;
        assert!((rig.turns() - before).abs() < NEAR, "{path} after {delay} ms: {before} {:?}", rig.shaft());
    }
}

#[tokio::test(start_paused = true)]
async fn a_hanging_load_that_is_lifted_slowly_sinks_only_once_at_a_stop() {
    const SAG: f64 = 150.0 / 32768.0;
    for moment in (30..200).step_by(10) {
        let rig = Rig::ready(&axis("yz", "in_position_window = 0.006"), &[quirks::YZ_HANGING_LOAD]).await;
        rig.send(MoveRelative, crate::axis::Setpoints { velocity: 0.05, ..at(1.0) });
        pass(moment).await;
        let (lowest, highest) = rig.places_during(async { (rig.order(Stop).await, pass(500).await) }).await;
        assert!(highest - lowest <= SAG + 1e-4, "at {moment} ms: {}", highest - lowest);
    }
}

#[tokio::test(start_paused = true)]
async fn a_load_that_hangs_beyond_the_window_is_not_lowered_stop_after_stop() {
    /// In turns.
    const SAG: f64 = 150.0 / 32768.0;
    for path in ["yz", "yzv"] {
        let rig = Rig::online(&axis(path, ""), &[quirks::YZ_HANGING_LOAD]).await;
        pass(20_000).await;
        assert!(rig.turns() >= -1.01 * SAG && !rig.has(Flag::Moving), "{path}: {}", rig.turns());
        rig.order(Enable).await;
        let start = rig.turns();
        rig.fails(MoveRelative, at(1.0), crate::axis::CommandError::Fault).await;
        rig.order(Reset).await;
        pass(20_000).await;
        assert!(rig.turns() >= start + 1.0 - 3.01 * SAG && rig.status().state == State::Standstill);
        // A motor that is too slow for its speed to show is still stopped.
        rig.send(MoveRelative, Setpoints { velocity: 0.02, ..at(1.0) });
        pass(5000).await;
        rig.order(QuickStop).await;
        let (lowest, highest) = rig.places_during(pass(5000)).await;
        assert!(highest - lowest <= 1.01 * SAG, "{path}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_servo_that_jams_while_it_brakes_stays_put_when_it_is_freed() {
    let mut set_off = Vec::new();
    // A gentler move first brings the run to rest.
    for (code, acceleration) in [(Stop, 0.0), (MoveAbsolute, 0.5)] {
        let rig = Rig::ready(&axis("yz", &format!("max_velocity = 20\n{NO_STALL_ALARM}")), &[]).await;
        rig.send(MoveVelocity, Setpoints { acceleration: 1.0, ..speed(20.0) });
        rig.until("it is fast", || rig.turns_per_second() > 19.0).await;
        let ticket = rig.send(code, Setpoints { acceleration, ..at(0.0) });
        pass(500).await;
        rig.sim("jam on");
        pass(4500).await;
        rig.sim("jam off");
        let speeds = rig.speeds_during(pass(2000)).await;
        if speeds != (0.0, 0.0) || ticket.outcome().is_busy() {
            set_off.push((code, speeds));
        }
    }
    assert_eq!(set_off, []);
}

#[tokio::test(start_paused = true)]
async fn a_stop_for_an_offline_drive_is_tried_four_times_a_second() {
    for path in PATHS {
        let rig = Rig::one(path).await;
        rig.send(MoveRelative, at(100.0));
        pass(500).await;
        rig.sim("cable off");
        rig.until("it is offline", || !rig.has(crate::axis::Flag::Online)).await;
        pass(300).await;
        rig.sim("cable on");
        rig.send(QuickStop, at(0.0));
        pass(500).await;
        assert_eq!(rig.turns_per_second(), 0.0, "{path}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_drive_that_is_lost_before_the_first_poll_of_its_move_counts_as_moving() {
    for path in PATHS {
        let rig = Rig::one(path).await;
        rig.send(MoveRelative, at(100.0));
        while !rig.shaft().moving() {
            pass(1).await;
        }
        rig.sim("cable off");
        rig.until("it is offline", || !rig.has(crate::axis::Flag::Online)).await;
        let result = rig.reload(&axis(path, "max_velocity = 6")).await;
        assert_eq!(result, crate::reload::Reloaded::Moving(vec![path.to_owned()]));
        assert_eq!(rig.gateway.shut_down().await, [0], "{path}");
    }
}
