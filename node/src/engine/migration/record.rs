//! What CLUSTER GETSLOTMIGRATIONS tells of a migration.

use tracing::{info, warn};

use super::Migrations;
use crate::cluster::NodeId;
use crate::engine::writes::Core;
use crate::migration::{MigrationOutcome, MigrationSpec};
use crate::resp::Reply;

pub(super) struct MigrationRecord {
    name: NodeId,
    operation: &'static str,
    ranges: String,
    source: NodeId,
    target: NodeId,
    /// In Unix time, as are the two below.
    created_ms: i64,
    changed_ms: i64,
    pub heard_ms: i64,
    state: &'static str,
    message: String,
    /// The memory that the keys took at the start, and how much of it has been sent.
    pub bytes_total: u64,
    pub bytes_done: u64,
    /// Bytes that wait to be sent.
    pub waiting: usize,
}

impl MigrationRecord {
    pub fn new(operation: &'static str, terms: &MigrationSpec, now_ms: i64) -> MigrationRecord {
        let ranges = terms.slots.ranges().map(|run| format!("{}-{}", run.start(), run.end()));
        MigrationRecord {
            name: terms.name,
            operation,
            ranges: ranges.collect::<Vec<_>>().join(" "),
            source: terms.source,
            target: terms.target,
            created_ms: now_ms,
            changed_ms: now_ms,
            heard_ms: now_ms,
            state: "starting",
            message: String::new(),
            bytes_total: 0,
            bytes_done: 0,
            waiting: 0,
        }
    }

    pub fn note_state(&mut self, state: &'static str, now_ms: i64) {
        if std::mem::replace(&mut self.state, state) != state {
            self.changed_ms = now_ms;
        }
    }

    /// The keys may have grown since they were measured.
    pub fn note_progress(&mut self, bytes: u64) {
        self.bytes_done = self.bytes_done.max(bytes);
        self.bytes_total = self.bytes_total.max(bytes);
    }

    pub fn bytes_left(&self) -> u64 {
        self.bytes_total - self.bytes_done
    }

    pub fn write(&self, out: &mut Reply) {
        let texts = [
            ("name", self.name.as_bytes()),
            ("operation", self.operation.as_bytes()),
            ("slot_ranges", self.ranges.as_bytes()),
            ("target_node", self.target.as_bytes()),
            ("source_node", self.source.as_bytes()),
            ("state", self.state.as_bytes()),
            ("message", self.message.as_bytes()),
        ];
        let numbers = [
            ("create_time", self.created_ms / 1000),
            ("last_update_time", self.changed_ms / 1000),
            ("last_ack_time", self.heard_ms / 1000),
            ("remaining_repl_size", self.waiting as i64),
            ("bytes_total", self.bytes_total as i64),
            ("bytes_done", self.bytes_done as i64),
        ];
        out.map(texts.len() + numbers.len());
        for (name, text) in texts {
            out.bulk(name);
            out.bulk(text);
        }
        for (name, number) in numbers {
            out.bulk(name);
            out.int(number);
        }
    }
}

impl Migrations {
    /// Logs how a migration has ended, and keeps its record.
    pub(super) fn archive(
        &mut self,
        mut record: MigrationRecord,
        outcome: MigrationOutcome,
        core: &Core,
    ) {
        let MigrationRecord { name, source, target, .. } = record;
        let subject = format!("Slot migration {name} from {source} to {target}");
        let state = match outcome {
            MigrationOutcome::Success => {
                info!("{subject} has succeeded");
                record.bytes_done = record.bytes_total;
                "success"
            }
            MigrationOutcome::Cancelled => {
                info!("{subject} is cancelled");
                "cancelled"
            }
            MigrationOutcome::Failed(reason) => {
                warn!("{subject} has failed: {}", reason.escape_debug());
                record.message = reason;
                "failed"
            }
        };
        record.waiting = 0;
        record.note_state(state, core.clock.now_ms());
        let log = &mut self.log;
        log.push_back(record);
        log.drain(..log.len().saturating_sub(core.config.cluster_slot_migration_log_max_len));
    }
}
