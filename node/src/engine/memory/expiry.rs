//! Deletes expired keys. Only a master decides that a key has expired; its replicas hide the key
//! from readers and wait for the master's DEL, so that their data never depends on their clocks.
//! The exception is a key that a writable replica's own client has written, for which no DEL comes.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use super::Memory;
use crate::engine::SLICE_US;
use crate::engine::persistence::Persistence;
use crate::engine::writes::Core;
use crate::store::Keyspace;

/// Entries looked at between two readings of the clock.
const STEP: usize = 256;

/// A sweep that finds fewer than one expired key in this many waits for the next tick.
const WORTHWHILE_RATIO: usize = 20;

/// A database and a key.
type DbKey = (usize, Rc<[u8]>);

/// The expiries of the keys that clients have written on a replica, as of those writes.
#[derive(Default)]
pub(super) struct LocalExpiries {
    by_key: BTreeMap<DbKey, i64>,
    by_time: BTreeSet<(i64, DbKey)>,
}

impl LocalExpiries {
    fn set(&mut self, db: usize, key: &[u8], at_ms: Option<i64>) {
        let place = (db, Rc::from(key));
        if let Some(old_ms) = self.by_key.remove(&place) {
            self.by_time.remove(&(old_ms, place.clone()));
        }
        if let Some(at_ms) = at_ms {
            self.by_time.insert((at_ms, place.clone()));
            self.by_key.insert(place, at_ms);
        }
    }

    fn pop_due(&mut self, now_ms: i64) -> Option<(i64, DbKey)> {
        self.by_time.first().filter(|(at_ms, _)| *at_ms < now_ms)?;
        self.by_time.pop_first().inspect(|(_, place)| _ = self.by_key.remove(place))
    }
}

impl Memory {
    /// A client has changed a key on a replica.
    #[cold]
    pub fn note_replica_write(&mut self, keyspace: &Keyspace, db: usize, key: &[u8]) {
        let at_ms = keyspace[db].get(key).and_then(|entry| entry.expires_at_ms());
        self.local_expiries.set(db, key, at_ms);
    }

    /// Returns whether it ran out of time.
    fn expire_local_keys(&mut self, core: &mut Core) -> bool {
        let deadline_us = core.clock.lap() + SLICE_US;
        while let Some((at_ms, (db, key))) = self.local_expiries.pop_due(core.clock.now_ms()) {
            if core.keyspace[db].get(&key).is_some_and(|it| it.expires_at_ms() == Some(at_ms)) {
                core.expire(db, &key);
                core.end_unit();
            }
            if core.clock.lap() >= deadline_us {
                return true;
            }
        }
        false
    }

    /// Spends a slice of time on expired keys. Returns whether another should follow at once.
    pub fn expire_slice(&mut self, core: &mut Core, persistence: &Persistence) -> bool {
        if !core.clients.writes_are_paused() && self.expire_local_keys(core) {
            return true;
        }
        if !persistence.may_drop_keys(core) {
            return false;
        }
        let (deadline_us, databases) = (core.clock.lap() + SLICE_US, core.keyspace.dbs().len());
        let (mut expired, mut visited, mut finished) = (0, 0, 0);
        while finished < databases {
            let db = self.sweeping_db;
            let swept = core.keyspace[db].sweep(core.clock.now_ms(), STEP);
            for key in &swept.expired {
                core.expire(db, key);
                core.end_unit();
            }
            (expired, visited) = (expired + swept.expired.len(), visited + swept.visited);
            if swept.finished {
                (self.sweeping_db, finished) = ((db + 1) % databases, finished + 1);
            }
            if swept.visited > 0 && core.clock.lap() >= deadline_us {
                return expired * WORTHWHILE_RATIO >= visited;
            }
        }
        false
    }
}
