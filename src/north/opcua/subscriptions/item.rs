//! A monitored item and its queue (OPC 10000-4, 5.12.1).

use std::{collections::VecDeque, sync::Arc, time::Duration};

use opcua_types::{MonitoringMode, StatusCodeInfoType};

use super::filter::Filter;
use crate::north::opcua::{
    attributes::{Address, Source},
    clock::Ticks,
    encoding::Writer,
    events::{Event, Kind},
    limits::Lease,
    space::Space,
    values::{NodeSample, Timestamps},
};

/// What counts as a change (7.22.2).
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Trigger {
    Status,
    /// By more than this deadband.
    Value(f64),
    Timestamp,
}

impl Trigger {
    fn tells_apart(self, last: &NodeSample, next: &NodeSample) -> bool {
        let differs = |deadband: f64| match (last.value.as_f64(), next.value.as_f64()) {
            (Some(last), Some(next)) if deadband > 0.0 => (last - next).abs() > deadband,
            _ => last.value != next.value,
        };
        last.status != next.status
            || match self {
                Self::Status => false,
                Self::Value(deadband) => differs(deadband),
                Self::Timestamp => differs(0.0) || last.source != next.source,
            }
    }
}

pub enum Criterion {
    Change(Trigger),
    Events(Box<Filter>),
}

/// What ModifyMonitoredItems can change.
pub struct Parameters {
    pub handle: u32,
    pub timestamps: Timestamps,
    pub sampling: Duration,
    pub queue_length: usize,
    pub discards_oldest: bool,
    pub criterion: Criterion,
    /// For its queue or its filter.
    pub _lease: Lease,
}

#[derive(Clone)]
pub enum Subject {
    Value(Address, Source),
    /// Of one axis, or of all.
    Events(Option<usize>),
}

enum Notification {
    /// Boxed, so that a place in a queue of events is small.
    Value(Box<NodeSample>),
    Event(Arc<Event>),
    /// A part of a refresh of the alarms. It takes no place of the queue's, and is never pushed out.
    Refreshed(Arc<Event>),
}

impl Notification {
    const fn is_refreshed(&self) -> bool {
        matches!(self, Self::Refreshed(_))
    }
}

/// The two lists of a NotificationMessage, encoded, and how many each has.
#[derive(Default)]
pub struct Batch {
    pub values: (usize, Vec<u8>),
    pub events: (usize, Vec<u8>),
}

impl Batch {
    pub const fn count(&self) -> usize {
        self.values.0 + self.events.0
    }

    const fn bytes(&self) -> usize {
        self.values.1.len() + self.events.1.len()
    }
}

/// The most that one message may hold.
#[derive(Clone, Copy)]
pub struct Room {
    pub count: usize,
    pub bytes: usize,
}

pub struct Item {
    pub subject: Subject,
    pub mode: MonitoringMode,
    pub parameters: Parameters,
    /// It is in its subscription's line of items to report.
    pub is_listed: bool,
    /// The newest value that was queued. The queue never loses it, so the client will have it.
    last: Option<NodeSample>,
    queue: VecDeque<Notification>,
    /// Tells of lost events. It has a place of its own.
    overflow: Option<Arc<Event>>,
    /// How many in the queue are of a refresh.
    refreshed: usize,
    _lease: Lease,
}

