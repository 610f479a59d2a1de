//! The server's state, and the way of a request to its service. It does no I/O.

use std::{
    collections::{HashMap, VecDeque},
    net::IpAddr,
    pin::Pin,
    sync::Arc,
    time::Instant,
};

use opcua_types::{ObjectId, StatusCode};
use tokio::sync::{Notify, broadcast, watch};

use super::{
    Refusal,
    clock::{Clock, Now},
    encoding::{Id, Reader, Result},
    header::{self, RequestHeader},
    limits::Quotas,
    recorder::Recorder,
    services::{self, Needs, discovery::Endpoints, read::RecentReads},
    session::{Login, Secret, Session, SessionId},
    space::Space,
    subscriptions::Subscriptions,
    transport::{ChannelId, RequestId, Security},
};
use crate::{
    axis::{self, CommandError},
    config::{Config, OpcUaConfig},
    north::logins::Logins,
    plant::{Entry, Gateway},
};

/// How far a connection or a session has got. When there are too many, the least go first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LoginStage {
    Connected,
    Opened,
    Anonymous,
    User,
}

impl LoginStage {
    pub fn of(login: Option<&Login>) -> Self {
        login.map_or(Self::Opened, |login| if login.user.is_some() { Self::User } else { Self::Anonymous })
    }
}

pub struct Channel {
    pub peer: IpAddr,
    pub security: Security,
    pub longest_response: usize,
    pub sessions: Vec<SessionId>,
    /// For Publish requests that will get no notification. The connection takes them before it reads on.
    pub faults: VecDeque<(RequestId, u32, StatusCode)>,
    pub waker: Arc<Notify>,
}

impl Channel {
    pub const fn new(peer: IpAddr, security: Security, longest_response: usize, waker: Arc<Notify>) -> Self {
        Self { peer, security, longest_response, sessions: Vec::new(), faults: VecDeque::new(), waker }
    }
}

/// A request, after its header.
pub struct Request<'a> {
    pub body: Reader<'a>,
    pub header: RequestHeader<'a>,
    pub id: RequestId,
    pub channel: ChannelId,
    /// 0 for a service that needs none.
    pub session: SessionId,
    pub now: Now,
    pub longest_response: usize,
    has_hung_up: &'a dyn Fn() -> bool,
}

impl Request<'_> {
    /// A client that has gone may have given up on its command long ago.
    pub fn staleness(&self) -> Option<axis::Refusal> {
        (self.has_hung_up)().then(|| CommandError::Stale.because("its client has hung up"))
    }
}

/// Writes the rest of a response that has had to wait.
pub type Continuation = Box<dyn FnOnce(&mut Server, &mut Vec<u8>) -> Result<()> + Send>;
type Work<T> = Pin<Box<dyn Future<Output = T> + Send>>;

/// What a service has done with a request.
pub enum Served {
    /// It has written the response's fields.
    Done,
    Later(Work<Continuation>),
    /// [`Server::next_response`] will have the response.
    Parked,
}

pub enum Answer {
    Now(Vec<u8>),
    Later(Pending),
    Parked,
}

pub struct Pending {
    pub handle: u32,
    pub work: Work<Finished>,
}

/// For [`Server::conclude`].
pub struct Finished(Envelope, Continuation);

/// What a response needs to know of its request.
#[derive(Clone, Copy)]
struct Envelope {
    request: RequestId,
    handle: u32,
    encoding: ObjectId,
    longest: usize,
}

pub struct Server {
    pub gateway: Arc<Gateway>,
    /// What the nodes, the endpoints and the sessions go by, and word of the next.
    pub config: Arc<Config>,
    pub reloads: watch::Receiver<Arc<Config>>,
    pub logins: Arc<Logins>,
    pub clock: Clock,
    pub endpoints: Endpoints,
    pub space: Arc<Space>,
    pub recorder: Arc<Recorder>,
    pub recent_reads: RecentReads,
    pub quotas: Quotas,
    pub channels: foldhash::HashMap<ChannelId, Channel>,
    pub sessions: foldhash::HashMap<SessionId, Session>,
    pub tokens: HashMap<Secret, SessionId>,
    pub last_session: SessionId,
    /// No session ends before this.
    pub sessions_due: Option<Instant>,
    pub subscriptions: Subscriptions,
    /// Held only while there are subscriptions.
    pub journal: Option<broadcast::Receiver<Entry>>,
    /// Rings when [`Self::advance`] has more to do than it last said.
    pub waker: Arc<Notify>,
}

impl Server {
    pub fn new(
        gateway: Arc<Gateway>,
        logins: Arc<Logins>,
        config: &OpcUaConfig,
        (endpoints, space): (Endpoints, Arc<Space>),
        clock: Clock,
    ) -> Self {
        let recorder =
            Arc::new(Recorder::new(gateway.config.axes.len(), config.history_length, clock.clone()));
        gateway.set_observer(recorder.clone());
        Self {
            config: gateway.config.clone(),
            reloads: gateway.reloads(),
            gateway,
            logins,
            clock,
            endpoints,
            space,
            recorder,
            recent_reads: RecentReads::default(),
            quotas: Quotas::default(),
            channels: Default::default(),
            sessions: Default::default(),
            tokens: HashMap::new(),
            last_session: 0,
            sessions_due: None,
            subscriptions: Subscriptions::new(),
            journal: None,
            waker: Arc::default(),
        }
    }

    /// A renewal changes nothing.
    pub fn open_channel(&mut self, id: ChannelId, channel: Channel) {
        self.channels.entry(id).or_insert(channel);
    }

