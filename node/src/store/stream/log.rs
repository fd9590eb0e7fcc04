//! The entries of a stream: appending, seeking, deleting and trimming.

use std::ops::Bound;
use std::sync::Arc;

use super::block::MAX_BYTES;
use super::{Block, BlockLimits, Entry, StreamId, Tree};

/// Every block has at least one live entry.
#[derive(Clone, Default)]
pub struct Log {
    /// The full blocks, by their base IDs.
    closed: Tree<StreamId, Arc<Block>>,
    /// The block that takes new entries stays out of the tree, so that appending does not walk it.
    open: Option<Arc<Block>>,
    closed_bytes: usize,
    len: usize,
    pub history: History,
}

/// What a stream remembers of entries that it may no longer have.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct History {
    /// A new entry's ID must be greater than this. No live entry's ID is greater.
    pub last_id: StreamId,
    /// The greatest ID that XDEL has deleted. Trimming does not count.
    pub max_deleted_id: StreamId,
    pub entries_added: u64,
}

/// How much of a new entry's ID the caller chooses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NewId {
    Auto { now_ms: u64 },
    InMillisecond(u64),
    Exact(StreamId),
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum AppendError {
    #[error("The stream has exhausted the last possible ID, unable to add more items")]
    Exhausted,
    #[error("The ID specified in XADD is equal or smaller than the target stream top item")]
    IdTooSmall,
    #[error("Elements are too large to be stored")]
    TooLarge,
}

/// What trimming keeps.
#[derive(Clone, Copy, Debug)]
pub enum Threshold {
    MaxLen(usize),
    MinId(StreamId),
}

#[derive(Clone, Copy, Debug)]
pub enum Trim {
    Exact(Threshold),
    /// Drops only whole blocks, and no more than `limit` entries.
    Approximate {
        threshold: Threshold,
        limit: usize,
    },
}

impl Log {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn block_count(&self) -> usize {
        self.closed.len() + usize::from(self.open.is_some())
    }

    /// The size of the index over the blocks, in nodes.
    pub fn index_node_count(&self) -> usize {
        1 + self.closed.node_count()
    }

    pub(super) fn memory_usage(&self) -> usize {
        let open = self.open.as_ref().map_or(0, |block| block.memory_usage());
        self.closed.memory_usage() + self.closed_bytes + open
    }

    pub fn blocks(&self) -> impl Iterator<Item = &Block> {
        self.closed.iter().map(|(_, block)| &**block).chain(self.open.as_deref())
    }

