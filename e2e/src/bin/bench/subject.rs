//! The servers under measurement, and the cores that they run on.

use rustix::thread::{CpuSet, Pid, sched_getaffinity, sched_setaffinity};
use slotwise_e2e::{Cluster, Engine, Proxy, Server};

use crate::process::Process;

/// Long enough that Redis, stalled by a big key, is not taken for dead.
const FLAGS: &str = "--cluster-node-timeout 120000";

#[derive(Clone, Copy)]
pub struct Cores {
    server: usize,
    load: usize,
}

impl Cores {
    /// The first and the last of the cores that we may use, if there are two.
    pub fn pick() -> Option<Self> {
        let allowed = sched_getaffinity(None).ok()?;
        let mut cores = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core));
        Some(Self { load: cores.next()?, server: cores.next_back()? })
    }

    /// Pins the calling thread, and so the threads and programs that it starts.
    pub fn move_to_load(self) {
        move_to(self.load);
    }
}

#[derive(Clone, Copy)]
pub struct Setup {
    pub engine: Engine,
    /// The size of the work, from which all other counts follow.
    pub keys: usize,
    pub io_threads: usize,
    pub flags: &'static str,
    pub cores: Cores,
}

/// A cluster whose first server is the one that is measured.
pub struct Subject {
    pub cluster: Cluster,
    pub keys: usize,
    /// If there is one, it is measured instead.
    pub proxy: Option<Proxy>,
}

impl Subject {
    /// One master, on the server's core. Its threads for sockets, if any, share the load's.
    pub fn alone(setup: Setup) -> Self {
        move_to(setup.cores.server);
        let flags = format!("{FLAGS} --io-threads {} {}", setup.io_threads, setup.flags);
        let subject = Self {
            cluster: Cluster::start(setup.engine, 1, 0, &flags),
            keys: setup.keys,
            proxy: None,
        };
        setup.cores.move_to_load();
        for thread in subject.process().threads_named("io-") {
            pin(Pid::from_raw(thread.0 as i32), setup.cores.load);
        }
        subject
    }

    /// With a second master, which has no slots and shares the load's core.
    pub fn with_peer(setup: Setup) -> Self {
        let mut subject = Self::alone(setup);
        subject.cluster.add(setup.engine);
        subject
    }

    /// Redis alone, or the proxy in its place, in front of three masters on the load's core.
    pub fn proxied(setup: Setup) -> Self {
        if setup.engine == Engine::Redis {
            return Self::alone(setup);
        }
        setup.cores.move_to_load();
        let cluster = Cluster::start(setup.engine, 3, 0, FLAGS);
        move_to(setup.cores.server);
        let proxy = Some(Proxy::start(&cluster));
        setup.cores.move_to_load();
        Self { cluster, keys: setup.keys, proxy }
    }

    /// Where clients connect.
    pub fn port(&self) -> u16 {
        self.proxy.as_ref().map_or(self.server().port(), Proxy::port)
    }

    pub fn server(&self) -> &Server {
        &self.cluster[0]
    }

    pub fn process(&self) -> Process {
        Process(self.proxy.as_ref().map_or(self.server().pid(), Proxy::pid))
    }
}

fn move_to(core: usize) {
    pin(None, core);
}

fn pin(thread: Option<Pid>, core: usize) {
    let mut only = CpuSet::new();
    only.set(core);
    sched_setaffinity(thread, &only).expect("a thread can be pinned to an allowed core");
}
