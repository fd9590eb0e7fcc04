//! Planned work, done by the commands that an administrator would give. None of it may lose a write.

use super::network::{CLIENT_PORT, HostId, ip_of};
use super::time::{MS, SECOND};
use super::workload::TAGS;
use super::{Persistence, Simulation, Step};
use crate::cluster::NodeId;
use crate::engine::Signal;
use crate::slot::{Slot, SlotSet};

const MAX_MEMBERS: usize = 10;

/// Each with its weight. One that finds no host to act on does nothing.
pub const PLANNED: [(usize, Step); 12] = [
    (4, Simulation::fail_over),
    (4, Simulation::restart_member),
    (2, Simulation::restart_shard),
    (4, Simulation::move_whole_slots),
    (1, Simulation::cancel_a_move),
    (2, Simulation::fail_over_during_a_move),
    (3, Simulation::move_key_by_key),
    (2, Simulation::rewrite_files),
    (1, Simulation::break_links),
    (2, Simulation::replace_replica),
    (1, Simulation::scale_out),
    (1, Simulation::scale_in),
];

impl Simulation {
    /// Forms the cluster: a shard for each master, with the slots shared evenly.
    pub(super) fn form(&mut self, masters: usize) {
        for shard in 0..masters {
            let [first, end] = [shard, shard + 1].map(|it| it * Slot::COUNT / masters);
            let master = self.add_member(shard);
            self.must(master, &format!("CLUSTER ADDSLOTSRANGE {first} {}", end - 1));
        }
        let count = self.settings.replicas;
        let replicas = (0..masters).flat_map(|shard| vec![shard; count]);
        let replicas: Vec<_> = replicas.map(|shard| (self.add_member(shard), shard)).collect();
        replicas.into_iter().for_each(|(replica, shard)| self.replicate(replica, shard));
        self.await_rest();
    }

    /// Starts a standalone server that follows a member by REPLICAOF.
    pub(super) fn add_stranger(&mut self, member: HostId) {
        let host =
            self.world.add_host(&format!("--save '' --replicaof {} {CLIENT_PORT}", ip_of(member)));
        self.strangers.push((host, member));
        self.count_followers();
        self.world.start(host);
    }

    pub(super) fn begin_move(&mut self, slots: &SlotSet, target: HostId) -> Option<()> {
        let source = self.owner_of(slots.first_from(0)?).filter(|&it| it != target)?;
        let ranges = slots.ranges().map(|run| format!("{} {}", run.start(), run.end()));
        let (ranges, id) = (Vec::from_iter(ranges).join(" "), self.id_of(target)?);
        self.world
            .call(source, &format!("CLUSTER MIGRATESLOTS SLOTSRANGE {ranges} NODE {id}"))
            .is_ok()
            .then_some(())
    }

    /// Starts moving some of one master's slots that have keys. Returns the source and the target.
    pub(super) fn begin_any_move(&mut self) -> Option<(HostId, HostId)> {
        let first = self.any_slot();
        let source = self.owner_of(first)?;
        let target = self.pick(|it, host| it.is_master(host) && host != source)?;
        let others = TAGS.map(|tag| Slot::of(tag.as_bytes())).into_iter();
        let mut others: Vec<_> = others.filter(|&it| self.owner_of(it) == Some(source)).collect();
        others.retain(|_| self.world.rng.bool());
        self.begin_move(&others.into_iter().chain([first]).collect(), target)
            .map(|()| (source, target))
    }

    pub(super) fn any_slot(&mut self) -> Slot {
        Slot::of(TAGS[self.world.rng.usize(..TAGS.len())].as_bytes())
    }

    pub(super) fn stop(&mut self, hosts: &[HostId], signal: Signal) {
        hosts.iter().for_each(|&host| self.world.signal(host, signal));
        let has_stopped =
            self.world.run_until(30 * SECOND, |it| hosts.iter().all(|&host| !it.is_running(host)));
        assert!(has_stopped, "hosts {hosts:?} do not stop");
    }

