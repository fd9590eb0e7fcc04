//! A big list: a deque of chunks, none of them empty.

use std::collections::VecDeque;
use std::ops::Range;

use super::{End, nearest_matches};
use crate::store::containers::{Chunk, Either, Item, Items};

/// From this many chunks on, spare room at the two ends is too small a part of the list to be worth
/// a copy. A new chunk then starts at its neighbour's size, and a chunk is not shrunk.
const SPARE_ROOM_FROM: usize = 16;

#[derive(Clone, Debug, Default)]
pub struct Chunks {
    chunks: VecDeque<Chunk>,
    len: usize,
    item_bytes: usize,
}

impl Chunks {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn item_bytes(&self) -> usize {
        self.item_bytes
    }

    pub fn memory_usage(&self) -> usize {
        size_of::<Self>() + self.chunks.len() * 2 * size_of::<Chunk>() + self.item_bytes
    }

    pub fn items_from(&self, index: usize) -> impl Iterator<Item = Item<'_>> {
        let (at, position) =
            if index < self.len { self.locate(index) } else { (self.chunks.len(), 0) };
        let mut arrays = self.chunks.range(at..).map(Chunk::items);
        let first = arrays.next().unwrap_or_default();
        first.skip(position).chain(arrays.flatten())
    }

    /// The items of each chunk, starting with the chunk at `end`.
    pub fn arrays_from(&self, end: End) -> impl Iterator<Item = Items<'_>> {
        let arrays = self.chunks.iter().map(Chunk::items);
        match end {
            End::Left => Either::Left(arrays),
            End::Right => Either::Right(arrays.rev()),
        }
    }

    pub fn insert(&mut self, index: usize, item: Item) {
        if self.chunks.is_empty() {
            self.chunks.reserve_exact(2);
            self.chunks.push_back(Chunk::new(item, 0));
        } else {
            let (at, position) = self.locate(index);
            if !self.chunks[at].try_insert(position, item) {
                self.insert_beside(at, position, item);
            }
        }
        self.len += 1;
        self.item_bytes += item.size();
    }

    /// Inserts an item that belongs at `position` of the chunk `at`, which is full.
    fn insert_beside(&mut self, at: usize, position: usize, item: Item) {
        let full = &mut self.chunks[at];
        let (mut gap, size) = (at + 1, full.size());
        if position == 0 {
            gap = at;
        } else if position < full.len() {
            let right = full.split_off(position);
            self.chunks.insert(gap, right);
        }
        if gap == 0 || gap == self.chunks.len() {
            self.chunks[at].shrink_to_fit();
            let expected = if self.chunks.len() < SPARE_ROOM_FROM { 0 } else { size };
            self.chunks.insert(gap, Chunk::new(item, expected));
            return;
        }
        let left = &mut self.chunks[gap - 1];
        if !left.try_insert(left.len(), item) && !self.chunks[gap].try_insert(0, item) {
            self.chunks.insert(gap, Chunk::new(item, 0));
        }
    }

    /// Removes a range that is not empty.
    pub fn remove(&mut self, range: Range<usize>) {
        let (mut at, mut position) = self.locate(range.start);
        let mut left = range.len();
        while left > 0 {
            let count = left.min(self.chunks[at].len() - position);
            if self.remove_within(at, position..position + count) {
                at += 1;
            }
            (position, left) = (0, left - count);
        }
        if self.chunks.capacity() > 4 * self.chunks.len().max(2) {
            self.chunks.shrink_to(2 * self.chunks.len());
        }
    }

    /// Removes the last item, unless it is the only one in its chunk.
    pub fn try_pop_last(&mut self) -> Option<Item<'_>> {
        let is_short = self.chunks.len() < SPARE_ROOM_FROM;
        let chunk = self.chunks.back_mut().filter(|chunk| chunk.len() > 1)?;
        if is_short && chunk.is_sparse() {
            chunk.shrink_to_fit();
        }
        let item = chunk.pop_last();
        self.len -= 1;
        self.item_bytes -= item.size();
        Some(item)
    }

    pub fn remove_equal(&mut self, wanted: Item, end: End, limit: usize) -> usize {
        // Chunks that have been searched wait in `done`, so that emptying or joining one in the
        // middle of the list does not shift all the others.
        let mut done: Vec<Chunk> = Vec::new();
        let mut removed = 0;
        while removed < limit {
            let next =
                if end == End::Left { self.chunks.pop_front() } else { self.chunks.pop_back() };
            let Some(mut chunk) = next else { break };
            let found = nearest_matches(chunk.items(), wanted, end, limit - removed);
            removed += found.len();
            if found.len() == chunk.len() {
                continue;
            }
            if !found.is_empty() {
                found.iter().rev().for_each(|&index| chunk.remove(index..index + 1));
                let joined = done.last().and_then(|last| match end {
                    End::Left => last.joined(&chunk),
                    End::Right => chunk.joined(last),
                });
                if let Some(joined) = joined {
                    done.pop();
                    chunk = joined;
                }
                chunk.shrink_to_fit();
            }
            done.push(chunk);
        }
        for chunk in done.into_iter().rev() {
            match end {
                End::Left => self.chunks.push_front(chunk),
                End::Right => self.chunks.push_back(chunk),
            }
        }
        self.len -= removed;
        self.item_bytes -= removed * wanted.size();
        removed
    }

    /// Removes items of the chunk `at`, and returns whether that chunk is still there.
    fn remove_within(&mut self, at: usize, range: Range<usize>) -> bool {
        let is_short = self.chunks.len() < SPARE_ROOM_FROM;
        let chunk = &mut self.chunks[at];
        self.len -= range.len();
        self.item_bytes -= chunk.size();
        if range.len() == chunk.len() {
            self.chunks.remove(at);
            return false;
        }
        chunk.remove(range);
        if is_short && chunk.is_sparse() {
            chunk.shrink_to_fit();
        }
        self.item_bytes += chunk.size();
        true
    }

    /// The chunk and the position in it of `index`, searching from the nearer end. The length of
    /// the list is located after the last item of the last chunk.
    #[inline]
    fn locate(&self, index: usize) -> (usize, usize) {
        if index < self.len / 2 {
            let (mut at, mut position) = (0, index);
            while position >= self.chunks[at].len() {
                position -= self.chunks[at].len();
                at += 1;
            }
            (at, position)
        } else {
            let (mut at, mut first) = (self.chunks.len(), self.len);
            loop {
                at -= 1;
                first -= self.chunks[at].len();
                if first <= index {
                    return (at, index - first);
                }
            }
        }
    }
}
