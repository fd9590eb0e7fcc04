//! A [`Call`] as the handlers of commands on keys see it.

use super::call::Call;
use super::clients::ClientKind;
use crate::command::context::{Context, Expiry};
use crate::command::timeout::{Timeout, Wake};
use crate::command::{Args, Origin};
use crate::config::{Config, KeyspaceEvents};
use crate::store::{Db, Entry, Position};

impl Context for Call<'_> {
    fn config(&self) -> &Config {
        &self.node.config
    }

    fn fork_rng(&mut self) -> fastrand::Rng {
        self.node.rng.fork()
    }

    fn is_replica(&self) -> bool {
        self.node.is_replica()
    }

    fn command_name(&self) -> &'static str {
        self.command.name
    }

    fn is_write(&self) -> bool {
        self.command.is_write()
    }

    fn origin(&self) -> Origin {
        self.origin
    }

    fn is_from_master(&self) -> bool {
        self.client().kind == ClientKind::Master
    }

    fn databases(&self) -> usize {
        self.node.keyspace.dbs().len()
    }

    fn db(&self) -> usize {
        self.db
    }

    fn use_db(&mut self, db: usize) -> usize {
        std::mem::replace(&mut self.db, db)
    }

    fn find_to_write(&mut self, key: &[u8]) -> Option<(&mut Db, Position)> {
        let position = self.locate_to_write(key)?;
        Some((self.stored_mut(), position))
    }

    fn find_or_create(&mut self, key: &[u8], empty: fn(&[u8]) -> Entry) -> (&mut Db, Position) {
        let position = self.locate_to_write(key).unwrap_or_else(|| self.create(key, empty(key)));
        (self.stored_mut(), position)
    }

    fn flush(&mut self, db: Option<usize>) {
        self.node.core().flush(db);
        if db.is_none() {
            // Or a restart before the next save point would bring everything back.
            self.node.persistence.save_soon(&self.node.config);
        }
        self.replicate();
    }

    fn swap_dbs(&mut self, first: usize, second: usize) {
        if first != second {
            let mut core = self.node.core();
            [first, second].into_iter().for_each(|db| core.db_changing(db));
            core.keyspace.swap(first, second);
            [first, second].into_iter().for_each(|db| core.db_changing(db));
        }
        self.metadata_changed();
    }

    fn metadata_changed(&mut self) {
        self.node.stats.changes += 1;
        self.replicate();
    }

    fn count_packed_payload(&mut self) {
        self.node.stats.packed_payloads += 1;
    }

    fn wake_waiters(&mut self, key: &[u8]) {
        self.node.clients.signal_key(self.db, key);
    }

    fn now_ms(&self) -> i64 {
        Call::now_ms(self)
    }

    fn may_read_any_key(&self, args: &Args) -> bool {
        Call::may_read_any_key(self, args)
    }

    fn stored(&self) -> &Db {
        Call::stored(self)
    }

    fn stored_mut(&mut self) -> &mut Db {
        Call::stored_mut(self)
    }

    fn read_entry(&mut self, key: &[u8]) -> Option<&Entry> {
        Call::read_entry(self, key)
    }

    fn inspect(&mut self, key: &[u8]) -> Option<&Entry> {
        Call::inspect(self, key)
    }

    fn peek_entry(&self, key: &[u8]) -> Option<&Entry> {
        Call::peek_entry(self, key)
    }

    fn has_expired(&self, entry: &Entry) -> bool {
        Call::has_expired(self, entry)
    }

    fn expire_if_due(&mut self, key: &[u8]) {
        Call::expire_if_due(self, key)
    }

    fn set_string(&mut self, key: &[u8], value: &[u8], expiry: Expiry) {
        Call::set_string(self, key, value, expiry)
    }

    fn put(&mut self, key: &[u8], entry: Entry) -> Position {
        Call::put(self, key, entry)
    }

    fn set_expiry(&mut self, key: &[u8], expires_at_ms: Option<i64>) -> bool {
        Call::set_expiry(self, key, expires_at_ms)
    }

    fn remove(&mut self, key: &[u8]) -> bool {
        Call::remove(self, key)
    }

    fn remove_if_empty(&mut self, key: &[u8]) {
        Call::remove_if_empty(self, key)
    }

    fn changed(&mut self, key: &[u8], class: KeyspaceEvents, event: &str) {
        Call::changed(self, key, class, event)
    }

    fn changed_quietly(&mut self, key: &[u8]) {
        Call::changed_quietly(self, key)
    }

    fn notify(&mut self, key: &[u8], class: KeyspaceEvents, event: &str) {
        Call::notify(self, key, class, event)
    }

    fn replicate(&mut self) {
        Call::replicate(self)
    }

    fn replicate_as(&mut self, command: &Args) {
        Call::replicate_as(self, command)
    }

    fn is_replicated(&self) -> bool {
        Call::is_replicated(self)
    }

    fn may_block(&self) -> bool {
        Call::may_block(self)
    }

    fn block_on_keys(&mut self, keys: &Args, wake: Wake, timeout: Timeout, command: &Args) {
        Call::block_on_keys(self, keys, wake, timeout, command)
    }
}
