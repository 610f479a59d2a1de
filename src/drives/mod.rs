//! The list of kinds, and a folder for each drive. Nothing else in the gateway names one.

use crate::{
    drive_kit::{DriveKind, pulse},
    sim::{self, Quirk},
};

/// `cargo fmt` does not see modules that a macro declares; `tests/run format` does.
macro_rules! kinds {
    ($($folder:ident,)*) => {
        $(pub mod $folder;)*

        /// Every drive that `driver = "…"` can name.
        pub const KINDS: &[&DriveKind] = &[$(&$folder::KIND),*];
    };
}

kinds! {
    tcrsm,
    yz_aim,
    ffaa,
    szzc,
}

/// Those that a drive of this kind can show.
pub fn quirks_of(kind: &DriveKind, counts_pulses: bool) -> impl Iterator<Item = Quirk> {
    let of_pulses = if counts_pulses { pulse::sim::QUIRKS } else { &[] };
    kind.quirks.iter().chain(of_pulses).chain(sim::QUIRKS).copied()
}

/// Those of each kind, and those that several share.
pub fn quirks() -> impl Iterator<Item = Quirk> {
    KINDS.iter().flat_map(|kind| kind.quirks).chain(pulse::sim::QUIRKS).chain(sim::QUIRKS).copied()
}
