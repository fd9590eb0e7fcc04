//! Client-side caching: telling clients when keys that they may have cached change.
//!
//! By default the node remembers who has read each key, tells them at its next change, and forgets
//! them. In broadcast mode it remembers only prefixes, and tells of all changes under them once a
//! turn. Keys are tracked by name alone, across databases. A client may be told of more than has
//! changed, never of less: a key that must leave a full table is reported as changed.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;
use smallvec::SmallVec;

use super::{ClientId, Clients};
use crate::clock::Clock;
use crate::command::table::{Flags, KeyFlags};
use crate::command::{Args, Origin};
use crate::config::Config;
use crate::engine::table::Command;
use crate::resp::Reply;

/// How many keys a full table gives up in one turn, unless it is far too full.
const EVICTIONS_PER_TURN: usize = 1024;

/// A table with more keys than this is freed on another thread.
const QUICK_TO_FREE: usize = 4096;

pub(super) type Key = Box<[u8]>;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Mode {
    #[default]
    Reads,
    /// Only the reads that follow CLIENT CACHING YES.
    OptIn,
    /// All reads but those that follow CLIENT CACHING NO.
    OptOut,
    Broadcast,
}

/// What one client has asked for.
#[derive(Default)]
pub(super) struct Tracker {
    pub mode: Mode,
    /// The client that is told in its stead.
    pub redirect: Option<ClientId>,
    pub redirect_is_broken: bool,
    /// It is not told of its own writes.
    pub no_loop: bool,
    /// CLIENT CACHING has made an exception of its next command.
    pub excepted: bool,
    pub prefixes: BTreeSet<Key>,
    /// Its running script has read a key.
    pub script_has_read: bool,
}

#[derive(Default)]
struct Broadcast {
    listeners: BTreeSet<ClientId>,
    /// The keys changed in this turn, each with its writer if there was just one.
    changed: BTreeMap<Key, Option<ClientId>>,
}

#[derive(Default)]
pub(super) struct Tracking {
    pub trackers: HashMap<ClientId, Tracker>,
    /// A tree, as it grows without a pause. The lists are sorted, and may name clients that have
    /// stopped tracking.
    readers: BTreeMap<Key, SmallVec<[ClientId; 1]>>,
    /// The sum of the lengths of those lists.
    pub items: usize,
    /// Eviction goes round the table, from here.
    last_evicted: Key,
    broadcasts: BTreeMap<Key, Broadcast>,
    /// A database was emptied or replaced in this turn.
    flushed: bool,
}

impl Tracking {
    #[inline]
    pub fn is_used(&self) -> bool {
        !self.trackers.is_empty()
    }

    pub fn keys(&self) -> usize {
        self.readers.len()
    }

    pub fn prefixes(&self) -> usize {
        self.broadcasts.len()
    }

    /// Starts tracking for a client, or changes its options and adds to its prefixes.
    pub fn start(&mut self, id: ClientId, mut tracker: Tracker) {
        for prefix in &tracker.prefixes {
            self.broadcasts.entry(prefix.clone()).or_default().listeners.insert(id);
        }
        tracker.prefixes.extend(self.trackers.remove(&id).into_iter().flat_map(|old| old.prefixes));
        self.trackers.insert(id, tracker);
    }

    pub fn stop(&mut self, id: ClientId) {
        let Some(tracker) = self.trackers.remove(&id) else { return };
        for prefix in tracker.prefixes {
            let listeners = self.broadcasts.get_mut(&prefix).map(|found| &mut found.listeners);
            if listeners.is_some_and(|ids| ids.remove(&id) && ids.is_empty()) {
                self.broadcasts.remove(&prefix);
            }
        }
        if !self.is_used() {
            self.forget_readers();
        }
    }

    /// Notes that any key may have changed.
    pub fn flush(&mut self) {
        self.flushed = self.is_used();
        self.forget_readers();
    }

    fn forget_readers(&mut self) {
        let readers = std::mem::take(&mut self.readers);
        self.items = 0;
        if readers.len() > QUICK_TO_FREE {
            crate::store::reclaim::release_scratch(readers);
        }
    }

    fn remember(&mut self, key: &[u8], id: ClientId) {
        let readers = self.readers.entry(key.into()).or_default();
        if readers.binary_search(&id).is_err() {
            // Clients that have gone would pile up under a key that never changes.
            if readers.len() == readers.capacity() {
                self.items -= readers.len();
                readers.retain(|reader| self.trackers.contains_key(reader));
                self.items += readers.len();
            }
            readers.insert(readers.partition_point(|&reader| reader < id), id);
            self.items += 1;
        }
    }
}

impl Clients {
    #[inline]
    pub(crate) fn is_tracking(&self) -> bool {
        self.tracking.is_used()
    }

    /// Remembers the keys that the command, which has just run, has read.
    pub(crate) fn track_reads(
        &mut self,
        id: ClientId,
        command: &Command,
        args: &Args,
        origin: Origin,
    ) {
        let client = &self[id];
        let is_whole_request = matches!(origin, Origin::Client | Origin::Wakeup);
        let has_ended = is_whole_request && client.transaction.is_none() && client.wait.is_none();
        let tracking = &mut self.tracking;
        let Some(tracker) = tracking.trackers.get_mut(&id) else { return };
        // Clients cache a script's result under the keys that it declares, whichever it reads.
        let has_read = if command.flags.contains(Flags::RUNS_SCRIPT) {
            std::mem::take(&mut tracker.script_has_read)
        } else {
            command.flags.contains(Flags::READONLY)
        };
        tracker.script_has_read |= has_read && origin == Origin::Script;
        let is_wanted = match tracker.mode {
            Mode::Reads => true,
            Mode::OptIn => tracker.excepted,
            Mode::OptOut => !tracker.excepted,
            Mode::Broadcast => false,
        };
        if has_ended && !command.full_name.starts_with("client|") {
            tracker.excepted = false;
        }
        if has_read && is_wanted {
            for (index, flags) in command.find_keys(args) {
                if !flags.contains(KeyFlags::NOT_KEY) {
                    tracking.remember(args[index], id);
                }
            }
        }
    }

