//! Adding, removing and finding the members of a sorted set by name.

use smallvec::SmallVec;

use crate::command::family::collection::sample::sample;
use crate::command::family::collection::scan::scan;
use crate::command::family::collection::{DELETES, INCREMENTS, MEASURES, RANDOM, READS, UPDATES};
use crate::command::prelude::*;
use crate::number::parse_f64;
use crate::store::SortedSet;

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("zadd", -4, zadd, "Add members to a sorted set, or change their scores.")
        .flags(flags!(WRITE | DENYOOM | FAST))
        .acl(acl!(SORTEDSET))
        .keys(UPDATES),
    DataCommand::new("zincrby", 4, zincrby, "Add to the score of a member.")
        .flags(flags!(WRITE | DENYOOM | FAST))
        .acl(acl!(SORTEDSET))
        .keys(INCREMENTS),
    DataCommand::new("zrem", -3, zrem, "Remove members from a sorted set.")
        .flags(flags!(WRITE | FAST))
        .acl(acl!(SORTEDSET))
        .keys(DELETES),
    DataCommand::new("zcard", 2, zcard, "Count the members of a sorted set.")
        .flags(flags!(READONLY | FAST))
        .acl(acl!(SORTEDSET))
        .keys(MEASURES),
    DataCommand::new("zscore", 3, zscore, "Get the score of a member.")
        .flags(flags!(READONLY | FAST))
        .acl(acl!(SORTEDSET))
        .keys(READS),
    DataCommand::new("zmscore", -3, zmscore, "Get the scores of several members.")
        .flags(flags!(READONLY | FAST))
        .acl(acl!(SORTEDSET))
        .keys(READS),
    DataCommand::new("zrank", -3, zrank, "Count the members that come before one.")
        .flags(flags!(READONLY | FAST))
        .acl(acl!(SORTEDSET))
        .keys(READS),
    DataCommand::new("zrevrank", -3, zrevrank, "Count the members that come after one.")
        .flags(flags!(READONLY | FAST))
        .acl(acl!(SORTEDSET))
        .keys(READS),
    DataCommand::new(
        "zrandmember",
        -2,
        sample::<SortedSet>,
        "Draw members of a sorted set at random.",
    )
    .flags(flags!(READONLY))
    .acl(acl!(SORTEDSET))
    .keys(READS)
    .tips(RANDOM),
    DataCommand::new("zscan", -3, scan::<SortedSet>, "Get a sorted set, a few members at a time.")
        .flags(flags!(READONLY))
        .acl(acl!(SORTEDSET))
        .keys(READS)
        .tips(RANDOM),
];

#[derive(Clone, Copy, Default)]
struct AddOptions {
    only_new: bool,
    only_existing: bool,
    only_greater: bool,
    only_less: bool,
    count_changed: bool,
    increment: bool,
}

