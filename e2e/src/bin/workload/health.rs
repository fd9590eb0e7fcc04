//! Whether a cluster is healthy, going by what its nodes say and not by what the operator does.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::Duration;

use slotwise_e2e::{Client, parse_address};

const TIMEOUT: Duration = Duration::from_secs(2);

/// All nodes agree on all slots, none is open, no stale node is listed, and replicas are synced.
pub fn check(seed: SocketAddr, masters: usize, replicas: usize) -> Result<(), String> {
    let first = ask(seed, "CLUSTER NODES")?;
    let expected = essence(&first);
    let count = |role| first.lines().filter(|line| line.contains(role)).count();
    if [count("master"), count("slave")] != [masters, replicas] {
        return Err(format!("the members are\n{first}"));
    }
    for line in first.lines() {
        let address = line.split([' ', '@']).nth(1).and_then(parse_address);
        let address = address.ok_or_else(|| format!("there is no address in {line}"))?;
        let nodes = ask(address, "CLUSTER NODES")?;
        let is_marred = ["fail", "handshake", "noaddr", "disconnected", "["];
        if essence(&nodes) != expected || is_marred.iter().any(|word| nodes.contains(word)) {
            return Err(format!("{address} sees\n{nodes}and another node sees\n{first}"));
        }
        let info = ask(address, "CLUSTER INFO")? + &ask(address, "INFO replication")?;
        let is_serving = info.contains("cluster_state:ok") && info.contains("slots_ok:16384");
        if !is_serving || info.contains("master_link_status:down") {
            return Err(format!("{address} says\n{info}"));
        }
    }
    Ok(())
}

fn ask(address: SocketAddr, question: &str) -> Result<String, String> {
    let reply = Client::try_connect(address, TIMEOUT).and_then(|mut node| node.try_call(question));
    match reply.map_err(|error| format!("{address}: {error}"))? {
        reply if reply.as_error().is_some() => Err(format!("{address}: {reply}")),
        reply => Ok(reply.text()),
    }
}

/// Each node's ID, address, master and slots.
fn essence(nodes: &str) -> BTreeSet<Vec<&str>> {
    let is_kept = |&(index, _): &(usize, _)| matches!(index, 0 | 1 | 3 | 8..);
    let fields = |line| str::split(line, ' ').enumerate().filter(is_kept).map(|(_, field)| field);
    nodes.lines().map(|line| fields(line).collect()).collect()
}
