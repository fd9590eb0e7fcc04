//! Syncs that fail or hang, by way of `syncs.c`.

use std::{fs, process};

use slotwise_e2e::{Cluster, Engine, Server, eventually, eventually_eq, run};

/// The name of the files that a snapshot goes to until it is complete.
const DRAFTS: &str = ".part";

/// Restarts a server on a disk that is good until it is told otherwise.
fn put_on_bad_disk(server: &mut Server) {
    let (source, library) = (server.dir().join("syncs.c"), server.dir().join("syncs.so"));
    fs::write(&source, include_str!("syncs.c")).unwrap();
    let flags = ["-shared", "-fPIC", "-Wall", "-Wextra", "-Werror", "-o"];
    run(process::Command::new("cc").args(flags).arg(&library).arg(source)).success();
    server.preload(library);
    server.restart();
}

fn node_on_bad_disk(flags: &str) -> Server {
    let mut server = Server::prepare(Engine::Node, flags);
    put_on_bad_disk(&mut server);
    server
}

fn fail_syncs(server: &Server, part_of_path: &str) {
    fs::write(server.dir().join("syncs-fail"), part_of_path).unwrap();
}

fn repair(server: &Server) {
    fs::remove_file(server.dir().join("syncs-fail")).unwrap();
}

#[test]
fn after_a_failed_sync_writes_are_refused_until_the_log_has_been_rewritten() {
    let mut server = node_on_bad_disk("--appendonly yes --appendfsync everysec");
    let mut client = server.client();
    fail_syncs(&server, "appendonlydir");
    assert_eq!(client.call("INCR n"), 1);
    eventually_eq(|| client.info("aof_last_bgrewrite_status"), "err");
    client.fails("INCR n", "MISCONF Errors writing to the AOF file: Input/output error");
    assert_eq!(client.call("WAITAOF 1 0 20"), [0, 0]);

    // The kernel may have dropped the pages, and would report the next sync as a success.
    fs::write(server.dir().join("appendonlydir/appendonly.aof.1.incr.aof"), "").unwrap();
    repair(&server);
    assert_eq!(client.call("WAITAOF 1 0 0"), [1, 0]);
    assert_eq!(client.call("INCR n"), 2);
    server.kill();
    server.restart();
    assert_eq!(server.call("GET n"), "2");
}

#[test]
fn under_always_a_write_that_cannot_be_synced_is_neither_acknowledged_nor_replicated() {
    let master = node_on_bad_disk("--appendonly yes --appendfsync always");
    let replica = Server::node("");
    replica.follow(&master);
    fail_syncs(&master, "appendonlydir");
    let mut client = master.client();
    client.send("INCR n");
    let reply = String::from_utf8(client.until_closed()).unwrap();
    assert!(reply.starts_with("-MISCONF") && reply.contains("is not on disk"), "{reply}");
    eventually_eq(|| master.client().info("aof_last_bgrewrite_status"), "err");
    assert_eq!(replica.call("DBSIZE"), 0);

    repair(&master);
    eventually_eq(|| replica.call("GET n"), "1");
    assert_eq!(master.call("INCR n"), 2);
}

#[test]
fn a_snapshot_that_cannot_be_synced_replaces_nothing() {
    let server = node_on_bad_disk("");
    server.client().ok("SAVE");
    let saved = fs::read(server.dir().join("dump.rdb")).unwrap();
    server.client().ok("INCR n");
    fail_syncs(&server, DRAFTS);
    server.client().fails("SAVE", "Input/output error");
    assert_eq!(fs::read(server.dir().join("dump.rdb")).unwrap(), saved);
}

#[test]
fn a_cluster_node_that_cannot_sync_its_view_stops_and_acknowledges_nothing() {
    for order in ["CLUSTER ADDSLOTS 1", "CLUSTER BUMPEPOCH"] {
        let mut server = node_on_bad_disk("--cluster-enabled yes");
        let mut client = server.client();
        fail_syncs(&server, "nodes.conf");
        assert!(client.try_call(order).is_err());
        assert!(!server.wait_for_exit().success());
        assert!(server.log().contains("cannot save"), "{}", server.log());
    }
}

