//! Clients that wait: for a key to be fit for their command, or for something else to answer them.
//!
//! A blocked command is simply run again when one of its keys has changed. It then answers, or
//! blocks again and keeps its place. Those who wait for a key are tried in the order they came,
//! right after the command, transaction or script that changed it, so nobody can get in between.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::args::OwnedArgs;
use super::error::err;
use super::key_index::KeyIndex;
use super::{
    Args, ClientFlags, ClientId, ClientKind, Context, Interlude, Node, Origin, Prepared, Result,
};
use crate::number::{parse_f64, parse_i64};
use crate::resp::Reply;
use crate::store::Kind;

/// Writes the reply of a client whose time is up.
pub type OnTimeout = fn(&mut Node, ClientId, &mut Reply);

/// How long to wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timeout {
    /// Zero is for ever.
    ms: i64,
}

impl Timeout {
    pub const NEVER: Timeout = Timeout { ms: 0 };

    pub fn from_seconds(arg: &[u8]) -> Result<Timeout> {
        let seconds =
            parse_f64(arg).ok_or_else(|| err!("timeout is not a float or out of range"))?;
        Timeout::new((seconds * 1000.0).ceil() as i64)
    }

    pub fn from_milliseconds(arg: &[u8]) -> Result<Timeout> {
        Timeout::new(
            parse_i64(arg).ok_or_else(|| err!("timeout is not an integer or out of range"))?,
        )
    }

    fn new(ms: i64) -> Result<Timeout> {
        /// Leaves room to add the present time.
        const MAX_MS: i64 = i64::MAX - (1 << 42);
        match ms {
            ..0 => Err(err!("timeout is negative")),
            0..=MAX_MS => Ok(Timeout { ms }),
            _ => Err(err!("timeout is out of range")),
        }
    }
}

/// Which changes to a key are worth running the command again for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wake {
    /// Those that leave it holding this type.
    On(Kind),
    /// All, its deletion too.
    Always,
}

#[derive(Debug)]
pub struct Wait {
    /// The client's place in every queue.
    ticket: u64,
    deadline_ms: Option<i64>,
    on_timeout: OnTimeout,
    db: usize,
    pub keys: Vec<Box<[u8]>>,
    wake: Wake,
    pub command: OwnedArgs,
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
    #[inline]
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
}

impl Context<'_> {
    /// If not, the command must answer as if it had timed out.
    pub fn may_block(&self) -> bool {
        matches!(self.origin, Origin::Client | Origin::Wakeup)
            && self.client().kind == ClientKind::Normal
    }

    /// Leaves the client unanswered, and runs `command` for it when one of `keys` changes. That is
    /// usually the command that is running. If the time runs out it gets a null array.
    pub fn block_on_keys(&mut self, keys: &Args, wake: Wake, timeout: Timeout, command: &Args) {
        self.block(keys, wake, timeout, command, |_, _, out| out.null_array());
    }

    /// Leaves the client unanswered until [`Node::answer`] or the timeout.
    pub fn block_until_answered(&mut self, timeout: Timeout, on_timeout: OnTimeout) {
        self.block(&[], Wake::Always, timeout, &[], on_timeout);
    }

    fn block(
        &mut self,
        keys: &Args,
        wake: Wake,
        timeout: Timeout,
        command: &Args,
        on_timeout: OnTimeout,
    ) {
        assert!(self.may_block(), "a handler asks before it blocks");
        let (id, db, blocked) = (self.client, self.db, &mut self.node.blocked);
        blocked.last_ticket += 1;
        let wait = Wait {
            ticket: blocked.last_ticket,
            // One more, as part of the present millisecond has gone.
            deadline_ms: (timeout != Timeout::NEVER)
                .then(|| self.node.clock.monotonic_ms().saturating_add(timeout.ms + 1)),
            on_timeout,
            db,
            keys: keys.iter().map(|&key| key.into()).collect(),
            wake,
            command: OwnedArgs::new(command),
        };
        // A command that blocks again is put back by `wake`, with its first ticket and deadline.
        if self.origin != Origin::Wakeup {
            blocked.enlist(id, &wait);
        }
        self.client_mut().wait = Some(Box::new(wait));
    }
}

