//! The sections on the copies of the data: in the file, and on other servers.

use std::time::Instant;

use super::Fields;
use crate::command::Node;
use crate::config::ReplicaOf;
use crate::replication::{Failover, LinkState, ReplicationHistory, ReplicationId, Upstream};

pub fn persistence(node: &mut Node, fields: &mut Fields) {
    let state = &node.persistence;
    let (snapshot, started_ms) = state.snapshot().unzip();
    let started_ms = started_ms.filter(|_| state.is_saving());
    fields.flag("loading", node.is_loading() && !node.is_loading_aside());
    fields.flag("async_loading", node.is_loading_aside());
    fields.add("current_save_keys_processed", snapshot.map_or(0, |it| it.keys_taken));
    fields.add("current_save_keys_total", snapshot.map_or(0, |it| it.keys_total));
    fields.add("rdb_changes_since_last_save", node.unsaved_changes());
    fields.flag("rdb_bgsave_in_progress", state.is_saving());
    fields.add("rdb_last_save_time", state.saved_at_ms / 1000);
    fields.add("rdb_last_bgsave_status", if state.last_save_failed() { "err" } else { "ok" });
    fields.add("rdb_last_bgsave_time_sec", seconds(state.last_snapshot_duration_ms));
    let running_ms = started_ms.map(|started_ms| node.clock.monotonic_ms() - started_ms);
    fields.add("rdb_current_bgsave_time_sec", seconds(running_ms));
    fields.add("rdb_saves", state.saves);
    fields.add("rdb_last_load_keys_expired", state.keys_skipped);
    fields.add("rdb_last_load_keys_loaded", state.keys_loaded);
    append_only_file(node, fields);
    if let Some(loading) = &state.loading {
        let (loaded, total) = (loading.loaded_bytes(), loading.total_bytes);
        let elapsed_ms = (node.clock.now_ms() - loading.started_ms).max(0) as u64;
        fields.add("loading_start_time", loading.started_ms / 1000);
        fields.add("loading_total_bytes", total);
        fields.add("loading_loaded_bytes", loaded);
        fields.add("loading_loaded_perc", percent(loaded, total));
        let left_ms =
            elapsed_ms as f64 * total.saturating_sub(loaded) as f64 / loaded.max(1) as f64;
        fields.add("loading_eta_seconds", (left_ms / 1000.0) as u64);
    }
    if let Some(left_ms) = node.shutdown_in_ms() {
        fields.add("shutdown_in_milliseconds", left_ms);
    }
}

fn append_only_file(node: &Node, fields: &mut Fields) {
    let (log, status) = (&node.persistence.log, |has_failed| if has_failed { "err" } else { "ok" });
    let (rewrites, started_ms) = (&log.rewrites, log.rewrites.running_since_ms());
    let running_ms = started_ms.map(|started_ms| node.clock.monotonic_ms() - started_ms);
    fields.flag("aof_enabled", node.config.appendonly);
    fields.flag("aof_rewrite_in_progress", started_ms.is_some());
    fields.flag("aof_rewrite_scheduled", node.rewrite_is_scheduled());
    fields.add("aof_last_rewrite_time_sec", seconds(rewrites.last_duration_ms));
    fields.add("aof_current_rewrite_time_sec", seconds(running_ms));
    fields.add("aof_last_bgrewrite_status", status(rewrites.failures_in_a_row > 0));
    fields.add("aof_rewrites", rewrites.begun);
    fields.add("aof_rewrites_consecutive_failures", rewrites.failures_in_a_row);
    fields.add("aof_last_write_status", status(log.has_failed()));
    if node.config.appendonly {
        fields.add("aof_current_size", log.size);
        fields.add("aof_base_size", log.base_size);
        fields.flag("aof_pending_rewrite", node.rewrite_is_scheduled());
        fields.add("aof_buffer_length", node.journal.log.len());
        fields.flag("aof_pending_bio_fsync", log.is_syncing());
        fields.add("aof_delayed_fsync", log.slow_syncs);
    }
}

fn seconds(ms: Option<i64>) -> i64 {
    ms.map_or(-1, |ms| ms / 1000)
}

pub fn replication(node: &mut Node, fields: &mut Fields) {
    let (replication, now) = (&node.replication, Instant::now());
    fields.add("role", if node.is_replica() { "slave" } else { "master" });
    if let Some(upstream) = replication.upstream() {
        link(node, upstream, now, fields);
    }
    fields.add("connected_slaves", replication.replicas.len());
    node.good_replicas().into_iter().for_each(|good| fields.add("min_slaves_good_slaves", good));
    for (index, replica) in replication.replicas.iter().enumerate() {
        let (ReplicaOf { host, port }, state) = (replica.address(), replica.state());
        let (offset, lag) = (replica.acknowledged(), replica.lag(now).as_secs());
        let line = format!("ip={host},port={port},state={state},offset={offset},lag={lag}");
        fields.add(format!("slave{index}"), line);
    }
    let failover = replication.failover.as_ref().map_or("no-failover", Failover::state);
    fields.add("master_failover_state", failover);
    history(node, replication.history(), fields);
}

fn link(node: &Node, upstream: &Upstream, now: Instant, fields: &mut Fields) {
    let (is_up, offset) = (node.replication.link_is_up(), node.replication.offset());
    let silence = node.replication.master_silence(now).map_or(-1, |time| time.as_secs() as i64);
    let unread =
        node.links.master().map_or(0, |id| node.clients[id].unread + node.links.unapplied_len());
    fields.add("master_host", &upstream.master().host);
    fields.add("master_port", upstream.master().port);
    fields.add("master_link_status", if is_up { "up" } else { "down" });
    fields.add("master_last_io_seconds_ago", if is_up { silence } else { -1 });
    let is_syncing = matches!(upstream.link(), LinkState::Downloading { .. } | LinkState::Loading);
    fields.flag("master_sync_in_progress", is_syncing);
    fields.add("slave_read_repl_offset", offset + unread as u64);
    fields.add("slave_repl_offset", offset);
    if let LinkState::Downloading { received, total } = upstream.link() {
        let total = total.unwrap_or(0);
        fields.add("master_sync_total_bytes", total);
        fields.add("master_sync_read_bytes", received);
        fields.add("master_sync_left_bytes", total.saturating_sub(received));
        fields.add("master_sync_perc", percent(received, total));
    }
    if !is_up {
        fields.add("master_link_down_since_seconds", silence);
    }
    fields.add("slave_priority", node.config.replica_priority);
    fields.flag("slave_read_only", node.config.replica_read_only);
    fields.flag("replica_announced", node.config.replica_announced);
}

fn history(node: &Node, history: &ReplicationHistory, fields: &mut Fields) {
    let (parent, backlog) = (history.parent(), history.backlog());
    fields.add("master_replid", history.position().id);
    fields.add("master_replid2", parent.map_or(ReplicationId::NONE, |parent| parent.id));
    fields.add("master_repl_offset", node.replication_offset());
    fields.add("second_repl_offset", parent.map_or(-1, |parent| i128::from(parent.offset) + 1));
    fields.flag("repl_backlog_active", backlog.is_some());
    fields.add("repl_backlog_size", node.config.repl_backlog_size);
    fields.add("repl_backlog_first_byte_offset", backlog.map_or(0, |backlog| backlog.start() + 1));
    fields.add("repl_backlog_histlen", backlog.map_or(0, |backlog| backlog.held()));
}

fn percent(part: u64, whole: u64) -> String {
    format!("{:.2}", if whole == 0 { 0.0 } else { part as f64 * 100.0 / whole as f64 })
}
