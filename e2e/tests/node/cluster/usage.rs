//! What a node knows of its slots and of its biggest and hottest keys.

use slotwise_e2e::{Client, Cluster, Engine, Reply, cmd, eventually, every_type, key_slot};

fn stats(client: &mut Client, slot: u16) -> Reply {
    client.call(cmd!["CLUSTER", "SLOT-STATS", "SLOTSRANGE", slot, slot]).items()[0].items()[1]
        .clone()
}

fn column(rows: &Reply, index: usize) -> Vec<Reply> {
    rows.items().iter().map(|row| row.items()[index].clone()).collect()
}

#[test]
fn a_slot_counts_its_keys_bytes_commands_and_traffic() {
    let cluster = Cluster::start(Engine::Node, 1, 0, "");
    let (mut client, slot) = (cluster[0].client(), key_slot("a"));
    let requests = [cmd!["SET", "{a}1", "hello"], cmd!["GET", "{a}1"], cmd!["RPUSH", "{a}2", "x"]];
    let sent: usize = requests.iter().map(|request| request.encode().len()).sum();
    client.pipeline(requests);

    let seen = stats(&mut client, slot);
    assert_eq!(*seen.field("key-count"), 2);
    assert_eq!(*seen.field("commands"), 3);
    assert_eq!(seen.field("network-bytes-in").int(), sent as i64);
    assert_eq!(seen.field("network-bytes-out").int(), "+OK\r\n$5\r\nhello\r\n:1\r\n".len() as i64);
    let usage = ["{a}1", "{a}2"].map(|key| client.call(cmd!["MEMORY", "USAGE", key]).int());
    assert_eq!(seen.field("memory-bytes").int(), usage.iter().sum::<i64>());

    client.ok("CONFIG RESETSTAT");
    client.ok("EVAL \"return redis.call('DEL', KEYS[1], KEYS[2])\" 2 {a}1 {a}2");
    let seen = stats(&mut client, slot);
    assert_eq!(["commands", "memory-bytes"].map(|name| seen.field(name).int()), [1, 0]);
}

#[test]
fn the_bytes_of_every_type_are_counted_in_and_out() {
    let cluster = Cluster::start(Engine::Node, 1, 0, "");
    let mut client = cluster[0].client();
    client.pipeline(every_type());
    let total = |client: &mut Client| client.call("INFO slots").line("slots_bytes").unwrap();
    let keys = client.call("KEYS *");
    let usage =
        keys.items().iter().map(|key| client.call(cmd!["MEMORY", "USAGE", key.bytes()]).int());
    let usage: i64 = usage.sum();
    assert_eq!(total(&mut client), usage.to_string());
    keys.items().iter().for_each(|key| _ = client.ok(cmd!["DEL", key.bytes()]));
    assert_eq!(total(&mut client), "0");
}

#[test]
fn slots_are_ordered_by_any_metric() {
    let cluster = Cluster::start(Engine::Node, 1, 0, "");
    let mut client = cluster[0].client();
    client.ok("MSET {many}1 x {many}2 x {many}3 x");
    client.ok("SETRANGE big 100000 x");
    let mut first = |order| column(&client.call(format!("CLUSTER SLOT-STATS ORDERBY {order}")), 0);
    assert_eq!(first("key-count LIMIT 2"), ["many", "big"].map(|it| i64::from(key_slot(it))));
    assert_eq!(first("memory-bytes LIMIT 1 DESC"), [i64::from(key_slot("big"))]);
    assert_eq!(first("key-count ASC").len(), 16);

    client.fails("CLUSTER SLOT-STATS ORDERBY colour", "ERR Unrecognized sort metric");
    client.fails("CLUSTER SLOT-STATS ORDERBY key-count LIMIT 0", "ERR Limit has to lie");
    client.fails("CLUSTER SLOT-STATS SLOTSRANGE 9 1", "ERR Start slot number 9");
    client.fails("CLUSTER SLOT-STATS SLOTSRANGE 0 16384", "ERR Invalid or out of range slot");
    client.ok("CONFIG SET cluster-slot-stats-enabled no");
    client.fails("CLUSTER SLOT-STATS ORDERBY commands", "ERR Unrecognized sort metric");
    client.fails("CLUSTER TOPKEYS HOT", "ERR cluster-slot-stats-enabled is off");
}

#[test]
fn the_biggest_and_the_hottest_keys_are_named() {
    let cluster = Cluster::start(Engine::Node, 1, 0, "");
    let mut client = cluster[0].client();
    client.ok("SETRANGE string 100000 x");
    client.ok("SET small x");
    client.pipeline((0..5000).map(|n| cmd!["HSET", "hash", n, [b'x'; 100]]));
    let big = client.call("CLUSTER TOPKEYS BIG");
    assert_eq!(column(&big, 0), ["hash", "string"]);
    assert_eq!(column(&big, 2), ["hash", "string"]);
    client.ok("DEL hash");
    assert_eq!(column(&client.call("CLUSTER TOPKEYS BIG"), 0), ["string"]);

    eventually("the key that is read most leads", || {
        client
            .pipeline((0..2000).map(|n| cmd!["GET", if n % 4 == 0 { "string2" } else { "small" }]));
        column(&client.call("CLUSTER TOPKEYS HOT LIMIT 1"), 0) == ["small"]
    });
    client.ok(cmd!["CLUSTER", "DELSLOTS", key_slot("small")]);
    assert!(column(&client.call("CLUSTER TOPKEYS HOT"), 0).iter().all(|name| *name != "small"));
}
