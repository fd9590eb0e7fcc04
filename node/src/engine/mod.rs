//! The whole node, without sockets, signals or a clock of its own.
//!
//! A [`Node`] is made of the subsystems in this folder. It works in turns (`turn`), and reaches the
//! outside only through the [`Io`] that it is given: the server's, or the simulation's. A request
//! goes from its bytes (`requests`) through `admission` and `dispatch` to a handler. Every change
//! to the data goes through `writes`, and no reply leaves until `replies` has released it.
//!
//! Each subsystem owns its state, and is given what else it needs as arguments, mostly a
//! [`writes::Core`]. Only the files in this folder itself, and the handlers in each subsystem's
//! `commands`, see the `Node`.

mod admin;
mod admission;
pub(crate) mod call;
pub(crate) mod clients;
pub(crate) mod cluster;
mod context;
mod dispatch;
mod input;
mod io;
mod loading;
mod lookup;
pub(crate) mod memory;
pub(crate) mod migration;
mod node;
pub(crate) mod persistence;
mod renames;
pub(crate) mod replication;
mod replies;
mod requests;
mod scripting;
#[cfg(test)]
mod simulation;
mod stats;
pub(crate) mod table;
mod turn;
pub(crate) mod writes;

pub use self::dispatch::{Prepared, Step};
pub(crate) use self::input::{Input, READ_SIZE};
pub(crate) use self::io::Io;
pub use self::io::ServerHooks;
pub use self::node::Node;
pub(crate) use self::node::{Environment, Parts};
pub(crate) use self::replies::Release;
pub(crate) use self::requests::{Batch, Inbox};
pub(crate) use self::turn::Signal;

/// How long any one piece of background work may hold the data thread.
const SLICE_US: i64 = 1000;

/// What nearly every file of handlers needs.
mod prelude {
    pub(super) use super::call::Call;
    pub(super) use super::table::Command;
    pub(super) use crate::command::args::{Options, int, keyword, lossy};
    pub(super) use crate::command::error::err;
    use crate::command::table::Flags;
    pub(super) use crate::command::table::{KeySpec, acl, flags, key};
    pub(super) use crate::command::{Args, Error, Result};
    pub(super) use crate::config::KeyspaceEvents as Event;
    pub(super) use crate::resp::Reply;

    /// Allowed whatever state the data is in.
    pub(super) const ANY_TIME: Flags = flags!(LOADING | STALE);
    pub(super) const FOR_ANYONE: Flags = ANY_TIME.union(Flags::NOSCRIPT);
    pub(super) const FOR_ADMINS: Flags = FOR_ANYONE.union(Flags::ADMIN);

    pub(super) const ON_ALL_NODES: &[&str] =
        &["request_policy:all_nodes", "response_policy:all_succeeded"];
    pub(super) const REPORT_OF_EACH_SHARD: &[&str] =
        &["nondeterministic_output", "request_policy:all_shards", "response_policy:special"];
}
