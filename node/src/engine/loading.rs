//! Loading data, which runs commands and changes the role, and so takes the whole node.

use tracing::info;

use super::call::Call;
use super::clients::{Client, ClientFlags, ClientId, ClientKind};
use super::persistence::{LoadError, Persistence, Player, Replay, advance_load};
use super::renames::Renames;
use super::table::Command;
use super::writes::Core;
use super::{Io, Node, Parts, SLICE_US};
use crate::command::{self, Args};
use crate::persist::Origin;
use crate::replication::{ReplicationId, ReplicationPosition};
use crate::resp::Reply;
use crate::store::Keyspace;

impl Node {
    /// Starts loading the node's own files, and finishes if they are small.
    pub fn load_at_start(&mut self) -> Result<(), LoadError> {
        let Parts { mut core, persistence, .. } = self.parts();
        persistence.begin_own_load(&mut core)?;
        if persistence.loading().is_none_or(|loading| loading.is_brief()) {
            let origin = advance_load(&mut Replayer::new(self), None).transpose()?.flatten();
            self.finish_start(origin);
        }
        Ok(())
    }

    /// Goes on with the load. Once the data is in place, returns where the file says it was taken.
    pub fn poll_load(&mut self) -> Option<Result<Option<Origin>, LoadError>> {
        self.persistence.loading()?;
        let deadline_us = self.clock.lap() + SLICE_US;
        advance_load(&mut Replayer::new(self), Some(deadline_us))
    }

    /// Goes on from where the node's own file was saved, so that links can continue.
    pub fn finish_start(&mut self, origin: Option<Origin>) {
        let Parts { mut core, links, cluster, .. } = self.parts();
        if let Some(Origin { id, offset, db }) = origin
            && let Some(id) = ReplicationId::parse(id.as_bytes())
            && db < core.keyspace.dbs().len()
        {
            links.restart_at(&mut core, ReplicationPosition { id, offset }, db);
        }
        if let Some(cluster) = cluster {
            cluster.adopt_loaded_keys(core.keyspace);
        }
        info!("Ready to accept connections");
    }

    /// A node whose own file is damaged stops, so that it neither serves nor saves without it.
    pub(super) fn finish_loading(&mut self, io: &mut impl Io) -> Result<(), LoadError> {
        match self.poll_load() {
            Some(outcome) if self.links.is_loading() => {
                let Parts { mut core, links, .. } = self.parts();
                links.handle_loaded(&mut core, io, outcome);
            }
            Some(outcome) => self.finish_start(outcome?),
            None => {}
        }
        Ok(())
    }

    /// Replaces the data with that of the append-only file while everything else waits.
    pub(super) fn reload_aof(&mut self) -> Result<(), LoadError> {
        let Parts { mut core, persistence, .. } = self.parts();
        let directory = persistence.prepare_reload(&mut core)?;
        let (mut replay, databases) = (Replay::of(&directory)?, core.keyspace.dbs().len());
        (0..databases).for_each(|db| core.db_changing(db));
        let keyspace = std::mem::replace(&mut self.keyspace, Keyspace::new(databases));
        let libraries = std::mem::take(&mut self.scripts.libraries);
        let replayed = replay.advance(&mut Replayer::new(self), None);
        if let Err(error) = replayed {
            (self.keyspace, self.scripts.libraries) = (keyspace, libraries);
            return Err(error);
        }
        let Parts { mut core, persistence, .. } = self.parts();
        persistence.finish_reload(&mut core, directory)
    }
}

/// Runs the commands of the append-only file as a master's, for one slice of the load.
struct Replayer<'a> {
    node: &'a mut Node,
    /// It lasts for this slice only, so that no other client ever sees it.
    client: Option<ClientId>,
    out: Reply,
}

impl<'a> Replayer<'a> {
    fn new(node: &'a mut Node) -> Self {
        Replayer { node, client: None, out: Reply::default() }
    }
}

impl Player for Replayer<'_> {
    fn parts(&mut self) -> (&mut Persistence, Core<'_>) {
        let Parts { core, persistence, .. } = self.node.parts();
        (persistence, core)
    }

    fn renames(&self) -> &Renames {
        &self.node.renames
    }

    fn execute(
        &mut self,
        command: &'static Command,
        args: &Args,
        db: &mut usize,
    ) -> command::Result {
        let client = *self.client.get_or_insert_with(|| {
            let (kind, flags) = (ClientKind::Master, ClientFlags::REPLY_OFF);
            let id = self.node.connect(Client::default());
            let client = &mut self.node.clients[id];
            client.trust();
            (client.kind, client.flags) = (kind, client.flags | flags);
            id
        });
        // These writes have been recorded once already.
        let journal = std::mem::take(&mut self.node.journal);
        let mut cx = Call::internal(self.node, client, command, *db);
        let outcome = (command.handler)(&mut cx, args, &mut self.out);
        *db = cx.db;
        self.node.journal = journal;
        self.out.clear();
        outcome
    }
}

impl Drop for Replayer<'_> {
    fn drop(&mut self) {
        if let Some(id) = self.client {
            self.node.disconnect(id);
        }
    }
}
