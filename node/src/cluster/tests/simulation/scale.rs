//! Bus traffic and recovery time in a large cluster, in simulated time.

use super::*;

const NODES: usize = 1000;
const NODE_TIMEOUT: Duration = Duration::from_secs(15);
const WINDOW: Duration = Duration::from_millis(2500);

/// Packets and bytes sent so far by the average node.
fn sent(net: &Network) -> [f64; 2] {
    let packets: u64 = net.hosts.iter().map(|host| host.sent_packets).sum();
    let bytes: u64 = net.hosts.iter().map(|host| host.sent_bytes).sum();
    [packets, bytes].map(|total| total as f64 / net.hosts.len() as f64)
}

/// Prints how long a stretch of the run took, and what each node sent in a second of it.
fn measure(net: &mut Network, what: &str, stretch: impl FnOnce(&mut Network)) {
    let (start, before) = (net.now, sent(net));
    stretch(net);
    let (seconds, after) = (net.now.since(start).as_secs_f64(), sent(net));
    let (packets, kilobytes) = (after[0] - before[0], (after[1] - before[1]) / 1000.0);
    println!(
        "{what}: {seconds:.2} s, in which a node sends {packets:.0} packets and {kilobytes:.0} kB ({:.1} and {:.0} a second)",
        packets / seconds.max(0.001),
        kilobytes / seconds.max(0.001),
    );
}

#[test]
#[ignore = "takes minutes: make simulate-scale"]
fn a_large_cluster_replaces_a_master() {
    let nodes = std::env::var("NODES").ok().filter(|text| !text.is_empty());
    let masters = nodes.map_or(NODES, |text| text.parse().expect("NODES is a number")) / 2;
    assert!(masters >= 3, "NODES must be 6 or more");
    let settings = Settings { node_timeout: NODE_TIMEOUT, ..settings() };
    let net = &mut Network::established(0, settings, masters, &Vec::from_iter(0..masters));
    // Every peer is due a ping within half the timeout, so that is the period of the traffic.
    measure(net, "warming up", |net| net.run(NODE_TIMEOUT / 2));
    for _ in 0..3 {
        measure(net, "at rest", |net| net.run(WINDOW));
    }

    let (dead, successor) = (net.id(0), net.id(masters));
    net.kill(0);
    let suspected = |node: &Cluster| !node.peers[&dead].is_alive();
    let informed = |node: &Cluster| node.is_up() && node.is_voter(successor);
    measure(net, "from the kill to a suspicion", |net| {
        _ = net.until("a suspicion", |net| net.running().any(suspected))
    });
    measure(net, "from there to a successor", |net| {
        _ = net.until("a successor", |net| net.is_master(masters))
    });
    measure(net, "from there until all know", |net| {
        _ = net.until("all know", |net| net.running().all(informed))
    });
}
