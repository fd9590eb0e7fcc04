//! CLUSTER SLOT-STATS, SLOT-WEIGHTS and TOPKEYS, and the section of INFO that sums them up.

use std::cmp::Reverse;

use super::hot_keys::MAX_NAME_BYTES;
use crate::command::args::slot;
use crate::engine::Node;
use crate::engine::prelude::*;
use crate::engine::stats::Fields;
use crate::slot::{Slot, SlotSet};

/// Those after the first two are there only while `cluster-slot-stats-enabled` is on.
const METRICS: [&str; 6] =
    ["key-count", "memory-bytes", "commands", "cpu-usec", "network-bytes-in", "network-bytes-out"];
const ALWAYS_KEPT: usize = 2;

const DEFAULT_SLOTS: usize = 16;
const DEFAULT_KEYS: usize = 10;
const MAX_KEYS: usize = 1000;

type SlotRow = (Slot, [u64; METRICS.len()]);

pub fn slot_stats(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    cx.cluster()?;
    cx.node.review_usage();
    let metrics = &METRICS[..if cx.node.usage.is_enabled() { METRICS.len() } else { ALWAYS_KEPT }];
    let rows = match (&*keyword(args[2]), &args[3..]) {
        ("slotsrange", [first, last]) => {
            let (first, last) = (slot(first)?, slot(last)?);
            if first > last {
                let (first, last) = (first.number(), last.number());
                return Err(err!(
                    "Start slot number {first} is greater than end slot number {last}"
                ));
            }
            slot_rows(cx.node, |slot| (first..=last).contains(&slot))
        }
        ("orderby", [metric, options @ ..]) => {
            let column = metrics.iter().position(|name| *name == &*keyword(metric));
            let column = column.ok_or_else(|| err!("Unrecognized sort metric for ORDERBY."))?;
            ordered(slot_rows(cx.node, |_| true), column, options)?
        }
        _ => return Err(Error::SYNTAX),
    };
    out.array(rows.len());
    for (slot, figures) in rows {
        out.array(2);
        out.int(slot.number());
        out.map(metrics.len());
        for (name, figure) in metrics.iter().zip(figures) {
            out.bulk(name);
            out.int(figure);
        }
    }
    Ok(())
}

/// Slots that tie stay in ascending order.
fn ordered(mut rows: Vec<SlotRow>, column: usize, options: &Args) -> Result<Vec<SlotRow>> {
    let (mut options, mut limit, mut ascends) = (Options::new(options), None, None);
    while let Some(option) = options.keyword() {
        let is_repeated = match &*option {
            "limit" => limit.replace(count(options.value()?, Slot::COUNT)?).is_some(),
            "asc" | "desc" => ascends.replace(&*option == "asc").is_some(),
            _ => return Err(Error::SYNTAX),
        };
        if is_repeated {
            return Err(err!("Multiple filters of the same type are disallowed."));
        }
    }
    match ascends {
        Some(true) => rows.sort_by_key(|(_, figures)| figures[column]),
        _ => rows.sort_by_key(|(_, figures)| Reverse(figures[column])),
    }
    rows.truncate(limit.unwrap_or(DEFAULT_SLOTS));
    Ok(rows)
}

/// For programs that ask every second, to which SLOT-STATS would send megabytes.
pub fn slot_weights(cx: &mut Call, _: &Args, out: &mut Reply) -> Result {
    cx.cluster()?;
    let node = &mut *cx.node;
    node.review_usage();
    let mut records = Vec::new();
    for (slot, [keys, bytes, commands, ..]) in slot_rows(node, |_| true) {
        if keys > 0 || commands > 0 {
            records.extend(slot.number().to_le_bytes());
            let figures = [keys, bytes, commands, node.usage.window.count(slot, commands)];
            records.extend(figures.into_iter().flat_map(u64::to_le_bytes));
        }
    }
    let length = node.usage.window.length(node.clock.monotonic_ms());
    out.array(3);
    out.int(if node.usage.is_enabled() { length.as_millis().max(1) as u64 } else { 0 });
    out.int(node.config.cluster_slot_load_window.as_millis() as u64);
    out.bulk(records);
    Ok(())
}

