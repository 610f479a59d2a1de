//! The socket through which the command line talks to a running gateway: a line of JSON each way.
//!
//! It lies in `state_dir`, so it needs no other server, and file permissions say who may use it.

use std::{
    fs::{self, File, Permissions},
    io,
    os::{fd::AsRawFd, unix::fs::PermissionsExt},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use serde::{Deserialize, Serialize};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{UnixListener, UnixStream, unix::OwnedWriteHalf},
    sync::Semaphore,
    time::{Instant, MissedTickBehavior, interval_at, sleep, timeout},
};

use crate::{
    axis::{Client, CommandCode, Outcome, Setpoints, Ticket},
    config::{Config, Role},
    document::NoSuchName,
    map::Field,
    plant::{AxisView, Gateway, Overview, Plant, Target},
    reload::{Reloaded, Reloader},
    support::now,
};

const MAX_REQUEST: u64 = 64 * 1024;
pub const MAX_CONNECTIONS: usize = 256;
const PATIENCE: Duration = Duration::from_secs(5);
const PROGRESS_EVERY: Duration = Duration::from_millis(100);

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Overview,
    Reload,
    /// With `wait`, the client sends a byte for each progress line, which renews its lease, and closes its side to
    /// have the motion stopped.
    Act {
        action: Action,
        wait: bool,
    },
}

