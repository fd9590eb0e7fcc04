//! Moving slots to an empty master: whole on the node, and with redis-cli on Redis.
//!
//! The source has the server's core. The target shares the load's, which has little to do meanwhile.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use slotwise_e2e::{Cluster, Engine, Server, cmd, key_slot, redis_cli};

use crate::keys;
use crate::load;
use crate::stalls::milliseconds;
use crate::subject::Subject;
use crate::trial::{Baseline, Goal, Row, Trial};

pub const TRIALS: &[Trial] = &[
    Trial { start: Subject::with_peer, ..Trial::of(&[QUARTER]) },
    Trial { start: Subject::with_peer, ..Trial::of(&[HUGE_HASH]) },
    Trial { start: Subject::with_peer, baseline: Baseline::FewerKeys, ..Trial::of(&[SCALED]) },
];

const QUARTER: Row = Row {
    name: "Resharding: ms to move 4,096 slots",
    goal: Some(Goal::AtMost(0.066)),
    measure: |subject| milliseconds(move_a_quarter(subject).0),
};

const HUGE_HASH: Row = Row {
    name: "Resharding: longest wait in ms while a huge hash moves",
    goal: Some(Goal::AtMost(0.01)),
    measure: longest_wait,
};

const SCALED: Row = Row {
    name: "Scale: ns per moved key",
    goal: Some(Goal::AtMost(1.3)),
    measure: |subject| {
        let (elapsed, moved) = move_a_quarter(subject);
        elapsed.as_nanos() as f64 / moved as f64
    },
};

const FIELDS_PER_KEY: usize = 2;
/// Between two requests of a client that watches, so that it leaves its core to the target.
const PAUSE: Duration = Duration::from_millis(1);

/// Returns how long it took, and how many keys moved.
fn move_a_quarter(subject: &Subject) -> (Duration, i64) {
    let (cluster, value) = (&subject.cluster, "v".repeat(100));
    keys::fill_with(subject, |index| format!("SET key:{index:012} {value}"));
    let started = Instant::now();
    move_first_slots(cluster, 4096);
    let elapsed = started.elapsed();
    let [kept, moved] = [0, 1].map(|index| cluster[index].call("DBSIZE").int());
    assert!(moved > 0 && kept + moved == subject.keys as i64, "{kept} keys kept, {moved} moved");
    (elapsed, moved)
}

/// The slowest answer from either node, to a write on the source and a PING on the target.
fn longest_wait(subject: &mut Subject) -> f64 {
    let hash = (0..).map(|n| format!("hash{n}")).find(|key| key_slot(key) == 0);
    let hash = hash.expect("some key is in the first slot");
    let (cluster, fields) = (&subject.cluster, subject.keys * FIELDS_PER_KEY);
    let add = |index| format!("HSET {hash} field:{index} {index}");
    load::fill(subject.server(), fields, add, |reply| *reply == 1);
    let is_done = AtomicBool::new(false);
    let watch = |server: &Server, request: &str| {
        let (mut client, mut longest) = (server.client(), Duration::ZERO);
        while !is_done.load(Relaxed) {
            let sent = Instant::now();
            client.ok(request);
            longest = longest.max(sent.elapsed());
            thread::sleep(PAUSE);
        }
        longest
    };
    // A write to the hash itself would be redirected, so it goes to a slot that stays.
    let longest = thread::scope(|scope| {
        let source = scope.spawn(|| watch(&cluster[0], "INCR counter"));
        let target = scope.spawn(|| watch(&cluster[1], "PING"));
        let moved = scope.spawn(|| move_first_slots(cluster, 1)).join();
        is_done.store(true, Relaxed);
        moved.expect("the slot moves");
        [source, target].map(|watcher| watcher.join().expect("every request is answered"))
    });
    assert_eq!(cluster[1].call(cmd!["HLEN", hash]), fields as i64);
    milliseconds(longest[0].max(longest[1]))
}

fn move_first_slots(cluster: &Cluster, count: u16) {
    let (source, target) = (cluster.id(0), cluster.id(1));
    if cluster[0].engine() == Engine::Redis {
        let words = format!(
            "--cluster reshard {} --cluster-from {source} --cluster-to {target} \
             --cluster-slots {count} --cluster-pipeline 100 --cluster-yes",
            cluster[0].address()
        );
        redis_cli(words.split(' ')).success();
        return;
    }
    let mut client = cluster[0].client();
    client.ok(cmd!["CLUSTER", "MIGRATESLOTS", "SLOTSRANGE", 0, count - 1, "NODE", target]);
    loop {
        let job = &client.call("CLUSTER GETSLOTMIGRATIONS")[0];
        assert!(*job.field("state") != "failed", "{}", job.field("message"));
        if *job.field("state") == "success" {
            return;
        }
        thread::sleep(PAUSE);
    }
}
