//! What the fuzz targets and the property tests both run: any bytes into each decoder.
//! It is compiled for those only.

use std::{
    net::IpAddr,
    path::Path,
    sync::{Arc, LazyLock},
    time::{Duration, Instant},
};

pub use crate::north::opcua::trials::wire::connection as opcua;
use crate::{
    axis::{Client, CommandCode, Record, Report, Sample, Setpoints, Unusable},
    bus::{BusMotor, Medium, Scheduler, Sender, slcan},
    capture,
    commission::backup,
    config::{Config, EXAMPLE},
    drive_kit::rtu,
    drives::KINDS,
    map,
    north::modbus::{Answer, Service, frame, frame::Cut},
    plant::{Gateway, Target, frame_in_words},
    presets::format::Document,
    references,
    replay::Findings,
    sim::SimulatedBus,
    support::{hex, sealed, unhex},
};

static CONFIG: LazyLock<Arc<Config>> = LazyLock::new(|| {
    Config::parse(Path::new("gateway.toml"), EXAMPLE.as_bytes(), Vec::new())
        .unwrap_or_else(|mistakes| panic!("{mistakes}"))
});

/// Cuts bytes into pieces, each after a byte that steers and one that gives its length.
fn pieces(mut bytes: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        let (&[steer, length], rest) = bytes.split_first_chunk()?;
        let (piece, rest) = rest.split_at(usize::from(length % 80).min(rest.len()));
        bytes = rest;
        Some((steer, piece))
    })
}

/// Every request gets one reply that is a sound frame and names the request.
pub fn modbus_tcp(bytes: &[u8]) {
    let Some(modbus) = CONFIG.modbus.clone() else { return };
    let (service, peer) =
        (Service::new(Gateway::new(CONFIG.clone(), true), modbus), IpAddr::from([127, 0, 0, 1]));
    let mut connection = service.connect(peer);
    let framed = pieces(bytes)
        .flat_map(|(unit, pdu)| [&[0, 1, 0, 0, 0, pdu.len() as u8 + 2, unit, 1 + unit % 23], pdu].concat());
    for stream in [bytes, &framed.collect::<Vec<_>>()] {
        let mut rest = stream;
        while let Cut::Frame { header, pdu, rest: after } = frame::cut(rest) {
            rest = after;
            let reply = frame::decode(pdu).and_then(|request| {
                match service.answer(&mut connection, header.unit, request) {
                    Answer::Now(reply) => reply,
                    Answer::After(..) => panic!("an offline drive's write must be refused at once"),
                }
            });
            let mut out = Vec::new();
            frame::encode(header, reply, &mut out);
            assert!(
                matches!(frame::cut(&out), Cut::Frame { header: own, rest: [], .. } if (own.transaction, own.unit, own.function | 0x80) == (header.transaction, header.unit, header.function | 0x80))
            );
        }
    }
}

