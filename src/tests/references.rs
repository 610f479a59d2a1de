//! What a restart of the gateway, or a power cut of a servo with a battery, leaves of a position.

use std::time::Duration;

use super::rig::*;
use crate::{
    axis::{CommandCode::*, CommandError as Error, Fault, Flag, Outcome, Setpoints},
    plant::LogEvent,
    sim::Quirk,
    support::now,
    tests::quirks,
};

const KEEP: &str = "keep_reference = true\nhome_position = 6\nmin_position = 5.9\nmax_position = 20\nhome_direction = 'negative'\n";
/// Long enough for a rest to be put on record.
const SETTLE: u64 = 1500;

/// Homed, and at rest at 7. Returns the turns at which the position is 0.
async fn parked(path: &str, keys: &str, quirks: &[Quirk]) -> (Rig, f64) {
    let rig = Rig::online(&axis(path, keys), quirks).await;
    rig.order(Enable).await;
    rig.order(Home).await;
    rig.run(MoveAbsolute, at(7.0)).await;
    pass(SETTLE).await;
    let zero = rig.turns() - 7.0;
    (rig, zero)
}

async fn assert_moves_in(rig: &Rig, zero: f64) {
    rig.order(Reset).await;
    rig.order(Enable).await;
    rig.run(MoveAbsolute, at(9.0)).await;
    assert!((rig.turns() - zero - 9.0).abs() < 2.0 * NEAR, "{}: {}", rig.name, rig.turns() - zero);
}

#[tokio::test(start_paused = true)]
async fn a_restart_shifts_no_coordinates_where_homing_is_not_required() {
    for (path, code) in
        PATHS.into_iter().flat_map(|path| [Home, SetPosition, Enable].map(|code| (path, code)))
    {
        let rig = Rig::online(
            &axis(path, "require_home = false\nhome_position = 6\nhome_direction = 'negative'"),
            &[],
        )
        .await;
        rig.order(Enable).await;
        rig.run(code, at(4.0)).await;
        rig.run(MoveAbsolute, at(7.0)).await;
        let zero = rig.turns() - 7.0;
        pass(SETTLE).await;
        let rig = rig.restarted(async |_| {}).await;
        assert_eq!(rig.trust(), (false, true), "{path} {code}");
        assert_moves_in(&rig, zero).await;
    }
}

