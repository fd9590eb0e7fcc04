//! The hash table behind each slot.
//!
//! A bucket is one cache line: six items, a byte of each item's hash so that a lookup rarely
//! touches an item it does not want, and a link to an overflow bucket. Only the last bucket of such
//! a chain has empty cells. The mean chain is kept longer than one bucket, which wastes the fewest
//! cells; the cache miss that this adds to a third of the lookups is prefetched like the others.
//!
//! The table grows by linear hashing. It gains one bucket at a time, which takes half the items of
//! one older bucket, so there is never a second table or a pause to rehash, and memory follows the
//! item count smoothly. With `n` buckets, a bucket is named by the low `⌈log₂ n⌉` bits of a hash,
//! or by one bit fewer if it has yet to be split.
//!
//! A scan counts through those low bits from the highest down to the lowest. In that order the two
//! halves of a bucket are neighbours, so whatever is split or merged between two steps, the hashes
//! already passed stay behind the cursor and the rest stay ahead. An item that is there throughout
//! is seen at least once, and twice only if the table shrinks.

use std::num::NonZeroU64;

use super::prefetch::prefetch;

const CELLS: usize = 6;

/// Items per bucket above which the table grows, and below which it shrinks.
const MAX_LOAD: usize = 8;
const MIN_LOAD: usize = 4;

/// Buckets per allocation, which bounds what growing has to copy.
const SEGMENT: usize = 1024;

pub trait Item {
    /// The hash that the item was inserted with.
    fn hash(&self) -> u64;

    /// Starts loading what [`Item::hash`] reads.
    fn prefetch(&self) {}
}

#[repr(C, align(64))]
struct Bucket<T> {
    /// A byte of the hash of each cell's item, or zero where the cell is empty.
    tags: [u8; 8],
    cells: [Option<T>; CELLS],
    overflow: Option<Box<Bucket<T>>>,
}

/// Where an item is, until the next insertion or removal.
///
/// Every command passes one around, so it is a single word, which stays in a register: the bucket,
/// the depth in its chain, and the cell counted from one. That is room for 4 TiB of buckets, and
/// for 200 million items in a chain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position(NonZeroU64);

impl Position {
    const CELL_BITS: u32 = 3;
    const DEPTH_BITS: u32 = 25;

    #[inline]
    fn new(bucket: usize, depth: u32, cell: u8) -> Self {
        let link = (bucket as u64) << Self::DEPTH_BITS | u64::from(depth);
        Self(NonZeroU64::MIN.saturating_add(cell.into()) | link << Self::CELL_BITS)
    }

    #[inline]
    fn bucket(self) -> usize {
        (self.0.get() >> (Self::CELL_BITS + Self::DEPTH_BITS)) as usize
    }

    #[inline]
    fn depth(self) -> usize {
        (self.0.get() >> Self::CELL_BITS) as usize % (1 << Self::DEPTH_BITS)
    }

    #[inline]
    fn cell(self) -> usize {
        self.0.get() as usize % (1 << Self::CELL_BITS) - 1
    }
}

pub struct Table<T> {
    /// The first [`SEGMENT`] buckets, which for most slots is all of them.
    first: Vec<Bucket<T>>,
    later: Option<Box<Segments<T>>>,
    len: usize,
}

struct Segments<T>(Vec<Vec<Bucket<T>>>);

impl<T> Default for Table<T> {
    fn default() -> Self {
        Table::new()
    }
}

impl<T> Table<T> {
    pub const fn new() -> Self {
        Table { first: Vec::new(), later: None, len: 0 }
    }
}

impl<T: Item> Table<T> {
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn find(&self, hash: u64, is_it: impl Fn(&T) -> bool) -> Option<Position> {
        let bucket = self.home(hash)?;
        for (link, depth) in self.bucket(bucket).chain().zip(0..) {
            for cell in link.tagged(tag(hash)) {
                if link.cells[cell].as_ref().is_some_and(&is_it) {
                    return Some(Position::new(bucket, depth, cell as u8));
                }
            }
        }
        None
    }

    #[inline]
    pub fn get(&self, at: Position) -> &T {
        let link = self.bucket(at.bucket()).chain().nth(at.depth());
        link.and_then(|link| link.cells[at.cell()].as_ref()).expect(STALE)
    }

    #[inline]
    pub fn get_mut(&mut self, at: Position) -> &mut T {
        self.link_mut(at).cells[at.cell()].as_mut().expect(STALE)
    }

    /// Adds an item that the table does not hold.
    pub fn insert(&mut self, hash: u64, item: T) -> Position {
        self.len += 1;
        if self.len > self.buckets() * MAX_LOAD {
            self.grow();
        }
        let bucket = self.home(hash).expect("the table has just grown");
        let (depth, cell) = self.bucket_mut(bucket).push(tag(hash), item);
        Position::new(bucket, depth, cell)
    }

