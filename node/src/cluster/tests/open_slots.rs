//! A master dies in the middle of a key-by-key move.

use super::slots::{open_move, set_slot};
use super::*;
use crate::cluster::slot_map::Move;

/// Slot 5 is on its way from the first master to the second, whose replicas are hosts 3 and 4.
fn moving(seed: u64, more_replicas: &[usize]) -> Network {
    let mut net = Network::formed(seed, 3, &[&[0, 1], more_replicas].concat());
    open_move(&mut net, 5, 0, 1);
    net.run(TICK / 4);
    net
}

fn read(node: &Cluster, asking: bool, presence: KeyPresence) -> String {
    let request = RouteRequest {
        slot: slot(5),
        access: SlotAccess::Read,
        asking,
        readonly: true,
        tls: false,
    };
    node.route(request, || presence).map_or_else(|redirect| redirect.to_string(), |()| "OK".into())
}

fn redirect(net: &Network, kind: &str, host: usize) -> String {
    format!("{kind} 5 {}:7000", net.hosts[host].ip)
}

#[test]
fn the_sources_replica_sends_readers_after_keys_that_have_left() {
    let mut net = moving(0, &[]);
    assert_eq!(read(&net[3], false, KeyPresence::All), "OK");
    assert_eq!(read(&net[3], false, KeyPresence::NotTheOne), redirect(&net, "ASK", 1));
    assert_eq!(read(&net[4], true, KeyPresence::All), redirect(&net, "MOVED", 0));
    assert!(!net[3].nodes_text().contains('['));

    net.admin(0, |node, _| node.set_slot(slot(5), SetSlot::Stable, false)).unwrap();
    net.run(TICK / 4);
    assert_eq!(read(&net[3], false, KeyPresence::NotTheOne), "OK");
}

#[test]
fn a_replica_that_joins_or_restarts_later_learns_of_the_move() {
    let mut net = moving(0, &[2]);
    let source = net.id(0);
    net.admin(5, |node, _| node.replicate(source.as_bytes(), false)).unwrap();
    net.kill(3);
    net.start(3);
    net.run(TICK * 3);
    for host in [3, 5] {
        assert_eq!(net[host].slots.move_of(slot(5)), Some(Move::To(net.id(1))));
    }
}

#[test]
fn the_move_goes_on_between_whichever_nodes_replace_its_ends() {
    for (dying, source, target) in [(&[0][..], 3, 1), (&[1], 0, 4), (&[0, 1], 3, 4)] {
        for_seeds(|seed| {
            let mut net = moving(seed, &[]);
            for &host in dying {
                net.kill(host);
                net.until("a successor", |net| net.is_master(host + 3));
                net.until_agreed();
            }
            let asked = read(&net[source], false, KeyPresence::NotTheOne);
            assert_eq!(asked, redirect(&net, "ASK", target));
            assert_eq!(read(&net[target], true, KeyPresence::All), "OK");
            assert_eq!(
                read(&net[target], false, KeyPresence::All),
                redirect(&net, "MOVED", source)
            );

            set_slot(&mut net, target, 5, |id| SetSlot::Node(id), target);
            net.until_agreed();
            assert!(net[target].serves(slot(5)));
        });
    }
}

#[test]
fn a_new_master_that_dies_while_it_imports_its_first_slot_is_replaced() {
    let mut net = Network::formed(0, 3, &[]);
    let (target, replica) = (net.add_host(), net.add_host());
    net.meet(target, 0);
    net.meet(replica, 0);
    net.until_agreed();
    let id = net.id(target);
    net.admin(replica, |node, _| node.replicate(id.as_bytes(), false)).unwrap();
    open_move(&mut net, 5, 0, target);
    net.run(TICK * 3);

    net.kill(target);
    net.until("a successor", |net| net.is_master(replica));
    net.until_agreed();
    assert_eq!(read(&net[0], false, KeyPresence::NotTheOne), redirect(&net, "ASK", replica));
    assert_eq!(read(&net[replica], true, KeyPresence::All), "OK");
    net.start(target);
    net.until("it steps down", |net| net.follows(target, replica));
}

#[test]
fn a_replica_that_changes_shard_forgets_the_move() {
    let mut net = moving(0, &[]);
    let other = net.id(2);
    net.admin(3, |node, _| node.replicate(other.as_bytes(), true)).unwrap();
    assert_eq!(net[3].slots.moves().count(), 0);
}

#[test]
fn only_the_slotwise_nodes_of_a_shard_get_its_status() {
    let mut net = moving(0, &[]);
    let (stranger, mate) = (net.id(4), net.id(3));
    net.admin(0, |node, _| {
        assert!(node.heartbeat_for(mate).shard_status.is_some());
        assert!(node.heartbeat_for(stranger).shard_status.is_none());
        node.peers.get_mut(&mate).unwrap().is_slotwise = false;
        assert!(node.heartbeat_for(mate).shard_status.is_none());
    });
}
