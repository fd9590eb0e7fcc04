//! Backups that work, and what comes back from them.

use std::fs;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use slotwise_e2e::{Client, Contents, Engine, Port, Server, built, cmd, eventually, run, spawn};
use tempfile::TempDir;

use crate::job::{Job, command, on};
use crate::s3::{LOCATION, S3};
use crate::sample::{self, names};

#[test]
fn three_masters_come_back_from_s3_as_five() {
    let (s3, source) = (S3::start(), sample::cluster(Engine::Node, 3, 1, ""));
    let keys = sample::fill(&source.servers[..3]);
    let mut backup = on(&source[0], "backup", LOCATION);
    let result = Job::start(s3.grant(&mut backup)).succeeds();
    assert_eq!(result["keys"], keys);

    let folder = s3.folder().join(result["name"].as_str().unwrap());
    assert_eq!(names(&folder), ["manifest.json", "shard-0.rdb", "shard-1.rdb", "shard-2.rdb"]);
    let manifest: Value =
        serde_json::from_slice(&fs::read(folder.join("manifest.json")).unwrap()).unwrap();
    let (shard, file) = (&manifest["shards"][1], folder.join("shard-1.rdb"));
    assert_eq!(shard["slots"], "5461-10921");
    assert_eq!(shard["node"], source[4].address().to_string());
    let sum = run(Command::new("sha256sum").arg(&file)).success();
    assert_eq!(shard["sha256"], sum[..64]);

    let mut redis = Server::prepare(Engine::Redis, "");
    fs::copy(file, redis.dir().join("dump.rdb")).unwrap();
    redis.restart();
    Contents::of(&source[1]).assert_same(&Contents::of(&redis));

    let target = sample::cluster(Engine::Node, 5, 0, "--appendonly yes");
    let result = Job::start(s3.grant(&mut on(&target[2], "restore", LOCATION))).succeeds();
    assert_eq!((&result["keys"], &result["masters"]), (&keys.into(), &5.into()));
    Contents::of_all(&source.servers[..3]).assert_same(&Contents::of_all(&target.servers));
    sample::assert_functions(&target.servers);
}

#[test]
fn a_redis_cluster_that_syncs_from_disk_and_wants_a_password_comes_back_from_a_folder() {
    let source = sample::cluster(Engine::Redis, 3, 0, "--repl-diskless-sync no");
    sample::fill(&source.servers);
    let (contents, folder) = (Contents::of_all(&source.servers), TempDir::new().unwrap());
    for server in &source.servers {
        let rules = "+info +cluster|nodes +replconf +psync";
        server.client().ok(format!("ACL SETUSER saver on >hunter2 {rules}"));
        server.client().ok("CONFIG SET requirepass other");
    }
    let place = folder.path().strip_prefix(source[0].dir().parent().unwrap()).unwrap();
    let place = place.join("new/a b#é%20");
    let backup = |password: &str| {
        let mut backup = on(&source[0], "backup", source[0].dir().join("..").join(&place));
        Job::start(backup.env("SLOTWISE_USERNAME", "saver").env("SLOTWISE_PASSWORD", password))
    };
    Job::start(&mut on(&source[0], "backup", folder.path())).fails("Refused", "SLOTWISE_PASSWORD");
    assert!(!backup("hunter3").fails("Refused", "does not accept").contains("hunter"));
    let location = backup("hunter2").succeeds()["location"].as_str().unwrap().to_owned();

    let target = sample::cluster(Engine::Redis, 2, 0, "");
    Job::start(&mut on(&target[0], "restore", location)).succeeds();
    contents.assert_same(&Contents::of_all(&target.servers));
    sample::assert_functions(&target.servers);
}

#[test]
fn a_file_of_several_parts_goes_to_s3_and_back_under_a_name_that_needs_escaping() {
    let location = "s3://bucket/a b/é&c+d=100%";
    let (s3, source) = (S3::start(), Server::redis(""));
    let value = sample::noise(9 << 20);
    source.client().ok(cmd!["SET", "big", value, "EX", 90_000]);
    Job::start(s3.grant(&mut on(&source, "backup", location))).succeeds();
    let target = sample::cluster(Engine::Redis, 1, 0, "--proto-max-bulk-len 20mb");
    Job::start(s3.grant(&mut on(&target[0], "restore", location))).succeeds();
    assert!(target[0].call("GET big").bytes() == value);
    assert_eq!(target[0].call("PEXPIRETIME big"), source.call("PEXPIRETIME big"));
}

#[test]
fn retention_keeps_the_newest_good_backups_and_clears_leftovers_and_nothing_else() {
    let (mut s3, source, local) = (S3::start(), Server::node(""), TempDir::new().unwrap());
    for (location, folder) in
        [(local.path().to_str().unwrap(), local.path()), (LOCATION, &s3.folder())]
    {
        let backup = |s3: &S3| {
            let mut backup = on(&source, "backup", location);
            let result = Job::start(s3.grant(&mut backup).args(["--keep", "2"])).succeeds();
            result["name"].as_str().unwrap().to_owned()
        };
        let (first, damaged) = (backup(&s3), backup(&s3));
        fs::remove_file(folder.join(&damaged).join("shard-0.rdb")).unwrap();
        for other in ["20200101-000000-000-0000", "photos"] {
            fs::create_dir(folder.join(other)).unwrap();
            fs::write(folder.join(other).join("shard-0.rdb"), "draft").unwrap();
        }
        s3.restart();
        let third = backup(&s3);
        assert_eq!(names(folder), [&first, &damaged, &third, "photos"]);
        let fourth = backup(&s3);
        assert_eq!(names(folder), [&third, &fourth, "photos"]);
    }
}

#[test]
fn the_local_cluster_is_found_by_its_directory() {
    struct Up(Child);
    impl Drop for Up {
        fn drop(&mut self) {
            _ = kill_process(Pid::from_child(&self.0), Signal::TERM);
            _ = self.0.wait();
        }
    }
    let (project, port) = (TempDir::new().unwrap(), Port::reserve());
    let here = |verb| {
        let mut command = command(verb, "backups");
        command.current_dir(&project);
        command
    };
    let manifest = include_str!("../../../cluster.yaml").replace("masters: 3", "masters: 1");
    fs::write(project.path().join("cluster.yaml"), manifest.replace("Master: 1", "Master: 0"))
        .unwrap();
    let mut up = Command::new(built("slotwise"));
    up.current_dir(&project).args(["up", "cluster.yaml", "--port", &port.number().to_string()]);
    let up = Up(spawn(up.args(["--dashboard-port", "0"]).stdout(Stdio::null())));
    eventually("the cluster takes a write", || {
        let client =
            Client::try_connect(([127, 0, 0, 1], port.number()).into(), slotwise_e2e::PATIENCE);
        client.and_then(|mut client| client.try_call("SET a 1")).is_ok_and(|reply| reply == "OK")
    });

    assert!(run(&mut here("backup")).success().contains("Backed up 1 key in 1 shard"));
    let mut client = Client::connect(port.number());
    client.ok("FLUSHALL");
    assert!(run(&mut here("restore")).success().contains("Restored 1 key"));
    assert_eq!(client.call("GET a"), "1");
    drop(up);
    Job::start(&mut here("backup")).fails("Unavailable", "no local cluster is running");
}
