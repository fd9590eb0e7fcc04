//! Planned work: rolling updates, drains, and the spreading of masters.

use serde_json::{Value, json};

use super::pods::{BAD, BAD_SIDECAR, HANGING};
use super::world::World;
use super::{member, spec, spec_with};
use crate::control::plan::{Action, NodeCommand, Promotion, plan};
use crate::control::platform::{Change, HostState};
use crate::model::spec::{Engine, Release, Spec};
use crate::model::status::{ConditionKind, Phase};
use crate::model::topology::MemberId;

/// The restarts and manual failovers of as many passes as it takes to be ready, or stuck for long.
fn steps(world: &mut World, spec: &Spec) -> Vec<String> {
    let mut steps = Vec::new();
    for _ in 0..200 {
        let plan = world.pass(spec, false);
        steps.extend(plan.actions.iter().filter_map(|action| match action {
            Action::Restart(member) => Some(member.name("restart")),
            Action::Tell(member, NodeCommand::Promote(Promotion::Manual)) => {
                Some(member.name("promote"))
            }
            _ => None,
        }));
        if plan.status.phase == Phase::Ready && !plan.is_premature() {
            break;
        }
    }
    steps
}

fn reason(world: &World, kind: ConditionKind) -> &str {
    &world.status.condition(kind).unwrap().reason
}

fn restart_only(value: &str) -> Value {
    json!({"config": {"tcp-backlog": value}})
}

#[test]
fn replicas_go_first_and_the_master_only_after_it_has_handed_over() {
    for change in [json!({"image": "new"}), json!({"engine": "redis"}), restart_only("9")] {
        let mut world = World::ready(&spec(2, 1), 0);
        let shard =
            |n| [format!("restart-{n}-1"), format!("promote-{n}-1"), format!("restart-{n}-0")];
        assert_eq!(steps(&mut world, &spec_with(2, 1, change)), [shard(0), shard(1)].concat());
    }
}

#[test]
fn a_master_with_no_replica_borrows_one() {
    let mut world = World::ready(&spec(1, 0), 0);
    let steps = steps(&mut world, &spec_with(1, 0, json!({"image": "new"})));
    assert_eq!(steps, ["promote-0-1", "restart-0-0", "promote-0-0"]);
    assert_eq!(Vec::from_iter(world.pods.into_keys()), [member(0, 0)]);
}

#[test]
fn a_bad_change_stops_at_the_first_replica_and_reverting_it_touches_no_other() {
    for change in [json!({"image": BAD}), restart_only(BAD)] {
        let mut world = World::ready(&spec(3, 2), 0);
        assert_eq!(steps(&mut world, &spec_with(3, 2, change)), ["restart-0-1"]);
        assert_eq!(reason(&world, ConditionKind::Ready), "MemberStuck");
        assert_eq!(steps(&mut world, &spec(3, 2)), [""; 0]);
        assert_eq!(world.status.phase, Phase::Ready);
    }
}

#[test]
fn a_bad_sidecar_or_a_pod_that_hangs_stops_the_roll_too() {
    for (image, cause, undoing) in [(BAD_SIDECAR, "MemberStuck", 1), (HANGING, "MemberDown", 0)] {
        let mut world = World::ready(&spec(2, 1), 0);
        assert_eq!(steps(&mut world, &spec_with(2, 1, json!({"image": image}))), ["restart-0-1"]);
        assert!([cause, "MemberFailed"].contains(&reason(&world, ConditionKind::Ready)));
        assert_eq!(steps(&mut world, &spec(2, 1)), vec!["restart-0-1"; undoing]);
        assert_eq!(world.status.phase, Phase::Ready);
    }
}

#[test]
fn a_one_way_change_can_be_reverted_until_a_master_has_made_it() {
    let redis =
        |image| spec_with(2, 1, json!({"engine": "redis", "image": image, "storage": {"size": 1}}));
    let is_ahead = |world: &World, is_master| {
        let ahead = Release::new(Engine::Redis, "7.4").unwrap();
        world.servers().any(|it| it.release == ahead && it.me().is_master == is_master)
    };
    let mut world = World::ready(&redis("redis:7.0"), 0);
    while !is_ahead(&world, false) {
        world.pass(&redis("redis:7.4"), false);
    }
    let (mut reverted, replica) = (world.clone(), world.pods[&member(0, 1)].id());
    assert_eq!(steps(&mut reverted, &redis("redis:7.0")), [""; 0]);
    assert_eq!(reverted.status.phase, Phase::Ready);
    assert_ne!(reverted.pods[&member(0, 1)].id(), replica, "it has a new volume");

    while !is_ahead(&world, true) {
        world.pass(&redis("redis:7.4"), false);
    }
    assert_eq!(steps(&mut world, &redis("redis:7.0")), [""; 0]);
    assert_eq!(reason(&world, ConditionKind::Ready), "IncompatibleFormat");
}

