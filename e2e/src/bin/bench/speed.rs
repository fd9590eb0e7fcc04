//! Requests per second of the server's processor time, which unlike the clock does not depend on
//! whether one core of load can keep the server busy.

use std::time::Duration;

use slotwise_e2e::{Reply, cmd, eventually};

use crate::keys::{self, VALUE, at_random, get, set};
use crate::load::{self, Check, IS_INTEGER, IS_OK, PIPELINED, Shape, UNPIPELINED};
use crate::process::Process;
use crate::subject::{Setup, Subject};
use crate::trial::{Baseline, Goal, Row, Trial};

pub const TRIALS: &[Trial] = &[
    Trial { fill: keys::fill, ..Trial::of(COMMANDS) },
    Trial { start: with_replica_and_log, fill: keys::fill, ..Trial::of(&[REPLICATED]) },
    Trial { baseline: Baseline::OneThread, fill: keys::fill, ..Trial::of(THREADS) },
    Trial { start: Subject::proxied, fill: fill_through_proxy, ..Trial::of(PROXIED) },
    Trial { baseline: Baseline::Uncounted, fill: keys::fill, turns: 40, ..Trial::of(COUNTED) },
];

const TWICE: Option<Goal> = Some(Goal::AtLeast(2.0));
const FASTER: Option<Goal> = Some(Goal::AtLeast(1.15));
const NO_SLOWER: Option<Goal> = Some(Goal::AtLeast(1.0));
const NEARLY_FREE: Option<Goal> = Some(Goal::AtLeast(0.98));

const COMMANDS: &[Row] = &[
    Row {
        name: "Speed: SET, pipeline 16",
        goal: TWICE,
        measure: |it| rate(it, PIPELINED, 2 * it.keys, set, IS_OK),
    },
    Row {
        name: "Speed: GET, pipeline 16",
        goal: TWICE,
        measure: |it| rate(it, PIPELINED, 2 * it.keys, get, IS_VALUE),
    },
    Row {
        name: "Speed: SET, no pipeline",
        goal: FASTER,
        measure: |it| rate(it, UNPIPELINED, it.keys.div_ceil(4), set, IS_OK),
    },
    Row {
        name: "Speed: GET, no pipeline",
        goal: FASTER,
        measure: |it| rate(it, UNPIPELINED, it.keys.div_ceil(4), get, IS_VALUE),
    },
    Row {
        name: "Speed: INCR",
        goal: NO_SLOWER,
        measure: |it| writes(it, |n| format!("INCR counter:{}", n / 10)),
    },
    Row { name: "Speed: HSET", goal: NO_SLOWER, measure: |it| writes(it, set_field) },
    Row {
        name: "Speed: LPUSH",
        goal: NO_SLOWER,
        measure: |it| writes(it, |n| format!("LPUSH list:{} {VALUE}", n % COLLECTIONS)),
    },
    Row { name: "Speed: LRANGE of 100", goal: NO_SLOWER, measure: ranges },
    Row {
        name: "Speed: SADD",
        goal: NO_SLOWER,
        measure: |it| writes(it, |n| format!("SADD set:{} member:{n}", n % COLLECTIONS)),
    },
    Row { name: "Speed: ZADD", goal: NO_SLOWER, measure: scores },
    Row {
        name: "Speed: XADD",
        goal: NO_SLOWER,
        measure: |it| {
            let append = |_| format!("XADD stream * field {VALUE}");
            rate(it, PIPELINED, it.keys, append, |id| id.as_bytes().is_some())
        },
    },
    Row { name: "Speed: MGET of 10", goal: NO_SLOWER, measure: several_keys },
    Row { name: "Speed: EVALSHA", goal: NO_SLOWER, measure: script },
];

const REPLICATED: Row = Row {
    name: "Speed: SET with a replica and AOF",
    goal: NO_SLOWER,
    measure: |it| rate(it, PIPELINED, it.keys, set, IS_OK),
};

/// With two cores the second thread competes with the load, so these rows show where the work goes,
/// and not what more cores would yield.
const THREADS: &[Row] = &[
    Row {
        name: "io-threads: GET per second of the data thread, no pipeline",
        goal: NO_SLOWER,
        measure: |it| reads(it, UNPIPELINED, Process::main_thread_time),
    },
    Row {
        name: "io-threads: GET per second of the data thread, pipeline 16",
        goal: NO_SLOWER,
        measure: |it| reads(it, PIPELINED, Process::main_thread_time),
    },
    Row {
        name: "io-threads: GET per second of all threads, no pipeline",
        goal: None,
        measure: |it| reads(it, UNPIPELINED, Process::cpu_time),
    },
    Row {
        name: "io-threads: GET per second of all threads, pipeline 16",
        goal: None,
        measure: |it| reads(it, PIPELINED, Process::cpu_time),
    },
];

/// Redis executes them, and the proxy carries them.
const PROXIED: &[Row] = &[
    Row {
        name: "Proxy: SET, pipeline 16",
        goal: NO_SLOWER,
        measure: |it| rate(it, PIPELINED, it.keys, set, IS_OK),
    },
    Row {
        name: "Proxy: GET, pipeline 16",
        goal: NO_SLOWER,
        measure: |it| rate(it, PIPELINED, it.keys, get, IS_VALUE),
    },
    Row {
        name: "Proxy: GET, no pipeline",
        goal: None,
        measure: |it| rate(it, UNPIPELINED, it.keys.div_ceil(4), get, IS_VALUE),
    },
];

