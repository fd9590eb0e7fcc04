//! An ordered map that is cloned in constant time: a B+ tree of shared nodes, copied on write.
//!
//! A branch files each child under a key that is no greater than any key in that child and greater
//! than every key in the children before it. No node is empty. Streams mostly add at the end and
//! remove at the front, so a node that overflows at its end stays full instead of splitting in half.

use std::borrow::Borrow;
use std::ops::Bound;
use std::sync::Arc;
use std::{iter, mem};

/// Small in tests, so that a few hundred keys make a deep tree.
const FANOUT: usize = if cfg!(test) { 8 } else { 64 };

#[derive(Clone)]
pub struct Tree<K, V> {
    root: Option<Arc<Node<K, V>>>,
    len: usize,
}

type Child<K, V> = (K, Arc<Node<K, V>>);

#[derive(Clone)]
enum Node<K, V> {
    Leaf(Vec<(K, V)>),
    Branch(Vec<Child<K, V>>),
}

impl<K, V> Default for Tree<K, V> {
    fn default() -> Self {
        Self { root: None, len: 0 }
    }
}

impl<K: Ord + Clone, V: Clone> Tree<K, V> {
    pub fn len(&self) -> usize {
        self.len
    }

    /// An estimate that leaves out whatever the keys and values point to.
    pub fn memory_usage(&self) -> usize {
        self.len * size_of::<(K, V)>() + self.node_count() * size_of::<(Child<K, V>, Node<K, V>)>()
    }

    /// How many nodes the map needs when they are full.
    pub fn node_count(&self) -> usize {
        iter::successors(Some(self.len.div_ceil(FANOUT)), |&level| {
            (level > 1).then(|| level.div_ceil(FANOUT))
        })
        .sum()
    }

    pub fn get<Q: Ord + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        self.get_key_value(key).map(|(_, value)| value)
    }

    pub fn get_key_value<Q: Ord + ?Sized>(&self, key: &Q) -> Option<&(K, V)>
    where
        K: Borrow<Q>,
    {
        let mut node = self.root.as_deref()?;
        loop {
            match node {
                Node::Branch(children) => node = &children[child_for(children, key)].1,
                Node::Leaf(items) => return position(items, key).ok().map(|at| &items[at]),
            }
        }
    }

    pub fn get_mut<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<&mut V>
    where
        K: Borrow<Q>,
    {
        let mut node = self.root.as_mut()?;
        loop {
            match Arc::make_mut(node) {
                Node::Branch(children) => {
                    let at = child_for(children, key);
                    node = &mut children[at].1;
                }
                Node::Leaf(items) => return position(items, key).ok().map(|at| &mut items[at].1),
            }
        }
    }

    pub fn first(&self) -> Option<&(K, V)> {
        self.root.as_ref()?.run_after(Bound::Unbounded).first()
    }

    pub fn last(&self) -> Option<&(K, V)> {
        self.root.as_ref()?.run_before(Bound::Unbounded).last()
    }

    /// Returns the value that the key had.
    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        let root = self.root.get_or_insert_with(|| Arc::new(Node::Leaf(Vec::with_capacity(1))));
        let (old, overflow) = Arc::make_mut(root).insert(key, value);
        if let Some(right) = overflow {
            let left = (root.lower_bound().clone(), Arc::clone(root));
            *root = Arc::new(Node::Branch(vec![left, right.into_child()]));
        }
        self.len += usize::from(old.is_none());
        old
    }

    pub fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        let value = Arc::make_mut(self.root.as_mut()?).remove(key)?;
        self.len -= 1;
        if self.len == 0 {
            self.root = None;
        }
        while let Some(Node::Branch(children)) = self.root.as_deref()
            && let [(_, only)] = &children[..]
        {
            self.root = Some(Arc::clone(only));
        }
        Some(value)
    }

    pub fn iter(&self) -> impl Iterator<Item = &(K, V)> {
        self.ascending(Bound::Unbounded)
    }

    /// The items from `start` up. Each leaf is found from the root, which spares the iterator a stack.
    pub fn ascending<'a>(
        &'a self,
        start: Bound<&K>,
    ) -> impl Iterator<Item = &'a (K, V)> + use<'a, K, V> {
        let root = self.root.as_deref();
        let mut run = root.map_or(&[][..], |root| root.run_after(start));
        let mut given = 0;
        iter::from_fn(move || {
            if given == run.len() {
                run = root?.run_after(Bound::Excluded(&run.last()?.0));
                given = 0;
            }
            let item = run.get(given)?;
            given += 1;
            Some(item)
        })
    }

    /// The items from `end` down.
    pub fn descending<'a>(
        &'a self,
        end: Bound<&K>,
    ) -> impl Iterator<Item = &'a (K, V)> + use<'a, K, V> {
        let root = self.root.as_deref();
        let mut run = root.map_or(&[][..], |root| root.run_before(end));
        let mut left = run.len();
        iter::from_fn(move || {
            if left == 0 {
                run = root?.run_before(Bound::Excluded(&run.first()?.0));
                left = run.len();
            }
            left = left.checked_sub(1)?;
            Some(&run[left])
        })
    }
}

