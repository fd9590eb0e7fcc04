//! A master is killed and is back long before anybody would miss it.

use std::fs;
use std::path::PathBuf;

use slotwise_e2e::Engine::{Node, Redis};
use slotwise_e2e::{Cluster, Contents, Engine, Server, cmd, eventually_eq};

use super::{assert_filled, fill, wait_until_follows};

const NEVER_MISSED: &str = "--cluster-node-timeout 600000";

/// The last server is the first one's replica.
fn filled(engines: &[Engine], flags: &str) -> Cluster {
    let replica = engines.len() - 1;
    let cluster = Cluster::mixed(engines, replica, flags);
    fill(&cluster);
    cluster[replica].catch_up_with(&cluster[0]);
    cluster
}

fn crash(server: &mut Server) {
    server.kill();
    server.restart();
}

fn assert_gives_way(cluster: &Cluster, replica: usize) {
    wait_until_follows(cluster, 0, replica);
    assert_filled(cluster);
    Contents::of(&cluster[0]).assert_same(&Contents::of(&cluster[replica]));
}

#[test]
fn a_master_without_persistence_gives_way_to_its_replica_of_either_kind() {
    for engines in [&[Node, Node][..], &[Node, Redis], &[Node, Redis, Redis, Node]] {
        let mut cluster = filled(engines, NEVER_MISSED);
        crash(&mut cluster[0]);
        assert_gives_way(&cluster, engines.len() - 1);
    }
}

#[test]
fn a_master_with_an_older_snapshot_gives_way_to_its_replica_of_either_kind() {
    for engines in [&[Node, Node][..], &[Node, Node, Redis, Redis]] {
        let (mut cluster, replica) = (filled(engines, NEVER_MISSED), engines.len() - 1);
        cluster[0].client().ok("SAVE");
        assert_eq!(cluster.client().call("SET b newer"), "OK");
        cluster[replica].catch_up_with(&cluster[0]);
        crash(&mut cluster[0]);
        assert_gives_way(&cluster, replica);
        assert_eq!(cluster.client().call("GET b"), "newer");
    }
}

#[test]
fn a_master_whose_first_log_starts_from_an_older_snapshot_gives_way() {
    let mut cluster = filled(&[Node, Node], NEVER_MISSED);
    cluster[0].client().ok("SAVE");
    assert_eq!(cluster.client().call("SET b newer"), "OK");
    cluster[1].catch_up_with(&cluster[0]);
    cluster[0].reconfigure(Node, &format!("--cluster-enabled yes {NEVER_MISSED} --appendonly yes"));
    crash(&mut cluster[0]);
    assert_gives_way(&cluster, 1);
    assert_eq!(cluster.client().call("GET b"), "newer");
}

#[test]
fn a_master_serves_nobody_until_it_has_heard_from_its_replica() {
    let mut cluster = filled(&[Node, Node], NEVER_MISSED);
    cluster[1].freeze();
    crash(&mut cluster[0]);
    cluster[0].client().fails("GET b", "CLUSTERDOWN");
    cluster[0].client().fails("PSYNC ? -1", "NOMASTERLINK");
    cluster[1].thaw();
    assert_gives_way(&cluster, 1);
}

#[test]
fn a_replica_that_restarts_with_the_only_file_takes_over() {
    let mut cluster = filled(&[Node, Node], NEVER_MISSED);
    cluster[1].client().ok("SAVE");
    cluster.servers.iter_mut().for_each(Server::kill);
    cluster.servers.iter_mut().for_each(Server::restart);
    assert_gives_way(&cluster, 1);
}

#[test]
fn a_master_that_has_all_its_data_stays_master() {
    for (flags, end) in
        [("--appendonly yes", Server::kill as fn(&mut Server)), ("--save '3600 1'", Server::stop)]
    {
        let mut cluster = filled(&[Node, Node], &format!("{NEVER_MISSED} {flags}"));
        end(&mut cluster[0]);
        cluster[0].restart();
        assert_filled(&cluster);
        wait_until_follows(&cluster, 1, 0);
    }
}

#[test]
fn a_master_resumes_when_no_replica_has_the_data() {
    for (replica, returns) in [(Node, true), (Node, false), (Redis, true)] {
        let mut cluster = filled(&[Node, replica], "");
        cluster.servers.iter_mut().for_each(Server::kill);
        fs::remove_file(cluster[1].dir().join("dump.rdb")).unwrap();
        cluster[0].restart();
        if returns {
            cluster[1].restart();
        }
        eventually_eq(|| cluster[0].call("SET b 1"), "OK");
    }
}

