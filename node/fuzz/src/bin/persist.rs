//! RDB files, DUMP payloads, and the records and the manifest of the append-only file. The first
//! byte chooses which of them the rest is, and whether collections may use their compact encodings.
#![no_main]

use std::fs;
use std::io::Read;
use std::path::PathBuf;
use std::sync::LazyLock;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use slotwise_fuzz::ShortReads;
use slotwise_node::persist::aof::{Directory, Record, Records, position_note, time_note};
use slotwise_node::persist::{self, LoadOptions, Origin, dump};
use slotwise_node::resp::encode_command;
use slotwise_node::store::stream::{BlockLimits, Group, NewId, StreamId, Threshold, Trim};
use slotwise_node::store::{
    End, FlatLimits, Hash, List, Set, SortedSet, Stream, Usage, Value, ValueRef,
};

const PAYLOAD: u8 = 0;
const RDB: u8 = 1;
const RECORDS: u8 = 2;
const MANIFEST: u8 = 3;
const FORMAT_MASK: u8 = 3;
const NO_COMPACT_ENCODINGS: u8 = 4;

const NOW_MS: i64 = 1_700_000_000_000;
const BLOCK_LIMITS: BlockLimits = BlockLimits { max_entries: 3, max_bytes: 0 };

libfuzzer_sys::fuzz_target!(init: slotwise_fuzz::write_seeds(seeds()), |data: &[u8]| {
    let Some((&options, input)) = data.split_first() else { return };
    let mut limits = FlatLimits::default();
    if options & NO_COMPACT_ENCODINGS != 0 {
        (limits.hash_entries, limits.set_entries, limits.intset_entries) = (0, 0, 0);
        (limits.zset_entries, limits.list_size) = (0, 1);
    }
    match options & FORMAT_MASK {
        PAYLOAD => check_payload(input, limits),
        RDB => check_rdb(input, limits, usize::from(options >> 3) + 1),
        RECORDS => check_records(input),
        _ => check_manifest(input),
    }
});

/// `body` has no checksum, which a fuzzer could not get right.
fn check_payload(body: &[u8], limits: FlatLimits) {
    _ = dump::unseal(body);
    if let Ok(libraries) = dump::read_functions(body) {
        let payload = dump::functions(&libraries, true);
        assert_eq!(dump::read_functions(dump::unseal(&payload).unwrap()).unwrap(), libraries);
    }
    if let Ok(entry) = dump::read_entry(body, b"key", None, limits) {
        check_value(entry.value());
    }
}

fn check_value(value: ValueRef) {
    check_round_trip(value);
    if let ValueRef::Stream(stream) = value {
        check_stream(stream.clone());
    }
}

fn check_round_trip(value: ValueRef) {
    let payload = dump::payload(value, true);
    let body = dump::unseal(&payload).unwrap();
    let restored = dump::read_entry(body, b"key", None, FlatLimits::default()).unwrap();
    assert_eq!(restored.value().kind(), value.kind());
    assert_eq!(elements(restored.value()), elements(value));
}

/// A stream is loaded with its counters and blocks as they are, so commands must cope with them.
fn check_stream(mut stream: Stream) {
    let ids = |stream: &Stream| {
        Vec::from_iter(stream.log().range(StreamId::MIN, StreamId::MAX).map(|entry| entry.id))
    };
    let loaded = ids(&stream);
    assert!(loaded.len() == stream.len() && loaded.is_sorted_by(|a, b| a < b));
    let backwards = stream.log().range_rev(StreamId::MIN, StreamId::MAX).map(|entry| entry.id);
    assert!(backwards.eq(loaded.iter().rev().copied()));

    for name in Vec::from_iter(stream.groups().map(|(name, _)| name.to_vec())) {
        let (log, group) = stream.group_mut(&name).unwrap();
        group.lag(log);
        if let Some(&next) = loaded.iter().find(|&&id| id > group.last_delivered) {
            group.advance(log, next);
        }
        group.pending_from(StreamId::MIN).for_each(|(_, pending)| _ = pending.idle_ms(NOW_MS));
        if let Some((first, _)) = group.pending_bounds() {
            assert!(group.acknowledge(first));
        }
    }
    let log = stream.log_mut();
    _ = log.append(NewId::Auto { now_ms: 0 }, &[b"field", b"1"], BLOCK_LIMITS);
    if let Some(&middle) = loaded.get(loaded.len() / 2) {
        assert!(log.delete(middle));
    }
    log.trim(Trim::Exact(Threshold::MaxLen(2)));
    assert!(stream.len() <= 2 && ids(&stream).len() == stream.len());
    check_round_trip(ValueRef::Stream(&stream));
}

