//! Testing, deleting, renaming and copying keys.

use super::databases::{check_db, db_index};
use crate::command::prelude::*;
use crate::store::Entry;

const SUM_OF_SHARDS: &[&str] = &["request_policy:multi_shard", "response_policy:agg_sum"];

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("del", -2, del, "Delete keys.")
        .flags(flags!(WRITE))
        .acl(acl!(KEYSPACE))
        .keys(&[KeySpec::from(1, key!(RM | DELETE))])
        .tips(SUM_OF_SHARDS),
    DataCommand::new(
        "unlink",
        -2,
        del,
        "The same as DEL, which frees big values in the background too.",
    )
    .flags(flags!(WRITE | FAST))
    .acl(acl!(KEYSPACE))
    .keys(&[KeySpec::from(1, key!(RM | DELETE))])
    .tips(SUM_OF_SHARDS),
    DataCommand::new("exists", -2, exists, "Count which of some keys exist.")
        .flags(flags!(READONLY | FAST))
        .acl(acl!(KEYSPACE))
        .keys(&[KeySpec::from(1, key!(RO))])
        .tips(SUM_OF_SHARDS),
    DataCommand::new("touch", -2, touch, "Mark keys as just used.")
        .flags(flags!(READONLY | FAST))
        .acl(acl!(KEYSPACE))
        .keys(&[KeySpec::from(1, key!(RO))])
        .tips(SUM_OF_SHARDS),
    DataCommand::new("type", 2, type_of, "Get the type of a key's value.")
        .flags(flags!(READONLY | FAST))
        .acl(acl!(KEYSPACE))
        .keys(&[KeySpec::at(1, key!(RO))]),
    DataCommand::new("rename", 3, rename, "Rename a key, replacing any with the new name.")
        .flags(flags!(WRITE))
        .acl(acl!(KEYSPACE))
        .keys(&[KeySpec::at(1, key!(RW | ACCESS | DELETE)), KeySpec::at(2, key!(OW | UPDATE))]),
    DataCommand::new("renamenx", 3, renamenx, "Rename a key if the new name is free.")
        .flags(flags!(WRITE | FAST))
        .acl(acl!(KEYSPACE))
        .keys(&[KeySpec::at(1, key!(RW | ACCESS | DELETE)), KeySpec::at(2, key!(OW | INSERT))]),
    DataCommand::new("copy", -3, copy, "Copy a value and its expiry to another key.")
        .flags(flags!(WRITE | DENYOOM))
        .acl(acl!(KEYSPACE))
        .keys(&[KeySpec::at(1, key!(RO | ACCESS)), KeySpec::at(2, key!(OW | UPDATE))]),
    DataCommand::new("move", 3, move_key, "Move a key to another database.")
        .flags(flags!(WRITE | FAST))
        .acl(acl!(KEYSPACE))
        .keys(&[KeySpec::at(1, key!(RW | ACCESS | UPDATE))]),
];

const SAME_OBJECT: Error = Error::fixed("ERR source and destination objects are the same");

fn del(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let mut deleted = 0;
    for key in &args[1..] {
        if cx.remove(key) {
            cx.changed(key, Event::GENERIC, "del");
            deleted += 1;
        }
    }
    out.int(deleted);
    Ok(())
}

fn exists(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    out.int(args[1..].iter().filter(|key| cx.inspect(key).is_some()).count());
    Ok(())
}

fn touch(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    out.int(args[1..].iter().filter(|key| cx.read_entry(key).is_some()).count());
    Ok(())
}

fn type_of(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    out.status(cx.inspect(args[1]).map_or("none", |entry| entry.value().kind().name()));
    Ok(())
}

fn rename(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    rename_key(cx, args[1], args[2], true)?;
    out.ok();
    Ok(())
}

fn renamenx(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    out.flag(rename_key(cx, args[1], args[2], false)?);
    Ok(())
}

fn rename_key(cx: &mut dyn Context, from: &[u8], to: &[u8], replace: bool) -> Result<bool> {
    let entry = cx.read_entry(from).ok_or(Error::NO_SUCH_KEY)?.copy_as(to);
    let db = cx.db();
    let renamed = from != to && place(cx, db, to, entry, replace);
    if renamed {
        cx.remove(from);
        cx.changed(from, Event::GENERIC, "rename_from");
        cx.changed(to, Event::GENERIC, "rename_to");
    }
    Ok(renamed)
}

fn copy(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let (from, to, mut db, mut replace) = (args[1], args[2], cx.db(), false);
    let mut options = Options::new(&args[3..]);
    while let Some(option) = options.keyword() {
        match &*option {
            "replace" => replace = true,
            "db" => db = copy_target(cx, options.int()?)?,
            _ => return Err(Error::SYNTAX),
        }
    }
    if db == cx.db() && from == to {
        return Err(SAME_OBJECT);
    }
    let entry = cx.read_entry(from).map(|entry| entry.copy_as(to));
    let copied = entry.is_some_and(|entry| place(cx, db, to, entry, replace));
    if copied {
        in_db(cx, db, |cx| cx.changed(to, Event::GENERIC, "copy_to"));
    }
    out.flag(copied);
    Ok(())
}

fn copy_target(cx: &dyn Context, index: i64) -> Result<usize> {
    if cx.config().cluster_enabled && index != 0 {
        return Err(err!("Copying to another database is not allowed in cluster mode"));
    }
    check_db(cx, index)
}

fn move_key(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    if cx.config().cluster_enabled {
        return Err(err!("MOVE is not allowed in cluster mode"));
    }
    let (key, db) = (args[1], check_db(cx, db_index(args[2])?)?);
    if db == cx.db() {
        return Err(SAME_OBJECT);
    }
    let entry = cx.read_entry(key).cloned();
    let moved = entry.is_some_and(|entry| place(cx, db, key, entry, false));
    if moved {
        cx.remove(key);
        cx.changed(key, Event::GENERIC, "move_from");
        in_db(cx, db, |cx| cx.changed(key, Event::GENERIC, "move_to"));
    }
    out.flag(moved);
    Ok(())
}

/// Stores the entry, with its record of use, unless its key is taken and may not be replaced.
fn place(cx: &mut dyn Context, db: usize, key: &[u8], entry: Entry, replace: bool) -> bool {
    in_db(cx, db, |cx| {
        let free = cx.inspect(key).is_none() || replace && cx.remove(key);
        if free {
            let access = entry.access();
            let position = cx.put(key, entry);
            cx.stored_mut().touch(position, |_| access);
        }
        free
    })
}

fn in_db<T>(cx: &mut dyn Context, db: usize, work: impl FnOnce(&mut dyn Context) -> T) -> T {
    let selected = cx.use_db(db);
    let result = work(cx);
    cx.use_db(selected);
    result
}
