//! SCRIPT. The cache is each node's own: it is neither saved nor replicated.

use super::{ON_ANY_SHARD, is_flush_mode};
use crate::engine::prelude::*;
use crate::script::{Cache, Digest};

pub const COMMANDS: &[Command] = &[Command::container(
    "script",
    "Manage the cache of Lua scripts.",
    &[
        Command::new("debug", 3, debug, "Accepts only NO: there is no debugger.")
            .flags(flags!(NOSCRIPT))
            .acl(acl!(SCRIPTING)),
        Command::new("exists", -3, exists, "Say which of these SHA-1s are of cached scripts.")
            .flags(flags!(NOSCRIPT))
            .acl(acl!(SCRIPTING))
            .tips(&["request_policy:all_shards", "response_policy:agg_logical_and"]),
        Command::new("flush", -2, flush, "Empty the cache.")
            .flags(flags!(NOSCRIPT))
            .acl(acl!(SCRIPTING))
            .tips(ON_ALL_NODES),
        Command::new("kill", 2, kill, "Stop the busy script, unless it has written.")
            .flags(flags!(NOSCRIPT | ALLOW_BUSY))
            .acl(acl!(SCRIPTING))
            .tips(ON_ANY_SHARD),
        Command::new("load", 3, load, "Cache a script without running it, and get its SHA-1.")
            .flags(flags!(NOSCRIPT | STALE))
            .acl(acl!(SCRIPTING))
            .tips(ON_ALL_NODES),
        Command::HELP.acl(acl!(SCRIPTING)),
    ],
)];

fn debug(_: &mut Call, args: &Args, out: &mut Reply) -> Result {
    match &*keyword(args[2]) {
        "no" => out.ok(),
        "yes" | "sync" => return Err(err!("The Lua debugger is not supported by this server")),
        _ => return Err(err!("Use SCRIPT DEBUG YES/SYNC/NO")),
    }
    Ok(())
}

fn exists(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    let cache = &cx.node.scripts.cache;
    out.array(args.len() - 2);
    for digest in &args[2..] {
        out.flag(Digest::parse(digest).is_some_and(|digest| cache.get(&digest).is_some()));
    }
    Ok(())
}

fn flush(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    if !is_flush_mode(&args[2..]) {
        return Err(err!("SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    cx.node.scripts.cache = Cache::default();
    out.ok();
    Ok(())
}

fn kill(cx: &mut Call, _: &Args, out: &mut Reply) -> Result {
    cx.node.scripts.kill(false)?;
    out.ok();
    Ok(())
}

fn load(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    out.bulk(cx.node.scripts.cache.load(args[2])?.name());
    Ok(())
}
