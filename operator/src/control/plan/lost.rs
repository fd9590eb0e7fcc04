//! Slots of which no copy is left.

use super::cluster::{Cluster, LiveNode};
use super::{Action, NodeCommand, heal, membership};
use crate::model::spec::LostSlots;
use crate::model::topology::SlotSet;

/// Returns the lost slots only when the loss is certain, which needs every member to be accounted
/// for.
pub fn slots(cluster: &Cluster) -> SlotSet {
    let all_exist = || cluster.wanted().all(|it| cluster.observation.members.contains_key(&it));
    if cluster.claimed.is_full()
        || !cluster.are_all_accounted_for()
        || !all_exist()
        || cluster.is_forming()
        || !heal::adopt(cluster).is_empty()
    {
        return SlotSet::default();
    }
    // The nodes are not read at one instant. A slot that moved in between is claimed by neither
    // side, but the source's view names the target.
    let credited = cluster.peers().filter(|peer| cluster.identify(peer.id).is_some());
    let inherited = cluster.absent_owners.iter().filter(|&(&id, _)| heal::has_heir(cluster, id));
    let found = credited.map(|peer| &peer.slots).chain(inherited.map(|(_, slots)| slots));
    found.chain([&cluster.claimed]).collect::<SlotSet>().complement()
}

/// Whether some slots are lost, and the spec says to do without their data.
pub fn is_written_off(cluster: &Cluster) -> bool {
    !cluster.lost.is_empty() && cluster.spec.recovery.lost_slots == LostSlots::StartEmpty
}

/// Shares the lost slots among the shards that have none.
pub fn start_empty(cluster: &Cluster) -> Vec<Action> {
    if !is_written_off(cluster)
        || cluster.silent().next().is_some()
        || !membership::is_complete(cluster)
        || cluster.shards().any(|shard| heal::awaits_failover(cluster, shard))
    {
        return Vec::new();
    }
    let bare = Vec::from_iter((0..cluster.spec.masters).filter(|&it| cluster.owner(it).is_none()));
    let shard = bare.first().copied().unwrap_or(0);
    let share = cluster.lost.clone().take(cluster.lost.len().div_ceil(bare.len().max(1)));
    let is_blank = |node: &LiveNode| node.is_master() && node.keys == 0;
    let action = match cluster.owner(shard).or_else(|| cluster.nodes_of(shard).find(is_blank)) {
        // A master that agrees with every owner knows the epochs that its own must exceed.
        Some(master) => cluster.agrees(master).then(|| master.tell(NodeCommand::StartEmpty(share))),
        None => {
            cluster.nodes_of(shard).find(|it| !it.is_master()).map(|it| it.tell(NodeCommand::Reset))
        }
    };
    action.into_iter().collect()
}
