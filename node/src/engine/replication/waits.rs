//! Clients that wait for their writes to reach replicas or disks.

use super::ReplicationLinks;
use crate::engine::clients::{ClientId, LastWrite};
use crate::engine::persistence::Persistence;
use crate::engine::writes::Core;
use crate::resp::Reply;

pub const NO_AOF: &str =
    "ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.";

/// What a write has to have come to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum AckLevel {
    /// WAIT: replicas have applied it.
    Applied,
    /// WAITAOF: it is in the synced append-only files of replicas, and perhaps of this node.
    Synced { locally: bool },
}

pub struct AckWait {
    pub client: ClientId,
    pub write: LastWrite,
    pub level: AckLevel,
    pub replicas: usize,
}

impl AckWait {
    pub fn is_met(&self, core: &Core, persistence: &Persistence) -> bool {
        self.count(core) >= self.replicas
            && (!self.needs_local_sync() || self.is_synced_here(persistence))
    }

    /// Answers with what has been reached so far.
    pub fn reply(&self, core: &Core, persistence: &Persistence, out: &mut Reply) {
        if self.level != AckLevel::Applied {
            out.array(2);
            out.flag(self.is_synced_here(persistence));
        }
        out.int(self.count(core));
    }

    pub fn needs_local_sync(&self) -> bool {
        self.level == AckLevel::Synced { locally: true }
    }

    fn is_synced_here(&self, persistence: &Persistence) -> bool {
        persistence.has_synced(self.write.logged)
    }

    fn count(&self, core: &Core) -> usize {
        // The stream may have started anew since the write.
        let offset = self.write.offset.min(core.offset());
        match self.level {
            AckLevel::Applied => core.replication().replicas.count_at(offset),
            AckLevel::Synced { .. } => core.replication().replicas.count_synced_to(offset),
        }
    }
}

impl ReplicationLinks {
    pub(super) fn release_ack_waits(&mut self, core: &mut Core, persistence: &mut Persistence) {
        self.ack_waits.retain(|wait| {
            let mut reply = Reply::default();
            if wait.is_met(core, persistence) {
                wait.reply(core, persistence, &mut reply);
            } else if wait.needs_local_sync() && !core.config.appendonly {
                reply.error(NO_AOF);
            } else {
                return true;
            }
            core.clients.answer(wait.client, |out| out.raw(reply.pending()));
            false
        });
        // A pause of writes is there to keep the offset still.
        if self.ack_waits.iter().any(|wait| wait.replicas > 0) && !core.clients.writes_are_paused()
        {
            core.change_stream(|stream| stream.request_acks());
        }
        persistence.want_sync(self.ack_waits.iter().any(AckWait::needs_local_sync));
    }

    /// Ends a client's wait, with the counts so far.
    pub(super) fn give_up_ack_wait(
        &mut self,
        core: &Core,
        persistence: &Persistence,
        id: ClientId,
        out: &mut Reply,
    ) {
        let wait = self.ack_waits.extract_if(.., |wait| wait.client == id).next();
        wait.into_iter().for_each(|wait| wait.reply(core, persistence, out));
    }
}
