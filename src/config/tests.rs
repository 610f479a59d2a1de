use std::path::Path;

use super::{Config, EXAMPLE};
use crate::{commission::backup, drives::yz_aim};

const SMALL: &str = "[bus.a]\nport = \"/dev/ttyUSB0\"\n[axis.x]\nunit_id = 1\nbus = \"a\"\ndriver = \"yz-aim\"\naddress = 1\n";

fn read(bytes: &[u8], environment: &[(&str, &str)]) -> Result<String, String> {
    let environment = environment.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect();
    Config::parse(Path::new("g.toml"), bytes, environment)
        .map(|config| format!("{config:?}"))
        .map_err(|mistakes| mistakes.to_string())
}

fn mistakes(text: &str) -> String {
    read(text.as_bytes(), &[]).unwrap_err()
}

#[test]
fn the_shipped_file_has_all_five_paths_and_listens_on_loopback() {
    let config = Config::parse(Path::new("site/gateway.toml"), EXAMPLE.as_bytes(), Vec::new()).unwrap();
    let paths: Vec<_> =
        config.axes.iter().map(|axis| (axis.kind.name, config.buses[axis.bus].baud)).collect();
    assert_eq!(
        paths,
        [("yz-aim", 19200), ("7tcrsm", 125_000), ("7tcrsm", 9600), ("ffaa-6axis", 9600), ("szzc", 9600)]
    );
    let listens = [
        config.modbus.as_ref().unwrap().listen,
        config.opcua.as_ref().unwrap().listen,
        config.web.as_ref().unwrap().listen,
    ];
    assert!(listens.iter().all(|listen| listen.ip().is_loopback()));
    assert_eq!(config.state_dir, Path::new("site/state"));
}

/// What a release has written must open in every later one. Never change these files.
#[test]
fn the_files_of_format_1_open() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/formats");
    let config = Config::parse(
        Path::new(""),
        &crate::document::read(&folder.join("gateway-1.toml")).unwrap(),
        Vec::new(),
    )
    .unwrap();
    assert_eq!(
        (config.axes.len(), config.groups[0].axes.as_slice(), config.axes[0].settings.travel_per_rev),
        (5, &[0, 1][..], Some(5.0))
    );
    let values = backup::parse(
        Path::new(""),
        &crate::document::read(&folder.join("backup-1.toml")).unwrap(),
        &yz_aim::KIND,
    )
    .unwrap();
    assert_eq!(
        values.iter().map(|(_, value)| *value).collect::<Vec<_>>(),
        [3000, 10, 2500, 3900, 495, 0, 1, 603, 4, 0]
    );
}

