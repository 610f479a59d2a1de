//! The trials that need nobody.

use std::time::Instant;

use super::{
    Verdict::{self, *},
    bench::{Bench, Tried},
    trial::Finding,
};
use crate::{
    axis::{CommandCode, CommandError, Flag, Outcome, Setpoints},
    bus::Sender,
    capture::Packet,
    support::now,
};

/// The part of a stride after which a move is interfered with.
const UNDER_WAY: f64 = 0.25;
/// A move that has made less of its way, in less of its time, has been cut short.
const CUT_SHORT: f64 = 0.85;
/// A clock that is off by the tenth that the gateway allows, and the rounding of a speed.
const SPEED_TOLERANCE: f64 = 0.15;

fn since(start: Instant) -> f64 {
    now().saturating_duration_since(start).as_secs_f64()
}

fn harmless(seen: String, follows: &str, key: Option<String>) -> Verdict {
    Different(Finding { seen, follows: follows.to_owned(), key, is_safe: true })
}

impl Bench {
    fn measures(&self) -> bool {
        self.settings().capabilities.measures_position
    }

    /// What the drive has said of a move's end.
    fn arrival(&self, target: f64) -> String {
        match self.measures() {
            true => format!("it reads {} for {}", self.length(self.here()), self.length(target)),
            false => "it reports rest, and measures no position".to_owned(),
        }
    }

    /// For a claim about where the motor is.
    fn by_its_position(&self, seen: String) -> Verdict {
        if self.measures() { Confirmed(seen) } else { Untried(seen) }
    }

    fn frame_count(&self) -> u64 {
        self.gateway().read().buses[0].trace.count()
    }

    /// Whether one request has followed another with nothing between, since there were so many frames.
    fn has_missed_an_answer(&self, frame_count: u64) -> bool {
        let plant = self.gateway().read();
        let trace = &plant.buses[0].trace;
        let senders: Vec<_> =
            trace.last((trace.count() - frame_count) as usize).map(|frame| frame.sender).collect();
        senders.windows(2).any(|pair| pair == [Sender::Master; 2])
    }

    /// Why a stride is over too soon to interfere with, if it is.
    fn too_brief(&self) -> Option<String> {
        (self.stride_seconds() * (CUT_SHORT - UNDER_WAY) < self.reaction())
            .then(|| format!("at {} rpm a move is over too soon to tell; give a longer travel", self.rpm))
    }

    pub(super) async fn slowest_speed(&mut self) -> Tried {
        loop {
            let ticket = self.move_by(self.small_move(), self.slowest_rpm)?;
            let is_refused = self.outcome(&ticket).await?.error() == Some(CommandError::OutOfRange);
            if !is_refused || 2.0 * self.slowest_rpm > self.top_rpm() {
                self.done(&ticket).await?;
                break;
            }
            self.until_at_rest().await?;
            self.slowest_rpm *= 2.0;
        }
        self.rpm = self.rpm.max(self.slowest_rpm);
        let (slowest, units) = (self.velocity(self.slowest_rpm), &self.settings().units);
        Ok(match self.slowest_rpm {
            1.0 => Confirmed(format!("that is {slowest:.4} {units}/s")),
            rpm => harmless(
                format!("it refuses {} rpm, and takes {rpm}", rpm / 2.0),
                &format!("A move below some {slowest:.4} {units}/s ends with `out_of_range`."),
                None,
            ),
        })
    }

    pub(super) async fn first_move(&mut self) -> Tried {
        let (target, ticket) = (self.status().target + self.stride, self.move_by(self.stride, self.rpm)?);
        self.done(&ticket).await.map(|()| Confirmed(self.arrival(target)))
    }

