//! Making, changing, moving and deleting subscriptions (5.13).

use opcua_types::{StatusCode, TransferResult};

use crate::north::opcua::{
    Refusal,
    attributes::SessionView,
    encoding::{self, Reader, Result, Writer},
    limits,
    server::{Request, Served, Server},
    session::{Farewell, Session, SessionId},
    subscriptions::{
        SubscriptionId,
        subscription::{Owner, PublishingSettings, Subscription},
    },
};

fn owner(session: &Session) -> Owner {
    match session.login.as_ref().and_then(|login| login.user.clone()) {
        Some(user) => Owner::User(user),
        None if session.security.certificate.is_some() => Owner::Application(session.application_uri.clone()),
        None => Owner::Unknown,
    }
}

impl Server {
    /// For a service: another session's is as good as none.
    pub fn own_subscription(
        &mut self,
        request: &Request<'_>,
        id: SubscriptionId,
    ) -> Result<&mut Subscription> {
        self.named_subscription(request, id).map_err(|_| StatusCode::BadSubscriptionIdInvalid)
    }

    /// For a method, which tells the two apart.
    pub fn named_subscription(
        &mut self,
        request: &Request<'_>,
        id: SubscriptionId,
    ) -> Result<&mut Subscription> {
        let subscription = self.subscriptions.all.get_mut(&id).ok_or(StatusCode::BadSubscriptionIdInvalid)?;
        if subscription.session != Some(request.session) {
            return Err(StatusCode::BadUserAccessDenied);
        }
        subscription.attend();
        // Whatever is done to it may bring its next sample or tick forward.
        self.waker.notify_one();
        Ok(subscription)
    }

