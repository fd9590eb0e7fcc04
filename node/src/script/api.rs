//! The `redis` table.

use std::rc::Rc;

use bstr::BStr;
use mlua::{BorrowedBytes, Lua, LuaString, Table, Value};
use smallvec::SmallVec;

use super::cache::Digest;
use super::call::{Call, Module};
use super::convert::{error_table, tagged, to_lua};
use super::dialect::as_number;
use super::error::{Failure, LuaError, Result};
use super::host::{Run, Targets, with_host};
use super::vm::Kind;
use crate::config::REDIS_VERSION;
use crate::number::format_f64;
use crate::resp::{Frame, Protocol};

/// Most commands have no more arguments than this, and are called without an allocation for them.
const INLINE_ARGS: usize = 8;

/// The part that a library may use while it loads.
pub(super) fn common<'a>(lua: &'a Lua, run: &'a Rc<Run>) -> mlua::Result<Module<'a>> {
    let redis = Module::new(lua, run)?;
    redis.define("log", log)?;
    for (level, name) in
        ["LOG_DEBUG", "LOG_VERBOSE", "LOG_NOTICE", "LOG_WARNING"].iter().enumerate()
    {
        redis.table.raw_set(*name, level)?;
    }
    let parts = REDIS_VERSION.split('.').filter_map(|part| part.parse::<u32>().ok());
    redis.table.raw_set("REDIS_VERSION", REDIS_VERSION)?;
    redis.table.raw_set("REDIS_VERSION_NUM", parts.fold(0, |number, part| number << 8 | part))?;
    Ok(redis)
}

pub(super) fn whole(lua: &Lua, run: &Rc<Run>, kind: Kind) -> mlua::Result<Table> {
    let redis = common(lua, run)?;
    redis.define("call", command)?;
    redis.define("pcall", |call| match command(call) {
        Err(LuaError::Reply(failure)) => error_table(call.lua, &failure),
        other => other,
    })?;
    redis.define("acl_check_cmd", |call| {
        with_command(call, |args| with_host(|host| host.permits(args).map_err(LuaError::reply)))
    })?;
    redis.define("setresp", setresp)?;
    redis.define("set_repl", set_repl)?;
    redis.define("sha1hex", sha1hex)?;
    redis.define("error_reply", |call| reply_table(call, "err", with_code))?;
    redis.define("status_reply", |call| reply_table(call, "ok", <[u8]>::to_vec))?;
    for (name, targets) in [
        ("REPL_NONE", Targets::empty()),
        ("REPL_AOF", Targets::AOF),
        ("REPL_REPLICA", Targets::REPLICAS),
        ("REPL_SLAVE", Targets::REPLICAS),
        ("REPL_ALL", Targets::all()),
    ] {
        redis.table.raw_set(name, targets.bits())?;
    }
    if kind == Kind::Eval {
        // Scripts are always replicated by their effects, and there is no debugger.
        redis.define("replicate_commands", |_| Ok(true))?;
        redis.define("breakpoint", |_| Ok(false))?;
        redis.define("debug", |_| Ok(()))?;
    }
    Ok(redis.table)
}

fn command(call: &Call) -> Result<Value> {
    with_command(call, |args| {
        with_host(|host| match host.call(args, call.run.protocol.get()) {
            Frame::Error(text) => {
                Err(LuaError::Reply(Failure { text: text.to_vec(), from_command: true }))
            }
            reply => receive(call.lua, &reply),
        })
    })
}

/// Converts a command's reply to Lua. Under a memory limit mlua wraps each allocation in a
/// protected call, which costs more than most commands do. A reply is no larger than the data, so
/// the limit is checked afterwards instead.
fn receive(lua: &Lua, reply: &Frame) -> Result<Value> {
    let limit = lua.set_memory_limit(0)?;
    let value = to_lua(lua, reply);
    lua.set_memory_limit(limit)?;
    if lua.used_memory() > limit { Err(LuaError::OutOfMemory) } else { value }
}

