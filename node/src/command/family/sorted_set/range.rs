//! Reading, counting and removing ranges of a sorted set.

use std::ops::Range;

use super::bounds::{Bounds, By};
use super::{collect, write_members};
use crate::command::family::collection::{DELETES, READS};
use crate::command::prelude::*;
use crate::store::SortedSet;

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("zrange", -4, zrange, "Get members between two ranks, scores or names.")
        .flags(flags!(READONLY))
        .acl(acl!(SORTEDSET))
        .keys(READS),
    DataCommand::new("zrangestore", -5, zrangestore, "Store a ZRANGE.")
        .flags(flags!(WRITE | DENYOOM))
        .acl(acl!(SORTEDSET))
        .keys(&[KeySpec::at(1, key!(OW | UPDATE)), KeySpec::at(2, key!(RO | ACCESS))]),
    DataCommand::new(
        "zrevrange",
        -4,
        zrevrange,
        "Get members between two ranks, from the highest.",
    )
    .flags(flags!(READONLY))
    .acl(acl!(SORTEDSET))
    .keys(READS),
    DataCommand::new("zrangebyscore", -4, zrangebyscore, "Get members between two scores.")
        .flags(flags!(READONLY))
        .acl(acl!(SORTEDSET))
        .keys(READS),
    DataCommand::new("zrevrangebyscore", -4, zrevrangebyscore, "ZRANGEBYSCORE, from the highest.")
        .flags(flags!(READONLY))
        .acl(acl!(SORTEDSET))
        .keys(READS),
    DataCommand::new("zrangebylex", -4, zrangebylex, "Get members between two names.")
        .flags(flags!(READONLY))
        .acl(acl!(SORTEDSET))
        .keys(READS),
    DataCommand::new("zrevrangebylex", -4, zrevrangebylex, "ZRANGEBYLEX, from the highest.")
        .flags(flags!(READONLY))
        .acl(acl!(SORTEDSET))
        .keys(READS),
    DataCommand::new("zcount", 4, zcount, "Count the members between two scores.")
        .flags(flags!(READONLY | FAST))
        .acl(acl!(SORTEDSET))
        .keys(READS),
    DataCommand::new("zlexcount", 4, zlexcount, "Count the members between two names.")
        .flags(flags!(READONLY | FAST))
        .acl(acl!(SORTEDSET))
        .keys(READS),
    DataCommand::new(
        "zremrangebyrank",
        4,
        zremrangebyrank,
        "Remove the members between two ranks.",
    )
    .flags(flags!(WRITE))
    .acl(acl!(SORTEDSET))
    .keys(DELETES),
    DataCommand::new(
        "zremrangebyscore",
        4,
        zremrangebyscore,
        "Remove the members between two scores.",
    )
    .flags(flags!(WRITE))
    .acl(acl!(SORTEDSET))
    .keys(DELETES),
    DataCommand::new("zremrangebylex", 4, zremrangebylex, "Remove the members between two names.")
        .flags(flags!(WRITE))
        .acl(acl!(SORTEDSET))
        .keys(DELETES),
];

/// The older commands fix by their name what ZRANGE takes as options.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Syntax {
    Range,
    Store,
    Ascending(By),
    Descending(By),
}

struct Query<'a> {
    bounds: Bounds<'a>,
    descending: bool,
    with_scores: bool,
    offset: i64,
    /// Negative for no limit.
    count: i64,
}

impl<'a> Query<'a> {
    /// Reads what follows the key.
    fn parse(args: &'a Args<'a>, syntax: Syntax) -> Result<Self> {
        let (mut by, mut descending) = match syntax {
            Syntax::Range | Syntax::Store => (None, None),
            Syntax::Ascending(by) => (Some(by), Some(false)),
            Syntax::Descending(by) => (Some(by), Some(true)),
        };
        let (mut with_scores, mut offset, mut count) = (false, 0, -1);
        let mut options = Options::new(&args[2..]);
        while let Some(option) = options.keyword() {
            match &*option {
                "withscores" if syntax != Syntax::Store => with_scores = true,
                "limit" if options.rest().len() >= 2 => {
                    (offset, count) = (options.int()?, options.int()?);
                }
                "rev" if descending.is_none() => descending = Some(true),
                "byscore" if by.is_none() => by = Some(By::Score),
                "bylex" if by.is_none() => by = Some(By::Lex),
                _ => return Err(Error::SYNTAX),
            }
        }
        let (by, descending) = (by.unwrap_or(By::Rank), descending == Some(true));
        if by == By::Rank && count != -1 {
            return Err(err!(
                "syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX"
            ));
        }
        if by == By::Lex && with_scores {
            return Err(err!("syntax error, WITHSCORES not supported in combination with BYLEX"));
        }
        let bounds = if descending && by != By::Rank {
            Bounds::parse(by, args[1], args[0])?
        } else {
            Bounds::parse(by, args[0], args[1])?
        };
        Ok(Query { bounds, descending, with_scores, offset, count })
    }

