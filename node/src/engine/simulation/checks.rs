//! What must hold once the cluster has come to rest.

use std::collections::BTreeMap;

use super::Simulation;
use super::client::encoded;
use super::network::HostId;
use super::time::{MS, Micros, SECOND};
use super::workload::{Promise, read_command};
use super::world::World;
use crate::cluster::{Cluster, Member};
use crate::engine::Node;
use crate::persist::dump;
use crate::slot::Slot;

const TIME_TO_REST: Micros = 60 * SECOND;

impl Simulation {
    /// Waits until the cluster is at rest, and checks all of its data.
    pub(super) fn settle(&mut self) {
        self.await_rest();
        if self.world.workload.promise != Promise::Nothing {
            self.rejoin_shards();
        }
        self.world.workload.pause();
        self.world.run(10 * MS);
        // A machine that lost its power has not closed its connections, and is not asked again.
        for host in 0..self.world.hosts.len() {
            self.world.run_until(5 * SECOND, |world| world.workload.is_idle());
            self.world.workload.hang_up(&mut self.world.network, host);
        }
        self.world.run(10 * MS);
        self.await_rest();
        self.check_copies();
        self.check_writes();
    }

    /// Waits until all members agree, and all replicas are in touch with their masters.
    pub(super) fn await_rest(&mut self) {
        let (members, followers) = (self.members(), self.strangers.clone());
        let unrest = |world: &World| unrest(world, &members, &followers);
        if !self.world.run_until(TIME_TO_REST, |world| unrest(world).is_none()) {
            let views = members.iter().filter_map(|&host| self.world.view(host));
            let views: Vec<_> = views.map(Cluster::nodes_text).collect();
            panic!(
                "the cluster does not come to rest: {:?}\n{}",
                unrest(&self.world),
                views.join("\n")
            );
        }
    }

    /// Replicas equal their masters, and no master has a key of another's slot.
    fn check_copies(&mut self) {
        let pairs = self.members().into_iter().filter_map(|it| Some((it, self.master_of(it)?)));
        let pairs: Vec<_> = pairs.chain(self.strangers.clone()).collect();
        let has_caught_up = |world: &World, &(replica, master): &(HostId, HostId)| {
            let offset = |host| world.node(host).map(|node| node.replication.offset());
            offset(replica) == offset(master)
        };
        let is_level = self
            .world
            .run_until(TIME_TO_REST, |it| pairs.iter().all(|pair| has_caught_up(it, pair)));
        assert!(is_level, "replicas do not catch up");
        let node = |host| self.world.node(host).unwrap();
        for (replica, master) in pairs {
            assert!(
                contents(node(replica)) == contents(node(master)),
                "replica {replica} differs from its master {master}"
            );
        }
        // Slots that change hands under chaos may leave keys behind, as they do in Redis.
        for master in
            self.masters().into_iter().filter(|_| self.world.workload.promise != Promise::Nothing)
        {
            let view = self.world.view(master).unwrap();
            let stray =
                contents(node(master)).into_keys().find(|key| !view.takes_keys(Slot::of(key)));
            assert!(
                stray.is_none(),
                "master {master} has {:?}, of another's slot",
                stray.map(String::from_utf8)
            );
        }
    }

    /// Each key holds what it must, at the owner of its slot.
    fn check_writes(&mut self) {
        let mut by_owner = BTreeMap::<HostId, Vec<String>>::new();
        for key in self.world.workload.history.keys() {
            by_owner
                .entry(self.owner_of(Slot::of(key.as_bytes())).unwrap())
                .or_default()
                .push(key.into());
        }
        for (owner, keys) in by_owner {
            let reads: Vec<_> = keys.iter().flat_map(|key| encoded(&read_command(key))).collect();
            let values = self.world.exchange(owner, &reads, keys.len(), 5 * SECOND);
            assert_eq!(values.len(), keys.len(), "host {owner} does not answer");
            for (key, value) in keys.iter().zip(values) {
                assert!(value.is_ok(), "host {owner} does not serve {key}: {value:?}");
                self.world.workload.history.settle(key, &value);
            }
        }
    }
}

fn contents(node: &Node) -> BTreeMap<Vec<u8>, Vec<u8>> {
    let entries = node.keyspace[0].entries();
    entries.map(|entry| (entry.key().to_vec(), dump::payload(entry.value(), false))).collect()
}

/// The first reason why the cluster is not at rest, and the host that it is about.
fn unrest(
    world: &World,
    members: &[HostId],
    strangers: &[(HostId, HostId)],
) -> Option<(HostId, &'static str)> {
    let followers = strangers.iter().map(|it| it.0);
    for host in members.iter().copied().chain(followers) {
        let Some(node) = world.node(host) else { return Some((host, "it is not running")) };
        let reasons = [
            (node.persistence.is_loading(), "it is loading"),
            (node.is_replica() && !node.replication.link_is_up(), "its link is down"),
            (node.clients.writes_are_paused(), "its writes are paused"),
            (!node.migrations.is_idle(), "it is migrating"),
            (node.keyspace[0].provisional_slots().is_some(), "it has provisional slots"),
        ];
        if let Some((_, reason)) = reasons.into_iter().find(|it| it.0) {
            return Some((host, reason));
        }
    }
    let views: Vec<_> = members.iter().map(|&host| (host, world.view(host).unwrap())).collect();
    for &(host, view) in &views {
        let knows = |own: &Cluster| {
            let me = own.myself();
            let is_right = |it: &Member| !it.has_failed() && it.role == me.role;
            view.member(me.id).is_some_and(is_right) && view.slots_of(me.id) == own.slots_of(me.id)
        };
        let (info, first) = (view.summary(), views[0].1.summary());
        let reasons = [
            (!view.is_up(), "it says that the cluster is down"),
            (info.current_epoch != first.current_epoch, "it is in another epoch"),
            (view.is_recovering(), "it is recovering"),
            (view.members().count() != members.len(), "it knows other members"),
            (
                info.slots_assigned != Slot::COUNT || info.slots_suspected > 0,
                "a slot has no working owner",
            ),
            (!views.iter().all(|it| knows(it.1)), "it is wrong about a member"),
        ];
        if let Some((_, reason)) = reasons.into_iter().find(|it| it.0) {
            return Some((host, reason));
        }
    }
    None
}