    pub fn remove(&mut self, at: Position) -> T {
        let (_, item) = self.link_mut(at).take(at.cell()).expect(STALE);
        self.bucket_mut(at.bucket()).close_gap();
        self.len -= 1;
        if self.len == 0 {
            *self = Table::default();
        } else if self.buckets() > 1 && self.len < self.buckets() * MIN_LOAD {
            self.shrink();
        }
        item
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        (0..self.buckets()).flat_map(|index| self.bucket(index).items())
    }

    /// Visits one bucket and returns the next cursor. A scan starts and ends at zero.
    pub fn scan<'a>(&'a self, cursor: u64, visit: impl FnMut(&'a T)) -> u64 {
        let Some((bucket, next)) = self.scan_step(cursor) else { return 0 };
        self.bucket(bucket).items().for_each(T::prefetch);
        self.bucket(bucket).items().for_each(visit);
        next
    }

    pub fn scan_mut(&mut self, cursor: u64, mut visit: impl FnMut(&mut T)) -> u64 {
        let Some((bucket, next)) = self.scan_step(cursor) else { return 0 };
        self.bucket(bucket).items().for_each(T::prefetch);
        let mut link = Some(self.bucket_mut(bucket));
        while let Some(Bucket { cells, overflow, .. }) = link {
            cells.iter_mut().flatten().for_each(&mut visit);
            link = overflow.as_deref_mut();
        }
        next
    }

    /// Any item, each about as likely as the others.
    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<&T> {
        // Drawing again after a miss keeps items in sparse buckets from being favoured.
        let draw = || {
            let bucket = self.bucket(rng.usize(..self.buckets()));
            bucket.items().nth(rng.usize(..bucket.items().count().max(3 * MAX_LOAD)))
        };
        if self.len == 0 { None } else { std::iter::repeat_with(draw).flatten().next() }
    }

    /// Starts loading the bucket for `hash`.
    #[inline]
    pub fn prefetch_bucket(&self, hash: u64) {
        if let Some(bucket) = self.home(hash) {
            prefetch(self.bucket(bucket));
        }
    }

    /// Prefetches the item that probably has `hash`, if it is within the first `links` buckets of
    /// its chain. Otherwise prefetches the next bucket of the chain.
    #[inline]
    pub fn prefetch_item(&self, hash: u64, links: usize) {
        let Some(mut link) = self.home(hash).map(|index| self.bucket(index)) else { return };
        for _ in 0..links {
            if let Some(cell) = link.tagged(tag(hash)).next() {
                return link.cells[cell].iter().for_each(T::prefetch);
            }
            let Some(overflow) = &link.overflow else { return };
            link = overflow;
        }
        prefetch(link);
    }

    /// About the bytes that the buckets take: the last link of a chain is half empty on average.
    pub fn overhead(&self) -> usize {
        (self.len / CELLS + self.buckets() / 2).max(self.buckets()) * size_of::<Bucket<T>>()
    }

    #[inline]
    fn buckets(&self) -> usize {
        match &self.later {
            None => self.first.len(),
            Some(later) => later.0.len() * SEGMENT + later.0.last().map_or(0, Vec::len),
        }
    }

    #[inline]
    fn home(&self, hash: u64) -> Option<usize> {
        Some((hash & self.mask(hash)?) as usize)
    }

    /// The bits of `hash` that name its bucket.
    #[inline]
    fn mask(&self, hash: u64) -> Option<u64> {
        let last = (self.buckets() as u64).checked_sub(1)?;
        let wide = u64::MAX.unbounded_shr(last.leading_zeros());
        let upper_half = hash & wide | wide & !(wide >> 1);
        Some(wide >> u32::from(upper_half > last))
    }

    fn scan_step(&self, cursor: u64) -> Option<(usize, u64)> {
        let mask = self.mask(cursor)?;
        let next = (cursor | !mask).reverse_bits().wrapping_add(1).reverse_bits();
        Some(((cursor & mask) as usize, next))
    }

    #[inline]
    fn bucket(&self, index: usize) -> &Bucket<T> {
        match &self.later {
            Some(later) if index >= SEGMENT => &later.0[index / SEGMENT - 1][index % SEGMENT],
            _ => &self.first[index],
        }
    }

    #[inline]
    fn bucket_mut(&mut self, index: usize) -> &mut Bucket<T> {
        &mut self.segment_mut(index)[index % SEGMENT]
    }

    #[inline]
    fn segment_mut(&mut self, index: usize) -> &mut Vec<Bucket<T>> {
        match &mut self.later {
            Some(later) if index >= SEGMENT => &mut later.0[index / SEGMENT - 1],
            _ => &mut self.first,
        }
    }