impl<K: Ord + Clone, V: Clone> Node<K, V> {
    fn len(&self) -> usize {
        match self {
            Self::Leaf(items) => items.len(),
            Self::Branch(children) => children.len(),
        }
    }

    fn lower_bound(&self) -> &K {
        match self {
            Self::Leaf(items) => &items[0].0,
            Self::Branch(children) => &children[0].0,
        }
    }

    fn into_child(self) -> Child<K, V> {
        (self.lower_bound().clone(), Arc::new(self))
    }

    /// The items from `start` up that are in the same leaf as the first of them.
    fn run_after(&self, start: Bound<&K>) -> &[(K, V)] {
        match self {
            Self::Leaf(items) => match start {
                Bound::Unbounded => items,
                Bound::Included(key) => &items[items.partition_point(|(k, _)| k < key)..],
                Bound::Excluded(key) => &items[items.partition_point(|(k, _)| k <= key)..],
            },
            Self::Branch(children) => {
                let at = match start {
                    Bound::Unbounded => 0,
                    Bound::Included(key) | Bound::Excluded(key) => child_for(children, key),
                };
                let mut runs = children[at..].iter().map(|(_, child)| child.run_after(start));
                runs.find(|run| !run.is_empty()).unwrap_or_default()
            }
        }
    }

    /// The items up to `end` that are in the same leaf as the last of them.
    fn run_before(&self, end: Bound<&K>) -> &[(K, V)] {
        match self {
            Self::Leaf(items) => up_to(items, end),
            Self::Branch(children) => {
                let mut runs = up_to(children, end).iter().map(|(_, child)| child.run_before(end));
                runs.rfind(|run| !run.is_empty()).unwrap_or_default()
            }
        }
    }

    /// Returns the key's old value, and the new right sibling if this node overflows.
    fn insert(&mut self, key: K, value: V) -> (Option<V>, Option<Self>) {
        match self {
            Self::Leaf(items) => match position(items, &key) {
                Ok(at) => (Some(mem::replace(&mut items[at].1, value)), None),
                Err(at) => (None, insert_or_split(items, at, (key, value)).map(Self::Leaf)),
            },
            Self::Branch(children) => {
                let at = child_for(children, &key);
                if key < children[at].0 {
                    children[at].0 = key.clone();
                }
                let (old, overflow) = Arc::make_mut(&mut children[at].1).insert(key, value);
                let right =
                    overflow.and_then(|node| insert_or_split(children, at + 1, node.into_child()));
                (old, right.map(Self::Branch))
            }
        }
    }

    fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        match self {
            Self::Leaf(items) => position(items, key).ok().map(|at| items.remove(at).1),
            Self::Branch(children) => {
                let at = child_for(children, key);
                let value = Arc::make_mut(&mut children[at].1).remove(key)?;
                merge_if_sparse(children, at);
                Some(value)
            }
        }
    }
}

fn position<K: Borrow<Q>, T, Q: Ord + ?Sized>(items: &[(K, T)], key: &Q) -> Result<usize, usize> {
    items.binary_search_by(|(k, _)| k.borrow().cmp(key))
}

fn child_for<K: Borrow<Q>, T, Q: Ord + ?Sized>(children: &[(K, T)], key: &Q) -> usize {
    children.partition_point(|(k, _)| k.borrow() <= key).saturating_sub(1)
}

