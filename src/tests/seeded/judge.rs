//! The judge of one axis: the promises of `docs/reliability.md`, checked against its shaft.

mod coordinates;
mod status;
mod targets;
mod turns;
mod unhomed;

use std::time::{Duration, Instant};

use self::{coordinates::Coordinates, targets::Preset, turns::Turn};
use super::{
    STEP, Tally, after,
    layout::{AxisLayout, HOME_SPEED, Layout, PRESET_SPEED, SERVO_RAMP, SOFT_LIMITS},
    permits::{Goal, Permit, Permits},
    reaction::Reaction,
    since,
};
use crate::{
    axis::{CommandCode::*, CommandError as Error, CommandId, Fault, Flag, Outcome, Setpoints, Ticket},
    sim::Shaft,
    support::now,
    tests::{
        quirks,
        rig::{NEAR, Rig},
    },
};

/// In turns: how far the load of [`quirks::YZ_HANGING_LOAD`] pulls a shaft down.
const SAG: f64 = 150.0 / 32768.0;
/// The simulated servo's emergency stop, in turns a second². The steppers' is at once.
const QUICK_RAMP: f64 = 2000.0;
/// In seconds: from the highest speed of any command, at the gentlest ramp of a servo.
const LONGEST_BRAKING: f64 = 2.0;
/// In seconds: from a hop's frame until it brakes, with the gentler reading of its ramp.
const HOP: f64 = 0.15;
/// Some drives take whole rpm.
const SPEED_ROUNDING: f64 = 0.5 / 60.0;

/// What the world is doing to an axis's bus at this step.
#[derive(Clone, Copy, Default)]
pub struct Weather {
    /// Exchanges spoilt since the last step.
    pub spoilt: u64,
    /// A neighbour's `Enable`, `Disable` or `Home` may take any number of frames.
    pub crowded: bool,
    /// Other servos that home. One that has just finished answers no stop, and costs a timeout.
    pub homing_servos: usize,
    /// The gateway is frozen or dead, so its status says nothing.
    pub gateway_away: bool,
}

pub struct Judge {
    pub rig: Rig,
    pub own: AxisLayout,
    pub layout: Layout,
    reaction: Reaction,
    permits: Permits,
    /// The shaft at the last step.
    shaft: Shaft,
    coordinates: Coordinates,
    /// The shaft's turns less the reported position, as of the last rest.
    offset: f64,
    /// With when each was accepted, and for a move where it should end.
    busy: Vec<(Ticket, Instant, Option<f64>)>,
    /// Where the newest move has yet to turn back, in turns.
    turning_point: Option<(CommandId, f64)>,
    presets: Vec<Preset>,
    turn: Option<Turn>,
    /// When a `QuickStop` must have taken hold.
    quick_by: Option<Instant>,
    /// Nothing but a `Stop` has ended the last motion.
    stops_gently: bool,
    /// Since when all permits send it the same way, and the lowest of their speeds.
    steady: Option<(Instant, f64)>,
    last_moved: Instant,
    /// When it last could not be reached, and last could.
    pub last_cut: Instant,
    pub last_reachable: Instant,
    /// The number of requests on its bus, and when that last changed.
    last_request: (u64, Instant),
    last_troubled: Instant,
    blocked_until: Instant,
    last_homing: Instant,
    homing_servos: usize,
    /// The lowest and the highest turns of the shaft, until it is given a reference or loses its count.
    unhomed_span: Option<(f64, f64)>,
    has_had_a_reference: bool,
    pub restarted_at: Option<Instant>,
    pub tally: Tally,
}

