//! Counting distinct elements approximately.

use crate::command::prelude::*;
use crate::store::hyperloglog::{self, Corrupt, HyperLogLog, Union};

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("pfadd", -2, pfadd, "Show elements to a HyperLogLog.")
        .flags(flags!(WRITE | DENYOOM | FAST))
        .acl(acl!(HYPERLOGLOG))
        .keys(&[KeySpec::at(1, key!(RW | INSERT))]),
    DataCommand::new("pfcount", -2, pfcount, "Estimate how many elements HyperLogLogs have seen.")
        .flags(flags!(READONLY | MAY_REPLICATE))
        .acl(acl!(HYPERLOGLOG))
        .keys(&[KeySpec::from(1, key!(RW | ACCESS))]),
    DataCommand::new("pfmerge", -2, pfmerge, "Add to a HyperLogLog all that others have seen.")
        .flags(flags!(WRITE | DENYOOM))
        .acl(acl!(HYPERLOGLOG))
        .keys(&[KeySpec::at(1, key!(RW | ACCESS | INSERT)), KeySpec::from(2, key!(RO | ACCESS))]),
    DataCommand::new("pfdebug", 3, pfdebug, "Look at the registers of a HyperLogLog.")
        .flags(flags!(WRITE | DENYOOM | ADMIN))
        .acl(acl!(HYPERLOGLOG))
        .keys(&[KeySpec::at(2, key!(RW | ACCESS))]),
    DataCommand::new(
        "pfselftest",
        1,
        pfselftest,
        "Check the estimates for known sets of elements.",
    )
    .flags(flags!(ADMIN))
    .acl(acl!(HYPERLOGLOG)),
];

const NOT_A_COUNTER: Error = Error::fixed("WRONGTYPE Key is not a valid HyperLogLog string value.");

impl From<Corrupt> for Error {
    fn from(_: Corrupt) -> Error {
        Error::fixed("INVALIDOBJ Corrupted HLL object detected")
    }
}

fn read<'a>(cx: &'a mut dyn Context, key: &[u8]) -> Result<Option<HyperLogLog<&'a [u8]>>> {
    cx.read_string(key)?.map(|string| HyperLogLog::new(string).ok_or(NOT_A_COUNTER)).transpose()
}

/// The counter at a key that [`read`] has accepted, or a new one if it found none.
fn write<'a>(cx: &'a mut dyn Context, key: &[u8]) -> Result<HyperLogLog<&'a mut Vec<u8>>> {
    let string = cx.write_string(key)?;
    if string.is_empty() {
        *string = hyperloglog::empty();
    }
    HyperLogLog::new(string).ok_or(NOT_A_COUNTER)
}

fn union_of(cx: &mut dyn Context, keys: &Args) -> Result<Union> {
    let mut union = Union::default();
    for key in keys {
        if let Some(counter) = read(cx, key)? {
            union.include(&counter)?;
        }
    }
    Ok(union)
}

fn pfadd(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let (key, max_sparse_len) = (args[1], cx.config().hll_sparse_max_bytes);
    let is_new = read(cx, key)?.is_none();
    let mut counter = write(cx, key)?;
    let changed = counter.add(&args[2..], max_sparse_len)? || is_new;
    if changed {
        counter.forget_count();
        cx.changed(key, Event::STRING, "pfadd");
    }
    out.flag(changed);
    Ok(())
}

fn pfcount(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    out.int(match args[1..] {
        [key] => count_and_cache(cx, key)?,
        _ => union_of(cx, &args[1..])?.count(),
    });
    Ok(())
}

fn count_and_cache(cx: &mut dyn Context, key: &[u8]) -> Result<u64> {
    let Some(counter) = read(cx, key)? else { return Ok(0) };
    if let Some(count) = counter.cached_count() {
        return Ok(count);
    }
    let count = counter.count()?;
    // The cache is part of the string, so on a replica only the master's PFCOUNT may fill it.
    if !cx.is_replica() || cx.is_from_master() {
        write(cx, key)?.cache_count(count);
        cx.changed_quietly(key);
    }
    Ok(count)
}

fn pfmerge(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let (union, max_sparse_len) = (union_of(cx, &args[1..])?, cx.config().hll_sparse_max_bytes);
    write(cx, args[1])?.absorb(&union, max_sparse_len)?;
    cx.changed(args[1], Event::STRING, "pfadd");
    out.ok();
    Ok(())
}

fn pfdebug(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let key = args[2];
    let counter = read(cx, key)?.ok_or_else(|| err!("The specified key does not exist"))?;
    match &*keyword(args[1]) {
        "encoding" => out.status(if counter.is_dense() { "dense" } else { "sparse" }),
        "decode" => {
            let runs = counter.runs().ok_or_else(|| err!("HLL encoding is not sparse"))?;
            out.bulk(Vec::from_iter(runs.map(|run| run.to_string())).join(" "));
        }
        "todense" => out.flag(make_dense(cx, key)?),
        "getreg" => {
            make_dense(cx, key)?;
            let registers = union_of(cx, &[key])?;
            out.array(registers.ranks().len());
            registers.ranks().iter().for_each(|&rank| out.int(rank));
        }
        _ => return Err(err!("Unknown PFDEBUG subcommand '{}'", lossy(args[1]))),
    }
    Ok(())
}

/// Says whether the counter was sparse.
fn make_dense(cx: &mut dyn Context, key: &[u8]) -> Result<bool> {
    let mut counter = write(cx, key)?;
    let was_sparse = !counter.is_dense();
    if was_sparse {
        counter.make_dense()?;
        cx.changed_quietly(key);
    }
    Ok(was_sparse)
}

/// Feeds the same elements to a counter that starts sparse and one that is dense. It stops at a
/// number that keeps the turn short.
fn pfselftest(cx: &mut dyn Context, _: &Args, out: &mut Reply) -> Result {
    const CHECKPOINTS: [u64; 5] = [1, 10, 100, 1000, 20_000];
    /// Six standard errors.
    const TOLERANCE: f64 = 0.05;
    let limits = [cx.config().hll_sparse_max_bytes, 0];
    let (mut strings, mut added) = (limits.map(|_| hyperloglog::empty()), 0);
    for expected in CHECKPOINTS {
        let mut counts = [0; 2];
        for ((string, max_sparse_len), count) in strings.iter_mut().zip(limits).zip(&mut counts) {
            let mut counter = HyperLogLog::new(string).ok_or(NOT_A_COUNTER)?;
            for element in added..expected {
                counter.add(&[&element.to_le_bytes()], max_sparse_len)?;
            }
            *count = counter.count()?;
        }
        let [sparse, dense] = counts;
        if sparse != dense || dense.abs_diff(expected) as f64 > expected as f64 * TOLERANCE {
            return Err(err!(
                "TESTFAILED {expected} elements were counted as {sparse} and {dense}"
            ));
        }
        added = expected;
    }
    out.ok();
    Ok(())
}
