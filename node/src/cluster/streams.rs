//! Which of two copies of a shard's data is the later.
//!
//! Offsets go on counting when a promotion or a restart starts a new replication stream, so the
//! greater offset has more data unless its stream was abandoned: a replica can be far along a
//! stream that the master has since left at an earlier point. To tell, a master lists its recent
//! streams in nodes.conf, oldest first, and syncs that before a replica can follow a new one.

use std::fmt;

use super::shard_status::Freshness;
use super::{Cluster, DataPosition, Durability, Output};

/// A stream that has dropped off the list counts as older than all that are on it.
const MAX_STREAMS: usize = 8;

/// The replication IDs of the data that this master has had since it became one.
#[derive(Default)]
pub(super) struct Streams(Vec<[u8; 40]>);

impl Streams {
    pub fn parse(text: &str) -> Streams {
        Streams(text.split(',').filter_map(|id| id.as_bytes().try_into().ok()).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether a replica's `copy` has writes that `own`, a restarted master's data, lacks.
    pub fn is_behind(&self, own: &DataPosition, freshness: Freshness, copy: &DataPosition) -> bool {
        if freshness < Freshness::Old || !(own.has_data || copy.has_data) {
            return false;
        }
        let is_recent = freshness >= Freshness::Recent;
        match (self.index_of(own), self.index_of(copy)) {
            _ if own.stream.is_some() && own.stream == copy.stream => copy.offset > own.offset,
            (None, _) if !own.has_data => true,
            _ if copy.stream.is_none() => !own.has_data,
            // Data in no stream is from before the latest stream was first sent to a replica.
            (_, index) if own.stream.is_none() => {
                index.is_some_and(|index| index + 1 == self.0.len())
                    || is_recent && (self.is_empty() || !own.is_logged)
            }
            // Another server wrote nodes.conf, and only a recent link shows that one led to the
            // other.
            (None, None) => is_recent && copy.offset >= own.offset,
            (own_index, index) => index > own_index && copy.offset > own.offset,
        }
    }

    /// Orders the copies of replicas, of which the greatest has the latest data.
    pub fn rank(&self, copy: &DataPosition, is_recent: bool) -> impl Ord + use<> {
        let index = self.index_of(copy);
        (index, index.is_none() && is_recent, copy.offset)
    }

    fn index_of(&self, data: &DataPosition) -> Option<usize> {
        self.0.iter().position(|&id| Some(id) == data.stream)
    }

    fn push(&mut self, id: [u8; 40]) {
        if !self.0.contains(&id) {
            self.0.push(id);
        }
        self.0.drain(..self.0.len().saturating_sub(MAX_STREAMS));
    }
}

impl fmt::Display for Streams {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let ids: Vec<_> = self.0.iter().map(|id| id.escape_ascii().to_string()).collect();
        f.write_str(&ids.join(","))
    }
}

impl Cluster {
    /// Reports this node's replication ID. Outputs must be drained before replicas are next fed.
    pub(crate) fn handle_replication_id(&mut self, id: [u8; 40]) {
        if !self.me.is_master() || self.streams.0.contains(&id) || self.is_recovering() {
            return;
        }
        let Some(data) = self.data else { return };
        // Data in no stream stays behind the latest stream until it changes or is sent.
        if data.stream.is_none() && data.has_data && self.resumed_with == Some(data) {
            return;
        }
        // Until replication has been told of a promotion, the ID is the previous master's.
        if !self.outputs.iter().any(|output| matches!(output, Output::Assume(_))) {
            data.stream.into_iter().chain([id]).for_each(|id| self.streams.push(id));
            self.save(Durability::PowerLoss);
        }
    }
}
