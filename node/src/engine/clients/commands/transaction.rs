//! MULTI, EXEC and WATCH.

use crate::command::Origin;
use crate::command::table::Flags;
use crate::engine::clients::transaction::Transaction;
use crate::engine::prelude::*;

const CONTROL: Flags = flags!(NOSCRIPT | LOADING | STALE | FAST | ALLOW_BUSY | NO_QUEUE);

pub const COMMANDS: &[Command] = &[
    Command::new("multi", 1, multi, "Start queueing commands, to run them as one.")
        .flags(CONTROL)
        .acl(acl!(TRANSACTION)),
    Command::new("exec", 1, exec, "Run the queued commands.")
        .flags(flags!(NOSCRIPT | LOADING | STALE | SKIP_SLOWLOG | NO_QUEUE))
        .acl(acl!(TRANSACTION)),
    Command::new("discard", 1, discard, "Drop the queued commands.")
        .flags(CONTROL)
        .acl(acl!(TRANSACTION)),
    Command::new("watch", -2, watch, "Have the next EXEC do nothing if any of these keys changes.")
        .flags(CONTROL)
        .acl(acl!(TRANSACTION))
        .keys(&[KeySpec::from(1, key!(RO))]),
    Command::new("unwatch", 1, unwatch, "Stop watching keys.")
        .flags(CONTROL.difference(Flags::NO_QUEUE))
        .acl(acl!(TRANSACTION)),
];

fn multi(cx: &mut Call, _: &Args, out: &mut Reply) -> Result {
    if cx.client().transaction.is_some() {
        return Err(err!("MULTI calls can not be nested"));
    }
    cx.client_mut().transaction = Some(Transaction::default());
    out.ok();
    Ok(())
}

fn exec(cx: &mut Call, _: &Args, out: &mut Reply) -> Result {
    let transaction =
        cx.client_mut().transaction.take().ok_or_else(|| err!("EXEC without MULTI"))?;
    let watches_hold = cx.node.clients.watches_hold(cx.client, &cx.node.keyspace, cx.now_ms());
    cx.node.clients.unwatch(cx.client);
    if transaction.spoiled {
        return Err(Error::fixed("EXECABORT Transaction discarded because of previous errors."));
    }
    if !watches_hold {
        out.null_array();
        return Ok(());
    }
    out.array(transaction.queue.len());
    for (command, args) in &transaction.queue {
        let args = args.borrow();
        match cx.check_access(command, &args, Origin::Transaction) {
            Ok(()) => _ = cx.call(command, &args, Origin::Transaction, out),
            Err(error) => cx.node.reject(cx.client, Some(command), &error, out),
        }
    }
    Ok(())
}

fn discard(cx: &mut Call, _: &Args, out: &mut Reply) -> Result {
    if cx.client().transaction.is_none() {
        return Err(err!("DISCARD without MULTI"));
    }
    cx.node.clients.end_transaction(cx.client);
    out.ok();
    Ok(())
}

fn watch(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    if cx.client().transaction.is_some() {
        return Err(err!("WATCH inside MULTI is not allowed"));
    }
    let now_ms = cx.now_ms();
    for key in &args[1..] {
        cx.node.clients.watch(cx.client, cx.db, key, &cx.node.keyspace, now_ms);
    }
    out.ok();
    Ok(())
}

fn unwatch(cx: &mut Call, _: &Args, out: &mut Reply) -> Result {
    cx.node.clients.unwatch(cx.client);
    out.ok();
    Ok(())
}
