//! Taking pending entries over from other consumers.

use super::handover::{Delivery, Handover, once_more};
use super::ids::{self, IdText};
use super::{group_to_change, write_entry};
use crate::command::prelude::*;
use crate::number::parse_i64;
use crate::resp::Aggregate;
use crate::store::stream::{Group, Log, StreamId};

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("xclaim", -6, xclaim, "Give the named pending entries to a consumer.")
        .flags(flags!(WRITE | FAST))
        .acl(acl!(STREAM))
        .keys(&[KeySpec::at(1, key!(RW | UPDATE))])
        .tips(&["nondeterministic_output"]),
    DataCommand::new("xautoclaim", -6, xautoclaim, "Give entries long pending to a consumer.")
        .flags(flags!(WRITE | FAST))
        .acl(acl!(STREAM))
        .keys(&[KeySpec::at(1, key!(RW | DELETE))])
        .tips(&["nondeterministic_output"]),
];

/// The terms on which entries are claimed.
struct Terms {
    now_ms: i64,
    min_idle_ms: i64,
    delivered_ms: i64,
    deliveries: Option<u64>,
    /// Claims an entry that is pending for nobody, too.
    force: bool,
    /// Answers with IDs alone, which does not count as a delivery.
    just_ids: bool,
}

impl Terms {
    fn new(now_ms: i64, min_idle_ms: i64) -> Self {
        let (force, just_ids) = (false, false);
        Self { now_ms, min_idle_ms, delivered_ms: now_ms, deliveries: None, force, just_ids }
    }

    /// Reads XCLAIM's options, and returns its LASTID.
    fn read_options(&mut self, args: &Args) -> Result<StreamId> {
        let (mut rest, mut last_id) = (args.iter(), StreamId::MIN);
        while let Some(option) = rest.next() {
            let unknown = || err!("Unrecognized XCLAIM option '{}'", lossy(option));
            let mut value = || rest.next().ok_or_else(unknown);
            let mut number = |name| {
                parse_i64(value()?).ok_or_else(|| err!("Invalid {name} option argument for XCLAIM"))
            };
            match &*keyword(option) {
                "force" => self.force = true,
                "justid" => self.just_ids = true,
                "idle" => self.delivered_ms = self.now_ms.saturating_sub(number("IDLE")?),
                "time" => self.delivered_ms = number("TIME")?,
                "retrycount" => self.deliveries = number("RETRYCOUNT")?.try_into().ok(),
                "lastid" => last_id = ids::exact(value()?)?,
                _ => return Err(unknown()),
            }
        }
        // The sender's clock may be off, which is no reason to refuse.
        if !(0..=self.now_ms).contains(&self.delivered_ms) {
            self.delivered_ms = self.now_ms;
        }
        Ok(last_id)
    }

    /// Claims one entry and writes it to the reply, if the terms allow. Says whether they did.
    fn claim(
        &self,
        log: &Log,
        group: &mut Group,
        handover: &mut Handover,
        id: StreamId,
        out: &mut Reply,
    ) -> bool {
        let Some(entry) = log.get(id) else {
            handover.drop_pending(group, id);
            return false;
        };
        let so_far = match group.pending(id) {
            Some(pending) if pending.idle_ms(self.now_ms) >= self.min_idle_ms => pending.deliveries,
            None if self.force => 1,
            _ => return false,
        };
        let count =
            self.deliveries.unwrap_or(if self.just_ids { so_far } else { once_more(so_far) });
        handover.assign(group, id, Delivery { at_ms: self.delivered_ms, count });
        match self.just_ids {
            true => out.bulk(IdText::new(id)),
            false => write_entry(out, entry),
        }
        true
    }
}

fn min_idle_ms(arg: &[u8], command: &str) -> Result<i64> {
    parse_i64(arg).ok_or_else(|| err!("Invalid min-idle-time argument for {command}"))
}

fn xclaim(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let (key, group_name, consumer, now_ms) = (args[1], args[2], args[3], cx.now_ms());
    let (log, group) = group_to_change(cx, key, group_name)?;
    let mut terms = Terms::new(now_ms, min_idle_ms(args[4], "XCLAIM")?);
    let ids = Vec::from_iter(args[5..].iter().map_while(|arg| ids::exact(arg).ok()));
    let last_id = terms.read_options(&args[5 + ids.len()..])?;

    let mut handover = Handover::begin(group, consumer, now_ms);
    if last_id > group.last_delivered {
        group.last_delivered = last_id;
        handover.note_position(group);
    }
    let start = out.mark();
    let claimed = ids.iter().filter(|&&id| terms.claim(log, group, &mut handover, id, out)).count();
    out.enclose(start, Aggregate::Array, claimed);
    handover.note_activity(group);
    handover.report(cx, key, group_name);
    Ok(())
}

fn xautoclaim(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    /// Bounds the work of a call that finds little to claim.
    const LOOKS_PER_CLAIM: usize = 10;
    const MAX_COUNT: i64 = i64::MAX / 16;
    let (key, group_name, consumer, now_ms) = (args[1], args[2], args[3], cx.now_ms());
    let mut terms = Terms::new(now_ms, min_idle_ms(args[4], "XAUTOCLAIM")?);
    let start = ids::start(args[5])?;
    let (mut options, mut count) = (Options::new(&args[6..]), 100);
    while let Some(option) = options.keyword() {
        match &*option {
            "justid" => terms.just_ids = true,
            "count" => {
                let given = parse_i64(options.value()?).filter(|n| (1..=MAX_COUNT).contains(n));
                count = given.ok_or_else(|| err!("COUNT must be > 0"))? as usize;
            }
            _ => return Err(Error::SYNTAX),
        }
    }

    let (log, group) = group_to_change(cx, key, group_name)?;
    let mut handover = Handover::begin(group, consumer, now_ms);
    let pending_from = |group: &Group, id| group.pending_from(id).next().map(|(id, _)| id);
    let (mut cursor, mut looks) = (pending_from(group, start), count * LOOKS_PER_CLAIM);
    let (mut entries, mut claimed) = (Reply::new(out.protocol()), 0);
    while let Some(id) = cursor.filter(|_| looks > 0 && claimed + handover.dropped().len() < count)
    {
        claimed += usize::from(terms.claim(log, group, &mut handover, id, &mut entries));
        looks -= 1;
        cursor = id.next().and_then(|next| pending_from(group, next));
    }
    out.array(3);
    out.bulk(IdText::new(cursor.unwrap_or(StreamId::MIN)));
    out.array(claimed);
    out.raw(entries.pending());
    out.bulks(handover.dropped().iter().map(|&id| IdText::new(id)));
    handover.note_activity(group);
    handover.report(cx, key, group_name);
    Ok(())
}
