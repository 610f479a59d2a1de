//! The connection to a serial device server, which must pass bytes unchanged.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
    time::timeout,
};

use super::port::{SEND_WITHIN, Stream};

/// Leaves room for one lost SYN, which Linux sends again after 1 s.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) struct DeviceServer {
    stream: TcpStream,
    has_received: bool,
}

impl DeviceServer {
    pub async fn connect(address: &str) -> io::Result<Self> {
        let stream = timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await??;
        stream.set_nodelay(true)?;
        // TCP would deliver a move whenever the network comes back. Drop the connection, and the move with it.
        let socket = socket2::SockRef::from(&stream);
        socket.set_tcp_user_timeout(Some(SEND_WITHIN))?;
        socket.set_linger(Some(Duration::ZERO))?;
        Ok(Self { stream, has_received: false })
    }
}

/// IAC and one of WILL, WON'T, DO and DON'T (RFC 854). No drive's reply begins with those.
const fn is_telnet_negotiation(first_bytes: &[u8]) -> bool {
    matches!(first_bytes, [0xFF, 0xFB..=0xFE, ..])
}

/// Its socket gives up by itself on what is not acknowledged.
impl Stream for DeviceServer {}

impl AsyncRead for DeviceServer {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let start = buffer.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
        if !std::mem::replace(&mut self.has_received, true)
            && is_telnet_negotiation(&buffer.filled()[start..])
        {
            buffer.set_filled(start);
            return Poll::Ready(Err(io::Error::other(
                "the device server is in telnet (RFC 2217) mode, which changes each byte 0xff; set it to raw TCP mode",
            )));
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for DeviceServer {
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
