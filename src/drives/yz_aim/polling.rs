//! Reading a YZ-AIM in short exchanges, since a stop or a command must wait for the one in flight.
//!
//! A short reading counts only where it bears out what is known. Any other is followed by a whole one.

use std::time::{Duration, Instant};

use super::{
    COUNTS_PER_REV, SETTLING_DISTANCE,
    frames::{Block, Registers},
    image::{DriveImage, STILL_RPM},
    motion,
};
use crate::{
    axis::Steps,
    bus::{DriverResult, Priority},
    drive_kit::{
        arrival::{Approach, Course, PollInterval},
        rtu,
    },
};

/// Of a drive that is not in Modbus mode, the mode is read at one idle poll in so many. Nothing of
/// ours depends on it then, and its restart is told by the silence.
const MODE_EVERY: u32 = 8;
/// After short readings that do not fit, twice as many whole ones follow each time, up to this many. So a
/// drive whose readings never fit loses one poll in so many.
const MAX_WHOLE_IN_A_ROW: u32 = 64;

/// Whose turn it is among the readings.
#[derive(Debug, Default)]
pub struct PollRota {
    since_mode: u32,
    last: Option<Block>,
    whole_left: u32,
    whole_after_a_misfit: u32,
}

impl PollRota {
    fn next(&mut self, approach: Approach, target_is_unread: bool) -> Block {
        let checks_target =
            target_is_unread || (approach == Approach::Far && self.last == Some(Block::COUNTER));
        let block = match approach {
            _ if self.whole_left > 0 => Block::MOTION,
            Approach::Due => Block::MOTION,
            _ if checks_target => Block::WAY,
            _ => Block::COUNTER,
        };
        (self.whole_left, self.last) = (self.whole_left.saturating_sub(1), Some(block));
        block
    }

    fn misfit(&mut self) {
        self.whole_left = self.whole_after_a_misfit;
        self.whole_after_a_misfit = (2 * self.whole_left).clamp(1, MAX_WHOLE_IN_A_ROW);
    }
}

impl DriveImage {
    /// Its other settings change only by our writes, or together with these.
    pub async fn read_at_rest(&mut self) -> DriverResult {
        if !self.link.has_missed_reply() && !self.was_unpolled() {
            self.rota.since_mode = (self.rota.since_mode + 1) % MODE_EVERY;
            if !self.registers.in_modbus_mode()
                && !self.prepared
                && self.unsure.is_empty()
                && self.rota.since_mode > 0
            {
                return self.read_motion(Priority::IdlePoll).await;
            }
            let seen = self.read_block(Block::MODE, Priority::IdlePoll).await?;
            if seen == Some(self.registers) && self.unsure.is_empty() {
                return self.read_motion(Priority::IdlePoll).await;
            }
        }
        self.read_all(Priority::IdlePoll).await
    }

    /// Polls a motor that has been given a target. `end`: where its motion ends, if it does.
    pub async fn read_under_way(&mut self, end: Option<Steps>) -> DriverResult {
        let (arrival, interval) = (end.and_then(|end| self.arrival_at(end)), self.poll_interval());
        let approach = self.pacer.pace(&self.link, arrival, interval);
        let is_on_course = (self.turning() || self.target_is_unread) && !self.link.has_missed_reply();
        let Some(target) = self.confirmed_target.filter(|_| is_on_course && !self.has_wrong_target()) else {
            return self.read_motion(Priority::MovingPoll).await;
        };
        let block = self.rota.next(approach, self.target_is_unread);
        match self.read_block(block, Priority::MovingPoll).await? {
            Some(seen) if block != Block::MOTION => {
                if self.take_short_reading(block, seen, target) {
                    return Ok(());
                }
                self.reading_is_outdated = true;
                // No newer order may come between, or a stream of them would leave it unread.
                self.link.defer_new_orders();
                self.link.continue_poll();
                self.read_motion(Priority::MovingPoll).await
            }
            seen => self.take_whole_reading(seen, Priority::MovingPoll).await,
        }
    }

    /// The position and the distance left add up to the target, so each gives what a short reading lacks of
    /// the other. A target or a counter that has changed shows as a jump. Only a whole reading ends a move.
    fn take_short_reading(&mut self, block: Block, mut seen: Registers, target: Steps) -> bool {
        let (position, left) = match block {
            Block::COUNTER => {
                let position = self.counter.position_at(seen.position());
                (position, target - position)
            }
            _ => {
                let left = Steps(seen.distance_left().into());
                let low_word = seen.position() as u16;
                let off = low_word.wrapping_sub((target - left).0 as u16) as i16;
                (target - left + Steps(off.into()), left)
            }
        };
        let has_yet_to_start =
            block == Block::WAY && left.abs() > self.settling_distance() + SETTLING_DISTANCE;
        let rests = seen.speed().0.abs() < STILL_RPM && !(self.target_is_unread && has_yet_to_start);
        if rests || seen.alarm().is_some() || self.was_unpolled() {
            return false;
        }
        let time = self.link.sent_at().saturating_duration_since(self.asked_at);
        if !motion::can_make(position - self.position(), [self.registers.speed(), seen.speed()], time)
            || target.apart(position + left) > motion::reading_error(seen.speed())
        {
            self.rota.misfit();
            return false;
        }
        self.rota.whole_after_a_misfit = 0;
        seen.store_place(position.0 as i32, left.0 as i32);
        self.registers = seen;
        self.note();
        true
    }

    fn arrival_at(&self, end: Steps) -> Option<Instant> {
        let (way, profile) = (end - self.position(), self.profile());
        let speed =
            if self.turning() { self.registers.speed().steps_per_second(COUNTS_PER_REV) } else { 0.0 };
        let course = Course {
            way: way.abs().0 as f64,
            speed: speed * way.0.signum() as f64,
            top_speed: profile.speed.steps_per_second(COUNTS_PER_REV),
            ramp: motion::counts_per_second_squared(profile.acceleration),
        };
        let since = if self.target_is_unread {
            self.link.sent_at() + self.link.time_of(rtu::TARGET_LONGER_THAN_READ)
        } else {
            self.asked_at
        };
        since.checked_add(course.time_left()?)
    }

    /// Short readings leave time to spare, and only that is used for waiting.
    fn poll_interval(&self) -> PollInterval {
        let of = |block: Block| self.link.exchange_of(block.exchange_bytes());
        let longest = if self.target_is_unread { Duration::ZERO } else { of(Block::MOTION) };
        PollInterval { shortest: of(Block::COUNTER), longest }
    }
}
