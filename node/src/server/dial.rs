//! One attempt to link up with the master, on a thread of its own: resolving its name, the
//! handshake, and spooling its snapshot to disk all wait, and none of them touches the data.

use std::io::{self, BufRead, ErrorKind, Write};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::outbound::Outbound;
use super::stream::Stream;
use super::tls::Security;
use crate::config::ReplicaOf;
use crate::persist::{self, Draft, Fault};
use crate::replication::{Framing, HandshakeError, HandshakeOptions, PsyncHandshake, Resync};
use crate::task::{Task, Waker};

/// How soon a waiting thread notices that it is no longer wanted.
const CANCEL_CHECK: Duration = Duration::from_millis(100);
/// The system's own retries slow down, so a master that has come back is found sooner by a new try.
const MAX_CONNECT_TIME: Duration = Duration::from_secs(5);
const MAX_LINE: usize = 4096;

pub struct Request {
    pub master: ReplicaOf,
    pub security: Security,
    pub greeting: HandshakeOptions,
    /// The file that a snapshot is to replace.
    pub rdb_path: PathBuf,
    /// The longest that the master may be silent.
    pub timeout: Duration,
}

/// A connection on which the stream comes next.
pub struct Established {
    pub stream: Stream,
    /// The part of the stream that has been read already.
    pub received: Vec<u8>,
    pub resync: Resync,
    /// For a full resync, the whole snapshot, with its checksum verified.
    pub snapshot: Option<Draft>,
}

#[derive(Debug, thiserror::Error)]
pub enum DialError {
    #[error(transparent)]
    Network(#[from] io::Error),
    #[error(transparent)]
    Refused(#[from] HandshakeError),
    #[error("its snapshot cannot be written to disk: {0}")]
    Disk(io::Error),
    #[error("its snapshot is refused: {0}")]
    Damaged(Fault),
}

/// Dropping it ends the attempt.
pub struct Dial {
    task: Task<Result<Established, DialError>>,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    cancelled: AtomicBool,
    /// Once a snapshot is coming, the bytes received and the bytes announced.
    download: Mutex<Option<(u64, Option<u64>)>>,
}

impl Dial {
    pub fn start(request: Request, waker: &Waker) -> io::Result<Self> {
        let shared = Arc::new(Shared::default());
        let theirs = Arc::clone(&shared);
        Ok(Self {
            task: Task::spawn("dial-master", waker, move || establish(request, &theirs))?,
            shared,
        })
    }

    pub fn download(&self) -> Option<(u64, Option<u64>)> {
        self.shared.download.lock().ok().and_then(|download| *download)
    }

    pub fn poll(&self) -> Option<Result<Established, DialError>> {
        self.task.poll()
    }
}

impl Drop for Dial {
    fn drop(&mut self) {
        self.shared.cancelled.store(true, Relaxed);
    }
}

fn establish(request: Request, shared: &Shared) -> Result<Established, DialError> {
    let master = (request.master.host.as_str(), request.master.port);
    let patience = request.timeout.min(MAX_CONNECT_TIME);
    let mut socket = Outbound::connect(master, &request.security, patience)?;
    (socket.read_timeout, socket.write_timeout) = (CANCEL_CHECK, request.timeout);
    let mut wire = Wire { socket, received: Vec::new(), timeout: request.timeout, shared };
    let mut handshake = PsyncHandshake::new(&request.greeting);
    let resync = loop {
        wire.check_wanted()?;
        wire.socket.write_all(handshake.request())?;
        wire.socket.flush()?;
        if let Some(resync) = handshake.handle_reply(&wire.line()?)? {
            break resync;
        }
    };
    let snapshot = match resync {
        Resync::Partial(_) => None,
        Resync::Full(_) => {
            let draft = Draft::create(&request.rdb_path).map_err(DialError::Disk)?;
            Some(wire.download(draft)?)
        }
    };
    let (stream, unread) = wire.socket.into_parts();
    Ok(Established { stream, received: [wire.received, unread].concat(), resync, snapshot })
}

struct Wire<'a> {
    socket: Outbound,
    received: Vec<u8>,
    timeout: Duration,
    shared: &'a Shared,
}

impl Wire<'_> {
    /// The next line that is not empty. A master that is busy sends empty ones.
    fn line(&mut self) -> io::Result<Vec<u8>> {
        loop {
            match memchr::memchr(b'\n', &self.received) {
                None if self.received.len() > MAX_LINE => {
                    return Err(io::Error::other("it does not answer as a master does"));
                }
                None => self.receive()?,
                Some(end) => {
                    let line: Vec<_> = self.received.drain(..=end).collect();
                    if let line @ [_, ..] = line.trim_ascii_end() {
                        return Ok(line.to_vec());
                    }
                }
            }
        }
    }

    fn download(&mut self, mut draft: Draft) -> Result<Draft, DialError> {
        self.report(0, None);
        let mut framing = Framing::parse(&self.line()?)?;
        let total = if let Framing::Length(len) = framing { Some(len) } else { None };
        let mut written = 0;
        loop {
            let piece = framing.take(&self.received);
            draft.write_all(&self.received[..piece.snapshot_len]).map_err(DialError::Disk)?;
            written += piece.snapshot_len as u64;
            self.report(written, total);
            self.received.drain(..piece.stream_start.unwrap_or(piece.snapshot_len));
            if piece.stream_start.is_some() {
                break;
            }
            self.receive()?;
        }
        let (file, len) = draft.reopen().map_err(DialError::Disk)?;
        persist::verify(file, len).map_err(DialError::Damaged)?;
        Ok(draft)
    }

    fn receive(&mut self) -> io::Result<()> {
        let since = Instant::now();
        while since.elapsed() <= self.timeout {
            self.check_wanted()?;
            match self.socket.fill_buf() {
                Ok([]) => return Err(io::Error::other("it has closed the connection")),
                Ok(bytes) => {
                    let count = bytes.len();
                    self.received.extend_from_slice(bytes);
                    self.socket.consume(count);
                    return Ok(());
                }
                Err(error) if error.kind() == ErrorKind::TimedOut => {}
                Err(error) => return Err(error),
            }
        }
        Err(io::Error::other("it has been silent for longer than repl-timeout"))
    }

    fn check_wanted(&self) -> io::Result<()> {
        if self.shared.cancelled.load(Relaxed) {
            Err(ErrorKind::Interrupted.into())
        } else {
            Ok(())
        }
    }

    fn report(&self, received: u64, total: Option<u64>) {
        if let Ok(mut download) = self.shared.download.lock() {
            *download = Some((received, total));
        }
    }
}
