//! Packets that are damaged and still decode, from a member, whose word counts.

use super::slots::open_move;
use super::*;
use crate::cluster::packet::{Body, Claim};

/// One packet of each kind, as this node would send it to that one.
fn samples(node: &mut Cluster, receiver: NodeId) -> Vec<EncodedPacket> {
    let link = node.peers[&receiver].outbound.unwrap();
    let claim = Claim { owner: receiver, epoch: Epoch(9), slots: Slot::all().take(99).collect() };
    let bodies = [
        Body::Ping(node.heartbeat_for(receiver)),
        Body::Pong(node.heartbeat_for(receiver)),
        Body::Meet(node.heartbeat_for(receiver)),
        Body::Fail(node.me.id),
        Body::Update(Box::new(claim)),
        Body::VoteRequest,
        Body::Vote,
        Body::ManualFailoverStart,
    ];
    bodies.iter().for_each(|body| node.send(link, body));
    let frame = |output| if let Output::Send(_, frame) = output { Some(frame) } else { None };
    node.outputs.drain(..).filter_map(frame).collect()
}

fn damage(frame: &[u8], ids: &[NodeId], rng: &mut Rng) -> Vec<u8> {
    let mut bytes = frame.to_vec();
    for _ in 0..rng.u8(1..4) {
        let anywhere = if rng.bool() { rng.usize(8..40) } else { rng.usize(2128..bytes.len()) };
        let (at, patch) = match rng.u8(..4) {
            // An epoch or the offset, the sender's master, and any other field.
            0 => (16 + 8 * rng.usize(..3), vec![[0, 0xff][rng.usize(..2)]; 8]),
            1 => (2128, rng.choice(ids).unwrap().as_bytes().to_vec()),
            2 => (2128, vec![0; 40]),
            _ => (anywhere, vec![rng.u8(..)]),
        };
        bytes[at..at + patch.len()].copy_from_slice(&patch);
    }
    bytes
}

#[test]
fn nonsense_from_a_member_leaves_a_node_that_runs_and_saves_a_readable_file() {
    let mut net = Network::formed(0, 3, &[0, 1]);
    open_move(&mut net, 5, 0, 1);
    let (ids, mut accepted) = ([0, 1, 2, 3, 4].map(|host| net.id(host)), 0);
    for seed in 0..60 {
        println!("seed {seed}");
        let mut rng = Rng::with_seed(seed);
        let (from, to) = [(0, 3), (3, 0), (1, 0), (4, 3)][rng.usize(..4)];
        let frames = net.admin(from, |node, _| samples(node, ids[to]));
        let (mut now, ip, file) = (net.now, net.hosts[from].ip, net[to].nodes_file());
        let mut node = Cluster::restore(now, settings(), rng.fork(), file.as_bytes()).unwrap();
        for _ in 0..20 {
            let link = node.handle_accepted(now, ip, ip);
            let bytes = damage(rng.choice(&frames).unwrap(), &ids, &mut rng);
            accepted += usize::from(node.handle_packet(now, link, &bytes).is_ok());
            now = now + TICK * rng.u32(..5);
            node.handle_tick(now);
            while node.poll_output().is_some() {}
        }
        assert!(Cluster::restore(now, settings(), rng, node.nodes_file().as_bytes()).is_ok());
    }
    assert!((600..1200).contains(&accepted), "{accepted} accepted");
}
