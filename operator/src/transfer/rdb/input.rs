//! The lengths and strings that RDB is made of.

use crc_fast::{CrcAlgorithm, Digest};

use super::{Chunks, MAX_ELEMENT_BYTES, damaged, require};
use crate::client::resp::digits;
use crate::transfer::report::Size;
use crate::transfer::{Error, Result};

/// The furthest back that LZF refers.
const LZF_WINDOW_BYTES: usize = 8192;
const LZF_PIECE_BYTES: usize = 64 * 1024;

pub struct Input<'a> {
    chunks: Chunks<'a>,
    chunk: Vec<u8>,
    at: usize,
    /// The checksum of the chunks before this one.
    digest: Digest,
    /// While this is set, all that is read is also appended to it.
    pub copy: Option<Vec<u8>>,
}

/// What a string starts with.
enum Prefix {
    Length(u64),
    Encoding(u8),
}

type PieceSink<'a> = &'a mut dyn FnMut(&[u8]) -> Result;

impl<'a> Input<'a> {
    pub fn new(chunks: Chunks<'a>) -> Self {
        let digest = Digest::new(CrcAlgorithm::Crc64Redis);
        Self { chunks, chunk: Vec::new(), at: 0, digest, copy: None }
    }

    pub fn is_at_end(&mut self) -> Result<bool> {
        while self.at == self.chunk.len() {
            let Some(next) = self.chunks.next().transpose()? else { return Ok(true) };
            self.digest.update(&self.chunk);
            (self.chunk, self.at) = (next, 0);
        }
        Ok(false)
    }

    /// The CRC64 of all that has been read.
    pub fn checksum(&self) -> u64 {
        let mut digest = self.digest;
        digest.update(&self.chunk[..self.at]);
        digest.finalize()
    }

    pub fn byte(&mut self) -> Result<u8> {
        Ok(self.some(1)?[0])
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (mut array, mut filled) = ([0; N], 0);
        while filled < N {
            let piece = self.some((N - filled) as u64)?;
            array[filled..filled + piece.len()].copy_from_slice(piece);
            filled += piece.len();
        }
        Ok(array)
    }

    pub fn length(&mut self) -> Result<u64> {
        match self.prefix()? {
            Prefix::Length(length) => Ok(length),
            Prefix::Encoding(_) => Err(damaged("a string stands where a length should")),
        }
    }

    pub fn skip_lengths(&mut self, count: usize) -> Result {
        (0..count).try_for_each(|_| self.length().map(drop))
    }

    pub fn string(&mut self) -> Result<Vec<u8>> {
        let mut string = Vec::new();
        self.string_in_pieces(&mut |piece| extend(&mut string, piece))?;
        Ok(string)
    }

    pub fn string_in_pieces(&mut self, each: PieceSink) -> Result {
        match self.prefix()? {
            Prefix::Length(length) => self.raw(length, each),
            Prefix::Encoding(0) => each(&digits(i8::from_le_bytes(self.array()?))),
            Prefix::Encoding(1) => each(&digits(i16::from_le_bytes(self.array()?))),
            Prefix::Encoding(2) => each(&digits(i32::from_le_bytes(self.array()?))),
            Prefix::Encoding(3) => self.decompress(each),
            Prefix::Encoding(_) => Err(damaged("a string has an unknown encoding")),
        }
    }

    pub fn raw(&mut self, mut length: u64, each: PieceSink) -> Result {
        while length > 0 {
            let piece = self.some(length)?;
            length -= piece.len() as u64;
            each(piece)?;
        }
        Ok(())
    }

    /// At least one byte, and no more than `most`.
    fn some(&mut self, most: u64) -> Result<&[u8]> {
        if self.at == self.chunk.len() && self.is_at_end()? {
            return Err(damaged("it ends too soon"));
        }
        let rest = &self.chunk[self.at..];
        let piece = &rest[..most.min(rest.len() as u64) as usize];
        self.at += piece.len();
        if let Some(copy) = &mut self.copy {
            extend(copy, piece)?;
        }
        Ok(piece)
    }

    fn prefix(&mut self) -> Result<Prefix> {
        Ok(Prefix::Length(match self.byte()? {
            first @ ..0x40 => first.into(),
            first @ 0x40..0x80 => u16::from_be_bytes([first & 0x3f, self.byte()?]).into(),
            0x80 => u32::from_be_bytes(self.array()?).into(),
            0x81 => u64::from_be_bytes(self.array()?),
            first @ 0xc0.. => return Ok(Prefix::Encoding(first & 0x3f)),
            _ => return Err(damaged("a length has an unknown encoding")),
        }))
    }

    /// LZF is a series of literal runs and of references to what came out shortly before, so only
    /// that much is kept.
    fn decompress(&mut self, each: PieceSink) -> Result {
        const BROKEN: &str = "a compressed string is broken";
        let (mut packed_left, mut plain_left) = (self.length()?, self.length()?);
        let mut recent = Vec::new();
        while packed_left > 0 {
            let (control, before) = (self.byte()?, recent.len());
            let used = if control < 32 {
                self.raw(u64::from(control) + 1, &mut |piece| extend(&mut recent, piece))?;
                u64::from(control) + 2
            } else {
                let is_long = control >> 5 == 7;
                let more = if is_long { self.byte()? } else { 0 };
                let distance = usize::from(u16::from_be_bytes([control & 31, self.byte()?])) + 1;
                let start = before.checked_sub(distance).ok_or_else(|| damaged(BROKEN))?;
                let end = before + usize::from(control >> 5) + usize::from(more) + 2;
                // A reference may overlap what it produces, and then repeats itself.
                while recent.len() < end {
                    recent.extend_from_within(start..recent.len().min(start + end - recent.len()));
                }
                2 + u64::from(is_long)
            };
            let produced = (recent.len() - before) as u64;
            require(used <= packed_left && produced <= plain_left, BROKEN)?;
            (packed_left, plain_left) = (packed_left - used, plain_left - produced);
            if recent.len() >= LZF_PIECE_BYTES + LZF_WINDOW_BYTES {
                each(recent.drain(..LZF_PIECE_BYTES).as_slice())?;
            }
        }
        require(plain_left == 0, BROKEN)?;
        each(&recent)
    }
}

pub fn extend(buffer: &mut Vec<u8>, piece: &[u8]) -> Result {
    if buffer.len() + piece.len() > MAX_ELEMENT_BYTES {
        let limit = Size(MAX_ELEMENT_BYTES as u64);
        return Err(Error::Unsupported(format!("it holds a stream or an element of over {limit}")));
    }
    buffer.extend_from_slice(piece);
    Ok(())
}