/// Gives `action` the arguments of `call` as those of a command.
fn with_command<R>(call: &Call, action: impl FnOnce(&[&[u8]]) -> Result<R>) -> Result<R> {
    if call.args.is_empty() {
        return Err(LuaError::reply(
            "Please specify at least one argument for this redis lib call",
        ));
    }
    let mut words = SmallVec::<[BorrowedBytes; INLINE_ARGS]>::new();
    for value in &call.args {
        words.push(match (value, as_number(value)) {
            (Value::String(text), _) => text.as_bytes(),
            // Unlike `tostring`, this keeps every digit.
            (_, Some(number)) => call.lua.create_string(format_f64(number))?.as_bytes(),
            _ => {
                let problem = "Lua redis lib command arguments must be strings or integers";
                return Err(LuaError::reply(problem));
            }
        });
    }
    action(&words.iter().map(|word| &**word).collect::<SmallVec<[&[u8]; INLINE_ARGS]>>())
}

fn setresp(call: &Call) -> Result<()> {
    if call.len() != 1 {
        return Err(LuaError::reply("redis.setresp() requires one argument."));
    }
    call.run.protocol.set(match call.integer(1) {
        Ok(2) => Protocol::Resp2,
        Ok(3) => Protocol::Resp3,
        _ => return Err(LuaError::reply("RESP version must be 2 or 3.")),
    });
    Ok(())
}

fn set_repl(call: &Call) -> Result<()> {
    const INVALID: &str =
        "Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.";
    if call.len() != 1 {
        return Err(LuaError::reply("redis.set_repl() requires one argument."));
    }
    let bits = call.integer(1).ok().and_then(|bits| u8::try_from(bits).ok());
    let targets = bits.and_then(Targets::from_bits).ok_or_else(|| LuaError::reply(INVALID))?;
    with_host(|host| {
        host.replicate_to(targets);
        Ok(())
    })
}

fn sha1hex(call: &Call) -> Result<LuaString> {
    if call.len() != 1 {
        return Err(LuaError::reply("wrong number of arguments"));
    }
    let text = call.text_of(&call.args[0])?;
    Ok(call.lua.create_string(Digest::of(text.as_deref().unwrap_or_default()))?)
}

fn reply_table(call: &Call, tag: &str, shape: fn(&[u8]) -> Vec<u8>) -> Result<Value> {
    match (call.len(), call.get(1)) {
        (1, Some(Value::String(text))) => {
            tagged(call.lua, tag, BStr::new(&shape(&text.as_bytes())))
        }
        _ => error_table(call.lua, &Failure::generic("wrong number or type of arguments")),
    }
}

/// An error's first word is its code, unless it is the only word.
fn with_code(text: &[u8]) -> Vec<u8> {
    let mut text = text.strip_prefix(b"-").unwrap_or(text);
    while let [rest @ .., b'\r' | b'\n'] = text {
        text = rest;
    }
    if text.contains(&b' ') { text.to_vec() } else { Failure::generic(text).text }
}

fn log(call: &Call) -> Result<()> {
    if call.len() < 2 {
        return Err(LuaError::reply("redis.log() requires two arguments or more."));
    }
    let level = call
        .integer(1)
        .map_err(|_| LuaError::reply("First argument must be a number (log level)."))?;
    let mut line = String::new();
    for value in call.args.iter().skip(1) {
        let Some(text) = call.text_of(value)? else { continue };
        call.run.step_with_output(line.len() + text.len())?;
        line.push_str(if line.is_empty() { "" } else { " " });
        // A line break would let a script forge a line of the log.
        line.push_str(&String::from_utf8_lossy(&text).replace(char::is_control, " "));
    }
    match level {
        0 => tracing::trace!("{line}"),
        1 => tracing::debug!("{line}"),
        2 => tracing::info!("{line}"),
        3 => tracing::warn!("{line}"),
        _ => return Err(LuaError::reply("Invalid debug level.")),
    }
    Ok(())
}
