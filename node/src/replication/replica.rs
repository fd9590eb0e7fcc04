//! One replica as its master sees it: how far it has got, and what it is to be sent next.

use std::fmt;
use std::time::{Duration, Instant};

use super::{Framing, ReplicationHistory, ReplicationPosition};
use crate::config::{Config, ReplicaOf};
use crate::resp::Reply;

/// A connection is given more only while it holds less than this, so that the rest stays in the
/// backlog that all replicas share.
const WINDOW: usize = 256 * 1024;
const KEEPALIVE_PERIOD: Duration = Duration::from_secs(1);

/// What a connection has said about itself with REPLCONF, before it asks to sync.
#[derive(Clone, Debug, Default)]
pub struct ReplconfOptions {
    pub ip: Option<String>,
    pub port: u16,
    /// It can find the end of a snapshot by a mark, and so needs no length beforehand.
    pub reads_marks: bool,
    /// It can change to another replication ID on a partial resync.
    pub follows_branches: bool,
    /// It wants a snapshot and no stream after it.
    pub snapshot_only: bool,
    pub omissions: SnapshotFilter,
    /// Its ID in the cluster. Redis and the first release do not say it.
    pub node_id: Option<[u8; 40]>,
}

/// What a client has asked to have left out of its snapshot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SnapshotFilter {
    pub keys: bool,
    pub functions: bool,
}

/// Names one snapshot on its way to the replicas that share it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TransferId(pub(super) u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ReplicaStage {
    /// No snapshot has been started for it.
    Queued,
    /// Its snapshot is being written to disk.
    Awaiting(TransferId),
    Receiving(TransferId),
    /// It has a snapshot that ends with a mark. Redis finds the mark only at the end of a read, so
    /// the stream is held back until the replica speaks.
    Loading,
    Online,
    /// It has all that it asked for.
    Served,
}

/// Why a master gives up on a replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DisconnectReason {
    #[error("it has been silent for longer than repl-timeout")]
    Silent,
    #[error("it has not read its snapshot for longer than repl-timeout")]
    Stalled,
    #[error("it is further behind than client-output-buffer-limit allows")]
    TooFarBehind,
    #[error("its snapshot could not be made")]
    SnapshotFailed,
    #[error("the history that it follows has changed")]
    HistoryChanged,
}

pub struct Replica<C> {
    pub client: C,
    ip: String,
    pub(super) options: ReplconfOptions,
    /// False for SYNC, whose users are told no position and acknowledge nothing.
    pub speaks_psync: bool,
    pub(super) stage: ReplicaStage,
    /// What goes out before any more of the stream.
    pub(super) outbox: Vec<u8>,
    /// The offset up to which it has been given the stream.
    pub(super) sent: u64,
    pub(super) acknowledged: Option<u64>,
    /// The offset up to which it has said that its append-only file is on disk.
    pub synced: Option<u64>,
    /// When it last spoke or, until it has its snapshot, last took bytes.
    pub(super) active_at: Instant,
    pub(super) queued_at: Instant,
    pub(super) disconnect: Option<DisconnectReason>,
    over_soft_limit_since: Option<Instant>,
}

impl<C> fmt::Display for Replica<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.ip, self.options.port)
    }
}

impl<C> Replica<C> {
    /// `peer_ip` stands in if it has announced no address.
    pub fn new(client: C, mut options: ReplconfOptions, peer_ip: String, now: Instant) -> Self {
        Self {
            client,
            ip: options.ip.take().unwrap_or(peer_ip),
            options,
            speaks_psync: true,
            stage: ReplicaStage::Queued,
            outbox: Vec::new(),
            sent: 0,
            acknowledged: None,
            synced: None,
            active_at: now,
            queued_at: now,
            disconnect: None,
            over_soft_limit_since: None,
        }
    }

    /// Where it serves clients.
    pub fn address(&self) -> ReplicaOf {
        ReplicaOf { host: self.ip.clone(), port: self.options.port }
    }

    pub(crate) fn node_id(&self) -> Option<&[u8; 40]> {
        self.options.node_id.as_ref()
    }

    pub fn is_online(&self) -> bool {
        matches!(self.stage, ReplicaStage::Loading | ReplicaStage::Online)
            && self.disconnect.is_none()
    }

    /// Whether its connection can be closed once it has been flushed.
    pub fn is_served(&self) -> bool {
        self.stage == ReplicaStage::Served && self.outbox.is_empty()
    }

