//! SORT and SORT_RO. Text is ordered by its bytes, whatever the locale.

use std::cmp::Ordering;
use std::ops::Range;

use super::collection::check_reply_size;
use crate::command::Origin;
use crate::command::prelude::*;
use crate::command::table::{Begin, Find, KeyFlags, Keys};
use crate::number::parse_f64;
use crate::store::{Element, End, List, Value, ValueRef};

const SOURCE: KeySpec = KeySpec::at(1, key!(RO | ACCESS));

const fn unknown_keys(flags: KeyFlags) -> KeySpec {
    KeySpec { flags, begin: Begin::Unknown, find: Find::Unknown }
}

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("sort", -2, sort, "Sort the elements of a list, set or sorted set.")
        .flags(flags!(WRITE | DENYOOM))
        .acl(acl!(SET | SORTEDSET | LIST | DANGEROUS))
        .keys(&[SOURCE, unknown_keys(key!(RO | ACCESS)), unknown_keys(key!(OW | UPDATE))])
        .key_finder(source_and_destination),
    DataCommand::new("sort_ro", -2, sort, "SORT without STORE, which a replica can serve.")
        .flags(flags!(READONLY))
        .acl(acl!(SET | SORTEDSET | LIST | DANGEROUS))
        .keys(&[SOURCE, unknown_keys(key!(RO | ACCESS))]),
];

fn source_and_destination(args: &Args) -> Keys {
    let (mut index, mut destination) = (2, None);
    while index + 1 < args.len() {
        index += match &*keyword(args[index]) {
            "limit" => 3,
            "by" | "get" => 2,
            "store" => {
                destination = Some((index + 1, key!(OW | UPDATE)));
                2
            }
            _ => 1,
        };
    }
    [(1, key!(RO | ACCESS))].into_iter().chain(destination).collect()
}

/// Where BY or GET finds something for an element.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Pattern<'a> {
    Itself,
    Nothing,
    /// In the key that has the element between `prefix` and `suffix`.
    Key {
        prefix: &'a [u8],
        suffix: &'a [u8],
        field: Option<&'a [u8]>,
    },
}

impl<'a> Pattern<'a> {
    fn parse(text: &'a [u8]) -> Self {
        let Some(star) = memchr::memchr(b'*', text) else {
            return if text == b"#" { Pattern::Itself } else { Pattern::Nothing };
        };
        let (prefix, rest) = (&text[..star], &text[star + 1..]);
        match memchr::memmem::find(rest, b"->").filter(|arrow| arrow + 2 < rest.len()) {
            Some(at) => Pattern::Key { prefix, suffix: &rest[..at], field: Some(&rest[at + 2..]) },
            None => Pattern::Key { prefix, suffix: rest, field: None },
        }
    }

    fn look_up(self, cx: &mut dyn Context, element: &[u8]) -> Option<Vec<u8>> {
        match self {
            Pattern::Itself => Some(element.to_vec()),
            Pattern::Nothing => None,
            Pattern::Key { prefix, suffix, field } => {
                match (cx.read_entry(&[prefix, element, suffix].concat())?.value(), field) {
                    (ValueRef::String(string), None) => Some(string.to_vec()),
                    (ValueRef::Hash(hash), Some(field)) => Some(hash.get(field)?.to_vec()),
                    _ => None,
                }
            }
        }
    }
}

#[derive(Default)]
struct Request<'a> {
    descending: bool,
    as_text: bool,
    /// There was a BY that names no key.
    unsorted: bool,
    by: Option<Pattern<'a>>,
    get: Vec<Pattern<'a>>,
    /// An offset and a count.
    limit: Option<(i64, i64)>,
    destination: Option<&'a [u8]>,
}

/// What an element is sorted by. Ties go to the element itself.
#[derive(PartialEq, PartialOrd)]
enum Weight {
    Missing,
    Number(f64),
    Text(Vec<u8>),
}

