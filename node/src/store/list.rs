//! The list type.

mod chunks;

use std::ops::Range;
use std::sync::Arc;

use self::chunks::Chunks;
use super::containers::{Either, Element, FlatLimits, Item, Items, Packed};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Left,
    Right,
}

/// Elements in the order they were put in, counted from the left.
#[derive(Clone, Debug)]
pub struct List(Form);

#[derive(Clone, Debug)]
enum Form {
    Flat { items: Packed, len: u32 },
    Chunks { chunks: Arc<Chunks>, list_size: i64 },
}

impl Default for List {
    fn default() -> Self {
        Self(Form::Flat { items: Packed::default(), len: 0 })
    }
}

impl List {
    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Flat { len, .. } => *len as usize,
            Form::Chunks { chunks, .. } => chunks.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn encoding(&self) -> &'static str {
        match self.0 {
            Form::Flat { .. } => "listpack",
            Form::Chunks { .. } => "quicklist",
        }
    }

    pub fn memory_usage(&self) -> usize {
        match &self.0 {
            Form::Flat { items, .. } => items.size(),
            Form::Chunks { chunks, .. } => chunks.memory_usage(),
        }
    }

    pub fn get(&self, index: usize) -> Option<Element<'_>> {
        self.iter_from(index).next()
    }

    pub fn iter(&self) -> impl Iterator<Item = Element<'_>> {
        self.iter_from(0)
    }

    /// The elements from `index` rightwards.
    pub fn iter_from(&self, index: usize) -> impl Iterator<Item = Element<'_>> {
        let items = match &self.0 {
            Form::Flat { items, .. } => Either::Left(items.items().skip(index)),
            Form::Chunks { chunks, .. } => Either::Right(chunks.items_from(index)),
        };
        items.map(Item::element)
    }

    /// The elements from one end towards the other.
    pub fn iter_from_end(&self, end: End) -> impl Iterator<Item = Element<'_>> {
        self.items_from_end(end).map(Item::element)
    }

    /// The distances from `end` at which `element` is found, among the nearest `within` elements.
    pub fn distances<'a>(
        &'a self,
        element: &'a [u8],
        end: End,
        within: usize,
    ) -> impl Iterator<Item = usize> {
        let wanted = Item::new(element);
        let items = self.items_from_end(end).take(within).enumerate();
        items.filter_map(move |(distance, item)| (item == wanted).then_some(distance))
    }

    pub fn push(&mut self, end: End, element: &[u8], limits: &FlatLimits) {
        self.insert(if end == End::Left { 0 } else { self.len() }, element, limits);
    }

    /// Puts `element` at `index`, which is at most the length.
    pub fn insert(&mut self, index: usize, element: &[u8], limits: &FlatLimits) {
        let item = Item::new(element);
        match &mut self.0 {
            Form::Chunks { chunks, .. } => Arc::make_mut(chunks).insert(index, item),
            Form::Flat { items, len }
                if FlatLimits::fits_list(
                    limits.list_size,
                    *len as usize + 1,
                    items.size() + item.size(),
                ) =>
            {
                let at = if index == *len as usize { items.size() } else { items.offset(index) };
                items.splice(at..at, &[item]);
                *len += 1;
            }
            Form::Flat { items, .. } => {
                let mut chunks = Chunks::default();
                items.items().for_each(|item| chunks.insert(chunks.len(), item));
                chunks.insert(index, item);
                self.0 = Form::Chunks { chunks: Arc::new(chunks), list_size: limits.list_size };
            }
        }
    }

    /// Replaces the element at `index`, which must exist.
    pub fn set(&mut self, index: usize, element: &[u8], limits: &FlatLimits) {
        self.remove_range(index..index + 1);
        self.insert(index, element, limits);
    }

    /// Passes the element at one end to `read`, and then removes it.
    pub fn pop<T>(&mut self, end: End, read: impl FnOnce(&[u8]) -> T) -> Option<T> {
        if let (End::Right, Form::Chunks { chunks, .. }) = (end, &mut self.0)
            && let Some(item) = Arc::make_mut(chunks).try_pop_last()
        {
            let result = read(&item.element());
            self.flatten_if_small();
            return Some(result);
        }
        let index = if end == End::Left { 0 } else { self.len().checked_sub(1)? };
        let result = read(&self.get(index)?);
        self.remove_range(index..index + 1);
        Some(result)
    }

    /// Removes `count` elements, which must exist, from one end.
    pub fn remove_end(&mut self, end: End, count: usize) {
        self.remove_range(match end {
            End::Left => 0..count,
            End::Right => self.len() - count..self.len(),
        });
    }

    /// Removes the `limit` occurrences of `element` nearest to `end`, and returns how many it found.
    pub fn remove_equal(&mut self, element: &[u8], end: End, limit: usize) -> usize {
        let wanted = Item::new(element);
        match &mut self.0 {
            Form::Chunks { chunks, .. } => {
                let removed = Arc::make_mut(chunks).remove_equal(wanted, end, limit);
                self.flatten_if_small();
                removed
            }
            Form::Flat { items, .. } => {
                let found = nearest_matches(items.items(), wanted, end, limit);
                found.iter().rev().for_each(|&index| self.remove_range(index..index + 1));
                found.len()
            }
        }
    }

    fn remove_range(&mut self, range: Range<usize>) {
        match &mut self.0 {
            _ if range.is_empty() => {}
            Form::Chunks { chunks, .. } => {
                Arc::make_mut(chunks).remove(range);
                self.flatten_if_small();
            }
            Form::Flat { items, len } => {
                let to_end = range.end == *len as usize;
                let end = if to_end { items.size() } else { items.offset(range.end) };
                items.splice(items.offset(range.start)..end, &[]);
                *len -= range.len() as u32;
            }
        }
    }

    /// Converts to the flat encoding only at half its limit, so that a list whose size hovers
    /// around the limit does not convert on every write.
    fn flatten_if_small(&mut self) {
        if let Form::Chunks { chunks, list_size } = &self.0
            && FlatLimits::fits_list(*list_size, 2 * chunks.len(), 2 * chunks.item_bytes())
        {
            let mut items = Packed::default();
            items.push(&Vec::from_iter(chunks.items_from(0)));
            self.0 = Form::Flat { items, len: chunks.len() as u32 };
        }
    }

    fn items_from_end(&self, end: End) -> impl Iterator<Item = Item<'_>> {
        let arrays = match &self.0 {
            Form::Flat { items, .. } => Either::Left([items.items()].into_iter()),
            Form::Chunks { chunks, .. } => Either::Right(chunks.arrays_from(end)),
        };
        match end {
            End::Left => Either::Left(arrays.flatten()),
            End::Right => Either::Right(arrays.flat_map(|a| Vec::from_iter(a).into_iter().rev())),
        }
    }
}

/// The indexes, ascending, of the `limit` items equal to `wanted` that are nearest to `end`.
fn nearest_matches(items: Items, wanted: Item, end: End, limit: usize) -> Vec<usize> {
    let matches = items.enumerate().filter(|(_, item)| *item == wanted).map(|(index, _)| index);
    match end {
        End::Left => matches.take(limit).collect(),
        End::Right => {
            let mut all: Vec<_> = matches.collect();
            all.drain(..all.len().saturating_sub(limit));
            all
        }
    }
}

#[cfg(test)]
mod tests;
