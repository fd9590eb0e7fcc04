use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use slotwise_e2e::{Contents, Engine, Server, cmd, eventually, eventually_eq};

use super::sample::{self, repeating, run};
use super::{DIRECTIONS, following, info, syncs};

#[test]
fn every_type_arrives_in_a_snapshot_with_either_framing() {
    for (from, to) in DIRECTIONS {
        let master = Server::start(from, "");
        sample::fill(&master);
        let contents = Contents::of(&master);
        for diskless in ["yes", "no"] {
            master.client().ok(cmd!["CONFIG", "SET", "repl-diskless-sync", diskless]);
            let replica = Server::start(to, "");
            replica.client().ok("SET stale 1");
            replica.follow(&master);
            sample::assert_copied(&contents, &replica);
            assert_eq!(master.dir().join("dump.rdb").exists(), diskless == "no");
        }
    }
}

#[test]
fn every_type_arrives_in_the_stream() {
    for (from, to) in DIRECTIONS {
        let (master, replica) = (Server::start(from, ""), Server::start(to, ""));
        replica.follow(&master);
        sample::fill(&master);
        let script = "redis.call('SPOP', 'set:large', 9) redis.call('INCRBYFLOAT', 'tiny', 0.1)";
        run(&master, [cmd!["EVAL", script, 0], cmd!["SET", "brief", 1, "PX", 1]]);
        eventually("the key has expired", || master.call("EXISTS brief") == 0);
        replica.catch_up_with(&master);
        sample::assert_copied(&Contents::of(&master), &replica);
        assert_eq!(replica.call("DBSIZE"), master.call("DBSIZE").int());
        assert_eq!(syncs(&master), ["1", "0"]);
    }
}

/// A write that is both in the snapshot and in the stream, or in neither, leaves a counter wrong.
#[test]
fn a_full_sync_under_writes_counts_each_of_them_once() {
    const KEYS: usize = 20_000;
    for (from, to) in DIRECTIONS {
        let (master, replica) = (Server::start(from, ""), Server::start(to, ""));
        run(&master, [repeating("MSET", "key-# 0", KEYS), repeating("RPUSH list", "#", KEYS)]);
        let stop = AtomicBool::new(false);
        thread::scope(|scope| {
            scope.spawn(|| {
                let (mut client, mut rng) = (master.client(), fastrand::Rng::with_seed(1));
                while !stop.load(Relaxed) {
                    let bump = |_| cmd!["INCR", format!("key-{}", rng.usize(..KEYS))];
                    client.pipeline((0..50).map(bump).chain([cmd!["RPOPLPUSH", "list", "list"]]));
                }
            });
            let _stop_even_on_failure = StopOnDrop(&stop);
            replica.follow(&master);
        });
        replica.catch_up_with(&master);
        for read in [repeating("MGET", "key-#", KEYS), "LRANGE list 0 -1".into()] {
            assert!(master.call(&read) == replica.call(&read), "{from:?} to {to:?}");
        }
    }
}

struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

#[test]
fn a_dropped_link_continues_from_the_backlog_for_as_long_as_that_reaches() {
    for (from, to) in DIRECTIONS {
        let (master, replica) =
            (Server::start(from, "--repl-backlog-size 64kb"), Server::start(to, ""));
        replica.follow(&master);
        let mut client = master.client();
        client.ok("SELECT 5");
        for (missed, expected) in [(10, ["1", "1"]), (1 << 20, ["2", "1"])] {
            client.ok("INCR count");
            replica.catch_up_with(&master);
            replica.freeze();
            assert_eq!(client.call("CLIENT KILL TYPE replica"), 1);
            client.ok(cmd!["APPEND", "missed", "x".repeat(missed)]);
            // Redis trims its backlog only as it starts a new block, and never the last one.
            client.ok(cmd!["APPEND", "missed", "x".repeat(missed)]);
            client.ok("INCR count");
            replica.thaw();
            replica.catch_up_with(&master);
            Contents::of(&master).assert_same(&Contents::of(&replica));
            assert_eq!(syncs(&master), expected, "{from:?} to {to:?}");
        }
    }
}

#[test]
fn a_clean_restart_of_either_side_needs_no_snapshot() {
    for (from, to) in DIRECTIONS {
        let mut master = Server::start(from, "--save '9999 1'");
        let mut replica = Server::start(to, &format!("--save '9999 1' {}", following(&master)));
        let mut client = master.client();
        replica.catch_up_with(&master);
        client.pipeline(["SELECT 7", "INCR count"]);
        replica.catch_up_with(&master);
        replica.stop();
        client.ok("INCR count");
        replica.restart();
        replica.catch_up_with(&master);
        assert_eq!(syncs(&master), ["1", "1"], "{from:?} to {to:?}");

        master.restart();
        run(&master, ["SELECT 7", "INCR count"]);
        replica.catch_up_with(&master);
        assert_eq!(syncs(&master), ["0", "1"], "{from:?} to {to:?}");
        assert_eq!(replica.client().pipeline(["SELECT 7", "GET count"])[1], "3");
    }
}

