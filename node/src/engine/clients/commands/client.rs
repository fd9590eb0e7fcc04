//! CLIENT: what a connection says of itself, and pausing and unblocking others.

use super::connection::client_name;
use super::{list, tracking};
use crate::engine::clients::{ClientFlags, PauseReason, PauseScope};
use crate::engine::prelude::*;
use crate::engine::table::Handler;
use crate::number::parse_i64;

pub const COMMANDS: &[Command] = &[Command::container(
    "client",
    "Inspect and control connections.",
    &[
        own("id", 2, id, "Get this connection's number."),
        own("getname", 2, get_name, "Get this connection's name."),
        own("setname", 3, set_name, "Name this connection.").tips(ON_ALL_NODES),
        own("setinfo", 4, set_info, "Say which library is speaking: LIB-NAME or LIB-VER.")
            .tips(ON_ALL_NODES),
        own("info", 2, list::info, "Describe this connection.").tips(&["nondeterministic_output"]),
        own("reply", 3, reply, "Turn replies ON or OFF, or SKIP the next."),
        own("no-touch", 3, no_touch, "Have this connection's reads not count as uses of keys."),
        own(
            "tracking",
            -3,
            tracking::tracking,
            "Be told, or not, when keys that were read change.",
        ),
        own("caching", 3, tracking::caching, "Say whether to track what the next command reads."),
        own("getredir", 2, tracking::get_redirect, "Get the client that is told of changes."),
        own("trackinginfo", 2, tracking::tracking_info, "Get this connection's tracking options."),
        admin("no-evict", 3, no_evict, "Exempt this connection from maxmemory-clients."),
        admin("list", -2, list::list, "Describe connections: all, or by TYPE or ID.")
            .tips(&["nondeterministic_output"]),
        admin("kill", -3, list::kill, "Close connections by ID, TYPE, USER, ADDR or LADDR."),
        admin("pause", -3, pause, "Hold back WRITE or ALL commands for some milliseconds."),
        admin("unpause", 2, unpause, "End a pause early."),
        admin("unblock", -3, unblock, "End a client's wait, with a TIMEOUT or an ERROR."),
        Command::HELP.acl(acl!(CONNECTION)),
    ],
)];

const fn own(name: &'static str, arity: isize, handler: Handler, summary: &'static str) -> Command {
    Command::new(name, arity, handler, summary).flags(FOR_ANYONE).acl(acl!(CONNECTION))
}

const fn admin(
    name: &'static str,
    arity: isize,
    handler: Handler,
    summary: &'static str,
) -> Command {
    own(name, arity, handler, summary).flags(FOR_ADMINS)
}

fn id(cx: &mut Call, _: &Args, out: &mut Reply) -> Result {
    out.int(cx.client.number());
    Ok(())
}

fn get_name(cx: &mut Call, _: &Args, out: &mut Reply) -> Result {
    out.bulk_or_null(Some(&cx.client().name).filter(|name| !name.is_empty()));
    Ok(())
}

fn set_name(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    cx.client_mut().name = client_name(args[2])?;
    out.ok();
    Ok(())
}

fn set_info(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    let attribute = lossy(args[2]);
    let field = match &*keyword(args[2]) {
        "lib-name" => &mut cx.client_mut().library_name,
        "lib-ver" => &mut cx.client_mut().library_version,
        _ => return Err(err!("Unrecognized option '{attribute}'")),
    };
    *field = client_name(args[3])
        .map_err(|_| err!("{attribute} cannot contain spaces, newlines or special characters."))?;
    out.ok();
    Ok(())
}

fn reply(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    let flags = &mut cx.client_mut().flags;
    match &*keyword(args[2]) {
        "on" => flags.remove(ClientFlags::REPLY_OFF | ClientFlags::REPLY_SKIP),
        "off" => flags.insert(ClientFlags::REPLY_OFF),
        "skip" => flags.insert(ClientFlags::REPLY_SKIP),
        _ => return Err(Error::SYNTAX),
    }
    // Dispatch drops this unless replies are now on.
    out.ok();
    Ok(())
}

pub(super) fn is_on(arg: &[u8]) -> Result<bool> {
    match &*keyword(arg) {
        "on" => Ok(true),
        "off" => Ok(false),
        _ => Err(Error::SYNTAX),
    }
}

fn no_touch(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    cx.client_mut().flags.set(ClientFlags::NO_TOUCH, is_on(args[2])?);
    out.ok();
    Ok(())
}

fn no_evict(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    cx.client_mut().flags.set(ClientFlags::NO_EVICT, is_on(args[2])?);
    out.ok();
    Ok(())
}

fn pause(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    let scope = match &args[3..] {
        [] => PauseScope::All,
        [mode] => match &*keyword(mode) {
            "all" => PauseScope::All,
            "write" => PauseScope::Writes,
            _ => return Err(err!("CLIENT PAUSE mode must be WRITE or ALL")),
        },
        _ => return Err(Error::misused(args)),
    };
    let duration_ms = match parse_i64(args[2]) {
        None => return Err(err!("timeout is not an integer or out of range")),
        Some(..0) => return Err(err!("timeout is negative")),
        Some(ms) if ms.checked_add(cx.now_ms()).is_none() => {
            return Err(err!("timeout is out of range"));
        }
        Some(ms) => ms,
    };
    let now_ms = cx.node.clock.monotonic_ms();
    cx.node.clients.pause(PauseReason::Client, scope, now_ms.saturating_add(duration_ms));
    cx.node.clients.review_pauses(now_ms);
    out.ok();
    Ok(())
}

fn unpause(cx: &mut Call, _: &Args, out: &mut Reply) -> Result {
    cx.node.clients.unpause(PauseReason::Client);
    out.ok();
    Ok(())
}

fn unblock(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    const UNBLOCKED: &str = "UNBLOCKED client unblocked via CLIENT UNBLOCK";
    let with_error = match &args[3..] {
        [] => false,
        [reason] => match &*keyword(reason) {
            "timeout" => false,
            "error" => true,
            _ => return Err(err!("CLIENT UNBLOCK reason should be TIMEOUT or ERROR")),
        },
        _ => return Err(Error::misused(args)),
    };
    let node = &mut *cx.node;
    let was_waiting = match node.clients.find(int(args[2])?) {
        None => false,
        Some(id) if !with_error => node.time_out(id),
        Some(id) if node.end_wait(id, Some(UNBLOCKED)) => {
            node.stats.count_error(UNBLOCKED);
            if let Some(command) = node.clients[id].last_command {
                node.stats.by_command.0[command.id].failed += 1;
            }
            true
        }
        Some(_) => false,
    };
    out.flag(was_waiting);
    Ok(())
}
