//! Rotary tables: which way they go round, and that they never drift.

use super::{master::*, rig::*};
use crate::axis::{CommandCode::*, CommandError as Error, Flag, Setpoints, Way, Way::*};

/// In turns, and no whole number of any drive's steps.
const LAP: f64 = 7.0 / 3.0;

fn table(path: &str, more: &str) -> String {
    axis(path, &format!("modulo = {LAP}\n{more}"))
}

fn round(position: f64, way: Way) -> Setpoints {
    Setpoints { direction: way as u16, ..at(position) }
}

#[tokio::test(start_paused = true)]
async fn an_absolute_move_goes_the_shortest_or_the_chosen_way() {
    for (path, sign) in PATHS.into_iter().flat_map(|path| [(path, 1.0), (path, -1.0)]) {
        let rig = Rig::free(&table(path, &format!("invert = {}", sign < 0.0))).await;
        for (position, way, place) in [
            (2.0, Shortest, 2.0 - LAP),
            (0.5, Shortest, 0.5),
            (0.25, Positive, 0.25 + LAP),
            (0.25, Positive, 0.25 + LAP),
            (0.25, Negative, 0.25 + LAP),
            (0.5, Negative, 0.5),
            (0.5 + LAP / 2.0, Shortest, 0.5 + LAP / 2.0),
            (0.5, Shortest, 0.5 + LAP),
            (0.0, Positive, 2.0 * LAP),
        ] {
            let (before, from) = (rig.shaft().travelled, rig.turns());
            rig.run(MoveAbsolute, round(position, way)).await;
            rig.assert_rests_at(sign * place);
            let detour = rig.shaft().travelled - before - (rig.turns() - from).abs();
            let status = rig.status();
            assert!(detour < NEAR && status.has(Flag::InPosition), "{path} to {position}: {detour}");
            assert!((0.0..LAP).contains(&status.position) && status.target == position, "{path}: {status:?}");
        }
        rig.run(MoveRelative, at(-3.0 * LAP - 0.5)).await;
        rig.assert_rests_at(sign * (-LAP - 0.5));
        assert!((rig.status().position - (LAP - 0.5)).abs() < NEAR, "{path}: {:?}", rig.status());
    }
}

#[tokio::test(start_paused = true)]
async fn what_is_no_place_or_no_direction_moves_nothing() {
    let rig = Rig::free(&(table("yz", "") + &axis("can", ""))).await;
    for position in [-0.001, LAP, 1e9, f64::NAN, f64::INFINITY] {
        rig.fails(MoveAbsolute, at(position), Error::OutOfRange).await;
        rig.fails(SetPosition, at(position), Error::OutOfRange).await;
    }
    for distance in [f64::NAN, f64::INFINITY, 1e300] {
        rig.fails(MoveRelative, at(distance), Error::OutOfRange).await;
    }
    let nowhere = Setpoints { direction: 3, ..at(1.0) };
    rig.fails(MoveAbsolute, nowhere, Error::OutOfRange).await;
    assert_eq!(rig.shaft().travelled, 0.0);
    rig.on("can").run(MoveAbsolute, nowhere).await;
    rig.on("can").assert_rests_at(1.0);
}

#[tokio::test(start_paused = true)]
async fn a_target_just_behind_within_the_window_costs_no_lap_and_no_step_back() {
    for path in PATHS {
        let rig = Rig::free(&table(path, "in_position_window = 0.01")).await;
        rig.run(MoveRelative, at(0.005)).await;
        let before = rig.shaft().travelled;
        rig.run(MoveAbsolute, round(0.0, Positive)).await;
        assert!(rig.shaft().travelled == before && rig.has(Flag::InPosition), "{path}");
        rig.run(MoveAbsolute, round(LAP - 0.02, Positive)).await;
        rig.assert_rests_at(LAP - 0.02);
    }
}

