//! The one way by which a change to the data reaches all who care.
//!
//! A change has two halves. [`Core::key_changed`] tells those who care about the key: WATCH, client
//! tracking, blocked clients and save points. [`Core::record`] gives the command that repeats it
//! to the `journal`, which passes it to replicas, the append-only file and slot migrations alike.
//!
//! Recorded writes enter the replication stream once a turn. The stream can be changed only
//! through [`Core::change_stream`], which first gives it the writes that are waiting, so no
//! position is ever taken and no role changed ahead of them.

mod buffer;
mod journal;
mod slots;

pub(crate) use self::buffer::WriteBuffer;
pub use self::journal::Journal;
use super::clients::{ClientId, Clients, LastWrite};
use super::scripting::Scripts;
use super::stats::{Latency, Stats};
use crate::clock::Clock;
use crate::command::Args;
use crate::config::{Config, KeyspaceEvents};
use crate::replication::{
    Replicas, Replication, ReplicationHistory, ReplicationPosition, Upstream,
};
use crate::script::Targets;
use crate::slot::Slot;
use crate::store::Keyspace;
use crate::task::Waker;

/// The data, the clients, and the write path between them: what the subsystems work on.
pub(crate) struct Core<'a> {
    pub config: &'a Config,
    pub clock: &'a mut Clock,
    pub rng: &'a mut fastrand::Rng,
    pub waker: &'a Waker,
    pub keyspace: &'a mut Keyspace,
    pub clients: &'a mut Clients,
    pub scripts: &'a mut Scripts,
    pub stats: &'a mut Stats,
    pub latency: &'a mut Latency,
    pub writes: Writes<'a>,
}

/// The journal and the stream that it feeds, which only this module changes.
pub(crate) struct Writes<'a> {
    journal: &'a mut Journal,
    replication: &'a mut Replication<ClientId>,
}

/// Making changes known. What every write calls is always inlined, which spares building the `Core`.
impl Core<'_> {
    /// Tells all who care that a key has changed or gone. `writer` is absent where the node itself
    /// has done it.
    #[inline(always)]
    pub fn key_changed(&mut self, writer: Option<ClientId>, db: usize, key: &[u8]) {
        if self.clients.is_tracking() {
            self.clients.invalidate(key, writer, self.config, self.clock);
        }
        self.stats.changes += 1;
        self.clients.invalidate_watchers(db, key, self.keyspace);
        self.clients.signal_key(db, key);
    }

    /// Publishes a keyspace event, if its class is switched on.
    #[inline(always)]
    pub fn notify(&mut self, db: usize, key: &[u8], class: KeyspaceEvents, event: &str) {
        if self.config.notify_keyspace_events.intersects(class)
            && !self.keyspace[db].is_provisional(Slot::of(key))
        {
            self.clients.publish_event(db, key, event, self.config, self.clock);
        }
    }

    /// Records the command that repeats what the running one has done.
    #[inline(always)]
    pub fn record(&mut self, db: usize, command: &Args) {
        self.writes.journal.record_for(Targets::all(), db, command);
    }

    /// Passes a command on that changes no data, and so is not for the append-only file.
    pub fn record_for_replicas(&mut self, db: usize, command: &Args) {
        self.writes.journal.record_for(Targets::REPLICAS, db, command);
    }

    /// Ends the unit of writes that readers apply whole or not at all.
    #[inline]
    pub fn end_unit(&mut self) {
        self.writes.journal.end_unit();
    }

    /// Ends the unit of a client's command, and returns for whom the command has recorded writes.
    #[inline]
    pub fn end_command(&mut self) -> Targets {
        self.end_unit();
        std::mem::replace(&mut self.writes.journal.written, Targets::empty())
    }

    /// Deletes a key on the node's own account, and has the readers do the same.
    pub fn drop_key(&mut self, db: usize, key: &[u8], class: KeyspaceEvents, event: &str) {
        self.keyspace[db].remove_key(key);
        self.record_own(db, &[b"DEL", key]);
        self.key_changed(None, db, key);
        self.notify(db, key, class, event);
    }

    #[cold]
    pub fn expire(&mut self, db: usize, key: &[u8]) {
        self.stats.expired_keys += 1;
        self.drop_key(db, key, KeyspaceEvents::EXPIRED, "expired");
    }

    /// Empties a database, or all of them. The caller records the command, if there is one.
    pub fn flush(&mut self, db: Option<usize>) {
        self.writes.journal.flushes += 1;
        for db in db.map_or(0..self.keyspace.dbs().len(), |db| db..db + 1) {
            self.stats.changes += self.keyspace[db].len() as u64;
            self.db_changing(db);
            self.keyspace.flush(db);
        }
    }

    /// The node has been emptied by no command, and the append-only file alone has to say so.
    pub fn record_flush_in_aof(&mut self) {
        self.writes.journal.aof.record(0, &[b"FLUSHALL"]);
        self.writes.journal.aof.end_unit();
    }

    /// To be called before a database's contents are taken away, and after others are put there.
    pub fn db_changing(&mut self, db: usize) {
        self.clients.db_changing(db, &self.keyspace[db], self.clock.now_ms());
    }

    /// Records what the node does on its own account, whatever a running script has chosen.
    fn record_own(&mut self, db: usize, command: &Args) {
        self.writes.journal.append(Targets::all(), db, command);
    }
}

