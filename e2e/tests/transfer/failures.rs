//! Backups that must not count.

use std::fs;

use rustix::process::Signal;
use slotwise_e2e::{Cluster, Engine, Server, cmd, eventually, key_slot};
use tempfile::TempDir;

use crate::job::{Job, command, on};
use crate::s3::{LOCATION, S3};
use crate::sample::{self, hold, names, release, wait_until_asked};

#[test]
fn a_backup_that_loses_a_node_or_is_stopped_fails_and_the_next_is_good() {
    let (mut source, folder) = (sample::cluster(Engine::Node, 3, 0, ""), TempDir::new().unwrap());
    let keys = sample::fill(&source.servers);
    let mut backup = on(&source[0], "backup", folder.path());
    let good = Job::start(backup.args(["--keep", "1"])).succeeds()["name"].clone();
    let start = |source: &Cluster| {
        Job::start(on(&source[0], "backup", folder.path()).args(["--keep", "1"]))
    };
    let start_held = |source: &Cluster| {
        eventually("the last backup has let go", || {
            source[1].client().info("connected_slaves") == "0"
        });
        hold(&source[1]);
        let job = start(source);
        wait_until_asked(&source[1]);
        job
    };

    source[1].client().ok("SAVE");
    let job = start_held(&source);
    source[1].kill();
    job.fails("Unavailable", &source[1].address().to_string());
    source[1].restart();
    source.wait_until_settled();
    let job = start_held(&source);
    job.signal(Signal::TERM);
    job.fails("Interrupted", "");
    assert_eq!(names(folder.path()), [good.as_str().unwrap()]);

    drop(start_held(&source));
    let killed = folder.path().join(&names(folder.path())[1]);
    Job::start(command("restore", killed).arg("--check")).fails("Damaged", "no manifest.json");
    let checked = Job::start(command("restore", folder.path()).arg("--check")).succeeds();
    assert!(checked["location"].as_str().unwrap().ends_with(good.as_str().unwrap()));

    release(&source[1]);
    let next = start(&source).succeeds();
    assert_eq!(names(folder.path()), [next["name"].as_str().unwrap()]);
    assert_eq!(
        Job::start(command("restore", folder.path()).arg("--check")).succeeds()["keys"],
        keys
    );
}

#[test]
fn a_master_that_comes_back_empty_before_its_turn_fails_the_backup() {
    let (mut source, folder) = (sample::cluster(Engine::Node, 2, 0, ""), TempDir::new().unwrap());
    sample::fill(&source.servers);
    hold(&source[0]);
    let job = Job::start(on(&source[0], "backup", folder.path()).args(["--parallel", "1"]));
    wait_until_asked(&source[0]);
    source[1].kill();
    source[1].restart();
    release(&source[0]);
    job.fails("Unsettled", "has been restarted");
    assert_eq!(names(folder.path()), [""; 0]);
}

#[test]
fn a_backup_that_loses_the_store_fails_and_the_next_is_good() {
    let (mut s3, source) = (S3::start(), sample::cluster(Engine::Node, 2, 0, ""));
    let keys = sample::fill(&source.servers);
    let start = |s3: &S3| {
        Job::start(s3.grant(&mut on(&source[0], "backup", LOCATION)).args(["--keep", "3"]))
    };
    hold(&source[1]);
    let job = start(&s3);
    wait_until_asked(&source[1]);
    eventually("one shard is stored", || {
        names(&s3.folder()).iter().any(|name| s3.folder().join(name).join("shard-0.rdb").exists())
    });
    s3.kill();
    release(&source[1]);
    job.fails("Unavailable", "cannot write s3://bucket/nightly/");

    s3.restart();
    let check = || Job::start(s3.grant(&mut command("restore", LOCATION)).arg("--check"));
    check().fails("Damaged", "no finished backup");
    let next = start(&s3).succeeds();
    assert_eq!(names(&s3.folder()), [next["name"].as_str().unwrap()]);
    assert_eq!(check().succeeds()["keys"], keys);
}