    pub fn first(&self) -> Option<Entry<'_>> {
        self.first_block()?.first_live()
    }

    /// The first entry's ID, or 0-0 if there is none.
    pub fn first_id(&self) -> StreamId {
        self.first().map_or(StreamId::MIN, |entry| entry.id)
    }

    pub fn last(&self) -> Option<Entry<'_>> {
        self.open.as_ref()?.range(StreamId::MIN, StreamId::MAX).next_back()
    }

    pub fn get(&self, id: StreamId) -> Option<Entry<'_>> {
        self.block_for(id)?.range(id, id).next()
    }

    /// The entries from `start` up to `end`, both included.
    pub fn range(&self, start: StreamId, end: StreamId) -> impl Iterator<Item = Entry<'_>> {
        let from = self.block_for(start).map_or(start, Block::base);
        let closed = self.closed.ascending(Bound::Included(&from)).map(|(_, block)| block);
        closed
            .chain(&self.open)
            .take_while(move |block| block.base() <= end)
            .flat_map(move |block| block.range(start, end))
    }

    /// The entries from `end` down to `start`, both included.
    pub fn range_rev(&self, start: StreamId, end: StreamId) -> impl Iterator<Item = Entry<'_>> {
        let closed = self.closed.descending(Bound::Included(&end)).map(|(_, block)| block);
        (self.open.iter().chain(closed))
            .take_while(move |block| block.last_id() >= Some(start))
            .flat_map(move |block| block.range(start, end).rev())
    }

    /// Adds an entry whose `fields` are names and values in turn.
    pub fn append(
        &mut self,
        id: NewId,
        fields: &[&[u8]],
        limits: BlockLimits,
    ) -> Result<StreamId, AppendError> {
        let id = self.resolve(id)?;
        let field_bytes = fields.iter().map(|field| field.len()).sum();
        if field_bytes > MAX_BYTES {
            return Err(AppendError::TooLarge);
        }
        let appended = self.open.as_mut().is_some_and(|block| {
            block.has_room(field_bytes, limits) && Arc::make_mut(block).push_fields(id, fields)
        });
        if !appended {
            self.append_in_new_block(id, fields);
        }
        self.len += 1;
        self.history.last_id = id;
        self.history.entries_added = self.history.entries_added.saturating_add(1);
        Ok(id)
    }

    fn resolve(&self, id: NewId) -> Result<StreamId, AppendError> {
        let last = self.history.last_id;
        let next = last.next().ok_or(AppendError::Exhausted)?;
        let id = match id {
            NewId::Auto { now_ms } => next.max(StreamId::new(now_ms, 0)),
            NewId::InMillisecond(ms) if ms == next.ms => next,
            NewId::InMillisecond(ms) => StreamId::new(ms, 0),
            NewId::Exact(id) => id,
        };
        if id > last { Ok(id) } else { Err(AppendError::IdTooSmall) }
    }

    fn append_in_new_block(&mut self, id: StreamId, fields: &[&[u8]]) {
        let mut block = Block::new(id, fields.iter().step_by(2).copied());
        if let Some(full) = &self.open {
            block.reserve_like(full);
        }
        assert!(block.push_fields(id, fields), "an empty block takes its base ID");
        self.open_block(block);
    }

    /// Adds a block that was read from a file. Returns false, and changes nothing, if it does not
    /// come after the live entries that are here.
    #[must_use]
    pub fn restore_block(&mut self, block: Block) -> bool {
        if block.live_count() == 0 {
            return true;
        }
        if self.last().is_some_and(|last| last.id >= block.base()) {
            return false;
        }
        self.len += block.live_count();
        self.open_block(block);
        true
    }

    fn open_block(&mut self, block: Block) {
        if let Some(mut full) = self.open.replace(Arc::new(block)) {
            if let Some(unshared) = Arc::get_mut(&mut full) {
                unshared.shrink_to_fit();
            }
            self.closed_bytes += full.memory_usage();
            self.closed.insert(full.base(), full);
        }
    }

    /// Deletes an entry, and says whether it was there.
    pub fn delete(&mut self, id: StreamId) -> bool {
        let Some(block) = self.block_for(id).filter(|block| block.range(id, id).next().is_some())
        else {
            return false;
        };
        let base = block.base();
        if block.live_count() == 1 {
            self.remove_block(base);
        } else {
            self.edit_block(base, |block| block.delete(id));
        }
        self.history.max_deleted_id = self.history.max_deleted_id.max(id);
        true
    }

    /// Deletes the oldest entries, and says how many.
    pub fn trim(&mut self, trim: Trim) -> usize {
        let (threshold, limit) = match trim {
            Trim::Exact(threshold) => (threshold, usize::MAX),
            Trim::Approximate { threshold, limit } => (threshold, limit),
        };
        let before = self.len;
        while let Some(block) = self.first_block() {
            let after = self.len - block.live_count();
            let all_past_threshold = match threshold {
                Threshold::MaxLen(max) => after >= max,
                Threshold::MinId(min) => block.last_id() < Some(min),
            };
            if !all_past_threshold || before - after > limit {
                break;
            }
            self.remove_block(block.base());
        }
        if let Trim::Exact(threshold) = trim {
            self.trim_inside_blocks(threshold);
        }
        before - self.len
    }

    fn trim_inside_blocks(&mut self, threshold: Threshold) {
        while let Some(block) = self.first_block() {
            let excess = match threshold {
                Threshold::MaxLen(max) => self.len.saturating_sub(max),
                Threshold::MinId(min) => {
                    min.previous().map_or(0, |end| block.range(StreamId::MIN, end).count())
                }
            };
            if excess >= block.live_count() {
                self.remove_block(block.base());
                continue;
            }
            if excess > 0 {
                self.edit_block(block.base(), |block| {
                    (0..excess).for_each(|_| block.delete_first_live());
                });
            }
            return;
        }
    }

    fn first_block(&self) -> Option<&Block> {
        self.closed.first().map(|(_, block)| &**block).or(self.open.as_deref())
    }

    /// The only block that can hold `id`.
    fn block_for(&self, id: StreamId) -> Option<&Block> {
        let open = self.open.as_deref().filter(|block| block.base() <= id);
        open.or_else(|| self.closed.descending(Bound::Included(&id)).next().map(|(_, b)| &**b))
    }

    /// Lets `edit` delete some, but not all, of a block's entries.
    fn edit_block(&mut self, base: StreamId, edit: impl FnOnce(&mut Block)) {
        let block = match &mut self.open {
            Some(open) if open.base() == base => Arc::make_mut(open),
            _ => {
                let block = self.closed.get_mut(&base).expect("the block was just found");
                // A copy has no spare capacity, so it can be smaller than the original.
                self.closed_bytes -= block.memory_usage();
                let block = Arc::make_mut(block);
                self.closed_bytes += block.memory_usage();
                block
            }
        };
        self.len -= block.live_count();
        edit(block);
        self.len += block.live_count();
    }

    fn remove_block(&mut self, base: StreamId) {
        let removed = match self.open.take_if(|open| open.base() == base) {
            Some(open) => {
                let previous = self.closed.last().map(|(base, _)| *base);
                self.open = previous.map(|base| self.take_closed(base));
                open
            }
            None => self.take_closed(base),
        };
        self.len -= removed.live_count();
    }

    fn take_closed(&mut self, base: StreamId) -> Arc<Block> {
        let block = self.closed.remove(&base).expect("the block was just found");
        self.closed_bytes -= block.memory_usage();
        block
    }

    /// Whether an entry from `id` up may have been deleted from the middle of the log.
    pub(super) fn has_gaps_from(&self, id: StreamId) -> bool {
        let deleted = self.history.max_deleted_id;
        deleted != StreamId::MIN
            && deleted >= id
            && self.first().is_some_and(|first| deleted >= first.id)
    }

    /// How many entries were ever added up to and including `id`, where the counters can tell: at
    /// the end of the log, and at its start if it has no gaps.
    pub fn added_up_to(&self, id: StreamId) -> Option<u64> {
        let History { last_id, entries_added, .. } = self.history;
        if entries_added == 0 || id == last_id || (self.is_empty() && id < last_id) {
            return Some(entries_added);
        }
        let first_id = self.first_id();
        let gone = entries_added.checked_sub(self.len as u64)?;
        (id < last_id && id <= first_id && !self.has_gaps_from(first_id))
            .then(|| gone + u64::from(id == first_id))
    }
}
