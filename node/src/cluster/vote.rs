//! A master's answer to a replica that asks for its vote.
//!
//! A master votes once an epoch and remembers it across a crash, so an epoch has one winner at
//! most. There is no "no": a refusal is silence.

use tracing::info;

use super::packet::{Body, PacketHeader};
use super::{Cluster, Durability, LinkId};

/// For how many node timeouts a vote for one replica rules out its siblings, so that the winner
/// has time to be heard of before it can be displaced.
const SIBLING_EXCLUSION: u32 = 2;

impl Cluster {
    pub(super) fn consider_vote_request(&mut self, link: LinkId, request: &PacketHeader) {
        self.note_rival(request);
        if !self.is_voter(self.me.id) {
            return;
        }
        let (candidate, epoch) = (request.sender, request.current_epoch);
        if let Some(objection) = self.objection_to(request) {
            info!("Not voting for {candidate} in epoch {epoch}: {objection}");
            return;
        }
        info!("Voting for {candidate} in epoch {epoch}");
        self.last_vote = epoch;
        self.save(Durability::PowerLoss);
        let now = self.now;
        if let Some(master) = request.master.and_then(|id| self.member_mut(id)) {
            master.successor_vote = Some((candidate, now));
        }
        let direct = self.peers.get(&candidate).and_then(|peer| self.links.established_to(peer));
        self.send(direct.unwrap_or(link), &Body::Vote);
    }

    fn objection_to(&self, request: &PacketHeader) -> Option<&'static str> {
        let Some(master) = request.master.and_then(|id| self.member(id)) else {
            return Some("it is not a replica of a known master");
        };
        let backs_a_sibling = master.successor_vote.is_some_and(|(replica, at)| {
            replica != request.sender
                && self.now.since(at) < self.settings.timeouts(SIBLING_EXCLUSION)
        });
        let has_failed =
            master.has_failed() || (master.id == self.me.id && self.has_declared_own_failure());
        if request.current_epoch < self.current_epoch {
            Some("that epoch is past")
        } else if request.current_epoch <= self.last_vote {
            Some("this node has voted in that epoch")
        } else if !request.forced && !has_failed {
            Some("its master has not failed")
        } else if !request.forced && backs_a_sibling {
            Some("this node has just voted for another replica of its master")
        } else if !self.owners_newer_than(request.claim_epoch, &request.slots).is_empty() {
            Some("some of the slots it asks for have a newer owner")
        } else {
            None
        }
    }
}
