//! The machines, the nodes on them, and the passing of time.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use fastrand::Rng;
use tracing::{warn, warn_span};

use super::client::{Answer, Connection, encoded};
use super::disk::{Image, SimulatedDisk};
use super::network::{BUS_PORT, CLIENT_PORT, HostId, Network, OUTSIDE, Power};
use super::sockets::{HostIo, Sockets};
use super::time::{MS, MachineClock, Micros, SECOND, read_clock, task_is_due};
use super::workload::Workload;
use crate::clock::Clock;
use crate::cluster::Cluster;
use crate::config::{Config, Invocation};
use crate::engine::cluster::Membership;
use crate::engine::{Environment, Node, Signal};
use crate::persist::Disk;
use crate::task::Waker;

/// How long the administrator waits for a reply.
const CALL_TIMEOUT: Micros = 3 * SECOND;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Crash {
    Process,
    Power,
}

/// A fault that no promise allows for, to show that the checks notice it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bug {
    /// Replicas are sent LPUSH for RPUSH.
    StreamIsGarbled,
    /// The target of a migration gets the snapshot, and none of the writes after it.
    ExportDropsWrites,
    /// Syncs return without having happened.
    DiskLies,
}

pub type Interruption = Box<dyn FnOnce(&mut World)>;

pub struct Host {
    pub directives: String,
    pub disk: Arc<SimulatedDisk>,
    pub clock: MachineClock,
    /// Absent while the machine has no node, and during that node's turn.
    process: Option<Box<Process>>,
    pub is_frozen: bool,
    /// Its attempts to reach its master fail, while its bus works.
    pub is_off_the_stream: bool,
    /// It crashes at that many saves and sends from now.
    pub fuse: Option<(u32, Crash)>,
    /// Happens in its next turn that has replies to send, before they leave.
    pub interruption: Option<Interruption>,
    /// What the crash leaves that has come in the middle of this turn.
    wreck: Option<(Image, Crash)>,
    next_turn: Micros,
}

struct Process {
    node: Node,
    sockets: Sockets,
    is_woken: Arc<AtomicBool>,
}

pub struct World {
    pub rng: Rng,
    pub network: Network,
    /// By [`HostId`]. That of [`OUTSIDE`] never runs a node.
    pub hosts: Vec<Host>,
    pub workload: Workload,
    pub bug: Option<Bug>,
    /// The connections on which somebody waits for replies, innermost last.
    calls: Vec<Connection>,
}

impl World {
    pub fn new(mut rng: Rng, bug: Option<Bug>) -> World {
        let (network, workload) = (Network::new(rng.fork()), Workload::new(rng.fork()));
        let mut world = World { rng, network, hosts: Vec::new(), workload, bug, calls: Vec::new() };
        world.add_host("");
        world
    }

    /// A machine with an empty disk. `directives` are as on the command line.
    pub fn add_host(&mut self, directives: &str) -> HostId {
        let disk = SimulatedDisk::new();
        if self.bug == Some(Bug::DiskLies) {
            disk.start_lying();
        }
        self.hosts.push(Host {
            directives: directives.into(),
            disk: Arc::new(disk),
            clock: MachineClock::default(),
            process: None,
            is_frozen: false,
            is_off_the_stream: false,
            fuse: None,
            interruption: None,
            wreck: None,
            next_turn: 0,
        });
        self.network.add_machine()
    }

    pub fn now(&self) -> Micros {
        self.network.now
    }

    pub fn node(&self, host: HostId) -> Option<&Node> {
        self.hosts[host].process.as_ref().map(|process| &process.node)
    }

    pub fn view(&self, host: HostId) -> Option<&Cluster> {
        Some(&self.node(host)?.cluster.as_ref()?.protocol)
    }

    pub fn is_running(&self, host: HostId) -> bool {
        self.node(host).is_some()
    }

    pub fn is_responsive(&self, host: HostId) -> bool {
        self.is_running(host) && !self.hosts[host].is_frozen
    }

