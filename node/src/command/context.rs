//! What a handler is given, and how it reports what it did. Its view of keys is in `lookup`.

use super::table::Command;
use super::{Args, Client, ClientId, Delivery, Node, Shipment, Stage};
use crate::config::{Config, KeyspaceEvents};
use crate::resp::Reply;
use crate::store::{Address, Db};

/// How a command came to run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Client,
    /// It had blocked, and one of its keys has changed.
    Wakeup,
    Transaction,
    Script,
}

/// The server, as a command that runs long sees it.
pub trait Interlude {
    /// Reads, executes and answers what the other clients have sent, without waiting for more.
    fn serve_others(&mut self, node: &mut Node, running: ClientId);

    /// Shows the cluster that the node is alive, if that is due.
    fn keep_alive(&mut self, _: &mut Node) {}

    /// Makes the sockets follow a change of settings, or says which setting they cannot and why.
    fn reconfigure(&mut self, _old: &Config, _new: &Config) -> Result<(), (&'static str, String)> {
        Ok(())
    }

    /// The same, and reads the TLS files again. Either both happen or neither.
    fn reconfigure_with_tls(
        &mut self,
        old: &Config,
        new: &Config,
    ) -> Result<(), (&'static str, String)> {
        self.reconfigure(old, new)
    }

    /// Sends commands to another server, and waits for its answers.
    fn ship(&mut self, node: &mut Node, shipment: &Shipment) -> Delivery;
}

/// For commands that run where there are no others to serve.
impl Interlude for () {
    fn serve_others(&mut self, _: &mut Node, _: ClientId) {}

    fn ship(&mut self, _: &mut Node, _: &Shipment) -> Delivery {
        Delivery { broken: Some(Stage::Connecting), ..Delivery::default() }
    }
}

pub struct Context<'a> {
    pub node: &'a mut Node,
    pub client: ClientId,
    pub command: &'static Command,
    /// The database that keys are looked up in.
    pub db: usize,
    pub origin: Origin,
    pub interlude: &'a mut dyn Interlude,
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

impl Context<'_> {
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

    /// As [`Context::changed`], with no event.
    #[inline]
    pub fn changed_quietly(&mut self, key: &[u8]) {
        self.replicate();
        self.node.key_changed_by(Some(self.client), self.db, key);
    }

    /// Publishes a keyspace event, and no more.
    #[inline]
    pub fn notify(&mut self, key: &[u8], class: KeyspaceEvents, event: &str) {
        self.node.notify(self.db, key, class, event);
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
        self.node.journal.record(self.db, command);
        self.node.export_write(command);
    }

    /// Whether anyone reads what is replicated, where that is costly to put together.
    #[inline]
    pub fn is_replicated(&self) -> bool {
        self.node.journal.is_enabled() || self.node.migrations.is_exporting()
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
        let mut inner = Context {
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
