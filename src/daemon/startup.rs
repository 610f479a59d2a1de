//! The part of the start that can block or fail: `state_dir`, the capture, the servers and their keys. It runs on
//! its own thread, while the buses already stop whatever moves.

use std::{
    fs::{self, File},
    net::SocketAddr,
    path::PathBuf,
    sync::Arc,
    thread,
};

use parking_lot::Mutex;
use tokio::{
    net::TcpListener,
    runtime::Handle,
    sync::{broadcast, oneshot},
};

use super::{BROKEN, Listening, descriptors::ConnectionLimits, hang, log::JournalWriter};
use crate::{
    capture::{CaptureFile, Recorder},
    config::Config,
    north::{control, logins::Logins, modbus, opcua::OpcUa, web::Web},
    plant::{Entry, Gateway},
    references::RecordWriter,
    reload::Reloader,
    sim::Simulator,
    support::runtime,
};

/// What has been started so far, and must be finished at the exit.
#[derive(Default)]
struct Services {
    state_lock: Option<File>,
    /// Holds the buses' first entries until the journal writer takes it.
    journal: Option<broadcast::Receiver<Entry>>,
    journal_writer: Option<JournalWriter>,
    record_writer: Option<RecordWriter>,
    recorder: Option<Recorder>,
}

#[derive(Clone)]
pub struct Startup {
    gateway: Arc<Gateway>,
    limits: ConnectionLimits,
    services: Arc<Mutex<Services>>,
}

impl Startup {
    /// Comes before the buses start.
    pub fn new(gateway: &Arc<Gateway>) -> Self {
        let services = Services { journal: Some(gateway.journal()), ..Services::default() };
        Self {
            gateway: gateway.clone(),
            limits: ConnectionLimits::allocate(&gateway.config),
            services: Arc::new(services.into()),
        }
    }

    /// Ends once the servers listen and that has been announced.
    pub async fn run(
        &self,
        simulator: Option<Simulator>,
        record: Option<(PathBuf, u64)>,
        announce: impl FnOnce(&[Listening]) + Send + 'static,
    ) -> Result<(), String> {
        let (startup, bus_runtime, (sender, result)) = (self.clone(), Handle::current(), oneshot::channel());
        let start = move || {
            let listening = startup.start_services(record).and_then(|reloader| {
                let _inside = bus_runtime.enter();
                start_servers(&startup.gateway, reloader, simulator, startup.limits)
            });
            sender.send(listening.map(|listening| {
                hang::tell_systemd(sd_notify::NotifyState::Ready);
                announce(&listening);
            }))
        };
        thread::Builder::new()
            .name("startup".into())
            .spawn(start)
            .map_err(|error| format!("cannot start: {error}"))?;
        result.await.unwrap_or_else(|_| Err("the start has failed".to_owned()))
    }

    fn start_services(&self, record: Option<(PathBuf, u64)>) -> Result<Reloader, String> {
        let (gateway, config) = (&self.gateway, &self.gateway.config);
        let state_lock = lock_state(config)?;
        let journal = self.services.lock().journal.take().unwrap_or_else(|| gateway.journal());
        let journal_writer = JournalWriter::start(gateway, journal);
        *self.services.lock() = Services {
            state_lock: Some(state_lock),
            journal_writer: Some(journal_writer),
            ..Services::default()
        };
        let record_writer = (!gateway.simulated).then(|| RecordWriter::start(gateway)).transpose()?;
        self.services.lock().record_writer = record_writer;
        let reloader = Reloader::start(gateway)?;
        let file = record.map(|(path, max_bytes)| {
            CaptureFile::create(&path, max_bytes, config.clone(), gateway.simulated)
        });
        let recorder = file.map(|file| Recorder::start(gateway, file?)).transpose()?;
        self.services.lock().recorder = recorder;
        Ok(reloader)
    }

    /// Finishes what has been started, also if the start is still blocked.
    pub fn finish(self) {
        let Services { state_lock, journal_writer, record_writer, recorder, .. } =
            std::mem::take(&mut *self.services.lock());
        record_writer.into_iter().for_each(RecordWriter::finish);
        recorder.into_iter().for_each(Recorder::finish);
        // Without the lock, the socket is another gateway's.
        if state_lock.is_some() {
            let _ = fs::remove_file(control::socket_path(&self.gateway.config));
        }
        journal_writer.into_iter().for_each(JournalWriter::finish);
    }
}

