//! Pushing, popping and moving at the ends of lists.
//!
//! A pop that may block or choose among keys is replicated as the plain pop that it came to.

use crate::command::family::collection::pop::{
    AWAITS_COUNTED, MultiPop, TAKES_FROM_COUNTED, TAKES_FROM_LISTED, first_or_wait,
};
use crate::command::family::collection::{INSERTS, MOVES, TAKES, count};
use crate::command::prelude::*;
use crate::command::timeout::{Timeout, Wake};
use crate::store::End::{self, Left, Right};
use crate::store::{Kind, List};

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("lpush", -3, lpush, "Add to a list's head.")
        .flags(flags!(WRITE | DENYOOM | FAST))
        .acl(acl!(LIST))
        .keys(INSERTS),
    DataCommand::new("rpush", -3, rpush, "Add to a list's tail.")
        .flags(flags!(WRITE | DENYOOM | FAST))
        .acl(acl!(LIST))
        .keys(INSERTS),
    DataCommand::new("lpushx", -3, lpushx, "LPUSH, if the list exists.")
        .flags(flags!(WRITE | DENYOOM | FAST))
        .acl(acl!(LIST))
        .keys(INSERTS),
    DataCommand::new("rpushx", -3, rpushx, "RPUSH, if the list exists.")
        .flags(flags!(WRITE | DENYOOM | FAST))
        .acl(acl!(LIST))
        .keys(INSERTS),
    DataCommand::new("lpop", -2, lpop, "Take from a list's head.")
        .flags(flags!(WRITE | FAST))
        .acl(acl!(LIST))
        .keys(TAKES),
    DataCommand::new("rpop", -2, rpop, "Take from a list's tail.")
        .flags(flags!(WRITE | FAST))
        .acl(acl!(LIST))
        .keys(TAKES),
    DataCommand::new("blpop", -3, blpop, "LPOP, or wait until it can.")
        .flags(flags!(WRITE | BLOCKING))
        .acl(acl!(LIST))
        .keys(TAKES_FROM_LISTED),
    DataCommand::new("brpop", -3, brpop, "RPOP, or wait until it can.")
        .flags(flags!(WRITE | BLOCKING))
        .acl(acl!(LIST))
        .keys(TAKES_FROM_LISTED),
    DataCommand::new("lmpop", -4, lmpop, "Take from the first of several lists that exists.")
        .flags(flags!(WRITE))
        .acl(acl!(LIST))
        .keys(TAKES_FROM_COUNTED),
    DataCommand::new("blmpop", -5, blmpop, "LMPOP, or wait until it can.")
        .flags(flags!(WRITE | BLOCKING))
        .acl(acl!(LIST))
        .keys(AWAITS_COUNTED),
    DataCommand::new(
        "lmove",
        5,
        lmove,
        "Move an element from an end of one list to an end of another.",
    )
    .flags(flags!(WRITE | DENYOOM))
    .acl(acl!(LIST))
    .keys(MOVES),
    DataCommand::new("blmove", 6, blmove, "LMOVE, or wait until it can.")
        .flags(flags!(WRITE | DENYOOM | BLOCKING))
        .acl(acl!(LIST))
        .keys(MOVES),
    DataCommand::new(
        "rpoplpush",
        3,
        rpoplpush,
        "Move the tail of one list to the head of another.",
    )
    .flags(flags!(WRITE | DENYOOM))
    .acl(acl!(LIST))
    .keys(MOVES),
    DataCommand::new("brpoplpush", 4, brpoplpush, "RPOPLPUSH, or wait until it can.")
        .flags(flags!(WRITE | DENYOOM | BLOCKING))
        .acl(acl!(LIST))
        .keys(MOVES),
];

fn parse_end(arg: &[u8]) -> Result<End> {
    match &*keyword(arg) {
        "left" => Ok(Left),
        "right" => Ok(Right),
        _ => Err(Error::SYNTAX),
    }
}

fn push_event(end: End) -> &'static str {
    if end == Left { "lpush" } else { "rpush" }
}

fn pop_event(end: End) -> &'static str {
    if end == Left { "lpop" } else { "rpop" }
}

fn pop_command(end: End) -> &'static [u8] {
    if end == Left { b"LPOP" } else { b"RPOP" }
}

fn lpush(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    push(cx, args, Left, out)
}

fn rpush(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    push(cx, args, Right, out)
}

fn lpushx(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    pushx(cx, args, Left, out)
}

fn rpushx(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    pushx(cx, args, Right, out)
}

fn lpop(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    pop(cx, args, Left, out)
}

fn rpop(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    pop(cx, args, Right, out)
}

fn blpop(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    bpop(cx, args, Left, out)
}

fn brpop(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    bpop(cx, args, Right, out)
}

fn push(cx: &mut dyn Context, args: &Args, end: End, out: &mut Reply) -> Result {
    out.int(push_all(cx, args[1], end, &args[2..])?);
    Ok(())
}

