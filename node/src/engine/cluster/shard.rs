//! Which of the servers that follow this master are the replicas of its shard.
//!
//! Any server can follow a master by REPLICAOF or PSYNC, and an import does. Only a member of the
//! shard can take the master's place, so only its acknowledgement makes data safe from a failover.

use std::net::{IpAddr, Ipv4Addr};

use super::Membership;
use crate::cluster::Member;
use crate::config::ReplicaOf;
use crate::engine::clients::ClientId;
use crate::replication::{Replica, Replicas};

impl Membership {
    /// How far the stream has been acknowledged by each replica of the shard that could take over:
    /// `None` for one that is not on the stream.
    pub(crate) fn acknowledged_by_shard(
        &self,
        followers: &Replicas<ClientId>,
    ) -> impl Iterator<Item = Option<u64>> {
        let members = self.protocol.replicas_of(self.protocol.myself().id);
        members.filter(|member| !member.has_failed()).map(|member| {
            // A replica that has restarted may still have its old connection here too.
            let latest = followers.iter().filter(|follower| is_member(follower, member)).last();
            latest.filter(|link| link.is_online()).map(Replica::acknowledged)
        })
    }
}

/// A follower that has not given its ID is known by the address at which it serves clients.
fn is_member(follower: &Replica<ClientId>, member: &Member) -> bool {
    if let Some(id) = follower.node_id() {
        return id[..] == member.id.as_bytes()[..];
    }
    let (ReplicaOf { host, port }, address) = (follower.address(), member.address);
    let is_same_machine = match (host.parse::<IpAddr>().map(|ip| ip.to_canonical()), address.ip) {
        // A server on any loopback address dials from the first one.
        (Ok(ip), Some(known)) => ip == known || ip == Ipv4Addr::LOCALHOST && known.is_loopback(),
        _ => member.hostname.as_ref() == Some(&host),
    };
    let is_same_port = port != 0 && [address.port, address.other_port].contains(&port);
    follower.speaks_psync && is_same_machine && is_same_port
}
