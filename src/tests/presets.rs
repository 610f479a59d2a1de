//! Presets: going to them, teaching them, and what outlasts a restart.

use super::{master::*, rig::*};
use crate::{
    axis::{CommandCode::*, CommandError as Error, Outcome, Setpoints},
    support::now,
};

const PRESETS: &str = "presets = [
    { number = 1, name = 'load', position = 1.0 },
    { number = 7, name = 'work', position = -2.0, velocity = 2.0 },
    { number = 32, name = 'unload', position = 1.0 },
]\n";

fn preset(number: u16) -> Setpoints {
    Setpoints { option: number, ..at(99.0) }
}

async fn taught_at_3(more: &str) -> Rig {
    let rig = Rig::free(&axis("can", &format!("{PRESETS}{more}"))).await;
    rig.run(MoveAbsolute, at(3.0)).await;
    rig.run(TeachPreset, preset(1)).await;
    rig
}

/// A new gateway with this file and the same disk, whose shaft is at 0.
async fn with_file(old: &Rig, keys: &str) -> Rig {
    let mut rig = Rig::built(&axis("can", keys), &[]);
    rig.taught = old.taught.clone();
    let rig = rig.restarted(async |_| {}).await;
    rig.order(Enable).await;
    rig.order(SetPosition).await;
    rig
}

#[tokio::test(start_paused = true)]
async fn an_axis_goes_to_a_preset_and_is_taught_another_place() {
    for path in PATHS {
        let rig = Rig::free(&axis(path, &format!("{PRESETS}keep_reference = true"))).await;
        assert_eq!(rig.status().at_preset, None);
        let (slowest, _) = rig.speeds_during(rig.run(MoveToPreset, preset(7))).await;
        rig.assert_rests_at(-2.0);
        assert!((slowest + 2.0).abs() < 0.02 && rig.status().at_preset == Some(7), "{path}: {slowest}");
        let ticket = rig.send(MoveToPreset, Setpoints { velocity: 3.0, ..preset(32) });
        assert_eq!(rig.status().at_preset, None);
        let (_, fastest) = rig.speeds_during(ended(&ticket)).await;
        assert!((fastest - 3.0).abs() < 0.02 && rig.status().at_preset == Some(32), "{path}: {fastest}");
        rig.run(MoveToPreset, preset(1)).await;
        assert_eq!(rig.status().at_preset, Some(1));

        rig.run(MoveRelative, at(0.5)).await;
        let place = rig.turns();
        rig.run(TeachPreset, preset(7)).await;
        assert_eq!(rig.status().at_preset, Some(7));
        rig.run(MoveAbsolute, at(0.0)).await;
        pass(1000).await;
        let rig = rig.restarted(async |_| {}).await;
        rig.order(Enable).await;
        rig.run(MoveToPreset, preset(7)).await;
        rig.assert_rests_at(place);
    }
}

#[tokio::test(start_paused = true)]
async fn what_makes_no_sense_moves_and_stores_nothing() {
    let rig = Rig::online(&axis("can", &format!("{PRESETS}max_position = 5")), &[]).await;
    rig.order(Enable).await;
    for code in [MoveToPreset, TeachPreset] {
        rig.fails(code, preset(1), Error::NotHomed).await;
    }
    rig.run(SetPosition, at(6.0)).await;
    for (code, number) in [MoveToPreset, TeachPreset]
        .into_iter()
        .flat_map(|code| [0, 2, 33, 0x101, 0x8001].map(|number| (code, number)))
    {
        rig.fails(code, preset(number), Error::OutOfRange).await;
    }
    rig.fails(TeachPreset, preset(1), Error::SoftLimit).await;
    assert_eq!(rig.shaft().travelled, 0.0);
    rig.spin(-1.0).await;
    rig.fails(TeachPreset, preset(1), Error::Busy).await;
    assert_eq!(rig.taught.0.lock().writes, 0);
}

