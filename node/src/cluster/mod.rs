//! The cluster protocol: who is a member, who is alive, and who owns each slot.
//!
//! [`Cluster`] is one node's view, as a state machine without I/O. The caller feeds it links,
//! packets, ticks and administrators' orders, each with the time, then drains
//! [`Cluster::poll_output`] and carries out what it says, in order. Its only randomness is the
//! generator it is given, so a run replays from a seed.
//!
//! **Guarantee.** Once faults stop, all members agree on each slot's owner. Every master stamps
//! its claim to slots with an epoch and the greater epoch wins (`claims`). A replica gets a
//! greater epoch only from a majority of masters, each of which votes once an epoch (`election`,
//! `vote`). Where an administrator bypasses the vote and two masters end up with one epoch, one of
//! them moves on. So claims are totally ordered, and heartbeats (`gossip`) carry the greatest to all.
//!
//! **Durability.** [`Output::Save`] comes out before anything that depends on it, so no peer sees
//! a vote or an epoch that a crash could take back.
//!
//! **Data.** A master gives way to a replica that has more data after a restart (`recovery`), and
//! to one that has all of it before a stop (`parting`). Both rest on what the Slotwise nodes of a
//! shard tell each other (`briefing`).
//!
//! **Trust.** A node becomes a member by a `MEET` (`handshake`) or on the word of a member. Other
//! senders get an answer to their pings and change nothing (`receive`).

mod briefing;
mod cession;
mod claims;
mod codec;
mod election;
mod failure;
mod gossip;
mod handover;
mod handshake;
mod health;
mod id;
mod links;
mod member;
mod nodes_file;
mod nodes_text;
mod orders;
mod packet;
mod parting;
mod presence;
mod publish;
mod receive;
mod recovery;
mod replica_migration;
mod role;
mod route;
mod settings;
mod slot_map;
#[cfg(test)]
mod tests;
mod time;
mod vote;

use std::collections::{BTreeMap, VecDeque};
use std::mem;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

pub use briefing::Stock;
pub use codec::{DecodeError, frame_length};
pub use handover::FailoverMode;
pub use health::Summary;
pub use id::{Epoch, NodeId};
pub use links::{Direction, LinkId, LinkInfo};
pub use member::{Address, Member, Role};
pub use nodes_file::NodesFileError;
pub use orders::{OrderError, Reset, SlotOrder};
pub use packet::{Kind, Traffic};
pub use publish::Scope;
pub use role::{Duty, Progress};
pub use route::{Access, Presence, Redirect, Request};
pub use settings::Settings;
pub use time::Time;

use crate::slot::{Slot, SlotSet};

/// How often [`Cluster::handle_tick`] is to be called.
pub const TICK: Duration = Duration::from_millis(100);

/// An encoded packet. A broadcast shares one among all its links.
pub type Frame = Arc<Vec<u8>>;

/// What a saved view must survive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Durability {
    /// The end of the process. This is enough for what peers can teach the node again.
    Crash,
    /// The end of the machine: for this node's identity, role, epoch and votes.
    PowerLoss,
    /// That, and a copy of nodes.conf alone: for what an administrator has set up.
    Copying,
}

/// What the caller must do. Each output is finished before the next is taken.
#[derive(Debug, PartialEq)]
pub enum Output {
    /// Make this text the content of nodes.conf, then report [`Cluster::handle_saved`].
    Save(String, Durability),
    /// Open a link, then report [`Cluster::handle_connected`] or [`Cluster::handle_closed`].
    Connect(LinkId, SocketAddr),
    Send(LinkId, Frame),
    /// Send a client's published message. [`Output::Send`] may overtake it.
    Relay(LinkId, Frame),
    Close(LinkId),
    /// Hand a message from another node to the subscribers here.
    Deliver {
        scope: Scope,
        channel: Vec<u8>,
        message: Vec<u8>,
    },
    /// Start or stop replicating.
    Assume(Duty),
    /// Stop changing the data, then report [`Cluster::handle_writes_paused`].
    PauseWrites,
    ResumeWrites,
    /// Another master won these slots, so the keys left in them are stale.
    DropKeys(Box<SlotSet>),
    /// Clients that wait on a key or a shard channel may now be at the wrong node.
    Reroute,
}

/// Work that many inputs can cause and that is done once for all of them.
#[derive(Default)]
struct Pending {
    save: Option<Durability>,
    /// Tell every peer of a change now, rather than leave it to the next heartbeat.
    announce: bool,
    /// Tell the rest of this shard.
    brief: bool,
    /// Work out again what follows from members, roles and slots.
    review: bool,
    reroute: bool,
}

