//! MIGRATE: restores keys on another server, then deletes them here.
//!
//! It holds the turn until the target has answered. That is what makes the move atomic: nobody
//! can write to a key between its being sent and its being deleted.

use std::time::Duration;

use crate::command::table::{KeyFlags, Keys};
use crate::engine::cluster::{MigrateRequest, MigrateStage};
use crate::engine::prelude::*;
use crate::persist::dump;
use crate::resp::encode_command;

pub const KEY_FLAGS: KeyFlags = key!(RW | ACCESS | DELETE);
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(1);
const FIRST_OPTION: usize = 6;

#[derive(Default)]
struct MigrateOptions<'a> {
    copy: bool,
    replace: bool,
    credentials: &'a Args<'a>,
    /// The indexes of the keys among the arguments.
    keys: std::ops::Range<usize>,
}

fn parse<'a>(args: &'a Args<'a>) -> Result<MigrateOptions<'a>> {
    let mut options = MigrateOptions { keys: 3..4, ..MigrateOptions::default() };
    let mut rest = &args[FIRST_OPTION..];
    while let Some(option) = rest.split_off_first() {
        match &*keyword(option) {
            "copy" => options.copy = true,
            "replace" => options.replace = true,
            "auth" => options.credentials = rest.split_off(..1).ok_or(Error::SYNTAX)?,
            "auth2" => options.credentials = rest.split_off(..2).ok_or(Error::SYNTAX)?,
            "keys" if args[3].is_empty() => {
                options.keys = args.len() - rest.len()..args.len();
                break;
            }
            "keys" => {
                return Err(err!(
                    "When using MIGRATE KEYS option, the key argument must be set to the empty string"
                ));
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    Ok(options)
}

pub fn find_keys(args: &Args) -> Keys {
    parse(args).map_or(0..0, |options| options.keys).map(|index| (index, KEY_FLAGS)).collect()
}

pub fn migrate(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    let options = parse(args)?;
    let timeout = match int(args[5])? {
        ..=0 => DEFAULT_TIMEOUT,
        ms => Duration::from_millis(ms.min(i32::MAX.into()) as u64),
    };
    int(args[4])?;
    let restores = args[options.keys.clone()]
        .iter()
        .filter_map(|&key| Some((key, restore_command(cx, key, options.replace)?)));
    let (keys, commands): (Vec<_>, Vec<_>) = restores.unzip();
    if keys.is_empty() {
        out.status("NOKEY");
        return Ok(());
    }

    let mut preparation = vec![encoded(&[b"SELECT", args[4]])];
    if !options.credentials.is_empty() {
        preparation.insert(0, encoded(&[&[&b"AUTH"[..]], options.credentials].concat()));
    }
    let request = MigrateRequest { host: args[1], port: args[2], timeout, preparation, commands };
    let outcome = cx.interlude.ship(cx.node, &request);
    if !options.copy {
        let moved = keys.into_iter().zip(outcome.accepted).filter(|&(_, accepted)| accepted);
        delete(cx, moved.map(|(key, _)| key));
    }
    if let Some(refusal) = outcome.refusal {
        return Err(err!("Target instance replied with error: {refusal}"));
    }
    let failure = match outcome.broken {
        Some(MigrateStage::Connecting) => "IOERR error or timeout connecting to the client",
        Some(MigrateStage::Writing) => "IOERR error or timeout writing to target instance",
        Some(MigrateStage::Reading) => "IOERR error or timeout reading to target instance",
        None => {
            out.ok();
            return Ok(());
        }
    };
    Err(Error::fixed(failure))
}

fn restore_command(cx: &mut Call, key: &[u8], replace: bool) -> Option<Vec<u8>> {
    let (now_ms, config) = (cx.now_ms(), &cx.node.config);
    let name: &[u8] = if config.cluster_enabled { b"RESTORE-ASKING" } else { b"RESTORE" };
    let compress = config.rdbcompression;
    let entry = cx.inspect(key)?;
    // Zero stands for no expiry, so a key in its last millisecond gets one more.
    let ttl_ms = entry.expires_at_ms().map_or(0, |at_ms| (at_ms - now_ms).max(1)).to_string();
    let payload = dump::payload(entry.value(), compress);
    let words = [name, key, ttl_ms.as_bytes(), &payload, b"REPLACE"];
    Some(encoded(&words[..4 + usize::from(replace)]))
}

fn delete<'a>(cx: &mut Call, keys: impl Iterator<Item = &'a [u8]>) {
    let mut command = vec![&b"DEL"[..]];
    for key in keys {
        if cx.remove(key) {
            cx.changed(key, Event::GENERIC, "del");
            command.push(key);
        }
    }
    if command.len() > 1 {
        cx.replicate_as(&command);
    }
}

fn encoded(command: &Args) -> Vec<u8> {
    let mut bytes = Vec::new();
    encode_command(&mut bytes, command);
    bytes
}
