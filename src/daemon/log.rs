//! The log: each change told once, on a thread that may block without holding up a bus.

use std::{
    io::IsTerminal,
    sync::{Arc, mpsc},
    thread,
    time::{Duration, Instant},
};

use tokio::sync::broadcast::{Receiver, error::RecvError};
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::{EnvFilter, filter::LevelFilter};

use super::audit::Audit;
use crate::{
    axis::Event,
    config::Config,
    plant::{Entry, Gateway, LogEvent, Severity},
};

/// Lines that wait for a slow reader before further ones are dropped.
const BUFFERED_LINES: usize = 4096;
/// Outcomes of commands that are logged each second. The audit log has them all.
const OUTCOMES_A_SECOND: u32 = 50;
/// Part of the 10 s for an exit; `LAST_STOPS` has the sum.
const FINISH_WITHIN: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

/// The guard writes what is left when it is dropped.
pub fn start(format: LogFormat) -> WorkerGuard {
    let (writer, guard) =
        NonBlockingBuilder::default().buffered_lines_limit(BUFFERED_LINES).finish(std::io::stderr());
    // The libraries tell of every client's slip as an error, so they are silent unless asked.
    let filter = EnvFilter::builder()
        .with_default_directive(LevelFilter::OFF.into())
        .parse_lossy(format!("axisgate=info,{}", std::env::var("RUST_LOG").unwrap_or_default()));
    let builder = tracing_subscriber::fmt().with_env_filter(filter).with_writer(writer).with_target(false);
    match format {
        LogFormat::Text => builder.with_ansi(std::io::stderr().is_terminal()).init(),
        LogFormat::Json => builder.json().flatten_event(true).init(),
    }
    guard
}

/// Copies the journal to the log and the audit file.
pub struct JournalWriter {
    gateway: Arc<Gateway>,
    finished: mpsc::Receiver<()>,
}

impl JournalWriter {
    pub fn start(gateway: &Arc<Gateway>, mut journal: Receiver<Entry>) -> Self {
        let (config, (done, finished)) = (gateway.config.clone(), mpsc::channel());
        let mut audit = Audit::new(&config.state_dir, gateway.simulated);
        thread::spawn(move || {
            let mut rate_limit = RateLimit { second: Instant::now(), logged: 0 };
            loop {
                match journal.blocking_recv() {
                    Ok(Entry { event: LogEvent::Closed, .. }) | Err(RecvError::Closed) => {
                        return done.send(());
                    }
                    Ok(entry) => {
                        audit.record(&config, &entry);
                        if !matches!(
                            entry.event,
                            LogEvent::Axis { event: Event::Ended(_) | Event::Owner(_), .. }
                        ) || rate_limit.allows()
                        {
                            log(&config, &entry.event);
                        }
                    }
                    Err(RecvError::Lagged(missed)) => audit.missed(missed),
                }
            }
        });
        Self { gateway: gateway.clone(), finished }
    }

    pub fn finish(self) {
        self.gateway.record(LogEvent::Closed);
        let _ = self.finished.recv_timeout(FINISH_WITHIN);
    }
}

struct RateLimit {
    second: Instant,
    logged: u32,
}

impl RateLimit {
    fn allows(&mut self) -> bool {
        if self.second.elapsed() >= Duration::from_secs(1) {
            (self.second, self.logged) = (Instant::now(), 0);
        }
        self.logged += 1;
        if self.logged == OUTCOMES_A_SECOND + 1 {
            tracing::warn!("commands come too fast to log; the audit log has them");
        }
        self.logged <= OUTCOMES_A_SECOND
    }
}

fn log(config: &Config, event: &LogEvent) {
    let axis = event.axis().map(|axis| config.axes[axis].settings.name.as_str());
    let bus = event.bus(config).map(|bus| config.buses[bus].name.as_str());
    match event.severity() {
        Severity::Detail => tracing::debug!(axis, bus, "{}", event.in_words(config)),
        Severity::Info => tracing::info!(axis, bus, "{}", event.in_words(config)),
        Severity::Warning => tracing::warn!(axis, bus, "{}", event.in_words(config)),
        Severity::Error => tracing::error!(axis, bus, "{}", event.in_words(config)),
    }
}
