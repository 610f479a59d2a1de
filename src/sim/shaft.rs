//! A motor's shaft with its ramp and its switches. Lengths are turns, times seconds.

/// One millisecond, which the wire relies on when it counts ticks.
pub const TICK: f64 = 0.001;
/// The home cam's width, and how often it comes again farther out, so that an endless axis always
/// finds one.
const CAM_WIDTH: f64 = 0.25;
const CAM_PITCH: f64 = 8.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Goal {
    To(f64),
    /// The sign is the direction.
    Run(f64),
    Rest,
}

#[derive(Clone, Debug, serde::Serialize)]
pub struct Shaft {
    pub turns: f64,
    pub turns_per_second: f64,
    /// All the way that it has made, in either direction.
    pub travelled: f64,
    /// All the time that it has turned.
    pub seconds_turning: f64,
    pub torque: bool,
    pub jammed: bool,
    /// Its controller has no feedback, and sends its pulses whether or not the shaft is jammed.
    #[serde(skip)]
    pub is_open_loop: bool,
    /// The speed of the pulses that a jammed shaft loses.
    #[serde(skip)]
    pub slip_speed: f64,
    /// The signed distance of all pulses that it has lost.
    #[serde(skip)]
    pub lost_turns: f64,
    /// Of a rotary table: the turns after which it meets its home cam again, in either direction.
    #[serde(skip)]
    pub modulo_turns: Option<f64>,
    pub home: f64,
    /// The sign of the direction in which homing meets the cam.
    pub home_side: f64,
    pub limit_forward: Option<f64>,
    pub limit_reverse: Option<f64>,
    /// A hand holds the forward switch, and the reverse one.
    #[serde(skip)]
    pub held_limits: [bool; 2],
    #[serde(skip)]
    pub goal: Goal,
    #[serde(skip)]
    pub top_speed: f64,
    #[serde(skip)]
    pub ramp: f64,
}

impl Default for Shaft {
    fn default() -> Self {
        Self {
            turns: 0.0,
            turns_per_second: 0.0,
            travelled: 0.0,
            seconds_turning: 0.0,
            torque: true,
            jammed: false,
            is_open_loop: false,
            slip_speed: 0.0,
            lost_turns: 0.0,
            modulo_turns: None,
            home: -0.5,
            home_side: -1.0,
            limit_forward: None,
            limit_reverse: None,
            held_limits: [false; 2],
            goal: Goal::Rest,
            top_speed: 1.0,
            ramp: 50.0,
        }
    }
}

impl Shaft {
    pub fn moving(&self) -> bool {
        self.goal != Goal::Rest || self.turns_per_second != 0.0 || self.slip_speed != 0.0
    }

    /// The way in which it turns or, at rest, is about to.
    pub fn heading(&self) -> f64 {
        match self.goal {
            _ if self.turns_per_second != 0.0 => self.turns_per_second.signum(),
            Goal::To(target) => (target - self.turns).signum(),
            Goal::Run(sign) => sign,
            Goal::Rest => 0.0,
        }
    }

    fn past_home(&self) -> f64 {
        (self.turns - self.home) * self.home_side
    }

    /// The cam's pitch and width.
    fn cam_geometry(&self) -> (f64, f64) {
        self.modulo_turns.map_or((CAM_PITCH, CAM_WIDTH), |period| (period, CAM_WIDTH.min(period / 8.0)))
    }

    pub fn on_home(&self) -> bool {
        let (pitch, width) = self.cam_geometry();
        (self.past_home() >= 0.0 || self.modulo_turns.is_some()) && self.past_home().rem_euclid(pitch) < width
    }

    /// The edge of the home cam that lies under the shaft, or next on its side.
    pub fn next_home(&self) -> f64 {
        let (pitch, width) = self.cam_geometry();
        let index = ((self.past_home() - width) / pitch).ceil();
        self.home + self.home_side * pitch * if self.modulo_turns.is_some() { index } else { index.max(0.0) }
    }

