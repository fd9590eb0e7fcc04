//! Which master has which slots, as each master itself reports.

use std::collections::BTreeMap;

use super::connection::Connection;
use super::stop::Stop;
use super::{Error, Result};
use crate::client::address::Address;
use crate::client::credentials::Login;
use crate::client::info::Info;
use crate::client::resp::Reply;
use crate::model::topology::{Epoch, Health, NodeId, Peer, SlotSet, View};

/// A cluster at rest: every slot has one master, and none is moving. A standalone server is one
/// shard with all the slots.
#[derive(Clone)]
pub struct Layout {
    /// In the order of their first slots.
    pub shards: Vec<Shard>,
}

#[derive(Clone)]
pub struct Shard {
    pub slots: SlotSet,
    pub master: Address,
    /// The master's node ID and epoch. A standalone server has none.
    pub identity: Option<(NodeId, Epoch)>,
    pub replicas: Vec<(NodeId, Address)>,
    /// All of the master's `INFO`.
    pub info: Info,
}

impl Layout {
    /// Starts from the first of the seeds that answers.
    pub fn survey(seeds: &[Address], login: &Login, stop: &Stop) -> Result<Self> {
        Self::seen_from(enter(seeds, login, stop)?, login, stop)
    }

    /// Surveys the same cluster again.
    pub fn again(&self, login: &Login, stop: &Stop) -> Result<Self> {
        Self::seen_from(self.any_member(login, stop)?, login, stop)
    }

    /// As [`Self::again`], but starts from `seeds` if no node is at its old address.
    pub fn again_or(
        &self,
        seeds: impl FnOnce() -> Result<Vec<Address>>,
        login: &Login,
        stop: &Stop,
    ) -> Result<Self> {
        // A standalone server can be identified only by its address.
        if let [Shard { identity: None, master, .. }] = &self.shards[..] {
            let mut seeds = seeds()?;
            seeds.sort_by_key(|seed| seed.socket != master.socket);
            return Self::survey(&seeds, login, stop);
        }
        let node = self.any_member(login, stop).or_else(|error| {
            seeds().and_then(|seeds| enter(&seeds, login, stop)).map_err(|_| error)
        });
        Self::seen_from(node?, login, stop)
    }

    fn any_member(&self, login: &Login, stop: &Stop) -> Result<Connection> {
        let masters = self.shards.iter().map(|shard| (shard.id(), &shard.master));
        let replicas = self.shards.iter().flat_map(|shard| &shard.replicas);
        let members = masters.chain(replicas.map(|(id, address)| (Some(*id), address)));
        first_success(members.map(|(id, address)| match id {
            Some(id) => reach(id, address, login, stop),
            None => Connection::open(address, login, stop),
        }))
    }

    fn seen_from(mut seed: Connection, login: &Login, stop: &Stop) -> Result<Self> {
        let info = seed.info("all")?;
        if info.get("cluster_enabled") != Some(1) {
            let (slots, master) = (SlotSet::all(), seed.address.clone());
            let shard = Shard { slots, master, identity: None, replicas: Vec::new(), info };
            return Ok(Self { shards: vec![shard] });
        }
        let (NodeList { view, addresses }, mut shards) = (NodeList::of(&mut seed)?, Vec::new());
        for peer in view.nodes().filter(|peer| peer.is_master) {
            let is_seed = peer.id == view.myself.id;
            let shard = match addresses.get(&peer.id) {
                _ if is_seed => Shard::ask(&mut seed, peer.id),
                _ if peer.slots.is_empty() && peer.health != Health::Connected => continue,
                Some(address) => Connection::open(address, login, stop)
                    .and_then(|mut master| Shard::ask(&mut master, peer.id)),
                None => Err(Error::Unavailable(format!("the master {} has no address", peer.id))),
            };
            match shard {
                Err(Error::Unavailable(_)) if peer.slots.is_empty() => {}
                shard => shards.push(shard?),
            }
        }
        Self::of(shards)
    }

    fn of(mut shards: Vec<Shard>) -> Result<Self> {
        shards.retain(|shard| !shard.slots.is_empty());
        shards.sort_by_key(|shard| shard.slots.iter().next());
        let mut served = SlotSet::default();
        for shard in &shards {
            let disputed = &served & &shard.slots;
            if !disputed.is_empty() {
                return Err(Error::Unsettled(format!("two masters claim the slots {disputed}")));
            }
            served = &served | &shard.slots;
        }
        if !served.is_full() {
            return Err(Error::Unsettled(format!(
                "no master has the slots {}",
                served.complement()
            )));
        }
        Ok(Self { shards })
    }

    /// Whether the slots are grouped in the same way, whoever serves them.
    pub fn has_shards_of(&self, other: &Self) -> bool {
        self.shards.iter().map(|it| &it.slots).eq(other.shards.iter().map(|it| &it.slots))
    }