/// What a person asks of an axis or a group, by name.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    Command {
        name: String,
        code: CommandCode,
        #[serde(default)]
        setpoints: Vec<Setpoints>,
    },
    Parameter {
        name: String,
        parameter: String,
        value: i64,
    },
    Output {
        name: String,
        number: u8,
        on: bool,
        when: Option<u8>,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Response {
    Overview(Overview),
    Progress(Vec<AxisView>),
    /// An outcome for each axis.
    Ended(Vec<(Outcome, AxisView)>),
    Reloaded(Reloaded),
    Unusable(String),
}

impl Action {
    /// The least role that may do it.
    pub fn role(&self) -> Role {
        let field = match self {
            Self::Command { code, .. } => Field::Method(*code),
            Self::Parameter { .. } => Field::Parameter(0),
            Self::Output { .. } => Field::DigitalOutput(0),
        };
        field.role().unwrap_or(Role::Engineer)
    }

    pub fn moves(&self) -> bool {
        matches!(self, Self::Command { code, .. } if code.starts_motion() || *code == CommandCode::ChangeVelocity)
    }

    pub fn perform(
        &self,
        plant: &mut Plant,
        config: &Config,
        client: &Client,
    ) -> Result<(Target, Vec<Ticket>), NoSuchName> {
        match self {
            Self::Command { name, code, setpoints } => {
                // A stop for `all` stops all, also where a group has that name.
                let target = Target::named(config, if code.is_stop() && name == "all" { "" } else { name })?;
                Ok((target, plant.command(target, client, *code, setpoints)))
            }
            Self::Parameter { name, parameter, value } => {
                let axis = config.axis_named(name)?;
                let known = config.axes[axis].settings.capabilities.parameters;
                let found =
                    known[NoSuchName::find("parameter", parameter, known.iter().map(|each| each.name))?];
                Ok((Target::Axis(axis), plant.write_parameters(axis, client, &[(found.index, *value)])))
            }
            Self::Output { name, number, on, when } => {
                let axis = config.axis_named(name)?;
                let mask = 1_u16.checked_shl(u32::from(*number).wrapping_sub(1)).unwrap_or(0);
                Ok((
                    Target::Axis(axis),
                    vec![plant.write_outputs(axis, client, mask, if *on { mask } else { 0 }, *when)],
                ))
            }
        }
    }
}

/// Named after the file, so that the command line cannot reach another file's gateway.
pub fn socket_path(config: &Config) -> PathBuf {
    let stem: String =
        config.path.file_stem().unwrap_or_default().to_string_lossy().chars().take(20).collect();
    config.state_dir.join(stem + ".sock")
}

/// A socket's address has room for 107 bytes, so it is reached through its open folder.
pub fn by_short_path<T>(path: &Path, with: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    if path.as_os_str().len() < 100 {
        return with(path);
    }
    let folder = File::open(path.parent().unwrap_or(Path::new(".")))?;
    with(
        &Path::new("/proc/self/fd")
            .join(folder.as_raw_fd().to_string())
            .join(path.file_name().unwrap_or_default()),
    )
}

/// The caller holds the lock of `state_dir`, so a socket that lies there is a dead gateway's.
pub fn bind(config: &Config) -> io::Result<UnixListener> {
    let path = socket_path(config);
    let _ = fs::remove_file(&path);
    let listener = by_short_path(&path, |path| UnixListener::bind(path))?;
    fs::set_permissions(&path, Permissions::from_mode(0o660))?;
    Ok(listener)
}

pub async fn serve(
    gateway: Arc<Gateway>,
    reloader: Reloader,
    listener: UnixListener,
    max_connections: usize,
) {
    let room = Arc::new(Semaphore::new(max_connections));
    while let Ok(permit) = room.clone().acquire_owned().await {
        match listener.accept().await {
            Ok((stream, _)) => {
                let (gateway, reloader) = (gateway.clone(), reloader.clone());
                tokio::spawn(async move { (converse(&gateway, &reloader, stream).await, permit) });
            }
            Err(_) => sleep(PROGRESS_EVERY).await,
        }
    }
}

async fn converse(gateway: &Gateway, reloader: &Reloader, stream: UnixStream) -> io::Result<()> {
    let peer = stream.peer_cred()?;
    let client = Client::CommandLine { pid: peer.pid().unwrap_or(0), uid: peer.uid() };
    let (reader, mut writer) = stream.into_split();
    let (mut reader, mut line) = (BufReader::new(reader.take(MAX_REQUEST)), String::new());
    timeout(PATIENCE, reader.read_line(&mut line)).await??;
    let (action, wait) = match serde_json::from_str(&line) {
        Ok(Request::Act { action, wait }) => (action, wait),
        Ok(Request::Overview) => {
            let overview = gateway.read().overview(now());
            return send(&mut writer, &Response::Overview(overview)).await;
        }
        Ok(Request::Reload) => return reload(reloader, client, &mut writer).await,
        Err(error) => return send(&mut writer, &Response::Unusable(error.to_string())).await,
    };
    let (target, mut tickets) = match gateway.update(|plant| action.perform(plant, &gateway.config, &client))
    {
        Ok(started) => started,
        Err(missing) => return send(&mut writer, &Response::Unusable(missing.to_string())).await,
    };
    let views = || {
        target
            .members(&gateway.config)
            .into_iter()
            .map(|axis| gateway.read().view(axis, now()))
            .collect::<Vec<_>>()
    };
    reader.get_mut().set_limit(u64::MAX);
    let (mut attended, mut progress) = (true, interval_at(Instant::now() + PROGRESS_EVERY, PROGRESS_EVERY));
    progress.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        let present = tokio::select! {
            () = settled(&tickets, wait) => break,
            byte = reader.read_u8(), if attended => byte.inspect(|_| gateway.renew_leases(&client)).is_ok(),
            _ = progress.tick() => send(&mut writer, &Response::Progress(views())).await.is_ok(),
        };
        if !present
            && std::mem::take(&mut attended)
            && wait
            && action.moves()
            && tickets.iter().any(|ticket| ticket.outcome().is_busy())
        {
            tickets = gateway.update(|plant| plant.command(target, &client, CommandCode::Stop, &[]));
        }
    }
    send(&mut writer, &Response::Ended(tickets.iter().map(Ticket::outcome).zip(views()).collect())).await
}

/// It may wait for the disk, so its client hears meanwhile that the gateway lives.
async fn reload(reloader: &Reloader, client: Client, writer: &mut OwnedWriteHalf) -> io::Result<()> {
    let mut reloading = std::pin::pin!(reloader.reload(client));
    loop {
        match timeout(PROGRESS_EVERY, &mut reloading).await {
            Ok(outcome) => {
                return send(writer, &Response::Reloaded(outcome.ok_or(io::ErrorKind::BrokenPipe)?)).await;
            }
            Err(_) => send(writer, &Response::Progress(Vec::new())).await?,
        }
    }
}

async fn settled(tickets: &[Ticket], to_the_end: bool) {
    for ticket in tickets {
        if to_the_end {
            ticket.ended().await
        } else {
            ticket.taken().await
        };
    }
}

async fn send(writer: &mut OwnedWriteHalf, response: &Response) -> io::Result<()> {
    timeout(PATIENCE, writer.write_all((serde_json::to_string(response)? + "\n").as_bytes())).await?
}
