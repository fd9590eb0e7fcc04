//! What one consumer's read or claim does to its group, and the commands that repeat it on replicas.

use super::ids::IdText;
use crate::command::prelude::*;
use crate::store::stream::{Group, StreamId};

/// Keeps each replicated command small, however much was read.
const IDS_PER_COMMAND: usize = 512;

/// When an entry was last delivered, and how many times it has been.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Delivery {
    pub at_ms: i64,
    pub count: u64,
}

/// Makes changes to a group on behalf of a consumer, and keeps a record of them.
pub struct Handover<'a> {
    consumer: &'a [u8],
    now_ms: i64,
    created_consumer: bool,
    assigned: Vec<(StreamId, Delivery)>,
    dropped: Vec<StreamId>,
    position: Option<(StreamId, Option<u64>)>,
}

impl<'a> Handover<'a> {
    /// Creates the consumer, or notes that it was seen.
    pub fn begin(group: &mut Group, consumer: &'a [u8], now_ms: i64) -> Self {
        let known = group.consumer_mut(consumer).map(|consumer| consumer.seen_ms = now_ms);
        let created_consumer = known.is_none() && group.add_consumer(consumer, now_ms);
        let (assigned, dropped) = (Vec::new(), Vec::new());
        Self { consumer, now_ms, created_consumer, assigned, dropped, position: None }
    }

    /// Makes an entry, which must be in the stream, pending for the consumer.
    pub fn assign(&mut self, group: &mut Group, id: StreamId, delivery: Delivery) {
        group.assign(id, self.consumer, delivery.at_ms, delivery.count);
        self.assigned.push((id, delivery));
    }

    /// Counts what has been assigned, if anything, as the consumer's latest activity.
    pub fn note_activity(&self, group: &mut Group) {
        if !self.assigned.is_empty()
            && let Some(consumer) = group.consumer_mut(self.consumer)
        {
            consumer.active_ms = Some(self.now_ms);
        }
    }

    /// Stops waiting for an entry that is no longer in the stream.
    pub fn drop_pending(&mut self, group: &mut Group, id: StreamId) {
        if group.acknowledge(id) {
            self.dropped.push(id);
        }
    }

    pub fn dropped(&self) -> &[StreamId] {
        &self.dropped
    }

    /// Notes that the group has moved on in the stream.
    pub fn note_position(&mut self, group: &Group) {
        self.position = Some((group.last_delivered, group.entries_read));
    }

    pub fn report(self, cx: &mut dyn Context, key: &[u8], group: &[u8]) {
        let moved = self.position.is_some();
        if !self.created_consumer && self.assigned.is_empty() && self.dropped.is_empty() && !moved {
            return;
        }
        if self.created_consumer {
            cx.notify(key, Event::STREAM, "xgroup-createconsumer");
        }
        if cx.is_replicated() {
            self.replicate(cx, key, group);
        }
        cx.metadata_changed();
    }

    fn replicate(&self, cx: &mut dyn Context, key: &[u8], group: &[u8]) {
        if self.created_consumer {
            cx.replicate_as(&[b"XGROUP", b"CREATECONSUMER", key, group, self.consumer]);
        }
        let alike = self.assigned.chunk_by(|a, b| a.1 == b.1);
        for batch in alike.flat_map(|run| run.chunks(IDS_PER_COMMAND)) {
            let (at_ms, count) = (batch[0].1.at_ms.to_string(), batch[0].1.count.to_string());
            replicate_with_ids(
                cx,
                &[b"XCLAIM", key, group, self.consumer, b"0"],
                batch.iter().map(|&(id, _)| id),
                &[b"TIME", at_ms.as_bytes(), b"RETRYCOUNT", count.as_bytes(), b"FORCE", b"JUSTID"],
            );
        }
        for batch in self.dropped.chunks(IDS_PER_COMMAND) {
            replicate_with_ids(cx, &[b"XACK", key, group], batch.iter().copied(), &[]);
        }
        if let Some((id, entries_read)) = self.position {
            let read = entries_read.and_then(|read| i64::try_from(read).ok()).unwrap_or(-1);
            let (id, read) = (IdText::new(id), read.to_string());
            let (id, read) = (id.as_ref(), read.as_bytes());
            cx.replicate_as(&[b"XGROUP", b"SETID", key, group, id, b"ENTRIESREAD", read]);
        }
    }
}

fn replicate_with_ids(
    cx: &mut dyn Context,
    before: &Args,
    ids: impl Iterator<Item = StreamId>,
    after: &Args,
) {
    let ids = Vec::from_iter(ids.map(IdText::new));
    let words = before.iter().copied().chain(ids.iter().map(IdText::as_ref));
    cx.replicate_as(&Vec::from_iter(words.chain(after.iter().copied())));
}

/// One delivery more. The count stays an `i64`, which is all that a command can pass on.
pub fn once_more(count: u64) -> u64 {
    count.saturating_add(1).min(i64::MAX as u64)
}
