//! ActivateSession (5.6.3): logging in, and bringing a session to another channel.

use std::sync::Arc;

use opcua_crypto::verify_signature_data;
use opcua_types::{EndpointDescription, ObjectId, SignatureData, StatusCode, UserTokenType};

use crate::{
    axis::Client,
    config::{Role, User},
    north::opcua::blocks::SessionBlocks,
    north::{
        logins::{LoginError, remedy},
        opcua::{
            Refusal,
            encoding::{Reader, Result, Structure, Writer},
            limits,
            server::{Continuation, Request, Served, Server},
            session::{self, Login, Secret, SessionId},
            transport::{ChannelId, chunks},
        },
    },
    plant::Access,
    plant::LeaseEnd,
};

enum Credentials {
    Anonymous,
    Password { name: String, secret: Vec<u8> },
}

impl Server {
    pub fn activate_session(&mut self, request: &mut Request<'_>, out: &mut Vec<u8>) -> Result<Served> {
        let body = &mut request.body;
        let signature: SignatureData = body.get()?;
        let _software_certificates =
            body.list(limits::OPERATIONS, |each| Ok((each.bytes()?, each.bytes()?)))?;
        let _locales = body.list(limits::OPERATIONS, Reader::bytes)?;
        let (token, _token_signature) = (body.structure()?, body.get::<SignatureData>()?);

        let (id, channel) = (request.session, request.channel);
        let credentials = self
            .credentials(id, channel, &signature, token)
            .map_err(|refusal| self.refuse(channel, refusal))?;
        let nonce = self.session(id)?.nonce;
        match credentials {
            Credentials::Anonymous if self.endpoints.anonymous == Role::None => {
                self.gateway.deny(Access::LogIn, &"opcua anonymous", "connect", || {
                    remedy("opcua", None, Role::Viewer)
                });
                Err(StatusCode::BadIdentityTokenRejected)
            }
            Credentials::Anonymous => self.log_in((id, nonce), channel, None, out).map(|()| Served::Done),
            Credentials::Password { name, secret } => self.check_password((id, nonce), channel, name, secret),
        }
    }

    fn check_password(
        &mut self,
        (id, nonce): (SessionId, Secret),
        channel: ChannelId,
        name: String,
        secret: Vec<u8>,
    ) -> Result<Served> {
        let (peer, policy) = (self.channel(channel)?.peer, self.session(id)?.security.policy);
        let (logins, identity) = (self.logins.clone(), self.endpoints.identity.clone());
        let decrypt = move || chunks::decrypt(policy, &identity.key, &secret).unwrap_or_default();
        Ok(Served::Later(Box::pin(async move {
            let plain = logins.compute(peer, decrypt).await.ok_or_else(Refusal::too_many_logins);
            let checked = match plain.and_then(|plain| password_in(&plain, &nonce)) {
                Ok(password) => Ok(logins.check("opcua", peer, &name, &password).await),
                Err(refusal) => Err(refusal),
            };
            Box::new(move |server: &mut Self, out: &mut Vec<u8>| match checked {
                Ok(Ok(user)) => server.log_in((id, nonce), channel, Some(user), out),
                Ok(Err(LoginError::Wrong)) => Err(StatusCode::BadUserAccessDenied),
                Ok(Err(LoginError::Busy)) => Err(StatusCode::BadServerTooBusy),
                Err(refusal) => Err(server.refuse(channel, refusal)),
            }) as Continuation
        })))
    }

    /// Who the client says that it is, once it has shown that the session is its own (5.6.3).
    fn credentials(
        &self,
        id: SessionId,
        channel: ChannelId,
        signature: &SignatureData,
        token: Structure<'_>,
    ) -> std::result::Result<Credentials, Refusal> {
        let (session, identity) =
            (self.sessions.get(&id).ok_or(StatusCode::BadSessionIdInvalid)?, &self.endpoints.identity);
        let security = &session.security;
        if self.channel(channel)?.security != *security {
            let cause = "it brings a session to a channel with another certificate or other security";
            return Err(Refusal::new(StatusCode::BadSecurityChecksFailed, cause));
        }
        if let Some(theirs) = &security.certificate {
            verify_signature_data(
                signature,
                security.policy,
                &theirs.x509,
                &identity.certificate.x509,
                &session.nonce,
            )
            .map_err(|_| {
                Refusal::new(StatusCode::BadApplicationSignatureInvalid, "its session's signature is wrong")
            })?;
        }
        let invalid = |cause| Refusal::new(StatusCode::BadIdentityTokenInvalid, cause);
        let endpoint = self.endpoints.with(security).ok_or(StatusCode::BadSecurityPolicyRejected)?;
        if let Some(mut token) = token.open(ObjectId::UserNameIdentityToken_Encoding_DefaultBinary) {
            let (policy_id, name, secret, algorithm) =
                (token.text()?, token.text()?, token.bytes()?, token.text()?);
            if policy_of(endpoint, UserTokenType::UserName).is_none() {
                return Err(invalid(
                    "it sends a password, but its channel has no security or there are no users",
                ));
            }
            if policy_of(endpoint, UserTokenType::UserName) != Some(policy_id)
                || security.policy.asymmetric_encryption_algorithm() != Some(algorithm)
            {
                return Err(invalid("its password is not encrypted as the endpoint demands"));
            }
            return Ok(Credentials::Password { name: name.to_owned(), secret: secret.to_vec() });
        }
        match token.open(ObjectId::AnonymousIdentityToken_Encoding_DefaultBinary) {
            None if token.is_null() => Ok(Credentials::Anonymous),
            None => Err(invalid("users log in by password only")),
            Some(mut token) => match (token.text()?, policy_of(endpoint, UserTokenType::Anonymous)) {
                (named, Some(offered)) if !named.is_empty() && named != offered => {
                    Err(invalid("its token names a policy that the endpoint lacks"))
                }
                _ => Ok(Credentials::Anonymous),
            },
        }
    }

