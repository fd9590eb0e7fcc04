//! What a handler is given, and how it reports what it did.

use std::sync::Arc;

use super::timeout::{Timeout, Wake};
use super::{Args, Error, Result};
use crate::config::{Config, KeyspaceEvents};
use crate::resp::Reply;
use crate::store::{Collection, Db, Entry, FlatLimits, Position, Usage, Value};

/// Runs a command whose argument count has been checked. On `Err`, whatever it has written is
/// replaced by the error.
pub type DataHandler = fn(&mut dyn Context, &Args, &mut Reply) -> Result;

/// How a command came to run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Client,
    /// It had blocked, and one of its keys has changed.
    Wakeup,
    Transaction,
    Script,
}

/// What becomes of a key's expiry when its value is replaced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    Never,
    Keep,
    AtMs(i64),
}

/// One run of a command, as its handler sees it.
///
/// Keys are those of the selected database, without the expired ones, and their uses are recorded.
/// No method that writes reports the change: the handler does, by [`Context::changed`].
pub trait Context {
    fn config(&self) -> &Config;
    /// Unix time. It stands still until the outermost command ends.
    fn now_ms(&self) -> i64;
    fn fork_rng(&mut self) -> fastrand::Rng;
    fn is_replica(&self) -> bool;

    /// In lower case.
    fn command_name(&self) -> &'static str;
    fn is_write(&self) -> bool;
    fn origin(&self) -> Origin;
    /// Whether a master has run the command already, so that it must have the same effect here.
    fn is_from_master(&self) -> bool;
    /// Whether the client's user may read keys that the arguments do not name.
    fn may_read_any_key(&self, args: &Args) -> bool;

    fn databases(&self) -> usize;
    fn db(&self) -> usize;
    /// Has the rest of this command look keys up in `db`. Returns the database that it leaves.
    fn use_db(&mut self, db: usize) -> usize;
    /// The selected database as it is stored, expired keys and all.
    fn stored(&self) -> &Db;
    fn stored_mut(&mut self) -> &mut Db;

    fn read_entry(&mut self, key: &[u8]) -> Option<&Entry>;
    /// As [`Context::read_entry`], without counting as a use of the key.
    fn inspect(&mut self, key: &[u8]) -> Option<&Entry>;
    /// A look with no side effects, for holding several keys at once after reading each.
    fn peek_entry(&self, key: &[u8]) -> Option<&Entry>;
    fn has_expired(&self, entry: &Entry) -> bool;
    /// Deletes the key if it has expired and this node is the one to decide.
    fn expire_if_due(&mut self, key: &[u8]);

    /// Where a key is that is about to be changed.
    fn find_to_write(&mut self, key: &[u8]) -> Option<(&mut Db, Position)>;
    /// As [`Context::find_to_write`], storing what `empty` makes of the key if it is absent.
    fn find_or_create(&mut self, key: &[u8], empty: fn(&[u8]) -> Entry) -> (&mut Db, Position);
    /// Makes the key a string, whatever it held.
    fn set_string(&mut self, key: &[u8], value: &[u8], expiry: Expiry);
    /// Stores an entry in the place of whatever its key held. `key` is the entry's.
    fn put(&mut self, key: &[u8], entry: Entry) -> Position;
    /// Returns whether the key exists.
    fn set_expiry(&mut self, key: &[u8], expires_at_ms: Option<i64>) -> bool;
    /// Returns whether the key existed.
    fn remove(&mut self, key: &[u8]) -> bool;
    /// Deletes a collection that has lost its last element, and publishes `del`.
    fn remove_if_empty(&mut self, key: &[u8]);
    /// Empties a database, or all of them, and reports that.
    fn flush(&mut self, db: Option<usize>);
    /// Exchanges the contents of two databases, and reports that.
    fn swap_dbs(&mut self, first: usize, second: usize);

