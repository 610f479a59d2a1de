//! Whether an axis believes the record that it finds, judged by its drive's first reading.

use super::{
    Axis, Calibration, Direction, Event, Origin, Record, Sample, Scale, Steps, Uncertainty, record::LAP,
    reference::Reference,
};

const NOT_KNOWN: &str = "its position was not known when the last gateway ended";
const FLAT_BATTERY: &str = "the encoder's battery is flat";

impl Axis {
    /// Logs why the position is not restored, if the file asks for that or a position is lost by it.
    pub(super) fn discard_record(&mut self, reason: &str) {
        if self.record_state.is_some() && (self.settings.trusts_record() || reason != NOT_KNOWN) {
            self.events.push(Event::NotRestored(reason.to_owned()));
        }
    }

    /// Restores the position once both the record and the drive have been read.
    pub(super) fn restore_if_ready(&mut self) {
        if self.reference != Reference::Awaited || self.awaits_record || !self.online {
            return;
        }
        let restored = match self.on_file() {
            Record::Absent if self.sample.warning.is_some() => Err(FLAT_BATTERY),
            Record::Absent => {
                if self.settings.keep_reference {
                    self.discard_record("there is no record of it");
                } else if self.record_state.is_some() && !self.settings.require_home {
                    self.events.push(Event::CountsAfresh);
                }
                Ok(Reference::Exact { origin: Origin::PowerUp, home_count: None })
            }
            Record::Known { calibration, count, rests } => {
                self.restore_from(calibration, count, rests).inspect(|_| self.events.push(Event::Restored))
            }
            Record::Lost => Err(NOT_KNOWN),
            Record::Unreferenced { visited } => {
                self.restore_visited_range(visited);
                Err(NOT_KNOWN)
            }
        };
        self.reference = restored.unwrap_or_else(|reason| {
            self.discard_record(reason);
            Reference::Lost
        });
    }

    fn restore_from(
        &mut self,
        calibration: Calibration,
        count: Steps,
        rests: bool,
    ) -> Result<Reference, &'static str> {
        let (settings, first) = (self.settings.clone(), self.first_sample.unwrap_or(self.sample));
        let sample = Sample {
            moving: first.moving || self.sample.moving,
            looks_powered_up: first.looks_powered_up || self.sample.looks_powered_up,
            ..self.sample
        };
        let (measures, window) = (settings.capabilities.measures_position, settings.window(&self.scale));
        if calibration.steps_per_rev != self.scale.steps_per_rev {
            return Err("the steps of a turn have changed");
        }
        if sample.moves_by_itself {
            return self.restore_at_home(calibration).ok_or("the drive is set to move with no command");
        }
        // What this gateway's counts lack of the last one's: whole laps, or all that was counted.
        let behind = count - sample.position;
        let shift = if measures { Steps((behind.0 + LAP / 2).div_euclid(LAP) * LAP) } else { behind };

        let is_at_rest = rests && !sample.moving;
        let stands_there = is_at_rest && behind.apart(shift) <= window;
        let counts_on = measures && !self.counts_about_zero();
        let is_flat = sample.warning.is_some();
        let agrees = if settings.absolute_encoder && !is_flat {
            stands_there || counts_on
        } else {
            !sample.looks_powered_up && (stands_there || (counts_on && !rests))
        };
        // An axis that needs no homing has always begun with what its drive reads. That is right if a
        // battery has kept the count, or if the machine was switched off at 0.
        let may_begin = !settings.require_home && !is_flat;
        let was_kept = calibration.uncertainty.is_none() && stands_there && counts_on;
        let was_parked = is_at_rest
            && calibration.uncertainty.unwrap_or_default() == Uncertainty::default()
            && self.zero_near(calibration, count).apart(count) <= window
            && sample.position.abs() <= window;

        // Nothing confirms a counted position, so without the file's word it serves only the soft limits.
        let is_unconfirmed = !measures && !settings.trusts_record();
        Ok(match calibration.uncertainty.or(is_unconfirmed.then(Uncertainty::default)) {
            None if agrees && settings.keep_reference => self.take_over(calibration, shift),
            None if agrees || (may_begin && was_kept) => self.take_over(calibration, shift).inherited(),
            _ if may_begin && was_parked => self.take_over(calibration, behind).inherited(),
            Some(uncertainty) if agrees => {
                self.take_over(calibration, shift);
                Reference::Estimate { origin: calibration.origin, uncertainty }
            }
            _ if is_flat => return Err(FLAT_BATTERY),
            _ if sample.looks_powered_up => return Err("the drive has restarted"),
            _ => return Err("the drive's counter does not agree with the record"),
        })
    }

    /// An axis that needs no homing may leave that to its drive, which is then found at its home.
    fn restore_at_home(&mut self, calibration: Calibration) -> Option<Reference> {
        let (settings, sample) = (self.settings.clone(), self.sample);
        let (measures, window) = (settings.capabilities.measures_position, settings.window(&self.scale));
        let is_there = if measures { sample.position.abs() <= window } else { sample.limit_reverse };
        if settings.require_home || sample.moving || !is_there {
            return None;
        }
        if calibration.origin == Origin::PowerUp {
            return Some(Reference::Exact { origin: Origin::PowerUp, home_count: Some(sample.position) });
        }
        // `Home` may have sought another place than the drive does by itself.
        let is_the_same = |home_count: &Steps| {
            if measures {
                self.scale_of(calibration).steps(0.0).apart(*home_count) <= window
            } else {
                settings.expected_home_direction() == Some(Direction::Reverse)
            }
        };
        let home_count = calibration.home_count.filter(is_the_same)?;
        Some(self.take_over(calibration, home_count - sample.position).inherited())
    }

    /// The count of position 0, in the same lap as this one.
    fn zero_near(&self, calibration: Calibration, count: Steps) -> Steps {
        let scale = self.scale_of(calibration);
        scale.steps(self.in_lap_of(scale.position(count), 0.0))
    }

    const fn scale_of(&self, calibration: Calibration) -> Scale {
        Scale { offset: calibration.offset, ..self.scale }
    }

    /// Takes the coordinates of a gateway whose counts were higher by `shift`.
    fn take_over(&mut self, calibration: Calibration, shift: Steps) -> Reference {
        self.scale.offset = self.scale_of(calibration).position(shift);
        // A record of version 1 has no hard stop, only the count at which homing has ended.
        let homed = calibration.home_count.zip(self.settings.expected_home_direction());
        self.hard_stop = calibration.hard_stop.or_else(|| {
            homed.and_then(|(count, direction)| {
                self.find_hard_stop(self.scale_of(calibration).position(count), direction)
            })
        });
        Reference::Exact {
            origin: calibration.origin,
            home_count: calibration.home_count.map(|home_count| home_count - shift),
        }
    }
}
