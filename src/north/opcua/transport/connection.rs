//! The task of one connection: bytes to the conversation, requests to the server, and responses back.

use std::{io, net::IpAddr, sync::Arc, time::Instant};

use futures_util::FutureExt;
use opcua_types::StatusCode;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    sync::Notify,
    task::{self, JoinSet},
    time::{sleep_until, timeout},
};

use super::{
    ServerShared,
    conversation::{self, ChannelId, Conversation, Received, RequestId},
    opening,
};
use crate::north::opcua::{
    Refusal, header, limits,
    pki::Certificate,
    server::{Answer, Channel, Finished},
};

/// Buffers that have grown beyond this are given back once they are empty.
const SMALL_BUFFER: usize = 8 * 1024;

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {
    /// The client has closed it, and what is still to be read was sent before that.
    fn has_hung_up(&self) -> bool;
}

enum Disconnect {
    Closed,
    Refused(Refusal),
}

impl From<Refusal> for Disconnect {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<io::Error> for Disconnect {
    fn from(_: io::Error) -> Self {
        Self::Closed
    }
}

/// Tells the server of a channel's end, also when its task is aborted.
struct Registration(Arc<ServerShared>, ChannelId);

impl Drop for Registration {
    fn drop(&mut self) {
        self.0.server.lock().close_channel(self.1);
    }
}

struct Connection<'a, S> {
    shared: &'a Arc<ServerShared>,
    stream: &'a mut S,
    peer: IpAddr,
    out: Vec<u8>,
    /// Their responses come out of turn, so that a stop never waits behind a parameter.
    waiting: JoinSet<Finished>,
    /// Rings when the server has a response to a Publish request.
    waker: Arc<Notify>,
}

pub async fn converse(shared: Arc<ServerShared>, mut stream: impl Stream, peer: IpAddr, id: ChannelId) {
    let _heartbeat = shared.gateway.share_servers_heartbeat();
    let registration = Registration(shared.clone(), id);
    let conversation = Conversation::new(id, shared.clock.now().instant);
    let (out, waiting, waker) = Default::default();
    let end = Connection { shared: &shared, stream: &mut stream, peer, out, waiting, waker }
        .run(conversation)
        .await;
    drop(registration);
    if let Err(Disconnect::Refused(refusal)) = end {
        refusal.log(&shared.gateway, peer);
        let _ = stream.write_all(&conversation::error_message(refusal.status)).now_or_never();
    }
}

