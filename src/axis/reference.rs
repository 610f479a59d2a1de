//! What is known of an axis's position: how it was obtained, how far it may be off, and what ends it.

use super::{Axis, CounterAfterRestart, Direction, Steps};

/// Farther than any shaft turns: nearly nine years at a million steps a second.
pub const ENDLESS: Steps = Steps(1 << 48);
/// In turns, so 18°. A guess that must be above what a load moves a shaft that holds.
const LEAST_SLACK: f64 = 0.05;

/// Where the coordinates come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// The drive's power-up or, for a counted position, the gateway's first start.
    PowerUp,
    /// `Home` or `SetPosition`.
    Homed,
    /// The same, but the drive or the gateway has restarted since, or may have.
    Inherited,
}

/// How far the shaft may be from the position shown, in each of the drive's directions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Uncertainty {
    pub reverse: Steps,
    pub forward: Steps,
}

impl Uncertainty {
    /// Of a shaft that is somewhere from `low` to `high`.
    pub fn around(shown: Steps, low: Steps, high: Steps) -> Self {
        Self { reverse: (shown - low).max(Steps(0)), forward: (high - shown).max(Steps(0)) }
    }

    pub const fn toward(self, direction: Direction) -> Steps {
        match direction {
            Direction::Forward => self.forward,
            Direction::Reverse => self.reverse,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Reference {
    /// The drive has not been read yet.
    Awaited,
    Exact {
        origin: Origin,
        /// Where homing has ended, which may be on a limit switch.
        home_count: Option<Steps>,
    },
    Estimate {
        origin: Origin,
        uncertainty: Uncertainty,
    },
    /// Only `Home` and `SetPosition` end this.
    Lost,
}

impl Reference {
    pub const fn is_valid(self) -> bool {
        matches!(self, Self::Exact { .. })
    }

    pub const fn is_homed(self) -> bool {
        matches!(self, Self::Exact { origin: Origin::Homed, .. })
    }

    pub const fn origin(self) -> Option<Origin> {
        match self {
            Self::Exact { origin, .. } | Self::Estimate { origin, .. } => Some(origin),
            Self::Awaited | Self::Lost => None,
        }
    }

    pub const fn uncertainty(self) -> Option<Uncertainty> {
        if let Self::Estimate { uncertainty, .. } = self { Some(uncertainty) } else { None }
    }

    pub const fn home_count(self) -> Option<Steps> {
        if let Self::Exact { home_count, .. } = self { home_count } else { None }
    }

    /// The same position, no longer called homed.
    pub const fn inherited(self) -> Self {
        match self {
            Self::Exact { origin: Origin::Homed, home_count } => {
                Self::Exact { origin: Origin::Inherited, home_count }
            }
            other => other,
        }
    }

    fn widened(self, more: Uncertainty) -> Self {
        let (Some(origin), before) = (self.origin(), self.uncertainty().unwrap_or_default()) else {
            return self;
        };
        let uncertainty =
            Uncertainty { reverse: before.reverse + more.reverse, forward: before.forward + more.forward };
        if uncertainty.reverse.min(uncertainty.forward).0 > ENDLESS.0 / 2 {
            Self::Lost
        } else {
            Self::Estimate { origin, uncertainty }
        }
    }
}

/// Where the orders since its last rest can have taken the shaft.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Reach {
    Rests,
    Between(Steps, Steps),
    /// Anywhere, and the drive's counter may jump to 0.
    Homing,
}

impl Reach {
    pub const ANYWHERE: Self = Self::Between(Steps(-ENDLESS.0), ENDLESS);

    pub fn and(self, place: Steps) -> Self {
        match self {
            Self::Rests => Self::Between(place, place),
            Self::Between(low, high) => Self::Between(low.min(place), high.max(place)),
            Self::Homing => Self::Homing,
        }
    }

    fn uncertainty_around(self, shown: Steps) -> Uncertainty {
        match self {
            Self::Rests => Uncertainty::default(),
            Self::Between(low, high) => Uncertainty::around(shown, low, high),
            Self::Homing => Uncertainty { reverse: ENDLESS, forward: ENDLESS },
        }
    }
}

impl Axis {
    /// `switch`: this is where homing has ended.
    pub(super) fn set_position(&mut self, steps: Steps, position: f64, home_count: Option<Steps>) {
        self.scale.set_position(steps, position);
        self.reference = Reference::Exact { origin: Origin::Homed, home_count };
        (self.reach, self.visited) = (Reach::Rests, None);
        self.arrive(position);
    }

    pub(super) fn widen_uncertainty(&mut self, more: Uncertainty) {
        (self.reference, self.arrived) = (self.reference.widened(more), false);
    }

    pub(super) fn lose_position(&mut self) {
        if self.reference == Reference::Awaited {
            self.discard_record("the drive was found moving by itself");
        }
        (self.reference, self.arrived, self.visited) = (Reference::Lost, false, None);
        self.supervisor.look_away();
    }

    pub(super) fn counter_restarted(&mut self, counter: CounterAfterRestart) {
        self.arrived = false;
        match counter {
            CounterAfterRestart::Absolute if self.reach == Reach::Homing => self.lose_position(),
            CounterAfterRestart::Absolute => {}
            CounterAfterRestart::AsBefore => self.reference = self.reference.inherited(),
            CounterAfterRestart::Afresh(count) => {
                // The shaft is where it was last read, or as far on as it had been sent.
                self.widen_uncertainty(self.reach.uncertainty_around(self.sample.position));
                self.scale.set_position(count, self.position());
                (self.sample.position, self.reach) = (count, Reach::Rests);
            }
        }
    }

    /// The counter reads 0, which is right if the motor has gone there, and else counts afresh.
    pub(super) fn counter_in_doubt(&mut self, count: Steps) {
        self.widen_uncertainty(self.reach.and(self.sample.position).uncertainty_around(count));
        self.supervisor.look_away();
    }

    /// Follows each reading, and each end of a task.
    pub(super) fn follow_reach(&mut self) {
        if !self.task.is_idle() || self.sample.moving || !self.online {
            if self.reach != Reach::Rests || self.sample.moving {
                self.reach = self.reach.and(self.sample.position);
            }
            return;
        }
        if self.reach == Reach::Homing
            && self.settings.capabilities.measures_position
            && self.counts_about_zero()
        {
            // Homing was given up, but the drive may have finished it.
            self.lose_position();
        }
        self.reach = Reach::Rests;
    }

    pub(super) fn slack(&self) -> Steps {
        let window = self.settings.window(&self.scale);
        (window + window).max(Steps((LEAST_SLACK * self.scale.steps_per_rev) as i64))
    }

    pub(super) fn counts_about_zero(&self) -> bool {
        self.sample.position.abs() <= self.slack()
    }
}
