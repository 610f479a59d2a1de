//! The axis under trial: its pace, and moves that cannot add up to more than the travel.

use std::{sync::Arc, time::Duration};

use tokio::time::{sleep, timeout};

use super::{Person, Trial, Verdict};
use crate::{
    axis::{Client, CommandCode, Flag, Outcome, Scale, Setpoints, Settings, Status, Ticket},
    plant::{Gateway, Target},
    support::now,
};

/// The trials' moves make 11.9 strides at most. The rest is for where stops have left the motor.
const STRIDES: f64 = 13.0;
/// In a stride.
const SMALL_MOVES: f64 = 20.0;
/// Long enough to stop a move well before its end, and to watch it.
const STRIDE_SECONDS: f64 = 3.0;
/// For a ramp and a few exchanges.
const REACTION_SECONDS: f64 = 0.3;
/// From 60 rpm, with `ramp_hz = 1`.
const SLOWEST_STOP_SECONDS: f64 = 1.0;
const LOOK_EVERY: Duration = Duration::from_millis(5);
/// Above the gateway's own patience with a move or a stop.
const PATIENCE: Duration = Duration::from_secs(60);

/// An error is a surprise, in words.
pub type Tried<T = Verdict> = Result<T, String>;

/// With less, a stride is over too soon at 1 rpm, a small move has no step, or a stop ends within the window.
pub fn shortest_travel(settings: &Settings, scale: &Scale) -> f64 {
    let steps = (8.0 * settings.window(scale).0 as f64).max(SMALL_MOVES);
    (scale.per_second(60.0) / 2.0).max(STRIDES * steps * scale.step())
}

pub struct Bench {
    gateway: Arc<Gateway>,
    travel: f64,
    /// What is left of the travel.
    left: f64,
    pub scale: Scale,
    pub stride: f64,
    pub rpm: f64,
    /// The least that the drive has taken.
    pub slowest_rpm: f64,
    /// A person has agreed to homing.
    pub may_home: bool,
    /// As it was met. `Enable` may hide that until its next start.
    pub moved_by_itself: bool,
}

impl Bench {
    pub fn new(gateway: Arc<Gateway>, travel: f64) -> Self {
        let scale = gateway.config.axes[0].settings.expected_scale();
        Self {
            gateway,
            travel,
            left: travel,
            scale,
            stride: 0.0,
            rpm: 1.0,
            slowest_rpm: 1.0,
            may_home: false,
            moved_by_itself: false,
        }
    }

    /// Whatever the trial has found, the axis must be sound after it, and where it was if it has had no move.
    pub async fn run(&mut self, trial: Trial, person: &impl Person) -> Tried {
        let before = self.status();
        let verdict = self.make(trial, person).await?;
        let (after, window) =
            (self.status(), self.settings().window(&self.scale).0 as f64 * self.scale.step());
        let drift = (after.position - before.position).abs();
        let counts_afresh = trial == Trial::Enable
            || (trial == Trial::PowerCycle && matches!(verdict, Verdict::Confirmed(_)));
        let has_had_a_move = counts_afresh || after.counters.moves != before.counters.moves;
        match after.fault {
            _ if !verdict.is_safe() => Ok(verdict),
            Some(fault) => Err(format!("there is the fault {fault}: {}", fault.meaning())),
            None if !has_had_a_move && drift > 2.0 * window + self.small_move() => {
                Err(format!("it has moved {} with no command", self.length(drift)))
            }
            None => Ok(verdict),
        }
    }

    async fn make(&mut self, trial: Trial, person: &impl Person) -> Tried {
        match trial {
            Trial::Enable => self.enable().await,
            Trial::SlowestSpeed => self.slowest_speed().await,
            Trial::Mark => Ok(self.mark(person).await),
            Trial::FirstMove => self.first_move().await,
            Trial::Direction => Ok(self.direction(person).await),
            Trial::Scale => Ok(self.scale(person).await),
            Trial::Speed => self.speed().await,
            Trial::Reversal => Ok(self.reversal(person).await),
            Trial::SmallMoves => self.small_moves().await,
            Trial::Stop => self.stop(CommandCode::Stop).await,
            Trial::QuickStop => self.stop(CommandCode::QuickStop).await,
            Trial::SpeedChange => self.speed_change().await,
            Trial::NewTarget => self.new_target().await,
            Trial::Return => self.go_back().await,
            Trial::PositiveLimit | Trial::NegativeLimit => {
                self.limit(trial == Trial::PositiveLimit, person).await
            }
            Trial::HomingStop => self.homing_stop(person).await,
            Trial::Homing => self.homing(person).await,
            Trial::PowerCycle => self.power_cycle(person).await,
            Trial::Contact | Trial::ReplyTimes => Ok(Verdict::Untried("it needs no motion".to_owned())),
        }
    }

    /// Only now is the scale known for certain.
    async fn enable(&mut self) -> Tried {
        // A motor that was found moving is being stopped.
        self.until_at_rest().await?;
        self.moved_by_itself = self.moves_by_itself();
        self.order(CommandCode::Enable, 0.0).await?;
        self.order(CommandCode::SetPosition, 0.0).await?;
        self.scale = self.gateway.read().axis(0).scale();
        let (settings, turn) = (self.settings(), self.scale.per_second(60.0));
        let shortest = shortest_travel(&settings, &self.scale);
        if self.travel < shortest {
            return Ok(Verdict::Undecided(format!("the trials need a travel of {}", self.length(shortest))));
        }
        let (stride, seconds) =
            ((self.travel / STRIDES).min(turn), STRIDE_SECONDS.max(5.0 * self.reaction()));
        let ramp = settings.ramp(&self.scale, 0.0).map_or(1.0, |ramp| ramp.0);
        let limits = [self.top_rpm() / 2.0, ramp * REACTION_SECONDS / 2.0];
        self.rpm = limits.into_iter().fold(stride / turn * 60.0 / seconds, f64::min).floor().max(1.0);
        self.stride = stride.min(self.velocity(self.rpm) * seconds * 1.5);
        Ok(Verdict::Confirmed(format!("{} steps a turn", self.scale.steps_per_rev)))
    }

