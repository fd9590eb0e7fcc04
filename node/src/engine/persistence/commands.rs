//! Saving the data, and stopping.

use super::SnapshotPurpose;
use crate::command::Origin;
use crate::command::table::Flags;
use crate::command::timeout::Timeout;
use crate::config::ShutdownFlags;
use crate::engine::Parts;
use crate::engine::prelude::*;

const SNAPSHOT: Flags = flags!(ADMIN | NOSCRIPT | NO_ASYNC_LOADING);
const IN_PROGRESS: Error = Error::fixed("ERR Background save already in progress");

pub const COMMANDS: &[Command] = &[
    Command::new("save", 1, save, "Save the data, and answer once it is on disk.")
        .flags(SNAPSHOT.union(Flags::NO_MULTI)),
    Command::new("bgsave", -1, bgsave, "Start saving the data.").flags(SNAPSHOT),
    Command::new("lastsave", 1, lastsave, "Get the Unix time of the latest save.")
        .flags(flags!(LOADING | STALE | FAST))
        .acl(acl!(ADMIN | DANGEROUS))
        .tips(&["nondeterministic_output"]),
    Command::new("bgrewriteaof", 1, bgrewriteaof, "Start making the append-only file compact.")
        .flags(SNAPSHOT),
    Command::new("shutdown", -1, shutdown, "Let replicas catch up, save the data, and exit.")
        .flags(flags!(ADMIN | NOSCRIPT | LOADING | STALE | NO_MULTI | ALLOW_BUSY)),
];

/// Only the caller waits: other clients are served meanwhile.
fn save(cx: &mut Call, _: &Args, out: &mut Reply) -> Result {
    if cx.node.persistence.is_saving() {
        return Err(IN_PROGRESS);
    }
    // A rewrite makes way, and starts again afterwards.
    if !cx.may_block() || cx.node.persistence.snapshot().is_some() {
        let Parts { mut core, persistence, .. } = cx.node.parts();
        return persistence.save_at_once(&mut core).map(|()| out.ok());
    }
    begin(cx, SnapshotPurpose::Awaited(cx.client))?;
    cx.block_until_answered(Timeout::NEVER, |node, id, out| {
        node.persistence.stop_awaiting_save(id);
        out.error("UNBLOCKED the save goes on in the background");
    });
    Ok(())
}

fn bgsave(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    let may_wait = match args {
        [_] => false,
        [_, option] if &*keyword(option) == "schedule" => true,
        _ => return Err(Error::SYNTAX),
    };
    match cx.node.persistence.snapshot() {
        Some((running, _))
            if cx.node.persistence.is_saving() && (running.is_to_file() || !may_wait) =>
        {
            return Err(IN_PROGRESS);
        }
        Some(_) if !may_wait && cx.origin == Origin::Client => {
            return Err(err!(
                "Another child process is active (AOF?): can't BGSAVE right now. Use BGSAVE \
                 SCHEDULE in order to schedule a BGSAVE whenever possible."
            ));
        }
        // A snapshot taken now would hold half of a transaction.
        None if cx.origin == Origin::Client => {
            begin(cx, SnapshotPurpose::Background)?;
            out.status("Background saving started");
        }
        _ => {
            cx.node.persistence.save_is_scheduled = true;
            out.status("Background saving scheduled");
        }
    }
    Ok(())
}

fn begin(cx: &mut Call, purpose: SnapshotPurpose) -> Result {
    let Parts { mut core, persistence, .. } = cx.node.parts();
    persistence
        .begin_save(&mut core, purpose)
        .map_err(|cause| err!("the save could not start: {cause}"))
}

fn lastsave(cx: &mut Call, _: &Args, out: &mut Reply) -> Result {
    out.int(cx.node.persistence.saved_at_ms / 1000);
    Ok(())
}

fn bgrewriteaof(cx: &mut Call, _: &Args, out: &mut Reply) -> Result {
    let state = &mut cx.node.persistence;
    if state.aof.rewrites.running_since_ms().is_some() {
        return Err(err!("Background append only file rewriting already in progress"));
    }
    if state.snapshot().is_some() || cx.origin != Origin::Client {
        state.aof.rewrites.is_requested = true;
        out.status("Background append only file rewriting scheduled");
    } else {
        let Parts { mut core, persistence, .. } = cx.node.parts();
        persistence
            .begin_rewrite(&mut core)
            .map_err(|cause| err!("the rewrite could not start: {cause}"))?;
        out.status("Background append only file rewriting started");
    }
    Ok(())
}

fn shutdown(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    let (mut flags, mut abort) = (ShutdownFlags::empty(), false);
    for arg in &args[1..] {
        match &*keyword(arg) {
            "save" => flags |= ShutdownFlags::SAVE,
            "nosave" => flags |= ShutdownFlags::NOSAVE,
            "now" => flags |= ShutdownFlags::NOW,
            "force" => flags |= ShutdownFlags::FORCE,
            "abort" => abort = true,
            _ => return Err(Error::SYNTAX),
        }
    }
    if flags.contains(ShutdownFlags::SAVE | ShutdownFlags::NOSAVE) || abort && !flags.is_empty() {
        return Err(Error::SYNTAX);
    }
    let (client, may_block) = (cx.client, cx.may_block());
    let Parts { mut core, persistence, .. } = cx.node.parts();
    if abort {
        let was_requested = persistence.abort_shutdown(&mut core);
        return was_requested.then(|| out.ok()).ok_or(err!("No shutdown in progress."));
    }
    if let Some(refusal) = core.scripts.busy_refusal() {
        if !flags.contains(ShutdownFlags::NOSAVE) {
            return Err(refusal);
        }
        persistence.shut_down_under_script(&mut core);
        return Ok(());
    }
    if !may_block {
        return Err(err!("SHUTDOWN without NOW or ABORT isn't allowed for DENY BLOCKING client"));
    }
    tracing::warn!("Shutting down at the request of {}", core.clients[client].peer_address);
    persistence.request_shutdown(&mut core, flags, Some(client));
    // Success has no reply but the end of the connection.
    cx.block_until_answered(Timeout::NEVER, |node, id, out| {
        node.persistence.stop_awaiting_shutdown(id);
        out.error(super::shutdown::FAILED);
    });
    Ok(())
}
