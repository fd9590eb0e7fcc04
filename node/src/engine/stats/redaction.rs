//! Keeps passwords out of the slow log and MONITOR.

use crate::command::Args;
use crate::command::args::keyword;
use crate::config::Directive;
use crate::engine::table::Command;

/// The arguments, with a placeholder for each that may be a secret. A malformed command is
/// redacted too, as its password is no less real.
pub fn redacted<'a>(command: &Command, args: &Args<'a>) -> Vec<&'a [u8]> {
    let follows = |index: usize, distance: usize, word: &str| {
        index > distance && &*keyword(args[index - distance]) == word
    };
    let is_secret = |index: usize| match command.full_name {
        "auth" => index >= 1,
        "acl|setuser" => index >= 2,
        "hello" => follows(index, 1, "auth") || follows(index, 2, "auth"),
        "migrate" => {
            follows(index, 1, "auth") || follows(index, 1, "auth2") || follows(index, 2, "auth2")
        }
        "config|set" => {
            index >= 3 && Directive::find(args[index - 1]).is_some_and(Directive::is_secret)
        }
        _ => false,
    };
    (0..args.len())
        .map(|index| if is_secret(index) { b"(redacted)" } else { args[index] })
        .collect()
}
