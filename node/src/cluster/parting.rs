//! A master that is told to stop first hands over to a replica.
//!
//! This is the plain manual failover of `handover`, begun from the master's side, so no write is
//! lost. The master gives up as soon as it cannot succeed, as when the whole cluster is being
//! stopped. Writes then stay paused while it stops, since the replica may yet win.
//!
//! A Redis replica takes no invitation, and stands only against a failed master. So once it has
//! reached the final offset, the master declares itself failed.

use tracing::{info, warn};

use super::briefing::Freshness;
use super::handover::PATIENCE;
use super::packet::Body;
use super::{Cluster, Member, NodeId, Time};

pub(super) struct Parting {
    heir: NodeId,
    deadline: Time,
    pub has_declared_failure: bool,
}

impl Cluster {
    /// Starts to hand over, if `cluster-fast-failover` is on and a replica is in sync. The node
    /// should stay up for as long as [`Cluster::is_leaving`].
    pub fn leave(&mut self, now: Time) {
        self.now = now;
        let is_wanted = self.settings.fast_failover && self.is_worth_replacing(self.me.id);
        let is_busy = self.is_leaving() || self.is_recovering() || self.has_open_offer;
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
        let Some(heir) = best.map(|replica| replica.id) else { return };
        info!("Handing over to replica {heir} before stopping");
        self.parting =
            Some(Parting { heir, deadline: now + PATIENCE, has_declared_failure: false });
        self.pause_for(heir);
        self.settle();
    }

    pub fn is_leaving(&self) -> bool {
        self.parting.is_some()
    }

    /// The replica to invite, once the offset that it has to reach is final.
    pub(super) fn parting_heir(&self) -> Option<NodeId> {
        self.parting.as_ref().filter(|_| self.has_paused_writes()).map(|parting| parting.heir)
    }

    pub(super) fn advance_parting(&mut self) {
        let Some(Parting { heir, deadline, .. }) = self.parting else { return };
        let obstacle = if !self.peers.get(&heir).is_some_and(Member::is_alive) {
            "the replica has gone"
        } else if !self.reaches_majority() {
            "a majority of masters is out of reach"
        } else if self.now > deadline {
            "the replica has not taken over in time"
        } else {
            return self.make_way_for_redis(heir);
        };
        warn!("Stopping without a successor, as {obstacle}");
        self.parting = None;
    }

    fn make_way_for_redis(&mut self, heir: NodeId) {
        let has_it_all = |it: &Member| !it.is_slotwise && it.offset >= self.me.offset;
        if self.has_paused_writes()
            && self.peers.get(&heir).is_some_and(has_it_all)
            && let Some(parting) = &mut self.parting
            && !std::mem::replace(&mut parting.has_declared_failure, true)
        {
            self.broadcast(&Body::Fail(self.me.id), |_| true);
        }
    }
}
