//! `struct`: packs values into the layout that a format describes, and back.

use std::rc::Rc;

use mlua::{Lua, LuaString, MultiValue, Table, Value};

use crate::script::call::{Call, Module, push_result};
use crate::script::dialect::as_number;
use crate::script::error::{LuaError, Result};
use crate::script::host::Run;

const MAX_INTEGER_BYTES: usize = 32;

/// What `!` without a number asks for.
const NATIVE_ALIGNMENT: usize = 8;

pub(super) fn module(lua: &Lua, run: &Rc<Run>) -> mlua::Result<Table> {
    let module = Module::new(lua, run)?;
    module.define("pack", pack)?;
    module.define("unpack", unpack)?;
    module.define("size", size)?;
    Ok(module.table)
}

#[derive(Clone, Copy, PartialEq)]
enum Type {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// A string of a fixed size. Size 0 means the whole string when packing, and the length given
    /// by the previous value when unpacking.
    Bytes,
    /// A string that a zero byte ends.
    Terminated,
}

struct Field {
    kind: Type,
    size: usize,
    /// The bytes that are skipped to align it.
    gap: usize,
}

/// Reads a format, and keeps the byte order and the alignment that it has set so far.
struct Format<'a> {
    call: &'a Call<'a>,
    rest: &'a [u8],
    big_endian: bool,
    alignment: usize,
}

impl<'a> Format<'a> {
    fn new(call: &'a Call, text: &'a [u8]) -> Format<'a> {
        Format { call, rest: text, big_endian: cfg!(target_endian = "big"), alignment: 1 }
    }

    /// The next field, given that `offset` bytes come before it.
    fn next(&mut self, offset: usize) -> Result<Option<Field>> {
        while let Some(&option) = self.rest.split_off_first() {
            self.call.run.step()?;
            let Some((kind, size)) = self.option(option)? else { continue };
            let unit = if kind == Type::Bytes { 1 } else { size.clamp(1, self.alignment) };
            let gap = (unit - (offset & (unit - 1))) & (unit - 1);
            return Ok(Some(Field { kind, size, gap }));
        }
        Ok(None)
    }

    /// The type and size that `option` stands for, unless it is a setting.
    fn option(&mut self, option: u8) -> Result<Option<(Type, usize)>> {
        let integer = if option.is_ascii_lowercase() { Type::Signed } else { Type::Unsigned };
        Ok(Some(match option {
            b'b' | b'B' => (integer, 1),
            b'h' | b'H' => (integer, 2),
            b'l' | b'L' | b'T' => (integer, 8),
            b'i' | b'I' => match self.number(4)? {
                size @ ..=MAX_INTEGER_BYTES => (integer, size),
                size => {
                    return Err(LuaError::Message(format!(
                        "integral size {size} is larger than limit of {MAX_INTEGER_BYTES}"
                    )));
                }
            },
            b'f' => (Type::Float, 4),
            b'd' => (Type::Float, 8),
            b'x' => (Type::Padding, 1),
            b'c' => (Type::Bytes, self.number(1)?),
            b's' => (Type::Terminated, 0),
            _ => return self.setting(option).map(|()| None),
        }))
    }

    fn setting(&mut self, option: u8) -> Result<()> {
        match option {
            b' ' => {}
            b'<' | b'>' => self.big_endian = option == b'>',
            b'!' => match self.number(NATIVE_ALIGNMENT)? {
                alignment if alignment.is_power_of_two() => self.alignment = alignment,
                other => {
                    return Err(LuaError::Message(format!(
                        "alignment {other} is not a power of 2"
                    )));
                }
            },
            _ => {
                let problem = format!("invalid format option '{}'", option.escape_ascii());
                return Err(self.call.bad_argument(1, problem));
            }
        }
        Ok(())
    }

    fn number(&mut self, default: usize) -> Result<usize> {
        let len = self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let (digits, rest) = self.rest.split_at(len);
        self.rest = rest;
        if digits.is_empty() {
            return Ok(default);
        }
        let number = String::from_utf8_lossy(digits).parse::<i32>();
        number
            .map(|number| number as usize)
            .map_err(|_| LuaError::message("integral size overflow"))
    }

    fn write(&self, bits: u64, size: usize, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend(bits.to_le_bytes());
        out.resize(start + size, 0);
        if self.big_endian {
            out[start..].reverse();
        }
    }

    /// Of more than eight bytes, only the low ones count.
    fn read(&self, bytes: &[u8]) -> u64 {
        let append = |bits: u64, byte: &u8| bits << 8 | u64::from(*byte);
        if self.big_endian { bytes.iter().fold(0, append) } else { bytes.iter().rfold(0, append) }
    }
}

