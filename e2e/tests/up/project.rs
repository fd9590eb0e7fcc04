//! A folder with a cluster.yaml, and the `slotwise up` that runs in it.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use slotwise_e2e::{
    Client, ClusterClient, Engine, Member, Output, Port, built, cmd, eventually, eventually_some,
    redis_cli, run, spawn,
};
use tempfile::TempDir;

pub const SAMPLE: &str = include_str!("../../../cluster.yaml");
const PORTS: u16 = 14;
/// The last two are not for nodes.
pub const PROXY: u16 = PORTS - 2;
pub const DASHBOARD: u16 = PORTS - 1;

/// A move that reports more often than this is going in circles.
const MAX_MOVE_REPORTS: usize = 200;

pub struct Project {
    engine: Engine,
    dir: TempDir,
    pub ports: Port,
    up: Option<Child>,
    /// How much of the output has been waited for.
    read: usize,
}

pub fn manifest(masters: usize, replicas: usize) -> String {
    let masters = SAMPLE.replace("masters: 3", &format!("masters: {masters}"));
    masters.replace("replicasPerMaster: 1", &format!("replicasPerMaster: {replicas}"))
}

pub fn slotwise(words: &str) -> Command {
    let mut command = Command::new(built("slotwise"));
    command.args(words.split(' '));
    command
}

/// One field of each shard, from `slotwise status`.
pub fn of_shards(status: &Value, field: &str) -> Vec<u64> {
    status["shards"]
        .as_array()
        .unwrap()
        .iter()
        .map(|shard| shard[field].as_u64().unwrap())
        .collect()
}

impl Project {
    pub fn new(engine: Engine, manifest: impl AsRef<[u8]>) -> Self {
        let dir = tempfile::Builder::new().prefix("slotwise up ").tempdir().unwrap();
        let project = Self { engine, dir, ports: Port::reserve_run(PORTS), up: None, read: 0 };
        project.edit(manifest);
        project
    }

    pub fn ready(engine: Engine, masters: usize, replicas: usize) -> Self {
        let mut project = Self::new(engine, manifest(masters, replicas));
        project.start();
        project.expect_ready(masters, replicas);
        project
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn edit(&self, manifest: impl AsRef<[u8]>) {
        fs::write(self.path("cluster.yaml"), manifest).unwrap();
    }

    pub fn command(&self) -> Command {
        let mut command = Command::new(built("slotwise"));
        command
            .current_dir(&self.dir)
            .args(["up", "cluster.yaml", "--port"])
            .arg(self.port(0).to_string())
            .arg(format!("--proxy-port={}", self.port(PROXY)))
            .arg(format!("--dashboard-port={}", self.port(DASHBOARD)));
        if self.engine == Engine::Redis {
            command.args(["--server", "redis-server"]);
        }
        command
    }

    /// Runs another command in the folder.
    #[track_caller]
    pub fn slotwise(&self, words: &str) -> Output {
        run(slotwise(words).current_dir(&self.dir))
    }

    #[track_caller]
    pub fn json(&self, words: &str) -> Value {
        serde_json::from_str(&self.slotwise(&format!("{words} -o json")).success()).unwrap()
    }

    pub fn start(&mut self) {
        self.start_as(self.command());
    }

    pub fn start_as(&mut self, mut command: Command) {
        let log = File::options().append(true).create(true).open(self.path("output")).unwrap();
        self.read = self.output().len();
        self.up =
            Some(spawn(command.stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log)));
    }

    /// Returns whether it exited with success.
    pub fn stop(&mut self, signal: Signal) -> bool {
        self.signal(signal);
        self.wait_for_exit()
    }

    pub fn up_pid(&self) -> Pid {
        Pid::from_child(self.up.as_ref().unwrap())
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(self.up_pid(), signal).unwrap();
    }

    /// Returns whether it exited with success.
    pub fn wait_for_exit(&mut self) -> bool {
        let up = self.up.as_mut().unwrap();
        let status = eventually_some("slotwise up exits", || up.try_wait().unwrap());
        self.up = None;
        status.success()
    }

    /// Keeps the operator from stepping in until `work` is done.
    pub fn while_frozen(&self, work: impl FnOnce()) {
        struct Thaw(Pid);
        impl Drop for Thaw {
            fn drop(&mut self) {
                kill_process(self.0, Signal::CONT).unwrap();
            }
        }
        let up = Thaw(self.up_pid());
        kill_process(up.0, Signal::STOP).unwrap();
        work();
    }

