//! What time and the plant do to subscriptions, with no request.
//!
//! The work comes in passes. Between two of them requests have their turn, and a stop may be among those.

use std::{mem, sync::Arc, time::Instant};

use opcua_types::StatusCode;
use tokio::sync::broadcast::error::TryRecvError;

use crate::{
    north::opcua::{
        attributes::{SessionView, Source},
        clock::Now,
        encoding::Result,
        events::{Event, Kind},
        server::{Request, Server},
        subscriptions::{SubscriptionId, item::Subject, items::ItemId},
    },
    plant::Target,
};

/// The events of the journal that a pass takes, and again of the alarms.
const EVENTS_AT_ONCE: usize = 32;
/// It takes fewer if they would meet more filter terms than this.
const TERMS_AT_ONCE: usize = 50_000;
/// The samples of a pass, and those that each subscription may take whatever the others do.
const SAMPLES_AT_ONCE: usize = 5000;
const SAMPLES_OF_EACH: usize = 32;

impl Server {
    /// Before a subscription is made. What has happened with none there is nobody's news.
    pub fn listen_for_events(&mut self) {
        if self.subscriptions.is_empty() {
            self.journal = Some(self.gateway.journal());
            let mut alarms = self.recorder.alarms.lock();
            alarms.take_untold(usize::MAX);
            alarms.has_lost_some = false;
        }
    }

    /// Gives events to the items that want them. True if there may be more.
    fn spread_events(&mut self, now: Now) -> bool {
        let (config, mut events, mut has_more) = (&self.gateway.config, Vec::new(), false);
        let most = (TERMS_AT_ONCE / self.quotas.filter_terms.used().max(1)).clamp(1, EVENTS_AT_ONCE);
        for taken in 1..=most {
            match self.journal.as_mut().map(|journal| journal.try_recv()) {
                Some(Ok(entry)) => events.extend(Event::of_entry(config, &entry)),
                Some(Err(TryRecvError::Lagged(_))) => events.push(Event::of_server(Kind::OVERFLOW, now.time)),
                _ => break,
            }
            has_more = taken == most;
        }
        let (has_lost_some, alarms) = {
            let mut alarms = self.recorder.alarms.lock();
            (mem::take(&mut alarms.has_lost_some), alarms.take_untold(most))
        };
        events.extend(has_lost_some.then(|| Event::of_server(Kind::OVERFLOW, now.time)));
        events.extend(alarms.iter().map(|alarm| alarm.event(config)));
        if !events.is_empty() {
            let events: Vec<_> = events.into_iter().map(Arc::new).collect();
            for items in self.subscriptions.all.values_mut().map(|subscription| &mut subscription.items) {
                items.offer(&items.event_items(), &events, false, &self.space, now.time);
            }
        }
        has_more || alarms.len() == most
    }

    /// ConditionRefresh, and for one item ConditionRefresh2 (OPC 10000-9, 5.5.7 and 5.5.8).
    pub fn refresh_conditions(
        &mut self,
        request: &Request<'_>,
        id: SubscriptionId,
        only: Option<ItemId>,
    ) -> Result<()> {
        let items = &self.named_subscription(request, id)?.items;
        let ids = match only {
            None => items.event_items(),
            Some(item) if matches!(items.get(item)?.subject, Subject::Events(_)) => vec![item],
            Some(_) => return Err(StatusCode::BadMonitoredItemIdInvalid),
        };
        let (time, config) = (request.now.time, self.gateway.config.clone());
        // An older word on an alarm must not come after the refresh. There are at most `MAX_UNTOLD` of those.
        while self.spread_events(request.now) && self.recorder.alarms.lock().has_untold() {}
        let alarms = self.recorder.alarms.lock().retained();
        let between = alarms.iter().map(|alarm| alarm.event(&config));
        let (start, end) =
            (Event::of_server(Kind::REFRESH_START, time), Event::of_server(Kind::REFRESH_END, time));
        let events: Vec<_> = [start].into_iter().chain(between).chain([end]).map(Arc::new).collect();
        self.watching(id, |subscription, view| {
            subscription.items.offer(&ids, &events, true, view.space, time)
        })
    }

    /// Returns when more will be due.
    pub fn advance_subscriptions(&mut self, now: Now) -> Option<Instant> {
        if self.subscriptions.is_empty() {
            self.journal = None;
            return None;
        }
        let (axes, groups) = (self.gateway.take_changes(), &self.gateway.config.groups);
        let groups =
            (0..groups.len()).filter(|group| groups[*group].axes.iter().any(|axis| axes.contains(axis)));
        let units = axes.iter().copied().map(Target::Axis).chain(groups.map(Target::Group));
        let alarms = mem::take(&mut self.recorder.alarms.lock().changed);
        self.subscriptions.note_change(units.map(Source::Unit).chain(alarms.into_iter().map(Source::Alarms)));
        let samples = (SAMPLES_AT_ONCE / self.subscriptions.all.len()).max(SAMPLES_OF_EACH);
        let mut due = self.spread_events(now).then_some(now.instant);
        let mut expired = Vec::new();
        for (id, subscription) in &mut self.subscriptions.all {
            let session = subscription.session.and_then(|session| self.sessions.get(&session));
            let login = session.and_then(|session| session.login.as_ref());
            let view = SessionView {
                space: &self.space,
                gateway: &self.gateway,
                recorder: &self.recorder,
                login,
                now,
            };
            let next_sample = subscription.items.advance(view, samples);
            let is_awaited = session.is_some_and(|session| !session.publishes.is_empty());
            if !subscription.tick(now.instant, is_awaited) {
                expired.push(*id);
            } else if let Some(channel) = session.and_then(|session| self.channels.get(&session.channel?))
                && is_awaited
                && subscription.due_since.is_some()
            {
                channel.waker.notify_one();
            }
            due = [due, next_sample, Some(subscription.tick_at())].into_iter().flatten().min();
        }
        expired.into_iter().for_each(|id| self.expire_subscription(id));
        due
    }
}
