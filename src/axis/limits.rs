//! The limits that are in force: the soft limits, a hard stop that homing has found, the travel that is left to
//! an axis with no reference, and the direction of a one-way table.

use std::time::Duration;

use super::{Axis, CommandError, Direction, HomeMark, Origin, Refusal, Rpm, Sample, Steps, Uncertainty, Way};

/// The end of travel to which the axis has homed.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct HardStop {
    /// Of the reference, which is just short of the stop.
    pub position: f64,
    pub is_positive: bool,
}

/// The lowest and the highest position of an axis since it has had no reference. Both must have been within
/// the soft limits, which bounds where the shaft can be.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct VisitedRange {
    low: f64,
    high: f64,
}

impl Axis {
    /// True if positions are in the coordinates of `min_position` and `max_position`.
    pub fn is_referenced(&self) -> bool {
        self.reference.origin().is_some_and(|origin| origin != Origin::PowerUp || !self.settings.require_home)
    }

    /// The lower and the upper limit of a target.
    pub(super) fn soft_limits(&self) -> (Option<f64>, Option<f64>) {
        if !self.is_referenced() {
            let position = self.position();
            let VisitedRange { low, high } =
                self.visited.unwrap_or(VisitedRange { low: position, high: position });
            return self.settings.range_length().map(|length| (high - length, low + length)).unzip();
        }
        let uncertainty = self.reference.uncertainty().unwrap_or_default();
        let get_limit = |is_positive: bool, configured: Option<f64>| {
            let sign = if is_positive { 1.0 } else { -1.0 };
            let stop =
                self.hard_stop.filter(|stop| stop.is_positive == is_positive).map(|stop| stop.position);
            let nearest = configured.into_iter().chain(stop).map(|limit| limit * sign).reduce(f64::min)?;
            let margin =
                uncertainty.toward(self.settings.direction(is_positive)).0 as f64 * self.scale.step();
            Some((nearest - margin) * sign + 0.0)
        };
        (get_limit(false, self.settings.min_position), get_limit(true, self.settings.max_position))
    }

    /// Names `limit`, one of [`Self::soft_limits`], and says where it comes from.
    pub(super) fn describe_limit(&self, limit: f64, is_positive: bool) -> String {
        let (key, configured) = match is_positive {
            true => ("max_position", self.settings.max_position),
            false => ("min_position", self.settings.min_position),
        };
        let decimals = usize::from(self.settings.decimals);
        if !self.is_referenced() {
            format!(
                "{limit:.decimals$}, which is outside the soft limits wherever the axis has started; home it"
            )
        } else if !self.reference.is_valid() {
            let key = if configured.is_some() { key } else { "the hard stop at" };
            format!(
                "{key} {limit:.decimals$}, which allows for the error of its estimated position; homing ends that"
            )
        } else if configured == Some(limit) {
            format!("{key} {limit}")
        } else {
            format!("{limit}, the hard stop that homing has found")
        }
    }

    /// An axis that has soft limits and no reference may hit an end of travel, so it moves as it does in homing.
    pub(super) fn limit_speed(&self, speed: Rpm) -> Rpm {
        if self.is_referenced() || self.settings.min_position.or(self.settings.max_position).is_none() {
            return speed;
        }
        let stated =
            self.settings.home_velocity.and_then(|velocity| self.settings.speed(&self.scale, velocity).ok());
        Rpm(speed.0.min(stated.unwrap_or_else(|| self.settings.whole_home_speed(&self.scale)).0))
    }

    /// Follows each reading. `previous` is the reading before, and how long ago that was.
    pub(super) fn update_visited_range(&mut self, previous: Option<(Sample, Duration)>) {
        let position = self.position();
        // A shaft that has reversed between two readings has been farther than both.
        let turning_point = previous.filter(|(sample, _)| sample.speed.0 * self.sample.speed.0 < 0.0).map_or(
            position,
            |(sample, age)| {
                self.scale.position(sample.position) + self.scale.velocity(sample.speed) * age.as_secs_f64()
            },
        );
        let VisitedRange { low, high } =
            self.visited.unwrap_or(VisitedRange { low: position, high: position });
        // Homing or a load can take the shaft farther. The range then moves along with it.
        self.visited =
            self.settings.range_length().filter(|_| !self.is_referenced()).map(|length| VisitedRange {
                low: low.min(position).min(turning_point).max(position - length),
                high: high.max(position).max(turning_point).min(position + length),
            });
    }

    /// How far the visited range extends from the present position, if the axis has moved with no reference.
    pub(super) fn visited_extent(&self) -> Option<Uncertainty> {
        let [first, second] =
            self.visited.map(|range| [range.low, range.high].map(|end| self.scale.steps(end)))?;
        let extent = Uncertainty::around(self.sample.position, first.min(second), first.max(second));
        Some(extent).filter(|extent| extent.reverse + extent.forward > self.slack())
    }

    pub(super) fn restore_visited_range(&mut self, extent: Uncertainty) {
        let count = self.sample.position;
        let [first, second] =
            [count - extent.reverse, count + extent.forward].map(|end| self.scale.position(end));
        self.visited = Some(VisitedRange { low: first.min(second), high: first.max(second) });
    }

    /// The hard stop of a homing that has ended at `position` in `direction`, if it homes to one.
    pub(super) fn find_hard_stop(&self, position: f64, direction: Direction) -> Option<HardStop> {
        (self.settings.capabilities.home_mark == HomeMark::HardStop && self.settings.modulo.is_none())
            .then(|| HardStop { position, is_positive: direction == self.settings.direction(true) })
    }

    /// The hard stop in the coordinates in which `count` is at `position`.
    pub(super) fn shift_hard_stop(&self, count: Steps, position: f64) -> Option<HardStop> {
        let stop = self.hard_stop.filter(|_| self.is_referenced())?;
        let toward = self.settings.direction(stop.is_positive);
        let error = self.reference.uncertainty().unwrap_or_default().toward(toward);
        let shift = position - self.scale.position(count + toward.along(error));
        Some(HardStop { position: stop.position + shift, ..stop })
    }

    /// Refuses a motion against the only direction of a one-way table.
    pub(super) fn require_permitted_direction(&self, is_positive: bool) -> Result<(), Refusal> {
        match self.settings.one_way {
            Some(way) if (way == Way::Positive) != is_positive => {
                let name = if is_positive { "negative" } else { "positive" };
                Err(CommandError::OutOfRange.because(format!(
                    "the table turns only in the {name} direction (`modulo_direction`); to allow both, set `one_way = false`"
                )))
            }
            _ => Ok(()),
        }
    }
}
