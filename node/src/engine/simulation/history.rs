//! What clients have written and been told, and so what the cluster has to hold.
//!
//! Every write adds a number of its own to a key: to a list, to a string, or as a key of its own.
//! So a write that is lost shows however many follow it, and so does one that is applied twice.

use std::collections::{BTreeMap, BTreeSet};

use super::client::Answer;

pub type WriteId = usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// It may or may not have happened, and may yet be undone.
    Open,
    /// It has been answered with an error, or was not there once all had come to rest.
    Absent,
    /// It must be there, for this reason.
    Kept(&'static str),
}

#[derive(Default)]
pub struct WriteHistory {
    /// By [`WriteId`]: its key, its fate, and the count of `promises` once it had that fate.
    writes: Vec<(String, Fate, usize)>,
    by_key: BTreeMap<String, Vec<WriteId>>,
    promises: usize,
}

impl WriteHistory {
    pub fn next_id(&self) -> WriteId {
        self.writes.len()
    }

    pub fn begin(&mut self, key: &str) -> WriteId {
        let id = self.next_id();
        self.writes.push((key.into(), Fate::Open, 0));
        self.by_key.entry(key.into()).or_default().push(id);
        id
    }

    pub fn decide(&mut self, id: WriteId, fate: Fate) {
        if self.writes[id].1 == Fate::Open {
            self.promises += usize::from(matches!(fate, Fate::Kept(_)));
            (self.writes[id].1, self.writes[id].2) = (fate, self.promises);
        }
    }

    /// How many writes have been promised. A read that begins now must see those.
    pub fn promises(&self) -> usize {
        self.promises
    }

    /// Lets any write be lost, for faults under which nothing is promised.
    pub fn release_promises(&mut self) {
        for (_, fate, _) in self.writes.iter_mut().filter(|it| it.1 != Fate::Absent) {
            *fate = Fate::Open;
        }
    }

    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.by_key.keys().map(String::as_str)
    }

    /// Checks what a key was found to hold against the first `promises`, and returns that.
    #[track_caller]
    pub fn check(&self, key: &str, value: &Answer, promises: usize) -> BTreeSet<WriteId> {
        let (own, mut found) = (self.by_key.get(key).map_or(&[][..], |it| it), BTreeSet::new());
        for word in value.words() {
            let id = word.parse().ok().filter(|id| own.binary_search(id).is_ok());
            let id = id.unwrap_or_else(|| panic!("{key} holds {word}, which nobody wrote to it"));
            assert!(found.insert(id), "write {id} to {key} has been applied twice");
            assert!(self.writes[id].1 != Fate::Absent, "write {id} to {key} has come back");
        }
        for &id in own.iter().filter(|id| !found.contains(id)) {
            if let (_, Fate::Kept(reason), since) = self.writes[id] {
                assert!(since > promises, "write {id} to {key} is lost, though {reason}");
            }
        }
        found
    }

    /// As [`WriteHistory::check`], for a cluster at rest, whose data stays as it is from now on.
    pub fn settle(&mut self, key: &str, value: &Answer) {
        let found = self.check(key, value, self.promises);
        for id in self.by_key[key].clone() {
            let was_held = Fate::Kept("every member of its shard has held it");
            self.decide(id, if found.contains(&id) { was_held } else { Fate::Absent });
        }
    }
}
