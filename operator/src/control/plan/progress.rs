//! The progress of a rebalancing.
//!
//! The work left is observed. The work done is how much that has fallen since the last status, and
//! the time is read from the nodes, so a new operator continues the count of the old one.

use super::balance::{self, Outgoing};
use super::cluster::Cluster;
use crate::control::observe::ExportState;
use crate::model::status::Migration;

/// With fewer bytes than this, the noise of a server's own allocations dominates, and progress is
/// counted in slots.
const SIGNIFICANT_BYTES: u64 = 1 << 20;

/// `is_sending` is whether this pass moves slots.
pub fn migration(cluster: &Cluster, is_sending: bool) -> Option<Migration> {
    let before = cluster.observation.last.migration;
    // A slot that has just moved can be seen on both sides, or on neither.
    if !cluster.is_covered() {
        return before;
    }
    if cluster.weighing.as_ref().is_some_and(|it| !it.is_reliable) {
        return before;
    }
    let outgoing = balance::outgoing(cluster);
    let slots_left = Some(outgoing.iter().map(|it| it.slots).sum()).filter(|&it| it > 0)?;
    let bytes_left = outgoing.iter().map(bytes_to_send).sum();
    let now_ms = cluster.nodes().map(|node| node.now_ms).max()?;
    let start = Migration { slots_left, bytes_left, ..Migration::default() };
    let is_sending = is_sending || cluster.exports().next().is_some();
    let before = match before {
        // The figures stay the same while nothing moves, or the status would be written on every
        // pass.
        Some(before) if !is_sending && before.slots_left == slots_left => return Some(before),
        Some(before) if before.started_ms > 0 => before,
        // Time spent waiting for new members says nothing of the speed.
        _ => return Some(Migration { started_ms: if is_sending { now_ms } else { 0 }, ..start }),
    };
    let mut migration = Migration {
        slots_done: before.slots_done + before.slots_left.saturating_sub(slots_left),
        bytes_done: before.bytes_done + before.bytes_left.saturating_sub(bytes_left),
        started_ms: before.started_ms,
        ..start
    };
    let (done, left) = migration.measure();
    let elapsed_ms = u128::from(now_ms.saturating_sub(before.started_ms));
    let ms_left = (elapsed_ms * u128::from(left)).checked_div(done.into());
    migration.seconds_left = ms_left.and_then(|ms| ms.div_ceil(1000).try_into().ok());
    Some(migration)
}

impl Migration {
    /// How much is done and how much is left, in bytes if there are enough to tell, else in slots.
    pub fn measure(&self) -> (u64, u64) {
        if self.bytes_done + self.bytes_left >= SIGNIFICANT_BYTES {
            (self.bytes_done, self.bytes_left)
        } else {
            (self.slots_done as u64, self.slots_left as u64)
        }
    }
}

fn bytes_to_send(&Outgoing { source, slots, bytes }: &Outgoing) -> u64 {
    let running = source.running_export().filter(|export| export.bytes_total > 0);
    match running.filter(|export| (&export.slots - source.slots()).is_empty()) {
        Some(export) => {
            let rest = bytes * slots.saturating_sub(export.slots.len()) as u64 / slots as u64;
            export.bytes_total.saturating_sub(export.bytes_done) + rest
        }
        None => bytes,
    }
}

/// The error of the last failed export from a master that still has slots to give.
pub fn last_failure<'a>(cluster: &Cluster<'a>) -> Option<&'a str> {
    balance::outgoing(cluster).into_iter().find_map(|it| {
        match &it.source.node.export.as_ref()?.state {
            ExportState::Failed(why) => Some(why.as_str()),
            _ => None,
        }
    })
}
