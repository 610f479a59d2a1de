//! `axisgate drive AXIS …`.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use clap::{ArgMatches, FromArgMatches, Subcommand};

use super::{
    Done, Problem,
    scan::address,
    terminal::{confirm, print_parameters},
};
use crate::{
    axis::Parameter,
    bus::{Endpoint, Sender},
    commission::{backup, parameters::LoneAxis},
    config::{AxisConfig, Config},
    document,
    drive_kit::{
        DriveKind,
        commissioning::{self, CommissioningError, Host, Job, POWER_CYCLE, Readings, Restored, Values},
    },
    drives::KINDS,
    references::{
        self,
        retained::{self, RetainedFile},
    },
    support::{hex, runtime, unhex, whole_file},
};

/// How long `send` listens, and for how many frames.
const LISTEN_FOR: Duration = Duration::from_millis(300);
const MAX_REPLIES: usize = 100;

#[derive(clap::Args)]
pub struct Arguments {
    /// The axis in the file whose drive is meant
    axis: String,
    #[command(subcommand)]
    action: Action,
    /// Where the drive is now, if not where the file says, as with a replacement drive
    #[arg(long, global = true, value_parser = address)]
    address: Option<u8>,
    /// The drive's present rate, if not the file's
    #[arg(long, global = true)]
    baud: Option<u32>,
    /// The port that it is on, if not the file's
    #[arg(long, global = true)]
    port: Option<String>,
    /// Do not ask before what cannot be undone
    #[arg(short, long, global = true)]
    yes: bool,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Show all parameters
    Show,
    /// Write all parameters to a file
    Backup { file: PathBuf },
    /// Give the drive a file's parameters, and save them in its flash
    Restore { file: PathBuf },
    #[command(about = for_kinds("Change the address by which it is reached", |kind| kind.serial.addresses.is_some()))]
    SetAddress {
        #[arg(value_parser = address)]
        new: u8,
    },
    #[command(about = for_kinds("Change the serial rate", |kind| !kind.serial.rates.is_empty()))]
    SetRate { rate: u32 },
    #[command(flatten)]
    Own(OwnCommand),
    /// Send one frame as it is given, and explain what comes back; on CAN, its 8 data bytes
    Send {
        #[arg(required = true, value_name = "HEX")]
        frame: Vec<String>,
    },
}

fn for_kinds(what: &str, has_it: fn(&DriveKind) -> bool) -> String {
    let names: Vec<_> = KINDS.iter().filter(|kind| has_it(kind)).map(|kind| kind.name).collect();
    format!("{what} ({})", names.join(", "))
}

/// A subcommand that only some kind of drive has, and that the drive reads by itself.
struct OwnCommand(ArgMatches);

impl OwnCommand {
    fn all() -> Vec<clap::Command> {
        let adders = KINDS.iter().filter_map(|kind| kind.own_commands);
        let drive = adders.fold(clap::Command::new("drive"), |drive, add| add(drive));
        drive.get_subcommands().cloned().collect()
    }
}

impl FromArgMatches for OwnCommand {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        Ok(Self(matches.clone()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        self.0 = matches.clone();
        Ok(())
    }
}

impl Subcommand for OwnCommand {
    fn augment_subcommands(drive: clap::Command) -> clap::Command {
        drive.subcommands(Self::all().into_iter().map(|own| own.display_order(None)))
    }

    fn augment_subcommands_for_update(drive: clap::Command) -> clap::Command {
        Self::augment_subcommands(drive)
    }

    fn has_subcommand(name: &str) -> bool {
        Self::all().iter().any(|own| own.get_name() == name)
    }
}

impl From<CommissioningError> for Problem {
    fn from(error: CommissioningError) -> Self {
        match error {
            CommissioningError::Usage(words) => Self::Usage(words),
            CommissioningError::Failed(words) => Self::Failed(words),
        }
    }
}

impl From<Problem> for CommissioningError {
    fn from(problem: Problem) -> Self {
        match problem {
            Problem::Usage(words) => Self::Usage(words),
            Problem::Failed(words) => Self::Failed(words),
        }
    }
}

/// The axis that the user has named.
struct Chosen<'a> {
    /// Of this axis alone.
    config: Arc<Config>,
    whole: Arc<Config>,
    /// In the whole file.
    index: usize,
    arguments: &'a Arguments,
}

