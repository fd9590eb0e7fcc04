//! Whole nodes on a simulated network, disk and clock, each run decided by a seed. See
//! docs/simulation.md.
//!
//! A run forms a cluster, starts the clients (`workload`), and goes through a few episodes: of
//! `planned` work, of the loss of one member, and last perhaps of chaos (`faults`). After each the
//! cluster must come to rest with all the data that the episode promises (`checks`).

mod checks;
mod client;
mod disk;
mod faults;
mod history;
mod network;
mod planned;
mod sockets;
mod tests;
mod time;
mod workload;
mod world;

use std::collections::BTreeMap;

use fastrand::Rng;

use self::network::HostId;
use self::planned::PLANNED;
use self::time::{MS, Micros, SECOND};
use self::workload::Promise;
use self::world::{Bug, World};
use crate::cluster::{NodeId, Role};
use crate::slot::Slot;

/// Something that happens to the cluster. It returns `None` if it finds nothing to act on.
type Step = fn(&mut Simulation) -> Option<()>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Persistence {
    None,
    Snapshots,
    /// With this `appendfsync`.
    Aof(&'static str),
}

#[derive(Clone, Copy, Debug)]
struct Settings {
    replicas: usize,
    node_timeout: Micros,
    fast_failover: bool,
    diskless_sync: bool,
    persistence: Persistence,
}

impl Settings {
    fn random(rng: &mut Rng) -> Settings {
        let persistence = match rng.u8(..8) {
            0 => Persistence::None,
            1 | 2 => Persistence::Snapshots,
            3 => Persistence::Aof("no"),
            4 | 5 => Persistence::Aof("always"),
            _ => Persistence::Aof("everysec"),
        };
        Settings {
            replicas: if rng.u8(..4) == 0 { 2 } else { 1 },
            node_timeout: rng.u64(600..2000) * MS,
            fast_failover: rng.bool(),
            diskless_sync: rng.bool(),
            persistence,
        }
    }

    /// Shards keep their members, so that it is known how many must confirm a write.
    fn directives(&self) -> String {
        let yes = |is_on| if is_on { "yes" } else { "no" };
        let files = match self.persistence {
            Persistence::None => "--save ''".into(),
            Persistence::Snapshots => "--save 5 1".into(),
            Persistence::Aof(sync) => format!("--save '' --appendonly yes --appendfsync {sync}"),
        };
        format!(
            "--cluster-enabled yes --cluster-node-timeout {} --cluster-fast-failover {} \
             --cluster-allow-replica-migration no --cluster-replica-validity-factor 0 \
             --cluster-slot-stats-enabled no --repl-backlog-size 16kb --repl-timeout 10 \
             --repl-ping-replica-period 1 --repl-diskless-sync {} --repl-diskless-sync-delay 0 {files}",
            self.node_timeout / MS,
            yes(self.fast_failover),
            yes(self.diskless_sync),
        )
    }
}

struct Simulation {
    world: World,
    settings: Settings,
    /// The members of the cluster, each with the number of its shard.
    shards: BTreeMap<HostId, usize>,
    ids: BTreeMap<HostId, NodeId>,
    /// Standalone servers, each with the member that it follows.
    strangers: Vec<(HostId, HostId)>,
}

/// What a run came to.
#[derive(Debug, Default, PartialEq)]
struct Tally {
    simulated_seconds: u64,
    writes: usize,
    /// Those that were checked for.
    promised_writes: usize,
    /// A digest of all that was sent, and when.
    trace: u64,
}

impl Simulation {
    /// A cluster of three shards, at rest.
    fn new(settings: Settings, rng: Rng, bug: Option<Bug>) -> Simulation {
        let (shards, ids, strangers) = Default::default();
        let mut simulation =
            Simulation { world: World::new(rng, bug), settings, shards, ids, strangers };
        simulation.world.note(format_args!("{settings:?}"));
        simulation.form(3);
        simulation
    }

    fn run(seed: u64, bug: Option<Bug>) -> Tally {
        let mut rng = Rng::with_seed(seed);
        let mut it = Simulation::new(Settings::random(&mut rng), rng, bug);
        if it.world.rng.u8(..3) == 0 {
            it.masters().into_iter().for_each(|master| it.add_stranger(master));
            it.await_rest();
        }
        for _ in 0..3 {
            let is_planned = it.world.rng.bool();
            it.episode(if is_planned {
                Simulation::do_planned_work
            } else {
                Simulation::lose_one_member
            });
        }
        if it.world.rng.u8(..4) == 0 {
            it.episode(Simulation::suffer_chaos);
        }
        let history = &it.world.workload.history;
        Tally {
            simulated_seconds: it.world.now() / SECOND,
            writes: history.next_id(),
            promised_writes: history.promises(),
            trace: it.world.network.trace,
        }
    }

    /// Lets `events` happen under the clients' writes, and checks the cluster afterwards.
    fn episode(&mut self, events: impl FnOnce(&mut Simulation)) {
        self.world.note(format_args!("An episode begins"));
        self.world.workload.promise = Promise::All;
        self.world.workload.resume(self.world.now());
        events(self);
        self.world.run(100 * MS);
        self.settle();
    }

    fn do_planned_work(&mut self) {
        for _ in 0..self.world.rng.usize(1..=3) {
            self.pass_up_to(300 * MS);
            self.choose(&PLANNED)(self);
            self.await_rest();
        }
    }

    fn pass_up_to(&mut self, longest: Micros) {
        let time = self.world.rng.u64(..=longest);
        self.world.run(time);
    }

    /// From no time to two node timeouts.
    fn pass_some_time(&mut self) {
        let longest =
            [10 * MS, 300 * MS, 2 * self.settings.node_timeout][self.world.rng.usize(..3)];
        self.pass_up_to(longest);
    }

    fn choose<T: Copy>(&mut self, weighted: &[(usize, T)]) -> T {
        let deck: Vec<_> = weighted.iter().flat_map(|&(weight, it)| vec![it; weight]).collect();
        deck[self.world.rng.usize(..deck.len())]
    }

    /// Any one of the responsive members that pass the test.
    fn pick(&mut self, test: impl Fn(&Simulation, HostId) -> bool) -> Option<HostId> {
        let mut members = self.members();
        members.retain(|&host| self.world.is_responsive(host) && test(self, host));
        self.world.rng.choice(members)
    }

    #[track_caller]
    fn must(&mut self, host: HostId, command: &str) {
        let answer = self.world.call(host, command);
        assert!(answer.is_ok(), "host {host} answers {command} with {answer:?}");
    }

    fn members(&self) -> Vec<HostId> {
        self.shards.keys().copied().collect()
    }

    fn masters(&self) -> Vec<HostId> {
        self.shards.keys().copied().filter(|&host| self.is_master(host)).collect()
    }

    fn shard_of(&self, host: HostId) -> Vec<HostId> {
        self.shards.keys().copied().filter(|it| self.shards[it] == self.shards[&host]).collect()
    }

    fn id_of(&self, host: HostId) -> Option<NodeId> {
        self.ids.get(&host).copied()
    }

    fn is_master(&self, host: HostId) -> bool {
        self.world.view(host).is_some_and(|view| view.myself().is_master())
    }

    fn is_followed(&self, host: HostId) -> bool {
        self.strangers.iter().any(|it| it.1 == host)
    }

    fn master_of(&self, host: HostId) -> Option<HostId> {
        let Role::Replica(Some(master)) = self.world.view(host)?.myself().role else { return None };
        self.members().into_iter().find(|it| self.ids[it] == master)
    }

    /// A member that says that it owns the slot.
    fn owner_of(&self, slot: Slot) -> Option<HostId> {
        let owns = |host: &HostId| {
            self.world
                .view(*host)
                .is_some_and(|view| view.slots_of(view.myself().id).contains(slot))
        };
        self.members().into_iter().find(owns)
    }

    /// Tells the clients how many servers have to confirm a write to each member.
    fn count_followers(&mut self) {
        let count = |host| self.shard_of(host).len() - 1 + usize::from(self.is_followed(host));
        self.world.workload.followers =
            self.members().into_iter().map(|host| (host, count(host))).collect();
    }
}
