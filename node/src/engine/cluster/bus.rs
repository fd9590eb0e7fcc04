//! Feeds the cluster protocol its packets and ticks, and carries out what it says.
//!
//! Packets are read before clients are served, so that commands are routed by the latest news.
//! What the protocol then asks for is done before replies are sent, so that a client hears OK only
//! once its change is saved.

use std::net::SocketAddr;

use super::Membership;
use crate::clock::Clock;
use crate::cluster::{Cluster, Durability, EncodedPacket, LinkId, Output, Scope, TICK, Time};
use crate::config::Config;
use crate::engine::clients::{PauseReason, PauseScope};
use crate::engine::persistence::Persistence;
use crate::engine::replication::ReplicationLinks;
use crate::engine::writes::Core;

/// What may wait for one peer if `cluster-link-sendbuf-limit` does not say.
const DEFAULT_UNSENT_LIMIT: usize = 256 << 20;

/// Peers replace a link that is silent for half of the node timeout.
const BUSY_HEARTBEATS_PER_TIMEOUT: u32 = 5;

/// The links to the other nodes, and nodes.conf. What happens on a link is reported to `cluster`.
pub(crate) trait Bus {
    /// Why nodes.conf cannot be saved.
    type Error;

    /// Whether [`Bus::receive`] may find something.
    fn has_input(&self) -> bool;

    /// Takes in new links and packets.
    fn receive(&mut self, now: Time, cluster: &mut Cluster, config: &Config);

    fn connect(&mut self, now: Time, link: LinkId, address: SocketAddr, cluster: &mut Cluster);

    /// Queues a packet, or drops the link if its peer has let more than `limit` bytes pile up. An
    /// urgent one overtakes those that are not.
    fn enqueue(
        &mut self,
        link: LinkId,
        packet: EncodedPacket,
        urgent: bool,
        limit: usize,
        cluster: &mut Cluster,
    );

    /// Sends what has been queued.
    fn send(&mut self, now: Time, cluster: &mut Cluster);

    fn close(&mut self, link: LinkId);

    /// Makes `text` the content of nodes.conf.
    fn save(&mut self, text: &str, durability: Durability) -> Result<(), Self::Error>;

    /// Does the housekeeping of one tick.
    fn tick(&mut self) -> Result<(), Self::Error>;
}

impl Membership {
    /// Takes in new links and packets, and acts on them.
    pub(crate) fn receive<B: Bus>(
        &mut self,
        core: &mut Core,
        persistence: &Persistence,
        links: &mut ReplicationLinks,
        bus: &mut B,
    ) -> Result<(), B::Error> {
        if !bus.has_input() {
            return Ok(());
        }
        self.report_progress(core, persistence);
        bus.receive(self.now(core.clock), &mut self.protocol, core.config);
        self.carry_out(core, links, bus)
    }

    pub(crate) fn tick(&mut self, core: &mut Core, persistence: &mut Persistence) {
        (self.has_ticked, self.heartbeats_ms) = (true, core.clock.monotonic_ms());
        self.resume_shutdown(core, persistence);
        self.report_progress(core, persistence);
        self.protocol.handle_tick(self.now(core.clock));
    }

    /// Does what this turn's commands and timers have asked for. Returns whether keys of lost slots
    /// remain to be deleted.
    pub(crate) fn finish_turn<B: Bus>(
        &mut self,
        core: &mut Core,
        persistence: &Persistence,
        links: &mut ReplicationLinks,
        bus: &mut B,
    ) -> Result<bool, B::Error> {
        self.report_progress(core, persistence);
        self.carry_out(core, links, bus)?;
        if std::mem::take(&mut self.has_ticked) {
            bus.tick()?;
        }
        Ok(persistence.may_drop_keys(core) && self.drop_lost_keys(core))
    }

    pub(crate) fn carry_out<B: Bus>(
        &mut self,
        core: &mut Core,
        links: &mut ReplicationLinks,
        bus: &mut B,
    ) -> Result<(), B::Error> {
        let limit = match core.config.cluster_link_sendbuf_limit {
            0 => DEFAULT_UNSENT_LIMIT,
            limit => limit,
        };
        while let Some(output) = self.protocol.poll_output() {
            let (now, cluster) = (self.now(core.clock), &mut self.protocol);
            match output {
                Output::Save(text, durability) => {
                    bus.save(&text, durability)?;
                    core.clock.lap();
                    self.protocol.handle_saved(self.now(core.clock));
                }
                Output::Connect(link, address) => bus.connect(now, link, address, cluster),
                Output::Send(link, packet) => bus.enqueue(link, packet, true, limit, cluster),
                Output::Relay(link, packet) => bus.enqueue(link, packet, false, limit, cluster),
                Output::Close(link) => bus.close(link),
                Output::Deliver { scope, channel, message } => {
                    let sharded = scope == Scope::Shard;
                    core.clients.publish(&channel, &message, sharded, core.config, core.clock);
                }
                Output::Assume(_) => self.assume_role(core, links),
                Output::PauseWrites => {
                    // The protocol has its own deadline, and says when to resume.
                    core.clients.pause(PauseReason::Failover, PauseScope::Writes, i64::MAX);
                    cluster.handle_writes_paused(core.offset());
                }
                Output::ResumeWrites => core.clients.unpause(PauseReason::Failover),
                Output::DropKeys(slots) => self.lose_slots(core.keyspace, &slots),
                Output::Reroute => {
                    core.clients.retry_postponed();
                    self.reroute_waiters(core);
                }
            }
        }
        bus.send(self.now(core.clock), &mut self.protocol);
        Ok(())
    }

    /// Sends heartbeats, if they are due, while a script holds the turn. It reads nothing.
    pub(crate) fn keep_alive(&mut self, config: &Config, clock: &Clock, bus: &mut impl Bus) {
        let period = TICK.max(config.cluster_node_timeout / BUSY_HEARTBEATS_PER_TIMEOUT);
        if ((clock.monotonic_ms() - self.heartbeats_ms) as u128) < period.as_millis() {
            return;
        }
        self.heartbeats_ms = clock.monotonic_ms();
        let (now, cluster) = (self.now(clock), &mut self.protocol);
        cluster.handle_busy(now);
        for output in cluster.busy_heartbeats() {
            match output {
                Output::Save(text, durability) if bus.save(&text, durability).is_err() => {
                    // The end of the turn tries again, and reports the failure.
                    return cluster.save(durability);
                }
                Output::Send(link, packet) => {
                    bus.enqueue(link, packet, true, DEFAULT_UNSENT_LIMIT, cluster)
                }
                _ => {}
            }
        }
        bus.send(now, cluster);
    }
}
