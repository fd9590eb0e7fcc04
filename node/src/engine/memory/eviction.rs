//! Keeps memory within `maxmemory`.

use super::Memory;
use crate::config::{Config, EvictionPolicy, KeyspaceEvents};
use crate::engine::SLICE_US;
use crate::engine::clients::ClientId;
use crate::engine::persistence::Persistence;
use crate::engine::writes::{Core, Journal};
use crate::memory::{self, Exemption};
use crate::replication::Replication;
use crate::store::{Eviction, Rank, reclaim};

/// More would choose no better, and one choice cannot be cut into slices.
const MAX_SAMPLES: usize = 64;

impl Memory {
    /// Evicts keys, for a slice of time at most, while memory is over the limit. Returns false if
    /// it is still over and nothing more can be done about it.
    #[inline]
    pub fn make_room(&mut self, core: &mut Core, persistence: &Persistence) -> bool {
        !is_over(core) || core.timed("eviction-cycle", |core| self.evict_slice(core, persistence))
    }

    #[cold]
    fn evict_slice(&mut self, core: &mut Core, persistence: &Persistence) -> bool {
        // A write that a pause holds back is judged when the pause ends.
        // And no key may go from under a busy script, or from a log that is being replayed.
        if core.clients.writes_are_paused() || core.scripts.is_busy() || persistence.is_loading() {
            return true;
        }
        let (eviction, deadline_us) = (eviction(core.config), core.clock.lap() + SLICE_US);
        // What is being freed on another thread may well be enough.
        while is_over(core) && reclaim::pending() == 0 && core.clock.lap() < deadline_us {
            let Some(eviction) = eviction else { return false };
            let now_ms = core.clock.now_ms();
            let victim = self.eviction_pool.choose(core.keyspace, eviction, now_ms, core.rng);
            let Some((db, key)) = victim else { return false };
            core.stats.evicted_keys += 1;
            core.drop_key(db, &key, KeyspaceEvents::EVICTED, "evicted");
            core.end_unit();
        }
        true
    }
}

#[inline]
fn is_over(core: &Core) -> bool {
    is_over_maxmemory(core.config, core.journal(), core.replication())
}

#[inline]
pub fn is_over_maxmemory(
    config: &Config,
    journal: &Journal,
    stream: &Replication<ClientId>,
) -> bool {
    let limit = config.maxmemory;
    limit > 0
        && memory::used().saturating_sub(uncounted_memory(config, journal, stream)) > limit
        && !(stream.is_replica() && config.replica_ignore_maxmemory)
}

/// What waits for replicas or for a snapshot. Evicting adds to both, so counting them could
/// evict everything.
#[inline]
pub fn uncounted_memory(
    config: &Config,
    journal: &Journal,
    stream: &Replication<ClientId>,
) -> usize {
    let stretch = stream.backlog_len().saturating_sub(config.repl_backlog_size);
    journal.memory_usage() + stretch + Exemption::total()
}

fn eviction(config: &Config) -> Option<Eviction> {
    let frequency = Rank::Frequency { decay_minutes: config.lfu_decay_time };
    let (only_volatile, rank) = match config.maxmemory_policy {
        EvictionPolicy::NoEviction => return None,
        EvictionPolicy::VolatileLru => (true, Rank::Recency),
        EvictionPolicy::VolatileLfu => (true, frequency),
        EvictionPolicy::VolatileRandom => (true, Rank::Random),
        EvictionPolicy::VolatileTtl => (true, Rank::Expiry),
        EvictionPolicy::AllKeysLru => (false, Rank::Recency),
        EvictionPolicy::AllKeysLfu => (false, frequency),
        EvictionPolicy::AllKeysRandom => (false, Rank::Random),
    };
    let samples = config.maxmemory_samples.min(MAX_SAMPLES);
    Some(Eviction { only_volatile, rank, samples })
}
