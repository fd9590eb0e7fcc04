//! The CLUSTER command.

use slotwise_e2e::{Cluster, Engine, Port, Reply, Server, cmd, eventually, eventually_eq};

use super::redirections::{assert_as_redis, cluster_of};

#[test]
fn replies_and_refusals_are_those_of_redis() {
    assert_as_redis(
        r#"
        0 CLUSTER MYID
        0 CLUSTER KEYSLOT {user1}.name
        0 CLUSTER KEYSLOT
        0 CLUSTER NONSENSE
        0 SET b 1
        0 CLUSTER COUNTKEYSINSLOT 3300
        0 CLUSTER COUNTKEYSINSLOT 16384
        0 CLUSTER COUNTKEYSINSLOT x
        0 CLUSTER GETKEYSINSLOT 3300 9223372036854775807
        0 CLUSTER GETKEYSINSLOT 3300 0
        0 CLUSTER GETKEYSINSLOT 3300 -1
        0 CLUSTER GETKEYSINSLOT -1 1
        0 CLUSTER GETKEYSINSLOT 1 x
        0 CLUSTER MEET 127.0.0.1 70000
        0 CLUSTER MEET 127.0.0.1 60000
        0 CLUSTER MEET not-an-address 1
        0 CLUSTER MEET not-an-address 1 2 3
        0 CLUSTER ADDSLOTS 1
        0 CLUSTER ADDSLOTS 1 x
        0 CLUSTER DELSLOTS 16384
        0 CLUSTER DELSLOTS 1 1
        0 CLUSTER ADDSLOTSRANGE 5 1
        0 CLUSTER ADDSLOTSRANGE 1 2 3
        0 CLUSTER DELSLOTSRANGE 1 5 5 9
        0 CLUSTER DELSLOTSRANGE 1 5 7 9
        0 CLUSTER DELSLOTS 6 7
        0 CLUSTER ADDSLOTSRANGE 1 4 7 9
        0 CLUSTER ADDSLOTS 5
        0 CLUSTER FLUSHSLOTS
        0 CLUSTER SETSLOT x STABLE
        0 CLUSTER SETSLOT 1 SIDEWAYS
        0 CLUSTER SETSLOT 1 STABLE @1
        0 CLUSTER SETSLOT 1 IMPORTING @1
        0 CLUSTER SETSLOT 1 MIGRATING nobody
        0 CLUSTER SETSLOT 1 MIGRATING @2
        0 CLUSTER SETSLOT 16000 MIGRATING @1
        0 CLUSTER SETSLOT 1 NODE nobody
        0 CLUSTER SETSLOT 1 NODE @2
        0 CLUSTER SETSLOT 3300 NODE @1
        2 CLUSTER SETSLOT 1 STABLE
        0 CLUSTER FORGET nobody
        0 CLUSTER FORGET "two\r\nlines"
        0 CLUSTER FORGET @0
        2 CLUSTER FORGET @0
        0 CLUSTER REPLICATE nobody
        0 CLUSTER REPLICATE @0
        0 CLUSTER REPLICATE @1
        1 CLUSTER REPLICATE @2
        0 CLUSTER REPLICAS @1
        0 CLUSTER REPLICAS @2
        0 CLUSTER SLAVES nobody
        0 CLUSTER COUNT-FAILURE-REPORTS @1
        0 CLUSTER COUNT-FAILURE-REPORTS nobody
        0 CLUSTER FAILOVER
        2 CLUSTER FAILOVER GENTLY
        2 CLUSTER FAILOVER FORCE NOW
        0 CLUSTER SET-CONFIG-EPOCH -1
        0 CLUSTER SET-CONFIG-EPOCH 9
        0 CLUSTER BUMPEPOCH
        0 CLUSTER BUMPEPOCH
        0 CLUSTER RESET
        0 CLUSTER RESET GENTLY
        0 CLUSTER RESET SOFT NOW
        0 CLUSTER SAVECONFIG
        1 CLUSTER RESET
        1 CLUSTER SET-CONFIG-EPOCH 9
        1 CLUSTER ADDSLOTS 3 4 9
        1 CONFIG SET cluster-announce-hostname db.example
        1 CLUSTER SLOTS
        1 CLUSTER SHARDS
        1 CONFIG SET cluster-preferred-endpoint-type hostname
        1 CLUSTER SLOTS
        1 CONFIG SET cluster-preferred-endpoint-type unknown-endpoint
        1 CLUSTER SLOTS
        1 CLUSTER FLUSHSLOTS
        1 CLUSTER SLOTS
        "#,
    );
}