    /// Starts hosts in any order, at once or up to two timeouts apart.
    pub(super) fn start_in_any_order(&mut self, mut hosts: Vec<HostId>) {
        self.world.rng.shuffle(&mut hosts);
        for host in hosts {
            self.pass_some_time();
            self.world.start(host);
        }
    }

    /// Has a replica take the place of one that leaves for good, running or not.
    pub(super) fn replace_member(&mut self, old: HostId) {
        let shard = self.shards[&old];
        let new = self.add_member(shard);
        self.replicate(new, shard);
        let is_synced =
            self.world.run_until(30 * SECOND, |it| it.node(new).unwrap().replication.link_is_up());
        assert!(is_synced, "the new replica {new} does not sync");
        self.remove_member(old);
    }

    /// A target that is replaced before anyone has heard of its claim keeps the slots that it has
    /// claimed, so its shard has two masters. This moves those slots to the other.
    pub(super) fn rejoin_shards(&mut self) {
        let slots =
            |it: &Simulation, host| it.world.view(host).unwrap().slots_of(it.ids[&host]).clone();
        for host in self.masters() {
            let others = self.shard_of(host).into_iter().filter(|&it| self.is_master(it));
            let head = others.max_by_key(|&it| slots(self, it).len()).unwrap_or(host);
            if head != host {
                self.begin_move(&slots(self, host), head);
                self.await_rest();
                self.must(host, &format!("CLUSTER REPLICATE {}", self.ids[&head]));
                self.world.run(100 * MS);
                self.await_rest();
            }
        }
    }

    pub(super) fn fail_over(&mut self) -> Option<()> {
        let replica = self.pick(|it, host| !it.is_master(host))?;
        self.world.call(replica, "CLUSTER FAILOVER");
        self.world.run_until(6 * SECOND, |it| !it.node(replica).unwrap().is_replica());
        Some(())
    }

    fn restart_member(&mut self) -> Option<()> {
        let host = self.pick(|_, _| true)?;
        self.stop(&[host], Signal::Terminate);
        self.start_in_any_order(vec![host]);
        Some(())
    }

    /// Stops one shard or all of them, replicas first or all at once, and starts them again.
    fn restart_shard(&mut self) -> Option<()> {
        let one =
            self.pick(|_, _| true).filter(|_| self.settings.persistence != Persistence::None)?;
        let hosts = if self.world.rng.bool() { self.members() } else { self.shard_of(one) };
        if self.world.rng.bool() {
            self.stop(
                &Vec::from_iter(hosts.iter().copied().filter(|&it| !self.is_master(it))),
                Signal::Interrupt,
            );
        }
        self.stop(&hosts, Signal::Interrupt);
        self.start_in_any_order(hosts);
        Some(())
    }

    fn move_whole_slots(&mut self) -> Option<()> {
        self.begin_any_move().map(drop)
    }

    fn cancel_a_move(&mut self) -> Option<()> {
        let (source, _) = self.begin_any_move()?;
        self.pass_up_to(20 * MS);
        self.world.call(source, "CLUSTER CANCELSLOTMIGRATIONS");
        Some(())
    }

    fn fail_over_during_a_move(&mut self) -> Option<()> {
        let (source, target) = self.begin_any_move()?;
        let master = if self.world.rng.bool() { source } else { target };
        let replica = self.pick(|it, host| it.master_of(host) == Some(master))?;
        self.pass_up_to(20 * MS);
        self.world.call(replica, "CLUSTER FAILOVER");
        self.world.run(200 * MS);
        Some(())
    }

    /// Moves a slot as `redis-cli --cluster reshard` does, and like it gives up at the first error.
    pub(super) fn move_key_by_key(&mut self) -> Option<()> {
        let slot = self.any_slot();
        let source = self.owner_of(slot)?;
        let target = self.pick(|it, host| it.is_master(host) && host != source)?;
        let (from, to) = (self.id_of(source)?, self.id_of(target)?);
        let mut call =
            |host, command: String| Some(self.world.call(host, &command)).filter(|it| it.is_ok());
        call(target, format!("CLUSTER SETSLOT {slot} IMPORTING {from}"))?;
        call(source, format!("CLUSTER SETSLOT {slot} MIGRATING {to}"))?;
        loop {
            let keys = call(source, format!("CLUSTER GETKEYSINSLOT {slot} 5"))?.words().join(" ");
            if keys.is_empty() {
                break;
            }
            call(source, format!("MIGRATE {} {CLIENT_PORT} '' 0 400 KEYS {keys}", ip_of(target)))?;
        }
        call(target, format!("CLUSTER SETSLOT {slot} NODE {to}"))?;
        call(source, format!("CLUSTER SETSLOT {slot} NODE {to}")).map(drop)
    }

