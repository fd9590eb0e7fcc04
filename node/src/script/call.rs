//! Functions written in Rust: how they are defined, and how they read their arguments.

use std::fmt::Display;
use std::rc::Rc;

use mlua::{BorrowedBytes, IntoLuaMulti, Lua, MultiValue, Table, Value};

use super::MAX_VALUES;
use super::dialect::{as_number, number_text, type_name};
use super::error::{LuaError, Result};
use super::host::Run;

/// A table that is being filled with functions.
pub(super) struct Module<'a> {
    lua: &'a Lua,
    run: &'a Rc<Run>,
    pub table: Table,
}

impl<'a> Module<'a> {
    pub fn new(lua: &'a Lua, run: &'a Rc<Run>) -> mlua::Result<Module<'a>> {
        Ok(Module { lua, run, table: lua.create_table()? })
    }

    pub fn define<R: IntoLuaMulti>(
        &self,
        name: &'static str,
        body: impl Fn(&Call) -> Result<R> + 'static,
    ) -> mlua::Result<()> {
        let run = Rc::clone(self.run);
        let function = self.lua.create_function(move |lua, args: MultiValue| {
            let result = match args.len() {
                ..=MAX_VALUES => body(&Call { lua, run: &run, name, args }),
                _ => Err(LuaError::Message(format!("too many arguments to '{name}'"))),
            };
            result.map_err(|fault| fault.at_caller(lua).into())
        })?;
        self.table.raw_set(name, function)
    }
}

/// One call from Lua. Arguments count from 1, and are converted as Lua 5.1 converts them.
pub(super) struct Call<'a> {
    pub lua: &'a Lua,
    pub run: &'a Rc<Run>,
    pub args: MultiValue,
    name: &'static str,
}

impl Call<'_> {
    pub fn len(&self) -> usize {
        self.args.len()
    }

    /// The argument at `position`, unless it is missing or nil.
    pub fn get(&self, position: usize) -> Option<&Value> {
        self.args.get(position - 1).filter(|value| !value.is_nil())
    }

    pub fn number(&self, position: usize) -> Result<f64> {
        let number = match self.get(position) {
            Some(text @ Value::String(_)) => self.lua.coerce_number(text.clone())?,
            other => other.and_then(as_number),
        };
        number.ok_or_else(|| self.wrong_type(position, "number"))
    }

    pub fn integer(&self, position: usize) -> Result<i64> {
        Ok(self.number(position)? as i64)
    }

    pub fn integer_or(&self, position: usize, default: i64) -> Result<i64> {
        self.get(position).map_or(Ok(default), |_| self.integer(position))
    }

    pub fn bytes(&self, position: usize) -> Result<BorrowedBytes> {
        let text = self.get(position).map(|value| self.text_of(value)).transpose()?;
        text.flatten().ok_or_else(|| self.wrong_type(position, "string"))
    }

    /// The bytes of a string, or those that a number is printed as.
    pub fn text_of(&self, value: &Value) -> Result<Option<BorrowedBytes>> {
        Ok(match (value, as_number(value)) {
            (Value::String(text), _) => Some(text.as_bytes()),
            (_, Some(number)) => Some(self.lua.create_string(number_text(number))?.as_bytes()),
            _ => None,
        })
    }

    pub fn bad_argument(&self, position: usize, problem: impl Display) -> LuaError {
        LuaError::Message(format!("bad argument #{position} to '{}' ({problem})", self.name))
    }

    fn wrong_type(&self, position: usize, expected: &str) -> LuaError {
        let found = self.args.get(position - 1).map_or("no value", type_name);
        self.bad_argument(position, format_args!("{expected} expected, got {found}"))
    }
}

/// Adds to the values that a function will return.
pub(super) fn push_result(results: &mut MultiValue, value: Value) -> Result<()> {
    if results.len() >= MAX_VALUES {
        return Err(LuaError::message("too many results to unpack"));
    }
    results.push_back(value);
    Ok(())
}
