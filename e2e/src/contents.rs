//! All the data of a server, in a form that is the same whichever server holds it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use crate::{Client, PATIENCE, Reply, Server, cmd, parse_address};

/// Every key of every database, with its type, value and expiry time.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Contents(BTreeMap<String, String>);

impl Contents {
    /// Reads a server with ordinary commands. Of a replica in a cluster, too.
    #[track_caller]
    pub fn of(server: &Server) -> Self {
        Self::through(server.client())
    }

    #[track_caller]
    fn through(mut client: Client) -> Self {
        // Outside a cluster this is refused, and not needed.
        client.call("READONLY");
        let keyspace = client.ok("INFO keyspace").text();
        let databases = keyspace.lines().filter_map(|l| l.strip_prefix("db")?.split_once(':'));
        let mut contents = BTreeMap::new();
        for (database, _) in databases {
            client.ok(cmd!["SELECT", database]);
            for key in client.ok("KEYS *").items() {
                contents.insert(format!("db{database} {key}"), describe(&mut client, key.bytes()));
            }
        }
        Self(contents)
    }

    /// Reads the masters of a cluster as one.
    pub fn of_all(servers: &[Server]) -> Self {
        Self(servers.iter().flat_map(|server| Self::of(server).0).collect())
    }

    /// The same, given any of its nodes.
    #[track_caller]
    pub fn of_cluster(seed: SocketAddr) -> Self {
        let connect = |address| Client::try_connect(address, PATIENCE).expect("the node is there");
        let nodes = connect(seed).ok("CLUSTER NODES").text();
        let masters = nodes.lines().filter(|line| line.contains("master"));
        let addresses = masters.filter_map(|line| parse_address(line.split([' ', '@']).nth(1)?));
        Self(addresses.flat_map(|address| Self::through(connect(address)).0).collect())
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The keys that differ, each with both sides; empty if none do.
    pub fn differences(&self, other: &Self) -> String {
        let keys: BTreeSet<_> = self.0.keys().chain(other.0.keys()).collect();
        let mut report = String::new();
        for key in keys {
            let [left, right] = [self, other].map(|side| side.0.get(key).map_or("absent", |v| v));
            if left != right {
                report += &format!("{key}\n   left: {left}\n  right: {right}\n");
            }
        }
        report
    }

    #[track_caller]
    pub fn assert_same(&self, other: &Self) {
        let differences = self.differences(other);
        assert!(differences.is_empty(), "the contents differ:\n{differences}");
    }
}

fn describe(client: &mut Client, key: &[u8]) -> String {
    let kind = client.ok(cmd!["TYPE", key]).text();
    let value = match kind.as_str() {
        "string" => client.ok(cmd!["GET", key]).to_string(),
        "list" => client.ok(cmd!["LRANGE", key, 0, -1]).to_string(),
        "set" => unordered(&client.ok(cmd!["SMEMBERS", key]), 1),
        "hash" => unordered(&client.ok(cmd!["HGETALL", key]), 2),
        "zset" => scored(&client.ok(cmd!["ZRANGE", key, 0, -1, "WITHSCORES"])),
        "stream" => stream(client, key),
        _ => String::new(),
    };
    format!("{kind} {value} expiring {}", client.ok(cmd!["PEXPIRETIME", key]))
}

fn unordered(reply: &Reply, width: usize) -> String {
    let mut elements: Vec<_> = reply.items().chunks(width).map(|e| format!("{e:?}")).collect();
    elements.sort();
    elements.concat()
}

/// Scores are read as numbers, as versions of Redis print them differently. Adding zero drops the
/// sign of a negative zero, which Redis keeps in one encoding and not in the other.
fn scored(reply: &Reply) -> String {
    let pairs = reply.items().chunks(2).map(|pair| (&pair[0], pair[1].float() + 0.0));
    format!("{:?}", pairs.collect::<Vec<_>>())
}

/// Leaves out the times of deliveries and the shape of the tree, which differ between servers.
fn stream(client: &mut Client, key: &[u8]) -> String {
    let info = client.ok(cmd!["XINFO", "STREAM", key, "FULL", "COUNT", 0]);
    let fields = ["entries", "last-generated-id", "max-deleted-entry-id", "entries-added"];
    let mut text = format!("{:?}", fields.map(|name| info.field(name)));
    for group in info.field("groups").items() {
        let pending = group.field("pending").items().iter().map(|p| [&p[0], &p[1], &p[3]]);
        let consumers = group.field("consumers").items().iter().map(|c| c.field("name"));
        text += &format!(
            " group {} at {} pending {:?} consumers {:?}",
            group.field("name"),
            group.field("last-delivered-id"),
            pending.collect::<Vec<_>>(),
            consumers.collect::<Vec<_>>(),
        );
    }
    text
}
