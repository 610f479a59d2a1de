//! A driver's requests: their place in line, their wait for the wire, and their answers.

use std::{future::poll_fn, mem, pin::pin, task::Poll, time::Instant};

use super::{Exchange, Link, Mailbox, TRIES};
use crate::{
    axis::Failure,
    bus::{DriverResult, Priority, Request},
};

impl Link {
    /// The bus heeds this only while no other motor moves, and then keeps the wire free for that poll.
    pub fn hold_next_poll(&self, until: Instant) {
        self.mailbox().held_until = Some(until);
    }

    /// The next request is the rest of the poll that has just been answered, and has its place in line.
    pub fn continue_poll(&self) {
        self.mailbox().continues_poll = true;
    }

    /// Sends a poll once, unless an unsolicited frame makes its answer needless. Then `None`, at once.
    pub async fn poll_unless(
        &self,
        request: Request,
        is_news: impl Fn(&[u8]) -> bool,
    ) -> DriverResult<Option<Vec<u8>>> {
        let mut answer = pin!(self.send_once(request));
        poll_fn(|context| {
            if let Poll::Ready(answer) = answer.as_mut().poll(context) {
                return Poll::Ready(answer.map(Some));
            }
            // A copy, since `is_news` may use the link. It is nearly always empty.
            let heard = self.mailbox().unsolicited.clone();
            if !heard.iter().any(|frame| is_news(frame)) {
                return Poll::Pending;
            }
            let mut mailbox = self.mailbox();
            mailbox.has_left_request |= matches!(mailbox.exchange, Exchange::Sent);
            mailbox.exchange = Exchange::None;
            Poll::Ready(Ok(None))
        })
        .await
    }

    /// Sends a request once.
    pub async fn send_once(&self, mut request: Request) -> DriverResult<Vec<u8>> {
        let is_poll = request.priority.is_poll();
        {
            let mut mailbox = self.mailbox();
            let since = mailbox.take_place_in_line(request.priority);
            request.held_until =
                mailbox.held_until.take().filter(|_| request.priority == Priority::MovingPoll);
            (mailbox.exchange, mailbox.queued_at) = (Exchange::Waiting(request, since), since);
        }
        poll_fn(|_| {
            let mut mailbox = self.mailbox();
            match mem::replace(&mut mailbox.exchange, Exchange::None) {
                Exchange::Over(result) => {
                    if result == Err(Failure::Offline) {
                        mailbox.lost = false;
                    }
                    if is_poll && result.is_ok() {
                        mailbox.defers_orders = false;
                    }
                    Poll::Ready(result)
                }
                Exchange::Waiting(request, since) => {
                    let is_stale = request.moves && mailbox.order_id <= mailbox.stale_up_to;
                    let is_held_up = request.latest.is_some_and(|latest| mailbox.now > latest);
                    let too_late =
                        is_stale.then_some(Failure::STALE).or(is_held_up.then_some(Failure::HELD_UP));
                    match mailbox.interruption().or(too_late) {
                        Some(failure) => {
                            mailbox.place_in_line = (!is_poll).then_some(since);
                            Poll::Ready(Err(failure))
                        }
                        None => {
                            mailbox.exchange = Exchange::Waiting(request, since);
                            Poll::Pending
                        }
                    }
                }
                sent => {
                    mailbox.exchange = sent;
                    Poll::Pending
                }
            }
        })
        .await
    }

    /// Sends a motion frame that runs with the drive's settings, once. `None` if it has not gone, since the
    /// drive may have lost them while it waited: it has left another motor's request unanswered, or the frame
    /// was held up.
    pub async fn start_with_settings(&self, motion: Request) -> Option<DriverResult<Vec<u8>>> {
        let sent_before = self.sent_at();
        let reply = self.send_once(motion.needing_settings()).await;
        let has_not_gone =
            matches!(reply, Err(Failure::NoReply | Failure::HELD_UP)) && self.sent_at() == sent_before;
        (!has_not_gone).then_some(reply)
    }

    /// Sends a request that is safe to repeat until it is answered.
    pub async fn send_with_retries(&self, request: Request) -> DriverResult<Vec<u8>> {
        let request = request.repeatable();
        for _ in 1..TRIES {
            match self.send_once(request.clone()).await {
                Err(Failure::NoReply) => {}
                other => return other,
            }
        }
        self.send_once(request).await
    }

    /// The frame that has just gone only led up to the next, which gets its place in line.
    pub fn keep_place(&self) {
        let mut mailbox = self.mailbox();
        mailbox.place_in_line = Some(mailbox.queued_at);
    }
}

impl Mailbox {
    fn take_place_in_line(&mut self, priority: Priority) -> Instant {
        let of_the_poll = mem::take(&mut self.continues_poll).then_some(self.queued_at);
        let of_the_order = self.place_in_line.take();
        match priority {
            Priority::IdlePoll => *self.idle_poll_since.get_or_insert(self.now),
            Priority::MovingPoll => of_the_poll.unwrap_or(self.now),
            Priority::Stop | Priority::Command => of_the_order.unwrap_or(self.now),
        }
    }
}
