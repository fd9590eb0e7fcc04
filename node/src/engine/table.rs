//! Every command that the node knows: those on keys, and those of each subsystem.

use std::sync::LazyLock;

use super::call::Call;
use super::{admin, clients, memory, persistence, replication, scripting, stats};
use crate::command::args::keyword;
use crate::command::family::FAMILIES;
use crate::command::table::{Builtins, Categories, Index, Row};
use crate::command::{Args, Error, Result};
use crate::resp::Reply;

/// The handler of a command that administers a subsystem, and so may see all of the node.
pub type Handler = fn(&mut Call, &Args, &mut Reply) -> Result;

pub type Command = Row<Handler>;

const SUBSYSTEMS: &[(&str, &[Command])] = &[
    ("cluster", admin::cluster::COMMANDS),
    ("connection", clients::commands::acl::AUTH),
    ("connection", clients::commands::client::COMMANDS),
    ("connection", clients::commands::connection::COMMANDS),
    ("generic", admin::cluster::KEY_COMMANDS),
    ("generic", replication::commands::wait::COMMANDS),
    ("pubsub", clients::commands::pubsub::COMMANDS),
    ("scripting", scripting::commands::function::COMMANDS),
    ("scripting", scripting::commands::run::COMMANDS),
    ("scripting", scripting::commands::script::COMMANDS),
    ("server", admin::catalog::COMMANDS),
    ("server", admin::config::COMMANDS),
    ("server", admin::debug::COMMANDS),
    ("server", admin::info::COMMANDS),
    ("server", admin::module::COMMANDS),
    ("server", clients::commands::acl::COMMANDS),
    ("server", clients::commands::monitor::COMMANDS),
    ("server", memory::commands::COMMANDS),
    ("server", persistence::commands::COMMANDS),
    ("server", replication::commands::role::COMMANDS),
    ("server", replication::commands::sync::COMMANDS),
    ("server", stats::commands::COMMANDS),
    ("transactions", clients::commands::transaction::COMMANDS),
];

static TABLE: LazyLock<Index<Handler>> = LazyLock::new(|| {
    let mut table = Index::<Handler>::new();
    table.extend(FAMILIES, |handler| (run_on_keys, Some(handler)));
    table.extend(SUBSYSTEMS, |handler| (handler, None));
    table
});

fn run_on_keys(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    cx.command.data_handler.expect("the row is that of a command on keys")(cx, args, out)
}

impl Builtins for Handler {
    const CONTAINER: Self = |cx, _, _| Err(Error::arity(cx.command.name));
    const HELP: Self = |_, args, out| {
        find(args[0]).expect("HELP was reached through its container").write_help(out);
        Ok(())
    };
}

/// Every command and subcommand, in the order of their ids.
pub fn all() -> &'static [&'static Command] {
    TABLE.all()
}

/// The command with this name, in any case.
#[inline]
pub fn find(name: &[u8]) -> Option<&'static Command> {
    TABLE.find(name)
}

/// The row that a request starting with these words means: a subcommand's, if there is one.
#[inline]
pub fn resolve(name: &[u8], second: Option<&[u8]>) -> Option<&'static Command> {
    let command = find(name)?;
    match second {
        Some(second) if !command.subcommands.is_empty() => command.subcommand(second),
        _ => Some(command),
    }
}

/// A command, or a subcommand as `config|get`.
pub(crate) fn by_full_name(name: &[u8]) -> Option<&'static Command> {
    match name.iter().position(|&byte| byte == b'|') {
        Some(bar) => find(&name[..bar])?.subcommand(&name[bar + 1..]),
        None => find(name),
    }
}

pub(crate) fn category(name: &[u8]) -> Option<Categories> {
    Categories::from_name(&keyword(name).to_uppercase())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_row_is_found_by_its_name_in_any_case_and_has_a_summary() {
        for (id, command) in all().iter().enumerate() {
            let name = command.full_name.to_uppercase();
            let mut words = name.split('|').map(str::as_bytes);
            let found = resolve(words.next().unwrap(), words.next());
            assert_eq!(found.map(|found| found.id), Some(id), "{name}");
            assert!(!command.summary.is_empty(), "{name}");
        }
        assert!(find(b"gets").is_none() && resolve(b"object", Some(b"get")).is_none());
    }
}
