//! One database: a table for each slot.
//!
//! A database stores and finds entries, expired or not. What an expired entry means to a command
//! depends on the node's role, so the caller decides that.

mod directory;
mod expiry;
mod provisional;
mod scan;
mod sizes;
mod slot_capture;
mod snapshot;

use self::directory::Directory;
use self::expiry::Sweep;
use self::provisional::is_marker;
use self::sizes::Sizes;
use self::slot_capture::SlotCapture;
use self::snapshot::Capture;
use super::key::Address;
use super::key_counts::KeyCounts;
use super::prefetch::prefetch;
use super::table;
use super::{AccessStamp, Entry, Value, reclaim};
use crate::slot::{Slot, SlotSet};

pub use self::expiry::Swept;
pub use self::provisional::marker;

/// Where an entry is, until the next insertion or removal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    slot: Slot,
    at: table::Position,
}

#[derive(Default)]
pub struct Db {
    slots: Directory,
    keys: KeyCounts,
    volatile: KeyCounts,
    /// The sum of all expiries, for their mean.
    expiry_sum_ms: i128,
    sweep: Sweep,
    sizes: Sizes,
    capture: Capture,
    slot_captures: Vec<SlotCapture>,
    /// The slots whose keys are hidden from clients. It is `None` rather than an empty set.
    provisional: Option<Box<SlotSet>>,
}

impl Db {
    pub fn len(&self) -> usize {
        self.keys.total()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// How many keys have an expiry.
    pub fn volatile_len(&self) -> usize {
        self.volatile.total()
    }

    pub fn average_ttl_ms(&self, now_ms: i64) -> i64 {
        let mean_ms = self.expiry_sum_ms.checked_div(self.volatile_len() as i128).unwrap_or(0);
        (mean_ms as i64).saturating_sub(now_ms).max(0)
    }

    pub fn slot_len(&self, slot: Slot) -> usize {
        self.slots[slot.index()].table.len()
    }

    pub fn slot_entries(&self, slot: Slot) -> impl Iterator<Item = &Entry> {
        self.slots[slot.index()].table.iter()
    }

    /// The entries that clients can see, which are those outside provisional slots.
    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.keys
            .candidates(0)
            .filter(|&index| !self.hides(index))
            .flat_map(|index| self.slots[index].table.iter())
    }

    /// The bytes that the tables take.
    pub fn overhead(&self) -> usize {
        let buckets = self.keys.candidates(0).map(|index| self.slots[index].table.overhead());
        self.slots.size() + buckets.sum::<usize>()
    }

    pub fn get(&self, key: &[u8]) -> Option<&Entry> {
        self.find(key, Address::of(key)).map(|position| self.entry(position))
    }

    /// `address` must be that of `key`.
    #[inline]
    pub fn find(&self, key: &[u8], address: Address) -> Option<Position> {
        let table = &self.slots[address.slot.index()].table;
        let at = table.find(address.hash, |entry| entry.key() == key)?;
        Some(Position { slot: address.slot, at })
    }

    #[inline]
    pub fn entry(&self, position: Position) -> &Entry {
        self.slots[position.slot.index()].table.get(position.at)
    }

    /// Updates a key's access stamp. A snapshot does not count that as a change to the entry.
    #[inline]
    pub fn touch(&mut self, position: Position, update: impl FnOnce(AccessStamp) -> AccessStamp) {
        let entry = self.slots[position.slot.index()].table.get_mut(position.at);
        entry.set_access(update(entry.access()));
    }

    #[inline]
    pub fn value_mut(&mut self, position: Position) -> &mut Value {
        self.open_entry(position).value_mut()
    }

    /// Replaces the value, of whatever type, and the expiry.
    #[inline]
    pub fn set_string(&mut self, position: Position, string: &[u8], expires_at_ms: Option<i64>) {
        self.close_value();
        let (entry, _) = self.entry_mut(position);
        let (old_expiry, old_bytes) = (entry.expires_at_ms(), entry.memory_usage());
        if let Some(old) = entry.set_string(string, expires_at_ms) {
            reclaim::release(old);
        }
        if entry.memory_usage() != old_bytes {
            self.update_size(position, old_bytes);
        }
        self.count_expiry(position.slot, old_expiry, expires_at_ms);
    }

    pub fn set_expiry(&mut self, position: Position, expires_at_ms: Option<i64>) {
        let entry = self.open_entry(position);
        let old_expiry = entry.expires_at_ms();
        entry.set_expiry(expires_at_ms);
        self.count_expiry(position.slot, old_expiry, expires_at_ms);
    }

