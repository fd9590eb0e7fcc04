//! The writes that one reader has yet to take, as the commands that repeat them.

use crate::command::Args;
use crate::resp::encode_command;

/// Room that is kept from one turn to the next.
pub(super) const KEPT_BYTES: usize = 256 * 1024;

#[derive(Default)]
pub(crate) struct WriteBuffer {
    enabled: bool,
    bytes: Vec<u8>,
    /// How many bytes came before those.
    consumed: u64,
    /// The database that the reader has selected.
    selected: Option<usize>,
    /// Where the open unit starts, and how many commands it has.
    unit_start: usize,
    unit_len: usize,
}

impl WriteBuffer {
    /// It is off while nobody would read it.
    pub fn enable(&mut self, enabled: bool) {
        if std::mem::replace(&mut self.enabled, enabled) != enabled {
            self.forget_db();
        }
    }

    #[inline]
    pub fn is_enabled(&self) -> bool {
        self.enabled
    }

    /// Returns whether the buffer is on.
    #[inline]
    pub(super) fn record(&mut self, db: usize, command: &Args) -> bool {
        if self.enabled {
            self.encode(db, command);
        }
        self.enabled
    }

    #[inline(never)]
    fn encode(&mut self, db: usize, command: &Args) {
        if self.selected.replace(db) != Some(db) {
            encode_command(&mut self.bytes, &["SELECT", itoa::Buffer::new().format(db)]);
        }
        if self.unit_len == 0 {
            self.unit_start = self.bytes.len();
        }
        self.unit_len += 1;
        encode_command(&mut self.bytes, command);
    }

    #[inline]
    pub(super) fn end_unit(&mut self) {
        if std::mem::take(&mut self.unit_len) > 1 {
            self.wrap_in_transaction();
        }
    }

    #[inline(never)]
    fn wrap_in_transaction(&mut self) {
        self.bytes.splice(self.unit_start..self.unit_start, *b"*1\r\n$5\r\nMULTI\r\n");
        encode_command(&mut self.bytes, &["EXEC"]);
    }

    /// Makes the next record say its database, for a reader that starts here.
    pub fn forget_db(&mut self) {
        self.selected = None;
    }

    /// The bytes that have not been consumed.
    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    /// How many bytes have been consumed, ever.
    pub fn consumed(&self) -> u64 {
        self.consumed
    }

    /// How many bytes have been recorded, ever.
    #[inline]
    pub fn end(&self) -> u64 {
        self.consumed + self.bytes.len() as u64
    }

    /// The units that have ended and have not been consumed.
    pub fn ready(&self) -> &[u8] {
        if self.unit_len == 0 { &self.bytes } else { &self.bytes[..self.unit_start] }
    }

    /// Drops what is [ready](WriteBuffer::ready).
    pub fn consume(&mut self) {
        let len = self.ready().len();
        self.bytes.drain(..len);
        (self.consumed, self.unit_start) = (self.consumed + len as u64, 0);
        if self.bytes.is_empty() {
            self.bytes.shrink_to(KEPT_BYTES);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn words(buffer: &WriteBuffer) -> String {
        let lines = str::from_utf8(buffer.ready()).unwrap().lines();
        lines.filter(|line| !line.starts_with(['*', '$'])).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn only_a_unit_of_several_writes_becomes_a_transaction() {
        let mut buffer = WriteBuffer { enabled: true, ..WriteBuffer::default() };
        buffer.record(0, &[b"one"]);
        buffer.end_unit();
        buffer.record(1, &[b"two"]);
        buffer.record(0, &[b"three"]);
        buffer.end_unit();
        assert_eq!(words(&buffer), "SELECT 0 one SELECT 1 MULTI two SELECT 0 three EXEC");
    }

    #[test]
    fn an_open_unit_stays_in_the_buffer() {
        let mut buffer = WriteBuffer { enabled: true, ..WriteBuffer::default() };
        buffer.record(0, &[b"one"]);
        buffer.end_unit();
        buffer.record(0, &[b"two"]);
        assert_eq!(words(&buffer), "SELECT 0 one");
        buffer.consume();
        buffer.record(0, &[b"three"]);
        buffer.end_unit();
        assert_eq!(words(&buffer), "MULTI two three EXEC");
    }
}
