//! FUNCTION. Libraries are data: they are saved, and a change to them is replicated as it is given.

use std::time::Duration;

use super::{ON_ALL_SHARDS, ON_ANY_SHARD, is_flush_mode};
use crate::command::context::Context;
use crate::engine::prelude::*;
use crate::glob;
use crate::persist::dump;
use crate::script::{Libraries, Library, OnConflict};

/// How long a client's library may run as it loads.
const LOAD_TIMEOUT: Duration = Duration::from_millis(500);

const ENGINE: &str = "LUA";

pub const COMMANDS: &[Command] = &[Command::container(
    "function",
    "Manage libraries of Lua functions.",
    &[
        Command::new("delete", 3, delete, "Remove a library and its functions.")
            .flags(flags!(WRITE | NOSCRIPT))
            .acl(acl!(SCRIPTING))
            .tips(ON_ALL_SHARDS),
        Command::new("dump", 2, dump, "Get every library, as a payload for RESTORE.")
            .flags(flags!(NOSCRIPT))
            .acl(acl!(SCRIPTING)),
        Command::new("flush", -2, flush, "Remove every library.")
            .flags(flags!(WRITE | NOSCRIPT))
            .acl(acl!(SCRIPTING))
            .tips(ON_ALL_SHARDS),
        Command::new("kill", 2, kill, "Stop the busy function, unless it has written.")
            .flags(flags!(NOSCRIPT | ALLOW_BUSY))
            .acl(acl!(SCRIPTING))
            .tips(ON_ANY_SHARD),
        Command::new("list", -2, list, "Describe libraries: [LIBRARYNAME pattern] [WITHCODE].")
            .flags(flags!(NOSCRIPT))
            .acl(acl!(SCRIPTING))
            .tips(&["nondeterministic_output_order"]),
        Command::new("load", -3, load, "Add a library: [REPLACE] code.")
            .flags(flags!(WRITE | DENYOOM | NOSCRIPT))
            .acl(acl!(SCRIPTING))
            .tips(ON_ALL_SHARDS),
        Command::new("restore", -3, restore, "Load a DUMP: payload [APPEND|REPLACE|FLUSH].")
            .flags(flags!(WRITE | DENYOOM | NOSCRIPT))
            .acl(acl!(SCRIPTING))
            .tips(ON_ALL_SHARDS),
        Command::new("stats", 2, stats, "Show the busy function, and count what is loaded.")
            .flags(flags!(NOSCRIPT | ALLOW_BUSY))
            .acl(acl!(SCRIPTING))
            .tips(&[
                "nondeterministic_output",
                "request_policy:all_shards",
                "response_policy:special",
            ]),
        Command::HELP.acl(acl!(SCRIPTING)),
    ],
)];

fn load(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    let (options, code) = args[2..].split_at(args.len() - 3);
    if let Some(option) = options.iter().find(|option| !option.eq_ignore_ascii_case(b"replace")) {
        return Err(err!("Unknown option given: {}", lossy(option)));
    }
    let on_conflict = if options.is_empty() { OnConflict::Refuse } else { OnConflict::Replace };
    let timeout = load_timeout(cx);
    let names = cx.node.scripts.libraries.load(code, on_conflict, timeout)?;
    cx.metadata_changed();
    out.bulk(&names[0]);
    Ok(())
}

fn dump(cx: &mut Call, _: &Args, out: &mut Reply) -> Result {
    let codes = cx.node.scripts.libraries.iter().map(Library::code);
    out.bulk(dump::functions(codes, cx.node.config.rdbcompression));
    Ok(())
}