/// A driver, with its line and its axis, hears a simulated drive whose replies are bent at will.
pub fn drive_replies(bytes: &[u8]) {
    let Some((first, bytes)) = bytes.split_first() else { return };
    KINDS.iter().for_each(|kind| {
        drop([Medium::Serial, Medium::Can].map(|medium| (kind.explain)(bytes, medium, None)))
    });
    let (axis, mut now) = (usize::from(*first) % CONFIG.axes.len(), Instant::now());
    let (own, gateway, simulator) =
        (&CONFIG.axes[axis], Gateway::new(CONFIG.clone(), true), CONFIG.simulator(&[], now));
    let mut scheduler =
        Scheduler::new(CONFIG.buses[own.bus].timing(), &[own.drive.clone() as Arc<dyn BusMotor>], now);
    scheduler.port_opened();
    let unbent = |count| std::iter::repeat_n((0, &[][..]), count);
    for (steer, piece) in unbent(20)
        .chain(pieces(bytes).take(200).flat_map(|piece| unbent(usize::from(piece.0 % 4)).chain([piece])))
    {
        let request = gateway.update(|plant| {
            if let Some(code) = CommandCode::from_code(u16::from(steer >> 3)) {
                let position = f64::from(piece.first().map_or(1, |byte| *byte as i8));
                plant.command(
                    Target::Axis(axis),
                    &Client::Gateway,
                    code,
                    &[Setpoints { position, velocity: position.abs(), ..Setpoints::default() }],
                );
            }
            for _ in 0..3 {
                plant
                    .take_instructions(axis)
                    .into_iter()
                    .for_each(|instruction| scheduler.instruct(0, instruction, now));
                scheduler.advance(now);
                plant.apply_reports(axis, scheduler.link(0).take_reports(), now);
            }
            scheduler.next_frame(now)
        });
        let replies = simulator.with_wire(axis, |wire: &mut SimulatedBus, _| {
            request.iter().for_each(|frame| wire.hear(frame, now));
            now += Duration::from_millis(90);
            wire.due(now)
        });
        for mut reply in
            if CONFIG.buses[own.bus].endpoint.is_can() { replies } else { vec![replies.concat()] }
        {
            let was_sound = rtu::is_sound(&reply);
            reply.iter_mut().zip(piece).for_each(|(byte, bend)| *byte ^= bend);
            // A checksum would keep nearly everything from the code behind it.
            if was_sound && steer & 4 == 0 {
                reply = rtu::frame(reply[0], reply[1], &reply[2..reply.len() - 2]);
            }
            own.explain(&reply, Sender::Drive);
            scheduler.receive(if steer == u8::MAX { piece } else { &reply }, now);
        }
        now += Duration::from_millis(10);
        scheduler.take_events();
    }
}

/// What decodes survives being encoded and decoded again, however it is cut.
pub fn slcan_and_hex(bytes: &[u8]) {
    let (frames, mut bytewise) = (slcan::Decoder::default().feed(bytes), slcan::Decoder::default());
    assert_eq!(bytes.iter().flat_map(|byte| bytewise.feed(&[*byte])).collect::<Vec<_>>(), frames);
    for frame in frames {
        assert_eq!(slcan::Decoder::default().feed(&slcan::encode(&frame)), [frame]);
    }
    assert_eq!(unhex(&hex(bytes)).as_deref(), Ok(bytes));
    let _ = unhex(&String::from_utf8_lossy(bytes));
}

/// A file is refused in words, or everything can be made from it.
pub fn files(bytes: &[u8]) {
    let path = Path::new("file.toml");
    match Config::parse(path, bytes, Vec::new()) {
        Ok(config) => {
            assert!(map::to_csv(&map::rows(&config, None)).is_ok());
            config.simulator(&[], Instant::now());
            config.modbus.clone().map(|modbus| Service::new(Gateway::new(config.clone(), true), modbus));
        }
        Err(mistakes) => assert!(mistakes.to_string().starts_with("file.toml")),
    }
    let sealed = sealed::seal(&String::from_utf8_lossy(bytes));
    if let Ok(document) = Document::parse(sealed.as_bytes()) {
        let settings = &CONFIG.axes[0].settings;
        let again = Document::parse(document.text().as_bytes()).unwrap_or_else(|problem| panic!("{problem}"));
        let fingerprint = &CONFIG.compute_fingerprints()[0];
        for preset in &settings.presets {
            assert!(
                again.taught(settings, fingerprint, preset) == document.taught(settings, fingerprint, preset)
            );
        }
    }
    for records in
        [bytes, sealed.as_bytes()].into_iter().flat_map(|text| references::format::parse(text, &CONFIG))
    {
        let gateway = Gateway::new(CONFIG.clone(), true);
        gateway.update(|plant| {
            for (axis, record) in records.into_iter().enumerate() {
                plant.load_record(
                    axis,
                    record.clone().unwrap_or(Record::Lost),
                    record.err().map(Unusable::Because),
                );
                plant.apply_reports(axis, vec![Report::Sample(Sample::default())], Instant::now());
            }
        });
    }
    for kind in KINDS {
        if let Ok(values) = backup::parse(path, bytes, kind) {
            let again = backup::parse(path, backup::write(kind, &values).as_bytes(), kind);
            assert!(again.is_ok_and(|again| {
                again.iter().map(|(_, value)| value).eq(values.iter().map(|(_, value)| value))
            }));
        }
    }
}

