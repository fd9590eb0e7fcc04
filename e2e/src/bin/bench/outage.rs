//! How long a shard takes no writes after its master is lost, in three shards of two servers.

use std::thread;
use std::time::{Duration, Instant};

use slotwise_e2e::{Cluster, Engine, PATIENCE, Server};

use crate::stalls::milliseconds;
use crate::subject::{Setup, Subject};
use crate::trial::{Goal, Row, Trial};

pub const TRIALS: &[Trial] = &[
    Trial { start: three_shards, ..Trial::of(&[CRASH]) },
    Trial { start: three_shards, ..Trial::of(&[FREEZE]) },
];

const CRASH: Row = Row {
    name: "Failover: ms to a write after a master crashes",
    goal: Some(Goal::AtMost(0.12)),
    measure: |subject| outage(&mut subject.cluster, Server::kill),
};

const FREEZE: Row = Row {
    name: "Failover: ms to a write after a master freezes",
    goal: Some(Goal::AtMost(1.0)),
    measure: |subject| outage(&mut subject.cluster, |master| master.freeze()),
};

const MASTERS: usize = 3;
const NODE_TIMEOUT: Duration = Duration::from_secs(5);
/// The key is in a slot of the first master.
const WRITE: &str = "SET b 1";
const RETRY_PERIOD: Duration = Duration::from_millis(2);

fn three_shards(Setup { engine, keys, .. }: Setup) -> Subject {
    let own = if engine == Engine::Redis { "" } else { "--cluster-fast-failover yes" };
    let flags = format!("--cluster-node-timeout {} {own}", NODE_TIMEOUT.as_millis());
    Subject { cluster: Cluster::start(engine, MASTERS, 1, &flags), keys, proxy: None }
}

fn outage(cluster: &mut Cluster, strike: fn(&mut Server)) -> f64 {
    cluster[0].client().ok(WRITE);
    cluster[MASTERS].catch_up_with(&cluster[0]);
    // Forming the cluster has lined its pings up, and a real fault comes at any point between.
    thread::sleep((NODE_TIMEOUT / 2).mul_f64(fastrand::f64()));

    let mut successor = cluster[MASTERS].client();
    let struck = Instant::now();
    strike(&mut cluster[0]);
    while successor.call(WRITE) != "OK" {
        assert!(struck.elapsed() < PATIENCE, "the replica does not take over");
        thread::sleep(RETRY_PERIOD);
    }
    milliseconds(struck.elapsed())
}
