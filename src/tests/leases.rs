//! Motion that has no end of its own stops when its client has gone.

use super::{master::*, rig::*};
use crate::{
    axis::{CommandCode::*, Fault, Flag, Setpoints, State},
    reload::Reloaded,
};

/// The default `run_timeout_ms`.
const RUN_TIMEOUT_MS: u64 = 3000;
/// For a stop's frames and its ramp.
const BRAKING_MS: u64 = 600;

fn run_block(tag: u8, watchdog_ms: u16) -> Vec<u16> {
    block(word(tag, MoveVelocity), speed(1.0), watchdog_ms)
}

#[track_caller]
fn assert_runs(rig: &Rig) {
    assert!((rig.turns_per_second() - 1.0).abs() < 0.02, "{}: {:?}", rig.name, rig.shaft());
}

#[tokio::test(start_paused = true)]
async fn a_run_stops_when_its_client_exits_or_falls_silent() {
    for (path, exits) in PATHS.into_iter().flat_map(|path| [(path, false), (path, true)]) {
        let (rig, service) = serving(&axis(path, "")).await;
        let (mut client, mut other_program) = (greeted(&service), greeted(&service));
        client.write(1, 0, &run_block(1, 0));
        client.poll(1, 3 * RUN_TIMEOUT_MS).await;
        let _silent_client = (!exits).then_some(client);
        other_program.poll(1, RUN_TIMEOUT_MS - 100).await;
        assert_runs(&rig);
        other_program.poll(1, BRAKING_MS).await;
        assert_eq!((rig.turns_per_second(), rig.status().state), (0.0, State::Standstill), "{path}");
        assert_eq!(other_program.outcome(1), [word(1, MoveVelocity), ABORTED, 0], "{path}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_block_of_zeros_stops_a_run() {
    for path in PATHS {
        let (rig, service) = serving(&axis(path, "")).await;
        let mut plc = greeted(&service);
        scan(&mut plc, 1, &run_block(1, 0), 1000).await;
        scan(&mut plc, 1, &[0; 10], BRAKING_MS).await;
        assert_eq!((rig.turns_per_second(), rig.status().fault), (0.0, None), "{path}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_move_to_a_target_outlasts_its_client() {
    let (rig, service) = serving(&axis("can", "")).await;
    greeted(&service).write(1, 0, &block(word(1, MoveAbsolute), at(40.0), 0));
    pass(10_000).await;
    rig.assert_rests_at(40.0);
}

#[tokio::test(start_paused = true)]
async fn a_move_that_waits_for_an_input_is_cancelled_when_its_client_has_gone() {
    let (rig, service) = serving(&axis("ffaa", "")).await;
    let mut client = greeted(&service);
    client.write(1, 0, &block(word(1, MoveRelative), Setpoints { option: 5 << 8, ..at(1.0) }, 0));
    client.poll(1, 2 * RUN_TIMEOUT_MS).await;
    assert_eq!(client.outcome(1)[1], BUSY);
    pass(RUN_TIMEOUT_MS + BRAKING_MS).await;
    rig.sim("input 5 on");
    pass(1000).await;
    assert_eq!((client.outcome(1)[1], rig.shaft().travelled), (ABORTED, 0.0));
}

#[tokio::test(start_paused = true)]
async fn a_connection_that_replaces_the_holder_renews_the_lease() {
    for watchdog_ms in [0, 500] {
        let (rig, service) = serving(&axis("can", "")).await;
        let mut plc = greeted(&service);
        for _ in 0..3 {
            scan(&mut plc, 1, &run_block(1, watchdog_ms), 2 * RUN_TIMEOUT_MS).await;
            plc = Master::connect(&service, PLC);
        }
        assert_runs(&rig);
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_with_a_connection_for_each_request_renews_its_lease() {
    let (rig, service) = serving(&axis("can", "")).await;
    greeted(&service);
    Master::connect(&service, PLC).write(1, 0, &run_block(1, 0));
    for _ in 0..10 {
        pass(1000).await;
        Master::connect(&service, PLC).outcome(1);
    }
    assert_runs(&rig);
    pass(RUN_TIMEOUT_MS + BRAKING_MS).await;
    assert_eq!(rig.turns_per_second(), 0.0);
}

#[tokio::test(start_paused = true)]
async fn a_run_timeout_of_0_lets_a_run_go_on_unattended() {
    let (rig, service) = serving(&axis("can", "run_timeout_ms = 0")).await;
    greeted(&service).write(1, 0, &run_block(1, 0));
    pass(60_000).await;
    assert_runs(&rig);
}

#[tokio::test(start_paused = true)]
async fn a_reload_that_revokes_write_access_stops_the_clients_run() {
    for path in PATHS {
        let make_tables = |address| format!("write_from = ['{address}']\n{}", axis(path, ""));
        let (rig, service) = serving(&make_tables("127.0.0.1")).await;
        let mut plc = greeted(&service);
        scan(&mut plc, 1, &run_block(1, 0), 1000).await;
        let result = rig.reload(&format!("[modbus]\n{}", make_tables("127.0.0.2"))).await;
        assert!(!matches!(result, Reloaded::Moving(_)), "{result:?}");
        scan(&mut plc, 1, &run_block(1, 0), BRAKING_MS).await;
        assert_eq!(rig.turns_per_second(), 0.0, "{path}");
    }
}

#[tokio::test(start_paused = true)]
async fn another_program_at_the_owners_address_neither_renews_nor_releases_its_watchdog() {
    for (path, watchdog_ms) in PATHS.into_iter().flat_map(|path| [(path, 0), (path, 500)]) {
        let (rig, service) = serving(&axis(path, "")).await;
        let mut plc = greeted(&service);
        scan(&mut plc, 1, &run_block(1, 500), 1000).await;
        drop(plc);
        let mut other_program = Master::connect(&service, PLC);
        for _ in 0..12 {
            other_program.write(1, 8, &[watchdog_ms]);
            pass(100).await;
        }
        assert_eq!((rig.status().fault, rig.turns_per_second()), (Some(Fault::Watchdog), 0.0), "{path}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_panel_disables_an_axis_that_a_plc_owns() {
    for (path, uses_coil) in PATHS.into_iter().flat_map(|path| [(path, false), (path, true)]) {
        let (rig, service) = serving(&axis(path, "")).await;
        let (mut plc, mut panel) = (greeted(&service), Master::connect(&service, [127, 0, 0, 2]));
        scan(&mut plc, 1, &run_block(1, 500), 1000).await;
        assert!(if uses_coil {
            panel.coil(1, Disable.code(), true)
        } else {
            panel.write(1, 0, &[Disable.code()])
        });
        scan(&mut plc, 1, &run_block(1, 500), 1000).await;
        assert_eq!((rig.turns_per_second(), rig.has(Flag::Enabled)), (0.0, false), "{path}");
        assert_eq!(panel.outcome(1), [Disable.code(), DONE, 0], "{path}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_word_that_does_not_continue_the_owners_takes_over_no_watchdog() {
    for other_word in [MoveAbsolute.code(), 0, Enable.code()] {
        let (rig, service) = serving(&axis("can", "")).await;
        scan(&mut greeted(&service), 1, &block(MoveAbsolute.code(), at(50.0), 500), 300).await;
        scan(&mut Master::connect(&service, PLC), 1, &block(other_word, at(1.0), 500), 1000).await;
        assert_eq!(
            (rig.status().fault, rig.turns_per_second()),
            (Some(Fault::Watchdog), 0.0),
            "{other_word}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_plc_that_reconnects_with_a_later_word_keeps_its_run() {
    for (held_word, watchdog_ms) in [(word(2, ChangeVelocity), 0), (word(2, ChangeVelocity), 1000), (0, 1000)]
    {
        let (rig, service) = serving(&axis("can", "")).await;
        let (mut plc, words) = (greeted(&service), block(held_word, speed(1.0), watchdog_ms));
        scan(&mut plc, 1, &run_block(1, watchdog_ms), 500).await;
        for _ in 0..3 {
            scan(&mut plc, 1, &words, 2 * RUN_TIMEOUT_MS).await;
            plc = Master::connect(&service, PLC);
        }
        assert_runs(&rig);
    }
}
