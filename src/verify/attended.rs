//! The trials that need a person's eyes or hands.

use std::{cell::Cell, fmt, time::Duration};

use super::{
    Verdict::{self, *},
    bench::{Bench, Tried},
    trial::Finding,
};
use crate::axis::{CommandCode, CommandError, Flag, Outcome, Setpoints, State, Status};

/// What a person gets to reach a switch, if the stride and the slowest speed allow.
const SECONDS_TO_PRESS: f64 = 10.0;
/// A ruler's error on a short stride. A wrong key is off by far more.
const SCALE_TOLERANCE: f64 = 0.15;
/// In rpm/s, for a drive whose ramp in homing is not known: that of `ramp_hz = 1`.
const SLOWEST_RAMP: f64 = 60.0;
/// In turns: above the tenth by which a servo leaves its hard stop.
const SEEKS_FOR: f64 = 0.15;
/// In turns: above what a load sinks at a stop.
const STAYS_WITHIN: f64 = 0.05;
/// Above the 2 s after which a lost drive is tried again, and its start.
const BACK_WITHIN: Duration = Duration::from_secs(20);

pub trait Person {
    /// False with `--yes`.
    fn attends(&self) -> bool;

    fn tell(&self, words: &str);

    /// The line that was typed. Empty for none.
    fn ask(&self, question: &Question) -> impl Future<Output = String>;
}

/// Lengths are in words, with their units.
#[derive(Clone, Debug, PartialEq)]
pub enum Question {
    Mark { stride: String },
    WentPositive,
    HowFar { stride: String, units: String },
    IsBack,
    TryLimit { positive: bool, seconds: u32 },
    HasPressed,
    Release,
    TryHoming,
    HomedRightly,
    TryPowerCycle,
    CyclePower,
}

impl fmt::Display for Question {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const OR_SKIP: &str = "[y/n, or Enter if you cannot tell]";
        match self {
            Self::Mark { stride } => write!(
                f,
                "It is about to move {stride} in the positive direction. Mark where it stands, and press Enter."
            ),
            Self::WentPositive => write!(f, "Has it gone the way that you call positive? {OR_SKIP}"),
            Self::HowFar { stride, units } => {
                write!(f, "It was told {stride}. How far has it gone, in {units}? [Enter if you cannot tell]")
            }
            Self::IsBack => write!(f, "Is it back at the mark? {OR_SKIP}"),
            Self::TryLimit { positive, seconds } => {
                let which = if *positive { "positive" } else { "negative" };
                write!(
                    f,
                    "Try the {which} limit switch? The axis moves for {seconds} s; press the switch meanwhile, and hold it. [y/N]"
                )
            }
            Self::HasPressed => {
                write!(f, "The move has run to its end. Did you press the switch in time? [y/N]")
            }
            Self::Release => write!(f, "Let go of the switch, and press Enter."),
            Self::TryHoming => write!(
                f,
                "Try homing? It LEAVES THE TRAVEL and goes all the way to its mark, at its own speed (`home_velocity`). Keep the power switch in reach. [y/N]"
            ),
            Self::HomedRightly => {
                write!(f, "Has it homed to the right end, and stopped at its mark? {OR_SKIP}")
            }
            Self::TryPowerCycle => write!(
                f,
                "Try a power cycle? A drive that is set to home at power-up LEAVES THE TRAVEL. Secure a load that could fall; the axis is enabled again afterwards. [y/N]"
            ),
            Self::CyclePower => {
                write!(f, "Switch the drive off, count to five, switch it on, and press Enter.")
            }
        }
    }
}

/// `None` if the person cannot tell.
async fn yes_or_no(person: &impl Person, question: Question) -> Option<bool> {
    loop {
        match person.ask(&question).await.trim().to_lowercase().as_str() {
            "y" | "yes" => return Some(true),
            "n" | "no" => return Some(false),
            "" => return None,
            _ => person.tell("Answer y or n."),
        }
    }
}

fn by_eye(answer: Option<bool>, seen: &str, follows: &str, key: Option<String>) -> Verdict {
    match answer {
        Some(true) => Confirmed("you have seen it".to_owned()),
        Some(false) => {
            Different(Finding { seen: seen.to_owned(), follows: follows.to_owned(), key, is_safe: false })
        }
        None => Untried("you could not tell".to_owned()),
    }
}

fn declined() -> Tried {
    Ok(Untried("you have left it out".to_owned()))
}

impl Bench {
    pub(super) async fn mark(&self, person: &impl Person) -> Verdict {
        person.ask(&Question::Mark { stride: self.length(self.stride) }).await;
        Confirmed("its place is marked".to_owned())
    }

    pub(super) async fn direction(&self, person: &impl Person) -> Verdict {
        let key = format!("Set `invert = {}`.", !self.settings().invert);
        let follows = "Every move would go the wrong way, and the soft limits would guard the wrong end.";
        by_eye(
            yes_or_no(person, Question::WentPositive).await,
            "it has gone the other way",
            follows,
            Some(key),
        )
    }

