//! A switch for each point on which the manuals and the owners of the drives leave doubt.

use std::fmt;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Quirk {
    /// For `--quirk`.
    pub name: &'static str,
    pub help: &'static str,
}

impl fmt::Debug for Quirk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name)
    }
}

/// Declares a constant for each quirk, with its comment as its help, and `QUIRKS` with them all.
macro_rules! quirks {
    ($(#[doc = $help:literal] $constant:ident = $name:literal,)*) => {
        $(
            #[doc = $help]
            pub const $constant: $crate::sim::Quirk = $crate::sim::Quirk { name: $name, help: $help.trim_ascii() };
        )*

        pub const QUIRKS: &[$crate::sim::Quirk] = &[$($constant),*];
    };
}

pub(crate) use quirks;

quirks! {
    /// SLCAN adapters take an empty line for their last command, and acknowledge nothing
    SLCAN_REPEATS_ON_EMPTY_LINE = "slcan-repeats-on-empty-line",
    /// SLCAN adapters reset when their port is opened, and are deaf for a second
    SLCAN_RESETS_ON_OPEN = "slcan-resets-on-open",
    /// Serial adapters put a zero byte before each reply
    ZERO_BEFORE_REPLY = "zero-before-reply",
    /// Drives acknowledge every stop, and go on
    IGNORES_STOPS = "ignores-stops",
}
