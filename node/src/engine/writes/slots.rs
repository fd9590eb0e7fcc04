//! Changes to whole slots, made on the node's own account.

use super::Core;
use crate::config::KeyspaceEvents;
use crate::slot::Slot;
use crate::store::{Entry, marker};

/// A slot of up to this many keys goes at once. A larger one is first worn down, in steps.
const MAX_DETACHED: usize = 2048;
const STEP: usize = 256;

impl Core<'_> {
    /// Makes a slot provisional: its keys are stored, but are not shown.
    pub fn hide_slot(&mut self, slot: Slot) {
        if !self.keyspace[0].is_provisional(slot) {
            self.keyspace[0].insert(Entry::string(&marker(slot), b"", None));
            self.record_own(0, &[b"SET", &marker(slot), b""]);
            self.end_unit();
        }
    }

    pub fn show_slot(&mut self, slot: Slot) {
        if self.keyspace[0].is_provisional(slot) {
            self.keyspace[0].remove_key(&marker(slot));
            self.record_own(0, &[b"DEL", &marker(slot)]);
            self.end_unit();
        }
    }

    /// Deletes some of a slot's keys, with no event, as they live on at another master. Returns
    /// whether none is left.
    pub fn discard_some(&mut self, slot: Slot) -> bool {
        if self.keyspace[0].slot_len(slot) <= MAX_DETACHED && self.detach(slot) {
            return true;
        }
        let (db, marker) = (&self.keyspace[0], marker(slot));
        // Starting anywhere keeps the search short, where the first buckets would soon be empty.
        let (mut keys, mut cursor) = (Vec::<Box<[u8]>>::new(), self.rng.u64(..));
        while keys.len() < STEP && cursor != 0 {
            cursor = db.scan_slot(slot, cursor, |entry| keys.push(entry.key().into()));
        }
        if db.slot_len(slot) <= STEP {
            keys = db.slot_entries(slot).map(|entry| entry.key().into()).collect();
        }
        keys.retain(|key| **key != marker);
        for key in &keys {
            self.drop_key(0, key, KeyspaceEvents::empty(), "");
        }
        if self.keyspace[0].slot_len(slot) == 1 && self.keyspace[0].is_provisional(slot) {
            self.drop_key(0, &marker, KeyspaceEvents::empty(), "");
        }
        self.keyspace[0].slot_len(slot) == 0
    }

    fn detach(&mut self, slot: Slot) -> bool {
        let (mut names, mut ends) = (Vec::new(), Vec::new());
        let is_detached = self.keyspace[0].detach_slot(slot, |entry| {
            names.extend_from_slice(entry.key());
            ends.push(names.len());
        });
        let (mut command, mut start) = (vec![&b"UNLINK"[..]], 0);
        for end in ends {
            let key = &names[std::mem::replace(&mut start, end)..end];
            self.key_changed(None, 0, key);
            command.push(key);
        }
        if command.len() > 1 {
            self.record_own(0, &command);
        }
        is_detached
    }
}
