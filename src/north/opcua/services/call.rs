//! Call (5.11.2).

use opcua_types::{
    Argument, CallMethodResult, DataTypeId, NodeClass, StatusCode, Variant, VariantScalarTypeId,
};

use crate::{
    axis::{self, Outcome, Ticket},
    north::opcua::{
        alarms::{AlarmId, Remark},
        encoding::{Id, Reader, Result, Writer},
        limits,
        methods::{self, Rejection, StandardMethod},
        server::{Continuation, Request, Served, Server},
        session::Login,
        space::{Binding, NodeIndex, Space},
        values,
    },
    plant::LogEvent,
};

enum Started {
    Done(Vec<Variant>),
    /// Of each axis that is commanded.
    Commands(Vec<Ticket>),
}

/// The object, and the method's node that is to run. A type's method stands for the object's own (5.11.2.2).
fn resolve(space: &Space, object: Id<'_>, method: Id<'_>) -> Result<(NodeIndex, NodeIndex)> {
    let object = space.find(object).ok_or(StatusCode::BadNodeIdUnknown)?;
    if !matches!(space[object].class, NodeClass::Object | NodeClass::ObjectType) {
        return Err(StatusCode::BadNodeIdInvalid);
    }
    let method = space.find(method).filter(|method| space[*method].class == NodeClass::Method);
    let method = method.ok_or(StatusCode::BadMethodInvalid)?;
    let has = |owner| space.members(owner).any(|member| member == method);
    let kinds = || space.lineage(space[object].type_definition.unwrap_or(object));
    match (space[object].binding, space[method].binding) {
        // Clients call these on all sorts of objects.
        (_, Binding::Method(StandardMethod::ConditionRefresh | StandardMethod::ConditionRefresh2)) => {
            Ok((object, method))
        }
        _ if has(object) => Ok((object, method)),
        _ if kinds().any(has) => Ok((object, space.member(object, &space[method].name.1).unwrap_or(method))),
        _ => Err(StatusCode::BadMethodInvalid),
    }
}

/// The argument in its parameter's very type.
fn exactly(parameter: &Argument, given: &Variant) -> Result<Variant> {
    match values::integer(given) {
        Some(number) if parameter.data_type == DataTypeId::UInt32 => {
            u32::try_from(number).map(Variant::from).map_err(|_| StatusCode::BadTypeMismatch)
        }
        _ if !given.is_array()
            && given.data_type().is_some_and(|kind| kind.node_id == parameter.data_type) =>
        {
            Ok(given.clone())
        }
        _ if given.is_empty() && parameter.data_type == DataTypeId::LocalizedText => {
            Ok(Variant::LocalizedText(Box::default()))
        }
        _ => Err(StatusCode::BadTypeMismatch),
    }
}

async fn result_of(started: std::result::Result<Started, Rejection>) -> CallMethodResult {
    let result = |status_code, outputs: Vec<Variant>| CallMethodResult {
        status_code,
        output_arguments: Some(outputs),
        ..CallMethodResult::default()
    };
    match started {
        Err(Rejection::Call(status)) => result(status, Vec::new()),
        Err(Rejection::Arguments(statuses)) => CallMethodResult {
            input_argument_results: Some(statuses),
            ..result(StatusCode::BadInvalidArgument, Vec::new())
        },
        Ok(Started::Done(outputs)) => result(StatusCode::Good, outputs),
        Ok(Started::Commands(tickets)) => {
            let mut outcomes = Vec::new();
            for ticket in &tickets {
                outcomes.push(ticket.taken().await);
            }
            let failed = outcomes.iter().find(|outcome| outcome.error().is_some());
            match failed.or(outcomes.iter().find(|outcome| **outcome == Outcome::Aborted)) {
                Some(worst) => result(values::status_of(worst), Vec::new()),
                None => result(
                    StatusCode::Good,
                    tickets.iter().take(1).map(|ticket| ticket.id().into()).collect(),
                ),
            }
        }
    }
}

impl Server {
    pub fn call(&mut self, request: &mut Request<'_>, _: &mut Vec<u8>) -> Result<Served> {
        let calls = request.body.operations(limits::CALLS, |each| {
            Ok((
                resolve(&self.space, each.id()?, each.id()?),
                each.list(limits::VIEW_OPERATIONS, Reader::variant)?,
            ))
        })?;
        let (stale, mut asked) = (request.staleness(), Vec::new());
        let start = |(nodes, given): (Result<_>, Vec<_>)| {
            self.start(request, nodes?, &given, stale.as_ref(), &mut asked)
        };
        let started: Vec<_> = calls.into_iter().map(start).collect();
        Ok(Served::Later(Box::pin(async move {
            let mut results = Vec::new();
            for each in started {
                results.push(result_of(each).await);
            }
            Box::new(move |_: &mut Self, out: &mut Vec<u8>| {
                out.put_results(&results);
                Ok(())
            }) as Continuation
        })))
    }

