//! Which master has which slots, by each one's own word.

use std::collections::BTreeMap;

use super::address::Address;
use super::connection::{Connection, Info};
use super::credentials::Login;
use super::resp::Reply;
use super::stop::Stop;
use super::{Error, Result};
use crate::topology::{Epoch, Health, NodeId, SlotSet, View};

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
    /// A standalone server has none.
    pub identity: Option<(NodeId, Epoch)>,
    pub replicas: Vec<Address>,
    /// All of the master's `INFO`.
    pub info: Info,
}

impl Layout {
    /// Starts from the first of the seeds that answers.
    pub fn survey(seeds: &[Address], login: &Login, stop: &Stop) -> Result<Self> {
        let mut outcome = Err(Error::Unavailable("the cluster has no address".into()));
        for seed in seeds {
            outcome = Connection::open(seed, login, stop);
            if !matches!(outcome, Err(Error::Unavailable(_))) {
                break;
            }
        }
        let mut seed = outcome?;
        let info = seed.info("all")?;
        if info.get("cluster_enabled") != Some(1) {
            let (slots, master) = (SlotSet::all(), seed.address.clone());
            let shard = Shard { slots, master, identity: None, replicas: Vec::new(), info };
            return Ok(Self { shards: vec![shard] });
        }
        let (Directory { view, addresses }, mut shards) = (Directory::of(&mut seed)?, Vec::new());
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

    /// Surveys the same cluster anew.
    pub fn again(&self, login: &Login, stop: &Stop) -> Result<Self> {
        Self::survey(&self.addresses(), login, stop)
    }

    pub fn addresses(&self) -> Vec<Address> {
        let replicas = self.shards.iter().flat_map(|shard| &shard.replicas);
        self.shards.iter().map(|shard| &shard.master).chain(replicas).cloned().collect()
    }

    /// Whether the slots are grouped in the same way, whoever serves them.
    pub fn has_shards_of(&self, other: &Self) -> bool {
        self.shards.iter().map(|it| &it.slots).eq(other.shards.iter().map(|it| &it.slots))
    }

    /// Fails unless every slot has stayed where it is since `earlier`. A slot that went away and
    /// came back has left a greater epoch, and a move that was undone a count of `SETSLOT`.
    pub fn check_unchanged_since(&self, earlier: &Self) -> Result {
        let orders = |shard: &Shard| shard.info.count("cmdstat_cluster|setslot", "calls");
        let state = |shard: &Shard| (shard.slots.clone(), shard.identity, orders(shard));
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
    fn ask(node: &mut Connection, expected: NodeId) -> Result<Self> {
        // A move that begins between these two shows in the second.
        let (master, info) = (node.address.clone(), node.info("all")?);
        let Directory { view, mut addresses } = Directory::of(node)?;
        if view.myself.id != expected {
            return Err(Error::Unsettled(format!("{master} is no longer the node {expected}")));
        }
        if let Some(slot) = view.open_slots().next() {
            let slot = slot.number();
            return Err(Error::Unsettled(format!("slot {slot} is moving, at {master}")));
        }
        // A server that cannot move whole slots answers with an error, which lists nothing.
        if node.ask(&[b"CLUSTER", b"GETSLOTMIGRATIONS"])?.items().iter().any(is_running) {
            return Err(Error::Unsettled(format!("whole slots are moving, at {master}")));
        }
        let replicas = view.peers.values().filter(|peer| peer.master == Some(expected));
        let replicas = replicas.filter(|peer| peer.health == Health::Connected);
        let replicas = replicas.filter_map(|peer| addresses.remove(&peer.id)).collect();
        let identity = Some((expected, view.myself.epoch));
        Ok(Self { slots: view.myself.slots, master, identity, replicas, info })
    }
}

fn is_running(migration: &Reply) -> bool {
    let words = migration.words();
    let state = words.as_chunks().0.iter().find(|[name, _]| *name == b"state");
    state.is_some_and(|[_, state]| !matches!(*state, b"success" | b"failed" | b"cancelled"))
}

/// One node's `CLUSTER NODES`.
struct Directory {
    view: View,
    /// Of its peers, with the hostnames that they announce.
    addresses: BTreeMap<NodeId, Address>,
}

impl Directory {
    fn of(node: &mut Connection) -> Result<Self> {
        let text = node.call(&[b"CLUSTER", b"NODES"])?.text();
        let view: View = text.parse().map_err(|error| node.lost(error))?;
        // A line starts with `id ip:port@bus,hostname`.
        let entry = |line: &str| {
            let mut fields = line.split(' ');
            let peer = view.peers.get(&fields.next()?.parse().ok()?)?;
            let name = fields.next()?.split(',').nth(1).filter(|name| !name.is_empty());
            Some((peer.id, Address { socket: peer.address?, name: name.map(String::from) }))
        };
        Ok(Self { addresses: text.lines().filter_map(entry).collect(), view })
    }
}
