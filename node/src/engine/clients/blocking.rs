//! Clients that wait: for a key to be fit for their command, or for something else to answer them.
//!
//! A blocked command is simply run again when one of its keys has changed. It then answers, or
//! blocks again and keeps its place. Those who wait for a key are tried in the order they came,
//! right after the command, transaction or script that changed it, so nobody can get in between.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::key_index::KeyIndex;
use super::{ClientFlags, ClientId, Clients};
use crate::command::Args;
use crate::command::args::OwnedArgs;
use crate::command::timeout::Wake;
use crate::engine::call::OnTimeout;
use crate::resp::Reply;
use crate::store::Keyspace;

#[derive(Debug)]
pub struct Wait {
    /// The client's place in every queue.
    ticket: u64,
    deadline_ms: Option<i64>,
    on_timeout: OnTimeout,
    db: usize,
    keys: Vec<Box<[u8]>>,
    wake: Wake,
    command: OwnedArgs,
}

impl Wait {
    /// `command` is run when one of `keys` changes. With no keys, something else has to answer.
    pub fn new(
        db: usize,
        keys: &Args,
        wake: Wake,
        command: &Args,
        deadline_ms: Option<i64>,
        on_timeout: OnTimeout,
    ) -> Wait {
        let (keys, command) =
            (keys.iter().map(|&key| key.into()).collect(), OwnedArgs::new(command));
        Wait { ticket: 0, deadline_ms, on_timeout, db, keys, wake, command }
    }

    pub fn command(&self) -> Vec<&[u8]> {
        self.command.borrow()
    }

    pub(super) fn first_key(&self) -> Option<&[u8]> {
        self.keys.first().map(|key| &**key)
    }
}

/// How far the queue of a key that has changed has been served.
pub(crate) struct QueueCursor {
    db: usize,
    key: Box<[u8]>,
    next_ticket: u64,
}

#[derive(Default)]
struct Queue {
    by_ticket: BTreeMap<u64, ClientId>,
    /// How many of them wake when the key is gone.
    always: usize,
    signalled: bool,
}

#[derive(Default)]
pub(super) struct Blocked {
    queues: KeyIndex<Queue>,
    /// Keys that have changed and have a queue.
    signalled: VecDeque<(usize, Box<[u8]>)>,
    deadlines: BTreeSet<(i64, ClientId)>,
    last_ticket: u64,
}

impl Blocked {
    #[inline(never)]
    pub fn signal(&mut self, db: usize, key: &[u8]) {
        if let Some(queue) = self.queues.get_mut(db, key)
            && !std::mem::replace(&mut queue.signalled, true)
        {
            self.signalled.push_back((db, key.into()));
        }
    }

    /// How many clients wait with a timeout.
    pub fn deadlines(&self) -> usize {
        self.deadlines.len()
    }

    /// How many keys have a waiter that their deletion wakes.
    pub fn keys_awaited_even_if_gone(&self) -> usize {
        self.queues.values().filter(|queue| queue.always > 0).count()
    }

    pub fn signal_db(&mut self, db: usize) {
        let keys: Vec<Box<[u8]>> = self.queues.in_db(db).map(|(key, _)| key.into()).collect();
        keys.iter().for_each(|key| self.signal(db, key));
    }

    fn enlist(&mut self, id: ClientId, wait: &Wait) {
        self.deadlines.extend(wait.deadline_ms.map(|deadline_ms| (deadline_ms, id)));
        for key in &wait.keys {
            let queue = self.queues.get_or_insert(wait.db, key);
            let is_new = queue.by_ticket.insert(wait.ticket, id).is_none();
            queue.always += usize::from(is_new && wait.wake == Wake::Always);
        }
    }

    fn delist(&mut self, id: ClientId, wait: &Wait) {
        if let Some(deadline_ms) = wait.deadline_ms {
            self.deadlines.remove(&(deadline_ms, id));
        }
        for key in &wait.keys {
            self.queues.retain(wait.db, key, |queue| {
                let was_there = queue.by_ticket.remove(&wait.ticket).is_some();
                queue.always -= usize::from(was_there && wait.wake == Wake::Always);
                !queue.by_ticket.is_empty()
            });
        }
    }
}

