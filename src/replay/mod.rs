//! Holds a capture against the simulator, and finds the quirks with which they agree better. It does no I/O.

mod comparison;
mod loose;

use std::{collections::BTreeMap, fmt};

use self::comparison::compare;
use crate::{capture::Capture, drives, sim::Quirk};

/// One way in which a drive and the simulator have parted, and how often.
#[derive(Clone, Debug, PartialEq)]
pub struct Difference {
    /// Of the first time, as Wireshark counts.
    pub frame: usize,
    pub axis: Option<usize>,
    pub words: String,
    pub count: usize,
}

/// The kinds of difference that are kept of a bus. Further ones count with the last.
const MAX_KINDS: usize = 200;

#[derive(Clone, Default)]
struct Differences(BTreeMap<(Option<usize>, String), Difference>);

impl Differences {
    /// `packet` counts from 0. Those of one axis and `kind` are told once.
    fn note(&mut self, packet: usize, axis: Option<usize>, kind: String, words: impl FnOnce() -> String) {
        let key = (axis, kind);
        let is_full = self.0.len() >= MAX_KINDS && !self.0.contains_key(&key);
        let (key, words) = if is_full { ((None, String::new()), None) } else { (key, Some(words)) };
        let axis = key.0;
        let words = || words.map_or_else(|| "other differences".to_owned(), |words| words());
        self.0
            .entry(key)
            .or_insert_with(|| Difference { frame: packet + 1, axis, words: words(), count: 0 })
            .count += 1;
    }

    fn count(&self) -> usize {
        self.0.values().map(|difference| difference.count).sum()
    }

    fn listed(self) -> Vec<Difference> {
        let mut list: Vec<_> = self.0.into_values().collect();
        list.sort_by_key(|difference| difference.frame);
        list
    }
}

#[derive(Debug)]
pub struct Fit {
    /// The capture does not tell between these.
    pub quirks: Vec<Quirk>,
    /// How many differences go with one of them.
    pub explains: usize,
}

/// What the frames of one bus show.
#[derive(Debug)]
pub struct Findings {
    pub bus: usize,
    /// From the simulator with no quirk.
    pub differences: Vec<Difference>,
    pub fits: Vec<Fit>,
    /// With these it would differ more.
    pub ruled_out: Vec<Quirk>,
    /// What is left with the quirks that fit.
    pub unexplained: Vec<Difference>,
}

impl Findings {
    pub fn of(capture: &Capture, bus: usize) -> Self {
        let config = &capture.config;
        let can_show = |quirk: &Quirk| config.axes_on(bus).any(|axis| config.axes[axis].can_have(*quirk));
        let mut candidates: Vec<_> = drives::quirks().filter(can_show).collect();
        let plain = compare(capture, bus, &[]);
        let (mut left, mut taken, mut fits) = (plain.clone(), Vec::new(), Vec::new());
        loop {
            let with = |quirk: &Quirk| (*quirk, compare(capture, bus, &[&taken[..], &[*quirk]].concat()));
            let tried: Vec<_> = candidates.iter().map(with).collect();
            let best = tried
                .iter()
                .min_by_key(|(_, with)| with.count())
                .filter(|(_, with)| with.count() < left.count());
            let Some((quirk, best)) = best else {
                let worse = tried.iter().filter(|(_, with)| with.count() > left.count());
                let ruled_out = worse.map(|(quirk, _)| *quirk).collect();
                return Self {
                    bus,
                    differences: plain.listed(),
                    fits,
                    ruled_out,
                    unexplained: left.listed(),
                };
            };
            let quirks: Vec<_> =
                tried.iter().filter(|(_, with)| with.0 == best.0).map(|(quirk, _)| *quirk).collect();
            candidates.retain(|quirk| !quirks.contains(quirk));
            fits.push(Fit { quirks, explains: left.count() - best.count() });
            taken.push(*quirk);
            left = best.clone();
        }
    }

    pub fn fitting(&self) -> impl Iterator<Item = Quirk> {
        self.fits.iter().flat_map(|fit| &fit.quirks).copied()
    }
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.count {
            1 => write!(f, "frame {}: {}", self.frame, self.words),
            count => write!(f, "frame {}, and {} more: {}", self.frame, count - 1, self.words),
        }
    }
}
