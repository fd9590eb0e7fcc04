//! `slotwise proxy`, in front of real servers.

mod access;
#[expect(dead_code, reason = "the tests of the node use all of it")]
#[path = "../node/tls/authority.rs"]
mod authority;
mod changes;
mod commands;
mod limits;

use slotwise_e2e::{Cluster, Engine, Proxy, cmd, eventually, key_slot};

/// `{b}`, `{c}` and `{a}` fall to masters 0, 1 and 2.
fn three(engine: Engine, replicas_each: usize) -> (Cluster, Proxy) {
    let cluster = Cluster::start(engine, 3, replicas_each, "");
    let proxy = Proxy::start(&cluster);
    (cluster, proxy)
}

/// Moves the key's slot whole.
fn move_slot(cluster: &Cluster, key: &str, from: usize, to: usize) {
    let slot = key_slot(key);
    let order = cmd!["CLUSTER", "MIGRATESLOTS", "SLOTSRANGE", slot, slot, "NODE", cluster.id(to)];
    cluster[from].client().ok(order);
    eventually("the slot has moved", || !cluster.myself(from).owns(slot));
}

fn wait_until_blocked(cluster: &Cluster, index: usize, clients: usize) {
    let count = || cluster[index].client().info("blocked_clients");
    eventually("the node has that many blocked clients", || count() == clients.to_string());
}