    /// Starts a node from whatever is on the machine's disk, as the server does.
    pub fn start(&mut self, host: HostId) {
        assert!(!self.is_running(host), "host {host} has a node already");
        self.note(format_args!("Host {host} starts"));
        let (machine, is_woken) = (&self.hosts[host], Arc::new(AtomicBool::new(false)));
        let (config, nodes_conf) = (config_of(machine), machine.disk.nodes_conf());
        machine.clock.enter(self.network.now, 0);
        let woken = Arc::clone(&is_woken);
        let environment = Environment {
            clock: Clock::reading(Some(read_clock)),
            rng: self.rng.fork(),
            disk: Disk(Some(machine.disk.clone())),
            waker: Waker::new(move || woken.store(true, Relaxed)).deferring(task_is_due),
        };
        let node = Node::within(config, environment);
        self.hosts[host].clock.leave();
        self.hosts[host].process =
            Some(Box::new(Process { node, sockets: Sockets::default(), is_woken }));
        self.network.set_power(host, Power::Listening);
        self.with_node(host, |node, io| {
            node.load_users().unwrap();
            if node.config.cluster_enabled {
                let (saved, rng) = (nodes_conf.as_bytes(), node.rng.fork());
                let membership =
                    Membership::with_rng(&node.config, BUS_PORT, &node.clock, saved, rng);
                node.join_cluster(membership.unwrap(), io).unwrap();
            }
            node.load_at_start().expect("a node can load whatever a crash has left");
        });
    }

    pub fn signal(&mut self, host: HostId, signal: Signal) {
        self.with_node(host, |node, io| {
            node.handle_signal(signal);
            io.sockets.has_work = true;
        });
    }

    pub fn crash(&mut self, host: HostId, crash: Crash) {
        let image = self.image(host, crash);
        let process = self.hosts[host].process.take();
        self.bury(host, process, image, crash);
    }

    /// Breaks a replica's link to its master, and keeps it from making another, or lets it again.
    pub fn set_off_the_stream(&mut self, host: HostId, is_off: bool) {
        self.hosts[host].is_off_the_stream = is_off;
        let process = self.hosts[host].process.as_ref().filter(|_| is_off);
        if let Some(socket) = process.and_then(|it| it.sockets.to_master(&it.node)) {
            self.network.reset(socket);
        }
    }

    /// Counts a save or a send against the host's fuse. Returns whether it takes place.
    pub fn survives_output(&mut self, host: HostId) -> bool {
        match self.hosts[host].fuse.take() {
            Some((0, crash)) => self.hosts[host].wreck = Some((self.image(host, crash), crash)),
            Some((left, crash)) => self.hosts[host].fuse = Some((left - 1, crash)),
            None => {}
        }
        self.hosts[host].wreck.is_none()
    }

    pub fn run(&mut self, time: Micros) {
        let end = self.now() + time;
        while self.step(end) {}
    }

    /// Runs until `holds`, which is asked every few milliseconds. Returns whether that was in time.
    pub fn run_until(&mut self, timeout: Micros, holds: impl Fn(&World) -> bool) -> bool {
        let (deadline, mut interval) = (self.now() + timeout, 2 * MS);
        while !holds(self) {
            if self.now() >= deadline {
                return false;
            }
            self.run(interval);
            interval = (2 * interval).min(50 * MS);
        }
        true
    }

    /// Sends a command on a new connection. No reply in time is an error.
    pub fn call(&mut self, host: HostId, command: &str) -> Answer {
        let answer = self.exchange(host, &encoded(command), 1, CALL_TIMEOUT).pop();
        let answer = answer.unwrap_or(Answer::Error("no reply".into()));
        self.note(format_args!("Host {host} is told {command}: {answer:?}"));
        answer
    }

    /// Sends commands on a new connection, and returns as many of `count` replies as come in time.
    pub fn exchange(
        &mut self,
        host: HostId,
        commands: &[u8],
        count: usize,
        timeout: Micros,
    ) -> Vec<Answer> {
        let (connection, deadline) =
            (Connection::open(&mut self.network, host), self.now() + timeout);
        self.network.write(connection.socket, commands);
        let (index, mut answers) = (self.calls.len(), Vec::new());
        self.calls.push(connection);
        while answers.len() < count && !self.calls[index].has_ended && self.step(deadline) {
            answers.extend(std::iter::from_fn(|| self.calls[index].next_answer()));
        }
        self.network.close(self.calls.remove(index).socket);
        answers
    }

