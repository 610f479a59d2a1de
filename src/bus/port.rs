//! The four kinds of port: serial, a serial device server, SocketCAN and SLCAN.

use std::{
    collections::VecDeque,
    io::{self, ErrorKind},
    os::{
        linux::net::SocketAddrExt,
        unix::net::{SocketAddr, UnixDatagram},
    },
    pin::Pin,
    time::Duration,
};

use socketcan::{CanDataFrame, CanFrame, EmbeddedFrame, Id, SocketOptions, StandardId, tokio::CanSocket};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    task::spawn_blocking,
    time::timeout,
};

use super::{BusConfig, Endpoint, blocking, device_server::DeviceServer, serial::Serial, slcan};
use crate::support::now;

pub(super) const IN_USE: &str = "it is in use, by a running gateway or another program; stop that first";
/// A port that takes no frame for this long is dead, and the frame must not go out later. Above TCP's
/// shortest wait to retransmit (0.2 s on Linux), and below the plant's `STALL` less one heartbeat.
pub(super) const SEND_WITHIN: Duration = Duration::from_millis(500);
/// 8 × 250 ms = 2 s, to outlast an Arduino's boot loader, which is taken to need about a second.
const ADAPTER_TRIES: u32 = 8;
const BETWEEN_ADAPTER_TRIES: Duration = Duration::from_millis(250);
/// USB adapters ignore it; those on a real UART mostly use it.
const SLCAN_BAUD: u32 = 115_200;
/// `CAN_ERR_BUSOFF` of linux/can/error.h.
const BUS_OFF: u32 = 0x40;

pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {
    /// Drops what has been written but has not left yet. Fails if only closing the port can drop it.
    fn discard_unsent(&mut self) -> io::Result<()> {
        Ok(())
    }

    /// Until the next read, bytes that come wake nobody. False if it cannot do that.
    fn stop_listening(&mut self) -> bool {
        false
    }
}

pub type PortOpening = Pin<Box<dyn Future<Output = io::Result<Port>> + Send>>;

/// Opens a bus's port, or what stands in for it.
pub type PortOpener = Box<dyn Fn() -> PortOpening + Send + Sync>;

pub fn real_port(bus: &BusConfig) -> PortOpener {
    let bus = bus.clone();
    Box::new(move || {
        let bus = bus.clone();
        Box::pin(async move { Port::open(&bus).await })
    })
}

pub struct Port {
    backend: Backend,
    _claim: Option<UnixDatagram>,
}

impl Port {
    pub async fn open(bus: &BusConfig) -> io::Result<Self> {
        Ok(Self { _claim: claim(&bus.endpoint)?, backend: Backend::open(bus).await? })
    }

    /// A stream in place of a serial port, which with `slcan_rate` is an SLCAN adapter's.
    pub async fn over(stream: Box<dyn Stream>, slcan_rate: Option<u32>) -> io::Result<Self> {
        let backend = match slcan_rate {
            Some(rate) => Backend::slcan(stream, rate).await?,
            None => Backend::Bytes(stream),
        };
        Ok(Self { backend, _claim: None })
    }

    pub async fn send(&mut self, frame: &[u8]) -> io::Result<()> {
        self.backend.send(frame).await.map_err(|error| explained(error, self.backend.noun()))
    }

    pub fn discard_unsent(&mut self) -> io::Result<()> {
        match &mut self.backend {
            Backend::Bytes(stream) | Backend::Slcan { stream, .. } => stream.discard_unsent(),
            Backend::Can(_) => Ok(()),
        }
    }

    /// Begins to close the port on another thread, since that can block. The future ends once it is closed.
    pub fn close(self) -> impl Future<Output = ()> + Send {
        blocking::drop_interrupted(self)
    }

    /// See [`Stream::stop_listening`].
    pub fn stop_listening(&mut self) -> bool {
        if let Backend::Bytes(stream) = &mut self.backend { stream.stop_listening() } else { false }
    }

    /// Gives an SLCAN adapter that resets when it is opened the time to start. For a master that
    /// would not try for so long.
    pub async fn await_adapter(&mut self) -> io::Result<()> {
        let Backend::Slcan { stream, channel, .. } = &mut self.backend else { return Ok(()) };
        for _ in 0..ADAPTER_TRIES {
            if timeout(BETWEEN_ADAPTER_TRIES, read(stream)).await.is_ok() {
                break;
            }
            write(stream, channel.opening(now()).as_bytes()).await?;
        }
        Ok(())
    }

    /// Some bytes of a serial line, or one CAN frame. Safe to cancel.
    pub async fn receive(&mut self) -> io::Result<Vec<u8>> {
        self.backend.receive().await.map_err(|error| explained(error, self.backend.noun()))
    }
}

impl Drop for Port {
    /// Else the kernel would wait for it to go, and it would go late.
    fn drop(&mut self) {
        let _ = self.discard_unsent();
    }
}