#[test]
fn a_master_that_restarts_from_an_older_file_does_not_pass_for_its_former_self() {
    let (mut master, replica) = (Server::node(""), Server::node(""));
    replica.follow(&master);
    run(&master, ["SET saved 1", "SAVE", "SET lost 1"]);
    replica.catch_up_with(&master);
    replica.freeze();
    master.kill();
    master.restart();
    run(&master, ["SET anew 1", "SET more 1"]);
    replica.thaw();
    eventually_eq(|| replica.call("KEYS *").as_items().map(<[_]>::len), Some(3));
    assert_eq!(replica.call("KEYS *").sorted(), ["anew", "more", "saved"]);
    assert_eq!(syncs(&master), ["1", "0"]);
}

#[test]
fn a_changed_replication_id_forces_a_snapshot() {
    let (master, replica) = (Server::node(""), Server::node(""));
    replica.follow(&master);
    run(&master, ["DEBUG CHANGE-REPL-ID", "SET key value"]);
    eventually_eq(|| replica.call("GET key"), "value");
    assert_eq!(syncs(&master), ["2", "0"]);
}

#[test]
fn clients_of_a_replica_wait_out_a_small_snapshot_and_are_told_of_a_large_one() {
    let (master, replica) = (Server::redis("--rdbcompression no"), Server::node(""));
    let mut client = replica.client();
    let mut is_refused_during_a_sync = |keys: i64| {
        run(&master, ["DEBUG CHANGE-REPL-ID", "CLIENT KILL TYPE replica"]);
        let (id, mut was_refused) = (info(&master, "master_replid"), false);
        eventually("the load has ended", || {
            let size = client.call("DBSIZE");
            let is_refused = size.as_error().is_some_and(|error| error.starts_with("LOADING"));
            assert!(is_refused || size == keys, "part of the data shows: {size}");
            was_refused |= is_refused;
            client.info("master_replid") == id
        });
        was_refused
    };
    master.client().ok("DEBUG POPULATE 20000");
    replica.follow(&master);
    assert!(!is_refused_during_a_sync(20_000));

    master.client().ok("SETRANGE large 3000000 x");
    replica.catch_up_with(&master);
    eventually("a load is seen from outside", || is_refused_during_a_sync(20_001));
}

#[test]
fn with_swapdb_a_replica_serves_its_old_data_until_the_new_is_loaded() {
    let master = Server::node("--rdb-key-save-delay 1000");
    let mut replica = Server::node("--appendonly yes --repl-diskless-load swapdb");
    master.client().ok("DEBUG POPULATE 100");
    let mut client = replica.client();
    client.ok("SET old 1");
    client.ok("CONFIG SET key-load-delay 10000");
    client.ok(cmd!["REPLICAOF", "127.0.0.1", master.port()]);
    let mut was_served = false;
    eventually("the data is swapped", || {
        let replies = client.pipeline(["MULTI", "INFO persistence", "DBSIZE", "EXEC"]);
        let (info, size) = (&replies[3][0], replies[3][1].int());
        if info.line("loading_total_bytes").is_some() {
            assert_eq!((size, &*info.line("async_loading").unwrap()), (1, "1"));
            was_served = true;
        }
        size == 100
    });
    assert!(was_served);
    replica.kill();
    replica.restart();
    assert_eq!(replica.call("DBSIZE"), 100);
}

#[test]
fn a_chain_passes_the_stream_on_unchanged() {
    for ends in [Engine::Node, Engine::Redis] {
        let (top, middle) = (Server::start(ends, ""), Server::node(""));
        let bottom = Server::start(ends, "");
        middle.follow(&top);
        let mut client = top.client();
        client.pipeline(["SELECT 4", "INCR count"]);
        middle.catch_up_with(&top);
        // The stream does not select its database again, so the snapshot has to say it.
        bottom.follow(&middle);
        client.pipeline(["INCR count", "MULTI", "INCR count", "SET other 1", "EXEC"]);
        bottom.catch_up_with(&top);
        Contents::of(&top).assert_same(&Contents::of(&bottom));
        assert_eq!(info(&bottom, "master_replid"), info(&top, "master_replid"));

        // When the middle gets other data, the bottom gets it too.
        let other = Server::start(ends, "");
        other.client().ok("SET elsewhere 1");
        middle.follow(&other);
        eventually_eq(|| bottom.call("EXISTS elsewhere"), 1);
        assert_eq!(Contents::of(&bottom).len(), 1);
    }
}
