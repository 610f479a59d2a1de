//! The life of a session (5.6): its beginning, and its ends.

use std::{collections::VecDeque, time::Instant};

use opcua_crypto::create_signature_data;
use opcua_types::{ApplicationDescription, ByteString, NodeId, SignatureData, StatusCode};

use crate::north::opcua::{
    Refusal,
    clock::milliseconds,
    encoding::{Result, Writer},
    limits,
    server::{Channel, Continuation, LoginStage, Request, Served, Server},
    session::{self, Session, SessionId},
    transport::{ChannelId, Security},
};
use crate::plant::LeaseEnd;

const SHORTEST_NONCE: usize = 32;
const MAX_URI_BYTES: usize = 1024;
/// The server's own, where session ids are.
const SESSIONS_NAMESPACE: u16 = 1;

impl Server {
    pub fn create_session(&mut self, request: &mut Request<'_>, out: &mut Vec<u8>) -> Result<Served> {
        let body = &mut request.body;
        let application: ApplicationDescription = body.get()?;
        let (_server_uri, _url, _name) = (body.bytes()?, body.bytes()?, body.bytes()?);
        let (their_nonce, chain) = (body.bytes()?, body.bytes()?);
        let (timeout, longest_response) = (limits::lifetime(body.get()?), body.u32()? as usize);

        let (channel, uri) = (request.channel, application.application_uri.as_ref());
        let Channel { peer, security, .. } = self.channel(channel)?;
        self.check_identity(security, uri, chain, their_nonce)
            .map_err(|refusal| self.refuse(channel, refusal))?;

        let session = Session {
            token: session::secret(),
            channel: Some(channel),
            security: security.clone(),
            application_uri: uri.to_owned(),
            application_name: application.application_name.text.as_ref().chars().take(64).collect(),
            nonce: session::secret(),
            login: None,
            client_handle: None,
            timeout,
            heard_at: request.now.instant,
            longest_response: if longest_response == 0 { usize::MAX } else { longest_response },
            browsings: Default::default(),
            history_reads: Default::default(),
            publishes: VecDeque::new(),
            farewells: VecDeque::new(),
        };
        let Some(certificate) = &security.certificate else {
            return self.add_session(channel, session, &SignatureData::default(), out).map(|()| Served::Done);
        };
        // The server signs the client's certificate and nonce (5.6.2.2).
        let (signed, nonce) = (certificate.der.clone().into(), their_nonce.to_vec().into());
        let (identity, policy) = (self.endpoints.identity.clone(), security.policy);
        let sign = move || {
            create_signature_data(&identity.key, policy, &signed, &nonce)
                .map_err(|error| Refusal::new(StatusCode::BadInternalError, error.to_string()))
        };
        let (logins, peer) = (self.logins.clone(), *peer);
        Ok(Served::Later(Box::pin(async move {
            let signature =
                logins.compute(peer, sign).await.unwrap_or_else(|| Err(Refusal::too_many_logins()));
            Box::new(move |server: &mut Self, out: &mut Vec<u8>| {
                let signature = signature.map_err(|refusal| server.refuse(channel, refusal))?;
                server.add_session(channel, session, &signature, out)
            }) as Continuation
        })))
    }

    fn add_session(
        &mut self,
        channel: ChannelId,
        mut session: Session,
        signature: &SignatureData,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        self.make_room_for_session(channel).map_err(|refusal| self.refuse(channel, refusal))?;
        session.heard_at = self.clock.now().instant;
        let id = loop {
            self.last_session = self.last_session.wrapping_add(1).max(1);
            if !self.sessions.contains_key(&self.last_session) {
                break self.last_session;
            }
        };
        out.put(&NodeId::new(SESSIONS_NAMESPACE, id))
            .put(&NodeId::new(0, ByteString::from(session.token.to_vec())));
        out.put(&milliseconds(session.timeout))
            .put_bytes(&session.nonce)
            .put_bytes(&self.endpoints.identity.certificate.der);
        let no_software_certificates = 0;
        out.put_list(&self.endpoints.all).put_count(no_software_certificates).put(signature);
        out.put_count(limits::REQUEST_BYTES);

        let end = session.ends_at(session.heard_at);
        if self.sessions_due.is_none_or(|due| end < due) {
            self.sessions_due = Some(end);
            self.waker.notify_one();
        }
        self.tokens.insert(session.token, id);
        self.sessions.insert(id, session);
        self.channels.entry(channel).and_modify(|channel| channel.sessions.push(id));
        Ok(())
    }

