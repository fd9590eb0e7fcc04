//! The sorted set type.

use std::ops::Range;
use std::sync::Arc;

use super::containers::{Element, FlatLimits, Item, Packed, PairIter, Score, Table, Tree};

/// Up to this size, a copy of a pair in both the index and the tree is smaller than sharing it.
const MAX_COPIED_BYTES: usize = 52;

/// Members in the order of their scores, and then of their bytes. No score is NaN.
#[derive(Clone, Debug)]
pub struct SortedSet(Form);

#[derive(Clone, Debug)]
enum Form {
    Flat { pairs: Packed, len: u32 },
    Indexed(Arc<Indexed>),
}

#[derive(Clone, Debug, Default)]
struct Indexed {
    scores: Table,
    order: Tree,
}

impl Indexed {
    fn insert(&mut self, member: Item, score: Item) {
        let record = Table::record(member, score, |bytes| bytes <= MAX_COPIED_BYTES);
        self.scores.insert_record(record.clone());
        self.order.insert(record);
    }
}

impl Default for SortedSet {
    fn default() -> Self {
        Self(Form::Flat { pairs: Packed::default(), len: 0 })
    }
}

impl SortedSet {
    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Flat { len, .. } => *len as usize,
            Form::Indexed(indexed) => indexed.scores.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn encoding(&self) -> &'static str {
        match self.0 {
            Form::Flat { .. } => "listpack",
            Form::Indexed(_) => "skiplist",
        }
    }

    pub fn memory_usage(&self) -> usize {
        match &self.0 {
            Form::Flat { pairs, .. } => pairs.size(),
            Form::Indexed(indexed) => indexed.scores.memory_usage() + indexed.order.memory_usage(),
        }
    }

    pub fn score(&self, member: &[u8]) -> Option<f64> {
        let member = Item::new(member);
        let score = match &self.0 {
            Form::Flat { pairs, .. } => pairs.find_pair(member)?.value,
            Form::Indexed(indexed) => indexed.scores.get(member)?,
        };
        Some(Score::read(score))
    }

    /// Adds a member or moves it to a new score, and returns the score it had.
    pub fn insert(&mut self, member: &[u8], score: f64, limits: &FlatLimits) -> Option<f64> {
        debug_assert!(!score.is_nan());
        let old = self.score(member);
        if old == Some(score) {
            return old;
        }
        let (item, stored) = (Item::new(member), Score::new(score));
        if old.is_some() && matches!(self.0, Form::Flat { .. }) {
            self.remove(member);
        }
        match &mut self.0 {
            Form::Indexed(indexed) => {
                let indexed = Arc::make_mut(indexed);
                if let Some(old) = old {
                    indexed.order.remove(old, item);
                }
                indexed.insert(item, stored.item());
            }
            Form::Flat { pairs, len }
                if limits.fits_zset(
                    *len as usize + 1,
                    member.len(),
                    pairs.size() + item.size(),
                ) =>
            {
                let gap = Score::seek(pairs.pairs(), *len as usize, score, item).gap();
                pairs.splice(gap.bytes, &[item, stored.item()]);
                *len += 1;
            }
            Form::Flat { pairs, .. } => {
                let mut indexed = Indexed::default();
                pairs.pairs().for_each(|pair| indexed.insert(pair.key, pair.value));
                indexed.insert(item, stored.item());
                self.0 = Form::Indexed(Arc::new(indexed));
            }
        }
        old
    }

    /// Removes a member, and returns the score it had.
    pub fn remove(&mut self, member: &[u8]) -> Option<f64> {
        let member = Item::new(member);
        match &mut self.0 {
            Form::Flat { pairs, len } => {
                let pair = pairs.find_pair(member)?;
                let score = Score::read(pair.value);
                pairs.splice(pair.place.bytes, &[]);
                *len -= 1;
                Some(score)
            }
            Form::Indexed(indexed) => {
                let score = Score::read(indexed.scores.get(member)?);
                let indexed = Arc::make_mut(indexed);
                indexed.scores.remove(member);
                indexed.order.remove(score, member);
                Some(score)
            }
        }
    }

    /// Removes the members at `ranks`, which must all exist.
    pub fn remove_range(&mut self, ranks: Range<usize>) {
        match &mut self.0 {
            Form::Flat { pairs, len } => {
                pairs.splice(pairs.offset(2 * ranks.start)..pairs.offset(2 * ranks.end), &[]);
                *len -= ranks.len() as u32;
            }
            Form::Indexed(indexed) => {
                let Indexed { scores, order } = Arc::make_mut(indexed);
                order.remove_range(ranks, |member| _ = scores.remove(member));
            }
        }
    }

    /// How many members come before this one, and its score.
    pub fn rank(&self, member: &[u8]) -> Option<(usize, f64)> {
        let (score, member) = (self.score(member)?, Item::new(member));
        Some((self.partition_point(|s, m| Score::precedes((s, m), (score, member))), score))
    }

    /// How many members have a score that is `before` some point.
    pub fn rank_by_score(&self, before: impl Fn(f64) -> bool) -> usize {
        self.partition_point(|score, _| before(score))
    }

    /// How many members are `before` some point, given that all have the same score.
    pub fn rank_by_member(&self, before: impl Fn(&[u8]) -> bool) -> usize {
        self.partition_point(|_, member| before(&member.element()))
    }

    /// The members at those of `ranks` that exist, with their scores.
    pub fn range(
        &self,
        ranks: Range<usize>,
    ) -> impl DoubleEndedIterator<Item = (Element<'_>, f64)> + ExactSizeIterator {
        let ranks = ranks.start..ranks.end.min(self.len());
        Ranks { set: self, ranks, front: PairIter::default(), back: Vec::new() }
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (Element<'_>, f64)> + ExactSizeIterator {
        self.range(0..self.len())
    }

    /// Visits a few members, or all of a small set, and returns the next cursor: 0 at the end.
    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(Element<'a>, f64)) -> u64 {
        if let Form::Indexed(indexed) = &self.0 {
            return indexed.scores.scan(cursor, |m, score| visit(m.element(), Score::read(score)));
        }
        self.iter().for_each(|(member, score)| visit(member, score));
        0
    }

    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<(Element<'_>, f64)> {
        self.range(rng.choice(0..self.len())?..self.len()).next()
    }

    fn partition_point(&self, before: impl Fn(f64, Item) -> bool) -> usize {
        match &self.0 {
            Form::Flat { pairs, len } => {
                pairs.pairs().seek(*len as usize, |pair| before(Score::read(pair.value), pair.key))
            }
            Form::Indexed(indexed) => indexed.order.partition_point(before),
        }
    }

    /// The array that holds the pair at `rank`, and that pair's position in it.
    fn leaf(&self, rank: usize) -> (PairIter<'_>, usize) {
        match &self.0 {
            Form::Flat { pairs, .. } => (pairs.pairs(), rank),
            Form::Indexed(indexed) => indexed.order.leaf(rank),
        }
    }
}

