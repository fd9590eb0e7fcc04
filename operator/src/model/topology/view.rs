//! What one node believes about the cluster: its reply to `CLUSTER NODES`.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::SocketAddr;
use std::str::FromStr;

use super::{Epoch, NodeId, Slot, SlotSet};

#[derive(Clone, Debug, PartialEq)]
pub struct View {
    pub myself: Peer,
    pub peers: BTreeMap<NodeId, Peer>,
    /// Addresses that it was told to meet and has not heard from yet.
    pub handshakes: Vec<SocketAddr>,
    /// Slots that it is sending, and to whom.
    pub migrating: BTreeMap<Slot, NodeId>,
    /// Slots that it is receiving, and from whom.
    pub importing: BTreeMap<Slot, NodeId>,
    /// The hostnames of the nodes that announce one.
    pub hostnames: BTreeMap<NodeId, String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Peer {
    pub id: NodeId,
    /// `None` once a node with another ID has answered at this one's address.
    pub address: Option<SocketAddr>,
    pub is_master: bool,
    /// The master that a replica follows.
    pub master: Option<NodeId>,
    pub health: Health,
    pub epoch: Epoch,
    pub slots: SlotSet,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Health {
    Connected,
    Disconnected,
    /// `fail?`: silent for longer than the node timeout.
    Suspected,
    /// `fail`: most masters agree that it is.
    Failed,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum ViewError {
    #[error("CLUSTER NODES has a line that cannot be read: {0:?}")]
    Line(String),
    #[error("CLUSTER NODES has no line for the node itself")]
    NoSelf,
}

impl View {
    /// Every node in the view, this one first.
    pub fn nodes(&self) -> impl Iterator<Item = &Peer> {
        [&self.myself].into_iter().chain(self.peers.values())
    }

    pub fn node(&self, id: NodeId) -> Option<&Peer> {
        if id == self.myself.id { Some(&self.myself) } else { self.peers.get(&id) }
    }

    /// A hash that is equal for views which agree on every node, whichever node holds them.
    pub fn fingerprint(&self) -> u64 {
        let hash = |peer: &Peer| {
            let mut hasher = DefaultHasher::new();
            // A replica's epoch decides nothing, and views may disagree on it for ever.
            let epoch = peer.is_master.then_some(peer.epoch);
            (peer.id, peer.address, peer.master, peer.health, epoch, &peer.slots).hash(&mut hasher);
            hasher.finish()
        };
        self.nodes().map(hash).fold(0, u64::wrapping_add)
    }

    /// The slots that this node is sending or receiving.
    pub fn open_slots(&self) -> impl Iterator<Item = Slot> {
        self.migrating.keys().chain(self.importing.keys()).copied()
    }
}

impl FromStr for View {
    type Err = ViewError;

    fn from_str(text: &str) -> Result<Self, ViewError> {
        let (mut myself, mut peers, mut handshakes) = (None, BTreeMap::new(), Vec::new());
        let (mut migrating, mut importing) = (BTreeMap::new(), BTreeMap::new());
        let mut hostnames = BTreeMap::new();
        for line in text.lines().filter(|line| !line.is_empty()) {
            let unreadable = || ViewError::Line(line.to_owned());
            let (owned, marks) = line.split_at(line.find(" [").unwrap_or(line.len()));
            let (peer, flags) = parse_peer(owned).ok_or_else(unreadable)?;
            for mark in marks.split_whitespace() {
                migrating.extend(parse_mark(mark, "->-"));
                importing.extend(parse_mark(mark, "-<-"));
            }
            let hostname = owned.split(' ').nth(1).and_then(|address| address.split(',').nth(1));
            hostnames
                .extend(hostname.filter(|it| !it.is_empty()).map(|it| (peer.id, it.to_owned())));
            if flags.contains(&"myself") {
                myself = Some(peer);
            } else if flags.contains(&"handshake") {
                handshakes.extend(peer.address);
            } else {
                peers.insert(peer.id, peer);
            }
        }
        let myself = myself.ok_or(ViewError::NoSelf)?;
        Ok(Self { myself, peers, handshakes, migrating, importing, hostnames })
    }
}

fn parse_peer(line: &str) -> Option<(Peer, Vec<&str>)> {
    let fields: Vec<_> = line.splitn(9, ' ').collect();
    let [id, address, flags, master, _ping, _pong, epoch, link, slots @ ..] = &fields[..] else {
        return None;
    };
    let flags: Vec<_> = flags.split(',').collect();
    let health = match *link {
        _ if flags.contains(&"fail") => Health::Failed,
        _ if flags.contains(&"fail?") => Health::Suspected,
        "connected" => Health::Connected,
        _ => Health::Disconnected,
    };
    let peer = Peer {
        id: id.parse().ok()?,
        address: parse_address(address).filter(|_| !flags.contains(&"noaddr")),
        is_master: flags.contains(&"master"),
        master: master.parse().ok(),
        health,
        epoch: Epoch(epoch.parse().ok()?),
        slots: slots.first().unwrap_or(&"").parse().ok()?,
    };
    Some((peer, flags))
}

/// Reads `ip:port@bus,hostname`, in which an IPv6 address has no brackets.
fn parse_address(field: &str) -> Option<SocketAddr> {
    let (ip, port) = field.split('@').next()?.rsplit_once(':')?;
    Some(SocketAddr::new(ip.parse().ok()?, port.parse().ok()?))
}

fn parse_mark(mark: &str, arrow: &str) -> Option<(Slot, NodeId)> {
    let (slot, id) = mark.strip_prefix('[')?.strip_suffix(']')?.split_once(arrow)?;
    Some((slot.parse().ok()?, id.parse().ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn id(digit: &str) -> NodeId {
        digit.repeat(40).parse().unwrap()
    }

    #[test]
    fn every_kind_of_line_is_read() {
        let [a, b, c, d, e] = ["a", "b", "c", "d", "e"].map(id);
        let view: View = format!(
            "{a} :7000@17000 myself,master - 0 0 3 connected 0-5 9 [9->-{b}] [10-<-{b}]\n\
             {b} ::1:7001@17001,host.example master,fail? - 1 2 4 disconnected 10-16383\n\
             {c} 127.0.0.1:7002@17002,,shard-id=1 slave,fail {b} 1 2 4 connected\n\
             {d} :0@0 master,noaddr - 1 2 0 disconnected\n\
             {e} 127.0.0.1:7004@17004 handshake - 0 0 0 disconnected\n"
        )
        .parse()
        .unwrap();
        assert_eq!((view.myself.id, view.myself.epoch), (a, Epoch(3)));
        assert_eq!(view.myself.slots.to_string(), "0-5 9");
        assert_eq!(view.migrating, [("9".parse().unwrap(), b)].into());
        assert_eq!(view.importing, [("10".parse().unwrap(), b)].into());
        assert_eq!(view.peers[&b].address, "[::1]:7001".parse().ok());
        assert_eq!(view.peers[&b].health, Health::Suspected);
        assert_eq!((view.peers[&c].master, view.peers[&c].health), (Some(b), Health::Failed));
        assert_eq!(view.peers[&d].address, None);
        assert_eq!(view.handshakes, ["127.0.0.1:7004".parse().unwrap()]);
        assert_eq!(view.peers.len(), 3);
    }

    #[test]
    fn a_damaged_reply_is_an_error() {
        assert_eq!("".parse::<View>(), Err(ViewError::NoSelf));
        let line = format!("{} :1@2 myself,master - 0 0 0 connected 99999", id("a"));
        assert_eq!(line.parse::<View>(), Err(ViewError::Line(line)));
    }
}
