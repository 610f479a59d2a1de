//! Keeps other programs on the box from delaying the buses' thread.
//!
//! That thread serves Modbus too. So it gives up its real-time priority while clients keep it busy, or they
//! would starve the box, and the kernel would halt the thread for 50 ms of each second.

use std::{sync::Arc, time::Duration};

use nix::{
    errno::Errno,
    libc,
    sys::resource::{Resource, getrlimit},
    time::{ClockId, clock_gettime},
};

use crate::{bus::timer::FineTimer, plant::Gateway, support::now};

/// Above every ordinary process, and below the 50 of the kernel's interrupt threads, which bring the bytes.
const REAL_TIME_PRIORITY: u64 = 10;
/// The least that Linux allows. From 6.12 on, a thread with a shorter slice goes first when it wakes.
const SLICE: Duration = Duration::from_micros(100);
/// Two of these are well below the 0.95 s of each second after which the kernel halts a real-time thread.
const LOOK_EVERY: Duration = Duration::from_millis(320);
/// Shares of a core. Choices, far enough apart that a steady load does not switch it to and fro.
const TOO_BUSY: f64 = 0.75;
const CALM_AGAIN: f64 = 0.5;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Policy {
    RealTime,
    Ordinary,
}

/// For the buses' thread. Threads that it starts later are ordinary ones.
pub async fn keep_ahead(gateway: Arc<Gateway>) {
    // Whoever has chosen a policy for the process keeps it.
    let Some(nice) = ordinary_nice() else { return };
    if set(Policy::RealTime, nice).is_err() {
        let _ = set(Policy::Ordinary, nice);
        return tracing::info!(
            "real-time priority is not allowed, so other programs can delay a stop; to allow it, raise the limit `rtprio` to {REAL_TIME_PRIORITY}"
        );
    }
    tracing::info!("the buses run at real-time priority");
    let (mut policy, mut timer) = (Policy::RealTime, FineTimer::new());
    loop {
        let (began, used_before) = (now(), cpu_time());
        // At a heartbeat, which wakes the thread anyway.
        let look_at = gateway.read().last_beat(began + LOOK_EVERY);
        timer.sleep_until(look_at).await;
        let share = cpu_time().saturating_sub(used_before).div_duration_f64(now() - began);
        let most = if policy == Policy::RealTime { TOO_BUSY } else { CALM_AGAIN };
        let wanted = if share > most { Policy::Ordinary } else { Policy::RealTime };
        if wanted != policy && set(wanted, nice).is_ok() {
            policy = wanted;
        }
    }
}

fn cpu_time() -> Duration {
    clock_gettime(ClockId::CLOCK_THREAD_CPUTIME_ID).map_or(Duration::ZERO, Duration::from)
}

/// `struct sched_attr` of sched_setattr(2), in its first version.
#[repr(C)]
#[derive(Default)]
struct Attributes {
    size: u32,
    policy: u32,
    flags: u64,
    nice: i32,
    priority: u32,
    runtime_ns: u64,
    deadline_ns: u64,
    period_ns: u64,
}

const SIZE: u32 = size_of::<Attributes>() as u32;

/// The thread's nice value, if it has the default policy.
#[allow(unsafe_code)]
fn ordinary_nice() -> Option<i32> {
    let mut attributes = Attributes::default();
    // SAFETY: the call writes at most `SIZE` bytes.
    Errno::result(unsafe { libc::syscall(libc::SYS_sched_getattr, 0, &raw mut attributes, SIZE, 0) }).ok()?;
    (attributes.policy == libc::SCHED_OTHER as u32).then_some(attributes.nice)
}

#[allow(unsafe_code)]
fn set(policy: Policy, nice: i32) -> nix::Result<()> {
    let common = Attributes {
        size: SIZE,
        flags: libc::SCHED_FLAG_RESET_ON_FORK as u64,
        nice,
        ..Attributes::default()
    };
    let attributes = match policy {
        Policy::Ordinary => Attributes { runtime_ns: SLICE.as_nanos() as u64, ..common },
        Policy::RealTime => {
            // Root needs no limit, and then has one of 0.
            let limit = getrlimit(Resource::RLIMIT_RTPRIO).map_or(0, |(soft, _)| soft);
            let priority = if limit == 0 { REAL_TIME_PRIORITY } else { REAL_TIME_PRIORITY.min(limit) };
            Attributes { policy: libc::SCHED_FIFO as u32, priority: priority as u32, ..common }
        }
    };
    // SAFETY: the call reads `attributes.size` bytes.
    Errno::result(unsafe { libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0) }).map(drop)
}
