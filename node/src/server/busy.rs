//! The event loop as it runs inside a script that has passed `busy-reply-threshold`.
//!
//! Only clients are served. Timers, signals, replication links and packets from the cluster wait for
//! the script to end, as any of them could change the data or the role of the node under it. The
//! bus goes on sending heartbeats, which change nothing here.

use std::time::Duration;

use super::network::Network;
use super::tls::Tls;
use crate::command::{ClientId, Delivery, Interlude, Node, Shipment};
use crate::config::Config;

impl Interlude for Network {
    fn serve_others(&mut self, node: &mut Node, running: ClientId) {
        if let Err(error) = self.poll(Duration::ZERO) {
            tracing::warn!("Cannot poll: {error}");
        }
        // A pause that has run out must not hold back the command that kills the script.
        node.review_pauses();
        self.reopen_batch();
        self.serve(node, Some(running));
        node.write_log();
        self.flush(node, Some(running));
    }

    fn keep_alive(&mut self, node: &mut Node) {
        if let Some(bus) = &mut self.bus {
            bus.keep_alive(node);
        }
    }

    fn reconfigure(&mut self, old: &Config, new: &Config) -> Result<(), (&'static str, String)> {
        self.listen_as(old, new)
    }

    fn reconfigure_with_tls(
        &mut self,
        old: &Config,
        new: &Config,
    ) -> Result<(), (&'static str, String)> {
        if old.cluster_enabled && new.tls_cluster != old.tls_cluster {
            return Err(("tls-cluster", "immutable in cluster mode".into()));
        }
        let tls = Tls::load(new).map_err(|error| (error.directive, error.cause))?;
        self.listen_as(old, new)?;
        self.secure_with(tls);
        Ok(())
    }

    fn ship(&mut self, node: &mut Node, shipment: &Shipment) -> Delivery {
        let delivery =
            self.courier.ship(shipment, &self.tls.contexts.to_peers, node.clock.monotonic_ms());
        node.migrate_connections = self.courier.kept();
        delivery
    }
}
