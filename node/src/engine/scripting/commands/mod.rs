//! The commands that run scripts and functions, and those that manage them.

mod checks;
pub mod function;
pub mod run;
pub mod script;
mod session;

use crate::engine::prelude::*;
use crate::script::LoadError;

const ON_ALL_SHARDS: &[&str] = &["request_policy:all_shards", "response_policy:all_succeeded"];
const ON_ANY_SHARD: &[&str] = &["request_policy:all_shards", "response_policy:one_succeeded"];

impl From<LoadError> for Error {
    fn from(cause: LoadError) -> Error {
        err!("{cause}")
    }
}

/// Whether what follows FLUSH is nothing, SYNC or ASYNC. They all do the same.
fn is_flush_mode(rest: &Args) -> bool {
    match rest {
        [] => true,
        [mode] => matches!(&*keyword(mode), "sync" | "async"),
        _ => false,
    }
}

/// The keys and the other arguments of EVAL, FCALL and their kin.
struct Inputs<'a> {
    keys: &'a Args<'a>,
    args: &'a Args<'a>,
}