    pub(super) async fn scale(&self, person: &impl Person) -> Verdict {
        let settings = self.settings();
        let question = Question::HowFar { stride: self.length(self.stride), units: settings.units.clone() };
        let measured = loop {
            let answer = person.ask(&question).await.replace(',', ".");
            match answer.trim().trim_end_matches(&settings.units).trim().parse::<f64>() {
                Ok(length) if length.is_finite() => break length.abs(),
                _ if answer.trim().is_empty() => return Untried("you could not tell".to_owned()),
                _ => person.tell("Answer with a number."),
            }
        };
        let (ratio, seen) =
            (measured / self.stride, format!("{} for {}", self.length(measured), self.length(self.stride)));
        if (ratio - 1.0).abs() <= SCALE_TOLERANCE {
            return Confirmed(seen);
        }
        let or_microsteps = if settings.capabilities.measures_position {
            ""
        } else {
            ", or `microsteps` as on the stepper driver"
        };
        let key = settings.travel_per_rev.filter(|_| measured > 0.0).map(|travel| {
            let about: f64 = format!("{:.1e}", travel * ratio).parse().unwrap_or(travel);
            format!("Set `travel_per_rev` to what the mechanics give, about {about}{or_microsteps}.")
        });
        let follows = format!("Every distance, speed and soft limit would be {ratio:.2} times what it says.");
        Different(Finding { seen, follows, key, is_safe: false })
    }

    pub(super) async fn reversal(&self, person: &impl Person) -> Verdict {
        let follows = "The gateway would show a position that the axis does not have. Look for a slipping coupling, or lost steps.";
        by_eye(yes_or_no(person, Question::IsBack).await, "it is elsewhere", follows, None)
    }

    pub(super) async fn limit(&mut self, positive: bool, person: &impl Person) -> Tried {
        if !self.settings().has_limit_switch(positive) {
            return Ok(Untried("this axis has none".to_owned()));
        }
        let rpm =
            (self.rpm * self.stride_seconds() / SECONDS_TO_PRESS).floor().clamp(self.slowest_rpm, self.rpm);
        let seconds = (self.stride / self.velocity(rpm)).ceil() as u32;
        if yes_or_no(person, Question::TryLimit { positive, seconds }).await != Some(true) {
            return declined();
        }
        let own = if positive { Flag::LimitPositive } else { Flag::LimitNegative };
        let is_stuck = || {
            let follows = "Check that it is not stuck, and its polarity. Else try again, and press it only once the axis moves.";
            Ok(by_eye(Some(false), "the switch reads as pressed when it should not", follows, None))
        };
        let from = self.here();
        let ticket = self.move_by(if positive { self.stride } else { -self.stride }, rpm)?;
        let (other, other_was_on) =
            (if positive { Flag::LimitNegative } else { Flag::LimitPositive }, Cell::new(false));
        let was_on_before = self.status().has(other);
        self.until(Duration::from_secs(u64::from(seconds) * 2 + 60), |status| {
            other_was_on.set(other_was_on.get() || (status.has(other) && !was_on_before));
            !ticket.outcome().is_busy()
        })
        .await;
        if self.outcome(&ticket).await?.error() == Some(CommandError::LimitSwitch) {
            self.until_at_rest().await?;
            if (self.here() - from).abs() < self.small_move() / 2.0 {
                return is_stuck();
            }
            person.ask(&Question::Release).await;
            // A drive with no inputs to read tells of a switch only by its alarm.
            let patience = Duration::from_secs_f64(5.0 * self.reaction());
            if self.settings().capabilities.inputs > 0
                && !self.until(patience, |status| !status.has(own)).await
            {
                return is_stuck();
            }
            self.order(CommandCode::Reset, 0.0).await?;
            return Ok(Confirmed("the move ends with `limit_switch`".to_owned()));
        }
        self.done(&ticket).await?;
        let (seen, follows) = match other_was_on.get() {
            true => (
                "it shows as the other limit",
                "Swap the two switches. As it is, neither ends a move toward it.",
            ),
            false if yes_or_no(person, Question::HasPressed).await != Some(true) => {
                return Ok(Untried("it was not pressed".to_owned()));
            }
            false => (
                "the move has gone on",
                "Check the switch's wiring, and that it is not the other end's. As it is, it stops nothing.",
            ),
        };
        Ok(by_eye(Some(false), seen, follows, None))
    }

