//! What the page can do to a simulated machine.

use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::{Shaft, Simulator};
use crate::axis::Settings;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Mishap {
    Jam,
    LimitPositive,
    LimitNegative,
    /// This one and the next befall all motors of the drive.
    Cable,
    Power,
}

impl Mishap {
    /// Those that can befall this axis.
    pub fn of(settings: &Settings) -> impl Iterator<Item = Self> {
        [Self::Jam, Self::LimitPositive, Self::LimitNegative, Self::Cable, Self::Power].into_iter().filter(
            |mishap| match mishap {
                Self::LimitPositive | Self::LimitNegative => {
                    settings.has_limit_switch(*mishap == Self::LimitPositive)
                }
                _ => true,
            },
        )
    }

    pub const fn in_words(self) -> &'static str {
        match self {
            Self::Jam => "jammed shaft",
            Self::LimitPositive => "tripped positive limit switch",
            Self::LimitNegative => "tripped negative limit switch",
            Self::Cable => "pulled cable",
            Self::Power => "power cut",
        }
    }

    fn of_shaft<'a>(self, shaft: &'a mut Shaft, settings: &Settings) -> Option<&'a mut bool> {
        match self {
            Self::Jam => Some(&mut shaft.jammed),
            Self::LimitPositive | Self::LimitNegative => {
                Some(shaft.held_limit(settings.direction(self == Self::LimitPositive).sign() as f64))
            }
            Self::Cable | Self::Power => None,
        }
    }
}

impl Simulator {
    pub fn set_mishap(&self, axis: usize, mishap: Mishap, on: bool, now: Instant) {
        self.with_wire(axis, |wire, address| {
            wire.advance(now);
            match mishap {
                Mishap::Power => wire.power(address, !on),
                Mishap::Cable => wire
                    .drive(address)
                    .into_iter()
                    .for_each(|drive| (drive.hears, drive.is_heard) = (!on, !on)),
                _ => {}
            }
        });
        self.with_shaft(axis, |shaft| {
            mishap.of_shaft(shaft, &self.axes[axis].settings).map(|flag| *flag = on)
        });
    }

    /// Those that are on.
    pub fn mishaps(&self, axis: usize) -> Vec<Mishap> {
        let settings = &self.axes[axis].settings;
        let is_on = |mishap: &Mishap| match mishap {
            Mishap::Cable => {
                self.with_wire(axis, |wire, address| wire.drive(address).map(|drive| !drive.hears))
            }
            Mishap::Power => {
                self.with_wire(axis, |wire, address| wire.drive(address).map(|drive| !drive.has_power()))
            }
            _ => self.with_shaft(axis, |shaft| mishap.of_shaft(shaft, settings).copied()).flatten(),
        };
        Mishap::of(settings).filter(|mishap| is_on(mishap) == Some(true)).collect()
    }
}
