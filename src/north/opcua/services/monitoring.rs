//! Making, changing and deleting monitored items (5.12).

use std::time::Duration;

use opcua_types::{
    AttributeId, DataTypeId, ExtensionObject, MonitoringMode, ObjectId, Range, StatusCode, Variant,
};

use crate::north::opcua::{
    attributes::{Address, Source},
    clock,
    encoding::{self, Reader, Result, Structure, Writer},
    limits::{self, HOUR, Quotas},
    server::{Request, Served, Server},
    space::{Binding, Space},
    subscriptions::{
        filter::Filter,
        item::{Criterion, Item, Parameters, Subject, Trigger},
    },
    values::Timestamps,
};

/// A constant counts as one more item for each so many of its bytes.
const BYTES_OF_AN_ITEM: usize = 64;

fn mode_of(number: u32) -> Result<MonitoringMode> {
    let modes = [MonitoringMode::Disabled, MonitoringMode::Sampling, MonitoringMode::Reporting];
    modes.get(number as usize).copied().ok_or(StatusCode::BadMonitoringModeInvalid)
}

fn subject_of(address: Address, space: &Space) -> Result<Subject> {
    match (address.attribute, space[address.node].binding) {
        (AttributeId::EventNotifier, Binding::Server) => Ok(Subject::Events(None)),
        (AttributeId::EventNotifier, Binding::Axis(axis)) => Ok(Subject::Events(Some(axis))),
        (AttributeId::EventNotifier, _) => Err(StatusCode::BadNotReadable),
        (attribute, binding) => Ok(Subject::Value(address, Source::of(binding, attribute))),
    }
}

/// A DataChangeFilter (7.22.2, and OPC 10000-8, 7.2).
fn trigger_of(filter: Structure<'_>, address: &Address, space: &Space) -> Result<Trigger> {
    let mut body = match filter.open(ObjectId::DataChangeFilter_Encoding_DefaultBinary) {
        _ if filter.is_null() => return Ok(Trigger::Value(0.0)),
        Some(body) if address.attribute == AttributeId::Value => body,
        None if !filter.encoding.is(ObjectId::EventFilter_Encoding_DefaultBinary) => {
            return Err(StatusCode::BadMonitoredItemFilterUnsupported);
        }
        _ => return Err(StatusCode::BadFilterNotAllowed),
    };
    let (trigger, kind, amount) = (body.u32()?, body.u32()?, body.get::<f64>()?);
    let is_a = |base: DataTypeId| {
        space[address.node].data_type.zip(space.lookup(base)).is_some_and(|(own, base)| space.is_a(own, base))
    };
    let span = || match space[space.member(address.node, "EURange")?].fixed.get() {
        Ok(Variant::ExtensionObject(range)) => range.inner_as::<Range>().map(|range| range.high - range.low),
        _ => None,
    };
    let deadband = match kind {
        0 => None,
        // Clients set one deadband for a whole list of variables, and a state must still come at each change.
        1 | 2 if amount == 0.0 || is_a(DataTypeId::Enumeration) => Some(0.0),
        1 | 2 if !is_a(DataTypeId::Number) => return Err(StatusCode::BadFilterNotAllowed),
        1 if amount >= 0.0 => Some(amount),
        2 if (0.0..=100.0).contains(&amount) => {
            Some(amount / 100.0 * span().ok_or(StatusCode::BadDeadbandFilterInvalid)?)
        }
        _ => return Err(StatusCode::BadDeadbandFilterInvalid),
    };
    match (trigger, deadband) {
        (0, _) => Ok(Trigger::Status),
        // The others are stamped when they are read.
        (2, None) if address.point.is_some_and(|(_, field)| field.is_measured()) => Ok(Trigger::Timestamp),
        (1 | 2, _) => Ok(Trigger::Value(deadband.unwrap_or(0.0))),
        _ => Err(StatusCode::BadMonitoredItemFilterInvalid),
    }
}

/// MonitoringParameters (7.21), as a client asks for them.
struct Wish<'a> {
    handle: u32,
    sampling: f64,
    filter: Structure<'a>,
    queue_length: usize,
    discards_oldest: bool,
}

/// What the items of one request have in common.
struct ItemContext<'a> {
    timestamps: Timestamps,
    publishing: Duration,
    space: &'a Space,
    quotas: &'a Quotas,
}

