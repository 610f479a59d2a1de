//! Reloading the file under a running plant.

use super::{master::*, rig::*};
use crate::{
    axis::{CommandCode::*, CommandError, Flag, Outcome, Setpoints},
    reload::Reloaded,
};

const PRESETS: &str =
    "presets = [{ number = 1, name = 'load', position = 1 }, { number = 2, name = 'work', position = 2 }]";

fn preset(number: u16) -> Setpoints {
    Setpoints { option: number, ..Setpoints::default() }
}

fn changes(outcome: Reloaded) -> Vec<String> {
    let Reloaded::Taken { changes, .. } = outcome else { panic!("{outcome:?}") };
    changes
}

#[tokio::test(start_paused = true)]
async fn speeds_and_limits_change_and_the_reference_stays() {
    for path in PATHS {
        let file = |more: &str| axis(path, &format!("home_direction = 'negative'\nmin_position = 0\n{more}"));
        let rig = Rig::ready(&file("max_position = 3\nhome_velocity = 2"), &[]).await;
        rig.order(Home).await;
        let home = rig.turns();
        rig.fails(MoveAbsolute, at(3.5), CommandError::SoftLimit).await;
        let told = changes(
            rig.reload(
                &file("max_position = 4.0\nmax_velocity = 2").replace("velocity = 5", "velocity = 1.5"),
            )
            .await,
        );
        let lines = [
            "velocity: 5 -> 1.5",
            "max_position: 3 -> 4",
            "max_velocity: unset -> 2",
            "home_velocity: 2 -> unset",
        ];
        assert_eq!(told, lines.map(|line| format!("axis.{path}.{line}")));
        assert_eq!(rig.trust(), (true, true));
        rig.fails(MoveAbsolute, Setpoints { velocity: 2.5, ..at(1.0) }, CommandError::OutOfRange).await;
        let (_, fastest) = rig.speeds_during(rig.run(MoveAbsolute, at(3.5))).await;
        assert!((fastest - 1.5).abs() < 0.01, "{path}: {fastest}");
        rig.assert_rests_at(home + 3.5);
        changes(rig.reload(&file("max_position = 2\nhome_velocity = 0.5")).await);
        rig.fails(MoveRelative, at(0.1), CommandError::SoftLimit).await;
        let (fastest, _) = rig.speeds_during(rig.order(Home)).await;
        assert!((fastest + 0.5).abs() < 0.01, "{path}: {fastest}");
        rig.assert_sound();
    }
}

#[tokio::test(start_paused = true)]
async fn a_drive_that_homes_by_its_own_speed_follows_a_reload_too() {
    let rig = Rig::one("rtu").await;
    changes(rig.reload(&axis("rtu", "home_velocity = 2.5")).await);
    let (fastest, _) = rig.speeds_during(rig.order(Home)).await;
    assert!((fastest + 2.5).abs() < 0.01, "{fastest}");

    let at_power_up = "parameters = { home_on_power_up = 1 }\nhome_velocity = ";
    let rig = Rig::ready(&axis("szzc", &format!("{at_power_up}2")), &[]).await;
    changes(rig.reload(&axis("szzc", &format!("{at_power_up}0.5"))).await);
    rig.order(SaveParameters).await;
    assert_eq!(rig.drive()["flash"]["motors"][0]["rpm"], 30);
}

