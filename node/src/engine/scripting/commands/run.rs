//! EVAL, EVALSHA, FCALL and their read-only forms.

use super::Inputs;
use crate::command::table::Flags;
use crate::engine::prelude::*;
use crate::engine::table::Handler;
use crate::script::Digest;

const NO_SCRIPT: Error = Error::fixed("NOSCRIPT No matching script. Please use EVAL.");

pub const COMMANDS: &[Command] = &[
    writing("eval", eval, "Run a Lua script."),
    writing("evalsha", evalsha, "Run a cached Lua script, given its SHA-1."),
    writing("fcall", fcall, "Call a function of a loaded library."),
    reading("eval_ro", eval, "Run a Lua script that may not write."),
    reading("evalsha_ro", evalsha, "Run a cached Lua script that may not write."),
    reading("fcall_ro", fcall, "Call a function that has declared that it does not write."),
];

const COMMON: Flags = flags!(NOSCRIPT | STALE | SKIP_MONITOR | NO_MANDATORY_KEYS | RUNS_SCRIPT);

const fn writing(name: &'static str, handler: Handler, summary: &'static str) -> Command {
    Command::new(name, -3, handler, summary)
        .flags(COMMON.union(Flags::MAY_REPLICATE))
        .acl(acl!(SCRIPTING))
        .keys(const { &[KeySpec::counted(2, key!(RW | ACCESS | UPDATE))] })
}

const fn reading(name: &'static str, handler: Handler, summary: &'static str) -> Command {
    writing(name, handler, summary)
        .flags(COMMON.union(Flags::READONLY))
        .keys(const { &[KeySpec::counted(2, key!(RO | ACCESS))] })
}

fn eval(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    let inputs = inputs(args, int(args[2])?)?;
    let script = cx.node.scripts.cache.load(args[1])?;
    cx.run_script(&script, args, inputs, out)
}

fn evalsha(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    let digest = Digest::parse(args[1]).ok_or(NO_SCRIPT)?;
    let inputs = inputs(args, int(args[2])?)?;
    let script = cx.node.scripts.cache.get(&digest).cloned().ok_or(NO_SCRIPT)?;
    cx.run_script(&script, args, inputs, out)
}

fn fcall(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    let function = cx.node.scripts.libraries.function(args[1]).cloned();
    let function = function.ok_or(Error::fixed("ERR Function not found"))?;
    let key_count = int(args[2]).map_err(|_| err!("Bad number of keys provided"))?;
    cx.run_script(&function, args, inputs(args, key_count)?, out)
}

fn inputs<'a>(args: &'a Args, key_count: i64) -> Result<Inputs<'a>> {
    let key_count =
        usize::try_from(key_count).map_err(|_| err!("Number of keys can't be negative"))?;
    let (keys, args) = args[3..]
        .split_at_checked(key_count)
        .ok_or_else(|| err!("Number of keys can't be greater than number of args"))?;
    Ok(Inputs { keys, args })
}
