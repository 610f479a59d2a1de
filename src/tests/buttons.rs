//! The command coils, as panels and PLCs write them.

use super::{master::*, rig::*};
use crate::axis::{CommandCode::*, CommandError, Fault, Flag, State};

const REFUSED_AS_BUSY: [u16; 2] = [ERROR, CommandError::Busy.code()];

async fn scan_coils(master: &mut Master, on: &[u16], milliseconds: u64) {
    for _ in 0..milliseconds / 10 {
        assert!(master.coils(1, on));
        pass(10).await;
    }
}

#[tokio::test(start_paused = true)]
async fn buttons_and_number_fields_run_every_drive() {
    for path in PATHS {
        let rig = Rig::online(&format!("[modbus]\n{}", axis(path, HOMES_NEGATIVE)), &[]).await;
        let mut panel = panel(&service(&rig));
        for code in [Enable, Home] {
            panel.press(1, code);
            assert_eq!(panel.end(1).await, [code.code(), DONE, 0], "{path}");
        }
        let home = rig.turns();
        panel.write(1, 2, &registers(at(1.5)));
        for (code, turns) in [(MoveAbsolute, 1.5), (MoveRelative, 3.0), (MoveRelative, 4.5)] {
            panel.press(1, code);
            assert_eq!(panel.outcome(1), [code.code(), BUSY, 0]);
            assert_eq!(panel.end(1).await, [code.code(), DONE, 0]);
            rig.assert_rests_at(home + turns);
        }
        panel.write(1, 2, &registers(speed(1.0)));
        panel.press(1, MoveVelocity);
        rig.until("it runs", || rig.turns_per_second() > 0.9).await;
        panel.press(1, Stop);
        assert_eq!((panel.end(1).await, rig.turns_per_second()), (vec![8, DONE, 0], 0.0));
        rig.assert_sound();
    }
}

#[tokio::test(start_paused = true)]
async fn a_coil_that_stays_on_moves_once() {
    let (rig, service) = serving(&axis("can", "")).await;
    let mut plc = panel(&service);
    plc.write(1, 2, &registers(at(1.0)));
    scan_coils(&mut plc, &[6], 2000).await;
    for _ in 0..3 {
        plc.coil(1, 6, true);
        Master::connect(&service, PLC).coil(1, 6, true);
        pass(20_000).await;
    }
    assert_eq!(plc.outcome(1), [6, DONE, 0]);
    rig.assert_rests_at(1.0);
}

#[tokio::test(start_paused = true)]
async fn the_first_write_of_each_coil_starts_nothing() {
    let (rig, service) = serving(&axis("can", "")).await;
    let mut plc = greeted(&service);
    plc.write(1, 2, &registers(crate::axis::Setpoints { velocity: 1.0, ..at(1.0) }));
    for coil in [4, 5, 6, 7, 10, 11, JOG_POSITIVE, JOG_NEGATIVE].repeat(2) {
        plc.coil(1, coil, true);
        assert_eq!(plc.outcome(1)[1..], [ERROR, FIRST_WORD], "coil {coil}");
    }
    let mut other = Master::connect(&service, [127, 0, 0, 2]);
    other.write(1, 2, &registers(at(1.0)));
    scan_coils(&mut other, &[1, 6], 1000).await;
    assert_eq!((rig.shaft().travelled, rig.status().position), (0.0, 0.0));
}

