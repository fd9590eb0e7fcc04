//! Slots move and masters change, and the clients do not notice.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, TcpListener, TcpStream};

use slotwise_e2e::{Client, Cluster, Engine, Proxy, cmd, eventually, key_slot};

use crate::{move_slot, three, wait_until_blocked};

fn fail_over(cluster: &Cluster, replica: usize) {
    cluster[replica].client().ok("CLUSTER FAILOVER");
    eventually("the replica takes over", || cluster.myself(replica).has("master"));
    cluster.wait_until_settled();
}

/// Counts in pipelines, transactions and scripts until `disturb` is done. Each count must be the next.
fn count_during(mut client: Client, disturb: impl FnOnce() + Send) {
    std::thread::scope(|scope| {
        let disturbance = scope.spawn(disturb);
        let (mut count, mut is_last) = (0, false);
        while !is_last {
            is_last = disturbance.is_finished();
            let script = cmd!["EVAL", "return redis.call('INCR', KEYS[1])", 1, "b"];
            let mut replies =
                client.pipeline((0..10).flat_map(|_| [cmd!["INCR", "b"], script.clone()]));
            replies.extend_from_slice(
                client.pipeline(["MULTI", "INCR b", "INCR b", "EXEC"])[3].items(),
            );
            for reply in replies {
                count += 1;
                assert_eq!(reply, count);
            }
        }
    });
}

#[test]
fn every_write_runs_once_and_in_order_through_whole_moves_and_failovers() {
    let (cluster, proxy) = three(Engine::Node, 1);
    count_during(proxy.client(), || {
        for (from, to) in [(0, 1), (1, 2), (2, 0)] {
            move_slot(&cluster, "b", from, to);
            cluster.wait_until_settled();
        }
        fail_over(&cluster, 3);
    });
}

#[test]
fn the_same_holds_when_redis_moves_a_slot_key_by_key() {
    let (cluster, proxy) = three(Engine::Redis, 1);
    let slot = key_slot("b");
    proxy.client().pipeline((0..2000).map(|n| cmd!["SET", format!("{{b}}{n}"), n]));
    count_during(proxy.client(), || {
        cluster.move_slots(slot..=slot, 0, 2);
        cluster.wait_until_settled();
        fail_over(&cluster, 5);
    });
}

#[test]
fn a_command_that_a_later_one_has_overtaken_is_refused_and_not_run_late() {
    let (cluster, proxy) = three(Engine::Node, 0);
    let (mut client, slot) = (proxy.client(), key_slot("b"));
    client.ok("SET {b}here 0");
    cluster[1].client().ok(cmd!["CLUSTER", "SETSLOT", slot, "IMPORTING", cluster.id(0)]);
    cluster[0].client().ok(cmd!["CLUSTER", "SETSLOT", slot, "MIGRATING", cluster.id(1)]);
    client.ok("SET {b}there 0");
    client.send_raw("MSET {b}here 1 {b}there 1\r\nSET {b}here 2\r\n");
    assert!(client.receive().as_error().unwrap().contains("a later command has run first"));
    assert_eq!(client.receive(), "OK");
    assert_eq!(client.pipeline(["GET {b}here", "GET {b}there"]), ["2", "0"]);
}

#[test]
fn a_write_whose_reply_is_lost_is_not_repeated_and_a_read_is() {
    let (cluster, proxy) = three(Engine::Node, 1);
    let (mut writer, mut reader) = (proxy.client(), proxy.client());
    writer.ok("SET b 1");
    cluster[3].catch_up_with(&cluster[0]);
    cluster[0].freeze();
    writer.send("INCR b");
    reader.send("GET b");
    assert!(writer.receive().as_error().unwrap().contains("may or may not have run"));
    assert_eq!(reader.receive(), "1");
    assert_eq!(writer.call("INCR b"), 2);
    cluster[0].thaw();
}

#[test]
fn blocked_clients_and_subscribers_follow_and_a_watch_gives_up() {
    let (mut cluster, proxy) = three(Engine::Node, 1);
    let [mut blocked, mut watcher, mut subscriber, mut client] = [(); 4].map(|()| proxy.client());
    blocked.send("BLPOP {b}jobs 0");
    wait_until_blocked(&cluster, 0, 1);
    watcher.ok("WATCH b");
    subscriber.ok("SSUBSCRIBE b");
    subscriber.ok("SUBSCRIBE news");

    move_slot(&cluster, "b", 0, 1);
    wait_until_blocked(&cluster, 1, 1);
    client.ok("RPUSH {b}jobs 1");
    assert_eq!(blocked.receive(), ["{b}jobs", "1"]);
    assert!(watcher.pipeline(["MULTI", "SET b 1", "EXEC"])[2].is_nil());
    eventually("it has subscribed again", || client.call("SPUBLISH b moved") == 1);
    assert_eq!(subscriber.receive(), ["smessage", "b", "moved"]);

    cluster.wait_until_settled();
    cluster.servers[0].kill();
    let listens = |index: usize| cluster[index].call("PUBSUB NUMSUB news")[1] == 1;
    eventually("it has subscribed again", || (1..6).any(listens));
    eventually("the cluster is up", || cluster.myself(3).has("master"));
    client.ok("PUBLISH news crashed");
    assert_eq!(subscriber.receive(), ["message", "news", "crashed"]);
}

