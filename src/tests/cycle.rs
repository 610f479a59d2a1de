//! What a move costs on the wire beside its motion, and that saving it hides nothing.

use super::{quirks::*, rig::*};
use crate::{
    axis::{CommandCode::*, CommandError as Error, Fault, Flag, Outcome, Setpoints, Ticket},
    drives::{szzc, yz_aim},
    support::now,
};

/// The paused clock rounds up a request, its answer and the gap, and these tests look every 1 ms.
const ROUNDING: f64 = 4.0;

fn by(position: f64) -> Setpoints {
    Setpoints { position, velocity: 1.0, ..Setpoints::default() }
}

/// Returns when the shaft has come to rest, with the requests until then forgotten.
async fn until_it_rests(rig: &Rig) {
    rig.until("it moves", || rig.shaft().moving()).await;
    while rig.shaft().moving() {
        pass(1).await;
    }
    rig.frames();
}

/// The ms from the shaft's rest until the move is done.
async fn lateness(rig: &Rig, distance: f64) -> f64 {
    let ticket = rig.send(MoveRelative, by(distance));
    until_it_rests(rig).await;
    let rests_at = now();
    assert_eq!(ended(&ticket).await, Outcome::Done, "{}", rig.name);
    (now() - rests_at).as_secs_f64() * 1000.0
}

/// Each request's time in ms, and its bytes.
fn timed_frames(rig: &Rig) -> Vec<(f64, String)> {
    let frames = rig.sim("frames");
    let timed = |frame: &serde_json::Value| {
        (frame["time"].as_f64().unwrap() * 1000.0, frame["hex"].as_str().unwrap().to_owned())
    };
    frames.as_array().unwrap().iter().map(timed).collect()
}

