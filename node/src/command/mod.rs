//! The rows of the command [`table`], and the handlers of the commands on keys, by `family`.
//!
//! A handler is given a [`context::Context`], through which it reads and writes keys and says what
//! it has changed. All that follows from a change (replication, WATCH, notifications, waking blocked
//! clients) is the engine's business. Commands that administer a subsystem, such as CLUSTER or
//! BGSAVE, are with that subsystem in the engine.

pub(crate) mod args;
pub(crate) mod context;
pub(crate) mod error;
pub(crate) mod family;
pub mod table;
pub(crate) mod timeout;

pub use context::Origin;
pub use error::{Error, Result};

pub use crate::compat::command::*;

/// A command's name and then its arguments.
pub type Args<'a> = [&'a [u8]];

/// What nearly every file of handlers needs.
mod prelude {
    pub(super) use super::args::{Options, int, keyword, lossy};
    pub(super) use super::context::Context;
    pub(super) use super::error::err;
    pub(super) use super::family::DataCommand;
    pub(super) use super::table::{KeySpec, acl, flags, key};
    pub(super) use super::{Args, Error, Result};
    pub(super) use crate::config::KeyspaceEvents as Event;
    pub(super) use crate::resp::Reply;
}
