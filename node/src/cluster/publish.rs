//! Carrying published messages to the nodes that may have subscribers.

use tracing::warn;

use super::Cluster;
use super::links::MAX_MESSAGE_BYTES;
use super::packet::Body;

/// How far a published message goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// `PUBLISH`: to every node.
    Cluster,
    /// `SPUBLISH`: to this node's master and its replicas.
    Shard,
}

impl Cluster {
    pub fn publish(&mut self, scope: Scope, channel: &[u8], message: &[u8]) {
        if channel.len() + message.len() > MAX_MESSAGE_BYTES {
            warn!("A message of {} bytes is too big for the cluster bus", message.len());
            return;
        }
        let head = self.shard_master(&self.me).id;
        self.broadcast(&Body::Publish { scope, channel, message }, |peer| {
            scope == Scope::Cluster || peer.id == head || peer.master_id() == Some(head)
        });
    }
}
