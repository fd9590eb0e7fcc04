//! Masters and replicas: changes of role, and what they ask of replication.

use std::net::SocketAddr;
use std::time::Duration;

use tracing::info;

use super::packet::PacketHeader;
use super::{Cluster, Durability, Epoch, Member, NodeId, Output, Role, Time};

/// The role that the cluster gives to replication.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReplicationRole {
    Lead,
    /// Replicate the master at this address, or wait for one if it has none.
    Follow(Option<SocketAddr>),
}

/// How far replication has come in its present [`ReplicationRole`].
#[derive(Clone, Copy, Debug)]
pub struct ReplicationProgress {
    pub offset: u64,
    /// Whether this replica holds a whole copy from some master. It does not during a full sync.
    pub has_copy: bool,
    /// How long its present master has been silent, on a link that is up and synced.
    pub silence: Option<Duration>,
}

impl Cluster {
    pub(crate) fn replication_role(&self) -> ReplicationRole {
        self.replication_role
    }

    pub fn handle_progress(&mut self, now: Time, progress: ReplicationProgress) {
        self.now = now;
        // Until it has been told of a change of role, replication speaks of the previous one.
        if self.outputs.iter().any(|output| matches!(output, Output::Assume(_))) {
            return;
        }
        let silence = progress.silence.filter(|_| !self.me.is_master());
        self.note_link(silence.is_some());
        if let Some(silence) = silence {
            self.last_in_sync = Some(now - silence);
        } else if !progress.has_copy {
            self.last_in_sync = None;
        }
        // An offset in some other stream must not outrank the replicas that have this one.
        let meaningful = self.me.is_master() || self.last_in_sync.is_some();
        let offset = if meaningful { progress.offset } else { 0 };
        // Peers offer a replica to clients once its offset is above zero.
        self.pending.announce |= !self.me.is_master() && self.me.offset == 0 && offset > 0;
        self.me.offset = offset;
        self.check_caught_up();
        self.settle();
    }

    fn note_link(&mut self, is_up: bool) {
        if std::mem::replace(&mut self.is_linked, is_up) == is_up {
            return;
        }
        self.pending.review = true;
        if is_up && !std::mem::replace(&mut self.has_copy, true) {
            self.save(Durability::Crash);
        }
        // If the master's machine has gone and another has its address, the bus may not know yet.
        if !is_up && let Some(master) = self.me.master_id().and_then(|id| self.peers.get(&id)) {
            self.links.unconfirm(master);
            self.ping(master.id);
        }
    }

    /// Whether the bus shows that the node at the master's address is the master. Syncing with
    /// whatever else has come up there would replace this replica's data with a stranger's.
    pub(crate) fn has_verified_master(&self) -> bool {
        self.master_of(&self.me).is_some_and(|master| self.links.confirms(master))
    }

    pub(super) fn set_role(&mut self, id: NodeId, role: Role) {
        let Some(member) = self.member_mut(id).filter(|member| member.role != role) else { return };
        let old_master = member.master_id();
        member.role = role;
        (member.copy, member.is_candidate) = (None, false);
        member.former_master = old_master.filter(|_| role == Role::Master);
        member.wants_replicas = role == Role::Master && old_master.is_some();
        if let Role::Replica(_) = role {
            self.slots.release_all_of(id);
        } else if let Some(old_master) = old_master.filter(|&old| self.is_voter(old)) {
            self.slots.redirect_moves(old_master, id);
        }
        self.note_replica_moved(old_master, id);
        self.changed();
        // After a restart, a master waits only for the replicas that it knows of.
        if role == Role::Replica(Some(self.me.id)) {
            self.save(Durability::PowerLoss);
        }
    }

    /// Makes this node a replica.
    pub(super) fn follow(&mut self, master: NodeId) {
        if self.me.master_id() == Some(master) {
            return;
        }
        self.slots.close_all_moves();
        self.become_replica_of(master);
    }

    fn become_replica_of(&mut self, master: NodeId) {
        info!("Becoming a replica of {master}");
        self.me.offset = 0;
        self.change_own_role(Role::Replica(Some(master)));
    }

