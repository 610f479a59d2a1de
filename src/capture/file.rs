//! Recording: a file that holds whole blocks at any time, and one older file beside it.

use std::{
    fs::{self, File},
    io::{self, ErrorKind},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::{Arc, mpsc},
    thread,
    time::Duration,
};

use super::{
    Packet, Tap,
    format::{self, Encoder},
};
use crate::{
    config::Config,
    plant::{Gateway, LogEvent},
    support::whole_file,
};

/// A kill loses the frames of this time.
const WRITE_EVERY: Duration = Duration::from_millis(50);
/// The gateway's other waits leave a second until it is killed (docs/deployment.md).
const FINISH_WITHIN: Duration = Duration::from_millis(500);
/// Enough of a file to hold its first frame, after the keys of the longest `gateway.toml`.
const START: u64 = 4 << 20;

pub struct CaptureFile {
    path: PathBuf,
    max_bytes: u64,
    encoder: Encoder,
    head: Vec<u8>,
    /// With its length. `None` while a new one cannot be begun.
    file: Option<(File, u64)>,
    /// By bus: frames that could not be written.
    lost: Vec<u64>,
}

impl CaptureFile {
    /// A capture that is there becomes the older file, since it may show why the last gateway has ended.
    pub fn create(path: &Path, max_bytes: u64, config: Arc<Config>, simulated: bool) -> Result<Self, String> {
        let (lost, mut encoder) = (vec![0; config.buses.len()], Encoder::new(config, simulated)?);
        let mut new =
            Self { path: path.to_owned(), max_bytes, head: encoder.take_bytes(), encoder, file: None, lost };
        new.file = Some(new.begin().map_err(|error| new.failure(&error))?);
        Ok(new)
    }

    fn failure(&self, error: &io::Error) -> String {
        format!("cannot record to {}: {error}", self.path.display())
    }

    fn begin(&self) -> io::Result<(File, u64)> {
        let older = self.path.with_added_extension("1");
        let start_of = |path: &Path| match whole_file::read(path, START)? {
            Some(start) if !format::begins_as_ours(&start) => Err(io::Error::other(format!(
                "{} is no capture of a gateway, and is left as it is",
                path.display()
            ))),
            start => Ok(start),
        };
        start_of(&older)?;
        if let Some(start) = start_of(&self.path)?.filter(|start| !start.is_empty()) {
            if File::open(&self.path)?
                .try_lock()
                .is_err_and(|error| matches!(error, fs::TryLockError::WouldBlock))
            {
                return Err(io::Error::new(ErrorKind::ResourceBusy, "another gateway records there"));
            }
            // Else two starts that fail would leave nothing of the one before.
            if !format::parse(&start).is_ok_and(|capture| capture.packets.is_empty()) {
                fs::rename(&self.path, older)?;
            }
        }
        let file = File::create(&self.path)?;
        let _ = file.try_lock();
        append(&file, 0, &self.head).map(|length| (file, length))
    }

    /// Returns whether it has begun a new file. After a failure the file is as it was.
    pub fn write(&mut self, packets: Vec<Packet>) -> Result<bool, String> {
        let mut unwritten = vec![0; self.lost.len()];
        for mut packet in packets {
            packet.lost_before += std::mem::take(&mut self.lost[packet.bus]);
            unwritten[packet.bus] += 1 + packet.lost_before;
            self.encoder.add(&packet)?;
        }
        let bytes = self.encoder.take_bytes();
        self.put(&bytes).map_err(|error| {
            self.lost.iter_mut().zip(unwritten).for_each(|(lost, more)| *lost += more);
            self.failure(&error)
        })
    }

    fn put(&mut self, bytes: &[u8]) -> io::Result<bool> {
        self.file.take_if(|(_, length)| *length + bytes.len() as u64 > self.max_bytes);
        let is_new = self.file.is_none();
        let begun = self.file.take().map_or_else(|| self.begin(), Ok)?;
        let (file, length) = self.file.insert(begun);
        *length = append(file, *length, bytes)?;
        Ok(is_new)
    }
}

/// Returns the new length. Half a block would hide all that follow it.
fn append(file: &File, length: u64, bytes: &[u8]) -> io::Result<u64> {
    file.write_all_at(bytes, length).inspect_err(|_| drop(file.set_len(length)))?;
    Ok(length + bytes.len() as u64)
}

/// The thread that waits for the disk, so that no bus does.
pub struct Recorder {
    end: mpsc::Sender<()>,
    finished: mpsc::Receiver<()>,
}

impl Recorder {
    /// It begins with the frames that the buses have kept so far.
    pub fn start(gateway: &Arc<Gateway>, mut file: CaptureFile) -> Result<Self, String> {
        /// Packets for one write: a small part of the smallest file.
        const AT_ONCE: usize = 256;
        let (gateway, (end, ended), (done, finished)) = (gateway.clone(), mpsc::channel(), mpsc::channel());
        let (mut tap, mut works) = (Tap::lasting(&gateway), true);
        let record = move || {
            loop {
                let is_last = ended.recv_timeout(WRITE_EVERY) != Err(mpsc::RecvTimeoutError::Timeout);
                for packets in tap.take(&gateway).chunks(AT_ONCE) {
                    let written = file.write(packets.to_vec());
                    match (std::mem::replace(&mut works, written.is_ok()), written) {
                        (_, Ok(true)) => tap.follow_the_wall_clock(),
                        (true, Err(problem)) => gateway.record(LogEvent::Trouble(format!(
                            "{problem}; the axes run on, and frames are left out"
                        ))),
                        _ => {}
                    }
                }
                if is_last {
                    return done.send(());
                }
            }
        };
        let thread = thread::Builder::new().name("capture".into());
        thread.spawn(record).map_err(|error| format!("cannot start: {error}"))?;
        Ok(Self { end, finished })
    }

    pub fn finish(self) {
        drop(self.end);
        let _ = self.finished.recv_timeout(FINISH_WITHIN);
    }
}
