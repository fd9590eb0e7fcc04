//! The loss of one member, under which WAIT is a promise, and chaos, under which nothing is.

use super::network::{HostId, Weather};
use super::time::{MS, MachineClock, SECOND};
use super::workload::{Promise, TAGS};
use super::world::{Crash, World};
use super::{Persistence, Simulation, Step};
use crate::engine::Signal;
use crate::slot::Slot;

type Loss = fn(&mut Simulation, HostId) -> Option<()>;

const LOSSES: [(usize, Loss); 6] = [
    (5, Simulation::crash_and_return),
    (2, Simulation::crash_within_a_turn),
    (2, Simulation::lose_for_good),
    (3, Simulation::freeze_and_thaw),
    (2, Simulation::isolate),
    (2, Simulation::crash_shard),
];

const CHAOS: [(usize, Step); 14] = [
    (4, Simulation::crash_any),
    (2, Simulation::light_fuse),
    (1, Simulation::terminate),
    (6, Simulation::revive),
    (1, Simulation::freeze_any),
    (3, Simulation::partition),
    (3, Simulation::heal),
    (2, Simulation::change_weather),
    (1, Simulation::stall_replication),
    (4, Simulation::force_failover),
    (3, |it| it.begin_any_move().map(drop)),
    (1, Simulation::move_key_by_key),
    (1, Simulation::rewrite_files),
    (1, Simulation::bump_epoch),
];

/// Losing one member.
impl Simulation {
    /// Loses a member, perhaps around a move of slots or with a replica that has fallen behind.
    pub(super) fn lose_one_member(&mut self) {
        self.world.workload.promise = Promise::Confirmed;
        let wants_master = self.world.rng.u8(..4) > 0;
        let mut victim = self.pick(|it, host| it.is_master(host) == wants_master).unwrap();
        let lagging =
            self.pick(|it, host| !it.is_master(host)).filter(|_| self.world.rng.u8(..3) == 0);
        if let Some(replica) = lagging {
            self.world.note(format_args!("Host {replica} is off the stream"));
            self.world.set_off_the_stream(replica, true);
            victim = self.master_of(replica).unwrap();
        }
        self.pass_up_to(SECOND);
        if self.world.rng.u8(..4) == 0 {
            self.rewrite_files();
        }
        if self.world.rng.bool() {
            let slot = self.any_slot();
            match lagging {
                Some(_) => _ = self.begin_move(&[slot].into_iter().collect(), victim),
                None => {
                    let ends = self.begin_any_move().map_or([victim; 2], <[_; 2]>::from);
                    victim = ends[self.world.rng.usize(..2)];
                }
            }
            let longest = if self.world.rng.bool() { 30 * MS } else { 300 * MS };
            self.pass_up_to(longest);
        }
        self.choose(&LOSSES)(self, victim);
        self.end_faults();
    }

    fn crash_and_return(&mut self, victim: HostId) -> Option<()> {
        let crash = self.any_crash();
        self.world.crash(victim, crash);
        self.let_replicas_sync();
        self.start_in_any_order(vec![victim]);
        Some(())
    }

    fn crash_within_a_turn(&mut self, victim: HostId) -> Option<()> {
        self.world.hosts[victim].fuse = Some((self.world.rng.u32(..12), self.any_crash()));
        self.world.run_until(10 * SECOND, |world| !world.is_running(victim));
        self.let_replicas_sync();
        self.start_in_any_order(vec![victim]);
        Some(())
    }

    /// The machine never comes back, and a new one takes its place once its shard has a master.
    fn lose_for_good(&mut self, victim: HostId) -> Option<()> {
        if self.is_followed(victim) {
            return self.crash_and_return(victim);
        }
        self.world.crash(victim, Crash::Power);
        self.let_replicas_sync();
        let others = self.others_in_shard(victim);
        self.world.run(3 * self.settings.node_timeout);
        // Nobody is elected in the place of a master that has no slots.
        let view = self.world.view(others[0])?;
        if !has_master(&self.world, &others) && view.slots_of(self.ids[&victim]).is_empty() {
            self.must(others[0], "CLUSTER FAILOVER TAKEOVER");
        }
        let is_replaced = self.world.run_until(60 * SECOND, |world| has_master(world, &others));
        assert!(is_replaced, "nobody replaces host {victim}");
        self.replace_member(victim);
        Some(())
    }

