//! The two clocks. Intervals run on the monotonic one; the wall clock only stamps.

use std::{
    fmt,
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use opcua_types::DateTime;

/// The standard's time: steps of 100 ns since 1601. 0 is no time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticks(pub i64);

impl Ticks {
    pub const NONE: Self = Self(0);
    /// 369 years, with 89 leap days.
    const UNIX_EPOCH: Self = Self((369 * 365 + 89) * 86_400 * 10_000_000);

    pub const fn count(span: Duration) -> i64 {
        span.as_secs() as i64 * 10_000_000 + span.subsec_nanos() as i64 / 100
    }

    pub const fn earlier_by(self, span: Duration) -> Self {
        Self(self.0 - Self::count(span))
    }
}

impl From<SystemTime> for Ticks {
    fn from(time: SystemTime) -> Self {
        let since = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        Self(Self::UNIX_EPOCH.0 + Self::count(since))
    }
}

impl From<Ticks> for DateTime {
    fn from(ticks: Ticks) -> Self {
        ticks.0.into()
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Now {
    pub instant: Instant,
    pub time: Ticks,
}

/// Tests bring one that they can step.
#[derive(Clone)]
pub struct Clock(pub Arc<dyn Fn() -> Now + Send + Sync>);

impl Clock {
    pub fn system() -> Self {
        Self(Arc::new(|| Now { instant: crate::support::now(), time: SystemTime::now().into() }))
    }

    pub fn now(&self) -> Now {
        self.0()
    }
}

impl fmt::Debug for Clock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Clock")
    }
}

/// A span that a client gave in ms, rounded up to whole ones and brought into range. NaN gives the least.
pub fn revised(milliseconds: f64, least: Duration, most: Duration) -> Duration {
    Duration::from_millis(milliseconds.ceil() as u64).clamp(least, most)
}

pub const fn milliseconds(span: Duration) -> f64 {
    span.as_millis() as f64
}
