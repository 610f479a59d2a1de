//! `axisgate axis NAME COMMAND`.

use indicatif::{ProgressBar, ProgressStyle};

use super::{
    Done, Problem,
    client::{self, ControlClient},
    presets,
    terminal::{print_parameters, program, quoted_for_shell},
};
use crate::{
    axis::{CommandCode, CommandError, Outcome, Setpoints, Way},
    config::{self, Config},
    north::control::{Action, Request, Response},
    plant::{AxisView, Target},
    support::runtime,
};

#[derive(clap::Args)]
pub struct Arguments {
    /// An axis, a group, or `all`
    #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
    name: String,
    #[command(subcommand)]
    verb: Verb,
    /// Return once the drive has taken the command, and leave a motion running; a run stops after run_timeout_ms
    #[arg(long, global = true)]
    no_wait: bool,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// Prepare the drive and allow motion
    Enable,
    /// Stop, then remove torque where the drive can
    Disable,
    /// Clear a fault whose cause is gone
    Reset,
    /// Find the reference; a group's members do so in its home_order
    Home,
    /// Move to a position; a group takes one for each member
    MoveAbsolute(Move),
    /// Move by a signed distance; a group takes one for each member
    MoveRelative(Move),
    /// Move a group's members to a position each, slowed so that they arrive at once
    MoveTogether(Move),
    /// Move to a preset
    MoveToPreset {
        /// Its name or number
        preset: String,
        #[command(flatten)]
        manner: Manner,
    },
    /// Store the present position in a preset
    TeachPreset {
        /// Its name or number
        preset: String,
    },
    /// Show the presets
    Presets,
    /// Run at a signed velocity until Ctrl-C, a stop or a soft limit
    #[command(allow_negative_numbers = true)]
    MoveVelocity {
        #[arg(value_parser = finite)]
        velocity: f64,
        /// In units/s² [default: the configured one]
        #[arg(short, long, value_parser = finite)]
        acceleration: Option<f64>,
    },
    /// Decelerate to rest
    Stop,
    /// The fastest stop that the drive has
    QuickStop,
    /// Give the present place this coordinate
    #[command(allow_negative_numbers = true)]
    SetPosition {
        #[arg(value_parser = finite)]
        position: f64,
    },
    /// Change the speed of the move under way
    #[command(allow_negative_numbers = true)]
    ChangeVelocity {
        #[arg(value_parser = finite)]
        velocity: f64,
    },
    /// Store the drive's parameters in its flash
    SaveParameters,
    /// Show the drive's parameters
    Parameters,
    /// Change one of the drive's parameters
    #[command(allow_negative_numbers = true)]
    SetParameter { parameter: String, value: i64 },
    /// Switch one of the drive's digital outputs
    SetOutput {
        number: u8,
        #[arg(value_name = "on|off", value_parser = clap::builder::BoolishValueParser::new(), action = clap::ArgAction::Set)]
        on: bool,
        /// Have the drive wait until this input is on
        #[arg(long, value_name = "INPUT")]
        when: Option<u8>,
    },
}

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
struct Move {
    /// In the axis's units
    #[arg(required = true, value_parser = finite, value_name = "VALUE")]
    values: Vec<f64>,
    #[command(flatten)]
    manner: Manner,
    /// End the move early when this input comes on
    #[arg(long, value_name = "INPUT")]
    until_input: Option<u8>,
    /// Start the move when this input is on
    #[arg(long, value_name = "INPUT")]
    on_input: Option<u8>,
}

#[derive(clap::Args)]
struct Manner {
    /// In units/s [default: the configured one]
    #[arg(short, long, value_parser = finite)]
    velocity: Option<f64>,
    /// In units/s² [default: the configured one]
    #[arg(short, long, value_parser = finite)]
    acceleration: Option<f64>,
    /// Which way a modulo axis goes round to a position [default: shortest]
    #[arg(long)]
    direction: Option<Way>,
}

