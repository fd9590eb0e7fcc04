//! All the databases, and the snapshot that may be running over them.

use std::ops::{Index, IndexMut};

use super::{Db, Entry, reclaim};
use crate::memory::Exemption;

/// How many bytes of entries one step of a snapshot visits: well under a millisecond's work.
const SNAPSHOT_STEP: usize = 128 * 1024;

pub struct Keyspace {
    dbs: Vec<Db>,
    /// Databases that were flushed while the snapshot still needed them.
    flushed: Vec<Db>,
}

/// Entries as they were when the snapshot began, expired ones too.
#[derive(Debug)]
pub struct SnapshotBatch {
    /// Batches of different databases can come in any order.
    pub db: usize,
    pub entries: Vec<Entry>,
    pub(super) _exemption: Exemption,
}

impl Keyspace {
    pub fn new(databases: usize) -> Keyspace {
        Keyspace { dbs: (0..databases).map(|_| Db::default()).collect(), flushed: Vec::new() }
    }

    pub fn dbs(&self) -> &[Db] {
        &self.dbs
    }

    /// How many keys there are in all.
    pub fn keys(&self) -> usize {
        self.dbs.iter().map(Db::len).sum()
    }

    pub fn swap(&mut self, a: usize, b: usize) {
        self.dbs.swap(a, b);
    }

    /// Empties a database at once; its memory is freed on another thread.
    pub fn flush(&mut self, db: usize) {
        if !self.dbs[db].is_empty() {
            self.replace(db, Db::default());
        }
    }

    /// Replaces a database with one that was filled elsewhere, such as by loading a file.
    pub fn replace(&mut self, db: usize, new: Db) {
        let old = std::mem::replace(&mut self.dbs[db], new);
        if old.is_captured() { self.flushed.push(old) } else { reclaim::release_db(old) }
    }

    /// Starts a snapshot of the data as it is now. No other snapshot may be running.
    pub fn begin_snapshot(&mut self) {
        assert!(!self.is_snapshotting(), "one snapshot runs at a time");
        for (number, db) in self.dbs.iter_mut().enumerate().filter(|(_, db)| !db.is_empty()) {
            db.begin_capture(number);
        }
    }

    /// Whether [`Keyspace::next_snapshot_batch`] has more to give.
    pub fn is_snapshotting(&self) -> bool {
        !self.flushed.is_empty() || self.dbs.iter().any(Db::is_captured)
    }

    /// The next part of the snapshot, or `None` at its end. A snapshot that is no longer wanted
    /// must still be run to its end, and its batches dropped, before another can begin.
    pub fn next_snapshot_batch(&mut self) -> Option<SnapshotBatch> {
        let mut dbs = self.flushed.last_mut().into_iter().chain(&mut self.dbs);
        let batch = dbs.find_map(|db| db.capture(SNAPSHOT_STEP))?;
        if let Some(finished) = self.flushed.pop_if(|db| !db.is_captured()) {
            reclaim::release_db(finished);
        }
        Some(batch)
    }
}

impl Index<usize> for Keyspace {
    type Output = Db;

    #[inline]
    fn index(&self, db: usize) -> &Db {
        &self.dbs[db]
    }
}

impl IndexMut<usize> for Keyspace {
    #[inline]
    fn index_mut(&mut self, db: usize) -> &mut Db {
        &mut self.dbs[db]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Address;

    type Row = (usize, Vec<u8>, Vec<u8>, Option<i64>);

    fn row(db: usize, entry: &Entry) -> Row {
        (db, entry.key().into(), entry.value().as_string().unwrap().into(), entry.expires_at_ms())
    }

    fn write_at_random(keyspace: &mut Keyspace, rng: &mut fastrand::Rng) {
        let tag = if rng.bool() { "{tag}" } else { "" };
        let key = format!("{tag}{}", rng.u32(..400)).into_bytes();
        let (value, expiry) = (vec![rng.u8(..); 2000], rng.bool().then(|| rng.i64(0..1000)));
        let db = &mut keyspace[rng.usize(..2)];
        match (db.find(&key, Address::of(&key)), rng.u8(..4)) {
            (Some(at), 0) => db.remove(at),
            (Some(at), 1) => db.set_expiry(at, expiry),
            (Some(at), 2) => db.set_string(at, &value, expiry),
            _ => _ = db.insert(Entry::string(&key, &value, expiry)),
        }
    }

    #[test]
    fn a_snapshot_is_the_instant_it_began_whatever_is_written_meanwhile() {
        for seed in 0..6 {
            let (rng, mut keyspace) = (&mut fastrand::Rng::with_seed(seed), Keyspace::new(2));
            for _ in 0..3 {
                (0..1000).for_each(|_| write_at_random(&mut keyspace, rng));
                let dbs = keyspace.dbs().iter().enumerate();
                let mut expected: Vec<Row> =
                    dbs.flat_map(|(n, db)| db.entries().map(move |entry| row(n, entry))).collect();

                keyspace.begin_snapshot();
                let mut saved = Vec::new();
                while let Some(batch) = keyspace.next_snapshot_batch() {
                    saved.extend(batch.entries.iter().map(|entry| row(batch.db, entry)));
                    (0..50).for_each(|_| write_at_random(&mut keyspace, rng));
                    match rng.u8(..12) {
                        0 => keyspace.flush(rng.usize(..2)),
                        1 => keyspace.swap(0, 1),
                        _ => {}
                    }
                }
                expected.sort();
                saved.sort();
                assert!(saved == expected, "seed {seed}");
            }
        }
    }
}
