//! A short sequence of keys with values: a bucket of the table, or a leaf of the tree.

use std::mem;
use std::ops::Range;

use triomphe::Arc;

use super::item::{ESCAPE, Item, shared_buffer};
use super::packed::Packed;
use crate::memory::size_class;

/// A pair in an allocation of its own, after the four bytes of its key's hash. Neighbours come and
/// go, and snapshots are taken, without it being copied or hashed again. This `Arc` has no weak
/// count, so that the header is seldom what tips a pair into the next size class.
#[derive(Clone, Debug)]
pub struct Shared(Arc<[u8]>);

impl Shared {
    pub(super) fn new(hash: u32, key: Item, value: Item) -> Self {
        let mut buffer: Arc<[u8]> = shared_buffer(4 + key.size() + value.size());
        let (head, body) = Arc::get_mut(&mut buffer).expect("it is new").split_at_mut(4);
        head.copy_from_slice(&hash.to_le_bytes());
        value.write(key.write(body));
        Self(buffer)
    }

    /// The bytes that a pair of this size takes when it is shared, its place in [`Pairs`] included.
    pub(super) fn cost(pair_bytes: usize) -> usize {
        1 + size_of::<Self>() + size_class(size_of::<usize>() + 4 + pair_bytes)
    }

    pub(super) fn hash(&self) -> u32 {
        u32::from_le_bytes([self.0[0], self.0[1], self.0[2], self.0[3]])
    }

    #[inline]
    pub(super) fn items(&self) -> (Item<'_>, Item<'_>) {
        let (key, rest) = Item::read(&self.0[4..]);
        (key, Item::read(rest).0)
    }
}

/// A pair that is about to be inserted into [`Pairs`].
#[derive(Clone)]
pub enum Record<'a> {
    Inline(Item<'a>, Item<'a>),
    Shared(Shared),
}

impl Record<'_> {
    #[inline]
    pub(super) fn items(&self) -> (Item<'_>, Item<'_>) {
        match self {
            Self::Inline(key, value) => (*key, *value),
            Self::Shared(shared) => shared.items(),
        }
    }

    /// The bytes it takes inside [`Pairs`].
    pub(super) fn inline_size(&self) -> usize {
        match self {
            Self::Inline(key, value) => key.size() + value.size(),
            Self::Shared(_) => 1 + size_of::<Shared>(),
        }
    }

    /// The bytes it takes in all.
    pub(super) fn size(&self) -> usize {
        match self {
            Self::Inline(..) => self.inline_size(),
            Self::Shared(shared) => Shared::cost(shared.0.len() - 4),
        }
    }
}

/// Where a pair lies or, when the ranges are empty, the gap before one.
#[derive(Clone)]
pub struct Place {
    pub bytes: Range<usize>,
    shared: Range<usize>,
}

impl Place {
    /// The range from this gap to a later one.
    pub fn until(&self, end: &Self) -> Self {
        Self { bytes: self.bytes.start..end.bytes.end, shared: self.shared.start..end.shared.end }
    }
}

pub struct Pair<'a> {
    pub key: Item<'a>,
    pub value: Item<'a>,
    pub place: Place,
    pub(super) shared: Option<&'a Shared>,
}

impl<'a> Pair<'a> {
    pub(super) fn record(&self) -> Record<'a> {
        self.shared.cloned().map_or(Record::Inline(self.key, self.value), Record::Shared)
    }
}

/// Pairs in order. In `packed`, an [`ESCAPE`] byte stands for the next pair of `shared`.
#[derive(Clone, Debug, Default)]
pub struct Pairs {
    packed: Packed,
    shared: Box<[Shared]>,
}

