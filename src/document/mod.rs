//! A TOML file as keys that know their lines, for `gateway.toml` and for parameter backups.

mod keys;
mod names;
mod table;
mod text;
pub mod tree;

pub use keys::{Key, Keys, toml_key};
pub use names::{NoSuchName, listed, nearest};
pub use table::Table;
pub use text::read;
pub use tree::{Mistake, Mistakes};

/// The variables that override the file begin with this.
pub const ENVIRONMENT_PREFIX: &str = "AXISGATE";
