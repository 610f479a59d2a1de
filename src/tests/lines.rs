//! Adapters and lines that misbehave as real ones do.

use std::time::{Duration, Instant};

use super::rig::*;
use crate::{
    axis::{CommandCode::*, CommandError as Error, Flag, Outcome, State},
    bus::slcan,
    support::now,
    tests::quirks,
};

#[tokio::test(start_paused = true)]
async fn opening_an_slcan_port_does_not_send_its_last_frame_again() {
    let rig = Rig::built(&axis("can", ""), &[quirks::SLCAN_REPEATS_ON_EMPTY_LINE]);
    rig.simulator.with_wire(0, |wire, _| wire.hear_bytes(b"S4\rO\rt0C180020234006000003\r", now()));
    pass(2000).await;
    rig.assert_rests_at(1.0);
    rig.start();
    rig.until("it is online", || rig.has(Flag::Online)).await;
    pass(2000).await;
    rig.assert_rests_at(1.0);
    assert!(slcan::opening(125_000).split_terminator('\r').all(|line| !line.is_empty()));
}

#[tokio::test(start_paused = true)]
async fn an_slcan_adapter_that_has_reset_is_opened_again() {
    for quirks in [
        &[quirks::SLCAN_RESETS_ON_OPEN][..],
        &[quirks::SLCAN_RESETS_ON_OPEN, quirks::SLCAN_REPEATS_ON_EMPTY_LINE],
    ] {
        let rig = Rig::built(&axis("can", ""), quirks);
        rig.start();
        pass(5000).await;
        assert_eq!(rig.status().state, State::Disabled, "{quirks:?}");
        rig.order(Enable).await;
        rig.spin(2.0).await;
        rig.sim("reset-adapter");
        pass(5000).await;
        assert_eq!((rig.has(Flag::Online), rig.turns_per_second()), (true, 0.0), "{quirks:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_controller_that_counts_bytes_is_brought_back_in_step() {
    for (kind, count) in [("ffaa", 1), ("ffaa", 3), ("szzc", 1), ("szzc", 4)] {
        for (strays, stop) in (1..10).flat_map(|strays| [(strays, None), (strays, Some(QuickStop))]) {
            let rig = Rig::ready(&several(kind, count, "").1, &[quirks::PULSE_COUNTS_BYTES]).await;
            let run = rig.spin(2.0).await;
            (0..strays).for_each(|_| drop(rig.sim("stray")));
            let before = rig.turns();
            match stop {
                Some(stop) => {
                    rig.order(stop).await;
                    assert!(
                        rig.turns_per_second() == 0.0 && rig.turns() - before < 1.8,
                        "{kind} {strays}: {:?}",
                        rig.shaft()
                    );
                }
                None => {
                    pass(3000).await;
                    assert!(
                        run.outcome() == Outcome::Taken && rig.status().age_ms < Some(200),
                        "{kind} {strays}"
                    );
                }
            }
            assert_eq!(rig.gateway.read().count(Flag::Fault), 0, "{count} {kind} after {strays} bytes");
        }
        let rig = Rig::built(&several(kind, count, "").1, &[quirks::PULSE_COUNTS_BYTES]);
        rig.sim("stray");
        rig.start();
        pass(8000).await;
        assert_eq!(rig.gateway.read().count(Flag::Online), count, "{kind} is found out of step");
    }
}

#[tokio::test(start_paused = true)]
async fn stops_for_a_dead_drive_cost_the_living_under_a_tenth_of_their_polls() {
    for (kind, dead) in [("can", 1), ("rtu", 1), ("yz", 1), ("yzv", 1), ("yz", 5), ("szzc", 3)] {
        let (names, tables) = several(kind, 1 + dead, "");
        let rig = Rig::ready(&tables, &[]).await;
        let dead: Vec<_> =
            names.iter().map(|name| rig.on(name)).skip(if kind == "szzc" { 2 } else { 1 }).collect();
        rig.spin(1.0).await;
        let answers = || rig.gateway.read().buses[0].counters.answers as f64;
        let (before, mut second_frames) = (answers(), 0.0);
        rig.frames();
        for _ in 0..30 {
            pass(1000).await;
            // The poll of a servo at rest has two, and counts once.
            second_frames +=
                rig.frames().iter().filter(|frame| frame[3..].starts_with("03 00 00 00 04")).count() as f64;
        }
        let undisturbed = answers() - before - second_frames;
        dead.iter().for_each(|axis| drop(axis.sim("cable off")));
        pass(5000).await;
        dead.iter().for_each(|axis| drop(axis.send(Stop, at(0.0))));
        pass(2000).await;
        let before = answers();
        for scan in 0..3000 {
            dead.iter()
                .for_each(|axis| drop(axis.send(if scan % 2 == 0 { Stop } else { QuickStop }, at(0.0))));
            pass(10).await;
        }
        assert!(answers() - before > 0.9 * undisturbed, "{kind}: {} of {undisturbed}", answers() - before);
        dead[0].fails(Stop, at(0.0), Error::Offline).await;
        dead.iter().for_each(|axis| drop(axis.sim("cable on")));
        for _ in 0..600 {
            dead.iter().for_each(|axis| drop(axis.send(Stop, at(0.0))));
            pass(10).await;
        }
        assert!(dead.iter().all(|axis| axis.has(Flag::Online)), "{kind}: they are found again all the same");
    }
}

#[tokio::test(start_paused = true)]
async fn what_a_stuck_transmitter_holds_back_does_not_go_late() {
    for (path, stuck_ms) in
        PATHS.into_iter().flat_map(|path| [150, 200, 260, 500, 3000].map(|time| (path, time)))
    {
        let rig = Rig::one(path).await;
        rig.run(MoveRelative, at(1.0)).await;
        rig.sim("transmitter off");
        let order = rig.send(MoveRelative, at(1.0));
        pass(stuck_ms).await;
        let had_ended = !order.outcome().is_busy();
        rig.sim("transmitter on");
        pass(4000).await;
        let done = order.outcome() == Outcome::Done;
        assert!(!(had_ended && done));
        rig.assert_rests_at(if done { 2.0 } else { 1.0 });
    }
}

#[tokio::test(start_paused = true)]
async fn a_stop_follows_soon_on_the_return_of_a_bus_with_nothing_else_to_do() {
    for (path, away_ms) in PATHS.into_iter().flat_map(|path| [(path, 1000), (path, 1700)]) {
        let rig = Rig::one(path).await;
        rig.send(MoveAbsolute, at(100.0));
        pass(300).await;
        rig.sim("cable off");
        rig.send(QuickStop, at(0.0));
        pass(away_ms).await;
        rig.sim("cable on");
        pass(700).await;
        assert_eq!(rig.turns_per_second(), 0.0, "{path} after {away_ms} ms");
    }
}

#[test]
fn a_row_of_stops_that_get_no_answer_does_not_close_the_slcan_channel() {
    let (start, ms) = (Instant::now(), Duration::from_millis(1));
    let mut channel = slcan::Channel::new(125_000, start);
    let mut reopens = |time| channel.sending(&[0, 0xC1, 0], start + time * ms).starts_with(b"V");
    assert!(!(0..12).any(|stop| reopens(1000 + 12 * stop)));
    assert!(reopens(1300));
}
