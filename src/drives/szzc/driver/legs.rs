//! One leg of an SZZC's motor: its start, following it, and how it has ended.

use std::time::Duration;

use super::{POSITION_UNKNOWN, SzzcDriver, settings::BOOT_TIME};
use crate::{
    axis::{Direction, End, Failure, Fault, Grouping, Rpm, Steps},
    bus::{DriverResult, Priority, Request, TRIES},
    drive_kit::{
        driver::{Driver, allow_no_reply},
        pulse::{
            Confirmed, StopMode,
            count::{Leg, StepsMade},
        },
    },
    drives::szzc::frames::Op,
};

impl SzzcDriver {
    fn leg(&self, direction: Direction, distance: Option<Steps>, speed: Rpm) -> Leg {
        self.count.plan(direction, distance, speed, self.ramp, self.link.now())
    }

    fn ends_on_its_switch(&self, leg: &Leg) -> bool {
        let target =
            leg.distance.map(|distance| self.count.origin + Steps(distance.0 * leg.direction.sign()));
        leg.could_have_arrived() && target.is_some() && target == self.home_count
    }

    /// The steps made, and the outcome. "At rest" alone does not say why (4.1.20).
    fn outcome_of(&self, leg: &Leg) -> (StepsMade, DriverResult<End>) {
        let (in_time, on_limit) = (leg.could_have_arrived(), self.on_limit(leg.direction));
        if leg.cut_short {
            (if on_limit { StepsMade::Unknown } else { StepsMade::UntilStopped }, Ok(End::Early))
        } else if on_limit && !self.ends_on_its_switch(leg) {
            (StepsMade::Unknown, Err(Failure::Fault(leg.direction.limit())))
        } else if !leg.confirmed {
            (if in_time { StepsMade::Unknown } else { StepsMade::Exactly(Steps(0)) }, Err(Failure::NoReply))
        } else if let Some(distance) = leg.distance.filter(|_| in_time) {
            (StepsMade::Exactly(distance), Ok(End::Done))
        } else {
            (StepsMade::Unknown, Err(POSITION_UNKNOWN))
        }
    }

    pub(super) fn end_leg(&mut self) {
        let Some((made, result)) = self.count.leg.as_ref().map(|leg| self.outcome_of(leg)) else { return };
        self.timing.end(result == Ok(End::Done));
        if !matches!(made, StepsMade::Exactly(_)) {
            self.home_count = None;
            self.held.forget(Op::Distance(0));
        }
        self.count.finish(made, &self.link);
        self.result = Some(result);
    }

    /// Starts a leg, with a frame that is sent once, and follows it to its end.
    async fn start_leg_and_follow(
        &mut self,
        op: Op,
        settings: &[Op],
        mut leg: Leg,
        homing_timeout: Option<Duration>,
    ) -> DriverResult<End> {
        if self.controller(|controller| controller.work_mode) != 0 {
            return Err(Failure::REFUSED);
        }
        let mut tries = 1..TRIES;
        let motion = Request::motion(op.encode(self.config.motor_address));
        let sent = loop {
            let latest = self.link.before_restart(BOOT_TIME);
            if let Some(reply) = self.link.start_with_settings(motion.clone().by(latest)).await {
                break allow_no_reply(reply);
            }
            tries.next().ok_or(Failure::NoReply)?;
            self.prepare(settings).await?;
        };
        if !matches!(sent, Err(Failure::Interrupted | Failure::STALE)) {
            leg.confirmed = sent == Ok(true);
            leg.starts_at(self.link.sent_at());
            self.timing.begin(&leg, &self.link);
            (self.count.leg, self.reads_moving, self.result) = (Some(leg), Confirmed::default(), None);
            self.count.advance(self.link.now());
        }
        sent?;
        let began = self.link.now();
        while let Some(leg) = &self.count.leg {
            if leg.confirmed {
                self.link.report_taken();
            }
            if leg.overdue() && self.reads_moving.get() == Some(true) {
                return Err(Failure::Fault(Fault::MotionTimeout));
            }
            if homing_timeout.is_some_and(|homing_timeout| self.link.since(began) > homing_timeout) {
                return Err(Failure::Fault(Fault::HomingFailed));
            }
            // The manual calls the inputs limits (3.1), but does not say that a move stops at one by itself.
            if self.on_limit(leg.direction) && self.moving {
                if homing_timeout.is_none() && !self.ends_on_its_switch(leg) {
                    return Err(Failure::Fault(leg.direction.limit()));
                }
                self.timing.give_up();
                self.command(Op::Stop).await?;
            }
            // The other motor's `Stop` may have softened it.
            allow_no_reply(self.choose_stop_mode(StopMode::AtOnce, Priority::Command).await)?;
            self.run_adjustments().await?;
            self.timing.pace(&self.link);
            self.poll(Priority::MovingPoll).await?;
        }
        self.result.take().unwrap_or(Err(Failure::NoReply))
    }

    pub(super) async fn move_by(
        &mut self,
        distance: Steps,
        is_hop: bool,
        speed: Rpm,
        grouping: Grouping,
    ) -> DriverResult<End> {
        let direction = Direction::of(distance);
        let settings = [
            self.speed(speed),
            self.direction(direction, Some(speed)),
            Op::Distance(distance.abs().0 as u32),
        ];
        self.prepare(&settings).await?;
        self.wait_for_group(grouping, false).await?;
        if grouping != Grouping::None {
            self.prepare(&settings).await?;
        }
        let mut leg = self.leg(direction, Some(distance.abs()), speed);
        leg.is_hop = is_hop;
        self.start_leg_and_follow(Op::Run, &settings, leg, None).await
    }

    pub(super) async fn run_for_ever(
        &mut self,
        direction: Direction,
        speed: Rpm,
        homing_timeout: Option<Duration>,
    ) -> DriverResult<End> {
        let settings = [self.speed(speed), self.direction(direction, Some(speed))];
        self.prepare(&settings).await?;
        // The manual does not say whether an endless run keeps the stored distance (4.1.9, 4.1.10).
        self.held.forget(Op::Distance(0));
        self.start_leg_and_follow(
            Op::RunForEver(direction),
            &settings,
            self.leg(direction, None, speed),
            homing_timeout,
        )
        .await
    }
}
