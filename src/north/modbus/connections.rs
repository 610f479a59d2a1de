//! Accepts and serves connections, so that no client can hold up another.

use std::{
    collections::HashMap, future::poll_fn, io, mem, net::IpAddr, sync::Arc, task::Poll, time::Duration,
};

use socket2::{SockRef, TcpKeepalive};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    task::{self, AbortHandle, JoinSet},
    time::{sleep, timeout},
};
use tokio_modbus::ExceptionCode;

use super::{
    Answer, Service,
    frame::{self, Cut},
    service::Connection,
};
use crate::{
    drive_kit::rtu,
    plant::{Access, ClientHandle},
    support::{hex, now},
};

/// For the rest of a frame to come, and for a client to take a reply. It outlasts four retransmissions that
/// begin at 0.2 s and double: 0.2 + 0.4 + 0.8 + 1.6 = 3 s.
const PATIENCE: Duration = Duration::from_secs(5);
/// Writes of one connection that may wait for drives at once.
const MAX_WAITING: usize = 16;
/// Must hold the longest frame, of 7 + 253 = 260 bytes.
const BUFFER: usize = 1024;
/// With Linux's default of nine probes, a client that has vanished is dropped after 30 + 9 × 30 = 300 s.
const KEEPALIVE: Duration = Duration::from_secs(30);

/// The task of an open connection.
struct ConnectionTask {
    task: AbortHandle,
    client: ClientHandle,
    address: IpAddr,
}

pub async fn serve(service: Arc<Service>, listener: TcpListener, max_connections: usize) {
    let mut tasks = JoinSet::new();
    let mut open = HashMap::<task::Id, ConnectionTask>::new();
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            Some(ended) = tasks.join_next_with_id() => {
                match ended {
                    Ok((id, _)) => drop(open.remove(&id)),
                    Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
                    Err(_) => {}
                }
                continue;
            }
        };
        let out_of_files = accepted
            .as_ref()
            .is_err_and(|error| matches!(error.raw_os_error(), Some(nix::libc::EMFILE | nix::libc::ENFILE)));
        if out_of_files {
            evict(&service, &mut open, true);
        }
        match accepted {
            Ok((stream, peer)) => {
                let (client, address) =
                    (service.gateway.clients.register("modbus", peer.to_string()), peer.ip().to_canonical());
                if open.len() >= max_connections {
                    let is_reader =
                        |address| !service.gateway.latest_config().takes_modbus_writes_from(address);
                    if is_reader(address) && !open.values().any(|each| is_reader(each.address)) {
                        continue;
                    }
                    evict(&service, &mut open, false);
                }
                let task = tasks.spawn(converse(service.clone(), stream, address, client.clone()));
                open.insert(task.id(), ConnectionTask { task, client, address });
                // Lets an evicted connection close before the next is accepted.
                task::yield_now().await;
            }
            // An error that lasts must not be a busy loop on the buses' thread.
            Err(_) => sleep(Duration::from_millis(20)).await,
        }
    }
}

/// A connection that may only read goes first, and then one that has never asked anything, so that a flood
/// cannot close the connection that would carry a stop.
fn evict(service: &Service, open: &mut HashMap<task::Id, ConnectionTask>, out_of_files: bool) {
    let config = service.gateway.latest_config();
    // Files that others have used up are no reason to drop a client that is at work.
    let is_evictable = |client: &ClientHandle| {
        let last = client.last_activity();
        let is_at_work = last.has_asked && now() < last.at + PATIENCE;
        !out_of_files || !is_at_work
    };
    let idlest = open
        .iter()
        .filter(|(_, each)| is_evictable(&each.client))
        .min_by_key(|(_, each)| (config.takes_modbus_writes_from(each.address), each.client.last_activity()))
        .map(|(id, _)| *id);
    idlest.and_then(|id| open.remove(&id)).into_iter().for_each(|each| each.task.abort());
}

