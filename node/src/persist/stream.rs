//! Streams in RDB.
//!
//! ```text
//! stream   = <count> (<base ID> <listpack>)... <length> <last ID> <history>? <count> <group>...
//! listpack = <live> <deleted> <count> <name>... 0 <entry>...
//! entry    = <flags> <ID less the base> (<value>... | <count> (<name> <value>)...) <elements>
//! group    = <name> <last ID> <entries read>? <count> <pending>... <count> <consumer>...
//! consumer = <name> <seen time> <active time>? <count> <pending ID>...
//! ```
//!
//! Type 19 adds the history and the entries read to type 15, and type 21 adds the active time.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::io::{self, BufRead, Write};

use super::listpack::{Reader, Writer};
use super::{Decoder, Encoder, Fault};
use crate::store::Stream;
use crate::store::stream::{Block, Group, History, Log, StreamId};

const TYPE_WITH_HISTORY: u8 = 19;
const TYPE_WITH_ACTIVE_TIME: u8 = 21;

const DELETED: i64 = 1;
const SHARES_NAMES: i64 = 2;
/// Stored as a group's `entries-read` when that is unknown.
const UNKNOWN: u64 = u64::MAX;

/// Writes the body of type 19.
pub(super) fn write(out: &mut Encoder<impl Write>, stream: &Stream) -> io::Result<()> {
    let log = stream.log();
    out.length(log.block_count() as u64)?;
    for block in log.blocks() {
        out.string(&raw_id(block.base()))?;
        out.string(&pack(block))?;
    }
    out.length(log.len() as u64)?;
    for id in [log.history.last_id, log.first_id(), log.history.max_deleted_id] {
        write_id(out, id)?;
    }
    out.length(log.history.entries_added)?;
    out.length(stream.group_count() as u64)?;
    stream.groups().try_for_each(|(name, group)| write_group(out, name, group))
}

fn pack(block: &Block) -> Vec<u8> {
    let mut listpack = Writer::default();
    for count in [block.live_count(), block.deleted_count(), block.names().len()] {
        listpack.push_int(count as i64);
    }
    block.names().for_each(|name| listpack.push_bytes(name));
    listpack.push_int(0);
    for entry in block.entries() {
        let (shared, fields) = (entry.shares_names(), entry.fields());
        let count = fields.len();
        listpack
            .push_int(i64::from(entry.is_deleted()) * DELETED + i64::from(shared) * SHARES_NAMES);
        listpack.push_int(entry.id.ms.wrapping_sub(block.base().ms).cast_signed());
        listpack.push_int(entry.id.seq.wrapping_sub(block.base().seq).cast_signed());
        if !shared {
            listpack.push_int(count as i64);
        }
        for (name, value) in fields {
            if !shared {
                listpack.push_bytes(name);
            }
            listpack.push_bytes(value);
        }
        listpack.push_int(element_count(count, shared) as i64);
    }
    listpack.finish()
}

/// How many listpack elements an entry has before its last, which holds this number.
fn element_count(fields: usize, shares_names: bool) -> usize {
    if shares_names { 3 + fields } else { 4 + 2 * fields }
}

fn write_group(out: &mut Encoder<impl Write>, name: &[u8], group: &Group) -> io::Result<()> {
    out.string(name)?;
    write_id(out, group.last_delivered)?;
    out.length(group.entries_read.unwrap_or(UNKNOWN))?;
    out.length(group.pending_count() as u64)?;
    for (id, pending) in group.pending_from(StreamId::MIN) {
        out.raw(&raw_id(id))?;
        out.time_ms(pending.delivered_ms)?;
        out.length(pending.deliveries)?;
    }
    out.length(group.consumer_count() as u64)?;
    for (name, consumer) in group.consumers() {
        out.string(name)?;
        out.time_ms(consumer.seen_ms)?;
        out.length(consumer.pending_count() as u64)?;
        consumer.pending_from(StreamId::MIN).try_for_each(|id| out.raw(&raw_id(id)))?;
    }
    Ok(())
}

fn write_id(out: &mut Encoder<impl Write>, id: StreamId) -> io::Result<()> {
    out.length(id.ms)?;
    out.length(id.seq)
}

fn raw_id(id: StreamId) -> [u8; 16] {
    u128::from(id).to_be_bytes()
}

/// Reads the body of type 15, 19 or 21.
pub(super) fn read(input: &mut Decoder<impl BufRead>, rdb_type: u8) -> Result<Stream, Fault> {
    let mut stream = Stream::default();
    *stream.log_mut() = read_log(input, rdb_type)?;
    for _ in 0..input.length()? {
        let name = input.string()?;
        let group = read_group(input, rdb_type, stream.log())?;
        require(stream.add_group(&name, group), "a stream repeats a consumer group")?;
    }
    Ok(stream)
}

