//! Numbered positions: going to one, teaching one, and telling at which the axis rests.

use std::collections::BTreeMap;

use super::{
    Axis, CommandError, Outcome, Plan, Refusal, Setpoints, Ticket, machine::MAX_TICKETS, moves::Aim,
};

pub const MAX_PRESET: u8 = 32;

/// As the file has it.
#[derive(Clone, Debug, PartialEq)]
pub struct Preset {
    pub number: u8,
    pub name: String,
    pub position: f64,
    pub velocity: Option<f64>,
}

/// What takes the place of the file's position.
#[derive(Clone, Debug, PartialEq)]
pub enum Taught {
    At(TaughtPosition),
    /// It has or may have been taught, so the file's position could be the wrong one. With the reason.
    Unknown(String),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TaughtPosition {
    pub position: f64,
    /// If the position counts steps, of which the drive may later make more or fewer to a turn.
    pub steps_per_rev: Option<f64>,
}

/// By number.
pub type TaughtPresets = BTreeMap<u8, Taught>;

/// A position on its way to the disk. It counts once it is there.
#[derive(Clone, Debug)]
pub struct Teaching {
    pub number: u8,
    pub taught: TaughtPosition,
    ticket: Ticket,
}

impl Axis {
    pub fn load_taught(&mut self, taught: TaughtPresets) {
        self.taught = taught;
    }

    pub fn is_taught(&self, number: u8) -> bool {
        matches!(self.taught.get(&number), Some(Taught::At(_)))
    }

    /// Or why it has none.
    pub fn preset_position(&self, preset: &Preset) -> Result<f64, &str> {
        match self.taught.get(&preset.number) {
            None => Ok(preset.position),
            Some(Taught::At(TaughtPosition { position, steps_per_rev })) => {
                // Only a drive that has been read has told its own.
                let is_other = |steps| steps != self.scale.steps_per_rev && self.sampled_at.is_some();
                if steps_per_rev.is_some_and(is_other) {
                    Err("its steps a turn have changed")
                } else {
                    Ok(*position)
                }
            }
            Some(Taught::Unknown(reason)) => Err(reason),
        }
    }

    /// Oldest first.
    pub fn teachings(&self) -> &[Teaching] {
        &self.teachings
    }

    /// The oldest of them has been written, or has failed for this reason.
    pub fn end_teaching(&mut self, written: Result<(), &str>) {
        if self.teachings.is_empty() {
            return;
        }
        let Teaching { number, taught, ticket } = self.teachings.remove(0);
        let outcome = match written {
            Ok(()) => {
                self.taught.insert(number, Taught::At(taught));
                self.purpose.preset = Some(number);
                Outcome::Done
            }
            Err(problem) => {
                CommandError::Busy.because(format!("{problem}, so the preset is as it was")).into()
            }
        };
        self.end(ticket, outcome);
    }

    pub(super) fn start_teaching(&mut self, number: u8, position: f64, ticket: Ticket) {
        let steps_per_rev = self.settings.travel_per_rev.is_none().then_some(self.scale.steps_per_rev);
        self.teachings.push(Teaching { number, taught: TaughtPosition { position, steps_per_rev }, ticket });
    }

    pub(super) fn plan_preset_move(&self, setpoints: Setpoints) -> Result<Plan, Refusal> {
        let preset = self.preset(setpoints.option)?;
        let number = preset.number;
        if self.teachings.iter().any(|teaching| teaching.number == number) {
            return Err(CommandError::Busy.because(format!("preset {number} is being taught")));
        }
        let position = self.preset_position(preset).map_err(|reason| {
            CommandError::OutOfRange.because(format!("preset {number} must be taught again, since {reason}"))
        })?;
        let velocity =
            if setpoints.velocity == 0.0 { preset.velocity.unwrap_or(0.0) } else { setpoints.velocity };
        self.plan_move(Aim::Preset(number), Setpoints { position, velocity, option: 0, ..setpoints })
    }

    pub(super) fn plan_teaching(&self, number: u16) -> Result<Plan, Refusal> {
        let number = self.preset(number)?.number;
        self.require_no_fault()?;
        self.require_rest()?;
        if self.sample.moving {
            return Err(CommandError::Busy.because("its load moves it"));
        }
        if !self.reference.is_homed() {
            return Err(CommandError::NotHomed.into());
        }
        if self.teachings.len() >= MAX_TICKETS {
            return Err(CommandError::Busy.because("too many positions are waiting for state_dir"));
        }
        // A servo may rest just outside the limit that it was sent to.
        let (min, max) = self.soft_limits();
        let here = self.shown(self.position());
        let position = here.max(min.unwrap_or(here)).min(max.unwrap_or(f64::MAX));
        if position != here && !self.is_near(position) {
            return Err(CommandError::SoftLimit.because(format!("the axis stands beyond {position}")));
        }
        Ok(Plan::Teach { number, position })
    }

    /// Of several at one place, the one that was last asked for, or else the lowest.
    pub(super) fn at_preset(&self) -> Option<u8> {
        let is_known =
            self.reference.is_homed() || (self.reference.is_valid() && !self.settings.require_home);
        if !self.online || !is_known || self.in_motion() || self.awaits_homing() {
            return None;
        }
        let is_here =
            |preset: &&Preset| self.preset_position(preset).is_ok_and(|position| self.is_near(position));
        let here = self.settings.presets.iter().filter(is_here).map(|preset| preset.number);
        here.min_by_key(|number| (Some(*number) != self.purpose.preset, *number))
    }

    fn preset(&self, number: u16) -> Result<&Preset, Refusal> {
        self.settings.preset(number).ok_or_else(|| {
            CommandError::OutOfRange.because(format!("the axis's `presets` have no number {number}"))
        })
    }
}
