//! The commands, on a cluster that no operator runs.

use serde_json::Value;
use slotwise_e2e::{Cluster, Engine, Output, Writer, cmd, eventually, run};

use crate::project::{of_shards, slotwise};

on_both_servers!(
    check_names_each_fault,
    a_new_master_is_filled_and_a_replica_promoted,
    a_password_comes_from_the_environment
);

fn ask(cluster: &Cluster, words: &str) -> Output {
    run(&mut slotwise(&format!("{words} --cluster {}", cluster[0].address())))
}

fn json(cluster: &Cluster, words: &str) -> Value {
    serde_json::from_str(&ask(cluster, &format!("{words} -o json")).success()).unwrap()
}

fn check_names_each_fault(engine: Engine) {
    let mut cluster = Cluster::start(engine, 3, 0, "");
    ask(&cluster, "check").success();
    cluster[0].client().ok(cmd!["CLUSTER", "SETSLOT", 7, "MIGRATING", cluster.id(1)]);
    cluster.servers[2].kill();
    let report = ask(&cluster, "check");
    assert_eq!(report.status.code(), Some(1));
    for fault in [
        "has open slots 7",
        "no master that answers has slots 10922-16383",
        &cluster[2].address().to_string(),
    ] {
        assert!(report.text.contains(fault), "{}", report.text);
    }
    assert_eq!(ask(&cluster, "rebalance").status.code(), Some(4));
    assert_eq!(ask(&cluster, "restart").status.code(), Some(7));
    eventually("status shows it", || {
        json(&cluster, "status")["shards"][2]["members"][0]["state"] == "Failed"
    });
}

fn a_new_master_is_filled_and_a_replica_promoted(engine: Engine) {
    let mut cluster = Cluster::start(engine, 2, 1, "");
    let writer = Writer::start(cluster.client());
    cluster.client().call(cmd!["SETRANGE", "big", 1_000_000, "x"]);
    assert_eq!(json(&cluster, "keys --limit 1")["big"][0]["name"], "big");

    cluster.add(engine);
    assert_eq!(json(&cluster, "rebalance --dry-run")["slots"], 0);
    assert_eq!(json(&cluster, "rebalance --use-empty-masters")["slots"], 5461);
    let mut counts = of_shards(&json(&cluster, "status"), "slotCount");
    counts.sort();
    assert_eq!(counts, [5461, 5461, 5462]);

    ask(&cluster, &format!("failover --to {}", cluster[3].address())).success();
    assert!(cluster.myself(3).has("master"));
    writer.stop().verify(&mut cluster.client());
}

fn a_password_comes_from_the_environment(engine: Engine) {
    let cluster = Cluster::start(engine, 1, 0, "");
    cluster[0].client().ok("CONFIG SET requirepass secret");
    let refusal = ask(&cluster, "status");
    assert!(
        refusal.status.code() == Some(8) && refusal.text.contains("SLOTWISE_PASSWORD"),
        "{refusal:?}"
    );
    let mut ping = slotwise(&format!("cli --cluster {} -- PING", cluster[0].address()));
    assert_eq!(run(ping.env("SLOTWISE_PASSWORD", "secret")).success(), "PONG\n");
}

#[test]
fn a_node_goes_by_the_address_that_its_peers_know_and_not_the_one_typed() {
    let cluster = Cluster::start(Engine::Node, 2, 0, "--bind 127.0.0.1 127.0.0.2");
    let words = format!("status -o json --cluster 127.0.0.2:{}", cluster[0].address().port());
    let status: Value = serde_json::from_str(&run(&mut slotwise(&words)).success()).unwrap();
    assert_eq!(status["shards"][0]["members"][0]["address"], cluster[0].address().to_string());
}
