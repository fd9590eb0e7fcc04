//! The CRC64 that ends RDB files and DUMP payloads.

use std::io::{self, BufRead, Read, Write};

use crc_fast::{CrcAlgorithm, Digest};

pub const BUFFER_LEN: usize = 64 * 1024;

pub fn crc64(bytes: &[u8]) -> u64 {
    crc_fast::checksum(CrcAlgorithm::Crc64Redis, bytes)
}

/// Computes the checksum of what is written. Put a buffer in front of it, as CRC64 is fast only on
/// large writes.
pub struct SummingWriter<W> {
    output: W,
    digest: Digest,
}

impl<W> SummingWriter<W> {
    pub fn new(output: W) -> Self {
        Self { output, digest: Digest::new(CrcAlgorithm::Crc64Redis) }
    }

    pub fn into_parts(self) -> (W, u64) {
        (self.output, self.digest.finalize())
    }
}

impl<W: Write> Write for SummingWriter<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.output.write(bytes).inspect(|&written| self.digest.update(&bytes[..written]))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }
}

/// A buffered reader that computes the checksum of the consumed bytes, a whole buffer at a time.
pub struct SummingReader<R> {
    input: R,
    buffer: Box<[u8]>,
    consumed: usize,
    filled: usize,
    /// The checksum of the buffers before this one.
    digest: Digest,
}

impl<R> SummingReader<R> {
    pub fn new(input: R) -> Self {
        let (buffer, digest) = (vec![0; BUFFER_LEN].into(), Digest::new(CrcAlgorithm::Crc64Redis));
        Self { input, buffer, consumed: 0, filled: 0, digest }
    }

    pub fn sum(&self) -> u64 {
        let mut digest = self.digest;
        digest.update(&self.buffer[..self.consumed]);
        digest.finalize()
    }
}

impl<R: Read> BufRead for SummingReader<R> {
    #[inline]
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.consumed == self.filled {
            self.digest.update(&self.buffer[..self.filled]);
            (self.consumed, self.filled) = (0, 0);
            self.filled = self.input.read(&mut self.buffer)?;
        }
        Ok(&self.buffer[self.consumed..self.filled])
    }

    #[inline]
    fn consume(&mut self, count: usize) {
        self.consumed += count;
    }
}

impl<R: Read> Read for SummingReader<R> {
    #[inline]
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        self.fill_buf()?.read(bytes).inspect(|&count| self.consume(count))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_catalogued_check_value_matches() {
        assert_eq!(crc64(b"123456789"), 0xe9c6_d914_c4b8_d9ca);
    }

    #[test]
    fn a_reader_sums_only_what_was_consumed() {
        let mut bytes = vec![0; 3 * BUFFER_LEN];
        fastrand::Rng::with_seed(1).fill(&mut bytes);
        let mut reader = SummingReader::new(&bytes[..]);
        reader.read_exact(&mut vec![0; BUFFER_LEN + 5]).unwrap();
        assert_eq!(reader.sum(), crc64(&bytes[..BUFFER_LEN + 5]));
    }
}