/// Replies that go out in a row cost less, and wake a client with many connections less often. Unlike
/// `yield_now` it does not ask the kernel for news, so a lone client loses nothing.
async fn behind_the_other_requests() {
    let mut has_waited = false;
    poll_fn(|context| {
        if mem::replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

/// Tells the service of a connection's end, also when its task is aborted.
struct OpenConnection<'a>(&'a Service, Connection);

impl Drop for OpenConnection<'_> {
    fn drop(&mut self) {
        self.0.disconnect(&self.1);
    }
}

fn log_invalid_frame(service: &Service, connection: &Connection, bytes: &[u8]) {
    service.gateway.deny(Access::GoOn, &connection.state.client, "send what is no Modbus-TCP frame", || {
        let cause = if (4..=bytes.len()).any(|length| rtu::is_sound(&bytes[..length])) {
            "it is a Modbus-RTU frame; set the client or converter to Modbus-TCP, not RTU over TCP"
        } else {
            "its header has the wrong protocol or length; check the client's protocol and port"
        };
        format!("the connection is closed after {}: {cause}", hex(&bytes[..bytes.len().min(8)]))
    });
}

async fn converse(
    service: Arc<Service>,
    mut stream: TcpStream,
    peer: IpAddr,
    client: ClientHandle,
) -> io::Result<()> {
    stream.set_nodelay(true)?;
    SockRef::from(&stream)
        .set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE).with_interval(KEEPALIVE))?;
    let (mut buffer, mut filled, mut out) = ([0; BUFFER], 0, Vec::new());
    // Their replies come out of turn, so that a stop never waits behind a parameter.
    let mut waiting = JoinSet::<(frame::Header, Vec<_>, _)>::new();
    let OpenConnection(_, connection) = &mut OpenConnection(&service, service.connect(peer));
    loop {
        let mut lost = false;
        tokio::select! {
            biased;
            Some(Ok((header, tickets, request))) = waiting.join_next(), if !waiting.is_empty() => {
                frame::encode(header, service.conclude(connection, header.unit, &tickets, &request), &mut out);
            }
            read = stream.read(&mut buffer[filled..]) => {
                let length @ 1.. = read? else { return Ok(()) };
                filled += length;
                let (mut rest, mut wrote) = (&buffer[..filled], false);
                while let Cut::Frame { header, pdu, rest: after } = frame::cut(rest) {
                    rest = after;
                    if !matches!(header.function, 1..=4) && mem::replace(&mut wrote, true) {
                        // Each may command a whole group, and the buses need the thread too.
                        task::yield_now().await;
                    }
                    let answer = frame::decode(pdu).map(|request| service.answer(connection, header.unit, request));
                    client.touch();
                    let reply = match answer {
                        Ok(Answer::Now(reply)) => reply,
                        Ok(Answer::After(tickets, request)) if waiting.len() < MAX_WAITING => {
                            waiting.spawn(async move {
                                for ticket in &tickets {
                                    ticket.ended().await;
                                }
                                (header, tickets, request)
                            });
                            continue;
                        }
                        Ok(Answer::After(..)) => Err(ExceptionCode::Acknowledge),
                        Err(exception) => Err(exception),
                    };
                    frame::encode(header, reply, &mut out);
                }
                connection.state.mark_answered();
                lost = frame::cut(rest) == Cut::Lost;
                if lost {
                    log_invalid_frame(&service, connection, rest);
                }
                let used = filled - rest.len();
                buffer.copy_within(used..filled, 0);
                filled -= used;
                if wrote || used > BUFFER / 2 {
                    // The drive's frame goes before our reply, and no stream of requests may keep the thread.
                    task::yield_now().await;
                } else {
                    behind_the_other_requests().await;
                }
            }
            () = async { sleep(PATIENCE).await }, if filled > 0 => {
                log_invalid_frame(&service, connection, &buffer[..filled]);
                return Ok(());
            }
        }
        let sent = if out.is_empty() { 0 } else { stream.try_write(&out).unwrap_or(0) };
        if sent < out.len() {
            timeout(PATIENCE, stream.write_all(&out[sent..])).await??;
        }
        out.clear();
        if lost {
            return Ok(());
        }
    }
}
