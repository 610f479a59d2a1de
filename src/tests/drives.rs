//! Each drive's traps, and the other reading of each point that its manual leaves open.

use super::rig::*;
use crate::{
    axis::{CommandCode::*, CommandError as Error, Fault, Flag, Outcome, Setpoints, State, Warning},
    tests::quirks,
};

#[tokio::test(start_paused = true)]
async fn every_path_works_under_every_quirk() {
    // These need a key in the file, change the speed or end in an error, and have tests of their own.
    let apart = [
        quirks::IGNORES_STOPS,
        quirks::SZZC_SLOW_DIRECTION,
        quirks::YZ_DISOBEYS_VENDOR_ABSOLUTE,
        quirks::YZ_HANGING_LOAD,
        quirks::PULSE_CLOCK_FAST,
    ];
    for (quirk, path) in crate::drives::quirks()
        .filter(|quirk| !apart.contains(quirk))
        .flat_map(|quirk| PATHS.map(|path| (quirk, path)))
    {
        println!("{quirk:?} on {path}");
        let rig = Rig::ready(
            &axis(
                path,
                &format!(
                    "home_velocity = 1.5\n{}",
                    if quirk == quirks::YZ_HOMES_THE_OTHER_WAY { "" } else { HOMES_NEGATIVE }
                ),
            ),
            &[quirk],
        )
        .await;
        rig.order(Home).await;
        let home = rig.turns();
        rig.run(MoveAbsolute, at(3.0)).await;
        rig.run(MoveRelative, at(-1.0)).await;
        rig.assert_rests_at(home + 2.0);
        for stop in [Stop, QuickStop] {
            rig.spin(6.0).await;
            rig.order(stop).await;
            assert_eq!(rig.turns_per_second(), 0.0);
            assert!(
                !rig.has(Flag::PositionValid) || (rig.status().position + home - rig.turns()).abs() < NEAR
            );
        }
        assert_eq!((rig.status().state, rig.status().fault), (State::Standstill, None));
    }
}

