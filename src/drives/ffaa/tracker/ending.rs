//! Whether a leg of the six-axis controller's motor is over, and how it has ended.

use std::time::Duration;

use super::{LegOptions, Tracker};
use crate::{
    axis::{CommandError, End, Failure, Fault, Steps},
    bus::{DriverResult, Priority},
    drive_kit::pulse::{
        Confirmed,
        count::{Leg, StepsMade},
    },
    drives::ffaa::{
        BOOT_TIME,
        frames::{Ending, Query},
    },
};

/// How long after rest the frame that tells how a leg ended may still come. The manual does not say. A
/// choice, above the 44 ms that six such frames take at 9600 baud; a leg without one ends this much later.
const ENDING_COMES_WITHIN: Duration = Duration::from_millis(80);

impl Tracker {
    /// Every step has been made (addition 9), so nothing is left to brake.
    pub(super) fn proves_arrival(&self, ending: Ending) -> bool {
        self.reports_mean_rest && self.is_whole(ending) && !self.link.has_missed_reply()
    }

    fn has_arrived(&self) -> bool {
        self.ending.is_some_and(|ending| self.proves_arrival(ending) && !self.moved_after_report)
            && self.count.leg.as_ref().is_some_and(Leg::could_have_arrived)
    }

    fn is_whole(&self, ending: Ending) -> bool {
        let distance = self.count.leg.as_ref().and_then(|leg| leg.distance);
        matches!(ending, Ending::Steps(steps) if distance == Some(Steps(steps.into())))
    }

    /// Ends the leg if the controller has.
    pub(super) async fn end_leg_if_over(&mut self, priority: Priority) -> DriverResult {
        let on_switch = self.options.homing && self.is_on(self.config.wiring.home);
        if self
            .on_home_switch
            .lasted(on_switch, self.link.now())
            .is_some_and(|time| time > 2 * ENDING_COMES_WITHIN)
        {
            // The frame that says "found" (1.10) has had twice its time and is lost, so let `c5` tell.
            self.set_homing_for(Duration::ZERO);
        }
        let Some(leg) = &self.count.leg else { return Ok(()) };
        let rested = self.resting_since.is_some_and(|since| self.link.since(since) >= ENDING_COMES_WITHIN);
        let idle_wait = leg.waiting && leg.confirmed && !leg.cut_short && !self.seen_moving;
        // The manual does not say whether the report of a stop waits for the motor to brake.
        let shows_rest = self.reads_moving.get() == Some(false) || self.has_arrived();
        let told = self.ending.is_some() && (shows_rest || self.status_is_blocked());
        if !told && (!rested || idle_wait) {
            return Ok(());
        }
        let whole = self.ending.is_some_and(|ending| self.is_whole(ending));
        self.reports_mean_rest = whole && shows_rest && !self.moved_after_report;
        if !whole {
            self.ask(Query::Inputs, priority).await?;
        }
        let Some((made, result)) = self.count.leg.as_ref().map(|leg| self.outcome_of(leg)) else {
            return Ok(());
        };
        if self.options.homing {
            self.set_homing_for(Duration::ZERO);
        }
        self.count.finish(made, &self.link);
        (self.result, self.ending, self.moving, self.options) =
            (Some(result), None, false, LegOptions::default());
        self.reads_moving = Confirmed::default();
        Ok(())
    }

    /// The steps made, and the outcome.
    fn outcome_of(&self, leg: &Leg) -> (StepsMade, DriverResult<End>) {
        let unknown = Err(Failure::Error(CommandError::PositionUnknown));
        let has_hit = !self.options.past_limit && self.was_on(self.config.limit(leg.direction));
        let limit = has_hit.then(|| Err(Failure::Fault(leg.direction.limit())));
        let input = self.was_on(self.options.stop_input).then_some(Ok(End::Early));
        let reason = input.or(limit).or(leg.cut_short.then_some(Ok(End::Early)));
        let may_have_restarted = self.link.may_have_restarted(BOOT_TIME);
        let by_our_stop = leg.cut_short
            && self.ending.is_none()
            && self.options.stop_input.is_none()
            && !(has_hit
                || may_have_restarted
                || (self.options.homing && self.was_on(self.config.wiring.home)));
        // The manual promises `3f` on arrival and on a stop input, not after a stop command (addition 9).
        let uncounted = if by_our_stop { StepsMade::UntilStopped } else { StepsMade::Unknown };
        let (nothing, whole) =
            (StepsMade::Exactly(Steps(0)), leg.distance.map_or(StepsMade::Unknown, StepsMade::Exactly));
        match self.ending {
            Some(Ending::HomeFound) if self.options.homing => (uncounted, Ok(End::Done)),
            None if self.options.homing && !leg.cut_short && self.is_on(self.config.wiring.home) => {
                (uncounted, Ok(End::Done))
            }
            _ if self.options.homing => (uncounted, Err(Failure::Fault(Fault::HomingFailed))),
            Some(Ending::Steps(steps)) => match (Steps(steps.into()), reason) {
                (made, _) if Some(made) == leg.distance => (whole, Ok(End::Done)),
                (made, Some(reason)) if Some(made) < leg.distance => (StepsMade::Exactly(made), reason),
                // The input may have been too brief for its own report.
                (made, None) if Some(made) < leg.distance && self.options.stop_input.is_some() => {
                    (StepsMade::Exactly(made), Ok(End::Early))
                }
                (_, reason) => (uncounted, reason.unwrap_or(unknown)),
            },
            Some(Ending::Arrived) if !leg.cut_short && reason.is_none() => (whole, Ok(End::Done)),
            Some(Ending::StopInput) => (
                uncounted,
                reason.unwrap_or(if self.options.stop_input.is_some() {
                    Ok(End::Early)
                } else {
                    Err(Failure::Fault(leg.direction.limit()))
                }),
            ),
            _ if leg.waiting && self.ending.is_none() && (leg.cut_short || !leg.confirmed) => {
                (if self.may_have_started { StepsMade::Unknown } else { nothing }, Err(Failure::NoReply))
            }
            _ if reason.is_some() => (uncounted, reason.unwrap_or(unknown)),
            _ if !leg.confirmed => {
                let may_have_run =
                    leg.could_have_arrived() || self.link.was_silent_for(self.link.longest_wait());
                (if may_have_run { StepsMade::Unknown } else { nothing }, Err(Failure::NoReply))
            }
            // A restart ends a move too, and says nothing.
            _ if may_have_restarted => (uncounted, unknown),
            _ if leg.could_have_arrived() && self.options.stop_input.is_none() => (whole, Ok(End::Done)),
            _ => (uncounted, unknown),
        }
    }
}