    pub(super) async fn speed(&mut self) -> Tried {
        let (expected, ticket) = (self.here() / self.velocity(self.rpm), self.move_to(0.0)?);
        ticket.taken().await;
        let start = now();
        self.done(&ticket).await?;
        let (took, slack) = (since(start), expected * SPEED_TOLERANCE + self.reaction());
        let seen = format!("{took:.2} s for {expected:.2}, at {} rpm", self.rpm);
        Ok(match took - expected {
            early if early < -slack => {
                let follows = "It is faster than it is told, so `max_velocity` does not hold.".to_owned();
                Different(Finding { seen, follows, ..Finding::default() })
            }
            late if late > slack => harmless(
                seen,
                "Moves are slower than they are told, and may end with `motion_timeout`.",
                None,
            ),
            _ => Confirmed(seen),
        })
    }

    pub(super) async fn small_moves(&mut self) -> Tried {
        for sign in [1.0, -1.0].into_iter().flat_map(|sign| [sign; 5]) {
            let ticket = self.move_by(sign * self.small_move(), self.rpm)?;
            self.done(&ticket).await?;
        }
        Ok(self.by_its_position(format!("each of {}; {}", self.length(self.small_move()), self.arrival(0.0))))
    }

    pub(super) async fn stop(&mut self, code: CommandCode) -> Tried {
        if let Some(why) = self.too_brief() {
            return Ok(Undecided(why));
        }
        let frame_count = self.frame_count();
        let (from, run) = (self.here(), self.move_by(self.stride, self.rpm)?);
        run.taken().await;
        let start = now();
        self.until_under_way(&run, from, UNDER_WAY).await?;
        let (place, asked) = (self.here(), now());
        let stopped = self.done(&self.send(code, Setpoints::default())).await;
        self.until_at_rest().await?;
        // A position that is only counted shows what the gateway has assumed.
        let is_told = self.status().has(Flag::PositionValid);
        let made =
            if is_told { (self.here() - from) / self.stride } else { since(start) / self.stride_seconds() };
        if made > CUT_SHORT {
            return Ok(Different(Finding {
                seen: format!("the motor has gone on for {:.1} s, to the end of its move", since(asked)),
                follows: "The gateway cannot stop this axis. Do not use it.".to_owned(),
                ..Finding::default()
            }));
        }
        stopped?;
        if !self.measures() && self.has_missed_an_answer(frame_count) {
            return Ok(Undecided(
                "answers were missing, so a dip of its supply may have stopped it".to_owned(),
            ));
        }
        let way = if is_told { format!(" and {}", self.length(self.here() - place)) } else { String::new() };
        let seen = format!("seen at rest after {:.2} s{way}", since(asked));
        self.order(CommandCode::SetPosition, self.here()).await.map(|()| Confirmed(seen))
    }

    pub(super) async fn speed_change(&mut self) -> Tried {
        let faster = 2.0 * self.rpm;
        let reason = match self.too_brief() {
            _ if !self.settings().capabilities.change_velocity => {
                Some("this motor has no such command".to_owned())
            }
            _ if faster > self.top_rpm() => Some("the file's `velocity` leaves no room for it".to_owned()),
            reason => reason,
        };
        if let Some(reason) = reason {
            return Ok(Untried(reason));
        }
        let (from, run) = (self.here(), self.move_by(self.stride, self.rpm)?);
        self.until_under_way(&run, from, UNDER_WAY / 2.0).await?;
        let (unchanged, asked) = ((from + self.stride - self.here()) / self.velocity(self.rpm), now());
        let change = Setpoints { velocity: self.velocity(faster), ..Setpoints::default() };
        self.done(&self.send(CommandCode::ChangeVelocity, change)).await?;
        self.done(&run).await?;
        let took = since(asked);
        let seen = format!(
            "at {faster} rpm the rest takes {took:.2} s, and at {} it would take {unchanged:.2}",
            self.rpm
        );
        Ok(match took {
            _ if took < unchanged * CUT_SHORT => Confirmed(seen),
            _ if took < unchanged / 2.0 + self.reaction() => {
                Untried("the bus is too slow to tell".to_owned())
            }
            _ => Different(Finding {
                seen,
                follows: "`ChangeVelocity` cannot be relied on to slow a motion.".to_owned(),
                ..Finding::default()
            }),
        })
    }

