//! Adding, removing and finding the members of a set.

use crate::command::family::collection::sample::sample;
use crate::command::family::collection::scan::scan;
use crate::command::family::collection::{
    DELETES, INSERTS, MEASURES, MOVES, RANDOM, READS, TAKES, UNORDERED, count,
};
use crate::command::prelude::*;
use crate::store::Set;

/// How many popped members go into one replicated SREM.
const REMOVALS_PER_COMMAND: usize = 1024;

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("sadd", -3, sadd, "Add members to a set.")
        .flags(flags!(WRITE | DENYOOM | FAST))
        .acl(acl!(SET))
        .keys(INSERTS),
    DataCommand::new("srem", -3, srem, "Remove members from a set.")
        .flags(flags!(WRITE | FAST))
        .acl(acl!(SET))
        .keys(DELETES),
    DataCommand::new("smove", 4, smove, "Move a member from one set to another.")
        .flags(flags!(WRITE | FAST))
        .acl(acl!(SET))
        .keys(MOVES),
    DataCommand::new("spop", -2, spop, "Take members from a set at random.")
        .flags(flags!(WRITE | FAST))
        .acl(acl!(SET))
        .keys(TAKES)
        .tips(RANDOM),
    DataCommand::new("scard", 2, scard, "Count the members of a set.")
        .flags(flags!(READONLY | FAST))
        .acl(acl!(SET))
        .keys(MEASURES),
    DataCommand::new("sismember", 3, sismember, "Tell whether a set has a member.")
        .flags(flags!(READONLY | FAST))
        .acl(acl!(SET))
        .keys(MEASURES),
    DataCommand::new("smismember", -3, smismember, "Tell which of these members a set has.")
        .flags(flags!(READONLY | FAST))
        .acl(acl!(SET))
        .keys(READS),
    DataCommand::new("smembers", 2, smembers, "Get a whole set.")
        .flags(flags!(READONLY))
        .acl(acl!(SET))
        .keys(READS)
        .tips(UNORDERED),
    DataCommand::new("srandmember", -2, sample::<Set>, "Draw members of a set at random.")
        .flags(flags!(READONLY))
        .acl(acl!(SET))
        .keys(READS)
        .tips(RANDOM),
    DataCommand::new("sscan", -3, scan::<Set>, "Get a set, a few members at a time.")
        .flags(flags!(READONLY))
        .acl(acl!(SET))
        .keys(READS)
        .tips(RANDOM),
];

pub(super) fn write_set(set: Option<&Set>, out: &mut Reply) {
    out.set(set.map_or(0, Set::len));
    set.into_iter().flat_map(Set::iter).for_each(|member| out.bulk(member));
}

fn sadd(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    out.int(add(cx, args[1], &args[2..])?);
    Ok(())
}

fn srem(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    out.int(remove(cx, args[1], &args[2..])?);
    Ok(())
}

fn add(cx: &mut dyn Context, key: &[u8], members: &Args) -> Result<usize> {
    let limits = cx.flat_limits();
    let set = cx.write_or_create::<Set>(key)?;
    let added = members.iter().filter(|member| set.insert(member, &limits)).count();
    if added > 0 {
        cx.changed(key, Event::SET, "sadd");
    }
    Ok(added)
}

fn remove(cx: &mut dyn Context, key: &[u8], members: &Args) -> Result<usize> {
    let Some(set) = cx.write::<Set>(key)? else { return Ok(0) };
    let (removed, left) = (members.iter().filter(|member| set.remove(member)).count(), set.len());
    if removed > 0 {
        cx.shrank(key, left, Event::SET, "srem");
    }
    Ok(removed)
}

fn smove(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let (source, destination, member) = (args[1], args[2], args[3]);
    let found = cx.read::<Set>(source)?.map(|set| set.contains(member));
    if found.is_some() {
        cx.read::<Set>(destination)?;
    }
    if found == Some(true) && source != destination {
        remove(cx, source, &[member])?;
        add(cx, destination, &[member])?;
    }
    out.flag(found == Some(true));
    Ok(())
}

fn spop(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let key = args[1];
    let wanted = match args[2..] {
        [] => None,
        [wanted] => Some(count(wanted)?),
        _ => return Err(Error::SYNTAX),
    };
    match (cx.read::<Set>(key)?, wanted) {
        (None, None) => out.null(),
        (Some(_), None) => pop_random(cx, key, 1, out)?,
        (None, Some(_)) | (_, Some(0)) => out.set(0),
        (Some(set), Some(wanted)) if wanted >= set.len() => {
            write_set(Some(set), out);
            cx.remove_all(key, Event::SET, "spop");
            cx.replicate_as(&[b"DEL", key]);
        }
        (Some(_), Some(wanted)) => {
            out.set(wanted);
            pop_random(cx, key, wanted, out)?;
        }
    }
    Ok(())
}

/// Pops `count` members, which the set has. Replicas are told which ones.
fn pop_random(cx: &mut dyn Context, key: &[u8], count: usize, out: &mut Reply) -> Result {
    let mut rng = cx.fork_rng();
    let Some(set) = cx.write::<Set>(key)? else { return Ok(()) };
    let pop = |_| {
        let member = set.random(&mut rng)?.to_vec();
        set.remove(&member);
        out.bulk(&member);
        Some(member)
    };
    let (popped, left) = (Vec::from_iter((0..count).map_while(pop)), set.len());
    for members in popped.chunks(REMOVALS_PER_COMMAND) {
        let members = members.iter().map(Vec::as_slice);
        cx.replicate_as(&Vec::from_iter([b"SREM", key].into_iter().chain(members)));
    }
    cx.shrank(key, left, Event::SET, "spop");
    Ok(())
}

fn scard(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    out.int(cx.read::<Set>(args[1])?.map_or(0, Set::len));
    Ok(())
}

fn sismember(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    out.flag(cx.read::<Set>(args[1])?.is_some_and(|set| set.contains(args[2])));
    Ok(())
}

fn smismember(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let set = cx.read::<Set>(args[1])?;
    out.array(args.len() - 2);
    args[2..].iter().for_each(|member| out.flag(set.is_some_and(|set| set.contains(member))));
    Ok(())
}

fn smembers(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    write_set(cx.read::<Set>(args[1])?, out);
    Ok(())
}
