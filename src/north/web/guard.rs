//! Who is asking, and whether another site is behind it.

use std::{
    collections::VecDeque,
    net::IpAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use argon2::password_hash::rand_core::{OsRng, RngCore};
use axum::{
    Extension,
    extract::{Request, State},
    http::{HeaderMap, HeaderValue, StatusCode, header},
    middleware::Next,
    response::{IntoResponse, Response},
};
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use parking_lot::Mutex;

use super::Site;
use crate::{
    config::{Config, Role, User},
    north::{
        for_the_log,
        logins::{LoginError, remedy},
        opcua::pki::host_name,
    },
    plant::Access,
};

pub const COOKIE: &str = "axisgate";
const MAX_SESSIONS: usize = 256;
const SESSION_LASTS: Duration = Duration::from_secs(12 * 3600);
const HEADERS: [(header::HeaderName, &str); 4] = [
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'self'; frame-ancestors 'none'; form-action 'self'; base-uri 'none'",
    ),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::REFERRER_POLICY, "same-origin"),
    (header::CACHE_CONTROL, "no-store"),
];

pub type HttpError = (StatusCode, String);

/// Logins by their cookies, oldest first.
#[derive(Default)]
pub struct Sessions(Mutex<VecDeque<(String, User, Instant)>>);

impl Sessions {
    pub fn open(&self, user: User) -> String {
        let (mut secret, mut sessions) = ([0; 32], self.0.lock());
        OsRng.fill_bytes(&mut secret);
        if sessions.len() == MAX_SESSIONS {
            sessions.pop_front();
        }
        sessions
            .push_back_mut((BASE64_URL_SAFE_NO_PAD.encode(secret), user, Instant::now() + SESSION_LASTS))
            .0
            .clone()
    }

    pub fn close(&self, token: &str) {
        self.0.lock().retain(|(each, ..)| each != token);
    }

    pub fn keep_those_of(&self, config: &Config) {
        self.0.lock().retain(|(_, user, _)| config.role_of(user) != Role::None);
    }

    pub fn user(&self, token: &str) -> Option<User> {
        // Every byte is compared, so that the time taken tells nothing.
        let same = |each: &str| {
            each.len() == token.len()
                && each.bytes().zip(token.bytes()).fold(0, |difference, (a, b)| difference | (a ^ b)) == 0
        };
        self.0
            .lock()
            .iter()
            .find(|(each, _, ends)| same(each) && Instant::now() < *ends)
            .map(|(_, user, _)| user.clone())
    }
}

#[derive(Clone)]
pub struct Visitor {
    pub address: IpAddr,
    /// As it was at the login.
    pub user: Option<User>,
    /// Of the login, if it was by the page.
    pub token: Option<String>,
}

impl Visitor {
    pub fn user_name(&self) -> Option<&str> {
        self.user.as_ref().map(|user| user.name.as_str())
    }

    /// By the file as it was last loaded.
    pub fn role(&self, site: &Site) -> Role {
        let config = site.gateway.latest_config();
        match &self.user {
            Some(user) => config.role_of(user),
            None => config.web.as_ref().map_or(Role::None, |web| web.anonymous),
        }
    }

    pub fn name(&self) -> String {
        format!("{} at {}", self.user_name().unwrap_or("anonymous"), self.address)
    }

    pub fn needs(&self, site: &Site, role: Role, what: &str) -> Result<(), HttpError> {
        if self.role(site) >= role {
            return Ok(());
        }
        let access = if role == Role::Viewer { Access::Read } else { Access::Write };
        site.gateway
            .deny(access, &format!("web {}", self.name()), what, || remedy("web", self.user_name(), role));
        Err((
            if self.user.is_some() { StatusCode::FORBIDDEN } else { StatusCode::UNAUTHORIZED },
            format!("this needs a login as {}", role.name()),
        ))
    }
}

impl Site {
    /// With no TLS, a password may come only from this machine.
    pub fn takes_passwords_from(&self, address: IpAddr) -> bool {
        self.config.tls.is_some() || address.is_loopback()
    }