struct Ranks<'a> {
    set: &'a SortedSet,
    ranks: Range<usize>,
    /// The unread pairs of the leaf at each end of the range. A leaf can only be read forwards.
    front: PairIter<'a>,
    back: Vec<(Item<'a>, Item<'a>)>,
}

impl<'a> Iterator for Ranks<'a> {
    type Item = (Element<'a>, f64);

    fn next(&mut self) -> Option<Self::Item> {
        let rank = self.ranks.next()?;
        let pair = self.front.next().or_else(|| {
            let position;
            (self.front, position) = self.set.leaf(rank);
            self.front.nth(position)
        })?;
        Some((pair.key.element(), Score::read(pair.value)))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.ranks.size_hint()
    }
}

impl DoubleEndedIterator for Ranks<'_> {
    fn next_back(&mut self) -> Option<Self::Item> {
        let rank = self.ranks.next_back()?;
        if self.back.is_empty() {
            let (leaf, position) = self.set.leaf(rank);
            let wanted = leaf.take(position + 1).skip(position.saturating_sub(self.ranks.len()));
            self.back.extend(wanted.map(|pair| (pair.key, pair.value)));
        }
        let (member, score) = self.back.pop()?;
        Some((member.element(), Score::read(score)))
    }
}

impl ExactSizeIterator for Ranks<'_> {}

#[cfg(test)]
mod tests;