    /// Lets time pass for all but the host whose turn it is.
    pub fn wait_within_turn<T>(&mut self, host: HostId, wait: impl FnOnce(&mut World) -> T) -> T {
        self.hosts[host].clock.leave();
        let result = wait(self);
        self.hosts[host].clock.enter(self.network.now, self.rng.u64(..));
        result
    }

    /// Writes to the log of a replay.
    pub fn note(&self, text: std::fmt::Arguments) {
        warn!("{:.3} {text}", self.now() as f64 / SECOND as f64);
    }

    /// Does the next thing that is due by `end`. If there is none, it is then `end`.
    fn step(&mut self, end: Micros) -> bool {
        let due = |host: HostId| match host {
            OUTSIDE => self.workload.next_request(),
            _ => self.hosts[host].next_turn,
        };
        let awake = (0..self.hosts.len()).filter(|&it| it == OUTSIDE || self.is_responsive(it));
        let (at, host) =
            awake.map(|it| (due(it).min(self.network.next_arrival(it)), it)).min().unwrap();
        self.network.now = self.now().max(at.min(end));
        if at > end {
            return false;
        }
        if host == OUTSIDE {
            self.serve_outside();
        } else {
            self.with_node(host, |node, io| {
                io.poll();
                node.turn(io).expect("a node can load whatever a crash has left");
            });
        }
        true
    }

    fn serve_outside(&mut self) {
        for (socket, segment) in self.network.receive(OUTSIDE) {
            match self.calls.iter_mut().find(|call| call.socket == socket) {
                Some(call) => call.handle(segment),
                None => self.workload.handle(&mut self.network, socket, segment),
            }
        }
        self.workload.advance(&mut self.network);
    }

    fn with_node(&mut self, host: HostId, work: impl FnOnce(&mut Node, &mut HostIo)) {
        let Some(mut process) = self.hosts[host].process.take() else { return };
        let Process { node, sockets, is_woken } = &mut *process;
        let _span = warn_span!("", host, ms = self.now() / MS).entered();
        self.hosts[host].clock.enter(self.network.now, self.rng.u64(..));
        node.clock.sync();
        work(node, &mut HostIo { world: self, host, sockets });
        self.hosts[host].clock.leave();

        let mut idle = node.idle_time().as_micros() as Micros;
        if sockets.has_work {
            idle = 0;
        } else if is_woken.swap(false, Relaxed) {
            idle = idle.min(self.rng.u64(..3 * MS));
        }
        self.hosts[host].next_turn = self.now() + idle.max(MS / 10);
        if let Some((image, crash)) = self.hosts[host].wreck.take() {
            self.bury(host, Some(process), image, crash);
        } else if node.has_shut_down() {
            self.note(format_args!("Host {host} has stopped"));
            // The server syncs nodes.conf as it ends.
            self.hosts[host].disk.sync_nodes_conf();
            self.network.set_power(host, Power::On);
        } else {
            self.hosts[host].process = Some(process);
        }
    }

    fn image(&mut self, host: HostId, crash: Crash) -> Image {
        match crash {
            Crash::Process => self.hosts[host].disk.after_crash(),
            Crash::Power => self.hosts[host].disk.after_power_cut(&mut self.rng),
        }
    }

    fn bury(&mut self, host: HostId, process: Option<Box<Process>>, image: Image, crash: Crash) {
        self.note(format_args!("Host {host} crashes: {crash:?}"));
        // Dropping it finishes its background work, which the image then takes back.
        drop(process);
        let machine = &mut self.hosts[host];
        machine.disk.restore(image);
        (machine.is_frozen, machine.fuse) = (false, None);
        self.network.set_power(host, if crash == Crash::Power { Power::Off } else { Power::On });
    }
}

fn config_of(host: &Host) -> Config {
    let line =
        format!("--port {CLIENT_PORT} --dir {} {}", host.disk.path().display(), host.directives);
    match Config::from_args(line.split_whitespace().map(|word| word.replace("''", ""))) {
        Ok(Invocation::Serve(config)) => *config,
        _ => panic!("the node refuses {line}"),
    }
}
