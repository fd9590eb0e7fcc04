//! Runs snapshots, one at a time, for whoever needs one.

use std::io;

use tracing::{info, warn};

use super::{Persistence, rdb_path};
use crate::command::Error;
use crate::command::error::err;
use crate::config::{Config, EvictionPolicy};
use crate::engine::SLICE_US;
use crate::engine::clients::ClientId;
use crate::engine::writes::Core;
use crate::memory;
use crate::persist::{Destination, Origin, Outcome, Prelude, Progress, Snapshot};
use crate::replication::{SnapshotFilter, TransferId};
use crate::store::{Keyspace, Usage};

/// How long save points wait after a failure.
const RETRY_MS: i64 = 5000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SnapshotPurpose {
    Background,
    /// SAVE, whose client waits for the outcome.
    Awaited(ClientId),
    Replicas(TransferId),
    /// The base of the append-only file.
    Rewrite,
}

pub(super) struct Saving {
    pub snapshot: Snapshot,
    pub started_ms: i64,
    pub purpose: SnapshotPurpose,
    /// The count of changes when it began.
    changes: u64,
    /// It began after the append-only file was left behind.
    outdates_aof: bool,
}

impl Persistence {
    /// Starts saving the data as it is now. No snapshot may be running.
    pub(crate) fn begin_save(
        &mut self,
        core: &mut Core,
        purpose: SnapshotPurpose,
    ) -> io::Result<()> {
        info!("Saving {} keys in the background", core.keyspace.keys());
        self.begin_snapshot(
            core,
            Destination::File(rdb_path(core.config)),
            SnapshotFilter::default(),
            purpose,
        )
    }

    pub(crate) fn begin_snapshot(
        &mut self,
        core: &mut Core,
        destination: Destination,
        omissions: SnapshotFilter,
        purpose: SnapshotPurpose,
    ) -> io::Result<()> {
        let is_save =
            matches!(destination, Destination::File(_)) && purpose != SnapshotPurpose::Rewrite;
        let mut prelude = self.prelude(core);
        if omissions != SnapshotFilter::default() {
            // Part of the data is not the data at any position.
            prelude.origin = None;
        }
        if omissions.functions {
            prelude.libraries.clear();
        }
        let keyspace = if omissions.keys { &mut Keyspace::new(0) } else { &mut *core.keyspace };
        let snapshot = Snapshot::begin_on(&self.disk, keyspace, prelude, destination, core.waker);
        let started_ms = core.clock.monotonic_ms();
        if is_save {
            self.save_is_scheduled = false;
            self.saves += 1;
        }
        let snapshot = snapshot.inspect_err(|error| {
            warn!("Cannot start a snapshot: {error}");
            self.failed_at_ms = self.failed_at_ms.or(is_save.then_some(started_ms));
        })?;
        let (changes, outdates_aof) = (core.stats.changes, self.aof.standing.is_some());
        self.saving = Some(Saving { snapshot, started_ms, purpose, changes, outdates_aof });
        Ok(())
    }

    /// A snapshot for replicas that has ended, and how.
    pub(crate) fn poll_transfer(&mut self) -> Option<(TransferId, Outcome)> {
        self.transfers.pop_front()
    }

    /// Has the data saved as soon as possible, if there are save points.
    pub(crate) fn save_soon(&mut self, config: &Config) {
        self.save_is_scheduled |= !config.save.is_empty();
    }

    /// Saves while everything else waits, in the place of any snapshot that is running.
    pub(crate) fn save_at_once(&mut self, core: &mut Core) -> Result<(), Error> {
        self.abandon_snapshot(core);
        let outcome = self.snapshot_at_once(core, Destination::File(rdb_path(core.config)));
        self.saves += 1;
        self.record_save(core, &outcome, core.stats.changes)
            .map(|()| self.note_save_beside_aof(core))
    }

    /// No snapshot may be running.
    pub(super) fn snapshot_at_once(&mut self, core: &mut Core, file: Destination) -> Outcome {
        let prelude = self.prelude(core);
        Snapshot::begin_on(&self.disk, &mut *core.keyspace, prelude, file, core.waker)?
            .finish(&mut *core.keyspace, core.clock.now_ms())
    }

    /// Ends the running snapshot at once, and removes what it has written.
    pub(super) fn abandon_snapshot(&mut self, core: &mut Core) {
        if let Some(Saving { snapshot, purpose, .. }) = self.saving.take() {
            snapshot.abandon(&mut *core.keyspace);
            let cause = "another save has taken its place";
            self.report(core, purpose, Err(io::Error::new(io::ErrorKind::Interrupted, cause)));
        }
    }

    /// Has the running snapshot fail in its own time.
    pub(super) fn cancel_snapshot(&mut self) {
        if let Some(saving) = &mut self.saving {
            saving.snapshot.cancel();
        }
    }

    /// The client of a SAVE has been answered otherwise.
    pub(super) fn stop_awaiting_save(&mut self, id: ClientId) {
        let saving = self.saving.as_mut();
        if let Some(saving) = saving.filter(|saving| saving.purpose == SnapshotPurpose::Awaited(id))
        {
            saving.purpose = SnapshotPurpose::Background;
        }
    }