#[test]
fn a_mistake_is_told_with_its_line_its_key_and_what_would_be_right() {
    let second = |keys: &str| format!("{SMALL}[axis.y]\nunit_id = 2\nbus = \"a\"\n{keys}\n");
    let more = |keys: &str| format!("{SMALL}{keys}\n");
    let cases = [
        (more("velocty = 5"), "line 8: axis.x.velocty: unknown key; did you mean `velocity`?"),
        (more("motor = 1"), "line 8: axis.x.motor: unknown key; known here: unit_id, bus, driver,"),
        (more("[modbsu]"), "line 8: modbsu: unknown key; did you mean `modbus`?"),
        (more("decimals = 1.6"), "line 8: axis.x.decimals: must be a whole number from 0 to 9, not 1.6"),
        (more("velocity = \"fast\""), "line 8: axis.x.velocity: must be a number above 0, not \"fast\""),
        (more("velocity = nan"), "line 8: axis.x.velocity: must be a number above 0, not NaN"),
        (
            more("travel_per_rev = 5\nvelocity = 300"),
            "line 9: axis.x.velocity: velocity 300 is outside 0.0833 to 250 units/s",
        ),
        (
            more("travel_per_rev = 5\nmax_velocity = 20\njog_velocity = 21"),
            "line 10: axis.x.jog_velocity: velocity 21 is outside 0.0833 to 20 units/s",
        ),
        (
            more("jog_timeout_ms = 0"),
            "line 8: axis.x.jog_timeout_ms: must be a whole number from 50 to 60000",
        ),
        (more("units = \"mm\""), "line 8: axis.x.units: needs `travel_per_rev`"),
        (
            more("min_position = 5\nmax_position = 5"),
            "line 9: axis.x.max_position: 5 must be above min_position, 5",
        ),
        (
            more("travel_per_rev = 5\nmax_position = 3e6"),
            "line 9: axis.x.max_position: does not fit a Modbus int32",
        ),
        (
            more("parameters = { position_gain = 5 }"),
            "line 8: axis.x.parameters.position_gain: position_gain must be from 60 to 30000, not 5",
        ),
        (
            more("[group.g]\nunit_id = 1\naxes = [\"x\"]"),
            "line 9: group.g.unit_id: 1 is also the unit_id of axis.x (line 4)",
        ),
        (
            more("[group.g]\nunit_id = 2\naxes = [\"x\", \"q\"]"),
            "line 10: group.g.axes: there is no axis `q`; there are: x",
        ),
        (
            more("[modbus]\nlisten = \"5020\""),
            "line 9: modbus.listen: must be an IP address and a port, such as \"127.0.0.1:5020\"",
        ),
        (
            more("[modbus]\nwrite_from = [\"plc\"]"),
            "line 9: modbus.write_from: \"plc\" is not an IP address or a network",
        ),
        (
            more("[opcua]\npublic_url = \"opc.tcp://0.0.0.0:4840\""),
            "line 9: opcua.public_url: must look like",
        ),
        (
            more("[user.u]\nrole = \"operator\"\npassword_hash = \"secret\""),
            "line 10: user.u.password_hash: must be an Argon2 hash",
        ),
        (more("[bus.b]\nport = \"/dev/ttyUSB0\""), "line 9: bus.b.port: is also the port of bus.a (line 2)"),
        (more("address = 2"), "line 8: duplicate key in `address = 2`"),
        (more("units = “mm”"), "line 8: `“` (U+201C) is not the plain character that it looks like"),
        (
            SMALL.replace("address = 1\n", ""),
            "line 3: axis.x.address: is missing; add a line such as `address = 1`",
        ),
        (
            SMALL.replace("yz-aim", "yzaim"),
            "line 6: axis.x.driver: must be one of \"7tcrsm\", \"yz-aim\", \"ffaa-6axis\", \"szzc\", not \"yzaim\"",
        ),
        (
            SMALL.replace("/dev/ttyUSB0", "COM3"),
            "line 2: bus.a.port: must be \"/dev/ttyUSB0\", \"tcp://host:port\"",
        ),
        (
            SMALL.replace("/dev/ttyUSB0", "socketcan:can0"),
            "line 5: axis.x.bus: `a` is a CAN bus, and a yz-aim needs a serial one",
        ),
        (SMALL.replace("axis.x", "axis.\"x.1\""), "line 3: axis.x.1: a name has 1 to 64 characters, no dot"),
        (
            second("driver = \"yz-aim\"\naddress = 1"),
            "line 12: axis.y.address: 1 is also the address of axis.x (line 3)",
        ),
        (
            second("driver = \"7tcrsm\"\naddress = 2"),
            "line 1: bus.a.baud: is needed, since the drives' factory rates differ (7tcrsm 9600, yz-aim 19200)",
        ),
        (
            second("driver = \"szzc\"\naddress = 2\nmotor = 1"),
            "line 10: axis.y.bus: a szzc cannot share a bus with the yz-aim of axis.x (line 3)",
        ),
        (
            second("driver = \"ffaa-6axis\"\nmotor = 1").replace("yz-aim\"\naddress", "ffaa-6axis\"\nmotor"),
            "line 12: axis.y.motor: motor 1 of this controller is also used by axis.x",
        ),
        (String::new(), "g.toml: has no axis"),
        (
            more("[modbus]\n[web]\nlisten = \"0.0.0.0:5020\""),
            "line 9: web: listens on port 5020, as [modbus] does",
        ),
        (more("[web]\ncertificate = \"none.pem\""), "line 9: web.certificate: there is no file none.pem"),
    ];
    for (text, expected) in cases {
        assert!(mistakes(&text).contains(expected), "expected {expected}\nbut got {}", mistakes(&text));
    }
}

#[test]
fn every_mistake_is_told_at_once_in_the_order_of_the_lines() {
    let told = mistakes(&format!("colour = 1\n{SMALL}invert = 1\n[web]\nanonymous = \"root\"\n"));
    assert_eq!(
        told.lines().map(|line| line.split(':').next().unwrap()).collect::<Vec<_>>(),
        ["g.toml, line 1", "g.toml, line 9", "g.toml, line 11"]
    );
}

