//! The bus port, spoken to by what is not a member or does not behave like one.

use slotwise_e2e::{Client, Cluster, Engine, cmd, eventually, eventually_eq};

const HEADER_BYTES: usize = 2256;
const PING: u8 = 0;
const FAIL: u8 = 3;
const PUBLISH: u8 = 4;
const UPDATE: u8 = 7;

/// A packet from an unknown master that claims every slot under a huge epoch.
fn stranger_packet(kind: u8, body: &[u8]) -> Vec<u8> {
    let mut packet = vec![0; HEADER_BYTES];
    packet[..4].copy_from_slice(b"RCmb");
    packet[4..8].copy_from_slice(&((HEADER_BYTES + body.len()) as u32).to_be_bytes());
    (packet[9], packet[13], packet[2251]) = (1, kind, 1);
    packet[16..32].fill(0x11);
    packet[40..80].fill(b'e');
    packet[80..2128].fill(0xff);
    [&packet, body].concat()
}

#[test]
fn a_stranger_gets_a_pong_and_changes_nothing() {
    let cluster = Cluster::start(Engine::Node, 2, 0, "--cluster-node-timeout 60000");
    let (before, victim) = (cluster.members(0), cluster.id(1));
    let mut subscriber = cluster[0].client();
    subscriber.ok("SUBSCRIBE c");

    let mut stranger = Client::connect(cluster[0].bus_port());
    stranger.send_raw(stranger_packet(FAIL, victim.as_bytes()));
    stranger.send_raw(stranger_packet(
        UPDATE,
        &[&[0x11; 8], victim.as_bytes(), &[0xff; 2048]].concat(),
    ));
    stranger.send_raw(stranger_packet(PUBLISH, b"\0\0\0\x01\0\0\0\x06cforged"));
    stranger.send_raw(stranger_packet(PING, b""));
    let pong = stranger.receive_raw(HEADER_BYTES);
    assert_eq!((pong[13], &pong[40..80]), (1, cluster.id(0).as_bytes()));

    assert_eq!(cluster.members(0), before);
    assert_eq!(cluster[0].call("CLUSTER INFO").line("cluster_current_epoch").unwrap(), "2");
    cluster[1].client().ok("PUBLISH c genuine");
    assert_eq!(subscriber.receive(), ["message", "c", "genuine"]);
}

#[test]
fn what_is_not_a_packet_closes_that_link_only() {
    let cluster = Cluster::start(Engine::Node, 2, 0, "--cluster-node-timeout 600000");
    let mut miscounted = stranger_packet(PING, b"");
    miscounted[14..16].fill(0xff);
    for bytes in [&b"PING\r\n"[..], b"RCmb\xff\xff\xff\xff", b"RCmb\0\0\0\0", &miscounted] {
        let mut link = Client::connect(cluster[0].bus_port());
        link.send_raw(bytes);
        assert_eq!(link.until_closed(), b"");
    }
    assert_eq!(cluster[0].call("CLUSTER LINKS").items().len(), 2);
    cluster[0].client().ok("SET b 1");
}

#[test]
fn a_link_to_a_frozen_peer_is_dropped_at_its_limit_and_comes_back() {
    let flags = "--cluster-node-timeout 600000 --cluster-link-sendbuf-limit 1mb";
    let cluster = Cluster::start(Engine::Node, 2, 0, flags);
    let (mut publisher, message) = (cluster[0].client(), vec![b'x'; 500_000]);
    cluster[1].freeze();
    eventually("the link is dropped", || {
        publisher.ok(cmd!["PUBLISH", "flood", message]);
        let info = publisher.call("CLUSTER INFO");
        info.line("total_cluster_links_buffer_limit_exceeded").unwrap() != "0"
    });
    cluster[1].thaw();
    eventually_eq(|| publisher.call("CLUSTER LINKS").items().len(), 2);
}

#[test]
fn without_a_limit_of_the_users_a_frozen_peer_still_costs_bounded_memory() {
    let cluster = Cluster::start(Engine::Node, 2, 0, "--cluster-node-timeout 600000");
    let (mut publisher, message) = (cluster[0].client(), vec![b'x'; 8 << 20]);
    cluster[1].freeze();
    for _ in 0..50 {
        publisher.ok(cmd!["PUBLISH", "flood", message]);
        let used: usize = publisher.info("used_memory").parse().unwrap();
        assert!(used < 380 << 20, "{used} bytes are in use");
    }
    let info = publisher.call("CLUSTER INFO");
    assert_eq!(info.line("total_cluster_links_buffer_limit_exceeded").unwrap(), "1");
}

#[test]
fn heartbeats_get_through_a_flood_of_messages_of_which_a_frozen_peer_holds_up_few() {
    const LIMIT: i64 = 4 << 20;
    let flags = format!("--cluster-node-timeout 10000 --cluster-link-sendbuf-limit {LIMIT}");
    let cluster = Cluster::start(Engine::Node, 3, 0, &flags);
    let (mut publisher, frozen) = (cluster[0].client(), cluster.id(2));
    let count = |name| cluster[0].call("CLUSTER INFO").line(name).unwrap().parse::<u64>().unwrap();
    let pongs = count("cluster_stats_messages_pong_received");
    cluster[2].freeze();
    eventually("the limit is reached again and again, while pongs arrive", || {
        publisher.pipeline((0..2000).map(|index| cmd!["PUBLISH", "flood", index]));
        for link in publisher.call("CLUSTER LINKS").items() {
            let held: i64 = link.field("send-buffer-used").to_string().parse().unwrap();
            assert!(held < LIMIT + (64 << 10), "{held} bytes wait");
        }
        assert!(cluster.members(0).iter().all(|it| it.id == frozen || !it.has("fail?")));
        count("total_cluster_links_buffer_limit_exceeded") >= 2
            && count("cluster_stats_messages_pong_received") >= pongs + 2
    });
}

#[test]
fn a_message_of_many_megabytes_crosses_the_bus() {
    let cluster = Cluster::start(Engine::Node, 2, 0, "--cluster-node-timeout 60000");
    let message: Vec<_> = (0..=250).cycle().take(6_000_000).collect();
    let mut subscriber = cluster[1].client();
    subscriber.ok("SUBSCRIBE big");
    cluster[0].client().ok(cmd!["PUBLISH", "big", message]);
    assert!(subscriber.receive()[2].bytes() == message);
}
