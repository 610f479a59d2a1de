//! The gateway's exit: every axis is stopped, and every output gets its safe state.

use std::time::Duration;

use tokio::time::sleep;

use super::{Gateway, Plant, Target};
use crate::{
    axis::{Client, CommandCode, Flag, Ticket},
    support::now,
};

/// How long a ramp may take, and then the quick stop. With the waits for the references and the log that is
/// 3 + 3 + 2 + 1 = 9 s, within the 10 s before a kill (docs/deployment.md).
const LAST_STOPS: [(CommandCode, Duration); 2] =
    [(CommandCode::Stop, Duration::from_secs(3)), (CommandCode::QuickStop, Duration::from_secs(3))];
const CHECK_INTERVAL: Duration = Duration::from_millis(5);

impl Plant {
    /// Stops each axis that has no ticket in `stops` yet. A stop on a port that is still being opened would fail at
    /// once, so it waits for that: after a start that has failed, this is the only stop that a motor gets.
    fn send_last_stops(&mut self, code: CommandCode, stops: &mut [Option<Ticket>]) {
        if stops.iter().all(Option::is_none) && self.buses.iter().all(|bus| bus.has_tried_port) {
            let tickets = self.command(Target::All, &Client::Gateway, code, &[]);
            return stops.iter_mut().zip(tickets).for_each(|(stop, ticket)| *stop = Some(ticket));
        }
        for (axis, stop) in stops.iter_mut().enumerate().filter(|(_, stop)| stop.is_none()) {
            if self.buses[self.config.axes[axis].bus].has_tried_port {
                *stop = self.command(Target::Axis(axis), &Client::Gateway, code, &[]).pop();
            }
        }
    }

    fn is_safe_to_exit(&self, axis: usize, stop: Option<&Ticket>) -> bool {
        let has_pending_outputs = self.axes[axis].flag(Flag::Online) && self.has_pending_safe_outputs(axis);
        stop.is_some_and(|stop| !stop.outcome().is_busy()) && !has_pending_outputs
    }

    fn may_still_move(&self, axis: usize, stop: Option<&Ticket>) -> bool {
        let is_unconfirmed = |stop: &Ticket| self.axes[axis].flag(Flag::Online) && stop.outcome().is_busy();
        self.axes[axis].in_motion() || stop.is_none_or(is_unconfirmed)
    }
}

impl Gateway {
    /// Stops every drive and takes no more commands. Returns the axes that may still move.
    pub async fn shut_down(&self) -> Vec<usize> {
        self.update(|plant| {
            plant.closing = true;
            plant.request_all_safe_outputs();
        });
        let (axis_count, mut moving) = (self.config.axes.len(), Vec::new());
        for (code, timeout) in LAST_STOPS {
            let (mut stops, deadline) = (vec![None; axis_count], now() + timeout);
            loop {
                let is_finished = self.update(|plant| {
                    plant.send_last_stops(code, &mut stops);
                    (0..axis_count).all(|axis| plant.is_safe_to_exit(axis, stops[axis].as_ref()))
                });
                if is_finished || now() >= deadline {
                    break;
                }
                sleep(CHECK_INTERVAL).await;
            }
            let plant = self.read();
            moving =
                (0..axis_count).filter(|axis| plant.may_still_move(*axis, stops[*axis].as_ref())).collect();
            if moving.is_empty() {
                break;
            }
        }
        moving
    }
}
