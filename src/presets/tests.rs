use std::{path::Path, sync::Arc};

use super::format::Document;
use crate::{
    axis::{Taught, TaughtPosition},
    config::Config,
    support::sealed,
};

const PRESETS_1: &str = include_str!("../../tests/formats/presets-1.toml");
const PRESETS_2: &str = include_str!("../../tests/formats/presets-2.toml");
const CONFIG: &str = "[bus.a]
port = '/dev/a'
[axis.'横梁']
unit_id = 1
bus = 'a'
driver = 'yz-aim'
address = 1
travel_per_rev = 5
invert = true
home_position = -2
home_direction = 'negative'
presets = [
    { number = 1, name = 'load', position = 10 },
    { number = 2, name = 'work', position = 120 },
    { number = 32, name = 'park', position = 0 },
]";

fn parse_config(text: &str) -> Arc<Config> {
    Config::parse(Path::new("gateway.toml"), text.as_bytes(), Vec::new()).unwrap()
}

fn read_taught(document: &Document, config: &Config) -> Vec<Option<Taught>> {
    let (settings, fingerprint) = (&config.axes[0].settings, &config.compute_fingerprints()[0]);
    settings.presets.iter().map(|preset| document.taught(settings, fingerprint, preset)).collect()
}

/// What a release has written must open in every later one. Never change those files.
#[test]
fn the_file_of_each_format_opens_whole() {
    let config = parse_config(CONFIG);
    for text in [PRESETS_1, PRESETS_2] {
        let mut document = Document::parse(text.as_bytes()).unwrap();
        let taught = read_taught(&document, &config);
        assert!(
            matches!(
                taught[..],
                [
                    Some(Taught::At(TaughtPosition { position: 12.345_678_9, steps_per_rev: None })),
                    None,
                    Some(Taught::Unknown(_))
                ]
            ),
            "{taught:?}"
        );
        assert_eq!(document.axis_names().collect::<Vec<_>>(), ["gone", "横梁"]);
        document.migrate(&config.axes[0].settings, &config.compute_fingerprints()[0]);
        assert_eq!(document.text(), PRESETS_2);
    }
}

#[test]
fn a_taught_position_is_valid_only_while_no_key_but_a_harmless_one_changes() {
    let document = Document::parse(PRESETS_2.as_bytes()).unwrap();
    let read_with = |key: &str| {
        read_taught(
            &document,
            &parse_config(&CONFIG.replace("invert = true", &format!("invert = true\n{key}"))),
        )
        .remove(0)
    };
    assert!(matches!(read_with("velocity = 3\nmax_position = 200"), Some(Taught::At(_))));
    let expected = "`parameters.gear_denominator` has changed in the file".to_owned();
    assert_eq!(read_with("parameters = { gear_denominator = 3 }"), Some(Taught::Unknown(expected)));
}

#[test]
fn a_renamed_axis_does_not_fall_back_to_its_configured_positions() {
    let document = Document::parse(PRESETS_2.as_bytes()).unwrap();
    let taught = read_taught(&document, &parse_config(&CONFIG.replace("横梁", "beam")));
    assert!(matches!(taught[..2], [Some(Taught::Unknown(_)), None]), "{taught:?}");
}

#[test]
fn a_later_format_is_named() {
    let later = sealed::seal("version = 3\n");
    assert_eq!(
        Document::parse(later.as_bytes()).err().unwrap(),
        "has the format 3, and this release reads 2"
    );
}
