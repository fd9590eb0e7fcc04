//! The handlers, by family. Each file lists its rows of the command table first.

pub(super) mod admin;
mod bitmap;
mod collection;
mod connection;
mod generic;
mod geo;
mod hash;
mod hyperloglog;
mod list;
mod persistence;
mod pubsub;
mod replication;
mod scripting;
mod set;
mod sort;
mod sorted_set;
mod stream;
mod string;
mod transaction;

pub(super) use self::transaction::Transaction;
use super::table::Command;

/// Every list of rows, with the group that COMMAND DOCS gives its commands.
pub(super) const FAMILIES: &[(&str, &[Command])] = &[
    ("bitmap", bitmap::bits::COMMANDS),
    ("bitmap", bitmap::fields::COMMANDS),
    ("cluster", super::cluster::COMMANDS),
    ("connection", admin::acl::AUTH),
    ("connection", admin::client::COMMANDS),
    ("connection", connection::COMMANDS),
    ("generic", generic::dump::COMMANDS),
    ("generic", super::cluster::KEY_COMMANDS),
    ("generic", generic::expire::COMMANDS),
    ("generic", generic::keys::COMMANDS),
    ("generic", generic::object::COMMANDS),
    ("generic", generic::scan::COMMANDS),
    ("geo", geo::members::COMMANDS),
    ("geo", geo::search::COMMANDS),
    ("hyperloglog", hyperloglog::COMMANDS),
    ("generic", replication::wait::COMMANDS),
    ("generic", sort::COMMANDS),
    ("hash", hash::COMMANDS),
    ("list", list::ends::COMMANDS),
    ("list", list::middle::COMMANDS),
    ("pubsub", pubsub::COMMANDS),
    ("scripting", scripting::function::COMMANDS),
    ("scripting", scripting::run::COMMANDS),
    ("scripting", scripting::script::COMMANDS),
    ("server", admin::acl::COMMANDS),
    ("server", admin::catalog::COMMANDS),
    ("server", admin::config::COMMANDS),
    ("server", admin::debug::COMMANDS),
    ("server", admin::info::COMMANDS),
    ("server", admin::latency::COMMANDS),
    ("server", admin::memory::COMMANDS),
    ("server", admin::module::COMMANDS),
    ("server", generic::databases::COMMANDS),
    ("server", generic::dump::SERVER_COMMANDS),
    ("server", persistence::COMMANDS),
    ("server", replication::link::COMMANDS),
    ("server", replication::role::COMMANDS),
    ("set", set::combine::COMMANDS),
    ("set", set::members::COMMANDS),
    ("sorted-set", sorted_set::combine::COMMANDS),
    ("sorted-set", sorted_set::members::COMMANDS),
    ("sorted-set", sorted_set::pop::COMMANDS),
    ("sorted-set", sorted_set::range::COMMANDS),
    ("stream", stream::add::COMMANDS),
    ("stream", stream::claim::COMMANDS),
    ("stream", stream::group::COMMANDS),
    ("stream", stream::info::COMMANDS),
    ("stream", stream::pending::COMMANDS),
    ("stream", stream::range::COMMANDS),
    ("stream", stream::read::COMMANDS),
    ("string", string::counter::COMMANDS),
    ("string", string::lcs::COMMANDS),
    ("string", string::part::COMMANDS),
    ("string", string::whole::COMMANDS),
    ("transactions", transaction::COMMANDS),
];
