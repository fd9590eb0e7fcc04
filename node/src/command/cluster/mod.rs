//! Cluster mode, as commands meet it.
//!
//! The protocol in [`crate::cluster`] decides; this module asks it where each command runs
//! (`routing`), shows its view (`views`), passes administrators' orders on (`orders`) and applies
//! its decisions to keys, clients and replication (`effects`). The server carries its packets.

mod effects;
mod migrate;
mod orders;
mod parting;
mod routing;
mod table;
mod views;

use std::collections::BTreeSet;

pub use self::migrate::{Delivery, Shipment, Stage};
pub(super) use self::table::{COMMANDS, KEY_COMMANDS};
use super::Node;
use super::prelude::*;
use crate::clock::Clock;
use crate::cluster::{Cluster, LinkInfo, NodesFileError, Settings, Time};
use crate::config::{Config, ShutdownFlags};
use crate::slot::Slot;

const DISABLED: Error = Error::fixed("ERR This instance has cluster support disabled");

/// What a node has only in cluster mode.
pub struct Membership {
    pub protocol: Cluster,
    /// Where the bus listens, which a later change of `port` does not move.
    bus_port: u16,
    /// Unix time less monotonic time at start, which makes a clock that is Unix time and never jumps.
    clock_offset_ms: i64,
    /// Slots that another master has won, whose keys are yet to be deleted.
    lost: BTreeSet<Slot>,
    /// How to stop, once a replica has taken over.
    deferred_shutdown: Option<ShutdownFlags>,
}

impl Membership {
    /// `saved` is the content of nodes.conf, and is empty for a new node.
    pub fn new(
        config: &Config,
        bus_port: u16,
        clock: &Clock,
        saved: &[u8],
    ) -> std::result::Result<Self, NodesFileError> {
        let (now, settings) =
            (Time::from_unix_ms(clock.now_ms() as u64), settings(config, bus_port));
        // Nodes that start together must not draw the same ID, so the clock is no seed.
        let rng = fastrand::Rng::with_seed(getrandom::u64().expect("the system has randomness"));
        let protocol = match saved {
            [] => Cluster::new(now, settings, rng),
            file => Cluster::restore(now, settings, rng, file)?,
        };
        let clock_offset_ms = clock.now_ms() - clock.monotonic_ms();
        Ok(Membership {
            protocol,
            bus_port,
            clock_offset_ms,
            lost: BTreeSet::new(),
            deferred_shutdown: None,
        })
    }

    pub fn now(&self, clock: &Clock) -> Time {
        Time::from_unix_ms((clock.monotonic_ms() + self.clock_offset_ms) as u64)
    }
}

fn settings(config: &Config, bus_port: u16) -> Settings {
    let announced = |port: u16| Some(port).filter(|&port| port != 0);
    let plain = announced(config.cluster_announce_port).unwrap_or(config.port);
    let tls = announced(config.cluster_announce_tls_port).unwrap_or(config.tls_port);
    let (port, other_port) = if config.tls_cluster { (tls, plain) } else { (plain, tls) };
    Settings {
        announce_ip: config.cluster_announce_ip,
        port,
        other_port,
        tls: config.tls_cluster,
        bus_port: announced(config.cluster_announce_bus_port).unwrap_or(bus_port),
        hostname: config.cluster_announce_hostname.clone(),
        endpoint_type: config.cluster_preferred_endpoint_type,
        node_timeout: config.cluster_node_timeout,
        require_full_coverage: config.cluster_require_full_coverage,
        allow_reads_when_down: config.cluster_allow_reads_when_down,
        allow_shard_channels_when_down: config.cluster_allow_pubsubshard_when_down,
        no_failover: config.cluster_replica_no_failover,
        fast_failover: config.cluster_fast_failover,
        validity_factor: config.cluster_replica_validity_factor,
        replication_ping_period: config.repl_ping_replica_period,
        allow_replica_migration: config.cluster_allow_replica_migration,
        migration_barrier: config.cluster_migration_barrier,
    }
}

impl Node {
    /// To be called when the configuration has changed.
    pub fn reconfigure_cluster(&mut self) {
        if let Some(membership) = &mut self.cluster {
            membership.protocol.handle_settings(settings(&self.config, membership.bus_port));
        }
        self.review_usage();
    }

    /// The text of CLUSTER INFO.
    pub fn cluster_info(&self) -> Option<String> {
        self.cluster.as_ref().map(|membership| views::info_text(&membership.protocol))
    }

    pub(super) fn cluster_links(&self) -> impl Iterator<Item = LinkInfo> {
        self.cluster.iter().flat_map(|membership| membership.protocol.member_links())
    }
}

impl Context<'_> {
    pub(super) fn cluster(&self) -> Result<&Cluster> {
        self.node.cluster.as_ref().map(|membership| &membership.protocol).ok_or(DISABLED)
    }
}