    /// `writer` is absent where the node itself has expired or evicted the key.
    #[cold]
    pub(crate) fn invalidate(
        &mut self,
        key: &[u8],
        writer: Option<ClientId>,
        config: &Config,
        clock: &Clock,
    ) {
        for (prefix, broadcast) in &mut self.tracking.broadcasts {
            if key.starts_with(prefix) {
                let known = broadcast.changed.entry(key.into()).or_insert(writer);
                *known = writer.filter(|_| *known == writer);
            }
        }
        self.tell_readers(key, writer, config, clock);
    }

    fn tell_readers(
        &mut self,
        key: &[u8],
        writer: Option<ClientId>,
        config: &Config,
        clock: &Clock,
    ) {
        let readers = self.tracking.readers.remove(key).unwrap_or_default();
        self.tracking.items -= readers.len();
        for id in readers {
            let wants_it = |tracker: &Tracker| {
                tracker.mode != Mode::Broadcast && !(tracker.no_loop && writer == Some(id))
            };
            if self.tracking.trackers.get(&id).is_some_and(wants_it) {
                self.tell(id, config, clock, |out| out.bulks([key]));
            }
        }
    }

    /// Sends what has waited for the end of the turn. Returns whether there is more to do.
    #[inline]
    pub(crate) fn send_invalidations(&mut self, config: &Config, clock: &Clock) -> bool {
        self.tracking.is_used() && {
            self.tell_of_flush(config, clock);
            self.broadcast(config, clock);
            self.shrink_table(config, clock)
        }
    }

    fn tell_of_flush(&mut self, config: &Config, clock: &Clock) {
        if std::mem::take(&mut self.tracking.flushed) {
            let ids: Vec<_> = self.tracking.trackers.keys().copied().collect();
            ids.into_iter().for_each(|id| self.tell(id, config, clock, Reply::null));
        }
    }

    fn broadcast(&mut self, config: &Config, clock: &Clock) {
        let mut broadcasts = std::mem::take(&mut self.tracking.broadcasts);
        for broadcast in broadcasts.values_mut().filter(|broadcast| !broadcast.changed.is_empty()) {
            let changed = std::mem::take(&mut broadcast.changed);
            for &id in &broadcast.listeners {
                let no_loop = self.tracking.trackers[&id].no_loop;
                let keys = changed.iter().filter(|&(_, &writer)| !no_loop || writer != Some(id));
                let keys: Vec<_> = keys.map(|(key, _)| key).collect();
                if !keys.is_empty() {
                    self.tell(id, config, clock, |out| out.bulks(keys));
                }
            }
        }
        self.tracking.broadcasts = broadcasts;
    }

    /// Returns whether the table is still too full.
    fn shrink_table(&mut self, config: &Config, clock: &Clock) -> bool {
        let limit = config.tracking_table_max_keys;
        let excess = if limit == 0 { 0 } else { self.tracking.keys().saturating_sub(limit) };
        let evictions = excess.min(EVICTIONS_PER_TURN.max(excess / 64));
        for _ in 0..evictions {
            let Tracking { readers, last_evicted, .. } = &self.tracking;
            let next = readers.range::<Key, _>(last_evicted..).chain(readers).next();
            let key = next.expect("the table is over its limit").0.clone();
            self.tell_readers(&key, None, config, clock);
            self.tracking.last_evicted = key;
        }
        evictions < excess
    }

    /// Sends an invalidation, of the keys that `write_keys` writes, for a client that tracks.
    fn tell(
        &mut self,
        id: ClientId,
        config: &Config,
        clock: &Clock,
        write_keys: impl FnOnce(&mut Reply),
    ) {
        let redirect = self.tracking.trackers[&id].redirect;
        let target = redirect.unwrap_or(id);
        let Some(client) = self.get(target) else {
            self.tracking.trackers.entry(id).and_modify(|it| it.redirect_is_broken = true);
            let out = &mut self.touch(id).out;
            if out.is_resp3() {
                out.push(2);
                out.bulk("tracking-redir-broken");
                out.int(target.number());
            }
            return;
        };
        // In RESP2 only a subscriber can tell a message from a reply.
        let heading: &[&str] = if client.out.is_resp3() {
            &["invalidate"]
        } else if redirect.is_some() && client.is_subscribed() {
            &["message", "__redis__:invalidate"]
        } else {
            return;
        };
        let out = &mut self.touch(target).out;
        out.push(heading.len() + 1);
        heading.iter().for_each(|word| out.bulk(word));
        write_keys(out);
        self.enforce_output_limit(target, config, clock);
    }
}

/// The number of the client that is told instead, 0 for none, and -1 without tracking.
pub(super) fn redirect_number(tracker: Option<&Tracker>) -> i64 {
    tracker.map_or(-1, |tracker| tracker.redirect.map_or(0, |id| id.number() as i64))
}
