//! Homing as the axis sees it: the wait for its turn in a group, the start, and the move off the mark.

use super::{
    Axis, Direction, Event, Legs, Order, Outcome, Profile, Refusal, Rpm, Ticket, Uncertainty,
    machine::{Motion, MotionKind, Task},
};

impl Axis {
    pub const fn awaits_homing(&self) -> bool {
        matches!(self.task, Task::AwaitHoming)
    }

    /// Ends the wait. The command must then go to [`Self::home_in_turn`].
    pub fn leave_queue(&mut self) -> Option<Ticket> {
        if !self.awaits_homing() {
            return None;
        }
        self.task = Task::Idle;
        self.tickets.pop()
    }

    /// `speed`: as `Home` has been planned anew.
    pub fn home_in_turn(&mut self, ticket: Ticket, speed: Result<Rpm, Refusal>) {
        match speed {
            Ok(speed) => {
                self.events.push(Event::TurnToHome);
                self.start_homing(speed);
                self.join(ticket);
            }
            Err(refusal) => self.end(ticket, refusal.into()),
        }
    }

    pub(super) fn await_homing(&mut self, ticket: &Ticket) {
        self.task = Task::AwaitHoming;
        // Whoever waits for the start must not wait for all the members before it.
        ticket.set(Outcome::Taken);
    }

    pub(super) fn start_homing(&mut self, speed: Rpm) {
        self.widen_uncertainty(Uncertainty::default());
        if i32::try_from(self.sample.position.0).is_err() && self.settings.capabilities.measures_position {
            // The counter's laps are not followed through homing.
            self.lose_position();
        }
        self.start_motion(Motion::new(MotionKind::Homing, None), Order::Home(speed));
    }

    /// The move that follows homing in this direction, if there is to be one.
    pub(super) fn backoff(&mut self, sought: Direction, speed: Rpm) -> Option<Legs> {
        let settings = self.settings.clone();
        let (home, distance) =
            (settings.home_position, Some(settings.home_backoff).filter(|way| *way > 0.0)?);
        let place = if sought == settings.direction(true) {
            (home - distance).max(settings.min_position.unwrap_or(f64::MIN).min(home))
        } else {
            (home + distance).min(settings.max_position.unwrap_or(f64::MAX).max(home))
        };
        let profile = Profile { speed, acceleration: settings.ramp(&self.scale, 0.0).ok()? };
        let target = self.wrapped(place);
        self.target = Some(target);
        let order = self.plain_move(self.scale.steps(self.in_lap_of(place, target)), profile);
        Some(self.legs(self.sample.position, order))
    }
}
