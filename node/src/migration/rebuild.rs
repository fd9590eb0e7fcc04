//! The commands that rebuild entries elsewhere.
//!
//! A big value becomes many short commands, so that neither the target nor its replicas spend a long
//! turn on it. All of them are commands that Redis 7.0 runs, since a replica may be one.

use std::collections::BTreeSet;
use std::io;

use crate::number::format_f64;
use crate::persist::dump;
use crate::resp::{Reply, encode_command};
use crate::slot::Slot;
use crate::store::stream::{Group, StreamId};
use crate::store::{Entry, Stream, ValueRef};

/// A command ends at whichever limit comes first, and a value within the first goes whole.
const COMMAND_BYTES: usize = 16 * 1024;
const COMMAND_ITEMS: usize = 128;

/// Where commands go.
pub trait Sink {
    fn command(&mut self, bytes: &[u8]) -> io::Result<()>;

    /// The commands so far stand for this many more bytes of [`Entry::memory_usage`].
    fn account(&mut self, bytes: usize);
}

/// The keys must not exist where the commands run.
pub fn entries(entries: &[Entry], sink: &mut impl Sink) -> io::Result<()> {
    let (mut strings, mut slot) = (Series::new(&[b"MSET"], 0), None);
    for entry in entries {
        match entry.value().as_string() {
            Some(string) if string.len() <= COMMAND_BYTES && entry.expires_at_ms().is_none() => {
                let own = Some(Slot::of(entry.key()));
                if std::mem::replace(&mut slot, own) != own {
                    strings.flush(sink)?;
                }
                strings.push(&[entry.key(), string], sink)?;
                sink.account(entry.memory_usage());
            }
            _ => single(entry, sink)?,
        }
    }
    strings.flush(sink)
}

fn single(entry: &Entry, sink: &mut impl Sink) -> io::Result<()> {
    let (key, size, mut digits) = (entry.key(), entry.memory_usage(), itoa::Buffer::new());
    // To RESTORE, zero means that there is no expiry.
    let expiry = entry.expires_at_ms().map(|at_ms| digits.format(at_ms.max(1)).as_bytes());
    match (entry.value(), expiry) {
        (ValueRef::String(string), Some(at)) if string.len() <= COMMAND_BYTES => {
            send(&[b"SET", key, string, b"PXAT", at], sink)?;
            sink.account(size);
        }
        (value, _) if size <= COMMAND_BYTES => {
            let payload = dump::payload(value, false);
            send(&[b"RESTORE", key, expiry.unwrap_or(b"0"), &payload, b"ABSTTL"], sink)?;
            sink.account(size);
        }
        (value, _) => {
            let accounted = in_parts(key, value, size, sink)?;
            sink.account(size - accounted);
            expiry.map_or(Ok(()), |at| send(&[b"PEXPIREAT", key, at], sink))?;
        }
    }
    Ok(())
}

/// Returns how much of `size` it has accounted for.
fn in_parts(key: &[u8], value: ValueRef, size: usize, sink: &mut impl Sink) -> io::Result<usize> {
    let share = size / value.elements().max(1);
    let series = |name: &[u8]| Series::new(&[name, key], share);
    match value {
        ValueRef::String(string) => {
            // From the end, so that it is given its exact size at once.
            for (index, part) in string.chunks(COMMAND_BYTES).enumerate().rev() {
                send(&[b"SETRANGE", key, &text(index * COMMAND_BYTES), part], sink)?;
                sink.account(part.len());
            }
            return Ok(string.len());
        }
        ValueRef::List(list) => {
            series(b"RPUSH").of(list.iter(), sink, |it, s, k| s.push(&[&it], k))
        }
        ValueRef::Set(set) => series(b"SADD").of(set.iter(), sink, |it, s, k| s.push(&[&it], k)),
        ValueRef::Hash(hash) => series(b"HSET")
            .of(hash.iter(), sink, |pair, series, sink| series.push(&[&pair.0, &pair.1], sink)),
        ValueRef::SortedSet(set) => series(b"ZADD").of(set.iter(), sink, |pair, series, sink| {
            series.push(&[format_f64(pair.1).as_bytes(), &pair.0], sink)
        }),
        ValueRef::Stream(value) => stream(key, value, share, sink),
    }?;
    Ok(share * value.elements())
}

