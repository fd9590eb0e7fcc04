//! The master's side: the replicas that follow this server, and the snapshots that they share.

use std::time::{Duration, Instant};

use super::replica::{DisconnectReason, Replica, ReplicaStage, SnapshotFilter, TransferId};
use super::{Framing, ReplicationHistory, ReplicationPosition};
use crate::config::Config;

/// The kind of snapshot that a replica needs. Replicas that need the same kind share one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SnapshotKind {
    pub diskless: bool,
    pub omissions: SnapshotFilter,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SyncCounts {
    pub full: u64,
    pub partial_ok: u64,
    pub partial_refused: u64,
}

/// How a connection asks to become a replica.
#[derive(Clone, Copy, Debug)]
pub enum SyncRequest {
    Sync,
    /// PSYNC, from the position that the replica is at, if it has one.
    Psync(Option<ReplicationPosition>),
}

/// `C` identifies a connection.
pub struct Replicas<C> {
    all: Vec<Replica<C>>,
    transfers_begun: u64,
}

impl<C> Default for Replicas<C> {
    fn default() -> Self {
        Self { all: Vec::new(), transfers_begun: 0 }
    }
}

impl<C: Copy + Eq> Replicas<C> {
    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Replica<C>> {
        self.all.iter()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Replica<C>> {
        self.all.iter_mut()
    }

    pub fn get_mut(&mut self, client: C) -> Option<&mut Replica<C>> {
        self.all.iter_mut().find(|replica| replica.client == client)
    }

    pub fn remove(&mut self, client: C) -> Option<Replica<C>> {
        self.all.extract_if(.., |replica| replica.client == client).next()
    }

    /// How many have acknowledged `offset`.
    pub fn count_at(&self, offset: u64) -> usize {
        self.iter().filter(|replica| replica.has_reached(offset)).count()
    }

    /// How many have the stream up to `offset` on disk.
    pub fn count_synced_to(&self, offset: u64) -> usize {
        self.iter().filter(|replica| replica.is_online() && replica.synced >= Some(offset)).count()
    }

    /// How many will acknowledge `offset`, but have not yet.
    pub fn count_short_of(&self, offset: u64) -> usize {
        self.iter().filter(|replica| replica.speaks_psync && !replica.has_reached(offset)).count()
    }

    /// How many count toward `min-replicas-to-write`. Lag counts in whole seconds, because an idle
    /// replica reports only once a second.
    #[inline(never)]
    pub fn count_within(&self, max_lag: Duration, now: Instant) -> usize {
        let online = self.iter().filter(|replica| replica.is_online());
        online.filter(|replica| replica.lag(now).as_secs() <= max_lag.as_secs()).count()
    }

    /// Takes a new replica on. Returns whether it continues from the backlog.
    pub(super) fn admit(
        &mut self,
        mut replica: Replica<C>,
        request: SyncRequest,
        history: &mut ReplicationHistory,
        counts: &mut SyncCounts,
    ) -> bool {
        match request {
            SyncRequest::Psync(Some(from)) if history.can_continue_from(from) => {
                replica.resume(from.offset, history);
                counts.partial_ok += 1;
                self.all.push(replica);
                return true;
            }
            SyncRequest::Psync(from) => counts.partial_refused += u64::from(from.is_some()),
            SyncRequest::Sync => replica.speaks_psync = false,
        }
        history.start_recording();
        counts.full += 1;
        self.all.push(replica);
        false
    }

    /// The snapshot that should start now. A diskless one cannot be joined once it has begun, so
    /// it waits a little for more replicas.
    pub(crate) fn due_snapshot(&self, config: &Config, now: Instant) -> Option<SnapshotKind> {
        let queued = || self.iter().filter(|replica| replica.stage == ReplicaStage::Queued);
        let first = queued().next()?;
        let kind = snapshot_kind(first, config);
        let is_due = !kind.diskless
            || now.saturating_duration_since(first.queued_at) >= config.repl_diskless_sync_delay
            || (1..=queued().count()).contains(&config.repl_diskless_sync_max_replicas);
        is_due.then_some(kind)
    }

    /// A snapshot for `kind` has been started at `position`.
    pub fn begin_transfer(
        &mut self,
        kind: SnapshotKind,
        at: ReplicationPosition,
        config: &Config,
    ) -> TransferId {
        self.transfers_begun += 1;
        let transfer = TransferId(self.transfers_begun);
        self.iter_mut()
            .filter(|replica| {
                replica.stage == ReplicaStage::Queued && snapshot_kind(replica, config) == kind
            })
            .for_each(|replica| replica.await_snapshot(transfer, at));
        transfer
    }

    /// Whether all its receivers have room for more, or `None` if none of them is left.
    pub fn is_ready_for(&mut self, transfer: TransferId) -> Option<bool> {
        self.receivers(transfer).map(|replica| !replica.is_congested()).reduce(|a, b| a && b)
    }

    /// Passes on the next bytes of a snapshot, of which the first are its framing's header.
    pub fn handle_transfer_bytes(&mut self, transfer: TransferId, bytes: &[u8], now: Instant) {
        for replica in self.receivers(transfer) {
            replica.stage = ReplicaStage::Receiving(transfer);
            replica.outbox.extend_from_slice(bytes);
            replica.active_at = now;
        }
    }

    pub fn finish_transfer(&mut self, transfer: TransferId, framing: Framing) {
        self.receivers(transfer).for_each(|replica| replica.finish_snapshot(framing));
    }

    pub fn fail_transfer(&mut self, transfer: TransferId) {
        for replica in self.receivers(transfer) {
            replica.disconnect = Some(DisconnectReason::SnapshotFailed);
        }
    }

    /// Removes the next replica whose connection has to be closed.
    pub(crate) fn poll_disconnect(&mut self) -> Option<(Replica<C>, DisconnectReason)> {
        let replica = self.all.extract_if(.., |replica| replica.disconnect.is_some()).next()?;
        replica.disconnect.map(|disconnect| (replica, disconnect))
    }

    pub(super) fn disconnect_all(&mut self) {
        self.iter_mut()
            .for_each(|replica| replica.disconnect = Some(DisconnectReason::HistoryChanged));
    }

    /// Checks timeouts and limits, and frees the part of the backlog that nobody needs.
    pub(super) fn tick(&mut self, history: &mut ReplicationHistory, config: &Config, now: Instant) {
        let offset = history.position().offset;
        let mut keep_from = offset.saturating_sub(config.repl_backlog_size as u64);
        for replica in self.iter_mut().filter(|replica| replica.disconnect.is_none()) {
            replica.tick(offset, config, now);
            keep_from = keep_from.min(replica.needs_stream_from().unwrap_or(offset));
        }
        history.trim_to(keep_from);
    }

    fn receivers(&mut self, transfer: TransferId) -> impl Iterator<Item = &mut Replica<C>> {
        let stages = [ReplicaStage::Awaiting(transfer), ReplicaStage::Receiving(transfer)];
        self.iter_mut().filter(move |replica| stages.contains(&replica.stage))
    }
}

fn snapshot_kind<C>(replica: &Replica<C>, config: &Config) -> SnapshotKind {
    let omissions = replica.options.omissions;
    // A snapshot with parts left out must never become the file that the server starts from.
    let diskless = replica.options.reads_marks
        && (config.repl_diskless_sync || omissions != SnapshotFilter::default());
    SnapshotKind { diskless, omissions }
}
