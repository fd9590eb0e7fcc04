//! Consumer groups: how far a group has read, and its pending entries list (PEL).
//!
//! A pending entry is listed twice, by the group and by its one owner. Only [`Group::assign`],
//! [`Group::acknowledge`] and [`Group::remove_consumer`] change either list, and each changes both.

use std::ops::Bound;
use std::sync::Arc;

use super::{Log, StreamId, Tree};

#[derive(Clone)]
pub struct Group {
    pub last_delivered: StreamId,
    /// How many entries were ever added up to `last_delivered`, if that is known.
    pub entries_read: Option<u64>,
    pending: Tree<StreamId, Pending>,
    consumers: Tree<Arc<[u8]>, Consumer>,
}

/// An entry that was delivered and is not yet acknowledged. The entry itself may be gone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pending {
    pub owner: Arc<[u8]>,
    pub delivered_ms: i64,
    pub deliveries: u64,
}

impl Pending {
    /// The time since the last delivery. It is never negative, even if the clock has gone back.
    pub fn idle_ms(&self, now_ms: i64) -> i64 {
        now_ms.saturating_sub(self.delivered_ms).max(0)
    }
}

#[derive(Clone)]
pub struct Consumer {
    /// When the consumer last tried to read or claim.
    pub seen_ms: i64,
    /// When the consumer last read or claimed an entry.
    pub active_ms: Option<i64>,
    pending: Tree<StreamId, ()>,
}

impl Consumer {
    pub fn pending_count(&self) -> usize {
        self.pending.len()
    }

    pub fn pending_from(&self, start: StreamId) -> impl Iterator<Item = StreamId> {
        self.pending.ascending(Bound::Included(&start)).map(|(id, ())| *id)
    }
}

impl Group {
    pub fn new(last_delivered: StreamId, entries_read: Option<u64>) -> Self {
        Self { last_delivered, entries_read, pending: Tree::default(), consumers: Tree::default() }
    }

    pub(super) fn memory_usage(&self) -> usize {
        let owners_lists = self.pending.len() * size_of::<StreamId>();
        self.pending.memory_usage() + self.consumers.memory_usage() + owners_lists
    }

    /// An estimate of the work that freeing the group takes.
    pub(in crate::store) fn parts(&self) -> usize {
        1 + self.consumers.len() + self.pending.len()
    }

    /// Moves past `id`, the first entry of `log` after the last one delivered.
    pub fn advance(&mut self, log: &Log, id: StreamId) {
        self.entries_read = match self.entries_read {
            Some(read) if !log.has_gaps_from(id) => Some(read.saturating_add(1)),
            _ => log.added_up_to(id),
        };
        self.last_delivered = id;
    }

    /// How many entries are yet to be delivered, unless deletions make that unknowable.
    pub fn lag(&self, log: &Log) -> Option<i64> {
        let added = log.history.entries_added;
        let read = match self.entries_read {
            Some(read) if added > 0 && !log.has_gaps_from(self.last_delivered) => read,
            _ => log.added_up_to(self.last_delivered)?,
        };
        Some(added.wrapping_sub(read) as i64)
    }

    pub fn consumer_count(&self) -> usize {
        self.consumers.len()
    }

    /// The consumers in the order of their names.
    pub fn consumers(&self) -> impl Iterator<Item = (&[u8], &Consumer)> {
        self.consumers.iter().map(|(name, consumer)| (&**name, consumer))
    }

    pub fn consumer(&self, name: &[u8]) -> Option<&Consumer> {
        self.consumers.get(name)
    }

    pub fn consumer_mut(&mut self, name: &[u8]) -> Option<&mut Consumer> {
        self.consumers.get_mut(name)
    }

    /// Returns false, and changes nothing, if the consumer exists.
    pub fn add_consumer(&mut self, name: &[u8], seen_ms: i64) -> bool {
        let consumer = Consumer { seen_ms, active_ms: None, pending: Tree::default() };
        self.consumer(name).is_none() && self.consumers.insert(name.into(), consumer).is_none()
    }

    /// Forgets a consumer and its pending entries, and says how many those were.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let consumer = self.consumers.remove(name)?;
        for (id, ()) in consumer.pending.iter() {
            self.pending.remove(id);
        }
        Some(consumer.pending_count())
    }

    pub fn pending_count(&self) -> usize {
        self.pending.len()
    }

    pub fn pending(&self, id: StreamId) -> Option<&Pending> {
        self.pending.get(&id)
    }

    pub fn pending_from(&self, start: StreamId) -> impl Iterator<Item = (StreamId, &Pending)> {
        self.pending.ascending(Bound::Included(&start)).map(|(id, pending)| (*id, pending))
    }

    /// The IDs from [`Group::pending_from`] that `consumer` owns.
    pub fn pending_of(
        &self,
        consumer: &[u8],
        start: StreamId,
    ) -> impl Iterator<Item = (StreamId, &Pending)> + use<'_> {
        let ids = self.consumer(consumer).into_iter().flat_map(move |c| c.pending_from(start));
        ids.map(|id| (id, self.pending(id).expect("the group lists what its consumers list")))
    }

    /// The smallest and the greatest pending ID.
    pub fn pending_bounds(&self) -> Option<(StreamId, StreamId)> {
        Some((self.pending.first()?.0, self.pending.last()?.0))
    }

    /// Makes `id` pending for `consumer`, which must exist, and for nobody else.
    pub fn assign(&mut self, id: StreamId, consumer: &[u8], delivered_ms: i64, deliveries: u64) {
        let (owner, _) = self.consumers.get_key_value(consumer).expect("the consumer exists");
        let pending = Pending { owner: Arc::clone(owner), delivered_ms, deliveries };
        if let Some(previous) = self.pending.insert(id, pending) {
            if *previous.owner == *consumer {
                return;
            }
            self.list_of(&previous.owner).remove(&id);
        }
        self.list_of(consumer).insert(id, ());
    }

    /// Removes an entry from the pending lists, and returns whether it was pending.
    pub fn acknowledge(&mut self, id: StreamId) -> bool {
        let Some(pending) = self.pending.remove(&id) else { return false };
        self.list_of(&pending.owner).remove(&id);
        true
    }

    fn list_of(&mut self, owner: &[u8]) -> &mut Tree<StreamId, ()> {
        &mut self.consumers.get_mut(owner).expect("a pending entry's owner exists").pending
    }
}