impl Judge {
    /// For an axis that rests at 0.
    pub fn new(rig: Rig, layout: &Layout) -> Self {
        let (config, long_ago) = (&rig.gateway.config, now() - Duration::from_secs(100));
        let (own, shaft) = (layout.axes[rig.index()].clone(), rig.shaft());
        Self {
            reaction: Reaction::of(own.path, &config.buses[config.axes[rig.index()].bus], layout),
            unhomed_span: (own.has_soft_limits && own.starts_unhomed).then_some((shaft.turns, shaft.turns)),
            own,
            layout: layout.clone(),
            permits: Permits::new(),
            coordinates: Coordinates::default(),
            offset: shaft.turns,
            shaft,
            busy: Vec::new(),
            turning_point: None,
            presets: Preset::all(),
            turn: None,
            quick_by: None,
            stops_gently: false,
            steady: None,
            last_moved: long_ago,
            last_cut: long_ago,
            last_reachable: now(),
            last_request: (0, now()),
            last_troubled: long_ago,
            blocked_until: long_ago,
            last_homing: long_ago,
            homing_servos: 0,
            has_had_a_reference: false,
            restarted_at: None,
            tally: Tally::default(),
            rig,
        }
    }

    pub fn settled(&self) -> bool {
        let waits = self.turn.as_ref().is_some_and(Turn::is_awaited);
        self.busy.is_empty() && !waits && self.rig.has(Flag::Online) && since(self.last_moved) > 0.5
    }

    pub fn is_a_homing_servo(&self) -> bool {
        self.own.is_servo() && self.permits.live.iter().any(|permit| permit.goal == Goal::Home)
    }

    pub fn takes_many_frames(&self) -> bool {
        self.busy.iter().any(|(ticket, ..)| matches!(ticket.code(), Some(Enable | Disable | Home)))
    }

    #[track_caller]
    pub fn demand(&self, holds: bool, promise: impl FnOnce() -> String) {
        if holds {
            return;
        }
        let frames = self.rig.sim("frames");
        let frames = frames.as_array().unwrap();
        let last = frames[frames.len().saturating_sub(40)..]
            .iter()
            .map(|frame| format!("\n{} {}", frame["time"], frame["hex"]));
        let permits = self.permits.live.iter().rev().take(4).map(|permit| {
            let left = permit.ends.map(|ends| ends.saturating_duration_since(now()));
            format!("\n{:?} at {} for {left:?}: {}", permit.goal, permit.speed, permit.ticket.what())
        });
        panic!(
            "{}: promise {}\n{:?}\n{:?}\n{:?}\n{:?}{}{}",
            self.own.name,
            promise(),
            self.rig.shaft(),
            self.rig.status(),
            self.layout.quirks,
            self.reaction,
            permits.collect::<String>(),
            last.collect::<String>()
        );
    }

    fn sag(&self) -> f64 {
        if self.own.is_servo() && self.layout.has(quirks::YZ_HANGING_LOAD) { SAG } else { 0.0 }
    }

    /// Four steps of a stepper, and what a load adds.
    fn slack(&self) -> f64 {
        2.0 * NEAR + self.sag()
    }

    /// A spoilt exchange that is still open comes first.
    fn in_time(&self, reaction: f64) -> f64 {
        reaction + self.blocked_until.saturating_duration_since(now()).as_secs_f64()
    }

    fn turns_at(&self, position: f64) -> f64 {
        self.offset + self.own.sign * position
    }

    fn top_speed(&self, velocity: f64) -> f64 {
        let velocity = velocity.abs().min(self.get_speed_limit());
        let clock =
            if self.own.is_counted() && self.layout.has(quirks::PULSE_CLOCK_FAST) { 1.05 } else { 1.0 };
        (velocity + SPEED_ROUNDING) * clock
    }

    fn hop(&self) -> f64 {
        if self.permits.live.iter().any(|permit| permit.in_hops) { HOP } else { 0.0 }
    }

