//! Taking the lowest or highest members of a sorted set. The lowest are at its left end.
//!
//! A pop that may block or choose among keys is replicated as the plain pop that it came to.

use crate::command::family::collection::pop::{
    AWAITS_COUNTED, MultiPop, TAKES_FROM_COUNTED, TAKES_FROM_LISTED, first_or_wait,
};
use crate::command::family::collection::{TAKES, count};
use crate::command::prelude::*;
use crate::command::timeout::Timeout;
use crate::store::End::{self, Left, Right};
use crate::store::SortedSet;

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("zpopmin", -2, zpopmin, "Take the lowest members.")
        .flags(flags!(WRITE | FAST))
        .acl(acl!(SORTEDSET))
        .keys(TAKES),
    DataCommand::new("zpopmax", -2, zpopmax, "Take the highest members.")
        .flags(flags!(WRITE | FAST))
        .acl(acl!(SORTEDSET))
        .keys(TAKES),
    DataCommand::new("bzpopmin", -3, bzpopmin, "ZPOPMIN, or wait for it.")
        .flags(flags!(WRITE | FAST | BLOCKING))
        .acl(acl!(SORTEDSET))
        .keys(TAKES_FROM_LISTED),
    DataCommand::new("bzpopmax", -3, bzpopmax, "ZPOPMAX, or wait for it.")
        .flags(flags!(WRITE | FAST | BLOCKING))
        .acl(acl!(SORTEDSET))
        .keys(TAKES_FROM_LISTED),
    DataCommand::new("zmpop", -4, zmpop, "Take from the first of several sorted sets that exists.")
        .flags(flags!(WRITE))
        .acl(acl!(SORTEDSET))
        .keys(TAKES_FROM_COUNTED),
    DataCommand::new("bzmpop", -5, bzmpop, "ZMPOP, or wait until it can.")
        .flags(flags!(WRITE | BLOCKING))
        .acl(acl!(SORTEDSET))
        .keys(AWAITS_COUNTED),
];

/// How the popped members and scores are laid out.
#[derive(Clone, Copy)]
enum Layout<'a> {
    Flat,
    Pairs,
    /// Flat, with the key first.
    AfterKey(&'a [u8]),
}

fn parse_end(arg: &[u8]) -> Result<End> {
    match &*keyword(arg) {
        "min" => Ok(Left),
        "max" => Ok(Right),
        _ => Err(Error::SYNTAX),
    }
}

fn pop_command(end: End) -> &'static [u8] {
    if end == Left { b"ZPOPMIN" } else { b"ZPOPMAX" }
}

fn zpopmin(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    pop(cx, args, Left, out)
}

fn zpopmax(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    pop(cx, args, Right, out)
}

fn bzpopmin(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    bpop(cx, args, Left, out)
}

fn bzpopmax(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    bpop(cx, args, Right, out)
}

fn pop(cx: &mut dyn Context, args: &Args, end: End, out: &mut Reply) -> Result {
    let (wanted, layout) = match args[2..] {
        [] => (1, Layout::Flat),
        [wanted] => (count(wanted)?, if out.is_resp3() { Layout::Pairs } else { Layout::Flat }),
        _ => return Err(Error::SYNTAX),
    };
    take(cx, args[1], end, wanted, layout, out).map(drop)
}

fn bpop(cx: &mut dyn Context, args: &Args, end: End, out: &mut Reply) -> Result {
    let (keys, timeout) = (&args[1..args.len() - 1], Timeout::from_seconds(args[args.len() - 1])?);
    if let Some(key) = first_or_wait::<SortedSet>(cx, keys, Some(timeout), args, out)? {
        take(cx, key, end, 1, Layout::AfterKey(key), out)?;
        cx.replicate_as(&[pop_command(end), key]);
    }
    Ok(())
}

fn zmpop(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    multi_pop(cx, args, MultiPop::parse(&args[1..], parse_end)?, None, out)
}

fn bzmpop(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let pop = MultiPop::parse(&args[2..], parse_end)?;
    multi_pop(cx, args, pop, Some(Timeout::from_seconds(args[1])?), out)
}

fn multi_pop(
    cx: &mut dyn Context,
    args: &Args,
    pop: MultiPop,
    timeout: Option<Timeout>,
    out: &mut Reply,
) -> Result {
    pop.run::<SortedSet>(cx, args, timeout, out, pop_command(pop.end), |cx, key, out| {
        take(cx, key, pop.end, pop.count, Layout::Pairs, out)
    })
}

/// Returns how many there were to pop.
fn take(
    cx: &mut dyn Context,
    key: &[u8],
    end: End,
    wanted: usize,
    layout: Layout,
    out: &mut Reply,
) -> Result<usize> {
    let Some(set) = cx.write::<SortedSet>(key)?.filter(|_| wanted > 0) else {
        out.array(0);
        return Ok(0);
    };
    let popped = wanted.min(set.len());
    let left = set.len() - popped;
    match layout {
        Layout::Flat => out.array(2 * popped),
        Layout::Pairs => out.array(popped),
        Layout::AfterKey(key) => {
            out.array(1 + 2 * popped);
            out.bulk(key);
        }
    }
    let write = |(member, score)| {
        if let Layout::Pairs = layout {
            out.array(2);
        }
        out.bulk(member);
        out.double(score);
    };
    let ranks = if end == Left { 0..popped } else { left..set.len() };
    match end {
        Left => set.range(ranks.clone()).for_each(write),
        Right => set.range(ranks.clone()).rev().for_each(write),
    }
    set.remove_range(ranks);
    cx.shrank(key, left, Event::SORTED_SET, if end == Left { "zpopmin" } else { "zpopmax" });
    Ok(popped)
}
