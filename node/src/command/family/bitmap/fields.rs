//! BITFIELD: several reads and writes of packed integers in one command.

use super::{bit_offset, grow};
use crate::command::prelude::*;
use crate::command::table::Keys;
use crate::number::parse_i64;
use crate::store::bitfield::{Field, IntType, Overflow};

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("bitfield", -2, bitfield, "Get, set and add to integers packed in a string.")
        .flags(flags!(WRITE | DENYOOM))
        .acl(acl!(BITMAP))
        .keys(&[KeySpec::at(1, key!(RW | UPDATE | ACCESS | VARIABLE_FLAGS))])
        .key_finder(find_key),
    DataCommand::new("bitfield_ro", -2, bitfield, "Get integers packed in a string.")
        .flags(flags!(READONLY | FAST))
        .acl(acl!(BITMAP))
        .keys(&[KeySpec::at(1, key!(RO | ACCESS))]),
];

/// A command of nothing but GETs needs only the right to read its key.
fn find_key(args: &Args) -> Keys {
    let mut rest = &args[2..];
    let flags = loop {
        rest = match rest {
            [] => break key!(RO | ACCESS),
            [word, _, _, rest @ ..] if word.eq_ignore_ascii_case(b"get") => rest,
            [word, _, rest @ ..] if word.eq_ignore_ascii_case(b"overflow") => rest,
            _ => break key!(RW | ACCESS | UPDATE),
        };
    };
    Keys::from_slice(&[(1, flags)])
}

#[derive(Clone, Copy)]
enum Action {
    Get,
    Set(i64, Overflow),
    Add(i64, Overflow),
}

fn bitfield(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let (key, steps) = (args[1], parse_steps(cx, &args[2..])?);
    let writes = steps.iter().filter(|(_, action)| !matches!(action, Action::Get));
    out.array(steps.len());
    let Some(len) = writes.map(|(field, _)| field.len_to_hold()).max() else {
        let string = cx.read_string(key)?.unwrap_or_default();
        steps.iter().for_each(|(field, _)| out.int(field.get(string)));
        return Ok(());
    };
    if !cx.is_write() {
        return Err(err!("BITFIELD_RO only supports the GET subcommand"));
    }
    let string = cx.write_string(key)?;
    let mut changed = grow(string, len);
    for (field, action) in steps {
        let old = field.get(string);
        let new = match action {
            Action::Get => Some(old),
            Action::Set(value, overflow) => field.int.convert(value, overflow),
            Action::Add(increment, overflow) => field.int.add(old, increment, overflow),
        };
        let Some(new) = new else {
            out.null();
            continue;
        };
        if new != old {
            field.set(string, new);
            changed = true;
        }
        out.int(if matches!(action, Action::Set(..)) { old } else { new });
    }
    if changed {
        cx.changed(key, Event::STRING, "setbit");
    }
    Ok(())
}

fn parse_steps(cx: &dyn Context, args: &Args) -> Result<Vec<(Field, Action)>> {
    let (mut steps, mut overflow, mut options) = (Vec::new(), Overflow::Wrap, Options::new(args));
    while let Some(word) = options.keyword() {
        match &*word {
            "get" => steps.push((field(cx, options.value()?, options.value()?)?, Action::Get)),
            "set" | "incrby" => {
                let (kind, offset, value) = (options.value()?, options.value()?, options.value()?);
                let action = if &*word == "set" { Action::Set } else { Action::Add };
                steps.push((field(cx, kind, offset)?, action(int(value)?, overflow)));
            }
            "overflow" => {
                overflow = match &*keyword(options.value()?) {
                    "wrap" => Overflow::Wrap,
                    "sat" => Overflow::Saturate,
                    "fail" => Overflow::Fail,
                    _ => return Err(err!("Invalid OVERFLOW type specified")),
                }
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    Ok(steps)
}

/// A type such as `i5`, and an offset in bits or, after `#`, in fields of that type.
fn field(cx: &dyn Context, kind: &[u8], offset: &[u8]) -> Result<Field> {
    let int = int_type(kind).ok_or(Error::fixed(
        "ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but \
         i64 is.",
    ))?;
    let offset = match offset.strip_prefix(b"#") {
        Some(index) => bit_offset(cx, index, int.width())?,
        None => bit_offset(cx, offset, 1)?,
    };
    Ok(Field { int, offset })
}

fn int_type(arg: &[u8]) -> Option<IntType> {
    let [sign @ (b'i' | b'u'), width @ ..] = arg else { return None };
    IntType::new(*sign == b'i', parse_i64(width)?.try_into().ok()?)
}
