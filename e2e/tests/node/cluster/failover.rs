//! Masters are replaced, by election or by order.

use slotwise_e2e::{Cluster, Contents, Engine, Writer, cmd, eventually, eventually_eq};

use super::{assert_filled, fill, wait_until_follows, wait_until_master};

/// Three masters, and one replica of the first. The first owns the key `b`.
fn three_masters_and_a_replica() -> Cluster {
    let cluster = Cluster::mixed(&[Engine::Node; 4], 3, "");
    fill(&cluster);
    cluster[3].catch_up_with(&cluster[0]);
    cluster
}

#[test]
fn a_killed_master_is_replaced_and_comes_back_as_a_replica() {
    let mut cluster = three_masters_and_a_replica();
    let (dead, shard) = (cluster.id(0), cluster[0].call("CLUSTER MYSHARDID").text());
    cluster[0].kill();
    wait_until_master(&cluster, 3);
    cluster.wait_until_settled();
    assert!(cluster.members(1).iter().any(|member| member.id == dead && member.has("fail")));
    assert_eq!(cluster[3].call("CLUSTER MYSHARDID"), shard);
    assert_filled(&cluster);

    cluster[0].restart();
    wait_until_follows(&cluster, 0, 3);
    Contents::of(&cluster[0]).assert_same(&Contents::of(&cluster[3]));
}

#[test]
fn a_blank_node_on_a_dead_masters_address_does_not_wipe_its_replica() {
    let mut cluster = three_masters_and_a_replica();
    cluster[0].kill();
    std::fs::remove_file(cluster[0].dir().join("nodes.conf")).unwrap();
    cluster[0].restart();
    wait_until_master(&cluster, 3);
    assert_eq!(cluster.members(0).len(), 1);
    cluster[0].kill();
    assert_filled(&cluster);
}

#[test]
fn a_member_of_another_cluster_on_a_dead_masters_address_merges_nothing() {
    let mut cluster = three_masters_and_a_replica();
    let mut other = Cluster::start(Engine::Node, 2, 0, "");
    let ids = |cluster: &Cluster, index| -> Vec<_> {
        cluster.members(index).into_iter().map(|member| member.id).collect()
    };
    let before = [ids(&cluster, 1), ids(&cluster, 3), ids(&other, 0), ids(&other, 1)];
    other[0].stop();
    cluster[0].stop();
    std::fs::copy(other[0].dir().join("nodes.conf"), cluster[0].dir().join("nodes.conf")).unwrap();
    cluster[0].restart();
    let _old = std::mem::replace(&mut other[0], cluster.servers.remove(0));

    wait_until_master(&cluster, 2);
    other.wait_until_settled();
    assert!(cluster.members(0).iter().any(|member| member.has("noaddr")));
    assert_eq!([ids(&cluster, 0), ids(&cluster, 2), ids(&other, 0), ids(&other, 1)], before);
    cluster.wait_until_settled();
    assert_filled(&cluster);
}

#[test]
fn a_replica_that_is_further_on_in_another_shards_stream_loses_to_one_that_has_the_data() {
    let flags = "--cluster-fast-failover yes --cluster-node-timeout 600000";
    let mut cluster = Cluster::mixed(&[Engine::Node; 5], 3, flags);
    fill(&cluster);
    cluster[1].client().ok(cmd!["SET", "c", vec![b'x'; 100_000]]);
    (0..2).for_each(|master| cluster[3 + master].catch_up_with(&cluster[master]));
    cluster[0].client().ok("CONFIG SET repl-diskless-sync-delay 3600");
    cluster[4].client().ok(cmd!["CLUSTER", "REPLICATE", cluster.id(0)]);
    cluster.wait_until_settled();

    // It has the field to itself for a start.
    cluster[3].freeze();
    cluster[0].kill();
    eventually("it declines", || cluster[4].log().contains("never had the shard's data"));
    cluster[3].thaw();
    wait_until_follows(&cluster, 4, 3);
    assert_filled(&cluster);
}