impl Item {
    pub const fn new(subject: Subject, mode: MonitoringMode, parameters: Parameters, lease: Lease) -> Self {
        Self {
            subject,
            mode,
            parameters,
            is_listed: false,
            last: None,
            queue: VecDeque::new(),
            overflow: None,
            refreshed: 0,
            _lease: lease,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.queue.is_empty() && self.overflow.is_none()
    }

    /// Its next sample counts as a change.
    pub fn forget(&mut self) {
        self.last = None;
    }

    pub fn set_mode(&mut self, mode: MonitoringMode) {
        self.mode = mode;
        if mode == MonitoringMode::Disabled {
            (self.last, self.queue, self.overflow, self.refreshed) = Default::default();
        }
    }

    pub fn modify(&mut self, parameters: Parameters, time: Ticks) {
        self.parameters = parameters;
        self.trim(time);
        self.queue.shrink_to(self.parameters.queue_length);
    }

    /// True if it is news, and was queued.
    pub fn take_sample(&mut self, sample: NodeSample) -> bool {
        let Criterion::Change(trigger) = self.parameters.criterion else { return false };
        let is_news = self.last.as_ref().is_none_or(|last| trigger.tells_apart(last, &sample));
        if is_news {
            self.last = Some(sample.clone());
            self.push(Notification::Value(sample.into()), Ticks::NONE);
        }
        is_news
    }

    pub fn wants(&self, event: &Event, space: &Space) -> bool {
        match (&self.subject, &self.parameters.criterion) {
            _ if self.mode == MonitoringMode::Disabled => false,
            (Subject::Events(_), _) if event.axis.is_none() => true,
            (Subject::Events(axis), Criterion::Events(filter)) => {
                (axis.is_none() || *axis == event.axis) && filter.passes(event, space)
            }
            _ => false,
        }
    }

    pub fn take_event(&mut self, event: Arc<Event>, is_refresh: bool, time: Ticks) {
        if !is_refresh {
            return self.push(Notification::Event(event), time);
        }
        let starts = |event: &Event| event.type_id == Kind::REFRESH_START.id();
        if starts(&event) {
            // It takes the place of one of which nothing has been sent, so there are never more than two.
            let mut is_replaced = false;
            self.queue.retain(|each| {
                is_replaced |= matches!(each, Notification::Refreshed(event) if starts(event));
                !(is_replaced && each.is_refreshed())
            });
            self.refreshed = self.queue.iter().filter(|each| each.is_refreshed()).count();
        }
        self.refreshed += 1;
        self.queue.push_back(Notification::Refreshed(event));
    }

    fn push(&mut self, notification: Notification, time: Ticks) {
        self.queue.push_back(notification);
        self.trim(time);
    }

    /// 5.12.1.5. The newest always stays.
    fn trim(&mut self, time: Ticks) {
        let Parameters { queue_length, discards_oldest, .. } = self.parameters;
        while self.queue.len() > queue_length + self.refreshed {
            let may_go = |each: &Notification| !each.is_refreshed();
            let mut older = self.queue.range(..self.queue.len() - 1);
            let Some(gap) = (if discards_oldest { older.position(may_go) } else { older.rposition(may_go) })
            else {
                return;
            };
            self.queue.remove(gap);
            match &mut self.queue[gap] {
                Notification::Value(_) if queue_length == 1 => {}
                Notification::Value(sample) => {
                    sample.status =
                        sample.status.set_info_type(StatusCodeInfoType::DataValue).set_overflow(true);
                }
                _ => {
                    self.overflow.get_or_insert_with(|| Event::of_server(Kind::OVERFLOW, time).into());
                }
            }
        }
    }

    /// Moves what is queued into a message. False if the message is full first.
    pub fn report(&mut self, batch: &mut Batch, room: Room, space: &Space) -> bool {
        while batch.count() < room.count {
            if self.parameters.discards_oldest || self.queue.is_empty() {
                self.overflow
                    .take()
                    .into_iter()
                    .for_each(|event| self.queue.push_front(Notification::Event(event)));
            }
            let Some(next) = self.queue.front() else { break };
            let mut encoded = self.parameters.handle.to_le_bytes().to_vec();
            match (next, &self.parameters.criterion) {
                (Notification::Value(sample), _) => sample.encode(self.parameters.timestamps, &mut encoded),
                (Notification::Event(event) | Notification::Refreshed(event), Criterion::Events(filter)) => {
                    filter.select(event, space, &mut encoded)
                }
                _ => drop(encoded.put_count(0)),
            }
            if batch.count() > 0 && batch.bytes() + encoded.len() > room.bytes {
                break;
            }
            let (count, list) =
                if matches!(next, Notification::Value(_)) { &mut batch.values } else { &mut batch.events };
            *count += 1;
            list.extend(encoded);
            self.refreshed -= usize::from(next.is_refreshed());
            self.queue.pop_front();
        }
        self.is_empty()
    }
}
