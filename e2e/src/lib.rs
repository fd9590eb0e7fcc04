//! Drives the built programs from outside.
//!
//! The harness starts real servers on loopback and speaks to them over sockets. It shares no code
//! with the node, and everything in it works on redis-server too, so a test can put the same
//! question to both. It panics on failure, naming the caller's line, and a [`Server`] that is
//! dropped by a panic prints its log.
//!
//! ```text
//! let server = Server::node("--maxmemory 10mb");
//! let mut client = server.client();
//! client.ok("SET greeting 'hello there'");
//! assert_eq!(client.call("MGET greeting greeting"), ["hello there", "hello there"]);
//! assert_eq!(client.call(cmd!["APPEND", "greeting", b"\xff\r\n"]), 14);
//! client.fails("LPOP greeting", "WRONGTYPE");
//! ```

mod client;
mod cluster;
mod cluster_client;
mod command;
mod contents;
mod freshness;
mod http;
mod port;
mod program;
mod proxy;
mod reply;
mod sample;
mod server;
mod wait;
mod writer;

pub use client::Client;
pub use cluster::{Cluster, Member};
pub use cluster_client::{ClusterClient, SLOTS, key_slot, parse_address};
pub use command::{Arg, Command};
pub use contents::Contents;
pub use http::http;
pub use port::Port;
pub use program::{Output, built, installed, redis_cli, run, spawn};
pub use proxy::Proxy;
pub use reply::Reply;
pub use sample::{every_type, noise};
pub use server::{Engine, Server};
pub use wait::{PATIENCE, eventually, eventually_eq, eventually_some};
pub use writer::{Acknowledged, Writer};
