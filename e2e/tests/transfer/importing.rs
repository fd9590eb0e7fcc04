//! Importing a cluster that is in use.

use std::fs;

use rustix::process::Signal;
use serde_json::Value;
use slotwise_e2e::{Cluster, Contents, Engine, Writer, cmd, eventually, eventually_eq, key_slot};
use tempfile::TempDir;

use crate::job::{Job, import};
use crate::sample;

fn has_synced(event: &Value, shard: usize, full: u64, partial: u64) -> bool {
    let shard = &event["shards"][shard];
    event["lagBytes"].is_u64() && shard["fullSyncs"] == full && shard["partialSyncs"] == partial
}

#[track_caller]
pub fn cut_over_and_compare(mut job: Job, source: &[slotwise_e2e::Server], target: &Cluster) {
    job.say_cutover();
    let (result, contents) = (job.succeeds(), Contents::of_all(source));
    contents.assert_same(&Contents::of_all(&target.servers));
    assert_eq!(result["keys"], contents.len());
}

#[test]
fn a_redis_cluster_of_three_is_imported_into_four_under_writes() {
    let source = sample::cluster(Engine::Redis, 3, 0, "");
    let (target, folder) = (sample::cluster(Engine::Node, 4, 0, ""), TempDir::new().unwrap());
    sample::fill(&source.servers);
    for server in &source.servers {
        let rules = "+info +cluster|nodes +replconf +psync";
        server.client().ok(format!("ACL SETUSER reader on >secret {rules}"));
    }
    let (writer, word) = (Writer::start(source.client()), folder.path().join("word"));
    let mut command = import(&source[0], &target[0]);
    command.env("SLOTWISE_SOURCE_USERNAME", "reader").env("SLOTWISE_SOURCE_PASSWORD", "secret");
    let mut job = Job::start(command.arg("--cutover-file").arg(&word));
    job.expect_phase("following");

    assert_eq!(source[1].call("CLIENT KILL TYPE replica"), 1);
    let mut client = source.client();
    for command in ["RPUSH {c}list more", "INCR {c}number", "PERSIST {c}pair", "SPOP {b}set 5"] {
        assert_eq!(client.call(command).as_error(), None);
    }
    job.expect("the link is back", |event| has_synced(event, 1, 1, 1));
    fs::write(&word, "cutover\n").unwrap();
    let acknowledged = writer.stop();
    job.succeeds();

    acknowledged.verify(&mut target.client());
    Contents::of_all(&source.servers).assert_same(&Contents::of_all(&target.servers));
    sample::assert_functions(&target.servers);
    // It has not even tried a command that its account lacks.
    source.servers.iter().for_each(|server| assert_eq!(server.call("ACL LOG").items().len(), 0));
}

#[test]
fn a_shard_that_is_flushed_or_must_sync_anew_loses_only_its_own_keys() {
    let source = sample::cluster(Engine::Redis, 3, 0, "");
    let target = sample::cluster(Engine::Node, 2, 0, "");
    sample::fill(&source.servers);
    let mut job = Job::start(&mut import(&source[0], &target[0]));
    job.expect_phase("following");

    source[0].client().pipeline(["FLUSHALL", "SET b after"]);
    job.signal(Signal::STOP);
    let missed =
        ["CLIENT KILL TYPE replica", "DEL {c}hash", "LPOP {c}list", "DEBUG CHANGE-REPL-ID"];
    source[1].client().pipeline(missed);
    job.signal(Signal::CONT);
    job.expect("the shard is copied again", |event| has_synced(event, 1, 2, 0));
    source.servers.iter().for_each(|server| _ = server.client().ok("FUNCTION DELETE kept"));
    cut_over_and_compare(job, &source.servers, &target);
    assert_eq!(target[1].call("FUNCTION LIST").items().len(), 0);
}

#[test]
fn a_failover_in_the_source_is_followed() {
    let mut source = sample::cluster(Engine::Node, 1, 1, "");
    let target = sample::cluster(Engine::Node, 2, 0, "");
    sample::fill(&source.servers[..1]);
    source[1].catch_up_with(&source[0]);
    let mut job = Job::start(&mut import(&source[0], &target[0]));
    job.expect_phase("following");

    source[0].kill();
    job.expect_phase("reconnecting");
    source[1].client().ok("CLUSTER FAILOVER TAKEOVER");
    eventually_eq(|| source[1].call("SET after 1"), "OK");
    cut_over_and_compare(job, &source.servers[1..], &target);
}

#[test]
fn a_slot_move_in_the_source_or_a_lost_target_starts_the_import_over() {
    let source = sample::cluster(Engine::Redis, 2, 0, "");
    let mut target = sample::cluster(Engine::Node, 2, 0, "");
    sample::fill(&source.servers);
    let mut job = Job::start(&mut import(&source[0], &target[0]));
    job.expect_phase("following");

    source.move_slots(key_slot("b")..=key_slot("b"), 0, 1);
    job.expect_phase("restarting");
    job.expect_phase("following");
    let unmarked = 1 - target.owner(sample::MARKER);
    target[unmarked].kill();
    job.expect_phase("restarting");
    target[unmarked].restart();
    cut_over_and_compare(job, &source.servers, &target);
}

#[test]
fn an_import_takes_over_its_own_leftovers_and_no_other_data() {
    let source = sample::cluster(Engine::Redis, 1, 0, "");
    let target = sample::cluster(Engine::Node, 1, 0, "");
    source[0].client().pipeline(["SET gone 1", "SET kept 1"]);
    Job::start(import(&source[0], &source[0]).arg("--replace")).fails("Usage", "the same cluster");
    target[0].client().ok("SET mine 1");
    Job::start(&mut import(&source[0], &target[0])).fails("Occupied", "1 key");

    let job = Job::start(import(&source[0], &target[0]).arg("--replace"));
    eventually("the keys have arrived", || target[0].call("EXISTS gone") == 1);
    job.signal(Signal::INT);
    job.fails("Interrupted", "");
    assert_eq!(target[0].call(cmd!["EXISTS", sample::MARKER]), 1);
    source[0].client().ok("DEL gone");
    cut_over_and_compare(Job::start(&mut import(&source[0], &target[0])), &source.servers, &target);
}
