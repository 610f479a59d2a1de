//! Every signal that can be caught either stops the motors first or is ignored.

use futures_util::future::select_all;
use nix::libc;
use tokio::signal::unix::{Signal, SignalKind, signal};

/// Requests to end, and the warnings that precede a kill or a power cut.
const END_SIGNALS: [i32; 9] = [
    libc::SIGTERM,
    libc::SIGINT,
    libc::SIGHUP,
    libc::SIGQUIT,
    libc::SIGABRT,
    libc::SIGTRAP,
    libc::SIGSYS,
    libc::SIGXCPU,
    libc::SIGPWR,
];
/// The other signals whose default action ends or suspends the process, apart from the real-time ones. With
/// SIGXFSZ ignored, the write fails instead.
const IGNORED_SIGNALS: [i32; 9] = [
    libc::SIGUSR1,
    libc::SIGUSR2,
    libc::SIGALRM,
    libc::SIGVTALRM,
    libc::SIGPROF,
    libc::SIGXFSZ,
    libc::SIGIO,
    libc::SIGSTKFLT,
    libc::SIGTSTP,
];

pub struct EndSignals(Vec<Signal>);

impl EndSignals {
    /// Within a runtime. `more` are further signals that end the program.
    pub fn catch(more: &[SignalKind]) -> Result<Self, String> {
        // A handler stays installed when its stream is dropped.
        for number in IGNORED_SIGNALS.into_iter().chain(libc::SIGRTMIN()..=libc::SIGRTMAX()) {
            let _ = signal(SignalKind::from_raw(number));
        }
        ignore_terminal_stops();
        let kinds = END_SIGNALS.map(SignalKind::from_raw).into_iter().chain(more.iter().copied());
        let caught: Result<_, _> = kinds.map(signal).collect();
        caught.map(Self).map_err(|error| format!("cannot catch signals: {error}"))
    }

    pub async fn next(&mut self) {
        select_all(self.0.iter_mut().map(|signal| Box::pin(signal.recv()))).await;
    }
}

/// With a handler, a background process's access to its terminal would raise these again without end.
#[allow(unsafe_code)]
fn ignore_terminal_stops() {
    for number in [libc::SIGTTIN, libc::SIGTTOU] {
        // SAFETY: `SIG_IGN` runs no code.
        unsafe { libc::signal(number, libc::SIG_IGN) };
    }
}
