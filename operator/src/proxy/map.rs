//! Which node has each slot, as far as the proxy knows.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::SocketAddr;

use crate::client::address::Address;
use crate::model::topology::{Health, NodeId, Slot, View};

#[derive(Default)]
pub struct Map {
    /// The nodes that have an address, in the order of their IDs.
    nodes: Vec<MapNode>,
    /// For each slot, an index into `nodes`. Empty until the cluster has answered.
    owners: Vec<Option<u16>>,
    /// Changes only when a slot gets another owner.
    pub fingerprint: u64,
    /// Whether every slot had a master with an address.
    pub is_whole: bool,
}

struct MapNode {
    id: NodeId,
    address: Address,
    has_failed: bool,
    first_slot: Option<Slot>,
}

impl Map {
    pub fn new(view: &View, asked: &Address) -> Self {
        let (mut nodes, mut owners) = (Vec::new(), vec![None; Slot::COUNT]);
        let (mut peers, mut hasher) = (Vec::from_iter(view.nodes()), DefaultHasher::new());
        peers.sort_by_key(|peer| peer.id);
        for peer in peers {
            let Some(address) = Address::in_view(view, peer.id, asked) else { continue };
            peer.slots.iter().for_each(|slot| owners[slot.index()] = Some(nodes.len() as u16));
            let first_slot = peer.slots.iter().next();
            first_slot.inspect(|_| (peer.id, &peer.slots).hash(&mut hasher));
            nodes.push(MapNode {
                id: peer.id,
                address,
                has_failed: peer.health == Health::Failed,
                first_slot,
            });
        }
        let is_whole = owners.iter().all(Option::is_some);
        Self { nodes, owners, fingerprint: hasher.finish(), is_whole }
    }

    /// Where a command goes: to its slot's owner, or without a slot to [`Self::any_master`].
    pub fn node_for(&self, slot: Option<Slot>, turn: u32) -> Option<SocketAddr> {
        slot.map_or_else(|| self.any_master(turn as usize), |slot| self.owner(slot))
    }

    fn owner(&self, slot: Slot) -> Option<SocketAddr> {
        Some(self.nodes[usize::from((*self.owners.get(slot.index())?)?)].address.socket)
    }

    /// One slot of each master.
    pub fn shards(&self) -> Vec<Slot> {
        self.nodes.iter().filter_map(|node| node.first_slot).collect()
    }

    /// A master that is up. Successive turns visit all masters, in the same order in every proxy.
    pub fn any_master(&self, turn: usize) -> Option<SocketAddr> {
        let up = || self.nodes.iter().filter(|it| !it.has_failed).filter_map(|it| it.first_slot);
        self.owner(up().nth(turn.checked_rem(up().count())?)?)
    }

    pub fn addresses(&self) -> impl Iterator<Item = &Address> {
        self.nodes.iter().filter(|node| !node.has_failed).map(|node| &node.address)
    }

    pub fn address(&self, socket: SocketAddr) -> Option<&Address> {
        self.nodes.iter().map(|node| &node.address).find(|address| address.socket == socket)
    }

    /// Whether it is a member, and not flagged FAIL.
    pub fn is_up(&self, socket: SocketAddr) -> bool {
        self.addresses().any(|address| address.socket == socket)
    }

    /// The member that a redirection names. A script can return any text as an error, so no other
    /// address is ever followed.
    pub fn named(&self, endpoint: &str) -> Option<SocketAddr> {
        let (host, port) = endpoint.rsplit_once(':')?;
        let is_named = |it: &&Address| {
            port.parse() == Ok(it.socket.port())
                && (host.parse() == Ok(it.socket.ip()) || it.name.as_deref() == Some(host))
        };
        self.addresses().find(is_named).map(|address| address.socket)
    }

    pub fn assign(&mut self, slot: Slot, to: SocketAddr) {
        let index = self.nodes.iter().position(|node| node.address.socket == to);
        self.owners[slot.index()] = index.map(|index| index as u16);
    }

    /// Whether both maps describe the same cluster. A member's old address may be reused by any
    /// node.
    pub fn is_same_cluster(&self, other: &Self) -> bool {
        let has = |id| other.nodes.binary_search_by_key(&id, |node| node.id).is_ok();
        self.nodes.iter().any(|node| has(node.id))
    }
}
