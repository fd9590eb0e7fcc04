//! A snapshot under way. The data thread takes entries from the keyspace a batch at a time, and
//! another thread encodes and writes them.

use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver, SyncSender, TrySendError};

use super::pipe::PipeWriter;
use super::{Disk, Draft, Prelude, Writer};
use crate::store::{Keyspace, SnapshotBatch, reclaim};
use crate::task::{Task, Waker};

/// Batches that may wait for the encoder.
const MAX_QUEUED: usize = 8;

pub enum Destination {
    File(PathBuf),
    Pipe(PipeWriter),
}

/// A file that has been saved, open at its start.
pub struct Saved {
    pub file: File,
    pub len: u64,
}

/// What became of a snapshot. One that went into a pipe leaves no file.
pub type Outcome = io::Result<Option<Saved>>;

pub enum Progress {
    /// More can be done at once.
    Busy,
    /// The waker is called when more can be done.
    Waiting,
    Done(Outcome),
}

/// A batch and the time at which it was taken, or `None` after the last.
type Message = Option<(SnapshotBatch, i64)>;

pub struct Snapshot {
    /// Gone once the encoder has everything, or has no use for more.
    encoder: Option<SyncSender<Message>>,
    /// What the encoder had no room for.
    held: Option<Message>,
    task: Task<Outcome>,
    is_to_file: bool,
    pub keys_taken: usize,
    pub keys_total: usize,
}

impl Snapshot {
    /// Starts a snapshot of this instant. No other may be running.
    pub fn begin(
        keyspace: &mut Keyspace,
        prelude: Prelude,
        destination: Destination,
        waker: &Waker,
    ) -> io::Result<Self> {
        Self::begin_on(&Disk::default(), keyspace, prelude, destination, waker)
    }

    pub(crate) fn begin_on(
        disk: &Disk,
        keyspace: &mut Keyspace,
        prelude: Prelude,
        destination: Destination,
        waker: &Waker,
    ) -> io::Result<Self> {
        let is_to_file = matches!(destination, Destination::File(_));
        let (sender, receiver) = mpsc::sync_channel(waker.queue_len(MAX_QUEUED));
        let source = Source { batches: receiver, waker: waker.clone(), disk: disk.clone() };
        let task = Task::spawn("snapshot", waker, move || source.write_to(destination, prelude))?;
        keyspace.begin_snapshot();
        let keys_total = keyspace.keys();
        Ok(Self { encoder: Some(sender), held: None, task, is_to_file, keys_taken: 0, keys_total })
    }

    pub fn is_to_file(&self) -> bool {
        self.is_to_file
    }

    /// Moves one batch along.
    pub fn step(&mut self, keyspace: &mut Keyspace, now_ms: i64) -> Progress {
        let message = self.held.take().unwrap_or_else(|| self.take(keyspace, now_ms));
        let is_last = message.is_none();
        let unwanted = match &self.encoder {
            None => message,
            Some(encoder) => match encoder.try_send(message) {
                Ok(()) if !is_last => return Progress::Busy,
                Ok(()) => None,
                Err(TrySendError::Disconnected(message)) => message,
                Err(TrySendError::Full(message)) => {
                    self.held = Some(message);
                    return Progress::Waiting;
                }
            },
        };
        self.encoder = None;
        match unwanted {
            // The keyspace has to be walked to its end all the same.
            Some((batch, _)) => batch.entries.into_iter().for_each(reclaim::release),
            None => return self.task.poll().map_or(Progress::Waiting, Progress::Done),
        }
        Progress::Busy
    }

    /// Has the snapshot fail, unless the encoder has all of it already.
    pub fn cancel(&mut self) {
        self.encoder = None;
    }

    /// Cancels the snapshot and winds it up at once, so that another can begin.
    pub fn abandon(mut self, keyspace: &mut Keyspace) {
        self.cancel();
        while keyspace.next_snapshot_batch().is_some() {}
        // A file must not be renamed into place after its successor. A pipe may be blocked for as
        // long as this thread does not read it.
        if self.is_to_file {
            self.task.wait();
        }
    }

    /// Runs a snapshot to a file to its end, holding up the calling thread.
    pub fn finish(mut self, keyspace: &mut Keyspace, now_ms: i64) -> Outcome {
        loop {
            let message = self.take(keyspace, now_ms);
            let is_last = message.is_none();
            self.encoder.take_if(|encoder| encoder.send(message).is_err());
            if is_last {
                return self.task.wait().expect("the encoder reports how it ended");
            }
        }
    }

    fn take(&mut self, keyspace: &mut Keyspace, now_ms: i64) -> Message {
        let batch = keyspace.next_snapshot_batch()?;
        self.keys_taken += batch.entries.len();
        Some((batch, now_ms))
    }
}

/// The encoder's end.
struct Source {
    batches: Receiver<Message>,
    waker: Waker,
    disk: Disk,
}

impl Source {
    fn write_to(self, destination: Destination, prelude: Prelude) -> Outcome {
        match destination {
            Destination::Pipe(pipe) => self.encode(pipe, prelude)?.complete().map(|()| None),
            Destination::File(path) => {
                let draft = Draft::create_on(&self.disk, &path)?;
                let draft = self.encode(draft, prelude)?;
                let (file, len) = draft.reopen()?;
                draft.commit().map(|()| Some(Saved { file, len }))
            }
        }
    }

    fn encode<W: Write>(self, output: W, prelude: Prelude) -> io::Result<W> {
        let cancelled = |_| io::Error::new(io::ErrorKind::Interrupted, "it was cancelled");
        let mut writer = Writer::begin(output, prelude)?;
        while let Some((batch, now_ms)) = self.batches.recv().map_err(cancelled)? {
            self.waker.wake();
            writer.write(batch.db, &batch.entries, now_ms)?;
        }
        writer.finish()
    }
}
