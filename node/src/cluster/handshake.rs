//! From an address to a member.
//!
//! `CLUSTER MEET` gives only an address. This node sends `MEET` there and learns the ID from the
//! pong. The other node does the same in return, with a plain ping, so neither takes in a node that
//! it cannot reach. Until then an address has no say in anything.

use std::time::Duration;

use tracing::warn;

use super::packet::{Body, PacketHeader};
use super::{Address, AdminError, Cluster, LinkId, Member, NodeId, Time};

const MAX_HANDSHAKES: usize = 1024;
const MIN_HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) struct Handshake {
    /// Stands for the unknown ID in `CLUSTER NODES`.
    pub placeholder: NodeId,
    pub address: Address,
    pub link: Option<LinkId>,
    /// Whether this node asked for the meeting.
    initiator: bool,
    started: Time,
}

impl Cluster {
    /// `CLUSTER MEET`.
    pub fn meet(&mut self, now: Time, address: Address) -> Result<(), AdminError> {
        self.now = now;
        self.start_handshake(address, true)
    }

    pub(super) fn accept_meeting(&mut self, address: Address) {
        if let Err(error) = self.start_handshake(address, false) {
            warn!("Not meeting {address}: {error}");
        }
    }

    fn start_handshake(&mut self, address: Address, initiator: bool) -> Result<(), AdminError> {
        if self.handshakes.iter().any(|handshake| handshake.address == address) {
            return Ok(());
        }
        if self.handshakes.len() >= MAX_HANDSHAKES {
            return Err(AdminError::TooManyHandshakes);
        }
        let placeholder = NodeId::random(&mut self.rng);
        let link = address.bus().map(|bus| self.connect(bus, None));
        self.handshakes.push(Handshake {
            placeholder,
            address,
            link,
            initiator,
            started: self.now,
        });
        Ok(())
    }

    pub(super) fn connect_handshakes(&mut self) {
        for index in 0..self.handshakes.len() {
            if let Handshake { link: None, address, .. } = self.handshakes[index] {
                self.handshakes[index].link = address.bus().map(|bus| self.connect(bus, None));
            }
        }
    }

    pub(super) fn open_handshake_on(&mut self, link: LinkId) {
        let Some(handshake) = self.handshakes.iter().find(|it| it.link == Some(link)) else {
            return;
        };
        let beat = self.bare_heartbeat();
        self.send(link, &if handshake.initiator { Body::Meet(beat) } else { Body::Ping(beat) });
    }

    /// Takes the pong that ends a handshake. Returns whether its sender is now a peer on this link.
    pub(super) fn finish_handshake(&mut self, link: LinkId, pong: &PacketHeader) -> bool {
        let Some(index) = self.handshakes.iter().position(|it| it.link == Some(link)) else {
            return false;
        };
        let (id, dialled) = (pong.sender, self.handshakes.remove(index).address);
        if id == self.me.id {
            self.close(link);
            return false;
        }
        let address = Address { ip: pong.address.ip.or(dialled.ip), ..pong.address };
        if !self.peers.contains_key(&id) {
            self.admit(Member::new(id, address));
        }
        self.relocate(id, address);
        self.banned.remove(&id);
        self.attach(link, id);
        self.introduce(id);
        true
    }

    pub(super) fn expire_handshakes(&mut self) {
        let (now, limit) = (self.now, self.settings.node_timeout.max(MIN_HANDSHAKE_TIMEOUT));
        self.abandon_handshakes(|handshake| {
            let expired = now.since(handshake.started) > limit;
            if expired {
                warn!("No cluster node answered at {}", handshake.address);
            }
            expired
        });
    }

    pub(super) fn abandon_handshakes(&mut self, which: impl Fn(&Handshake) -> bool) {
        let abandoned: Vec<_> = self.handshakes.extract_if(.., |it| which(it)).collect();
        for link in abandoned.into_iter().filter_map(|handshake| handshake.link) {
            self.close(link);
        }
    }
}