impl<'a> Wish<'a> {
    fn read(reader: &mut Reader<'a>) -> Result<Self> {
        let (handle, sampling, filter) = (reader.u32()?, reader.get()?, reader.structure()?);
        Ok(Self {
            handle,
            sampling,
            filter,
            queue_length: reader.u32()? as usize,
            discards_oldest: reader.flag()?,
        })
    }

    /// `details` gets what is wrong with an event filter.
    fn grant(
        &self,
        subject: &Subject,
        terms: &ItemContext<'_>,
        details: &mut ExtensionObject,
    ) -> Result<Parameters> {
        let (sampling, queue_length, criterion, lease) = match subject {
            Subject::Value(address, source) => {
                let trigger = trigger_of(self.filter, address, terms.space)?;
                let asked =
                    if self.sampling >= 0.0 { self.sampling } else { clock::milliseconds(terms.publishing) };
                // What never changes needs no queue.
                let most = if *source == Source::Login { 1 } else { limits::QUEUE_LENGTH };
                let places = terms.quotas.places.lease_up_to(self.queue_length.clamp(1, most) - 1);
                let queue_length = 1 + places.as_ref().map_or(0, |places| places.num_permits());
                (
                    clock::revised(asked, source.shortest_sampling(), HOUR),
                    queue_length,
                    Criterion::Change(trigger),
                    places,
                )
            }
            Subject::Events(_) => {
                let body = self.filter.open(ObjectId::EventFilter_Encoding_DefaultBinary);
                let lacking = if self.filter.is_null() {
                    StatusCode::BadEventFilterInvalid
                } else {
                    StatusCode::BadFilterNotAllowed
                };
                let (filter, flaws) =
                    Filter::read(&mut body.ok_or(lacking)?, terms.space).map_err(|status| match status {
                        StatusCode::BadTooManyOperations => StatusCode::BadEventFilterInvalid,
                        other => other,
                    })?;
                *details = flaws.map(ExtensionObject::from_message).unwrap_or_default();
                let filter = filter?;
                // 0 asks for the default and 1 for the least that the server needs.
                let queue_length =
                    Some(self.queue_length).filter(|asked| (2..limits::QUEUE_LENGTH).contains(asked));
                let lease = terms.quotas.filter_terms.lease(filter.cost());
                (
                    Duration::ZERO,
                    queue_length.unwrap_or(limits::QUEUE_LENGTH),
                    Criterion::Events(filter.into()),
                    lease,
                )
            }
        };
        Ok(Parameters {
            handle: self.handle,
            timestamps: terms.timestamps,
            sampling,
            queue_length,
            discards_oldest: self.discards_oldest,
            criterion,
            _lease: lease.ok_or(StatusCode::BadTooManyMonitoredItems)?,
        })
    }
}

/// How the results of creating and of modifying both end.
fn put_revised(item: Option<&Item>, details: &ExtensionObject, out: &mut Vec<u8>) {
    let parameters = item.map(|item| &item.parameters);
    out.put(&parameters.map_or(0.0, |each| clock::milliseconds(each.sampling)));
    out.put_count(parameters.map_or(0, |each| each.queue_length)).put(details);
}

fn statuses(results: Vec<Result<()>>) -> Vec<StatusCode> {
    results.into_iter().map(encoding::status).collect()
}

