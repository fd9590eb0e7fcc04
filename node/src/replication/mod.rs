//! Replication by PSYNC, as state machines that know nothing of sockets, files or clocks.
//!
//! A master's writes form a stream of bytes, named by a random ID. A server's data is described in
//! full by a [`ReplicationPosition`]: an ID, and how much of that stream has been applied.
//! Everything here keeps that true:
//!
//! - A server that starts to write takes a new ID, and remembers where it left the old one. The
//!   other replicas of a failed master can therefore continue from its successor's backlog, unless
//!   they had got further than the successor.
//! - A replica passes its master's bytes on unchanged and adds none, so a position means the same
//!   all along a chain.
//! - A replica counts bytes only once they are applied, a transaction's all at once, so a broken
//!   link leaves it at a position from which it can continue.
//! - Whenever the ID or the data changes under them, replicas are disconnected and have to ask
//!   again.
//!
//! A replica that cannot continue gets a snapshot, then the stream from the snapshot's position.
//! The stream is held once, in the backlog, and each replica is an offset into it. The backlog
//! grows past `repl-backlog-size` only for a replica that is behind, up to its output limit.

mod backlog;
mod failover;
mod framing;
mod handshake;
mod history;
pub(crate) mod replica;
mod replicas;
#[cfg(test)]
mod tests;
pub(crate) mod upstream;

use std::time::{Duration, Instant};

use fastrand::Rng;

pub use failover::Failover;
pub use framing::Framing;
pub use handshake::Resync;
pub(crate) use handshake::{HandshakeError, HandshakeOptions, PsyncHandshake};
pub use history::ReplicationId;
pub(crate) use history::{ReplicationHistory, ReplicationPosition};
pub(crate) use replica::{ReplconfOptions, SnapshotFilter};
pub use replica::{Replica, TransferId};
pub(crate) use replicas::SnapshotKind;
pub use replicas::{Replicas, SyncCounts, SyncRequest};
use tracing::{info, warn};
pub(crate) use upstream::LinkState;
pub use upstream::Upstream;

pub use crate::compat::replication::*;
use crate::config::{Config, ReplicaOf};

const PING: &[u8] = b"*1\r\n$4\r\nPING\r\n";
const GETACK: &[u8] = b"*3\r\n$8\r\nREPLCONF\r\n$6\r\nGETACK\r\n$1\r\n*\r\n";

/// This server's place in replication. `C` identifies a replica's connection.
pub struct Replication<C> {
    history: ReplicationHistory,
    rng: Rng,
    pub replicas: Replicas<C>,
    /// Present exactly when this server is a replica.
    upstream: Option<Upstream>,
    pub failover: Option<Failover>,
    /// While false, no new link to the master is opened. A cluster clears it until it knows that
    /// the node at the master's address is the master.
    pub may_dial: bool,
    /// The offset after the latest write. What follows it are pings and requests for acks.
    written: u64,
    /// See [`Self::data_position`].
    data_position: Option<ReplicationPosition>,
    /// Replicas have been asked for their offsets since the latest write.
    acks_requested: bool,
    pinged_at: Option<Instant>,
    /// Since when this master has had no replicas.
    alone_since: Option<Instant>,
}

impl<C: Copy + Eq> Replication<C> {
    pub fn new(master: Option<ReplicaOf>) -> Self {
        Self::with_rng(master, Rng::with_seed(getrandom::u64().expect("the system has randomness")))
    }

    /// `rng` draws the replication IDs.
    pub(crate) fn with_rng(master: Option<ReplicaOf>, mut rng: Rng) -> Self {
        Self {
            history: ReplicationHistory::unrecorded_as(ReplicationId::drawn(&mut rng), 0),
            rng,
            replicas: Replicas::default(),
            upstream: master.map(Upstream::new),
            failover: None,
            may_dial: true,
            written: 0,
            data_position: None,
            acks_requested: false,
            pinged_at: None,
            alone_since: None,
        }
    }

    pub fn history(&self) -> &ReplicationHistory {
        &self.history
    }

    pub fn offset(&self) -> u64 {
        self.history.position().offset
    }

    #[inline]
    pub fn backlog_len(&self) -> usize {
        self.history.backlog().map_or(0, |backlog| backlog.held() as usize)
    }

