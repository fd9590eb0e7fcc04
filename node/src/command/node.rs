//! The state that commands share.

use super::access::Access;
use super::blocking::Blocked;
use super::diagnostics::Diagnostics;
use super::expiry::LocalExpiries;
use super::journal::Journal;
use super::migration::Migrations;
use super::pause::Pause;
use super::persistence::Persistence;
use super::pubsub::PubSub;
use super::renames::Renames;
use super::replication::Links;
use super::scripting::Scripts;
use super::stats::Stats;
use super::tracking::Tracking;
use super::usage::Usage;
use super::vitals::Vitals;
use super::watch::Watches;
use super::{Client, ClientId, Clients, Membership};
use crate::clock::Clock;
use crate::config::{Config, KeyspaceEvents};
use crate::replication::Replication;
use crate::store::{EvictionPool, FlatLimits, Keyspace};
use crate::task::Waker;

/// How long any one piece of background work may hold the data thread.
pub(super) const SLICE_US: i64 = 1000;

pub struct Node {
    pub config: Config,
    pub clock: Clock,
    pub keyspace: Keyspace,
    pub clients: Clients,
    /// Present exactly in cluster mode.
    pub cluster: Option<Box<Membership>>,
    /// How many connections MIGRATE keeps open.
    pub migrate_connections: usize,
    pub journal: Journal,
    pub replication: Replication<ClientId>,
    pub links: Links,
    pub migrations: Migrations,
    pub persistence: Persistence,
    /// Ends the event loop's wait, for threads that work for the node.
    pub waker: Waker,
    pub stats: Stats,
    pub usage: Usage,
    pub scripts: Scripts,
    pub rng: fastrand::Rng,
    /// Set by DEBUG, to leave expired keys until they are asked for.
    pub active_expiry_disabled: bool,
    pub(super) blocked: Blocked,
    pub(super) watches: Watches,
    pub(super) pubsub: PubSub,
    pub(super) pause: Pause,
    pub(super) vitals: Vitals,
    pub(super) access: Access,
    pub(super) renames: Renames,
    pub(super) diagnostics: Diagnostics,
    pub(super) tracking: Tracking,
    pub(super) eviction_pool: EvictionPool,
    pub(super) local_expiries: LocalExpiries,
    /// The database in which the search for expired keys goes on.
    pub(super) sweeping_db: usize,
}

impl Node {
    pub fn new(config: Config, clock: Clock) -> Node {
        Node {
            keyspace: Keyspace::new(if config.cluster_enabled { 1 } else { config.databases }),
            clock,
            clients: Clients::default(),
            cluster: None,
            migrate_connections: 0,
            journal: Journal::default(),
            replication: Replication::new(config.replicaof.clone()),
            links: Links::default(),
            migrations: Migrations::default(),
            persistence: Persistence::new(&clock),
            waker: Waker::default(),
            stats: Stats::default(),
            usage: Usage::new(
                config.cluster_enabled && config.cluster_slot_stats_enabled,
                clock.monotonic_ms(),
            ),
            scripts: Scripts::default(),
            rng: fastrand::Rng::new(),
            active_expiry_disabled: false,
            blocked: Blocked::default(),
            watches: Watches::default(),
            pubsub: PubSub::default(),
            pause: Pause::default(),
            vitals: Vitals::new(&clock),
            access: Access::default(),
            renames: Renames::default(),
            diagnostics: Diagnostics::new(&config),
            tracking: Tracking::default(),
            eviction_pool: EvictionPool::default(),
            local_expiries: LocalExpiries::default(),
            sweeping_db: 0,
            config,
        }
    }

    /// Up to what sizes collections are kept flat.
    #[inline]
    pub fn flat_limits(&self) -> FlatLimits {
        FlatLimits {
            hash_entries: self.config.hash_max_listpack_entries,
            hash_value: self.config.hash_max_listpack_value,
            set_entries: self.config.set_max_listpack_entries,
            set_value: self.config.set_max_listpack_value,
            intset_entries: self.config.set_max_intset_entries,
            zset_entries: self.config.zset_max_listpack_entries,
            zset_value: self.config.zset_max_listpack_value,
            list_size: self.config.list_max_listpack_size.into(),
        }
    }

    pub fn connect(&mut self, client: Client) -> ClientId {
        let now_ms = self.clock.monotonic_ms();
        let id = self.clients.insert(Client { connected_ms: now_ms, active_ms: now_ms, ..client });
        self.log_out(id);
        id
    }

    /// Forgets a client. Only the server calls this, and never while the client's command runs.
    pub fn disconnect(&mut self, id: ClientId) -> Client {
        self.unblock(id);
        self.unlink(id);
        self.unwatch(id);
        self.unsubscribe_all(id);
        self.stop_observing(id);
        self.clients.remove(id)
    }

    /// Tells all who care that a key has changed or gone.
    #[inline]
    pub(super) fn key_changed(&mut self, db: usize, key: &[u8]) {
        self.key_changed_by(None, db, key);
    }

    /// As [`Node::key_changed`], where a client may have done it.
    #[inline]
    pub(super) fn key_changed_by(&mut self, writer: Option<ClientId>, db: usize, key: &[u8]) {
        if self.tracking.is_used() {
            self.invalidate(key, writer);
        }
        if let Some(writer) = writer.filter(|_| self.is_replica()) {
            self.note_replica_write(writer, db, key);
        }
        self.stats.changes += 1;
        self.invalidate_watchers(db, key);
        self.blocked.signal(db, key);
    }

    /// Deletes a key on the node's own account, and has the replicas do the same.
    pub(super) fn drop_key(&mut self, db: usize, key: &[u8], event: (KeyspaceEvents, &str)) {
        self.keyspace[db].remove_key(key);
        self.journal.record_own(db, &[b"DEL", key]);
        self.export_write(&[b"DEL", key]);
        self.key_changed(db, key);
        self.notify(db, key, event.0, event.1);
    }

    /// Empties a database, or all of them. The caller sees to replication.
    pub fn flush(&mut self, db: Option<usize>) {
        self.migrations.handle_flush();
        for db in db.map_or(0..self.keyspace.dbs().len(), |db| db..db + 1) {
            self.stats.changes += self.keyspace[db].len() as u64;
            self.db_changing(db);
            self.keyspace.flush(db);
        }
    }

    /// To be called before a database's contents are taken away, and after others are put there.
    pub fn db_changing(&mut self, db: usize) {
        self.tracking.flush();
        self.invalidate_db_watchers(db);
        self.blocked.signal_db(db);
    }
}
