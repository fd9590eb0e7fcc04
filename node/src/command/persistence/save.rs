//! Runs snapshots, one at a time, for whoever needs one.

use std::io;

use tracing::{info, warn};

use crate::command::error::err;
use crate::command::node::SLICE_US;
use crate::command::{ClientId, Error, Node};
use crate::config::EvictionPolicy;
use crate::memory;
use crate::persist::{Destination, Origin, Outcome, Prelude, Progress, Snapshot};
use crate::replication::{SnapshotFilter, TransferId};
use crate::store::Keyspace;

/// How long save points wait after a failure.
const RETRY_MS: i64 = 5000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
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
    pub purpose: Purpose,
    /// The count of changes when it began.
    changes: u64,
    /// It began after the append-only file was left behind.
    outdates_log: bool,
}

impl Node {
    /// Starts saving the data as it is now. No snapshot may be running.
    pub(in crate::command) fn begin_save(&mut self, purpose: Purpose) -> io::Result<()> {
        info!("Saving {} keys in the background", self.keyspace.keys());
        self.begin_snapshot(Destination::File(self.rdb_path()), SnapshotFilter::default(), purpose)
    }

    pub(in crate::command) fn begin_snapshot(
        &mut self,
        destination: Destination,
        omissions: SnapshotFilter,
        purpose: Purpose,
    ) -> io::Result<()> {
        let is_save = matches!(destination, Destination::File(_)) && purpose != Purpose::Rewrite;
        let mut prelude = self.prelude();
        if omissions != SnapshotFilter::default() {
            // Part of the data is not the data at any position.
            prelude.origin = None;
        }
        if omissions.functions {
            prelude.libraries.clear();
        }
        let keyspace = if omissions.keys { &mut Keyspace::new(0) } else { &mut self.keyspace };
        let snapshot = Snapshot::begin(keyspace, prelude, destination, &self.waker);
        let started_ms = self.clock.monotonic_ms();
        if is_save {
            self.persistence.save_is_scheduled = false;
            self.persistence.saves += 1;
        }
        let snapshot = snapshot.inspect_err(|error| {
            warn!("Cannot start a snapshot: {error}");
            self.persistence.failed_at_ms =
                self.persistence.failed_at_ms.or(is_save.then_some(started_ms));
        })?;
        let (changes, outdates_log) = (self.stats.changes, self.persistence.log.standing.is_some());
        self.persistence.saving =
            Some(Saving { snapshot, started_ms, purpose, changes, outdates_log });
        Ok(())
    }

    /// Saves while everything else waits, in the place of any snapshot that is running.
    pub(in crate::command) fn save_at_once(&mut self) -> Result<(), Error> {
        self.abandon_snapshot();
        let outcome = self.snapshot_at_once(Destination::File(self.rdb_path()));
        self.persistence.saves += 1;
        self.record_save(&outcome, self.stats.changes).map(|()| self.note_save_beside_log())
    }

    /// No snapshot may be running.
    pub(super) fn snapshot_at_once(&mut self, file: Destination) -> Outcome {
        let prelude = self.prelude();
        Snapshot::begin(&mut self.keyspace, prelude, file, &self.waker)?
            .finish(&mut self.keyspace, self.clock.now_ms())
    }

    /// Ends the running snapshot at once, and removes what it has written.
    pub(super) fn abandon_snapshot(&mut self) {
        if let Some(Saving { snapshot, purpose, .. }) = self.persistence.saving.take() {
            snapshot.abandon(&mut self.keyspace);
            let cause = "another save has taken its place";
            self.report(purpose, Err(io::Error::new(io::ErrorKind::Interrupted, cause)));
        }
    }

    /// Has the running snapshot fail in its own time.
    pub(super) fn cancel_snapshot(&mut self) {
        if let Some(saving) = &mut self.persistence.saving {
            saving.snapshot.cancel();
        }
    }

    /// The client of a SAVE has been answered otherwise.
    pub(in crate::command) fn stop_awaiting_save(&mut self, id: ClientId) {
        let saving = self.persistence.saving.as_mut();
        if let Some(saving) = saving.filter(|saving| saving.purpose == Purpose::Awaited(id)) {
            saving.purpose = Purpose::Background;
        }
    }