    pub(super) fn rewrite_files(&mut self) -> Option<()> {
        let host = self.pick(|_, _| true)?;
        match self.settings.persistence {
            Persistence::None => return None,
            Persistence::Snapshots => self.world.call(host, "BGSAVE"),
            Persistence::Aof(_) => self.world.call(host, "BGREWRITEAOF"),
        };
        Some(())
    }

    fn break_links(&mut self) -> Option<()> {
        let master = self.pick(Simulation::is_master)?;
        self.must(master, "CLIENT KILL TYPE replica");
        self.pass_up_to(300 * MS);
        Some(())
    }

    fn replace_replica(&mut self) -> Option<()> {
        let old = self.pick(|it, host| !it.is_master(host) && !it.is_followed(host))?;
        self.replace_member(old);
        Some(())
    }

    fn scale_out(&mut self) -> Option<()> {
        if self.shards.len() + self.settings.replicas >= MAX_MEMBERS {
            return None;
        }
        let shard = self.shards.values().max()? + 1;
        let master = self.add_member(shard);
        for _ in 0..self.settings.replicas {
            let replica = self.add_member(shard);
            self.replicate(replica, shard);
        }
        self.await_rest();
        let slot = self.any_slot();
        self.begin_move(&[slot].into_iter().collect(), master)
    }

    fn scale_in(&mut self) -> Option<()> {
        let leaving = self.pick(Simulation::is_master).filter(|_| self.masters().len() > 3)?;
        let target = self.pick(|it, host| it.is_master(host) && host != leaving)?;
        let (hosts, id) = (self.shard_of(leaving), self.id_of(leaving)?);
        let slots = self.world.view(leaving)?.slots_of(id).clone();
        if hosts.iter().any(|&host| self.is_followed(host)) {
            return None;
        }
        self.begin_move(&slots, target);
        self.await_rest();
        self.world.view(leaving)?.slots_of(id).is_empty().then_some(())?;
        let replicas: Vec<_> = hosts.into_iter().filter(|&it| it != leaving).collect();
        replicas.into_iter().chain([leaving]).for_each(|host| self.remove_member(host));
        Some(())
    }

    fn add_member(&mut self, shard: usize) -> HostId {
        let (known, host) =
            (self.pick(|_, _| true), self.world.add_host(&self.settings.directives()));
        self.world.start(host);
        self.ids.insert(host, self.world.view(host).unwrap().myself().id);
        self.shards.insert(host, shard);
        self.count_followers();
        if let Some(known) = known {
            self.must(host, &format!("CLUSTER MEET {} {CLIENT_PORT}", ip_of(known)));
        }
        host
    }

    fn replicate(&mut self, replica: HostId, shard: usize) {
        let is_head = |host: &HostId| self.shards[host] == shard && self.is_master(*host);
        let id = self.members().into_iter().find(is_head).and_then(|it| self.id_of(it)).unwrap();
        let knows_master = |world: &super::World| {
            world.view(replica).unwrap().member(id).is_some_and(|it| it.is_master())
        };
        assert!(self.world.run_until(30 * SECOND, knows_master), "host {replica} does not join");
        self.must(replica, &format!("CLUSTER REPLICATE {id}"));
    }

    fn remove_member(&mut self, host: HostId) {
        let id: NodeId = self.ids[&host];
        self.stop(&[host], Signal::Interrupt);
        self.shards.remove(&host);
        self.count_followers();
        self.world.workload.hang_up(&mut self.world.network, host);
        for member in self.members() {
            // It may have heard of that from another already.
            self.world.call(member, &format!("CLUSTER FORGET {id}"));
        }
    }
}
