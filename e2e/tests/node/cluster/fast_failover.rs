//! `cluster-fast-failover`, with a node timeout that no test would live to see.

use rustix::process::Signal;
use slotwise_e2e::Engine::{Node, Redis};
use slotwise_e2e::{Cluster, Server, Writer, eventually};

use super::{assert_filled, fill, wait_until_follows, wait_until_master};

const FAST: &str = "--cluster-fast-failover yes --cluster-node-timeout 600000";

#[test]
fn a_killed_master_is_replaced_without_a_timeout_by_a_replica_of_either_kind() {
    for replica in [Node, Redis] {
        let flags = "--cluster-node-timeout 600000";
        let mut cluster = Cluster::mixed(&[Node, Node, Node, replica], 3, flags);
        for server in cluster.servers.iter().filter(|server| server.engine() == Node) {
            server.client().ok("CONFIG SET cluster-fast-failover yes");
        }
        fill(&cluster);
        cluster[3].catch_up_with(&cluster[0]);
        cluster[0].kill();
        wait_until_master(&cluster, 3);
        assert_filled(&cluster);
    }
}

#[test]
fn a_replica_applies_all_that_has_reached_it_before_it_takes_over() {
    // Many turns' worth, and few enough for the kernel to hold.
    const WRITES: i64 = 2500;
    let mut cluster = Cluster::mixed(&[Node; 4], 3, FAST);
    let mut client = cluster[0].client();
    client.ok("SET b 0");
    cluster[3].catch_up_with(&cluster[0]);
    cluster[3].freeze();
    assert_eq!(client.pipeline((0..WRITES).map(|_| "INCR b")).last().unwrap().int(), WRITES);
    cluster[0].kill();
    eventually("the master has failed", || cluster.members(1).iter().any(|it| it.has("fail")));
    cluster[3].thaw();
    wait_until_master(&cluster, 3);
    assert_eq!(cluster[3].call("GET b"), WRITES.to_string());
}

#[test]
fn three_of_seven_masters_are_replaced_at_once() {
    let mut cluster = Cluster::mixed(&[Node; 10], 7, FAST);
    fill(&cluster);
    (0..3).for_each(|master| cluster[7 + master].catch_up_with(&cluster[master]));
    cluster.servers[..3].iter_mut().for_each(Server::kill);
    (7..10).for_each(|replica| wait_until_master(&cluster, replica));
    assert_filled(&cluster);
}

/// A lone master has no majority to replace it, so only its own hand-over can.
#[test]
fn a_master_hands_over_on_sigterm_and_loses_no_write() {
    let mut cluster = Cluster::start(Node, 1, 1, FAST);
    let writer = Writer::start(cluster.client());
    for (master, replica) in [(0, 1), (1, 0)] {
        writer.wait_for_more(30);
        cluster[master].stop();
        writer.wait_for_more(30);
        cluster[master].restart();
        wait_until_follows(&cluster, master, replica);
    }
    writer.stop().verify(&mut cluster.client());
}

#[test]
fn a_master_hands_over_to_a_redis_replica_too() {
    let mut cluster = Cluster::mixed(&[Node, Redis], 1, "--cluster-node-timeout 600000");
    cluster[0].client().ok("CONFIG SET cluster-fast-failover yes");
    let writer = Writer::start(cluster.client());
    writer.wait_for_more(30);
    cluster[0].stop();
    writer.wait_for_more(30);
    writer.stop().verify(&mut cluster.client());
}

#[test]
fn a_cluster_that_is_stopped_all_at_once_comes_back_whole() {
    let mut cluster = Cluster::start(Node, 3, 1, &format!("{FAST} --save '3600 1'"));
    fill(&cluster);
    cluster.servers.iter().for_each(|server| server.signal(Signal::TERM));
    for server in &mut cluster.servers {
        assert!(server.wait_for_exit().success());
        assert!(!server.log().contains("not taken over in time"), "{}", server.log());
    }
    cluster.servers.iter_mut().for_each(Server::restart);
    cluster.wait_until_settled();
    assert_filled(&cluster);
}