    pub async fn log_in(&self, address: IpAddr, name: &str, password: &str) -> Result<User, HttpError> {
        if !self.takes_passwords_from(address) {
            self.gateway.deny(Access::LogIn, &format!("web {address}"), "log in without TLS", || {
                "to allow it, set `certificate` and `private_key` in [web]".to_owned()
            });
            return Err((
                StatusCode::FORBIDDEN,
                "passwords are taken only over HTTPS, or from the gateway's own machine".to_owned(),
            ));
        }
        self.logins.check("web", address, name, password).await.map_err(|error| match error {
            LoginError::Wrong => (StatusCode::UNAUTHORIZED, "wrong name or password".to_owned()),
            LoginError::Busy => (
                StatusCode::TOO_MANY_REQUESTS,
                "too many passwords are being tried; try again later".to_owned(),
            ),
        })
    }

    /// A name that is not ours may be another site's, made to point here.
    fn check_origin(&self, address: IpAddr, headers: &HeaderMap) -> Result<(), HttpError> {
        let authority = text(headers, header::HOST).unwrap_or_default();
        let host = authority
            .rsplit_once(':')
            .filter(|(_, port)| !port.ends_with(']'))
            .map_or(authority, |(host, _)| host);
        let ours = |name: &str| name.eq_ignore_ascii_case(host);
        if host.trim_matches(['[', ']']).parse::<IpAddr>().is_err()
            && !ours("localhost")
            && !self.config.hosts.iter().any(|name| ours(name))
            && !ours(&host_name())
        {
            let host = for_the_log(host);
            let cure = format!("to allow it, add \"{host}\" to `hosts` in [web]");
            self.gateway.deny(
                Access::Connect,
                &format!("web {address}"),
                "open the page under an unknown name",
                || cure.clone(),
            );
            return Err((StatusCode::FORBIDDEN, format!("this gateway is not known by that name; {cure}")));
        }
        // Behind a proxy that ends TLS, the page's scheme is not ours.
        let own = |origin: &[u8]| {
            ["http", "https"]
                .iter()
                .any(|scheme| origin.eq_ignore_ascii_case(format!("{scheme}://{authority}").as_bytes()))
        };
        if headers.get(header::ORIGIN).is_some_and(|origin| !own(origin.as_bytes())) {
            self.gateway.deny(
                Access::Connect,
                &format!("web {address}"),
                "act for another site's page",
                || "no key allows that".to_owned(),
            );
            return Err((StatusCode::FORBIDDEN, "requests from other sites' pages are refused".to_owned()));
        }
        Ok(())
    }

    async fn identify(&self, address: IpAddr, headers: &HeaderMap) -> Result<Visitor, HttpError> {
        self.check_origin(address, headers)?;
        let token = text(headers, header::COOKIE).and_then(|cookies| {
            cookies.split(';').find_map(|cookie| cookie.trim().strip_prefix(COOKIE)?.strip_prefix('='))
        });
        let by_cookie = token.and_then(|token| self.sessions.user(token));
        let token = token.filter(|_| by_cookie.is_some()).map(str::to_owned);
        let basic = text(headers, header::AUTHORIZATION).and_then(|value| {
            String::from_utf8(BASE64_STANDARD.decode(value.strip_prefix("Basic ")?).ok()?).ok()
        });
        let user = match basic.as_deref().and_then(|pair| pair.split_once(':')) {
            Some((name, password)) if by_cookie.is_none() => {
                Some(self.log_in(address, name, password).await?)
            }
            _ => by_cookie,
        };
        Ok(Visitor { address, user, token })
    }
}

fn text(headers: &HeaderMap, name: header::HeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok()
}

pub async fn check(
    State(site): State<Arc<Site>>,
    Extension(address): Extension<IpAddr>,
    mut request: Request,
    next: Next,
) -> Response {
    let mut response = match site.identify(address, &request.headers().clone()).await {
        Ok(visitor) => {
            request.extensions_mut().insert(visitor);
            next.run(request).await
        }
        Err(refusal) => refusal.into_response(),
    };
    response.headers_mut().extend(HEADERS.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
