//! Which slots to move so that shards are even. It is arithmetic on slots and their weights, shared
//! by the planner and by the commands.

mod weighted;

use std::cmp::Reverse;

pub use weighted::WeightModel;

use crate::model::topology::{Slot, SlotSet};

/// A master's slots, and whether it should have any in the end.
#[derive(Clone, Debug)]
pub struct ShardSlots {
    pub slots: SlotSet,
    pub stays: bool,
}

impl ShardSlots {
    pub fn is_coming_or_going(&self) -> bool {
        !self.stays || self.slots.is_empty()
    }
}

/// Slots that move from one shard to another.
#[derive(Clone, Debug, PartialEq)]
pub struct SlotMove {
    pub from: usize,
    pub to: usize,
    pub slots: SlotSet,
}

/// How many slots each shard should have, given how many it has. The remainder stays with the
/// shards that have most.
pub fn shares(sizes: &[usize]) -> Vec<usize> {
    let mut by_size = Vec::from_iter(0..sizes.len());
    by_size.sort_by_key(|&index| Reverse(sizes[index]));
    let mut shares = vec![Slot::COUNT / sizes.len(); sizes.len()];
    for &index in &by_size[..Slot::COUNT % sizes.len()] {
        shares[index] += 1;
    }
    shares
}

/// The lowest `count` of the highest `surplus` slots, so that ranges stay contiguous.
pub fn next_to_go(slots: &SlotSet, surplus: usize, count: usize) -> SlotSet {
    slots.iter().skip(slots.len() - surplus).take(count).collect()
}

/// The fewest moves that give each shard an equal number of slots. At least one shard must stay.
pub fn by_slots(shard_slots: &[ShardSlots]) -> Vec<SlotMove> {
    let staying = shard_slots.iter().filter(|it| it.stays).map(|it| it.slots.len());
    let mut shares = shares(&Vec::from_iter(staying)).into_iter();
    let share = |it: &ShardSlots| it.stays.then(|| shares.next()).flatten().unwrap_or(0);
    let shares = Vec::from_iter(shard_slots.iter().map(share));
    let deficit = |(it, share): (&ShardSlots, &usize)| share.saturating_sub(it.slots.len());
    let mut deficits = Vec::from_iter(shard_slots.iter().zip(&shares).map(deficit));
    let mut slot_moves = Vec::new();
    for (from, ShardSlots { slots, .. }) in shard_slots.iter().enumerate() {
        let surplus = slots.len().saturating_sub(shares[from]);
        let mut spare = next_to_go(slots, surplus, surplus);
        for (to, deficit) in deficits.iter_mut().enumerate() {
            if *deficit > 0 && !spare.is_empty() {
                let slots = spare.take(*deficit);
                *deficit -= slots.len();
                slot_moves.push(SlotMove { from, to, slots });
            }
        }
    }
    slot_moves
}

/// The greatest distance of an amount from the mean, as a fraction of the mean.
pub fn skew(amounts: &[f64]) -> f64 {
    let mean = amounts.iter().sum::<f64>() / amounts.len() as f64;
    let furthest = amounts.iter().map(|amount| (amount - mean).abs()).fold(0.0, f64::max);
    if mean > 0.0 { furthest / mean } else { 0.0 }
}

#[cfg(test)]
mod tests;
