//! A servo's run, which lives on targets a short way ahead.

use super::rig::*;
use crate::axis::{CommandCode::*, Setpoints};

const LIMITS: &str = "max_velocity = 20\nmin_position = -20\nmax_position = 20";

#[tokio::test(start_paused = true)]
async fn a_slow_run_after_a_move_that_never_got_fast_ends_by_itself() {
    for (limits, killed_after) in [("max_position = 12", 3000), ("", 50), ("", 80), ("", 3000)] {
        let rig = Rig::ready(&axis("yz", &format!("max_velocity = 20\n{limits}")), &[]).await;
        rig.send(MoveAbsolute, Setpoints { velocity: 20.0, acceleration: 5.0, ..at(1.0) });
        pass(300).await;
        rig.send(MoveVelocity, Setpoints { acceleration: 5.0, ..speed(0.2) });
        pass(killed_after).await;
        let rig = rig.kill();
        pass(5000).await;
        assert_eq!(rig.turns_per_second(), 0.0, "{limits} after {killed_after} ms");
    }
}

#[tokio::test(start_paused = true)]
async fn a_stream_of_ever_slower_runs_replaces_a_far_target() {
    let rig = Rig::ready(&axis("yz", "max_velocity = 20"), &[]).await;
    rig.send(MoveAbsolute, Setpoints { velocity: 20.0, acceleration: 5.0, ..at(500.0) });
    pass(100).await;
    for scan in 0..50 {
        rig.send(MoveVelocity, Setpoints { acceleration: 5.0, ..speed(10.0 - f64::from(scan) / 50.0) });
        pass(20).await;
    }
    let rig = rig.kill();
    pass(5000).await;
    assert_eq!(rig.turns_per_second(), 0.0, "{:?}", rig.shaft());
}

#[tokio::test(start_paused = true)]
async fn a_run_that_has_slowed_down_does_not_keep_its_soft_limit_as_its_target() {
    let mut ran_on = Vec::new();
    for (path, sign) in [("yz", 1.0), ("yz", -1.0), ("yzv", 1.0)] {
        for (first, toward, second) in [
            (MoveAbsolute, 1.0, MoveVelocity),
            (MoveAbsolute, -1.0, MoveVelocity),
            (MoveVelocity, 1.0, MoveVelocity),
            (MoveVelocity, 1.0, ChangeVelocity),
        ] {
            let rig = Rig::ready(&axis(path, LIMITS), &[]).await;
            let velocity = if first == MoveVelocity { 20.0 * sign } else { 20.0 };
            rig.send(first, Setpoints { velocity, acceleration: 20.0, ..at(19.0 * sign * toward) });
            pass(800).await;
            let velocity = if second == MoveVelocity { 0.2 * sign } else { 0.2 };
            rig.send(second, Setpoints { acceleration: 20.0, ..speed(velocity) });
            pass(3000).await;
            let (slowest, fastest) = rig.speeds_during(pass(2000)).await;
            assert!((slowest - 0.2 * sign).abs() < 0.01 && slowest == fastest, "{slowest} to {fastest}");
            let rig = rig.kill();
            pass(1500).await;
            if rig.turns_per_second() != 0.0 {
                ran_on.push((path, sign, first, toward, second));
            }
        }
    }
    assert_eq!(ran_on, []);
}

#[tokio::test(start_paused = true)]
async fn a_run_whose_limit_is_near_and_far_by_turns_ends_on_it() {
    let rig = Rig::ready(&axis("yz", LIMITS), &[]).await;
    let steady = rig.send(MoveVelocity, speed(20.0));
    let changes = async {
        for velocity in [20.0, 0.5].into_iter().cycle().take_while(|_| steady.outcome().is_busy()) {
            rig.send(ChangeVelocity, speed(velocity));
            pass(if velocity > 1.0 { 150 } else { 600 }).await;
        }
    };
    let (slowest, _) = rig.speeds_during(changes).await;
    assert!(slowest >= 0.0, "it turned back");
    rig.assert_rests_at(20.0);
    rig.assert_sound();

    let plain = Rig::ready(&axis("yz", LIMITS), &[]).await;
    assert_eq!(steady.outcome(), ended(&plain.send(MoveVelocity, speed(20.0))).await);
}

#[tokio::test(start_paused = true)]
async fn a_run_that_is_slowing_down_ends_within_the_way_of_its_higher_speed() {
    for code in [MoveVelocity, ChangeVelocity] {
        for killed_after in [0, 20, 40, 60, 100, 200, 400] {
            let rig = Rig::ready(&axis("yz", "max_velocity = 20"), &[]).await;
            rig.send(MoveVelocity, Setpoints { acceleration: 100.0, ..speed(20.0) });
            pass(1000).await;
            rig.send(code, Setpoints { acceleration: 100.0, ..speed(0.2) });
            pass(killed_after).await;
            let (killed_at, rig) = (rig.turns(), rig.kill());
            pass(80_000).await;
            assert_eq!(rig.turns_per_second(), 0.0);
            // 0.6 s at 20 turns a second, and two turns of braking.
            assert!(rig.turns() - killed_at < 14.1, "{code} after {killed_after} ms: {:?}", rig.shaft());
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_run_keeps_its_speed_while_a_neighbour_that_runs_is_lost() {
    let mut dips = Vec::new();
    for (timeout_ms, phase) in
        [100, 300].into_iter().flat_map(|ms| (0..6 * ms).step_by(ms as usize / 10).map(move |at| (ms, at)))
    {
        let (names, tables) = several("yz", 2, "");
        let rig = Rig::ready(&(bus_with_timeout("yz", timeout_ms) + &tables), &[]).await;
        let neighbour = rig.on(&names[1]);
        neighbour.spin(1.0).await;
        rig.spin(5.0).await;
        pass(1500 + u64::from(phase)).await;
        neighbour.sim("cable off");
        let (slowest, _) = rig.speeds_during(pass(4000)).await;
        if slowest < 4.99 {
            dips.push((timeout_ms, phase, slowest));
        }
    }
    assert_eq!(dips, []);
}
