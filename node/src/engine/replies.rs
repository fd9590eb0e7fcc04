//! The one place that decides when a reply may leave.
//!
//! Handlers write replies to their clients' buffers, where they stay until the end of the turn. By
//! then nodes.conf has been saved, so that OK to a CLUSTER command means that it is kept, and the
//! turn's writes are in the append-only file, synced if `appendfsync` is `always`. A master that
//! has stalled for long enough to be replaced sends no reply to a write that its replicas lack.
//!
//! [`Io::send`] takes a [`Release`], which only this module can make, so no reply leaves by another
//! way.

use super::clients::{ClientFlags, ClientId, ClientKind};
use super::{Io, Node, Parts};
use crate::config::SyncPolicy;
use crate::resp::Mark;
use crate::script::Targets;

#[derive(Default)]
pub(super) struct HeldReplies {
    /// Under `appendfsync always`, the clients that have written in this turn, and where the reply
    /// to each write starts.
    unsynced: Vec<(ClientId, Mark)>,
    /// The replication offset up to which replies to writes have been released.
    released: u64,
}

/// Shows that the writes so far have been offered to the disk.
#[must_use]
pub(crate) struct Written(());

/// Permission to send what is in the clients' buffers.
pub(crate) struct Release {
    running: Option<ClientId>,
}

impl Release {
    /// A client whose command has yet to end, and whose buffer must be left alone.
    pub fn running(&self) -> Option<ClientId> {
        self.running
    }
}

impl Node {
    /// Ends a client's command, whose reply starts at `reply`, and remembers what it has written.
    #[inline]
    pub(super) fn commit_command(&mut self, id: ClientId, reply: Mark) {
        let mut core = self.core();
        let readers = core.end_command();
        if readers.is_empty() {
            return;
        }
        core.clients[id].last_write = core.end_of_writes();
        if readers.contains(Targets::AOF)
            && self.config.appendfsync == SyncPolicy::Always
            && self.links.master() != Some(id)
        {
            self.held_replies.unsynced.push((id, reply));
        }
    }

    /// Appends and syncs what has been written, and takes back the replies that it fails.
    pub(crate) fn write_ahead_of_replies(&mut self) -> Written {
        let Parts { mut core, persistence, .. } = self.parts();
        persistence.write_aof(&mut core);
        if let Some(cause) = self.persistence.aof_failure().map(str::to_owned) {
            self.withdraw_replies(&cause);
        }
        self.held_replies.unsynced.clear();
        Written(())
    }

    pub(super) fn release_replies(
        &mut self,
        io: &mut impl Io,
        _: Written,
        running: Option<ClientId>,
    ) {
        self.clock.lap();
        self.check_for_stall();
        if running.is_none() {
            self.held_replies.released = self.journal.offset(&self.replication);
        }
        io.send(self, Release { running });
    }

    /// Has the cluster look at the clock. It is called before each request too, as a reply that
    /// comes after a stall must not be taken for one from before it.
    #[inline]
    pub(super) fn check_for_stall(&mut self) {
        if let Some(membership) = &mut self.cluster
            && !self.scripts.is_busy()
            && membership.protocol.poll_stall(membership.now(&self.clock))
        {
            self.close_unconfirmed_writers();
        }
    }

    /// A successor may lack their writes. Clients know that a closed connection leaves that open.
    #[cold]
    fn close_unconfirmed_writers(&mut self) {
        let Some(membership) = &self.cluster else { return };
        let acknowledged = membership.acknowledged_by_shard(&self.replication.replicas);
        let safe = acknowledged.map(|offset| offset.unwrap_or(0)).min().unwrap_or(0);
        let unconfirmed = self.clients.iter().filter(|(_, client)| {
            client.kind == ClientKind::Normal
                && !client.out.is_empty()
                && client.last_write.offset > safe.max(self.held_replies.released)
        });
        for id in Vec::from_iter(unconfirmed.map(|(id, _)| id)) {
            self.clients.kill(id);
        }
    }

    /// Those who were promised the disk are told that they did not get it. The write has happened
    /// in memory and may yet be appended, so it cannot be refused: the connection ends instead,
    /// which clients know to leave the outcome open.
    fn withdraw_replies(&mut self, cause: &str) {
        // The earliest reply of each client is withdrawn last.
        for (id, reply) in self.held_replies.unsynced.drain(..).rev() {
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
