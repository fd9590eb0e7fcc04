//! Active expiry: finds the expired keys that no command touches.
//!
//! There is no index of expiries, which would cost memory for every key. Each slot, and the
//! database as a whole, keeps a time before which nothing in it expires. Setting an expiry can only
//! lower that bound. Once it has passed, a sweep walks the slot, reports what has expired, and
//! works out the bound anew from what has not. Where nothing is due, nothing is read.

use super::Db;

#[derive(Default)]
pub(super) struct Sweep {
    /// The earliest expiry among the keys that the current sweep has visited.
    earliest_ms: i64,
    /// The slot that the sweep has reached, and the cursor in that slot's table.
    place: Option<(usize, u64)>,
}

impl Sweep {
    #[inline]
    pub(super) fn expect(&mut self, expiry_ms: i64) {
        self.earliest_ms = self.earliest_ms.min(expiry_ms);
    }
}

/// What one step of a sweep found.
#[derive(Debug, Default)]
pub struct Swept {
    /// The caller must delete these keys, because the sweep treats them as gone.
    pub expired: Vec<Box<[u8]>>,
    pub visited: usize,
    pub finished: bool,
}

impl Db {
    /// Looks at about `budget` entries, of slots where something may have expired.
    pub fn sweep(&mut self, now_ms: i64, budget: usize) -> Swept {
        let mut swept = Swept::default();
        if self.sweep.place.is_none() && self.sweep.earliest_ms < now_ms {
            self.sweep = Sweep { earliest_ms: i64::MAX, place: Some((0, 0)) };
        }
        while let Some((index, cursor)) = self.sweep.place
            && swept.visited < budget
        {
            let due = if cursor == 0 { self.begin_due_slot(index, now_ms) } else { Some(index) };
            self.sweep.place =
                due.map(|index| match self.sweep_bucket(index, cursor, now_ms, &mut swept) {
                    0 => (index + 1, 0),
                    cursor => (index, cursor),
                });
        }
        swept.finished = self.sweep.place.is_none();
        swept
    }

    fn begin_due_slot(&mut self, start: usize, now_ms: i64) -> Option<usize> {
        for index in self.volatile.candidates(start) {
            if self.slots[index].volatile == 0 {
                continue;
            }
            let keys = &mut self.slots[index];
            if keys.earliest_expiry_ms < now_ms {
                keys.earliest_expiry_ms = i64::MAX;
                return Some(index);
            }
            self.sweep.expect(keys.earliest_expiry_ms);
        }
        None
    }

    fn sweep_bucket(&mut self, index: usize, cursor: u64, now_ms: i64, swept: &mut Swept) -> u64 {
        let (is_hidden, keys) = (self.hides(index), &mut self.slots[index]);
        if is_hidden {
            keys.earliest_expiry_ms = i64::MIN;
            return 0;
        }
        keys.table.scan(cursor, |entry| {
            swept.visited += 1;
            if entry.is_expired(now_ms) {
                swept.expired.push(entry.key().into());
            } else if let Some(expiry_ms) = entry.expires_at_ms() {
                keys.earliest_expiry_ms = keys.earliest_expiry_ms.min(expiry_ms);
                self.sweep.expect(expiry_ms);
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Entry;

    /// Sweeps to the end, and returns how many entries that looked at.
    fn sweep_all(db: &mut Db, now_ms: i64) -> usize {
        let mut visited = 0;
        loop {
            let swept = db.sweep(now_ms, 10);
            visited += swept.visited;
            for key in swept.expired {
                assert!(db.remove_key(&key));
            }
            if swept.finished {
                return visited;
            }
        }
    }

    #[test]
    fn a_sweep_removes_exactly_what_has_expired() {
        let mut db = Db::default();
        for n in 0..1000 {
            let key = if n % 2 == 0 { format!("{{tag}}{n}") } else { format!("{n}") };
            db.insert(Entry::string(key.as_bytes(), b"", Some(n)));
        }
        db.insert(Entry::string(b"lasting", b"", None));
        for now_ms in [0, 1, 300, 301, 1000] {
            sweep_all(&mut db, now_ms);
            assert_eq!(
                (db.len(), db.volatile_len() as i64),
                (db.volatile_len() + 1, 1000 - now_ms)
            );
        }
    }

    #[test]
    fn only_slots_with_something_due_are_read() {
        let mut db = Db::default();
        for n in 0..1000 {
            db.insert(Entry::string(format!("{{far}}{n}").as_bytes(), b"", Some(9000)));
        }
        sweep_all(&mut db, 1);
        assert_eq!(sweep_all(&mut db, 2), 0);
        db.insert(Entry::string(b"near", b"", Some(5)));
        assert_eq!((sweep_all(&mut db, 6), db.len()), (1, 1000));
    }
}
