//! A subscription's monitored items: when each is sampled, and which have something to report.
//!
//! An item is sampled when its source has changed, but no sooner than its interval allows. A change that
//! comes too soon is remembered until then, so the last one is never missed.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::Arc,
    time::{Duration, Instant},
};

use foldhash::{HashMap, HashSet};
use opcua_types::{MonitoringMode, StatusCode};

use super::item::{Batch, Item, Parameters, Room, Subject};
use crate::north::opcua::{
    attributes::{SessionView, Source},
    clock::Ticks,
    encoding::Result,
    events::Event,
    limits::{Lease, Quota},
    space::Space,
};

pub type ItemId = u32;
const UNKNOWN: StatusCode = StatusCode::BadMonitoredItemIdInvalid;

/// The enabled items that have one sampling interval.
#[derive(Default)]
struct Sampler {
    items: HashMap<Source, BTreeSet<ItemId>>,
    changed: HashSet<Source>,
    not_before: Option<Instant>,
}

impl Sampler {
    fn due(&self, now: Instant) -> Option<Instant> {
        (!self.changed.is_empty() || self.items.contains_key(&Source::Time))
            .then(|| self.not_before.unwrap_or(now))
    }
}

#[derive(Default)]
pub struct Items {
    all: BTreeMap<ItemId, Item>,
    last_id: ItemId,
    samplers: BTreeMap<Duration, Sampler>,
    /// They are due, and wait for a pass that has room for them.
    to_sample: VecDeque<ItemId>,
    of_events: BTreeSet<ItemId>,
    /// The triggering item, and the one that it makes report (5.12.1.6).
    links: BTreeMap<(ItemId, ItemId), Lease>,
    /// In the order in which they came to have something, so that none is starved.
    to_report: VecDeque<ItemId>,
}

impl Items {
    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn get(&self, id: ItemId) -> Result<&Item> {
        self.all.get(&id).ok_or(UNKNOWN)
    }

    /// The server's and the client's.
    pub fn handles(&self) -> impl Iterator<Item = (ItemId, u32)> {
        self.all.iter().map(|(id, item)| (*id, item.parameters.handle))
    }

    pub fn has_news(&self) -> bool {
        !self.to_report.is_empty()
    }

    /// It has no value until it is sampled.
    pub fn add(&mut self, item: Item) -> ItemId {
        while self.last_id == 0 || self.all.contains_key(&self.last_id) {
            self.last_id = self.last_id.wrapping_add(1);
        }
        let id = self.last_id;
        self.last_id = id.wrapping_add(1);
        self.all.insert(id, item);
        self.enter(id, true);
        id
    }

    /// Enters an item where it is served from, or takes it out.
    fn enter(&mut self, id: ItemId, enters: bool) {
        let Some(item) = self.all.get(&id).filter(|item| item.mode != MonitoringMode::Disabled) else {
            return;
        };
        let update = |set: &mut BTreeSet<ItemId>| if enters { set.insert(id) } else { set.remove(&id) };
        let Subject::Value(_, source) = item.subject else {
            update(&mut self.of_events);
            return;
        };
        let sampler = self.samplers.entry(item.parameters.sampling).or_default();
        let peers = sampler.items.entry(source).or_default();
        update(peers);
        if peers.is_empty() {
            sampler.items.remove(&source);
        }
        if sampler.items.is_empty() {
            self.samplers.remove(&item.parameters.sampling);
        }
    }

    fn change(&mut self, id: ItemId, change: impl FnOnce(&mut Item)) -> Result<()> {
        self.enter(id, false);
        change(self.all.get_mut(&id).ok_or(UNKNOWN)?);
        self.enter(id, true);
        Ok(())
    }

    pub fn modify(&mut self, id: ItemId, parameters: Parameters, time: Ticks) -> Result<()> {
        self.change(id, |item| item.modify(parameters, time))
    }

    pub fn set_modes(
        &mut self,
        ids: &[ItemId],
        mode: MonitoringMode,
        view: SessionView<'_>,
    ) -> Vec<Result<()>> {
        let results = ids.iter().map(|id| self.change(*id, |item| item.set_mode(mode))).collect();
        if mode == MonitoringMode::Reporting {
            ids.iter().for_each(|id| self.list(*id));
        } else {
            let changed: HashSet<_> = ids.iter().collect();
            self.all
                .iter_mut()
                .filter(|(id, _)| changed.contains(id))
                .for_each(|(_, item)| item.is_listed = false);
            self.to_report.retain(|id| !changed.contains(id));
        }
        // One that was disabled begins with the present value (5.12.1.3).
        self.sample(ids, view);
        results
    }

    pub fn remove(&mut self, ids: &[ItemId]) -> Vec<Result<()>> {
        let remove = |id: &ItemId| {
            self.enter(*id, false);
            self.all.remove(id).map(drop).ok_or(UNKNOWN)
        };
        let results = ids.iter().map(remove).collect();
        self.to_report.retain(|id| self.all.contains_key(id));
        self.links.retain(|(from, to), _| self.all.contains_key(from) && self.all.contains_key(to));
        results
    }

