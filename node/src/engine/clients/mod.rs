//! The clients, and all that ties them to keys, channels, users and each other.
//!
//! Nothing here touches a socket. What is written to a client stays in its buffer, and the client
//! is marked as touched, so that the end of the turn sends it.

mod auth;
mod blocking;
mod client;
pub(super) mod commands;
mod key_index;
mod limits;
mod list;
mod monitor;
mod pause;
mod pubsub;
mod tracking;
mod transaction;
mod watch;

use std::collections::BTreeSet;
use std::ops::{Index, IndexMut};

use slab::Slab;

use self::auth::Accounts;
pub(crate) use self::auth::TOO_MANY_CLIENTS;
use self::blocking::Blocked;
pub(super) use self::blocking::Wait;
pub(crate) use self::client::LastWrite;
pub use self::client::{Client, ClientFlags, ClientId, ClientKind};
use self::pause::Pause;
pub use self::pause::{PauseReason, PauseScope};
use self::pubsub::PubSub;
use self::tracking::Tracking;
use self::watch::Watches;
use crate::store::Db;

#[derive(Default)]
pub struct Clients {
    all: Slab<(ClientId, Client)>,
    last_number: u64,
    touched: Vec<ClientId>,
    accounts: Accounts,
    blocked: Blocked,
    watches: Watches,
    pubsub: PubSub,
    tracking: Tracking,
    monitors: BTreeSet<ClientId>,
    pause: Pause,
    /// How many have been closed for `client-output-buffer-limit`.
    closed_for_output: u64,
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

    pub(crate) fn connect(&mut self, client: Client, now_ms: i64) -> ClientId {
        self.last_number += 1;
        let id = ClientId { number: self.last_number, index: self.all.vacant_key() };
        self.all.insert((id, Client { connected_ms: now_ms, active_ms: now_ms, ..client }));
        self.log_out(id);
        id
    }

    /// Whether any client monitors commands or tracks keys.
    #[inline]
    pub(super) fn is_observed(&self) -> bool {
        !self.monitors.is_empty() || self.is_tracking()
    }

    /// The contents of a database are about to be taken away, or have just been put there.
    pub(super) fn db_changing(&mut self, number: usize, db: &Db, now_ms: i64) {
        self.tracking.flush();
        self.invalidate_db_watchers(number, db, now_ms);
        self.blocked.signal_db(number);
    }

    pub(super) fn reset_stats(&mut self) {
        self.closed_for_output = 0;
        self.accounts.log.reset_totals();
    }

    /// Ends the client's watches and subscriptions, and its monitoring and tracking.
    fn release(&mut self, id: ClientId) {
        self.unwatch(id);
        self.unsubscribe_all(id);
        self.monitors.remove(&id);
        self.tracking.stop(id);
    }

    pub(crate) fn disconnect(&mut self, id: ClientId) -> Client {
        self.unblock(id);
        self.release(id);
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
