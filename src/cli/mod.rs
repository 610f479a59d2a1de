//! The command line: a file for each subcommand.

/// Prints a line. A closed pipe, as after `| head`, is no reason to panic.
macro_rules! say {
    ($($words:tt)*) => {{
        use std::io::Write as _;
        let _ = writeln!(std::io::stdout(), $($words)*);
    }};
}

/// As `say!`, on standard error.
macro_rules! tell {
    ($($words:tt)*) => {{
        use std::io::Write as _;
        let _ = writeln!(std::io::stderr(), $($words)*);
    }};
}

mod axis;
mod cert;
mod client;
mod decode;
mod drive;
mod init;
mod map;
mod plc;
mod presets;
mod reload;
mod replay;
mod run;
mod scan;
mod simulate;
mod status;
mod terminal;
mod user;
mod verify;

use std::{path::PathBuf, process::ExitCode};

use clap::{CommandFactory, Parser, Subcommand};

use crate::{
    config::{Config, DEFAULT_PATH},
    document::{Mistakes, NoSuchName},
    north::control,
};

#[derive(Parser)]
#[command(name = "axisgate", version, about, max_term_width = 100)]
struct Arguments {
    /// The configuration file
    #[arg(short, long, global = true, value_name = "FILE", default_value = DEFAULT_PATH, env = "AXISGATE_CONFIG", display_order = 100)]
    config: PathBuf,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Write an example configuration file
    Init,
    /// Validate the file, and name every mistake with its line
    Check,
    /// Run the gateway
    Run(run::Arguments),
    /// List every Modbus register and OPC UA node, or print a SCADA's tags
    Map(map::Arguments),
    /// Print the function blocks for a PLC, with the file's axes declared
    Plc(plc::Arguments),
    /// Show the axes of the running gateway
    Status(status::Arguments),
    /// Command an axis or a group of the running gateway, and wait for the outcome
    Axis(axis::Arguments),
    /// Have the running gateway take its file's speeds, limits, presets and users
    Reload,
    /// Exit with 0 if the running gateway serves its buses
    Health(status::HealthArguments),
    /// Serve the file's drives, simulated, to another program
    Simulate(simulate::Arguments),
    /// Find the drives on a port, and print a configuration for them
    Scan(scan::Arguments),
    /// Set up, back up or restore a drive, while the gateway is stopped
    Drive(drive::Arguments),
    /// Try a drive against what the gateway assumes, while the gateway is stopped
    Verify(verify::Arguments),
    /// Explain a frame given in hex
    Decode(decode::Arguments),
    /// Explain a capture, and compare its drives with the simulator
    Replay(replay::Arguments),
    /// Make a user's entry for the file
    User(user::Arguments),
    /// List, trust and remove OPC UA certificates
    #[command(subcommand)]
    Cert(cert::Action),
    /// Print the completions for a shell
    Completions { shell: clap_complete::Shell },
}

/// Why a subcommand has failed, which decides the exit status.
#[derive(Debug, thiserror::Error)]
enum Problem {
    /// Exit 2: the file or the command line is wrong.
    #[error("{0}")]
    Usage(String),
    /// Exit 1.
    #[error("{0}")]
    Failed(String),
}

type Done = Result<(), Problem>;

impl From<Mistakes> for Problem {
    fn from(mistakes: Mistakes) -> Self {
        Self::Usage(mistakes.to_string())
    }
}

impl From<NoSuchName> for Problem {
    fn from(missing: NoSuchName) -> Self {
        Self::Usage(missing.to_string())
    }
}

impl From<String> for Problem {
    fn from(words: String) -> Self {
        Self::Failed(words)
    }
}

/// Runs the `axisgate` program with the process's arguments.
pub fn main() -> ExitCode {
    let Err(problem) = dispatch(Arguments::parse()) else { return ExitCode::SUCCESS };
    for line in problem.to_string().lines() {
        tell!("axisgate: {line}");
    }
    ExitCode::from(if matches!(problem, Problem::Usage(_)) { 2 } else { 1 })
}

fn dispatch(Arguments { config: path, command }: Arguments) -> Done {
    let load = || {
        let hint =
            if path.exists() { "" } else { "; name one with -c, or write an example with `axisgate init`" };
        Config::load(&path).map_err(|mistakes| Problem::Usage(format!("{mistakes}{hint}")))
    };
    // A slip in the file must not keep a stop, or a look, from the gateway that is running.
    let locate = || {
        load().or_else(|problem| {
            let located = Config::locate(&path);
            if !control::socket_path(&located).exists() {
                return Err(problem);
            }
            tell!("axisgate: {} has mistakes, which `axisgate check` names", path.display());
            Ok(located.into())
        })
    };
    match command {
        Command::Init => init::run(&path),
        Command::Check => load().map(|config| {
            config.warnings().for_each(|warning| tell!("axisgate: {}: warning: {warning}", path.display()));
            say!("{} is valid: {}", path.display(), run::summary(&config));
        }),
        Command::Run(arguments) => run::run(&load()?, &arguments),
        Command::Map(arguments) => map::run(&*load()?, &arguments),
        Command::Plc(arguments) => plc::run(&*load()?, &arguments),
        Command::Status(arguments) => status::run(&*locate()?, &arguments),
        Command::Axis(arguments) if arguments.is_stop() => axis::run(&*locate()?, &arguments),
        Command::Axis(arguments) => axis::run(&*load()?, &arguments),
        // With no gateway to be found, a mistake in the file is the likeliest cause.
        Command::Reload => match Config::locate(&path) {
            located if control::socket_path(&located).exists() => reload::run(&located),
            _ => reload::run(&*load()?),
        },
        Command::Health(arguments) => status::health(&*locate()?, &arguments),
        Command::Simulate(arguments) => simulate::run(&load()?, &arguments),
        Command::Scan(arguments) => scan::run(&arguments),
        Command::Drive(arguments) => drive::run(&path, &arguments),
        Command::Verify(arguments) => verify::run(&path, &arguments),
        Command::Decode(arguments) => decode::run(&arguments),
        Command::Replay(arguments) => replay::run(&arguments),
        Command::User(arguments) => user::run(&path, &arguments),
        Command::Cert(action) => cert::run(&*load()?, &action),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "axisgate", &mut script);
            terminal::print_bytes(&script)
        }
    }
}