    /// A stop counts from when it is sent, whatever the gateway makes of it.
    pub fn stop(&mut self, quick: bool) {
        self.stops_gently &= !quick;
        self.turn = None;
        // A new gateway cannot know that a drive which it has not read is at rest.
        if self.permits.newest().is_some()
            || self.rig.status().age_ms.is_none()
            || (quick && self.quick_by.is_none() && self.shaft.turns_per_second != 0.0)
        {
            // An emergency stop in motion lets a load sink once.
            self.permits.excess -= self.sag();
        }
        let pending_stop = self.permits.live.iter().filter(|permit| permit.cancelled_at.is_some());
        let pending_stop = pending_stop.filter_map(|permit| permit.ends).max().unwrap_or(now());
        let reaction = self
            .in_time(
                self.reaction.stop
                    + if quick { 0.0 } else { self.hop() }
                    + self.homing_servos as f64 * self.reaction.timeout,
            )
            .max(pending_stop.saturating_duration_since(now()).as_secs_f64());
        self.permits.cancel(reaction);
        self.quick_by = self.quick_by.or(quick.then(|| after(reaction)));
    }

    pub fn gateway_frozen(&mut self) {
        self.permits.forbid_starts();
        self.turn = None;
    }

    pub fn gateway_killed(&mut self) {
        self.permits.cancel(self.reaction.stop);
        self.busy.clear();
        // The next gateway numbers its commands afresh.
        self.turning_point = None;
        self.turn = None;
        self.presets.iter_mut().for_each(Preset::gateway_killed);
        self.coordinates.gateway_killed();
        if self.own.starts_unhomed && !self.has_had_a_reference {
            self.coordinates.set(None, None);
        }
        self.unhomed_span = self
            .unhomed_span
            .map(|_| (self.shaft.turns, self.shaft.turns))
            .filter(|_| self.permits.live.is_empty());
        self.stops_gently = false;
    }