    /// Starts a rewrite or a save if one is due, and spends a slice of time on the running snapshot. Returns
    /// whether another slice should follow at once.
    pub fn save_slice(&mut self) -> bool {
        // A failure has been logged and recorded, and nobody waits to hear of it.
        if self.persistence.saving.is_none() && self.rewrite_is_due() {
            let _ = self.begin_rewrite();
        }
        if self.persistence.saving.is_none() && self.save_is_due() {
            let _ = self.begin_save(Purpose::Background);
        }
        let Some(saving) = &mut self.persistence.saving else { return false };
        let deadline_us = self.clock.lap() + SLICE_US;
        loop {
            match saving.snapshot.step(&mut self.keyspace, self.clock.now_ms()) {
                Progress::Busy if self.clock.lap() < deadline_us => {}
                Progress::Busy => return true,
                Progress::Waiting => return false,
                Progress::Done(outcome) => {
                    self.end_snapshot(outcome);
                    return true;
                }
            }
        }
    }

    fn save_is_due(&self) -> bool {
        let state = &self.persistence;
        let since_save_ms = (self.clock.now_ms() - state.saved_at_ms).max(0) as u128;
        let has_reached_a_save_point = self.config.save.iter().any(|point| {
            self.unsaved_changes() >= point.changes && since_save_ms > point.after.as_millis()
        });
        (state.save_is_scheduled || has_reached_a_save_point)
            && state.failed_at_ms.is_none_or(|at_ms| self.clock.monotonic_ms() - at_ms > RETRY_MS)
            && !self.is_loading()
    }

    fn end_snapshot(&mut self, outcome: Outcome) {
        let Some(saving) = self.persistence.saving.take() else { return };
        if saving.purpose == Purpose::Rewrite {
            return self.report(saving.purpose, outcome);
        }
        let now_ms = self.clock.monotonic_ms();
        self.persistence.last_snapshot_duration_ms = Some(now_ms - saving.started_ms);
        let was_cancelled = matches!(&outcome, Err(e) if e.kind() == io::ErrorKind::Interrupted);
        if saving.snapshot.is_to_file() && !was_cancelled {
            let has_failed = self.record_save(&outcome, saving.changes).is_err();
            // The client of a SAVE hears of the failure. Of any other, only refused writes tell.
            if has_failed && !matches!(saving.purpose, Purpose::Awaited(_)) {
                self.persistence.failed_at_ms = Some(now_ms);
            }
            if !has_failed && saving.outdates_log {
                self.note_save_beside_log();
            }
        }
        self.report(saving.purpose, outcome);
    }

    fn record_save(&mut self, outcome: &Outcome, changes: u64) -> Result<(), Error> {
        if let Err(cause) = outcome {
            warn!("Cannot save {}: {cause}", self.rdb_path().display());
            return Err(failure(cause));
        }
        info!("DB saved on disk");
        let state = &mut self.persistence;
        state.changes_saved = state.changes_saved.max(changes);
        (state.saved_at_ms, state.failed_at_ms) = (self.clock.now_ms(), None);
        Ok(())
    }

    fn report(&mut self, purpose: Purpose, outcome: Outcome) {
        match purpose {
            Purpose::Background => {}
            // A failure has been logged and recorded.
            Purpose::Rewrite => _ = self.end_rewrite(outcome.map(drop)),
            Purpose::Replicas(transfer) => self.handle_transfer_snapshot(transfer, outcome),
            Purpose::Awaited(client) if self.clients.get(client).is_none() => {}
            Purpose::Awaited(client) => {
                self.answer(client, |out| match outcome {
                    Ok(_) => out.ok(),
                    Err(cause) => out.error(failure(&cause).text()),
                });
            }
        }
    }

    /// Where in the replication stream the data is now, as a file says it.
    pub(super) fn origin(&mut self) -> Option<Origin> {
        let (position, db) = self.mark_stream()?;
        Some(Origin { id: position.id.to_string(), offset: position.offset, db })
    }

    fn prelude(&mut self) -> Prelude {
        use EvictionPolicy::{AllKeysLru, VolatileLru};
        let origin = self.origin();
        let policy = self.config.maxmemory_policy;
        let evicts_by_use = policy.is_lfu() || matches!(policy, AllKeysLru | VolatileLru);
        Prelude {
            now_ms: self.clock.now_ms(),
            used_memory: memory::used(),
            origin,
            libraries: self.scripts.libraries.iter().map(|it| it.code().clone()).collect(),
            db_sizes: self.keyspace.dbs().iter().map(|db| (db.len(), db.volatile_len())).collect(),
            usage: evicts_by_use.then(|| self.usage()),
            compress: self.config.rdbcompression,
            checksum: self.config.rdbchecksum,
            key_delay: super::key_delay(self.config.rdb_key_save_delay),
        }
    }
}

fn failure(cause: &io::Error) -> Error {
    err!("the snapshot was not saved: {cause}")
}
