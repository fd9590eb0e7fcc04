//! A snapshot of one slot: yields each of its entries as it was at the start, exactly once.
//!
//! It does not use the entries' marks, so it can run beside a snapshot of the whole keyspace, and
//! it can be dropped at any point. A table is scanned in the order of its reversed hashes even
//! while it is resized, so a key's hash tells whether the cursor has passed it. A key ahead of the
//! cursor that is about to change is cloned first, and recorded so that the cursor skips it.

use std::collections::BTreeSet;

use super::Db;
use crate::slot::Slot;
use crate::store::table::Item;
use crate::store::{Entry, reclaim};

/// Flat collections are copied, and are seldom larger than this.
const OBJECT_COST: usize = 1024;

pub(super) struct SlotCapture {
    pub slot: Slot,
    cursor: u64,
    /// Keys ahead of the cursor that have been cloned already, or did not exist at the start.
    skipped: BTreeSet<Box<[u8]>>,
    ready: Vec<Entry>,
}

impl SlotCapture {
    fn is_ahead(&self, entry: &Entry) -> bool {
        self.cursor == 0 || entry.hash().reverse_bits() >= self.cursor.reverse_bits()
    }
}

/// Keeps the slot's snapshot unaffected by a write. Call it before an entry that `existed` is
/// changed or removed, and before a new one is added.
#[cold]
pub(super) fn preserve(captures: &mut [SlotCapture], slot: Slot, entry: &Entry, existed: bool) {
    if let Some(capture) = captures.iter_mut().find(|capture| capture.slot == slot)
        && capture.is_ahead(entry)
        && capture.skipped.insert(entry.key().into())
        && existed
    {
        capture.ready.push(entry.clone());
    }
}

impl Db {
    /// Adds about `budget` bytes of the slot's snapshot to `out`, and subtracts them from the
    /// budget. The first call starts the snapshot. Returns whether the snapshot is complete.
    pub fn capture_slot(&mut self, slot: Slot, budget: &mut usize, out: &mut Vec<Entry>) -> bool {
        let keys = &self.slots[slot.index()];
        let captures = &mut self.slot_captures;
        let index = captures.iter().position(|it| it.slot == slot).unwrap_or_else(|| {
            captures.push(SlotCapture { slot, cursor: 0, skipped: BTreeSet::new(), ready: vec![] });
            captures.len() - 1
        });
        let capture = &mut captures[index];
        out.append(&mut capture.ready);
        loop {
            capture.cursor = keys.table.scan(capture.cursor, |entry| {
                let cost = entry.size() + entry.object().map_or(0, |_| OBJECT_COST);
                *budget = budget.saturating_sub(cost);
                if capture.is_ahead(entry) && !capture.skipped.remove(entry.key()) {
                    out.push(entry.clone());
                }
            });
            if capture.cursor == 0 {
                self.end_slot_capture(slot);
                return true;
            }
            if *budget == 0 {
                return false;
            }
        }
    }

    /// Gives up the slot's snapshot, if one is under way.
    pub fn end_slot_capture(&mut self, slot: Slot) {
        for capture in self.slot_captures.extract_if(.., |capture| capture.slot == slot) {
            if !(capture.skipped.is_empty() && capture.ready.is_empty()) {
                reclaim::release_scratch(capture);
            }
        }
    }

    /// Visits a few of a slot's entries and returns the next cursor, as [`Db::scan`] does.
    pub fn scan_slot<'a>(&'a self, slot: Slot, cursor: u64, visit: impl FnMut(&'a Entry)) -> u64 {
        self.slots[slot.index()].table.scan(cursor, visit)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::{Address, Keyspace};

    fn rows<'a>(entries: impl Iterator<Item = &'a Entry>) -> Vec<(Vec<u8>, Vec<u8>)> {
        let row = |entry: &Entry| (entry.key().into(), entry.value().as_string().unwrap().into());
        let mut rows: Vec<_> = entries.map(row).collect();
        rows.sort();
        rows
    }

    fn write(db: &mut Db, rng: &mut fastrand::Rng, removals_in_ten: u8) {
        let (key, value) = (format!("{{tag}}{}", rng.u32(..2000)).into_bytes(), [rng.u8(..); 3]);
        match db.find(&key, Address::of(&key)) {
            Some(at) if rng.u8(..10) < removals_in_ten => db.remove(at),
            Some(at) => db.set_string(at, &value, None),
            None if rng.u8(..10) < removals_in_ten => {}
            None => _ = db.insert(Entry::string(&key, &value, None)),
        }
    }

    #[test]
    fn it_is_the_instant_it_began_as_the_table_grows_or_shrinks_beside_a_full_snapshot() {
        for seed in 0..12 {
            let (rng, mut keyspace) = (&mut fastrand::Rng::with_seed(seed), Keyspace::new(1));
            (0..rng.u32(1..3000)).for_each(|_| write(&mut keyspace[0], rng, 0));
            let (expected, removals) = (rows(keyspace[0].entries()), [0, 5, 10][seed as usize % 3]);
            let (mut of_slot, mut of_all) = (Vec::new(), Vec::new());
            keyspace.begin_snapshot();
            while !keyspace[0].capture_slot(Slot::of(b"tag"), &mut 200, &mut of_slot) {
                (0..100).for_each(|_| write(&mut keyspace[0], rng, removals));
            }
            while let Some(batch) = keyspace.next_snapshot_batch() {
                of_all.extend(batch.entries);
            }
            assert!(rows(of_slot.iter()) == expected, "seed {seed}");
            assert!(rows(of_all.iter()) == expected, "seed {seed}");
        }
    }
}
