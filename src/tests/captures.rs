//! Captures, and what `replay` makes of them.

use std::{fs, path::Path, time::Duration};

use super::{quirks, rig::*};
use crate::{
    axis::{CommandCode::*, Flag, Setpoints},
    bus::Sender,
    capture::{
        Capture, CaptureFile, Packet, Tap,
        format::{self, Encoder},
    },
    drives,
    replay::Findings,
    sim::Quirk,
    support::hex,
};

/// Does a day's work on an axis, whatever comes of each command.
async fn work(rig: &Rig) {
    let run = async |code, setpoints| {
        ended(&rig.send(code, setpoints)).await;
        pass(300).await;
        for code in [Reset, Enable] {
            ended(&rig.send(code, at(0.0))).await;
        }
    };
    let start = async |code, setpoints| {
        rig.send(code, setpoints);
        pass(600).await;
    };
    let slowly = |position, velocity| Setpoints { velocity, ..at(position) };
    rig.until("it is online", || rig.has(Flag::Online)).await;
    run(Enable, at(0.0)).await;
    rig.set_parameter(rig.gateway.config.axes[0].settings.capabilities.parameters[0].index, 16).await;
    start(Home, at(0.0)).await;
    run(Stop, at(0.0)).await;
    run(Home, at(0.0)).await;
    run(SetPosition, at(0.0)).await;
    run(MoveAbsolute, slowly(6.0, 1.0)).await;
    run(MoveRelative, slowly(-0.02, 1.0 / 60.0)).await;
    for stop in [Stop, QuickStop] {
        start(MoveRelative, slowly(-8.0, 4.0)).await;
        run(stop, at(0.0)).await;
        start(MoveVelocity, speed(8.0)).await;
        run(stop, at(0.0)).await;
    }
    if rig.gateway.config.axes[0].settings.has_limit_switch(true) {
        rig.sim(&format!("switch forward {}", rig.turns() + 1.0));
    }
    run(MoveRelative, at(3.0)).await;
    rig.sim("switch forward");
    run(Home, at(0.0)).await;
    run(MoveRelative, at(2.0)).await;
    pass(1000).await;
}

async fn recorded(rig: &Rig, work: impl Future) -> Vec<u8> {
    let (mut tap, mut encoder) =
        (Tap::lasting(&rig.gateway), Encoder::new(rig.gateway.config.clone(), true).unwrap());
    let mut record = || tap.take(&rig.gateway).iter().for_each(|packet| encoder.add(packet).unwrap());
    rig.start();
    tokio::select! {
        _ = work => {}
        () = async { loop { pass(100).await; record() } } => {}
    }
    record();
    encoder.take_bytes()
}

async fn a_days_capture(path: &str, quirks: &[Quirk]) -> Capture {
    let rig = Rig::built(&axis(path, if path == "ffaa" { "endless_run = true" } else { "" }), quirks);
    format::parse(&recorded(&rig, work(&rig)).await).unwrap()
}

#[tokio::test(start_paused = true)]
async fn the_simulator_agrees_with_itself_although_it_knows_no_switch_and_frames_come_late() {
    for path in PATHS {
        let mut capture = a_days_capture(path, &[]).await;
        assert_eq!(Findings::of(&capture, 0).differences, [], "{path}");
        // As a busy machine stamps them.
        let mut random = fastrand::Rng::with_seed(1);
        let mut latest = Duration::ZERO;
        for packet in &mut capture.packets {
            latest = latest.max(packet.time + Duration::from_micros(random.u64(..15_000)));
            packet.time = latest;
        }
        assert_eq!(Findings::of(&capture, 0).differences, [], "{path}, with jitter");
    }
}

