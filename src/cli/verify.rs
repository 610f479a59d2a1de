//! `axisgate verify AXIS`.

use std::{
    fs::OpenOptions,
    io::{self, Write},
    path::{Path, PathBuf},
    thread,
};

use nix::sys::termios::{FlushArg, tcflush};
use tokio::{signal::unix::SignalKind, sync::oneshot};

use super::{Done, Problem, terminal::confirm};
use crate::{
    bus::real_port,
    capture::{CaptureFile, MAX_MEBIBYTES, Recorder},
    commission::neighbours,
    config::Config,
    daemon::EndSignals,
    plant::Gateway,
    references,
    sim::Quirk,
    support::{now, runtime, whole_file},
    verify::{self, HEADING, Person, Question, Verification},
};

#[derive(clap::Args)]
#[command(
    after_help = "The exit status is 0 if the axis is safe to use as far as it was tried, and 1 if not."
)]
pub struct Arguments {
    /// The axis in the file
    axis: String,
    /// How far it is free to move from where it stands, each way, in its units
    #[arg(long, value_name = "DISTANCE", allow_negative_numbers = true)]
    travel: f64,
    /// Do not ask, and leave out the trials that need a person
    #[arg(short, long)]
    yes: bool,
    /// Keep the report in this file, and its capture beside it as .pcapng
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// Try a simulated drive, to see what this does
    #[arg(long)]
    simulate: bool,
    /// Make the simulated drive behave another way; `axisgate simulate --help` lists them
    #[arg(long, requires = "simulate", value_delimiter = ',', hide_possible_values = true, value_parser = super::simulate::quirk_parser())]
    quirk: Vec<Quirk>,
}

struct Terminal {
    attends: bool,
}

impl Person for Terminal {
    fn attends(&self) -> bool {
        self.attends
    }

    fn tell(&self, words: &str) {
        tell!("{words}");
    }

    async fn ask(&self, question: &Question) -> String {
        // What was typed ahead must not start a motion.
        let _ = tcflush(io::stdin(), FlushArg::TCIFLUSH);
        let _ = write!(io::stderr(), "      {question} ");
        let (line, typed) = oneshot::channel();
        // The bus and Ctrl-C are served meanwhile.
        thread::spawn(move || line.send(io::stdin().lines().next().and_then(Result::ok)));
        typed.await.ok().flatten().unwrap_or_default()
    }
}

pub fn run(path: &Path, arguments: &Arguments) -> Done {
    let whole = Config::load(path)?;
    let index = whole.axis_named(&arguments.axis)?;
    let bus = &whole.buses[whole.axes[index].bus];
    let own = Config::load_one(
        path,
        &arguments.axis,
        &bus.name,
        &[(["bus", &bus.name, "baud"], Some(bus.baud.to_string()))],
    )?;
    check_travel(&own, arguments.travel)?;
    let capture = arguments.report.as_deref().map(capture_beside).transpose()?;
    tell!("{}", plan(&own, arguments));
    if !arguments.yes {
        confirm("Go ahead?")?;
    }
    let gateway = Gateway::new(verify::config_for_trials(&own), arguments.simulate);
    let file = capture
        .as_ref()
        .map(|capture| CaptureFile::create(capture, MAX_MEBIBYTES << 20, own.clone(), arguments.simulate));
    let recorder = file.map(|file| Recorder::start(&gateway, file?)).transpose()?;
    let runtime = runtime()?;
    let report = runtime.block_on(async {
        if bus.axes.len() > 1 && !arguments.simulate {
            tell!("Seeing that the other axes of bus {} are at rest.", bus.name);
            neighbours::bring_to_rest(&whole, whole.axes[index].bus).await?;
        }
        // Ctrl-Z would leave a motion unwatched.
        let mut signals = EndSignals::catch(&[SignalKind::from_raw(nix::libc::SIGTSTP)])?;
        let port = if arguments.simulate {
            own.simulator(&arguments.quirk, now()).opener(0)
        } else {
            real_port(&own.buses[0])
        };
        let verification = Verification {
            gateway,
            port,
            travel: arguments.travel,
            person: &Terminal { attends: !arguments.yes },
        };
        let forget_its_position =
            || if arguments.simulate { Ok(()) } else { references::withdraw(&whole, index) };
        Ok::<_, String>(verification.run(forget_its_position, signals.next()).await)
    })?;
    runtime.shutdown_background();
    recorder.into_iter().for_each(Recorder::finish);
    say!("\n{}", report.to_string().trim_end());
    let mut problems = Vec::from_iter(report.objection());
    if let Some((file, capture)) = arguments.report.as_ref().zip(capture) {
        match keep_older(file).and_then(|()| whole_file::replace(file, report.to_string().as_bytes(), 0o666))
        {
            Ok(()) => {
                tell!("The report is in {}, and its frames are in {}.", file.display(), capture.display())
            }
            Err(error) => problems.push(format!("cannot write {}: {error}", file.display())),
        }
    }
    if problems.is_empty() { Ok(()) } else { Err(Problem::Failed(problems.join("\n"))) }
}