#[tokio::test(start_paused = true)]
async fn a_button_that_never_writes_0_resets_and_stops_each_time() {
    for pause in [0, 5000] {
        let (rig, service) = serving(&axis("can", "")).await;
        let mut panel = Master::connect(&service, PLC);
        for _ in 0..3 {
            Master::connect(&service, [127, 0, 0, 2]).write(1, 8, &[20]);
            rig.until("it has a fault", || rig.status().fault == Some(Fault::Watchdog)).await;
            pass(pause).await;
            panel.coil(1, Reset.code(), true);
            assert_eq!((panel.end(1).await, rig.status().fault), (vec![3, DONE, 0], None));
        }
        for stop in [Stop, QuickStop, Disable].repeat(3) {
            rig.order(Enable).await;
            let run = rig.send(MoveVelocity, speed(1.0));
            pass(pause).await;
            panel.coil(1, stop.code(), true);
            assert!(!run.outcome().is_busy());
            assert_eq!((panel.end(1).await, rig.turns_per_second()), (vec![stop.code(), DONE, 0], 0.0));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_reset_that_function_15_holds_clears_no_later_fault() {
    let (rig, service) = serving(&axis("can", "")).await;
    let mut plc = panel(&service);
    plc.write(1, 8, &[200]);
    scan_coils(&mut plc, &[3], 1000).await;
    assert_eq!(rig.status().fault, Some(Fault::Watchdog));
}

#[tokio::test(start_paused = true)]
async fn a_stop_coil_that_is_held_stops_whatever_starts_and_floods_no_log() {
    for is_single in [false, true] {
        let (rig, service) = serving(&axis("yz", "")).await;
        let (mut plc, mut journal) = (panel(&service), rig.gateway.journal());
        for scan in 0..300 {
            let run = (scan == 100).then(|| rig.send(MoveVelocity, speed(1.0)));
            assert!(if is_single { plc.coil(1, 8, true) } else { plc.coils(1, &[8]) });
            assert!(run.is_none_or(|run| !run.outcome().is_busy()));
            pass(10).await;
        }
        rig.assert_rests_at(0.0);
        assert_eq!(std::iter::from_fn(|| journal.try_recv().ok()).count(), 6, "two stops and a run");
    }
}

#[tokio::test(start_paused = true)]
async fn of_several_coils_in_one_request_a_stop_wins_and_two_motions_are_refused() {
    let (rig, service) = serving(&axis("can", "")).await;
    let mut plc = panel(&service);
    plc.write(1, 2, &registers(at(1.0)));
    for scans in [&[&[6, 8][..]][..], &[&[9], &[9, 5], &[5]], &[&[5, 6]], &[&[10, 5]], &[&[4, JOG_POSITIVE]]]
    {
        for on in scans {
            scan_coils(&mut plc, on, 500).await;
        }
        assert_eq!(plc.outcome(1)[1..], REFUSED_AS_BUSY, "{scans:?}");
        plc.coils(1, &[]);
    }
    scan_coils(&mut plc, &[1, 2], 1000).await;
    assert_eq!(
        (rig.shaft().travelled, rig.status().position, rig.status().state),
        (0.0, 0.0, State::Disabled)
    );
}

#[tokio::test(start_paused = true)]
async fn anothers_0_does_not_repeat_a_coil_that_a_plc_rewrites() {
    for period in [10, 1000] {
        let (rig, service) = serving(&axis("can", "")).await;
        let (mut plc, mut other) = (panel(&service), panel(&service));
        plc.write(1, 2, &registers(at(1.0)));
        for scan in 0..300 {
            plc.coil(1, 6, scan > 2);
            other.coil(1, 6, false);
            pass(period).await;
        }
        rig.assert_rests_at(1.0);
    }
}

#[tokio::test(start_paused = true)]
async fn each_press_and_each_release_may_have_a_new_connection() {
    let (rig, service) = serving(&axis("can", "")).await;
    panel(&service).write(1, 2, &registers(at(1.0)));
    for level in [true, false].repeat(3) {
        Master::connect(&service, PLC).coil(1, 6, level);
        pass(1000).await;
    }
    rig.assert_rests_at(3.0);
}

#[tokio::test(start_paused = true)]
async fn a_stop_coil_overrules_a_word_that_was_held_up() {
    let (rig, service) = serving(&axis("can", "")).await;
    let mut old = greeted(&service);
    pass(500).await;
    let mut new = Master::connect(&service, PLC);
    new.press(1, Stop);
    pass(500).await;
    old.write(1, 0, &one_turn(1));
    pass(1000).await;
    assert_eq!((old.outcome(1)[2], rig.shaft().travelled), (STALE, 0.0));
}

#[tokio::test(start_paused = true)]
async fn a_coils_outcome_is_never_taken_for_a_words() {
    let (rig, service) = serving(&axis("can", "")).await;
    let (mut plc, mut panel) = (greeted(&service), panel(&service));
    let run = block(word(1, MoveVelocity), speed(1.0), 0);
    scan(&mut plc, 1, &run, 500).await;
    panel.press(1, Enable);
    scan(&mut plc, 1, &run, 100).await;
    assert_eq!((plc.outcome(1), panel.outcome(1)), (vec![run[0], BUSY, 0], vec![1, DONE, 0]));
    panel.press(1, Stop);
    scan(&mut plc, 1, &run, 1000).await;
    assert_eq!((plc.outcome(1), rig.turns_per_second()), (vec![run[0], ABORTED, 0], 0.0));

    // A word that stays 0 leaves the outcome of its connection's coil.
    scan(&mut plc, 1, &[0], 20).await;
    assert_eq!((plc.outcome(1), panel.outcome(1)), (vec![0; 3], vec![8, DONE, 0]));
    plc.press(1, Enable);
    scan(&mut plc, 1, &[0], 20).await;
    assert_eq!(plc.outcome(1), [1, DONE, 0]);
    assert_eq!(Master::connect(&service, [127, 0, 0, 2]).outcome(1), [0, 0, 0]);
}

#[tokio::test(start_paused = true)]
async fn coils_keep_to_the_owner_to_write_from_and_to_a_stall() {
    let (rig, service) = serving(&axis("can", "")).await;
    let (mut panel, mut owner) = (panel(&service), Master::connect(&service, [127, 0, 0, 2]));
    panel.write(1, 2, &registers(at(1.0)));
    assert!(!Master::connect(&service, [10, 0, 0, 9]).coil(1, Disable.code(), true));
    owner.write(1, 8, &[5000]);
    for coil in [1, 6, JOG_POSITIVE] {
        panel.coil(1, coil, true);
        assert_eq!(panel.outcome(1)[1..], [ERROR, CommandError::NotOwner.code()]);
        panel.coil(1, coil, false);
    }
    owner.write(1, 8, &[0]);
    rig.freeze(1000);
    pass(1050).await;
    for coil in [6, JOG_POSITIVE] {
        panel.coil(1, coil, true);
        assert_eq!(panel.outcome(1)[1..], [ERROR, STALE]);
    }
    scan_coils(&mut panel, &[6, JOG_POSITIVE], 2000).await;
    assert_eq!((rig.shaft().travelled, rig.has(Flag::Enabled)), (0.0, true));
}

#[tokio::test(start_paused = true)]
async fn groups_and_the_gateways_unit_have_the_coils_of_their_commands() {
    let group = "[group.g]\nunit_id = 3\naxes = ['can', 'yz']\n";
    let (rig, service) = serving(&(axis("yz", "") + &axis("can", "") + group)).await;
    let mut panel = Master::connect(&service, PLC);
    panel.write(3, 10, &[registers(at(1.0)), registers(at(2.0))].concat());
    panel.coil(3, MoveAbsolute.code(), false);
    panel.press(3, MoveAbsolute);
    assert_eq!(panel.end(3).await, [5, DONE, 0]);
    rig.on("can").assert_rests_at(1.0);
    rig.assert_rests_at(2.0);
    panel.press(255, Disable);
    assert_eq!((panel.end(255).await, rig.gateway.read().count(Flag::Enabled)), (vec![2, DONE, 0], 0));
    for (unit, coil) in [(3, 7), (3, JOG_POSITIVE), (255, 5)] {
        assert!(!panel.coil(unit, coil, true));
    }
}

#[tokio::test(start_paused = true)]
async fn a_position_that_a_restart_has_lost_is_not_taken_for_0() {
    let group = "[group.g]\nunit_id = 3\naxes = ['can', 'yz']\n";
    let (rig, service) = serving(&(axis("yz", "") + &axis("can", "") + group)).await;
    rig.send(MoveAbsolute, at(1.0)).ended().await;
    let mut panel = panel(&service);
    panel.coils(3, &[]);
    panel.write(1, 3, &[500, 0, 500]);
    panel.write(3, 10, &registers(at(1.0)));
    for (unit, code) in [(1, MoveAbsolute), (1, SetPosition), (3, MoveAbsolute)].repeat(2) {
        panel.press(unit, code);
        assert_eq!(panel.end(unit).await, [code.code(), ERROR, FIRST_WORD]);
    }
    rig.assert_rests_at(1.0);
    panel.write(1, 2, &[0, 0]);
    panel.press(1, MoveAbsolute);
    assert_eq!(panel.end(1).await, [5, DONE, 0]);
    rig.assert_rests_at(0.0);
}

#[tokio::test(start_paused = true)]
async fn a_coil_that_is_rewritten_stays_one_press_through_a_reconnection_or_a_pause() {
    let (rig, service) = serving(&axis("can", "")).await;
    let (mut plc, mut other) = (panel(&service), panel(&service));
    plc.write(1, 2, &registers(at(1.0)));
    for scan in 0..300 {
        other.coils(1, &[]);
        match scan {
            50 | 100 => plc = Master::connect(&service, PLC),
            150 | 200 => pass(30_000).await,
            _ => {}
        }
        plc.coils(1, &[6]);
        pass(50).await;
    }
    rig.assert_rests_at(1.0);
    plc.coils(1, &[]);
    Master::connect(&service, PLC).coil(1, 6, true);
    pass(1000).await;
    rig.assert_rests_at(2.0);
}

#[tokio::test(start_paused = true)]
async fn the_release_of_another_button_makes_no_press_stale() {
    let (rig, service) = serving(&axis("can", "")).await;
    let mut idle = panel(&service);
    idle.write(1, 2, &registers(at(1.0)));
    pass(300).await;
    let mut other = Master::connect(&service, PLC);
    other.coil(1, Enable.code(), false);
    pass(3000).await;
    idle.press(1, MoveRelative);
    assert_eq!(idle.end(1).await, [6, DONE, 0]);
    rig.assert_rests_at(1.0);
}

#[tokio::test(start_paused = true)]
async fn a_disable_holds_against_an_enable_just_before_it() {
    for path in PATHS {
        for by_word in [false, true] {
            let (rig, service) = serving(&axis(path, "")).await;
            let mut panel = panel(&service);
            for _ in 0..2 {
                panel.press(1, Enable);
                assert!(if by_word { panel.write(1, 0, &[2]) } else { panel.coil(1, 2, true) });
                pass(200).await;
            }
            pass(3000).await;
            assert!(!rig.has(Flag::Enabled), "{path} {by_word}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_stop_is_obeyed_and_not_blamed_whatever_else_its_request_has() {
    let (rig, service) = serving(&axis("can", "")).await;
    let mut plc = panel(&service);
    for (other, shown) in [(6, [6, ERROR, CommandError::Busy.code()]), (20, [8, DONE, 0])] {
        rig.spin(1.0).await;
        assert_eq!(plc.coils(1, &[other, 8]), other == 6);
        pass(1000).await;
        assert_eq!((plc.outcome(1), rig.turns_per_second()), (shown.to_vec(), 0.0));
        plc.coils(1, &[]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_connection_follows_its_word_though_it_presses_coils_too() {
    let (_rig, service) = serving(&axis("can", "")).await;
    let mut plc = greeted(&service);
    plc.write(1, 0, &one_turn(1));
    plc.coil(1, Reset.code(), true);
    assert_eq!(plc.end(1).await, [one_turn(1)[0], DONE, 0]);
}

#[tokio::test(start_paused = true)]
async fn anothers_0_does_not_repeat_a_slow_function_15_and_keeps_no_disable_back() {
    let (rig, service) = serving(&axis("can", "")).await;
    let (mut other, mut plc) = (panel(&service), Master::connect(&service, PLC));
    plc.write(1, 2, &registers(at(1.0)));
    for _ in 0..6 {
        plc.coils(1, &[6]);
        other.coils(1, &[]);
        pass(1000).await;
    }
    rig.assert_rests_at(1.0);

    scan_coils(&mut plc, &[2], 500).await;
    other.coils(1, &[1]);
    other.end(1).await;
    rig.spin(1.0).await;
    Master::connect(&service, PLC).coils(1, &[2]);
    pass(1000).await;
    assert_eq!((rig.status().state, rig.turns_per_second()), (State::Disabled, 0.0));
}

#[tokio::test(start_paused = true)]
async fn a_press_that_a_command_on_another_connection_has_overtaken_is_stale() {
    type Command = fn(&mut Master, u16);
    let commands: [Command; 2] = [
        |new, coil| assert!(new.coil(1, coil, true) && new.coil(1, coil, false)),
        |new, _| assert!(new.write(1, 0, &[Stop.code()])),
    ];
    for (case, send_command) in commands.into_iter().enumerate() {
        for coil in [6, JOG_POSITIVE] {
            let (rig, service) = serving(&axis("can", "")).await;
            let mut old = panel(&service);
            old.write(1, 2, &registers(at(1.0)));
            let mut new = Master::connect(&service, PLC);
            send_command(&mut new, coil);
            new.poll(1, 2000).await;
            let turns_before = rig.turns();
            old.coil(1, coil, true);
            assert_eq!(old.outcome(1)[1..], [ERROR, STALE], "case {case}, coil {coil}");
            old.poll(1, 1000).await;
            rig.assert_rests_at(turns_before);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_press_is_stale_after_another_connection_has_changed_its_position() {
    let (rig, service) = serving(&axis("can", "")).await;
    let (mut old, mut new) = (panel(&service), panel(&service));
    new.write(1, 2, &registers(at(0.5)));
    new.press(1, MoveRelative);
    new.end(1).await;
    old.write(1, 2, &registers(at(5.0)));
    new.press(1, MoveRelative);
    assert_eq!(new.end(1).await, [6, ERROR, STALE]);
    rig.assert_rests_at(0.5);
}

#[tokio::test(start_paused = true)]
async fn a_held_coil_does_not_run_at_a_reconnection_after_a_panels_0() {
    let (rig, service) = serving(&axis("can", "")).await;
    let mut plc = panel(&service);
    plc.write(1, 2, &registers(at(50.0)));
    scan_coils(&mut plc, &[6], 300).await;
    drop(plc);
    let mut other = Master::connect(&service, PLC);
    other.press(1, Stop);
    other.coil(1, 6, false);
    other.end(1).await;
    let (turns_before, mut plc) = (rig.turns(), Master::connect(&service, PLC));
    scan_coils(&mut plc, &[6], 500).await;
    assert_eq!(plc.outcome(1), [6, ERROR, STALE]);
    rig.assert_rests_at(turns_before);
}
