//! Listing and sampling keys, and what SCAN has in common with HSCAN, SSCAN and ZSCAN.

use crate::command::prelude::*;
use crate::glob;
use crate::resp::Aggregate;

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("scan", -2, scan, "List keys, a few at a time.")
        .flags(flags!(READONLY))
        .acl(acl!(KEYSPACE))
        .tips(&["nondeterministic_output", "request_policy:special", "response_policy:special"]),
    DataCommand::new("keys", 2, keys, "List all the keys that match a pattern.")
        .flags(flags!(READONLY))
        .acl(acl!(KEYSPACE | DANGEROUS))
        .tips(&["request_policy:all_shards", "nondeterministic_output_order"]),
    DataCommand::new("randomkey", 1, randomkey, "Get any key.")
        .flags(flags!(READONLY))
        .acl(acl!(KEYSPACE))
        .tips(&["request_policy:all_shards", "response_policy:special", "nondeterministic_output"]),
];

pub fn parse_cursor(arg: &[u8]) -> Result<u64> {
    // Clients that keep the cursor in a signed integer send large ones back negative.
    let text = lossy(arg);
    let cursor = text.parse().or_else(|_| text.parse().map(i64::cast_unsigned));
    cursor.ok().or(arg.is_empty().then_some(0)).ok_or_else(|| err!("invalid cursor"))
}

pub struct ScanOptions<'a> {
    /// About how many elements to look at.
    pub count: usize,
    pattern: &'a [u8],
    kind: Option<&'a [u8]>,
}

impl<'a> ScanOptions<'a> {
    /// Reads what follows the cursor. Only SCAN itself takes TYPE.
    pub fn parse(args: &'a Args<'a>, takes_type: bool) -> Result<ScanOptions<'a>> {
        let mut scan = ScanOptions { count: 10, pattern: b"*", kind: None };
        let mut options = Options::new(args);
        while let Some(option) = options.keyword() {
            match &*option {
                "count" => match options.int()? {
                    count @ 1.. => scan.count = count as usize,
                    _ => return Err(Error::SYNTAX),
                },
                "match" => scan.pattern = options.value()?,
                "type" if takes_type => scan.kind = Some(options.value()?),
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(scan)
    }

    pub fn matches(&self, name: &[u8]) -> Result<bool> {
        Ok(glob::try_match(self.pattern, name)?)
    }

    /// Calls `step` with each cursor in turn, until the scan ends or enough has been found, and
    /// returns the cursor to go on from. `step` adds what it finds and returns the next cursor.
    pub fn run<T>(
        &self,
        mut cursor: u64,
        mut step: impl FnMut(u64, &mut Vec<T>) -> u64,
    ) -> (u64, Vec<T>) {
        let mut found = Vec::new();
        for _ in 0..self.count.saturating_mul(10) {
            cursor = step(cursor, &mut found);
            if cursor == 0 || found.len() >= self.count {
                break;
            }
        }
        (cursor, found)
    }
}

fn scan(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let cursor = parse_cursor(args[1])?;
    let options = ScanOptions::parse(&args[2..], true)?;
    let db = cx.stored();
    let (cursor, entries) = options.run(cursor, |at, found| db.scan(at, |entry| found.push(entry)));

    let (mut keys, mut expired) = (Vec::new(), Vec::new());
    for entry in entries {
        let kind = entry.value().kind().name().as_bytes();
        if cx.has_expired(entry) {
            expired.push(entry.key().to_vec());
        } else if options.kind.is_none_or(|wanted| wanted.eq_ignore_ascii_case(kind))
            && options.matches(entry.key())?
        {
            keys.push(entry.key());
        }
    }
    out.array(2);
    out.bulk_int(cursor);
    out.bulks(keys);
    expired.iter().for_each(|key| cx.expire_if_due(key));
    Ok(())
}

fn keys(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let (start, mut count) = (out.mark(), 0);
    for entry in cx.stored().entries() {
        if !cx.has_expired(entry) && glob::try_match(args[1], entry.key())? {
            out.bulk(entry.key());
            count += 1;
        }
    }
    out.enclose(start, Aggregate::Array, count);
    Ok(())
}

fn randomkey(cx: &mut dyn Context, _: &Args, out: &mut Reply) -> Result {
    /// After drawing this many expired keys it answers with one, sooner than hold the turn.
    const MAX_DRAWS: usize = 1000;
    let (mut rng, mut key) = (cx.fork_rng(), None);
    for _ in 0..MAX_DRAWS {
        let entry = cx.stored().random(&mut rng);
        key = entry.map(|entry| entry.key().to_vec());
        match &key {
            Some(key) if entry.is_some_and(|entry| cx.has_expired(entry)) => cx.expire_if_due(key),
            _ => break,
        }
    }
    out.bulk_or_null(key);
    Ok(())
}
