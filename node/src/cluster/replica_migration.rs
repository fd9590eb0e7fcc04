//! Spare replicas move to masters that have lost all of theirs.
//!
//! There is no agreement to reach: every replica applies the same rule to nearly the same view, and
//! the rule picks one of them, the least ID among the replicas of the best-provided masters.

use std::collections::BTreeMap;
use std::time::Duration;

use tracing::info;

use super::{Cluster, Member, NodeId};

/// Lets the replicas of a replaced master find its successor before that counts as an orphan.
const ORPHAN_GRACE: Duration = Duration::from_secs(5);

impl Cluster {
    pub(super) fn consider_replica_migration(&mut self) {
        let Some(my_master) = self.me.master_id() else { return };
        let siblings = self.replicas_of(my_master).filter(|it| it.is_alive()).count();
        if siblings <= self.settings.migration_barrier.max(1) {
            // Most replicas cannot be spared, and need not survey the cluster on every tick.
            return self.peers.values_mut().for_each(|peer| peer.orphaned = None);
        }
        let mut working: BTreeMap<NodeId, Vec<NodeId>> = BTreeMap::new();
        for replica in self.members().filter(|member| member.is_alive()) {
            if let Some(master) = replica.master_id() {
                working.entry(master).or_default().push(replica.id);
            }
        }
        let Some(orphan) = self.find_orphan(|master| working.contains_key(&master)) else { return };
        let most = working.values().map(Vec::len).max().unwrap_or(0);
        let chosen = working.values().filter(|replicas| replicas.len() == most).flatten().min();
        if chosen == Some(&self.me.id)
            && self.settings.allow_replica_migration
            && self.is_up()
            && self.member(my_master).is_some_and(Member::is_alive)
        {
            info!("Master {orphan} has no working replica, and {my_master} can spare this one");
            self.follow(orphan);
        }
    }

    /// Notes since when each master has been an orphan, and returns one that has been for long.
    fn find_orphan(&mut self, has_replica: impl Fn(NodeId) -> bool) -> Option<NodeId> {
        let mut found = None;
        for peer in self.peers.values_mut() {
            let serving = !peer.has_failed() && self.slots.count_of(peer.id) > 0;
            if !serving || !peer.wants_replicas || has_replica(peer.id) {
                peer.orphaned = None;
            } else if self.now.since(*peer.orphaned.get_or_insert(self.now)) > ORPHAN_GRACE {
                found = found.or(Some(peer.id));
            }
        }
        found
    }

    /// A master whose last replica was moved or forgotten on purpose is not an orphan.
    pub(super) fn note_replica_moved(&mut self, old_master: Option<NodeId>, replica: NodeId) {
        let new_master = self.member(replica).and_then(Member::master_id);
        for id in [old_master, new_master].into_iter().flatten() {
            let has_replicas = self.replicas_of(id).next().is_some();
            if let Some(master) = self.member_mut(id) {
                master.wants_replicas = has_replicas;
            }
        }
    }

    /// A new shard in a cluster that uses replicas is meant to have one too.
    pub(super) fn note_first_slots(&mut self, owner: NodeId) {
        let replicated = self.members().any(|member| !member.is_master());
        if let Some(owner) = self.member_mut(owner) {
            owner.wants_replicas |= replicated;
        }
    }
}
