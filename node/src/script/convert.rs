//! Replies as Lua values, and Lua values as replies.

use bstr::BStr;
use mlua::{IntoLua, Lua, Table, Value};

use super::MAX_DEPTH;
use super::dialect::as_number;
use super::error::{Failure, LuaError, Result};
use super::host::Run;
use crate::resp::{Aggregate, Frame, Mark, Protocol, Reply};

/// The field by which Redis marks the error table of a command that failed.
const FROM_COMMAND: &str = "ignore_error_stats_update";

pub(super) fn to_lua(lua: &Lua, frame: &Frame) -> Result<Value> {
    Ok(match frame {
        Frame::Int(value) => Value::Number(*value as f64),
        Frame::Bulk(bytes) => Value::String(lua.create_string(bytes)?),
        Frame::NullBulk | Frame::NullArray => Value::Boolean(false),
        Frame::Null => Value::Nil,
        Frame::Bool(value) => Value::Boolean(*value),
        Frame::Status(text) => tagged(lua, "ok", BStr::new(text))?,
        Frame::Error(text) => {
            error_table(lua, &Failure { text: text.to_vec(), from_command: true })?
        }
        Frame::Double(value) => tagged(lua, "double", *value)?,
        Frame::BigNumber(digits) => tagged(lua, "big_number", BStr::new(digits))?,
        Frame::Verbatim { format, text } => {
            let fields = [("format", BStr::new(format)), ("string", BStr::new(text))];
            tagged(lua, "verbatim_string", lua.create_table_from(fields)?)?
        }
        Frame::Array(items) | Frame::Push(items) => {
            let table = lua.create_table_with_capacity(items.len(), 0)?;
            for (index, item) in (1..).zip(items) {
                match item {
                    // Most items are strings, and this way they need no handle in between.
                    Frame::Bulk(bytes) => table.raw_seti(index, BStr::new(bytes))?,
                    _ => table.raw_seti(index, to_lua(lua, item)?)?,
                }
            }
            Value::Table(table)
        }
        Frame::Set(members) => {
            let table = lua.create_table_with_capacity(0, members.len())?;
            for member in members {
                table.raw_set(to_lua(lua, member)?, true)?;
            }
            tagged(lua, "set", table)?
        }
        Frame::Map(pairs) => {
            let table = lua.create_table_with_capacity(0, pairs.len())?;
            for (key, value) in pairs {
                table.raw_set(to_lua(lua, key)?, to_lua(lua, value)?)?;
            }
            tagged(lua, "map", table)?
        }
    })
}

/// The table `{tag = value}`, which is how Lua holds the types of reply that it lacks.
pub(super) fn tagged(lua: &Lua, tag: &str, value: impl IntoLua) -> Result<Value> {
    Ok(Value::Table(lua.create_table_from([(tag, value)])?))
}

pub(super) fn error_table(lua: &Lua, failure: &Failure) -> Result<Value> {
    let table = lua.create_table_from([("err", BStr::new(&failure.text))])?;
    if failure.from_command {
        table.raw_set(FROM_COMMAND, true)?;
    }
    Ok(Value::Table(table))
}

/// The error that `table` stands for, if it is an error table.
pub(super) fn failure_in(table: &Table) -> Option<Failure> {
    let Ok(Value::String(text)) = table.raw_get("err") else { return None };
    let from_command = table.raw_get(FROM_COMMAND).unwrap_or(false);
    Some(Failure { text: text.as_bytes().to_vec(), from_command })
}

/// Writes what a script returned. If that is an error, or cannot be a reply, nothing is written.
pub(super) fn write_reply(run: &Run, value: &Value, out: &mut Reply) -> Result<(), Failure> {
    let start = out.mark();
    Writer { run, out, start }.value(value, 0).map_err(|fault| {
        out.truncate(start);
        fault.into()
    })
}

/// Tables are read without their metatables, so no Lua runs once a reply has begun.
struct Writer<'a> {
    run: &'a Run,
    out: &'a mut Reply,
    start: Mark,
}

impl Writer<'_> {
    fn value(&mut self, value: &Value, depth: usize) -> Result<()> {
        // The client is about to be closed. Stop, because tables that share subtables can expand to
        // an endless reply.
        if self.out.has_overflowed() {
            return Ok(());
        }
        self.run.step_with_output(self.out.since(self.start).len())?;
        match (value, self.run.protocol.get()) {
            (Value::String(text), _) => self.out.bulk(text.as_bytes()),
            (Value::Integer(value), _) => self.out.int(*value),
            (Value::Number(value), _) => self.out.int(truncate(*value)),
            (Value::Boolean(value), Protocol::Resp3) => self.out.bool(*value),
            (Value::Boolean(true), Protocol::Resp2) => self.out.int(1),
            (Value::Table(_), _) if depth >= MAX_DEPTH => {
                return Err(LuaError::reply("reached lua stack limit"));
            }
            (Value::Table(table), _) => self.table(table, depth)?,
            _ => self.out.null(),
        }
        Ok(())
    }

    fn table(&mut self, table: &Table, depth: usize) -> Result<()> {
        if self.scalar(table, depth)? {
            return Ok(());
        }
        let (mark, mut len) = (self.out.mark(), 0);
        let mut element = |key: Option<&Value>, value: &Value| {
            len += 1;
            key.into_iter().chain([value]).try_for_each(|part| self.value(part, depth + 1))
        };
        let kind = if let Value::Table(map) = table.raw_get("map")? {
            map.for_each(|key, value| Ok(element(Some(&key), &value)?))?;
            Aggregate::Map
        } else if let Value::Table(set) = table.raw_get("set")? {
            set.for_each(|member, _: Value| Ok(element(None, &member)?))?;
            Aggregate::Set
        } else {
            table.sequence_values().try_for_each(|item| element(None, &item?))?;
            Aggregate::Array
        };
        self.out.enclose(mark, kind, len);
        Ok(())
    }

    /// Writes `table` if it is tagged as a single value, and says whether it is.
    fn scalar(&mut self, table: &Table, depth: usize) -> Result<bool> {
        if let Some(failure) = failure_in(table) {
            if depth == 0 {
                return Err(LuaError::Reply(failure));
            }
            self.out.error(failure.text);
        } else if let Value::String(text) = table.raw_get("ok")? {
            self.out.status(text.as_bytes());
        } else if let Some(value) = as_number(&table.raw_get("double")?) {
            self.out.double(value);
        } else if let Value::String(digits) = table.raw_get("big_number")? {
            let on_one_line = |&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte };
            self.out.big_number(digits.as_bytes().iter().map(on_one_line).collect::<Vec<_>>());
        } else if let Value::Table(fields) = table.raw_get("verbatim_string")?
            && let Value::String(format) = fields.raw_get("format")?
            && let Value::String(text) = fields.raw_get("string")?
        {
            let format = format.as_bytes();
            let format = std::array::from_fn(|index| format.get(index).copied().unwrap_or(b' '));
            self.out.verbatim(format, &text.as_bytes());
        } else {
            return Ok(false);
        }
        Ok(true)
    }
}

/// A value out of range becomes `i64::MIN`, as it does in Redis on x86.
fn truncate(value: f64) -> i64 {
    if value.abs() < i64::MAX as f64 { value as i64 } else { i64::MIN }
}