fn restore(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    let policy = match args[3..] {
        [] => keyword(b"append"),
        [policy] => keyword(policy),
        _ => return Err(Error::subcommand_syntax(args)),
    };
    if !matches!(&*policy, "append" | "replace" | "flush") {
        return Err(err!(
            "Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE."
        ));
    }
    let body = dump::unseal(args[2]).ok_or(err!("DUMP payload version or checksum are wrong"))?;
    let codes = dump::read_functions(body).map_err(|fault| err!("{fault}"))?;
    let timeout = load_timeout(cx);
    let libraries = &mut cx.node.scripts.libraries;
    if &*policy == "flush" {
        let mut fresh = Libraries::default();
        fresh.load(&codes, OnConflict::Refuse, timeout)?;
        *libraries = fresh;
    } else if &*policy == "append"
        && let Some(name) = libraries.conflict(&codes)
    {
        return Err(err!("Library {name} already exists"));
    } else {
        libraries.load(&codes, OnConflict::Replace, timeout)?;
    }
    cx.metadata_changed();
    out.ok();
    Ok(())
}

/// What the master has loaded must load here too, however slow this node is.
fn load_timeout(cx: &Call) -> Option<Duration> {
    (!cx.is_from_master()).then_some(LOAD_TIMEOUT)
}

fn delete(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    if !cx.node.scripts.libraries.delete(args[2]) {
        return Err(err!("Library not found"));
    }
    cx.metadata_changed();
    out.ok();
    Ok(())
}

fn flush(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    if args.len() > 3 {
        return Err(Error::subcommand_syntax(args));
    }
    if !is_flush_mode(&args[2..]) {
        return Err(err!("FUNCTION FLUSH only supports SYNC|ASYNC option"));
    }
    cx.node.scripts.libraries = Libraries::default();
    cx.metadata_changed();
    out.ok();
    Ok(())
}

fn kill(cx: &mut Call, _: &Args, out: &mut Reply) -> Result {
    cx.node.scripts.kill(true)?;
    out.ok();
    Ok(())
}

fn list(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    let (mut pattern, mut with_code) = (None, false);
    let mut rest = args[2..].iter();
    while let Some(option) = rest.next() {
        match &*keyword(option) {
            "withcode" if !with_code => with_code = true,
            "libraryname" if pattern.is_none() => {
                pattern = Some(rest.next().ok_or(err!("library name argument was not given"))?);
            }
            _ => return Err(err!("Unknown argument {}", lossy(option))),
        }
    }
    let is_wanted = |library: &&Library| {
        pattern.is_none_or(|pattern| glob::matches_ignore_case(pattern, library.name().as_bytes()))
    };
    let libraries: Vec<_> = cx.node.scripts.libraries.iter().filter(is_wanted).collect();
    out.array(libraries.len());
    libraries.into_iter().for_each(|library| describe(library, with_code, out));
    Ok(())
}

fn describe(library: &Library, with_code: bool, out: &mut Reply) {
    out.map(3 + usize::from(with_code));
    for word in ["library_name", library.name(), "engine", ENGINE, "functions"] {
        out.bulk(word);
    }
    out.array(library.functions().len());
    for function in library.functions() {
        out.map(3);
        for word in ["name", function.name(), "description"] {
            out.bulk(word);
        }
        out.bulk_or_null(function.description());
        out.bulk("flags");
        let flags = function.flags().unwrap_or_default();
        out.set(flags.names().count());
        flags.names().for_each(|name| out.status(name));
    }
    if with_code {
        out.bulk("library_code");
        out.bulk(library.code());
    }
}

fn stats(cx: &mut Call, _: &Args, out: &mut Reply) -> Result {
    let scripts = &cx.node.scripts;
    out.map(2);
    out.bulk("running_script");
    match &scripts.busy {
        None => out.null(),
        Some(busy) if !busy.script.is_function() => return Err(busy.refusal()),
        Some(busy) => {
            out.map(3);
            for word in ["name", busy.script.name(), "command"] {
                out.bulk(word);
            }
            out.bulks(busy.command.borrow());
            out.bulk("duration_ms");
            out.int(cx.node.clock.monotonic_ms() - busy.started_ms);
        }
    }
    out.bulk("engines");
    out.map(1);
    out.bulk(ENGINE);
    out.map(2);
    out.bulk("libraries_count");
    out.int(scripts.libraries.iter().len());
    out.bulk("functions_count");
    out.int(scripts.libraries.function_count());
    Ok(())
}
