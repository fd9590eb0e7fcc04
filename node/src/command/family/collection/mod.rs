//! What the commands of hashes, lists, sets and sorted sets have in common.

mod members;
pub mod pop;
pub mod sample;
pub mod scan;

use std::ops::Range;

use crate::command::prelude::*;
use crate::number::parse_i64;
use crate::store::{Collection, Entry};

// What a command does with its only key.
pub const MEASURES: &[KeySpec] = &[KeySpec::at(1, key!(RO))];
pub const READS: &[KeySpec] = &[KeySpec::at(1, key!(RO | ACCESS))];
pub const INSERTS: &[KeySpec] = &[KeySpec::at(1, key!(RW | INSERT))];
pub const UPDATES: &[KeySpec] = &[KeySpec::at(1, key!(RW | UPDATE))];
pub const INCREMENTS: &[KeySpec] = &[KeySpec::at(1, key!(RW | ACCESS | UPDATE))];
pub const DELETES: &[KeySpec] = &[KeySpec::at(1, key!(RW | DELETE))];
pub const TAKES: &[KeySpec] = &[KeySpec::at(1, key!(RW | ACCESS | DELETE))];
/// From the first key to the second.
pub const MOVES: &[KeySpec] = &[TAKES[0], KeySpec::at(2, key!(RW | INSERT))];

pub const RANDOM: &[&str] = &["nondeterministic_output"];
pub const UNORDERED: &[&str] = &["nondeterministic_output_order"];

/// Reads an integer of at least `least`, and gives `complaint` for anything else.
pub fn at_least(least: usize, arg: &[u8], complaint: &str) -> Result<usize> {
    let number = parse_i64(arg).and_then(|number| usize::try_from(number).ok());
    number.filter(|&number| number >= least).ok_or_else(|| err!("{complaint}"))
}

/// Reads how many elements to pop.
pub fn count(arg: &[u8]) -> Result<usize> {
    at_least(0, arg, "value is out of range, must be positive")
}

/// Reads an integer whose sign is a choice and whose magnitude is a count.
pub fn signed_count(arg: &[u8]) -> Result<i64> {
    match int(arg)? {
        i64::MIN => {
            Err(err!("value is out of range, value must between {} and {}", -i64::MAX, i64::MAX))
        }
        count => Ok(count),
    }
}

/// The indexes from `start` to `stop` inclusive that exist. Negative ones count from the end.
pub fn index_range(start: i64, stop: i64, len: usize) -> Range<usize> {
    let len = len as i64;
    let resolve = |index: i64| if index < 0 { index + len } else { index };
    let start = resolve(start).clamp(0, len);
    start as usize..resolve(stop).saturating_add(1).clamp(start, len) as usize
}

/// For a command whose reply can be far larger than both the request and the data.
pub fn check_reply_size(cx: &dyn Context, bytes: usize) -> Result {
    let limit = cx.config().proto_max_bulk_len;
    if bytes > limit {
        return Err(err!("the reply would be over {limit} bytes (proto-max-bulk-len)"));
    }
    Ok(())
}

impl dyn Context + '_ {
    /// Reports that elements were removed, and deletes the key if none are `left`.
    pub(super) fn shrank(&mut self, key: &[u8], left: usize, class: Event, event: &str) {
        self.changed(key, class, event);
        if left == 0 {
            self.remove_if_empty(key);
        }
    }

    /// Removes every element by deleting the key, which frees a big value on another thread.
    pub(super) fn remove_all(&mut self, key: &[u8], class: Event, event: &str) {
        self.remove(key);
        self.changed(key, class, event);
        self.notify(key, Event::GENERIC, "del");
    }

    /// Makes a command's result the value of `key`, or deletes the key if the result is empty.
    /// Returns the number of elements.
    pub(super) fn store_result(
        &mut self,
        key: &[u8],
        result: impl Collection,
        class: Event,
        event: &str,
    ) -> usize {
        let value = result.into();
        let len = value.as_ref().elements();
        if len > 0 {
            self.put(key, Entry::new(key, value, None));
            self.changed(key, class, event);
        } else if self.remove(key) {
            self.changed(key, Event::GENERIC, "del");
        }
        len
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_keeps_to_the_indexes_that_exist() {
        assert_eq!(index_range(1, -2, 5), 1..4);
        assert_eq!(index_range(i64::MIN, i64::MAX, 5), 0..5);
        for (start, stop) in [(3, 2), (5, 9), (0, -6), (i64::MAX, i64::MIN)] {
            assert!(index_range(start, stop, 5).is_empty(), "{start} {stop}");
        }
    }
}
