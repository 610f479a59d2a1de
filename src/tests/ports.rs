//! A port that fails or panics under its bus.

use std::{
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Poll},
    thread::{self, ThreadId},
};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::rig::*;
use crate::{
    axis::{CommandCode::*, Flag},
    bus::port::{Port, Stream},
    daemon::keep_bus,
    sim::Plug,
};

type Calls = Arc<Mutex<Vec<(&'static str, ThreadId)>>>;

/// A stream that panics once when told to, and notes how it is given up.
struct Brittle(Plug, Arc<AtomicBool>, Calls);

impl Stream for Brittle {
    fn discard_unsent(&mut self) -> std::io::Result<()> {
        self.2.lock().push(("discard", thread::current().id()));
        Ok(())
    }
}

impl Drop for Brittle {
    fn drop(&mut self) {
        self.2.lock().push(("close", thread::current().id()));
    }
}

impl AsyncRead for Brittle {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<std::io::Result<()>> {
        assert!(!self.1.swap(false, Relaxed), "a panic on purpose");
        Pin::new(&mut self.0).poll_read(context, buffer)
    }
}

impl AsyncWrite for Brittle {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<std::io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(context, bytes)
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<std::io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<std::io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

async fn over_a_brittle_stream() -> (Rig, Arc<AtomicBool>, Calls) {
    let (rig, breaks, calls) =
        (Rig::built(&axis("rtu", ""), &[]), Arc::new(AtomicBool::new(false)), Calls::default());
    let (simulator, trigger, noted) = (rig.simulator.clone(), breaks.clone(), calls.clone());
    let open =
        move || Port::over(Box::new(Brittle(simulator.connect(0), trigger.clone(), noted.clone())), None);
    tokio::spawn(keep_bus(rig.gateway.clone(), 0, Box::new(move || Box::pin(open()))));
    rig.until("it is online", || rig.has(Flag::Online)).await;
    (rig, breaks, calls)
}

#[tokio::test(start_paused = true)]
async fn a_port_that_fails_is_emptied_and_then_closed_off_the_buses_thread() {
    let (rig, _, calls) = over_a_brittle_stream().await;
    rig.sim("adapter off");
    rig.until("it is closed", || calls.lock().iter().any(|(call, _)| *call == "close")).await;
    let calls = calls.lock().clone();
    let closed = calls.iter().position(|(call, _)| *call == "close").unwrap();
    assert_eq!(calls[closed - 1], ("discard", calls[closed].1));
    assert_ne!(calls[closed].1, thread::current().id());
}

#[tokio::test(start_paused = true)]
async fn a_bus_that_panics_still_stops_its_drives() {
    let (rig, breaks, _) = over_a_brittle_stream().await;
    rig.order(Enable).await;
    rig.spin(2.0).await;
    breaks.store(true, Relaxed);
    crate::daemon::broken().await;
    assert_eq!(rig.gateway.shut_down().await, [0; 0]);
    assert_eq!(rig.turns_per_second(), 0.0);
}
