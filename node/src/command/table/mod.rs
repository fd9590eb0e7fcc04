//! The command table: one row for each command, behind dispatch, routing, ACL and COMMAND.
//!
//! Each file of handlers lists its own rows. The engine joins them in an `Index`.

mod flags;
mod index;
mod keys;
mod row;

pub use self::flags::{Categories, Flags, KeyFlags};
pub(crate) use self::flags::{acl, flags, key};
pub(crate) use self::index::Index;
pub use self::keys::{Begin, Find, KeyFinder, KeySpec, Keys};
pub(crate) use self::row::{Builtins, Row};
pub use crate::compat::command_table::*;