    pub fn accepted(&mut self, ticket: Ticket, setpoints: Setpoints, is_grouped: bool) {
        let status = self.rig.status();
        self.follow_unhomed_command(&ticket);
        let limits = self.own.has_soft_limits && status.has(Flag::PositionValid) && self.is_referenced();
        let runs_to_a_limit = ticket.code() == Some(MoveVelocity) && status.target != status.position;
        let is_jog = setpoints.is_jog() && self.own.path == "szzc";
        let in_hops = runs_to_a_limit && self.own.is_counted() && (!limits || is_jog);
        let mut turning_point = None;
        let goal = match ticket.code() {
            // It counts from the gateway's last reading.
            Some(code) if code.is_discrete() => {
                let (end, point) = self.course(&ticket, setpoints, &status);
                turning_point = point.map(|point| self.turns_at(point));
                self.tally.together += u64::from(code == MoveTogether);
                Goal::To(self.turns_at(end))
            }
            Some(MoveVelocity) if limits && !self.is_at_hard_stop(self.turns_at(status.target)) => {
                Goal::To(self.turns_at(if setpoints.velocity > 0.0 { SOFT_LIMITS.1 } else { SOFT_LIMITS.0 }))
            }
            // The gateway draws the limits in, and the fence checks that it is far enough.
            Some(MoveVelocity) if runs_to_a_limit || limits => Goal::To(self.turns_at(status.target)),
            Some(MoveVelocity) => Goal::Along(setpoints.velocity.signum() * self.own.sign),
            Some(Home) => Goal::Home,
            Some(ChangeVelocity) => return self.change_velocity(setpoints.velocity),
            Some(SetPosition) => {
                self.offset = self.rig.turns() - self.own.sign * self.place(&status);
                return self
                    .coordinates
                    .set(self.restarted_at.is_none().then_some(self.offset), Some(ticket));
            }
            code => {
                if let Some(stop @ (Stop | QuickStop | Disable)) = code {
                    self.stop(stop == QuickStop);
                }
                if code == Some(TeachPreset) {
                    self.teach(&ticket, setpoints.option, &status);
                }
                return self.busy.push((ticket, now(), None));
            }
        };
        if limits && ticket.code().is_some_and(|code| code.is_discrete()) {
            let (low, high) = (SOFT_LIMITS.0.min(status.position), SOFT_LIMITS.1.max(status.position));
            let within = (low - self.slack()..=high + self.slack()).contains(&status.target);
            self.demand(within, || format!("1: {} passes a soft limit", ticket.what()));
        }
        let is_estimate = self.coordinates.is_fenced() && !status.has(Flag::PositionValid);
        self.tally.on_estimates += u64::from(is_estimate && goal != Goal::Home);
        let ramp = match setpoints.acceleration {
            _ if !self.own.is_servo() => self.shaft.ramp.min(5.0),
            // The servo homes with 1000 rpm/s.
            _ if goal == Goal::Home => 1000.0 / 60.0,
            0.0 => SERVO_RAMP,
            // It takes whole rpm/s.
            acceleration => acceleration - SPEED_ROUNDING,
        };
        if goal == Goal::Home {
            self.last_homing = now();
            self.coordinates.home(self.own.is_counted());
        }
        if self.permits.newest().is_some_and(|older| older.ramp != ramp) {
            self.steady = None;
        }
        let speed = self.top_speed(match setpoints.velocity {
            _ if goal == Goal::Home => HOME_SPEED,
            0.0 => PRESET_SPEED,
            velocity => velocity,
        });
        self.turning_point = turning_point.map(|point| (ticket.id(), point));
        let end = if let (Goal::To(end), None) = (goal, self.restarted_at) { Some(end) } else { None };
        self.busy.push((ticket.clone(), now(), end));
        (self.quick_by, self.stops_gently) = (None, goal != Goal::Home);
        let permit = Permit {
            ticket,
            goal,
            turning_point,
            speed,
            ramp,
            sag: self.sag(),
            is_grouped,
            in_hops,
            ends: None,
            cancelled_at: None,
        };
        let brakes_first = self.permits.live.iter().any(|older| older.ramp > ramp);
        let reaction = if is_grouped { self.reaction.group_order } else { self.reaction.order };
        self.permits.grant(permit, self.in_time(reaction));
        let is_stopped = is_grouped || (brakes_first && self.layout.has(quirks::YZ_IGNORES_NEARER_TARGET));
        let is_held = self.shaft.goal != crate::sim::Goal::Rest && self.shaft.on_limit(self.shaft.heading());
        if (is_stopped && self.shaft.turns_per_second != 0.0) || (brakes_first && is_held) {
            // It is stopped if it has to wait for the others, or before a gentler ramp. With the emergency
            // stop, which a servo gets that is held or ignores its stopping point, a load sinks once.
            self.permits.excess =
                (self.permits.excess - self.sag()).max(-self.sag()).min(self.permits.excess);
        }
    }

    fn change_velocity(&mut self, velocity: f64) {
        let Some(newest) = self.permits.newest().cloned() else { return };
        // The move itself may still be on its way, and starts at its own speed.
        let waits = newest.ticket.outcome() == Outcome::Accepted;
        let permit = Permit { speed: self.top_speed(velocity), ..newest };
        let reaction =
            if waits { 2.0 * self.reaction.group_order + LONGEST_BRAKING } else { self.reaction.order };
        // A hop that has begun keeps its speed, and takes twice as long at most as it does to its braking.
        self.permits.grant(permit, self.in_time(reaction + 2.0 * self.hop()));
    }

    pub fn refused(&self, ticket: &Ticket) {
        let runs = self
            .permits
            .newest()
            .is_some_and(|permit| permit.goal != Goal::Home && permit.ticket.outcome().is_busy());
        let dropped =
            runs && ticket.code() == Some(ChangeVelocity) && ticket.outcome().error() == Some(Error::Busy);
        self.demand(!dropped, || "1: a new speed is refused as busy".to_owned());
    }