    /// Does something to a subscription that needs the values as its session sees them.
    pub fn watching<T>(
        &mut self,
        id: SubscriptionId,
        work: impl FnOnce(&mut Subscription, SessionView<'_>) -> T,
    ) -> Result<T> {
        let subscription = self.subscriptions.all.get_mut(&id).ok_or(StatusCode::BadSubscriptionIdInvalid)?;
        let login = subscription.session.and_then(|session| self.sessions.get(&session)?.login.as_ref());
        let now = self.clock.now();
        Ok(work(
            subscription,
            SessionView { space: &self.space, gateway: &self.gateway, recorder: &self.recorder, login, now },
        ))
    }

    /// Subscriptions whose clients are away can last for hours. While something `is_short`, those that
    /// hold some of it give way: first those with no session, and first the longest unattended.
    pub fn reclaim(&mut self, is_short: impl Fn(&Self) -> bool, holds: impl Fn(&Subscription) -> bool) {
        while is_short(self) {
            let is_away = |each: &Subscription| {
                each.session.and_then(|session| self.sessions.get(&session)?.channel).is_none()
            };
            let away = self.subscriptions.all.iter().filter(|(_, each)| is_away(each) && holds(each));
            let Some((&id, _)) = away.max_by_key(|(_, each)| (each.session.is_none(), each.unattended()))
            else {
                return;
            };
            self.expire_subscription(id);
        }
    }

    pub fn expire_subscription(&mut self, id: SubscriptionId) {
        self.tell_owner(id, StatusCode::BadTimeout);
        self.subscriptions.all.remove(&id);
    }

    /// That it no longer has the subscription.
    fn tell_owner(&mut self, id: SubscriptionId, status: StatusCode) {
        let Some(subscription) = self.subscriptions.all.get(&id) else { return };
        let farewell =
            Farewell { subscription: id, sequence_number: subscription.next_sequence_number, status };
        if let Some(session) = subscription.session {
            self.sessions.entry(session).and_modify(|session| session.bid_farewell(farewell));
            self.ring(session);
        }
    }

    fn has_room_in(&mut self, session: SessionId) -> bool {
        self.subscriptions.of_session(session).count() < limits::SUBSCRIPTIONS_PER_SESSION
    }

    pub fn create_subscription(&mut self, request: &mut Request<'_>, out: &mut Vec<u8>) -> Result<Served> {
        let (timing, is_publishing, priority) =
            (PublishingSettings::read(&mut request.body)?, request.body.flag()?, request.body.u8()?);
        let is_full = |server: &Self| server.subscriptions.all.len() >= limits::SUBSCRIPTIONS;
        self.reclaim(is_full, |_| true);
        if is_full(self) || !self.has_room_in(request.session) {
            let refusal = Refusal::new(
                StatusCode::BadTooManySubscriptions,
                "it or the server has too many subscriptions",
            );
            return Err(self.refuse(request.channel, refusal));
        }
        let owner = owner(self.session(request.session)?);
        let mut subscription = Subscription::new(request.session, owner, timing, request.now.instant);
        (subscription.is_publishing, subscription.priority) = (is_publishing, priority);
        self.listen_for_events();
        timing.encode(out.put(&self.subscriptions.add(subscription)));
        self.waker.notify_one();
        Ok(Served::Done)
    }

    pub fn modify_subscription(&mut self, request: &mut Request<'_>, out: &mut Vec<u8>) -> Result<Served> {
        let (id, timing, priority) =
            (request.body.u32()?, PublishingSettings::read(&mut request.body)?, request.body.u8()?);
        let subscription = self.own_subscription(request, id)?;
        subscription.retime(timing, request.now.instant);
        subscription.priority = priority;
        timing.encode(out);
        Ok(Served::Done)
    }

    pub fn set_publishing_mode(&mut self, request: &mut Request<'_>, out: &mut Vec<u8>) -> Result<Served> {
        let (is_on, ids) = (request.body.flag()?, request.body.operations(limits::OPERATIONS, Reader::u32)?);
        let set =
            |id| encoding::status(self.own_subscription(request, id).map(|each| each.is_publishing = is_on));
        out.put_results(&ids.into_iter().map(set).collect::<Vec<_>>());
        Ok(Served::Done)
    }

    pub fn delete_subscriptions(&mut self, request: &mut Request<'_>, out: &mut Vec<u8>) -> Result<Served> {
        let ids = request.body.operations(limits::OPERATIONS, Reader::u32)?;
        let mut delete = |id| {
            self.own_subscription(request, id)?;
            self.subscriptions.all.remove(&id);
            Ok(())
        };
        out.put_results(&ids.into_iter().map(|id| encoding::status(delete(id))).collect::<Vec<_>>());
        self.ring(request.session);
        Ok(Served::Done)
    }

    pub fn transfer_subscriptions(&mut self, request: &mut Request<'_>, out: &mut Vec<u8>) -> Result<Served> {
        let ids = request.body.operations(limits::SUBSCRIPTIONS_PER_SESSION, Reader::u32)?;
        let resends = request.body.flag()?;
        let mut results = Vec::<TransferResult>::new();
        for (place, id) in ids.iter().enumerate() {
            // Each may sample 50,000 items, so one that is named twice is moved once.
            let earlier =
                ids[..place].iter().position(|other| other == id).map(|place| results[place].clone());
            results.push(earlier.unwrap_or_else(|| match self.transfer(request.session, *id, resends) {
                Ok(available) => TransferResult {
                    status_code: StatusCode::Good,
                    available_sequence_numbers: Some(available),
                },
                Err(status_code) => TransferResult { status_code, available_sequence_numbers: None },
            }));
        }
        out.put_results(&results);
        Ok(Served::Done)
    }

    fn transfer(&mut self, to: SessionId, id: SubscriptionId, resends: bool) -> Result<Vec<u32>> {
        let taker = owner(self.session(to)?);
        let subscription = self.subscriptions.all.get(&id).ok_or(StatusCode::BadSubscriptionIdInvalid)?;
        if subscription.session != Some(to) {
            if taker == Owner::Unknown || taker != subscription.owner {
                return Err(StatusCode::BadUserAccessDenied);
            }
            if !self.has_room_in(to) {
                return Err(StatusCode::BadTooManySubscriptions);
            }
            self.tell_owner(id, StatusCode::GoodSubscriptionTransferred);
            self.session(to)?.farewells.retain(|farewell| farewell.subscription != id);
            self.subscriptions.all.entry(id).and_modify(|subscription| subscription.session = Some(to));
            self.ring(to);
        }
        self.watching(id, |subscription, view| {
            subscription.attend();
            // Its command blocks and its role are now the new session's.
            subscription.items.sample_all(view, resends);
            subscription.available()
        })
    }

    /// After a login, which may be another user's, or on another channel.
    pub fn resume_subscriptions(&mut self, session: SessionId, has_moved: bool) {
        let Some(owner) = self.sessions.get(&session).map(owner) else { return };
        for id in self.subscriptions.of_session(session).map(|(id, _)| id).collect::<Vec<_>>() {
            let _ = self.watching(id, |subscription, view| {
                subscription.owner = owner.clone();
                subscription.attend();
                // Not every client asks again for what it has missed, and none may keep an old value.
                subscription.items.sample_all(view, has_moved && subscription.may_have_lost_some());
            });
        }
    }
}
