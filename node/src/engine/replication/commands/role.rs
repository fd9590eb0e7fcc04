//! Showing and changing the role of a standalone node.

use std::time::{Duration, Instant};

use super::host;
use crate::command::table::Flags;
use crate::config::ReplicaOf;
use crate::engine::Parts;
use crate::engine::clients::ClientId;
use crate::engine::prelude::*;
use crate::number::parse_i64;
use crate::replication::{Failover, LinkState, Replication};

const CHANGE_ROLE: Flags = flags!(ADMIN | NOSCRIPT | STALE | NO_ASYNC_LOADING);

pub const COMMANDS: &[Command] = &[
    Command::new("replicaof", 3, replicaof, "Follow a master, or with NO ONE become one.")
        .flags(CHANGE_ROLE),
    Command::new("slaveof", 3, replicaof, "The old name of REPLICAOF.").flags(CHANGE_ROLE),
    Command::new("failover", -1, failover, "Trade places with a replica, losing no write.")
        .flags(flags!(ADMIN | NOSCRIPT | STALE)),
    Command::new("role", 1, role, "Get the node's role, and its master or its replicas.")
        .flags(flags!(NOSCRIPT | LOADING | STALE | FAST))
        .acl(acl!(ADMIN | DANGEROUS)),
];

fn replicaof(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    if cx.node.config.cluster_enabled {
        return Err(err!("REPLICAOF not allowed in cluster mode."));
    }
    if cx.node.replication.failover.is_some() {
        return Err(err!("REPLICAOF not allowed while failing over."));
    }
    let Parts { mut core, links, .. } = cx.node.parts();
    if (&*keyword(args[1]), &*keyword(args[2])) == ("no", "one") {
        links.promote(&mut core);
        out.ok();
        return Ok(());
    }
    let port = parse_i64(args[2]).and_then(|port| port.try_into().ok());
    let port = port.ok_or_else(|| err!("Invalid master port"))?;
    let is_new = links.follow(&mut core, ReplicaOf { host: host(args[1])?, port });
    out.status(if is_new { "OK" } else { "OK Already connected to specified master" });
    Ok(())
}

fn failover(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    if cx.node.config.cluster_enabled {
        return Err(err!(
            "FAILOVER not allowed in cluster mode. Use CLUSTER FAILOVER command instead."
        ));
    }
    let Parts { mut core, links, .. } = cx.node.parts();
    if matches!(args, [_, option] if &*keyword(option) == "abort") {
        core.replication().failover.as_ref().ok_or_else(|| err!("No failover in progress."))?;
        links.change(&mut core, |stream| stream.abort_failover("it was aborted"));
    } else {
        let plan = parse_failover(&args[1..], core.clock.instant())?;
        check_failover(core.replication(), &plan)?;
        links.change(&mut core, |stream| {
            stream.request_acks();
            stream.failover = Some(plan);
        });
    }
    out.ok();
    Ok(())
}

fn parse_failover(args: &Args, now: Instant) -> Result<Failover> {
    let mut options = Options::new(args);
    let (mut target, mut timeout, mut force) = (None, None, false);
    while let Some(option) = options.keyword() {
        match &*option {
            "force" if !force => force = true,
            "timeout" if timeout.is_none() => match options.int()? {
                ..=0 => return Err(err!("FAILOVER timeout must be greater than 0")),
                ms => timeout = Some(Duration::from_millis(ms as u64)),
            },
            "to" if target.is_none() => {
                let (host, port) = (lossy(options.value()?).into_owned(), options.int()?);
                target = Some(ReplicaOf { host, port: port.try_into().unwrap_or(0) });
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    let deadline = timeout.and_then(|timeout| now.checked_add(timeout));
    Ok(Failover::WaitingForSync { target, deadline, force })
}

fn check_failover(replication: &Replication<ClientId>, plan: &Failover) -> Result {
    let Failover::WaitingForSync { target, deadline, force } = plan else { return Ok(()) };
    let found = |target| replication.replicas.iter().find(|replica| replica.address() == target);
    let refusal = match target.clone().map(found) {
        _ if replication.failover.is_some() => "already in progress.",
        _ if replication.is_replica() => "is not valid when server is a replica.",
        _ if replication.replicas.is_empty() => "requires connected replicas.",
        _ if *force && (deadline.is_none() || target.is_none()) => {
            "with force option requires both a timeout and target HOST and IP."
        }
        Some(None) => "target HOST and PORT is not a replica.",
        Some(Some(replica)) if !replica.is_online() => "target replica is not online.",
        _ => return Ok(()),
    };
    Err(err!("FAILOVER {refusal}"))
}

fn role(cx: &mut Call, _: &Args, out: &mut Reply) -> Result {
    let replication = &cx.node.replication;
    let Some(upstream) = replication.upstream() else {
        let online: Vec<_> = replication.replicas.iter().filter(|it| it.is_online()).collect();
        out.array(3);
        out.bulk("master");
        out.int(cx.node.journal.offset(replication));
        out.array(online.len());
        for replica in online {
            let (ReplicaOf { host, port }, offset) = (replica.address(), replica.acknowledged());
            out.bulks([host, port.to_string(), offset.to_string()]);
        }
        return Ok(());
    };
    out.array(5);
    out.bulk("slave");
    out.bulk(&upstream.master().host);
    out.int(upstream.master().port);
    out.bulk(match upstream.link() {
        LinkState::Down => "connect",
        LinkState::Connecting => "connecting",
        LinkState::Downloading { .. } | LinkState::Loading => "sync",
        LinkState::Up => "connected",
    });
    if replication.link_is_up() {
        out.int(replication.offset())
    } else {
        out.int(-1)
    }
    Ok(())
}