    /// A position up to which the data has every write, for comparing copies after a restart. It
    /// stays in the old stream until a new one has something in it. A replica leaves out pings,
    /// which would put it ahead of a master that has lost nothing.
    pub(crate) fn data_position(&self) -> Option<ReplicationPosition> {
        self.data_position
    }

    /// The offset at which a replica has every write.
    pub fn written(&self) -> u64 {
        self.written.min(self.offset())
    }

    #[inline]
    pub fn is_replica(&self) -> bool {
        self.upstream.is_some()
    }

    /// Whether this server's own writes have to be passed to [`Self::append`].
    #[inline]
    pub fn records_writes(&self) -> bool {
        !self.is_replica() && self.history.backlog().is_some()
    }

    pub fn upstream(&self) -> Option<&Upstream> {
        self.upstream.as_ref()
    }

    pub fn upstream_mut(&mut self) -> Option<&mut Upstream> {
        self.upstream.as_mut()
    }

    pub fn link(&self) -> Option<LinkState> {
        self.upstream().map(Upstream::link)
    }

    pub fn link_is_up(&self) -> bool {
        self.link() == Some(LinkState::Up)
    }

    /// Whether this replica's data has come from its master, or from one that preceded it.
    pub fn has_synced(&self) -> bool {
        self.upstream().is_some_and(|upstream| upstream.has_synced)
    }

    /// How stale this replica's data may be: the time since its master spoke, or since the link
    /// broke. `None` if there has never been a link.
    pub fn master_silence(&self, now: Instant) -> Option<Duration> {
        Some(now.saturating_duration_since(self.upstream()?.in_touch_at?))
    }

    /// Becomes a replica of `master`, keeping the data until that master has sent its own.
    /// Returns false if it was one already.
    pub fn follow(&mut self, master: ReplicaOf) -> bool {
        if self.upstream().is_some_and(|upstream| upstream.master == master) {
            return false;
        }
        info!("Becoming a replica of {}:{}", master.host, master.port);
        let mut upstream = Upstream::new(master);
        if let Some(before) = &self.upstream {
            (upstream.has_synced, upstream.in_touch_at) = (before.has_synced, before.in_touch_at);
        }
        self.upstream = Some(upstream);
        true
    }

    /// Becomes a master, with the data that it has.
    pub fn promote(&mut self) {
        if self.upstream.take().is_some() {
            let id = self.new_id();
            self.branch(id);
            if self.data_position.is_some() {
                self.history.start_recording();
            }
            info!("Now a master, with replication ID {}", self.history.position().id);
        }
    }

    /// Adds to the stream: a master's own writes, or what a replica has applied.
    pub fn append(&mut self, bytes: &[u8]) {
        self.history.append(bytes);
        (self.written, self.acks_requested) = (self.offset(), false);
        if ![&[][..], PING, GETACK].iter().any(|idle| bytes.eq_ignore_ascii_case(idle)) {
            self.update_data_position();
        }
    }

    /// Asks all replicas for their offsets, unless nothing has been written since they were asked.
    pub fn request_acks(&mut self) {
        if !self.acks_requested && !self.is_replica() && !self.replicas.is_empty() {
            self.history.append(GETACK);
            self.update_data_position();
            self.acks_requested = true;
        }
    }

    /// Takes a new replica on. Returns whether it continues from the backlog.
    pub fn admit(
        &mut self,
        replica: Replica<C>,
        request: SyncRequest,
        counts: &mut SyncCounts,
    ) -> bool {
        let continues = self.replicas.admit(replica, request, &mut self.history, counts);
        if !continues {
            self.update_data_position();
        }
        continues
    }

    /// The replicas, with the history from which [`Replica::fill`] feeds them.
    pub fn feed(&mut self) -> (&mut Replicas<C>, &ReplicationHistory) {
        (&mut self.replicas, &self.history)
    }

    /// Takes an ID that leads back to nothing, so that no link can continue from before now.
    pub(crate) fn change_replication_id(&mut self) {
        if let Some(position) = self.history.recorded_position() {
            self.history = ReplicationHistory::starting_at(ReplicationPosition {
                id: self.new_id(),
                ..position
            });
        }
        self.replicas.disconnect_all();
    }

