//! Output for people.

use std::io::{self, ErrorKind, IsTerminal, Write};

use unicode_width::UnicodeWidthStr;

use super::{Done, Problem};
use crate::axis::Parameter;

pub fn print_bytes(bytes: &[u8]) -> Done {
    match io::stdout().write_all(bytes).and_then(|()| io::stdout().flush()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(Problem::Failed(format!("cannot write the output: {error}")))
        }
        _ => Ok(()),
    }
}

/// The columns in `numeric` are aligned to the right.
pub fn print_table<const N: usize>(
    heads: [&str; N],
    numeric: &[usize],
    rows: impl IntoIterator<Item = [String; N]>,
) {
    let rows: Vec<_> = [heads.map(str::to_owned)].into_iter().chain(rows).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].width()).max().unwrap_or(0));
    for row in rows {
        let cell = |(column, text): (usize, &String)| {
            let padding = " ".repeat(widths[column] - text.width());
            if numeric.contains(&column) { padding + text } else { format!("{text}{padding}") }
        };
        say!("{}", row.iter().enumerate().map(cell).collect::<Vec<_>>().join("  ").trim_end());
    }
}

pub fn counted(count: usize, one: &str, many: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { many })
}

/// The program as it was called, so that a suggested command can be pasted.
pub fn program() -> String {
    std::env::args_os()
        .next()
        .map_or_else(|| "axisgate".to_owned(), |name| name.to_string_lossy().into_owned())
}

pub fn quoted_for_shell(word: &str) -> String {
    if word.chars().all(|each| each.is_alphanumeric() || "_-./:=".contains(each)) {
        word.to_owned()
    } else {
        format!("'{}'", word.replace('\'', "'\\''"))
    }
}

pub fn print_parameters(values: Vec<(&Parameter, Option<i32>)>) {
    let row = |(parameter, value): (&Parameter, Option<i32>)| {
        [
            parameter.name.to_owned(),
            value.map_or("-".to_owned(), |value| value.to_string()),
            parameter.range(),
            parameter.description.to_owned(),
        ]
    };
    print_table(["PARAMETER", "VALUE", "RANGE", "MEANING"], &[1], values.into_iter().map(row));
}

pub fn confirm(question: &str) -> Done {
    if !io::stdin().is_terminal() {
        return Err(Problem::Usage(format!(
            "{question}\nThere is no terminal to ask on, so nothing was done; --yes goes ahead"
        )));
    }
    let (_, mut answer) = (write!(io::stderr(), "{question} [y/N] "), String::new());
    let _ = io::stdin().read_line(&mut answer);
    if matches!(answer.trim().to_lowercase().as_str(), "y" | "yes") {
        Ok(())
    } else {
        Err("nothing was done".to_owned().into())
    }
}