    /// `nonce` is the one that the client has signed, which is good for one login.
    fn log_in(
        &mut self,
        (id, nonce): (SessionId, Secret),
        channel: ChannelId,
        account: Option<User>,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        let user: Option<Arc<str>> = account.as_ref().map(|user| user.name.as_str().into());
        let role = account.as_ref().map_or(self.endpoints.anonymous, |user| self.config.role_of(user));
        if role == Role::None {
            return Err(StatusCode::BadUserAccessDenied);
        }
        let neighbours =
            self.channels.get(&channel).ok_or(StatusCode::BadSecureChannelClosed)?.sessions.len();
        let (gateway, now, session) = (self.gateway.clone(), self.clock.now(), self.session(id)?);
        let is_same_user = session.login.as_ref().is_some_and(|login| login.user == user);
        let has_moved = session.channel != Some(channel);
        let refusal = match has_moved {
            _ if session.nonce != nonce => Some((StatusCode::BadNonceInvalid, "it logs in twice at once")),
            true if !is_same_user => {
                Some((StatusCode::BadIdentityTokenRejected, "it takes up another user's session"))
            }
            true if neighbours >= limits::SESSIONS_PER_CONNECTION => {
                Some((StatusCode::BadTooManySessions, "its connection has too many sessions"))
            }
            _ => None,
        };
        if let Some((status, cause)) = refusal {
            return Err(self.refuse(channel, Refusal::new(status, cause)));
        }
        if has_moved {
            self.detach(id, StatusCode::BadSecureChannelIdInvalid);
            self.channels.entry(channel).and_modify(|channel| channel.sessions.push(id));
        }
        let session = self.session(id)?;
        let name = user.clone().unwrap_or_else(|| "anonymous".into());
        if has_moved || !is_same_user {
            session.client_handle = Some(
                gateway
                    .clients
                    .register("opcua", format!("{name} (session {id}), {}", session.application_name)),
            );
        }
        // Somebody else must not inherit the command blocks.
        if !is_same_user {
            let client = Client::OpcUa { session: id, user: name };
            let blocks = SessionBlocks::new(client.clone());
            if let Some(previous) = session.login.replace(Login { user, account, role, client, blocks }) {
                gateway.update(|plant| previous.blocks.end(plant, LeaseEnd::SessionClosed));
            }
        }
        (session.channel, session.nonce, session.heard_at) = (Some(channel), session::secret(), now.instant);
        out.put_bytes(&session.nonce).put_results::<StatusCode>(&[]);
        self.resume_subscriptions(id, has_moved);
        Ok(())
    }
}

fn policy_of(endpoint: &EndpointDescription, kind: UserTokenType) -> Option<&str> {
    let mut policies = endpoint.user_identity_tokens.iter().flatten();
    policies.find(|policy| policy.token_type == kind).map(|policy| policy.policy_id.as_ref())
}

/// The length, the password and the server's nonce, and perhaps zeros after them (7.41.2.2).
fn password_in(plain: &[u8], nonce: &Secret) -> std::result::Result<String, Refusal> {
    let mut reader = Reader::new(plain);
    let password = reader.bytes().ok().and_then(|bytes| str::from_utf8(bytes.strip_suffix(nonce)?).ok());
    match password {
        Some(password) if reader.rest().iter().all(|byte| *byte == 0) => Ok(password.to_owned()),
        _ => Err(Refusal::new(StatusCode::BadIdentityTokenInvalid, "its password cannot be decrypted")),
    }
}
