//! A plain bus master for commissioning: one request at a time, with no driver and no schedule.

use std::{io, time::Duration};

use tokio::time::{Instant, sleep, timeout_at};

use super::{BusConfig, Endpoint, TRIES, port::Port, receiver::Receiver, resync::FILLER};
use crate::support::hex;

/// An answer that has begun may pause this long: above the 16 ms for which a USB adapter may hold bytes.
const BETWEEN_PIECES: Duration = Duration::from_millis(25);
/// The bytes by which answers may outlast their time. It bounds the wait on a line with endless noise.
const LONGEST_ANSWER: u32 = 100;

/// The length of the answer with which some bytes begin, given the request.
pub trait Matcher: Fn(&[u8], &[u8]) -> Option<usize> + Copy {}
impl<F: Fn(&[u8], &[u8]) -> Option<usize> + Copy> Matcher for F {}

#[derive(Debug, thiserror::Error)]
pub enum MasterError {
    #[error("cannot use {0}: {1}")]
    CannotOpen(Endpoint, io::Error),
    #[error("{0} has failed: {1}")]
    PortFailed(Endpoint, io::Error),
    #[error("the drive does not answer {request}{}; `axisgate scan {endpoint}` looks for it", endpoint.describe_required_mode())]
    NoAnswer { endpoint: Endpoint, request: String },
}

type Result<T> = std::result::Result<T, MasterError>;

pub struct Master {
    port: Port,
    pub bus: BusConfig,
    receiver: Receiver,
    /// How many bytes came after the last request, its echo aside.
    pub bytes_heard: usize,
}

impl Master {
    pub async fn open(bus: &BusConfig) -> Result<Self> {
        let failed = |error| MasterError::CannotOpen(bus.endpoint.clone(), error);
        let mut port = Port::open(bus).await.map_err(failed)?;
        port.await_adapter().await.map_err(failed)?;
        Ok(Self { port, bus: bus.clone(), receiver: Receiver::new(bus.echo), bytes_heard: 0 })
    }

    pub const fn echoes(&self) -> bool {
        self.receiver.echoes
    }

    /// Sends a request once, and takes up to `most` answers.
    pub async fn gather(
        &mut self,
        request: &[u8],
        answer: impl Matcher,
        most: usize,
        patience: Duration,
    ) -> Result<Vec<Vec<u8>>> {
        let (timing, endpoint) = (self.bus.timing(), self.bus.endpoint.clone());
        let failed = |error| MasterError::PortFailed(endpoint.clone(), error);
        sleep(timing.gap.max(timing.spacing)).await;
        self.receiver.sending(request, answer(request, request) == Some(request.len()), false);
        self.port.send(request).await.map_err(failed)?;
        let mut deadline = Instant::now() + timing.per_byte * request.len() as u32 + patience;
        let latest = deadline + timing.per_byte * LONGEST_ANSWER + BETWEEN_PIECES;
        let (mut answers, mut heard) = (Vec::new(), 0);
        while answers.len() < most
            && let Ok(bytes) = timeout_at(deadline, self.port.receive()).await
        {
            let bytes = bytes.map_err(failed)?;
            heard += bytes.len();
            if timing.packets {
                answers.extend(answer(request, &bytes).map(|_| bytes));
                continue;
            }
            self.receiver.feed(&bytes);
            answers.extend(std::iter::from_fn(|| self.receiver.cut(|heard| answer(request, heard))));
            deadline = deadline.max(latest.min(Instant::now() + BETWEEN_PIECES + timing.per_byte * 16));
        }
        self.bytes_heard = heard.saturating_sub(if self.echoes() { request.len() } else { 0 });
        Ok(answers)
    }

    /// Sends a request once, and takes all answers that begin in time.
    pub async fn gather_all(
        &mut self,
        request: &[u8],
        answer: impl Matcher,
        patience: Duration,
    ) -> Result<Vec<Vec<u8>>> {
        self.gather(request, answer, usize::MAX, patience).await
    }

    pub async fn send_once(&mut self, request: &[u8], answer: impl Matcher) -> Result<Option<Vec<u8>>> {
        Ok(self.gather(request, answer, 1, self.bus.timeout).await?.pop())
    }

    /// For what is safe to repeat. `None` if nothing answers.
    pub async fn send_with_retries(
        &mut self,
        request: &[u8],
        answer: impl Matcher,
    ) -> Result<Option<Vec<u8>>> {
        for _ in 0..TRIES {
            if let Some(reply) = self.send_once(request, answer).await? {
                return Ok(Some(reply));
            }
        }
        Ok(None)
    }

    /// As [`Self::send_with_retries`], but silence is an error.
    pub async fn require_answer(&mut self, request: &[u8], answer: impl Matcher) -> Result<Vec<u8>> {
        self.send_with_retries(request, answer).await?.ok_or_else(|| self.no_answer(request))
    }

    /// As [`Self::require_answer`], for a drive that counts bytes to find its frames and may be out of step.
    pub async fn require_answer_with_resync(
        &mut self,
        request: &[u8],
        answer: impl Matcher,
    ) -> Result<Vec<u8>> {
        let mut reply = self.send_with_retries(request, answer).await?;
        for _ in 0..request.len() {
            if reply.is_some() {
                break;
            }
            let sent = self.port.send(&[FILLER]).await;
            sent.map_err(|error| MasterError::PortFailed(self.bus.endpoint.clone(), error))?;
            sleep(self.bus.timing().per_byte).await;
            reply = self.send_once(request, answer).await?;
        }
        reply.ok_or_else(|| self.no_answer(request))
    }

    fn no_answer(&self, request: &[u8]) -> MasterError {
        MasterError::NoAnswer { endpoint: self.bus.endpoint.clone(), request: hex(request) }
    }
}