#[test]
fn s3_is_not_used_without_its_keys_and_a_wrong_one_is_not_shown() {
    let (s3, source, folder) = (S3::start(), Server::node(""), TempDir::new().unwrap());
    let with_key = |key: &str| {
        let mut backup = on(&source, "backup", LOCATION);
        s3.grant(&mut backup).env_remove("AWS_SECRET_ACCESS_KEY_FILE");
        let result = folder.path().join("result");
        Job::start(backup.env("AWS_SECRET_ACCESS_KEY", key).arg("--result-file").arg(result))
    };
    with_key("").fails("Usage", "AWS_SECRET_ACCESS_KEY");
    let output = with_key("hunter2").fails("Refused", "403 Forbidden: SignatureDoesNotMatch");
    assert!(!output.contains("hunter2") && !output.contains("<Error>"));
    assert!(output.ends_with(&fs::read_to_string(folder.path().join("result")).unwrap()));
}

#[test]
fn a_store_that_will_never_take_the_backup_is_not_worth_another_try() {
    let (s3, source) = (S3::start(), Server::node(""));
    let absent = "s3://absent/nightly";
    for command in [&mut on(&source, "backup", absent), command("restore", absent).arg("--check")] {
        Job::start(s3.grant(command)).fails("Refused", "NoSuchBucket");
    }
    let file = source.dir().join("file");
    fs::write(&file, "").unwrap();
    Job::start(&mut on(&source, "backup", file)).fails("Refused", "Not a directory");
}

#[test]
fn a_backup_that_overlaps_a_move_key_by_key_fails() {
    let (source, folder) = (sample::cluster(Engine::Redis, 2, 0, ""), TempDir::new().unwrap());
    source.client().call("SET b 1");
    let (slot, start) =
        (key_slot("b"), || Job::start(&mut on(&source[1], "backup", folder.path())));
    source[0].client().ok(cmd!["CLUSTER", "SETSLOT", slot, "MIGRATING", source.id(1)]);
    start().fails("Unsettled", &format!("slot {slot} is moving"));
    source[0].client().ok(cmd!["CLUSTER", "SETSLOT", slot, "STABLE"]);

    // There and back, so that every slot ends where it began.
    hold(&source[0]);
    let job = start();
    wait_until_asked(&source[0]);
    for (from, to) in [(0, 1), (1, 0)] {
        source.move_slots(slot..=slot, from, to);
        source.wait_until_settled();
    }
    release(&source[0]);
    job.fails("Unsettled", "slots moved");
    assert_eq!(names(folder.path()), [""; 0]);
}

#[test]
fn a_backup_that_overlaps_a_move_of_whole_slots_fails() {
    let (source, folder) = (sample::cluster(Engine::Node, 2, 0, ""), TempDir::new().unwrap());
    sample::fill(&source.servers);
    let start = || Job::start(&mut on(&source[0], "backup", folder.path()));
    hold(&source[1]);
    let job = start();
    wait_until_asked(&source[1]);
    let (slot, mut master) = (key_slot("b"), source[0].client());
    master.ok("CONFIG SET cluster-slot-migration-rate-limit 100");
    master.ok(cmd!["CLUSTER", "MIGRATESLOTS", "SLOTSRANGE", slot, slot, "NODE", source.id(1)]);
    start().fails("Unsettled", "whole slots are moving");
    release(&source[1]);
    job.fails("Unsettled", "moving");
    assert_eq!(names(folder.path()), [""; 0]);
}

#[test]
fn a_snapshot_with_a_marker_in_it_is_no_backup() {
    let (source, folder) = (Server::redis(""), TempDir::new().unwrap());
    for (marker, why) in
        [("\0slotwise:provisional\0..", "was moving"), (sample::MARKER, "unfinished")]
    {
        source.client().pipeline([cmd!["FLUSHALL"], cmd!["SET", marker, ""]]);
        Job::start(&mut on(&source, "backup", folder.path())).fails("Unsettled", why);
    }
    assert_eq!(names(folder.path()), [""; 0]);
}
