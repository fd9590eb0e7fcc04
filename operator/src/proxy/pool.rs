//! Pools of links. Clients with the same login and protocol share a pool.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::cluster::Upstream;
use super::link::{Link, LinkFailure};
use super::merge::error;
use super::retry::Retry;
use crate::client::resp::frame::is_error;
use crate::client::wire::Wire;

const LOGIN_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_GREETING_BYTES: usize = 64 * 1024;
/// An open link does not prove that its password is still valid. So a new client's password is
/// checked on a new connection, unless that was done this recently.
const LOGIN_CHECK_TTL: Duration = Duration::from_secs(1);

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Identity {
    /// The arguments of AUTH, if any.
    pub login: Vec<Vec<u8>>,
    pub is_resp3: bool,
}

impl Identity {
    pub fn nil(&self) -> &'static [u8] {
        if self.is_resp3 { b"_\r\n" } else { b"$-1\r\n" }
    }

    pub async fn connect(&self, cluster: &Upstream, node: SocketAddr) -> Result<Wire, LinkFailure> {
        let address = cluster.map.borrow().address(node).cloned().unwrap_or(node.into());
        let unreachable = |error: io::Error| LinkFailure::Unreachable(format!("{node}: {error}"));
        let mut wire = cluster.dial(&address).await.map_err(unreachable)?;
        let auth =
            Vec::from_iter([&b"AUTH"[..]].into_iter().chain(self.login.iter().map(|it| &**it)));
        let hello: &[&[u8]] = &[b"HELLO", if self.is_resp3 { b"3" } else { b"2" }];
        // HELLO needs no permission, and fails where a password is needed.
        for command in [&auth, hello].into_iter().filter(|words| words.len() > 1) {
            let reply = timeout(LOGIN_TIMEOUT, wire.call(command, MAX_GREETING_BYTES)).await;
            match reply.unwrap_or_else(|late| Err(late.into())).map_err(unreachable)? {
                reply if reply.starts_with(b"-NOAUTH") => {
                    return Err(LinkFailure::Denied(error("NOAUTH Authentication required.")));
                }
                reply if is_error(&reply) => return Err(LinkFailure::Denied(reply)),
                _ => {}
            }
        }
        Ok(wire)
    }
}

/// A link to each node that has been needed.
#[derive(Default)]
pub struct Pool {
    pub identity: Identity,
    links: RefCell<Vec<(SocketAddr, Link)>>,
    proven: Cell<Option<Instant>>,
    /// Whether a node has stopped accepting the login. It is tracked only for a client's own links.
    pub is_denied: Cell<bool>,
}

impl Pool {
    pub fn new(identity: Identity) -> Self {
        Self { identity, ..Self::default() }
    }

    pub fn link(&self, cluster: &Rc<Upstream>, node: SocketAddr) -> Link {
        let mut links = self.links.borrow_mut();
        if let Some((_, link)) = links.iter().find(|(to, link)| *to == node && link.is_open()) {
            return link.clone();
        }
        let link = Link::open(cluster, node, self.identity.clone());
        links.retain(|(_, link)| link.is_open());
        links.push((node, link.clone()));
        link
    }

    pub fn close(&self, link: &Link) {
        self.links.borrow_mut().retain(|(_, it)| !it.is(link));
    }
}

#[derive(Default)]
pub struct Pools {
    by_identity: RefCell<HashMap<Identity, Rc<Pool>>>,
    /// Selects the master that checks logins. It stays on one that answers, so that a dead master
    /// delays few clients.
    turn: Cell<usize>,
}

impl Pools {
    /// Returns the shared pool for an identity, if a node accepts its login. An error is the reply
    /// for the client.
    pub async fn admit(&self, cluster: &Upstream, identity: Identity) -> Result<Rc<Pool>, Vec<u8>> {
        let is_proven =
            |pool: &&Rc<Pool>| pool.proven.get().is_some_and(|at| at.elapsed() < LOGIN_CHECK_TTL);
        if let Some(pool) = self.by_identity.borrow().get(&identity).filter(is_proven) {
            return Ok(pool.clone());
        }
        let mut retry = Retry::new();
        loop {
            let turn = self.turn.get();
            let node = cluster.map.borrow().any_master(turn);
            let node = node.ok_or_else(|| error("CLUSTERDOWN no master is up"))?;
            match identity.connect(cluster, node).await {
                Ok(_) => break,
                Err(LinkFailure::Denied(reply)) => return Err(reply),
                Err(LinkFailure::Unreachable(why) | LinkFailure::Lost(why)) => {
                    self.turn.update(|now| now.max(turn + 1));
                    retry.after(cluster, &why).await?;
                }
            }
        }
        let mut pools = self.by_identity.borrow_mut();
        let pool = pools.entry(identity).or_insert_with_key(|it| Rc::new(Pool::new(it.clone())));
        pool.proven.set(Some(Instant::now()));
        Ok(pool.clone())
    }

    /// Closes the links of identities that have no client.
    pub fn sweep(&self) {
        self.by_identity.borrow_mut().retain(|_, pool| Rc::strong_count(pool) > 1);
    }
}
