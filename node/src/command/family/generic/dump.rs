//! DUMP and RESTORE: one value in the RDB format.

use smallvec::SmallVec;

use crate::command::prelude::*;
use crate::persist::{dump, restored_access};

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("dump", 2, dump, "Serialize a key's value, for RESTORE.")
        .flags(flags!(READONLY))
        .acl(acl!(KEYSPACE))
        .keys(&[KeySpec::at(1, key!(RO | ACCESS))])
        .tips(&["nondeterministic_output"]),
    DataCommand::new("restore", -4, restore, "Create a key from what DUMP returned.")
        .flags(flags!(WRITE | DENYOOM))
        .acl(acl!(KEYSPACE | DANGEROUS))
        .keys(&[KeySpec::at(1, key!(OW | UPDATE))]),
];

pub const SERVER_COMMANDS: &[DataCommand] = &[DataCommand::new(
    "restore-asking",
    -4,
    restore,
    "RESTORE into a slot that is being imported.",
)
.flags(flags!(WRITE | DENYOOM | ASKING))
.acl(acl!(KEYSPACE | DANGEROUS))
.keys(&[KeySpec::at(1, key!(OW | UPDATE))])];

fn dump(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let compress = cx.config().rdbcompression;
    out.bulk_or_null(cx.read_entry(args[1]).map(|entry| dump::payload(entry.value(), compress)));
    Ok(())
}

#[derive(Default)]
struct RestoreOptions {
    replace: bool,
    absolute: bool,
    idle_seconds: Option<u64>,
    frequency: Option<u8>,
}

impl RestoreOptions {
    fn parse(args: &Args) -> Result<Self> {
        let (mut options, mut parsed) = (Options::new(args), Self::default());
        while let Some(option) = options.keyword() {
            match &*option {
                "replace" => parsed.replace = true,
                "absttl" => parsed.absolute = true,
                "idletime" if parsed.frequency.is_none() => {
                    let seconds = options.int()?.try_into();
                    let invalid = |_| err!("Invalid IDLETIME value, must be >= 0");
                    parsed.idle_seconds = Some(seconds.map_err(invalid)?);
                }
                "freq" if parsed.idle_seconds.is_none() => {
                    let counter = options.int()?.try_into();
                    let invalid = |_| err!("Invalid FREQ value, must be >= 0 and <= 255");
                    parsed.frequency = Some(counter.map_err(invalid)?);
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(parsed)
    }
}

fn restore(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let (key, options, now_ms) = (args[1], RestoreOptions::parse(&args[4..])?, cx.now_ms());
    if !options.replace && cx.inspect(key).is_some() {
        return Err(Error::fixed("BUSYKEY Target key name already exists."));
    }
    let expires_at_ms = match int(args[2])? {
        ..0 => return Err(err!("Invalid TTL value, must be >= 0")),
        0 => None,
        at_ms if options.absolute => Some(at_ms),
        ttl_ms => Some(now_ms.saturating_add(ttl_ms)),
    };
    let body =
        dump::unseal(args[3]).ok_or_else(|| err!("DUMP payload version or checksum are wrong"))?;
    if dump::is_packed(body) {
        cx.count_packed_payload();
    }
    let entry = dump::read_entry(body, key, expires_at_ms, cx.flat_limits()).map_err(|fault| {
        tracing::debug!("Refusing a RESTORE payload: {fault}");
        err!("Bad data format")
    })?;
    out.ok();

    if expires_at_ms.is_some_and(|at_ms| at_ms <= now_ms) && !cx.keeps_expired_keys() {
        if cx.remove(key) {
            cx.replicate_as(&[b"DEL", key]);
            cx.changed(key, Event::GENERIC, "del");
        }
        return Ok(());
    }
    let access = restored_access(cx.usage(), options.idle_seconds, options.frequency, now_ms);
    let position = cx.put(key, entry);
    cx.stored_mut().touch(position, |_| access);
    if let Some(at_ms) = expires_at_ms.filter(|_| !options.absolute) {
        let mut digits = itoa::Buffer::new();
        let mut command: SmallVec<[&[u8]; 8]> = args.into();
        command[2] = digits.format(at_ms).as_bytes();
        command.push(b"ABSTTL");
        cx.replicate_as(&command);
    }
    cx.changed(key, Event::GENERIC, "restore");
    Ok(())
}
