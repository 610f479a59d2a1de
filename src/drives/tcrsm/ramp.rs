//! When a 7TCRSM will arrive. The manual gives no ramp, so that is read off the start of each move.

use std::time::{Duration, Instant};

use crate::{axis::Steps, drive_kit::arrival::Course};

/// A move from rest. Rates are in steps and seconds.
#[derive(Debug)]
pub struct Forecast {
    origin: Steps,
    target: Steps,
    /// When a poll would have had to go out to find it just starting.
    began: Instant,
    ramp: Option<f64>,
    /// It has been seen at its speed or past half way, so later readings tell no more of the ramp.
    ramp_is_final: bool,
    arrival: Option<Instant>,
}

impl Forecast {
    pub const fn new(origin: Steps, target: Steps, began: Instant) -> Self {
        Self { origin, target, began, ramp: None, ramp_is_final: false, arrival: None }
    }

    pub const fn arrival(&self) -> Option<Instant> {
        self.arrival
    }

    pub fn observe(&mut self, position: Steps, asked_at: Instant, top_speed: f64) {
        let (made, way) = (position.apart(self.origin).0 as f64, self.target.apart(position).0 as f64);
        let time = asked_at.saturating_duration_since(self.began).as_secs_f64();
        self.ramp_is_final |= made > way && self.ramp.is_some();
        if !self.ramp_is_final && made > 0.0 {
            let is_at_speed = made > top_speed * time / 2.0;
            // At speed, it is behind a motor with no ramp by half the ramp's time.
            let behind = (time - made / top_speed).max(f64::EPSILON);
            self.ramp =
                Some(if is_at_speed { top_speed / (2.0 * behind) } else { 2.0 * made / (time * time) });
            self.ramp_is_final = is_at_speed;
        }
        let time_left = |ramp: f64| -> Option<Duration> {
            let speed = top_speed.min(ramp * time).min((2.0 * ramp * way).sqrt());
            Course { way, speed, top_speed, ramp }.time_left()
        };
        self.arrival = self.ramp.and_then(time_left).and_then(|time| asked_at.checked_add(time));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reading_on_the_ramp_or_at_speed_tells_the_arrival() {
        // 1000 steps/s after 100 ms and 50 steps, so 1000 steps take 1.1 s.
        for (ms, position) in [(40, -8), (300, -250)] {
            let began = Instant::now();
            let mut forecast = Forecast::new(Steps(0), Steps(-1000), began);
            forecast.observe(Steps(0), began, 1000.0);
            assert_eq!(forecast.arrival(), None);
            forecast.observe(Steps(position), began + Duration::from_millis(ms), 1000.0);
            assert!(((forecast.arrival().unwrap() - began).as_secs_f64() - 1.1).abs() < 1e-6);
        }
    }
}
