//! Carrying one shard's writes out on the target.

use jiff::Timestamp;

use super::expiry;
use super::translate::{How, Step, has_word, translate};
use crate::client::resp::{Reply, Words, digits, number};
use crate::model::topology::{Slot, SlotSet};
use crate::transfer::keys::scratch;
use crate::transfer::loader::{Loader, check_key};
use crate::transfer::rdb::{self, Chunks, Sink};
use crate::transfer::skipped::Skipped;
use crate::transfer::target::Target;
use crate::transfer::{Error, Result};

pub struct Applier<'a> {
    pub target: Target<'a>,
    slots: &'a SlotSet,
    skipped: &'a Skipped,
    /// The one that the stream has selected.
    database: u64,
    pub is_in_transaction: bool,
    /// Whether an earlier snapshot, or part of one, is in the target.
    has_written: bool,
}

impl<'a> Applier<'a> {
    pub fn new(mut target: Target<'a>, slots: &'a SlotSet, skipped: &'a Skipped) -> Self {
        target.adapt = Some(expiry::postpone);
        Self { target, slots, skipped, database: 0, is_in_transaction: false, has_written: false }
    }

    /// Replaces what the target has in the shard's slots.
    pub fn load(&mut self, snapshot: Chunks) -> Result {
        if std::mem::replace(&mut self.has_written, true) {
            self.target.clear(self.slots)?;
            if self.slots.is_full() {
                self.target.send_to_all(&[b"FUNCTION", b"FLUSH"])?;
            }
        }
        self.database = rdb::read(snapshot, &mut self.loader())?;
        self.is_in_transaction = false;
        Ok(())
    }

    /// `on_write` is called first if only a client can have caused the command. A server deletes
    /// keys of its own accord when they expire.
    pub fn apply(&mut self, words: Words, on_write: impl FnOnce()) -> Result {
        let step = translate(words);
        let is_elsewhere = self.database != 0;
        match step {
            Step::Flush { is_of_all_databases: false } | Step::Delete if is_elsewhere => {
                return Ok(());
            }
            Step::Write { key, .. } if is_elsewhere => {
                return self.skipped.add(&format!("database {}", self.database), Some(words[key]));
            }
            Step::Flush { .. } | Step::Function | Step::Write { .. } => on_write(),
            _ => {}
        }
        match step {
            Step::Nothing => {}
            Step::Select(database) => self.database = database,
            Step::Transaction(is_open) => self.is_in_transaction = is_open,
            Step::Flush { .. } => self.target.clear(self.slots)?,
            Step::Function => self.function(words)?,
            Step::Delete => words[1..].iter().try_for_each(|key| self.delete(key))?,
            Step::Write { key, how } => self.write(words, words[key], how)?,
            Step::Omit(what) => self.skipped.add(&what, None)?,
        }
        Ok(())
    }

    /// Every shard of a cluster loads the same libraries, so they must replace each other's.
    fn function(&mut self, words: Words) -> Result {
        match (&words[1].to_ascii_uppercase()[..], &words[2..]) {
            (b"LOAD", [.., code]) => self.loader().library(code),
            (b"RESTORE", [payload, policy @ ..]) if !has_word(policy, b"FLUSH") => {
                self.target.send_to_all(&[b"FUNCTION", b"RESTORE", payload, b"REPLACE"])
            }
            _ => self.target.send_to_all(words),
        }
    }

    /// A key in another shard's slot is a stray here, and the real one is not this shard's to delete.
    fn delete(&mut self, key: &[u8]) -> Result {
        check_key(key)?;
        if self.slots.contains(Slot::of(key)) { self.send(&[b"UNLINK", key]) } else { Ok(()) }
    }

    fn write(&mut self, words: Words, key: &[u8], how: How) -> Result {
        check_key(key)?;
        let slot = Slot::of(key);
        if !self.slots.contains(slot) {
            return Err(Error::Unsettled(format!(
                "slot {} is moving in the source",
                slot.number()
            )));
        }
        match how {
            How::AsItIs => self.target.send(slot, words),
            How::Unpacked => self.restore(words),
            How::Pairs => {
                let mut pairs = words[1..].as_chunks().0.iter();
                pairs.try_for_each(|[key, value]| self.send(&[b"SET", key, value]))
            }
            How::Member => {
                self.send(&[b"SREM", words[1], words[3]])?;
                self.send(&[b"SADD", key, words[3]])
            }
            How::Element { pop, push } => match self.call(&[pop, words[1]])? {
                Reply::Bytes(element) => self.send(&[push, key, &element]),
                _ => self.skipped.add("a move from a list that the target lacks", Some(words[1])),
            },
            How::OnCopies { operands, deletes_operand } => {
                self.on_copies(words, key, &operands)?;
                if deletes_operand { self.delete(words[1]) } else { Ok(()) }
            }
        }
    }

    fn restore(&mut self, words: Words) -> Result {
        let origin =
            if has_word(&words[4..], b"ABSTTL") { 0 } else { Timestamp::now().as_millisecond() };
        let expiry = number::<i64>(words[2]).filter(|&time| time != 0);
        let mut loader = self.loader();
        loader.key(0, words[1])?;
        rdb::read_payload(
            words[3],
            words[1],
            expiry.map(|at| at.saturating_add(origin)),
            &mut loader,
        )
    }

    /// The operands are read from the target, which has them as the source had at this very point.
    fn on_copies(&mut self, words: Words, key: &[u8], operands: &[usize]) -> Result {
        let home = Slot::of(key);
        let foreign = operands.iter().filter(|&&operand| Slot::of(words[operand]) != home);
        let copies: Vec<_> = foreign.map(|&operand| (operand, scratch(home, operand))).collect();
        let mut local = words.to_vec();
        for (operand, copy) in &copies {
            let original = std::mem::replace(&mut local[*operand], copy);
            let Reply::Bytes(payload) = self.call(&[b"DUMP", original])? else { continue };
            // It has been postponed already, so it must not go through `send`.
            let expiry = match self.call(&[b"PEXPIRETIME", original])? {
                Reply::Integer(time) => digits(time.max(0)),
                _ => digits(0),
            };
            self.call(&[b"RESTORE", copy, &expiry, &payload, b"ABSTTL", b"REPLACE"])?;
        }
        self.target.send(home, &local)?;
        copies.iter().try_for_each(|(_, copy)| self.send(&[b"UNLINK", copy]))
    }

    /// For a command whose first argument is its key.
    fn send(&mut self, words: Words) -> Result {
        self.target.send(Slot::of(words[1]), words)
    }

    fn call(&mut self, words: Words) -> Result<Reply> {
        self.target.connection(Slot::of(words[1]))?.call(words)
    }

    fn loader(&mut self) -> Loader<'_, 'a> {
        Loader::new(self.slots, self.skipped, Some(&mut self.target))
    }
}
