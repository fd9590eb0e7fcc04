//! A master that has restarted finds out whether it still has the best copy of its data.
//!
//! If it is back before it was missed, nobody replaces it, and its replicas would swap their data
//! for whatever it has loaded. No file is proof against that, since a power cut takes the end of an
//! append-only file. So it serves neither clients nor replicas until it has heard from those
//! replicas, and steps aside for the one that is furthest ahead (`streams`). Being up, it takes
//! part in that vote, so this works with any number of masters.
//!
//! A Slotwise replica says exactly what it holds, and is asked to stand for as long as it is
//! ahead. A Redis replica gives only an offset and stands only against a failed master, so the
//! master declares itself failed, and waits a limited time in case that replica is unfit.
//!
//! The master resumes without a replica that stays silent for the node timeout. It still gives way
//! to that replica later, until it adds to its own stream and the two copies diverge.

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

impl Cluster {
    /// Whether this master has yet to learn that no replica has more data.
    pub fn is_recovering(&self) -> bool {
        self.recovery.is_some()
    }

    /// Whether a replica may sync with this node, which it must not while one may have more data.
    pub(crate) fn accepts_sync(&self) -> bool {
        let Some(own) = &self.resumed_with else { return !self.is_recovering() };
        // A replica that returns may ask to sync before this node's own link to it is up again.
        let may_lead = |replica: &Member| {
            replica.is_slotwise
                && (replica.is_alive() || self.was_just_heard(replica))
                && (replica.copy.is_none() || self.may_have_more(replica, own))
        };
        let must_wait =
            self.is_worth_replacing(self.me.id) && self.replicas_of(self.me.id).any(may_lead);
        !self.is_recovering() && !must_wait
    }

    /// Reports how many changes the data has had. Those to data in no stream show nowhere else.
    pub(crate) fn handle_changes(&mut self, count: u64) {
        if std::mem::replace(&mut self.changes, count) != count {
            self.resumed_with.take_if(|own| own.stream.is_none());
        }
    }

    /// Reports whether `appendfsync` is `always`.
    pub(crate) fn set_syncs_every_write(&mut self, syncs: bool) {
        self.syncs_every_write = syncs;
    }

    pub(super) fn begin_recovery(&mut self) {
        if self.me.is_master() && self.replicas_of(self.me.id).next().is_some() {
            let decision = RecoveryDecision::Undecided;
            self.recovery = Some(Recovery { since: self.now, decision, notices: None });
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
            || self.shutdown_failover.as_ref().is_some_and(|it| it.has_declared_failure)
    }

    pub(super) fn advance_recovery(&mut self) {
        if self.resumed_with.take_if(|own| Some(*own) != self.data).is_none()
            && let Some(own) = self.resumed_with
            && self.is_worth_replacing(self.me.id)
            && let Some((replica, _)) = self.best_replica_ahead_of(&own)
            // A replica does not stand while its link is up, and reports again when that breaks.
            && !matches!(replica.copy, Some((Freshness::Live, _)))
        {
            self.resumed_with = None;
            self.begin_recovery();
        }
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
                self.resumed_with = self.data;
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
        if !self.is_worth_replacing(self.me.id) {
            return RecoveryDecision::Resume;
        }
        // Any one replica may be the only one with a write that WAIT has confirmed.
        let may_wait =
            self.now.since(recovery.since) < self.settings.node_timeout.max(RESTART_DELAY);
        let is_awaited = |replica: &Member| match replica.copy {
            Some((freshness, _)) if replica.is_alive() => freshness == Freshness::Loading,
            // Under `cluster-fast-failover`, one that restarts is suspected at once.
            Some(_) => self.was_just_heard(replica) && self.may_have_more(replica, own),
            None => may_wait && (replica.heard.is_none() || replica.is_slotwise),
        };
        if self.replicas_of(self.me.id).any(is_awaited) {
            return RecoveryDecision::Undecided;
        }

        // A replica that has had a snapshot and no write since is at offset zero with all the data.
        let successor = self.best_replica_ahead_of(own);
        let best = successor.map(|(replica, copy)| copy.offset.max(replica.offset));
        let best = best.or(own.stream.and(Some(own.offset)));
        let may_lead = |it: &Member| !it.is_slotwise && !it.no_failover && Some(it.offset) > best;
        let has_time = recovery
            .notices
            .is_none_or(|(first, _)| self.now.since(first) < self.redis_election_timeout());
        if has_time && self.answering_replicas().any(may_lead) {
            return RecoveryDecision::DeclareFailure;
        }
        successor.map_or(RecoveryDecision::Resume, |(it, _)| RecoveryDecision::FailOverTo(it.id))
    }

    fn was_just_heard(&self, replica: &Member) -> bool {
        replica.heard.is_some_and(|heard| self.now.since(heard) < self.settings.node_timeout)
    }

    /// Whether a replica that is not in sync has last said that it is loading, or ahead of `own`.
    fn may_have_more(&self, replica: &Member, own: &DataPosition) -> bool {
        replica.copy.is_some_and(|(freshness, copy)| match freshness {
            Freshness::Loading => true,
            Freshness::Live if replica.is_alive() => false,
            _ => self.is_behind(own, freshness, &copy),
        })
    }

    fn is_behind(&self, own: &DataPosition, freshness: Freshness, copy: &DataPosition) -> bool {
        // The first release noted no offsets, but under `always` its file has all that it sent.
        let is_complete = self.syncs_every_write
            && self.streams.is_empty()
            && (own.is_logged && own.has_data && own.stream.is_none());
        !is_complete && self.streams.is_behind(own, freshness, copy)
    }

    fn answering_replicas(&self) -> impl Iterator<Item = &Member> {
        self.replicas_of(self.me.id).filter(|it| it.is_alive() && it.heard.is_some())
    }

    /// The Slotwise replica with the most data, if that is more than `own`.
    fn best_replica_ahead_of(&self, own: &DataPosition) -> Option<(&Member, DataPosition)> {
        let best = self
            .answering_replicas()
            .filter_map(|replica| Some((replica, replica.copy?)))
            .filter(|(_, (freshness, copy))| self.is_behind(own, *freshness, copy))
            .max_by_key(|(replica, (freshness, copy))| {
                let is_recent = *freshness >= Freshness::Recent;
                (self.streams.rank(copy, is_recent), !replica.no_failover, is_recent)
            });
        best.map(|(replica, (_, copy))| (replica, copy))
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
