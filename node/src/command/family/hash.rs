//! Hashes.

use super::collection::sample::sample;
use super::collection::scan::scan;
use super::collection::{
    DELETES, INCREMENTS, INSERTS, MEASURES, RANDOM, READS, UNORDERED, UPDATES,
};
use crate::command::prelude::*;
use crate::number::{Extended, parse_i64};
use crate::store::Hash;

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("hset", -4, hset, "Set fields of a hash, and count the new ones.")
        .flags(flags!(WRITE | DENYOOM | FAST))
        .acl(acl!(HASH))
        .keys(UPDATES),
    DataCommand::new("hmset", -4, hmset, "Set fields of a hash.")
        .flags(flags!(WRITE | DENYOOM | FAST))
        .acl(acl!(HASH))
        .keys(UPDATES),
    DataCommand::new("hsetnx", 4, hsetnx, "Set a field of a hash unless it exists.")
        .flags(flags!(WRITE | DENYOOM | FAST))
        .acl(acl!(HASH))
        .keys(INSERTS),
    DataCommand::new("hincrby", 4, hincrby, "Add to an integer in a hash.")
        .flags(flags!(WRITE | DENYOOM | FAST))
        .acl(acl!(HASH))
        .keys(INCREMENTS),
    DataCommand::new("hincrbyfloat", 4, hincrbyfloat, "Add to a decimal number in a hash.")
        .flags(flags!(WRITE | DENYOOM | FAST))
        .acl(acl!(HASH))
        .keys(INCREMENTS),
    DataCommand::new("hdel", -3, hdel, "Remove fields from a hash.")
        .flags(flags!(WRITE | FAST))
        .acl(acl!(HASH))
        .keys(DELETES),
    DataCommand::new("hget", 3, hget, "Get one value from a hash.")
        .flags(flags!(READONLY | FAST))
        .acl(acl!(HASH))
        .keys(READS),
    DataCommand::new("hmget", -3, hmget, "Get several values from a hash.")
        .flags(flags!(READONLY | FAST))
        .acl(acl!(HASH))
        .keys(READS),
    DataCommand::new("hexists", 3, hexists, "Tell whether a hash has a field.")
        .flags(flags!(READONLY | FAST))
        .acl(acl!(HASH))
        .keys(MEASURES),
    DataCommand::new("hstrlen", 3, hstrlen, "Count the bytes of a value in a hash.")
        .flags(flags!(READONLY | FAST))
        .acl(acl!(HASH))
        .keys(MEASURES),
    DataCommand::new("hlen", 2, hlen, "Count the fields of a hash.")
        .flags(flags!(READONLY | FAST))
        .acl(acl!(HASH))
        .keys(MEASURES),
    DataCommand::new("hgetall", 2, hgetall, "Get a whole hash.")
        .flags(flags!(READONLY))
        .acl(acl!(HASH))
        .keys(READS)
        .tips(UNORDERED),
    DataCommand::new("hkeys", 2, hkeys, "List the fields of a hash.")
        .flags(flags!(READONLY))
        .acl(acl!(HASH))
        .keys(READS)
        .tips(UNORDERED),
    DataCommand::new("hvals", 2, hvals, "List the values of a hash.")
        .flags(flags!(READONLY))
        .acl(acl!(HASH))
        .keys(READS)
        .tips(UNORDERED),
    DataCommand::new("hrandfield", -2, sample::<Hash>, "Draw fields of a hash at random.")
        .flags(flags!(READONLY))
        .acl(acl!(HASH))
        .keys(READS)
        .tips(RANDOM),
    DataCommand::new("hscan", -3, scan::<Hash>, "Get a hash, a few fields at a time.")
        .flags(flags!(READONLY))
        .acl(acl!(HASH))
        .keys(READS)
        .tips(RANDOM),
];

fn hset(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    out.int(set_fields(cx, args)?);
    Ok(())
}

fn hmset(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    set_fields(cx, args)?;
    out.ok();
    Ok(())
}

/// Returns how many are new.
fn set_fields(cx: &mut dyn Context, args: &Args) -> Result<usize> {
    let (pairs, []) = args[2..].as_chunks() else { return Err(Error::arity(cx.command_name())) };
    let limits = cx.flat_limits();
    let hash = cx.write_or_create::<Hash>(args[1])?;
    let added = pairs.iter().filter(|[field, value]| hash.insert(field, value, &limits)).count();
    cx.changed(args[1], Event::HASH, "hset");
    Ok(added)
}

