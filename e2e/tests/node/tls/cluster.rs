//! A cluster with `tls-cluster`.

use slotwise_e2e::Engine::{self, Node, Redis};
use slotwise_e2e::{
    Client, Cluster, Member, Port, Writer, cmd, eventually, eventually_eq, key_slot,
};

use super::authority::{Authority, Identity};
use super::tunnel::Tunnel;
use super::{Secured, tls_cli};

const FLAGS: &str = "--cluster-enabled yes --cluster-node-timeout 3000 --tls-cluster yes \
                     --tls-replication yes";
/// Clients are sent to the one name that the certificates cover. In lower case, redis-py would
/// swap it for an address.
pub const NAMED: &str =
    "--cluster-announce-hostname LocalHost --cluster-preferred-endpoint-type hostname";

/// The first two servers share the slots, and any others replicate them in turn. Also gives the
/// servers' TLS ports.
pub fn form(engines: &[Engine], identity: &Identity, flags: &str) -> (Cluster, Vec<Port>) {
    let (mut cluster, mut ports) = (Cluster::bare(&[], ""), Vec::<Port>::new());
    for (index, &engine) in engines.iter().enumerate() {
        let Secured { server, tls } = Secured::start(engine, identity, &format!("{FLAGS} {flags}"));
        let mut client = server.client();
        client.ok(cmd!["CLUSTER", "SET-CONFIG-EPOCH", index + 1]);
        if index < 2 {
            client.ok(cmd!["CLUSTER", "ADDSLOTSRANGE", index * 8192, index * 8192 + 8191]);
        }
        // The rest it learns of by gossip.
        if let Some(first) = ports.first() {
            client.ok(cmd!["CLUSTER", "MEET", "127.0.0.1", first.number()]);
        }
        cluster.servers.push(server);
        ports.push(tls);
    }
    cluster.wait_until_settled();
    (2..engines.len()).for_each(|index| cluster.replicate(index, index % 2));
    cluster.wait_until_settled();
    (cluster, ports)
}

#[test]
fn a_cluster_mixed_with_redis_replicates_reshards_and_fails_over() {
    let identity = Authority::new().issue();
    let (cluster, ports) = form(&[Node, Redis, Redis, Node], &identity, "");
    let cli = |args: &str| tls_cli(&ports[0], &identity, args).success();
    // Both keys are in the first slot of their master.
    let keys = [0, 8192]
        .map(|slot| (0..).map(|n| format!("k{n}")).find(|key| key_slot(key) == slot).unwrap());
    keys.iter().for_each(|key| assert_eq!(cli(&format!("-c SET {key} {key}")), "OK\n"));
    let writer = Writer::start(cluster.client());
    let entry = format!("127.0.0.1:{}", ports[0].number());
    for (from, to, count) in [(0, 1, 1), (1, 0, 2)] {
        let (from, to) = (cluster.id(from), cluster.id(to));
        let which = format!("--cluster-from {from} --cluster-to {to} --cluster-slots {count}");
        cli(&format!("--cluster reshard {entry} {which} --cluster-yes"));
        cluster.wait_until_settled();
    }
    keys.iter().for_each(|key| assert_eq!(cluster[0].call(cmd!["GET", key]), *key));
    for replica in [2, 3] {
        eventually("the replica takes over", || {
            cluster[replica].call("CLUSTER FAILOVER");
            cluster.myself(replica).has("master")
        });
        cluster.wait_until_settled();
    }
    writer.wait_for_more(20);
    writer.stop().verify(&mut cluster.client());
    keys.iter().for_each(|key| assert_eq!(cli(&format!("-c GET {key}")).trim(), key));
}

#[test]
fn slots_move_whole_and_big_messages_cross_the_bus() {
    let identity = Authority::new().issue();
    let (cluster, _ports) = form(&[Node, Node], &identity, "--io-threads 2");
    let (slot, big) = (key_slot("b"), vec![b'x'; 5_000_000]);
    cluster[0].client().ok(cmd!["SET", "b", big]);
    let order = cmd!["CLUSTER", "MIGRATESLOTS", "SLOTSRANGE", slot, slot, "NODE", cluster.id(1)];
    cluster[0].client().ok(order);
    eventually("the slot has moved", || cluster.myself(1).owns(slot));
    assert!(cluster[1].call("GET b").bytes() == big);

    let mut subscriber = cluster[1].client();
    subscriber.ok("SUBSCRIBE news");
    cluster[0].client().ok(cmd!["PUBLISH", "news", big]);
    assert!(subscriber.receive()[2].bytes() == big);
}