    /// Follows the new master of this node's own shard, which has the data and the open slots that
    /// are here.
    pub(super) fn follow_successor(&mut self, master: NodeId) {
        let (last_in_sync, offset) = (self.last_in_sync, self.me.offset);
        let has_copy = self.has_copy || self.me.is_master();
        self.become_replica_of(master);
        self.has_copy = has_copy;
        if last_in_sync.is_some() {
            (self.last_in_sync, self.me.offset) = (last_in_sync, offset);
        }
    }

    /// Whether a master, this node or its own, has keys to serve: in its slots, or in the first one
    /// that it imports.
    pub(super) fn is_worth_replacing(&self, master: NodeId) -> bool {
        self.is_voter(master) || self.slots.moves().any(|(slot, _)| self.slots.is_importing(slot))
    }

    /// The successor of a master without slots has none to claim. It shows by a greater epoch, and
    /// by keeping the shard's ID, which a replica that was merely reset does not.
    pub(super) fn note_slotless_succession(&mut self, successor: &PacketHeader, shard: NodeId) {
        let former = self.peers.get_mut(&successor.sender).and_then(|it| it.former_master.take());
        let Some(old) = former else { return };
        let is_replaced = self.member(old).is_some_and(|old| {
            let same_shard = old.is_master() && old.shard.is_none_or(|it| it == shard);
            same_shard && old.epoch < successor.claim_epoch && !self.is_voter(old.id)
        });
        if !is_replaced {
            return;
        }
        self.slots.redirect_moves(old, successor.sender);
        if self.shard_master(&self.me).id == old {
            self.follow_successor(successor.sender);
        }
    }

    /// Makes this replica the master of its master's slots.
    pub(super) fn succeed_master(&mut self, epoch: Epoch) {
        let inherited = self.slots.of(self.shard_master(&self.me).id).clone();
        info!("Taking over {} slots as a master with epoch {epoch}", inherited.len());
        self.me.epoch = self.me.epoch.max(epoch);
        self.change_own_role(Role::Master);
        self.assign_slots(&inherited, self.me.id);
        self.health.rejoin_at = Time::default();
    }

    pub(super) fn change_own_role(&mut self, role: Role) {
        self.set_role(self.me.id, role);
        (self.streams, self.resumed_with) = Default::default();
        self.save(Durability::PowerLoss);
        (self.last_in_sync, self.is_linked, self.has_copy) = (None, false, false);
        (self.election, self.recovery, self.shutdown_failover, self.stale_offer) =
            (None, None, None, None);
        self.pending.announce = true;
        // Held writes are let go only once replication knows that it is no longer the master.
        self.review_replication_role();
        self.end_manual_failover();
    }

    /// A replica of a replica could not take over, so it moves up to the master.
    pub(super) fn follow_top_of_chain(&mut self) {
        let top = self.master_of(&self.me).and_then(|master| self.master_of(master));
        if let Some(top) = top.filter(|top| top.is_master()) {
            if top.shard.is_some() && top.shard == self.me.shard {
                self.follow_successor(top.id);
            } else {
                self.follow(top.id);
            }
        }
    }

    pub(super) fn review_replication_role(&mut self) {
        let master = self.master_of(&self.me);
        let replication_role = match self.me.role {
            Role::Master => ReplicationRole::Lead,
            Role::Replica(_) => {
                ReplicationRole::Follow(master.and_then(|master| master.address.clients()))
            }
        };
        // Redis 7.0 has no shard IDs, so the ID of such a master stands for its shard's.
        let shard_of = |master: &Member| master.shard.or(master.heard.and(Some(master.id)));
        if let Some(shard) = master.and_then(shard_of).filter(|&it| Some(it) != self.me.shard) {
            self.me.shard = Some(shard);
            self.save(Durability::Crash);
        }
        if replication_role != self.replication_role {
            self.replication_role = replication_role;
            self.outputs.push_back(Output::Assume(replication_role));
        }
    }
}
