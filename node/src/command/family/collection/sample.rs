//! HRANDFIELD, SRANDMEMBER and ZRANDMEMBER.

use std::iter;

use foldhash::HashSet;

use super::members::{Attached, Member, Members};
use super::{check_reply_size, signed_count};
use crate::command::prelude::*;

/// A negative count allows repeats, so nothing else bounds the work that it asks for.
const MAX_DRAWS_WITH_REPEATS: usize = 1_000_000;

pub fn sample<T: Members>(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let mut rng = cx.fork_rng();
    if args.len() == 2 {
        let drawn = cx.read::<T>(args[1])?.and_then(|collection| collection.draw(&mut rng));
        out.bulk_or_null(drawn.map(|(name, _)| name));
        return Ok(());
    }
    let (count, with_attached) = parse::<T>(args)?;
    cx.read::<T>(args[1])?;
    let Some(collection) = cx.peek::<T>(args[1])? else {
        out.array(0);
        return Ok(());
    };
    let draws = count.unsigned_abs() as usize;
    let header = |out: &mut Reply, len: usize| {
        out.array(if with_attached && !out.is_resp3() { 2 * len } else { len });
    };
    if count >= 0 {
        let members = distinct(collection, draws, &mut rng);
        header(out, members.len());
        members.into_iter().for_each(|member| write(member, with_attached, out));
        return Ok(());
    }
    if draws > MAX_DRAWS_WITH_REPEATS {
        return Err(err!(
            "value is out of range, count must be at least -{MAX_DRAWS_WITH_REPEATS}"
        ));
    }
    let start = out.mark();
    header(out, draws);
    for member in with_repeats(collection, draws, rng) {
        write(member, with_attached, out);
        check_reply_size(cx, out.since(start).len())?;
    }
    Ok(())
}

/// The count, and whether values or scores are wanted.
fn parse<T: Members>(args: &Args) -> Result<(i64, bool)> {
    if T::WITH.is_none() && args.len() > 3 {
        return Err(Error::SYNTAX);
    }
    let count = signed_count(args[2])?;
    match &args[3..] {
        [] => Ok((count, false)),
        [option] if T::WITH == Some(&*keyword(option)) => match count.abs() {
            ..=0x3fff_ffff_ffff_ffff => Ok((count, true)),
            _ => Err(err!("value is out of range")),
        },
        _ => Err(Error::SYNTAX),
    }
}

fn distinct<'a, T: Members>(from: &'a T, count: usize, rng: &mut fastrand::Rng) -> Vec<Member<'a>> {
    // Drawing until there are enough is quick only while most draws are new.
    if count < from.count() / 8 {
        let mut seen = HashSet::default();
        let draws = iter::from_fn(|| from.draw(rng));
        return draws.filter(|(name, _)| seen.insert(*name)).take(count).collect();
    }
    let mut all: Vec<_> = from.members().collect();
    if count < all.len() {
        for chosen in 0..count {
            let other = rng.usize(chosen..all.len());
            all.swap(chosen, other);
        }
        all.truncate(count);
    }
    all
}

fn with_repeats<T: Members>(
    from: &T,
    count: usize,
    mut rng: fastrand::Rng,
) -> impl Iterator<Item = Member<'_>> {
    let listed = (count >= from.count() / 8).then(|| Vec::from_iter(from.members()));
    let draw = move || match &listed {
        Some(all) => rng.choice(all).copied(),
        None => from.draw(&mut rng),
    };
    iter::from_fn(draw).take(count)
}

fn write((name, attached): Member, with_attached: bool, out: &mut Reply) {
    if with_attached && out.is_resp3() {
        out.array(2);
    }
    out.bulk(name);
    match attached {
        Attached::Value(value) if with_attached => out.bulk(value),
        Attached::Score(score) if with_attached => out.double(score),
        _ => {}
    }
}
