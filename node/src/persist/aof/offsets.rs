//! Notes that keep a log's place in the replication stream known after a crash.
//!
//! `#REPL:<length> <offset> [<id>]` says that the next `length` bytes of commands bring the data to
//! `offset` in the stream `id`. The ID is left out if the previous note in the file has the same.
//! Redis and the first release skip these lines.
//!
//! The note comes before its commands so that a reader can tell two cases apart. If the commands
//! are cut short, the previous position still holds as a lower bound. If commands have no note,
//! they were written outside any stream or by another server, and the position is unknown.

use crate::persist::Origin;

const PREFIX: &str = "#REPL:";

/// A replication ID and an offset.
pub(crate) type StreamOffset = ([u8; 40], u64);

pub(crate) fn stream_offset(origin: &Origin) -> Option<StreamOffset> {
    Some((origin.id.as_bytes().try_into().ok()?, origin.offset))
}

/// The note for `len` bytes of commands. `previous` is that of the last note in the same file.
pub(super) fn note(
    len: usize,
    (id, offset): StreamOffset,
    previous: Option<StreamOffset>,
) -> String {
    match previous {
        Some((same, _)) if same == id => format!("{PREFIX}{len} {offset}\r\n"),
        _ => format!("{PREFIX}{len} {offset} {}\r\n", id.escape_ascii()),
    }
}

/// Follows the notes of one file as it is read.
#[derive(Default)]
pub(super) struct OffsetReader {
    /// The records so far hold the stream at least up to here.
    pub reached: Option<StreamOffset>,
    /// The latest note, and where in the file its commands end.
    announced: Option<(StreamOffset, u64)>,
}

impl OffsetReader {
    /// `end` is where in the file the note ends.
    pub fn handle_note(&mut self, note: &[u8], end: u64) {
        let Some(fields) = note.strip_prefix(PREFIX.as_bytes()) else { return };
        self.announced = self.parse(fields, end);
        self.handle_record(end);
    }

    /// A command, or a note of this kind, ends at `end` in the file.
    pub fn handle_record(&mut self, end: u64) {
        match self.announced {
            Some((_, announced_end)) if end < announced_end => {}
            Some((position, announced_end)) if end == announced_end => {
                self.reached = Some(position)
            }
            _ => self.reached = None,
        }
    }

    fn parse(&self, fields: &[u8], end: u64) -> Option<(StreamOffset, u64)> {
        let mut words = str::from_utf8(fields).ok()?.split_whitespace();
        let mut number = || u64::try_from(words.next()?.parse::<i64>().ok()?).ok();
        let (len, offset) = (number()?, number()?);
        let id = match words.next() {
            Some(id) => id.as_bytes().try_into().ok()?,
            None => self.announced?.0.0,
        };
        Some(((id, offset), end.checked_add(len)?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::persist::aof::{Appender, Record, Records};

    const SET: &[u8] = b"*3\r\n$3\r\nSET\r\n$1\r\na\r\n$1\r\n1\r\n";
    const BASE: StreamOffset = ([b'0'; 40], 5);
    const A: [u8; 40] = [b'a'; 40];
    const B: [u8; 40] = [b'b'; 40];

    /// A log of turns, each of so many commands, and where each turn ends in it.
    fn log(turns: &[(usize, Option<StreamOffset>)]) -> (Vec<u8>, Vec<usize>) {
        let file = tempfile::NamedTempFile::new().unwrap();
        let (mut end, mut len) =
            (Appender::at_end_of(&Default::default(), file.reopen().unwrap()).unwrap(), 0);
        let ends = turns.iter().map(|&(commands, position)| {
            len += end.append_at(&SET.repeat(commands), position).unwrap() as usize;
            len
        });
        let ends = ends.collect();
        (std::fs::read(file.path()).unwrap(), ends)
    }

    fn reached(log: &[u8]) -> Option<StreamOffset> {
        let mut records = Records::new(log, 0).after(Some(BASE));
        while !matches!(records.read().unwrap(), Record::End | Record::TornEnd) {}
        records.reached()
    }

    #[test]
    fn a_log_cut_anywhere_is_at_the_position_of_its_last_whole_turn() {
        let turns = [(2, (A, 10)), (0, (A, 24)), (3, (A, 90)), (1, (B, 99))];
        let (log, ends) = log(&turns.map(|(commands, position)| (commands, Some(position))));
        for cut in 0..=log.len() {
            let whole = ends.iter().rposition(|&end| end <= cut);
            assert_eq!(reached(&log[..cut]), Some(whole.map_or(BASE, |turn| turns[turn].1)));
        }
    }

    #[test]
    fn commands_without_a_note_leave_the_position_unknown_until_the_next_note() {
        let (log, ends) = log(&[(1, Some((A, 10))), (1, None), (0, Some((B, 10)))]);
        assert_eq!([reached(&log[..ends[1]]), reached(&log)], [None, Some((B, 10))]);
    }

    #[test]
    fn a_position_that_has_not_changed_is_not_noted_again() {
        let (_, ends) = log(&[(1, Some((A, 10))), (0, Some((A, 10))), (0, None)]);
        assert_eq!(ends, [ends[0]; 3]);
    }

    #[test]
    fn a_malformed_note_gives_no_position() {
        for note in ["0 7", "0 7 short", "-1 7", "0", ""] {
            assert_eq!(reached(format!("{PREFIX}{note}\r\n").as_bytes()), None, "{note}");
        }
    }
}