#[tokio::test(start_paused = true)]
async fn no_axis_is_at_a_preset_whose_position_is_not_known() {
    for path in PATHS {
        let rig = Rig::free(&axis(path, PRESETS)).await;
        rig.run(MoveToPreset, preset(1)).await;
        rig.sim("power off");
        rig.until("it is not shown there", || rig.status().at_preset.is_none()).await;
        rig.sim("power on");
        pass(5000).await;
        assert_eq!(rig.status().at_preset, None, "{path}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_taught_position_holds_until_the_files_changes() {
    let rig = taught_at_3("").await;
    let others_changed = PRESETS.replace("'load'", "'feed', velocity = 1").replace("-2.0", "-1.0");
    for (keys, place) in [
        (&others_changed[..], 3.0),
        ("", 0.0),
        (PRESETS, 3.0),
        (&PRESETS.replacen("1.0", "1.5", 1), 1.5),
        (PRESETS, 1.0),
    ] {
        let rig = with_file(&rig, keys).await;
        ended(&rig.send(MoveToPreset, preset(1))).await;
        rig.assert_rests_at(place);
    }
}

#[tokio::test(start_paused = true)]
async fn a_position_that_was_taught_in_other_coordinates_is_not_gone_to() {
    let rig = taught_at_3("").await;
    for keys in ["invert = true", "home_position = 4", "home_direction = 'positive'", "modulo = 2.5"] {
        let rig = with_file(&rig, &format!("{}{keys}", PRESETS.replace("-2.0", "0.5"))).await;
        rig.fails(MoveToPreset, preset(1), Error::OutOfRange).await;
        rig.run(MoveToPreset, preset(7)).await;
        assert!(rig.gateway.read().view(0, now()).presets[0].position.is_none(), "{keys}");
    }
    let rig = with_file(&rig, PRESETS).await;
    rig.run(MoveToPreset, preset(1)).await;
    rig.assert_rests_at(3.0);
}

#[tokio::test(start_paused = true)]
async fn after_a_damaged_file_each_preset_must_be_taught_again() {
    let rig = taught_at_3("").await;
    let whole = rig.taught.0.lock().bytes.clone().unwrap();
    for at in 0..whole.len() {
        let mut flipped = whole.clone();
        flipped[at] ^= 1 << (at % 8);
        for bytes in [whole[..at].to_vec(), flipped] {
            rig.taught.0.lock().bytes = Some(bytes.clone());
            with_file(&rig, PRESETS).await.fails(MoveToPreset, preset(1), Error::OutOfRange).await;
            assert_eq!(rig.taught.0.lock().bytes, Some(bytes));
        }
    }
    with_file(&rig, PRESETS).await.run(TeachPreset, preset(7)).await;
    let rig = with_file(&rig, PRESETS).await;
    rig.fails(MoveToPreset, preset(1), Error::OutOfRange).await;
    assert_eq!(rig.status().at_preset, Some(7));
}

#[tokio::test(start_paused = true)]
async fn teaching_is_done_only_once_it_is_on_the_disk() {
    let rig = taught_at_3("").await;
    rig.run(MoveAbsolute, at(4.0)).await;
    rig.taught.0.lock().is_full = true;
    rig.fails(TeachPreset, preset(1), Error::Busy).await;
    rig.run(MoveToPreset, preset(1)).await;
    rig.assert_rests_at(3.0);

    rig.run(MoveAbsolute, at(4.0)).await;
    rig.taught.0.lock().is_full = false;
    rig.taught.0.lock().delay = 2000;
    let teaching = rig.send(TeachPreset, preset(1));
    rig.fails(MoveToPreset, preset(1), Error::Busy).await;
    rig.run(MoveToPreset, preset(32)).await;
    assert!(teaching.outcome().is_busy());
    assert_eq!(ended(&teaching).await, Outcome::Done);
    rig.run(MoveToPreset, preset(1)).await;
    rig.assert_rests_at(4.0);
}

#[tokio::test(start_paused = true)]
async fn teaching_at_every_scan_is_written_twice_a_second_at_most() {
    let rig = taught_at_3("").await;
    for scan in 0..300 {
        rig.send(SetPosition, at(f64::from(scan)));
        rig.send(TeachPreset, preset(1));
        pass(10).await;
    }
    rig.run(TeachPreset, preset(1)).await;
    let writes = rig.taught.0.lock().writes;
    rig.run(TeachPreset, preset(1)).await;
    assert!(
        writes <= 9 && rig.taught.0.lock().writes == writes && rig.status().at_preset == Some(1),
        "{writes}"
    );
}

#[tokio::test(start_paused = true)]
async fn a_plc_has_them_by_holding_1_and_input_24() {
    let (rig, service) = serving(&axis("yz", PRESETS)).await;
    let mut plc = Master::connect(&service, PLC);
    plc.write(1, 0, &block(word(1, TeachPreset), preset(7), 0));
    assert_eq!(plc.end(1).await[1..], [ERROR, FIRST_WORD]);
    plc.write(1, 0, &block(word(2, MoveToPreset), preset(7), 0));
    assert_eq!((plc.end(1).await[1], plc.read(1, 24, 1)), (DONE, vec![7]));
    rig.assert_rests_at(-2.0);
    plc.write(1, 0, &block(word(3, TeachPreset), preset(32), 0));
    assert_eq!((plc.end(1).await[1], plc.read(1, 24, 1)), (DONE, vec![32]));
}

#[tokio::test(start_paused = true)]
async fn a_panel_has_a_coil_for_each_which_takes_only_the_direction_from_its_block() {
    let (rig, service) = serving(&axis("yz", &format!("{}modulo = 5", PRESETS.replace("-2.0", "2.0")))).await;
    let mut panel = Master::connect(&service, PLC);
    assert!(panel.coil(1, 71, true));
    assert_eq!(panel.end(1).await, [13, ERROR, FIRST_WORD]);
    assert!(panel.coil(1, 71, false) && !panel.coil(1, 66, true) && !panel.coil(1, 64, true));
    panel.write(1, 1, &block(0, Setpoints { velocity: 9.0, direction: 2, ..preset(1) }, 0)[1..]);
    panel.coil(1, 71, true);
    let (slowest, _) = rig.speeds_during(panel.end(1)).await;
    rig.assert_rests_at(-3.0);
    assert!((slowest + 2.0).abs() < 0.02, "{slowest}");
    panel.coil(1, 13, false);
    panel.press(1, MoveToPreset);
    assert_eq!(panel.end(1).await, [13, DONE, 0]);
    rig.assert_rests_at(-4.0);
}

#[tokio::test(start_paused = true)]
async fn a_name_with_a_new_number_gets_no_other_stations_position() {
    renumber(true).await;
    renumber(false).await;
}

async fn renumber(is_placeholder: bool) {
    let file = |names: &[&str]| {
        let table = |(number, name): (u8, &&str)| {
            format!(
                "[[axis.can.presets]]\nnumber = {number}\nname = '{name}'\nposition = {}\n",
                if is_placeholder { 0 } else { name.len() }
            )
        };
        (1..).zip(names).map(table).collect::<String>()
    };
    let old = Rig::free(&axis("can", &file(&["load", "milling"]))).await;
    for number in [1, 2] {
        old.run(MoveRelative, at(1.0)).await;
        old.run(TeachPreset, preset(number)).await;
    }
    let positions = |rig: &Rig| {
        rig.gateway.read().view(0, now()).presets.iter().map(|each| each.position).collect::<Vec<_>>()
    };
    let renumbered = file(&["top", "load", "milling"]);
    assert_eq!(positions(&with_file(&old, &renumbered).await), [None; 3]);
    assert_eq!(positions(&with_file(&old, &file(&["milling"])).await), [None]);
    assert_eq!(positions(&with_file(&old, &file(&["load", "milling"])).await), [Some(1.0), Some(2.0)]);
    with_file(&old, &renumbered).await.run(TeachPreset, preset(2)).await;
    assert_eq!(positions(&with_file(&old, &renumbered).await), [None, Some(0.0), None]);
}

#[tokio::test(start_paused = true)]
async fn a_presets_number_never_takes_a_move_through_a_limit_switch() {
    for (path, code) in PATHS.into_iter().flat_map(|path| [(path, MoveAbsolute), (path, MoveRelative)]) {
        let (rig, service) = serving(&axis(path, PRESETS)).await;
        let mut plc = greeted(&service);
        for (tag, code, expected) in
            [(1, MoveToPreset, [DONE, 0]), (2, code, [ERROR, Error::OutOfRange.code()])]
        {
            plc.write(1, 0, &block(word(tag, code), Setpoints { option: 1, ..at(-3.0) }, 0));
            assert_eq!(plc.end(1).await[1..], expected, "{path} {code}");
        }
        rig.assert_rests_at(1.0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_position_that_was_taught_in_steps_is_not_gone_to_with_other_steps() {
    let start = async |microsteps: u8, taught: &super::disk::Disk| {
        let keys = format!("microsteps = {microsteps}\n{PRESETS}").replace(", velocity = 2.0", "");
        let mut rig = Rig::built(&axis("can", &keys).replace("travel_per_rev = 1\nvelocity = 5\n", ""), &[]);
        rig.taught = taught.clone();
        let rig = rig.restarted(async |_| {}).await;
        rig.order(Enable).await;
        rig.order(SetPosition).await;
        rig
    };
    let rig = start(32, &Default::default()).await;
    rig.run(MoveAbsolute, at(3200.0)).await;
    rig.run(TeachPreset, preset(1)).await;
    start(8, &rig.taught).await.fails(MoveToPreset, preset(1), Error::OutOfRange).await;
    let rig = start(32, &rig.taught).await;
    rig.run(MoveToPreset, preset(1)).await;
    rig.assert_rests_at(0.5);
}
