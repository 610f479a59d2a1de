//! Publish and Republish (5.13.5 and 5.13.6).

use std::{cmp::Reverse, mem};

use opcua_types::{ExtensionObject, ObjectId, StatusChangeNotification, StatusCode};

use crate::north::opcua::{
    clock::Now,
    encoding::{self, Result, Writer},
    header, limits,
    server::{Request, Served, Server},
    session::{ParkedPublish, SessionId},
    subscriptions::subscription::message_head,
    transport::{ChannelId, RequestId},
};

/// What a Publish response has beside its notifications and its lists of numbers.
const RESPONSE_FRAME: usize = 128;

impl Server {
    pub fn publish(&mut self, request: &mut Request<'_>, _: &mut Vec<u8>) -> Result<Served> {
        let named = request.body.list(limits::OPERATIONS, |each| Ok((each.u32()?, each.u32()?)))?;
        let acknowledge = |(id, number)| match self.subscriptions.all.get_mut(&id) {
            Some(subscription) if subscription.session == Some(request.session) => {
                encoding::status(subscription.acknowledge(number))
            }
            _ => StatusCode::BadSubscriptionIdInvalid,
        };
        let acknowledgements: Vec<_> = named.into_iter().map(acknowledge).collect();
        self.subscriptions.of_session(request.session).for_each(|(_, subscription)| subscription.attend());

        let publishes = &mut self.session(request.session)?.publishes;
        let results =
            acknowledgements.len() + publishes.iter().map(|each| each.acknowledgements.len()).sum::<usize>();
        if results > limits::OPERATIONS {
            return Err(StatusCode::BadTooManyPublishRequests);
        }
        let gives_up = request.header.timeout.map(|timeout| request.now.instant + timeout);
        publishes.push_back(ParkedPublish {
            request: request.id,
            handle: request.header.handle,
            gives_up,
            acknowledgements,
        });
        let mut excess = publishes.len() > limits::PUBLISH_REQUESTS;
        self.fail_publishes(request.session, StatusCode::BadTooManyPublishRequests, |_| {
            mem::take(&mut excess)
        });
        self.ring(request.session);
        Ok(Served::Parked)
    }

    pub fn republish(&mut self, request: &mut Request<'_>, out: &mut Vec<u8>) -> Result<Served> {
        let (id, number) = (request.body.u32()?, request.body.u32()?);
        out.extend(self.own_subscription(request, id)?.kept(number)?);
        Ok(Served::Done)
    }

    /// Has a session's connection ask for [`Self::next_response`].
    pub fn ring(&self, session: SessionId) {
        let channel = self.sessions.get(&session).and_then(|session| self.channels.get(&session.channel?));
        channel.into_iter().for_each(|channel| channel.waker.notify_one());
    }

    /// Answers some of a session's Publish requests with a fault, and returns how many.
    pub fn fail_publishes(
        &mut self,
        id: SessionId,
        status: StatusCode,
        mut fails: impl FnMut(&ParkedPublish) -> bool,
    ) -> usize {
        let Some(session) = self.sessions.get_mut(&id) else { return 0 };
        let (before, mut channel) =
            (session.publishes.len(), session.channel.and_then(|id| self.channels.get_mut(&id)));
        session.publishes.retain(|publish| {
            let is_failed = fails(publish);
            if is_failed && let Some(channel) = &mut channel {
                channel.faults.push_back((publish.request, publish.handle, status));
                channel.waker.notify_one();
            }
            !is_failed
        });
        before - session.publishes.len()
    }

    /// The next response to a Publish request on this channel, if one is due.
    pub fn next_response(&mut self, id: ChannelId) -> Option<(RequestId, Vec<u8>)> {
        let (now, channel) = (self.clock.now(), self.channels.get_mut(&id)?);
        if channel.faults.is_empty() {
            // The sessions take turns.
            let turn = channel.sessions.len().min(1);
            channel.sessions.rotate_left(turn);
            let (sessions, longest) = (channel.sessions.clone(), channel.longest_response);
            if let Some(response) =
                sessions.into_iter().find_map(|session| self.answer_publish(session, longest, now))
            {
                return Some(response);
            }
        }
        let (request, handle, status) = self.channels.get_mut(&id)?.faults.pop_front()?;
        Some((request, header::fault(status, handle, now.time)))
    }

    fn answer_publish(&mut self, id: SessionId, longest: usize, now: Now) -> Option<(RequestId, Vec<u8>)> {
        let session = self.sessions.get(&id).filter(|session| !session.publishes.is_empty())?;
        if session.farewells.is_empty() && self.subscriptions.of_session(id).next().is_none() {
            self.fail_publishes(id, StatusCode::BadNoSubscription, |_| true);
            return None;
        }
        let due = self
            .subscriptions
            .of_session(id)
            .filter_map(|(id, each)| Some((Reverse(each.priority), each.due_since?, id)));
        let due = due.min().map(|(.., id)| id);
        if due.is_none() && session.farewells.is_empty() {
            return None;
        }
        self.session(id).ok()?.heard_at = now.instant;
        // A message must not go to a request that its client has given up on.
        self.fail_publishes(id, StatusCode::BadTimeout, |publish| {
            publish.gives_up.is_some_and(|at| at <= now.instant)
        });
        let session = self.sessions.get_mut(&id)?;
        let (publish, longest) = (session.publishes.pop_front()?, longest.min(session.longest_response));
        let mut out =
            header::response(ObjectId::PublishResponse_Encoding_DefaultBinary, publish.handle, now.time);
        if let Some(farewell) = session.farewells.pop_front() {
            let change = StatusChangeNotification { status: farewell.status, ..Default::default() };
            out.put(&farewell.subscription)
                .put_count(0)
                .put(&false)
                .extend(message_head(farewell.sequence_number, now.time));
            out.put_list(&[ExtensionObject::from_message(change)]);
        } else {
            let subscription = self.subscriptions.all.get_mut(&due?)?;
            let numbers = subscription.available().len() + publish.acknowledgements.len();
            let room = longest.saturating_sub(RESPONSE_FRAME + 4 * numbers);
            let (message, has_more) =
                subscription.message(room, &self.space, &self.quotas.retransmission_bytes, now);
            out.put(&due?).put_list(&subscription.available()).put(&has_more).extend(message);
        }
        if out.put_results(&publish.acknowledgements).len() > longest {
            out = header::fault(StatusCode::BadResponseTooLarge, publish.handle, now.time);
        }
        Some((publish.request, out))
    }
}
