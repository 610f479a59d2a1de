//! A motion that gets nowhere times out, and no other does.

use super::rig::*;
use crate::axis::{CommandCode::*, CommandError as Error, Fault, Setpoints};

#[tokio::test(start_paused = true)]
async fn a_move_that_the_drive_never_finishes_times_out() {
    for path in ["yz", "ffaa", "szzc"] {
        let rig = Rig::ready(&axis(path, if path == "yz" { NO_STALL_ALARM } else { "" }), &[]).await;
        // As a controller whose pulses hang.
        rig.simulator.with_shaft(0, |shaft| shaft.is_open_loop = false);
        rig.sim("jam on");
        rig.fails(MoveRelative, at(2.0), Error::Fault).await;
        assert_eq!(rig.status().fault, Some(Fault::MotionTimeout), "{path}");
        rig.order(Reset).await;
        rig.sim("jam off");
        pass(2000).await;
        assert_eq!(rig.shaft().travelled, 0.0, "{path} does not make up for it later");
    }
}

#[tokio::test(start_paused = true)]
async fn a_jam_times_out_as_soon_on_a_gentle_ramp_as_on_any() {
    let keys = format!("max_velocity = 20\nmax_position = 5\n{NO_STALL_ALARM}");
    let gentle = Setpoints { velocity: 20.0, acceleration: 1.0, ..at(5.0) };
    let mut late = Vec::new();
    for first in [MoveAbsolute, MoveVelocity] {
        for second in [None, Some(MoveAbsolute), Some(MoveVelocity)] {
            let rig = Rig::ready(&axis("yz", &keys), &[]).await;
            rig.send(first, gentle);
            pass(500).await;
            if let Some(code) = second {
                rig.send(code, Setpoints { velocity: 2.0, acceleration: 100.0, ..gentle });
            }
            rig.until("it is near its end", || rig.turns() > 4.3).await;
            rig.sim("jam on");
            pass(3500).await;
            if rig.status().fault != Some(Fault::MotionTimeout) {
                late.push((first, second));
            }
        }
    }
    assert_eq!(late, []);
}

#[tokio::test(start_paused = true)]
async fn a_jam_shows_at_the_first_reading_after_a_dead_neighbours_timeouts() {
    let axes = axis("yz", NO_STALL_ALARM) + &axis("yz2", "");
    let rig = Rig::ready(&(bus_with_timeout("yz", 4000) + &axes), &[]).await;
    rig.send(MoveAbsolute, at(100.0));
    pass(1000).await;
    rig.sim("jam on");
    rig.on("yz2").sim("replies off");
    pass(13_000).await;
    assert_eq!(rig.status().fault, Some(Fault::MotionTimeout));
}

#[tokio::test(start_paused = true)]
async fn a_jammed_run_times_out_though_its_limit_is_near_and_far_by_turns() {
    let rig =
        Rig::ready(&axis("yz", &format!("max_velocity = 20\nmax_position = 8\n{NO_STALL_ALARM}")), &[]).await;
    let run = rig.spin(1.0).await;
    rig.sim("jam on");
    for velocity in [20.0, 1.0].repeat(12) {
        rig.send(ChangeVelocity, speed(velocity));
        pass(200).await;
    }
    assert_eq!(rig.status().fault, Some(Fault::MotionTimeout), "{}", run.outcome());
    rig.sim("jam off");
    assert_eq!(rig.speeds_during(pass(1000)).await, (0.0, 0.0));
}

#[tokio::test(start_paused = true)]
async fn a_turn_that_takes_long_is_no_jam() {
    for (code, velocity, position) in
        [(MoveVelocity, -10.0, 0.0), (MoveAbsolute, 10.0, 0.0), (MoveAbsolute, 10.0, 75.0)]
    {
        let rig = Rig::ready(&axis("yz", "max_velocity = 20\nmin_position = -1"), &[]).await;
        rig.send(MoveVelocity, Setpoints { acceleration: 1.0, ..speed(10.0) });
        // It needs 50 turns and 10 s to brake.
        rig.until("it is fast", || rig.turns() > 60.0).await;
        rig.run(code, Setpoints { velocity, acceleration: 1.0, ..at(position) }).await;
        rig.until("it has settled", || rig.turns_per_second() == 0.0).await;
        rig.assert_rests_at(if code == MoveVelocity { -1.0 } else { position });
    }
}