#[tokio::test(start_paused = true)]
async fn the_same_target_at_every_scan_costs_no_lap() {
    for (path, backlash) in
        MEASURING.into_iter().flat_map(|path| [0.0, 0.2, -0.2, 1.5].map(|backlash| (path, backlash)))
    {
        let rig = Rig::free(&table(path, &format!("backlash = {backlash}"))).await;
        for (position, way, place) in
            [(1.0, Negative, 1.0 - LAP), (0.5, Positive, 0.5), (2.25, Shortest, 2.25 - LAP)]
        {
            for _ in 0..400 {
                rig.send(MoveAbsolute, round(position, way));
                pass(10).await;
            }
            rig.assert_rests_at(place);
        }
        rig.assert_sound();
    }
}

#[tokio::test(start_paused = true)]
async fn a_target_that_varies_within_the_window_costs_no_lap() {
    for (path, scan) in
        MEASURING.into_iter().flat_map(|path| (7..40).step_by(4).map(move |scan| (path, scan)))
    {
        let rig = Rig::free(&table(path, "in_position_window = 0.01")).await;
        for turn in 0..3000 / scan {
            rig.send(MoveAbsolute, round(if turn % 2 == 0 { 0.75 } else { 0.752 }, Positive));
            pass(scan).await;
        }
        assert!((rig.turns() - 0.75).abs() < 0.01, "{path} at {scan} ms: {}", rig.turns());
    }
}

#[tokio::test(start_paused = true)]
async fn a_turning_table_is_not_turned_back_for_a_target_that_it_cannot_stop_at() {
    for (path, ahead) in
        MEASURING.into_iter().flat_map(|path| [0.02, 0.15, 0.4, 1.5].map(|ahead| (path, ahead)))
    {
        let rig = Rig::free(&table(path, "")).await;
        rig.spin(5.0).await;
        let position = (rig.status().position + ahead) % LAP;
        let (slowest, _) = rig.speeds_during(rig.run(MoveAbsolute, round(position, Positive))).await;
        assert!(slowest >= 0.0, "{path}, {ahead} ahead: {slowest}");
        rig.assert_rests_at(position + ((rig.turns() - position) / LAP).round() * LAP);
    }
}

