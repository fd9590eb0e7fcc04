//! The command table, as COMMAND publishes it, against redis-server's.

use std::collections::BTreeMap;

use slotwise_e2e::{Reply, Server};

/// Commands that Redis 7.2 has and 7.0 lacks.
const NEW_IN_7_2: [&str; 4] = ["client|no-touch", "client|setinfo", "cluster|myshardid", "waitaof"];

/// Commands that Redis lacks.
const OUR_OWN: [&str; 7] = [
    "cluster|cancelslotmigrations",
    "cluster|getslotmigrations",
    "cluster|importslots",
    "cluster|migrateslots",
    "cluster|slot-stats",
    "cluster|slot-weights",
    "cluster|topkeys",
];

/// Where 7.2 describes a command otherwise than 7.0: the command, the part, and the part in 7.2.
const CHANGED_IN_7_2: &[(&str, &str, &str)] = &[
    ("acl|deluser", "tips", ON_ALL_NODES),
    ("acl|save", "tips", ON_ALL_NODES),
    ("acl|setuser", "tips", ON_ALL_NODES),
    ("blmove", "flags", "blocking denyoom write"),
    ("blpop", "flags", "blocking write"),
    ("brpop", "flags", "blocking write"),
    ("brpoplpush", "flags", "blocking denyoom write"),
    ("bzpopmax", "flags", "blocking fast write"),
    ("bzpopmin", "flags", "blocking fast write"),
    ("client|setname", "tips", ON_ALL_NODES),
    ("command|getkeys", "arity", "-3"),
    ("command|getkeysandflags", "arity", "-3"),
    ("config|resetstat", "tips", ON_ALL_NODES),
    ("config|rewrite", "tips", ON_ALL_NODES),
    ("latency|reset", "tips", "request_policy:all_nodes response_policy:agg_sum"),
    ("msetnx", "tips", ""),
    (
        "randomkey",
        "tips",
        "nondeterministic_output request_policy:all_shards response_policy:special",
    ),
    ("scan", "tips", "nondeterministic_output request_policy:special response_policy:special"),
    ("wait", "flags", ""),
    ("zrank", "arity", "-3"),
    ("zrevrank", "arity", "-3"),
];
const ON_ALL_NODES: &str = "request_policy:all_nodes response_policy:all_succeeded";

/// Where the node differs on purpose: it describes the cluster while it loads its data.
const ALLOWED_WHILE_LOADING: [&str; 10] = [
    "count-failure-reports",
    "info",
    "keyslot",
    "links",
    "myid",
    "nodes",
    "replicas",
    "shards",
    "slaves",
    "slots",
];

type Parts = BTreeMap<&'static str, String>;

fn table(server: &Server) -> BTreeMap<String, Parts> {
    let all = server.client().resp3().call("COMMAND");
    let rows = all.items().iter().flat_map(|row| row[9].items().iter().chain([row]));
    rows.map(|row| (row[0].text(), parts(row))).collect()
}

fn parts(row: &Reply) -> Parts {
    let key_spec = |spec: &Reply| {
        let flags = spec.field("flags").sorted().join(" ");
        format!("{flags} {} {}", spec.field("begin_search"), spec.field("find_keys"))
    };
    Parts::from([
        ("arity", row[1].to_string()),
        ("flags", row[2].sorted().join(" ")),
        ("key range", format!("{} {} {}", row[3], row[4], row[5])),
        ("categories", row[6].sorted().join(" ")),
        ("tips", row[7].sorted().join(" ")),
        ("key specs", row[8].items().iter().map(key_spec).collect::<Vec<_>>().join("; ")),
    ])
}

#[test]
fn every_command_of_redis_is_there_and_is_described_alike() {
    let (mut ours, mut theirs) = (table(&Server::node("")), table(&Server::redis("")));
    for &(name, part, value) in CHANGED_IN_7_2 {
        theirs.get_mut(name).unwrap().insert(part, value.into());
    }
    for name in ALLOWED_WHILE_LOADING {
        let flags = theirs.get_mut(&format!("cluster|{name}")).unwrap().get_mut("flags").unwrap();
        *flags = flags.replace("stale", "loading stale");
    }
    let mut differences = Vec::new();
    for (name, expected) in theirs {
        let Some(found) = ours.remove(&name) else {
            differences.push(format!("{name} is missing"));
            continue;
        };
        for (part, value) in expected.iter().filter(|(part, value)| found[*part] != **value) {
            differences.push(format!("{name}: {part} {:?}, in Redis {value:?}", found[part]));
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
    assert!(OUR_OWN.iter().all(|name| ours.remove(*name).is_some()));
    assert_eq!(ours.keys().collect::<Vec<_>>(), NEW_IN_7_2);
}

#[test]
fn keys_are_picked_out_as_redis_picks_them() {
    let (node, redis) = (Server::node(""), Server::redis(""));
    for command in [
        "SET k v GET",
        "MSET a 1 b 2",
        "EVAL script 2 a b c",
        "EVAL script 0",
        "ZUNIONSTORE out 2 a b WEIGHTS 1 2",
        "ZUNIONSTORE out 9 a",
        "XREAD COUNT 1 STREAMS a b 0 0",
        "SORT list BY store LIMIT 0 1 STORE out",
        "GEORADIUS k 0 0 1 km STORE out",
        "MIGRATE 127.0.0.1 1 '' 0 0 AUTH keys KEYS a b",
        "OBJECT ENCODING k",
        "SPUBLISH channel message",
        "PING hello",
        "GET a b",
        "NOSUCH a",
    ] {
        let request = format!("COMMAND GETKEYS {command}");
        assert_eq!(node.call(&request), redis.call(&request), "{command}");
    }
}

#[test]
fn commands_are_counted_listed_and_documented() {
    let server = Server::node("");
    let mut client = server.client();
    let count = client.call("COMMAND").items().len();
    assert_eq!(client.call("COMMAND COUNT"), count as i64);
    assert_eq!(client.call("COMMAND DOCS").items().len(), 2 * count);
    assert_eq!(*client.call("COMMAND DOCS get nosuch").field("get").field("group"), "string");
    let listed = client.call("COMMAND LIST FILTERBY PATTERN CONFIG|RE*").sorted();
    assert_eq!(listed, ["config|resetstat", "config|rewrite"]);
    let listed = client.call("COMMAND LIST FILTERBY ACLCAT transaction").sorted();
    assert_eq!(listed, ["discard", "exec", "multi", "unwatch", "watch"]);
    assert!(client.call("COMMAND INFO get|nosuch")[0].is_nil());
}

#[test]
fn redis_cli_shows_how_commands_are_written_as_it_does_for_redis() {
    let (node, redis) = (Server::node(""), Server::redis(""));
    for command in ["set", "sort", "zadd", "xadd", "bitfield", "client tracking"] {
        let [ours, theirs] = [&node, &redis].map(|server| {
            let help = server.cli(&format!("help {command}")).success();
            help.lines().filter(|line| !line.contains("summary")).collect::<Vec<_>>().join("\n")
        });
        assert!(ours.contains("since"), "{ours}");
        assert_eq!(ours, theirs);
    }
}

#[test]
fn modules_and_sentinel_are_refused_by_name() {
    let server = Server::node("");
    let mut client = server.client();
    assert!(client.call("MODULE LIST").items().is_empty());
    client.fails("MODULE LOAD json.so", "modules are not supported");
    client.fails("SENTINEL MASTERS", "Sentinel is not supported");
}