fn up_to<'a, K: Ord, T>(items: &'a [(K, T)], end: Bound<&K>) -> &'a [(K, T)] {
    match end {
        Bound::Unbounded => items,
        Bound::Included(key) => &items[..items.partition_point(|(k, _)| k <= key)],
        Bound::Excluded(key) => &items[..items.partition_point(|(k, _)| k < key)],
    }
}

/// Inserts an item, and returns the upper part of a node that was full.
fn insert_or_split<T>(items: &mut Vec<T>, at: usize, item: T) -> Option<Vec<T>> {
    const HALF: usize = FANOUT / 2;
    if items.len() < FANOUT {
        items.insert(at, item);
        return None;
    }
    if at == FANOUT {
        return Some(vec![item]);
    }
    let mut upper = items.split_off(HALF);
    match at.checked_sub(HALF) {
        Some(at) => upper.insert(at, item),
        None => items.insert(at, item),
    }
    Some(upper)
}

/// Drops a child that is empty, and joins one that is nearly so to a neighbour with room.
fn merge_if_sparse<K: Ord + Clone, V: Clone>(children: &mut Vec<Child<K, V>>, at: usize) {
    let len = children[at].1.len();
    if len == 0 {
        children.remove(at);
        return;
    }
    if len > FANOUT / 4 {
        return;
    }
    let has_room = |&other: &usize| children.get(other).is_some_and(|c| c.1.len() + len <= FANOUT);
    let Some(neighbour) = [at.wrapping_sub(1), at + 1].into_iter().find(has_room) else { return };
    let right = Arc::unwrap_or_clone(children.remove(at.max(neighbour)).1);
    match (Arc::make_mut(&mut children[at.min(neighbour)].1), right) {
        (Node::Leaf(left), Node::Leaf(right)) => left.extend(right),
        (Node::Branch(left), Node::Branch(right)) => left.extend(right),
        _ => unreachable!("siblings are at the same depth"),
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    fn assert_same(tree: &Tree<u32, u32>, model: &BTreeMap<u32, u32>, key: u32) {
        let pair = |(k, v): (&u32, &u32)| (*k, *v);
        assert_eq!(tree.len(), model.len());
        assert_eq!(tree.first().copied(), model.first_key_value().map(pair));
        assert_eq!(tree.last().copied(), model.last_key_value().map(pair));
        for bound in [Bound::Unbounded, Bound::Included(&key), Bound::Excluded(&key)] {
            let above = model.range((bound, Bound::Unbounded)).map(pair);
            assert!(tree.ascending(bound).copied().eq(above), "up from {bound:?}");
            let below = model.range((Bound::Unbounded, bound)).rev().map(pair);
            assert!(tree.descending(bound).copied().eq(below), "down from {bound:?}");
        }
    }

    #[test]
    fn behaves_as_a_btreemap_and_leaves_its_clones_alone() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut tree, mut model) = (Tree::default(), BTreeMap::new());
        let mut clones = Vec::new();
        for step in 0..40_000 {
            let key = rng.u32(..1000);
            let insert_percent = [90, 50, 0, 20][step as usize / 5000 % 4];
            if rng.u32(..100) < insert_percent {
                assert_eq!(tree.insert(key, step), model.insert(key, step));
            } else if rng.u32(..8) == 0 {
                assert_eq!(
                    tree.get_mut(&key).map(|value| mem::replace(value, step)),
                    model.get_mut(&key).map(|value| mem::replace(value, step))
                );
            } else {
                assert_eq!(tree.remove(&key), model.remove(&key));
            }
            assert_eq!(tree.get(&key), model.get(&key));
            if step % 400 == 0 {
                clones.push((tree.clone(), model.clone()));
            }
        }
        for (tree, model) in &clones {
            assert_same(tree, model, rng.u32(..1000));
        }
    }

    #[test]
    fn appending_fills_every_node() {
        fn nodes(node: &Node<u32, ()>) -> usize {
            match node {
                Node::Leaf(_) => 1,
                Node::Branch(children) => 1 + children.iter().map(|c| nodes(&c.1)).sum::<usize>(),
            }
        }
        let mut tree = Tree::default();
        for key in 0..1000 {
            tree.insert(key, ());
        }
        assert_eq!(nodes(tree.root.as_ref().unwrap()), tree.node_count());
    }
}
