//! What has come of a verification, in words.

use std::{fmt, sync::Arc};

use super::{Trial, Verdict, assumptions::Assumption};
use crate::{config::Config, replay::Findings};

/// How every report begins.
pub const HEADING: &str = "axisgate verify";

pub struct Report {
    pub(super) config: Arc<Config>,
    pub(super) simulated: bool,
    pub(super) travel: f64,
    pub(super) was_attended: bool,
    /// Of the trials that were made.
    pub verdicts: Vec<(Trial, Verdict)>,
    pub(super) interrupted_in: Option<Trial>,
    pub(super) may_still_move: bool,
    /// The one that has ended the trials.
    pub(super) ignored_its_stop: bool,
    pub findings: Findings,
}

impl Report {
    /// Why the axis cannot be called safe to use, if not.
    pub fn objection(&self) -> Option<String> {
        let failed = self.verdicts.iter().find(|(_, verdict)| !verdict.is_safe());
        match (failed, self.interrupted_in) {
            _ if self.may_still_move => {
                Some("THE MOTOR WAS NOT SEEN AT REST, and may still move; cut its power".to_owned())
            }
            (Some((trial, verdict)), _) => {
                Some(format!("the trial \"{}\" has ended the trials: {}", trial.name(), verdict.seen()))
            }
            (None, Some(trial)) => {
                let motor = if self.ignored_its_stop { "has not obeyed its stop" } else { "is at rest" };
                Some(format!("it was interrupted in the trial \"{}\", and the motor {motor}", trial.name()))
            }
            (None, None) => None,
        }
    }

    pub fn assumptions(&self) -> Vec<(Assumption, Verdict)> {
        let all = Assumption::of(self.config.axes[0].kind, &self.config.buses[0].endpoint);
        all.into_iter()
            .map(|each| (each.judge(&self.verdicts, &self.findings), each))
            .map(|(verdict, each)| (each, verdict))
            .collect()
    }

    fn verdict_of(&self, trial: Trial) -> Verdict {
        let why = if trial.needs_a_person() && !self.was_attended {
            "it needs a person"
        } else {
            "the trials have ended before it"
        };
        let found = self.verdicts.iter().find(|(each, _)| *each == trial);
        found.map_or_else(|| Verdict::Untried(why.to_owned()), |(_, verdict)| verdict.clone())
    }
}

fn entry(f: &mut fmt::Formatter<'_>, claim: &str, verdict: &Verdict, if_wrong: Option<&str>) -> fmt::Result {
    writeln!(f, "  {:<9}  {claim}", verdict.word())?;
    let follows = match (verdict, if_wrong) {
        (Verdict::Different(finding), _) => format!(" {}", finding.follows),
        (Verdict::Untried(_), Some(if_wrong)) => format!(" If it is wrong: {if_wrong}"),
        _ => String::new(),
    };
    writeln!(f, "{:13}({}){follows}", "", verdict.seen())
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (axis, bus) = (&self.config.axes[0], &self.config.buses[0]);
        let (name, units, version) = (&axis.settings.name, &axis.settings.units, env!("CARGO_PKG_VERSION"));
        let drive = format!("{}{}", if self.simulated { "SIMULATED " } else { "" }, axis.kind.name);
        writeln!(
            f,
            "{HEADING} {version}: axis {name}, a {drive} on {} at {}, within {} {units}",
            bus.endpoint, bus.baud, self.travel
        )?;
        writeln!(f, "\nTrials")?;
        for trial in Trial::ALL.iter().filter(|trial| **trial != Trial::Mark) {
            entry(f, &format!("{}: {}", trial.name(), trial.claim()), &self.verdict_of(*trial), None)?;
        }
        writeln!(f, "\nWhat the gateway assumes of this drive")?;
        let assumptions = self.assumptions();
        for (assumption, verdict) in &assumptions {
            entry(f, &assumption.claim, verdict, Some(&assumption.otherwise))?;
        }
        if !self.findings.unexplained.is_empty() {
            writeln!(f, "\nAnswers that differ from the simulator's, whatever its quirks")?;
            self.findings.unexplained.iter().try_for_each(|difference| writeln!(f, "  {difference}"))?;
        }
        let verdicts = self
            .verdicts
            .iter()
            .map(|(_, verdict)| verdict)
            .chain(assumptions.iter().map(|(_, verdict)| verdict));
        let key = |verdict: &'_ Verdict| {
            if let Verdict::Different(finding) = verdict { finding.key.clone() } else { None }
        };
        let keys: Vec<_> = verdicts.filter_map(key).collect();
        writeln!(
            f,
            "\nKeys to set\n  {}\n",
            if keys.is_empty() { "None.".to_owned() } else { keys.join("\n  ") }
        )?;
        match self.objection() {
            Some(objection) => writeln!(f, "NOT shown to be safe: {objection}."),
            None if self.was_attended => writeln!(f, "Safe to use, as far as it was tried."),
            None => writeln!(
                f,
                "Safe to use, as far as it was tried. Nobody has seen its direction, scale, way back, switches or homing."
            ),
        }
    }
}
