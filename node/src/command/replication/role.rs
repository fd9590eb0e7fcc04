//! Changes of role, and the stream of writes: out of the journal on a master, and in from the
//! master on a replica.

use std::time::Instant;

use tracing::{info, warn};

use crate::command::{
    Client, ClientFlags, ClientId, ClientKind, Error, Node, PauseReason, PauseScope,
};
use crate::config::ReplicaOf;
use crate::log;
use crate::replication::{ReplicationPosition, Resync};

impl Node {
    #[inline]
    pub fn is_replica(&self) -> bool {
        self.replication.is_replica()
    }

    /// Becomes a replica of `master`. Returns false if it was one already.
    pub fn follow(&mut self, master: ReplicaOf) -> bool {
        self.publish_writes();
        let is_new = self.replication.follow(master);
        self.adjust_to_role();
        is_new
    }

    pub fn promote(&mut self) {
        self.replication.promote();
        self.adjust_to_role();
    }

    /// Empties the node without telling its replicas, who have to sync anew.
    pub fn discard_data(&mut self) {
        self.publish_writes();
        self.flush(None);
        self.log_flush();
        self.replication.handle_data_discarded();
        self.adjust_to_role();
    }

    /// Moves what the journal has recorded into the stream.
    pub fn publish_writes(&mut self) {
        self.journal.end_unit();
        if !self.journal.stream.ready().is_empty() {
            self.replication.append(self.journal.stream.ready());
            self.journal.stream.consume();
        }
    }

    /// Where the stream ends, with the writes of this turn.
    pub fn replication_offset(&self) -> u64 {
        self.replication.offset() + self.journal.stream.len() as u64
    }

    /// The position of the data, and the database selected there, for a reader that starts now.
    pub(in crate::command) fn mark_stream(&mut self) -> Option<(ReplicationPosition, usize)> {
        self.publish_writes();
        self.journal.stream.forget_db();
        Some((self.replication.history().recorded_position()?, self.links.stream_db))
    }

    /// The data is that of a file saved at `position`, where the stream had `db` selected.
    pub fn restart_at(&mut self, position: ReplicationPosition, db: usize) {
        self.links.stream_db = db;
        self.replication.handle_restart(position);
        self.adjust_to_role();
    }

    /// Brings the rest of the node into line with the replication state. It is called after
    /// anything that can change that state, and does nothing if nothing has changed.
    pub(in crate::command) fn adjust_to_role(&mut self) {
        self.journal.stream.enable(self.replication.records_writes());
        if let Some(master) = self.links.master.take_if(|_| !self.replication.link_is_up()) {
            self.clients.kill(master);
        }
        let is_replica = self.is_replica();
        if std::mem::replace(&mut self.links.acts_as_replica, is_replica) != is_replica {
            log::set_replica(is_replica);
            if is_replica {
                self.turn_away_blocked_clients();
            }
        }
        // A cluster keeps roles in its own file, and refuses to start with this directive.
        let master = self.replication.upstream().map(|upstream| upstream.master());
        if !self.config.cluster_enabled && self.config.replicaof.as_ref() != master {
            self.config.replicaof = master.cloned();
        }
        let fails_over = self.replication.failover.is_some();
        match (std::mem::replace(&mut self.links.paused_for_failover, fails_over), fails_over) {
            (false, true) => self.pause(PauseReason::Failover, PauseScope::Writes, i64::MAX),
            (true, false) => self.unpause(PauseReason::Failover),
            _ => {}
        }
    }

    /// Clients that wait for keys or for replicas wait for what only a master can give them.
    fn turn_away_blocked_clients(&mut self) {
        let waits_for_keys =
            |client: &Client| client.wait.as_ref().is_some_and(|w| !w.keys.is_empty());
        let mut blocked: Vec<_> = self.links.ack_waits.drain(..).map(|wait| wait.client).collect();
        blocked.extend(self.clients.iter().filter(|(_, c)| waits_for_keys(c)).map(|(id, _)| id));
        for id in blocked {
            self.answer(id, |out| {
                out.error(
                    "UNBLOCKED force unblock from blocking operation, instance state changed \
                     (master -> replica?)",
                );
            });
            self.clients[id].flags.insert(ClientFlags::CLOSING);
        }
    }

    /// Makes a client the master's, whose stream goes on from `resync`. After a snapshot, `db` is
    /// the database that the stream has selected.
    pub fn attach_master(&mut self, id: ClientId, resync: Resync, db: Option<usize>) {
        self.links.stream_db = db.unwrap_or(self.links.stream_db);
        (self.links.master, self.links.unapplied) = (Some(id), Vec::new());
        let client = &mut self.clients[id];
        (client.kind, client.db) = (ClientKind::Master, self.links.stream_db);
        client.trust();
        client.flags.insert(ClientFlags::REPLY_OFF);
        self.replication.handle_synced(resync, Instant::now());
        self.adjust_to_role();
    }

    /// Counts a request of the master's that has been executed or queued, and passes it on.
    pub fn handle_master_request(&mut self, id: ClientId, request: &[u8]) {
        let (links, client) = (&mut self.links, &self.clients[id]);
        if links.master != Some(id) {
            return;
        }
        if client.transaction.is_some() {
            return links.unapplied.extend_from_slice(request);
        }
        links.stream_db = client.db;
        self.replication.append(&std::mem::take(&mut links.unapplied));
        self.replication.append(request);
    }

    /// The link to the master has broken, or could not be made.
    pub fn handle_link_down(&mut self) {
        self.replication.handle_link_down(Instant::now());
        self.adjust_to_role();
    }

    /// A command that the master executed has failed here, so the two may now differ.
    #[cold]
    pub(in crate::command) fn note_failure(&mut self, id: ClientId, error: &Error) {
        let client = &self.clients[id];
        if client.flags.contains(ClientFlags::IMPORTER) {
            self.fail_import(id, error);
        } else if client.kind == ClientKind::Master {
            let name = client.last_command.map_or("a command", |command| command.full_name);
            warn!(
                "The master's data may differ, as {name} failed here: {}",
                error.text().escape_debug()
            );
        }
    }

    /// Forgets what replication knows of a client that is going.
    pub(in crate::command) fn unlink(&mut self, id: ClientId) {
        self.links.ack_waits.retain(|wait| wait.client != id);
        if self.links.master.take_if(|master| *master == id).is_some() {
            warn!("The link to the master is lost");
            self.handle_link_down();
        } else if let Some(replica) = self.replication.replicas.remove(id) {
            info!("Replica {replica} has gone");
        }
    }
}
