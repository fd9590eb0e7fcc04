//! The master's work in each turn: snapshots and the stream go into its replicas' buffers, and
//! clients that wait for acknowledgements are answered.

use std::time::Instant;

use tracing::{info, warn};

use crate::command::persistence::Purpose;
use crate::command::{ClientFlags, ClientId, Node};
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

impl Node {
    /// Hands replicas what has been written in this turn. `can_send` says whether a connection has
    /// room. Returns whether more could be handed over at once.
    pub fn feed_replicas(
        &mut self,
        now: Instant,
        mut can_send: impl FnMut(ClientId) -> bool,
    ) -> bool {
        self.publish_writes();
        self.release_ack_waits();
        self.replication.tick(&self.config, self.writes_are_paused(), now);
        self.adjust_to_role();
        while let Some((replica, reason)) = self.replication.replicas.poll_disconnect() {
            warn!("Closing replica {replica}: {reason}");
            self.clients.kill(replica.client);
        }
        if self.withholds_writes() {
            return false;
        }
        if self.persistence.snapshot().is_none()
            && let Some(order) = self.replication.replicas.due_snapshot(&self.config, now)
        {
            self.begin_transfer(order, now);
        }

        let (replicas, history) = self.replication.feed();
        self.links.transfers.retain_mut(|transfer| transfer.advance(replicas, now));
        let mut has_more = false;
        for replica in replicas.iter_mut() {
            let out = &mut self.clients[replica.client].out;
            has_more |= replica.fill(out, history, now) && can_send(replica.client);
            if replica.is_served() {
                self.clients.touch(replica.client).flags.insert(ClientFlags::CLOSING);
            } else if !out.is_empty() {
                self.clients.touch(replica.client);
            }
        }
        let mut flowing = self.links.transfers.iter().filter(|transfer| !transfer.is_starved);
        has_more || flowing.any(|transfer| replicas.is_ready_for(transfer.id) == Some(true))
    }

    fn begin_transfer(&mut self, order: SnapshotKind, now: Instant) {
        let Some((position, _)) = self.mark_stream() else { return };
        let id = self.replication.replicas.begin_transfer(order, position, &self.config);
        let begun = if order.diskless {
            info!("Sending a snapshot of {} keys to replicas", self.keyspace.keys());
            let (writer, source) = persist::pipe(&self.waker);
            self.open_transfer(id, Framing::random_mark(), source, now);
            self.begin_snapshot(Destination::Pipe(writer), order.omissions, Purpose::Replicas(id))
        } else {
            self.begin_save(Purpose::Replicas(id))
        };
        if begun.is_err() {
            self.replication.replicas.fail_transfer(id);
        }
    }

    /// The snapshot for a transfer has ended. If it went to disk, it is sent from there.
    pub(in crate::command) fn handle_transfer_snapshot(
        &mut self,
        id: TransferId,
        outcome: Outcome,
    ) {
        let opened = outcome.and_then(|saved| {
            let Some(Saved { file, len }) = saved else { return Ok(()) };
            let source = PipeReader::of_file(file, &self.waker)?;
            self.open_transfer(id, Framing::Length(len), source, Instant::now());
            Ok(())
        });
        if let Err(error) = opened {
            warn!("A snapshot for replicas has failed: {error}");
            self.replication.replicas.fail_transfer(id);
        }
    }

    fn open_transfer(
        &mut self,
        id: TransferId,
        framing: Framing,
        source: PipeReader,
        now: Instant,
    ) {
        self.replication.replicas.handle_transfer_bytes(id, &framing.header(), now);
        self.links.transfers.push(Transfer { id, framing, source, is_starved: false });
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
