//! Memory, as the kernel counts it. Each figure is from a server that has done nothing else, and is
//! read as soon as the last write is answered.

use std::thread;
use std::time::Duration;

use crate::keys::{self, VALUE, at_random, set};
use crate::load::{self, IS_INTEGER, IS_OK, PIPELINED};
use crate::subject::Subject;
use crate::trial::{Baseline, Goal, Row, Trial};

pub const TRIALS: &[Trial] = &[
    Trial::of(&[Row {
        name: "Memory: resident bytes per key, half with an expiry",
        goal: Some(Goal::AtMost(0.48)),
        measure: bytes_per_key,
    }]),
    Trial::of(&[no_more("Memory: bytes per small hash", |it| small(it, field))]),
    Trial::of(&[no_more("Memory: bytes per small set", |it| small(it, member))]),
    Trial::of(&[no_more("Memory: bytes per small sorted set", |it| small(it, scored))]),
    Trial::of(&[no_more("Memory: bytes per small list", |it| small(it, element))]),
    Trial::of(&[no_more("Memory: bytes per field of a huge hash", |it| huge(it, field))]),
    Trial::of(&[no_more("Memory: bytes per member of a huge set", |it| huge(it, member))]),
    Trial::of(&[no_more("Memory: bytes per member of a huge sorted set", |it| huge(it, scored))]),
    Trial::of(&[no_more("Memory: bytes per element of a huge list", |it| huge(it, element))]),
    Trial::of(&[no_more("Memory: per 300-byte value of a huge hash", |it| wide(it, field))]),
    Trial::of(&[no_more("Memory: per 300-byte member of a huge set", |it| wide(it, member))]),
    Trial::of(&[no_more("Memory: per 300-byte member of a huge sorted set", |it| {
        wide(it, scored)
    })]),
    Trial::of(&[no_more("Memory: per 300-byte element of a huge list", |it| wide(it, element))]),
    Trial { fill: keys::fill, ..Trial::of(&[SAVING]) },
    Trial { baseline: Baseline::FewerKeys, ..Trial::of(&[SCALED]) },
];

const SAVING: Row = Row {
    name: "Memory: peak of a BGSAVE under writes, over that before",
    goal: Some(Goal::Within(1.15)),
    measure: peak_while_saving,
};

const SCALED: Row = Row {
    name: "Scale: bytes added per key",
    goal: Some(Goal::AtMost(1.3)),
    measure: |it| growth(it, || fill_half_volatile(it)) / it.keys as f64,
};

const SMALL_LEN: usize = 10;
const SAMPLING_PERIOD: Duration = Duration::from_millis(20);

const fn no_more(name: &'static str, measure: fn(&mut Subject) -> f64) -> Row {
    Row { name, goal: Some(Goal::AtMost(1.0)), measure }
}

/// Counts the whole process, so that nothing is gained by allocating ahead.
fn bytes_per_key(subject: &mut Subject) -> f64 {
    fill_half_volatile(subject);
    subject.process().resident_bytes() / subject.keys as f64
}

fn fill_half_volatile(subject: &Subject) {
    keys::fill_with(subject, |index| match index % 2 {
        0 => set(index),
        _ => format!("SET key:{index:012} {VALUE} EX 86400"),
    });
}

/// The request that adds the `n`th element of a collection, padded to `width` bytes.
type Add = fn(key: &str, n: usize, width: usize) -> String;

fn field(key: &str, n: usize, width: usize) -> String {
    format!("HSET {key} field:{n} {}", text(n, width))
}

fn member(key: &str, n: usize, width: usize) -> String {
    format!("SADD {key} {}", text(n, width))
}

fn scored(key: &str, n: usize, width: usize) -> String {
    format!("ZADD {key} {} {}", fastrand::Rng::with_seed(n as u64).u32(..), text(n, width))
}

fn element(key: &str, n: usize, width: usize) -> String {
    format!("RPUSH {key} {}", text(n, width))
}

fn text(n: usize, width: usize) -> String {
    format!("{}{n:010}", "x".repeat(width - 10))
}

fn small(subject: &Subject, add: Add) -> f64 {
    let count = subject.keys.div_ceil(SMALL_LEN);
    let add = |n| add(&format!("key:{:012}", n / SMALL_LEN), n % SMALL_LEN, 16);
    bytes_per_request(subject, count * SMALL_LEN, add) * SMALL_LEN as f64
}

fn huge(subject: &Subject, add: Add) -> f64 {
    bytes_per_request(subject, subject.keys, |n| add("huge", n, 16))
}

fn wide(subject: &Subject, add: Add) -> f64 {
    bytes_per_request(subject, subject.keys.div_ceil(2), |n| add("huge", n, 300))
}

fn bytes_per_request(subject: &Subject, count: usize, request: impl Fn(usize) -> String) -> f64 {
    growth(subject, || load::fill(subject.server(), count, request, IS_INTEGER)) / count as f64
}

/// Leaves out the empty server, which would outweigh the differences between small sets of data.
fn growth(subject: &Subject, fill: impl FnOnce()) -> f64 {
    let before = subject.process().resident_bytes();
    fill();
    subject.process().resident_bytes() - before
}

/// Random keys are overwritten, as fast as the server goes, from before the save until its end.
fn peak_while_saving(subject: &mut Subject) -> f64 {
    let (server, process) = (subject.server(), subject.process());
    let writes = PIPELINED.batches(at_random(subject.keys).take(2 * subject.keys).map(set));
    let writes: Vec<_> = writes.collect();
    let before = process.family_bytes();
    let watch = || {
        let (mut client, mut peak) = (server.client(), before);
        thread::sleep(SAMPLING_PERIOD);
        client.ok("BGSAVE");
        while client.info("rdb_bgsave_in_progress") == "1" {
            peak = peak.max(process.family_bytes());
            thread::sleep(SAMPLING_PERIOD);
        }
        assert_eq!(client.info("rdb_last_bgsave_status"), "ok");
        peak.max(process.family_bytes())
    };
    thread::scope(|scope| {
        let watcher = scope.spawn(watch);
        PIPELINED.run(server, writes.iter().cycle().take_while(|_| !watcher.is_finished()), IS_OK);
        watcher.join().expect("the save succeeds") / before
    })
}
