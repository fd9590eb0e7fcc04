//! Packets of the cluster bus, and nodes.conf.
//!
//! The first byte chooses the node that is tested, or says that the rest is its nodes.conf. For a
//! node, the rest is a series of steps, each of which has a link (1 byte), a delay in ticks (1), a
//! length (2) and a packet. Packets come without their signature, their length and most of their
//! 2,048 bytes of slots, where nearly all mutations would otherwise land.
#![no_main]

use std::net::{IpAddr, Ipv4Addr};
use std::ops::Range;
use std::time::Duration;

use slotwise_node::cluster::{
    Cluster, FailoverMode, LinkId, Output, Scope, Settings, TICK, Time, frame_length,
};
use slotwise_node::config::EndpointType;

const NODES: u8 = 4;
const NODES_FILE: u8 = NODES;
const MAX_STEPS: usize = 8;

const PREFIX_BYTES: usize = 8;
const TYPE_OFFSET: usize = 12;
const HEADER_BYTES: usize = 2256;
/// The part of the header's bitmap that is left out: all but the first 64 slots.
const OMITTED: Range<usize> = 88..2128;
const UPDATE: u8 = 7;
const UPDATE_BYTES: usize = HEADER_BYTES + 8 + 40 + 2048;

const IP: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
const START_MS: u64 = 1_700_000_000_000;

libfuzzer_sys::fuzz_target!(init: slotwise_fuzz::write_seeds(seeds()), |data: &[u8]| {
    match data {
        [NODES_FILE, file @ ..] => check_nodes_file(file),
        [node @ ..NODES, steps @ ..] => check_packets(*node, steps),
        _ => _ = frame_length(data, 1 << 20),
    }
});

fn check_nodes_file(file: &[u8]) {
    let Some(mut node) = Node::start(0, file) else { return };
    node.tick(1);
    node.check_outputs();
}

fn check_packets(index: u8, mut steps: &[u8]) {
    let mut node = Node::start(index, nodes_file(index).as_bytes()).unwrap();
    node.tick(1);
    node.sent.clear();
    for _ in 0..MAX_STEPS {
        let Some(&[link, ticks, low, high]) = steps.split_off(..4) else { break };
        let len = usize::from(u16::from_le_bytes([low, high])).min(steps.len());
        let packet = expand(steps.split_off(..len).unwrap());
        node.receive(link, &packet);
        node.tick(ticks.into());
    }
    node.check_outputs();
}

/// A cluster state machine, with all its connections accepted and all its saves done at once.
struct Node {
    cluster: Cluster,
    now: Time,
    outbound: Vec<LinkId>,
    saved: String,
    sent: Vec<Vec<u8>>,
}

impl Node {
    fn start(index: u8, file: &[u8]) -> Option<Node> {
        let (now, rng) = (Time::from_unix_ms(START_MS), fastrand::Rng::with_seed(1));
        let cluster = Cluster::restore(now, settings(index), rng, file).ok()?;
        let mut node = Node { cluster, now, outbound: vec![], saved: String::new(), sent: vec![] };
        node.drain();
        Some(node)
    }

    /// Takes a packet on the outbound link with this index, or else on a new inbound one.
    fn receive(&mut self, link: u8, packet: &[u8]) {
        let link = self.outbound.get(usize::from(link)).copied();
        let link = link.unwrap_or_else(|| self.cluster.handle_accepted(self.now, IP, IP));
        if self.cluster.handle_packet(self.now, link, packet).is_err() {
            self.cluster.handle_closed(link);
        }
        self.drain();
    }

    fn tick(&mut self, ticks: u32) {
        if ticks > 0 {
            self.now = self.now + TICK * ticks;
            self.cluster.handle_tick(self.now);
            self.drain();
        }
    }

    fn drain(&mut self) {
        while let Some(output) = self.cluster.poll_output() {
            match output {
                Output::Save(text, _) => {
                    self.saved = text;
                    self.cluster.handle_saved(self.now);
                }
                Output::Connect(link, _) => {
                    self.outbound.push(link);
                    self.cluster.handle_connected(self.now, link, IP);
                }
                Output::Send(_, packet) | Output::Relay(_, packet) => {
                    self.sent.push(packet.to_vec());
                }
                Output::PauseWrites => self.cluster.handle_writes_paused(0),
                _ => {}
            }
        }
    }

    /// Whatever a node was told, it can start from what it saved and decode what it sent.
    fn check_outputs(self) {
        let restarted = Node::start(0, self.saved.as_bytes());
        let mut restarted = restarted.unwrap_or_else(|| panic!("refused:\n{}", self.saved)).cluster;
        let ids = |cluster: &Cluster| Vec::from_iter(cluster.members().map(|member| member.id));
        assert_eq!(ids(&restarted), ids(&self.cluster));

        // A packet on a closed link is decoded and then dropped.
        let link = restarted.handle_accepted(self.now, IP, IP);
        restarted.handle_closed(link);
        for packet in &self.sent {
            restarted.handle_packet(self.now, link, packet).unwrap();
        }
    }
}

