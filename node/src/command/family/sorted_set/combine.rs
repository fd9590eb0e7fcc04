//! Unions, intersections and differences of sorted sets. A plain set counts as one whose scores
//! are all 1, and a missing key as an empty one.

use foldhash::{HashMap, HashSet};

use self::Operation::{Diff, Inter, Union};
use super::{collect, write_members};
use crate::command::family::collection::at_least;
use crate::command::prelude::*;
use crate::number::parse_f64;
use crate::store::{Element, Set, SortedSet, ValueRef};

const SOURCES: &[KeySpec] = &[KeySpec::counted(1, key!(RO | ACCESS))];
const DESTINATION_AND_SOURCES: &[KeySpec] =
    &[KeySpec::at(1, key!(OW | UPDATE)), KeySpec::counted(2, key!(RO | ACCESS))];

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("zunion", -3, zunion, "Unite sorted sets.")
        .flags(flags!(READONLY))
        .acl(acl!(SORTEDSET))
        .keys(SOURCES),
    DataCommand::new("zinter", -3, zinter, "Intersect sorted sets.")
        .flags(flags!(READONLY))
        .acl(acl!(SORTEDSET))
        .keys(SOURCES),
    DataCommand::new("zdiff", -3, zdiff, "Subtract sorted sets.")
        .flags(flags!(READONLY))
        .acl(acl!(SORTEDSET))
        .keys(SOURCES),
    DataCommand::new(
        "zintercard",
        -3,
        zintercard,
        "Count the members that all of these sorted sets have.",
    )
    .flags(flags!(READONLY))
    .acl(acl!(SORTEDSET))
    .keys(SOURCES),
    DataCommand::new("zunionstore", -4, zunionstore, "Store a ZUNION.")
        .flags(flags!(WRITE | DENYOOM))
        .acl(acl!(SORTEDSET))
        .keys(DESTINATION_AND_SOURCES),
    DataCommand::new("zinterstore", -4, zinterstore, "Store a ZINTER.")
        .flags(flags!(WRITE | DENYOOM))
        .acl(acl!(SORTEDSET))
        .keys(DESTINATION_AND_SOURCES),
    DataCommand::new("zdiffstore", -4, zdiffstore, "Store a ZDIFF.")
        .flags(flags!(WRITE | DENYOOM))
        .acl(acl!(SORTEDSET))
        .keys(DESTINATION_AND_SOURCES),
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operation {
    Union,
    Inter,
    Diff,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Output {
    Reply,
    Key,
    Count,
}

type Scored<'a> = (Element<'a>, f64);

/// At most one of the two sets is there.
struct Source<'a> {
    sorted: Option<&'a SortedSet>,
    plain: Option<&'a Set>,
    weight: f64,
}

impl<'a> Source<'a> {
    fn of(value: Option<ValueRef<'a>>) -> Result<Self> {
        let (sorted, plain) = match value {
            None => (None, None),
            Some(ValueRef::SortedSet(set)) => (Some(set), None),
            Some(ValueRef::Set(set)) => (None, Some(set)),
            Some(_) => return Err(Error::WRONG_TYPE),
        };
        Ok(Source { sorted, plain, weight: 1.0 })
    }

    fn len(&self) -> usize {
        self.sorted.map_or(0, SortedSet::len) + self.plain.map_or(0, Set::len)
    }

    /// With weighted scores, which are never NaN.
    fn members(&self) -> impl Iterator<Item = Scored<'a>> + use<'a> {
        let plain = self.plain.into_iter().flat_map(Set::iter).map(|member| (member, 1.0));
        let members = self.sorted.into_iter().flat_map(SortedSet::iter).chain(plain);
        let weight = self.weight;
        members.map(move |(member, score)| (member, zero_if_nan(score * weight)))
    }

    fn weighted_score(&self, member: &[u8]) -> Option<f64> {
        match self.sorted {
            Some(set) => Some(set.score(member)? * self.weight),
            None => self.plain?.contains(member).then_some(self.weight),
        }
    }
}

/// Infinity times zero, and infinity less itself, count as zero.
fn zero_if_nan(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

struct Request<'a> {
    operation: Operation,
    sources: Vec<Source<'a>>,
    aggregate: fn(f64, f64) -> f64,
    with_scores: bool,
    /// Zero for none.
    limit: usize,
}

