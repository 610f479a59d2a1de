//! The command line's end of the running gateway's socket.

use std::{io::ErrorKind, time::Duration};

use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines},
    net::{
        UnixStream,
        unix::{OwnedReadHalf, OwnedWriteHalf},
    },
    time::timeout,
};

use super::Problem;
use crate::{
    config::{self, Config},
    north::control::{self, Request, Response},
    plant::{AxisView, Overview},
    support::runtime,
};

/// A gateway at work speaks ten times a second.
const PATIENCE: Duration = Duration::from_secs(5);

pub struct ControlClient {
    lines: Lines<BufReader<OwnedReadHalf>>,
    writer: OwnedWriteHalf,
    /// The gateway's process.
    pid: Option<i32>,
    has_timed_out: bool,
}

impl ControlClient {
    pub async fn start(config: &Config, request: &Request) -> Result<Self, Problem> {
        let path = control::socket_path(config);
        let stream = control::by_short_path(&path, |path| std::os::unix::net::UnixStream::connect(path));
        let stream = stream
            .and_then(|stream| stream.set_nonblocking(true).and_then(|()| UnixStream::from_std(stream)));
        let stream = stream.map_err(|error| match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => {
                format!(
                    "no gateway is running with {} (there is none at {}); start one with `axisgate run{}`",
                    config.path.display(),
                    path.display(),
                    config::as_option(&config.path)
                )
            }
            ErrorKind::PermissionDenied => {
                format!("may not use {}; run this as the gateway's user, or join its group", path.display())
            }
            _ => format!("cannot reach the gateway through {}: {error}", path.display()),
        })?;
        let pid = stream.peer_cred().ok().and_then(|peer| peer.pid());
        let (reader, mut writer) = stream.into_split();
        let line = serde_json::to_string(request).map_err(|error| error.to_string())? + "\n";
        writer
            .write_all(line.as_bytes())
            .await
            .map_err(|error| format!("the gateway has hung up: {error}"))?;
        Ok(Self { lines: BufReader::new(reader).lines(), writer, pid, has_timed_out: false })
    }

    pub async fn next(&mut self) -> Result<Response, Problem> {
        let line = timeout(PATIENCE, self.lines.next_line()).await;
        self.has_timed_out = line.is_err();
        let line = line.map_err(|_| "the gateway does not answer".to_owned())?;
        let line = line.ok().flatten().ok_or_else(|| "the gateway has hung up".to_owned())?;
        match serde_json::from_str(&line).map_err(|error| {
            format!("the gateway's answer cannot be read ({error}); is it another version?")
        })? {
            Response::Unusable(words) => Err(Problem::Usage(words)),
            response => Ok(response),
        }
    }

    /// Shows the gateway that this process still runs. A failure shows at the next response.
    pub async fn renew_lease(&mut self) {
        let _ = self.writer.write_u8(b'\n').await;
    }

    /// The gateway then stops the motion that this conversation waits for.
    pub async fn give_up(&mut self) {
        let _ = self.writer.shutdown().await;
    }

    /// Returns what came of it, in words.
    fn kill(&self) -> String {
        // 0 is a process outside this container, and 1 takes no signal from within.
        match self.pid.filter(|pid| *pid > 1).map(|pid| kill(Pid::from_raw(pid), Signal::SIGKILL)) {
            Some(Ok(())) => "it has been killed".to_owned(),
            Some(Err(error)) => format!("it cannot be killed: {error}"),
            None => "it cannot be killed from here; run its container with --init".to_owned(),
        }
    }
}

/// What becomes of a gateway that does not answer.
#[derive(Clone, Copy, PartialEq)]
pub enum IfHung {
    Leave,
    Kill,
}

pub fn overview(config: &Config, if_hung: IfHung) -> Result<Overview, Problem> {
    runtime()?.block_on(async {
        let mut conversation = ControlClient::start(config, &Request::Overview).await?;
        match conversation.next().await {
            Ok(Response::Overview(overview)) => Ok(overview),
            Ok(_) => Err("the gateway has answered another question".to_owned().into()),
            Err(problem) if conversation.has_timed_out && if_hung == IfHung::Kill => {
                Err(format!("{problem}, and {}", conversation.kill()).into())
            }
            Err(problem) => Err(problem),
        }
    })
}

pub fn axis(config: &Config, name: &str) -> Result<AxisView, Problem> {
    let found = overview(config, IfHung::Leave)?.axes.into_iter().find(|axis| axis.name == name);
    Ok(found.ok_or_else(|| format!("the running gateway has no axis `{name}`; restart it"))?)
}