    /// As INFO names it.
    pub fn state(&self) -> &'static str {
        match self.stage {
            ReplicaStage::Queued | ReplicaStage::Awaiting(_) => "wait_bgsave",
            ReplicaStage::Receiving(_) | ReplicaStage::Served => "send_bulk",
            ReplicaStage::Loading | ReplicaStage::Online => "online",
        }
    }

    pub fn acknowledged(&self) -> u64 {
        self.acknowledged.unwrap_or(0)
    }

    pub fn has_reached(&self, offset: u64) -> bool {
        self.is_online() && self.acknowledged.is_some_and(|acknowledged| acknowledged >= offset)
    }

    pub fn lag(&self, now: Instant) -> Duration {
        now.saturating_duration_since(self.active_at)
    }

    /// It has sent anything at all, such as the empty lines that it sends while loading.
    pub fn handle_sign_of_life(&mut self, at: Instant) {
        if self.is_online() {
            self.active_at = self.active_at.max(at);
        }
    }

    pub fn handle_ack(&mut self, offset: u64, now: Instant) {
        if self.is_online() {
            self.stage = ReplicaStage::Online;
            self.acknowledged = self.acknowledged.max(Some(offset));
            self.active_at = now;
        }
    }

    /// Tops up its connection's buffer. Returns whether there is more to send after that.
    pub fn fill(&mut self, out: &mut Reply, history: &ReplicationHistory, now: Instant) -> bool {
        if self.disconnect.is_some() {
            return false;
        }
        if !self.outbox.is_empty() && out.len() < WINDOW {
            out.raw(&std::mem::take(&mut self.outbox));
            self.active_at = now;
        }
        let (ReplicaStage::Online, Some(backlog)) = (self.stage, history.backlog()) else {
            return !self.outbox.is_empty();
        };
        while out.len() < WINDOW
            && let bytes @ [_, ..] = backlog.read(self.sent)
        {
            out.raw(bytes);
            self.sent += bytes.len() as u64;
        }
        !self.outbox.is_empty() || self.sent < history.position().offset
    }

    /// The offset from which the backlog has to be kept for it.
    pub(super) fn needs_stream_from(&self) -> Option<u64> {
        (self.stage != ReplicaStage::Queued && !self.options.snapshot_only).then_some(self.sent)
    }

    pub(super) fn resume(&mut self, from: u64, history: &ReplicationHistory) {
        let reply = match self.options.follows_branches {
            true => format!("+CONTINUE {}\r\n", history.position().id),
            false => "+CONTINUE\r\n".into(),
        };
        self.outbox.extend(reply.bytes());
        (self.stage, self.sent) = (ReplicaStage::Online, from);
    }

    /// Whether its connection has yet to take enough of what it has been given.
    pub(super) fn is_congested(&self) -> bool {
        self.outbox.len() >= WINDOW
    }

    pub(super) fn await_snapshot(&mut self, transfer: TransferId, at: ReplicationPosition) {
        if self.speaks_psync {
            self.outbox.extend(format!("+FULLRESYNC {} {}\r\n", at.id, at.offset).bytes());
        }
        (self.stage, self.sent) = (ReplicaStage::Awaiting(transfer), at.offset);
    }

    pub(super) fn finish_snapshot(&mut self, framing: Framing) {
        self.outbox.extend(framing.trailer());
        self.stage = match framing {
            _ if self.options.snapshot_only => ReplicaStage::Served,
            Framing::Mark(_) => ReplicaStage::Loading,
            Framing::Length(_) => ReplicaStage::Online,
        };
    }

    pub(super) fn tick(&mut self, offset: u64, config: &Config, now: Instant) {
        let idle = self.lag(now);
        let timed_out = idle > config.repl_timeout;
        let too_far_behind = self.is_too_far_behind(offset, config, now);
        let disconnect = match self.stage {
            _ if too_far_behind => Some(DisconnectReason::TooFarBehind),
            _ if timed_out && !self.outbox.is_empty() => Some(DisconnectReason::Stalled),
            ReplicaStage::Loading | ReplicaStage::Online if timed_out && self.speaks_psync => {
                Some(DisconnectReason::Silent)
            }
            ReplicaStage::Queued | ReplicaStage::Awaiting(_) => {
                if idle >= KEEPALIVE_PERIOD && self.outbox.is_empty() {
                    self.outbox.push(b'\n');
                }
                None
            }
            _ => None,
        };
        self.disconnect = self.disconnect.or(disconnect);
    }

    fn is_too_far_behind(&mut self, offset: u64, config: &Config, now: Instant) -> bool {
        let behind = self.needs_stream_from().map_or(0, |from| offset - from);
        let limit = config.client_output_buffer_limit.replica;
        // What the backlog holds anyway costs nothing, and a partial resync may need all of it.
        let exceeds =
            |limit: usize| limit > 0 && behind > limit.max(config.repl_backlog_size) as u64;
        self.over_soft_limit_since =
            exceeds(limit.soft).then(|| self.over_soft_limit_since.unwrap_or(now));
        exceeds(limit.hard)
            || self.over_soft_limit_since.is_some_and(|since| now - since > limit.soft_for)
    }
}
