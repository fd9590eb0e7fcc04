//! Who listens to which channels, and delivering to them.

use std::collections::BTreeSet;

use foldhash::HashMap;

use super::{ClientFlags, ClientId, Clients};
use crate::clock::Clock;
use crate::config::{Config, KeyspaceEvents};
use crate::glob;
use crate::resp::Reply;

/// The three namespaces of subscriptions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    Channel,
    Pattern,
    /// A channel that lives in a slot, and is heard only in that slot's shard.
    Shard,
}

impl Topic {
    const ALL: [Topic; 3] = [Topic::Channel, Topic::Pattern, Topic::Shard];

    /// What the words for this topic start with: `subscribe`, `psubscribe`, `ssubscribe`.
    fn prefix(self) -> &'static str {
        ["", "p", "s"][self as usize]
    }
}

/// One client's subscriptions.
#[derive(Debug, Default)]
pub(super) struct Subscriptions([BTreeSet<Box<[u8]>>; 3]);

impl Subscriptions {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.iter().all(BTreeSet::is_empty)
    }

    pub fn of(&self, topic: Topic) -> &BTreeSet<Box<[u8]>> {
        &self.0[topic as usize]
    }

    /// Tells the client of a change, with the count that clients use to leave subscriber mode.
    pub fn confirm(&self, topic: Topic, verb: &str, name: Option<&[u8]>, out: &mut Reply) {
        out.push(3);
        out.bulk([topic.prefix(), verb].concat());
        out.bulk_or_null(name);
        out.int(match topic {
            Topic::Shard => self.of(Topic::Shard).len(),
            _ => self.of(Topic::Channel).len() + self.of(Topic::Pattern).len(),
        });
    }
}

type Subscribers = HashMap<Box<[u8]>, BTreeSet<ClientId>>;

#[derive(Default)]
pub(super) struct PubSub([Subscribers; 3]);

impl PubSub {
    pub fn of(&self, topic: Topic) -> &Subscribers {
        &self.0[topic as usize]
    }
}

impl Clients {
    pub(super) fn subscribe(&mut self, id: ClientId, topic: Topic, name: &[u8]) {
        self[id].subscriptions.0[topic as usize].insert(name.into());
        self.pubsub.0[topic as usize].entry(name.into()).or_default().insert(id);
    }

    pub(super) fn unsubscribe(&mut self, id: ClientId, topic: Topic, name: &[u8]) {
        self[id].subscriptions.0[topic as usize].remove(name);
        let names = &mut self.pubsub.0[topic as usize];
        if names.get_mut(name).is_some_and(|ids| ids.remove(&id) && ids.is_empty()) {
            names.remove(name);
        }
    }

    pub(super) fn unsubscribe_all(&mut self, id: ClientId) {
        for topic in Topic::ALL {
            for name in std::mem::take(&mut self[id].subscriptions.0[topic as usize]) {
                self.unsubscribe(id, topic, &name);
            }
        }
    }

    /// Delivers a message to this node's subscribers, and returns how many got it.
    pub(crate) fn publish(
        &mut self,
        channel: &[u8],
        message: &[u8],
        sharded: bool,
        config: &Config,
        clock: &Clock,
    ) -> usize {
        let (topic, kind) =
            if sharded { (Topic::Shard, "smessage") } else { (Topic::Channel, "message") };
        // Set aside, so that a limit is enforced after each copy: a client may have many patterns.
        let pubsub = std::mem::take(&mut self.pubsub);
        let direct = pubsub.of(topic).get(channel).map(|ids| (None, ids));
        let patterns = (!sharded).then_some(pubsub.of(Topic::Pattern)).into_iter().flatten();
        let matching = patterns.filter(|(pattern, _)| glob::matches(pattern, channel));

        let mut receivers = 0;
        for (pattern, ids) in direct.into_iter().chain(matching.map(|(p, ids)| (Some(p), ids))) {
            for &id in ids {
                let client = self.touch(id);
                if client.flags.contains(ClientFlags::KILLED) {
                    continue;
                }
                client.out.push(3 + usize::from(pattern.is_some()));
                client.out.bulk(if pattern.is_some() { "pmessage" } else { kind });
                pattern.into_iter().for_each(|pattern| client.out.bulk(pattern));
                client.out.bulk(channel);
                client.out.bulk(message);
                self.enforce_output_limit(id, config, clock);
                receivers += 1;
            }
        }
        self.pubsub = pubsub;
        receivers
    }

    /// Ends the subscriptions to the shard channels that `is_served` no longer holds for.
    pub(crate) fn leave_shard_channels(&mut self, is_served: impl Fn(&[u8]) -> bool) {
        let channels = self.pubsub.of(Topic::Shard).iter().filter(|(name, _)| !is_served(name));
        let misplaced = channels.flat_map(|(name, ids)| ids.iter().map(|&id| (id, name.clone())));
        for (id, name) in Vec::from_iter(misplaced) {
            self.unsubscribe(id, Topic::Shard, &name);
            let client = self.touch(id);
            client.subscriptions.confirm(Topic::Shard, "unsubscribe", Some(&name), &mut client.out);
        }
    }

    /// Publishes a keyspace event, in the forms that are switched on.
    #[cold]
    pub(crate) fn publish_event(
        &mut self,
        db: usize,
        key: &[u8],
        event: &str,
        config: &Config,
        clock: &Clock,
    ) {
        let event = event.as_bytes();
        let forms = [
            (KeyspaceEvents::KEYSPACE, "keyspace", key, event),
            (KeyspaceEvents::KEYEVENT, "keyevent", event, key),
        ];
        for (form, prefix, subject, message) in forms {
            if config.notify_keyspace_events.contains(form) {
                let channel = [format!("__{prefix}@{db}__:").as_bytes(), subject].concat();
                self.publish(&channel, message, false, config, clock);
            }
        }
    }
}
