//! Running a YZ-AIM at a speed, though it only knows targets.

use std::time::Duration;

use super::{
    YzAimDriver,
    targets::{EXPIRED, Target},
};
use crate::{
    axis::{Direction, End, Move, Profile, Rpm, Steps},
    bus::DriverResult,
    drive_kit::{
        driver::Driver,
        rtu,
        tracking::{Heading, Progress},
    },
    drives::yz_aim::motion,
};

/// A choice: the 400 ms that are left at a renewal must outlast three default timeouts of 100.
const SHORTEST_CRUISE: Duration = Duration::from_millis(600);
/// A choice: it bounds how long the motor runs on if the gateway dies, however slow the bus.
const LONGEST_CRUISE: Duration = Duration::from_secs(4);

pub struct Run {
    direction: Direction,
    /// How long the motor keeps its speed if no new target comes.
    cruise: Duration,
    /// The drive has taken a target of it.
    has_begun: bool,
    progress: Progress,
}

impl YzAimDriver {
    pub(super) fn new_run(&self, direction: Direction) -> Run {
        // A third of it is gone before it is renewed, and the two thirds left must outlast this.
        let wait = self.link().longest_wait() + self.link().lost_neighbours_stop();
        let cruise = (wait * 3 / 2).clamp(SHORTEST_CRUISE, LONGEST_CRUISE);
        Run { direction, cruise, has_begun: false, progress: self.progress(Heading::Along(direction)) }
    }

    /// A run toward a soft limit, which is its target only while it is near.
    pub(super) async fn run_to_limit(&mut self, order: Move) -> DriverResult<End> {
        let mut run = self.new_run(Direction::of(order.target - self.image.position()));
        loop {
            let profile = self.keep_ahead(&mut run, order.profile, Some(order.target)).await?;
            let mut approach = self.start_alone(Move { profile, ..order }).await?;
            loop {
                if self.follow(&mut approach, &mut run.progress).await? {
                    return Ok(End::Done);
                }
                if self.image.confirmed_target == Some(order.target) && self.is_far(order.target, &run) {
                    break;
                }
            }
            run.has_begun = true;
        }
    }

    /// The motor has slowed down so much that it would be long on its way there.
    fn is_far(&self, place: Steps, run: &Run) -> bool {
        let profile = self.image.profile();
        let lead = self.lead(Profile { speed: self.speed_to_brake_from(profile), ..profile }, run.cruise);
        run.direction.along(place - self.image.position()).0 > 2 * lead
    }

    /// After a change to a lower speed, the motor must still be able to brake from the higher.
    fn speed_to_brake_from(&self, profile: Profile) -> Rpm {
        Rpm(profile.speed.0.max(self.image.registers.speed().0.abs()))
    }

    fn lead(&self, profile: Profile, cruise: Duration) -> i64 {
        motion::lead(profile, cruise).0 + 2 * self.image.settling_distance().0
    }

    /// Keeps a target a short way ahead, so that the motor stops by itself if the gateway dies.
    /// Returns the profile when `limit` is that near.
    pub(super) async fn keep_ahead(
        &mut self,
        run: &mut Run,
        mut profile: Profile,
        limit: Option<Steps>,
    ) -> DriverResult<Profile> {
        let heading = Heading::Along(run.direction);
        loop {
            let Run { direction, cruise, has_begun, .. } = *run;
            if has_begun {
                // A higher speed needs its longer lead at once.
                self.run_adjustments().await?;
                profile = self.image.profile();
            }
            let speed = self.speed_to_brake_from(profile);
            let lead = |speed, time| self.lead(Profile { speed, ..profile }, time);
            let way_to = |place: Steps| direction.along(place - self.image.position()).0;
            let is_due = !(lead(speed, cruise * 2 / 3)..=2 * lead(speed, cruise))
                .contains(&self.image.confirmed_target.map_or(0, way_to));
            let way_left = way_to(self.image.bound_for());
            let is_bound_beyond = way_left > lead(speed, cruise);
            // Since it was read. It could then be past a target that is worked out from that speed.
            let may_have_sped_up = is_bound_beyond && self.image.top_speed.whole() > speed.whole();
            let way = lead(if may_have_sped_up { self.image.top_speed } else { speed }, cruise);
            let reaches_limit = limit.is_some_and(|limit| way_to(limit) <= way);
            if may_have_sped_up && (reaches_limit || way >= way_left) {
                // No nearer target is safe before the next reading.
                let lower = Rpm(profile.speed.0.min(self.image.profile().speed.0));
                self.image.set_profile(Profile { speed: lower, ..profile }).await?;
            } else if is_due || !has_begun {
                if reaches_limit {
                    return Ok(profile);
                }
                let target = Target {
                    place: self.image.position() + Steps(way * direction.sign()),
                    by_increment: false,
                    // The motor goes on while the frame is on the wire.
                    expires_at: is_bound_beyond.then(|| {
                        self.image.asked_at + cruise.saturating_sub(self.link().time_of(rtu::TARGET_BYTES))
                    }),
                };
                let has_taken_it = if has_begun {
                    self.renew(target).await.map(|()| true)
                } else {
                    self.start_motion(profile, target, heading).await
                };
                // One that has expired is worked out again from the next reading.
                if has_taken_it != Err(EXPIRED) && has_taken_it? && !has_begun {
                    run.has_begun = true;
                    self.link().report_taken();
                }
            }
            let asked = self.link().now();
            self.poll_motion(heading).await?;
            self.check_progress(&mut run.progress)?;
            // Two thirds of four such polls outlast another poll and a renewal.
            run.cruise = cruise.max(4 * self.link().since(asked)).min(LONGEST_CRUISE);
        }
    }
}
