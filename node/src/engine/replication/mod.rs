//! Joins the state machines of [`crate::replication`] to the node's data and clients.
//!
//! A replica is an ordinary client whose buffer is topped up from the backlog (`feed`), and the
//! master is one whose commands are neither refused nor answered (`master_link`).

pub(super) mod commands;
mod feed;
mod master_link;
mod role;
mod sync_attempt;
mod waits;

use std::io;

use self::feed::Transfer;
pub(crate) use self::sync_attempt::{DialRequest, SyncAttempt, SyncError, SyncProgress, Synced};
use self::waits::AckWait;
use super::clients::{ClientId, Clients};
use super::persistence::Persistence;
use super::writes::Core;
use crate::clock::Clock;
use crate::command::{Error, Result};
use crate::config::Config;
use crate::replication::{Replication, Resync};
use crate::task::Waker;

const NO_REPLICAS: Error = Error::fixed("NOREPLICAS Not enough good replicas to write.");
const READ_ONLY: Error = Error::fixed("READONLY You can't write against a read only replica.");
const MASTER_DOWN: Error = Error::fixed(
    "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.",
);

/// The connections of replication.
pub(crate) trait ReplicationIo {
    /// Starts an attempt to link up with the master, in the place of any other.
    fn dial_master(&mut self, request: DialRequest, waker: &Waker) -> io::Result<()>;

    /// How far the attempt has got. Once it has succeeded, its connection is kept for
    /// [`ReplicationIo::adopt_master`], and the stream waits in the master's buffers.
    fn poll_dial(&mut self) -> SyncProgress;

    /// Ends the attempt, and closes its connection unless that has been adopted.
    fn hang_up_on_master(&mut self);

    /// Shows the master that this replica is alive, while it loads the snapshot.
    fn keep_master_waiting(&mut self);

    /// Makes a client of the attempt's connection.
    fn adopt_master(&mut self, clients: &mut Clients, now_ms: i64) -> io::Result<ClientId>;

    /// Whether the link to the master uses TLS.
    fn dials_with_tls(&self) -> bool;

    /// Whether bytes have arrived from the client since this was last asked.
    fn has_spoken(&mut self, id: ClientId) -> bool;

    /// Whether the client's connection has room.
    fn can_send(&mut self, id: ClientId) -> bool;

    /// Turns Nagle's algorithm on or off.
    fn delay_small_sends(&mut self, id: ClientId, delay: bool);
}

#[derive(Default)]
pub struct ReplicationLinks {
    /// The master's client, while the link is up.
    master: Option<ClientId>,
    /// The master's open transaction, which counts only once it has been executed.
    unapplied: Vec<u8>,
    /// How the master's stream goes on, once its snapshot has been loaded.
    loading: Option<Resync>,
    /// Attempts to sync are repeated every second, and the log needs to hear only of a new cause.
    last_failure: String,
    /// This node's ID, in cluster mode.
    node_id: Option<[u8; 40]>,
    transfers: Vec<Transfer>,
    ack_waits: Vec<AckWait>,
    /// The role, and the failover, that the rest of the node has been adjusted to.
    acts_as_replica: bool,
    paused_for_failover: bool,
}

impl ReplicationLinks {
    pub fn master(&self) -> Option<ClientId> {
        self.master
    }

    pub(crate) fn set_node_id(&mut self, id: &[u8]) {
        self.node_id = id.try_into().ok();
    }

    /// Hands replicas their share of this turn, and tends the link to the master. Returns whether
    /// more could be handed over at once.
    pub(crate) fn advance(
        &mut self,
        core: &mut Core,
        persistence: &mut Persistence,
        io: &mut impl ReplicationIo,
    ) -> bool {
        let now = core.clock.instant();
        let delay = core.config.repl_disable_tcp_nodelay;
        for replica in core.replicas_mut().iter_mut() {
            if io.has_spoken(replica.client) {
                replica.handle_sign_of_life(now);
            }
            io.delay_small_sends(replica.client, delay);
        }
        let has_more = self.feed_replicas(core, persistence, now, |id| io.can_send(id));
        self.tend_master_link(core, persistence, io, now);
        has_more
    }
}

/// Whether the node's role and its replicas let a client other than the master write.
#[inline]
pub(super) fn check_writable(
    stream: &Replication<ClientId>,
    config: &Config,
    clock: &Clock,
) -> Result {
    if stream.is_replica() {
        return if config.replica_read_only { Err(READ_ONLY) } else { Ok(()) };
    }
    match good_replicas(stream, config, clock) {
        Some(good) if good < config.min_replicas_to_write => Err(NO_REPLICAS),
        _ => Ok(()),
    }
}

/// Whether the data may be read, on a replica that has lost its master.
#[inline]
pub(super) fn check_fresh(stream: &Replication<ClientId>, config: &Config) -> Result {
    let is_stale = stream.is_replica() && !stream.link_is_up();
    if is_stale && !config.replica_serve_stale_data { Err(MASTER_DOWN) } else { Ok(()) }
}

/// How many replicas count toward `min-replicas-to-write`, if that is in force.
#[inline]
fn good_replicas(stream: &Replication<ClientId>, config: &Config, clock: &Clock) -> Option<usize> {
    let max_lag = config.min_replicas_max_lag;
    (config.min_replicas_to_write > 0 && !max_lag.is_zero())
        .then(|| stream.replicas.count_within(max_lag, clock.instant()))
}