#[test]
fn a_file_means_the_same_however_it_was_saved() {
    let clean = format!("# 横梁 é\n{}travel_per_rev = 5.0\n", SMALL.replace("axis.x", "axis.\"横梁\""));
    let utf16 = |mark: &[u8], order: fn(u16) -> [u8; 2]| {
        [mark.to_vec(), clean.encode_utf16().flat_map(order).collect()].concat()
    };
    let variants = [
        format!("\u{feff}{clean}").into_bytes(),
        clean.replace('\n', "\r\n").into_bytes(),
        clean.replace('\n', "\r").into_bytes(),
        clean
            .replace("yz-aim", "YZ-AIM")
            .replace("5.0", "5")
            .replace("address = 1", "address = 1.0")
            .into_bytes(),
        clean.replace("\"横梁\"", "横梁").into_bytes(),
        utf16(&[0xFF, 0xFE], u16::to_le_bytes),
        utf16(&[0xFE, 0xFF], u16::to_be_bytes),
        utf16(&[], u16::to_le_bytes),
        utf16(&[], u16::to_be_bytes),
    ];
    let expected = read(clean.as_bytes(), &[]).unwrap();
    assert!(expected.contains("横梁"));
    variants.iter().for_each(|bytes| assert_eq!(read(bytes, &[]).as_ref(), Ok(&expected)));
}

#[test]
fn a_legacy_code_page_passes_in_comments_only() {
    for (encoding, word) in [(encoding_rs::GBK, "横梁"), (encoding_rs::WINDOWS_1252, "Träger")] {
        assert_eq!(read(&encoding.encode(&format!("# {word}\n{SMALL}")).0, &[]), read(SMALL.as_bytes(), &[]));
        let told =
            read(&encoding.encode(&SMALL.replace("axis.x", &format!("axis.\"{word}\""))).0, &[]).unwrap_err();
        assert!(told.contains("line 3") && told.contains("save the file as UTF-8"), "{told}");
    }
}

#[test]
fn a_file_past_the_limits_is_refused() {
    assert!(mistakes(&"#".repeat((1 << 20) + 1)).contains("larger than 1 MiB"));
    assert!(mistakes("a = [[[[[[[[[1]]]]]]]]]").contains("nested more than 8 deep"));
    for deep in [
        format!("a = {}", "[".repeat(100_000)),
        format!("[{}b]", "a.".repeat(100_000)),
        format!("a = {}", "{a=".repeat(100_000)),
    ] {
        assert!(mistakes(&deep).starts_with("g.toml"));
    }
    assert!(
        mistakes(&(0..248).map(|axis| format!("[axis.a{axis}]\n")).collect::<String>())
            .contains("at most 247")
    );
}

#[test]
fn the_environment_overrides_the_file_as_strictly() {
    let stated = format!(
        "{}invert = true\n[modbus]\nlisten = \"0.0.0.0:502\"\nwrite_from = [\"10.0.0.0/8\", \"::1\"]\n",
        SMALL.replace("USB0", "S1")
    );
    let environment = [
        ("AXISGATE__MODBUS__LISTEN", "0.0.0.0:502"),
        ("AXISGATE__MODBUS__WRITE_FROM", "10.0.0.0/8,::1"),
        ("AXISGATE__BUS__A__PORT", "/dev/ttyS1"),
        ("AXISGATE__AXIS__X__INVERT", "true"),
        ("AXISGATE_CONFIG", "x"),
    ];
    assert_eq!(read(SMALL.as_bytes(), &environment).unwrap(), read(stated.as_bytes(), &[]).unwrap());
    let told = read(SMALL.as_bytes(), &[("AXISGATE__AXIS__X__ADDRESS", "1.6")]).unwrap_err();
    assert_eq!(
        told,
        "environment variable AXISGATE__AXIS__X__ADDRESS: axis.x.address: must be a whole number from 1 to 255, not \"1.6\""
    );
}