impl Server {
    pub fn create_monitored_items(&mut self, request: &mut Request<'_>, out: &mut Vec<u8>) -> Result<Served> {
        let (id, timestamps) = (request.body.u32()?, Timestamps::read(&mut request.body)?);
        let wishes = request.body.operations(limits::OPERATIONS, |each| {
            Ok((Address::read(each, &self.space)?, mode_of(each.u32()?), Wish::read(each)?))
        })?;
        self.own_subscription(request, id)?;
        self.reclaim(|server| server.quotas.items.left() < wishes.len(), |each| each.items.len() > 0);
        if wishes
            .iter()
            .any(|(.., wish)| wish.filter.encoding.is(ObjectId::EventFilter_Encoding_DefaultBinary))
        {
            let longest_filter = limits::SELECT_CLAUSES + limits::WHERE_OPERANDS;
            self.reclaim(
                |server| server.quotas.filter_terms.left() < longest_filter,
                |each| !each.items.event_items().is_empty(),
            );
        }
        let quotas = self.quotas.clone();
        self.watching(id, |subscription, view| {
            let terms = ItemContext {
                timestamps,
                publishing: subscription.interval(),
                space: view.space,
                quotas: &quotas,
            };
            let (items, mut created) = (&mut subscription.items, Vec::new());
            out.put_count(wishes.len());
            for (address, mode, wish) in wishes {
                let mut details = ExtensionObject::null();
                let added = address.and_then(|address| {
                    let size = view.space[address.node].fixed.size();
                    let (subject, mode) = (subject_of(address, view.space)?, mode?);
                    let parameters = wish.grant(&subject, &terms, &mut details)?;
                    let lease = quotas
                        .items
                        .lease(1 + size / BYTES_OF_AN_ITEM)
                        .filter(|_| items.len() < limits::ITEMS_PER_SUBSCRIPTION);
                    Ok(items.add(Item::new(
                        subject,
                        mode,
                        parameters,
                        lease.ok_or(StatusCode::BadTooManyMonitoredItems)?,
                    )))
                });
                out.put(&encoding::status(added.map(drop))).put(&added.unwrap_or(0));
                put_revised(added.and_then(|id| items.get(id)).ok(), &details, out);
                created.extend(added);
            }
            items.sample(&created, view);
            out.put_count(0);
            Served::Done
        })
    }

    pub fn modify_monitored_items(&mut self, request: &mut Request<'_>, out: &mut Vec<u8>) -> Result<Served> {
        let (id, timestamps) = (request.body.u32()?, Timestamps::read(&mut request.body)?);
        let wishes =
            request.body.operations(limits::OPERATIONS, |each| Ok((each.u32()?, Wish::read(each)?)))?;
        self.own_subscription(request, id)?;
        let quotas = self.quotas.clone();
        self.watching(id, |subscription, view| {
            let terms = ItemContext {
                timestamps,
                publishing: subscription.interval(),
                space: view.space,
                quotas: &quotas,
            };
            let items = &mut subscription.items;
            out.put_count(wishes.len());
            for (id, wish) in &wishes {
                let mut details = ExtensionObject::null();
                let granted = items.get(*id).and_then(|item| wish.grant(&item.subject, &terms, &mut details));
                let modified = granted.and_then(|parameters| items.modify(*id, parameters, view.now.time));
                out.put(&encoding::status(modified));
                put_revised(modified.and_then(|()| items.get(*id)).ok(), &details, out);
            }
            // A change may have waited for the old interval, or lain within the old deadband.
            items.sample(&wishes.iter().map(|(id, _)| *id).collect::<Vec<_>>(), view);
            out.put_count(0);
            Served::Done
        })
    }

    pub fn set_monitoring_mode(&mut self, request: &mut Request<'_>, out: &mut Vec<u8>) -> Result<Served> {
        let (id, mode) = (request.body.u32()?, mode_of(request.body.u32()?)?);
        let items = request.body.operations(limits::OPERATIONS, Reader::u32)?;
        self.own_subscription(request, id)?;
        out.put_results(&statuses(
            self.watching(id, |subscription, view| subscription.items.set_modes(&items, mode, view))?,
        ));
        Ok(Served::Done)
    }

    pub fn set_triggering(&mut self, request: &mut Request<'_>, out: &mut Vec<u8>) -> Result<Served> {
        let body = &mut request.body;
        let (id, from) = (body.u32()?, body.u32()?);
        let (to_add, to_remove) =
            (body.list(limits::OPERATIONS, Reader::u32)?, body.list(limits::OPERATIONS, Reader::u32)?);
        let places = self.quotas.places.clone();
        let items = &mut self.own_subscription(request, id)?.items;
        if to_add.is_empty() && to_remove.is_empty() {
            return Err(StatusCode::BadNothingToDo);
        }
        items.get(from)?;
        let removed = statuses(to_remove.into_iter().map(|to| items.unlink(from, to)).collect());
        out.put_results(&statuses(to_add.into_iter().map(|to| items.link(from, to, &places)).collect()))
            .put_results(&removed);
        Ok(Served::Done)
    }

    pub fn delete_monitored_items(&mut self, request: &mut Request<'_>, out: &mut Vec<u8>) -> Result<Served> {
        let (id, items) = (request.body.u32()?, request.body.operations(limits::OPERATIONS, Reader::u32)?);
        out.put_results(&statuses(self.own_subscription(request, id)?.items.remove(&items)));
        Ok(Served::Done)
    }
}
