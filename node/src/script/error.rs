//! Errors on their way from Rust into Lua, and from Lua to the client.
//!
//! mlua throws a Rust error as an opaque value. Everything that catches errors (`pcall`, `xpcall`,
//! `coroutine.resume`, the top of a run) therefore passes them through [`Caught`], which gives
//! scripts the strings and `{err = ...}` tables that they know from Redis.

use std::fmt;

use mlua::{Lua, Value};

use super::{convert, dialect, stdlib};

pub(super) type Result<T, E = LuaError> = std::result::Result<T, E>;

/// Why a script or a library was not accepted. The text lacks the code, which is always `ERR`.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct LoadError(pub(super) String);

impl LoadError {
    pub(super) fn new(text: impl Into<String>) -> LoadError {
        LoadError(text.into())
    }
}

impl From<mlua::Error> for LoadError {
    fn from(error: mlua::Error) -> LoadError {
        LoadError(format!("the script engine failed: {error}"))
    }
}

/// An error reply.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure {
    /// Starts with its code, such as `ERR`.
    pub text: Vec<u8>,
    /// The error came from a command that the script called, so the error statistics count it
    /// already.
    pub from_command: bool,
}

impl Failure {
    pub(super) fn generic(text: impl AsRef<[u8]>) -> Failure {
        Failure { text: [b"ERR ", text.as_ref()].concat(), from_command: false }
    }
}

/// The error type of the Lua functions that are written in Rust.
#[derive(Clone, Debug, thiserror::Error)]
pub(super) enum LuaError {
    /// Scripts see a string.
    #[error("{0}")]
    Message(String),
    /// Scripts see an error table.
    #[error("{}", .0.text.escape_ascii())]
    Reply(Failure),
    #[error("not enough memory")]
    OutOfMemory,
}

impl LuaError {
    pub fn message(text: impl Into<String>) -> LuaError {
        LuaError::Message(text.into())
    }

    pub fn reply(text: &str) -> LuaError {
        LuaError::Reply(Failure::generic(text))
    }

    /// Prefixes a message with the caller's file and line, if the caller is Lua code (`pcall` is
    /// not).
    pub fn at_caller(self, lua: &Lua) -> LuaError {
        match self {
            LuaError::Message(text)
                if lua.inspect_stack(1, |at| at.current_line()).flatten().is_some() =>
            {
                LuaError::Message(SourceLine::prefix(lua) + &text)
            }
            other => other,
        }
    }
}

impl From<mlua::Error> for LuaError {
    fn from(error: mlua::Error) -> LuaError {
        LuaError::from(&error)
    }
}

impl From<&mlua::Error> for LuaError {
    fn from(error: &mlua::Error) -> LuaError {
        match error {
            mlua::Error::CallbackError { cause, .. } => LuaError::from(&**cause),
            mlua::Error::MemoryError(_) => LuaError::OutOfMemory,
            mlua::Error::RuntimeError(text) => {
                LuaError::message(text.lines().next().unwrap_or_default())
            }
            _ => error
                .downcast_ref()
                .cloned()
                .unwrap_or_else(|| LuaError::Message(error.to_string())),
        }
    }
}

impl From<LuaError> for mlua::Error {
    fn from(fault: LuaError) -> mlua::Error {
        mlua::Error::external(fault)
    }
}

impl From<LuaError> for Failure {
    fn from(fault: LuaError) -> Failure {
        match fault {
            LuaError::Reply(failure) => failure,
            other => Failure::generic(other.to_string()),
        }
    }
}

/// A line of a script.
pub(super) struct SourceLine {
    chunk: String,
    line: usize,
}

impl SourceLine {
    /// The innermost line on the stack that the user wrote.
    pub fn current(lua: &Lua) -> Option<SourceLine> {
        let frames = (0..).map_while(|level| {
            lua.inspect_stack(level, |frame| {
                let line = frame.current_line()?;
                Some(SourceLine { chunk: frame.source().short_src?.into_owned(), line })
            })
        });
        frames.flatten().find(|place| place.chunk != stdlib::PRELUDE_NAME)
    }

    fn prefix(lua: &Lua) -> String {
        SourceLine::current(lua).map(|place| format!("{place}: ")).unwrap_or_default()
    }
}

impl fmt::Display for SourceLine {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}:{}", self.chunk, self.line)
    }
}

/// A thrown value, as Lua 5.1 in Redis would have thrown it.
pub(super) enum Caught {
    Text(Vec<u8>),
    Reply(Failure),
    /// Whatever else the script gave to `error`.
    Other(Value),
}

impl Caught {
    /// Meant for a message handler, while the stack is as it was when `thrown` was thrown.
    pub fn new(lua: &Lua, thrown: Value) -> Caught {
        match thrown {
            Value::Error(error) => match LuaError::from(&*error) {
                LuaError::Reply(failure) => Caught::Reply(failure),
                fault => Caught::Text(fault.to_string().into()),
            },
            Value::String(text) => Caught::Text(match str::from_utf8(&text.as_bytes()) {
                Ok(text) => restate(lua, text).into(),
                Err(_) => text.as_bytes().to_vec(),
            }),
            other => Caught::Other(other),
        }
    }

    pub fn into_value(self, lua: &Lua) -> Result<Value> {
        Ok(match self {
            Caught::Text(text) => Value::String(lua.create_string(text)?),
            Caught::Reply(failure) => convert::error_table(lua, &failure)?,
            Caught::Other(value) => value,
        })
    }

    pub fn into_failure(self) -> Failure {
        match self {
            Caught::Text(text) => Failure::generic(text),
            Caught::Reply(failure) => failure,
            Caught::Other(Value::Table(table)) => {
                convert::failure_in(&table).unwrap_or_else(|| Failure::generic("unknown error"))
            }
            Caught::Other(Value::Boolean(value)) => Failure::generic(value.to_string()),
            Caught::Other(value) => Failure::generic(match dialect::as_number(&value) {
                Some(number) => dialect::number_text(number),
                None => dialect::type_name(&value).into(),
            }),
        }
    }
}

/// Rewords a Luau message as Lua 5.1 has it. An error in the prelude gets the script's line.
fn restate(lua: &Lua, text: &str) -> String {
    match text.split_once(": ") {
        Some((place, message)) if place.starts_with(stdlib::PRELUDE_NAME) => {
            SourceLine::prefix(lua) + &dialect::reword(message)
        }
        Some((place, message)) => format!("{place}: {}", dialect::reword(message)),
        None => dialect::reword(text).into_owned(),
    }
}
