//! What the engine asks of whatever runs it.

use super::clients::ClientId;
use super::cluster::{Bus, MigrateOutcome, MigrateRequest, MigrateStage};
use super::migration::ExportDial;
use super::persistence::LoadError;
use super::replication::ReplicationIo;
use super::{Inbox, Node, Release};
use crate::config::Config;
use crate::task::Waker;

/// The node's connections. None of these methods waits.
pub(crate) trait Io: ServerHooks + ReplicationIo + Sized {
    /// What stops the node.
    type Error: From<LoadError>;
    type Bus: Bus<Error = Self::Error>;

    /// Present exactly in cluster mode.
    fn bus(&mut self) -> Option<&mut Self::Bus>;

    /// Accepts clients, reads what they have sent, and has a [`super::Batch`] execute it. A client
    /// whose command is `running` is left for later.
    fn serve(&mut self, node: &mut Node, running: Option<ClientId>);

    /// What a client has sent, unless its connection is gone.
    fn inbox(&mut self, id: ClientId) -> Option<&mut Inbox>;

    /// Sends what touched clients are owed, and closes those that have ended.
    fn send(&mut self, node: &mut Node, release: Release);

    /// Opens the connection on which an export reaches its target.
    fn open_export(&mut self, dial: ExportDial, waker: &Waker);

    /// Does the housekeeping of one tick.
    fn tick(&mut self, node: &mut Node);
}

/// The server, as a command that runs long sees it.
pub trait ServerHooks {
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
    fn ship(&mut self, node: &mut Node, request: &MigrateRequest) -> MigrateOutcome;
}

/// For commands that run where there are no others to serve.
impl ServerHooks for () {
    fn serve_others(&mut self, _: &mut Node, _: ClientId) {}

    fn ship(&mut self, _: &mut Node, _: &MigrateRequest) -> MigrateOutcome {
        MigrateOutcome { broken: Some(MigrateStage::Connecting), ..MigrateOutcome::default() }
    }
}
