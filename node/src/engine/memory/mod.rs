//! Gives memory back by expiring and evicting keys, and accounts for where it goes.

pub(super) mod commands;
mod eviction;
mod expiry;
mod footprint;

pub(crate) use self::eviction::{is_over_maxmemory, uncounted_memory};
use self::expiry::LocalExpiries;
pub(super) use self::footprint::Footprint;
use crate::store::EvictionPool;

#[derive(Default)]
pub(crate) struct Memory {
    eviction_pool: EvictionPool,
    local_expiries: LocalExpiries,
    /// The database in which the search for expired keys goes on.
    sweeping_db: usize,
}
