//! A replica's bid to replace its master.
//!
//! When its master has failed, a replica waits its turn, takes the next epoch and asks all masters
//! for their votes. With a majority it claims the master's slots under that epoch.
//!
//! The wait lets the news of the failure reach the voters. It is longer for each sibling with more
//! of the stream, so that the best copy usually wins, and for each other failed shard ahead in the
//! order of IDs, so that shards do not split the votes of one epoch. With `cluster-fast-failover`
//! that is all of the wait: the candidate brings the news itself, and asks its siblings for their
//! offsets instead of allowing time for them to arrive. The news of a crash can overtake the
//! master's last writes, so it first reads its stream to the end.
//!
//! A refusal is silence, but a candidate that sees its epoch contested or overtaken tries again
//! soon, at growing random intervals, and does not wait for its ballot to close.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::time::Duration;

use tracing::{info, warn};

use super::member::Liveness;
use super::packet::{Body, PacketHeader};
use super::shard_status::Freshness;
use super::{Cluster, Epoch, LinkId, Member, NodeId, Time};

const BASE_DELAY: Duration = Duration::from_millis(500);
const MAX_JITTER_MS: u64 = 500;
const DELAY_PER_BETTER_SIBLING: Duration = Duration::from_secs(1);
const DELAY_PER_EARLIER_SHARD: Duration = Duration::from_millis(500);
/// In place of the base delay and of that for each earlier shard, where failover is to be quick.
const SHORT_DELAY: Duration = Duration::from_millis(100);
/// How long a fast failover waits for a sibling to say how much it has.
const SIBLING_OFFSET_TIMEOUT: Duration = Duration::from_millis(500);
const MAX_RETRY_DOUBLINGS: u32 = 4;
const MIN_BALLOT_LIFETIME: Duration = Duration::from_secs(2);

pub(super) enum Election {
    /// Its data is unfit, which has been logged.
    Barred,
    /// Stands at `earliest`, plus the delay for the rank it then has.
    Waiting {
        earliest: Time,
    },
    Standing(Ballot),
}

pub(super) struct Ballot {
    epoch: Epoch,
    votes: BTreeSet<NodeId>,
    closes: Time,
    /// When to try again under a new epoch.
    retry: Time,
    is_contested: bool,
}

impl Cluster {
    pub(super) fn advance_election(&mut self) {
        let is_manual = self.is_cleared_to_stand();
        if !self.is_needed() {
            (self.election, self.ballots) = (None, 0);
            return;
        }
        if let Some(reason) = self.why_ineligible().filter(|_| !is_manual) {
            if !matches!(self.election.replace(Election::Barred), Some(Election::Barred)) {
                warn!("The master has failed, but this replica cannot replace it: {reason}");
            }
            return;
        }
        match &self.election {
            Some(Election::Standing(ballot)) if self.now < ballot.retry => {
                if ballot.epoch < self.current_epoch {
                    self.hasten_retry();
                }
            }
            _ if is_manual => self.stand(),
            &Some(Election::Waiting { earliest }) => {
                if self.now >= earliest + self.rank_delay() && self.knows_its_rank(earliest) {
                    self.stand();
                }
            }
            _ if self.is_draining() => {}
            _ => self.wait_for_turn(),
        }
    }

    /// Whether this replica is standing against a failed master, or is about to. A manual failover
    /// does not count, as it gives up before its master resumes.
    pub(super) fn is_candidate(&self) -> bool {
        self.master_of(&self.me).is_some_and(Member::has_failed)
            && self.is_needed()
            && !matches!(self.election, Some(Election::Barred))
    }

    fn is_needed(&self) -> bool {
        self.master_of(&self.me).is_some_and(|master| {
            self.is_worth_replacing(master.id)
                && (self.is_cleared_to_stand() || master.has_failed() && !self.me.no_failover)
        })
    }

    pub(super) fn count_vote(&mut self, vote: &PacketHeader) {
        // The master of a manual failover that has timed out may be taking writes again.
        if !self.is_needed() {
            return;
        }
        let (quorum, from_voter) = (self.quorum(), self.is_voter(vote.sender));
        let Some(Election::Standing(ballot)) = &mut self.election else { return };
        if !from_voter || vote.current_epoch != ballot.epoch || self.now > ballot.closes {
            return;
        }
        ballot.votes.insert(vote.sender);
        // A voter that has been replaced since would give its shard a second vote.
        ballot.votes.retain(|&voter| self.slots.count_of(voter) > 0);
        if ballot.votes.len() >= quorum {
            let epoch = ballot.epoch;
            info!("Won the election of epoch {epoch}");
            self.note_win();
            self.succeed_master(epoch);
        }
    }

    /// Another shard's candidate may have used up this epoch's votes. Unless they still arrive,
    /// there is no point in waiting for the ballot to close.
    pub(super) fn note_rival(&mut self, request: &PacketHeader) {
        if let Some(Election::Standing(ballot)) = &self.election
            && request.current_epoch >= ballot.epoch
            && request.master != self.me.master_id()
        {
            self.hasten_retry();
        }
    }

    /// Asks a voter whose link has come up since the ballot opened.
    pub(super) fn repeat_vote_request(&mut self, link: LinkId) {
        if let Some(Election::Standing(ballot)) = &self.election
            && ballot.epoch == self.current_epoch
            && self.now <= ballot.closes
        {
            self.send(link, &Body::VoteRequest);
        }
    }

