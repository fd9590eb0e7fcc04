//! Reads the commands of an append-only file, and its annotations (notes): lines that start with
//! `#`.

use std::io::{self, Read};
use std::ops::Range;

use smallvec::SmallVec;

use super::offsets::{OffsetReader, StreamOffset, stream_offset};
use crate::persist::{Fault, Origin, ReadError};
use crate::store::Entry;

const READ_BYTES: u64 = 64 * 1024;
const MAX_NOTE_BYTES: usize = 1024;
const POSITION_NOTE: &str = "#POSITION:";

/// The timestamp annotation, which `redis-check-aof --truncate-to-timestamp` reads.
pub fn time_note(unix_seconds: i64) -> String {
    format!("#TS:{unix_seconds}\r\n")
}

/// The annotation that gives the replication ID and offset reached by the commands before it.
pub fn position_note(Origin { id, offset, db }: &Origin) -> String {
    format!("{POSITION_NOTE}{id} {offset} {db}\r\n")
}

fn parse_position(note: &[u8]) -> Option<Origin> {
    let mut words = str::from_utf8(note).ok()?.strip_prefix(POSITION_NOTE)?.split_whitespace();
    let (id, offset, db) = (words.next()?, words.next()?, words.next()?);
    let offset = offset.parse::<i64>().ok()?.try_into().ok()?;
    Some(Origin { id: id.into(), offset, db: db.parse().ok()? })
}

