//! Reading and changing lists by index or by value.

use crate::command::family::collection::{
    DELETES, INSERTS, MEASURES, READS, UPDATES, at_least, index_range, signed_count,
};
use crate::command::prelude::*;
use crate::store::{End, List};

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("llen", 2, llen, "Count the elements of a list.")
        .flags(flags!(READONLY | FAST))
        .acl(acl!(LIST))
        .keys(MEASURES),
    DataCommand::new("lindex", 3, lindex, "Get the element at an index of a list.")
        .flags(flags!(READONLY))
        .acl(acl!(LIST))
        .keys(READS),
    DataCommand::new("lrange", 4, lrange, "Get the elements between two indexes of a list.")
        .flags(flags!(READONLY))
        .acl(acl!(LIST))
        .keys(READS),
    DataCommand::new("lpos", -3, lpos, "Find where an element is in a list.")
        .flags(flags!(READONLY))
        .acl(acl!(LIST))
        .keys(READS),
    DataCommand::new("lset", 4, lset, "Replace the element at an index of a list.")
        .flags(flags!(WRITE | DENYOOM))
        .acl(acl!(LIST))
        .keys(UPDATES),
    DataCommand::new("linsert", 5, linsert, "Add an element to a list, next to a given one.")
        .flags(flags!(WRITE | DENYOOM))
        .acl(acl!(LIST))
        .keys(INSERTS),
    DataCommand::new("lrem", 4, lrem, "Remove occurrences of an element from a list.")
        .flags(flags!(WRITE))
        .acl(acl!(LIST))
        .keys(DELETES),
    DataCommand::new("ltrim", 4, ltrim, "Keep only the elements between two indexes of a list.")
        .flags(flags!(WRITE))
        .acl(acl!(LIST))
        .keys(DELETES),
];

/// Reads an index, which counts from the end if it is negative. It may name no element.
fn parse_index(arg: &[u8], list: &List) -> Result<Option<usize>> {
    let index = int(arg)?;
    let index = if index < 0 { index + list.len() as i64 } else { index };
    Ok(usize::try_from(index).ok().filter(|&index| index < list.len()))
}

/// A negative count starts from the tail.
fn starting_end(count: i64) -> End {
    if count < 0 { End::Right } else { End::Left }
}

fn all_if_zero(limit: usize) -> usize {
    if limit == 0 { usize::MAX } else { limit }
}

fn llen(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    out.int(cx.read::<List>(args[1])?.map_or(0, List::len));
    Ok(())
}

fn lindex(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    out.bulk_or_null(match cx.read::<List>(args[1])? {
        Some(list) => parse_index(args[2], list)?.and_then(|index| list.get(index)),
        None => None,
    });
    Ok(())
}

fn lrange(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let (start, stop) = (int(args[2])?, int(args[3])?);
    let list = cx.read::<List>(args[1])?;
    let range = index_range(start, stop, list.map_or(0, List::len));
    out.array(range.len());
    if let Some(list) = list {
        list.iter_from(range.start).take(range.len()).for_each(|element| out.bulk(element));
    }
    Ok(())
}

fn lpos(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let (mut rank, mut count, mut within) = (1, None, 0);
    let mut options = Options::new(&args[3..]);
    while let Some(option) = options.keyword() {
        match &*option {
            "rank" => rank = parse_rank(options.value()?)?,
            "count" => count = Some(at_least(0, options.value()?, "COUNT can't be negative")?),
            "maxlen" => within = at_least(0, options.value()?, "MAXLEN can't be negative")?,
            _ => return Err(Error::SYNTAX),
        }
    }
    let end = starting_end(rank);
    let indexes = cx.read::<List>(args[1])?.into_iter().flat_map(|list| {
        let distances = list.distances(args[2], end, all_if_zero(within));
        distances.map(move |d| if end == End::Left { d } else { list.len() - 1 - d })
    });
    let indexes = indexes.skip(rank.unsigned_abs() as usize - 1);
    let indexes: Vec<_> = indexes.take(count.map_or(1, all_if_zero)).collect();
    match count {
        Some(_) => out.array(indexes.len()),
        None if indexes.is_empty() => out.null(),
        None => {}
    }
    indexes.into_iter().for_each(|index| out.int(index));
    Ok(())
}

fn parse_rank(arg: &[u8]) -> Result<i64> {
    match signed_count(arg)? {
        0 => Err(err!(
            "RANK can't be zero: use 1 to start from the first match, 2 from the second ... \
             or use negative to start from the end of the list"
        )),
        rank => Ok(rank),
    }
}

fn lset(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let limits = cx.flat_limits();
    let list = cx.write::<List>(args[1])?.ok_or(Error::NO_SUCH_KEY)?;
    let index = parse_index(args[2], list)?.ok_or_else(|| err!("index out of range"))?;
    list.set(index, args[3], &limits);
    cx.changed(args[1], Event::LIST, "lset");
    out.ok();
    Ok(())
}

fn linsert(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let (key, pivot, element) = (args[1], args[3], args[4]);
    let offset = match &*keyword(args[2]) {
        "before" => 0,
        "after" => 1,
        _ => return Err(Error::SYNTAX),
    };
    let limits = cx.flat_limits();
    let Some(list) = cx.write::<List>(key)? else {
        out.int(0);
        return Ok(());
    };
    let Some(index) = list.distances(pivot, End::Left, usize::MAX).next() else {
        out.int(-1);
        return Ok(());
    };
    list.insert(index + offset, element, &limits);
    out.int(list.len());
    cx.changed(key, Event::LIST, "linsert");
    Ok(())
}

fn lrem(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let count = int(args[2])?;
    let (end, limit) = (starting_end(count), all_if_zero(count.unsigned_abs() as usize));
    let list = cx.write::<List>(args[1])?;
    let (removed, left) =
        list.map_or((0, 0), |list| (list.remove_equal(args[3], end, limit), list.len()));
    if removed > 0 {
        cx.shrank(args[1], left, Event::LIST, "lrem");
    }
    out.int(removed);
    Ok(())
}

fn ltrim(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let (key, start, stop) = (args[1], int(args[2])?, int(args[3])?);
    if let Some(list) = cx.write::<List>(key)? {
        let kept = index_range(start, stop, list.len());
        if kept.is_empty() {
            cx.remove_all(key, Event::LIST, "ltrim");
        } else {
            list.remove_end(End::Right, list.len() - kept.end);
            list.remove_end(End::Left, kept.start);
            cx.changed(key, Event::LIST, "ltrim");
        }
    }
    out.ok();
    Ok(())
}
