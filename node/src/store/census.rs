//! Counts keys by groups of slots, so that finding the nth key or the next occupied slot does not
//! mean looking at all 16384.

use crate::slot::Slot;

const GROUP: usize = 128;

pub struct Census {
    total: usize,
    groups: [usize; Slot::COUNT / GROUP],
}

impl Default for Census {
    fn default() -> Self {
        Census { total: 0, groups: [0; _] }
    }
}

impl Census {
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

    /// The index of a slot, drawn in proportion to `count`, which must be what was counted.
    pub fn draw(&self, rng: &mut fastrand::Rng, count: impl Fn(usize) -> usize) -> Option<usize> {
        let mut lot = Lot::draw(self.total, rng)?;
        let group = self.groups.iter().position(|&keys| lot.falls_in(keys))?;
        (group * GROUP..(group + 1) * GROUP).find(|&index| lot.falls_in(count(index)))
    }

    /// The indexes from `start` on, less those of groups that are empty.
    pub fn candidates(&self, start: usize) -> impl Iterator<Item = usize> {
        let groups = (start / GROUP..self.groups.len()).filter(|&group| self.groups[group] > 0);
        groups.flat_map(move |group| start.max(group * GROUP)..(group + 1) * GROUP)
    }
}

/// One of many keys, chosen evenly, which is then looked for in one part of them after another.
pub struct Lot {
    /// Among the keys that have not been passed.
    rank: usize,
}

impl Lot {
    pub fn draw(total: usize, rng: &mut fastrand::Rng) -> Option<Lot> {
        (total > 0).then(|| Lot { rank: rng.usize(..total) })
    }

    /// Whether it is one of the next `keys`. If not, they are passed.
    pub fn falls_in(&mut self, keys: usize) -> bool {
        self.rank.checked_sub(keys).map(|rest| self.rank = rest).is_none()
    }
}