/// Only an entry that exists can be made pending. So one that is pending but gone is added as a
/// stand-in, and removed once the groups have claimed it.
fn stream(key: &[u8], stream: &Stream, share: usize, sink: &mut impl Sink) -> io::Result<()> {
    let log = stream.log();
    let pending = stream.groups().flat_map(|(_, group)| group.pending_from(StreamId::MIN));
    let gone: BTreeSet<_> = pending.map(|(id, _)| id).filter(|&id| log.get(id).is_none()).collect();
    let stand_in = |id, sink: &mut _| send(&[b"XADD", key, &text(id), b"", b""], sink);
    let mut ahead = gone.iter().peekable();
    for entry in log.range(StreamId::MIN, StreamId::MAX) {
        while let Some(id) = ahead.next_if(|&&id| id < entry.id) {
            stand_in(id, sink)?;
        }
        let id = text(entry.id);
        let mut command: Vec<&[u8]> = vec![b"XADD", key, &id];
        command.extend(entry.fields().flat_map(|(name, value)| [name, value]));
        send(&command, sink)?;
        sink.account(share);
    }
    ahead.try_for_each(|id| stand_in(id, sink))?;
    if log.is_empty() && gone.is_empty() {
        send(&[b"XADD", key, b"MAXLEN", b"0", b"0-1", b"", b""], sink)?;
    }
    stream.groups().try_for_each(|(name, it)| group(key, name, it, sink))?;

    // Deleting leaves a trace that cannot be set back to zero. Without one, they were all trimmed.
    let history = log.history;
    if history.max_deleted_id == StreamId::MIN {
        for left in (0..gone.len()).step_by(COMMAND_ITEMS).rev() {
            send(&[b"XTRIM", key, b"MAXLEN", &text(log.len() + left)], sink)?;
        }
    } else {
        Series::new(&[b"XDEL", key], 0)
            .of(gone.iter(), sink, |id, s, k| s.push(&[&text(id)], k))?;
    }
    let (last, deleted) = (text(history.last_id), text(history.max_deleted_id));
    let added = text(history.entries_added);
    send(&[b"XSETID", key, &last, b"ENTRIESADDED", &added, b"MAXDELETEDID", &deleted], sink)
}

fn group(key: &[u8], name: &[u8], group: &Group, sink: &mut impl Sink) -> io::Result<()> {
    let read = group.entries_read.and_then(|read| i64::try_from(read).ok()).unwrap_or(-1);
    let position = text(group.last_delivered);
    send(&[b"XGROUP", b"CREATE", key, name, &position, b"ENTRIESREAD", &text(read)], sink)?;
    for (consumer, _) in group.consumers() {
        send(&[b"XGROUP", b"CREATECONSUMER", key, name, consumer], sink)?;
    }
    group.pending_from(StreamId::MIN).try_for_each(|(id, pending)| {
        let (id, at, count) = (text(id), text(pending.delivered_ms), text(pending.deliveries));
        let claim: [&[u8]; 6] = [b"XCLAIM", key, name, &pending.owner, b"0", &id];
        send(&[claim, [b"TIME", &at, b"RETRYCOUNT", &count, b"FORCE", b"JUSTID"]].concat(), sink)
    })
}

fn text(value: impl ToString) -> Vec<u8> {
    value.to_string().into_bytes()
}

fn send(command: &[&[u8]], sink: &mut impl Sink) -> io::Result<()> {
    let mut bytes = Vec::new();
    encode_command(&mut bytes, command);
    sink.command(&bytes)
}

/// Commands that begin alike, and share out a run of items.
struct Series {
    head: Reply,
    head_words: usize,
    body: Reply,
    words: usize,
    items: usize,
    /// What each item is accounted as.
    share: usize,
}

impl Series {
    fn new(words: &[&[u8]], share: usize) -> Series {
        let mut head = Reply::default();
        words.iter().for_each(|word| head.bulk(word));
        Series { head, head_words: words.len(), body: Reply::default(), words: 0, items: 0, share }
    }

    fn of<T, S: Sink>(
        mut self,
        mut items: impl Iterator<Item = T>,
        sink: &mut S,
        push: impl Fn(T, &mut Series, &mut S) -> io::Result<()>,
    ) -> io::Result<()> {
        items.try_for_each(|item| push(item, &mut self, sink))?;
        self.flush(sink)
    }

    fn push(&mut self, item: &[&[u8]], sink: &mut impl Sink) -> io::Result<()> {
        item.iter().for_each(|word| self.body.bulk(word));
        (self.words, self.items) = (self.words + item.len(), self.items + 1);
        let is_full = self.items >= COMMAND_ITEMS || self.body.len() >= COMMAND_BYTES;
        if is_full { self.flush(sink) } else { Ok(()) }
    }

    fn flush(&mut self, sink: &mut impl Sink) -> io::Result<()> {
        if self.items == 0 {
            return Ok(());
        }
        let count = format!("*{}\r\n", self.head_words + self.words);
        sink.command(&[count.as_bytes(), self.head.pending(), self.body.pending()].concat())?;
        sink.account(self.items * self.share);
        self.body.clear();
        (self.words, self.items) = (0, 0);
        Ok(())
    }
}
