//! Trying a drive against what the gateway assumes, through the gateway's own axis and driver.
//!
//! Every motion is a move to a target, and all of them together are shorter than the travel. So the motor
//! stays within that even if it goes the wrong way or ignores its stops. Only homing, which is asked for, does not.

mod assumptions;
mod attended;
mod bench;
mod report;
mod trial;
mod unattended;

use std::{sync::Arc, time::Duration};

#[cfg(test)]
pub use assumptions::Assumption;
pub use attended::{Person, Question};
pub use bench::shortest_travel;
use parking_lot::Mutex;
pub use report::{HEADING, Report};
use tokio::time::sleep;
pub use trial::{Trial, Verdict};

use self::bench::{Bench, Tried};
use crate::{
    axis::{Settings, State},
    bus::PortOpener,
    capture::{Capture, Packet, Tap},
    commission::parameters::first_contact,
    config::Config,
    plant::Gateway,
    replay::Findings,
    support::now,
};

/// Hours of waiting for a person. Later frames are not judged.
const MAX_PACKETS: usize = 1_000_000;
const TAP_EVERY: Duration = Duration::from_millis(200);

/// `config` has one axis. Its coordinates mean nothing yet, and nothing may add a leg to a move.
pub fn config_for_trials(config: &Config) -> Arc<Config> {
    let mut config = config.clone();
    let settings = Settings {
        min_position: None,
        max_position: None,
        modulo: None,
        backlash: 0.0,
        home_backoff: 0.0,
        require_home: false,
        ..Settings::clone(&config.axes[0].settings)
    };
    config.axes[0].settings = Arc::new(settings);
    Arc::new(config)
}

pub struct Verification<'a, P> {
    /// From [`config_for_trials`], with no bus running.
    pub gateway: Arc<Gateway>,
    pub port: PortOpener,
    /// Each way from where the axis stands.
    pub travel: f64,
    pub person: &'a P,
}

impl<P: Person> Verification<'_, P> {
    /// `before_motion` comes once the drive has answered. The motor is stopped however this ends.
    pub async fn run(
        self,
        before_motion: impl FnOnce() -> Result<(), String>,
        interrupted: impl Future,
    ) -> Report {
        let Self { gateway, port, travel, person } = self;
        let frames = Mutex::new((Tap::lasting(&gateway), Vec::new()));
        let collect = || {
            let (tap, packets) = &mut *frames.lock();
            let room = MAX_PACKETS - packets.len();
            packets.extend(tap.take(&gateway).into_iter().take(room));
            packets.len()
        };
        let (mut verdicts, mut trial, mut power_cycle) = (Vec::new(), Trial::Contact, 0..0);
        let trials = async {
            let (mut bench, mut start) = (Bench::new(gateway.clone(), travel), Some((port, before_motion)));
            let all: Vec<_> =
                Trial::ALL.iter().filter(|each| person.attends() || !each.needs_a_person()).collect();
            for (number, &&next) in (1..).zip(&all) {
                trial = next;
                person.tell(&format!("[{number}/{}] {}", all.len(), trial.name()));
                let tried = match (start.take(), trial) {
                    (Some((port, before_motion)), _) => meet(&gateway, port, before_motion).await,
                    (_, Trial::ReplyTimes) => {
                        collect();
                        Ok(bench.reply_times(&frames.lock().1))
                    }
                    (_, Trial::PowerCycle) => {
                        power_cycle = collect()..usize::MAX;
                        let tried = bench.run(trial, person).await;
                        power_cycle.end = collect();
                        tried
                    }
                    _ => bench.run(trial, person).await,
                };
                let verdict = tried.unwrap_or_else(Verdict::unsafe_since);
                person.tell(&format!("      {verdict}"));
                let is_safe = verdict.is_safe();
                verdicts.push((trial, verdict));
                if !is_safe {
                    return;
                }
            }
        };
        let keep_collecting = async {
            loop {
                sleep(TAP_EVERY).await;
                collect();
            }
        };
        let was_interrupted = tokio::select! {
            biased;
            _ = interrupted => true,
            () = trials => false,
            () = keep_collecting => false,
        };
        let (state, stopped_at) = (gateway.read().axis(0).state(), now());
        let may_still_move = !gateway.shut_down().await.is_empty();
        let ignored_its_stop = state == State::DiscreteMotion
            && now() - stopped_at > Bench::new(gateway.clone(), travel).stop_within();
        if !was_interrupted && !may_still_move {
            // A few polls more show how a trial that has failed has left the drive.
            sleep(6 * TAP_EVERY).await;
        }
        collect();
        let packets: Vec<Packet> = frames.into_inner().1;
        let capture =
            Capture { config: gateway.config.clone(), simulated: gateway.simulated, packets, flaw: None };
        let mut findings = Findings::of(&capture, 0);
        // The simulator is not told of that.
        findings.unexplained.retain(|difference| !power_cycle.contains(&difference.frame));
        assumptions::doubt_trials(&capture.config, &findings, &mut verdicts);
        Report {
            config: capture.config,
            simulated: capture.simulated,
            travel,
            was_attended: person.attends(),
            verdicts,
            interrupted_in: was_interrupted.then_some(trial),
            may_still_move,
            ignored_its_stop,
            findings,
        }
    }
}

async fn meet(
    gateway: &Arc<Gateway>,
    port: PortOpener,
    before_motion: impl FnOnce() -> Result<(), String>,
) -> Tried {
    first_contact(gateway, port).await.map_err(|problem| problem.to_string())?;
    before_motion()?;
    Ok(Verdict::Confirmed(format!("on {}", gateway.config.buses[0].endpoint)))
}
