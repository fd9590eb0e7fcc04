//! Checks that the shards which remain after a scale-in have enough memory for the data.

use super::balance;
use super::cluster::Cluster;
use crate::model::status::count;

const MIB: u64 = 1 << 20;

/// Why a scale-in must not go on.
pub fn shortfall(cluster: &Cluster) -> Option<String> {
    let masters = cluster.spec.masters;
    // Data that is being moved is counted on both sides.
    if cluster.owners().all(|it| it.member.shard < masters)
        || !cluster.is_covered()
        || !cluster.is_still()
    {
        return None;
    }
    balance::incoming(cluster).into_iter().find_map(|(taker, needed)| {
        let lacking = needed.checked_sub(taker.free_bytes?).filter(|&it| it > 0)?;
        Some(format!(
            "the data does not fit in {}: {} would be {} MiB over its maxmemory",
            count(masters, "master"),
            taker.instance.name,
            lacking.div_ceil(MIB),
        ))
    })
}
