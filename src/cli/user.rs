//! `axisgate user`.

use std::{
    fs,
    io::{self, BufRead, IsTerminal, Read, Write},
    path::Path,
};

use clap::builder::{PossibleValuesParser, TypedValueParser};

use super::{Done, Problem};
use crate::{
    config::{self, Config, Role},
    north::logins,
};

#[derive(clap::Args)]
#[command(
    after_help = "The password is asked for on a terminal, and else read from the first line of standard input."
)]
pub struct Arguments {
    name: String,
    /// viewer reads; operator also commands and switches outputs; engineer also sets parameters
    #[arg(long, default_value = "operator", value_parser = PossibleValuesParser::new(["viewer", "operator", "engineer"]).try_map(role))]
    role: Role,
    /// Add the entry to the file instead of printing it
    #[arg(long)]
    save: bool,
}

fn role(name: String) -> Result<Role, &'static str> {
    Role::CHOICES.iter().find(|(each, _)| *each == name).map(|(_, role)| *role).ok_or("no such role")
}

fn password() -> io::Result<String> {
    if !io::stdin().is_terminal() {
        return io::stdin().lock().take(4096).lines().next().unwrap_or_else(|| Ok(String::new()));
    }
    let first = rpassword::prompt_password("Password: ")?;
    if rpassword::prompt_password("Again: ")? == first {
        Ok(first)
    } else {
        Err(io::Error::other("the two differ"))
    }
}

pub fn run(path: &Path, arguments: &Arguments) -> Done {
    let hash = logins::hash(&password().map_err(|error| format!("no password: {error}"))?)
        .map_err(Problem::Usage)?;
    let entry = format!(
        "[user.{}]\nrole = \"{}\"\npassword_hash = \"{hash}\"\n",
        config::toml_key(&arguments.name),
        arguments.role.name()
    );
    if !arguments.save {
        say!("{entry}");
        return Ok(());
    }
    if Config::load(path)?.users.iter().any(|user| user.name == arguments.name) {
        return Err(Problem::Usage(format!(
            "{} has a user `{}` already; remove that entry first",
            path.display(),
            arguments.name
        )));
    }
    let failed = |error| format!("cannot change {}: {error}", path.display());
    let (before, addition) = (fs::read(path).map_err(failed)?, format!("\n{entry}"));
    // Checked first, since a file in another encoding must not be spoilt.
    Config::parse(path, &[&before, addition.as_bytes()].concat(), Vec::new())
        .map_err(|mistakes| Problem::Usage(format!("the entry cannot be added as it is:\n{mistakes}")))?;
    fs::OpenOptions::new()
        .append(true)
        .open(path)
        .and_then(|mut file| file.write_all(addition.as_bytes()))
        .map_err(failed)?;
    say!("Added {} to {}. A running gateway takes it at `axisgate reload`.", arguments.name, path.display());
    Ok(())
}
