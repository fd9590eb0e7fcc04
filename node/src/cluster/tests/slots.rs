use super::*;
use crate::cluster::codec::decode;
use crate::cluster::packet::Body;

pub fn set_slot(
    net: &mut Network,
    host: usize,
    number: u16,
    command: fn(&[u8]) -> SetSlot,
    to: usize,
) {
    let id = net.id(to);
    net.admin(host, |node, _| node.set_slot(slot(number), command(id.as_bytes()), false)).unwrap();
}

pub fn open_move(net: &mut Network, number: u16, source: usize, target: usize) {
    set_slot(net, target, number, |id| SetSlot::Importing(id), source);
    set_slot(net, source, number, |id| SetSlot::Migrating(id), target);
}

fn finish_move(net: &mut Network, host: usize, number: u16, target: usize) {
    set_slot(net, host, number, |id| SetSlot::Node(id), target);
}

#[test]
fn a_moved_slot_spreads_from_the_target_alone() {
    for_seeds(|seed| {
        let mut net = Network::formed(seed, 3, &[0]);
        open_move(&mut net, 5, 0, 1);
        finish_move(&mut net, 1, 5, 1);
        net.until_agreed();
        assert!(net[1].serves(slot(5)));
        assert_eq!(net.hosts[0].dropped, [slot(5)]);
        assert_eq!(net.hosts[3].dropped, [], "a replica drops keys when its master does");
    });
}

#[test]
fn slots_moved_in_both_directions_at_once_end_where_they_were_sent() {
    for_seeds(|seed| {
        let mut net = Network::formed(seed, 3, &[]);
        for (number, source, target) in [(5, 0, 1), (6000, 1, 0), (16000, 2, 0), (6, 0, 2)] {
            open_move(&mut net, number, source, target);
            finish_move(&mut net, target, number, target);
            finish_move(&mut net, source, number, target);
        }
        net.until_agreed();
        for (number, target) in [(5, 1), (6000, 0), (16000, 0), (6, 2)] {
            assert!(net[target].serves(slot(number)), "slot {number}");
        }
    });
}

#[test]
fn a_master_that_gives_away_its_last_slot_becomes_a_replica_if_replicas_may_migrate() {
    for migrate in [true, false] {
        let mut net = Network::bare(0, 2);
        net.configure(0, |settings| settings.allow_replica_migration = migrate);
        net.admin(0, |node, _| node.add_slots(Slot::all().take(1))).unwrap();
        net.admin(1, |node, _| node.add_slots(Slot::all().skip(1))).unwrap();
        net.meet(0, 1);
        net.until_agreed();
        open_move(&mut net, 0, 0, 1);
        finish_move(&mut net, 1, 0, 1);
        net.until_agreed();
        assert_eq!(net.follows(0, 1), migrate);
    }
}

#[test]
fn masters_that_claim_the_same_slots_in_the_same_epoch_settle_on_one() {
    for_seeds(|seed| {
        let mut net = Network::bare(seed, 4);
        for host in 0..4 {
            net.admin(host, |node, _| node.add_slots(Slot::all())).unwrap();
            net.meet(host, 0);
        }
        net.until_agreed();
        assert_eq!(net[0].summary().masters_with_slots, 1);
    });
}

#[test]
fn a_returning_master_learns_of_its_successor_from_a_third_node() {
    let mut net = Network::formed(0, 3, &[0]);
    net.kill(0);
    net.until("a successor", |net| net.is_master(3));
    net.until_agreed();
    let successor = net.id(3);
    net.kill(3);
    net.start(0);
    net.until("it steps down", |net| net[0].myself().master_id() == Some(successor));
    assert!(net[0].traffic().received[PacketType::Update as usize] > 0);
}

#[test]
fn an_open_move_follows_its_target_through_a_failover() {
    let mut net = Network::formed(0, 3, &[1]);
    open_move(&mut net, 5, 0, 1);
    net.kill(1);
    net.until("a successor", |net| net.is_master(3));
    net.until_agreed();
    assert!(net[0].nodes_text().contains(&format!("[5->-{}]", net.id(3))));
}

#[test]
fn a_slot_that_its_owner_gave_up_is_not_passed_on_or_saved_under_its_later_epoch() {
    let mut net = Network::formed(0, 3, &[]);
    let owner = net.id(0);
    net.admin(0, |node, _| {
        node.delete_slots([slot(0)].into_iter()).unwrap();
        node.take_new_epoch();
    });
    net.run(TICK);
    assert!(net[1].slots_of(owner).contains(slot(0)), "it is still routed there");
    let update = net.admin(1, |node, _| {
        node.send_update(node.peers[&owner].outbound.unwrap(), owner);
        node.outputs.pop_back()
    });
    let Some(Output::Send(_, frame)) = update else { panic!("nothing sent") };
    let Body::Update(claim) = decode(&frame).unwrap().body else { panic!("no update") };
    assert_eq!(&claim.slots, net[0].slots_of(owner));

    net.kill(1);
    net.start(1);
    assert_eq!(net[1].slots_of(owner), net[0].slots_of(owner));
}

#[test]
fn a_refused_order_changes_nothing() {
    let mut node = Cluster::new(Time::default(), settings(), Rng::with_seed(0));
    node.add_slots([slot(2)].into_iter()).unwrap();
    let before = node.nodes_file();
    assert_eq!(node.add_slots([1, 2].map(slot).into_iter()), Err(AdminError::SlotBusy(slot(2))));
    assert_eq!(
        node.add_slots([1, 1].map(slot).into_iter()),
        Err(AdminError::SlotRepeated(slot(1)))
    );
    let unassigned = AdminError::SlotUnassigned(slot(3));
    assert_eq!(node.delete_slots([2, 3].map(slot).into_iter()), Err(unassigned));
    assert_eq!(node.reset(Reset::Hard, true), Err(AdminError::ResetWithKeys));
    assert_eq!(node.nodes_file(), before);
}

#[test]
fn loaded_keys_that_the_slot_map_does_not_explain_stay_reachable() {
    let mut net = Network::formed(0, 2, &[]);
    net.admin(0, |node, _| {
        node.delete_slots([slot(1)].into_iter()).unwrap();
        node.account_for_keys([0, 1, 16000].map(slot).into_iter());
    });
    let line = net[0].describe(net[0].myself()).to_string();
    assert!(line.ends_with(&format!(" 0-8191 [16000-<-{}]", net.id(1))), "{line}");
}
