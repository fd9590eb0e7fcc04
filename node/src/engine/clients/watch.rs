//! WATCH: a transaction fails if a key that its client watches has changed.

use std::collections::{BTreeMap, BTreeSet};

use super::key_index::KeyIndex;
use super::{ClientId, Clients};
use crate::store::{Db, Keyspace};

pub(super) type Watches = KeyIndex<BTreeSet<ClientId>>;

/// One client's watches.
#[derive(Debug, Default)]
pub(super) struct Watched {
    /// Each database and key, and whether the key was alive when the watch began.
    keys: BTreeMap<(usize, Box<[u8]>), bool>,
    pub invalidated: bool,
}

impl Clients {
    pub(super) fn watch(
        &mut self,
        id: ClientId,
        db: usize,
        key: &[u8],
        keyspace: &Keyspace,
        now_ms: i64,
    ) {
        let alive = is_alive(&keyspace[db], key, now_ms);
        self[id].watched.keys.entry((db, key.into())).or_insert(alive);
        self.watches.get_or_insert(db, key).insert(id);
    }

    pub(super) fn unwatch(&mut self, id: ClientId) {
        for (db, key) in std::mem::take(&mut self[id].watched).keys.into_keys() {
            self.watches.retain(db, &key, |watchers| {
                watchers.remove(&id);
                !watchers.is_empty()
            });
        }
    }

    /// Whether nothing that the client watches has changed, or expired without being deleted yet.
    pub(super) fn watches_hold(&self, id: ClientId, keyspace: &Keyspace, now_ms: i64) -> bool {
        let Watched { keys, invalidated } = &self[id].watched;
        !invalidated
            && keys
                .iter()
                .all(|((db, key), &alive)| !alive || is_alive(&keyspace[*db], key, now_ms))
    }

    #[inline]
    pub(crate) fn invalidate_watchers(&mut self, db: usize, key: &[u8], keyspace: &Keyspace) {
        if !self.watches.is_empty() {
            self.invalidate_key_watchers(db, key, keyspace);
        }
    }

    #[inline(never)]
    fn invalidate_key_watchers(&mut self, db: usize, key: &[u8], keyspace: &Keyspace) {
        let Some(watchers) = self.watches.get_mut(db, key) else { return };
        let exists = keyspace[db].get(key).is_some();
        let watch = (db, Box::from(key));
        for &id in &*watchers {
            // Deleting a key that had expired already changes nothing that the client saw.
            let watched = &mut self.all[id.index].1.watched;
            watched.invalidated |= exists || watched.keys[&watch];
        }
    }

    /// Invalidates the watches on every key that is alive in the database.
    pub(super) fn invalidate_db_watchers(&mut self, number: usize, db: &Db, now_ms: i64) {
        for (key, watchers) in self.watches.in_db(number) {
            if is_alive(db, key, now_ms) {
                watchers.iter().for_each(|&id| self.all[id.index].1.watched.invalidated = true);
            }
        }
    }
}

fn is_alive(db: &Db, key: &[u8], now_ms: i64) -> bool {
    db.get(key).is_some_and(|entry| !entry.is_expired(now_ms))
}
