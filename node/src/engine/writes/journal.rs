//! The writes of this turn, for replicas, the append-only file and slot migrations.
//!
//! Writes are recorded in units: a command with the expiries that it came upon, a transaction, a
//! script. A unit of several is wrapped in MULTI and EXEC, so that it is applied whole or not at all.
//!
//! Each reader has a buffer of its own, since they start at different points, and a replica logs
//! writes that it does not pass on.

use smallvec::SmallVec;

use super::Writes;
use super::buffer::{KEPT_BYTES, WriteBuffer};
use crate::command::Args;
use crate::engine::clients::ClientId;
use crate::replication::Replication;
use crate::script::Targets;

pub struct Journal {
    pub(super) stream: WriteBuffer,
    pub(super) aof: WriteBuffer,
    /// Present while a slot is being exported.
    pub(super) exports: Option<CommandList>,
    /// The database that the master's stream has selected. It outlives a link.
    pub(super) stream_db: usize,
    /// How often a database has been emptied.
    pub(super) flushes: u64,
    /// Who is to hear of the command that runs. A script can narrow it.
    targets: Targets,
    /// For whom commands have recorded something since this was last taken.
    pub(super) written: Targets,
}

impl Default for Journal {
    fn default() -> Self {
        Journal {
            stream: WriteBuffer::default(),
            aof: WriteBuffer::default(),
            exports: None,
            stream_db: 0,
            flushes: 0,
            targets: Targets::all(),
            written: Targets::empty(),
        }
    }
}

impl Journal {
    #[inline(always)]
    pub(crate) fn with<'a>(&'a mut self, replication: &'a mut Replication<ClientId>) -> Writes<'a> {
        Writes { journal: self, replication }
    }

    /// Whether anybody would read what is recorded.
    #[inline]
    pub fn is_enabled(&self) -> bool {
        self.stream.is_enabled() || self.aof.is_enabled() || self.exports.is_some()
    }

    /// Follows a script's `redis.set_repl`.
    pub(crate) fn set_targets(&mut self, targets: Targets) {
        self.targets = targets;
    }

    /// The bytes that wait for replicas, the append-only file and exports.
    #[inline]
    pub fn memory_usage(&self) -> usize {
        let exports = self.exports.as_ref().map_or(0, CommandList::memory_usage);
        self.stream.len() + self.aof.len() + exports
    }

    /// Where the stream ends, with the writes that it has yet to be given.
    #[inline]
    pub(crate) fn offset(&self, replication: &Replication<ClientId>) -> u64 {
        replication.offset() + self.stream.len() as u64
    }

    /// How many bytes have been recorded for the append-only file, ever.
    #[inline]
    pub(crate) fn aof_end(&self) -> u64 {
        self.aof.end()
    }

    /// Records a write of the running command, for those of `targets` that its script allows.
    #[inline]
    pub(super) fn record_for(&mut self, targets: Targets, db: usize, command: &Args) {
        let readers = self.append(targets & self.targets, db, command);
        self.written |= readers;
    }

    /// Returns which of `targets` are reading. An export hears of every write, as it moves the key.
    #[inline]
    pub(super) fn append(&mut self, mut targets: Targets, db: usize, command: &Args) -> Targets {
        if !(targets.contains(Targets::REPLICAS) && self.stream.record(db, command)) {
            targets.remove(Targets::REPLICAS);
        }
        if !(targets.contains(Targets::AOF) && self.aof.record(db, command)) {
            targets.remove(Targets::AOF);
        }
        if let Some(exports) = &mut self.exports {
            exports.push(command);
        }
        targets
    }

    #[inline]
    pub fn end_unit(&mut self) {
        self.stream.end_unit();
        self.aof.end_unit();
    }
}

/// Commands as their words, in three allocations however many there are.
#[derive(Default)]
pub(super) struct CommandList {
    bytes: Vec<u8>,
    word_lens: Vec<usize>,
    word_counts: Vec<usize>,
}

impl CommandList {
    #[inline(never)]
    fn push(&mut self, command: &Args) {
        command.iter().for_each(|word| self.bytes.extend_from_slice(word));
        self.word_lens.extend(command.iter().map(|word| word.len()));
        self.word_counts.push(command.len());
    }

    fn memory_usage(&self) -> usize {
        let lengths = self.word_lens.capacity() + self.word_counts.capacity();
        self.bytes.capacity() + lengths * size_of::<usize>()
    }

    pub fn drain(&mut self, mut take: impl FnMut(&Args)) {
        let (mut rest, mut lens) = (&self.bytes[..], self.word_lens.drain(..));
        for count in self.word_counts.drain(..) {
            let word = |len| rest.split_off(..len).expect("each word has been stored");
            take(&lens.by_ref().take(count).map(word).collect::<SmallVec<[_; 16]>>());
        }
        drop(lens);
        self.bytes.clear();
        if self.memory_usage() > KEPT_BYTES {
            *self = CommandList::default();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writes_that_wait_for_an_export_are_accounted_for_and_then_freed() {
        let mut journal = Journal { exports: Some(CommandList::default()), ..Journal::default() };
        for _ in 0..100_000 {
            journal.append(Targets::all(), 0, &[b"SET", b"key", b"value"]);
        }
        assert!(journal.memory_usage() >= 100_000 * (11 + 4 * size_of::<usize>()));
        journal.exports.as_mut().unwrap().drain(|command| assert_eq!(command.len(), 3));
        assert!(journal.memory_usage() <= KEPT_BYTES);
    }
}
