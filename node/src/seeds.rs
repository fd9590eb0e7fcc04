//! Runs a simulation for many seeds, or replays one with its log.

use std::ops::Range;
use std::panic::{RefUnwindSafe, catch_unwind};
use std::sync::Mutex;
use std::{env, thread};

/// Those that `make test` runs.
pub const DEFAULT: Range<u64> = 0..2000;

/// Runs the seeds that `SEEDS` names. `name` is what `make simulate` calls the simulation.
pub fn run_wanted<T: Send>(name: &str, run: impl Fn(u64) -> T + Sync + RefUnwindSafe) -> Vec<T> {
    let wanted = env::var("SEEDS").unwrap_or_default();
    let number = |text: &str| text.parse().expect("SEEDS is a number, or a range such as 0..100");
    match wanted.split_once("..") {
        Some((first, end)) => run_all(name, number(first)..number(end), run),
        None if wanted.is_empty() => run_all(name, DEFAULT, run),
        None => {
            let log =
                tracing_subscriber::fmt().without_time().with_target(false).with_test_writer();
            vec![tracing::subscriber::with_default(log.finish(), || run(number(&wanted)))]
        }
    }
}

/// Runs the seeds on all cores, and names those that fail.
fn run_all<T: Send>(
    name: &str,
    seeds: Range<u64>,
    run: impl Fn(u64) -> T + Sync + RefUnwindSafe,
) -> Vec<T> {
    let (queue, results) = (Mutex::new(seeds), Mutex::new((Vec::new(), Vec::new())));
    let next = || queue.lock().unwrap().next_back();
    let work = || {
        while let Some(seed) = next() {
            let outcome = catch_unwind(|| run(seed));
            let (passed, failed) = &mut *results.lock().unwrap();
            match outcome {
                Ok(result) => passed.push(result),
                Err(cause) => {
                    let cause = cause.downcast_ref::<String>().and_then(|it| it.lines().next());
                    println!("`make simulate-{name} SEEDS={seed}` fails: {}", cause.unwrap_or("?"));
                    failed.push(seed);
                }
            }
        }
    };
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(work);
        }
    });
    let (passed, mut failed) = results.into_inner().unwrap();
    failed.sort_unstable();
    assert!(failed.is_empty(), "{} seeds failed: {failed:?}", failed.len());
    passed
}