fn finite(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|number: &f64| number.is_finite()).ok_or("a number such as 10 or -2.5 is needed")
}

impl Arguments {
    pub const fn is_stop(&self) -> bool {
        matches!(self.verb, Verb::Stop | Verb::QuickStop)
    }
}

impl Move {
    fn setpoints(&self, members: usize) -> Result<Vec<Setpoints>, Problem> {
        if self.values.len() != members {
            return Err(Problem::Usage(format!(
                "one value is needed for each axis: {members}, not {}",
                self.values.len()
            )));
        }
        let option = u16::from_be_bytes([self.on_input.unwrap_or(0), self.until_input.unwrap_or(0)]);
        Ok(self
            .values
            .iter()
            .map(|&position| Setpoints { position, option, ..self.manner.setpoints() })
            .collect())
    }
}

impl Manner {
    fn setpoints(&self) -> Setpoints {
        Setpoints {
            velocity: self.velocity.unwrap_or(0.0),
            acceleration: self.acceleration.unwrap_or(0.0),
            direction: self.direction.unwrap_or(Way::Shortest) as u16,
            ..Setpoints::default()
        }
    }
}

pub fn run(config: &Config, arguments: &Arguments) -> Done {
    let name = arguments.name.clone();
    let members = || Target::named(config, &arguments.name).map(|target| target.members(config).len());
    let command = |code, setpoints| Action::Command { name: name.clone(), code, setpoints };
    let none = Setpoints::default();
    let action = match &arguments.verb {
        Verb::Enable => command(CommandCode::Enable, vec![]),
        Verb::Disable => command(CommandCode::Disable, vec![]),
        Verb::Reset => command(CommandCode::Reset, vec![]),
        Verb::Home => command(CommandCode::Home, vec![]),
        Verb::MoveAbsolute(order) => command(CommandCode::MoveAbsolute, order.setpoints(members()?)?),
        Verb::MoveTogether(order) => command(CommandCode::MoveTogether, order.setpoints(members()?)?),
        Verb::MoveToPreset { preset, manner } => {
            let option = presets::number(config, &name, preset)?;
            command(CommandCode::MoveToPreset, vec![Setpoints { option, ..manner.setpoints() }])
        }
        Verb::TeachPreset { preset } => command(
            CommandCode::TeachPreset,
            vec![Setpoints { option: presets::number(config, &name, preset)?, ..none }],
        ),
        Verb::Presets => return presets::show(config, &name),
        Verb::MoveRelative(order) if order.manner.direction.is_some() => {
            return Err(Problem::Usage(
                "a distance's sign is its direction; leave out --direction".to_owned(),
            ));
        }
        Verb::MoveRelative(order) => command(CommandCode::MoveRelative, order.setpoints(members()?)?),
        &Verb::MoveVelocity { velocity, acceleration } => command(
            CommandCode::MoveVelocity,
            vec![Setpoints { velocity, acceleration: acceleration.unwrap_or(0.0), ..none }],
        ),
        Verb::Stop => command(CommandCode::Stop, vec![]),
        Verb::QuickStop => command(CommandCode::QuickStop, vec![]),
        &Verb::SetPosition { position } => {
            command(CommandCode::SetPosition, vec![Setpoints { position, ..none }])
        }
        &Verb::ChangeVelocity { velocity } => {
            command(CommandCode::ChangeVelocity, vec![Setpoints { velocity, ..none }])
        }
        Verb::SaveParameters => command(CommandCode::SaveParameters, vec![]),
        Verb::Parameters => return show_parameters(config, &name),
        Verb::SetParameter { parameter, value } => {
            Action::Parameter { name, parameter: parameter.clone(), value: *value }
        }
        &Verb::SetOutput { number, on, when } => Action::Output { name, number, on, when },
    };
    let moves = action.moves() && !arguments.no_wait;
    let is_open_ended = match &arguments.verb {
        Verb::MoveAbsolute(order) | Verb::MoveRelative(order) | Verb::MoveTogether(order) => {
            order.on_input.is_some()
        }
        verb => matches!(verb, Verb::MoveVelocity { .. }),
    };
    let (outcomes, interrupted) =
        runtime()?.block_on(follow(config, Request::Act { action, wait: !arguments.no_wait }, moves))?;
    for (_, axis) in outcomes.iter().filter(|(outcome, _)| is_open_ended && outcome.is_busy()) {
        if let Some(timeout) =
            config.axis_named(&axis.name).ok().and_then(|axis| config.axes[axis].settings.run_timeout)
        {
            tell!(
                "{}: with --no-wait this stops after {} ms; to let it run unattended, set `run_timeout_ms = 0`",
                axis.name,
                timeout.as_millis()
            );
        }
    }
    // A group's move is refused as a whole, in words that name the member.
    let refused_whole = matches!(
        arguments.verb,
        Verb::Home | Verb::MoveAbsolute(_) | Verb::MoveRelative(_) | Verb::MoveTogether(_)
    ) && outcomes.len() > 1
        && outcomes.iter().all(|(outcome, _)| *outcome == outcomes[0].0 && outcome.error().is_some());
    if refused_whole {
        return Err(format!("{}: {}", arguments.name, outcomes[0].0).into());
    }
    report(config, &outcomes, interrupted)
}