fn read_log(input: &mut Decoder<impl BufRead>, rdb_type: u8) -> Result<Log, Fault> {
    let (mut log, mut bytes) = (Log::default(), Vec::new());
    for _ in 0..input.length()? {
        input.string_into(&mut bytes)?;
        let base = bytes[..].try_into().or(Err(Fault::Malformed("a stream node has no ID")))?;
        input.string_into(&mut bytes)?;
        let block = unpack(u128::from_be_bytes(base).into(), &bytes)?;
        require(log.restore_block(block), "a stream's nodes are out of order")?;
    }
    let len = input.length()?;
    require(len == log.len() as u64, "a stream's length is not that of its entries")?;
    let last_id = read_id(input)?;
    require(log.last().is_none_or(|last| last.id <= last_id), "a stream goes past its last ID")?;
    log.history = History { last_id, max_deleted_id: StreamId::MIN, entries_added: len };
    if rdb_type >= TYPE_WITH_HISTORY {
        // The first ID is skipped, because it follows from the entries.
        read_id(input)?;
        log.history.max_deleted_id = read_id(input)?;
        log.history.entries_added = input.length()?;
    }
    Ok(log)
}

/// Redis 7.0 lets XSETID go back past deleted entries, which the entries added next then follow out
/// of order. Such a node is loaded without its deleted entries.
fn unpack(base: StreamId, listpack: &[u8]) -> Result<Block, Fault> {
    let mut elements = Reader::new(listpack)?;
    let counts = [elements.int()?, elements.int()?];
    let name_count = elements.int()?;
    let names = strings(&mut elements, name_count)?;
    require(elements.int()? == 0, "a stream node's field names do not end")?;
    let mut entries = Vec::new();
    while !elements.is_empty() {
        entries.push(PackedEntry::read(&mut elements, base, name_count)?);
    }
    let deleted = entries.iter().filter(|entry| entry.deleted).count();
    let found = [entries.len() - deleted, deleted].map(|count| count as i64);
    require(counts == found, "a stream node miscounts its entries")?;

    let build = |base, entries: &[PackedEntry]| {
        let mut block = Block::new(base, names.iter().map(|name| &**name));
        let in_order = entries.iter().all(|entry| {
            let strings = entry.strings.iter().map(|string| &**string);
            block.push(entry.id, entry.shares_names, strings, entry.deleted)
        });
        in_order.then_some(block)
    };
    let block = build(base, &entries).or_else(|| {
        entries.retain(|entry| !entry.deleted);
        build(entries.first().map_or(base, |first| first.id), &entries)
    });
    block.ok_or(Fault::Malformed("a stream's entries are out of order"))
}

struct PackedEntry<'a> {
    id: StreamId,
    deleted: bool,
    shares_names: bool,
    strings: Vec<Cow<'a, [u8]>>,
}

impl<'a> PackedEntry<'a> {
    fn read(elements: &mut Reader<'a>, base: StreamId, name_count: i64) -> Result<Self, Fault> {
        let flags = elements.int()?;
        let ms = base.ms.wrapping_add_signed(elements.int()?);
        let id = StreamId::new(ms, base.seq.wrapping_add_signed(elements.int()?));
        let (shares_names, deleted) = (flags & SHARES_NAMES != 0, flags & DELETED != 0);
        let count = if shares_names { name_count } else { elements.int()?.saturating_mul(2) };
        let strings = strings(elements, count)?;
        let fields = if shares_names { strings.len() } else { strings.len() / 2 };
        let size = element_count(fields, shares_names) as i64;
        require(elements.int()? == size, "a stream entry has the wrong size")?;
        Ok(Self { id, deleted, shares_names, strings })
    }
}

fn strings<'a>(elements: &mut Reader<'a>, count: i64) -> Result<Vec<Cow<'a, [u8]>>, Fault> {
    require(count >= 0, "a stream entry has a negative number of fields")?;
    (0..count).map(|_| Ok(elements.element()?.to_bytes())).collect()
}

fn read_group(input: &mut Decoder<impl BufRead>, rdb_type: u8, log: &Log) -> Result<Group, Fault> {
    let last_delivered = read_id(input)?;
    let entries_read = match rdb_type {
        TYPE_WITH_HISTORY.. => Some(input.length()?).filter(|&read| read != UNKNOWN),
        _ => log.added_up_to(last_delivered),
    };
    let mut group = Group::new(last_delivered, entries_read);
    let mut unowned = BTreeMap::new();
    for _ in 0..input.length()? {
        let (id, delivery) = (read_raw_id(input)?, (input.time_ms()?, input.length()?));
        require(
            unowned.insert(id, delivery).is_none(),
            "a consumer group repeats a pending entry",
        )?;
    }
    for _ in 0..input.length()? {
        let (name, seen_ms) = (input.string()?, input.time_ms()?);
        let active_ms = if rdb_type >= TYPE_WITH_ACTIVE_TIME { input.time_ms()? } else { seen_ms };
        require(group.add_consumer(&name, seen_ms), "a consumer group repeats a consumer")?;
        group.consumer_mut(&name).expect("it was just added").active_ms =
            Some(active_ms).filter(|&ms| ms != -1);
        for _ in 0..input.length()? {
            let id = read_raw_id(input)?;
            let (delivered_ms, deliveries) = unowned
                .remove(&id)
                .ok_or(Fault::Malformed("a consumer has a pending entry that is not its own"))?;
            group.assign(id, &name, delivered_ms, deliveries);
        }
    }
    require(unowned.is_empty(), "a pending entry has no consumer")?;
    Ok(group)
}