const COUNTED: &[Row] = &[
    Row {
        name: "Slot stats: SET, pipeline 16",
        goal: NEARLY_FREE,
        measure: |it| rate(it, PIPELINED, it.keys.div_ceil(10), set, IS_OK),
    },
    Row {
        name: "Slot stats: GET, pipeline 16",
        goal: NEARLY_FREE,
        measure: |it| rate(it, PIPELINED, it.keys.div_ceil(10), get, IS_VALUE),
    },
    Row {
        name: "Slot stats: HSET",
        goal: NEARLY_FREE,
        measure: |it| rate(it, PIPELINED, it.keys.div_ceil(10), set_field, IS_INTEGER),
    },
    Row {
        name: "Slot stats: HSET on one huge hash",
        goal: NEARLY_FREE,
        measure: |it| {
            let write = |n| format!("HSET huge field:{n} {VALUE}");
            rate(it, PIPELINED, it.keys.div_ceil(10), write, IS_INTEGER)
        },
    },
];

/// Few enough that each outgrows its flat form, so that a row meets both forms.
const COLLECTIONS: usize = 1000;

const RATE_LIMITER: &str = "local count = redis.call('INCR', KEYS[1]) \
     if count == 1 then redis.call('EXPIRE', KEYS[1], ARGV[1]) end return count";

const IS_VALUE: Check = |reply| *reply == VALUE;

type Meter = fn(Process) -> Duration;

fn rate(
    subject: &Subject,
    shape: Shape,
    count: usize,
    request: impl FnMut(usize) -> String,
    is_right: Check,
) -> f64 {
    rate_by(Process::cpu_time, subject, shape, count, request, is_right)
}

/// `request` is given the number of a random key. The requests are encoded beforehand, so that
/// sending them costs little.
fn rate_by(
    meter: Meter,
    subject: &Subject,
    shape: Shape,
    count: usize,
    request: impl FnMut(usize) -> String,
    is_right: Check,
) -> f64 {
    let batches: Vec<_> = shape.batches(at_random(subject.keys).take(count).map(request)).collect();
    let before = meter(subject.process());
    shape.run_at(subject.port(), &batches, is_right);
    for replica in subject.cluster.servers[1..].iter().filter(|_| subject.proxy.is_none()) {
        replica.catch_up_with(subject.server());
    }
    count as f64 / (meter(subject.process()) - before).as_secs_f64()
}

fn fill_through_proxy(subject: &Subject) {
    PIPELINED.run_at(subject.port(), PIPELINED.batches((0..subject.keys).map(set)), IS_OK);
}

fn reads(subject: &Subject, shape: Shape, meter: Meter) -> f64 {
    rate_by(meter, subject, shape, subject.keys.div_ceil(8) * shape.pipeline, get, IS_VALUE)
}

fn writes(subject: &Subject, request: impl FnMut(usize) -> String) -> f64 {
    rate(subject, PIPELINED, subject.keys, request, IS_INTEGER)
}

fn set_field(n: usize) -> String {
    format!("HSET hash:{} field:{n} {VALUE}", n % COLLECTIONS)
}

fn scores(subject: &mut Subject) -> f64 {
    let mut random = fastrand::Rng::with_seed(1);
    writes(subject, |n| format!("ZADD zset:{} {} member:{n}", n % COLLECTIONS, random.u32(..)))
}

fn ranges(subject: &mut Subject) -> f64 {
    let push = |n| format!("RPUSH feed:{} {VALUE}", n % COLLECTIONS);
    load::fill(subject.server(), 200 * COLLECTIONS, push, IS_INTEGER);
    let read = |n| format!("LRANGE feed:{} 0 99", n % COLLECTIONS);
    rate(subject, PIPELINED, subject.keys.div_ceil(10), read, are_values::<100>)
}

/// The keys of a request share a hash tag, as they must in a cluster.
fn several_keys(subject: &mut Subject) -> f64 {
    let keys = |group| (0..10).map(move |n| format!("{{user:{group}}}:{n}"));
    let groups = subject.keys.div_ceil(100);
    let pairs = |group| keys(group).map(|key| format!(" {key} {VALUE}")).collect::<String>();
    load::fill(subject.server(), groups, |group| format!("MSET{}", pairs(group)), IS_OK);
    let read = |n| format!("MGET {}", Vec::from_iter(keys(n % groups)).join(" "));
    rate(subject, PIPELINED, subject.keys.div_ceil(5), read, are_values::<10>)
}

fn are_values<const COUNT: usize>(reply: &Reply) -> bool {
    *reply == [VALUE; COUNT]
}

fn script(subject: &mut Subject) -> f64 {
    let digest = subject.server().call(cmd!["SCRIPT", "LOAD", RATE_LIMITER]).text();
    let call = |n| format!("EVALSHA {digest} 1 limit:{} 3600", n / 100);
    rate(subject, PIPELINED, subject.keys.div_ceil(2), call, IS_INTEGER)
}

/// The log is synced each second and never rewritten, so that both servers do the same work.
fn with_replica_and_log(setup: Setup) -> Subject {
    let subject = Subject::with_peer(setup);
    subject.cluster.replicate(1, 0);
    let mut client = subject.server().client();
    client.ok("CONFIG SET auto-aof-rewrite-percentage 0 appendfsync everysec appendonly yes");
    eventually("the log is open", || {
        client.info("aof_rewrite_scheduled") == "0" && client.info("aof_rewrite_in_progress") == "0"
    });
    subject
}
