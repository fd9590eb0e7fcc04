//! Describes clients, as CLIENT LIST does.

use super::pubsub::Topic;
use super::tracking::{Mode, Tracker, redirect_number};
use super::{Client, ClientFlags, ClientId, ClientKind, Clients};
use crate::clock::Clock;
use crate::command::Result;
use crate::command::args::{keyword, lossy};
use crate::command::error::err;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Class {
    Normal,
    Master,
    Replica,
    Subscriber,
}

impl Class {
    pub fn of(client: &Client) -> Class {
        match client.kind {
            _ if client.flags.contains(ClientFlags::IMPORTER) => Class::Normal,
            ClientKind::Master => Class::Master,
            ClientKind::Replica => Class::Replica,
            ClientKind::Normal if client.is_subscribed() => Class::Subscriber,
            ClientKind::Normal => Class::Normal,
        }
    }

    pub fn parse(arg: &[u8]) -> Result<Class> {
        match &*keyword(arg) {
            "normal" => Ok(Class::Normal),
            "master" => Ok(Class::Master),
            "replica" | "slave" => Ok(Class::Replica),
            "pubsub" => Ok(Class::Subscriber),
            _ => Err(err!("Unknown client type '{}'", lossy(arg))),
        }
    }
}

impl Clients {
    /// The clients that are not about to be dropped, oldest first.
    pub(super) fn list(&self) -> Vec<(ClientId, &Client)> {
        let clients = self.iter();
        let mut clients: Vec<_> =
            clients.filter(|(_, client)| !client.flags.contains(ClientFlags::KILLED)).collect();
        clients.sort_unstable_by_key(|&(id, _)| id);
        clients
    }

    /// The client's line in CLIENT LIST. Arguments are read where they were received and replies
    /// are one buffer, so the fields for copies and for a list of buffers are zero.
    pub(super) fn describe(&self, id: ClientId, clock: &Clock) -> String {
        let (client, tracker) = (&self[id], self.tracking.trackers.get(&id));
        let seconds_since = |then_ms| (clock.monotonic_ms() - then_ms) / 1000;
        let subscriptions = |topic| client.subscriptions.of(topic).len();
        format!(
            "id={} addr={} laddr={} fd={} name={} age={} idle={} flags={} db={} sub={} psub={} \
             ssub={} multi={} qbuf={} qbuf-free=0 argv-mem=0 multi-mem={} rbs={room} rbp={room} \
             obl={unsent} oll=0 omem={unsent} tot-mem={} events={} cmd={} user={} redir={} resp={} \
             lib-name={} lib-ver={}",
            id.number(),
            client.peer_address,
            client.local_address,
            client.fd,
            client.name,
            seconds_since(client.connected_ms),
            seconds_since(client.active_ms),
            letters(client, tracker),
            client.db,
            subscriptions(Topic::Channel),
            subscriptions(Topic::Pattern),
            subscriptions(Topic::Shard),
            client.transaction.as_ref().map_or(-1, |transaction| transaction.queue.len() as i64),
            client.unread,
            client.queued_bytes(),
            client.memory_usage(),
            if client.out.is_empty() { "r" } else { "rw" },
            client.last_command.map_or("NULL", |command| command.full_name),
            client.user.as_ref().map_or("(superuser)".into(), |user| lossy(user.name())),
            redirect_number(tracker),
            if client.out.is_resp3() { 3 } else { 2 },
            client.library_name,
            client.library_version,
            room = client.out.capacity(),
            unsent = client.out.len(),
        )
    }
}

fn letters(client: &Client, tracker: Option<&Tracker>) -> String {
    let has = |flag| client.flags.contains(flag);
    let letters = [
        ('O', has(ClientFlags::MONITOR)),
        ('S', client.kind == ClientKind::Replica),
        ('M', Class::of(client) == Class::Master),
        ('i', has(ClientFlags::IMPORTER)),
        ('P', client.is_subscribed()),
        ('x', client.transaction.is_some()),
        ('b', client.is_blocked()),
        ('t', tracker.is_some()),
        ('R', tracker.is_some_and(|tracker| tracker.redirect_is_broken)),
        ('B', tracker.is_some_and(|tracker| tracker.mode == Mode::Broadcast)),
        ('d', client.watched.invalidated),
        ('c', has(ClientFlags::CLOSING)),
        ('A', has(ClientFlags::KILLED)),
        ('U', has(ClientFlags::UNIX_SOCKET)),
        ('r', has(ClientFlags::READONLY)),
        ('e', has(ClientFlags::NO_EVICT)),
        ('T', has(ClientFlags::NO_TOUCH)),
    ];
    let letters: String =
        letters.iter().filter(|(_, holds)| *holds).map(|(letter, _)| letter).collect();
    if letters.is_empty() { "N".into() } else { letters }
}