    pub fn fault(&mut self, fault: Fault) {
        self.stops_gently = false;
        let has_cause = match fault {
            Fault::Watchdog | Fault::LimitPositive | Fault::LimitNegative | Fault::Stall => true,
            // On its way to the home switch it may meet a limit switch.
            Fault::HomingFailed => since(self.last_homing) < 60.0,
            Fault::UnexpectedMotion => false,
            _ => !self.layout.calm,
        };
        self.demand(has_cause, || format!("4: the fault {fault} has no cause"));
    }

    pub fn check(&mut self, weather: Weather) {
        let (shaft, status) = (self.rig.shaft(), self.rig.status());
        if shaft.turns != self.shaft.turns {
            self.last_moved = now();
        }
        self.allow_for(weather);
        self.check_motion(&shaft);
        self.shaft = shaft;
        let (ending, near) = (self.own.backlash.signum() * self.own.sign, self.slack() + NEAR);
        let has_turned =
            self.turning_point.take_if(|(_, point)| (self.shaft.turns - *point) * ending <= near).is_some();
        self.tally.turned_back += u64::from(has_turned);
        self.check_fence(&status);
        self.check_unhomed_span();
        if !weather.gateway_away {
            self.check_outcomes();
            self.check_progress();
            self.check_contact(&status);
            self.check_stop_retries(&status);
            self.check_position(&status);
            self.check_at_preset(&status);
        }
        self.permits.lapse(self.last_moved, self.reaction.in_flight + STEP.as_secs_f64());
    }

    fn allow_for(&mut self, weather: Weather) {
        self.homing_servos = weather.homing_servos;
        let lost = weather.spoilt as f64 * self.reaction.retry;
        if lost > 0.0 {
            // Of what is lost during a cut, only the exchange in flight delays a stop after it.
            self.permits.delay(lost, |permit| now() > self.last_cut || permit.cancelled_at.is_none());
            self.blocked_until = after(self.reaction.retry);
            self.permits.hold_until(now(), self.blocked_until);
            // It may have been an emergency stop, which is sent again.
            self.permits.excess =
                (self.permits.excess - self.sag()).max(-2.0 * self.sag()).min(self.permits.excess);
            self.quick_by = self.quick_by.map(|time| time + Duration::from_secs_f64(lost));
            self.last_troubled = self.last_troubled.max(now()) + Duration::from_secs_f64(lost);
            self.stops_gently = false;
        }
        if self.takes_many_frames() {
            // A servo that enters Modbus mode is left alone for 0.8 s.
            self.last_troubled = self.last_troubled.max(after(0.8));
        }
        if weather.crowded {
            self.permits.delay(STEP.as_secs_f64(), |permit| permit.cancelled_at.is_none());
            self.last_troubled = self.last_troubled.max(now());
        }
        if weather.gateway_away {
            self.last_cut = self.last_cut.max(now());
        }
        if now() > self.last_cut || weather.gateway_away {
            self.last_reachable = now();
        }
        if now() <= self.last_cut {
            (self.quick_by, self.stops_gently) = (None, false);
        }
        let recovered = self.last_cut + Duration::from_secs_f64(self.reaction.recovery);
        let is_cut_off = now() <= self.last_cut || !self.rig.has(Flag::Online);
        if is_cut_off && now() < recovered {
            self.permits.hold_until(after(self.reaction.order), after(self.reaction.stop));
            self.quick_by = None;
        }
        if is_cut_off {
            self.last_troubled = self.last_troubled.max(after(self.reaction.order));
        }
    }

