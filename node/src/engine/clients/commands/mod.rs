//! The commands about connections, users, channels and transactions.

pub mod acl;
pub mod client;
pub mod connection;
mod guard;
pub mod info;
mod list;
pub mod monitor;
pub mod pubsub;
mod tracking;
pub mod transaction;
