//! The order of a big sorted set: a B+ tree whose branches count the pairs below them, so that a
//! rank is found, or followed, in logarithmic time. A write copies only the shared nodes on its path.

use std::cell::Cell;
use std::ops::Range;
use std::sync::Arc;

use super::item::Item;
use super::pairs::{Pair, PairIter, Pairs, Record, Shared};

/// A node with more pairs or branches than this splits.
const MAX_WIDTH: usize = 48;
/// A node with fewer joins a neighbour.
const MIN_WIDTH: usize = MAX_WIDTH / 4;

/// A score in the fewest bytes that hold it exactly.
pub enum Score {
    Whole(i64),
    Single([u8; 4]),
    Double([u8; 8]),
}

impl Score {
    pub fn new(score: f64) -> Self {
        if (score as i64 as f64).to_bits() == score.to_bits() {
            Self::Whole(score as i64)
        } else if f64::from(score as f32) == score {
            Self::Single((score as f32).to_le_bytes())
        } else {
            Self::Double(score.to_le_bytes())
        }
    }

    pub fn item(&self) -> Item<'_> {
        match self {
            Self::Whole(score) => Item::Int(*score),
            Self::Single(bytes) => Item::Text(bytes),
            Self::Double(bytes) => Item::Text(bytes),
        }
    }

    #[inline]
    pub fn read(item: Item) -> f64 {
        match item {
            Item::Int(score) => score as f64,
            Item::Text(&[a, b, c, d]) => f32::from_le_bytes([a, b, c, d]).into(),
            Item::Text(bytes) => f64::from_le_bytes(bytes.try_into().expect("a stored score")),
        }
    }

    /// Advances `len` sorted pairs to where a member is, or belongs.
    pub fn seek<'a>(mut pairs: PairIter<'a>, len: usize, score: f64, member: Item) -> PairIter<'a> {
        pairs.seek(len, |pair| Self::precedes((Self::read(pair.value), pair.key), (score, member)));
        pairs
    }

    /// The order of a sorted set: by score, and then by the bytes of the member.
    #[inline]
    pub fn precedes(left: (f64, Item), right: (f64, Item)) -> bool {
        left.0 < right.0 || (left.0 == right.0 && *left.1.element() < *right.1.element())
    }
}

/// Pairs of a member and its [`Score`].
#[derive(Clone, Debug)]
pub struct Tree {
    root: Branch,
    record_bytes: usize,
}

#[derive(Clone, Debug)]
struct Branch {
    /// A lower bound for the pairs of this branch, which is greater than all pairs of earlier
    /// branches. It is never read for the first branch of a node.
    floor: Shared,
    floor_score: f64,
    len: usize,
    node: Arc<Node>,
}

#[derive(Clone, Debug)]
enum Node {
    Leaf(Pairs),
    Inner(Vec<Branch>),
}

impl Default for Tree {
    fn default() -> Self {
        let root = Branch {
            floor: Shared::new(0, Item::EMPTY, Item::EMPTY),
            floor_score: f64::NEG_INFINITY,
            len: 0,
            node: Arc::new(Node::Leaf(Pairs::default())),
        };
        Self { root, record_bytes: 0 }
    }
}

impl Tree {
    /// An estimate that leaves out shared records, which the member index counts.
    pub fn memory_usage(&self) -> usize {
        let leaves = self.root.len.div_ceil(MAX_WIDTH * 2 / 3);
        self.record_bytes + leaves * 2 * (size_of::<Branch>() + size_of::<Node>())
    }

    /// Adds a pair whose member is not in the tree.
    pub fn insert(&mut self, record: Record) {
        self.record_bytes += record.inline_size();
        self.root.insert(record);
        if self.root.width() > MAX_WIDTH {
            let len = self.root.len;
            let right = self.root.split();
            self.root.node = Arc::new(Node::Inner(vec![self.root.clone(), right]));
            self.root.len = len;
        }
    }

    /// Removes a pair that is in the tree.
    pub fn remove(&mut self, score: f64, member: Item) {
        let mut freed = 0;
        self.root.shrink(&mut |branches| route(branches, score, member), |pairs, len| {
            let pair = Score::seek(pairs.iter(), len, score, member).next();
            let pair = pair.expect("the tree holds every member of the index");
            freed = pair.record().inline_size();
            pairs.remove(pair.place);
            1
        });
        self.record_bytes -= freed;
        self.lower_root();
    }

    /// Removes the pairs at `ranks` a leaf at a time, and first passes each member to `leaving`.
    pub fn remove_range(&mut self, mut ranks: Range<usize>, mut leaving: impl FnMut(Item)) {
        while !ranks.is_empty() {
            let rank = Cell::new(ranks.start);
            let mut choose = |branches: &[Branch]| {
                let (index, within) = locate(branches, rank.get());
                rank.set(within);
                index
            };
            ranks.end -= self.root.shrink(&mut choose, |pairs, len| {
                let (mut rest, count) = (pairs.iter(), ranks.len().min(len - rank.get()));
                rest.by_ref().take(rank.get()).for_each(drop);
                let start = rest.gap();
                for pair in rest.by_ref().take(count) {
                    self.record_bytes -= pair.record().inline_size();
                    leaving(pair.key);
                }
                pairs.remove(start.until(&rest.gap()));
                count
            });
            self.lower_root();
        }
    }

