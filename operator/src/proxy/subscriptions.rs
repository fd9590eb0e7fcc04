//! A client's subscriptions, which survive the failure of the nodes that they were made on.
//!
//! They use connections of the client's own, always in RESP3, where a message can be told from a
//! reply. Those are read only as fast as the client reads, so the nodes' limits on a slow
//! subscriber still apply. Messages published during a resubscription are lost.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::timeout;

use super::cluster::Upstream;
use super::link::LinkFailure;
use super::merge::{bulk, error, integer};
use super::pool::Identity;
use super::retry::{Rejection, Retry};
use crate::client::resp::encode;
use crate::client::resp::frame::{content, elements, is_error};
use crate::client::wire::Wire;
use crate::model::topology::Slot;

const ORDER_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_SUBSCRIPTIONS: usize = 100_000;
/// About what a subscription takes besides its name.
const PLACE_BYTES: usize = 128;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum SubscriptionKind {
    Channel,
    Pattern,
    Shard,
}

impl SubscriptionKind {
    /// The commands that subscribe and unsubscribe.
    pub fn verbs(self) -> [&'static str; 2] {
        match self {
            Self::Channel => ["subscribe", "unsubscribe"],
            Self::Pattern => ["psubscribe", "punsubscribe"],
            Self::Shard => ["ssubscribe", "sunsubscribe"],
        }
    }
}

pub struct Subscriptions {
    identity: Identity,
    max_bytes: usize,
    /// By kind and name, the node that each subscription is on. `None` while it has no node.
    places: [BTreeMap<Vec<u8>, Option<SocketAddr>>; 3],
    name_bytes: usize,
    feeds: BTreeMap<SocketAddr, Wire>,
    has_strays: bool,
    /// Messages for the client.
    pub inbox: Vec<u8>,
    /// Whether a node has stopped accepting the client's login.
    pub is_denied: bool,
}

impl Subscriptions {
    pub fn new(identity: Identity, max_bytes: usize) -> Self {
        let (places, name_bytes, feeds, has_strays, inbox, is_denied) = Default::default();
        Self { identity, max_bytes, places, name_bytes, feeds, has_strays, inbox, is_denied }
    }

    pub fn is_empty(&self) -> bool {
        self.places.iter().all(BTreeMap::is_empty)
    }

    pub fn held_bytes(&self) -> usize {
        self.name_bytes
            + PLACE_BYTES * self.places.iter().map(BTreeMap::len).sum::<usize>()
            + self.inbox.len()
            + self.feeds.values().map(Wire::held_bytes).sum::<usize>()
    }

    pub async fn subscribe(
        &mut self,
        cluster: &Upstream,
        kind: SubscriptionKind,
        names: &[&[u8]],
    ) -> Vec<u8> {
        let events: &[&[u8]] = if kind == SubscriptionKind::Pattern {
            &[b"__key"]
        } else {
            &[b"__keyspace@", b"__keyevent@"]
        };
        if names.iter().any(|name| events.iter().any(|prefix| name.starts_with(prefix))) {
            return error(
                "ERR the proxy cannot relay keyspace events, which each node keeps to itself",
            );
        }
        if self.places[kind as usize].len() + names.len() > MAX_SUBSCRIPTIONS {
            return error(&format!(
                "ERR the proxy takes {MAX_SUBSCRIPTIONS} subscriptions of a kind"
            ));
        }
        let mut out = Vec::new();
        for &name in names {
            if !self.places[kind as usize].contains_key(name)
                && let Err(reply) = self.place(cluster, kind, name).await
            {
                return [out, reply].concat();
            }
            out.extend(self.confirmation(kind, kind.verbs()[0], Some(name)));
        }
        out
    }

    pub async fn unsubscribe(&mut self, kind: SubscriptionKind, names: &[&[u8]]) -> Vec<u8> {
        let names: Vec<Vec<u8>> = match names {
            [] => self.places[kind as usize].keys().cloned().collect(),
            _ => names.iter().map(|name| name.to_vec()).collect(),
        };
        let verb = kind.verbs()[1];
        for name in &names {
            let place = self.places[kind as usize].remove(name);
            self.name_bytes -= place.map_or(0, |_| name.len());
            if let Some(Some(node)) = place
                && !matches!(self.order(node, verb, name).await, Ok(None))
            {
                self.drop_feed(node);
            }
            // The confirmation goes after the messages that came first, and counts toward their
            // limit.
            self.inbox.extend(self.confirmation(kind, verb, Some(name)));
        }
        if names.is_empty() {
            self.inbox.extend(self.confirmation(kind, verb, None));
        }
        std::mem::take(&mut self.inbox)
    }

    /// Ready once there are messages, or a subscription needs [`Self::resubscribe`].
    pub fn poll(&mut self, cx: &mut Context) -> Poll<()> {
        for node in Vec::from_iter(self.feeds.keys().copied()) {
            while self.inbox.len() < self.max_bytes / 2
                && let Some(feed) = self.feeds.get_mut(&node)
                && let Poll::Ready(frame) = feed.poll_reply(cx, self.max_bytes)
            {
                match frame {
                    Ok(frame) => self.take_push(node, frame),
                    Err(_) => self.drop_feed(node),
                }
            }
        }
        if self.has_strays || !self.inbox.is_empty() { Poll::Ready(()) } else { Poll::Pending }
    }

