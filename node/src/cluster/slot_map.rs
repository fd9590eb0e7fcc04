//! Who owns each slot, and which slots are on their way to or from this node.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use slab::Slab;

use super::NodeId;
use crate::slot::{Slot, SlotSet};

const UNOWNED: u16 = u16::MAX;
static NO_SLOTS: LazyLock<SlotSet> = LazyLock::new(SlotSet::default);

/// A key-by-key move that this node, or its master, takes part in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Move {
    To(NodeId),
    From(NodeId),
}

/// The slots of one owner. Never empty, so there are at most as many as there are slots.
struct Holding {
    owner: NodeId,
    slots: SlotSet,
    count: usize,
}

pub(super) struct SlotMap {
    /// Each slot's key in `holdings`.
    holding_of: Vec<u16>,
    holdings: Slab<Holding>,
    by_owner: BTreeMap<NodeId, usize>,
    assigned: usize,
    /// Slots whose owner no longer claims them. They stay routed to it, since it knows where they
    /// went, but its epoch no longer defends them.
    disowned: SlotSet,
    moves: BTreeMap<Slot, Move>,
    /// Counts changes of owner and of moves, so that what is derived from them can be kept.
    pub revision: u64,
    /// Counts changes of moves alone.
    pub moves_revision: u64,
}

impl Default for SlotMap {
    fn default() -> SlotMap {
        SlotMap {
            holding_of: vec![UNOWNED; Slot::COUNT],
            holdings: Slab::new(),
            by_owner: BTreeMap::new(),
            assigned: 0,
            disowned: SlotSet::default(),
            moves: BTreeMap::new(),
            revision: 0,
            moves_revision: 0,
        }
    }
}

impl SlotMap {
    pub fn owner(&self, slot: Slot) -> Option<NodeId> {
        self.holdings.get(usize::from(self.holding_of[slot.index()])).map(|holding| holding.owner)
    }

    /// The owner, unless it has stopped claiming the slot.
    pub fn defender(&self, slot: Slot) -> Option<NodeId> {
        self.owner(slot).filter(|_| !self.disowned.contains(slot))
    }

    pub fn of(&self, owner: NodeId) -> &SlotSet {
        self.by_owner.get(&owner).map_or(&NO_SLOTS, |&key| &self.holdings[key].slots)
    }

    /// The slots that an owner still claims. Only these may be passed on under its epoch, which
    /// may have risen since it gave up the others and would take them from their new owner.
    pub fn claim_of(&self, owner: NodeId) -> SlotSet {
        self.of(owner).without(&self.disowned)
    }

    pub fn count_of(&self, owner: NodeId) -> usize {
        self.by_owner.get(&owner).map_or(0, |&key| self.holdings[key].count)
    }

    pub fn owners(&self) -> impl Iterator<Item = NodeId> {
        self.by_owner.keys().copied()
    }

    pub fn owner_count(&self) -> usize {
        self.by_owner.len()
    }

    /// Whether every slot has an owner.
    pub fn is_complete(&self) -> bool {
        self.assigned == Slot::COUNT
    }

    pub fn assign(&mut self, slot: Slot, owner: NodeId) {
        self.release(slot);
        let key = *self.by_owner.entry(owner).or_insert_with(|| {
            self.holdings.insert(Holding { owner, slots: SlotSet::default(), count: 0 })
        });
        self.holdings[key].slots.insert(slot);
        self.holdings[key].count += 1;
        self.assigned += 1;
        self.holding_of[slot.index()] = key.try_into().expect("holdings do not outnumber slots");
    }

    pub fn release(&mut self, slot: Slot) {
        self.revision += 1;
        self.disowned.remove(slot);
        let key = usize::from(std::mem::replace(&mut self.holding_of[slot.index()], UNOWNED));
        let Some(holding) = self.holdings.get_mut(key) else { return };
        holding.slots.remove(slot);
        holding.count -= 1;
        self.assigned -= 1;
        if holding.count == 0 {
            self.by_owner.remove(&self.holdings.remove(key).owner);
        }
    }

    pub fn release_all_of(&mut self, owner: NodeId) {
        for slot in self.of(owner).clone().iter() {
            self.release(slot);
        }
    }

    /// Records which of its slots an owner still claims.
    pub fn note_claimed(&mut self, owner: NodeId, claimed: &SlotSet) {
        let Some(holding) = self.by_owner.get(&owner).map(|&key| &self.holdings[key]) else {
            return;
        };
        if holding.slots == *claimed && self.disowned == *NO_SLOTS {
            return;
        }
        self.disowned = self.disowned.without(&holding.slots);
        for slot in holding.slots.without(claimed).iter() {
            self.disowned.insert(slot);
        }
    }

    pub fn move_of(&self, slot: Slot) -> Option<Move> {
        self.moves.get(&slot).copied()
    }

    pub fn is_importing(&self, slot: Slot) -> bool {
        matches!(self.move_of(slot), Some(Move::From(_)))
    }

    pub fn moves(&self) -> impl Iterator<Item = (Slot, Move)> {
        self.moves.iter().map(|(&slot, &step)| (slot, step))
    }

    pub fn open_move(&mut self, slot: Slot, step: Move) {
        self.edit_moves().insert(slot, step);
    }

    pub fn close_move(&mut self, slot: Slot) {
        self.edit_moves().remove(&slot);
    }

    pub fn close_moves_with(&mut self, peer: NodeId) {
        self.edit_moves().retain(|_, (Move::To(other) | Move::From(other))| *other != peer);
    }

    pub fn close_all_moves(&mut self) {
        self.edit_moves().clear();
    }

    /// Points moves with a master at the replica that has replaced it.
    pub fn redirect_moves(&mut self, old: NodeId, new: NodeId) {
        for Move::To(other) | Move::From(other) in self.edit_moves().values_mut() {
            if *other == old {
                *other = new;
            }
        }
    }

    fn edit_moves(&mut self) -> &mut BTreeMap<Slot, Move> {
        self.revision += 1;
        self.moves_revision += 1;
        &mut self.moves
    }
}
