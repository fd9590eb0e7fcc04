//! The parts of a node, and how they are lent to each other.

use super::clients::{Client, ClientId, Clients};
use super::cluster::{Bus, Membership};
use super::memory::{Footprint, Memory};
use super::migration::Migrations;
use super::persistence::Persistence;
use super::renames::Renames;
use super::replication::ReplicationLinks;
use super::replies::HeldReplies;
use super::scripting::Scripts;
use super::stats::{Latency, Samples, SlotStats, Stats};
use super::turn::Schedule;
use super::writes::{Core, Journal};
use crate::clock::Clock;
use crate::config::Config;
use crate::persist::Disk;
use crate::replication::Replication;
use crate::store::Keyspace;
use crate::task::Waker;

/// What a node is given instead of taking it from the system.
pub(crate) struct Environment {
    pub clock: Clock,
    /// Decides the node's IDs and all its random choices.
    pub rng: fastrand::Rng,
    pub disk: Disk,
    pub waker: Waker,
}

impl Environment {
    pub fn system(clock: Clock, waker: Waker) -> Environment {
        // Nodes that start together must not draw the same IDs, so the clock is no seed.
        let seed = getrandom::u64().expect("the system has randomness");
        Environment { clock, rng: fastrand::Rng::with_seed(seed), disk: Disk::default(), waker }
    }
}

/// The fields that are `pub` were so in the first release. Each subsystem hides its own state.
pub struct Node {
    pub config: Config,
    pub clock: Clock,
    pub rng: fastrand::Rng,
    /// Starts background work, which ends the event loop's wait when it is done.
    pub waker: Waker,
    pub keyspace: Keyspace,
    pub clients: Clients,
    pub scripts: Scripts,
    pub journal: Journal,
    pub replication: Replication<ClientId>,
    pub links: ReplicationLinks,
    pub persistence: Persistence,
    /// Present exactly in cluster mode.
    pub cluster: Option<Box<Membership>>,
    pub migrations: Migrations,
    pub stats: Stats,
    pub usage: SlotStats,
    /// How many connections MIGRATE keeps open.
    pub migrate_connections: usize,
    /// Set by DEBUG, to leave expired keys until they are asked for.
    pub active_expiry_disabled: bool,
    pub(super) memory: Memory,
    pub(super) latency: Latency,
    pub(crate) samples: Samples,
    pub(super) renames: Renames,
    pub(super) held_replies: HeldReplies,
    pub(super) schedule: Schedule,
}

/// A node's subsystems, borrowed apart so that one can be given the others.
pub(crate) struct Parts<'a> {
    pub core: Core<'a>,
    pub persistence: &'a mut Persistence,
    pub memory: &'a mut Memory,
    pub links: &'a mut ReplicationLinks,
    pub cluster: Option<&'a mut Membership>,
    pub migrations: &'a mut Migrations,
}

impl Node {
    pub fn new(config: Config, clock: Clock) -> Node {
        Node::within(config, Environment::system(clock, Waker::default()))
    }

    pub(crate) fn within(config: Config, environment: Environment) -> Node {
        let Environment { clock, mut rng, disk, waker } = environment;
        Node {
            keyspace: Keyspace::new(if config.cluster_enabled { 1 } else { config.databases }),
            clients: Clients::default(),
            scripts: Scripts::default(),
            journal: Journal::default(),
            replication: Replication::with_rng(config.replicaof.clone(), rng.fork()),
            links: ReplicationLinks::default(),
            persistence: Persistence::new(&clock, disk),
            cluster: None,
            migrations: Migrations::default(),
            stats: Stats::default(),
            usage: SlotStats::new(&config, &clock),
            migrate_connections: 0,
            active_expiry_disabled: false,
            memory: Memory::default(),
            latency: Latency::new(&config),
            samples: Samples::new(&clock, &mut rng),
            renames: Renames::default(),
            held_replies: HeldReplies::default(),
            schedule: Schedule::default(),
            config,
            clock,
            rng,
            waker,
        }
    }