    fn lower_root(&mut self) {
        if let Node::Inner(branches) = &*self.root.node
            && let [only] = &branches[..]
        {
            self.root.node = Arc::clone(&only.node);
        }
    }

    /// How many pairs are `before` a point in the order.
    pub fn partition_point(&self, before: impl Fn(f64, Item) -> bool) -> usize {
        let (mut branch, mut rank) = (&self.root, 0);
        loop {
            match &*branch.node {
                Node::Leaf(pairs) => {
                    let is_before = |pair: &Pair| before(Score::read(pair.value), pair.key);
                    return rank + pairs.iter().seek(branch.len, is_before);
                }
                Node::Inner(branches) => {
                    let index = branches[1..]
                        .partition_point(|next| before(next.floor_score, next.floor.items().0));
                    rank += branches[..index].iter().map(|branch| branch.len).sum::<usize>();
                    branch = &branches[index];
                }
            }
        }
    }

    /// The leaf that holds the pair at `rank`, and that pair's position in it.
    pub fn leaf(&self, mut rank: usize) -> (PairIter<'_>, usize) {
        let mut branch = &self.root;
        loop {
            match &*branch.node {
                Node::Leaf(pairs) => return (pairs.iter(), rank),
                Node::Inner(branches) => {
                    let index;
                    (index, rank) = locate(branches, rank);
                    branch = &branches[index];
                }
            }
        }
    }
}

/// The index of the branch where a pair belongs. Members are read only to break a tie.
fn route(branches: &[Branch], score: f64, member: Item) -> usize {
    branches[1..].partition_point(|next| {
        next.floor_score < score
            || (next.floor_score == score && *next.floor.items().0.element() <= *member.element())
    })
}

/// The index of the branch that holds the pair at `rank`, and that pair's rank within it.
fn locate(branches: &[Branch], mut rank: usize) -> (usize, usize) {
    let mut index = 0;
    while rank >= branches[index].len {
        rank -= branches[index].len;
        index += 1;
    }
    (index, rank)
}

fn split_if_wide(branches: &mut Vec<Branch>, index: usize) {
    if branches[index].width() > MAX_WIDTH {
        let right = branches[index].split();
        branches.insert(index + 1, right);
    }
}

impl Branch {
    fn width(&self) -> usize {
        match &*self.node {
            Node::Leaf(_) => self.len,
            Node::Inner(branches) => branches.len(),
        }
    }

    fn insert(&mut self, record: Record) {
        let (member, score) = record.items();
        let score = Score::read(score);
        self.len += 1;
        match Arc::make_mut(&mut self.node) {
            Node::Leaf(pairs) => {
                let gap = Score::seek(pairs.iter(), self.len - 1, score, member).gap();
                pairs.put(gap, record);
            }
            Node::Inner(branches) => {
                let index = route(branches, score, member);
                branches[index].insert(record);
                split_if_wide(branches, index);
            }
        }
    }

    /// Follows the branches that `choose` picks down to a leaf, and lets `remove` take pairs from
    /// it. `remove` is given the leaf's length. Both it and this function return how many pairs
    /// went.
    fn shrink(
        &mut self,
        choose: &mut impl FnMut(&[Branch]) -> usize,
        remove: impl FnOnce(&mut Pairs, usize) -> usize,
    ) -> usize {
        let removed = match Arc::make_mut(&mut self.node) {
            Node::Leaf(pairs) => remove(pairs, self.len),
            Node::Inner(branches) => {
                let index = choose(branches);
                let removed = branches[index].shrink(choose, remove);
                if branches[index].width() < MIN_WIDTH {
                    let left = index.saturating_sub(1);
                    let right = branches.remove(left + 1);
                    branches[left].join(right);
                    split_if_wide(branches, left);
                }
                removed
            }
        };
        self.len -= removed;
        removed
    }

    /// Takes away the second half.
    fn split(&mut self) -> Self {
        let right = match Arc::make_mut(&mut self.node) {
            Node::Leaf(pairs) => {
                let kept = self.len / 2;
                let mut positions = 0..;
                let [left, right] = pairs.partition(|_| positions.next() < Some(kept));
                *pairs = left;
                let first = right.iter().next().expect("half of a wide leaf is not empty");
                let floor = first.shared.cloned();
                Self {
                    floor: floor.unwrap_or_else(|| Shared::new(0, first.key, Item::EMPTY)),
                    floor_score: Score::read(first.value),
                    len: self.len - kept,
                    node: Arc::new(Node::Leaf(right)),
                }
            }
            Node::Inner(branches) => {
                let right = branches.split_off(branches.len() / 2);
                branches.shrink_to_fit();
                Self {
                    floor: right[0].floor.clone(),
                    floor_score: right[0].floor_score,
                    len: right.iter().map(|branch| branch.len).sum(),
                    node: Arc::new(Node::Inner(right)),
                }
            }
        };
        self.len -= right.len;
        right
    }

    fn join(&mut self, right: Self) {
        self.len += right.len;
        match (Arc::make_mut(&mut self.node), Arc::unwrap_or_clone(right.node)) {
            (Node::Leaf(pairs), Node::Leaf(more)) => pairs.append(&more),
            (Node::Inner(branches), Node::Inner(more)) => branches.extend(more),
            _ => unreachable!("all leaves are at the same depth"),
        }
    }
}
