//! Appends each turn's writes to the append-only file, and syncs it as `appendfsync` says.
//!
//! The append comes before anything leaves the node, so a killed process loses no write that it
//! has acknowledged, whatever the policy. Under `always` the sync does too.
//!
//! An append that fails is repeated, and writes are refused until it succeeds. A sync that fails
//! is not: the kernel may have dropped the pages, and only a rewrite can then be trusted.

use std::io;

use tracing::{info, warn};

use super::Persistence;
use super::rewrite::Rewrites;
use crate::command::Error;
use crate::config::SyncPolicy;
use crate::engine::clients::ClientId;
use crate::engine::writes::{Core, Journal};
use crate::persist::aof::{self, Appender, Directory, Standing};
use crate::replication::Replication;
use crate::replication::ReplicationPosition;
use crate::task::Task;

const SYNC_PERIOD_MS: i64 = 1000;
const RETRY_MS: i64 = 100;

/// A replica cannot refuse its master's writes. Past this many that it cannot append, it leaves
/// them to a rewrite.
const MAX_UNWRITTEN_BYTES: usize = 64 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum AofState {
    #[default]
    Off,
    /// The files on disk, if any, lack writes until a rewrite replaces them.
    Incomplete,
    Complete,
}

/// A point in the writes: among the bytes for the file, and in the replication stream.
#[derive(Clone, Copy)]
pub(super) struct AofPoint {
    logged: u64,
    stream: ReplicationPosition,
}

#[derive(Default)]
pub struct Aof {
    pub(super) state: AofState,
    /// Present while the log is complete, or is being rewritten.
    pub(super) directory: Option<Directory>,
    pub(super) end: Option<Appender>,
    /// Up to where the writes would outlast a power cut.
    pub(super) synced: Option<AofPoint>,
    syncing: Option<(Task<io::Result<()>>, AofPoint)>,
    /// In monotonic time, as is the next.
    next_sync_ms: i64,
    next_attempt_ms: i64,
    /// The Unix time in the latest note of it.
    pub(super) noted_second: i64,
    /// A client waits for the next sync, which therefore does not wait for its second.
    is_sync_wanted: bool,
    /// Why writes are refused.
    pub(super) failure: Option<String>,
    /// How a save that began now would stand to the files on disk, unless they say so already.
    pub(super) standing: Option<Standing>,
    pub rewrites: Rewrites,
    pub size: u64,
    /// The size after the latest rewrite or load.
    pub base_size: u64,
    /// Syncs that have outlasted their second.
    pub slow_syncs: u64,
}

impl Aof {
    pub fn is_on(&self) -> bool {
        self.state != AofState::Off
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
    pub(crate) fn check(&self) -> Result<(), Error> {
        #[cold]
        fn refusal(cause: &str) -> Error {
            Error::new(format!("MISCONF Errors writing to the AOF file: {cause}"))
        }
        self.failure.as_deref().map_or(Ok(()), |cause| Err(refusal(cause)))
    }

    /// Whether the writes up to a place among the bytes for the file are on disk.
    pub fn has_synced(&self, logged: u64) -> bool {
        self.synced.is_some_and(|synced| synced.logged >= logged)
    }
}

impl Persistence {
    /// Appends and syncs what has been written. Call it before replies or the stream are sent.
    pub(crate) fn write_aof(&mut self, core: &mut Core) {
        core.publish();
        if !self.aof.is_on() {
            return;
        }
        self.collect_sync(core, false);
        let aof = &self.aof;
        if !aof.has_failed() || core.clock.monotonic_ms() >= aof.next_attempt_ms {
            match self.append_to_aof(core) {
                Ok(()) => self.sync_if_due(core),
                Err(_) if core.aof_buffer().len() > MAX_UNWRITTEN_BYTES => {
                    self.leave_aof_behind(core)
                }
                Err(_) => {}
            }
        }
    }

    /// Says whether a client waits for the next sync.
    pub(crate) fn want_sync(&mut self, is_wanted: bool) {
        self.aof.is_sync_wanted = is_wanted;
    }

    /// Whether the writes up to a place are on disk.
    pub(crate) fn has_synced(&self, logged: u64) -> bool {
        self.aof.has_synced(logged)
    }

    /// Why the file cannot be written, if it cannot.
    #[inline]
    pub(crate) fn aof_failure(&self) -> Option<&str> {
        self.aof.failure.as_deref()
    }

    /// Whether there are writes that replicas must not get, as they are not on disk.
    pub(crate) fn withholds_writes(&self, core: &Core) -> bool {
        self.aof.has_failed() && core.config.appendfsync == SyncPolicy::Always
    }

    /// The offset in the replication stream up to which the writes are on disk.
    pub(crate) fn synced_offset(
        &self,
        journal: &Journal,
        stream: &Replication<ClientId>,
    ) -> Option<u64> {
        let (synced, now) = (self.aof.synced?, stream.history().position());
        if synced.logged == journal.aof_end() {
            return Some(now.offset);
        }
        (synced.stream.id == now.id).then_some(synced.stream.offset)
    }

    /// The point that has been appended up to.
    pub(super) fn aof_point(&self, core: &Core) -> AofPoint {
        AofPoint {
            logged: core.aof_buffer().consumed(),
            stream: core.replication().history().position(),
        }
    }

