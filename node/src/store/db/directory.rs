//! The hash table of each slot. The tables are allocated in pages of neighbouring slots, so a
//! database uses memory only for the pages in which it has keys.

use std::ops::{Index, IndexMut};

use crate::slot::Slot;
use crate::store::Entry;
use crate::store::table::Table;

const PAGE_SLOTS: usize = 128;

#[repr(align(64))]
pub(super) struct SlotKeys {
    pub table: Table<Entry>,
    pub volatile: usize,
    pub bytes: usize,
    /// No key here expires before this.
    pub earliest_expiry_ms: i64,
}

impl SlotKeys {
    pub const NONE: Self =
        Self { table: Table::new(), volatile: 0, bytes: 0, earliest_expiry_ms: 0 };
}

type Page = [SlotKeys; PAGE_SLOTS];

/// The pages, indexed by slot. Reading a slot whose page is absent allocates nothing.
pub(super) struct Directory([Option<Box<Page>>; Slot::COUNT / PAGE_SLOTS]);

impl Default for Directory {
    fn default() -> Self {
        Self([const { None }; _])
    }
}

impl Directory {
    /// The bytes that the directory has allocated, apart from the tables' buckets.
    pub fn size(&self) -> usize {
        self.0.iter().flatten().count() * size_of::<Page>()
    }
}

impl Index<usize> for Directory {
    type Output = SlotKeys;

    #[inline]
    fn index(&self, index: usize) -> &SlotKeys {
        static UNUSED: SlotKeys = SlotKeys::NONE;
        self.0[index / PAGE_SLOTS].as_ref().map_or(&UNUSED, |page| &page[index % PAGE_SLOTS])
    }
}

impl IndexMut<usize> for Directory {
    #[inline]
    fn index_mut(&mut self, index: usize) -> &mut SlotKeys {
        &mut self.0[index / PAGE_SLOTS].get_or_insert_with(empty_page)[index % PAGE_SLOTS]
    }
}

#[cold]
#[inline(never)]
fn empty_page() -> Box<Page> {
    Box::new([SlotKeys::NONE; _])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_pages_that_are_written_take_room() {
        let mut directory = Directory::default();
        assert!(Slot::all().all(|slot| directory[slot.index()].volatile == 0));
        assert_eq!(directory.size(), 0);
        for index in [0, 1, Slot::COUNT - 1] {
            directory[index].volatile = 1;
        }
        assert_eq!(Slot::all().map(|slot| directory[slot.index()].volatile).sum::<usize>(), 3);
        assert_eq!(directory.size(), 2 * size_of::<Page>());
    }
}
