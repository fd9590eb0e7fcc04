//! The cluster bus: the sockets and the file behind the protocol in [`crate::cluster`].
//!
//! Packets are read before clients are served, so that commands are routed by the latest news.
//! What the protocol then asks for is done before replies are sent, so that a client hears OK only
//! once its order is saved.

mod ledger;
mod nodes_file;
mod pipe;
mod pipes;
mod presence;

use std::os::fd::AsRawFd;

use mio::unix::SourceFd;
use mio::{Interest, Registry};

use self::nodes_file::NodesFile;
pub use self::nodes_file::NodesFileFailure;
use self::pipe::Broken;
use self::pipes::Pipes;
use super::ServerError;
use super::listener::Listener;
use super::source::{Ready, Source};
use super::tls::Contexts;
use crate::cluster::{Address, Output, Scope};
use crate::command::{Membership, Node, PauseReason, PauseScope};

/// What may wait for one peer if `cluster-link-sendbuf-limit` does not say.
const DEFAULT_UNSENT_LIMIT: usize = 256 << 20;
const MAX_ACCEPTS_PER_TURN: usize = 256;

pub struct Bus {
    registry: Registry,
    listeners: Vec<Listener>,
    /// A listener may have a connection waiting.
    accepting: bool,
    pipes: Pipes,
    file: NodesFile,
    /// Keys of lost slots remain to be deleted.
    dropping: bool,
    /// This turn has had a tick.
    ticked: bool,
    /// When heartbeats last had their chance to leave, in monotonic time.
    pulsed_ms: i64,
}

impl Bus {
    /// Puts the node in cluster mode, under the identity in its nodes.conf or a new one.
    pub fn open(node: &mut Node, registry: &Registry, tls: &Contexts) -> Result<Bus, ServerError> {
        let config = &node.config;
        let base = config.client_port(config.tls_cluster);
        let port = match config.cluster_port {
            0 => base.checked_add(Address::BUS_PORT_OFFSET),
            port => Some(port),
        };
        let port = port.filter(|_| base != 0).ok_or(ServerError::BusPort(base))?;
        let listeners = Listener::bind_tcp(config, port)?;
        for listener in &listeners {
            let fd = listener.as_raw_fd();
            registry.register(
                &mut SourceFd(&fd),
                Source::BusListener.into(),
                Interest::READABLE,
            )?;
        }
        let (file, saved) = NodesFile::open(config.dir.join(&config.cluster_config_file))?;
        let membership = Membership::new(config, port, &node.clock, &saved);
        let membership = membership.map_err(|damage| file.damaged(damage))?;
        tracing::info!("This is cluster node {}", membership.protocol.myself().id);
        node.cluster = Some(Box::new(membership));

        let mut bus = Bus {
            registry: registry.try_clone()?,
            pipes: Pipes::new(listeners.iter().filter_map(Listener::ip).collect(), tls.clone()),
            listeners,
            accepting: false,
            file,
            dropping: false,
            ticked: false,
            pulsed_ms: 0,
        };
        bus.carry_out(node)?;
        Ok(bus)
    }

    pub fn secure_with(&mut self, tls: &Contexts) {
        self.pipes.tls = tls.clone();
    }

    /// Whether there is something to do that no event will announce.
    pub fn has_work(&self) -> bool {
        self.accepting || self.dropping || self.pipes.has_work()
    }

    pub fn handle(&mut self, ready: Ready) {
        match ready.source {
            Source::BusLink(index) => self.pipes.note_ready(index, ready),
            _ => self.accepting = true,
        }
    }

    /// Takes in new links and packets, and acts on them.
    pub fn receive(&mut self, node: &mut Node) -> Result<(), ServerError> {
        if !self.accepting && !self.pipes.has_work() {
            return Ok(());
        }
        node.report_progress();
        if std::mem::take(&mut self.accepting) {
            self.accept(node);
        }
        let Some(membership) = &mut node.cluster else { return Ok(()) };
        self.pipes.receive(membership.now(&node.clock), &mut membership.protocol);
        self.carry_out(node)
    }

    pub fn tick(&mut self, node: &mut Node) {
        // An accept that failed for want of descriptors is not announced again.
        self.accepting = true;
        self.ticked = true;
        node.resume_shutdown();
        self.pulsed_ms = node.clock.monotonic_ms();
        node.report_progress();
        if let Some(membership) = &mut node.cluster {
            membership.protocol.handle_tick(membership.now(&node.clock));
        }
    }

    /// Does what this turn's commands and timers have asked for.
    pub fn finish_turn(&mut self, node: &mut Node) -> Result<(), ServerError> {
        node.report_progress();
        self.carry_out(node)?;
        if std::mem::take(&mut self.ticked) {
            self.file.tick()?;
        }
        self.dropping = node.drop_lost_keys();
        Ok(())
    }

    fn accept(&mut self, node: &mut Node) {
        let Some(membership) = &mut node.cluster else { return };
        let (now, cluster) = (membership.now(&node.clock), &mut membership.protocol);
        for listener in &self.listeners {
            for accepted in 1..=MAX_ACCEPTS_PER_TURN {
                let admitted = listener
                    .accept(node.config.tcp_keepalive)
                    .and_then(|(socket, _)| self.pipes.admit(socket, now, cluster, &self.registry));
                match admitted {
                    Ok(()) => self.accepting |= accepted == MAX_ACCEPTS_PER_TURN,
                    Err(error) if error.kind() == std::io::ErrorKind::WouldBlock => break,
                    Err(error) => {
                        tracing::warn!("Cannot accept a link on the bus: {error}");
                        break;
                    }
                }
            }
        }
    }

    fn carry_out(&mut self, node: &mut Node) -> Result<(), ServerError> {
        let limit = match node.config.cluster_link_sendbuf_limit {
            0 => DEFAULT_UNSENT_LIMIT,
            limit => limit,
        };
        while let Some(membership) = &mut node.cluster {
            let (now, cluster) = (membership.now(&node.clock), &mut membership.protocol);
            let Some(output) = cluster.poll_output() else {
                self.pipes.send(now, cluster);
                break;
            };
            match output {
                Output::Save(text, durability) => {
                    self.file.save(&text, durability)?;
                    node.clock.lap();
                    let now = membership.now(&node.clock);
                    membership.protocol.handle_saved(now);
                }
                Output::Connect(link, address) => {
                    if let Err(error) = self.pipes.connect(link, address, &self.registry) {
                        tracing::debug!("Cannot connect to the bus at {address}: {error}");
                        Broken::Io(error).report(now, link, cluster);
                    }
                }
                Output::Send(link, frame) => self.pipes.enqueue(link, frame, true, limit, cluster),
                Output::Relay(link, frame) => {
                    self.pipes.enqueue(link, frame, false, limit, cluster)
                }
                Output::Close(link) => self.pipes.close(link),
                Output::Deliver { scope, channel, message } => {
                    node.publish(&channel, &message, scope == Scope::Shard);
                }
                Output::Assume(_) => node.assume_duty(),
                Output::PauseWrites => {
                    // The protocol has its own deadline, and says when to resume.
                    node.pause(PauseReason::Failover, PauseScope::Writes, i64::MAX);
                    node.report_writes_paused();
                }
                Output::ResumeWrites => node.unpause(PauseReason::Failover),
                Output::DropKeys(slots) => node.lose_slots(&slots),
                Output::Reroute => node.reroute_waiters(),
            }
        }
        Ok(())
    }
}
