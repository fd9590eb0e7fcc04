//! Walks and samples a database.
//!
//! A cursor holds a slot in its low bits and that slot's table cursor above them, so it stays far
//! below the 2⁵³ that JavaScript clients can hold.

use super::Db;
use crate::slot::Slot;
use crate::store::Entry;
use crate::store::key_counts::KeyCounts;

const SLOTS: u64 = Slot::COUNT as u64;

/// How many buckets of a slot are searched for a key with an expiry.
const MAX_VOLATILE_SEARCH: usize = 4096;

impl Db {
    /// Visits a few entries and returns the next cursor. A scan starts and ends at zero, and sees
    /// every key that is there throughout.
    pub fn scan<'a>(&'a self, cursor: u64, visit: impl FnMut(&'a Entry)) -> u64 {
        let Some((index, within)) = self.seek_shown(cursor) else { return 0 };
        match self.advance(index, self.slots[index].table.scan(within, visit)) {
            next if next != 0 && self.provisional.is_some() => {
                self.seek_shown(next).map_or(0, |(index, within)| within * SLOTS + index as u64)
            }
            next => next,
        }
    }

    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<&Entry> {
        let index = self.draw_visible(&self.keys, rng, |index| self.slots[index].table.len())?;
        self.slots[index].table.random(rng)
    }

    /// A random entry with an expiry. It may find none if they are very few in a very large slot.
    pub fn random_volatile(&self, rng: &mut fastrand::Rng) -> Option<&Entry> {
        let table = &self.slots
            [self.draw_visible(&self.volatile, rng, |index| self.slots[index].volatile)?]
        .table;
        let mut cursor = rng.u64(..);
        (0..MAX_VOLATILE_SEARCH).find_map(|_| {
            let (mut chosen, mut seen) = (None, 0);
            cursor = table.scan(cursor, |entry| {
                if entry.expires_at_ms().is_some() {
                    seen += 1;
                    chosen = if rng.u32(..seen) == 0 { Some(entry) } else { chosen };
                }
            });
            chosen
        })
    }

    /// Like [`KeyCounts::draw`], but only among the slots that are not provisional.
    fn draw_visible(
        &self,
        key_counts: &KeyCounts,
        rng: &mut fastrand::Rng,
        count: impl Fn(usize) -> usize,
    ) -> Option<usize> {
        const MAX_DRAWS: usize = 16;
        for _ in 0..MAX_DRAWS {
            let index = key_counts.draw(rng, &count)?;
            if !self.hides(index) {
                return Some(index);
            }
        }
        let onward = key_counts.candidates(rng.usize(..Slot::COUNT));
        onward.chain(key_counts.candidates(0)).find(|&index| count(index) > 0 && !self.hides(index))
    }

    fn seek_shown(&self, cursor: u64) -> Option<(usize, u64)> {
        let (mut index, mut within) = self.seek(cursor)?;
        while self.hides(index) {
            (index, within) = self.seek(Some(index as u64 + 1).filter(|&next| next < SLOTS)?)?;
        }
        Some((index, within))
    }

    /// The first occupied slot at or after the cursor, and the cursor within its table.
    pub(super) fn seek(&self, cursor: u64) -> Option<(usize, u64)> {
        let start = (cursor % SLOTS) as usize;
        let index = self.keys.candidates(start).find(|&i| self.slots[i].table.len() > 0)?;
        Some((index, if index == start { cursor / SLOTS } else { 0 }))
    }

    /// The database cursor that follows when the table of slot `index` returns the cursor `within`.
    pub(super) fn advance(&self, index: usize, within: u64) -> u64 {
        match within {
            0 if index + 1 == Slot::COUNT => 0,
            0 => self.seek(index as u64 + 1).map_or(0, |(next, _)| next as u64),
            _ => within * SLOTS + index as u64,
        }
    }
}
