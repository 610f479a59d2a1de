//! Finding nodes (5.8): Browse, BrowseNext, TranslateBrowsePathsToNodeIds and RegisterNodes.

use opcua_types::{
    BrowsePathResult, BrowsePathTarget, ExpandedNodeId, NodeClass, NodeId, ReferenceDescription, StatusCode,
};

use crate::north::opcua::{
    encoding::{self, Id, Reader, Result, Writer},
    limits,
    server::{Request, Served, Server},
    session::Continuations,
    space::{NodeIndex, Reference, Space},
};

/// Which references to follow.
#[derive(Clone, Copy)]
struct Way {
    /// `None` is both ways.
    is_forward: Option<bool>,
    /// `None` is any.
    kind: Option<NodeIndex>,
    with_subtypes: bool,
}

impl Way {
    fn new(space: &Space, is_forward: Option<bool>, kind: Id<'_>, with_subtypes: bool) -> Result<Self> {
        let found = space.find(kind).filter(|kind| space[*kind].class == NodeClass::ReferenceType);
        if found.is_none() && kind != Id::NULL {
            return Err(StatusCode::BadReferenceTypeIdInvalid);
        }
        Ok(Self { is_forward, kind: found, with_subtypes })
    }

    fn follows(self, space: &Space, reference: &Reference) -> bool {
        let is_of = |kind| reference.kind == kind || (self.with_subtypes && space.is_a(reference.kind, kind));
        self.is_forward.is_none_or(|is_forward| is_forward == reference.is_forward)
            && self.kind.is_none_or(is_of)
    }
}

/// One node's Browse, and how far it has got.
#[derive(Clone, Copy)]
pub struct Browsing {
    node: NodeIndex,
    way: Way,
    classes: u32,
    fields: u32,
    at_once: usize,
    told: usize,
}

impl Browsing {
    fn read(reader: &mut Reader<'_>, space: &Space, at_once: usize) -> Result<Result<Self>> {
        let (node, direction, kind, with_subtypes) =
            (reader.id()?, reader.u32()?, reader.id()?, reader.flag()?);
        let (classes, fields) = (reader.u32()?, reader.u32()?);
        Ok(space.find(node).ok_or(StatusCode::BadNodeIdUnknown).and_then(|node| {
            let directions = [Some(true), Some(false), None];
            let is_forward =
                *directions.get(direction as usize).ok_or(StatusCode::BadBrowseDirectionInvalid)?;
            Ok(Self {
                node,
                way: Way::new(space, is_forward, kind, with_subtypes)?,
                classes,
                fields,
                at_once,
                told: 0,
            })
        }))
    }

    /// With the fields that the result mask asks for (5.8.2.2).
    fn describe(&self, space: &Space, reference: &Reference) -> ReferenceDescription {
        let (target, wanted) = (&space[reference.target], |bit: u32| self.fields >> bit & 1 == 1);
        let id_of = |node: Option<NodeIndex>| node.map(|node| space[node].id.clone()).unwrap_or_default();
        ReferenceDescription {
            reference_type_id: id_of(wanted(0).then_some(reference.kind)),
            is_forward: wanted(1) && reference.is_forward,
            node_id: target.id.clone().into(),
            node_class: if wanted(2) { target.class } else { NodeClass::Unspecified },
            browse_name: if wanted(3) { target.browse_name() } else { Default::default() },
            display_name: if wanted(4) { target.display_name() } else { Default::default() },
            type_definition: id_of(target.type_definition.filter(|_| wanted(5))).into(),
        }
    }
}

fn browse_each(
    space: &Space,
    points: &mut Continuations<Browsing>,
    all: Vec<Result<Browsing>>,
    out: &mut Vec<u8>,
) {
    let mut room = limits::REFERENCES_PER_RESPONSE;
    points.begin_request();
    out.put_count(all.len());
    for browsing in all {
        let page = browsing.and_then(|browsing| {
            let is_wanted = |reference: &&Reference| {
                let has_class =
                    browsing.classes == 0 || browsing.classes & space[reference.target].class as u32 != 0;
                has_class && browsing.way.follows(space, reference)
            };
            let mut rest = space[browsing.node].references.iter().filter(is_wanted).skip(browsing.told);
            let page = rest.by_ref().take(browsing.at_once.min(room));
            let page: Vec<_> = page.map(|reference| browsing.describe(space, reference)).collect();
            room -= page.len();
            let point =
                rest.next().map(|_| points.keep(Browsing { told: browsing.told + page.len(), ..browsing }));
            Ok((point.transpose()?, page))
        });
        match page {
            Ok((point, page)) => {
                out.put(&StatusCode::Good).put_bytes(point.as_slice().as_flattened()).put_list(&page);
            }
            Err(status) => put_no_references(status, out),
        }
    }
    out.put_count(0);
}

