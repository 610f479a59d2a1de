//! Several Modbus connections behind one address: words that are held up or rewritten, and new ones.

use super::{master::*, rig::*};
use crate::axis::{CommandCode::*, Flag, State};

#[tokio::test(start_paused = true)]
async fn a_request_on_a_connection_that_was_replaced_is_stale() {
    for (path, new_tag) in PATHS.into_iter().flat_map(|path| [(path, 1), (path, 2)]) {
        let (rig, service) = serving(&axis(path, "")).await;
        let mut old = greeted(&service);
        pass(1000).await;
        let mut new = Master::connect(&service, PLC);
        scan(&mut new, 1, &one_turn(new_tag), 1000).await;
        assert_eq!(new.outcome(1), [word(new_tag, MoveRelative), DONE, 0]);
        new.write(1, 0, &[0]);
        // All that the old connection held comes at once.
        old.send_pipelined_read(1);
        old.write(1, 0, &one_turn(1));
        assert_eq!((old.outcome(1), new.outcome(1)), (vec![word(1, MoveRelative), ERROR, STALE], vec![0; 3]));
        pass(1000).await;
        rig.assert_rests_at(1.0);
        scan(&mut new, 1, &one_turn(1), 1000).await;
        rig.assert_rests_at(2.0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_move_that_a_stop_on_a_new_connection_has_overtaken_is_stale() {
    let (rig, service) = serving(&axis("can", "")).await;
    let mut old = greeted(&service);
    pass(1000).await;
    let mut new = Master::connect(&service, PLC);
    scan(&mut new, 1, &[word(2, Stop)], 500).await;
    old.write(1, 0, &one_turn(1));
    pass(1000).await;
    assert_eq!((old.outcome(1)[2], rig.shaft().travelled), (STALE, 0.0));
}

#[tokio::test(start_paused = true)]
async fn a_panels_stop_holds_against_a_plc_behind_the_same_address() {
    let far = block(word(1, MoveRelative), at(50.0), 0);
    for (path, way) in PATHS
        .into_iter()
        .flat_map(|path| ["held", "released", "at once", "reconnects", "one each"].map(|way| (path, way)))
    {
        let (rig, service) = serving(&axis(path, "")).await;
        let (mut plc, mut panel) = (greeted(&service), Master::connect(&service, PLC));
        scan(&mut plc, 1, &far, if way == "at once" { 10 } else { 500 }).await;
        panel.write(1, 0, &[Stop.code()]);
        for scan in 0..200 {
            if way == "one each" || (way == "reconnects" && scan == 100) {
                plc = Master::connect(&service, PLC);
            }
            if way == "released" && scan == 100 {
                panel.write(1, 0, &[0]);
            }
            plc.write(1, 0, &far);
            pass(10).await;
        }
        assert!(rig.turns() < 3.0 && rig.turns_per_second() == 0.0, "{path} {way}: {:?}", rig.shaft());
        assert_eq!(plc.outcome(1), [far[0], ABORTED, 0], "{path} {way}");
        let stopped_at = rig.turns();
        scan(&mut plc, 1, &one_turn(2), 1000).await;
        rig.assert_rests_at(stopped_at + 1.0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_command_that_moves_nothing_may_come_from_two_connections() {
    let (rig, service) = serving(&axis("can", "")).await;
    let mut hmi = greeted(&service);
    hmi.write(1, 2, &registers(at(8.0)));
    pass(300).await;
    Master::connect(&service, PLC).write(1, 0, &[Enable.code()]);
    assert!(hmi.write(1, 0, &[Enable.code()]) && hmi.write(1, 2, &registers(at(1.0))));
    pass(300).await;
    hmi.write(1, 0, &[MoveAbsolute.code()]);
    pass(3000).await;
    rig.assert_rests_at(1.0);
}

#[tokio::test(start_paused = true)]
async fn a_panels_disable_is_always_obeyed() {
    for (presses, other_disables) in [(2, false), (0, true)] {
        let (rig, service) = serving(&axis("can", "")).await;
        let mut panel = greeted(&service);
        for _ in 0..presses {
            scan(&mut panel, 1, &[Disable.code()], 300).await;
        }
        pass(300).await;
        let mut other = Master::connect(&service, PLC);
        for code in [Disable, Enable, MoveVelocity].into_iter().skip(usize::from(!other_disables)) {
            let words =
                if code == MoveVelocity { block(code.code(), speed(2.0), 0) } else { vec![code.code()] };
            scan(&mut other, 1, &words, 300).await;
        }
        assert_eq!(rig.turns_per_second(), 2.0);
        panel.write(1, 0, &[Disable.code()]);
        pass(500).await;
        assert_eq!((rig.turns_per_second(), rig.status().state), (0.0, State::Disabled));
    }
}

#[tokio::test(start_paused = true)]
async fn a_stopped_word_stays_stopped_whatever_the_panel_does_next() {
    let far = block(word(1, MoveRelative), at(50.0), 0);
    for presses in [&[Stop, Reset][..], &[QuickStop, Reset, Enable], &[Disable, Enable]] {
        let (rig, service) = serving(&axis("can", "")).await;
        let mut plc = greeted(&service);
        scan(&mut plc, 1, &far, 300).await;
        for code in presses {
            Master::connect(&service, PLC).write(1, 0, &[code.code()]);
            scan(&mut plc, 1, &far, 400).await;
        }
        let stopped_at = rig.turns();
        scan(&mut Master::connect(&service, PLC), 1, &far, 1000).await;
        rig.assert_rests_at(stopped_at);
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_plc_is_known_by_the_zeros_that_it_rewrites() {
    let (rig, service) = serving(&axis("can", "")).await;
    let (mut plc, far) = (greeted(&service), block(word(1, MoveRelative), at(50.0), 0));
    for scan in 0..10 {
        plc.write(1, 0, if scan < 4 { &[0] } else { &far });
        pass(250).await;
        if scan == 4 {
            Master::connect(&service, PLC).write(1, 0, &[Stop.code()]);
        }
        pass(250).await;
    }
    assert!(rig.turns() < 2.0 && rig.turns_per_second() == 0.0, "{:?}", rig.shaft());
}

#[tokio::test(start_paused = true)]
async fn a_move_that_the_next_tag_on_a_new_connection_has_overtaken_is_stale() {
    let (rig, service) = serving(&axis("can", "")).await;
    let mut old = greeted(&service);
    pass(1000).await;
    let mut new = Master::connect(&service, PLC);
    scan(&mut new, 1, &block(word(2, MoveAbsolute), at(1.0), 0), 1000).await;
    old.write(1, 0, &block(word(1, MoveAbsolute), at(7.0), 0));
    pass(1000).await;
    assert_eq!(old.outcome(1)[2], STALE);
    rig.assert_rests_at(1.0);
}

#[tokio::test(start_paused = true)]
async fn a_stop_holds_between_a_slow_plcs_first_two_writes_of_a_tagged_word() {
    let (rig, service) = serving(&axis("can", "")).await;
    let (mut plc, far) = (greeted(&service), block(word(1, MoveRelative), at(50.0), 0));
    plc.write(1, 0, &far);
    pass(100).await;
    Master::connect(&service, PLC).write(1, 0, &[Stop.code()]);
    pass(2000).await;
    let stopped_at = rig.turns();
    scan(&mut plc, 1, &far, 500).await;
    rig.assert_rests_at(stopped_at);
}

#[tokio::test(start_paused = true)]
async fn a_plcs_held_word_undoes_nothing_that_a_panel_has_done() {
    let (rig, service) = serving(&axis("can", "")).await;
    let (mut plc, mut panel) = (greeted(&service), Master::connect(&service, PLC));
    scan(&mut plc, 1, &one_turn(0), 1000).await;
    panel.write(1, 0, &[Reset.code()]);
    // Its cable is out for a minute, and its connection outlasts that.
    pass(60_000).await;
    scan(&mut plc, 1, &one_turn(0), 1000).await;
    rig.assert_rests_at(1.0);
    scan(&mut plc, 1, &[Enable.code()], 100).await;
    panel.write(1, 0, &[Disable.code()]);
    scan(&mut plc, 1, &[Enable.code()], 3000).await;
    assert!(!rig.has(Flag::Enabled));
}

#[tokio::test(start_paused = true)]
async fn a_move_is_stale_behind_the_next_tags_stop_though_that_connection_has_closed() {
    let (rig, service) = serving(&axis("can", "")).await;
    let mut old = greeted(&service);
    pass(1000).await;
    Master::connect(&service, PLC).write(1, 0, &[word(2, Stop)]);
    pass(1000).await;
    old.write(1, 0, &one_turn(1));
    pass(1000).await;
    assert_eq!((old.outcome(1)[2], rig.shaft().travelled), (STALE, 0.0));
}

#[tokio::test(start_paused = true)]
async fn a_plc_that_reconnects_does_not_run_its_word_again_after_any_of_a_panels() {
    for (first, stops) in
        [0, Reset.code(), Enable.code()].into_iter().flat_map(|word| [(word, true), (word, false)])
    {
        let (rig, service) = serving(&axis("can", "")).await;
        let (mut plc, mut panel) = (greeted(&service), Master::connect(&service, PLC));
        let words = block(word(1, MoveRelative), at(if stops { 50.0 } else { 1.0 }), 0);
        scan(&mut plc, 1, &words, 300).await;
        for word in [first].into_iter().chain(stops.then_some(Stop.code())) {
            panel.write(1, 0, &[word]);
            scan(&mut plc, 1, &words, 500).await;
        }
        let rested_at = if stops { rig.turns() } else { 1.0 };
        scan(&mut Master::connect(&service, PLC), 1, &words, 1000).await;
        rig.assert_rests_at(rested_at);
    }
}

#[tokio::test(start_paused = true)]
async fn a_held_up_rewrite_does_not_run_after_the_zero_of_a_new_connection() {
    let (rig, service) = serving(&axis("can", "")).await;
    let mut old = greeted(&service);
    scan(&mut old, 1, &one_turn(0), 1000).await;
    pass(1000).await;
    let mut new = Master::connect(&service, PLC);
    scan(&mut new, 1, &[0], 500).await;
    old.write(1, 0, &one_turn(0));
    pass(1000).await;
    rig.assert_rests_at(1.0);
}

#[tokio::test(start_paused = true)]
async fn a_pool_that_counts_its_tags_up_runs_each_word_once() {
    for (pool_size, write_count) in [1, 2, 3].into_iter().flat_map(|size| [(size, 1), (size, 4)]) {
        let (rig, service) = serving(&axis("can", "")).await;
        let mut pool: Vec<_> = (0..pool_size).map(|_| greeted(&service)).collect();
        let mut indices = (0..pool_size).cycle();
        for (round, tag) in (1..=8).zip([250, 251, 252, 253, 254, 255, 1, 2]) {
            let words = if round == 4 { vec![word(tag, Stop)] } else { one_turn(tag) };
            for _ in 0..write_count {
                pool[indices.next().unwrap()].write(1, 0, &words);
            }
            assert_eq!(pool[indices.next().unwrap()].end(1).await, [words[0], DONE, 0], "{pool_size}");
        }
        rig.assert_rests_at(7.0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_connection_for_each_request_works_with_tags_or_with_zeros() {
    for tags in [[1, 2, 3, 4], [1, 2, 1, 2], [0; 4]] {
        let (rig, service) = serving(&axis("can", "")).await;
        greeted(&service);
        for tag in tags {
            for _ in 0..2 {
                Master::connect(&service, PLC).write(1, 0, &one_turn(tag));
            }
            assert_eq!(Master::connect(&service, PLC).end(1).await, [one_turn(tag)[0], DONE, 0]);
            if tag == 0 {
                greeted(&service);
            }
        }
        rig.assert_rests_at(4.0);
    }
}

#[tokio::test(start_paused = true)]
async fn an_untagged_word_runs_again_after_a_stop_only_on_its_own_connection() {
    let (rig, service) = serving(&axis("can", "")).await;
    let (mut plc, run) = (greeted(&service), block(MoveVelocity.code(), speed(1.0), 0));
    for (words, expected_speed) in
        [(&run[..], 1.0), (&[Stop.code()], 0.0), (&run, 1.0), (&[Stop.code()], 0.0)]
    {
        scan(&mut plc, 1, words, 500).await;
        assert_eq!(rig.turns_per_second(), expected_speed);
    }
    let mut other = Master::connect(&service, PLC);
    scan(&mut other, 1, &run, 500).await;
    assert_eq!((other.outcome(1), rig.turns_per_second()), (vec![7, ERROR, STALE], 0.0));
}

#[tokio::test(start_paused = true)]
async fn an_idle_connection_must_read_before_it_commands_after_another() {
    let (rig, service) = serving(&axis("can", "")).await;
    let mut script = greeted(&service);
    Master::connect(&service, PLC).write(1, 0, &[Stop.code()]);
    pass(500).await;
    script.write(1, 0, &one_turn(1));
    assert_eq!(script.end(1).await[1..], [ERROR, STALE]);
    script.write(1, 0, &one_turn(2));
    assert_eq!(script.end(1).await[1], DONE);
    rig.assert_rests_at(1.0);
}

#[tokio::test(start_paused = true)]
async fn a_word_is_stale_after_another_connection_has_changed_its_position() {
    for path in PATHS {
        let (rig, service) = serving(&axis(path, "")).await;
        let (mut first, mut second) = (greeted(&service), greeted(&service));
        first.write(1, 2, &registers(at(2.0)));
        second.write(1, 2, &registers(at(30.0)));
        first.write(1, 0, &[word(1, MoveAbsolute)]);
        assert_eq!(first.end(1).await[1..], [ERROR, STALE], "{path}");
        assert_eq!(rig.shaft().travelled, 0.0, "{path}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_equal_word_with_another_position_never_reads_as_done() {
    for (tag, is_opened_later) in [(0, false), (0, true), (1, false), (1, true)] {
        let (rig, service) = serving(&axis("can", "")).await;
        let (mut second, mut first) = (greeted(&service), greeted(&service));
        first.write(1, 0, &block(word(tag, MoveAbsolute), at(2.0), 0));
        first.end(1).await;
        if is_opened_later {
            second = Master::connect(&service, PLC);
        }
        second.outcome(1);
        second.write(1, 0, &block(word(tag, MoveAbsolute), at(12.0), 0));
        assert_eq!(second.end(1).await[1..], [ERROR, STALE], "{tag} {is_opened_later}");
        assert_eq!(first.outcome(1)[1], DONE);
        rig.assert_rests_at(2.0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_panels_zeros_do_not_repeat_a_word_or_a_coil_that_a_plc_holds() {
    for (uses_coil, period_ms) in [false, true].into_iter().flat_map(|coil| [(coil, 10), (coil, 5000)]) {
        let (rig, service) = serving(&axis("can", "")).await;
        let (mut plc, mut other) = (panel(&service), panel(&service));
        plc.write(1, 0, &block(0, at(1.0), 0));
        for scan in 0..200 {
            assert!(if uses_coil { plc.coil(1, 6, true) } else { plc.write(1, 0, &one_turn(0)) });
            if scan % 50 == 49 {
                assert!(if uses_coil { other.coil(1, 6, false) } else { other.write(1, 0, &[0]) });
            }
            pass(period_ms).await;
        }
        rig.assert_rests_at(1.0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_stop_holds_against_a_plc_that_is_slow_or_reconnects_late() {
    for (tag, reconnects, pause_ms) in
        [0, 1].into_iter().flat_map(|tag| [(tag, false, 1500), (tag, true, 10_500)])
    {
        let (rig, service) = serving(&axis("can", "")).await;
        let (mut plc, words) = (greeted(&service), block(word(tag, MoveRelative), at(50.0), 0));
        plc.write(1, 0, &words);
        pass(300).await;
        Master::connect(&service, PLC).write(1, 0, &[Stop.code()]);
        pass(pause_ms).await;
        let stopped_at = rig.turns();
        for _ in 0..3 {
            if reconnects {
                plc = Master::connect(&service, PLC);
            }
            plc.write(1, 0, &words);
            pass(pause_ms).await;
        }
        rig.assert_rests_at(stopped_at);
    }
}

#[tokio::test(start_paused = true)]
async fn a_stop_holds_against_a_tagged_word_through_a_multiplexing_proxy() {
    let (rig, service) = serving(&axis("can", "")).await;
    let (mut proxy, words) = (greeted(&service), block(word(1, MoveRelative), at(50.0), 0));
    scan(&mut proxy, 1, &words, 300).await;
    proxy.write(1, 0, &[Stop.code()]);
    scan(&mut proxy, 1, &words, 2000).await;
    assert_eq!((proxy.outcome(1), rig.turns_per_second()), (vec![words[0], ABORTED, 0], 0.0));
    for _ in 0..2 {
        proxy.write(1, 0, &[0]);
        scan(&mut proxy, 1, &words, 500).await;
        assert_eq!(proxy.outcome(1), [words[0], ERROR, STALE], "after the release of the Stop button");
    }
    assert!(rig.turns() < 2.0);
}

#[tokio::test(start_paused = true)]
async fn a_pools_delayed_move_is_stale_after_its_stop_and_a_retried_move_runs_once() {
    for (overtaking_words, expected_turns) in [(vec![word(2, Stop)], 0.0), (one_turn(1), 1.0)] {
        let (rig, service) = serving(&axis("can", "")).await;
        let (mut delayed, mut other) = (greeted(&service), greeted(&service));
        other.write(1, 0, &overtaking_words);
        other.end(1).await;
        other.write(1, 0, &[0]);
        delayed.write(1, 0, &one_turn(1));
        assert_eq!(delayed.end(1).await[1..], [ERROR, STALE]);
        rig.assert_rests_at(expected_turns);
    }
}

#[tokio::test(start_paused = true)]
async fn a_word_does_not_read_as_done_when_an_equal_word_has_run_with_another_position() {
    let (rig, service) = serving(&axis("can", "")).await;
    let (mut first, mut second) = (greeted(&service), greeted(&service));
    first.write(1, 2, &registers(at(2.0)));
    second.write(1, 0, &block(word(1, MoveAbsolute), at(3.0), 0));
    first.end(1).await;
    first.write(1, 0, &[word(1, MoveAbsolute)]);
    assert_eq!(first.end(1).await[1..], [ERROR, STALE]);
    rig.assert_rests_at(3.0);
}

#[tokio::test(start_paused = true)]
async fn a_held_word_does_not_run_at_a_reconnection_after_a_panels_own_command() {
    let far = |tag| block(word(tag, MoveRelative), at(50.0), 0);
    for words in [far(0), far(1), vec![word(1, Enable)]] {
        let (rig, service) = serving(&axis("can", "")).await;
        let (mut plc, mut panel) = (greeted(&service), greeted(&service));
        scan(&mut plc, 1, &words, 300).await;
        drop(plc);
        panel.outcome(1);
        for panel_words in
            [vec![Stop.code()], one_turn(9), vec![if words.len() == 1 { Disable.code() } else { 0 }]]
        {
            panel.write(1, 0, &panel_words);
            panel.end(1).await;
        }
        let (turns_before, state_before) = (rig.turns(), rig.status().state);
        for _ in 0..2 {
            let mut plc = Master::connect(&service, PLC);
            scan(&mut plc, 1, &words, 500).await;
            assert_eq!((plc.outcome(1), rig.status().state), (vec![words[0], ERROR, STALE], state_before));
        }
        rig.assert_rests_at(turns_before);
    }
}
