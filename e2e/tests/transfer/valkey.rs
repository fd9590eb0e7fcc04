//! Where Valkey, as a source, differs from Redis.

use std::fs;

use slotwise_e2e::{Contents, Engine, Server, Writer, cmd, key_slot};
use tempfile::TempDir;

use crate::importing::cut_over_and_compare;
use crate::job::{Job, import, on};
use crate::{acknowledgements, sample, standalone};

const EXPIRING: [&str; 2] = ["HSET session token 1", "HEXPIRE session 9000 FIELDS 1 token"];

#[test]
#[ignore = "run by `make test-valkey`"]
fn a_cluster_is_imported_under_writes_and_while_it_moves_a_slot() {
    let source = sample::cluster(Engine::Valkey, 2, 1, "");
    let (masters, target) = (&source.servers[..2], sample::cluster(Engine::Node, 3, 0, ""));
    sample::fill(masters);
    let writer = Writer::start(source.client());
    let mut job = Job::start(&mut import(&source[0], &target[0]));
    job.expect_phase("following");

    source[0].client().ok(cmd!["CLUSTER", "SETSLOT", 7, "STABLE"]);
    source[1].client().ok(cmd!["CLUSTER", "SETSLOT", 9000, "STABLE"]);
    source.move_slots(key_slot("b")..=key_slot("b"), 0, 1);
    job.expect_phase("restarting");
    job.expect_phase("following");
    let acknowledged = writer.stop();
    cut_over_and_compare(job, masters, &target);
    acknowledged.verify(&mut target.client());
}

#[test]
#[ignore = "run by `make test-valkey`"]
fn commands_that_span_slots_leave_the_same_data() {
    standalone::commands_that_span_slots_leave_the_same_data(Engine::Valkey);
}

#[test]
#[ignore = "run by `make test-valkey`"]
fn an_import_neither_counts_toward_wait_nor_delays_a_shutdown() {
    acknowledgements::neither_counts_toward_wait_nor_delays_a_shutdown(Engine::Valkey);
}

#[test]
#[ignore = "run by `make test-valkey`"]
fn commands_newer_than_the_target_are_named() {
    let source = sample::cluster(Engine::Valkey, 2, 0, "");
    let target = sample::cluster(Engine::Node, 1, 0, "");
    for (command, name) in [
        ("MSETEX 1 a 1 EX 9000", "MSETEX"),
        ("SET a 2 IFEQ 1", "SET"),
        (&format!("CLUSTER FLUSHSLOT {}", key_slot("a")), "CLUSTER"),
    ] {
        let mut job = Job::start(&mut import(&source[0], &target[0]));
        job.expect_phase("following");
        source[1].client().ok(command);
        job.fails("Unsupported", name);
    }
}

#[test]
#[ignore = "run by `make test-valkey`"]
fn a_hash_with_expiring_fields_ends_the_import_whenever_a_snapshot_is_needed() {
    let source = Server::start(Engine::Valkey, "");
    let target = sample::cluster(Engine::Node, 1, 0, "");
    let start = || Job::start(import(&source, &target[0]).arg("--leave-behind"));
    let mut job = start();
    job.expect_phase("following");
    source.client().pipeline(EXPIRING);
    source.client().pipeline(["DEBUG CHANGE-REPL-ID", "CLIENT KILL TYPE replica"]);
    job.fails("Unsupported", "a hash with expiring fields");
    start().fails("Unsupported", "a hash with expiring fields");
}

#[test]
#[ignore = "run by `make test-valkey`"]
fn a_backup_is_in_its_own_format_only_if_a_hash_has_expiring_fields() {
    let source = sample::cluster(Engine::Valkey, 1, 0, "");
    let (target, folder) = (sample::cluster(Engine::Node, 2, 0, ""), TempDir::new().unwrap());
    let back_up = || {
        let result = Job::start(&mut on(&source[0], "backup", folder.path())).succeeds();
        folder.path().join(result["name"].as_str().unwrap()).join("shard-0.rdb")
    };
    let restore = || Job::start(on(&target[0], "restore", folder.path()).arg("--replace"));
    sample::fill(&source.servers);
    assert!(fs::read(back_up()).unwrap().starts_with(b"REDIS"));
    restore().succeeds();
    Contents::of(&source[0]).assert_same(&Contents::of_all(&target.servers));

    source[0].client().pipeline(EXPIRING);
    let mut loader = Server::prepare(Engine::Valkey, "");
    fs::copy(back_up(), loader.dir().join("dump.rdb")).unwrap();
    loader.restart();
    Contents::of(&source[0]).assert_same(&Contents::of(&loader));
    assert!(loader.call("HTTL session FIELDS 1 token")[0].int() > 0);
    restore().fails("Unsupported", "a hash with expiring fields");
}
