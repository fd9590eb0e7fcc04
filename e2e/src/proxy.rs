//! A `slotwise proxy` in front of a cluster.

use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use crate::program::kill;
use crate::{Client, Cluster, Port, built, eventually, spawn};

pub struct Proxy {
    child: Child,
    port: Port,
}

impl Proxy {
    #[track_caller]
    pub fn start(cluster: &Cluster) -> Self {
        Self::run(cluster[0].engine().cli(), &cluster[0].address().to_string(), |_| {})
    }

    /// `adjust` adds flags and variables.
    #[track_caller]
    pub fn with(seed: &str, adjust: impl FnOnce(&mut Command)) -> Self {
        Self::run(built("slotwise"), seed, adjust)
    }

    #[track_caller]
    fn run(program: PathBuf, seed: &str, adjust: impl FnOnce(&mut Command)) -> Self {
        let (port, mut command) = (Port::reserve(), Command::new(program));
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, port.number()));
        command.stdout(Stdio::null());
        adjust(command.args(["proxy", "--cluster", seed, "--port", &port.number().to_string()]));
        let mut proxy = Self { child: spawn(&mut command), port };
        eventually("the proxy listens", || {
            assert!(
                proxy.child.try_wait().is_ok_and(|exit| exit.is_none()),
                "the proxy has exited"
            );
            TcpStream::connect(address).is_ok()
        });
        proxy
    }

    /// Sends it SIGTERM.
    pub fn terminate(&self) {
        kill_process(Pid::from_child(&self.child), Signal::TERM).expect("it is our child");
    }

    pub fn port(&self) -> u16 {
        self.port.number()
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    #[track_caller]
    pub fn client(&self) -> Client {
        Client::connect(self.port())
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        kill(&mut self.child);
    }
}