#[test]
fn a_backup_of_another_drive_or_a_later_release_is_refused() {
    let told = |text: &str| {
        backup::parse(Path::new("b.toml"), text.as_bytes(), &yz_aim::KIND).unwrap_err().to_string()
    };
    assert_eq!(
        told("format = 1\ndriver = \"szzc\"\n[parameters]\nstart_hz = 5"),
        "b.toml, line 2: driver: must be one of \"yz-aim\", not \"szzc\""
    );
    assert!(told("format = 2\nnew = 1").contains("a later axisgate"));
}

#[test]
fn the_keys_of_homing_and_references_are_checked() {
    let stepper = SMALL.replace("yz-aim", "7tcrsm");
    for (text, words) in [
        (
            format!("{stepper}absolute_encoder = true"),
            "line 8: axis.x.absolute_encoder: this drive has no encoder",
        ),
        (format!("{SMALL}absolute_encoder = true\nkeep_reference = false"), "cannot be false"),
        (format!("{SMALL}home_direction = 'left'"), "negative"),
        (
            SMALL.replace("yz-aim", "szzc")
                + "motor = 1\nhome_direction = 'positive'\nparameters.home_on_power_up = 1",
            "only in reverse",
        ),
        (format!("{SMALL}home_backoff = -1"), "home_backoff: must be a distance from 0"),
        (format!("{SMALL}min_position = 0\nmax_position = 9\nhome_backoff = 10"), "from 0 to 9;"),
        (format!("{SMALL}home_direction = 'negative'\nparameters.direction_polarity = 0"), "contradicts"),
        (format!("{SMALL}min_position = 0\nhome_direction = 'positive'"), "behind the switch"),
    ] {
        assert!(mistakes(&text).contains(words), "{}", mistakes(&text));
    }
}

#[test]
fn a_soft_range_behind_the_switch_is_named_but_its_file_still_opens() {
    let warnings = |text: &str| -> Vec<_> {
        Config::parse(Path::new("g.toml"), text.as_bytes(), Vec::new()).unwrap().warnings().collect()
    };
    assert_eq!(warnings(EXAMPLE), [""; 0]);
    for way in ["", "home_direction = 'negative'"] {
        let [words] =
            &warnings(&format!("{SMALL}travel_per_rev = 5\nmin_position = -5\nmax_position = 50\n{way}"))[..]
        else {
            panic!("{way}")
        };
        assert!(words.contains("behind the hard stop"));
    }
    let shared = "'ffaa-6axis'\nmotor = 1\nhome_input = 1\nlimit_negative_input = 1\nmin_position = -50\nmax_position = 10";
    assert_eq!(warnings(&SMALL.replace("\"yz-aim\"\naddress = 1", shared)).len(), 1);
    for driver in ["'7tcrsm'\naddress = 1", "'szzc'\naddress = 1\nmotor = 1", "'ffaa-6axis'\nmotor = 1"] {
        let plain =
            SMALL.replace("\"yz-aim\"\naddress = 1", driver) + "min_position = 0\nmax_position = 100\n";
        for (keys, advice) in [
            ("invert = true", Some("negative")),
            ("home_position = 100", Some("positive")),
            ("", None),
            ("home_position = 50", None),
            ("invert = true\nhome_position = 100", None),
            ("invert = true\nhome_direction = 'negative'", None),
        ] {
            let found = warnings(&format!("{plain}{keys}"));
            assert_eq!(found.len(), usize::from(advice.is_some()), "{driver} {keys}");
            assert!(advice.is_none_or(|way| found[0].contains(&format!("home_direction = \"{way}\""))));
        }
    }
}