    /// Sees that the client is the one that opened the channel (5.6.2.2).
    fn check_identity(
        &self,
        security: &Security,
        uri: &str,
        chain: &[u8],
        nonce: &[u8],
    ) -> std::result::Result<(), Refusal> {
        if self.endpoints.with(security).is_none() {
            let cause = "it has no security; to allow that, set `allow_unencrypted = true` in [opcua]";
            return Err(Refusal::new(StatusCode::BadSecurityPolicyRejected, cause));
        }
        if uri.len() > MAX_URI_BYTES {
            return Err(StatusCode::BadEncodingLimitsExceeded.into());
        }
        let Some(certificate) = &security.certificate else { return Ok(()) };
        if !chain.starts_with(&certificate.der) {
            let cause = "its session names another certificate than its channel";
            return Err(Refusal::new(StatusCode::BadSecurityChecksFailed, cause));
        }
        if !certificate.uris().iter().any(|each| each == uri) {
            let cause = format!("its application URI {uri:.200?} is not in its certificate");
            return Err(Refusal::new(StatusCode::BadCertificateUriInvalid, cause));
        }
        if nonce.len() < SHORTEST_NONCE {
            return Err(Refusal::new(StatusCode::BadNonceInvalid, "its nonce is too short"));
        }
        Ok(())
    }

    /// A session that is of least use gives way: one with no login if those are many, then one whose client is away.
    fn make_room_for_session(&mut self, channel: ChannelId) -> std::result::Result<(), Refusal> {
        let full = |cause| Refusal::new(StatusCode::BadTooManySessions, cause);
        let own = self.channels.get(&channel).map(|channel| channel.sessions.clone()).unwrap_or_default();
        let idle: Vec<_> =
            own.iter().filter(|id| self.sessions.get(id).is_some_and(|each| each.login.is_none())).collect();
        if idle.len() >= limits::SESSIONS_BEFORE_LOGIN_PER_CONNECTION {
            self.end_session(*idle[0]);
        } else if own.len() >= limits::SESSIONS_PER_CONNECTION {
            return Err(full("its connection has too many sessions"));
        }
        if self.sessions.len() >= limits::SESSIONS {
            let logging_in = self.sessions.values().filter(|each| each.login.is_none()).count();
            let are_few = logging_in < limits::SESSIONS / limits::SHARE_FOR_LOGINS;
            let worth = |each: &Session| match (LoginStage::of(each.login.as_ref()), each.channel) {
                (LoginStage::Opened, _) => Some(if are_few { 3 } else { 0 }),
                (_, None) => Some(1),
                (LoginStage::Anonymous, _) => Some(2),
                _ => None,
            };
            let least =
                self.sessions.iter().filter_map(|(id, each)| Some((worth(each)?, each.heard_at, *id))).min();
            self.end_session(least.ok_or_else(|| full("too many users are at work"))?.2);
        }
        Ok(())
    }

    pub fn close_session(&mut self, request: &mut Request<'_>, _: &mut Vec<u8>) -> Result<Served> {
        if request.body.flag()? {
            self.subscriptions.all.retain(|_, subscription| subscription.session != Some(request.session));
        }
        if let Some(login) =
            self.sessions.get_mut(&request.session).and_then(|session| session.login.as_mut())
        {
            self.gateway.update(|plant| login.blocks.close(plant));
        }
        self.end_session(request.session);
        Ok(Served::Done)
    }

    /// Only a Publish request can be taken back. A command has begun by the time that this is read.
    pub fn cancel(&mut self, request: &mut Request<'_>, out: &mut Vec<u8>) -> Result<Served> {
        let handle = request.body.u32()?;
        let status = StatusCode::BadRequestCancelledByClient;
        out.put_count(self.fail_publishes(request.session, status, |publish| publish.handle == handle));
        Ok(Served::Done)
    }

    /// Takes a session off its channel. `status` is for its Publish requests.
    pub fn detach(&mut self, id: SessionId, status: StatusCode) {
        let now = self.clock.now().instant;
        if let Some(session) = self.sessions.get_mut(&id).filter(|session| !session.publishes.is_empty()) {
            session.heard_at = now;
        }
        self.fail_publishes(id, status, |_| true);
        let Some(session) = self.sessions.get_mut(&id) else { return };
        session.client_handle = None;
        if let Some(channel) = session.channel.take().and_then(|channel| self.channels.get_mut(&channel)) {
            channel.sessions.retain(|each| *each != id);
        }
    }

    /// Its subscriptions live on, for another session to take.
    pub fn end_session(&mut self, id: SessionId) {
        self.detach(id, StatusCode::BadSessionClosed);
        if let Some(session) = self.sessions.remove(&id) {
            self.tokens.remove(&session.token);
            if let Some(login) = session.login {
                self.gateway.update(|plant| login.blocks.end(plant, LeaseEnd::SessionClosed));
            }
            self.subscriptions.of_session(id).for_each(|(_, subscription)| subscription.session = None);
        }
        if self.sessions.is_empty() {
            self.sessions_due = None;
            self.waker.notify_one();
        }
    }

    pub fn expire_sessions(&mut self, now: Instant) {
        if self.sessions_due.is_some_and(|due| due <= now) {
            let ended: Vec<_> = self
                .sessions
                .iter()
                .filter(|(_, each)| each.ends_at(now) <= now)
                .map(|(id, _)| *id)
                .collect();
            ended.into_iter().for_each(|id| self.end_session(id));
            self.sessions_due = self.sessions.values().map(|session| session.ends_at(now)).min();
        }
    }
}
