//! A disk that is full, for which a limit on the size of files stands in.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use rustix::process::{Pid, Resource, Rlimit, Signal, getrlimit, kill_process, prlimit};
use slotwise_e2e::{Engine, cmd, eventually, eventually_eq, http, noise};

use crate::project::{DASHBOARD, Project, manifest};

on_both_servers!(
    a_stop_names_the_cause_and_saves_once_there_is_room,
    a_stop_waits_for_writes_that_the_append_only_file_lacks,
);

/// Room for the logs and the small files, and not for a snapshot.
const LIMIT: u64 = 100_000;
const CAUSE: &str = "cannot save its data: File too large";

/// Limits the files of some processes until it is dropped.
struct FullDisk(Vec<Pid>);

impl FullDisk {
    fn new(processes: impl IntoIterator<Item = Pid>, bytes: u64) -> Self {
        let disk = Self(processes.into_iter().collect());
        disk.limit(Some(bytes));
        disk
    }

    fn limit(&self, bytes: Option<u64>) {
        let limit = Rlimit { current: bytes, maximum: getrlimit(Resource::Fsize).maximum };
        // A process may have exited since.
        self.0.iter().for_each(|&pid| _ = prlimit(Some(pid), Resource::Fsize, limit));
    }
}

impl Drop for FullDisk {
    fn drop(&mut self) {
        self.limit(None);
    }
}

/// A running cluster whose first master has more data than [`LIMIT`].
fn filled(engine: Engine, masters: usize, replicas: usize, config: &str) -> Project {
    let mut project = Project::new(Engine::Node, manifest(masters, replicas) + config);
    let mut command = project.command();
    if engine == Engine::Redis {
        // The limit comes with a signal, which would kill Redis.
        let script = project.path("redis");
        fs::write(&script, "#!/bin/sh\ntrap '' XFSZ\nexec redis-server \"$@\"\n").unwrap();
        fs::set_permissions(&script, fs::Permissions::from_mode(0o755)).unwrap();
        command.arg("--server").arg(script);
    }
    project.start_as(command);
    project.expect_ready(masters, replicas);
    project.fill(100);
    project.node(0).ok(cmd!["SET", "b", noise(2 * LIMIT as usize)]);
    project
}

#[track_caller]
fn assert_all_is_kept(project: &mut Project, masters: usize, replicas: usize) {
    project.start();
    project.expect_ready(masters, replicas);
    project.assert_filled(100);
    assert_eq!(project.client().call("STRLEN b"), 2 * LIMIT as i64);
}

fn a_stop_names_the_cause_and_saves_once_there_is_room(engine: Engine) {
    let mut project = filled(engine, 3, 1, "");
    let masters = project.masters(6);
    let disk = FullDisk::new([project.pid(0), project.pid(1)], LIMIT);
    project.signal(Signal::INT);
    project.expect(&format!("demo-0-0 {CAUSE}"));
    project.expect("A second Ctrl-C would lose");
    // A terminal that is closed meanwhile must not kill the nodes.
    project.signal(Signal::HUP);
    eventually_eq(|| project.running_nodes(), 4);

    drop(disk);
    assert!(project.wait_for_exit());
    assert_all_is_kept(&mut project, 3, 1);
    assert_eq!(project.masters(6), masters);
}

fn a_stop_waits_for_writes_that_the_append_only_file_lacks(engine: Engine) {
    let mut project = filled(engine, 1, 0, "    appendonly: yes\n    save: ''\n");
    let disk = FullDisk::new([project.pid(0)], LIMIT);
    project.node(0).ok("SET acknowledged 1");
    eventually_eq(|| project.node(0).info("aof_last_write_status"), "err");
    project.signal(Signal::INT);
    project.expect("demo-0-0 cannot save its data");

    drop(disk);
    assert!(project.wait_for_exit());
    assert_all_is_kept(&mut project, 1, 0);
    assert_eq!(project.client().call("GET acknowledged"), "1");
}

#[test]
fn a_second_ctrl_c_kills_the_nodes_and_says_what_that_cost() {
    let mut project = filled(Engine::Node, 1, 0, "");
    let _disk = FullDisk::new([project.pid(0)], LIMIT);
    project.signal(Signal::INT);
    project.expect(CAUSE);
    assert!(!project.stop(Signal::INT));
    project.expect("demo-0-0 did not stop cleanly, and may have lost");
}

#[test]
fn the_next_run_waits_for_a_node_that_could_not_save_and_says_why() {
    let mut project = filled(Engine::Node, 1, 0, "");
    let disk = FullDisk::new([project.pid(0)], LIMIT);
    project.stop(Signal::KILL);
    project.start();
    project.expect(&format!("demo-0-0 {CAUSE}"));

    drop(disk);
    project.expect_ready(1, 0);
    project.assert_filled(100);
}

#[test]
fn a_rolling_restart_names_the_cause_and_goes_on_once_there_is_room() {
    let mut project = filled(Engine::Node, 1, 1, "");
    eventually_eq(|| project.node(1).call("DBSIZE"), 101);
    let disk = FullDisk::new([project.pid(1)], LIMIT);
    project.edit(manifest(1, 1) + "    tcp-backlog: 100\n");
    project.expect(CAUSE);

    drop(disk);
    project.expect_ready(1, 1);
    project.assert_filled(100);
}

#[test]
fn its_own_files_stay_whole_and_catch_up_once_there_is_room() {
    let mut project = filled(Engine::Node, 1, 1, "");
    let files = ["cluster.json", "status.json", "demo-0-1/node.conf"];
    let paths = files.map(|file| project.path(".slotwise").join(file));
    let read = || paths.each_ref().map(|path| fs::read_to_string(path).unwrap());
    let replica = project.pid(1);
    let disk = FullDisk::new([project.up_pid()], 0);
    let before = read();

    // It has to write a node.conf to start the replica, and cluster.json to add another.
    kill_process(replica, Signal::KILL).unwrap();
    project.edit(manifest(1, 2));
    eventually("it has tried a few times to add the replica", || {
        let (_, page) = http(project.port(DASHBOARD), "localhost", "GET /metrics", "").unwrap();
        let name = "slotwise_operator_action_failures_total ";
        let failures = page.lines().find_map(|line| line.strip_prefix(name)?.parse::<f64>().ok());
        failures >= Some(4.0)
    });
    assert_eq!(read(), before);
    assert_eq!(project.running_nodes(), 1);

    drop(disk);
    // What it printed meanwhile had no room either.
    project.expect("status.json: File too large");
    project.expect_ready(1, 2);
    eventually("the status is current", || read()[1].contains("demo-0-2"));
    assert!(project.stop(Signal::INT));
    assert_all_is_kept(&mut project, 1, 2);
}
