//! What the Slotwise nodes of one shard tell each other beyond Redis's heartbeat.
//!
//! A replica says what data it holds, and a master which slots it has open and whether the
//! receiver is to take over. Every heartbeat within the shard repeats all of it, so a lost one does
//! no harm, and a change is sent at once. No other node is sent a shard status.

use std::collections::BTreeMap;

use super::slot_map::Move;
use super::{Cluster, Member, NodeId};
use crate::slot::Slot;

/// The data that a node holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DataPosition {
    /// The ID of the replication stream that `offset` is in, if the data has a place in one.
    pub stream: Option<[u8; 40]>,
    /// The data has every write up to here.
    pub offset: u64,
    pub has_data: bool,
    /// The node started from its append-only file.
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
pub(super) enum FailoverRequest {
    /// Once it has reached the offset at which the master has paused.
    CatchUp,
    /// With the data that it has, which is more than the master's.
    AtOnce,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct ShardStatus {
    /// Orders a sender's statuses, which arrive on two links.
    pub serial: u64,
    pub freshness: Freshness,
    pub data: DataPosition,
    pub failover_request: Option<FailoverRequest>,
    pub moves: BTreeMap<Move, Vec<Slot>>,
    /// The sender is trying to replace its master.
    pub is_candidate: bool,
}

/// The last shard status that this node sent.
#[derive(Default)]
pub(super) struct SentShardStatus {
    serial: u64,
    freshness: Freshness,
    moves_revision: u64,
    is_candidate: bool,
}

impl Cluster {
    /// Reports what data this node holds, or `None` while it is loading some.
    pub(crate) fn handle_data_position(&mut self, data: Option<DataPosition>) {
        self.pending.review |= data.is_some() != self.data.is_some();
        self.data = data;
    }

    pub(super) fn gets_shard_status(&self, peer: &Member) -> bool {
        let head = self.shard_master(&self.me).id;
        peer.is_slotwise
            && peer.reads_extensions
            && (peer.id == head || peer.master_id() == Some(head))
    }

    pub(super) fn shard_status_for(&mut self, receiver: NodeId) -> ShardStatus {
        self.sent_status.serial += 1;
        let mut moves = BTreeMap::<_, Vec<_>>::new();
        for (slot, step) in self.slots.moves().take_while(|_| self.me.is_master()) {
            moves.entry(step).or_default().push(slot);
        }
        let failover_request = if self.recovery_successor() == Some(receiver) {
            Some(FailoverRequest::AtOnce)
        } else {
            (self.shutdown_successor() == Some(receiver)).then_some(FailoverRequest::CatchUp)
        };
        ShardStatus {
            serial: self.sent_status.serial,
            freshness: self.freshness(),
            data: self.data.unwrap_or_default(),
            failover_request,
            moves,
            is_candidate: self.is_candidate(),
        }
    }

    pub(super) fn receive_shard_status(&mut self, sender: NodeId, shard_status: ShardStatus) {
        let Some(peer) = self.peers.get_mut(&sender) else { return };
        if shard_status.serial <= peer.status_serial {
            return;
        }
        peer.status_serial = shard_status.serial;
        peer.is_candidate = shard_status.is_candidate;
        peer.copy = Some((shard_status.freshness, shard_status.data));
        self.pending.review |= self.recovery.is_some() || self.resumed_with.is_some();
        if peer.is_master() && self.me.master_id() == Some(sender) {
            self.mirror_moves(shard_status.moves);
            if let Some(failover_request) = shard_status.failover_request {
                self.receive_failover_request(failover_request);
            }
        }
    }

    /// Schedules a shard status if something that the shard relies on has changed.
    pub(super) fn review_shard_status(&mut self) {
        let (freshness, revision) = (self.freshness(), self.slots.moves_revision);
        let is_candidate = self.is_candidate();
        let was_candidate = std::mem::replace(&mut self.sent_status.is_candidate, is_candidate);
        self.pending.shard_status |= is_candidate != was_candidate
            || freshness != self.sent_status.freshness
            || (self.me.is_master() && revision != self.sent_status.moves_revision);
        (self.sent_status.freshness, self.sent_status.moves_revision) = (freshness, revision);
    }

    pub(super) fn send_shard_status(&mut self) {
        let mates = self.peers.values().filter(|peer| self.gets_shard_status(peer));
        let mates: Vec<_> = mates.map(|peer| peer.id).collect();
        self.announce_to(|peer| mates.contains(&peer.id));
    }

    pub(super) fn freshness(&self) -> Freshness {
        if self.data.is_none() {
            Freshness::Loading
        } else if self.is_linked {
            Freshness::Live
        } else if self.why_ineligible().is_none() {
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
            let Some(other) = self.peers.get(&other).map(|it| self.shard_master(it).id) else {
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
