//! What a client asks for, and the ticket by which it follows the outcome.

use std::{
    fmt,
    net::IpAddr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use tokio::sync::watch;

use super::{CommandCode, CommandError, CommandStatus, Way};

/// The identity of one Modbus connection.
#[derive(Debug)]
pub struct ModbusConnection {
    pub address: IpAddr,
    /// Higher for a connection that was opened later.
    number: u64,
    request_count: AtomicU64,
}

impl PartialEq for ModbusConnection {
    fn eq(&self, other: &Self) -> bool {
        self.number == other.number
    }
}

impl ModbusConnection {
    pub fn new(address: IpAddr) -> Arc<Self> {
        static CONNECTION_COUNT: AtomicU64 = AtomicU64::new(0);
        Arc::new(Self { address, number: CONNECTION_COUNT.fetch_add(1, Relaxed), request_count: 0.into() })
    }

    pub fn count_request(&self) {
        self.request_count.fetch_add(1, Relaxed);
    }

    /// As the connections of `mbpoll` have, and of any client that opens one for each request.
    pub fn has_single_request(&self) -> bool {
        self.request_count.load(Relaxed) <= 1
    }
}

/// Who commands: one connection or session. Leases and the audit log go by this.
#[derive(Clone, Debug, PartialEq)]
pub enum Client {
    Modbus(Arc<ModbusConnection>),
    OpcUa {
        session: u32,
        user: Arc<str>,
    },
    CommandLine {
        pid: i32,
        uid: u32,
    },
    /// `page` counts the pages opened.
    Web {
        page: u64,
        who: Arc<str>,
    },
    Gateway,
}

impl Client {
    /// All Modbus connections from one address share the ownership of an axis.
    pub fn is_same_owner(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Modbus(own), Self::Modbus(other)) => own.address == other.address,
            _ => self == other,
        }
    }

    /// True if this is a later connection of a Modbus client that opens one for each request.
    pub fn is_successor_of(&self, other: &Self) -> bool {
        matches!((self, other), (Self::Modbus(own), Self::Modbus(other))
            if own.address == other.address && own.number > other.number && other.has_single_request())
    }
}

impl fmt::Display for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Modbus(connection) => write!(f, "modbus {}", connection.address),
            Self::OpcUa { session, user } => write!(f, "opcua {user} (session {session})"),
            Self::CommandLine { pid, uid } => write!(f, "command line (uid {uid}, pid {pid})"),
            Self::Web { page, who } => write!(f, "web {who} (page {page})"),
            Self::Gateway => f.write_str("gateway"),
        }
    }
}

/// In the axis's units. A velocity or acceleration of 0 means the configured one.
#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(default)]
pub struct Setpoints {
    pub position: f64,
    pub velocity: f64,
    pub acceleration: f64,
    /// Low byte: the input that ends the move. High byte: the input that starts it. Or a preset's number.
    pub option: u16,
    /// A [`Way`]'s code.
    pub direction: u16,
}

impl Setpoints {
    /// In the option of a run: a stop will soon end it, and must not cost the position.
    pub const JOG: u16 = 0x8000;

    pub fn jog(velocity: f64) -> Self {
        Self { velocity, option: Self::JOG, ..Self::default() }
    }

    /// The input that starts a move, and the one that ends it.
    pub const fn inputs(self) -> [u8; 2] {
        (self.option & !Self::JOG).to_be_bytes()
    }

    pub const fn is_jog(self) -> bool {
        self.option & Self::JOG != 0
    }
}

#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Command {
    pub code: CommandCode,
    #[serde(flatten)]
    pub setpoints: Setpoints,
}

impl From<CommandCode> for Command {
    fn from(code: CommandCode) -> Self {
        Self { code, setpoints: Setpoints::default() }
    }
}

impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Setpoints { position, velocity, acceleration, option, direction } = self.setpoints;
        f.write_str(self.code.name())?;
        match self.code {
            CommandCode::MoveAbsolute
            | CommandCode::MoveTogether
            | CommandCode::MoveRelative
            | CommandCode::SetPosition => write!(f, " {position}")?,
            CommandCode::MoveToPreset | CommandCode::TeachPreset => write!(f, " {option}")?,
            CommandCode::MoveVelocity | CommandCode::ChangeVelocity => write!(f, " {velocity}")?,
            _ => return Ok(()),
        }
        let discrete = self.code.is_discrete();
        if discrete && velocity != 0.0 {
            write!(f, " velocity {velocity}")?;
        }
        if self.code.starts_motion() && acceleration != 0.0 {
            write!(f, " acceleration {acceleration}")?;
        }
        if discrete && self.code != CommandCode::MoveToPreset && option != 0 {
            write!(f, " option {option:#06x}")?;
        }
        if discrete && self.code != CommandCode::MoveRelative && direction != Way::Shortest as u16 {
            write!(f, " direction {direction}")?;
        }
        Ok(())
    }
}

