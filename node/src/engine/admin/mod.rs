//! The commands that span the subsystems: CONFIG, INFO, DEBUG, COMMAND, and the rows of CLUSTER.

pub mod catalog;
pub mod cluster;
pub mod config;
pub mod debug;
pub mod info;
pub mod module;
mod synopsis;