#[tokio::test(start_paused = true)]
async fn homing_that_finds_nothing_fails_and_stops() {
    for path in PATHS {
        let rig = Rig::ready(&axis(path, "home_timeout_ms = 3000"), &[]).await;
        rig.sim("switch home");
        rig.sim("switch reverse");
        rig.fails(Home, at(0.0), Error::Fault).await;
        assert_eq!((rig.status().fault, rig.has(Flag::Homed)), (Some(Fault::HomingFailed), false), "{path}");
        rig.order(Reset).await;
        let stopped_at = rig.turns();
        rig.run(MoveRelative, at(1.0)).await;
        rig.assert_rests_at(stopped_at + 1.0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_stop_ends_homing() {
    for (path, quirk) in PATHS
        .map(|path| (path, quirks::CAN_ANSWERS_AT_ONCE))
        .into_iter()
        .chain([("ffaa", quirks::FFAA_LIES_WHILE_HOMING)])
    {
        let rig = Rig::ready(&axis(path, "home_direction = 'negative'"), &[quirk]).await;
        let homing = rig.send(Home, at(0.0));
        rig.until("it seeks", || rig.turns() < -0.1).await;
        rig.order(Stop).await;
        assert_eq!(
            (homing.outcome(), rig.has(Flag::Homed), rig.turns_per_second()),
            (Outcome::Aborted, false, 0.0),
            "{path}"
        );
        let stopped_at = rig.turns();
        assert!(stopped_at > -0.35, "{path} went on to {stopped_at}");
        rig.run(MoveRelative, at(1.0)).await;
        rig.assert_rests_at(stopped_at + 1.0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_run_goes_on_through_the_counters_wrap() {
    for (path, quirk) in MEASURING
        .map(|path| (path, quirks::YZ_BATTERY))
        .into_iter()
        .chain([("yz", quirks::YZ_INCREMENT_REPLACES)])
    {
        let rig = Rig::built(&axis(path, ""), &[quirk]);
        rig.sim(&format!("counter {}", i32::MAX - if path.starts_with("yz") { 300_000 } else { 15_000 }));
        rig.start();
        rig.until("it is online", || rig.has(Flag::Online)).await;
        rig.order(Enable).await;
        rig.order(SetPosition).await;
        rig.spin(3.0).await;
        rig.until("it is well past the wrap", || rig.turns() > 20.0).await;
        rig.order(Stop).await;
        rig.assert_rests_at(rig.status().position);
        assert!(rig.shaft().travelled - rig.turns() < 0.01, "{path} never turned back");
        rig.run(MoveAbsolute, at(1.0)).await;
        rig.assert_rests_at(1.0);
    }
}

#[tokio::test(start_paused = true)]
async fn tcrsm_is_not_homed_by_a_relative_move_and_a_stall_is_cleared_by_the_next() {
    for path in ["can", "rtu"] {
        let rig = Rig::online(&axis(path, ""), &[]).await;
        assert_eq!((rig.status().native, rig.status().fault), (0xFF, None), "just powered up is no alarm");
        rig.order(Enable).await;
        rig.run(MoveRelative, at(1.0)).await;
        rig.fails(MoveAbsolute, at(0.0), Error::NotHomed).await;
        rig.run(SetPosition, at(1.0)).await;
        rig.sim("jam on");
        rig.fails(MoveAbsolute, at(5.0), Error::Fault).await;
        assert_eq!(rig.status().fault, Some(Fault::Stall));
        rig.order(Reset).await;
        rig.fails(MoveAbsolute, at(5.0), Error::Fault).await;
        rig.sim("jam off");
        rig.order(Reset).await;
        rig.run(MoveAbsolute, at(5.0)).await;
        rig.assert_rests_at(5.0);
    }
}

#[tokio::test(start_paused = true)]
async fn tcrsm_gets_its_speed_again_after_homing() {
    let rig = Rig::one("rtu").await;
    rig.run(MoveRelative, at(1.0)).await;
    rig.order(Home).await;
    rig.send(MoveAbsolute, at(20.0));
    rig.until("it has the configured speed, not the drive's default", || rig.turns_per_second() == 5.0).await;
}

#[tokio::test(start_paused = true)]
async fn tcrsm_takes_its_time_over_a_parameter_but_holds_up_no_stop() {
    let rig = Rig::ready(&(axis("rtu1", "") + &axis("rtu2", "")), &[quirks::SLOW_PARAMETER_WRITE]).await;
    let other = rig.on("rtu2");
    other.spin(2.0).await;
    let (written, ()) = tokio::join!(rig.set_parameter(6, 20), async {
        pass(300).await;
        let before = other.turns();
        other.order(QuickStop).await;
        assert!(other.turns() - before < 0.35);
    });
    assert_eq!((written, rig.status().state), (Outcome::Done, State::Standstill));
}

#[tokio::test(start_paused = true)]
async fn yz_is_never_told_to_go_to_0() {
    for path in ["yz", "yzv"] {
        let rig = Rig::one(path).await;
        rig.run(MoveAbsolute, at(2.0)).await;
        rig.frames();
        rig.run(MoveAbsolute, at(0.0)).await;
        assert_eq!(rig.orders(), ["move to 1"]);
        rig.assert_rests_at(0.0);
    }
}

#[tokio::test(start_paused = true)]
async fn yz_uses_its_vendor_codes_only_when_asked() {
    for (path, absolute, relative) in
        [("yz", "01 10 00 16", "01 10 00 16"), ("yzv", "01 7B 00 01 00 00", "01 78 00 00 80 00")]
    {
        let rig = Rig::one(path).await;
        for (code, position, expected) in [(MoveAbsolute, 2.0, absolute), (MoveRelative, 1.0, relative)] {
            rig.run(code, at(position)).await;
            assert_eq!(
                rig.frames().iter().filter(|frame| frame.starts_with(expected)).count(),
                1,
                "{path} {code}"
            );
        }
        rig.assert_rests_at(3.0);
    }
    let rig = Rig::ready(&axis("yzv", ""), &[quirks::YZ_DISOBEYS_VENDOR_ABSOLUTE]).await;
    rig.fails(MoveAbsolute, at(1.0), Error::RefusedByDrive).await;
}

#[tokio::test(start_paused = true)]
async fn yz_forgets_a_pending_distance_before_its_output_comes_on() {
    let rig = Rig::built(&axis("yz", ""), &[]);
    for frame in [
        crate::drive_kit::rtu::write_one(1, 0, 1),
        crate::drive_kit::rtu::write_one(1, 1, 0),
        crate::drive_kit::rtu::write_many(1, 0x16, &[0, 5]),
    ] {
        rig.simulator.with_wire(0, |wire, _| wire.hear(&frame, crate::support::now()));
        pass(100).await;
    }
    rig.start();
    rig.until("it is online", || rig.has(Flag::Online)).await;
    rig.order(Enable).await;
    pass(2000).await;
    assert_eq!((rig.shaft().travelled, rig.shaft().torque), (0.0, true));
}

#[tokio::test(start_paused = true)]
async fn yz_comes_to_rest_by_itself_when_nobody_renews_its_run() {
    for keys in ["", "max_position = 1000"] {
        let rig = Rig::ready(&axis("yz", keys), &[]).await;
        rig.spin(10.0).await;
        rig.sim("cable off");
        let cut_at = rig.turns();
        rig.until("it rests", || rig.turns_per_second() == 0.0).await;
        assert!(rig.turns() - cut_at < 7.0, "0.6 s and its braking distance");
    }
}

#[tokio::test(start_paused = true)]
async fn yz_homes_three_ways_gently_and_is_as_before_afterwards() {
    for (method, value, reference) in
        [("hard-stop", 1, -0.4), ("hard-stop-index", 4, 0.0), ("switch", 8, 0.0)]
    {
        let rig = Rig::ready(
            &axis(
                "yz",
                &format!(
                    "home_method = '{method}'\nhome_direction = 'negative'\nparameters = {{ position_gain = 2000, max_output = 505 }}"
                ),
            ),
            &[],
        )
        .await;
        let ram = |register: usize| rig.sim("show")["drive"]["ram"][register].as_u64().unwrap();
        let homing = rig.send(Home, at(0.0));
        rig.until("it seeks", || rig.turns() < -0.1).await;
        assert_eq!(
            (ram(0x19), ram(0x02), ram(0x18)),
            (value, 60, 305),
            "slow, weak, and with its stall time"
        );
        assert_eq!(ended(&homing).await, Outcome::Done);
        rig.assert_rests_at(reference);
        assert_eq!((ram(0x00), ram(0x0A), ram(0x07), ram(0x18), ram(0x19)), (1, 0, 2000, 505, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn yz_loses_its_torque_rather_than_home_on_through_a_stop() {
    let rig = Rig::ready(&axis("yz", "home_direction = 'negative'"), &[quirks::YZ_HOMING_IGNORES_STOP]).await;
    rig.sim("switch home");
    rig.send(Home, at(0.0));
    rig.until("it seeks", || rig.turns() < -0.1).await;
    rig.order(Stop).await;
    assert_eq!(
        (rig.turns_per_second(), rig.has(Flag::Enabled), rig.status().fault),
        (0.0, false, Some(Fault::HomingFailed))
    );
}

#[tokio::test(start_paused = true)]
async fn yz_alarms_are_faults_until_they_are_gone() {
    let rig = Rig::one("yz").await;
    rig.sim("alarm 16");
    rig.until("it warns", || rig.status().warning == Some(Warning::Battery)).await;
    rig.run(MoveRelative, at(1.0)).await;
    for (code, fault) in [
        (0x11, Fault::Overtemperature),
        (0x12, Fault::Overcurrent),
        (0x13, Fault::Undervoltage),
        (0x14, Fault::Stall),
        (0x15, Fault::Overvoltage),
        (0x33, Fault::DriveAlarm),
    ] {
        let run = rig.spin(2.0).await;
        rig.sim(&format!("alarm {code}"));
        assert_eq!(
            (ended(&run).await.error(), rig.status().fault, rig.status().native),
            (Some(Error::Fault), Some(fault), code)
        );
        rig.fails(Reset, at(0.0), Error::Fault).await;
        let stopped_at = rig.turns();
        rig.sim("alarm 0");
        pass(1000).await;
        rig.assert_rests_at(stopped_at);
        rig.order(Reset).await;
    }
}

#[tokio::test(start_paused = true)]
async fn yz_saves_only_disabled_and_on_a_quiet_bus_and_still_shows_a_restart() {
    let rig = Rig::ready(&(axis("yz1", "") + &axis("yz2", "")), &[]).await;
    rig.fails(SaveParameters, at(0.0), Error::Busy).await;
    rig.order(Disable).await;
    rig.on("yz2").spin(1.0).await;
    rig.fails(SaveParameters, at(0.0), Error::Busy).await;
    rig.on("yz2").order(Stop).await;
    rig.order(SaveParameters).await;
    assert_eq!(rig.sim("show")["drive"]["flash"][0x0A], 0);
    rig.order(Enable).await;
    rig.run(MoveAbsolute, Setpoints { velocity: 1.0, acceleration: 1000.0 / 60.0, ..at(2.0) }).await;
    rig.power_cycle().await;
    assert_eq!((rig.status().fault, rig.has(Flag::Homed)), (Some(Fault::DriveRestarted), false));
}

#[tokio::test(start_paused = true)]
async fn yz_with_a_battery_keeps_its_position_through_a_power_cycle() {
    for (quirk, kept) in [(quirks::YZ_BATTERY, true), (quirks::ZERO_BEFORE_REPLY, false)] {
        let rig = Rig::online(&axis("yz", "require_home = false"), &[quirk]).await;
        rig.order(Enable).await;
        rig.run(MoveAbsolute, at(3.0)).await;
        rig.power_cycle().await;
        rig.order(Reset).await;
        rig.order(Enable).await;
        let outcome = ended(&rig.send(MoveAbsolute, at(1.0))).await;
        assert_eq!(outcome.error(), (!kept).then_some(Error::PositionUnknown));
        rig.assert_rests_at(if kept { 1.0 } else { 3.0 });
    }
}

#[tokio::test(start_paused = true)]
async fn ffaa_keeps_its_rules_on_which_motors_run_together() {
    let rig =
        Rig::ready(&(1..=6).map(|motor| axis(&format!("ffaa{motor}"), "")).collect::<String>(), &[]).await;
    for motor in [1, 2, 3, 4, 6] {
        rig.on(&format!("ffaa{motor}")).spin(1.0).await;
    }
    rig.on("ffaa5").fails(MoveRelative, at(1.0), Error::Busy).await;
    rig.on("ffaa6").fails(ChangeVelocity, speed(2.0), Error::NotSupported).await;
    rig.on("ffaa3").order(Stop).await;
    rig.on("ffaa5").run(MoveRelative, at(1.0)).await;
    rig.frames();
    for ticket in rig.on("all").send_all(QuickStop, &[]) {
        assert_eq!(ended(&ticket).await, Outcome::Done);
    }
    assert_eq!(rig.orders()[0], "stop all motors");
}

#[tokio::test(start_paused = true)]
async fn ffaa_moves_and_stops_one_motor_while_another_homes() {
    for quirk in [quirks::FFAA_LIES_WHILE_HOMING, quirks::FFAA_NO_STEPS_AFTER_STOP] {
        let rig = Rig::ready(&(axis("ffaa1", "") + &axis("ffaa2", "")), &[quirk]).await;
        let other = rig.on("ffaa2");
        rig.sim("switch home -30");
        let homing = rig.send(Home, at(0.0));
        other.run(MoveAbsolute, at(10.0)).await;
        other.assert_rests_at(10.0);
        other.spin(5.0).await;
        other.order(Stop).await;
        assert_eq!(other.turns_per_second(), 0.0);
        assert_eq!((ended(&homing).await, rig.gateway.read().count(Flag::Fault)), (Outcome::Done, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn ffaa_starts_a_move_on_an_input_unless_it_was_stopped() {
    for quirk in [quirks::ZERO_BEFORE_REPLY, quirks::FFAA_STOP_KEEPS_WAITING_MOVE] {
        let rig = Rig::ready(&axis("ffaa", ""), &[quirk]).await;
        let waiting = Setpoints { option: 0x0400, ..at(2.0) };
        let order = rig.send(MoveRelative, waiting);
        pass(60_000).await;
        assert_eq!((order.outcome(), rig.turns(), rig.status().position), (Outcome::Taken, 0.0, 0.0));
        rig.sim("input 4 on");
        assert_eq!(ended(&order).await, Outcome::Done);
        rig.assert_rests_at(2.0);
        rig.sim("input 4 off");
        pass(100).await;
        let order = rig.send(MoveRelative, waiting);
        order.taken().await;
        rig.order(Stop).await;
        rig.sim("input 4 on");
        pass(2000).await;
        rig.assert_rests_at(2.0);
        assert!(order.outcome() == Outcome::Aborted && rig.has(Flag::Homed));
    }
}

#[tokio::test(start_paused = true)]
async fn ffaa_heeds_the_limit_switch_when_the_frame_names_another_input() {
    let rig = Rig::one("ffaa").await;
    rig.sim("switch forward 2");
    rig.fails(MoveRelative, Setpoints { option: 5, ..at(20.0) }, Error::LimitSwitch).await;
    rig.order(Reset).await;
    assert!(rig.turns() < 2.7, "{:?}", rig.shaft());
}

#[tokio::test(start_paused = true)]
async fn ffaa_runs_beyond_its_longest_move() {
    for (endless, quirk) in [
        (false, quirks::ZERO_BEFORE_REPLY),
        (true, quirks::ZERO_BEFORE_REPLY),
        (true, quirks::FFAA_LIES_WHILE_HOMING),
        (true, quirks::FFAA_ANSWERS_WHILE_ENDLESS),
    ] {
        // 16,777,215 steps are 328 turns.
        let rig =
            Rig::ready(&axis("ffaa", &format!("microsteps = 256\nendless_run = {endless}")), &[quirk]).await;
        rig.fails(MoveRelative, at(328.0), Error::OutOfRange).await;
        let run = rig.spin(20.0).await;
        rig.send(ChangeVelocity, speed(40.0));
        rig.until("it is past two of them", || rig.turns() > 700.0).await;
        assert_eq!((run.outcome(), rig.turns_per_second()), (Outcome::Taken, 40.0));
        rig.order(Stop).await;
        assert_eq!((rig.turns_per_second(), rig.has(Flag::PositionValid)), (0.0, !endless));
    }
    let rig = Rig::ready(&axis("ffaa", "microsteps = 256\nmax_position = 500"), &[]).await;
    rig.run(MoveVelocity, speed(40.0)).await;
    rig.assert_rests_at(500.0);
}

#[tokio::test(start_paused = true)]
async fn ffaa_cannot_home_without_its_input() {
    let rig = Rig::ready(&axis("ffaa", "limit_positive_input = 2"), &[]).await;
    rig.fails(Home, at(0.0), Error::NotSupported).await;
    assert_eq!(rig.orders(), [""; 0]);
}

#[tokio::test(start_paused = true)]
async fn szzc_stops_one_motor_quickly_while_the_other_ramps() {
    let rig = Rig::ready(&(axis("szzc1", "") + &axis("szzc2", "")), &[]).await;
    let other = rig.on("szzc2");
    rig.spin(25.0).await;
    other.spin(25.0).await;
    let (before, quick, soft) = (rig.turns(), rig.send(QuickStop, at(0.0)), other.send(Stop, at(0.0)));
    assert_eq!((ended(&quick).await, ended(&soft).await), (Outcome::Done, Outcome::Done));
    assert!(rig.turns() - before < 3.0, "a ramp would take 6 turns");
    other.fails(MoveAbsolute, at(1.0), Error::NotHomed).await;
}

#[tokio::test(start_paused = true)]
async fn szzc_is_held_to_its_pulse_rate_and_to_serial_control() {
    let rig = Rig::one("szzc").await;
    rig.fails(MoveVelocity, speed(31.3), Error::OutOfRange).await;
    assert_eq!(rig.set_parameter(44, 2).await, Outcome::Done);
    rig.fails(MoveRelative, at(1.0), Error::RefusedByDrive).await;
    rig.order(Disable).await;
    rig.order(Enable).await;
    rig.run(MoveRelative, at(1.0)).await;
    rig.assert_rests_at(1.0);
}

#[tokio::test(start_paused = true)]
async fn szzc_of_the_old_model_works_with_a_gap() {
    let rig = Rig::ready(
        &(axis("szzc", "") + "[bus.szzc]\nport = '/dev/szzc'\ngap_ms = 800\n"),
        &[quirks::SZZC_SLOW_DIRECTION],
    )
    .await;
    rig.run(MoveRelative, at(3.0)).await;
    rig.run(MoveRelative, at(-1.0)).await;
    rig.assert_rests_at(2.0);
}

#[tokio::test(start_paused = true)]
async fn yz_is_not_carried_past_its_target_by_a_gentler_move() {
    let rig = Rig::one("yz").await;
    rig.send(MoveAbsolute, Setpoints { velocity: 10.0, ..at(19.0) });
    rig.until("it is near", || rig.turns() > 12.0).await;
    rig.run(MoveAbsolute, Setpoints { acceleration: 2.0, ..at(5.0) }).await;
    rig.assert_rests_at(5.0);
    assert!(rig.shaft().travelled < 14.0 + 9.0, "{:?}", rig.shaft());
}

#[tokio::test(start_paused = true)]
async fn yz_never_saves_the_value_that_makes_it_home_at_power_up() {
    let rig = Rig::built(&axis("yz", ""), &[]);
    for (register, value) in [(0, 1), (0x19, 1)] {
        rig.simulator.with_wire(0, |wire, _| {
            wire.hear(&crate::drive_kit::rtu::write_one(1, register, value), crate::support::now())
        });
        pass(3000).await;
    }
    rig.start();
    rig.until("it is online", || rig.has(Flag::Online)).await;
    rig.order(Disable).await;
    rig.order(SaveParameters).await;
    assert_eq!(
        (&rig.sim("show")["drive"]["flash"][0x00], &rig.sim("show")["drive"]["flash"][0x19]),
        (&1.into(), &0.into())
    );
}

#[tokio::test(start_paused = true)]
async fn ffaa_forgets_a_waiting_move_when_its_link_was_lost() {
    let rig = Rig::ready(&axis("ffaa", ""), &[quirks::FFAA_STOP_KEEPS_WAITING_MOVE]).await;
    rig.send(MoveRelative, Setpoints { option: 0x0500, ..at(3.0) }).taken().await;
    rig.sim("cable off");
    pass(2000).await;
    rig.sim("cable on");
    rig.until("it is back", || rig.has(Flag::Online)).await;
    rig.sim("input 5 on");
    pass(2000).await;
    rig.assert_rests_at(0.0);
}

#[tokio::test(start_paused = true)]
async fn a_homing_speed_that_a_7tcrsm_cannot_do_is_refused_with_its_range() {
    let rig = Rig::ready(&axis("rtu", "home_velocity = 5"), &[]).await;
    let refusal = Error::OutOfRange.because("home_velocity 5 is outside 0.125 to 3.125 units/s");
    assert_eq!(rig.send(Home, at(0.0)).outcome(), Outcome::Error(refusal));
}

#[tokio::test(start_paused = true)]
async fn a_servo_that_returns_at_power_up_is_reported_until_it_is_saved_in_modbus_mode() {
    let quirks = [quirks::YZ_BATTERY, quirks::YZ_RETURNS_AT_POWER_UP];
    let rig = Rig::ready(&axis("yz", "absolute_encoder = true"), &quirks).await;
    for (expected_turns, is_reported) in [(0.0, true), (3.0, false)] {
        let mut journal = rig.gateway.journal();
        rig.sim("power off");
        rig.sim("push 3");
        rig.power_cycle().await;
        pass(2000).await;
        let mut lines = std::iter::from_fn(|| journal.try_recv().ok())
            .map(|entry| entry.event.in_words(&rig.gateway.config));
        assert_eq!(lines.any(|line| line.contains("moves by itself at power-up")), is_reported);
        assert!((rig.status().position - rig.turns()).abs() < NEAR && rig.has(Flag::Homed));
        rig.assert_rests_at(expected_turns);
        for code in [Reset, Enable, Disable, SaveParameters] {
            rig.order(code).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn an_szzcs_second_motor_cannot_be_set_to_home_at_power_up() {
    let rig = Rig::ready(&several("szzc", 2, "").1, &[]).await;
    assert_eq!(rig.on("szzc1").set_parameter(45, 1).await.error(), None);
    assert_eq!(rig.on("szzc2").set_parameter(45, 1).await.error(), Some(Error::NotSupported));
}
