//! The figures in the manual. They are measured, not checked: see `make bench-operator`.

use std::thread;
use std::time::{Duration, Instant};

use crate::harness::{
    Demo, Findings, Host, Meter, Namespace, OPERATOR, SAMPLE, kubectl, leader, until,
};

const ROUNDS: usize = 3;
const IDLE_CLUSTERS: usize = 20;
const IDLE_TIME: Duration = Duration::from_secs(60);

fn show(what: &str, mut round: impl FnMut(usize) -> Findings) {
    let rounds = Vec::from_iter((0..ROUNDS).map(&mut round));
    let gaps = Vec::from_iter(rounds.iter().map(|it| it.gap_ms));
    let sum = |field: fn(&Findings) -> usize| rounds.iter().map(field).sum::<usize>();
    let (lost, all) = (sum(|it| it.lost), sum(|it| it.acknowledged));
    println!("=> {what}: gaps of {gaps:?} ms, {lost} of {all} writes lost");
}

#[test]
#[ignore = "a benchmark"]
fn time_to_ready() {
    for _ in 0..ROUNDS {
        let namespace = Namespace::alone();
        until("no other pods are left", || {
            namespace.names("pods -A -l slotwise.dev/cluster").is_empty()
        });
        let start = Instant::now();
        namespace.kubectl("apply -f cluster.yaml");
        namespace.kubectl("wait --for=condition=Ready --timeout=80s rcl/demo");
        println!("=> from apply to Ready: {:.1?}", start.elapsed());
    }
}

#[test]
#[ignore = "a benchmark"]
fn write_gaps() {
    let mut demo = Demo::start(Namespace::alone(), "masters: 3, recovery: {hostTimeoutSeconds: 1}");
    show("a rolling update", |round| {
        demo.edit(&format!("image: 'slotwise-node:{}'", ["next", "test"][round % 2]));
        demo.assert_intact()
    });
    show("a crash", |shard| {
        demo.crash(&demo.master(shard % 3));
        demo.assert_replicated_intact()
    });
    drop(demo);
    // A host that has been emptied stays so, so each round has a new cluster.
    let fresh = || Demo::start(Namespace::alone(), "masters: 3, recovery: {hostTimeoutSeconds: 1}");
    show("a drain", |_| {
        let (mut demo, host) = (fresh(), Host::number(2));
        host.drain();
        demo.assert_intact()
    });
    show("a host's death", |_| {
        let (mut demo, mut host) = (fresh(), Host::number(2));
        host.kill();
        until("its members are elsewhere", || !demo.of_pods(".spec.nodeName").contains(&host.name));
        demo.assert_replicated_intact()
    });
}

#[test]
#[ignore = "a benchmark"]
fn cost_of_idle_clusters() {
    let namespace = Namespace::alone();
    let meter = Meter::install(&namespace);
    for number in 0..IDLE_CLUSTERS {
        namespace.apply(&SAMPLE.replace("name: demo", &format!("name: idle{number}"))).success();
        namespace.kubectl(&format!("wait --for=condition=Ready --timeout=80s rcl/idle{number}"));
    }
    namespace.kubectl("wait --for=condition=Ready --timeout=80s pods --all");
    let before = meter.read();
    thread::sleep(IDLE_TIME);
    let [lease, reads, writes] = meter.read();
    let [lease, reads, writes] = [lease - before[0], reads - before[1], writes - before[2]];
    println!(
        "=> in {IDLE_TIME:?}: {lease} requests about the lease, {reads} reads, {writes} writes"
    );
    let memory =
        kubectl(&format!("{OPERATOR} exec {} -- grep -E VmRSS|VmHWM /proc/1/status", leader()));
    println!("=> the leader's memory: {}", memory.replace('\n', ","));
}
