//! A source neither takes an import for a copy of its data nor is held up by it.

use std::time::{Duration, Instant};

use slotwise_e2e::{Cluster, Engine, Server, cmd, eventually, eventually_eq, key_slot};

use crate::importing::cut_over_and_compare;
use crate::job::{Job, import};
use crate::sample;

/// Moves the slot of the key `b` from the first master to the second.
fn move_slot_whole(source: &Cluster) {
    let (slot, target) = (key_slot("b"), source.id(1));
    source[0].client().ok(format!("CLUSTER MIGRATESLOTS SLOTSRANGE {slot} {slot} NODE {target}"));
    eventually("the slot has moved", || {
        let migration = source[0].call("CLUSTER GETSLOTMIGRATIONS")[0].clone();
        assert_ne!(migration.field("state").text(), "failed", "{migration:?}");
        migration.field("state").text() == "success"
    });
}

#[test]
fn slots_move_into_a_master_that_is_followed() {
    let source = sample::cluster(Engine::Node, 2, 0, "");
    let target = sample::cluster(Engine::Node, 1, 0, "");
    source[0].client().ok("SET b moved");
    let mut job = Job::start(&mut import(&source[0], &target[0]));
    job.expect_phase("following");
    // More than a master lets its replicas lag while it takes slots.
    let value = "x".repeat(1 << 20);
    (0..10).for_each(|_| _ = source[1].client().ok(cmd!["SET", "a", &value]));

    move_slot_whole(&source);
    job.expect_phase("restarting");
    job.expect_phase("following");
    cut_over_and_compare(job, &source.servers, &target);
}

#[test]
fn slots_move_into_a_master_whose_snapshot_is_being_copied() {
    let source = sample::cluster(Engine::Node, 2, 0, "");
    let target = sample::cluster(Engine::Node, 1, 0, "");
    // The snapshot takes minutes, and arrives bit by bit.
    let value = sample::noise(10_000);
    source[1].client().pipeline((0..3000).map(|n| cmd!["SET", format!("{{a}}{n}"), &value]));
    source[1].client().ok("CONFIG SET rdb-key-save-delay 50000");
    let mut job = Job::start(&mut import(&source[0], &target[0]));
    job.expect("the copy has begun", |event| event["shards"][1]["copiedBytes"].as_u64() > Some(0));
    source[1].client().ok("SET a unacknowledged");

    move_slot_whole(&source);
}

pub fn neither_counts_toward_wait_nor_delays_a_shutdown(engine: Engine) {
    let mut source = Server::start(engine, "--shutdown-timeout 600");
    let target = sample::cluster(Engine::Node, 1, 0, "");
    let mut job = Job::start(&mut import(&source, &target[0]));
    job.expect_phase("following");
    let mut client = source.client();
    client.ok("SET first 1");
    eventually_eq(|| target[0].call("EXISTS first"), 1);
    assert_eq!(client.call("WAIT 1 300"), 0);

    client.ok("SET last 1");
    client.send("WAIT 1 0");
    eventually_eq(|| source.client().info("blocked_clients"), "1");
    let asked_at = Instant::now();
    source.stop();
    // After a minute of silence the import would have dropped the link anyway.
    assert!(asked_at.elapsed() < Duration::from_secs(50));
    assert_eq!(client.until_closed(), b"");
    assert_eq!(target[0].call("EXISTS last"), 1);
}

#[test]
fn an_import_neither_counts_toward_wait_nor_delays_a_shutdown_of_redis() {
    neither_counts_toward_wait_nor_delays_a_shutdown(Engine::Redis);
}

#[test]
fn an_import_neither_counts_toward_wait_nor_delays_a_shutdown_of_a_node() {
    neither_counts_toward_wait_nor_delays_a_shutdown(Engine::Node);
}