/// The readers' ends.
impl Core<'_> {
    pub fn journal(&self) -> &Journal {
        self.writes.journal
    }

    pub fn aof_buffer(&self) -> &WriteBuffer {
        &self.writes.journal.aof
    }

    pub fn aof_buffer_mut(&mut self) -> &mut WriteBuffer {
        &mut self.writes.journal.aof
    }

    /// Has writes kept for [`Core::take_exported_writes`], or no longer.
    pub fn set_exporting(&mut self, is_exporting: bool) {
        let exports = &mut self.writes.journal.exports;
        *exports = is_exporting.then(|| exports.take().unwrap_or_default());
    }

    pub fn take_exported_writes(&mut self, take: impl FnMut(&Args)) {
        if let Some(exports) = &mut self.writes.journal.exports {
            exports.drain(take);
        }
    }

    /// How often a database has been emptied, which ends the migrations that stand on it.
    pub fn flushes(&self) -> u64 {
        self.writes.journal.flushes
    }

    /// Where the writes so far end, for each reader.
    #[inline]
    pub fn end_of_writes(&self) -> LastWrite {
        LastWrite { offset: self.offset(), logged: self.aof_buffer().end() }
    }
}

/// The replication stream.
impl Core<'_> {
    #[inline]
    pub fn replication(&self) -> &Replication<ClientId> {
        self.writes.replication
    }

    #[inline]
    pub fn is_replica(&self) -> bool {
        self.replication().is_replica()
    }

    /// Where the stream ends, with the writes of this turn.
    #[inline]
    pub fn offset(&self) -> u64 {
        self.journal().offset(self.replication())
    }

    /// The offset at which a replica has every write, those of this turn too.
    pub fn written_offset(&self) -> u64 {
        if self.journal().stream.len() == 0 { self.replication().written() } else { self.offset() }
    }

    /// Gives the stream the writes that wait, and then lets `change` at it. Unless a script is
    /// busy, that ends the open unit.
    pub fn change_stream<T>(&mut self, change: impl FnOnce(&mut Replication<ClientId>) -> T) -> T {
        let Writes { journal, replication } = &mut self.writes;
        if !self.scripts.is_busy() {
            journal.end_unit();
        }
        if !journal.stream.ready().is_empty() {
            replication.append(journal.stream.ready());
            journal.stream.consume();
        }
        let result = change(replication);
        journal.stream.enable(replication.records_writes());
        result
    }

    /// Brings the stream up to date, for a reader that is about to look at it.
    pub fn publish(&mut self) {
        self.change_stream(|_| {});
    }

    /// The position of the data, and the database selected there, for a reader that starts now.
    pub fn mark_stream(&mut self) -> Option<(ReplicationPosition, usize)> {
        let position = self.change_stream(|stream| stream.history().recorded_position());
        self.writes.journal.stream.forget_db();
        Some((position?, self.stream_db()))
    }

    /// Passes on bytes of the master's stream that this replica has applied.
    #[inline]
    pub fn relay(&mut self, bytes: &[u8]) {
        self.writes.replication.append(bytes);
    }

    pub fn stream_db(&self) -> usize {
        self.writes.journal.stream_db
    }

    #[inline]
    pub fn set_stream_db(&mut self, db: usize) {
        self.writes.journal.stream_db = db;
    }

    /// Lets this replica open a link to its master, or not.
    pub fn set_may_dial(&mut self, may_dial: bool) {
        self.writes.replication.may_dial = may_dial;
    }

    pub fn replicas_mut(&mut self) -> &mut Replicas<ClientId> {
        &mut self.writes.replication.replicas
    }

    /// The replicas, the history that they are fed from, and the clients that they are.
    pub fn feed(&mut self) -> (&mut Replicas<ClientId>, &ReplicationHistory, &mut Clients) {
        let (replicas, history) = self.writes.replication.feed();
        (replicas, history, self.clients)
    }

    pub fn upstream_mut(&mut self) -> Option<&mut Upstream> {
        self.writes.replication.upstream_mut()
    }
}

impl Core<'_> {
    /// Does some work of the node's own, which counts as a spike of `event` if it takes long.
    #[inline]
    pub fn timed<T>(&mut self, event: &'static str, work: impl FnOnce(&mut Self) -> T) -> T {
        if self.config.latency_monitor_threshold.is_zero() {
            return work(self);
        }
        let started_us = self.clock.lap();
        let result = work(self);
        let elapsed_us = self.clock.lap() - started_us;
        self.latency.note(event, elapsed_us as u64, self.config, self.clock);
        result
    }
}
