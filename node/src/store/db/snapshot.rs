//! A database's part in a snapshot: yields each entry as it was at the start, exactly once.
//!
//! Every entry carries a one-bit mark, which between snapshots equals the database's. Starting a
//! snapshot flips the database's bit, which makes every entry *pending* at once. An entry is cloned
//! and marked when the cursor reaches it or when it is about to be changed, whichever comes first.
//! New entries start out marked. The cursor visits every entry that stays, so at its end none is
//! pending and the marks agree again.

use std::mem::take;

use super::Db;
use crate::memory::Exemption;
use crate::store::{Entry, SnapshotBatch};

#[derive(Default)]
pub(super) struct Capture {
    mark: bool,
    /// The number that the database had at the start, and the cursor.
    progress: Option<(usize, u64)>,
    /// Clones that wait to be handed out.
    ready: Vec<Entry>,
    /// Exempts from `maxmemory` the clones whose originals have been changed or deleted.
    exemption: Exemption,
}

impl Capture {
    /// Clones the entry as it is now, if the snapshot still needs it.
    #[inline]
    pub(super) fn preserve(&mut self, entry: &mut Entry) {
        if entry.mark() != self.mark {
            self.exemption.extend(entry.memory_usage());
            self.keep(entry);
        }
    }

    #[inline]
    pub(super) fn exclude(&self, entry: &mut Entry) {
        entry.set_mark(self.mark);
    }

    #[cold]
    fn keep(&mut self, entry: &mut Entry) {
        self.ready.push(entry.clone());
        entry.set_mark(self.mark);
    }
}

impl Db {
    pub(in crate::store) fn begin_capture(&mut self, number: usize) {
        assert!(!self.is_captured(), "one snapshot runs at a time");
        self.capture.mark ^= true;
        self.capture.progress = Some((number, 0));
    }

    pub(in crate::store) fn is_captured(&self) -> bool {
        self.capture.progress.is_some()
    }

    /// Moves the cursor over about `budget` bytes of entries. Returns all that is ready,
    /// or `None` if no capture is under way.
    pub(in crate::store) fn capture(&mut self, budget: usize) -> Option<SnapshotBatch> {
        /// Flat collections are copied, and are seldom larger than this.
        const OBJECT_COST: usize = 1024;
        let (number, _) = self.capture.progress?;
        let mut spent = 0;
        while let Some((_, cursor)) = self.capture.progress
            && spent < budget
        {
            let next = self.seek(cursor).map_or(0, |(index, within)| {
                let within = self.slots[index].table.scan_mut(within, |entry| {
                    spent += entry.size() + entry.object().map_or(0, |_| OBJECT_COST);
                    if entry.mark() != self.capture.mark {
                        self.capture.keep(entry);
                    }
                });
                self.advance(index, within)
            });
            self.capture.progress = (next != 0).then_some((number, next));
        }
        let Capture { ready, exemption, .. } = &mut self.capture;
        Some(SnapshotBatch { db: number, entries: take(ready), _exemption: take(exemption) })
    }
}
