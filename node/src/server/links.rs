//! The sockets of replication: the link to the master from dialling to streaming, and what a
//! master has to know of its replicas' connections.

use std::fmt::Display;
use std::io;
use std::os::fd::AsRawFd;
use std::time::Instant;

use socket2::SockAddr;
use tracing::{debug, info, warn};

use super::dial::{Dial, Established, Request};
use super::network::Network;
use super::tls::Security;
use crate::command::{Client, ClientId, LoadError, Node};
use crate::config::ReplicaOf;
use crate::persist::Origin;
use crate::replication::{Failover, HandshakeOptions, LinkState, Resync};

#[derive(Default)]
pub struct MasterLink {
    dial: Option<Dial>,
    /// The connection whose snapshot is being loaded. Its stream waits in the master's buffers.
    loading: Option<Established>,
    /// Attempts are repeated every second, and the log needs to hear only of a new cause.
    last_failure: String,
}

impl MasterLink {
    pub fn advance(&mut self, node: &mut Node, network: &mut Network, now: Instant) {
        match node.replication.link() {
            Some(LinkState::Connecting) if !node.replication.may_dial => node.handle_link_down(),
            Some(LinkState::Connecting | LinkState::Downloading { .. }) => {
                return self.follow_dial(node, network);
            }
            Some(LinkState::Down) => {
                return self.redial(node, &network.tls.contexts.to_master, now);
            }
            Some(LinkState::Loading) => self.keep_alive(node, now),
            Some(LinkState::Up) => tend(node, network, now),
            None => {}
        }
        self.dial = None;
    }

    /// Whether the load that is running is that of a master's snapshot.
    pub fn is_loading(&self) -> bool {
        self.loading.is_some()
    }

    pub fn handle_loaded(
        &mut self,
        outcome: Result<Option<Origin>, LoadError>,
        node: &mut Node,
        network: &mut Network,
    ) {
        let Some(established) = self.loading.take() else { return };
        let is_wanted = node.replication.link() == Some(LinkState::Loading);
        match (outcome.map(|origin| origin.map_or(0, |origin| origin.db)), established.resync) {
            (Ok(db), _) if is_wanted => self.attach(established, Some(db), node, network),
            // The role or the master has changed meanwhile. The data is still that of a position.
            (Ok(db), Resync::Full(position)) => node.restart_at(position, db),
            (Ok(_), Resync::Partial(_)) => {}
            (Err(error), _) => self.fail(node, error),
        }
    }

    fn redial(&mut self, node: &mut Node, security: &Security, now: Instant) {
        self.dial = None;
        // Until the load ends, the position to continue from is not known.
        let may_dial = node.replication.may_dial && !node.is_loading();
        let Some(upstream) = node.replication.upstream_mut() else { return };
        if may_dial && upstream.poll_connect(now) {
            let master = upstream.master().clone();
            match Dial::start(request(node, master, security.clone()), &node.waker) {
                Ok(dial) => self.dial = Some(dial),
                Err(error) => self.fail(node, error),
            }
        }
    }

    fn follow_dial(&mut self, node: &mut Node, network: &mut Network) {
        let (Some(dial), Some(upstream)) = (&self.dial, node.replication.upstream_mut()) else {
            return;
        };
        if let Some((received, total)) = dial.download() {
            upstream.handle_download(received, total);
        }
        let Some(outcome) = dial.poll() else { return };
        self.dial = None;
        let mut established = match outcome {
            Ok(established) => established,
            Err(error) => return self.fail(node, error),
        };
        match established.snapshot.take().map(|draft| node.load_from_master(draft)) {
            None => self.attach(established, None, node, network),
            Some(Ok(())) => self.loading = Some(established),
            Some(Err(error)) => self.fail(node, error),
        }
    }

