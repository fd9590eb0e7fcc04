//! How long planning takes for the largest cluster. It is a benchmark: see `make bench-plan`.

use std::hint::black_box;
use std::time::Instant;

use serde_json::json;

use super::nodes::Server;
use super::world::World;
use super::{member, spec, spec_with};
use crate::control::observe::LinkStatus;
use crate::control::plan::plan;
use crate::control::platform::Change;
use crate::model::spec::{Settings, Spec};
use crate::model::status::Phase;
use crate::model::topology::{Epoch, Slot, SlotSet};

const SHARDS: u16 = 500;
const ROUNDS: usize = 21;

/// Built directly, since the model's gossip would take hours at this size.
fn ready() -> World {
    let (mut world, spec) = (World::new(2).with_hosts(), spec(SHARDS, 1));
    world.prepare(&spec, Some(&Settings::new(&spec, None)));
    let mut free = SlotSet::all();
    for shard in 0..SHARDS {
        world.change(Change::Resize { shard, members: 2 });
        for ordinal in 0..2 {
            world.start(member(shard, ordinal));
            world.pods.get_mut(&member(shard, ordinal)).unwrap().host =
                Some(usize::from(shard + ordinal) % 3);
        }
        let share = (Slot::COUNT + usize::from(shard)) / usize::from(SHARDS);
        let master = &mut world.server(member(shard, 0)).view.myself;
        (master.slots, master.epoch) = (free.take(share), Epoch(shard.into()));
        let id = master.id;
        world.server(member(shard, 1)).follow(id);
    }
    let peers = Vec::from_iter(world.servers().map(Server::me).cloned());
    for member in world.running() {
        let Server { view, link, .. } = world.server(member);
        *link = LinkStatus::Up;
        view.peers = peers
            .iter()
            .filter(|it| it.id != view.myself.id)
            .map(|it| (it.id, it.clone()))
            .collect();
    }
    world.status = world.plan(&spec).status;
    assert_eq!(world.status.phase, Phase::Ready, "{}", world.status.message);
    world
}

fn command(what: &str, world: &World, spec: &Spec) {
    let observation = world.observe(spec);
    let mut times = [(); ROUNDS].map(|()| {
        let start = Instant::now();
        black_box(plan(spec, &observation));
        start.elapsed()
    });
    times.sort();
    let plan = plan(spec, &observation);
    println!(
        "{what:28} {:>8.1?}  {:?}, {} actions",
        times[ROUNDS / 2],
        plan.status.phase,
        plan.actions.len()
    );
}

#[test]
#[ignore = "a benchmark"]
fn planning_for_500_shards() {
    let mut world = ready();
    command("at rest", &world, &spec(SHARDS, 1));
    command("scaling in", &world, &spec(SHARDS - 100, 1));
    let (updated, status) = (spec_with(SHARDS, 1, json!({"image": "new"})), world.status.clone());
    world.status = world.plan(&updated).status;
    command("updating", &world, &updated);
    world.status = status;
    for shard in (0..SHARDS).step_by(3) {
        let pod = world.pods.get_mut(&member(shard, 0)).unwrap();
        pod.is_cut_off = true;
        world.server(member(shard, 1)).lose_link();
    }
    command("a third of the masters lost", &world, &spec(SHARDS, 1));
}