pub fn run(path: &Path, arguments: &Arguments) -> Done {
    let whole = Config::load(path)?;
    let index = whole.axis_named(&arguments.axis)?;
    let bus = &whole.buses[whole.axes[index].bus];
    let overrides = [
        (["axis", &arguments.axis, "address"], arguments.address.map(|address| address.to_string())),
        (["bus", &bus.name, "baud"], Some(arguments.baud.unwrap_or(bus.baud).to_string())),
        (["bus", &bus.name, "port"], arguments.port.clone()),
    ];
    let chosen = Chosen {
        config: Config::load_one(path, &arguments.axis, &bus.name, &overrides)?,
        whole: whole.clone(),
        index,
        arguments,
    };
    if !matches!(arguments.action, Action::Show | Action::Backup { .. }) {
        chosen.require_no_other_axis()?;
    }
    let (drive, job) = (&chosen.axis().drive, &chosen.job());
    match &arguments.action {
        Action::Show => print_parameters(drive.read_parameters(job)?),
        Action::Backup { file } => chosen.back_up(file)?,
        Action::Restore { file } => chosen.restore(file)?,
        Action::SetAddress { new } => say!("{}", drive.set_address(job, *new)?),
        Action::SetRate { rate } => say!("{}", drive.set_rate(job, *rate)?),
        Action::Own(OwnCommand(matches)) => say!("{}", drive.own_command(job, matches)?),
        Action::Send { frame } => chosen.send(&frame.join(" "))?,
    }
    Ok(())
}

impl Host for Chosen<'_> {
    fn tell(&self, words: &str) {
        tell!("{words}");
    }

    fn confirm(&self, question: &str) -> commissioning::Result {
        if self.arguments.yes { Ok(()) } else { Ok(confirm(question)?) }
    }

    fn confirm_and_forget_position(&self, question: &str) -> commissioning::Result {
        self.confirm(question)?;
        references::withdraw(&self.whole, self.index).map_err(CommissioningError::Failed)
    }

    fn read_through_driver(&self) -> commissioning::Result<Readings> {
        let runtime = runtime().map_err(CommissioningError::Failed)?;
        let mut readings = runtime.block_on(LoneAxis::connect(&self.config))?.values();
        if self.axis().settings.capabilities.has_write_only_parameters {
            let stored =
                retained::read_values(&RetainedFile::of(&self.whole)).map_err(CommissioningError::Failed)?;
            for (parameter, value) in &mut readings {
                let own = stored.parameters.get(&self.axis().settings.name);
                *value = own.and_then(|own| own.get(parameter.name).copied()).or(*value);
            }
        }
        Ok(readings)
    }

    fn save_through_driver(&self, values: &Values) -> commissioning::Result {
        runtime().map_err(CommissioningError::Failed)?.block_on(async {
            let axis = LoneAxis::connect(&self.config).await?;
            for (parameter, value) in values {
                axis.write(parameter, *value).await?;
            }
            axis.save().await
        })?;
        if self.axis().settings.capabilities.has_write_only_parameters {
            retained::store_parameters(&self.whole, self.index, values)
                .map_err(CommissioningError::Failed)?;
        }
        Ok(())
    }
}

