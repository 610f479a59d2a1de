//! `MoveTogether`: how near in time the shafts arrive. docs/motion.md has the bounds.

use super::{master::*, rig::*};
use crate::axis::{CommandCode::*, CommandError as Error, Outcome, Setpoints};

async fn group(names: &[&str], more: &str) -> Rig {
    let axes: String = names.iter().map(|name| axis(name, more)).collect();
    Rig::free(&format!("{axes}[group.g]\nunit_id = 200\naxes = {names:?}\n")).await
}

/// In ms: when each shaft last moved. None may go faster than it was told.
async fn arrivals(rig: &Rig, names: &[&str], setpoints: &[Setpoints]) -> Vec<i64> {
    let (tickets, mut arrivals) = (rig.on("g").send_all(MoveTogether, setpoints), vec![0; names.len()]);
    for time in 0.. {
        if !Outcome::of_all(&tickets).unwrap().is_busy() {
            break;
        }
        for ((name, arrival), own) in names.iter().zip(&mut arrivals).zip(setpoints) {
            let speed = rig.on(name).turns_per_second().abs();
            assert!(speed <= 0.01 + if own.velocity == 0.0 { 5.0 } else { own.velocity }, "{name}: {speed}");
            *arrival = if speed > 0.0 { time } else { *arrival };
        }
        pass(1).await;
    }
    assert_eq!(Outcome::of_all(&tickets), Some(Outcome::Done));
    names.iter().zip(setpoints).for_each(|(name, own)| rig.on(name).assert_rests_at(own.position));
    arrivals
}

fn spread(arrivals: &[i64]) -> i64 {
    arrivals.iter().max().unwrap() - arrivals.iter().min().unwrap()
}

#[tokio::test(start_paused = true)]
async fn two_axes_of_a_kind_arrive_within_the_bound_of_their_drive() {
    let mut random = fastrand::Rng::with_seed(1);
    for (path, bound) in [("can", 110), ("rtu", 130), ("yz", 30), ("yzv", 30), ("ffaa", 40), ("szzc", 40)] {
        let names = [format!("{path}1"), format!("{path}2")];
        let (names, mut worst) = (names.each_ref().map(String::as_str), 0);
        for _ in 0..40 {
            let far = 1.0 + 9.0 * random.f64();
            let mut targets = [at(far), at(-far * (0.1 + 0.9 * random.f64()))];
            random.shuffle(&mut targets);
            worst = worst.max(spread(&arrivals(&group(&names, "").await, &names, &targets).await));
        }
        println!("{path}: {worst} ms");
        assert!(worst <= bound, "{path}: {worst} ms");
    }
}

#[tokio::test(start_paused = true)]
async fn all_five_paths_arrive_together_each_within_its_own_speed() {
    let rig = group(&PATHS, "").await;
    let mut setpoints = [12.0, -1.0, 6.5, -0.7, 3.0, -9.0].map(at);
    setpoints[4].velocity = 1.0;
    let arrivals = arrivals(&rig, &PATHS, &setpoints).await;
    assert!(spread(&arrivals) <= 130 && arrivals[4] < 3300, "{arrivals:?}");
}

#[tokio::test(start_paused = true)]
async fn gentle_ramps_and_the_way_back_of_backlash_are_allowed_for() {
    let names = ["yz", "ffaa", "szzc"];
    let rig = group(&names, "backlash = 0.5").await;
    rig.on("ffaa").set_parameter(41, 3).await;
    let setpoints = [Setpoints { acceleration: 4.0, ..at(6.0) }, at(4.0), at(-3.0)];
    let arrivals = arrivals(&rig, &names, &setpoints).await;
    assert!(spread(&arrivals) <= 150, "{arrivals:?}");
}

#[tokio::test(start_paused = true)]
async fn a_member_that_is_there_or_nearly_holds_up_nobody() {
    let names = ["yz1", "yz2", "yz3"];
    let arrivals = arrivals(&group(&names, "").await, &names, &[at(10.0), at(0.0), at(0.005)]).await;
    assert!(arrivals[0] < 2150 && arrivals[1] == 0 && arrivals[2] < 500, "{arrivals:?}");
}

#[tokio::test(start_paused = true)]
async fn it_is_for_groups_and_its_coil_needs_their_positions() {
    let (rig, service) =
        serving(&format!("{}[group.g]\nunit_id = 9\naxes = ['yz']\n", axis("yz", "max_position = 3"))).await;
    rig.fails(MoveTogether, at(1.0), Error::NotSupported).await;
    rig.on("all").fails(MoveTogether, at(1.0), Error::NotSupported).await;
    rig.on("g").fails(MoveTogether, at(4.0), Error::SoftLimit).await;
    let mut panel = Master::connect(&service, PLC);
    assert!(!panel.coil(1, 15, true) && panel.coils(9, &[]));
    panel.press(9, MoveTogether);
    assert_eq!((panel.end(9).await, rig.shaft().travelled), (vec![15, ERROR, FIRST_WORD], 0.0));
    panel.write(9, 10, &registers(at(2.0)));
    panel.press(9, MoveTogether);
    assert_eq!(panel.end(9).await, [15, DONE, 0]);
    rig.assert_rests_at(2.0);
}

#[tokio::test(start_paused = true)]
async fn a_member_that_overshoots_its_new_target_does_not_crawl_back() {
    for path in MEASURING {
        let names = [format!("{path}1"), format!("{path}2")];
        let names = names.each_ref().map(String::as_str);
        let (rig, gentle) =
            (group(&names, "").await, |position| Setpoints { acceleration: 15.0, ..at(position) });
        rig.on("g").send_all(MoveTogether, &[gentle(20.0); 2]);
        rig.until("it is near", || rig.on(names[1]).status().position > 4.8).await;
        let arrivals = arrivals(&rig, &names, &[gentle(10.0), gentle(5.0)]).await;
        assert!(arrivals.iter().all(|arrival| *arrival < 2000), "{path}: {arrivals:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_member_that_is_about_to_stop_makes_no_other_crawl() {
    let (names, fast) = (["can", "yz"], Setpoints { velocity: 10.0, ..at(1.0) });
    let rig = group(&names, "").await;
    rig.on("can").send(MoveAbsolute, fast);
    pass(80).await;
    let arrivals = arrivals(&rig, &names, &[fast; 2]).await;
    assert!(spread(&arrivals) < 150, "{arrivals:?}");
}
