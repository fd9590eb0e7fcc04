//! A line for each node, as `CLUSTER NODES` and nodes.conf have it:
//!
//! ```text
//! id ip:port@bus-port[,hostname] flags master ping-sent pong-received epoch link slots...
//! ```

use std::fmt::{self, Display, Write};

use super::packet::NodeFlags;
use super::slot_map::Move;
use super::{Address, Cluster, Member, Time};
use crate::slot::SlotSet;

pub(super) const FLAG_NAMES: [(NodeFlags, &str); 8] = [
    (NodeFlags::MYSELF, "myself"),
    (NodeFlags::MASTER, "master"),
    (NodeFlags::REPLICA, "slave"),
    (NodeFlags::SUSPECTED, "fail?"),
    (NodeFlags::FAILED, "fail"),
    (NodeFlags::HANDSHAKE, "handshake"),
    (NodeFlags::NO_ADDRESS, "noaddr"),
    (NodeFlags::NO_FAILOVER, "nofailover"),
];

impl Cluster {
    /// The reply to `CLUSTER NODES`, with the ports that nodes use among themselves.
    pub fn nodes_text(&self) -> String {
        self.nodes_text_for(self.settings.tls)
    }

    /// The reply to `CLUSTER NODES` for a client with TLS, or without.
    pub(crate) fn nodes_text_for(&self, tls: bool) -> String {
        let mut text = String::new();
        for member in self.members() {
            _ = writeln!(text, "{}", self.describe_for(member, tls));
        }
        for handshake in &self.handshakes {
            let (id, address) = (handshake.placeholder, handshake.address);
            _ = writeln!(text, "{id} {address} handshake - 0 0 0 disconnected");
        }
        text
    }

    /// One member's line, without the line break.
    pub fn describe(&self, member: &Member) -> impl Display {
        self.describe_for(member, self.settings.tls)
    }

    pub(crate) fn describe_for(&self, member: &Member, tls: bool) -> impl Display {
        self.line(member, self.slots.of(member.id), tls)
    }

    fn line(&self, member: &Member, slots: &SlotSet, tls: bool) -> impl Display {
        fmt::from_fn(move |f| {
            self.write_identity(f, member, tls)?;
            self.write_slots(f, member, slots)
        })
    }

    /// The lines of nodes.conf, which cannot say that a slot is no longer claimed and so leaves it
    /// out.
    pub(super) fn member_lines(&self) -> String {
        self.members().fold(String::new(), |mut text, member| {
            _ = if self.is_voter(member.id) {
                writeln!(
                    text,
                    "{}",
                    self.line(member, &self.slots.claim_of(member.id), self.settings.tls)
                )
            } else {
                writeln!(text, "{}", self.describe(member))
            };
            text
        })
    }

    fn write_identity(&self, f: &mut fmt::Formatter, member: &Member, tls: bool) -> fmt::Result {
        let address = Address { port: self.port_for(member, tls), ..member.address };
        write!(f, "{} {address}", member.id)?;
        if let Some(hostname) = &member.hostname {
            write!(f, ",{hostname}")?;
        }
        let flags = self.flags_of(member);
        let names = FLAG_NAMES.iter().filter(|(flag, _)| flags.contains(*flag));
        for (index, (_, name)) in names.enumerate() {
            write!(f, "{}{name}", if index == 0 { ' ' } else { ',' })?;
        }
        match self.master_of(member) {
            Some(master) => write!(f, " {}", master.id)?,
            None => f.write_str(" -")?,
        }
        let [ping, pong] =
            [member.ping_sent, member.pong_received].map(|at| at.map_or(0, Time::unix_ms));
        let connected = member.id == self.me.id || self.links.established_to(member).is_some();
        let link = if connected { "connected" } else { "disconnected" };
        write!(f, " {ping} {pong} {} {link}", self.shard_master(member).epoch)
    }

    fn write_slots(&self, f: &mut fmt::Formatter, member: &Member, slots: &SlotSet) -> fmt::Result {
        for run in slots.ranges() {
            match run.into_inner() {
                (first, last) if first == last => write!(f, " {first}")?,
                (first, last) => write!(f, " {first}-{last}")?,
            }
        }
        // Tools would try to close a replica's open slots, which only mirror its master's.
        let shows_moves = member.id == self.me.id && member.is_master();
        for (slot, step) in self.slots.moves().take_while(|_| shows_moves) {
            match step {
                Move::To(target) => write!(f, " [{slot}->-{target}]")?,
                Move::From(source) => write!(f, " [{slot}-<-{source}]")?,
            }
        }
        Ok(())
    }
}