#[tokio::test(start_paused = true)]
async fn a_quirk_is_traced_if_it_shows_and_no_other_is_blamed() {
    let mut traced = Vec::new();
    for (quirk, path) in drives::quirks().flat_map(|quirk| PATHS.map(|path| (quirk, path))) {
        if !Rig::built(&axis(path, ""), &[]).gateway.config.axes[0].can_have(quirk) {
            continue;
        }
        let findings = Findings::of(&a_days_capture(path, &[quirk]).await, 0);
        let is_traced = findings.fits.len() == 1 && findings.fits[0].quirks.contains(&quirk);
        assert!(
            (is_traced || findings.fits.is_empty()) && !findings.ruled_out.contains(&quirk),
            "{quirk:?} on {path}: {findings:?}"
        );
        // The simulator learns too late of a switch that these meet, or has no adapter.
        let leaves_one =
            [quirks::SZZC_ANNOUNCES, quirks::IGNORES_STOPS, quirks::SLCAN_RESETS_ON_OPEN].contains(&quirk);
        assert!(findings.unexplained.len() <= leaves_one.into(), "{quirk:?} on {path}: {findings:?}");
        if is_traced {
            traced.push(quirk.name);
        }
    }
    traced.dedup();
    // The others leave no mark in these frames.
    let expected = "can-answers-at-once can-answers-stop-at-rest homing-keeps-alarm slow-parameter-write tcrsm-clamps-period \
        tcrsm-refuses-short-status \
        yz-ignores-vendor-absolute yz-disobeys-vendor-absolute yz-ignores-nearer-target yz-homing-ignores-stop \
        yz-homes-the-other-way yz-hanging-load ffaa-lies-while-homing ffaa-answers-while-endless ffaa-no-steps-after-stop \
        szzc-announces szzc-one-input-code pulse-clock-fast zero-before-reply ignores-stops";
    assert_eq!(traced.join(" "), expected);
}

#[tokio::test(start_paused = true)]
async fn two_quirks_on_a_shared_bus_are_both_traced() {
    let both = [quirks::YZ_IGNORES_NEARER_TARGET, quirks::TCRSM_CLAMPS_PERIOD];
    let tables = axis("yz", "")
        + &axis("rtu2", "").replace("'rtu'", "'yz'")
        + "[bus.yz]\nport = '/dev/yz'\nbaud = 19200\n";
    let (rig, mut found) = (Rig::built(&tables, &both), Vec::new());
    let stepper = rig.on("rtu2");
    let capture =
        format::parse(&recorded(&rig, async { tokio::join!(work(&rig), work(&stepper)) }).await).unwrap();
    found.extend(Findings::of(&capture, 0).fitting());
    assert!(found.len() == 2 && both.iter().all(|quirk| found.contains(quirk)), "{found:?}");
}

