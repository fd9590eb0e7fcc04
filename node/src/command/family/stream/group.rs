//! XGROUP: making and removing groups and their consumers.

use super::{ids, no_group};
use crate::command::prelude::*;
use crate::store::stream::{Group, Log, StreamId};
use crate::store::{Stream, reclaim};

pub const COMMANDS: &[DataCommand] = &[DataCommand::container(
    "xgroup",
    "Manage the consumer groups of a stream.",
    &[
        DataCommand::new("create", -5, create, "Make a group that reads on from an ID, or from $.")
            .flags(flags!(WRITE | DENYOOM))
            .acl(acl!(STREAM))
            .keys(&[KeySpec::at(2, key!(RW | INSERT))]),
        DataCommand::new("setid", -5, set_id, "Have a group read on from another ID.")
            .flags(flags!(WRITE))
            .acl(acl!(STREAM))
            .keys(&[KeySpec::at(2, key!(RW | UPDATE))]),
        DataCommand::new("destroy", 4, destroy, "Remove a group with all that it has pending.")
            .flags(flags!(WRITE))
            .acl(acl!(STREAM))
            .keys(&[KeySpec::at(2, key!(RW | DELETE))]),
        DataCommand::new("createconsumer", 5, create_consumer, "Add a consumer to a group.")
            .flags(flags!(WRITE | DENYOOM))
            .acl(acl!(STREAM))
            .keys(&[KeySpec::at(2, key!(RW | INSERT))]),
        DataCommand::new(
            "delconsumer",
            5,
            delete_consumer,
            "Remove a consumer and its pending list.",
        )
        .flags(flags!(WRITE))
        .acl(acl!(STREAM))
        .keys(&[KeySpec::at(2, key!(RW | DELETE))]),
        DataCommand::HELP.acl(acl!(STREAM)),
    ],
)];

const NO_STREAM: Error = Error::fixed(
    "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use \
     the MKSTREAM option to create an empty stream automatically.",
);

/// What follows the ID in CREATE and SETID.
#[derive(Default)]
struct GroupOptions {
    make_stream: bool,
    entries_read: Option<u64>,
}

impl GroupOptions {
    fn parse(args: &Args, creating: bool) -> Result<Self> {
        let (mut parsed, mut options) = (Self::default(), Options::new(&args[5..]));
        while let Some(option) = options.keyword() {
            match &*option {
                "mkstream" if creating => parsed.make_stream = true,
                "entriesread" if !options.rest().is_empty() => match options.int()? {
                    ..-1 => return Err(err!("value for ENTRIESREAD must be positive or -1")),
                    read => parsed.entries_read = read.try_into().ok(),
                },
                _ => return Err(Error::subcommand_syntax(args)),
            }
        }
        Ok(parsed)
    }
}

fn create(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let (key, options) = (args[2], GroupOptions::parse(args, true)?);
    let last_id = cx.read::<Stream>(key)?.map(|stream| stream.log().history.last_id);
    if last_id.is_none() && !options.make_stream {
        return Err(NO_STREAM);
    }
    let id = match args[4] {
        _ if args.len() > 8 => return Err(Error::subcommand_syntax(args)),
        b"$" => last_id.unwrap_or(StreamId::MIN),
        id => ids::exact(id)?,
    };
    if !cx.write_or_create::<Stream>(key)?.add_group(args[3], Group::new(id, options.entries_read))
    {
        return Err(Error::fixed("BUSYGROUP Consumer Group name already exists"));
    }
    match last_id {
        Some(_) => cx.metadata_changed(),
        None => cx.changed_quietly(key),
    }
    cx.notify(key, Event::STREAM, "xgroup-create");
    out.ok();
    Ok(())
}

fn set_id(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let options = GroupOptions::parse(args, false)?;
    let (log, group) = named_group(cx, args)?;
    group.last_delivered = match args[4] {
        _ if args.len() > 7 => return Err(Error::subcommand_syntax(args)),
        b"$" => log.history.last_id,
        id => ids::exact_or_extreme(id)?,
    };
    group.entries_read = options.entries_read;
    report(cx, args, "xgroup-setid");
    out.ok();
    Ok(())
}

fn destroy(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let group = cx.write::<Stream>(args[2])?.ok_or(NO_STREAM)?.remove_group(args[3]);
    out.flag(group.is_some());
    if let Some(group) = group {
        reclaim::release_group(group);
        report(cx, args, "xgroup-destroy");
        cx.wake_waiters(args[2]);
    }
    Ok(())
}

fn create_consumer(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let now_ms = cx.now_ms();
    let created = named_group(cx, args)?.1.add_consumer(args[4], now_ms);
    if created {
        report(cx, args, "xgroup-createconsumer");
    }
    out.flag(created);
    Ok(())
}

fn delete_consumer(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let had_pending = named_group(cx, args)?.1.remove_consumer(args[4]);
    if had_pending.is_some() {
        report(cx, args, "xgroup-delconsumer");
    }
    out.int(had_pending.unwrap_or(0));
    Ok(())
}

fn named_group<'a>(cx: &'a mut dyn Context, args: &Args) -> Result<(&'a Log, &'a mut Group)> {
    let stream = cx.write::<Stream>(args[2])?.ok_or(NO_STREAM)?;
    stream.group_mut(args[3]).ok_or_else(|| no_group(args[2], args[3]))
}

fn report(cx: &mut dyn Context, args: &Args, event: &str) {
    cx.metadata_changed();
    cx.notify(args[2], Event::STREAM, event);
}
