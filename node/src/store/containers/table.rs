//! The hash table inside big hashes, sets and sorted sets.
//!
//! It uses linear hashing: the table grows by splitting one bucket in two and shrinks by merging
//! the last bucket back, so a write moves a handful of pairs at most and there is never a second
//! table. A bucket holds the keys whose hashes end in its index. Buckets that have split in the
//! current round use one more bit of the hash than those that have not.
//!
//! A scan goes through the hashes in the order of their bits read backwards. In that order every
//! bucket is one interval, whatever the size of the table, and the cursor is a point. So a key that
//! is present throughout is always returned; a merge can only make it be returned twice.

use std::hash::BuildHasher;
use std::sync::{Arc, LazyLock};
use std::{iter, mem};

use foldhash::quality::RandomState;

use super::item::Item;
use super::pairs::{Pairs, Record, Shared};

/// The buckets that are shared, and copied, together.
const SEGMENT_BUCKETS: usize = 64;
/// The mean number of pairs in a bucket stays between these.
const MIN_LOAD: usize = 2;
const MAX_LOAD: usize = 4;
/// The longest pair that a bucket holds inline, which bounds what a write has to move.
const MAX_INLINE_BYTES: usize = 2048;
/// Up to this size a pair is always inline.
const SHORT_BYTES: usize = 256;

static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::default);

#[inline]
fn hash(key: Item) -> u32 {
    HASHER.hash_one(key) as u32
}

/// Whether a pair wastes less memory inside its bucket. The allocator rounds a bucket up by about
/// an eighth. A separate allocation wastes less if the pair nearly fills its size class, and up to
/// a quarter if it does not.
fn is_better_inline(pair_bytes: usize) -> bool {
    pair_bytes <= SHORT_BYTES
        || pair_bytes <= MAX_INLINE_BYTES && Shared::cost(pair_bytes) > pair_bytes + pair_bytes / 8
}

#[derive(Clone, Debug)]
pub struct Table {
    /// The first segment is only as long as it needs to be.
    segments: Vec<Arc<[Pairs]>>,
    len: usize,
    record_bytes: usize,
    buckets: u32,
    /// No bucket holds more pairs than this.
    longest: u32,
}

impl Default for Table {
    fn default() -> Self {
        let segments = vec![Arc::from([Pairs::default()])];
        Self { segments, len: 0, record_bytes: 0, buckets: 1, longest: 0 }
    }
}

impl Table {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn memory_usage(&self) -> usize {
        size_of::<Self>() + self.buckets as usize * size_of::<Pairs>() + self.record_bytes
    }