pub fn top_keys(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    cx.cluster()?;
    let (mut options, mut limit, mut only) = (Options::new(&args[3..]), DEFAULT_KEYS, None);
    while let Some(option) = options.keyword() {
        match &*option {
            "limit" => limit = count(options.value()?, MAX_KEYS)?,
            "slot" => only = Some(slot(options.value()?)?),
            _ => return Err(Error::SYNTAX),
        }
    }
    cx.node.review_usage();
    let Node { keyspace, usage, .. } = &mut *cx.node;
    let rows: Vec<_> = match &*keyword(args[2]) {
        "big" => {
            let keys = keyspace[0].biggest(limit, only).into_iter();
            keys.map(|it| (it.key(), Slot::of(it.key()), Some(it), it.memory_usage() as u64))
                .collect()
        }
        "hot" if !usage.is_enabled() => return Err(err!("cluster-slot-stats-enabled is off")),
        "hot" => {
            let keys = usage.hot_keys.list().into_iter();
            let keys = keys.filter(|it| only.is_none_or(|slot| it.slot == slot)).take(limit);
            keys.map(|it| (it.name, it.slot, keyspace[0].get(it.name), it.per_second)).collect()
        }
        _ => return Err(Error::SYNTAX),
    };
    out.array(rows.len());
    for (name, slot, entry, figure) in rows {
        out.array(4);
        out.bulk(&name[..name.len().min(MAX_NAME_BYTES)]);
        out.int(slot.number());
        out.bulk(entry.map_or("none", |entry| entry.value().kind().name()));
        out.int(figure);
    }
    Ok(())
}

pub fn summary(node: &mut Node, fields: &mut Fields) {
    let Some(cluster) = node.cluster.as_ref().map(|it| &it.protocol) else { return };
    fields.add("slots_owned", cluster.slots_of(cluster.myself().id).len());
    let sizes =
        Vec::from_iter(slot_rows(node, |_| true).into_iter().map(|(_, [_, bytes, ..])| bytes));
    fields.add("slots_bytes", sizes.iter().sum::<u64>());
    fields.add("biggest_slot_bytes", sizes.iter().max().unwrap_or(&0));
    let biggest = node.keyspace[0].biggest(1, None).pop();
    fields.add("biggest_key_bytes", biggest.map_or(0, |entry| entry.memory_usage()));
    let hottest = node.usage.hot_keys.list().first().map_or(0, |key| key.per_second);
    fields.add("hottest_key_ops_per_sec", hottest);
}

fn count(arg: &[u8], most: usize) -> Result<usize> {
    let count = int(arg).ok().and_then(|count| usize::try_from(count).ok());
    let count = count.filter(|count| (1..=most).contains(count));
    count.ok_or_else(|| err!("Limit has to lie in between 1 and {most}."))
}

/// Of the slots of this node's shard, those that are wanted.
fn slot_rows(node: &mut Node, is_wanted: impl Fn(Slot) -> bool) -> Vec<SlotRow> {
    let slots = node.cluster.as_ref().map_or_else(SlotSet::default, |membership| {
        let cluster = &membership.protocol;
        cluster.slots_of(cluster.shard_master(cluster.myself()).id).clone()
    });
    let row = |slot| {
        let (db, it) = (&mut node.keyspace[0], node.usage.of(slot));
        let (keys, bytes) = (db.shown_slot_len(slot), db.slot_bytes(slot));
        (slot, [keys as u64, bytes as u64, it.commands, it.microseconds, it.bytes_in, it.bytes_out])
    };
    slots.iter().filter(|&slot| is_wanted(slot)).map(row).collect()
}