/// An error code, with what a person needs to put it right.
#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Refusal {
    pub error: CommandError,
    pub detail: Option<String>,
}

impl CommandError {
    pub fn because(self, detail: impl fmt::Display) -> Refusal {
        Refusal { error: self, detail: Some(detail.to_string()) }
    }
}

impl From<CommandError> for Refusal {
    fn from(error: CommandError) -> Self {
        Self { error, detail: None }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", self.error.meaning(), self.error)?;
        self.detail.iter().try_for_each(|detail| write!(f, ": {detail}"))
    }
}

#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// Accepted, and on its way to the drive.
    Accepted,
    /// The drive has it.
    Taken,
    Done,
    Aborted,
    Error(Refusal),
}

impl Outcome {
    pub const fn status(&self) -> CommandStatus {
        match self {
            Self::Accepted | Self::Taken => CommandStatus::Busy,
            Self::Done => CommandStatus::Done,
            Self::Aborted => CommandStatus::Aborted,
            Self::Error(_) => CommandStatus::Error,
        }
    }

    pub const fn error(&self) -> Option<CommandError> {
        match self {
            Self::Error(refusal) => Some(refusal.error),
            _ => None,
        }
    }

    pub const fn is_busy(&self) -> bool {
        matches!(self, Self::Accepted | Self::Taken)
    }

    /// One outcome for several axes: busy while any is, then the worst.
    pub fn of_all(tickets: &[Ticket]) -> Option<Self> {
        tickets.iter().map(Ticket::outcome).min_by_key(|outcome| match outcome {
            Self::Accepted => 0,
            Self::Taken => 1,
            Self::Error(_) => 2,
            Self::Aborted => 3,
            Self::Done => 4,
        })
    }
}

impl<R: Into<Refusal>> From<R> for Outcome {
    fn from(refusal: R) -> Self {
        Self::Error(refusal.into())
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Error(refusal) => refusal.fmt(f),
            Self::Aborted => f.write_str("aborted by another command"),
            other => other.status().fmt(f),
        }
    }
}

/// Counts up from 1 over the whole gateway.
pub type CommandId = u32;

/// One request of one client to one axis. Clones share the outcome.
#[derive(Clone, Debug)]
pub struct Ticket(Arc<TicketState>);

#[derive(Debug)]
struct TicketState {
    id: CommandId,
    client: Client,
    code: Option<CommandCode>,
    what: String,
    outcome: watch::Sender<Outcome>,
}

impl Ticket {
    /// `code` is `None` for what is no command: a parameter, an output, an unknown word.
    pub fn new(id: CommandId, client: Client, code: Option<CommandCode>, what: String) -> Self {
        Self(Arc::new(TicketState { id, client, code, what, outcome: watch::Sender::new(Outcome::Accepted) }))
    }

    pub fn id(&self) -> CommandId {
        self.0.id
    }

    pub fn client(&self) -> &Client {
        &self.0.client
    }

    pub fn code(&self) -> Option<CommandCode> {
        self.0.code
    }

    pub fn what(&self) -> &str {
        &self.0.what
    }

    pub fn outcome(&self) -> Outcome {
        self.0.outcome.borrow().clone()
    }

    /// The first final outcome stands.
    pub(super) fn set(&self, outcome: Outcome) {
        self.0.outcome.send_if_modified(|present| {
            let open = present.is_busy();
            if open {
                *present = outcome;
            }
            open
        });
    }

    /// Waits until the drive has the command, or it has ended.
    pub async fn taken(&self) -> Outcome {
        self.until(|outcome| *outcome != Outcome::Accepted).await
    }

    pub async fn ended(&self) -> Outcome {
        self.until(|outcome| !outcome.is_busy()).await
    }

    async fn until(&self, reached: impl FnMut(&Outcome) -> bool) -> Outcome {
        // The sender lives in `self`, so the wait cannot fail.
        let _ = self.0.outcome.subscribe().wait_for(reached).await;
        self.outcome()
    }
}