/// The port of the second master, in a redirect, in CLUSTER SLOTS and in CLUSTER NODES.
fn ports_told(client: &mut Client) -> [i64; 3] {
    let moved = client.call("GET a");
    let members = Member::parse_all(&client.call("CLUSTER NODES").text());
    [
        moved.as_error().unwrap().rsplit_once(':').unwrap().1.parse().unwrap(),
        client.call("CLUSTER SLOTS")[1][2][1].int(),
        members.iter().find(|member| member.owns(16383)).unwrap().port.into(),
    ]
}

#[test]
fn each_client_is_given_the_ports_of_its_kind_and_names_that_it_can_verify() {
    let identity = Authority::new().issue();
    let (mut cluster, ports) = form(&[Node, Node], &identity, NAMED);
    let (plain, tls) = (i64::from(cluster[1].port()), i64::from(ports[1].number()));
    cluster[0].restart();
    cluster.wait_until_settled();
    let mut tunnel = Tunnel::open(ports[0].number(), &identity);
    assert_eq!(ports_told(&mut cluster[0].client()), [plain; 3]);
    assert_eq!(ports_told(&mut tunnel.client), [tls; 3]);
    let shards = tunnel.client.call("CLUSTER SHARDS");
    let mut members = shards.items().iter().map(|shard| &shard.field("nodes")[0]);
    assert!(members.any(|it| *it.field("port") == plain && *it.field("tls-port") == tls));

    tunnel.client.fails("SET a 1", &format!("MOVED {} LocalHost:{tls}", key_slot("a")));
    Tunnel::open(ports[1].number(), &identity).client.ok("SET a 1");

    let announced = Port::reserve();
    cluster[1].client().ok(cmd!["CONFIG", "SET", "cluster-announce-tls-port", announced.number()]);
    eventually_eq(|| ports_told(&mut tunnel.client), [announced.number().into(); 3]);
    assert_eq!(ports_told(&mut cluster[0].client()), [plain; 3]);
    cluster[0].client().fails("CONFIG SET tls-cluster no", "immutable in cluster mode");
}

#[test]
fn a_stranger_cannot_join_by_the_bus_even_where_clients_need_no_certificate() {
    let ours = Authority::new();
    let (identity, forged) = (ours.issue(), Authority::new().issue());
    forged.trust(&[&ours]);
    let member =
        Secured::node(&identity, &format!("{FLAGS} --tls-auth-clients no --loglevel debug"));
    let meet = |from: &Secured, to: &Secured| {
        from.client().ok(cmd!["CLUSTER", "MEET", "127.0.0.1", to.tls.number()]);
    };
    let failure = |port: u16| format!("TLS with 127.0.0.1:{port} has failed: invalid peer cert");
    let stranger = Secured::node(&forged, FLAGS);
    meet(&stranger, &member);
    member.await_log("invalid peer certificate: UnknownIssuer");
    meet(&member, &stranger);
    member.await_log(&failure(stranger.tls.bus()));

    let bus = format!("-h 127.0.0.1 -p {} --tls --insecure PING", member.tls.bus());
    slotwise_e2e::redis_cli(bus.split(' '));
    member.await_log("peer sent no certificates");
    let plain = Secured::node(&identity, "--cluster-enabled yes");
    meet(&plain, &member);
    member.await_log("received corrupt message");

    let nodes = |server: &Secured| Member::parse_all(&server.call("CLUSTER NODES").text());
    let known = |server| nodes(server).iter().filter(|it| !it.has("handshake")).count();
    assert_eq!([&member, &stranger, &plain].map(known), [1; 3]);
    assert_eq!(member.call("CLUSTER INFO").line("cluster_stats_messages_received").unwrap(), "0");

    // With a certificate from the cluster's authority, the same node gets in without a restart.
    ["tls.crt", "tls.key"].iter().for_each(|name| forged.take(name, &identity));
    stranger.client().ok(cmd!["CONFIG", "SET", "tls-cert-file", forged.file("tls.crt")]);
    eventually("they have met", || {
        meet(&stranger, &member);
        known(&member) == 2
    });
}