#[tokio::test(start_paused = true)]
async fn a_moving_axis_keeps_its_keys_and_nothing_else_changes_either() {
    for path in PATHS {
        let (names, _) = several(path, 2, "");
        let file = |one: &str, two: &str| axis(&names[0], one) + &axis(&names[1], two);
        let rig = Rig::free(&file("", "")).await;
        let (other, run) = (rig.on(&names[1]), rig.send(MoveAbsolute, at(20.0)));
        rig.until("it runs", || rig.turns_per_second() == 5.0).await;
        let reloads = async {
            assert_eq!(
                rig.reload(&file("max_velocity = 6", "max_velocity = 6")).await,
                Reloaded::Moving(vec![names[0].clone()])
            );
            assert_eq!(other.gateway.read().axis(1).settings.max_velocity, None);
            assert!(matches!(rig.reload(&file("", "velocity = 1")).await, Reloaded::Mistakes(_)));
            assert_eq!(changes(rig.reload(&file("", "max_velocity = 6")).await).len(), 1);
            pass(500).await;
        };
        assert_eq!(rig.speeds_during(reloads).await, (5.0, 5.0), "{path}");
        other.fails(MoveVelocity, speed(7.0), CommandError::OutOfRange).await;
        assert_eq!(ended(&run).await, Outcome::Done);
        rig.assert_rests_at(20.0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_member_that_waits_for_its_turn_to_home_is_not_at_rest() {
    let file = |more| {
        axis("can1", "") + &axis("can2", more) + "[group.both]\nunit_id = 9\naxes = ['can1', 'can2']\n"
    };
    let rig = Rig::ready(&file(""), &[]).await;
    rig.on("both").send_all(Home, &[]);
    assert_eq!(rig.reload(&file("home_velocity = 3")).await, Reloaded::Moving(vec!["can2".to_owned()]));
}

#[tokio::test(start_paused = true)]
async fn what_needs_a_restart_is_named_and_nothing_changes() {
    let (one, two) = (axis("yz1", ""), axis("yz2", ""));
    let (rig, faster) =
        (Rig::ready(&format!("{one}{two}"), &[]).await, two.replace("velocity = 5", "velocity = 6"));
    let numbered = |table: &str, unit| table.replace("UNIT", unit);
    for (file, named) in [
        (axis("yz1", "invert = true") + &faster, "axis.yz1.invert: unset -> true"),
        (one.replace("per_rev = 1", "per_rev = 2") + &faster, "axis.yz1.travel_per_rev: 1 -> 2"),
        (axis("yz1", "parameters = { position_gain = 900 }") + &faster, "[axis.yz1.parameters] is new"),
        (numbered(&faster, "2"), "[axis.yz1] is gone"),
        (numbered(&faster, "2") + &numbered(&one, "1"), "the order of the tables of axis"),
        (format!("{one}{faster}[web]\nanonymous = 'none'\n"), "[web] is new"),
        (
            format!("{one}{faster}[bus.yz]\nport = '/dev/yz'\ntimeout_ms = 50\n"),
            "bus.yz.timeout_ms: unset -> 50",
        ),
        (
            axis("yz1", "min_position = 0") + &faster,
            "axis.yz1: with no `home_direction`, these soft limits change which way it may home",
        ),
    ] {
        assert_eq!(rig.reload(&file).await, Reloaded::NeedsRestart(vec![named.to_owned()]));
    }
    assert_eq!(
        changes(
            rig.reload(&format!("# the same\n{one}{two}").replace("velocity = 5", "velocity = 5.0")).await
        ),
        [""; 0]
    );
}

#[tokio::test(start_paused = true)]
async fn presets_come_and_go_and_what_is_taught_is_as_after_a_restart() {
    let file = |presets: &str| axis("can", &format!("keep_reference = true\n{presets}"));
    let rig = Rig::ready(&file(""), &[]).await;
    assert_eq!(changes(rig.reload(&file(PRESETS)).await)[1], "axis.can, preset 2: unset -> \"work\" at 2");
    for number in [1, 2] {
        rig.run(MoveAbsolute, at(f64::from(number) + 0.5)).await;
        let teaching = rig.send(TeachPreset, preset(number));
        changes(rig.reload(&file(PRESETS)).await);
        assert_eq!(ended(&teaching).await, Outcome::Done);
    }
    let Reloaded::Taken { warnings, .. } =
        rig.reload(&file(&PRESETS.replace("position = 2", "position = 4"))).await
    else {
        panic!()
    };
    assert!(warnings[0].contains("preset 2 of axis can has a new position"));
    changes(rig.reload(&file("")).await);
    rig.fails(MoveToPreset, preset(1), CommandError::OutOfRange).await;
    changes(rig.reload(&file(PRESETS)).await);
    let goes_to_both = async |rig: &Rig| {
        for (number, place) in [(1, 1.5), (2, 2.0)] {
            rig.run(MoveToPreset, preset(number)).await;
            rig.assert_rests_at(place);
        }
    };
    goes_to_both(&rig).await;
    pass(3000).await;
    let rig = rig.restarted(async |_| {}).await;
    rig.order(Enable).await;
    assert!(rig.has(Flag::Homed));
    goes_to_both(&rig).await;
}

#[tokio::test(start_paused = true)]
async fn a_client_that_is_shut_out_loses_its_jog_and_starts_nothing_when_it_is_let_in_again() {
    let file = |from: &str| format!("[modbus]\nwrite_from = ['{from}']\n{}", axis("rtu", ""));
    let rig = Rig::ready(&file("127.0.0.1"), &[]).await;
    let mut plc = panel(&service(&rig));
    plc.write(1, 0, &[0]);
    plc.coil(1, JOG_POSITIVE, true);
    plc.poll(1, 500).await;
    changes(rig.reload(&file("10.0.0.1")).await);
    plc.poll(1, 500).await;
    assert_eq!(rig.turns_per_second(), 0.0);
    let turns = rig.turns();
    assert!(!plc.write(1, 0, &one_turn(1)) && !plc.coils(1, &[JOG_NEGATIVE]));
    changes(rig.reload(&file("127.0.0.1")).await);
    assert!(plc.coils(1, &[JOG_NEGATIVE]));
    scan(&mut plc, 1, &one_turn(1), 500).await;
    rig.assert_rests_at(turns);
}

#[tokio::test(start_paused = true)]
async fn a_coil_that_is_on_while_its_preset_is_missing_starts_nothing_when_that_is_back() {
    let file = |presets| format!("[modbus]\n{}", axis("rtu", presets));
    let (rig, service) = serving(&axis("rtu", PRESETS)).await;
    let mut plc = panel(&service);
    assert!(plc.coil(1, 65, false));
    changes(rig.reload(&file("")).await);
    assert!(!plc.coil(1, 65, true));
    changes(rig.reload(&file(PRESETS)).await);
    assert!(plc.coil(1, 65, true));
    assert_eq!(plc.end(1).await, [13, ERROR, FIRST_WORD]);
    assert!(plc.coil(1, 65, false) && plc.coil(1, 65, true));
    plc.end(1).await;
    rig.assert_rests_at(1.0);
}

#[tokio::test(start_paused = true)]
async fn a_client_that_is_let_in_again_has_its_setpoints_and_no_stale_coil() {
    let file = |from: &str, presets| format!("[modbus]\nwrite_from = ['{from}']\n{}", axis("rtu", presets));
    let rig = Rig::ready(&file("127.0.0.1", PRESETS), &[]).await;
    let mut plc = greeted(&service(&rig));
    assert!(plc.write(1, 2, &registers(at(3.5))));
    changes(rig.reload(&file("10.0.0.1", PRESETS)).await);
    assert!(!plc.write(1, 0, &[0]));
    changes(rig.reload(&file("127.0.0.1", PRESETS)).await);
    assert!(plc.write(1, 0, &[0]) && plc.write(1, 0, &[word(1, MoveAbsolute)]));
    plc.end(1).await;
    rig.assert_rests_at(3.5);

    assert!(plc.write(1, 0, &[0]) && plc.coil(1, 65, false) && plc.coil(1, 65, true));
    plc.end(1).await;
    changes(rig.reload(&file("127.0.0.1", "")).await);
    plc.coil(1, 65, false);
    changes(rig.reload(&file("127.0.0.1", PRESETS)).await);
    assert!(plc.coil(1, 65, true));
    assert_eq!(plc.end(1).await, [13, ERROR, FIRST_WORD]);
}

#[tokio::test(start_paused = true)]
async fn a_silent_client_that_is_shut_out_loses_its_jog_at_once() {
    let file =
        |from: &str| format!("[modbus]\nwrite_from = ['{from}']\n{}", axis("rtu", "jog_timeout_ms = 20000"));
    let rig = Rig::ready(&file("127.0.0.1"), &[]).await;
    let mut plc = panel(&service(&rig));
    plc.coil(1, JOG_POSITIVE, true);
    rig.until("it jogs", || rig.turns_per_second() > 0.0).await;
    changes(rig.reload(&file("10.0.0.1")).await);
    pass(300).await;
    assert_eq!(rig.turns_per_second(), 0.0);
}

#[tokio::test(start_paused = true)]
async fn a_homing_speed_that_is_taken_out_of_the_file_is_no_longer_used() {
    for path in PATHS {
        let (rig, mut speeds) = (Rig::one(path).await, Vec::new());
        let away_from_home = -rig.shaft().home_side;
        for keys in ["home_velocity = 3", ""] {
            rig.run(MoveRelative, at(away_from_home)).await;
            speeds.push(rig.speeds_during(rig.order(Home)).await);
            changes(rig.reload(&axis(path, keys)).await);
        }
        rig.run(MoveRelative, at(away_from_home)).await;
        let (slowest, fastest) = rig.speeds_during(rig.order(Home)).await;
        assert_eq!(fastest.max(-slowest), speeds[0].1.max(-speeds[0].0), "{path}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_axis_that_was_lost_in_motion_is_not_at_rest() {
    let rig = Rig::one("rtu").await;
    rig.spin(2.0).await;
    rig.sim("cable off");
    rig.until("it is offline", || !rig.has(Flag::Online)).await;
    assert_eq!(rig.reload(&axis("rtu", "max_velocity = 6")).await, Reloaded::Moving(vec!["rtu".to_owned()]));
}
