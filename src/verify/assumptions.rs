//! What the gateway assumes of a drive. The table on the drive's page is the one list of that.

use super::{Trial, Verdict, trial::Finding};
use crate::{
    bus::{Endpoint, Medium},
    config::Config,
    drive_kit::DriveKind,
    drives,
    replay::Findings,
    sim::Quirk,
};

const SECTION: &str = "## Unconfirmed on hardware";
/// Adapters are not of one kind of drive.
const OF_ADAPTERS: &str = include_str!("../../docs/drives/adapters.md");

/// One row: the assumption with its quirks in brackets, what follows if it is wrong, and its trials.
#[derive(Clone, Debug)]
pub struct Assumption {
    pub claim: String,
    pub otherwise: String,
    pub quirks: Vec<Quirk>,
    pub trials: Vec<Trial>,
}

impl Assumption {
    /// An error names a trial that there is not.
    pub fn on_page(page: &str) -> Result<Vec<Self>, String> {
        let section = page.split_once(SECTION).map_or("", |(_, section)| section);
        let rows = section
            .lines()
            .skip_while(|line| !line.starts_with("|---"))
            .skip(1)
            .take_while(|line| line.starts_with('|'));
        let read = |row: &str| {
            let mut cells = row.split('|').skip(1).map(str::trim);
            let [claim, otherwise, trials] = [(); 3].map(|()| cells.next().unwrap_or_default());
            let trial = |name: &str| {
                Trial::ALL.iter().copied().find(|trial| trial.name() == name).ok_or(name.to_owned())
            };
            Ok(Self {
                quirks: drives::quirks()
                    .filter(|quirk| claim.contains(&format!("`{}`", quirk.name)))
                    .collect(),
                trials: trials
                    .split(", ")
                    .filter(|name| !name.is_empty())
                    .map(trial)
                    .collect::<Result<_, _>>()?,
                claim: plain(claim),
                otherwise: plain(otherwise),
            })
        };
        rows.map(read).collect()
    }

    /// Those that concern this drive on this port.
    pub fn of(kind: &DriveKind, port: &Endpoint) -> Vec<Self> {
        let is_serial = port.medium() == Medium::Serial;
        let conditions = [
            ("On CAN", !is_serial),
            ("On RS-485", is_serial),
            ("A serial adapter", is_serial),
            ("An SLCAN adapter", matches!(port, Endpoint::Slcan(_))),
        ];
        let all =
            [kind.page, OF_ADAPTERS].into_iter().flat_map(|page| Self::on_page(page).unwrap_or_default());
        all.filter(|each| conditions.iter().all(|(start, holds)| *holds || !each.claim.starts_with(start)))
            .collect()
    }

    /// By its trials, and by how the drive's answers fit the simulator's with each quirk.
    pub fn judge(&self, verdicts: &[(Trial, Verdict)], findings: &Findings) -> Verdict {
        let tried: Vec<_> = verdicts.iter().filter(|(trial, _)| self.trials.contains(trial)).collect();
        // Any other trial can fail for many reasons.
        let failed = tried
            .iter()
            .find(|(_, verdict)| matches!(verdict, Verdict::Different(_)) && !self.quirks.is_empty());
        let seen = match (findings.fitting().find(|quirk| self.quirks.contains(quirk)), failed) {
            (Some(quirk), _) => Some(format!("its answers fit the quirk `{}`", quirk.name)),
            (None, failed) => failed.map(|(trial, _)| format!("by the trial \"{}\"", trial.name())),
        };
        if let Some(seen) = seen {
            let key = self.otherwise.find("Set `").map(|at| self.otherwise[at..].to_owned());
            return Verdict::Different(Finding { seen, follows: self.otherwise.clone(), key, is_safe: true });
        }
        let confirmed = tried.iter().filter(|(_, verdict)| matches!(verdict, Verdict::Confirmed(_))).count();
        if !self.trials.is_empty() && confirmed == self.trials.len() {
            Verdict::Confirmed(format!(
                "by the trial \"{}\"",
                self.trials.iter().map(|trial| trial.name()).collect::<Vec<_>>().join("\" and \"")
            ))
        } else if self.trials.is_empty()
            && !self.quirks.is_empty()
            && self.quirks.iter().all(|quirk| findings.ruled_out.contains(quirk))
        {
            Verdict::Confirmed("its answers fit this reading, and not the other".to_owned())
        } else {
            Verdict::Untried("these trials cannot tell".to_owned())
        }
    }
}

/// A trial can seem to pass although the drive's answers show the quirk that it is for.
pub fn doubt_trials(config: &Config, findings: &Findings, verdicts: &mut [(Trial, Verdict)]) {
    for assumption in Assumption::of(config.axes[0].kind, &config.buses[0].endpoint) {
        let Verdict::Different(finding) = assumption.judge(&[], findings) else { continue };
        for (trial, verdict) in verdicts.iter_mut().filter(|(trial, _)| assumption.trials.contains(trial)) {
            if !matches!(verdict, Verdict::Different(_)) {
                *verdict = Verdict::Different(Finding {
                    key: None,
                    is_safe: *trial != Trial::HomingStop,
                    ..finding.clone()
                });
            }
        }
    }
}

/// With no bold type, and a link's words alone.
fn plain(markdown: &str) -> String {
    let mut text = markdown.replace("**", "");
    while let Some((before, after)) = text.split_once("](") {
        let (before, after) =
            (before.rsplit_once('[').unwrap_or((before, "")), after.split_once(')').unwrap_or_default());
        text = [before.0, before.1, after.1].concat();
    }
    text
}