fn hsetnx(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let limits = cx.flat_limits();
    let hash = cx.write_or_create::<Hash>(args[1])?;
    let added = hash.get(args[2]).is_none() && hash.insert(args[2], args[3], &limits);
    if added {
        cx.changed(args[1], Event::HASH, "hset");
    }
    out.flag(added);
    Ok(())
}

fn hincrby(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let (key, field, amount) = (args[1], args[2], int(args[3])?);
    let limits = cx.flat_limits();
    let hash = cx.write_or_create::<Hash>(key)?;
    let old = hash.get(field).map_or(Some(0), |value| parse_i64(&value));
    let old = old.ok_or_else(|| err!("hash value is not an integer"))?;
    let new = old.checked_add(amount).ok_or(Error::OVERFLOW)?;
    hash.insert(field, itoa::Buffer::new().format(new).as_bytes(), &limits);
    cx.changed(key, Event::HASH, "hincrby");
    out.int(new);
    Ok(())
}

fn hincrbyfloat(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let (key, field) = (args[1], args[2]);
    let amount = Extended::parse(args[3]).ok_or(Error::NOT_FLOAT)?;
    if amount.is_infinite() {
        return Err(err!("value is NaN or Infinity"));
    }
    let limits = cx.flat_limits();
    let hash = cx.write_or_create::<Hash>(key)?;
    let old = hash.get(field).map_or(Some(Extended::default()), |value| Extended::parse(&value));
    let old = old.ok_or_else(|| err!("hash value is not a float"))?;
    let new = old.checked_add(amount).ok_or(Error::NOT_FINITE)?.to_string();
    hash.insert(field, new.as_bytes(), &limits);
    cx.changed(key, Event::HASH, "hincrbyfloat");
    // A Redis replica on another processor might round the sum differently.
    cx.replicate_as(&[b"HSET", key, field, new.as_bytes()]);
    out.bulk(new);
    Ok(())
}

fn hdel(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let (removed, left) = cx.write::<Hash>(args[1])?.map_or((0, 0), |hash| {
        (args[2..].iter().filter(|field| hash.remove(field)).count(), hash.len())
    });
    if removed > 0 {
        cx.shrank(args[1], left, Event::HASH, "hdel");
    }
    out.int(removed);
    Ok(())
}

fn hget(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    out.bulk_or_null(cx.read::<Hash>(args[1])?.and_then(|hash| hash.get(args[2])));
    Ok(())
}

fn hmget(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let hash = cx.read::<Hash>(args[1])?;
    out.array(args.len() - 2);
    args[2..].iter().for_each(|field| out.bulk_or_null(hash.and_then(|hash| hash.get(field))));
    Ok(())
}

fn hexists(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    out.flag(cx.read::<Hash>(args[1])?.is_some_and(|hash| hash.get(args[2]).is_some()));
    Ok(())
}

fn hstrlen(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let value = cx.read::<Hash>(args[1])?.and_then(|hash| hash.get(args[2]));
    out.int(value.map_or(0, |value| value.len()));
    Ok(())
}

fn hlen(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    out.int(cx.read::<Hash>(args[1])?.map_or(0, Hash::len));
    Ok(())
}

fn hgetall(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let hash = cx.read::<Hash>(args[1])?;
    out.map(hash.map_or(0, Hash::len));
    hash.into_iter().flat_map(Hash::iter).for_each(|(field, value)| {
        out.bulk(field);
        out.bulk(value);
    });
    Ok(())
}

fn hkeys(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let hash = cx.read::<Hash>(args[1])?;
    out.array(hash.map_or(0, Hash::len));
    hash.into_iter().flat_map(Hash::iter).for_each(|(field, _)| out.bulk(field));
    Ok(())
}

fn hvals(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let hash = cx.read::<Hash>(args[1])?;
    out.array(hash.map_or(0, Hash::len));
    hash.into_iter().flat_map(Hash::iter).for_each(|(_, value)| out.bulk(value));
    Ok(())
}
