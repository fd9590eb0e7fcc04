//! A cluster server that is compatible with Redis on the wire and on disk.

pub mod acl;
pub mod clock;
pub mod cluster;
pub mod command;
mod compat;
pub mod config;
mod engine;
pub mod glob;
pub mod log;
pub mod memory;
pub mod migration;
pub mod number;
pub mod persist;
pub mod process;
pub mod replication;
pub mod resp;
pub mod script;
#[cfg(test)]
mod seeds;
pub mod server;
pub mod service;
pub mod slot;
pub mod store;
pub mod task;
