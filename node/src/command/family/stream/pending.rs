//! Listing and acknowledging the entries that a group's consumers have been given.

use super::ids::{self, IdText};
use super::{no_key_or_group, write_each};
use crate::command::prelude::*;
use crate::store::Stream;
use crate::store::stream::{Group, Pending, StreamId};

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("xack", -4, xack, "Tell a group that entries have been dealt with.")
        .flags(flags!(WRITE | FAST))
        .acl(acl!(STREAM))
        .keys(&[KeySpec::at(1, key!(RW | UPDATE))]),
    DataCommand::new("xpending", -3, xpending, "Sum up or list a group's unacknowledged entries.")
        .flags(flags!(READONLY))
        .acl(acl!(STREAM))
        .keys(&[KeySpec::at(1, key!(RO | ACCESS))])
        .tips(&["nondeterministic_output"]),
];

fn xack(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let count = match cx.write::<Stream>(args[1])?.and_then(|stream| stream.group_mut(args[2])) {
        Some((_, group)) => {
            ids::all_exact(&args[3..])?.into_iter().filter(|&id| group.acknowledge(id)).count()
        }
        None => 0,
    };
    if count > 0 {
        cx.metadata_changed();
    }
    out.int(count);
    Ok(())
}

fn xpending(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let (key, name, now_ms) = (args[1], args[2], cx.now_ms());
    let query = (args.len() > 3).then(|| Query::parse(&args[3..])).transpose()?;
    let group = cx.read::<Stream>(key)?.and_then(|stream| stream.group(name));
    let group = group.ok_or_else(|| no_key_or_group(key, name))?;
    match query {
        None => write_summary(out, group),
        Some(query) => match query.consumer {
            Some(consumer) => query.write(out, group.pending_of(consumer, query.start), now_ms),
            None => query.write(out, group.pending_from(query.start), now_ms),
        },
    }
    Ok(())
}

fn write_summary(out: &mut Reply, group: &Group) {
    out.array(4);
    out.int(group.pending_count());
    let bounds = group.pending_bounds();
    out.bulk_or_null(bounds.map(|(first, _)| IdText::new(first)));
    out.bulk_or_null(bounds.map(|(_, last)| IdText::new(last)));
    if bounds.is_none() {
        return out.null_array();
    }
    let owners = group.consumers().filter(|(_, consumer)| consumer.pending_count() > 0);
    write_each(out, owners, |out, (name, consumer)| {
        out.array(2);
        out.bulk(name);
        out.bulk_int(consumer.pending_count());
    });
}

struct Query<'a> {
    min_idle_ms: i64,
    start: StreamId,
    end: StreamId,
    count: usize,
    consumer: Option<&'a [u8]>,
}

impl<'a> Query<'a> {
    fn parse(args: &Args<'a>) -> Result<Self> {
        if !(3..=6).contains(&args.len()) {
            return Err(Error::SYNTAX);
        }
        let has_idle = args[0].eq_ignore_ascii_case(b"idle");
        let (min_idle_ms, args) = if has_idle { (int(args[1])?, &args[2..]) } else { (0, args) };
        let [start, end, count, rest @ ..] = args else { return Err(Error::SYNTAX) };
        let count = int(count)?.max(0) as usize;
        let (start, end) = (ids::start(start)?, ids::end(end)?);
        Ok(Self { min_idle_ms, start, end, count, consumer: rest.first().copied() })
    }

    fn write<'g>(
        &self,
        out: &mut Reply,
        from_start: impl Iterator<Item = (StreamId, &'g Pending)>,
        now_ms: i64,
    ) {
        let listed = from_start
            .take_while(|(id, _)| *id <= self.end)
            .filter(|(_, pending)| pending.idle_ms(now_ms) >= self.min_idle_ms);
        write_each(out, listed.take(self.count), |out, (id, pending)| {
            out.array(4);
            out.bulk(IdText::new(id));
            out.bulk(&pending.owner);
            out.int(pending.idle_ms(now_ms));
            out.int(pending.deliveries.cast_signed());
        });
    }
}