impl Clients {
    /// Leaves a client unanswered. One that blocks `again` keeps its place and its deadline.
    pub(crate) fn block(&mut self, id: ClientId, mut wait: Wait, again: bool) {
        if !again {
            self.blocked.last_ticket += 1;
            wait.ticket = self.blocked.last_ticket;
            self.blocked.enlist(id, &wait);
        }
        self[id].wait = Some(Box::new(wait));
    }

    /// Has the clients that wait for the key tried, once the running command has ended.
    #[inline]
    pub(crate) fn signal_key(&mut self, db: usize, key: &[u8]) {
        if !self.blocked.queues.is_empty() {
            self.blocked.signal(db, key);
        }
    }

    /// How many keys clients are waiting for.
    pub(crate) fn awaited_keys(&self) -> usize {
        self.blocked.queues.len()
    }

    /// Ends a client's wait with the reply that `write` gives. Returns whether it was waiting.
    pub(crate) fn answer(&mut self, id: ClientId, write: impl FnOnce(&mut Reply)) -> bool {
        if self.get(id).is_none() || self.unblock(id).is_none() {
            return false;
        }
        let client = self.touch(id);
        if !client.flags.intersects(ClientFlags::REPLY_OFF | ClientFlags::REPLY_SKIP) {
            write(&mut client.out);
        }
        client.flags.remove(ClientFlags::REPLY_SKIP);
        true
    }

    /// What to do when the client's time is up, if it waits.
    pub(crate) fn on_timeout(&self, id: ClientId) -> Option<OnTimeout> {
        self[id].wait.as_ref().map(|wait| wait.on_timeout)
    }

    /// When, in monotonic time, the next wait ends.
    pub(crate) fn next_timeout_ms(&self) -> Option<i64> {
        self.blocked.deadlines.first().map(|&(deadline_ms, _)| deadline_ms)
    }

    /// A client whose time is up.
    pub(crate) fn overdue(&self, now_ms: i64) -> Option<ClientId> {
        let &(deadline_ms, id) = self.blocked.deadlines.first()?;
        (deadline_ms <= now_ms).then_some(id)
    }

    #[inline]
    pub(crate) fn any_signalled(&self) -> bool {
        !self.blocked.signalled.is_empty()
    }

    /// The queue of the next key that has changed.
    pub(crate) fn pop_signalled(&mut self) -> Option<QueueCursor> {
        let (db, key) = self.blocked.signalled.pop_front()?;
        if let Some(queue) = self.blocked.queues.get_mut(db, &key) {
            queue.signalled = false;
        }
        Some(QueueCursor { db, key, next_ticket: 0 })
    }

    /// The next client in a queue whose command is worth running again. The caller runs it, and
    /// then calls [`Clients::finish_wakeup`].
    pub(crate) fn wake_next(
        &mut self,
        at: &mut QueueCursor,
        keyspace: &Keyspace,
    ) -> Option<(ClientId, Box<Wait>)> {
        while let Some(queue) = self.blocked.queues.get_mut(at.db, &at.key)
            && let kind = keyspace[at.db].get(&at.key).map(|entry| entry.value().kind())
            && (kind.is_some() || queue.always > 0)
            && let Some((&ticket, &id)) = queue.by_ticket.range(at.next_ticket..).next()
        {
            at.next_ticket = ticket + 1;
            let client = &mut self[id];
            // It would be handed an element that nobody will read.
            let is_gone = client.flags.intersects(ClientFlags::KILLED | ClientFlags::HUNG_UP);
            let is_due = |wait: &mut Box<Wait>| {
                wait.wake == Wake::Always || Some(wait.wake) == kind.map(Wake::On)
            };
            if !is_gone && let Some(wait) = client.wait.take_if(is_due) {
                return Some((id, wait));
            }
        }
        None
    }

    /// Puts a client that has blocked again back in its place, or takes it out of its queues.
    pub(crate) fn finish_wakeup(&mut self, id: ClientId, wait: Box<Wait>) {
        match &mut self[id].wait {
            Some(again) => *again = wait,
            None => self.blocked.delist(id, &wait),
        }
    }

    pub(super) fn unblock(&mut self, id: ClientId) -> Option<Box<Wait>> {
        self[id].wait.take().inspect(|wait| self.blocked.delist(id, wait))
    }
}