/// A capture is refused in words, or can be explained and replayed.
pub fn captures(bytes: &[u8]) {
    let Ok(mut capture) = capture::format::parse(bytes) else { return };
    // Each may stand for three seconds of motion, with each quirk.
    capture.packets.truncate(200);
    for packet in &capture.packets {
        frame_in_words(packet.axis.map(|axis| &capture.config.axes[axis]), packet.sender, &packet.bytes);
    }
    for findings in (0..capture.config.buses.len()).map(|bus| Findings::of(&capture, bus)) {
        assert!(findings.differences.iter().all(|difference| difference.frame <= capture.packets.len()));
    }
}

/// The simulated drives hear anything, with and without a right checksum.
pub fn simulator(bytes: &[u8]) {
    let mut now = Instant::now();
    let simulator = CONFIG.simulator(&[], now);
    for (steer, piece) in pieces(bytes).take(100) {
        let axis = usize::from(steer) % CONFIG.axes.len();
        let frame = match (steer >> 5, piece) {
            (0..=2, [function, data @ ..]) => rtu::frame(1, *function, data),
            (3..=4, _) => crate::drive_kit::pulse::sealed(&[&[0xFF, 0xAA], piece]),
            (5, _) => [&[0, 0xC1], piece].concat(),
            _ => piece.to_vec(),
        };
        simulator.with_wire(axis, |wire, _| {
            wire.hear(&frame, now);
            now += Duration::from_millis(100);
            wire.due(now);
        });
        if steer == u8::MAX {
            let _ = simulator.console(&String::from_utf8_lossy(piece), now);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};

    use super::*;

    /// Mostly zeros and small numbers, as in real frames.
    fn bytes() -> impl Strategy<Value = Vec<u8>> {
        vec(prop_oneof![Just(0), 0..17_u8, any::<u8>()], 0..400)
    }

    proptest! {
        #[test]
        fn any_modbus_request_gets_a_sound_reply(bytes in bytes()) {
            modbus_tcp(&bytes);
        }

        #[test]
        fn drivers_survive_any_reply(bytes in bytes()) {
            drive_replies(&bytes);
        }

        #[test]
        fn slcan_lines_round_trip(text in "([tTr][0-7][0-9A-Fa-f]{2}[0-9]([0-9A-F]{2}){0,10}[\r\n\x07]?|.){0,8}") {
            slcan_and_hex(text.as_bytes());
        }

        #[test]
        fn a_damaged_file_is_read_or_refused(edits in vec((0..EXAMPLE.len(), prop_oneof![any::<u8>(), 0x20..0x7f_u8, b'0'..=b'9']), 0..4), junk in bytes()) {
            let mut file = EXAMPLE.as_bytes().to_vec();
            edits.into_iter().for_each(|(at, byte)| file[at] = byte);
            files(&file);
            files(&junk);
        }

        #[test]
        fn a_damaged_capture_is_read_or_refused(edits in vec((any::<prop::sample::Index>(), any::<u8>()), 0..6)) {
            let mut file = std::fs::read(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/formats/capture-1.pcapng")).unwrap();
            edits.into_iter().for_each(|(at, byte)| *at.get_mut(&mut file) = byte);
            captures(&file);
        }

        #[test]
        fn backups_round_trip(gain in 0..70_000, noise in ".{0,6}") {
            files(format!("format = 1\ndriver = \"yz-aim\"\n[parameters]\nspeed_gain = {gain}\n{noise}").as_bytes());
        }

        #[test]
        fn the_simulator_survives_any_request(bytes in bytes()) {
            simulator(&bytes);
        }
    }
}
