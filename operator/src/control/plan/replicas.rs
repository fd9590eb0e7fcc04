//! Gives each shard one master, which its other members follow.

use super::cluster::{Cluster, LiveNode};
use super::{Action, NodeCommand, scale_in};

pub fn attach(cluster: &Cluster) -> Vec<Action> {
    let mut actions = Vec::new();
    for shard in cluster.shards() {
        let mut movable = cluster.nodes_of(shard).filter(|&node| {
            cluster.is_expendable(node) && !scale_in::is_spare(cluster, node.member)
        });
        match cluster.head(shard) {
            // Of two masters that claim a slot, one is about to learn that it was replaced.
            Some(head) if !(head.slots() & &cluster.contested).is_empty() => {}
            Some(head) => {
                let astray =
                    movable.filter(|&node| node.knows_as_master(&head) && !follows(node, head));
                actions.extend(astray.map(|node| node.tell(NodeCommand::Replicate(head.id()))));
            }
            None if needs_a_master(cluster, shard) => {
                actions.extend(movable.next().map(|node| node.tell(NodeCommand::Reset)));
            }
            None => {}
        }
    }
    actions
}

/// A replica that learns its master's new address from gossip goes on dialling the old one.
fn follows(node: LiveNode, head: LiveNode) -> bool {
    node.master() == Some(head.id())
        && node
            .replication
            .is_some_and(|link| link.source.is_none_or(|source| source == head.address))
}

/// A master that gives away its last slot may become a replica of the receiver, and take its
/// replicas along. If the shard is then wanted after all, it has only replicas.
fn needs_a_master(cluster: &Cluster, shard: u16) -> bool {
    shard < cluster.spec.masters && cluster.is_covered() && cluster.open.is_empty()
}
