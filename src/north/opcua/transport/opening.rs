//! OpenSecureChannel (OPC 10000-6, 6.7.4): who the client is, and a token for it.

use std::{sync::Arc, time::Duration};

use opcua_crypto::{KeySize, SecurityPolicy};
use opcua_types::{MessageSecurityMode, ObjectId, StatusCode};

use super::{
    chunks::{self, AsymmetricKeys, SymmetricKeys},
    conversation::{Conversation, HEADER, Token},
};
use crate::north::{
    for_the_log,
    opcua::{
        Refusal,
        clock::Now,
        encoding::{Reader, Writer},
        header::{self, RequestHeader},
        limits,
        pki::{Certificate, Identity},
    },
};

/// Each is offered to sign, and to sign and encrypt.
pub const POLICIES: [SecurityPolicy; 3] =
    [SecurityPolicy::Aes128Sha256RsaOaep, SecurityPolicy::Aes256Sha256RsaPss, SecurityPolicy::Basic256Sha256];
/// The token in use, and those of renewals that the client has made with no request between them.
const MAX_TOKENS: usize = 3;

/// What a channel was opened with. No renewal changes it.
#[derive(Clone, Debug, PartialEq)]
pub struct Security {
    pub policy: SecurityPolicy,
    pub mode: MessageSecurityMode,
    /// The client has shown that it has this one's key. `None` on a channel with no security.
    pub certificate: Option<Arc<Certificate>>,
}

struct SecurityHeader<'a> {
    channel: u32,
    policy: SecurityPolicy,
    chain: &'a [u8],
    receiver: &'a [u8],
    rest: &'a [u8],
}

impl<'a> SecurityHeader<'a> {
    /// 6.7.2.3
    fn read(chunk: &'a [u8]) -> Result<Self, Refusal> {
        let mut reader = Reader::new(&chunk[HEADER..]);
        let (channel, uri) = (reader.u32()?, reader.text()?);
        let known = POLICIES.into_iter().chain([SecurityPolicy::None]).find(|policy| policy.to_uri() == uri);
        let policy = known.ok_or_else(|| {
            let name = for_the_log(uri.rsplit('#').next().unwrap_or(uri));
            Refusal::new(
                StatusCode::BadSecurityPolicyRejected,
                format!("the policy \"{name}\" is not offered"),
            )
        })?;
        Ok(Self { channel, policy, chain: reader.bytes()?, receiver: reader.bytes()?, rest: reader.rest() })
    }
}

/// Whether opening with this chunk reads files and works with RSA keys.
pub fn is_costly(chunk: &[u8]) -> bool {
    SecurityHeader::read(chunk).is_ok_and(|header| header.policy != SecurityPolicy::None)
}