impl<S: Stream> Connection<'_, S> {
    async fn run(mut self, mut conversation: Conversation) -> Result<(), Disconnect> {
        let mut input = Vec::new();
        let mut timer = Box::pin(sleep_until(conversation.deadline().into()));
        loop {
            let whole = conversation::chunk_size(&input)?.filter(|size| *size <= input.len());
            if timer.deadline() != conversation.deadline().into() {
                timer.as_mut().reset(conversation.deadline().into());
            }
            if input.is_empty() {
                input.shrink_to(SMALL_BUFFER);
            }
            input.reserve(SMALL_BUFFER);
            tokio::select! {
                biased;
                () = &mut timer => {
                    let cause = "it has not opened or renewed its channel, or finished a request, in time";
                    return Err(Refusal::new(StatusCode::BadTimeout, cause).into());
                }
                Some(Ok(finished)) = self.waiting.join_next(), if !self.waiting.is_empty() => {
                    let (request, body) = self.shared.server.lock().conclude(finished);
                    conversation.send(request, &body, self.now(), &mut self.out)?;
                }
                () = self.waker.notified() => self.publish(&mut conversation)?,
                Some(size) = async { whole } => {
                    conversation = self.take(conversation, &input[..size]).await?;
                    input.drain(..size);
                    if !input.is_empty() {
                        // A client that streams requests must not keep the thread.
                        task::yield_now().await;
                    }
                }
                read = self.stream.read_buf(&mut input), if whole.is_none() => {
                    if read? == 0 {
                        return Ok(());
                    }
                }
            }
            self.flush(conversation.id).await?;
        }
    }

    fn now(&self) -> Instant {
        self.shared.clock.now().instant
    }

    /// One at a time, so that nothing piles up for a client that does not read.
    fn publish(&mut self, conversation: &mut Conversation) -> Result<(), Refusal> {
        let Some((request, body)) = self.shared.server.lock().next_response(conversation.id) else {
            return Ok(());
        };
        self.waker.notify_one();
        conversation.send(request, &body, self.now(), &mut self.out)
    }

    async fn take(
        &mut self,
        mut conversation: Conversation,
        chunk: &[u8],
    ) -> Result<Conversation, Disconnect> {
        let (id, now) = (conversation.id, self.shared.clock.now());
        let allowance = || self.shared.allowance(id);
        let (request, body) = match conversation.receive(chunk, allowance, now.instant, &mut self.out)? {
            Received::Nothing => return Ok(conversation),
            Received::Close => return Err(Disconnect::Closed),
            Received::Open => return self.open(conversation, chunk).await,
            Received::Dropped(request, status) => {
                Refusal::from(status).log(&self.shared.gateway, self.peer);
                (request, header::fault(status, 0, now.time))
            }
            Received::Request(request, body) => match self.ask(id, request, &body) {
                Some(response) => (request, response),
                None => return Ok(conversation),
            },
        };
        conversation.send(request, &body, now.instant, &mut self.out)?;
        Ok(conversation)
    }

    /// The response, if it can be had at once.
    fn ask(&mut self, channel: ChannelId, request: RequestId, body: &[u8]) -> Option<Vec<u8>> {
        let mut server = self.shared.server.lock();
        match server.serve(channel, request, body, &|| self.stream.has_hung_up()) {
            Answer::Now(response) => Some(response),
            Answer::Parked => None,
            Answer::Later(mut pending) => match (&mut pending.work).now_or_never() {
                Some(finished) => Some(server.conclude(finished).1),
                // Its commands have begun all the same, for a stop must never be turned away.
                None if self.waiting.len() >= limits::WAITING_REQUESTS => {
                    Some(header::fault(StatusCode::BadTimeout, pending.handle, self.shared.clock.now().time))
                }
                None => {
                    self.waiting.spawn(pending.work);
                    None
                }
            },
        }
    }

    async fn open(
        &mut self,
        mut conversation: Conversation,
        chunk: &[u8],
    ) -> Result<Conversation, Disconnect> {
        // A stop may be waiting behind a renewal, so that does not queue with strangers.
        let queue =
            if conversation.security.is_some() { &self.shared.renewals } else { &self.shared.handshakes };
        let (shared, request) = (self.shared.clone(), chunk.to_vec());
        let work = move || {
            let vet =
                |certificate: &Certificate, issuers: &[Certificate]| shared.store.vet(certificate, issuers);
            let response = conversation.open(&request, &shared.identity, vet, shared.clock.now());
            response.map(|response| (conversation, response))
        };
        let (conversation, response) = if opening::is_costly(chunk) {
            // One at a time and on another thread, so that a flood holds up nobody who is at work.
            let turn = timeout(limits::PATIENCE, queue.clone().lock_owned()).await;
            let turn = turn.map_err(|_| {
                Refusal::new(StatusCode::BadTcpServerTooBusy, "too many channels are being opened")
            })?;
            let done = task::spawn_blocking(move || (work(), drop(turn)).0);
            done.await.map_err(|_| Disconnect::Closed)??
        } else {
            work()?
        };
        if let (Some(security), Some(capacity)) = (&conversation.security, conversation.capacity) {
            let channel = Channel::new(self.peer, security.clone(), capacity.message, self.waker.clone());
            self.shared.server.lock().open_channel(conversation.id, channel);
        }
        self.out.extend(response);
        Ok(conversation)
    }

    async fn flush(&mut self, id: ChannelId) -> Result<(), Disconnect> {
        if self.out.is_empty() {
            return Ok(());
        }
        let written = self.stream.write(&self.out).now_or_never().transpose()?.unwrap_or(0);
        if written < self.out.len() {
            let slow = |cause| Refusal::new(StatusCode::BadTimeout, cause);
            let held = self.shared.allowance(id).transit.lease(self.out.len().saturating_sub(SMALL_BUFFER));
            let _held = held.ok_or_else(|| slow("too many clients are slow to take their responses"))?;
            let patience = limits::PATIENCE * self.out.len().div_ceil(limits::MIB) as u32;
            let rest = timeout(patience, self.stream.write_all(&self.out[written..])).await;
            rest.map_err(|_| slow("it does not take its responses"))??;
        }
        self.out.clear();
        self.out.shrink_to(SMALL_BUFFER);
        Ok(())
    }
}
