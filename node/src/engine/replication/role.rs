//! Changes of role, and what follows from them for the node's clients.

use tracing::{info, warn};

use super::ReplicationLinks;
use crate::config::ReplicaOf;
use crate::engine::clients::{ClientFlags, ClientId, PauseReason, PauseScope};
use crate::engine::writes::Core;
use crate::log;
use crate::replication::{Replication, ReplicationPosition};

const UNBLOCKED: &str =
    "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)";

impl ReplicationLinks {
    /// Becomes a replica of `master`. Returns false if it was one already.
    pub(crate) fn follow(&mut self, core: &mut Core, master: ReplicaOf) -> bool {
        self.change(core, |stream| stream.follow(master))
    }

    pub(crate) fn promote(&mut self, core: &mut Core) {
        if core.is_replica() {
            self.change(core, Replication::promote);
        }
    }

    /// Empties the node without telling its replicas, who have to sync anew.
    pub(crate) fn discard_data(&mut self, core: &mut Core) {
        self.change(core, Replication::handle_data_discarded);
        core.flush(None);
        core.record_flush_in_aof();
    }

    /// The data is that of a file saved at `position`, where the stream had `db` selected.
    pub(crate) fn restart_at(&mut self, core: &mut Core, position: ReplicationPosition, db: usize) {
        core.set_stream_db(db);
        self.change(core, |stream| stream.handle_restart(position));
    }

    /// The link to the master has broken, or could not be made.
    pub(crate) fn handle_link_down(&mut self, core: &mut Core) {
        let now = core.clock.instant();
        self.change(core, |stream| stream.handle_link_down(now));
    }

    /// Forgets what replication knows of a client that is going.
    pub(crate) fn handle_disconnect(&mut self, core: &mut Core, id: ClientId) {
        self.ack_waits.retain(|wait| wait.client != id);
        if self.master.take_if(|master| *master == id).is_some() {
            warn!("The link to the master is lost");
            self.handle_link_down(core);
        } else if let Some(replica) = core.replicas_mut().remove(id) {
            info!("Replica {replica} has gone");
        }
    }

    /// Changes the state of replication, and brings the rest of the node into line with it.
    pub(super) fn change<T>(
        &mut self,
        core: &mut Core,
        change: impl FnOnce(&mut Replication<ClientId>) -> T,
    ) -> T {
        let result = core.change_stream(change);
        if let Some(master) = self.master.take_if(|_| !core.replication().link_is_up()) {
            core.clients.kill(master);
        }
        let is_replica = core.is_replica();
        if std::mem::replace(&mut self.acts_as_replica, is_replica) != is_replica {
            log::set_replica(is_replica);
            if is_replica {
                self.turn_away_blocked_clients(core);
            }
        }
        let fails_over = core.replication().failover.is_some();
        match (std::mem::replace(&mut self.paused_for_failover, fails_over), fails_over) {
            (false, true) => {
                core.clients.pause(PauseReason::Failover, PauseScope::Writes, i64::MAX)
            }
            (true, false) => core.clients.unpause(PauseReason::Failover),
            _ => {}
        }
        result
    }

    /// Clients that wait for keys or for replicas wait for what only a master can give them.
    fn turn_away_blocked_clients(&mut self, core: &mut Core) {
        let mut blocked: Vec<_> = self.ack_waits.drain(..).map(|wait| wait.client).collect();
        let waiters = core.clients.iter().filter(|(_, client)| client.awaited_key().is_some());
        blocked.extend(waiters.map(|(id, _)| id));
        for id in blocked {
            core.clients.answer(id, |out| out.error(UNBLOCKED));
            core.clients[id].flags.insert(ClientFlags::CLOSING);
        }
    }
}