    /// The data is about to be replaced by other means than the stream.
    pub fn handle_data_discarded(&mut self) {
        self.history = ReplicationHistory::unrecorded_as(self.new_id(), 0);
        self.update_data_position();
        self.replicas.disconnect_all();
        if let Some(upstream) = &mut self.upstream {
            *upstream = Upstream::new(upstream.master.clone());
        }
    }

    /// The data is that of a file that was saved at `position`, and no link continues from it yet.
    pub fn handle_restart(&mut self, position: ReplicationPosition) {
        self.history = ReplicationHistory::starting_at(position);
        self.update_data_position();
        if !self.is_replica() {
            // The stream may have gone on after the save, and what comes now is not that.
            let id = self.new_id();
            self.branch(id);
        }
    }

    /// The data is that of a log which has the stream up to `position`, and may have a little more.
    /// No link can continue from there, but offsets go on from it so that they still compare.
    pub(crate) fn handle_restart_past(&mut self, position: ReplicationPosition) {
        self.history = ReplicationHistory::unrecorded_as(self.new_id(), position.offset);
        self.data_position = Some(position);
        if !self.is_replica() {
            self.history.start_recording();
        }
    }

    /// The master's snapshot has arrived whole, and takes the place of the data.
    pub fn handle_snapshot_arrived(&mut self) {
        self.handle_data_discarded();
        if let Some(upstream) = &mut self.upstream {
            upstream.link = LinkState::Loading;
        }
    }

    /// The master has let this replica continue, or its snapshot has been loaded.
    pub fn handle_synced(&mut self, resync: Resync, now: Instant) {
        match resync {
            Resync::Partial(id) if id == self.history.position().id => {}
            Resync::Partial(id) => self.branch(id),
            Resync::Full(position) => self.history = ReplicationHistory::starting_at(position),
        }
        self.update_data_position();
        self.failover = None;
        if let Some(upstream) = &mut self.upstream {
            upstream.handle_up(now);
        }
    }

    /// The link to the master has broken, or could not be made.
    pub fn handle_link_down(&mut self, now: Instant) {
        if self.failover == Some(Failover::HandingOver) {
            self.abort_failover("the replica did not take over");
        } else if let Some(upstream) = &mut self.upstream {
            upstream.handle_down(now);
        }
    }

    pub fn abort_failover(&mut self, reason: &str) {
        warn!("FAILOVER is abandoned: {reason}");
        if self.failover.take() == Some(Failover::HandingOver) {
            self.promote();
        }
    }

    /// Does what is due. While writes are paused the offset stands still, so that a replica that
    /// is about to take over can reach it.
    pub fn tick(&mut self, config: &Config, writes_paused: bool, now: Instant) {
        self.replicas.tick(&mut self.history, config, now);
        match self.failover.as_ref().map(|it| it.step(&self.replicas, self.offset(), now)) {
            None | Some(failover::FailoverStep::Wait) => {}
            Some(failover::FailoverStep::GiveUp) => {
                self.abort_failover("no replica caught up in time")
            }
            Some(failover::FailoverStep::Promote(successor)) => {
                self.failover = Some(Failover::HandingOver);
                self.follow(successor);
            }
        }
        if self.is_replica() {
            self.alone_since = None;
        } else if self.replicas.is_empty() {
            self.pinged_at = None;
            let (ttl, alone) =
                (config.repl_backlog_ttl, now - *self.alone_since.get_or_insert(now));
            if self.records_writes() && !ttl.is_zero() && alone > ttl {
                info!("Freeing the replication backlog after {}s with no replicas", ttl.as_secs());
                self.history = ReplicationHistory::unrecorded_as(self.new_id(), self.offset());
                self.update_data_position();
            }
        } else {
            self.alone_since = None;
            let quiet = now - *self.pinged_at.get_or_insert(now);
            if quiet >= config.repl_ping_replica_period && !writes_paused {
                self.pinged_at = Some(now);
                self.history.append(PING);
                self.update_data_position();
            }
        }
    }

    fn new_id(&mut self) -> ReplicationId {
        ReplicationId::drawn(&mut self.rng)
    }

    fn update_data_position(&mut self) {
        self.data_position = self.history.recorded_position();
    }

    fn branch(&mut self, id: ReplicationId) {
        self.history.branch(id);
        self.replicas.disconnect_all();
    }
}