impl<'a> Request<'a> {
    /// Reads `numkeys key... option...`. A key of the wrong type is reported before a bad option.
    fn parse(
        cx: &'a mut dyn Context,
        args: &Args,
        operation: Operation,
        output: Output,
    ) -> Result<Self> {
        let numkeys = usize::try_from(int(args[0])?).ok().filter(|&numkeys| numkeys > 0);
        let name = cx.command_name();
        let numkeys =
            numkeys.ok_or_else(|| err!("at least 1 input key is needed for '{name}' command"))?;
        let (keys, options) = args[1..].split_at_checked(numkeys).ok_or(Error::SYNTAX)?;
        for key in keys {
            Source::of(cx.read_entry(key).map(|entry| entry.value()))?;
        }
        let sources = keys.iter().map(|key| Source::of(cx.peek_entry(key).map(|e| e.value())));
        let sources = sources.collect::<Result<_>>()?;
        let mut request =
            Request { operation, sources, aggregate: sum, with_scores: false, limit: 0 };
        request.parse_options(Options::new(options), output)?;
        if operation != Diff {
            // An intersection walks the smallest. A union adds in this order to round as Redis does.
            request.sources.sort_by_key(Source::len);
        }
        Ok(request)
    }

    fn parse_options(&mut self, mut options: Options, output: Output) -> Result {
        let combines_scores = self.operation != Diff && output != Output::Count;
        while let Some(option) = options.keyword() {
            match &*option {
                "weights" if combines_scores && options.rest().len() >= self.sources.len() => {
                    for source in &mut self.sources {
                        let weight = parse_f64(options.value()?);
                        source.weight =
                            weight.ok_or_else(|| err!("weight value is not a float"))?;
                    }
                }
                "aggregate" if combines_scores => {
                    self.aggregate = match &*keyword(options.value()?) {
                        "sum" => sum,
                        "min" => |so_far, next| if next < so_far { next } else { so_far },
                        "max" => |so_far, next| if next > so_far { next } else { so_far },
                        _ => return Err(Error::SYNTAX),
                    };
                }
                "withscores" if output == Output::Reply => self.with_scores = true,
                "limit" if output == Output::Count => {
                    self.limit = at_least(0, options.value()?, "LIMIT can't be negative")?;
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(())
    }

    /// The result, in the order of a sorted set.
    fn run(&self) -> Vec<Scored<'a>> {
        let mut members = match self.operation {
            Union => self.union(),
            Inter => self.intersection().collect(),
            Diff => self.difference(),
        };
        members.sort_unstable_by(|(a, a_score), (b, b_score)| {
            a_score.partial_cmp(b_score).expect("no score is NaN").then_with(|| a[..].cmp(b))
        });
        members
    }

    fn union(&self) -> Vec<Scored<'a>> {
        let mut scores = HashMap::default();
        scores.reserve(self.sources.last().map_or(0, Source::len));
        for (member, score) in self.sources.iter().flat_map(Source::members) {
            let entry = scores.entry(member);
            entry.and_modify(|so_far| *so_far = (self.aggregate)(*so_far, score)).or_insert(score);
        }
        scores.into_iter().collect()
    }

    fn intersection(&self) -> impl Iterator<Item = Scored<'a>> {
        self.sources[0].members().filter_map(|(member, first)| {
            let add = |so_far, other: &Source| {
                Some((self.aggregate)(so_far, other.weighted_score(&member)?))
            };
            Some((member, self.sources[1..].iter().try_fold(first, add)?))
        })
    }

    /// Each set that is subtracted costs its own size or that of the first, whichever is less.
    fn difference(&self) -> Vec<Scored<'a>> {
        let first = &self.sources[0];
        let (smaller, larger): (Vec<_>, Vec<_>) =
            self.sources[1..].iter().partition(|source| source.len() < first.len());
        let excluded: HashSet<_> =
            smaller.into_iter().flat_map(Source::members).map(|(member, _)| member).collect();
        let is_kept = |(member, _): &Scored| {
            !excluded.contains(member) && larger.iter().all(|s| s.weighted_score(member).is_none())
        };
        first.members().filter(is_kept).collect()
    }
}

fn sum(so_far: f64, next: f64) -> f64 {
    zero_if_nan(so_far + next)
}

fn zunion(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    show(cx, args, Union, out)
}

fn zinter(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    show(cx, args, Inter, out)
}

fn zdiff(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    show(cx, args, Diff, out)
}

fn zunionstore(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    store(cx, args, Union, out)
}

fn zinterstore(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    store(cx, args, Inter, out)
}

fn zdiffstore(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    store(cx, args, Diff, out)
}

fn show(cx: &mut dyn Context, args: &Args, operation: Operation, out: &mut Reply) -> Result {
    let request = Request::parse(cx, &args[1..], operation, Output::Reply)?;
    write_members(request.run().into_iter(), request.with_scores, out);
    Ok(())
}

fn store(cx: &mut dyn Context, args: &Args, operation: Operation, out: &mut Reply) -> Result {
    let limits = cx.flat_limits();
    let members = Request::parse(cx, &args[2..], operation, Output::Key)?.run();
    let result = collect(members.into_iter(), &limits);
    out.int(cx.store_result(args[1], result, Event::SORTED_SET, cx.command_name()));
    Ok(())
}

fn zintercard(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let request = Request::parse(cx, &args[1..], Inter, Output::Count)?;
    let limit = if request.limit == 0 { usize::MAX } else { request.limit };
    out.int(request.intersection().take(limit).count());
    Ok(())
}