/// Returns the outcomes, and whether they are those of the stop after a Ctrl-C.
async fn follow(
    config: &Config,
    request: Request,
    moves: bool,
) -> Result<(Vec<(Outcome, AxisView)>, bool), Problem> {
    let mut conversation = ControlClient::start(config, &request).await?;
    // It draws nothing unless standard error is a terminal.
    let bar = ProgressBar::new_spinner()
        .with_style(ProgressStyle::with_template("{spinner} {wide_msg}").map_err(|error| error.to_string())?)
        .with_finish(indicatif::ProgressFinish::AndClear);
    let mut interrupted = false;
    loop {
        tokio::select! {
            response = conversation.next() => match response? {
                Response::Ended(outcomes) => return Ok((outcomes, interrupted)),
                Response::Progress(axes) => {
                    bar.set_message(axes.iter().map(|axis| format!("{} {} {}", axis.name, axis.status.state, axis.place())).collect::<Vec<_>>().join(" | "));
                    bar.tick();
                    conversation.renew_lease().await;
                }
                _ => {}
            },
            _ = tokio::signal::ctrl_c(), if moves && !interrupted => {
                interrupted = true;
                conversation.give_up().await;
            }
        }
    }
}

fn report(config: &Config, outcomes: &[(Outcome, AxisView)], interrupted: bool) -> Done {
    let mut problems = Vec::new();
    for (outcome, axis) in outcomes {
        let name = &axis.name;
        let cure = match outcome.error() {
            Some(CommandError::Disabled) => "enable",
            Some(CommandError::NotHomed | CommandError::PositionUnknown) => "home",
            _ => "",
        };
        match outcome {
            Outcome::Done if interrupted => {
                problems.push(format!("{name}: interrupted, and stopped at {}", axis.place()))
            }
            Outcome::Done => say!("{name}: done, {} at {}", axis.status.state, axis.place()),
            Outcome::Accepted | Outcome::Taken => say!("{name}: under way"),
            _ if cure.is_empty() => problems.push(format!("{name}: {outcome}")),
            _ => problems.push(format!(
                "{name}: {outcome}; try `{} axis {} {cure}{}`",
                program(),
                quoted_for_shell(name),
                config::as_option(&config.path)
            )),
        }
    }
    if problems.is_empty() { Ok(()) } else { Err(problems.join("\n").into()) }
}

fn show_parameters(config: &Config, name: &str) -> Done {
    let known = config.axes[config.axis_named(name)?].settings.capabilities.parameters;
    let axis = client::axis(config, name)?;
    print_parameters(known.iter().zip(axis.parameters.into_iter().map(|(_, value)| value)).collect());
    Ok(())
}