    /// Starts a rewrite or a save if one is due, and spends a slice of time on the running snapshot. Returns
    /// whether another slice should follow at once.
    pub(crate) fn save_slice(&mut self, core: &mut Core) -> bool {
        // A failure has been logged and recorded, and nobody waits to hear of it.
        if self.saving.is_none() && self.rewrite_is_due(core) {
            let _ = self.begin_rewrite(core);
        }
        if self.saving.is_none() && self.save_is_due(core) {
            let _ = self.begin_save(core, SnapshotPurpose::Background);
        }
        let Some(saving) = &mut self.saving else { return false };
        let deadline_us = core.clock.lap() + SLICE_US;
        loop {
            match saving.snapshot.step(&mut *core.keyspace, core.clock.now_ms()) {
                Progress::Busy if core.clock.lap() < deadline_us => {}
                Progress::Busy => return true,
                Progress::Waiting => return false,
                Progress::Done(outcome) => {
                    self.end_snapshot(core, outcome);
                    return true;
                }
            }
        }
    }

    fn save_is_due(&self, core: &Core) -> bool {
        let state = self;
        let since_save_ms = (core.clock.now_ms() - state.saved_at_ms).max(0) as u128;
        let has_reached_a_save_point = core.config.save.iter().any(|point| {
            self.unsaved_changes(core.stats) >= point.changes
                && since_save_ms > point.after.as_millis()
        });
        (state.save_is_scheduled || has_reached_a_save_point)
            && state.failed_at_ms.is_none_or(|at_ms| core.clock.monotonic_ms() - at_ms > RETRY_MS)
            && !self.is_loading()
    }

    fn end_snapshot(&mut self, core: &mut Core, outcome: Outcome) {
        let Some(saving) = self.saving.take() else { return };
        if saving.purpose == SnapshotPurpose::Rewrite {
            return self.report(core, saving.purpose, outcome);
        }
        let now_ms = core.clock.monotonic_ms();
        self.last_snapshot_duration_ms = Some(now_ms - saving.started_ms);
        let was_cancelled = matches!(&outcome, Err(e) if e.kind() == io::ErrorKind::Interrupted);
        if saving.snapshot.is_to_file() && !was_cancelled {
            let has_failed = self.record_save(core, &outcome, saving.changes).is_err();
            // The client of a SAVE hears of the failure. Of any other, only refused writes tell.
            if has_failed && !matches!(saving.purpose, SnapshotPurpose::Awaited(_)) {
                self.failed_at_ms = Some(now_ms);
            }
            if !has_failed && saving.outdates_aof {
                self.note_save_beside_aof(core);
            }
        }
        self.report(core, saving.purpose, outcome);
    }

    fn record_save(
        &mut self,
        core: &mut Core,
        outcome: &Outcome,
        changes: u64,
    ) -> Result<(), Error> {
        if let Err(cause) = outcome {
            warn!("Cannot save {}: {cause}", rdb_path(core.config).display());
            return Err(failure(cause));
        }
        info!("DB saved on disk");
        let state = &mut *self;
        state.changes_saved = state.changes_saved.max(changes);
        (state.saved_at_ms, state.failed_at_ms) = (core.clock.now_ms(), None);
        Ok(())
    }

    fn report(&mut self, core: &mut Core, purpose: SnapshotPurpose, outcome: Outcome) {
        match purpose {
            SnapshotPurpose::Background => {}
            // A failure has been logged and recorded.
            SnapshotPurpose::Rewrite => _ = self.end_rewrite(core, outcome.map(drop)),
            SnapshotPurpose::Replicas(transfer) => self.transfers.push_back((transfer, outcome)),

            SnapshotPurpose::Awaited(client) => {
                core.clients.answer(client, |out| match outcome {
                    Ok(_) => out.ok(),
                    Err(cause) => out.error(failure(&cause).text()),
                });
            }
        }
    }

    /// Where in the replication stream the data is now, as a file says it.
    pub(super) fn origin(&mut self, core: &mut Core) -> Option<Origin> {
        let (position, db) = core.mark_stream()?;
        Some(Origin { id: position.id.to_string(), offset: position.offset, db })
    }

    fn prelude(&mut self, core: &mut Core) -> Prelude {
        use EvictionPolicy::{AllKeysLru, VolatileLru};
        let origin = self.origin(core);
        let policy = core.config.maxmemory_policy;
        let evicts_by_use = policy.is_lfu() || matches!(policy, AllKeysLru | VolatileLru);
        Prelude {
            now_ms: core.clock.now_ms(),
            used_memory: memory::used(),
            origin,
            libraries: core.scripts.libraries.iter().map(|it| it.code().clone()).collect(),
            db_sizes: core.keyspace.dbs().iter().map(|db| (db.len(), db.volatile_len())).collect(),
            usage: evicts_by_use.then(|| Usage::of(core.config)),
            compress: core.config.rdbcompression,
            checksum: core.config.rdbchecksum,
            key_delay: super::key_delay(core.config.rdb_key_save_delay),
        }
    }
}

fn failure(cause: &io::Error) -> Error {
    err!("the snapshot was not saved: {cause}")
}
