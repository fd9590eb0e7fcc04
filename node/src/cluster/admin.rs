//! What an administrator can change by a `CLUSTER` command. A refused command changes nothing.

use thiserror::Error;
use tracing::{info, warn};

use super::gossip::BAN;
use super::slot_map::Move;
use super::{Cluster, Durability, Epoch, Member, NodeId, Role, Time};
use crate::slot::{Slot, SlotSet};

/// Why a command is refused. Tools match on these texts, so they are Redis's.
#[derive(Debug, Error, PartialEq, Eq)]
pub enum AdminError {
    #[error("Unknown node {0}")]
    UnknownNode(String),
    #[error("I don't know about node {0}")]
    UnknownCounterpart(String),
    #[error("Slot {0} is already busy")]
    SlotBusy(Slot),
    #[error("Slot {0} is already unassigned")]
    SlotUnassigned(Slot),
    #[error("Slot {0} specified multiple times")]
    SlotRepeated(Slot),
    #[error("A replica cannot own slots")]
    SlotsOnReplica,
    #[error("DB must be empty to perform CLUSTER FLUSHSLOTS.")]
    FlushWithKeys,
    #[error("Please use SETSLOT only with masters.")]
    SetSlotOnReplica,
    #[error("I'm not the owner of hash slot {0}")]
    NotOwner(Slot),
    #[error("I'm already the owner of hash slot {0}")]
    AlreadyOwner(Slot),
    #[error("Target node is not a master")]
    TargetIsReplica,
    #[error("Can't move a slot between a node and itself")]
    MoveWithMyself,
    #[error(
        "Can't assign hashslot {0} to a different node while I still hold keys for this hash slot."
    )]
    SlotHasKeys(Slot),
    #[error("I tried hard but I can't forget myself...")]
    ForgetMyself,
    #[error("Can't forget my master!")]
    ForgetMaster,
    #[error("Can't replicate myself")]
    ReplicateMyself,
    #[error("I can only replicate a master, not a replica.")]
    ReplicateReplica,
    #[error("To set a master the node must be empty and without assigned slots.")]
    ReplicateWhileInUse,
    #[error("You should send CLUSTER FAILOVER to a replica")]
    FailoverOnMaster,
    #[error("I'm a replica but my master is unknown to me")]
    MasterUnknown,
    #[error("Master is down or failed, please use CLUSTER FAILOVER FORCE")]
    MasterDown,
    #[error("The user can assign a config epoch only when the node does not know any other node.")]
    EpochWithPeers,
    #[error("Node config epoch is already non-zero")]
    EpochAlreadySet,
    #[error("CLUSTER RESET can't be called with master nodes containing keys")]
    ResetWithKeys,
    #[error("Too many handshakes are in progress")]
    TooManyHandshakes,
    #[error("This master has restarted, and a replica may hold keys of slot {0} that it lacks")]
    Recovering(Slot),
}

type Result<T = ()> = std::result::Result<T, AdminError>;

