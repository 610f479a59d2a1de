//! Command words that a PLC holds or wipes, and stalls of the gateway.

use super::{master::*, rig::*};
use crate::axis::{CommandCode::*, CommandError as Error, Fault, Flag, Outcome, Setpoints, State};

#[tokio::test(start_paused = true)]
async fn a_plc_in_stop_stops_its_axes() {
    for (path, cyclic) in PATHS.into_iter().flat_map(|path| [(path, false), (path, true)]) {
        for (unit, first) in [(1, 0), (255, 1000), (9, 0)] {
            let tables = format!(
                "{}{}[group.g]\nunit_id = 9\naxes = ['{path}', 'can2']\n",
                axis(path, ""),
                axis("can2", "")
            );
            let (rig, service) = serving(&tables).await;
            let mut plc = Master::connect(&service, PLC);
            let mut words = block(word(1, MoveRelative), at(500.0), 60_000);
            if unit == 9 {
                words.extend(registers(at(500.0)).repeat(2));
            }
            plc.write(unit, first, &[0]);
            plc.write(unit, first, &words);
            pass(500).await;
            assert_eq!(rig.turns_per_second(), 5.0);
            for scan in 0..40 {
                if cyclic || scan == 0 {
                    plc.write(unit, first, &vec![0; words.len()]);
                }
                pass(10).await;
            }
            assert_eq!(
                (rig.turns_per_second(), rig.status().fault, rig.has(Flag::Owned)),
                (0.0, Some(Fault::Watchdog), false),
                "{path} through unit {unit}"
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn an_owner_can_still_let_go() {
    let run = block(word(1, MoveVelocity), speed(2.0), 500);
    for (first, words) in
        [(8, vec![0]), (8, vec![0, 0]), (0, block(run[0], speed(2.0), 0)), (0, block(0, speed(2.0), 0))]
    {
        let (rig, service) = serving(&axis("can", "")).await;
        let mut plc = greeted(&service);
        scan(&mut plc, 1, &run, 300).await;
        plc.write(1, first, &words);
        pass(1000).await;
        assert_eq!((rig.turns_per_second(), rig.has(Flag::Owned)), (2.0, false), "{words:?}");
        // With no watchdog, zeros stop a run with no fault. At rest they let go with no fault.
        scan(&mut plc, 1, &[0; 10], 300).await;
        assert_eq!((rig.turns_per_second(), rig.status().fault), (0.0, None));
        scan(&mut plc, 1, &block(word(2, Stop), at(0.0), 500), 500).await;
        scan(&mut plc, 1, &[0; 10], 1000).await;
        assert_eq!((rig.status().state, rig.has(Flag::Owned)), (State::Standstill, false));
    }
}

#[tokio::test(start_paused = true)]
async fn a_quick_stop_that_is_written_again_cuts_a_ramp_short() {
    for (path, ramped) in PATHS.into_iter().flat_map(|path| [(path, Stop), (path, Disable)]) {
        for unit in [1, 255] {
            let (rig, service) = serving(&axis(path, "")).await;
            let mut panel = Master::connect(&service, PLC);
            panel.write(unit, 0, &[QuickStop.code()]);
            pass(500).await;
            rig.send(MoveVelocity, Setpoints { acceleration: 20.0, ..speed(16.0) });
            pass(1500).await;
            rig.send(ramped, at(0.0));
            pass(60).await;
            panel.write(unit, 0, &[QuickStop.code()]);
            assert_eq!(panel.outcome(unit), [QuickStop.code(), BUSY, 0], "{path}");
            pass(110).await;
            assert_eq!(rig.turns_per_second(), 0.0, "{path} {ramped}");
            pass(500).await;
            assert_eq!(panel.outcome(unit), [QuickStop.code(), DONE, 0], "{path}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_held_set_position_does_not_run_after_a_restart() {
    for path in PATHS {
        let (rig, _) = serving(&axis(path, "")).await;
        rig.run(MoveAbsolute, at(4.0)).await;
        let rig = rig.kill();
        rig.start();
        rig.until("it is online", || rig.has(Flag::Online)).await;
        let mut plc = Master::connect(&service(&rig), PLC);
        scan(&mut plc, 1, &block(word(3, SetPosition), at(0.0), 0), 100).await;
        assert_eq!(
            (plc.outcome(1), rig.has(Flag::Homed)),
            (vec![word(3, SetPosition), ERROR, 15], false),
            "{path}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn what_was_sent_to_a_frozen_gateway_is_stale() {
    for path in PATHS {
        let (rig, service) = serving(&axis(path, "")).await;
        let mut plc = greeted(&service);
        rig.freeze(3000);
        pass(3000).await;
        plc.write(1, 0, &one_turn(1));
        assert_eq!(plc.outcome(1), [word(1, MoveRelative), ERROR, STALE], "{path}");
        for code in [Home, MoveVelocity, SetPosition, Enable, Reset] {
            assert_eq!(
                rig.send(code, speed(1.0)).outcome().error().map(Error::code),
                Some(STALE),
                "{path} {code}"
            );
        }
        rig.order(Stop).await;
        scan(&mut plc, 1, &one_turn(1), 2000).await;
        assert_eq!(rig.shaft().travelled, 0.0, "{path}");
        scan(&mut plc, 1, &one_turn(2), 1000).await;
        rig.assert_rests_at(1.0);
    }
}

#[tokio::test(start_paused = true)]
async fn nothing_starts_or_resumes_after_a_stall() {
    for (path, code) in
        PATHS.into_iter().flat_map(|path| [MoveRelative, MoveVelocity, Home].map(|code| (path, code)))
    {
        for delay in [0, 3, 10, 25, 40, 70, 100, 400] {
            let rig = Rig::one(path).await;
            if code == Home {
                // From its switch, homing takes more than one motion.
                rig.order(Home).await;
            }
            let (before, order) = (rig.shaft(), rig.send(code, Setpoints { velocity: 2.0, ..at(1.0) }));
            pass(delay).await;
            rig.freeze(3000);
            pass(2999).await;
            let frozen = rig.shaft();
            pass(4000).await;
            if frozen.turns_per_second == 0.0 {
                assert_eq!(rig.shaft().travelled, frozen.travelled, "{path} {code} after {delay} ms");
                let outcome = order.outcome();
                let was_cut_off = code == MoveVelocity || frozen.travelled == before.travelled;
                assert!(!outcome.is_busy(), "{path} {code} {delay}");
                assert!(
                    !was_cut_off || outcome.error() == Some(Error::Stale),
                    "{path} {code} {delay}: {outcome}"
                );
            } else {
                assert_eq!(
                    (order.outcome(), rig.turns_per_second()),
                    (Outcome::Taken, 2.0),
                    "what runs goes on"
                );
            }
            // A homing of which nothing was seen counts as failed.
            assert!(rig.status().fault.is_none_or(|fault| fault == Fault::HomingFailed && code == Home));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_position_that_has_wrapped_is_no_target() {
    for path in PATHS {
        let tables = format!(
            "{}{}[group.g]\nunit_id = 9\naxes = ['{path}', 'can2']\n",
            axis(path, "decimals = 6"),
            axis("can2", "")
        );
        let (rig, service) = serving(&tables).await;
        rig.run(SetPosition, at(2147.0)).await;
        rig.run(MoveRelative, at(1.0)).await;
        let mut plc = greeted(&service);
        let shown = plc.read(1, 6, 2);
        plc.write(1, 0, &[MoveAbsolute.code(), 0, shown[0], shown[1]]);
        plc.write(9, 0, &[0]);
        plc.write(9, 0, &[&[MoveAbsolute.code()][..], &[0; 9], &shown].concat());
        pass(1000).await;
        assert_eq!((plc.outcome(1), plc.outcome(9)), (vec![5, ERROR, 7], vec![5, ERROR, 7]));
        rig.assert_rests_at(1.0);
    }

    // Where the soft limits leave one meaning, an axis can come back from beyond the wrap.
    let (rig, service) = serving(&axis("can", "decimals = 6\nmin_position = 0\nmax_position = 2147")).await;
    rig.run(SetPosition, at(2148.0)).await;
    greeted(&service).write(
        1,
        0,
        &[MoveAbsolute.code(), 0, (2_147_000_000 >> 16) as u16, 2_147_000_000_u32 as u16],
    );
    pass(1000).await;
    rig.assert_rests_at(-1.0);
}

#[tokio::test(start_paused = true)]
async fn a_plc_in_stop_may_write_its_zeros_in_pieces() {
    for piece in [1, 8] {
        let (rig, service) = serving(&axis("can", "")).await;
        let mut plc = greeted(&service);
        scan(&mut plc, 1, &block(word(1, MoveVelocity), speed(2.0), 500), 300).await;
        for (index, zeros) in [0; 9].chunks(piece).enumerate() {
            plc.write(1, (index * piece) as u16, zeros);
        }
        pass(300).await;
        assert_eq!((rig.turns_per_second(), rig.status().fault), (0.0, Some(Fault::Watchdog)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_command_that_has_waited_for_the_servers_thread_is_stale() {
    let rig = Rig::one("can").await;
    let session = crate::axis::Client::OpcUa { session: 1, user: "operator".into() };
    let send =
        |code| rig.gateway.update(|plant| plant.command(rig.target(), &session, code, &[at(1.0)])).remove(0);
    let _heartbeat = rig.gateway.share_servers_heartbeat();
    pass(1000).await;
    rig.gateway.update(|plant| plant.backdate_servers_heartbeat(std::time::Duration::from_secs(2)));
    for _ in 0..2 {
        assert_eq!(send(MoveRelative).outcome().error(), Some(Error::Stale));
        pass(300).await;
    }
    assert_eq!([send(Stop), rig.send(Enable, at(0.0))].map(|ticket| ticket.outcome().error()), [None; 2]);
    pass(500).await;
    assert_eq!(ended(&send(MoveRelative)).await, Outcome::Done);
    rig.assert_rests_at(1.0);
}