#[test]
fn the_slot_map_the_shards_and_the_links_describe_the_whole_cluster() {
    let cluster = cluster_of(Engine::Node);
    let mut client = cluster[1].client().resp3();
    // As in Redis, a replica is offered to clients once it has some of its master's stream.
    cluster[0].client().ok("SET b 1");
    cluster[2].catch_up_with(&cluster[0]);
    eventually_eq(|| cluster[2].call("CLUSTER SLOTS")[0].items().len(), 4);
    let slots = cluster[2].call("CLUSTER SLOTS");
    assert_eq!((slots[0][0].int(), slots[0][1].int(), slots[1][0].int()), (0, 8191, 8192));
    assert_eq!(slots[0][3][0], "127.0.0.1");
    assert_eq!(slots[0][3][1], i64::from(cluster[2].port()));
    assert_eq!(slots[0][3][2], cluster.id(2));

    let shards = client.call("CLUSTER SHARDS");
    let first = shards.items().iter().find(|shard| *shard.field("slots") == [0, 8191]).unwrap();
    let roles: Vec<_> =
        first.field("nodes").items().iter().map(|it| it.field("role").text()).collect();
    assert_eq!((shards.items().len(), roles), (2, vec!["master".into(), "replica".into()]));

    let replicas = client.call(cmd!["CLUSTER", "REPLICAS", cluster.id(0)]).texts();
    assert!(replicas.len() == 1 && replicas[0].starts_with(&cluster.id(2)), "{replicas:?}");

    let is_inbound = |link: &&Reply| *link.field("direction") == "from";
    eventually_eq(|| client.call("CLUSTER LINKS").items().iter().filter(is_inbound).count(), 2);
    let info = client.call("CLUSTER INFO");
    let figures = ["slots_ok", "known_nodes", "size", "my_epoch"]
        .map(|name| info.line(&format!("cluster_{name}")).unwrap());
    assert_eq!(figures, ["16384", "3", "2", "2"]);
    assert_eq!(client.info("cluster_enabled"), "1");
}

#[test]
fn peers_and_clients_are_given_the_announced_address() {
    let (cluster, outer) = (Cluster::start(Engine::Node, 2, 0, ""), Port::reserve());
    let (port, bus_port) = (outer.number(), outer.bus());
    cluster[1].client().ok(format!(
        "CONFIG SET cluster-announce-ip 127.0.0.2 cluster-announce-port {port} \
         cluster-announce-bus-port {bus_port}"
    ));
    for server in &cluster.servers {
        let address = format!(" 127.0.0.2:{port}@{bus_port} ");
        eventually("the address is known", || {
            server.call("CLUSTER NODES").text().contains(&address)
        });
    }
    cluster[0].client().fails("GET a", &format!("MOVED 15495 127.0.0.2:{port}"));
}

#[test]
fn a_standalone_node_says_that_it_is_one() {
    let server = Server::node("");
    for command in ["CLUSTER INFO", "CLUSTER KEYSLOT a", "ASKING", "READONLY", "READWRITE"] {
        server.client().fails(command, "This instance has cluster support disabled");
    }
}

/// Redis 7.0 words these otherwise than 7.2.
#[test]
fn a_port_that_is_not_a_number_is_named() {
    let server = Server::node("--cluster-enabled yes");
    server.client().fails("CLUSTER MEET 127.0.0.1 x", "Invalid base port specified: x");
    server.client().fails("CLUSTER MEET 127.0.0.1 1 x", "Invalid bus port specified: x");
}