/// The forms of `CLUSTER SETSLOT`, with node names as the client gave them.
#[derive(Clone, Copy, Debug)]
pub enum SetSlot<'a> {
    Migrating(&'a [u8]),
    Importing(&'a [u8]),
    Stable,
    Node(&'a [u8]),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reset {
    /// Forget all peers and slots.
    Soft,
    /// Also take a new identity and start again from epoch zero.
    Hard,
}

/// As much of a client's word as an error repeats.
fn quoted(name: &[u8]) -> String {
    String::from_utf8_lossy(&name[..name.len().min(128)]).into_owned()
}

impl Cluster {
    /// The member that a client names.
    pub fn named(&self, name: &[u8]) -> Result<&Member> {
        let member = NodeId::parse(name).and_then(|id| self.member(id));
        member.ok_or_else(|| AdminError::UnknownNode(quoted(name)))
    }

    pub fn add_slots(&mut self, slots: impl Iterator<Item = Slot>) -> Result {
        let slots =
            distinct(slots, |slot| self.slots.owner(slot).map(|_| AdminError::SlotBusy(slot)))?;
        if !self.me.is_master() {
            return Err(AdminError::SlotsOnReplica);
        }
        for slot in slots.iter() {
            self.slots.close_move(slot);
        }
        self.assign_slots(&slots, self.me.id);
        self.save(Durability::Copying);
        self.pending.announce = true;
        self.finish_command()
    }

    pub fn delete_slots(&mut self, slots: impl Iterator<Item = Slot>) -> Result {
        let unassigned =
            |slot| self.slots.owner(slot).is_none().then_some(AdminError::SlotUnassigned(slot));
        for slot in distinct(slots, unassigned)?.iter() {
            self.slots.close_move(slot);
            self.slots.release(slot);
        }
        self.finish_command()
    }

    pub fn flush_slots(&mut self, has_keys: bool) -> Result {
        if has_keys {
            return Err(AdminError::FlushWithKeys);
        }
        self.slots.release_all_of(self.me.id);
        self.finish_command()
    }

    pub fn set_slot(&mut self, slot: Slot, command: SetSlot, slot_has_keys: bool) -> Result {
        if !self.me.is_master() {
            return Err(AdminError::SetSlotOnReplica);
        }
        let mine = self.slots.owner(slot) == Some(self.me.id);
        match command {
            SetSlot::Migrating(_) if !mine => return Err(AdminError::NotOwner(slot)),
            SetSlot::Importing(_) if mine => return Err(AdminError::AlreadyOwner(slot)),
            SetSlot::Node(_) if mine && self.is_recovering() => {
                return Err(AdminError::Recovering(slot));
            }
            SetSlot::Migrating(name) => {
                self.slots.open_move(slot, Move::To(self.counterpart(name)?));
                self.imported.remove(&slot);
            }
            SetSlot::Importing(name) => {
                self.slots.open_move(slot, Move::From(self.counterpart(name)?))
            }
            SetSlot::Stable => self.slots.close_move(slot),
            SetSlot::Node(name) => {
                let owner = self.named(name)?;
                if !owner.is_master() {
                    return Err(AdminError::TargetIsReplica);
                }
                if mine && owner.id != self.me.id && slot_has_keys {
                    return Err(AdminError::SlotHasKeys(slot));
                }
                self.hand_slot_to(slot, owner.id, slot_has_keys);
            }
        }
        self.finish_command()
    }

    pub fn replicate(&mut self, name: &[u8], has_keys: bool) -> Result {
        let master = self.named(name)?;
        if master.id == self.me.id {
            return Err(AdminError::ReplicateMyself);
        }
        if !master.is_master() {
            return Err(AdminError::ReplicateReplica);
        }
        if self.me.is_master() && (has_keys || self.is_voter(self.me.id)) {
            return Err(AdminError::ReplicateWhileInUse);
        }
        self.follow(master.id);
        self.save(Durability::Copying);
        self.finish_command()
    }

    pub fn forget(&mut self, now: Time, name: &[u8]) -> Result {
        self.now = now;
        if let Some(id) = NodeId::parse(name) {
            if self.handshakes.iter().any(|handshake| handshake.placeholder == id) {
                self.abandon_handshakes(|handshake| handshake.placeholder == id);
                return Ok(());
            }
            // Another node may have passed the ban on before the administrator got here.
            if self.banned.contains_key(&id) {
                return Ok(());
            }
        }
        let id = self.named(name)?.id;
        if id == self.me.id {
            return Err(AdminError::ForgetMyself);
        }
        if Some(id) == self.me.master_id() {
            return Err(AdminError::ForgetMaster);
        }
        info!("Forgetting node {id}");
        self.banned.insert(id, now + BAN);
        self.remove_peer(id);
        self.finish_command()
    }

    /// A replica that is reset becomes a master. The caller then drops its data.
    pub fn reset(&mut self, reset: Reset, has_keys: bool) -> Result {
        if self.me.is_master() && has_keys {
            return Err(AdminError::ResetWithKeys);
        }
        if !self.me.is_master() || reset == Reset::Hard {
            self.me.shard = Some(NodeId::random(&mut self.rng));
        }
        self.change_own_role(Role::Master);
        self.slots.release_all_of(self.me.id);
        self.slots.close_all_moves();
        self.abandon_handshakes(|_| true);
        self.banned.clear();
        while let Some(&id) = self.peers.keys().next() {
            self.remove_peer(id);
        }
        self.health.rejoin_at = Time::default();
        if reset == Reset::Hard {
            self.me.id = NodeId::random(&mut self.rng);
            (self.me.epoch, self.current_epoch, self.last_vote) = Default::default();
        }
        self.save(Durability::Copying);
        info!("Left the cluster; this node is {}", self.me.id);
        self.finish_command()
    }

    pub fn set_epoch(&mut self, epoch: Epoch) -> Result {
        if !self.peers.is_empty() || !self.handshakes.is_empty() {
            return Err(AdminError::EpochWithPeers);
        }
        if self.me.epoch != Epoch::ZERO {
            return Err(AdminError::EpochAlreadySet);
        }
        self.me.epoch = epoch;
        self.current_epoch = self.current_epoch.max(epoch);
        self.save(Durability::Copying);
        self.finish_command()
    }

    /// Returns whether the epoch had to change to be the greatest, and what it now is.
    pub fn bump_epoch(&mut self) -> (bool, Epoch) {
        let bumped = self.bump_epoch_if_needed();
        self.settle();
        (bumped, self.me.epoch)
    }

    /// Makes the keys that a master has loaded reachable where nodes.conf does not account for
    /// them: an unowned slot is claimed, and another master's is opened for a tool to finish.
    pub fn account_for_keys(&mut self, occupied: impl Iterator<Item = Slot>) {
        if !self.me.is_master() {
            return;
        }
        let (mut claimed, mut opened) = (SlotSet::default(), SlotSet::default());
        for slot in occupied {
            match self.slots.owner(slot) {
                _ if self.slots.is_importing(slot) => {}
                None => _ = claimed.insert(slot),
                Some(owner) if owner == self.me.id => {}
                Some(owner) => {
                    self.slots.open_move(slot, Move::From(owner));
                    opened.insert(slot);
                }
            }
        }
        if !claimed.is_empty() {
            warn!("Claiming {} unowned slots in which this node has keys", claimed.len());
            self.assign_slots(&claimed, self.me.id);
        }
        if !opened.is_empty() {
            warn!("Importing {} slots of other masters in which this node has keys", opened.len());
            self.changed();
        }
        self.settle();
    }

    fn counterpart(&self, name: &[u8]) -> Result<NodeId> {
        match self.named(name) {
            Err(_) => Err(AdminError::UnknownCounterpart(quoted(name))),
            Ok(member) if !member.is_master() => Err(AdminError::TargetIsReplica),
            Ok(member) if member.id == self.me.id => Err(AdminError::MoveWithMyself),
            Ok(member) => Ok(member.id),
        }
    }

    fn hand_slot_to(&mut self, slot: Slot, owner: NodeId, slot_has_keys: bool) {
        let (me, was_mine) = (self.me.id, self.slots.owner(slot) == Some(self.me.id));
        self.assign_slots(&SlotSet::from_iter([slot]), owner);
        match self.slots.move_of(slot) {
            Some(Move::From(source)) if owner == me => {
                self.slots.close_move(slot);
                self.imported.insert(slot, (source, self.now + self.settings.node_timeout));
                // The claim must beat the source's, and waiting for a vote on each slot is too
                // slow.
                self.bump_epoch_if_needed();
                self.pending.announce = true;
            }
            Some(Move::To(_)) if !slot_has_keys => self.slots.close_move(slot),
            _ => {}
        }
        if was_mine && !self.is_voter(me) && self.settings.allow_replica_migration {
            self.follow(owner);
        }
    }

    fn finish_command(&mut self) -> Result {
        self.changed();
        self.settle();
        Ok(())
    }
}

/// Collects slots, stopping at the first that is objected to or comes twice.
fn distinct(
    slots: impl Iterator<Item = Slot>,
    objection: impl Fn(Slot) -> Option<AdminError>,
) -> Result<SlotSet> {
    let mut set = SlotSet::default();
    for slot in slots {
        if let Some(error) = objection(slot) {
            return Err(error);
        }
        if !set.insert(slot) {
            return Err(AdminError::SlotRepeated(slot));
        }
    }
    Ok(set)
}
