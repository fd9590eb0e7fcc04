//! Pods and the operator, killed while slots move.

use crate::harness::{Demo, Namespace, OPERATOR, kubectl, leader, until};

const ROUNDS: usize = 6;

fn kill_the_operator() {
    let pods = "pods -l app.kubernetes.io/name=slotwise";
    kubectl(&format!("{OPERATOR} delete {pods} --force --grace-period=0"));
}

#[test]
fn the_source_the_target_and_the_operator_are_each_killed_during_a_move() {
    let spec = "masters: 1, config: {cluster-slot-migration-rate-limit: 5kb}";
    let mut demo = Demo::start(Namespace::alone(), spec);
    demo.edit("masters: 2");
    for victim in ["source", "target", "operator"] {
        until("slots are on their way", || {
            let Some(source) = demo.with_role("master", 0).pop() else { return false };
            demo.expect("MovingSlots");
            let jobs = demo.call(&source, "CLUSTER GETSLOTMIGRATIONS");
            jobs.contains("copying") || jobs.contains("catching-up")
        });
        match victim {
            "source" => demo.destroy(&[&demo.master(0)]),
            "target" => demo.destroy(&[&demo.master(1)]),
            _ => kill_the_operator(),
        }
    }
    demo.edit("config: {cluster-slot-migration-rate-limit: 0}");
    demo.assert_replicated_intact();
}

/// Set `SLOTWISE_SEED` to make the same choices again; the timing differs all the same.
#[test]
fn pods_and_the_operator_are_killed_at_random_while_scaling_up_and_down() {
    let seed = std::env::var("SLOTWISE_SEED").map_or(fastrand::u64(..), |it| it.parse().unwrap());
    println!("seed {seed}");
    let mut random = fastrand::Rng::with_seed(seed);
    let mut demo = Demo::start(Namespace::alone(), "masters: 3");
    for round in 0..ROUNDS {
        let masters = if round % 2 == 0 { random.usize(4..=5) } else { random.usize(1..=3) };
        demo.edit(&format!("masters: {masters}"));
        let stage = random.choice(["Starting", "Joining", "MovingSlots", "MovingSlots"]).unwrap();
        until("the work has got that far, or further", || {
            let seen = demo.get("rcl/demo", ".status.conditions[0]");
            let generation = demo.get("rcl/demo", ".metadata.generation");
            seen.contains(&format!(r#""observedGeneration":{generation}"#))
                && [stage, "MovingSlots", "Removing", r#""True""#]
                    .iter()
                    .any(|it| seen.contains(it))
        });
        // One member at a time: a shard cannot be promised to survive the loss of both.
        let pod = random.choice(demo.of_pods(".metadata.name")).unwrap();
        println!("round {round}: {masters} masters, killing {pod} at {stage}");
        if random.bool() {
            println!("  and the operator, {}", leader());
            kill_the_operator();
        }
        until("it has been killed, or scaled away", || {
            demo.signal(&pod, "KILL") || demo.get(&format!("pod/{pod}"), ".kind").is_empty()
        });
        if random.bool() {
            demo.kubectl(&format!("delete pod/{pod} --ignore-not-found --force --grace-period=0"));
        }
        demo.assert_healthy();
        demo.client.order("write");
    }
    demo.assert_replicated_intact();
}