fn expand(short: &[u8]) -> Vec<u8> {
    let (before, after) = short.split_at(short.len().min(OMITTED.start - PREFIX_BYTES));
    let mut packet = [b"RCmb\0\0\0\0", before, &[0; OMITTED.end - OMITTED.start], after].concat();
    if packet[TYPE_OFFSET..][..2] == [0, UPDATE] && packet.len() < UPDATE_BYTES {
        packet.resize(UPDATE_BYTES, 0);
    }
    let len = packet.len() as u32;
    packet[4..PREFIX_BYTES].copy_from_slice(&len.to_be_bytes());
    packet
}

fn step(link: u8, packet: &[u8]) -> Vec<u8> {
    let short = [&packet[PREFIX_BYTES..OMITTED.start], &packet[OMITTED.end..]].concat();
    [&[link, 1], &(short.len() as u16).to_le_bytes()[..], &short].concat()
}

fn id(index: u8) -> String {
    char::from(b'a' + index).to_string().repeat(40)
}

/// Three masters and a replica of the first, as the node with this index has saved them.
fn nodes_file(index: u8) -> String {
    let lines = [
        format!("master - 0 0 1 connected 0-15 [3->-{}]", id(1)),
        "master - 0 0 2 connected 16-31 40".into(),
        "master - 0 0 3 connected 32-39".into(),
        format!("slave {} 0 0 1 connected", id(0)),
    ];
    let lines = (0..).zip(lines).map(|(node, line)| {
        let myself = if node == index { "myself," } else { "" };
        format!("{} {IP}:700{node}@1700{node},host-{node} {myself}{line}\n", id(node))
    });
    lines.chain(["vars currentEpoch 3 lastVoteEpoch 0 hasCopy 1\n".into()]).collect()
}

fn settings(index: u8) -> Settings {
    Settings {
        announce_ip: None,
        port: 7000 + u16::from(index),
        other_port: 0,
        tls: false,
        bus_port: 17000 + u16::from(index),
        hostname: Some(format!("host-{index}")),
        endpoint_type: EndpointType::Ip,
        node_timeout: Duration::from_secs(1),
        require_full_coverage: false,
        allow_reads_when_down: false,
        allow_shard_channels_when_down: true,
        no_failover: false,
        fast_failover: true,
        validity_factor: 0,
        replication_ping_period: Duration::from_secs(10),
        allow_replica_migration: true,
        migration_barrier: 1,
    }
}

fn seeds() -> Vec<Vec<u8>> {
    let newer = format!(
        "{} ::1:7000,,tls-port=0,shard-id={} myself,master,nofailover - 0 0 1 connected 5 [6-<-{2}]\n\
         {2} :0@0 master,fail,noaddr - 1 2 2 disconnected 6\n\
         vars currentEpoch 2 lastVoteEpoch 1 shardId {1} openOffer 1\n",
        id(0),
        id(4),
        id(1)
    );
    let files = (0..NODES).map(nodes_file).chain([newer]);
    let mut seeds = Vec::from_iter(files.map(|file| [&[NODES_FILE], file.as_bytes()].concat()));
    for sender in 0..NODES {
        let mut node = Node::start(sender, nodes_file(sender).as_bytes()).unwrap();
        node.tick(1);
        let ping = node.sent[0].clone();
        node.cluster.publish(Scope::Cluster, b"channel", b"message");
        _ = node.cluster.fail_over(node.now, FailoverMode::Takeover);
        _ = node.cluster.forget(node.now, id(2).as_bytes());
        node.tick(10);
        let mut packets = node.sent;
        packets.dedup_by_key(|packet| packet.len());
        packets.extend(other_types(&ping));

        for receiver in [0, 3].into_iter().filter(|&receiver| receiver != sender) {
            let mut pong = ping.clone();
            pong[TYPE_OFFSET + 1] = 1;
            let greeting = step(sender - u8::from(sender > receiver), &pong);
            let input = |packet: &Vec<u8>| [&[receiver][..], &greeting, &step(9, packet)].concat();
            seeds.extend(packets.iter().map(input));
        }
    }
    seeds
}

/// MEET, FAIL, a vote request, a vote, UPDATE and MFSTART, with the header of a ping.
fn other_types(ping: &[u8]) -> [Vec<u8>; 6] {
    let claim = [&9_u64.to_be_bytes(), id(1).as_bytes(), &[0xff; 4]].concat();
    let heartbeat = ping[HEADER_BYTES..].to_vec();
    [(2, heartbeat), (3, id(0).into()), (5, vec![]), (6, vec![]), (UPDATE, claim), (8, vec![])].map(
        |(number, body)| {
            let mut packet = [&ping[..HEADER_BYTES], &body].concat();
            packet[TYPE_OFFSET + 1] = number;
            packet
        },
    )
}
