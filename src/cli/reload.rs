//! `axisgate reload`.

use super::{Done, Problem, client::ControlClient};
use crate::{
    config::Config,
    document::listed,
    north::control::{self, Request, Response},
    reload::Reloaded,
    support::runtime,
};

const UNCHANGED: &str = "nothing has changed";

pub fn run(config: &Config) -> Done {
    let outcome = runtime()?.block_on(async {
        let mut conversation = ControlClient::start(config, &Request::Reload).await.map_err(|problem| match control::socket_path(config).exists() {
            true => problem,
            false => Problem::Failed(format!("no gateway is running with state_dir {}; if one is with another, a new `state_dir` needs a restart", config.state_dir.display())),
        })?;
        loop {
            match conversation.next().await {
                Ok(Response::Reloaded(outcome)) => return Ok(outcome),
                Ok(_) => {}
                Err(Problem::Usage(_)) => {
                    return Err(Problem::Failed(
                        "the running gateway is too old to reload; restart it".to_owned(),
                    ));
                }
                Err(problem) => return Err(problem),
            }
        }
    })?;
    match outcome {
        Reloaded::Taken { changes, warnings } => {
            warnings.iter().for_each(|warning| tell!("axisgate: warning: {warning}"));
            say!(
                "{}",
                if changes.is_empty() {
                    "The gateway has read its file, and found no change. (In a container, a file that was replaced needs a restart.)"
                } else {
                    "Changed:"
                }
            );
            changes.iter().for_each(|change| say!("  {change}"));
            Ok(())
        }
        Reloaded::Mistakes(mistakes) => Err(Problem::Usage(format!("{mistakes}\n{UNCHANGED}"))),
        Reloaded::NeedsRestart(changes) => {
            Err(Problem::Failed(format!("this needs a restart, so {UNCHANGED}:\n  {}", changes.join("\n  "))))
        }
        Reloaded::Moving(axes) => Err(Problem::Failed(format!(
            "an axis's keys change only while it rests, so {UNCHANGED}; stop {}, and reload again",
            listed(&axes)
        ))),
    }
}