fn pack(call: &Call) -> Result<LuaString> {
    let text = call.bytes(1)?;
    let mut format = Format::new(call, &text);
    let (mut out, mut position) = (Vec::new(), 1);
    while let Some(Field { kind, size, gap }) = format.next(out.len())? {
        out.resize(out.len() + gap, 0);
        position += usize::from(kind != Type::Padding);
        match kind {
            Type::Padding => out.push(0),
            Type::Signed | Type::Unsigned => {
                let number = call.number(position)?;
                let bits = if number < 0.0 { number as i64 as u64 } else { number as u64 };
                format.write(bits, size, &mut out);
            }
            Type::Float => {
                let number = call.number(position)?;
                let bits =
                    if size == 4 { (number as f32).to_bits().into() } else { number.to_bits() };
                format.write(bits, size, &mut out);
            }
            Type::Bytes | Type::Terminated => {
                let bytes = call.bytes(position)?;
                let wanted = if size == 0 { Some(&bytes[..]) } else { bytes.get(..size) };
                out.extend(wanted.ok_or_else(|| call.bad_argument(position, "string too short"))?);
                out.extend((kind == Type::Terminated).then_some(0));
            }
        }
        call.run.step_with_output(out.len())?;
    }
    Ok(call.lua.create_string(out)?)
}

/// Returns the values, and then the position of the first byte that was not read.
fn unpack(call: &Call) -> Result<MultiValue> {
    let (text, data) = (call.bytes(1)?, call.bytes(2)?);
    let mut format = Format::new(call, &text);
    let mut offset = usize::try_from(call.integer_or(3, 1)?.saturating_sub(1))
        .map_err(|_| call.bad_argument(3, "offset must be 1 or greater"))?;
    let too_short = || call.bad_argument(2, "data string too short");
    let mut values = MultiValue::new();
    while let Some(Field { kind, size, gap }) = format.next(offset)? {
        let rest = data.get(offset + gap..).ok_or_else(too_short)?;
        let size = match (kind, size) {
            (Type::Terminated, _) => memchr::memchr(0, rest)
                .ok_or_else(|| LuaError::message("unfinished string in data"))?,
            (Type::Bytes, 0) => match values.pop_back().as_ref().and_then(as_number) {
                Some(size) => usize::try_from(size as i64).map_err(|_| too_short())?,
                None => return Err(LuaError::message("format 'c0' needs a previous size")),
            },
            _ => size,
        };
        let bytes = rest.get(..size).ok_or_else(too_short)?;
        offset += gap + size + usize::from(kind == Type::Terminated);
        let value = match kind {
            Type::Padding => continue,
            Type::Bytes | Type::Terminated => Value::String(call.lua.create_string(bytes)?),
            Type::Unsigned => Value::Number(format.read(bytes) as f64),
            Type::Signed => {
                let unused_bits = 64 - 8 * size.clamp(1, 8);
                Value::Number(((format.read(bytes) as i64) << unused_bits >> unused_bits) as f64)
            }
            Type::Float if size == 4 => {
                Value::Number(f32::from_bits(format.read(bytes) as u32).into())
            }
            Type::Float => Value::Number(f64::from_bits(format.read(bytes))),
        };
        push_result(&mut values, value)?;
    }
    values.push_back(Value::Number(offset as f64 + 1.0));
    Ok(values)
}

fn size(call: &Call) -> Result<usize> {
    let text = call.bytes(1)?;
    let mut format = Format::new(call, &text);
    let mut total = 0;
    while let Some(field) = format.next(total)? {
        match (field.kind, field.size) {
            (Type::Terminated, _) => {
                return Err(call.bad_argument(1, "option 's' has no fixed size"));
            }
            (Type::Bytes, 0) => return Err(call.bad_argument(1, "option 'c0' has no fixed size")),
            _ => total += field.gap + field.size,
        }
    }
    Ok(total)
}
