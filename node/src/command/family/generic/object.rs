//! OBJECT: how a key is stored and used.

use crate::command::context::DataHandler;
use crate::command::prelude::*;
use crate::store::{Entry, Usage};

pub const COMMANDS: &[DataCommand] = &[DataCommand::container(
    "object",
    "Look at how a key is stored and used.",
    &[
        probe("encoding", encoding, "Name the representation of a key's value."),
        probe("freq", freq, "Get a key's logarithmic count of uses, under an LFU policy."),
        probe(
            "idletime",
            idletime,
            "Get the seconds since a key's last use, under other policies.",
        ),
        probe("refcount", refcount, "Get 1 for a key that exists: keys share no values."),
        DataCommand::HELP.acl(acl!(KEYSPACE)),
    ],
)];

const fn probe(name: &'static str, handler: DataHandler, summary: &'static str) -> DataCommand {
    DataCommand::new(name, 3, handler, summary)
        .flags(flags!(READONLY))
        .acl(acl!(KEYSPACE))
        .keys(const { &[KeySpec::at(2, key!(RO))] })
        .tips(&["nondeterministic_output"])
}

const AFTER_A_SWITCH: &str = "Please note that when switching between policies at runtime LRU and \
                              LFU data will take some time to adjust.";

fn encoding(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    out.bulk_or_null(cx.inspect(args[2]).map(Entry::encoding));
    Ok(())
}

fn refcount(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    if cx.inspect(args[2]).is_some() {
        out.int(1)
    } else {
        out.null()
    }
    Ok(())
}

fn freq(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    match (cx.inspect(args[2]).map(Entry::access), cx.usage()) {
        (None, _) => out.null(),
        (Some(access), Usage::Frequency { decay_minutes, .. }) => {
            out.int(access.frequency(decay_minutes, cx.now_ms()));
        }
        (Some(_), Usage::Recency) => {
            let problem = "An LFU maxmemory policy is not selected, access frequency not tracked.";
            return Err(err!("{problem} {AFTER_A_SWITCH}"));
        }
    }
    Ok(())
}

fn idletime(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    match (cx.inspect(args[2]).map(Entry::access), cx.usage()) {
        (None, _) => out.null(),
        (Some(access), Usage::Recency) => out.int(access.idle_seconds(cx.now_ms())),
        (Some(_), Usage::Frequency { .. }) => {
            let problem = "An LFU maxmemory policy is selected, idle time not tracked.";
            return Err(err!("{problem} {AFTER_A_SWITCH}"));
        }
    }
    Ok(())
}
