//! What only the gateway remembers is stored or unknown after a restart, never a default.

use super::{master::*, rig::*};
use crate::{axis::CommandCode::*, plant::RetainedValues, references::retained::read_values};

const RETAINED_1: &[u8] = include_bytes!("../../tests/formats/retained-1.toml");

async fn restart_enabled(rig: &Rig) -> Rig {
    pass(1500).await;
    let rig = rig.restarted(async |_| {}).await;
    rig.order(Enable).await;
    rig
}

#[tokio::test(start_paused = true)]
async fn a_word_alone_is_refused_until_its_position_is_written_again() {
    for path in PATHS {
        let (rig, service_before) = serving(&axis(path, "keep_reference = true")).await;
        let mut plc = greeted(&service_before);
        plc.write(1, 0, &block(word(1, MoveAbsolute), at(2.0), 0));
        plc.end(1).await;
        let rig = restart_enabled(&rig).await;
        let mut plc = greeted(&service(&rig));
        plc.write(1, 0, &[word(2, MoveAbsolute)]);
        assert_eq!(plc.end(1).await[1..], [ERROR, FIRST_WORD], "{path}");
        rig.assert_rests_at(2.0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_direction_or_a_velocity_that_a_restart_has_lost_is_not_taken_for_its_default() {
    for (address, values) in [(9, vec![1]), (4, vec![0, 500])] {
        let (rig, service_before) = serving(&axis("can", "keep_reference = true\nmodulo = 4")).await;
        // Until its first move, the drive cannot show that it has kept its power.
        rig.run(MoveRelative, at(4.0)).await;
        greeted(&service_before).write(1, address, &values);
        let rig = restart_enabled(&restart_enabled(&rig).await).await;
        let mut plc = greeted(&service(&rig));
        plc.write(1, 2, &registers(at(2.4))[..2]);
        plc.write(1, 0, &[word(1, MoveAbsolute)]);
        assert_eq!((plc.end(1).await[2], rig.turns()), (FIRST_WORD, 4.0), "holding {address}");
        plc.write(1, address, &values);
        plc.write(1, 0, &[word(2, MoveAbsolute)]);
        assert_eq!(plc.end(1).await[1..], [DONE, 0], "holding {address}");
        rig.assert_rests_at(if address == 9 { 6.4 } else { 2.4 });
    }
}

#[tokio::test(start_paused = true)]
async fn a_six_axis_controllers_homing_direction_outlasts_a_restart() {
    let rig = Rig::one("ffaa").await;
    let index = rig.gateway.config.axes[0].settings.capabilities.home_direction_parameter.unwrap();
    let read_parameter = |rig: &Rig| rig.gateway.read().axis(0).parameter(index);
    let changed = 1 - read_parameter(&rig).unwrap();
    rig.set_parameter(index, changed.into()).await;
    rig.order(SaveParameters).await;
    let rig = restart_enabled(&rig).await;
    rig.send(Home, at(0.0));
    let (slowest, fastest) = rig.speeds_during(pass(300)).await;
    assert!(slowest == 0.0 && fastest > 0.0, "{slowest} to {fastest}");
    assert_eq!(read_parameter(&rig), Some(changed));
}

/// What a release has written must open in every later one. Never change that file.
#[test]
fn the_file_of_format_1_opens_whole() {
    let disk = super::disk::Disk::default();
    disk.0.lock().bytes = Some(RETAINED_1.to_vec());
    let RetainedValues { parameters, setpoints } = read_values(&disk).unwrap();
    assert_eq!(format!("{parameters:?}"), r#"{"ffaa": {"home_direction": 0}}"#);
    assert_eq!(format!("{setpoints:?}"), r#"{"modbus 127.0.0.1": {"ffaa": {Velocity}}}"#);
}

#[tokio::test(start_paused = true)]
async fn a_homing_direction_is_stored_at_once_and_is_unknown_after_a_rename() {
    let rig = Rig::one("ffaa").await;
    let capabilities = &rig.gateway.config.axes[0].settings.capabilities;
    let start_hz = capabilities.parameters.iter().find(|parameter| parameter.name == "start_hz").unwrap();
    for value in 100..130 {
        rig.set_parameter(start_hz.index, value).await;
    }
    rig.set_parameter(capabilities.home_direction_parameter.unwrap(), 0).await;
    pass(10).await;
    assert_eq!(read_values(&rig.retained).unwrap().parameters["ffaa"]["home_direction"], 0);

    let mut renamed = Rig::built(&axis("ffaa1", ""), &[]);
    renamed.retained = rig.retained.clone();
    restart_enabled(&renamed).await.fails(Home, at(0.0), crate::axis::CommandError::NotSupported).await;
}