#[test]
fn manual_failovers_lose_no_write_and_need_no_snapshot() {
    let cluster = Cluster::start(Engine::Node, 1, 1, "--cluster-node-timeout 60000");
    let writer = Writer::start(cluster.client());
    for (replica, master) in [(1, 0), (0, 1), (1, 0)] {
        writer.wait_for_more(30);
        cluster[replica].client().ok("CLUSTER FAILOVER");
        wait_until_follows(&cluster, master, replica);
    }
    writer.wait_for_more(30);
    writer.stop().verify(&mut cluster.client());
    assert_eq!([0, 1].map(|index| cluster[index].client().info("sync_full")), ["1", "0"]);
}

#[test]
fn a_lone_masters_replica_needs_takeover() {
    let mut cluster = Cluster::start(Engine::Node, 1, 1, "");
    fill(&cluster);
    cluster[1].catch_up_with(&cluster[0]);
    cluster[0].client().fails("CLUSTER FAILOVER", "send CLUSTER FAILOVER to a replica");
    cluster[0].kill();
    eventually_eq(|| cluster[1].call("CLUSTER INFO").line("cluster_state").unwrap(), "fail");
    cluster[1].client().fails("CLUSTER FAILOVER", "please use CLUSTER FAILOVER FORCE");
    cluster[1].client().ok("CLUSTER FAILOVER TAKEOVER");
    assert_filled(&cluster);
}

#[test]
fn a_master_that_reaches_no_majority_turns_its_clients_away_until_it_does() {
    let cluster = Cluster::start(Engine::Node, 2, 0, "--cluster-node-timeout 1000");
    let mut waiter = cluster[0].client();
    cluster[1].freeze();
    waiter.fails("BLPOP b 0", "CLUSTERDOWN");
    waiter.fails("SET b 1", "CLUSTERDOWN");
    cluster[1].thaw();
    eventually_eq(|| waiter.call("SET b 1"), "OK");
}

#[test]
fn a_replica_that_is_reset_is_an_empty_master() {
    let cluster = Cluster::start(Engine::Node, 1, 1, "");
    fill(&cluster);
    cluster[1].catch_up_with(&cluster[0]);
    let (id, mut client) = (cluster.id(1), cluster[1].client());
    cluster[0].client().fails("CLUSTER RESET", "containing keys");
    client.fails(cmd!["CLUSTER", "FORGET", cluster.id(0)], "Can't forget my master");
    client.ok("CLUSTER RESET HARD");
    assert_eq!(client.call("DBSIZE"), 0);
    assert_eq!(client.info("role"), "master");
    assert_ne!(cluster.id(1), id);
    eventually("the master sees that its replica is gone", || {
        cluster.members(0).iter().any(|member| member.id == id && member.has("noaddr"))
    });
    assert_eq!(cluster.members(1).len(), 1);
}

#[test]
fn a_master_in_a_long_script_is_suspected_by_neither_server_and_keeps_its_writes() {
    let engines = [Engine::Node, Engine::Node, Engine::Redis, Engine::Node];
    let cluster = Cluster::mixed(&engines, 3, "--cluster-node-timeout 2000");
    cluster[3].catch_up_with(&cluster[0]);
    // It lasts three timeouts, and is busy for the last second of them.
    let script = "redis.call('set', KEYS[1], 'kept') local start = redis.call('time')[1] \
                  repeat until redis.call('time')[1] - start > 6";
    let (id, mut runner) = (cluster.id(0), cluster[0].client());
    runner.send(cmd!["EVAL", script, "1", "b"]);
    eventually("the script's write is replicated", || {
        for member in [1, 2].iter().flat_map(|&peer| cluster.members(peer)) {
            assert!(member.id != id || !(member.has("fail?") || member.has("fail")));
        }
        cluster[3].call("DBSIZE") == 1
    });
    assert!(runner.receive().is_nil());
    assert_eq!(runner.call("GET b"), "kept");
}
