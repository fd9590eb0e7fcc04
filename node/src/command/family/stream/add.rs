//! Adding entries, and taking them away.

use smallvec::SmallVec;

use super::ids::{self, IdText};
use crate::command::prelude::*;
use crate::store::stream::{BlockLimits, NewId, StreamId, Threshold, Trim};
use crate::store::{Entry, Stream};

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new(
        "xadd",
        -5,
        xadd,
        "Append an entry to a stream, and trim the stream if asked.",
    )
    .flags(flags!(WRITE | DENYOOM | FAST))
    .acl(acl!(STREAM))
    .keys(&[KeySpec::at(1, key!(RW | UPDATE))])
    .tips(&["nondeterministic_output"]),
    DataCommand::new("xtrim", -4, xtrim, "Drop the oldest entries of a stream.")
        .flags(flags!(WRITE))
        .acl(acl!(STREAM))
        .keys(&[KeySpec::at(1, key!(RW | DELETE))])
        .tips(&["nondeterministic_output"]),
    DataCommand::new("xdel", -3, xdel, "Delete entries from a stream by ID.")
        .flags(flags!(WRITE | FAST))
        .acl(acl!(STREAM))
        .keys(&[KeySpec::at(1, key!(RW | DELETE))]),
    DataCommand::new("xsetid", -3, xsetid, "Set the last ID and the counters of a stream.")
        .flags(flags!(WRITE | DENYOOM | FAST))
        .acl(acl!(STREAM))
        .keys(&[KeySpec::at(1, key!(RW | UPDATE))]),
];

/// The options that XADD and XTRIM share.
#[derive(Default)]
struct TrimOptions {
    threshold: Option<Threshold>,
    approximate: bool,
    limit: Option<usize>,
}

impl TrimOptions {
    /// Takes one option from the front of `args`, if it is one of these.
    fn take(&mut self, args: &mut &Args) -> Result<bool> {
        let [name, value, rest @ ..] = *args else { return Ok(false) };
        let is = |option: &str| name.eq_ignore_ascii_case(option.as_bytes());
        if is("limit") {
            self.limit = Some(not_negative(value, "LIMIT")?);
            *args = rest;
            return Ok(true);
        }
        if !is("maxlen") && !is("minid") {
            return Ok(false);
        }
        if self.threshold.is_some() {
            return Err(err!(
                "syntax error, MAXLEN and MINID options at the same time are not compatible"
            ));
        }
        let (sign, value, rest) = match (*value, rest) {
            (sign @ (b"~" | b"="), [value, rest @ ..]) => (Some(sign), value, rest),
            _ => (None, value, rest),
        };
        self.approximate = sign == Some(b"~");
        self.threshold = Some(match is("maxlen") {
            true => Threshold::MaxLen(not_negative(value, "MAXLEN")?),
            false => Threshold::MinId(ids::exact(value)?),
        });
        *args = rest;
        Ok(true)
    }

    fn finish(self, cx: &dyn Context, needs_threshold: bool) -> Result<Option<Trim>> {
        if self.threshold.is_none() && self.limit.is_some_and(|limit| limit > 0) {
            return Err(err!(
                "syntax error, LIMIT cannot be used without specifying a trimming strategy"
            ));
        }
        if self.threshold.is_none() && needs_threshold {
            return Err(err!("syntax error, XTRIM must be called with a trimming strategy"));
        }
        // A Redis master makes the threshold exact, but leaves LIMIT in the command.
        if self.limit.is_some() && !self.approximate && !cx.is_from_master() {
            return Err(err!("syntax error, LIMIT cannot be used without the special ~ option"));
        }
        let limit = match (self.limit, cx.config().stream_node_max_entries) {
            (Some(0), _) => usize::MAX,
            (Some(limit), _) => limit,
            (None, 0) => 10_000,
            (None, per_block) => per_block.saturating_mul(100).min(1_000_000),
        };
        Ok(self.threshold.map(|threshold| match self.approximate {
            true => Trim::Approximate { threshold, limit },
            false => Trim::Exact(threshold),
        }))
    }
}

fn not_negative(arg: &[u8], option: &str) -> Result<usize> {
    usize::try_from(int(arg)?).map_err(|_| err!("The {option} argument must be >= 0."))
}

struct Addition<'a> {
    id: NewId,
    fields: &'a Args<'a>,
    trim: Option<Trim>,
    may_create: bool,
    limits: BlockLimits,
}

impl<'a> Addition<'a> {
    fn parse(cx: &dyn Context, mut args: &'a Args<'a>) -> Result<Self> {
        let (mut options, mut may_create) = (TrimOptions::default(), true);
        let id = loop {
            if options.take(&mut args)? {
                continue;
            }
            match args.split_off_first() {
                Some(arg) if arg.eq_ignore_ascii_case(b"nomkstream") => may_create = false,
                arg => break arg.map(|arg| ids::to_add(arg, cx.now_ms())).transpose()?,
            }
        };
        let trim = options.finish(cx, false)?;
        let has_pairs = !args.is_empty() && args.len().is_multiple_of(2);
        let id = id.filter(|_| has_pairs).ok_or_else(|| Error::arity("xadd"))?;
        if id == NewId::Exact(StreamId::MIN) {
            return Err(err!("The ID specified in XADD must be greater than 0-0"));
        }
        let limits = BlockLimits {
            max_entries: cx.config().stream_node_max_entries,
            max_bytes: cx.config().stream_node_max_bytes,
        };
        Ok(Self { id, fields: args, trim, may_create, limits })
    }

