//! The errors that commands answer with.

use std::borrow::Cow;

use super::args::lossy;

pub type Result<T = ()> = std::result::Result<T, Error>;

/// The whole text of an error reply, starting with its code.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(Cow<'static, str>);

impl Error {
    pub const SYNTAX: Error = Error::fixed("ERR syntax error");
    pub const WRONG_TYPE: Error =
        Error::fixed("WRONGTYPE Operation against a key holding the wrong kind of value");
    pub const NOT_INTEGER: Error = Error::fixed("ERR value is not an integer or out of range");
    pub const NOT_FLOAT: Error = Error::fixed("ERR value is not a valid float");
    pub const OVERFLOW: Error = Error::fixed("ERR increment or decrement would overflow");
    pub const NOT_FINITE: Error = Error::fixed("ERR increment would produce NaN or Infinity");
    pub const NO_SUCH_KEY: Error = Error::fixed("ERR no such key");
    pub const OUT_OF_MEMORY: Error =
        Error::fixed("OOM command not allowed when used memory > 'maxmemory'.");

    pub const fn fixed(text: &'static str) -> Error {
        Error(Cow::Borrowed(text))
    }

    pub fn new(text: String) -> Error {
        Error(Cow::Owned(text))
    }

    pub fn arity(command: &str) -> Error {
        err!("wrong number of arguments for '{command}' command")
    }

    /// For a subcommand whose arguments are wrong in a way that its arity does not catch.
    pub fn subcommand_syntax(args: &super::Args) -> Error {
        let (container, name) = (lossy(args[0]).to_uppercase(), lossy(args[1]));
        err!("unknown subcommand or wrong number of arguments for '{name}'. Try {container} HELP.")
    }

    /// The error for a subcommand with more arguments than its arity can rule out.
    pub(crate) fn misused(args: &super::Args) -> Error {
        let (container, subcommand) = (lossy(args[0]).to_uppercase(), lossy(args[1]));
        err!(
            "unknown subcommand or wrong number of arguments for '{subcommand:.128}'. Try {container} HELP."
        )
    }

    pub fn text(&self) -> &str {
        &self.0
    }
}

impl From<crate::glob::TooComplex> for Error {
    fn from(cause: crate::glob::TooComplex) -> Error {
        err!("{cause}")
    }
}

/// An error with the code `ERR` and a formatted message.
macro_rules! err {
    ($($format:tt)*) => {
        $crate::command::Error::new(format!("ERR {}", format_args!($($format)*)))
    };
}
pub(crate) use err;
