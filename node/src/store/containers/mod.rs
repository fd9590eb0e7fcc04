//! What hashes, lists, sets and sorted sets are made of.
//!
//! Every element is stored as an [`Item`]: a header byte and then text, or an integer in as few
//! bytes as hold it. A small collection is one [`Packed`] array of items, searched from its start.
//! A big one is many such arrays under an index: a hash [`Table`], a counted [`Tree`], or a deque
//! of [`Chunk`]s. So no element pays for a pointer or an allocation of its own, unless it is so
//! long that moving it would slow its neighbours down.
//!
//! The pieces of a big collection are shared through `Arc` and copied on write. A clone only
//! increments a reference count, and each later write copies only the few KiB that it touches. That
//! lets another thread encode a snapshot while this one goes on serving. Growing and shrinking move
//! one piece at a time.

mod chunk;
mod int_set;
mod item;
mod limits;
mod packed;
mod pairs;
mod table;
mod tree;

pub(super) use chunk::Chunk;
pub(super) use int_set::IntSet;
pub use item::Element;
pub(super) use item::{Item, Items};
pub use limits::FlatLimits;
pub(super) use packed::Packed;
pub(super) use pairs::PairIter;
pub(super) use table::Table;
pub(super) use tree::{Score, Tree};

/// The iterator of whichever form a collection has.
pub(super) enum Either<A, B> {
    Left(A),
    Right(B),
}

impl<A: Iterator, B: Iterator<Item = A::Item>> Iterator for Either<A, B> {
    type Item = A::Item;

    #[inline]
    fn next(&mut self) -> Option<A::Item> {
        match self {
            Self::Left(left) => left.next(),
            Self::Right(right) => right.next(),
        }
    }
}

/// One of `universe` elements for a property test. Together they cover every encoding.
#[cfg(test)]
pub(super) fn arbitrary_element(rng: &mut fastrand::Rng, universe: u64) -> Vec<u8> {
    let id = rng.u64(..universe);
    match id % 8 {
        0 | 1 => id.to_string(),
        2 => (id.wrapping_mul(0x9e37_79b9_7f4a_7c15) as i64 >> (id % 61)).to_string(),
        3 if id > 40 => format!("{id:0>width$}", width = id as usize % 700),
        4 if id % 400 == 44 => format!("{id}{}", "x".repeat(9000)),
        5 if id == 5 => String::new(),
        _ => format!("element:{id}"),
    }
    .into_bytes()
}