fn pushx(cx: &mut dyn Context, args: &Args, end: End, out: &mut Reply) -> Result {
    let exists = cx.read::<List>(args[1])?.is_some();
    out.int(if exists { push_all(cx, args[1], end, &args[2..])? } else { 0 });
    Ok(())
}

/// Returns the new length.
fn push_all(cx: &mut dyn Context, key: &[u8], end: End, elements: &Args) -> Result<usize> {
    let limits = cx.flat_limits();
    let list = cx.write_or_create::<List>(key)?;
    elements.iter().for_each(|element| list.push(end, element, &limits));
    let len = list.len();
    cx.changed(key, Event::LIST, push_event(end));
    Ok(len)
}

fn pop(cx: &mut dyn Context, args: &Args, end: End, out: &mut Reply) -> Result {
    match args[1..] {
        [key] => pop_one(cx, key, end, out),
        [key, wanted] => pop_many(cx, key, end, count(wanted)?, out).map(drop),
        _ => Err(Error::arity(cx.command_name())),
    }
}

fn pop_one(cx: &mut dyn Context, key: &[u8], end: End, out: &mut Reply) -> Result {
    let Some(list) = cx.write::<List>(key)? else {
        out.null();
        return Ok(());
    };
    list.pop(end, |element| out.bulk(element));
    let left = list.len();
    cx.shrank(key, left, Event::LIST, pop_event(end));
    Ok(())
}

/// Returns how many there were to pop.
fn pop_many(
    cx: &mut dyn Context,
    key: &[u8],
    end: End,
    wanted: usize,
    out: &mut Reply,
) -> Result<usize> {
    let Some(list) = cx.write::<List>(key)? else {
        out.null_array();
        return Ok(0);
    };
    let popped = wanted.min(list.len());
    out.array(popped);
    if popped > 0 {
        list.iter_from_end(end).take(popped).for_each(|element| out.bulk(element));
        list.remove_end(end, popped);
        let left = list.len();
        cx.shrank(key, left, Event::LIST, pop_event(end));
    }
    Ok(popped)
}

fn bpop(cx: &mut dyn Context, args: &Args, end: End, out: &mut Reply) -> Result {
    let (keys, timeout) = (&args[1..args.len() - 1], Timeout::from_seconds(args[args.len() - 1])?);
    if let Some(key) = first_or_wait::<List>(cx, keys, Some(timeout), args, out)? {
        out.array(2);
        out.bulk(key);
        pop_one(cx, key, end, out)?;
        cx.replicate_as(&[pop_command(end), key]);
    }
    Ok(())
}

fn lmpop(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    multi_pop(cx, args, MultiPop::parse(&args[1..], parse_end)?, None, out)
}

fn blmpop(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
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
    pop.run::<List>(cx, args, timeout, out, pop_command(pop.end), |cx, key, out| {
        pop_many(cx, key, pop.end, pop.count, out)
    })
}

fn lmove(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let ends = [parse_end(args[3])?, parse_end(args[4])?];
    out.bulk_or_null(move_one(cx, args[1], args[2], ends)?);
    Ok(())
}

fn rpoplpush(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    out.bulk_or_null(move_one(cx, args[1], args[2], [Right, Left])?);
    Ok(())
}

fn blmove(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let ends = [parse_end(args[3])?, parse_end(args[4])?];
    move_or_wait(cx, args, ends, &[b"LMOVE", args[1], args[2], args[3], args[4]], out)
}

fn brpoplpush(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    move_or_wait(cx, args, [Right, Left], &[b"RPOPLPUSH", args[1], args[2]], out)
}

fn move_or_wait(
    cx: &mut dyn Context,
    args: &Args,
    ends: [End; 2],
    replicated: &Args,
    out: &mut Reply,
) -> Result {
    let timeout = Timeout::from_seconds(args[args.len() - 1])?;
    match move_one(cx, args[1], args[2], ends)? {
        Some(element) => {
            cx.replicate_as(replicated);
            out.bulk(element);
        }
        None if cx.may_block() => {
            cx.block_on_keys(&args[1..2], Wake::On(Kind::List), timeout, args)
        }
        None => out.null(),
    }
    Ok(())
}

fn move_one(
    cx: &mut dyn Context,
    source: &[u8],
    destination: &[u8],
    [from, to]: [End; 2],
) -> Result<Option<Vec<u8>>> {
    if cx.read::<List>(source)?.is_none() {
        return Ok(None);
    }
    cx.read::<List>(destination)?;
    let element = cx.write::<List>(source)?.and_then(|list| list.pop(from, <[u8]>::to_vec));
    if let Some(element) = &element {
        push_all(cx, destination, to, &[element])?;
        cx.changed(source, Event::LIST, pop_event(from));
        cx.remove_if_empty(source);
    }
    Ok(element)
}