    /// Freezes a member between two turns or in the middle of one, for a while or until another
    /// has taken its place.
    fn freeze_and_thaw(&mut self, victim: HostId) -> Option<()> {
        let others = self.others_in_shard(victim);
        let longest =
            [300 * MS, 2 * self.settings.node_timeout, 10 * SECOND][self.world.rng.usize(..3)];
        let time = self.world.rng.u64(..longest);
        let was_master = self.is_master(victim);
        let freeze = move |world: &mut World| {
            world.note(format_args!("Host {victim} freezes"));
            world.hosts[victim].is_frozen = true;
            world.hosts.iter_mut().for_each(|host| host.is_off_the_stream = false);
            if was_master && world.run_until(time, |world| has_master(world, &others)) {
                world.workload.promise = Promise::ConfirmedOrFrom(victim);
            } else if !was_master {
                world.run(time);
            }
            world.note(format_args!("Host {victim} thaws"));
            world.hosts[victim].is_frozen = false;
        };
        if self.world.rng.bool() {
            freeze(&mut self.world);
        } else {
            self.world.hosts[victim].interruption = Some(Box::new(freeze));
            self.world.run(SECOND);
            self.world.hosts[victim].interruption = None;
        }
        Some(())
    }

    fn isolate(&mut self, victim: HostId) -> Option<()> {
        self.cut_off(&[victim], false);
        self.pass_up_to(4 * self.settings.node_timeout);
        Some(())
    }

    /// Every member of a shard goes at once, where their files hold all that they have confirmed.
    fn crash_shard(&mut self, victim: HostId) -> Option<()> {
        let crash = match self.settings.persistence {
            Persistence::Aof("always") => self.any_crash(),
            Persistence::Aof(_) => Crash::Process,
            _ => return self.crash_and_return(victim),
        };
        let hosts = self.shard_of(victim);
        hosts.iter().for_each(|&host| self.world.crash(host, crash));
        self.let_replicas_sync();
        self.start_in_any_order(hosts);
        Some(())
    }

    fn others_in_shard(&self, host: HostId) -> Vec<HostId> {
        self.shard_of(host).into_iter().filter(|&it| it != host).collect()
    }

    fn let_replicas_sync(&mut self) {
        self.world.hosts.iter_mut().for_each(|host| host.is_off_the_stream = false);
    }

    fn any_crash(&mut self) -> Crash {
        if self.world.rng.bool() { Crash::Process } else { Crash::Power }
    }

    /// Cuts a group off from all other members or from `some`, inward, outward or both.
    fn cut_off(&mut self, group: &[HostId], some: bool) {
        let mut others: Vec<_> =
            self.members().into_iter().filter(|it| !group.contains(it)).collect();
        others.retain(|_| !some || self.world.rng.bool());
        let (outward, inward) =
            [(true, true), (true, false), (false, true)][self.world.rng.usize(..3)];
        self.world.note(format_args!(
            "Hosts {group:?} are cut from {others:?}: outward {outward}, inward {inward}"
        ));
        for (inside, outside) in
            group.iter().flat_map(|&it| others.iter().map(move |&other| (it, other)))
        {
            if outward {
                self.world.network.cut(inside, outside);
            }
            if inward {
                self.world.network.cut(outside, inside);
            }
        }
    }

    fn end_faults(&mut self) {
        self.world.network.heal();
        self.world.network.weather = Weather::CALM;
        self.let_replicas_sync();
        for host in self.members() {
            (self.world.hosts[host].is_frozen, self.world.hosts[host].fuse) = (false, None);
            if !self.world.is_running(host) {
                self.world.start(host);
            }
        }
    }
}

/// Chaos.
impl Simulation {
    /// Faults and commands at random, in bursts and with lulls, as in the simulation of the bus.
    pub(super) fn suffer_chaos(&mut self) {
        self.world.workload.promise = Promise::Nothing;
        self.world.workload.history.release_promises();
        for _ in 0..self.world.rng.usize(5..20) {
            self.choose(&CHAOS)(self);
            self.pass_some_time();
        }
        self.end_faults();
        // A node that was told to stop may have been waiting for its replicas.
        self.world.run(6 * SECOND + 2 * self.settings.node_timeout);
        self.end_faults();
        self.repair_slots();
    }

    fn crash_any(&mut self) -> Option<()> {
        let (host, crash) = (self.pick(|_, _| true)?, self.any_crash());
        self.world.crash(host, crash);
        Some(())
    }