#[derive(Debug, PartialEq, Eq)]
pub enum Record<'a> {
    /// A command, which has at least one word.
    Command(SmallVec<[&'a [u8]; 8]>),
    /// An annotation, with its replication position if it gives one.
    Note(Option<Origin>),
    End,
    /// The rest of the file is what a crash can leave: a partial record, zeros, or both in that
    /// order.
    TornEnd,
}

pub struct Records<R> {
    input: R,
    buffer: Vec<u8>,
    /// Where the next record starts, in the buffer and in the file.
    start: usize,
    offset: u64,
    words: Vec<Range<usize>>,
    offsets: OffsetReader,
}

impl<R: Read> Records<R> {
    /// `offset` is the position in the file at which `input` starts.
    pub fn new(input: R, offset: u64) -> Self {
        Self {
            input,
            buffer: Vec::new(),
            start: 0,
            offset,
            words: Vec::new(),
            offsets: OffsetReader::default(),
        }
    }

    /// Starts from the replication offset that the earlier parts of the log have reached.
    pub(crate) fn after(mut self, reached: Option<StreamOffset>) -> Self {
        self.offsets.reached = reached;
        self
    }

    /// The log so far has the replication stream at least up to here.
    pub(crate) fn reached(&self) -> Option<StreamOffset> {
        self.offsets.reached
    }

    /// Where the next record starts.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    pub fn read(&mut self) -> Result<Record<'_>, ReadError> {
        let offset = self.offset;
        self.find().map_err(|fault| ReadError::at(fault, offset))
    }

    fn find(&mut self) -> Result<Record<'_>, Fault> {
        let len = loop {
            let mut scanner = Scanner { bytes: &self.buffer[self.start..], at: 0 };
            let (outcome, reached) = (scanner.record(&mut self.words), scanner.at);
            match outcome {
                Ok(()) => break reached,
                Err(Stop::Short) if self.read_more()? => {}
                Err(Stop::Short) if self.buffer.is_empty() => return Ok(Record::End),
                Err(Stop::Short) if ends_in_commands(&self.buffer[reached..]) => {
                    return Err(Fault::Malformed("a length reaches over the commands after it"));
                }
                Err(Stop::Short) => return Ok(Record::TornEnd),
                Err(Stop::Unexpected) if self.is_zeros_from(reached)? => {
                    return Ok(Record::TornEnd);
                }
                Err(Stop::Unexpected) => return Err(Fault::Malformed("a command is damaged")),
            }
        };
        let bytes = &self.buffer[self.start..][..len];
        (self.start, self.offset) = (self.start + len, self.offset + len as u64);
        if self.words.is_empty() {
            let origin = parse_position(bytes);
            match &origin {
                Some(origin) => self.offsets.reached = stream_offset(origin),
                None => self.offsets.handle_note(bytes, self.offset),
            }
            return Ok(Record::Note(origin));
        }
        self.offsets.handle_record(self.offset);
        Ok(Record::Command(self.words.iter().map(|word| &bytes[word.clone()]).collect()))
    }

    /// Reads at least as much again as is buffered, so that rescanning a long record takes linear
    /// time in total.
    fn read_more(&mut self) -> io::Result<bool> {
        self.buffer.drain(..std::mem::take(&mut self.start));
        let wanted = READ_BYTES.max(self.buffer.len() as u64);
        Ok(self.input.by_ref().take(wanted).read_to_end(&mut self.buffer)? > 0)
    }

    fn is_zeros_from(&mut self, at: usize) -> io::Result<bool> {
        self.start += at;
        while is_zeros(&self.buffer[self.start..]) {
            self.start = self.buffer.len();
            if !self.read_more()? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

fn is_zeros(bytes: &[u8]) -> bool {
    bytes.iter().all(|&byte| byte == 0)
}

/// Whether the bytes of an unfinished argument end in whole commands. A corrupt length that is too
/// large looks like that, and truncating the file there would drop all those commands.
fn ends_in_commands(mut bytes: &[u8]) -> bool {
    let mut words = Vec::new();
    while let Some(found) = memchr::memmem::find(bytes, b"\r\n*") {
        let mut scanner = Scanner { bytes: &bytes[found + 2..], at: 0 };
        while scanner.record(&mut words).is_ok() {
            if is_zeros(scanner.rest()) {
                return true;
            }
        }
        bytes = scanner.rest();
    }
    false
}

enum Stop {
    /// The input ends inside a record that is valid so far.
    Short,
    /// The byte at the scanner's position is invalid.
    Unexpected,
}

struct Scanner<'a> {
    bytes: &'a [u8],
    at: usize,
}

impl<'a> Scanner<'a> {
    fn rest(&self) -> &'a [u8] {
        &self.bytes[self.at..]
    }

    /// Leaves `words` empty for a note.
    fn record(&mut self, words: &mut Vec<Range<usize>>) -> Result<(), Stop> {
        words.clear();
        if self.peek()? == b'#' {
            let limit = self.at + MAX_NOTE_BYTES;
            while !matches!(self.peek()?, b'\n' | 0) && self.at < limit {
                self.at += 1;
            }
            return self.expect(b"\n");
        }
        for _ in 0..self.number(b'*', 1, i32::MAX as usize)? {
            let len = self.number(b'$', 0, Entry::MAX_KEY_LEN)?;
            if self.rest().len() < len {
                return Err(Stop::Short);
            }
            words.push(self.at..self.at + len);
            self.at += len;
            self.expect(b"\r\n")?;
        }
        Ok(())
    }

    fn number(&mut self, marker: u8, least: usize, most: usize) -> Result<usize, Stop> {
        self.expect(&[marker])?;
        let mut number = None;
        while let digit @ b'0'..=b'9' = self.peek()? {
            let longer = number.unwrap_or(0) * 10 + usize::from(digit - b'0');
            if longer > most || number == Some(0) {
                return Err(Stop::Unexpected);
            }
            (number, self.at) = (Some(longer), self.at + 1);
        }
        let number = number.filter(|&number| number >= least).ok_or(Stop::Unexpected)?;
        self.expect(b"\r\n").map(|()| number)
    }

    fn expect(&mut self, bytes: &[u8]) -> Result<(), Stop> {
        for &byte in bytes {
            if self.peek()? != byte {
                return Err(Stop::Unexpected);
            }
            self.at += 1;
        }
        Ok(())
    }

    fn peek(&self) -> Result<u8, Stop> {
        self.bytes.get(self.at).copied().ok_or(Stop::Short)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::resp::encode_command;

    /// A log, and where each of its records ends.
    fn sample(rng: &mut fastrand::Rng) -> (Vec<u8>, Vec<u64>) {
        let (mut log, mut ends) = (Vec::new(), Vec::new());
        for _ in 0..rng.usize(4..12) {
            if rng.u8(..6) == 0 {
                log.extend(time_note(rng.i64(0..1 << 31)).bytes());
                ends.push(log.len() as u64);
            }
            let value: Vec<u8> = (0..rng.usize(..120)).map(|_| rng.u8(..)).collect();
            encode_command(&mut log, &[b"SET", &b"key"[..], &value]);
            ends.push(log.len() as u64);
        }
        (log, ends)
    }

    /// How far whole records reach, and whether a torn end follows them.
    fn scan(log: &[u8]) -> Result<(u64, bool), ReadError> {
        let mut records = Records::new(log, 0);
        loop {
            let offset = records.offset();
            match records.read()? {
                Record::End => return Ok((offset, false)),
                Record::TornEnd => return Ok((offset, true)),
                Record::Command(_) | Record::Note(_) => {}
            }
            assert!(records.buffer.capacity() <= 4 * log.len() + 2 * READ_BYTES as usize);
        }
    }

    #[test]
    fn commands_longer_than_a_read_and_notes_come_back_as_written() {
        let (large, origin) = (vec![7; 300_000], Origin { id: "ab".into(), offset: 9, db: 2 });
        let mut log = position_note(&origin).into_bytes();
        encode_command(&mut log, &[&b"SET"[..], b"", &large]);
        let mut records = Records::new(&log[..], 0);
        assert_eq!(records.read().unwrap(), Record::Note(Some(origin)));
        assert_eq!(records.read().unwrap(), Record::Command([&b"SET"[..], b"", &large][..].into()));
        assert_eq!(records.read().unwrap(), Record::End);
    }

    #[test]
    fn a_log_cut_anywhere_with_or_without_zeros_is_torn_after_its_last_whole_record() {
        for seed in 0..2000 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut log, ends) = sample(&mut rng);
            let cut = rng.usize(..=log.len());
            log.truncate(cut);
            log.resize(
                cut + [0, 1, 200, if seed % 100 == 0 { 200_000 } else { 9 }][rng.usize(..4)],
                0,
            );
            let whole = ends.into_iter().rfind(|&end| end <= cut as u64).unwrap_or(0);
            assert_eq!(scan(&log).unwrap(), (whole, whole < log.len() as u64), "seed {seed}");
        }
    }

    #[test]
    fn damage_before_the_last_record_is_never_taken_for_a_torn_end() {
        let mut refused = 0;
        for seed in 0..10_000 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut log, ends) = sample(&mut rng);
            let at = rng.usize(..ends[ends.len() - 3] as usize - 8);
            match rng.u8(..4) {
                0 => log[at] = rng.u8(..),
                1 => log[at..at + 8].fill(0),
                2 => _ = log.splice(at..at, b"999999999"[..rng.usize(1..10)].iter().copied()),
                _ => _ = log.remove(at),
            }
            match scan(&log) {
                Ok(outcome) => assert_eq!(outcome, (log.len() as u64, false), "seed {seed}"),
                Err(error) => {
                    assert!(error.offset < log.len() as u64, "seed {seed}");
                    refused += 1;
                }
            }
        }
        assert!(refused > 5000, "{refused}");
    }

    #[test]
    fn a_declared_size_allocates_nothing() {
        let mut records = Records::new(&b"*2000000000\r\n$4000000000\r\nabc"[..], 0);
        assert_eq!(records.read().unwrap(), Record::TornEnd);
        assert!(records.buffer.capacity() <= READ_BYTES as usize && records.words.capacity() == 0);
        assert!(scan(b"*1\r\n$99999999999999999999999\r\n").is_err());
    }
}
