//! Adding places, and asking about them by name.

use super::{place_of, point, unit_m, write_distance, write_point};
use crate::command::prelude::*;
use crate::store::SortedSet;

const READ_KEY: &[KeySpec] = &[KeySpec::at(1, key!(RO | ACCESS))];

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("geoadd", -5, geoadd, "Put named places in a sorted set.")
        .flags(flags!(WRITE | DENYOOM))
        .acl(acl!(GEO))
        .keys(&[KeySpec::at(1, key!(RW | UPDATE))]),
    DataCommand::new("geopos", -2, geopos, "Get the longitude and latitude of places.")
        .flags(flags!(READONLY))
        .acl(acl!(GEO))
        .keys(READ_KEY),
    DataCommand::new("geohash", -2, geohash, "Get the standard geohash of places.")
        .flags(flags!(READONLY))
        .acl(acl!(GEO))
        .keys(READ_KEY),
    DataCommand::new("geodist", -4, geodist, "Measure the way from one place to another.")
        .flags(flags!(READONLY))
        .acl(acl!(GEO))
        .keys(READ_KEY),
];

fn geoadd(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let (key, mut rest) = (args[1], &args[2..]);
    let (mut may_add, mut may_move, mut count_moved) = (true, true, false);
    while let Some((option, after)) = rest.split_first() {
        match &*keyword(option) {
            "nx" => may_move = false,
            "xx" => may_add = false,
            "ch" => count_moved = true,
            _ => break,
        }
        rest = after;
    }
    let (places, left_over) = rest.as_chunks();
    if places.is_empty() || !left_over.is_empty() || !(may_add || may_move) {
        return Err(Error::SYNTAX);
    }
    let scored = places.iter().map(|&[x, y, member]| Ok((member, point(x, y)?.score())));
    let scored: Vec<_> = scored.collect::<Result<_>>()?;

    let limits = cx.flat_limits();
    let set = if may_add { Some(cx.write_or_create(key)?) } else { cx.write::<SortedSet>(key)? };
    let (mut added, mut moved) = (0, 0);
    if let Some(set) = set {
        for (member, score) in scored {
            match set.score(member) {
                None if may_add => added += 1,
                Some(old) if may_move && old != score => moved += 1,
                _ => continue,
            }
            set.insert(member, score, &limits);
        }
    }
    if added + moved > 0 {
        cx.changed(key, Event::SORTED_SET, "zadd");
    }
    out.int(if count_moved { added + moved } else { added });
    Ok(())
}

fn geopos(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let set = cx.read::<SortedSet>(args[1])?;
    out.array(args.len() - 2);
    for member in &args[2..] {
        match place_of(set, member) {
            Some(point) => write_point(out, point),
            None => out.null_array(),
        }
    }
    Ok(())
}

fn geohash(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let set = cx.read::<SortedSet>(args[1])?;
    out.array(args.len() - 2);
    for member in &args[2..] {
        out.bulk_or_null(place_of(set, member).map(|point| point.geohash()));
    }
    Ok(())
}

fn geodist(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let unit_m = match args[4..] {
        [] => 1.0,
        [unit] => unit_m(unit)?,
        _ => return Err(Error::SYNTAX),
    };
    let set = cx.read::<SortedSet>(args[1])?;
    match place_of(set, args[2]).zip(place_of(set, args[3])) {
        Some((from, to)) => write_distance(out, from.distance_m(to) / unit_m),
        None => out.null(),
    }
    Ok(())
}
