//! One attempt to link up with the master: the handshake, and spooling its snapshot to disk.
//!
//! It touches none of the node's state, so that whoever has the connection can run it on another
//! thread, and feed it the bytes that arrive.

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use crate::config::ReplicaOf;
use crate::persist::{self, Disk, Draft, Fault};
use crate::replication::{Framing, HandshakeError, HandshakeOptions, PsyncHandshake, Resync};

const MAX_LINE: usize = 4096;

pub(crate) struct DialRequest {
    pub master: ReplicaOf,
    /// The longest that the master may be silent.
    pub timeout: Duration,
    pub(super) options: HandshakeOptions,
    pub(super) disk: Disk,
    /// The file that a snapshot is to replace.
    pub(super) rdb_path: PathBuf,
}

/// On this connection the stream comes next.
pub(crate) struct Synced {
    pub(super) resync: Resync,
    /// For a full resync, the whole snapshot, with its checksum verified.
    pub(super) snapshot: Option<Draft>,
}

pub(crate) enum SyncProgress {
    Connecting,
    Downloading { received: u64, total: Option<u64> },
    Ended(Result<Synced, SyncError>),
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum SyncError {
    #[error(transparent)]
    Network(#[from] io::Error),
    #[error(transparent)]
    Refused(#[from] HandshakeError),
    #[error("its snapshot cannot be written to disk: {0}")]
    Disk(io::Error),
    #[error("its snapshot is refused: {0}")]
    Damaged(Fault),
}

pub(crate) struct SyncAttempt {
    request: DialRequest,
    handshake: PsyncHandshake,
    unsent: Vec<u8>,
    unread: Vec<u8>,
    download: Option<Download>,
}

struct Download {
    resync: Resync,
    draft: Draft,
    /// Absent until the line that announces the snapshot has come.
    framing: Option<Framing>,
    received: u64,
    total: Option<u64>,
}

impl SyncAttempt {
    pub fn new(request: DialRequest) -> SyncAttempt {
        let handshake = PsyncHandshake::new(&request.options);
        let unsent = handshake.request().to_vec();
        SyncAttempt { request, handshake, unsent, unread: Vec::new(), download: None }
    }

    /// What to send to the master now.
    pub fn take_unsent(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.unsent)
    }

    /// Takes bytes from the master. After [`SyncProgress::Ended`] it takes no more.
    pub fn handle_bytes(&mut self, bytes: &[u8]) -> SyncProgress {
        self.unread.extend_from_slice(bytes);
        match (self.advance().transpose(), &self.download) {
            (Some(outcome), _) => SyncProgress::Ended(outcome),
            (None, Some(it)) => {
                SyncProgress::Downloading { received: it.received, total: it.total }
            }
            (None, None) => SyncProgress::Connecting,
        }
    }

    /// The part of the stream that has been read already.
    pub fn into_unread(self) -> Vec<u8> {
        self.unread
    }

    fn advance(&mut self) -> Result<Option<Synced>, SyncError> {
        while self.download.is_none() {
            let Some(line) = take_line(&mut self.unread)? else { return Ok(None) };
            match self.handshake.handle_reply(&line)? {
                None => self.unsent.extend_from_slice(self.handshake.request()),
                Some(resync @ Resync::Partial(_)) => {
                    return Ok(Some(Synced { resync, snapshot: None }));
                }
                Some(resync @ Resync::Full(_)) => {
                    let DialRequest { disk, rdb_path, .. } = &self.request;
                    let draft = Draft::create_on(disk, rdb_path).map_err(SyncError::Disk)?;
                    self.download =
                        Some(Download { resync, draft, framing: None, received: 0, total: None });
                }
            }
        }
        let is_whole = self.download.as_mut().map_or(Ok(false), |it| it.spool(&mut self.unread))?;
        let Some(Download { resync, draft, .. }) = self.download.take_if(|_| is_whole) else {
            return Ok(None);
        };
        let (file, len) = draft.reopen().map_err(SyncError::Disk)?;
        persist::verify(file, len).map_err(SyncError::Damaged)?;
        Ok(Some(Synced { resync, snapshot: Some(draft) }))
    }
}

impl Download {
    /// Moves the snapshot's share of `unread` to the file. Returns whether that was the last.
    fn spool(&mut self, unread: &mut Vec<u8>) -> Result<bool, SyncError> {
        let framing = match &mut self.framing {
            Some(framing) => framing,
            None => {
                let Some(line) = take_line(unread)? else { return Ok(false) };
                let framing = Framing::parse(&line)?;
                self.total = if let Framing::Length(len) = framing { Some(len) } else { None };
                self.framing.insert(framing)
            }
        };
        let piece = framing.take(unread);
        self.draft.write_all(&unread[..piece.snapshot_len]).map_err(SyncError::Disk)?;
        self.received += piece.snapshot_len as u64;
        unread.drain(..piece.stream_start.unwrap_or(piece.snapshot_len));
        Ok(piece.stream_start.is_some())
    }
}

/// The next line that is not empty. A master that is busy sends empty ones.
fn take_line(unread: &mut Vec<u8>) -> io::Result<Option<Vec<u8>>> {
    while let Some(end) = memchr::memchr(b'\n', unread) {
        let line: Vec<_> = unread.drain(..=end).collect();
        if let line @ [_, ..] = line.trim_ascii_end() {
            return Ok(Some(line.to_vec()));
        }
    }
    if unread.len() > MAX_LINE {
        return Err(io::Error::other("it does not answer as a master does"));
    }
    Ok(None)
}
