//! `balance.by`.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use serde_json::Value;
use slotwise_e2e::{Engine, PATIENCE, Writer, cmd, eventually_some, key_slot};

use crate::project::{Project, manifest, of_shards};

const VALUE_BYTES: usize = 20_000;

fn keys_in(slots: Range<u16>) -> impl Iterator<Item = String> {
    (0..).map(|n| format!("key:{n}")).filter(move |key| slots.contains(&key_slot(key)))
}

fn store(project: &Project, keys: impl Iterator<Item = String>) {
    project.client().call_all(keys.map(|key| cmd!["SET", key, [b'x'; VALUE_BYTES]]));
}

fn by(basis: &str, masters: usize) -> String {
    format!("{}    cluster-slot-load-window: 2\n  balance: {{by: {basis}}}\n", manifest(masters, 0))
}

/// Waits until the cluster is Ready with this reason in its Balanced condition.
fn verdict(project: &Project, reason: &str) -> (Value, String) {
    eventually_some(&format!("the verdict is {reason}"), || {
        let status = project.json("status");
        let mut conditions = status["conditions"].as_array()?.iter();
        let message =
            conditions.find(|it| it["type"] == "Balanced" && it["reason"] == reason)?["message"]
                .to_string();
        (status["phase"] == "Ready").then_some((status, message))
    })
}

fn migrations(project: &Project, nodes: u16) -> usize {
    (0..nodes).map(|node| project.node(node).call("CLUSTER GETSLOTMIGRATIONS").items().len()).sum()
}

#[test]
fn a_shard_with_three_times_its_share_ends_within_a_tenth_of_even_and_then_nothing_moves() {
    let mut project = Project::ready(Engine::Node, 4, 0);
    store(&project, keys_in(0..4096).take(1800).chain(keys_in(4096..16384).take(600)));
    let before = project.json("status");
    assert!(before["skew"]["memory"].as_f64() > Some(1.99), "{before}");
    std::fs::write(project.path("next.yaml"), by("memory", 4)).unwrap();
    let foretold = project.json("plan next.yaml")["bytes"].as_u64().unwrap();

    let writer = Writer::start(project.client());
    project.edit(by("memory", 4));
    let (after, _) = verdict(&project, "Balanced");
    assert!(after["skew"]["memory"].as_f64() <= Some(0.1), "{after}");
    let [was, is] = [&before, &after].map(|status| of_shards(status, "bytes")[0]);
    assert!((was - is).abs_diff(foretold) < foretold / 20, "{foretold} foretold: {was} to {is}");
    assert!(was - is < was * 2 / 3, "it has moved more than its surplus");

    let settled = migrations(&project, 4);
    writer.wait_for_more(3000);
    assert_eq!(migrations(&project, 4), settled);

    for masters in [5, 3] {
        project.edit(by("memory", masters));
        project.expect_ready(masters, 0);
        assert!(verdict(&project, "Balanced").0["skew"]["memory"].as_f64() <= Some(0.11));
    }
    writer.stop().verify(&mut project.client());
}

#[test]
fn a_slot_that_is_too_big_is_reported_with_its_hash_tag_or_its_key() {
    let mut project = Project::new(Engine::Node, by("memory", 2));
    project.start();
    project.expect_ready(2, 0);
    store(&project, (0..600).map(|n| format!("{{tenant}}:{n}")));
    let expected = format!(
        "slot {} has more memory than a shard should, because of the hash tag {{tenant}}",
        key_slot("tenant")
    );
    project.expect(&expected);
    project.client().call(cmd!["SETRANGE", "{tenant}:log", 30_000_000, "x"]);
    project.expect("because of the key \"{tenant}:log\"");
    assert!(verdict(&project, "SlotTooBig").1.contains("{tenant}:log"));
}

#[test]
fn by_load_the_busy_slots_of_one_shard_are_shared_out() {
    let mut project = Project::new(Engine::Node, by("load", 2));
    project.start();
    project.expect_ready(2, 0);
    let (keys, should_stop) = (Vec::from_iter(keys_in(0..8192).take(100)), AtomicBool::new(false));
    let mut client = project.client();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let deadline = Instant::now() + 2 * PATIENCE;
            while !should_stop.load(Ordering::Relaxed) && Instant::now() < deadline {
                client.call_all(keys.iter().cycle().take(1000).map(|key| cmd!["INCR", key]));
            }
        });
        project.expect("moving slots");
        verdict(&project, "Balanced");
        should_stop.store(true, Ordering::Relaxed);
    });
    let held = of_shards(&project.json("status"), "keys");
    assert!((40..=60).contains(&held[0]), "{held:?}");

    let settled = migrations(&project, 2);
    verdict(&project, "TooLittle");
    assert_eq!(migrations(&project, 2), settled, "an idle cluster keeps its layout");
}
