use slotwise_e2e::{Contents, Engine, Server, cmd};

use super::{DIRECTIONS, sample};

#[test]
fn every_type_goes_through_dump_and_restore() {
    for (from, to) in DIRECTIONS {
        let (source, target) = (Server::start(from, ""), Server::start(to, ""));
        sample::run(&source, sample::values());
        let (mut reader, mut writer) = (source.client(), target.client());
        for key in reader.ok("KEYS *").items().iter().map(|key| key.bytes()) {
            let (payload, expiry) =
                (reader.ok(cmd!["DUMP", key]), reader.ok(cmd!["PEXPIRETIME", key]));
            writer.ok(cmd!["RESTORE", key, expiry.int().max(0), payload.bytes(), "ABSTTL"]);
        }
        Contents::of(&source).assert_same(&Contents::of(&target));
    }
}

#[test]
fn the_payloads_that_count_as_sanitized_are_those_that_redis_counts() {
    let (redis, node) = (Server::redis("--sanitize-dump-payload yes"), Server::node(""));
    for (source, expected) in [(&node, "0"), (&redis, "1")] {
        sample::run(source, ["SET string 1", "HSET hash field 1"]);
        for key in ["string", "hash"] {
            let payload = source.call(cmd!["DUMP", key]);
            for target in [&redis, &node] {
                target.client().ok(cmd!["RESTORE", "copy", 0, payload.bytes(), "REPLACE"]);
            }
        }
        let counts = [&redis, &node].map(|it| it.client().info("dump_payload_sanitizations"));
        assert_eq!(counts, [expected; 2]);
    }
}

#[test]
fn restore_refuses_what_redis_refuses_and_changes_nothing() {
    for engine in [Engine::Redis, Engine::Node] {
        let server = Server::start(engine, "");
        let mut client = server.client();
        client.ok("SET key old");
        let payload = client.ok("DUMP key").bytes().to_vec();
        let mut damaged = payload.clone();
        damaged[2] ^= 1;
        client.fails(cmd!["RESTORE", "key", 0, &payload], "BUSYKEY");
        client
            .fails(cmd!["RESTORE", "key", 0, &damaged, "REPLACE"], "version or checksum are wrong");
        client.fails(cmd!["RESTORE", "key", -1, &payload, "REPLACE"], "Invalid TTL");
        client.fails(cmd!["RESTORE", "new", 0, &payload, "FREQ", 256], "Invalid FREQ");
        client.fails(cmd!["RESTORE", "new", 0, &payload, "FREQ", 1, "IDLETIME", 1], "syntax error");
        assert_eq!(client.call("KEYS *"), ["key"]);
        assert_eq!(client.call("GET key"), "old");

        client.ok(cmd!["RESTORE", "key", 1, &payload, "REPLACE", "ABSTTL"]);
        assert_eq!(client.call("DBSIZE"), 0);
        client.ok(cmd!["RESTORE", "key", 0, &payload, "IDLETIME", 5000]);
        assert!((5000..5200).contains(&client.call("OBJECT IDLETIME key").int()));
    }
}

#[test]
fn a_restored_key_expires_at_the_same_time_on_a_replica_that_hears_of_it_late() {
    let (master, replica) = (Server::node(""), Server::redis(""));
    replica.follow(&master);
    replica.freeze();
    let mut client = master.client();
    client.ok("SET key value");
    client.ok(cmd!["RESTORE", "copy", 1_000_000, master.call("DUMP key").bytes()]);
    assert_eq!(client.call("WAIT 1 20"), 0);
    replica.thaw();
    replica.catch_up_with(&master);
    assert_eq!(replica.call("PEXPIRETIME copy"), master.call("PEXPIRETIME copy").int());
}