    /// Puts its home mark out of reach.
    pub fn remove_home(&mut self) {
        (self.home, self.modulo_turns) = (1e9 * self.home_side, None);
    }

    pub fn put_home_on(&mut self, side: f64) {
        (self.home, self.home_side) = (self.home * self.home_side * side, side);
    }

    pub fn limit(&mut self, sign: f64) -> &mut Option<f64> {
        if sign > 0.0 { &mut self.limit_forward } else { &mut self.limit_reverse }
    }

    pub fn held_limit(&mut self, sign: f64) -> &mut bool {
        &mut self.held_limits[usize::from(sign < 0.0)]
    }

    pub fn on_limit(&self, sign: f64) -> bool {
        let [forward, reverse] = self.held_limits;
        (sign > 0.0 && (forward || self.limit_forward.is_some_and(|limit| self.turns >= limit)))
            || (sign < 0.0 && (reverse || self.limit_reverse.is_some_and(|limit| self.turns <= limit)))
    }

    pub fn stop(&mut self, at_once: bool) {
        self.goal = Goal::Rest;
        if at_once {
            (self.turns_per_second, self.slip_speed) = (0.0, 0.0);
        }
    }

    /// Each pulse that is lost takes the goal as much nearer.
    fn lose_pulses(&mut self) {
        let mut free = Self { jammed: false, ..self.clone() };
        free.tick();
        self.lost_turns += free.turns - self.turns;
        self.goal = match free.goal {
            Goal::To(target) => Goal::To(target - (free.turns - self.turns)),
            goal => goal,
        };
        (self.slip_speed, self.turns_per_second) = (free.turns_per_second, 0.0);
    }

    pub fn tick(&mut self) {
        self.turns_per_second += std::mem::take(&mut self.slip_speed);
        if self.jammed && self.is_open_loop {
            return self.lose_pulses();
        }
        if self.jammed || !self.torque {
            self.turns_per_second = 0.0;
            return;
        }
        let change = self.ramp * TICK;
        let wanted = match self.goal {
            Goal::Rest => 0.0,
            Goal::Run(sign) => sign * self.top_speed,
            Goal::To(target) => {
                let left = target - self.turns;
                // The speed from which whole ticks of braking end on the target.
                let brakeable = (2.0 * self.ramp * left.abs() + change * change / 4.0).sqrt() - change / 2.0;
                if left.abs() <= change.min(self.top_speed) * TICK
                    && self.turns_per_second.abs() <= 2.0 * change
                {
                    self.travelled += left.abs();
                    self.turns = target;
                    return self.stop(true);
                }
                left.signum() * brakeable.min(self.top_speed)
            }
        };
        self.turns_per_second += (wanted - self.turns_per_second).clamp(-change, change);
        self.turns += self.turns_per_second * TICK;
        self.travelled += self.turns_per_second.abs() * TICK;
        if self.turns_per_second != 0.0 {
            self.seconds_turning += TICK;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_move_ramps_and_lands_on_its_target_without_overshoot() {
        for (target, top_speed, ramp) in
            [(10.0, 10.0, 50.0), (-0.001, 1.0, 1000.0), (0.3, 50.0, 2.0), (0.01, 0.02, 900.0)]
        {
            let mut shaft = Shaft { goal: Goal::To(target), top_speed, ramp, ..Shaft::default() };
            let ticks = (1..100_000).find(|_| {
                shaft.tick();
                !shaft.moving()
            });
            let peak = top_speed.min((ramp * target.abs()).sqrt());
            let ideal = target.abs() / peak + peak / ramp;
            assert!((f64::from(ticks.unwrap()) * TICK - ideal).abs() < 0.01, "{ticks:?} for {ideal}");
            assert_eq!(shaft.turns, target);
            assert!(shaft.travelled - target.abs() < 1e-4, "{shaft:?}");
        }
    }
}
