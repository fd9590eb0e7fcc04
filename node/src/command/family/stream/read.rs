//! Following streams, alone or in a group, and waiting for entries.

use smallvec::SmallVec;

use super::handover::{Delivery, Handover, once_more};
use super::ids::{self, IdText};
use super::{group_to_change, limit, no_key_or_group, write_each, write_entry};
use crate::command::Origin;
use crate::command::prelude::*;
use crate::command::table::{Begin, Find, Keys};
use crate::command::timeout::{Timeout, Wake};
use crate::resp::{Aggregate, Mark};
use crate::store::stream::{Group, Log, StreamId};
use crate::store::{Kind, Stream};

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("xread", -4, xread, "Get the entries after given IDs, or wait for some.")
        .flags(flags!(READONLY | BLOCKING))
        .acl(acl!(STREAM))
        .keys(&[streams_from(1)])
        .key_finder(find_keys),
    DataCommand::new("xreadgroup", -7, xreadgroup, "Take entries as one consumer of a group.")
        .flags(flags!(WRITE | BLOCKING))
        .acl(acl!(STREAM))
        .keys(&[streams_from(4)])
        .key_finder(find_keys),
];

const fn streams_from(from: isize) -> KeySpec {
    let find = Find::Range { last: -1, step: 1, limit: 2 };
    KeySpec { flags: key!(RO | ACCESS), begin: Begin::Keyword { word: "STREAMS", from }, find }
}

/// Steps over the options, since a group or a consumer may be called "streams".
fn find_keys(args: &Args) -> Keys {
    let mut at = 1;
    while let Some(arg) = args.get(at) {
        at += match &*keyword(arg) {
            "noack" => 1,
            "block" | "count" => 2,
            "group" => 3,
            "streams" if (args.len() - at - 1).is_multiple_of(2) => {
                let indexes = (at + 1..).take((args.len() - at - 1) / 2);
                return indexes.map(|index| (index, key!(RO | ACCESS))).collect();
            }
            _ => break,
        };
    }
    Keys::new()
}

struct Request<'a> {
    count: usize,
    timeout: Option<Timeout>,
    /// The group and the consumer.
    member: Option<(&'a [u8], &'a [u8])>,
    no_ack: bool,
    keys: &'a Args<'a>,
    ids: &'a Args<'a>,
}

impl<'a> Request<'a> {
    fn parse(cx: &dyn Context, args: &'a Args<'a>, in_group: bool) -> Result<Self> {
        let group_only = |option| match in_group {
            true => Ok(()),
            false => Err(err!(
                "The {option} option is only supported by XREADGROUP. You called XREAD instead."
            )),
        };
        let (mut count, mut timeout, mut member, mut no_ack) = (usize::MAX, None, None, false);
        let mut options = Options::new(&args[1..]);
        loop {
            match &*options.keyword().ok_or(Error::SYNTAX)? {
                "count" => count = limit(options.int()?),
                "block" if cx.origin() == Origin::Script && !options.rest().is_empty() => {
                    let name = lossy(args[0]);
                    return Err(err!(
                        "{name} command is not allowed with BLOCK option from scripts"
                    ));
                }
                "block" => timeout = Some(Timeout::from_milliseconds(options.value()?)?),
                "group" => {
                    member = Some((options.value()?, options.value()?));
                    group_only("GROUP")?;
                }
                "noack" => no_ack = group_only("NOACK").map(|()| true)?,
                "streams" if !options.rest().is_empty() => break,
                _ => return Err(Error::SYNTAX),
            }
        }
        let (keys, ids) = options.rest().split_at(options.rest().len() / 2);
        if keys.len() != ids.len() {
            let (command, sign) = if in_group { ("xreadgroup", '>') } else { ("xread", '$') };
            return Err(err!(
                "Unbalanced '{command}' list of streams: for each stream key an ID or '{sign}' \
                 must be specified."
            ));
        }
        Ok(Self { count, timeout, member, no_ack, keys, ids })
    }
}

/// The reply: the entries of each stream that has any, under its key.
struct Batches {
    start: Mark,
    len: usize,
}

impl Batches {
    fn new(out: &Reply) -> Self {
        Self { start: out.mark(), len: 0 }
    }

    fn begin(&mut self, out: &mut Reply, key: &[u8]) {
        self.len += 1;
        if !out.is_resp3() {
            out.array(2);
        }
        out.bulk(key);
    }

    /// Completes the reply, unless it is empty and the client is to wait: then says for how long.
    fn finish(self, cx: &dyn Context, request: &Request, out: &mut Reply) -> Option<Timeout> {
        match request.timeout {
            _ if self.len > 0 => {
                let kind = if out.is_resp3() { Aggregate::Map } else { Aggregate::Array };
                out.enclose(self.start, kind, self.len);
            }
            Some(timeout) if cx.may_block() => return Some(timeout),
            _ => out.null_array(),
        }
        None
    }
}

