//! Read and HistoryRead (5.10.2 and 5.10.3).

use std::{cell::Cell, collections::VecDeque, sync::Arc};

use opcua_types::{AttributeId, ExtensionObject, ObjectId, StatusCode};

use crate::{
    map::{Type, Value},
    north::opcua::{
        attributes::{Address, SessionView},
        clock::Ticks,
        encoding::{Reader, Result, Writer},
        history::{History, Span},
        limits,
        server::{Request, Served, Server},
        space::Space,
        values::{self, NodeSample, Timestamps},
    },
    plant::Target,
};

/// ReadRawModifiedDetails (OPC 10000-11, 6.5.3), without bounding values.
struct RawRead {
    start: Ticks,
    end: Ticks,
    count: usize,
}

impl RawRead {
    fn read(mut details: Reader<'_>) -> Result<Self> {
        if details.flag()? {
            return Err(StatusCode::BadHistoryOperationUnsupported);
        }
        Ok(Self { start: Ticks(details.get()?), end: Ticks(details.get()?), count: details.u32()? as usize })
    }

    /// The span, and how many of its values to give at once.
    fn span(&self, history: &History) -> Result<(Span, usize)> {
        let (start, end) = (self.start, self.end);
        let (from, until) = match (start > Ticks::NONE, end > Ticks::NONE) {
            (true, true) if start == end => (start, Ticks(end.0.saturating_add(1))),
            (true, true) => (start, end),
            (true, false) if self.count > 0 => (start, Ticks(i64::MAX)),
            (false, true) if self.count > 0 => (end, Ticks(i64::MIN)),
            _ => return Err(StatusCode::BadHistoryOperationInvalid),
        };
        let at_once =
            if self.count == 0 { limits::HISTORY_VALUES } else { self.count.min(limits::HISTORY_VALUES) };
        Ok((Span { from: history.mark(from), until: history.mark(until) }, at_once))
    }
}

/// The last few lists of nodes that were read. A client that polls sends the same bytes each time, and
/// finding their nodes is a third of a Read's work.
#[derive(Default)]
pub struct RecentReads(VecDeque<(Vec<u8>, Addresses)>);

type Addresses = Arc<[Result<Address>]>;

impl RecentReads {
    const LISTS: usize = 16;
    /// Of all lists together: some 1,500 nodes. Their addresses take about as much again.
    const LIST_BYTES: usize = 64 * 1024;

    fn resolve(&mut self, body: &mut Reader<'_>, space: &Space) -> Result<Addresses> {
        let list = body.rest();
        if let Some((_, addresses)) = self.0.iter().find(|(known, _)| known == list) {
            return Ok(addresses.clone());
        }
        let addresses: Addresses =
            body.operations(limits::OPERATIONS, |each| Address::read(each, space))?.into();
        if list.len() <= Self::LIST_BYTES {
            self.0.truncate(Self::LISTS - 1);
            self.0.push_front((list.to_vec(), addresses.clone()));
            while self.0.iter().map(|(list, _)| list.len()).sum::<usize>() > Self::LIST_BYTES {
                self.0.pop_back();
            }
        }
        Ok(addresses)
    }
}

impl Server {
    pub fn read(&mut self, request: &mut Request<'_>, out: &mut Vec<u8>) -> Result<Served> {
        let (max_age, timestamps) = (request.body.get::<f64>()?, Timestamps::read(&mut request.body)?);
        let addresses = self.recent_reads.resolve(&mut request.body, &self.space)?;
        if max_age < 0.0 {
            return Err(StatusCode::BadMaxAgeInvalid);
        }
        let login = self.sessions.get(&request.session).and_then(|session| session.login.as_ref());
        let view = SessionView {
            space: &self.space,
            gateway: &self.gateway,
            recorder: &self.recorder,
            login,
            now: request.now,
        };
        // A value of 8 bytes with both of its times.
        out.reserve(26 * addresses.len() + 8);
        out.put_count(addresses.len());
        let fits = Cell::new(true);
        let addresses =
            addresses.iter().take_while(|_| fits.get()).map(|each| each.as_ref().map_err(|status| *status));
        view.sample(addresses, |sample| {
            sample.encode(timestamps, out);
            fits.set(out.len() <= request.longest_response);
        });
        out.put_count(0);
        Ok(Served::Done)
    }

