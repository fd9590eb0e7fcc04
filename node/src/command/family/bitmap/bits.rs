//! Single bits, ranges of them, and whole bitmaps combined.

use std::ops::Range;

use super::{bit_offset, grow};
use crate::command::prelude::*;
use crate::store::Entry;
use crate::store::bitmap::{self, Operator};

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("getbit", 3, getbit, "Get one bit of a string.")
        .flags(flags!(READONLY | FAST))
        .acl(acl!(BITMAP))
        .keys(&[KeySpec::at(1, key!(RO | ACCESS))]),
    DataCommand::new("setbit", 4, setbit, "Set or clear one bit of a string, and get what it was.")
        .flags(flags!(WRITE | DENYOOM))
        .acl(acl!(BITMAP))
        .keys(&[KeySpec::at(1, key!(RW | ACCESS | UPDATE))]),
    DataCommand::new("bitcount", -2, bitcount, "Count the ones in a string, or in part of it.")
        .flags(flags!(READONLY))
        .acl(acl!(BITMAP))
        .keys(&[KeySpec::at(1, key!(RO | ACCESS))]),
    DataCommand::new(
        "bitpos",
        -3,
        bitpos,
        "Find the first one or zero in a string, or in part of it.",
    )
    .flags(flags!(READONLY))
    .acl(acl!(BITMAP))
    .keys(&[KeySpec::at(1, key!(RO | ACCESS))]),
    DataCommand::new("bitop", -4, bitop, "Store the AND, OR, XOR or NOT of strings.")
        .flags(flags!(WRITE | DENYOOM))
        .acl(acl!(BITMAP))
        .keys(&[KeySpec::at(2, key!(OW | UPDATE)), KeySpec::from(3, key!(RO | ACCESS))]),
];

fn getbit(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let offset = bit_offset(cx, args[2], 1)?;
    out.flag(bitmap::get(cx.read_string(args[1])?.unwrap_or_default(), offset));
    Ok(())
}

fn setbit(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let offset = bit_offset(cx, args[2], 1)?;
    let on = match args[3] {
        b"0" => false,
        b"1" => true,
        _ => return Err(err!("bit is not an integer or out of range")),
    };
    let string = cx.write_string(args[1])?;
    let (grew, was_on) = (grow(string, bitmap::len_to_hold(offset)), bitmap::get(string, offset));
    if grew || was_on != on {
        bitmap::set(string, offset, on);
        cx.changed(args[1], Event::STRING, "setbit");
    }
    out.flag(was_on);
    Ok(())
}

fn bitcount(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let Some(string) = cx.read_string(args[1])? else {
        out.int(0);
        return Ok(());
    };
    let bits = match args[2..] {
        [] => bit_range(string, 0, -1, BYTE),
        [start, end] | [start, end, _] => match (int(start)?, int(end)?) {
            // Clamping could otherwise bring both ends to the first byte.
            (start @ ..0, end) if end < start => 0..0,
            (start, end) => bit_range(string, start, end, unit(args.get(4))?),
        },
        _ => return Err(Error::SYNTAX),
    };
    out.int(bitmap::count(string, bits));
    Ok(())
}

fn bitpos(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let on = match int(args[2])? {
        bit @ (0 | 1) => bit == 1,
        _ => return Err(err!("The bit argument must be 1 or 0.")),
    };
    let Some(string) = cx.read_string(args[1])? else {
        out.int(if on { -1 } else { 0 });
        return Ok(());
    };
    if args.len() > 6 {
        return Err(Error::SYNTAX);
    }
    let index = |at: usize| args.get(at).map(|arg| int(arg)).transpose();
    let (start, unit, end) = (index(3)?, unit(args.get(5))?, index(4)?);
    let bits = bit_range(string, start.unwrap_or(0), end.unwrap_or(-1), unit);
    // With no end given, the string goes on with zeros.
    let past_end = (!on && end.is_none() && !bits.is_empty()).then_some(bits.end);
    out.int(bitmap::find(string, bits, on).or(past_end).map_or(-1, u64::cast_signed));
    Ok(())
}

const BYTE: i64 = 8;

/// How many bits an index counts.
fn unit(arg: Option<&&[u8]>) -> Result<i64> {
    match arg.map(|arg| keyword(arg)).as_deref() {
        None | Some("byte") => Ok(BYTE),
        Some("bit") => Ok(1),
        Some(_) => Err(Error::SYNTAX),
    }
}

/// The bits from index `start` to index `end`, where negative ones count from the end.
fn bit_range(string: &[u8], start: i64, end: i64, unit: i64) -> Range<u64> {
    let len = string.len() as i64 * BYTE / unit;
    let resolve = |index: i64| if index < 0 { (index + len).max(0) } else { index };
    let (start, end) = (resolve(start), resolve(end).min(len - 1));
    if start > end { 0..0 } else { (start * unit) as u64..((end + 1) * unit) as u64 }
}

fn bitop(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let operator = match &*keyword(args[1]) {
        "and" => Some(Operator::And),
        "or" => Some(Operator::Or),
        "xor" => Some(Operator::Xor),
        "not" if args.len() == 4 => None,
        "not" => return Err(err!("BITOP NOT must be called with a single source key.")),
        _ => return Err(Error::SYNTAX),
    };
    let (target, mut result) = (args[2], cx.read_string(args[3])?.unwrap_or_default().to_vec());
    match operator {
        Some(operator) => {
            for source in &args[4..] {
                bitmap::combine(&mut result, operator, cx.read_string(source)?.unwrap_or_default());
            }
        }
        None => result.iter_mut().for_each(|byte| *byte = !*byte),
    }
    out.int(result.len());
    if !result.is_empty() {
        result.shrink_to_fit();
        cx.put(target, Entry::new(target, result, None));
        cx.changed(target, Event::STRING, "set");
    } else if cx.remove(target) {
        cx.changed(target, Event::GENERIC, "del");
    }
    Ok(())
}
