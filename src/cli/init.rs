//! `axisgate init`.

use std::{
    fs::File,
    io::{ErrorKind, Write},
    path::Path,
};

use super::{Done, terminal::program};
use crate::config::{self, EXAMPLE};

pub fn run(path: &Path) -> Done {
    File::create_new(path).and_then(|mut file| file.write_all(EXAMPLE.as_bytes())).map_err(|error| {
        match error.kind() {
            ErrorKind::AlreadyExists => {
                format!("{} exists already and is left as it is; name another file with -c", path.display())
            }
            _ => format!("cannot write {}: {error}", path.display()),
        }
    })?;
    say!("Wrote {}. Try next: {} run --simulate{}", path.display(), program(), config::as_option(path));
    Ok(())
}
