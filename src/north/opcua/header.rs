//! How every request and response begins (OPC 10000-4, 7.33 and 7.34).

use std::time::Duration;

use opcua_types::{ExtensionObject, NodeId, ObjectId, StatusCode};

use super::{
    clock::Ticks,
    encoding::{Id, Reader, Result, Writer},
};

pub struct RequestHeader<'a> {
    /// The encoding of the request's type.
    pub service: Id<'a>,
    pub token: Id<'a>,
    pub handle: u32,
    /// After which the client gives up.
    pub timeout: Option<Duration>,
}

impl<'a> RequestHeader<'a> {
    /// As far as the handle, which even a refusal needs. [`Self::finish`] reads the rest.
    pub fn begin(reader: &mut Reader<'a>) -> Result<Self> {
        let (service, token) = (reader.id()?, reader.id()?);
        let _timestamp: i64 = reader.get()?;
        Ok(Self { service, token, handle: reader.u32()?, timeout: None })
    }

    pub fn finish(&mut self, reader: &mut Reader<'a>) -> Result<()> {
        let (_diagnostics, _audit_entry) = (reader.u32()?, reader.bytes()?);
        self.timeout = Some(Duration::from_millis(reader.u32()?.into())).filter(|hint| !hint.is_zero());
        reader.structure()?.ignore()
    }
}

fn begin(encoding: ObjectId, handle: u32, time: Ticks, status: StatusCode) -> Vec<u8> {
    let (mut out, no_diagnostics, no_strings) = (Vec::with_capacity(256), 0_u8, -1_i32);
    out.put(&NodeId::from(encoding)).put(&time.0).put(&handle).put(&status);
    out.put(&no_diagnostics).put(&no_strings).put(&ExtensionObject::null());
    out
}

/// Its fields are to be appended.
pub fn response(encoding: ObjectId, handle: u32, time: Ticks) -> Vec<u8> {
    begin(encoding, handle, time, StatusCode::Good)
}

pub fn fault(status: StatusCode, handle: u32, time: Ticks) -> Vec<u8> {
    begin(ObjectId::ServiceFault_Encoding_DefaultBinary, handle, time, status)
}