    /// Returns the new entry's ID, and the stream's length if it was trimmed.
    fn apply(&self, stream: &mut Stream) -> Result<(StreamId, Option<usize>)> {
        let log = stream.log_mut();
        let id = log.append(self.id, self.fields, self.limits).map_err(|cause| err!("{cause}"))?;
        let trimmed = self.trim.is_some_and(|trim| log.trim(trim) > 0);
        Ok((id, trimmed.then_some(log.len())))
    }
}

fn xadd(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let (key, addition) = (args[1], Addition::parse(cx, &args[2..])?);
    let (id, trimmed_to) = match cx.write::<Stream>(key)? {
        Some(stream) => addition.apply(stream)?,
        None if addition.may_create => {
            let mut stream = Stream::default();
            let outcome = addition.apply(&mut stream)?;
            cx.put(key, Entry::new(key, stream, None));
            outcome
        }
        None => {
            out.null();
            return Ok(());
        }
    };
    let id = IdText::new(id);
    if cx.is_replicated() {
        let mut digits = itoa::Buffer::new();
        let mut replicated = SmallVec::<[&[u8]; 16]>::from_slice(&[b"XADD", key]);
        if let Some(len) = trimmed_to {
            replicated.extend_from_slice(&[b"MAXLEN", b"=", digits.format(len).as_bytes()]);
        }
        replicated.push(id.as_ref());
        replicated.extend_from_slice(addition.fields);
        cx.replicate_as(&replicated);
    }
    cx.changed(key, Event::STREAM, "xadd");
    if trimmed_to.is_some() {
        cx.notify(key, Event::STREAM, "xtrim");
    }
    out.bulk(&id);
    Ok(())
}

fn xtrim(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let (key, mut rest, mut options) = (args[1], &args[2..], TrimOptions::default());
    while options.take(&mut rest)? {}
    if !rest.is_empty() {
        return Err(Error::SYNTAX);
    }
    let trim = options.finish(cx, true)?;
    let (removed, len) = match (cx.write::<Stream>(key)?, trim) {
        (Some(stream), Some(trim)) => (stream.log_mut().trim(trim), stream.len()),
        _ => (0, 0),
    };
    if removed > 0 {
        cx.replicate_as(&[b"XTRIM", key, b"MAXLEN", b"=", len.to_string().as_bytes()]);
        cx.changed(key, Event::STREAM, "xtrim");
    }
    out.int(removed);
    Ok(())
}

fn xdel(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let deleted = match cx.write::<Stream>(args[1])?.map(Stream::log_mut) {
        Some(log) => ids::all_exact(&args[2..])?.into_iter().filter(|&id| log.delete(id)).count(),
        None => 0,
    };
    if deleted > 0 {
        cx.changed(args[1], Event::STREAM, "xdel");
    }
    out.int(deleted);
    Ok(())
}

fn xsetid(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let smaller_than = |what| err!("The ID specified in XSETID is smaller than {what}");
    let (key, last_id) = (args[1], ids::exact(args[2])?);
    let (mut entries_added, mut max_deleted_id) = (None, StreamId::MIN);
    let mut options = Options::new(&args[3..]);
    while let Some(option) = options.keyword() {
        match &*option {
            "entriesadded" => {
                let count = u64::try_from(options.int()?);
                entries_added = Some(count.map_err(|_| err!("entries_added must be positive"))?);
            }
            "maxdeletedid" => max_deleted_id = ids::exact(options.value()?)?,
            _ => return Err(Error::SYNTAX),
        }
        if last_id < max_deleted_id {
            return Err(smaller_than("the provided max_deleted_entry_id"));
        }
    }
    // Redis 7.0 lacks this check, so a master may have let such an ID through.
    let checks_deleted = !cx.is_from_master();
    let log = cx.write::<Stream>(key)?.ok_or(Error::NO_SUCH_KEY)?.log_mut();
    if checks_deleted && last_id < log.history.max_deleted_id {
        return Err(smaller_than("current max_deleted_entry_id"));
    }
    if log.last().is_some_and(|last| last_id < last.id) {
        return Err(smaller_than("the target stream top item"));
    }
    if entries_added.is_some_and(|added| added < log.len() as u64) {
        return Err(err!(
            "The entries_added specified in XSETID is smaller than the target stream length"
        ));
    }
    log.history.last_id = last_id;
    log.history.entries_added = entries_added.unwrap_or(log.history.entries_added);
    if max_deleted_id != StreamId::MIN {
        log.history.max_deleted_id = max_deleted_id;
    }
    cx.metadata_changed();
    cx.notify(key, Event::STREAM, "xsetid");
    out.ok();
    Ok(())
}
