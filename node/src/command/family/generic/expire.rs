//! Setting, reading and clearing expiries.

use crate::command::context::DataHandler;
use crate::command::prelude::*;

pub const COMMANDS: &[DataCommand] = &[
    setter(
        "expire",
        |cx, args, out| expire(cx, args, Deadline::SECONDS, out),
        "Expire a key in some seconds.",
    ),
    setter(
        "pexpire",
        |cx, args, out| expire(cx, args, Deadline::MILLISECONDS, out),
        "Expire a key in some milliseconds.",
    ),
    setter(
        "expireat",
        |cx, args, out| expire(cx, args, Deadline::UNIX_SECONDS, out),
        "Expire a key at a Unix time in seconds.",
    ),
    setter(
        "pexpireat",
        |cx, args, out| expire(cx, args, Deadline::UNIX_MILLISECONDS, out),
        "Expire a key at a Unix time in milliseconds.",
    ),
    getter(
        "ttl",
        |cx, args, out| ttl(cx, args, Deadline::SECONDS, out),
        "Get the seconds that a key has left.",
    )
    .tips(&["nondeterministic_output"]),
    getter(
        "pttl",
        |cx, args, out| ttl(cx, args, Deadline::MILLISECONDS, out),
        "Get the milliseconds that a key has left.",
    )
    .tips(&["nondeterministic_output"]),
    getter(
        "expiretime",
        |cx, args, out| ttl(cx, args, Deadline::UNIX_SECONDS, out),
        "Get a key's expiry as a Unix time in seconds.",
    ),
    getter(
        "pexpiretime",
        |cx, args, out| ttl(cx, args, Deadline::UNIX_MILLISECONDS, out),
        "Get a key's expiry as a Unix time in milliseconds.",
    ),
    DataCommand { arity: 2, ..setter("persist", persist, "Clear a key's expiry.") },
];

const fn setter(name: &'static str, handler: DataHandler, summary: &'static str) -> DataCommand {
    DataCommand::new(name, -3, handler, summary)
        .flags(flags!(WRITE | FAST))
        .acl(acl!(KEYSPACE))
        .keys(const { &[KeySpec::at(1, key!(RW | UPDATE))] })
}

const fn getter(name: &'static str, handler: DataHandler, summary: &'static str) -> DataCommand {
    DataCommand::new(name, 2, handler, summary)
        .flags(flags!(READONLY | FAST))
        .acl(acl!(KEYSPACE))
        .keys(const { &[KeySpec::at(1, key!(RO | ACCESS))] })
}

/// One of the four ways to say when a key expires.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Deadline {
    unit_ms: i64,
    from_now: bool,
}

impl Deadline {
    pub const SECONDS: Deadline = Deadline { unit_ms: 1000, from_now: true };
    pub const MILLISECONDS: Deadline = Deadline { unit_ms: 1, from_now: true };
    const UNIX_SECONDS: Deadline = Deadline { unit_ms: 1000, from_now: false };
    const UNIX_MILLISECONDS: Deadline = Deadline { unit_ms: 1, from_now: false };

    pub fn of_option(keyword: &str) -> Option<Deadline> {
        match keyword {
            "ex" => Some(Deadline::SECONDS),
            "px" => Some(Deadline::MILLISECONDS),
            "exat" => Some(Deadline::UNIX_SECONDS),
            "pxat" => Some(Deadline::UNIX_MILLISECONDS),
            _ => None,
        }
    }

    /// The Unix time in milliseconds that a positive argument means.
    pub fn read_positive(self, cx: &dyn Context, arg: &[u8]) -> Result<i64> {
        match int(arg)? {
            amount @ 1.. => self.to_unix_ms(cx, amount),
            _ => Err(invalid_time(cx)),
        }
    }

    fn to_unix_ms(self, cx: &dyn Context, amount: i64) -> Result<i64> {
        let at_ms =
            amount.checked_mul(self.unit_ms).and_then(|ms| ms.checked_add(self.origin_ms(cx)));
        at_ms.ok_or_else(|| invalid_time(cx))
    }