/// One node's view of its cluster.
pub struct Cluster {
    settings: Settings,
    rng: Rng,
    /// The time of the latest input.
    now: Time,
    last_tick: Time,
    me: Member,
    peers: BTreeMap<NodeId, Member>,
    slots: slot_map::SlotMap,
    served: route::Served,
    /// Slots whose import has just ended: from which master, and until when that is recent.
    imported: BTreeMap<Slot, (NodeId, Time)>,
    /// A migration's target may be claiming some of this node's slots.
    has_open_offer: bool,
    /// An offer was open when this node last stopped: since when a majority has answered it.
    doubt: Option<Time>,
    current_epoch: Epoch,
    last_vote: Epoch,
    links: links::Links,
    handshakes: Vec<handshake::Handshake>,
    /// Forgotten nodes, and until when gossip cannot bring them back.
    banned: BTreeMap<NodeId, Time>,
    next_random_ping: Time,
    health: health::Health,
    duty: Duty,
    /// When this replica last had its shard's data. `None` if it never has.
    last_in_sync: Option<Time>,
    /// Whether its link to the master is up and synced.
    is_linked: bool,
    /// Whether its data, in memory and on disk, is of this shard. Unlike its age, this is saved.
    has_copy: bool,
    /// `None` while data is being loaded.
    stock: Option<Stock>,
    briefed: briefing::Briefed,
    recovery: Option<recovery::Recovery>,
    parting: Option<parting::Parting>,
    candidacy: Option<election::Candidacy>,
    /// How many ballots this replica has opened since its master last needed no successor.
    ballots: u32,
    handover: Option<handover::Handover>,
    unsaved_win: Option<handover::UnsavedWin>,
    traffic: Traffic,
    ignored_type: Option<u16>,
    pending: Pending,
    outputs: VecDeque<Output>,
}

impl Cluster {
    /// A master with a new identity, no slots and no peers.
    pub fn new(now: Time, settings: Settings, mut rng: Rng) -> Cluster {
        let mut me = Member::new(NodeId::random(&mut rng), Address::default());
        me.shard = Some(NodeId::random(&mut rng));
        let mut cluster = Cluster {
            settings,
            rng,
            now,
            last_tick: now,
            me,
            peers: BTreeMap::new(),
            slots: slot_map::SlotMap::default(),
            served: route::Served::default(),
            imported: BTreeMap::new(),
            has_open_offer: false,
            doubt: None,
            current_epoch: Epoch::ZERO,
            last_vote: Epoch::ZERO,
            links: links::Links::default(),
            handshakes: Vec::new(),
            banned: BTreeMap::new(),
            next_random_ping: now,
            health: health::Health::default(),
            duty: Duty::Lead,
            last_in_sync: None,
            is_linked: false,
            has_copy: false,
            stock: Some(Stock::default()),
            briefed: briefing::Briefed::default(),
            recovery: None,
            parting: None,
            candidacy: None,
            ballots: 0,
            handover: None,
            unsaved_win: None,
            traffic: Traffic::default(),
            ignored_type: None,
            pending: Pending::default(),
            outputs: VecDeque::new(),
        };
        cluster.save(Durability::Copying);
        cluster.apply_settings();
        cluster
    }

    /// Advances every timer.
    pub fn handle_tick(&mut self, now: Time) {
        self.now = now;
        let gap = now.since(mem::replace(&mut self.last_tick, now));
        self.excuse_own_stall(gap);
        self.banned.retain(|_, until| *until > now);
        self.imported.retain(|_, (_, until)| *until > now);
        self.expire_handshakes();
        self.close_dead_links();
        self.open_missing_links();
        self.send_due_pings();
        self.suspect_silent_peers();
        self.advance_handover();
        self.advance_doubt();
        self.consider_replica_migration();
        self.pending.review = true;
        self.settle();
    }

    /// The next thing to do, until there is none.
    pub fn poll_output(&mut self) -> Option<Output> {
        if let Some(durability) = self.pending.save.take() {
            return Some(Output::Save(self.nodes_file(), durability));
        }
        let brief = mem::take(&mut self.pending.brief);
        if mem::take(&mut self.pending.announce) {
            self.announce_to(|_| true);
        } else if brief {
            self.brief_shard();
        }
        let next = self.outputs.pop_front();
        next.or_else(|| mem::take(&mut self.pending.reroute).then_some(Output::Reroute))
    }

    /// Has the view saved before any other output.
    pub fn save(&mut self, durability: Durability) {
        self.pending.save = self.pending.save.max(Some(durability));
    }

    pub fn myself(&self) -> &Member {
        &self.me
    }

    pub fn member(&self, id: NodeId) -> Option<&Member> {
        if id == self.me.id { Some(&self.me) } else { self.peers.get(&id) }
    }

    /// This node, then its peers in the order of their IDs.
    pub fn members(&self) -> impl Iterator<Item = &Member> {
        std::iter::once(&self.me).chain(self.peers.values())
    }

    pub fn traffic(&self) -> &Traffic {
        &self.traffic
    }

    fn member_mut(&mut self, id: NodeId) -> Option<&mut Member> {
        if id == self.me.id { Some(&mut self.me) } else { self.peers.get_mut(&id) }
    }

    /// Notes a change to something that nodes.conf holds.
    fn changed(&mut self) {
        self.save(Durability::Crash);
        self.pending.review = true;
        self.pending.reroute = true;
    }

    /// Draws the consequences of an input. Every input that can change the view ends here.
    fn settle(&mut self) {
        while mem::take(&mut self.pending.review) {
            self.follow_top_of_chain();
            self.advance_recovery();
            self.advance_parting();
            self.advance_election();
            self.review_duty();
            self.review_health();
            self.review_served();
            self.review_briefing();
        }
    }
}
