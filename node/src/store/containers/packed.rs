//! A flat array of items.

use std::mem;
use std::ops::Range;

use super::item::{Item, Items};
use super::pairs::{Pair, PairIter};
use crate::store::prefetch::prefetch;

const CACHE_LINE: usize = 64;
/// 8 KiB, which leaves most of the first-level cache alone.
const PREFETCHED_LINES: usize = 128;

/// Items one after the other, in an allocation of exactly their size. Ranges are in bytes.
#[derive(Clone, Debug, Default)]
pub struct Packed(Box<[u8]>);

impl Packed {
    #[inline]
    pub fn size(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub fn items(&self) -> Items<'_> {
        Items(&self.0)
    }

    /// The items, taken two at a time.
    #[inline]
    pub fn pairs(&self) -> PairIter<'_> {
        PairIter::new(&self.0, &[])
    }

    /// Where the item at `index` starts.
    pub fn offset(&self, index: usize) -> usize {
        offset(&self.0, index)
    }

    /// Where the first item equal to `wanted` lies.
    pub fn find(&self, wanted: Item) -> Option<Range<usize>> {
        self.prefetch();
        let mut items = self.items();
        items.find(|&item| item == wanted)?;
        let end = self.size() - items.0.len();
        Some(end - wanted.size()..end)
    }

    /// The first of [`Self::pairs`] that has this key.
    #[inline]
    pub fn find_pair(&self, key: Item) -> Option<Pair<'_>> {
        self.prefetch();
        self.pairs().find(|pair| pair.key == key)
    }

    /// A search learns where an item lies only from the one before it, so without this it would
    /// wait for one cache miss after another.
    #[inline]
    fn prefetch(&self) {
        self.0.chunks(CACHE_LINE).take(PREFETCHED_LINES).for_each(|line| prefetch(line.as_ptr()));
    }

    pub fn push(&mut self, items: &[Item]) {
        self.splice(self.size()..self.size(), items);
    }

    /// Puts `items` in the place of `range`.
    pub fn splice(&mut self, range: Range<usize>, items: &[Item]) {
        let size = items.iter().map(|item| item.size()).sum();
        items.iter().fold(self.make_room(range, size), |out, item| item.write(out));
    }

    /// Turns `range` into `size` bytes for the caller to fill.
    pub(super) fn make_room(&mut self, range: Range<usize>, size: usize) -> &mut [u8] {
        make_room(&mut self.0, range, size)
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.0
    }
}

impl From<&[u8]> for Packed {
    fn from(encoded: &[u8]) -> Self {
        Self(encoded.into())
    }
}

/// Where the item at `index` starts among `encoded` items.
#[inline]
pub(super) fn offset(encoded: &[u8], index: usize) -> usize {
    encoded.len() - (0..index).fold(encoded, |rest, _| Item::skip(rest)).len()
}

/// Turns `range` of `bytes` into `size` bytes for the caller to fill, leaving no spare capacity.
pub(super) fn make_room(bytes: &mut Box<[u8]>, range: Range<usize>, size: usize) -> &mut [u8] {
    if size != range.len() {
        let mut buffer = mem::take(bytes).into_vec();
        let (old_len, new_len) = (buffer.len(), buffer.len() - range.len() + size);
        if new_len > old_len {
            buffer.reserve_exact(new_len - old_len);
            buffer.resize(new_len, 0);
        }
        buffer.copy_within(range.end..old_len, range.start + size);
        buffer.truncate(new_len);
        *bytes = buffer.into_boxed_slice();
    }
    &mut bytes[range.start..range.start + size]
}