    /// Reports a change to a key, after it is made. The command is then replicated, transactions
    /// that watch the key fail, clients that wait for it wake, and `event` is published.
    fn changed(&mut self, key: &[u8], class: KeyspaceEvents, event: &str);
    /// As [`Context::changed`], with no event.
    fn changed_quietly(&mut self, key: &[u8]);
    /// Reports a change that is saved and replicated, but that WATCH and tracking do not see.
    fn metadata_changed(&mut self);
    /// Publishes a keyspace event, and no more.
    fn notify(&mut self, key: &[u8], class: KeyspaceEvents, event: &str);
    /// Has the command replicated though no key changed.
    fn replicate(&mut self);
    /// Sends replicas this command in place of the one that runs, which would not do the same
    /// there. It may be called several times.
    fn replicate_as(&mut self, command: &Args);
    /// Whether anyone reads what is replicated, where that is costly to put together.
    fn is_replicated(&self) -> bool;
    /// Counts a payload of RESTORE whose packed encoding is checked.
    fn count_packed_payload(&mut self);

    /// If not, the command must answer as if it had timed out.
    fn may_block(&self) -> bool;
    /// Leaves the client unanswered, and runs `command` for it when one of `keys` changes. That is
    /// usually the command that is running. If the time runs out it gets a null array.
    fn block_on_keys(&mut self, keys: &Args, wake: Wake, timeout: Timeout, command: &Args);
    /// Runs the commands of those who wait for the key again, though it has not changed.
    fn wake_waiters(&mut self, key: &[u8]);
}

impl dyn Context + '_ {
    /// Up to what sizes collections are kept flat.
    #[inline]
    pub(crate) fn flat_limits(&self) -> FlatLimits {
        FlatLimits::of(self.config())
    }

    /// What is recorded of each key's use.
    pub(crate) fn usage(&self) -> Usage {
        Usage::of(self.config())
    }

    /// Whether a key that is given a time in the past stays, for a DEL that is yet to come: from
    /// the master, or later in the append-only file.
    pub(crate) fn keeps_expired_keys(&self) -> bool {
        self.is_replica() || self.is_from_master()
    }

    /// A collection, to be read.
    #[inline]
    pub(crate) fn read<T: Collection>(&mut self, key: &[u8]) -> Result<Option<&T>> {
        self.read_entry(key).map(typed).transpose()
    }

    #[inline]
    pub(crate) fn read_string(&mut self, key: &[u8]) -> Result<Option<&[u8]>> {
        self.read_entry(key).map(string).transpose()
    }

    pub(crate) fn peek<T: Collection>(&self, key: &[u8]) -> Result<Option<&T>> {
        self.peek_entry(key).map(typed).transpose()
    }

    pub(crate) fn peek_string(&self, key: &[u8]) -> Result<Option<&[u8]>> {
        self.peek_entry(key).map(string).transpose()
    }

    /// A collection, to be changed. If that may empty it, call [`Context::remove_if_empty`] after.
    #[inline]
    pub(crate) fn write<T: Collection>(&mut self, key: &[u8]) -> Result<Option<&mut T>> {
        self.find_to_write(key).map(typed_mut).transpose()
    }

    /// A collection to be changed, made empty if the key is absent.
    #[inline]
    pub(crate) fn write_or_create<T: Collection>(&mut self, key: &[u8]) -> Result<&mut T> {
        typed_mut(self.find_or_create(key, |key| Entry::new(key, T::default(), None)))
    }

    /// A string, to be changed in place, and made empty if the key is absent.
    pub(crate) fn write_string(&mut self, key: &[u8]) -> Result<&mut Vec<u8>> {
        let (db, position) = self.find_or_create(key, |key| Entry::new(key, Vec::new(), None));
        string(db.entry(position))?;
        match db.value_mut(position) {
            Value::String(string) => Ok(Arc::make_mut(string)),
            _ => Err(Error::WRONG_TYPE),
        }
    }
}

#[inline]
fn typed_mut<T: Collection>((db, position): (&mut Db, Position)) -> Result<&mut T> {
    typed::<T>(db.entry(position))?;
    T::of_mut(db.value_mut(position)).ok_or(Error::WRONG_TYPE)
}

#[inline]
fn typed<T: Collection>(entry: &Entry) -> Result<&T> {
    T::of(entry.value()).ok_or(Error::WRONG_TYPE)
}

#[inline]
fn string(entry: &Entry) -> Result<&[u8]> {
    entry.value().as_string().ok_or(Error::WRONG_TYPE)
}