/// Two gateways would share one audit log, and the command line could reach the wrong one.
fn lock_state(config: &Config) -> Result<File, String> {
    let folder = config.state_dir.display();
    let lock = fs::create_dir_all(&config.state_dir).and_then(|()| File::open(&config.state_dir));
    let lock = lock.map_err(|error| format!("cannot use state_dir {folder}: {error}"))?;
    match lock.try_lock() {
        Err(fs::TryLockError::WouldBlock) => Err(format!(
            "another gateway is running with state_dir {folder}; stop it, or give this one its own `state_dir`"
        )),
        _ => Ok(lock),
    }
}

/// For a task that must never end.
fn vital<T>(task: impl Future<Output = T> + Send + 'static)
where
    T: Send + 'static,
{
    tokio::spawn(async {
        let _ = tokio::spawn(task).await;
        BROKEN.notify_one();
    });
}

fn bind(server: &str, address: SocketAddr) -> Result<(TcpListener, SocketAddr), String> {
    /// Above the default `max_connections` of 512, so that all clients can reconnect at once.
    const BACKLOG: u32 = 1024;
    let bound = || {
        let socket = if address.is_ipv4() {
            tokio::net::TcpSocket::new_v4()
        } else {
            tokio::net::TcpSocket::new_v6()
        }?;
        socket.set_reuseaddr(true)?;
        // Connections inherit it; without it small replies wait for Linux's delayed ACK of 40 ms.
        socket.set_nodelay(true)?;
        socket.bind(address)?;
        let listener = socket.listen(BACKLOG)?;
        listener.local_addr().map(|bound| (listener, bound))
    };
    bound().map_err(|error: std::io::Error| {
        format!("cannot listen on {address}: {error}; change `listen` in [{server}]")
    })
}

/// Within the buses' runtime.
fn start_servers(
    gateway: &Arc<Gateway>,
    reloader: Reloader,
    simulator: Option<Simulator>,
    limits: ConnectionLimits,
) -> Result<Vec<Listening>, String> {
    let (config, mut listening) = (&gateway.config, Vec::new());
    if let Some(modbus) = &config.modbus {
        let (listener, address) = bind("modbus", modbus.listen)?;
        vital(modbus::serve(
            Arc::new(modbus::Service::new(gateway.clone(), modbus.clone())),
            listener,
            limits.modbus,
        ));
        listening.push(("Modbus-TCP", address.to_string()));
    }
    if config.opcua.is_some() || config.web.is_some() {
        let second = runtime()?;
        let started = {
            let _inside = second.enter();
            start_slow_servers(gateway, simulator, limits)
        };
        thread::Builder::new()
            .name("servers".into())
            .spawn(move || second.block_on(std::future::pending::<()>()))
            .map_err(|error| error.to_string())?;
        listening.extend(started?);
    }
    // Last, so that a health check does not take the making of a key for a hang.
    match control::bind(config) {
        Ok(listener) => vital(control::serve(gateway.clone(), reloader, listener, limits.control)),
        Err(error) => tracing::warn!(
            "`axisgate status`, `axis`, `reload` and `health` will not work: cannot make {}: {error}",
            control::socket_path(config).display()
        ),
    }
    Ok(listening)
}

fn start_slow_servers(
    gateway: &Arc<Gateway>,
    simulator: Option<Simulator>,
    limits: ConnectionLimits,
) -> Result<Vec<Listening>, String> {
    let (logins, mut listening) = (Logins::new(gateway.clone()), Vec::new());
    if let Some(opcua) = &gateway.config.opcua {
        let (listener, address) = bind("opcua", opcua.listen)?;
        let server = OpcUa::new(gateway.clone(), logins.clone(), opcua, address.port())?;
        let bound = format!("opc.tcp://{address}");
        listening.push((
            "OPC UA",
            if server.url == bound { bound } else { format!("{bound}, for clients {}", server.url) },
        ));
        vital(server.serve(listener, limits.opcua));
    }
    if let Some(web) = &gateway.config.web {
        let (listener, address) = bind("web", web.listen)?;
        let server = Web::new(gateway.clone(), logins, web.clone(), simulator, limits.web)?;
        listening.push(("Web page", format!("{}://{address}", server.scheme())));
        vital(server.serve(listener));
    }
    Ok(listening)
}
