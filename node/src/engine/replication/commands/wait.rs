//! Waiting until writes have reached replicas, or disks.

use crate::command::timeout::Timeout;
use crate::engine::Parts;
use crate::engine::prelude::*;
use crate::engine::replication::waits::{AckLevel, AckWait, NO_AOF};
use crate::number::parse_i64;

const LEAST_OF_SHARDS: &[&str] = &["request_policy:all_shards", "response_policy:agg_min"];

pub const COMMANDS: &[Command] = &[
    Command::new("wait", 3, wait, "Wait until replicas have applied this client's writes.")
        .acl(acl!(CONNECTION))
        .tips(LEAST_OF_SHARDS),
    Command::new("waitaof", 4, waitaof, "Wait until this client's writes are on disks.")
        .flags(flags!(NOSCRIPT))
        .acl(acl!(CONNECTION))
        .tips(LEAST_OF_SHARDS),
];

fn wait(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    if cx.node.is_replica() {
        return Err(err!(
            "WAIT cannot be used with replica instances. Please also note that since Redis 4.0 if \
             a replica is configured to be writable (which is not the default) writes to replicas \
             are just local and are not propagated."
        ));
    }
    let replicas = int(args[1])?.try_into().unwrap_or(0);
    let timeout = Timeout::from_milliseconds(args[2])?;
    await_acks(cx, AckLevel::Applied, replicas, timeout, out);
    Ok(())
}

fn waitaof(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    let local = int(args[1])?;
    if !(0..=1).contains(&local) {
        return Err(err!("value is out of range, value must between 0 and 1"));
    }
    let replicas = parse_i64(args[2]).filter(|&replicas| replicas >= 0);
    let replicas = replicas.ok_or_else(|| err!("value is out of range, must be positive"))?;
    let timeout = Timeout::from_milliseconds(args[3])?;
    if cx.node.is_replica() {
        return Err(err!(
            "WAITAOF cannot be used with replica instances. Please also note that writes to \
             replicas are just local and are not propagated."
        ));
    }
    if local == 1 && !cx.node.config.appendonly {
        return Err(Error::fixed(NO_AOF));
    }
    await_acks(cx, AckLevel::Synced { locally: local == 1 }, replicas as usize, timeout, out);
    Ok(())
}

fn await_acks(cx: &mut Call, level: AckLevel, replicas: usize, timeout: Timeout, out: &mut Reply) {
    let wait = AckWait { client: cx.client, write: cx.client().last_write, level, replicas };
    let may_block = cx.may_block();
    let Parts { core, persistence, links, .. } = cx.node.parts();
    if wait.is_met(&core, persistence) || !may_block {
        return wait.reply(&core, persistence, out);
    }
    if wait.needs_local_sync() {
        persistence.want_sync(true);
    }
    links.ack_waits.push(wait);
    cx.block_until_answered(timeout, |node, id, out| {
        let Parts { core, persistence, links, .. } = node.parts();
        links.give_up_ack_wait(&core, persistence, id, out);
    });
}
