//! Lua values as JSON.

use mlua::{Table, Value};

use super::{Settings, Switch};
use crate::script::MAX_DEPTH;
use crate::script::call::Call;
use crate::script::dialect::{as_number, format_general, type_name};
use crate::script::error::{LuaError, Result};
use crate::script::host::Run;

/// A string is escaped in pieces of this size, as its escapes can outgrow the limit on memory.
const PIECE_BYTES: usize = 4096;

pub(super) fn encode(call: &Call, settings: &Settings, value: &Value) -> Result<Value> {
    let mut encoder = Encoder { run: call.run, settings, out: Vec::new() };
    encoder.value(value, 0)?;
    Ok(Value::String(call.lua.create_string(encoder.out)?))
}

struct Encoder<'a> {
    run: &'a Run,
    settings: &'a Settings,
    out: Vec<u8>,
}

impl Encoder<'_> {
    fn value(&mut self, value: &Value, depth: usize) -> Result<()> {
        self.run.step_with_output(self.out.len())?;
        match value {
            Value::Table(table) => self.table(table, depth + 1),
            scalar => self.scalar(scalar),
        }
    }

    fn scalar(&mut self, value: &Value) -> Result<()> {
        let word: &[u8] = match (value, as_number(value)) {
            (Value::String(text), _) => return self.string(&text.as_bytes()),
            (_, Some(number)) => return self.number(number),
            (Value::Boolean(true), _) => b"true",
            (Value::Boolean(false), _) => b"false",
            _ if value.is_nil() || value.is_null() => b"null",
            _ => return Err(refusal(type_name(value), "type not supported")),
        };
        self.out.extend_from_slice(word);
        Ok(())
    }

    fn number(&mut self, number: f64) -> Result<()> {
        let text = match self.settings.encode_invalid_numbers {
            Switch::Off if !number.is_finite() => {
                return Err(refusal("number", "must not be NaN or Inf"));
            }
            Switch::Null if !number.is_finite() => "null".into(),
            _ if number.is_nan() => "nan".into(),
            _ => format_general(number, self.settings.precision),
        };
        self.out.extend_from_slice(text.as_bytes());
        Ok(())
    }

    fn string(&mut self, text: &[u8]) -> Result<()> {
        self.out.push(b'"');
        for piece in text.chunks(PIECE_BYTES) {
            self.run.step_with_output(self.out.len())?;
            for &byte in piece {
                match byte {
                    b'"' | b'\\' | b'/' => self.out.extend([b'\\', byte]),
                    0x08 => self.out.extend(b"\\b"),
                    0x0c => self.out.extend(b"\\f"),
                    b'\t' => self.out.extend(b"\\t"),
                    b'\n' => self.out.extend(b"\\n"),
                    b'\r' => self.out.extend(b"\\r"),
                    ..0x20 | 0x7f => self.out.extend(format!("\\u{byte:04x}").bytes()),
                    _ => self.out.push(byte),
                }
            }
        }
        self.out.push(b'"');
        Ok(())
    }

    fn table(&mut self, table: &Table, depth: usize) -> Result<()> {
        if depth > self.settings.encode_depth.min(MAX_DEPTH) {
            return Err(LuaError::Message(format!(
                "Cannot serialise, excessive nesting ({depth})"
            )));
        }
        match self.array_len(table)? {
            Some(len) => self.array(table, len, depth),
            None => self.object(table, depth),
        }
    }

    /// The highest key, if the table is to be an array. An empty one is an object.
    fn array_len(&self, table: &Table) -> Result<Option<usize>> {
        let (mut count, mut highest) = (0usize, 0);
        for pair in table.pairs::<Value, Value>() {
            let Some(index @ 1..) = pair?.0.as_usize() else { return Ok(None) };
            count += 1;
            highest = highest.max(index);
        }
        let Settings { sparse_ratio: ratio, sparse_safe: safe, convert_sparse, .. } =
            *self.settings;
        let is_sparse = ratio > 0 && highest > count.saturating_mul(ratio) && highest > safe;
        if is_sparse && convert_sparse == Switch::Off {
            return Err(refusal("table", "excessively sparse array"));
        }
        Ok((highest > 0 && !is_sparse).then_some(highest))
    }

    fn array(&mut self, table: &Table, len: usize, depth: usize) -> Result<()> {
        for index in 1..=len {
            self.out.push(if index == 1 { b'[' } else { b',' });
            self.value(&table.raw_get(index)?, depth)?;
        }
        self.out.push(b']');
        Ok(())
    }

    fn object(&mut self, table: &Table, depth: usize) -> Result<()> {
        self.out.push(b'{');
        for (index, pair) in table.pairs().enumerate() {
            let (key, value) = pair?;
            self.out.extend((index > 0).then_some(b','));
            self.key(&key)?;
            self.value(&value, depth)?;
        }
        self.out.push(b'}');
        Ok(())
    }

    fn key(&mut self, key: &Value) -> Result<()> {
        match (key, as_number(key)) {
            (Value::String(text), _) => self.string(&text.as_bytes())?,
            (_, Some(number)) => {
                self.out.push(b'"');
                self.number(number)?;
                self.out.push(b'"');
            }
            _ => return Err(refusal(type_name(key), "table key must be a number or string")),
        }
        self.out.push(b':');
        Ok(())
    }
}

fn refusal(what: &str, why: &str) -> LuaError {
    LuaError::Message(format!("Cannot serialise {what}: {why}"))
}
