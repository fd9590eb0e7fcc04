//! The rows of the cluster's commands.

use crate::command::table::{Begin, Find};
use crate::engine::cluster::commands::{changes, migrate, routing, views};
use crate::engine::migration::commands as migration;
use crate::engine::prelude::*;
use crate::engine::stats::slots::commands as slots;
use crate::engine::table::Handler;

const VARIES: &[&str] = &["nondeterministic_output"];
const OF_EACH_SHARD: &[&str] = &["nondeterministic_output", "request_policy:all_shards"];

pub const COMMANDS: &[Command] = &[
    Command::container("cluster", "Look at the cluster, or change it.", SUBCOMMANDS),
    Command::new("asking", 1, routing::asking, "Let the next command use a slot being imported.")
        .flags(flags!(FAST))
        .acl(acl!(CONNECTION)),
    Command::new("readonly", 1, routing::readonly, "Let a replica answer this client's reads.")
        .flags(flags!(LOADING | STALE | FAST))
        .acl(acl!(CONNECTION)),
    Command::new("readwrite", 1, routing::readwrite, "Have a replica redirect this client again.")
        .flags(flags!(LOADING | STALE | FAST))
        .acl(acl!(CONNECTION)),
];

pub const KEY_COMMANDS: &[Command] =
    &[Command::new("migrate", -6, migrate::migrate, "Move or copy keys to another server.")
        .flags(flags!(WRITE))
        .acl(acl!(KEYSPACE | DANGEROUS))
        .tips(VARIES)
        .key_finder(migrate::find_keys)
        .keys(&[
            KeySpec::at(3, migrate::KEY_FLAGS),
            KeySpec {
                flags: migrate::KEY_FLAGS.union(key!(INCOMPLETE)),
                begin: Begin::Keyword { word: "KEYS", from: -2 },
                find: Find::Range { last: -1, step: 1, limit: 0 },
            },
        ])];

const SUBCOMMANDS: &[Command] = &[
    change("addslots", -3, changes::add_slots, "Take unowned slots."),
    change("addslotsrange", -4, changes::add_slot_ranges, "Take ranges of unowned slots."),
    change("bumpepoch", 2, changes::bump_epoch, "Make this node's epoch the greatest.")
        .tips(VARIES),
    change("cancelslotmigrations", 2, migration::cancel, "Stop the migrations from this node."),
    view("count-failure-reports", 3, views::failure_reports, "Count the masters that miss a node.")
        .flags(flags!(ADMIN | LOADING | STALE))
        .tips(VARIES),
    view("countkeysinslot", 3, views::count_keys, "Count this node's keys in a slot.")
        .flags(flags!(STALE)),
    change("delslots", -3, changes::delete_slots, "Forget who owns slots."),
    change("delslotsrange", -4, changes::delete_slot_ranges, "Forget who owns ranges of slots."),
    change("failover", -2, changes::fail_over, "Have this replica replace its master."),
    change("flushslots", 2, changes::flush_slots, "Give up all of this node's slots."),
    change("forget", 3, changes::forget, "Remove a node, and keep it out for a minute."),
    view("getkeysinslot", 4, views::keys, "List some of this node's keys in a slot.")
        .flags(flags!(STALE))
        .tips(VARIES),
    view("getslotmigrations", 2, migration::list, "List running and recent migrations.")
        .flags(flags!(ADMIN | LOADING | STALE))
        .tips(VARIES),
    change(
        "importslots",
        -3,
        migration::import_slots,
        "What a migration's source tells its target.",
    )
    .flags(flags!(ADMIN | NOSCRIPT | NO_MULTI)),
    view("info", 2, views::info, "Show the cluster's state in figures.").tips(VARIES),
    view("keyslot", 3, views::key_slot, "Show which slot a key falls in."),
    view("links", 2, views::links, "List this node's links on the bus.").tips(VARIES),
    change("meet", -4, changes::meet, "Join up with the node at an address."),
    change("migrateslots", -7, migration::migrate_slots, "Move whole slots to other masters."),
    view("myid", 2, views::my_id, "Show this node's ID."),
    view("myshardid", 2, views::my_shard_id, "Show the ID of this node's shard.").tips(VARIES),
    view("nodes", 2, views::nodes, "Describe every node, a line each.").tips(VARIES),
    view("replicas", 3, views::replicas, "Describe a master's replicas.")
        .flags(flags!(ADMIN | LOADING | STALE))
        .tips(VARIES),
    change("replicate", 3, changes::replicate, "Become a replica of a master."),
    change("reset", -2, changes::reset, "Leave the cluster, with HARD under a new ID.")
        .flags(flags!(ADMIN | NOSCRIPT | STALE)),
    change("saveconfig", 2, changes::save_config, "Write nodes.conf now."),
    change("set-config-epoch", 3, changes::set_epoch, "Give a new node its first epoch."),
    change("setslot", -4, changes::set_slot, "Begin, end or cancel the move of a slot."),
    view("shards", 2, views::shards, "List the shards, with their slots and nodes.").tips(VARIES),
    view("slaves", 3, views::replicas, "The older name of REPLICAS.")
        .flags(flags!(ADMIN | LOADING | STALE))
        .tips(VARIES),
    view("slot-stats", -4, slots::slot_stats, "Show the keys, bytes and traffic of slots.")
        .tips(OF_EACH_SHARD),
    view("slot-weights", 2, slots::slot_weights, "Get every slot's size and load, packed.")
        .tips(OF_EACH_SHARD),
    view("slots", 2, views::slots, "List the ranges of slots, with their nodes.").tips(VARIES),
    view("topkeys", -3, slots::top_keys, "List the biggest or the hottest keys.")
        .flags(flags!(ADMIN | STALE))
        .tips(OF_EACH_SHARD),
    Command::HELP,
];

/// Unlike in Redis 7.0 these answer while data is loading, which is when an operator most wants to look.
const fn view(
    name: &'static str,
    arity: isize,
    handler: Handler,
    summary: &'static str,
) -> Command {
    Command::new(name, arity, handler, summary).flags(flags!(LOADING | STALE))
}

const fn change(
    name: &'static str,
    arity: isize,
    handler: Handler,
    summary: &'static str,
) -> Command {
    Command::new(name, arity, handler, summary).flags(flags!(ADMIN | STALE | NO_ASYNC_LOADING))
}
