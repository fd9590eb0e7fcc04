//! DEBUG: tools for tests, which `enable-debug-command` keeps from ordinary clients.
//!
//! These are first arguments rather than rows of the command table, as in Redis, so that ACL rules
//! and COMMAND's output carry over.

mod digest;

use std::time::Duration;

use crate::command::context::Expiry;
use crate::engine::Parts;
use crate::engine::prelude::*;
use crate::number::parse_f64;
use crate::persist::dump;

pub const COMMANDS: &[Command] =
    &[Command::new("debug", -2, debug, "Use the tools for tests.").flags(FOR_ADMINS)];

const TOOLS: &[Command] = &[
    Command::new("change-repl-id", 2, change_repl_id, "Make the next resync a full one."),
    Command::new("digest", 2, digest::all, "Get a hash of all data, to compare Slotwise nodes by."),
    Command::new("digest-value", -2, digest::values, "Get a hash of each key's value."),
    Command::new("drop-cluster-packet-filter", 3, drop_packets, "Ignore a type of bus packet."),
    Command::new("error", 3, error, "Answer with the given error."),
    Command::new("loadaof", 2, load_aof, "Replace the data with that of the append-only file."),
    Command::new("log", 3, log, "Write a line to the log."),
    Command::new("object", 3, object, "Describe how a key is stored."),
    Command::new("panic", 2, panic, "Crash."),
    Command::new("populate", -3, populate, "Make string keys: count [prefix [size]]."),
    Command::new("protocol", 3, protocol, "Answer with an example of a type of reply."),
    Command::new("reload", -2, reload, "Save the data, unless NOSAVE is given, and load it."),
    Command::new("segfault", 2, panic, "Crash."),
    Command::new("set-active-expire", 3, set_active_expire, "With 0, expire keys only on access."),
    Command::new("sleep", 3, sleep, "Stop the data thread for some seconds."),
    Command::new("help", 2, help, "List these subcommands."),
];

fn debug(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    if !cx.node.config.enable_debug_command.allows(cx.client().is_local()) {
        return Err(err!(
            "DEBUG command not allowed. Start the server with enable-debug-command set to \"yes\", \
             or to \"local\" for local connections only."
        ));
    }
    let tool = TOOLS.iter().find(|tool| tool.is_named(args[1]) && tool.check_arity(args).is_ok());
    (tool.ok_or_else(|| Error::misused(args))?.handler)(cx, args, out)
}

fn help(_: &mut Call, _: &Args, out: &mut Reply) -> Result {
    out.array(1 + 2 * TOOLS.len());
    out.status("DEBUG <subcommand> [<arg> ...], one of:");
    for tool in TOOLS {
        out.status(tool.name.to_uppercase());
        out.status(format!("    {}", tool.summary));
    }
    Ok(())
}

fn change_repl_id(cx: &mut Call, _: &Args, out: &mut Reply) -> Result {
    cx.node.core().change_stream(|stream| stream.change_replication_id());
    out.ok();
    Ok(())
}

/// A number that no type has, such as -1, lets all through again.
fn drop_packets(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    let type_number = int(args[2])?.try_into().ok();
    if let Some(membership) = &mut cx.node.cluster {
        membership.protocol.ignore_packets(type_number);
    }
    out.ok();
    Ok(())
}

fn error(_: &mut Call, args: &Args, _: &mut Reply) -> Result {
    Err(Error::new(lossy(args[2]).into()))
}

fn load_aof(cx: &mut Call, _: &Args, out: &mut Reply) -> Result {
    if cx.node.persistence.is_loading() {
        return Err(err!("DEBUG LOADAOF is not possible while data is being loaded"));
    }
    cx.node.reload_aof().map_err(|cause| err!("{cause}"))?;
    out.ok();
    Ok(())
}

fn log(_: &mut Call, args: &Args, out: &mut Reply) -> Result {
    tracing::warn!("DEBUG LOG: {}", lossy(args[2]));
    out.ok();
    Ok(())
}