fn put_no_references(status: StatusCode, out: &mut Vec<u8>) {
    out.put(&status).put_bytes(&[]).put_count(0);
}

/// Follows one BrowsePath.
fn translate(reader: &mut Reader<'_>, space: &Space) -> Result<BrowsePathResult> {
    let start = space.find(reader.id()?);
    let path =
        reader.list(limits::OPERATIONS, |step| Ok((step.id()?, step.flag()?, step.flag()?, step.name()?)))?;
    let found = match start {
        _ if path.is_empty() => Err(StatusCode::BadNothingToDo),
        _ if path.len() > limits::PATH_LENGTH => Err(StatusCode::BadQueryTooComplex),
        _ if path.iter().any(|(.., (_, name))| name.is_empty()) => Err(StatusCode::BadBrowseNameInvalid),
        None => Err(StatusCode::BadNodeIdUnknown),
        Some(start) => {
            path.into_iter().try_fold(vec![start], |reached, (kind, is_inverse, with_subtypes, name)| {
                let way = Way::new(space, Some(!is_inverse), kind, with_subtypes)
                    .map_err(|_| StatusCode::BadNoMatch)?;
                let mut next = Vec::new();
                for reference in reached.into_iter().flat_map(|node| &space[node].references) {
                    if space[reference.target].is_named(name)
                        && way.follows(space, reference)
                        && !next.contains(&reference.target)
                    {
                        next.push(reference.target);
                    }
                }
                if next.is_empty() { Err(StatusCode::BadNoMatch) } else { Ok(next) }
            })
        }
    };
    let target = |node: &NodeIndex| BrowsePathTarget {
        target_id: ExpandedNodeId::from(space[*node].id.clone()),
        remaining_path_index: u32::MAX,
    };
    let targets = Some(found.iter().flatten().map(target).collect());
    Ok(BrowsePathResult { status_code: encoding::status(found.map(drop)), targets })
}

impl Server {
    pub fn browse(&mut self, request: &mut Request<'_>, out: &mut Vec<u8>) -> Result<Served> {
        let (body, space) = (&mut request.body, self.space.clone());
        let (view, _view_time, _view_version) = (body.id()?, body.get::<i64>()?, body.u32()?);
        let at_once = Some(body.u32()? as usize).filter(|most| *most > 0).unwrap_or(usize::MAX);
        let all = body.operations(limits::VIEW_OPERATIONS, |each| Browsing::read(each, &space, at_once))?;
        if view != Id::NULL {
            return Err(StatusCode::BadViewIdUnknown);
        }
        browse_each(&space, &mut self.session(request.session)?.browsings, all, out);
        Ok(Served::Done)
    }

    pub fn browse_next(&mut self, request: &mut Request<'_>, out: &mut Vec<u8>) -> Result<Served> {
        let (releases, space) = (request.body.flag()?, self.space.clone());
        let named = request.body.operations(limits::VIEW_OPERATIONS, Reader::bytes)?;
        let points = &mut self.session(request.session)?.browsings;
        let taken = named.into_iter().map(|point| points.take(point));
        let all: Vec<_> = taken.collect();
        if releases {
            out.put_count(all.len());
            all.into_iter().for_each(|each| put_no_references(each.err().unwrap_or(StatusCode::Good), out));
            out.put_count(0);
        } else {
            browse_each(&space, points, all, out);
        }
        Ok(Served::Done)
    }

    pub fn translate(&mut self, request: &mut Request<'_>, out: &mut Vec<u8>) -> Result<Served> {
        out.put_results(
            &request.body.operations(limits::VIEW_OPERATIONS, |path| translate(path, &self.space))?,
        );
        Ok(Served::Done)
    }

    /// Every id is as quick as another, so each stands for itself.
    pub fn register_nodes(&mut self, request: &mut Request<'_>, out: &mut Vec<u8>) -> Result<Served> {
        out.put_list(&request.body.operations(limits::VIEW_OPERATIONS, Reader::get::<NodeId>)?);
        Ok(Served::Done)
    }

    pub fn unregister_nodes(&mut self, request: &mut Request<'_>, _: &mut Vec<u8>) -> Result<Served> {
        request.body.operations(limits::VIEW_OPERATIONS, Reader::id).map(|_| Served::Done)
    }
}