/// The contents of a value, in an order that does not depend on its encoding.
fn elements(value: ValueRef) -> Vec<(Vec<u8>, Vec<u8>)> {
    let single = |element: &[u8]| (element.to_vec(), Vec::new());
    let mut elements: Vec<_> = match value {
        ValueRef::String(string) => vec![single(string)],
        ValueRef::List(list) => list.iter().map(|element| single(&element)).collect(),
        ValueRef::Set(set) => set.iter().map(|member| single(&member)).collect(),
        ValueRef::Hash(hash) => hash.iter().map(|(f, v)| (f.to_vec(), v.to_vec())).collect(),
        // Adding zero turns -0 into 0, which is the same score.
        ValueRef::SortedSet(set) => {
            set.iter().map(|(m, score)| (m.to_vec(), (score + 0.0).to_le_bytes().into())).collect()
        }
        ValueRef::Stream(_) => vec![single(&dump::payload(value, false))],
    };
    if matches!(value, ValueRef::Set(_) | ValueRef::Hash(_)) {
        elements.sort();
    }
    elements
}

fn check_rdb(file: &[u8], limits: FlatLimits, step: usize) {
    let options = LoadOptions {
        databases: 2,
        limits,
        usage: Usage::Recency,
        now_ms: NOW_MS,
        skip_expired: step.is_multiple_of(2),
        checksum: false,
        key_delay: Duration::ZERO,
    };
    let load = |input: &mut dyn Read| {
        persist::read(input, options, &AtomicU64::new(0)).map_err(|error| error.to_string())
    };
    _ = persist::verify(file, file.len() as u64);
    let (whole, split) = (load(&mut { file }), load(&mut ShortReads { bytes: file, step }));
    assert_eq!(whole.as_ref().err(), split.as_ref().err(), "the size of reads matters");
    let (Ok(whole), Ok(split)) = (whole, split) else { return };
    assert_eq!((whole.len, whole.origin), (split.len, split.origin));
    for (db, other) in whole.dbs.iter().zip(&split.dbs) {
        assert_eq!(db.len(), other.len());
        db.average_ttl_ms(NOW_MS);
        for entry in db.entries() {
            assert_eq!(elements(entry.value()), elements(other.get(entry.key()).unwrap().value()));
            check_value(entry.value());
        }
    }
}

fn check_records(log: &[u8]) {
    let mut records = Records::new(log, 0);
    loop {
        let start = records.offset() as usize;
        match records.read() {
            Ok(Record::Command(words)) => {
                let mut encoded = Vec::new();
                encode_command(&mut encoded, &words);
                assert!(log[start..].starts_with(&encoded), "a command has a second spelling");
            }
            Ok(Record::Note(_)) => assert_eq!(log[start], b'#'),
            Ok(Record::End) => return assert_eq!(start, log.len()),
            // Recovery cuts the log here, and what is left must be complete.
            Ok(Record::TornEnd) => {
                assert!(start < log.len());
                return check_records(&log[..start]);
            }
            Err(error) => return assert_eq!(error.offset, start as u64),
        }
    }
}

fn check_manifest(text: &[u8]) {
    static PARENT: LazyLock<PathBuf> = LazyLock::new(|| {
        let parent = slotwise_fuzz::scratch_directory("persist");
        fs::create_dir(parent.join("log")).unwrap();
        for name in ["a.1.base.rdb", "a.1.incr.aof", "a b"] {
            fs::write(parent.join("log").join(name), "").unwrap();
        }
        parent
    });
    let manifest = PARENT.join("log/a.manifest");
    // Truncating a file instead would make some file systems write it out.
    _ = fs::remove_file(&manifest);
    fs::write(&manifest, text).unwrap();
    let Ok(directory) = Directory::open(&PARENT, "log", "a") else { return };
    assert!(directory.has_log());
    for (path, metadata) in directory.parts().unwrap_or_default() {
        assert!(metadata.is_file() && path.parent() == Some(directory.path()));
    }
}

fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for body in written_values().into_iter().chain(compact_values()) {
        let header = b"REDIS0011\xfa\x07repl-id\x01a\xfa\x0brepl-offset\xc0\x09\
                       \xfa\x0erepl-stream-db\xc0\x01\xf5\x01f\xfe\x01\xfb\x01\x01\xf8\x05\xf9\x05\xfc";
        let expiry = (NOW_MS + 1).to_le_bytes();
        let key = [body[0], 1, b'k'];
        seeds.push([&[RDB][..], header, &expiry, &key, &body[1..], &[0xff], &[0; 8]].concat());
        seeds.push([&[PAYLOAD | NO_COMPACT_ENCODINGS][..], &body].concat());
        seeds.push([vec![PAYLOAD], body].concat());
    }
    let functions = dump::functions(["#!lua name=a\n", &"-- ".repeat(20)], true);
    seeds.push([&[PAYLOAD], dump::unseal(&functions).unwrap()].concat());

    let mut log = vec![RECORDS];
    log.extend(time_note(NOW_MS / 1000).bytes());
    encode_command(&mut log, &["SET", "key", "a longer value"]);
    log.extend(position_note(&Origin { id: "ab".into(), offset: 9, db: 1 }).bytes());
    encode_command(&mut log, &["DEL", "key"]);
    let manifest = b"file a.1.base.rdb seq 1 type b\n# note\nfile old seq 1 type h\n\
                     file a.1.incr.aof seq 1 type i\ntype i seq 2 file \"a b\" startoffset 9\n";
    seeds.extend([log, [&[MANIFEST][..], manifest].concat()]);
    seeds
}

/// The body of a payload of each type, as the node writes it.
fn written_values() -> Vec<Vec<u8>> {
    let limits = FlatLimits::default();
    let (mut list, mut set, mut hash) = (List::default(), Set::default(), Hash::default());
    let (mut sorted, mut stream) = (SortedSet::default(), Stream::default());
    let mut group = Group::new(StreamId::new(2, 0), Some(2));
    group.add_consumer(b"consumer", NOW_MS);
    for (number, word) in (1..).zip([&b"a"[..], b"-7", b"70000", &[b'x'; 70], b""]) {
        list.push(End::Right, word, &limits);
        set.insert(word, &limits);
        hash.insert(word, word, &limits);
        sorted.insert(word, number as f64 / 2.0, &limits);
        let (id, name) = (StreamId::new(number, 0), [b'f' + u8::from(number == 3)]);
        stream.log_mut().append(NewId::Exact(id), &[&name, b"1"], BLOCK_LIMITS).unwrap();
        if id <= group.last_delivered {
            group.assign(id, b"consumer", NOW_MS, 1);
        }
    }
    stream.log_mut().delete(StreamId::new(2, 0));
    stream.add_group(b"group", group);
    let string = b"ab".repeat(30);
    let values: [Value; _] =
        [string.into(), list.into(), set.into(), hash.into(), sorted.into(), stream.into()];
    let body = |value: &Value, compress| {
        dump::unseal(&dump::payload(value.as_ref(), compress)).unwrap().to_vec()
    };
    values.iter().flat_map(|value| [body(value, false), body(value, true)]).collect()
}

/// The body of a payload in each encoding that the node reads but does not write.
fn compact_values() -> Vec<Vec<u8>> {
    let ziplist = b"\x19\0\0\0\x13\0\0\0\x04\0\0\x02ab\x04\xf8\x02\xfe\x80\x03\xf0\0\0\x01\xff";
    let listpack = b"\x13\0\0\0\x04\0\x81a\x02\x07\x01\xdf\xff\x02\xf1\0\x40\x03\xff";
    let encodings: [(&[u8], &[u8]); _] = [
        (&[9], b"\x01\x01f\x02\x01vw\0\xff"),
        (&[10], ziplist),
        (&[11], b"\x02\0\0\0\x02\0\0\0\xff\xff\x05\0"),
        (&[12], ziplist),
        (&[13], ziplist),
        (&[14, 1], ziplist),
        (&[16], listpack),
        (&[17], listpack),
        (&[18, 1, 2], listpack),
        (&[20], listpack),
        (&[3, 1, 1, b'a'], b"2.5"),
    ];
    let mut bodies =
        encodings.map(|(start, string)| [start, &[string.len() as u8], string].concat()).to_vec();
    bodies.push([&b"\x0f\0\0\x05\x01\x01\x01g\x05\x01\0\x01\x01c"[..], &[0; 9]].concat());
    bodies.push(
        [&b"\x15\0\0\x05\x01\0\0\0\0\x09\x01\x01g\x05\x01\x08\0\x01\x01c"[..], &[0; 17]].concat(),
    );
    for body in &bodies {
        dump::read_entry(body, b"key", None, FlatLimits::default()).expect("a seed is valid");
    }
    bodies
}
