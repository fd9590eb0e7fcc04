//! What commands know of each client. Its socket and its unread input are the server's.

use std::net::SocketAddr;
use std::ops::{Index, IndexMut};
use std::sync::Arc;

use slab::Slab;

use super::blocking::Wait;
use super::family::Transaction;
use super::pubsub::Subscriptions;
use super::replication::LastWrite;
use super::table::Command;
use super::watch::Watched;
use crate::acl::User;
use crate::replication::ReplconfOptions;
use crate::resp::Reply;

/// Names one client, and never another after it has gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClientId {
    number: u64,
    index: usize,
}

impl ClientId {
    /// As CLIENT ID shows it.
    pub fn number(self) -> u64 {
        self.number
    }

    /// Small and dense, but used again once the client has gone.
    pub fn index(self) -> usize {
        self.index
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ClientKind {
    #[default]
    Normal,
    /// Our master. Its commands are never refused or answered, and it alone expires our keys.
    Master,
    Replica,
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct ClientFlags: u32 {
        /// Runs nothing more, and is closed once its replies are sent.
        const CLOSING = 1;
        /// Runs nothing more, and is closed at the end of the turn.
        const KILLED = 1 << 1;
        /// Its next command waits for a pause to end.
        const POSTPONED = 1 << 2;
        /// Waits for the server to send its replies or look at it again.
        const TOUCHED = 1 << 3;
        const REPLY_OFF = 1 << 4;
        /// The next command is not answered.
        const REPLY_SKIP = 1 << 5;
        /// Its reads do not count as uses of a key.
        const NO_TOUCH = 1 << 6;
        /// It is never closed to keep within `maxmemory-clients`.
        const NO_EVICT = 1 << 24;
        /// It has not logged in, and the default user took a password when it connected.
        const UNAUTHENTICATED = 1 << 25;
        /// Its user may not do everything.
        const RESTRICTED = 1 << 26;
        const MONITOR = 1 << 27;
        const UNIX_SOCKET = 1 << 7;
        /// It has come in by `tls-port`.
        const TLS = 1 << 30;
        /// It has closed its side of the connection, so a wait of its ends with no answer.
        const HUNG_UP = 1 << 12;
        /// Its next command may use a slot that is being imported.
        const ASKING = 1 << 16;
        /// A cluster replica answers its reads.
        const READONLY = 1 << 17;
        /// It is the source of a migration, and of the kind of a master within its slots.
        const IMPORTER = 1 << 20;
    }
}

#[derive(Debug, Default)]
pub struct Client {
    pub kind: ClientKind,
    pub flags: ClientFlags,
    pub db: usize,
    /// Replies yet to be sent. While one of the client's commands runs, this holds only what is
    /// pushed to it meanwhile, which is sent after that command's reply.
    pub out: Reply,
    pub name: String,
    pub library_name: String,
    pub library_version: String,
    /// Our master has none, and may do everything.
    pub user: Option<Arc<User>>,
    pub peer_address: String,
    pub local_address: String,
    pub fd: i32,
    /// In monotonic time, as are the two below.
    pub connected_ms: i64,
    pub active_ms: i64,
    pub over_soft_limit_since_ms: Option<i64>,
    /// Bytes received and not yet executed, as of its latest turn.
    pub unread: usize,
    pub last_command: Option<&'static Command>,
    pub(super) transaction: Option<Transaction>,
    pub(super) watched: Watched,
    pub(super) subscriptions: Subscriptions,
    /// What it has said with REPLCONF, until it becomes a replica.
    pub(super) introduction: Option<Box<ReplconfOptions>>,
    pub(super) wait: Option<Box<Wait>>,
    pub(super) last_write: LastWrite,
}

impl Client {
    /// Whether its next request can be executed now.
    #[inline]
    pub fn is_runnable(&self) -> bool {
        let stopped = ClientFlags::CLOSING | ClientFlags::KILLED | ClientFlags::POSTPONED;
        !self.flags.intersects(stopped) && self.wait.is_none()
    }

    /// Whether it waits for a key, for replicas or for a pause to end.
    pub fn is_blocked(&self) -> bool {
        self.wait.is_some() || self.flags.contains(ClientFlags::POSTPONED)
    }

    /// The bytes of commands that wait for EXEC.
    pub fn queued_bytes(&self) -> usize {
        self.transaction.as_ref().map_or(0, |transaction| transaction.bytes)
    }

    /// Whether it connects from this machine's loopback address or Unix socket.
    pub fn is_local(&self) -> bool {
        let is_loopback = |address: SocketAddr| address.ip().to_canonical().is_loopback();
        self.flags.contains(ClientFlags::UNIX_SOCKET)
            || self.peer_address.parse().is_ok_and(is_loopback)
    }

    pub(super) fn is_tls(&self) -> bool {
        self.flags.contains(ClientFlags::TLS)
    }

    pub fn is_subscribed(&self) -> bool {
        !self.subscriptions.is_empty()
    }
}

#[derive(Default)]
pub struct Clients {
    all: Slab<(ClientId, Client)>,
    last_number: u64,
    touched: Vec<ClientId>,
}

impl Clients {
    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = (ClientId, &Client)> {
        self.all.iter().map(|(_, (id, client))| (*id, client))
    }

    /// The client that CLIENT ID gives this number.
    pub fn find(&self, number: i64) -> Option<ClientId> {
        self.iter().map(|(id, _)| id).find(|id| Ok(id.number) == number.try_into())
    }

    #[inline]
    pub fn get(&self, id: ClientId) -> Option<&Client> {
        self.all.get(id.index).filter(|(found, _)| *found == id).map(|(_, client)| client)
    }

    #[inline]
    pub fn get_mut(&mut self, id: ClientId) -> Option<&mut Client> {
        self.all.get_mut(id.index).filter(|(found, _)| *found == id).map(|(_, client)| client)
    }

    /// Has the server look at the client at the end of the turn: to send what has been written to
    /// it, to close it, or to go on with its requests.
    #[inline]
    pub fn touch(&mut self, id: ClientId) -> &mut Client {
        if !self[id].flags.contains(ClientFlags::TOUCHED) {
            self.touched.push(id);
        }
        let client = &mut self[id];
        client.flags.insert(ClientFlags::TOUCHED);
        client
    }

    /// Closes the client at the end of the turn, without sending what it is owed.
    pub fn kill(&mut self, id: ClientId) {
        self.touch(id).flags.insert(ClientFlags::KILLED);
    }

    pub fn any_touched(&self) -> bool {
        !self.touched.is_empty()
    }

    /// Takes one of the clients that have been touched.
    pub fn pop_touched(&mut self) -> Option<ClientId> {
        let id = self.touched.pop()?;
        self[id].flags.remove(ClientFlags::TOUCHED);
        Some(id)
    }

    pub(super) fn insert(&mut self, client: Client) -> ClientId {
        self.last_number += 1;
        let id = ClientId { number: self.last_number, index: self.all.vacant_key() };
        self.all.insert((id, client));
        id
    }

    pub(super) fn remove(&mut self, id: ClientId) -> Client {
        if self[id].flags.contains(ClientFlags::TOUCHED) {
            self.touched.retain(|&touched| touched != id);
        }
        self.all.remove(id.index).1
    }
}

const GONE: &str = "a client is forgotten everywhere when it disconnects";

impl Index<ClientId> for Clients {
    type Output = Client;

    #[inline]
    fn index(&self, id: ClientId) -> &Client {
        self.get(id).expect(GONE)
    }
}

impl IndexMut<ClientId> for Clients {
    #[inline]
    fn index_mut(&mut self, id: ClientId) -> &mut Client {
        self.get_mut(id).expect(GONE)
    }
}