    /// Has writes go to `end` from here on. What was not appended to the old one is dropped.
    pub(super) fn set_aof_end(&mut self, core: &mut Core, end: Option<Appender>) {
        let (aof, buffer) = (&mut self.aof, core.aof_buffer_mut());
        buffer.consume();
        buffer.enable(end.is_some());
        buffer.forget_db();
        (aof.end, aof.synced, aof.syncing, aof.noted_second) = (end, None, None, 0);
    }

    /// Stops appending to the files on disk, until a rewrite has replaced them.
    pub(super) fn leave_aof_behind(&mut self, core: &mut Core) {
        self.cancel_rewrite();
        self.set_aof_end(core, None);
        let aof = &mut self.aof;
        if aof.state == AofState::Complete {
            aof.standing = Some(Standing::Ahead);
        }
        (aof.state, aof.directory) = (AofState::Incomplete, None);
    }

    pub(super) fn append_to_aof(&mut self, core: &mut Core) -> io::Result<()> {
        let (aof, bytes) = (&mut self.aof, core.aof_buffer().ready());
        let Some(end) = aof.end.as_mut() else { return Ok(()) };
        let position = core.replication().data_position().filter(|_| core.config.cluster_enabled);
        let position = position.map(|position| (position.id.to_bytes(), position.offset));
        if bytes.is_empty() {
            // Without the note, the only loss is a failover that was not needed.
            aof.size += end.append_at(&[], position).unwrap_or(0);
            return Ok(());
        }
        let second = core.clock.now_ms() / 1000;

        let mut outcome = Ok(());
        if core.config.aof_timestamp_enabled && aof.noted_second != second {
            let note = aof::time_note(second);
            outcome = end.append(note.as_bytes()).map(|()| {
                (aof.noted_second, aof.size) = (second, aof.size + note.len() as u64);
            });
        }
        let outcome = outcome.and_then(|()| end.append_at(bytes, position));
        outcome.map(|len| aof.size += len).inspect_err(|cause| self.fail_aof(core, cause))?;
        core.aof_buffer_mut().consume();
        let aof = &mut self.aof;
        if aof.state == AofState::Complete && aof.failure.take().is_some() {
            info!("The append-only file can be written again");
        }
        Ok(())
    }

    /// Syncs what has been appended, while everything else waits.
    pub(super) fn sync_aof(&mut self, core: &mut Core) -> io::Result<()> {
        self.collect_sync(core, true);
        let point = self.aof_point(core);
        let outcome = match (self.aof.state, &mut self.aof.end) {
            (AofState::Complete, Some(end)) => end.sync(),
            _ => return Err(io::Error::other("it has to be rewritten first")),
        };
        self.handle_synced(core, outcome, point)
    }

    pub(super) fn fail_aof(&mut self, core: &mut Core, cause: &io::Error) {
        let aof = &mut self.aof;
        aof.next_attempt_ms = core.clock.monotonic_ms() + RETRY_MS;
        if aof.failure.replace(cause.to_string()).is_none() {
            warn!("Refusing writes, as the append-only file cannot be written: {cause}");
        }
    }

    fn sync_if_due(&mut self, core: &mut Core) {
        let aof = &self.aof;
        // Whatever the policy, as a torn end is damage once another file follows it.
        if aof.end.as_ref().is_some_and(Appender::has_unsynced_predecessor) {
            self.begin_sync(core);
        }
        let aof = &self.aof;
        let gives_way = core.config.no_appendfsync_on_rewrite && self.is_writing_a_file();
        if aof.state != AofState::Complete
            || aof.has_synced(core.aof_buffer().consumed())
            || gives_way
        {
            return;
        }
        match core.config.appendfsync {
            // A failure has been recorded, and is acted on by the caller.
            SyncPolicy::Always => _ = core.timed("aof-fsync-always", |core| self.sync_aof(core)),
            SyncPolicy::EverySecond => {
                if core.clock.monotonic_ms() >= aof.next_sync_ms || aof.is_sync_wanted {
                    self.begin_sync(core);
                }
            }
            SyncPolicy::No => {}
        }
    }

    fn begin_sync(&mut self, core: &mut Core) {
        if self.aof.is_syncing() {
            return;
        }
        let (point, aof) = (self.aof_point(core), &mut self.aof);
        aof.next_sync_ms = core.clock.monotonic_ms() + SYNC_PERIOD_MS;
        match aof.end.as_mut().map(|end| end.sync_in_background(core.waker)) {
            Some(Ok(task)) => aof.syncing = Some((task, point)),
            // With no thread to be had, this one does it.
            _ => _ = self.sync_aof(core),
        }
    }

    fn collect_sync(&mut self, core: &mut Core, wait: bool) {
        let aof = &mut self.aof;
        let Some((task, point)) = &aof.syncing else { return };
        let (outcome, point) = (if wait { task.wait() } else { task.poll() }, *point);
        let Some(outcome) = outcome else { return };
        aof.syncing = None;
        aof.slow_syncs += u64::from(core.clock.monotonic_ms() > aof.next_sync_ms);
        if self.handle_synced(core, outcome, point).is_ok() {
            core.upstream_mut().into_iter().for_each(|upstream| upstream.request_ack());
        }
    }

    fn handle_synced(
        &mut self,
        core: &mut Core,
        outcome: io::Result<()>,
        point: AofPoint,
    ) -> io::Result<()> {
        match &outcome {
            Ok(()) => self.aof.synced = Some(point),
            Err(cause) => {
                self.fail_aof(core, cause);
                self.leave_aof_behind(core);
            }
        }
        outcome
    }
}
