//! Keys as handlers see them: without the expired ones, and with their uses recorded.
//!
//! None of the methods that write reports the change: the handler does, by [`Call::changed`].

use super::Parts;
use super::call::Call;
use super::clients::{ClientFlags, ClientKind};
use crate::command::context::Expiry;
use crate::config::KeyspaceEvents as Event;
use crate::store::{AccessStamp, Address, Db, Entry, Position, Usage};

impl Call<'_> {
    #[inline]
    pub fn read_entry(&mut self, key: &[u8]) -> Option<&Entry> {
        let position = self.count_lookup(key)?;
        self.touch(position);
        Some(self.stored().entry(position))
    }

    /// As [`Call::read_entry`], without counting as a use of the key.
    pub fn inspect(&mut self, key: &[u8]) -> Option<&Entry> {
        self.count_lookup(key).map(|position| self.stored().entry(position))
    }

    pub fn peek_entry(&self, key: &[u8]) -> Option<&Entry> {
        self.stored().get(key).filter(|entry| !self.has_expired(entry))
    }

    /// Makes the key a string, whatever it held.
    #[inline]
    pub fn set_string(&mut self, key: &[u8], value: &[u8], expiry: Expiry) {
        let position = self.locate_to_write(key);
        let expires_at_ms = match expiry {
            Expiry::Never => None,
            Expiry::Keep => position.and_then(|at| self.stored().entry(at).expires_at_ms()),
            Expiry::AtMs(at_ms) => Some(at_ms),
        };
        match position {
            Some(position) => self.stored_mut().set_string(position, value, expires_at_ms),
            None => _ = self.create(key, Entry::string(key, value, expires_at_ms)),
        }
    }

    /// Stores an entry in the place of whatever its key held. `key` is the entry's.
    pub fn put(&mut self, key: &[u8], entry: Entry) -> Position {
        if let Some(old) = self.locate_to_write(key) {
            self.stored_mut().remove(old);
            let position = self.stored_mut().insert_new(entry, Address::of(key));
            return self.stamp(position);
        }
        self.create(key, entry)
    }

    /// Returns whether the key exists.
    pub fn set_expiry(&mut self, key: &[u8], expires_at_ms: Option<i64>) -> bool {
        self.locate_to_write(key)
            .map(|at| self.stored_mut().set_expiry(at, expires_at_ms))
            .is_some()
    }

    /// Returns whether the key existed.
    pub fn remove(&mut self, key: &[u8]) -> bool {
        self.locate_to_write(key).map(|position| self.stored_mut().remove(position)).is_some()
    }

    /// Deletes a collection that has lost its last element, and publishes `del`.
    pub fn remove_if_empty(&mut self, key: &[u8]) {
        let position = self.stored().find(key, self.address(key));
        if let Some(at) = position.filter(|&at| self.stored().entry(at).value().elements() == 0) {
            self.stored_mut().remove(at);
            self.notify(key, Event::GENERIC, "del");
        }
    }

    /// Deletes the key if it has expired and this node is the one to decide.
    pub fn expire_if_due(&mut self, key: &[u8]) {
        self.locate(key, false);
    }

    /// Our master sees keys until it deletes them, as its commands found them alive.
    #[inline]
    pub fn has_expired(&self, entry: &Entry) -> bool {
        entry.is_expired(self.now_ms()) && self.client().kind != ClientKind::Master
    }

    #[inline]
    pub fn stored_mut(&mut self) -> &mut Db {
        &mut self.node.keyspace[self.db]
    }

    #[inline]
    fn address(&self, key: &[u8]) -> Address {
        match self.first_key {
            Some((first, address)) if std::ptr::eq(first, key) => address,
            _ => Address::of(key),
        }
    }

    /// Finds a live entry. An expired one is deleted if it is in a write's way, or if this node is
    /// the one to decide.
    #[inline]
    fn locate(&mut self, key: &[u8], to_write: bool) -> Option<Position> {
        let position = self.stored().find(key, self.address(key))?;
        if !self.has_expired(self.stored().entry(position)) {
            return Some(position);
        }
        let Parts { mut core, persistence, .. } = self.node.parts();
        if to_write || persistence.may_drop_keys(&core) {
            core.expire(self.db, key);
        }
        None
    }

    #[inline]
    pub(super) fn locate_to_write(&mut self, key: &[u8]) -> Option<Position> {
        self.locate(key, true).inspect(|&position| self.touch(position))
    }

    /// Finds a live entry, and counts the hit or miss unless the command is a write.
    #[inline]
    fn count_lookup(&mut self, key: &[u8]) -> Option<Position> {
        let is_write = self.command.is_write();
        let position = self.locate(key, is_write);
        match position {
            _ if is_write => {}
            Some(_) => self.node.stats.hits += 1,
            None => {
                self.node.stats.misses += 1;
                self.notify(key, Event::KEY_MISS, "keymiss");
            }
        }
        position
    }

    #[inline]
    pub(super) fn create(&mut self, key: &[u8], entry: Entry) -> Position {
        let address = self.address(key);
        let position = self.stored_mut().insert_new(entry, address);
        self.notify(key, Event::NEW, "new");
        self.stamp(position)
    }

    #[inline]
    fn stamp(&mut self, position: Position) -> Position {
        let access = AccessStamp::new(Usage::of(&self.node.config), self.now_ms());
        self.stored_mut().touch(position, |_| access);
        position
    }

    #[inline]
    fn touch(&mut self, position: Position) {
        if !self.client().flags.contains(ClientFlags::NO_TOUCH) || self.command.name == "touch" {
            let (usage, now_ms, node) =
                (Usage::of(&self.node.config), self.now_ms(), &mut *self.node);
            node.keyspace[self.db].touch(position, |old| old.touched(usage, now_ms, &mut node.rng));
        }
    }
}
