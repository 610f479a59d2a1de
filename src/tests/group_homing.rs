//! `Home` for a group: in its order, and nobody starts once it has been ended.

use std::time::Duration;

use super::{master::*, rig::*};
use crate::{
    axis::{CommandCode::*, CommandError as Error, Flag, Outcome, Setpoints, State, Ticket},
    support::now,
};

const THREE: [&str; 3] = ["yz", "can", "ffaa"];

fn tables(members: &[&str], order: &str) -> String {
    let axes: String = members.iter().map(|name| axis(name, "")).collect();
    format!("{axes}[group.g]\nunit_id = 200\naxes = {members:?}\n{order}\n")
}

async fn outcome_of(tickets: &[Ticket]) -> Outcome {
    for ticket in tickets {
        ended(ticket).await;
    }
    Outcome::of_all(tickets).unwrap()
}

/// The first is under way, and the others wait.
async fn begun() -> (Rig, Vec<Ticket>) {
    let rig = Rig::ready(&tables(&THREE, ""), &[]).await;
    let tickets = rig.on("g").send_all(Home, &[]);
    rig.until("the first moves", || rig.turns_per_second() != 0.0).await;
    (rig, tickets)
}

async fn assert_nobody_goes_on(rig: &Rig, unmoved: &[&str]) {
    pass(10_000).await;
    for name in THREE {
        let member = rig.on(name);
        assert!(member.status().state != State::Homing && member.turns_per_second() == 0.0, "{name}");
        assert!(!unmoved.contains(&name) || member.shaft().travelled == 0.0, "{name}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_stages_home_one_after_another_and_the_axes_of_each_at_once() {
    let stated = "home_order = [['szzc', 'yz'], ['can'], ['rtu', 'ffaa', 'yzv']]";
    for (order, stages) in [(stated, [1, 2, 0, 2, 2, 0]), ("", [0, 1, 2, 3, 4, 5])] {
        let rig = Rig::ready(&tables(&PATHS, order), &[]).await;
        let (tickets, mut spans) = (rig.on("g").send_all(Home, &[]), [None; 6]);
        for time in 0.. {
            if !Outcome::of_all(&tickets).unwrap().is_busy() {
                break;
            }
            assert_eq!((rig.on("g").status().state, rig.on("g").has(Flag::Homed)), (State::Homing, false));
            for (_, span) in
                PATHS.iter().zip(&mut spans).filter(|(path, _)| rig.on(path).turns_per_second() != 0.0)
            {
                span.get_or_insert((time, time)).1 = time;
            }
            pass(5).await;
        }
        assert!(Outcome::of_all(&tickets) == Some(Outcome::Done) && rig.on("g").has(Flag::Homed));
        let spans: Vec<_> = stages.into_iter().zip(spans.map(Option::unwrap)).collect();
        for ((stage, (_, end)), (other, (start, _))) in
            spans.iter().flat_map(|one| spans.iter().map(move |other| (one, other)))
        {
            assert_eq!(end < start, stage < other, "{spans:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_member_that_cannot_home_keeps_all_still() {
    let rig = Rig::ready(&tables(&THREE, ""), &[]).await;
    rig.on("ffaa").order(Disable).await;
    let outcome = outcome_of(&rig.on("g").send_all(Home, &[])).await;
    assert_eq!(outcome, Error::Disabled.because("axis ffaa").into());
    assert_nobody_goes_on(&rig, &THREE).await;
    assert_eq!(rig.trust(), (true, true));
}

#[tokio::test(start_paused = true)]
async fn a_stop_of_any_member_ends_it_for_all() {
    for name in ["yz", "can", "ffaa", "g", "all"] {
        for code in [Stop, QuickStop, Disable] {
            let (rig, tickets) = begun().await;
            rig.on(name).send_all(code, &[]);
            assert_eq!(outcome_of(&tickets).await, Outcome::Aborted);
            assert_nobody_goes_on(&rig, &THREE[1..]).await;
            assert!(!rig.has(Flag::Homed) && rig.on("can").has(Flag::Homed), "{code} {name}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_member_that_fails_stops_the_others() {
    for (name, line, error) in [
        ("yz", "alarm 0x12", Error::Fault),
        ("ffaa", "cable off", Error::Offline),
        ("can", "alarm 8", Error::Fault),
    ] {
        let (rig, tickets) = begun().await;
        rig.on(name).sim(line);
        assert_eq!(outcome_of(&tickets).await.error(), Some(error), "{name}");
        assert_nobody_goes_on(&rig, &["ffaa"]).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_member_that_is_done_must_stay_where_it_is() {
    for (code, setpoints) in [(MoveRelative, at(-1.0)), (Disable, at(0.0)), (Stop, at(0.0))] {
        let (rig, tickets) = begun().await;
        rig.until("the second moves", || rig.on("can").turns_per_second() != 0.0).await;
        rig.send(code, setpoints);
        assert_eq!(outcome_of(&tickets).await, Outcome::Aborted, "{code}");
        assert_nobody_goes_on(&rig, &["ffaa"]).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_member_that_waits_takes_no_other_command() {
    let (rig, tickets) = begun().await;
    let waiting = rig.on("ffaa");
    for code in [Home, MoveRelative, MoveAbsolute, MoveVelocity, SetPosition, SaveParameters] {
        waiting.fails(code, Setpoints { velocity: 1.0, ..at(1.0) }, Error::Busy).await;
    }
    assert_eq!(waiting.set_parameter(41, 20).await.error(), Some(Error::Busy));
    assert_eq!(outcome_of(&rig.on("g").send_all(Home, &[])).await.error(), Some(Error::Busy));
    assert_eq!(outcome_of(&tickets).await, Outcome::Done);
}

#[tokio::test(start_paused = true)]
async fn no_stage_begins_after_a_stall_or_for_a_client_that_another_has_displaced() {
    let (rig, tickets) = begun().await;
    rig.freeze(1000);
    assert_eq!(outcome_of(&tickets).await.error(), Some(Error::Stale));
    assert_nobody_goes_on(&rig, &THREE[1..]).await;

    let (rig, tickets) = begun().await;
    let other = make_remote_client();
    rig.gateway
        .update(|plant| plant.write_watchdog(rig.on("can").target(), &other, Duration::from_secs(60), now()));
    assert_eq!(outcome_of(&tickets).await.error(), Some(Error::NotOwner));
    assert_nobody_goes_on(&rig, &THREE[1..]).await;
}

#[tokio::test(start_paused = true)]
async fn a_held_stop_or_a_plc_in_stop_ends_the_wait() {
    for is_a_stop in [true, false] {
        let (rig, service) = serving(&tables(&THREE, "")).await;
        let mut plc = Master::connect(&service, PLC);
        let held = block(if is_a_stop { word(1, Stop) } else { 0 }, at(0.0), 60_000);
        scan(&mut plc, 3, &held, 300).await;
        plc.write(200, 0, &[0]);
        plc.write(200, 0, &[word(1, Home)]);
        plc.write(3, 0, if is_a_stop { &held } else { &[0; 10] });
        assert_eq!(plc.end(200).await[1], if is_a_stop { ABORTED } else { ERROR });
        assert_nobody_goes_on(&rig, &THREE).await;
    }
}

#[tokio::test(start_paused = true)]
async fn with_a_life_sign_a_groups_word_is_stale_if_it_is_late_or_a_member_has_lapsed() {
    let (rig, service) = serving(&tables(&THREE, "")).await;
    let (mut plc, life_sign) = (Master::connect(&service, PLC), Setpoints { option: 0x4000, ..at(0.0) });
    let dated = |plc: &mut Master, tag| [word(tag, Home), 0x4000, plc.read(200, 15, 1)[0], 1000];
    plc.write(200, 0, &[0]);
    for (tag, frozen) in [(11, 500), (12, 3000)] {
        let words = dated(&mut plc, tag);
        rig.freeze(frozen);
        pass(frozen + 650).await;
        plc.write(200, 0, &words);
        assert_eq!(plc.end(200).await[1..], [ERROR, STALE]);
    }
    for (tag, is_late) in [(1, true), (2, false)] {
        let words = dated(&mut plc, tag);
        if is_late {
            pass(1000).await;
        } else {
            plc.write(3, 0, &block(0, life_sign, 60_000));
        }
        plc.write(200, 0, &words);
        assert_eq!(plc.end(200).await[1..], [ERROR, STALE]);
        assert_nobody_goes_on(&rig, &THREE).await;
    }
    plc.write(200, 0, &[word(3, Home), 0]);
    assert_eq!(plc.end(200).await[1], DONE);
    plc.write(3, 0, &block(word(1, Stop), life_sign, 60_001));
    plc.end(3).await;
    let words = dated(&mut plc, 4);
    pass(800).await;
    plc.write(200, 0, &words);
    assert_eq!(plc.end(200).await[1], DONE);
}

#[tokio::test(start_paused = true)]
async fn a_fault_of_a_member_that_is_done_is_an_error_for_the_others() {
    for (code, line) in [(Home, "alarm 0x12"), (Home, "cable off"), (MoveRelative, "alarm 0x12")] {
        let rig = Rig::ready(&tables(&THREE, ""), &[]).await;
        rig.on("can").sim("switch home -20");
        let tickets = rig.on("g").send_all(code, &[at(0.5), at(50.0), at(0.5)]);
        ended(&tickets[0]).await;
        rig.sim(line);
        let outcome = outcome_of(&tickets).await;
        assert!(
            outcome.error() == Some(Error::Fault) && outcome.to_string().contains("axis yz"),
            "{outcome}"
        );
        assert_nobody_goes_on(&rig, &[]).await;
    }
}

#[tokio::test(start_paused = true)]
async fn motors_that_cannot_run_together_home_in_turn() {
    let rig = Rig::ready(&tables(&["ffaa3", "ffaa5"], ""), &[]).await;
    assert_eq!(outcome_of(&rig.on("g").send_all(Home, &[])).await, Outcome::Done);
}
