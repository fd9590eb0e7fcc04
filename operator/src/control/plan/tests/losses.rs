//! Hosts and whole shards that are lost.

use std::time::Duration;

use serde_json::json;

use super::world::World;
use super::{member, spec, spec_with};
use crate::control::observe::LinkStatus;
use crate::control::plan::{Action, NodeCommand};
use crate::control::platform::HostState;
use crate::model::spec::Spec;
use crate::model::topology::SlotSet;

const LOST: HostState = HostState::UnreachableFor(Duration::ZERO);

fn promotes(world: &World, spec: &Spec) -> bool {
    world.plan(spec).actions.iter().any(|it| matches!(it, Action::Tell(_, NodeCommand::Promote(_))))
}

#[test]
fn the_members_of_a_lost_host_are_recreated_elsewhere() {
    for storage in [json!(null), json!({"size": 1})] {
        let spec = spec_with(3, 1, json!({"storage": storage}));
        let mut world = World::new(1).with_hosts().filled(&spec);
        let host = world.masters_hosts()[0];
        world.set_host(host, LOST);
        world.converge(&spec);
        assert!(world.pods.values().all(|pod| pod.host != Some(host)));
    }
}

#[test]
fn an_only_master_on_a_lost_host_is_not_given_up_however_long_it_takes() {
    let mut world = World::new(1).with_hosts().filled(&spec(1, 1));
    world.set_host(world.masters_hosts()[0], LOST);
    for _ in 0..20 {
        assert_eq!(world.pass(&spec(1, 1), false).actions, []);
    }
    assert!(
        world.status.message.starts_with("demo-0-0 may still run on host"),
        "{:?}",
        world.status
    );
}

#[test]
fn lost_slots_come_back_empty_only_if_the_spec_allows() {
    for masters in 1..=3 {
        let mut world = World::ready(&spec(masters, 1), 0);
        let slots = world.server(member(0, 0)).me().slots.clone();
        world.written_off = slots.clone();
        [0, 1].into_iter().for_each(|ordinal| world.kill(member(0, ordinal), false));
        (0..40).for_each(|_| drop(world.pass(&spec(masters, 1), false)));
        assert_eq!(world.status.lost_slots, Some(slots.to_string()));
        assert_eq!(world.has_quorum(), masters > 1, "the other shards serve on");

        world.converge(&spec_with(masters, 1, json!({"recovery": {"lostSlots": "StartEmpty"}})));
        assert_eq!(world.status.shards[0].slots, slots.to_string());
    }
}

#[test]
fn a_shard_whose_volume_went_with_its_host_is_lost_only_once_that_is_removed() {
    let with = |policy| {
        spec_with(2, 0, json!({"storage": {"size": 1}, "recovery": {"lostSlots": policy}}))
    };
    let mut world = World::new(1).with_hosts().filled(&with("Wait"));
    for shard in 0..2 {
        world.pods.get_mut(&member(shard, 0)).unwrap().host = Some(shard.into());
    }
    world.kill(member(1, 0), true);
    world.set_host(1, LOST);
    (0..40).for_each(|_| drop(world.pass(&with("StartEmpty"), false)));
    assert_eq!(world.status.lost_slots, None);

    world.are_lost_hosts_removed = true;
    (0..40).for_each(|_| drop(world.pass(&with("Wait"), false)));
    assert_eq!(world.status.lost_slots.as_deref(), Some("8192-16383"));
    assert!(world.has_quorum(), "the other shard serves on");
    world.written_off = world.server(member(1, 0)).me().slots.clone();
    world.converge(&with("StartEmpty"));
}

#[test]
fn a_replica_that_is_far_behind_does_not_take_over_from_a_master_that_is_starting() {
    let mut world = World::ready(&spec(1, 1), 0);
    world.kill(member(0, 0), true);
    world.detect_failures();
    for (seconds, problem, takes_over) in
        [(5, None, true), (3600, None, false), (3600, Some("no room"), true)]
    {
        world.server(member(0, 1)).link = LinkStatus::DownFor(Duration::from_secs(seconds));
        world.pods.get_mut(&member(0, 0)).unwrap().instance.problem = problem.map(String::from);
        assert_eq!(promotes(&world, &spec(1, 1)), takes_over);
    }
}

#[test]
fn slots_that_change_hands_while_the_nodes_are_read_are_not_taken_for_lost() {
    let spec = spec_with(2, 1, json!({"recovery": {"lostSlots": "StartEmpty"}}));
    let mut world = World::ready(&spec, 0);
    let as_replica = world.server(member(0, 1)).clone();
    world.promote(member(0, 1));
    *world.server(member(0, 1)) = as_replica;
    let plan = world.plan(&spec);
    assert_eq!((plan.actions, plan.status.lost_slots), (vec![], None));
}

#[test]
fn a_redis_replica_that_copied_a_stranger_at_its_masters_address_does_not_take_over() {
    let mut world = World::ready(&spec(2, 1), 0);
    let master = world.server(member(0, 0)).me().id;
    world.kill(member(0, 0), true);
    let (own, unknown_peers) =
        (world.server(member(0, 1)).keys.clone(), world.server(member(1, 0)).keys.clone());
    for (keys, takes_over) in
        [(own, true), (unknown_peers, false), (<[SlotSet; 2]>::default(), false)]
    {
        let replica = world.server(member(0, 1));
        (replica.keys, replica.link) = (keys, LinkStatus::DownFor(Duration::ZERO));
        replica.view.peers.get_mut(&master).unwrap().address = None;
        assert_eq!(promotes(&world, &spec(2, 1)), takes_over);
    }
}