impl<'a> Request<'a> {
    fn parse(cx: &dyn Context, args: &'a Args<'a>) -> Result<Self> {
        let (mut request, mut options) = (Request::default(), Options::new(&args[2..]));
        while let Some(option) = options.keyword() {
            match &*option {
                "asc" => request.descending = false,
                "desc" => request.descending = true,
                "alpha" => request.as_text = true,
                "limit" if options.rest().len() >= 2 => {
                    request.limit = Some((options.int()?, options.int()?));
                }
                "store" if cx.is_write() => request.destination = Some(options.value()?),
                "by" => match Pattern::parse(options.value()?) {
                    Pattern::Itself | Pattern::Nothing => request.unsorted = true,
                    pattern => {
                        allow_other_keys(cx, args, "BY")?;
                        request.by = Some(pattern);
                    }
                },
                "get" => {
                    request.get.push(Pattern::parse(options.value()?));
                    allow_other_keys(cx, args, "GET")?;
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(request)
    }

    fn window(&self, len: usize) -> Range<usize> {
        let (offset, count) = self.limit.unwrap_or((0, -1));
        let start = usize::try_from(offset).unwrap_or(0).min(len);
        start..usize::try_from(count).map_or(len, |count| start + count.min(len - start))
    }

    /// The elements that are asked for, in order.
    fn select<'v>(&self, cx: &mut dyn Context, source: ValueRef<'v>) -> Result<Vec<Element<'v>>> {
        let is_reversed = self.unsorted && self.descending;
        let elements: Box<dyn Iterator<Item = Element>> = match source {
            ValueRef::List(list) if is_reversed => Box::new(list.iter_from_end(End::Right)),
            ValueRef::List(list) => Box::new(list.iter()),
            ValueRef::SortedSet(set) if is_reversed => Box::new(set.iter().rev().map(|(m, _)| m)),
            ValueRef::SortedSet(set) => Box::new(set.iter().map(|(member, _)| member)),
            ValueRef::Set(set) => Box::new(set.iter()),
            _ => return Err(Error::WRONG_TYPE),
        };
        let window = self.window(source.elements());
        // The order of a set differs from node to node, so it must not reach what is stored.
        let must_sort = matches!(source, ValueRef::Set(_))
            && (self.destination.is_some() || cx.origin() == Origin::Script);
        if self.unsorted && !must_sort {
            return Ok(elements.skip(window.start).take(window.len()).collect());
        }
        let weighed = elements.map(|element| Ok((self.weigh(cx, &element)?, element)));
        let mut weighed = weighed.collect::<Result<Vec<_>>>()?;
        // Ties in text that BY found keep the order they had, where the source has one.
        let keeps_ties = self.as_text && self.by.is_some() && !must_sort;
        let order = |(a_weight, a): &(Weight, Element), (b_weight, b): &(Weight, Element)| {
            let order = a_weight.partial_cmp(b_weight).expect("no weight is NaN");
            let order = order.then_with(|| if keeps_ties { Ordering::Equal } else { a[..].cmp(b) });
            if self.descending { order.reverse() } else { order }
        };
        if window.end < weighed.len() && !keeps_ties {
            weighed.select_nth_unstable_by(window.end, order);
            weighed.truncate(window.end);
        }
        weighed.sort_by(order);
        Ok(weighed[window].iter().map(|&(_, element)| element).collect())
    }

    fn weigh(&self, cx: &mut dyn Context, element: &[u8]) -> Result<Weight> {
        match self.by {
            _ if self.unsorted => Ok(Weight::Missing),
            None if self.as_text => Ok(Weight::Missing),
            None => number(element),
            Some(by) if self.as_text => {
                Ok(by.look_up(cx, element).map_or(Weight::Missing, Weight::Text))
            }
            Some(by) => number(&by.look_up(cx, element).unwrap_or_default()),
        }
    }

    /// Passes what GET finds for each element, or else the element, to `emit`.
    fn project(
        &self,
        cx: &mut dyn Context,
        elements: &[Element],
        mut emit: impl FnMut(Option<&[u8]>),
    ) -> Result {
        /// What a result counts for at least, so that many empty ones meet the limit too.
        const FRAMING: usize = 5;
        let mut bytes = 0;
        for element in elements {
            if self.get.is_empty() {
                emit(Some(element));
            }
            for pattern in &self.get {
                let found = pattern.look_up(cx, element);
                bytes += FRAMING + found.as_ref().map_or(0, Vec::len);
                check_reply_size(cx, bytes)?;
                emit(found.as_deref());
            }
        }
        Ok(())
    }
}

fn number(text: &[u8]) -> Result<Weight> {
    let number = if text.is_empty() { Some(0.0) } else { parse_f64(text.trim_ascii_start()) };
    number
        .map(Weight::Number)
        .ok_or_else(|| err!("One or more scores can't be converted into double"))
}

/// A pattern names keys that neither routing nor permissions have seen.
fn allow_other_keys(cx: &dyn Context, args: &Args, option: &str) -> Result {
    if cx.config().cluster_enabled {
        return Err(err!("{option} option of SORT denied in Cluster mode."));
    }
    if !cx.may_read_any_key(args) {
        return Err(err!("{option} option of SORT denied due to insufficient ACL permissions."));
    }
    Ok(())
}

fn sort(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let request = Request::parse(cx, args)?;
    // A clone is cheap, and leaves the context free to look up other keys.
    let source: Value = match cx.read_entry(args[1]).map(|entry| entry.value()) {
        None => List::default().into(),
        Some(ValueRef::List(list)) => list.clone().into(),
        Some(ValueRef::Set(set)) => set.clone().into(),
        Some(ValueRef::SortedSet(set)) => set.clone().into(),
        Some(_) => return Err(Error::WRONG_TYPE),
    };
    let elements = request.select(cx, source.as_ref())?;
    let Some(destination) = request.destination else {
        out.array(elements.len() * request.get.len().max(1));
        return request.project(cx, &elements, |found| out.bulk_or_null(found));
    };
    let (mut list, limits) = (List::default(), cx.flat_limits());
    let push = |found: Option<&[u8]>| list.push(End::Right, found.unwrap_or_default(), &limits);
    request.project(cx, &elements, push)?;
    out.int(cx.store_result(destination, list, Event::LIST, "sortstore"));
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_arrow_names_a_field_only_after_the_star_and_before_a_name() {
        let key = |prefix, suffix, field| Pattern::Key { prefix, suffix, field };
        assert_eq!(Pattern::parse(b"a*b*->c->d"), key(b"a", b"b*", Some(b"c->d")));
        assert_eq!(Pattern::parse(b"a->*->"), key(b"a->", b"->", None));
        assert_eq!(Pattern::parse(b"a->b"), Pattern::Nothing);
    }

    #[test]
    fn the_destination_is_the_last_store_that_is_an_option() {
        let args: Vec<_> = "sort k store a get store store b by store".split(' ').collect();
        let keys = source_and_destination(&Vec::from_iter(args.iter().map(|arg| arg.as_bytes())));
        assert_eq!(Vec::from_iter(keys.iter().map(|&(index, _)| args[index])), ["k", "b"]);
    }
}
