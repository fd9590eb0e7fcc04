//! A master that has restarted finds out whether it still has the best copy of its data.
//!
//! If it is back before it was missed, nobody replaces it, and its replicas would swap their data
//! for whatever it has loaded. So it serves neither clients nor replicas until it has heard from
//! those replicas, and steps aside for one that is ahead. Being up, it takes part in that vote, so
//! this works with any number of masters.
//!
//! A Slotwise replica says exactly what it holds, and is asked to stand for as long as it is
//! ahead. A Redis replica gives only an offset and stands only against a failed master, so the
//! master declares itself failed, and waits a limited time in case that replica is unfit.
//! A replica that stays silent for the node timeout is done without.

use std::time::Duration;

use tracing::{info, warn};

use super::health::RESTART_DELAY;
use super::packet::Body;
use super::shard_status::Freshness;
use super::{Cluster, DataPosition, Member, NodeId, Time};

/// Enough for an election among Redis servers at any node timeout.
const MIN_REDIS_ELECTION_TIMEOUT: Duration = Duration::from_secs(6);
const NOTICE_PERIOD: Duration = Duration::from_millis(500);

pub(super) struct Recovery {
    /// Since when this node has had its data and a majority, without which waiting proves nothing.
    since: Time,
    decision: RecoveryDecision,
    /// When it first and last declared itself failed.
    notices: Option<(Time, Time)>,
}

#[derive(Clone, Copy, PartialEq)]
enum RecoveryDecision {
    Undecided,
    FailOverTo(NodeId),
    DeclareFailure,
    Resume,
}

impl DataPosition {
    /// Whether a replica's copy has writes that this, a restarted master's data, lacks.
    fn is_behind(&self, freshness: Freshness, copy: &DataPosition) -> bool {
        if freshness < Freshness::Old || !(self.has_data || copy.has_data) {
            false
        } else if self.stream.is_some() && self.stream == copy.stream {
            copy.offset > self.offset
        } else {
            // Offsets in different streams compare only if one has just led to the other.
            !self.has_data || (freshness >= Freshness::Recent && copy.offset >= self.offset)
        }
    }
}

impl Cluster {
    /// Whether this master has yet to learn that no replica has more data. Until then no replica
    /// may sync with it.
    pub fn is_recovering(&self) -> bool {
        self.recovery.is_some()
    }

    pub(super) fn begin_recovery(&mut self) {
        if self.me.is_master() && self.replicas_of(self.me.id).next().is_some() {
            self.recovery = Some(Recovery {
                since: self.now,
                decision: RecoveryDecision::Undecided,
                notices: None,
            });
        }
    }

    pub(super) fn recovery_successor(&self) -> Option<NodeId> {
        match self.recovery.as_ref()?.decision {
            RecoveryDecision::FailOverTo(successor) => Some(successor),
            _ => None,
        }
    }

    pub(super) fn has_declared_own_failure(&self) -> bool {
        self.recovery.as_ref().is_some_and(|recovery| recovery.notices.is_some())
            || self
                .shutdown_failover
                .as_ref()
                .is_some_and(|shutdown_failover| shutdown_failover.has_declared_failure)
    }

    pub(super) fn advance_recovery(&mut self) {
        let Some(mut recovery) = self.recovery.take() else { return };
        if self.data.is_none() || !self.reaches_majority() {
            (recovery.since, recovery.notices) = (self.now, None);
        }
        let decision = self
            .data
            .map_or(RecoveryDecision::Undecided, |own| self.decide_recovery(&own, &recovery));
        let is_new = std::mem::replace(&mut recovery.decision, decision) != decision;
        match decision {
            RecoveryDecision::Resume => {
                return info!("No replica can offer more data: resuming as master");
            }
            RecoveryDecision::FailOverTo(successor) if is_new => {
                warn!(
                    "Replica {successor} has data that this master lacks: asking it to take over"
                );
                self.pending.shard_status = true;
            }
            RecoveryDecision::DeclareFailure => {
                if is_new {
                    warn!("A replica may have data that this master lacks: standing down");
                }
                self.declare_own_failure(&mut recovery);
            }
            RecoveryDecision::FailOverTo(_) | RecoveryDecision::Undecided => {}
        }
        self.recovery = Some(recovery);
    }

    fn decide_recovery(&self, own: &DataPosition, recovery: &Recovery) -> RecoveryDecision {
        if (own.is_logged && own.has_data) || !self.is_worth_replacing(self.me.id) {
            return RecoveryDecision::Resume;
        }
        let answering =
            || self.replicas_of(self.me.id).filter(|it| it.is_alive() && it.heard.is_some());
        let successor = answering()
            .filter_map(|replica| Some((replica.id, replica.copy?)))
            .filter(|(_, (freshness, copy))| own.is_behind(*freshness, copy))
            .max_by_key(|&(id, (freshness, copy))| {
                (freshness >= Freshness::Recent, !self.peers[&id].no_failover, copy.offset)
            });

        let has_good_successor =
            successor.is_some_and(|(_, (freshness, _))| freshness >= Freshness::Recent);
        let waited = self.now.since(recovery.since);
        let is_awaited = |replica: &Member| match replica.copy {
            _ if has_good_successor && waited >= RESTART_DELAY => false,
            Some((freshness, _)) => freshness == Freshness::Loading && replica.is_alive(),
            None if replica.heard.is_some() && !replica.is_slotwise => false,
            None if replica.has_failed() => waited < RESTART_DELAY,
            None => waited < self.settings.node_timeout.max(RESTART_DELAY),
        };
        if self.replicas_of(self.me.id).any(is_awaited) {
            return RecoveryDecision::Undecided;
        }

        // A replica that has had a snapshot and no write since is at offset zero with all the data.
        let best = successor.map(|(_, (_, copy))| copy.offset).or(own.stream.and(Some(own.offset)));
        let may_lead = |it: &Member| !it.is_slotwise && !it.no_failover && Some(it.offset) > best;
        let has_time = recovery
            .notices
            .is_none_or(|(first, _)| self.now.since(first) < self.redis_election_timeout());
        if has_time && answering().any(may_lead) {
            return RecoveryDecision::DeclareFailure;
        }
        successor.map_or(RecoveryDecision::Resume, |(id, _)| RecoveryDecision::FailOverTo(id))
    }

    /// Repeated for links that come up late, but not for so long that it outlasts the wait.
    fn declare_own_failure(&mut self, recovery: &mut Recovery) {
        let (now, half) = (self.now, self.redis_election_timeout() / 2);
        let first = recovery.notices.map_or(now, |(first, _)| first);
        let is_due = recovery.notices.is_none_or(|(_, last)| now.since(last) >= NOTICE_PERIOD);
        if is_due && now.since(first) < half && self.reaches_majority() {
            recovery.notices = Some((first, now));
            self.broadcast(&Body::Fail(self.me.id), |_| true);
        }
    }

    fn redis_election_timeout(&self) -> Duration {
        self.settings.timeouts(2).max(MIN_REDIS_ELECTION_TIMEOUT)
    }
}