    /// Fails unless every slot has stayed where it is since `earlier`. A slot that moved away and
    /// back has left a greater epoch, and a move that was undone has raised the count of `SETSLOT`
    /// calls. A master that has been restarted has lost that count, and perhaps its data.
    pub fn check_unchanged_since(&self, earlier: &Self) -> Result {
        let setslot_calls = |shard: &Shard| shard.info.count("cmdstat_cluster|setslot", "calls");
        let state = |shard: &Shard| {
            (shard.slots.clone(), shard.identity, shard.run(), setslot_calls(shard))
        };
        match earlier.shards.iter().zip(&self.shards).find(|(a, b)| state(a) != state(b)) {
            None => Ok(()),
            Some((shard, _)) => Err(Error::Unsettled(format!(
                "slots moved or a master changed meanwhile, in the shard of {}",
                shard.master
            ))),
        }
    }
}

impl Shard {
    pub fn id(&self) -> Option<NodeId> {
        self.identity.map(|(id, _)| id)
    }

    /// The run ID, which tells the master's process from any other.
    pub fn run(&self) -> Option<String> {
        self.info.get("run_id")
    }

    /// Connects to the same process that was surveyed, or fails.
    pub fn connect(&self, login: &Login, stop: &Stop) -> Result<Connection> {
        let mut master = Connection::open(&self.master, login, stop)?;
        if master.info("server")?.get("run_id") != self.run() {
            let master = &self.master;
            return Err(Error::Unsettled(format!("{master} has been restarted or replaced")));
        }
        Ok(master)
    }

    fn ask(node: &mut Connection, expected: NodeId) -> Result<Self> {
        // A move that begins between these two commands shows in the second.
        let (master, info) = (node.address.clone(), node.info("all")?);
        let NodeList { view, mut addresses } = NodeList::of(node)?;
        check_identity(&view, &master, expected)?;
        if let Some(slot) = view.open_slots().next() {
            let slot = slot.number();
            return Err(Error::Unsettled(format!("slot {slot} is moving, at {master}")));
        }
        if is_migrating_slots(node)? {
            return Err(Error::Unsettled(format!("whole slots are moving, at {master}")));
        }
        let replicas = view.peers.values().filter(|peer| peer.master == Some(expected));
        let replicas = replicas.filter(|peer| peer.health == Health::Connected);
        let replicas = replicas.filter_map(|peer| addresses.remove_entry(&peer.id)).collect();
        let identity = Some((expected, view.myself.epoch));
        Ok(Self { slots: view.myself.slots, master, identity, replicas, info })
    }
}

/// A seed may be a load balancer, which leads to another node each time. So this connects to one of
/// that node's peers, which knows the node's real address.
fn enter(seeds: &[Address], login: &Login, stop: &Stop) -> Result<Connection> {
    let mut seed = first_success(seeds.iter().map(|seed| Connection::open(seed, login, stop)))?;
    if seed.info("cluster")?.get("cluster_enabled") != Some(1) {
        return Ok(seed);
    }
    let NodeList { view, addresses } = NodeList::of(&mut seed)?;
    let peer = addresses.iter().find(|(id, _)| view.peers[id].health == Health::Connected);
    Ok(peer.and_then(|(&id, address)| reach(id, address, login, stop).ok()).unwrap_or(seed))
}

/// An address may have passed to a node of another cluster.
fn reach(id: NodeId, address: &Address, login: &Login, stop: &Stop) -> Result<Connection> {
    let mut node = Connection::open(address, login, stop)?;
    check_identity(&NodeList::of(&mut node)?.view, address, id).map(|()| node)
}

fn check_identity(view: &View, address: &Address, expected: NodeId) -> Result {
    if view.myself.id != expected {
        return Err(Error::Unsettled(format!("{address} is no longer the node {expected}")));
    }
    Ok(())
}

/// Returns the first success, or else the last failure, preferring a failure in which a node
/// answered.
fn first_success(tries: impl Iterator<Item = Result<Connection>>) -> Result<Connection> {
    let mut failure = Error::Unavailable("the cluster has no address".into());
    for outcome in tries {
        match outcome {
            Err(Error::Unavailable(_)) if !matches!(failure, Error::Unavailable(_)) => {}
            Err(error) => failure = error,
            node => return node,
        }
    }
    Err(failure)
}

/// Whether whole slots are moving to or from this node.
pub(super) fn is_migrating_slots(node: &mut Connection) -> Result<bool> {
    // A server that cannot move whole slots answers with an error, which lists nothing.
    Ok(node.ask(&[b"CLUSTER", b"GETSLOTMIGRATIONS"])?.items().iter().any(is_running))
}

fn is_running(migration: &Reply) -> bool {
    let words = migration.words();
    let state = words.as_chunks().0.iter().find(|[name, _]| *name == b"state");
    state.is_some_and(|[_, state]| !matches!(*state, b"success" | b"failed" | b"cancelled"))
}

/// One node's `CLUSTER NODES`.
struct NodeList {
    view: View,
    /// The addresses of its peers, with the hostnames that they announce.
    addresses: BTreeMap<NodeId, Address>,
}

impl NodeList {
    fn of(node: &mut Connection) -> Result<Self> {
        let text = node.call(&[b"CLUSTER", b"NODES"])?.text();
        let view: View = text.parse().map_err(|error| node.lost(error))?;
        let entry = |(&id, peer): (&NodeId, &Peer)| {
            Some((id, Address { socket: peer.address?, name: view.hostnames.get(&id).cloned() }))
        };
        Ok(Self { addresses: view.peers.iter().filter_map(entry).collect(), view })
    }
}