/// Serial devices have a lock of their own. For the others, a socket's name stands in, which goes
/// with the process however that ends.
fn claim(endpoint: &Endpoint) -> io::Result<Option<UnixDatagram>> {
    if !matches!(endpoint, Endpoint::Tcp(_) | Endpoint::SocketCan(_)) {
        return Ok(None);
    }
    match SocketAddr::from_abstract_name(format!("axisgate {endpoint}"))
        .and_then(|name| UnixDatagram::bind_addr(&name))
    {
        Err(error) if error.kind() == ErrorKind::AddrInUse => {
            Err(io::Error::new(ErrorKind::ResourceBusy, IN_USE))
        }
        other => Ok(other.ok()),
    }
}

enum Backend {
    Bytes(Box<dyn Stream>),
    Slcan { stream: Box<dyn Stream>, channel: slcan::Channel, frames: VecDeque<Vec<u8>> },
    Can(CanSocket),
}

impl Backend {
    async fn open(bus: &BusConfig) -> io::Result<Self> {
        match &bus.endpoint {
            Endpoint::Serial(path) => Ok(Self::Bytes(Box::new(open_serial(path, bus.baud, bus).await?))),
            Endpoint::Tcp(address) => Ok(Self::Bytes(Box::new(DeviceServer::connect(address).await?))),
            Endpoint::Slcan(path) => {
                Self::slcan(Box::new(open_serial(path, SLCAN_BAUD, bus).await?), bus.baud).await
            }
            Endpoint::SocketCan(interface) => {
                let socket = CanSocket::open(interface).map_err(|error| explained(error, "CAN interface"))?;
                socket.set_error_filter(BUS_OFF)?;
                Ok(Self::Can(socket))
            }
        }
    }

    fn noun(&self) -> &'static str {
        if matches!(self, Self::Can(_)) { "CAN interface" } else { "device" }
    }

    async fn slcan(mut stream: Box<dyn Stream>, bitrate: u32) -> io::Result<Self> {
        let mut channel = slcan::Channel::new(bitrate, now());
        write(&mut stream, channel.opening(now()).as_bytes()).await?;
        Ok(Self::Slcan { stream, channel, frames: VecDeque::new() })
    }

    async fn send(&mut self, frame: &[u8]) -> io::Result<()> {
        match self {
            Self::Bytes(stream) => write(stream, frame).await,
            Self::Slcan { stream, channel, .. } => write(stream, &channel.sending(frame, now())).await,
            Self::Can(socket) => {
                let frame = frame.split_first_chunk().and_then(|(id, data)| {
                    CanDataFrame::new(StandardId::new(u16::from_be_bytes(*id))?, data)
                });
                match timeout(
                    SEND_WITHIN,
                    socket.write_frame(CanFrame::Data(frame.ok_or(ErrorKind::InvalidInput)?)),
                )
                .await?
                {
                    Err(error) if error.raw_os_error() == Some(nix::libc::ENOBUFS) => Err(io::Error::other(
                        "the transmit queue is full: no device acknowledges; check the wiring, termination and bit rate",
                    )),
                    other => other,
                }
            }
        }
    }

    async fn receive(&mut self) -> io::Result<Vec<u8>> {
        loop {
            match self {
                Self::Bytes(stream) => return read(stream).await,
                Self::Slcan { stream, channel, frames } => match frames.pop_front() {
                    Some(frame) => return Ok(frame),
                    None => frames.extend(channel.hear(&read(stream).await?)),
                },
                Self::Can(socket) => match socket.read_frame().await? {
                    CanFrame::Data(frame) => {
                        if let Id::Standard(id) = frame.id() {
                            return Ok([&id.as_raw().to_be_bytes(), frame.data()].concat());
                        }
                    }
                    CanFrame::Error(_) => {
                        return Err(io::Error::other(
                            "the controller is bus-off; check the wiring, and set restart-ms on the interface",
                        ));
                    }
                    CanFrame::Remote(_) => {}
                },
            }
        }
    }
}

/// On another thread: Linux's drivers wait 5 s (cp210x) or over 10 s (ftdi_sio) for an adapter that does not answer.
async fn open_serial(path: &str, baud: u32, bus: &BusConfig) -> io::Result<Serial> {
    let (path, bus) = (path.to_owned(), bus.clone());
    spawn_blocking(move || Serial::open(&path, baud, &bus)).await?
}

async fn write(stream: &mut Box<dyn Stream>, bytes: &[u8]) -> io::Result<()> {
    // No flush: on a serial port it blocks the thread.
    timeout(SEND_WITHIN, stream.write_all(bytes)).await?
}

async fn read(stream: &mut Box<dyn Stream>) -> io::Result<Vec<u8>> {
    let mut buffer = [0; 256];
    match stream.read(&mut buffer).await? {
        0 => Err(io::Error::new(ErrorKind::UnexpectedEof, "the other end has hung up")),
        length => Ok(buffer[..length].to_vec()),
    }
}

pub(super) fn explained(error: io::Error, what: &str) -> io::Error {
    let hint = match error.kind() {
        ErrorKind::PermissionDenied => {
            "permission denied; add the user to the device's group (often dialout)".to_owned()
        }
        ErrorKind::NetworkDown => "the interface is down; bring it up with `ip link set`".to_owned(),
        ErrorKind::NotFound => format!("there is no such {what}"),
        _ if error.raw_os_error() == Some(nix::libc::ENODEV) => format!("there is no such {what}"),
        _ => return error,
    };
    io::Error::new(error.kind(), hint)
}
