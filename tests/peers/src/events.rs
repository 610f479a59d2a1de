//! Events, straight from the C library. The callback of the crate open62541 0.12.1 has the signature of
//! the library's version 1.4, but 1.5 passes the fields as a map.

use std::{
    ffi::c_void,
    mem, ptr, slice,
    sync::mpsc::{self, Sender},
};

use anyhow::{Result, ensure};
use open62541::{Client, DataType, ua};
use open62541_sys::{
    UA_Client, UA_Client_MonitoredItems_createEvents_async, UA_CreateMonitoredItemsResponse, UA_KeyValueMap,
};

type Handler = Box<dyn Fn(&[ua::Variant]) + Send>;

/// The C library's client, which the crate does not hand out.
pub struct RawClient(*mut UA_Client);

impl RawClient {
    pub fn of(client: &Client) -> Self {
        const { assert!(size_of::<Client>() == size_of::<*mut UA_Client>()) };
        // SAFETY: `Client` wraps that pointer, and by its size nothing else.
        Self(unsafe { mem::transmute_copy(client) })
    }

    /// Creates the request's one item. `handler` gets each event's fields, in the order of the filter.
    ///
    /// # Safety
    ///
    /// The client must still exist, as an `AsyncClient`, whose thread takes the answer.
    pub unsafe fn watch(&self, request: &ua::CreateMonitoredItemsRequest, handler: Handler) -> Result<()> {
        let (sender, answer) = mpsc::channel::<u32>();
        // SAFETY: The library copies the request and the arrays. The handler is never freed.
        let mut status = unsafe {
            UA_Client_MonitoredItems_createEvents_async(
                self.0,
                DataType::to_raw_copy(request),
                &mut Box::into_raw(Box::new(handler)).cast(),
                &mut Some(on_event),
                &mut None,
                Some(on_created),
                Box::into_raw(Box::new(sender)).cast(),
                ptr::null_mut(),
            )
        };
        if status == 0 {
            status = answer.recv()?;
        }
        ensure!(status == 0, "the item is refused with {status:#x}");
        Ok(())
    }
}

unsafe extern "C" fn on_created(
    _: *mut UA_Client,
    sender: *mut c_void,
    _: u32,
    response: *mut UA_CreateMonitoredItemsResponse,
) {
    // SAFETY: This is called once, with the sender of `watch` and a response.
    let (sender, response) = unsafe { (Box::from_raw(sender.cast::<Sender<u32>>()), &*response) };
    let _ = sender.send(match response.resultsSize {
        0 => response.responseHeader.serviceResult,
        // SAFETY: There is a first result.
        _ => unsafe { (*response.results).statusCode },
    });
}

unsafe extern "C" fn on_event(
    _: *mut UA_Client,
    _: u32,
    _: *mut c_void,
    _: u32,
    handler: *mut c_void,
    fields: UA_KeyValueMap,
) {
    // SAFETY: The context is the handler of `watch`, and a filter selects at least one field.
    let (handler, pairs) =
        unsafe { (&*handler.cast::<Handler>(), slice::from_raw_parts(fields.map, fields.mapSize)) };
    handler(&pairs.iter().map(|pair| ua::Variant::clone_raw(&pair.value)).collect::<Vec<_>>());
}