    pub fn link(&mut self, from: ItemId, to: ItemId, quota: &Quota) -> Result<()> {
        self.get(to)?;
        self.links.insert((from, to), quota.lease(1).ok_or(StatusCode::BadTooManyOperations)?);
        Ok(())
    }

    pub fn unlink(&mut self, from: ItemId, to: ItemId) -> Result<()> {
        self.links.remove(&(from, to)).map(drop).ok_or(UNKNOWN)
    }

    fn list(&mut self, id: ItemId) {
        if let Some(item) = self.all.get_mut(&id).filter(|item| !item.is_listed && !item.is_empty()) {
            item.is_listed = true;
            self.to_report.push_back(id);
        }
    }

    /// For an item that has queued something.
    fn announce(&mut self, id: ItemId) {
        if self.all.get(&id).is_some_and(|item| item.mode == MonitoringMode::Reporting) {
            self.list(id);
        }
        let linked: Vec<_> = self.links.range((id, 0)..=(id, ItemId::MAX)).map(|((_, to), _)| *to).collect();
        linked.into_iter().for_each(|to| self.list(to));
    }

    pub fn sample(&mut self, ids: &[ItemId], view: SessionView<'_>) {
        let enabled = ids.iter().filter_map(|id| match self.all.get(id)? {
            Item { subject: Subject::Value(address, _), mode, .. } if *mode != MonitoringMode::Disabled => {
                Some((*id, address.clone()))
            }
            _ => None,
        });
        let (ids, addresses): (Vec<_>, Vec<_>) = enabled.unzip();
        let (mut ids, mut with_news) = (ids.into_iter(), Vec::new());
        view.sample(addresses.iter().map(Ok), |sample| {
            let id = ids.next().unwrap_or_default();
            with_news
                .extend(self.all.get_mut(&id).is_some_and(|item| item.take_sample(sample)).then_some(id));
        });
        // Only now, so that a triggered item has its value of the same instant.
        with_news.into_iter().for_each(|id| self.announce(id));
    }

    /// `resends`: a value that has not changed is reported too, unless a newer one is on its way.
    pub fn sample_all(&mut self, view: SessionView<'_>, resends: bool) {
        let is_resent =
            |item: &&mut Item| resends && item.mode == MonitoringMode::Reporting && item.is_empty();
        self.all.values_mut().filter(is_resent).for_each(Item::forget);
        self.sample(&self.all.keys().copied().collect::<Vec<_>>(), view);
    }

    pub fn note_change(&mut self, sources: &[Source]) {
        for Sampler { items, changed, .. } in self.samplers.values_mut() {
            changed.extend(sources.iter().filter(|source| items.contains_key(source)));
        }
    }

    /// Takes up to `most` of the samples that are due, and returns when more will be.
    pub fn advance(&mut self, view: SessionView<'_>, most: usize) -> Option<Instant> {
        let now = view.now.instant;
        if self.to_sample.is_empty() {
            let due =
                self.samplers.iter_mut().filter(|(_, each)| each.due(now).is_some_and(|due| due <= now));
            for (interval, sampler) in due {
                let sources = sampler.changed.drain().chain([Source::Time]);
                self.to_sample.extend(sources.filter_map(|source| sampler.items.get(&source)).flatten());
                sampler.not_before = Some(now + *interval);
            }
        }
        if !self.to_sample.is_empty() {
            let ids: Vec<_> = self.to_sample.drain(..most.min(self.to_sample.len())).collect();
            self.sample(&ids, view);
        }
        let backlog = self.to_sample.front().map(|_| now);
        backlog.or_else(|| self.samplers.values().filter_map(|sampler| sampler.due(now)).min())
    }

    pub fn event_items(&self) -> Vec<ItemId> {
        self.of_events.iter().copied().collect()
    }

    pub fn offer(
        &mut self,
        ids: &[ItemId],
        events: &[Arc<Event>],
        is_refresh: bool,
        space: &Space,
        time: Ticks,
    ) {
        for id in ids {
            let Some(item) = self.all.get_mut(id) else { continue };
            let wanted: Vec<_> = events.iter().filter(|event| item.wants(event, space)).collect();
            if !wanted.is_empty() {
                wanted.into_iter().for_each(|event| item.take_event(event.clone(), is_refresh, time));
                self.announce(*id);
            }
        }
    }

    pub fn report(&mut self, room: Room, space: &Space) -> Batch {
        let mut batch = Batch::default();
        while let Some(id) = self.to_report.pop_front() {
            let (Some(item), before) = (self.all.get_mut(&id), batch.count()) else { continue };
            if !item.report(&mut batch, room, space) {
                // One that has had a part of this message goes to the end of the line.
                if batch.count() > before {
                    self.to_report.push_back(id)
                } else {
                    self.to_report.push_front(id)
                }
                break;
            }
            item.is_listed = false;
        }
        batch
    }
}