#[test]
fn a_lap_a_backlash_or_a_preset_that_makes_no_sense_is_named() {
    let preset =
        |keys: &str| format!("presets = [{{ number = 1, name = 'a', position = 1 }},\n{{ {keys} }}]");
    for (keys, expected) in [
        ("modulo = 0".to_owned(), "axis.x.modulo: must be a number above 0"),
        ("modulo = 0.002".to_owned(), "axis.x.modulo: must be above"),
        ("modulo = 1e18\nnumber_format = 'float32'".to_owned(), "axis.x.modulo: must be at most"),
        ("modulo = 1e7".to_owned(), "axis.x.modulo: does not fit"),
        (
            "modulo = 360\nmin_position = 0".to_owned(),
            "axis.x.min_position: an axis with `modulo` has no soft",
        ),
        ("modulo = 360\nhome_position = 360".to_owned(), "axis.x.home_position: must be from 0 to below"),
        ("modulo = 360\nbacklash = -360".to_owned(), "axis.x.backlash: must be shorter"),
        ("min_position = 0\nmax_position = 2\nbacklash = 2".to_owned(), "axis.x.backlash: must be shorter"),
        ("backlash = 0.001".to_owned(), "axis.x.backlash: must be 0, or"),
        ("modulo = 3\nhome_backoff = 50".to_owned(), "axis.x.home_backoff: must be a distance from 0 to 3;"),
        ("modulo_direction = 'positive'".to_owned(), "axis.x.modulo_direction: is for an axis with `modulo`"),
        (
            preset("number = 2, name = 'b', position = 1e300") + "\nnumber_format = 'float32'",
            "presets[2].position: is farther",
        ),
        ("backlash = nan".to_owned(), "axis.x.backlash: must be a number"),
        ("presets = [1]".to_owned(), "axis.x.presets: must be a list of up to 32 tables"),
        (
            preset("number = 1, name = 'b', position = 2"),
            "line 10: axis.x.presets[2].number: another preset has 1",
        ),
        (
            preset("number = 33, name = 'b', position = 2"),
            "presets[2].number: must be a whole number from 1 to 32",
        ),
        (preset("number = 2, name = 'a', position = 2"), "presets[2].name: another preset is called `a`"),
        (preset("number = 2, name = '-1.5', position = 2"), "presets[2].name: must have 1 to 64 characters"),
        (preset("number = 2, name = 'b'"), "presets[2].position: is missing"),
        (preset("number = 2, name = 'b', position = 2, speed = 1"), "presets[2].speed: unknown key"),
        (
            preset("number = 2, name = 'b', position = 2, velocity = 99"),
            "presets[2].velocity: velocity 99 is outside",
        ),
        (preset("number = 2, name = 'b', position = 6") + "\nmax_position = 5", "6 is above max_position"),
        (
            preset("number = 2, name = 'b', position = -1") + "\nmodulo = 5",
            "presets[2].position: must be from 0",
        ),
    ] {
        let found = mistakes(&format!("{SMALL}travel_per_rev = 1\n{keys}\n"));
        assert!(found.contains(expected) && found.lines().count() == 1, "{keys}: {found}");
    }
    let inline = format!("{SMALL}presets = [{{ number = 2, name = 'b', position = 5 }}]\n");
    let by_tables = format!("{SMALL}[[axis.x.presets]]\nnumber = 2\nname = 'b'\nposition = 5\n");
    assert_eq!(read(inline.as_bytes(), &[]).unwrap(), read(by_tables.as_bytes(), &[]).unwrap());
}

#[test]
fn a_home_order_names_each_member_once() {
    let axes = crate::tests::rig::plant(&crate::tests::rig::several("ffaa", 5, "").1);
    let with =
        |order: &str| format!("{axes}[group.g]\nunit_id = 9\naxes = ['ffaa1', 'ffaa3', 'ffaa5']\n{order}");
    for (order, expected) in [
        ("[['ffaa1'], ['ffaa3']]", "leaves out `ffaa5`"),
        ("[['ffaa1', 'ffaa1']]", "names `ffaa1` twice"),
        ("[['ffaa2']]", "there is no member `ffaa2`"),
        ("[['ffaa1'], []]", "has an empty list"),
        ("[['ffaa1'], ['ffaa3', 'ffaa5']]", "cannot run together"),
        ("'ffaa1'", "must be a list of lists"),
    ] {
        let found = mistakes(&with(&format!("home_order = {order}")));
        assert!(found.contains("group.g.home_order: ") && found.contains(expected), "{order}: {found}");
    }
    let no_switch = with("home_order = ['ffaa1', 'ffaa3', 'ffaa5']").replace("home_input = 3\n", "");
    assert!(mistakes(&no_switch).contains("home_order: axis ffaa3 needs `home_input`"));
    let stated = read(with("home_order = ['ffaa5', ['ffaa3', 'ffaa1']]").as_bytes(), &[]).unwrap();
    assert!(stated.contains("home_order: [[4], [2, 0]]"));
    let variable = ("AXISGATE__GROUP__G__HOME_ORDER", r#"[["ffaa5"], ["ffaa3", "ffaa1"]]"#);
    assert_eq!(read(with("").as_bytes(), &[variable]), Ok(stated));
}