#[tokio::test(start_paused = true)]
async fn a_capture_has_every_byte_and_its_plants_keys_but_no_password() {
    let user = "[user.ada]\nrole = 'viewer'\npassword_hash = '$argon2id$v=19$m=8,t=1,p=1$c2FsdHNhbHQ$c2VjcmV0c2VjcmV0'\n";
    let rig = Rig::built(&(PATHS.map(|path| axis(path, "")).concat() + user), &[]);
    rig.on("rtu").sim("glitch noise");
    rig.on("can").sim("glitch noise");
    let bytes = recorded(&rig, pass(2000)).await;
    let capture = format::parse(&bytes).unwrap();
    assert!(
        capture.simulated && capture.flaw.is_none() && !String::from_utf8_lossy(&bytes).contains("argon")
    );
    for path in PATHS {
        let axis = capture.config.axis_named(path).unwrap();
        let of_its_bus =
            || capture.packets.iter().filter(|packet| packet.bus == capture.config.axes[axis].bus);
        let requests: Vec<_> = of_its_bus()
            .filter(|packet| packet.sender == Sender::Master)
            .map(|packet| hex(&packet.bytes))
            .collect();
        let heard = rig.on(path).frames();
        assert!(heard.len() > 3 && requests.starts_with(&heard), "{path}");
        assert_eq!(
            of_its_bus().filter(|packet| packet.axis != Some(axis)).count(),
            usize::from(["rtu", "can"].contains(&path))
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_capture_that_is_cut_off_anywhere_gives_its_whole_frames() {
    let rig = Rig::built(&axis("can", ""), &[]);
    let bytes = recorded(&rig, pass(300)).await;
    let (whole, mut most) = (format::parse(&bytes).unwrap().packets, 0);
    for length in 1..bytes.len() {
        match format::parse(&bytes[..length]) {
            Ok(capture) => {
                assert!(
                    whole.starts_with(&capture.packets)
                        && capture.flaw.is_none_or(|flaw| flaw.starts_with("is cut off after frame"))
                );
                most = capture.packets.len();
            }
            Err(problem) => assert!(
                most == 0 && (length < 4 || problem == "is cut off before its first frame"),
                "{length}: {problem}"
            ),
        }
    }
    assert_eq!(most, whole.len() - 1);
}

#[tokio::test(start_paused = true)]
async fn a_reader_that_falls_behind_is_told_how_many_frames_it_has_lost() {
    let rig = Rig::one("can").await;
    let mut tap = Tap::new(&rig.gateway);
    tap.take(&rig.gateway);
    let count = || rig.gateway.read().buses[0].trace.count();
    let before = count();
    rig.run(MoveRelative, at(30.0)).await;
    let packets = tap.take(&rig.gateway);
    assert!(packets[0].lost_before > 0);
    assert_eq!(packets[0].lost_before + packets.len() as u64, count() - before);
}

#[test]
fn a_file_keeps_within_its_limit_and_spares_what_is_no_capture() {
    let (folder, config) =
        (tempfile::tempdir().unwrap(), Rig::built(&axis("rtu", ""), &[]).gateway.config.clone());
    let [path, older] = ["bus.pcapng", "bus.pcapng.1"].map(|name| folder.path().join(name));
    let create = || CaptureFile::create(&path, 4000, config.clone(), true);
    let packet = |number| Packet {
        time: Duration::from_secs(number),
        bus: 0,
        axis: None,
        sender: Sender::Drive,
        bytes: vec![1],
        lost_before: 0,
    };
    let mut file = create().unwrap();
    (0..500).for_each(|number| _ = file.write(vec![packet(number)]).unwrap());
    assert!(create().err().unwrap().contains("another gateway records there"));
    let read = |path: &Path| format::parse(&fs::read(path).unwrap()).unwrap().packets;
    let (newest, kept) = (read(&path), [read(&older), read(&path)].concat());
    assert!(
        kept.len() > 40
            && kept.iter().rev().zip((0..500).rev()).all(|(kept, number)| *kept == packet(number))
    );
    assert!([&path, &older].iter().all(|path| path.metadata().unwrap().len() <= 4000));
    drop(file);
    // As a gateway does that fails to start again and again.
    (0..3).for_each(|_| drop(create().unwrap()));
    assert_eq!((read(&older), read(&path)), (newest, Vec::new()));
    let mut of_another_program = fs::read(&older).unwrap();
    of_another_program.iter_mut().filter(|byte| **byte == b'x').for_each(|byte| *byte = b'y');
    for (foreign, bytes) in [(&path, &b"precious"[..]), (&path, &of_another_program), (&older, b"precious")] {
        fs::write(foreign, bytes).unwrap();
        assert!(create().err().unwrap().contains("is no capture"));
        assert_eq!(fs::read(foreign).unwrap(), bytes);
    }
}

/// See docs/testing.md.
#[test]
fn each_kept_capture_is_explained() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests");
    let files =
        ["captures", "formats"].into_iter().flat_map(|folder| fs::read_dir(root.join(folder)).unwrap());
    let captures: Vec<_> = files
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension().is_some_and(|end| end == "pcapng"))
        .collect();
    assert!(captures.len() > 1);
    for path in captures {
        let capture = format::parse(&fs::read(&path).unwrap()).unwrap();
        assert!(capture.flaw.is_none() && !capture.packets.is_empty());
        let mut found = Vec::new();
        for findings in (0..capture.config.buses.len()).map(|bus| Findings::of(&capture, bus)) {
            found.extend(findings.fitting().map(|quirk| quirk.name.to_owned()));
            found.extend(findings.unexplained.iter().map(ToString::to_string));
        }
        let expected = fs::read_to_string(path.with_extension("expected")).unwrap_or_default();
        assert_eq!(found, expected.lines().collect::<Vec<_>>(), "{}", path.display());
    }
}

#[tokio::test(start_paused = true)]
async fn a_run_as_the_first_motion_after_power_up_is_no_difference() {
    for path in PATHS {
        let rig = Rig::built(&axis(path, ""), &[]);
        let work = async {
            rig.until("it is online", || rig.has(Flag::Online)).await;
            rig.order(Enable).await;
            pass(600).await;
            rig.spin(0.5).await;
            pass(2000).await;
        };
        assert_eq!(
            Findings::of(&format::parse(&recorded(&rig, work).await).unwrap(), 0).differences,
            [],
            "{path}"
        );
    }
}