#[tokio::test(start_paused = true)]
async fn a_stall_of_the_gateway_is_no_jam() {
    let mut timed_out = Vec::new();
    for (path, phase) in ["can", "rtu", "yz"].into_iter().flat_map(|path| (0..40).map(move |ms| (path, ms))) {
        let rig = Rig::one(path).await;
        // Less than a step between two polls of a stepper.
        let ticket = rig.send(MoveAbsolute, Setpoints { velocity: 1.0 / 60.0, ..at(1.0) });
        pass(1000 + phase).await;
        rig.freeze(3200);
        pass(4000).await;
        if !ticket.outcome().is_busy() {
            timed_out.push((path, phase));
        }
    }
    assert_eq!(timed_out, []);
}

#[tokio::test(start_paused = true)]
async fn a_stall_of_the_gateway_while_a_motor_turns_round_is_no_jam() {
    let mut timed_out = Vec::new();
    for delay in (60..200).step_by(5) {
        let rig = Rig::ready(&axis("rtu", "max_velocity = 15"), &[]).await;
        rig.spin(15.0).await;
        let ticket = rig.send(MoveAbsolute, Setpoints { velocity: 1.0 / 60.0, ..at(-50.0) });
        pass(delay).await;
        rig.freeze(8000);
        pass(12_000).await;
        if rig.status().fault.is_some() {
            timed_out.push((delay, ticket.outcome()));
        }
    }
    assert_eq!(timed_out, []);
}

#[tokio::test(start_paused = true)]
async fn a_gentle_run_goes_on_after_a_request_that_was_long_on_its_way() {
    let rig = Rig::ready(&(bus_with_timeout("yz", 9000) + &axis("yz", "")), &[]).await;
    let run = rig.send(MoveVelocity, Setpoints { acceleration: 1.0 / 60.0, ..speed(1.0 / 60.0) });
    pass(2000).await;
    rig.sim("transmitter off");
    pass(8000).await;
    assert_eq!(rig.turns_per_second(), 0.0, "it has reached its target");
    rig.sim("transmitter on");
    pass(2000).await;
    assert!(run.outcome().is_busy() && rig.turns_per_second() > 0.0, "{}", run.outcome());
}

#[tokio::test(start_paused = true)]
async fn a_stall_of_the_gateway_as_a_motor_arrives_is_no_jam() {
    let mut failed = Vec::new();
    for (path, delay) in ["can", "rtu", "yz"].into_iter().flat_map(|path| (0..40).map(move |ms| (path, ms))) {
        let rig = Rig::one(path).await;
        let ticket = rig.send(MoveAbsolute, Setpoints { velocity: 1.0 / 60.0, ..at(0.01) });
        rig.until("it is almost there", || rig.turns() > 0.0093).await;
        pass(2 * delay).await;
        rig.freeze(3200);
        if ended(&ticket).await.error().is_some() {
            failed.push((path, delay));
        }
    }
    assert_eq!(failed, []);
}

#[tokio::test(start_paused = true)]
async fn a_pulse_controller_does_not_notice_a_jam() {
    for path in ["ffaa", "szzc"] {
        let rig = Rig::one(path).await;
        rig.sim("jam on");
        rig.run(MoveRelative, at(2.0)).await;
        rig.sim("jam off");
        pass(2000).await;
        assert_eq!(
            (rig.status().position, rig.status().fault, rig.shaft().travelled),
            (2.0, None, 0.0),
            "{path}"
        );
    }
}