    /// Waits for `text` to be printed after whatever was last waited for.
    #[track_caller]
    pub fn expect(&mut self, text: &str) {
        // Slots that move key by key take as long as the machine is slow, so progress is waited out.
        let moves = |output: &str| output.matches("moving slots").count().min(MAX_MOVE_REPORTS);
        let mut seen = moves(&self.output()[self.read..]);
        loop {
            let found = eventually_some(&format!("{text:?} is printed"), || {
                let exit = self.up.as_mut().and_then(|up| up.try_wait().unwrap());
                assert_eq!(exit, None, "slotwise up has exited");
                let output = &self.output()[self.read..];
                let has_moved = std::mem::replace(&mut seen, moves(output)) < seen;
                output.find(text).map(Some).or(has_moved.then_some(None))
            });
            if let Some(start) = found {
                return self.read += start + text.len();
            }
        }
    }

    /// Waits to be told that the cluster is ready, and has redis-cli confirm it.
    #[track_caller]
    pub fn expect_ready(&mut self, masters: usize, replicas: usize) {
        let plural = if masters == 1 { "" } else { "s" };
        self.expect(&format!("s: {masters} master{plural} and {} replica", masters * replicas));
        let report = redis_cli(["--cluster", "check", &self.address(0).to_string()]).success();
        assert!(
            report.contains("All 16384 slots covered") && !report.contains("WARNING"),
            "{report}"
        );
        let nodes = self.nodes();
        assert_eq!(nodes.len(), masters * (replicas + 1), "{nodes:#?}");
        assert_eq!(report.matches(&format!("| {replicas} slaves.")).count(), masters, "{report}");
    }

    #[track_caller]
    pub fn scale(&mut self, masters: usize, replicas: usize) {
        self.edit(manifest(masters, replicas));
        self.expect_ready(masters, replicas);
    }

    pub fn port(&self, offset: u16) -> u16 {
        self.ports.number() + offset
    }

    pub fn node(&self, offset: u16) -> Client {
        Client::connect(self.port(offset))
    }

    pub fn nodes(&self) -> Vec<Member> {
        Member::parse_all(&self.node(0).call("CLUSTER NODES").text())
    }

    /// The ports of the masters.
    pub fn masters(&self, nodes: u16) -> Vec<u16> {
        let masters = (0..nodes).filter(|&offset| self.node(offset).info("role") == "master");
        masters.map(|offset| self.port(offset)).collect()
    }

    pub fn client(&self) -> ClusterClient {
        ClusterClient::new([self.address(0)])
    }

    pub fn pid(&self, offset: u16) -> Pid {
        Pid::from_raw(self.node(offset).info("process_id").parse().unwrap()).unwrap()
    }

    pub fn fill(&self, keys: usize) {
        let mut client = self.client();
        (0..keys).for_each(|n| assert_eq!(client.call(cmd!["SET", format!("key:{n}"), n]), "OK"));
    }

    #[track_caller]
    pub fn assert_filled(&self, keys: usize) {
        let mut client = self.client();
        (0..keys)
            .for_each(|n| assert_eq!(client.call(cmd!["GET", format!("key:{n}")]), n.to_string()));
    }

    /// A server holds the lock in its directory for as long as it lives.
    pub fn running_nodes(&self) -> usize {
        let locks =
            self.member_files("node.lock").into_iter().filter_map(|path| File::open(path).ok());
        locks.filter(|lock| lock.try_lock_shared().is_err()).count()
    }

    pub fn member_files(&self, name: &str) -> Vec<PathBuf> {
        let entries = fs::read_dir(self.path(".slotwise")).into_iter().flatten().flatten();
        entries.map(|entry| entry.path().join(name)).filter(|path| path.exists()).collect()
    }

    fn address(&self, offset: u16) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.port(offset)).into()
    }

    pub fn output(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.path("output")).unwrap_or_default()).into_owned()
    }
}

impl Drop for Project {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("--- slotwise up\n{}", self.output());
            for path in self.member_files("node.log") {
                let log = fs::read_to_string(&path).unwrap_or_default();
                let lines: Vec<_> = log.lines().collect();
                println!(
                    "--- {}\n{}",
                    path.display(),
                    lines[lines.len().saturating_sub(25)..].join("\n")
                );
            }
        }
        if self.up.as_mut().is_some_and(|up| up.try_wait().unwrap().is_none()) {
            self.stop(Signal::TERM);
        }
        eventually("the nodes are gone", || self.running_nodes() == 0);
    }
}
