//! A serial port that wakes the thread only when it is waited for.
//!
//! The runtime's own streams wake it after each write too, and an adapter may bring each byte by itself.

use std::{
    io::{self, ErrorKind, Read, Write},
    os::fd::{AsRawFd, RawFd},
    pin::Pin,
    task::{Context, Poll, ready},
};

use mio_serial::{ClearBuffer, SerialPort, SerialPortBuilderExt, SerialStream};
use nix::errno::Errno;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf, unix::AsyncFd};

use super::{
    BusConfig,
    port::{IN_USE, Stream, explained},
};

const NOT_ALLOWED: &str = "this kind of device is not allowed; add it to the unit's DeviceAllow or the container's device_cgroup_rules";

pub struct Serial {
    /// Before the port, so that it is dropped first.
    watch: Option<(AsyncFd<RawFd>, Interest)>,
    port: SerialStream,
}

impl Serial {
    pub fn open(path: &str, baud: u32, bus: &BusConfig) -> io::Result<Self> {
        let port = mio_serial::new(path, baud).open_native_async().map_err(|error| match error.kind {
            mio_serial::ErrorKind::NoDevice if std::path::Path::new(path).exists() => {
                io::Error::new(ErrorKind::ResourceBusy, IN_USE)
            }
            // The crate keeps only the text of this error, which is what a device rule gives.
            _ if error.description == Errno::EPERM.desc() => {
                io::Error::new(ErrorKind::PermissionDenied, NOT_ALLOWED)
            }
            _ => explained(error.into(), "device"),
        })?;
        port.clear(ClearBuffer::All)?;
        if bus.low_latency {
            // Most drivers lack it, and work without.
            let _ = tty::set_low_latency(port.as_raw_fd());
        }
        if bus.rs485 {
            tty::set_rs485(port.as_raw_fd()).map_err(|error| io::Error::other(format!("its driver refuses `rs485 = true` ({error}); USB adapters switch by themselves and do not need it")))?;
        }
        Ok(Self { watch: None, port })
    }

    #[allow(unsafe_code)]
    fn watch(&mut self, interest: Interest) -> io::Result<&AsyncFd<RawFd>> {
        let watch = match self.watch.take().filter(|(_, watched)| *watched == interest) {
            Some(watch) => watch,
            // SAFETY: the port owns the descriptor, never changes it, and outlives the watch.
            None => (unsafe { AsyncFd::register_with_interest(self.port.as_raw_fd(), interest) }?, interest),
        };
        Ok(&self.watch.insert(watch).0)
    }

    /// `None` if nothing has come.
    fn try_read(&self, buffer: &mut ReadBuf<'_>) -> io::Result<Option<usize>> {
        match (&self.port).read(buffer.initialize_unfilled()) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
            read => read.inspect(|length| buffer.advance(*length)).map(Some),
        }
    }
}

impl Stream for Serial {
    fn discard_unsent(&mut self) -> io::Result<()> {
        // A port that refuses these fails its next request too.
        let _ = self.port.clear(ClearBuffer::Output);
        // The drivers of ttyUSB and ttyACM have no `flush_buffer`, so the call above drops nothing there.
        match self.port.bytes_to_write() {
            Ok(count @ 1..) => {
                Err(io::Error::other(format!("the adapter has not sent {count} bytes within `timeout_ms`")))
            }
            _ => Ok(()),
        }
    }

    fn stop_listening(&mut self) -> bool {
        self.watch = None;
        true
    }
}

impl AsyncRead for Serial {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        loop {
            let Some((watch, Interest::READABLE)) = &self.watch else {
                // A new watch would tell of what is there only at the runtime's next turn.
                if self.try_read(buffer)?.is_some() {
                    return Poll::Ready(Ok(()));
                }
                self.watch(Interest::READABLE)?;
                continue;
            };
            let mut ready = ready!(watch.poll_read_ready(context))?;
            let (read, is_closed) = (self.try_read(buffer)?, ready.ready().is_read_closed());
            // With room left in the buffer it has read all, and need not ask again.
            if buffer.remaining() > 0 {
                ready.clear_ready();
            }
            if read.is_some() {
                return Poll::Ready(Ok(()));
            }
            if is_closed {
                return Poll::Ready(Err(ErrorKind::BrokenPipe.into()));
            }
        }
    }
}

impl AsyncWrite for Serial {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        loop {
            match (&self.port).write(bytes) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    ready!(self.watch(Interest::WRITABLE)?.poll_write_ready(context))?.clear_ready();
                }
                written => return Poll::Ready(written),
            }
        }
    }

    /// The kernel's would block the thread.
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

/// The two settings of linux/serial.h for which there is no safe wrapper.
#[allow(unsafe_code)]
mod tty {
    use std::os::fd::RawFd;

    use nix::{errno::Errno, libc};

    /// Larger than `serial_struct` and `serial_rs485`, and aligned for both.
    #[repr(align(8))]
    struct IoctlBuffer([u32; 32]);

    fn set_flags(port: RawFd, [get, set]: [libc::Ioctl; 2], word: usize, flags: u32) -> nix::Result<()> {
        let mut block = IoctlBuffer([0; 32]);
        // SAFETY: both requests read or write one struct that fits into `block`.
        Errno::result(unsafe { libc::ioctl(port, get, block.0.as_mut_ptr()) })?;
        block.0[word] |= flags;
        // SAFETY: as above.
        Errno::result(unsafe { libc::ioctl(port, set, block.0.as_mut_ptr()) }).map(drop)
    }

    pub fn set_low_latency(port: RawFd) -> nix::Result<()> {
        // `flags` is word 4 of `serial_struct`, after `type`, `line`, `port` and `irq`.
        const ASYNC_LOW_LATENCY: u32 = 1 << 13;
        set_flags(port, [libc::TIOCGSERIAL, libc::TIOCSSERIAL], 4, ASYNC_LOW_LATENCY)
    }

    /// The polarity of RTS stays as the board's device tree has it.
    pub fn set_rs485(port: RawFd) -> nix::Result<()> {
        // `flags` is word 0 of `serial_rs485`.
        const SER_RS485_ENABLED: u32 = 1;
        set_flags(port, [libc::TIOCGRS485, libc::TIOCSRS485], 0, SER_RS485_ENABLED)
    }
}