fn object(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    /// A DUMP payload's type, version and checksum.
    const FRAMING: usize = 11;
    let entry = cx.stored().get(args[2]).ok_or(Error::NO_SUCH_KEY)?;
    out.status(format!(
        "Value refcount:1 encoding:{} serializedlength:{} lru_seconds_idle:{}",
        entry.encoding(),
        dump::payload(entry.value(), cx.node.config.rdbcompression).len() - FRAMING,
        entry.access().idle_seconds(cx.now_ms()),
    ));
    Ok(())
}

fn panic(_: &mut Call, args: &Args, _: &mut Reply) -> Result {
    tracing::warn!("Crashing, as DEBUG {} asks", lossy(args[1]));
    std::process::abort()
}

fn populate(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    let unsigned = |arg| {
        let number = int(arg).ok().and_then(|number| usize::try_from(number).ok());
        number.ok_or_else(|| err!("value is out of range, must be positive"))
    };
    let (count, prefix, size) = match args[2..] {
        [count] => (unsigned(count)?, &b"key"[..], 0),
        [count, prefix] => (unsigned(count)?, prefix, 0),
        [count, prefix, size] => (unsigned(count)?, prefix, unsigned(size)?),
        _ => return Err(Error::misused(args)),
    };
    if size > cx.node.config.proto_max_bulk_len {
        return Err(err!("string exceeds maximum allowed size (proto-max-bulk-len)"));
    }
    for number in 0..count {
        let key = [prefix, format!(":{number}").as_bytes()].concat();
        let mut value = format!("value:{number}").into_bytes();
        if size > 0 {
            value.resize(size, 0);
        }
        if cx.peek_entry(&key).is_none() {
            cx.set_string(&key, &value, Expiry::Never);
            // As in Redis, the keys are not replicated.
            cx.node.core().key_changed(None, cx.db, &key);
        }
    }
    out.ok();
    Ok(())
}

/// Client libraries test their parsers against these very values.
fn protocol(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    match &*keyword(args[2]) {
        "string" => out.bulk("Hello World"),
        "integer" => out.int(12345),
        "double" => out.double(3141.0 / 1000.0),
        "bignum" => out.big_number("1234567999999999999999999999999999999"),
        "null" => out.null(),
        "true" => out.bool(true),
        "false" => out.bool(false),
        "verbatim" => out.text("This is a verbatim\nstring"),
        "array" => {
            out.array(3);
            (0..3).for_each(|number| out.int(number));
        }
        "set" => {
            out.set(3);
            (0..3).for_each(|number| out.int(number));
        }
        "map" => {
            out.map(3);
            for number in 0..3 {
                out.int(number);
                out.bool(number == 1);
            }
        }
        "attrib" => {
            if out.is_resp3() {
                out.raw(b"|1\r\n$14\r\nkey-popularity\r\n*2\r\n$7\r\nkey:123\r\n:90\r\n");
            }
            out.bulk("Some real reply following the attribute");
        }
        "push" if out.is_resp3() => {
            out.bulk("Some real reply following the push reply");
            cx.client_mut().out.raw(b">2\r\n$16\r\nserver-cpu-usage\r\n:42\r\n");
        }
        "push" => return Err(err!("RESP2 is not supported by this command")),
        _ => {
            return Err(err!(
                "Wrong protocol type name. Please use one of the following: \
                 string|integer|double|bignum|null|array|set|map|attrib|push|verbatim|true|false"
            ));
        }
    }
    Ok(())
}

fn reload(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    if cx.node.persistence.is_loading() {
        return Err(err!("DEBUG RELOAD is not possible while data is being loaded"));
    }
    let Parts { mut core, persistence, .. } = cx.node.parts();
    match args[2..] {
        [] => persistence.save_at_once(&mut core)?,
        [option] if &*keyword(option) == "nosave" => {}
        _ => return Err(Error::misused(args)),
    }
    persistence.reload(&mut core).map_err(|cause| err!("{cause}"))?;
    if args.len() > 2 {
        persistence.outdate_aof(&mut core);
    }
    out.ok();
    Ok(())
}

fn set_active_expire(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    cx.node.active_expiry_disabled = int(args[2])? == 0;
    out.ok();
    Ok(())
}

fn sleep(_: &mut Call, args: &Args, out: &mut Reply) -> Result {
    let duration = parse_f64(args[2]).and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    std::thread::sleep(duration.ok_or(Error::NOT_FLOAT)?);
    out.ok();
    Ok(())
}
