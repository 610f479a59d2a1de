//! Backlash: every move ends in one direction, as one command.

use super::rig::*;
use crate::axis::{CommandCode::*, CommandError as Error, Flag, Outcome, Setpoints, State};

const KEYS: &str = "backlash = 0.25";

/// How far the shaft went without turning back before it came to rest, with the sign of that direction.
async fn last_stretch(rig: &Rig, work: impl Future) -> f64 {
    let (mut before, mut stretch) = (rig.turns(), 0.0);
    let watch = async {
        loop {
            pass(1).await;
            let made = rig.turns() - std::mem::replace(&mut before, rig.turns());
            // A simulated shaft may land on its step from beyond.
            if made * stretch < 0.0 && made.abs() > 1e-4 {
                stretch = 0.0;
            }
            stretch += made;
        }
    };
    tokio::select! {
        biased;
        () = watch => {}
        _ = work => {}
    }
    stretch
}

#[tokio::test(start_paused = true)]
async fn a_move_against_the_ending_goes_past_its_target_and_comes_back() {
    for path in PATHS {
        for (ending, sign) in [(1.0, 1.0), (-1.0, 1.0), (1.0, -1.0)] {
            let keys = format!("backlash = {}\ninvert = {}", ending * 0.25, sign < 0.0);
            let rig = Rig::free(&axis(path, &keys)).await;
            rig.run(MoveAbsolute, at(2.0 * ending)).await;
            assert!((rig.shaft().travelled - 2.0).abs() < NEAR, "{path}");
            for (code, value, end) in [(MoveAbsolute, 1.0, 1.0), (MoveRelative, -0.1, 0.9)] {
                let stretch = last_stretch(&rig, rig.run(code, at(value * ending))).await;
                rig.assert_rests_at(end * ending * sign);
                assert!((stretch - 0.25 * ending * sign).abs() < 2.0 * NEAR, "{path} {keys}: {stretch}");
            }
            assert!(rig.has(Flag::InPosition) && rig.status().counters.moves == 3, "{path}");
            rig.assert_sound();
        }
    }
}

