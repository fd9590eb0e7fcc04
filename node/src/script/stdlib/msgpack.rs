//! `cmsgpack`: MessagePack without the `bin` and `ext` types, which Redis does not read either.

use std::rc::Rc;

use mlua::{Lua, LuaString, MultiValue, Table, Value};

use crate::script::MAX_DEPTH;
use crate::script::call::{Call, Module, push_result};
use crate::script::error::{LuaError, Result};
use crate::script::host::Run;

/// Tables nested deeper than this are packed as nil, which is what ends a cycle.
const MAX_PACKED_DEPTH: usize = 16;

pub(super) fn module(lua: &Lua, run: &Rc<Run>) -> mlua::Result<Table> {
    let module = Module::new(lua, run)?;
    module.define("pack", pack)?;
    module.define("unpack", |call| unpack(call, 0, 0))?;
    module.define("unpack_one", |call| unpack(call, 1, call.integer_or(2, 0)?))?;
    module.define("unpack_limit", |call| unpack(call, call.integer(2)?, call.integer_or(3, 0)?))?;
    module.table.raw_set("_NAME", "cmsgpack")?;
    module.table.raw_set("_VERSION", "lua-cmsgpack 0.4.0")?;
    Ok(module.table)
}

fn pack(call: &Call) -> Result<LuaString> {
    if call.args.is_empty() {
        return Err(call.bad_argument(0, "MessagePack pack needs input."));
    }
    let mut packer = Packer { run: call.run, out: Vec::new() };
    call.args.iter().try_for_each(|value| packer.value(value, 0))?;
    Ok(call.lua.create_string(packer.out)?)
}

struct Packer<'a> {
    run: &'a Run,
    out: Vec<u8>,
}

impl Packer<'_> {
    fn value(&mut self, value: &Value, depth: usize) -> Result<()> {
        self.run.step_with_output(self.out.len())?;
        match *value {
            Value::Boolean(value) => self.out.push(0xc2 + u8::from(value)),
            Value::Integer(value) => self.integer(value),
            Value::Number(0.0) => self.integer(0),
            Value::Number(value) if f64::from(value as f32) == value => {
                self.tagged(0xca, (value as f32).to_bits().into(), 4);
            }
            Value::Number(value) => self.tagged(0xcb, value.to_bits(), 8),
            Value::String(ref text) => {
                let text = text.as_bytes();
                match text.len() as u64 {
                    len @ ..32 => self.out.push(0xa0 | len as u8),
                    len @ ..=0xff => self.tagged(0xd9, len, 1),
                    len => self.long_length(0xda, len),
                }
                self.out.extend_from_slice(&text);
            }
            Value::Table(ref table) if depth < MAX_PACKED_DEPTH => self.table(table, depth + 1)?,
            _ => self.out.push(0xc0),
        }
        Ok(())
    }

    fn integer(&mut self, value: i64) {
        let (tag, size) = match value {
            -32..=0x7f => return self.out.push(value as u8),
            0x80..=0xff => (0xcc, 1),
            0x100..=0xffff => (0xcd, 2),
            0x1_0000..=0xffff_ffff => (0xce, 4),
            0x1_0000_0000.. => (0xcf, 8),
            -0x80..-32 => (0xd0, 1),
            -0x8000..-0x80 => (0xd1, 2),
            -0x8000_0000..-0x8000 => (0xd2, 4),
            _ => (0xd3, 8),
        };
        self.tagged(tag, value as u64, size);
    }

    /// A table whose keys are 1 to n is an array, and any other is a map.
    fn table(&mut self, table: &Table, depth: usize) -> Result<()> {
        let (mut len, mut highest) = (0, 0);
        table.for_each(|key: Value, _: Value| {
            len += 1;
            highest = highest.max(key.as_integer().filter(|&index| index > 0).unwrap_or(i64::MAX));
            Ok(())
        })?;
        let is_array = highest == len;
        match len as u64 {
            len @ ..16 => self.out.push(if is_array { 0x90 } else { 0x80 } | len as u8),
            len => self.long_length(if is_array { 0xdc } else { 0xde }, len),
        }
        if is_array {
            return (1..=len).try_for_each(|index| self.value(&table.raw_get(index)?, depth));
        }
        Ok(table.for_each(|key, value| {
            self.value(&key, depth)?;
            Ok(self.value(&value, depth)?)
        })?)
    }

    /// `tag` is that of the 16-bit length; the 32-bit one has the next.
    fn long_length(&mut self, tag: u8, len: u64) {
        if len <= 0xffff { self.tagged(tag, len, 2) } else { self.tagged(tag + 1, len, 4) }
    }

    fn tagged(&mut self, tag: u8, bits: u64, size: usize) {
        self.out.push(tag);
        self.out.extend_from_slice(&bits.to_be_bytes()[8 - size..]);
    }
}

