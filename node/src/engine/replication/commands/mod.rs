//! The commands of replication: choosing a master, becoming a replica, and waiting for replicas.

pub mod info;
pub mod role;
pub mod sync;
pub mod wait;

use crate::engine::prelude::*;

const MAX_HOST_LEN: usize = 255;

/// A host ends up in INFO, the log and the config file, where it must stay one word.
fn host(arg: &[u8]) -> Result<String> {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b".-_:%".contains(byte);
    if !(1..=MAX_HOST_LEN).contains(&arg.len()) || !arg.iter().all(is_plain) {
        return Err(err!("Invalid host: expected an IP address or a host name"));
    }
    Ok(lossy(arg).into_owned())
}
