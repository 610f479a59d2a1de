//! `axisgate replay FILE`.

use std::{
    collections::HashMap,
    path::{Path, PathBuf},
};

use super::{Done, Problem, terminal::counted};
use crate::{
    bus::Sender,
    capture::{Capture, MAX_MEBIBYTES, format},
    plant::frame_in_words,
    replay::{Difference, Findings},
    support::{hex, whole_file},
};

/// Requests whose last answer is remembered, to leave out repeats.
const MAX_REMEMBERED: usize = 4096;

#[derive(clap::Args)]
#[command(
    after_help = "The exit status is 0 if the drives answer as the simulator does, 1 if not, and 2 if the file is no capture."
)]
pub struct Arguments {
    /// A capture, from `run --record`, `verify --report` or the page
    file: PathBuf,
    /// List every frame, also a poll that gets the same answer as the last time
    #[arg(long, conflicts_with = "summary")]
    all: bool,
    /// List no frames
    #[arg(long)]
    summary: bool,
}

pub fn run(arguments: &Arguments) -> Done {
    let name = arguments.file.display();
    let capture = read(&arguments.file).map_err(|problem| Problem::Usage(format!("{name} {problem}")))?;
    if !arguments.summary {
        list(&capture, arguments.all);
    }
    let packets = &capture.packets;
    let span = packets.last().zip(packets.first()).map(|(last, first)| last.time.saturating_sub(first.time));
    let drives = if capture.simulated { ", from simulated drives" } else { "" };
    say!(
        "{name}: {} in {:.1} s{drives}",
        counted(packets.len(), "frame", "frames"),
        span.unwrap_or_default().as_secs_f64()
    );
    let mut is_alike = true;
    for bus in 0..capture.config.buses.len() {
        let findings = Findings::of(&capture, bus);
        is_alike &= findings.differences.is_empty();
        summarise(&capture, &findings);
    }
    if let Some(flaw) = &capture.flaw {
        tell!("axisgate: {name} {flaw}; what comes before that has been read");
    }
    if is_alike { Ok(()) } else { Err("the drives do not answer as the simulator does".to_owned().into()) }
}

fn read(path: &Path) -> Result<Capture, String> {
    let most = MAX_MEBIBYTES << 20;
    match whole_file::read(path, most + 1).map_err(|error| format!("cannot be read: {error}"))? {
        None => Err("does not exist".to_owned()),
        Some(bytes) if bytes.len() as u64 > most => {
            Err(format!("is longer than a capture can be, {MAX_MEBIBYTES} MiB"))
        }
        Some(bytes) => format::parse(&bytes),
    }
}

fn list(capture: &Capture, all: bool) {
    let (config, packets) = (&capture.config, &capture.packets);
    let repeats = if all { vec![false; packets.len()] } else { repeats(capture) };
    for (index, packet) in packets.iter().enumerate().filter(|(index, _)| !repeats[*index]) {
        let (axis, bus) = (packet.axis.map(|axis| &config.axes[axis]), &config.buses[packet.bus].name);
        if packet.lost_before > 0 {
            say!("({} frames of bus {bus} are missing here)", packet.lost_before);
        }
        say!(
            "{:>6} {:>9.3} {} {} {}  [{}]",
            index + 1,
            packet.time.saturating_sub(packets[0].time).as_secs_f64(),
            axis.map_or(bus, |axis| &axis.settings.name),
            if packet.sender == Sender::Master { ">" } else { "<" },
            frame_in_words(axis, packet.sender, &packet.bytes),
            hex(&packet.bytes)
        );
    }
    match repeats.iter().filter(|is_repeat| **is_repeat).count() {
        0 => say!(),
        count => say!("({count} frames of polls that bring no news are left out; --all lists them)\n"),
    }
}

/// By packet: it is of a poll that gets the same answer as the last time.
fn repeats(Capture { config, packets, .. }: &Capture) -> Vec<bool> {
    let mut repeats = vec![false; packets.len()];
    let mut by_bus: Vec<_> = (0..packets.len()).collect();
    by_bus.sort_by_key(|index| packets[*index].bus);
    let mut answers = HashMap::new();
    let goes_on = |one: &usize, next: &usize| {
        packets[*next].sender == Sender::Drive && packets[*next].bus == packets[*one].bus
    };
    for turn in by_bus.chunk_by(goes_on) {
        let (request, answer) =
            (&packets[turn[0]], turn[1..].iter().map(|index| &packets[*index].bytes).collect::<Vec<_>>());
        let is_read = request.axis.is_some_and(|axis| config.axes[axis].only_reads(&request.bytes));
        if answers.len() == MAX_REMEMBERED {
            answers.clear();
        }
        if answers.insert((request.bus, &request.bytes), answer.clone()) == Some(answer)
            && is_read
            && request.lost_before == 0
        {
            turn.iter().for_each(|index| repeats[*index] = true);
        }
    }
    repeats
}

fn summarise(capture: &Capture, findings: &Findings) {
    let (config, count) =
        (&capture.config, |list: &[Difference]| list.iter().map(|each| each.count).sum::<usize>());
    let print = |list: &[Difference]| {
        for difference in list {
            let axis = difference
                .axis
                .map_or(String::new(), |axis| format!("axis {}, ", config.axes[axis].settings.name));
            say!("  {axis}{difference}");
        }
    };
    let (bus, all) = (&config.buses[findings.bus].name, count(&findings.differences));
    if !capture
        .packets
        .iter()
        .any(|packet| packet.bus == findings.bus && packet.axis.is_some() && packet.sender == Sender::Drive)
    {
        return say!("Bus {bus}: no drive answers.");
    }
    if !findings.ruled_out.is_empty() {
        let names: Vec<_> = findings.ruled_out.iter().map(|quirk| quirk.name).collect();
        say!("Bus {bus}: these quirks do not fit: {}.", names.join(", "));
    }
    if all == 0 {
        return say!("Bus {bus}: the simulator answers alike.");
    }
    say!("Bus {bus}: {} from the simulator", counted(all, "difference", "differences"));
    print(&findings.differences);
    for fit in &findings.fits {
        let names: Vec<_> =
            fit.quirks.iter().map(|quirk| format!("{} ({})", quirk.name, quirk.help)).collect();
        say!("  The quirk {} fits, and explains {}.", names.join(", or "), fit.explains);
    }
    if findings.fits.is_empty() {
        say!("  No quirk fits. Did the capture begin in mid-motion, or was a shaft blocked or a drive off?");
    } else if !findings.unexplained.is_empty() {
        say!("  These are left:");
        print(&findings.unexplained);
    }
}
