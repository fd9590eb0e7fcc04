//! A map from keys of any database to those who are interested in them.

use foldhash::HashMap;

pub(super) struct KeyIndex<T> {
    /// Holds no empty map, so that the usual case, nobody is interested, is one comparison.
    dbs: HashMap<usize, HashMap<Box<[u8]>, T>>,
}

impl<T> Default for KeyIndex<T> {
    fn default() -> Self {
        KeyIndex { dbs: HashMap::default() }
    }
}

impl<T: Default> KeyIndex<T> {
    pub fn len(&self) -> usize {
        self.dbs.values().map(HashMap::len).sum()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.dbs.is_empty()
    }

    #[inline]
    pub fn get_mut(&mut self, db: usize, key: &[u8]) -> Option<&mut T> {
        self.dbs.get_mut(&db)?.get_mut(key)
    }

    pub fn get_or_insert(&mut self, db: usize, key: &[u8]) -> &mut T {
        self.dbs.entry(db).or_default().entry(key.into()).or_default()
    }

    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.dbs.values().flat_map(HashMap::values)
    }

    pub fn in_db(&self, db: usize) -> impl Iterator<Item = (&[u8], &T)> {
        self.dbs.get(&db).into_iter().flatten().map(|(key, value)| (&**key, value))
    }

    /// Changes a key's value, and removes it if `keep` then says no.
    pub fn retain(&mut self, db: usize, key: &[u8], keep: impl FnOnce(&mut T) -> bool) {
        let Some(keys) = self.dbs.get_mut(&db) else { return };
        if keys.get_mut(key).is_some_and(|value| !keep(value)) {
            keys.remove(key);
        }
        if keys.is_empty() {
            self.dbs.remove(&db);
        }
    }
}
