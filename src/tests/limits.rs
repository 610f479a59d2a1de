//! Soft limits apply after a restart, with no reference, and at a hard stop.

use super::rig::*;
use crate::axis::{CommandCode::*, CommandError as Error, Flag, Outcome, Setpoints};

const LIMITS: &str = "min_position = 0\nmax_position = 8\nhome_direction = 'negative'\nhome_velocity = 1.5\n";
/// Long enough for a rest to be recorded.
const RECORD_DELAY_MS: u64 = 1500;

async fn start_enabled(path: &str, keys: &str) -> Rig {
    let rig = Rig::online(&axis(path, keys), &[]).await;
    rig.order(Enable).await;
    rig
}

#[tokio::test(start_paused = true)]
async fn soft_limits_apply_after_a_restart_of_the_gateway() {
    for path in PATHS {
        let mut rig = start_enabled(path, LIMITS).await;
        rig.order(Home).await;
        rig.run(MoveAbsolute, at(7.6)).await;
        let upper_limit_turns = rig.turns() + 0.4;
        for _ in 0..2 {
            pass(RECORD_DELAY_MS).await;
            rig = rig.restarted(async |_| {}).await;
            rig.order(Enable).await;
            rig.fails(MoveRelative, at(4.0), Error::SoftLimit).await;
        }
        ended(&rig.send(MoveVelocity, speed(2.0))).await;
        assert!(rig.turns() <= upper_limit_turns + NEAR && !rig.has(Flag::Homed), "{path}: {}", rig.turns());
        rig.run(MoveRelative, at(-7.0)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn an_unhomed_axis_goes_no_farther_than_its_range_is_long_and_no_faster_than_it_homes() {
    for path in PATHS {
        let rig = start_enabled(path, LIMITS).await;
        rig.sim("switch forward");
        rig.fails(MoveRelative, at(100.0), Error::SoftLimit).await;
        let (_, fastest) =
            rig.speeds_during(rig.run(MoveRelative, Setpoints { velocity: 5.0, ..at(5.0) })).await;
        assert!(fastest <= 1.5 + 1e-9, "{path}: {fastest}");
        pass(RECORD_DELAY_MS).await;

        let rig = rig.restarted(async |_| {}).await;
        rig.order(Enable).await;
        rig.fails(MoveRelative, at(5.0), Error::SoftLimit).await;
        let run = rig.send(MoveVelocity, speed(5.0));
        let (_, fastest) = rig
            .speeds_during(async {
                pass(500).await;
                rig.send(ChangeVelocity, speed(5.0));
                assert_eq!(ended(&run).await, Outcome::Done, "{path}");
            })
            .await;
        assert!(
            fastest <= 1.5 + 1e-9 && (7.9..8.0 + NEAR).contains(&rig.turns()),
            "{path}: {:?}",
            rig.shaft()
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_hard_stop_that_homing_has_found_is_a_limit() {
    for (path, limit) in ["yz", "yzv"].into_iter().flat_map(|path| [(path, ""), (path, "min_position = -10")])
    {
        let mut rig = start_enabled(path, &format!("{HOMES_NEGATIVE}\nkeep_reference = true\n{limit}")).await;
        rig.order(Home).await;
        let home_turns = rig.turns();
        rig.run(MoveAbsolute, at(2.0)).await;
        rig.fails(MoveAbsolute, at(-4.0), Error::SoftLimit).await;
        rig.run(SetPosition, at(5.0)).await;
        pass(RECORD_DELAY_MS).await;
        rig = rig.restarted(async |_| {}).await;
        rig.order(Enable).await;
        rig.fails(MoveAbsolute, at(2.9), Error::SoftLimit).await;
        rig.run(MoveVelocity, speed(-2.0)).await;
        rig.assert_rests_at(home_turns);
    }
}

#[tokio::test(start_paused = true)]
async fn a_motion_whose_record_cannot_be_invalidated_is_refused() {
    for path in PATHS {
        let rig = start_enabled(path, &format!("{LIMITS}keep_reference = true")).await;
        rig.order(Home).await;
        let home_turns = rig.turns();
        rig.run(MoveAbsolute, at(1.0)).await;
        pass(RECORD_DELAY_MS).await;
        rig.disk.0.lock().is_read_only = true;
        let outcome = ended(&rig.send(MoveAbsolute, at(6.0))).await;
        assert!(outcome.error().is_some(), "{path}: {outcome}");
        rig.assert_rests_at(home_turns + 1.0);

        let rig = rig.restarted(async |rig| rig.disk.0.lock().is_read_only = false).await;
        rig.order(Enable).await;
        rig.run(MoveAbsolute, at(4.0)).await;
        assert!((rig.turns() - home_turns - 4.0).abs() < 2.0 * NEAR, "{path}");
    }
}
