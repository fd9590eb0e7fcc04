//! Reading and writing parts of strings.

use crate::command::context::Expiry;
use crate::command::prelude::*;

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("strlen", 2, strlen, "Get the length of a string.")
        .flags(flags!(READONLY | FAST))
        .acl(acl!(STRING))
        .keys(&[KeySpec::at(1, key!(RO))]),
    DataCommand::new("getrange", 4, getrange, "Get part of a string.")
        .flags(flags!(READONLY))
        .acl(acl!(STRING))
        .keys(&[KeySpec::at(1, key!(RO | ACCESS))]),
    DataCommand::new("substr", 4, getrange, "The old name of GETRANGE.")
        .flags(flags!(READONLY))
        .acl(acl!(STRING))
        .keys(&[KeySpec::at(1, key!(RO | ACCESS))]),
    DataCommand::new("append", 3, append, "Add to the end of a string.")
        .flags(flags!(WRITE | DENYOOM | FAST))
        .acl(acl!(STRING))
        .keys(&[KeySpec::at(1, key!(RW | INSERT))]),
    DataCommand::new("setrange", 4, setrange, "Overwrite part of a string, padding it with zeros.")
        .flags(flags!(WRITE | DENYOOM))
        .acl(acl!(STRING))
        .keys(&[KeySpec::at(1, key!(RW | UPDATE))]),
];

fn strlen(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    out.int(cx.read_string(args[1])?.map_or(0, <[u8]>::len));
    Ok(())
}

fn getrange(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let (start, end) = (int(args[2])?, int(args[3])?);
    let string = cx.read_string(args[1])?.unwrap_or_default();
    let offset = |index: i64| if index < 0 { (index + string.len() as i64).max(0) } else { index };
    let reversed = start < 0 && end < 0 && start > end;
    let end = (offset(end) as usize + 1).min(string.len());
    out.bulk(string.get(offset(start) as usize..end).filter(|_| !reversed).unwrap_or_default());
    Ok(())
}

fn append(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let (key, tail) = (args[1], args[2]);
    let old_len = cx.read_string(key)?.map(<[u8]>::len);
    let new_len = old_len.unwrap_or(0) + tail.len();
    check_length(cx, new_len)?;
    match old_len {
        Some(old_len) => {
            let string = cx.write_string(key)?;
            grow(string, new_len);
            string[old_len..].copy_from_slice(tail);
        }
        None => cx.set_string(key, tail, Expiry::Never),
    }
    cx.changed(key, Event::STRING, "append");
    out.int(new_len);
    Ok(())
}

fn setrange(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let (key, part) = (args[1], args[3]);
    let start = usize::try_from(int(args[2])?).map_err(|_| err!("offset is out of range"))?;
    let mut len = cx.read_string(key)?.map_or(0, <[u8]>::len);
    if !part.is_empty() {
        let end = start + part.len();
        check_length(cx, end)?;
        len = len.max(end);
        let string = cx.write_string(key)?;
        grow(string, len);
        string[start..end].copy_from_slice(part);
        cx.changed(key, Event::STRING, "setrange");
    }
    out.int(len);
    Ok(())
}

/// Pads a string with zeros to at least `len` bytes, and says whether it grew.
pub fn grow(string: &mut Vec<u8>, len: usize) -> bool {
    /// Doubling would leave up to half of a big string's memory unused.
    const MAX_SPARE: usize = 1 << 20;
    if len <= string.len() {
        return false;
    }
    if len / 2 > string.capacity() {
        // Memory that comes zeroed from the system is not touched until it is used.
        let old = std::mem::replace(string, vec![0; len]);
        string[..old.len()].copy_from_slice(&old);
        return true;
    }
    if len > string.capacity() {
        string.reserve_exact(len - string.len() + len.min(MAX_SPARE));
    }
    string.resize(len, 0);
    true
}

fn check_length(cx: &dyn Context, len: usize) -> Result {
    if len > cx.config().proto_max_bulk_len && !cx.is_from_master() {
        return Err(err!("string exceeds maximum allowed size (proto-max-bulk-len)"));
    }
    Ok(())
}
