//! Getting and setting strings whole.

use crate::command::context::Expiry;
use crate::command::family::generic::expire::{Deadline, apply_deadline, clear_deadline};
use crate::command::prelude::*;
use crate::command::table::Keys;

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("get", 2, get, "Get a string.")
        .flags(flags!(READONLY | FAST))
        .acl(acl!(STRING))
        .keys(&[KeySpec::at(1, key!(RO | ACCESS))]),
    DataCommand::new("mget", -2, mget, "Get several strings.")
        .flags(flags!(READONLY | FAST))
        .acl(acl!(STRING))
        .keys(&[KeySpec::from(1, key!(RO | ACCESS))])
        .tips(&["request_policy:multi_shard"]),
    DataCommand::new("getdel", 2, getdel, "Get a string and delete it.")
        .flags(flags!(WRITE | FAST))
        .acl(acl!(STRING))
        .keys(&[KeySpec::at(1, key!(RW | ACCESS | DELETE))]),
    DataCommand::new("getex", -2, getex, "Get a string and change its expiry.")
        .flags(flags!(WRITE | FAST))
        .acl(acl!(STRING))
        .keys(&[KeySpec::at(1, key!(RW | ACCESS | UPDATE))]),
    DataCommand::new("getset", 3, getset, "Set a string and get the one it replaces.")
        .flags(flags!(WRITE | DENYOOM | FAST))
        .acl(acl!(STRING))
        .keys(&[KeySpec::at(1, key!(RW | ACCESS | UPDATE))]),
    DataCommand::new("set", -3, set, "Make a key a string, whatever it held.")
        .flags(flags!(WRITE | DENYOOM))
        .acl(acl!(STRING))
        .keys(&[KeySpec::at(1, key!(RW | ACCESS | UPDATE | VARIABLE_FLAGS))])
        .key_finder(set_keys),
    DataCommand::new("setnx", 3, msetnx, "Set a string if the key is absent.")
        .flags(flags!(WRITE | DENYOOM | FAST))
        .acl(acl!(STRING))
        .keys(&[KeySpec::at(1, key!(OW | INSERT))]),
    DataCommand::new("setex", 4, setex, "Set a string that lasts some seconds.")
        .flags(flags!(WRITE | DENYOOM))
        .acl(acl!(STRING))
        .keys(&[KeySpec::at(1, key!(OW | UPDATE))]),
    DataCommand::new("psetex", 4, psetex, "Set a string that lasts some milliseconds.")
        .flags(flags!(WRITE | DENYOOM))
        .acl(acl!(STRING))
        .keys(&[KeySpec::at(1, key!(OW | UPDATE))]),
    DataCommand::new("mset", -3, mset, "Set several strings at once.")
        .flags(flags!(WRITE | DENYOOM))
        .acl(acl!(STRING))
        .keys(&[KeySpec::range(1, -1, 2, key!(OW | UPDATE))])
        .tips(&["request_policy:multi_shard", "response_policy:all_succeeded"]),
    DataCommand::new("msetnx", -3, msetnx, "Set several strings if all the keys are absent.")
        .flags(flags!(WRITE | DENYOOM))
        .acl(acl!(STRING))
        .keys(&[KeySpec::range(1, -1, 2, key!(OW | INSERT))]),
];

fn get(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    out.bulk_or_null(cx.read_string(args[1])?);
    Ok(())
}

fn mget(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    out.array(args.len() - 1);
    for key in &args[1..] {
        out.bulk_or_null(cx.read_string(key).unwrap_or(None));
    }
    Ok(())
}

fn getdel(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    get(cx, args, out)?;
    if cx.remove(args[1]) {
        cx.changed(args[1], Event::GENERIC, "del");
        cx.replicate_as(&[b"DEL", args[1]]);
    }
    Ok(())
}

fn getex(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let key = args[1];
    let options = SetOptions::parse(&args[2..], "persist")?;
    if options.only_if_exists.is_some() || options.get {
        return Err(Error::SYNTAX);
    }
    let value = cx.read_string(key)?;
    out.bulk_or_null(value);
    if value.is_some() {
        match options.expiry(cx)? {
            Expiry::AtMs(at_ms) => apply_deadline(cx, key, at_ms),
            _ if options.without_deadline => _ = clear_deadline(cx, key),
            _ => {}
        }
    }
    Ok(())
}

fn getset(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    get(cx, args, out)?;
    store(cx, args[1], args[2], Expiry::Never);
    cx.replicate_as(&[b"SET", args[1], args[2]]);
    Ok(())
}

