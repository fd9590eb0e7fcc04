//! The rules that must hold at every moment, whatever has gone wrong.
//!
//! The referee sees every packet, every disk and every node's claim, and keeps its own books.
//!
//! Two masters can claim a slot under one epoch, since moving a slot, `BUMPEPOCH`, `TAKEOVER` and
//! settling a collision take an epoch without asking. Nor is a change of voters agreed on, so two
//! majorities of different voters need not overlap. Such a *tie* must be settled once faults stop.
//! What can never happen is that the same voters elect two masters in one epoch.

use super::*;
use crate::cluster::codec::decode;
use crate::cluster::packet::Body;

/// Where a packet has its type.
const TYPE_BYTES: std::ops::Range<usize> = 12..14;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Cause {
    /// An administrator, who may overrule the voters.
    Command,
    Protocol,
}

/// What a node was when last observed.
#[derive(PartialEq)]
struct Standing {
    role: Role,
    epoch: Epoch,
    slots_revision: u64,
}

/// All that one master has claimed under one epoch.
struct Tenure {
    master: NodeId,
    slots: SlotSet,
    /// Those whom it took for the voters, if it was elected in that epoch.
    electorate: Option<BTreeSet<NodeId>>,
}

#[derive(Default)]
pub struct Referee {
    pub elections: usize,
    /// Epochs in which a slot had two owners for one of the permitted reasons.
    pub ties: BTreeSet<Epoch>,
    /// By voter and epoch.
    votes_cast: BTreeSet<(NodeId, Epoch)>,
    /// By candidate and epoch.
    votes_received: BTreeMap<(NodeId, Epoch), BTreeSet<NodeId>>,
    standings: BTreeMap<NodeId, Standing>,
    tenures: BTreeMap<Epoch, Vec<Tenure>>,
}

impl Referee {
    /// No vote or epoch of its own leaves a node before it is synced, and no node votes twice.
    pub(super) fn check_sent(&mut self, frame: &[u8], synced: &str) {
        let packet = decode(frame).unwrap();
        let (sender, epoch) = (packet.header.sender, packet.header.current_epoch);
        let saved = |name| variable(synced, name);
        if packet.header.master.is_none() {
            let claim = packet.header.claim_epoch;
            assert!(
                claim <= saved("currentEpoch"),
                "{sender} claims in epoch {claim} before that is synced"
            );
        }
        if packet.body == Body::VoteRequest {
            assert!(
                epoch <= saved("currentEpoch"),
                "{sender} stands in epoch {epoch} before that is synced"
            );
        }
        if packet.body == Body::Vote {
            assert!(
                self.votes_cast.insert((sender, epoch)),
                "{sender} votes twice in epoch {epoch}"
            );
            assert!(
                epoch == saved("lastVoteEpoch"),
                "{sender} votes in epoch {epoch} before that is synced"
            );
        }
    }

    pub(super) fn note_received(&mut self, receiver: NodeId, frame: &[u8]) {
        if frame[TYPE_BYTES] == (PacketType::Vote as u16).to_be_bytes() {
            let vote = decode(frame).unwrap().header;
            self.votes_received
                .entry((receiver, vote.current_epoch))
                .or_default()
                .insert(vote.sender);
        }
    }

    pub(super) fn check_restart(&mut self, node: &Cluster) {
        let id = node.me.id;
        self.standings.remove(&id);
        if let Some((_, epoch)) =
            self.votes_cast.range((id, Epoch::ZERO)..=(id, Epoch(u64::MAX))).last()
        {
            assert!(node.last_vote >= *epoch, "{id} has forgotten its vote in epoch {epoch}");
        }
    }

    /// Looks at a node after an input, before anything has come of it.
    pub(super) fn observe(&mut self, node: &Cluster, cause: Cause) {
        let me = node.myself();
        let now = Standing { role: me.role, epoch: me.epoch, slots_revision: node.slots.revision };
        if self.standings.get(&me.id) == Some(&now) {
            return;
        }
        let before = self.standings.insert(me.id, now).map(|standing| standing.role);
        let electorate = match before {
            Some(Role::Replica(Some(old))) if me.is_master() && cause == Cause::Protocol => {
                Some(self.check_majority(node, old))
            }
            _ => None,
        };
        if me.is_master() {
            self.check_claim(node, electorate);
        }
    }

    /// A replica promotes itself only with votes from most of the masters that it knows to have
    /// slots.
    fn check_majority(&mut self, winner: &Cluster, old_master: NodeId) -> BTreeSet<NodeId> {
        let (id, epoch) = (winner.me.id, winner.me.epoch);
        let voters: BTreeSet<_> =
            winner.slots.owners().map(|it| if it == id { old_master } else { it }).collect();
        let votes =
            self.votes_received.get(&(id, epoch)).map_or(0, |it| it.intersection(&voters).count());
        assert!(
            votes * 2 > voters.len(),
            "{id} wins epoch {epoch} with {votes} of {} votes",
            voters.len()
        );
        self.elections += 1;
        voters
    }

    fn check_claim(&mut self, node: &Cluster, electorate: Option<BTreeSet<NodeId>>) {
        let (master, epoch, slots) = (node.me.id, node.me.epoch, node.slots_of(node.me.id));
        let tenures = self.tenures.entry(epoch).or_default();
        for rival in tenures.iter().filter(|tenure| tenure.master != master) {
            let same_voters = electorate.is_some() && rival.electorate == electorate;
            assert!(
                !same_voters,
                "the same voters elect {} and {master} in epoch {epoch}",
                rival.master
            );
            if rival.slots.without(slots) != rival.slots {
                self.ties.insert(epoch);
            }
        }
        match tenures.iter_mut().find(|tenure| tenure.master == master) {
            Some(tenure) => {
                slots.without(&tenure.slots).iter().for_each(|it| _ = tenure.slots.insert(it))
            }
            None => tenures.push(Tenure { master, slots: slots.clone(), electorate }),
        }
    }
}

/// An epoch on the last line of nodes.conf.
fn variable(file: &str, name: &str) -> Epoch {
    let line = file.lines().next_back().unwrap_or_default();
    let value = line.split(' ').skip_while(|&word| word != name).nth(1);
    Epoch(value.map_or(0, |value| value.parse().unwrap()))
}
