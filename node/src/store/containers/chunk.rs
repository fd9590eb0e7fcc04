//! A piece of a big list.

use std::ops::Range;
use std::sync::Arc;

use super::item::{Item, Items, shared_buffer};
use super::packed::offset;

/// A chunk stops growing at this many items, which bounds the walk to any of them...
const TARGET_ITEMS: usize = 128;
/// ...and takes no more than this many even where it has room.
const MAX_ITEMS: usize = 2 * TARGET_ITEMS;
/// The reference counts that precede the bytes in their allocation.
const ARC_HEADER: usize = 2 * size_of::<usize>();
/// Only a chunk of one item is larger than this, the largest size that the allocator keeps in
/// slabs. A larger chunk wastes a smaller share of its space when the next item does not fit.
const MAX_BYTES: usize = 14 * 1024 - ARC_HEADER;

/// Items with free space on either side, so that both ends change without moving the rest.
#[derive(Clone, Debug)]
pub struct Chunk {
    buffer: Arc<[u8]>,
    end: usize,
    start: u32,
    len: u32,
}

/// Rounds up to what the allocator would reserve anyway: it has four sizes to each doubling.
fn capacity_for(bytes: usize) -> usize {
    if bytes > MAX_BYTES {
        return bytes;
    }
    let total = bytes + ARC_HEADER;
    total.next_multiple_of((total.next_power_of_two() / 8).max(64)) - ARC_HEADER
}

impl Chunk {
    /// A chunk of one item, with room for `expected_bytes` in all.
    pub fn new(item: Item, expected_bytes: usize) -> Self {
        let size = item.size();
        let mut buffer: Arc<[u8]> =
            shared_buffer(capacity_for(size.max(expected_bytes.min(MAX_BYTES))));
        item.write(Arc::make_mut(&mut buffer));
        Self { buffer, start: 0, end: size, len: 1 }
    }

    /// A chunk of `len` items that are already encoded.
    fn of_encoded(parts: &[&[u8]], len: usize) -> Self {
        let mut buffer: Arc<[u8]> =
            shared_buffer(capacity_for(parts.iter().map(|part| part.len()).sum()));
        let out = Arc::make_mut(&mut buffer);
        let mut end = 0;
        for part in parts {
            out[end..end + part.len()].copy_from_slice(part);
            end += part.len();
        }
        Self { buffer, start: 0, end, len: len as u32 }
    }

    pub fn len(&self) -> usize {
        self.len as usize
    }

    /// The bytes that the items take.
    pub fn size(&self) -> usize {
        self.end - self.start as usize
    }

    #[inline]
    fn bytes(&self) -> &[u8] {
        &self.buffer[self.start as usize..self.end]
    }

    #[inline]
    pub fn items(&self) -> Items<'_> {
        Items(self.bytes())
    }

    #[inline]
    fn offset(&self, index: usize) -> usize {
        if index == self.len() { self.size() } else { offset(self.bytes(), index) }
    }

    /// Puts `item` before the one at `index`, unless the chunk is full.
    pub fn try_insert(&mut self, index: usize, item: Item) -> bool {
        let (size, used) = (item.size(), self.size());
        let has_room = used + size <= self.buffer.len();
        let may_grow = self.len() < TARGET_ITEMS && used + size <= MAX_BYTES;
        if !(has_room || may_grow) || self.len() == MAX_ITEMS {
            return false;
        }
        let at = self.offset(index);
        if !has_room {
            let mut buffer: Arc<[u8]> = shared_buffer(capacity_for(used + size));
            Arc::make_mut(&mut buffer)[..used].copy_from_slice(self.bytes());
            (self.buffer, self.start, self.end) = (buffer, 0, used);
        }
        let buffer = Arc::make_mut(&mut self.buffer);
        let mut start = self.start as usize;
        // When the side that is written to has no free space, all the free space moves to that
        // side.
        let at_front = index == 0;
        if if at_front { start < size } else { self.end + size > buffer.len() } {
            let moved_start = if at_front { buffer.len() - used } else { 0 };
            buffer.copy_within(start..self.end, moved_start);
            start = moved_start;
        }
        if at_front {
            start -= size;
        } else {
            buffer.copy_within(start + at..start + used, start + at + size);
        }
        item.write(&mut buffer[start + at..]);
        (self.start, self.end) = (start as u32, start + used + size);
        self.len += 1;
        true
    }

    /// Removes some of the items, but not all. Removing at either end does not write to the buffer.
    pub fn remove(&mut self, range: Range<usize>) {
        let from = self.offset(range.start);
        let start = self.start as usize;
        if range.end == self.len() {
            self.end = start + from;
        } else {
            let size = offset(&self.bytes()[from..], range.len());
            if from > 0 {
                Arc::make_mut(&mut self.buffer).copy_within(start..start + from, start + size);
            }
            self.start += size as u32;
        }
        self.len -= range.len() as u32;
    }

    /// Removes and returns the last of several items. Its bytes stay in the buffer, so the chunk is
    /// walked only once.
    pub fn pop_last(&mut self) -> Item<'_> {
        self.remove(self.len() - 1..self.len());
        Item::read(&self.buffer[self.end..]).0
    }

    /// Takes away the items from `index` on, which must leave some on each side.
    pub fn split_off(&mut self, index: usize) -> Self {
        let (left, right) = self.bytes().split_at(self.offset(index));
        let right = Self::of_encoded(&[right], self.len() - index);
        *self = Self::of_encoded(&[left], index);
        right
    }

    /// The items of both chunks in one, if that one would not be full.
    pub fn joined(&self, next: &Self) -> Option<Self> {
        let len = self.len() + next.len();
        (len < TARGET_ITEMS && self.size() + next.size() <= MAX_BYTES)
            .then(|| Self::of_encoded(&[self.bytes(), next.bytes()], len))
    }

    pub fn is_sparse(&self) -> bool {
        self.size() < self.buffer.len() / 4 * 3
    }

    pub fn shrink_to_fit(&mut self) {
        if capacity_for(self.size()) < self.buffer.len() {
            *self = Self::of_encoded(&[self.bytes()], self.len());
        }
    }
}