    fn keep_alive(&mut self, node: &mut Node, now: Instant) {
        let is_due = node.replication.upstream_mut().is_some_and(|upstream| upstream.poll_ack(now));
        if is_due && let Some(established) = &mut self.loading {
            // A broken connection shows once the stream is read.
            let _ = established.stream.send(b"\n");
        }
    }

    fn attach(
        &mut self,
        link: Established,
        db: Option<usize>,
        node: &mut Node,
        network: &mut Network,
    ) {
        let mut client = Client::default();
        let socket = link.stream.socket();
        let show = |at: io::Result<SockAddr>| Some(at.ok()?.as_socket()?.to_string());
        client.fd = socket.as_raw_fd();
        client.peer_address = show(socket.peer_addr()).unwrap_or_default();
        client.local_address = show(socket.local_addr()).unwrap_or_default();
        match network.adopt(link.stream, client, link.received, node) {
            Ok(id) => {
                let how =
                    if db.is_some() { "from its snapshot" } else { "with no need for a snapshot" };
                info!("In sync with the master, {how}");
                self.last_failure.clear();
                node.attach_master(id, link.resync, db);
            }
            Err(error) => self.fail(node, error),
        }
    }

    fn fail(&mut self, node: &mut Node, cause: impl Display) {
        let master = node.replication.upstream().map(|upstream| upstream.master());
        let name = master.map_or(String::new(), |at| format!(" {}:{}", at.host, at.port));
        let failure = format!("Cannot sync with master{name}: {cause}");
        if failure == self.last_failure {
            debug!("{failure}")
        } else {
            warn!("{failure}")
        }
        self.last_failure = failure;
        node.handle_link_down();
    }
}

fn request(node: &Node, master: ReplicaOf, security: Security) -> Request {
    let config = &node.config;
    // The port at which the master would reach this node, were their roles swapped.
    let ports = [config.replica_announce_port, config.client_port(security.is_tls()), config.port];
    let greeting = HandshakeOptions {
        user: config.masteruser.clone(),
        password: config.masterauth.clone(),
        listening_port: ports.into_iter().find(|&port| port > 0).unwrap_or(0),
        announced_ip: config.replica_announce_ip.clone().map(String::into_bytes),
        position: node.replication.history().recorded_position(),
        failover: node.replication.failover == Some(Failover::HandingOver),
    };
    Request { master, security, greeting, rdb_path: node.rdb_path(), timeout: config.repl_timeout }
}

/// Watches a link that is up, and reports the offset on it.
fn tend(node: &mut Node, network: &mut Network, now: Instant) {
    let offset = node.replication.offset();
    let (Some(id), Some(upstream)) = (node.links.master(), node.replication.upstream_mut()) else {
        return;
    };
    if has_spoken(network, id) {
        upstream.handle_heard(now);
    }
    if upstream.has_timed_out(&node.config, now) {
        warn!("The master has been silent for longer than repl-timeout");
        node.handle_link_down();
    } else if upstream.poll_ack(now) {
        let mut words = vec!["REPLCONF".into(), "ACK".into(), offset.to_string()];
        // A master that predates FACK reads no further than the first offset.
        words.extend(
            node.synced_offset().into_iter().flat_map(|at| ["FACK".into(), at.to_string()]),
        );
        node.clients.touch(id).out.bulks(words);
    }
}

/// Hands replicas their share of this turn. Returns whether more could be handed over at once.
pub fn feed_replicas(node: &mut Node, network: &mut Network, now: Instant) -> bool {
    for replica in node.replication.replicas.iter_mut() {
        if has_spoken(network, replica.client) {
            replica.handle_sign_of_life(now);
        }
        if let Some(connection) = network.connection(replica.client) {
            connection.delay_small_sends(node.config.repl_disable_tcp_nodelay);
        }
    }
    node.feed_replicas(now, |id| network.connection(id).is_some_and(|it| !it.send_blocked))
}

fn has_spoken(network: &mut Network, id: ClientId) -> bool {
    network.connection(id).is_some_and(|connection| std::mem::take(&mut connection.has_spoken))
}
