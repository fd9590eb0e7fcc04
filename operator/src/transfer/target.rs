//! Pipelined writes to the masters of a cluster.
//!
//! Each master has one batch in flight while the next is gathered. Writes to one slot keep their
//! order. Redirections are not followed: a target that changes shape fails the work, because a
//! master that has been replaced may have taken writes with it.

use std::iter;

use super::Result;
use super::connection::{Connection, refusal};
use super::destination::Destination;
use super::keys::UNFINISHED;
use super::skipped::Skipped;
use super::stop::Stop;
use crate::client::error::printable;
use crate::client::resp::{self, Reply, Words, digits};
use crate::model::topology::{Slot, SlotSet};

const BATCH_BYTES: usize = 64 * 1024;
/// How many slots are emptied side by side, and how many keys of each in one round.
const CLEARED_SLOTS: usize = 128;
const CLEARED_KEYS: &[u8] = b"256";

pub struct Target<'a> {
    masters: Vec<Pipe<'a>>,
    /// For each slot, an index into `masters`.
    owners: Vec<u16>,
    /// Changes each command before it is sent.
    pub adapt: Option<Adapt>,
}

/// Gives the position of a word to replace, and its replacement.
pub type Adapt = fn(Words) -> Option<(usize, Vec<u8>)>;

struct Pipe<'a> {
    connection: Connection,
    skipped: &'a Skipped,
    gathered: WriteBatch,
    in_flight: WriteBatch,
}

#[derive(Default)]
struct WriteBatch {
    bytes: Vec<u8>,
    commands: usize,
}

impl<'a> Target<'a> {
    /// A write that a master rejects for its content, and not for the master's state, is counted in
    /// `skipped`.
    pub fn open(destination: &Destination, skipped: &'a Skipped, stop: &Stop) -> Result<Self> {
        let (mut masters, mut owners) = (Vec::new(), vec![0; Slot::COUNT]);
        for (number, shard) in (0..).zip(destination.shards()) {
            let (connection, (gathered, in_flight)) =
                (destination.connect(shard, stop)?, Default::default());
            masters.push(Pipe { connection, skipped, gathered, in_flight });
            shard.slots.iter().for_each(|slot| owners[slot.index()] = number);
        }
        Ok(Self { masters, owners, adapt: None })
    }

    pub fn send(&mut self, slot: Slot, words: Words) -> Result {
        let Some((position, word)) = self.adapt.and_then(|adapt| adapt(words)) else {
            return self.master(slot).send(words);
        };
        let mut words = words.to_vec();
        words[position] = &word;
        self.master(slot).send(&words)
    }

    pub fn send_to_all(&mut self, words: Words) -> Result {
        self.masters.iter_mut().try_for_each(|master| master.send(words))
    }

    /// The connection to a slot's master, once that has answered all that was sent to it.
    pub fn connection(&mut self, slot: Slot) -> Result<&mut Connection> {
        let master = self.master(slot);
        master.launch()?;
        master.collect()?;
        Ok(&mut master.connection)
    }

    /// Waits until every write has been answered.
    pub fn drain(&mut self) -> Result {
        self.masters.iter_mut().try_for_each(Pipe::launch)?;
        self.masters.iter_mut().try_for_each(Pipe::collect)
    }

    /// Deletes every key in these slots but the marker of unfinished work.
    pub fn clear(&mut self, slots: &SlotSet) -> Result {
        for master in 0..self.masters.len() {
            let is_its = |&slot: &Slot| usize::from(self.owners[slot.index()]) == master;
            let mut left: Vec<_> = slots.iter().filter(is_its).collect();
            while !left.is_empty() {
                let round = left.split_off(left.len().saturating_sub(CLEARED_SLOTS));
                left.extend(self.clear_some(round)?);
            }
        }
        Ok(())
    }

    /// Takes slots of one master, and returns those that may have more keys.
    fn clear_some(&mut self, slots: Vec<Slot>) -> Result<Vec<Slot>> {
        let numbers: Vec<_> = slots.iter().map(|slot| digits(slot.number())).collect();
        let list = |number| [&b"CLUSTER"[..], b"GETKEYSINSLOT", number, CLEARED_KEYS];
        let lists: Vec<_> = numbers.iter().map(|number| list(number)).collect();
        let listed = self.connection(slots[0])?.pipeline(&lists)?;
        let mut unfinished = Vec::new();
        for (slot, keys) in slots.into_iter().zip(listed) {
            let keys = keys.words().into_iter().filter(|&key| key != UNFINISHED);
            let words: Vec<_> = iter::once(&b"UNLINK"[..]).chain(keys).collect();
            if words.len() > 1 {
                self.send(slot, &words)?;
                unfinished.push(slot);
            }
        }
        Ok(unfinished)
    }

    fn master(&mut self, slot: Slot) -> &mut Pipe<'a> {
        &mut self.masters[usize::from(self.owners[slot.index()])]
    }
}

impl Pipe<'_> {
    fn send(&mut self, words: Words) -> Result {
        resp::encode(words, &mut self.gathered.bytes);
        self.gathered.commands += 1;
        if self.gathered.bytes.len() >= BATCH_BYTES { self.launch() } else { Ok(()) }
    }

    fn launch(&mut self) -> Result {
        self.collect()?;
        self.in_flight = std::mem::take(&mut self.gathered);
        self.connection.write(&self.in_flight.bytes)
    }

    fn collect(&mut self) -> Result {
        let batch = std::mem::take(&mut self.in_flight);
        let mut commands = batch.commands();
        let mut passed = 0;
        for _ in 0..batch.commands {
            match self.connection.reply()? {
                Reply::Error(why) => {
                    let command = commands.nth(std::mem::take(&mut passed));
                    self.handle_error(&command.expect("each reply has a command").words(), &why)?;
                }
                _ => passed += 1,
            }
        }
        Ok(())
    }

    fn handle_error(&self, words: Words, why: &[u8]) -> Result {
        let is_function = words[0].eq_ignore_ascii_case(b"FUNCTION");
        // Every shard of a source deletes the same library.
        if is_function && why.starts_with(b"ERR Library not found") {
            return Ok(());
        }
        if !why.starts_with(b"ERR") && !why.starts_with(b"WRONGTYPE") && !why.starts_with(b"CROSS")
        {
            return Err(refusal(&self.connection.address, words[0], why));
        }
        // What follows the comma may quote the data.
        let why = printable(why.split(|&byte| byte == b',').next().unwrap_or_default());
        let what = format!("a {} that the target answers with {why}", printable(words[0]));
        self.skipped.add(&what, words.get(1).copied().filter(|_| !is_function))
    }
}

impl WriteBatch {
    fn commands(&self) -> impl Iterator<Item = Reply> {
        let mut rest = &self.bytes[..];
        iter::from_fn(move || {
            let (command, len) = Reply::parse(rest).ok()?;
            rest = &rest[len..];
            Some(command)
        })
    }
}