impl Chosen<'_> {
    fn axis(&self) -> &AxisConfig {
        &self.config.axes[0]
    }

    /// Refuses to change a drive that the file gives to another axis, which `--address` or `--port` can select.
    fn require_no_other_axis(&self) -> Done {
        let (port, address) = (&self.config.buses[0].endpoint, self.axis().drive_key().address);
        let resolve = |port: &Endpoint| match port {
            Endpoint::Serial(path) | Endpoint::Slcan(path) => std::fs::canonicalize(path).ok(),
            _ => None,
        };
        let is_same_port = |other: &Endpoint| {
            other == port || resolve(other).is_some_and(|path| Some(path) == resolve(port))
        };
        let own_drive = self.whole.axes[self.index].drive_key();
        let other = self.whole.axes.iter().find(|other| {
            let drive = other.drive_key();
            drive != own_drive
                && drive.address == address
                && is_same_port(&self.whole.buses[drive.bus].endpoint)
        });
        other.map_or(Ok(()), |other| {
            Err(Problem::Usage(format!(
                "the drive at address {address} on {port} is that of axis {name}, so nothing was changed; connect the new drive alone to another port and give that as --port, or use a copy of the file without axis {name} while that drive is disconnected",
                name = other.settings.name
            )))
        })
    }

    fn job(&self) -> Job<'_> {
        let siblings = self.whole.axes_of_drive(self.index).map(|axis| &self.whole.axes[axis]);
        Job {
            kind: self.axis().kind,
            all_kinds: KINDS,
            bus: &self.config.buses[0],
            settings: &self.axis().settings,
            motors: siblings.map(|axis| (axis.drive.motor_address().motor, &*axis.settings)).collect(),
            host: self,
        }
    }

    fn back_up(&self, file: &Path) -> Done {
        if file.exists() {
            self.confirm(&format!("Overwrite {}?", file.display()))?;
        }
        let known = |(parameter, value): (&'static Parameter, Option<i32>)| match value {
            Some(value) => Ok((parameter, value)),
            None => Err(format!("the drive has not told its {}; nothing was written", parameter.name)),
        };
        let readings = self.axis().drive.read_parameters(&self.job())?;
        let values = readings.into_iter().map(known).collect::<Result<_, _>>()?;
        whole_file::replace(file, backup::write(self.axis().kind, &values).as_bytes(), 0o666)
            .map_err(|error| format!("cannot write {}: {error}", file.display()))?;
        say!("Wrote {} parameters to {}.", values.len(), file.display());
        Ok(())
    }

    fn restore(&self, file: &Path) -> Done {
        let (axis, job) = (self.axis(), &self.job());
        let mut values = backup::parse(file, &document::read(file)?, axis.kind)?;
        let is_out_of_reach =
            |parameter: &Parameter| axis.settings.capabilities.parameter(parameter.index).is_none();
        for (parameter, _) in values.extract_if(.., |(parameter, _)| is_out_of_reach(parameter)) {
            tell!("{} cannot be set over this link, and is left out.", parameter.name);
        }
        if let Some(problem) =
            values.iter().find_map(|(parameter, value)| axis.drive.refuses(job, parameter, *value))
        {
            return Err(Problem::Usage(format!("{}: {problem}", file.display())));
        }
        let moves = values.iter().any(|(parameter, value)| parameter.starts_motion && *value != 0);
        let sentences = [
            axis.drive.restore_warning(),
            moves.then_some("With these parameters the motor can move by itself, from every power-up on."),
            Some("Replace the parameters in the drive's flash?"),
        ];
        self.confirm_and_forget_position(&sentences.into_iter().flatten().collect::<Vec<_>>().join(" "))?;
        let (checked, afterwards) = match axis.drive.restore(job, &values)? {
            Restored::Acknowledged => ("acknowledged", String::new()),
            Restored::ReadBack => ("read back", String::new()),
            Restored::ReadBackForNextStart => ("read back", format!(" {POWER_CYCLE}")),
        };
        say!("Restored {} parameters, each {checked}, and saved them.{afterwards}", values.len());
        Ok(())
    }

    fn send(&self, text: &str) -> Done {
        let (axis, job) = (self.axis(), self.job());
        let id =
            job.bus.endpoint.is_can().then(|| u16::from(axis.drive.motor_address().address).to_be_bytes());
        let frame: Vec<_> = id.into_iter().flatten().chain(unhex(text).map_err(Problem::Usage)?).collect();
        self.confirm_and_forget_position(&format!(
            "No limit applies to this frame, and nothing stops a motion that it starts: {}. Send it?",
            axis.explain(&frame, Sender::Master)
        ))?;
        let answer = |request: &[u8], heard: &[u8]| {
            axis.drive.answer_length(request, heard).or_else(|| axis.drive.unsolicited_length(heard))
        };
        let replies = job
            .with_master(async |master| Ok(master.gather(&frame, answer, MAX_REPLIES, LISTEN_FOR).await?))?;
        replies.iter().for_each(|reply| say!("{}  {}", hex(reply), axis.explain(reply, Sender::Drive)));
        if replies.is_empty() { Err("the drive has not answered".to_owned().into()) } else { Ok(()) }
    }
}
