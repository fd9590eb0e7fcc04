//! The slot and the hash of a key, which are computed once per command.

use std::hash::{BuildHasher, Hasher};
use std::sync::LazyLock;

use crate::slot::Slot;

/// The hash seed differs in every process, so that clients cannot choose keys that collide.
#[cfg(not(test))]
type Seed = foldhash::quality::RandomState;

/// The order of keys must not change between two replays of a simulation.
#[cfg(test)]
type Seed = foldhash::quality::FixedState;

static SEED: LazyLock<Seed> = LazyLock::new(Seed::default);

/// The slot of a key, and its hash within the slot's table.
#[derive(Clone, Copy, Debug)]
pub struct Address {
    pub slot: Slot,
    pub hash: u64,
}

impl Address {
    #[inline]
    pub fn of(key: &[u8]) -> Address {
        Address { slot: Slot::of(key), hash: hash(key) }
    }
}

#[inline]
pub(super) fn hash(key: &[u8]) -> u64 {
    let mut hasher = SEED.build_hasher();
    hasher.write(key);
    hasher.finish()
}