    /// Adds an entry, and returns whether it replaced another.
    pub fn insert(&mut self, entry: Entry) -> bool {
        let address = Address::of(entry.key());
        let old = self.find(entry.key(), address);
        if let Some(position) = old {
            self.remove(position);
        }
        self.insert_new(entry, address);
        old.is_some()
    }

    /// Adds an entry. Its key must be absent, and `address` must be that key's.
    #[inline]
    pub fn insert_new(&mut self, mut entry: Entry, address: Address) -> Position {
        let (slot, bytes) = (address.slot, entry.memory_usage());
        self.close_value();
        self.sizes.reindex(slot, &entry, 0, bytes);
        self.slots[slot.index()].bytes += bytes;
        self.capture.exclude(&mut entry);
        self.note_presence(slot, &entry, true);
        self.keys.add(slot);
        self.count_expiry(slot, None, entry.expires_at_ms());
        Position { slot, at: self.slots[slot.index()].table.insert(address.hash, entry) }
    }

    /// Deletes an entry. A big one is freed on another thread.
    pub fn remove(&mut self, position: Position) {
        self.close_value();
        let keys = &mut self.slots[position.slot.index()];
        let mut entry = keys.table.remove(position.at);
        let bytes = entry.memory_usage();
        keys.bytes -= bytes;
        self.sizes.reindex(position.slot, &entry, bytes, 0);
        self.capture.preserve(&mut entry);
        self.note_presence(position.slot, &entry, false);
        self.keys.remove(position.slot);
        self.count_expiry(position.slot, entry.expires_at_ms(), None);
        reclaim::release(entry);
    }

    /// Returns whether the key was there.
    pub fn remove_key(&mut self, key: &[u8]) -> bool {
        self.find(key, Address::of(key)).map(|position| self.remove(position)).is_some()
    }

    /// Prefetches the entries at these addresses. Each pointer on the way to an entry is followed
    /// for all addresses before the next one, so that their cache misses overlap.
    #[inline]
    pub fn prefetch(&self, addresses: impl Iterator<Item = Address> + Clone) {
        let tables = addresses.map(|at| (&self.slots[at.slot.index()], at.hash));
        tables.clone().for_each(|(keys, _)| prefetch(keys));
        tables.clone().for_each(|(keys, hash)| keys.table.prefetch_bucket(hash));
        tables.clone().for_each(|(keys, hash)| keys.table.prefetch_item(hash, 1));
        tables.for_each(|(keys, hash)| keys.table.prefetch_item(hash, 2));
    }

    /// Borrows an entry for a change. Its new size is counted later; see `sizes`.
    #[inline]
    fn open_entry(&mut self, position: Position) -> &mut Entry {
        self.close_other(position);
        let (entry, sizes) = self.entry_mut(position);
        sizes.open(position, entry);
        entry
    }

    #[inline]
    fn entry_mut(&mut self, position: Position) -> (&mut Entry, &mut Sizes) {
        let entry = self.slots[position.slot.index()].table.get_mut(position.at);
        self.capture.preserve(entry);
        if !self.slot_captures.is_empty() {
            slot_capture::preserve(&mut self.slot_captures, position.slot, entry, true);
        }
        (entry, &mut self.sizes)
    }

    /// Does the bookkeeping for an entry that is being added or removed.
    #[inline]
    fn note_presence(&mut self, slot: Slot, entry: &Entry, is_new: bool) {
        if !self.slot_captures.is_empty() {
            slot_capture::preserve(&mut self.slot_captures, slot, entry, !is_new);
        }
        if is_marker(entry.key(), slot) {
            self.set_provisional(slot, is_new);
        }
    }

    #[inline]
    fn count_expiry(&mut self, slot: Slot, old_ms: Option<i64>, new_ms: Option<i64>) {
        let keys = &mut self.slots[slot.index()];
        if let Some(old_ms) = old_ms {
            keys.volatile -= 1;
            self.volatile.remove(slot);
            self.expiry_sum_ms -= i128::from(old_ms);
        }
        if let Some(new_ms) = new_ms {
            keys.volatile += 1;
            self.volatile.add(slot);
            self.expiry_sum_ms += i128::from(new_ms);
            keys.earliest_expiry_ms = keys.earliest_expiry_ms.min(new_ms);
            self.sweep.expect(new_ms);
        }
    }
}
