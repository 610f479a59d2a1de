//! FindServers and GetEndpoints (5.4).

use std::sync::Arc;

use opcua_crypto::SecurityPolicy;
use opcua_types::{
    ApplicationDescription, ApplicationType, EndpointDescription, MessageSecurityMode, UserTokenPolicy,
    UserTokenType,
};

use crate::{
    config::{OpcUaConfig, Role},
    north::opcua::{
        NAMESPACE,
        encoding::{Reader, Result, Writer},
        limits,
        pki::Identity,
        server::{Request, Served, Server},
        transport::{POLICIES, Security},
    },
};

const TRANSPORT: &str = "http://opcfoundation.org/UA-Profile/Transport/uatcp-uasc-uabinary";

#[derive(Clone)]
pub struct Endpoints {
    pub identity: Arc<Identity>,
    pub anonymous: Role,
    url: String,
    application: ApplicationDescription,
    pub all: Vec<EndpointDescription>,
}

impl Endpoints {
    /// `url` has no path, not even a slash: node-opcua wants the very URL that its user typed.
    pub fn new(url: &str, identity: Arc<Identity>, config: &OpcUaConfig, has_users: bool) -> Self {
        let application = ApplicationDescription {
            application_uri: identity.application_uri.as_str().into(),
            product_uri: NAMESPACE.into(),
            application_name: "axisgate".into(),
            application_type: ApplicationType::Server,
            discovery_urls: Some(vec![url.into()]),
            ..ApplicationDescription::default()
        };
        let endpoint = |(policy, mode): (SecurityPolicy, MessageSecurityMode)| {
            let anonymous = (config.anonymous != Role::None).then(|| UserTokenPolicy {
                policy_id: "anonymous".into(),
                token_type: UserTokenType::Anonymous,
                ..UserTokenPolicy::default()
            });
            let is_pss = policy == SecurityPolicy::Aes256Sha256RsaPss;
            // An endpoint with no security takes no password, so none is ever asked for in clear.
            let password = (has_users && policy != SecurityPolicy::None).then(|| UserTokenPolicy {
                policy_id: if is_pss { "userpass_rsa_oaep_sha256" } else { "userpass_rsa_oaep" }.into(),
                token_type: UserTokenType::UserName,
                // Named outright, or a client may send its password in clear over a channel that only signs.
                security_policy_uri: policy.to_uri().into(),
                ..UserTokenPolicy::default()
            });
            let strength = match policy {
                SecurityPolicy::Aes256Sha256RsaPss => 5,
                SecurityPolicy::Basic256Sha256 => 4,
                SecurityPolicy::Aes128Sha256RsaOaep => 2,
                _ => 0,
            };
            EndpointDescription {
                endpoint_url: url.into(),
                server: application.clone(),
                server_certificate: identity.certificate.der.clone().into(),
                security_mode: mode,
                security_policy_uri: policy.to_uri().into(),
                user_identity_tokens: Some(anonymous.into_iter().chain(password).collect()),
                transport_profile_uri: TRANSPORT.into(),
                security_level: strength + if mode == MessageSecurityMode::SignAndEncrypt { 10 } else { 0 },
            }
        };
        let modes = [MessageSecurityMode::Sign, MessageSecurityMode::SignAndEncrypt];
        let secure = POLICIES.into_iter().flat_map(|policy| modes.map(|mode| (policy, mode)));
        let plain = config.allow_unencrypted.then_some((SecurityPolicy::None, MessageSecurityMode::None));
        let all = secure.chain(plain).map(endpoint).collect();
        Self { identity, anonymous: config.anonymous, url: url.to_owned(), application, all }
    }

    pub fn for_config(&self, config: &OpcUaConfig, has_users: bool) -> Self {
        Self::new(&self.url, self.identity.clone(), config, has_users)
    }

    /// A channel with no security is always opened, for discovery, but may be no endpoint's.
    pub fn with(&self, security: &Security) -> Option<&EndpointDescription> {
        let fits = |each: &&EndpointDescription| {
            each.security_mode == security.mode
                && each.security_policy_uri.as_ref() == security.policy.to_uri()
        };
        self.all.iter().find(fits)
    }
}

/// Whether the request's filter, which both services end with, lets `uri` through.
fn asks_for(uri: &str, body: &mut Reader<'_>) -> Result<bool> {
    let (_url, _locales) = (body.bytes()?, body.list(limits::OPERATIONS, Reader::bytes)?);
    let wanted = body.list(limits::OPERATIONS, Reader::bytes)?;
    Ok(wanted.is_empty() || wanted.contains(&uri.as_bytes()))
}

impl Server {
    pub fn find_servers(&mut self, request: &mut Request<'_>, out: &mut Vec<u8>) -> Result<Served> {
        let is_wanted = asks_for(&self.endpoints.identity.application_uri, &mut request.body)?;
        out.put_list(if is_wanted { std::slice::from_ref(&self.endpoints.application) } else { &[] });
        Ok(Served::Done)
    }

    pub fn get_endpoints(&mut self, request: &mut Request<'_>, out: &mut Vec<u8>) -> Result<Served> {
        out.put_list(if asks_for(TRANSPORT, &mut request.body)? { &self.endpoints.all } else { &[] });
        Ok(Served::Done)
    }
}