    fn light_fuse(&mut self) -> Option<()> {
        let host = self.pick(|_, _| true)?;
        self.world.hosts[host].fuse = Some((self.world.rng.u32(..6), self.any_crash()));
        Some(())
    }

    /// SIGTERM, and SIGKILL if the node is still there after a second.
    fn terminate(&mut self) -> Option<()> {
        let host = self.pick(|_, _| true)?;
        self.world.signal(host, Signal::Terminate);
        if !self.world.run_until(SECOND, |world| !world.is_running(host)) {
            self.world.crash(host, Crash::Process);
        }
        Some(())
    }

    /// Thaws and starts some hosts, half of them with a clock that is wrong by a second or an hour.
    fn revive(&mut self) -> Option<()> {
        for host in self.members() {
            if self.world.rng.u8(..3) == 0 {
                continue;
            }
            self.world.hosts[host].is_frozen = false;
            if !self.world.is_running(host) {
                let rng = &mut self.world.rng;
                let most_us = [0, 0, 1, 3600][rng.usize(..4)] * SECOND as i64;
                let drift_percent = if most_us == 0 { 0 } else { rng.i64(-10..=10) };
                self.world.hosts[host].clock =
                    MachineClock::wrong_by(rng.i64(-most_us..=most_us), drift_percent);
                self.world.start(host);
            }
        }
        Some(())
    }

    fn freeze_any(&mut self) -> Option<()> {
        let host = self.pick(|_, _| true)?;
        self.world.note(format_args!("Host {host} freezes"));
        self.world.hosts[host].is_frozen = true;
        Some(())
    }

    fn partition(&mut self) -> Option<()> {
        let members = self.members();
        let size = self.world.rng.usize(1..=members.len() / 2);
        let (group, some) =
            (self.world.rng.choose_multiple(members, size), self.world.rng.u8(..3) == 0);
        self.cut_off(&group, some);
        Some(())
    }

    fn heal(&mut self) -> Option<()> {
        self.world.note(format_args!("All cuts heal"));
        self.world.network.heal();
        Some(())
    }

    fn change_weather(&mut self) -> Option<()> {
        let rng = &mut self.world.rng;
        let weather = Weather {
            max_latency: rng.choice([2, 5, 50, 500])? * MS,
            loss_percent: rng.choice([0, 0, 5, 30])?,
            resets_per_mille: rng.choice([0, 0, 10, 100])?,
        };
        self.world.note(format_args!("{weather:?}"));
        self.world.network.weather = weather;
        Some(())
    }

    fn stall_replication(&mut self) -> Option<()> {
        let host = self.pick(|it, host| !it.is_master(host))?;
        self.world.set_off_the_stream(host, !self.world.hosts[host].is_off_the_stream);
        Some(())
    }

    fn force_failover(&mut self) -> Option<()> {
        for _ in 0..self.world.rng.usize(1..=3) {
            let host = self.pick(|it, host| !it.is_master(host))?;
            let mode = self.world.rng.choice(["", " FORCE", " FORCE", " TAKEOVER"])?;
            self.world.call(host, &format!("CLUSTER FAILOVER{mode}"));
        }
        Some(())
    }

    fn bump_epoch(&mut self) -> Option<()> {
        let host = self.pick(Simulation::is_master)?;
        self.world.call(host, "CLUSTER BUMPEPOCH");
        Some(())
    }

    /// Closes the moves that chaos has left open, and gives an owner to any slot that has none, as
    /// `redis-cli --cluster fix` would.
    fn repair_slots(&mut self) {
        for slot in TAGS.map(|tag| Slot::of(tag.as_bytes())) {
            for master in self.masters() {
                if self
                    .world
                    .view(master)
                    .is_some_and(|view| view.takes_keys(slot) && !view.serves(slot))
                {
                    self.world.call(master, &format!("CLUSTER SETSLOT {slot} STABLE"));
                }
            }
            if self.owner_of(slot).is_none()
                && let Some(successor) = self.pick(Simulation::is_master)
            {
                self.world.call(
                    successor,
                    &format!("CLUSTER SETSLOT {slot} NODE {}", self.ids[&successor]),
                );
                self.world.call(successor, "CLUSTER BUMPEPOCH");
            }
        }
    }
}

fn has_master(world: &World, hosts: &[HostId]) -> bool {
    hosts.iter().any(|&host| world.node(host).is_some_and(|node| !node.is_replica()))
}
