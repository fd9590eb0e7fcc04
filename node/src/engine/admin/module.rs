//! MODULE, on a node that has none, and LOLWUT.

use crate::command::table::Flags;
use crate::config::{REDIS_VERSION, SLOTWISE_VERSION};
use crate::engine::prelude::*;

const LOADS: Flags = flags!(ADMIN | NOSCRIPT | NO_ASYNC_LOADING);
const REFUSED: &str = "Refused: modules are not supported.";

pub const COMMANDS: &[Command] = &[
    Command::container(
        "module",
        "Learn that there are no modules.",
        &[
            Command::new("list", 2, list, "List the modules: there are none.")
                .flags(flags!(ADMIN | NOSCRIPT))
                .tips(&["nondeterministic_output_order"]),
            Command::new("load", -3, refuse, REFUSED).flags(LOADS),
            Command::new("loadex", -3, refuse, REFUSED).flags(LOADS),
            Command::new("unload", 3, refuse, REFUSED).flags(LOADS),
            Command::HELP,
        ],
    ),
    Command::new("lolwut", -1, lolwut, "Get the version.").flags(flags!(READONLY | FAST)),
];

fn list(_: &mut Call, _: &Args, out: &mut Reply) -> Result {
    out.array(0);
    Ok(())
}

fn refuse(_: &mut Call, _: &Args, _: &mut Reply) -> Result {
    Err(err!("modules are not supported"))
}

fn lolwut(_: &mut Call, args: &Args, out: &mut Reply) -> Result {
    if let [_, option, version, ..] = args
        && &*keyword(option) == "version"
    {
        int(version)?;
    }
    out.text(format!("Slotwise {SLOTWISE_VERSION}, as Redis ver. {REDIS_VERSION}\n"));
    Ok(())
}
