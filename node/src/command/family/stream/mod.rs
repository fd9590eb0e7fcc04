//! Streams and their consumer groups.
//!
//! Much that these commands do depends on the clock or on where blocks happen to end, so replicas
//! are told outcomes: the ID that an entry got, the length that trimming left, who now owns which
//! pending entry since when. As in Redis, only a change to the entries counts as a change of the key
//! for WATCH and client caches; the groups' bookkeeping is replicated and saved, but no more.

pub mod add;
pub mod claim;
pub mod group;
mod handover;
mod ids;
pub mod info;
pub mod pending;
pub mod range;
pub mod read;

use self::ids::IdText;
use crate::command::prelude::*;
use crate::resp::Aggregate;
use crate::store::Stream;
use crate::store::stream::{Entry, Group, Log};

fn write_entry(out: &mut Reply, entry: Entry) {
    let fields = entry.fields();
    out.array(2);
    out.bulk(IdText::new(entry.id));
    out.array(2 * fields.len());
    for (name, value) in fields {
        out.bulk(name);
        out.bulk(value);
    }
}

/// An array whose length is known only at its end.
fn write_each<T>(
    out: &mut Reply,
    items: impl Iterator<Item = T>,
    mut write: impl FnMut(&mut Reply, T),
) {
    let (start, mut len) = (out.mark(), 0);
    for item in items {
        write(out, item);
        len += 1;
    }
    out.enclose(start, Aggregate::Array, len);
}

/// A COUNT for which zero and less mean no limit.
fn limit(count: i64) -> usize {
    if count > 0 { count as usize } else { usize::MAX }
}

fn group_to_change<'a>(
    cx: &'a mut dyn Context,
    key: &[u8],
    name: &[u8],
) -> Result<(&'a Log, &'a mut Group)> {
    let group = cx.write::<Stream>(key)?.and_then(|stream| stream.group_mut(name));
    group.ok_or_else(|| no_key_or_group(key, name))
}

fn no_key_or_group(key: &[u8], group: &[u8]) -> Error {
    let (key, group) = (lossy(key), lossy(group));
    Error::new(format!("NOGROUP No such key '{key}' or consumer group '{group}'"))
}

fn no_group(key: &[u8], group: &[u8]) -> Error {
    let (key, group) = (lossy(key), lossy(group));
    Error::new(format!("NOGROUP No such consumer group '{group}' for key name '{key}'"))
}