/// Unpacks up to `limit` values from `offset` on, after the offset to go on from (-1 at the end).
/// With neither a limit nor an offset, it returns all the values and no offset.
fn unpack(call: &Call, limit: i64, offset: i64) -> Result<MultiValue> {
    let data = call.bytes(1)?;
    if limit < 0 || offset < 0 {
        return Err(LuaError::Message(format!(
            "Invalid request to unpack with offset of {offset} and limit of {limit}."
        )));
    }
    let rest = data.get(offset as usize..).ok_or_else(|| {
        LuaError::Message(format!(
            "Start offset {offset} greater than input length {}.",
            data.len()
        ))
    })?;
    let whole = limit == 0 && offset == 0;
    let mut unpacker = Unpacker { call, rest };
    let mut values = MultiValue::new();
    while !unpacker.rest.is_empty() && (whole || (values.len() as i64) < limit) {
        push_result(&mut values, unpacker.value(0)?)?;
    }
    if !whole {
        values.push_front(Value::Number(match unpacker.rest.len() {
            0 => -1.0,
            left => (data.len() - left) as f64,
        }));
    }
    Ok(values)
}

struct Unpacker<'a> {
    call: &'a Call<'a>,
    rest: &'a [u8],
}

/// What the first bytes of a value say.
enum Head {
    Scalar(Value),
    Array(u64),
    Map(u64),
}

impl<'a> Unpacker<'a> {
    fn value(&mut self, depth: usize) -> Result<Value> {
        let (len, is_map) = match self.head()? {
            Head::Scalar(value) => return Ok(value),
            _ if depth >= MAX_DEPTH => return Err(LuaError::message("Too much nesting in input.")),
            Head::Array(len) => (len, false),
            Head::Map(len) => (len, true),
        };
        let table = self.call.lua.create_table()?;
        for index in 1..=len {
            let key = if is_map { self.value(depth + 1)? } else { Value::Number(index as f64) };
            table.raw_set(key, self.value(depth + 1)?)?;
        }
        Ok(Value::Table(table))
    }

    fn head(&mut self) -> Result<Head> {
        self.call.run.step()?;
        let tag = self.take(1)?[0];
        let number = match tag {
            0x00..=0x7f | 0xe0..=0xff => f64::from(tag as i8),
            0x80..=0x8f => return Ok(Head::Map((tag & 0xf).into())),
            0x90..=0x9f => return Ok(Head::Array((tag & 0xf).into())),
            0xa0..=0xbf => return self.string((tag & 0x1f).into()),
            0xc0 => return Ok(Head::Scalar(Value::Nil)),
            0xc2 | 0xc3 => return Ok(Head::Scalar(Value::Boolean(tag == 0xc3))),
            0xca => f32::from_bits(self.unsigned(4)? as u32).into(),
            0xcb => f64::from_bits(self.unsigned(8)?),
            0xcc..=0xcf => self.unsigned(1 << (tag - 0xcc))? as f64,
            0xd0..=0xd3 => {
                let size = 1 << (tag - 0xd0);
                let unused_bits = 64 - 8 * size;
                ((self.unsigned(size)? as i64) << unused_bits >> unused_bits) as f64
            }
            0xd9..=0xdb => {
                return self.unsigned(1 << (tag - 0xd9)).and_then(|len| self.string(len));
            }
            0xdc | 0xdd => return self.unsigned(2 << (tag - 0xdc)).map(Head::Array),
            0xde | 0xdf => return self.unsigned(2 << (tag - 0xde)).map(Head::Map),
            _ => return Err(LuaError::message("Bad data format in input.")),
        };
        Ok(Head::Scalar(Value::Number(number)))
    }

    fn string(&mut self, len: u64) -> Result<Head> {
        let bytes = self.take(len as usize)?;
        Ok(Head::Scalar(Value::String(self.call.lua.create_string(bytes)?)))
    }

    fn unsigned(&mut self, size: usize) -> Result<u64> {
        Ok(self.take(size)?.iter().fold(0, |bits, &byte| bits << 8 | u64::from(byte)))
    }

    fn take(&mut self, len: usize) -> Result<&'a [u8]> {
        self.rest.split_off(..len).ok_or_else(|| LuaError::message("Missing bytes in input."))
    }
}
