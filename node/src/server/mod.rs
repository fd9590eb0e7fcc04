//! The event loop, and everything that touches a socket or a signal.
//!
//! One thread owns the data and works in turns. A turn reads every ready connection, prefetches the
//! keys of all their requests, executes them, does a slice of any background work, and then writes
//! the replies. Nothing in it waits, and nothing in it is long. With `io-threads`, the reading and
//! writing is done by [`threads`].

mod batch;
mod bus;
mod busy;
mod connection;
mod courier;
mod dial;
mod exports;
mod input;
mod links;
mod listener;
mod metrics;
mod network;
mod outbound;
mod source;
mod stream;
mod threads;
mod tls;

use std::io;
use std::time::{Duration, Instant};

use mio::Interest;
use signal_hook::consts::{SIGINT, SIGTERM, SIGXFSZ};
use signal_hook_mio::v1_0::Signals;

use self::bus::{Bus, NodesFileFailure};
use self::links::MasterLink;
use self::listener::Listener;
use self::metrics::Metrics;
use self::network::Network;
use self::source::{Ready, Source};
use self::threads::Threads;
use self::tls::{Tls, TlsError};
use crate::clock::{Clock, TICK_MS};
use crate::command::{LoadError, Node};
use crate::config::{Config, SLOTWISE_VERSION, ShutdownFlags};
use crate::memory;
use crate::task::Waker;

