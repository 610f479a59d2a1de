use std::{fs, path::Path, sync::Arc};

use super::{File, RecordStore, format, withdraw};
use crate::{
    axis::{Calibration, HardStop, Origin, Record, Steps, Uncertainty},
    config::Config,
};

const GATEWAY_1: &str = include_str!("../../tests/formats/gateway-1.toml");
const REFERENCES_1: &[u8] = include_bytes!("../../tests/formats/references-1.toml");
const REFERENCES_2: &[u8] = include_bytes!("../../tests/formats/references-2.toml");

fn config(text: &str) -> Arc<Config> {
    Config::parse(Path::new("gateway.toml"), text.as_bytes(), Vec::new()).unwrap()
}

fn records() -> [Record; 5] {
    let homed = Calibration {
        origin: Origin::Homed,
        uncertainty: None,
        home_count: Some(Steps(2)),
        hard_stop: None,
        offset: -0.25,
        steps_per_rev: 32768.0,
    };
    let moving = Calibration {
        origin: Origin::Inherited,
        home_count: None,
        offset: 30.0,
        steps_per_rev: 1600.0,
        ..homed
    };
    let uncertainty = Some(Uncertainty { reverse: Steps(40), forward: Steps(75) });
    [
        Record::Known { calibration: homed, count: Steps(5_000_000_000), rests: true },
        Record::Known { calibration: moving, count: Steps(-800), rests: false },
        Record::Lost,
        Record::Absent,
        Record::Known {
            calibration: Calibration { origin: Origin::PowerUp, uncertainty, offset: 0.1 + 0.2, ..moving },
            count: Steps(2800),
            rests: true,
        },
    ]
}

#[test]
fn format_1_opens_whole() {
    let config = config(GATEWAY_1);
    assert_eq!(format::parse(REFERENCES_1, &config).unwrap(), records().map(Ok));
    assert_eq!(
        format::parse(format::write(&config, &records()).as_bytes(), &config).unwrap(),
        records().map(Ok)
    );
}

#[test]
fn format_2_opens_whole() {
    let (config, mut expected) = (config(GATEWAY_1), records());
    if let Record::Known { calibration, .. } = &mut expected[0] {
        calibration.hard_stop = Some(HardStop { position: -0.25, is_positive: false });
    }
    expected[2] = Record::Unreferenced { visited: Uncertainty { reverse: Steps(300), forward: Steps(0) } };
    assert_eq!(format::parse(REFERENCES_2, &config).unwrap(), expected.map(Ok));
}

#[tokio::test]
async fn a_file_that_was_deleted_or_copied_back_is_not_trusted() {
    let directory = tempfile::tempdir().unwrap();
    let config = Config { state_dir: directory.path().to_owned(), ..Config::clone(&config(GATEWAY_1)) };
    let (path, text) = (directory.path().join("references.toml"), format::write(&config, &records()));
    let file = File::of(&config);
    file.replace(text.clone()).await.unwrap();
    let backup = fs::read(&path).unwrap();
    // Creation times have the resolution of the kernel's tick.
    while fs::read(&path).unwrap() == backup {
        file.replace(text.clone()).await.unwrap();
    }
    assert!(File::of(&config).read().unwrap().is_some());
    fs::write(&path, backup).unwrap();
    assert!(File::of(&config).read().unwrap_err().contains("is a copy"));
    fs::remove_file(&path).unwrap();
    assert_eq!(File::of(&config).read().unwrap_err(), "has been deleted");
}

#[test]
fn a_record_counts_only_for_the_same_drive_scale_and_homing() {
    for (old, new) in [
        ("travel_per_rev = 5.0", "travel_per_rev = 5.01"),
        ("[axis.x]", "[axis.renamed]"),
        ("address = 1  ", "address = 2  "),
        ("max_velocity = 100.0", "invert = true"),
        ("max_velocity = 100.0", "home_position = 1"),
        ("max_velocity = 100.0", "home_direction = 'negative'"),
    ] {
        let found = format::parse(REFERENCES_1, &config(&GATEWAY_1.replace("\"x\", ", "").replace(old, new)))
            .unwrap();
        assert!(found[0].is_err() && found[1].is_ok(), "{new}");
    }
    let tuned = GATEWAY_1.replace("max_velocity = 100.0", "max_velocity = 90").replace("ttyUSB0", "ttyUSB9");
    assert_eq!(format::parse(REFERENCES_1, &config(&tuned)).unwrap(), records().map(Ok));
}

#[test]
fn a_later_format_and_impossible_numbers_are_named() {
    let config = config(GATEWAY_1);
    let (_, body) = str::from_utf8(REFERENCES_1).unwrap().split_once('\n').unwrap();
    let with =
        |old, new| format::parse(crate::support::sealed::seal(&body.replace(old, new)).as_bytes(), &config);
    assert_eq!(with("version = 1", "version = 3").unwrap_err(), "has the format 3, and this release reads 2");
    for (old, new) in [("-0.25", "nan"), ("5000000000", "-9223372036854775808"), ("\"homed\"", "\"x\"")] {
        assert_eq!(with(old, new).unwrap()[0], Err("its record is damaged".to_owned()), "{new}");
    }
}

#[tokio::test]
async fn a_write_that_fails_leaves_no_old_record_behind() {
    let folder = tempfile::tempdir().unwrap();
    let config = Config { state_dir: folder.path().to_owned(), ..Config::clone(&config(GATEWAY_1)) };
    let file = File::of(&config);
    assert_eq!(file.read(), Ok(None));
    file.replace(format::write(&config, &records())).await.unwrap();
    let running = fs::File::open(folder.path()).unwrap();
    running.lock().unwrap();
    withdraw(&config, 4).unwrap();
    drop(running);
    withdraw(&config, 0).unwrap();
    let found = format::parse(&file.read().unwrap().unwrap(), &config).unwrap();
    assert_eq!((&found[0], &found[4]), (&Ok(Record::Lost), &Ok(records()[4])));

    fs::create_dir(folder.path().join("references.toml.new")).unwrap();
    let problem = file.replace(format::write(&config, &records())).await.unwrap_err().to_string();
    assert!(problem.contains("cannot be written (File exists"), "{problem}");
    assert_eq!(fs::read(folder.path().join("references.toml")).unwrap(), b"");
}