fn check_travel(config: &Config, travel: f64) -> Done {
    let settings = &config.axes[0].settings;
    // A drive that tells its own resolution may have the finest, or the coarsest.
    let scales =
        [25_600.0, 200.0].map(|steps| settings.scale(settings.capabilities.steps_per_rev.unwrap_or(steps)));
    let shortest =
        scales.iter().map(|scale| verify::shortest_travel(settings, scale)).fold(f64::MAX, f64::min);
    if travel.is_finite() && travel >= shortest {
        return Ok(());
    }
    Err(Problem::Usage(format!(
        "--travel must be {} {} at least, for moves that last long enough to be stopped; if the axis has less room, uncouple its motor",
        (shortest * 1000.0).ceil() / 1000.0,
        settings.units
    )))
}

/// Finds out before any motion that the report can be written, and that it would destroy nothing else.
fn capture_beside(report: &Path) -> Result<PathBuf, Problem> {
    let (name, capture) = (report.display(), report.with_extension("pcapng"));
    let unwritable = |error| Problem::Usage(format!("cannot write {name}: {error}"));
    if capture == report {
        return Err(Problem::Usage(format!(
            "{name} is the name that its capture gets; end the report's in .txt"
        )));
    }
    match is_a_report(report).map_err(unwritable)? {
        Some(false) => Err(Problem::Usage(format!("{name} is no report, and is left as it is"))),
        Some(true) => Ok(capture),
        None => OpenOptions::new()
            .write(true)
            .create_new(true)
            .open(report)
            .and_then(|_| std::fs::remove_file(report))
            .map(|()| capture)
            .map_err(unwritable),
    }
}

/// `None` if there is no such file.
fn is_a_report(file: &Path) -> io::Result<Option<bool>> {
    Ok(whole_file::read(file, HEADING.len() as u64)?.map(|start| HEADING.as_bytes().starts_with(&start)))
}

/// As its capture is kept, since a drive that does not answer this time would leave nothing of it.
fn keep_older(report: &Path) -> io::Result<()> {
    let older = report.with_added_extension("1");
    let is_free = is_a_report(&older)? != Some(false);
    if is_free && report.exists() { std::fs::rename(report, older) } else { Ok(()) }
}

fn plan(config: &Config, arguments: &Arguments) -> String {
    let (axis, travel) = (&config.axes[0], arguments.travel);
    let (name, kind, units) = (&axis.settings.name, axis.kind.name, &axis.settings.units);
    let place = if arguments.simulate {
        "that is simulated".to_owned()
    } else {
        format!("on {}", config.buses[0].endpoint)
    };
    let person = match arguments.yes {
        true => {
            "It leaves out what needs a person: direction, scale and the way back on the machine, limit switches, a power cycle and homing."
        }
        false => {
            "It asks what you have seen, and then offers to try the limit switches, a power cycle and homing."
        }
    };
    format!(
        "This enables axis {name}, a {kind} {place}, and MOVES it, at no more than 60 rpm but for homing.\n\
         It must be free to go {travel} {units} EACH WAY from where it stands, since its direction is not known yet.\n\
         It tries short moves, both stops, a change of speed and a new target, and times the answers.\n\
         {person}\n\
         Ctrl-C stops the motor. Keep the power switch in reach all the same.\n\
         No flash is written. The torque stays on, and the axis must be homed afterwards."
    )
}
