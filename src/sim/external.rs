//! Simulated drives served to other programs: on a pseudo-terminal, a TCP port or a CAN interface.
//!
//! Each bus has a plain thread, whose timer is finer than the runtime's millisecond.

use std::{
    fs::{self, File},
    io::{self, Read, Write},
    net::{SocketAddr, TcpListener},
    os::fd::{AsFd, BorrowedFd},
    path::{Path, PathBuf},
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use nix::{
    fcntl::{FcntlArg, OFlag, fcntl},
    poll::{PollFd, PollFlags, ppoll},
    pty::openpty,
    sys::{
        inotify::{AddWatchFlags, InitFlags, Inotify},
        termios::{self, ControlFlags, SetArg},
    },
};
use parking_lot::Mutex;
use socketcan::{CanDataFrame, CanFrame, CanSocket, EmbeddedFrame, Id, Socket as _, StandardId};

use super::{SimulatedBus, Simulator};
use crate::bus::Endpoint;

/// How soon a quiet wire notices what has been done to it from outside.
const QUIET: Duration = Duration::from_millis(20);
/// Less than the shortest frame takes (1 ms on CAN), so that one that comes unasked is not late.
const WHILE_ACTIVE: Duration = Duration::from_micros(900);

pub enum Socket {
    /// Reached through a link of this name, which stays the same when the adapter is replugged.
    Pty(PathBuf),
    Tcp(SocketAddr),
    Can(String),
}

/// A bus that is being served.
pub struct Attachment {
    /// What `port` must say to reach it.
    pub endpoint: Endpoint,
    link: Option<PathBuf>,
}

impl Drop for Attachment {
    fn drop(&mut self) {
        self.link.iter().for_each(|link| drop(fs::remove_file(link)));
    }
}

type SharedWire = Arc<Mutex<SimulatedBus>>;

impl Simulator {
    pub fn attach(&self, bus: usize, socket: Socket) -> io::Result<Attachment> {
        // The threads inherit it; by default each reply would be 50 µs late.
        let _ = nix::sys::prctl::set_timerslack(1);
        let (wire, on_can) = (self.wires[bus].clone(), self.buses[bus].endpoint.is_can());
        let (endpoint, link) = match socket {
            Socket::Pty(link) => {
                let (first, own_link, path) = (Pty::open(&link)?, link.clone(), link.display().to_string());
                thread::spawn(move || serve_ptys(&wire, first, &own_link));
                (if on_can { Endpoint::Slcan(path) } else { Endpoint::Serial(path) }, Some(link))
            }
            Socket::Tcp(address) => {
                let listener = TcpListener::bind(address)?;
                let endpoint = Endpoint::Tcp(listener.local_addr()?.to_string());
                thread::spawn(move || serve_connections(&wire, &listener));
                (endpoint, None)
            }
            Socket::Can(interface) => {
                let socket = CanSocket::open(&interface)?;
                thread::spawn(move || serve_can(&wire, &socket));
                (Endpoint::SocketCan(interface), None)
            }
        };
        Ok(Attachment { endpoint, link })
    }
}

struct Pty {
    master: File,
    /// Held open, so that a master program may come and go.
    slave: File,
    /// Tells when one comes.
    openings: Option<Inotify>,
}

impl Pty {
    fn open(link: &Path) -> io::Result<Self> {
        let pair = openpty(None, None)?;
        let mut settings = termios::tcgetattr(&pair.slave)?;
        termios::cfmakeraw(&mut settings);
        // No rate yet: until a master sets one, it is taken to be the right one.
        // Not by `cfsetspeed`, whose versioned symbol a static build cannot link.
        settings.control_flags =
            (settings.control_flags - ControlFlags::CBAUD) | ControlFlags::from_bits_retain(nix::libc::B50);
        termios::tcsetattr(&pair.slave, SetArg::TCSANOW, &settings)?;
        fcntl(&pair.master, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        if link.is_symlink() {
            fs::remove_file(link)?;
        }
        let name = nix::unistd::ttyname(&pair.slave)?;
        let openings = Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC).ok();
        let openings = openings.filter(|watcher| watcher.add_watch(&name, AddWatchFlags::IN_OPEN).is_ok());
        std::os::unix::fs::symlink(name, link)?;
        Ok(Self { master: pair.master.into(), slave: pair.slave.into(), openings })
    }

    /// Tells the wire what the master program has done to the port.
    fn update(&self, wire: &mut SimulatedBus) {
        wire.set_baud(rate_of(self.slave.as_fd()));
        if self.openings.as_ref().is_some_and(|watcher| watcher.read_events().is_ok()) {
            wire.port_opened(Instant::now());
        }
    }
}

/// Serial libraries set a rate either by its constant or, through `termios2`, as a plain number.
#[allow(unsafe_code)]
fn rate_of(terminal: BorrowedFd<'_>) -> Option<u32> {
    use std::os::fd::AsRawFd;
    let mut settings = std::mem::MaybeUninit::<nix::libc::termios2>::zeroed();
    // SAFETY: the request fills one `termios2`, for which all zeros are valid too.
    let settings = unsafe {
        nix::libc::ioctl(terminal.as_raw_fd(), nix::libc::TCGETS2, settings.as_mut_ptr());
        settings.assume_init()
    };
    Some(settings.c_ospeed).filter(|rate| *rate > 50)
}

/// Waits for input, or for the wire to have something to do.
fn readable(wire: &SharedWire, source: BorrowedFd<'_>) -> bool {
    let now = Instant::now();
    let wait = wire.lock().wake_at(now + WHILE_ACTIVE).map_or(QUIET, |at| at.saturating_duration_since(now));
    ppoll(&mut [PollFd::new(source, PollFlags::POLLIN)], Some(wait.into()), None).is_ok_and(|ready| ready > 0)
}

/// Until the other end hangs up or the adapter is unplugged.
fn serve_stream<S: AsFd>(wire: &SharedWire, stream: &S, update: impl Fn(&mut SimulatedBus))
where
    for<'a> &'a S: Read + Write,
{
    let (mut buffer, mut stream) = ([0; 1024], stream);
    wire.lock().due(Instant::now());
    while wire.lock().plugged {
        if readable(wire, stream.as_fd()) {
            let Ok(length @ 1..) = stream.read(&mut buffer) else { return };
            let mut wire = wire.lock();
            update(&mut wire);
            wire.hear_bytes(&buffer[..length], Instant::now());
        }
        let due = wire.lock().due_bytes(Instant::now());
        if !due.is_empty() {
            // With nobody reading, bytes are lost as on a real line.
            let _ = stream.write_all(&due);
        }
    }
}

fn serve_ptys(wire: &SharedWire, mut pty: Pty, link: &Path) -> io::Result<()> {
    loop {
        serve_stream(wire, &pty.master, |wire| pty.update(wire));
        fs::remove_file(link)?;
        drop(pty);
        while !wire.lock().plugged {
            thread::sleep(QUIET);
        }
        pty = Pty::open(link)?;
    }
}

/// One connection at a time, like a serial device server.
fn serve_connections(wire: &SharedWire, listener: &TcpListener) {
    for stream in listener.incoming() {
        match stream.and_then(|stream| stream.set_nodelay(true).map(|()| stream)) {
            Ok(stream) => serve_stream(wire, &stream, |_| {}),
            Err(_) => thread::sleep(QUIET),
        }
    }
}

fn serve_can(wire: &SharedWire, socket: &CanSocket) {
    loop {
        if readable(wire, socket.as_fd()) {
            match socket.read_frame() {
                Ok(CanFrame::Data(frame)) if let Id::Standard(id) = frame.id() => {
                    wire.lock().hear(&[&id.as_raw().to_be_bytes(), frame.data()].concat(), Instant::now())
                }
                Ok(_) => {}
                // The interface is down, and may come up again.
                Err(_) => thread::sleep(QUIET),
            }
        }
        let due = wire.lock().due(Instant::now());
        for frame in due
            .iter()
            .filter_map(|frame| frame.split_first_chunk())
            .filter_map(|(id, data)| CanDataFrame::new(StandardId::new(u16::from_be_bytes(*id))?, data))
        {
            let _ = socket.write_frame(&frame);
        }
    }
}