impl Conversation {
    /// Opens or renews the channel, and returns the response. `vet` judges a certificate with its chain.
    pub fn open(
        &mut self,
        chunk: &[u8],
        identity: &Identity,
        vet: impl FnOnce(&Certificate, &[Certificate]) -> Result<(), Refusal>,
        now: Now,
    ) -> Result<Vec<u8>, Refusal> {
        let SecurityHeader { channel, policy, chain, receiver, rest } = SecurityHeader::read(chunk)?;
        let changed =
            || Refusal::new(StatusCode::BadSecurityChecksFailed, "a renewal changes the channel's security");
        if let Some(before) = &self.security {
            if channel != self.id {
                return Err(Refusal::new(
                    StatusCode::BadTcpSecureChannelUnknown,
                    "it renews another channel",
                ));
            }
            if before.policy != policy {
                return Err(changed());
            }
        }
        // Trust comes before any use of the private key, so that no stranger can time it (6.7.6).
        let certificate = (policy != SecurityPolicy::None)
            .then(|| vetted(chain, receiver, policy, identity, vet))
            .transpose()?;
        let their_key = certificate.as_ref().and_then(|certificate| certificate.public_key());
        let pair = their_key.as_ref().map(|theirs| AsymmetricKeys { policy, ours: &identity.key, theirs });
        let content = match &pair {
            None => rest.to_vec(),
            Some(pair) => pair.unseal(&chunk[..chunk.len() - rest.len()], rest).map_err(|status| {
                Refusal::new(status, "its request is not signed with its certificate's key")
            })?,
        };

        let mut reader = Reader::new(&content);
        let request_id = self.follow_sequence(&mut reader)?;
        let request = Request::read(&mut reader, policy)?;
        let security = Security { policy, mode: request.mode, certificate };
        if request.renews != self.security.is_some() {
            return Err(Refusal::new(
                StatusCode::BadRequestTypeInvalid,
                "it opens twice, or renews before it opens",
            ));
        }
        if *self.security.get_or_insert_with(|| security.clone()) != security {
            return Err(changed());
        }

        let nonce = policy.random_nonce();
        let keys =
            pair.as_ref().map(|_| SymmetricKeys::derive(policy, request.mode, nonce.as_ref(), request.nonce));
        let id = self.tokens.last().map_or(1, |token| token.id.wrapping_add(1).max(1));
        if self.tokens.len() == MAX_TOKENS {
            self.tokens.remove(1);
        }
        // A quarter more, for what is still on its way (OPC 10000-4, 5.5.2.1).
        self.tokens.push(Token { id, keys, expires: now.instant + request.lifetime * 5 / 4 });

        let mut out = b"OPNF\0\0\0\0".to_vec();
        out.put(&self.id).put_bytes(policy.to_uri().as_bytes());
        match &security.certificate {
            None => out.put_bytes(&[]).put_bytes(&[]),
            Some(theirs) => out.put_bytes(&identity.certificate.der).put_bytes(&theirs.digest()),
        };
        let readable = out.len();
        self.put_sequence(request_id, &mut out);
        out.extend(header::response(
            ObjectId::OpenSecureChannelResponse_Encoding_DefaultBinary,
            request.handle,
            now.time,
        ));
        let (version, lifetime) = (0_u32, request.lifetime.as_millis() as u32);
        let size = out.put(&version).put(&self.id).put(&id).put(&now.time.0).put(&lifetime).put(&nonce).len();
        chunks::set_size(&mut out, 0, size);
        match pair {
            None => Ok(out),
            Some(pair) => Ok(pair.seal(out, readable)?),
        }
    }
}

/// The sender's certificate, which has a key that the policy allows.
fn vetted(
    chain: &[u8],
    receiver: &[u8],
    policy: SecurityPolicy,
    identity: &Identity,
    vet: impl FnOnce(&Certificate, &[Certificate]) -> Result<(), Refusal>,
) -> Result<Arc<Certificate>, Refusal> {
    let refused = |cause: &str| Refusal::new(StatusCode::BadSecurityChecksFailed, cause);
    let (certificate, issuers) = Certificate::with_chain(chain).map_err(refused)?;
    if !certificate.public_key().is_some_and(|key| policy.is_valid_keylength(key.bit_length())) {
        return Err(refused("its certificate has no RSA key of 2048 to 4096 bits"));
    }
    if receiver != identity.certificate.digest() {
        return Err(refused("it has another certificate of this server's than the present one"));
    }
    vet(&certificate, &issuers)?;
    Ok(Arc::new(certificate))
}

struct Request<'a> {
    handle: u32,
    renews: bool,
    mode: MessageSecurityMode,
    nonce: &'a [u8],
    lifetime: Duration,
}

impl<'a> Request<'a> {
    fn read(reader: &mut Reader<'a>, policy: SecurityPolicy) -> Result<Self, Refusal> {
        let mut header = RequestHeader::begin(reader)?;
        header.finish(reader)?;
        if !header.service.is(ObjectId::OpenSecureChannelRequest_Encoding_DefaultBinary) {
            return Err(StatusCode::BadDecodingError.into());
        }
        let _version = reader.u32()?;
        let renews = match reader.u32()? {
            kind @ (0 | 1) => kind == 1,
            _ => return Err(StatusCode::BadRequestTypeInvalid.into()),
        };
        let is_secure = policy != SecurityPolicy::None;
        let mode = match (reader.get(), is_secure) {
            (Ok(mode @ MessageSecurityMode::None), false)
            | (Ok(mode @ (MessageSecurityMode::Sign | MessageSecurityMode::SignAndEncrypt)), true) => mode,
            _ => {
                return Err(Refusal::new(
                    StatusCode::BadSecurityModeRejected,
                    "its mode does not fit its policy",
                ));
            }
        };
        let nonce = reader.bytes()?;
        if is_secure && nonce.len() != policy.secure_channel_nonce_length() {
            return Err(Refusal::new(StatusCode::BadNonceInvalid, "its nonce has the wrong length"));
        }
        let lifetime = limits::lifetime(reader.u32()?.into());
        Ok(Self { handle: header.handle, renews, mode, nonce, lifetime })
    }
}