    pub fn close_channel(&mut self, id: ChannelId) {
        for session in self.channels.remove(&id).into_iter().flat_map(|channel| channel.sessions) {
            self.detach(session, StatusCode::BadSecureChannelClosed);
            // Only the channel that created a session can be the first to activate it.
            if self.sessions.get(&session).is_some_and(|session| session.login.is_none()) {
                self.end_session(session);
            }
        }
    }

    pub fn standing(&self, id: ChannelId) -> LoginStage {
        let Some(channel) = self.channels.get(&id) else { return LoginStage::Connected };
        let sessions = channel.sessions.iter().filter_map(|session| self.sessions.get(session));
        sessions.map(|session| LoginStage::of(session.login.as_ref())).max().unwrap_or(LoginStage::Opened)
    }

    /// Logs why a client is turned away, and returns the status.
    pub fn refuse(&self, channel: ChannelId, refusal: impl Into<Refusal>) -> StatusCode {
        let refusal = refusal.into();
        self.channels.get(&channel).map_or(refusal.status, |channel| refusal.log(&self.gateway, channel.peer))
    }

    pub fn channel(&self, id: ChannelId) -> Result<&Channel> {
        self.channels.get(&id).ok_or(StatusCode::BadSecureChannelIdInvalid)
    }

    pub fn session(&mut self, id: SessionId) -> Result<&mut Session> {
        self.sessions.get_mut(&id).ok_or(StatusCode::BadSessionIdInvalid)
    }

    pub fn serve(
        &mut self,
        channel: ChannelId,
        id: RequestId,
        body: &[u8],
        has_hung_up: &dyn Fn() -> bool,
    ) -> Answer {
        self.follow_reload();
        let (mut body, now) = (Reader::new(body), self.clock.now());
        let header = RequestHeader::begin(&mut body);
        let handle = header.as_ref().map_or(0, |header| header.handle);
        let served = header.and_then(|header| {
            self.dispatch(Request {
                body,
                header,
                id,
                channel,
                session: 0,
                now,
                longest_response: 0,
                has_hung_up,
            })
        });
        served.unwrap_or_else(|status| {
            if matches!(status, StatusCode::BadDecodingError | StatusCode::BadEncodingLimitsExceeded) {
                self.refuse(channel, status);
            }
            Answer::Now(header::fault(status, handle, now.time))
        })
    }

    fn dispatch(&mut self, mut request: Request<'_>) -> Result<Answer> {
        request.header.finish(&mut request.body)?;
        let service = services::find(request.header.service).ok_or(StatusCode::BadServiceUnsupported)?;
        let channel = self.channel(request.channel)?;
        request.longest_response = channel.longest_response;
        if service.needs != Needs::Channel {
            self.admit(&mut request, service.needs)?;
        }
        let (handle, longest) = (request.header.handle, request.longest_response);
        let envelope = Envelope { request: request.id, handle, encoding: service.response, longest };
        let mut out = header::response(service.response, handle, request.now.time);
        Ok(match (service.serve)(self, &mut request, &mut out)? {
            Served::Done => Answer::Now(fitting(out, longest)?),
            Served::Parked => Answer::Parked,
            Served::Later(work) => Answer::Later(Pending {
                handle,
                work: Box::pin(async move { Finished(envelope, work.await) }),
            }),
        })
    }

    /// Finds the request's session, and sees that it may ask this.
    fn admit(&mut self, request: &mut Request<'_>, needs: Needs) -> Result<()> {
        let id = match request.header.token {
            Id::Opaque(token) => Secret::try_from(token).ok().and_then(|token| self.tokens.get(&token)),
            _ => None,
        };
        request.session = *id.ok_or(StatusCode::BadSessionIdInvalid)?;
        let session = self.session(request.session)?;
        if session.channel != Some(request.channel) {
            // Only ActivateSession brings it to another channel, and until that has, it is not heard.
            if needs == Needs::SessionOfAnyChannel && session.login.is_some() {
                return Ok(());
            }
            let refusal =
                Refusal::new(StatusCode::BadSecureChannelIdInvalid, "it uses the session of another channel");
            return Err(self.refuse(request.channel, refusal));
        }
        if needs == Needs::Login && session.login.is_none() {
            // OPC 10000-4, 5.6.3.1
            self.end_session(request.session);
            return Err(self.refuse(
                request.channel,
                Refusal::new(StatusCode::BadSessionNotActivated, "it has not logged in"),
            ));
        }
        session.heard_at = request.now.instant;
        session.client_handle.iter().for_each(|client_handle| client_handle.touch());
        request.longest_response = request.longest_response.min(session.longest_response);
        if let Ok(login) = self.login(request) {
            self.gateway.renew_leases(&login.client);
        }
        Ok(())
    }

    pub fn conclude(&mut self, Finished(envelope, sequel): Finished) -> (RequestId, Vec<u8>) {
        self.follow_reload();
        let time = self.clock.now().time;
        let mut out = header::response(envelope.encoding, envelope.handle, time);
        let response = sequel(self, &mut out).and_then(|()| fitting(out, envelope.longest));
        (envelope.request, response.unwrap_or_else(|status| header::fault(status, envelope.handle, time)))
    }

    /// Does what is due, and returns when more will be.
    pub fn advance(&mut self) -> Option<Instant> {
        self.follow_reload();
        let now = self.clock.now();
        self.expire_sessions(now.instant);
        self.advance_subscriptions(now).into_iter().chain(self.sessions_due).min()
    }
}

fn fitting(response: Vec<u8>, longest: usize) -> Result<Vec<u8>> {
    if response.len() > longest { Err(StatusCode::BadResponseTooLarge) } else { Ok(response) }
}