fn read_id(input: &mut Decoder<impl BufRead>) -> Result<StreamId, Fault> {
    Ok(StreamId::new(input.length()?, input.length()?))
}

fn read_raw_id(input: &mut Decoder<impl BufRead>) -> Result<StreamId, Fault> {
    Ok(u128::from_be_bytes(input.array()?).into())
}

fn require(sound: bool, otherwise: &'static str) -> Result<(), Fault> {
    if sound { Ok(()) } else { Err(Fault::Malformed(otherwise)) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::stream::{BlockLimits, NewId, Threshold, Trim};

    const LIMITS: BlockLimits = BlockLimits { max_entries: 4, max_bytes: 0 };

    fn sample() -> Stream {
        let mut stream = Stream::default();
        let mut group = Group::new(StreamId::new(3, 0), None);
        for n in 1..=10_u64 {
            let id = StreamId::new(n, n % 3);
            let fields: &[&[u8]] =
                if n % 4 == 3 { &[b"a", b"1", b"7", b""] } else { &[b"b", b"-9"] };
            stream.log_mut().append(NewId::Exact(id), fields, LIMITS).unwrap();
            group.add_consumer(&[n as u8 % 2], 1000);
            group.assign(id, &[n as u8 % 2], 2000, n);
        }
        stream.log_mut().delete(StreamId::new(6, 0));
        stream.add_group(b"busy", group);
        stream.add_group(b"idle", Group::new(StreamId::MIN, Some(0)));
        stream
    }

    fn encode(stream: &Stream) -> Vec<u8> {
        let mut out = Encoder::new(Vec::new(), false);
        write(&mut out, stream).unwrap();
        out.into_inner()
    }

    fn decode(bytes: &[u8], rdb_type: u8) -> Result<Stream, Fault> {
        read(&mut Decoder::new(bytes), rdb_type)
    }

    #[test]
    fn a_stream_comes_back_as_it_was() {
        let (stream, bytes) = (sample(), encode(&sample()));
        let loaded = decode(&bytes, 19).unwrap();
        let entries = |stream: &Stream| {
            let all = stream.log().range(StreamId::MIN, StreamId::MAX);
            Vec::from_iter(all.map(|e| format!("{} {:?}", e.id, Vec::from_iter(e.fields()))))
        };
        assert_eq!(entries(&loaded), entries(&stream));
        assert_eq!(loaded.log().history, stream.log().history);
        assert_eq!(encode(&loaded), bytes);
    }

    #[test]
    fn older_and_newer_types_are_read() {
        let empty_with_consumer = |history: &[u8], entries_read: &[u8], times: &[i64]| {
            let times = Vec::from_iter(times.iter().flat_map(|time| time.to_le_bytes()));
            let (log, group, consumer) = ([0, 0, 5, 1], [1, 1, b'g', 5, 1], [0, 1, 1, b'c']);
            [&log, history, &group, entries_read, &consumer, &times, &[0]].concat()
        };
        let facts = |stream: Stream| {
            let group = stream.group(b"g").unwrap();
            let active_ms = group.consumer(b"c").unwrap().active_ms;
            (stream.log().history.entries_added, group.entries_read, active_ms)
        };
        let old = empty_with_consumer(&[], &[], &[70]);
        assert_eq!(facts(decode(&old, 15).unwrap()), (0, Some(0), Some(70)));
        for (written, active_ms) in [(60, Some(60)), (-1, None)] {
            let new = empty_with_consumer(&[0, 0, 0, 0, 9], &[8], &[70, written]);
            assert_eq!(facts(decode(&new, 21).unwrap()), (9, Some(8), active_ms));
        }
    }

    #[test]
    fn damaged_bytes_are_refused_or_give_a_stream_that_works() {
        let sound = encode(&sample());
        assert!((0..sound.len()).all(|len| decode(&sound[..len], 19).is_err()));
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let mut bytes = sound.clone();
            for _ in 0..rng.usize(1..3) {
                bytes[rng.usize(..sound.len())] = if rng.bool() { rng.u8(..4) } else { rng.u8(..) };
            }
            let Ok(mut stream) = decode(&bytes, 19) else { continue };
            let log = stream.log_mut();
            log.append(NewId::Auto { now_ms: 0 }, &[b"b", b"1"], LIMITS).unwrap();
            let ids = Vec::from_iter(log.range(StreamId::MIN, StreamId::MAX).map(|entry| entry.id));
            assert!(ids.len() == log.len() && ids.is_sorted_by(|a, b| a < b));
            assert!(log.delete(ids[ids.len() / 2]));
            log.trim(Trim::Exact(Threshold::MaxLen(2)));
            assert_eq!(decode(&encode(&stream), 19).unwrap().len(), 2);
        }
    }
}