#[test]
fn a_member_whose_shard_the_platform_has_forgotten_gets_it_back() {
    let world = World::ready(&spec(1, 0), 0);
    let mut observation = world.observe(&spec(1, 0));
    observation.shards.clear();
    let resize = Action::Platform(Change::Resize { shard: 0, members: 1 });
    assert_eq!(plan(&spec(1, 0), &observation).actions, [resize]);
}

#[test]
fn a_directive_is_added_live_and_removed_by_a_restart() {
    let mut world = World::ready(&spec(1, 1), 0);
    assert_eq!(steps(&mut world, &spec_with(1, 1, json!({"config": {"hz": 20}}))), [""; 0]);
    assert_eq!(steps(&mut world, &spec(1, 1)).len(), 3);
    assert!(world.servers().all(|server| !server.directives.contains_key("hz")));
}

#[test]
fn a_new_operators_default_image_is_only_for_new_clusters() {
    let mut world = World::ready(&spec(2, 1), 0);
    let first = std::mem::replace(&mut world.offered_image, "newer");
    assert_eq!(steps(&mut world, &spec(3, 1)), [""; 0]);
    assert!(world.pods.values().all(|pod| pod.made_from.image == first));
}

#[test]
fn a_change_that_the_data_would_not_survive_is_refused() {
    let redis = |image| spec_with(1, 1, json!({"engine": "redis", "image": image}));
    let mut world = World::ready(&redis("redis:7.2"), 0);
    assert_eq!(steps(&mut world, &redis("redis:7.0")), [""; 0]);
    assert_eq!(reason(&world, ConditionKind::Ready), "IncompatibleFormat");
    assert_eq!(world.template.server.image, "redis:7.2");
}

#[test]
fn a_paused_cluster_is_reported_on_and_left_alone() {
    let mut world = World::ready(&spec(1, 1), 0);
    world.kill(member(0, 0), false);
    world.detect_failures();
    let plan = world.plan(&spec_with(2, 1, json!({"paused": true, "image": "new"})));
    assert_eq!((plan.actions, plan.status.phase), (vec![], Phase::Paused));
    assert_eq!(plan.status.server, world.status.server);
}

#[test]
fn a_scale_in_that_does_not_fit_moves_no_slot() {
    let limited = |masters| spec_with(masters, 0, json!({"config": {"maxmemory": 20_000_000}}));
    let mut world = World::ready(&limited(3), 0);
    world.converge(&limited(2));
    let moved = world.slots_moved;
    steps(&mut world, &limited(1));
    assert_eq!((reason(&world, ConditionKind::Ready), world.slots_moved), ("NoRoom", moved));
    world.converge(&spec(1, 0));
}

#[test]
fn masters_leave_a_host_that_is_drained_and_are_spread_again_afterwards() {
    for replicas in [0, 1] {
        let spec = spec(3, replicas);
        let mut world = World::new(1).with_hosts().filled(&spec);
        let host = world.pods[&member(0, 0)].host.unwrap();
        world.set_host(host, HostState::Draining);
        world.converge(&spec);
        assert!(!world.masters_hosts().contains(&host), "with {replicas} replicas");
        world.set_host(host, HostState::Up);
        world.converge(&spec);
        assert_eq!(world.pods.len(), usize::from(3 * spec.members_per_shard()));
    }
}

#[test]
fn a_crowded_zone_is_relieved_by_way_of_another() {
    let mut world = World::ready(&spec(3, 1), 0).with_hosts();
    for (shard, hosts) in (0..).zip([[0, 1], [0, 1], [1, 2]]) {
        for (ordinal, host) in (0..).zip(hosts) {
            world.pods.get_mut(&MemberId { shard, ordinal }).unwrap().host = Some(host);
        }
    }
    let unspread = spec_with(3, 1, json!({"placement": {"spreadMasters": false}}));
    assert_eq!(steps(&mut world, &unspread), [""; 0]);
    assert_eq!(reason(&world, ConditionKind::Spread), "MastersCrowded");
    assert_eq!(steps(&mut world, &spec(3, 1)), ["promote-2-1", "promote-0-1"]);
    assert_eq!(reason(&world, ConditionKind::Spread), "Spread");
}
