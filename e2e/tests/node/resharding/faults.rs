//! The source, the target or the link is lost.

use slotwise_e2e::{Engine, Writer, eventually_eq};

use super::relay::Relay;
use super::*;

const SOURCE: usize = 0;
const TARGET: usize = 1;

/// What is on the link at each step, and how many times it has passed before.
const STEPS: [(&str, usize); 6] =
    [("BEGIN", 0), ("MSET", 0), ("CHECKPOINT", 0), ("REACHED", 1), ("OFFER", 0), ("CLAIMED", 0)];

/// Nodes have logs, so one that is killed comes back with what it had acknowledged.
fn interrupt_every_step(victim: Option<usize>) {
    let flags = "--appendonly yes --cluster-node-timeout 1500";
    let mut cluster = Cluster::start(Engine::Node, 2, 0, flags);
    let keys: Vec<_> = (0..600).map(|n| format!("key:{n}")).collect();
    let mut client = cluster.client();
    keys.iter().for_each(|key| assert_eq!(client.call(cmd!["SET", key, key]), "OK"));
    let (relay, writer) = (Relay::before(&cluster, TARGET), Writer::start(cluster.client()));
    let mut owners = Vec::new();
    for (word, passes) in STEPS {
        relay.interpose(&cluster, SOURCE, TARGET);
        relay.set_trap(word, passes);
        start(&cluster, 0..=3999, SOURCE, TARGET);
        relay.wait_for_catch();
        victim.inspect(|&victim| cluster[victim].kill());
        relay.cut();
        victim.inspect(|&victim| cluster[victim].restart());
        if victim != Some(SOURCE) {
            assert_eq!(ending(&cluster[SOURCE]) == "success", word == "CLAIMED", "at {word}");
        }
        for node in [SOURCE, TARGET] {
            eventually_eq(
                || cluster[node].call("CLUSTER INFO").line("cluster_state").unwrap(),
                "ok",
            );
        }
        let owns = |node| cluster.myself(node).owns(0);
        eventually("there is one owner", || owns(SOURCE) != owns(TARGET));
        owners.push(if owns(SOURCE) { SOURCE } else { TARGET });
        writer.wait_for_more(10);
    }
    assert_eq!(owners, [SOURCE, SOURCE, SOURCE, SOURCE, SOURCE, TARGET]);
    let acknowledged = writer.stop();
    acknowledged.verify(&mut client);
    keys.iter().for_each(|key| assert_eq!(client.call(cmd!["GET", key]), *key));
    let all = || stored(&cluster[SOURCE]) + stored(&cluster[TARGET]);
    eventually_eq(all, (keys.len() + acknowledged.count) as i64);
}

#[test]
fn the_link_is_cut_at_every_step() {
    interrupt_every_step(None);
}

#[test]
fn the_source_is_killed_at_every_step() {
    interrupt_every_step(Some(SOURCE));
}

#[test]
fn the_target_is_killed_at_every_step() {
    interrupt_every_step(Some(TARGET));
}

#[test]
fn a_source_that_hears_nothing_of_its_offer_holds_the_slots_and_then_outbids_it() {
    let cluster = Cluster::start(Engine::Node, 2, 0, "--cluster-node-timeout 1500");
    let relay = Relay::before(&cluster, TARGET);
    relay.interpose(&cluster, SOURCE, TARGET);
    relay.set_trap("OFFER", 0);
    start(&cluster, tagged_slot(), SOURCE, TARGET);
    relay.wait_for_catch();
    let mut held = cluster[SOURCE].client();
    held.send(cmd!["INCR", TAG]);
    assert_eq!(cluster[SOURCE].call("INCR {c}elsewhere"), 1);
    assert_eq!(held.receive(), 1);
    assert_eq!(*latest(&cluster[SOURCE]).field("message"), "the target has not answered the offer");
    assert!(cluster.myself(SOURCE).epoch > cluster.myself(TARGET).epoch);
}

#[test]
fn a_source_that_restarts_in_doubt_outbids_its_offer_before_it_serves() {
    let flags = "--appendonly yes --cluster-node-timeout 1000 --cluster-require-full-coverage no";
    let mut cluster = Cluster::start(Engine::Node, 3, 0, flags);
    assert_eq!(cluster[SOURCE].call(cmd!["INCR", TAG]), 1);
    let relay = Relay::before(&cluster, TARGET);
    relay.interpose(&cluster, SOURCE, TARGET);
    relay.set_trap("OFFER", 0);
    start(&cluster, tagged_slot(), SOURCE, TARGET);
    relay.wait_for_catch();
    let offered = cluster[SOURCE].call("CLUSTER INFO").line("cluster_current_epoch").unwrap();
    cluster[TARGET].freeze();
    cluster[SOURCE].kill();
    cluster[SOURCE].restart();
    eventually_eq(|| cluster[SOURCE].call(cmd!["INCR", TAG]), 2);
    assert!(cluster.myself(SOURCE).epoch > offered.parse().unwrap());
}

#[test]
fn a_target_that_restarts_from_a_snapshot_with_half_a_copy_discards_it() {
    let mut cluster = Cluster::start(Engine::Node, 2, 0, "");
    fill_tagged(&cluster[SOURCE]);
    start_slowly(&cluster, tagged_slot(), SOURCE, TARGET);
    cluster[TARGET].client().ok("SAVE");
    cluster[TARGET].kill();
    cluster[TARGET].restart();
    assert_ne!(cluster[TARGET].client().info("rdb_last_load_keys_loaded"), "0");
    assert_eq!(cluster[TARGET].call("DBSIZE"), 0);
    eventually_eq(|| stored(&cluster[TARGET]), 0);
    assert!(!cluster[TARGET].call("CLUSTER NODES").text().contains("-<-"));
    assert!(ending(&cluster[SOURCE]).starts_with("failed"));
}

#[test]
fn a_failover_of_either_side_discards_the_copy_and_one_after_the_flip_keeps_it() {
    let mut cluster = Cluster::start(Engine::Node, 3, 1, "--cluster-node-timeout 1500");
    fill_tagged(&cluster[0]);
    let replace = |replica: usize| {
        cluster[replica].client().ok("CLUSTER FAILOVER");
        eventually("the replica takes over", || cluster.myself(replica).has("master"));
        cluster.wait_until_settled();
    };
    for (source, target, replica) in [(0, 1, 4), (0, 4, 3)] {
        start_slowly(&cluster, tagged_slot(), source, target);
        replace(replica);
        assert!(ending(&cluster[source]).starts_with("failed"));
        eventually_eq(|| [1, 4].map(|node| stored(&cluster[node])), [0, 0]);
    }
    start(&cluster, tagged_slot(), 3, 4);
    assert_eq!(ending(&cluster[3]), "success");
    cluster[4].kill();
    eventually("the target is replaced", || cluster.myself(1).owns(key_slot(TAG)));
    eventually_eq(|| cluster[1].call("DBSIZE"), TAGGED_KEYS);
    eventually_eq(|| [0, 3].map(|node| stored(&cluster[node])), [0, 0]);
}