#[tokio::test(start_paused = true)]
async fn a_fast_servo_counts_the_way_from_where_it_can_stop() {
    for (way, most) in [(Shortest, LAP / 2.0), (Negative, LAP)] {
        for (position, acceleration) in [(0.25, 0.0), (1.0, 0.0), (1.75, 0.0), (1.0, 5.0), (1.0, 40.0)] {
            let rig = Rig::free(&table("yz", "")).await;
            rig.send(MoveVelocity, Setpoints { acceleration: 15.0, ..speed(15.0) });
            pass(1500).await;
            let (_, farthest) = rig
                .places_during(rig.run(MoveAbsolute, Setpoints { acceleration, ..round(position, way) }))
                .await;
            // It goes on at 15 turns a second until it has the command.
            assert!(
                farthest - rig.turns() < most + 1.5,
                "{way:?} to {position}: from {farthest} to {}",
                rig.turns()
            );
            assert!(way == Shortest || farthest > rig.turns() + NEAR);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_record_of_another_lap_gives_no_position() {
    let old = Rig::free(&table("ffaa", "keep_reference = true")).await;
    old.run(MoveRelative, at(10.25)).await;
    pass(1000).await;
    for (keys, is_kept) in
        [(format!("modulo = {LAP}"), true), ("modulo = 3".to_owned(), false), (String::new(), false)]
    {
        let rig = Rig::built(&axis("ffaa", &format!("keep_reference = true\n{keys}")), &[]);
        rig.disk.0.lock().bytes = old.disk.0.lock().bytes.clone();
        assert_eq!(rig.restarted(async |_| {}).await.has(Flag::Homed), is_kept, "{keys}");
    }
}

/// In sevenths of a lap, by distances or by positions. A counter wraps on the way.
async fn index(path: &str, times: u32, by_distances: bool) {
    const LAP: f64 = 0.0701;
    let rig = Rig::built(&axis(path, &format!("modulo = {LAP}")), &[]);
    if MEASURING.contains(&path) {
        rig.sim(&format!("counter {}", i32::MAX - 5000));
    }
    let rig = rig.restarted(async |_| {}).await;
    rig.order(Enable).await;
    rig.order(SetPosition).await;
    for time in 1..=times {
        if by_distances {
            rig.run(MoveRelative, at(LAP / 7.0)).await;
        } else {
            rig.run(MoveAbsolute, round(f64::from(time % 7) * LAP / 7.0, Positive)).await;
        }
    }
    // The simulated servo settles some counts short of any target.
    let settles = if path.starts_with("yz") { 25.0 / 32768.0 } else { 1.0 / 1600.0 };
    let off = rig.turns() - f64::from(times) * LAP / 7.0;
    assert!(off.abs() <= settles, "{path} is off by {off} turns");
}

#[tokio::test(start_paused = true)]
async fn a_table_that_indexes_100_000_times_ends_within_one_step() {
    index("can", 100_000, true).await;
}

#[tokio::test(start_paused = true)]
async fn no_table_drifts_by_distances_or_by_positions() {
    for path in PATHS {
        index(path, 1000, true).await;
        index(path, 1000, false).await;
    }
}

#[tokio::test(start_paused = true)]
async fn an_index_of_some_steps_and_a_half_does_not_drift() {
    let rig = Rig::free(&axis("ffaa", "modulo = 0.3")).await;
    let distance = 12.5 / 1600.0;
    for _ in 0..2000 {
        rig.run(MoveRelative, at(distance)).await;
        assert!(rig.has(Flag::InPosition));
    }
    assert!((rig.turns() - 2000.0 * distance).abs() < 1e-6, "{}", rig.turns());
}

#[tokio::test(start_paused = true)]
async fn the_angle_outlasts_the_counters_wrap_and_a_restart() {
    for (path, keys) in MEASURING
        .into_iter()
        .flat_map(|path| [(path, "keep_reference = true"), (path, "require_home = false")])
    {
        let rig = Rig::built(&table(path, keys), &[]);
        rig.sim(&format!("counter {}", i32::MAX - 1000));
        let rig = rig.restarted(async |_| {}).await;
        rig.order(Enable).await;
        if keys.starts_with("keep") {
            rig.order(SetPosition).await;
        }
        let start = rig.status().position;
        rig.run(MoveRelative, at(5.0)).await;
        pass(1000).await;
        let rig = rig.restarted(async |_| {}).await;
        rig.order(Enable).await;
        rig.run(MoveAbsolute, round(start, Positive)).await;
        rig.assert_rests_at(3.0 * LAP);
    }
}

#[tokio::test(start_paused = true)]
async fn a_table_that_is_parked_at_0_of_any_lap_needs_no_homing_after_a_power_cut() {
    for path in PATHS {
        let rig = Rig::free(&table(path, "require_home = false")).await;
        rig.run(MoveRelative, at(2.0 * LAP)).await;
        pass(1000).await;
        let rig = rig.restarted(async |rig| rig.dip().await).await;
        rig.order(Enable).await;
        rig.run(MoveAbsolute, at(0.5)).await;
        assert!((rig.turns() - 2.0 * LAP - 0.5).abs() < 2.0 * NEAR, "{path}: {}", rig.turns());
    }
}

#[tokio::test(start_paused = true)]
async fn homing_backs_off_across_the_laps_end() {
    for path in PATHS {
        let keys = "home_direction = 'negative'\nhome_position = 2.2\nhome_backoff = 0.5";
        let rig = Rig::ready(&table(path, keys), &[]).await;
        rig.order(Home).await;
        let status = rig.status();
        assert!(
            (status.position - (2.7 - LAP)).abs() < NEAR && status.has(Flag::InPosition),
            "{path}: {status:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn holding_9_is_the_direction_of_an_axis_and_of_a_group() {
    let (rig, service) = serving(&(table("yz", "") + "[group.g]\nunit_id = 9\naxes = ['yz']\n")).await;
    let mut plc = greeted(&service);
    plc.write(1, 0, &block(word(1, MoveAbsolute), round(0.5, Negative), 0));
    assert_eq!(plc.end(1).await[1], DONE);
    rig.assert_rests_at(0.5 - LAP);
    plc.write(9, 0, &[0]);
    plc.write(9, 0, &[&[word(1, MoveAbsolute), 0, 0, 0, 0, 0, 0, 0, 0, 2], &registers(at(1.0))[..]].concat());
    assert_eq!(plc.end(9).await[1], DONE);
    rig.assert_rests_at(1.0 - 2.0 * LAP);
}

#[tokio::test(start_paused = true)]
async fn no_register_is_rounded_up_to_the_lap() {
    for format in ["int32", "float32"] {
        let (rig, service) =
            serving(&axis("ffaa", &format!("modulo = 360\nnumber_format = '{format}'"))).await;
        rig.run(SetPosition, at(359.999_99)).await;
        assert_eq!(greeted(&service).read(1, 6, 6), [0; 6], "{format}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_table_that_is_speeding_up_is_not_turned_back() {
    let moments = [30, 60, 100, 160].into_iter().flat_map(|ms| [(ms, MoveVelocity), (ms, ChangeVelocity)]);
    for (path, (ms, code)) in moments.flat_map(|moment| MEASURING.map(|path| (path, moment))) {
        let rig = Rig::free(&table(path, "")).await;
        if code == ChangeVelocity {
            rig.spin(0.2).await;
        }
        rig.send(code, speed(16.0));
        pass(ms).await;
        let position = (rig.status().position + 0.25) % LAP;
        let (slowest, _) = rig.speeds_during(rig.run(MoveAbsolute, round(position, Positive))).await;
        assert!(slowest >= 0.0, "{path}, {ms} ms after {code}: {slowest}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_one_way_table_needs_no_direction_from_a_panel() {
    let keys = "modulo_direction = 'positive'\npresets = [{ number = 1, name = 'load', position = 2 }]";
    let (rig, service) = serving(&table("rtu", keys)).await;
    let mut panel = Master::connect(&service, PLC);
    for level in [false, true] {
        panel.coil(1, 65, level);
    }
    assert_eq!(panel.end(1).await[1], DONE);
    rig.assert_rests_at(2.0);
}

#[tokio::test(start_paused = true)]
async fn a_one_way_table_never_turns_backwards() {
    for path in PATHS {
        let rig = Rig::free(&table(path, "modulo_direction = 'positive'")).await;
        let backwards =
            [(MoveAbsolute, round(1.9, Negative)), (MoveRelative, at(-1.0)), (MoveVelocity, speed(-1.0))];
        for (code, setpoints) in backwards {
            rig.fails(code, setpoints, Error::OutOfRange).await;
        }
        let (slowest, _) = rig.speeds_during(ended(&rig.send(Home, at(0.0)))).await;
        assert_eq!(slowest, 0.0, "{path}");

        let rig = Rig::free(&table(path, "modulo_direction = 'positive'\none_way = false")).await;
        rig.run(MoveRelative, at(-1.0)).await;
        rig.assert_rests_at(-1.0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_simulated_table_meets_its_home_switch_in_each_lap() {
    for (path, laps) in ["can", "rtu", "ffaa"].into_iter().flat_map(|path| [(path, 3.0), (path, -3.0)]) {
        let rig = Rig::ready(&table(path, ""), &[]).await;
        let lap = rig.gateway.config.axes[0].settings.modulo.unwrap().0;
        rig.run(MoveRelative, at(laps * lap)).await;
        rig.order(Home).await;
        assert!((rig.turns() - (laps * lap - 0.5)).abs() < 0.01, "{path}: {}", rig.turns());
    }
}
