//! Who may run which commands on which keys and channels.
//!
//! A [`User`] is a name, passwords and one or more selectors. A request is allowed if any one
//! selector allows all of it: the command, every key and every channel. Users are immutable and
//! shared: a change builds a new user from a copy and swaps it in, so a list of rules applies whole
//! or not at all, and a connection checks its own `Arc` without a lookup.
//!
//! Nothing here knows the command table, connections or files. Commands come in as a [`Catalog`],
//! and files as text.

mod commands;
mod log;
mod selector;
mod user;
mod users;

pub use crate::compat::acl::*;
pub use commands::{Catalog, Listing};
pub use log::{Incident, Log, Origin, Reason};
pub(crate) use selector::KeyPermissions;
pub use selector::{Channel, Denial, Request, Selector};
pub use user::User;
pub use users::{DEFAULT_USER, Error, Users};

/// Why a rule was not accepted.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum RuleError {
    #[error("Syntax error")]
    Syntax,
    #[error("Unknown command or category name in ACL")]
    UnknownCommand,
    #[error("Allowing first-arg of a subcommand is not supported")]
    NestedFirstArgument,
    #[error(
        "Adding a pattern after the * pattern (or the 'all{what}' flag) is not valid and does not \
         have any effect. Try 'reset{what}' to start with an empty list of {items}"
    )]
    AfterWildcard { what: &'static str, items: &'static str },
    #[error("The password you are trying to remove from the user does not exist")]
    NoSuchPassword,
    #[error(
        "The password hash must be exactly 64 characters and contain only lowercase hexadecimal \
         characters"
    )]
    BadHash,
}

/// Whether the text stays one word when a user is written out as a line.
fn is_word(text: &[u8]) -> bool {
    !text.iter().any(|byte| matches!(byte, 0 | b'\t'..=b'\r' | b' '))
}

#[cfg(test)]
mod tests;
