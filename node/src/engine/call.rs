//! One run of a command. Handlers of commands on keys see it only as a `Context`.

use super::clients::{Client, ClientFlags, ClientId, ClientKind, Wait};
use super::table::Command;
use super::{Node, Parts, ServerHooks};
use crate::command::timeout::{Timeout, Wake};
use crate::command::{Args, Origin};
use crate::config::KeyspaceEvents;
use crate::resp::Reply;
use crate::store::{Address, Db};

/// Writes the reply of a client whose time is up.
pub type OnTimeout = fn(&mut Node, ClientId, &mut Reply);

pub struct Call<'a> {
    pub node: &'a mut Node,
    pub client: ClientId,
    pub command: &'static Command,
    /// The database that keys are looked up in.
    pub db: usize,
    pub origin: Origin,
    /// The hooks of the server. The field is public, so it keeps its name from the first release.
    pub interlude: &'a mut dyn ServerHooks,
    /// The first key, whose address is known from prefetching.
    pub(super) first_key: Option<(&'a [u8], Address)>,
    pub(super) effect: Effect,
}

/// What replicas need to be told.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Effect {
    None,
    /// The command, as it was given.
    Verbatim,
    /// Nothing more: the handler has seen to it.
    Recorded,
}

impl<'a> Call<'a> {
    /// A command that no client has sent, and that serves nobody else while it runs.
    pub(super) fn internal(
        node: &'a mut Node,
        client: ClientId,
        command: &'static Command,
        db: usize,
    ) -> Self {
        let (origin, interlude) = (Origin::Transaction, Box::leak(Box::new(())));
        Call { node, client, command, db, origin, interlude, first_key: None, effect: Effect::None }
    }

    #[inline]
    pub fn client(&self) -> &Client {
        &self.node.clients[self.client]
    }

    #[inline]
    pub fn client_mut(&mut self) -> &mut Client {
        &mut self.node.clients[self.client]
    }

    /// Unix time. It stands still until the outermost command ends.
    #[inline]
    pub fn now_ms(&self) -> i64 {
        self.node.clock.now_ms()
    }

    /// The selected database as it is stored, expired keys and all.
    #[inline]
    pub fn stored(&self) -> &Db {
        &self.node.keyspace[self.db]
    }

    /// Reports a change to a key, after it is made. The command is then replicated, transactions
    /// that watch the key fail, clients that wait for it wake, and `event` is published.
    #[inline]
    pub fn changed(&mut self, key: &[u8], class: KeyspaceEvents, event: &str) {
        self.changed_quietly(key);
        self.notify(key, class, event);
    }

    /// As [`Call::changed`], with no event.
    #[inline(always)]
    pub fn changed_quietly(&mut self, key: &[u8]) {
        self.replicate();
        let Parts { mut core, memory, .. } = self.node.parts();
        core.key_changed(Some(self.client), self.db, key);
        if core.is_replica() && core.clients[self.client].kind == ClientKind::Normal {
            memory.note_replica_write(core.keyspace, self.db, key);
        }
    }

    /// Publishes a keyspace event, and no more.
    #[inline]
    pub fn notify(&mut self, key: &[u8], class: KeyspaceEvents, event: &str) {
        self.node.core().notify(self.db, key, class, event);
    }

    /// Has the command replicated though no key changed.
    #[inline]
    pub fn replicate(&mut self) {
        if self.effect == Effect::None {
            self.effect = Effect::Verbatim;
        }
    }

    /// Sends replicas this command in place of the one that runs, which would not do the same
    /// there. It may be called several times.
    #[inline]
    pub fn replicate_as(&mut self, command: &Args) {
        self.effect = Effect::Recorded;
        self.node.core().record(self.db, command);
    }

    /// Whether anyone reads what is replicated, where that is costly to put together.
    #[inline]
    pub fn is_replicated(&self) -> bool {
        self.node.journal.is_enabled()
    }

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

    /// Leaves the client unanswered until [`super::clients::Clients::answer`] or the timeout.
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
        let deadline_ms = timeout.deadline_ms(self.node.clock.monotonic_ms());
        let wait = Wait::new(self.db, keys, wake, command, deadline_ms, on_timeout);
        self.node.clients.block(self.client, wait, self.origin == Origin::Wakeup);
    }

    /// Closes a client. The one that asked for it still gets its reply.
    pub(super) fn close_client(&mut self, id: ClientId) {
        if id == self.client {
            self.client_mut().flags.insert(ClientFlags::CLOSING);
        } else {
            self.node.clients.kill(id);
        }
    }

    /// Runs a command as part of this one. The caller has decided that it may run. A database that
    /// it selects becomes this context's. Returns whether it succeeded.
    pub fn call(
        &mut self,
        command: &'static Command,
        args: &Args,
        origin: Origin,
        out: &mut Reply,
    ) -> bool {
        self.node.clock.lap();
        let mut inner = Call {
            node: self.node,
            interlude: self.interlude,
            command,
            origin,
            first_key: None,
            effect: Effect::None,
            ..*self
        };
        let succeeded = inner.run(args, out);
        self.db = inner.db;
        succeeded
    }
}