    #[inline]
    fn link_mut(&mut self, at: Position) -> &mut Bucket<T> {
        let home = self.bucket_mut(at.bucket());
        (0..at.depth()).fold(home, |link, _| link.overflow.as_deref_mut().expect(STALE))
    }

    fn grow(&mut self) {
        let new = self.buckets();
        if new > 0 && new.is_multiple_of(SEGMENT) {
            let later = self.later.get_or_insert_with(|| Box::new(Segments(Vec::new())));
            later.0.push(Vec::with_capacity(SEGMENT));
        }
        let segment = self.segment_mut(new);
        if segment.len() == segment.capacity() {
            // Capacity grows in four steps per doubling, like the allocator's size classes.
            segment.reserve_exact(((new + 1).next_power_of_two() / 8).max(1));
        }
        segment.push(Bucket::default());
        if new > 0 {
            let split = std::mem::take(self.bucket_mut(lower_half(new)));
            split.items().for_each(T::prefetch);
            split.drain(|tag, item| {
                let home = self.home(item.hash()).expect("the table has buckets");
                self.bucket_mut(home).push(tag, item);
            });
        }
    }

    fn shrink(&mut self) {
        let last = self.buckets() - 1;
        let segment = self.segment_mut(last);
        let merged = segment.pop().expect("no segment is empty");
        if last < SEGMENT && last.is_power_of_two() {
            segment.shrink_to(2 * last);
        } else if last == SEGMENT {
            self.later = None;
        } else if let Some(later) = &mut self.later {
            later.0.pop_if(|segment| segment.is_empty());
        }
        self.bucket_mut(lower_half(last)).absorb(merged);
    }
}

const STALE: &str = "a position is used before the table changes";

/// The bucket that `index` is split from.
fn lower_half(index: usize) -> usize {
    index - (1 << index.ilog2())
}

/// A tag comes from the top bits of the hash, which are not used to choose a bucket.
#[inline]
fn tag(hash: u64) -> u8 {
    ((hash >> 56) as u8).max(1)
}

impl<T> Default for Bucket<T> {
    fn default() -> Self {
        Bucket { tags: [0; _], cells: [const { None }; _], overflow: None }
    }
}

impl<T> Bucket<T> {
    /// The cells with this tag, found by comparing all the tags as one word.
    #[inline]
    fn tagged(&self, tag: u8) -> impl Iterator<Item = usize> + use<T> {
        const LOW_BITS: u64 = u64::from_le_bytes([0x7f; 8]);
        let difference = u64::from_le_bytes(self.tags) ^ u64::from_le_bytes([tag; 8]);
        let zero_bytes = !(((difference & LOW_BITS) + LOW_BITS) | difference | LOW_BITS);
        let mut hits = zero_bytes & ((1 << (8 * CELLS)) - 1);
        std::iter::from_fn(move || {
            let cell = (hits != 0).then(|| hits.trailing_zeros() as usize / 8)?;
            hits &= hits - 1;
            Some(cell)
        })
    }

    #[inline]
    fn chain(&self) -> impl Iterator<Item = &Bucket<T>> {
        std::iter::successors(Some(self), |link| link.overflow.as_deref())
    }

    fn items(&self) -> impl Iterator<Item = &T> {
        self.chain().flat_map(|link| link.cells.iter().flatten())
    }

    /// Returns the depth and the cell that the item went to.
    fn push(&mut self, tag: u8, item: T) -> (u32, u8) {
        let (mut link, mut depth) = (self, 0);
        loop {
            if let Some(cell) = link.tagged(0).next() {
                (link.tags[cell], link.cells[cell]) = (tag, Some(item));
                return (depth, cell as u8);
            }
            (link, depth) = (link.overflow.get_or_insert_default(), depth + 1);
        }
    }

    fn take(&mut self, cell: usize) -> Option<(u8, T)> {
        let item = self.cells[cell].take()?;
        Some((std::mem::take(&mut self.tags[cell]), item))
    }

    /// Moves an empty cell to the last link, and drops that link if it has nothing left.
    fn close_gap(&mut self) {
        let gap = self.tagged(0).next();
        let Some(next) = &mut self.overflow else { return };
        if let Some(gap) = gap
            && let Some((tag, item)) = (0..CELLS).find_map(|cell| next.take(cell))
        {
            (self.tags[gap], self.cells[gap]) = (tag, Some(item));
        }
        next.close_gap();
        if next.tags == [0; _] {
            self.overflow = None;
        }
    }

    fn absorb(&mut self, other: Bucket<T>) {
        other.drain(|tag, item| {
            self.push(tag, item);
        });
    }

    fn drain(mut self, mut sink: impl FnMut(u8, T)) {
        loop {
            (0..CELLS).filter_map(|cell| self.take(cell)).for_each(|(tag, item)| sink(tag, item));
            let Some(overflow) = self.overflow else { return };
            self = *overflow;
        }
    }
}

#[cfg(test)]
mod tests;
