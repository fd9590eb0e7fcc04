//! Reading entries by their IDs.

use super::{ids, write_each, write_entry};
use crate::command::prelude::*;
use crate::store::Stream;

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("xlen", 2, xlen, "Count the entries of a stream.")
        .flags(flags!(READONLY | FAST))
        .acl(acl!(STREAM))
        .keys(&[KeySpec::at(1, key!(RO))]),
    DataCommand::new(
        "xrange",
        -4,
        range::<false>,
        "Get the entries between two IDs, oldest first.",
    )
    .flags(flags!(READONLY))
    .acl(acl!(STREAM))
    .keys(&[KeySpec::at(1, key!(RO | ACCESS))]),
    DataCommand::new(
        "xrevrange",
        -4,
        range::<true>,
        "Get the entries between two IDs, newest first.",
    )
    .flags(flags!(READONLY))
    .acl(acl!(STREAM))
    .keys(&[KeySpec::at(1, key!(RO | ACCESS))]),
];

fn xlen(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    out.int(cx.read::<Stream>(args[1])?.map_or(0, Stream::len));
    Ok(())
}

fn range<const REVERSED: bool>(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let (start, end) = if REVERSED { (args[3], args[2]) } else { (args[2], args[3]) };
    let (start, end) = (ids::start(start)?, ids::end(end)?);
    let (mut options, mut count) = (Options::new(&args[4..]), usize::MAX);
    while let Some(option) = options.keyword() {
        match &*option {
            "count" => count = options.int()?.max(0) as usize,
            _ => return Err(Error::SYNTAX),
        }
    }
    match cx.read::<Stream>(args[1])?.map(Stream::log) {
        None => out.array(0),
        Some(_) if count == 0 => out.null_array(),
        Some(log) if REVERSED => {
            write_each(out, log.range_rev(start, end).take(count), write_entry)
        }
        Some(log) => write_each(out, log.range(start, end).take(count), write_entry),
    }
    Ok(())
}
