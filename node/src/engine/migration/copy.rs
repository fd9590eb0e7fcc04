//! What an export sends, in the order that makes it right.
//!
//! Slots are copied one after another, each as of the instant that its turn comes. A write to a slot
//! whose turn is yet to come is not sent, as the snapshot will have it. One to the slot being copied
//! waits for the end of that snapshot. One to an earlier slot is sent at once. So writes pile up for
//! no longer than one slot takes.

use std::mem::take;

use super::link::{ExportLink, ExportPayload};
use crate::command::Args;
use crate::resp::encode_command;
use crate::slot::{Slot, SlotSet};
use crate::store::Db;

/// Bytes of entries cloned, and buckets measured, between two readings of the clock.
const COPY_STEP: usize = 64 * 1024;
const MEASURE_STEP: usize = 128;

/// A pass over the slots that adds up what their keys take.
#[derive(Default)]
pub(super) struct SizeEstimate {
    next: usize,
    cursor: u64,
    pub bytes: u64,
}

impl SizeEstimate {
    /// Returns whether it has finished.
    pub fn step(&mut self, slots: &SlotSet, db: &Db) -> bool {
        for _ in 0..MEASURE_STEP {
            let Some(slot) = slots.first_from(self.next) else { return true };
            self.cursor =
                db.scan_slot(slot, self.cursor, |entry| self.bytes += entry.memory_usage() as u64);
            self.next = slot.index() + usize::from(self.cursor == 0);
        }
        false
    }
}

#[derive(Default)]
pub(super) struct SlotCopy {
    /// The snapshots of the slots below this have been handed over.
    next: usize,
    /// The slot whose snapshot has begun and not ended.
    current: Option<Slot>,
    /// Writes that may be sent.
    writes: Vec<u8>,
    /// Writes to the current slot, in pieces that are cheap to grow.
    deferred: Vec<Vec<u8>>,
    pub deferred_len: usize,
    /// All the bytes of writes that have been taken.
    pub written: u64,
}

impl SlotCopy {
    /// Takes a write to one of the export's slots.
    pub fn record(&mut self, slot: Slot, command: &Args) {
        let is_deferred = self.current == Some(slot);
        if is_deferred && self.deferred.last().is_none_or(|piece| piece.len() >= COPY_STEP) {
            self.deferred.push(Vec::new());
        }
        let buffer = match self.deferred.last_mut() {
            Some(piece) if is_deferred => piece,
            _ if slot.index() < self.next => &mut self.writes,
            _ => return,
        };
        let before = buffer.len();
        encode_command(buffer, command);
        let len = buffer.len() - before;
        self.written += len as u64;
        self.deferred_len += if is_deferred { len } else { 0 };
    }

    pub fn send_writes(&mut self, link: &ExportLink) {
        if !self.writes.is_empty() {
            link.send(ExportPayload::Commands(take(&mut self.writes)));
        }
    }

    /// Hands over the next entries. Returns whether they were the last.
    pub fn step(&mut self, slots: &SlotSet, db: &mut Db, link: &ExportLink) -> bool {
        let (mut budget, mut entries, mut released) = (COPY_STEP, Vec::new(), Vec::new());
        while let Some(slot) = slots.first_from(self.next).filter(|_| budget > 0) {
            self.current = Some(slot);
            if db.capture_slot(slot, &mut budget, &mut entries) {
                (self.next, self.current, self.deferred_len) = (slot.index() + 1, None, 0);
                released.append(&mut self.deferred);
            }
        }
        link.send(ExportPayload::Entries(entries));
        released.into_iter().for_each(|piece| link.send(ExportPayload::Commands(piece)));
        slots.first_from(self.next).is_none()
    }

    pub fn abandon(self, db: &mut Db) {
        self.current.into_iter().for_each(|slot| db.end_slot_capture(slot));
    }
}
