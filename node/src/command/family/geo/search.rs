//! Finding the places within a circle or a box, to return them or to store them.

use super::query::{Form, Order, Query};
use super::{write_distance, write_point};
use crate::command::prelude::*;
use crate::command::table::{Begin, Keys};
use crate::number::format_f64;
use crate::store::geo::{Match, Point};
use crate::store::{Entry, SortedSet};

const SOURCE: KeySpec = KeySpec::at(1, key!(RO | ACCESS));

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new(
        "geosearch",
        -7,
        |cx, args, out| search(cx, args, Form::Search, out),
        "Find the places within a circle or a box.",
    )
    .flags(flags!(READONLY))
    .acl(acl!(GEO))
    .keys(&[SOURCE]),
    DataCommand::new(
        "geosearchstore",
        -8,
        |cx, args, out| search(cx, args, Form::SearchStore, out),
        "Store the places within a circle or a box.",
    )
    .flags(flags!(WRITE | DENYOOM))
    .acl(acl!(GEO))
    .keys(&[KeySpec::at(1, key!(OW | UPDATE)), KeySpec::at(2, key!(RO | ACCESS))]),
    DataCommand::new("georadius", -6, radius, "Find or store the places near a point.")
        .flags(flags!(WRITE | DENYOOM))
        .acl(acl!(GEO))
        .keys(&radius_keys(Form::Radius))
        .key_finder(|args| find_keys(args, Form::Radius)),
    DataCommand::new("georadius_ro", -6, radius, "Find the places near a point.")
        .flags(flags!(READONLY))
        .acl(acl!(GEO))
        .keys(&[SOURCE]),
    DataCommand::new("georadiusbymember", -5, by_member, "Find or store the places near another.")
        .flags(flags!(WRITE | DENYOOM))
        .acl(acl!(GEO))
        .keys(&radius_keys(Form::RadiusByMember))
        .key_finder(|args| find_keys(args, Form::RadiusByMember)),
    DataCommand::new("georadiusbymember_ro", -5, by_member, "Find the places near another.")
        .flags(flags!(READONLY))
        .acl(acl!(GEO))
        .keys(&[SOURCE]),
];

const fn radius_keys(form: Form) -> [KeySpec; 3] {
    let (from, target) = (form.options_index() as isize, KeySpec::at(0, key!(OW | UPDATE)));
    [
        SOURCE,
        KeySpec { begin: Begin::Keyword { word: "STORE", from }, ..target },
        KeySpec { begin: Begin::Keyword { word: "STOREDIST", from }, ..target },
    ]
}

/// Of several targets the last is written, so that is the one to route by and to check rights on.
fn find_keys(args: &Args, form: Form) -> Keys {
    let (mut indexes, mut target) = (form.options_index()..args.len(), None);
    while let Some(index) = indexes.next() {
        if matches!(&*keyword(args[index]), "store" | "storedist") {
            target = indexes.next().or(target);
        }
    }
    [(1, SOURCE.flags)].into_iter().chain(target.map(|index| (index, key!(OW | UPDATE)))).collect()
}

fn radius(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    search(cx, args, Form::Radius, out)
}

fn by_member(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    search(cx, args, Form::RadiusByMember, out)
}

fn search(cx: &mut dyn Context, args: &Args, form: Form, out: &mut Reply) -> Result {
    let (may_store, limits) = (cx.is_write(), cx.flat_limits());
    let set = cx.read::<SortedSet>(args[form.source_index()])?;
    let query = Query::parse(form, may_store, args, set)?;
    let matches = set.map(|set| find(set, &query)).unwrap_or_default();
    let Some(target) = query.target else {
        out.array(matches.len());
        matches.iter().for_each(|found| write_match(out, found, &query));
        return Ok(());
    };
    let mut result = SortedSet::default();
    for Match { member, score, distance_m } in matches {
        let score = if query.store_distances { distance_m / query.unit_m } else { score };
        result.insert(&member, score, &limits);
    }
    out.int(result.len());
    store(
        cx,
        target,
        result,
        if form.names_its_area() { "geosearchstore" } else { "georadiusstore" },
    );
    Ok(())
}

fn find<'a>(set: &'a SortedSet, query: &Query) -> Vec<Match<'a>> {
    let count = query.count.unwrap_or(usize::MAX);
    let inside = query.area().into_iter().flat_map(|area| area.search(set));
    let mut matches = Vec::from_iter(inside.take(if query.any { count } else { usize::MAX }));
    let implied = (query.count.is_some() && !query.any).then_some(Order::NearestFirst);
    match query.order.or(implied) {
        Some(Order::NearestFirst) => matches.sort_by(|a, b| a.distance_m.total_cmp(&b.distance_m)),
        Some(Order::FarthestFirst) => matches.sort_by(|a, b| b.distance_m.total_cmp(&a.distance_m)),
        None => {}
    }
    matches.truncate(count);
    matches
}

fn write_match(out: &mut Reply, found: &Match, query: &Query) {
    if query.extras() > 0 {
        out.array(1 + query.extras());
    }
    out.bulk(found.member);
    if query.with_distance {
        write_distance(out, found.distance_m / query.unit_m);
    }
    if query.with_score {
        out.int(found.score as i64);
    }
    if query.with_point {
        write_point(out, Point::from_score(found.score));
    }
}

fn store(cx: &mut dyn Context, key: &[u8], result: SortedSet, event: &str) {
    if result.is_empty() {
        if cx.remove(key) {
            cx.replicate_as(&[b"DEL", key]);
            cx.changed(key, Event::GENERIC, "del");
        }
        return;
    }
    // The deletion of an expired target must reach replicas before the result, not after it.
    cx.expire_if_due(key);
    if cx.is_replicated() {
        replicate_result(cx, key, &result);
    }
    cx.put(key, Entry::new(key, result, None));
    cx.changed(key, Event::SORTED_SET, event);
}

/// Replicas get the result, not the search: their sines may differ in the last bit, and they may
/// choose differently among places that are equally far.
fn replicate_result(cx: &mut dyn Context, key: &[u8], result: &SortedSet) {
    const MEMBERS_PER_COMMAND: usize = 512;
    cx.replicate_as(&[b"DEL", key]);
    for start in (0..result.len()).step_by(MEMBERS_PER_COMMAND) {
        let members = result.range(start..start + MEMBERS_PER_COMMAND);
        let members = Vec::from_iter(members.map(|(member, score)| (format_f64(score), member)));
        let mut command = vec![b"ZADD", key];
        command.extend(members.iter().flat_map(|(score, member)| [score.as_bytes(), member]));
        cx.replicate_as(&command);
    }
}