#[derive(Debug, thiserror::Error)]
pub enum ServerError {
    #[error("cannot listen on {address}: {cause}")]
    Listen { address: String, cause: io::Error },
    #[error("there is nothing to listen on: set `bind` and `port` or `tls-port`, or `unixsocket`")]
    NoListener,
    #[error("port {0} leaves no port for the cluster bus: use 1 to 55535, or set `cluster-port`")]
    BusPort(u16),
    #[error(transparent)]
    Tls(#[from] TlsError),
    #[error(transparent)]
    NodesFile(#[from] NodesFileFailure),
    #[error(transparent)]
    Load(#[from] LoadError),
    #[error("{0}")]
    Access(String),
    #[error("the event loop failed: {0}")]
    Poll(#[from] io::Error),
}

pub struct Server {
    node: Node,
    network: Network,
    master_link: MasterLink,
    metrics: Metrics,
    signals: Signals,
    next_tick_ms: i64,
    /// Expired keys are being found fast enough to go on before the next tick.
    expiring: bool,
    /// Some background work wants another slice at once.
    has_work: bool,
}

impl Server {
    /// Opens the ports that the configuration names. Call it on the thread that will run it.
    pub fn bind(mut config: Config) -> Result<Server, ServerError> {
        memory::claim_data_thread();
        listener::fit_open_files(&mut config);
        let tls = Tls::load(&config)?;
        let mut network = Network::new(Listener::bind_all(&config)?, tls)?;
        // With SIGXFSZ caught, a write past the limit on file size fails as on a full disk.
        let mut signals = Signals::new([SIGTERM, SIGINT, SIGXFSZ])?;
        network.registry().register(&mut signals, Source::Signals.into(), Interest::READABLE)?;
        let mut node = Node::new(config, Clock::start());
        let waker = mio::Waker::new(network.registry(), Source::Waker.into())?;
        // Should waking fail, the next tick looks all the same.
        node.waker = Waker::new(move || drop(waker.wake()));
        network.threads = Threads::start(node.config.io_threads - 1, &node.waker)?;
        node.rename_commands().and_then(|()| node.load_users()).map_err(ServerError::Access)?;
        if node.config.cluster_enabled {
            network.bus = Some(Bus::open(&mut node, network.registry(), &network.tls.contexts)?);
        }
        Ok(Server {
            metrics: Metrics::start(&node)?,
            node,
            network,
            master_link: MasterLink::default(),
            signals,
            next_tick_ms: 0,
            expiring: false,
            has_work: false,
        })
    }

    /// Serves until SIGTERM, SIGINT or SHUTDOWN.
    pub fn run(mut self) -> Result<(), ServerError> {
        let (port, pid) = (self.node.config.port, std::process::id());
        tracing::info!("Slotwise {SLOTWISE_VERSION} is on port {port}, PID: {pid}");
        if let port @ 1.. = self.node.config.tls_port {
            tracing::info!("TLS is on port {port}");
        }
        self.node.load_at_start()?;
        while !self.node.has_shut_down() {
            self.turn()?;
        }
        tracing::info!("Stopped");
        // The process is about to end, which frees the keys far sooner than dropping each would.
        std::mem::forget(self.node);
        Ok(())
    }

    fn turn(&mut self) -> Result<(), ServerError> {
        self.network.poll(self.patience())?;
        self.node.clock.sync();
        for event in self.network.take_other_events() {
            self.handle(event);
        }
        if let Some(bus) = &mut self.network.bus {
            bus.receive(&mut self.node)?;
        }
        self.network.serve(&mut self.node, None);
        if self.node.has_shut_down() {
            return Ok(());
        }
        self.finish_loading()?;
        self.work_in_background();
        self.has_work |= self.node.migrate_slice();
        exports::open_lines(&mut self.node, &self.network.tls.contexts.to_peers);
        if let Some(bus) = &mut self.network.bus {
            bus.finish_turn(&mut self.node)?;
        }
        self.replicate_and_save();
        self.has_work |= self.node.finish_tracking();
        self.metrics.answer(&mut self.node);
        self.network.flush(&mut self.node, None);
        Ok(())
    }

    /// How long the next turn may wait for something to happen.
    fn patience(&self) -> Duration {
        if self.has_work || self.network.has_work() || self.node.clients.any_touched() {
            return Duration::ZERO;
        }
        if self.network.bus.as_ref().is_some_and(Bus::has_work) {
            return Duration::ZERO;
        }
        let wake_ms = self.node.next_timeout_ms().unwrap_or(i64::MAX).min(self.next_tick_ms);
        Duration::from_millis((wake_ms - self.node.clock.monotonic_ms()).max(0) as u64)
    }

    fn handle(&mut self, ready: Ready) {
        match ready.source {
            Source::BusListener | Source::BusLink(_) => {
                self.network.bus.iter_mut().for_each(|bus| bus.handle(ready));
            }
            Source::Signals => {
                for signal in self.signals.pending().filter(|&signal| signal != SIGXFSZ) {
                    let (name, flags) = match signal {
                        SIGINT => ("SIGINT", self.node.config.shutdown_on_sigint),
                        _ => ("SIGTERM", self.node.config.shutdown_on_sigterm),
                    };
                    tracing::warn!("Received {name}, shutting down");
                    // A second Ctrl-C ends the wait for replicas.
                    let insists = signal == SIGINT && self.node.shutdown_in_ms().is_some();
                    let haste = if insists { ShutdownFlags::NOW } else { ShutdownFlags::empty() };
                    match signal {
                        SIGINT => self.node.request_shutdown(flags | haste, None),
                        _ => self.node.hand_over_and_shut_down(flags),
                    }
                }
            }
            Source::Listener(_) | Source::Client(_) | Source::Waker => {
                unreachable!("the network keeps its events")
            }
        }
    }

    fn work_in_background(&mut self) {
        let node = &mut self.node;
        node.time_out_due();
        if node.clock.monotonic_ms() >= self.next_tick_ms {
            self.next_tick_ms = node.clock.monotonic_ms() + TICK_MS;
            self.tick();
        }
        let node = &mut self.node;
        self.expiring = self.expiring && node.timed("expire-cycle", Node::expire_slice);
        let evicted = node.stats.evicted_keys;
        node.make_room();
        node.serve_blocked(&mut self.network);
        self.has_work = self.expiring || node.stats.evicted_keys > evicted || node.load_has_work();
    }

    /// A node whose own file is damaged stops, so that it neither serves nor saves without it.
    fn finish_loading(&mut self) -> Result<(), LoadError> {
        match self.node.poll_load() {
            Some(outcome) if self.master_link.is_loading() => {
                self.master_link.handle_loaded(outcome, &mut self.node, &mut self.network);
            }
            Some(outcome) => self.node.finish_start(outcome?),
            None => {}
        }
        Ok(())
    }

    /// Comes after everything that writes, so that the log and replicas get the whole turn at once.
    fn replicate_and_save(&mut self) {
        let (node, now) = (&mut self.node, Instant::now());
        node.publish_writes();
        node.write_log();
        self.has_work |= links::feed_replicas(node, &mut self.network, now);
        self.master_link.advance(node, &mut self.network, now);
        self.has_work |= node.save_slice();
        node.advance_shutdown();
    }

    fn tick(&mut self) {
        self.expiring = true;
        self.node.review_pauses();
        self.node.sample_vitals();
        self.node.review_usage();
        self.node.evict_clients();
        self.network.tick(&mut self.node);
        if let Some(bus) = &mut self.network.bus {
            bus.tick(&mut self.node);
        }
    }
}
