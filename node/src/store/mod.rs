//! The keyspace and the types of value that it holds.
//!
//! A [`Keyspace`] has numbered [`Db`]s, a database has a table for each slot, and a table holds
//! [`Entry`]s: a key, its value and its expiry in one allocation. Nothing here takes time in
//! proportion to the data: tables grow a bucket at a time, expiry and snapshots advance in steps,
//! and big values are cloned by sharing and freed on another thread.

mod access;
pub mod bitfield;
pub mod bitmap;
mod containers;
mod db;
mod entry;
mod eviction;
pub mod geo;
mod hash;
pub mod hyperloglog;
mod key;
mod key_counts;
mod keyspace;
mod list;
mod prefetch;
pub mod reclaim;
mod set;
mod settings;
mod sorted_set;
pub mod stream;
mod table;
mod value;

pub use crate::compat::store::*;
pub(crate) use access::AccessStamp;
pub use access::Usage;
pub use containers::{Element, FlatLimits};
pub use db::{Db, Position, Swept, marker};
pub use entry::Entry;
pub use eviction::{Eviction, EvictionPool, Rank};
pub use hash::Hash;
pub use key::Address;
pub use keyspace::{Keyspace, SnapshotBatch};
pub use list::{End, List};
pub use prefetch::prefetch;
pub use set::Set;
pub use sorted_set::SortedSet;
pub use stream::Stream;
pub use value::{Collection, Kind, Value, ValueRef};