    pub fn history_read(&mut self, request: &mut Request<'_>, out: &mut Vec<u8>) -> Result<Served> {
        let (body, space, recorder) = (&mut request.body, self.space.clone(), self.recorder.clone());
        let (details, timestamps, releases) = (body.structure()?, Timestamps::read(body)?, body.flag()?);
        let nodes = body.operations(limits::HISTORY_NODES, |each| {
            let (id, range, _encoding) = (each.id()?, each.bytes()?, each.name()?);
            Ok((Address::find(&space, id, AttributeId::Value as u32, range), each.bytes()?))
        })?;
        if !timestamps.source && !timestamps.server {
            return Err(StatusCode::BadTimestampsToReturnInvalid);
        }
        let details = match details.open(ObjectId::ReadRawModifiedDetails_Encoding_DefaultBinary) {
            Some(details) => RawRead::read(details),
            None if details.is_null() => Err(StatusCode::BadHistoryOperationInvalid),
            None => Err(StatusCode::BadHistoryOperationUnsupported),
        };
        recorder.history.lock().follow_clock(request.now);
        let points = &mut self.session(request.session)?.history_reads;
        points.begin_request();
        // None once the point is released.
        let mut page = |address: Result<Address>, point: &[u8]| {
            let address = address.map_err(|status| match status {
                StatusCode::BadAttributeIdInvalid => StatusCode::BadHistoryOperationUnsupported,
                other => other,
            })?;
            let Some((Target::Axis(axis), field)) = address.point.filter(|_| space[address.node].has_history)
            else {
                return Err(StatusCode::BadHistoryOperationUnsupported);
            };
            let (span, at_once) = match (!point.is_empty()).then(|| points.take(point)).transpose()? {
                Some((node, ..)) if node != address.node => {
                    return Err(StatusCode::BadContinuationPointInvalid);
                }
                _ if releases => return Ok(None),
                _ if address.range.is_some() => return Err(StatusCode::BadIndexRangeNoData),
                Some((_, span, at_once)) => (span, at_once),
                None => details.as_ref().map_err(|status| *status)?.span(&recorder.history.lock())?,
            };
            let (found, rest) = recorder.history.lock().read(axis, field, span, at_once);
            let sample = |(time, number): (Ticks, Option<f64>)| {
                let is_whole = matches!(field.kind(), Type::Enumeration(_));
                let value = number
                    .map(|number| if is_whole { Value::Whole(number as i64) } else { Value::Real(number) });
                let value = value.and_then(|value| values::variant(field.kind(), value));
                NodeSample::new(value.ok_or(StatusCode::BadNoCommunication), time, time)
            };
            let point = rest.map(|rest| points.keep((address.node, rest, at_once))).transpose()?;
            Ok(Some((point, found.into_iter().map(sample).collect::<Vec<_>>())))
        };
        out.put_count(nodes.len());
        for (address, point) in nodes {
            match page(address, point) {
                Err(status) => out.put(&status).put_bytes(&[]).put(&ExtensionObject::null()),
                Ok(None) => out.put(&StatusCode::Good).put_bytes(&[]).put(&ExtensionObject::null()),
                Ok(Some((point, samples))) => out
                    .put(&if samples.is_empty() { StatusCode::GoodNoData } else { StatusCode::Good })
                    .put_bytes(point.as_slice().as_flattened())
                    .put_structure(ObjectId::HistoryData_Encoding_DefaultBinary, |out| {
                        out.put_count(samples.len());
                        samples.iter().for_each(|sample| sample.encode(timestamps, out));
                    }),
            };
        }
        out.put_count(0);
        Ok(Served::Done)
    }
}
