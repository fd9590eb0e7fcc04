//! Appends each turn's writes to the append-only file, and syncs it as `appendfsync` says.
//!
//! The append comes before anything leaves the node, so a killed process loses no write that it
//! has acknowledged, whatever the policy. Under `always` the sync does too.
//!
//! An append that fails is repeated, and writes are refused until it succeeds. A sync that fails
//! is not: the kernel may have dropped the pages, and only a rewrite can then be trusted.

use std::io;

use tracing::{info, warn};

use super::rewrite::Rewrites;
use crate::command::{ClientFlags, ClientId, Error, Node};
use crate::config::SyncPolicy;
use crate::persist::aof::{self, Appender, Directory, Standing};
use crate::replication::ReplicationPosition;
use crate::resp::Mark;
use crate::task::Task;

const SYNC_PERIOD_MS: i64 = 1000;
const RETRY_MS: i64 = 100;

/// A replica cannot refuse its master's writes. Past this many that it cannot append, it leaves
/// them to a rewrite.
const MAX_UNWRITTEN_BYTES: usize = 64 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum State {
    #[default]
    Off,
    /// The files on disk, if any, lack writes until a rewrite replaces them.
    Incomplete,
    Complete,
}

/// A point in the writes: on the journal's tape, and in the replication stream.
#[derive(Clone, Copy)]
pub(super) struct Point {
    logged: u64,
    stream: ReplicationPosition,
}

#[derive(Default)]
pub struct Log {
    pub(super) state: State,
    /// Present while the log is complete, or is being rewritten.
    pub(super) directory: Option<Directory>,
    pub(super) end: Option<Appender>,
    /// Up to where the writes would outlast a power cut.
    pub(super) synced: Option<Point>,
    syncing: Option<(Task<io::Result<()>>, Point)>,
    /// In monotonic time, as is the next.
    next_sync_ms: i64,
    next_attempt_ms: i64,
    /// The Unix time in the latest note of it.
    pub(super) noted_second: i64,
    /// Why writes are refused.
    pub(super) failure: Option<String>,
    /// Under `always`, those who have written in this turn, and where each reply starts.
    writers: Vec<(ClientId, Mark)>,
    /// How a save that began now would stand to the files on disk, unless they say so already.
    pub(super) standing: Option<Standing>,
    pub rewrites: Rewrites,
    pub size: u64,
    /// The size after the latest rewrite or load.
    pub base_size: u64,
    /// Syncs that have outlasted their second.
    pub slow_syncs: u64,
}

impl Log {
    pub fn is_on(&self) -> bool {
        self.state != State::Off
    }

    #[inline]
    pub fn has_failed(&self) -> bool {
        self.failure.is_some()
    }

    pub fn is_syncing(&self) -> bool {
        self.syncing.is_some()
    }

    /// The error for a write, if writes are refused.
    #[inline]
    pub(in crate::command) fn check(&self) -> Result<(), Error> {
        let Some(cause) = &self.failure else { return Ok(()) };
        Err(Error::new(format!("MISCONF Errors writing to the AOF file: {cause}")))
    }

    /// Whether the writes up to a place on the journal's tape are on disk.
    pub fn has_synced(&self, logged: u64) -> bool {
        self.synced.is_some_and(|synced| synced.logged >= logged)
    }
}

impl Node {
    /// Appends and syncs what has been written. Call it before replies or the stream are sent.
    pub fn write_log(&mut self) {
        if !self.persistence.log.is_on() {
            return self.persistence.log.writers.clear();
        }
        self.collect_sync(false);
        let log = &self.persistence.log;
        if !log.has_failed() || self.clock.monotonic_ms() >= log.next_attempt_ms {
            match self.append_to_log() {
                Ok(()) => self.sync_if_due(),
                Err(_) if self.journal.log.len() > MAX_UNWRITTEN_BYTES => self.leave_log_behind(),
                Err(_) => {}
            }
        }
        if self.persistence.log.has_failed() {
            self.withdraw_replies();
        }
        self.persistence.log.writers.clear();
    }

    /// Whether there are writes that replicas must not get, as they are not on disk.
    pub(in crate::command) fn withholds_writes(&self) -> bool {
        self.persistence.log.has_failed() && self.config.appendfsync == SyncPolicy::Always
    }

    /// The offset in the replication stream up to which the writes are on disk.
    pub fn synced_offset(&self) -> Option<u64> {
        let (synced, now) = (self.persistence.log.synced?, self.replication.history().position());
        if synced.logged == self.journal.log.end() {
            return Some(now.offset);
        }
        (synced.stream.id == now.id).then_some(synced.stream.offset)
    }

    /// A client has written to the log, with a command whose reply starts at `reply`.
    #[inline]
    pub(in crate::command) fn note_logged_write(&mut self, id: ClientId, reply: Mark) {
        if self.config.appendfsync == SyncPolicy::Always && self.links.master() != Some(id) {
            self.persistence.log.writers.push((id, reply));
        }
    }

    /// The node has been emptied by no command, and the log has to say so.
    pub(in crate::command) fn log_flush(&mut self) {
        self.journal.log.record(0, &[b"FLUSHALL"]);
        self.journal.log.end_unit();
    }

    /// The point that has been appended up to.
    pub(super) fn log_point(&self) -> Point {
        Point { logged: self.journal.log.consumed(), stream: self.replication.history().position() }
    }

    /// Has writes go to `end` from here on. What was not appended to the old one is dropped.
    pub(super) fn set_log_end(&mut self, end: Option<Appender>) {
        let (log, tape) = (&mut self.persistence.log, &mut self.journal.log);
        tape.consume();
        tape.enable(end.is_some());
        tape.forget_db();
        (log.end, log.synced, log.syncing, log.noted_second) = (end, None, None, 0);
    }

