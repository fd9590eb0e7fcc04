//! XINFO: describing a stream, its groups and their consumers.

use super::ids::IdText;
use super::{limit, no_group, write_each, write_entry};
use crate::command::context::DataHandler;
use crate::command::prelude::*;
use crate::store::Stream;
use crate::store::stream::{Group, Log, StreamId};

pub const COMMANDS: &[DataCommand] = &[DataCommand::container(
    "xinfo",
    "Look at a stream and its consumer groups.",
    &[
        query("stream", -3, stream, "Describe a stream; with FULL, its entries and groups too."),
        query("groups", 3, groups, "List a stream's groups, and how far behind each is."),
        query("consumers", 4, consumers, "List a group's consumers.")
            .tips(&["nondeterministic_output"]),
        DataCommand::HELP.acl(acl!(STREAM)),
    ],
)];

const fn query(
    name: &'static str,
    arity: isize,
    run: DataHandler,
    summary: &'static str,
) -> DataCommand {
    const KEYS: &[KeySpec] = &[KeySpec::at(2, key!(RO | ACCESS))];
    DataCommand::new(name, arity, run, summary).flags(flags!(READONLY)).acl(acl!(STREAM)).keys(KEYS)
}

fn stream(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    const DEFAULT_COUNT: usize = 10;
    let stream = cx.read::<Stream>(args[2])?.ok_or(Error::NO_SUCH_KEY)?;
    let is = |arg: &[u8], word: &str| arg.eq_ignore_ascii_case(word.as_bytes());
    match args[3..] {
        [] => write_summary(out, stream),
        [full] if is(full, "full") => write_full(out, stream, DEFAULT_COUNT),
        [full, word, count] if is(full, "full") && is(word, "count") => {
            let count = int(count)?;
            write_full(out, stream, if count < 0 { DEFAULT_COUNT } else { limit(count) });
        }
        _ => return Err(Error::subcommand_syntax(args)),
    }
    Ok(())
}

fn groups(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let stream = cx.read::<Stream>(args[2])?.ok_or(Error::NO_SUCH_KEY)?;
    out.array(stream.group_count());
    for (name, group) in stream.groups() {
        out.map(6);
        field(out, "name").bulk(name);
        field(out, "consumers").int(group.consumer_count());
        field(out, "pending").int(group.pending_count());
        write_progress(out, stream.log(), group);
    }
    Ok(())
}

fn consumers(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let now_ms = cx.now_ms();
    let since = |then_ms: i64| now_ms.saturating_sub(then_ms).max(0);
    let stream = cx.read::<Stream>(args[2])?.ok_or(Error::NO_SUCH_KEY)?;
    let group = stream.group(args[3]).ok_or_else(|| no_group(args[2], args[3]))?;
    out.array(group.consumer_count());
    for (name, consumer) in group.consumers() {
        out.map(4);
        field(out, "name").bulk(name);
        field(out, "pending").int(consumer.pending_count());
        field(out, "idle").int(since(consumer.seen_ms));
        field(out, "inactive").int(consumer.active_ms.map_or(-1, since));
    }
    Ok(())
}

fn write_summary(out: &mut Reply, stream: &Stream) {
    let log = stream.log();
    out.map(LOG_FIELDS + 3);
    write_log_fields(out, log);
    field(out, "groups").int(stream.group_count());
    for (name, entry) in [("first-entry", log.first()), ("last-entry", log.last())] {
        match entry {
            Some(entry) => write_entry(field(out, name), entry),
            None => field(out, name).null(),
        }
    }
}

/// `count` limits each list of entries.
fn write_full(out: &mut Reply, stream: &Stream, count: usize) {
    let log = stream.log();
    out.map(LOG_FIELDS + 2);
    write_log_fields(out, log);
    let entries = log.range(StreamId::MIN, StreamId::MAX).take(count);
    write_each(field(out, "entries"), entries, write_entry);
    field(out, "groups").array(stream.group_count());
    for (name, group) in stream.groups() {
        out.map(7);
        field(out, "name").bulk(name);
        write_progress(out, log, group);
        field(out, "pel-count").int(group.pending_count());
        field(out, "pending").array(group.pending_count().min(count));
        for (id, pending) in group.pending_from(StreamId::MIN).take(count) {
            out.array(4);
            out.bulk(IdText::new(id));
            out.bulk(&pending.owner);
            out.int(pending.delivered_ms);
            out.int(pending.deliveries.cast_signed());
        }
        write_full_consumers(field(out, "consumers"), group, count);
    }
}

fn write_full_consumers(out: &mut Reply, group: &Group, count: usize) {
    out.array(group.consumer_count());
    for (name, consumer) in group.consumers() {
        out.map(5);
        field(out, "name").bulk(name);
        field(out, "seen-time").int(consumer.seen_ms);
        field(out, "active-time").int(consumer.active_ms.unwrap_or(-1));
        field(out, "pel-count").int(consumer.pending_count());
        field(out, "pending").array(consumer.pending_count().min(count));
        for (id, pending) in group.pending_of(name, StreamId::MIN).take(count) {
            out.array(3);
            out.bulk(IdText::new(id));
            out.int(pending.delivered_ms);
            out.int(pending.deliveries.cast_signed());
        }
    }
}

const LOG_FIELDS: usize = 7;

fn write_log_fields(out: &mut Reply, log: &Log) {
    field(out, "length").int(log.len());
    field(out, "radix-tree-keys").int(log.block_count());
    field(out, "radix-tree-nodes").int(log.index_node_count());
    field(out, "last-generated-id").bulk(IdText::new(log.history.last_id));
    field(out, "max-deleted-entry-id").bulk(IdText::new(log.history.max_deleted_id));
    field(out, "entries-added").int(log.history.entries_added.cast_signed());
    field(out, "recorded-first-entry-id").bulk(IdText::new(log.first_id()));
}

/// Three fields.
fn write_progress(out: &mut Reply, log: &Log, group: &Group) {
    field(out, "last-delivered-id").bulk(IdText::new(group.last_delivered));
    let entries_read = group.entries_read.map(u64::cast_signed);
    for (name, value) in [("entries-read", entries_read), ("lag", group.lag(log))] {
        match value {
            Some(value) => field(out, name).int(value),
            None => field(out, name).null(),
        }
    }
}

/// Writes a field's name, for the caller to write its value.
fn field<'a>(out: &'a mut Reply, name: &str) -> &'a mut Reply {
    out.bulk(name);
    out
}
