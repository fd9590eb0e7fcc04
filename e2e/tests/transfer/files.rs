//! What a restore takes, what it refuses, and what happens when it is cut short.

use std::fs;
use std::path::PathBuf;

use slotwise_e2e::{Contents, Engine, Server, cmd, eventually_eq};
use tempfile::TempDir;

use crate::job::{Job, on};
use crate::sample::{self, MARKER, count};

fn dump(server: &Server) -> PathBuf {
    server.client().ok("SAVE");
    server.dir().join("dump.rdb")
}

#[test]
fn a_damaged_or_partial_backup_is_refused_by_name_and_nothing_is_touched() {
    let (cluster, folder) = (sample::cluster(Engine::Node, 2, 0, ""), TempDir::new().unwrap());
    sample::fill(&cluster.servers);
    let result = Job::start(&mut on(&cluster[0], "backup", folder.path())).succeeds();
    let backup = PathBuf::from(result["location"].as_str().unwrap());
    cluster.client().call("SET newer 1");
    let before = Contents::of_all(&cluster.servers);
    let restore = || Job::start(on(&cluster[0], "restore", folder.path()).arg("--replace"));

    let (file, manifest) = (backup.join("shard-1.rdb"), backup.join("manifest.json"));
    let (sound, name) = (fs::read(&file).unwrap(), file.display());
    let changed =
        |at: usize, bytes: &[u8]| [&sound[..at], bytes, &sound[at + bytes.len()..]].concat();
    for (bytes, why) in [
        (changed(sound.len() / 2, b"rot"), ""),
        // A valid file, as zero means that there is no checksum.
        (changed(sound.len() - 8, &[0; 8]), "its SHA-256 is wrong"),
        (changed(5, b"0012\x18"), "its SHA-256 is wrong"),
        (sound[..100].to_vec(), "it has 100 bytes"),
    ] {
        fs::write(&file, bytes).unwrap();
        restore().fails("Damaged", &format!("{name} is damaged: {why}"));
    }
    fs::remove_file(&file).unwrap();
    restore().fails("Damaged", &format!("{name} is missing"));
    fs::write(&file, &sound).unwrap();
    let text = fs::read(&manifest).unwrap();
    fs::write(&manifest, &text[..50]).unwrap();
    restore().fails("Damaged", "manifest.json is damaged");
    fs::write(&manifest, text).unwrap();
    Job::start(&mut on(&cluster[0], "restore", &backup)).fails("Occupied", "--replace");
    before.assert_same(&Contents::of_all(&cluster.servers));

    restore().succeeds();
    assert_eq!(count(&cluster.servers), before.len() - 1);
}

#[test]
fn a_restore_that_is_cut_short_is_finished_by_running_it_again() {
    let (source, target) = ([Server::redis("")], sample::cluster(Engine::Node, 3, 0, ""));
    sample::fill(&source);
    let (file, marked) = (dump(&source[0]), target.owner(MARKER));
    let (other, start) =
        (&target[(marked + 1) % 3], || Job::start(&mut on(&target[0], "restore", &file)));

    other.client().ok("CONFIG SET maxmemory 1");
    start().fails("Refused", "OOM");
    other.client().ok("CONFIG SET maxmemory 0");
    other.client().ok("CLIENT PAUSE 600000 WRITE");
    let job = start();
    eventually_eq(|| other.client().info("blocked_clients"), "1");
    start().fails("Unsettled", "another restore or import is at work");
    drop(job);
    eventually_eq(|| other.client().info("blocked_clients"), "0");
    other.client().ok("CLIENT UNPAUSE");
    assert_eq!(target[marked].call(cmd!["EXISTS", MARKER]), 1);

    let unrelated = Server::redis("");
    Job::start(&mut on(&target[0], "restore", dump(&unrelated)))
        .fails("Occupied", "unfinished restore");
    target.client().call("RPUSH {a}list half-written");
    start().succeeds();
    Contents::of(&source[0]).assert_same(&Contents::of_all(&target.servers));
    sample::assert_functions(&target.servers);
}

#[test]
fn a_restore_from_a_folder_finishes_the_backup_that_it_began_though_there_is_a_newer_one() {
    let (source, target) = ([Server::node("")], sample::cluster(Engine::Node, 2, 0, ""));
    sample::fill(&source);
    let (folder, other) = (TempDir::new().unwrap(), &target[1 - target.owner(MARKER)]);
    let backup = || Job::start(&mut on(&source[0], "backup", folder.path())).succeeds();
    let restore = |flags: &[&str]| Job::start(on(&target[0], "restore", folder.path()).args(flags));
    let (first, contents) = (backup(), Contents::of(&source[0]));
    other.client().ok("CONFIG SET maxmemory 1");
    restore(&[]).fails("Refused", "OOM");
    other.client().ok("CONFIG SET maxmemory 0");

    source[0].client().ok("SET newer 1");
    let second = backup();
    assert_eq!(restore(&[]).succeeds()["location"], first["location"]);
    contents.assert_same(&Contents::of_all(&target.servers));
    assert_eq!(restore(&["--replace"]).succeeds()["location"], second["location"]);
}

#[test]
fn a_target_that_evicts_what_it_is_given_fails_the_restore() {
    let (source, target) = (Server::redis(""), sample::cluster(Engine::Redis, 1, 0, ""));
    source.client().ok("DEBUG POPULATE 2000 key 2000");
    let used: u64 = target[0].client().info("used_memory").parse().unwrap();
    let limit = used + 2_000_000;
    target[0].client().ok(format!("CONFIG SET maxmemory-policy allkeys-random maxmemory {limit}"));
    Job::start(&mut on(&target[0], "restore", dump(&source))).fails("Refused", "has evicted keys");
}

#[test]
fn other_databases_and_module_types_are_named_before_anything_is_written() {
    let (source, target) =
        (Server::redis("--rdbchecksum no"), sample::cluster(Engine::Node, 1, 0, ""));
    source.client().pipeline(["SET kept 1", "SELECT 3", "SET lost 1"]);
    let file = dump(&source);
    let mut bytes = fs::read(&file).unwrap();
    bytes.splice(9..9, *b"\x07\x03doc\x81\x45\xe2\x52\x38\xdf\x91\x2c\x03\x05\x02{}\0");
    fs::write(&file, bytes).unwrap();

    let named = r#"the module type ReJSON-RL ("doc"), database 3 ("lost")"#;
    Job::start(&mut on(&target[0], "restore", &file)).fails("Unsupported", named);
    assert_eq!(count(&target.servers), 0);
    let result = Job::start(on(&target[0], "restore", &file).arg("--leave-behind")).succeeds();
    assert_eq!(result["leftBehind"][1]["what"], "database 3");
    assert_eq!(target[0].call("KEYS *"), ["kept"]);
}
