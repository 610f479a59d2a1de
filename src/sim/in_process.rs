//! Simulated drives in the gateway's own process, in place of its ports.

use std::{
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, DuplexStream, ReadBuf},
    time::timeout_at,
};

use super::{SimulatedBus, Simulator};
use crate::{
    bus::{
        PortOpener,
        port::{Port, Stream},
    },
    support::now,
};

const BUFFER: usize = 4096;
/// How soon a quiet wire notices what has been done to it from outside. No shorter than an idle poll, since
/// it wakes the gateway's own thread.
const QUIET: Duration = Duration::from_millis(250);
/// A frame that comes unasked may be this late.
const WHILE_ACTIVE: Duration = Duration::from_millis(5);

/// The master's end of a bus.
pub struct Plug {
    stream: DuplexStream,
    wire: Arc<Mutex<SimulatedBus>>,
}

impl Stream for Plug {
    fn discard_unsent(&mut self) -> io::Result<()> {
        self.wire.lock().discard_unsent();
        Ok(())
    }
}

impl AsyncRead for Plug {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Plug {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

impl Simulator {
    pub fn connect(&self, bus: usize) -> Plug {
        let (near, far) = tokio::io::duplex(BUFFER);
        self.wires[bus].lock().port_opened(now());
        tokio::spawn(serve(self.wires[bus].clone(), far));
        Plug { stream: near, wire: self.wires[bus].clone() }
    }

    pub fn opener(&self, bus: usize) -> PortOpener {
        let (simulator, config) = (self.clone(), &self.buses[bus]);
        let slcan_rate = config.endpoint.is_can().then_some(config.baud);
        Box::new(move || {
            let plugged = simulator.wires[bus].lock().plugged;
            let stream = plugged.then(|| simulator.connect(bus));
            let stream = stream
                .ok_or_else(|| io::Error::new(io::ErrorKind::NotFound, "the simulated adapter is unplugged"));
            Box::pin(async move { Port::over(Box::new(stream?), slcan_rate).await })
        })
    }
}

async fn serve(wire: Arc<Mutex<SimulatedBus>>, mut stream: DuplexStream) -> io::Result<()> {
    let mut buffer = [0; BUFFER];
    // What was on its way to an earlier connection is gone.
    wire.lock().due(now());
    while wire.lock().plugged {
        let wake_at = wire.lock().wake_at(now() + WHILE_ACTIVE).unwrap_or(now() + QUIET);
        match timeout_at(wake_at.into(), stream.read(&mut buffer)).await {
            Ok(Ok(0) | Err(_)) => break,
            Ok(Ok(length)) if wire.lock().plugged => wire.lock().hear_bytes(&buffer[..length], now()),
            _ => {}
        }
        let due = wire.lock().due_bytes(now());
        stream.write_all(&due).await?;
    }
    Ok(())
}