    /// The ranks asked for, counted from the lowest score whichever way they are to be read.
    fn ranks(&self, set: &SortedSet) -> Range<usize> {
        let within = self.bounds.ranks(set);
        // `part` counts from where reading starts in `whole`.
        let (whole, part) = if let Bounds::Rank(..) = self.bounds {
            (0..set.len(), within)
        } else {
            let at_most = |number: i64, most| usize::try_from(number).map_or(most, |n| n.min(most));
            let skipped = at_most(self.offset, within.len());
            let taken = at_most(self.count, within.len() - skipped);
            (within, skipped..skipped + taken)
        };
        if self.descending {
            whole.end - part.end..whole.end - part.start
        } else {
            whole.start + part.start..whole.start + part.end
        }
    }
}

fn zrange(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    show(cx, args, Syntax::Range, out)
}

fn zrevrange(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    show(cx, args, Syntax::Descending(By::Rank), out)
}

fn zrangebyscore(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    show(cx, args, Syntax::Ascending(By::Score), out)
}

fn zrevrangebyscore(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    show(cx, args, Syntax::Descending(By::Score), out)
}

fn zrangebylex(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    show(cx, args, Syntax::Ascending(By::Lex), out)
}

fn zrevrangebylex(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    show(cx, args, Syntax::Descending(By::Lex), out)
}

fn show(cx: &mut dyn Context, args: &Args, syntax: Syntax, out: &mut Reply) -> Result {
    let query = Query::parse(&args[2..], syntax)?;
    match cx.read::<SortedSet>(args[1])?.map(|set| set.range(query.ranks(set))) {
        Some(members) if query.descending => write_members(members.rev(), query.with_scores, out),
        Some(members) => write_members(members, query.with_scores, out),
        None => out.array(0),
    }
    Ok(())
}

fn zrangestore(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let query = Query::parse(&args[3..], Syntax::Store)?;
    let limits = cx.flat_limits();
    let source = cx.read::<SortedSet>(args[2])?;
    let result = collect(source.into_iter().flat_map(|set| set.range(query.ranks(set))), &limits);
    out.int(cx.store_result(args[1], result, Event::SORTED_SET, "zrangestore"));
    Ok(())
}

fn zcount(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    count(cx, args, By::Score, out)
}

fn zlexcount(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    count(cx, args, By::Lex, out)
}

fn count(cx: &mut dyn Context, args: &Args, by: By, out: &mut Reply) -> Result {
    let bounds = Bounds::parse(by, args[2], args[3])?;
    out.int(cx.read::<SortedSet>(args[1])?.map_or(0, |set| bounds.ranks(set).len()));
    Ok(())
}

fn zremrangebyrank(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    remove(cx, args, By::Rank, out)
}

fn zremrangebyscore(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    remove(cx, args, By::Score, out)
}

fn zremrangebylex(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    remove(cx, args, By::Lex, out)
}

fn remove(cx: &mut dyn Context, args: &Args, by: By, out: &mut Reply) -> Result {
    let (key, bounds) = (args[1], Bounds::parse(by, args[2], args[3])?);
    let Some(set) = cx.write::<SortedSet>(key)? else {
        out.int(0);
        return Ok(());
    };
    let ranks = bounds.ranks(set);
    out.int(ranks.len());
    if ranks.len() == set.len() {
        cx.remove_all(key, Event::SORTED_SET, cx.command_name());
    } else if !ranks.is_empty() {
        set.remove_range(ranks);
        cx.changed(key, Event::SORTED_SET, cx.command_name());
    }
    Ok(())
}