    pub(super) async fn new_target(&mut self) -> Tried {
        if let Some(reason) =
            if self.measures() { self.too_brief() } else { Some("this drive takes none".to_owned()) }
        {
            return Ok(Untried(reason));
        }
        let from = self.here();
        let mut run = self.move_to(from - self.stride)?;
        for (after, target) in [(0.15, from - 0.7 * self.stride), (0.35, from)] {
            if self.until_under_way(&run, from, after).await.is_err() {
                break;
            }
            run = self.move_to(target)?;
        }
        if self.outcome(&run).await?.error() == Some(CommandError::RefusedByDrive) {
            self.until_at_rest().await?;
            let follows = "Such a move ends with `refused_by_drive`, and the motor stops. Wait for rest before the next.";
            return Ok(harmless("it keeps its old target".to_owned(), follows, None));
        }
        self.done(&run).await?;
        Ok(match run.outcome() == Outcome::Done && self.status().target == from {
            true => Confirmed(self.arrival(from)),
            false => Untried("a move was over too soon; give a longer travel".to_owned()),
        })
    }

    pub(super) async fn go_back(&mut self) -> Tried {
        let ticket = self.move_to(0.0)?;
        self.done(&ticket).await.map(|()| self.by_its_position(self.arrival(0.0)))
    }

    pub(super) fn reply_times(&self, packets: &[Packet]) -> Verdict {
        let (bus, axis) = (&self.gateway().config.buses[0], &self.gateway().config.axes[0]);
        let time_of = |turn: &[Packet]| {
            let (request, rest) =
                turn.split_first().filter(|(request, _)| axis.only_reads(&request.bytes))?;
            let answer = rest
                .iter()
                .find(|packet| axis.drive.answer_length(&request.bytes, &packet.bytes).is_some())?;
            let on_the_wire = bus.timing().per_byte * (request.bytes.len() + answer.bytes.len()) as u32;
            Some(answer.time.saturating_sub(request.time).saturating_sub(on_the_wire).as_secs_f64() * 1000.0)
        };
        let mut times: Vec<_> =
            packets.chunk_by(|_, next| next.sender == Sender::Drive).filter_map(time_of).collect();
        times.sort_by(f64::total_cmp);
        let Some((median, slowest)) = times.get(times.len() / 2).zip(times.last()) else {
            return Untried("no poll was answered".to_owned());
        };
        let (counters, echoes) = {
            let status = &self.gateway().read().buses[0];
            (status.counters, status.echoes)
        };
        let mut seen = format!(
            "beyond the time on the wire, {median:.1} ms as a rule and {slowest:.1} at most, over {} polls",
            times.len()
        );
        let timeout = bus.timeout.as_secs_f64() * 1000.0;
        if counters.timeouts + counters.bad_bytes > 0 {
            seen +=
                &format!("; {} answers missing, {} bytes of no frame", counters.timeouts, counters.bad_bytes);
        }
        if *slowest > timeout / 2.0 {
            let key = format!("Set `timeout_ms = {}` on the bus.", (slowest * 3.0 / 10.0).ceil() * 10.0);
            harmless(
                seen,
                "A slow answer may count as missing, and three in a row are a lost drive.",
                Some(key),
            )
        } else if counters.timeouts > 0 {
            harmless(
                seen,
                "Three missing answers in a row are a lost drive. Check the wiring, termination and ground.",
                None,
            )
        } else if echoes && !bus.echo {
            harmless(
                seen + "; the adapter hears its own bytes",
                "The gateway finds that out at each start.",
                Some("Set `echo = true` on the bus.".to_owned()),
            )
        } else if counters.bad_bytes > 0 {
            harmless(seen, "Those bytes are skipped.", None)
        } else {
            Confirmed(seen)
        }
    }
}
