//! The one place that decides when a reply may leave.
//!
//! Handlers write replies to their clients' buffers, where they stay until the end of the turn. By
//! then nodes.conf has been saved, so that OK to a CLUSTER command means that it is kept, and the
//! turn's writes are in the append-only file, synced if `appendfsync` is `always`. [`Io::send`]
//! takes a [`Release`], which only this module can make, so no reply leaves by another way.

use super::clients::{ClientFlags, ClientId};
use super::{Io, Node, Parts};
use crate::config::SyncPolicy;
use crate::resp::Mark;
use crate::script::Targets;

/// Under `appendfsync always`, the clients that have written in this turn, and where the reply to
/// each write starts.
#[derive(Default)]
pub(super) struct HeldReplies(Vec<(ClientId, Mark)>);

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
            self.held_replies.0.push((id, reply));
        }
    }

    /// Appends and syncs what has been written, and takes back the replies that it fails.
    pub(crate) fn write_ahead_of_replies(&mut self) -> Written {
        let Parts { mut core, persistence, .. } = self.parts();
        persistence.write_aof(&mut core);
        if let Some(cause) = self.persistence.aof_failure().map(str::to_owned) {
            self.withdraw_replies(&cause);
        }
        self.held_replies.0.clear();
        Written(())
    }

    pub(super) fn release_replies(
        &mut self,
        io: &mut impl Io,
        _: Written,
        running: Option<ClientId>,
    ) {
        io.send(self, Release { running });
    }

    /// Those who were promised the disk are told that they did not get it. The write has happened
    /// in memory and may yet be appended, so it cannot be refused: the connection ends instead,
    /// which clients know to leave the outcome open.
    fn withdraw_replies(&mut self, cause: &str) {
        // The earliest reply of each client is withdrawn last.
        for (id, reply) in self.held_replies.0.drain(..).rev() {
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
