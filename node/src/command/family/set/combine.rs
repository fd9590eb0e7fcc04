//! Unions, intersections and differences of sets. A missing key is an empty set.

use std::sync::LazyLock;

use super::members::write_set;
use crate::command::family::collection::{UNORDERED, at_least};
use crate::command::prelude::*;
use crate::resp::Aggregate;
use crate::store::{Element, FlatLimits, Set};

const SOURCES: &[KeySpec] = &[KeySpec::from(1, key!(RO | ACCESS))];
const DESTINATION_AND_SOURCES: &[KeySpec] =
    &[KeySpec::at(1, key!(OW | UPDATE)), KeySpec::from(2, key!(RO | ACCESS))];

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("sunion", -2, sunion, "Get the union of sets.")
        .flags(flags!(READONLY))
        .acl(acl!(SET))
        .keys(SOURCES)
        .tips(UNORDERED),
    DataCommand::new("sinter", -2, sinter, "Get the members that all of these sets have.")
        .flags(flags!(READONLY))
        .acl(acl!(SET))
        .keys(SOURCES)
        .tips(UNORDERED),
    DataCommand::new("sdiff", -2, sdiff, "Subtract sets.")
        .flags(flags!(READONLY))
        .acl(acl!(SET))
        .keys(SOURCES)
        .tips(UNORDERED),
    DataCommand::new(
        "sintercard",
        -3,
        sintercard,
        "Count the members that all of these sets have.",
    )
    .flags(flags!(READONLY))
    .acl(acl!(SET))
    .keys(&[KeySpec::counted(1, key!(RO | ACCESS))]),
    DataCommand::new("sunionstore", -3, sunionstore, "Store a SUNION.")
        .flags(flags!(WRITE | DENYOOM))
        .acl(acl!(SET))
        .keys(DESTINATION_AND_SOURCES),
    DataCommand::new("sinterstore", -3, sinterstore, "Store a SINTER.")
        .flags(flags!(WRITE | DENYOOM))
        .acl(acl!(SET))
        .keys(&[KeySpec::at(1, key!(RW | UPDATE)), KeySpec::from(2, key!(RO | ACCESS))]),
    DataCommand::new("sdiffstore", -3, sdiffstore, "Store a SDIFF.")
        .flags(flags!(WRITE | DENYOOM))
        .acl(acl!(SET))
        .keys(DESTINATION_AND_SOURCES),
];

type Operation = fn(Vec<&Set>, &FlatLimits) -> Set;

fn sources<'a>(cx: &'a mut dyn Context, keys: &Args) -> Result<Vec<&'a Set>> {
    static EMPTY: LazyLock<Set> = LazyLock::new(Set::default);
    for key in keys {
        cx.read::<Set>(key)?;
    }
    keys.iter().map(|key| Ok(cx.peek(key)?.unwrap_or(&*EMPTY))).collect()
}

fn sunion(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    show(cx, args, union, out)
}

fn sdiff(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    show(cx, args, difference, out)
}

fn sunionstore(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    store(cx, args, union, out)
}

fn sinterstore(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    store(cx, args, intersection, out)
}

fn sdiffstore(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    store(cx, args, difference, out)
}

fn show(cx: &mut dyn Context, args: &Args, operation: Operation, out: &mut Reply) -> Result {
    let limits = cx.flat_limits();
    write_set(Some(&operation(sources(cx, &args[1..])?, &limits)), out);
    Ok(())
}

fn store(cx: &mut dyn Context, args: &Args, operation: Operation, out: &mut Reply) -> Result {
    let limits = cx.flat_limits();
    let result = operation(sources(cx, &args[2..])?, &limits);
    out.int(cx.store_result(args[1], result, Event::SET, cx.command_name()));
    Ok(())
}

fn sinter(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let start = out.mark();
    let len = common(sources(cx, &args[1..])?).map(|member| out.bulk(member)).count();
    out.enclose(start, Aggregate::Set, len);
    Ok(())
}

fn sintercard(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let numkeys = at_least(1, args[1], "numkeys should be greater than 0")?;
    let (keys, options) = args[2..]
        .split_at_checked(numkeys)
        .ok_or_else(|| err!("Number of keys can't be greater than number of args"))?;
    let (mut options, mut limit) = (Options::new(options), 0);
    while let Some(option) = options.keyword() {
        if &*option != "limit" {
            return Err(Error::SYNTAX);
        }
        limit = at_least(0, options.value()?, "LIMIT can't be negative")?;
    }
    out.int(common(sources(cx, keys)?).take(if limit == 0 { usize::MAX } else { limit }).count());
    Ok(())
}

fn collect<'a>(members: impl Iterator<Item = Element<'a>>, limits: &FlatLimits) -> Set {
    let mut set = Set::default();
    members.for_each(|member| _ = set.insert(&member, limits));
    set
}

fn union(sets: Vec<&Set>, limits: &FlatLimits) -> Set {
    collect(sets.into_iter().flat_map(Set::iter), limits)
}

fn common(mut sets: Vec<&Set>) -> impl Iterator<Item = Element<'_>> {
    sets.sort_by_key(|set| set.len());
    let smallest = sets.remove(0);
    smallest.iter().filter(move |member| sets.iter().all(|set| set.contains(member)))
}

fn intersection(sets: Vec<&Set>, limits: &FlatLimits) -> Set {
    collect(common(sets), limits)
}

/// Each set that is subtracted costs its own size or that of the first, whichever is less.
fn difference(mut sets: Vec<&Set>, limits: &FlatLimits) -> Set {
    let first = sets.remove(0);
    let (smaller, larger): (Vec<_>, Vec<_>) = sets.into_iter().partition(|s| s.len() < first.len());
    let is_kept = |member: &Element| !larger.iter().any(|set| set.contains(member));
    let mut result = collect(first.iter().filter(is_kept), limits);
    smaller.into_iter().flat_map(Set::iter).for_each(|member| _ = result.remove(&member));
    result
}