fn xread(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let request = Request::parse(cx, args, false)?;
    let (mut batches, mut positions) = (Batches::new(out), SmallVec::<[StreamId; 4]>::new());
    for (&key, &id) in request.keys.iter().zip(request.ids) {
        let log = cx.read::<Stream>(key)?.map(Stream::log);
        let after = match id {
            b"$" => log.map_or(StreamId::MIN, |log| log.history.last_id),
            b">" => {
                return Err(err!(
                    "The > ID can be specified only when calling XREADGROUP using the GROUP \
                     <group> <consumer> option."
                ));
            }
            _ => ids::exact(id)?,
        };
        positions.push(after);
        if let Some(log) = log
            && let Some(start) = start_of_news(log, after)
        {
            batches.begin(out, key);
            write_each(out, log.range(start, StreamId::MAX).take(request.count), write_entry);
        }
    }
    if let Some(timeout) = batches.finish(cx, &request, out) {
        // `$` is the end of the stream as it is now, not when the command runs again.
        let positions = Vec::from_iter(positions.into_iter().map(IdText::new));
        let mut command = args[..args.len() - positions.len()].to_vec();
        command.extend(positions.iter().map(IdText::as_ref));
        cx.block_on_keys(request.keys, Wake::On(Kind::Stream), timeout, &command);
    }
    Ok(())
}

/// Where to start reading, if there is an entry after `after`.
fn start_of_news(log: &Log, after: StreamId) -> Option<StreamId> {
    after.next().filter(|_| log.last().is_some_and(|last| last.id > after))
}

fn xreadgroup(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let request = Request::parse(cx, args, true)?;
    let (group_name, consumer) =
        request.member.ok_or_else(|| err!("Missing GROUP option for XREADGROUP"))?;
    let streams = request.keys.iter().zip(request.ids);
    let starts = streams.map(|(key, id)| history_start(cx, key, group_name, id));
    let starts: SmallVec<[_; 4]> = starts.collect::<Result<_>>()?;

    let (now_ms, mut batches) = (cx.now_ms(), Batches::new(out));
    for (&key, history_start) in request.keys.iter().zip(starts) {
        let (log, group) = group_to_change(cx, key, group_name)?;
        let handover = Handover::begin(group, consumer, now_ms);
        let mut reader = GroupReader { log, group, handover, now_ms };
        if let Some(start) = history_start {
            batches.begin(out, key);
            reader.deliver_again(consumer, start, request.count, out);
        } else if let Some(start) = start_of_news(log, reader.group.last_delivered) {
            batches.begin(out, key);
            reader.deliver_news(start, &request, out);
        }
        reader.handover.report(cx, key, group_name);
    }
    if let Some(timeout) = batches.finish(cx, &request, out) {
        // The loss of the key or the group must end the wait too, with an error.
        cx.block_on_keys(request.keys, Wake::Always, timeout, args);
    }
    Ok(())
}

/// Checks one stream of a request, and says where in the consumer's pending entries it asks to
/// start, or nothing if it asks for new entries. The last of all IDs does that, as `>` does.
fn history_start(
    cx: &mut dyn Context,
    key: &[u8],
    group: &[u8],
    id: &[u8],
) -> Result<Option<StreamId>> {
    if cx.read::<Stream>(key)?.and_then(|stream| stream.group(group)).is_none() {
        let missing = no_key_or_group(key, group);
        return Err(Error::new(format!("{missing} in XREADGROUP with GROUP option")));
    }
    match id {
        b">" => Ok(None),
        b"$" => Err(err!(
            "The $ ID is meaningless in the context of XREADGROUP: you want to read the history of \
             this consumer by specifying a proper ID, or use the > ID to get new messages. The $ \
             ID would just return an empty result set."
        )),
        _ => ids::exact(id).map(StreamId::next),
    }
}

struct GroupReader<'a, 'b> {
    log: &'a Log,
    group: &'a mut Group,
    handover: Handover<'b>,
    now_ms: i64,
}

impl GroupReader<'_, '_> {
    fn deliver_news(&mut self, start: StreamId, request: &Request, out: &mut Reply) {
        let log = self.log;
        write_each(out, log.range(start, StreamId::MAX).take(request.count), |out, entry| {
            self.group.advance(log, entry.id);
            if !request.no_ack {
                let first = Delivery { at_ms: self.now_ms, count: 1 };
                self.handover.assign(self.group, entry.id, first);
            }
            write_entry(out, entry);
        });
        self.handover.note_activity(self.group);
        self.handover.note_position(self.group);
    }

    fn deliver_again(&mut self, consumer: &[u8], start: StreamId, count: usize, out: &mut Reply) {
        let owed = self.group.pending_of(consumer, start).take(count);
        let owed = Vec::from_iter(owed.map(|(id, pending)| (id, pending.deliveries)));
        out.array(owed.len());
        for (id, deliveries) in owed {
            let Some(entry) = self.log.get(id) else {
                out.array(2);
                out.bulk(IdText::new(id));
                out.null_array();
                continue;
            };
            let again = Delivery { at_ms: self.now_ms, count: once_more(deliveries) };
            self.handover.assign(self.group, id, again);
            write_entry(out, entry);
        }
    }
}
