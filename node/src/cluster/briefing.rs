//! What the Slotwise nodes of one shard tell each other beyond Redis's heartbeat.
//!
//! A replica says what data it holds, and a master which slots it has open and whether the
//! receiver is to take over. Every heartbeat within the shard repeats all of it, so a lost one does
//! no harm, and a change is sent at once. No other node is sent a briefing.

use std::collections::BTreeMap;

use super::slot_map::Move;
use super::{Cluster, Member, NodeId};
use crate::slot::Slot;

/// The data that a node holds: a replica's copy, or what a master loaded when it started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stock {
    /// The ID of the replication stream that `offset` is in, if the data has a place in one.
    pub stream: Option<[u8; 40]>,
    pub offset: u64,
    pub has_data: bool,
    /// The data is that of a log, which gets each write before the replicas do.
    pub is_logged: bool,
}

/// How a replica's data relates to its shard's, from worst to best.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Freshness {
    /// It has never synced with this shard.
    #[default]
    Unrelated,
    /// Not known until it has been read.
    Loading,
    /// From a file, or older than `cluster-replica-validity-factor` allows.
    Old,
    /// In sync until a short while ago.
    Recent,
    /// In sync now.
    Live,
}

/// A master's request that the receiver replace it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Invitation {
    /// Once it has reached the offset at which the master has paused.
    CatchUp,
    /// With the data that it has, which is more than the master's.
    AtOnce,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Briefing {
    /// Orders a sender's briefings, which arrive on two links.
    pub serial: u64,
    pub freshness: Freshness,
    pub stock: Stock,
    pub invitation: Option<Invitation>,
    pub moves: BTreeMap<Move, Vec<Slot>>,
}

/// What this node has told its shard.
#[derive(Default)]
pub(super) struct Briefed {
    serial: u64,
    freshness: Freshness,
    moves_revision: u64,
}

impl Cluster {
    /// Reports what data this node holds, or `None` while it is loading some.
    pub fn handle_stock(&mut self, stock: Option<Stock>) {
        self.pending.review |= stock.is_some() != self.stock.is_some();
        self.stock = stock;
    }

    pub(super) fn is_briefed(&self, peer: &Member) -> bool {
        let head = self.head_of(&self.me).id;
        peer.is_slotwise
            && peer.reads_extensions
            && (peer.id == head || peer.master_id() == Some(head))
    }

    pub(super) fn briefing_for(&mut self, receiver: NodeId) -> Briefing {
        self.briefed.serial += 1;
        let mut moves = BTreeMap::<_, Vec<_>>::new();
        for (slot, step) in self.slots.moves().take_while(|_| self.me.is_master()) {
            moves.entry(step).or_default().push(slot);
        }
        let invitation = if self.recovery_heir() == Some(receiver) {
            Some(Invitation::AtOnce)
        } else {
            (self.parting_heir() == Some(receiver)).then_some(Invitation::CatchUp)
        };
        Briefing {
            serial: self.briefed.serial,
            freshness: self.freshness(),
            stock: self.stock.unwrap_or_default(),
            invitation,
            moves,
        }
    }

    pub(super) fn absorb_briefing(&mut self, sender: NodeId, briefing: Briefing) {
        let Some(peer) = self.peers.get_mut(&sender) else { return };
        if briefing.serial <= peer.briefing_serial {
            return;
        }
        peer.briefing_serial = briefing.serial;
        peer.copy = Some((briefing.freshness, briefing.stock));
        self.pending.review |= self.recovery.is_some();
        if peer.is_master() && self.me.master_id() == Some(sender) {
            self.mirror_moves(briefing.moves);
            if let Some(invitation) = briefing.invitation {
                self.accept_invitation(invitation);
            }
        }
    }

    /// Has the shard told if something that it relies on has changed.
    pub(super) fn review_briefing(&mut self) {
        let (freshness, revision) = (self.freshness(), self.slots.moves_revision);
        self.pending.brief |= freshness != self.briefed.freshness
            || (self.me.is_master() && revision != self.briefed.moves_revision);
        (self.briefed.freshness, self.briefed.moves_revision) = (freshness, revision);
    }

    pub(super) fn brief_shard(&mut self) {
        let mates = self.peers.values().filter(|peer| self.is_briefed(peer));
        let mates: Vec<_> = mates.map(|peer| peer.id).collect();
        self.announce_to(|peer| mates.contains(&peer.id));
    }

    pub(super) fn freshness(&self) -> Freshness {
        if self.stock.is_none() {
            Freshness::Loading
        } else if self.is_linked {
            Freshness::Live
        } else if self.unfitness().is_none() {
            Freshness::Recent
        } else if self.has_copy {
            Freshness::Old
        } else {
            Freshness::Unrelated
        }
    }

    /// A replica keeps its master's open slots as its own, to redirect reads and to inherit them.
    fn mirror_moves(&mut self, moves: BTreeMap<Move, Vec<Slot>>) {
        self.slots.close_all_moves();
        for (step, slots) in moves {
            let (Move::To(other) | Move::From(other)) = step;
            // This node may have heard before its master that the other end has stepped down.
            let Some(other) = self.peers.get(&other).map(|it| self.head_of(it).id) else {
                continue;
            };
            let step = match step {
                Move::To(_) => Move::To(other),
                Move::From(_) => Move::From(other),
            };
            slots.into_iter().for_each(|slot| self.slots.open_move(slot, step));
        }
    }
}
