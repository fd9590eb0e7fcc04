//! The sections that say what the node is, and who and what is in it.

use std::path::PathBuf;

use super::Fields;
use crate::clock::TICK_MS;
use crate::command::{Client, ClientFlags, ClientKind, Node};
use crate::config::{REDIS_VERSION, SLOTWISE_VERSION};

pub fn server(node: &mut Node, fields: &mut Fields) {
    let (config, system) = (&node.config, rustix::system::uname());
    let os =
        [system.sysname(), system.release(), system.machine()].map(|part| part.to_string_lossy());
    let uptime = (node.clock.monotonic_ms() - node.vitals.started_ms) / 1000;
    let path = |path: Option<PathBuf>| path.unwrap_or_default().display().to_string();
    fields.add("redis_version", REDIS_VERSION);
    fields.add("slotwise_version", SLOTWISE_VERSION);
    fields.add("redis_mode", if config.cluster_enabled { "cluster" } else { "standalone" });
    fields.add("os", os.join(" "));
    fields.add("arch_bits", usize::BITS);
    fields.add("multiplexing_api", if cfg!(target_os = "linux") { "epoll" } else { "kqueue" });
    fields.add("process_id", std::process::id());
    fields.add("process_supervised", config.supervised.name());
    fields.add("run_id", &node.vitals.run_id);
    fields.add("tcp_port", config.client_port(config.port == 0));
    fields.add("server_time_usec", node.clock.now_us());
    fields.add("uptime_in_seconds", uptime);
    fields.add("uptime_in_days", uptime / 86_400);
    fields.add("hz", 1000 / TICK_MS);
    fields.add("executable", path(std::env::current_exe().ok()));
    fields.add("config_file", path(config.file.clone()));
    fields.add("io_threads_active", u8::from(config.io_threads > 1));
}

pub fn clients(node: &mut Node, fields: &mut Fields) {
    let clients = node.clients.iter().map(|(_, client)| client);
    let clients: Vec<_> =
        clients.filter(|client| !client.flags.contains(ClientFlags::KILLED)).collect();
    let count = |holds: fn(&Client) -> bool| clients.iter().filter(|client| holds(client)).count();
    let most = |size: fn(&Client) -> usize| clients.iter().map(|client| size(client)).max();
    fields.add("connected_clients", count(|client| client.kind != ClientKind::Replica));
    fields.add("cluster_connections", node.cluster_links().count());
    fields.add("maxclients", node.config.maxclients);
    fields.add("client_recent_max_input_buffer", most(|client| client.unread).unwrap_or(0));
    fields
        .add("client_recent_max_output_buffer", most(|client| client.out.capacity()).unwrap_or(0));
    fields.add("blocked_clients", count(Client::is_blocked));
    fields.add("tracking_clients", node.tracking.trackers.len());
    fields.add("pubsub_clients", count(Client::is_subscribed));
    fields.add("clients_in_timeout_table", node.blocked.deadlines());
    fields.add("total_blocking_keys", node.awaited_keys());
    fields.add("total_blocking_keys_on_nokey", node.blocked.keys_awaited_even_if_gone());
}

pub fn keyspace(node: &mut Node, fields: &mut Fields) {
    for (number, db) in
        node.keyspace.dbs().iter().enumerate().filter(|(_, db)| db.shown_lens().0 > 0)
    {
        let (keys, expires) = db.shown_lens();
        let ttl_ms = db.average_ttl_ms(node.clock.now_ms());
        fields
            .add(format!("db{number}"), format!("keys={keys},expires={expires},avg_ttl={ttl_ms}"));
    }
}