const LOGGED: &str = "--appendonly yes --appendfsync everysec";

/// The file of the log that is being appended to.
fn log_end(server: &Server) -> PathBuf {
    let directory = server.dir().join("appendonlydir");
    let manifest = fs::read_to_string(directory.join("appendonly.aof.manifest")).unwrap();
    directory.join(manifest.lines().last().unwrap().split(' ').nth(1).unwrap())
}

/// Has the replica confirm 1,000 writes, and then cuts the power of their master before a sync.
fn confirm_writes_and_cut_power(master: &mut Server) {
    eventually_eq(|| master.call("SET b old"), "OK");
    let (file, mut client) = (log_end(master), master.client());
    let synced = fs::metadata(&file).unwrap().len();
    client.pipeline((0..1000).map(|index| cmd!["SET", format!("{{b}}{index}"), index]));
    assert_eq!(client.call("WAIT 1 0"), 1);
    master.kill();
    fs::File::options().write(true).open(file).unwrap().set_len(synced).unwrap();
}

fn assert_confirmed_writes_survive(cluster: &Cluster, master: usize, replica: usize) {
    wait_until_follows(cluster, master, replica);
    assert_eq!(cluster[master].call("DBSIZE"), 1001);
}

fn logged_pair(replica: Engine, flags: &str) -> Cluster {
    let cluster = Cluster::mixed(&[Node, replica], 1, &format!("{LOGGED} {flags}"));
    cluster[1].catch_up_with(&cluster[0]);
    cluster
}

#[test]
fn a_master_whose_log_is_cut_back_gives_way_to_its_replica_of_either_kind() {
    for replica in [Node, Redis] {
        let mut cluster = logged_pair(replica, NEVER_MISSED);
        confirm_writes_and_cut_power(&mut cluster[0]);
        cluster[0].restart();
        assert_confirmed_writes_survive(&cluster, 0, 1);
    }
}

#[test]
fn the_longer_log_leads_in_whichever_order_a_crashed_shard_returns() {
    let mut cluster = logged_pair(Node, NEVER_MISSED);
    // The second round also spans a change of replication ID.
    for (master, replica) in [(0, 1), (1, 0)] {
        eventually_eq(|| cluster[master].call("FLUSHALL"), "OK");
        confirm_writes_and_cut_power(&mut cluster[master]);
        cluster[replica].kill();
        cluster.servers.iter_mut().for_each(Server::restart);
        assert_confirmed_writes_survive(&cluster, master, replica);
    }
}

#[test]
fn a_replica_that_returns_after_its_master_has_resumed_is_not_wiped() {
    let mut cluster = logged_pair(Node, "");
    confirm_writes_and_cut_power(&mut cluster[0]);
    cluster[1].kill();
    cluster[0].restart();
    eventually_eq(|| cluster[0].call("GET b"), "old");
    cluster[1].restart();
    assert_confirmed_writes_survive(&cluster, 0, 1);
}

#[test]
fn a_shard_that_loses_nothing_keeps_its_master_in_whichever_order_it_returns() {
    let flags = format!("{LOGGED} {NEVER_MISSED}");
    let mut cluster = filled(&[Node, Node], &flags);
    for end in [Server::stop as fn(&mut Server), Server::kill] {
        for order in [[0, 1], [1, 0]] {
            order.into_iter().for_each(|index| end(&mut cluster[index]));
            order.into_iter().for_each(|index| cluster[index].restart());
            assert_filled(&cluster);
            wait_until_follows(&cluster, 1, 0);
        }
    }
    assert!(!cluster[0].log().contains("asking it to take over"));
}

#[test]
fn redis_starts_from_the_files_of_a_killed_master() {
    let mut cluster = filled(&[Node, Node], LOGGED);
    cluster.servers.iter_mut().for_each(Server::kill);
    assert!(fs::read_to_string(log_end(&cluster[0])).unwrap().contains("#REPL:"));
    cluster[0].reconfigure(Redis, &format!("--cluster-enabled yes {LOGGED}"));
    cluster[0].restart();
    eventually_eq(|| cluster[0].call("DBSIZE"), super::KEYS as i64);
}