impl Blocked {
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

impl Node {
    /// How many keys clients are waiting for.
    pub fn awaited_keys(&self) -> usize {
        self.blocked.queues.len()
    }

    /// Ends a client's wait with the reply that `write` gives. Returns whether it was waiting.
    pub fn answer(&mut self, id: ClientId, write: impl FnOnce(&mut Reply)) -> bool {
        let was_waiting = self.unblock(id).is_some();
        if was_waiting {
            self.reply_late(id, write);
        }
        was_waiting
    }

    /// Ends a client's wait as if its time were up. Returns whether it was waiting.
    pub fn time_out(&mut self, id: ClientId) -> bool {
        self.abandon_wait(id)
            .map(|reply| self.reply_late(id, |out| out.raw(reply.pending())))
            .is_some()
    }

    /// As [`Node::time_out`], with an error for the reply.
    pub(super) fn interrupt(&mut self, id: ClientId, error: &str) -> bool {
        self.abandon_wait(id).map(|_| self.reply_late(id, |out| out.error(error))).is_some()
    }

    /// Has whatever was to answer the client forget it, and returns the reply for a timeout.
    fn abandon_wait(&mut self, id: ClientId) -> Option<Reply> {
        let wait = self.unblock(id)?;
        let mut reply = Reply::new(self.clients[id].out.protocol());
        (wait.on_timeout)(self, id, &mut reply);
        Some(reply)
    }

    fn reply_late(&mut self, id: ClientId, write: impl FnOnce(&mut Reply)) {
        let client = self.clients.touch(id);
        if !client.flags.intersects(ClientFlags::REPLY_OFF | ClientFlags::REPLY_SKIP) {
            write(&mut client.out);
        }
        client.flags.remove(ClientFlags::REPLY_SKIP);
    }

    /// When, in monotonic time, [`Node::time_out_due`] next has work.
    pub fn next_timeout_ms(&self) -> Option<i64> {
        self.blocked.deadlines.first().map(|&(deadline_ms, _)| deadline_ms)
    }

    pub fn time_out_due(&mut self) {
        while let Some(&(deadline_ms, id)) = self.blocked.deadlines.first()
            && deadline_ms <= self.clock.monotonic_ms()
        {
            self.time_out(id);
        }
    }

    pub(super) fn unblock(&mut self, id: ClientId) -> Option<Box<Wait>> {
        self.clients[id].wait.take().inspect(|wait| self.blocked.delist(id, wait))
    }

    /// Runs the commands of those who wait for keys that have changed, unless a script is busy.
    #[inline]
    pub fn serve_blocked(&mut self, interlude: &mut dyn Interlude) {
        while !self.scripts.is_busy()
            && let Some((db, key)) = self.blocked.signalled.pop_front()
        {
            self.serve_queue(db, &key, interlude);
        }
    }

    fn serve_queue(&mut self, db: usize, key: &[u8], interlude: &mut dyn Interlude) {
        let Some(queue) = self.blocked.queues.get_mut(db, key) else { return };
        queue.signalled = false;
        let mut next_ticket = 0;
        while let Some(queue) = self.blocked.queues.get_mut(db, key)
            && let kind = self.keyspace[db].get(key).map(|entry| entry.value().kind())
            && (kind.is_some() || queue.always > 0)
            && let Some((&ticket, &id)) = queue.by_ticket.range(next_ticket..).next()
        {
            next_ticket = ticket + 1;
            let client = &mut self.clients[id];
            // It would be handed an element that nobody will read.
            let is_gone = client.flags.intersects(ClientFlags::KILLED | ClientFlags::HUNG_UP);
            let is_due = |wait: &mut Box<Wait>| {
                wait.wake == Wake::Always || Some(wait.wake) == kind.map(Wake::On)
            };
            if !is_gone && let Some(wait) = client.wait.take_if(is_due) {
                self.wake(id, wait, interlude);
            }
        }
    }

    fn wake(&mut self, id: ClientId, wait: Box<Wait>, interlude: &mut dyn Interlude) {
        let args = wait.command.borrow();
        let _always_done = self.dispatch(id, &args, Prepared::of(&args), Origin::Wakeup, interlude);
        match &mut self.clients[id].wait {
            Some(again) => *again = wait,
            None => self.blocked.delist(id, &wait),
        }
    }
}