    pub fn gateway(&self) -> &Gateway {
        &self.gateway
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.gateway.config.axes[0].settings.clone()
    }

    /// No more than the file's `velocity`, or a turn a second.
    pub fn top_rpm(&self) -> f64 {
        self.settings().speed(&self.scale, 0.0).map_or(1.0, |speed| speed.0.min(60.0))
    }

    pub fn velocity(&self, rpm: f64) -> f64 {
        self.scale.per_second(rpm)
    }

    pub fn small_move(&self) -> f64 {
        (self.stride / SMALL_MOVES).min(self.scale.per_second(1.0))
    }

    pub fn stride_seconds(&self) -> f64 {
        self.stride / self.velocity(self.rpm)
    }

    /// In seconds, from a command until the gateway can have seen its effect.
    pub fn reaction(&self) -> f64 {
        let bus = &self.gateway.config.buses[0];
        REACTION_SECONDS + (6 * bus.gap + 100 * bus.timing().per_byte).as_secs_f64()
    }

    /// In the axis's units, for a person.
    pub fn length(&self, length: f64) -> String {
        let settings = self.settings();
        let length = format!("{:.1$}", length, settings.decimals.into());
        format!(
            "{} {}",
            length.strip_prefix('-').filter(|rest| rest.parse() == Ok(0.0)).unwrap_or(&length),
            settings.units
        )
    }

    pub fn status(&self) -> Status {
        self.gateway.read().axis(0).status(now())
    }

    pub fn moves_by_itself(&self) -> bool {
        self.gateway.read().axis(0).moves_by_itself()
    }

    /// For a stop from the trials' speeds, with the slowest ramp.
    pub fn stop_within(&self) -> Duration {
        Duration::from_secs_f64(2.0 * self.reaction() + SLOWEST_STOP_SECONDS)
    }

    pub fn here(&self) -> f64 {
        self.status().position
    }

    /// For any command but a move.
    pub fn send(&self, code: CommandCode, setpoints: Setpoints) -> Ticket {
        self.gateway
            .update(|plant| plant.command(Target::Axis(0), &Client::Gateway, code, &[setpoints]))
            .remove(0)
    }

    pub async fn order(&self, code: CommandCode, position: f64) -> Tried<()> {
        self.done(&self.send(code, Setpoints { position, ..Setpoints::default() })).await
    }

    pub async fn outcome(&self, ticket: &Ticket) -> Tried<Outcome> {
        let patience = PATIENCE + Duration::from_secs_f64(2.0 * self.stride / self.velocity(1.0));
        timeout(patience, ticket.ended()).await.map_err(|_| format!("{} does not end", ticket.what()))
    }

    pub async fn done(&self, ticket: &Ticket) -> Tried<()> {
        let name = ticket.code().map_or("it", CommandCode::name);
        match (self.outcome(ticket).await?, self.status().fault) {
            (Outcome::Done, None) => Ok(()),
            (Outcome::Done, Some(fault)) => {
                Err(format!("after {name} there is the fault {fault}: {}", fault.meaning()))
            }
            (outcome, _) => Err(format!("{name} ends with: {outcome}")),
        }
    }

    /// Whether it has come to hold within the time.
    pub async fn until(&self, patience: Duration, holds: impl Fn(&Status) -> bool) -> bool {
        let waiting = async {
            while !holds(&self.status()) {
                sleep(LOOK_EVERY).await;
            }
        };
        timeout(patience, waiting).await.is_ok()
    }

    pub async fn until_at_rest(&self) -> Tried<()> {
        self.until(PATIENCE, |status| !status.has(Flag::Moving))
            .await
            .then_some(())
            .ok_or("it does not stop".to_owned())
    }

    /// Waits until a move from `from` has made this part of a stride, and fails if it has ended by then.
    pub async fn until_under_way(&self, ticket: &Ticket, from: f64, part: f64) -> Tried<()> {
        let has_ended = || !ticket.outcome().is_busy();
        self.until(PATIENCE, |status| (status.position - from).abs() >= part * self.stride || has_ended())
            .await;
        if has_ended() {
            self.done(ticket).await.and(Err("the move has ended at once".to_owned()))
        } else {
            Ok(())
        }
    }

    pub fn move_by(&mut self, distance: f64, rpm: f64) -> Tried<Ticket> {
        self.start(CommandCode::MoveRelative, distance, distance, rpm)
    }

    /// Under way, the way to it counts from the old target.
    pub fn move_to(&mut self, target: f64) -> Tried<Ticket> {
        let status = self.status();
        let from = if status.has(Flag::Moving) { status.target } else { status.position };
        self.start(CommandCode::MoveAbsolute, target, target - from, self.rpm)
    }

    fn start(&mut self, code: CommandCode, position: f64, distance: f64, rpm: f64) -> Tried<Ticket> {
        // Rounding adds up to a step to each, and the motor may rest a little off.
        self.left -= distance.abs() + self.scale.step() / 2.0;
        if self.left < 0.0 {
            return Err(format!("a move of {} would go beyond the travel", self.length(distance)));
        }
        Ok(self.send(code, Setpoints { position, velocity: self.velocity(rpm), ..Setpoints::default() }))
    }
}
