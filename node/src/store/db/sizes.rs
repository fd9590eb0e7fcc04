//! Tracks the memory that each slot uses, and which keys are big.
//!
//! The totals are exact, and need no scan. A value that is borrowed for a change is *open*: it
//! counts at its old size until another value changes or a total is read, and is then measured
//! again. So a run of writes to one key measures it once.
//!
//! Big keys are indexed by the power of two of their size, so the index changes only when a key
//! doubles or halves. It holds their addresses, since a key's name may itself be huge.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use super::{Db, Position};
use crate::slot::Slot;
use crate::store::{Entry, key};

/// Smaller keys are not indexed, which keeps the index below a hundredth of the data.
const BIG_KEY_BYTES: usize = 16 * 1024;
/// How many keys one search measures. A key that it leaves out is less than twice the size of any
/// that it returns.
const MAX_CANDIDATES: usize = 4096;

#[derive(Default)]
pub(super) struct Sizes {
    /// The open value, and the size at which it is counted.
    open: Option<(Position, usize)>,
    /// The size's logarithm, the slot, and the key's hash.
    big: BTreeSet<(u32, Slot, u64)>,
}

impl Db {
    /// What a slot's keys and values take in memory, as MEMORY USAGE counts it.
    pub fn slot_bytes(&mut self, slot: Slot) -> usize {
        self.close_value();
        if self.is_provisional(slot) { 0 } else { self.slots[slot.index()].bytes }
    }

    /// The largest keys of 16 KiB or more, largest first.
    pub fn biggest(&mut self, count: usize, only: Option<Slot>) -> Vec<&Entry> {
        self.close_value();
        let (first, last) = (Slot::all().next(), Slot::all().next_back());
        let (Some(first), Some(last)) = (only.or(first), only.or(last)) else { return Vec::new() };
        let mut found = Vec::new();
        for class in (BIG_KEY_BYTES.ilog2()..usize::BITS).rev() {
            if found.len() >= count {
                break;
            }
            let members = self.sizes.big.range((class, first, 0)..=(class, last, u64::MAX));
            let entries = members.take(MAX_CANDIDATES).filter_map(|&(_, slot, hash)| {
                let table = &self.slots[slot.index()].table;
                let at = table.find(hash, |entry| key::hash(entry.key()) == hash)?;
                (!self.is_provisional(slot)).then(|| table.get(at))
            });
            found.extend(entries);
        }
        found.sort_by_cached_key(|entry| Reverse(entry.memory_usage()));
        found.truncate(count);
        found
    }

    /// Closes the open value, unless it is this one.
    #[inline]
    pub(super) fn close_other(&mut self, position: Position) {
        if self.sizes.open.is_some_and(|(open, _)| open != position) {
            self.close_value();
        }
    }

    /// Counts the open value at its new size. Call it before anything that moves entries, because
    /// the open value is identified by its position.
    #[inline]
    pub(super) fn close_value(&mut self) {
        if let Some((position, old)) = self.sizes.open.take() {
            self.update_size(position, old);
        }
    }

    /// Counts an entry at its present size, in place of `old`.
    #[inline]
    pub(super) fn update_size(&mut self, position: Position, old: usize) {
        let keys = &mut self.slots[position.slot.index()];
        let entry = keys.table.get(position.at);
        let new = entry.memory_usage();
        keys.bytes = keys.bytes - old + new;
        self.sizes.reindex(position.slot, entry, old, new);
    }
}

impl Sizes {
    /// Makes this entry's value the open one. No other value may be open.
    #[inline]
    pub(super) fn open(&mut self, position: Position, entry: &Entry) {
        self.open.get_or_insert_with(|| (position, entry.memory_usage()));
    }

    #[inline]
    pub(super) fn reindex(&mut self, slot: Slot, entry: &Entry, old: usize, new: usize) {
        if old.max(new) >= BIG_KEY_BYTES && class(old) != class(new) {
            self.change_class(slot, entry, class(old), class(new));
        }
    }

    #[cold]
    fn change_class(&mut self, slot: Slot, entry: &Entry, old: Option<u32>, new: Option<u32>) {
        let hash = key::hash(entry.key());
        if let Some(old) = old {
            self.big.remove(&(old, slot, hash));
        }
        self.big.extend(new.map(|new| (new, slot, hash)));
    }
}

fn class(bytes: usize) -> Option<u32> {
    (bytes >= BIG_KEY_BYTES).then(|| bytes.ilog2())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::{Address, Value};

    #[test]
    fn bytes_and_big_keys_follow_any_sequence_of_changes() {
        let (mut db, rng) = (Db::default(), &mut fastrand::Rng::with_seed(1));
        let slots = [b"0", b"1"].map(|tag| Slot::of(tag));
        for step in 0..5000 {
            let key = format!("{{{}}}{}", rng.u8(..2), rng.u8(..40)).into_bytes();
            let longest = 1 << rng.u32(..18);
            let (string, expiry) = (vec![0; rng.usize(..longest)], rng.bool().then_some(9));
            match (db.find(&key, Address::of(&key)), rng.u8(..50)) {
                (None, _) | (_, ..10) => _ = db.insert(Entry::string(&key, &string, expiry)),
                (Some(at), ..20) => db.set_string(at, &string, expiry),
                (Some(at), ..30) => db.set_expiry(at, expiry),
                (Some(at), ..40) => *db.value_mut(at) = Value::from(string),
                (Some(at), ..49) => db.remove(at),
                (Some(_), _) => assert!(db.detach_slot(slots[0], |_| {})),
            }
            if step % 7 != 0 {
                continue;
            }
            for slot in slots {
                let mut sizes = Vec::from_iter(db.slot_entries(slot).map(Entry::memory_usage));
                assert_eq!(db.slot_bytes(slot), sizes.iter().sum::<usize>());
                sizes.sort_by_key(|&size| Reverse(size));
                sizes.retain(|&size| size >= BIG_KEY_BYTES);
                sizes.truncate(5);
                let biggest = db.biggest(5, Some(slot)).into_iter().map(Entry::memory_usage);
                assert_eq!(Vec::from_iter(biggest), sizes);
            }
            let big = db.entries().filter(|it| it.memory_usage() >= BIG_KEY_BYTES).count();
            assert_eq!(db.sizes.big.len(), big);
        }
    }
}
