//! Tests that speak to slotwise-node over a socket, one module a topic. They are one binary, so
//! that they link once and run in parallel.

mod access;
mod bad_disk;
mod bitmaps;
mod client;
mod cluster;
mod collections;
mod command_table;
mod config;
mod diagnostics;
mod durability;
mod functions;
mod geo;
mod harness;
mod hyperloglog;
mod io_threads;
mod keyspace;
mod limits;
mod lua;
mod protocol;
mod pubsub;
mod resharding;
mod scripts;
mod service;
mod streams;
mod tls;
mod tracking;
mod transactions;