#[tokio::test(start_paused = true)]
async fn most_moves_are_done_one_answer_after_their_motor_rests() {
    // The arrival frame, which this simulator may send 5 ms late, or the answer to a poll. The SZZC's limit
    // switches are read after that. A servo's short readings leave its polls no room for the last 9.5 ms.
    for (path, answer) in [("can", 7.0), ("ffaa", 14.6), ("yz", 16.1 + 9.5), ("rtu", 16.6), ("szzc", 30.7)] {
        let rig = Rig::free(&axis(path, "")).await;
        for distance in (0..12).map(|step| 0.25 + 0.003 * f64::from(step)) {
            let mut late = Vec::new();
            for _ in 0..5 {
                late.push(lateness(&rig, distance).await);
            }
            late.sort_by(f64::total_cmp);
            assert!(late[2] <= answer + 2.0 * ROUNDING, "{path} by {distance}: {late:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn polls_come_to_meet_a_motor_that_is_slower_than_its_forecast() {
    let rig = Rig::ready(&axis("szzc", ""), &[PULSE_RAMP_PER_MILLISECOND]).await;
    let mut late = Vec::new();
    for _ in 0..16 {
        late.push(lateness(&rig, 0.2).await);
    }
    assert!(late[8..].iter().all(|late| *late <= 30.7 + 3.0 * ROUNDING), "{late:?}");
}

#[tokio::test(start_paused = true)]
async fn the_supervisor_waits_no_longer_for_a_reading_than_a_whole_one_takes() {
    for (path, whole) in [("can", 3.0), ("yz", 22.1), ("rtu", 34.9)] {
        let rig = Rig::one(path).await;
        for distance in (1..40).map(|step| 0.007 * f64::from(step)) {
            let ticket = rig.send(MoveRelative, by(distance));
            rig.until("it moves", || rig.shaft().moving()).await;
            rig.frames();
            assert_eq!(ended(&ticket).await, Outcome::Done);
            let polls = timed_frames(&rig);
            assert!(
                polls.windows(2).all(|pair| pair[1].0 - pair[0].0 <= whole + ROUNDING),
                "{path}: {polls:?}"
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_move_that_follows_at_once_is_one_frame_with_no_poll_before_it() {
    for path in PATHS {
        let rig = Rig::free(&axis(path, "")).await;
        for number in 1..=100 {
            rig.run(MoveRelative, by(0.3)).await;
            rig.assert_rests_at(0.3 * f64::from(number));
        }
        rig.assert_sound();
        pass(300).await;
        rig.run(MoveRelative, by(0.3)).await;
        // A poll may be in flight, which the arrival frame has made needless.
        pass(if path == "ffaa" { 0 } else { 10 }).await;
        rig.frames();
        let ticket = rig.send(MoveRelative, by(0.3));
        rig.until("it moves", || rig.shaft().moving()).await;
        let frames = rig.frames();
        assert!(frames.len() <= 1 + usize::from(path == "ffaa"), "{path}: {frames:?}");
        assert_eq!(ended(&ticket).await, Outcome::Done);
    }
}

#[tokio::test(start_paused = true)]
async fn no_stop_waits_for_a_long_read_of_a_servo_that_rests_or_cruises() {
    let (names, tables) = several("yz", 3, "");
    let rig = Rig::ready(&tables, &[]).await;
    rig.on(&names[0]).send(MoveRelative, by(100.0));
    rig.on(&names[1]).spin(-20.0).await;
    rig.frames();
    for _ in 0..100 {
        pass(13).await;
        for axis in names.iter().map(|name| rig.on(name)) {
            let (status, shaft) = (axis.status(), axis.shaft());
            // The answer has taken its time too.
            let way = shaft.turns_per_second.abs() * (status.age_ms.unwrap() + 20) as f64 / 1000.0;
            assert!((status.position - shaft.turns).abs() <= way + NEAR, "{status:?} {shaft:?}");
        }
    }
    let frames = rig.frames();
    let most = |address: &str| {
        let reads = frames.iter().filter(|frame| frame.starts_with(&format!("{address} 03")));
        reads.map(|frame| u8::from_str_radix(&frame[15..17], 16).unwrap()).max()
    };
    assert_eq!([most("01"), most("03")], [Some(11), Some(12)]);
    assert!(most("02") <= Some(12));
}

#[tokio::test(start_paused = true)]
async fn a_servos_short_readings_show_a_foreign_target_and_an_alarm() {
    for moment in (0..120).step_by(7) {
        for foreign in [9.9, 12.0, 8.0] {
            let rig = Rig::one("yz").await;
            let ticket = rig.send(MoveAbsolute, by(10.0));
            pass(500 + moment).await;
            let count = (foreign * 32768.0) as i32;
            rig.whisper(&yz_aim::frames::absolute(1, count, yz_aim::frames::Function::Standard));
            let began = now();
            let watch = rig.until("it ends", || {
                assert!((rig.status().position - rig.turns()).abs() < 0.09, "it shows where it is");
                !ticket.outcome().is_busy()
            });
            watch.await;
            assert_eq!(ticket.outcome().error(), Some(Error::RefusedByDrive));
            assert!((now() - began).as_millis() < 150);
        }
        let rig = Rig::one("yz").await;
        rig.send(MoveAbsolute, by(10.0));
        pass(500 + moment).await;
        rig.sim("alarm 0x12");
        pass(70).await;
        assert_eq!(rig.status().fault, Some(Fault::Overcurrent));
    }
}

#[tokio::test(start_paused = true)]
async fn a_servos_counter_that_jumps_under_way_is_seen_at_once_and_no_stop_turns_it_back() {
    for (moment, jump) in (0..130).step_by(9).flat_map(|moment| [(moment, 20_000), (moment, 65_536)]) {
        let rig = Rig::one("yz").await;
        rig.send(MoveAbsolute, Setpoints { velocity: 1.5, ..at(10.0) });
        pass(500 + moment).await;
        rig.sim(&format!("counter {}", (rig.turns() * 32768.0) as i32 + jump));
        let stop = async {
            pass(50).await;
            rig.send(Stop, at(0.0));
            pass(500).await;
        };
        assert!(rig.speeds_during(stop).await.0 >= 0.0, "by {jump} at {moment}");
        assert_eq!(rig.status().fault, Some(Fault::UnexpectedMotion), "by {jump} at {moment}");
    }
}

#[tokio::test(start_paused = true)]
async fn inputs_stay_fresh_however_closely_moves_follow_each_other() {
    for (distance, pause) in [(0.002, 0), (0.05, 0), (0.05, 30), (0.05, 200), (0.3, 0)] {
        let rig = Rig::free(&axis("szzc", "")).await;
        let cycling = async {
            loop {
                rig.run(MoveRelative, by(distance)).await;
                pass(pause).await;
            }
        };
        let watching = async {
            for level in ["on", "off"].repeat(6) {
                rig.sim(&format!("input 1 {level}"));
                pass(750).await;
                assert_eq!(rig.status().inputs & 1 == 1, level == "on", "by {distance} after {pause} ms");
            }
        };
        tokio::select! {
            () = cycling => {}
            () = watching => {}
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_stepper_that_refuses_the_short_status_is_read_as_its_manual_shows() {
    let rig = Rig::ready(&axis("rtu", ""), &[TCRSM_REFUSES_SHORT_STATUS]).await;
    rig.run(MoveRelative, by(0.5)).await;
    rig.assert_rests_at(0.5);
    assert!(!rig.frames().iter().any(|frame| frame.starts_with("01 03 03 E8 00 05")));
}

#[tokio::test(start_paused = true)]
async fn the_six_axis_report_counts_alone_only_if_the_last_was_borne_out() {
    let rig = Rig::free(&axis("ffaa", "")).await;
    let mut is_polled_after = Vec::new();
    for is_lost in [false, false, true, false, false] {
        if is_lost {
            rig.sim("glitch lose-unasked");
        }
        is_polled_after.push(lateness(&rig, 0.1).await > 22.4);
    }
    assert_eq!(is_polled_after, [true, false, true, true, false]);
    rig.assert_rests_at(0.5);
    assert_eq!(rig.trust(), (true, true));
}

/// How often its status is read between the shaft's rest and the move's end.
async fn readings_of_rest(rig: &Rig, ticket: &Ticket) -> usize {
    until_it_rests(rig).await;
    ended(ticket).await;
    rig.frames().iter().filter(|frame| frame.starts_with("FF AA 01 03 02")).count()
}

#[tokio::test(start_paused = true)]
async fn one_reading_of_an_szzcs_rest_counts_only_when_that_leg_has_been_seen_to_end() {
    let rig = Rig::free(&axis("szzc", "")).await;
    let mut readings = Vec::new();
    for distance in [1.0, 1.0, 1.1, 1.0, 1.1] {
        readings.push(readings_of_rest(&rig, &rig.send(MoveRelative, by(distance))).await);
    }
    assert_eq!(readings, [2, 1, 2, 1, 1]);

    let ticket = rig.send(MoveRelative, by(1.0));
    let key = async {
        pass(960).await;
        rig.whisper(&szzc::frames::Op::Stop.encode(crate::bus::MotorAddress { address: 1, motor: 1 }));
    };
    assert_eq!(tokio::join!(readings_of_rest(&rig, &ticket), key).0, 2, "a rest that comes early");
}

#[tokio::test(start_paused = true)]
async fn a_limit_switch_in_the_last_steps_of_a_known_leg_is_no_arrival() {
    for path in ["szzc", "ffaa", "can", "rtu"] {
        let rig = Rig::free(&axis(path, "")).await;
        for _ in 0..3 {
            rig.run(MoveRelative, by(0.1)).await;
        }
        rig.sim("switch forward 0.396");
        rig.fails(MoveRelative, by(0.1), Error::LimitSwitch).await;
        assert!(!rig.has(Flag::InPosition), "{path}");
    }
}