    /// Finds a new node for each subscription that has lost its own.
    pub async fn resubscribe(&mut self, cluster: &Upstream) -> Result<(), Vec<u8>> {
        let gone = self.feeds.keys().copied().filter(|&node| !cluster.map.borrow().is_up(node));
        Vec::from_iter(gone).into_iter().for_each(|node| self.drop_feed(node));
        while std::mem::take(&mut self.has_strays) {
            for kind in
                [SubscriptionKind::Channel, SubscriptionKind::Pattern, SubscriptionKind::Shard]
            {
                let strays = self.places[kind as usize].iter().filter(|(_, node)| node.is_none());
                for name in Vec::from_iter(strays.map(|(name, _)| name.clone())) {
                    self.place(cluster, kind, &name).await?;
                }
            }
        }
        Ok(())
    }

    async fn place(
        &mut self,
        cluster: &Upstream,
        kind: SubscriptionKind,
        name: &[u8],
    ) -> Result<(), Vec<u8>> {
        let (mut retry, slot) =
            (Retry::new(), (kind == SubscriptionKind::Shard).then(|| Slot::of(name)));
        loop {
            // A subscription without a slot goes to the same node as PUBLISH, which counts only its
            // own node's subscribers.
            let node = cluster.map.borrow().node_for(slot, retry.failures);
            let why = match self.place_on(cluster, node, kind, name).await {
                Ok(()) => return Ok(()),
                Err(LinkFailure::Denied(reply))
                    if Rejection::read(&reply, slot, cluster).is_none() =>
                {
                    return Err(reply);
                }
                Err(LinkFailure::Denied(reply)) => String::from_utf8_lossy(content(&reply)).into(),
                Err(LinkFailure::Unreachable(why) | LinkFailure::Lost(why)) => why,
            };
            retry.after(cluster, &why).await?;
        }
    }

    async fn place_on(
        &mut self,
        cluster: &Upstream,
        node: Option<SocketAddr>,
        kind: SubscriptionKind,
        name: &[u8],
    ) -> Result<(), LinkFailure> {
        let node = node.ok_or_else(|| LinkFailure::Unreachable("it has no master".into()))?;
        if !self.feeds.contains_key(&node) {
            let identity = Identity { is_resp3: true, ..self.identity.clone() };
            let feed = identity.connect(cluster, node).await;
            self.is_denied |= matches!(feed, Err(LinkFailure::Denied(_)));
            self.feeds.insert(node, feed?);
        }
        match self.order(node, kind.verbs()[0], name).await {
            Ok(None) => {
                let before = self.places[kind as usize].insert(name.into(), Some(node));
                self.name_bytes += before.map_or(name.len(), |_| 0);
                Ok(())
            }
            Ok(Some(refusal)) => Err(LinkFailure::Denied(refusal)),
            Err(error) => {
                self.drop_feed(node);
                Err(LinkFailure::Lost(format!("{node}: {error}")))
            }
        }
    }

    /// Returns the error, if there is one. Success has no reply but a push, so a HELLO marks the end.
    async fn order(
        &mut self,
        node: SocketAddr,
        verb: &str,
        name: &[u8],
    ) -> io::Result<Option<Vec<u8>>> {
        let mut feed = self.feeds.remove(&node).ok_or(io::ErrorKind::NotConnected)?;
        encode(&[verb.as_bytes(), name], &mut feed.output);
        encode(&[b"HELLO"], &mut feed.output);
        let mut refusal = None;
        while self.inbox.len() <= self.max_bytes {
            match timeout(ORDER_TIMEOUT, poll_fn(|cx| feed.poll_reply(cx, self.max_bytes)))
                .await??
            {
                frame if frame.starts_with(b">") => self.take_push(node, frame),
                frame if is_error(&frame) => refusal = Some(frame),
                _ => {
                    self.feeds.insert(node, feed);
                    return Ok(refusal);
                }
            }
        }
        Err(io::Error::other("messages come faster than they are read"))
    }

    fn take_push(&mut self, node: SocketAddr, mut frame: Vec<u8>) {
        match Vec::from_iter(elements(&frame).take(2).map(content))[..] {
            [b"message" | b"pmessage" | b"smessage", _] => {
                frame[0] = self.push_mark();
                self.inbox.extend(frame);
            }
            // Unless the client asked for it, the slot has gone to another node.
            [b"sunsubscribe", name] => {
                if let Some(place) = self.places[SubscriptionKind::Shard as usize].get_mut(name) {
                    self.has_strays |= place.take_if(|it| *it == node).is_some();
                }
            }
            _ => {}
        }
    }

    fn drop_feed(&mut self, node: SocketAddr) {
        self.feeds.remove(&node);
        for place in self.places.iter_mut().flat_map(BTreeMap::values_mut) {
            self.has_strays |= place.take_if(|it| *it == node).is_some();
        }
    }

    fn confirmation(&self, kind: SubscriptionKind, verb: &str, name: Option<&[u8]>) -> Vec<u8> {
        let mut out = vec![self.push_mark(), b'3', b'\r', b'\n'];
        bulk(verb.as_bytes(), &mut out);
        match name {
            Some(name) => bulk(name, &mut out),
            None => out.extend_from_slice(self.identity.nil()),
        }
        let [channels, patterns, shards] = self.places.each_ref().map(BTreeMap::len);
        integer(
            if kind == SubscriptionKind::Shard { shards } else { channels + patterns } as i64,
            &mut out,
        );
        out
    }

    fn push_mark(&self) -> u8 {
        if self.identity.is_resp3 { b'>' } else { b'*' }
    }
}
