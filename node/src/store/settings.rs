//! What the configuration says about how keys and values are kept.

use super::{FlatLimits, Usage};
use crate::config::{Config, EvictionPolicy};

impl FlatLimits {
    /// Up to what sizes collections are kept flat.
    #[inline]
    pub(crate) fn of(config: &Config) -> FlatLimits {
        FlatLimits {
            hash_entries: config.hash_max_listpack_entries,
            hash_value: config.hash_max_listpack_value,
            set_entries: config.set_max_listpack_entries,
            set_value: config.set_max_listpack_value,
            intset_entries: config.set_max_intset_entries,
            zset_entries: config.zset_max_listpack_entries,
            zset_value: config.zset_max_listpack_value,
            list_size: config.list_max_listpack_size.into(),
        }
    }
}

impl Usage {
    /// What is recorded of each key's use, which depends on the policy.
    #[inline]
    pub(crate) fn of(config: &Config) -> Usage {
        match config.maxmemory_policy {
            EvictionPolicy::VolatileLfu | EvictionPolicy::AllKeysLfu => Usage::Frequency {
                log_factor: config.lfu_log_factor,
                decay_minutes: config.lfu_decay_time,
            },
            _ => Usage::Recency,
        }
    }
}