impl AddOptions {
    /// Reads the options, and returns the pairs of a score and a member that follow them.
    fn parse<'a>(&mut self, mut args: &'a Args<'a>) -> Result<&'a [[&'a [u8]; 2]]> {
        while let [option, rest @ ..] = args {
            match &*keyword(option) {
                "nx" => self.only_new = true,
                "xx" => self.only_existing = true,
                "gt" => self.only_greater = true,
                "lt" => self.only_less = true,
                "ch" => self.count_changed = true,
                "incr" => self.increment = true,
                _ => break,
            }
            args = rest;
        }
        let (pairs @ [_, ..], []) = args.as_chunks() else { return Err(Error::SYNTAX) };
        if self.only_new && self.only_existing {
            return Err(err!("XX and NX options at the same time are not compatible"));
        }
        if u8::from(self.only_new) + u8::from(self.only_greater) + u8::from(self.only_less) > 1 {
            return Err(err!("GT, LT, and/or NX options at the same time are not compatible"));
        }
        if self.increment && pairs.len() > 1 {
            return Err(err!("INCR option supports a single increment-element pair"));
        }
        Ok(pairs)
    }

    /// The score that a member is to have, or none if it is to be left alone.
    fn decide(self, given: f64, old: impl FnOnce() -> Option<f64>) -> Result<Option<f64>> {
        let is_conditional =
            self.only_new || self.only_existing || self.only_greater || self.only_less;
        if !is_conditional && !self.increment {
            return Ok(Some(given));
        }
        let Some(old) = old() else { return Ok((!self.only_existing).then_some(given)) };
        if self.only_new {
            return Ok(None);
        }
        let new = if self.increment { old + given } else { given };
        if new.is_nan() {
            return Err(err!("resulting score is not a number (NaN)"));
        }
        let is_refused = self.only_greater && new <= old || self.only_less && new >= old;
        Ok((!is_refused).then_some(new))
    }
}

fn zadd(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    add(cx, args, AddOptions::default(), out)
}

fn zincrby(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    add(cx, args, AddOptions { increment: true, ..AddOptions::default() }, out)
}

fn add(cx: &mut dyn Context, args: &Args, mut options: AddOptions, out: &mut Reply) -> Result {
    let (key, pairs) = (args[1], options.parse(&args[2..])?);
    let scores: Option<SmallVec<[f64; 8]>> =
        pairs.iter().map(|[score, _]| parse_f64(score)).collect();
    let scores = scores.ok_or(Error::NOT_FLOAT)?;
    let limits = cx.flat_limits();
    let set: Option<&mut SortedSet> =
        if options.only_existing { cx.write(key)? } else { Some(cx.write_or_create(key)?) };
    let (mut added, mut changed, mut last_score) = (0, 0, None);
    if let Some(set) = set {
        for ([_, member], given) in pairs.iter().zip(scores) {
            last_score = options.decide(given, || set.score(member))?;
            if let Some(score) = last_score {
                let old = set.insert(member, score, &limits);
                added += usize::from(old.is_none());
                changed += usize::from(old != Some(score));
            }
        }
    }
    if changed > 0 {
        cx.changed(key, Event::SORTED_SET, if options.increment { "zincr" } else { "zadd" });
    }
    if options.increment {
        write_score(last_score, out);
    } else {
        out.int(if options.count_changed { changed } else { added });
    }
    Ok(())
}

fn write_score(score: Option<f64>, out: &mut Reply) {
    match score {
        Some(score) => out.double(score),
        None => out.null(),
    }
}

fn zrem(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let (removed, left) = cx.write::<SortedSet>(args[1])?.map_or((0, 0), |set| {
        (args[2..].iter().filter_map(|member| set.remove(member)).count(), set.len())
    });
    if removed > 0 {
        cx.shrank(args[1], left, Event::SORTED_SET, "zrem");
    }
    out.int(removed);
    Ok(())
}

fn zcard(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    out.int(cx.read::<SortedSet>(args[1])?.map_or(0, SortedSet::len));
    Ok(())
}

fn zscore(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    write_score(cx.read::<SortedSet>(args[1])?.and_then(|set| set.score(args[2])), out);
    Ok(())
}

fn zmscore(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let set = cx.read::<SortedSet>(args[1])?;
    out.array(args.len() - 2);
    args[2..].iter().for_each(|member| write_score(set.and_then(|set| set.score(member)), out));
    Ok(())
}

fn zrank(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    rank(cx, args, |rank, _| rank, out)
}

fn zrevrank(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    rank(cx, args, |rank, len| len - 1 - rank, out)
}

/// `orient` gets the rank from the lowest score, and the number of members.
fn rank(
    cx: &mut dyn Context,
    args: &Args,
    orient: fn(usize, usize) -> usize,
    out: &mut Reply,
) -> Result {
    let with_score = match args[3..] {
        [] => false,
        [option] if option.eq_ignore_ascii_case(b"withscore") => true,
        [_] => return Err(Error::SYNTAX),
        _ => return Err(Error::arity(cx.command_name())),
    };
    let found = cx
        .read::<SortedSet>(args[1])?
        .and_then(|set| set.rank(args[2]).map(|(rank, score)| (orient(rank, set.len()), score)));
    match found {
        Some((rank, score)) if with_score => {
            out.array(2);
            out.int(rank);
            out.double(score);
        }
        Some((rank, _)) => out.int(rank),
        None if with_score => out.null_array(),
        None => out.null(),
    }
    Ok(())
}
