//! A master that is told to stop first hands over to a replica.
//!
//! This is the plain form of `manual_failover`, begun from the master's side, so no write is
//! lost. The master gives up as soon as it cannot succeed, as when the whole cluster is being
//! stopped. Writes then stay paused while it stops, since the replica may yet win.
//!
//! A Redis replica takes no failover request, and stands only against a failed master. So once it
//! has reached the final offset, the master declares itself failed.

use tracing::{info, warn};

use super::manual_failover::MANUAL_FAILOVER_TIMEOUT;
use super::packet::Body;
use super::shard_status::Freshness;
use super::{Cluster, Member, NodeId, Time};

pub(super) struct ShutdownFailover {
    successor: NodeId,
    deadline: Time,
    pub has_declared_failure: bool,
}

impl Cluster {
    /// Starts to hand over, if `cluster-fast-failover` is on and a replica is in sync. The node
    /// should stay up for as long as [`Cluster::is_in_shutdown_failover`].
    pub(crate) fn start_shutdown_failover(&mut self, now: Time) {
        self.now = now;
        let is_wanted = self.settings.fast_failover && self.is_worth_replacing(self.me.id);
        let is_busy = self.is_in_shutdown_failover() || self.is_recovering() || self.has_open_offer;
        if !is_wanted || is_busy || !self.reaches_majority() {
            return;
        }
        let fit = self.replicas_of(self.me.id).filter(|replica| {
            let is_live = replica.copy.is_some_and(|(freshness, _)| freshness == Freshness::Live);
            // Only its offset will show whether a Redis replica is in sync.
            let is_redis = !replica.is_slotwise && replica.heard.is_some();
            (is_live || is_redis) && !replica.no_failover && replica.is_alive()
        });
        let best = fit.max_by_key(|replica| (replica.is_slotwise, replica.offset));
        let Some(successor) = best.map(|replica| replica.id) else { return };
        info!("Handing over to replica {successor} before stopping");
        self.shutdown_failover = Some(ShutdownFailover {
            successor,
            deadline: now + MANUAL_FAILOVER_TIMEOUT,
            has_declared_failure: false,
        });
        self.pause_for(successor);
        self.settle();
    }

    pub(crate) fn is_in_shutdown_failover(&self) -> bool {
        self.shutdown_failover.is_some()
    }

    /// The replica to ask to take over, once the offset that it has to reach is final.
    pub(super) fn shutdown_successor(&self) -> Option<NodeId> {
        self.shutdown_failover
            .as_ref()
            .filter(|_| self.has_paused_writes())
            .map(|shutdown_failover| shutdown_failover.successor)
    }

    pub(super) fn advance_shutdown_failover(&mut self) {
        let Some(ShutdownFailover { successor, deadline, .. }) = self.shutdown_failover else {
            return;
        };
        let obstacle = if !self.peers.get(&successor).is_some_and(Member::is_alive) {
            "the replica has gone"
        } else if !self.reaches_majority() {
            "a majority of masters is out of reach"
        } else if self.now > deadline {
            "the replica has not taken over in time"
        } else {
            return self.fail_for_redis_replica(successor);
        };
        warn!("Stopping without a successor, as {obstacle}");
        self.shutdown_failover = None;
    }

    fn fail_for_redis_replica(&mut self, successor: NodeId) {
        let has_it_all = |it: &Member| !it.is_slotwise && it.offset >= self.me.offset;
        if self.has_paused_writes()
            && self.peers.get(&successor).is_some_and(has_it_all)
            && let Some(shutdown_failover) = &mut self.shutdown_failover
            && !std::mem::replace(&mut shutdown_failover.has_declared_failure, true)
        {
            self.broadcast(&Body::Fail(self.me.id), |_| true);
        }
    }
}
