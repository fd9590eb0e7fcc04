//! Commands, and the state that they share.
//!
//! [`Node`] is all that a command can see. A request goes through [`Node::execute`], which finds
//! its row in the [`table`], asks `admission` whether it may run, and calls the row's handler with
//! a [`Context`]. Handlers read and write keys through the context and say what they changed; all
//! that follows from a change (replication, WATCH, notifications, waking blocked clients) happens
//! there, once. Nothing here touches a socket: replies go to each client's buffer, and the server
//! sends them at the end of the turn.

mod access;
mod admission;
mod args;
mod blocking;
mod client;
mod cluster;
mod context;
mod diagnostics;
mod dispatch;
mod error;
mod eviction;
mod expiry;
mod family;
mod footprint;
mod journal;
mod key_index;
mod lookup;
mod migration;
mod node;
mod output;
mod pause;
mod persistence;
mod pubsub;
mod renames;
mod replication;
mod scripting;
mod stats;
pub mod table;
mod tracking;
mod usage;
mod vitals;
mod watch;

pub use client::{Client, ClientFlags, ClientId, ClientKind, Clients};
pub use cluster::{Delivery, Membership, Shipment, Stage};
pub use context::{Context, Interlude, Origin};
pub use dispatch::{Prepared, Step};
pub use error::{Error, Result};
pub use migration::{Dial, Gauge, Load, Report};
pub use node::Node;
pub use pause::{PauseReason, PauseScope};
pub use persistence::LoadError;

/// A command's name and then its arguments.
pub type Args<'a> = [&'a [u8]];

/// What nearly every file of handlers needs.
mod prelude {
    pub(super) use super::args::{Options, int, keyword, lossy};
    pub(super) use super::error::err;
    pub(super) use super::table::{Command, KeySpec, acl, flags, key};
    pub(super) use super::{Args, Context, Error, Result};
    pub(super) use crate::config::KeyspaceEvents as Event;
    pub(super) use crate::resp::Reply;
}