#[test]
fn a_client_that_has_been_blocked_for_long_follows_a_second_move() {
    let (cluster, proxy) = three(Engine::Node, 0);
    let (mut blocked, mut client) = (proxy.client(), proxy.client());
    blocked.send("BLPOP {b}jobs 0");
    wait_until_blocked(&cluster, 0, 1);
    move_slot(&cluster, "b", 0, 1);
    wait_until_blocked(&cluster, 1, 1);
    // Longer than the proxy looks for a node that takes a command.
    (0..4).for_each(|_| assert!(client.call("BLPOP a 4").is_nil()));
    move_slot(&cluster, "b", 1, 2);
    client.ok("RPUSH {b}jobs 1");
    assert_eq!(blocked.receive(), ["{b}jobs", "1"]);
}

#[test]
fn a_count_of_the_whole_cluster_waits_until_every_slot_has_a_master() {
    let cluster = Cluster::start(Engine::Node, 1, 0, "--cluster-require-full-coverage no");
    let proxy = Proxy::start(&cluster);
    let mut client = proxy.client();
    cluster[0].client().ok("CLUSTER DELSLOTS 0");
    client.send("DBSIZE");
    let surveys = || cluster[0].client().info("total_commands_processed").parse::<u64>().unwrap();
    let before = surveys();
    eventually("the proxy keeps asking", || surveys() > before + 20);
    cluster[0].client().ok("SET b 1");
    cluster[0].client().ok("CLUSTER ADDSLOTS 0");
    assert_eq!(client.receive(), 1);
}

#[test]
fn a_scan_misses_no_key_that_moves_to_a_shard_that_it_has_passed() {
    let (cluster, proxy) = three(Engine::Node, 0);
    let mut client = proxy.client();
    client.ok("MSET a 1 b 1 c 1");
    let page = client.ok("SCAN 0 COUNT 100000");
    let (mut cursor, mut keys) = (page[0].text(), BTreeSet::from_iter(page[1].texts()));
    let passed = cluster.owner(keys.first().unwrap());
    let ahead = ["a", "b"].into_iter().find(|key| !keys.contains(*key)).unwrap();
    move_slot(&cluster, ahead, cluster.owner(ahead), passed);
    cluster.wait_until_settled();
    while cursor != "0" {
        let page = client.ok(cmd!["SCAN", cursor, "COUNT", 100_000]);
        keys.extend(page[1].texts());
        cursor = page[0].text();
    }
    assert_eq!(Vec::from_iter(keys), ["a", "b", "c"]);
}

#[test]
fn a_script_cannot_send_the_proxy_to_a_stranger() {
    let (_cluster, proxy) = three(Engine::Node, 0);
    let stranger = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    stranger.set_nonblocking(true).unwrap();
    let lure = format!("ASK {} {}", key_slot("b"), stranger.local_addr().unwrap());
    let script = "if redis.call('INCR', KEYS[1]) == 1 then return redis.error_reply(ARGV[1]) end";
    let mut client = proxy.client();
    client.call(cmd!["EVAL", script, 1, "b", lure]);
    assert!(stranger.accept().is_err());
    client.fails(cmd!["EVAL", script, 1, "c", "TRYAGAIN later"], "TRYAGAIN later");
    assert_eq!(client.call("GET c"), "1");
}

#[test]
fn told_to_stop_it_answers_what_is_under_way() {
    let (cluster, proxy) = three(Engine::Node, 0);
    let mut client = proxy.client();
    cluster[0].client().ok("CLIENT PAUSE 600000 WRITE");
    client.send("INCR b");
    wait_until_blocked(&cluster, 0, 1);
    proxy.terminate();
    eventually("it stops listening", || {
        TcpStream::connect((Ipv4Addr::LOCALHOST, proxy.port())).is_err()
    });
    cluster[0].client().ok("CLIENT UNPAUSE");
    assert_eq!(client.until_closed(), b":1\r\n");
}
