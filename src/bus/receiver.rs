//! Cuts frames out of a serial line's bytes, as they really come: split, joined and among noise.

/// More than twice the longest frame, for its echo: a broadcast to 100 servos has 9 + 100 × 8 = 809 bytes.
const MAX_BUFFERED: usize = 2048;

#[derive(Debug, Default)]
pub struct Receiver {
    /// The adapter hears its own bytes.
    pub echoes: bool,
    buffer: Vec<u8>,
    sent: Vec<u8>,
    echo_due: bool,
    /// All bytes since the request, while an echo could be told from its answer.
    evidence: Option<Vec<u8>>,
    /// Bytes that were part of no frame.
    pub discarded: u64,
    /// Those of them that have not been taken yet.
    strays: Vec<u8>,
}

impl Receiver {
    pub fn new(echoes: bool) -> Self {
        Self { echoes, ..Self::default() }
    }

    /// `keep`: what is buffered may be the start of a frame that comes unasked.
    pub fn sending(&mut self, frame: &[u8], answers_itself: bool, keep: bool) {
        if !keep || self.echo_due {
            self.clear();
        }
        self.sent = frame.to_vec();
        self.echo_due = self.echoes;
        self.evidence = (!self.echoes && !answers_itself).then(Vec::new);
    }

    pub fn clear(&mut self) {
        self.discard(self.buffer.len());
    }

    pub fn take_strays(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.strays)
    }

    /// True when these bytes show for the first time that the adapter echoes.
    pub fn feed(&mut self, bytes: &[u8]) -> bool {
        self.buffer.extend(bytes);
        self.discard(self.buffer.len().saturating_sub(MAX_BUFFERED));
        let mut noticed = false;
        if let Some(evidence) = self.evidence.as_mut().filter(|evidence| evidence.len() < MAX_BUFFERED) {
            evidence.extend(bytes);
            noticed = find(evidence, &self.sent).is_some();
        }
        if noticed {
            (self.echoes, self.evidence) = (true, None);
        }
        if let Some(at) = find(&self.buffer, &self.sent).filter(|_| self.echo_due || noticed) {
            self.buffer.drain(at..at + self.sent.len());
            self.echo_due = false;
        }
        noticed
    }

    /// The first frame that `recognise` knows. What lies before it is noise.
    pub fn cut(&mut self, recognise: impl Fn(&[u8]) -> Option<usize>) -> Option<Vec<u8>> {
        let (at, length) = self.locate(recognise).filter(|_| !self.echo_due)?;
        self.discard(at);
        Some(self.buffer.drain(..length).collect())
    }

    /// Whether a frame came with no echo before it, although one was due.
    pub fn lacks_echo(&self, recognise: impl Fn(&[u8]) -> Option<usize>) -> bool {
        // What has half the request's length before it may follow a damaged echo.
        self.echo_due && self.locate(recognise).is_some_and(|(at, _)| at < self.sent.len() / 2)
    }

    fn locate(&self, recognise: impl Fn(&[u8]) -> Option<usize>) -> Option<(usize, usize)> {
        (0..self.buffer.len()).find_map(|at| Some((at, recognise(&self.buffer[at..])?)))
    }

    fn discard(&mut self, count: usize) {
        self.discarded += count as u64;
        let room = MAX_BUFFERED - self.strays.len();
        self.strays.extend(self.buffer.drain(..count).take(room));
    }
}

fn find(bytes: &[u8], part: &[u8]) -> Option<usize> {
    bytes.windows(part.len().max(1)).position(|window| window == part)
}
