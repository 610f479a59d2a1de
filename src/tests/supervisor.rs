//! Motion that no command allows, made behind the gateway's back.

use super::rig::*;
use crate::{
    axis::{CommandCode::*, CommandError as Error, Fault, Flag, Outcome, State},
    drive_kit::rtu,
    drives::{tcrsm, yz_aim},
    support::now,
};

/// Lets the drive hear a frame of a second master's, and nobody hear its answer.
fn meddle(rig: &Rig, frame: &[u8]) {
    rig.simulator.with_wire(0, |wire, _| wire.whisper(frame, now()));
}

fn tcrsm_frame(path: &str, op: tcrsm::frames::Op) -> Vec<u8> {
    use tcrsm::frames::Transport;
    if path == "can" { Transport::Can { address: 0xC1, master: 9 } } else { Transport::Rtu { address: 1 } }
        .encode(op)
}

fn send_to(rig: &Rig, turns: f64) {
    let frame = match rig.name.as_str() {
        "yz" | "yzv" => {
            yz_aim::frames::absolute(1, (turns * 32768.0) as i32, yz_aim::frames::Function::Standard)
        }
        path => {
            tcrsm_frame(path, tcrsm::frames::Op::Absolute { target: (turns * 1600.0) as i32, until: None })
        }
    };
    meddle(rig, &frame);
}

/// Once the shaft is `astray`, three polls may pass. Then it is stopped at once.
async fn assert_trips(rig: &Rig, astray: impl Fn() -> bool) {
    rig.until("it is astray", || astray() || rig.has(Flag::Fault)).await;
    rig.frames();
    rig.until("it trips", || rig.has(Flag::Fault)).await;
    let is_poll = |frame: &&String| frame.starts_with("01 03") || frame.starts_with("00 C1 00 20 20");
    // A servo's poll at rest begins with a read of its mode.
    let polls =
        rig.frames().iter().filter(is_poll).filter(|frame| !frame.starts_with("01 03 00 00 00 04")).count();
    assert!(polls <= 3, "{}: {polls} polls", rig.name);
    assert_eq!(
        (rig.status().state, rig.status().fault),
        (State::ErrorStop, Some(Fault::UnexpectedMotion)),
        "{}",
        rig.name
    );
    pass(60).await;
    assert_eq!(rig.turns_per_second(), 0.0, "{}", rig.name);
}

async fn assert_recovers(rig: &Rig) {
    rig.order(Reset).await;
    let stopped_at = rig.turns();
    rig.run(MoveRelative, at(-1.0)).await;
    rig.assert_rests_at(stopped_at - 1.0);
}

/// The supervisor's slack, and a little more.
const BEYOND: f64 = 0.06;

#[tokio::test(start_paused = true)]
async fn motion_from_rest_is_a_fault() {
    for path in MEASURING {
        let rig = Rig::one(path).await;
        rig.run(MoveRelative, at(1.0)).await;
        pass(300).await;
        send_to(&rig, 100.0);
        assert_trips(&rig, || rig.turns() > 1.0 + BEYOND).await;
        assert_recovers(&rig).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_shaft_that_is_forced_round_is_a_fault_only_while_it_is_held() {
    for path in MEASURING {
        let rig = Rig::one(path).await;
        rig.sim("push 0.04");
        pass(1000).await;
        rig.assert_sound();
        rig.sim("push 0.04");
        assert_trips(&rig, || true).await;
        assert_recovers(&rig).await;
        rig.order(Disable).await;
        rig.sim("push 3");
        pass(1000).await;
        assert_eq!(rig.status().state, State::Disabled, "{path}");
    }
    let rig = Rig::ready(&axis("can", "parameters = { hardware_config = 16 }"), &[]).await;
    rig.sim("push 3");
    pass(1000).await;
    rig.run(MoveAbsolute, at(1.0)).await;
    rig.assert_sound();
}

#[tokio::test(start_paused = true)]
async fn the_wrong_direction_is_a_fault() {
    for path in ["can", "rtu"] {
        let rig = Rig::one(path).await;
        let run = rig.spin(2.0).await;
        send_to(&rig, -100.0);
        rig.until("it has turned", || rig.turns_per_second() < 0.0).await;
        let turned_at = rig.turns();
        assert_trips(&rig, || rig.turns() < turned_at - BEYOND).await;
        assert_eq!(run.outcome().error(), Some(Error::Fault));
    }
    // A servo's driver sees a foreign target by itself, so here a load drags the shaft back.
    let rig = Rig::one("yz").await;
    rig.spin(0.1).await;
    rig.sim("push -0.1");
    assert_trips(&rig, || true).await;
}

#[tokio::test(start_paused = true)]
async fn too_high_a_speed_is_a_fault() {
    for path in MEASURING {
        let rig = Rig::one(path).await;
        rig.send(MoveAbsolute, crate::axis::Setpoints { velocity: 1.0, ..at(100.0) });
        pass(1000).await;
        let (from, since) = (rig.turns(), now());
        let faster = tcrsm::frames::Op::Speed { rpm: 360.0 };
        meddle(
            &rig,
            &if path.starts_with("yz") { rtu::write_one(1, 2, 360) } else { tcrsm_frame(path, faster) },
        );
        assert_trips(&rig, || rig.turns() - from > 1.1 * (now() - since).as_secs_f64() + BEYOND).await;
    }
}

#[tokio::test(start_paused = true)]
async fn passing_a_soft_limit_is_a_fault() {
    for path in ["can", "rtu"] {
        let rig = Rig::ready(&axis(path, "max_position = 5"), &[]).await;
        rig.run(MoveRelative, at(1.0)).await;
        rig.spin(2.0).await;
        send_to(&rig, 100.0);
        assert_trips(&rig, || rig.turns() > 5.0 + BEYOND).await;
        assert_recovers(&rig).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_motor_that_ignores_its_stop_gets_a_quick_one() {
    let rig = Rig::one("can").await;
    rig.spin(2.0).await;
    (0..200).for_each(|_| drop(rig.sim("glitch lose-request 00C10020250000000001")));
    let before = rig.turns();
    assert_eq!(ended(&rig.send(Stop, at(0.0))).await, Outcome::Done);
    assert_eq!(rig.status().fault, Some(Fault::UnexpectedMotion));
    assert!(rig.turns() - before < 1.0, "{:?}", rig.shaft());
}

#[tokio::test(start_paused = true)]
async fn a_motion_that_began_with_the_counter_in_doubt_may_be_turned_back() {
    let bus = "[bus.can]\nport = 'slcan:/dev/can'\ntimeout_ms = 1000\n";
    let mut in_doubt = 0;
    for rest_ms in (0..250).step_by(25) {
        let rig = Rig::ready(&format!("{bus}{}", axis("can", "")), &[]).await;
        for target in [1.0, 0.0] {
            rig.run(MoveAbsolute, crate::axis::Setpoints { velocity: 6.0, ..at(target) }).await;
        }
        pass(rest_ms).await;
        rig.sim("cable off");
        rig.send(MoveVelocity, speed(6.0));
        pass(900).await;
        rig.sim("cable on");
        pass(1500).await;
        in_doubt += u8::from(rig.turns_per_second() == 6.0 && !rig.has(Flag::PositionValid));
        rig.send(MoveVelocity, speed(-6.0));
        pass(1000).await;
        assert_eq!((rig.status().fault, rig.turns_per_second()), (None, -6.0), "after {rest_ms} ms");
    }
    assert!(in_doubt > 0);
}
