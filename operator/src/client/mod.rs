//! What the commands and the proxy need to be clients of any Redis Cluster: finding it, logging in,
//! and RESP.

pub mod address;
pub mod credentials;
pub mod dial;
pub mod error;
pub mod frame;
pub mod inline;
pub mod resp;
pub mod tls;
pub mod wire;

pub use error::{Error, Result};

/// What the names start with of the variables that hold the cluster's login.
pub const CLUSTER_LOGIN: &str = "SLOTWISE";