#[tokio::test(start_paused = true)]
async fn without_keep_reference_an_axis_is_not_homed_after_a_restart() {
    for path in PATHS {
        let (rig, _) = parked(path, "home_position = 6\nhome_direction = 'negative'", &[]).await;
        let rig = rig.restarted(async |_| {}).await;
        assert_eq!(rig.trust(), (false, MEASURING.contains(&path)), "{path}");
        rig.order(Enable).await;
        rig.fails(MoveAbsolute, at(8.0), Error::NotHomed).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_kept_reference_outlasts_a_hundred_restarts() {
    for path in PATHS {
        let (mut rig, zero) = parked(path, KEEP, &[]).await;
        for restart in 0..100 {
            rig = rig.restarted(async |_| {}).await;
            assert_eq!(rig.trust(), (true, true), "{path} {restart}");
            rig.order(Enable).await;
            rig.fails(MoveAbsolute, at(20.1), Error::SoftLimit).await;
            // Also to the place where homing ended, which on an SZZC is its limit switch.
            rig.run(MoveAbsolute, at([6.0, 7.3337, 8.0][restart % 3])).await;
            pass(SETTLE).await;
        }
        assert_moves_in(&rig, zero).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_kill_under_way_leaves_a_measured_position_and_no_counted_one() {
    for (path, delay) in PATHS.into_iter().flat_map(|path| (0..400).step_by(20).map(move |ms| (path, ms))) {
        let (rig, zero) = parked(path, KEEP, &[]).await;
        rig.send(MoveAbsolute, at(12.0));
        pass(delay).await;
        let rig = rig.restarted(async |_| pass(delay * 5).await).await;
        rig.order(Stop).await;
        if MEASURING.contains(&path) || rig.has(Flag::PositionValid) {
            assert!(rig.has(Flag::Homed), "{path} {delay}");
            assert_moves_in(&rig, zero).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_position_that_is_done_being_set_is_never_the_old_one_again() {
    for path in PATHS {
        let (mut rig, _) = parked(path, KEEP, &[]).await;
        rig.run(SetPosition, at(10.0)).await;
        rig = rig.restarted(async |_| {}).await;
        assert!(rig.trust() == (true, true) && (rig.status().position - 10.0).abs() < NEAR, "{path}");
        // More often than records are written.
        for position in (1..=100).map(f64::from) {
            rig.run(SetPosition, at(position)).await;
        }
        assert_eq!(rig.restarted(async |_| {}).await.trust(), (false, false), "{path}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_record_counts_only_if_the_drive_agrees() {
    let changes = [&["power off", "power on"][..], &["power off", "push 2", "power on"], &["counter 12345"]];
    for (path, place, lines) in MEASURING.into_iter().flat_map(|path| {
        [6.0, 7.0].into_iter().flat_map(move |place| changes.map(|lines| (path, place, lines)))
    }) {
        let (rig, _) = parked(path, KEEP, &[]).await;
        rig.run(MoveAbsolute, at(place)).await;
        pass(SETTLE).await;
        let rig = rig.restarted(async |rig| lines.iter().for_each(|line| drop(rig.sim(line)))).await;
        assert_eq!(rig.trust(), (false, false), "{path} {place} {lines:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_record_is_not_trusted_on_an_szzc_that_may_have_moved_by_itself() {
    for parameter in [44, 45] {
        let (rig, _) = parked("szzc", KEEP, &[]).await;
        rig.set_parameter(parameter, 1).await;
        assert_eq!(rig.restarted(async |_| {}).await.trust(), (false, false), "{parameter}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_kept_reference_outlasts_the_counters_wrap() {
    for path in MEASURING {
        let rig = Rig::built(&axis(path, "keep_reference = true"), &[]);
        rig.sim(&format!("counter {}", i32::MAX - 1000));
        let rig = rig.restarted(async |_| {}).await;
        rig.order(Enable).await;
        rig.order(SetPosition).await;
        rig.send(MoveAbsolute, at(5.0));
        rig.until("it is past the wrap", || rig.turns() > 1.0).await;
        assert_moves_in(&rig.restarted(async |_| pass(2000).await).await, 0.0).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_flat_battery_leaves_no_position() {
    for keys in ["require_home = false", "absolute_encoder = true"] {
        let rig = Rig::online(&axis("yz", keys), &[quirks::YZ_BATTERY]).await;
        if keys.starts_with("absolute") {
            rig.order(SetPosition).await;
        }
        let lines = ["alarm 0x10", "power off", "push 3", "power on"];
        let rig = rig.restarted(async |rig| lines.iter().for_each(|line| drop(rig.sim(line)))).await;
        assert_eq!(rig.trust(), (false, false), "{keys}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_absolute_encoder_outlasts_a_power_cut_in_a_move() {
    let keys = KEEP.replace("keep_reference", "absolute_encoder");
    for (has_battery, with_the_gateway) in [(true, false), (true, true), (false, false), (false, true)] {
        let quirk = if has_battery { quirks::YZ_BATTERY } else { quirks::ZERO_BEFORE_REPLY };
        let (mut rig, zero) = parked("yz", &keys, &[quirk]).await;
        rig.send(MoveAbsolute, Setpoints { velocity: 2.0, ..at(15.0) });
        rig.until("it is under way", || rig.turns() - zero > 10.0).await;
        rig.sim("power off");
        rig.sim("push 1.5");
        if with_the_gateway {
            rig = rig.restarted(async |rig| drop(rig.sim("power on"))).await;
        } else {
            rig.power_cycle().await;
            assert_eq!(rig.status().fault, Some(Fault::DriveRestarted));
        }
        assert_eq!(rig.trust(), (has_battery, has_battery), "{with_the_gateway}");
        if has_battery {
            assert_moves_in(&rig, zero).await;
            rig.fails(MoveRelative, at(12.0), Error::SoftLimit).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_machine_that_is_switched_off_at_zero_starts_there_with_no_homing() {
    for (path, zero) in PATHS.into_iter().flat_map(|path| [(path, 0.0), (path, 2.0)]) {
        let rig = Rig::ready(&axis(path, "require_home = false"), &[]).await;
        rig.run(MoveAbsolute, at(zero)).await;
        rig.order(SetPosition).await;
        rig.run(MoveAbsolute, at(3.0)).await;
        rig.run(MoveAbsolute, at(0.0)).await;
        // The drive dies first.
        rig.sim("power off");
        pass(3000).await;
        let rig = rig.restarted(async |rig| drop(rig.sim("power on"))).await;
        assert_moves_in(&rig, zero).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_shaft_that_may_have_fallen_while_its_drive_was_off_has_no_valid_position() {
    for path in PATHS {
        let rig = Rig::ready(&axis(path, "require_home = false"), &[]).await;
        rig.run(MoveAbsolute, at(1.0)).await;
        rig.run(MoveAbsolute, at(0.0)).await;
        rig.sim("power off");
        rig.sim("push 2");
        rig.power_cycle().await;
        assert_eq!(rig.trust(), (false, false), "{path}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_axis_that_moves_all_day_is_written_twice_a_minute() {
    for (path, pause) in [("szzc", 0), ("szzc", 900), ("yz", 900)] {
        let (rig, _) = parked(path, KEEP, &[]).await;
        let end = now() + Duration::from_secs(3600);
        while now() < end {
            rig.run(MoveAbsolute, at(15.0 - rig.status().position)).await;
            pass(pause).await;
        }
        let writes = rig.disk.0.lock().writes;
        assert!(writes <= if pause == 0 { 8 } else { 120 + 22 }, "{path} {pause}: {writes}");
        pass(61_000).await;
        assert_eq!(rig.restarted(async |_| {}).await.trust(), (true, true), "{path}: its last rest is kept");
    }
}

#[tokio::test(start_paused = true)]
async fn a_move_waits_for_its_record_but_not_for_long_and_a_stop_never() {
    let (rig, zero) = parked("szzc", KEEP, &[]).await;
    rig.disk.0.lock().delay = 200;
    let order = rig.send(MoveAbsolute, at(8.0));
    pass(390).await;
    rig.assert_rests_at(zero + 7.0);
    assert_eq!(ended(&order).await, Outcome::Done);
    pass(SETTLE).await;
    rig.disk.0.lock().delay = 30_000;
    rig.fails(MoveAbsolute, at(9.0), Error::Busy).await;
    rig.order(Stop).await;
    let order = rig.send(MoveAbsolute, at(9.0));
    rig.order(Stop).await;
    pass(200_000).await;
    assert_eq!(order.outcome(), Outcome::Aborted);
    rig.assert_rests_at(zero + 8.0);
}

#[tokio::test(start_paused = true)]
async fn a_full_disk_stops_no_axis_and_is_told_once() {
    let (rig, zero) = parked("szzc", KEEP, &[]).await;
    let mut journal = rig.gateway.journal();
    rig.disk.0.lock().is_full = true;
    for _ in 0..3 {
        assert_moves_in(&rig, zero).await;
        rig.run(MoveAbsolute, at(8.0)).await;
        pass(70_000).await;
    }
    let entries = std::iter::from_fn(|| journal.try_recv().ok());
    assert_eq!(entries.filter(|entry| matches!(entry.event, LogEvent::Trouble(_))).count(), 1);
    assert_eq!(rig.restarted(async |_| {}).await.trust(), (false, false));
}

#[tokio::test(start_paused = true)]
async fn a_record_cut_off_at_any_byte_or_with_any_bit_flipped_gives_no_position() {
    let (mut rig, _) = parked("szzc", &format!("{KEEP}require_home = false"), &[]).await;
    let whole = rig.disk.0.lock().bytes.clone().unwrap();
    for at in 0..whole.len() {
        let mut flipped = whole.clone();
        flipped[at] ^= 1 << (at % 8);
        for bytes in [whole[..at].to_vec(), flipped] {
            rig = rig.restarted(async |rig| rig.disk.0.lock().bytes = Some(bytes)).await;
            assert_eq!(rig.trust(), (false, false), "at byte {at}");
        }
    }
    rig = rig.restarted(async |rig| rig.disk.0.lock().bytes = Some(whole)).await;
    assert_eq!((rig.trust(), rig.status().position), ((true, true), 7.0));
}

#[tokio::test(start_paused = true)]
async fn an_estimate_and_its_limits_are_kept_too() {
    let (rig, zero) = parked("szzc", KEEP, &[]).await;
    rig.spin(2.0).await;
    rig.order(Stop).await;
    pass(SETTLE).await;
    let rig = rig.restarted(async |_| {}).await;
    assert_eq!(rig.trust(), (false, false));
    rig.order(Enable).await;
    rig.run(MoveVelocity, speed(5.0)).await;
    assert!((19.5..=20.0).contains(&(rig.turns() - zero)), "{}", rig.turns() - zero);
}

async fn save(rig: &Rig) {
    for code in [Enable, Disable, SaveParameters, Enable] {
        rig.order(code).await;
    }
}

/// The shaft falls while its drive is off, and settles once that is on again.
fn fall(rig: &Rig, afterwards: f64) {
    for line in ["power off", "push 3", "power on", &format!("push {afterwards}")] {
        rig.sim(line);
    }
}

#[tokio::test(start_paused = true)]
async fn a_restart_of_the_gateway_makes_no_estimate_valid() {
    for path in PATHS {
        let (rig, _) = parked(path, "require_home = false\nhome_direction = 'negative'", &[]).await;
        rig.sim("power off");
        rig.sim("push 3");
        rig.power_cycle().await;
        for (code, way) in [(Reset, 0.0), (Enable, 0.0), (MoveRelative, 1.0)] {
            rig.run(code, at(way)).await;
        }
        pass(SETTLE).await;
        assert_eq!(rig.restarted(async |_| {}).await.trust(), (false, false), "{path}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_servo_that_never_had_a_reference_has_its_own_count_at_each_start() {
    let rig = Rig::online(&axis("yz", "require_home = false"), &[quirks::YZ_BATTERY]).await;
    rig.order(Enable).await;
    rig.run(MoveAbsolute, at(2.0)).await;
    rig.sim("power off");
    rig.sim("push 3");
    rig.power_cycle().await;
    pass(SETTLE).await;
    assert_moves_in(&rig.restarted(async |_| {}).await, 0.0).await;
}

#[tokio::test(start_paused = true)]
async fn a_servo_shows_its_power_up_also_when_saved_or_not_yet_enabled() {
    let cases = [6.0, 7.0].into_iter().flat_map(|place| [0.0, -0.1].map(|settles| (place, settles)));
    for ((place, settles), is_saved, with_the_gateway) in
        cases.flat_map(|case| [(case, true, true), (case, true, false), (case, false, false)])
    {
        let mut rig = Rig::online(&axis("yz", KEEP), &[]).await;
        if is_saved {
            save(&rig).await;
        }
        rig.order(Enable).await;
        rig.order(Home).await;
        rig.run(MoveAbsolute, at(place)).await;
        pass(SETTLE).await;
        rig = rig.restarted(async |_| {}).await;
        assert_eq!(rig.trust(), (true, true), "{is_saved}");
        if with_the_gateway {
            rig.order(Enable).await;
            rig.send(MoveAbsolute, at(place + 1.0));
            pass(if settles == 0.0 { 0 } else { 200 }).await;
            rig = rig.restarted(async |rig| fall(rig, settles)).await;
        } else {
            fall(&rig, settles);
            pass(5000).await;
        }
        assert_eq!(rig.trust(), (false, false), "{place} {settles} {is_saved} {with_the_gateway}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_stop_that_wipes_the_sign_of_a_power_up_leaves_no_reference() {
    for (path, delay) in
        ["can", "rtu"].into_iter().flat_map(|path| (0..1200).step_by(100).map(move |ms| (path, ms)))
    {
        for with_the_gateway in [false, true] {
            let (mut rig, _) = parked(path, KEEP, &[]).await;
            rig.run(MoveAbsolute, at(6.0)).await;
            pass(SETTLE).await;
            fall(&rig, 0.0);
            if with_the_gateway {
                rig = rig.kill();
                pass(delay).await;
                rig.start();
            }
            // A PLC that holds its stop.
            for _ in 0..100 {
                rig.send(Stop, at(0.0));
                pass(30).await;
            }
            pass(3000).await;
            assert_eq!(rig.trust(), (false, false), "{path} {delay} {with_the_gateway}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_position_that_cannot_be_put_on_record_is_not_done() {
    let (rig, _) = parked("szzc", KEEP, &[]).await;
    rig.disk.0.lock().delay = 30_000;
    rig.fails(SetPosition, at(8.0), Error::Busy).await;
}

#[tokio::test(start_paused = true)]
async fn a_drive_that_has_homed_itself_is_at_its_switch_or_nowhere() {
    for (home_position, is_homed) in [(0.0, false), (0.0, true), (-2.0, true)] {
        let keys =
            format!("require_home = false\nhome_position = {home_position}\nparameters.home_on_power_up = 1");
        let rig = Rig::built(&axis("szzc", &keys), &[]);
        rig.sim("switch reverse 0");
        let rig = rig.restarted(async |_| {}).await;
        save(&rig).await;
        if is_homed {
            rig.order(Home).await;
        }
        rig.run(MoveAbsolute, at(if home_position == 0.0 { 3.0 } else { 0.0 })).await;
        pass(SETTLE).await;
        let power_cycle = async |rig: &Rig| {
            rig.sim("power off");
            rig.sim("power on");
            pass(9000).await;
        };
        let rig = rig.restarted(power_cycle).await;
        assert_eq!(rig.trust(), (false, true), "{home_position} {is_homed}");
        assert!((rig.status().position - home_position).abs() < NEAR && rig.turns().abs() < 0.01);
    }
}

#[tokio::test(start_paused = true)]
async fn an_order_that_waits_for_its_record_does_not_let_an_older_one_outlast_a_stall() {
    for moment in (0..80).step_by(4) {
        let rig = Rig::ready(&axis("rtu", "keep_reference = true"), &[]).await;
        rig.run(MoveRelative, at(0.1)).await;
        rig.disk.0.lock().delay = 100;
        rig.send(MoveAbsolute, Setpoints { velocity: 1.0, ..at(5.0) });
        pass(moment).await;
        rig.send(MoveVelocity, speed(-2.0));
        rig.freeze(800);
        pass(790).await;
        let has_started = rig.turns_per_second() != 0.0;
        let (_, fastest) = rig.speeds_during(pass(1000)).await;
        assert!(has_started || fastest == 0.0, "at {moment} ms");
    }
}
