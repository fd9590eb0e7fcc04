//! Subscribing and publishing.

use crate::cluster::Scope;
use crate::command::Origin;
use crate::engine::Node;
use crate::engine::clients::pubsub::Topic::{self, Channel, Pattern, Shard};
use crate::engine::prelude::*;
use crate::engine::table::Handler;
use crate::glob;

const SHARD_CHANNELS: &[KeySpec] = &[KeySpec::from(1, key!(NOT_KEY))];

pub const COMMANDS: &[Command] = &[
    listener(
        "subscribe",
        -2,
        |cx, args, out| subscribe(cx, args, Channel, out),
        "Listen to channels.",
    ),
    listener(
        "psubscribe",
        -2,
        |cx, args, out| subscribe(cx, args, Pattern, out),
        "Listen to the channels that match patterns.",
    ),
    listener(
        "ssubscribe",
        -2,
        |cx, args, out| subscribe(cx, args, Shard, out),
        "Listen to shard channels.",
    )
    .keys(SHARD_CHANNELS),
    listener(
        "unsubscribe",
        -1,
        |cx, args, out| unsubscribe(cx, args, Channel, out),
        "Stop listening to some channels, or all.",
    ),
    listener(
        "punsubscribe",
        -1,
        |cx, args, out| unsubscribe(cx, args, Pattern, out),
        "Stop listening to some patterns, or all.",
    ),
    listener(
        "sunsubscribe",
        -1,
        |cx, args, out| unsubscribe(cx, args, Shard, out),
        "Stop listening to some shard channels, or all.",
    )
    .keys(SHARD_CHANNELS),
    Command::new(
        "publish",
        3,
        |cx, args, out| publish(cx, args, false, out),
        "Send a message to a channel, on every node.",
    )
    .flags(flags!(PUBSUB | LOADING | STALE | FAST | MAY_REPLICATE)),
    Command::new(
        "spublish",
        3,
        |cx, args, out| publish(cx, args, true, out),
        "Send a message to a shard channel.",
    )
    .flags(flags!(PUBSUB | LOADING | STALE | FAST | MAY_REPLICATE))
    .keys(&[KeySpec::at(1, key!(NOT_KEY))]),
    Command::container(
        "pubsub",
        "Look at this node's subscriptions.",
        &[
            query(
                "channels",
                -2,
                |cx, args, out| channels(cx, args, Channel, out),
                "List the channels that have listeners.",
            ),
            query(
                "shardchannels",
                -2,
                |cx, args, out| channels(cx, args, Shard, out),
                "List the shard channels that have listeners.",
            ),
            query(
                "numsub",
                -2,
                |cx, args, out| numsub(cx, args, Channel, out),
                "Count the listeners of channels.",
            ),
            query(
                "shardnumsub",
                -2,
                |cx, args, out| numsub(cx, args, Shard, out),
                "Count the listeners of shard channels.",
            ),
            query("numpat", 2, numpat, "Count the patterns that have listeners."),
            Command::HELP,
        ],
    ),
];

const fn listener(
    name: &'static str,
    arity: isize,
    handler: Handler,
    summary: &'static str,
) -> Command {
    Command::new(name, arity, handler, summary)
        .flags(flags!(PUBSUB | NOSCRIPT | LOADING | STALE | WHILE_SUBSCRIBED | PUSHES))
}

const fn query(
    name: &'static str,
    arity: isize,
    handler: Handler,
    summary: &'static str,
) -> Command {
    Command::new(name, arity, handler, summary).flags(flags!(PUBSUB | LOADING | STALE))
}

fn subscribe(cx: &mut Call, args: &Args, topic: Topic, out: &mut Reply) -> Result {
    if topic == Shard && cx.origin == Origin::Transaction {
        return Err(err!("SSUBSCRIBE isn't allowed for a DENY BLOCKING client"));
    }
    for name in &args[1..] {
        cx.node.clients.subscribe(cx.client, topic, name);
        cx.client().subscriptions.confirm(topic, "subscribe", Some(name), out);
    }
    Ok(())
}

fn unsubscribe(cx: &mut Call, args: &Args, topic: Topic, out: &mut Reply) -> Result {
    let names: Vec<Box<[u8]>> = match &args[1..] {
        [] => cx.client().subscriptions.of(topic).iter().cloned().collect(),
        names => names.iter().map(|&name| name.into()).collect(),
    };
    for name in &names {
        cx.node.clients.unsubscribe(cx.client, topic, name);
        cx.client().subscriptions.confirm(topic, "unsubscribe", Some(name), out);
    }
    if names.is_empty() {
        cx.client().subscriptions.confirm(topic, "unsubscribe", None, out);
    }
    Ok(())
}

fn publish(cx: &mut Call, args: &Args, sharded: bool, out: &mut Reply) -> Result {
    let Node { clients, config, clock, .. } = &mut *cx.node;
    out.int(clients.publish(args[1], args[2], sharded, config, clock));
    let scope = if sharded { Scope::Shard } else { Scope::Cluster };
    match &mut cx.node.cluster {
        Some(membership) => membership.protocol.publish(scope, args[1], args[2]),
        None => cx.node.core().record_for_replicas(cx.db, args),
    }
    Ok(())
}

fn channels(cx: &mut Call, args: &Args, topic: Topic, out: &mut Reply) -> Result {
    let pattern = match args {
        [_, _] => &b"*"[..],
        [_, _, pattern] => pattern,
        _ => return Err(Error::subcommand_syntax(args)),
    };
    let names = cx.node.clients.pubsub.of(topic).keys();
    out.bulks(names.filter(|name| glob::matches(pattern, name)).collect::<Vec<_>>());
    Ok(())
}

fn numsub(cx: &mut Call, args: &Args, topic: Topic, out: &mut Reply) -> Result {
    out.array(2 * args[2..].len());
    for &name in &args[2..] {
        out.bulk(name);
        out.int(cx.node.clients.pubsub.of(topic).get(name).map_or(0, |listeners| listeners.len()));
    }
    Ok(())
}

fn numpat(cx: &mut Call, _: &Args, out: &mut Reply) -> Result {
    out.int(cx.node.clients.pubsub.of(Pattern).len());
    Ok(())
}
