//! Finding a cluster: by an address, or by the directory of a `slotwise up`.

use std::fs::{self, File, TryLockError};
use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};

use super::{Error, Result};

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// Any node of the cluster [default: the local cluster in --dir]
    #[arg(long, value_name = "HOST:PORT")]
    cluster: Option<String>,
    /// The directory of the cluster that `slotwise up` runs
    #[arg(long, default_value = ".slotwise", conflicts_with = "cluster")]
    dir: PathBuf,
}

impl Options {
    /// Addresses at which to ask about the cluster.
    pub fn seeds(&self) -> Result<Vec<SocketAddr>> {
        self.cluster.as_deref().map_or_else(|| running_in(&self.dir), resolve)
    }
}

pub fn resolve(address: &str) -> Result<Vec<SocketAddr>> {
    let has_port = address.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    // It is not quoted, as a URL may hold a password.
    if !has_port || address.contains(['@', '/']) {
        let rule = "an address is HOST:PORT, and a password goes in the environment";
        return Err(Error::Usage(rule.into()));
    }
    let found = address.to_socket_addrs().map(Iterator::collect);
    found.map_err(|error| Error::Unavailable(format!("cannot resolve {address}: {error}")))
}

fn running_in(dir: &Path) -> Result<Vec<SocketAddr>> {
    let members = fs::read_dir(dir).into_iter().flatten().flatten();
    let seeds: Vec<_> = members.filter_map(|member| address_of(&member.path())).collect();
    if seeds.is_empty() {
        return Err(Error::Unavailable(format!(
            "no local cluster is running in {}; start `slotwise up`, or give --dir or --cluster",
            dir.display()
        )));
    }
    Ok(seeds)
}

/// A server holds the lock for as long as it runs. Without it, the port may be anyone's.
fn address_of(member: &Path) -> Option<SocketAddr> {
    let lock = File::open(member.join("node.lock")).ok()?.try_lock_shared();
    let Err(TryLockError::WouldBlock) = lock else { return None };
    let config = fs::read_to_string(member.join("node.conf")).ok()?;
    let port = config.lines().rev().find_map(|line| line.strip_prefix("port "))?;
    Some((Ipv4Addr::LOCALHOST, port.trim_matches('"').parse().ok()?).into())
}
