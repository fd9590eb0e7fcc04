//! Provisional slots, whose keys are stored but hidden: the slot is still being imported, or is
//! being transferred to another node. Such keys are not listed, sampled or expired, but snapshots
//! include them.
//!
//! A slot is provisional while it holds its *marker*, a key with a reserved name. Because the
//! marker is an ordinary key, it reaches replicas and files with the slot's other keys, in formats
//! that Redis reads. So a node that has half a slot after a restart or a failover can tell.

use std::sync::LazyLock;

use super::Db;
use super::directory::SlotKeys;
use crate::slot::{Slot, SlotSet};
use crate::store::{Entry, reclaim};

const PREFIX: &[u8] = b"\0slotwise:provisional\0";
const MARKER_LEN: usize = PREFIX.len() + 2;

/// For each slot, two bytes that make a key fall in it. CRC16 maps them one to one.
static SUFFIXES: LazyLock<Vec<u16>> = LazyLock::new(|| {
    let mut suffixes = vec![0; Slot::COUNT];
    (0..=u16::MAX).for_each(|suffix| suffixes[Slot::of(&with_suffix(suffix)).index()] = suffix);
    suffixes
});

fn with_suffix(suffix: u16) -> [u8; MARKER_LEN] {
    let mut key = [0; MARKER_LEN];
    key[..PREFIX.len()].copy_from_slice(PREFIX);
    key[PREFIX.len()..].copy_from_slice(&suffix.to_be_bytes());
    key
}

/// The key that makes a slot provisional.
pub fn marker(slot: Slot) -> [u8; MARKER_LEN] {
    with_suffix(SUFFIXES[slot.index()])
}

#[inline]
pub(super) fn is_marker(key: &[u8], slot: Slot) -> bool {
    key.len() == MARKER_LEN && key.starts_with(PREFIX) && key == marker(slot)
}

impl Db {
    #[inline]
    pub fn is_provisional(&self, slot: Slot) -> bool {
        self.hides(slot.index())
    }

    pub fn provisional_slots(&self) -> Option<&SlotSet> {
        self.provisional.as_deref()
    }

    /// How many keys clients can see, and how many of those have an expiry.
    pub fn shown_lens(&self) -> (usize, usize) {
        let hidden = self.provisional.iter().flat_map(|slots| slots.iter());
        hidden.fold((self.len(), self.volatile_len()), |(all, volatile), slot| {
            let keys = &self.slots[slot.index()];
            (all - keys.table.len(), volatile - keys.volatile)
        })
    }

    pub fn shown_slot_len(&self, slot: Slot) -> usize {
        if self.is_provisional(slot) { 0 } else { self.slot_len(slot) }
    }

    /// Removes a slot's whole table, passes each entry to `visit`, and frees them in the
    /// background. Returns false, and does nothing, while a snapshot may need them.
    pub fn detach_slot(&mut self, slot: Slot, mut visit: impl FnMut(&Entry)) -> bool {
        if self.is_captured() || self.slot_captures.iter().any(|capture| capture.slot == slot) {
            return false;
        }
        if self.slot_len(slot) == 0 {
            return true;
        }
        self.close_value();
        let SlotKeys { table, volatile, .. } =
            std::mem::replace(&mut self.slots[slot.index()], SlotKeys::NONE);
        for entry in table.iter() {
            self.expiry_sum_ms -= i128::from(entry.expires_at_ms().unwrap_or(0));
            self.sizes.reindex(slot, entry, entry.memory_usage(), 0);
            visit(entry);
        }
        self.keys.remove_many(slot, table.len());
        self.volatile.remove_many(slot, volatile);
        self.set_provisional(slot, false);
        reclaim::release_table(table);
        true
    }

    #[inline]
    pub(super) fn hides(&self, index: usize) -> bool {
        let holds = |slots: &SlotSet| Slot::new(index).is_some_and(|slot| slots.contains(slot));
        self.provisional.as_deref().is_some_and(holds)
    }

    #[cold]
    pub(super) fn set_provisional(&mut self, slot: Slot, provisional: bool) {
        if provisional {
            self.provisional.get_or_insert_default().insert(slot);
        } else if self.provisional.as_mut().is_some_and(|slots| slots.remove(slot)) {
            self.provisional.take_if(|slots| slots.is_empty());
            // Expiry sweeps skipped the slot while it was provisional, so another one is due.
            self.sweep.expect(i64::MIN);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_slot_has_its_own_marker() {
        assert!(Slot::all().all(|slot| Slot::of(&marker(slot)) == slot));
    }

    #[test]
    fn a_provisional_slot_is_not_listed_drawn_or_expired_until_its_marker_goes() {
        let (mut db, rng) = (Db::default(), &mut fastrand::Rng::with_seed(1));
        let marker = marker(Slot::of(b"tag"));
        db.insert(Entry::string(&marker, b"", None));
        db.insert(Entry::string(b"shown", b"", Some(900)));
        for n in 0..5000 {
            db.insert(Entry::string(format!("{{tag}}{n}").as_bytes(), b"", Some(5)));
        }
        let mut seen = vec![db.random(rng).unwrap(), db.random_volatile(rng).unwrap()];
        seen.extend(db.entries());
        assert_eq!(db.scan(0, |entry| seen.push(entry)), 0);
        assert_eq!(seen.iter().map(|entry| entry.key()).collect::<Vec<_>>(), [b"shown"; 4]);
        assert_eq!((db.shown_lens(), db.sweep(10, usize::MAX).expired.len()), ((1, 1), 0));

        db.remove_key(&marker);
        assert_eq!((db.shown_lens().0, db.sweep(10, usize::MAX).expired.len()), (5001, 5000));
        assert!(db.detach_slot(Slot::of(b"tag"), |_| {}));
        assert_eq!((db.shown_lens(), db.average_ttl_ms(0)), ((1, 1), 900));
    }
}
