//! Counts keys by groups of slots, so that finding the nth key or the next occupied slot does not
//! mean looking at all 16384.

use crate::slot::Slot;

const GROUP: usize = 128;

pub struct KeyCounts {
    total: usize,
    groups: [usize; Slot::COUNT / GROUP],
}

impl Default for KeyCounts {
    fn default() -> Self {
        KeyCounts { total: 0, groups: [0; _] }
    }
}

impl KeyCounts {
    pub fn total(&self) -> usize {
        self.total
    }

    #[inline]
    pub fn add(&mut self, slot: Slot) {
        self.total += 1;
        self.groups[slot.index() / GROUP] += 1;
    }

    #[inline]
    pub fn remove(&mut self, slot: Slot) {
        self.remove_many(slot, 1);
    }

    #[inline]
    pub fn remove_many(&mut self, slot: Slot, count: usize) {
        self.total -= count;
        self.groups[slot.index() / GROUP] -= count;
    }

    /// The index of a random slot, weighted by its number of keys. `count` gives that number for a
    /// slot's index, and must agree with the counts kept here.
    pub fn draw(&self, rng: &mut fastrand::Rng, count: impl Fn(usize) -> usize) -> Option<usize> {
        let mut chosen = RandomRank::draw(self.total, rng)?;
        let group = self.groups.iter().position(|&keys| chosen.falls_in(keys))?;
        (group * GROUP..(group + 1) * GROUP).find(|&index| chosen.falls_in(count(index)))
    }

    /// The slot indexes from `start` on, skipping the groups that have no keys.
    pub fn candidates(&self, start: usize) -> impl Iterator<Item = usize> {
        let groups = (start / GROUP..self.groups.len()).filter(|&group| self.groups[group] > 0);
        groups.flat_map(move |group| start.max(group * GROUP)..(group + 1) * GROUP)
    }
}

/// The rank of a uniformly chosen key. The caller finds the key by offering each database, group or
/// slot in turn to [`RandomRank::falls_in`].
pub struct RandomRank {
    /// The rank among the keys that have not been skipped yet.
    rank: usize,
}

impl RandomRank {
    pub fn draw(total: usize, rng: &mut fastrand::Rng) -> Option<RandomRank> {
        (total > 0).then(|| RandomRank { rank: rng.usize(..total) })
    }

    /// Whether the chosen key is among the next `keys` keys. If it is not, those keys are skipped.
    pub fn falls_in(&mut self, keys: usize) -> bool {
        self.rank.checked_sub(keys).map(|rest| self.rank = rest).is_none()
    }
}
