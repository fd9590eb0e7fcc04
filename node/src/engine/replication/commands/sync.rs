//! What a master and its replica say to each other.

use tracing::info;

use super::host;
use crate::command::table::Flags;
use crate::engine::Parts;
use crate::engine::clients::{ClientFlags, ClientKind};
use crate::engine::prelude::*;
use crate::number::parse_i64;
use crate::replication::{Replica, ReplicationPosition, SnapshotFilter, SyncRequest};
use crate::resp::split_words;

const SYNC: Flags = flags!(ADMIN | NOSCRIPT | NO_ASYNC_LOADING | NO_MULTI);

pub const COMMANDS: &[Command] = &[
    Command::new("psync", -3, psync, "Become a replica, from a position in the stream.")
        .flags(SYNC),
    Command::new(
        "sync",
        1,
        |cx, _, _| admit(cx, SyncRequest::Sync),
        "Become a replica, from a snapshot.",
    )
    .flags(SYNC),
    Command::new("replconf", -1, replconf, "Exchange settings and offsets on a replication link.")
        .flags(flags!(ADMIN | NOSCRIPT | LOADING | STALE | ALLOW_BUSY)),
];

fn psync(cx: &mut Call, args: &Args, _: &mut Reply) -> Result {
    int(args[2])?;
    let position = ReplicationPosition::parse_wanted(args[1], args[2]);
    if args.get(3).is_some_and(|option| &*keyword(option) == "failover") {
        if cx.node.config.cluster_enabled {
            return Err(err!("PSYNC FAILOVER not allowed in cluster mode."));
        }
        if !cx.node.is_replica() {
            return Err(err!("PSYNC FAILOVER can't be sent to a master."));
        }
        if position.is_none_or(|at| at.id != cx.node.replication.history().position().id) {
            return Err(err!("PSYNC FAILOVER replid must match my replid."));
        }
        let Parts { mut core, links, .. } = cx.node.parts();
        links.promote(&mut core);
    }
    admit(cx, SyncRequest::Psync(position))
}

/// Makes the client a replica. From here on it is sent only what the master's side gives it.
fn admit(cx: &mut Call, request: SyncRequest) -> Result {
    let (id, node) = (cx.client, &mut *cx.node);
    if node.replication.failover.is_some() {
        return Err(Error::fixed("NOMASTERLINK Can't SYNC while failing over"));
    }
    if node.is_replica() && !node.replication.link_is_up() {
        return Err(Error::fixed("NOMASTERLINK Can't SYNC while not connected with my master"));
    }
    if node.cluster.as_ref().is_some_and(|membership| !membership.protocol.accepts_sync()) {
        return Err(Error::fixed("NOMASTERLINK Can't SYNC while a replica may have newer data"));
    }
    let client = &mut node.clients[id];
    if client.kind != ClientKind::Normal || client.is_subscribed() {
        return Err(err!("SYNC and PSYNC are invalid on this connection"));
    }
    let introduction = client.introduction.take().map(|boxed| *boxed).unwrap_or_default();
    if introduction.omissions != SnapshotFilter::default() && !introduction.reads_marks {
        return Err(err!("Filtered replica requires EOF capability"));
    }
    client.kind = ClientKind::Replica;
    client.flags.insert(ClientFlags::REPLY_OFF);
    let peer = client.peer_address.rsplit_once(':').map_or("", |(ip, _)| ip);
    let replica =
        Replica::new(id, introduction, peer.trim_matches(['[', ']']).into(), node.clock.instant());
    let name = replica.to_string();
    let mut counts = node.stats.syncs;
    let Parts { mut core, links, .. } = node.parts();
    let continues = links.change(&mut core, |stream| stream.admit(replica, request, &mut counts));
    node.stats.syncs = counts;
    info!(
        "Replica {name} {}",
        if continues { "continues from the backlog" } else { "needs a snapshot" }
    );
    Ok(())
}

fn replconf(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    let (options, []) = args[1..].as_chunks() else { return Err(Error::SYNTAX) };
    for &[name, value] in options {
        let (now, client, mut core) = (cx.node.clock.instant(), cx.client, cx.node.core());
        // These two come on an established link, and have no reply.
        match &*keyword(name) {
            "ack" => {
                let offset = |arg| parse_i64(arg).and_then(|offset| offset.try_into().ok());
                let synced = options.iter().find(|[name, _]| &*keyword(name) == "fack");
                if let (Some(replica), Some(applied)) =
                    (core.replicas_mut().get_mut(client), offset(value))
                {
                    replica.handle_ack(applied, now);
                    replica.synced = synced.and_then(|[_, value]| offset(value));
                }
                return Ok(());
            }
            "getack" => {
                core.upstream_mut().into_iter().for_each(|upstream| upstream.request_ack());
                return Ok(());
            }
            _ => introduce(cx, name, value)?,
        }
    }
    out.ok();
    Ok(())
}

fn introduce(cx: &mut Call, name: &[u8], value: &[u8]) -> Result {
    let introduction = cx.client_mut().introduction.get_or_insert_default();
    match (&*keyword(name), &*keyword(value)) {
        ("listening-port", _) => {
            introduction.port = int(value)?.try_into().map_err(|_| Error::NOT_INTEGER)?;
        }
        ("ip-address", _) => introduction.ip = Some(host(value)?),
        ("set-cluster-node-id", _) => {
            introduction.node_id = Some(value.try_into().map_err(|_| err!("Invalid node ID"))?);
        }
        ("capa", "eof") => introduction.reads_marks = true,
        ("capa", "psync2") => introduction.follows_branches = true,
        ("capa", _) => {}
        ("rdb-only", _) => match int(value)? {
            flag @ (0 | 1) => introduction.snapshot_only = flag == 1,
            _ => return Err(err!("value is out of range, value must between 0 and 1")),
        },
        ("rdb-filter-only", _) => {
            let kept = split_words(value).map_err(|_| err!("Missing rdb-filter-only values"))?;
            if let Some(other) = kept.iter().find(|part| &*keyword(part) != "functions") {
                return Err(err!("Unsupported rdb-filter-only option: {}", lossy(other)));
            }
            introduction.omissions = SnapshotFilter { keys: true, functions: kept.is_empty() };
        }
        _ => return Err(err!("Unrecognized REPLCONF option: {}", lossy(name))),
    }
    Ok(())
}