    /// Stops appending to the files on disk, until a rewrite has replaced them.
    pub(super) fn leave_log_behind(&mut self) {
        self.cancel_rewrite();
        self.set_log_end(None);
        let log = &mut self.persistence.log;
        if log.state == State::Complete {
            log.standing = Some(Standing::Ahead);
        }
        (log.state, log.directory) = (State::Incomplete, None);
    }

    pub(super) fn append_to_log(&mut self) -> io::Result<()> {
        let (log, bytes) = (&mut self.persistence.log, self.journal.log.ready());
        let Some(end) = log.end.as_mut().filter(|_| !bytes.is_empty()) else { return Ok(()) };
        let second = self.clock.now_ms() / 1000;
        let mut append = |bytes: &[u8]| end.append(bytes).map(|()| log.size += bytes.len() as u64);
        let mut outcome = Ok(());
        if self.config.aof_timestamp_enabled && log.noted_second != second {
            outcome = append(aof::time_note(second).as_bytes()).map(|()| log.noted_second = second);
        }
        outcome.and_then(|()| append(bytes)).inspect_err(|cause| self.fail_log(cause))?;
        self.journal.log.consume();
        let log = &mut self.persistence.log;
        if log.state == State::Complete && log.failure.take().is_some() {
            info!("The append-only file can be written again");
        }
        Ok(())
    }

    /// Syncs what has been appended, while everything else waits.
    pub(super) fn sync_log(&mut self) -> io::Result<()> {
        self.collect_sync(true);
        let point = self.log_point();
        let outcome = match (self.persistence.log.state, &mut self.persistence.log.end) {
            (State::Complete, Some(end)) => end.sync(),
            _ => return Err(io::Error::other("it has to be rewritten first")),
        };
        self.handle_synced(outcome, point)
    }

    pub(super) fn fail_log(&mut self, cause: &io::Error) {
        let log = &mut self.persistence.log;
        log.next_attempt_ms = self.clock.monotonic_ms() + RETRY_MS;
        if log.failure.replace(cause.to_string()).is_none() {
            warn!("Refusing writes, as the append-only file cannot be written: {cause}");
        }
    }

    fn sync_if_due(&mut self) {
        let log = &self.persistence.log;
        // Whatever the policy, as a torn end is damage once another file follows it.
        if log.end.as_ref().is_some_and(Appender::has_unsynced_predecessor) {
            self.begin_sync();
        }
        let log = &self.persistence.log;
        let gives_way =
            self.config.no_appendfsync_on_rewrite && self.persistence.is_writing_a_file();
        if log.state != State::Complete || log.has_synced(self.journal.log.consumed()) || gives_way
        {
            return;
        }
        match self.config.appendfsync {
            // A failure has been recorded, and is acted on by the caller.
            SyncPolicy::Always => _ = self.timed("aof-fsync-always", Node::sync_log),
            SyncPolicy::EverySecond => {
                if self.clock.monotonic_ms() >= log.next_sync_ms || self.links.awaits_local_sync() {
                    self.begin_sync();
                }
            }
            SyncPolicy::No => {}
        }
    }

    fn begin_sync(&mut self) {
        if self.persistence.log.is_syncing() {
            return;
        }
        let (point, log) = (self.log_point(), &mut self.persistence.log);
        log.next_sync_ms = self.clock.monotonic_ms() + SYNC_PERIOD_MS;
        match log.end.as_mut().map(|end| end.sync_in_background(&self.waker)) {
            Some(Ok(task)) => log.syncing = Some((task, point)),
            // With no thread to be had, this one does it.
            _ => _ = self.sync_log(),
        }
    }

    fn collect_sync(&mut self, wait: bool) {
        let log = &mut self.persistence.log;
        let Some((task, point)) = &log.syncing else { return };
        let (outcome, point) = (if wait { task.wait() } else { task.poll() }, *point);
        let Some(outcome) = outcome else { return };
        log.syncing = None;
        log.slow_syncs += u64::from(self.clock.monotonic_ms() > log.next_sync_ms);
        if self.handle_synced(outcome, point).is_ok() {
            self.replication.upstream_mut().into_iter().for_each(|upstream| upstream.request_ack());
        }
    }

    fn handle_synced(&mut self, outcome: io::Result<()>, point: Point) -> io::Result<()> {
        match &outcome {
            Ok(()) => self.persistence.log.synced = Some(point),
            Err(cause) => {
                self.fail_log(cause);
                self.leave_log_behind();
            }
        }
        outcome
    }

    /// Those who were promised the disk are told that they did not get it. The write has happened
    /// in memory and may yet be appended, so it cannot be refused: the connection ends instead,
    /// which clients know to leave the outcome open.
    fn withdraw_replies(&mut self) {
        let log = &mut self.persistence.log;
        let cause = log.failure.as_deref().unwrap_or_default();
        // The earliest reply of each client is withdrawn last.
        for (id, reply) in log.writers.drain(..).rev() {
            if self.clients.get(id).is_none() {
                continue;
            }
            // The replies of a script's client are out of reach while it runs.
            if self.scripts.is_busy() {
                self.clients.kill(id);
                continue;
            }
            let client = self.clients.touch(id);
            client.out.truncate(reply);
            client.out.error(format!(
                "MISCONF Errors writing to the AOF file: {cause}. This command has run but is not \
                 on disk, and the connection is closed"
            ));
            client.flags.insert(ClientFlags::CLOSING);
        }
    }
}