    fn hasten_retry(&mut self) {
        let is_urgent = self.settings.fast_failover || self.is_cleared_to_stand();
        let Some(Election::Standing(ballot)) = &mut self.election else { return };
        if !std::mem::replace(&mut ballot.is_contested, true) {
            // Rivals whose votes take longer than this to arrive would outbid each other for ever.
            let doublings = self.ballots.saturating_sub(1).min(MAX_RETRY_DOUBLINGS);
            let delay = if is_urgent { SHORT_DELAY } else { BASE_DELAY } * (1 << doublings);
            ballot.retry = ballot.retry.min(self.now + delay.mul_f32(1.0 + self.rng.f32()));
        }
    }

    pub(super) fn why_ineligible(&self) -> Option<&'static str> {
        let Some(last_in_sync) = self.last_in_sync else {
            return Some("it has never had the shard's data");
        };
        // One timeout of the data's age is only the time it took to notice the failure.
        let factor = self.settings.validity_factor;
        let allowed = self.settings.timeouts(factor.saturating_add(1));
        let age = self.now.since(last_in_sync + self.settings.replication_ping_period);
        (factor > 0 && age > allowed)
            .then_some("its data is older than cluster-replica-validity-factor allows")
    }

    /// An administrator who has asked for a failover waits for it, also if the master then fails.
    fn skips_election_delay(&self) -> bool {
        self.settings.fast_failover || self.manual_failover.is_some()
    }

    fn wait_for_turn(&mut self) {
        let jitter = Duration::from_millis(self.rng.u64(..MAX_JITTER_MS));
        let delay = if self.skips_election_delay() { Duration::ZERO } else { BASE_DELAY + jitter };
        self.election = Some(Election::Waiting { earliest: self.now + delay });
        let wait_ms = (delay + self.rank_delay()).as_millis();
        info!("Standing for election in {wait_ms} ms, with offset {}", self.me.offset);
        // Siblings rank themselves by each other's final offsets.
        for id in self.rival_siblings().map(|sibling| sibling.id).collect::<Vec<_>>() {
            self.ping(id);
        }
        self.pending.review = true;
    }

    fn rival_siblings(&self) -> impl Iterator<Item = &Member> {
        self.peers.values().filter(|it| it.master_id() == self.me.master_id() && can_stand(it))
    }

    /// The master, if it has failed sooner than silence would explain, and when it did.
    fn crashed_master(&self) -> Option<(&Member, Time)> {
        let master = self.master_of(&self.me).filter(|_| self.settings.fast_failover)?;
        let Liveness::Failed { since } = master.liveness else { return None };
        (master.silence(self.now) < self.settings.node_timeout / 2).then_some((master, since))
    }

    /// Whether writes of a crashed master may still be unread. One that seems to be there may
    /// have failed only toward others, and its stream would then never end.
    fn is_draining(&self) -> bool {
        self.crashed_master().is_some_and(|(master, since)| {
            let is_there = self.links.confirms(master);
            let limit = if is_there { SHORT_DELAY } else { self.settings.node_timeout / 2 };
            self.is_linked && self.now.since(since) < limit
        })
    }

    /// Whether the siblings have given their final offsets since then, or have had the time to.
    fn knows_its_rank(&self, since: Time) -> bool {
        let has_crashed = self.crashed_master().is_some();
        let is_draining =
            |it: &Member| has_crashed && matches!(it.copy, Some((Freshness::Live, _)));
        !self.skips_election_delay()
            || self.now >= since + SIBLING_OFFSET_TIMEOUT
            || self.rival_siblings().all(|it| it.heard > Some(since) && !is_draining(it))
    }

    fn rank_delay(&self) -> Duration {
        let Some(master) = self.me.master_id() else { return Duration::ZERO };
        let better_siblings = self.rival_siblings().filter(|it| match it.copy {
            // Equals that stood together would split the vote.
            Some((freshness, _)) if it.is_slotwise => {
                freshness >= Freshness::Recent
                    && (it.offset, Reverse(it.id)) > (self.me.offset, Reverse(self.me.id))
            }
            _ => it.offset > self.me.offset,
        });
        let earlier_shards = self.voters().filter(|voter| {
            voter.id < master && !voter.is_alive() && self.replicas_of(voter.id).any(can_stand)
        });
        let siblings: Duration = better_siblings.map(|_| DELAY_PER_BETTER_SIBLING).sum();
        let each = if self.settings.fast_failover { SHORT_DELAY } else { DELAY_PER_EARLIER_SHARD };
        siblings + earlier_shards.map(|_| each).sum()
    }

    fn stand(&mut self) {
        let epoch = self.advance_epoch();
        info!("Asking for votes in epoch {epoch}");
        let lifetime = self.settings.timeouts(2).max(MIN_BALLOT_LIFETIME);
        let closes = self.now + lifetime;
        let (votes, retry) = (BTreeSet::new(), closes + lifetime);
        let ballot = Ballot { epoch, votes, closes, retry, is_contested: false };
        self.ballots = self.ballots.saturating_add(1);
        // The request must not reach a voter before the news does. Old news may no longer be true.
        if let Some(master) = self.master_of(&self.me).filter(|_| self.skips_election_delay())
            && let Liveness::Failed { since } = master.liveness
            && self.now.since(since) <= self.settings.node_timeout
        {
            self.broadcast(&Body::Fail(master.id), Member::is_master);
        }
        self.election = Some(Election::Standing(ballot));
        self.broadcast(&Body::VoteRequest, |_| true);
    }
}

fn can_stand(replica: &Member) -> bool {
    !replica.no_failover && replica.is_alive()
}
