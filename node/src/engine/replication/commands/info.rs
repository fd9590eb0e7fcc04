//! The section of INFO on replication.

use std::time::Instant;

use crate::config::ReplicaOf;
use crate::engine::Node;
use crate::engine::replication::good_replicas;
use crate::engine::stats::{Fields, percent};
use crate::replication::{Failover, LinkState, ReplicationHistory, ReplicationId, Upstream};

pub fn section(node: &mut Node, fields: &mut Fields) {
    let (replication, now) = (&node.replication, node.clock.instant());
    fields.add("role", if node.is_replica() { "slave" } else { "master" });
    if let Some(upstream) = replication.upstream() {
        link(node, upstream, now, fields);
    }
    fields.add("connected_slaves", replication.replicas.len());
    good_replicas(replication, &node.config, &node.clock)
        .into_iter()
        .for_each(|good| fields.add("min_slaves_good_slaves", good));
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
        node.links.master().map_or(0, |id| node.clients[id].unread + node.links.unapplied.len());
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
    fields.add("master_repl_offset", node.journal.offset(&node.replication));
    fields.add("second_repl_offset", parent.map_or(-1, |parent| i128::from(parent.offset) + 1));
    fields.flag("repl_backlog_active", backlog.is_some());
    fields.add("repl_backlog_size", node.config.repl_backlog_size);
    fields.add("repl_backlog_first_byte_offset", backlog.map_or(0, |backlog| backlog.start() + 1));
    fields.add("repl_backlog_histlen", backlog.map_or(0, |backlog| backlog.held()));
}
