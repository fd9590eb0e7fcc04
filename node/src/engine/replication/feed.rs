//! The master's work in each turn: snapshots and the stream go into its replicas' buffers, and
//! clients that wait for acknowledgements are answered.

use std::time::Instant;

use tracing::{info, warn};

use super::ReplicationLinks;
use crate::engine::clients::{ClientFlags, ClientId};
use crate::engine::persistence::{Persistence, SnapshotPurpose};
use crate::engine::writes::Core;
use crate::persist::{self, Destination, Flow, Outcome, PipeReader, Saved};
use crate::replication::{Framing, Replicas, SnapshotKind, TransferId};

/// A snapshot on its way to replicas.
pub(super) struct Transfer {
    id: TransferId,
    framing: Framing,
    source: PipeReader,
    /// The last look found the pipe empty.
    is_starved: bool,
}

impl ReplicationLinks {
    /// Hands replicas what has been written in this turn. `can_send` says whether a connection has
    /// room. Returns whether more could be handed over at once.
    pub(crate) fn feed_replicas(
        &mut self,
        core: &mut Core,
        persistence: &mut Persistence,
        now: Instant,
        mut can_send: impl FnMut(ClientId) -> bool,
    ) -> bool {
        while let Some((id, outcome)) = persistence.poll_transfer() {
            self.handle_transfer_snapshot(core, id, outcome, now);
        }
        self.release_ack_waits(core, persistence);
        let (config, is_paused) = (core.config, core.clients.writes_are_paused());
        self.change(core, |stream| stream.tick(config, is_paused, now));
        while let Some((replica, reason)) = core.replicas_mut().poll_disconnect() {
            warn!("Closing replica {replica}: {reason}");
            core.clients.kill(replica.client);
        }
        if persistence.withholds_writes(core) {
            return false;
        }
        if persistence.snapshot().is_none()
            && let Some(order) = core.replication().replicas.due_snapshot(config, now)
        {
            self.begin_transfer(core, persistence, order, now);
        }

        let (replicas, history, clients) = core.feed();
        self.transfers.retain_mut(|transfer| transfer.advance(replicas, now));
        let mut has_more = false;
        for replica in replicas.iter_mut() {
            let out = &mut clients[replica.client].out;
            has_more |= replica.fill(out, history, now) && can_send(replica.client);
            if replica.is_served() {
                clients.touch(replica.client).flags.insert(ClientFlags::CLOSING);
            } else if !out.is_empty() {
                clients.touch(replica.client);
            }
        }
        let mut flowing = self.transfers.iter().filter(|transfer| !transfer.is_starved);
        has_more || flowing.any(|transfer| replicas.is_ready_for(transfer.id) == Some(true))
    }

    fn begin_transfer(
        &mut self,
        core: &mut Core,
        persistence: &mut Persistence,
        order: SnapshotKind,
        now: Instant,
    ) {
        let Some((position, _)) = core.mark_stream() else { return };
        let config = core.config;
        let id = core.replicas_mut().begin_transfer(order, position, config);
        let begun = if order.diskless {
            info!("Sending a snapshot of {} keys to replicas", core.keyspace.keys());
            let (writer, source) = persist::pipe(core.waker);
            let framing = Framing::mark_from(core.rng);
            self.open_transfer(core, id, framing, source, now);
            persistence.begin_snapshot(
                core,
                Destination::Pipe(writer),
                order.omissions,
                SnapshotPurpose::Replicas(id),
            )
        } else {
            persistence.begin_save(core, SnapshotPurpose::Replicas(id))
        };
        if begun.is_err() {
            core.replicas_mut().fail_transfer(id);
        }
    }

    /// The snapshot for a transfer has ended. If it went to disk, it is sent from there.
    fn handle_transfer_snapshot(
        &mut self,
        core: &mut Core,
        id: TransferId,
        outcome: Outcome,
        now: Instant,
    ) {
        let opened = outcome.and_then(|saved| {
            let Some(Saved { file, len }) = saved else { return Ok(()) };
            let source = PipeReader::of_file(file, core.waker)?;
            self.open_transfer(core, id, Framing::Length(len), source, now);
            Ok(())
        });
        if let Err(error) = opened {
            warn!("A snapshot for replicas has failed: {error}");
            core.replicas_mut().fail_transfer(id);
        }
    }

    fn open_transfer(
        &mut self,
        core: &mut Core,
        id: TransferId,
        framing: Framing,
        source: PipeReader,
        now: Instant,
    ) {
        core.replicas_mut().handle_transfer_bytes(id, &framing.header(), now);
        self.transfers.push(Transfer { id, framing, source, is_starved: false });
    }
}

impl Transfer {
    /// Passes on as much as the slowest receiver has room for. Returns whether more is to come.
    fn advance(&mut self, replicas: &mut Replicas<ClientId>, now: Instant) -> bool {
        self.is_starved = false;
        while let Some(is_ready) = replicas.is_ready_for(self.id) {
            if !is_ready || self.is_starved {
                return true;
            }
            match self.source.poll() {
                Flow::Bytes(bytes) => replicas.handle_transfer_bytes(self.id, &bytes, now),
                Flow::Pending => self.is_starved = true,
                Flow::Complete => replicas.finish_transfer(self.id, self.framing),
                Flow::Broken => replicas.fail_transfer(self.id),
            }
        }
        false
    }
}
