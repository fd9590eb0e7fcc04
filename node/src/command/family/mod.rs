//! The handlers, by family. Each file lists its rows of the command table first.

mod bitmap;
mod collection;
pub(crate) mod generic;
mod geo;
mod hash;
mod hyperloglog;
mod list;
mod set;
mod sort;
mod sorted_set;
mod stream;
mod string;

use super::Error;
use super::context::DataHandler;
use super::table::{Builtins, Row};

/// The row of a command that needs no more of the node than its context gives.
pub(crate) type DataCommand = Row<DataHandler>;

impl Builtins for DataHandler {
    const CONTAINER: Self = |cx, _, _| Err(Error::arity(cx.command_name()));
    const HELP: Self = |_, args, out| {
        let container = FAMILIES.iter().flat_map(|(_, rows)| *rows).find(|it| it.is_named(args[0]));
        container.expect("HELP was reached through its container").write_help(out);
        Ok(())
    };
}

/// Every list of rows, with the group that COMMAND DOCS gives its commands.
pub(crate) const FAMILIES: &[(&str, &[DataCommand])] = &[
    ("bitmap", bitmap::bits::COMMANDS),
    ("bitmap", bitmap::fields::COMMANDS),
    ("generic", generic::dump::COMMANDS),
    ("generic", generic::expire::COMMANDS),
    ("generic", generic::keys::COMMANDS),
    ("generic", generic::object::COMMANDS),
    ("generic", generic::scan::COMMANDS),
    ("geo", geo::members::COMMANDS),
    ("geo", geo::search::COMMANDS),
    ("hyperloglog", hyperloglog::COMMANDS),
    ("generic", sort::COMMANDS),
    ("hash", hash::COMMANDS),
    ("list", list::ends::COMMANDS),
    ("list", list::middle::COMMANDS),
    ("server", generic::databases::COMMANDS),
    ("server", generic::dump::SERVER_COMMANDS),
    ("set", set::combine::COMMANDS),
    ("set", set::members::COMMANDS),
    ("sorted-set", sorted_set::combine::COMMANDS),
    ("sorted-set", sorted_set::members::COMMANDS),
    ("sorted-set", sorted_set::pop::COMMANDS),
    ("sorted-set", sorted_set::range::COMMANDS),
    ("stream", stream::add::COMMANDS),
    ("stream", stream::claim::COMMANDS),
    ("stream", stream::group::COMMANDS),
    ("stream", stream::info::COMMANDS),
    ("stream", stream::pending::COMMANDS),
    ("stream", stream::range::COMMANDS),
    ("stream", stream::read::COMMANDS),
    ("string", string::counter::COMMANDS),
    ("string", string::lcs::COMMANDS),
    ("string", string::part::COMMANDS),
    ("string", string::whole::COMMANDS),
];
