//! MEMORY.

use super::footprint::{AllocatorUsage, Footprint};
use crate::engine::prelude::*;
use crate::memory;
use crate::store::Entry;

pub const COMMANDS: &[Command] = &[Command::container(
    "memory",
    "See where memory goes.",
    &[
        Command::new("usage", -3, usage, "Get the bytes that a key and its value take.")
            .flags(flags!(READONLY))
            .keys(&[KeySpec::at(2, key!(RO))]),
        Command::new("stats", 2, stats, "Get the memory in use, by purpose.")
            .tips(REPORT_OF_EACH_SHARD),
        Command::new("doctor", 2, doctor, "Explain what is unusual in the use of memory.")
            .tips(REPORT_OF_EACH_SHARD),
        Command::new("malloc-stats", 2, allocator_stats, "Get the allocator's own totals.")
            .tips(REPORT_OF_EACH_SHARD),
        Command::new("purge", 2, purge, "Return freed pages to the system now.")
            .tips(&["request_policy:all_shards", "response_policy:all_succeeded"]),
        Command::HELP,
    ],
)];

fn usage(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    // Values know their size, so there is nothing to sample.
    let mut options = Options::new(&args[3..]);
    while let Some(option) = options.keyword() {
        if &*option != "samples" || options.int()? < 0 {
            return Err(Error::SYNTAX);
        }
    }
    match cx.peek_entry(args[2]).map(Entry::memory_usage) {
        Some(bytes) => out.int(bytes),
        None => out.null(),
    }
    Ok(())
}

fn stats(cx: &mut Call, _: &Args, out: &mut Reply) -> Result {
    let (footprint, keys) = (cx.node.footprint(), cx.node.keyspace.keys());
    let sizes = [
        ("peak.allocated", footprint.peak),
        ("total.allocated", footprint.used),
        ("startup.allocated", footprint.startup),
        ("replication.backlog", footprint.backlog),
        ("clients.slaves", footprint.replicas),
        ("clients.normal", footprint.clients),
        ("cluster.links", footprint.cluster_links),
        ("aof.buffer", footprint.aof_buffer),
        ("lua.caches", footprint.script_cache),
        ("functions.caches", footprint.function_cache),
        ("overhead.total", footprint.overhead()),
        ("keys.count", keys),
        ("keys.bytes-per-key", footprint.since_startup().checked_div(keys).unwrap_or(0)),
        ("dataset.bytes", footprint.dataset()),
        ("allocator.allocated", footprint.allocator.allocated),
        ("allocator.active", footprint.allocator.active),
        ("allocator.resident", footprint.allocator.resident),
    ];
    let percentages = [
        ("dataset.percentage", footprint.percent_dataset()),
        ("peak.percentage", footprint.percent_of_peak()),
    ];
    let excess_names = [
        ("allocator-fragmentation.ratio", "allocator-fragmentation.bytes"),
        ("allocator-rss.ratio", "allocator-rss.bytes"),
        ("rss-overhead.ratio", "rss-overhead.bytes"),
        ("fragmentation", "fragmentation.bytes"),
    ];
    let dbs = cx.node.keyspace.dbs().iter().enumerate().filter(|(_, db)| !db.is_empty());
    out.map(sizes.len() + dbs.clone().count() + percentages.len() + 2 * excess_names.len());
    for (name, bytes) in sizes {
        out.bulk(name);
        out.int(bytes);
    }
    for (number, db) in dbs {
        out.bulk(format!("db.{number}"));
        out.map(2);
        out.bulk("overhead.hashtable.main");
        out.int(db.overhead());
        // An expiry is kept inside its key.
        out.bulk("overhead.hashtable.expires");
        out.int(0);
    }
    for (name, percent) in percentages {
        out.bulk(name);
        out.double(percent);
    }
    for ((ratio, bytes), excess) in excess_names.into_iter().zip(footprint.excesses()) {
        out.bulk(ratio);
        out.double(excess.ratio);
        out.bulk(bytes);
        out.int(excess.bytes);
    }
    Ok(())
}

fn doctor(cx: &mut Call, _: &Args, out: &mut Reply) -> Result {
    let findings = findings(&cx.node.footprint());
    out.text(if findings.is_empty() {
        "Nothing is unusual in the use of memory.\n"
    } else {
        &findings
    });
    Ok(())
}

fn findings(footprint: &Footprint) -> String {
    /// Anything smaller is not worth a person's time, whatever its proportion.
    const NOTABLE: usize = 32 << 20;
    let AllocatorUsage { allocated, active, resident } = footprint.allocator;
    let suspects = [
        (footprint.peak - footprint.used, "were in use at the peak and no longer are"),
        (
            active.saturating_sub(allocated),
            "lie unused between allocations; new keys will fill them",
        ),
        (
            resident.saturating_sub(active),
            "are free but not yet returned; MEMORY PURGE returns them",
        ),
        (footprint.clients, "are in clients' buffers; CLIENT LIST shows whose"),
        (footprint.replicas, "wait to be sent to replicas; INFO replication shows which lag"),
        (footprint.script_cache, "hold cached scripts; SCRIPT FLUSH frees them"),
    ];
    let notable =
        suspects.into_iter().filter(|&(bytes, _)| bytes > NOTABLE.max(footprint.used / 4));
    notable.map(|(bytes, finding)| format!("{} MiB {finding}.\n", bytes >> 20)).collect()
}

fn allocator_stats(cx: &mut Call, _: &Args, out: &mut Reply) -> Result {
    let AllocatorUsage { allocated, active, resident } = cx.node.footprint().allocator;
    out.text(format!("jemalloc\nAllocated: {allocated}, active: {active}, resident: {resident}\n"));
    Ok(())
}

fn purge(_: &mut Call, _: &Args, out: &mut Reply) -> Result {
    memory::purge().map_err(|cause| err!("Error purging dirty pages: {cause}"))?;
    out.ok();
    Ok(())
}
