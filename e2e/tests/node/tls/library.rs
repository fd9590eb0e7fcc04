//! redis-py, which checks names, as the client of a cluster.

use std::process::Command;
use std::thread;

use slotwise_e2e::Engine::Node;
use slotwise_e2e::{cmd, eventually, installed, key_slot, run};

use super::authority::Authority;
use super::cluster::{NAMED, form};
use super::tls_cli;

#[test]
fn redis_py_follows_a_redirect_and_a_change_of_authority_with_no_failed_request() {
    let (old, new) = (Authority::new(), Authority::new());
    let (mounted, renewed, user, newcomer) = (old.issue(), new.issue(), old.issue(), new.issue());
    [&mounted, &user].iter().for_each(|identity| identity.trust(&[&old, &new]));
    let flags = format!("{NAMED} --tls-auto-reload-interval 1 --io-threads 2");
    let (cluster, ports) = form(&[Node, Node], &mounted, &flags);

    let dir = installed("clients/python");
    let mut python = Command::new(dir.join("venv/bin/python"));
    python.arg(dir.join("tls.py")).arg(ports[0].number().to_string()).arg(user.dir());
    let load = thread::spawn(move || run(&mut python).success());
    let goes_on = || {
        let turns = || cluster[1].call("INCRBY {a}fresh 0").int();
        let before = turns();
        eventually("the load goes on", || load.is_finished() || turns() > before + 1);
    };
    goes_on();

    ["tls.crt", "tls.key"].iter().for_each(|name| mounted.take(name, &renewed));
    for port in &ports {
        eventually("it is renewed", || tls_cli(port, &newcomer, "PING").text == "PONG\n");
    }
    goes_on();

    // The link for this is made with the new certificates.
    let slot = key_slot("b");
    let order = cmd!["CLUSTER", "MIGRATESLOTS", "SLOTSRANGE", slot, slot, "NODE", cluster.id(1)];
    cluster[0].client().ok(order);
    eventually("the slot has moved", || cluster.myself(1).owns(slot));
    goes_on();

    cluster[1].client().ok("SET {a}stop 1");
    load.join().unwrap();
    assert!(cluster[0].call("INFO errorstats").line("errorstat_MOVED").is_some());
}
