//! Why a client was turned away: a status for it, and words for the log.

use std::net::IpAddr;

use opcua_types::StatusCode;

use crate::plant::{Access, Gateway};

#[derive(Debug)]
pub struct Refusal {
    pub status: StatusCode,
    /// The name in its certificate.
    name: Option<String>,
    /// What it may not do. The log has each of these once in a while.
    what: String,
    cause: String,
}

impl Refusal {
    pub fn new(status: StatusCode, cause: impl Into<String>) -> Self {
        Self { status, name: None, what: format!("go on ({status})"), cause: cause.into() }
    }

    pub fn too_many_logins() -> Self {
        Self::new(StatusCode::BadServerTooBusy, "too many logins are under way from its address")
    }

    pub fn of_client(self, name: String, what: String) -> Self {
        Self { name: Some(name), what, ..self }
    }

    /// Returns the status.
    pub fn log(&self, gateway: &Gateway, peer: IpAddr) -> StatusCode {
        let who = match &self.name {
            Some(name) => format!("the OPC UA client \"{name}\""),
            None => format!("the OPC UA client at {peer}"),
        };
        let place = if self.name.is_some() { format!(" (it is at {peer})") } else { String::new() };
        let access = if self.name.is_some() { Access::Connect } else { Access::GoOn };
        gateway.deny(access, &who, &self.what, || self.cause.clone() + &place);
        self.status
    }
}

impl From<StatusCode> for Refusal {
    fn from(status: StatusCode) -> Self {
        let cause = match status {
            StatusCode::BadRequestTooLarge => "a request is larger than the limit",
            StatusCode::BadServerTooBusy => "too many large requests are under way",
            StatusCode::BadEncodingLimitsExceeded => "a text or an array is longer than the limit",
            _ => "a message is malformed, or nested too deeply",
        };
        Self::new(status, cause)
    }
}