#[tokio::test(start_paused = true)]
async fn nothing_shows_a_rest_or_another_target_between_the_legs() {
    for path in PATHS {
        let rig = Rig::free(&axis(path, KEYS)).await;
        let ticket = rig.send(MoveAbsolute, at(-1.0));
        while ticket.outcome().is_busy() {
            let status = rig.status();
            let shown = (status.state, status.target, status.has(Flag::Moving), status.has(Flag::InPosition));
            assert_eq!(shown, (State::DiscreteMotion, -1.0, true, false), "{path}");
            pass(1).await;
        }
        rig.assert_rests_at(-1.0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_stop_at_any_moment_ends_both_legs() {
    for (path, moment) in
        PATHS.into_iter().flat_map(|path| (0..700).step_by(7).map(move |moment| (path, moment)))
    {
        let rig = Rig::free(&axis(path, KEYS)).await;
        let ticket = rig.send(MoveAbsolute, at(-0.5));
        pass(moment).await;
        let (was_busy, was_coming_back) =
            (ticket.outcome().is_busy(), rig.turns() <= -0.75 + NEAR || rig.turns_per_second() > 0.0);
        let (_, fastest) = rig.speeds_during(rig.order(Stop)).await;
        let travelled = rig.shaft().travelled;
        pass(1000).await;
        assert_eq!(rig.shaft().travelled, travelled, "{path} at {moment} ms");
        assert!(was_coming_back || !was_busy || fastest <= 0.0, "{path} at {moment} ms: {fastest}");
        assert_eq!(ticket.outcome(), if was_busy { Outcome::Aborted } else { Outcome::Done });
    }
}

#[tokio::test(start_paused = true)]
async fn neither_leg_passes_a_soft_limit() {
    for path in PATHS {
        let rig = Rig::free(&axis(path, &format!("{KEYS}\nmin_position = -1\nmax_position = 1"))).await;
        for target in [-0.9, 0.0, -1.0] {
            let (lowest, _) = rig.places_during(rig.run(MoveAbsolute, at(target))).await;
            rig.assert_rests_at(target);
            assert!(lowest >= -1.0 - NEAR && (target == 0.0 || lowest <= -1.0 + NEAR), "{path}: {lowest}");
        }
        // From outside, it does not turn away from the limits again.
        rig.run(SetPosition, at(2.0)).await;
        let (_, fastest) = rig.speeds_during(rig.run(MoveAbsolute, at(1.1))).await;
        assert!(fastest <= 0.0, "{path}");
    }
}

#[tokio::test(start_paused = true)]
async fn with_no_soft_limit_it_stays_off_the_end_that_it_has_homed_to() {
    for path in ["yz", "szzc"] {
        let rig = Rig::ready(&axis(path, &format!("{KEYS}\nhome_direction = 'negative'")), &[]).await;
        rig.order(Home).await;
        let home = rig.turns();
        rig.run(MoveAbsolute, at(1.0)).await;
        let (lowest, _) = rig.places_during(rig.run(MoveAbsolute, at(0.1))).await;
        assert!((lowest - home).abs() < 2.0 * NEAR, "{path}: {lowest} for {home}");
        rig.assert_sound();
    }
}

#[tokio::test(start_paused = true)]
async fn the_move_off_the_home_switch_ends_the_same_way() {
    for path in PATHS {
        let keys = "backlash = -0.25\nhome_direction = 'negative'\nhome_backoff = 0.5";
        let rig = Rig::ready(&axis(path, keys), &[]).await;
        let stretch = last_stretch(&rig, rig.order(Home)).await;
        assert!((stretch + 0.25).abs() < 2.0 * NEAR, "{path}: {stretch}");
        assert!((rig.status().position - 0.5).abs() < NEAR && rig.has(Flag::Homed), "{path}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_new_target_under_way_is_reached_the_same_way() {
    for (path, velocity) in MEASURING.into_iter().flat_map(|path| [(path, 5.0), (path, -5.0)]) {
        for ahead in [-0.6, -0.3, -0.1, 0.0, 0.05, 0.2, 0.3, 0.6, 5.0] {
            let rig = Rig::free(&axis(path, KEYS)).await;
            rig.spin(velocity).await;
            let target = rig.status().position + ahead;
            let stretch = last_stretch(&rig, rig.run(MoveAbsolute, at(target))).await;
            rig.assert_rests_at(target);
            assert!(stretch >= 0.25 - 2.0 * NEAR, "{path} at {velocity}, {ahead} ahead: {stretch}");
            rig.assert_sound();
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_same_target_at_every_scan_is_reached_the_same_way_and_once() {
    for path in MEASURING {
        let rig = Rig::free(&axis(path, KEYS)).await;
        let scans = async {
            for _ in 0..300 {
                rig.send(MoveAbsolute, at(-1.0));
                pass(10).await;
            }
        };
        let stretch = last_stretch(&rig, scans).await;
        rig.assert_rests_at(-1.0);
        assert!((stretch - 0.25).abs() < 2.0 * NEAR && rig.shaft().travelled < 1.51, "{path}: {stretch}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_new_speed_holds_for_the_way_back() {
    for path in PATHS {
        let rig = Rig::free(&axis(path, KEYS)).await;
        let ticket = rig.send(MoveAbsolute, at(-3.0));
        rig.until("it is under way", || rig.turns() < -0.5).await;
        let (_, fastest) = rig.speeds_during(rig.run(ChangeVelocity, speed(1.0))).await;
        assert!((fastest - 1.0).abs() < 0.02 && ticket.outcome() == Outcome::Done, "{path}: {fastest}");
    }
}

#[tokio::test(start_paused = true)]
async fn no_second_leg_follows_a_stall_and_a_search_or_a_run_has_none() {
    for path in PATHS {
        let rig = Rig::free(&axis(path, &format!("{KEYS}\nmin_position = -4"))).await;
        let ticket = rig.send(MoveAbsolute, at(-1.0));
        rig.until("it is under way", || rig.turns() < -0.5).await;
        rig.freeze(1000);
        assert!(ended(&ticket).await.error().is_some(), "{path}");
        pass(1000).await;
        rig.assert_rests_at(-1.25);
    }
    let rig = Rig::free(&axis("ffaa", &format!("{KEYS}\nmin_position = -4"))).await;
    rig.run(MoveAbsolute, Setpoints { option: 5, ..at(-1.0) }).await;
    rig.run(MoveVelocity, speed(-5.0)).await;
    assert!((rig.shaft().travelled - 4.0).abs() < NEAR);
    rig.fails(MoveRelative, at(-0.1), Error::SoftLimit).await;
}

#[tokio::test(start_paused = true)]
async fn members_that_one_frame_starts_come_back_too() {
    let (names, tables) = several("yz", 2, KEYS);
    let rig = Rig::free(&format!("{tables}[group.g]\nunit_id = 9\naxes = {names:?}\n")).await;
    let tickets = rig.on("g").send_all(MoveAbsolute, &[at(-1.0), at(1.0)]);
    let (lowest, _) = rig.places_during(ended(&tickets[0])).await;
    assert!((lowest + 1.25).abs() < NEAR && Outcome::of_all(&tickets) == Some(Outcome::Done));
    rig.assert_rests_at(-1.0);
    rig.on("yz2").assert_rests_at(1.0);
}

#[tokio::test(start_paused = true)]
async fn one_within_the_window_of_a_drive_that_tells_its_steps_late_is_taken_up_too() {
    let rig = Rig::free(&axis("can", "backlash = 0.001")).await;
    let (lowest, _) = rig.places_during(rig.run(MoveRelative, at(-1.0))).await;
    assert!((-1.003..-1.001).contains(&lowest), "{lowest}");
    rig.assert_rests_at(-1.0);
}