fn set(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let (key, value) = (args[1], args[2]);
    let options = SetOptions::parse(&args[3..], "keepttl")?;
    let expiry = options.expiry(cx)?;
    if options.get {
        get(cx, args, out)?;
    }
    let allowed =
        options.only_if_exists.is_none_or(|wanted| cx.read_entry(key).is_some() == wanted);
    if allowed {
        store(cx, key, value, expiry);
    }
    match (options.get, allowed) {
        (false, true) => out.ok(),
        (false, false) => out.null(),
        (true, _) => {}
    }
    Ok(())
}

/// SET reads the key only if it is given GET.
fn set_keys(args: &Args) -> Keys {
    let gets = args[3..].iter().any(|arg| arg.eq_ignore_ascii_case(b"get"));
    Keys::from_slice(&[(1, if gets { key!(RW | ACCESS | UPDATE) } else { key!(OW | UPDATE) })])
}

fn setex(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    set_for(cx, args, Deadline::SECONDS, out)
}

fn psetex(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    set_for(cx, args, Deadline::MILLISECONDS, out)
}

fn set_for(cx: &mut dyn Context, args: &Args, deadline: Deadline, out: &mut Reply) -> Result {
    let at_ms = deadline.read_positive(cx, args[2])?;
    store(cx, args[1], args[3], Expiry::AtMs(at_ms));
    out.ok();
    Ok(())
}

fn mset(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    for [key, value] in pairs(cx, args)? {
        store(cx, key, value, Expiry::Never);
    }
    out.ok();
    Ok(())
}

fn msetnx(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let pairs = pairs(cx, args)?;
    let all_absent = pairs.iter().all(|[key, _]| cx.read_entry(key).is_none());
    if all_absent {
        pairs.iter().for_each(|[key, value]| store(cx, key, value, Expiry::Never));
    }
    out.flag(all_absent);
    Ok(())
}

fn pairs<'a>(cx: &dyn Context, args: &'a Args<'a>) -> Result<&'a [[&'a [u8]; 2]]> {
    match args[1..].as_chunks() {
        (pairs, []) => Ok(pairs),
        _ => Err(Error::arity(cx.command_name())),
    }
}

#[inline]
fn store(cx: &mut dyn Context, key: &[u8], value: &[u8], expiry: Expiry) {
    cx.set_string(key, value, expiry);
    cx.changed(key, Event::STRING, "set");
    if let Expiry::AtMs(at_ms) = expiry {
        cx.notify(key, Event::GENERIC, "expire");
        let mut digits = itoa::Buffer::new();
        cx.replicate_as(&[b"SET", key, value, b"PXAT", digits.format(at_ms).as_bytes()]);
    }
}

/// The options of SET and GETEX. One may be repeated, but not contradicted.
#[derive(Default)]
struct SetOptions<'a> {
    only_if_exists: Option<bool>,
    get: bool,
    deadline: Option<(Deadline, &'a [u8])>,
    /// The one option that excludes a deadline: KEEPTTL for SET, PERSIST for GETEX.
    without_deadline: bool,
}

impl<'a> SetOptions<'a> {
    #[inline]
    fn parse(args: &'a Args<'a>, without_deadline: &str) -> Result<SetOptions<'a>> {
        let (mut words, mut options) = (Options::new(args), SetOptions::default());
        while let Some(word) = words.keyword() {
            match &*word {
                "nx" if options.only_if_exists != Some(true) => {
                    options.only_if_exists = Some(false)
                }
                "xx" if options.only_if_exists != Some(false) => {
                    options.only_if_exists = Some(true)
                }
                "get" => options.get = true,
                word if word == without_deadline => options.without_deadline = true,
                word => {
                    let agrees =
                        |new: &Deadline| options.deadline.is_none_or(|(old, _)| old == *new);
                    let deadline = Deadline::of_option(word).filter(agrees).ok_or(Error::SYNTAX)?;
                    options.deadline = Some((deadline, words.value()?));
                }
            }
        }
        if options.without_deadline && options.deadline.is_some() {
            return Err(Error::SYNTAX);
        }
        Ok(options)
    }

    #[inline]
    fn expiry(&self, cx: &dyn Context) -> Result<Expiry> {
        Ok(match self.deadline {
            Some((deadline, arg)) => Expiry::AtMs(deadline.read_positive(cx, arg)?),
            None if self.without_deadline => Expiry::Keep,
            None => Expiry::Never,
        })
    }
}