    #[inline]
    pub fn get(&self, key: Item) -> Option<Item<'_>> {
        let bucket = self.bucket(self.index(hash(key)));
        bucket.iter().find(|pair| pair.key == key).map(|pair| pair.value)
    }

    /// Returns whether the key is new.
    pub fn insert(&mut self, key: Item, value: Item) -> bool {
        self.insert_record(Self::record(key, value, is_better_inline))
    }

    /// The pair as a record that is shared unless its size `is_inline`.
    pub fn record<'a>(key: Item<'a>, value: Item<'a>, is_inline: fn(usize) -> bool) -> Record<'a> {
        if is_inline(key.size() + value.size()) {
            Record::Inline(key, value)
        } else {
            Record::Shared(Shared::new(hash(key), key, value))
        }
    }

    /// Returns whether the key is new.
    pub fn insert_record(&mut self, record: Record) -> bool {
        let index = self.index(match &record {
            Record::Inline(key, _) => hash(*key),
            Record::Shared(shared) => shared.hash(),
        });
        self.record_bytes += record.size();
        let bucket = self.bucket_mut(index);
        let key = record.items().0;
        let mut passed = 0;
        if let Some(old) = bucket.iter().inspect(|_| passed += 1).find(|pair| pair.key == key) {
            let freed = old.record().size();
            bucket.put(old.place, record);
            self.record_bytes -= freed;
            return false;
        }
        bucket.put(bucket.end(), record);
        self.len += 1;
        self.longest = self.longest.max(passed + 1);
        if self.len > self.buckets as usize * MAX_LOAD && self.buckets < 1 << 31 {
            self.split();
        }
        true
    }

    /// Returns whether the key was there.
    pub fn remove(&mut self, key: Item) -> bool {
        let index = self.index(hash(key));
        let Some(pair) = self.bucket(index).iter().find(|pair| pair.key == key) else {
            return false;
        };
        let (freed, place) = (pair.record().size(), pair.place);
        self.bucket_mut(index).remove(place);
        self.record_bytes -= freed;
        self.len -= 1;
        if self.buckets > 1 && self.len < self.buckets as usize * MIN_LOAD {
            self.merge();
        }
        true
    }

    pub fn iter(&self) -> impl Iterator<Item = (Item<'_>, Item<'_>)> {
        let buckets = self.segments.iter().flat_map(|segment| segment.iter());
        buckets.flat_map(Pairs::iter).map(|pair| (pair.key, pair.value))
    }

    /// Visits the bucket at `cursor` and returns the next cursor, which is 0 at the end.
    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(Item<'a>, Item<'a>)) -> u64 {
        let index = self.index(cursor as u32);
        self.bucket(index).iter().for_each(|pair| visit(pair.key, pair.value));
        let wide = self.buckets.next_power_of_two() - 1;
        let has_split = index | (wide ^ wide >> 1) < self.buckets;
        let mask = if has_split { wide } else { wide >> 1 };
        (index | !mask).reverse_bits().wrapping_add(1).reverse_bits().into()
    }

    /// Picks every pair with the same probability: it draws a bucket and a position that any
    /// bucket might have, and draws again if this one does not.
    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<(Item<'_>, Item<'_>)> {
        let positions = self.len.min(self.longest as usize);
        if positions == 0 {
            return None;
        }
        iter::repeat_with(|| {
            self.bucket(rng.u32(..self.buckets)).iter().nth(rng.usize(..positions))
        })
        .find_map(|pair| pair.map(|pair| (pair.key, pair.value)))
    }

    #[inline]
    fn index(&self, hash: u32) -> u32 {
        let wide = self.buckets.next_power_of_two() - 1;
        if hash & wide < self.buckets { hash & wide } else { hash & (wide >> 1) }
    }

    #[inline]
    fn bucket(&self, index: u32) -> &Pairs {
        &self.segments[index as usize / SEGMENT_BUCKETS][index as usize % SEGMENT_BUCKETS]
    }

    #[inline]
    fn bucket_mut(&mut self, index: u32) -> &mut Pairs {
        let segment = Arc::make_mut(&mut self.segments[index as usize / SEGMENT_BUCKETS]);
        &mut segment[index as usize % SEGMENT_BUCKETS]
    }

    fn split(&mut self) {
        let new = self.buckets;
        let empty = || iter::repeat_with(Pairs::default);
        if new as usize == self.segments.len() * SEGMENT_BUCKETS {
            self.segments.push(empty().take(SEGMENT_BUCKETS).collect());
        } else if self.segments.len() == 1 && new as usize == self.segments[0].len() {
            let old = Arc::make_mut(&mut self.segments[0]).iter_mut().map(mem::take);
            self.segments[0] = old.chain(empty().take(new as usize)).collect();
        }
        let bit = 1 << new.ilog2();
        let source = self.bucket_mut(new ^ bit);
        let [staying, moving] = source
            .partition(|pair| pair.shared.map_or_else(|| hash(pair.key), Shared::hash) & bit == 0);
        *source = staying;
        *self.bucket_mut(new) = moving;
        self.buckets += 1;
    }

    fn merge(&mut self) {
        self.buckets -= 1;
        let last = self.buckets;
        let moving = mem::take(self.bucket_mut(last));
        let target = self.bucket_mut(last ^ 1 << last.ilog2());
        target.append(&moving);
        let merged = target.iter().count() as u32;
        self.longest = self.longest.max(merged);
        self.segments.truncate((last as usize).div_ceil(SEGMENT_BUCKETS));
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    fn table_of(keys: std::ops::Range<i64>) -> Table {
        let mut table = Table::default();
        keys.for_each(|key| assert!(table.insert(Item::Int(key), Item::EMPTY)));
        table
    }

    #[test]
    fn a_scan_of_a_table_at_rest_returns_each_key_once() {
        for len in [0, 1, 5, 9, 100, 1000] {
            let table = table_of(0..len);
            let (mut cursor, mut seen) = (0, HashSet::new());
            while {
                cursor = table.scan(cursor, |key, _| assert!(seen.insert(key)));
                cursor != 0
            } {}
            assert_eq!(seen.len(), len as usize);
        }
    }

    #[test]
    fn a_scan_misses_no_lasting_key_while_the_table_grows_and_shrinks() {
        for seed in 0..20 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut table = table_of(0..100);
            let (mut cursor, mut seen) = (0, HashSet::new());
            loop {
                cursor = table.scan(cursor, |key, _| _ = seen.insert(key.element().to_vec()));
                if cursor == 0 {
                    break;
                }
                let (len, target) = (table.len() as i64, rng.i64(100..400));
                (len..target).for_each(|key| assert!(table.insert(Item::Int(key), Item::EMPTY)));
                (target..len).for_each(|key| assert!(table.remove(Item::Int(key))));
            }
            assert!((0..100).all(|key| seen.contains(key.to_string().as_bytes())), "seed {seed}");
        }
    }

    #[test]
    fn keys_in_crowded_buckets_are_drawn_as_often_as_others() {
        let table = table_of(0..90);
        let mut rng = fastrand::Rng::with_seed(1);
        let mut draws = [0; 90];
        for _ in 0..90 * 500 {
            let Some((Item::Int(key), _)) = table.random(&mut rng) else { panic!("no key drawn") };
            draws[key as usize] += 1;
        }
        assert!(draws.iter().all(|count| (350..650).contains(count)), "{draws:?}");
    }

    #[test]
    fn an_emptied_table_gives_its_memory_back() {
        let mut table = table_of(0..3000);
        (0..3000).for_each(|key| assert!(table.remove(Item::Int(key))));
        assert_eq!(table.memory_usage(), Table::default().memory_usage());
        assert_eq!(table.segments.len(), 1);
    }
}
