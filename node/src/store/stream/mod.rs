//! Streams: a log of entries ordered by ID, and the consumer groups that read it.
//!
//! Entries sit in [`Block`]s of a few KiB. A block closes exactly where Redis would close a stream
//! node under the same [`BlockLimits`], because approximate trimming drops whole blocks and users
//! see how many entries that is.
//!
//! Blocks, groups, consumers and pending entries are all kept in one kind of ordered map, a B+ tree
//! whose nodes are shared and copied on write. Cloning a stream therefore copies two pointers,
//! however large it is, and the first write after a clone copies one path.

mod block;
mod group;
mod id;
mod log;
#[cfg(test)]
mod tests;
mod tree;

use std::sync::Arc;

pub use block::{Block, BlockLimits, Entry};
pub use group::{Consumer, Group, Pending};
pub use id::StreamId;
pub use log::{AppendError, History, Log, NewId, Threshold, Trim};
use tree::Tree;

#[derive(Clone, Default)]
pub struct Stream(Box<Parts>);

#[derive(Clone, Default)]
struct Parts {
    log: Log,
    groups: Tree<Arc<[u8]>, Group>,
}

impl Stream {
    /// The number of entries. Unlike other collections, a stream with none keeps its key.
    pub fn len(&self) -> usize {
        self.0.log.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.log.is_empty()
    }

    pub fn encoding(&self) -> &'static str {
        "stream"
    }

    pub fn memory_usage(&self) -> usize {
        /// Every write calls this, so only this many groups are measured. The others count as their
        /// average.
        const GROUPS_MEASURED: usize = 16;
        let groups = self.groups().map(|(name, group)| name.len() + group.memory_usage());
        let (weighed, all) = (groups.take(GROUPS_MEASURED).sum::<usize>(), self.0.groups.len());
        size_of::<Parts>()
            + self.0.log.memory_usage()
            + self.0.groups.memory_usage()
            + if all > GROUPS_MEASURED { weighed / GROUPS_MEASURED * all } else { weighed }
    }

    pub fn log(&self) -> &Log {
        &self.0.log
    }

    pub fn log_mut(&mut self) -> &mut Log {
        &mut self.0.log
    }

    pub fn group_count(&self) -> usize {
        self.0.groups.len()
    }

    /// An estimate of the work that freeing the groups takes.
    pub(super) fn group_parts(&self) -> usize {
        self.groups().map(|(_, group)| group.parts()).sum()
    }

    /// The groups in the order of their names.
    pub fn groups(&self) -> impl Iterator<Item = (&[u8], &Group)> {
        self.0.groups.iter().map(|(name, group)| (&**name, group))
    }

    pub fn group(&self, name: &[u8]) -> Option<&Group> {
        self.0.groups.get(name)
    }

    /// A group to change, with the log that it reads.
    pub fn group_mut(&mut self, name: &[u8]) -> Option<(&Log, &mut Group)> {
        let Parts { log, groups } = &mut *self.0;
        Some((log, groups.get_mut(name)?))
    }

    /// Returns false, and changes nothing, if the name is taken.
    pub fn add_group(&mut self, name: &[u8], group: Group) -> bool {
        self.group(name).is_none() && self.0.groups.insert(name.into(), group).is_none()
    }

    pub fn remove_group(&mut self, name: &[u8]) -> Option<Group> {
        self.0.groups.remove(name)
    }
}