    #[inline(always)]
    pub(crate) fn parts(&mut self) -> Parts<'_> {
        Parts {
            core: Core {
                config: &self.config,
                clock: &mut self.clock,
                rng: &mut self.rng,
                waker: &self.waker,
                keyspace: &mut self.keyspace,
                clients: &mut self.clients,
                scripts: &mut self.scripts,
                stats: &mut self.stats,
                latency: &mut self.latency,
                writes: self.journal.with(&mut self.replication),
            },
            persistence: &mut self.persistence,
            memory: &mut self.memory,
            links: &mut self.links,
            cluster: self.cluster.as_deref_mut(),
            migrations: &mut self.migrations,
        }
    }

    #[inline(always)]
    pub(crate) fn core(&mut self) -> Core<'_> {
        self.parts().core
    }

    #[inline]
    pub fn is_replica(&self) -> bool {
        self.replication.is_replica()
    }

    pub fn has_shut_down(&self) -> bool {
        self.persistence.has_shut_down()
    }

    /// Sets up the users that the configuration declares. To be called before any client connects.
    pub fn load_users(&mut self) -> Result<(), String> {
        self.clients.load_users(&self.config, self.persistence.disk())
    }

    /// Applies the configuration's renames. To be called before any client connects.
    pub fn rename_commands(&mut self) -> Result<(), String> {
        Renames::of(&self.config).map(|renames| self.renames = renames)
    }

    /// Puts the node in cluster mode. To be called before any client connects.
    pub(crate) fn join_cluster<B: Bus>(
        &mut self,
        mut membership: Membership,
        bus: &mut B,
    ) -> Result<(), B::Error> {
        tracing::info!("This is cluster node {}", membership.protocol.myself().id);
        let Parts { mut core, links, .. } = self.parts();
        membership.carry_out(&mut core, links, bus)?;
        self.cluster = Some(Box::new(membership));
        Ok(())
    }

    pub fn connect(&mut self, client: Client) -> ClientId {
        self.clients.connect(client, self.clock.monotonic_ms())
    }

    /// Counts a client that has just connected, and says why it is turned away if it is.
    pub(crate) fn admit_connection(&mut self, client: &Client) -> Result<(), &'static str> {
        let refusal = self.clients.refusal(client, &self.config);
        self.stats.connections += u64::from(refusal.is_none());
        self.stats.rejected_connections += u64::from(refusal.is_some());
        refusal.map_or(Ok(()), Err)
    }

    /// Forgets a client. Only the server calls this, and never while the client's command runs.
    pub fn disconnect(&mut self, id: ClientId) -> Client {
        let Parts { mut core, links, .. } = self.parts();
        links.handle_disconnect(&mut core, id);
        self.clients.disconnect(id)
    }

    /// Kills the client if it has let more replies pile up than it may.
    pub fn enforce_output_limit(&mut self, id: ClientId) {
        self.clients.enforce_output_limit(id, &self.config, &self.clock);
    }

    /// Evicts keys, for a slice of time at most, while memory is over the limit. Returns false if
    /// it is still over and nothing more can be done about it.
    #[inline]
    pub fn make_room(&mut self) -> bool {
        self.config.maxmemory == 0 || self.enforce_maxmemory()
    }

    #[inline(never)]
    fn enforce_maxmemory(&mut self) -> bool {
        let Parts { mut core, memory, persistence, .. } = self.parts();
        memory.make_room(&mut core, persistence)
    }

    /// Ends a client's wait as if its time were up. Returns whether it was waiting.
    pub fn time_out(&mut self, id: ClientId) -> bool {
        self.end_wait(id, None)
    }

    /// Has whatever was to answer the client forget it. The reply is `error`, or that for a timeout.
    pub(super) fn end_wait(&mut self, id: ClientId, error: Option<&str>) -> bool {
        let Some(on_timeout) = self.clients.on_timeout(id) else { return false };
        let mut reply = crate::resp::Reply::new(self.clients[id].out.protocol());
        on_timeout(self, id, &mut reply);
        self.clients.answer(id, |out| match error {
            Some(error) => out.error(error),
            None => out.raw(reply.pending()),
        })
    }

    /// The text of the sections of INFO that are wanted.
    pub fn info(&mut self, is_wanted: impl Fn(&str) -> bool) -> String {
        super::admin::info::text(self, is_wanted)
    }

    /// The text of CLUSTER INFO.
    pub fn cluster_info(&self) -> Option<String> {
        self.cluster.as_ref().map(|it| super::cluster::commands::views::info_text(&it.protocol))
    }

    pub(super) fn footprint(&mut self) -> Footprint {
        let (startup, peak) = (self.samples.startup_memory(), self.samples.peak_memory());
        let Parts { core, cluster, .. } = self.parts();
        Footprint::measure(&core, startup, peak, cluster.map(|it| &it.protocol))
    }

    /// Ages the statistics of slots, and has them follow a change of the settings or of the slots.
    pub fn review_usage(&mut self) {
        if let Some(membership) = &self.cluster {
            self.usage.review(&membership.protocol, &self.config, &self.clock);
        }
    }
}