#[test]
fn a_cluster_node_that_cannot_replace_nodes_conf_keeps_its_data_its_lock_and_its_view() {
    let mut server = node_on_bad_disk("--cluster-enabled yes --cluster-require-full-coverage no");
    let file = server.dir().join("nodes.conf");
    let has = |slots: &str| fs::read_to_string(&file).unwrap().contains(slots);
    server.client().ok("CLUSTER ADDSLOTSRANGE 0 16383");
    eventually_eq(|| server.call("SET b 1"), "OK");

    fail_syncs(&server, "nodes.conf.tmp");
    server.client().ok("CLUSTER DELSLOTS 0");
    server.client().ok("CLUSTER SAVECONFIG");
    assert!(server.log().contains("changes stay in") && has(" 0-16383"), "{}", server.log());
    assert_eq!(server.call("GET b"), "1");
    let rival = format!("--cluster-enabled yes --cluster-config-file {}", file.display());
    assert!(Server::prepare(Engine::Node, &rival).fail_to_start().contains("another node"));
    repair(&server);
    eventually("the file catches up", || has(" 1-16383"));

    fail_syncs(&server, "nodes.conf.tmp");
    server.client().ok("CLUSTER DELSLOTS 1");
    server.client().ok("CLUSTER SAVECONFIG");
    server.stop();
    assert!(server.fail_to_start().contains("cannot save"));
    repair(&server);
    server.restart();
    assert!(has(" 2-16383"));
}

#[test]
fn an_election_does_not_wait_for_nodes_conf_to_be_replaced() {
    let flags = "--cluster-fast-failover yes --cluster-node-timeout 600000";
    let mut cluster = Cluster::mixed(&[Engine::Node; 4], 3, flags);
    cluster.servers[1..].iter_mut().for_each(put_on_bad_disk);
    cluster.wait_until_settled();
    cluster[3].catch_up_with(&cluster[0]);
    for server in &cluster.servers[1..] {
        fs::write(server.dir().join("syncs-hang"), "nodes.conf.tmp").unwrap();
    }
    cluster[0].kill();
    eventually("the replica takes over", || cluster.myself(3).has("master"));

    cluster[3].kill();
    fs::remove_file(cluster[3].dir().join("syncs-hang")).unwrap();
    cluster[3].restart();
    assert!(cluster.myself(3).owns(0));
}

#[test]
fn a_manual_failover_whose_result_is_synced_after_writes_have_resumed_undoes_none() {
    let mut cluster = Cluster::mixed(&[Engine::Node; 3], 2, "--cluster-node-timeout 600000");
    put_on_bad_disk(&mut cluster[2]);
    cluster.wait_until_settled();
    cluster[2].catch_up_with(&cluster[0]);
    let hang = cluster[2].dir().join("syncs-hang");

    // The second vote is held back until the disk has gone bad.
    cluster[1].freeze();
    cluster[2].client().ok("CLUSTER FAILOVER");
    eventually("the replica stands", || cluster[0].log().contains("Voting for"));
    fs::write(&hang, "nodes.conf.next").unwrap();
    cluster[1].thaw();
    assert_eq!(cluster[0].call("INCR b"), 1);
    fs::remove_file(hang).unwrap();

    cluster[2].catch_up_with(&cluster[0]);
    cluster.wait_until_settled();
    assert_eq!(cluster.myself(2).master, Some(cluster.id(0)));
    assert_eq!(cluster.client().call("INCR b"), 2);
}

#[test]
fn slots_do_not_move_to_a_target_that_cannot_log_them() {
    let mut cluster = Cluster::start(Engine::Node, 2, 0, "--appendonly yes --appendfsync always");
    put_on_bad_disk(&mut cluster[1]);
    cluster.wait_until_settled();
    assert_eq!(cluster[0].call("INCR b"), 1);
    fail_syncs(&cluster[1], "appendonlydir");
    let target = cluster.id(1);
    cluster[0].client().ok(format!("CLUSTER MIGRATESLOTS SLOTSRANGE 0 4000 NODE {target}"));
    eventually("the migration ends", || {
        let job = cluster[0].call("CLUSTER GETSLOTMIGRATIONS")[0].clone();
        assert_ne!(job.field("state").text(), "success");
        job.field("state").text() == "failed"
    });
    assert_eq!(cluster[0].call("INCR b"), 2);
}