    pub fn login(&self, request: &Request<'_>) -> Result<&Login> {
        let session = self.sessions.get(&request.session);
        session.and_then(|session| session.login.as_ref()).ok_or(StatusCode::BadSessionIdInvalid)
    }

    fn start(
        &mut self,
        request: &Request<'_>,
        (object, method): (NodeIndex, NodeIndex),
        given: &[Variant],
        stale: Option<&axis::Refusal>,
        asked: &mut Vec<(StandardMethod, Vec<Variant>)>,
    ) -> std::result::Result<Started, Rejection> {
        let (login, node) = (self.login(request)?, &self.space[method]);
        let needed = node.role.ok_or(StatusCode::BadNotExecutable)?;
        login.require(needed, &self.gateway, || format!("call {}", node.id.identifier))?;
        match node.binding {
            Binding::Point(target, field) => self
                .gateway
                .update(|plant| methods::start(plant, &login.client, (target, field), given, stale))
                .map(Started::Commands),
            Binding::Method(method) => {
                let given = methods::checked(&method.inputs(), given, exactly)?;
                if !StandardMethod::OF_ALARMS.contains(&method) {
                    // Each goes through a whole subscription, so once in a request is enough.
                    if asked.iter().any(|earlier| earlier.0 == method && earlier.1 == given) {
                        return Err(StatusCode::BadTooManyOperations.into());
                    }
                    asked.push((method, given.clone()));
                }
                Ok(Started::Done(self.run_standard(request, self.space[object].binding, method, &given)?))
            }
            _ => Err(StatusCode::BadMethodInvalid.into()),
        }
    }

    fn run_standard(
        &mut self,
        request: &Request<'_>,
        object: Binding,
        method: StandardMethod,
        given: &[Variant],
    ) -> Result<Vec<Variant>> {
        use StandardMethod as M;
        use Variant::UInt32;
        match (method, object, given) {
            (M::GetMonitoredItems, _, [UInt32(id)]) => {
                let (server, client): (Vec<Variant>, Vec<Variant>) = self
                    .named_subscription(request, *id)?
                    .items
                    .handles()
                    .map(|(own, theirs)| (own.into(), theirs.into()))
                    .unzip();
                return Ok([server, client]
                    .map(|handles| (VariantScalarTypeId::UInt32, handles).into())
                    .to_vec());
            }
            (M::ResendData, _, [UInt32(id)]) => {
                self.named_subscription(request, *id)?;
                self.watching(*id, |subscription, view| subscription.items.sample_all(view, true))?;
            }
            (M::ConditionRefresh, _, [UInt32(id)]) => self.refresh_conditions(request, *id, None)?,
            (M::ConditionRefresh2, _, [UInt32(id), UInt32(item)]) => {
                self.refresh_conditions(request, *id, Some(*item))?
            }
            (M::Enable, Binding::Alarm(_), _) => return Err(StatusCode::BadConditionAlreadyEnabled),
            (M::Disable, Binding::Alarm(_), _) => return Err(StatusCode::BadNotSupported),
            (_, Binding::Alarm(alarm), [Variant::ByteString(event), Variant::LocalizedText(comment)]) => {
                let user = self.login(request)?.name().to_owned();
                let remark = Remark { user, comment: (**comment).clone(), time: request.now.time };
                self.remark_on(request, alarm, method == M::Acknowledge, event.as_ref(), remark)?;
            }
            // The method of a type, called on the type (OPC 10000-9, 5.5.6).
            _ => return Err(StatusCode::BadNodeIdInvalid),
        }
        Ok(Vec::new())
    }

    fn remark_on(
        &mut self,
        request: &Request<'_>,
        alarm: AlarmId,
        acknowledges: bool,
        event: &[u8],
        remark: Remark,
    ) -> Result<()> {
        if remark.comment.text.as_ref().len() + remark.comment.locale.as_ref().len() > limits::COMMENT_BYTES {
            return Err(StatusCode::BadOutOfRange);
        }
        let verb = if acknowledges { "acknowledged" } else { "commented on" };
        let (client, name) = (&self.login(request)?.client, alarm.kind.name());
        let words = format!("{client} has {verb} the alarm {name}: {:?}", remark.comment.text.as_ref());
        self.recorder.alarms.lock().remark(alarm, event, remark, acknowledges)?;
        self.gateway.record(LogEvent::Alarm { axis: alarm.axis, words });
        self.waker.notify_one();
        Ok(())
    }
}