    pub(super) async fn homing_stop(&mut self, person: &impl Person) -> Tried {
        if let Some(key) = self.settings().capabilities.homing_needs {
            return Ok(Untried(format!("homing needs `{key}`")));
        }
        self.may_home = yes_or_no(person, Question::TryHoming).await == Some(true);
        if !self.may_home {
            return declined();
        }
        let homing = self.send(CommandCode::Home, Setpoints::default());
        homing.taken().await;
        let (has_ended, set_off) = (|| !homing.outcome().is_busy(), Cell::new(None));
        // Not in a pause, nor in its last short move off the mark: there it would seem to obey.
        let seeks = |status: &Status| {
            set_off.set((status.velocity != 0.0).then(|| set_off.get().unwrap_or(status.position)));
            set_off.get().is_some_and(|from: f64| {
                (status.position - from).abs() > self.scale.per_second(60.0) * SEEKS_FOR
            })
        };
        let is_seeking = self.until(BACK_WITHIN, |status| has_ended() || seeks(status)).await;
        if has_ended() {
            return self.done(&homing).await.map(|()| Untried("homing was over too soon".to_owned()));
        } else if !is_seeking {
            return self
                .order(CommandCode::Stop, 0.0)
                .await
                .map(|()| Untried("it was not seen to move".to_owned()));
        }
        let (stop, settings) = (self.send(CommandCode::Stop, Setpoints::default()), self.settings());
        let ramp = settings.capabilities.gentlest_ramp.map_or(SLOWEST_RAMP, |ramp| ramp.0);
        let braking = settings.home_speed(&self.scale).map_or(0.0, |speed| speed.0 / ramp);
        let patience = Duration::from_secs_f64(2.0 * (self.reaction() + braking));
        let is_prompt =
            self.until(patience, |status| status.velocity == 0.0 || !stop.outcome().is_busy()).await;
        let first_rest = self.here();
        self.done(&stop).await?;
        // Near its mark, homing pauses by itself, and then goes on to count afresh.
        let has_stayed = (self.here() - first_rest).abs() < self.scale.per_second(60.0) * STAYS_WITHIN;
        if is_prompt && (has_stayed || !settings.capabilities.measures_position) {
            Ok(Confirmed("seen at rest".to_owned()))
        } else {
            Err("homing has gone on after the stop".to_owned())
        }
    }

    pub(super) async fn homing(&self, person: &impl Person) -> Tried {
        if !self.may_home {
            return Ok(Untried("as the trial before it".to_owned()));
        }
        let homing = self.send(CommandCode::Home, Setpoints::default());
        // The driver keeps `home_timeout_ms`.
        if homing.ended().await != Outcome::Done {
            self.done(&homing).await?;
        }
        let key = "Set `home_direction` to the end that has the mark.".to_owned();
        let follows = "Every position and soft limit would be wrong.";
        Ok(by_eye(
            yes_or_no(person, Question::HomedRightly).await,
            "it has homed elsewhere",
            follows,
            Some(key),
        ))
    }

    pub(super) async fn power_cycle(&mut self, person: &impl Person) -> Tried {
        if self.moved_by_itself || self.moves_by_itself() {
            return Ok(Untried("it is set to move at power-up, and would leave the travel".to_owned()));
        }
        if yes_or_no(person, Question::TryPowerCycle).await != Some(true) {
            return declined();
        }
        let scale = self.gateway().read().axis(0).scale();
        let from_zero = scale.steps(self.here()).abs().0 as f64 * self.scale.step();
        if self.settings().capabilities.takes_a_battery && from_zero < self.stride / 2.0 {
            // Else a counter that starts afresh would look like one that has been kept.
            let ticket = self.move_by(self.stride, self.rpm)?;
            self.done(&ticket).await?;
        }
        // With a reference to lose.
        self.order(CommandCode::SetPosition, 0.0).await?;
        person.ask(&Question::CyclePower).await;
        if !self.until(BACK_WITHIN, |status| status.fault.is_some()).await {
            return Err("the gateway has noticed nothing".to_owned());
        }
        if !self.until(BACK_WITHIN, |status| status.state != State::Offline).await {
            return Err("the drive does not answer again".to_owned());
        }
        if self.moves_by_itself() {
            return Err("it moves by itself at power-up, beyond the travel".to_owned());
        }
        let (status, settings) = (self.status(), self.settings());
        let reads = self.length(status.position);
        let verdict = match (status.has(Flag::Homed), settings.absolute_encoder) {
            (true, true) if status.position.abs() < self.stride / 4.0 => {
                Confirmed(format!("it has kept its position, and reads {reads} for 0"))
            }
            (_, true) => {
                let follows = "Its encoder has no working battery, and the gateway cannot see every loss of its position.";
                let key = "Fit a battery, or set `absolute_encoder = false`.".to_owned();
                return Ok(by_eye(Some(false), "it has not kept its position", follows, Some(key)));
            }
            (true, false) => return Err(format!("it is still homed, and reads {reads} for 0")),
            (false, false) => Confirmed("it has lost `Homed`".to_owned()),
        };
        self.until_at_rest().await?;
        for code in [CommandCode::Reset, CommandCode::Enable] {
            self.order(code, 0.0).await?;
        }
        Ok(verdict)
    }
}