    /// Promises 1 to 3: direction, speed and place.
    fn check_motion(&mut self, shaft: &Shaft) {
        self.note_unread_sinking(shaft.turns);
        let (before, seconds) = (&self.shaft, STEP.as_secs_f64());
        let ramp = match self.quick_by {
            Some(time) if since(time) > seconds => Some(QUICK_RAMP),
            _ if self.own.is_servo() => None,
            _ => Some(shaft.ramp),
        };
        let state = |shaft: &Shaft| (shaft.turns, shaft.turns_per_second);
        self.permits.judge(state(before), state(shaft), seconds, ramp);
        if self
            .permits
            .live
            .iter()
            .any(|permit| permit.goal == Goal::Home && permit.speed >= shaft.turns_per_second.abs())
        {
            // A simulated shaft jumps onto the edge of its home switch.
            self.permits.excess = 0.0;
        }
        self.demand(self.permits.excess <= self.slack(), || {
            let doing = match self.permits.newest() {
                Some(newest) => format!("1: it does not follow {}", newest.ticket.code().unwrap()),
                None if before.turns_per_second * shaft.turns_per_second > 0.0 => {
                    "3: it does not stop".to_owned()
                }
                None => "2: it starts or turns back with no command".to_owned(),
            };
            format!("{doing}\n{} turns too many", self.permits.excess)
        });
        // A simulated motor ends on a whole step, which may lie just off the switch that has stopped it.
        let pressed_on =
            Shaft { turns: shaft.turns + NEAR * before.turns_per_second.signum(), ..shaft.clone() };
        let on_limit = pressed_on.on_limit(before.turns_per_second);
        // A simulated shaft lands on its target from the speed of two ticks.
        let jolt =
            before.turns_per_second.abs() - shaft.turns_per_second.abs() > shaft.ramp * (seconds + 0.002);
        let has_ramp = matches!(self.own.path, "can" | "rtu" | "ffaa");
        let braking = self.stops_gently && self.permits.newest().is_none() && self.layout.calm;
        let by_switch = on_limit || self.rig.has(Flag::LimitPositive) || self.rig.has(Flag::LimitNegative);
        self.demand(!(jolt && has_ramp && braking && !by_switch), || "3: a Stop has no ramp".to_owned());
        let moves = self.permits.newest().is_some_and(|permit| matches!(permit.goal, Goal::To(_)));
        let overruns = moves
            && before.on_limit(shaft.turns_per_second)
            && before.turns_per_second * shaft.turns_per_second > 0.0;
        let exposed = overruns && self.own.is_counted() && self.layout.calm && self.is_alone_on_its_drive();
        self.demand(!exposed, || "3: it overruns a limit switch".to_owned());
    }

    /// The motors of an SZZC share a stop mode, which a `Stop` of either softens for a moment.
    fn is_alone_on_its_drive(&self) -> bool {
        self.own.path != "szzc" || self.layout.axes.iter().filter(|axis| axis.path == "szzc").count() == 1
    }

    /// Commands that all send it the same way must get it going, however fast they come.
    fn check_progress(&mut self) {
        let (turns, speed) = (self.shaft.turns, self.shaft.turns_per_second);
        let far = |permit: &Permit, way: f64| {
            permit.goal != Goal::Home
                && !permit.in_hops
                && permit.cancelled_at.is_none()
                && permit.end(way) - turns * way > permit.speed.powi(2) / permit.ramp + 0.1
        };
        let way =
            [1.0, -1.0].into_iter().find(|way| self.permits.live.iter().all(|permit| far(permit, *way)));
        let (Some(way), Some(newest)) = (way, self.permits.newest()) else { return self.steady = None };
        if speed * way < 0.0 || self.shaft.on_limit(way) || now() <= self.last_troubled || newest.is_grouped {
            return self.steady = None;
        }
        let gentlest = self.permits.live.iter().map(|permit| permit.ramp).fold(f64::MAX, f64::min);
        // It may have to come to rest first.
        let (from, slowest) = self.steady.get_or_insert((after(2.0 * speed.abs() / gentlest), f64::MAX));
        *slowest = self.permits.live.iter().map(|permit| permit.speed).fold(*slowest, f64::min);
        let due = since(*from) > 2.0 * self.reaction.order + *slowest / gentlest;
        let floor = *slowest * 0.9 - 2.0 * SPEED_ROUNDING;
        self.demand(!due || speed * way >= floor, || "1: it is slower than every command says".to_owned());
    }
}
