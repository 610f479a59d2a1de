//! The jog coils.

use super::{master::*, rig::*};
use crate::axis::{CommandCode::*, CommandError, Setpoints, State};

#[tokio::test(start_paused = true)]
async fn a_jog_lasts_while_its_coil_is_on_and_keeps_to_the_soft_limits() {
    for path in PATHS {
        // Each leaves the shaft from −0.2 to 3, which is clear of the switches.
        for (keys, [forth, back]) in [
            ("min_position = -0.2\nmax_position = 3", [JOG_POSITIVE, JOG_NEGATIVE]),
            ("min_position = -3\nmax_position = 0.2\ninvert = true", [JOG_NEGATIVE, JOG_POSITIVE]),
        ] {
            let (rig, service) = serving(&axis(path, keys)).await;
            let mut panel = panel(&service);
            for (coil, way, limit) in [(forth, 1.0, 3.0), (back, -1.0, -0.2)] {
                panel.coil(1, coil, true);
                let (low, high) = rig.speeds_during(panel.poll(1, 1500)).await;
                assert_eq!(panel.outcome(1), [7, BUSY, 0], "{path}");
                let (least, most) = if way > 0.0 { (low, high) } else { (-high, -low) };
                assert!(least >= 0.0 && (0.98..1.02).contains(&most), "{path}: a fifth of 5, not {most}");
                panel.coil(1, coil, false);
                assert_eq!((panel.end(1).await, rig.turns_per_second()), (vec![8, DONE, 0], 0.0));
                assert_eq!(rig.trust(), (true, true), "{path}");

                panel.coil(1, coil, true);
                assert_eq!(panel.end(1).await, [7, DONE, 0], "{path}");
                rig.assert_rests_at(limit);
                panel.coil(1, coil, false);
            }
            rig.assert_sound();
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_jog_stops_when_its_client_falls_silent_and_does_not_resume() {
    for (keys, timeout) in [("", 1000), ("jog_timeout_ms = 300", 300)] {
        let (rig, service) = serving(&axis("yz", &format!("jog_velocity = 2\n{keys}"))).await;
        let (mut panel, mut other) = (panel(&service), Master::connect(&service, PLC));
        panel.coil(1, JOG_POSITIVE, true);
        panel.poll(255, 2000).await;
        other.poll(1, timeout - 100).await;
        pass(95).await;
        assert_eq!(rig.turns_per_second(), 2.0);
        pass(10).await;
        assert_eq!(rig.status().state, State::Stopping);
        other.poll(1, 500).await;
        let rest = rig.turns();
        panel.coil(1, JOG_POSITIVE, true);
        panel.poll(1, 1000).await;
        rig.assert_rests_at(rest);
        assert_eq!(panel.outcome(1), [7, ABORTED, 0]);
        rig.assert_sound();
    }
}

#[tokio::test(start_paused = true)]
async fn a_jog_stops_with_the_connection_that_should_have_brought_its_release() {
    let (rig, service) = serving(&axis("can", "")).await;
    let mut panel = panel(&service);
    panel.coil(1, JOG_POSITIVE, true);
    panel.poll(1, 500).await;
    drop(panel);
    assert_eq!(rig.status().state, State::Stopping);
    pass(500).await;

    Master::connect(&service, PLC).coil(1, JOG_POSITIVE, false);
    Master::connect(&service, PLC).coil(1, JOG_POSITIVE, true);
    for _ in 0..30 {
        Master::connect(&service, PLC).poll(1, 100).await;
    }
    assert_eq!(rig.turns_per_second(), 1.0, "a client may have a connection for each request");
}

#[tokio::test(start_paused = true)]
async fn a_jog_that_has_been_replaced_stops_nothing() {
    let (rig, service) = serving(&axis("can", "")).await;
    let mut panel = panel(&service);
    panel.coil(1, JOG_POSITIVE, true);
    let run = rig.spin(2.0).await;
    pass(3000).await;
    panel.coil(1, JOG_POSITIVE, false);
    pass(500).await;
    assert!(run.outcome().is_busy());
}

#[tokio::test(start_paused = true)]
async fn both_directions_at_once_stop_and_the_release_of_one_starts_nothing() {
    for is_single in [false, true] {
        let (rig, service) = serving(&axis("can", "")).await;
        let mut panel = panel(&service);
        for (coil, level, on) in [
            (JOG_POSITIVE, true, &[JOG_POSITIVE][..]),
            (JOG_NEGATIVE, true, &[JOG_POSITIVE, JOG_NEGATIVE]),
            (JOG_POSITIVE, false, &[JOG_NEGATIVE]),
        ] {
            assert!(if is_single { panel.coil(1, coil, level) } else { panel.coils(1, on) });
            assert!(rig.speeds_during(panel.poll(1, 1000)).await.0 >= 0.0);
            assert_eq!(rig.turns_per_second() > 0.0, on == [JOG_POSITIVE]);
        }
        assert_eq!(panel.outcome(1), [7, ERROR, CommandError::Busy.code()]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_stop_holds_against_a_jog_coil_that_is_rewritten() {
    let (rig, service) = serving(&axis("rtu", "")).await;
    let mut plc = panel(&service);
    for scan in 0..300 {
        plc.coils(1, &[JOG_POSITIVE]);
        if scan == 100 {
            rig.send(Stop, at(0.0));
        }
        pass(10).await;
    }
    assert_eq!((plc.outcome(1), rig.turns_per_second()), (vec![7, ABORTED, 0], 0.0));
}

#[tokio::test(start_paused = true)]
async fn a_slow_axis_jogs_at_its_drives_slowest() {
    let (rig, service) = serving(&axis("can", "").replace("velocity = 5", "velocity = 0.05")).await;
    let mut panel = panel(&service);
    panel.coil(1, JOG_POSITIVE, true);
    panel.poll(1, 500).await;
    assert!((rig.turns_per_second() * 60.0 - 1.0).abs() < 0.01);
}

#[tokio::test(start_paused = true)]
async fn a_jog_whose_release_never_comes_ends_after_its_maximum_duration() {
    for (keys, duration_ms) in [("", 10_000), ("jog_max_duration_ms = 2000", 2000)] {
        let (rig, service) = serving(&axis("can", keys)).await;
        let mut scada = panel(&service);
        scada.coil(1, JOG_POSITIVE, true);
        scada.poll(1, duration_ms - 100).await;
        assert_eq!(rig.turns_per_second(), 1.0);
        scada.poll(1, 300).await;
        assert_eq!((scada.outcome(1), rig.turns_per_second()), (vec![7, ABORTED, 0], 0.0));
    }
}

#[tokio::test(start_paused = true)]
async fn each_write_of_1_extends_a_jog() {
    let (rig, service) = serving(&axis("can", "jog_max_duration_ms = 500")).await;
    let mut plc = panel(&service);
    for _ in 0..20 {
        plc.coils(1, &[JOG_POSITIVE]);
        pass(100).await;
    }
    assert_eq!(rig.turns_per_second(), 1.0);
}

#[tokio::test(start_paused = true)]
async fn a_move_ignores_the_option_for_a_jog() {
    let (rig, service) = serving(&axis("can", "")).await;
    let mut plc = greeted(&service);
    plc.write(1, 0, &block(6, Setpoints { position: 1.0, ..Setpoints::jog(0.0) }, 0));
    assert_eq!(plc.end(1).await, [6, DONE, 0]);
    rig.assert_rests_at(1.0);
}

#[tokio::test(start_paused = true)]
async fn nothing_jogs_while_the_other_coil_is_rewritten_as_on() {
    let (rig, service) = serving(&axis("can", "")).await;
    let mut plc = Master::connect(&service, PLC);
    for scan in 0..100 {
        plc.coil(1, JOG_NEGATIVE, true);
        pass(20).await;
        plc.coil(1, JOG_POSITIVE, scan / 10 % 2 == 1);
        pass(20).await;
    }
    assert_eq!((plc.outcome(1), rig.shaft().travelled), (vec![7, ERROR, CommandError::Busy.code()], 0.0));
}
