//! Checks the keys of one shard's snapshot, and sends those in its slots to the target.

use super::keys::{UNFINISHED, is_move_marker};
use super::rdb::Sink;
use super::skipped::Skipped;
use super::target::Target;
use super::{Error, Result};
use crate::client::resp::Words;
use crate::model::topology::{Slot, SlotSet};

pub struct Loader<'a, 'b> {
    slots: &'a SlotSet,
    skipped: &'a Skipped,
    /// Without a target, the snapshot is only checked.
    target: Option<&'a mut Target<'b>>,
    /// The slot of the current key, unless that key is skipped.
    current: Option<Slot>,
    pub keys: u64,
    /// Keys in slots that the shard does not own, which no client can reach.
    pub strays: u64,
}

impl<'a, 'b> Loader<'a, 'b> {
    pub fn new(
        slots: &'a SlotSet,
        skipped: &'a Skipped,
        target: Option<&'a mut Target<'b>>,
    ) -> Self {
        Self { slots, skipped, target, current: None, keys: 0, strays: 0 }
    }
}

/// Fails on a marker key, which shows that the snapshot is incomplete.
pub fn check_key(key: &[u8]) -> Result {
    if is_move_marker(key) {
        return Err(Error::Unsettled(format!("slot {} was moving", Slot::of(key).number())));
    }
    if key == UNFINISHED {
        return Err(Error::Unsettled("the data is that of an unfinished restore or import".into()));
    }
    Ok(())
}

impl Sink for Loader<'_, '_> {
    fn key(&mut self, database: u64, key: &[u8]) -> Result {
        check_key(key)?;
        self.current = None;
        if database != 0 {
            return self.skipped.add(&format!("database {database}"), Some(key));
        }
        self.current = Some(Slot::of(key)).filter(|&slot| self.slots.contains(slot));
        *if self.current.is_some() { &mut self.keys } else { &mut self.strays } += 1;
        Ok(())
    }

    fn command(&mut self, words: Words) -> Result {
        match (&mut self.target, self.current) {
            (Some(target), Some(slot)) => target.send(slot, words),
            _ => Ok(()),
        }
    }

    fn library(&mut self, code: &[u8]) -> Result {
        let Some(target) = &mut self.target else { return Ok(()) };
        target.send_to_all(&[b"FUNCTION", b"LOAD", b"REPLACE", code])
    }

    fn module(&mut self, name: &str, key: Option<&[u8]>) -> Result {
        match key {
            None => self.skipped.add(&format!("the data of the module {name}"), None),
            Some(_) if self.current.is_none() => Ok(()),
            Some(_) => {
                self.keys -= 1;
                self.skipped.add(&format!("the module type {name}"), key)
            }
        }
    }
}
