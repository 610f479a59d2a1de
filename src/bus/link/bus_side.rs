//! What the bus puts into a driver's mailbox, and takes out.

use std::{
    mem,
    time::{Duration, Instant},
};

use super::{Exchange, Link};
use crate::{
    axis::{Failure, Instruction, Order, OrderId, Report, Start, StopOrder},
    bus::{DriverResult, Expect, MotorAddress, Priority, Request},
};

/// Unasked frames kept for a driver that is waiting for the wire.
const MAX_UNSOLICITED: usize = 64;

/// A request that waits for the wire.
#[derive(Clone, Copy, Debug)]
pub struct Waiting {
    pub priority: Priority,
    pub since: Instant,
    pub held_until: Option<Instant>,
    pub serves_a_stop: bool,
    pub moves: bool,
    pub needs_an_answer: bool,
}

impl Link {
    /// `others_open_for`: for how long another drive's request has been awaiting its answer.
    pub fn set_time(&self, now: Instant, others_open_for: Duration) {
        let mut mailbox = self.mailbox();
        (mailbox.now, mailbox.others_open_for) = (now, others_open_for);
    }

    pub fn instruct(&self, instruction: Instruction) {
        let mut mailbox = self.mailbox();
        match instruction {
            Instruction::Order(order_id, order) => {
                mailbox.group_start.take_if(|_| matches!(order, Order::Stop(_)));
                mailbox.next_order = Some((order_id, order));
                mailbox.adjustments.retain(|(_, adjustment)| !adjustment.is_speed());
            }
            Instruction::Adjustment(order_id, adjustment) => {
                mailbox.adjustments.retain(|(_, older)| !(older.is_speed() && adjustment.is_speed()));
                mailbox.adjustments.push_back((order_id, adjustment));
            }
            Instruction::Withdraw(order_id) => mailbox.adjustments.retain(|(each, _)| *each != order_id),
            Instruction::Go(start) => {
                if let Start::Lead(members) = &start {
                    mailbox.leads = members
                        .iter()
                        .map(|member| MotorAddress { address: member.address, motor: member.motor })
                        .collect();
                }
                mailbox.group_start = Some(start);
            }
            Instruction::Stale(order_id) => mailbox.stale_up_to = order_id,
        }
    }

    /// Another motor has been told to stop. A frame that would start it again must give way.
    pub fn recall_start_of(&self, motor_address: MotorAddress) {
        let mut mailbox = self.mailbox();
        if mailbox.leads.contains(&motor_address) {
            (mailbox.group_start, mailbox.defers_orders) = (None, false);
        }
    }

    /// Ends a stop order at once, and leaves its frame to the next try to reach the drive.
    pub fn defer_stop(&self, order_id: OrderId, stop_order: StopOrder) {
        self.keep_stop_pending(stop_order.brake);
        self.report(Report::Ended(order_id, Err(Failure::Offline)));
    }

    pub fn take_reports(&self) -> Vec<Report> {
        mem::take(&mut self.mailbox().reports)
    }

    pub fn waiting(&self) -> Option<Waiting> {
        let mailbox = self.mailbox();
        let Exchange::Waiting(request, since) = &mailbox.exchange else { return None };
        Some(Waiting {
            priority: request.priority,
            since: *since,
            held_until: request.held_until,
            serves_a_stop: mailbox.is_stopping,
            moves: request.moves,
            needs_an_answer: request.expect == Expect::Answer,
        })
    }

    /// The request that goes out now. `others_until`: when the last exchange on the bus has ended.
    pub fn take_request(&self, others_until: Instant) -> Option<Request> {
        let mut mailbox = self.mailbox();
        match mem::replace(&mut mailbox.exchange, Exchange::Sent) {
            Exchange::Waiting(request, since) => {
                let ready_at = mailbox.wire.free_at.max(since).max(request.held_until.unwrap_or(since));
                mailbox.wire.waited = others_until.saturating_duration_since(ready_at);
                mailbox.sent_at = mailbox.now;
                mailbox.defers_orders |= !request.priority.is_poll();
                if request.moves {
                    mailbox.leads.clear();
                }
                Some(request.due_at(mailbox.now))
            }
            other => {
                mailbox.exchange = other;
                None
            }
        }
    }

    /// Lets a request that was not answered wait for the wire again, unknown to its driver.
    pub fn put_back(&self, request: Request, since: Instant) {
        self.end_exchange(Exchange::Waiting(request, since));
    }

    pub fn conclude(&self, result: DriverResult<Vec<u8>>) {
        self.end_exchange(Exchange::Over(result));
    }

    fn end_exchange(&self, next: Exchange) {
        let mut mailbox = self.mailbox();
        if !mem::take(&mut mailbox.has_left_request) {
            mailbox.exchange = next;
        }
    }

    /// Its request and the answer had so many bytes, and leave the wire free at this time.
    pub fn note_exchange(&self, bytes: u32, free_at: Instant) {
        let mut mailbox = self.mailbox();
        let took = free_at.saturating_duration_since(mailbox.sent_at);
        (mailbox.wire.overhead, mailbox.wire.free_at) =
            (took.saturating_sub(mailbox.wire.per_byte * bytes), free_at);
    }

    pub fn push_unsolicited(&self, frame: &[u8]) {
        let mut mailbox = self.mailbox();
        if mailbox.unsolicited.len() == MAX_UNSOLICITED {
            mailbox.unsolicited.pop_front();
        }
        mailbox.unsolicited.push_back(frame.to_vec());
    }

    pub fn mark_lost(&self) {
        self.mailbox().lost = true;
    }

    /// The drive has missed a request, and so may have restarted.
    pub fn note_missed_reply(&self) {
        self.mailbox().missed_reply = true;
    }

    /// The drive has left a request unanswered, whether or not it had to answer.
    pub fn note_silence(&self) {
        let mut mailbox = self.mailbox();
        if matches!(&mailbox.exchange, Exchange::Waiting(request, _) if request.needs_settings) {
            mailbox.exchange = Exchange::Over(Err(Failure::NoReply));
        }
    }

    pub fn is_connected(&self) -> bool {
        self.mailbox().is_connected
    }

    pub fn must_stop(&self) -> bool {
        matches!(self.mailbox().next_order, Some((_, Order::Stop(_))))
    }

    pub fn wake_at(&self) -> Option<Instant> {
        self.mailbox().wake_at
    }
}
