//! What has happened, in the words that the log, the audit file and OPC UA events share.

use std::time::SystemTime;

use super::TracedFrame;
use crate::{
    axis::{Client, Event, Ticket},
    bus::Sender,
    config::Config,
};

#[derive(Clone, Debug)]
pub enum LogEvent {
    Axis {
        axis: usize,
        event: Event,
    },
    Port {
        bus: usize,
        problem: Option<String>,
    },
    /// The adapter echoes although the file does not say so, or the other way round.
    Echo {
        bus: usize,
        heard: bool,
    },
    /// A client may not do what it tried. `remedy` names the key that would allow it.
    Denied {
        who: String,
        what: String,
        remedy: String,
    },
    /// A person has acknowledged an alarm, or commented on it.
    Alarm {
        axis: usize,
        words: String,
    },
    Frame(TracedFrame),
    Reloaded {
        client: Client,
        changes: Vec<String>,
    },
    /// What the page has done to a simulated machine.
    Mishap {
        axis: usize,
        words: String,
    },
    /// What needs a person, and concerns no axis or bus.
    Trouble(String),
    /// The last entry.
    Closed,
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub time: SystemTime,
    pub event: LogEvent,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    Detail,
    Info,
    Warning,
    Error,
}

impl LogEvent {
    pub const fn axis(&self) -> Option<usize> {
        match self {
            Self::Axis { axis, .. } | Self::Alarm { axis, .. } | Self::Mishap { axis, .. } => Some(*axis),
            Self::Frame(frame) => frame.axis,
            _ => None,
        }
    }

    pub const fn ticket(&self) -> Option<&Ticket> {
        match self {
            Self::Axis { event: Event::Accepted(ticket) | Event::Ended(ticket), .. } => Some(ticket),
            _ => None,
        }
    }

    pub fn bus(&self, config: &Config) -> Option<usize> {
        match self {
            Self::Port { bus, .. } | Self::Echo { bus, .. } | Self::Frame(TracedFrame { bus, .. }) => {
                Some(*bus)
            }
            _ => self.axis().map(|axis| config.axes[axis].bus),
        }
    }

    pub fn severity(&self) -> Severity {
        match self {
            Self::Axis { event: Event::FaultRaised(_), .. } => Severity::Error,
            Self::Axis {
                event:
                    Event::Offline
                    | Event::Restarted
                    | Event::FoundMoving
                    | Event::ReturnsAtPowerUp
                    | Event::NotRestored(_),
                ..
            }
            | Self::Port { problem: Some(_), .. }
            | Self::Echo { .. }
            | Self::Trouble(_)
            | Self::Denied { .. } => Severity::Warning,
            Self::Axis { event: Event::Ended(ticket), .. } if ticket.outcome().error().is_some() => {
                Severity::Warning
            }
            Self::Axis { event: Event::Accepted(_), .. } => Severity::Detail,
            _ => Severity::Info,
        }
    }

    pub fn in_words(&self, config: &Config) -> String {
        match self {
            Self::Axis { event, .. } => match event {
                Event::Online => "the drive answers".to_owned(),
                Event::Offline => "the drive does not answer".to_owned(),
                Event::ReturnsAtPowerUp => "the drive starts in pulse mode, so with its battery it moves by itself at power-up, back to where it lost power; to end that, send Enable, Disable and SaveParameters".to_owned(),
                Event::Restarted => "the drive has restarted".to_owned(),
                Event::Restored => "it has the position that the last gateway left on record".to_owned(),
                Event::CountsAfresh => "there is no record of it, so its position is what the drive counts, or 0".to_owned(),
                Event::NotRestored(reason) => format!("not homed, since {reason}; home it or set its position"),
                Event::FoundMoving => "the drive was found moving and is being stopped".to_owned(),
                Event::TurnToHome => "the members before it have homed, so it begins".to_owned(),
                Event::FaultRaised(fault) => format!("fault {fault}: {}", fault.meaning()),
                Event::FaultCleared(fault) => format!("fault {fault} is cleared"),
                Event::Owner(Some(client)) => format!("{client} owns the axis"),
                Event::Owner(None) => "the axis has no owner".to_owned(),
                Event::Accepted(ticket) => format!("{} from {}: accepted", ticket.what(), ticket.client()),
                Event::Ended(ticket) => format!("{} from {}: {}", ticket.what(), ticket.client(), ticket.outcome()),
            },
            Self::Port { bus, problem: Some(problem) } => format!("cannot use {}: {problem}; trying again", config.buses[*bus].endpoint),
            Self::Port { bus, problem: None } => format!("{} works again", config.buses[*bus].endpoint),
            Self::Echo { heard: true, .. } => "the adapter hears its own bytes; they are dropped from now on, and `echo = true` says so from the start".to_owned(),
            Self::Echo { heard: false, .. } => "a drive answers but the adapter does not echo; remove `echo = true`".to_owned(),
            Self::Denied { who, what, remedy } => format!("{who} may not {what}; {remedy}"),
            Self::Closed => "the gateway has ended".to_owned(),
            Self::Trouble(words) | Self::Alarm { words, .. } | Self::Mishap { words, .. } => words.clone(),
            Self::Reloaded { client, changes } => format!("{client} has reloaded the file: {}", changes.join("; ")),
            Self::Frame(frame) => {
                let words = frame.in_words(config);
                let arrow = if frame.sender == Sender::Master { ">" } else { "<" };
                format!("{arrow} {}  {words}", crate::support::hex(&frame.bytes))
            }
        }
    }
}
