//! Strings as numbers.

use crate::command::context::DataHandler;
use crate::command::context::Expiry;
use crate::command::prelude::*;
use crate::number::Extended;

pub const COMMANDS: &[DataCommand] = &[
    counter("incr", 2, |cx, args, out| add(cx, args[1], 1, out), "Add one to an integer."),
    counter("decr", 2, |cx, args, out| add(cx, args[1], -1, out), "Take one from an integer."),
    counter("incrby", 3, incrby, "Add to an integer."),
    counter("decrby", 3, decrby, "Take from an integer."),
    counter("incrbyfloat", 3, incrbyfloat, "Add to a decimal number."),
];

const fn counter(
    name: &'static str,
    arity: isize,
    handler: DataHandler,
    summary: &'static str,
) -> DataCommand {
    DataCommand::new(name, arity, handler, summary)
        .flags(flags!(WRITE | DENYOOM | FAST))
        .acl(acl!(STRING))
        .keys(const { &[KeySpec::at(1, key!(RW | ACCESS | UPDATE))] })
}

fn incrby(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    add(cx, args[1], int(args[2])?, out)
}

fn decrby(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let amount = int(args[2])?.checked_neg().ok_or_else(|| err!("decrement would overflow"))?;
    add(cx, args[1], amount, out)
}

fn add(cx: &mut dyn Context, key: &[u8], amount: i64, out: &mut Reply) -> Result {
    let old = cx.read_string(key)?.map_or(Ok(0), int)?;
    let new = old.checked_add(amount).ok_or(Error::OVERFLOW)?;
    cx.set_string(key, itoa::Buffer::new().format(new).as_bytes(), Expiry::Keep);
    cx.changed(key, Event::STRING, "incrby");
    out.int(new);
    Ok(())
}

fn incrbyfloat(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let key = args[1];
    let parse = |text| Extended::parse(text).ok_or(Error::NOT_FLOAT);
    let old = cx.read_string(key)?.map_or(Ok(Extended::default()), parse)?;
    let new = old.checked_add(parse(args[2])?).ok_or(Error::NOT_FINITE)?.to_string();
    cx.set_string(key, new.as_bytes(), Expiry::Keep);
    cx.changed(key, Event::STRING, "incrbyfloat");
    // A Redis replica on another processor might round the sum differently.
    cx.replicate_as(&[b"SET", key, new.as_bytes(), b"KEEPTTL"]);
    out.bulk(new);
    Ok(())
}