    fn origin_ms(self, cx: &dyn Context) -> i64 {
        if self.from_now { cx.now_ms() } else { 0 }
    }
}

fn invalid_time(cx: &dyn Context) -> Error {
    err!("invalid expire time in '{}' command", cx.command_name())
}

/// Gives an existing key an expiry, or deletes it if that has passed.
pub fn apply_deadline(cx: &mut dyn Context, key: &[u8], at_ms: i64) {
    if at_ms <= cx.now_ms() && !cx.keeps_expired_keys() {
        cx.remove(key);
        cx.changed(key, Event::GENERIC, "del");
        cx.replicate_as(&[b"DEL", key]);
    } else {
        cx.set_expiry(key, Some(at_ms));
        cx.changed(key, Event::GENERIC, "expire");
        cx.replicate_as(&[b"PEXPIREAT", key, itoa::Buffer::new().format(at_ms).as_bytes()]);
    }
}

/// Returns whether the key had an expiry.
pub fn clear_deadline(cx: &mut dyn Context, key: &[u8]) -> bool {
    let had_one = cx.read_entry(key).is_some_and(|entry| entry.expires_at_ms().is_some());
    if had_one {
        cx.set_expiry(key, None);
        cx.changed(key, Event::GENERIC, "persist");
        cx.replicate_as(&[b"PERSIST", key]);
    }
    had_one
}

fn expire(cx: &mut dyn Context, args: &Args, deadline: Deadline, out: &mut Reply) -> Result {
    let condition = Condition::parse(&args[3..])?;
    let at_ms = deadline.to_unix_ms(cx, int(args[2])?)?;
    let entry = cx.read_entry(args[1]);
    let applies = entry.is_some_and(|entry| condition.allows(entry.expires_at_ms(), at_ms));
    if applies {
        apply_deadline(cx, args[1], at_ms);
    }
    out.flag(applies);
    Ok(())
}

fn ttl(cx: &mut dyn Context, args: &Args, deadline: Deadline, out: &mut Reply) -> Result {
    match cx.inspect(args[1]).map(|entry| entry.expires_at_ms()) {
        None => out.int(-2),
        Some(None) => out.int(-1),
        Some(Some(at_ms)) => {
            let ms = at_ms.saturating_sub(deadline.origin_ms(cx)).max(0);
            out.int(ms.saturating_add(deadline.unit_ms / 2) / deadline.unit_ms);
        }
    }
    Ok(())
}

fn persist(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    out.flag(clear_deadline(cx, args[1]));
    Ok(())
}

#[derive(Default)]
struct Condition {
    if_none: bool,
    if_some: bool,
    if_later: bool,
    if_sooner: bool,
}

impl Condition {
    fn parse(options: &Args) -> Result<Condition> {
        let mut condition = Condition::default();
        for option in options {
            match &*keyword(option) {
                "nx" => condition.if_none = true,
                "xx" => condition.if_some = true,
                "gt" => condition.if_later = true,
                "lt" => condition.if_sooner = true,
                _ => return Err(err!("Unsupported option {}", lossy(option))),
            }
        }
        let Condition { if_none, if_some, if_later, if_sooner } = condition;
        if if_none && (if_some || if_later || if_sooner) {
            return Err(err!("NX and XX, GT or LT options at the same time are not compatible"));
        }
        if if_later && if_sooner {
            return Err(err!("GT and LT options at the same time are not compatible"));
        }
        Ok(condition)
    }

    /// No expiry counts as later than any.
    fn allows(&self, old_ms: Option<i64>, new_ms: i64) -> bool {
        match old_ms {
            None => !self.if_some && !self.if_later,
            Some(old_ms) => {
                !self.if_none
                    && (!self.if_later || new_ms > old_ms)
                    && (!self.if_sooner || new_ms < old_ms)
            }
        }
    }
}