impl Pairs {
    #[inline]
    pub fn iter(&self) -> PairIter<'_> {
        PairIter::new(self.packed.bytes(), &self.shared)
    }

    /// The gap after the last pair.
    pub fn end(&self) -> Place {
        let (byte, shared) = (self.packed.size(), self.shared.len());
        Place { bytes: byte..byte, shared: shared..shared }
    }

    /// Puts `record` in a gap, or in the place of another pair.
    pub fn put(&mut self, place: Place, record: Record) {
        match record {
            Record::Inline(key, value) => {
                self.packed.splice(place.bytes, &[key, value]);
                self.splice_shared(place.shared, &[]);
            }
            Record::Shared(shared) => {
                self.packed.make_room(place.bytes, 1)[0] = ESCAPE;
                self.splice_shared(place.shared, &[shared]);
            }
        }
    }

    pub fn remove(&mut self, place: Place) {
        self.packed.splice(place.bytes, &[]);
        self.splice_shared(place.shared, &[]);
    }

    pub fn append(&mut self, other: &Self) {
        let end = self.end();
        let bytes = other.packed.bytes();
        self.packed.make_room(end.bytes, bytes.len()).copy_from_slice(bytes);
        self.splice_shared(end.shared, &other.shared);
    }

    /// The pairs for which `chosen` holds, and the others.
    pub fn partition(&self, mut chosen: impl FnMut(&Pair) -> bool) -> [Self; 2] {
        let mut sides = [(); 2].map(|()| (Vec::with_capacity(self.packed.size()), Vec::new()));
        for pair in self.iter() {
            let (bytes, shared) = &mut sides[usize::from(!chosen(&pair))];
            bytes.extend_from_slice(&self.packed.bytes()[pair.place.bytes]);
            shared.extend(pair.shared.cloned());
        }
        sides.map(|(bytes, shared)| Self { packed: bytes[..].into(), shared: shared.into() })
    }

    #[inline]
    fn splice_shared(&mut self, range: Range<usize>, new: &[Shared]) {
        if range.len() == new.len() {
            self.shared[range].clone_from_slice(new);
            return;
        }
        let mut shared = mem::take(&mut self.shared).into_vec();
        shared.reserve_exact(new.len());
        shared.splice(range, new.iter().cloned());
        self.shared = shared.into();
    }
}

#[derive(Clone, Default)]
pub struct PairIter<'a> {
    rest: &'a [u8],
    shared: &'a [Shared],
    total_bytes: usize,
    next_shared: usize,
}

impl<'a> PairIter<'a> {
    #[inline]
    pub(super) fn new(bytes: &'a [u8], shared: &'a [Shared]) -> Self {
        Self { rest: bytes, shared, total_bytes: bytes.len(), next_shared: 0 }
    }

    /// The gap before the next pair.
    pub fn gap(&self) -> Place {
        let (byte, shared) = (self.total_bytes - self.rest.len(), self.next_shared);
        Place { bytes: byte..byte, shared: shared..shared }
    }

    /// Skips those of `len` sorted pairs for which `before` holds, and returns their number. It
    /// bisects, because skipping a pair costs less than comparing it.
    pub fn seek(&mut self, mut len: usize, before: impl Fn(&Pair) -> bool) -> usize {
        let mut passed = 0;
        while len > 0 {
            let (mut probe, half) = (self.clone(), len / 2);
            if probe.nth(half).is_some_and(|pair| before(&pair)) {
                (*self, passed, len) = (probe, passed + half + 1, len - half - 1);
            } else {
                len = half;
            }
        }
        passed
    }
}

impl<'a> Iterator for PairIter<'a> {
    type Item = Pair<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Pair<'a>> {
        let (start, first_shared) = (self.total_bytes - self.rest.len(), self.next_shared);
        let (key, value, shared);
        if *self.rest.first()? == ESCAPE {
            shared = Some(&self.shared[first_shared]);
            (key, value) = self.shared[first_shared].items();
            self.next_shared += 1;
            self.rest = &self.rest[1..];
        } else {
            shared = None;
            (key, self.rest) = Item::read(self.rest);
            (value, self.rest) = Item::read(self.rest);
        }
        let bytes = start..self.total_bytes - self.rest.len();
        let place = Place { bytes, shared: first_shared..self.next_shared };
        Some(Pair { key, value, place, shared })
    }

    /// Skips shared pairs without reading them, because each read would be a cache miss.
    #[inline]
    fn nth(&mut self, skipped: usize) -> Option<Pair<'a>> {
        for _ in 0..skipped {
            if *self.rest.first()? == ESCAPE {
                self.next_shared += 1;
                self.rest = &self.rest[1..];
            } else {
                self.rest = Item::skip(Item::skip(self.rest));
            }
        }
        self.next()
    }
}
