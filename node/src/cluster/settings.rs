//! What the configuration says about cluster mode.

use std::net::IpAddr;
use std::time::Duration;

use super::Cluster;
use crate::config::EndpointType;

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    /// The address to give out. Without one, peers use the one they see.
    pub announce_ip: Option<IpAddr>,
    /// The client port to give out.
    pub port: u16,
    /// The one to give clients whose connection is not of the bus's kind, or zero.
    pub other_port: u16,
    /// Whether the bus has TLS, and with it every node's `port`.
    pub tls: bool,
    /// The bus port to give out.
    pub bus_port: u16,
    pub hostname: Option<String>,
    pub endpoint_type: EndpointType,
    pub node_timeout: Duration,
    pub require_full_coverage: bool,
    pub allow_reads_when_down: bool,
    pub allow_shard_channels_when_down: bool,
    pub no_failover: bool,
    /// Take a refused connection for a failure, stand without delay, and hand over before a stop.
    pub fast_failover: bool,
    /// How many node timeouts old a replica's data may be for it to stand. Zero is no limit.
    pub validity_factor: u32,
    /// How long a healthy replication link can be silent.
    pub replication_ping_period: Duration,
    pub allow_replica_migration: bool,
    /// How many working replicas a master keeps when one leaves for an orphaned master.
    pub migration_barrier: usize,
}

impl Settings {
    pub(super) fn timeouts(&self, count: u32) -> Duration {
        self.node_timeout.saturating_mul(count)
    }
}

impl Cluster {
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn handle_settings(&mut self, settings: Settings) {
        if settings == self.settings {
            return;
        }
        if settings.announce_ip != self.settings.announce_ip {
            self.me.address.ip = None;
        }
        self.settings = settings;
        self.apply_settings();
    }

    pub(super) fn apply_settings(&mut self) {
        let Cluster { me, settings, .. } = self;
        me.address.ip = settings.announce_ip.or(me.address.ip);
        me.address.port = settings.port;
        me.address.other_port = settings.other_port;
        me.address.bus_port = settings.bus_port;
        me.hostname = settings.hostname.clone();
        me.no_failover = settings.no_failover;
        self.pending.announce = true;
        self.changed();
        self.settle();
    }
}
